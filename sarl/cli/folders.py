"""The folders that commands save in: a fresh one, and which of a folder's files are sarl's."""

import itertools
import os
import re
import struct
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sarl.cli.console import tell
from sarl.support.atomic import WriteError, remove
from sarl.support.errors import InputError

SAVED_RUN, FIGURE, PAGE = "run.sarl", "convergence.png", "report.html"
TABLES = ("history", "cells", "episodes")
TRIALS, SCRIPT, CURVES = "trials.csv", "winner.py", "curves.png"

_SCRIPT_LINE = (
    rb"(import \w+|# First set .*|(env|binned|learner|run) = (sarl|gymnasium)\..*|    \w+=.*,|\)|)"
)
_BEGINNINGS = {
    "history.csv": rb"step,episode,delta_max,delta_rms,policy_gap,min_visits,",
    "cells.csv": rb"(state|feature),action,[\w,]*value,exact,reachable,",
    "episodes.csv": rb"episode,steps,reward,terminated",
    TRIALS: rb"round,steps,best_step,greedy_return,",
    SCRIPT: rb"(%b\r?\n)+\Z" % _SCRIPT_LINE,
    # Matplotlib's, at our 130 dots an inch.
    FIGURE: rb"(?s)\x89PNG.*Matplotlib.*pHYs" + re.escape(struct.pack(">I", round(130 / 0.0254))),
    PAGE: rb"(?s)<!DOCTYPE html>.*default-src 'none'; img-src data:; style-src",
}
_HEAD = 8192  # bytes


@contextmanager
def fresh_folder(name: str) -> Iterator[Path]:
    """Make runs/NAME-1, or the first free number. It goes again if nothing is put in it."""
    stem = re.sub(r"[^\w-]+", "-", Path(name).name.replace(".py", "")).strip("-")[:60] or "run"
    try:
        folder = _numbered(Path("runs"), stem)
    except OSError:  # a folder that cannot be written is no reason not to train
        try:
            folder = Path(tempfile.mkdtemp(prefix=f"sarl-{stem}-"))
        except OSError as error:
            raise WriteError(f"cannot write runs/: {error}; give --out, or --no-save") from None
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
            Path("runs").rmdir()


def _numbered(parent: Path, stem: str) -> Path:
    parent.mkdir(exist_ok=True)
    matches = (re.fullmatch(rf"{re.escape(stem)}-(\d+)", name) for name in os.listdir(parent))
    for number in itertools.count(1 + max((int(m[1]) for m in matches if m), default=0)):
        with suppress(FileExistsError):  # another command has just taken it
            (folder := parent / f"{stem}-{number}").mkdir()
            break
    return folder


def check_saving(out: Path | None, save: bool) -> None:
    """Refuse flags that disagree, and the folder of a study, which has files of the same names."""
    if out is not None and not save:
        raise InputError("--out saves, and --no-save does not; keep one")
    if out is not None and os.path.isfile(out / "study.json"):
        raise InputError(f"{out} holds a study; give --out another folder")


def our_files(folder: Path) -> list[Path]:
    """Return the files that a command wrote beside this folder's run. They go by their contents."""
    if not os.path.isfile(folder / SAVED_RUN):
        return []
    names = [name for name, pattern in _BEGINNINGS.items() if _begins(folder / name, pattern)]
    # A command writes the tables together. One alone was written by the user's own program.
    tables = {f"{name}.csv" for name in TABLES}.intersection(names)
    return [folder / name for name in names if tables != {name}]


def study_drawings(folder: Path) -> list[Path]:
    """Return the figure and the page in a study's folder. Refuse any that the user put there."""
    patterns = {folder / CURVES: _BEGINNINGS[FIGURE], folder / PAGE: _BEGINNINGS[PAGE]}
    found = [path for path in patterns if os.path.lexists(path)]
    for path in found:
        if not _begins(path, patterns[path]):
            raise InputError(f"{path} would be overwritten; move it, or give --out another folder")
    return found


def _begins(path: Path, pattern: bytes) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return bool(re.match(pattern, stream.read(_HEAD).removeprefix(b"\xef\xbb\xbf")))
    return False


def remove_stale(earlier: Iterable[Path], renewed: Iterable[Path] = ()) -> None:
    """Remove those of `our_files` that describe a run which has since been replaced."""
    if stale := sorted(set(earlier) - set(renewed)):
        for path in stale:
            remove(path)
        tell(f"removed {', '.join(path.name for path in stale)}, of the earlier run")
