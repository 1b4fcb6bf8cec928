"""Bandits: one state, in which each pull of an arm is a whole episode."""

from collections.abc import Sequence

import numpy as np

from sarl.gym.model_env import ModelEnv
from sarl.mdp.changing import changing
from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.errors import InputError

MAX_ARMS = 100_000


class Bandit(ModelEnv):
    """The action is the arm to pull. Q* is the arms' means, whatever γ is.

    Args:
        arms: how many there are, by default 10 or as many as ``means``.
        kind: "normal" arms pay their mean plus normal noise, and by default have means drawn from
            N(0, 1): the testbed of Sutton and Barto (2018), §2.3. "bernoulli" arms pay 1 or 0, with
            means drawn uniformly. "drifting" arms are normal ones whose means start at 0, and each
            take a random step after every pull, as in their Exercise 2.5.
        means: each arm's mean, in place of those.
        reward_sd: the standard deviation of the noise, by default 1.
        drift: that of a drifting mean's step, by default 0.01.
        seed: picks the means and their drift, not the rewards. A testbed has a seed for each run.
        render_mode: "ansi" shows the means.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/Bandit-v0", kind="bernoulli", means=[0.2, 0.7]).unwrapped
    >>> print(env.describe(0))
    means 0.2, 0.7
    """

    def __init__(
        self,
        arms: int | None = None,
        kind: str = "normal",
        means: Sequence[float] | None = None,
        reward_sd: float | None = None,
        drift: float | None = None,
        seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        checks.one_of("kind", kind, ("normal", "bernoulli", "drifting"))
        if drift is not None and kind != "drifting":
            raise InputError(f'{kind} arms do not drift; drop drift, or give kind="drifting"')
        if reward_sd is not None and kind == "bernoulli":
            raise InputError("a Bernoulli arm's mean settles its spread; drop reward_sd")
        seed = checks.whole("seed", seed, 0)
        mean = _means(arms, kind, means, seed)
        arm, chance, reward, noise = np.arange(len(mean)), np.ones(len(mean)), mean, None
        if kind == "bernoulli":
            arm, reward = np.repeat(arm, 2), np.tile([0.0, 1.0], len(mean))
            chance = np.column_stack([1 - mean, mean]).ravel()
        else:
            noise = chance * (1 if reward_sd is None else checks.number("reward_sd", reward_sd, 0))
        model = MDP.from_outcomes(
            *(0 * arm, arm, 0 * arm, chance, reward, arm >= 0),
            reward_sd=noise,
            gamma=1.0,
            name="Bandit",
        )
        if kind == "drifting":
            model = changing(model, drift=0.01 if drift is None else drift, seed=seed)
        super().__init__(model, render_mode)

    def describe(self, state: int) -> str:
        means = self.model.at(self.steps_taken).expected_reward[0]
        return f"means {', '.join(f'{mean:.3g}' for mean in means)}"


def _means(arms: int | None, kind: str, given: Sequence[float] | None, seed: int) -> np.ndarray:
    count = 10 if arms is None else checks.whole("arms", arms, 1, MAX_ARMS)
    if given is None:
        # Not the stream of a run with the same seed, whose first rewards would echo the means.
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(4,)))
        draw = {"normal": rng.standard_normal, "bernoulli": rng.random, "drifting": np.zeros}
        return draw[kind](count)  # type: ignore[operator]
    means = checks.floats("means", given)
    if means.ndim != 1 or not 1 <= len(means) <= MAX_ARMS:
        raise InputError(f"means has shape {means.shape}; list 1 to {MAX_ARMS:,} numbers")
    if arms is not None and count != len(means):
        raise InputError(f"there are {count} arms and {len(means)} means; drop arms")
    if kind == "bernoulli" and not ((means >= 0) & (means <= 1)).all():
        raise InputError("a Bernoulli arm pays 1 or 0; give means from 0 to 1")
    return means
