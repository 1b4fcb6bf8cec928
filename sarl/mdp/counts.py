"""Counted transitions, the model that they suggest, and whether they fit a given one."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.stream import Stream
from sarl.mdp.model import MDP, outcomes_in
from sarl.mdp.validate import ModelDetails, check_size, indices
from sarl.support.jit import record

SEEN = np.dtype(
    [(name, "i4") for name in ("state", "action", "next_state", "link")]
    + [("count", "i8"), ("mean", "f8"), ("squares", "f8"), ("terminated", "?")]
)
MAX_DISTINCT = 4_000_000
"""The most distinct transitions that are counted where no model says how many there are."""


@record
class Tally(NamedTuple):
    """Each pair's distinct outcomes as a linked list. Links count from 1, and 0 ends a list."""

    first: np.ndarray
    seen: np.ndarray
    sizes: np.ndarray
    """How many entries are used, and how many transitions found no room."""

    def add(self, state: int, action: int, reward: float, after: int, terminated: bool) -> None:
        """Count one transition, and take its reward into a running mean and sum of squares.

        Args:
            state, action: the pair that was tried.
            reward, after, terminated: what it paid, where it led, and whether the task ended.
        """
        link = self.first[state, action]
        while link > 0:
            entry = self.seen[link - 1]
            if entry["next_state"] == after and entry["terminated"] == terminated:
                break
            link = entry["link"]
        if link == 0:
            if self.sizes[0] == len(self.seen):
                self.sizes[1] += 1
                return
            self.sizes[0] += 1
            link = self.sizes[0]
            entry = self.seen[link - 1]
            entry["state"], entry["action"] = state, action
            entry["next_state"], entry["terminated"] = after, terminated
            entry["count"], entry["mean"], entry["squares"] = 0, 0.0, 0.0
            entry["link"], self.first[state, action] = self.first[state, action], link
        entry = self.seen[link - 1]
        entry["count"] += 1
        surprise = reward - entry["mean"]
        if surprise != 0:
            entry["mean"] += surprise / entry["count"]
            entry["squares"] += surprise * (reward - entry["mean"])

    def recall(self, state: int, action: int, rng: Stream) -> np.void:
        """Return one of the pair's outcomes, each as often as it was seen. There must be one.

        Args:
            state, action: the pair.
            rng: the stream to draw from, usually ``agent.rng``.
        """
        total, link = 0, self.first[state, action]
        while link > 0:
            total, link = total + self.seen[link - 1]["count"], self.seen[link - 1]["link"]
        entry = self.seen[self.first[state, action] - 1]
        left = rng.below(total) - entry["count"] if entry["link"] > 0 else -1
        while left >= 0 and entry["link"] > 0:
            entry = self.seen[entry["link"] - 1]
            left -= entry["count"]
        return entry

    def _filled(self) -> "Tally":
        return self._replace(seen=self.seen[: self.sizes[0]])

    def _limits(self) -> list[tuple[np.ndarray, ArrayLike, ArrayLike]]:
        used, (S, A) = self.sizes[0], self.first.shape
        seen = self.seen[:used]
        return [
            (used, 0, len(self.seen) + 1),
            (self.first, 0, used + 1),
            (seen["link"], 0, np.arange(len(seen)) + 1),
            *((seen[name], 0, n) for name, n in (("state", S), ("action", A), ("next_state", S))),
        ]


def new_tally(shape: tuple[int, int], model: MDP | None = None) -> Tally:
    """Return an empty Tally with room for all that the model allows, and for surprises."""
    room = max(MAX_DISTINCT, 0 if model is None else len(model.probability))
    seen = np.empty(min(room, 2 * shape[0] * math.prod(shape)), SEEN)
    return Tally(np.zeros(shape, np.int32), seen, np.zeros(2, np.int64))


@dataclass(frozen=True, eq=False)
class Counts:
    """The transitions of a run's first ``step`` steps, as rows of SEEN.

    Rows never move, so those of an earlier count are the first rows of a later one.
    """

    step: int
    rows: np.ndarray

    @property
    def complete(self) -> bool:
        """Whether every transition found room."""
        return int(self.rows["count"].sum()) == self.step

    def model(
        self,
        n_states: int,
        n_actions: int,
        *,
        start: ArrayLike | None = None,
        **details: Unpack[ModelDetails],
    ) -> MDP:
        """Return the maximum-likelihood model, P(s′ | s, a) = n(s, a, s′) / n(s, a).

        A state offers only the actions seen there, and a state never acted in is terminal. The
        start is by default uniform over the states acted in. This is the certainty-equivalence
        estimate of Sutton and Barto (2018), section 6.3.
        """
        rows = self.rows
        check_size(n_states, n_actions)
        cell = indices("state", rows["state"], n_states, np.int64) * n_actions
        cell += indices("action", rows["action"], n_actions)
        return MDP.from_outcomes(
            rows["state"],
            rows["action"],
            rows["next_state"],
            rows["count"] / np.bincount(cell, rows["count"])[cell],
            rows["mean"],
            rows["terminated"],
            n_states=n_states,
            n_actions=n_actions,
            start=start,
            reward_sd=np.sqrt(rows["squares"] / rows["count"]),
            **details,
        )


_SURPRISE = math.log(1e7)  # a true model is doubted about once in ten million runs


def disagreement(model: MDP, counts: Counts) -> str | None:
    """Return the plainest way in which the counts contradict the model, if they do."""
    rows = counts.rows
    if not len(rows):
        return None
    cells = rows["state"].astype(np.int64) * model.n_actions + rows["action"]
    keys, probability, mean, variance = _distinct_outcomes(model, np.unique(cells))
    wanted = _key(model, cells, rows["next_state"], rows["terminated"])
    if not (known := np.isin(wanted, keys)).all():
        row, cell = rows[~known][0], cells[~known][0]
        ending = " and terminated" if row["terminated"] else ""
        return (
            f"{_pair(model, cell)} led to state {row['next_state']}{ending}, which the model "
            "does not allow"
        )
    at = np.searchsorted(keys, wanted)
    threshold = _SURPRISE + math.log(2 * len(keys) * counts.step)
    # Rare, large rewards make a mean far from normal, hence the second term.
    reach = np.where(variance[at] > 0, np.ptp(model.reward), 0) * threshold / rows["count"]
    slack = np.sqrt(2 * threshold * variance[at] / rows["count"]) + reach
    if (wrong := np.abs(rows["mean"] - mean[at]) > slack + 1e-6 * np.abs(mean[at]) + 1e-12).any():
        i = int(wrong.argmax())
        return (
            f"{_pair(model, cells[i])} paid {rows['mean'][i]:.6g} on the way to state "
            f"{rows['next_state'][i]}, where the model pays {mean[at[i]]:.6g}"
        )
    seen = np.zeros(len(keys))
    seen[at] = rows["count"]
    if counts.complete and (shifted := _shifted(model, keys, probability, seen, threshold)):
        return shifted
    # This comes last, since a surprising outcome would explain it.
    if (stray := ~model.reachable().ravel()[cells]).any():
        return f"it acted in {_pair(model, cells[stray][0])}, which the model never reaches"
    return None


def _shifted(
    model: MDP, keys: np.ndarray, p: np.ndarray, seen: np.ndarray, threshold: float
) -> str | None:
    """Test each frequency by Chernoff's bound, and all of them together by Pearson's χ²."""
    cells, group = np.unique(keys // (2 * model.n_states), return_inverse=True)
    tries = np.bincount(group, seen)[group]
    share, p = seen / tries, np.clip(p, 1e-300, 1 - 1e-12)
    divergence = sum(
        a * np.log(np.maximum(a, 1e-300) / b) for a, b in ((share, p), (1 - share, 1 - p))
    )
    surprise = tries * divergence
    ample = np.bincount(group, tries * p < 20)[group] == 0
    pearson = float(np.sum(((seen - tries * p) ** 2 / (tries * p))[ample]))
    freedom = int(ample.sum()) - len(np.unique(group[ample]))
    allowed = freedom + 2 * math.sqrt(freedom * _SURPRISE) + 2 * _SURPRISE
    if surprise.max() <= threshold and pearson <= allowed:
        return None
    i = int(surprise.argmax())
    return (
        f"{_pair(model, cells[group[i]])} led to state {keys[i] // 2 % model.n_states} in "
        f"{share[i]:.1%} of {tries[i]:,.0f} tries, where the model says {p[i]:.1%}"
    )


def _distinct_outcomes(model: MDP, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return these pairs' distinct outcomes: key, probability, and reward mean and variance."""
    rows, owners = outcomes_in(model, cells)
    possible = model.probability[rows] > 0
    rows, owners = rows[possible], owners[possible]
    every = _key(model, owners, model.next_state[rows], model.terminated[rows])
    keys, group = np.unique(every, return_inverse=True)
    p, reward = model.probability[rows], model.reward[rows]
    probability = np.bincount(group, p)
    mean = np.bincount(group, p * reward) / probability
    noise = 0.0 if model.reward_sd is None else model.reward_sd[rows] ** 2
    variance = np.bincount(group, p * ((reward - mean[group]) ** 2 + noise)) / probability
    return keys, probability, mean, np.where(variance > 1e-24 * mean**2, variance, 0.0)


def _key(model: MDP, cells: np.ndarray, after: np.ndarray, terminated: np.ndarray) -> np.ndarray:
    return (cells * model.n_states + after) * 2 + terminated


def _pair(model: MDP, cell: int) -> str:
    return "state {}, action {}".format(*divmod(int(cell), model.n_actions))
