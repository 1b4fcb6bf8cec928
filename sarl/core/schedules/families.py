"""The named families of fixed schedules: constants, powers and decays."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sarl.core.schedules import formulas
from sarl.core.schedules.base import Range, Tail, show
from sarl.core.schedules.fixed import Fixed
from sarl.core.schedules.formulas import NO_COUNT
from sarl.support import checks
from sarl.support.errors import InputError


@dataclass(frozen=True, repr=False)
class Constant(Fixed):
    """α = value. It keeps a noise floor, and follows a target that moves.

    Args:
        value: the step.
        count: not used.
    """

    value: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(value=checks.number("a constant schedule", self.value), count="n")

    def terms(self) -> dict[str, float]:
        flat = {"kind": formulas.POWER, "a": 1, "count": NO_COUNT}
        return {**flat, "scale": self.value, "floor": self.value}

    @property
    def tail(self) -> Tail:
        return Tail(self.value, 0.0)

    def require(self, within: Range) -> Self:
        if not within.holds(self.value):
            raise self._refuse(within, self.value, "", 'try "0.1" or "1/n^0.7"')
        return self

    def __str__(self) -> str:
        return show(self.value)


@dataclass(frozen=True, repr=False)
class Power(Fixed):
    """α = a / ((b + n)/unit)^p, and no less than ``floor``.

    With no floor it meets the Robbins–Monro conditions exactly for ½ < p ≤ 1.

    Args:
        a, p: the gain and the power, both positive.
        b, unit: what is added to the count (above −1), and what the sum is divided by.
        floor: the least value.

    >>> from sarl.schedules import Power
    >>> Power(a=10, b=9)(1), str(Power(b=9, p=0.85, unit=10))
    (1.0, '(10/(9+n))^0.85')
    """

    a: float = 1.0
    b: float = 0.0
    p: float = 1.0
    unit: float = 1.0
    floor: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**{name: checks.positive(name, getattr(self, name)) for name in ("a", "p")})
        self._set(unit=checks.positive("unit", self.unit), b=checks.number("b", self.b))
        self._set(floor=checks.number("floor", self.floor, 0))
        if self.b <= -1:
            raise InputError(f"b + {self.count} is {self.b + 1:g} at the first count; use b > −1")

    def terms(self) -> dict[str, float]:
        shape = {"scale": self.a, "a": self.unit, "b": self.b, "p": self.p}
        return {"kind": formulas.POWER, "floor": self.floor, **shape}

    @property
    def tail(self) -> Tail:
        with np.errstate(over="ignore"):
            gain = self.a * float(np.power(self.unit, self.p))
        return Tail(self.floor, 0.0) if self.floor else Tail(gain, self.p)

    def _valid(self, within: Range) -> str:
        if not self(1) > within.most >= self.floor:
            return super()._valid(within)
        with np.errstate(over="ignore"):
            offset = np.ceil(self.unit * np.power(self.a / within.most, 1 / self.p) - 1)
        return f'"{replace(self, b=float(offset))}"' if offset < 1e15 else super()._valid(within)

    def __str__(self) -> str:
        k = f"({show(self.b)}+{self.count})" if self.b else self.count
        power = "" if self.p == 1 else f"^{show(self.p)}"
        if self.unit == 1:
            return _floored(f"{show(self.a)}/{k}{power}", self.floor)
        factor = "" if self.a == 1 and power else f"{show(self.a)}*"
        return _floored(f"{factor}({show(self.unit)}/{k}){power}", self.floor)


def rescaled_linear(gamma: float, count: str = "n") -> Power:
    """Return α = 1/(1 + (1−γ)n), which keeps the rate of 1/n free of γ (Wainwright 2019).

    Args:
        gamma: the discount γ, below 1.
        count: what n counts, as in `Schedule`.
    """
    if checks.discount(gamma) == 1:
        raise InputError("rescaled_linear has gamma 1, which makes it constant; give gamma below 1")
    horizon = float(f"{1 / (1 - gamma):.12g}")
    return Power(horizon, horizon, count=count)


@dataclass(frozen=True, repr=False)
class LinearDecay(Fixed):
    """A straight line from ``start`` that reaches ``floor`` after ``over`` counts, and stays.

    Args:
        start, floor, over: the first value, the last, and the counts from one to the other.

    >>> from sarl.schedules import LinearDecay
    >>> LinearDecay(1.0, 0.5, over=2)([1, 2, 3, 4]).tolist()
    [1.0, 0.75, 0.5, 0.5]
    """

    start: float
    floor: float
    over: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(start=checks.positive("start", self.start))
        self._set(floor=checks.number("floor", self.floor, 0, self.start))
        self._set(over=checks.positive("over", self.over))

    def terms(self) -> dict[str, float]:
        return {"kind": formulas.LINEAR, "scale": self.start, "floor": self.floor, "a": self.over}

    @property
    def tail(self) -> Tail:
        return Tail(self.floor, 0.0)

    def __str__(self) -> str:
        return self._named("linear_decay", self.start, self.floor, self.over)


@dataclass(frozen=True, repr=False)
class ExponentialDecay(Fixed):
    """α = start·rate^(n−1), and no less than ``floor``.

    Args:
        start, rate, floor: the first value, the factor (below 1) at each count, and the least.
    """

    start: float
    rate: float
    floor: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(start=checks.positive("start", self.start))
        self._set(rate=checks.positive("rate", self.rate))
        self._set(floor=checks.number("floor", self.floor, 0, self.start))
        if self.rate >= 1:
            raise InputError(f"rate is {self.rate:g}, which does not decay; give one below 1")

    def terms(self) -> dict[str, float]:
        shape = {"scale": self.start, "a": self.rate, "b": 1}
        return {"kind": formulas.EXPONENTIAL, "floor": self.floor, **shape}

    @property
    def tail(self) -> Tail:
        return Tail(self.floor, 0.0) if self.floor else Tail(self.start, math.inf)

    def __str__(self) -> str:
        return self._named("exponential_decay", self.start, self.rate, self.floor)


@dataclass(frozen=True, repr=False)
class McClain(Fixed):
    """α ← α/(1 + α − target): like 1/n at first, then constant (George and Powell 2006).

    Args:
        target, start: the step that it tends to, and the first.
    """

    target: float = 0.1
    start: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(target=checks.positive("target", checks.number("target", self.target, 0, 1)))
        self._set(start=checks.positive("start", self.start))

    def terms(self) -> dict[str, float]:
        return {"kind": formulas.MCCLAIN, "scale": self.start, "a": self.target}

    @property
    def tail(self) -> Tail:
        return Tail(self.target, 0.0)

    def __str__(self) -> str:
        return self._named("mcclain", self.target, self.start)


@dataclass(frozen=True, repr=False)
class SearchThenConverge(Fixed):
    """α = start·(b/n + a)/(b/n + a + n^p − 1): level at first, then falling as n^−p.

    Darken and Moody's rule, as George and Powell (2006) generalise it. Some sources have no −1;
    with it the first step is ``start``, and b = 0, p = 1 gives the harmonic step.

    Args:
        a, b: the larger they are, the longer it stays level. Late steps are start·a/n^p.
        p, start: the power, and the first step.
    """

    a: float = 10.0
    b: float = 100.0
    p: float = 1.0
    start: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**{n: checks.positive(n, getattr(self, n)) for n in ("a", "p", "start")})
        self._set(b=checks.number("b", self.b, 0))

    def terms(self) -> dict[str, float]:
        return {"kind": formulas.SEARCH, "scale": self.start, "a": self.a, "b": self.b, "p": self.p}

    @property
    def tail(self) -> Tail:
        return Tail(self.start * self.a, self.p)

    def __str__(self) -> str:
        return self._named("search_then_converge", self.a, self.b, self.p, self.start)


def _floored(text: str, floor: float) -> str:
    return f"max({show(floor)}, {text})" if floor else text
