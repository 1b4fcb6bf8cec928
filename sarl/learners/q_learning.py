"""Q-learning."""

import numpy as np

from sarl.extend import AgentState, Theory, Transition, best_value, kernel, settings
from sarl.learners.base import Control
from sarl.learners.features import WithFeatures


@kernel
def q_learning_target(Q: np.ndarray, step: Transition, gamma: float) -> float:
    """Return r + γ max_a Q(s′, a), or r alone where the episode terminated.

    A truncated episode still bootstraps.

    Args:
        Q: the (S, A) table.
        step: the transition just seen.
        gamma: the discount γ.
    """
    if step.terminated:
        return step.reward
    return step.reward + gamma * best_value(Q, step.next_state)


@kernel
def q_learning(agent: AgentState, memory: tuple[()], step: Transition) -> None:
    agent.move_towards(step.state, step.action, q_learning_target(agent.Q, step, step.discount))


@settings
class QLearning(Control, WithFeatures):
    """Q(s, a) ← Q(s, a) − α·(Q(s, a) − (r + γ max Q(s′, ·))).

    With Robbins–Monro steps (Σα = ∞ and Σα² < ∞ in each cell), it tends to Q* under any behaviour
    that keeps trying every cell (Watkins and Dayan 1992).

    >>> import sarl
    >>> run = sarl.train("CliffWalking", sarl.QLearning(gamma=1), steps=100_000, seed=0)
    >>> round(float(run.V[36]))
    -13
    """

    name = "q-learning"
    rule = q_learning
    theory = Theory(
        tends_to="Q*",
        theorem="Jaakkola, Jordan and Singh (1994)",
        bellman=True,
        one_step=True,
        off_policy=True,
        own_noise=False,
        max_bias=True,
        games=True,
    )
