"""Grading each answer in a process of its own, so that it can cost only its own grade."""

import os
import random
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from sarl.grading.question import Question
from sarl.grading.result import Grade, raised, unchecked
from sarl.grading.submission import is_litter, judge
from sarl.support.child import Child, Died, Limits, NotPicklable, Send, TimedOut, run_all
from sarl.support.digest import library_folders
from sarl.support.errors import InputError

MEMORY = 2000
"""The megabytes that an answer gets by default, beyond what the grader itself has."""

_LARGEST_FILE = 256  # megabytes
_LONGEST_MESSAGE = 4000
_OURS = ("sarl", "sarl_envs")
_KEPT_VARIABLES = ("PATH", "SYSTEMROOT", "LANG", "LC_ALL", "NUMBA_CACHE_DIR", "NUMBA_DISABLE_JIT")


def grades_of(
    answers: Sequence[tuple[object, Question]],
    seconds: float,
    memory: int = MEMORY,
    workers: int = 1,
) -> Generator[tuple[int, Grade], None, None]:
    """Yield each answer's place and its grade, as soon as it has one."""
    paths = {work for work, _ in answers if isinstance(work, Path)}
    imports = ["scipy.sparse.csgraph"]  # for the states that a task reaches
    if any(path.suffix.lower() == ".ipynb" or any(path.glob("*.ipynb")) for path in paths):
        imports.append("IPython.core.inputtransformer2")
    limits, libraries = Limits(seconds, memory, _LARGEST_FILE), _libraries()
    jobs = (partial(_in_child, *answer, seconds, libraries) for answer in answers)
    try:
        with closing(run_all(jobs, limits, workers, scratch=True, imports=imports)) as children:
            for place, child in children:
                yield place, _grade_of(child, limits)
    except NotPicklable as error:
        raise InputError(
            f"the work or its task cannot be copied to another process ({error}); give the work "
            "as a file, and the task as an id or an MDP"
        ) from None


def _grade_of(child: Child[Grade], limits: Limits) -> Grade:
    try:
        return child.result()
    except TimedOut as late:
        # Students' statements are compiled under their file's bare name.
        places = [
            f" at {file}, line {line}"
            for file, line in late.stack
            if not (os.path.dirname(file) or file.startswith("<"))
        ]
        why = f"It was stopped after {limits.seconds:g} s{places[-1] if places else ''}"
        return unchecked("timed-out", why, "look for an endless loop, or allow more seconds")
    except MemoryError:
        why = f"It needed more than {limits.memory:,} MB"
        return unchecked("out-of-memory", why, "look for a list that grows")
    except Died:
        return unchecked("crashed", "Its process ended with no grade, as after os._exit()")


def _libraries() -> list[str]:
    """Return the part of the import path that holds Python, the installed packages and sarl."""
    roots = library_folders()
    ours = [Path(spec.origin or "").parents[1] for spec in map(find_spec, _OURS) if spec]
    paths = [Path(entry).absolute() for entry in sys.path]
    return [str(p) for p in paths if p in ours or any(map(p.resolve().is_relative_to, roots))]


def _in_child(
    work: object, question: Question, seconds: float, libraries: list[str], _: Send
) -> Grade:
    """Grade the work repeatably, and without its pauses."""
    warnings.simplefilter("ignore")
    np.seterr(all="ignore")
    time.sleep = lambda _: None  # type: ignore[assignment, misc]
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    kept = {name: os.environ[name] for name in _KEPT_VARIABLES if name in os.environ}
    os.environ.clear()
    os.environ.update(kept | dict.fromkeys(("HOME", "USERPROFILE", "TMPDIR", "TEMP"), os.getcwd()))
    tempfile.tempdir, sys.dont_write_bytecode = None, True
    try:
        if isinstance(work, Path):
            work = _copied(work, question.provided)
            _forget_others(libraries, question.provided)
        grade = judge(work, question, seconds)
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)
        raise MemoryError from None
    except BaseException as error:  # whose class may be the student's, unknown to the parent
        grade = unchecked("raised", f"Trying it raised {raised(error)}")
    case, advice = (text and text[:_LONGEST_MESSAGE] for text in (grade.case, grade.advice))
    return replace(grade, message=grade.message[:_LONGEST_MESSAGE], case=case, advice=advice)


def _copied(work: Path, provided: Sequence[Path]) -> Path:
    """Copy a submission to the current folder, and over it what the assignment provides."""

    def left_out(folder: str, names: list[str]) -> list[str]:
        litter = [name for name in names if is_litter(name) and name != "__init__.py"]
        return litter + [name for name in names if Path(folder, name).is_symlink()]

    here = Path.cwd()
    for source in (work, *provided):
        if source.is_dir():
            place = here if source is work else here / source.name
            shutil.copytree(source, place, False, left_out, shutil.copyfile, dirs_exist_ok=True)
            for folder, _, _ in os.walk(place):  # the originals may be read-only
                os.chmod(folder, 0o700)
        elif source is work or source.name != work.name:
            shutil.copyfile(source, here / source.name)
    return here if work.is_dir() else here / work.name


def _forget_others(libraries: list[str], provided: Sequence[Path]) -> None:
    """Leave the work nothing to import but libraries, its own files and what is provided."""
    allowed = (*(entry + os.sep for entry in libraries), *map(str, provided))
    others = tuple(entry + os.sep for entry in sys.path if entry not in libraries)
    for name, module in list(sys.modules.items()):
        file = str(getattr(module, "__dict__", {}).get("__file__"))
        if name != "__main__" and file.startswith(others) and not file.startswith(allowed):
            del sys.modules[name]
    sys.path[:] = [os.getcwd(), *libraries]
