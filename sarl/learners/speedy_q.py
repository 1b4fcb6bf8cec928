"""Speedy Q-learning."""

from typing import NamedTuple

import numpy as np

from sarl.extend import AgentState, ScheduleLike, Task, Theory, Transition, kernel, settings
from sarl.learners.base import Control
from sarl.learners.q_learning import q_learning_target

_PATIENCE = 20  # steps a round may last, for each cell


class Round(NamedTuple):
    """Q_(k−1), and the round's targets under it and under Q_k."""

    cells: int
    previous: np.ndarray
    old_targets: np.ndarray
    new_targets: np.ndarray
    samples: np.ndarray
    progress: np.ndarray
    """The cells sampled in this round, and its steps."""


@kernel
def speedy_q(agent: AgentState, now: Round, step: Transition) -> None:
    cell = (step.state, step.action)
    # How often a cell comes up in a round depends on its outcomes, so their mean would be biased.
    if now.samples[cell] == 0:
        now.old_targets[cell] = q_learning_target(now.previous, step, step.discount)
        now.new_targets[cell] = q_learning_target(agent.Q, step, step.discount)
        now.progress[0] += 1
    now.samples[cell] += 1
    now.progress[1] += 1
    if now.progress[0] >= now.cells or now.progress[1] >= _PATIENCE * now.cells:
        _finish(agent, now)


@kernel
def _finish(agent: AgentState, now: Round) -> None:
    """Q ← Q − α·(Q − TQ_(k−1)) + (1 − α)·(TQ_k − TQ_(k−1)), at every sampled cell."""
    for state in range(agent.Q.shape[0]):
        for action in range(agent.Q.shape[1]):
            cell = (state, action)
            now.previous[cell] = agent.Q[cell]
            if now.samples[cell] > 0:
                g = agent.error(agent.table, state, action, now.old_targets[cell])
                alpha = agent.step_size(agent.table, state, action, g)
                momentum = now.new_targets[cell] - now.old_targets[cell]
                agent.move(state, action, alpha, g, (1 - alpha) * momentum)
                now.samples[cell] = 0
    now.progress[0] = now.progress[1] = 0


@settings
class SpeedyQLearning(Control):
    """Q ← Q − α·(Q − TQ′) + (1 − α)·(TQ − TQ′): Q-learning with momentum.

    TQ is Q-learning's target, and TQ′ the same sample's target under the last round's table. This
    frees the step 1/n from its slow rate. With that step, γ below 1 and ``sampling="synchronous"``,
    it tends to Q* (Azar, Munos, Ghavamzadeh and Kappen 2011).

    It works in rounds, which the ledger counts. In the paper a round is a sweep. Along a trajectory
    a round uses each cell's first sample, and ends once every cell has one, or after 20 steps for
    each cell. Cells that miss rounds converge more slowly.

    >>> import sarl
    >>> run = sarl.train("sarl/SmallGridworld-v0", sarl.SpeedyQLearning(gamma=0.99), steps=5000)
    >>> run.V[1:4].round().tolist()  # minus the steps to the corner
    [-1.0, -2.0, -3.0]
    """

    step_size: ScheduleLike = "1/n"

    name = "speedy-q"
    rule = speedy_q
    theory = Theory(
        tends_to="Q*",
        theorem="Azar, Munos, Ghavamzadeh and Kappen (2011)",
        off_policy=True,
        own_noise=False,
    )

    def memory(self, task: Task) -> Round:
        shape = task.initial.shape
        targets = np.zeros(shape), np.zeros(shape)
        counts = np.zeros(shape, np.int64), np.zeros(2, np.int64)
        return Round(int(task.reachable.sum()), task.values(), *targets, *counts)
