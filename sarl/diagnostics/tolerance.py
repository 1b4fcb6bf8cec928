"""Stopping a run once its error is small enough."""

from dataclasses import dataclass

from sarl.diagnostics.counted import ENOUGH
from sarl.diagnostics.estimate import Estimate, estimate_of
from sarl.diagnostics.evidence import Evidence
from sarl.diagnostics.intervals import intervals_of
from sarl.support import checks
from sarl.support.errors import InputError
from sarl.training.data import RunData
from sarl.training.run import Run, data_of

_LEVEL = 0.95
_FIRST_JUDGED = 1_000  # steps; a shorter run may not have met a reward or a state that matters


@dataclass(frozen=True)
class Tolerance:
    """Pass it as ``stop`` to end a run at the first checkpoint where ‖Δ‖∞ ≤ ``value``.

    With an exact reference that is measured. With no model, each cell needs 30 samples (one, if
    no step has ever varied), and the top of the estimated error's 95% range must be within
    ``value``; so must half of any `sarl.intervals`.

    The budget still ends a run that never gets there, and ``run.stop_reason`` tells which it was.

    Args:
        value: the largest error that any reachable cell may have, in the rewards' units.

    >>> import sarl
    >>> run = sarl.train("FrozenLake-v1", steps=10_000_000, seed=0, stop=sarl.Tolerance(0.1))
    >>> run.stop_reason, bool(run.history["delta_max"].iloc[-1] <= 0.1)
    ('tolerance', True)
    """

    value: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", checks.positive("tolerance", self.value))

    def __call__(self, run: Run) -> str | None:
        return "tolerance" if self._met(data_of(run)) else None

    def _met(self, run: RunData) -> bool:
        if run.exact is not None:
            return bool(run.checkpoints[-1]["delta_max"] <= self.value)
        if run.learner.has_features:
            raise _refusal("these features have no known limit")
        evidence = Evidence(run, budget=0)
        if run.model is not None or evidence.binned:
            raise _refusal(evidence.no_target if evidence.binned else run.reason)
        if run.steps < _FIRST_JUDGED:
            return False
        estimate = estimate_of(evidence)
        if not (isinstance(estimate, Estimate) and estimate.high <= self.value):
            return False
        # A cell that has hardly been tried may hide a reward of any size. That is far-fetched
        # where no step of the whole run has ever varied.
        if evidence.samples.min() < ENOUGH and not evidence.never_varied:
            return False
        if run.learner.average and evidence.covered:
            found = intervals_of(evidence, _LEVEL, "average")
            if (found.high - found.low > 2 * self.value).any():
                return False
        return Evidence(run).misfit is None  # last, as it plays a copy of the environment


def _refusal(why: str | None) -> InputError:
    return InputError(f"no tolerance can be judged: {why}; drop it, and give steps")
