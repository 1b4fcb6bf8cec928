"""Deriving a model.

Both tasks have 4 actions with 3 outcomes each. The lake has a table P that grows with it; the grid
works its moves out.
"""

import random
import warnings
from functools import partial

from gymnasium.envs.toy_text import FrozenLakeEnv

from benchmarks.table import Header, seconds
from sarl.gym.derive.derive import derive

_MOVES = ((0, -1), (1, 0), (0, 1), (-1, 0))


class Grid:
    n_actions = 4

    def __init__(self, height: int, width: int) -> None:
        self.last = height - 1, width - 1

    def reset(self) -> tuple[int, int]:
        self.square = 0, 0
        return self.square

    def step(self, action: int) -> tuple[tuple[int, int], float, bool]:
        down, right = _MOVES[(action + random.randint(-1, 1)) % 4]
        row, column = self.square[0] + down, self.square[1] + right
        self.square = min(max(row, 0), self.last[0]), min(max(column, 0), self.last[1])
        return self.square, -1.0, self.square == self.last


def _lake(height: int, width: int) -> FrozenLakeEnv:
    squares = "S" + "F" * (height * width - 2) + "G"
    return FrozenLakeEnv(desc=[squares[i : i + width] for i in range(0, len(squares), width)])


def rows():
    yield Header(["task", "1,000 states", "10,000 states", "ratio"])
    for name, make in (("a plain grid", Grid), ("a slippery lake", _lake)):
        jobs = [partial(derive, make(*shape)) for shape in ((25, 40), (100, 100))]
        with warnings.catch_warnings(action="ignore"):
            small, large = seconds(*jobs, repeats=1)
        yield name, f"{small:.1f} s", f"{large:.1f} s", f"{large / small:.1f}"
