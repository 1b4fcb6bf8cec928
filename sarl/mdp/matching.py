"""Fitting a policy, a table or a model to another problem's rows, by the labels of both."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from sarl.mdp.labels import (
    Labels,
    are_numbers,
    as_label,
    in_order,
    is_frame,
    unless_counting,
    untagged,
)
from sarl.mdp.model import MDP, hidden_states, over_states
from sarl.mdp.spaces import Numbered
from sarl.mdp.validate import TYPED
from sarl.support import checks
from sarl.support.errors import InputError, notify

Role: TypeAlias = Literal["policy", "V", "Q"]
"""What is wanted. V stands in for Q where there is none."""


_MOVES = {(-1, 0): "up", (0, 1): "right", (1, 0): "down", (0, -1): "left"}
_DIRECTIONS = {
    synonym: synonyms.split()[0]
    for synonyms in ("up u north ↑ ^", "right r east → >", "down d south ↓ v", "left l west ← <")
    for synonym in synonyms.split()
}


class Tabular(Protocol):
    """Rows and columns that may have no model."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def state_labels(self) -> Labels: ...
    @property
    def action_labels(self) -> Labels: ...
    @property
    def model(self) -> MDP | None: ...


@dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """A policy or values, with the names of their rows and columns, until a problem is known."""

    table: np.ndarray
    """(S,) or (S, A). A policy of shape (S,) holds places among ``actions``."""
    states: Labels = None
    actions: Labels = None
    by_line: bool = False
    """Whether it has a row for every whole number, as a hand-in file has."""
    as_one_column: np.ndarray | None = None
    """The other reading of a file whose lines, such as 1,5, hold two numbers or one."""
    ordered: bool = False
    """Whether its rows and columns are in the order of some model, as those of a result are."""
    is_q: bool = False
    """Whether it is known to hold Q, so that as a policy it stands for the greedy one."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.table, dtype)

    def __repr__(self) -> str:
        names = [None if x is None else list(x) for x in (self.states, self.actions)]
        digest = hashlib.sha256(self.table.tobytes() + repr(names).encode()).hexdigest()
        return f"<table of shape {self.table.shape} with labels, {digest[:16]}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labelled) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


def labelled(given: object, role: Role) -> Labelled | None:
    """Return what a Run, a Solution, a dict, a Series or a DataFrame holds; None for the rest."""
    if isinstance(given, Labelled):
        return given
    axes = getattr(given, "axes", None)
    if (
        axes
        and all(type(x).__name__ == "RangeIndex" for x in axes)
        and are_numbers(np.asarray(given).ravel())
    ):
        return None  # pandas has numbered it, and nobody has named anything
    if is_frame(given):
        return _of_mapping(dict(zip(given.index, given.to_dict("records"), strict=True)), role)
    if hasattr(given, "V") and hasattr(given, "policy"):
        table = getattr(given, role, None)
        table = np.array(given.V if table is None else table)
        labels = (getattr(given, f"{kind}_labels", None) for kind in ("state", "action"))
        states, actions = (None if x is None else tuple(x) for x in labels)
        # A solution has NaN where the start never leads, and there any first value will do.
        return Labelled(np.where(np.isnan(table), 0, table), states, actions, ordered=True)
    if isinstance(given, Mapping) or hasattr(given, "to_dict"):
        return _of_mapping(given if isinstance(given, Mapping) else given.to_dict(), role)
    words = given.tolist() if isinstance(given, np.ndarray) and given.dtype.kind in "UO" else given
    if role == "policy" and isinstance(words, list | tuple) and set(map(type, words)) == {str}:
        return chosen(words, None)
    return None


def matched(given: object, target: MDP | Tabular, role: Role) -> object:
    """Return a policy or values in the target's order. What has no labels keeps its own.

    Given as a policy, a table Q stands for its greedy policy.

    >>> mdp = MDP.from_outcomes(["a", "b", "b"], ["x", "x", "y"], ["b"] * 3, [1] * 3, [0] * 3)
    >>> matched({"b": "y", "a": "x"}, mdp, "policy").tolist()
    [0, 1]
    """
    model = target if isinstance(target, MDP) else target.model
    S, A = target.available.shape if isinstance(target, MDP) else target.shape
    if (source := labelled(given, role)) is None:
        return _unless_q(given, model, A) if role == "policy" else given
    states, table = target.state_labels, source.table
    what = "the policy" if role == "policy" else "the table of values"
    if isinstance(target, MDP) and len(table) == S - len(hidden_states(target)) < S:
        S, states = len(table), None if states is None else states[: len(table)]
    if source.as_one_column is not None and (role == "V" or A != 2):
        table = source.as_one_column
    elif source.as_one_column is not None:
        notify(f"a line such as 1,5 in {what} was read as two numbers; for one, write 1.5")
    offered = np.ones((S, A), np.bool_) if model is None else model.available[:S]
    idle = np.zeros(S, np.bool_) if model is None else model.terminal[:S]
    actions = target.action_labels
    if model is not None and (layout := model.layout) is not None:
        # Gymnasium numbers the squares and the moves of its grids, which people name.
        if states is None and _has_words(source.states):
            states = layout.squares[:S]
        if actions is None and _has_words(source.actions):
            actions = [_MOVES.get(move, a) for a, move in enumerate(layout.moves)]
            actions += range(len(actions), A)
    rows = _rows(what, source, states, idle)
    fitted, known = table[rows], rows >= 0
    if role == "V" and table.ndim == 2:
        fitted = fitted.max(axis=1)
    if role == "policy":
        fitted = _policy(fitted, source, actions, offered, known & ~idle)
    else:
        if fitted.ndim == 2:
            fitted = _by_action(what, fitted, source, actions, A)
        fitted[~known] = 0.0
        fitted[np.isneginf(fitted)] = 0.0
    return over_states(target, fitted) if isinstance(target, MDP) else fitted


def _of_mapping(given: Mapping[Hashable, object], role: Role) -> Labelled:
    if not given:
        raise InputError("the policy or the table of values is empty; give an entry for each state")
    states, entries = tuple(map(as_label, given)), list(given.values())
    if len(rows := [x for x in entries if isinstance(x, Mapping)]) == len(entries):
        keys = in_order(key for row in rows for key in row)
        table = checks.floats("the table", [[row.get(key, 0) for key in keys] for row in rows])
        if table.ndim != 2 or not keys:
            raise InputError("the table is not one of numbers; give {state: {action: number}}")
        return Labelled(table, states, tuple(map(as_label, keys)))
    if role != "policy" or all(isinstance(x, list | np.ndarray) for x in entries):
        if (table := checks.floats("the table", entries)).ndim > 2 or not table.size:
            raise InputError(f"the table has shape {table.shape}; give a number or a row a state")
        return Labelled(table, states)
    return chosen(list(map(as_label, entries)), states)


def chosen(
    choices: Sequence[Hashable], states: Labels, by_line: bool = False, order: Labels = None
) -> Labelled:
    """Return the policy that takes these actions, by label. ``order`` is the model's, if known."""
    ordered = order is not None and set(choices) <= set(order)
    place = {x: i for i, x in enumerate(order if order and ordered else in_order(choices))}
    table = np.array([place[x] for x in choices])
    return Labelled(table, states, tuple(place), by_line, ordered=ordered)


def _unless_q(given: object, model: MDP | None, n_actions: int) -> object:
    """Return an unlabelled policy as it is, and a table Q as its greedy actions."""
    try:
        table = np.asarray(given, np.float64)
    except (TypeError, ValueError, OverflowError):
        return given
    if table.shape[1:] != (n_actions,) or np.isnan(table).any() or not _holds_values(table):
        return given
    if model is not None and len(table) <= model.n_states:
        table = np.where(model.available[: len(table)], table, -np.inf)
    return table.argmax(axis=1)


def _holds_values(table: np.ndarray) -> bool:
    """Tell a table Q from probabilities with a slip in them, which must be refused."""
    totals = table[table.any(axis=1)].sum(axis=1)
    if not len(totals) or 2 * np.count_nonzero(np.abs(totals - 1) <= TYPED) >= len(totals):
        return False
    alike = len(totals) > 1 and np.allclose(totals, totals[0])  # as percentages are
    if (table >= 0).all() and (alike or np.allclose(totals, 1, 0, 0.2)):
        return False
    notify("the rows of the policy are not probabilities, so it is taken for Q, and is greedy")
    return True


def _loosely(label: Hashable) -> str:
    text = unicodedata.normalize("NFKC", str(untagged(label))).casefold().replace(" ", "")
    return _DIRECTIONS.get(text, text)


# A file spells the label (0, 1) as text, and so does a grid. People also vary a word's case.
_SPELLINGS: tuple[Callable[[Hashable], Hashable], ...] = (
    lambda label: label,
    str,
    lambda label: str(untagged(label)),
    _loosely,
)


def _places(given: Sequence[Hashable], wanted: Sequence[Hashable]) -> np.ndarray:
    """Return where each wanted label is among those given, or −1.

    Labels are compared by the spelling that matches most, of those that keep them all apart.
    """
    best = np.full(len(wanted), -1)
    labels = [[as_label(label) for label in side] for side in (given, wanted)]
    for spelling in _SPELLINGS:
        given_keys, wanted_keys = (list(map(spelling, side)) for side in labels)
        place = {key: i for i, key in enumerate(given_keys)}
        apart = len(place) == len(given) and len(set(wanted_keys)) == len(wanted)
        found = np.array([place.get(key, -1) for key in wanted_keys], np.intp)
        if (apart or spelling is _SPELLINGS[0]) and (found >= 0).sum() > (best >= 0).sum():
            best = found
        if (best >= 0).sum() == min(len(given), len(wanted)):
            break
    return best


def _is_named(labels: Labels) -> bool:
    return labels is not None and unless_counting(tuple(labels)) is not None


def _has_words(labels: Labels) -> bool:
    return labels is not None and not all(isinstance(x, int | float) for x in labels)


def _order(given: Labels, count: int, wanted: Labels, size: int, ordered: bool) -> np.ndarray:
    """As `_places`. Where one side has no names and they do not agree, order is all there is.

    Names have an order only if they come from a result, or count up as s1, s2, … do.
    """
    names = range(count) if given is None else given
    found = _places(names, range(size) if wanted is None else wanted)
    if count != size or (found >= 0).all():
        return found
    if not _is_named(given):
        return np.arange(size)
    if _is_named(wanted) or (found >= 0).any():
        return found
    if ordered:
        return np.arange(size)
    ends = [re.fullmatch(r"\D+(\d{1,9})", str(name)) for name in names]
    numbers = [int(match[1]) for match in ends if match]
    counts_up = sorted(numbers) in (list(range(size)), list(range(1, size + 1)))
    return np.argsort(numbers) if counts_up else found


def _rows(what: str, source: Labelled, wanted: Labels, idle: np.ndarray) -> np.ndarray:
    count, size = len(source.table), len(idle)
    names: Sequence[Hashable] = range(size) if wanted is None else wanted
    if source.by_line and len(numbers := [x for x in names if isinstance(x, int)]) == size:
        lines = np.array(numbers) - min(*numbers, 1)
        if lines.max() < count and (wanted is not None or count == size):
            return lines
    rows = _order(source.states, count, wanted, size, source.ordered)
    missing, spare = np.flatnonzero((rows < 0) & ~idle), np.setdiff1d(np.arange(count), rows)
    if count != size and source.states is None and (len(missing) or len(spare)):
        raise InputError(f"{what} has {count:,} states, and the problem {size:,}; give its own")
    given_names: Sequence[Hashable] = range(count) if source.states is None else source.states
    lacks = len(missing) and f"lacks {len(missing):,} state(s), such as {names[missing[0]]!r}"
    has = len(spare) and f"has {len(spare):,} unknown state(s), such as {given_names[spare[0]]!r}"
    if lacks and has:
        raise InputError(f"{what} {lacks}, and {has}; name the states as the problem does")
    if lacks:
        notify(f"{what} {lacks}; they get {'the first action' if 'policy' in what else 0}")
    elif has:
        notify(f"{what} {has}; they were not used")
    return rows


def _by_action(
    what: str, table: np.ndarray, source: Labelled, wanted: Labels, size: int, absent: float = 0.0
) -> np.ndarray:
    if source.actions is None and table.shape[1] != size:
        raise InputError(
            f"{what} has {table.shape[1]} actions, and the problem {size}; give its own"
        )
    columns = _order(source.actions, table.shape[1], wanted, size, source.ordered)
    used = np.flatnonzero((np.isfinite(table) & (table != 0)).any(axis=0))
    if len(lost := np.setdiff1d(used, columns)):
        raise _unknown(what, lost[0], source.actions, wanted, size)
    return np.where(columns >= 0, table[:, columns], absent)


def _policy(
    table: np.ndarray, source: Labelled, wanted: Labels, offered: np.ndarray, acts: np.ndarray
) -> np.ndarray:
    """Return the policy in the wanted columns, with the first action on offer outside ``acts``."""
    first, size, given = offered.argmax(axis=1), offered.shape[1], source.actions
    if table.ndim == 2:
        table = np.where(acts[:, None], table, 0.0)
        if source.is_q or _holds_values(table):
            Q = _by_action("the policy", table, source, wanted, size, -np.inf)
            return np.where(acts, np.where(offered, Q, -np.inf).argmax(axis=1), first)
        table = _by_action("the policy", table, source, wanted, size)
        return np.where(acts[:, None], table, first[:, None] == np.arange(size))
    if (
        given
        and wanted
        and not any(isinstance(x, int) for x in wanted)
        and all(type(x) is int and 0 <= x < size for x in given)
    ):
        table, given = np.array(given)[table], None  # where actions have words, a number is a place
    count = max(size, table.max() + 1) if given is None else len(given)
    columns = _order(given, count, wanted, size, source.ordered)
    moved = np.full(count, -1)
    moved[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
    if (lost := acts & (moved[table] < 0)).any():
        raise _unknown("the policy", table[lost][0], given, wanted, size)
    return np.where(acts, moved[table], first)


def _unknown(what: str, action: int, given: Labels, wanted: Labels, size: int) -> InputError:
    known = list(range(size) if wanted is None else wanted)[:20]
    shown = int(action) if given is None else given[action]
    return InputError(f"{what} has the action {shown!r}, which the problem lacks; use {known}")


def renumbered(model: MDP, states: Numbered, actions: Numbered) -> MDP:
    """Return the model with each label in its row or column. A row that it lacks is terminal.

    It raises ValueError for a label that has no place.
    """
    rows = np.array([states.row(label) for label in model.state_labels or range(model.n_states)])
    columns = np.array(
        [actions.row(label) for label in model.action_labels or range(model.n_actions)]
    )
    if len(set(rows.tolist())) < len(rows) or len(set(columns.tolist())) < len(columns):
        raise ValueError("two labels have one place")
    if all(
        np.array_equal(places, np.arange(order.size))
        for places, order in ((rows, states), (columns, actions))
    ):
        return model
    cells = model.outcome_cells
    start = np.zeros(states.size)
    start[rows] = model.start
    player = np.zeros(states.size, np.int8)
    player[rows] = 0 if model.player is None else model.player
    return MDP.from_outcomes(
        rows[cells // model.n_actions],
        columns[cells % model.n_actions],
        rows[model.next_state],
        model.probability,
        model.reward,
        model.terminated,
        n_states=states.size,
        n_actions=actions.size,
        start=start,
        reward_sd=model.reward_sd,
        time_limit=model.time_limit,
        gamma=model.gamma,
        state_labels=None if states.plain else list(states),
        action_labels=None if actions.plain else list(actions),
        name=model.name,
        player=None if model.player is None else player,
    )
