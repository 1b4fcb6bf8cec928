"""All that the environment's code can reach, and noticing and undoing changes to it."""

import enum
import gc
import io
import pickle
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from itertools import chain
from operator import is_
from typing import TypeVar, cast

import numpy as np

from sarl.gym.adapt.seeding import is_remade
from sarl.gym.derive import user_code
from sarl.gym.derive.draws import (
    CopiedDraws,
    GuardedIterator,
    NumpyDraws,
    Patches,
    PythonDraws,
    TwinDraws,
)
from sarl.gym.derive.symbols import REALS
from sarl.gym.derive.user_code import is_display, is_own, is_own_class, package
from sarl.support.streams import GlobalStreams

T = TypeVar("T")


class _Missing(enum.Enum):
    MISSING = enum.auto()


MISSING = _Missing.MISSING
"""The value of a variable that does not exist."""

_OURS = (NumpyDraws, PythonDraws, CopiedDraws, TwinDraws, GuardedIterator, GlobalStreams)


def _for_each_class(function: Callable[[type], T]) -> Callable[[type], T]:
    return cache(function)


@_for_each_class
def slots_of(cls: type) -> tuple[str, ...]:
    """Return the attributes that instances keep outside their ``__dict__``."""
    if cls is types.CellType:
        return ("cell_contents",)
    if cls is types.FunctionType:
        return ("__defaults__", "__kwdefaults__")
    members = (
        item for base in cls.__mro__ if "__slots__" in vars(base) for item in vars(base).items()
    )
    return tuple(name for name, kind in members if isinstance(kind, types.MemberDescriptorType))


@_for_each_class
def is_plain(cls: type) -> bool:
    """Return whether an instance is nothing more than its attributes."""
    if cls is types.SimpleNamespace or "__del__" in dir(cls):
        return cls is types.SimpleNamespace or cls.__new__ is object.__new__
    try:
        object.__new__(cls)
    except TypeError:
        return False
    return package(cls.__module__) not in ("pandas", "fractions", "pathlib")


@_for_each_class
def is_inert(cls: type) -> bool:
    """Return whether instances hold no state, as windows, locks and Numba's functions do not."""
    compiled = package(cls.__module__) == "numba" and hasattr(cls, "get_call_template")
    return issubclass(cls, (*_OURS, io.IOBase)) or is_display(cls) or compiled


def own_dict(holder: object) -> Mapping[str, object]:
    """Return the live attributes, without waking a ``__getattr__``."""
    if type(holder) is dict:
        return holder
    if isinstance(holder, type):
        return vars(holder)
    try:
        return object.__getattribute__(holder, "__dict__")
    except AttributeError:
        return {}


def attributes(holder: object) -> dict[str, object]:
    """Return a copy of everything that is held by name."""
    found = dict(own_dict(holder))
    for name in slots_of(type(holder)):
        with suppress(AttributeError, ValueError):
            found[name] = object.__getattribute__(holder, name)
    return found


def put(holder: object, name: str, value: object) -> None:
    """Set or remove what is held under a name, running none of the user's code."""
    if isinstance(holder, type) or name in slots_of(type(holder)):
        base = type if isinstance(holder, type) else object
        if value is not MISSING:
            base.__setattr__(holder, name, value)  # type: ignore[call-arg, arg-type]
        else:
            with suppress(AttributeError, ValueError):
                base.__delattr__(holder, name)  # type: ignore[call-arg, arg-type]
    elif value is MISSING:
        cast(dict[str, object], own_dict(holder)).pop(name, None)
    else:
        cast(dict[str, object], own_dict(holder))[name] = value


SCALARS = REALS | {str, bytes, complex, range, type(None), np.str_, np.bytes_}
CONTAINERS = (list, dict, set, deque, bytearray)
_REAL_RANDOM = random.Random
_LINKS = (tuple, frozenset, types.MethodType, types.BuiltinMethodType, partial)
_WRAPPED = (property, staticmethod, classmethod, types.MappingProxyType)


class NodeKind(enum.Enum):
    """How a node holds its parts."""

    NAMES = enum.auto()
    """By name, so that each can be a variable of its own."""
    ITEMS = enum.auto()
    ARRAY = enum.auto()
    LINK = enum.auto()
    """Unchangeably, as a tuple does."""
    SEALED = enum.auto()
    """Where Python cannot see them, as a compiled object does."""


@dataclass(eq=False, slots=True)
class HeapNode:
    """One thing that existed before the search began."""

    value: object
    kind: NodeKind
    name: str
    """What the user would call it. A module's globals have no name."""
    parents: list[tuple["HeapNode", object]] = field(default_factory=list)

    def name_of(self, key: object) -> str:
        """Return the name of one of its parts."""
        if self.kind is NodeKind.NAMES:
            return self.name if key == "cell_contents" else f"{self.name}.{key}".lstrip(".")
        return f"{self.name}[{key!r}]" if type(key) in (int, str) else f"{self.name}[…]"


class Heap:
    """The nodes that can be reached from the roots. ``patches`` swaps generators on the way."""

    def __init__(self, roots: Mapping[str, object], patches: Patches | None = None) -> None:
        self.nodes: list[HeapNode] = []
        self.by_id: dict[int, list[HeapNode]] = {}
        self.words: set[str] = set()
        """Every name that the code uses, and every text that it or the heap holds."""
        self.tested_by_identity: set[str] = set()
        """The names that the code tests with ``is``."""
        self._right_of_is: list[object] = []
        self._named_numbers: set[object] = set()
        self._patches = patches
        self._queue: deque[HeapNode] = deque()
        self._followed: set[tuple[int, str]] = set()
        self.scopes: list[HeapNode] = []
        for name, root in roots.items():
            self._reach(root, name)
            while self._queue:
                while self._queue:
                    self._open(self._queue.popleft())
                self._follow_globals()

    @cached_property
    def tests_numbers_by_identity(self) -> bool:
        """Whether the code has a test such as ``mode is 1``, which any number might reach."""
        return any(
            type(right) is int or right in self._named_numbers for right in self._right_of_is
        )

    def lost_by_pickling(self) -> list[tuple[object, str, object]]:
        """Return the holder, name and value of each variable that pickling would set afresh.

        Modules, classes and functions are pickled by name, and an EzPickle by its arguments.
        """
        found: list[tuple[object, str, object]] = []
        for node in self.nodes:
            holder = node.value
            if node in self.scopes:
                scope = cast(dict[str, object], holder)
                module = sys.modules.get(str(scope.get("__name__")))
                if getattr(module, "__spec__", None) and scope["__name__"] != "__main__":
                    names = [name for key, name in self._followed if key == id(scope)]
                    found += [(module, name, scope[name]) for name in names]
            elif node.kind is NodeKind.NAMES and (_is_pickled_by_name(holder) or is_remade(holder)):
                found += [(holder, str(name), part) for name, part in _parts(node)]
        return [entry for entry in found if _is_worth_sending(*entry[1:])]

    def _reach(
        self, value: object, name: str, parent: tuple[HeapNode, object] | None = None
    ) -> None:
        if isinstance(value, types.ModuleType):
            if is_own(value.__name__):
                self._scope(vars(value))
            return
        if id(value) not in self.by_id:
            if isinstance(value, type):
                name = value.__name__
            self._add(value, name, _kinds(value))
        if parent:
            for node in self.by_id[id(value)]:
                node.parents.append(parent)

    def _add(self, value: object, name: str, kinds: Iterable[NodeKind]) -> None:
        nodes = [HeapNode(value, kind, name) for kind in kinds]
        self.by_id[id(value)] = nodes
        self.nodes += nodes
        self._queue += nodes

    def _scope(self, scope: dict[str, object]) -> None:
        if id(scope) not in self.by_id:
            self.by_id[id(scope)] = [node := HeapNode(scope, NodeKind.NAMES, "")]
            self.nodes.append(node)
            self.scopes.append(node)

    def _follow_globals(self) -> None:
        """Follow only the globals that some code names, as a notebook has many others."""
        for word in self.words & sys.modules.keys():
            self._reach(sys.modules[word], word)
        for node in self.scopes:
            scope = cast(dict[str, object], node.value)
            for word in sorted(self.words & scope.keys()):
                if (id(scope), word) not in self._followed and not word.startswith("__"):
                    self._followed.add((id(scope), word))
                    self._part(node, word, scope[word])

    def _open(self, node: HeapNode) -> None:
        value = node.value
        for key, part in _parts(node):
            self._part(node, key, part)
        for cls in value.__mro__[1:] if isinstance(value, type) else [type(value)]:
            if is_own_class(cls):
                self._reach(cls, "")
        if self._patches and isinstance(value, _REAL_RANDOM):
            self._patches.guard(value)
        if isinstance(value, types.FunctionType):
            for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
                self._reach(cell, name)
            if is_own(value.__globals__.get("__name__")):
                self.words.update(user_code.words(value.__code__))
                self.tested_by_identity.update(user_code.tested_by_identity(value.__code__))
                self._right_of_is += user_code.right_of_is(value.__code__)
                self._scope(value.__globals__)

    def _part(self, node: HeapNode, key: object, part: object) -> None:
        if type(part) in SCALARS:
            if type(part) is str:
                self.words.add(part)
            elif type(part) is int and node.kind is NodeKind.NAMES:
                self._named_numbers.add(key)
            return
        name = node.name_of(key)
        stand_in = self._patches.swap(part, name) if self._patches else part
        if stand_in is not part and replace(node, key, stand_in):
            part = stand_in
        self._reach(part, name, (node, key))


def _is_pickled_by_name(holder: object) -> bool:
    return isinstance(holder, type | types.FunctionType) and not isinstance(holder, enum.EnumType)


def _is_worth_sending(name: str, value: object) -> bool:
    """What cannot be pickled, such as a window, is left as the import makes it."""
    import cloudpickle

    is_pythons = name.startswith("__") and not name.endswith("defaults__")
    is_descriptor = hasattr(type(value), "__get__") and not isinstance(value, types.FunctionType)
    if is_pythons or is_descriptor:
        return False
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


def replace(node: HeapNode, key: object, value: object) -> bool:
    """Put the value in the place of one of the node's parts, if that can be done."""
    if node.kind is NodeKind.NAMES:
        put(node.value, cast(str, key), value)
    elif isinstance(node.value, list | dict | deque) and key is not MISSING:
        node.value[key] = value  # type: ignore[index, call-overload]
    else:
        return False
    return True


def _kinds(value: object) -> list[NodeKind]:
    cls = type(value)
    if isinstance(value, type):
        return [NodeKind.NAMES] if is_own_class(value) else []
    if is_inert(cls) or isinstance(value, np.generic | np.dtype | np.ufunc):
        return []
    named = [NodeKind.NAMES] if is_own_class(cls) else []
    if isinstance(value, enum.Enum):
        return named
    if isinstance(value, CONTAINERS):
        return [NodeKind.ITEMS, *named]
    if isinstance(value, np.ndarray):
        return [NodeKind.ARRAY]
    if isinstance(value, _LINKS + _WRAPPED):
        return [NodeKind.LINK, *named] if own_dict(value) else [NodeKind.LINK]
    if isinstance(value, types.FunctionType):
        return [NodeKind.NAMES] if value.__closure__ or is_own(value.__module__) else []
    if is_plain(cls) or cls is types.CellType:
        return [NodeKind.NAMES]
    return [NodeKind.SEALED, NodeKind.NAMES] if named or callable(value) else [NodeKind.SEALED]


def _parts(node: HeapNode) -> Iterable[tuple[object, object]]:
    value = node.value
    if node.kind is NodeKind.NAMES:
        skipped = ("__dict__", "__weakref__", "__annotations__", "_abc_impl", "__orig_bases__")
        found = attributes(value).items()
        return [item for item in found if item[0] not in skipped and "__dataclass" not in item[0]]
    if isinstance(value, dict):
        keys = [(MISSING, key) for key in value if type(key) is not int]
        return [*value.items(), *keys, (MISSING, getattr(value, "default_factory", None))]
    if isinstance(value, np.ndarray):
        return [
            (MISSING, part) for part in (value.base, *(value.flat if value.dtype == object else ()))
        ]
    if isinstance(value, list | tuple | deque):
        return list(enumerate(value))
    if node.kind is NodeKind.SEALED:
        return []
    return [(MISSING, part) for part in gc.get_referents(value)]


Change = tuple[HeapNode, str | None]
"""A node that changed, with the name that did where it holds its parts by name."""


class HeapCopy(dict[HeapNode, object]):
    """Each node as it was at first: a dict by name, a list of entries, or bytes."""

    def __init__(self, nodes: Iterable[HeapNode]) -> None:
        copies = ((node, copy_of(node)) for node in nodes if node.kind is not NodeKind.LINK)
        super().__init__((node, copy) for node, copy in copies if copy is not None)

    def undo(self, nodes: Iterable[HeapNode]) -> list[Change]:
        """Put these nodes back as they were, and return what had changed."""
        return [(node, name) for node in nodes if node in self for name in self._undo(node)]

    def _undo(self, node: HeapNode) -> list[str | None]:
        then, now, value = self[node], copy_of(node), node.value
        if isinstance(then, dict) and isinstance(now, dict):
            names = [n for n in then | now if then.get(n, MISSING) is not now.get(n, MISSING)]
            # Python itself keeps notes under such names, in modules and in classes.
            names = [n for n in names if not (n.startswith("__") and n.endswith("__"))]
            for name in names:
                put(value, name, then.get(name, MISSING))
            return list(names)
        if isinstance(then, list) and isinstance(now, list):
            if len(then) == len(now) and all(map(is_, then, now)):
                return []
            _refill(value, then)
        elif then == now:
            return []
        elif isinstance(value, np.ndarray):
            value[...] = np.frombuffer(cast(bytes, then), value.dtype).reshape(value.shape)
        return [None]


def copy_of(node: HeapNode) -> object:
    """Return the node's contents, or None where they cannot be seen."""
    value = node.value
    if node.kind is NodeKind.NAMES:
        return attributes(value)
    if node.kind is NodeKind.SEALED:
        with suppress(Exception):
            return pickle.dumps(value)
        return None
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.tobytes()
    return list(chain.from_iterable(views(node)))


def views(node: HeapNode) -> list[Collection[object]]:
    """Return collections that always show the objects that the node holds."""
    value = node.value
    if node.kind is NodeKind.NAMES:
        # Nobody assigns to a function's defaults, and they are slow to read.
        slots = slots_of(type(value)) and not hasattr(type(value), "__code__")
        return [own_dict(value).values(), *([_Slots(value)] if slots else [])]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [value.reshape(-1)]
    if node.kind is not NodeKind.ITEMS:
        return []
    return [value, value.values()] if isinstance(value, dict) else [cast(list[object], value)]


class _Slots(Collection[object]):
    def __init__(self, holder: object) -> None:
        self._holder = holder

    def __iter__(self) -> Iterator[object]:
        return iter(attributes(self._holder).values())

    def __len__(self) -> int:
        return len(attributes(self._holder))

    def __contains__(self, value: object) -> bool:
        return any(part is value for part in self)


def _refill(value: object, entries: list[object]) -> None:
    if isinstance(value, np.ndarray):
        for index, entry in zip(np.ndindex(value.shape), entries, strict=True):
            value[index] = entry
        return
    cast(list[object], value).clear()
    if isinstance(value, dict):
        half = len(entries) // 2
        for key, entry in zip(entries[:half], entries[half:], strict=True):
            value[key] = entry
    elif isinstance(value, set):
        value.update(entries)
    else:
        cast(deque[object], value).extend(entries)


_FEW = 1500  # entries that are cheap to compare after every run
_SMALL = 20_000  # bytes, likewise
_MUTATORS = (
    "__setitem__ __delitem__ __iadd__ __imul__ __ior__ __iand__ __isub__ __ixor__ add append clear "
    "difference_update discard extend insert intersection_update pop popitem remove reverse "
    "setdefault sort symmetric_difference_update update"
)

_written: set[int] = set()


def _reporting(method: Callable[..., object]) -> Callable[..., object]:
    def report(self: object, *arguments: object, **named: object) -> object:
        _written.add(id(self))
        return method(self, *arguments, **named)

    return report


def _reporter(base: type) -> type:
    methods = {
        name: _reporting(getattr(base, name)) for name in _MUTATORS.split() if hasattr(base, name)
    }
    return type(base.__name__, (base,), {**methods, "__slots__": (), "__module__": __name__})


_REPORTERS: dict[type, type] = {base: _reporter(base) for base in (list, dict, set)}
PLAIN_TYPES = {reporter: base for base, reporter in _REPORTERS.items()}


class ChangeDetector:
    """Notices when a run changes something that was taken to be constant, and undoes it.

    Small things are compared with a copy after every run. That would be slow for a large table, so
    its lists and objects are made to report their own changes, and its arrays are made read-only.
    """

    def __init__(self, found: Heap) -> None:
        reporting = _make_report(found)
        self._copies, self._by_id = HeapCopy(found.nodes), found.by_id
        self._compared = [node for node in self._copies if node not in reporting]
        arrays = [node.value for node in self._compared if isinstance(node.value, np.ndarray)]
        self._locked = [array for array in arrays if array.flags.writeable and _is_large(array)]
        for array in self._locked:
            array.flags.writeable = False
        self._remember()

    def first(self, node: HeapNode, name: str) -> object:
        """Return what the node held under this name at first."""
        return cast(dict[str, object], self._copies[node]).get(name, MISSING)

    def unlock(self) -> bool:
        """Let the large arrays be written to. Return whether any was locked."""
        locked, self._locked = self._locked, []
        for array in sorted(locked, key=lambda array: array.base is not None):
            array.flags.writeable = True
        self._remember()
        return bool(locked)

    def adopt(self, node: HeapNode) -> None:
        """Take the node as it is now for how it was at first."""
        self._copies[node] = copy_of(node)
        self._remember()

    def changes(self, thorough: bool = False) -> list[Change]:
        """Undo what has changed, and return it."""
        same = (
            list(map(len, self._views)) == self._lengths
            and all(map(is_, chain.from_iterable(self._views), self._entries))
            and all(copy_of(node) == copy for node, copy in self._bytes)
        )
        if same and not thorough and not _written:
            return []
        reported = [node for key in _written for node in self._by_id.get(key, ())]
        found = self._copies.undo(
            self._copies if thorough else self._compared * (not same) + reported
        )
        _written.clear()
        if not same:
            self._remember()
        return found

    def _remember(self) -> None:
        self._views = [view for node in self._compared for view in views(node)]
        self._entries = list(chain.from_iterable(self._views))
        self._lengths = list(map(len, self._views))
        self._bytes = [
            (node, copy)
            for node in self._compared
            if isinstance(copy := self._copies[node], bytes) and _is_worth_comparing(node, copy)
        ]


def _is_large(array: np.ndarray) -> bool:
    base = array.base
    return array.nbytes > _SMALL or (isinstance(base, np.ndarray) and base.nbytes > _SMALL)


def _is_worth_comparing(node: HeapNode, copy: bytes) -> bool:
    return node.value.flags.writeable if isinstance(node.value, np.ndarray) else len(copy) < _SMALL


def _make_report(found: Heap) -> set[HeapNode]:
    """Return the nodes that will report their own changes from now on."""
    reporting: set[HeapNode] = set()
    lists = [node for node in found.nodes if node.kind is NodeKind.ITEMS]
    if sum(3 + len(cast(list[object], node.value)) for node in lists) > _FEW:
        for node in lists:
            if type(node.value) in _REPORTERS and all(_can_replace(*at) for at in node.parents):
                del found.by_id[id(node.value)]
                node.value = _REPORTERS[type(node.value)](node.value)
                found.by_id[id(node.value)] = [node]
                for parent, key in node.parents:
                    replace(parent, key, node.value)
                reporting.add(node)
    by_class: dict[type, list[HeapNode]] = {}
    for node in found.nodes:
        if node.kind is NodeKind.NAMES and is_plain(type(node.value)):
            by_class.setdefault(type(node.value), []).append(node)
    for cls, members in by_class.items():
        if len(members) > 50:
            with suppress(TypeError):
                for name in ("__setattr__", "__delattr__"):
                    setattr(cls, name, _reporting(getattr(cls, name)))
                reporting.update(members)
    _written.clear()
    return reporting


def _can_replace(parent: HeapNode, key: object) -> bool:
    movable = parent.kind is NodeKind.NAMES or isinstance(parent.value, list | dict | deque)
    return movable and key is not MISSING
