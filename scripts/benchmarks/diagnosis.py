"""The diagnosis.

Each run has the defaults. The Garnet has 4 actions and 3 successors; at its size the diagnosis
[leaves some parts out](convergence.md#the-budget).
"""

import warnings
from functools import partial

import sarl
from benchmarks.table import Header, seconds
from sarl.gym.make import make_env

TASKS = {
    "Taxi": ("Taxi", {}),
    "rainy Taxi": ("Taxi", {"is_rainy": True}),
    "a Garnet of 100,000 states": ("sarl/Garnet-v0", {"n_states": 100_000}),
}


def rows():
    warnings.simplefilter("ignore", sarl.Notice)
    yield Header(["task", "`train`, 10⁷ steps", "`diagnose`"])
    for name, made in TASKS.items():
        train = partial(sarl.train, make_env(*made), steps=10**7)
        times = seconds(train, partial(sarl.diagnose, train()), repeats=1)
        yield name, *(f"{taken:.2f} s" for taken in times)
