"""The one-step update with any set of known mistakes built in, and the search for such a set."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from sarl.grading.calling import roles
from sarl.grading.result import Fault
from sarl.grading.tables import Axes


class Case(NamedTuple):
    """The arguments of one update. For TD(0), V is a table of one column and both actions are 0."""

    table: np.ndarray
    state: int
    action: int
    reward: float
    next_state: int
    next_action: int
    terminated: bool
    truncated: bool
    alpha: float
    gamma: float
    epsilon: float = 0.25
    other: np.ndarray | None = None
    """Double Q-learning's second table, which gives the next value."""
    turned: bool = False
    """Whether the coin chose the second table, so that the two have changed places here."""

    def agree(self, one: np.ndarray | None, other: np.ndarray | None) -> bool:
        """Return whether two new tables are equal up to rounding. None stands for an exception."""
        if one is None or other is None:
            return one is other
        # Wide enough for single precision, and far below the effect of any mistake.
        tolerance = 1e-6 * (np.abs(self.table).max() + abs(self.reward))
        return bool((np.abs(one - other) <= tolerance).all())


UNKNOWN = -1
"""A next action that was never seen, as the episode was cut off. Any action will do."""

_ENDINGS = ((False, False), (True, False), (False, True), (True, True))
_RANDOM_CASES = 200


@cache
def cases(n_states: int | None, n_actions: int | None) -> tuple[Case, ...]:
    """Return cases to work by hand, then varied ones that no wrong rule gets right by luck.

    A size that is None varies from case to case.
    """
    table = np.outer(1 + 3.0 * np.arange(n_states or 2), 1 + np.arange(n_actions or 2))
    actions = range(min(2, table.shape[1]))
    small = [
        Case(sign * table, 0, action, 3.0, after, next_action, *ending, 0.1, gamma)
        for after, sign, gamma, ending, action, next_action in itertools.product(
            (1, 0), (1, -1), (0.5, 1.0), _ENDINGS, actions, actions
        )
    ]
    rng = np.random.default_rng(0)
    varied = [_random_case(rng, n_states, n_actions) for _ in range(_RANDOM_CASES)]
    return (
        *(case._replace(other=case.table[:, ::-1] + 0.5) for case in small),
        *(c._replace(other=rng.permuted(c.table) / 2, epsilon=rng.random()) for c in varied),
    )


def _random_case(rng: np.random.Generator, n_states: int | None, n_actions: int | None) -> Case:
    S, A = n_states or int(rng.integers(2, 8)), n_actions or int(rng.integers(2, 8))
    scale = float(rng.choice([1e-4, 1, 10, 1e4]))
    table: np.ndarray = scale * (rng.normal(size=(S, A)) + rng.choice([-3, 0, 3]))
    if rng.random() < 0.25:  # zeros and ties, as early in training
        table = scale * rng.integers(-1, 2, size=(S, A))
    state, after = rng.integers(S, size=2).tolist()
    action, next_action = rng.integers(A, size=2).tolist()
    reward = scale * rng.normal() if rng.random() < 0.8 else 0.0
    alpha = rng.uniform(0.01, 1) if rng.random() < 0.9 else 1.0
    gamma = rng.random() if rng.random() < 0.8 else float(rng.integers(2))
    ending = _ENDINGS[rng.choice(4, p=[0.5, 0.2, 0.2, 0.1])]
    return Case(table, state, action, reward, after, next_action, *ending, alpha, gamma)


# An update has at most one mistake from each group. Each is worded as the fact, then the fix.
_ENDING = {
    "termination": "It bootstraps at termination; there the target is the reward alone.",
    "inverted": "It bootstraps at termination and nowhere else; turn the condition round.",
    "never": "It never bootstraps; add γ times the next value unless the episode terminated.",
    "both flags": "It bootstraps at termination if truncated is also true; termination wins.",
    "skips end": "It makes no update at termination; move towards the reward there.",
    "loses reward": "It drops the reward at termination; the target there is the reward, not 0.",
    "jumps at end": "It ignores α at termination; move towards the reward by α there too.",
}
_TRUNCATION = {
    "truncation": "It does not bootstrap at truncation; a time limit does not end the task, so "
    "only terminated may drop the next value.",
    "skips limit": "It makes no update at truncation; that step is as good as any other.",
}
_DISCOUNT = {
    "no gamma": "γ is missing; multiply the next value by gamma.",
    "gamma on reward": "It discounts the reward too; γ multiplies the next value alone.",
    "gamma on old": "It discounts the old value too; γ multiplies the next value alone.",
    "swapped": "α and γ have changed places; α scales the step, and γ the next value.",
}
_STEP = {
    "sign": "The step has the wrong sign; add α·(target − old value).",
    "sign of old": "The old value has the wrong sign; the error is target − old value.",
    "sign of next": "The next value has the wrong sign; add it to the reward.",
    "sign of reward": "The reward has the wrong sign; add it.",
    "no old": "The error lacks the old value; add α·(target − old value), not α·target.",
    "no alpha": "α is missing; move a share α of the way to the target.",
    "overwrites": "It gives the step α·(target − old value) alone; add that to the old value.",
    "error only": "It gives the TD error alone; add α times that to the old value.",
    "weights": "α and 1 − α have changed places; the target has the weight α.",
}
_CELL = {
    "next state": "It updates the wrong cell, in the next state; update the state that was left.",
    "next pair": "It updates the wrong cell, the next pair's; update the state and action taken.",
    "next action": "It updates the wrong cell, the next action's; update the action taken.",
    "transposed": "It updates the wrong cell, with the indices swapped; the state comes first.",
    "whole row": "It updates the wrong cells, all the state's actions; update only the one taken.",
}
_OLD = {
    "old of next": "Its error takes the old value from the wrong cell; use the one being updated.",
    "starts at next": "It starts from the wrong cell's value; use the state that was left.",
}
_NEXT_VALUE = {
    "own state": "It bootstraps from the wrong cell, in the state it left; use the next state.",
    "max": "It uses the max in place of the action taken, as Q-learning does; use next_action.",
    "taken": "It uses the action taken in place of the max, as SARSA does; use the best value.",
    "same action": "It bootstraps from the wrong cell, with the old action in the next state.",
    "argmax": "It uses the best action's number in place of its value; use max, not argmax.",
    "min": "It bootstraps from the next state's worst action.",
    "mean": "It bootstraps from the mean over the next state's actions.",
    "four actions": "It looks at four of the next state's actions; take the max over all of them.",
    "whole table": "It takes the max over the whole table; use the next state's row alone.",
    "greedy": "It uses the max in place of the expectation, as Q-learning does; weigh each action "
    "by its probability.",
    "sampled": "It uses the action taken in place of the expectation, as SARSA does; weigh each "
    "action by its probability.",
    "short": "Its probabilities do not sum to 1; the greedy action has 1 − ε + ε/A.",
    "explores": "ε and 1 − ε have changed places; the best value has the weight 1 − ε.",
    "ties": "Its probabilities exceed 1 where actions tie; share 1 − ε among the best.",
    "one table": "One table both picks and values the next action, as in Q-learning; value it with "
    "the other table.",
    "other's max": "It takes the other table's max; pick the action with the table being updated.",
    "crossed": "The tables have changed places; the one being updated picks the next action, and "
    "the other values it.",
}
_GROUPS = (_ENDING, _TRUNCATION, _DISCOUNT, _STEP, _CELL, _OLD, _NEXT_VALUE)
WORDS = {name: words for group in _GROUPS for name, words in group.items()}
WORDS["fixed gamma"] = "It has a γ of its own built in; use the gamma that it is given."
WORDS["fixed alpha"] = "It has an α of its own built in; use the alpha that it is given."
USUAL = {"gamma": (0.9, 0.95, 0.99, 0.8, 0.98, 0.999, 0.5), "alpha": (0.1, 0.5, 0.01, 0.05, 0.2)}

_FOR_ANY_Q = {"own state", "same action", "argmax", "min", "mean", "whole table"}
_ONLY_FOR = {
    "sarsa": {"max"},
    "q-learning": {"taken", "four actions"},
    "expected-sarsa": {"greedy", "sampled", "short", "explores", "ties"},
    "double-q": {"one table", "other's max", "crossed"},
}
_NOT_FOR = {kind: {*_NEXT_VALUE} - _FOR_ANY_Q - only for kind, only in _ONLY_FOR.items()}
_NOT_FOR["td0"] = {*_CELL, *_NEXT_VALUE} - {"next state", "own state"}
_RIGHT = {"q-learning": "max", "expected-sarsa": "expected", "double-q": "double"}
_COMMON = {"termination", "truncation", "no gamma", "sign", "max", "taken"}
_COMMON |= {"next state", "starts at next"}  # the wrong cell, in place and as a returned value
_MOST_AT_ONCE = 3  # beyond which only the common mistakes are combined, to keep the search short

_Values = float | np.ndarray  # a whole row's, under the mistake of that name


def updated(kind: str, case: Case, wrong: Collection[str] = ()) -> np.ndarray | None:
    """Return the table after one update with these mistakes, or None if they would raise."""
    s, a, s2, a2 = case.state, case.action, case.next_state, case.next_action
    if (case.terminated and "skips end" in wrong) or (case.truncated and "skips limit" in wrong):
        return case.table
    cells: dict[str, tuple[int, int | slice]] = {
        "next state": (s2, a),
        "next pair": (s2, a2),
        "next action": (s, a2),
        "transposed": (a, s),
        "whole row": np.s_[s, :],
    }
    cell = next((cells[name] for name in wrong if name in cells), (s, a))
    table = case.table.copy()
    try:
        old = table[cell]
    except IndexError:
        return None
    old = table[s2, a] if "starts at next" in wrong else old
    # Where the cell is wrong, the error may still come from the right one, and the other way round.
    subtracted = old if "old of next" not in wrong else table[(s2, a) if cell == (s, a) else (s, a)]
    table[cell] = _new_value(case, wrong, old, subtracted, _next_value(kind, case, wrong))
    return table


def _next_value(kind: str, case: Case, wrong: Collection[str]) -> float:
    stops = case.terminated and "termination" not in wrong
    if "both flags" in wrong:
        stops &= not case.truncated
    stops |= case.truncated and "truncation" in wrong
    if "never" in wrong or stops != ("inverted" in wrong):
        return 0.0
    state = case.state if "own state" in wrong else case.next_state
    row = case.table[state].tolist()
    other = row if case.other is None else case.other[state].tolist()
    best, mean, epsilon = max(row), sum(row) / len(row), case.epsilon
    expected = (1 - epsilon) * best + epsilon * mean
    values = {
        **dict.fromkeys(("max", "greedy", "one table"), best),
        **dict.fromkeys(("taken", "sampled"), row[case.next_action]),
        "same action": row[case.action],
        "argmax": row.index(best),
        "four actions": max(row[:4]),
        "min": min(row),
        "mean": mean,
        "whole table": case.table.max() if "whole table" in wrong else 0.0,
        "expected": expected,
        "short": expected - epsilon * best / len(row),
        "explores": epsilon * best + (1 - epsilon) * mean,
        "ties": expected + (1 - epsilon) * best * (row.count(best) - 1),
        "double": other[row.index(best)],
        "other's max": max(other),
        "crossed": row[other.index(max(other))],
    }
    return values[next((name for name in wrong if name in values), _RIGHT.get(kind, "taken"))]


def _new_value(
    case: Case, wrong: Collection[str], old: _Values, subtracted: _Values, following: float
) -> _Values:
    alpha, gamma = (case.gamma, case.alpha) if "swapped" in wrong else (case.alpha, case.gamma)
    if "no alpha" in wrong or (case.terminated and "jumps at end" in wrong):
        alpha = 1.0
    weights = {
        "loses reward": (not case.terminated, 1, 1),
        "gamma on reward": (gamma, 1, 1),
        "gamma on old": (1, 1, gamma),
        "sign": (-1, -1, -1),
        "sign of reward": (-1, 1, 1),
        "sign of next": (1, -1, 1),
        "sign of old": (1, 1, -1),
        "no old": (1, 1, 0),
    }
    terms = [case.reward, following * (1.0 if "no gamma" in wrong else gamma), -subtracted]
    for name in weights.keys() & wrong:
        terms = [term * weight for term, weight in zip(terms, weights[name], strict=True)]
    error = sum(terms)
    if "error only" in wrong:
        return error
    step = (1 - alpha if "weights" in wrong else alpha) * error
    return step if "overwrites" in wrong else old + step


def fits(kind: str, case: Case, result: np.ndarray | None, wrong: Collection[str] = ()) -> bool:
    """Return whether the update with these mistakes gives this result."""
    if case.next_action != UNKNOWN:
        return case.agree(result, updated(kind, case, wrong))
    actions = range(case.table.shape[1])
    return any(fits(kind, case._replace(next_action=a), result, wrong) for a in actions)


def guesses(kind: str, most: int = len(_GROUPS)) -> Iterator[tuple[str, ...]]:
    """Yield the sets of at most so many mistakes that can occur together, smallest first."""
    for count in range(1, most + 1):
        allowed = (set(WORDS) if count <= _MOST_AT_ONCE else _COMMON) - _NOT_FOR[kind]
        groups = [[name for name in group if name in allowed] for group in _GROUPS]
        for chosen in itertools.combinations(groups, count):
            yield from itertools.product(*chosen)


RULES = {
    "td0": "V(s) ← V(s) + α·(r + γ·V(s′) − V(s))",
    "sarsa": "Q(s,a) ← Q(s,a) + α·(r + γ·Q(s′,a′) − Q(s,a))",
    "expected-sarsa": "Q(s,a) ← Q(s,a) + α·(r + γ·Σ π(b|s′)Q(s′,b) − Q(s,a))",
    "q-learning": "Q(s,a) ← Q(s,a) + α·(r + γ·max Q(s′,·) − Q(s,a))",
    "double-q": "Q(s,a) ← Q(s,a) + α·(r + γ·Q₂(s′,argmax Q(s′,·)) − Q(s,a))",
}
# These are mistakes only if the setting is known to be there, and not merely guessed at.
_NEEDS = {"no gamma": "gamma", "no alpha": "alpha", "weights": "alpha", "swapped": "alpha"}
_NEEDS |= {"greedy": "epsilon", "mean": "epsilon", "explores": "epsilon"}
_MOST_NUMBERS = 10

Wrong = tuple[str, ...]


class ObservedUpdate(NamedTuple):
    """One update: its case, the table that it left (None for an exception), and what was about."""

    case: Case
    result: np.ndarray | None
    numbers: Mapping[str, float]
    place: int


class MistakeFit(NamedTuple):
    """The mistakes that give every update, and the updates with their settings filled in."""

    wrong: Wrong
    seen: list[ObservedUpdate]
    sure: bool = True


def settings_of(kind: str) -> list[str]:
    """Return the settings that this kind's update has."""
    return ["alpha", "gamma", *["epsilon"] * (kind == "expected-sarsa")]


def sources(numbers: Mapping[str, float], role: str) -> list[str]:
    """Return the variables that are named as this setting."""
    return [name for name in numbers if role in roles(name)][:_MOST_NUMBERS]


def tidied(kind: str, seen: Sequence[ObservedUpdate]) -> list[ObservedUpdate]:
    """Take out what right answers may differ in: ties, and setting a terminal row to 0."""

    def clears(one: ObservedUpdate) -> bool:
        case, row = one.case, one.case.next_state
        ends = case.terminated and row != case.state and case.table[row].any()
        return bool(ends and one.result is not None and not one.result[row].any())

    kept, clearing = [], any(map(clears, seen))
    for one in seen:
        case, row = one.case, one.case.table[one.case.next_state]
        tie = kind == "double-q" and not case.terminated and (row == row.max()).sum() > 1
        if clears(one):
            result = np.array(one.result)
            result[case.next_state] = row
            one = one._replace(result=result)
        if not (tie or (clearing and case.terminated and case.state == case.next_state)):
            kept.append(one)
    return kept


def oriented(case: Case, tables: Sequence[np.ndarray | None]) -> tuple[Case, np.ndarray | None]:
    """Return the case and its result, with the table that a coin chose as the one updated."""
    if len(tables) == 1 or case.other is None:
        return case, tables[0]
    turned = case._replace(table=case.other, other=case.table, turned=True)
    first_stays, second_stays = map(case.agree, (case.table, case.other), tables)
    # If neither table changed, the coin may have chosen one that was at its target already.
    if first_stays and (not second_stays or fits("double-q", turned, tables[1])):
        return turned, tables[1]
    return case, tables[0] if second_stays else np.full(case.table.shape, np.nan)


def fitted(
    kind: str, seen: Sequence[ObservedUpdate], free: Sequence[str], wrong: Wrong = ()
) -> MistakeFit | None:
    """Return a fit if the rule, with just these mistakes, gives every update.

    The ``free`` settings are the work's own, so each variable that may hold one is tried.
    """
    options = {role: sources(seen[0].numbers, role) for role in free}
    if "alpha" in options:
        options["alpha"].append("")  # none of them: it decays
    spreads = (False, True) if kind == "expected-sarsa" else (False,)
    for names, spread in itertools.product(itertools.product(*options.values()), spreads):
        choice = dict(zip(free, names, strict=True))
        filled = _filled(seen, choice, spread)
        decays, kept = choice.get("alpha") == "", []
        for one in _decaying(kind, filled, wrong) if decays else filled:
            if not fits(kind, one.case, one.result, wrong):
                break
            kept.append(one)
        else:
            if not decays:
                return MistakeFit(wrong, kept)
            # An α that stays the same must be the one named, if any is.
            alphas = [one.case.alpha for one in kept] or [1.0]
            unnamed = options["alpha"] == [""] and max(alphas) < 0.999
            if (unnamed or np.ptp(alphas) > 1e-3) and len(kept) > len(seen) / 3:
                return MistakeFit(wrong, kept)
    return None


def mistaken(kind: str, seen: Sequence[ObservedUpdate], free: Sequence[str]) -> MistakeFit | None:
    """Return the fewest mistakes that give every update, if any do."""
    if kind == "double-q":
        # Where neither table moved, the coin is unknown.
        moved = [one for one in seen if not one.case.agree(one.case.table, one.result)]
        seen = moved if len(moved) > 0.9 * len(seen) else seen
        # The code for one side of the coin may be right, and that for the other wrong.
        sides = [[one for one in seen if one.case.turned == side] for side in (False, True)]
        for side, other in itertools.permutations(sides):
            if min(len(side), len(other)) > len(seen) / 4 and fitted(kind, other, free):
                seen = side
                break
    unnamed = {role for role in free if not any(role in roles(n) for n in seen[0].numbers)}
    matches = (fitted(kind, seen, free, wrong) for wrong in guesses(kind, 1) if free)
    match = next(filter(None, matches), None)
    if match is None and not unnamed:
        filled = with_settings(seen, free)
        for role, value in ((name, usual) for name in USUAL for usual in USUAL[name]):
            fixed = ((one.case._replace(**{role: value}), one.result) for one in filled)  # type: ignore[arg-type]
            if all(fits(kind, *pair) for pair in fixed):
                return MistakeFit((f"fixed {role}",), filled)
        wrong = _explain(kind, filled)
        match = MistakeFit(wrong, filled) if wrong else None
    return match and match._replace(sure=not unnamed & {_NEEDS.get(m) for m in match.wrong})


def _explain(kind: str, seen: Sequence[ObservedUpdate]) -> Wrong:
    """Return the fewest mistakes that give exactly these results, or none if no set does."""
    observed = [(one.case, one.result) for one in seen]
    for wrong in guesses(kind):
        for i, (case, result) in enumerate(observed):
            if not fits(kind, case, result, wrong):
                # A case that refuted one guess is likely to refute the next.
                observed.insert(0, observed.pop(i))
                break
        else:
            return wrong
    return ()


def with_settings(seen: Sequence[ObservedUpdate], free: Sequence[str]) -> list[ObservedUpdate]:
    """Return the updates with the likeliest value of each free setting."""
    choice = {role: name for role in free for name in sources(seen[0].numbers, role)[:1]}
    return list(_filled(seen, choice))


def _filled(
    seen: Sequence[ObservedUpdate], choice: Mapping[str, str], spread: bool = False
) -> Iterator[ObservedUpdate]:
    for one in seen:
        values = {role: one.numbers.get(name, np.nan) for role, name in choice.items()}
        if spread:  # ε shared among the other actions alone is ε-greedy with a larger ε
            A = one.case.table.shape[1]
            values["epsilon"] = values.get("epsilon", one.case.epsilon) * A / max(A - 1, 1)
        yield one._replace(case=one.case._replace(**values))  # type: ignore[arg-type]


def _decaying(kind: str, seen: Iterator[ObservedUpdate], wrong: Wrong) -> Iterator[ObservedUpdate]:
    """Give each update the α that it implies, if that is in (0, 1] and has not risen in its cell.

    Under any other rule the implied α jumps about, and so the update does not fit.
    """
    last: dict[tuple[int, int], float] = {}
    samples = kind == "sarsa" or {"taken", "sampled"} & {*wrong}
    for one in seen:
        case, cell = one.case, (one.case.state, one.case.action)
        whole = updated(kind, case._replace(alpha=1.0), wrong)
        if one.result is None or whole is None:
            yield one._replace(result=np.full(case.table.shape, np.nan))
        elif case.next_action != UNKNOWN or case.terminated or not samples:
            alpha = most = 1.0 if kind == "double-q" else last.get(cell, 1.0)
            if abs(step := whole[cell] - case.table[cell]) > 1e-3 * np.abs(case.table).max():
                implied = (one.result[cell] - case.table[cell]) / step
                alpha = last[cell] = float(np.clip(implied, 1e-4, min(1, most * 1.001)))
                yield one._replace(case=case._replace(alpha=alpha))


def faults(kind: str, match: MistakeFit, show: Callable[[ObservedUpdate], str]) -> list[Fault]:
    """Return each mistake, with the simplest case on which it shows and the fewest others do."""
    failing = [one for one in match.seen if not fits(kind, one.case, one.result)]
    wrong, first = match.wrong, match.seen[0].case

    def rank(one: ObservedUpdate, name: str) -> tuple[bool, bool, int]:
        case, result = one.case, updated(kind, one.case, wrong)
        shows = [m for m in wrong if not case.agree(result, updated(kind, case, {*wrong} - {m}))]
        plain = case.table.shape == first.table.shape and case.alpha == first.alpha
        return name not in shows, not plain or one.place > 128, len(shows)

    shown = {m: show(min(failing or match.seen, key=lambda one: rank(one, m))) for m in wrong}
    return [Fault(m, WORDS[m], case) for m, case in shown.items()]


def differences(kind: str, one: ObservedUpdate, axes: Axes) -> list[str]:
    """Return a line for each of the first cells that an update got wrong."""
    wanted, got = np.asarray(updated(kind, one.case)), np.asarray(one.result)
    symbol = "V" if axes.actions is None else "Q₂" if one.case.turned else "Q"

    def cell(s: int, a: int) -> str:
        return f"{axes.states[s]}, {axes.actions[a]}" if axes.actions else str(axes.states[s])

    return [
        f"{symbol}[{cell(s, a)}] should be {wanted[s, a]:.8g}, but is {got[s, a]:.8g}"
        for s, a in np.ndindex(wanted.shape)
        if not one.case.agree(wanted[s, a], got[s, a])
    ][:4]
