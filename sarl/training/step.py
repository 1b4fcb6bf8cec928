"""What happens at each step, whichever engine supplied it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sarl.extend.agent import NONE, AgentState, Limit, Transition
from sarl.mdp.counts import Tally
from sarl.support.jit import kernel, record
from sarl.support.jit.intrinsics import seldom

EPISODE = np.dtype([("steps", "i8"), ("reward", "f8"), ("terminated", "?")])


@record
class EpisodeLog(NamedTuple):
    """Every stride-th episode. When the rows run out, the stride doubles."""

    rows: np.ndarray
    sizes: np.ndarray
    """The rows used, and the stride: a power of two."""

    def append(self, episode: int, steps: int, reward: float, terminated: bool) -> None:
        """Log the episode with this number, counted from 0."""
        if self.sizes[0] == len(self.rows) and episode & (self.sizes[1] - 1) == 0:
            self.sizes[0], self.sizes[1] = (len(self.rows) + 1) // 2, 2 * self.sizes[1]
            for i in range(self.sizes[0]):
                self.rows[i] = self.rows[2 * i]
        if episode & (self.sizes[1] - 1) == 0:
            row = self.rows[self.sizes[0]]
            row["steps"], row["reward"], row["terminated"] = steps, reward, terminated
            self.sizes[0] += 1

    def _filled(self) -> "EpisodeLog":
        return self._replace(rows=self.rows[: self.sizes[0]])

    def _limits(self) -> list[Limit]:
        return [(self.sizes, np.array([0, 1]), np.array([len(self.rows) + 1, 2**62]))]


class Learning(NamedTuple):
    """Everything that a step may change."""

    agent: AgentState
    memory: object
    episodes: EpisodeLog
    tally: Tally
    """With no room, where transitions are not counted."""


@kernel
def learn(rule: Callable[..., None], learning: Learning, step: Transition, ends: bool) -> None:
    """Count the step, let the rule learn from it, and close the episode if it ``ends`` here."""
    agent, clock = learning.agent, learning.agent.clocks[0]
    clock["step"] += 1
    clock["length"] += 1
    clock["reward"] = step.reward
    clock["episode_reward"] += step.reward
    clock["state"], clock["next_action"] = step.next_state, NONE
    agent.visits[step.state] += 1
    if len(learning.tally.seen) > 0:
        seldom()
        learning.tally.add(step.state, step.action, step.reward, step.next_state, step.terminated)
    agent.refresh(step.state)
    agent.refresh(step.next_state)
    agent.explorer.notice(agent, step)

    rule(agent, learning.memory, step)

    if ends:
        end_episode(learning, step.terminated)


@kernel
def end_episode(learning: Learning, terminated: bool) -> None:
    """Log the episode in progress, and wait for the next."""
    clock = learning.agent.clocks[0]
    learning.episodes.append(clock["episode"], clock["length"], clock["episode_reward"], terminated)
    clock["finished_reward"] += clock["episode_reward"]
    clock["episode"] += 1
    clock["length"], clock["episode_reward"] = 0, 0.0
    clock["state"] = clock["next_action"] = NONE


@record
class Cells(NamedTuple):
    """The reachable cells, for sampling that puts the agent where it likes."""

    states: np.ndarray
    actions: np.ndarray
    """NONE for prediction, where the policy chooses."""

    def enter(self, agent: AgentState, i: int) -> int:
        """Put the agent in the i-th cell, and return its state."""
        agent.clocks[0]["next_action"] = self.actions[i]
        return self.states[i]

    def explore(self, agent: AgentState) -> int:
        """Start an episode in a cell drawn uniformly."""
        return self.enter(agent, agent.rng.below(len(self.states)))

    def sweep(self, agent: AgentState) -> int:
        """Go to the sweep's next cell. Its targets all read the table as the sweep found it."""
        i = agent.clocks[0]["length"] % len(self.states)
        if i == 0:
            for state in range(agent.Q.shape[0]):
                for action in range(agent.Q.shape[1]):
                    agent.Q[state, action] = agent.table.values[state, action]
        return self.enter(agent, i)

    def swept(self, agent: AgentState) -> bool:
        """Return whether the present cell is the sweep's last."""
        return agent.clocks[0]["length"] + 1 >= len(self.states)
