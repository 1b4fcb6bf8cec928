"""Random MDPs of any size."""

import math

import numpy as np

from sarl.gym.model_env import ModelEnv
from sarl.mdp.model import MDP
from sarl.mdp.validate import MAX_CELLS
from sarl.support import checks
from sarl.support.errors import InputError


class Garnet(ModelEnv):
    """The random MDP G(S, A, b) of Archibald, McKinnon and Thomas (1995), with γ = 0.95.

    A pair's successors are chosen uniformly, and their probabilities are the gaps between sorted
    U(0, 1) points. The start is uniform, the task never ends, and the chain need not be
    irreducible.

    Args:
        n_states, n_actions: S and A.
        branching: b, the distinct successors of each pair; by default 3, or S if that is less.
        seed: picks the model, and has no bearing on its episodes.
        rewards: whether a mean reward is drawn from U(0, 1) for each "state" or each "pair".
        reward_sd: the standard deviation of normal noise on the rewards.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Garnet-v0", n_states=50, n_actions=2, branching=5).unwrapped
    >>> env.model
    <MDP 'Garnet(50, 2, 5)': 50 states, 2 actions, 500 outcomes>
    """

    def __init__(
        self,
        n_states: int = 20,
        n_actions: int = 4,
        branching: int | None = None,
        seed: int = 0,
        rewards: str = "state",
        reward_sd: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        S, A = checks.whole("n_states", n_states), checks.whole("n_actions", n_actions)
        b = min(3, S) if branching is None else checks.whole("branching", branching, 1, S)
        per_state = checks.one_of("rewards", rewards, ("state", "pair")) == "state"
        reward_sd = checks.number("reward_sd", reward_sd, 0)
        if S * A * b > MAX_CELLS:
            raise InputError(
                f"n_states × n_actions × branching is {S * A * b:,}; give at most {MAX_CELLS:,}"
            )
        rng = np.random.default_rng(checks.whole("seed", seed, 0, math.inf))
        after = _distinct(rng, S * A, b, S)
        gaps = np.diff(np.sort(rng.random((S * A, b - 1))), prepend=0.0, append=1.0)
        means = rng.random(S if per_state else S * A)
        model = MDP(
            n_states=S,
            n_actions=A,
            offsets=np.arange(S * A + 1) * b,
            probability=gaps.ravel(),
            next_state=after.ravel(),
            reward=np.repeat(means, after.size // means.size),
            terminated=np.zeros(after.size, np.bool_),
            start=np.full(S, 1 / S),
            reward_sd=np.full(after.size, reward_sd) if reward_sd else None,
            gamma=0.95,
            name=f"Garnet({S}, {A}, {b})",
        )
        super().__init__(model, render_mode)


def _distinct(rng: np.random.Generator, rows: int, count: int, size: int) -> np.ndarray:
    """Return rows of ``count`` distinct numbers below ``size``, every such set equally likely."""
    if 4 * count > size:  # repeats would be common, and shuffling all the numbers is cheap
        everything = np.tile(np.arange(size, dtype=np.int32), (rows, 1))
        return np.sort(rng.permuted(everything, axis=1, out=everything)[:, :count])
    chosen = rng.integers(size, size=(rows, count), dtype=np.int32)
    unsettled = np.arange(rows)
    while unsettled.size:
        # Drawing each repeat again treats all numbers alike, so the sets stay uniform.
        block = np.sort(chosen[unsettled])
        repeats = block[:, 1:] == block[:, :-1]
        block[:, 1:][repeats] = rng.integers(size, size=repeats.sum(), dtype=np.int32)
        chosen[unsettled] = block
        unsettled = unsettled[repeats.any(axis=1)]
    return chosen
