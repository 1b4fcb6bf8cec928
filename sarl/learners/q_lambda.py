"""Watkins's Q(λ)."""

from sarl.extend import AgentState, Theory, Transition, best_value, kernel, settings
from sarl.learners.base import Control
from sarl.learners.features import WithFeatures
from sarl.learners.memory.traces import Traces, WithTraces
from sarl.learners.q_learning import q_learning_target


@kernel
def q_lambda(agent: AgentState, traces: Traces, step: Transition) -> None:
    if agent.Q[step.state, step.action] < best_value(agent.Q, step.state):
        traces.clear()
    traces.learn(agent, step, q_learning_target(agent.Q, step, step.discount))


@settings
class QLambda(WithTraces, Control, WithFeatures):
    """Q(x) ← Q(x) − α·e(x)·g for every cell x, with Q-learning's g and traces e that fade by γλ.

    A non-greedy action cuts the traces (Watkins 1989). Its fixed point is Q*, and ``lam=0`` is
    Q-learning. It needs Q-learning's conditions, but for a larger λ sarl has no proof that they
    suffice.

    >>> import sarl
    >>> run = sarl.train("sarl/SmallGridworld-v0", sarl.QLambda(), steps=5000)
    >>> run.V[1:4].round().tolist()  # minus the steps to the corner
    [-1.0, -2.0, -3.0]
    """

    name = "q-lambda"
    rule = q_lambda
    theory = Theory(tends_to="Q*", off_policy=True, own_noise=False, games=True)
