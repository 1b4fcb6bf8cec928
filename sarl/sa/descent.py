"""Gradient descent, which is Robbins–Monro on a gradient."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.ledger import Bounds
from sarl.core.schedules.parse import ScheduleLike
from sarl.core.stream import Stream, stream_of
from sarl.sa.calibrate import Calibration
from sarl.sa.loop import (
    CALIBRATED_REMEDY,
    SMALLER_STEPS,
    Callback,
    DataSet,
    Prepared,
    Sample,
    Sampler,
    Stop,
    UserFunction,
    observation,
    observers_of,
    run_all,
    sampled,
)
from sarl.sa.plan import Plan, Point, PointFunction, every_step, plan_of, require_function
from sarl.sa.result import Result, with_facts
from sarl.sa.state import SearchState, descend, end_step, probe_iterate
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError
from sarl.support.jit import record


@record
class BatchGradient(NamedTuple):
    """g = the mean gradient over ``size`` samples: drawn from ``rows``, or all in their order."""

    size: int
    rows: int
    in_order: bool
    total: np.ndarray
    stream: Stream

    def ask(self, search: SearchState) -> None:
        status = search.status[0]
        status["sample"] = status["turn"] if self.in_order else self.stream.below(self.rows)
        probe_iterate(search)

    def tell(self, search: SearchState) -> None:
        status = search.status[0]
        for i in range(len(search.w)):
            self.total[i] = search.seen[i] + (self.total[i] if status["turn"] else 0.0)
        status["turn"] += 1
        if status["turn"] == self.size:
            for i in range(len(search.w)):
                descend(search, i, self.total[i] / self.size)
            end_step(search)


def gradient_descent(
    gradient: Callable[[float, Sample], ArrayLike] | Callable[[np.ndarray, Sample], ArrayLike],
    x0: ArrayLike,
    data: DataSet[Sample] | Sampler[Sample],
    batch_size: int | None = 1,
    step_size: ScheduleLike | None = None,
    steps: int = 1000,
    seed: int | None = 0,
    runs: int | None = None,
    bounds: Bounds | None = None,
    *,
    true_gradient: PointFunction | None = None,
    burn_in: int = 0,
    checkpoints: int | None = None,
    stop: Stop | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise E[f(x, sample)] by x ← x − α·(the mean of gradient(x, sample) over a batch).

    It converges for Robbins–Monro steps and curvature between two positive bounds (Zhao,
    Mathematical Foundations of Reinforcement Learning, Theorem 6.4).

    Args:
        gradient: ``gradient(x, sample)``, the gradient of f in x.
        x0: where to start: a number or an array.
        data: a data set with a sample in each row, or a sampler ``data(rng)``.
        batch_size: 1 for stochastic descent, m for mini-batches drawn with replacement, and None
            for the whole data set.
        step_size: α, as any `sarl.schedule`. With None the run measures the curvature, by further
            calls, and sets its own steps.
        steps: how many updates to make.
        seed: the seed of ``rng``. None draws one.
        runs: repeat the run so many times, with independent noise.
        true_gradient: ∇f as a function of x. The history then has ``relative_error``, which is ‖g −
            ∇f‖/‖∇f‖ at the point where g was taken.
        bounds, burn_in, checkpoints, stop, callback: as in `robbins_monro`.

    >>> from sarl.sa import gradient_descent
    >>> fit = gradient_descent(lambda x, sample: x - sample, 50.0, [2, 4, 9], batch_size=None)
    >>> round(fit.x, 6)
    5.0
    """
    require_function("gradient", gradient, "x, sample")
    plan = plan_of(x0, steps, seed, runs, bounds, burn_in, checkpoints)
    if true_gradient is not None:
        require_function("true_gradient", true_gradient, "x")
        _true_gradient_at(plan.x0.ravel(), true_gradient, plan, "")
    call = UserFunction("gradient", gradient, plan.x0.shape)
    if callable(data):
        require_function("data", data, "rng")
        if batch_size is None:
            raise InputError("a sampler has no whole batch; give a batch_size, or a data set")
        call, rows = call._replace(sampler=data), 1
    else:
        samples = _data_set(data)
        call, rows = call._replace(data=samples), len(samples)
    size = rows if batch_size is None else checks.whole("batch_size", batch_size)

    def prepare(run: int) -> Prepared:
        batches = plan.private_generator(run)
        method = BatchGradient(
            size, rows, batch_size is None, np.zeros(plan.x0.size), stream_of(batches)
        )
        return method, plan.generator(run), batches

    kind = "batch" if batch_size is None else "stochastic" if size == 1 else "mini-batch"
    observers = observers_of(stop, callback, plan)
    result = run_all(
        f"{kind} gradient descent",
        call,
        plan,
        _calibration(call, plan, size, batch_size is None)
        if step_size is None
        else every_step(step_size),
        prepare,
        CALIBRATED_REMEDY if step_size is None else SMALLER_STEPS,
        observers=observers,
        complete=lambda done: with_facts(done, noiseless=batch_size is None),
    )
    if true_gradient is None:
        return result
    errors = [_relative_errors(log, true_gradient, plan) for log in result.recording.logs]
    return replace(result, recording=replace(result.recording, columns={"relative_error": errors}))


def _calibration(call: UserFunction, plan: Plan, size: int, whole: bool) -> Calibration:
    """Calibrate on batches like the run's, as larger ones allow larger steps."""
    # The probes average several batches each, so a few dozen rows in one measure well enough.
    size = size if whole else min(size, 32)
    parts = [sampled(call)] * size
    if whole:
        assert call.data is not None
        parts = [sampled(call._replace(data=[call.data[row]])) for row in range(size)]

    def batch(x: Point, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(sum(part(x, rng) for part in parts)) / size

    return Calibration("gradient", batch, plan, batch=size)


def _data_set(data: DataSet[object]) -> DataSet[object]:
    rows = data.to_numpy() if hasattr(data, "to_numpy") else data
    indexed = np.iterable(rows) and hasattr(rows, "__len__") and hasattr(rows, "__getitem__")
    if isinstance(rows, str | bytes | Mapping) or not indexed:
        raise InputTypeError(
            f"data is a {type(data).__name__}; give an array or list with a sample in each row, "
            "or a sampler data(rng)"
        )
    if not len(rows):
        raise InputError("data is empty; give at least one sample")
    if isinstance(rows, tuple) and len(rows) == 2 and all(np.ndim(part) for part in rows):
        raise InputError("data is a pair of arrays; give a sample in each row: list(zip(X, y))")
    if isinstance(rows, list | tuple | range) and all(isinstance(r, int | float) for r in rows):
        return np.array(rows)
    return rows


def _true_gradient_at(
    x: np.ndarray, gradient: Callable[..., ArrayLike], plan: Plan, where: str
) -> np.ndarray:
    return observation("true_gradient", gradient(plan.point(x)), plan.x0.shape, where).ravel()


def _relative_errors(log: np.ndarray, true_gradient: PointFunction, plan: Plan) -> np.ndarray:
    errors = np.full(len(log), np.nan)
    with np.errstate(all="ignore"):
        for row, cells in enumerate(log[1:], 1):
            where = f"at step {cells['step'][0]}"
            exact = _true_gradient_at(cells["before"], true_gradient, plan, where)
            if np.isnan(exact).any():
                raise InputError(f"true_gradient gave nan {where}; it must give numbers")
            miss = np.linalg.norm(cells["g"] - exact)
            errors[row] = miss and miss / np.linalg.norm(exact)
    return errors
