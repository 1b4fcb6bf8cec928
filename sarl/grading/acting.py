"""Grading how work chooses its actions: as a function of its own, or while it trains."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sarl.grading import mistakes
from sarl.grading.calling import SETTINGS, SPARE, Caller, Routine
from sarl.grading.question import Question
from sarl.grading.recording import RecordingEnv, TrainingRecord, substituting_env
from sarl.grading.result import Fault, Grade, brief, failed, passed, unchecked

_WORDS = {
    "worst action": "It prefers the worst action; take the one with the largest value.",
    "one action": "It always takes the same action; take a best one, or explore.",
    "epsilon reversed": "The test of ε is the wrong way round; explore with probability ε.",
    "never explores": "It never explores; take a random action with probability ε.",
    "not greedy": "It takes other actions than the best more often than ε allows.",
    "not best": "It takes other actions than the best; take one with the largest value.",
    "wrong chances": "Its chances are wrong; each action has ε/A, and the best share 1 − ε more.",
    "ties first": "It favours one of the actions that tie; choose among the best at random.",
    "ties random": "It does not give a tie to the first of the best actions.",
}
_DRAWS = 500
# In standard errors. Right work passes in all but about one grading in 100,000.
_CHOICE_ERRORS, _TRAINING_ERRORS = 5.5, 5
_FEWEST_CHOICES = 20


class _Choices(NamedTuple):
    """What the work chose for one row of values."""

    values: np.ndarray
    epsilon: float
    shares: np.ndarray
    draws: float
    """How many the shares rest on; ∞ if it gave probabilities."""

    def fit(self, ties: str, wrong: str = "", spread: bool = False) -> bool:
        """Return whether the shares are those of this rule for ties, with this mistake."""
        wanted, shares = self.chances(ties, wrong, spread), self.shares
        if ties == "any":  # only the sum over the actions that tie is held to account
            groups = self.values[:, None] == np.unique(self.values)
            wanted, shares = wanted @ groups, shares @ groups
        error = np.sqrt(np.abs(wanted * (1 - wanted)) / self.draws)
        slack = _CHOICE_ERRORS * error + (error > 1e-6) * 3 / self.draws + 1e-6
        return bool((np.abs(shares - wanted) <= slack).all())

    def chances(self, ties: str, wrong: str = "", spread: bool = False) -> np.ndarray:
        """Return each action's. With ``spread`` it explores among the other actions alone."""
        row = self.values
        best = row == (row.min() if wrong == "worst action" else row.max())
        greedy = np.eye(len(row))[best.argmax()] if ties == "first" else best / best.sum()
        wrong_epsilons = {"never explores": 0.0, "epsilon reversed": 1 - self.epsilon}
        epsilon = wrong_epsilons.get(wrong, self.epsilon)
        others = (1 - greedy) / max(len(row) - 1, 1) if spread else 1 / len(row)
        return (1 - epsilon) * greedy + epsilon * others


def try_choice(routine: Routine, question: Question) -> Grade:
    """Grade a greedy or ε-greedy choice, which gives an action or each action's probability."""
    name, ties = routine.name, question.rules.ties
    if (seen := _choices(routine, question)) is None:
        return unchecked("unknown-shape", f"{name} returns neither an action nor probabilities")

    def fits(ties: str, wrong: str = "") -> bool:
        # Some books explore among the other actions alone.
        return any(all(one.fit(ties, wrong, spread) for one in seen) for spread in (False, True))

    if fits(ties):
        left_out = "how it breaks ties, and " * (ties == "any")
        left_out += f"chances that {_DRAWS} draws cannot tell from the right ones"
        return passed(
            f"{name} chooses as {question.title} does in all {len(seen)} cases.", left_out
        )
    if fits("any"):
        wrong = "ties first" if ties == "random" else "ties random"
    elif question.kind == "greedy":
        wrong = "worst action" if fits("any", "worst action") else "not best"
    else:
        known = ("never explores", "epsilon reversed", "worst action")
        wrong = next((wrong for wrong in known if fits("any", wrong)), "wrong chances")
    one = next(one for one in seen if not one.fit(ties))
    row, wanted, got = (brief(np.round(x, 3)) for x in (one.values, one.chances(ties), one.shares))
    case = f"with values {row} and ε = {one.epsilon}, the actions' shares should be {wanted}"
    fault = Fault(wrong, _WORDS[wrong], f"{case}, but are {got}")
    return failed(f"{name} is not {question.title}.", fault)


def _choices(routine: Routine, question: Question) -> list[_Choices] | None:
    """Return what it chose in each case; None if it gives neither actions nor probabilities."""
    env, explores = RecordingEnv(question.task), question.kind == "epsilon-greedy"
    given = env.parts() | SETTINGS | SPARE | {"rng": np.random.default_rng(0)}
    function = routine.ready(given)
    order = ["table", "state", "epsilon"] if explores else ["table", "state"]
    if len(routine.parameters) < len(order):
        order.remove("state")
    caller = Caller(function, {*given, "table", "state"}, order, if_needed={*SPARE, "policy"})
    A, state, rising = env.nA, min(1, env.nS - 1), np.arange(1.0, env.nA + 1)
    rows = [rising, np.roll(-rising, 1), np.minimum(rising, A - 1) - A, 0 * rising]
    seen = []
    for row, epsilon in itertools.product(rows, (0.0, 0.3, 0.8) if explores else (0.0,)):
        table = np.tile(-row, (env.nS, 1))
        table[state] = row
        parts = given | {"state": state, "epsilon": epsilon}
        parts["table"] = table if "state" in caller.takes else row.copy()
        with substituting_env(function, env):
            if (first := np.asarray(caller(parts))).shape == (A,):
                seen.append(_Choices(row, epsilon, np.asarray(first, float), np.inf))
                continue
            taken = np.ravel([caller(parts) for _ in range(_DRAWS)])  # type: ignore[arg-type]
        shares = (taken[:, None] == np.arange(A)).mean(axis=0)
        if not np.isclose(shares.sum(), 1):
            return None
        seen.append(_Choices(row, epsilon, shares, _DRAWS))
    return seen


def with_acting(
    recording: TrainingRecord, series: Sequence[np.ndarray], checked: str, left_out: str = ""
) -> Grade:
    """Return the grade of work whose updates are right, by how it chose its actions."""
    name, record = recording.name, recording.recorder.record
    left_out += "time limits; " * (not recording.recorder.cuts)
    left_out += "its tuning, and how well it learns"
    if not recording.acts or series[0].shape[2] == 1:
        return passed(checked, f"how it acts; {left_out}")
    tables = [np.nan_to_num(values) for values in (sum(series), *series)]
    best, worst, epsilons = [], [], []
    for i, step in enumerate(record[1:], 1):
        # SARSA chooses an action before the update that comes before it.
        rows = [table[when, step.state] for table in tables for when in (i, i - 1)]
        if np.ptp(rows[0]) and np.ptp(rows[1]):
            best.append(any(row[step.action] == row.max() for row in rows))
            worst.append(any(row[step.action] == row.min() for row in rows[:2]))
            about = [recording.watcher.numbers[when] for when in (i, i - 1)]
            named = [n[source] for n in about for source in mistakes.sources(n, "epsilon")]
            epsilons.append(max(named, default=np.nan))
    A, count = series[0].shape[2], len(best)
    others, allowed = count - sum(best), float(np.sum(epsilons))
    case = f"in {count} steps it took a best action {sum(best)} times, and a worst one {sum(worst)}"
    wrong = None
    if len({step.action for step in record}) == 1:
        wrong, case = "one action", f"it took one action in all {len(record)} steps"
    elif (
        sum(best) < count / A - _TRAINING_ERRORS * np.sqrt(count * (A - 1)) / A
    ):  # less than by chance
        wrong = "worst action"
    elif others > allowed + _TRAINING_ERRORS * np.sqrt(count) / 2:
        share = (1 - allowed / count) * (A - 1) / A
        wrong = "epsilon reversed" if abs(others / count - share) < 0.1 else "not greedy"
        wrong = "worst action" if sum(worst) > 0.7 * count else wrong
        case += f", with ε at most {allowed / count:.2g} on average"
    if wrong:
        return failed(f"{name} does not act as it should.", Fault(wrong, _WORDS[wrong], case))
    if count > 100 and not others and allowed > 0.1 * count:
        fault = Fault("never explores", _WORDS["never explores"], case)
        why = f"{name} never explored, but its ε may decay"
        return unchecked("not-proved", why, faults=[fault])
    if np.isnan(allowed) or count < _FEWEST_CHOICES:
        return passed(checked, f"how much it explores; {left_out}")
    return passed(f"{checked} It explored no more than its ε allows.", left_out)
