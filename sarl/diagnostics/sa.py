"""The diagnosis of a `sarl.sa` result, and its confidence intervals."""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.schedules.base import Schedule
from sarl.core.schedules.fixed import PerState
from sarl.diagnostics.claims import Condition, Finding, capital
from sarl.diagnostics.conditions import NOT_SEPARATE, SEPARATE, separation
from sarl.diagnostics.diagnosis import Diagnosis
from sarl.sa.paths import log_slope
from sarl.sa.result import Result

if TYPE_CHECKING:
    import pandas as pd

_STARVED = 3.0  # at this Σα a unit slope leaves e^−3, or 5%, of the initial error
_LEAST_STEPS = 10
_MANY_RUNS = 50


def diagnose_approximation(result: Result) -> Diagnosis:
    """Report what is proved of the step sizes, and what the runs themselves show.

    >>> import sarl
    >>> result = sarl.sa.robbins_monro(lambda x, rng: x + rng.normal(), 9.0, step_size="0.5/n^2")
    >>> [finding.code for finding in diagnose_approximation(result).findings]
    ['steps-summable', 'not-settled']
    """
    conditions = tuple(_conditions_of(result))
    kept = result.recording.finished
    findings = [Finding("diverged", result.message, "measured")] if result.message else []
    findings += _failures(result, conditions)
    if kept and result.recording.plan.steps:
        logs = np.array(kept)
        checks = (
            (_starved,)
            if "beta" in result.recording.fields
            else (_unmoved, _unsettled, _at_bound, _slow)
        )
        findings += [finding for check in (*checks, _heavy) for finding in check(result, logs)]
    findings.sort(key=lambda finding: not finding.alarm)
    alarms = [finding.code for finding in findings if finding.alarm]
    runs = f"{result.runs:,} runs of " if result.runs else ""
    summary = f"look into {', '.join(alarms)}" if alarms else "no fault found"
    if not alarms and kept and "beta" not in result.recording.fields:
        summary += _caveat(result, len(kept))
    verdict = f"{result.method}, {runs}{result.recording.plan.steps:,} steps: {summary}"
    return Diagnosis(capital(verdict), tuple(findings), conditions)


def _self_tuning(result: Result) -> bool:
    """Return whether the run set its own steps on the way."""
    return bool(result.recording.facts.calibrated_until)


def _caveat(result: Result, runs: int) -> str:
    """A flat function under noise looks the same at its root as far from it."""
    if result.recording.facts.noiseless:
        return ""
    if _self_tuning(result):
        return "; the error itself is unknown"
    if _harmonic(result.step_size) and (runs < _MANY_RUNS or result.perturbation):
        return (
            ", but the error is unknown: steps a/n stall unseen if the function's slope is below "
            '1/(2a), so compare with "1/n^0.7", or with another start'
        )
    return "; the error itself is unknown"


def _failures(result: Result, conditions: tuple[Condition, ...]) -> Iterator[Finding]:
    facts = result.recording.facts
    noiseless, common = facts.noiseless, facts.common
    floor = "the noise is not averaged out; use n^−p with ½ < p ≤ 1"
    advice = {
        _SUM_DIVERGES: (
            "steps-summable",
            "the iterate stalls short; use n^−p with ½ < p ≤ 1",
            True,
        ),
        "Σα² < ∞": (
            "steps-not-square-summable",
            "that is harmless here, as the whole batch has no noise"
            if noiseless
            else "the theorem does not apply, and a constant step leaves a noise floor; use n^−p "
            "with ½ < p ≤ 1",
            not noiseless,
        ),
        SEPARATE: NOT_SEPARATE,
        "Σβ² < ∞": ("beta-not-square-summable", floor, True),
        "β ≤ α": ("beta-exceeds-alpha", "unless η has mean 0, keep β at most α", True),
        "η contracts": ("no-contraction", "Δ need not tend to 0; discount the mean of η", True),
        "c → 0": (
            "perturbation-not-vanishing",
            'a bias of order c² remains unless the objective is quadratic; try "c/n^0.101"',
            True,
        ),
        _NOISE: (
            "gradient-noise-not-summable",
            "common random numbers may make up for it"
            if common
            else "the differences' noise is not averaged out; let c fall more slowly, or α faster",
            not common,
        ),
        _COUPLED: (
            "bias-not-summable",
            "Spall's standard steps fail it too: while c → 0 and x stays bounded, no harm follows",
            False,
        ),
    }
    # Dvoretzky's own theorem, for η of mean 0, does without β ≤ α.
    centred = facts.means and not facts.contraction
    for condition in conditions:
        if condition.holds is False:
            code, consequence, alarm = advice[condition.name]
            alarm = alarm and not (centred and condition.name == "β ≤ α")
            yield Finding(code, f"{condition.detail}; {consequence}", condition.basis, alarm)


def _starved(result: Result, logs: np.ndarray) -> Iterator[Finding]:
    ends = logs[:, -1]
    run, element = np.unravel_index(ends["sum_alpha"].argmin(), ends.shape)
    if (worst := ends[run, element])["sum_alpha"] < _STARVED:
        count = (ends["sum_alpha"].min(axis=0) < _STARVED).sum()
        yield Finding(
            "starved-cells",
            f"{count} of {ends.shape[1]} elements are starved (worst: element {element}, with "
            f"{worst['visits']:,} moves and Σα = {worst['sum_alpha']:.3g}); move them more often, "
            "or by larger steps",
            "measured",
        )


def _unmoved(result: Result, logs: np.ndarray) -> Iterator[Finding]:
    """Differences that are all exactly 0 cannot tell an optimum from a saddle or a plateau."""
    stuck = ~logs["g_squares"].any(axis=(1, 2)) & (logs["x"][:, -1] == logs["x"][:, 0]).all(axis=1)
    if result.perturbation and stuck.any():
        yield Finding(
            "never-moved",
            f"{_among(stuck[:, None], result)}every difference was 0, so x0 may be an optimum, a "
            "saddle or on a plateau; start elsewhere, or give a wider perturbation",
            "measured",
        )


def _unsettled(result: Result, logs: np.ndarray) -> Iterator[Finding]:
    """Near a root g is noise about 0. A mean far from 0 says that x is still on its way."""
    steps = logs["step"][0, :, 0]
    half, last_quarter = (_row_at(steps, share * steps[-1]) for share in (0.5, 0.75))
    if (count := steps[-1] - steps[half]) < _LEAST_STEPS:
        return
    late = logs[:, half + 1 :]
    with np.errstate(all="ignore"):
        mean, variance = _moments(logs, half)
        variance = np.maximum(variance, _binary_variance(result, logs))
        significant = np.abs(mean) > (5 + 100 / count) * np.sqrt(variance / (count - 1))
        # Without noise the mean of g is never 0, so ask too that much of the way is left.
        left = np.abs(mean) / np.abs(logs["g"][:, 1:4]).max(axis=1)
        far = left > 0.01
        if result.perturbation:
            # After a steep start any g looks small. But x still travels, or g has stopped falling.
            x = logs["x"]
            travel = np.abs(x[:, -1] - x[:, 0]).max(axis=1, keepdims=True)
            far |= np.abs(x[:, -1] - x[:, half]) > 0.01 * travel
            if last_quarter > half:
                far |= (_moments(logs, last_quarter)[0] / mean > 0.9) & (left > 1e-12)
    bound = ((late["x"] == late["low"]) | (late["x"] == late["high"])).any(axis=1)
    drifting = significant & far & ~bound
    if drifting.any():
        run, i = np.argwhere(drifting)[0]
        fix = "run longer" if _self_tuning(result) else "run longer, or use larger steps"
        if left[run, i] > 1:
            flag = "maximize=" if result.perturbation else "the sign of g, or decreasing="
            fix = f"it is further from 0 than at the start, so check {flag}"
        if result.recording.facts.calibrated_until == 0:
            anew = "the steps were calibrated for x0 alone, so pass recalibrate=True"
            fix = f"{fix}; also, {anew}" if left[run, i] > 1 else anew
        yield Finding(
            "not-settled",
            f"{_among(drifting, result)}g averages {mean[run, i]:.3g} over the last "
            f"{count:,} steps{_place(i, logs)}, where near a root it would average 0; {fix}",
            "measured",
        )


def _heavy(result: Result, logs: np.ndarray) -> Iterator[Finding]:
    if indices := _heavy_tails(result, logs):
        i = min(indices, key=indices.__getitem__)
        yield Finding(
            "heavy-tails",
            f"the noise{_place(i, logs)} seems to have no finite variance: the chance of a size "
            f"above t falls as t^−{indices[i]:.2g}, and a variance needs a power above 2. The "
            "usual rates and intervals do not hold; clip the observations, or use their sign, "
            "which finds the median",
            "measured",
        )


def _at_bound(result: Result, logs: np.ndarray) -> Iterator[Finding]:
    steps = logs["step"][0, :, 0]
    late = logs[:, steps > steps[-1] // 2]
    touching = ((late["x"] == late["low"]) | (late["x"] == late["high"])).mean(axis=1)
    held = (touching > 0.1) & (late["low"] < late["high"])[:, 0]
    if held.any():
        run, i = np.argwhere(held)[0]
        yield Finding(
            "at-bound",
            f"{_among(held, result)}x is on a bound for {touching[run, i]:.0%} of the last half of "
            f"the steps{_place(i, logs)}; unless the answer lies there, widen the bounds or check "
            "the function's direction",
            "measured",
        )


def _slow(result: Result, logs: np.ndarray) -> Iterator[Finding]:
    """With steps a/n the spread across runs falls as 1/n only if 2ah′ > 1."""
    steps = logs["step"][0, :, 0]
    if (
        result.perturbation
        or _self_tuning(result)
        or len(logs) < _MANY_RUNS
        or steps[-1] < 100
        or not _harmonic(result.step_size)
    ):
        return
    late = steps >= steps[-1] // 10
    x = logs["x"][:, late]
    spread = x.var(axis=0).sum(axis=1)
    noisy = spread[0] > 1e-24 * (x**2).mean()
    slope = log_slope(steps[late], spread)
    # The logarithm of a variance has standard error √(2/runs) at each end of the decade.
    if noisy and slope > -1 + 0.05 + 3 * 2 / np.sqrt(len(logs)) / np.log(10):
        yield Finding(
            "slow-rate",
            f"the variance across runs goes as n^{slope:.2f}, where steps a/n give n^−1 if "
            '2ah′ > 1 and the runs share a root; raise a, or use "1/n^0.7" and the average',
            "measured",
        )


def _among(flags: np.ndarray, result: Result) -> str:
    return f"in {flags.any(axis=1).sum():,} of {result.runs:,} runs, " if result.runs else ""


def _place(coordinate: int, logs: np.ndarray) -> str:
    return f" at coordinate {coordinate}" if logs.shape[2] > 1 else ""


_SUM_DIVERGES, _NOISE, _COUPLED = "Σα = ∞", "Σα²/c² < ∞", "Σαc² < ∞"


def _conditions_of(result: Result) -> Iterator[Condition]:
    """Yield those of Robbins and Monro, of Kiefer and Wolfowitz, or of Dvoretzky."""
    if "beta" in result.recording.fields:
        yield from _process(result)
        return
    steps = result.step_size
    yield _sum(result, _SUM_DIVERGES, steps)
    if result.perturbation:
        yield from _coupled(steps, result.perturbation, result.recording.plan.x0.size)
    else:
        yield _sum(result, "Σα² < ∞", steps)
    if scales := result.recording.facts.scales:
        yield separation(*scales)
    yield Condition(
        "the mean of g points away from one root, and its noise has bounded variance",
        None,
        "unknown",
        "these depend on your function; sarl.sa.stability checks a root locally",
    )


def _harmonic(steps: Schedule) -> bool:
    """Return whether all the steps end as a/n."""
    return all(part.tail and part.tail.power == 1 for part in steps.pieces)


def _proved(name: str, holds: bool | None, detail: str) -> Condition:
    return Condition(name, holds, "unknown" if holds is None else "proved", detail)


def _sum(result: Result, name: str, steps: Schedule | None) -> Condition:
    """Judge a sum by its schedule, which is None where the process chose the steps itself."""
    field = {_SUM_DIVERGES: "sum_alpha", "Σα² < ∞": "sum_alpha_sq", "Σβ² < ∞": "sum_beta_sq"}[name]
    sums, symbol = result.recording.ends[field], name.split()[0]
    diverging = name == _SUM_DIVERGES
    reached = f"{symbol} reached {(sums.min() if diverging else sums.max()):.4g}"
    if sums.size > 1:
        reached += " at least" if diverging else " at most"
    if steps is None:
        why = "the process chose the steps, and a finite run proves nothing of their sum"
        return _proved(name, None, f"{why}; {reached}")
    holds = steps.sum_diverges if diverging else steps.squares_converge
    reason = steps.reason.replace("α", "β") if "β" in name else steps.reason
    if last := result.recording.facts.calibrated_until:
        reason = (
            f"the steps are calibrated on the way, but never after step {last:,}, so their sums "
            f"are those of the form that they keep: {steps.pieces[0].reason}"
        )
    if diverging and holds and "cells" in result.recording.facts.chose:
        holds, reason = None, f"{reason}, if every element moves infinitely often"
    return _proved(name, holds, f"{reason}; {reached}")


def _coupled(steps: Schedule, widths: Schedule, size: int) -> Iterator[Condition]:
    powers = set(zip(_powers(steps, size), _powers(widths, size), strict=True))
    tests = {
        "c → 0": ("q > 0", lambda p, q: q > 0),
        _NOISE: ("2(p − q) > 1", lambda p, q: round(2 * (p - q), 12) > 1),
        _COUPLED: ("p + 2q > 1", lambda p, q: round(p + 2 * q, 12) > 1),
    }
    for name, (needed, test) in tests.items():
        # A test with a NaN power is unknown, unless it comes out the same whatever that power is.
        outcomes = {(p, q): {test(a, b) for a in _any(p) for b in _any(q)} for p, q in powers}
        if name == _NOISE:
            outcomes.update({pair: {True, False} for pair in powers if pair == (math.inf,) * 2})
        p, q = min(outcomes, key=lambda pair: (True in outcomes[pair], False not in outcomes[pair]))
        holds = next(iter(outcomes[p, q])) if len(outcomes[p, q]) == 1 else None
        known = f"α falls as n^−p and c as n^−q with p = {p:g} and q = {q:g}"
        yield _proved(name, holds, f"{name} needs {needed}, and {known.replace('nan', 'unknown')}")


def _powers(schedule: Schedule, size: int) -> list[float]:
    parts = [schedule] * size
    if isinstance(schedule, PerState):
        listed = dict(schedule.by_state)
        parts = [listed.get(i) or schedule[i] for i in range(size)]
    return [part.tail.power if part.tail else math.nan for part in parts]


def _any(power: float) -> tuple[float, ...]:
    return (0.0, 1e9) if math.isnan(power) else (power,)


def _process(result: Result) -> Iterator[Condition]:
    facts, chose = result.recording.facts, result.recording.facts.chose
    alphas = None if "alpha" in chose else result.step_size
    betas = None if "beta" in chose else result.beta or alphas
    yield _sum(result, _SUM_DIVERGES, alphas)
    yield _sum(result, "Σα² < ∞", alphas)
    yield _sum(result, "Σβ² < ∞", betas)

    above, moves = facts.beta_above, facts.moves
    if "beta" not in chose and betas == alphas:
        yield _proved("β ≤ α", True, "β equals α")
    else:
        detail = f"β exceeded α in {above:,} of {moves:,} moves"
        yield Condition("β ≤ α", not above, "measured", detail)

    if facts.means:
        ratio = facts.contraction
        detail = f"‖E[η | past]‖∞/‖Δ‖∞ reached {ratio:.4g}, and must stay below some γ < 1"
        whole = facts.means >= sum(result.recording.evaluations)
        holds = False if ratio >= 1 - 1e-12 else True if whole else None
        detail += "" if whole else f"; only {facts.means:,} steps gave their mean"
        yield Condition("η contracts", holds, "measured", detail)
    else:
        yield _proved("η contracts", None, "give E[η | past] as Move(eta, mean=...) to check it")
    yield _proved(
        "Var[η | past] ≤ C(1 + ‖Δ‖∞)²",
        None,
        f"a finite run cannot bound it; |η|/(1 + ‖Δ‖∞) reached {facts.eta_ratio:.4g}",
    )


_LEAST_PAIRS = 100
_CAP = 1.5  # on a spacing, so that one gap, as between common and rare outcomes, is no tail
_LEVEL = 0.005  # of a false alarm at the border, a power of exactly 2


def _row_at(steps: np.ndarray, step: float) -> int:
    """Return the checkpoint nearest to a step, other than the last."""
    return int(np.abs(steps[:-1] - step).argmin())


def _moments(logs: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of g over all the steps after a checkpoint."""
    count = logs["step"][:, -1] - logs["step"][:, row]
    mean, square = (logs[name][:, row + 1 :].sum(axis=1) / count for name in ("g_sum", "g_squares"))
    return mean, np.maximum(square - mean**2, 0)


def _binary_variance(result: Result, logs: np.ndarray) -> np.ndarray:
    """Return the variance at the root of observations that are all 0 or 1, and else 0.

    Where one of the two is rare, a stretch without it would seem to have no noise.
    """
    target = logs["target"][:, 0]
    seen = result.recording.sign * logs["g"][:, 1:] + target[:, None]
    binary = (np.minimum(np.abs(seen), np.abs(seen - 1)) < 1e-12).all(axis=1)
    return np.where(binary, np.maximum(target * (1 - target), 0), 0.0)


def _heavy_tails(result: Result, logs: np.ndarray) -> dict[int, float]:
    """Return the tail's power at each coordinate where it is significantly below 2.

    If P(size > t) ∝ t^−p, then i·ln(the i-th largest size / the next) are independent exponentials
    with mean 1/p (Hill 1975). Sizes are differences within pairs of checkpoints, which cancels
    the mean of g.
    """
    # Calibrated steps are cut short while x is far off, so the transient in g lasts longer.
    late = logs[:, 1 + logs.shape[1] // (2 if _self_tuning(result) else 10) :]
    if not late.shape[1]:
        return {}
    with np.errstate(all="ignore"):
        noise = late["g"] * late["perturbation"] if result.perturbation else late["g"]
        if "beta" in result.recording.fields:
            noise = (late["x"] - (1 - late["alpha"]) * late["before"]) / late["beta"]
        sizes = np.abs(noise[:, 1::2] - noise[:, :-1:2])
        # Where x has ceased to move at all, what is left of g is rounding.
        sizes *= (np.ptp(late["x"], axis=1) > 1e-14 * np.abs(late["x"][:, -1]))[:, None]
    z = -NormalDist().inv_cdf(_LEVEL / logs.shape[2])
    powers = {i: _power(sizes[:, :, i].T.ravel(), z) for i in range(logs.shape[2])}
    return {i: power for i, power in powers.items() if power is not None}


def _power(sizes: np.ndarray, z: float) -> float | None:
    """Judge sizes that are in the order of time."""
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if len(sizes) < _LEAST_PAIRS:
        return None
    k = int(0.8 * len(sizes) ** (2 / 3))
    top = np.argsort(-sizes)[: k + 1]
    # A g that dies away or grows spans many sizes too, but its largest lie together.
    if not 0.15 < np.mean(top < len(sizes) / 2) < 0.85:
        return None
    spacings = -np.diff(np.log(sizes[top])) * np.arange(1, k + 1)
    capped, beyond = np.minimum(spacings, _CAP), math.exp(-2 * _CAP)
    mean = (1 - beyond) / 2
    variance = (1 - beyond * (1 + 2 * _CAP)) / 2 - mean**2
    if capped.mean() <= mean + z * math.sqrt(variance / k):
        return None
    if capped[: k // 4].mean() < 0.7 * mean:  # the very largest are alike, as bounded ones are
        return None
    return float((spacings < _CAP).sum() / capped.sum())


_BATCHES = 40
_LEAST_BATCH = 10  # steps
_LEAST_SAMPLES = 30
_DROPPED = 0.2  # the share of the steps that is left to the transient
_MEMORY = 0.7  # the greatest correlation of neighbouring batches
_RELAXATIONS = 35  # an estimate of them is some 4 too high, and seldom 25
_MOST_MIXED = 16  # coordinates; with more, their covariances are mostly noise
_ROUNDING = 1e-12

_Margins = tuple[np.ndarray, np.ndarray, ArrayLike, np.ndarray]
"""Each coordinate's estimate and standard error, the degrees of freedom, and any reasons."""


def root_intervals(result: Result, level: float) -> "pd.DataFrame":
    """Return a row for each run and coordinate: estimate, low, high, and why those are NaN."""
    import pandas as pd
    from scipy.special import stdtrit

    recording, size = result.recording, result.recording.plan.x0.size
    obstacle, kept = _obstacle(result), recording.finished
    heavy = list(_heavy_tails(result, np.array(kept))) if kept and not obstacle else []
    parts = []
    for log, ending in zip(recording.logs, recording.endings, strict=True):
        with np.errstate(all="ignore"):
            if ending or obstacle:
                margins = _withheld(log, "the run diverged" if ending else obstacle)
            elif recording.facts.sample_mean:
                margins = _of_sample_mean(log)
            else:
                margins = _of_batches(log, recording.plan.burn_in)
        estimate, error, freedom, reason = margins
        reason[~reason.astype(bool) & ~(error > 0)] = "no noise was seen, so the error is unknown"
        reason[heavy] = "the noise seems to have no finite variance"
        half = np.where(reason.astype(bool), np.nan, -stdtrit(freedom, (1 - level) / 2) * error)
        parts.append((estimate, estimate - half, estimate + half, reason))
    run, coordinate = np.divmod(np.arange(len(parts) * size), size)
    columns = map(np.concatenate, zip(*parts, strict=True))
    named = dict(zip(("estimate", "low", "high", "reason"), columns, strict=True))
    return pd.DataFrame({"run": run, "coordinate": coordinate, **named})


def _obstacle(result: Result) -> str:
    if "beta" in result.recording.fields:
        return "Δ is itself the error, so there is no root to estimate"
    if result.perturbation:
        return "finite differences have a bias of order c², which the run cannot measure"
    if result.recording.facts.noiseless:
        return "the whole batch has no noise"
    if result.recording.facts.sample_mean:
        return ""
    if result.step_size.robbins_monro is False:
        return 'the steps break the Robbins–Monro conditions, so a bias remains; use "1/n^0.6"'
    if _self_tuning(result):
        first = float(result.recording.logs[0][-1]["alpha"].min()) * result.recording.plan.steps
        return (
            "the calibrated steps are a/n, whose error depends on the unknown slope; start from "
            f'this result with step_size="{first:.3g}/(100+n)^0.6"'
        )
    if any(map(_harmonic, result.recording.facts.scales or [result.step_size])):
        return 'with steps a/n the error depends on the unknown slope; use "1/n^0.6"'
    return ""


def _withheld(log: np.ndarray, reason: str) -> _Margins:
    size = log.shape[1]
    return log[-1]["x"], np.full(size, np.nan), 1, np.full(size, reason, object)


def _of_sample_mean(log: np.ndarray) -> _Margins:
    """Student's interval. The squares about the mean are Σ(1 − 1/n)·g², as in Welford's update."""
    n = int(log["step"][-1, 0])
    if n < _LEAST_SAMPLES:
        return _withheld(log, f"there are fewer than {_LEAST_SAMPLES} samples")
    squares = ((1 - log["alpha"][1:]) * log["g_squares"][1:]).sum(axis=0)
    return log[-1]["x"], np.sqrt(squares / (n - 1) / n), n - 1, np.full(log.shape[1], None, object)


def _of_batches(log: np.ndarray, burn_in: int) -> _Margins:
    """The means of long batches of iterates are nearly an AR(1) series about the root."""
    steps = log["step"][:, 0]
    start = max(burn_in, _DROPPED * steps[-1])
    if steps[-1] - start < _BATCHES * _LEAST_BATCH:
        return _withheld(log, "the run is too short; take more steps")
    first = min(int(np.searchsorted(steps, start)), len(steps) - 1)
    edges = np.linspace(steps[first], steps[-1], _BATCHES + 1)[1:-1]
    rows = np.array([first, *(_row_at(steps, edge) for edge in edges), len(steps) - 1])
    lengths = np.diff(steps[rows])[:, None]
    if lengths.min() <= lengths.mean() / 3:
        return _withheld(log, "the history is too sparse; ask for more checkpoints")
    means = np.diff((steps[rows, None] - burn_in) * log["average"][rows], axis=0) / lengths
    estimate = (lengths * means).sum(axis=0) / lengths.sum()
    # Von Neumann's ratio, which unlike the plain estimate takes a trend for memory.
    memory = 1 - (np.diff(means, axis=0) ** 2).mean(axis=0) / (2 * means.var(axis=0, ddof=1))
    effective = _BATCHES * (1 - memory.clip(0)) / (1 + memory.clip(0))
    error = means.std(axis=0, ddof=1) / np.sqrt(effective - 1) + _ROUNDING * np.abs(estimate)

    # A run that only just shows enough relaxations has mostly been lucky, and looks too steady.
    relaxations = _relaxations(log[first:])
    error *= 1 + (0.9 * _RELAXATIONS / relaxations) ** 3

    late, reason = log[first + 1 :], np.full(log.shape[1], None, object)
    reason[(memory > _MEMORY) | (relaxations < _RELAXATIONS)] = (
        "x forgets its past too slowly to show its error; take more steps, or larger ones"
    )
    reason[((late["x"] == late["low"]) | (late["x"] == late["high"])).any(axis=0)] = (
        "x touches a bound, which biases it; widen the bounds"
    )
    noisy = _moments(log[None], first)[1][0] > 0
    # Half the degrees of freedom are given up, as the memory is itself an estimate.
    return estimate, np.where(noisy, error, np.nan), effective / 2 - 1, reason


def _relaxations(log: np.ndarray) -> np.ndarray:
    """Estimate h′·Σα for each coordinate: how many times over it has forgotten where it was.

    Forty batches alone cannot tell a slow coordinate from a lucky stretch, and the lucky ones are
    just those whose intervals miss. With C the covariance of x and Q the sum of the squared moves,
    the variance of the mean of x is about 4CQ⁻¹C, and it is 2C/(h′Σα). The matrices let a slow
    direction count in every coordinate that it is part of.
    """
    gaps, x = np.diff(log["step"][:, 0])[:, None], log["x"][1:]
    moves = (x - log["before"][1:]) * np.sqrt(gaps)
    centred = (x - (gaps * x).sum(axis=0) / gaps.sum()) * np.sqrt(gaps / gaps.sum())
    sizes = np.linalg.norm(moves, axis=0)
    moves, centred = (part / np.where(sizes > 0, sizes, 1.0) for part in (moves, centred))
    if x.shape[1] > _MOST_MIXED:
        return np.asarray(1 / (2 * (centred**2).sum(axis=0)))
    C = centred.T @ centred
    return np.asarray(np.diag(C) / (2 * np.diag(C @ np.linalg.pinv(moves.T @ moves) @ C)))
