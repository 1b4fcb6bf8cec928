"""The example of the bias of the max."""

from sarl.gym.model_env import ModelEnv
from sarl.mdp.model import MDP
from sarl.support import checks

POCKETS, MAX_BETS = 38, 100_000


class Roulette(ModelEnv):
    """Bet 1 in any of ``n_bets`` ways, or leave by the last action. γ = 0.95.

    A bet covers ``numbers`` of the 38 pockets and then returns 36/numbers, so it loses 1/19 on
    average: V* = 0, and each bet has Q* = −0.0526. After van Hasselt (2010), whose 170 bets are of
    several kinds, where ours are all of one.

    Args:
        n_bets: how many actions are bets.
        numbers: the pockets that each covers, from 1 to 36. Fewer make its reward noisier.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Roulette-v0").unwrapped
    >>> env.model.expected_reward[0, -2:].round(4).tolist()
    [-0.0526, 0.0]
    """

    def __init__(self, n_bets: int = 170, numbers: int = 1, render_mode: str | None = None) -> None:
        n_bets = checks.whole("n_bets", n_bets, 1, MAX_BETS)
        numbers = checks.whole("numbers", numbers, 1, 36)
        spin = (numbers / POCKETS, 36 / numbers - 1), (1 - numbers / POCKETS, -1.0)
        outcomes = [(0, bet, 0, *outcome) for bet in range(n_bets) for outcome in spin]
        model = MDP.from_outcomes(
            *zip(*outcomes, (0, n_bets, 1, 1.0, 0.0), strict=True),
            start=0,
            gamma=0.95,
            state_labels=("at the table", "gone"),
            name="Roulette",
        )
        super().__init__(model, render_mode)
