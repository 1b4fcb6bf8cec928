"""Monte Carlo prediction and control."""

from typing import NamedTuple, Self

import numpy as np

from sarl.extend import (
    MDP,
    AgentState,
    InputError,
    Learner,
    Lookahead,
    Task,
    Theory,
    Transition,
    checks,
    kernel,
    settings,
)
from sarl.learners.base import OnPolicyControl, Prediction
from sarl.learners.expected_sarsa import expected_sarsa_target
from sarl.learners.features import WithFeatures
from sarl.learners.memory.ratios import importance_ratio, note_weight
from sarl.learners.memory.window import Window, new_window
from sarl.learners.td0 import td0_target


class Episode(NamedTuple):
    first_visit: bool
    window: Window
    last_updated: np.ndarray
    """For each cell, the step at which the last episode that updated it ended."""
    weights: np.ndarray
    """Off-policy, the product W of the ratios from each step of the window on; else empty."""
    total_weight: np.ndarray
    """For weighted importance sampling, each state's ΣW; else empty."""

    def _filled(self) -> "Episode":
        total = self.total_weight if len(self.total_weight) else None
        return self._replace(weights=None, total_weight=total)  # type: ignore[arg-type]


@kernel
def learn_returns(agent: AgentState, episode: Episode, last_target: float) -> None:
    """Move each visited cell towards the return G that followed."""
    window, now = episode.window, agent.clocks[0]["step"]
    window.find_returns(agent.gamma, last_target)
    for i in range(window.size[0]):
        state, action = window.steps[i]["state"], window.steps[i]["action"]
        if not (episode.first_visit and episode.last_updated[state, action] == now):
            episode.last_updated[state, action] = now
            agent.move_towards(state, action, window.steps[i]["target"])
    window.size[0] = 0


@kernel
def learn_off_policy(agent: AgentState, episode: Episode, last_target: float) -> None:
    """Do the same, with each return weighted by the product W of its steps' ratios."""
    window, now, W = episode.window, agent.clocks[0]["step"], 1.0
    window.find_returns(agent.gamma, last_target)
    for ago in range(window.size[0]):
        W *= importance_ratio(agent, ago)
        episode.weights[window.size[0] - 1 - ago] = W
    for i in range(window.size[0]):
        state, G, W = window.steps[i]["state"], window.steps[i]["target"], episode.weights[i]
        if episode.first_visit and episode.last_updated[state, 0] == now:
            continue
        episode.last_updated[state, 0] = now
        note_weight(agent, state, W)
        if len(episode.total_weight) == 0:
            agent.move_towards(state, 0, W * G)
            continue
        episode.total_weight[state] += W
        n, g = agent.table.ledger[state, 0]["visits"] + 1, agent.error(agent.table, state, 0, G)
        share = n * (W / episode.total_weight[state]) if W > 0 else 0.0
        agent.move(state, 0, min(share * agent.step_size(agent.table, state, 0, g), 1.0), g, 0.0)
    window.size[0] = 0


@kernel
def monte_carlo(agent: AgentState, episode: Episode, step: Transition) -> None:
    if episode.window.push(agent, step, 0):
        last_target = td0_target(agent.V, step, step.discount)
        if len(episode.weights) > 0:
            learn_off_policy(agent, episode, last_target)
        else:
            learn_returns(agent, episode, last_target)


@kernel
def monte_carlo_control(agent: AgentState, episode: Episode, step: Transition) -> None:
    if episode.window.push(agent, step, step.action):
        learn_returns(agent, episode, expected_sarsa_target(agent, step))


@settings
class WithReturns(Learner):
    """A learner whose target is the return G, the discounted sum of the rewards that followed.

    A return cut short, by a time limit or after ``longest`` steps, is completed with the present
    estimate of what follows. Taking it as whole, or dropping the episode, would bias the answer.

    Args:
        first_visit: count only an episode's first visit to a cell. False counts every one,
            which is the default with features.
        longest: the steps after which a return is completed with the present estimate.
    """

    first_visit: bool | None = None
    longest: int = 10_000

    follows_episodes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.first_visit is not None:
            self.store(first_visit=checks.flag("first_visit", self.first_visit))
        self.store(longest=checks.whole("longest", self.longest, 1, 10_000_000))

    def fitted(self, model: MDP | None) -> Self:
        return super().fitted(model).with_defaults(first_visit=not self.has_features)

    @property
    def span(self) -> int:
        return self.longest

    def memory(self, task: Task) -> Episode:
        last_updated = np.zeros(task.shape, np.int64)
        window = new_window(self.longest, task)
        return Episode(bool(self.first_visit), window, last_updated, np.zeros(0), np.zeros(0))


@settings
class MonteCarlo(WithReturns, Prediction, WithFeatures):
    """V(s) ← V(s) − α·(V(s) − G): with the default step 1/n, the mean of the returns from s.

    Sutton and Barto (2018, §5.1). It tends to V^π in every state that keeps being visited.

    With ``explore``, a return has the weight W = Πρ over its steps, with ρ = π(a|s)/b(a|s) (their
    §5.5). The default is weighted importance sampling, ΣWG/ΣW, in which α is multiplied by W over
    its mean so far.

    Args:
        weighted: False gives the ordinary kind, ΣWG/n, which is unbiased but noisier. With
            features it is the only kind.

    >>> import sarl
    >>> run = sarl.train("sarl/RandomWalk-v0", sarl.MonteCarlo(), steps=1_000_000)
    >>> (6 * run.V[1:6]).round().tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0]
    """

    weighted: bool | None = None

    name = "monte-carlo"
    rule = monte_carlo

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weighted is not None:
            self.store(weighted=checks.flag("weighted", self.weighted))
        if self.weighted and self.has_features and self.explore is not None:
            raise InputError("weighted importance sampling needs a table; drop weighted")

    def fitted(self, model: MDP | None) -> Self:
        chosen = self.with_defaults(step_size="1/n", weighted=not self.has_features)
        return WithReturns.fitted(chosen, model)

    @property
    def theory(self) -> Theory:
        noisy = self.explore is not None and self.weighted is False
        return Theory(tends_to="V^π", off_policy=True, own_noise=noisy)

    @property
    def lookahead(self) -> Lookahead | None:
        return None if self.first_visit else Lookahead(1.0)

    def memory(self, task: Task) -> Episode:
        if self.explore is None:
            return super().memory(task)
        total = np.zeros(len(task.available) * bool(self.weighted))
        return super().memory(task)._replace(weights=np.zeros(self.longest), total_weight=total)


@settings
class MonteCarloControl(WithReturns, OnPolicyControl, WithFeatures):
    """Q(s, a) ← Q(s, a) − α·(Q(s, a) − G), with the policy following Q.

    Sutton and Barto (2018, §5.3–5.4). Its fixed point is SARSA's; that it always gets there is not
    proved. For their Monte Carlo ES, use ``EpsilonGreedy(0)`` and ``sampling="exploring-starts"``.
    It learns once an episode, so where a poor policy never ends one, give a small ``longest``.

    >>> import sarl
    >>> run = sarl.train("sarl/SmallGridworld-v0", sarl.MonteCarloControl(), steps=5000)
    >>> run.policy[[1, 4]].tolist()  # left and up, into the corner
    [3, 0]
    """

    name = "monte-carlo-control"
    rule = monte_carlo_control
    theory = Theory(tends_to="its own policy's values")
