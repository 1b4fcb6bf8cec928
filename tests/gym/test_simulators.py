"""Simulators against Gymnasium's environments, and against their own functions in Python."""

import copy
import functools
import math
import pickle
import platform
import random
import sys
from fractions import Fraction
from types import SimpleNamespace
from typing import NamedTuple

import cloudpickle
import gymnasium
import numba
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.envs.classic_control import AcrobotEnv, MountainCarEnv
from gymnasium.utils import seeding
from gymnasium.utils.env_checker import check_env

import sarl
from sarl.gym.simulators import equivalents
from sarl.gym.simulators.equivalents import CompiledEnv, compiled_env_of
from sarl.gym.simulators.tasks.arithmetic import single_cos_sin
from sarl.mdp.spaces import numbering
from sarl.support import jit

pytestmark = [
    pytest.mark.filterwarnings("ignore::sarl.Notice"),
    pytest.mark.skipif(jit.is_disabled(), reason="there is nothing to compare"),
]
CAR = "MountainCar-v0"


@jit.kernel
def play(world, columns, limit, found):
    left = 0
    for i in range(len(columns)):
        if left == 0:
            found[i, 0], left = world.reset(), limit
        found[i, 1], found[i, 2], terminated = world.step(columns[i])
        found[i, 3], left = terminated, 0 if terminated else left - 1


def compiled_play(env, columns, seed):
    compiled_env, generator = compiled_env_of(env), np.random.default_rng(seed)
    assert isinstance(compiled_env, CompiledEnv), compiled_env
    if not compiled_env.exact:
        pytest.skip("this machine rounds otherwise")
    found = np.zeros((len(columns), 4))
    arguments = (
        compiled_env.record(generator),
        np.array(columns),
        compiled_env.time_limit or -1,
        found,
    )
    jit.compiled(play, arguments)(*arguments)
    return found, generator


def assert_compiled_is_equal(env, steps=1500):
    rows, actions = numbering(env.observation_space), numbering(env.action_space)
    # Holding each action for a while swings far enough to meet walls and goals.
    columns = np.random.default_rng(0).integers(actions.size, size=steps // 20).repeat(20).tolist()
    found, generator = compiled_play(env, columns, seed=7)
    wanted, ended = np.zeros_like(found), True
    for i, column in enumerate(columns):
        if ended:
            wanted[i, 0] = rows.row(env.reset(seed=None if i else 7)[0])
        seen, reward, terminated, truncated, _ = env.step(actions.member(column))
        wanted[i, 1:], ended = (rows.row(seen), reward, terminated), terminated or truncated
    np.testing.assert_array_equal(found, wanted)
    assert generator.bit_generator.state == env.unwrapped.np_random.bit_generator.state


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (CAR, {"bins": 10**5}),
        ("MountainCarContinuous-v0", {"bins": 10**5, "actions": 4}),
        ("CartPole-v0", {"bins": 3}),
        # Here edges are observed values, so that one bit would change the row.
        ("CartPole-v1", {"bins": 500, "sample": 500}),
        ("Acrobot-v1", {"bins": 100, "sample": 500}),
        ("Pendulum-v1", {"bins": 10**4, "actions": 8}),
    ],
)
def test_classic_control_is_gymnasiums_bit_for_bit(name, options):
    assert_compiled_is_equal(sarl.Binned(name, **options))


@pytest.mark.parametrize(("sab", "natural"), [(True, True), (False, True), (False, False)])
def test_blackjack_is_gymnasiums_under_each_rule(sab, natural):
    assert_compiled_is_equal(gymnasium.make("Blackjack-v1", sab=sab, natural=natural), 4000)


def test_observations_are_rounded_to_float32_before_they_are_binned():
    inner = gymnasium.make(CAR)
    inner.reset(seed=7)
    exact = inner.unwrapped.state[0]
    between = (exact + float(np.float32(exact))) / 2
    assert_compiled_is_equal(sarl.Binned(inner, edges=[[between], []]), 20)


def test_the_short_sine_and_cosine_are_within_a_bit_or_two():
    for x in np.linspace(-0.1, 0.1, 101, dtype=np.float32).tolist():
        assert single_cos_sin(x) == pytest.approx((math.cos(x), math.sin(x)), rel=2**-23)


def test_the_least_time_limit_counts():
    env = wrappers.TimeLimit(sarl.Binned(wrappers.TimeLimit(gymnasium.make(CAR), 30)), 50)
    assert compiled_env_of(env).time_limit == 30


def test_looking_for_a_compiled_form_leaves_the_environment_alone():
    env = sarl.Binned("Acrobot-v1", 2)
    env.reset(seed=1)
    before = pickle.dumps((env.unwrapped, random.getstate(), np.random.get_state()))  # noqa: NPY002
    compiled_env_of(env)
    assert before == pickle.dumps((env.unwrapped, random.getstate(), np.random.get_state()))  # noqa: NPY002


class Steeper(MountainCarEnv):
    pass


def edited(name, value):
    env = gymnasium.make(CAR)
    setattr(env.unwrapped, name, value)
    return env


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: gymnasium.make(CAR, goal_velocity=0.01), "goal_velocity"),
        (lambda: gymnasium.make("CartPole-v1", sutton_barto_reward=True), "sutton_barto_reward"),
        (lambda: edited("gravity", 0.003), "gravity"),
        (lambda: edited("step", lambda action: None), "step"),
        (lambda: edited("render_mode", "human"), "human"),
        (Steeper, "subclass"),
        (lambda: wrappers.ClipReward(gymnasium.make(CAR), 0, 1), "ClipReward"),
        (lambda: wrappers.RecordEpisodeStatistics(gymnasium.make(CAR)), "RecordEpisode"),
    ],
)
def test_any_departure_is_a_reason_to_go_live(make, said):
    assert said in compiled_env_of(sarl.Binned(make(), 2, -1, 1))


def test_an_edit_to_gymnasiums_class_is_seen_after_it_was_trusted(monkeypatch):
    env = sarl.Binned("Acrobot-v1", 2)
    assert isinstance(compiled_env_of(env), CompiledEnv)
    monkeypatch.setattr(AcrobotEnv, "dt", math.nextafter(0.2, 1))
    assert not compiled_env_of(env).exact
    monkeypatch.setattr(AcrobotEnv, "dt", 0.2 + 1e-8)
    assert "more than rounding" in compiled_env_of(env)
    step = AcrobotEnv.step
    monkeypatch.setattr(AcrobotEnv, "step", functools.wraps(step)(lambda *given: step(*given)))
    assert "replaced" in compiled_env_of(env)


class Fused(np.random.Generator):
    """Draws as NumPy does on Apple Silicon, where low + width·u is rounded once."""

    def uniform(self, low=0.0, high=1.0, size=None):
        def fused(low, width, u):
            return float(Fraction(low) + Fraction(width) * Fraction(u))

        shares = self.random(size or np.shape(low))
        return np.vectorize(fused, [float])(low, np.subtract(high, low), shares)[()]


class Narrower(np.random.Generator):
    def uniform(self, low=0.0, high=1.0, size=None):
        return super().uniform(low, high, size) * (1 - 1e-4)


@pytest.fixture
def draw_with(monkeypatch):
    monkeypatch.setattr(equivalents, "_verdicts", {})
    return lambda generator: monkeypatch.setattr(seeding, "RandomNumberGenerator", generator)


CONTROL = [CAR, "MountainCarContinuous-v0", "CartPole-v1", "Acrobot-v1", "Pendulum-v1"]


def simulator_of(name):
    env = gymnasium.make(name)
    levels = np.zeros((1, 1)) if isinstance(env.action_space, spaces.Box) else None
    return compiled_env_of(env, levels, has_rows=False)


@pytest.mark.parametrize("name", CONTROL)
def test_a_fused_multiply_add_is_only_rounding(name, draw_with):
    draw_with(Fused)
    assert isinstance(found := simulator_of(name), CompiledEnv)
    assert not found.exact or name == "Acrobot-v1"  # which rounds its start to float32


@pytest.mark.parametrize("name", CONTROL)
def test_a_slightly_other_law_is_not(name, draw_with):
    draw_with(Narrower)
    assert "more than rounding" in simulator_of(name)


@pytest.mark.parametrize("name", CONTROL)
@pytest.mark.parametrize("towards", [-np.inf, np.inf])
def test_a_sine_that_is_a_bit_off_is_only_rounding(name, towards, monkeypatch):
    def off(function):
        return lambda x: np.nextafter(function(x), type(function(x))(towards))

    module = sys.modules[type(gymnasium.make(name).unwrapped).__module__]
    monkeypatch.setattr(equivalents, "_verdicts", {})
    monkeypatch.setattr(equivalents, "_is_original", lambda function: True)
    trigonometry = {"sin": off(np.sin), "cos": off(np.cos)}
    for called, value in list(vars(module).items()):
        if value is np or value is math:
            monkeypatch.setattr(module, called, SimpleNamespace(**vars(value) | trigonometry))
        elif called in trigonometry:
            monkeypatch.setattr(module, called, trigonometry[called])
    assert isinstance(simulator_of(name), CompiledEnv)


def test_a_run_says_when_it_has_the_law_but_not_the_draws(draw_with):
    draw_with(Fused)
    run = sarl.train(sarl.Binned(CAR, 5), steps=100, seed=0)
    assert run.engine == "compiled"
    assert sum("same law" in notice for notice in run.notices) == 1


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="rounding")
@pytest.mark.parametrize("name", CONTROL)
def test_on_linux_no_bit_differs(name):
    assert simulator_of(name).exact


def test_other_environments_have_no_compiled_form():
    assert compiled_env_of(gymnasium.make("FrozenLake-v1")) is None


def start(rng):
    return 0


@numba.njit
def slip(rng):
    return rng.random() < 0.2


def walk(state, action, rng):
    state = max(0, state + (1 if action == 1 and not slip(rng) else -1))
    return state, -1, state == 5


def corridor(**options):
    return sarl.Simulator(start, walk, 6, 2, **options)


def test_a_simulator_is_a_gymnasium_environment_that_copies_in_mid_episode():
    env = corridor(time_limit=40)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    env.step(1)
    envs = env, copy.deepcopy(env), cloudpickle.loads(cloudpickle.dumps(env))
    first, *others = ([own.step(i % 2) for i in range(39)] for own in envs)
    assert others == [first, first]
    assert [step[3] for step in first] == [False] * 38 + [True]


def test_a_simulator_has_a_compiled_form_under_a_time_limit():
    assert_compiled_is_equal(wrappers.TimeLimit(corridor(time_limit=9), 12))


class Stock(NamedTuple):
    shelves: np.ndarray
    price: float
    open: bool


def draw_all(rng):
    whole = rng.integers(6), rng.integers(-3, 2**40), rng.integers(1, 2, endpoint=True)
    chosen = rng.choice(3), rng.choice((4, 9)), rng.choice(3, p=(0.2, 0.5, 0.3))
    return np.array(whole + chosen), rng.random() + rng.normal() + rng.exponential(2.0)


def stock_reset(rng):
    return Stock(draw_all(rng)[0], 0, True)


def stock_step(state, action, rng):
    shelves, price = draw_all(rng)
    after = Stock(shelves, price * action[0] + action[1], not state.open)
    return after, state.price, shelves[:1].sum() > 4


def stock_observe(state):
    return state.shelves[0], state.open


def test_compiled_draws_are_numpys_in_a_state_of_mixed_parts():
    seen = spaces.Tuple([spaces.Discrete(8, start=-2), spaces.Discrete(2)])
    chosen = spaces.MultiDiscrete([2, 3], start=[1, 0])
    env = sarl.Simulator(stock_reset, stock_step, seen, chosen, observe=stock_observe)
    assert_compiled_is_equal(env, 200)
    env.reset(seed=3)
    rng = np.random.default_rng(3)
    state = stock_reset(rng)
    for _ in range(200):
        env.step([2, 1])
        state = stock_step(state, [2, 1], rng)[0]
        assert env.state.shelves.tolist() == state.shelves.tolist()
        assert env.state[1:] == pytest.approx(state[1:], rel=1e-12)


def late_fault(state, action, rng):
    """It goes wrong only long after the random play that checks it."""
    if state < 500:
        return state + 1, 0.0, False
    return (math.nan, 600.0, state)[action], math.inf if action == 2 else 0.0, False


@pytest.mark.parametrize(("action", "said"), [(0, "NaN"), (1, "observation"), (2, "reward")])
def test_a_late_fault_is_an_error_in_both_engines(action, said):
    env = sarl.Simulator(lambda rng: 0.0, late_fault, 501, 3)
    with pytest.raises(sarl.InputError, match=said):
        compiled_play(env, [action] * 501, seed=0)
    env.reset(seed=0)
    for _ in range(500):
        env.step(action)
    with pytest.raises(sarl.InputError, match="observation|reward"):  # noqa: RUF043
        env.step(action)


def test_a_whole_part_of_the_state_is_never_cut_short():
    env = sarl.Simulator(start, lambda n, a, rng: (n + 1 if n < 400 else 0.5, 0, False), 501, 1)
    with pytest.raises(sarl.InputError, match=r"such as 0\.0"):
        compiled_play(env, [0] * 401, seed=0)


@pytest.mark.parametrize(
    ("step", "compiles"),
    [
        (lambda age, a, rng: (age + 1, 2 ** -max(0, age - 150), False), False),
        (lambda age, a, rng: (age + 1, pow(2, -max(0, age - 150)), False), False),
        (lambda age, a, rng: (age + 1, 2.0 ** -max(0, age - 150) + 0 * age**2, False), True),
    ],
)
def test_a_power_is_pythons_long_after_the_trial(step, compiles):
    env = sarl.Simulator(start, step, 200, 1)
    env.reset(seed=0)
    assert [env.step(0)[1] for _ in range(153)][150:] == [1, 0.5, 0.25]
    found = compiled_env_of(env)
    assert isinstance(found, CompiledEnv) if compiles else "2.0 ** n" in found


def test_an_edited_variable_is_taken_up_at_the_next_seed():
    def pay(state, action, rng):
        return state, wages[0], False

    wages = np.array([1.0])
    env = sarl.Simulator(start, pay, 1, 1)
    for wages[0] in (1, 2):
        env.reset(seed=0)
        assert env.step(0)[1] == wages[0]


def test_what_cannot_compile_runs_in_python_and_is_called_no_more_than_asked():
    calls, counts = [], np.zeros(1)

    def listing(state, action, rng):
        calls.append(action)
        return 1, 0, True

    def counting(state, action, rng):
        counts[0] += 1
        return 1, 0, True

    for step, said in [
        (listing, "calls, of type list"),
        (counting, "read-only"),
        (lambda s, a, rng: (1, random.random(), True), "global generator"),
        (lambda s, a, rng: (1, np.random.rand(), True), "global generator"),  # noqa: NPY002
        (lambda s, a, rng: (1, float(format(s)), True), "Numba cannot compile"),
        (functools.partial(listing), "not methods"),
    ]:
        env = sarl.Simulator(start, step, 2, 2)
        assert said in compiled_env_of(env)
        env.reset(seed=0)
        assert env.step(1)[0] == 1
    assert (calls, counts[0]) == ([1, 1], 1)


@pytest.mark.parametrize(
    ("step", "said"),
    [
        (lambda state, action: 0, r"step\(state, action, rng\)"),
        (3, r"step\(state, action, rng\)"),
        (lambda state, action, rng: (0, 1.0), r"\(state, reward, terminated\)"),
        (lambda state, action, rng: (0, None, False), "reward"),
        (lambda state, action, rng: (0, 1.0, "no"), "terminated"),
        (lambda state, action, rng: (2, 1.0, False), "observation_space"),
    ],
)
def test_a_wrong_step_is_told_the_fix(step, said):
    with pytest.raises(sarl.InputError, match=said):
        sarl.train(sarl.Simulator(start, step, 2, 2), steps=5)


def test_a_step_needs_a_reset_and_a_known_action():
    env = corridor()
    with pytest.raises(sarl.InputError, match="reset"):
        env.step(0)
    env.reset()
    with pytest.raises(sarl.InputError, match="action_space"):
        env.step(2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sarl.Binned("CartPole-v1", 5),
        lambda: sarl.Binned("CartPole-v0", [1, 2, 9, 4], sample=300),
        lambda: corridor(time_limit=9),
    ],
)
def test_both_engines_give_the_same_table(make):
    for seed in range(3):
        compiled, live = (
            sarl.train(make(), steps=1500, seed=seed, engine=name) for name in ("compiled", "live")
        )
        assert compiled.Q.any()
        np.testing.assert_array_equal(compiled.Q, live.Q)
