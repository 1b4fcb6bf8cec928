"""What the linearised update predicts in the long run: variances, and the least steps."""

import math
from dataclasses import dataclass

import numpy as np

from sarl.diagnostics.claims import cell_name, counted, figure, state_name
from sarl.diagnostics.conditions import frequencies, tail_of
from sarl.diagnostics.dynamics import (
    MAX_SPECTRUM,
    CellHistory,
    Linearisation,
    even_visits,
    scheduled_history,
)
from sarl.diagnostics.evidence import Evidence
from sarl.extend.agent import average_constant

MAX_COVARIANCE = 600
"""The most cells for which the Lyapunov equation is solved."""


def average_cost(kind: bool | str | None) -> float:
    """Return the limiting variance under the weights c/(n + c − 1), over a plain average's."""
    c = average_constant(kind)
    return c**2 / (2 * c - 1)


def _lyapunov(drift: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the Σ with BΣ + ΣBᵀ = diag(noise), for the drift B."""
    from scipy.linalg import solve_continuous_lyapunov

    return solve_continuous_lyapunov(drift, np.diag(noise))


def local_constants(history: CellHistory) -> np.ndarray:
    """Return the a for which a/n matches each cell's steps over the second half of a run."""
    then = min(history.row_by(history.steps[-1] / 2), len(history.steps) - 2)
    growth = np.log((history.visits[-1] + 0.5) / (history.visits[then] + 0.5))
    added = history.sum_alpha[-1] - history.sum_alpha[then]
    # A cell left alone for so long says nothing of its steps, so it counts as a sample mean.
    return np.where(growth > 0, added / np.maximum(growth, 1e-300), 1.0)


def variance_of_average(
    linear: Linearisation, constants: np.ndarray, noise: np.ndarray, kind: bool | str | None
) -> np.ndarray | None:
    """Return the variance of the average under steps constants/n, or None where it has no limit.

    ``noise`` is Γ/n. In log time, √n times the iterate's error has the drift
    B = diag(constants)·M − ½, and the average follows it at the rate c. The iterate's lag spreads
    the average's weights, so at usual constants the result is below c²/(2c − 1)·M⁻¹·diag(Γ/n)·M⁻ᵀ,
    to which it tends as they grow.
    """
    if (linear.least_pull(constants) or 0.0) <= 0.5 + 1e-9:
        return None
    c, identity = average_constant(kind), np.eye(len(constants))
    drift = constants[:, None] * linear.matrix() - identity / 2
    cross = np.linalg.solve(
        drift + (c - 0.5) * identity, c * _lyapunov(drift, constants**2 * noise)
    )
    return (2 * c / (2 * c - 1) * np.diag(cross)).clip(0)


_LUCKIEST = 4  # standard errors over the error; past it, luck is a poor explanation


@dataclass(frozen=True, eq=False)
class Asymptotics:
    """Tables have the shape of the run's, and NaN in unreachable cells. None is not computed.

    Time t is in steps, but for the variances of a synchronous run, where it is in sweeps.
    """

    variance: np.ndarray | None
    """The limit of t^power·Var(Δ), the diagonal of the asymptotic covariance; ∞ if it diverges."""
    power: float | None
    variance_now: np.ndarray | None
    """Var(Δ) at this budget. An average nears its limit slowly, and this allows for that."""
    efficiency: np.ndarray | None
    """The least t·Var(Δ) that any method attains: the diagonal of M⁻¹ΓD⁻¹M⁻ᵀ."""
    least_gain_n: float | None
    """The step a/n has a finite variance for a above this."""
    least_gain_t: float | None
    """The same for a/t."""
    notes: tuple[str, ...]
    """What a diagnosis shows of it."""


def theory_obstacle(evidence: Evidence) -> str | None:
    """Return why nothing can be predicted of this run, if that is so."""
    if not evidence.covered:
        return f"they are {evidence.not_covered}"
    if evidence.linear is None:
        return evidence.no_target
    if evidence.replayed:
        return "each pass over a log repeats its transitions, and the theory needs fresh ones"
    return None


def limits_of(evidence: Evidence, error: float) -> Asymptotics | str:
    """Return the limits of a run with no `theory_obstacle` and this ‖Δ‖∞, or why not."""
    run, linear = evidence.run, evidence.linear
    assert linear is not None
    if not linear.noise.any():
        note = "no target varies at the fixed point, so a table that gets there has no variance"
        zero = evidence.as_table(linear.noise)
        return Asymptotics(zero, None, zero, zero, None, None, (f"{note} ({_basis(evidence)})",))
    if len(tied := linear.tied_states):
        return (
            f"actions with different outcomes tie for best in {counted(len(tied), 'state')}, such "
            f"as {state_name(run, tied[0])}, so the limit is not normal"
        )
    if linear.obstacle:
        return linear.obstacle
    notes = []
    if (shares := frequencies(evidence)) is None:
        shares = evidence.visits / evidence.visits.sum()
        notes.append("these hold if each cell keeps the share of the visits that it has had")
    if len(linear.rivals):
        notes.append("best actions with identical outcomes count as one; their max adds a bias")

    least_n, least_t = _least_constant(linear.gap), _least_constant(linear.least_pull(shares))
    constants = [f"a > {figure(a)} in a/{k}" for k, a in (("n", least_n), ("t", least_t)) if a]
    lines = [f"a harmonic step has a finite variance for {', and for '.join(constants)}"] * bool(
        constants
    )
    if len(linear.greedy) > MAX_SPECTRUM:
        evidence.leave_out(
            "least step-size constants",
            f"they need eigenvalues, of at most {MAX_SPECTRUM:,} states",
        )
    variance = power = now = efficiency = None
    if (shares == 0).any():
        evidence.leave_out("variances", "some cells have no share of the visits")
    else:
        sweeps = run.sampling == "synchronous"
        unit, clock = (len(shares), "k") if sweeps else (1, "t")
        bound = linear.as_one(linear.spread(linear.noise / shares))
        # A method that sees the actions and knows the policy loses nothing to its choices.
        unavoidable = linear.backup.variance(linear.fixed_point, given_action=True)
        least = linear.as_one(linear.spread(unavoidable / shares))
        efficiency, worst = evidence.as_table(least / unit), int(least.argmax())
        lines.append(
            f"in the long run no method that learns from these visits beats Var Δ = "
            f"{figure(least[worst] / unit)}/{clock} at {cell_name(run, evidence.cells[worst])}"
            f"{', after k sweeps' * sweeps}"
        )
        if isinstance(limit := _variance(evidence, linear, shares, bound), str):
            evidence.leave_out("the variance under these steps", limit)
        else:
            power, variance = (
                limit[1],
                evidence.as_table(linear.as_one(limit[0]) / unit ** limit[1]),
            )
            at_budget = _now(evidence, linear, shares, limit[0] / run.steps**power)
            now = evidence.as_table(linear.as_one(at_budget))
            lines.append(_variance_line(evidence, variance, power, clock))
        spread = None if now is None else evidence.at_cells(now)
        lines += _at_this_budget(least / run.steps, spread, error)
    lines = [f"{line} (predicted)" for line in lines]
    return Asymptotics(variance, power, now, efficiency, least_n, least_t, (*lines, *notes))


def _basis(evidence: Evidence) -> str:
    return "predicted" if evidence.empirical else "proved"


def _least_constant(pull: float | None) -> float | None:
    return 1 / (2 * pull) if pull else None


def _variance(
    evidence: Evidence, linear: Linearisation, shares: np.ndarray, bound: np.ndarray
) -> tuple[np.ndarray, float] | str:
    """Solve BΣ + ΣBᵀ = GDΓG for the steps G·t^−p, with B = GDM, less ½ if p = 1."""
    if (tail := tail_of(evidence)) is None:
        return "they follow no single power law that is known"
    if tail.power > 1 or tail.constant == 0:
        return "their sum is finite, so the error freezes"
    if evidence.learner.average and tail.power <= 0.5 and not evidence.average_unbiased:
        return "an average keeps a bias under steps that fall so slowly"
    if evidence.learner.average and tail.power < 1:
        return average_cost(evidence.learner.average) * bound, 1.0
    if len(shares) > MAX_COVARIANCE:
        return f"there are {len(shares):,} cells, and the limit is {MAX_COVARIANCE:,}"
    constants = step_constants(evidence, shares)
    if tail.power == 1 and (linear.least_pull(constants * shares) or 0.0) <= 0.5 + 1e-9:
        return np.full(len(shares), np.inf), 1.0
    if evidence.learner.average:
        averaged = variance_of_average(
            linear, constants * shares, linear.noise / shares, evidence.learner.average
        )
        assert averaged is not None
        return averaged, 1.0
    drift = (constants * shares)[:, None] * linear.matrix() - np.eye(len(shares)) * (
        tail.power == 1
    ) / 2
    # A step that stays finite adds the table's own scatter to the target's.
    noise = constants**2 * shares * linear.noise / (1 - tail.constant / 2 if tail.power == 0 else 1)
    return np.diag(_lyapunov(drift, noise)).clip(0), tail.power


def _now(
    evidence: Evidence, linear: Linearisation, shares: np.ndarray, by_limit: np.ndarray
) -> np.ndarray:
    """Return the variance at the run's own budget."""
    if not evidence.learner.average or len(shares) > MAX_COVARIANCE:
        return by_limit
    visits = shares * evidence.run.steps
    times, counts = even_visits(evidence.run.steps, visits)
    history = scheduled_history(
        evidence.learner.schedule, times, counts, linear.backup.state_of, evidence.pace
    )
    lagged = variance_of_average(
        linear, local_constants(history), linear.noise / visits, evidence.learner.average
    )
    return by_limit if lagged is None else lagged


def step_constants(evidence: Evidence, shares: np.ndarray) -> np.ndarray:
    """Return G: each cell's step tends to G·t^−p."""
    schedule = evidence.learner.schedule
    assert schedule.tail is not None
    assert evidence.backup is not None
    state_of = evidence.backup.state_of
    paces: dict[str, np.ndarray | float] = {
        "n": shares,
        "n(s)": np.bincount(state_of, shares)[state_of],
        "t": 1.0,
        "episode": evidence.pace,
    }
    per_step = paces[schedule.count]
    return (
        schedule.tail.constant
        / np.maximum(per_step * np.ones(len(shares)), 1e-300) ** schedule.tail.power
    )


def _variance_line(evidence: Evidence, variance: np.ndarray, power: float, clock: str) -> str:
    worst = int(np.nanargmax(variance))
    if math.isinf(value := variance.ravel()[worst]):
        return f"under these steps {clock}·Var Δ grows without bound"
    over = "" if power == 0 else f"/{clock}" if power == 1 else f"/{clock}^{power:g}"
    cell = cell_name(evidence.run, worst)
    return f"under these steps Var Δ tends to {figure(value)}{over} at {cell}"


def _at_this_budget(least: np.ndarray, variance: np.ndarray | None, error: float) -> list[str]:
    """Say what the limiting variances come to now, unless the run is plainly not yet in the limit.

    Early on the values still lean on where they started, and so vary less than any limit allows.
    """
    floor = math.sqrt(least.max())
    if variance is None or not np.isfinite(variance).all():
        early, text = floor > error, f"the least standard error at this budget is {figure(floor)}"
    else:
        early, spread = variance.max() < 0.8 * least.max(), math.sqrt(variance.max())
        text = f"at this budget the worst cell's standard error over seeds is {figure(spread)}"
        text += f", and the least possible is {figure(floor)}" * (floor <= min(spread, error))
        text += f"; this seed's error, {figure(error)}, happens to be smaller" * (spread > error)
        early |= spread > _LUCKIEST * error
    return ["these limits do not describe a run as short as this one" if early else text]
