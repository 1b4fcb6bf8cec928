"""Checking where output will go, and what ``train`` and ``resume`` print and write."""

import itertools
import os
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from sarl.cli import folders
from sarl.cli.advice import command_for
from sarl.cli.console import FAILED, INTERRUPTED, on_terminal, say, say_json, tell
from sarl.cli.folders import FIGURE, PAGE, SAVED_RUN, TABLES
from sarl.support.atomic import WriteError, claimed, replacing
from sarl.support.errors import InputError, notify
from sarl.support.progress import despite_termination

if TYPE_CHECKING:
    from sarl.diagnostics.diagnosis import Diagnosis
    from sarl.training.run import Run

_PLAYED = 100  # episodes
_EXIT_CODES = {"interrupted": INTERRUPTED, "diverged": FAILED}


def check_outputs(paths: Iterable[Path], force: bool = False) -> None:
    """Refuse files that exist, unless forced, and places that cannot be written. Leave no trace."""
    for path in paths:
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder; give the name of a file")
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"{path} is a device or a pipe; give the name of a file")
        if os.path.lexists(path) and not force:
            raise InputError(f"{path} exists; choose another place, or add --force to replace it")
        _check_writable(path)


def _check_writable(path: Path) -> None:
    """Refuse a file that could not be made, by making its like in a scratch folder."""
    target = Path(os.path.abspath(path))
    existing = next((folder for folder in target.parents if os.path.lexists(folder)), target.parent)
    try:
        with tempfile.TemporaryDirectory(prefix=".", dir=existing) as scratch:
            probe = Path(scratch, target.relative_to(existing))
            probe.parent.mkdir(parents=True, exist_ok=True)
            probe.touch()
    except OSError as error:
        cause = error.strerror if os.path.isdir(existing) else f"{existing} is not a folder"
        raise WriteError(f"cannot write {path}: {cause}; choose another place") from None


class Outputs:
    """Where a run's results go. Making one checks the places, and writes nothing.

    ``report`` is a path, or "" for the usual one. In the folder of ``continued``, a saved run, our
    own files may be written again without ``force``. With no ``out``, the run alone is saved, in a
    fresh folder, unless ``save`` is false.
    """

    def __init__(
        self,
        out: Path | None,
        report: str | None,
        save_every: float | None,
        force: bool,
        as_json: bool,
        continued: Path | None = None,
        verbose: bool = False,
        save: bool = True,
    ) -> None:
        folders.check_saving(out, save)
        if not save and save_every is not None:
            raise InputError("--save-every saves, and --no-save does not; keep one")
        self.out, self.as_json, self.verbose = out, as_json, verbose
        self.page = None if report is None else Path(report or Path(out or "", PAGE))
        self._save, self._save_every, self._force = save, save_every, force
        self._saved: Path | None = None
        self._files = []
        if out is not None:
            self._files = [out / SAVED_RUN, *(out / f"{n}.csv" for n in TABLES), out / FIGURE]
        self._continues = bool(continued and out and _same(continued, out / SAVED_RUN))
        if self.page is not None:
            others = (other for path in self._files for other in (path, *path.parents))
            if any(_same(self.page, other) for other in others):
                raise InputError(f"--out writes {self.page} too; give --report another name")
        self._check()
        separate_page = self.page if report or out is None else None
        self._used_paths = (None, None) if force or continued else (out, separate_page)

    def _check(self) -> None:
        ours = (
            [self._files[0], *folders.our_files(self.out)] if self.out and self._continues else []
        )
        for path in (*self._files, *filter(None, [self.page])):
            check_outputs([path], self._force or any(_same(path, other) for other in ours))

    def produce(self, work: Callable[..., "Run"], tolerance: float | None, name: str) -> None:
        """Call `train` or `resume` with its remaining arguments, then write and print the run."""
        with ExitStack() as stack:
            folder = self.out
            if folder is None and self._save:
                folder = stack.enter_context(folders.fresh_folder(name))
            saved = self._saved = folder and folder / SAVED_RUN
            new = [path for path in (saved, *saved.parents) if not path.exists()] if saved else []
            try:
                with claimed(saved) if saved else nullcontext():
                    self._check()  # again, as another run may have finished meanwhile
                    self._produce(work, tolerance)
            except BaseException as error:
                _remove_if_empty(new)
                self._rescue(error)
                raise

    def _rescue(self, error: BaseException) -> None:
        """Say where the training so far is. If saving has failed, find it another place."""
        run, place = vars(error).get("run"), vars(error).get("saved_to")
        if self._saved is None or run is None or not run.steps or isinstance(error, SystemExit):
            return
        for folder in () if place else (os.curdir, tempfile.gettempdir()):
            with suppress(OSError):
                other = Path(folder, f"rescued-{uuid.uuid4().hex[:8]}.sarl")
                run.save(other)
                place = other
                break
        if place:
            tell(
                f"the {run.steps:,} steps so far are saved in {place}; `sarl resume` goes on, "
                "with --env for an environment of your own"
            )

    def _produce(self, work: Callable[..., "Run"], tolerance: float | None) -> None:
        stop = None
        if tolerance is not None:
            from sarl.diagnostics.tolerance import Tolerance

            stop = Tolerance(tolerance)
        work = partial(work, stop=stop, progress=on_terminal(), save_to=self._saved, overwrite=True)
        if self._save_every is not None:
            work = partial(work, save_every=self._save_every)
        with self._clearing_stale(), redirect_stdout(sys.stderr):  # an environment may print
            run, ending = despite_termination(work)
            run = self._with_return(run)
        if tolerance is not None and run.stop_reason in ("steps", "episodes"):
            notify(f"the budget ran out before the tolerance of {tolerance:g} was reached")
        diagnosis = None
        try:
            self._write_folder(run)
        finally:
            # After the files, which a closed pipe must not cost; and even if the disk is full.
            if self.page is not None or not self.as_json:
                from sarl.diagnostics.diagnose import brief_diagnosis, diagnose

                judge = diagnose if self.verbose or self.page is not None else brief_diagnosis
                with redirect_stdout(sys.stderr):  # a diagnosis may play the environment
                    diagnosis = judge(run, tolerance=tolerance)
            try:
                self._write_page(run, diagnosis)
            finally:
                self._show(run, diagnosis, tolerance)
        if ending is not None:
            raise ending
        if run.stop_reason in _EXIT_CODES:
            raise typer.Exit(_EXIT_CODES[run.stop_reason])

    @contextmanager
    def _clearing_stale(self) -> Iterator[None]:
        """Once the folder's run has been replaced, remove our files that will not be renewed."""
        if self.out is None or not (earlier := folders.our_files(self.out)):
            yield
            return
        if self.page is None and self.out / PAGE in earlier:
            self.page = self.out / PAGE
        saved, renewed = self._files[0], []
        before = saved.stat()
        try:
            yield
            renewed = [path for path in earlier if self.page and _same(path, self.page)]
            renewed += self._files
        finally:
            if not os.path.samestat(before, now := saved.stat()) or now.st_mtime != before.st_mtime:
                folders.remove_stale(earlier, renewed)

    def _with_return(self, run: "Run") -> "Run":
        """Play the agent, where neither a model nor --evaluate has said how good it is."""
        from sarl.training.evaluate import evaluated
        from sarl.training.run import Run, data_of

        if run.stop_reason in _EXIT_CODES:
            return run
        try:
            played = evaluated(data_of(run), _PLAYED)
        except Exception as error:  # the environment may raise anything, and the run must be kept
            notify(f"playing the agent failed with {error!r}, so its return is not known")
            return run
        if played is not data_of(run) and self._saved is not None:
            Run(played).save(self._saved, overwrite=True)
        return Run(played)

    def _write_folder(self, run: "Run") -> None:
        if self._saved is None or not run.steps:
            return
        if self.out is None:
            tell(f"saved the run in {self._saved.parent}")
            return
        from sarl.files.text import write_csv

        for name in TABLES:
            write_csv(getattr(run, name), self.out / f"{name}.csv")

        from sarl.reporting.figure import png
        from sarl.reporting.plot import plot

        with replacing(self.out / FIGURE) as stream:
            stream.write(png(plot(run)))
        tables = ", ".join(f"{name}.csv" for name in TABLES)
        tell(f"wrote {tables}, {FIGURE} and {SAVED_RUN} in {self.out}")

    def _write_page(self, run: "Run", diagnosis: "Diagnosis | None") -> None:
        if self.page is not None and diagnosis is not None and run.steps:
            from sarl.reporting.page import write_page

            with redirect_stdout(sys.stderr):
                write_page(run, diagnosis, self.page)
            tell(f"wrote {self.page}")

    def _show(self, run: "Run", diagnosis: "Diagnosis | None", tolerance: float | None) -> None:
        if self.as_json:
            from sarl.diagnostics.diagnose import status_of
            from sarl.training.run import data_of

            # Not run.history, which would import pandas for the sake of one row.
            row = data_of(run).log.last() | ({} if run.gain is None else {"gain": run.gain})
            with redirect_stdout(sys.stderr):
                status = diagnosis.status if diagnosis else status_of(run, tolerance)
            say_json({**row, "status": status})
        elif diagnosis is not None:
            short = short_summary(run, diagnosis, self._saved, self._fresh_output_flags())
            say(f"{run!r}\n\n{diagnosis}" if self.verbose else short)

    def _fresh_output_flags(self) -> list[str]:
        """Return the flags with which the same command runs again, and replaces nothing."""
        out, page = self._used_paths
        flags = []
        if out is not None:
            folder = out / "run" if out.name in ("", "..") else out
            flags += ["--out", _unused(folder.parent, folder.name)]
        if page is not None:
            other = _unused(page.parent, page.stem, page.suffix)
            flags += ["--report", other] if page.suffix == ".html" else [f"--report={other}"]
        return flags


def _unused(folder: Path, stem: str, ending: str = "") -> str:
    """Return the first of stem-2, stem-3, … that does not exist."""
    others = (folder / f"{stem}-{number}{ending}" for number in itertools.count(2))
    return str(next(other for other in others if not os.path.lexists(other)))


def short_summary(
    run: "Run", diagnosis: "Diagnosis", saved: Path | None, flags: Sequence[str] = ()
) -> str:
    """Return the dozen lines, at most, that are printed without --verbose."""
    early = "" if run.stop_reason in ("steps", "episodes") else f", ended by: {run.stop_reason}"
    heading = f"{run.name}, {run.learner.name}, {run.steps:,} steps{early} (--verbose says more)"
    if (summary := diagnosis.summary) is None:
        return f"{heading}\n{diagnosis.verdict}"
    command = command_for(run, summary.advice, saved, list(flags)) if summary.advice else None
    return "\n".join(summary.lines(heading, command))


def saved_file(run: Path) -> Path:
    """Return the file of a saved run that may be named by its folder."""
    return run / SAVED_RUN if os.path.isdir(run) else run


def _same(first: Path, second: Path) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)


def _remove_if_empty(new: list[Path]) -> None:
    """Take back a new run.sarl that holds no step, and the folders made for it."""
    if not new:
        return
    from sarl.training.run import load

    with suppress(OSError, InputError):
        if new[0].exists() and load(new[0]).steps == 0:
            new[0].unlink()
        for folder in new[1:]:
            folder.rmdir()
