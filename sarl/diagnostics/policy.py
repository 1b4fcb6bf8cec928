"""How good the policy is: by its return, or in a bandit by its regret. And if it is short, why."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sarl.diagnostics import games
from sarl.diagnostics.claims import Claim, Finding
from sarl.diagnostics.conditions import exploration
from sarl.diagnostics.counted import PolicyValue, never_ends_in_counts, short_in_counts
from sarl.diagnostics.evidence import ALWAYS, GOOD, Evidence, best_value, rounding_of, shortfall
from sarl.extend.theory import optimal_values, relative_values
from sarl.mdp.model import MDP, over_states
from sarl.solvers.finite_horizon import best_within, return_within
from sarl.support.errors import InputError, quietly
from sarl.training.returns import MOST_WORK, policy_return
from sarl.training.rollout import LONGEST

Cause = Literal["learning", "gamma", "time-limit", "hidden-state"]

_SETTLED = 0.05  # of the reward per step: how near a policy must come to its limit in play
_FALLING, _SMALL = 0.75, 0.05  # late regret per step, over the early and over a random agent's


@dataclass(frozen=True)
class Regret:
    """What a bandit's pulls lost against the best arm, by the arms' means."""

    total: float
    early: float | None
    late: float | None
    """Per step, over the first half of the run and the second."""
    random: float
    """Per step, for an agent that pulls at random."""
    low: bool
    """Whether the explorer gives up poor arms on purpose, and the regret shows that it does."""


def regret_of(evidence: Evidence) -> Regret | None:
    """Return the regret, if the task is a bandit that the agent itself played."""
    run, backup = evidence.run, evidence.backup
    if run.learner.evaluates or run.sampling != "trajectory" or evidence.replayed or evidence.drift:
        return None
    if backup is None or len(backup.states) > 1 or len(backup.cells) < 2 or not evidence.immediate:
        return None
    if evidence.visits.sum() != run.steps:  # the ledger does not count the pulls
        return None
    gaps, history = backup.reward.max() - backup.reward, evidence.history
    total, random = float(gaps @ evidence.visits), float(gaps.mean())
    if history is None or (half := history.row_by(run.steps / 2)) == 0:
        return Regret(total, None, None, random, False)
    then, steps = float(gaps @ history.visits[half]), int(history.steps[half])
    early, late = then / steps, (total - then) / (run.steps - steps)
    explores = exploration(evidence)
    seeks = not explores.steady and explores.persists is not False
    low = seeks and random > 0 and (late <= _FALLING * early or late <= _SMALL * random)
    return Regret(total, early, late, random, low)


@dataclass(frozen=True)
class Judgement:
    """The greedy policy's return beside the best. None is not known."""

    value: float | None
    best: float | None
    shortfall: float | None = None
    """The share of the best return that is missing."""
    limit: float | None = None
    """A long-run reward per step that play does not reach. The others are then those of play."""
    causes: tuple[Cause, ...] = ()
    """Of a shortfall above 1%, the larger first."""
    learnable: float | None = None
    """The return of the policy that exact values would give."""
    better_gamma: tuple[float, float] | None = None
    """Another γ, and what ``learnable`` would be with it."""
    sound: bool = False
    """Whether the return is within 1% of the best, or the value where the return cannot tell."""

    @property
    def objective(self) -> Cause | None:
        """The larger cause that no more learning would mend."""
        return next((cause for cause in self.causes if cause in ("gamma", "time-limit")), None)


def judgement_of(evidence: Evidence) -> Judgement:
    """Return how the policy stands to the best one, and why."""
    if evidence.run.problem.is_game:
        return Judgement(None, None, sound=games.is_sound(evidence))
    performance, model = evidence.performance, evidence.run.true_model
    value, best, limit = performance.value, performance.best, None
    if performance.per_step and performance.exact and value is not None and best is not None:
        best = max(value, best)  # rounding may leave the best policy a hair above itself
    if value is None or model is None or not performance.exact or evidence.learner.evaluates:
        return Judgement(value, best, sound=evidence.loss is not None and evidence.loss <= GOOD)
    policy = over_states(model, evidence.run.policy)
    if performance.per_step:
        if (played := _in_play(model, policy, value, best or 0.0)) is not None:
            most = best_within(model, LONGEST)
            limit, value, best = value, played, None if most is None else most / LONGEST
        paid = np.abs(model.reward[model.reward != 0])
        nothing = 1e-12 * paid.min(initial=1.0)  # what rounding leaves of a rate of 0
        value = 0.0 if abs(value) < nothing else value
        best = 0.0 if best is not None and abs(best) < nothing else best
    if best is None or not math.isfinite(best):
        sound = evidence.loss is not None and evidence.loss <= GOOD
        return Judgement(value, None, limit=limit, sound=sound)
    gamma = evidence.learner.discount
    rounding = 0.0 if performance.per_step else rounding_of(model, gamma, best, evidence.size)
    if (short := 0.0 if best - value <= rounding else shortfall(model, value, best)) <= GOOD:
        return Judgement(value, best, short, limit, sound=True)

    def return_at(gamma: float) -> float | None:
        with suppress(InputError), quietly():
            average = evidence.theory.average_reward
            exact = (relative_values(model) if average else optimal_values(model, gamma)).policy
            if limit is not None:
                return _total(model, exact, LONGEST) / LONGEST
            return None if math.isnan(earned := policy_return(model, exact)) else earned
        return None

    if evidence.run.model is None:
        return Judgement(value, best, short, limit, ("learning", "hidden-state"))
    if (learnable := value if evidence.loss == 0 else return_at(gamma)) is None:
        return Judgement(value, best, short, limit)
    slight = max(GOOD * abs(best), rounding)
    reached = tried = max(learnable, value)
    better = None
    for larger in _larger_discounts(evidence):
        if best - tried > slight and (earned := return_at(larger)) is not None and earned > tried:
            tried, better = earned, (larger, earned)
    parts: dict[Cause, float] = {"learning": _rise(value, reached), "gamma": _rise(reached, tried)}
    if model.time_limit:
        parts["time-limit"] = _rise(tried, best)
    elif limit is None:  # some γ near 1 gives the best return
        parts["gamma"] = _rise(reached, best)
    ranked = sorted(parts, key=parts.__getitem__, reverse=True)
    causes = [cause for cause in ranked if parts[cause] > slight]
    causes = causes or [cause for cause in ranked[:1] if parts[cause] > 0]
    return Judgement(value, best, short, limit, tuple(causes), learnable, better)


def _larger_discounts(evidence: Evidence) -> list[float]:
    if evidence.theory.average_reward or (gamma := evidence.learner.discount) == 1:
        return []
    return [round(1 - (1 - gamma) / 10**k, 12) for k in (1, 2, 3)]


def _rise(low: float, high: float) -> float:
    return high - low if high > low else 0.0  # which both may be −∞


def _total(model: MDP, policy: np.ndarray, steps: int) -> float:
    return return_within(model, policy[:, None] == np.arange(model.n_actions), steps)


def _in_play(model: MDP, policy: np.ndarray, limit: float, best: float) -> float | None:
    """Return the reward per step in play, if that is far from its limit."""
    if len(model.probability) * LONGEST > MOST_WORK / 10:
        return None
    played = _total(model, policy, LONGEST) / LONGEST
    # In a cycle, one step's reward may fall on either side of the cut.
    slack = np.abs(model.expected_reward[np.arange(model.n_states), policy]).max() / LONGEST
    far = abs(played - limit) > _SETTLED * max(abs(limit), abs(best)) + 5 * slack
    return played if far else None


_BECAUSE: dict[Cause, str] = {
    "learning": "it has not learnt the best actions",
    "gamma": "γ = {gamma:g} counts later rewards for too little",
    "time-limit": "the agent does not know how much of the time limit is left",
    "hidden-state": "the observation hides part of the state",
}


def policy_claims(
    evidence: Evidence,
    judgement: Judgement,
    regret: Regret | None,
    value: PolicyValue | None,
    until: int | None,
) -> list[Claim]:
    """Return what a verdict starts with. A policy that never ends still did not at ``until``."""
    if evidence.run.problem.is_game:
        return games.game_claims(evidence)
    if (evidence.never_ends or 0) > ALWAYS and not judgement.sound:
        return _circling(evidence, judgement, until)
    claims = [_return(evidence, judgement), _standing(evidence, judgement, value)]
    if never_ends_in_counts(evidence):
        text = "By the steps seen, the policy never ends an episode."
        claims.insert(1, Claim("counted-circles", text, "predicted"))
    if regret is not None:
        about = "about " * (not evidence.exact)
        text = f"The run's regret is {about}{{total}}, where random pulls would lose {{random}}."
        numbers = {"total": regret.total, "random": regret.random * evidence.run.steps}
        basis: Literal["measured", "predicted"] = "measured" if evidence.exact else "predicted"
        claims.insert(0, Claim("regret", text, basis, numbers=numbers))
    return [claim for claim in claims if claim is not None]


def _circling(evidence: Evidence, judgement: Judgement, until: int | None) -> list[Claim]:
    claims, text = [], "The policy never ends an episode: it goes round in circles."
    if judgement.value is not None and math.isfinite(judgement.value):
        claims.append(_return(evidence, judgement))
        text = "It never ends an episode, but goes round in circles."
    elif judgement.best is not None:
        text += " A return of {best} is possible."
    if evidence.never_ends is not None and evidence.never_ends < 1 - 1e-9:
        text = text.replace("never", "hardly ever")
    if until:
        text += " It still does after {until:~} training steps (tried in simulation)."
    numbers = {"best": judgement.best, "until": until, "share": evidence.never_ends}
    return [*claims, Claim("circles", text, "measured", numbers=numbers)]


def _return(evidence: Evidence, judgement: Judgement) -> Claim:
    performance, value, best = evidence.performance, judgement.value, judgement.best
    if value is None:
        text = "The policy's return is not known (sarl.play measures it)"
        if performance.exploring is not None:
            text += "; while exploring, late episodes averaged {exploring}"
        return Claim("return", f"{text}.", "unknown", numbers={"exploring": performance.exploring})
    amount = "{value}"
    if not performance.exact:
        amount += " ± {error:.2g}" * (performance.error is not None) + " in test episodes"
    if math.isinf(value):
        text = "The policy may never end an episode, so its return is not finite"
    elif performance.per_step:
        text = f"The policy earns {amount} per step"
        text += " over its first {horizon} steps" * (judgement.limit is not None)
    else:
        text = f"The policy's average return is {amount}"
    if best is not None:
        rounding = 1e-12 * min(evidence.scale, 1.0)
        same = judgement.shortfall == 0 or math.isclose(value, best, rel_tol=1e-9, abs_tol=rounding)
        joint = ";" if math.isinf(value) else ", where"
        text += ", the best possible" if same else f"{joint} {{best}} is possible"
    threshold = performance.threshold
    if threshold is not None and (best is None or threshold <= best):
        text += "; Gymnasium counts {threshold:g} as solved"
    numbers = {"value": value, "best": best, "error": performance.error, "threshold": threshold}
    numbers["horizon"] = None if judgement.limit is None else LONGEST
    return Claim("return", f"{text}.", "measured", numbers=numbers)


def _standing(evidence: Evidence, judgement: Judgement, value: PolicyValue | None) -> Claim | None:
    """Return how the policy stands to the best one, where anything says."""
    if judgement.shortfall is None:
        return _by_value(evidence) if evidence.loss is not None else _by_counts(evidence, value)
    if judgement.shortfall == 0:
        return None
    numbers = {
        "shortfall": judgement.shortfall,
        "causes": judgement.causes,
        "gamma": evidence.learner.discount,
        "stuck": evidence.never_ends,
    }
    if judgement.sound:
        return Claim("shortfall", "That is within 1% of the best.", "measured", numbers=numbers)
    text = "It falls {shortfall:%} short" if judgement.shortfall < 1 else "It falls far short"
    if judgement.best == 0:
        text = "It falls short"
    reasons = [_BECAUSE[cause] for cause in judgement.causes]
    if evidence.never_ends is not None and "learning" in judgement.causes:
        reasons[judgement.causes.index("learning")] = (
            "it goes round for ever in {stuck:%} of episodes"
        )
    joint = ", or " if "hidden-state" in judgement.causes else ", and "
    text += f", as {joint.join(reasons)}" * bool(reasons)
    return Claim("shortfall", f"{text}.", "measured", numbers=numbers)


def _by_value(evidence: Evidence) -> Claim:
    """Judge by what the learner seeks, where no best return is known."""
    model = evidence.run.true_model
    assert model is not None
    best = best_value(model, evidence.learner)[0]
    value = best - evidence.run.log.last()["policy_gap"]
    what = "reward per step" if evidence.theory.average_reward else "value at γ = {gamma:g}"
    where = " on the log's empirical model" * evidence.replayed
    if evidence.loss == 0:
        text = f"Its {what}{where} is {{value}}, the best possible."
    elif math.isinf(value):
        text = f"Its {what}{where} is not finite, where {{best}} is possible."
    else:
        text = f"Its {what}{where} is {{value}}, where {{best}} is possible."
    numbers = {"value": value, "best": best, "gamma": evidence.learner.discount}
    return Claim("value", text, "measured", numbers=numbers)


def _by_counts(evidence: Evidence, value: PolicyValue | None) -> Claim | None:
    if value is None:
        return None
    rival, short = "They point to no better policy.", short_in_counts(evidence)
    if value.better is not None:
        rival = "If it is, they show a better policy, worth {better}."
    elif short:
        rival = "Another policy may be better."
    text = (
        "By the training steps, its value at γ = {gamma:g} is between {low} and {high} (95% sure, "
        "if the observation is the whole state). " + rival
    )
    numbers = vars(value) | {"gamma": evidence.learner.discount, "may_be_short": short}
    return Claim("counted-value", text, "predicted", numbers=numbers)


def objective_findings(evidence: Evidence, judgement: Judgement) -> list[Finding]:
    """Return why even exact values would not give the best return, if they would not."""
    numbers = {"learnable": judgement.learnable, "best": judgement.best}
    numbers["gamma"] = evidence.learner.discount
    finite = judgement.learnable is not None and math.isfinite(judgement.learnable)
    earns = "earns {learnable}" if finite else "may never end"
    fact = f"a policy that is best at γ = {{gamma:g}} {earns}, where {{best}} is possible"
    if judgement.objective == "time-limit":
        fix = "the best policy uses the time left, so add the time to the observation"
        return [
            Finding(
                "time-limit-matters", f"{fact}; {fix}", "measured", False, "policy", numbers=numbers
            )
        ]
    if judgement.objective is None:
        return []
    fix = "use a larger gamma"
    if judgement.better_gamma is not None:
        numbers["larger"], numbers["then"] = judgement.better_gamma
        fix = "use gamma={larger:.12g}, whose best policy earns {then}"
    return [
        Finding("gamma-too-small", f"{fact}; {fix}", "measured", False, "policy", numbers=numbers)
    ]
