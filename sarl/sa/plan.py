"""The settings that all methods share, and their checks."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from sarl.core.ledger import Bounds
from sarl.core.schedules.adaptive import Adaptive
from sarl.core.schedules.base import ANY_STEP, Schedule, Stepper
from sarl.core.schedules.parse import ScheduleLike, schedule
from sarl.sa.state import BLOW_UP, CELL, STATUS, SearchState, present
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError

Point = float | np.ndarray
"""A value of x: a float where x0 is a number, and else an array of its shape."""

PointFunction = Callable[[float], ArrayLike] | Callable[[np.ndarray], ArrayLike]
"""f(x)."""

NoisyFunction = (
    Callable[[float, Generator], ArrayLike] | Callable[[np.ndarray, Generator], ArrayLike]
)
"""f(x, rng)."""


MOST_ROWS = 10_000_000
"""The history's limit: runs × coordinates × checkpoints."""
MOST_RUNS = 1_000_000
_USUAL_ROWS = 500_000
_USUAL_CHECKPOINTS = 10_000


@dataclass(frozen=True)
class Plan:
    """Where a method starts, how far it may go, and what is recorded."""

    x0: np.ndarray
    low: np.ndarray
    high: np.ndarray
    steps: int
    seed: int
    runs: int | None
    burn_in: int
    marks: np.ndarray

    def generator(self, run: int) -> np.random.Generator:
        """Return the user's generator. That of the first run is ``default_rng(seed)``."""
        return self.private_generator(run, 0) if run else np.random.default_rng(self.seed)

    def private_generator(self, run: int, purpose: int = 1) -> np.random.Generator:
        """Return a generator that is independent of the user's."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(run, purpose)))

    def point(self, flat: np.ndarray) -> Point:
        """Return coordinates as the user's function takes them: a float, or a new array."""
        return flat.reshape(self.x0.shape).copy() if self.x0.ndim else float(flat[0])

    def start(self, stepper: Stepper, seen: int, target: ArrayLike = 0.0) -> SearchState:
        """Return a run at x0, whose function returns ``seen`` numbers."""
        w = self.x0.flatten()
        cells, status = np.zeros(w.size, CELL), np.zeros(1, STATUS)
        cells["initial_weight"], cells["target"] = 1.0, np.ravel(target)
        cells["low"], cells["high"] = self.low, self.high
        for name in ("before", "g", "alpha", "perturbation", "beta"):
            cells[name] = math.nan
        status["steps"], status["burn_in"], status["rows"] = self.steps, self.burn_in, 1
        status["limit"] = BLOW_UP * max(1.0, float(np.abs(w).max()))
        log = np.zeros((len(self.marks), w.size), CELL)
        search = SearchState(
            w, w.copy(), w.copy(), np.zeros(seen), cells, status, self._ends, log, stepper
        )
        log[0] = present(search)
        return search

    @cached_property
    def _ends(self) -> np.ndarray:
        """The marks, then one that no step reaches."""
        return np.append(self.marks, -1)


def plan_of(
    x0: ArrayLike,
    steps: int,
    seed: int | None = 0,
    runs: int | None = None,
    bounds: Bounds | None = None,
    burn_in: int = 0,
    checkpoints: int | None = None,
) -> Plan:
    """Check the shared arguments."""
    start = checks.floats("x0", x0)
    if not start.size:
        raise InputError("x0 is empty; give a number, or an array of them")
    low, high = _bounds(bounds, start)
    steps = checks.whole("steps", steps)
    runs = None if runs is None else checks.whole("runs", runs, 1, MOST_RUNS)
    burn_in = checks.whole("burn_in", burn_in, 0, steps - 1)
    marks = _marks(steps, checkpoints, (runs or 1) * start.size)
    return Plan(start, low, high, steps, checks.seed(seed), runs, burn_in, marks)


def every_step(form: ScheduleLike) -> Schedule:
    """Return the schedule as one of n: where every coordinate moves, all counts are the same."""
    return schedule(form).counting("n")


def steppers(step_size: Schedule, size: int) -> Callable[[], Stepper]:
    """Return a function that gives a run its stepper. One with a memory is not shared."""
    shared = step_size.stepper((size, 1), ANY_STEP)
    if isinstance(step_size, Adaptive):
        return lambda: step_size.stepper((size, 1), ANY_STEP)
    return lambda: shared


def like(name: str, value: ArrayLike, x0: np.ndarray) -> np.ndarray:
    """Return a number, or an array of x0's shape, as such an array."""
    array = checks.floats(name, value)
    if array.shape not in ((), x0.shape):
        wanted = f"a number or shape {x0.shape}" if x0.ndim else "a number, as x0 is"
        raise InputError(f"{name} has shape {array.shape}; give {wanted}")
    return np.broadcast_to(array, x0.shape)


def require_function(name: str, function: object, arguments: str) -> None:
    """Refuse what cannot be called with these comma-separated arguments."""
    if not callable(function):
        raise InputTypeError(f"{name} is {function!r}; give a function {name}({arguments})")
    try:
        signature = inspect.signature(getattr(function, "py_func", function), follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments.split(","))
    except TypeError:
        raise InputTypeError(f"{name} takes {signature}; write it as {name}({arguments})") from None


def _bounds(bounds: Bounds | None, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, list) and x0.ndim and all(isinstance(pair, tuple) for pair in bounds):
        # SciPy's form, which with two coordinates would also pass for ours.
        raise InputError(
            f"bounds are {bounds!r}, which looks like a pair for each coordinate; give "
            "([all the lows], [all the highs])"
        )
    try:
        given = (None, None) if bounds is None else bounds
        low, high = (
            np.broadcast_to(np.asarray(open_end if end is None else end, float), x0.shape).ravel()
            for end, open_end in zip(given, (-math.inf, math.inf), strict=True)
        )
        if not (low <= high).all():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"bounds are {bounds!r}; give (low, high) with low ≤ high, each a number, an array "
            "like x0, or None"
        ) from None
    for i in np.flatnonzero((x0.ravel() < low) | (x0.ravel() > high))[:1]:
        place = f" at coordinate {i}" if x0.ndim else ""
        raise InputError(
            f"x0 is {x0.flat[i]:g}{place}, outside the bounds [{low[i]:g}, {high[i]:g}]; start "
            "inside them, and give them as (all the lows, all the highs)"
        )
    return low, high


def _marks(steps: int, checkpoints: int | None, paths: int) -> np.ndarray:
    """Return the steps to log: 0, then every one, or as many as allowed on a log scale."""
    if checkpoints is None:
        count = min(max(_USUAL_ROWS // paths, 30), _USUAL_CHECKPOINTS, MOST_ROWS // paths)
    else:
        count = checks.whole("checkpoints", checkpoints)
    count = max(min(count, steps), 1)
    if count * paths > MOST_ROWS:
        raise InputError(
            f"the history would have {count * paths:,} rows (runs × coordinates × checkpoints), "
            f"above {MOST_ROWS:,}; ask for fewer checkpoints or runs"
        )
    # Adding the index keeps apart the early marks, which a log scale would round together.
    spare = np.geomspace(1, steps - count + 1, count).astype(np.int64)
    marks = np.minimum(spare + np.arange(count), steps)
    marks[-1] = steps
    return np.append(0, marks)
