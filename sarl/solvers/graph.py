"""Which states can lead to which: components, loops that never end, and ways out.

The two searches are ours, and not `scipy.sparse.csgraph`'s. Every `train` on a model needs them,
and importing csgraph takes longer than solving a small model. A learning curve searches once for
each checkpoint's policy, where building SciPy's matrix would cost several times the search. And
elimination needs the components in an order that SciPy does not promise.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sarl.mdp.search import UNSEEN as UNSEEN
from sarl.mdp.search import search_back
from sarl.solvers.bellman import REST, Equation, offsets_of
from sarl.support.jit import lazy_entry


class Components(NamedTuple):
    """Strongly connected components, each listed after all those that it leads to."""

    order: np.ndarray
    label: np.ndarray
    """For each state, where its component starts in ``order``; UNSEEN if it was not reached."""


def components(offsets: np.ndarray, target: np.ndarray, roots: np.ndarray) -> Components:
    """Return the components that can be reached from the roots."""
    size = len(offsets) - 1
    order, label = np.empty(size, np.int64), np.full(size, UNSEEN, np.int64)
    count = _tarjan(offsets, target, roots, order, label, np.zeros((5, size), np.int64))
    return Components(order[:count], label)


class Graph:
    """The moves that an equation's choices can make. Sets of states and of choices are masks."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.size = equation, len(equation.rest)
        self.owner = np.repeat(np.arange(self.size), np.diff(equation.first))
        choice = np.repeat(np.arange(len(equation.leak)), np.diff(equation.offsets))
        moves = (equation.weight > 0) & (equation.target != self.owner[choice])
        self.choice, self.target = choice[moves], equation.target[moves]

    @cached_property
    def _backward(self) -> tuple[np.ndarray, np.ndarray]:
        counts = np.bincount(self.target, minlength=self.size)
        return offsets_of(counts), self.choice[np.argsort(self.target)]

    def states_of(self, choices: np.ndarray) -> np.ndarray:
        """Return the states that have any of these choices."""
        return np.bincount(self.owner[choices], minlength=self.size) > 0

    def taken_by(self, policy: np.ndarray) -> np.ndarray:
        """Return the choices of a policy."""
        return policy[self.owner] == np.arange(len(self.owner))

    def components(self, choices: np.ndarray, roots: np.ndarray | None = None) -> Components:
        """Return the components under these choices, from the listed roots or from all states."""
        kept = choices[self.choice]
        counts = np.bincount(self.owner[self.choice[kept]], minlength=self.size)
        roots = np.arange(self.size) if roots is None else roots
        return components(offsets_of(counts), self.target[kept], roots)

    def crossing(self, choices: np.ndarray, label: np.ndarray) -> np.ndarray:
        """Return those of the choices that may move to a state with another label."""
        moves = self.choice[label[self.target] != label[self.owner[self.choice]]]
        return choices & (np.bincount(moves, minlength=len(choices)) > 0)

    def distances(self, goals: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return the fewest steps in which each state may reach a goal, or UNSEEN."""
        return self._spread(goals, choices.copy(), np.ones(self.size, np.int64))

    def end_components(self, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the choices that can be kept up for ever, and each state's component.

        These are the maximal end components (de Alfaro, 1997).
        """
        choices = choices & (self.equation.leak == 0)
        moving = choices & (np.bincount(self.choice, minlength=len(choices)) > 0)
        staying = choices & ~moving
        while True:
            # A state with no move left strands those that lead to it. Following that up at once
            # saves a search for components for each link of a long chain.
            left = np.bincount(self.owner[moving], minlength=self.size)
            self._spread(left == 0, moving, left)
            label = self.components(moving).label
            if not (leaving := self.crossing(moving, label)).any():
                return moving | staying, label
            moving &= ~leaving

    def way_out(self, distance: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return a policy that surely ends, given each state's distance to one that can end it."""
        equation, owner, count = self.equation, self.owner, len(self.owner)
        nearer = self.choice[distance[self.target] < distance[owner[self.choice]]]
        useful = choices & ((equation.leak > 0) | (np.bincount(nearer, minlength=count) > 0))
        # Any useful choice would end, but one that mostly slips back could take for ever.
        entry = np.repeat(np.arange(count), np.diff(equation.offsets))
        ahead = np.bincount(entry, equation.weight * (distance[equation.target] + 1), count)
        ahead = np.where(useful, ahead, np.inf)
        least = np.minimum.reduceat(ahead, equation.first[:-1])
        policy = self.first_of(useful & (ahead == least[owner]))
        return np.where(equation.rest > -np.inf, REST, policy)

    def first_of(self, choices: np.ndarray) -> np.ndarray:
        """Return the policy of each state's first such choice, or REST."""
        count = len(choices)
        ranks = np.where(choices, np.arange(count), count)
        first = np.minimum.reduceat(ranks, self.equation.first[:-1])
        return np.where(first < count, first, REST)

    def _spread(self, seeds: np.ndarray, choices: np.ndarray, needed: np.ndarray) -> np.ndarray:
        return search_back(*self._backward, self.owner, seeds, choices, needed)


@lazy_entry(lambda offsets, *_: 3 * len(offsets) + int(offsets[-1]))
def _tarjan(
    offsets: np.ndarray,
    target: np.ndarray,
    roots: np.ndarray,
    order: np.ndarray,
    label: np.ndarray,
    room: np.ndarray,
) -> int:
    """Tarjan's (1972) search, without recursion. Return the number of states reached."""
    found, low, cursor, path, waiting = room[0], room[1], room[2], room[3], room[4]
    clock = placed = top = 0
    for root in roots:
        path[0], depth = root, 0 if found[root] == 0 else -1
        while depth >= 0:
            state = path[depth]
            if found[state] == 0:
                clock += 1
                found[state] = low[state] = clock
                cursor[state], waiting[top] = offsets[state], state
                top += 1
            if cursor[state] < offsets[state + 1]:
                after = target[cursor[state]]
                if found[after] == 0:
                    depth += 1
                    path[depth] = after
                    continue
                if label[after] == UNSEEN and low[after] < low[state]:
                    low[state] = low[after]
                cursor[state] += 1
                continue
            depth -= 1
            begin = placed
            while low[state] == found[state] and label[state] == UNSEEN:
                top -= 1
                order[placed], label[waiting[top]] = waiting[top], begin
                placed += 1
    return placed
