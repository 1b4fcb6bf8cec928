"""What every benchmark returns, and how it takes a time."""

import os
import subprocess
import sys
import time
from collections.abc import Callable


class Header(tuple):
    """The labels of a table's columns. A benchmark yields one, and then that table's rows."""


def rounded(ratio: float) -> str:
    """Write a ratio with no more digits than a timing can bear."""
    return f"{ratio:,.{0 if ratio >= 10 else 1 if ratio >= 3 else 2}f}"


def seconds(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return each job's least time after one warm-up. They take turns, so drift hits all alike."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for job, taken in zip(jobs, times, strict=True):
            started = time.perf_counter()
            job()
            taken.append(time.perf_counter() - started)
    return [min(taken[1:]) for taken in times]


def python_with(module: str) -> str | None:
    """Return the first of the Pythons in SARL_PEERS_PYTHON, and then this one, that has a peer."""
    listed = filter(None, os.environ.get("SARL_PEERS_PYTHON", "").split(os.pathsep))
    probe = f"import importlib.util, sys; sys.exit(not importlib.util.find_spec({module!r}))"
    return next(
        (p for p in [*listed, sys.executable] if not subprocess.call([p, "-c", probe])), None
    )
