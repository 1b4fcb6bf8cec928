"""Giving Numba the user's kernels and records as they are now.

Numba remembers a function by its identity, and so would miss a helper that a notebook has since
redefined. It tells named tuples apart by their names, and knows nothing of a kernel that came from
another process. So it is never shown the user's own objects, only copies named after their digest.
"""

import collections
import functools
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
from numba import extending

from sarl.support.digest import (
    MARK,
    Reach,
    closed_over,
    is_marked,
    is_named_tuple,
    is_ours,
    members_named,
    methods_of,
    named_globals,
)
from sarl.support.jit import box, internals


def register(function: FunctionType, **options: Any) -> None:
    """Let compiled code call the function."""
    extending.overload(function, jit_options=options, strict=False)(lambda *a, **k: function)


class Linker:
    """Makes the copies. With ``allocates`` they may make arrays, which slows every call."""

    def __init__(self, allocates: bool = False) -> None:
        self._allocates = allocates
        self.variant = "_allocating" * allocates

    def kernel(self, function: FunctionType) -> FunctionType:
        """Return what compiled code should call in the function's place."""
        if is_ours(function):
            return function
        name = self._name(function)
        if name not in globals():
            register(self._published(name, function), **self._options(function))
        return globals()[name]

    def copy(self, function: Any) -> FunctionType:
        """Return a copy of an entry, which calls copies of the user's kernels."""
        copy = self._filled(_blank(function, function.__qualname__), function)
        copy.__module__ = function.__module__ if is_ours(function) else __name__
        return copy

    def type_of(self, value: object) -> Any:
        """Return Numba's type for an argument."""
        if not isinstance(value, tuple):
            return numba.typeof(value)
        cls, parts = type(value), [self.type_of(part) for part in value]
        if cls is box.ToBeBoxed:
            return box.BoxType(parts[0])
        if not is_named_tuple(cls) or (is_ours(cls) and not hasattr(cls, MARK)):
            return internals.tuple_type(parts, cls)
        name = _own_name(cls) if is_ours(cls) else self._name(cls)
        if name not in globals():
            self._define(name, cls)
        return globals()[f"{name}_kind"](parts, globals()[name])

    def _name(self, code: FunctionType | type) -> str:
        stem = "".join(filter(str.isalnum, code.__name__))
        return f"{stem}_{Reach(code).digest}{self.variant}"

    def _options(self, function: FunctionType) -> dict[str, Any]:
        if is_ours(function):
            return internals.options(inline=True, ours=True)
        return internals.options(allocates=self._allocates, inline=True) | {"boundscheck": True}

    def _define(self, name: str, cls: Any) -> None:
        kind = _publish(f"{name}_kind", internals.record_kind(name))
        for called, method in methods_of(cls).items():
            linked = method if is_ours(method) else self._published(f"{name}_{called}", method)
            choose = functools.wraps(linked)(lambda *_, linked=linked, **__: linked)
            options = {"jit_options": self._options(method), "strict": False}
            extending.overload_method(kind, called, **options)(choose)
        twin = cls if is_ours(cls) else _publish(name, collections.namedtuple(name, cls._fields))
        globals()[name] = twin

    def _published(self, name: str, function: FunctionType) -> FunctionType:
        # Before it is filled, as it may call itself.
        return self._filled(_publish(name, _blank(function, name)), function)

    def _filled(self, copy: FunctionType, function: FunctionType) -> FunctionType:
        for name, value in named_globals(function).items():
            copy.__globals__[name] = self._linked(value, function)
        cells = dict(zip(copy.__code__.co_freevars, copy.__closure__ or (), strict=True))
        for name, value in closed_over(function).items():
            # What one of our loops closes over is a rule, whether or not it was marked.
            cells[name].cell_contents = (
                self.kernel(value)
                if is_ours(function) and isinstance(value, FunctionType)
                else self._linked(value, function)
            )
        return copy

    def _linked(self, value: Any, user: FunctionType) -> object:
        if is_marked(value):
            return self.kernel(value)
        members = list(members_named(value, user))
        if not any(is_marked(member) and not is_ours(member) for *_, member in members):
            return value
        twins = collections.defaultdict(lambda: ModuleType("linked"))  # type: ignore[var-annotated]
        for module, name, member in members:
            inner = any(member is owner for owner, *_ in members)
            setattr(twins[module], name, twins[member] if inner else self._linked(member, user))
        return twins[value]


def _own_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}".replace(".", "_")


def _blank(function: FunctionType, name: str) -> FunctionType:
    cells = tuple(CellType() for _ in function.__closure__ or ())
    scope = {"__name__": __name__, "__builtins__": function.__builtins__}  # type: ignore[attr-defined]
    copy = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
    copy.__qualname__, copy.__kwdefaults__ = name, function.__kwdefaults__
    return copy


def _publish(name: str, made: Any) -> Any:
    """Make it this module's, so that Numba's cache can refer to it by name."""
    made.__module__, made.__qualname__ = __name__, name
    globals()[name] = made
    return made
