"""What a user's code takes from outside itself, such as a data file, which no fingerprint sees.

Before a stored study, `probe` takes a few steps in the environment. What it read, and what it gave,
joins the key of the runs. Each run then notes the files that it reads. One that has read a file
which the probe did not is never reused. No path is stored.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import NamedTuple

import gymnasium
import numpy as np

from sarl.support.child import Child, Limits
from sarl.support.digest import files_digest, fingerprint, is_in_site_packages, is_library
from sarl.support.streams import GlobalStreams
from sarl.training.problem import Problem

Files = dict[str, str]
"""The names of files, by the digests of their contents."""

_STEPS, _SECONDS = 50, 60.0  # of a probe
_CODE = (".py", ".pyc", ".nbi", ".nbc")
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/")
_thread = threading.local()


class EnvInputs(NamedTuple):
    """What a probe found."""

    files: Files
    steps: str | None = None
    """The digest of its steps, if they can be repeated. It shows what came by other ways."""


def probe(make: Callable[[], Problem]) -> EnvInputs:
    """Step a fresh environment. That is done in a child, where a crash or a cache does no harm."""
    try:
        with Child(functools.partial(_probed, make), Limits(seconds=_SECONDS)) as child:
            return child.result()
    except (Exception, SystemExit):  # the runs will meet it too, and report it
        return EnvInputs({})


def _probed(make: Callable[[], Problem], _send: object) -> EnvInputs:
    with files_read() as files:
        first, second = _walk(make), _walk(make)
    return EnvInputs(files, first if first == second else None)


def _walk(make: Callable[[], Problem]) -> str:
    rng, seen = np.random.default_rng(0), []
    # An error ends the walk, and what came before it still counts.
    with GlobalStreams(0), suppress(Exception):
        problem = make()
        env = problem.environment()
        info = env.reset(seed=0)[1]
        for _ in range(_STEPS):
            legal = np.flatnonzero(info.get("action_mask", np.ones(problem.actions.size)))
            *step, info = env.step(problem.actions.member(int(rng.choice(legal))))
            seen.append(fingerprint(step))
            if step[2] or step[3]:
                info = env.reset()[1]
    return fingerprint(seen)


@contextmanager
def files_read() -> Iterator[Files]:
    """Yield a dict that at the end gets the data files which a user's code read in this thread."""
    _listen()
    files: Files = {}
    paths = _thread.paths = set()
    try:
        yield files
    finally:
        _thread.paths = None
    # On Windows the program that was started, such as sarl.exe, is a zip on the import path.
    for path in paths - set(map(os.path.abspath, sys.path)):
        with suppress(OSError):
            if os.path.isfile(path) and not is_in_site_packages(path):
                stat = os.stat(path)
                files[_digest(path, stat.st_mtime_ns, stat.st_size)] = os.path.basename(path)


@functools.lru_cache(maxsize=1024)
def _digest(path: str, *_stamp: int) -> str:
    return files_digest([Path(path)])


@functools.cache
def _listen() -> None:
    sys.addaudithook(_note)


def _note(event: str, arguments: tuple[object, ...]) -> None:
    if event not in ("open", "sqlite3.connect") or getattr(_thread, "paths", None) is None:
        return
    path, flags = arguments[0], arguments[-1]
    writes_only = isinstance(flags, int) and flags & (os.O_WRONLY | os.O_TRUNC)
    if isinstance(path, str | bytes | os.PathLike) and not writes_only:
        name = os.path.abspath(os.fsdecode(path))
        if not (name.endswith(_CODE) or name.startswith(_SYSTEM)) and _by_user(sys._getframe(1)):
            _thread.paths.add(name)


def _by_user(frame: FrameType | None) -> bool:
    """Return whether a user's code, or an environment, stands between this frame and sarl."""
    while frame and not (module := str(frame.f_globals.get("__name__"))).startswith("sarl."):
        if not is_library(module) or isinstance(frame.f_locals.get("self"), gymnasium.Env):
            return True
        frame = frame.f_back
    return False
