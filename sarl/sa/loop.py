"""The loop that calls the user's function: in Python, or compiled if the function is."""

import math
import numbers
import reprlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.schedules.base import Schedule
from sarl.sa.calibrate import Calibration
from sarl.sa.plan import Plan, Point, require_function, steppers
from sarl.sa.probing import Sampled
from sarl.sa.result import HISTORY, Result, RunLogs, with_facts
from sarl.sa.state import (
    BLOW_UP,
    BLOWN_UP,
    FINISHED,
    NOT_FINITE,
    ROUNDED_OFF,
    RUNNING,
    Method,
    SearchState,
    advance,
    checkpoints_of,
)
from sarl.support.errors import InputError, InputTypeError, notify
from sarl.support.jit import CannotCompile, compiled, is_jitted, kernel

# Compiled code cannot be interrupted, so it comes back to Python after this many evaluations.
_BLOCK = 2**18
_RISES = 12  # checkpoints in a row at which |g| grows; noise does that once in 13! times
_NUMBERS = (float, np.float64, int, bool)
_compiled_advances: dict[tuple[type, ...], Callable[..., float]] = {}


Sample = TypeVar("Sample", covariant=True)
Sampler = Callable[[np.random.Generator], Sample]


class DataSet(Protocol[Sample]):
    """An array or a list with a sample in each row."""

    def __len__(self) -> int: ...

    def __getitem__(self, row: int, /) -> Sample: ...


class UserFunction(NamedTuple):
    """The user's function, and how it is called."""

    name: str
    function: Callable[..., object]
    shape: tuple[int, ...]
    """Of what it returns."""
    data: DataSet[object] | None = None
    """Where given, a row of it is the second argument."""
    sampler: Sampler[object] | None = None
    """Where given, a draw from it is the second argument."""
    counted: bool = False
    """Whether the step's number comes before the generator."""


def observation(name: str, value: object, shape: tuple[int, ...], where: str) -> np.ndarray:
    """Return what a function gave as floats of this shape. They may be infinite or NaN."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and all(isinstance(v, numbers.Real) for v in array.flat):
            array = array.astype(float)
        if array.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError):
        raise InputTypeError(
            f"{name} gave {reprlib.repr(value)} {where}; it must give real numbers"
        ) from None
    if array.shape != shape and not (array.size == math.prod(shape) == 1):
        wanted = f"shape {shape}, as x0 has" if shape else "one number"
        raise InputError(f"{name} gave shape {array.shape} {where}; it must give {wanted}")
    return array.astype(float).reshape(shape)


def sampled(call: UserFunction, sign: float = 1.0, target: ArrayLike = 0.0) -> Sampled:
    """Return sign·(function − target) as calibration calls it, with any sample drawn from rng."""

    def function(x: Point, rng: np.random.Generator) -> np.ndarray:
        source: object = rng
        if call.data is not None:
            source = call.data[int(rng.integers(len(call.data)))]
        elif call.sampler is not None:
            source = call.sampler(rng)
        seen = observation(call.name, call.function(x, source), call.shape, "in calibration")
        return np.ravel(sign * (seen - np.asarray(target)))

    return function


def compiled_advance(search: SearchState, method: Method) -> Callable[..., float]:
    """Return `_advance` as machine code. Looking types up at each call would cost ten steps."""
    key = (type(method), type(search.stepper))
    if key not in _compiled_advances:
        _compiled_advances[key] = compiled(_advance, (search, method, 0.0))
    return _compiled_advances[key]


def _advance(search: SearchState, method: Method, number: float) -> float:
    """Return the next probe's first coordinate, or NaN at the end. A lone number is passed in."""
    if len(search.seen) == 1:
        search.seen[0] = number
    return search.probe[0] if advance(search, method) else math.nan


class Driver:
    """Takes runs to their end."""

    def __init__(self, call: UserFunction, plan: Plan) -> None:
        self.call, self.plan = call, plan
        self.compiles = is_jitted(call.function) and (
            call.sampler is None or is_jitted(call.sampler)
        )
        self._loop: Callable[..., bool] | None = None

    def drive(self, search: SearchState, method: Method, rng: np.random.Generator) -> str | None:
        """Run, and return what happened if the run blew up."""
        method.ask(search)
        # An overflow is reported once, as a divergence.
        with np.errstate(over="ignore", invalid="ignore"):
            try:
                if not (self.compiles and self._compiled(search, method, rng)):
                    self._interpreted(search, method, rng)
            except OverflowError:
                search.status["state"], search.seen[:] = NOT_FINITE, math.inf
                search.status["evaluations"] += 1
            except (ArithmeticError, ValueError) as error:
                # Such as the logarithm of a negative number, after the iterate has run away.
                if isinstance(error, InputError) or not _far(search):
                    error.add_note(f"{self.call.name} was called {_where(search)}")
                    raise
                search.status["state"] = BLOWN_UP
        return ending(search, self.call.name)

    def _bound(self, search: SearchState) -> Callable[[Point, np.random.Generator], object]:
        """Return the function as one of (x, rng)."""
        _, function, _, data, sampler, counted = self.call
        if data is not None:
            row = search.status["sample"].item
            return lambda x, rng: function(x, data[row()])
        if sampler is not None:
            return lambda x, rng: function(x, sampler(rng))
        if counted:
            step = search.status["step"].item
            return lambda x, rng: function(x, step() + 1, rng)
        return function

    def _interpreted(self, search: SearchState, method: Method, rng: np.random.Generator) -> None:
        function, tell = self._bound(search), compiled_advance(search, method)
        name, shape = self.call.name, self.call.shape
        probe = search.probe.reshape(self.plan.x0.shape).copy if self.plan.x0.ndim else None
        seen, lone, floats = search.seen.reshape(shape), len(search.seen) == 1, search.seen.dtype
        x = float(search.probe[0])
        while x == x:
            y = function(probe() if probe else x, rng)
            if not (lone and type(y) in _NUMBERS):
                if not (type(y) is np.ndarray and y.shape == shape and y.dtype is floats):
                    y = observation(name, y, shape, f"at step {search.status[0]['step'] + 1}")
                seen[...] = y
                y = seen.item() if lone else 0.0
            x = tell(search, method, y)

    def _compiled(self, search: SearchState, method: Method, rng: np.random.Generator) -> bool:
        """Run in a compiled loop, or return False if there can be none."""
        call, shape = self.call, self.plan.x0.shape
        shapes = _Shapes(
            shape or (1,),
            slice(None) if shape else 0,
            call.shape or (1,),
            slice(None) if call.shape else 0,
            (1,) * (len(search.w) == 1),
        )
        forms = call.counted, call.data is not None, call.sampler is not None
        functions = (call.function if given else None for given in (not any(forms), *forms))
        source = call.sampler if call.data is None else call.data
        arguments = (*functions, source, rng, shapes, search, method)
        if self._loop is None:
            # Compiled code would spread one number over an array in silence, so look first.
            x, spare = self.plan.point(search.probe), self.plan.private_generator(0, 3)
            observation(call.name, self._bound(search)(x, spare), call.shape, "at step 1")
            with suppress(CannotCompile):
                self._loop = compiled(_loop, arguments, allocates=True)
        if self._loop is None:
            self.compiles = False
            notify(f"{call.name} cannot run in a compiled loop; give it floats or float arrays")
            return False
        while self._loop(*arguments):
            pass
        return True


class _Shapes(NamedTuple):
    """The user's shapes of the probe and the observation: an index of 0 makes one a number."""

    x_shape: tuple[int, ...]
    x: slice | int
    y_shape: tuple[int, ...]
    y: slice | int
    lone: tuple[int, ...]
    """Empty unless there is one coordinate. A tuple's length is known when compiling."""


@kernel
def _block(shapes: _Shapes, search: SearchState) -> int:
    """Return _BLOCK, in a way that lets the compiler drop the loops over a lone coordinate."""
    if len(shapes.lone) and (len(search.w) != 1 or len(search.seen) != 1):
        raise AssertionError
    return _BLOCK


def _loop(
    of_rng: Callable[..., ArrayLike] | None,
    of_step: Callable[..., ArrayLike] | None,
    of_row: Callable[..., ArrayLike] | None,
    of_draw: Callable[..., ArrayLike] | None,
    source: DataSet[object] | Sampler[object] | None,
    rng: np.random.Generator,
    shapes: _Shapes,
    search: SearchState,
    method: Method,
) -> bool:
    """One of the four functions is the user's. Numba drops the branches of those that are None."""
    probe, seen = search.probe.reshape(shapes.x_shape), search.seen.reshape(shapes.y_shape)
    for _ in range(_block(shapes, search)):
        x, status = probe[shapes.x], search.status[0]
        if of_rng is not None:
            seen[shapes.y] = of_rng(x, rng)
        if of_step is not None:
            seen[shapes.y] = of_step(x, status["step"] + 1, rng)
        if of_row is not None:
            seen[shapes.y] = of_row(x, source[status["sample"]])  # type: ignore[index]
        if of_draw is not None:
            seen[shapes.y] = of_draw(x, source(rng))  # type: ignore[misc, operator]
        if not advance(search, method):
            return False
    return True


def ending(search: SearchState, name: str) -> str | None:
    """Return how a run blew up, if it did. An observation that is no number is an error."""
    state, step = int(search.status[0]["state"]), int(search.status[0]["step"])
    size = f"|x| = {np.abs(search.w).max():.3g}"
    if state <= FINISHED:
        return None
    if state == BLOWN_UP:
        return f"at step {step:,}, with {size}"
    if state == ROUNDED_OFF:
        return f"at step {step + 1:,}, where the perturbation is lost in the rounding of {size}"
    if step == 0 or (np.isnan(search.seen).any() and not _far(search)):
        value = search.seen[~np.isfinite(search.seen)][0]
        raise InputError(
            f"{name} gave {value} {_where(search)}; it must give finite numbers, so mend it, or "
            "keep x where it does"
        )
    return f"at step {step + 1:,}, where {name} overflowed at {size}"


def _far(search: SearchState) -> bool:
    """Whether x has grown a millionfold, so that a failure of the function is a symptom."""
    return bool(np.abs(search.w).max() > 1e6 * (search.status[0]["limit"] / BLOW_UP))


def _where(search: SearchState) -> str:
    shown = np.array2string(search.probe.squeeze(), precision=6, threshold=8)
    return f"at step {search.status[0]['step'] + 1:,}, with x = {shown}"


Stop = Callable[[Result], object]
Callback = Callable[[dict[str, Point]], object]


class Observers(NamedTuple):
    stop: Stop | None
    callback: Callback | None

    def look(self, run: int, result: Result) -> str:
        """Show the result so far. Return why the run should end, or nothing."""
        recording = result.recording
        try:
            if self.callback:
                cells, names = recording.logs[0][-1], HISTORY + recording.fields
                values = {name: recording.plan.point(cells[name]) for name in names}
                self.callback({"run": run, "step": recording.plan.steps, **values})
            verdict = self.stop and self.stop(result)
            return "" if not verdict else verdict if isinstance(verdict, str) else "stopped"
        except BaseException as error:
            with suppress(AttributeError):
                error.run = result  # type: ignore[attr-defined]
            raise


def observers_of(stop: Stop | None, callback: Callback | None, plan: Plan) -> Observers:
    """Check the two functions."""
    if callback is not None:
        require_function("callback", callback, "row")
    if stop is not None:
        require_function("stop", stop, "result")
        if type(stop).__module__.startswith("sarl."):
            raise InputError(f"stop is {stop!r}, which judges a Run; give a function of the Result")
        if (plan.runs or 1) > 1:
            raise InputError("runs are compared at equal steps, so stop cannot end one; drop runs")
    return Observers(stop, callback)


SMALLER_STEPS = 'give bounds, or smaller early steps such as "1/(100+n)"'
CALIBRATED_REMEDY = "give bounds, and check that there is a root or an optimum to find"

Prepared = tuple[Method, np.random.Generator, *tuple[object, ...]]
"""A run's method, the user's generator, and whatever must stay alive while the method is in use."""

_Ended = tuple[np.ndarray, str | None, int]


def run_all(
    name: str,
    call: UserFunction,
    plan: Plan,
    step_size: Schedule | Calibration,
    prepare: Callable[[int], Prepared],
    remedy: str,
    target: ArrayLike = 0.0,
    *,
    observers: Observers,
    sign: float = 1.0,
    fields: tuple[str, ...] = (),
    complete: Callable[[Result], Result] = lambda result: result,
) -> Result:
    """Make each run in turn. ``sign`` and ``fields`` are those of the `RunLogs`.

    ``complete`` adds to a Result what only the method knows.
    """
    driver = Driver(call, plan)
    calibration = step_size if isinstance(step_size, Calibration) else None

    def schedule() -> Schedule:
        return step_size.step_size if isinstance(step_size, Calibration) else step_size

    stepper = steppers(schedule(), plan.x0.size)
    watched = frozenset(plan.marks[1:].tolist() if observers.stop or observers.callback else ())
    pauses = sorted({plan.steps, *watched, *(calibration.steps if calibration else ())})

    def result_of(plan: Plan, runs: Sequence[_Ended], stopped: str = "") -> Result:
        logs, endings, evaluations = zip(*runs, strict=True)
        recording = RunLogs(plan, logs, endings, evaluations, sign, fields)
        result = Result(name, schedule(), compiled=driver.compiles, recording=recording)
        if calibration:
            result = with_facts(result, calibrated_until=calibration.last_step)
            result = replace(result, calibration=calibration.evaluations)
        return complete(replace(result, message=divergence(endings, remedy), stopped=stopped))

    def so_far(search: SearchState, stopped: str = "") -> Result:
        steps = int(search.status[0]["step"])
        runs = 1 if plan.runs == 1 else None
        return result_of(replace(plan, steps=steps, runs=runs), [_ended(search, None)], stopped)

    runs = []
    for run in range(plan.runs or 1):
        search = plan.start(stepper(), int(np.prod(call.shape)), target)
        method, rng, *_kept = prepare(run)
        if calibration:
            search = calibration.renew(run, search)
        for pause in pauses:
            search.status["state"], search.status["steps"] = RUNNING, pause
            if ending := driver.drive(search, method, rng):
                break
            if pause in watched and (word := observers.look(run, so_far(search))):
                return so_far(search, word)
            if calibration and pause in calibration.steps:
                search = calibration.renew(run, search)
        runs.append(_ended(search, ending))
    result = result_of(plan, runs)
    if result.message:
        notify(result.message)
    elif calibration and any(map(_ran_away, result.recording.logs)):
        notify(f"x is running away, as g grows with each step; {remedy}")
    return result


def _ran_away(log: np.ndarray) -> bool:
    """Return whether |g| is far above its first values, and still rises as noise hardly could.

    Calibrated steps limit each move, so such a run may stay short of blowing up.
    """
    sizes = np.abs(log["g"][1:]).max(axis=1)
    if len(sizes) < _RISES + 3:
        return False
    return bool(sizes[-1] > 100 * sizes[:3].max() and (np.diff(sizes[-_RISES - 1 :]) > 0).all())


def _ended(search: SearchState, ending: str | None) -> _Ended:
    return checkpoints_of(search), ending, int(search.status[0]["evaluations"])


def divergence(endings: Sequence[str | None], remedy: str) -> str:
    """Say which runs blew up, where, and what to do."""
    failed = [run for run, ending in enumerate(endings) if ending]
    if not failed:
        return ""
    who = "the run diverged"
    if len(endings) > 1:
        who = f"{len(failed):,} of {len(endings):,} runs diverged: run {failed[0]}"
    return f"{who} {endings[failed[0]]}; {remedy}"
