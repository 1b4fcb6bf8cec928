"""The Bellman backup, with a bound on its own rounding."""

from typing import NamedTuple

import numpy as np

from sarl.solvers.exact.equation import EPS, REST, Equation, entries, value_at
from sarl.support.jit import as_index, entry, kernel, lazy_entry


class Survey(NamedTuple):
    """One Bellman backup of some V."""

    Q: np.ndarray
    advantage: np.ndarray
    """Q − V for each choice, summed from differences of V so that a large V costs no digits."""
    noise: np.ndarray
    """How far rounding may have moved each advantage."""
    residual: np.ndarray
    """For each state, the advantage of the policy's choice."""


def blank_survey(equation: Equation) -> Survey:
    """Return room for `improve` to write in."""
    choices = len(equation.leak)
    return Survey(*(np.empty(n) for n in (choices, choices, choices, len(equation.rest))))


def survey_of(equation: Equation, V: np.ndarray) -> Survey:
    """Return one Bellman backup of V, with the residuals of a greedy policy."""
    survey = blank_survey(equation)
    improve(equation, V, equation.first[:-1].copy(), survey)
    return survey


@kernel
def _choices(equation: Equation, state: int) -> range:
    return range(as_index(equation.first[state]), as_index(equation.first[state + 1]))


@kernel
def _back_up(equation: Equation, V: np.ndarray, here: float, choice: int, survey: Survey) -> None:
    choice = as_index(choice)
    terms = equation.offsets[choice + 1] - equation.offsets[choice] + 4
    ahead, change = 0.0, -equation.leak[choice] * here
    size = abs(change)
    for i in entries(equation, choice):
        value = value_at(V, equation.target, i)
        ahead += equation.weight[i] * value
        change += equation.weight[i] * (value - here)
        size += equation.weight[i] * abs(value - here)
    survey.Q[choice] = equation.reward[choice] + ahead
    survey.advantage[choice] = equation.reward[choice] + change
    survey.noise[choice] = equation.doubt[choice] + terms * EPS * size


@kernel
def _choose(equation: Equation, V: np.ndarray, state: int, held: int, survey: Survey) -> int:
    """Return the state's best choice. The one held stays unless it loses beyond rounding."""
    here = V[state]
    best, most = REST, equation.rest[state] - here
    kept = most
    for choice in _choices(equation, state):
        better = survey.advantage[choice] > most
        best, most = choice if better else best, survey.advantage[choice] if better else most
    if held != REST:
        kept = survey.advantage[held]
    margin = 8 * EPS * abs(here) + (0.0 if best == REST else survey.noise[best])
    if most > kept + margin:
        held, kept = best, most
    survey.residual[state] = kept
    return held


@lazy_entry(lambda equation, *_: len(equation.weight) + 3 * len(equation.leak))
def improve(equation: Equation, V: np.ndarray, policy: np.ndarray, survey: Survey) -> int:
    """Back up V into the survey and make the policy greedy. Return how many states changed."""
    # In a loop of its own, with no branch to mispredict, many reads of V are under way at once.
    for state in range(len(V)):
        for choice in _choices(equation, state):
            _back_up(equation, V, V[state], choice, survey)
    changed = 0
    for state in range(len(V)):
        choice = _choose(equation, V, state, policy[state], survey)
        changed += choice != policy[state]
        policy[state] = choice
    return changed


@entry
def lift(
    equation: Equation, V: np.ndarray, policy: np.ndarray, survey: Survey, order: np.ndarray
) -> None:
    """Raise V by one Gauss-Seidel sweep of value iteration, keeping the policy greedy."""
    for state in order:
        for choice in _choices(equation, state):
            _back_up(equation, V, V[state], choice, survey)
        policy[state] = _choose(equation, V, state, policy[state], survey)
        if survey.residual[state] > 8 * EPS * abs(V[state]):
            V[state] += survey.residual[state]


@kernel
def choice_value(equation: Equation, V: np.ndarray, choice: int) -> float:
    """Return r(c) + Σ w(c, s′)V(s′)."""
    choice, ahead = as_index(choice), 0.0
    for i in entries(equation, choice):
        ahead += equation.weight[i] * value_at(V, equation.target, i)
    return equation.reward[choice] + ahead


@lazy_entry(lambda equation, *_: len(equation.weight) + len(equation.leak))
def improve_roughly(
    equation: Equation, V: np.ndarray, policy: np.ndarray, Q: np.ndarray
) -> tuple[int, float]:
    """Back up V into Q and make the policy greedy, in half the time: rounding is not watched.

    Return how many states changed, and the largest residual.
    """
    for choice in range(len(Q)):
        Q[choice] = choice_value(equation, V, choice)
    changed, largest = 0, 0.0
    for state in range(len(V)):
        best, most = REST, equation.rest[state]
        for choice in _choices(equation, state):
            better = Q[choice] > most
            best, most = choice if better else best, Q[choice] if better else most
        held = policy[state]
        gains = most > (equation.rest[state] if held == REST else Q[as_index(held)])
        policy[state] = best if gains else held
        changed += int(gains)
        largest = max(largest, abs(most - V[state]))
    return changed, largest


def head_start(equation: Equation) -> np.ndarray:
    """Return V after value iteration in NumPy, for as long as that changes the greedy choices.

    Policy iteration then needs a step or two, so that a small model has nothing to compile.
    """
    V, choices, greedy = np.zeros(len(equation.rest)), len(equation.leak), np.zeros(0, np.bool_)
    owner, target = np.repeat(np.arange(choices), np.diff(equation.offsets)), equation.target
    with np.errstate(all="ignore"):
        for _ in range(30):
            for _ in range(8):
                Q = equation.reward + np.bincount(owner, equation.weight * V.take(target), choices)
                V = np.maximum(np.maximum.reduceat(Q, equation.first[:-1]), equation.rest)
            before, greedy = greedy, np.repeat(V, np.diff(equation.first)) <= Q
            if np.array_equal(before, greedy):
                break
    return V if np.isfinite(V).all() else np.zeros(len(V))
