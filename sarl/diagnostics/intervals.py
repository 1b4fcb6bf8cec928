"""Confidence intervals for the values, from one run and with no model."""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sarl.diagnostics.asymptotics import average_cost
from sarl.diagnostics.counted import ENOUGH, CountedIntervals, counted_intervals
from sarl.diagnostics.evidence import Evidence
from sarl.diagnostics.sa import root_intervals
from sarl.extend.parts import Learner
from sarl.learners.q_learning import QLearning
from sarl.sa.result import Result
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError
from sarl.training.data import RunData
from sarl.training.run import Run, data_of
from sarl.training.simulation import with_counts

if TYPE_CHECKING:
    import pandas as pd

_METHODS = ("average", "counted", "random-scaling")
_BIAS = 0.5  # standard errors; a bias of this size takes a 95% interval to 92%


class Intervals(NamedTuple):
    """Tables in the shape of the run's. Where the ends are NaN, the reason says why."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    reason: np.ndarray


def intervals(
    run: Run | Result, level: float = 0.95, *, method: str | None = None
) -> "pd.DataFrame":
    """Return a confidence interval for each reachable cell's true value.

    The columns are state, action, estimate, low, high and reason. Each interval holds by itself,
    not all at once, and assumes that the observation is a Markov state. Where none can be trusted,
    low and high are NaN, and reason says why.

    Args:
        run: what `sarl.train` or a method of `sarl.sa` returned.
        level: the chance that an interval holds the true value, between 0 and 1.
        method: "counted" estimates by the solution of `MDP.from_run`, and suits any learner. The
            true value is the learner's own limit, or Q* if it has none that is known. "average"
            estimates by the answer of a `TD0` or `QLearning` that averages, and "random-scaling"
            by that of one with ``average="uniform"``. The default is "average" where it applies,
            and otherwise "counted".

    In the limit, the first two give

        estimate ± z·√(c²/(2c − 1) · [M⁻¹·diag(Γ/n)·M⁻ᵀ]ₓₓ),

    with M = I − γP, the targets' variances Γ and the counts n all from the counted transitions.
    The matrix is the limit for a plain average (Li, Yang, Liang, Zhang and Jordan 2023), and c is
    the average's constant, or 1 for "counted". Random scaling (Lee, Liao, Seo and Shin 2022) gives

        Q̄ₙ ± 6.747·√(Σₖ k²·(Q̄ₖ − Q̄ₙ)²/n³)

    at 95%, where Q̄ₖ is the mean of the cell's first k iterates.

    Short of the limit, a max over near ties makes values too high, and so those of the states that
    lead there. A counted interval reaches lower by as much. An average may also remember its start,
    so where it is biased its interval is widened to hold the counted one.

    For a result of `sarl.sa` they are for the root, with a row for each run and coordinate.

    >>> import sarl
    >>> table = sarl.intervals(sarl.train("FrozenLake-v1", steps=200_000, seed=0))
    >>> len(table), int(table["low"].notna().sum())
    (44, 44)
    >>> learner = sarl.TD0(gamma=1, average="uniform")
    >>> run = sarl.train("sarl/RandomWalk-v0", learner, steps=200_000, seed=0)
    >>> table = sarl.intervals(run, method="random-scaling")
    >>> len(table), bool((table["high"] - table["low"] < 0.05).all())
    (5, True)
    """
    if method is not None:
        checks.one_of("method", method, _METHODS)
    if not 0 < checks.number("level", level) < 1:
        raise InputError(f"level is {level}; give a number between 0 and 1, such as 0.95")
    if isinstance(run, Result):
        if method not in (None, "average"):
            raise InputError(f'method="{method}" is for what sarl.train returned; drop it')
        return root_intervals(run, float(level))
    if not isinstance(run, Run):
        raise InputTypeError(f"run is {type(run).__name__}; give what sarl.train returned")
    if run.learner.has_features:
        raise InputError(
            "intervals are for a table, and this run has features; for the spread of its values, "
            "train several seeds with sarl.compare"
        )
    import pandas as pd

    from sarl.training.frames import name_cells

    data, method = data_of(run), _method_for(run.learner, method)
    tables = intervals_of(_evidence_for(with_counts(data), method), float(level), method)
    cells = np.flatnonzero(data.reachable)
    columns = {name: table.ravel()[cells] for name, table in tables._asdict().items()}
    return pd.DataFrame({**name_cells(data, cells), **columns})


def _method_for(learner: Learner, method: str | None) -> str:
    """Return the method to use, if the learner has what it needs."""
    if method == "average" and not learner.average:
        raise InputError(
            'these intervals are for an average of the iterates; pass method="counted", or train '
            "with average=True"
        )
    if method == "random-scaling" and learner.average != "uniform":
        raise InputError(
            'random scaling is for the plain mean of the iterates; train with average="uniform", '
            'or pass method="counted"'
        )
    return method or ("average" if learner.average and learner.theory.bellman else "counted")


def _evidence_for(run: RunData, method: str) -> Evidence:
    """Return what the counts say of the learner's limit, or of Q* if that is all they can."""
    evidence = Evidence(run, from_counts=True)
    seeks_best = not (run.learner.predicts or evidence.theory.average_reward)
    if method == "counted" and evidence.target is None and seeks_best:
        run = replace(run, learner=QLearning(gamma=run.learner.gamma))
        return Evidence(run, from_counts=True)
    return evidence


def intervals_of(evidence: Evidence, level: float, method: str) -> Intervals:
    """Return the intervals, from evidence that ignores any model."""
    run, target, z = evidence.run, evidence.target, -NormalDist().inv_cdf((1 - level) / 2)
    nothing = np.full(run.answer.shape, np.nan)
    estimate = run.answer
    if method == "counted":
        estimate = nothing if target is None else np.where(target.mask, target.table, np.nan)
    if method != "counted" and not evidence.covered:
        why = f'the variance is {evidence.not_covered}; pass method="counted"'
        return Intervals(estimate, nothing, nothing, np.full(nothing.shape, why, object))
    if isinstance(counted := counted_intervals(evidence, level, z), str):
        return Intervals(estimate, nothing, nothing, np.full(nothing.shape, counted, object))
    (low, high), notes = counted.ends(z), counted.reason
    if method != "counted":
        low, high, notes = _around_average(evidence, counted, level, z, method)
    reasons = np.full(nothing.shape, "the cell was never tried", object)
    reasons.ravel()[evidence.cells] = notes
    return Intervals(estimate, evidence.as_table(low), evidence.as_table(high), reasons)


def _around_average(
    evidence: Evidence, counted: CountedIntervals, level: float, z: float, method: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the cells' low ends, high ends and reasons.

    The limit theorems assume that an average's bias has died away. The counted solution has no
    transient, and a known optimism, so the distance from it shows where that is not yet so.
    """
    average, notes = evidence.at_cells(evidence.run.answer), counted.reason.copy()
    if method == "average":
        half = z * math.sqrt(average_cost(evidence.learner.average)) * counted.error
    else:
        half = critical_value(level) * _random_scale(evidence)
    low, high = average - half, average + half
    least, most = counted.ends(z)
    biased = np.abs(average - counted.estimate) + counted.optimism > _BIAS * counted.error
    biased |= (evidence.samples < ENOUGH).any()
    # A path that never varied has no scale, and yet a rare outcome cannot be ruled out.
    widened = (biased | counted.unvaried) & ((least < low) | (high < most))
    notes[widened & ~counted.unvaried] = "widened to hold the counted interval, in case of a bias"
    low, high = np.where(widened, [np.minimum(low, least), np.maximum(high, most)], [low, high])
    withheld = np.isnan(counted.error)
    return np.where(withheld, np.nan, low), np.where(withheld, np.nan, high), notes


def _random_scale(evidence: Evidence) -> np.ndarray:
    """Return each cell's √(Σₖ k²·(Q̄ₖ − Q̄ₙ)²/n³), over its own n updates."""
    run, n = evidence.run, np.maximum(evidence.visits, 1).astype(float)
    mean, squares = run.arrays["agent.average_path"].reshape(-1, 2)[evidence.cells].T
    weights = n * (n + 1) * (2 * n + 1) / 6
    return np.sqrt((squares + weights * (mean - evidence.at_cells(run.answer)) ** 2) / n**3)


def critical_value(level: float) -> float:
    """Return the c with P(|Z| ≤ c·√U) = level, for U the integral of a squared Brownian bridge.

    U has the Laplace transform E[exp(−u²·U/2)] = √(u/sinh u). With Craig's form of the normal tail,
    P(|Z| > c·√U) is then the mean of √(u/sinh u) at u = c/sin θ, over θ from 0 to π/2.

    >>> round(critical_value(0.95), 3)  # as in Abadir and Paruolo (1997), Table 1
    6.747
    """
    from scipy.optimize import brentq

    sines = np.sin((np.arange(2000) + 0.5) / 2000 * np.pi / 2)

    def excess(c: float) -> float:
        u = c / sines
        return float(np.mean(np.sqrt(2 * u / -np.expm1(-2 * u)) * np.exp(-u / 2))) - (1 - level)

    return float(brentq(excess, 1e-300, 200))
