"""A study's folder: one JSON file for the design, and one for each run. See docs/studies.md."""

import json
import math
import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from sarl.files.text import FilePath, read_text
from sarl.study.axes import check_count, seeds_of
from sarl.study.job import OPTIONAL_METRICS, Design, RunResult, RunResults, Setting
from sarl.support import checks
from sarl.support.atomic import sweep, write_text
from sarl.support.errors import InputError, InputTypeError, notify, place_in, without_folders
from sarl.training.history import CHECKPOINT, SINCE_FORMAT_1

VERSION = 3
DESIGN = "study.json"
DRAWINGS = ("curves.png", "report.html")
TABLES = ("history.csv", "summary.csv", "differences.csv", "failures.csv")

_STUDY, _RUN = "sarl-study", "sarl-study-run"
_MAX_BYTES = 200_000_000
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)
"""What reading raises, if a file does not hold what it should."""


class _Newer(InputError):
    pass


class Store:
    """Every file is written whole or not at all, so a study can be killed at any moment."""

    def __init__(self, folder: FilePath) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise InputTypeError(f"the folder is {folder!r}; give the name of one")
        self.folder = Path(os.path.expanduser(folder))

    def write_design(self, design: Design) -> None:
        """Record what is being asked for. Runs of earlier designs stay, under their own keys."""
        if os.path.exists(self.folder / DESIGN):
            try:
                _read(self.folder / DESIGN, _STUDY)
            except _Newer:
                raise
            except _DAMAGE:
                raise InputError(
                    f"{self.folder / DESIGN} is not a sarl study's, and would be overwritten; "
                    "remove it, or choose another folder"
                ) from None
            foreign = [name for name in TABLES if not _is_table(self.folder / name)]
        else:
            foreign = [*TABLES, *DRAWINGS]
        for name in foreign:
            if os.path.lexists(self.folder / name):
                raise InputError(
                    f"{self.folder / name} is not a study's, and would be overwritten; move it, or "
                    "choose another folder"
                )
        settings = [setting._asdict() for setting in design.settings]
        _write(self.folder / DESIGN, _STUDY, {**design._asdict(), "settings": settings})
        for folder in (self.folder, *self.folder.glob("runs/*/")):
            sweep(folder)

    def read_design(self) -> Design:
        """Return what the folder's latest study asked for."""
        path = self.folder / DESIGN
        if not os.path.isfile(path):
            raise InputError(f"{self.folder} has no {DESIGN}; give the folder that a study wrote")
        try:
            return _design(_read(path, _STUDY))
        except _Newer:
            raise
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged ({error}); run the study again") from None

    def write(self, key: str, result: RunResult) -> None:
        """Keep one run."""
        data: dict[str, object] = {
            "key": key,
            "seed": result.seed,
            "history": {name: _numbers(result.history[name]) for name in CHECKPOINT.names or ()},
            "error": result.error,
            "traceback": without_folders(place_in(result.traceback)),
            "notices": result.notices,
            "metrics": {name: _numbers(column) for name, column in (result.metrics or {}).items()},
            "fixed_point": result.fixed_point,
            "reusable": result.reusable,
        }
        _write(self.folder / "runs" / key / f"{result.seed}.json", _RUN, data)

    def read(self, design: Design) -> RunResults:
        """Return the design's runs that are here and whole, those that failed too."""
        results: RunResults = {setting.key: {} for setting in design.settings}
        damaged = []
        for key, found in results.items():
            folder = self.folder / "runs" / key
            present = set(os.listdir(folder)) if os.path.isdir(folder) else set()
            for seed in design.seeds:
                if (name := f"{seed}.json") in present:
                    try:
                        found[seed] = _result(_read(folder / name, _RUN), key, seed, design)
                    except _Newer:
                        raise
                    except _DAMAGE:
                        damaged.append(folder / name)
        if damaged:
            notify(f"{len(damaged):,} stored run(s) are damaged and count as missing: {damaged[0]}")
        return results


def _is_table(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as stream:
        return b"env,learner,step_size," in stream.read(25)  # with room for a byte-order mark
    return False


def _numbers(column: np.ndarray) -> list[float | str]:
    return [x if math.isfinite(x) else str(x) for x in column.tolist()]


def _write(path: Path, kind: str, data: dict[str, object]) -> None:
    marked = {"format": kind, "format_version": VERSION, **data}
    write_text(path, json.dumps(marked, allow_nan=False) + "\n", sweeps=False)


def _read(path: Path, kind: str) -> dict:
    data = json.loads(read_text(path, "utf-8", limit=_MAX_BYTES))
    if data["format"] != kind:
        raise ValueError("it is another kind of file")
    if checks.whole("format_version", data["format_version"]) > VERSION:
        raise _Newer(
            f"{path} has format version {data['format_version']}, and this sarl reads up to "
            f"{VERSION}; upgrade sarl"
        )
    return data


def _design(data: dict) -> Design:
    settings = [Setting(s["key"], s["labels"], str(s["learner"])) for s in data["settings"]]
    seeds, columns = seeds_of(list(data["seeds"])), list(settings[0].labels)
    check_count(len(settings), len(seeds))
    for key, labels, _ in settings:
        plain = all(isinstance(label, str | int | float | None) for label in labels.values())
        if not (re.fullmatch("[0-9a-f]{24}", key) and plain and list(labels) == columns):
            raise ValueError("a setting has a bad key or bad labels")
    if columns[:3] != ["env", "learner", "step_size"]:
        raise ValueError("a label is missing")
    unit = checks.one_of("unit", data["unit"], ("step", "episode"))
    software = {name: str(version) for name, version in data["software"].items()}
    metrics = list(map(str, data.get("metrics", ())))
    return Design(settings, seeds, unit, checks.whole("budget", data["budget"]), software, metrics)


def _result(data: dict, key: str, seed: int, design: Design) -> RunResult:
    if (data["key"], data["seed"]) != (key, seed):
        raise ValueError("it is another run's file")
    history = np.zeros(len(data["history"]["step"]), CHECKPOINT)
    for name in CHECKPOINT.names or ():
        lacking = name in SINCE_FORMAT_1 and name not in data["history"]
        column = [math.nan] * len(history) if lacking else data["history"][name]
        history[name] = np.array(column, CHECKPOINT[name]).reshape(len(history))
    error = None if data["error"] is None else without_folders(str(data["error"]))
    if error is None and history[design.unit][-1] != design.budget:
        raise ValueError("it ends early")
    metrics = {
        name: np.array(data["metrics"][name], np.float64).reshape(len(history))
        for name in (design.metrics if error is None else ())
        if name in data["metrics"] or name not in OPTIONAL_METRICS
    }
    return RunResult(
        seed,
        history,
        error,
        str(data["traceback"]),
        tuple(map(str, data["notices"])),
        metrics,
        tuple(map(float, data.get("fixed_point", ()))),
        reusable=checks.flag("reusable", data.get("reusable", True)),
    )
