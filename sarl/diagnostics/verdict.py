"""The few plain sentences that say how good the agent is, how the table stands, and what to do.

Each is a `Claim`, written from its own numbers.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from sarl.diagnostics.advice import Advice, AdviceSearch
from sarl.diagnostics.claims import Basis, Claim, Condition, Finding, capital
from sarl.diagnostics.conditions import SQUARES, SUM, VISITS, steps_stay_level
from sarl.diagnostics.counted import PolicyValue
from sarl.diagnostics.deadline import hidden_deadline
from sarl.diagnostics.evidence import GOOD, Evidence
from sarl.diagnostics.findings import large_steps_harmless, slow_pull, worst_is_starved
from sarl.diagnostics.forecast import CLOSE, LONGER, Convergence
from sarl.diagnostics.games import discount_misleads
from sarl.diagnostics.policy import Judgement
from sarl.diagnostics.rates import Rate

MOST_LINES, _WIDTH, _MARGIN = 12, 100, 8
_CREEPS = 0.8  # the most of the error that is left, where it is said to fall

_CAUSES = {
    "diverged": "the values blew up",
    "not-markov": "the observation is not the whole state, so there are no true values to reach",
    "unbounded-values": "at γ = 1 the true values are not finite",
    "wrong-fixed-point": "it is heading for other values than the true ones",
    "non-stationary": "the environment's behaviour changed during the run",
    "no-reward": "the run never saw a reward",
    "steps-overshoot": "a step times its importance ratio is above 2, so updates overshoot",
    "steps-summable": "the step sizes have a finite sum, so the values freeze",
    "steps-stalled": "the step sizes have become too small to move the values",
    "maximisation-bias": "the max of noisy values makes them far too high (maximisation bias)",
    "heavy-ratios": "a few steps with large importance ratios carry all the weight",
    "states-left-behind": "some states are not visited again",
    "no-exploration": "exploration stops, so a poor estimate can stay",
    "steps-not-square-summable": "the step sizes stay too large to average noise away",
    "slow-rate": "the step sizes shrink too fast for this task",
    "starved-cells": "some actions in some states are seldom tried",
    "endless-episode": "an episode never ended",
}
"""The gravest first."""
_NO_VALUES = {"not-markov", "unbounded-values", "non-stationary", "no-reward"}
"""Faults that say all that there is to say of a table whose error is not known."""
_NO_SETTING = {"unbounded-values", "wrong-fixed-point", "no-reward", "endless-episode"}
"""Faults whose remedy lies outside the settings that are tried."""
_APPEND = "Add this to your train command:"
_CONTENT = "Nothing more is needed if you only want the policy."
_DERIVE = 'add --derive (in Python, model="derive")'


@dataclass(frozen=True)
class Summary:
    """The short form of a diagnosis. Each part is whole sentences, or empty."""

    policy: str
    table: str
    outlook: str = ""
    sums: str = ""
    next: str = ""
    advice: Advice | None = None
    hint: str = ""
    claims: tuple[Claim, ...] = ()
    """The records that the sentences were written from."""
    subject: str = "Table"
    """The label of the lines on the values."""

    @property
    def verdict(self) -> str:
        """The one line."""
        return " ".join(filter(None, (self.policy, self.table, self.hint)))

    def lines(self, heading: str, command: str | None = None) -> list[str]:
        """Return what the command line prints, in at most MOST_LINES.

        ``command`` is the whole one that follows the advice. Without it, only the options to add
        are given.
        """
        parts = {
            "Policy": self.policy,
            self.subject: f"{self.table} {self.outlook}".strip(),
            "Sums": self.sums,
            "Next": f"{self.next} {self.hint}",
        }
        typed = []
        if self.advice:
            typed = [" " * (_MARGIN + 2) + (command or self.advice.command)]
            parts["Next"] = self.next if command else f"{self.next} {_APPEND}"
            parts[self.subject] += f" {self.hint}"
        width = _WIDTH
        while True:
            lines = [heading]
            for label, text in parts.items():
                lines += textwrap.wrap(
                    text,
                    width,
                    initial_indent=label.ljust(_MARGIN),
                    subsequent_indent=" " * _MARGIN,
                    break_long_words=False,
                    break_on_hyphens=False,
                )
            if len(lines := lines + typed) <= MOST_LINES:
                return lines
            width += 20


def summary_of(
    convergence: Convergence,
    judgement: Judgement,
    of_policy: Sequence[Claim],
    findings: tuple[Finding, ...],
    conditions: tuple[Condition, ...],
    rate: Rate | None,
    value: PolicyValue | None,
    search: AdviceSearch,
) -> Summary:
    """Return the summary."""
    evidence, advice = convergence.evidence, next(iter(search.advice), None)
    alarms = {finding.code: finding for finding in findings if finding.alarm}
    fault = next((code for code in _CAUSES if code in alarms and _explains(evidence, code)), None)
    table = (
        _by_regret(convergence)
        if convergence.by_regret
        else _table(convergence, alarms.get(fault or ""))
    )
    # The advice has its own number of steps, with a margin, and two would confuse.
    forecast, has_steps = convergence.forecast, bool(advice and advice.only_longer)
    uneven = has_steps and convergence.status == "converging" and forecast and forecast.undecided
    outlook = None if has_steps and not uneven else _outlook(convergence, rate)
    sums = _sums(evidence, conditions, fault)
    if advice:
        action = _advised(convergence, judgement, value, advice)
    else:
        first = alarms.get(fault or next(iter(alarms), ""))
        objective = next(
            (f for f in findings if f.code in ("gamma-too-small", "time-limit-matters")), None
        )
        # What the simulations found useless is not advised after all.
        in_vain = search.searched and not (first and first.code in _NO_SETTING)
        action = _of_policy(convergence, judgement, value, objective) or _of_table(
            convergence, first, in_vain
        )
    claims = tuple(filter(None, (*of_policy, table, outlook, sums, action)))
    return Summary(
        " ".join(claim.message for claim in of_policy),
        table.message,
        outlook.message if outlook else "",
        sums.message,
        action.message,
        advice,
        _hint(evidence),
        claims,
    )


def _hint(evidence: Evidence) -> str:
    """Return what deriving a model would bring, if anything."""
    if (step := hidden_deadline(evidence.run)) is not None:
        return (
            f"The task has a deadline at step {step:,}, which the agent cannot see; to learn with "
            f"the time left, {_DERIVE}."
        )
    helps = evidence.run.derivable and not evidence.misfit and not evidence.unbounded
    return f"For the exact error and compiled speed, {_DERIVE}." * helps


def diverged_summary(findings: Sequence[Finding], advice: Advice | None) -> Summary:
    """Return the summary of a run that blew up. The first finding says so."""
    fact, cause = findings[0].message.rpartition("; ")[0], ""
    if len(findings) > 1 and findings[1].code in ("steps-overshoot", "heavy-ratios"):
        cause = f" {capital(_CAUSES[findings[1].code])}."
    text = f"Diverged: {fact}, so the table means nothing.{cause}"
    action = f"Train again: {advice.why}." if advice else "Check the rule, and the rewards' size."
    return Summary(
        "", text, next=action, advice=advice, claims=(Claim("status", text, "measured"),)
    )


def _explains(evidence: Evidence, code: str) -> bool:
    """Return whether a fault may be named as the cause of the largest error."""
    if code == "slow-rate":
        return slow_pull(evidence) is not None
    if code == "starved-cells" and evidence.exact:
        return worst_is_starved(evidence)
    return True


def _by_regret(convergence: Convergence) -> Claim:
    evidence, regret = convergence.evidence, convergence.regret
    assert regret is not None
    text = (
        f"{convergence.status.capitalize()}, as a bandit is judged: the regret per step was "
        "{early} in the run's first half, and {late} in the second. Poor arms keep rough values, "
        "as they are seldom pulled."
    )
    basis: Basis = "measured" if evidence.exact else "predicted"
    return Claim("status", text, basis, numbers=vars(regret))


def _table(convergence: Convergence, fault: Finding | None) -> Claim:
    evidence, status, estimate = convergence.evidence, convergence.status, convergence.estimate
    forecast, basis = convergence.forecast, "predicted"
    word = "Convergence unknown" if status == "unknown" else status.capitalize()
    untried = forecast is not None and len(forecast.steps) == 1 and not forecast.hovers
    word += ", to judge by the run so far" * (untried and status not in ("converged", "unknown"))
    cause = "" if fault is None or status == "converged" else _CAUSES[fault.code]
    if fault is not None and fault.numbers.get("may_have_changed"):
        cause = "either the observation is not the whole state, or the environment changed"
    numbers: dict[str, object] = {}
    if evidence.arrived and not evidence.exact:
        word, fact = (
            "Converged on all that was seen",
            "no outcome has varied, and the table fits each one",
        )
    elif evidence.arrived:
        fact = "the table is the exact one, to seven digits"
    elif evidence.exact or estimate:
        fact, numbers = _error(convergence)
    elif cause and fault is not None and fault.code in _NO_VALUES:
        fact, cause = cause, ""
        fact = "by the steps seen, " * (fault.basis == "predicted") + fact
    elif evidence.binned:
        fact = "bins are not Markov states, so there are no true values to compare with"
    elif evidence.run.model is None:
        fact = "there is no model, and the steps seen do not settle the table's error"
    else:
        fact = "the values that this learner should reach are not known"
    fact += ", against the log's empirical model" * (evidence.replayed and evidence.exact)
    cause = cause and f" {f'But {cause}' if status == 'converging' else capital(cause)}."
    if status == "unknown" or (status == "converged" and evidence.exact):
        basis = "unknown" if status == "unknown" else "measured"
    return Claim("status", f"{word}: {fact}.{cause}", basis, numbers=numbers)  # type: ignore[arg-type]


def _error(convergence: Convergence) -> tuple[str, dict[str, object]]:
    """Say how large the error is, beside the values that matter."""
    evidence, estimate, size = convergence.evidence, convergence.estimate, convergence.evidence.size
    error = estimate.delta_max if estimate else evidence.run.log.last()["delta_max"]
    numbers: dict[str, object] = {"error": error, "size": size}
    whose = "the policy's" if evidence.learner.evaluates else "a good policy's"
    whose = "the positions'" if evidence.run.problem.is_game else whose
    amount = "estimated at {error}" if estimate else "{error:.4g}"
    scale = f"where {whose} values {'reach {size}' if size else 'are all 0'}"
    text = f"the table's largest error is {amount}, {scale}"
    if evidence.exact and evidence.value_error < error / 2 and error > CLOSE * size:
        numbers["value_error"] = evidence.value_error
        text += "; the largest in a state's value is {value_error}"
    return text, numbers


def _outlook(convergence: Convergence, rate: Rate | None) -> Claim | None:
    forecast, status = convergence.forecast, convergence.status
    if forecast is None or status in ("converged", "unknown"):
        return None
    numbers: dict[str, object] = {"times": LONGER, "how": forecast.basis}
    text = "Training {times} times as long would at least halve the error ({how})."
    if status == "diverging":
        text = "The error grows with more training ({how})."
    elif forecast.hovers:
        text = "The error only hovers, however long it trains ({how})."
    elif forecast.undecided:
        text = "The steps suit the theorem, but the error falls slowly and unevenly (predicted)."
    elif status == "stalled":
        text = "Training {times} times as long would not halve the error ({how})."
        if (forecast.later or forecast.error) < _CREEPS * forecast.error:
            text = "The error still falls, but training {times} times as long would not halve it"
            text += " ({how})."
    elif rate is not None and rate.tolerance is not None and rate.steps_range is not None:
        numbers = {"steps": rate.steps_to_tolerance, "error": rate.tolerance}
        numbers["how"] = rate.basis.partition(" from ")[0]
        text = "It takes {steps:~} steps in all to bring the error to {error} ({how})."
    return Claim("forecast", text, "predicted", numbers=numbers)


def _sums(evidence: Evidence, conditions: tuple[Condition, ...], fault: str | None) -> Claim:
    """Say in one line what the conditions on the visits and the steps say."""
    by_name = {condition.name: condition for condition in conditions}
    visits, sums, squares = by_name[VISITS], by_name[SUM], by_name[SQUARES]
    first = {True: "Σα = ∞", False: "Σα < ∞", None: "Σα unproved"}[sums.holds]
    second = {True: "Σα² < ∞", False: "Σα² = ∞", None: "Σα² unproved"}[squares.holds]
    have = f"Step sizes α have {first} and {second}"
    if sums.holds and not visits.holds:
        have += " in each cell that keeps being updated"
    doubts = [premise.statement for premise in sums.premises if not premise.holds]
    if evidence.theory.restarts:
        text = "The step sizes α start afresh in each epoch, as the method asks"
    elif sums.holds is False and sums.numbers["by_schedule"] is not False:
        text = "Σα = ∞ fails, as some cells stop being updated"
    elif sums.holds is False:
        text = f"{have}, so they stop early"
    elif squares.holds is False:
        harmless = large_steps_harmless(evidence)
        noise = evidence.noisy and steps_stay_level(evidence) and not evidence.learner.average
        meaning = "harmless here" if harmless else "so noise stays" if noise else "so no promise"
        text = f"{have}, {meaning}"
    elif sums.holds is None and doubts:
        text = f"{have}, as it is not known that {doubts[0]}"
        if sums.numbers["by_schedule"] and squares.holds:
            text = f"The schedule has Σα = ∞ and Σα² < ∞, but it is not known that {doubts[0]}"
    elif sums.holds is None or squares.holds is None:
        text = f"{have}, so no promise"
        if sums.holds is squares.holds:
            text = "Nothing is proved of the sums of these step sizes α"
    elif not visits.holds:
        text = have
    else:
        text = f"{have}, {'which promises no speed' if fault == 'slow-rate' else 'as theory asks'}"
        text += ", though some cells are still untried" * (sums.numbers["least"] == 0)
    numbers = {"least": sums.numbers["least"], "most": squares.numbers["most"]}
    numbers |= {"sum_diverges": sums.holds, "squares_converge": squares.holds}
    basis: Basis = "unknown" if None in (sums.holds, squares.holds) else "proved"
    premises = tuple(dict.fromkeys(sums.premises + squares.premises))
    text += " (so far: least Σα {least}, most Σα² {most})."
    return Claim("sums", text, basis, numbers=numbers, premises=premises)


def _seems_sound(convergence: Convergence, value: PolicyValue | None) -> bool:
    """Return whether, with no model, the policy is sound in the counted one."""
    if value is None or value.better is not None or convergence.forecast is None:
        return False
    simulation = convergence.forecast.simulation
    return simulation is not None and simulation.loss(convergence.evidence.run.policy) <= GOOD


def _advised(
    convergence: Convergence, judgement: Judgement, value: PolicyValue | None, advice: Advice
) -> Claim:
    action = "train longer" if advice.only_longer else "train again with other settings"
    if judgement.sound:
        action = f"{_CONTENT} For a more exact table, {action}"
    elif judgement.causes and "learning" not in judgement.causes:
        remedy = "use a larger γ" if judgement.objective == "gamma" else "add the time to the state"
        if judgement.objective == "gamma" and judgement.better_gamma is not None:
            remedy = f"use γ = {judgement.better_gamma[0]:.12g}"
        action = f"For a higher return, {remedy} (not tried). For a more exact table, {action}"
    elif _seems_sound(convergence, value):
        action = f"The steps seen show no better policy. For a more exact table, {action}"
    numbers = {"why": advice.why, "error": advice.error, "loss": advice.loss}
    return Claim("advice", f"{capital(action)}. Then {{why}}.", "predicted", numbers=numbers)


def _remedy(finding: Finding) -> Claim:
    return Claim(
        "remedy", f"{capital(finding.message.rpartition('; ')[2])} (not tried).", "unknown"
    )


def _of_policy(
    convergence: Convergence,
    judgement: Judgement,
    value: PolicyValue | None,
    objective: Finding | None,
) -> Claim | None:
    """Return what to do, where the state of the policy decides it."""
    evidence, status = convergence.evidence, convergence.status
    if objective is not None and judgement.causes[0] != "learning":
        return _remedy(objective)
    if value is not None and value.better is not None:
        text = "Use the counted model's policy: sarl.solve(sarl.MDP.from_run(run)).policy."
        return Claim("remedy", text, "predicted")
    if status == "converged" and (
        judgement.sound or (evidence.learner.evaluates and evidence.exact)
    ):
        return Claim("done", "Nothing more is needed: training is done.", "measured")
    if status == "converged" and judgement.shortfall is None and evidence.loss is None:
        return Claim(
            "table-done", "By the steps seen, the table needs no more training.", "predicted"
        )
    if convergence.by_regret:
        return Claim(
            "remedy",
            "The explorer does what it is for; more steps sharpen its choice.",
            "predicted",
        )
    if not judgement.sound:
        return None
    more = "For a more exact table, train longer."
    if status != "converging":
        more = "No change is known that would make the table more exact."
    return Claim("policy-done", f"{_CONTENT} {more}", "measured")


def _of_table(convergence: Convergence, fault: Finding | None, in_vain: bool) -> Claim:
    evidence, status = convergence.evidence, convergence.status
    if evidence.binned:
        text = "Judge it by its return. To raise that, try more steps or other bins."
    elif in_vain:
        wider = "another learner" if evidence.learner.predicts or evidence.replayed else "sarl tune"
        longer = "train longer, or " * (status == "converging")
        text = f"No change of settings that was tried helped enough; {longer}try {wider}."
    elif fault is not None:
        return _remedy(fault)
    elif status == "converged" and discount_misleads(evidence):
        text = "More training will not help; use a larger γ (not tried)."
    elif status == "converged" and not evidence.theory.off_policy:
        text = "This learner values its own exploring; explore less, or use q-learning (not tried)."
    elif status == "converged":
        text = "Train longer: the table is close, but not enough to rank the actions (not tried)."
    elif status in ("stalled", "diverging"):
        text = "Try another learner or step size (not tried)."
    elif evidence.learner.evaluates:
        text = "Train longer (not tried)."
    elif evidence.run.problem.is_game:
        text = "Train longer, and see whether it loses fewer games (not tried)."
    else:
        text = "Train longer, and see whether the return still rises (not tried)."
    return Claim("remedy", text, "unknown")
