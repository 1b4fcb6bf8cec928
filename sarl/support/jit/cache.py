"""Keeping machine code on disk.

Numba's own cache misses edits to the functions that an entry calls, and processes that add
different signatures to one index can overwrite each other. So each signature gets its own file,
named after it, the processor, and a digest of all the code that is compiled in.
"""

import functools
import hashlib
import logging
import multiprocessing
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

from sarl.support.digest import closed_over
from sarl.support.jit import box, internals, intrinsics, linking

_STALE_AFTER = 24 * 3600  # seconds for which another version's files are left alone
_COMPILING = "sarl is compiling for first use; this takes some seconds, and is kept for later"
_log = logging.getLogger("sarl")

# What these files tell Numba is compiled in too, though no kernel names it.
_GROUND = [
    numba.__version__,
    *(Path(str(module.__file__)).read_bytes() for module in (box, internals, intrinsics, linking)),
]
_GROUND_DIGEST = hashlib.sha256(repr(_GROUND).encode()).hexdigest()


def machine_code(
    function: FunctionType,
    signature: tuple[Any, ...],
    options: dict[str, Any],
    digest: str | None,
    ours: bool,
) -> Callable[..., Any]:
    """Compile a copy of an entry, or load it. With no ``digest`` it is not kept.

    It is ``ours`` if it reaches no code of the user's.
    """
    rules = [getattr(rule, "__qualname__", "") for rule in closed_over(function).values()]
    # An edit to the user's code leaves the variant as it is, so that its old files are cleared.
    described = re.sub(r"_[0-9a-f]{16}", "", repr([signature, rules, internals.processor()]))
    variant, version = _short(described), _short(f"{_GROUND_DIGEST} {options} {digest}")
    function.__qualname__ = f"{function.__name__}_{variant}_{version}"
    if digest is not None:
        # No writable folder, a full disk or a damaged file costs a compilation and no more.
        try:
            dispatcher = numba.njit(cache=True, **options)(function)
            if ours:
                internals.load_without_compiler(dispatcher)
            return _load_or_compile(dispatcher, signature, variant, version)
        except numba.TypingError:
            raise
        except Exception:
            pass
    return internals.machine_code(numba.njit(**options)(function), signature)


@functools.cache
def may_hold(function: FunctionType) -> bool:
    """Return whether some version of an entry is on disk."""
    try:
        folder = internals.cache_folder(numba.njit(cache=True)(function))
        module = function.__module__.rpartition(".")[2]
        return any(folder.glob(f"{module}.{function.__name__}_*.nbc"))
    except Exception:  # as in machine_code
        return False


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _load_or_compile(
    dispatcher: Any, signature: tuple[Any, ...], variant: str, version: str
) -> Callable[..., Any]:
    files = list(internals.cache_folder(dispatcher).glob(f"*_{variant}_*.nb[ic]"))
    current = [file for file in files if version in file.name]
    if not current:
        _announce()
    for file in set(files) - set(current):
        with suppress(OSError):
            if time.time() - file.stat().st_mtime > _STALE_AFTER:
                file.unlink()
    try:
        return internals.machine_code(dispatcher, signature)
    except Exception:
        for file in current:
            file.unlink(missing_ok=True)
        raise


@functools.cache
def _announce() -> None:
    if multiprocessing.parent_process() is None:  # or else each worker of a study would say it
        _log.warning(_COMPILING)
