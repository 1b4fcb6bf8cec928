"""How episodes begin and end, and what is logged of them."""

import random

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers

import sarl
from cases import assert_same, make
from sarl.training.returns import performance_of
from sarl.training.run import data_of

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")
LAKE = "FrozenLake-v1"


class SelfResetting(gymnasium.Env):
    """0 → 1 → 2, where each further step pays 1. At the fifth, step truncates and resets."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(1)

    def __init__(self, key="final_obs"):
        self.key = key

    def reset(self, seed=None, options=None):
        self.t = self.x = 0
        return 0, {}

    def step(self, action):
        reward, self.x, self.t = float(self.x == 2), min(self.x + 1, 2), self.t + 1
        if self.t < 5:
            return self.x, reward, False, False, {}
        info = {self.key: self.x}
        return self.reset()[0], reward, False, True, info


@pytest.mark.parametrize(
    ("env", "values"),
    [
        (SelfResetting(), [0.5, 1, 2]),
        (SelfResetting("terminal_observation"), [0.5, 1, 2]),
        (lambda: sarl.adapt(SelfResetting(), observe=str), [0.5, 1, 2]),
        (wrappers.TransformObservation(SelfResetting(), lambda x: 2 - x, None), [2, 1, 0.5]),
    ],
)
def test_the_last_observation_is_taken_from_the_info(env, values):
    run = sarl.train(env, sarl.QLearning(gamma=0.5, step_size=1), 300)
    assert pytest.approx(values) == run.V


def test_an_agent_takes_it_too():
    env = SelfResetting()
    agent, (observation, _) = sarl.Agent(env, sarl.QLearning(gamma=0.5, step_size=1)), env.reset()
    for _ in range(300):
        after, *outcome, info = env.step(agent.act(observation))
        agent.observe(observation, 0, outcome[0], after, *outcome[1:], info)
        observation = after
    assert pytest.approx([0.5, 1, 2]) == agent.V


def test_a_step_that_resets_and_loses_the_last_observation_is_refused():
    env = SelfResetting("unheard_of")
    with pytest.raises(sarl.InputError, match="final_obs"):
        sarl.train(env, steps=300)
    assert "reset" not in vars(env)


def test_a_reset_that_only_moves_the_agent_is_no_fault():
    class Ring(SelfResetting):
        def step(self, action):
            self.x += 1
            return self.reset()[0] if self.x == 3 else self.x, 1.0, False, False, {}

    assert sarl.train(wrappers.TimeLimit(Ring(), 6), steps=60).steps == 60


class Aliased:
    """reset hands out the start itself, which step then changes."""

    actions = (-1, 1)

    def __init__(self):
        self.start = [0]

    def reset(self):
        self.place = self.start
        return self.place[0]

    def step(self, move):
        self.place[0] = min(3, max(0, self.place[0] + move))
        return self.place[0], -1, self.place[0] == 3


class KeepsTheKey(gymnasium.Env):
    observation_space, action_space, key = spaces.MultiDiscrete([4, 2]), spaces.Discrete(1), 0

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x = int(self.np_random.integers(2))
        return np.array([self.x, self.key]), {}

    def step(self, action):
        self.x += 1
        self.key |= self.x == 2
        return np.array([self.x, self.key]), 1.0, self.x == 3, False, {}


@pytest.mark.parametrize("kind", [Aliased, KeepsTheKey])
def test_a_reset_that_keeps_the_last_episode_is_named(kind):
    with pytest.raises(sarl.InputError, match=r"reset.*carry_over=True"):
        sarl.train(kind, steps=1000)
    assert sarl.train(sarl.adapt(kind, carry_over=True), steps=100).steps == 100


@pytest.mark.parametrize("start", [lambda n: n % 3, lambda n: int(random.random() < 0.7)])
def test_a_start_that_happens_to_be_the_last_end_is_no_fault(start):
    class Own:
        n_actions, count = 2, 0

        def reset(self):
            self.count += 1
            return start(self.count)

        def step(self, action):
            return action, 0.0, True

    for seed in range(6):
        assert sarl.train(Own, steps=100, seed=seed).steps == 100


@pytest.mark.parametrize("generator", [lambda: np.random, lambda: random, np.random.default_rng])
def test_a_gymnasium_environment_repeats_whatever_it_draws_from(generator):
    class Own(SelfResetting):
        def __init__(self):
            self.rng = generator()

        def step(self, action):
            return 0, self.rng.random(), True, False, {}

    before = random.getstate()
    one, same, other = (sarl.train(Own(), steps=50, seed=seed) for seed in (1, 1, 2))
    assert one.V[0] == same.V[0] != other.V[0]
    assert sarl.play(one, episodes=3).mean == sarl.play(same, episodes=3).mean
    assert random.getstate() == before


class Counting:
    """Action 1 pays 1. The episode ends by itself after ``length`` steps."""

    n_actions = 2

    def __init__(self, length=None):
        self.length = length

    def reset(self):
        self.t = self.total = 0
        return 0

    def step(self, action):
        self.t, self.total = self.t + 1, self.total + action
        return self.t % 2, action, self.t == self.length, {"score": 10 * self.total, "steps": 7}


def test_a_long_episode_is_played_to_its_end_and_an_endless_one_is_cut():
    learner = sarl.QLearning(gamma=0.5)
    run = sarl.train(Counting(1500), learner, 4000, evaluate=2, checkpoints=1)
    assert sarl.play(run, episodes=2).mean == run.history["greedy_return"].iloc[-1] == 1500
    assert sarl.play(run, Counting(), episodes=2).mean == 1000


def test_tuning_and_studies_see_the_whole_episode_or_the_limit():
    assert sarl.tune(Counting(1500), steps=100_000, workers=1).greedy_return == 1500
    study = sarl.compare(Counting, seeds=2, steps=100, time_limit=20, workers=1)
    assert study.history["episode"].max() == 5


def test_time_limit_cuts_episodes_and_still_bootstraps(tmp_path):
    run = sarl.train(Counting, sarl.QLearning(gamma=0.5, step_size=1), 400, time_limit=20)
    assert (run.episodes["steps"].tolist(), run.V.tolist()) == ([20] * 20, pytest.approx([2, 2]))
    run.save(path := tmp_path / "cut.sarl")
    assert sarl.play(run, episodes=2).mean == sarl.play(path, Counting, episodes=2).mean == 20
    assert sarl.resume(path, 100, env=Counting).episodes["steps"].tolist() == [20] * 25


@pytest.mark.parametrize("engine", ["compiled", "live"])
def test_time_limit_is_gymnasiums_own(engine):
    run = sarl.train(make(LAKE), steps=500, time_limit=5, engine=engine)
    assert_same(run, sarl.train(make(LAKE, max_episode_steps=5), steps=500))
    assert_same(sarl.resume(run, 100), sarl.resume(run, 100, env=LAKE))
    assert sarl.train(LAKE, steps=1, time_limit=500).model.time_limit == 100


@pytest.mark.parametrize(
    ("env", "options", "threshold"),
    [
        (lambda: make(LAKE), {}, 0.7),
        (lambda: make(LAKE), {"time_limit": 50}, None),
        (lambda: make(LAKE).unwrapped, {}, None),
        (lambda: wrappers.TransformReward(make(LAKE), lambda r: 10 * r), {}, None),
    ],
)
def test_gymnasiums_threshold_is_only_for_its_own_task(env, options, threshold):
    assert performance_of(data_of(sarl.train(env, steps=5, **options))).threshold == threshold


@pytest.mark.parametrize("max_rows", [1000, 7])
def test_keys_of_the_last_info_are_logged_saved_and_resumed(max_rows, tmp_path):
    run = sarl.train(Counting(4), steps=200, info=["score", "steps", "none"], max_rows=max_rows)
    run.save(tmp_path / "info.sarl")
    for episodes in (
        run.episodes,
        sarl.resume(tmp_path / "info.sarl", 200, env=Counting(4)).episodes,
    ):
        assert episodes["score"].tolist() == (10 * episodes["reward"]).tolist()
        assert (set(episodes["steps"]), set(episodes["info_steps"])) == ({4}, {7})
        assert episodes["none"].isna().all()
    drawn = next(axes for axes in sarl.plot(run).axes if axes.get_ylabel() == "score")
    assert drawn.lines[0].get_ydata().tolist() == run.episodes["score"].tolist()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"info": 3}, "info"),
        ({"info": "prob", "engine": "compiled"}, "live"),
        ({"time_limit": 0}, "time_limit"),
    ],
)
def test_bad_options_are_refused(options, named):
    with pytest.raises(sarl.InputError, match=named):
        sarl.train(LAKE, steps=5, **options)
