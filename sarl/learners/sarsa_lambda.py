"""SARSA(λ)."""

from sarl.extend import AgentState, Theory, Transition, kernel, settings
from sarl.learners.base import OnPolicyControl
from sarl.learners.features import WithFeatures
from sarl.learners.memory.traces import Traces, WithTraces
from sarl.learners.sarsa import sarsa_target


@kernel
def sarsa_lambda(agent: AgentState, traces: Traces, step: Transition) -> None:
    target = sarsa_target(agent.Q, step, step.discount, agent.plan_next(step))
    traces.learn(agent, step, target)


@settings
class SARSALambda(WithTraces, OnPolicyControl, WithFeatures):
    """Q(x) ← Q(x) − α·e(x)·g for every cell x, with SARSA's g and traces e that fade by γλ.

    Sutton and Barto (2018, §12.7). It has SARSA's fixed point, and ``lam=0`` is SARSA. It needs
    SARSA's conditions, but for a larger λ sarl has no proof that they suffice.

    >>> import sarl
    >>> run = sarl.train("sarl/SmallGridworld-v0", sarl.SARSALambda(), steps=5000)
    >>> run.policy[[1, 4]].tolist()  # left and up, into the corner
    [3, 0]
    """

    name = "sarsa-lambda"
    rule = sarsa_lambda
    theory = Theory(tends_to="its own policy's values", games=True)
