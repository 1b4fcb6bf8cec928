import copy
import functools

import gymnasium
import pytest
from gymnasium.envs.toy_text import blackjack, frozen_lake

import sarl
from cases import GYMNASIUM, Scripted, make


@pytest.mark.parametrize("case", GYMNASIUM)
def test_exact_values(case):
    name, options, discounted, undiscounted, states, limit = GYMNASIUM[case]
    model = sarl.MDP.from_env(make(name, **options))
    assert model.start @ sarl.solve(model, 0.99).V == pytest.approx(discounted, abs=1e-6)
    assert model.start @ sarl.solve(model, 1).V == pytest.approx(undiscounted, abs=1e-6)
    assert (model.reachable().any(axis=1).sum(), model.time_limit) == (states, limit)


def test_outcomes_stay_unmerged():
    model = sarl.MDP.from_env(make("CliffWalking", is_slippery=True))
    own = slice(*model.offsets[36 * 4 : 36 * 4 + 2])
    assert sorted(model.reward[own][model.next_state[own] == 36]) == [-100, -1]


def test_outcomes_of_probability_zero_are_accepted_and_never_happen():
    env = make("FrozenLake-v1", success_rate=1)
    assert sarl.solve(env, 0.95).V[0] == pytest.approx(0.95**5)
    assert sarl.train(env, steps=3000, engine="live").reason is None


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("options", "message"),
    [({"success_rate": 1.5}, "negative probability"), ({"desc": ["FF", "FG"]}, "start square S")],
)
def test_broken_lakes_are_refused_by_name(options, message):
    with pytest.raises(sarl.InputError, match=message):
        sarl.train(make("FrozenLake-v1", **options), steps=10)


def test_a_random_map_is_the_one_given():
    env = make("FrozenLake-v1", map_name=None)
    holes = [letter in b"HG" for letter in env.unwrapped.desc.ravel().tolist()]
    assert sarl.train(env, steps=10).model.terminal.tolist() == holes


def test_a_table_known_to_be_false_is_refused():
    with pytest.raises(sarl.InputError, match="TransformReward"):
        sarl.MDP.from_env(gymnasium.wrappers.TransformReward(make("FrozenLake-v1"), abs))


@pytest.mark.parametrize("P", [[[[0.5, 0.5]]], print, {0: {0: [(1.0, 0)]}}, "P"])
def test_an_unfamiliar_p_trains_live_and_is_no_model(P):
    env = Scripted(lambda action, steps: (0, 1.0, True, False))
    env.P = P
    assert sarl.train(env, steps=5).V[0] == 1
    with pytest.raises(sarl.InputError, match="from_arrays"):
        sarl.MDP.from_env(env)


def test_a_table_on_a_wrapper_can_be_vouched_for():
    env = gymnasium.Wrapper(Scripted(lambda action, steps: (0, 1.0, True, False)))
    env.P = {0: {0: [(1.0, 0, 1.0, True)]}}
    with pytest.warns(sarl.Notice):
        model = sarl.MDP.from_env(env)
    assert sarl.train(env, steps=5, model=model).history["delta_max"].iloc[-1] == 0


class Tabled(gymnasium.Env):
    """Squares 0 to 3 at a cost of 1 a step, with a table but no start distribution."""

    observation_space, action_space = gymnasium.spaces.Discrete(4), gymnasium.spaces.Discrete(1)

    def __init__(self, start):
        self.start = start
        self.P = {s: {0: [(1.0, min(s + 1, 3), -1.0 * (s < 3), s >= 2)]} for s in range(4)}

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.s = self.start(self.np_random)
        return self.s, {}

    def step(self, action):
        _, self.s, reward, done = self.P[self.s][action][0]
        return self.s, reward, done, False, {}


@pytest.mark.filterwarnings("ignore::sarl.Notice")
@pytest.mark.parametrize(
    ("start", "expected"),
    [(lambda rng: 0, [1, 0, 0, 0]), (lambda rng: int(rng.random() < 1e-5), [1 - 1e-5, 1e-5, 0, 0])],
)
def test_a_table_with_no_start_distribution_starts_as_reset_does(start, expected):
    assert sarl.MDP.from_env(Tabled(start)).start == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("start", [lambda rng: 1 / 0, lambda rng: None])
def test_a_start_that_reset_does_not_give_is_asked_for(start):
    env = Tabled(start)
    with pytest.raises(sarl.InputError, match="start="):
        sarl.solve(env)
    assert sarl.MDP.from_table(env.unwrapped.P, start=0).start.tolist() == [1, 0, 0, 0]


def test_a_table_that_real_steps_contradict_is_refused():
    class Costly(frozen_lake.FrozenLakeEnv):
        def step(self, action):
            state, reward, terminated, *rest = super().step(action)
            return state, -1 if terminated and not reward else reward, terminated, *rest

    with pytest.raises(sarl.InputError, match=r"-1.*derive"):
        sarl.solve(Costly(), 0.9)


def test_the_table_of_our_own_environments_is_read_only_and_its_copy_is_not():
    env = make("sarl/RandomWalk-v0").unwrapped
    edits = (
        lambda: env.P[1][0].append(0),
        lambda: env.P[1].update({0: []}),
        lambda: env.P.pop(1),
        lambda: setattr(env, "P", {}),
        lambda: copy.deepcopy(env).P[1][0].clear(),
    )
    for edit in edits:
        with pytest.raises(sarl.InputError, match="from_table"):
            edit()
    table = copy.deepcopy(env.P)
    assert table == env.P
    table[1][0][:] = [(1.0, 0, 7.0, True)]
    assert sarl.MDP.from_table(table).expected_reward[1, 0] == 7


def test_a_table_set_on_a_wrapper_is_refused():
    env = make("FrozenLake-v1")
    env.P = copy.deepcopy(env.unwrapped.P)
    sarl.MDP.from_env(env)
    env.P[0][0] = [(1.0, 15, 1.0, True)]
    with pytest.raises(sarl.InputError, match=r"env\.unwrapped\.P"):
        sarl.MDP.from_env(env)


def test_blackjack_has_its_model_only_with_its_own_code(monkeypatch):
    class Blind(blackjack.BlackjackEnv):
        def _get_obs(self):
            total, _, ace = super()._get_obs()
            return total, 1, ace

    class Quiet(blackjack.BlackjackEnv):
        def render(self):
            pass

    assert sarl.MDP.from_env(Quiet()).n_states == 704
    with pytest.raises(sarl.InputError, match="derive"):
        sarl.MDP.from_env(Blind())
    for draw in (lambda rng: 10, functools.partial(blackjack.draw_card)):
        monkeypatch.setattr(blackjack, "draw_card", draw)
        with pytest.raises(sarl.InputError, match="derive"):
            sarl.MDP.from_env("Blackjack-v1")


def test_a_lake_whose_sampling_was_replaced_is_stepped(monkeypatch):
    monkeypatch.setattr(frozen_lake, "categorical_sample", lambda chances, rng: 0)
    assert sarl.train("FrozenLake-v1", steps=10).model is None
