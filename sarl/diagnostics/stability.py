"""Whether a predictor's mean update, w ← w + αΛ(b − Aw), pulls the weights towards its limit.

Λ holds the relative sizes of the weights' steps in the long run. The update is stable if each
eigenvalue of ΛA has a positive real part, leaving out the zeros that dependent features bring. A
gradient method has a second vector, and a larger matrix in the place of A.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sarl.core.schedules.base import Schedule
from sarl.diagnostics.claims import Condition, Premise
from sarl.extend.parts import Learner

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from sarl.solvers.projected import ProjectedEquation

STABLE = "ΛA is stable"

_MOST_ROWS = 1200  # of a matrix whose eigenvalues take about a second
_ROUNDING = 1e-10  # of the largest eigenvalue or singular value
_PREMISES = (Premise("the model is known", True), Premise("both policies are fixed", True))


class _Steps(NamedTuple):
    """Late in a run, each weight's step is its size times t^−power."""

    sizes: np.ndarray
    power: float


def stability_of(learner: Learner, equation: "ProjectedEquation", Phi: "csr_array") -> Condition:
    """Return the condition. Its numbers have the ``eigenvalues``, where those were needed."""
    assert learner.lookahead is not None
    updated = (Phi != 0).T @ equation.shares  # each weight's share of the steps
    if learner.lookahead.gradient is not None:
        found = _of_two_vectors(learner, equation, updated)
    elif (steps := _steps(learner.schedule, updated)) is None:
        found = f"the weights' relative steps under {learner.schedule} are not known"
    else:
        found = _eigenvalues(equation.A, steps.sizes / steps.sizes.min())
    if not isinstance(found, str):
        return _by_eigenvalues(found)
    U = equation.basis
    definite = U.size and np.linalg.eigvalsh(U.T @ (equation.A + equation.A.T) @ U)[0] > _ROUNDING
    if definite and learner.lookahead.gradient is None:
        why = "A is positive definite, so the mean update is stable for any relative steps"
        return Condition(STABLE, True, "proved", why, premises=_PREMISES)
    return Condition(STABLE, None, "unknown", found)


def _by_eigenvalues(eigenvalues: np.ndarray) -> Condition:
    if not len(eigenvalues):
        return Condition(STABLE, None, "unknown", "no weight ever moves")
    least = float(eigenvalues[0].real)
    numbers = {"least": least, "eigenvalues": tuple(eigenvalues.tolist())}
    fact = "the least real part of an eigenvalue of the mean update is {least}"
    if abs(least) <= 10 * _ROUNDING * np.abs(eigenvalues).max():
        return Condition(STABLE, None, "unknown", f"{fact}, too near 0 to tell", numbers=numbers)
    return Condition(STABLE, least > 0, "proved", fact, numbers=numbers, premises=_PREMISES)


def _steps(schedule: Schedule, updated: np.ndarray) -> _Steps | None:
    tail, alike = schedule.tail, np.ones(len(updated))
    if tail is None or not (tail.constant > 0 and np.isfinite(tail).all()):
        shared = all(piece.count in ("t", "episode") for piece in schedule.pieces)
        return _Steps(alike, np.nan) if shared and schedule.is_text else None
    if schedule.count == "episode" and tail.power:
        return _Steps(alike, np.nan)
    shares = np.where(updated > 0, updated, 1.0) if schedule.count == "n" else alike
    return _Steps(tail.constant * shares**-tail.power, tail.power)


def _of_two_vectors(
    learner: Learner, equation: "ProjectedEquation", updated: np.ndarray
) -> np.ndarray | str:
    lookahead, d = learner.lookahead, len(updated)
    assert lookahead is not None
    assert lookahead.gradient is not None
    assert lookahead.second_step is not None
    first, second = _steps(learner.schedule, updated), _steps(lookahead.second_step, updated)
    if first is None or second is None or not second.power <= first.power:
        return "the second vector's step is not known to keep up with the weights'"
    G = lookahead.gradient(equation.A, equation.C)
    if second.power == first.power:
        return _eigenvalues(G, np.append(first.sizes, second.sizes) / first.sizes.min())
    # The second vector becomes far the faster, so the weights find it settled.
    settled = np.linalg.lstsq(G[d:, d:], G[d:, :d], rcond=_ROUNDING)[0]
    return _eigenvalues(G[:d, :d] - G[:d, d:] @ settled, first.sizes / first.sizes.min())


def _eigenvalues(G: np.ndarray, steps: np.ndarray) -> np.ndarray | str:
    """Return those of diag(steps)·G in the directions that it can move, by rising real part."""
    if len(G) > _MOST_ROWS:
        return f"its matrix has {len(G):,} rows, and eigenvalues are found for {_MOST_ROWS:,}"
    # Rows are scaled first, so that a small feature is not taken for a dependent one.
    sizes = np.abs(G).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    directions, lengths, _ = np.linalg.svd(G / sizes)
    R = directions[:, lengths > _ROUNDING / 100 * lengths[0]]
    return np.sort_complex(np.linalg.eigvals(R.T @ (G / sizes * steps * sizes.T) @ R))
