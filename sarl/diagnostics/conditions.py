"""The theorem of Jaakkola, Jordan and Singh (1994), condition by condition, on this very run.

At γ = 1 that of Tsitsiklis (1994), as completed by Yu and Bertsekas (2013), may take its place.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from sarl.core.schedules.base import COUNTS, Schedule, Tail
from sarl.core.schedules.fixed import Fixed, PerState
from sarl.core.schedules.parse import ScheduleLike, schedule
from sarl.diagnostics.claims import (
    Condition,
    Finding,
    Premise,
    cell_name,
    figure,
    sentence,
    state_name,
)
from sarl.diagnostics.dynamics import MAX_SOLVED, ROUNDING
from sarl.diagnostics.evidence import Evidence
from sarl.extend.agent import NONE
from sarl.extend.theory import Exploration
from sarl.solvers import solve
from sarl.support.errors import InputError, quietly
from sarl.training.data import RunData

VISITS, SUM, SQUARES = "every cell keeps being updated", "Σα = ∞", "Σα² < ∞"
_CONTRACTION, _NOISE = "‖E[F]‖ ≤ γ‖Δ‖", "Var F ≤ C(1 + ‖Δ‖)²"
_SHORTEST_PATH = "a stochastic shortest path problem"

FEW_VISITS = 10
_LONGEST_LIMIT = 10_000  # steps of an episode that are followed one by one
_MOST_SUMMED = 10**6  # updates of a cell whose steps are added up again


def conditions_of(evidence: Evidence) -> tuple[Condition, ...]:
    """Return the conditions on the visits and the steps, and those on the update where known."""
    visits = _visits(evidence)
    shared = visits, _sum(evidence, visits), _squares(evidence, visits)
    if not evidence.covered:
        evidence.leave_out("the conditions on the update", f"they are {evidence.not_covered}")
        return *shared, *_of_slow_table(evidence, shared[1])
    if evidence.binned or evidence.misfit:
        why = evidence.no_target or "the environment changed during the run"
        return *shared, Condition(_CONTRACTION, None, "unknown", why)
    return *shared, _contraction(evidence), _noise(evidence)


# Where the run goes


def exploration(evidence: Evidence) -> Exploration:
    """Return what the settings prove of exploration."""
    run = evidence.run
    if evidence.replayed:
        return Exploration(True, "each pass over the log updates every cell in it", True)
    if run.sampling == "synchronous":
        return Exploration(True, "each sweep updates every cell", True)
    if _placed_everywhere(evidence):
        return Exploration(True, "episodes start in every cell", True)
    if run.overruled and run.available.sum(axis=1).max() > 1:
        return Exploration(None, "the caller chose actions, so the explorer proves nothing")
    if evidence.learner.predicts or run.reachable.sum(axis=1).max() == 1:
        return Exploration(True, "the policy is fixed", True)
    if run.sampling == "exploring-starts" and not run.problem.follows_model:
        return Exploration(None, "exploring starts choose only an episode's first action")
    if (policy := fixed_policy(run)) is None:
        return run.learner.behaviour.theory
    if (policy[run.reachable] > 0).all():
        return Exploration(True, "the behaviour gives every action a fixed chance", True)
    return Exploration(False, "the behaviour gives some actions no chance")


def too_short(evidence: Evidence) -> bool:
    """Return whether even visits shared equally would leave the cells starved."""
    return bool(evidence.run.ledger["visits"][evidence.run.reachable].mean() < 3 * FEW_VISITS)


def fixed_policy(run: RunData) -> np.ndarray | None:
    """Return the behaviour's probabilities, if they never change."""
    offered = np.ones_like(run.available) if run.model is None else run.available
    return run.learner.behaviour.fixed_policy(offered)


def _time_limit(evidence: Evidence) -> int | None:
    """Return the model's limit on an episode."""
    return None if evidence.run.model is None else evidence.run.model.time_limit


def _placed_everywhere(evidence: Evidence) -> bool:
    """Return whether the sampling keeps putting the agent in every cell."""
    run = evidence.run
    if evidence.replayed or run.sampling == "synchronous":
        return True
    if run.sampling != "exploring-starts" or not run.problem.follows_model:
        return False
    return _episodes_recur(evidence) is True


def _episodes_recur(evidence: Evidence) -> bool | None:
    """Return whether episodes keep ending, with a bounded mean length. False: none ends again."""
    run, structure = evidence.run, evidence.structure
    if run.sampling == "synchronous" or (_time_limit(evidence) and not evidence.replayed):
        return True
    if structure is None or evidence.replayed:
        return None
    if not structure.looping.any():
        return True
    if (present := _present_state(run)) is not None and not structure.can_end[present]:
        return False
    steady = run.learner.behaviour.theory.steady
    if (policy := fixed_policy(run)) is not None:
        steady = run.learner.evaluates or bool((policy[run.reachable] > 0).all())
    return True if steady and not run.overruled and structure.can_end.all() else None


def _present_state(run: RunData) -> int | None:
    state = int(run.arrays["agent.clocks"][0]["state"])
    return None if state == NONE else state


def left_behind(evidence: Evidence) -> np.ndarray | None:
    """Return reachable states that this run cannot all keep visiting, if that is known."""
    if _placed_everywhere(evidence):
        return np.zeros(0, np.int64)
    if evidence.structure is None or (evidence.run.overruled and evidence.learner.evaluates):
        return None
    return evidence.structure.left_behind(_present_state(evidence.run))


def abandonment(evidence: Evidence, states: np.ndarray) -> str:
    """Describe the states that are left behind."""
    fate = "runs out of time before it reaches"
    return sentence(
        "an agent that tries every action {fate} {states:#state}, such as {first}",
        fate=fate if _time_limit(evidence) else "in the end never visits",
        states=len(states),
        first=state_name(evidence.run, states[0]),
    )


def all_still_updated(evidence: Evidence) -> bool:
    """Return whether the run's second half updated every cell."""
    history = evidence.history
    if history is None or len(evidence.cells) < evidence.run.reachable.sum():
        return False
    then = history.row_by(history.steps[-1] / 2)
    return then > 0 and bool((history.visits[-1] > history.visits[then]).all())


def _plans(evidence: Evidence) -> bool:
    """Return whether the rule may update cells that the agent has not just been in."""
    extra = evidence.run.ledger["visits"].sum() > evidence.run.steps
    return evidence.theory.pooled or bool(extra and not evidence.learner.follows_episodes)


def _keeps_updating(evidence: Evidence) -> Premise:
    """A rule may wait for an episode's end, or skip small changes. A user's own may do anything."""
    run, theory = evidence.run, evidence.theory
    updates, visits = run.ledger["visits"].sum(axis=1), run.arrays["agent.visits"]
    if theory.tends_to is None:
        holds = bool((updates >= visits).all())
    elif run.learner.follows_episodes and not _episodes_recur(evidence):
        waiting = int(run.arrays["agent.clocks"][0]["length"])
        holds = bool(updates.sum() > run.steps - waiting and waiting > 0) and not theory.pooled
    else:
        holds = not theory.pooled
    return Premise("visits keep bringing updates", holds or None)


def _visits(evidence: Evidence) -> Condition:
    run, explores, behind = evidence.run, exploration(evidence), left_behind(evidence)
    cell, fewest, _ = _extreme(evidence, "visits", np.argmin)
    numbers = {"why": explores.why, "fewest": int(fewest), "cell": cell}
    seen = "the fewest updates so far are {fewest}, at {cell}"
    if len(untried := np.flatnonzero(run.reachable & (run.ledger["visits"] == 0))):
        names = "; ".join(cell_name(run, entry) for entry in untried[:3])
        numbers |= {"untried": len(untried), "cell": names + "; …" * (len(untried) > 3)}
        seen = "so far it has never tried {untried:#cell} ({cell})"
    detail = f"{{why}}; {seen}"
    if behind is not None and len(behind):
        numbers |= {"why": abandonment(evidence, behind), "left_behind": len(behind)}
        no_planning = Premise("the rule updates only cells that it visits", not _plans(evidence))
        return Condition(VISITS, False, "proved", detail, numbers=numbers, premises=(no_planning,))
    if explores.persists is False:
        return Condition(VISITS, False, "predicted", detail, numbers=numbers)
    if explores.persists is None:
        return Condition(VISITS, None, "unknown", detail, numbers=numbers)
    in_time = explores.steady or _placed_everywhere(evidence) or not _time_limit(evidence)
    premises = (
        Premise("each action keeps being tried", True),
        Premise("every state can be reached again", None if behind is None else True),
        Premise("the time limit leaves room to explore", in_time or None),
        _keeps_updating(evidence),
    )
    return Condition(VISITS, True, "proved", detail, numbers=numbers, premises=premises)


def frequencies(evidence: Evidence) -> np.ndarray | None:
    """Return d, each cell's long-run share of the steps, where the settings and model fix it."""
    run, linear = evidence.run, evidence.linear
    if run.sampling == "synchronous":
        return np.full(len(evidence.cells), 1 / len(evidence.cells))
    if (
        linear is None
        or run.model is None
        or evidence.empirical
        or evidence.replayed
        or run.overruled
    ):
        return None
    backup, limit = linear.backup, _time_limit(evidence)
    if (choice := _choice(evidence)) is None or len(backup.states) > MAX_SOLVED:
        return None
    from scipy.sparse import csr_array

    shape = len(backup.states), len(choice)
    moves = csr_array((backup.chance * backup.goes_on, (backup.after, backup.row)), shape)
    first = run.model.start[backup.states][backup.state_of] * choice
    if run.sampling == "exploring-starts":
        first = np.full(len(choice), 1 / len(choice))
    # Visits in one episode. One that never ends is given a vanishing chance to.
    if limit is not None and limit <= _LONGEST_LIMIT:
        visits, now = np.zeros(len(choice)), first
        for _ in range(limit):
            visits, now = visits + now, (moves @ now)[backup.state_of] * choice
    else:
        chosen = csr_array((choice, (np.arange(len(choice)), backup.state_of)), shape[::-1])
        stays = (1 - (1 / limit if limit else 1e-12)) * (moves @ chosen).toarray()
        arrivals = np.linalg.solve(np.eye(shape[0]) - stays, moves @ first)
        visits = first + arrivals[backup.state_of] * choice
    shares = visits / visits.sum()
    return np.where(shares > 1e-10, shares, 0.0)


def _choice(evidence: Evidence) -> np.ndarray | None:
    """Return each cell's chance within its state, once the table has settled."""
    assert evidence.linear is not None
    state_of = evidence.linear.backup.state_of
    if evidence.learner.predicts:
        return np.ones(len(state_of))
    if (policy := fixed_policy(evidence.run)) is not None:
        return evidence.at_cells(policy)
    if (epsilon := evidence.learner.behaviour.theory.epsilon) is None:
        return None
    best = evidence.linear.best_cells
    greedy = best / np.bincount(state_of, best)[state_of]
    return (1 - epsilon) * greedy + epsilon / np.bincount(state_of)[state_of]


# The step sizes


def _pieces(evidence: Evidence) -> list[Schedule]:
    """Return the schedules that reachable cells follow from now on."""
    steps, run = evidence.learner.schedule, evidence.run
    pieces: list[Schedule] = [steps]
    if isinstance(steps, PerState):
        listed, states = dict(steps.by_state), np.flatnonzero(run.reachable.any(axis=1)).tolist()
        pieces = list(dict.fromkeys(listed.get(state) or steps[state] for state in states))
    if (
        not any(piece.count == "episode" for piece in pieces)
        or _episodes_recur(evidence) is not False
    ):
        return pieces
    episode = int(run.checkpoints[-1]["episode"]) + 1
    return [
        schedule(float(piece(episode)))
        if piece.count == "episode" and isinstance(piece, Fixed)
        else piece
        for piece in pieces
    ]


def tail_of(evidence: Evidence) -> Tail | None:
    """Return how the steps end on this task, if that is known."""
    steps = evidence.learner.schedule
    if steps.count == "episode" and not _episodes_recur(evidence):
        return None
    return steps.tail


def steps_stay_level(evidence: Evidence) -> bool:
    """Return whether some cell's steps never fall to 0."""
    tails = [piece.tail for piece in _pieces(evidence)]
    return any(tail and tail.power == 0 and tail.constant > 0 for tail in tails)


def follows_schedule(evidence: Evidence) -> bool | None:
    """Return whether the rule takes its steps from the schedule. A user's own is checked."""
    if "class" not in evidence.learner.describe():
        return True
    steps, ledger = evidence.learner.schedule, evidence.run.ledger.ravel()
    checkable = ledger[(ledger["visits"] > 0) & (ledger["visits"] <= _MOST_SUMMED)]
    if not isinstance(steps, Fixed) or steps.count != "n" or not len(checkable):
        return True if evidence.theory.one_step else None
    entry = checkable[checkable["visits"].argmax()]
    expected = steps(np.arange(1, entry["visits"] + 1)).sum()
    return bool(np.isclose(entry["sum_alpha"], expected, rtol=1e-6, atol=0))


def _of_steps(evidence: Evidence) -> tuple[str, list[Schedule], list[Premise]]:
    """Return why the sums are what they are, the schedules, and what any claim on them needs."""
    steps, pieces = evidence.learner.schedule, _pieces(evidence)
    falling = {piece.count for piece in pieces if not (piece.tail and piece.tail.power == 0)}
    premises = [Premise("the rule takes its steps from the schedule", follows_schedule(evidence))]
    if "episode" in falling:
        premises.append(Premise("episodes keep ending", _episodes_recur(evidence)))
    if "n(s)" in falling:
        premises.append(Premise("the rule updates only cells that it visits", not _plans(evidence)))
    counts_episodes = any(piece.count == "episode" for piece in steps.pieces)
    if counts_episodes and _episodes_recur(evidence) is False:
        return f"no episode will end again, so {steps} stays constant", pieces, premises
    return steps.reason, pieces, premises


def _all(answers: list[bool | None]) -> bool | None:
    return False if False in answers else None if None in answers else True


_NO_RESTARTS = "the schedule does not start afresh in each epoch"


def _sum(evidence: Evidence, visits: Condition) -> Condition:
    why, pieces, premises = _of_steps(evidence)
    cell, least, growth = _extreme(evidence, "sum_alpha", np.argmin)
    holds, scope = _all([piece.sum_diverges for piece in pieces]), ""
    stops = visits.holds is False and visits.basis == "proved"
    if holds is not False and stops:
        holds, premises = False, [Premise("some cell stops being updated", True)]
        why = "some cells stop being updated, so their Σα is finite"
    elif holds is False:
        premises.append(Premise(_NO_RESTARTS, not evidence.theory.restarts))
    elif holds and not visits.holds:
        scope, lately = " in each cell that keeps being updated", all_still_updated(evidence)
        going = visits.holds is None and lately
        premises.append(Premise("every cell is still being updated", going or None))
    numbers = {"why": why, "scope": scope, "least": least, "cell": cell, "growth": growth}
    numbers["by_schedule"] = _all([piece.sum_diverges for piece in pieces])
    return Condition(
        SUM,
        holds,
        "unknown" if holds is None else "proved",
        "{why}" + ",{scope}" * bool(scope) + "; the least Σα is {least}, at {cell}{growth}",
        numbers=numbers,
        premises=tuple(premises),
    )


def _squares(evidence: Evidence, visits: Condition) -> Condition:
    why, pieces, premises = _of_steps(evidence)
    cell, most, growth = _extreme(evidence, "sum_alpha_sq", np.argmax)
    numbers = {"why": why, "most": most, "cell": cell, "growth": growth}
    detail = "the greatest Σα² is {most}, at {cell}{growth}"
    if evidence.theory.restarts:
        why = "the schedule starts afresh in each epoch, and the rule's theorem does without it"
        return Condition(SQUARES, None, "unknown", f"{why}; {detail}", numbers=numbers)
    holds = _all([piece.squares_converge for piece in pieces])
    failing = [piece for piece in pieces if piece.squares_converge is False]
    if holds is False:
        # Some cell is updated for ever, and a count that stops only keeps the steps larger.
        premises = [premises[0], _keeps_updating(evidence)]
        if len(failing) < len(pieces):
            by_cell = any(p.count == "n" or (p.tail and p.tail.power == 0) for p in failing)
            often = (visits.holds and by_cell) or None
            premises.append(Premise("the states with those steps keep being visited", often))
        if noiseless(evidence):
            detail += "; but there is no noise here for the steps to average away"
    basis = "unknown" if holds is None else "proved"
    return Condition(SQUARES, holds, basis, detail, numbers=numbers, premises=tuple(premises))  # type: ignore[arg-type]


def noiseless(evidence: Evidence) -> bool:
    """Return whether large steps do no harm: no target varies, and no ratio magnifies a step."""
    weights = evidence.run.arrays.get("agent.explorer.importance")
    magnified = weights is not None and bool((weights["largest"] > 1 + 1e-9).any())
    return evidence.noisy is False and not magnified


def _extreme(
    evidence: Evidence, column: str, pick: Callable[[np.ndarray], np.intp]
) -> tuple[str, float, str]:
    """Return the worst reachable cell by a column of the ledger, its entry, and how that grew."""
    run = evidence.run
    cells = np.flatnonzero(run.reachable)
    entries = run.ledger[column].ravel()[cells]
    cell, now = cells[pick(entries)], float(entries[pick(entries)])
    earlier = [rows for rows in run.log.cell_rows.values() if len(rows)]
    earlier = [rows for rows in earlier if 10 * rows["step"][0] <= run.steps]
    then = earlier[-1][earlier[-1]["cell"] == cell] if earlier else run.cell_rows[:0]
    growth = (
        f" ({figure(then[column][0])} at step {then['step'][0]:,})" if len(then) and now else ""
    )
    return cell_name(run, int(cell)), now, growth


# Two time scales

SEPARATE = "β/α → 0"
NOT_SEPARATE = (
    "time-scales-not-separated",
    "the fast part need not keep up with the slow, and the theorem does not apply; let β fall as "
    '"1/n" and α as "1/n^0.6"',
    True,
)
"""The code, the consequence and the alarm where they do not."""


def separation(fast: Schedule, slow: Schedule) -> Condition:
    """Return whether the slow step β becomes negligible beside the fast step α."""
    tails = [(a.tail, b.tail) for a in fast.pieces for b in slow.pieces]
    powers = [(a.power, b.power) for a, b in tails if a and b and a.constant and b.constant]
    counts = sorted({piece.count for piece in (*fast.pieces, *slow.pieces)})
    if len(powers) < len(tails) or any(p == q == float("inf") for p, q in powers):
        why = "the steps do not both follow a known power law, and a finite run shows no limit"
        return Condition(SEPARATE, None, "unknown", why)
    p, q = min(powers, key=lambda pair: pair[1] - pair[0])
    detail = f"it needs q > p, where α falls with the power p = {p:g} and β with q = {q:g}"
    if len(counts) > 1 and p > 0 and q > 0:
        why = f"{detail}, but they count {' and '.join(COUNTS[count] for count in counts)}"
        return Condition(SEPARATE, None, "unknown", why)
    if len(tails) > 1 and q <= p and any(b > a for a, b in powers):
        return Condition(SEPARATE, None, "unknown", f"{detail} for some pair of their schedules")
    return Condition(SEPARATE, q > p, "proved", detail)


_SLOW_SUM, _SLOW_SQUARES = "Σβ = ∞", "Σβ² < ∞"
_FIX = "use steps that fall as n^−p with ½ < p ≤ 1"
_FAULTS = {
    SEPARATE: NOT_SEPARATE,
    _SLOW_SUM: ("steps-summable", f"the slow table freezes; {_FIX}", True),
    _SLOW_SQUARES: ("steps-not-square-summable", f"the slow table keeps its noise; {_FIX}", True),
}


def slow_step_findings(evidence: Evidence, conditions: tuple[Condition, ...]) -> Iterator[Finding]:
    """Yield the conditions on a slow table that fail."""
    for condition in conditions:
        if condition.name in _FAULTS and condition.holds is False:
            code, consequence, _ = _FAULTS[condition.name]
            message = f"{condition.name} fails: {condition.detail}; {consequence}"
            yield Finding(
                code, message, "proved", not evidence.arrived, premises=condition.premises
            )


def _of_slow_table(evidence: Evidence, fast_sum: Condition) -> Iterator[Condition]:
    given = evidence.learner.arguments().get(evidence.theory.slow_step or "")
    if given is None or isinstance(given, dict):  # a saved run only names a function
        return
    slow: Schedule = schedule(cast(ScheduleLike, given))
    fast = evidence.learner.schedule
    recur = Premise("episodes keep ending", _episodes_recur(evidence))
    clock = (recur,) * any(piece.count == "episode" for piece in (*fast.pieces, *slow.pieces))
    updated = (Premise(VISITS, fast_sum.holds or None),) * bool(slow.sum_diverges)
    for name, holds, premises in (
        (_SLOW_SUM, slow.sum_diverges, clock + updated),
        (_SLOW_SQUARES, slow.squares_converge, clock),
    ):
        basis = "unknown" if holds is None else "proved"
        yield Condition(name, holds, basis, slow.reason.replace("α", "β"), premises=premises)  # type: ignore[arg-type]
    yield replace(separation(fast, slow), premises=clock)


# The update


def _tables(evidence: Evidence) -> np.ndarray:
    """Return the tables at the checkpoints, or the last one where the log left states out."""
    if evidence.history is None or evidence.history.values is None:
        return evidence.at_cells(evidence.run.answer)[None]
    return evidence.history.values


def _model_known(evidence: Evidence) -> tuple[Premise, ...]:
    return (Premise("one known model holds from now on", evidence.structure is not None or None),)


def _contraction(evidence: Evidence) -> Condition:
    gamma, linear, structure = evidence.learner.discount, evidence.linear, evidence.structure
    weights: np.ndarray | float = 1.0
    numbers = {"gamma": gamma}
    detail = "the expected update shrinks the max norm by γ = {gamma:g}"
    if gamma == 1:
        if structure is None:
            why = "at γ = 1 it needs every policy to end, which only a model can show"
            return Condition(_CONTRACTION, None, "unknown", why)
        ends = structure.can_end.all() if evidence.learner.predicts else not structure.looping.any()
        if not ends:
            return _shortest_path(evidence)
        detail = "every policy ends, so the expected update shrinks a weighted max norm"
        if (lengths := _longest_episodes(evidence)) is None:
            linear = None
        else:
            weights, numbers["longest"] = lengths, float(lengths.max())
            detail += ", by 1 − 1/{longest} if a cell's weight is its longest mean time to the end"
    if linear is not None:
        goal, ratios = linear.fixed_point, []
        for table in _tables(evidence):
            before = np.abs((table - goal) / weights).max()
            if before > 1e2 * ROUNDING * max(evidence.scale, np.abs(goal).max()):
                after = np.abs((linear.backup.expected(table) - goal) / weights).max()
                ratios.append(after / before)
        if ratios:
            numbers["ratio"] = float(max(ratios))
            detail += "; at the checkpoints the ratio was at most {ratio:.4g}"
    if evidence.empirical:
        detail += "; this takes the observation for a Markov state"
        return Condition(_CONTRACTION, True, "predicted", detail, numbers=numbers)
    premises = _model_known(evidence)
    return Condition(_CONTRACTION, True, "proved", detail, numbers=numbers, premises=premises)


def _shortest_path(evidence: Evidence) -> Condition:
    """Where some policy never ends, it is enough that one does, and that all others lose by it."""
    structure, model, premises = evidence.structure, evidence.run.model, _model_known(evidence)
    assert structure is not None
    assert model is not None
    if model.player is not None:
        why = "at γ = 1 the two players can go on for ever, and nothing is proved here of that"
        return Condition(_CONTRACTION, None, "unknown", why)
    if evidence.learner.predicts:
        fault = "the policy may never end"
    elif not structure.can_end.all():
        fault = "from some state no policy ends"
    elif (lose := structure.loops_lose(model.expected_reward)) is None:
        why = "at γ = 1 a loop must lose reward, and rounding hides whether the best one does"
        return Condition(_SHORTEST_PATH, None, "unknown", why)
    elif lose:
        why = (
            "at γ = 1 some policy always ends, and any that may not has a total of −∞, which takes "
            "the place of a contraction (Tsitsiklis 1994; Yu and Bertsekas 2013)"
        )
        return Condition(_SHORTEST_PATH, True, "proved", why, premises=premises)
    else:
        fault = "some policy never ends and loses nothing by it"
    why = f"at γ = 1 {fault}, so this is neither a contraction nor {_SHORTEST_PATH}"
    detail = f"{why}: the theorem does not apply"
    return Condition(_CONTRACTION, False, "proved", detail, premises=premises)


def _longest_episodes(evidence: Evidence) -> np.ndarray | None:
    """Return each cell's greatest mean time to termination, if it can be computed."""
    if evidence.target is None:
        return None
    model, _, mask, policy = evidence.target
    counts = np.asarray(mask.any(axis=1))[model.outcome_cells // model.n_actions]
    timed = replace(model, reward=1.0 * counts, reward_sd=None, player=None)
    try:
        with quietly():
            if policy is None:
                return evidence.at_cells(solve.solve(timed, 1.0).Q)
            return evidence.at_cells(solve.evaluate(timed, policy, 1.0))
    except InputError:
        return None


def _noise(evidence: Evidence) -> Condition:
    premises = _model_known(evidence)
    if (linear := evidence.linear) is None:
        if evidence.run.model is None:
            return Condition(_NOISE, None, "unknown", "it holds if the rewards' variance is finite")
        why = "the model's rewards have a finite variance"
        return Condition(_NOISE, True, "proved", why, premises=premises)
    # A target's standard deviation is at most √Γ + γ‖Δ‖.
    bound = max(float(linear.noise.max()), evidence.learner.discount**2)
    seen = max(
        linear.backup.variance(table).max() / (1 + np.abs(table - linear.fixed_point).max()) ** 2
        for table in _tables(evidence)
    )
    return Condition(
        _NOISE,
        True,
        "measured" if evidence.empirical else "proved",
        "C = {bound} will do; at the checkpoints the ratio was at most {ratio}",
        numbers={"bound": bound, "ratio": float(seen)},
        premises=premises,
    )
