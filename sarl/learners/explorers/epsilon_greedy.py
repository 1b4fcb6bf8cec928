"""ε-greedy exploration."""

from dataclasses import field
from typing import NamedTuple

import numpy as np

from sarl.extend import (
    MDP,
    AgentState,
    Exploration,
    Explorer,
    NoFixedPoint,
    Range,
    ScheduleLike,
    Stepper,
    Task,
    Transition,
    any_action,
    best_action,
    best_value,
    mean_value,
    optimal_values,
    record,
    schedule,
    settings,
)

EPSILON = Range("epsilon", 1.0, zero_allowed=True)


@record
class EpsilonGreedyChooser(NamedTuple):
    epsilon: Stepper

    def choose(self, agent: AgentState, state: int) -> int:
        if agent.rng.uniform() < agent.rate(self.epsilon, state):
            return any_action(agent.Q, state, agent.rng)
        return best_action(agent.Q, state, agent.rng)

    def expected(self, agent: AgentState, state: int) -> float:
        epsilon = agent.rate(self.epsilon, state)
        return (1 - epsilon) * best_value(agent.Q, state) + epsilon * mean_value(agent.Q, state)

    def chance(self, agent: AgentState, state: int, action: int) -> float:
        epsilon, best = agent.rate(self.epsilon, state), best_value(agent.Q, state)
        offered = ties = 0
        for other in range(agent.Q.shape[1]):
            offered += int(agent.available[state, other])
            ties += int(agent.Q[state, other] == best)
        return epsilon / offered + ((1 - epsilon) / ties if agent.Q[state, action] == best else 0.0)

    def notice(self, agent: AgentState, step: Transition) -> None:
        pass


@settings
class EpsilonGreedy(Explorer):
    """With probability ε any action, the best included; otherwise a best one, ties at random.

    The default ε falls to 0 while its sum over a state's visits diverges. So it is greedy in the
    limit with infinite exploration, or GLIE (Singh, Jaakkola, Littman and Szepesvári 2000).

    Args:
        epsilon: ε, from 0 to 1. Any `sarl.schedule`, in which ``n`` and ``n(s)`` are both the
            state's visits.

    >>> import sarl
    >>> learner = sarl.QLearning(explore=sarl.EpsilonGreedy(0.1))
    >>> sarl.train("sarl/SmallGridworld-v0", learner, steps=5000).V[1:4].round().tolist()
    [-1.0, -2.0, -3.0]
    """

    epsilon: ScheduleLike = field(default="(1000/(1000+n(s)))^0.5", kw_only=False)

    name = "epsilon-greedy"
    takes_features = True

    def __post_init__(self) -> None:
        self.store(epsilon=schedule(self.epsilon).require(EPSILON))

    def chooser(self, task: Task) -> EpsilonGreedyChooser:
        return EpsilonGreedyChooser(schedule(self.epsilon).stepper(task.available.shape, EPSILON))

    @property
    def theory(self) -> Exploration:
        epsilon = schedule(self.epsilon)
        tail = epsilon.tail
        level = tail.constant if tail and tail.power == 0 else None
        if level:
            return Exploration(True, f"ε does not fall below {level:g}", True, level)
        if epsilon.sum_diverges is False:
            never = "so it never explores" if str(epsilon) == "0" else "whose sum is finite"
            return Exploration(False, f"ε is {epsilon}, {never}", epsilon=level)
        if tail and epsilon.count in ("n", "n(s)"):
            return Exploration(True, f"ε is {epsilon}, whose sum over a state's visits is infinite")
        return Exploration(None, f"ε is {epsilon}, which may or may not sum to ∞ in each state")

    def own_values(self, model: MDP, gamma: float) -> np.ndarray:
        if (tail := schedule(self.epsilon).tail) is None:
            raise NoFixedPoint(f"an on-policy table depends on where ε ends, and {self!r} hides it")
        return optimal_values(model, gamma, tail.constant if tail.power == 0 else 0.0).Q
