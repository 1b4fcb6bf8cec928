"""Robbins–Monro with the observations supplied from outside: an experiment, or a stream."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.ledger import Bounds
from sarl.core.schedules.fixed import Power
from sarl.core.schedules.parse import ScheduleLike
from sarl.sa.loop import compiled_advance, divergence, ending, observation
from sarl.sa.plan import Point, every_step, like, plan_of, steppers
from sarl.sa.result import Result, RunLogs, with_facts
from sarl.sa.roots import REMEDY, Observed
from sarl.sa.state import BLOW_UP, checkpoints_of
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError, notify

_ENDLESS = 2**53
_PEEK = 100


class RobbinsMonro:
    """`robbins_monro` one step at a time, for experiments that run outside Python.

    `ask` where to measure, then `tell` what was measured there. It draws no random numbers, so
    telling a new one the same observations restores it.

    Args:
        x0: where to measure first: a number or an array.
        target: the mean response to find.
        step_size, bounds, decreasing, burn_in: as in `robbins_monro`.

    >>> from sarl.sa import RobbinsMonro
    >>> search = RobbinsMonro(x0=10.0, target=0.5, step_size="4/n")
    >>> search.ask()
    10.0
    >>> search.tell(1)   # the specimen broke, so lower the load
    >>> search.tell(0)
    >>> search.ask()
    9.0
    """

    def __init__(
        self,
        x0: ArrayLike,
        target: ArrayLike = 0.0,
        step_size: ScheduleLike = "1/n",
        bounds: Bounds | None = None,
        *,
        decreasing: bool = False,
        burn_in: int = 0,
    ) -> None:
        plan = plan_of(x0, _ENDLESS, bounds=bounds, burn_in=burn_in)
        # The end is unknown, so every step is logged at first, and then one in a hundred or so.
        dense = min(len(plan.marks), 10_000)
        sparse = np.geomspace(dense, _ENDLESS, dense // 3).astype(np.int64)
        self._plan = replace(plan, marks=np.union1d(np.arange(dense), sparse))
        self._step_size = every_step(step_size)
        self._method = Observed(-1.0 if checks.flag("decreasing", decreasing) else 1.0)
        stepper = steppers(self._step_size, plan.x0.size)()
        self._search = self._plan.start(stepper, plan.x0.size, like("target", target, plan.x0))
        self._ending: str | None = None

    def ask(self) -> Point:
        """Return the x at which to take the next observation: the present estimate."""
        return self._plan.point(self._search.w)

    def tell(self, value: ArrayLike) -> None:
        """Take one step with the observation made at `ask`. A refused one changes nothing.

        Args:
            value: what was measured, in the shape of x0.
        """
        search = self._search
        if self._ending:
            raise InputError(f"{divergence([self._ending], REMEDY)}; then start a new search")
        where = f"at step {search.status[0]['step'] + 1}"
        seen = observation("the experiment", value, self._plan.x0.shape, where).ravel()
        if not np.isfinite(seen).all():
            raise InputError(f"the observation {where} is {value!s}; give finite numbers")
        search.seen[:] = seen
        if math.isnan(compiled_advance(search, self._method)(search, self._method, seen[0])):
            self._ending = ending(search, "the experiment")
            notify(divergence([self._ending], REMEDY))

    def result(self) -> Result:
        """Return the search so far, with its average, history and ledger. It can go on."""
        steps = int(self._search.status[0]["step"])
        return Result(
            "Robbins–Monro",
            self._step_size,
            message=divergence([self._ending], REMEDY),
            recording=RunLogs(
                replace(self._plan, steps=steps),
                logs=(checkpoints_of(self._search).copy(),),
                endings=(self._ending,),
                evaluations=(steps,),
                sign=self._method.sign,
            ),
        )


class _StreamSearch(RobbinsMonro):
    """A search that reads samples until they end, or it diverges."""

    def follow_mean(self, samples: Iterable[np.ndarray]) -> Result:
        limit = self._search.status["limit"]
        for sample in samples:
            # A mean as large as a sample has not blown up.
            limit[0] = max(limit[0], BLOW_UP * float(np.abs(sample).max()))
            self.tell(self.ask() - sample)
            if self._ending:
                break
        result = with_facts(self.result(), sample_mean=self._step_size == Power())
        return replace(result, method="running mean")

    def follow_quantile(self, samples: Iterable[np.ndarray]) -> Result:
        for sample in samples:
            self.tell(sample <= self.ask())
            if self._ending:
                break
        return replace(self.result(), method="running quantile")


def running_mean(
    samples: Iterable[ArrayLike], step_size: ScheduleLike = "1/n", x0: ArrayLike | None = None
) -> Result:
    """Estimate the mean of a stream by x ← x − α·(x − sample).

    Args:
        samples: any iterable of numbers or arrays. It is read once, and not kept.
        step_size: α. With 1/n this is exactly the sample mean; a constant follows a mean that
            drifts.
        x0: where to start; by default the first sample.

    >>> from sarl.sa import running_mean
    >>> running_mean([2, 4, 9]).x
    5.0
    """
    head, stream = _peek(samples, 1)
    start = head[0] if x0 is None else like("x0", x0, head[0])
    return _StreamSearch(start, 0.0, step_size).follow_mean(stream)


def running_quantile(
    samples: Iterable[ArrayLike],
    level: float = 0.5,
    step_size: ScheduleLike | None = None,
    x0: ArrayLike | None = None,
    *,
    burn_in: int = 0,
) -> Result:
    """Estimate a quantile of a stream by x ← x − α·([sample ≤ x] − level).

    This is Robbins and Monro's (1951) own example. Prefer the result's ``average``, whose variance
    tends to that of the sample quantile.

    Args:
        samples: any iterable of numbers or arrays. Arrays get a quantile for each element.
        level: the share of the samples that lie below the quantile, strictly between 0 and 1.
        step_size: α; by default a/(10+n)^0.6, with a from the spread of the first 100 samples.
        x0: where to start; by default the quantile of those samples.
        burn_in: how many first steps to leave out of the average.

    >>> import numpy as np
    >>> from sarl.sa import running_quantile
    >>> stream = np.random.default_rng(0).uniform(0, 10, 20_000)
    >>> round(running_quantile(stream, 0.9).average, 1)
    9.0
    """
    if checks.number("level", level, 0, 1) in (0, 1):
        raise InputError(f"level is {level}; give a probability strictly between 0 and 1")
    head, stream = _peek(samples, _PEEK)
    if step_size is None:
        quartiles = np.quantile(head, [0.25, 0.75], axis=0).reshape(2, -1)
        spreads = zip(quartiles[1] - quartiles[0], np.ptp(head, axis=0).ravel(), strict=True)
        # The responses' standard deviation is √(level·(1 − level)); this makes moves of one size.
        deviation = math.sqrt(level * (1 - level))
        constants = [(inner or whole or 1.0) / deviation for inner, whole in spreads]
        parts = [Power(float(f"{a:.3g}"), 10, 0.6) for a in constants]
        step_size = parts if len(parts) > 1 else parts[0]
    start = np.quantile(head, level, axis=0) if x0 is None else like("x0", x0, head[0])
    return _StreamSearch(start, level, step_size, burn_in=burn_in).follow_quantile(stream)


def _peek(samples: Iterable[ArrayLike], count: int) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """Return the first few samples, and all of them, checked."""
    if isinstance(samples, str | bytes) or not np.iterable(samples):
        raise InputTypeError(f"samples is {samples!r}; give an array, a list or a generator")
    stream = _checked(samples.to_numpy() if hasattr(samples, "to_numpy") else samples)
    head = list(itertools.islice(stream, count))
    if not head:
        raise InputError("samples is empty; give at least one")
    return np.array(head), itertools.chain(head, stream)


def _checked(samples: Iterable[ArrayLike]) -> Iterator[np.ndarray]:
    shape = None
    for number, sample in enumerate(samples, 1):
        shape = checks.floats("sample 1", sample).shape if shape is None else shape
        value = observation("the stream", sample, shape, f"as sample {number}")
        if not np.isfinite(value).all():
            raise InputError(f"sample {number} is {sample}; give finite numbers")
        yield value
