"""A breadth-first search from some states, backwards along the choices that may lead to them."""

import numpy as np

from sarl.support.jit import lazy_entry

UNSEEN = -1


def search_back(
    offsets: np.ndarray,
    leading_in: np.ndarray,
    owner: np.ndarray,
    seeds: np.ndarray,
    choices: np.ndarray,
    needed: np.ndarray,
) -> np.ndarray:
    """Return the round in which each state was marked, from 0 for the ``seeds``, or UNSEEN.

    The choices that may lead to s are ``leading_in[offsets[s]:offsets[s + 1]]``. Those that lead to
    a marked state are struck out of the mask ``choices``. That counts down ``needed`` for their
    ``owner``, which at 0 is marked in turn.
    """
    depth = np.where(seeds, 0, UNSEEN)
    _spread_back(offsets, leading_in, owner, choices, needed, depth, np.empty_like(depth))
    return depth


@lazy_entry(lambda offsets, leading_in, *_: len(offsets) + len(leading_in))
def _spread_back(
    offsets: np.ndarray,
    leading_in: np.ndarray,
    owner: np.ndarray,
    choices: np.ndarray,
    needed: np.ndarray,
    depth: np.ndarray,
    queue: np.ndarray,
) -> None:
    head = tail = 0
    for state in range(len(depth)):
        if depth[state] == 0:
            queue[tail] = state
            tail += 1
    while head < tail:
        state = queue[head]
        head += 1
        for i in range(offsets[state], offsets[state + 1]):
            if choices[leading_in[i]]:
                choices[leading_in[i]] = False
                before = owner[leading_in[i]]
                needed[before] -= 1
                if needed[before] == 0 and depth[before] == UNSEEN:
                    depth[before] = depth[state] + 1
                    queue[tail] = before
                    tail += 1
