"""Predicting a run's error from the model, by the diffusion that the updates approximate.

Over a stretch in which a cell's steps add up to Σα and their squares to Σα², its value moves by
Σα·(TQ − Q), plus noise of variance Σα²·Var(target): the ODE method with its noise kept. The cost
follows Σα, not the number of steps. The max in T stays, so ties and the bias of the max are part
of the prediction.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sarl.diagnostics.dynamics import (
    ROUNDING,
    CellHistory,
    ExpectedUpdate,
    Linearisation,
    even_visits,
    scheduled_history,
)
from sarl.diagnostics.evidence import Evidence
from sarl.extend.agent import average_constant

MAX_CELLS = 10_000
_WORK = 1e7  # values moved in following one history
_SHORT_STRIDE, _STRIDE, _LONGEST_STRIDE = 0.1, 0.5, 0.9  # of Σα, in one move
_FEW = 30  # updates of a cell in one stretch that are made one by one


def _affordable(backup: ExpectedUpdate) -> bool:
    """Return whether a model is small enough to predict from."""
    return len(backup.cells) <= MAX_CELLS and backup.onward.nnz <= 20 * MAX_CELLS


class _Ensemble:
    """Tables that follow the diffusion, a column each. Column 0, the transient, gets no noise."""

    def __init__(
        self, backup: ExpectedUpdate, start: np.ndarray, average: bool | str | None
    ) -> None:
        self._backup, self._average = backup, average_constant(average)
        size = len(start) + backup.onward.nnz // 20
        paths = 1 + (1 if backup.deterministic else int(np.clip(4096 // size, 4, 64)))
        self._moves = max(300, int(_WORK / (size * paths + 1000)))
        self._rng = np.random.default_rng(0)
        self._tables = np.repeat(start[:, None], paths, axis=1)
        self.answers = self._tables.copy() if average else self._tables
        self._waiting = np.zeros_like(self._tables)
        self._phase = self._rng.random((len(start), 1 if backup.deterministic else paths))
        self._bounds = backup.bounds(start)

    def follow(self, history: CellHistory) -> Iterator[np.ndarray]:
        """Yield the answers at each row of the history after the first."""
        sums, squares = np.diff(history.sum_alpha, axis=0), np.diff(history.sum_alpha_sq, axis=0)
        fastest, busiest = sums.max(axis=1), np.diff(history.visits, axis=0).max(axis=1)
        # Short strides keep a fast transient's rate right; where they are too many, it has died.
        wanted = np.maximum(fastest / _STRIDE, np.clip(fastest / _SHORT_STRIDE, 2, 20))
        wanted = np.ceil(np.where(busiest <= _FEW, 2 * busiest + 2, wanted))
        for row, moves in enumerate(_shared(wanted, self._moves)):
            counts = np.linspace(history.visits[row], history.visits[row + 1], moves + 1)
            alpha = np.minimum(squares[row] / np.maximum(sums[row], 1e-300), 1)
            noise = self._backup.variance(self._tables.mean(axis=1))
            if busiest[row] <= min(_FEW, moves):
                self._update(alpha, noise, counts)
            else:
                self._diffuse(sums[row], alpha, noise, counts)
            yield self.answers

    def _update(self, alpha: np.ndarray, noise: np.ndarray, counts: np.ndarray) -> None:
        """Make the updates one by one: the first are too large and too few for a diffusion."""
        Q, spread = self._tables, np.sqrt(noise)[:, None]
        for before, after in pairwise(counts):
            due = np.floor(after[:, None] + self._phase) > np.floor(before[:, None] + self._phase)
            Q += due * alpha[:, None] * (self._pull() + spread * self._draw())
            self._settle(before, after)

    def _diffuse(
        self, sums: np.ndarray, alpha: np.ndarray, noise: np.ndarray, counts: np.ndarray
    ) -> None:
        Q, moves = self._tables, len(counts) - 1
        # A cell too fast for the moves allowed is slowed. It keeps its α, and so its own variance.
        stride = np.minimum(sums / moves, _LONGEST_STRIDE)
        # A finite step adds the table's own scatter to the target's: α/(2 − α), not α/2.
        variance = stride * alpha / (1 - alpha / 2) * noise
        if self._average:  # fewer moves average less noise away, so they get less
            variance *= stride * moves / np.maximum(sums, 1e-300)
        half_kick = np.sqrt(variance)[:, None] / 2
        for before, after in pairwise(counts):
            # Half of each kick waits a move, which keeps the variance right at long strides
            # (Leimkuhler and Matthews 2013).
            Q += stride[:, None] * self._pull() + self._waiting
            self._waiting = half_kick * self._draw()
            Q += self._waiting
            self._settle(before, after)

    def _pull(self) -> np.ndarray:
        backup, Q = self._backup, self._tables
        return backup.onward @ backup.best(Q) + backup.reward[:, None] - Q

    def _draw(self) -> np.ndarray:
        if self._backup.deterministic:
            return np.zeros((1, 1))
        draws = self._rng.standard_normal(self._tables.shape)
        draws[:, 0] = 0
        return draws

    def _settle(self, before: np.ndarray, after: np.ndarray) -> None:
        """Close a move between these counts of visits, and let the average follow."""
        self._tables.clip(*self._bounds, out=self._tables)  # targets have bounds; normals do not
        if self._average:
            offset = max((self._average - 1) / 2, 1e-9)
            weight = 1 - ((before + offset) / (after + offset)) ** self._average
            self.answers += weight[:, None] * (self._tables - self.answers)


def _shared(wanted: np.ndarray, allowed: int) -> list[int]:
    """Return the moves for each stretch: those wanted, up to a cap that keeps to the total."""
    cap = float(allowed)
    while cap > 4 and np.minimum(wanted, cap).sum() > allowed:
        cap *= 0.9
    return np.minimum(wanted, cap).astype(int).tolist()


class Diffusion:
    """An ensemble that takes the run's own visits and steps, but none of its transitions."""

    def __init__(self, evidence: Evidence, linear: Linearisation) -> None:
        self._evidence, self._backup, self._goal = (
            evidence,
            linear.backup,
            linear.fixed_point[:, None],
        )
        history = evidence.history
        if history is None or not history.fine:
            visits = even_visits(evidence.run.steps, evidence.visits)
            history = scheduled_history(
                evidence.learner.schedule, *visits, self._backup.state_of, evidence.pace
            )
        self.history = history
        self._ensemble = _Ensemble(self._backup, evidence.initial, evidence.learner.average)
        self.paths = np.array([self._errors(now) for now in self._ensemble.follow(history)])
        """‖Δ‖∞ of each noisy table, at each row of the history after the first."""
        self.error = _typical(self.paths[-1])
        answers = self._ensemble.answers
        self.transient = float(np.abs(answers[:, :1] - self._goal).max())
        """‖Δ‖∞ now, had there been no noise."""
        self.noise = float(np.median(np.abs(answers[:, 1:] - answers[:, :1]).max(axis=0)))
        """How far noise typically moves the table from there."""

    def floor(self, alpha: float) -> tuple[float, float]:
        """Return the typical ‖Δ‖∞, and Δ's root mean square, at which a constant step hovers."""
        visits = self.history.visits
        recent = visits[-1] - visits[self.history.row_by(self.history.steps[-1] / 4)]
        # Long enough for the slower cells to settle; the ensemble slows any that are too fast.
        each = 25 * recent / (alpha * np.quantile(recent[recent > 0], 0.25))
        counts = np.outer(np.arange(41), each)
        history = CellHistory(counts.sum(axis=1), counts, alpha * counts, alpha**2 * counts)
        ensemble = _Ensemble(self._backup, self._goal[:, 0], average=False)
        errors = np.array([now[:, 1:] - self._goal for now in ensemble.follow(history)])[15:]
        return _typical(np.abs(errors).max(axis=1)), float(np.sqrt(np.mean(errors**2)))

    def _errors(self, answers: np.ndarray) -> np.ndarray:
        least = max(ROUNDING * self._evidence.scale / 10, 1e-300)
        return np.maximum(np.abs(answers[:, 1:] - self._goal).max(axis=0), least)


def diffusion_of(evidence: Evidence) -> Diffusion | str:
    """Return the diffusion of a run with no `theory_obstacle`, or why there is none."""
    assert evidence.linear is not None
    if not _affordable(evidence.linear.backup):
        size = (
            f"{len(evidence.cells):,} cells and {evidence.linear.backup.onward.nnz:,} transitions"
        )
        return f"the model has {size}, and the limits are {MAX_CELLS:,} and {20 * MAX_CELLS:,}"
    if evidence.learner.schedule.tail is None and (
        evidence.history is None or not evidence.history.fine
    ):
        return "the log holds too little of these steps; keep the default checkpoints"
    return Diffusion(evidence, evidence.linear)


def _typical(errors: np.ndarray) -> float:
    return float(np.exp(np.log(np.maximum(errors, 1e-300)).mean()))
