"""The environment's variables, captured as a hashable state and put back."""

import enum
import types
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np

from sarl.gym.derive import heap
from sarl.gym.derive.draws import Patches
from sarl.gym.derive.heap import MISSING, PLAIN_TYPES, ChangeDetector, Heap, HeapNode, NodeKind
from sarl.gym.derive.symbols import (
    CONTAINER,
    NUMBER,
    NUMBERS,
    OTHER,
    REALS,
    NormalDraw,
    Opaque,
    Symbol,
    UniformDraw,
    is_numpy,
)
from sarl.gym.derive.tape import LIVE, Refuse, Restart, ValuesNeeded, uncopiable

Frozen = Hashable
"""A tuple is a recipe: a function that rebuilds the value, and its arguments. Else it is itself."""


class _Unchanged:
    """Holds an object that is used as it is, and equals another that has the same key."""

    __slots__ = ("key", "value")

    def __init__(self, value: object, key: Hashable) -> None:
        self.value, self.key = value, key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return type(other) is _Unchanged and other.key == self.key


_Made = list[object]
"""The mutable objects that have been rebuilt so far, in the order in which they were frozen."""


def _thaw(frozen: Frozen, made: _Made) -> object:
    """Return a fresh copy of the value that was frozen."""
    return frozen[0](made, *frozen[1:]) if type(frozen) is tuple else frozen


def _thaw_all(parts: tuple[Frozen, ...], made: _Made) -> list[object]:
    return [part[0](made, *part[1:]) if type(part) is tuple else part for part in parts]


def _opaque(_: _Made, kind: str, name: str, numpy: bool) -> Opaque:
    return Opaque(kind, frozenset([name]), 0 if kind == NUMBER else None, numpy)


def _scalar(_: _Made, __: type, value: object) -> object:
    return value


def _same(_: _Made, held: _Unchanged) -> object:
    return held.value


def _again(made: _Made, index: int) -> object:
    return made[index]


def _call(made: _Made, maker: Callable[..., object], parts: tuple[Frozen, ...]) -> object:
    return maker(*_thaw_all(parts, made))


def _immutable(made: _Made, cls: type, parts: tuple[Frozen, ...]) -> object:
    base = tuple if issubclass(cls, tuple) else frozenset
    return base.__new__(cls, _thaw_all(parts, made))  # type: ignore[arg-type, type-var]


def _record(made: _Made, named: tuple[tuple[str, Frozen], ...]) -> object:
    made.append(fields := dict[str, object]())
    fields.update((key, _thaw(part, made)) for key, part in named)
    return fields


def _instance(made: _Made, cls: type, named: tuple[tuple[str, Frozen], ...]) -> object:
    made.append(
        value := cls() if cls in (types.CellType, types.SimpleNamespace) else object.__new__(cls)
    )
    for key, part in named:
        heap.put(value, key, _thaw(part, made))
    return value


def _container(
    made: _Made,
    cls: type,
    setting: Frozen,
    parts: tuple[Frozen, ...],
    named: tuple[tuple[str, Frozen], ...],
) -> object:
    made.append(value := cls.__new__(cls))  # type: ignore[call-overload]
    extra, entries = _thaw(setting, made), _thaw_all(parts, made)
    if isinstance(value, defaultdict):
        value.default_factory = cast(Callable[[], object], extra)
    if isinstance(value, dict):
        pairs = zip(entries[::2], entries[1::2], strict=True)
        (OrderedDict.update if isinstance(value, OrderedDict) else dict.update)(value, pairs)  # type: ignore[operator]
    elif isinstance(value, deque):
        deque.__init__(value, entries, cast(int, extra))
    else:
        base = list if isinstance(value, list) else set if isinstance(value, set) else bytearray
        base.__init__(value, entries)  # type: ignore[misc, arg-type]
    for key, part in named:
        heap.put(value, key, _thaw(part, made))
    return value


def _function(made: _Made, held: _Unchanged, parts: tuple[Frozen, ...]) -> object:
    model, place = cast(types.FunctionType, held.value), len(made)
    made.append(model)
    defaults, closure, named = _thaw_all(parts, made)
    copy = types.FunctionType(model.__code__, model.__globals__, None, defaults, closure)  # type: ignore[arg-type]
    copy.__kwdefaults__ = cast(dict[str, object], named)
    made[place] = copy
    return copy


def _new_array(made: _Made, shape: tuple[int, ...], dtype: np.dtype, data: bytes) -> object:
    made.append(value := np.ndarray(shape, dtype, data).copy())
    return value


def _object_array(made: _Made, shape: tuple[int, ...], parts: tuple[Frozen, ...]) -> object:
    made.append(value := np.empty(shape, object))
    for index, part in zip(np.ndindex(shape), parts, strict=True):
        value[index] = _thaw(part, made)
    return value


def _view(
    made: _Made,
    base: Frozen,
    shape: tuple[int, ...],
    dtype: np.dtype,
    offset: int,
    strides: tuple[int, ...],
) -> object:
    place = len(made)
    made.append(None)
    made[place] = np.ndarray(shape, dtype, cast(np.ndarray, _thaw(base, made)), offset, strides)
    return made[place]


_BARE = frozenset({int, str, type(None)})
_BOOLS = (bool, np.bool_)
_DRAWS = frozenset({UniformDraw, NormalDraw})
_NUMBERS = (REALS - set(_BOOLS)) | _DRAWS
_LOGS = (list, dict, set, deque, defaultdict, Counter, OrderedDict, np.ndarray)
_SHARED = (type, enum.Enum, types.ModuleType, np.ufunc, np.dtype)
_VALUES = ("fractions", "decimal", "datetime", "pathlib", "numpy")


class Freezer:
    """Freezes the variables of one state, keeping track of the objects that they share."""

    def __init__(self, needed: Collection[str], fixed: Collection[int], found: heap.Heap) -> None:
        self._needed, self._fixed = needed, fixed
        self._words, self._tested_by_identity = found.words, found.tested_by_identity
        self._hides_integers = not found.tests_numbers_by_identity
        self._memo: dict[int, tuple[int, object]] = {}
        self._hidden: dict[int, str] = {}
        self.seen: dict[str, object] = {}
        """The value of every variable, by name."""
        self.left_out: list[str] = []
        self.symbolic = False
        """Whether unknown values may be frozen as such. The result then cannot be thawed."""

    def variable(self, value: object, name: str) -> Frozen:
        """Freeze a variable: in full if it is needed, and otherwise only its kind."""
        self.seen[name] = value
        cls = type(value)
        if type(value) is dict and self._is_record(value):
            return self._shared(value) or (_record, self._named(value, f"{name}['", "']"))
        if self._is_needed(name) or (kind := self._kind(value)) is None:
            return self.whole(value, name)
        if kind in (CONTAINER, NUMBERS) and cls is not Opaque:
            self._hidden[id(value)] = name
            if (base := getattr(value, "base", None)) is not None:
                self._hidden[id(base)] = name
        self.left_out.append(name)
        return _opaque, kind, name, kind == NUMBER and is_numpy(value)

    def finish(self) -> None:
        """Ask for any opaque variable that is part of a needed one, since writes reach both."""
        if shared := [name for key, name in self._hidden.items() if key in self._memo]:
            raise ValuesNeeded(shared)

    def _is_needed(self, name: str) -> bool:
        if self.symbolic or name in self._needed:
            return True
        # Neither `is` nor a function's defaults would put up with a stand-in.
        last = name.rpartition(".")[2]
        return last in self._tested_by_identity or last == "__defaults__"

    def _is_record(self, value: dict[object, object]) -> bool:
        """Return whether it has a few named fields, which may differ in whether they matter."""
        named = 0 < len(value) <= 16 and all(key in self._words for key in value)
        return named and id(value) not in self._fixed

    def _kind(self, value: object) -> str | None:
        cls = PLAIN_TYPES.get(type(value), type(value))
        if cls in _NUMBERS:
            return NUMBER if cls is not int or self._hides_integers else None
        if type(value) is Opaque:
            return value.parts().kind
        if cls is str:
            # A text that the code spells out may be tested with `is`.
            return None if value in self._words else CONTAINER
        if cls is tuple:
            return CONTAINER if self._is_flat(cast(tuple[object], value)) else None
        if id(value) in self._fixed:
            return None
        if type(value) is np.ndarray:
            if id(value.base) in self._fixed:
                return None
            drawn = value.dtype == object and any(type(x) in _DRAWS for x in value.flat)
            return NUMBERS if drawn or value.dtype.kind in "iuf" else CONTAINER
        if cls in _LOGS:
            return NUMBERS if _is_tally(value) else CONTAINER
        return OTHER if issubclass(cls, Iterator) and not heap.is_inert(cls) else None

    def _is_flat(self, value: tuple[object, ...]) -> bool:
        return id(value) not in self._fixed or heap.SCALARS.issuperset(map(type, value))

    def whole(self, value: object, name: str) -> Frozen:
        """Freeze all of a value. An object's attributes are variables of their own."""
        cls: type = type(value)
        if cls in _BARE:
            return value
        if cls in heap.SCALARS:
            return _scalar, cls, value
        if cls in (Opaque, UniformDraw, NormalDraw):
            return self._unknown(value, name)
        if cls is tuple and _BARE.issuperset(map(type, cast(tuple[object], value))):
            return _scalar, cls, value
        if heap.is_inert(cls):
            return _same, _Unchanged(value, id(value) if id(value) in self._fixed else cls)
        if id(value) in self._fixed or isinstance(value, _SHARED):
            return _same, _Unchanged(value, id(value))
        if isinstance(value, tuple | frozenset):
            return _immutable, cls, self._all(value, name)
        if isinstance(value, types.MethodType):
            return _call, types.MethodType, self._all((value.__func__, value.__self__), name)
        if isinstance(value, types.BuiltinMethodType):
            return _call, getattr, self._all((value.__self__, value.__name__), name)
        return self._shared(value) or self._mutable(value, name)

    def _shared(self, value: object) -> Frozen:
        if id(value) in self._memo:
            return _again, self._memo[id(value)][0]
        self._memo[id(value)] = len(self._memo), value
        return None

    def _all(self, values: Iterable[object], name: str) -> tuple[Frozen, ...]:
        values, name = tuple(values), f"{name}[…]"
        if _BARE.issuperset(map(type, values)):
            return values
        return tuple([self.whole(value, name) for value in values])

    def _named(self, values: Mapping[str, object], before: str, after: str = "") -> Frozen:
        parts = [(key, self.variable(x, f"{before}{key}{after}")) for key, x in values.items()]
        return tuple(parts)

    def _mutable(self, value: object, name: str) -> Frozen:
        cls = PLAIN_TYPES.get(type(value), type(value))
        if type(value) is np.ndarray:
            return self._array(value, name)
        if isinstance(value, types.FunctionType):
            parts = (value.__defaults__, value.__closure__, value.__kwdefaults__)
            return _function, _Unchanged(value, value.__code__), self._all(parts, name)
        if isinstance(value, heap.CONTAINERS):
            entries = (
                [x for item in value.items() for x in item] if isinstance(value, dict) else value
            )
            setting = getattr(value, "default_factory", getattr(value, "maxlen", None))
            frozen = self.whole(setting, name), self._all(entries, name)
            named = self._named(heap.attributes(value), f"{name}.") if cls not in _LOGS else ()
            return _container, cls, *frozen, named
        if heap.is_plain(cls) or cls is types.CellType:
            return _instance, cls, self._named(heap.attributes(value), f"{name}.")
        if cls.__module__ in _VALUES and cls.__hash__ not in (None, object.__hash__):
            del self._memo[id(value)]
            return _scalar, cls, value
        raise uncopiable(name, value)

    def _array(self, array: np.ndarray, name: str) -> Frozen:
        if array.dtype == object:
            return _object_array, array.shape, self._all(array.flat, name)
        base = array.base
        if type(base) is np.ndarray and base.flags.c_contiguous and array.size:
            offset = array.ctypes.data - base.ctypes.data
            return _view, self.whole(base, name), array.shape, array.dtype, offset, array.strides
        return _new_array, array.shape, array.dtype, array.tobytes()

    def _unknown(self, value: object, name: str) -> Frozen:
        if type(value) is Opaque:
            if not self.symbolic:
                raise ValuesNeeded(value.parts().sources)
            return value.parts()
        if self.symbolic and type(value) is UniformDraw:
            return self._shared(value.span), *value.span, value.scale, value.shift, value.kind
        raise Refuse(
            f"{name} keeps a continuous random number that matters later, so it has endless "
            f"states; draw it in __init__ or from a list of values, or {LIVE}"
        )


def _is_tally(value: object) -> bool:
    """Return whether looking up any key gives a number."""
    counting = type(value) is Counter or getattr(value, "default_factory", None) in (int, float)
    return counting and _NUMBERS.issuperset(map(type, cast(Counter[object], value).values()))


class _Shadow(type):
    """A class that passes for the builtin ``real``, other than by ``is``."""

    real: type

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, cls.real)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.real

    def __hash__(cls) -> int:
        return hash(cls.real)


class _Float(metaclass=_Shadow):
    """Lets a continuous draw or an opaque number pass."""

    real, dtype = float, np.dtype(float)

    def __new__(cls, value: object = 0.0) -> "_Float":
        if type(value) in _DRAWS or _is_opaque_number(value):
            return cast(_Float, cast(Symbol, value).converted(float))
        return cast(_Float, float(cast(float, value)))


class _Int(metaclass=_Shadow):
    """Lets an opaque number pass."""

    real, dtype = int, np.dtype(int)

    def __new__(cls, value: object = 0, *base: int) -> "_Int":
        if _is_opaque_number(value):
            return cast(_Int, cast(Symbol, value).converted(int))
        return cast(_Int, int(cast(str, value), *base))


def _is_opaque_number(value: object) -> bool:
    return type(value) is Opaque and value.parts().kind == NUMBER


class _Type(metaclass=_Shadow):
    """Gives the type of the value that a stand-in stands for."""

    real = type

    def __new__(cls, value: object, *rest: object) -> "_Type":
        if type(value) is Opaque:
            value.escape()
        found = value.__class__ if type(value) in _DRAWS else cls.real(value, *rest)  # type: ignore[call-overload]
        return cast(_Type, PLAIN_TYPES.get(found, found))


State = tuple[Frozen, ...]
"""The frozen value of each variable."""


class _Variable(NamedTuple):
    """An attribute, a global or a closure's cell that some run has changed."""

    holder: object
    key: str
    name: str
    first: object


class Variables:
    """The variables of the environment. Everything counts as constant until a run changes it."""

    def __init__(self, roots: Mapping[str, object], twins: Mapping[int, int]) -> None:
        self._patches = Patches(twins)
        self._heap = Heap(roots, self._patches)
        if "type" in self._heap.words:
            for scope in self._heap.scopes:
                cast(dict[str, object], scope.value).setdefault("type", _Type)
        self._watch = ChangeDetector(self._heap)
        self._fixed = set(self._heap.by_id)
        self._varying: list[_Variable] = []

    def freezer(self, needed: Collection[str]) -> Freezer:
        """Return a Freezer that knows what is constant."""
        return Freezer(needed, self._fixed, self._heap)

    def capture(self, freezer: Freezer) -> State:
        """Return the present state."""
        state = []
        for holder, key, name, _ in self._varying:
            value = heap.own_dict(holder).get(key, MISSING)
            if value is MISSING and heap.slots_of(type(holder)):
                value = heap.attributes(holder).get(key, MISSING)
            state.append(freezer.variable(value, name))
        freezer.finish()
        return tuple(state)

    def restore(self, state: State) -> None:
        """Give the variables fresh copies of these values."""
        made: _Made = []
        for (holder, key, _, _), frozen in zip(self._varying, state, strict=True):
            heap.put(holder, key, _thaw(frozen, made))

    def put_back(self) -> None:
        """Give the variables the values that they had at first."""
        for holder, key, _, first in self._varying:
            heap.put(holder, key, first)

    def rewind(self, thorough: bool = False) -> None:
        """Put everything back as it was at first. Restart if a constant has proved to vary."""
        self.put_back()
        if changes := self._watch.changes(thorough):
            before = len(self._varying), len(self._fixed)
            for node, key_or_none in changes:
                self._vary(node, key_or_none)
            if before == (len(self._varying), len(self._fixed)):
                raise Refuse(
                    f"it changes {node.name} in a way that cannot be followed; keep the state in "
                    f"the environment's own attributes, or {LIVE}"
                )
            raise Restart

    def verify(self) -> None:
        """Make the checks that are too slow to follow every run."""
        self.rewind(thorough=True)
        self.verify_generators()

    def verify_generators(self) -> None:
        """Refuse if a real generator has been drawn from."""
        self._patches.verify()

    def unlock(self) -> bool:
        """Let large arrays be written to, and return whether that changes anything."""
        return self._watch.unlock()

    def shadow(self, scope: dict[str, object], builtin: str) -> bool:
        """Let stand-ins pass ``int`` or ``float`` in a module. Return whether that is new."""
        if builtin in scope or (
            builtin in self._heap.tested_by_identity and id(scope) in self._fixed
        ):
            return False
        scope[builtin] = _Float if builtin == "float" else _Int
        for node in self._heap.by_id.get(id(scope), ()):
            self._watch.adopt(node)
        return True

    def _vary(self, node: HeapNode, key: object) -> None:
        if node.kind is NodeKind.SEALED:
            raise uncopiable(node.name, node.value)
        if node.kind is NodeKind.NAMES and isinstance(key, str):
            if not any(v.holder is node.value and v.key == key for v in self._varying):
                name = node.name_of(key)
                while any(variable.name == name for variable in self._varying):
                    name += "′"
                self._varying.append(_Variable(node.value, key, name, self._watch.first(node, key)))
        elif id(node.value) in self._fixed:
            # Each state needs its own copy of it, and so of whatever holds it.
            self._fixed.remove(id(node.value))
            if not node.parents:
                raise Refuse(
                    f"{node.name} is itself a {type(node.value).__name__} that changes; keep the "
                    f"state in its attributes, or {LIVE}"
                )
            for parent, place in node.parents:
                self._vary(parent, place)
