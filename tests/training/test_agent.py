import gymnasium
import numpy as np
import pytest

import sarl
from cases import assert_same, make, taught

LAKE = "FrozenLake-v1"


@pytest.mark.parametrize("learner", [sarl.QLearning(), sarl.SARSA(), sarl.TD0()], ids=repr)
def test_your_own_loop_gives_the_run_that_train_does(learner):
    env = make(LAKE)
    agent = sarl.Agent(env, learner, seed=4)
    observation, _ = env.reset(seed=4)
    for step in range(3000):
        action = agent.act(observation)
        assert agent.act(observation) == action
        after, reward, terminated, truncated, _ = env.step(action)
        agent.observe(observation, action, reward, after, terminated, truncated)
        observation = env.reset()[0] if terminated or truncated else after
        if step == 1234:
            earlier = agent.run()
    assert_same(agent.run(), sarl.train(LAKE, learner, 3000, seed=4))
    assert_same(earlier, sarl.train(LAKE, learner, 1235, seed=4))


@pytest.mark.parametrize("resets", [False, True])
def test_autoresets_false_step_is_never_learnt_from(resets):
    env = gymnasium.wrappers.Autoreset(make(LAKE))
    agent = sarl.Agent(env, seed=0)
    observation, _ = env.reset(seed=0)
    for _ in range(1000):
        action = agent.act(observation)
        after, reward, terminated, truncated, _ = env.step(action)
        agent.observe(observation, action, reward, after, terminated, truncated)
        observation = env.reset()[0] if resets and (terminated or truncated) else after
    assert_same(agent.run(), sarl.train(LAKE, steps=agent.run().steps))


def test_an_abandoned_episode_does_not_run_into_the_next():
    run = taught(sarl.MonteCarlo(gamma=1), [(0, 0, 1.0, 1, False), (2, 0, 5.0, 0, True)])
    assert run.V.tolist() == [0, 0, 5]
    assert run.episodes["terminated"].tolist() == [False, True]


def test_shaping_the_reward_withdraws_the_reference():
    agent = sarl.Agent(LAKE)
    agent.observe(0, 0, -0.01, 0, False)
    with pytest.warns(sarl.Notice, match="paid -0.01"):
        assert agent.run().model is None


def test_bad_steps_are_refused_and_change_nothing():
    agent = sarl.Agent(LAKE)
    for step in [(0, 4, 0.0, 0, False), (16, 0, 0.0, 0, False), (0, 0, float("nan"), 0, False)]:
        with pytest.raises(sarl.InputError, match="at step 1"):
            agent.observe(*step)
    with pytest.raises(sarl.InputError, match="no step yet"):
        agent.run()


class Corridor:
    """Its step gives the square in some form, and any further values that ``extra`` returns."""

    actions = (0, 1)

    def __init__(self, form, extra):
        self.form, self.extra = form, extra

    def reset(self):
        self.square = 2
        return self.form(self.square)

    def step(self, action):
        self.square += 2 * action - 1
        return self.form(self.square), self.square / 4, self.square in (0, 5), *self.extra()


@pytest.mark.filterwarnings("ignore::sarl.Notice")
@pytest.mark.parametrize("extra", [tuple, lambda: ({},), lambda: (False, {"note": 1})])
@pytest.mark.parametrize(
    "form", [int, float, np.int8, str, lambda s: (np.int64(s), 1.0), lambda s: [s]]
)
def test_train_takes_ordinary_steps_as_an_agent_does(form, extra, uncompiled):
    learner = sarl.QLearning(gamma=0.9, step_size=0.5, explore=sarl.EpsilonGreedy(0.5))
    env = Corridor(form, extra)
    agent, observation = sarl.Agent(env, learner, seed=1), env.reset()
    for _ in range(200):
        action = agent.act(observation)
        after, reward, done, *_ = env.step(action)
        agent.observe(observation, action, reward, after, done)
        observation = env.reset() if done else after
    run = sarl.train(Corridor(form, extra), learner, 200, seed=1)
    assert np.array_equal(run.Q, agent.Q)
