"""The recent steps whose returns are not yet known."""

from typing import NamedTuple

import numpy as np

from sarl.extend import AgentState, Learner, Limit, Task, Transition, checks, record, settings

WAITING = np.dtype(
    [("state", "i8"), ("action", "i8"), ("reward", "f8"), ("target", "f8"), ("sign", "f8")]
)
"""``sign`` is that of the step's discount: −1 where the turn of a game passes."""


@record
class Window(NamedTuple):
    steps: np.ndarray
    size: np.ndarray
    shape: tuple[int, int]

    def push(self, agent: AgentState, step: Transition, action: int) -> bool:
        """Add a step. Return whether the window is now full, or the episode is over.

        Args:
            agent: the rule's agent.
            step: the transition just seen.
            action: the column to update: the step's action, or 0 for V.
        """
        if agent.began_episode() or self.size[0] == len(self.steps):
            self.size[0] = 0
        entry = self.steps[self.size[0]]
        entry["state"], entry["action"], entry["reward"] = step.state, action, step.reward
        entry["sign"] = -1.0 if step.discount < 0 else 1.0
        self.size[0] += 1
        return step.terminated or step.truncated or self.size[0] == len(self.steps)

    def find_returns(self, gamma: float, last_target: float) -> None:
        """Give each step its G ← r + γG, backwards from the last step's one-step target.

        Args:
            gamma: the discount γ. It counts as −γ where the turn of a game passed.
            last_target: the one-step target of the latest step.
        """
        self.steps[self.size[0] - 1]["target"] = last_target
        for i in range(self.size[0] - 2, -1, -1):
            entry = self.steps[i]
            entry["target"] = entry["reward"] + entry["sign"] * gamma * self.steps[i + 1]["target"]

    def settle(self, agent: AgentState, step: Transition, last_target: float) -> None:
        """Update the oldest step towards its return; at the end of an episode, all of them.

        Args:
            agent: the rule's agent.
            step: the latest step, which says whether the episode is over.
            last_target: the one-step target of the latest step.
        """
        self.find_returns(agent.gamma, last_target)
        self.release(agent, step)

    def release(self, agent: AgentState, step: Transition) -> None:
        """Like `settle`, but towards the targets that the steps already hold.

        Args:
            agent: the rule's agent.
            step: the latest step, which says whether the episode is over.
        """
        due = self.size[0] if step.terminated or step.truncated else 1
        for i in range(due):
            entry = self.steps[i]
            agent.move_towards(entry["state"], entry["action"], entry["target"])
        self.size[0] -= due
        for i in range(self.size[0]):
            self.steps[i] = self.steps[i + due]

    def _filled(self) -> "Window":
        return self._replace(steps=self.steps[: self.size[0]])

    def _limits(self) -> list[Limit]:
        steps = self._filled().steps
        cells = [(steps["state"], 0, self.shape[0]), (steps["action"], 0, self.shape[1])]
        return [(self.size, 0, len(self.steps) + 1), *cells]


def new_window(length: int, task: Task) -> Window:
    """Return an empty window.

    Args:
        length: the most steps that it holds.
        task: what the run learns on.
    """
    return Window(np.zeros(length, WAITING), np.zeros(1, np.int64), task.shape)


@settings
class WithWindow(Learner):
    """A learner that remembers its last n steps.

    Args:
        n: the rewards in a return, before the table stands in for the rest.
    """

    n: int = 4

    follows_episodes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.store(n=checks.whole("n", self.n, 1, 100_000))

    @property
    def span(self) -> int:
        return self.n

    def memory(self, task: Task) -> Window:
        return new_window(self.n, task)
