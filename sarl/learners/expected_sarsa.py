"""Expected SARSA."""

from sarl.extend import AgentState, Theory, Transition, kernel, settings
from sarl.learners.base import OnPolicyControl
from sarl.learners.features import WithFeatures


@kernel
def expected_sarsa_target(agent: AgentState, step: Transition) -> float:
    """Return r + γ Σ_a π(a|s′)Q(s′, a), or r alone where the episode terminated.

    Args:
        agent: the rule's agent, whose explorer gives π.
        step: the transition just seen.
    """
    if step.terminated:
        return step.reward
    return step.reward + step.discount * agent.explorer.expected(agent, step.next_state)


@kernel
def expected_sarsa(agent: AgentState, memory: tuple[()], step: Transition) -> None:
    agent.move_towards(step.state, step.action, expected_sarsa_target(agent, step))


@settings
class ExpectedSARSA(OnPolicyControl, WithFeatures):
    """Q(s, a) ← Q(s, a) − α·(Q(s, a) − (r + γ Σ π(a′|s′)Q(s′, a′))), for the explorer's π.

    This is `SARSA` with the mean over the next action in place of a draw. It has the same limit
    under the same conditions, and less noise (van Seijen, van Hasselt, Whiteson and Wiering 2009).

    >>> import sarl
    >>> run = sarl.train("sarl/SmallGridworld-v0", sarl.ExpectedSARSA(), steps=5000)
    >>> run.policy[[1, 4]].tolist()  # left and up, into the corner
    [3, 0]
    """

    name = "expected-sarsa"
    rule = expected_sarsa
    theory = Theory(
        tends_to="its own policy's values",
        theorem="van Seijen, van Hasselt, Whiteson and Wiering (2009)",
        one_step=True,
        own_noise=False,
        games=True,
    )
