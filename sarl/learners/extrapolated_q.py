"""Richardson–Romberg extrapolation of two constant steps."""

from typing import NamedTuple, Self

import numpy as np

from sarl.extend import MDP, AgentState, Task, Theory, Transition, checks, kernel, settings, shift
from sarl.learners import defaults
from sarl.learners.base import Control
from sarl.learners.q_learning import q_learning_target


class TwoSteps(NamedTuple):
    reach: float
    """1/(2^p − 1)."""
    fine: np.ndarray
    coarse: np.ndarray


@kernel
def extrapolated_q(agent: AgentState, both: TwoSteps, step: Transition) -> None:
    (reach, fine, coarse), cell = both, (step.state, step.action)
    g = fine[cell] - q_learning_target(fine, step, step.discount)
    alpha = agent.step_size(agent.table, step.state, step.action, g)
    shift(fine, cell, alpha, g)
    g = coarse[cell] - q_learning_target(coarse, step, step.discount)
    shift(coarse, cell, min(2 * alpha, 1.0), g)

    answer = fine[cell] + reach * (fine[cell] - coarse[cell])
    change = -agent.error(agent.table, step.state, step.action, answer)
    agent.move(step.state, step.action, alpha, 0.0, change)


@settings
class ExtrapolatedQLearning(Control):
    """Runs Q-learning at the steps α and 2α on the same samples, and answers 2Q(α) − Q(2α).

    A constant step forgets its start quickly, and averaging removes its noise, but a bias αB stays.
    This Richardson–Romberg extrapolation cancels it, and leaves one of order α², under a fixed
    behaviour and where no best actions tie (Zhang and Xie 2024). With one action it is TD(0)'s. Δ
    is measured against Q*. The two tables are ``fine`` and ``coarse`` in ``run.memory``.

    Args:
        step_size: α. The other step is 2α, or 1 if that is less. By default 0.1, or 0.5 where
            nothing is random.
        power: the p for which the bias is α^p·B; the answer is (2^p·Q(α) − Q(2α))/(2^p − 1). Give
            0.5 where best actions tie.
        average: answer with the average of the iterates, without which their noise remains.

    >>> import sarl
    >>> run = sarl.train("sarl/RandomWalk-v0", sarl.ExtrapolatedQLearning(), steps=1_000_000)
    >>> (6 * run.V[1:6]).round(1).tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0]
    """

    average: bool = True
    power: float = 1.0

    name = "extrapolated-q"
    rule = extrapolated_q
    theory = Theory(
        tends_to="Q*, up to a bias of higher order in α",
        theorem="Zhang and Xie (2024)",
        off_policy=True,
        own_noise=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.store(power=checks.number("power", self.power, 0.1, 10))

    def fitted(self, model: MDP | None) -> Self:
        return Control.fitted(self.with_defaults(step_size=defaults.constant_step(model)), model)

    def memory(self, task: Task) -> TwoSteps:
        return TwoSteps(1 / (2**self.power - 1), task.values(), task.values())
