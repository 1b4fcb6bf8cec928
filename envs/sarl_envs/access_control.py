"""The access-control queuing task."""

import math
from collections.abc import Sequence

import numpy as np

from sarl.gym.model_env import ModelEnv
from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.errors import InputError

MAX_SERVERS, MAX_PAYMENTS = 200, 16


class AccessControl(ModelEnv):
    """Reject (0) or accept (1) the customer at the head of a queue that never empties.

    A customer needs a free server. The state is free servers × len(payments) + the payment's index.
    The task is judged by its average reward, so the model has no γ. Sutton and Barto (2018),
    Example 10.2.

    Args:
        servers: how many there are.
        payments: what a customer may offer, all equally likely.
        p_free: the chance that a busy server frees in a step.
        instant_release: whether that includes the one just assigned.

    >>> import gymnasium, sarl_envs
    >>> env = gymnasium.make("sarl/AccessControl-v0").unwrapped
    >>> print(env.describe(14))
    [#######...] 3 free, pays 4
    """

    def __init__(
        self,
        servers: int = 10,
        payments: Sequence[float] = (1, 2, 4, 8),
        p_free: float = 0.06,
        instant_release: bool = True,
        render_mode: str | None = None,
    ) -> None:
        servers = checks.whole("servers", servers, 1, MAX_SERVERS)
        p_free = checks.number("p_free", p_free, 0, 1)
        instant_release = checks.flag("instant_release", instant_release)
        pays = checks.floats("payments", payments)
        if pays.ndim != 1 or not 1 <= len(pays) <= MAX_PAYMENTS:
            raise InputError(f"payments has shape {pays.shape}; list 1 to {MAX_PAYMENTS} amounts")
        kinds = len(pays)
        blocks = []
        for free in range(servers + 1):
            for accept in (0, 1) if free else (0,):
                chances = _binomial(servers - free + accept * instant_release, p_free)
                kind, freed, following = np.indices((kinds, len(chances), kinds)).reshape(3, -1)
                state, after = free * kinds + kind, (free - accept + freed) * kinds + following
                action = np.full_like(state, accept)
                blocks.append((state, action, after, chances[freed] / kinds, accept * pays[kind]))
        all_free = np.arange((servers + 1) * kinds) >= servers * kinds
        model = MDP.from_outcomes(
            *map(np.concatenate, zip(*blocks, strict=True)),
            start=all_free / kinds,
            state_labels=[f"{n} free, pays {pay:g}" for n in range(servers + 1) for pay in pays],
            action_labels=("reject", "accept"),
            name="Access control",
        )
        super().__init__(model, render_mode)
        self._servers, self._kinds = servers, kinds

    def describe(self, state: int) -> str:
        free, labels = state // self._kinds, self.model.state_labels or ()
        return f"[{'#' * (self._servers - free)}{'.' * free}] {labels[state]}"


def _binomial(n: int, p: float) -> np.ndarray:
    # SciPy has this, but takes longer to import than the whole model takes to build.
    return np.array([math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)])
