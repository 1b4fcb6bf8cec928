"""Bins, which give continuous observations a table, at the price of the theorem."""

import itertools
import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import SupportsFloat, TypedDict

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from sarl.gym import trust
from sarl.gym.adapt.adapt import adapt, has_unseen_masks, unchanged
from sarl.gym.adapt.inspection import accepts
from sarl.gym.adapt.seeding import seed_object, spare_or_itself, unnoticed
from sarl.gym.adapt.wrapper import Adapted
from sarl.gym.make import make_env
from sarl.gym.observations import (
    UNBOUNDED,
    declared_ranges,
    numbers_of,
    random_observations,
    rows_of,
)
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError, notify

MOST_BINS = 10**6
_MOST_DIMENSIONS = 64
_MOST_ACTIONS = 10**5
_PROBE_STEPS = 2000
_LEAST_BINS = 8  # bounds stand if random play spans one of this many bins


class ActionLevels(TypedDict):
    """The raw action of each column, as JSON data."""

    values: list[object]
    dtype: str


class BinSettings(TypedDict, total=False):
    """The keywords that make a `Binned` again: bins, low and high, or else edges."""

    bins: list[int]
    low: list[float]
    high: list[float]
    edges: list[list[float]]
    actions: ActionLevels


@dataclass(frozen=True, eq=False)
class Bins:
    """Turns raw observations into bins, and columns into raw actions, with no environment.

    >>> Bins.from_settings({"edges": [[0.0], [-1.0, 1.0]]}).observation([0.5, -3.0])
    array([1, 0])
    """

    edges: list[list[float]]
    """The inner edges of each dimension. A value on an edge is in the bin above it."""
    levels: np.ndarray | None = None
    """The raw action of each column, where a continuous action was cut."""

    @classmethod
    def from_settings(cls, settings: BinSettings) -> "Bins":
        """Return the Bins that ``Binned.settings()`` describes."""
        if "edges" in settings:
            edges = _checked_edges(settings["edges"])
        else:
            size = len(settings["bins"])
            ends = (_per_dimension(name, settings[name], size) for name in ("low", "high"))  # type: ignore[literal-required]
            edges = _even_edges(_bin_counts(settings["bins"], size), *ends)
        return cls(edges, _listed(settings["actions"]) if "actions" in settings else None)

    def observation(self, raw: ArrayLike) -> np.ndarray:
        """Return the number of the bin in each dimension."""
        try:
            values = np.asarray(raw, float).ravel().tolist()
        except (TypeError, ValueError):
            values = []
        if len(values) != len(self.edges):
            raise InputError(f"the observation is {raw!r}; give {len(self.edges)} numbers")
        if any(map(math.isnan, values)):
            raise InputError(f"the observation {values} holds NaN; mend the environment")
        return np.array(list(map(bisect_right, self.edges, values)))

    def action(self, column: int) -> int | np.ndarray:
        """Return the raw action. Where actions were not cut, that is the argument itself."""
        if self.levels is None:
            return column
        if type(column) is not int or not 0 <= column < len(self.levels):  # checking is slow
            column = checks.whole("action", column, 0, len(self.levels) - 1)
        return np.array(self.levels[column])


def _per_dimension(name: str, given: object, size: int) -> list[float]:
    """Return a number for each dimension, from one or from that many."""
    values = checks.floats(name, given).ravel()
    if values.size not in (1, size):
        raise InputError(f"{name} has {values.size} entries; give 1, or {size}: one a dimension")
    return np.broadcast_to(values, size).tolist()


def _bin_counts(bins: object, size: int) -> list[int]:
    """Return the number of bins in each dimension."""
    return [checks.whole("bins", n, 1, MOST_BINS) for n in _per_dimension("bins", bins, size)]


def _even_edges(bins: list[int], low: list[float], high: list[float]) -> list[list[float]]:
    """Return the edges of equal intervals."""
    cuts = list(zip(low, high, bins, strict=True))
    if any(first >= last for first, last, _ in cuts):
        raise InputError(f"low is {low} and high is {high}; give low below high")
    return [np.linspace(first, last, n + 1)[1:-1].tolist() for first, last, n in cuts]


def quantile_edges(bins: list[int], seen: np.ndarray) -> list[list[float]]:
    """Return edges that put equal shares of these observations in each bin, as far as ties let."""
    edges = []
    for n, values in zip(bins, seen.T, strict=True):
        cuts = np.quantile(values, np.arange(1, n) / n)
        # An edge on the least value would leave the bin below it empty, so it moves past the tie.
        above = values[values > values.min()]
        edges.append(np.unique(np.maximum(cuts, above.min())).tolist() if above.size else [])
    return edges


def _checked_edges(edges: object) -> list[list[float]]:
    """Return edges that were given by hand, as lists of floats."""
    example = "give a list for each dimension, such as [[-0.5, 0.5], [0.0]]"
    if not isinstance(edges, Sequence | np.ndarray) or not np.iterable(edges):
        raise InputTypeError(f"edges is {edges!r}; {example}")
    rows = [checks.floats("edges", row) for row in edges]
    if not rows or any(row.ndim != 1 for row in rows):
        raise InputError(f"edges is {edges!r}; {example}")
    for i, row in enumerate(rows):
        if (np.diff(row) <= 0).any():
            raise InputError(f"the edges of dimension {i} do not rise; sort them, and drop repeats")
    return [row.tolist() for row in rows]


def levels_of(actions: object, space: spaces.Space) -> np.ndarray:
    """Return the raw action of each column, from a count of levels or a list of actions."""
    if not isinstance(space, spaces.Box):
        raise InputError(f"the actions are {space}, not a Box; drop actions=")
    low, high = space.low.ravel(), space.high.ravel()
    if isinstance(actions, Mapping):
        levels = _listed(actions)
    elif (levels := checks.floats("actions", actions)).ndim < 2:
        if np.abs([low, high], dtype=float).max() > UNBOUNDED:
            raise InputError(
                "the actions have no bounds; list them, as in actions=[[-1], [0], [1]]"
            )
        if levels.size not in (1, low.size):
            raise InputError(
                f"actions has {levels.size} entries; give a count of levels, or one for each of "
                f"the {low.size} dimensions, or list the actions, as in actions=[[-1], [0], [1]]"
            )
        sizes = [
            checks.whole("actions", n, 2) for n in _per_dimension("actions", actions, low.size)
        ]
        if math.prod(sizes) > _MOST_ACTIONS:
            raise InputError(f"that makes over {_MOST_ACTIONS:,} actions; give fewer levels")
        axes = map(np.linspace, low.tolist(), high.tolist(), sizes)
        levels = np.array(list(itertools.product(*axes)))
    if not levels.size or levels[0].size != low.size:
        raise InputError(f"the actions listed do not fit {space}; give {low.size} numbers for each")
    levels = levels.astype(space.dtype).reshape(len(levels), *space.shape)
    if ((levels < space.low) | (levels > space.high)).any():
        raise InputError(f"an action listed is outside {space}; keep within its bounds")
    return levels


def _listed(levels: Mapping[str, object]) -> np.ndarray:
    known = [np.dtype(code).name for code in np.typecodes["AllInteger"] + "efd"]
    dtype = checks.one_of("the actions' dtype", levels.get("dtype"), sorted(set(known)))
    return np.atleast_1d(checks.floats("actions", levels.get("values"))).astype(dtype)


class Binned(gymnasium.ObservationWrapper, gymnasium.utils.RecordConstructorArgs):
    """Cuts each dimension of a continuous observation into bins, so that it fits a table.

    Values beyond the ends fall in the outer bins. A bin is not a Markov state, so no convergence
    theorem applies.

    Args:
        env: An environment, its id, or anything that `sarl.adapt` takes.
        bins: The number of bins: one number, or one for each dimension.
        low: Where equal bins begin, in the same form. The default is the space's own end; where
            it has none, or one bin would hold all, the least value seen in 2,000 random steps.
        high: Where they end, likewise.
        edges: In place of all that, the inner edges: a rising list for each dimension.
        sample: In place of low and high, observations, one a row, or a number of random steps to
            gather them from. Each bin gets an equal share of them; ties may leave fewer bins.
        actions: For a continuous action, the number of evenly spaced levels, both ends included:
            one number, or one for each dimension. Or the actions, as in ``[[-2], [0], [2]]``.

    Attributes:
        edges: The inner edges of each dimension. A value on an edge is in the bin above it.
        bins: The number of bins in each dimension.

    >>> import sarl
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     env = sarl.Binned("Pendulum-v1", edges=[[0], [0], [-1, 1]], actions=3)
    >>> env.observation_space, env.action_space
    (MultiDiscrete([2 2 3]), Discrete(3))
    """

    def __init__(
        self,
        env: object,
        bins: ArrayLike = 8,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        edges: ArrayLike | list[list[float]] | None = None,
        sample: ArrayLike | None = None,
        actions: ArrayLike | ActionLevels | None = None,
    ) -> None:
        inner = _environment(env)
        gymnasium.ObservationWrapper.__init__(self, inner)
        ends = _ends(inner, edges)
        size = ends.shape[1]
        if size > _MOST_DIMENSIONS:
            raise InputError(f"the observations have {size:,} dimensions, too many for a table")
        levels = None if actions is None else levels_of(actions, inner.action_space)
        ways = [low is not None or high is not None, edges is not None, sample is not None]
        if sum(ways) > 1:
            raise InputError("low and high, edges, and sample each place the bins; give only one")
        self.low: list[float] | None = None
        self.high: list[float] | None = None
        if edges is not None:
            placed = _checked_edges(edges)
            if len(placed) != size:
                raise InputError(f"edges has {len(placed)} lists; give {size}: one a dimension")
        elif sample is not None:
            placed = quantile_edges(_bin_counts(bins, size), _sample(sample, inner, size))
        else:
            counts = _bin_counts(bins, size)
            self.low, self.high = _filled(ends, low, high, counts, inner)
            placed = _even_edges(counts, self.low, self.high)
        self.cuts = Bins(placed, levels)
        self.bins = [len(row) + 1 for row in placed]
        self.observation_space = spaces.MultiDiscrete(self.bins)
        if levels is not None:
            self.action_space = spaces.Discrete(len(levels))
        gymnasium.utils.RecordConstructorArgs.__init__(self, **self.settings())
        notify(
            "binned observations are not Markov states, so the convergence theorem no longer "
            "applies; judge the policy by playing it"
        )

    @property
    def edges(self) -> list[list[float]]:
        return [list(row) for row in self.cuts.edges]

    def settings(self) -> BinSettings:
        """Return JSON data with which ``Binned(env, **settings)`` is this again, with no play."""
        found: BinSettings = {"edges": self.edges}
        if self.low is not None and self.high is not None:
            found = {"bins": list(self.bins), "low": list(self.low), "high": list(self.high)}
        if (levels := self.cuts.levels) is not None:
            found["actions"] = {"values": levels.tolist(), "dtype": levels.dtype.name}
        return found

    def observation(self, observation: ArrayLike) -> np.ndarray:
        """Return the bins that an observation falls in.

        Args:
            observation: as the wrapped environment gives it.
        """
        return self.cuts.observation(observation)

    def step(self, action: int) -> tuple[np.ndarray, SupportsFloat, bool, bool, dict[str, object]]:
        """Take a step, as Gymnasium's environments do.

        Args:
            action: a member of this wrapper's action space.
        """
        return super().step(self.cuts.action(action))


def observation_sample(env: object, steps: int = _PROBE_STEPS, seed: int = 0) -> np.ndarray:
    """Return the first observation and those of so many random steps, one a row.

    The same seed gives the same rows. It seeds, resets and steps the environment.
    """
    inner, seed = _environment(env), checks.seed(seed)
    steps = checks.whole("the number of random steps", steps, 1, 10**7)
    return rows_of(random_observations(inner, steps, seed))


def _environment(env: object) -> gymnasium.Env:
    env = make_env(env) if isinstance(env, str) else env
    if not (isinstance(env, gymnasium.Env) and hasattr(env, "observation_space")):
        return adapt(env, observe=unchanged)
    usable = accepts(env.reset, "seed") and not has_unseen_masks(env)
    return env if usable else adapt(env, observe=unchanged)


def _ends(env: gymnasium.Env, edges: object) -> np.ndarray:
    """Return the least and greatest value of each dimension, as far as they are declared."""
    space = env.observation_space
    if isinstance(env.unwrapped, Adapted) and space is env.unwrapped.observation_space:
        size = len(numbers_of(env.reset(seed=0)[0]) if edges is None else _checked_edges(edges))
    elif isinstance(space, spaces.Box):
        size = space.low.size
    else:
        raise InputError(f"the observations are {space}, not a Box; train without bins")
    return np.array(declared_ranges(env, size)[:2])


def _filled(
    ends: np.ndarray, low: object, high: object, bins: list[int], env: gymnasium.Env
) -> list[list[float]]:
    """Return where the bins begin and end: as given, as declared, or as random play shows."""
    chosen = np.array([[low is not None], [high is not None]])
    for i, (name, given) in enumerate((("low", low), ("high", high))):
        if given is not None:
            ends[i] = _per_dimension(name, given, ends.shape[1])
    missing = np.abs(ends) > UNBOUNDED
    # Gymnasium's own bounds are what a good agent reaches, though random play may not.
    stock = trust.package_of(type(env.unwrapped).step) == "gymnasium"
    if missing.any() or not (chosen.all() or stock):
        with unnoticed(env):
            seed_object(copy := spare_or_itself(env), 0)
            seen = checks.floats("what random play observed", observation_sample(copy))
        seen_ends = np.array([seen.min(axis=0), seen.max(axis=0)])
        ends[missing] = seen_ends[missing]
        spread, declared = np.ptp(seen_ends, axis=0), np.ptp(ends, axis=0)
        generous = (spread > 0) & (spread * np.maximum(bins, _LEAST_BINS) < declared) & (not stock)
        ends = np.where(generous & ~chosen, seen_ends, ends)
    return ends.tolist()


def _sample(sample: object, env: gymnasium.Env, size: int) -> np.ndarray:
    if isinstance(sample, Real):
        sample = observation_sample(env, checks.whole("sample", sample, 1, 10**7))
    seen = checks.floats("sample", sample)
    if seen.ndim == 0 or len(seen) < 2 or seen[0].size != size:
        raise InputError(
            f"sample has the shape {seen.shape}; give two or more rows of {size} numbers, or a "
            "number of random steps"
        )
    return seen.reshape(len(seen), size)
