"""Symbolic values: continuous draws, and variables that the state leaves out.

Each knows whether it stands for Python's number or NumPy's. The two give different booleans:
``~True`` is -2 and ``True + True`` is 2, where NumPy's give False and True.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, MutableSequence
from functools import partialmethod
from itertools import pairwise
from typing import NamedTuple, NoReturn, Self, cast

import numpy as np

from sarl.gym.derive.tape import CounterTest, Refuse, ValuesNeeded, tape
from sarl.gym.derive.user_code import caller, is_in_try, is_output

COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")
}
MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
REALS = frozenset({int, float, bool, np.bool_}) | {
    np.dtype(code).type for code in np.typecodes["AllInteger"] + np.typecodes["Float"]
}
"""Tested with ``type(x) in REALS``, since ``isinstance`` would ask a stand-in for its class."""

_UFUNCS = {
    "less": "lt",
    "less_equal": "le",
    "greater": "gt",
    "greater_equal": "ge",
    "equal": "eq",
    "not_equal": "ne",
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "truediv",
    "floor_divide": "floordiv",
    "remainder": "mod",
}


class Symbol:
    """A stand-in for a value that is not known."""

    __slots__ = ()

    def escape(self, *_: object, **__: object) -> object:
        """Stop the run, as the value itself is needed."""
        raise NotImplementedError

    def converted(self, kind: type) -> Self:
        """Return what ``kind(self)`` would give, where that changes only the type."""
        raise NotImplementedError

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        name = _UFUNCS.get(ufunc.__name__)
        if name is None or method != "__call__" or options:
            return self.escape()
        is_first = inputs[0] is self
        other = inputs[is_first]
        # NumPy hands over its own scalars as arrays with no axes.
        if type(other) is np.ndarray and not other.ndim:
            other = other[()]
        symbol = self if is_numpy(other) else self.converted(np.float64)
        return getattr(symbol, f"__{name if is_first else MIRRORED.get(name, f'r{name}')}__")(other)

    def __deepcopy__(self, _: object) -> "Symbol":
        return self

    def __copy__(self) -> "Symbol":
        return self


def is_numpy(value: object) -> bool:
    """Return whether the value is one of NumPy's, or stands for one."""
    if type(value) is Opaque:
        return value.parts().numpy
    kind = value.kind if type(value) in (UniformDraw, NormalDraw) else type(value)  # type: ignore[attr-defined]
    return issubclass(kind, np.generic | np.ndarray)


def define(cls: type, names: str, method: object) -> None:
    """Give the class this one method under each of these special names."""
    for name in names.split():
        setattr(cls, f"__{name}__", method)


NUMBER, NUMBERS, CONTAINER, OTHER = "number", "numbers", "container", "other"
"""The kinds. No kind covers None or a bool, because ``is`` cannot be intercepted."""
TIME = "the clock"

_WRITES = {"add", "append", "appendleft", "clear", "discard", "extend", "fill", "insert", "update"}
_MAX_QUESTIONS = 6


class OpaqueParts(NamedTuple):
    """All that is known of an opaque value."""

    kind: str
    sources: frozenset[str]
    offset: int | None
    numpy: bool


class Opaque(Symbol):
    """Something computed from the variables ``sources``.

    ``offset`` is not None where it is the one source plus that whole number.
    """

    __slots__ = ("_kind", "_numpy", "_offset", "_sources")

    def __init__(
        self, kind: str, sources: frozenset[str], offset: int | None = None, numpy: bool = False
    ) -> None:
        self._kind, self._sources, self._offset, self._numpy = kind, sources, offset, numpy

    def parts(self) -> OpaqueParts:
        """Return what is known of it. Attributes would hide those of the real value."""
        return OpaqueParts(self._kind, self._sources, self._offset, self._numpy)

    def converted(self, kind: type) -> "Opaque":
        return Opaque(self._kind, self._sources, self._offset, issubclass(kind, np.generic))

    def escape(self, *_: object, **__: object) -> NoReturn:
        tape.stop(ValuesNeeded(self._sources))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        self.escape()

    def __getattr__(self, name: str) -> Callable[..., object]:
        if self._kind in (NUMBERS, CONTAINER):
            if name in _WRITES:
                return _write
            if name == "copy":
                return lambda: self
        self.escape()

    def __getitem__(self, _: object) -> "Opaque":
        if self._kind != NUMBERS:
            self.escape()
        return Opaque(NUMBERS, self._sources)

    def __setitem__(self, *_: object) -> None:
        if self._kind not in (NUMBERS, CONTAINER):
            self.escape()

    def __add__(self, other: object) -> "Opaque":
        if self._offset is not None and type(other) is int:
            return Opaque(NUMBER, self._sources, self._offset + other, self._numpy)
        return self._combined(other)

    def __radd__(self, other: object) -> "Opaque":
        return self + self._unless_in_place(other)

    def __rmul__(self, other: object) -> "Opaque":
        return self._combined(self._unless_in_place(other))

    def _unless_in_place(self, left: object) -> object:
        # `items += opaque` should change the list, but would only rebind the name.
        return self.escape() if issubclass(type(left), MutableSequence) else left

    def __sub__(self, other: object) -> "Opaque":
        return self + -other if type(other) is int else self._combined(other)

    def _combined(self, other: object = 0) -> "Opaque":
        if self._kind == OTHER:
            self.escape()
        kind = self._kind
        if kind == NUMBER and not _is_number(other):
            is_array = type(other) is np.ndarray or _kind_of(other) == NUMBERS
            kind = NUMBERS if is_array else CONTAINER
        return Opaque(kind, self._sources | _sources(other), None, self._numpy or is_numpy(other))

    def _over(self, divisor: object) -> "Opaque":
        if type(divisor) is Opaque:
            return divisor._under(self)  # noqa: SLF001
        return self._combined(divisor)

    def _under(self, dividend: object) -> "Opaque":
        quotient = self._combined(dividend)
        # Code that catches the error can tell from it that the divisor is 0.
        if not is_numpy(quotient) and is_in_try() and not self:
            raise ZeroDivisionError
        return quotient

    def _compare(self, name: str, other: object) -> bool | np.bool_:
        sources = self._sources | _sources(other)
        plain = type(other) in REALS or _kind_of(other) == NUMBER
        if self._kind != NUMBER or not plain or len(tape.questions) >= _MAX_QUESTIONS:
            tape.stop(ValuesNeeded(sources))
        boolean = np.bool_ if self._numpy or is_numpy(other) else bool
        if self._offset is not None and tape.now is not None and type(other) in REALS:
            (source,) = sources
            if counter := tape.counters.get(source):
                test = CounterTest(source, self._offset, COMPARISONS[name], float(other))  # type: ignore[arg-type]
                tape.counter_tests.append(test)
                return boolean(test.test(counter.at(tape.now) + test.offset, test.bound))
        return boolean(tape.ask(sources))

    def __bool__(self) -> bool:
        return bool(self._compare("ne", 0))

    def __int__(self) -> int:
        return self._as_builtin(int)

    def __float__(self) -> float:
        return float(self._as_builtin(float))

    def _as_builtin(self, builtin: type) -> int:
        if is_output():
            return 1
        if frame := caller():
            tape.conversions[id(frame.f_globals), builtin.__name__] = frame.f_globals
        self.escape()

    def __round__(self, digits: object = None) -> "Opaque":
        return self._combined().converted(int) if digits is None else self._combined()

    def __format__(self, _: str = "") -> str:
        # Text can be branched on like anything else, unless it is on its way out.
        if not is_output():
            self.escape()
        return "?"


def _write(*values: object, **_: object) -> None:
    """Drop the values, but run a generator among them, which may change other things."""
    for value in values:
        if issubclass(type(value), Iterator):
            list(cast(Iterator[object], value))


def _kind_of(value: object) -> str | None:
    return value.parts().kind if type(value) is Opaque else None


def _is_number(value: object) -> bool:
    kind = type(value)
    return kind in REALS or kind in (UniformDraw, NormalDraw) or _kind_of(value) == NUMBER


def _sources(value: object) -> frozenset[str]:
    return value.parts().sources if type(value) is Opaque else frozenset()


define(Opaque, "rsub mul pow rpow neg pos abs", vars(Opaque)["_combined"])
define(Opaque, "truediv floordiv mod", vars(Opaque)["_over"])
define(Opaque, "rtruediv rfloordiv", vars(Opaque)["_under"])
define(
    Opaque,
    "hash complex index trunc floor ceil len iter reversed contains call array delitem "
    "rmod divmod rdivmod and rand or ror xor rxor invert lshift rlshift rshift rrshift matmul "
    "rmatmul enter reduce_ex",
    Opaque.escape,
)
define(Opaque, "str repr", Opaque.__format__)
for _name in COMPARISONS:
    define(Opaque, _name, partialmethod(vars(Opaque)["_compare"], _name))


_ROUNDING = 1e-13  # a running sum of probabilities that is this close to 1 stands for 1


class Converted(Refuse):
    """A draw was handed to ``float`` in the module with these globals."""

    scope: dict[str, object]


class ContinuousDraw(Symbol):
    """A real number of the type ``kind`` that is a linear function of draws."""

    __slots__ = ("kind",)
    kind: type

    def mapped(self, scale: float, shift: float, kind: type) -> Self:
        """Return scale · self + shift, as a number of this type."""
        raise NotImplementedError

    def converted(self, kind: type) -> Self:
        return self.mapped(1, 0, kind)

    def escape(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self.kind

    def __getattr__(self, name: str) -> NoReturn:
        # NumPy looks for these before it puts a value into an array of objects, where types differ
        # from the real ones. Other code may catch the error and go another way.
        tape.unsure |= name not in ("__array_priority__", "__array_wrap__")
        raise AttributeError(name)

    def _linear(
        self,
        other: object,
        operation: Callable[[object, object], object],
        terms: Callable[[float], tuple[float, float]],
    ) -> object:
        """Return the operation's result, given the scale and shift that it makes of a constant."""
        if type(other) in REALS:
            # The real operation gives the type, or the error.
            example = operation(self.kind(1), other)
            if not (math.isfinite(cast(float, example)) and math.isfinite(cast(float, other))):
                self.escape()
            scale, shift = terms(float(cast(float, other)))
            kind: type = type(example)
            return self.mapped(scale, shift, kind) if scale else kind(shift)
        if type(other) is np.ndarray:
            tape.unsure = True
            parts = [self._linear(entry, operation, terms) for entry in other.flat]
            return np.array(parts, object).reshape(other.shape)[()]
        return NotImplemented if type(other) is Opaque else self.escape()

    def __add__(self, other: object) -> object:
        return self._linear(other, operator.add, lambda c: (1, c))

    def __radd__(self, other: object) -> object:
        return self + other

    def __sub__(self, other: object) -> object:
        return self._linear(other, operator.sub, lambda c: (1, -c))

    def __rsub__(self, other: object) -> object:
        return -self + other

    def __mul__(self, other: object) -> object:
        return self._linear(other, operator.mul, lambda c: (c, 0))

    def __rmul__(self, other: object) -> object:
        return self * other

    def __truediv__(self, other: object) -> object:
        return self._linear(other, operator.truediv, lambda c: (1 / c, 0))

    def __neg__(self) -> Self:
        return self.mapped(-1, 0, self.kind)

    def __pos__(self) -> Self:
        return self

    def item(self) -> Self:
        """Return Python's number, as NumPy's does."""
        tape.unsure |= self.kind is float
        return self.converted(float)

    def __float__(self) -> float:
        if is_output():
            return 1.0
        try:
            self.escape()
        except Refuse as refusal:
            if tape.stopped is refusal:
                tape.stopped = Converted(*refusal.args)
                tape.stopped.scope = sys._getframe(1).f_globals
            raise

    def __format__(self, _: str = "") -> str:
        if not is_output():
            self.escape()
        return "?"


class UniformDraw(ContinuousDraw):
    """scale · u + shift, where u is uniform on ``span``. Comparisons narrow that shared list."""

    __slots__ = ("scale", "shift", "span")

    def __init__(
        self, span: list[float], scale: float = 1, shift: float = 0, kind: type = float
    ) -> None:
        self.span, self.scale, self.shift, self.kind = span, scale, shift, kind

    def mapped(self, scale: float, shift: float, kind: type) -> "UniformDraw":
        if kind not in (float, np.float64):
            tape.refuse(
                f"a uniform random number is computed with as a {kind.__name__}, whose rounding "
                "sarl cannot follow",
                "use float64",
            )
        return UniformDraw(self.span, self.scale * scale, self.shift * scale + shift, kind)

    def escape(self, *_: object, **__: object) -> NoReturn:
        tape.refuse(
            "a uniform random number is used for its value, so it has endless outcomes",
            "only compare it with thresholds or round it to a whole number",
        )

    def _among(self, thresholds: Iterable[float]) -> float:
        """Branch on where it lies among the thresholds, and return a value that lies there."""
        low, high = self.span
        places = {(threshold - self.shift) / self.scale for threshold in thresholds}
        if cuts := sorted([u for u in places if low < u < min(high, 1 - _ROUNDING)]):
            edges = [low, *cuts, high]
            i = tape.choose(tuple([(b - a) / (high - low) for a, b in pairwise(edges)]), False)
            self.span[:] = low, high = edges[i : i + 2]
        return (low + high) / 2

    def _compare(self, name: str, other: object) -> object:
        if type(other) is Opaque:
            other.escape()
        compare = COMPARISONS[name]
        if other is self:  # as np.searchsorted does with its key
            return compare(self.kind(0), self.kind(0))
        if not (type(other) in REALS or other is None or type(other) in (np.ndarray, list, tuple)):
            self.escape()
        if name in ("eq", "ne"):
            return compare(self.kind("nan"), cast(float, other))
        example = compare(self.kind(0), cast(float, other))  # for its type, or the error
        bounds = self._bounds(other, name in ("lt", "ge"))
        self._among([bounds] if isinstance(bounds, float) else bounds.ravel().tolist())
        # By the interval's end, as the middle of a very short one may round to either side.
        places = (bounds - self.shift) / self.scale
        below = (name in ("lt", "le")) == (self.scale > 0)
        answer = places > self.span[0] if below else places <= self.span[0]
        return answer if type(example) is np.ndarray else type(example)(answer)

    def _bounds(self, other: object, downwards: bool) -> float | np.ndarray:
        """Return the values of the draw at which a comparison with ``other`` turns."""
        if type(other) in (float, int, np.float64):
            return float(cast(float, other))
        given = np.asarray(other)
        bounds = given.astype(float)
        if self.kind is float and given.dtype in (np.float32, np.float16):
            # NumPy first rounds Python's float to the narrower type.
            end = given.dtype.type(-np.inf if downwards else np.inf)
            bounds = (bounds + np.nextafter(given, end)) / 2
        return bounds if bounds.ndim else float(bounds)

    def _rounded(self, rounding: Callable[[float], int], edge: float = 0) -> int:
        low, high = sorted(u * self.scale + self.shift for u in self.span)
        tape.fits(math.ceil(high - low))
        u = self._among(k + edge for k in range(math.floor(low), math.ceil(high) + 1))
        return rounding(u * self.scale + self.shift)

    def __int__(self) -> int:
        return self._rounded(int)

    def __floor__(self) -> int:
        return self._rounded(math.floor)

    def __ceil__(self) -> int:
        return self._rounded(math.ceil)

    def __round__(self, digits: int | None = None) -> float:
        if digits is None:
            return self._rounded(round, 0.5)
        whole = round(self.mapped(10.0**digits, 0, float))
        return round(self.kind(whole / 10.0**digits), digits)

    def round(self, decimals: int = 0, out: None = None) -> np.float64:
        """Return what ``np.round`` would, which calls this."""
        return np.float64(round(self, decimals))

    def rint(self) -> np.float64:
        """Return what ``np.rint`` would, which calls this for each entry of an array."""
        return self.round()

    def __floordiv__(self, other: float) -> float:
        quotient = self / other
        if type(quotient) is not UniformDraw:
            self.escape()
        return quotient.kind(math.floor(quotient))

    def __abs__(self) -> "UniformDraw":
        return -self if self._compare("lt", 0) else self

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        if ufunc in (np.floor, np.ceil, np.rint, np.trunc) and not options:
            return np.float64(self._rounded(lambda x: int(ufunc(x)), 0.5 * (ufunc is np.rint)))
        if ufunc is np.absolute and not options:
            return abs(self.converted(np.float64))
        return super().__array_ufunc__(ufunc, method, *inputs, **options)


class NormalDraw(ContinuousDraw):
    """``mean`` plus independent standard normal draws, each with its weight."""

    __slots__ = ("mean", "weights")

    def __init__(self, mean: float, weights: dict[object, float], kind: type = float) -> None:
        self.mean, self.weights, self.kind = mean, weights, kind

    @property
    def sd(self) -> float:
        """Its standard deviation."""
        return math.hypot(*self.weights.values())

    def mapped(self, scale: float, shift: float, kind: type) -> "NormalDraw":
        weights = {z: weight * scale for z, weight in self.weights.items()}
        return NormalDraw(self.mean * scale + shift, weights, kind)

    def escape(self, *_: object, **__: object) -> NoReturn:
        tape.refuse(
            "a normal random number is used for more than adding noise to the reward",
            "draw from a list of values with their probabilities",
        )

    def __add__(self, other: object) -> object:
        if type(other) is not NormalDraw:
            return super().__add__(other)
        both = self.weights | other.weights
        weights = {z: self.weights.get(z, 0) + other.weights.get(z, 0) for z in both}
        return NormalDraw(self.mean + other.mean, weights, type(self.kind(0) + other.kind(0)))

    def __sub__(self, other: object) -> object:
        return self + -other if type(other) is NormalDraw else super().__sub__(other)


def uniform() -> float:
    """Return a draw from [0, 1): a symbol, or in a replay the real number that it is given."""
    if tape.points is not None:
        return tape.next_point()
    tape.spans.append(span := [0.0, 1.0])
    return cast(float, UniformDraw(span))


def normal() -> float:
    """Return a standard normal draw: a symbol, or in a replay its mean."""
    return cast(float, NormalDraw(0.0, {object(): 1.0})) if tape.points is None else 0.0


_ESCAPES = "hash bool index int trunc floor ceil round abs pow rpow mod rmod floordiv rfloordiv"
define(ContinuousDraw, f"{_ESCAPES} rtruediv reduce_ex", lambda self, *_: self.escape())
define(ContinuousDraw, "str repr", ContinuousDraw.__format__)
define(NormalDraw, " ".join(COMPARISONS), NormalDraw.escape)
define(UniformDraw, "trunc", UniformDraw.__int__)
for _name in COMPARISONS:
    define(UniformDraw, _name, partialmethod(vars(UniformDraw)["_compare"], _name))
