"""Drawing from a model exactly as Gymnasium's toy-text environments draw from their tables."""

import weakref
from typing import NamedTuple

import numpy as np

from sarl.core.stream import Stream
from sarl.mdp.model import MDP
from sarl.support.jit import as_index, kernel, lazy_entry, record
from sarl.support.jit.intrinsics import prefetch, seldom

OUTCOME = np.dtype(
    [("cumulative", "f8"), ("reward", "f8"), ("next_state", "i4"), ("terminated", "?")], align=True
)
_FETCHED = 32  # the most outcomes to fetch ahead
_SHORT = 8  # the most outcomes that are counted through, which needs no guess at a branch


@kernel
def first_above(outcomes: np.ndarray, low: int, high: int, u: float) -> int:
    """Return the first of outcomes[low:high] whose cumulative probability exceeds u.

    Where rounding leaves none, Gymnasium takes the first, and so do we.
    """
    if outcomes[as_index(high - 1)]["cumulative"] <= u:
        seldom()
        return low
    first, last = low, high
    while last - first > _SHORT:
        middle = (first + last) // 2
        below = outcomes[middle - 1]["cumulative"] <= u
        first, last = (middle, last) if below else (first, middle)
    chosen = first
    while first < last - 1:
        chosen += int(outcomes[as_index(first)]["cumulative"] <= u)
        first += 1
    return chosen


@record
class Sampler(NamedTuple):
    """A model laid out for drawing. A reset takes one uniform draw, and so does a step."""

    n_actions: int
    offsets: np.ndarray
    outcomes: np.ndarray
    reward_sd: np.ndarray
    """Empty where no reward has noise."""
    starts: np.ndarray

    def draw_start(self, rng: Stream) -> int:
        """Return the first state of an episode."""
        chosen = first_above(self.starts, 0, len(self.starts), rng.uniform())
        return as_index(self.starts[chosen]["next_state"])

    def draw_step(self, state: int, action: int, rng: Stream) -> tuple[int, float, bool]:
        """Return the next state, the reward and whether the episode terminated."""
        cell = as_index(state * self.n_actions + action)
        low, high = as_index(self.offsets[cell]), as_index(self.offsets[cell + 1])
        i = as_index(first_above(self.outcomes, low, high, rng.uniform()))
        outcome = self.outcomes[i]
        reward = outcome["reward"]
        if len(self.reward_sd) > 0 and self.reward_sd[i] > 0:
            seldom()
            reward += self.reward_sd[i] * rng.normal()
        return as_index(outcome["next_state"]), reward, outcome["terminated"]

    def expect(self, state: int) -> None:
        """Start to fetch what a step from this state will read, while its action is chosen."""
        first = state * self.n_actions
        prefetch(self.offsets, first)
        prefetch(self.offsets, first + self.n_actions)
        # Waiting for the offsets would take as long again, so guess that all states are alike.
        each = len(self.outcomes) / (len(self.offsets) - 1)
        guess = int(first * each)
        for i in range(0, _FETCHED, 2):
            if i <= self.n_actions * each:
                prefetch(self.outcomes, guess + i)


_samplers: weakref.WeakKeyDictionary[MDP, Sampler] = weakref.WeakKeyDictionary()


def sampler_of(mdp: MDP) -> Sampler:
    """Return the model's Sampler, which is built once."""
    if mdp not in _samplers:
        outcomes = np.zeros(len(mdp.probability), OUTCOME)
        for name in ("reward", "next_state", "terminated"):
            outcomes[name] = getattr(mdp, name)
        _accumulate(outcomes, mdp.offsets, mdp.probability)
        possible = np.flatnonzero(mdp.start)
        starts = np.zeros(len(possible), OUTCOME)
        starts["cumulative"], starts["next_state"] = np.cumsum(mdp.start)[possible], possible
        noise = np.zeros(0) if mdp.reward_sd is None else mdp.reward_sd.copy()
        _samplers[mdp] = Sampler(mdp.n_actions, mdp.offsets, outcomes, noise, starts)
    return _samplers[mdp]


@lazy_entry(lambda outcomes, *_: len(outcomes))
def _accumulate(outcomes: np.ndarray, offsets: np.ndarray, probability: np.ndarray) -> None:
    for cell in range(len(offsets) - 1):
        total = 0.0
        for i in range(offsets[cell], offsets[cell + 1]):
            total += probability[i]
            outcomes[i]["cumulative"] = total
