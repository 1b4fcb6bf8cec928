"""Speed of training.

These are whole `train` calls from an id, with set-up and the default log: 10⁷ steps compiled, and
60,000 live. "ε-greedy" is `QLearning(step_size="(10/(9+n))^0.85", explore=EpsilonGreedy())`. The C
loop (`loop.c`, `-O3 -march=native`) makes its draws and ends with its table and ledger, but is
given the model, and has no log. The default learner also keeps an average and a table of novelty.
The other learners have their defaults, on FrozenLake 8×8.
"""

import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np

import sarl
from benchmarks import in_c
from benchmarks.plain import plain_q_learning
from benchmarks.table import Header, rounded, seconds
from sarl.gym.make import make_env

LONG, SHORT = 10**7, 60_000
OTHERS = [sarl.TD0, sarl.SARSA, sarl.ExpectedSARSA, sarl.DoubleQLearning, sarl.SARSALambda]
# Through a small process in between, since a child's peak starts at its parent's size.
PEAK = """
import resource, subprocess, sys
program = "import sarl; sarl.train({!r}, steps={})"
subprocess.run([sys.executable, "-Wignore", "-c", program], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def ids():
    return [make_env(name).spec.id for name in ("FrozenLake", "FrozenLake8x8", "Taxi")]


def engines(c_loop):
    columns = []
    for name in ids():
        jobs = [
            partial(plain_q_learning, name, SHORT),
            partial(sarl.train, name, steps=SHORT, engine="live"),
            partial(sarl.train, name, steps=LONG),
            partial(sarl.train, name, in_c.LEARNER, LONG),
        ]
        if c_loop:
            model = sarl.MDP.from_env(name)
            jobs.append(partial(c_loop, model, LONG))
            jobs.append(partial(sarl.train, model, in_c.LEARNER, LONG, checkpoints=1))
            assert np.array_equal(jobs[4](), jobs[3]().Q), "the C loop is no longer the same loop"
        plain, live, default, greedy, *c = seconds(*jobs)
        column = {}
        if c:
            column["compiled ε-greedy, as a share of the C loop's speed"] = c[0] / greedy
            column["the same, given the model, with one checkpoint"] = c[0] / c[1]
        column |= {
            "compiled ε-greedy, times the plain loop's speed": plain / SHORT * LONG / greedy,
            "compiled default, times the plain loop's speed": plain / SHORT * LONG / default,
            "compiled default, million steps a second": LONG / default / 1e6,
            "live default, times the plain loop's speed": plain / live,
        }
        if sys.platform != "win32":
            column["peak memory at 10⁸ steps, over that at 10⁷"] = peak(name, 10) / peak(name, 1)
        columns.append(column)
    yield Header(["Q-learning, one core", "FrozenLake 4×4", "8×8", "Taxi", "geometric mean"])
    for what in columns[0]:
        each = [column[what] for column in columns]
        yield what, *map(rounded, [*each, statistics.geometric_mean(each)])


def peak(name, multiple):
    return int(subprocess.check_output([sys.executable, "-c", PEAK.format(name, multiple * LONG)]))


def learners():
    jobs = [
        partial(sarl.train, "FrozenLake8x8-v1", cls(), LONG) for cls in [sarl.QLearning, *OTHERS]
    ]
    ours, *others = seconds(*jobs, repeats=2)
    yield Header(["learner", *(cls.__name__ for cls in OTHERS)])
    yield "speed, as a share of QLearning's", *(f"{ours / taken:.2f}" for taken in others)


def rows():
    warnings.simplefilter("ignore", sarl.Notice)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield from engines(in_c.build(folder))
    yield from learners()
