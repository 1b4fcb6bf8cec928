"""Does a run converge, how fast, and if not, why?"""

import numpy as np

from sarl.diagnostics.advice import Advice, AdviceSearch, advice_of
from sarl.diagnostics.asymptotics import (
    Asymptotics,
    limits_of,
    theory_obstacle,
)
from sarl.diagnostics.claims import Finding
from sarl.diagnostics.conditions import conditions_of, slow_step_findings, steps_stay_level
from sarl.diagnostics.counted import PolicyValue, policy_value_of
from sarl.diagnostics.diagnosis import Diagnosis
from sarl.diagnostics.diffusion import Diffusion, diffusion_of
from sarl.diagnostics.evidence import BUDGET, GOOD, Evidence
from sarl.diagnostics.features import diagnosis_with_features
from sarl.diagnostics.findings import (
    circles_until,
    coverage_findings,
    destination_findings,
    ending_findings,
    overshoot_findings,
    policy_findings,
    ratio_findings,
    reference_findings,
    speed_findings,
    step_findings,
    under_max_bias,
)
from sarl.diagnostics.forecast import Convergence, Status
from sarl.diagnostics.policy import judgement_of, objective_findings, policy_claims
from sarl.diagnostics.rates import rate_of
from sarl.diagnostics.verdict import diverged_summary, summary_of
from sarl.sa.result import Result
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError
from sarl.training.run import Run, data_of
from sarl.training.simulation import SimulatedRun

_ASTRAY = ("unbounded-values", "wrong-fixed-point")
_SMALL_STEP, _STABLE_FOR = "1/(99+n)^0.7", 0.1  # of the budget


def diagnose(
    run: Run | Result, *, tolerance: float | None = None, budget: int = BUDGET
) -> Diagnosis:
    """Return a verdict on a Run, or on a result of `sarl.sa`, with the findings behind it.

    It says how good the policy is, whether the table converges, and what to do next. Forecasts and
    advice are tried: the learner is trained on in the model, or else in the counted one.
    With no model, a copy of the environment is played, to test that the observation is the whole
    state. With features it says whether the update is stable, and how much of the error they
    leave. The run, your environment and your own code's memory are left as they are.

    Args:
        run: what `sarl.train` or a method of `sarl.sa` returned.
        tolerance: the ‖Δ‖∞ that counts as converged, by default 1% of the largest value that a good
            policy meets. The steps needed are forecast for it, or else for half the present error.
        budget: the most steps that may be simulated in all. The default is about a second's
            worth; a step that is slower than compiled Q-learning's counts as several. With 0
            nothing is tried or played, and forecasts come from the run's own slope. Where the max
            is biased, finding the standard error may take 2.5 times as many again.

    >>> import sarl
    >>> run = sarl.train("FrozenLake-v1", sarl.QLearning(step_size="1/n^2"), steps=100_000, seed=0)
    >>> diagnosis = sarl.diagnose(run)
    >>> diagnosis.status, diagnosis.findings[0].code
    ('stalled', 'steps-summable')
    """
    budget = checks.whole("budget", budget, low=0)
    if isinstance(run, Result):
        from sarl.diagnostics.sa import diagnose_approximation

        if tolerance is not None:
            raise InputError("tolerance is for the table of a Run; drop it")
        return diagnose_approximation(run)
    if not isinstance(run, Run):
        raise InputTypeError(
            f"cannot diagnose {type(run).__name__}; give a Run, or a result of sarl.sa"
        )
    tolerance = None if tolerance is None else checks.positive("tolerance", tolerance)
    return diagnosis_of(Convergence(data_of(run), tolerance, budget))


def diagnosis_of(convergence: Convergence, predicts: bool = True) -> Diagnosis:
    """Return a Run's diagnosis. Unless it ``predicts`` rates and limits, that is far quicker."""
    evidence, tolerance = convergence.evidence, convergence.tolerance
    if convergence.is_empty and evidence.run.stop_reason != "diverged":
        if evidence.run.steps and evidence.learner.has_features:
            return Diagnosis("Nothing was learnt: no weight has been updated. Are all features 0?")
        return Diagnosis("Too early to tell: no step has been taken.")
    if evidence.learner.has_features:
        return diagnosis_with_features(evidence.run, tolerance, evidence.budget)
    if evidence.blown_up:
        return _diverged(evidence)
    estimate, forecast, status = convergence.estimate, convergence.forecast, convergence.status
    diffusion = limits = None
    if forecast is not None and predicts:
        diffusion, limits = _predictions(evidence, forecast.error)
    destination = tuple(destination_findings(evidence))
    # A rate is that of approaching the exact values, which such a run does not do.
    astray = any(finding.code in _ASTRAY for finding in destination)
    rate = None
    if forecast is not None and not astray:
        rate = rate_of(evidence, forecast, diffusion, estimate, tolerance)
        limits = under_max_bias(evidence, limits, destination, forecast)
    conditions, value = conditions_of(evidence), _policy_value(evidence)
    judgement, until = judgement_of(evidence), circles_until(evidence, forecast)
    of_policy = () if judgement.sound else tuple(policy_findings(evidence, value, until))
    # A fault of the policy that training does not mend is graver than those of the table.
    early, late = (of_policy, ()) if until else ((), of_policy)
    findings = _with_goals(
        evidence,
        judgement.sound,
        *ending_findings(evidence),
        *destination,
        *early,
        *overshoot_findings(evidence, status),
        *step_findings(evidence, conditions, rate),
        *slow_step_findings(evidence, conditions),
        *ratio_findings(evidence),
        *coverage_findings(evidence, convergence.by_regret),
        *speed_findings(evidence, rate, forecast, status),
        *late,
        *objective_findings(evidence, judgement),
        *reference_findings(evidence, estimate),
    )
    search = AdviceSearch()
    if evidence.drift and evidence.learner.schedule.squares_converge is not False:
        why = (
            "a constant step follows a target that moves (not tried, as no one model holds; if "
            "you only edited the environment, a new run with the old settings is enough)"
        )
        search = AdviceSearch((Advice("non-stationary", why, {"step_size": "0.05"}),))
    elif forecast is not None and not _rule_is_wrong(evidence, astray):
        alarms = [finding.code for finding in findings if finding.alarm]
        search = advice_of(evidence, forecast, status, alarms, tolerance, judgement.sound)
    claims = policy_claims(evidence, judgement, convergence.regret, value, until)
    summary = summary_of(convergence, judgement, claims, findings, conditions, rate, value, search)
    parts = findings, conditions, rate, limits, estimate, search.advice, tuple(evidence.left_out)
    return Diagnosis(summary.verdict, *parts, status, evidence.loss, value, summary)


def brief_diagnosis(run: Run, tolerance: float | None = None, budget: int = BUDGET) -> Diagnosis:
    """Return the same summary and findings as `diagnose`, without the predictions they ignore."""
    convergence = Convergence(data_of(run), tolerance, budget)
    tabular = not (convergence.is_empty or run.learner.has_features)
    # Only a noise floor bears on the summary, and only level steps have one.
    return diagnosis_of(convergence, tabular and steps_stay_level(convergence.evidence))


def status_of(run: Run, tolerance: float | None = None) -> Status:
    """Return the status alone, which for a table is far quicker than its diagnosis."""
    convergence = Convergence(data_of(run), tolerance)
    return diagnosis_of(convergence).status if run.learner.has_features else convergence.status


def _rule_is_wrong(evidence: Evidence, astray: bool) -> bool:
    """Return whether no setting could help, as the fault is in the user's target."""
    return astray and evidence.theory.target is not None


def _with_goals(evidence: Evidence, sound: bool, *findings: Finding) -> tuple[Finding, ...]:
    """A fault of the table bears on the policy too, unless that is as good as it can be learnt."""
    learnt = evidence.loss is not None and evidence.loss <= GOOD
    if sound or learnt or evidence.learner.evaluates:
        return findings
    return tuple(f.bearing_on_both() if f.alarm and f.goal == "table" else f for f in findings)


def _policy_value(evidence: Evidence) -> PolicyValue | None:
    run = evidence.run
    if run.true_model or run.problem.is_game or evidence.learner.evaluates or evidence.binned:
        return None
    if isinstance(value := policy_value_of(evidence), str):
        evidence.leave_out("the policy's value", value)
        return None
    return value


def _predictions(evidence: Evidence, error: float) -> tuple[Diffusion | None, Asymptotics | None]:
    if obstacle := theory_obstacle(evidence):
        evidence.leave_out("predicted rates and limits", obstacle)
        return None, None
    diffusion, limits = diffusion_of(evidence), limits_of(evidence, error)
    if isinstance(diffusion, str):
        evidence.leave_out("predicted rates", diffusion)
    if isinstance(limits, str):
        evidence.leave_out("variances and least step-size constants", limits)
    return (
        diffusion if isinstance(diffusion, Diffusion) else None,
        limits if isinstance(limits, Asymptotics) else None,
    )


def _diverged(evidence: Evidence) -> Diagnosis:
    causes = *overshoot_findings(evidence, "diverging"), *ratio_findings(evidence)
    blown_up, *others = ending_findings(evidence)
    findings, advice = (
        _with_goals(evidence, False, blown_up, *causes, *others),
        _stabilising(evidence),
    )
    summary = diverged_summary(findings, next(iter(advice), None))
    return Diagnosis(
        summary.verdict,
        findings,
        advice=advice,
        left_out=("everything else: a table that has blown up says nothing of its limit",),
        status="diverging",
        summary=summary,
    )


def _stabilising(evidence: Evidence) -> tuple[Advice, ...]:
    run, why = evidence.run, "smaller steps may keep it stable (not tried)"
    if run.ledger["sum_alpha_sq"].max() <= 0.1:
        return ()
    if run.model is not None and evidence.budget:
        try:
            smaller = SimulatedRun(run, run.model, 0, run.learner.replace(step_size=_SMALL_STEP))
            steps = int(_STABLE_FOR * evidence.budget / smaller.cost)
            table = smaller.table_at(steps)
            if table is None or np.abs(evidence.at_cells(table)).max() > evidence.ceiling:
                return ()
            why = f"smaller steps kept it stable for {steps:,} steps (tried in simulation)"
        except InputError:
            pass
    return (Advice("diverged", why, {"step_size": _SMALL_STEP}),)
