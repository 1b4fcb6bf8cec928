"""Backward induction: exact values over a fixed number of steps (Puterman 1994, chapter 4)."""

from collections.abc import Sequence
from typing import overload

import numpy as np

from sarl.mdp.model import MDP, outcomes_in
from sarl.solvers.solution import Solution
from sarl.support import checks
from sarl.support.errors import InputError
from sarl.support.jit import as_index, lazy_entry

_MOST_STAGES = 30_000
MAX_VALUES = 200_000_000
"""The most values, states times stages, that a solution may hold."""


class Stages(Sequence[Solution]):
    """The solution at each step, from the first. Only V is stored, and Q follows from it."""

    def __init__(self, mdp: MDP, gamma: float, epsilon: float, horizon: int) -> None:
        horizon = checks.whole("horizon", horizon)
        if horizon * mdp.n_states > MAX_VALUES:
            raise InputError(
                f"{horizon:,} stages of {mdp.n_states:,} states are more than the {MAX_VALUES:,} "
                "values that a solution may hold; shorten the horizon, or drop it"
            )
        self._mdp, self._gamma = mdp, gamma
        self._values = np.zeros((horizon + 1, mdp.n_states))
        for stage in reversed(range(horizon)):
            self._values[stage] = _backed_up(mdp, self._Q(stage), epsilon)
        if not np.isfinite(self._values).all():
            raise InputError("the values overflow; scale the rewards down")
        # Each stage adds one sum's rounding, of at most a unit for each of its terms.
        terms = int(np.diff(mdp.offsets).max()) + mdp.n_actions + 3
        size = np.abs(self._values).max() + np.abs(mdp.reward).max()
        self._error = float(horizon * terms * size * np.finfo(float).eps)

    def _Q(self, stage: int) -> np.ndarray:
        return _one_step(self._mdp, self._values[stage + 1], self._gamma)

    @overload
    def __getitem__(self, stage: int) -> Solution: ...

    @overload
    def __getitem__(self, stage: slice) -> list[Solution]: ...

    def __getitem__(self, stage: int | slice) -> Solution | list[Solution]:
        if isinstance(stage, slice):
            return [self[i] for i in range(len(self))[stage]]
        stage = range(len(self))[stage]
        Q, labels = self._Q(stage), (self._mdp.state_labels, self._mdp.action_labels)
        V = self._values[stage].copy()
        return Solution(V, Q, Q.argmax(axis=1), self._error, self._gamma, *labels)

    def __len__(self) -> int:
        return len(self._values) - 1


def best_within(mdp: MDP, horizon: int) -> float | None:
    """Return the greatest expected total reward from the start, for an agent that has a clock.

    It is None where the horizon is very long, and the values have not settled.
    """
    V, ends = np.zeros(mdp.n_states), mdp.terminated.any()
    for done in range(1, min(horizon, _MOST_STAGES) + 1):
        before, V = V, _one_step(mdp, V, 1.0).max(axis=1)
        rise = V - before
        # Once all states rise alike, every later stage adds the same.
        alike = not ends and np.ptp(rise) <= 1e-13 * np.abs(V).max() / done
        if done == horizon or alike or not rise.any():
            return float(mdp.start @ V + (horizon - done) * rise[0])
    return None


def return_within(mdp: MDP, policy: np.ndarray, horizon: int) -> float:
    """Return the expected total reward from the start, under (S, A) probabilities."""
    rows, cells = outcomes_in(mdp, np.flatnonzero(policy))
    state, chance = cells // mdp.n_actions, mdp.probability[rows] * policy.ravel()[cells]
    reward = np.bincount(state, chance * mdp.reward[rows], mdp.n_states)
    first = np.searchsorted(state, np.arange(mdp.n_states + 1))
    V = np.zeros((2, mdp.n_states))
    _follow(V, reward, first, chance * ~mdp.terminated[rows], mdp.next_state[rows], horizon)
    return float(mdp.start @ V[horizon % 2])


def _one_step(mdp: MDP, V: np.ndarray, gamma: float) -> np.ndarray:
    onward = mdp.expectation(np.where(mdp.terminated, 0.0, mdp.onward_signs() * V[mdp.next_state]))
    return np.where(mdp.available, mdp.expected_reward + gamma * onward, -np.inf)


def _backed_up(mdp: MDP, Q: np.ndarray, epsilon: float) -> np.ndarray:
    if epsilon == 0:
        return Q.max(axis=1)
    return (1 - epsilon) * Q.max(axis=1) + epsilon * Q.mean(axis=1, where=mdp.available)


@lazy_entry(lambda V, reward, first, chance, after, horizon: horizon * len(chance))
def _follow(
    V: np.ndarray,
    reward: np.ndarray,
    first: np.ndarray,
    chance: np.ndarray,
    after: np.ndarray,
    horizon: int,
) -> None:
    """Back one policy's values up so many times, from one row of V into the other."""
    for stage in range(horizon):
        old, new = stage % 2, 1 - stage % 2
        for state in range(len(reward)):
            total = reward[state]
            for i in range(as_index(first[state]), as_index(first[state + 1])):
                total += chance[i] * V[old, as_index(after[i])]
            V[new, state] = total
