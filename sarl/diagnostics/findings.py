"""What can be wrong with a run. Each check gives a finding."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sarl.diagnostics.asymptotics import Asymptotics
from sarl.diagnostics.claims import (
    Condition,
    Finding,
    Premise,
    cell_name,
    figure,
    signed,
    state_name,
)
from sarl.diagnostics.conditions import (
    FEW_VISITS,
    SQUARES,
    SUM,
    abandonment,
    all_still_updated,
    exploration,
    follows_schedule,
    left_behind,
    noiseless,
    steps_stay_level,
    tail_of,
    too_short,
)
from sarl.diagnostics.counted import PolicyValue
from sarl.diagnostics.estimate import Estimate
from sarl.diagnostics.evidence import ALWAYS, Evidence, chance_to_end
from sarl.diagnostics.forecast import LONGER, Forecast, Status
from sarl.diagnostics.rates import Rate, harmonic_pull
from sarl.extend.agent import Transition
from sarl.extend.parts import Learner
from sarl.extend.theory import Target
from sarl.mdp.model import MDP
from sarl.mdp.validate import label_of
from sarl.support.errors import InputError

_RARE = 1 / 20
"""Of the mean visits."""

_SOME_VISITS = 100
_LITTLE_SUM = 10.0
_NEGLIGIBLE, _LARGE = 0.01, 0.1  # errors, as shares of the values' size


def starved(evidence: Evidence) -> np.ndarray:
    """Return the starved entries of the flattened table, the worst first.

    A cell is starved with few visits. So is a rare one whose Σα is small, or whose visits are a
    tiny share, or whose error is large and far past any common cell's. None is, if all those are
    known to be right.
    """
    run = evidence.run
    cells = np.flatnonzero(run.reachable)
    visits, sums = (run.ledger[name].ravel()[cells] for name in ("visits", "sum_alpha"))
    rare = visits < _RARE * visits.mean()
    lacking = (visits < FEW_VISITS) | (rare & (sums < min(_LITTLE_SUM, np.median(sums) / 2)))
    lacking |= visits < min(_SOME_VISITS, visits.mean() / _SOME_VISITS)
    errors = np.zeros(len(cells))
    if evidence.exact and evidence.errors is not None:
        errors = evidence.errors
        large = (errors > _LARGE * evidence.scale) | (visits < _SOME_VISITS)
        lacking |= rare & large & (errors > 3 * errors[~rare].max())
        if not (errors[lacking] > _NEGLIGIBLE * evidence.scale).any():
            return cells[:0]
    return cells[lacking][np.lexsort((-errors[lacking], visits[lacking]))]


def coverage_findings(evidence: Evidence, by_regret: bool) -> Iterator[Finding]:
    """Yield what is wrong with where the run went. A bandit judged by regret may starve arms."""
    run, matters = evidence.run, not evidence.arrived
    if (explores := exploration(evidence)).persists is False:
        yield Finding(
            "no-exploration",
            "{why}, and an action that once looked poor may never be tried again; keep exploring",
            "proved",
            matters and not all_still_updated(evidence),
            numbers={"why": explores.why},
        )
    if (behind := left_behind(evidence)) is not None and len(behind):
        yield Finding(
            "states-left-behind",
            "{fact}, so more steps will bring no news of those values; sample them directly",
            "proved",
            matters,
            numbers={"fact": abandonment(evidence, behind), "states": tuple(behind.tolist())},
            premises=(Premise("one known model holds from now on", True),),
        )
    if len(starving := starved(evidence)) and not by_regret:
        worst = run.ledger.ravel()[starving[0]]
        fix = "replay more steps" if evidence.replayed else "explore more"
        yield Finding(
            "starved-cells",
            f"{{starved}} of {{cells:#reachable cell}} {'is' if len(starving) == 1 else 'are'} "
            "starved (worst: {cell}, with {visits:#visit} and Σα = {sum_alpha}); "
            f"{'run longer' if too_short(evidence) else fix}",
            "measured",
            numbers={
                "starved": len(starving),
                "cells": int(run.reachable.sum()),
                "cell": cell_name(run, starving[0]),
                "visits": int(worst["visits"]),
                "sum_alpha": float(worst["sum_alpha"]),
            },
        )
    if evidence.replayed:
        yield from _log_findings(evidence)


def _log_findings(evidence: Evidence) -> Iterator[Finding]:
    run, log = evidence.run, evidence.run.problem.log
    assert log is not None
    tried = np.zeros(run.problem.shape, np.int64)
    np.add.at(tried, (log.state, log.action), 1)
    if evidence.exact:
        few = np.count_nonzero(tried[tried < FEW_VISITS])
        thin = f" ({{few}} of its {{pairs}} pairs occur under {FEW_VISITS} times)" * bool(few)
        yield Finding(
            "empirical-reference",
            f"Δ is measured against the empirical model of the log's {{transitions}} transitions"
            f"{thin}, not against the system that made them; only more data, not more passes, "
            "brings the two closer",
            "measured",
            alarm=False,
            numbers={"transitions": len(log), "few": few, "pairs": np.count_nonzero(tried)},
        )
    untried = (tried == 0) & tried.any(axis=1, keepdims=True)
    if len(states := np.flatnonzero(untried.any(axis=1))):
        shown = [f"{state_name(run, s)}: {_actions(evidence, untried[s])}" for s in states[:3]]
        yield Finding(
            "untried-actions",
            "the log never tries {actions:#action} in {states:#state} ({which}); the values and "
            "the policy leave them out, so log them if they may be better",
            "measured",
            alarm=False,
            numbers={
                "actions": int(untried.sum()),
                "states": len(states),
                "which": "; ".join(shown) + "; …" * (len(states) > 3),
            },
        )


def _actions(evidence: Evidence, which: np.ndarray) -> str:
    names = [str(label_of(evidence.run.action_labels, int(a))) for a in np.flatnonzero(which)[:6]]
    return ", ".join(names[:5]) + ", …" * (len(names) > 5)


_LARGE_ERROR = 0.05
"""Of the values' size."""


def ending_findings(evidence: Evidence) -> Iterator[Finding]:
    """Yield what makes the rest of a diagnosis doubtful."""
    run, steps = evidence.run, {"steps": evidence.run.steps}
    if run.stop_reason == "diverged":
        message = "the values blew up at step {steps}; use smaller steps"
        yield Finding("diverged", message, "measured", numbers=steps)
    elif evidence.blown_up:
        message = (
            "a value has reached {largest}, far past all that the rewards allow; use smaller steps"
        )
        largest = float(np.abs(evidence.at_cells(run.answer)).max())
        yield Finding("diverged", message, "measured", numbers={"largest": largest})
    if not evidence.performance.saw_reward and not evidence.arrived:
        yield Finding(
            "no-reward",
            "every reward in {steps:#step} was 0, so the values say nothing of the task; explore "
            "more, train longer, or check that the task ever pays",
            "measured",
            numbers=steps,
        )
    if evidence.misfit:
        yield evidence.misfit
    if run.stop_reason == "endless-episode":
        message = "an episode was still going at step {steps}; set a time limit"
        yield Finding("endless-episode", message, "measured", numbers=steps)


def large_steps_harmless(evidence: Evidence) -> bool:
    """Return whether Σα² = ∞ is known to leave no error."""
    return noiseless(evidence) or evidence.arrived or evidence.average_unbiased


def step_findings(
    evidence: Evidence, conditions: tuple[Condition, ...], rate: Rate | None
) -> Iterator[Finding]:
    """Yield the Robbins–Monro conditions that the steps break."""
    by_name = {condition.name: condition for condition in conditions}
    sums, squares, schedule = by_name[SUM], by_name[SQUARES], _brief(evidence.learner.schedule)
    if sums.holds is False and sums.numbers["by_schedule"] is False:
        yield Finding(
            "steps-summable",
            "Σα is finite under {schedule} (at most {most} so far), so the values freeze wherever "
            "they are; use steps that fall no faster than 1/n",
            "proved",
            not evidence.arrived,
            numbers={"schedule": schedule, "most": float(evidence.run.ledger["sum_alpha"].max())},
            premises=sums.premises,
        )
    elif evidence.learner.schedule.sum_diverges is None:
        if stalled := _stalled(evidence):
            yield stalled
        elif not (evidence.history and evidence.history.fine):
            why = "the run has too few checkpoints to tell"
            evidence.leave_out("whether the steps have stalled", why)
    if squares.holds is False and not large_steps_harmless(evidence):
        frozen = evidence.learner.schedule.squares_converge is not False
        yield Finding(
            "steps-not-square-summable",
            "Σα² is infinite under {schedule}"
            + ", as no episode will end again" * frozen
            + f" (up to {{most}} so far), so {_consequence(evidence, rate)}; use steps that fall "
            + ("with a cell's updates n" if frozen else "faster than 1/√n"),
            "proved",
            not evidence.drift,
            numbers={
                "schedule": schedule,
                "most": squares.numbers["most"],
                "floor": rate and rate.floor,
            },
            premises=squares.premises,
        )


def _brief(schedule: object) -> str:
    return text if len(text := str(schedule)) <= 60 else "some states' steps"


def _consequence(evidence: Evidence, rate: Rate | None) -> str:
    if not steps_stay_level(evidence) or not evidence.noisy:
        return "the theorem does not promise convergence"
    floor = "a noise floor is to be expected"
    if rate is not None and rate.floor is not None:
        floor = "a noise floor of ‖Δ‖∞ ≈ {floor} is predicted"
    return floor + " for the iterate, and its average may keep a bias" * bool(
        evidence.learner.average
    )


def _stalled(evidence: Evidence) -> Finding | None:
    """Describe steps of unknown sum that have all but stopped adding up, though visits go on."""
    if (history := evidence.history) is None or evidence.arrived:
        return None
    then = history.row_by(history.steps[-1] / 10)
    busy = (history.visits[then] >= 10) & (history.visits[-1] >= 5 * history.visits[then])
    if not busy.any():
        return None
    gained = float(np.median(history.sum_alpha[-1, busy] - history.sum_alpha[then, busy]))
    if gained > 0.05 or evidence.learner.schedule.tail is not None:
        return None
    return Finding(
        "steps-stalled",
        "since step {since} a typical cell's Σα has grown by only {gained}, where 1/n adds 2.3, so "
        "the values have all but frozen; use larger steps",
        "measured",
        numbers={"since": int(history.steps[then]), "gained": gained},
    )


def slow_pull(evidence: Evidence) -> float | None:
    """Return the exponent of harmonic steps' slowest mode, if it is below the noise's ½."""
    pull = harmonic_pull(evidence)
    return pull if pull is not None and 0 < pull < 0.5 - 1e-9 else None


def speed_findings(
    evidence: Evidence, rate: Rate | None, forecast: Forecast | None, status: Status
) -> Iterator[Finding]:
    """Yield an error that grows, or a slow rate: that of harmonic steps, or the one foreseen."""
    schedule = evidence.learner.schedule
    if forecast is None or evidence.arrived:
        return
    if status == "diverging":
        message = "‖Δ‖∞ is {error}, and grows; check the rule, or use smaller steps"
        yield Finding("error-grows", message, "predicted", numbers={"error": forecast.error})
        return
    if rate is None or (schedule.sum_diverges is False and tail_of(evidence)):
        return
    if (pull := slow_pull(evidence)) is not None:
        assert schedule.tail is not None
        yield Finding(
            "slow-rate",
            f"under {{schedule}} the slowest part of the error falls only as t^{signed(-pull)}, "
            f"where t^−0.5 is possible; use a/(a−1+{schedule.count}) with a above {{constant}}",
            "predicted",
            numbers={
                "schedule": schedule,
                "power": pull,
                "constant": schedule.tail.constant / 2 / pull,
            },
        )
        return
    if status != "stalled" or forecast.error < _LARGE_ERROR * evidence.scale:
        return
    at_floor = (
        steps_stay_level(evidence) and evidence.noisy is not False and rate.dominant != "transient"
    )
    if not at_floor and not (_stalled(evidence) or worst_is_starved(evidence)):
        fix = "change the step size or ε"
        if "class" in evidence.learner.describe():
            fix = f"check that your rule tends to its fixed_point, or {fix}"
            if follows_schedule(evidence) is False:
                fix = "your rule does not use step_size, so change the steps in the rule itself"
        elif evidence.theory.tends_to is None:
            fix = "check the rule, and its step size"
        yield Finding(
            "slow-rate",
            f"‖Δ‖∞ is still {{error}}, and {LONGER} times the steps would not halve it; {fix}",
            "predicted",
            numbers={"error": forecast.error},
        )


def worst_is_starved(evidence: Evidence) -> bool:
    """Return whether the largest error is that of a starved cell."""
    errors = evidence.errors
    return errors is not None and evidence.cells[errors.argmax()] in starved(evidence)


def reference_findings(evidence: Evidence, estimate: Estimate | None) -> Iterator[Finding]:
    """Yield why Δ is not measured."""
    if evidence.binned:
        yield Finding(
            "not-markov",
            "a bin hides where in it the observation lies, so the values depend on the behaviour "
            "and no theorem applies; judge the policy by playing it, and try finer bins",
            "unknown",
            alarm=False,
        )
    if not evidence.exact:
        known = "is unknown" if estimate is None else "is only estimated"
        message = f"‖Δ‖∞ {known}, since {evidence.run.reason}"
        yield Finding("no-exact-reference", message, "unknown", alarm=False)


_MOST_OUTCOMES = 200_000  # each costs a call of the user's target, in Python
_MANY_VISITS = 100
_LASTING = 5  # checkpoints


def destination_findings(evidence: Evidence) -> Iterator[Finding]:
    """Yield the first cause that applies, as each explains the later ones away."""
    checks = _wrong_rule, _stuck, _overestimates
    if finding := evidence.unbounded or next(
        filter(None, (check(evidence) for check in checks)), None
    ):
        yield finding


def _wrong_rule(evidence: Evidence) -> Finding | None:
    """At a fixed point, a cell's mean target is its value."""
    learner, target = evidence.learner, evidence.target
    if not (evidence.exact and target and evidence.theory.target):
        return None
    if target.model.reward_sd is not None or len(target.model.probability) > _MOST_OUTCOMES:
        return None
    if isinstance(function := evidence.theory.target(), str):
        evidence.leave_out("trying your target on the exact values", function)
        return None
    try:
        means = _mean_targets(learner, function, target.model, target.table, target.policy)
    except Exception:  # it may fail on steps that training never takes
        return None
    off = np.abs(evidence.at_cells(means) - evidence.at_cells(target.table))
    if not off.max() > 1e-6 * max(evidence.scale, np.abs(evidence.at_cells(target.table)).max()):
        return None
    cell = evidence.cells[off.argmax()]
    return Finding(
        "wrong-fixed-point",
        "given the exact values, your target averages {mean:.6g} at {cell}, whose value is "
        "{value:.6g}, so it cannot settle on them; run sarl.check_update on it, or pass "
        "has_fixed_point=False if you mean it",
        "proved",
        numbers={
            "mean": means.flat[cell],
            "cell": cell_name(evidence.run, cell),
            "value": target.table.flat[cell],
        },
        premises=(Premise("the target was tried on every outcome of the model", True),),
    )


def _mean_targets(
    learner: Learner, function: Target, model: MDP, exact: np.ndarray, policy: np.ndarray | None
) -> np.ndarray:
    table = exact[:, 0].copy() if learner.predicts else exact.copy()
    cells = model.outcome_cells
    targets = np.zeros(len(cells))
    for i in np.flatnonzero(model.reachable(policy).ravel()[cells] & (model.probability > 0)):
        state, action = divmod(int(cells[i]), model.n_actions)
        outcome = float(model.reward[i]), int(model.next_state[i]), bool(model.terminated[i])
        targets[i] = function(table, Transition(state, action, *outcome, False), learner.discount)
    means = model.expectation(targets)
    return means if policy is None else (means * policy).sum(axis=1, keepdims=True)


def _stuck(evidence: Evidence) -> Finding | None:
    """At γ = 1 a loop with no reward keeps any value, so the initial one can be a fixed point."""
    if not (evidence.exact and evidence.errors is not None and evidence.undiscounted):
        return None
    unmoved = (
        np.abs(evidence.at_cells(evidence.run.answer) - evidence.initial) <= 1e-9 * evidence.scale
    )
    stuck = (
        unmoved
        & (evidence.visits >= _MANY_VISITS)
        & (evidence.errors > _LARGE_ERROR * evidence.scale)
    )
    # A value of 0 that has not moved may only be waiting for its first reward.
    stuck &= evidence.initial > 0
    if evidence.target is not None:
        stuck &= evidence.initial > evidence.at_cells(evidence.target.table)
    if not stuck.any():
        return None
    i = int((stuck * evidence.visits).argmax())
    return Finding(
        "wrong-fixed-point",
        "{cell} still has its initial value after {updates} updates, {error} too high: at γ = 1 a "
        "loop with no reward keeps whatever value it starts with; use a lower initial, or a gamma "
        "below 1",
        "measured",
        numbers={
            "cell": cell_name(evidence.run, evidence.cells[i]),
            "updates": int(evidence.visits[i]),
            "error": float(evidence.errors[i]),
        },
    )


def _overestimates(evidence: Evidence) -> Finding | None:
    """Errors of one sign, in a table that started no higher than its limit."""
    if not (evidence.theory.max_bias and evidence.exact and evidence.target and evidence.noisy):
        return None
    exact = evidence.at_cells(evidence.target.table)
    delta = evidence.at_cells(evidence.run.answer) - exact
    least = max(0.8 * np.abs(delta).mean(), _LARGE_ERROR * evidence.scale)
    # With no noise, no error would ever pass the largest that the table started with.
    head_start = evidence.initial - exact
    if delta.mean() - (head_start.max() if head_start.mean() > 0 else 0) <= least:
        return None
    if not _max_is_biased(evidence, exact, float(np.abs(delta).max())):
        return None
    return Finding(
        "maximisation-bias",
        "the values are {excess} too high on average, though they started lower: the max of noisy "
        "estimates is biased upwards; try DoubleQLearning (--learner double-q)",
        "measured",
        alarm=bool(delta.mean() > evidence.size),
        numbers={"excess": float(delta.mean())},
    )


def _max_is_biased(evidence: Evidence, exact: np.ndarray, error: float) -> bool:
    """Return whether some target is a max over close actions, and the excess is no passing luck."""
    if (backup := evidence.backup) is None:
        return False
    close = backup.best(exact)[backup.state_of] - exact <= 2 * error
    if not (backup.read & (np.bincount(backup.state_of, close) > 1)).any():
        return False
    history = evidence.history
    if history is None or history.values is None:
        return True
    return bool(((history.values[1:][-_LASTING:] - exact).mean(axis=1) > 0).all())


def circles_until(evidence: Evidence, forecast: Forecast | None) -> int | None:
    """Return the step that was simulated, if a policy that never ends was not mended by then."""
    if (evidence.never_ends or 0) <= ALWAYS or forecast is None or evidence.run.model is None:
        return None
    if forecast.steps[-1] < 2 * evidence.run.steps or not forecast.policies[-1]:
        return None
    ends = max(chance_to_end(evidence.run.model, policy) for policy in forecast.policies[-1])
    return forecast.steps[-1] if 1 - ends > ALWAYS else None


def policy_findings(
    evidence: Evidence, value: PolicyValue | None, until: int | None
) -> Iterator[Finding]:
    """Yield what is wrong with the greedy policy itself. See `circles_until`."""
    if (stuck := evidence.never_ends) is not None:
        tied = (
            evidence.undiscounted
            and evidence.run.log.last()["delta_max"] < _LARGE_ERROR * evidence.scale
        )
        fix = "the table rates a loop above the way out; train longer, or change the exploration"
        if tied:
            fix = (
                "at γ = 1 an action that goes nowhere can tie with the best; use a gamma just "
                "below 1, such as 0.99"
            )
        elif until:
            fix = (
                "the table rates a loop above the way out, and still does after {until:~} "
                "steps (tried in simulation); change the exploration or the step size"
            )
        message = f"in {{share:%}} of episodes the greedy policy goes round for ever: {fix}"
        alarm = tied or stuck > ALWAYS  # early in training a little is only to be expected
        numbers = {"share": stuck, "until": until, "tied": tied}
        yield Finding("policy-never-ends", message, "measured", alarm, "policy", numbers=numbers)
    if value is not None and value.better is not None:
        yield Finding(
            "counted-policy-better",
            "the best policy of the counted transitions is worth {better} there, and this one "
            "{value}; use sarl.solve(sarl.MDP.from_run(run)).policy",
            "predicted",
            alarm=False,
            goal="policy",
            numbers=vars(value),
        )


_BUDGETS = 2.5  # so that a million steps of roulette's 171 actions get the fewest seeds
_FEWEST, _MOST = 5, 10  # seeds
_FIRST = 100  # of the simulated runs' numbers, past those that forecasts and advice use


def under_max_bias(
    evidence: Evidence,
    limits: Asymptotics | None,
    findings: tuple[Finding, ...],
    forecast: Forecast | None,
) -> Asymptotics | None:
    """Return the limits, with the spread at this budget simulated if the max is biased.

    The theory takes the best action for known. Until it is, the winners' noise feeds back too.
    """
    if limits is None or not any(finding.code == "maximisation-bias" for finding in findings):
        return limits
    why = (
        "the limiting variances take the best actions for known, and the max still picks others, "
        "so they do not describe this run"
    )
    if (errors := _errors_of_other_seeds(evidence, forecast)) is None:
        evidence.leave_out(
            "the standard error", "the max is biased; raise budget to try other seeds"
        )
        return replace(limits, variance_now=None, notes=(why,))
    variance = errors.var(axis=0, ddof=1)
    tried = (
        f"over {len(errors)} other seeds a typical cell has a standard error of about "
        f"{figure(np.sqrt(variance.mean()))} at this budget, and a bias of "
        f"{figure(errors.mean())} (tried in the model)"
    )
    return replace(limits, variance_now=evidence.as_table(variance), notes=(why, tried))


def _errors_of_other_seeds(evidence: Evidence, forecast: Forecast | None) -> np.ndarray | None:
    if forecast is None or (simulation := forecast.simulation) is None or evidence.target is None:
        return None
    if (
        seeds := min(int(_BUDGETS * evidence.budget / simulation.cost / evidence.run.steps), _MOST)
    ) < _FEWEST:
        return None
    with suppress(InputError):
        runs = (simulation.start(_FIRST + i, evidence.learner) for i in range(seeds))
        tables = [run.table_at(evidence.run.steps) for run in runs]
        whole = [evidence.at_cells(table) for table in tables if table is not None]
        if len(whole) == seeds:
            return np.array(whole) - evidence.at_cells(evidence.target.table)
    return None


_ENOUGH = 30  # updates of a state, before its weights are judged
_HEAVY, _GRAVE = 0.1, 0.02  # the effective share of the updates


def overshoot_findings(evidence: Evidence, status: Status) -> Iterator[Finding]:
    """Yield a level step that an importance ratio takes past 2, so that |1 − αρ| > 1."""
    seen, tail = evidence.run.arrays.get("agent.explorer.importance"), tail_of(evidence)
    if seen is None or tail is None or tail.power != 0:
        return
    if tail.constant * (ratio := float(seen["largest"].max())) > 2:
        yield Finding(
            "steps-overshoot",
            "the step {step} times the importance ratio {ratio} is {product}, and above 2 an "
            "update makes the error larger; use a step below {safe}",
            "measured",
            alarm=status in ("diverging", "stalled", "unknown"),
            numbers={
                "step": tail.constant,
                "ratio": ratio,
                "product": tail.constant * ratio,
                "safe": 1 / ratio,
            },
        )


def ratio_findings(evidence: Evidence) -> Iterator[Finding]:
    """Yield the state whose weights w leave the least effective sample, (Σw)²/Σw² (Kish 1965)."""
    seen = evidence.run.arrays.get("agent.explorer.importance")
    if seen is None or not len(states := np.flatnonzero(seen["count"] >= _ENOUGH)):
        return
    seen = seen[states]
    effective = seen["sum"] ** 2 / np.maximum(seen["squares"], np.finfo(float).tiny)
    shares = effective / seen["count"]
    if shares[worst := int(shares.argmin())] >= _HEAVY:
        return
    knobs = [name for name in ("n", "lam", "longest") if name in evidence.learner.arguments()]
    fewer = f"multiply fewer ratios (a lower {knobs[0]}), " if knobs else "use smaller steps, "
    yield Finding(
        "heavy-ratios",
        "the importance ratios are heavy in {heavy} of {states} states (worst: {state}, whose "
        "{updates} updates are worth {effective} of equal weight, and whose largest weight was "
        f"{{largest}}); act more like the policy, {fewer}or use Retrace",
        "measured",
        alarm=bool(shares[worst] < _GRAVE or effective[worst] < _ENOUGH) and not evidence.arrived,
        numbers={
            "heavy": np.count_nonzero(shares < _HEAVY),
            "states": len(states),
            "state": state_name(evidence.run, states[worst]),
            "updates": int(seen["count"][worst]),
            "effective": float(effective[worst]),
            "largest": float(seen["largest"][worst]),
        },
    )
