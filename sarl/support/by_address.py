"""Compiling a user's target by itself, so that a loop which is kept on disk can call it."""

import math
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np

from sarl.support.intrinsics import pointer_to
from sarl.support.jit import REBINDS, cause_of, is_disabled
from sarl.support.linking import Linker
from sarl.support.reach import Reach

_KEPT = 64


class Addressed(NamedTuple):
    """The outcome of compiling. The address is good for as long as this is kept."""

    address: int = 0
    """Of a C function that takes the address of a frame; 0 if there is none."""
    function: Callable[..., float] | None = None
    failure: str | None = None
    owner: object = None


_made: dict[tuple[str, int, int], Addressed] = {}


def addressed(
    target: Callable[..., float],
    frame: np.dtype[np.void],
    step_of: Callable[[np.void], object],
    dimensions: int,
    arity: int,
) -> Addressed:
    """Compile ``target(table, step_of(frame), gamma[, next_action])``, unless that was done."""
    if is_disabled():
        return Addressed()
    if (reach := Reach(target)).rebinds:
        return Addressed(failure=REBINDS)
    key = reach.digest, dimensions, arity
    if (made := _made.get(key)) is None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                made = _compile(target, frame, step_of, dimensions == 1, arity == 4)
        except Exception as error:  # Numba raises many kinds, and each means the same here
            made = Addressed(failure=cause_of(error), owner=target)
        if len(_made) >= _KEPT:
            _made.clear()
        _made[key] = made
    return made


def _compile(given: Any, layout: Any, step_of: Any, flat: bool, on_policy: bool) -> Addressed:
    plain = getattr(given, "py_func", given)
    own = Linker(allocates=True).copy(plain) if isinstance(plain, FunctionType) else plain
    table = numba.types.Array(numba.float64, 1 if flat else 2, "C", readonly=True)
    step = numba.typeof(step_of(np.zeros(1, layout)[0]))
    arguments = (table, step, numba.float64, numba.int64)[: 3 + on_policy]
    target = numba.njit(numba.float64(*arguments), boundscheck=True)(own)

    def adapter(frames: Any) -> float:
        frame = numba.carray(frames, 1)[0]
        Q = numba.carray(pointer_to(frame["table"]), (frame["rows"], frame["columns"]))
        try:
            if flat:
                return target(Q.reshape(-1), step_of(frame), frame["gamma"])
            if on_policy:
                return target(Q, step_of(frame), frame["gamma"], frame["next_action"])
            return target(Q, step_of(frame), frame["gamma"])
        except Exception:
            return math.nan

    code = numba.cfunc(numba.float64(numba.types.CPointer(numba.from_dtype(layout))))(adapter)
    return Addressed(code.address, target, None, (code, given))
