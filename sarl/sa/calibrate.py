"""Steps that a run chooses for itself, where the user gives none.

Coordinate i takes the share min(stable, a/n) of Newton's step 1/h′ᵢ, which `probing` measures.
Each time the count n doubles, the run looks back. If g still has a clear mean, x has stalled on its
way, and the step-size constant a rises; otherwise it falls towards that of the efficient step.
After the last such look the steps are a plain power of n, so its sums are those of the whole run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sarl.core.schedules.base import ANY_STEP, Schedule, Stepper, Tick
from sarl.core.schedules.fixed import PerState, Power
from sarl.core.update import shift
from sarl.sa.plan import Plan
from sarl.sa.probing import Geometry, Prober, Sampled, Stage, slopes_near
from sarl.sa.state import SearchState
from sarl.support.jit import record

LAST_CALIBRATION = 2**26
"""The step after which the schedule never changes."""

PERTURBATION_POWER = 0.101
"""Between two calibrations c falls as this power of n (Spall 1998)."""

_FIRST_CONSTANT = 8.0
# At this the variance is 9/8 of the least, and the rate survives a slope a third as steep.
_LEAST_CONSTANT = 1.5
_LEAST_STAGE = 8  # steps from which a mean of g is judged


@record
class ScaledSteps(NamedTuple):
    """α = scale·(a shared schedule), cut so that no move is longer than ``reach``.

    ``moments`` gathers Σg and Σg² for each coordinate.
    """

    shared: Stepper
    scale: np.ndarray
    reach: np.ndarray
    moments: np.ndarray

    def value(self, tick: Tick) -> float:
        i, g = tick.cell, tick.g
        self.moments[0, i] += g
        self.moments[1, i] += g * g
        alpha = self.scale[i] * self.shared.value(tick)
        return self.reach[i] / abs(g) if alpha * abs(g) > self.reach[i] else alpha


Measure = Callable[[Prober, np.ndarray, Stage], Geometry]


@dataclass
class _Progress:
    """One run's calibration."""

    geometry: Geometry
    cost: int
    """The calls that the geometry took."""
    x: np.ndarray
    constant: float = _FIRST_CONSTANT
    noise: float = 0.0
    step: int = 0
    probed: int = 0
    evaluations: int = 0
    """The run's steps and evaluations when the geometry was measured."""


class Calibration:
    """Sets each run's step sizes at its start, which all runs share, and then at each doubling.

    Args:
        name, function: the user's function, as one that gives g or the value to minimise.
        measure: how to probe it.
        power, offset: between two calibrations the steps fall as (offset + n)^−power.
        again: whether to calibrate on the way.
        batch: the user's calls in one call of ``function``.
    """

    def __init__(
        self,
        name: str,
        function: Sampled,
        plan: Plan,
        measure: Measure = slopes_near,
        *,
        power: float = 1.0,
        offset: float = 0.0,
        again: bool = True,
        batch: int = 1,
    ) -> None:
        self.name, self.function, self.plan, self.measure = name, function, plan, measure
        self.power, self.offset, self.batch = power, offset, batch
        self.last_step = LAST_CALIBRATION if again else 0
        doublings = (2**k for k in range(self.last_step.bit_length()))
        self.steps = frozenset(step for step in doublings if step < plan.steps)
        self.first, self.evaluations = self._probe(0, plan.x0.flatten(), Stage(0))
        self.progress = _Progress(self.first, self.evaluations, self.first.x)
        self.widths = self.first.perturbation.copy()
        """The factors of the present run's perturbation, which are changed in place."""
        self.first_run_widths = self.first.perturbation
        self.step_size: Schedule = scaled(self._shared(), self.first.newton)
        """The first run's latest."""

    def renew(self, run: int, search: SearchState) -> SearchState:
        """Return the run with the steps for its next stage."""
        step = int(search.status[0]["step"])
        if step == 0:
            self.progress = _Progress(self.first, self.evaluations, self.first.x)
            self._go_to(search, self.first.x)
        travel = np.abs(search.w - self.progress.x)
        if step:
            with np.errstate(all="ignore"):
                self._look_back(run, search, step)
        geometry, shared = self.progress.geometry, self._shared()
        self.widths[:] = geometry.perturbation * (self.progress.probed + 1) ** PERTURBATION_POWER
        if run == 0:
            self.first_run_widths = self.widths.copy()
            self.step_size = scaled(shared, geometry.newton)
        reach = np.maximum(geometry.reach, travel / 4) if step < self.last_step else travel + np.inf
        stepper = shared.stepper((1, 1), ANY_STEP)
        moments = np.zeros((2, len(reach)))
        return search._replace(stepper=ScaledSteps(stepper, geometry.newton, reach, moments))

    def _look_back(self, run: int, search: SearchState, step: int) -> None:
        progress, status = self.progress, search.status[0]
        before = progress.geometry
        stalled = step - progress.step >= _LEAST_STAGE and self._adjust_constant(search, step)
        # Probing again must be called for, or else cheap beside the steps taken since.
        moved = (np.abs(search.w - before.x) > 0.99 * np.minimum(before.reach, before.width)).any()
        spent = status["evaluations"] - progress.evaluations
        stale = step >= 32 * max(progress.probed, 8)
        if moved or stale or spent >= progress.cost * (0.25 if stalled else 2):
            stage = Stage(step, before, progress.noise)
            progress.geometry, progress.cost = self._probe(run, search.w.copy(), stage)
            self._go_to(search, progress.geometry.x)
            status["evaluations"] += progress.cost
            progress.probed, progress.evaluations = step, int(status["evaluations"])
            # The constant may have risen only to make up for a slope that was taken as too steep.
            corrected = float((progress.geometry.newton / before.newton).min())
            least = min(progress.constant, _FIRST_CONSTANT)
            progress.constant = max(progress.constant / max(corrected, 1), least)
        progress.x, progress.step = search.w.copy(), step

    def _adjust_constant(self, search: SearchState, step: int) -> bool:
        """Return whether g had a clear mean over the last stage. If so the constant rises."""
        progress, x = self.progress, search.w
        assert isinstance(search.stepper, ScaledSteps)
        mean, square = search.stepper.moments / (count := step - progress.step)
        variance = np.maximum(square - mean**2, 1e-12 * square)
        room = np.where(mean > 0, x - self.plan.low, self.plan.high - x)
        # g has a mean where a bound holds x, which noise then keeps about α·Var(g)/|2g| away.
        bounce = 3 * search.cells["alpha"] * variance / np.abs(mean)
        free = room > np.maximum(progress.geometry.width / 10, bounce)
        free |= room == np.inf
        if _has_mean(mean[free], variance[free], count):
            useful = step * progress.geometry.stable
            progress.constant = max(4 * min(progress.constant, useful), _FIRST_CONSTANT)
            return True
        lower = progress.constant / (2 if progress.constant < 16 else 4)
        progress.constant = max(lower, _LEAST_CONSTANT)
        # The deviation of a central difference is that of one value over √2·c. Roots have no c.
        noise = np.sqrt(2 * variance) * np.nan_to_num(search.cells["perturbation"])
        progress.noise = float(np.median(np.nan_to_num(noise)))
        return False

    def _go_to(self, search: SearchState, x: np.ndarray) -> None:
        """Step off a saddle, where the probes did."""
        for i in np.flatnonzero(x != search.w):
            shift(search.w, i, 0.0, 0.0, x[i] - search.w[i], self.plan.low[i], self.plan.high[i])

    def _probe(self, run: int, x: np.ndarray, stage: Stage) -> tuple[Geometry, int]:
        rng = self.plan.private_generator(run, 4 + stage.end)
        prober = Prober(self.name, self.function, self.plan, rng)
        with np.errstate(all="ignore"):
            return self.measure(prober, x, stage), prober.calls * self.batch

    def _shared(self) -> Power:
        """Return the share of Newton's step, from the next count on."""
        constant = max(self.progress.constant, _LEAST_CONSTANT / self.progress.geometry.slowest)
        n = self.progress.step + 1
        share = min(self.progress.geometry.stable, constant / n)
        offset = round(constant / share) - n + self.offset
        return Power(share * (offset + n) ** self.power, offset, self.power)


def _has_mean(mean: np.ndarray, variance: np.ndarray, count: int) -> bool:
    """Test whether g's mean is 0, by χ² with a margin of three deviations."""
    noisy = variance > 0
    size = int(noisy.sum())
    return bool(count * (mean[noisy] ** 2 / variance[noisy]).sum() > size + 3 * math.sqrt(2 * size))


def scaled(shared: Power, scales: np.ndarray) -> Schedule:
    """Return each coordinate's schedule, to the four digits that are worth showing."""
    constants = [float(f"{shared.a * scale:.4g}") for scale in scales]
    if len(set(constants)) == 1:
        return replace(shared, a=constants[0])
    return PerState(tuple((i, replace(shared, a=a)) for i, a in enumerate(constants)))
