"""All that sarl asks of Numba.

A *kernel* is a plain Python function that compiled code may also call. A *record* is a NamedTuple
whose methods are kernels. An *entry* is where Python calls into compiled code. Our own kernels
allocate nothing and check no bounds, so whatever reaches them is validated first.
"""

import functools
import gc
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType
from typing import Any, Protocol, TypeVar

import numba
import numpy as np
from numba import extending

from sarl.support.digest import MARK, Reach, closed_over, is_named_tuple, is_ours
from sarl.support.errors import InputTypeError
from sarl.support.jit import box, cache, internals
from sarl.support.jit.internals import CannotCompile as CannotCompile
from sarl.support.jit.linking import Linker, register

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)
R = TypeVar("R")
T_co = TypeVar("T_co", covariant=True)

NUMBA_VERSION: str = numba.__version__
REBINDS = "it assigns to a nonlocal variable, which compiled code would forget"

_TURNS_IN_PYTHON = 400_000  # about as long as compiling a small entry takes
_LAYOUT_FLAGS = 0x503  # NumPy's contiguous (C and Fortran), aligned and writeable
_SCALARS = (int, float, str, type(None), np.number, np.bool_)
_Call = tuple[Callable[..., Any], tuple[object, ...]]
_versions: dict[Hashable, list[Callable[..., Any]] | CannotCompile] = {}
_eager: list[bool] = []
_compiling = threading.RLock()


def kernel(function: F) -> F:
    """Let compiled code call this function. From Python it runs as written.

    Args:
        function: a plain function of numbers, arrays and records.

    >>> from sarl.extend import kernel
    >>> @kernel
    ... def clip(value, limit):
    ...     return min(value, limit)
    >>> clip(3.0, 1.0)
    1.0
    """
    return _marked(function, inline=True)


def separate_kernel(function: F) -> F:
    """Like `kernel`, but compiled apart: for code that seldom runs, or that has long loops.

    Args:
        function: a plain function of numbers, arrays and records.

    >>> from sarl.extend import separate_kernel
    >>> separate_kernel(lambda row: row[0])([2.0])
    2.0
    """
    return _marked(function, inline=False)


def _marked(function: F, inline: bool) -> F:
    if not isinstance(function, FunctionType):
        raise InputTypeError(f"@kernel is on {function!r}; put it on a plain function")
    setattr(function, MARK, True)
    register(function, **internals.options(inline=inline, ours=is_ours(function)))
    return function


def record(cls: C) -> C:
    """Make the public methods of a NamedTuple kernels. They take positional arguments only.

    The fields are numbers, arrays and other records. What changes during a run lives in arrays.

    Args:
        cls: a subclass of ``typing.NamedTuple``.
    """
    if not (isinstance(cls, type) and is_named_tuple(cls)):
        raise InputTypeError(f"@record is on {cls!r}; put it on a subclass of typing.NamedTuple")
    setattr(cls, MARK, True)
    for name, method in vars(cls).items():
        if isinstance(method, FunctionType) and not name.startswith("_"):
            setattr(method, MARK, True)
    return cls


@kernel
def as_index(number: int) -> int:
    """Widen a stored row or column number, in a way that proves to LLVM that it is not negative.

    Otherwise each use as an index first checks whether it counts from the end.

    Args:
        number: from 0 to 2³¹ − 1.
    """
    return number & 0x7FFFFFFF


def entry(function: F) -> F:
    """Compile a function on first use, once for each type of arguments, and keep it on disk."""

    @functools.wraps(function)
    def call(*args: object) -> object:
        return compiled(function, args)(*args)

    return call  # type: ignore[return-value]


def lazy_entry(turns: Callable[..., int]) -> Callable[[F], F]:
    """Like `entry`, but run it in Python for as long as that is quicker than compiling it.

    ``turns`` takes the same arguments, and says about how often the innermost loop will turn.
    The function may use only arithmetic that gives the same bits either way.
    """

    def decorate(function: F) -> F:
        left = _TURNS_IN_PYTHON

        @functools.wraps(function)
        def call(*args: object) -> object:
            nonlocal left
            if left > 0:
                left -= turns(*args) + 20
                if left > 0 and not _eager and not cache.may_hold(function):
                    with np.errstate(all="ignore"):
                        return _as_python(function(*args))
                left = 0
            return compiled(function, args)(*args)

        return call  # type: ignore[return-value]

    return decorate


@contextmanager
def eagerly() -> Iterator[None]:
    """Within this, a lazy entry is compiled at its first call."""
    _eager.append(True)
    try:
        yield
    finally:
        _eager.pop()


def _as_python(result: object) -> object:
    if isinstance(result, tuple):
        return tuple(map(_as_python, result))
    return result.item() if isinstance(result, np.generic) else result


def is_disabled() -> bool:
    """Return whether NUMBA_DISABLE_JIT has everything run in Python."""
    return bool(numba.config.DISABLE_JIT)


def is_jitted(function: object) -> bool:
    """Return whether ``numba.njit`` made it."""
    return extending.is_jitted(function)


def compiled(
    function: Callable[..., R], arguments: tuple[object, ...], *, allocates: bool = False
) -> Callable[..., R]:
    """Return machine code for arguments like these. Calling it checks no types.

    It is made once, and anew whenever any code of the user's that it reaches has changed.
    """
    if is_disabled():
        return function
    return _together([(function, arguments)], allocates, nogil=not allocates)[0]


class Boxed(Protocol[T_co]):
    """Holds a record, and passes into compiled code at no cost."""

    @property
    def content(self) -> T_co: ...


def boxed(
    content: R, *calls: tuple[Callable[..., int], tuple[object, ...]], compiles: bool = True
) -> tuple[Boxed[R], list[Callable[..., int]]]:
    """Return a box, and each function made ready for it and for further arguments like those."""
    if is_disabled() or not compiles:
        return box.PlainBox(content), [function for function, _ in calls]
    inside = [(function, (box.ToBeBoxed(content), *rest)) for function, rest in calls]
    # Each call is too short to be worth letting go of the interpreter's lock.
    pack, *codes = _together([(box.pack, (content, 0, 0)), *inside], False, nogil=False)
    return box.new_box(content, pack), codes


def _together(calls: list[_Call], allocates: bool, nogil: bool) -> list[Callable[..., Any]]:
    key = (
        allocates,
        nogil,
        *[(_identity(function), _kind(arguments)) for function, arguments in calls],
    )
    if (codes := _versions.get(key)) is None:
        with _compiling, _no_collection():
            codes = _versions[key] = _versions.get(key) or _attempt(calls, allocates, nogil)
    if isinstance(codes, CannotCompile):
        raise codes
    return codes


@contextmanager
def _no_collection() -> Iterator[None]:
    """Numba makes millions of objects, and looking for cycles among them slows it by a third."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _identity(function: Any) -> Hashable:
    if not is_ours(function):
        return Reach(function).digest
    if function.__closure__ is None:
        return function
    return function.__code__, *map(_identity, closed_over(function).values())


def _kind(value: object) -> Hashable:
    """Tell apart all that Numba's types do, in a small part of their time."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num & _LAYOUT_FLAGS
    if isinstance(value, _SCALARS):
        return type(value).__name__
    if isinstance(value, tuple):
        cls = type(value)
        return cls if cls is tuple or is_ours(cls) else Reach(cls).digest, *map(_kind, value)
    try:
        return numba.typeof(value)
    except (ValueError, numba.NumbaError):  # compiling will say so
        return None


def _attempt(
    calls: list[_Call], allocates: bool, nogil: bool
) -> list[Callable[..., Any]] | CannotCompile:
    reaches = [Reach(function, *_classes(arguments)) for function, arguments in calls]
    jitted = any(is_jitted(value) for _, arguments in calls for value in arguments)
    has_users_code = jitted or not all(is_ours(f) for reach in reaches for f in reach.functions)
    if not jitted and any(reach.rebinds for reach in reaches):
        return CannotCompile(f"Numba cannot compile it ({REBINDS})", REBINDS, by_user=True)
    options = internals.options(allocates=allocates, entry=True) | {"nogil": nogil}
    # A user's kernel that makes arrays needs their references counted, which is slower.
    linkers = [Linker(), Linker(allocates=True)][: 1 + (has_users_code and not jitted)]
    for linker in linkers:
        try:
            return [
                cache.machine_code(
                    linker.copy(function),
                    tuple(map(linker.type_of, arguments)),
                    options,
                    reach.digest + linker.variant if reach.understood and not jitted else None,
                    ours=not has_users_code,
                )
                for (function, arguments), reach in zip(calls, reaches, strict=True)
            ]
        except CannotCompile as error:
            return error
        except Exception as error:  # each kind means the same here
            failure = error
    cause = cause_of(failure)
    refusal = CannotCompile(f"Numba cannot compile it ({cause})", cause, by_user=True)
    refusal = refusal if has_users_code else internals.unsupported(cause)
    refusal.__cause__ = failure
    return refusal


def draws(*code: object) -> bool:
    """Return whether a user's function or record among these may use a global generator."""
    found = [item for part in code for item in (part, *_classes(part)) if callable(item)]
    users_code = [item for item in found if item is not tuple and not is_ours(item)]
    return bool(users_code) and Reach(*users_code).draws


def _classes(value: object) -> list[type]:
    if not isinstance(value, tuple):
        return []
    return [type(value), *(cls for part in value for cls in _classes(part))]


def cause_of(error: Exception) -> str:
    """Return the line of Numba's message that says what is wrong, and where."""
    text = re.sub(r"\x1b\[\d+m", "", str(error))
    innermost = re.split(r"Failed in nopython mode pipeline \(.*\)", text)[-1]
    cause = next((line.strip() for line in innermost.splitlines() if line.strip()), repr(error))
    place = re.search(r'File "(.*?)", line (\d+)', innermost)
    where = f"; {Path(place[1]).name}, line {place[2]}" if place else ""
    return cause[:160] + where
