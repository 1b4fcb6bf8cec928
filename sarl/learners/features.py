"""The features that a learner may be given: tiles, the Fourier basis, a matrix or a function."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import field
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sarl.extend import InputError, Learner, Linear, Settings, checks, record, settings

MOST_WEIGHTS = 10_000_000
_MOST_PER_TILING = 8192
_TILES_BY_DIMENSIONS = {1: 16, 2: 12, 3: 6, 4: 4, 5: 4}  # and 3 beyond
_MIXER = 0x9E3779B1  # the golden ratio's first 32 bits, for multiplicative hashing


class Ranges(NamedTuple):
    """What is known of each number of an observation."""

    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray
    """Whether it is a discrete part, such as a flag."""
    bounded: bool
    """Whether every observation is known to lie within the ranges."""


@settings
class Basis(Settings):
    """Features of an observation's numbers, each of which is first scaled to its range.

    Args:
        low, high: each number's range: one value, or one for each. By default the range that the
            environment declares, unless random play covers too little of it; otherwise the range
            that random play covers.
    """

    if TYPE_CHECKING:  # each kind places these among its own arguments
        low: ArrayLike | None = None
        high: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            if (given := getattr(self, name)) is not None:
                self.store(**{name: checks.floats(name, given).ravel().tolist()})

    @property
    def size(self) -> int:
        """The number of features."""
        raise NotImplementedError

    @property
    def most_active(self) -> int:
        """The most that are not 0 at once. None is ever above 1."""
        return self.size

    def fitted(self, ranges: Ranges) -> Self:
        """Return it with the settings that it left to the task.

        Args:
            ranges: what is known of the observations.
        """
        count = len(ranges.low)
        low = _each("low", ranges.low if self.low is None else self.low, count)
        high = _each("high", ranges.high if self.high is None else self.high, count)
        if (low >= high).any():
            raise InputError(f"low is {low} and high is {high}; give each low below its high")
        return self.replace(low=low, high=high)

    def encoder(self) -> "TileEncoder | FourierEncoder":
        """Return the record that computes the features, once it is fitted."""
        raise NotImplementedError


def _each(name: str, given: object, count: int) -> np.ndarray:
    values = checks.floats(name, given).ravel()
    if values.size not in (1, count):
        raise InputError(
            f"{name} has {values.size} entries, and an observation {count} numbers; give 1 or "
            f"{count}"
        )
    return np.broadcast_to(values, count).copy()


@record
class TileEncoder(NamedTuple):
    low: np.ndarray
    scale: np.ndarray
    sides: np.ndarray
    offsets: np.ndarray
    """Of each tiling in each dimension, in tiles."""
    per_tiling: int
    hashed: bool

    def encode(self, features: Linear, line: int, numbers: np.ndarray) -> None:
        tilings = self.offsets.shape[1]
        for tiling in range(tilings):
            features.indices[line, tiling] = 0
        for i in range(len(numbers)):
            # A hashed tiling goes on for ever, or as far as whole numbers surely hold it.
            last = 1e9 if self.hashed else self.sides[i] - 1.0
            scaled = (numbers[i] - self.low[i]) * self.scale[i]
            scaled = min(max(scaled, -last if self.hashed else 0.0), last)
            for tiling in range(tilings):
                tile, place = int(features.indices[line, tiling]), scaled + self.offsets[i, tiling]
                if self.hashed:
                    tile = ((tile + math.floor(place)) & 0x7FFFFFFF) * _MIXER >> 15 & 0x7FFFFFFF
                else:
                    tile = tile * self.sides[i] + int(place)
                features.indices[line, tiling] = tile
        for tiling in range(tilings):
            tile = int(features.indices[line, tiling])
            tile = tile * self.per_tiling >> 31 if self.hashed else tile
            features.indices[line, tiling] = tiling * self.per_tiling + tile
        features.counts[line] = tilings


@settings
class Tiles(Basis):
    """Tile coding: several grids, each shifted a little, with a feature of 1 for each tile.

    An observation lies in one tile of each grid, so near ones share most of their weights. Tiling
    t is shifted by (2i + 1)·t/tilings of a tile in dimension i (Sutton and Barto 2018, §9.5.4).

    Args:
        tilings: the number of grids; by default 32.
        tiles: the tiles across the range: one number, or one for each dimension. By default 12 in
            two dimensions, 6 in three, 4 in four or five, and 3 beyond.
        whole: the dimensions that are discrete, so that each whole value has tiles of its own. By
            default those that are declared so, or that take only a few whole values.
        hashed: the weights of a tiling, among which its tiles are hashed; or 0 for a weight each,
            where a value past the range counts as its end. By default it hashes if the tiles are
            many, or if observations may leave the range.

    >>> import sarl
    >>> learner = sarl.SARSA(features=sarl.Tiles(tilings=8, tiles=8))
    >>> sarl.train("MountainCar-v0", learner, steps=1000).weights.shape  # 8 × 9 × 9 tiles
    (648, 3)
    """

    tilings: int | None = field(default=None, kw_only=False)
    tiles: ArrayLike | None = field(default=None, kw_only=False)
    low: ArrayLike | None = field(default=None, kw_only=False)
    high: ArrayLike | None = field(default=None, kw_only=False)
    whole: list[int] | None = None
    hashed: int | None = None

    name = "tiles"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tilings is not None:
            self.store(tilings=checks.whole("tilings", self.tilings, 1, 4096))
        if self.hashed is not None:
            self.store(hashed=checks.whole("hashed", self.hashed, 0, MOST_WEIGHTS))
        for name, least in (("tiles", 1), ("whole", 0)):
            if (given := getattr(self, name)) is not None:
                values = checks.floats(name, given).ravel().tolist()
                self.store(**{name: [checks.whole(name, n, least, 10**6) for n in values]})

    def fitted(self, ranges: Ranges) -> Self:
        count, given_range = len(ranges.low), self.low is not None and self.high is not None
        whole = np.flatnonzero(ranges.whole).tolist() if self.whole is None else self.whole
        if any(i >= count for i in whole):
            raise InputError(f"whole is {whole}; give dimensions from 0 to {count - 1}")
        usual = _TILES_BY_DIMENSIONS.get(count - len(whole), 3)
        tiles = _each("tiles", usual if self.tiles is None else self.tiles, count)
        coding = super().fitted(ranges).replace(tiles=tiles, whole=whole)
        cells = math.prod(coding._sides().tolist())  # noqa: SLF001
        listable = cells <= _MOST_PER_TILING and (ranges.bounded or given_range)
        hashed = 0 if listable else _MOST_PER_TILING
        coding = coding.with_defaults(tilings=32, hashed=hashed)
        if coding.size > MOST_WEIGHTS:
            raise InputError(
                f"the tiles have {coding.size:,} weights, past the limit of {MOST_WEIGHTS:,}; give "
                "fewer tilings or tiles, or hash them, as with hashed=8192"
            )
        return coding

    @property
    def size(self) -> int:
        return self.most_active * (self.hashed or math.prod(self._sides().tolist()))

    @property
    def most_active(self) -> int:
        assert self.tilings is not None
        return self.tilings

    def encoder(self) -> TileEncoder:
        low, tilings, sides = np.array(self.low), self.most_active, self._sides()
        scale, whole = np.array(self.tiles) / (np.array(self.high) - low), list(self.whole or ())
        offsets = np.outer(2 * np.arange(len(low)) + 1, np.arange(tilings)) % tilings / tilings
        scale[whole], offsets[whole] = 1.0, 0.5
        return TileEncoder(low, scale, sides, offsets, self.size // tilings, bool(self.hashed))

    def _sides(self) -> np.ndarray:
        """Return a tiling's tiles in each dimension. It has one more, as it is shifted."""
        sides, whole = np.array(self.tiles, np.int64), list(self.whole or ())
        sides[whole] = np.ceil(np.minimum(np.array(self.high) - np.array(self.low), 1e9))[whole]
        return sides + 1


@record
class FourierEncoder(NamedTuple):
    low: np.ndarray
    width: np.ndarray
    frequencies: np.ndarray

    def encode(self, features: Linear, line: int, numbers: np.ndarray) -> None:
        for row in range(len(self.frequencies)):
            phase = 0.0
            for i in range(len(numbers)):
                scaled = min(max((numbers[i] - self.low[i]) / self.width[i], 0.0), 1.0)
                phase += self.frequencies[row, i] * scaled
            features.indices[line, row], features.phi[line, row] = row, math.cos(math.pi * phase)
        features.counts[line] = len(self.frequencies)


@settings
class Fourier(Basis):
    """The features cos(π·c·x), for every c of whole numbers up to the order.

    Here x is the observation, scaled to lie between 0 and 1; a value past the range counts as its
    end. Konidaris, Osentoski and Thomas (2011); Sutton and Barto (2018, §9.5.2).

    Args:
        order: the highest frequency. In k dimensions there are (order + 1)^k features, and at most
            100,000 are allowed.

    >>> import sarl
    >>> sarl.train("sarl/RandomWalk19-v0", sarl.TD0(features=sarl.Fourier(3)), 1000).weights.shape
    (4,)
    """

    order: int = field(default=3, kw_only=False)
    low: ArrayLike | None = None
    high: ArrayLike | None = None

    name = "fourier"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.store(order=checks.whole("order", self.order, 0, 100_000))

    def fitted(self, ranges: Ranges) -> Self:
        basis = super().fitted(ranges)
        if basis.size > 100_000:
            raise InputError(
                f"order {self.order} in {len(ranges.low)} dimensions makes {basis.size:,} "
                "features, past the limit of 100,000; lower the order, or use sarl.Tiles()"
            )
        return basis

    @property
    def size(self) -> int:
        return (self.order + 1) ** np.array(self.low).size

    def encoder(self) -> FourierEncoder:
        low = np.array(self.low)
        frequencies = np.array(list(itertools.product(range(self.order + 1), repeat=len(low))))
        return FourierEncoder(low, np.array(self.high) - low, frequencies.astype(float))


@settings
class SparseFeatures(Settings):
    """A SciPy sparse array of features, as plain arrays that a file can hold."""

    shape: list[int]
    places: np.ndarray
    """Of the entries that are not 0, in the flattened array, in rising order."""
    values: np.ndarray

    name = "sparse"

    def __post_init__(self) -> None:
        shape = [checks.whole("a size of features", size) for size in self.shape]
        places, values = np.array(self.places, np.int64), checks.floats("features", self.values)
        rising = np.diff(places, prepend=-1, append=math.prod(shape)) > 0
        if len(shape) not in (2, 3) or places.shape != values.shape or not rising.all():
            raise InputError(f"features has the shape {tuple(shape)}; {_SHAPES}")
        self.store(shape=shape, places=places, values=values)


FeatureMap = np.ndarray | SparseFeatures | Basis | Callable[..., ArrayLike]

_SHAPES = "give a row for each state, (S, d), or for each state and action, (S, A, d)"
_BY_NAME: dict[str, Callable[..., "Basis | SparseFeatures"]] = {
    kind.name: kind for kind in (Tiles, Fourier, SparseFeatures)
}


def feature_map(given: object) -> FeatureMap:
    """Return the features in one of the forms that training takes."""
    if isinstance(given, str | Mapping):
        arguments = {"name": given} if isinstance(given, str) else dict(given)
        name = checks.one_of("features", arguments.pop("name", None), _BY_NAME)
        return _BY_NAME[name](**arguments)
    if isinstance(given, type) and issubclass(given, Basis):
        return given()
    if isinstance(given, Basis | SparseFeatures) or callable(given):
        return given
    if hasattr(given, "tocoo"):
        entries = given.tocoo(copy=True)
        entries.sum_duplicates()
        places = np.ravel_multi_index(entries.coords, entries.shape)
        order = np.argsort(places)
        return SparseFeatures(shape=entries.shape, places=places[order], values=entries.data[order])
    matrix = checks.floats("features", given)
    if matrix.ndim not in (2, 3) or not matrix.size:
        raise InputError(f"features has the shape {matrix.shape}; {_SHAPES}")
    return matrix


@settings
class WithFeatures(Learner):
    """A learner whose values may be linear in features: Q(s, a) = Σ φ(s, a)·w.

    Each weight is a cell, with its own step size and ledger, and ``initial`` gives the weights.

    Args:
        features: φ, or None for a table. An (S, d) or (S, A, d) array, dense or sparse; a function
            of the observation, or of it and the action, that returns d numbers; `Tiles`; or
            `Fourier`. In control, features of the state alone get a column of weights for each
            action. Continuous observations get `Tiles` by default.
    """

    features: object = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.features is None:
            return
        self.store(features=feature_map(self.features))
        for cls in type(self).__mro__:
            if WithFeatures in cls.__bases__:
                break
            if "rule" in vars(cls):
                raise InputError(
                    f"{cls.__name__} has its own rule, which may need a table; if it takes "
                    "features, add sarl.extend.WithFeatures to its bases"
                )
        if getattr(self, "scale_ratios", None):
            raise InputError("scaled ratios would move the limit of features; drop scale_ratios")
