"""Policies as people give them, checked against the actions on offer."""

import numpy as np
from numpy.typing import ArrayLike

from sarl.mdp import validate
from sarl.support import checks
from sarl.support.errors import InputError


def policy_matrix(policy: ArrayLike | None, available: np.ndarray) -> np.ndarray:
    """Return π(a|s) as checked probabilities, (S, A).

    Args:
        policy: (S,) actions, (S, A) probabilities, or None for uniform.
        available: (S, A), true where an action is on offer.

    >>> import numpy as np
    >>> from sarl.extend import policy_matrix
    >>> policy_matrix([1, 0], np.ones((2, 2), bool)).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    if policy is None:
        return available / available.sum(axis=1, keepdims=True)
    S, A = available.shape
    given = checks.floats("policy", policy)
    if given.shape == (S,):
        given = (validate.indices("policy", policy, A)[:, None] == np.arange(A)) * 1.0
    if given.shape != (S, A):
        raise InputError(
            f"policy has shape {given.shape}; give {(S,)} actions or {(S, A)} probabilities"
        )
    if (wrong := np.argwhere(given < 0)).size:
        state, action = wrong[0]
        raise InputError(
            f"policy gives state {state}, action {action} the negative probability "
            f"{given[state, action]:g}; give one of at least 0, or for a table Q its argmax"
        )
    if (wrong := np.argwhere((given > 0) & ~available)).size:
        state, action = wrong[0]
        raise InputError(
            f"policy takes action {action} in state {state}, which does not offer it; "
            f"choose from {np.flatnonzero(available[state]).tolist()}"
        )
    totals = given.sum(axis=1)
    return given / validate.divisors(totals, lambda state: f"the policy in state {state}")[:, None]


def chosen_cells(policy: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Return s·A + π(s) for each state of a deterministic policy."""
    S, A = available.shape
    if policy.shape != (S,):
        raise InputError(f"policy has shape {policy.shape}; give {(S,)} actions")
    cells = np.arange(0, S * A, A) + validate.indices("policy", policy, A)
    if not available.take(cells).all():
        policy_matrix(policy, available)  # names the state and the actions on offer
    return cells
