"""With no model: is the observation the whole state, and do the rules stay the same?

If so, what follows a state and an action has one law, however the agent came there and whenever.
So any two sets of steps that are told apart by their past must agree, cell by cell. The sets
compared are the early and late steps of training, those and the steps of a copy that is played,
and the played steps after different pasts. A played return is also compared with its prediction.
"""

import io
import math
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import NamedTuple

import gymnasium
import numpy as np

from sarl.diagnostics.claims import Finding, Premise, sentence, state_name
from sarl.diagnostics.deadline import hidden_deadline
from sarl.gym import trust
from sarl.gym.adapt.seeding import spare
from sarl.gym.adapt.wrapper import holding_streams
from sarl.mdp.counts import SEEN
from sarl.mdp.validate import label_of
from sarl.support.errors import quietly
from sarl.support.streams import GlobalStreams
from sarl.training.acting import row_of
from sarl.training.data import RunData
from sarl.training.rollout import LONGEST
from sarl.training.simulation import counted_starts

_SURPRISE = math.log(1e5)  # each comparison gives a false alarm about once in so many runs
_LOOKS = 20  # allows for counts that the outcomes themselves decide
_LEAST_EXPECTED = 5  # outcomes on each side, for χ² to hold
_LEAST_STEPS = 30  # of a cell, for its endings to count
_LEAST_REWARDS, _LEAST_SHARE = 20, 0.1  # on the smaller side, or one large reward could mislead
_AMPLE_PLAY = 5000  # steps; far fewer would agree with any law, and show no dependence on the past
_MOST_RANKED = 200  # endings of a cell, as each pair is compared
_RANDOM_SHARES = (0.0, 0.2, 1.0)  # of the actions, in played episodes of each kind
_STANDARD_ERRORS, _USUAL_EPISODES = 6, 100

_STEP = np.dtype(
    [(name, "i8") for name in ("state", "action", "next_state", "time", "kind")]
    + [("reward", "f8"), ("terminated", "?")]
)
_ADD = "add what is missing to the observation"


class _Difference(NamedTuple):
    score: float
    text: str


def markov_failure(run: RunData, steps: int) -> Finding | None:
    """Return the evidence, if any, against the counted model. A copy is played for ``steps``."""
    if not run.counts or not run.counts[-1].complete or not len(run.counts[-1].rows):
        return None
    drift = _drift(run)
    if drift and _acts_alike(run):
        return _changed(drift.text, "the agent acted alike in both parts")
    played = _play(run, steps)
    if (past := _dependence_on_past(run, played)) is not None:
        return _hidden(run, past)
    if drift is None:
        sides = "in training", "in play"
        difference = _compare(run, run.counts[-1].rows, _counts_of(played), sides)
        text = difference.text if difference else _return_mispredicted(run)
        return _hidden(run, text) if text else None
    ample = len(played) >= min(run.steps, _AMPLE_PLAY)
    earlier, latest = (_compare(run, rows, _counts_of(played), ("", "")) for rows in drift[1:])
    # To agree with the last stretch says nothing, if play would agree with the old law too.
    if ample and earlier and not latest:
        return _changed(drift.text, "in play it now follows one law, whatever the agent did before")
    return Finding(
        "not-markov",
        "{evidence}. The agent's behaviour changed too, so either the observation hides part of "
        f"the state or the rules changed; {_ADD}",
        "measured",
        numbers={"evidence": drift.text, "may_have_changed": True},
    )


def _changed(evidence: str, premise: str) -> Finding:
    return Finding(
        "non-stationary",
        "{evidence}, and {premise}; add what changes to the observation, or follow it with a "
        "constant step",
        "measured",
        numbers={"evidence": evidence, "premise": premise},
        premises=(Premise(premise, True),),
    )


def _hidden(run: RunData, evidence: str) -> Finding:
    deadline = hidden_deadline(run)
    fix = "episodes end at step {deadline} at the latest, so add the time, or use --derive"
    return Finding(
        "not-markov",
        f"the observation is not the whole state: {{evidence}}; {fix if deadline else _ADD}",
        "measured",
        numbers={"evidence": evidence, "deadline": deadline},
    )


class _Drift(NamedTuple):
    text: str
    earlier: np.ndarray
    """The counts up to the step that the text names."""
    latest: np.ndarray
    """The counts of the run's last stretch."""


def _drift(run: RunData) -> _Drift | None:
    """Return the plainest difference between the counts before some step and those after it."""
    *cuts, whole = run.counts
    found = []
    for cut in cuts:
        late = _without(whole.rows, cut.rows)
        if difference := _compare(run, cut.rows, late, (f"up to step {cut.step:,}", "after it")):
            found.append((difference, cut.rows))
    if not found:
        return None
    plainest, earlier = max(found, key=lambda pair: pair[0])
    return _Drift(plainest.text, earlier, _without(whole.rows, cuts[-1].rows))


def _without(whole: np.ndarray, early: np.ndarray) -> np.ndarray:
    """Return the counts of the later steps alone."""
    late, first = whole.copy(), np.zeros_like(whole)
    first[: len(early)] = early
    late["count"] -= first["count"]
    shift = (whole["mean"] - first["mean"]) * whole["count"] / np.maximum(late["count"], 1)
    late["mean"] = first["mean"] + shift
    between = shift**2 * first["count"] * late["count"] / whole["count"]
    late["squares"] = np.maximum(whole["squares"] - first["squares"] - between, 0)
    return late[late["count"] > 0]


def _acts_alike(run: RunData) -> bool:
    """Return whether the behaviour is a fixed one, so that it explains no difference."""
    if run.overruled or run.sampling != "trajectory":
        return False
    return run.learner.behaviour.fixed_policy(np.ones_like(run.available)) is not None


def _compare(
    run: RunData, first: np.ndarray, second: np.ndarray, sides: tuple[str, str]
) -> _Difference | None:
    """Return the plainest difference between two tables of counts, if it is beyond chance.

    Outcomes' frequencies and mean rewards are compared by Pearson's χ² over all cells, with the
    bound of Laurent and Massart (2000), and one by one by their likelihood ratio.
    """
    if not len(first) or not len(second):
        return None
    both = np.concatenate([first, second])
    outcomes, place = np.unique(_outcome_keys(both), return_inverse=True)
    aligned = np.zeros((2, len(outcomes)), SEEN)
    aligned[0, place[: len(first)]], aligned[1, place[len(first) :]] = first, second
    named = np.zeros(len(outcomes), SEEN)
    named[place] = both
    cell = _cells_of(named)
    found = []
    for what, (pooled, single, values) in (
        ("chance of", _frequencies(aligned["count"], cell)),
        ("mean reward on", _rewards(aligned)),
    ):
        tested, i = np.count_nonzero(pooled >= 0), int(single.argmax())
        allowed = tested + 2 * math.sqrt(2 * tested * _SURPRISE) + 4 * _SURPRISE
        if pooled.clip(0).sum() > allowed or single[i] > _SURPRISE + math.log(_LOOKS * len(single)):
            row = named[i]
            outcome = f"reaching {state_name(run, row['next_state'])}"
            text = sentence(
                "from {state}, action {action}, the {what} {outcome} was {first} {sides[0]} and "
                "{second} {sides[1]}, far beyond chance",
                state=state_name(run, row["state"]),
                action=str(label_of(run.action_labels, int(row["action"]))),
                what=what,
                outcome="ending" if row["terminated"] else outcome,
                first=values[0, i],
                second=values[1, i],
                sides=sides,
            )
            found.append(_Difference(float(single[i]), text))
    return max(found, default=None)


def _outcome_keys(rows: np.ndarray) -> np.ndarray:
    """Return a number for each row, which rows with the same outcome share."""
    columns = [rows[name].astype(np.int64) for name in ("state", "action", "next_state")]
    columns.append(rows["terminated"].astype(np.int64))
    return np.ravel_multi_index(columns, [column.max() + 1 for column in columns])


_Scores = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Each outcome's χ², or −1 with too few counts; its log likelihood ratio; and its two values."""


def _frequencies(counts: np.ndarray, cell: np.ndarray) -> _Scores:
    from scipy.special import rel_entr

    tries = np.array([np.bincount(cell, side)[cell] for side in counts])
    chance, shares = counts.sum(axis=0) / tries.sum(axis=0), counts / np.maximum(tries, 1)
    pearson = (shares[0] - shares[1]) ** 2 * tries.prod(axis=0) / counts.sum(axis=0)
    ample = (tries.min(axis=0) * chance >= _LEAST_EXPECTED) & (chance < 1)
    ratio = rel_entr(counts, tries * chance) + rel_entr(tries - counts, tries * (1 - chance))
    return np.where(ample, pearson, -1), ratio.sum(axis=0), shares


def _rewards(aligned: np.ndarray) -> _Scores:
    seen, means = aligned["count"], aligned["mean"]
    # A side that dwarfs the other counts as a smaller sample with the same mean and variance.
    counts = np.minimum(seen, np.maximum(seen.min(axis=0), 1) * (1 / _LEAST_SHARE - 1))
    total = counts.sum(axis=0)
    between = (means[0] - means[1]) ** 2 * counts.prod(axis=0) / total
    squares = (aligned["squares"] * counts / np.maximum(seen, 1)).sum(axis=0) + between
    varied = squares > 1e-12 * total * (means**2).max(axis=0)  # by more than rounding
    ample = counts.min(axis=0) >= _LEAST_REWARDS
    pearson = np.where(ample & varied, between * total / np.maximum(squares, 1e-300), -1)
    return pearson, pearson / 3, means  # it would be χ²/2 for normal rewards, and few are


def _counts_of(steps: np.ndarray) -> np.ndarray:
    """Return played steps as a table of counts. Those that left the known states are left out."""
    steps = steps[(steps["state"] >= 0) & (steps["next_state"] >= 0)]
    if not len(steps):
        return np.zeros(0, SEEN)
    _, first, outcome = np.unique(_outcome_keys(steps), return_index=True, return_inverse=True)
    rows = np.zeros(len(first), SEEN)
    for name in ("state", "action", "next_state", "terminated"):
        rows[name] = steps[name][first]
    rows["count"] = np.bincount(outcome)
    rows["mean"] = np.bincount(outcome, steps["reward"]) / rows["count"]
    rows["squares"] = np.bincount(outcome, (steps["reward"] - rows["mean"][outcome]) ** 2)
    return rows


def _dependence_on_past(run: RunData, played: np.ndarray) -> str | None:
    """Return how the played steps' outcomes depend on what came before them, if they do."""
    found = [_last_reward_by_time(played)]
    for side, names in _splits(played):
        found.append(_compare(run, _counts_of(played[side]), _counts_of(played[~side]), names))
        found.append(_compare_endings(played, side, names))
    return max(filter(None, found), default=(0, None))[1]


def _last_reward_by_time(played: np.ndarray) -> _Difference | None:
    """Rank each ending's rewards against their times, by Kendall's S, which needs few episodes."""
    ends = played[played["terminated"] & (played["state"] >= 0)]
    cell, agreement, variance = _cells_of(ends), 0.0, 0.0
    for number in np.flatnonzero(np.bincount(cell) > 1):
        steps = ends[cell == number][:_MOST_RANKED]
        later, more = (np.sign(steps[name][:, None] - steps[name]) for name in ("time", "reward"))
        if later.any() and more.any():
            n = len(steps)
            agreement += (later * more).sum() / 2
            variance += n * (n - 1) * (2 * n + 5) / 18  # ties only lessen it
    if not variance or (score := agreement**2 / variance / 2) <= _SURPRISE + math.log(2):
        return None
    way = "more" if agreement > 0 else "less"
    return _Difference(score, f"the same last move paid {way} the later it came, far beyond chance")


def _compare_endings(
    played: np.ndarray, side: np.ndarray, sides: tuple[str, str]
) -> _Difference | None:
    """Add up small differences of one sign in the cells' chances of ending, by their z-score."""
    known = played["state"] >= 0
    cell, side, ended = _cells_of(played[known]), side[known], played["terminated"][known]
    n = np.bincount(cell)
    share, chance = np.bincount(cell, side) / n, np.bincount(cell, ended) / n
    ample = n >= _LEAST_STEPS
    seen, expected = np.bincount(cell, side & ended)[ample].sum(), (n * share * chance)[ample].sum()
    variance = (n * share * (1 - share) * chance * (1 - chance))[ample].sum()
    if variance < _LEAST_EXPECTED or (seen - expected) ** 2 <= _STANDARD_ERRORS**2 * variance:
        return None
    text = sentence(
        "{sides[0]}, play ended {seen:#time}, where states and actions alone predict {expected}",
        sides=sides,
        seen=seen,
        expected=expected,
    )
    return _Difference(float((seen - expected) ** 2 / variance / 2), text)


def _cells_of(rows: np.ndarray) -> np.ndarray:
    """Number the rows' states and actions from 0."""
    return np.unique(rows["state"].astype(np.int64) << 32 | rows["action"], return_inverse=True)[1]


def _splits(played: np.ndarray) -> Iterator[tuple[np.ndarray, tuple[str, str]]]:
    """Yield ways to part each cell's steps in two, by something that was known before each."""
    if not len(played):
        return
    cell, episode = _cells_of(played), np.cumsum(played["time"] == 0)
    again = np.ones(len(played), np.bool_)
    again[np.unique(episode << 32 | cell, return_index=True)[1]] = False

    def above_usual(feature: np.ndarray) -> np.ndarray:
        return feature > (np.bincount(cell, feature) / np.bincount(cell))[cell] + 1e-9

    yield above_usual(played["time"]), ("late in an episode", "early in one")
    yield played["kind"] == len(_RANDOM_SHARES) - 1, ("in random play", "in greedy play")
    yield again, ("on a repeated move", "on a first one")
    yield played["time"] == 0, ("at an episode's start", "later on")
    opening = played["state"][np.flatnonzero(played["time"] == 0)[episode - 1]]
    yield above_usual(opening), ("after some starts", "after others")
    for lag in (1, 2):
        before, within = np.roll(played, lag), played["time"] >= lag
        for name, noun in (("state", "states"), ("action", "actions"), ("reward", "rewards")):
            sides = f"after some earlier {noun}", "after others"
            yield above_usual(np.where(within, before[name], -1)), sides


def _play(run: RunData, steps: int) -> np.ndarray:
    """Return so many steps on a copy of the environment, or none if no copy can be played."""
    played: list[tuple[object, ...]] = []
    try:
        with quietly(), GlobalStreams(run.options.seed + 1), redirect_stdout(io.StringIO()):
            if steps and (env := spare(run.problem.environment())) is not None:
                with holding_streams(env):
                    played.extend(_steps_on(env, run, steps))
    except Exception:  # the environment may be gone, or fail on a step that training never took
        played.clear()
    return np.array(played, _STEP)


def _steps_on(env: gymnasium.Env, run: RunData, steps: int) -> Iterator[tuple[object, ...]]:
    """Yield rows of _STEP. Each episode is of the kind that has had the fewest steps so far."""
    problem, answer = run.problem, run.answer
    rng = np.random.default_rng(np.random.SeedSequence(run.options.seed, spawn_key=(4,)))
    longest, spent = trust.time_limit(env) or LONGEST, np.zeros(len(_RANDOM_SHARES))
    if len(lengths := run.episode_rows["steps"]):  # many short loops show more than one long one
        longest = min(longest, max(2 * int(np.quantile(lengths, 0.9)), _LEAST_STEPS))
    greedy = None if run.learner.predicts else answer.argmax(axis=1)

    def row(observation: object) -> int:
        found = row_of(problem, observation)
        return -1 if found is None or found >= len(answer) else found

    observation, info = env.reset(seed=int(rng.integers(2**32)))
    while spent.sum() < steps:
        kind, state = int(spent.argmin()), row(observation)
        for time in range(min(longest, steps)):
            offered = run.available[state] if state >= 0 else np.ones(problem.shape[1], np.bool_)
            if problem.masks and "action_mask" in info:
                offered = np.asarray(info["action_mask"]) != 0
            action = -1 if greedy is None or state < 0 else int(greedy[state])
            if action < 0 or not offered[action] or rng.random() < _RANDOM_SHARES[kind]:
                choices = np.flatnonzero(offered)
                action = int(choices[int(rng.random() * len(choices))])
            observation, reward, terminated, truncated, info = env.step(
                problem.actions.member(action)
            )
            after = row(observation)
            yield state, action, after, time, kind, float(reward), bool(terminated)
            state, spent[kind] = after, spent[kind] + 1
            if terminated or truncated:
                break
        observation, info = env.reset()


def _return_mispredicted(run: RunData) -> str | None:
    """Compare the greedy return that the run measured with the counted model's.

    Neither the starts nor the step at which play was cut are known for sure, so the prediction is
    a range over both.
    """
    from scipy.sparse import csr_array

    last, rows, size = run.log.last(), run.counts[-1].rows, len(run.answer)
    measured, error = last["greedy_return"], last["greedy_return_error"]
    if run.learner.evaluates or math.isnan(measured + error) or not len(run.episode_rows):
        return None
    rows = rows[rows["action"] == run.policy[rows["state"]]]
    samples = np.bincount(rows["state"], rows["count"], size)
    chance = rows["count"] / samples[rows["state"]]
    goes_on = chance * ~rows["terminated"], (rows["state"], rows["next_state"])
    moves, starts = csr_array(goes_on, (size, size)), counted_starts(run) > 0
    reward = np.bincount(rows["state"], chance * rows["mean"], size)
    cut = run.episode_rows["steps"][~run.episode_rows["terminated"]]
    shortest = min(int(run.episode_rows["steps"].max()), LONGEST)
    if not starts.any() or len(rows) > 100_000:
        return None
    V, now, visits, reach = np.zeros(size), starts / starts.sum(), np.zeros(size), []
    for step in range(1, (shortest if len(cut) else LONGEST) + 1):
        V, visits, now = reward + moves @ V, visits + now, now @ moves
        if step >= shortest:
            reach += [V[starts].min(), V[starts].max()]
    # An outcome that was never seen must be unlikely in an episode, which must end in time.
    if visits @ (1 / np.maximum(samples, 1e-9)) > 0.1 or (not len(cut) and now.sum() > 0.01):
        return None
    targets = rows["mean"] + V[rows["next_state"]] * ~rows["terminated"] - V[rows["state"]]
    noise = chance * (targets**2 + rows["squares"] / rows["count"])
    doubt = visits**2 @ (np.bincount(rows["state"], noise, size) / np.maximum(samples, 1))
    predicted = float(np.clip(measured, min(reach), max(reach)))
    spread = visits @ np.bincount(rows["state"], noise, size) / _USUAL_EPISODES
    # Play that never met a rare outcome reports too small an error.
    chance_gap = _STANDARD_ERRORS * math.sqrt(float(doubt) + max(error**2, float(spread)))
    if abs(measured - predicted) <= chance_gap + 0.1 * max(abs(measured), abs(predicted)):
        return None
    return sentence(
        "the policy earned {measured} in play, where the training steps predict {predicted}",
        measured=measured,
        predicted=predicted,
    )
