"""The diagnosis of a `sarl.sa` result."""

from collections.abc import Iterator

import numpy as np

from sarl.diagnostics.diagnosis import Diagnosis
from sarl.diagnostics.findings import Condition, Finding
from sarl.diagnostics.sa.conditions import (
    COUPLED,
    NOISE,
    SUM_DIVERGES,
    conditions_of,
    harmonic,
)
from sarl.diagnostics.sa.noise import binary_variance, heavy_tails, moments, row_at
from sarl.diagnostics.time_scales import NOT_SEPARATE, SEPARATE
from sarl.sa.engine.result import Result
from sarl.sa.paths import log_slope

_STARVED = 3.0  # at this Σα a unit slope leaves e^−3, or 5%, of the initial error
_LEAST_STEPS = 10
_MANY_RUNS = 50


def diagnose_approximation(result: Result) -> Diagnosis:
    """Report what is proved of the gains, and what the runs themselves show.

    >>> import sarl
    >>> result = sarl.sa.robbins_monro(lambda x, rng: x + rng.normal(), 9.0, step_size="0.5/n^2")
    >>> [finding.code for finding in diagnose_approximation(result).findings]
    ['steps-summable', 'not-settled']
    """
    conditions = tuple(conditions_of(result))
    kept = result.recording.finished
    findings = [Finding("diverged", result.message, "measured")] if result.message else []
    findings += _failures(result, conditions)
    if kept and result.recording.plan.steps:
        logs = np.array(kept)
        checks = (
            (_starved,) if "beta" in result.recording.fields else (_unsettled, _at_bound, _slow)
        )
        findings += [finding for check in (*checks, _heavy) for finding in check(result, logs)]
    findings.sort(key=lambda finding: not finding.alarm)
    alarms = [finding.code for finding in findings if finding.alarm]
    runs = f"{result.runs:,} runs of " if result.runs else ""
    summary = f"look into {', '.join(alarms)}" if alarms else "no fault found"
    if not alarms and kept and "beta" not in result.recording.fields:
        summary += _caveat(result, len(kept))
    verdict = f"{result.method}, {runs}{result.recording.plan.steps:,} steps: {summary}"
    return Diagnosis(verdict[0].upper() + verdict[1:], tuple(findings), conditions)


def _caveat(result: Result, runs: int) -> str:
    """A flat function under noise looks the same at its root as far from it."""
    if result.recording.facts.noiseless:
        return ""
    if harmonic(result.step_size) and (runs < _MANY_RUNS or result.perturbation):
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
        SUM_DIVERGES: ("steps-summable", "the iterate stalls short; use n^−p with ½ < p ≤ 1", True),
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
        NOISE: (
            "gradient-noise-not-summable",
            "common random numbers may make up for it"
            if common
            else "the differences' noise is not averaged out; let c fall more slowly, or α faster",
            not common,
        ),
        COUPLED: (
            "bias-not-summable",
            "Spall's standard gains fail it too: while c → 0 and x stays bounded, no harm follows",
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


def _unsettled(result: Result, logs: np.ndarray) -> Iterator[Finding]:
    """Near a root g is noise about 0. A mean far from 0 says that x is still on its way."""
    steps = logs["step"][0, :, 0]
    half, last_quarter = (row_at(steps, share * steps[-1]) for share in (0.5, 0.75))
    if (count := steps[-1] - steps[half]) < _LEAST_STEPS:
        return
    late = logs[:, half + 1 :]
    with np.errstate(all="ignore"):
        mean, variance = moments(logs, half)
        variance = np.maximum(variance, binary_variance(result, logs))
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
                far |= (moments(logs, last_quarter)[0] / mean > 0.9) & (left > 1e-12)
    bound = ((late["x"] == late["low"]) | (late["x"] == late["high"])).any(axis=1)
    drifting = significant & far & ~bound
    if drifting.any():
        run, i = np.argwhere(drifting)[0]
        fix = "run longer, or use larger steps"
        if left[run, i] > 1:
            flag = "maximize=" if result.perturbation else "the sign of g, or decreasing="
            fix = f"it is further from 0 than at the start, so check {flag}"
        if result.recording.facts.calibrated:
            anew = "the steps were calibrated for x0 alone, so pass recalibrate=True"
            fix = f"{fix}; also, {anew}" if left[run, i] > 1 else anew
        yield Finding(
            "not-settled",
            f"{_among(drifting, result)}g averages {mean[run, i]:.3g} over the last "
            f"{count:,} steps{_place(i, logs)}, where near a root it would average 0; {fix}",
            "measured",
        )


def _heavy(result: Result, logs: np.ndarray) -> Iterator[Finding]:
    if indices := heavy_tails(result, logs):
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
        or len(logs) < _MANY_RUNS
        or steps[-1] < 100
        or not harmonic(result.step_size)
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
