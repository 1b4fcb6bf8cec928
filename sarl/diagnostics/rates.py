"""How fast the error falls: measured on the run, beside what the model predicts."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sarl.diagnostics.asymptotics import step_constants
from sarl.diagnostics.claims import figure, roughly, rounded, signed
from sarl.diagnostics.conditions import frequencies, tail_of
from sarl.diagnostics.diffusion import Diffusion
from sarl.diagnostics.dynamics import (
    ROUNDING,
    fit_slope,
    slope_window,
)
from sarl.diagnostics.estimate import Estimate, error_history
from sarl.diagnostics.evidence import Evidence
from sarl.diagnostics.forecast import Forecast

_FITS = 4.0  # the factor within which a prediction must match the run to be built on


@dataclass(frozen=True)
class Rate:
    """Slopes are those of log ‖Δ‖∞ against log t, for t in steps. None is not known."""

    slope: float | None = None
    """Measured, over the window."""
    slope_error: float | None = None
    """Its standard error."""
    predicted_slope: float | None = None
    """Over the same window, from the model and the run's own visits and steps."""
    limit_slope: float | None = None
    """As t → ∞, from the model, the behaviour and the schedule."""
    window: tuple[int, int] | None = None
    predicted_error: float | None = None
    """The typical ‖Δ‖∞ of such a run, now."""
    transient: float | None = None
    """What ‖Δ‖∞ would be now had there been no noise."""
    noise: float | None = None
    dominant: Literal["transient", "noise"] | None = None
    floor: float | None = None
    """The typical ‖Δ‖∞ at which the iterate hovers under a constant step."""
    floor_rms: float | None = None
    tolerance: float | None = None
    steps_to_tolerance: float | None = None
    """In all, not further ones; ∞ for never."""
    basis: str = "predicted"
    """Where ``steps_to_tolerance`` comes from."""
    steps_range: tuple[float, float | None] | None = None
    """Its likely range, where it is a forecast. The top is None if it is too far off to tell."""
    error: float | None = None
    """The run's own ‖Δ‖∞, measured or estimated."""

    def lines(self) -> list[str]:
        """Return what a diagnosis shows of it."""
        slopes, lines = [], []
        if self.slope is not None:
            slopes.append(f"{signed(self.slope)} ± {self.slope_error:.2g} (measured)")
        if self.predicted_slope is not None:
            slopes.append(f"{signed(self.predicted_slope)} (predicted)")
        if slopes and self.window:
            where = "from step {:,} to {:,}".format(*self.window)
            lines.append(f"slope of log ‖Δ‖∞ against log t, {where}: {', and '.join(slopes)}")
        if self.limit_slope is not None:
            lines.append(f"in the limit the slope is {signed(self.limit_slope)} (predicted)")
        if self.dominant:
            lines.append(f"{self._sources()} (predicted)")
        if self.floor is not None and self.floor_rms is not None:
            lines.append(
                f"the iterate's ‖Δ‖∞ will hover above and below a noise floor of "
                f"{figure(self.floor)}, with a root mean square of {figure(self.floor_rms)} "
                "(predicted)"
            )
        if self.tolerance is not None:
            lines.append(f"‖Δ‖∞ ≤ {figure(self.tolerance)} {self._outlook()}")
        return lines

    def _sources(self) -> str:
        """The parts are a typical run's, so they are not given where they exceed this error."""
        transient, noise = self.transient or 0.0, self.noise or 0.0
        sources = "noisy samples", "the starting values"
        more, less = sources if self.dominant == "noise" else sources[::-1]
        text = f"what error remains comes more from {more} than from {less}"
        if max(transient, noise) <= (self.error or math.inf):
            return f"{text}: the start leaves {figure(transient)}, and noise {figure(noise)}"
        cancel = transient > 1.1 * (self.predicted_error or math.inf)
        return text + "; the two pull opposite ways, and partly cancel" * cancel

    def _outlook(self) -> str:
        if self.steps_to_tolerance is None:
            return "is too far off for this run to say when (unknown)"
        if self.basis == "measured":
            return (
                f"has held at each checkpoint since step {self.steps_to_tolerance:,.0f} (measured)"
            )
        if math.isinf(self.steps_to_tolerance):
            return "is out of reach with these settings (predicted)"
        text = f"takes {roughly(self.steps_to_tolerance)} steps in all"
        if self.steps_range is not None:
            low, high = self.steps_range
            text += f", probably {rounded(low):,} {f'to {rounded(high):,}' if high else 'or more'}"
        return f"{text} ({self.basis})"


def rate_of(
    evidence: Evidence,
    forecast: Forecast,
    diffusion: Diffusion | None,
    estimate: Estimate | None,
    tolerance: float | None,
) -> Rate:
    """Return the rates. By default the tolerance is half the present error."""
    error = forecast.error
    steps, errors = error_history(evidence, estimate)
    found: dict = {"limit_slope": _limit_slope(evidence), "error": error}
    inside = slope_window(steps, evidence.run.steps)
    if len(inside) and (errors[inside] > ROUNDING * evidence.scale).all():
        found["slope"], found["slope_error"] = fit_slope(steps[inside], errors[inside])
        found["window"] = int(steps[inside[0]]), int(steps[-1])
    if diffusion is not None and not evidence.arrived:
        typical = _typical_now(evidence, diffusion, error)
        if diffusion.error / _FITS <= typical <= diffusion.error * _FITS:
            found |= _predicted(evidence, diffusion, found)
        else:
            why = (
                f"the approximation gives ‖Δ‖∞ ≈ {figure(diffusion.error)}, too far from this run's"
            )
            evidence.leave_out("predicted rates", why)
    rate = Rate(**found)
    if tolerance is None and (evidence.arrived or error == 0):
        return rate
    wanted = error / 2 if tolerance is None else tolerance
    if error <= wanted:
        above = np.flatnonzero(errors > wanted)
        since = (
            steps[min(above[-1] + 1 if len(above) else 0, len(steps) - 1)]
            if evidence.exact
            else None
        )
        needed, basis = (evidence.run.steps, "predicted") if since is None else (since, "measured")
        return Rate(**found, tolerance=wanted, steps_to_tolerance=needed, basis=basis)
    found["tolerance"], ahead = wanted, forecast.steps_to(wanted)
    if _out_of_reach(evidence, rate, forecast, wanted):
        return Rate(**found, steps_to_tolerance=math.inf)
    if ahead is None:
        return Rate(**found, basis="unknown")
    span = ahead.low, ahead.high
    return Rate(**found, steps_to_tolerance=ahead.steps, basis=ahead.basis, steps_range=span)


def _typical_now(evidence: Evidence, diffusion: Diffusion, error: float) -> float:
    """Return the present error with its luck smoothed out, over the last half decade."""
    if not evidence.exact or diffusion.transient > diffusion.noise:
        return error
    rows = evidence.run.checkpoints
    rows = rows[(3 * rows["step"] >= evidence.run.steps) & (rows["delta_max"] > 0)]
    curve = np.log(diffusion.history.steps[1:]), np.log(diffusion.paths).mean(axis=1)
    excess = np.log(rows["delta_max"]) - np.interp(np.log(rows["step"]), *curve)
    return diffusion.error * math.exp(excess.mean()) if len(rows) else error


def harmonic_pull(evidence: Evidence) -> float | None:
    """Return the exponent at which the slowest mode falls under steps that end as a/count."""
    schedule, linear = evidence.learner.schedule, evidence.linear
    tail = tail_of(evidence)
    if not evidence.covered or linear is None or tail is None or tail.power != 1:
        return None
    if schedule.count == "n":
        return None if linear.gap is None else tail.constant * linear.gap
    if (shares := frequencies(evidence)) is None:
        shares = evidence.visits / evidence.visits.sum()
    return linear.least_pull(step_constants(evidence, shares) * shares)


def _limit_slope(evidence: Evidence) -> float | None:
    """Return the slope as t → ∞, where every cell keeps a share of the visits."""
    tail = tail_of(evidence)
    if not evidence.covered or tail is None or evidence.arrived or evidence.linear is None:
        return None
    if tail.power > 1:
        return 0.0
    if (shares := frequencies(evidence)) is None or (shares == 0).any() or evidence.linear.gap == 0:
        return None
    if not evidence.noisy:
        return None
    if evidence.average_unbiased and tail.power < 1:
        return -0.5
    if tail.power < 1:
        efficient = (
            evidence.learner.average and tail.power > 0.5 and not len(evidence.linear.rivals)
        )
        if evidence.learner.average and not efficient:
            return None
        return -0.5 if efficient else -tail.power / 2
    pull = harmonic_pull(evidence)
    return None if pull is None else -min(0.5, pull)


def _predicted(evidence: Evidence, diffusion: Diffusion, measured: dict) -> dict:
    found: dict = {
        "predicted_error": diffusion.error,
        "transient": diffusion.transient,
        "noise": diffusion.noise,
        "dominant": "transient" if diffusion.transient > diffusion.noise else "noise",
    }
    steps = diffusion.history.steps[1:]
    inside = slope_window(steps, evidence.run.steps)
    if len(inside) and diffusion.paths[inside].min() > ROUNDING * evidence.scale:
        slopes = np.polyfit(np.log(steps[inside]), np.log(diffusion.paths[inside]), 1)[0]
        found["predicted_slope"] = float(slopes.mean())
        found["window"] = measured.get("window", (int(steps[inside[0]]), int(steps[-1])))
        if "slope_error" in measured:  # slow noise bends a whole window, and leaves no residuals
            found["slope_error"] = max(measured["slope_error"], float(slopes.std()))
    tail = tail_of(evidence)
    if tail and tail.power == 0 and tail.constant > 0 and evidence.noisy:
        found["floor"], found["floor_rms"] = diffusion.floor(tail.constant)
    return found


def _out_of_reach(evidence: Evidence, rate: Rate, forecast: Forecast, wanted: float) -> bool:
    """Return whether theory says "never", and nothing seen or tried comes near to denying it."""
    if forecast.least < 1.3 * wanted or forecast.later is None or forecast.later < 1.3 * wanted:
        return False
    if evidence.learner.schedule.sum_diverges is False and tail_of(evidence):
        return forecast.later > 0.9 * forecast.error
    return rate.floor is not None and not evidence.learner.average and wanted < 0.6 * rate.floor
