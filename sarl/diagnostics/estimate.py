"""With no exact reference: how large the error is likely to be, by the counted transitions."""

from dataclasses import dataclass

import numpy as np

from sarl.diagnostics.claims import counted, figure
from sarl.diagnostics.evidence import Evidence

FEW_SAMPLES, FEW_SHARE = 10, 0.1
"""Samples of a cell, and the share of cells that may have fewer."""
NO_REWARD = "no reward has been seen, and a rare one cannot be ruled out"
_DRAWS = 200


@dataclass(frozen=True)
class Estimate:
    """An estimate of ‖Δ‖∞. It assumes that the observation is a Markov state."""

    delta_max: float
    low: float
    high: float
    """With ``low``, a 95% range."""
    distance: float
    """How far the table is from the solution of the empirical model: measured, not estimated."""
    sampling_error: float
    """How far that solution itself typically is from the truth."""
    share: float
    """The top of the range, as a share of the values that matter: see `Evidence.share_of`."""

    def lines(self) -> list[str]:
        """Return what a diagnosis shows of it."""
        return [
            f"‖Δ‖∞ ≈ {figure(self.delta_max)}, with a 95% range of {figure(self.low)} to "
            f"{figure(self.high)} (predicted, if the observation is a Markov state)",
            f"the table is {figure(self.distance)} from the solution of the counted transitions "
            f"(measured), which is itself about {figure(self.sampling_error)} from the truth "
            "(predicted)",
        ]


def mean_noise(evidence: Evidence) -> np.ndarray:
    """Return Γ/n, the variance of each cell's mean target.

    A cell with few samples may not have shown its noise, so each borrows one from the others.
    """
    assert evidence.linear is not None
    n, seen = evidence.samples, evidence.linear.noise
    usual = (n * seen)[n > 1] / (n[n > 1] - 1)
    return (n * seen + (usual.mean() if len(usual) else 0.0)) / n**2


def estimate_of(evidence: Evidence) -> Estimate | str:
    """Return the estimate, or why none can be trusted.

    With Q̂ the empirical model's solution, Δ = (Q − Q̂) + (Q̂ − Q*). The first part is known, and
    the second is about normal, with covariance M⁻¹·diag(Γ/n)·M⁻ᵀ. The estimate is the median of
    ‖Δ‖∞ over draws of the second.
    """
    if (linear := evidence.linear) is None:
        return evidence.no_target
    run = evidence.run
    reachable = int(run.reachable.sum())
    if reachable > len(evidence.cells):
        return f"nothing is known of {counted(reachable - len(evidence.cells), 'untried cell')}"
    few = np.count_nonzero(evidence.samples < FEW_SAMPLES)
    if few > FEW_SHARE * reachable and not evidence.never_varied:
        return f"{few:,} of {reachable:,} cells have fewer than {FEW_SAMPLES} samples"
    if not linear.backup.reward.any():
        return NO_REWARD
    noise = mean_noise(evidence)
    if noise.any() and linear.obstacle:
        return linear.obstacle
    known = evidence.at_cells(run.answer) - linear.fixed_point
    unknown = np.zeros((len(known), 1))
    if noise.any():
        draws = np.random.default_rng(0).standard_normal((len(known), _DRAWS))
        unknown = linear.solve(np.sqrt(noise)[:, None] * draws)
    of_cells = of_states = np.abs(known[:, None] + unknown)
    if not evidence.learner.evaluates:
        table, best = evidence.at_cells(run.answer)[:, None], linear.backup.best
        of_states = np.abs(best(table) - best(linear.fixed_point[:, None] - unknown))
    share = float(np.quantile(evidence.share_of(of_cells, of_states), 0.975))
    errors = of_cells.max(axis=0)
    errors = np.minimum(errors, _largest_possible(evidence))
    typical, low, high = np.quantile(errors, [0.5, 0.025, 0.975]).tolist()
    sampling_error = float(np.median(np.abs(unknown).max(axis=0)))
    return Estimate(typical, low, high, float(np.abs(known).max()), sampling_error, share)


def _largest_possible(evidence: Evidence) -> float:
    """Return the most that ‖Δ‖∞ can be, given the rewards seen. Normal draws know no bounds."""
    assert evidence.backup is not None
    rows, table = evidence.run.counts[-1].rows, evidence.at_cells(evidence.run.answer)
    early, returns = rows[~rows["terminated"]], evidence.run.episode_rows["reward"]
    low, high = evidence.backup.bounds(np.zeros(1))
    if len(returns) and not (early["mean"].any() or early["squares"].any()):
        # Only the last step pays, so a value is a mean of returns like those seen.
        returns = np.append(returns, -returns) if evidence.run.problem.is_game else returns
        low, high = returns.min(initial=0), returns.max(initial=0)
    return float(max(table.max() - low, high - table.min()))


def error_history(evidence: Evidence, estimate: Estimate | None) -> tuple[np.ndarray, np.ndarray]:
    """Return steps, and the errors at them where those can be measured."""
    if evidence.exact:
        rows = evidence.run.checkpoints
        return rows["step"], rows["delta_max"]
    history, linear = evidence.history, evidence.linear
    # The empirical solution can stand in for the truth only while the table is far from both.
    if estimate and linear and history and estimate.distance > 3 * estimate.sampling_error:
        return history.steps[1:], np.abs(history.values - linear.fixed_point).max(axis=1)[1:]
    return np.zeros(0), np.zeros(0)
