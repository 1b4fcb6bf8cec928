"""A log of transitions, which training can replay."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sarl.mdp.counts import SEEN, Counts
from sarl.mdp.labels import numbered
from sarl.mdp.model import MDP
from sarl.mdp.validate import MAX_CELLS, check_size, indices
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError, notify


@dataclass(frozen=True, eq=False, repr=False)
class Transitions:
    """Steps (s, a, r, s′) in the order logged, as equally long columns.

    Args:
        state, action, next_state: numbers from 0, or names such as words and tuples, which become
            the labels.
        reward: what each step paid.
        terminated: whether each step ended the task. A state seen only as a next state has value 0,
            so arriving there counts too.
        truncated: whether each step's episode was cut short. It also is where the log ends, or goes
            on from somewhere other than s′.
        state_labels, action_labels: what the numbers stand for.
        name: what results call the log.
        behaviour: the probability with which each step's action was chosen, if that was logged.

    >>> from sarl import Transitions
    >>> log = Transitions(state=[0, 1, 1], action=[0, 0, 1], next_state=[1, 0, 0], reward=[0, 1, 2])
    >>> log.truncated.tolist(), log.model.available.tolist()
    ([False, True, True], [[True, False], [True, True]])
    """

    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray = None  # type: ignore[assignment]
    truncated: np.ndarray = None  # type: ignore[assignment]
    state_labels: Sequence[Hashable] | None = None
    action_labels: Sequence[Hashable] | None = None
    name: str = "log"
    behaviour: np.ndarray | None = None

    def __post_init__(self) -> None:
        reward = checks.floats("reward", self.reward)
        if reward.ndim != 1 or not reward.size:
            raise InputError(f"reward has shape {reward.shape}; give one for each of the steps")
        ends = {"state": self.state, "next_state": self.next_state}
        states, (state, next_state) = numbered(ends, self.state_labels)
        actions, (action,) = numbered({"action": self.action}, self.action_labels)
        object.__setattr__(self, "state_labels", states)
        object.__setattr__(self, "action_labels", actions)
        S, A = (MAX_CELLS if x is None else len(x) for x in (states, actions))
        arrays = {
            "state": indices("state", state, S),
            "action": indices("action", action, A),
            "next_state": indices("next_state", next_state, S),
            "reward": reward,
            "terminated": _flags("terminated", self.terminated, len(reward)),
            "truncated": _flags("truncated", self.truncated, len(reward)),
        }
        if self.behaviour is not None:
            arrays["behaviour"] = chance = checks.floats("behaviour", self.behaviour)
            if (wrong := (chance <= 0) | (chance > 1)).any():
                fix = "give the probability of the action taken, above 0 and at most 1"
                raise InputError(f"behaviour holds {chance[wrong][0]:g}; {fix}")
        for name, array in arrays.items():
            if array.shape != reward.shape:
                raise InputError(f"{name} has shape {array.shape}; give {reward.shape}, as reward")
            object.__setattr__(self, name, array)
        check_size(self.n_states, self.n_actions)
        self.truncated[:-1] |= self.state[1:] != self.next_state[:-1]
        self.truncated[-1] = True
        self._end_at_dead_ends()
        for array in arrays.values():
            array.flags.writeable = False

    def _end_at_dead_ends(self) -> None:
        never_left = np.ones(self.n_states, np.bool_)
        never_left[self.state] = False
        if not never_left.any():
            return
        unflagged = never_left[self.next_state] & ~self.terminated
        if unflagged.any():
            self.terminated[unflagged] = True
            states, labels = np.unique(self.next_state[unflagged]), self.state_labels
            shown = ", ".join(str(s if labels is None else labels[s]) for s in states[:5])
            notify(
                f"{self.name} has {len(states):,} state(s) seen only as a next state "
                f"({shown}{', …' if len(states) > 5 else ''}); their value is taken to be 0"
            )

    @cached_property
    def n_states(self) -> int:
        """The rows of a table that is learnt from this log."""
        if self.state_labels is not None:
            return len(self.state_labels)
        return 1 + int(max(self.state.max(), self.next_state.max()))

    @cached_property
    def n_actions(self) -> int:
        """The columns of a table that is learnt from this log."""
        return 1 + int(self.action.max()) if self.action_labels is None else len(self.action_labels)

    @cached_property
    def model(self) -> MDP:
        """The empirical model. It starts uniformly in the states acted in."""
        S, A = self.n_states, self.n_actions
        key = ((self.state * np.int64(A) + self.action) * S + self.next_state) * 2 + self.terminated
        _, first, outcome, count = np.unique(
            key, return_index=True, return_inverse=True, return_counts=True
        )
        # Measured from each outcome's first reward, a constant reward is exact and has no spread.
        excess = self.reward - self.reward[first][outcome]
        mean_excess = np.bincount(outcome, excess) / count
        rows = np.zeros(len(first), SEEN)
        for name in ("state", "action", "next_state", "terminated"):
            rows[name] = getattr(self, name)[first]
        rows["count"], rows["mean"] = count, self.reward[first] + mean_excess
        rows["squares"] = np.bincount(outcome, (excess - mean_excess[outcome]) ** 2)
        return Counts(len(self), rows).model(
            S, A, state_labels=self.state_labels, action_labels=self.action_labels, name=self.name
        )

    def __len__(self) -> int:
        return len(self.reward)

    def __reduce__(self) -> tuple[type["Transitions"], tuple[object, ...]]:
        # Through the constructor, so that a copy is as read-only as the original.
        return Transitions, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    def __repr__(self) -> str:
        size = f"{self.n_states:,} states, {self.n_actions:,} actions"
        return f"<Transitions {self.name!r}: {len(self):,} steps, {size}>"


def _flags(name: str, values: ArrayLike | None, size: int) -> np.ndarray:
    if values is None:
        return np.zeros(size, np.bool_)
    array = np.asarray(values)
    if array.dtype != np.bool_ and not (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all()):
        raise InputTypeError(f"{name} holds other values than true and false; give bools")
    return array.astype(np.bool_)
