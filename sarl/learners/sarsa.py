"""SARSA."""

import numpy as np

from sarl.extend import AgentState, Theory, Transition, kernel, settings
from sarl.learners.base import OnPolicyControl
from sarl.learners.features import WithFeatures


@kernel
def sarsa_target(Q: np.ndarray, step: Transition, gamma: float, next_action: int) -> float:
    """Return r + γQ(s′, a′), or r alone where the episode terminated.

    Args:
        Q: the (S, A) table.
        step: the transition just seen.
        gamma: the discount γ.
        next_action: a′, from ``agent.plan_next(step)``.
    """
    if step.terminated:
        return step.reward
    return step.reward + gamma * Q[step.next_state, next_action]


@kernel
def sarsa(agent: AgentState, memory: tuple[()], step: Transition) -> None:
    target = sarsa_target(agent.Q, step, step.discount, agent.plan_next(step))
    agent.move_towards(step.state, step.action, target)


@settings
class SARSA(OnPolicyControl, WithFeatures):
    """Q(s, a) ← Q(s, a) − α·(Q(s, a) − (r + γQ(s′, a′))), where a′ is the action taken next.

    Rummery and Niranjan (1994). With Robbins–Monro steps and a constant ε it tends to the values of
    the best ε-greedy policy. If ε falls to 0 while every cell is still tried (GLIE), it tends to Q*
    (Singh, Jaakkola, Littman and Szepesvári 2000).

    >>> import sarl
    >>> learner = sarl.SARSA(gamma=1, explore=sarl.EpsilonGreedy(0.1))
    >>> sarl.train("CliffWalking", learner, episodes=500, seed=0).Q.shape
    (48, 4)
    """

    name = "sarsa"
    rule = sarsa
    theory = Theory(
        tends_to="its own policy's values",
        theorem="Singh, Jaakkola, Littman and Szepesvári (2000)",
        one_step=True,
        games=True,
    )
