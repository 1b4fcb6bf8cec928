"""Environments of every dialect give Gymnasium's values, with the user's own actions."""

import copy
import dataclasses
import enum
import pickle
import random
import warnings
from types import SimpleNamespace
from typing import NamedTuple

import cloudpickle
import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import written_envs as written
from cases import make
from sarl.gym.adapt.adapt import adapt, needs_adapting
from sarl.support.errors import InputError, Notice
from written_envs import Corridor

pytestmark = pytest.mark.filterwarnings("ignore::sarl.support.errors.Notice")


def play(env, seed=0, steps=150):
    chance, (label, info) = random.Random(0), env.reset(seed=seed)
    seen = [label]
    for _ in range(steps):
        legal = [a for i, a in enumerate(env.actions) if not env.masked or info["action_mask"][i]]
        *outcome, info = env.step(chance.choice(legal))
        seen.append(tuple(outcome))
        if outcome[2] or outcome[3]:
            label, info = env.reset()
            seen.append(label)
    return seen


def notices(thing, **overrides):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        adapt(thing, **overrides)
    return [str(own.message) for own in caught if own.category is Notice]


def to_the_right(env, action=1):
    return [env.reset(seed=0)[0], *(env.step(action)[:4] for _ in range(4))]


RIGHTWARDS = [0, *((x, float(x == 4), x == 4, False) for x in (1, 2, 3, 4))]


@pytest.mark.parametrize("kind", written.DERIVABLE + written.LIVE_ONLY)
def test_each_written_kind_repeats_and_leaves_the_users_streams(kind):
    before = random.getstate(), pickle.dumps(np.random.get_state())  # noqa: NPY002
    one, other = adapt(kind), adapt(kind)
    assert needs_adapting(one.inner)
    assert (play(one) == play(other)) == (kind is not written.Clocked)
    assert before == (random.getstate(), pickle.dumps(np.random.get_state()))  # noqa: NPY002
    expected = (kind is not written.WholeBox) + (kind in (written.Reseeding, written.Clocked))
    assert len(notices(one.inner)) == expected
    one.close(), other.close()


@pytest.mark.parametrize("kind", [written.SlipperyGrid, written.OldChain, written.Inventory])
def test_seeds_differ(kind):
    assert play(adapt(kind), 1) != play(adapt(kind), 2)


@pytest.mark.parametrize(
    "form",
    [
        lambda x, r, d: (x, r, d),
        lambda x, r, d: [x, r, int(d), None],
        lambda x, r, d: (x, r, d, {}),
        lambda x, r, d: (x, r, d, False),
        lambda x, r, d: (x, r, d, False, {}),
        lambda x, r, d: (x, d, r),
        lambda x, r, d: (x, d, d),
        lambda x, r, d: (np.int64(x), np.array([r]), np.bool_(d)),
    ],
)
@pytest.mark.parametrize("start", [0, (0, {}), (0, None), None])
def test_forms_of_step_and_reset(form, start):
    class Own(Corridor):
        def reset(self):
            super().reset()
            return start

        def step(self, action):
            return form(*super().step(action))

    if form(0, 0.5, False) == (0, False, 0.5) and start in (
        None,
        (0, None),
    ):  # nothing shows which is observed
        with pytest.raises(InputError, match="returns="):
            adapt(Own)
    else:
        assert to_the_right(adapt(Own)) == RIGHTWARDS


def test_the_order_is_read_from_names_or_given():
    class Named(Corridor):
        def step(self, action):
            state, reward, done = super().step(action)
            return reward, state, done

    class Unnamed(Corridor):
        def step(self, action):
            return super().step(action)[::-1]

    assert to_the_right(adapt(Named)) == RIGHTWARDS
    assert to_the_right(adapt(Unnamed, returns="done, reward, state")) == RIGHTWARDS


def test_the_value_that_reset_returns_is_the_observation():
    class Own(Corridor):
        def reset(self):
            self.x = 0
            return self.x

        def step(self, action):
            over = super().step(action)[2]
            return int(over), self.x, over

    assert to_the_right(adapt(Own)) == RIGHTWARDS


def test_a_score_is_not_taken_for_a_missing_observation():
    class Own(Corridor):
        def reset(self):
            super().reset()

        def step(self, action):
            score, reward, done = super().step(action)
            return reward, done, score

    with pytest.raises(InputError, match="returns="):
        adapt(Own)


@dataclasses.dataclass
class Result:
    state: int
    reward: float
    done: bool


class Backwards(NamedTuple):
    reward: int
    obs: int
    done: bool


@pytest.mark.parametrize(
    ("form", "returns"),
    [
        (Result, None),
        (Result, "observation, reward, done"),
        (lambda x, r, d: {"obs": x, "reward": r, "total_reward": 9, "terminated": d}, None),
        (lambda x, r, d: Backwards(int(r), x, d), None),
        (lambda x, r, d: SimpleNamespace(a=x, b=r, c=d), {"obs": "a", "reward": "b", "done": "c"}),
    ],
)
@pytest.mark.parametrize("reset_too", [False, True])
def test_step_may_return_one_object(form, returns, reset_too):
    class Own(Corridor):
        def reset(self):
            super().reset()
            return form(0, 0.0, False) if reset_too else 0

        def step(self, action):
            return form(*super().step(action))

    assert to_the_right(adapt(Own, returns=returns)) == RIGHTWARDS


def test_an_object_that_does_not_say_when_it_is_done_is_refused():
    class Own(Corridor):
        def step(self, action):
            x, reward, over = super().step(action)
            return SimpleNamespace(state=x, reward=reward, over=over)

    with pytest.raises(InputError, match="returns="):
        adapt(Own)


@pytest.mark.parametrize("last", ["TERMINAL", None, 99])
def test_an_end_that_only_the_observation_tells_is_asked_for(last):
    class Bet:
        actions = ("stop", "bet")

        def reset(self):
            return "start"

        def step(self, action):
            return last, 2 * (action == "bet")

    with pytest.raises(InputError, match="done="):
        adapt(Bet)
    for done, ends in ((lambda obs: obs == last, True), (False, False)):
        env = adapt(Bet, done=done)
        env.reset()
        assert env.step("bet")[:3] == (last, 2.0, ends)


def test_a_method_tells_the_end_where_step_does_not():
    class Own(Corridor):
        def step(self, action):
            return super().step(action)[:2]

        def is_terminal(self, state):
            return state == 4

    assert to_the_right(adapt(Own)) == RIGHTWARDS


def test_old_time_limit_is_truncation():
    class Own(Corridor):
        def step(self, action):
            x, reward, done = super().step(action)
            return x, reward, done or x == 2, {"TimeLimit.truncated": x == 2}

    assert to_the_right(adapt(Own))[2] == (2, 0.0, False, True)


class Turn(enum.Enum):
    LEFT = "l"
    RIGHT = "r"


@pytest.mark.parametrize(
    ("declared", "taken", "space"),
    [
        (["left", "right"], ("left", "right"), spaces.Discrete(2)),
        (["left", "right"], (0, 1), spaces.Discrete(2)),
        ({"left": 3, "right": 4}, (3, 4), spaces.Discrete(2, start=3)),
        (Turn, tuple(Turn), spaces.Discrete(2)),
        ([-1, 1], (-1, 1), None),
    ],
)
def test_actions_are_those_that_step_answers_to(declared, taken, space):
    class Own(Corridor):
        actions, n_actions = declared, None

        def step(self, action):
            return super().step(int(action == taken[1]))

    env = adapt(Own)
    assert env.actions == taken
    assert to_the_right(env, taken[1]) == RIGHTWARDS
    if space is None:
        assert {env.action_space.sample() for _ in range(60)} == {-1, 1}
    else:
        assert env.action_space == space
        assert to_the_right(env, space.start + 1) == RIGHTWARDS


class Stride:
    def reset(self):
        self.x = 0
        return self.x

    def step(self, move):
        self.x = max(0, self.x + move)
        return self.x, -1, self.x >= 6


@pytest.mark.parametrize("declared", [[0, 1, -1], [1, -1], [-3, 1], {"a": -1, "b": 1}])
def test_declared_numbers_stand_though_their_indexes_would_go_further(declared):
    env = adapt(type("Own", (Stride,), {"actions": declared}))
    assert list(env.actions) == list(declared.values() if type(declared) is dict else declared)


@pytest.mark.parametrize("declared", [[-1, 1], [1, 5]])
def test_numbers_that_may_only_be_meant_by_their_indexes_are_asked_about(declared):
    class Own(Stride):
        actions = declared

        def step(self, index):
            return super().step(self.actions[index])

    with pytest.raises(InputError, match="actions="):
        adapt(Own)
    assert adapt(Own, actions=2).actions == (0, 1)


def test_a_method_that_is_not_about_actions_leaves_them_as_declared():
    class Own(Corridor):
        def empty_cells(self):
            return [x for x in range(5) if x != self.x]

    env = adapt(Own)
    assert (env.actions, env.masked) == ((0, 1), False)


def test_a_board_changed_in_place_and_its_legal_moves():
    env = adapt(written.TicTacToe)
    assert env.masked
    assert env.actions == tuple((r, c) for r in range(3) for c in range(3))
    first, _ = env.reset(seed=0)
    board, *_, info = env.step((1, 1))
    assert tuple(first) == (0,) * 9
    assert board[4] == 1
    assert info["action_mask"].tolist() == [int(square == 0) for square in board]


class Walled(Corridor):
    n_actions = None

    def ways(self):
        return [0, 1] if self.x else [1]


@pytest.mark.parametrize(
    "given",
    [
        lambda own: own.ways,
        lambda own: "ways",
        lambda own: Walled.ways,
        lambda own: lambda: own.ways(),
        lambda own: lambda game: game.ways(),
        lambda own: lambda state: [state > 0, True],
        lambda own: (2, "ways"),
    ],
)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(cloudpickle.dumps(x))])
def test_a_copy_asks_its_own_object(given, duplicate):
    own = Walled()
    env = adapt(own, actions=given(own), observe=lambda obs: (obs, own.x))
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [0, 1]
    label, *_, info = duplicate(env).step(1)
    assert (label, info["action_mask"].tolist(), own.x) == ((1, 1), [1, 1], 0)


def test_a_new_action_is_an_error_with_the_fix():
    env = adapt(Walled, actions="ways")
    env.inner.ways = lambda: [7]
    with pytest.raises(InputError, match=r"7.*actions="):
        env.reset()


def test_a_mask_in_the_info_is_obeyed_except_taxis():
    class Own(Corridor):
        def reset(self):
            return super().reset(), {"action_mask": [0, 1]}

        def step(self, action):
            return *super().step(action), {"action_mask": [self.x > 0, 1]}

    assert adapt(Own).masked
    assert not adapt(make("Taxi")).masked


@pytest.mark.parametrize(
    ("observe", "label"),
    [
        (lambda obs: obs + 1, 1),
        (lambda env: env.lives, 3),
        (lambda obs, env: (obs, env.lives), (0, 3)),
        (lambda env, obs: (obs, env.lives), (0, 3)),
        (str, "0"),
    ],
)
def test_observe(observe, label):
    assert adapt(written.HiddenLives, observe=observe).reset()[0] == label


def test_adapting_again_keeps_what_was_chosen():
    env = adapt(Walled, actions="ways")
    assert adapt(env) is env
    assert not needs_adapting(env)
    again = adapt(env, observe=str)
    assert (again.inner, again.masked, again.reset()[0]) == (env.inner, True, "0")


def test_reset_options():
    class Plain(Corridor):
        def reset(self, start):
            self.x = start
            return start

    class Modern(Plain):
        def reset(self, seed=None, options=None):
            return super().reset(options["start"]), {}

    for kind in (Plain, Modern):
        env = adapt(kind, reset_options={"start": 2})
        assert (env.raw_reset()[0], env.reset(options={"start": 3})[0]) == (2, 3)


def test_a_declared_space_is_kept_only_if_it_fits():
    class Wrong(Corridor):
        observation_space = spaces.Discrete(3, start=1)

    assert adapt(written.OldChain).observation_space.declared == spaces.Discrete(4)
    assert adapt(Wrong).observation_space.declared is None
    assert adapt(written.WholeBox).observation_space.declared is None


def test_generators_made_without_a_seed_repeat():
    class Own(Corridor):
        def __init__(self):
            self.drawn = np.random.default_rng().random(), random.Random().random()

        def reset(self, seed=None):
            self.rng = np.random.default_rng(seed)
            return super().reset()

        def step(self, action):
            return super().step(self.rng.integers(2))

    one, other = adapt(Own), adapt(Own)
    assert one.inner.drawn == other.inner.drawn
    assert play(one) == play(other) != play(one, seed=1)
    assert np.random.default_rng().random() != np.random.default_rng().random()


def test_probing_leaves_the_object_its_file_and_the_screen_alone(tmp_path, capsys):
    class Loud(written.Cluttered, gymnasium.utils.EzPickle):
        def step(self, action):
            print("step")
            return super().step(action)

    own = Loud(tmp_path / "log")
    adapt(own).close()
    assert (own.trail, hasattr(own, "x"), own.log.closed) == ([], False, True)
    assert (tmp_path / "log").read_text() == capsys.readouterr().out == ""


def test_a_copy_keeps_the_state_that_ezpickle_would_lose():
    class Own(Corridor, gymnasium.utils.EzPickle):
        pass

    env = adapt(Own)
    env.reset(), env.step(1)
    assert (copy.deepcopy(env).step(1)[0], env.inner.x) == (2, 1)


def test_what_needs_adapting():
    class OldValues(written.WholeBox):
        def __init__(self):
            self.observation_space = self.action_space = spaces.Discrete(2)

        def step(self, action):
            return 0, 0.0, True, {}

    for name in ("FrozenLake-v1", "Blackjack-v1", "CartPole-v1", "MountainCar-v0", "Pendulum-v1"):
        env = gymnasium.make(name)
        assert not needs_adapting(env)
        assert not env.get_wrapper_attr("has_reset")
    assert not needs_adapting("FrozenLake-v1")
    assert needs_adapting(OldValues())
    assert needs_adapting(Corridor)


class Broken(Corridor):
    def step(self, action):
        return 1 / 0


@pytest.mark.parametrize(
    ("thing", "overrides", "message"),
    [
        (Walled, {}, "actions="),
        (Walled, {"actions": "way"}, '"ways"'),
        (Corridor, {"actions": 0}, "actions"),
        (Corridor, {"actions": [1, 1]}, "actions"),
        (Corridor, {"returns": "observation, rewad"}, '"reward"'),
        (Corridor, {"returns": "observation, reward"}, "returns"),
        (Corridor, {"reset_options": {"start": 1}}, '"start"'),
        (Corridor, {"observe": lambda obs: obs[:2]}, "TypeError"),
        (Broken, {}, r"ZeroDivisionError at line \d+ of test_adapt.py"),
        (lambda size: Corridor(), {}, "size"),
        (object(), {}, "reset"),
        (lambda: gymnasium.make_vec("FrozenLake-v1", 2), {}, r"env.envs\[0\]"),
    ],
)
def test_refusals(thing, overrides, message):
    with pytest.raises(InputError, match=message):
        adapt(thing, **overrides)


def test_a_step_that_returns_nothing_is_told_what_to_return():
    class Forgetful(Corridor):
        def step(self, action):
            super().step(action)

    with pytest.raises(InputError, match="return observation, reward, done"):
        adapt(Forgetful())
