"""From the columns, tables and arrays that people have to the fields of an MDP."""

import ast
import numbers
import re
import reprlib
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, cast

import numpy as np
from numpy.typing import ArrayLike

from sarl.mdp.labels import Labels, are_numbers, as_label, in_order, places, rows_named
from sarl.mdp.validate import MAX_CELLS, ModelTable, check_size, indices, label_of
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError, notify

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray, spmatrix

States: TypeAlias = ArrayLike | Set[Hashable] | Sequence[Hashable]
"""Some states, listed or as a mask."""
Start: TypeAlias = ArrayLike | Sequence[Hashable] | Mapping[Hashable, float]
"""A state, or a distribution over the states."""
SparseList: TypeAlias = "Sequence[sparray | spmatrix]"
Matrices: TypeAlias = "ArrayLike | SparseList"

_TO_SAS = {"SAS": (0, 1, 2), "ASS": (1, 0, 2), "SSA": (0, 2, 1)}
_COLUMNS = ("state", "action", "next_state", "probability", "reward", "terminated", "reward_sd")
_FORM = "give P[state][action] = [(probability, next state, reward, terminated), …]"
_WRITTEN = re.compile(r"0|-?[1-9]\d{0,17}|[(\[].{0,200}[)\]]")


def by_number(
    start: Start | None, terminal: States | None, labels: Sequence[Hashable]
) -> tuple[ArrayLike | None, ArrayLike | None]:
    """Return the start and the terminal states with row numbers in place of these names."""
    place = places(labels)
    first: object = start
    ends: object = terminal
    if isinstance(start, Mapping):
        first = weights = np.zeros(len(labels))
        weights[rows_named("start", list(start), place)] = checks.floats("start", [*start.values()])
    elif start is not None and (
        not (are_numbers(start) and np.ndim(cast(ArrayLike, start)))
        or (isinstance(start, tuple) and as_label(start) in place)
    ):
        (first,) = rows_named("start", [start], place)
    if terminal is not None and not (are_numbers(ends) and np.asarray(ends).dtype == np.bool_):
        ends = np.isin(np.arange(len(labels)), rows_named("terminal", terminal, place))
    return cast(ArrayLike | None, first), cast(ArrayLike | None, ends)


def pack(
    columns: Sequence[object],
    n_states: int | None,
    n_actions: int | None,
    start: Start | None,
    terminal: States | None,
    labels: Labels,
) -> ModelTable:
    """Group outcomes by state and action, keeping their order, and close the terminal states."""
    rows = {n: _column(n, c) for n, c in zip(_COLUMNS, columns, strict=True) if c is not None}
    if len({column.shape for column in rows.values()}) > 1 or not len(rows["state"]):
        sizes = ", ".join(f"{name} {len(column)}" for name, column in rows.items())
        raise InputError(f"the columns have lengths {sizes}; give equal lengths of at least 1")
    S = _count("n_states", n_states, rows, "state", "next_state")
    A = _count("n_actions", n_actions, rows, "action")
    check_size(S, A)
    state = indices("state", rows.pop("state"), S)
    cell = state * np.int32(A) + indices("action", rows.pop("action"), A)
    rows["next_state"] = indices("next_state", rows["next_state"], S)

    ends = _terminal_mask(terminal, S) | (np.bincount(state, minlength=S) == 0)
    rows["terminated"] = ends[rows["next_state"]] | (rows.get("terminated", False) != 0)
    barred = np.isneginf(rows["reward"])
    if ends.any() or barred.any():
        _notify_unpaid(state[ends[state]], rows["reward"][ends[state]], labels)
        # A reward of −∞ is the usual way to say that a state does not offer an action.
        totals = np.bincount(cell, rows["probability"], S * A)[cell] if barred.any() else 1
        withdrawn = cell[barred & ((rows["probability"] > 0) | (totals == 0))]
        keep = ~ends[state] & ~barred & ~np.isin(cell, withdrawn)
        closed = np.flatnonzero(np.repeat(ends, A)).astype(np.int32)
        idle: dict[str, ArrayLike] = {
            "next_state": closed // A,
            "probability": 1.0,
            "terminated": True,
        }
        rows = {
            name: np.append(column[keep], np.broadcast_to(idle.get(name, 0.0), closed.shape))
            for name, column in rows.items()
        }
        cell = np.append(cell[keep], closed)
    if (cell[1:] < cell[:-1]).any():
        order = np.argsort(cell, kind="stable")
        rows = {name: column[order] for name, column in rows.items()}
    offsets = np.append(0, np.cumsum(np.bincount(cell, minlength=S * A)))
    table = {"n_states": S, "n_actions": A, "offsets": offsets, "start": start_of(start, ends)}
    return cast(ModelTable, table | rows)


def players_by_row(player: Mapping[Hashable, int], labels: Labels, table: ModelTable) -> np.ndarray:
    """Return who moves in each state, from a dict that may leave out where no move leads on."""
    S, A = table["n_states"], table["n_actions"]
    rows = rows_named("player", list(player), places(labels or range(S)))
    acts = ~np.logical_and.reduceat(
        table["terminated"] & (table["reward"] == 0), table["offsets"][:-1:A]
    )
    if len(missing := np.setdiff1d(np.flatnonzero(acts), rows)):
        raise InputError(f"player leaves out state {label_of(labels, missing[0])}; add it")
    movers = np.zeros(S, np.int8)
    movers[rows] = indices("player", list(player.values()), 2)
    return movers


def _terminal_mask(terminal: States | None, n_states: int) -> np.ndarray:
    """Return a mask over the states from a mask, a collection of states, or None."""
    mask = np.zeros(n_states, np.bool_)
    given = list(terminal) if isinstance(terminal, Set) else terminal
    try:
        listed = np.asarray(given)
    except ValueError:
        raise InputTypeError("terminal is ragged; list states, or give a mask") from None
    if listed.dtype == np.bool_:
        if listed.shape != mask.shape:
            raise InputError(f"the terminal mask has shape {listed.shape}; give {mask.shape}")
        return listed.copy()
    if terminal is not None:
        states = indices("terminal", listed, n_states)
        if states.size == n_states > 2 and states.max() <= 1:
            raise InputError("terminal looks like a mask of 0 and 1; give bools, or list states")
        mask[states] = True
    return mask


def _notify_unpaid(state: np.ndarray, reward: np.ndarray, labels: Labels) -> None:
    """Name the rewards, if any, that are lost because these states are terminal."""
    if (lost := np.isfinite(reward) & (reward != 0)).any():
        first, others = int(state[lost][0]), len(np.unique(state[lost])) - 1
        name = label_of(labels, first) if labels is not None and first < len(labels) else first
        notify(
            f"state {name} is terminal, so its reward {reward[lost][0]:g} is never paid"
            + (f", nor are those of {others:,} more such state(s)" if others else "")
            + "; pay it on the step that arrives there, or give from_arrays an R of shape (S,)"
        )


def _column(name: str, values: object) -> np.ndarray:
    try:
        column = np.asarray(values)
        column = np.asarray(column.tolist()) if column.dtype == object else column
    except ValueError:  # a ragged list
        column = np.empty(())
    if column.ndim != 1 or column.dtype.kind not in "biuf":
        raise InputTypeError(f"{name} is not a column of numbers; give one entry for each outcome")
    if name == "terminated" and column.dtype != np.bool_:
        return indices(name, column, 2, np.bool_)
    return column


def _count(name: str, given: int | None, rows: dict[str, np.ndarray], *columns: str) -> int:
    if given is not None:
        return checks.whole(name, given)
    return 1 + max(int(indices(column, rows[column], MAX_CELLS).max()) for column in columns)


def uniform_over(states: np.ndarray) -> np.ndarray:
    """Return the uniform distribution over a mask, or over all states if the mask is empty."""
    return states / states.sum() if states.any() else np.full(len(states), 1 / len(states))


def start_of(start: Start | None, ends: np.ndarray) -> object:
    """Return the start distribution, which by default is uniform outside ``ends``."""
    if start is None:
        return uniform_over(~ends)
    if isinstance(start, Mapping):
        return by_number(start, None, range(len(ends)))[0]
    if np.isscalar(start) or getattr(start, "ndim", 1) == 0:
        state = checks.whole("start", np.asarray(start).item(), 0, len(ends) - 1)
        return (np.arange(len(ends)) == state) * 1.0
    return start


def fitting_axes(P: Matrices) -> list[str]:
    """Return the orders of axes that the shape of P allows.

    >>> fitting_axes(np.zeros((3, 3, 2))), fitting_axes(np.zeros((2, 2, 2)))
    (['SSA'], ['SAS', 'ASS', 'SSA'])
    """
    if _is_sparse_list(P):
        return ["ASS"]
    shape = _dense("P", P).shape
    return [x for x, (s, _, t) in _TO_SAS.items() if len(shape) == 3 and shape[s] == shape[t]]


def outcomes_of_arrays(
    P: Matrices, R: Matrices, terminal: States | None, axes: str | None
) -> tuple[list[np.ndarray], tuple[int, int], np.ndarray]:
    """Return the columns of the outcomes that have a chance, (S, A), and the terminal states."""
    if axes is None and (_lists_square_matrices(P) or _lists_square_matrices(R)):
        raise InputError(
            "with as many actions as states, a list of matrices may have one for each of either; "
            'give axes="ASS" if for each action, or axes="SAS" if for each state'
        )
    axes = checks.one_of("axes", "SAS" if axes is None else axes, _TO_SAS)
    (S, A), (state, action, after, p) = _chances(P, axes)
    ends = _terminal_mask(terminal, S)
    reward, of_pairs = _rewards(R, axes, (S, A), (state, action, after))
    barred, given = np.isneginf(of_pairs), np.zeros((S, A), np.bool_)
    given[state, action] = True
    if (empty := np.argwhere(~given & ~barred & ~ends[:, None])).size:
        raise InputError(
            f"the probabilities of state {empty[0, 0]}, action {empty[0, 1]} sum to 0; make them "
            "sum to 1, list the state in terminal, or give the pair the reward -inf to withdraw it"
        )
    if (stuck := (barred & ~given).all(axis=1) & ~ends).any():
        raise InputError(
            f"state {stuck.argmax()} offers no action; give it one, or make it terminal"
        )
    kept = ~ends[state]
    columns = [x[kept] for x in (state, action, after, p, reward, np.zeros(len(p), np.bool_))]
    # A reward that no action alters is one for being there, and a last step pays it.
    pays = ends & ((of_pairs == of_pairs.max(axis=1, keepdims=True)) | barred).all(axis=1)
    pays &= (~barred & (of_pairs != 0)).any(axis=1)
    last, acts = np.nonzero(pays[:, None] & ~barred)
    more = (last, acts, last, np.ones(len(last)), of_pairs[last, acts], ends[last])
    columns = [np.append(*both) for both in zip(columns, more, strict=True)]
    unpaid, acts = np.nonzero((ends & ~pays)[:, None] & ~barred)
    dropped = ~kept & ~pays[state]
    lost = np.append(reward[dropped], of_pairs[unpaid, acts])
    _notify_unpaid(np.append(state[dropped], unpaid), lost, None)
    if not len(columns[0]):
        raise InputError("every state is terminal; leave at least one to act in")
    return columns, (S, A), ends


def _chances(P: Matrices, axes: str) -> tuple[tuple[int, int], tuple[np.ndarray, ...]]:
    if _is_sparse_list(P):
        if axes == "SAS":
            raise InputTypeError('P is a list of sparse matrices, which needs axes="ASS"')
        parts = [matrix.tocoo() for matrix in _by_action("P", P)]
        state, after, p = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("row", "col", "data")
        )
        action = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
        return (parts[0].shape[0], len(parts)), tuple(x[p != 0] for x in (state, action, after, p))
    dense = _dense("P", P)
    if axes not in (fitting := fitting_axes(dense)) or not dense.size:
        others = (f'; for ({", ".join(x)}), axes="{x}"' for x in fitting or _TO_SAS if x != axes)
        raise InputError(f"P has shape {dense.shape}; give ({', '.join(axes)}){''.join(others)}")
    dense = dense.transpose(_TO_SAS[axes])
    rows = np.nonzero(dense)
    return (dense.shape[0], dense.shape[1]), (*rows, dense[rows])


def _rewards(
    R: Matrices, axes: str, shape: tuple[int, int], rows: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the outcomes' rewards, and what R says of whole pairs, (S, A)."""
    (S, A), (state, action, after) = shape, rows
    if _is_sparse_list(R):
        matrices = _by_action("R", R)
        if (len(matrices), matrices[0].shape[0]) != (A, S):
            raise InputError(f"R does not match P; give {A} matrices of shape {(S, S)}")
        if axes == "SAS" and S == A > 1:
            raise InputError(
                "with as many states as actions, R may list a matrix for each of either; give P "
                'and R by action, with axes="ASS"'
            )
        reward, of_pairs = np.empty(len(state)), np.zeros(shape)
        for a, matrix in enumerate(matrices):
            if (taken := action == a).any():
                reward[taken] = matrix[state[taken], after[taken]]
            entries = matrix.tocoo()
            of_pairs[entries.row[np.isneginf(entries.data)], a] = -np.inf
        return reward, of_pairs
    dense, full = _dense("R", R), tuple(S if axis == "S" else A for axis in axes)
    if dense.shape == full:
        dense = dense.transpose(_TO_SAS[axes])
        if (dense == dense[:, :1, :1]).all() and (dense != dense[0, 0, 0]).any():
            return dense[rows], dense[:, :, 0]  # a reward for each state, spread out
        return dense[rows], np.where(np.isneginf(dense).any(axis=2), -np.inf, 0.0)
    if dense.shape == shape:
        return dense[state, action], dense
    if dense.shape in ((S,), (S, 1), (1, S)):
        return dense.ravel()[state], np.broadcast_to(dense.reshape(S, 1), shape)
    raise InputError(f"R has shape {dense.shape}; give {(S,)}, {shape} or {full}")


def _lists_square_matrices(given: Matrices) -> bool:
    """Return whether this is a list of n arrays of shape (n, n), where n is more than 1."""
    size = len(given) if isinstance(given, list | tuple) else 0
    matrices = cast(Sequence[object], given)
    return size > 1 and all(getattr(x, "shape", None) == (size, size) for x in matrices)


def _is_sparse_list(given: Matrices) -> TypeGuard[SparseList]:
    of_objects = isinstance(given, np.ndarray) and given.dtype == object and given.ndim == 1
    matrices = cast(
        Sequence[object], given if of_objects or isinstance(given, list | tuple) else ()
    )
    return any(hasattr(matrix, "tocoo") for matrix in matrices)


def _by_action(name: str, given: SparseList) -> list["csr_array"]:
    from scipy.sparse import csr_array

    matrices = [x if hasattr(x, "tocoo") else _dense(name, x) for x in given]
    shapes = {matrix.shape for matrix in matrices}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 2 or not shape[0] == shape[1] > 0:
        raise InputError(f"the matrices of {name} differ in shape; give (S, S) for each action")
    check_size(shape[0], len(matrices))
    return [csr_array(matrix, dtype=np.float64) for matrix in matrices]


def _dense(name: str, values: object) -> np.ndarray:
    if hasattr(values, "toarray") and hasattr(values, "shape"):
        check_size(values.shape[0], values.shape[-1])
        values = values.toarray()
    try:
        if np.iscomplexobj(array := np.asarray(values)):
            raise TypeError
        return np.asarray(array, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputTypeError(
            f"{name} is not an array of numbers; give rows of equal length, or read a table "
            "P[state][action] with MDP.from_table"
        ) from None


def outcomes_of_table(
    P: object,
) -> tuple[list[np.ndarray], tuple[Hashable, ...], tuple[Hashable, ...]]:
    """Return the columns for ``MDP.from_outcomes``, and the labels of the states and actions."""
    keys, offered, pairs, afters, figures = [], [], [], [], []
    for s, of_state in _entries("P", P):
        keys.append(s)
        for a, outcomes in _entries(f"P[{s!r}]", of_state):
            offered.append(a)
            for outcome in outcomes if _is_list(outcomes) else [outcomes]:
                if not _is_outcome(outcome):
                    raise InputError(f"P[{s!r}][{a!r}] holds {reprlib.repr(outcome)}; {_FORM}")
                pairs.append((s, a))
                afters.append(as_label(outcome[1]))
                figures.append((outcome[0], outcome[2], outcome[3] if len(outcome) > 3 else 0))
    if not figures:
        raise InputError(f"P has no outcomes; {_FORM}")
    # JSON turns keys into text, but leaves the next states as they were.
    was_dumped = not any(isinstance(x, str) and _WRITTEN.fullmatch(x) for x in set(afters))
    state_of = {s: _as_before(s) if was_dumped else s for s in keys}
    action_of = {a: _as_before(a) if was_dumped else a for a in dict.fromkeys(offered)}
    if len(set(state_of.values())) < len(keys):
        raise InputError("P has one state under two keys, such as 1 and '1'; keep one")
    states, actions = in_order([*state_of.values(), *afters]), in_order(action_of.values())
    row, column = ({label: i for i, label in enumerate(labels)} for labels in (states, actions))
    known = set(state_of.values())
    if loose := [
        x for x, (*_, ended) in zip(afters, figures, strict=True) if x not in known and not ended
    ]:
        notify(
            f"P leads to {loose[0]!r}, which is no key of it; it was made terminal, with value 0"
        )
    places = (
        [row[state_of[s]] for s, _ in pairs],
        [column[action_of[a]] for _, a in pairs],
        [row[after] for after in afters],
    )
    try:
        return [*map(np.array, places), *np.array(figures, np.float64).T], states, actions
    except OverflowError:
        raise InputError("P holds a number too large for a float; give finite ones") from None


def _entries(name: str, level: object) -> Iterable[tuple[Hashable, Sequence[Sequence[float]]]]:
    if isinstance(level, Mapping):
        return ((as_label(key), value) for key, value in level.items())
    if isinstance(level, list | tuple | np.ndarray) and _is_list(level):
        return enumerate(level)
    raise InputTypeError(f"{name} is {reprlib.repr(level)}; {_FORM}")


def _is_list(thing: object) -> bool:
    return isinstance(thing, list | tuple) or (isinstance(thing, np.ndarray) and thing.ndim > 0)


def _is_outcome(outcome: Sequence[object]) -> bool:
    if not _is_list(outcome) or len(outcome) not in (3, 4):
        return False
    figures = (outcome[0], *outcome[2:])
    return all(isinstance(x, float | int | np.bool_ | numbers.Real) for x in figures)


def _as_before(key: Hashable) -> Hashable:
    """Return the whole number or the tuple that a key spells, or else the key."""
    if isinstance(key, str) and _WRITTEN.fullmatch(key):
        with suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            return as_label(ast.literal_eval(key)) if key[0] in "([" else int(key)
    return key
