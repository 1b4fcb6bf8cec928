"""Measuring a noisy function near a point: how steep it is, and how far that can be trusted.

Each axis is probed at a ladder of widths, and the narrowest one that shows the function through
its noise is taken. So nothing depends on the units of the function, and little on those of x.
"""

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sarl.sa.plan import Plan, Point
from sarl.support.errors import InputError

_MOST_AXES = 32
"""With more coordinates than this, a few random directions stand for all the axes."""
_DIRECTIONS = 4
_FARTHEST = 1000.0  # the widest probe, in units of max(1, |x|)
_NARROWEST = 1e-7  # in units of |x|, well above its rounding

Sampled = Callable[[Point, np.random.Generator], np.ndarray]
"""One observation, checked for its shape and flattened."""


class Geometry(NamedTuple):
    """What the probes found. Each array has an entry for each coordinate."""

    x: np.ndarray
    """Where it was measured: the point asked for, or a lower one beside a saddle."""
    newton: np.ndarray
    """1/(the slope of g along the axis): the step that would solve this coordinate alone."""
    stable: float
    """The share of that step which all coordinates can take at once."""
    reach: np.ndarray
    """The longest move for which the measurements can be trusted."""
    width: np.ndarray
    """The half-width at which the function showed."""
    perturbation: np.ndarray
    """The half-width to take finite differences over."""
    slowest: float = 1.0
    """The share of the error that a Newton step for each coordinate removes, at the least."""


class Stage(NamedTuple):
    """What a run knows when it probes."""

    end: int
    """The steps taken."""
    last: Geometry | None = None
    noise: float = 0.0
    """The deviation of an objective's values as the run has met them, rare spikes included."""


class _Undefined(Exception):
    """The function has no finite value at a point that only the probing chose."""


class Prober:
    """Calls the user's function with random numbers of its own, and counts the calls."""

    def __init__(self, name: str, function: Sampled, plan: Plan, rng: np.random.Generator) -> None:
        self.name, self.function, self.plan, self.rng = name, function, plan, rng
        self.calls = 0

    def keys(self, count: int) -> np.ndarray:
        """Return seeds. Calls with the same one share their random numbers."""
        return self.rng.integers(2**63, size=count)

    def at_iterate(self, x: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Return an observation for each key, where a failure is the function's own fault."""
        rows, x = [], np.clip(x, self.plan.low, self.plan.high)
        for key in keys:
            self.calls += 1
            point = self.plan.point(x)
            rows.append(seen := self.function(point, np.random.default_rng(key)))
            if not np.isfinite(seen).all():
                raise InputError(
                    f"{self.name} gave {seen[~np.isfinite(seen)][0]} in calibration, at x = "
                    f"{point}; it must give finite numbers, so mend it, or give bounds"
                )
        return np.array(rows)

    def at_probe(self, x: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Return the same at a point that may lie outside the function's domain."""
        try:
            return self.at_iterate(x, keys)
        except (ArithmeticError, ValueError):
            raise _Undefined from None

    def directions(self) -> np.ndarray:
        """Return the axes, or some vectors of ±1. A coordinate that the bounds fix has 0s."""
        size, free = self.plan.x0.size, self.plan.low < self.plan.high
        many = size > _MOST_AXES
        return free * (self.rng.choice([-1.0, 1.0], (_DIRECTIONS, size)) if many else np.eye(size))

    def inside(self, x: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return the centre nearest to x from which both ±offset are within the bounds."""
        return np.clip(x, self.plan.low + np.abs(offset), self.plan.high - np.abs(offset))

    def limits(self, x: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """Return the least and the greatest width along a direction."""
        moving = direction != 0
        size, room = np.abs(x[moving]).max(), (self.plan.high - self.plan.low)[moving].min() / 2
        return min(max(_NARROWEST * size, 1e-12), room), min(_FARTHEST * max(1.0, size), room)


class _Rung(NamedTuple):
    """One probe of a ladder."""

    width: float
    signal: float
    """The size of what is sought; 0 where it cannot be told from noise."""
    values: np.ndarray


def _narrowest(
    probe: Callable[[float], _Rung],
    suffices: Callable[[_Rung], bool],
    start: float,
    limits: tuple[float, float],
    ratio: float,
    descents: int,
) -> _Rung:
    """Return the narrowest probe that suffices, going down or up from the width ``start``.

    If none does, return the first with half of the greatest signal.
    """
    least, most = limits
    width = min(max(start, least), most)
    tried: list[_Rung] = []
    while not tried:
        try:
            tried.append(probe(width))
        except _Undefined:
            if (width := width / ratio**2) < least:
                raise
    first = rung = tried[0]
    if not suffices(first):
        with suppress(_Undefined):
            while rung.width < most:
                tried.append(rung := probe(min(rung.width * ratio, most)))
                if suffices(rung):
                    return rung
    # Down, for as long as it suffices. If no wider one did, the start may have been too wide.
    found, rung = first if suffices(first) else None, first
    with suppress(_Undefined):
        for _ in range(descents):
            if rung.width / ratio < least or not rung.signal:
                break
            if suffices(rung := probe(rung.width / ratio)):
                found = rung
            elif found and (rung.width < found.width / 5 or rung.signal < found.signal / 2.5):
                break
    if found:
        return found
    greatest = max(rung.signal for rung in tried)
    return next(rung for rung in tried if rung.signal >= greatest / 2)


def _first_widths(x: np.ndarray, last: Geometry | None) -> np.ndarray:
    if last is not None:
        return last.width
    size = np.abs(x) if x.size <= _MOST_AXES else np.full(x.size, np.abs(x).max())
    return np.where(size > 1e-4, size, 1.0) / 10


def _by_coordinate(values: np.ndarray, size: int) -> np.ndarray:
    """Return what was found along each direction as an entry for each coordinate."""
    return values if size <= _MOST_AXES else np.full(size, values.mean())


def _undefined_beside(prober: Prober, x: np.ndarray) -> InputError:
    return InputError(
        f"{prober.name} is not finite just beside x = {prober.plan.point(x)}, so no step can be "
        "calibrated; give bounds, or start elsewhere"
    )


def slopes_near(prober: Prober, x: np.ndarray, stage: Stage) -> Geometry:
    """Measure a function g whose root is wanted, by secants that span about the way to the root.

    Both ends of a secant share their random numbers, which cancels what noise it can.
    """
    size = x.size
    keys = prober.keys(int(np.clip(stage.end // (16 * size), 8, 64)))
    here = prober.at_iterate(x, keys)
    if (here == here[0]).all():
        keys = keys[:2]
    wanted = np.maximum(np.abs(here.mean(axis=0)), here.std(axis=0) / 2)
    directions, starts = prober.directions(), _first_widths(x, stage.last)
    widths, columns = starts[: len(directions)].copy(), np.zeros((len(directions), len(keys), size))
    for i in np.flatnonzero(directions.any(axis=1)):
        try:
            rung = _secant(prober, x, directions[i], keys, wanted, starts[i])
        except _Undefined:
            raise _undefined_beside(prober, x) from None
        widths[i] = rung.width
        if rung.signal or (size <= _MOST_AXES and not rung.values[:, i].any()):
            columns[i] = rung.values / (2 * rung.width)
    widths = _by_coordinate(widths, size)
    slopes, stable = (
        _of_axes(columns) if size <= _MOST_AXES else _of_directions(columns, directions)
    )
    if not slopes.all():  # nothing showed, so let a typical g move x by one width
        slopes = np.where(wanted > 0, wanted, 1.0) / widths
    slowest = _slowest(columns / slopes) if size <= _MOST_AXES else 1.0
    return Geometry(x, 1 / slopes, stable, widths / 2, widths, widths, slowest)


def _secant(
    prober: Prober,
    x: np.ndarray,
    direction: np.ndarray,
    keys: np.ndarray,
    wanted: np.ndarray,
    start: float,
) -> _Rung:
    def probe(width: float) -> _Rung:
        centre = prober.inside(x, offset := width * direction)
        rises = prober.at_probe(centre + offset, keys) - prober.at_probe(centre - offset, keys)
        along = rises @ direction
        agreed = abs(along.mean()) > 0.85 * np.abs(along).mean()
        return _Rung(width, abs(along.mean()) if agreed else 0.0, rises)

    enough = wanted @ np.abs(direction)
    limits = prober.limits(x, direction)
    return _narrowest(probe, lambda rung: rung.signal > enough, start, limits, 3.0, descents=6)


def _of_axes(columns: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the slopes and the stable share, from samples of the Jacobian J's columns."""
    jacobian = columns.mean(axis=1).T
    spread = np.hypot.reduce(columns, axis=1) / math.sqrt(columns.shape[1])
    slopes = np.abs(np.diag(jacobian))
    steepest = slopes.max() or np.abs(jacobian).max()
    if not steepest:
        return slopes, 1.0
    slopes = np.where(slopes > 0, slopes, steepest)

    # Where J is not symmetric, steps of unlike sizes can make a stable root unstable.
    alike, unlike = np.linalg.eigvals(jacobian), np.linalg.eigvals(jacobian / slopes[:, None])
    if (
        alike.real.min() > 0
        and (unlike.real < 0.5 * (alike.real / abs(alike)).min() * abs(unlike)).any()
    ):
        slopes, unlike = np.full(len(slopes), steepest), alike / steepest
    # A step shrinks an eigenvalue λ's part of the error most at Re λ/|λ|².
    spiralling = (abs(unlike) ** 2 / unlike.real)[unlike.real > 1e-3].max(initial=1.0)
    # Mean squares count a slope that varies from sample to sample, as in least squares.
    coupling = (spread / slopes * (spread / slopes).T).sum(axis=1).max()
    return slopes, 1 / max(coupling, spiralling)


def _slowest(columns: np.ndarray) -> float:
    """Return the least eigenvalue of the scaled Jacobian, as where inputs are correlated."""
    mean = columns.mean(axis=1)
    # Entries whose samples disagree would make it small by luck alone.
    error = columns.std(axis=1, ddof=1) / math.sqrt(columns.shape[1])
    clear = np.where(np.abs(mean) > 3.5 * error, mean, 0.0)
    np.fill_diagonal(clear, 1.0)
    return float(np.clip(np.linalg.eigvals(clear).real.min(), 0.02, 1.0))


def _of_directions(columns: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, float]:
    """Return one slope for all and the stable share, from samples of JΔ for random Δ of ±1."""
    size = directions.shape[1]
    slope = abs(np.einsum("dki,di->dk", columns, directions).mean()) / size
    if not slope:
        return np.zeros(size), 1.0
    # What is left of JΔ beside the mean slope bounds how far any eigenvalue is from it.
    rest = np.abs(columns * directions[:, None]) / slope - 1
    return np.full(size, slope), 1 / (1 + max(math.sqrt(size * (rest**2).mean()), (rest**2).mean()))


class _Surface:
    """An objective near a point, seen through means of a few values.

    Where the noise comes from ``rng``, all points get the same draws, which cancels most of it.
    """

    def __init__(self, prober: Prober, x: np.ndarray, stage: Stage, common: bool) -> None:
        self.prober, self.x, self.step = prober, x, stage.end
        repeats = int(np.clip(stage.end // (16 * x.size), 2, 16))
        keys = prober.keys(8 + 2 * repeats)
        values = prober.at_iterate(x, keys).ravel()
        repeatable = (prober.at_iterate(x, keys[:3]).ravel() == values[:3]).all()
        trimmed = np.sort(values)[1:-1]  # so that one spike does not count
        usual = 1.3 * float(trimmed.std(ddof=1)) if np.ptp(trimmed) else 0.0
        noise = min(max(usual, stage.noise), 100 * usual)
        self.noise = 0.0 if common and repeatable else noise
        """The deviation of one value in the run's differences."""
        self.margin = 6 * noise / repeats**0.25
        """The least change in the objective that is more than luck."""
        if not repeatable:
            self.keys, self.here = keys[:repeats], np.full(repeats, trimmed.mean())
        elif self._is_additive(keys[:6], values[:6]):
            self.keys, self.here, self.margin = keys[:1], values[:1], 0.0
        else:
            self.keys, self.here = keys, values
        rounding = 1e-10 * float(np.abs(self.here).max())
        self.margin = max(self.margin, rounding)
        self.visible = rounding if repeatable else self.margin
        """The least second difference that the probes can see."""
        # Where the draws do not cancel, a bias is hard to see, so it is safer to be narrow.
        factor = 0.7 if repeatable and len(self.keys) > 1 else 3.0
        self.wanted = factor * self.noise / (stage.end + 1) ** (1 / 3)
        """The second difference that a perturbation should span. Then c falls as n^(−1/6)."""

    def _is_additive(self, keys: np.ndarray, values: np.ndarray) -> bool:
        """Return whether the noise is the same at a point nearby, so that one draw serves."""
        beside = self.x + _first_widths(self.x, None) * self.prober.rng.normal(size=self.x.size)
        try:
            changes = self.prober.at_probe(beside, keys).ravel() - values
        except _Undefined:
            return False
        return bool(np.ptp(changes) <= 1e-9 * np.abs([changes, values]).max())

    def values_at(self, x: np.ndarray) -> np.ndarray:
        return self.prober.at_probe(x, self.keys).ravel()

    def differences(self, offset: np.ndarray) -> np.ndarray:
        """Return the first and the second central difference, for each draw."""
        centre = self.prober.inside(self.x, offset)
        middle = self.here if (centre == self.x).all() else self.values_at(centre)
        plus, minus = self.values_at(centre + offset), self.values_at(centre - offset)
        return np.array([(plus - minus) / 2, plus + minus - 2 * middle])

    def bend_along(self, direction: np.ndarray, start: float) -> _Rung:
        """Return the narrowest probe whose second difference is large enough, and grows with it.

        That of a spike, or of one stair of a rounded function, does not grow.
        """
        limits = self.prober.limits(self.x, direction)

        @functools.cache
        def probe(width: float) -> _Rung:
            rise, bend = (values := self.differences(width * direction)).mean(axis=1)
            if self.visible < abs(bend) < 2 * self.visible:  # it may be luck, so look again
                bend = min(bend, self.differences(width * direction)[1].mean(), key=abs)
            shows = abs(bend) > max(self.visible, 1e-9 * abs(rise))
            return _Rung(width, abs(bend) if shows else 0.0, values)

        def suffices(rung: _Rung) -> bool:
            if not rung.signal or 2 * rung.width > limits[1]:
                return False
            try:
                wider = probe(2 * rung.width)
            except _Undefined:
                return False
            grows = wider.values[1].mean() / rung.values[1].mean() > 1.7
            return grows and (rung.signal >= self.wanted or self._is_biased(rung, wider))

        rung = _narrowest(probe, suffices, start, limits, 2.0, 12 if self.noise else 2)
        with suppress(_Undefined):  # on a straight line, it is the rise that must span the noise
            while not rung.signal and self.visible < abs(rung.values[0].mean()) < self.wanted:
                if 2 * rung.width > limits[1]:
                    break
                rung = probe(2 * rung.width)
        return rung

    def _is_biased(self, rung: _Rung, wider: _Rung) -> bool:
        """Return whether the wider difference errs by more than the run's noise will."""
        # A quadratic's first differences grow just as the width does.
        excess = wider.values[0] - 2 * rung.values[0]
        luck = 2 * excess.std() / math.sqrt(len(excess))
        luck = max(luck, self.visible)
        return bool(abs(excess.mean()) - luck > self.noise / math.sqrt(100 + 2 * self.step))

    def below_saddle(self, offsets: np.ndarray) -> np.ndarray | None:
        """Return a lower point, if the objective falls on both sides along one of the offsets."""
        for offset in offsets:
            for scale in 1.0, 2.0, 4.0, 8.0, 16.0:
                ahead, behind = self.change(scale * offset), self.change(-scale * offset)
                if max(ahead, behind) < -self.margin / 2:
                    move, depth = (
                        (scale if ahead <= behind else -scale) * offset,
                        min(ahead, behind),
                    )
                    while (further := self.change(1.5 * move)) < depth and scale < 100:
                        move, depth, scale = 1.5 * move, further, 1.5 * scale
                    return np.clip(self.x + move, self.prober.plan.low, self.prober.plan.high)
                if max(ahead, behind) > self.margin:
                    break
        return None

    def change(self, move: np.ndarray) -> float:
        """Return how much a move adds to the objective; ∞ if it leaves the domain."""
        try:
            return float((self.values_at(self.x + move) - self.here).mean())
        except _Undefined:
            return math.inf


def _diagonals(prober: Prober, size: int) -> np.ndarray:
    """Return a few vectors of ±1, no two on one line."""
    signs = prober.rng.choice([-1.0, 1.0], (4, size))
    signs[::2, 0] = -signs[1::2, 0]
    signs[::2, 1:] = signs[1::2, 1:]
    return np.unique(signs * signs[:, :1], axis=0)


def curvatures_near(
    prober: Prober, x: np.ndarray, stage: Stage, common: bool, escapes: int
) -> Geometry:
    """Measure an objective by second differences, and step off a saddle up to ``escapes`` times."""
    last = stage.last
    size, directions, starts = x.size, prober.directions(), _first_widths(x, last)
    widths, (rises, bends) = starts[: len(directions)].copy(), np.zeros((2, len(directions)))
    try:
        surface = _Surface(prober, x, stage, common)
        for i in np.flatnonzero(directions.any(axis=1)):
            rung = surface.bend_along(directions[i], starts[i])
            widths[i], rises[i] = rung.width, rung.values[0].mean()
            bends[i] = math.copysign(rung.signal, rung.values[1].mean())
    except _Undefined:
        raise _undefined_beside(prober, x) from None
    if escapes:
        # On a saddle both sides of every difference are equal, so that no step would leave it.
        offsets = (widths[:, None] * directions)[bends < -2 * np.abs(rises)]
        if last is None or not bends[directions.any(axis=1)].all():
            spans = np.minimum(starts, _by_coordinate(widths, size))
            offsets = np.concatenate([offsets, _diagonals(prober, size) * spans])
        if (lower := surface.below_saddle(offsets)) is not None:
            return curvatures_near(prober, lower, stage._replace(last=None), common, escapes - 1)
    bends = np.abs(bends)

    # Where no bend showed, it is at most what would have; and a straight slope moves x one width.
    hidden = np.maximum(np.abs(rises), max(surface.visible, surface.wanted) or bends.max() or 1.0)
    curvatures = np.where(bends > 0, bends, hidden) / widths**2
    gradient = (rises / widths) @ directions / (1 if size <= _MOST_AXES else len(directions))
    newton = 1 / _by_coordinate(curvatures, size) * (1 if size <= _MOST_AXES else size)
    # The rungs are coarse, and noisy probes must be wider than the run's own differences need be.
    spanned = np.where(bends < 8 * max(surface.visible, surface.wanted), surface.wanted, np.inf)
    spanned = np.minimum(bends, spanned if surface.noise else np.inf)
    # SPSA adds each coordinate's difference to the others', so none may be far below the rest.
    spanned = np.clip(spanned.max() / 16, spanned, 64 * spanned)
    perturbation = _by_coordinate(widths * np.sqrt(np.where(bends > 0, spanned / bends, 1)), size)
    widths = _by_coordinate(widths, size)
    stable = _descending_share(surface, newton * gradient, 0.7 / size)
    reach = np.maximum(2 * np.maximum(widths, perturbation), np.abs(stable * newton * gradient))
    return Geometry(x, newton, stable, reach, widths, perturbation)


def _descending_share(surface: _Surface, step: np.ndarray, share: float) -> float:
    """Cut the share of Newton's step until twice that move does not climb."""
    shares = share / 2.0 ** np.arange(8)
    return next((s for s in shares if surface.change(-2 * s * step) <= surface.margin), share / 8)
