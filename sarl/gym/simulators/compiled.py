"""A simulator's functions as machine code, which ``env.step`` and the compiled engine both run.

Python and Numba round some operations differently, ``x**2`` for one, so the two engines give the
same table only because they share this code. The state is packed into a flat array of floats, so
that the loop counts no references. The functions that pack it run in Python too.
"""

import math
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import NamedTuple, Protocol, cast

import numpy as np
from gymnasium import spaces

from sarl.core.stream import Bits, bits_of
from sarl.gym.simulators.functions import Sample, SimulatorFunctions, random_play
from sarl.mdp.spaces import Numbering
from sarl.support import jit
from sarl.support.digest import Reach
from sarl.support.errors import InputError
from sarl.support.jit import as_index, record, user_code

Load = Callable[[np.ndarray], object]
Store = Callable[[np.ndarray, object], None]

_CHANGED = "the Simulator's state or observation changed its size; keep it the same at every step"
_NOT_WHOLE = (
    "a part of the Simulator's state that was a whole number is now a fraction, or beyond 2**53; "
    "have reset give it as a float, such as 0.0"
)


class _CannotPack(Exception):
    """The values cannot be kept in an array of one size."""


class Packing(NamedTuple):
    """How values of one build are kept in so many cells."""

    size: int
    load: Load
    store: Store


def _packing_of(values: Sequence[object], at: int = 0, floats: bool = False) -> Packing:
    """Return the narrowest Packing that holds them all from cell ``at``, or one of floats."""
    if all(isinstance(value, tuple) for value in values):
        return _of_tuples(cast(Sequence[tuple[object, ...]], values), at, floats)
    if all(isinstance(value, int | float | np.number | np.bool_) for value in values):
        dtype = _dtype(values, floats)
        return _of_number(np.int64 if dtype.kind in "iu" else dtype.type, at)
    arrays = [value for value in values if isinstance(value, np.ndarray) and value.ndim]
    if len(arrays) == len(values) and len({array.shape for array in arrays}) == 1:
        return _of_array(_dtype(arrays, floats).type, arrays[0].shape, at)
    kinds = sorted(
        {f"{type(value).__name__}{getattr(value, 'shape', '') or ''}" for value in values}
    )
    raise _CannotPack(f"it has a part of type {' or '.join(kinds[:3])}")


def _dtype(values: Sequence[object], floats: bool) -> np.dtype:
    dtypes = {np.asarray(value).dtype for value in values}
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        raise _CannotPack("it holds something other than floats and 64-bit integers")
    return np.dtype(float) if floats else np.result_type(*dtypes)


def _of_number(kind: type, at: int) -> Packing:
    exact = not issubclass(kind, np.floating)

    def load(cells: np.ndarray) -> object:
        return kind(cells[at])

    def store(cells: np.ndarray, value: object) -> None:
        cells[at] = value
        if exact and kind(cells[at]) != value:
            raise InputError(_NOT_WHOLE)

    return Packing(1, load, store)


def _of_array(kind: type, shape: tuple[int, ...], at: int) -> Packing:
    size, exact = math.prod(shape), not issubclass(kind, np.floating)

    def load(cells: np.ndarray) -> object:
        return cells[at : at + size].astype(kind).reshape(shape)

    def store(cells: np.ndarray, value: np.ndarray) -> None:
        if value.shape != shape:
            raise InputError(_CHANGED)
        for i, number in enumerate(value.flat):
            cells[at + i] = number
            if exact and kind(cells[at + i]) != number:
                raise InputError(_NOT_WHOLE)

    return Packing(size, load, cast(Store, store))


def _of_tuples(values: Sequence[tuple[object, ...]], at: int, floats: bool) -> Packing:
    if len({len(value) for value in values}) > 1 or not values[0]:
        raise _CannotPack("it has a tuple that is empty, or whose length changes")
    packing = None
    for i, parts in enumerate(zip(*values, strict=True)):
        part = _packing_of(parts, at + (packing.size if packing else 0), floats)
        packing = _extended(packing, part, i) if packing else _first(part, len(values[0]))
    assert packing is not None
    cls, plain = cast(Callable[..., object], type(values[0])), packing.load
    if not hasattr(cls, "_fields"):
        return packing

    def load(cells: np.ndarray) -> object:
        return cls(*plain(cells))  # type: ignore[misc]

    return Packing(packing.size, load, packing.store)


def _first(part: Packing, length: int) -> Packing:
    size, load_part, store_part = part

    def load(cells: np.ndarray) -> object:
        return (load_part(cells),)

    def store(cells: np.ndarray, value: tuple[object, ...]) -> None:
        if len(value) != length:
            raise InputError(_CHANGED)
        store_part(cells, value[0])

    return Packing(size, load, cast(Store, store))


def _extended(front: Packing, part: Packing, i: int) -> Packing:
    (_, load_front, store_front), (_, load_part, store_part) = front, part

    def load(cells: np.ndarray) -> object:
        return load_front(cells) + (load_part(cells),)  # type: ignore[operator]  # noqa: RUF005

    def store(cells: np.ndarray, value: tuple[object, ...]) -> None:
        store_front(cells, value)
        store_part(cells, value[i])

    return Packing(front.size + part.size, load, cast(Store, store))


_NAN = "the observation holds NaN; mend the environment"
_OUTSIDE = "the Simulator gave an observation outside its observation_space; widen the space"


@record
class RowIndex(NamedTuple):
    """Numbers observations as `numbering` does, after binning them if they are continuous."""

    counts: np.ndarray
    """How many values or bins each dimension has."""
    starts: np.ndarray
    """Each dimension's least value, or where its edges begin."""
    edges: np.ndarray
    binned: bool
    single: bool
    """Whether observations are rounded to float32 first."""

    def row(self, seen: np.ndarray) -> int:
        row = 0
        for i in range(len(self.counts)):
            count, start, value = self.counts[i], self.starts[i], seen[i]
            if value != value:
                raise InputError(_NAN)
            if self.binned:
                digit = self.bin(
                    np.float64(np.float32(value)) if self.single else value, start, count
                )
            elif start <= value < start + count and value == int(value):
                digit = int(value) - start
            else:
                raise InputError(_OUTSIDE)
            row = row * count + digit
        return row

    def bin(self, value: float, start: int, count: int) -> int:
        """Bisect in a way that needs no branch on the value, which could not be predicted."""
        found = 0
        while count > 1:
            half = count >> 1
            found += half * (self.edges[as_index(start + found + half - 1)] <= value)
            count -= half
        return found


def binned_rows(edges: list[list[float]], single: bool) -> RowIndex:
    """Return the RowIndex of these inner edges."""
    counts = np.array([len(inner) + 1 for inner in edges], np.int64)
    starts = np.cumsum(counts - 1) - (counts - 1)
    return RowIndex(
        counts, starts, np.array([edge for inner in edges for edge in inner], float), True, single
    )


def discrete_rows(states: Numbering) -> RowIndex:
    """Return the RowIndex of a discrete space."""
    leaves = _leaves(states)
    counts, starts = [leaf.n for leaf in leaves], [leaf.start for leaf in leaves]
    return RowIndex(
        np.array(counts, np.int64), np.array(starts, np.int64), np.empty(0), False, False
    )


def _leaves(space: Numbering) -> list[Numbering]:
    if space.kind == "discrete":
        return [space]
    return [leaf for part in space.parts for leaf in _leaves(part)]


_BAD_REWARD = "the Simulator's step gave a reward that is not finite; mend it"
NO_ROWS = binned_rows([], False)
_KEPT = 64
Take = Callable[[np.ndarray, np.ndarray], object]


class EnvRecord(Protocol):
    """A record that plays episodes, and speaks in rows and columns."""

    @property
    def state(self) -> np.ndarray: ...

    @property
    def seen(self) -> np.ndarray:
        """The numbers of the latest observation."""

    @property
    def actions(self) -> np.ndarray:
        """The numbers of each column's action."""

    def reset(self) -> int:
        """Begin an episode, and return its row."""

    def step(self, column: int) -> tuple[int, float, bool]:
        """Return the next row, the reward, and whether the episode terminated."""


class CompiledFunctions:
    """Compiled functions, and how they pack states and actions."""

    def __init__(self, functions: SimulatorFunctions, samples: list[Sample]) -> None:
        steps = [sample for sample in samples if sample.action is not None]
        self.state = _packing_of([sample.state for sample in samples])
        self.action = _packing_of([sample.action for sample in steps])
        self._seen = _packing_of([sample.seen for sample in samples], floats=True)
        example = steps[0].action
        self._chosen = example if isinstance(example, np.ndarray) else np.empty(0)
        take = _filled if self._chosen.size else _loading(self.action.load)
        self._new_record = _record_class(functions, self.state, take, self._seen)
        generator = np.random.default_rng(0)
        self._play = jit.compiled(_play, (self.record(generator), False))

    def record(
        self, rng: np.random.Generator, rows: RowIndex = NO_ROWS, actions: np.ndarray | None = None
    ) -> EnvRecord:
        """Return a new EnvRecord, which is valid for as long as the generator is kept."""
        actions = np.zeros((1, self.action.size)) if actions is None else actions
        cells = np.zeros(self.state.size), np.zeros(self._seen.size)
        return self._new_record(bits_of(rng), *cells, actions, self._chosen.copy(), rows)

    def play(self, world: EnvRecord, state: object = None, action: object = None) -> Sample:
        """Take the action in the state, or with no action reset. ``seen`` is a flat array."""
        if action is not None:
            self.state.store(world.state, state)
            self.action.store(world.actions[0], action)
        reward, terminated = self._play(world, action is None)
        return Sample(action, self.state.load(world.state), world.seen, reward, terminated)

    def observation(self, seen: np.ndarray) -> object:
        """Return the flat array in the build that the user's function gave it."""
        return self._seen.load(seen)


def _play(world: EnvRecord, begins: bool) -> tuple[float, bool]:
    if begins:
        world.reset()
        return 0.0, False
    return world.step(0)[1:]


def _filled(cells: np.ndarray, chosen: np.ndarray) -> object:
    """Give an action that is an array. Making a new one would cost more than most steps."""
    for i in range(len(cells)):
        chosen.flat[i] = cells[i]
    return chosen


def _loading(load: Load) -> Take:
    def take(cells: np.ndarray, chosen: np.ndarray) -> object:
        return load(cells)

    return take


def _record_class(
    functions: SimulatorFunctions, state: Packing, take: Take, seen: Packing
) -> Callable[..., EnvRecord]:
    reset, step, observe = functions
    load, store, store_seen = state.load, state.store, seen.store
    generator_at = user_code.generator_at

    class Simulated(NamedTuple):
        bits: Bits
        state: np.ndarray
        seen: np.ndarray
        actions: np.ndarray
        chosen: np.ndarray
        rows: RowIndex

        def reset(self) -> int:
            store(self.state, reset(generator_at(self.bits)))
            store_seen(self.seen, observe(load(self.state)))
            return self.rows.row(self.seen)

        def step(self, column: int) -> tuple[int, float, bool]:
            action = take(self.actions[column], self.chosen)
            after, reward, terminated = step(load(self.state), action, generator_at(self.bits))
            if not math.isfinite(np.float64(reward)):
                raise InputError(_BAD_REWARD)
            store(self.state, after)
            store_seen(self.seen, observe(load(self.state)))
            return self.rows.row(self.seen), np.float64(reward), bool(terminated)

    # As a user's record it is compiled anew for other functions, checks bounds, and may allocate.
    Simulated.__module__ = user_code.MODULE
    for name in ("reset", "step"):
        setattr(Simulated, name, user_code.as_kernel(getattr(Simulated, name)))
    return jit.record(Simulated)


_compiled: dict[tuple[str, str], tuple[CompiledFunctions | str, object]] = {}


def compile_functions(
    functions: SimulatorFunctions, seen: spaces.Space, actions: spaces.Space
) -> CompiledFunctions | str:
    """Return the functions compiled as they are now, or why they cannot be."""
    if jit.is_disabled():
        return "NUMBA_DISABLE_JIT is set"
    copies: dict[object, FunctionType] = {}
    kernels = SimulatorFunctions._make(
        user_code.as_kernel(function, copies) for function in functions
    )
    key = Reach(*kernels).digest, f"{seen} {actions}"
    if key not in _compiled:
        if len(_compiled) >= _KEPT:
            del _compiled[next(iter(_compiled))]
        # The digest holds the ids of objects that it cannot read, so they are kept alive.
        _compiled[key] = _obstacle(kernels, copies) or _built(kernels, seen, actions), kernels
    return _compiled[key][0]


def _obstacle(kernels: SimulatorFunctions, copies: dict[object, FunctionType]) -> str | None:
    if not all(isinstance(function, FunctionType) for function in kernels):
        return "Numba compiles functions, not methods or other callables"
    if found := next(filter(None, map(user_code.obstacle, copies.values())), None):
        return found
    return f"Numba cannot compile it ({jit.REBINDS})" if Reach(*kernels).rebinds else None


def _built(
    kernels: SimulatorFunctions, seen: spaces.Space, actions: spaces.Space
) -> CompiledFunctions | str:
    try:
        samples = random_play(kernels, seen, actions)
    except Exception as error:  # if it is the user's own fault, Python will show where
        return f"playing it at random raised {type(error).__name__}: {error}"
    try:
        compiled = CompiledFunctions(kernels, samples)
    except _CannotPack as error:
        return (
            f"the state, the action or the observation cannot be compiled, as {error}; use "
            "numbers, tuples and arrays of a fixed size"
        )
    except jit.CannotCompile as error:
        return str(error)
    return compiled if _repeats(compiled, samples) else "it acts otherwise when it is compiled"


def _repeats(compiled: CompiledFunctions, samples: list[Sample]) -> bool:
    """Return whether each sample comes out the same, but for rounding."""
    generator, expected = np.random.default_rng(0), np.zeros(compiled.state.size)
    world, before = compiled.record(generator), None
    wanted, found = [], []
    for sample in samples:
        try:
            compiled.state.store(expected, sample.state)
            got = compiled.play(world, before, sample.action)
        except Exception:  # Python raised nothing here, so whatever this is, it is a difference
            return False
        wanted.append([*expected, sample.reward, sample.terminated])
        found.append([*world.state, got.reward, got.terminated])
        before = sample.state
    return np.allclose(found, wanted, rtol=1e-4, atol=1e-6, equal_nan=True)
