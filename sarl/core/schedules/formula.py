"""Arithmetic on one count: as a tree, as instructions for compiled code, and in the limit."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sarl.support.jit import separate_kernel

NUMBER, COUNT = range(2)
EXP, LOG, COS, ABS, FLOOR = range(2, 7)
ADD, SUBTRACT, MULTIPLY, DIVIDE, RAISE, MIN, MAX = range(7, 14)
"""The kinds of node, with no operand, with one and with two. `follow` relies on that order."""

MOST_NODES = 200
"""A tree of this size never needs more than the 7 places of `follow`'s stack."""


class Node(NamedTuple):
    """An operation on its operands, or else a number or the count."""

    operation: int
    operands: tuple["Node", ...] = ()
    number: float = 0.0


def applied(operation: int, *operands: Node) -> Node:
    """Return the node for an operation, which is a number if all its operands are."""
    if any(operand.operation != NUMBER for operand in operands):
        return Node(operation, operands)
    with np.errstate(all="ignore"):
        value = float(operate(operation, operands[0].number, operands[-1].number))
    if not math.isfinite(value):
        raise OverflowError
    return Node(NUMBER, number=value)


def instructions(node: Node) -> list[tuple[int, float]]:
    """Return (operation, number) in postfix order.

    The longer operand goes first, which keeps the stack as short as the logarithm of the tree's
    size. An operation's number is 1 where that has swapped its operands.
    """
    parts = [instructions(operand) for operand in node.operands]
    swapped = len(parts) == 2 and len(parts[1]) > len(parts[0])
    before = [step for part in (parts[::-1] if swapped else parts) for step in part]
    return [*before, (node.operation, float(swapped) if parts else node.number)]


@separate_kernel
def operate(operation: int, x: float, y: float) -> float:
    """Return the result, which may be infinite or NaN. An operation on one number takes x."""
    # Python's math rounds as compiled code does, but raises where NumPy gives ∞ or NaN.
    if operation == ADD:
        return x + y
    if operation == SUBTRACT:
        return x - y
    if operation == MULTIPLY:
        return x * y
    if operation == DIVIDE:
        return np.divide(x, y)
    if operation == MIN:
        return x if x < y or math.isnan(x) else y
    if operation == MAX:
        return x if x > y or math.isnan(x) else y
    if operation == RAISE:
        rough = np.power(x, y)
        return math.pow(x, y) if math.isfinite(rough) else rough
    if operation == EXP:
        return math.exp(x) if x < 709 else np.exp(x)
    if operation == LOG:
        return math.log(x) if x > 0 else np.log(x)
    if operation == COS:
        return math.cos(x) if math.isfinite(x) else math.nan
    return abs(x) if operation == ABS else np.floor(x)


@separate_kernel
def follow(rows: np.ndarray, first: int, last: int, k: int) -> float:
    """Return what ``rows[first:last]`` give at count k."""
    # The stack is a to g, from the top: a kernel cannot allocate, and threads share the rows.
    a = b = c = d = e = f = g = 0.0
    for i in range(first, last):
        operation, number = rows[i]["kind"], rows[i]["scale"]
        if operation <= COUNT:
            a, b, c, d, e, f, g = number if operation == NUMBER else float(k), a, b, c, d, e, f
            continue
        x = y = a
        if operation >= ADD:
            x, y = (a, b) if number else (b, a)
            b, c, d, e, f = c, d, e, f, g
        a = operate(operation, x, y)
    return a


Exponent = Fraction | float
"""Exact, as 0.7 + 0.3 must be 1 where a sum is on the edge of diverging; or infinite."""


class Growth(NamedTuple):
    """The formula over c·k^p·(log k)^q tends to 1.

    With c = 0 it is exactly 0 from some count on. With p = ±∞ it outruns every power, and only the
    sign of c is known.
    """

    c: float
    p: Exponent = Fraction(0)
    q: Exponent = Fraction(0)

    @property
    def order(self) -> tuple[Exponent, Exponent]:
        """What to compare sizes by. A formula with a limit other than 0 has `LEVEL`."""
        return (self.p, self.q) if self.c else (-math.inf, -math.inf)

    def has_finite_sum(self, power: int) -> bool:
        """Return whether the sum of this power of it converges, by Bertrand's test."""
        p, q = self.order
        return (power * p, power * q) < (-1, -1)


LEVEL = (0, 0)
_ZERO = Growth(0.0)


class _Unknown(ArithmeticError):
    """The leading terms do not settle it."""


def growth_of(node: Node) -> Growth | None:
    """Return the growth, or None if it is not proved."""
    try:
        return _growth(node)
    except ArithmeticError:
        return None


def _growth(node: Node) -> Growth:
    operation = node.operation
    if operation == NUMBER:
        return Growth(node.number)
    if operation == COUNT:
        return Growth(1.0, Fraction(1))
    growths = [_growth(operand) for operand in node.operands]
    x, y = growths[0], growths[-1]
    if operation in (ADD, SUBTRACT):
        return _sum(x, y if operation == ADD else y._replace(c=-y.c))
    if operation in (MULTIPLY, DIVIDE):
        return _product(x, y if operation == MULTIPLY else _power(y, -1.0))
    if operation == RAISE:
        constant = node.operands[1].operation == NUMBER
        return _power(x, y.c) if constant else _exp(_product(y, _log(x)))
    if operation in (MIN, MAX):
        above = x.c > y.c if x.order == y.order else x.c > 0 if x.order > y.order else y.c < 0
        return x if above == (operation == MAX) else y
    if operation == EXP:
        return _exp(x)
    if operation == LOG:
        return _log(x)
    if operation == ABS:
        return x._replace(c=abs(x.c))
    if operation == FLOOR and x.order > LEVEL:
        return x
    raise _Unknown


def _term(c: float, p: Exponent, q: Exponent) -> Growth:
    if abs(p) == math.inf:
        return Growth(math.copysign(1.0, c), p)
    if p != p or not 0 < abs(c) < math.inf:
        raise _Unknown
    return Growth(c, p, q)


def _sum(x: Growth, y: Growth) -> Growth:
    if x.order != y.order or not x.c:
        return x if x.order > y.order else y
    if math.isclose(x.c, -y.c):  # they cancel, and what is left was not kept
        raise _Unknown
    return _term(x.c + y.c, x.p, x.q)


def _product(x: Growth, y: Growth) -> Growth:
    return _term(x.c * y.c, x.p + y.p, x.q + y.q) if x.c and y.c else _ZERO


def _power(x: Growth, exponent: float) -> Growth:
    if not x.c and exponent > 0:
        return _ZERO
    if not x.c or (x.c < 0 and exponent % 1):
        raise _Unknown
    simple = Fraction(exponent).limit_denominator(10**6)
    exact = simple if float(simple) == exponent else Fraction(exponent)
    return _term(math.pow(x.c, exponent), x.p * exact, x.q * exact)


def _exp(x: Growth) -> Growth:
    if x.order <= LEVEL:
        return _term(math.exp(x.c if x.order == LEVEL else 0.0), Fraction(0), Fraction(0))
    if x.order > (0, 1):
        return Growth(1.0, math.copysign(math.inf, x.c))
    raise _Unknown


def _log(x: Growth) -> Growth:
    if x.c > 0 and 0 < abs(float(x.p)) < math.inf:
        return _term(float(x.p), Fraction(0), Fraction(1))
    if x.c > 0 and x.order == LEVEL and not math.isclose(x.c, 1):
        return Growth(math.log(x.c))
    raise _Unknown
