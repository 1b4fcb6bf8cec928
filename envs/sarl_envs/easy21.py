"""Easy21, the card game of David Silver's course at UCL."""

import numpy as np

from sarl.gym.model_env import ModelEnv
from sarl.mdp.model import MDP

_TOP, _DEALER_STICKS = 21, 17
_CARDS = [(sign * value, share / 30) for sign, share in ((1, 2), (-1, 1)) for value in range(1, 11)]
"""What a card adds to a sum, and its chance."""


class Easy21(ModelEnv):
    """Stick (0) or hit (1), to end with a higher sum than the dealer. γ = 1.

    Cards run from 1 to 10. Two in three are black and add to a sum; the rest are red and subtract.
    Both start with one black card, and a sum above 21 or below 1 loses at once. When the player
    sticks, the dealer draws until the sum is 17 or more. A win pays 1, a draw 0 and a loss −1. The
    state is 21 × (the dealer's card − 1) + (the player's sum − 1).

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Easy21-v0").unwrapped
    >>> print(env.describe(23))
    dealer shows 2, player has 3
    """

    def __init__(self, render_mode: str | None = None) -> None:
        hands = [(dealer, player) for dealer in range(1, 11) for player in range(1, _TOP + 1)]
        ends, outcomes = _dealer_ends(), []
        for state, (dealer, player) in enumerate(hands):
            result = np.sign(player - np.arange(_TOP + 1))
            for reward in (-1, 0, 1):
                outcomes.append((state, 0, state, ends[dealer] @ (result == reward), reward, True))
            for card, chance in _CARDS:
                bust = not 1 <= player + card <= _TOP
                outcomes.append((state, 1, state + card * (not bust), chance, -int(bust), bust))
        model = MDP.from_outcomes(
            *zip(*(outcome for outcome in outcomes if outcome[3] > 0), strict=True),
            start=[0.01 * (player <= 10) for _, player in hands],
            gamma=1.0,
            state_labels=hands,
            action_labels=("stick", "hit"),
            name="Easy21",
        )
        super().__init__(model, render_mode)

    def describe(self, state: int) -> str:
        return f"dealer shows {state // _TOP + 1}, player has {state % _TOP + 1}"


def _dealer_ends() -> np.ndarray:
    """Return the chance of ending on each sum, from each sum. The sum 0 stands for bust."""
    draws = np.zeros((_TOP + 1, _TOP + 1))
    for total in range(1, _DEALER_STICKS):
        for card, chance in _CARDS:
            draws[total, total + card if 1 <= total + card <= _TOP else 0] += chance
    stops = np.diag(~draws.any(axis=1))
    return np.linalg.solve(np.eye(_TOP + 1) - draws, stops)
