"""Differential Q-learning, for the average reward."""

from dataclasses import field
from typing import NamedTuple

import numpy as np

from sarl.extend import (
    MDP,
    NONE,
    AgentState,
    Limit,
    Task,
    Theory,
    Transition,
    best_value,
    checks,
    kernel,
    relative_values,
    settings,
    shift,
)
from sarl.learners.base import Control
from sarl.learners.traits import Traits


class RewardRate(NamedTuple):
    eta: float
    gain: np.ndarray
    """R̄."""
    waiting: np.ndarray
    """The state and action of a terminating step, until the next start is known."""
    waiting_reward: np.ndarray
    shape: tuple[int, int]

    def _limits(self) -> list[Limit]:
        return [(self.waiting, np.array([NONE, 0]), np.array(self.shape))]


@kernel
def differential_update(
    agent: AgentState, rate: RewardRate, state: int, action: int, reward: float, next_state: int
) -> None:
    """With g = Q(s, a) − (r − R̄ + max Q(s′, ·)), move Q(s, a) by −α·g and R̄ by −ηα·g."""
    target = reward - rate.gain[0] + best_value(agent.Q, next_state)
    g = agent.error(agent.table, state, action, target)
    alpha = agent.step_size(agent.table, state, action, g)
    agent.move(state, action, alpha, g, 0.0)
    shift(rate.gain, 0, rate.eta * alpha, g)


@kernel
def differential_q(agent: AgentState, rate: RewardRate, step: Transition) -> None:
    if rate.waiting[0] != NONE:
        state, action = rate.waiting[0], rate.waiting[1]
        differential_update(agent, rate, state, action, rate.waiting_reward[0], step.state)
        rate.waiting[0] = NONE
    if step.terminated:
        rate.waiting[0], rate.waiting[1] = step.state, step.action
        rate.waiting_reward[0] = step.reward
    else:
        differential_update(agent, rate, step.state, step.action, step.reward, step.next_state)


@settings
class DifferentialQLearning(Control):
    """Q(s, a) ← Q(s, a) − α·g and R̄ ← R̄ − η·α·g, with g = Q(s, a) − (r − R̄ + max Q(s′, ·)).

    It has no γ. R̄ is ``run.gain``, and tends to the best reward per step, and Q to the values
    relative to it. That needs Robbins–Monro steps, every cell to keep being tried, and states that
    can all reach each other (Wan, Naik and Sutton 2021). The task never ends: a terminating step
    leads on to the next start. R̄ − ηΣQ never changes, which settles the constant in its fixed
    point. ``policy_gap`` is in reward per step.

    Args:
        eta: η, the step of R̄ as a multiple of α.

    >>> import sarl
    >>> run = sarl.train("sarl/Forest-v0", sarl.DifferentialQLearning(), steps=5000)
    >>> round(float(run.gain))  # the best is 3.24
    3
    """

    gamma: float = field(default=1.0, init=False)
    eta: float = 0.1

    name = "differential-q"
    rule = differential_q
    theory = Theory(
        tends_to="the relative values",
        theorem="Wan, Naik and Sutton (2021)",
        off_policy=True,
        own_noise=False,
        average_reward=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.store(eta=checks.positive("eta", self.eta))

    def memory(self, task: Task) -> RewardRate:
        return RewardRate(
            self.eta, np.zeros(1), np.array([NONE, 0]), np.zeros(1), task.initial.shape
        )

    def sampling_obstacle(self, sampling: str, model: MDP | None) -> str | None:
        if sampling == "trajectory" or (model is not None and not Traits(model, 1.0).ends):
            return None
        return "takes each episode's start for the successor of the last one's end"

    def fixed_point(self, model: MDP) -> np.ndarray:
        best, cells = relative_values(model), model.reachable()
        start = self.first_table(model.available, model)
        total = start[cells].sum() + best.gain / self.eta
        return best.Q + (total - best.Q[cells].sum()) / cells.sum()
