"""The compiled equal of a Gymnasium environment, wrappers and all."""

import copy
import inspect
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces

from sarl.gym import trust
from sarl.gym.binning import Binned
from sarl.gym.simulators.compiled import (
    NO_ROWS,
    CompiledFunctions,
    RowIndex,
    binned_rows,
    compile_functions,
    discrete_rows,
)
from sarl.gym.simulators.compiled import EnvRecord as EnvRecord
from sarl.gym.simulators.functions import SimulatorFunctions
from sarl.gym.simulators.simulator import Simulator
from sarl.gym.simulators.tasks import acrobot, blackjack, cart_pole, mountain_car, pendulum
from sarl.mdp.spaces import Listing, numbering
from sarl.support.errors import InputError
from sarl.support.jit import is_disabled

_CHECKED_EPISODES, _CHECKED_STEPS = 150, 3
# How far rounding may move a number in one step, as a share of the largest of its kind. That is a
# few last bits in float32. In float64 there is room for Acrobot's step, which magnifies them.
_ROUNDING: dict[type, float] = {np.float32: 5e-7, np.float64: 1e-9}
# What an episode, a picture or gymnasium.make leaves on an environment, and no step depends on.
_PASSING = frozenset((
    "state", "steps_beyond_terminated", "last_u", "player", "dealer", "dealer_top_card_suit",
    "dealer_top_card_value_str", "_np_random", "_np_random_seed", "spec", "metadata",
    "render_mode", "screen", "surf", "clock", "isopen",
))  # fmt: skip


class _ClassicTask(NamedTuple):
    functions: Callable[..., SimulatorFunctions]
    """Takes the values of the options."""
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    """Between these lie the states to check from, as random play reaches few walls and goals."""
    options: tuple[str, ...] = ()
    dtype: type = np.float64
    """In which Gymnasium keeps the state."""


_CONTROL = "gymnasium.envs.classic_control"
_CAR = (-1.2, -0.07), (0.6, 0.07)
_TASKS = {
    f"{_CONTROL}.mountain_car.MountainCarEnv": _ClassicTask(
        lambda: SimulatorFunctions(mountain_car.reset, mountain_car.step), *_CAR
    ),
    f"{_CONTROL}.continuous_mountain_car.Continuous_MountainCarEnv": _ClassicTask(
        lambda: SimulatorFunctions(
            mountain_car.continuous_reset,
            mountain_car.continuous_step,
            mountain_car.continuous_observe,
        ),
        *_CAR,
        dtype=np.float32,
    ),
    f"{_CONTROL}.cartpole.CartPoleEnv": _ClassicTask(
        lambda: SimulatorFunctions(cart_pole.reset, cart_pole.step),
        (-2.5, -3, -0.2, -3),
        (2.5, 3, 0.2, 3),
    ),
    f"{_CONTROL}.acrobot.AcrobotEnv": _ClassicTask(
        lambda: SimulatorFunctions(acrobot.reset, acrobot.step, acrobot.observe),
        (-3.1, -3.1, -12, -28),
        (3.1, 3.1, 12, 28),
    ),
    f"{_CONTROL}.pendulum.PendulumEnv": _ClassicTask(
        lambda: SimulatorFunctions(pendulum.reset, pendulum.step, pendulum.observe),
        (-20, -8),
        (20, 8),
    ),
    "gymnasium.envs.toy_text.blackjack.BlackjackEnv": _ClassicTask(
        lambda sab, natural: SimulatorFunctions(
            blackjack.reset, blackjack.step_under(sab, natural), blackjack.observe
        ),
        options=("sab", "natural"),
    ),
}


class _Match(NamedTuple):
    compiled: CompiledFunctions
    exact: bool
    """Whether it gave the same numbers to the last bit, and not only but for rounding."""


_verdicts: dict[str, _Match | str] = {}


def _compiled_like(env: gymnasium.Env) -> _Match | str | None:
    """Return the functions that equal this bare environment, why ours may not, or None."""
    cls, name = type(env), type(env).__name__
    if (task := _TASKS.get(_full_name(cls))) is None:
        known = [base.__name__ for base in cls.__mro__ if _full_name(base) in _TASKS]
        return f"{name} is a subclass of {known[0]}, and may behave otherwise" if known else None
    code = {**vars(sys.modules[cls.__module__]), **vars(cls)}
    for called, member in code.items():
        method = called in vars(cls) and callable(member)
        if (method or inspect.isfunction(member)) and not _is_original(member):
            return f"{name}'s {called} has been replaced"
    options = {option: bool(getattr(env, option, False)) for option in task.options}
    fresh = cls(**options)
    for called, value in vars(env).items():
        if called in _PASSING or called in options or not hasattr(fresh, called):
            continue
        if not _same(value, getattr(fresh, called)):
            return f"{name}'s {called.lstrip('_')} is not the one that sarl's simulator has"
    # A constant of the class or the module that is edited later calls for a new check.
    plain = int | float | str | list | tuple
    parts = [
        member if isinstance(member, plain) else id(member)
        for n, member in code.items()
        if n[:2] != "__"
    ]
    if (key := repr((name, options, parts, is_disabled()))) not in _verdicts:
        _verdicts[key] = _checked(task, task.functions(**options), fresh)
    return _verdicts[key]


def _full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _is_original(function: object) -> bool:
    return trust.package_of(function) in ("gymnasium", "numpy", "typing", "functools")


def _same(one: object, other: object) -> bool:
    if isinstance(one, gymnasium.Space):
        return one == other
    # A float32 of the same value would change the rounding.
    plain = type(one) is type(other) or {type(one), type(other)} <= {int, float}
    return plain and np.array_equal(one, other)  # type: ignore[arg-type]


def _checked(
    task: _ClassicTask, functions: SimulatorFunctions, original: gymnasium.Env
) -> _Match | str:
    """Compare the two, allowing for rounding.

    On Apple Silicon NumPy's ``uniform`` fuses a multiplication and an addition, and Numba's does
    not. Sines and powers may differ in their last bit on any system.
    """
    spaces = original.observation_space, original.action_space
    try:
        if isinstance(compiled := compile_functions(functions, *spaces), str):
            return compiled
        simulator = Simulator(functions.reset, functions.step, *spaces, observe=functions.observe)
        ours, theirs = np.array(list(_side_by_side(task, simulator, original))).swapaxes(0, 1)
        shares = np.full(ours.shape[1], _ROUNDING[np.float32])  # in which observations are given
        shares[: len(task.low)] = _ROUNDING[task.dtype]
        if (abs(ours - theirs) <= shares * abs(theirs).max(axis=0)).all():
            return _Match(compiled, np.array_equal(ours, theirs))
    except Exception:  # another version may keep its state in any other way
        pass
    return (
        f"{type(original).__name__} of Gymnasium {gymnasium.__version__} differs from sarl's "
        "simulator by more than rounding"
    )


def _side_by_side(
    task: _ClassicTask, simulator: Simulator, original: gymnasium.Env
) -> Iterator[list[list[float]]]:
    """Yield what both give for each reset and step: the state, observation, reward and ends.

    Each step starts from one state, so that differences do not build up.
    """
    placing, actions = np.random.default_rng(0), copy.deepcopy(original.action_space)
    actions.seed(0)
    size, both = len(task.low), (simulator, original)

    def state_of(env: gymnasium.Env) -> list[float]:
        return [float(part) for part in vars(env)["state"][:size]] if size else []

    def numbers(env: gymnasium.Env, seen: object, *outcome: object) -> list[float]:
        return np.array([*state_of(env), *np.ravel(np.asarray(seen)), *outcome], float).tolist()

    for episode in range(_CHECKED_EPISODES):
        yield [numbers(env, env.reset(seed=None if episode else 0)[0], 0, 0, 0) for env in both]
        # What follows Gymnasium's part of our state says whether no step has been taken.
        rest = vars(simulator)["state"][size:]
        if size and episode % 3:
            vars(original)["state"] = placing.uniform(task.low, task.high).astype(task.dtype)
            rest = (False,) * len(rest)
        for _ in range(_CHECKED_STEPS):
            simulator.state = (*state_of(original), *rest)
            action = actions.sample()
            ours, theirs = simulator.step(action), original.step(action)
            yield [numbers(simulator, *ours[:4]), numbers(original, *theirs[:4])]
            if ours[2]:
                break
            rest = vars(simulator)["state"][size:]


_MOST_ACTIONS = 10**6


@dataclass(frozen=True, eq=False)
class CompiledEnv:
    """Gives the rows and rewards that an environment would."""

    time_limit: int | None
    """The caller counts it: an EnvRecord never truncates."""
    compiled: CompiledFunctions
    rows: RowIndex
    actions: np.ndarray
    exact: bool
    """Whether draw for draw. If it rounds otherwise, the law is the same, but episodes part."""

    def record(self, generator: np.random.Generator) -> EnvRecord:
        """Return a new record, which is valid for as long as the generator is kept."""
        return self.compiled.record(generator, self.rows, self.actions)


def compiled_env_of(
    env: gymnasium.Env, levels: np.ndarray | None = None, has_rows: bool = True
) -> CompiledEnv | str | None:
    """Return the CompiledEnv, why the environment must be called, or None for another kind.

    ``levels`` are the actions to take from a continuous space. Unless observations ``has_rows``,
    each is row 0, and only its numbers tell it apart.
    """
    *wrappers, inner = trust.layers(env)
    match = _compiled_simulator(inner) if isinstance(inner, Simulator) else _compiled_like(inner)
    if not isinstance(match, _Match):
        return match
    compiled, exact = match
    binned = next((layer for layer in wrappers if type(layer) is Binned), None)
    if reason := _unknown_layer(env, binned):
        return reason
    try:
        rows = discrete_rows(numbering(env.observation_space)) if has_rows else NO_ROWS
        columns = numbering(env.action_space, "action") if levels is None else Listing(levels)
    except InputError as error:
        return str(error)
    if columns.size > _MOST_ACTIONS:
        return f"it has over {_MOST_ACTIONS:,} actions"
    members: Iterable[object] = map(columns.member, range(columns.size))
    dtype = inner.observation_space.dtype
    if binned is not None:
        if not has_rows:
            return "features of bins are not compiled"
        if dtype not in (np.float32, np.float64):
            return f"bins compile for float32 and float64, not for {dtype}"
        rows = binned_rows(binned.edges, single=bool(dtype == np.float32))
        members = members if binned.cuts.levels is None else binned.cuts.levels
    actions = np.zeros((columns.size, compiled.action.size))
    for cells, member in zip(actions, members, strict=True):
        compiled.action.store(cells, member)
    limits = trust.time_limit(env), inner.time_limit if isinstance(inner, Simulator) else None
    return CompiledEnv(min(filter(None, limits), default=None), compiled, rows, actions, exact)


def _unknown_layer(env: gymnasium.Env, binned: Binned | None) -> str | None:
    if watcher := trust.watcher(env):
        return f"{watcher} expects each call to step"
    *wrappers, inner = trust.layers(env)
    for layer in wrappers:
        known = layer is binned or type(layer) in trust.SILENT
        if not known or {"step", "reset", "observation"} & set(vars(layer)):
            return f"the wrapper {type(layer).__name__} may change what step does"
    seen, chosen = inner.observation_space, inner.action_space
    if binned is not None:
        edges, levels = binned.cuts.edges, binned.cuts.levels
        if len(edges) != math.prod(seen.shape or ()):
            return "the bins do not fit the observations"
        seen = spaces.MultiDiscrete([len(inner_edges) + 1 for inner_edges in edges])
        chosen = chosen if levels is None else spaces.Discrete(len(levels))
    if (env.observation_space, env.action_space) != (seen, chosen):
        return "a wrapper's spaces have been replaced"
    return None


def _compiled_simulator(env: Simulator) -> _Match | str:
    for name in ("reset", "step"):
        if name in vars(env) or getattr(type(env), name) is not getattr(Simulator, name):
            return f"{type(env).__name__} has its own {name}"
    compiled = compile_functions(env.functions, env.observation_space, env.action_space)
    return compiled if isinstance(compiled, str) else _Match(compiled, exact=True)
