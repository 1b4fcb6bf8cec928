"""Tasks for linear prediction. Each has its usual ``features``, with a row for each state."""

import numpy as np

from sarl.gym.model_env import ModelEnv
from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.errors import InputError

_MOST_OUTCOMES = 5_000_000


class Baird(ModelEnv):
    """Seven states and no reward, on which off-policy TD(0) diverges. γ = 0.99.

    Action 0, "dashed", leads to any of the states 0 to 5, and action 1, "solid", to state 6. The
    task never ends. ``policy`` is always solid, ``behaviour`` is solid one time in seven, and
    ``initial`` has the usual first weights. Baird (1995), as in Sutton and Barto (2018, §11.2).

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Baird-v0").unwrapped
    >>> (env.features @ env.initial).tolist()
    [3.0, 3.0, 3.0, 3.0, 3.0, 3.0, 12.0]
    """

    def __init__(self, render_mode: str | None = None) -> None:
        self.features = np.column_stack([2 * np.eye(7), np.ones(7)])
        self.features[6, 6:] = 1, 2
        self.initial = np.array([1.0, 1, 1, 1, 1, 1, 10, 1])
        self.policy, self.behaviour = np.tile([0.0, 1], (7, 1)), np.tile([6 / 7, 1 / 7], (7, 1))
        state, after = np.divmod(np.arange(49), 7)
        model = MDP.from_outcomes(
            state,
            1 * (after == 6),
            after,
            np.where(after == 6, 1, 1 / 6),
            np.zeros(49),
            start=np.full(7, 1 / 7),
            gamma=0.99,
            action_labels=("dashed", "solid"),
            name="Baird's counterexample",
        )
        super().__init__(model, render_mode)


class Boyan(ModelEnv):
    """A chain from state 12 down to 0, by one or two at a time for −3, with one action and γ = 1.

    From state 1 it goes to 0 for −2, so V(s) = −2s. The four ``features`` interpolate between the
    states 12, 8, 4 and 0, and fit V exactly. Boyan (2002).

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Boyan-v0").unwrapped
    >>> (env.features @ [-24, -16, -8, 0])[:4].tolist()
    [0.0, -2.0, -4.0, -6.0]
    """

    def __init__(self, render_mode: str | None = None) -> None:
        self.features = np.maximum(1 - np.abs(np.arange(13)[:, None] - [12, 8, 4, 0]) / 4, 0)
        state = np.repeat(np.arange(1, 13), 2)
        model = MDP.from_outcomes(
            state,
            np.zeros_like(state),
            np.maximum(state - np.tile([1, 2], 12), 0),
            np.full(24, 0.5),
            np.where(state == 1, -2.0, -3.0),
            start=12,
            gamma=1.0,
            name="Boyan's chain",
        )
        super().__init__(model, render_mode)


class JumpingWalk(ModelEnv):
    """A walk from the middle of ``length`` states, by jumps, with one action and γ = 1.

    A jump past the left end leads to state 0 and pays −1. One past the right end leads to state
    length + 1 and pays 1. Each of the ``features`` is 1 in one group of neighbouring states. Sutton
    and Barto (2018), Example 9.1.

    Args:
        length: the states between the two ends.
        jump: the longest jump. Each length up to it, to either side, is as likely.
        groups: the number of features.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/RandomWalk1000-v0").unwrapped
    >>> env.features.shape, env.reset(seed=0)[0]
    ((1002, 10), 500)
    """

    def __init__(
        self, length: int = 1000, jump: int = 100, groups: int = 10, render_mode: str | None = None
    ) -> None:
        length, jump = checks.whole("length", length, 1), checks.whole("jump", jump, 1)
        groups = checks.whole("groups", groups, 1, length)
        if length * max(2 * jump, groups) > _MOST_OUTCOMES:
            raise InputError(
                f"length × 2·jump and length × groups may be at most {_MOST_OUTCOMES:,}; lower them"
            )
        inner = np.arange(1, length + 1)
        self.features = np.zeros((length + 2, groups))
        self.features[inner, (inner - 1) * groups // length] = 1.0
        jumps = np.delete(np.arange(-jump, jump + 1), jump)
        state = np.repeat(inner, len(jumps))
        after = np.clip(state + np.tile(jumps, length), 0, length + 1)
        model = MDP.from_outcomes(
            state,
            np.zeros_like(state),
            after,
            np.full(len(state), 1 / len(jumps)),
            1.0 * (after > length) - (after == 0),
            start=(length + 1) // 2,
            gamma=1.0,
            name="Random walk with jumps",
        )
        super().__init__(model, render_mode)

    def describe(self, state: int) -> str:
        return f"state {state} of {self.model.n_states - 2}"
