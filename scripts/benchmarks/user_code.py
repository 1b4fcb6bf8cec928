"""Your own environment and your own parts.

The environment is a slippery 10×10 grid whose `step` is five lines. The plain loop is Q-learning
on it, with a dict of rows, ε = 0.1 and a constant α: once with NumPy rows and `np.argmax`, as most
people write it, and once with lists and `max`, which is the fastest that Python gets. Whole `train`
calls are timed, adapting and deriving included, each the median of five after one warm-up. The
user's parts are those of docs/extending.md, for 10⁷ steps on FrozenLake 8×8.
"""

import random
import re
import tempfile
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

import sarl
from benchmarks.table import Row, seconds
from sarl.support.user_files import load_module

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


def plain(new_row, argmax, best):
    env, Q = Grid(), defaultdict(new_row)
    state = env.reset()
    for _ in range(SHORT):
        row = Q[state]
        action = random.randrange(4) if random.random() < 0.1 else argmax(row)
        state, reward, done = env.step(action)
        row[action] += 0.1 * (reward + (0.0 if done else 0.99 * best(Q[state])) - row[action])
        if done:
            state = env.reset()


def environment():
    arrays, lists, live, derived = seconds(
        partial(plain, lambda: np.zeros(4), np.argmax, np.max),
        partial(plain, lambda: [0.0] * 4, lambda row: row.index(max(row)), max),
        partial(sarl.train, Grid, steps=SHORT),
        partial(sarl.train, Grid, steps=LONG, model="derive"),
    )
    for kind, taken in (("NumPy rows", arrays), ("lists", lists)):
        beside, gain = f"the plain loop with {kind}", taken / SHORT * LONG / derived
        yield Row("live, with a table that grows", beside, f"{taken / live:.2f}×")
        yield Row("10⁸ steps, deriving included", beside, f"{gain:.0f}×")


def parts():
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[:4])
        Path(folder, "mine.py").write_text(
            re.sub(r"^(check_l|run =|print).*", "", code, flags=re.M)
        )
        mine = load_module(Path(folder, "mine.py"))
    learners = {
        "a user's learner with a second table": mine.LaggedQ(),
        "a user's explorer with counts": sarl.QLearning(explore=mine.LeastTried()),
        "both": mine.LaggedQ(explore=mine.LeastTried()),
    }
    jobs = [
        partial(sarl.train, "FrozenLake8x8-v1", learner, 10**7)
        for learner in (None, *learners.values())
    ]
    ours, *others = seconds(*jobs)
    for what, taken in zip(learners, others, strict=True):
        yield Row(what, "QLearning", f"{ours / taken:.2f}×")


def rows():
    warnings.simplefilter("ignore", sarl.Notice)
    return [*environment(), *parts()]
