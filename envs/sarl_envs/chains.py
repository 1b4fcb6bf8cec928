"""States in a row: the random walk, RiverSwim and the forest."""

from typing import NamedTuple

import numpy as np

from sarl.gym.model_env import ModelEnv
from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.errors import InputError

MAX_LENGTH = 1_000_000


class RandomWalk(ModelEnv):
    """A walk from the middle of ``length`` states to either end, with one action and γ = 1.

    States 0 and length + 1 are the ends. With fair steps, V(s) runs in a straight line from
    ``left_reward`` at 0 to ``right_reward`` at length + 1. Sutton and Barto (2018), Examples 6.2
    and 7.1.

    Args:
        length: the states between the two ends.
        left_reward, right_reward: for reaching each end.
        p_right: the chance of a step to the right.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/RandomWalk-v0").unwrapped
    >>> print(env.describe(3))
    |..@..|
    """

    def __init__(
        self,
        length: int = 5,
        left_reward: float = 0.0,
        right_reward: float = 1.0,
        p_right: float = 0.5,
        render_mode: str | None = None,
    ) -> None:
        length = checks.whole("length", length, 1, MAX_LENGTH)
        p_right = checks.number("p_right", p_right, 0, 1)
        on_arrival = np.zeros(length + 2)
        on_arrival[0] = checks.number("left_reward", left_reward)
        on_arrival[-1] = checks.number("right_reward", right_reward)
        state = np.repeat(np.arange(1, length + 1), 2)
        after = state + np.tile([-1, 1], length)
        model = MDP.from_outcomes(
            state,
            np.zeros_like(state),
            after,
            np.tile([1 - p_right, p_right], length),
            on_arrival[after],
            start=(length + 1) // 2,
            gamma=1.0,
            name="Random walk",
        )
        super().__init__(model, render_mode)

    def describe(self, state: int) -> str:
        return _marked("|" + "." * (self.model.n_states - 2) + "|", state)


class _River(NamedTuple):
    """The chances of (back, stay, advance) when swimming right, and the rest of a variant."""

    first: tuple[float, float, float]
    middle: tuple[float, float, float]
    last: tuple[float, float, float]
    last_rewards: tuple[float, float, float]
    bank_reward: float
    starts: tuple[int, ...]


_RIVERS = {
    "strehl-littman": _River(
        (0, 0.7, 0.3), (0.1, 0.6, 0.3), (0.7, 0.3, 0), (0, 10_000, 0), 5, (1, 2)
    ),
    "osband": _River((0, 0.4, 0.6), (0.05, 0.6, 0.35), (0.4, 0.6, 0), (1, 1, 0), 0.005, (0,)),
}


def _with_current(current: float) -> _River:
    back = 0.09 * checks.number("current", current, 0, 4.4)
    return _River((0, 0.6, 0.4), (back, 0.6, 0.4 - back), (0.4, 0.6, 0), (1, 1, 0), 0.005, (0,))


class RiverSwim(ModelEnv):
    """A small sure reward downstream, and a large one against the current. γ = 0.95.

    Action 0 swims left and always succeeds; action 1 swims right and mostly fails. The task never
    ends.

    Args:
        length: the number of states.
        variant: "strehl-littman" (2008), or "osband" for the common one with rewards 0.005 and 1.
        current: gives the river of Stanford's CS234 in place of either, with those rewards and γ =
            0.99. In midstream, swimming right goes back with probability 0.09 × current, and stays
            with 0.6. The course's weak, medium and strong currents are 1, 2 and 3.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/RiverSwim-v0").unwrapped
    >>> print(env.describe(1))
    ~@~~~~
    """

    def __init__(
        self,
        length: int = 6,
        variant: str = "strehl-littman",
        render_mode: str | None = None,
        *,
        current: float | None = None,
    ) -> None:
        length = checks.whole("length", length, 3, MAX_LENGTH)
        river = _RIVERS[checks.one_of("variant", variant, _RIVERS)]
        if current is not None:
            if variant != "strehl-littman":
                raise InputError("a current is a variant of its own; drop variant or current")
            river = _with_current(current)
        # A row for each state: its one outcome of swimming left, then three of swimming right.
        state, action = np.meshgrid(np.arange(length), [0, 1, 1, 1], indexing="ij")
        after = np.maximum(state + np.array([-1, -1, 0, 1]), 0)
        probability = np.tile([1.0, *river.middle], (length, 1))
        probability[0, 1:], probability[-1, 1:] = river.first, river.last
        reward = np.zeros((length, 4))
        reward[0, 0], reward[-1, 1:] = river.bank_reward, river.last_rewards
        model = MDP.from_outcomes(
            *(column[probability > 0] for column in (state, action, after, probability, reward)),
            start=np.bincount(river.starts, minlength=length) / len(river.starts),
            gamma=0.95 if current is None else 0.99,
            action_labels=("left", "right"),
            name="RiverSwim",
        )
        super().__init__(model, render_mode)

    def describe(self, state: int) -> str:
        return _marked("~" * self.model.n_states, state)


class Forest(ModelEnv):
    """Let a forest grow (0), or cut it (1). The state is its age, from 0. γ = 0.9.

    Left alone, it grows older unless it burns. A fire or a cut leads to age 0. The task never ends.
    It is the example of the MDP toolboxes (Chadès et al. 2014), whose names are in brackets.

    Args:
        ages: the number of states (S).
        wait_reward: for waiting at the last age (r1). Before it, waiting pays nothing.
        cut_reward: for cutting at the last age (r2). Cutting pays 0 at age 0, and 1 between.
        p_fire: the chance of a fire in a step (p).

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Forest-v0").unwrapped
    >>> env.model.expected_reward.tolist()
    [[0.0, 0.0], [0.0, 1.0], [4.0, 2.0]]
    """

    def __init__(
        self,
        ages: int = 3,
        wait_reward: float = 4.0,
        cut_reward: float = 2.0,
        p_fire: float = 0.1,
        render_mode: str | None = None,
    ) -> None:
        ages = checks.whole("ages", ages, 2, MAX_LENGTH)
        p_fire = checks.number("p_fire", p_fire, 0, 1)
        # A row for each age: it burns, it grows, it is cut.
        state, action = np.meshgrid(np.arange(ages), [0, 0, 1], indexing="ij")
        after = np.minimum(state + 1, ages - 1) * [0, 1, 0]
        probability = np.tile([p_fire, 1 - p_fire, 1.0], (ages, 1))
        reward = 1.0 * action * (state > 0)
        reward[-1, :2] = checks.number("wait_reward", wait_reward)
        reward[-1, 2] = checks.number("cut_reward", cut_reward)
        model = MDP.from_outcomes(
            *(column[probability > 0] for column in (state, action, after, probability, reward)),
            start=0,
            gamma=0.9,
            action_labels=("wait", "cut"),
            name="Forest",
        )
        super().__init__(model, render_mode)

    def describe(self, state: int) -> str:
        return f"age {state}"


def _marked(row: str, state: int) -> str:
    return f"{row[:state]}@{row[state + 1 :]}"
