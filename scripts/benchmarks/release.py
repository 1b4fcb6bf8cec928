"""Beside the first release.

Version 0.1.0 is unpacked from the history of this clone. Each time is the median of three new
processes, run in turns. An empty cache is a new NUMBA_CACHE_DIR. The million states are a Garnet
with 4 actions and 3 outcomes, and the call includes the exact values.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.table import Row, seconds

ROOT, FIRST = Path(__file__).parents[2], "837df8f"
TRAIN = ["-m", "sarl", "train", "FrozenLake-v1"]
TIMED = """
import sys, time, sarl
sys.path.append("scripts")
from benchmarks.solvers import garnet_columns
def timed(env, steps):
    started = time.perf_counter()
    sarl.train(env, steps=steps)
    return time.perf_counter() - started
def garnet(states):
    return sarl.MDP.from_outcomes(*garnet_columns(states))
"""
SMALL = """
names = "FrozenLake", "FrozenLake8x8", "Taxi"
print(sum(min(timed(name, 10**7) for _ in range(4)) for name in names))
"""
LARGE = "timed(garnet(30_000), 10**5); print(timed(garnet(10**6), 10**7))"
OPEN_LAKE = ["S" + "F" * 29, *["F" * 30] * 28, "F" * 29 + "G"]
SOLVED = {
    "FrozenLake 8×8": "'FrozenLake8x8-v1'",
    "CliffWalking": "'CliffWalking'",
    "Taxi": "'Taxi'",
    "an open 30×30 lake": f"gymnasium.make('FrozenLake-v1', desc={OPEN_LAKE})",
}


def python(root, cache, arguments):
    """Run in that source tree. With no cache, in a new one."""
    with tempfile.TemporaryDirectory() as empty:
        path = os.pathsep.join([str(root), str(root / "envs")])
        env = {**os.environ, "PYTHONPATH": path, "NUMBA_CACHE_DIR": str(cache or empty)}
        command = [sys.executable, "-Wignore", *arguments]
        return subprocess.run(command, cwd=root, env=env, check=True, capture_output=True).stdout


def compared(what, beside, ours, theirs):
    return Row(what, beside, f"{ours / theirs:.2f}× the time ({ours:.1f} s, {theirs:.1f} s)")


def rows():
    with tempfile.TemporaryDirectory() as folder:
        first, cache = Path(folder), Path(folder, "cache")
        archive = subprocess.check_output(["git", "archive", FIRST], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=first, check=True)
        for what, kept in (("an empty cache", None), ("compiled already", cache)):
            jobs = [partial(python, root, kept, TRAIN) for root in (ROOT, first)]
            yield compared(
                f"`sarl train FrozenLake-v1`, {what}", "0.1.0", *seconds(*jobs, repeats=3)
            )
        for what, program in (
            ("10⁷ compiled steps on each of the two lakes and Taxi", SMALL),
            ("10⁷ steps on a million states", LARGE),
        ):
            rounds = [
                [float(python(root, cache, ["-c", TIMED + program])) for root in (ROOT, first)]
                for _ in range(3)
            ]
            yield compared(what, "0.1.0", *np.median(rounds, axis=0))
        for name, env in SOLVED.items():
            solve = ["-c", f"import gymnasium, sarl; sarl.solve({env}, 0.99)"]
            times = seconds(
                *(partial(python, ROOT, own, solve) for own in (None, cache)), repeats=3
            )
            yield compared(f"`solve` on {name}, an empty cache", "compiled already", *times)
