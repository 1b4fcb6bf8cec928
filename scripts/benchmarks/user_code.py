"""Your own environment.

The environment is a slippery 10×10 grid whose `step` is five lines. The loop beside it keeps a dict
of rows: once of NumPy rows, as most people write it, and once of lists, which is the fastest that
Python gets. Whole `train` calls with no flags are timed, adapting and deriving included.
"""

import random
import warnings
from collections import defaultdict
from functools import partial

import numpy as np

import sarl
from benchmarks.plain import q_learning_with_lists
from benchmarks.table import Header, rounded, seconds

SHORT, LONG = 200_000, 10**8
MOVES = ((-1, 0), (0, 1), (1, 0), (0, -1))


class Grid:
    actions = (0, 1, 2, 3)

    def reset(self):
        self.at = (0, 0)
        return self.at

    def step(self, action):
        if random.random() < 0.1:
            action = random.randrange(4)
        (row, column), (down, right) = self.at, MOVES[action]
        self.at = (min(max(row + down, 0), 9), min(max(column + right, 0), 9))
        return self.at, -1.0, self.at == (9, 9)


def with_arrays():
    env, Q = Grid(), defaultdict(lambda: np.zeros(4))
    state = env.reset()
    for _ in range(SHORT):
        row = Q[state]
        action = random.randrange(4) if random.random() < 0.1 else np.argmax(row)
        state, reward, done = env.step(action)
        row[action] += 0.1 * (reward + (0.0 if done else 0.99 * np.max(Q[state])) - row[action])
        if done:
            state = env.reset()


def rows():
    warnings.simplefilter("ignore", sarl.Notice)
    *loops, live, longer = seconds(
        with_arrays,
        lambda: q_learning_with_lists(Grid(), 4, SHORT),
        partial(sarl.train, Grid, steps=SHORT),
        partial(sarl.train, Grid, steps=5 * SHORT),
    )
    (derived,) = seconds(partial(sarl.train, Grid, steps=LONG, model="derive"), repeats=2)
    yield Header(["speed, times that of the loop with", "NumPy rows", "lists"])
    for what, steps, taken in (
        ("live, with a growing table, 200,000 steps", SHORT, live),
        ("the same, 10⁶ steps", 5 * SHORT, longer),
        ("derived and compiled, 10⁸ steps", LONG, derived),
    ):
        yield what, *(rounded(loop / SHORT * steps / taken) for loop in loops)
