"""Reading files.

Each file has a million random rows. sarl's time includes decoding, checking, and building the log
or the model; `pandas.read_csv` only parses. Memory is the peak that `tracemalloc` sees.
"""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import sarl
from benchmarks.table import Header, seconds
from sarl.files.models import read_problem
from sarl.files.text import write_csv

ROWS = 1_000_000
ACTIONS, OUTCOMES = 4, 5


def write_log(path: Path, size: int, words: bool = False) -> None:
    rng = np.random.default_rng(0)
    labels = 1 + rng.choice(size // 3, size // 200, replace=False)
    states = rng.choice(np.char.add("room", labels.astype(str)) if words else labels, size + 1)
    actions = rng.choice(["up", "down", "left", "right"] if words else [1, 2, 3, 4], size)
    rewards = rng.normal(size=size) if words else rng.integers(-10, 10, size)
    write_csv(pd.DataFrame({"s": states[:-1], "a": actions, "r": rewards, "sp": states[1:]}), path)


def write_model(path: Path, size: int, format: str) -> None:
    rng = np.random.default_rng(0)
    state, action = np.divmod(np.arange(size) // OUTCOMES, ACTIONS)
    probability = rng.dirichlet(np.ones(OUTCOMES), size // OUTCOMES).ravel()
    columns = (state, action, rng.choice(state, size), probability, rng.normal(size=size))
    gamma = 0.9 if format == "keyword" else None
    sarl.write_mdp(sarl.MDP.from_outcomes(*columns, gamma=gamma), path, format, force=True)


def peak_bytes(job: Callable[[], object]) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def rows():
    spaced = {"sep": " ", "header": None, "skiprows": 3, "nrows": ROWS}
    kinds = {
        "a log of whole numbers": (write_log, {}),
        "a log of words": (partial(write_log, words=True), {}),
        "a CSV model": (partial(write_model, format="csv"), {}),
        "a keyword model": (partial(write_model, format="keyword"), spaced),
    }
    growth = [f"{what}, over that of 100,000 rows" for what in ("time", "memory")]
    yield Header(["file", "time", "over `read_csv`'s", *growth])
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large"), Path(folder, "small")
        for kind, (write, options) in kinds.items():
            write(large, ROWS)
            write(small, ROWS // 10)
            jobs = partial(read_problem, large), partial(read_problem, small)
            ours, tenth, baseline = seconds(
                *jobs, partial(pd.read_csv, large, **options), repeats=2
            )
            time, memory = ours / tenth, peak_bytes(jobs[0]) / peak_bytes(jobs[1])
            yield (
                kind,
                f"{ours:.2f} s",
                *(f"{ratio:.1f}" for ratio in (ours / baseline, time, memory)),
            )
