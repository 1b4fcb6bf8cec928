"""What a model or a policy must satisfy before compiled code may read it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NotRequired, Protocol, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError, notify


class Layout(NamedTuple):
    """Where a model's states lie on a grid, for drawing."""

    rows: tuple[str, ...]
    """A character a square: S start, G goal, # wall, H hole or cliff, X forbidden, . open."""
    squares: tuple[tuple[int, int], ...]
    """Each state's (row, column)."""
    moves: tuple[tuple[int, int], ...]
    """Each action's (rows down, columns right)."""
    walls: tuple[tuple[tuple[int, int], tuple[int, int]], ...] = ()
    """Pairs of neighbouring squares with a wall between them."""


class ModelDetails(TypedDict, total=False):
    """What may be said of a model beside its outcomes."""

    time_limit: int | None
    gamma: float | None
    state_labels: Sequence[Hashable] | None
    action_labels: Sequence[Hashable] | None
    name: str
    layout: Layout | None
    player: ArrayLike | Mapping[Hashable, int] | None


class ModelTable(TypedDict):
    """A model's outcomes and its start. `MDP` says how they are laid out."""

    n_states: int
    n_actions: int
    offsets: np.ndarray
    probability: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    start: np.ndarray
    reward_sd: NotRequired[np.ndarray | None]


MAX_CELLS = 50_000_000
"""The most states × actions in a model or a table."""

_ROUNDING = 1e-9  # a sum this close to 1 is left exactly as it is
TYPED = 0.0101
"""A sum this close to 1, such as 3 × 0.33, was typed with few digits."""


class SumError(InputError):
    """Some probabilities do not sum to 1."""

    row = 0
    """Which: in a model the cell s·A + a, and in a policy the state."""


@dataclass(frozen=True, match_args=False)  # so that the members are read-only, as a model's are
class Unchecked(Protocol):
    """An `MDP` under construction, with its fields as they were given."""

    n_states: int
    n_actions: int
    offsets: np.ndarray
    probability: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    start: np.ndarray
    reward_sd: np.ndarray | None
    time_limit: int | None
    gamma: float | None
    state_labels: Sequence[Hashable] | None
    action_labels: Sequence[Hashable] | None
    player: np.ndarray | None


def check_size(n_states: int, n_actions: int) -> None:
    """Refuse a table that is too large, before any memory is taken for it."""
    if n_states * n_actions > MAX_CELLS:
        raise InputError(
            f"{n_states:,} states × {n_actions:,} actions is more than the {MAX_CELLS:,} cells "
            "that a table may have; use fewer states, or coarser bins"
        )


def indices(name: str, values: object, size: int, dtype: type = np.int32) -> np.ndarray:
    """Return whole numbers from 0 to size − 1."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise InputTypeError(f"{name} holds {array.dtype} values; give whole numbers")
    wrong = ~((array >= 0) & (array < size))
    if array.dtype.kind == "f":
        wrong |= array != np.floor(array)
    if wrong.any():
        raise InputError(f"{name} holds {array[wrong][0]}; give whole numbers from 0 to {size - 1}")
    return array.astype(dtype)


def checked_fields(mdp: Unchecked) -> dict[str, np.ndarray | float | None]:
    """Return the model's fields as read-only arrays of its own, of the types kernels expect."""
    S, A = checks.whole("n_states", mdp.n_states), checks.whole("n_actions", mdp.n_actions)
    check_size(S, A)
    count = np.size(mdp.probability)
    offsets = indices("offsets", mdp.offsets, count + 1, np.int64)
    if offsets.shape != (S * A + 1,) or offsets[0] or offsets[-1] != count:
        raise InputError("offsets do not span the outcomes; use MDP.from_outcomes")
    if (np.diff(offsets) < 0).any():
        raise InputError("offsets fall; use MDP.from_outcomes")
    for name, size in (("state_labels", S), ("action_labels", A)):
        if getattr(mdp, name) is not None and len(getattr(mdp, name)) != size:
            raise InputError(f"there are {len(getattr(mdp, name))} {name}; give {size}")
    if not (offers := np.diff(offsets[::A]) > 0).all():
        state = label_of(mdp.state_labels, int(offers.argmin()))
        raise InputError(f"state {state} offers no action; give it one, or make it terminal")

    arrays = {
        "probability": np.array(mdp.probability, np.float64),
        "next_state": indices("next_state", mdp.next_state, S),
        "reward": np.array(mdp.reward, np.float64),
        "terminated": np.array(mdp.terminated, np.bool_),
    }
    if mdp.reward_sd is not None and np.any(mdp.reward_sd):
        arrays["reward_sd"] = np.array(mdp.reward_sd, np.float64)
    for name, array in arrays.items():
        if array.shape != (count,):
            raise InputError(f"{name} has shape {array.shape}; give one for each of {count} rows")
    _check_numbers(mdp, offsets, arrays)
    _normalise(mdp, offsets, arrays["probability"])
    arrays |= {"offsets": offsets, "start": _distribution("the start distribution", mdp.start, S)}
    if mdp.player is not None:
        if np.shape(mdp.player) != (S,):
            raise InputError(
                f"player has shape {np.shape(mdp.player)}; give one for each of {S} states"
            )
        arrays["player"] = indices("player", checks.floats("player", mdp.player), 2, np.int8)
    for array in arrays.values():
        array.flags.writeable = False
    limit, gamma = mdp.time_limit, mdp.gamma
    return {
        "reward_sd": None,
        **arrays,
        "n_states": S,
        "n_actions": A,
        "time_limit": None if limit is None else checks.whole("time_limit", limit),
        "gamma": None if gamma is None else checks.discount(gamma),
    }


def _distribution(name: str, values: object, size: int) -> np.ndarray:
    """Return probabilities that sum to 1, mending those typed with few digits."""
    weights = checks.floats(name, values)
    if weights.shape != (size,):
        raise InputError(f"{name} has shape {weights.shape}; give {size} probabilities")
    if (weights < 0).any():
        raise InputError(f"{name} holds the negative probability {weights.min():g}")
    total = weights.sum()
    if abs(total - 1) > TYPED:
        raise InputError(f"{name} sums to {total:.6g}; make it sum to 1")
    if abs(total - 1) > _ROUNDING:
        notify(f"{name} sums to {total:.10g}, and was rescaled to sum to 1")
        weights /= total
    return weights


def _check_numbers(mdp: Unchecked, offsets: np.ndarray, arrays: dict[str, np.ndarray]) -> None:
    for name in ("probability", "reward", "reward_sd"):
        if name in arrays:
            values = arrays[name]
            wrong = ~np.isfinite(values) | (values < (-np.inf if name == "reward" else 0))
            if wrong.any():
                row = int(wrong.argmax())
                pair = _pair(mdp, int(np.searchsorted(offsets, row, side="right")) - 1)
                finite = np.isfinite(values[row])
                fault, fix = ("negative ", "of at least 0") if finite else ("", "that is finite")
                raise InputError(f"{pair} has the {fault}{name} {values[row]:g}; give one {fix}")


def _divisors(totals: np.ndarray, owner: Callable[[int], str]) -> np.ndarray:
    """Return what makes each row of probabilities sum to 1; exactly 1 where it already does."""
    error = np.abs(totals - 1)
    worst = int(error.argmax())
    fact = f"the probabilities of {owner(worst)} sum to {totals[worst]:.10g}"
    if error[worst] > TYPED:
        fault = SumError(f"{fact}; make them sum to 1")
        fault.row = worst
        raise fault
    if (off := error > _ROUNDING).any():
        notify(f"{fact}; rescaled {off.sum():,} such row(s) to sum to 1")
    return np.where(off, totals, 1.0)


def _normalise(mdp: Unchecked, offsets: np.ndarray, probability: np.ndarray) -> None:
    sizes = np.diff(offsets)
    totals = np.ones(len(sizes))
    totals[sizes > 0] = np.add.reduceat(probability, offsets[:-1][sizes > 0])
    if ((scale := _divisors(totals, lambda cell: _pair(mdp, cell))) != 1).any():
        probability /= np.repeat(scale, sizes)


def _pair(mdp: Unchecked, cell: int) -> str:
    state, action = divmod(cell, int(mdp.n_actions))
    return (
        f"state {label_of(mdp.state_labels, state)}, action {label_of(mdp.action_labels, action)}"
    )


def label_of(labels: Sequence[Hashable] | None, index: int) -> Hashable:
    """Return the name by which the user knows a state or an action."""
    return index if labels is None else labels[index]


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
        given = (indices("policy", policy, A)[:, None] == np.arange(A)) * 1.0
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
    return given / _divisors(totals, lambda state: f"the policy in state {state}")[:, None]


def chosen_cells(policy: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Return s·A + π(s) for each state of a deterministic policy."""
    S, A = available.shape
    if policy.shape != (S,):
        raise InputError(f"policy has shape {policy.shape}; give {(S,)} actions")
    cells = np.arange(0, S * A, A) + indices("policy", policy, A)
    if not available.take(cells).all():
        policy_matrix(policy, available)  # names the state and the actions on offer
    return cells
