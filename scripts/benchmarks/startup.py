"""The command line.

Each command is a new process, with Python's bytecode cached, and a figure is its processor time.
Of a warm `sarl train`, nearly half is imports, two fifths the verdict's simulation of 11 million
more steps, and under a tenth the training. The row of an empty compile cache needs an earlier
release: give its git revision or its folder in `SARL_EARLIER`.
"""

import io
import os
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.table import Header

ROOT = Path(__file__).resolve().parents[2]
_IMPORTS = "import gymnasium, numba, pandas"
_TRAIN = "train FrozenLake-v1"
_COMMANDS = _TRAIN, f"{_TRAIN} --json", "--help"


def _processor_time(arguments: list[str], source: Path, cache: Path, folder: Path) -> float:
    variables = dict(os.environ, NUMBA_CACHE_DIR=str(cache))
    variables["PYTHONPATH"] = os.pathsep.join([str(source), str(source / "envs")])
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    before = os.times()
    command = [sys.executable, *arguments]
    subprocess.run(command, check=True, capture_output=True, cwd=folder, env=variables)
    after = os.times()
    spent = after.children_user + after.children_system
    # Windows does not count a child's time.
    return spent - before.children_user - before.children_system or after.elapsed - before.elapsed


def _least(jobs: list[Callable[[], float]], repeats: int) -> list[float]:
    turns = [[job() for job in jobs] for _ in range(repeats)]
    return [min(times) for times in zip(*turns, strict=True)]


def _source_of(release: str, folder: Path) -> Path:
    if Path(release, "sarl").is_dir():
        return Path(release).resolve()
    command = ["git", "archive", "--format=zip", release, "--", "sarl", "envs"]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=ROOT).stdout
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder


def _row(what: str, beside: str, time: float, other: float) -> tuple[str, ...]:
    return what, f"{time:.2f} s", beside, f"{other:.2f} s", f"{time / other:.2f}"


def rows(repeats: int = 7, cold_repeats: int = 3) -> list[tuple[str, ...]]:
    earlier = os.environ.get("SARL_EARLIER")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def job(arguments: list[str], source: Path = ROOT, cold: bool = False):
            def cache() -> Path:
                return Path(tempfile.mkdtemp(dir=folder)) if cold else folder / "cache"

            return lambda: _processor_time(arguments, source, cache(), folder)

        def sarl(command: str, source: Path = ROOT, cold: bool = False):
            return job(["-m", "sarl", *command.split()], source, cold)

        sarl(_TRAIN)()  # fills the caches
        imports, *times = _least([job(["-c", _IMPORTS]), *map(sarl, _COMMANDS)], repeats)
        found = [
            _row(f"`sarl {command}`", f'`python -c "{_IMPORTS}"`', time, imports)
            for command, time in zip(_COMMANDS, times, strict=True)
        ]
        if earlier:
            source = _source_of(earlier, folder / "earlier")
            job(["-m", "compileall", "-q", str(source / "sarl"), str(source / "envs")])()
            cold = _least([sarl(_TRAIN, each, cold=True) for each in (ROOT, source)], cold_repeats)
            version = re.findall(
                r'__version__ = "(.*)"', (source / "sarl/__init__.py").read_text()
            )[0]
            what = f"`sarl {_TRAIN}`, with an empty compile cache"
            found.append(_row(what, f"the same in {version}", *cold))
    return [Header(["command", "time", "beside", "its time", "ratio"]), *found]
