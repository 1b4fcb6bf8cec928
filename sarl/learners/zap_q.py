"""Zap Q-learning."""

import math
from typing import NamedTuple

import numpy as np

from sarl.extend import (
    AgentState,
    InputError,
    Range,
    ScheduleLike,
    Stepper,
    Task,
    Theory,
    Tick,
    Transition,
    best_action,
    kernel,
    schedule,
    separate_kernel,
    settings,
    shift,
)
from sarl.learners.base import Control
from sarl.learners.q_learning import q_learning_target

MAX_CELLS = 4096
_MATRIX_STEP = Range("matrix_step", 1.0)


class Preconditioner(NamedTuple):
    matrix_step: Stepper
    inverse: np.ndarray
    """M̂⁻¹, over the cells in the order of ``Q.ravel()``."""
    change: np.ndarray


@kernel
def zap_q(agent: AgentState, matrix: Preconditioner, step: Transition) -> None:
    state, action, A = step.state, step.action, agent.Q.shape[1]
    here = state * A + action
    there = step.next_state * A + best_action(agent.Q, step.next_state, agent.rng)
    n = agent.table.ledger[state, action]["visits"] + 1
    beta = matrix.matrix_step.value(Tick(here, state, (n, n, n, n), 0.0, 0.0, 0.0))
    _revise_row(matrix, here, there, 0.0 if step.terminated else agent.gamma, beta)

    g = agent.error(agent.table, state, action, q_learning_target(agent.Q, step, step.discount))
    alpha = agent.step_size(agent.table, state, action, g)
    for s in range(agent.Q.shape[0]):
        for a in range(A):
            if s * A + a != here and agent.Q[s, a] > -math.inf:
                shift(agent.table.values, (s, a), alpha, matrix.inverse[s * A + a, here] * g)
    agent.move(state, action, alpha, matrix.inverse[here, here] * g, 0.0)


@separate_kernel
def _revise_row(matrix: Preconditioner, here: int, there: int, gamma: float, beta: float) -> None:
    """Move M̂'s row towards e − γe′ by β, and M̂⁻¹ with it (Sherman and Morrison 1950)."""
    inverse, change = matrix.inverse, matrix.change
    for j in range(len(change)):
        change[j] = beta * (inverse[here, j] - gamma * inverse[there, j])
    change[here] -= beta
    scale = 1 / (1 + change[here])
    for i in range(len(change)):
        weight = inverse[i, here] * scale
        if abs(weight) > 1e-100:
            for j in range(len(change)):
                inverse[i, j] -= weight * change[j]


@settings
class ZapQLearning(Control):
    """Q ← Q − α·M̂⁻¹e·g: stochastic Newton, which has the preconditioner of least variance.

    Devraj and Meyn (2017). Here g is Q-learning's error, e marks the visited cell, and M̂ estimates
    I − γP under the greedy policy. Its fixed point is Q*. It needs γ below 1, every cell to keep
    being tried, and faster steps for M̂ than for Q.

    Unlike the paper's, each row of M̂ follows its own cell's count, which keeps M̂⁻¹ within
    1/(1 − γ) however rare a cell is. A step moves every cell, and the ledger counts it for the
    visited one. It costs cells², so the limit is 4,096 cells.

    Args:
        matrix_step: the step size of M̂, a `sarl.schedule` that should fall more slowly than α.

    >>> import sarl
    >>> run = sarl.train("sarl/SmallGridworld-v0", sarl.ZapQLearning(gamma=0.99), steps=5000)
    >>> run.V[1:4].round().tolist()  # minus the steps to the corner
    [-1.0, -2.0, -3.0]
    """

    step_size: ScheduleLike = "1/n"
    matrix_step: ScheduleLike = "1/n^0.85"

    name = "zap-q"
    rule = zap_q
    theory = Theory(tends_to="Q*", off_policy=True, own_noise=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.store(matrix_step=schedule(self.matrix_step).require(_MATRIX_STEP))
        if self.gamma == 1:
            raise InputError("Zap's matrix can be singular at gamma 1; give gamma below 1")

    def memory(self, task: Task) -> Preconditioner:
        if (cells := task.initial.size) > MAX_CELLS:
            raise InputError(
                f"the table has {cells:,} cells, and Zap's matrix allows {MAX_CELLS:,}; "
                "use QLearning(average=True)"
            )
        matrix_step = schedule(self.matrix_step).stepper(task.initial.shape, _MATRIX_STEP)
        return Preconditioner(matrix_step, np.eye(cells), np.zeros(cells))
