"""Schedules that depend on a count alone: constants, powers and decays."""

import ctypes
import math
import re
import threading
import weakref
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, NoReturn, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.schedules.base import COUNTS, Range, Schedule, Tail, Tick, show
from sarl.core.schedules.formula import LEVEL, Growth, Node, follow, growth_of, instructions
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError
from sarl.support.jit import as_index, entry, kernel, record, separate_kernel
from sarl.support.jit.intrinsics import IntegerToFloat, call_address, seldom

POWER, LINEAR, EXPONENTIAL, MCCLAIN, SEARCH, FUNCTION, PROGRAM = range(7)
NO_COUNT = -1
FORMULA = np.dtype(
    [(name, "i8") for name in ("kind", "count", "address")]
    + [(name, "f8") for name in ("scale", "a", "b", "p", "floor")]
)

# A power costs as much as the rest of a step, so values are remembered up to this count. A block
# this large comes straight from the operating system, which supplies it only as it is written.
REMEMBERED = 2**22

_fault = threading.local()


class FunctionFault(InputError):
    """A user's schedule failed. Compiled code can raise no message, so it is fetched here."""

    def __init__(self, *message: str) -> None:
        super().__init__(*(message or [getattr(_fault, "message", "the schedule is not a number")]))


class RangeFault(InputError):
    """A formula left its range at a count that was not tried beforehand."""

    def __init__(self, *message: str) -> None:
        usual = "a schedule's formula left its range in mid-run; put it within clip(…, low, high)"
        super().__init__(*(message or [usual]))


@separate_kernel
def evaluate(formulas: np.ndarray, row: int, k: int) -> float:
    """Return the value of one FORMULA at count k.

    A PROGRAM has ``a`` instructions, from the row ``address`` on. If ``b`` is set, it is the most
    that the value may be.
    """
    f = formulas[row]
    if f["kind"] == PROGRAM:
        value = follow(formulas, f["address"], f["address"] + int(f["a"]), k)
        if f["b"] and not (0 <= value <= f["b"] and math.isfinite(value)):
            raise RangeFault
        return value
    if f["kind"] == POWER:
        base = (f["b"] + k) / f["a"]
        value = f["scale"] / (base if f["p"] == 1 else math.pow(base, f["p"]))
    elif f["kind"] == LINEAR:
        value = f["scale"] - (f["scale"] - f["floor"]) * (k - 1) / f["a"]
    elif f["kind"] == EXPONENTIAL:
        value = f["scale"] * math.pow(f["a"], k - f["b"])
    elif f["kind"] == MCCLAIN:
        # The recursion α ← α/(1 + α − ᾱ) is linear in 1/α.
        fade = 0.0 if k == 1 else (k - 1) * math.log1p(-f["a"]) if f["a"] < 1 else -math.inf
        value = f["scale"] / (math.exp(fade) - f["scale"] * math.expm1(fade) / f["a"])
    elif f["kind"] == SEARCH:
        search = f["b"] / k + f["a"]
        value = f["scale"] * (search / (search + (math.pow(k, f["p"]) - 1.0)))
    else:
        value = call_address(f["address"], k)
        if math.isnan(value):
            raise FunctionFault
    return max(value, f["floor"])


@kernel
def _value_at(tick: Tick, formulas: np.ndarray, row: int, follows: int, memo: np.ndarray) -> float:
    """Return a formula's value at the count that it follows. The memo only saves time."""
    k, visits, steps, episodes = tick.counts
    if follows != 0:
        if follows == NO_COUNT:
            return formulas[row]["scale"]
        # Indexing the tuple would cost a jump through a table.
        k = visits if follows == 1 else steps if follows == 2 else episodes
    if k < len(memo) and memo[as_index(k)] > 0:
        return memo[as_index(k)]
    seldom()
    value = evaluate(formulas, row, k)
    if k < len(memo):
        memo[k] = value
    return value


@record
class Formula(NamedTuple):
    """A fixed schedule as compiled code sees it."""

    formulas: np.ndarray
    follows: int
    """The place of its count in a Tick, or NO_COUNT."""
    memo: np.ndarray

    def value(self, tick: Tick) -> float:
        return _value_at(tick, self.formulas, 0, self.follows, self.memo)

    def _filled(self) -> None:
        return None


@record
class FormulaByState(NamedTuple):
    """A `Formula` for each state."""

    formulas: np.ndarray
    of_state: np.ndarray
    memos: np.ndarray

    def value(self, tick: Tick) -> float:
        row = as_index(self.of_state[tick.state])
        return _value_at(tick, self.formulas, row, self.formulas[row]["count"], self.memos[row])

    def _filled(self) -> None:
        return None


def _address_of(function: Callable[[int], float], owner: np.ndarray) -> int:
    """Let kernels call a Python function for as long as ``owner`` lives."""

    def guarded(k: int) -> float:
        try:
            return function(k)
        except BaseException as error:  # ctypes would drop it, and return garbage
            _fault.message = str(error) or f"the schedule was stopped by {error!r}"
            return math.nan

    callback = IntegerToFloat(guarded)
    weakref.finalize(owner, id, callback)
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


@dataclass(frozen=True, repr=False)
class Fixed(Schedule):
    """A schedule that depends on its count alone. Compiled code sees it as a row of FORMULA."""

    @abstractmethod
    def terms(self) -> dict[str, float]:
        """Return the fields of its FORMULA."""

    def instructions(self) -> list[tuple[int, float]]:
        """Return its program, if it is one."""
        return []

    @overload
    def __call__(self, k: float) -> float: ...

    @overload
    def __call__(self, k: np.ndarray | list[int]) -> np.ndarray: ...

    def __call__(self, k: ArrayLike) -> float | np.ndarray:
        return self._at(k)

    def _at(self, k: ArrayLike) -> float | np.ndarray:
        formula = _rows([self])
        if np.ndim(k) == 0:
            with np.errstate(all="ignore"):
                return float(evaluate(formula, 0, checks.whole(self.count, k)))
        counts = checks.floats(self.count, k)
        for count in counts[(counts < 1) | (counts > 2**62) | (counts % 1 > 0)][:1]:
            checks.whole(self.count, float(count))
        values = np.empty(counts.shape)
        _evaluate_all(formula, counts.astype(np.int64).ravel(), values.ravel())
        return values

    def stepper(self, shape: tuple[int, int], within: Range) -> Formula:
        return _shared_stepper(self.require(within), within.most)

    def require(self, within: Range) -> Self:
        if not within.holds(self._first):
            raise self._refuse(
                within, self._first, f" at {self.count}=1", f"try {self._valid(within)}"
            )
        if self.tail and self.tail.power == 0 and not within.holds(self.tail.constant):
            raise self._refuse(within, self.tail.constant, " in the end", f"end within {within}")
        return self

    @cached_property
    def _first(self) -> float:
        return self(1)

    def _valid(self, within: Range) -> str:
        return f"one that starts within {within}"


@dataclass(frozen=True, repr=False)
class Function(Fixed):
    """The user's own function of the count. It must depend on nothing else: values are reused."""

    function: Callable[[int], float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise InputTypeError(f"the schedule is {self.function!r}; give a function of the count")

    def terms(self) -> dict[str, float]:
        return {"kind": FUNCTION}

    def _at(self, k: ArrayLike) -> float | np.ndarray:
        if np.ndim(k):
            return np.vectorize(self, otypes=[float])(k)
        count = checks.whole(self.count, k)
        try:
            return float(self.function(count))
        except Exception as error:
            raise InputError(
                f"the schedule {self} failed at {self.count}={count} with {error!r}; it must take "
                "one count, from 1, and return a number"
            ) from error

    def stepper(self, shape: tuple[int, int], within: Range) -> Formula:
        return _stepper_of(self.require(within), within)

    def checked(self, within: Range) -> Callable[[int], float]:
        """Return the function, made to refuse a value that leaves the range."""

        def value(k: int) -> float:
            if not within.holds(result := self(k)):
                raise self._refuse(within, result, f" at {self.count}={k}", f"keep it in {within}")
            return result

        return value

    def __str__(self) -> str:
        return f"{getattr(self.function, '__name__', 'function')}({self.count})"


def _laid_out(schedules: Sequence[Fixed], within: Range) -> tuple[np.ndarray, np.ndarray]:
    """Return their FORMULA rows, which keep to the range, and an empty memo for each."""
    rows = _rows(schedules)
    heads = rows[: len(schedules)]
    heads["b"][heads["kind"] == PROGRAM] = within.most
    for row, schedule in zip(heads, schedules, strict=True):
        if isinstance(schedule, Function):
            row["address"] = _address_of(schedule.checked(within), owner=rows)
    room = 0 if (heads["count"] == NO_COUNT).all() else REMEMBERED // len(heads)
    return rows, np.zeros((len(heads), room))


def _stepper_of(schedule: Fixed, within: Range) -> Formula:
    rows, memos = _laid_out([schedule], within)
    return Formula(rows, int(rows[0]["count"]), memos[0])


@lru_cache(maxsize=8)
def _shared_stepper(schedule: Fixed, most: float) -> Formula:
    """Runs with the same schedule share its remembered values."""
    return _stepper_of(schedule, Range("", most))


def _rows(schedules: Sequence[Fixed]) -> np.ndarray:
    """Return a FORMULA for each schedule, and after them the instructions of their programs."""
    heads: list[dict[str, float]] = []
    steps: list[dict[str, float]] = []
    for schedule in schedules:
        program = schedule.instructions()
        place = {"address": len(schedules) + len(steps), "a": len(program)} if program else {}
        heads.append({"count": list(COUNTS).index(schedule.count), **schedule.terms(), **place})
        steps += [{"kind": operation, "scale": number} for operation, number in program]
    rows = np.zeros(len(heads) + len(steps), FORMULA)
    for row, fields in zip(rows, heads + steps, strict=True):
        for name, value in fields.items():
            row[name] = value
    return rows


@entry
def _evaluate_all(formula: np.ndarray, counts: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(counts)):
        values[i] = evaluate(formula, 0, counts[i])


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
        flat = {"kind": POWER, "a": 1, "count": NO_COUNT}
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
        a, p: the constant and the power, both positive.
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
        return {"kind": POWER, "floor": self.floor, **shape}

    @property
    def tail(self) -> Tail:
        with np.errstate(over="ignore"):
            constant = self.a * float(np.power(self.unit, self.p))
        return Tail(self.floor, 0.0) if self.floor else Tail(constant, self.p)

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
        return {"kind": LINEAR, "scale": self.start, "floor": self.floor, "a": self.over}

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
        return {"kind": EXPONENTIAL, "floor": self.floor, **shape}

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
        return {"kind": MCCLAIN, "scale": self.start, "a": self.target}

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
        return {"kind": SEARCH, "scale": self.start, "a": self.a, "b": self.b, "p": self.p}

    @property
    def tail(self) -> Tail:
        return Tail(self.start * self.a, self.p)

    def __str__(self) -> str:
        return self._named("search_then_converge", self.a, self.b, self.p, self.start)


def _floored(text: str, floor: float) -> str:
    return f"max({show(floor)}, {text})" if floor else text


@dataclass(frozen=True, repr=False)
class Expression(Fixed):
    """What `sarl.schedule` makes of a formula that has no class of its own."""

    text: str
    """With n for whichever count it follows."""
    tree: Node

    def terms(self) -> dict[str, float]:
        return {"kind": PROGRAM}

    def instructions(self) -> list[tuple[int, float]]:
        return instructions(self.tree)

    @cached_property
    def growth(self) -> Growth | None:
        return growth_of(self.tree)

    @property
    def tail(self) -> Tail | None:
        growth = self.growth
        return None if growth is None or growth.q else Tail(growth.c, float(-growth.p))

    @property
    def sum_diverges(self) -> bool | None:
        return self._diverges(1)

    @property
    def squares_converge(self) -> bool | None:
        return None if (diverges := self._diverges(2)) is None else not diverges

    def _diverges(self, power: int) -> bool | None:
        if self.growth is None:
            return None
        if self.growth.has_finite_sum(power):
            return False
        return True if self.count == "n" or self.growth.order == LEVEL else None

    @property
    def reason(self) -> str:
        if (growth := self.growth) is None or not growth.c or growth.p == -math.inf:
            return super().reason
        if growth.order == LEVEL:
            return f"{self} tends to {growth.c:g}, so Σα = ∞ but also Σα² = ∞"
        factors = {self.count: growth.p, f"log({self.count})": growth.q}
        law = "·".join(f"{name}^{float(power):g}" for name, power in factors.items() if power)
        sums = "Σα is finite" if growth.has_finite_sum(1) else "Σα = ∞"
        squares = "Σα² < ∞" if growth.has_finite_sum(2) else "Σα² = ∞"
        return self._for_each_cell(
            f"{self} falls as {law.replace('-', '−')}, so {sums} and {squares}"
        )

    def require(self, within: Range) -> Self:
        counts, values = self.tried
        above = values >= 0 if within.zero_allowed else values > 0
        if not (self.growth and self.growth.order >= LEVEL) and values.any():
            # What fades away is rounded to 0 in the end, as any exponential is.
            above[np.flatnonzero(values)[-1] + 1 :] = True
        least = "0" if within.zero_allowed else "0.01"
        most = "1e6" if math.isinf(within.most) else show(within.most)
        fix = f'try "clip({self}, {least}, {most})"'
        for i in np.flatnonzero(~(above & (values <= within.most)))[:1]:
            raise self._refuse(within, values[i], f" at {self.count}={counts[i]}", fix)
        if (growth := self.growth) and (growth.order >= LEVEL or growth.c <= 0):
            end = growth.c * math.inf if growth.order > LEVEL else growth.c
            if not within.holds(end):
                raise self._refuse(within, end, " in the end", fix)
        return self

    @cached_property
    def tried(self) -> tuple[np.ndarray, np.ndarray]:
        """Some counts and their values: all up to 1,000, then 0.1% apart. A run checks the rest."""
        counts = np.unique(np.geomspace(1, 1e12, 30_000).round().astype(np.int64))
        return counts, self(counts)

    def __str__(self) -> str:
        return re.sub(r"\bn\b", self.count, self.text)


@dataclass(frozen=True, repr=False)
class PerState(Schedule):
    """What `sarl.schedule` makes of a list, or of a dict with an optional ``"default"``."""

    by_state: tuple[tuple[int, Fixed], ...]
    default: Fixed | None = None

    @property
    def parts(self) -> list[Fixed]:
        """The distinct schedules."""
        listed = [part for _, part in self.by_state]
        return list(dict.fromkeys(listed if self.default is None else [self.default, *listed]))

    def __getitem__(self, state: int) -> Fixed:
        part = dict(self.by_state).get(state, self.default)
        if part is None:
            raise InputError(f'state {state} has no schedule; give it one, or a "default"')
        return part

    # Or Python would iterate by __getitem__, which with a default never ends.
    __iter__ = None

    def __call__(self, k: ArrayLike) -> NoReturn:
        raise InputError("this schedule differs by state; choose one first, as in schedule[0](k)")

    def stepper(self, shape: tuple[int, int], within: Range) -> FormulaByState:
        size, parts = shape[0], self.require(within).parts
        last = max((state for state, _ in self.by_state), default=0)
        if last >= size or (self.default is None and len(self.by_state) != size):
            raise InputError(
                f"the {within.role} has {len(self.by_state)} schedules, the last for number "
                f"{last}, where there are {size} states or coordinates; give one each, or a "
                '"default"'
            )
        row = {part: i for i, part in enumerate(parts)}
        of_state = np.zeros(size, np.int32)
        for state, part in self.by_state:
            of_state[state] = row[part]
        rows, memos = _laid_out(parts, within)
        return FormulaByState(rows, of_state, memos)

    def require(self, within: Range) -> Self:
        for part in self.parts:
            part.require(within)
        return self

    @property
    def sum_diverges(self) -> bool | None:
        return _all([part.sum_diverges for part in self.parts])

    @property
    def squares_converge(self) -> bool | None:
        return _all([part.squares_converge for part in self.parts])

    @property
    def reason(self) -> str:
        telling = [part for part in self.parts if part.robbins_monro is self.robbins_monro]
        more = f"; and {len(telling) - 3} more like these" if len(telling) > 3 else ""
        return "; ".join(part.reason for part in telling[:3]) + more

    def counting(self, count: str) -> Self:
        by_state = tuple((state, part.counting(count)) for state, part in self.by_state)
        return type(self)(by_state, self.default and self.default.counting(count))

    def __str__(self) -> str:
        entries = [*self.by_state, *([("default", self.default)] if self.default else [])]
        return "{" + ", ".join(f"{state}: {part}" for state, part in entries) + "}"


def _all(facts: list[bool | None]) -> bool | None:
    return False if False in facts else None if None in facts else True
