"""The equations of the fixed schedules, and the record that evaluates them in a loop."""

import ctypes
import math
import threading
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sarl.core.schedules.base import Tick
from sarl.core.schedules.program import follow
from sarl.support.errors import InputError
from sarl.support.intrinsics import IntegerToFloat, call_address
from sarl.support.jit import as_index, rare_kernel, record

POWER, LINEAR, EXPONENTIAL, MCCLAIN, SEARCH, FUNCTION, PROGRAM = range(7)
NO_COUNT = -1
FORMULA = np.dtype(
    [(name, "i8") for name in ("kind", "count", "address")]
    + [(name, "f8") for name in ("scale", "a", "b", "p", "floor")]
)

# A power costs as much as the rest of a step, so values are remembered up to this count. The
# operating system supplies the memory only as it is written.
REMEMBERED = 2**21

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


@rare_kernel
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
        value = f["scale"] / math.pow((f["b"] + k) / f["a"], f["p"])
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


@record
class Formulas(NamedTuple):
    """A formula for each state. It has no state of its own: the memo only saves time."""

    formulas: np.ndarray
    of_state: np.ndarray
    memo: np.ndarray

    def value(self, tick: Tick) -> float:
        """Return the state's formula at the count that it follows."""
        row = as_index(self.of_state[tick.state]) if len(self.memo) > 1 else 0
        formula = self.formulas[row]
        count, (n, visits, steps, episodes) = formula["count"], tick.counts
        if count == NO_COUNT:
            return formula["scale"]
        # Indexing the tuple would cost a jump through a table.
        k = n if count == 0 else visits if count == 1 else steps if count == 2 else episodes
        if k >= self.memo.shape[1]:
            return evaluate(self.formulas, row, k)
        place = (row, as_index(k))
        if self.memo[place] == 0.0:
            self.memo[place] = evaluate(self.formulas, row, k)
        return self.memo[place]

    def _filled(self) -> None:
        return None


def address_of(function: Callable[[int], float], owner: np.ndarray) -> int:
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
