"""The trials of a finished table and a finished policy."""

from collections.abc import Callable

import numpy as np

from sarl.grading.result import Grade, failed, unchecked
from sarl.grading.rules import exact
from sarl.grading.trials.assignment import Assignment
from sarl.grading.trials.values import Truth, truth_of
from sarl.grading.work.answers import as_numbers, as_policies
from sarl.grading.work.task import Task

_SHARE = 0.01
_USUAL_GAMMAS = (0.9, 0.95, 0.99, 1.0, 0.8, 0.98, 0.999, 0.5)
_ROUNDING = 1e-7


def try_answer(name: str, thing: object, assignment: Assignment) -> Grade:
    """Grade V or Q on the reachable cells, or a policy by its value from the start."""
    task, kind = assignment.task, assignment.kind
    table = as_numbers(thing, task, assignment.role)
    if table is None or (kind == "policy" and not as_policies(table, task)):
        S, A = len(task.live), len(task.actions)
        one = f"an action from 0 to {A - 1}" if kind == "policy" else "a value"
        shape = f", of shape {thing.shape}," if isinstance(thing, np.ndarray) else ""
        why = f"{name}{shape} cannot be read as a {kind} of {task.model.name}"
        return unchecked(why, f"ask for {one} or a row of {A} numbers for each of its {S} states")
    gamma = task.model.discount(assignment.gamma)
    if (truth := truth_of(task, gamma)) is None:
        return unchecked(
            f"At γ = 1 the values of {task.model.name} have no limit", "give a lower gamma"
        )
    judge: Callable[[str, np.ndarray, Truth, float | None], Grade]
    judge = _policy if kind == "policy" else _table
    grade = judge(name, table, truth, assignment.tolerance)
    if grade.status != "fail" or (kind == "policy" and assignment.gamma is not None):
        return grade
    for other in (truth_of(task, own) for own in _USUAL_GAMMAS if own != gamma):
        if other and judge(name, table, other, assignment.tolerance and _SHARE * other.size):
            if assignment.gamma is None:
                why = f"{name} is right for γ = {other.gamma:g}, but not for {gamma:g}, the default"
                return unchecked(why, "give gamma")
            if other.errors(table).max() < truth.errors(table).max() / 10:
                words = f"These are the values for γ = {other.gamma:g}; use γ = {gamma:g}."
                words = exact.WORDS["no gamma"] if other.gamma == 1 else words
                return failed(f"{name} is not the optimal table.", [(words, truth.worst(table))])
    return grade


def _table(name: str, table: np.ndarray, truth: Truth, tolerance: float | None) -> Grade:
    errors, symbol = truth.errors(table), "V*" if table.ndim == 1 else "Q*"
    allowed = tolerance or _SHARE * truth.size + _ROUNDING
    cells = (
        truth.task.model.reachable()[: len(table)].sum()
        if table.ndim == 2
        else truth.task.live.sum()
    )
    if errors.max() <= allowed:
        words = f"{name} matches {symbol} in all {cells:,} reachable cells"
        return Grade("pass", f"{words}, to the tolerance of {allowed:.3g}.")
    count = (errors > allowed).sum()
    off = f"{count:,} of {cells:,} reachable cells are off by more than {allowed:.3g}."
    if (mistake := truth.mistake(table)) is not None:
        off += f" The backup that gives these values has a mistake. {mistake}"
    elif table.ndim == 2 and _policy(name, table, truth, None):
        off += " Its greedy policy is optimal, all the same."
    return failed(f"{name} is not {symbol}.", [(off, truth.worst(table))])


def _policy(name: str, table: np.ndarray, truth: Truth, tolerance: float | None) -> Grade:
    task, model = truth.task, truth.task.model
    policy = max(as_policies(table, task), key=lambda own: _at_start(task, own, truth.gamma))
    value, best = _at_start(task, policy, truth.gamma), float(model.start @ truth.V)
    uniform = model.available / model.available.sum(axis=1, keepdims=True)
    scale = min(truth.size, best - _at_start(task, uniform, truth.gamma))
    facts = f"from the start it is worth {value:.6g} at γ = {truth.gamma:g}"
    facts += f", where {best:.6g} is possible"
    if best - value <= (tolerance or _SHARE * scale) + 10 * _ROUNDING * truth.size:
        return Grade("pass", f"{name} is optimal, within the tolerance: {facts}.")
    met = _met(task, policy)
    if table.ndim == 1 and (np.isnan(table) & met[: len(table)]).any():
        state = task.axes.states[int((np.isnan(table) & met[: len(table)]).argmax())]
        return unchecked(f"{name} has no action for state {state}, to which it leads")
    return failed(
        f"{name} is not an optimal policy.",
        [(f"On {model.name}, {facts}.", worst_action(truth, policy, met))],
    )


def _at_start(task: Task, policy: np.ndarray, gamma: float) -> float:
    start = task.model.start
    value = start[start > 0] @ exact.worth(task.model, policy, gamma)[start > 0]
    return float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf))


def _met(task: Task, policy: np.ndarray) -> np.ndarray:
    """Return the states in which this policy is ever asked to act."""
    return Task(task.model.restricted(policy > 0)).acts_in


def worst_action(truth: Truth, policy: np.ndarray, among: np.ndarray) -> str:
    """Return the state in which the policy's choice costs most, as a line of a case."""
    task, rows = truth.task, len(truth.task.live)
    Q = exact.backup(task.model, truth.V, truth.gamma)[:rows]
    cost = np.nan_to_num(truth.V[:rows, None] - Q) * policy[:rows] * among[:rows, None]
    s, a = np.unravel_index(cost.argmax(), cost.shape)
    if cost[s, a] <= _ROUNDING * truth.size:
        return "each of its actions ties for the best, but together they never end the episode"
    taken, best = task.actions[a], task.actions[int(np.nanargmax(Q[s]))]
    return (
        f"in state {task.axes.states[s]} it takes action {taken}, with Q* = {Q[s, a]:.6g}, "
        f"where action {best} has {truth.V[s]:.6g}"
    )
