"""What every schedule is, and what can be proved of it before any run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from sarl.support import checks
from sarl.support.errors import InputError

COUNTS = {
    "n": "this cell's updates",
    "n(s)": "this state's visits",
    "t": "all steps",
    "episode": "episodes",
}
"""What a schedule may count. Each starts at 1 and includes the present one."""


class Tick(NamedTuple):
    """What is known when a step is asked for."""

    cell: int
    """The place in the flattened table; for an explorer's rate, the state."""
    state: int
    counts: tuple[int, int, int, int]
    """The cell's updates, the state's visits, all steps and episodes, the present one included."""
    g: float = 0.0
    """The value less its target."""
    reward: float = 0.0
    discount: float = 0.0


class Stepper(Protocol):
    """A schedule as compiled code sees it: a record, which may have memory."""

    def value(self, tick: Tick) -> float:
        """Return the next value.

        Args:
            tick: the cell, its counts and its error.
        """


class Tail(NamedTuple):
    """For large counts k the step approaches constant·k^−power. Geometric decay has power ∞."""

    constant: float
    power: float


class Range(NamedTuple):
    """The values that a schedule may give in some role: above 0, and at most ``most``.

    Args:
        role: what the schedule is for, such as "step size". Messages use the word.
        most: the greatest value allowed.
        zero_allowed: whether 0 is allowed too.
    """

    role: str
    most: float
    zero_allowed: bool = False

    def holds(self, value: float) -> bool:
        """Return whether a value is in the range.

        Args:
            value: the number to check.
        """
        above = value >= 0 if self.zero_allowed else value > 0
        return above and value <= self.most and math.isfinite(value)

    def __str__(self) -> str:
        closing = "∞)" if math.isinf(self.most) else f"{self.most:g}]"
        return f"{'[' if self.zero_allowed else '('}0, {closing}"


LEARNING_STEP = Range("step size", 1.0)
ANY_STEP = Range("step size", math.inf)


@dataclass(frozen=True, repr=False)
class Schedule(ABC):
    """A step size, or an exploration rate, as a function of a count.

    ``str()`` gives text that `sarl.schedule` reads back. The properties state what is proved for
    each cell that is updated infinitely often; None means unknown.

    Args:
        count: what it counts: a cell's updates "n", a state's visits "n(s)", all steps "t", or
            "episode".
    """

    count: str = field(default="n", kw_only=True)

    def __post_init__(self) -> None:
        checks.one_of("count", self.count, COUNTS)

    @overload
    def __call__(self, k: float) -> float: ...

    @overload
    def __call__(self, k: np.ndarray | list[int]) -> np.ndarray: ...

    @abstractmethod
    def __call__(self, k: ArrayLike) -> float | np.ndarray:
        """Return the value at count k, or at each of an array of counts."""

    @abstractmethod
    def __str__(self) -> str: ...

    @abstractmethod
    def stepper(self, shape: tuple[int, int], within: Range) -> Stepper:
        """Return a record whose ``value(tick)`` serves a table of (states, cells in each).

        Args:
            shape: the table's rows and columns.
            within: the values that it may give.
        """

    @abstractmethod
    def require(self, within: Range) -> Self:
        """Return this schedule, or refuse it if it leaves the range.

        Args:
            within: the values that it may give.
        """

    @property
    def pieces(self) -> Sequence["Schedule"]:
        """The distinct schedules that its cells follow."""
        return getattr(self, "parts", [self])

    @property
    def is_text(self) -> bool:
        """Whether its text says all of it, with no code of the user's."""
        return not any(hasattr(part, "function") for part in self.pieces)

    @property
    def tail(self) -> Tail | None:
        """How the values end, if that is known."""
        return None

    @property
    def sum_diverges(self) -> bool | None:
        """Whether Σα = ∞ at each cell."""
        if self.tail is None:
            return None
        if self.tail.power > 1 or self.tail.constant == 0:
            return False
        return True if self.count == "n" or self.tail.power == 0 else None

    @property
    def squares_converge(self) -> bool | None:
        """Whether Σα² < ∞ at each cell."""
        if self.tail is None:
            return None
        return self.tail.power > 0.5 or self.tail.constant == 0

    @property
    def robbins_monro(self) -> bool | None:
        """Whether both conditions of Robbins and Monro (1951) hold at each cell."""
        both = (self.sum_diverges, self.squares_converge)
        return False if False in both else None if None in both else True

    @property
    def reason(self) -> str:
        """Why `robbins_monro` is what it is."""
        if self.tail is None:
            return f"nothing is proved of {self}, and a finite run cannot show that Σα = ∞"
        constant, power = self.tail
        if constant == 0 or math.isinf(power):
            series = f"{self} falls to 0 so fast that Σα is finite"
        elif power == 0:
            return f"{self} does not fall below {constant:g}, so Σα = ∞ but also Σα² = ∞"
        else:
            sums = "Σα = ∞ (p ≤ 1)" if power <= 1 else "Σα is finite (p > 1)"
            squares = "Σα² < ∞ (p > ½)" if power > 0.5 else "Σα² = ∞ (p ≤ ½)"
            series = f"{self} falls as {self.count}^−p with p = {power:g}, so {sums} and {squares}"
        return self._for_each_cell(series)

    def _for_each_cell(self, series: str) -> str:
        """Add what stands between the series and the steps that one cell gets."""
        if self.count == "episode":
            series += ", if episodes have a bounded mean length"
        if self.sum_diverges is None:
            series += (
                f"; but it counts {COUNTS[self.count]}, which proves nothing about a rarely "
                "visited cell: the few steps that it gets may have a finite sum"
            )
        return series

    def counting(self, count: str) -> Self:
        """Return the same schedule of another count.

        Args:
            count: "n", "n(s)", "t" or "episode".
        """
        return replace(self, count=count)

    def __repr__(self) -> str:
        return f"schedule({str(self)!r})"

    def _set(self, **checked: object) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _named(self, name: str, *arguments: float) -> str:
        count = [] if self.count == "n" else [self.count]
        return f"{name}({', '.join([*map(show, arguments), *count])})"

    def _refuse(self, within: Range, value: float, where: str, fix: str) -> InputError:
        side = f"above {within.most:g}" if value > within.most else f"outside {within}"
        return InputError(f'{within.role} "{self}" is {value:g}{where}, {side}; {fix}')


def show(value: float) -> str:
    """Write a number as briefly as reads back exactly."""
    return repr(float(value)).removesuffix(".0")
