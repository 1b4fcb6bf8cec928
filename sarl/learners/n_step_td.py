"""n-step TD."""

from sarl.extend import AgentState, Lookahead, Theory, Transition, kernel, settings
from sarl.learners.base import TDPrediction
from sarl.learners.features import WithFeatures
from sarl.learners.memory.ratios import importance_ratio, note_weight, reweighted
from sarl.learners.memory.window import Window, WithWindow
from sarl.learners.td0 import td0_target


@kernel
def n_step_td(agent: AgentState, window: Window, step: Transition) -> None:
    if not window.push(agent, step, 0):
        return
    G, weight, last = td0_target(agent.V, step, step.discount), 1.0, window.size[0] - 1
    for i in range(last, -1, -1):
        entry, ratio = window.steps[i], importance_ratio(agent, last - i)
        G = G if i == last else entry["reward"] + agent.gamma * G
        G = reweighted(agent.value(entry["state"], 0), G, ratio)
        entry["target"], weight = G, weight * ratio
    note_weight(agent, window.steps[0]["state"], weight)
    window.release(agent, step)


@settings
class NStepTD(WithWindow, TDPrediction, WithFeatures):
    """V(s) moves towards r₁ + γr₂ + … + γⁿ⁻¹rₙ + γⁿV(sₙ).

    Sutton and Barto (2018, §7.1). With Robbins–Monro steps it tends to V^π in every state that
    keeps being visited, and ``n=1`` is TD(0). With ``explore``, each step of the return is
    G ← ρ·(r + γG) + (1 − ρ)·V(s), with ρ = π(a|s)/b(a|s) (their §7.4).

    >>> import sarl
    >>> run = sarl.train("sarl/RandomWalk-v0", sarl.NStepTD(), steps=1_000_000)
    >>> (6 * run.V[1:6]).round().tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0]
    """

    name = "n-step-td"
    rule = n_step_td
    theory = Theory(tends_to="V^π", off_policy=True, own_noise=False)

    @property
    def lookahead(self) -> Lookahead:
        return Lookahead(1.0, self.n)
