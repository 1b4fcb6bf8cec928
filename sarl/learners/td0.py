"""TD(0)."""

import numpy as np

from sarl.extend import AgentState, Lookahead, Theory, Transition, kernel, settings
from sarl.learners.base import TDPrediction
from sarl.learners.features import WithFeatures
from sarl.learners.memory.ratios import importance_ratio, note_weight, reweighted


@kernel
def td0_target(V: np.ndarray, step: Transition, gamma: float) -> float:
    """Return r + γV(s′), or r alone where the episode terminated.

    Args:
        V: the (S,) values.
        step: the transition just seen.
        gamma: the discount γ.
    """
    if step.terminated:
        return step.reward
    return step.reward + gamma * V[step.next_state]


@kernel
def off_policy_target(agent: AgentState, state: int, target: float) -> float:
    """Return the target whose error is this one's times the step's ratio ρ = π/b.

    Args:
        agent: the rule's agent. The diagnosis is told of ρ.
        state: the state whose V is updated.
        target: the on-policy target.
    """
    ratio = importance_ratio(agent, 0)
    note_weight(agent, state, ratio)
    return reweighted(agent.V[state], target, ratio)


@kernel
def td0(agent: AgentState, memory: tuple[()], step: Transition) -> None:
    target = td0_target(agent.V, step, step.discount)
    agent.move_towards(step.state, 0, off_policy_target(agent, step.state, target))


@settings
class TD0(TDPrediction, WithFeatures):
    """V(s) ← V(s) − α·(V(s) − (r + γV(s′))).

    With Robbins–Monro steps it tends to V^π in every state that keeps being visited (Sutton 1988).
    With ``explore``, the error is multiplied by ρ = π(a|s)/b(a|s).

    >>> import sarl
    >>> run = sarl.train("sarl/RandomWalk-v0", sarl.TD0(gamma=1), steps=1_000_000, seed=0)
    >>> (6 * run.V[1:6]).round().tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0]
    """

    name = "td0"
    rule = td0
    lookahead = Lookahead()

    @property
    def theory(self) -> Theory:
        return Theory(
            tends_to="V^π",
            theorem="Jaakkola, Jordan and Singh (1994)",
            bellman=self.explore is None,
            one_step=self.explore is None,
            off_policy=True,
            own_noise=False,
        )
