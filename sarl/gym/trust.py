"""The one place that knows which Gymnasium classes and options follow their tables.

A short probe cannot catch a rare departure or a shifted probability, so trust goes by the code
that will run.
"""

import dis
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType

import gymnasium
import numpy as np
from gymnasium import wrappers

from sarl.gym.model_env import ModelEnv
from sarl.mdp.model import Layout

_TOY_TEXT = "gymnasium.envs.toy_text"
_LAKE = f"{_TOY_TEXT}.frozen_lake.FrozenLakeEnv"
_CLIFF = f"{_TOY_TEXT}.cliffwalking.CliffWalkingEnv"
_TAXI = f"{_TOY_TEXT}.taxi.TaxiEnv"
_BLACKJACK = f"{_TOY_TEXT}.blackjack.BlackjackEnv"
# Each of these keeps all of its state in `s`, and draws once for a reset and once for a step.
_FOLLOW_TABLE = (_LAKE, _CLIFF, _TAXI, f"{ModelEnv.__module__}.{ModelEnv.__qualname__}")

SILENT = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
# These change nothing that an agent which resets each episode sees, but expect to be called.
_WATCHING = (
    wrappers.Autoreset,
    wrappers.HumanRendering,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
)
_ALTERING = (gymnasium.RewardWrapper, gymnasium.ObservationWrapper, gymnasium.ActionWrapper)


def layers(env: gymnasium.Env) -> Iterator[gymnasium.Env]:
    """Yield the wrappers from the outside in, and then the environment itself."""
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env
    yield env


def departure(env: gymnasium.Env) -> str | None:
    """Return why the innermost table is known not to be what ``env.step`` does, if it is."""
    for layer in layers(env):
        if isinstance(layer, _ALTERING):
            return f"the wrapper {type(layer).__name__} changes what the environment gives or takes"
    inner = env.unwrapped
    if getattr(inner, "fickle_passenger", False) and _defining_class(inner, "step") == _TAXI:
        return "a fickle passenger is a hidden variable that Taxi's table leaves out"
    return None


def doubt(env: gymnasium.Env) -> str | None:
    """Return why ``env.step`` is not known to follow a table, or None where it is."""
    inner = env.unwrapped
    if reason := departure(env):
        return reason
    source = _defining_class(inner, "step")
    if source not in _FOLLOW_TABLE or _defining_class(inner, "reset") != source:
        if any(hasattr(layer, "P") for layer in layers(env)):
            return f"{type(inner).__name__} has its own step or reset, which may not follow P"
        return f"{type(inner).__name__} has no transition table"
    return _unknown_wrapper(env)


def _unknown_wrapper(env: gymnasium.Env) -> str | None:
    for layer in list(layers(env))[:-1]:
        if type(layer) not in SILENT + _WATCHING or {"step", "reset"} & set(vars(layer)):
            return f"the wrapper {type(layer).__name__} may change what step does"
    return None


def blackjack_rules(env: gymnasium.Env) -> tuple[bool, bool] | None:
    """Return ``sab`` and ``natural``, if this is Gymnasium's Blackjack with its usual deck."""
    inner = env.unwrapped
    if _BLACKJACK not in _class_names(inner) or _unknown_wrapper(env):
        return None
    if any(_defining_class(inner, method) != _BLACKJACK for method in ("step", "reset")):
        return None
    deck = getattr(sys.modules[_BLACKJACK.rpartition(".")[0]], "deck", ())
    if sorted(deck) != [*range(1, 10), 10, 10, 10, 10] or time_limit(env):
        return None
    return bool(vars(inner)["sab"]), bool(vars(inner)["natural"])


def watcher(env: gymnasium.Env) -> str | None:
    """Return what would miss the calls to ``env.step`` if they were left out, if anything."""
    if env.unwrapped.render_mode == "human":
        return 'render_mode="human"'
    names = [type(layer).__name__ for layer in layers(env) if type(layer) in _WATCHING]
    return f"the wrapper {names[0]}" if names else None


def time_limit(env: gymnasium.Env) -> int | None:
    """Return the least limit in the chain. ``env.spec`` reports only the outermost."""
    timed = [layer for layer in layers(env) if isinstance(layer, wrappers.TimeLimit)]
    limits = [layer._max_episode_steps for layer in timed]  # noqa: SLF001 (it has no public name)
    return min(limits, default=None)


def place(env: gymnasium.Env, state: int) -> None:
    """Put an environment that is in no doubt in a state."""
    env.unwrapped.s = state  # type: ignore[attr-defined]


def set_steps(env: gymnasium.Env, steps: int) -> None:
    """Tell an environment whose model may change how many steps have been taken."""
    if isinstance(inner := env.unwrapped, ModelEnv):
        inner.steps_taken = steps


def has_advisory_mask(env: object) -> bool:
    """Return whether this is Taxi, whose mask marks the useful actions, though all are legal."""
    return isinstance(env, gymnasium.Env) and _TAXI in _class_names(env.unwrapped)


def _class_names(env: object) -> set[str]:
    return {f"{cls.__module__}.{cls.__qualname__}" for cls in type(env).__mro__}


def action_masks(env: gymnasium.Env, n_states: int) -> list[np.ndarray] | None:
    """Return each state's ``info["action_mask"]``, where that is known without visiting it."""
    inner = env.unwrapped
    if isinstance(inner, ModelEnv):
        return list(inner.model.available)
    if _defining_class(inner, "step") == _TAXI:
        return [inner.get_wrapper_attr("action_mask")(state) for state in range(n_states)]
    return None


def layout(env: gymnasium.Env) -> Layout | None:
    """Return the grid of a lake or of the cliff."""
    inner = env.unwrapped
    names = _class_names(inner)
    if _LAKE in names:
        rows = tuple(
            b"".join(row).decode().replace("F", ".") for row in vars(inner)["desc"].tolist()
        )
        moves = ((0, -1), (1, 0), (0, 1), (-1, 0))
    elif _CLIFF in names and tuple(vars(inner)["shape"]) == (4, 12):
        rows = ("." * 12,) * 3 + ("S" + "H" * 10 + "G",)
        moves = ((-1, 0), (0, 1), (1, 0), (0, -1))
    else:
        return None
    squares = tuple((r, c) for r in range(len(rows)) for c in range(len(rows[0])))
    return Layout(rows, squares, moves)


def _defining_class(env: object, method: str) -> str | None:
    """Return the class in which this method was written, unless it has since been replaced."""
    function = getattr(type(env), method, None)
    if method in vars(env) or hasattr(function, "__wrapped__"):
        return None
    name = f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', '')}"
    name = name.removesuffix(f".{method}")
    if isinstance(function, FunctionType) and name in (*_FOLLOW_TABLE, _BLACKJACK):
        return None if _calls_replaced(env, function) else name
    return name


def _calls_replaced(env: object, method: FunctionType) -> bool:
    """Return whether a method or a function of Gymnasium's that it calls has been replaced."""
    members: dict[str, object] = {}
    for holder in (*reversed(type(env).__mro__), env):  # getattr would run properties
        members.update(vars(holder))
    package, functions = package_of(method), [method]
    for function in functions:
        scope = function.__globals__ if package == "gymnasium" else {}
        for name in _names_in(function.__code__) - {"render"}:
            for called in (scope.get(name), members.get(name)):
                if not callable(called) or isinstance(called, type):
                    continue
                if package_of(called) != package:
                    return True
                if isinstance(called, FunctionType) and called not in functions:
                    functions.append(called)
    return False


@functools.cache
def _names_in(code: CodeType) -> frozenset[str]:
    nested = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return frozenset(code.co_names).union(*nested)


def package_of(function: object) -> str:
    """Go by the module that it runs in, which ``functools.wraps`` does not disguise."""
    return str(getattr(function, "__globals__", {}).get("__name__")).partition(".")[0]


def only_default_wrappers(env: gymnasium.Env) -> bool:
    """Return whether ``gymnasium.make`` could have supplied every wrapper."""
    return all(type(layer) in SILENT for layer in list(layers(env))[:-1])


def outermost(env: gymnasium.Env) -> gymnasium.Env:
    """Return the first layer that may change what an agent sees."""
    return next(layer for layer in layers(env) if type(layer) not in SILENT + _WATCHING)


def autoresets(env: gymnasium.Env) -> bool:
    """Return whether a step after the end of an episode is a reset in disguise."""
    return any(isinstance(layer, wrappers.Autoreset) for layer in layers(env))


_BOOKKEEPING = {"spec", "render_mode", "metadata", "_np_random", "_np_random_seed"}


def is_as_made(env: gymnasium.Env, make: Callable[[], gymnasium.Env]) -> bool:
    """Return whether a new one has the same settings: the attributes that no method sets later.

    One that draws its settings as it is made is not, since making it again would give another.
    """
    if any({"step", "reset"} & set(vars(layer)) for layer in layers(env)):
        return False
    try:
        fresh = make()
        fresh.close()
    except Exception:  # a constructor may raise anything
        return False
    present, usual = vars(env.unwrapped), vars(fresh.unwrapped)
    names = usual.keys() - _BOOKKEEPING - _set_by_methods(type(env.unwrapped))
    return all(name in present and alike(present[name], usual[name]) for name in names)


def _set_by_methods(cls: type) -> set[str]:
    methods = inspect.getmembers(cls, inspect.isfunction)
    steps = (
        s for name, method in methods if name != "__init__" for s in dis.get_instructions(method)
    )
    return {step.argval for step in steps if step.opname == "STORE_ATTR"}


def alike(first: object, second: object, depth: int = 8) -> bool:
    """Return whether two values hold the same, generators aside."""
    if first is second:
        return True
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, np.random.Generator | np.random.RandomState) or depth == 0:
        return True
    if isinstance(first, gymnasium.Space):
        return first == second
    if isinstance(first, dict) and isinstance(second, dict):
        shared = first.keys() == second.keys()
        return shared and all(alike(first[key], second[key], depth - 1) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(alike(*pair, depth - 1) for pair in pairs)
    if inspect.isroutine(first):
        return getattr(first, "__code__", first) == getattr(second, "__code__", second)
    if type(first) is type(second) and hasattr(first, "__dict__"):
        # What only one of them has is a cache.
        present, usual = vars(first), vars(second)
        return all(
            alike(present[name], usual[name], depth - 1) for name in present.keys() & usual.keys()
        )
    return isinstance(same := first == second, bool | np.bool_) and bool(same)
