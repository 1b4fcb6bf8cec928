"""The diagnosis of a run with features, to which no theorem about tables applies.

A predictor in a known model has a limit, and a matrix that says whether it gets there. Of control,
and of any run with no model, only the return is known.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sarl.diagnostics.advice import Advice
from sarl.diagnostics.claims import Basis, Claim, Condition, Finding, Premise, capital
from sarl.diagnostics.diagnosis import Diagnosis
from sarl.diagnostics.evidence import Evidence
from sarl.diagnostics.findings import ending_findings, ratio_findings
from sarl.diagnostics.forecast import LONGER, Forecast, Status
from sarl.diagnostics.policy import Judgement, judgement_of, objective_findings, policy_claims
from sarl.diagnostics.stability import STABLE, stability_of
from sarl.diagnostics.verdict import Summary
from sarl.mdp.changing import last_change
from sarl.support.errors import InputError, quietly
from sarl.training.data import RunData
from sarl.training.evaluate import linear_equation, true_values, value_weights
from sarl.training.features import values_from

if TYPE_CHECKING:
    from sarl.solvers.projected import ProjectedEquation

_NO_THEOREM = "control with features has no general theorem of convergence"
_MOST_WORK = 2e9  # of a least-squares fit: its rows, times the square of its columns


class FeatureEvidence(Evidence):
    """Here the cells are the values that the run meets, and `at_cells` takes weights."""

    def __init__(self, run: RunData, budget: int) -> None:
        if run.features is not None and run.learner.predicts:
            # Simulations then need neither the user's function nor the observations.
            run = replace(run, learner=run.learner.replace(features=run.features))
        super().__init__(run, budget=budget)
        self.covered, self.exact = False, self.equation is not None

    @cached_property
    def no_limit(self) -> str | None:
        """Why the run has no known limit, if it has none."""
        run = self.run
        if not self.learner.predicts:
            return _NO_THEOREM
        if run.overruled:
            return "the caller chose the actions, and the limit depends on how"
        if last_change(run.problem.model, 2**62):
            return "the model changes, and the limit with it"
        if run.model is None and run.true_model is None:
            return "there is no model, so the limit and its stability cannot be computed"
        return (run.reason or "the limit is not known") if run.exact is None else None

    @cached_property
    def equation(self) -> "ProjectedEquation | None":
        """That of the mean update."""
        run = self.run
        if self.no_limit or run.model is None or run.features is None:
            return None
        return linear_equation(run.model, run.learner, run.features, run.options)

    @cached_property
    def stability(self) -> Condition:
        """Whether the mean update pulls the weights to their limit."""
        if self.equation is None or self.run.features is None:
            return Condition(STABLE, None, "unknown", self.no_limit or "")
        return stability_of(self.learner, self.equation, self.run.features)

    @cached_property
    def weights_of_values(self) -> np.ndarray:
        """What each value counts for in ``value_error``."""
        run = self.run
        if run.features is None:
            return np.zeros(run.values.shape)
        visits = run.arrays["agent.visits"] if self.equation is None else self.equation.shares
        return value_weights(visits, run.values)

    @cached_property
    def cells(self) -> np.ndarray:
        return np.flatnonzero(self.weights_of_values)

    def at_cells(self, table: np.ndarray) -> np.ndarray:
        if (Phi := self.run.features) is None:
            return np.zeros(0)
        return values_from(Phi, table, self.run.available).ravel()[self.cells]

    @cached_property
    def initial(self) -> np.ndarray:
        given, shape = np.asarray(self.learner.initial), self.run.answer.shape
        weights = given.reshape(shape[::-1]).T if given.ndim == 1 else given
        return self.at_cells(np.broadcast_to(weights, shape))

    @cached_property
    def _target(self) -> str:  # type: ignore[override]
        return "a run with features has no table"

    @cached_property
    def misfit(self) -> None:  # type: ignore[override]
        """Nothing here rests on counted transitions."""

    def _unbounded_in_counts(self) -> None:
        return None

    @cached_property
    def size(self) -> float:
        weights = self.run.exact if self.exact else self.run.answer
        assert weights is not None
        return float(np.abs(self.at_cells(weights)).max(initial=0))

    @cached_property
    def scale(self) -> float:
        return max(self.size, float(np.abs(self.initial).max(initial=0))) or 1.0

    @cached_property
    def ceiling(self) -> float:
        # Features may carry a value well past the true ones, and so may their limit.
        return 100 * max(super().ceiling, self.size if self.exact else 0.0)

    def within(self, share: float) -> bool:
        size = self.size if self.size > 1e-9 * self.scale else self.scale
        return self.exact and self.run.log.last()["delta_max"] <= share * size

    @cached_property
    def arrived(self) -> bool:
        return self.within(1e-12)

    @cached_property
    def truth(self) -> np.ndarray | None:
        """V^π, or for control Q*."""
        model = self.run.model
        with quietly():
            return None if model is None or self.replayed else true_values(model, self.learner)

    def value_error_of(self, weights: np.ndarray) -> float:
        """Return the root of the weighted mean square of their distance from the `truth`."""
        assert self.truth is not None
        errors = self.at_cells(weights) - self.truth.ravel()[self.cells]
        return math.sqrt(self.weights_of_values.ravel()[self.cells] @ errors**2)

    @cached_property
    def best_weights(self) -> np.ndarray | None:
        """Those with the least value error."""
        Phi, best = self.run.features, np.zeros(self.run.answer.shape)
        if Phi is None or self.truth is None or len(self.cells) * len(best) ** 2 > _MOST_WORK:
            return None
        by_line = (
            table.reshape(Phi.shape[0], -1).T for table in (self.weights_of_values, self.truth)
        )
        for column, (shares, truth) in enumerate(zip(*by_line, strict=True)):
            met = np.flatnonzero(shares)
            rows = np.sqrt(shares[met, None]) * np.column_stack([Phi[met].toarray(), truth[met]])
            sizes = np.abs(rows[:, :-1]).max(axis=0, initial=0)
            sizes[sizes == 0] = 1.0
            best[:, column] = np.linalg.lstsq(rows[:, :-1] / sizes, rows[:, -1])[0] / sizes
        return best


def diagnosis_with_features(run: RunData, tolerance: float | None, budget: int) -> Diagnosis:
    """Return the diagnosis of a run that has taken a step."""
    evidence = FeatureEvidence(run, budget)
    stability, blown_up = evidence.stability, evidence.blown_up
    forecast = Forecast(evidence, None) if evidence.exact and not blown_up else None
    status = _status(evidence, forecast, tolerance)
    judgement = Judgement(None, None) if blown_up else judgement_of(evidence)
    of_policy = [] if blown_up else policy_claims(evidence, judgement, None, None, None)
    floor = _floor(evidence)
    findings = (
        *_instability(evidence),
        *ending_findings(evidence),
        *filter(None, [evidence.unbounded]),
        *_frozen(evidence),
        *ratio_findings(evidence),
        *([] if blown_up else objective_findings(evidence, judgement)),
        *_limitations(evidence, floor),
    )
    of_values = [_standing(evidence, status), *_stability(evidence), *filter(None, [floor])]
    outlook, sums = _outlook(evidence, forecast, status), _sums(evidence)
    advice = _shared_step(evidence)
    action = _action(evidence, judgement, status, findings, advice)
    summary = Summary(
        " ".join(claim.message for claim in of_policy),
        " ".join(claim.message for claim in of_values),
        outlook.message if outlook else "",
        sums.message,
        action.message,
        advice,
        claims=tuple(filter(None, (*of_policy, *of_values, outlook, sums, action))),
        subject="Values",
    )
    evidence.leave_out("rates, variances and intervals", "their theory is that of a table")
    return Diagnosis(
        summary.verdict,
        findings,
        (stability,),
        advice=(advice,) if advice else (),
        left_out=tuple(evidence.left_out),
        status=status,
        policy_loss=None if blown_up else evidence.loss,
        summary=summary,
    )


def _status(
    evidence: FeatureEvidence, forecast: Forecast | None, tolerance: float | None
) -> Status:
    if evidence.blown_up:
        return "diverging"
    if forecast is None:
        return "unknown"
    if evidence.stability.holds is False:
        # Weights that start at the fixed point may stay there, and so may ones that freeze.
        rests = evidence.arrived or _partly_at_rest(evidence)
        escapes = not rests and evidence.learner.schedule.sum_diverges is not False
        return "diverging" if escapes else "unknown"
    status = forecast.status(tolerance)
    return "unknown" if status == "converged" and not evidence.stability.holds else status


def _partly_at_rest(evidence: FeatureEvidence) -> bool:
    """Return whether the error has fallen, and some updated weight sits on its fixed point.

    The unstable directions may then lie wholly among weights that nothing disturbs.
    """
    run, errors = evidence.run, evidence.run.checkpoints["delta_max"]
    assert run.exact is not None
    resting = np.abs(run.answer - run.exact) <= 1e-12 * np.abs(run.exact).max()
    return bool(resting[run.ledger["visits"] > 0].any() and errors[-1] <= errors.max() / 2)


def _standing(evidence: FeatureEvidence, status: Status) -> Claim:
    if evidence.blown_up:
        return Claim("status", "Diverged: the weights blew up, so they mean nothing.", "measured")
    if not evidence.exact:
        unmodelled = not evidence.learner.predicts and evidence.run.true_model is None
        more = ", and with no model neither the values' error nor the best return is known"
        numbers: dict[str, object] = {"why": evidence.no_limit}
        return Claim(
            "status",
            f"Convergence unknown: {{why}}{more * unmodelled}.",
            "unknown",
            numbers=numbers,
        )
    word = "Convergence unknown" if status == "unknown" else status.capitalize()
    bases: dict[Status, Basis] = {"converged": "measured", "unknown": "unknown"}
    where = "its fixed point" if evidence.stability.holds is False else "this learner's limit"
    size = "reach {size}" if evidence.size > 1e-9 * evidence.scale else "are all 0"
    left = (
        (evidence.run.arrays["agent.visits"] > 0) & ~evidence.weights_of_values.any(axis=1)
    ).any()
    which = " of a state that recurs" * bool(left)
    text = (
        f"{word}: no value{which} is further than {{error:.4g}} from {where}, whose values {size}."
    )
    if status == "diverging":
        text = f"{word}: a value is {{error:.4g}} from {where}, whose values {size}."
    numbers = {"error": evidence.run.log.last()["delta_max"], "size": evidence.size}
    return Claim("status", text, bases.get(status, "predicted"), numbers=numbers)


def _stability(evidence: FeatureEvidence) -> Iterator[Claim]:
    if not evidence.exact:
        return
    condition, mix = evidence.stability, "this mix of features, policy and behaviour"
    numbers = {**condition.numbers, "stable": condition.holds, "why": condition.detail}
    if condition.holds is None:
        text = f"It is not known whether {mix} is stable: {{why}}."
    elif condition.holds:
        text = f"With small enough steps, {mix} is stable."
    else:
        text = f"However small the steps, {mix} is unstable."
    yield Claim("stability", text, condition.basis, numbers=numbers, premises=condition.premises)


def _floor(evidence: FeatureEvidence) -> Claim | None:
    """Say how much of the error against the true values no training can remove."""
    if evidence.blown_up or not len(evidence.cells) or (best := evidence.best_weights) is None:
        return None
    run, assured = evidence.run, evidence.stability.holds
    assert evidence.truth is not None
    rounding = 1e-9 * np.abs(evidence.truth.ravel()[evidence.cells]).max() + 1e-12 * evidence.scale
    errors = {"error": run.answer, "least": best, "at_limit": run.exact if assured else None}
    numbers = {k: evidence.value_error_of(w) for k, w in errors.items() if w is not None}
    numbers = {name: error * (error > rounding) for name, error in numbers.items()}
    truth = "the true values" if evidence.learner.predicts else "Q*"
    text = f"Against {truth} the RMS error is {{error}}"
    if not numbers["least"] and not numbers.get("at_limit"):
        text += "; the features can fit every value that it counts"
    elif assured:
        text += ", and {at_limit} at the limit; no weights get below {least}"
    else:
        text += "; no weights get below {least}"
    return Claim("value-error", f"{text}.", "measured", numbers=numbers)


def _instability(evidence: FeatureEvidence) -> Iterator[Finding]:
    if (condition := evidence.stability).holds is not False:
        return
    lookahead = evidence.learner.lookahead
    fix = "use GTD2 or TDC, which descend the projected error, or act by the policy itself"
    if lookahead is not None and lookahead.gradient is not None:
        fix = "use a larger second_step or less regularisation, or GTD2"
    yield Finding(
        "unstable",
        "an eigenvalue of the mean update has the real part {least}, so from almost any start "
        f"small steps with Σα = ∞ take the weights ever further away; {fix}",
        "proved",
        numbers=condition.numbers,
        premises=condition.premises,
    )


def _frozen(evidence: FeatureEvidence) -> Iterator[Finding]:
    schedule = evidence.learner.schedule
    if schedule.sum_diverges is False:
        yield Finding(
            "steps-summable",
            "Σα is finite under {schedule}, so the weights freeze wherever they are; use steps "
            "that fall no faster than 1/n",
            "proved" if schedule.count != "episode" else "predicted",
            not evidence.arrived,
            numbers={"schedule": str(schedule)},
            premises=(Premise("the schedule's sum is finite", True),),
        )


def _limitations(evidence: FeatureEvidence, floor: Claim | None) -> Iterator[Finding]:
    """Yield what is no fault of the run."""
    if floor is not None and floor.numbers["least"]:
        yield Finding(
            "features-too-coarse",
            "no weights have an RMS error below {least}; for less, use more or finer features",
            "measured",
            False,
            numbers=floor.numbers,
        )
    if evidence.no_limit:
        message = "{why}; judge the run by its return" if not evidence.learner.predicts else "{why}"
        yield Finding(
            "no-exact-reference", message, "unknown", False, numbers={"why": evidence.no_limit}
        )


def _outlook(evidence: FeatureEvidence, forecast: Forecast | None, status: Status) -> Claim | None:
    if forecast is None or evidence.stability.holds is False or status in ("converged", "unknown"):
        return None
    effect = {"converging": "at least halve", "stalled": "not halve", "diverging": "widen"}[status]
    text = f"Training {{times}} times as long would {effect} the distance to the limit ({{how}})."
    return Claim("forecast", text, "predicted", numbers={"times": LONGER, "how": forecast.basis})


def _sums(evidence: FeatureEvidence) -> Claim:
    ledger = evidence.run.ledger[evidence.run.ledger["visits"] > 0]
    if not len(ledger):
        return Claim("weight-sums", "No weight has been updated yet.", "measured")
    text = (
        "Of {used:#weight} in use, the least Σα·φ² is {least}, and the most Σ(α·φ²)² is {most}. "
        "With features these prove nothing alone."
    )
    least, most = float(ledger["sum_alpha"].min()), float(ledger["sum_alpha_sq"].max())
    numbers = {"used": len(ledger), "least": least, "most": most}
    return Claim("weight-sums", text, "measured", numbers=numbers)


def _shared_step(evidence: FeatureEvidence) -> Advice | None:
    """Advise one step for all weights, where only their own steps make the update unstable."""
    learner, Phi = evidence.learner, evidence.run.features
    if evidence.stability.holds is not False or evidence.equation is None or Phi is None:
        return None
    with suppress(InputError):
        changes = {"step_size": str(learner.schedule.counting("t"))}
        if stability_of(learner.replace(**changes), evidence.equation, Phi).holds:
            why = "with one step for all weights, the mean update is stable (proved)"
            return Advice("unstable", why, changes)
    return None


def _action(
    evidence: FeatureEvidence,
    judgement: Judgement,
    status: Status,
    findings: tuple[Finding, ...],
    advice: Advice | None,
) -> Claim:
    if advice is not None:
        return Claim("advice", f"Train again: {advice.why}.", "predicted")
    performance = evidence.performance
    solved = None not in (performance.value, performance.threshold) and (
        performance.value >= performance.threshold  # type: ignore[operator]
    )
    faults = [
        f
        for f in findings
        if f.alarm or (f.goal == "policy" and "learning" not in judgement.causes)
    ]
    if judgement.sound:
        return Claim(
            "policy-done", "Nothing more is needed if you only want the policy.", "measured"
        )
    if status == "converged":
        return Claim("weights-done", "The weights need no more training.", "measured")
    if faults:
        text = faults[0].message.rpartition("; ")[2]
    elif solved and not evidence.learner.evaluates:
        text = "the test episodes pass the threshold. For a higher return, train longer or tune"
    elif status in ("stalled", "diverging"):
        text = "try another step size, or average=True"
    elif evidence.learner.evaluates:
        text = "train longer, and see whether the values still move"
    else:
        text = "train longer and see whether the return still rises, or try finer features"
    return Claim("remedy", f"{capital(text)} (not tried).", "unknown")
