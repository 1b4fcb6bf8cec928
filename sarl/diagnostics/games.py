"""How beatable the agent of a two-player game is. Self-play's reward is never called a return."""

import math

from sarl.diagnostics.claims import Claim
from sarl.diagnostics.evidence import GOOD, Evidence, game_stakes
from sarl.training.games import record_of, stakes_discount


def exploitability_of(evidence: Evidence) -> float | None:
    """Return that of the last checkpoint, if a model gave one."""
    value = evidence.run.log.last().get("exploitability", math.nan)
    return None if math.isnan(value) else value


def is_sound(evidence: Evidence) -> bool:
    """Return whether a best reply wins at most 1% of the largest value met in best play."""
    value, game = exploitability_of(evidence), evidence.run.true_model
    if value is None or game is None or evidence.loss is None:
        return False
    return value <= GOOD * game_stakes(game, evidence.learner.discount)


def discount_misleads(evidence: Evidence) -> bool:
    """Return whether the agent is perfect at its own γ, and beatable only because of that γ."""
    model = evidence.run.model
    if model is None or evidence.loss != 0 or not exploitability_of(evidence):
        return False
    return evidence.learner.discount < stakes_discount(model, evidence.learner.discount)


def game_claims(evidence: Evidence) -> list[Claim]:
    """Return what the verdict on a game starts with."""
    if evidence.run.model is None:
        return [_record(evidence)]
    model, value = evidence.run.model, exploitability_of(evidence)
    if value is None:
        text = "The agent's exploitability is not known, as a best reply's total has no limit."
        return [Claim("exploitability", text, "unknown")]
    gamma = evidence.learner.discount
    stakes = stakes_discount(model, gamma)
    text = "The agent's exploitability is {value}" + " at γ = {stakes:g}" * (stakes < 1)
    text += ", were there no limit on the moves" * (model.time_limit is not None)
    if value == 0:
        text += ": no opponent wins more from it than from a perfect player."
    else:
        text += ": a best reply wins that much beyond the game's value, averaged over both seats."
    if discount_misleads(evidence):
        text += " That is because γ = {gamma:g} counts later rewards for too little."
    numbers = {"value": value, "gamma": gamma, "stakes": stakes}
    return [Claim("exploitability", text, "measured", numbers=numbers)]


def _record(evidence: Evidence) -> Claim:
    run = evidence.run
    random, earlier = record_of(run, "random"), record_of(run, "earlier")
    if random is None or earlier is None:
        text = "How beatable the agent is, is not known (sarl.play tries it against an opponent)."
        return Claim("record", text, "unknown")
    text = (
        "Starting every other game, the agent {random} against a random opponent, and {earlier} "
        "against itself at step {step}. A better opponent may do better."
    )
    step = int(run.log.last()["earlier_step"])
    numbers = {"random": str(random), "earlier": str(earlier), "step": step}
    return Claim("record", text, "measured", numbers=numbers | random._asdict())
