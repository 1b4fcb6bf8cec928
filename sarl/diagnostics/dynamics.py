"""How a table moves: the expected update, each cell's steps over time, and the error's slope."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sarl.core.schedules.base import Schedule
from sarl.mdp.model import MDP
from sarl.training.data import RunData

ROUNDING = 1e-7
"""Differences below this share of the values' size are taken for rounding."""
MAX_SOLVED = 3_000
"""The most states for which M is inverted, densely."""
MAX_SPECTRUM = 1_000
"""The most states for which M's eigenvalues are computed."""


class ExpectedUpdate:
    """TQ(x) = E[r + γ max Q(s′, ·)] on the cells of a mask, which it numbers in order.

    With a ``policy`` the mask has one column, and the cells are states. A successor outside the
    mask is worth 0.
    """

    def __init__(
        self, model: MDP, gamma: float, mask: np.ndarray, policy: np.ndarray | None = None
    ) -> None:
        from scipy.sparse import csr_array

        self.cells = np.flatnonzero(mask)
        self.states, first, self.state_of, sizes = np.unique(
            self.cells // mask.shape[1], return_index=True, return_inverse=True, return_counts=True
        )
        # Each state's cells, the last repeated, so that a max over them needs no loop.
        self._members = first + np.minimum(np.arange(sizes.max())[:, None], sizes - 1)

        pair = model.outcome_cells
        chance = model.probability if policy is None else model.probability * policy.ravel()[pair]
        row = _places(self.cells, mask.size)[pair if policy is None else pair // model.n_actions]
        kept = (row >= 0) & (chance > 0)
        after = _places(self.states, model.n_states)[model.next_state[kept]]
        self.goes_on = ~model.terminated[kept] & (after >= 0)
        self.row, self.after, self.chance = row[kept], np.maximum(after, 0), chance[kept]
        self._pair = pair[kept]
        self._paid, self._discount = model.reward[kept], gamma * self.goes_on
        if model.player is not None:
            self._discount = self._discount * np.asarray(model.onward_signs())[kept]
        self._jitter = 0.0 if model.reward_sd is None else model.reward_sd[kept] ** 2
        self.reward = self._mean(self._paid)
        shape = len(self.cells), len(self.states)
        self.onward = csr_array((self.chance * self._discount, (self.row, self.after)), shape)
        """γ·P(s′ | x), from cells to states; negative where the turn of a game passes."""

    @cached_property
    def read(self) -> np.ndarray:
        """Whether some target reads each state's value."""
        return np.asarray(abs(self.onward).sum(axis=0)).ravel() > 0

    def best(self, Q: np.ndarray) -> np.ndarray:
        """Return each state's greatest value, for one table or for a column of each."""
        return Q[self._members].max(axis=0)

    def greedy(self, Q: np.ndarray) -> np.ndarray:
        """Return each state's best cell."""
        return self._members[Q[self._members].argmax(axis=0), np.arange(len(self.states))]

    def expected(self, Q: np.ndarray) -> np.ndarray:
        """Return TQ."""
        return self.reward + self.onward @ self.best(Q)

    def variance(self, Q: np.ndarray, given_action: bool = False) -> np.ndarray:
        """Return the variance of each cell's target, or what is left once the action is known."""
        targets = self._paid + self._discount * self.best(Q)[self.after]
        means = self._mean(targets)[self.row]
        if given_action:
            weighted, chances = (
                np.bincount(self._pair, w) for w in (self.chance * targets, self.chance)
            )
            means = weighted[self._pair] / chances[self._pair]
        variance = self._mean((targets - means) ** 2 + self._jitter)
        rounding = 1e-16 * self._mean(self._paid**2 + (targets - self._paid) ** 2)
        return np.where(variance > np.maximum(rounding, 1e-26 * np.max(targets**2)), variance, 0.0)

    @cached_property
    def deterministic(self) -> bool:
        """Whether each cell has but one target, whatever the table."""
        return not self.variance(np.random.default_rng(0).random(len(self.cells))).any()

    def bounds(self, start: np.ndarray) -> tuple[float, float]:
        """Return the range that updates with steps of at most 1 never take a table out of."""
        if np.any(self._jitter):
            return -np.inf, np.inf
        with np.errstate(divide="ignore", invalid="ignore"):
            totals = np.append(self._paid / (1 - np.abs(self._discount)), start)
        if (self._discount < 0).any():  # what one player wins, the other loses
            totals = np.append(totals, -totals)
        return float(np.nanmin(totals)), float(np.nanmax(totals))

    def _mean(self, of_outcomes: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, self.chance * of_outcomes, len(self.cells))


class Linearisation:
    """Near its fixed point the expected update is −M·Δ, with M = I − γP under the greedy policy.

    Only greedy cells feed back, so the work is done on a matrix over states.
    """

    def __init__(self, backup: ExpectedUpdate, fixed_point: np.ndarray) -> None:
        self.backup, self.fixed_point = backup, fixed_point
        self.greedy = backup.greedy(fixed_point)
        self.noise = backup.variance(fixed_point)
        """Γ."""
        self._feedback = backup.onward[self.greedy]

    @cached_property
    def best_cells(self) -> np.ndarray:
        """Whether each cell is as good as any in its state."""
        Q = self.fixed_point
        return Q[self.greedy][self.backup.state_of] - Q <= ROUNDING * np.abs(Q).max()

    @cached_property
    def rivals(self) -> np.ndarray:
        """The cells that tie with the greedy one, in states whose value some target reads."""
        backup = self.backup
        tied = self.best_cells & backup.read[backup.state_of]
        tied[self.greedy] = False
        return np.flatnonzero(tied)

    @cached_property
    def tied_states(self) -> np.ndarray:
        """The states whose best actions differ in their outcomes, so that M is not unique."""
        backup, rivals = self.backup, self.rivals
        chosen = self.greedy[backup.state_of[rivals]]
        apart = abs(backup.onward[rivals] - backup.onward[chosen]).sum(axis=1) > 1e-9
        apart = np.ravel(apart) | ~np.isclose(self.noise[rivals], self.noise[chosen], 1e-6, 0)
        return np.unique(backup.states[backup.state_of[rivals[apart]]])

    def as_one(self, of_cells: np.ndarray) -> np.ndarray:
        """Return the entries with each rival's replaced by its greedy twin's."""
        merged = of_cells.copy()
        merged[self.rivals] = of_cells[self.greedy[self.backup.state_of[self.rivals]]]
        return merged

    @cached_property
    def gap(self) -> float | None:
        """λ, the least real part of M's eigenvalues: the pull on the slowest mode."""
        kept = np.asarray(abs(self._feedback).sum(axis=1)).ravel()
        if np.ptp(kept) < 1e-12:  # equal row sums are the Perron root
            return max(0.0, 1 - float(kept[0]))
        return self.least_pull(np.ones(len(self.noise)))

    def least_pull(self, speed: np.ndarray) -> float | None:
        """Return the least real part of the eigenvalues of diag(speed)·M, unless M is too large."""
        if len(self.greedy) > MAX_SPECTRUM:
            return None
        among_greedy = np.linalg.eigvals(speed[self.greedy, None] * self._of_states()).real.min()
        return max(0.0, float(np.delete(speed, self.greedy).min(initial=among_greedy)))

    def matrix(self) -> np.ndarray:
        """Return M, densely."""
        M = np.eye(len(self.noise))
        M[:, self.greedy] -= self.backup.onward.toarray()
        return M

    @cached_property
    def obstacle(self) -> str | None:
        """Why M cannot be inverted, if it cannot."""
        if len(self.greedy) > MAX_SOLVED:
            return f"there are {len(self.greedy):,} states, and the limit is {MAX_SOLVED:,}"
        if self._inverse is None:
            return "at γ = 1 a greedy policy never ends, so nothing pulls its values back"
        return None

    def carried(self, of_states: np.ndarray) -> np.ndarray:
        """Return how far the cells' values move if each state's is pushed so far."""
        assert self._inverse is not None
        return self.backup.onward @ (self._inverse @ of_states)

    def solve(self, pushes: np.ndarray) -> np.ndarray:
        """Return M⁻¹·pushes."""
        return pushes + self.carried(pushes[self.greedy])

    def spread(self, variance: np.ndarray) -> np.ndarray:
        """Return the diagonal of M⁻¹·diag(variance)·M⁻ᵀ."""
        total = variance.copy()
        total[self.greedy] = 0.0
        for begin in range(0, len(total), 1024):  # in blocks, to bound the memory
            block = self.backup.onward[begin : begin + 1024] @ self._inverse
            inside = np.flatnonzero((self.greedy >= begin) & (self.greedy < begin + 1024))
            block[self.greedy[inside] - begin, inside] += 1
            total[begin : begin + 1024] += block**2 @ variance[self.greedy]
        return total

    def _of_states(self) -> np.ndarray:
        return np.eye(len(self.greedy)) - self._feedback.toarray()

    @cached_property
    def _inverse(self) -> np.ndarray | None:
        return inverse_of(self._of_states())


def inverse_of(matrix: np.ndarray) -> np.ndarray | None:
    """Return the inverse of I − γP, or None where the chain never ends."""
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return None
    return inverse if np.abs(inverse).max() < 1e10 else None


def _places(members: np.ndarray, size: int) -> np.ndarray:
    """Return each number's place among the members, or −1."""
    place = np.full(size, -1)
    place[members] = np.arange(len(members))
    return place


class CellHistory(NamedTuple):
    """A row for each time, and a column for each cell. The first row is where it starts."""

    steps: np.ndarray
    visits: np.ndarray
    sum_alpha: np.ndarray
    sum_alpha_sq: np.ndarray
    values: np.ndarray | None = None

    def row_by(self, step: float) -> int:
        """Return the last row that is no later than this step."""
        return int(np.searchsorted(self.steps, step, side="right")) - 1

    @property
    def fine(self) -> bool:
        """Whether the rows are close enough, on a log axis, to take the steps between as even."""
        return bool((self.steps[1:] <= 3 * self.steps[:-1] + self.visits.shape[1] + 10).all())


def _thinned(steps: np.ndarray) -> np.ndarray:
    """Return the places of at most 20 of these rising steps to a decade, the last among them."""
    band = np.floor(20 * np.log10(np.maximum(steps, 0.5) / max(steps[-1], 1)) + 1e-9)
    return np.flatnonzero(np.append(band[:-1] != band[1:], True) & (steps > 0))


def recorded_history(run: RunData, cells: np.ndarray, initial: np.ndarray) -> CellHistory | None:
    """Return the history of these cells from step 0, unless the log left states out."""
    if run.log.state_stride > 1:
        return None
    blocks = [block for block in run.log.cell_rows.values() if len(block)]
    steps = np.array([block["step"][0] for block in blocks])
    kept, place = _thinned(steps), _places(cells, run.answer.size)
    columns = {
        name: np.zeros((len(kept) + 1, len(cells)))
        for name in ("visits", "sum_alpha", "sum_alpha_sq", "value")
    }
    columns["value"][:] = initial
    for row, i in enumerate(kept, 1):
        block = blocks[i][place[blocks[i]["cell"]] >= 0]
        for name, column in columns.items():
            column[row, place[block["cell"]]] = block[name]
    return CellHistory(np.append(0, steps[kept]), *columns.values())


def scheduled_history(
    schedule: Schedule, steps: np.ndarray, visits: np.ndarray, state_of: np.ndarray, pace: float
) -> CellHistory:
    """Return the history of a fixed schedule, given the visits and ``pace`` episodes a step."""
    middle, times = (visits[1:] + visits[:-1]) / 2, (steps[1:] + steps[:-1])[:, None] / 2
    if schedule.count == "n(s)":
        middle = np.array([np.bincount(state_of, row)[state_of] for row in middle])
    count = {"t": times, "episode": times * pace}.get(schedule.count, middle)
    alpha = schedule(np.clip(np.ceil(count), 1, 2.0**61))
    fresh, none = np.diff(visits, axis=0), np.zeros((1, visits.shape[1]))
    sums = (np.vstack([none, np.cumsum(fresh * alpha**k, axis=0)]) for k in (1, 2))
    return CellHistory(steps, visits, *sums)


def even_visits(steps: int, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return times, ten to a decade, and the visits by then had they come evenly."""
    times = np.append(0, steps * 10.0 ** (np.arange(-int(10 * np.log10(steps)), 1) / 10))
    return times, np.outer(times / steps, visits)


WINDOW = 32
"""Slopes are fitted from 1/WINDOW of the run to its end: a decade and a half."""
FEWEST = 5
"""Checkpoints for a slope."""


def fit_slope(steps: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """Return the least-squares slope on log–log axes, and its standard error.

    Neighbouring checkpoints share their noise, so the error allows for autocorrelation.

    >>> t = np.geomspace(10, 1000, 9)
    >>> round(fit_slope(t, 3 * t**-0.4)[0], 12)
    -0.4
    """
    x, y, n = np.log(steps) - np.log(steps).mean(), np.log(errors), len(steps)
    slope = x @ y / (x @ x)
    left = y - y.mean() - slope * x
    squares = max(float(left @ left), 1e-300)
    # Residuals about a fitted line understate their correlation by about 3/n.
    shared = min(max(float(left[1:] @ left[:-1]) / squares + 3 / n, 0.0), 0.8)
    return float(slope), math.sqrt(squares / (n - 2) / (x @ x) * (1 + shared) / (1 - shared))


def slope_window(steps: np.ndarray, last: int) -> np.ndarray:
    """Return the places of the checkpoints to fit, or none if they are too few."""
    if len(steps) < FEWEST or last < 100:
        return np.zeros(0, np.int64)
    kept = _thinned(steps)
    kept = kept[steps[kept] >= 0.99 * last / WINDOW]
    return kept if len(kept) >= FEWEST and last >= 3 * steps[kept[0]] else kept[:0]
