"""Writing files so that a reader never meets half of one.

Windows replaces, moves and removes no file that another program has open. A virus scanner lets go
in a moment, so each of those is tried for a while. A spreadsheet does not.
"""

import errno
import itertools
import os
import re
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import filelock

from sarl.support.errors import InputError, InputTypeError

_SCRATCH = re.compile(r"\.[0-9a-f]{32}\.(part|lock)")
_PATIENCE = 3.0  # seconds to wait for another program to let go of a file
_ABANDONED_AFTER = 600  # seconds, where the file system has no locks to tell by
_HELD = "another program has it open, or it is read-only"
_claims: set[tuple[str, int]] = set()


class WriteError(InputError, OSError):
    """A file could not be written. Whatever was at its path is still whole."""


@contextmanager
def replacing(path: str | os.PathLike[str], sweeps: bool = True) -> Iterator[BinaryIO]:
    """Open a scratch file that takes the place of ``path`` once it is complete and on disk.

    It first `sweep`s the folder. A caller with very many files in one does that once itself.
    If another program keeps ``path`` open, the new file gets a free name beside it, which the
    WriteError gives.
    """
    target = path_of(path)
    scratch = target.parent / f".{uuid.uuid4().hex}.part"
    complete = False
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if sweeps:
            sweep(target.parent)
        with _locked(scratch.with_suffix(".lock")):
            with open(scratch, "wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            try:
                _patiently(lambda: os.replace(scratch, target))
                return
            except PermissionError:
                if target.is_dir():
                    raise OSError(errno.EISDIR, os.strerror(errno.EISDIR)) from None
            complete, kept = True, scratch
            with suppress(OSError):  # it may be the scratch file that is held
                kept = scratch.rename(_free_name(target.with_stem(f"{target.stem}.new")))
    except OSError as error:
        raise _cannot_write(target, error) from error
    finally:
        if not complete:
            _tidy(scratch)
    raise WriteError(
        f"cannot replace {target}: {_HELD}. The new file is {kept}; close that program, and "
        "rename it"
    )


def move_aside(path: Path) -> Path:
    """Give the file a free name beside it, such as run.1.sarl, and return that."""
    aside = _free_name(path)
    with _explained("move", path):
        _patiently(lambda: path.rename(aside))
    return aside


def remove(path: Path) -> None:
    """Remove the file, if it is there."""
    with _explained("remove", path):
        _patiently(lambda: path.unlink(missing_ok=True))


def write_text(path: str | os.PathLike[str], text: str, sweeps: bool = True) -> None:
    """Write UTF-8 text, whole or not at all."""
    with replacing(path, sweeps) as stream:
        stream.write(text.encode())


def sweep(folder: Path) -> None:
    """Remove the scratch files of writers that were killed. A living one holds a lock."""
    with suppress(OSError):
        for scratch in [folder / name for name in os.listdir(folder) if _SCRATCH.fullmatch(name)]:
            with suppress(OSError):
                old = time.time() - scratch.stat().st_mtime > _ABANDONED_AFTER
                # A new lock file may be about to be locked.
                if old or scratch.suffix == ".part":
                    with _locked(scratch.with_suffix(".lock")) as free:
                        if free or old:
                            scratch.with_suffix(".part").unlink()


@contextmanager
def claimed(path: str | os.PathLike[str]) -> Iterator[None]:
    """Keep other runs from saving to this path meanwhile, or refuse if one is at it.

    The claim is a lock, which ends with the process. Folders made for it go again if left empty.
    """
    target = path_of(path)
    key = os.path.realpath(target), threading.get_ident()
    if key in _claims:
        yield
        return
    marker = target.parent / f".{target.name[:200]}.lock"
    with ExitStack() as undo:
        for folder in reversed([up for up in target.parents if not os.path.lexists(up)]):
            undo.callback(_remove_if_empty, folder)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            undo.enter_context(_locked(marker))
        except BlockingIOError:
            raise InputError(
                f"another run is writing to {target}; wait for it, or choose another place"
            ) from None
        except OSError as error:
            raise _cannot_write(target, error) from error
        _claims.add(key)
        undo.callback(_claims.discard, key)
        sweep(target.parent)
        yield


@contextmanager
def _locked(marker: Path) -> Iterator[bool]:
    """Hold the lock of this name, and remove its file after. Raise BlockingIOError if it is taken.

    Yield False on a drive that has no locks, since saving there matters more than locking.
    """
    lock = filelock.FileLock(marker, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        # Some drives give every file a link count of 0, which filelock takes for a lost lock.
        with open(marker, "ab") as stream:
            if os.fstat(stream.fileno()).st_nlink:
                raise BlockingIOError from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOTSUP):
            raise
    try:
        yield lock.is_locked
    finally:
        if os.name == "nt":
            lock.release()
            _tidy(marker, _PATIENCE / 10)  # it stays if the next holder has it open
        else:
            _tidy(marker, 0)  # first, or it might be the next holder's
            lock.release()


def _patiently(action: Callable[[], object], seconds: float | None = None) -> None:
    """Do it, and again for so long while it is denied."""
    deadline = time.monotonic() + (_PATIENCE if seconds is None else seconds)
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            action()
            return
        time.sleep(0.05)
    action()


def _tidy(path: Path, seconds: float | None = None) -> None:
    with suppress(OSError):
        _patiently(path.unlink, seconds)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _free_name(path: Path) -> Path:
    numbered = (path.with_stem(f"{path.stem}.{n}") for n in itertools.count(1))
    return next(name for name in itertools.chain([path], numbered) if not os.path.lexists(name))


@contextmanager
def _explained(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise WriteError(f"cannot {verb} {path}: {_HELD}; close it, and try again") from error
    except OSError as error:
        raise WriteError(f"cannot {verb} {path}: {error.strerror}; choose another place") from error


def path_of(path: object) -> Path:
    """Return where a file of this name is written: ``~/a`` is in the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"the path is {path!r}; give the name of a file")
    return Path(os.path.expanduser(path) if Path(path).parts[:1] == ("~",) else path)


def _cannot_write(target: Path, error: OSError) -> WriteError:
    return WriteError(f"cannot write {target}: {error.strerror or error}; choose another place")
