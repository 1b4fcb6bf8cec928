"""n-step SARSA."""

from sarl.extend import AgentState, Theory, Transition, kernel, settings
from sarl.learners.base import OnPolicyControl
from sarl.learners.features import WithFeatures
from sarl.learners.memory.window import Window, WithWindow
from sarl.learners.sarsa import sarsa_target


@kernel
def n_step_sarsa(agent: AgentState, window: Window, step: Transition) -> None:
    next_action = agent.plan_next(step)
    if window.push(agent, step, step.action):
        window.settle(agent, step, sarsa_target(agent.Q, step, step.discount, next_action))


@settings
class NStepSARSA(WithWindow, OnPolicyControl, WithFeatures):
    """Q(s, a) moves towards r₁ + γr₂ + … + γⁿ⁻¹rₙ + γⁿQ(sₙ, aₙ).

    Sutton and Barto (2018, §7.2). It has SARSA's fixed point, and ``n=1`` is SARSA. It needs
    SARSA's conditions, but for a larger n sarl has no proof that they suffice.

    >>> import sarl
    >>> run = sarl.train("sarl/SmallGridworld-v0", sarl.NStepSARSA(), steps=5000)
    >>> run.policy[[1, 4]].tolist()  # left and up, into the corner
    [3, 0]
    """

    name = "n-step-sarsa"
    rule = n_step_sarsa
    theory = Theory(tends_to="its own policy's values", games=True)
