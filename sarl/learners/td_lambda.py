"""TD(λ)."""

from sarl.extend import AgentState, Lookahead, Theory, Transition, kernel, settings
from sarl.learners.base import TDPrediction
from sarl.learners.features import WithFeatures
from sarl.learners.memory.ratios import importance_ratio, note_weight, reweighted
from sarl.learners.memory.traces import Traces, WithTraces
from sarl.learners.td0 import td0_target


@kernel
def td_lambda(agent: AgentState, traces: Traces, step: Transition) -> None:
    if agent.began_episode():
        traces.clear()
    ratio, target = importance_ratio(agent, 0), td0_target(agent.V, step, step.discount)
    note_weight(agent, step.state, ratio * (1 + traces.scale(1.0)))
    traces.spread(agent, step.state, 0, reweighted(agent.V[step.state], target, ratio))
    traces.scale(ratio)


@settings
class TDLambda(WithTraces, TDPrediction, WithFeatures):
    """V(x) ← V(x) − α·e(x)·g for every state x, with TD(0)'s g and traces e that fade by γλ.

    Sutton (1988). With Robbins–Monro steps it tends to V^π in every state that keeps being visited,
    and ``lam=0`` is TD(0). With ``explore``, each step multiplies all the traces, the new one too,
    by ρ = π(a|s)/b(a|s) (Sutton and Barto 2018, §12.9).

    >>> import sarl
    >>> run = sarl.train("sarl/RandomWalk-v0", sarl.TDLambda(), steps=1_000_000)
    >>> (6 * run.V[1:6]).round().tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0]
    """

    name = "td-lambda"
    rule = td_lambda
    theory = Theory(tends_to="V^π", off_policy=True, own_noise=False)

    @property
    def lookahead(self) -> Lookahead | None:
        return Lookahead(self.lam) if self.traces == "accumulating" or self.lam == 0 else None
