"""The gambler's problem."""

import numpy as np

from sarl.gym.model_env import ModelEnv
from sarl.mdp.model import MDP
from sarl.support import checks

MAX_GOAL = 4_000


class Gambler(ModelEnv):
    """Stake capital on a coin until it is gone or reaches ``goal``, which pays 1. γ = 1.

    The state is the capital and the action is the stake, from 1 to min(s, goal − s). A stake of 0
    is not on offer, since it ties with the best stake and never ends. Sutton and Barto (2018),
    Example 4.3.

    Args:
        p_heads: the chance of winning a stake.
        goal: the capital that wins.
        start: the first capital, by default uniform.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Gambler-v0").unwrapped
    >>> print(env.describe(70))
    capital 70 of 100, may stake 1 to 30
    """

    def __init__(
        self,
        p_heads: float = 0.4,
        goal: int = 100,
        start: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        p_heads = checks.number("p_heads", p_heads, 0, 1)
        goal = checks.whole("goal", goal, 2, MAX_GOAL)
        capitals, stakes = np.ogrid[: goal + 1, : goal // 2 + 1]
        offered = (stakes > 0) & (stakes <= np.minimum(capitals, goal - capitals))
        capital, stake = np.repeat(np.nonzero(offered), 2, axis=1)
        heads = np.arange(len(stake)) % 2 == 0
        after = np.where(heads, capital + stake, capital - stake)
        model = MDP.from_outcomes(
            capital,
            stake,
            after,
            np.where(heads, p_heads, 1 - p_heads),
            (after == goal) * 1.0,
            start=None if start is None else checks.whole("start", start, 1, goal - 1),
            gamma=1.0,
            name="Gambler",
        )
        super().__init__(model, render_mode)

    def describe(self, state: int) -> str:
        goal = self.model.n_states - 1
        most = min(state, goal - state)
        return f"capital {state} of {goal}, " + (f"may stake 1 to {most}" if most else "game over")
