"""What a result's paths show: the ODE that they track, their noise, and their rate."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sarl.sa.loop import observation
from sarl.sa.plan import PointFunction, like, require_function
from sarl.sa.result import Result
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError

if TYPE_CHECKING:
    import pandas as pd

_GROUPS = 20
_MOST_CALLS = 200_000


class ErrorCurve(NamedTuple):
    """The mean squared error against the step, and its slope on log–log axes."""

    table: "pd.DataFrame"
    """step, mse and standard_error, at each checkpoint."""
    slope: float
    standard_error: float
    """Of the slope, by the jackknife over runs. It does not cover a transient's bias."""
    runs: int
    """The runs used: those that did not diverge."""


def mean_ode(result: Result, mean: PointFunction, run: int = 0, start: int = 0) -> "pd.DataFrame":
    """Solve θ̇ = −h(θ) on the clock τ = Σα, beside the iterates that track it.

    The solution keeps within the bounds. The columns are step, coordinate, sum_alpha, x and ode.

    Args:
        result: what a method of `sarl.sa` returned.
        mean: ``mean(x)``, the observation without its noise: the gradient for an optimiser, and
            E[η] for a Dvoretzky process.
        run: which of the runs, from 0.
        start: the solution leaves from the iterate at the first checkpoint from this step.

    >>> from sarl.sa import mean_ode, robbins_monro
    >>> result = robbins_monro(lambda x, rng: x + rng.normal(), 1.0, step_size=0.01, steps=100)
    >>> round(float(mean_ode(result, lambda x: x).ode.iloc[-1]), 4)   # exp(−1)
    0.3679
    """
    from scipy.integrate import solve_ivp

    log, field = _log(result, run), _field(result, mean)
    if result.beta or "beta" in result.recording.facts.chose:
        raise InputError("the clock Σα gives no ODE where β differs from α; leave beta out")
    log = log[log["step"][:, 0] >= checks.whole("start", start, 0, int(log["step"][-1, 0]))]
    low, high, clocks = result.recording.plan.low, result.recording.plan.high, log["sum_alpha"]
    tau, kept, row = np.unique(clocks.mean(axis=1), return_index=True, return_inverse=True)
    calls = iter(range(_MOST_CALLS))
    # Each coordinate follows its own clock, which between checkpoints runs at a steady pace.
    paces = np.diff(clocks[kept], axis=0) / np.diff(tau)[:, None]

    def velocity(time: float, theta: np.ndarray) -> np.ndarray:
        drift = -field(np.clip(theta, low, high))
        if next(calls, None) is None or not (np.abs(drift) < 1e100).all():
            raise InputError(
                f"the ODE cannot be followed past Σα = {time:.4g}, where it blows up or chatters; "
                "give a smooth mean, with the sign of the observations"
            )
        blocked = ((theta <= low) & (drift < 0)) | ((theta >= high) & (drift > 0))
        pace = paces[np.searchsorted(tau[1:-1], time)]
        # Past a bound the drift fades out smoothly, since a jump would stall the solver.
        return pace * np.where(blocked, drift * (1 - _beyond(theta, low, high)), drift)

    path = log["x"][:1]
    if len(tau) > 1:
        tolerance = 1e-10 * (np.abs(path).max() or 1.0)
        solved = solve_ivp(velocity, tau[[0, -1]], path[0], "LSODA", tau, rtol=1e-8, atol=tolerance)
        if not solved.success:
            raise InputError(f"the ODE could not be solved ({solved.message}); give a smooth mean")
        path = np.clip(solved.y.T, low, high)
    return _table(log, sum_alpha=clocks, x=log["x"], ode=path[row])


def decompose(result: Result, mean: PointFunction, run: int = 0) -> "pd.DataFrame":
    """Split a path as x = x0 + drift + noise + clipped.

    drift = −Σα·h(x) is what the mean function did, noise = −Σα·(g − h(x)) is a martingale (plus the
    bias of finite differences), and clipped is what the bounds did, or a calibration that stepped
    off a saddle. When Σα² < ∞ the noise settles.

    Args:
        result: a result whose history holds every step.
        mean: the observation without its noise, as in `mean_ode`.
        run: which of the runs, from 0.

    >>> from sarl.sa import decompose, robbins_monro
    >>> result = robbins_monro(lambda x, rng: x + 0.5, 2.0, step_size=0.5, steps=1)
    >>> decompose(result, lambda x: x).iloc[-1][["x", "drift", "noise"]].tolist()
    [0.75, -1.0, -0.25]
    """
    log, field, plan = _log(result, run), _field(result, mean), result.recording.plan
    if len(log) <= log["step"][-1, 0]:
        raise InputError(f"the history skips steps; run again with checkpoints={plan.steps}")
    before, moves = log["x"][:-1], log[1:]
    jumps = np.zeros(before.shape)
    if result.recording.facts.calibrated_until is not None:
        jumps, before = moves["before"] - before, moves["before"]
    h = np.array([field(x) for x in before]).reshape(before.shape)
    drift, noise = -moves["alpha"] * h, -moves["alpha"] * (moves["g"] - h)
    if result.recording.is_process:
        drift = -moves["alpha"] * before + moves["beta"] * (before - h)
        noise = moves["x"] - before - drift
    at_bound = (moves["x"] == plan.low) | (moves["x"] == plan.high)
    clipped = jumps + np.where(at_bound, moves["x"] - before - drift - noise, 0.0)
    parts = {"drift": drift, "noise": noise, "clipped": clipped}
    sums = {name: np.insert(part.cumsum(axis=0), 0, 0.0, axis=0) for name, part in parts.items()}
    return _table(log, x=log["x"], **sums)


def mean_squared_error(
    result: Result, root: ArrayLike, average: bool = False, start: int | None = None
) -> ErrorCurve:
    """Return E‖x − root‖² across the runs at each checkpoint, and its slope on log–log axes.

    Theory gives −1 for Robbins–Monro with steps a/n and 2ah′ > 1, and −2/3 at best for
    Kiefer–Wolfowitz.

    Args:
        result: a result with two or more runs.
        root: the true root.
        average: measure the error of the average, in place of the last iterate's.
        start: the step to fit the slope from; by default a tenth of the way.

    >>> from sarl.sa import mean_squared_error, robbins_monro
    >>> result = robbins_monro(lambda x, rng: x + rng.normal(), 0.0, 0, "1/n", 200, runs=200)
    >>> curve = mean_squared_error(result, root=0.0)
    >>> abs(curve.slope + 1) < 3 * curve.standard_error
    True
    """
    import pandas as pd

    _log(result, 0)
    name = "average" if checks.flag("average", average) else "x"
    logs = result.recording.finished
    if len(logs) < 2:
        raise InputError(
            f"a mean needs two finished runs, and there are {len(logs)}; give runs=100"
        )
    point, steps = like("root", root, result.recording.plan.x0).ravel(), logs[0]["step"][:, 0]
    squares = np.array([((log[name] - point) ** 2).sum(axis=1) for log in logs])
    first = max(steps[-1] // 10, 1) if start is None else checks.whole("start", start, 1, steps[-1])
    fitted = steps >= first
    groups = np.array_split(np.arange(len(logs)), min(_GROUPS, len(logs)))
    curves = [squares, *(np.delete(squares, group, axis=0) for group in groups)]
    slope, *without = (log_slope(steps[fitted], curve[:, fitted].mean(axis=0)) for curve in curves)
    spread = squares.std(axis=0, ddof=1) / math.sqrt(len(logs))
    table = pd.DataFrame({"step": steps, "mse": squares.mean(axis=0), "standard_error": spread})
    return ErrorCurve(table, slope, math.sqrt((len(groups) - 1) * np.var(without)), len(logs))


def log_slope(steps: np.ndarray, values: np.ndarray) -> float:
    """Fit a line on log–log axes, giving each decade equal weight. NaN if a value is 0."""
    if len(steps) < 2 or not (values > 0).all():
        return math.nan
    logs = np.log(steps)
    return float(np.polyfit(logs, np.log(values), 1, w=np.sqrt(np.gradient(logs)))[0])


def _beyond(theta: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How far θ is outside the bounds, in units of a millionth of its size."""
    return np.abs(theta - np.clip(theta, low, high)) / (1e-6 * np.maximum(np.abs(theta), 1e-2))


def _log(result: Result, run: int) -> np.ndarray:
    if not isinstance(result, Result):
        raise InputTypeError(f"result is a {type(result).__name__}; give what sarl.sa returned")
    return result.recording.logs[checks.whole("run", run, 0, len(result.recording.logs) - 1)]


def _field(result: Result, mean: Callable[..., ArrayLike]) -> Callable[[np.ndarray], np.ndarray]:
    """Return h, the mean of g, as a function of flat coordinates."""
    require_function("mean", mean, "x")
    recording = result.recording
    plan, target = recording.plan, recording.logs[0]["target"][0]

    def field(x: np.ndarray) -> np.ndarray:
        value = observation("mean", mean(plan.point(x)), plan.x0.shape, "on the path").ravel()
        if np.isnan(value).any():
            raise InputError(f"mean gave nan at x = {plan.point(x)}; it must give numbers")
        return x - value if recording.is_process else recording.sign * (value - target)

    return field


def _table(log: np.ndarray, **columns: np.ndarray) -> "pd.DataFrame":
    import pandas as pd

    labels = {"step": log["step"].ravel(), "coordinate": np.arange(log.size) % log.shape[1]}
    return pd.DataFrame({**labels, **{name: part.ravel() for name, part in columns.items()}})
