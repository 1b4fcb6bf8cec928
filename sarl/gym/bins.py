"""Bins as plain values: what a table needs in order to act on raw observations."""

import itertools
import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError

UNBOUNDED = 1e30  # some environments write the largest float where they mean infinity
MOST_BINS = 10**6
MOST_DIMENSIONS = 64
_MOST_ACTIONS = 10**5


class Levels(TypedDict):
    """The raw action of each column, as JSON data."""

    values: list[object]
    dtype: str


class Settings(TypedDict, total=False):
    """The keywords that make a `Binned` again: bins, low and high, or else edges."""

    bins: list[int]
    low: list[float]
    high: list[float]
    edges: list[list[float]]
    actions: Levels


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
    def from_settings(cls, settings: Settings) -> "Bins":
        """Return the Bins that ``Binned.settings()`` describes."""
        if "edges" in settings:
            edges = checked_edges(settings["edges"])
        else:
            size = len(settings["bins"])
            ends = (each(name, settings[name], size) for name in ("low", "high"))  # type: ignore[literal-required]
            edges = even_edges(counts(settings["bins"], size), *ends)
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


def each(name: str, given: object, size: int) -> list[float]:
    """Return a number for each dimension, from one or from that many."""
    values = checks.floats(name, given).ravel()
    if values.size not in (1, size):
        raise InputError(f"{name} has {values.size} entries; give 1, or {size}: one a dimension")
    return np.broadcast_to(values, size).tolist()


def counts(bins: object, size: int) -> list[int]:
    """Return the number of bins in each dimension."""
    return [checks.whole("bins", n, 1, MOST_BINS) for n in each("bins", bins, size)]


def even_edges(bins: list[int], low: list[float], high: list[float]) -> list[list[float]]:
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


def checked_edges(edges: object) -> list[list[float]]:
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
        sizes = [checks.whole("actions", n, 2) for n in each("actions", actions, low.size)]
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
