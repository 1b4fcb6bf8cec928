"""The history of a run: a row for each checkpoint, and the cells' values and ledgers at each."""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from sarl.mdp.counts import Counts
from sarl.support.jit import lazy_entry

CHECKPOINT = np.dtype(
    [
        ("step", "i8"),
        ("episode", "i8"),
        ("delta_max", "f8"),
        ("delta_rms", "f8"),
        ("policy_gap", "f8"),
        ("min_visits", "i8"),
        ("min_sum_alpha", "f8"),
        ("max_sum_alpha_sq", "f8"),
        ("finished_reward", "f8"),
        ("greedy_return", "f8"),
        ("greedy_return_error", "f8"),
        ("regret", "f8"),
    ]
)
COLUMNS = tuple(name for name in CHECKPOINT.names or () if name != "finished_reward")
"""Those that a user sees."""

SINCE_FORMAT_1 = ("greedy_return", "greedy_return_error", "regret")
"""The columns that the first release did not save."""

CELL_ROW = np.dtype(
    [
        ("step", "i8"),
        ("cell", "i8"),
        ("value", "f8"),
        ("visits", "i8"),
        ("sum_alpha", "f8"),
        ("sum_alpha_sq", "f8"),
    ]
)

_FEW_CHECKPOINTS = 100


@dataclass
class History:
    """The checkpoints, the cells at each, and the transitions counted by some earlier steps."""

    max_rows: int
    rows: list[tuple[float, ...]] = field(default_factory=list)
    cell_rows: dict[int, np.ndarray] = field(default_factory=dict)
    """By the number of the checkpoint."""
    checkpoint_stride: int = 1
    state_stride: int = 1
    counts: list[Counts] = field(default_factory=list)
    metrics: dict[str, dict[int, float]] = field(default_factory=dict)
    """The user's own columns, by the step of the checkpoint."""
    at_switches: list[int] = field(default_factory=list)
    """The episodes that had finished each time that the model switched to another."""
    _size: int | None = None

    def copy(self) -> "History":
        """Return a history that can grow apart from this one."""
        grown = {name: copy.copy(part) for name, part in vars(self).items()}
        grown["metrics"] = {name: dict(by_step) for name, by_step in self.metrics.items()}
        return replace(self, **grown)

    def amend(self, number: int, **columns: float) -> None:
        """Set some columns of a checkpoint."""
        self.rows[number] = tuple(map(columns.get, CHECKPOINT.names or (), self.rows[number]))

    def last(self) -> dict[str, float]:
        """Return the latest checkpoint as a user sees it."""
        row = dict(zip(CHECKPOINT.names or (), self.rows[-1], strict=True))
        metrics = {
            name: by_step.get(int(row["step"]), math.nan) for name, by_step in self.metrics.items()
        }
        return {name: row[name] for name in COLUMNS} | metrics

    def add(
        self,
        clock: np.void,
        values: np.ndarray,
        ledger: np.ndarray,
        reachable: np.ndarray,
        last: bool = False,
    ) -> None:
        """Add a checkpoint, with NaN where an evaluator writes. The ``last`` always has cells."""
        number, step, blank = len(self.rows), int(clock["step"]), (math.nan,) * 3
        sums, reward = _ledger_extremes(ledger, reachable), float(clock["finished_reward"])
        self.rows.append((step, int(clock["episode"]), *blank, *sums, reward, *blank))
        if last or number % self.checkpoint_stride == 0:
            self._thin_ahead(reachable)
            cells = np.empty(reachable[:: self.state_stride].sum(), CELL_ROW)
            _copy_cells(cells, step, self.state_stride, values, ledger, reachable)
            self._size = self._rows_held() + len(cells)
            self.cell_rows[number] = cells
            self._thin(values.shape, keep=number)

    def drop_last(self) -> None:
        """Take back the latest checkpoint."""
        self.rows.pop()
        self.cell_rows.pop(len(self.rows), None)
        self._size = None

    def _rows_held(self) -> int:
        return sum(map(len, self.cell_rows.values())) if self._size is None else self._size

    def _thin_ahead(self, reachable: np.ndarray) -> None:
        """Spare a large table's first checkpoint the copying of rows that could not stay."""
        while not self.cell_rows and self.state_stride < len(reachable):
            if np.count_nonzero(reachable[:: self.state_stride]) <= self.max_rows:
                return
            self.state_stride *= 2

    def _thin(self, shape: tuple[int, ...], keep: int) -> None:
        """Keep every other checkpoint while there are many, and after that every other state."""
        while self._rows_held() > self.max_rows and (
            len(self.cell_rows) > 2 or self.state_stride < shape[0]
        ):
            if len(self.cell_rows) > _FEW_CHECKPOINTS or self.state_stride >= shape[0]:
                self.checkpoint_stride *= 2
                numbers = [
                    n for n in self.cell_rows if n % self.checkpoint_stride == 0 or n == keep
                ]
                self.cell_rows = {number: self.cell_rows[number] for number in numbers}
            else:
                self.state_stride *= 2
                self.cell_rows = {
                    number: cells[cells["cell"] // shape[1] % self.state_stride == 0]
                    for number, cells in self.cell_rows.items()
                }
            self._size = None


@lazy_entry(lambda ledger, *_: 2 * ledger.size)
def _ledger_extremes(ledger: np.ndarray, reachable: np.ndarray) -> tuple[int, float, float]:
    """Return the least n, the least Σα and the greatest Σα²."""
    fewest, least, most_sq = 2**62, math.inf, 0.0
    for state in range(ledger.shape[0]):
        for action in range(ledger.shape[1]):
            if reachable[state, action]:
                entry = ledger[state, action]
                fewest, least = min(fewest, entry["visits"]), min(least, entry["sum_alpha"])
                most_sq = max(most_sq, entry["sum_alpha_sq"])
    return (fewest, least, most_sq) if fewest < 2**62 else (0, 0.0, 0.0)


@lazy_entry(lambda rows, *_: 5 * len(rows))
def _copy_cells(
    rows: np.ndarray,
    step: int,
    stride: int,
    values: np.ndarray,
    ledger: np.ndarray,
    reachable: np.ndarray,
) -> None:
    i = 0
    for state in range(0, values.shape[0], stride):
        for action in range(values.shape[1]):
            if reachable[state, action]:
                row, entry, i = rows[i], ledger[state, action], i + 1
                row["step"], row["cell"] = step, state * values.shape[1] + action
                row["value"], row["visits"] = values[state, action], entry["visits"]
                row["sum_alpha"], row["sum_alpha_sq"] = entry["sum_alpha"], entry["sum_alpha_sq"]
