"""Copies of the user's object, and making its draws follow a seed."""

import copy
import io
import random
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from types import FunctionType, MethodType, ModuleType
from typing import TypeAlias, TypeVar
from warnings import catch_warnings

import gymnasium
import numpy as np

from sarl.gym.adapt.inspection import attributes, layers, outer_values
from sarl.support.streams import GlobalStreams

Source: TypeAlias = random.Random | np.random.Generator | np.random.RandomState

_DEPTH = 5
_WIDEST = 200  # a longer container is data, such as a transition table


def seed_object(env: object, seed: int) -> None:
    """Seed the object by its own method, and then each space and generator within it."""
    if callable(method := getattr(env, "seed", None)):
        # Many take no argument or are left unfinished, and what follows does their work.
        with suppress(TypeError, NotImplementedError, AttributeError):
            method(seed)
    seeds = random.Random(seed)
    for part in parts(env):
        if isinstance(part, gymnasium.Env):
            _ = part.np_random  # made at first use, which would be from the system's entropy
        elif hasattr(part, "sample") and hasattr(part, "contains") and hasattr(part, "seed"):
            part.seed(seeds.getrandbits(31))
    for source in sources(env):
        word = seeds.getrandbits(32)
        if isinstance(source, np.random.Generator):
            source.bit_generator.state = type(source.bit_generator)(word).state
        else:
            source.seed(word)


def sources(env: object) -> list[Source]:
    """Return the generators that the object holds, and those that its methods name."""
    held = [part for part in parts(env) if isinstance(part, Source)]
    found = {id(source): source for source in (*held, *shared_sources(env))}
    return [source for source in found.values() if not isinstance(source, random.SystemRandom)]


def shared_sources(env: object) -> Iterator[Source]:
    """Yield the generators of the object's class and module, which its copies use too."""
    for cls in (cls for _, layer in layers(env) for cls in type(layer).__mro__):
        for member in vars(cls).values():
            values = outer_values(member).values() if isinstance(member, FunctionType) else [member]
            for value in values:
                if isinstance(value, Source) and not isinstance(value, random.SystemRandom):
                    yield value


def generator_states(env: object) -> list[object]:
    """Return the state of each generator that the object may draw from, the global ones too."""
    shared = _listed(np.random.get_state(False))  # noqa: NPY002
    return [random.getstate(), shared, *map(state_of, sources(env))]


def state_of(source: Source) -> object:
    """Return the generator's state, in a form that can be compared."""
    if isinstance(source, random.Random):
        return source.getstate()
    if isinstance(source, np.random.Generator):
        return _listed(source.bit_generator.state)
    return _listed(source.get_state(False))


def put_state(source: Source, state: object) -> None:
    """Undo all draws since ``state_of``."""
    if isinstance(source, np.random.Generator):
        source.bit_generator.state = state  # type: ignore[assignment]
    elif isinstance(source, random.Random):
        source.setstate(state)  # type: ignore[arg-type]
    else:
        source.set_state(state)  # type: ignore[arg-type]


def _listed(state: object) -> object:
    if isinstance(state, dict):
        return {key: _listed(value) for key, value in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state


def parts(env: object) -> Iterator[object]:
    """Yield the object and what it holds, nearest first."""
    queue, seen = deque([(env, 0)]), {id(env)}
    while queue:
        part, depth = queue.popleft()
        yield part
        if depth == _DEPTH or isinstance(part, type | FunctionType | Source):
            continue
        if isinstance(part, dict | list | tuple):
            values = part.values() if isinstance(part, dict) else part
            within = list(values) if len(part) <= _WIDEST else []
        else:
            within = list(attributes(part).values())
        for value in within:
            if not isinstance(value, int | float | str | ModuleType) and id(value) not in seen:
                seen.add(id(value))
                # A wrapper adds no depth, or a tall stack of them would hide the environment.
                queue.append((value, depth + (not hasattr(type(value), "step"))))


@contextmanager
def repeatably() -> Iterator[None]:
    """Within this, all draws are the same each time, even from a new generator with no seed."""
    from unittest import mock  # slow to import, and most runs never get here

    entropy, seed = random.Random(0), random.Random.seed

    def seeded(self: random.Random, a: int | None = None, version: int = 2) -> None:
        seed(self, entropy.getrandbits(64) if a is None else a, version)

    with (
        GlobalStreams(0),
        mock.patch.object(random.Random, "seed", seeded),
        mock.patch("numpy.random.bit_generator.randbits", entropy.getrandbits, create=True),
    ):
        yield


T = TypeVar("T")


def spare(env: T) -> T | None:
    """Return a copy that shares only what cannot be copied, or None if no copy would be sound."""
    if any(_is_tied(layer) for _, layer in layers(env)):
        return None
    try:
        duplicate = deep_copy(env, {})
    except Exception:
        shared: dict[int, object] = {}
        try:
            _share(env, shared, set())
            # Discarding the copy would close what the two share.
            duplicate = env if hasattr(env, "__del__") else deep_copy(env, shared)
        except Exception:
            return None
    if duplicate is env:
        return None
    for _, layer in layers(duplicate):
        if attributes(layer).get("render_mode") == "human":
            vars(layer)["render_mode"] = None
    return duplicate


def spare_or_itself(env: T) -> T:
    """Return a copy, or failing that the object itself."""
    duplicate = spare(env)
    return env if duplicate is None else duplicate


def deep_copy(env: T, memo: dict[int, object]) -> T:
    """Copy as ``deepcopy`` does, but keep the state that gym's EzPickle would make afresh."""
    remade = [part for part in parts(env) if is_remade(part) and id(part) not in memo]
    memo |= {id(part): object.__new__(type(part)) for part in remade}
    for part in remade:
        vars(memo[id(part)]).update(copy.deepcopy(vars(part), memo))
    return copy.deepcopy(env, memo)


def is_remade(value: object) -> bool:
    """Return whether copying or pickling makes it afresh from its arguments, as EzPickle does."""
    return any(cls.__name__ == "EzPickle" for cls in type(value).__mro__)


def _is_tied(env: object) -> bool:
    """Return whether a function that the object holds would go on using the original."""
    functions = [held for held in attributes(env).values() if isinstance(held, FunctionType)]
    return any(value is env for held in functions for value in outer_values(held).values())


def _share(value: object, shared: dict[int, object], seen: set[int]) -> None:
    """Note in ``shared`` what takes the place of each part that cannot be copied."""
    if id(value) in seen or isinstance(value, int | float | str | type | FunctionType | MethodType):
        return
    seen.add(id(value))
    if isinstance(value, io.IOBase) and not value.closed and value.writable():
        shared[id(value)] = io.StringIO() if isinstance(value, io.TextIOBase) else io.BytesIO()
    elif isinstance(value, ModuleType | random.SystemRandom):
        shared[id(value)] = value
    elif isinstance(value, dict | list | tuple | set):
        for part in value.values() if isinstance(value, dict) else value:
            _share(part, shared, seen)
    elif not isinstance(value, np.ndarray):
        try:
            if not is_remade(value):
                value.__reduce_ex__(4)
        except Exception:
            shared[id(value)] = value
        else:
            for part in attributes(value).values():
                _share(part, shared, seen)


@contextmanager
def unnoticed(env: object) -> Iterator[None]:
    """Within this, nothing is printed, and draws leave the user's generators as they were."""
    before = [(source, state_of(source)) for source in shared_sources(env)]
    sink = io.TextIOWrapper(io.BytesIO(), "utf-8", "replace")
    with redirect_stdout(sink), redirect_stderr(sink), catch_warnings(action="ignore"):
        try:
            with GlobalStreams(0):
                yield
        finally:
            for source, state in before:
                put_state(source, state)
