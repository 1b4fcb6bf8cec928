"""Grading a finished table or policy, from a variable or from a file of data."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from sarl.files.cells import is_plain_number
from sarl.files.text import read_text
from sarl.grading.bellman import ROUNDING, ExactValues, exact_values
from sarl.grading.question import USUAL_GAMMAS, Question
from sarl.grading.result import Fault, Grade, failed, not_done, passed, unchecked
from sarl.grading.task import GradingTask
from sarl.mdp.matching import Role, labelled, matched
from sarl.mdp.model import over_states
from sarl.support.errors import InputError

_SHARE = 0.01
DATA = (".npy", ".npz", ".csv", ".tsv", ".txt", ".json", ".policy")
_GAP = re.compile(r"|nan|n/?a|none|null|-inf|#|-", re.IGNORECASE)


def in_file(path: Path, role: Role) -> dict[str, object]:
    """Return what a file of data holds, by name. Nothing in it is run."""
    if path.suffix.lower() not in (".npy", ".npz"):
        from sarl.files.containers import is_json, json_of
        from sarl.files.policies import read_setting

        text = read_text(path)
        found = _numbered(json_of(path, text)) if is_json(text) else _with_gaps(text)
        return {path.name: read_setting(path, role) if found is None else found}
    try:
        content = np.load(path, allow_pickle=False)
        return {path.name: content} if isinstance(content, np.ndarray) else dict(content)
    except (ValueError, OSError, EOFError):
        raise InputError(
            f"{path.name} is no plain array of numbers, and pickles are not opened"
        ) from None


def _numbered(content: object) -> dict[int, object] | None:
    """Return the dict that had numbers for keys before JSON made them text, if this is one."""
    if not (isinstance(content, dict) and content and all(str(k).isdecimal() for k in content)):
        return None
    return {int(key): _numbered(value) or value for key, value in content.items()}


def _with_gaps(text: str) -> np.ndarray | None:
    """Return rows of plain numbers in which some cells, such as a grid's walls, have none."""
    lines = [line for line in text.splitlines() if line.strip()]
    separator = next((mark for mark in ";,\t" if mark in text), None)
    rows = [[cell.strip(' "').replace(",", ".") for cell in x.split(separator)] for x in lines]
    cells = [cell for row in rows for cell in row]
    # An empty first cell is that of pandas' header, and an empty last column a trailing comma.
    if len({*map(len, rows)}) != 1 or not rows[0][0] or not any(row[-1] for row in rows):
        return None
    gaps = [cell for cell in cells if not is_plain_number(cell)]
    if not gaps or not all(map(_GAP.fullmatch, gaps)):
        return None
    table = np.array([[float(c) if is_plain_number(c) else np.nan for c in row] for row in rows])
    return table[:, 0] if table.shape[1] == 1 else table


def as_numbers(thing: object, task: GradingTask, role: Role) -> np.ndarray | None:
    """Return (S,) or (S, A) numbers for the observed states, or None if this is no such table.

    Where a dict has no entry, values are 0, and a policy has NaN.
    """
    with_actions, without = task.axes, task.axes._replace(actions=None)
    if isinstance(thing, Mapping) and thing:
        for axes in (with_actions, without):
            if (values := axes.read(thing)) is not None and not np.isnan(values).all():
                values = values if axes is with_actions else values[:, 0]
                if role != "policy" or values.ndim == 2:
                    return np.where(np.isnan(values) & _lacks(thing), 0, values)
                if list(task.actions) == list(range(len(task.actions))):
                    return values
    with suppress(InputError, TypeError, ValueError):
        if role == "policy" and isinstance(thing, list | np.ndarray) and len(thing):
            thing = dict(enumerate(thing)) if isinstance(thing[0], str) else thing
        if labelled(thing, role) is not None:
            return np.asarray(matched(thing, task.model, role), float)[: len(task.live)]
        if isinstance(thing, np.ndarray | list | tuple) or hasattr(thing, "iloc"):
            return _shaped(np.array(thing, float), task)
    return None


def _lacks(table: Mapping[object, object]) -> bool:
    """Return whether a NaN that was read stands for no entry, as the dict holds none itself."""
    return "nan" not in repr(list(table.values()))


def _shaped(array: np.ndarray, task: GradingTask) -> np.ndarray | None:
    S, A, layout = len(task.live), len(task.actions), task.model.layout
    if array.shape in ((S,), (S, A)):
        return array
    if array.shape in ((S, 1), (1, S), (A, S)):
        return array.T if array.shape == (A, S) else array.ravel()
    if array.shape in ((S, 2), (S, A + 1)) and (array[:, 0] == np.arange(S)).all():
        return _shaped(array[:, 1:], task)  # each row begins with its state
    places = layout.squares if layout else task.axes.states
    if layout and array.shape[:2] != (len(layout.rows), len(layout.rows[0])):
        return None
    with suppress(IndexError):
        if isinstance(places[0], tuple):
            rows = np.array([array[tuple(map(int, place))] for place in places])  # type: ignore[call-overload]
            return rows if rows.shape in ((S,), (S, A)) else None
    return None


def as_policies(table: np.ndarray, task: GradingTask) -> list[np.ndarray]:
    """Return the (S, A) probabilities that actions, probabilities or Q may stand for.

    There are two where Q has ties, or some states have no action. There is none for other numbers.
    """
    offered, live = task.model.available[: len(table)], task.live
    if table.ndim == 1:
        known = np.isin(table, np.arange(offered.shape[1]))
        if not (known | np.isnan(table) | ~live).all():
            return []
        best = np.where(known[:, None], table[:, None] == np.arange(offered.shape[1]), offered)
    elif _is_probabilities(table, task):
        best = np.where(live[:, None], table, offered)
    else:
        values = np.where(offered, np.nan_to_num(table, nan=-np.inf), -np.inf)
        best = values == values.max(axis=1, keepdims=True)
    best = best * offered
    best = np.where(best.any(axis=1, keepdims=True), best, offered)
    policies = [best / best.sum(axis=1, keepdims=True)]
    if not _is_probabilities(table, task):
        policies.append(np.eye(offered.shape[1])[best.argmax(axis=1)])
    return [over_states(task.model, policy) for policy in policies]


def _is_probabilities(table: np.ndarray, task: GradingTask) -> bool:
    """Return whether each reachable row is a distribution."""
    if table.ndim != 2:
        return False
    rows = table[task.live]
    return bool((rows >= 0).all()) and np.allclose(rows.sum(axis=1), 1, atol=0.02)


def is_policy(table: np.ndarray, task: GradingTask) -> bool:
    """Return whether these numbers look like actions or their probabilities."""
    return _is_probabilities(table, task) if table.ndim == 2 else bool(as_policies(table, task))


def read_answer(name: str, thing: object, question: Question) -> np.ndarray | Grade:
    """Return the numbers of a table or a policy of the task, or the grade of anything else."""
    task, kind = question.task, question.kind
    table = as_numbers(thing, task, question.role)
    if table is not None and (kind != "policy" or as_policies(table, task)):
        return table
    S, A = len(task.live), len(task.actions)
    one = f"an action from 0 to {A - 1}" if kind == "policy" else "a value"
    shape = f", of shape {thing.shape}," if isinstance(thing, np.ndarray) else ""
    why = f"{name}{shape} cannot be read as a {kind} of {task.model.name}"
    fix = f"ask for {one} or a row of {A} numbers for each of its {S} states"
    return unchecked("unreadable", why, fix)


def try_answer(name: str, table: np.ndarray, question: Question) -> Grade:
    """Grade V or Q on the reachable cells, or a policy by its value from the start."""
    task, kind, gamma = question.task, question.kind, question.task.model.discount(question.gamma)
    if (exact := exact_values(task, gamma)) is None:
        why = f"At γ = 1 the values of {task.model.name} have no limit"
        return unchecked("unbounded-values", why, "give a lower gamma")
    grade = (_policy if kind == "policy" else _table)(name, table, exact, question.tolerance)
    if grade.status == "fail" and not table.any():
        return not_done(f"{name} gives nothing but zeros")
    if grade.status != "fail" or question.gamma is not None:
        return grade
    others = (exact_values(task, usual) for usual in USUAL_GAMMAS if kind == "policy")
    if {"other-gamma", "no-gamma"} & {*grade.codes} or any(
        other and _policy(name, table, other, question.tolerance) for other in others
    ):
        why = f"{name} is right for another usual γ, but not for {gamma:g}, the default"
        return unchecked("other-gamma", why, "give gamma")
    return grade


def _table(name: str, table: np.ndarray, exact: ExactValues, tolerance: float | None) -> Grade:
    errors, symbol = exact.errors(table), "V*" if table.ndim == 1 else "Q*"
    least = tolerance or _SHARE * exact.size + ROUNDING
    allowed = tolerance or np.fmax(least, _SHARE * np.abs(exact.wanted(table)))
    reachable = exact.task.model.reachable()[: len(table)] if table.ndim == 2 else exact.task.live
    within = f"{least:.3g}" + " (or 1%, of a larger value)" * (not tolerance)
    if not (count := (errors > allowed).sum()):
        words = f"{name} matches {symbol} in all {reachable.sum():,} reachable cells, to {within}."
        return passed(words, "how it was found")
    off = f"{count:,} of {reachable.sum():,} reachable cells are off by more than {within}."
    if table.ndim == 2 and _policy(name, table, exact, None):
        off += " Its greedy policy is optimal, all the same."
    fault = exact.mistake(table) or Fault("wrong value", "The furthest off:", exact.worst(table))
    return failed(f"{name} is not {symbol}. {off}", fault)


def _policy(name: str, table: np.ndarray, exact: ExactValues, tolerance: float | None) -> Grade:
    task, model = exact.task, exact.task.model
    readings = as_policies(table, task)
    policy = max(readings, key=lambda reading: _at_start(task, reading, exact.gamma))
    value, best = _at_start(task, policy, exact.gamma), float(model.start @ exact.V)
    loss, scale = best - value - 10 * ROUNDING * exact.size, abs(best)
    if tolerance is None and 0 < loss <= _SHARE * scale:  # only then can the scale decide
        scale = min(scale, best - _at_start(task, task.uniform, exact.gamma))
    facts = f"from the start it is worth {value:.6g} at γ = {exact.gamma:g}"
    facts += f", where {best:.6g} is possible"
    if loss <= (tolerance or _SHARE * scale):
        words = f"{name} is optimal, within the tolerance: {facts}."
        return passed(words, "the states to which it never leads")
    met = GradingTask(model.restricted(policy > 0)).acts_in
    if table.ndim == 1 and (gaps := np.isnan(table) & met[: len(table)]).any():
        state = task.axes.states[int(gaps.argmax())]
        return unchecked("unreadable", f"{name} has no action for state {state}, to which it leads")
    fault = Fault("not optimal", f"On {model.name}, {facts}.", exact.worst_action(policy, met))
    return failed(f"{name} is not an optimal policy.", fault)


def _at_start(task: GradingTask, policy: np.ndarray, gamma: float) -> float:
    start = task.model.start
    return float(start[start > 0] @ task.policy_values(policy, gamma)[start > 0])
