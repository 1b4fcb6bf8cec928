"""A model that changes with the steps taken, which are counted from 1 and across episodes."""

import bisect
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.errors import InputError

MAX_SWITCHES = MAX_DRIFTING_ARMS = 1000

_FOREVER = 2**62
_DRAWN_AT_ONCE = 2**15
_NO_SHIFTS = np.zeros((0, 0))


class Stretch(NamedTuple):
    """Consecutive steps that sample one table."""

    model: MDP
    first: int
    last: int
    shifts: np.ndarray
    """What drift adds to the reward, (steps, A); empty where nothing drifts."""


@dataclass(frozen=True, eq=False, repr=False)
class Changing(MDP):
    """Its own fields are the model at the start, and `at` gives the one in force later.

    Either it switches to other models, or it is a bandit whose mean rewards drift.
    """

    switches: tuple[tuple[int, MDP], ...] = field(default=(), kw_only=True)
    """Each (n, model) takes over once n steps have been taken."""
    drift: float = field(default=0.0, kw_only=True)
    """The standard deviation of the normal step that each arm's mean takes after every pull."""
    seed: int = field(default=0, kw_only=True)
    """Picks those steps, so that every run on this model meets the same ones."""

    def __post_init__(self) -> None:
        super().__post_init__()
        shared = {name: getattr(self, name) for name in ("time_limit", "gamma", "name")}
        switches, before = [], 0
        for step, model in self.switches:
            before = checks.whole("the step of a change", step, before + 1)
            if not all(
                np.array_equal(getattr(model, name), getattr(self, name))
                for name in ("available", "start")
            ):
                raise InputError(
                    f"the change at step {before:,} alters the start or the actions on offer; "
                    "keep those the same"
                )
            switches.append((before, replace(model, **shared)))
        drift = checks.number("drift", self.drift, 0, 1e12)
        bandit = self.n_states == 1 and self.terminated.all() and self.available.all()
        if drift and (switches or not bandit or self.n_actions > MAX_DRIFTING_ARMS):
            raise InputError(
                f"only a bandit of at most {MAX_DRIFTING_ARMS:,} arms can drift; set drift to 0"
            )
        seed = checks.whole("seed", self.seed, 0)
        for name, value in (("switches", tuple(switches)), ("drift", drift), ("seed", seed)):
            object.__setattr__(self, name, value)

    def at(self, step: int) -> MDP:
        stretch = self.stretch_at(max(checks.whole("step", step, 0), 1))
        if not self.drift:
            return stretch.model
        shifts = stretch.shifts[max(step, 1) - stretch.first]
        return replace(stretch.model, reward=self.reward + shifts[self.outcome_cells])

    def stretch_at(self, step: int) -> Stretch:
        """Return the stretch that this step is part of."""
        if self.drift:
            number = (step - 1) // self._length
            first = 1 + number * self._length
            return Stretch(self._first, first, first + self._length - 1, self._walk(number))
        ends = [0, *(n for n, _ in self.switches), _FOREVER]
        i = bisect.bisect_left(ends, step, 1) - 1
        model = self.switches[i - 1][1] if i else self._first
        return Stretch(model, ends[i] + 1, ends[i + 1], _NO_SHIFTS)

    def best_total(self, steps: int) -> float:
        """Return the sum, over a drifting bandit's first steps, of the best mean at each."""
        number, rest = divmod(steps, self._length)
        shifts = self._walk(number)[:rest]
        return self._marks[number][1] + float((self.expected_reward + shifts).max(axis=1).sum())

    @cached_property
    def _first(self) -> MDP:
        return MDP(*(getattr(self, x.name) for x in fields(MDP)))

    @property
    def _length(self) -> int:
        return _DRAWN_AT_ONCE // self.n_actions

    @cached_property
    def _marks(self) -> dict[int, tuple[np.ndarray, float]]:
        """For each stretch so far, its first shifts and the best total before it."""
        return {0: (np.zeros(self.n_actions), 0.0)}

    def _walk(self, number: int) -> np.ndarray:
        """Return the shifts of the stretch with this number, drawing any that come before it."""
        # Threads share a model, but whichever of them writes here writes the same numbers.
        if (held := vars(self).get("_held")) is not None and held[0] == number:
            return held[1]
        for earlier in range(min(number, len(self._marks) - 1), number + 1):
            first, total = self._marks[earlier]
            size = self._length, self.n_actions
            moves = np.random.default_rng([self.seed, earlier + 1]).normal(0, self.drift, size)
            path = np.vstack([first, moves]).cumsum(axis=0)
            total += float((self.expected_reward + path[:-1]).max(axis=1).sum())
            self._marks[earlier + 1] = path[-1].copy(), total
        vars(self)["_held"] = number, path[:-1]
        return path[:-1]


def changing(
    model: MDP, switches: tuple[tuple[int, MDP], ...] = (), drift: float = 0.0, seed: int = 0
) -> Changing:
    """Return the model that starts as this one, and then changes so."""
    values = (getattr(model, x.name) for x in fields(MDP))
    return Changing(*values, switches=switches, drift=drift, seed=seed)


def switches_of(model: MDP | None) -> tuple[tuple[int, MDP], ...]:
    """Return the steps after which other models take over, each with its model."""
    return model.switches if isinstance(model, Changing) else ()


def last_change(model: MDP | None, step: int) -> int:
    """Return the step after which the model last changed, by this step; 0 if it has not."""
    if not isinstance(model, Changing) or step < 1:
        return 0
    return step - 1 if model.drift else model.stretch_at(step).first - 1
