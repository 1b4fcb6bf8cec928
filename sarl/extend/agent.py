"""What a rule sees: a transition, and the agent whose table it moves."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from sarl.core.schedules.base import LEARNING_STEP, Schedule, Stepper, Tick
from sarl.core.stream import Stream
from sarl.core.update import new_ledger, shift, update
from sarl.extend.features import Features, Linear, OneHot
from sarl.mdp.counts import Tally, new_tally
from sarl.mdp.model import MDP
from sarl.mdp.validate import check_size
from sarl.support.errors import InputError
from sarl.support.jit import as_index, kernel, record
from sarl.support.jit.intrinsics import seldom


@kernel
def best_value(Q: np.ndarray, state: int) -> float:
    """Return max_a Q(s, a).

    Args:
        Q: the table, with −∞ for an action that is not on offer.
        state: its row.
    """
    best = Q[state, 0]
    for action in range(1, Q.shape[1]):
        best = Q[state, action] if Q[state, action] > best else best
    return best


@kernel
def best_action(Q: np.ndarray, state: int, rng: Stream) -> int:
    """Return argmax_a Q(s, a), choosing among ties at random.

    Args:
        Q: the table, with −∞ for an action that is not on offer.
        state: its row.
        rng: the stream to draw from, usually ``agent.rng``.
    """
    best, ties, chosen = Q[state, 0], 1, 0
    for action in range(1, Q.shape[1]):
        value = Q[state, action]
        ties = ties * int(value <= best) + int(value >= best)
        chosen += (action - chosen) & -int(value > best)  # with no branch to guess wrongly
        best = value if value > best else best
    return chosen if ties <= 1 else _nth_at_least(Q, state, best, rng.below(ties))


@kernel
def any_action(Q: np.ndarray, state: int, rng: Stream) -> int:
    """Return one of the available actions, uniformly.

    Args:
        Q: the table, with −∞ for an action that is not on offer.
        state: its row.
        rng: the stream to draw from, usually ``agent.rng``.
    """
    available = _count_available(Q, state)
    if available == Q.shape[1]:  # a branch, so that the draw need not wait for the count
        return rng.below(Q.shape[1])
    return _nth_at_least(Q, state, _LEAST, rng.below(available))


@kernel
def mean_value(Q: np.ndarray, state: int) -> float:
    """Return the mean of Q(s, ·) over the available actions.

    Args:
        Q: the table, with −∞ for an action that is not on offer.
        state: its row.
    """
    total = 0.0
    for action in range(Q.shape[1]):
        total += Q[state, action] if Q[state, action] > -math.inf else 0.0
    return total / _count_available(Q, state)


@kernel
def drawn_action(weights: np.ndarray, total: float, rng: Stream) -> int:
    """Return an action, each with the chance weight/total.

    Args:
        weights, total: a weight of 0 or more for each action, and their sum.
        rng: the stream to draw from, usually ``agent.rng``.
    """
    left, chosen = rng.uniform() * total, 0
    for action in range(len(weights)):
        chosen = action if (left >= 0) & (weights[action] > 0) else chosen
        left -= weights[action]
    return chosen


@kernel
def weighted_value(weights: np.ndarray, total: float, Q: np.ndarray, state: int) -> float:
    """Return the mean of Q(s, ·) under the chances weight/total.

    Args:
        weights, total: a weight of 0 or more for each action, and their sum.
        Q: the table, with −∞ for an action that is not on offer.
        state: its row.
    """
    mean = 0.0
    for action in range(len(weights)):
        mean += weights[action] * Q[state, action] if weights[action] > 0 else 0.0
    return mean / total


@kernel
def value_of_best(scores: np.ndarray, row: int, Q: np.ndarray, state: int) -> float:
    """Return the mean of Q(s, ·) over the actions that are best in this row of scores.

    Args:
        scores, row: the table, and its row, that say which actions are best.
        Q, state: the table, and its row, that give their values.
    """
    best, total, ties = best_value(scores, row), 0.0, 0
    for action in range(Q.shape[1]):
        if scores[row, action] == best:
            total, ties = total + Q[state, action], ties + 1
    return total / ties


_LEAST = float(np.finfo(np.float64).min)


@kernel
def _count_available(Q: np.ndarray, state: int) -> int:
    available = 0
    for action in range(Q.shape[1]):
        available += int(Q[state, action] > -math.inf)
    return available


@kernel
def _nth_at_least(Q: np.ndarray, state: int, least: float, n: int) -> int:
    passed = chosen = 0
    for action in range(Q.shape[1] - 1):
        passed += int(Q[state, action] >= least)
        chosen += int(passed <= n)
    return chosen


AVERAGE_CONSTANT = 4.0
"""``average=True`` gives a cell's n-th iterate the weight c/(n + c − 1), with this c.

``average="time"`` gives an iterate at step t the weight 1 − (t′/t)^c, where t′ is the step of the
one before. All cells then average over the same stretch of the run, so that a drift which they
share cannot reorder a state's actions. At a steady rate of visits the two agree.

``average="uniform"`` has c = 1, and so is the plain mean of the cell's iterates.
"""


def average_constant(kind: bool | str | None) -> float:
    """Return the c of a learner's ``average``, or 0 if it has none."""
    return 1.0 if kind == "uniform" else AVERAGE_CONSTANT * bool(kind)


BLOWN_UP = 1e100
NONE = -1
"""No state, or no action."""

Limit = tuple[np.ndarray | int, np.ndarray | int, np.ndarray | int]
"""(index, low, high). A saved run resumes only if low ≤ index < high for each of ``_limits()``."""

CLOCK = np.dtype(
    [
        ("step", "i8"),  # steps taken
        ("episode", "i8"),  # episodes finished
        ("length", "i8"),  # steps of the episode in progress
        ("state", "i8"),  # where that episode stands, or NONE between episodes
        ("next_action", "i8"),  # an action already chosen there, or NONE
        ("diverged", "i8"),
        ("reward", "f8"),  # of the last step
        ("episode_reward", "f8"),
        ("finished_reward", "f8"),  # of all the finished episodes
    ]
)


class Transition(NamedTuple):
    """One step. States and actions are row and column numbers.

    Args:
        state, action: where the agent was, and what it did.
        reward, next_state: what it got, and where it arrived.
        terminated: whether the task ended, so that nothing more can be earned.
        truncated: whether the episode was only cut short, as by a time limit.
        discount: what the next state's value counts for. The engines always give it: it is γ.
    """

    state: int
    action: int
    reward: float
    next_state: int
    terminated: bool
    truncated: bool
    discount: float = math.nan


class Table(NamedTuple):
    """Values, a row for each state, with their ledger and their step sizes."""

    values: np.ndarray
    ledger: np.ndarray
    stepper: Stepper

    def _limits(self) -> list[Limit]:
        return [(self.ledger["visits"], 0, 2**62)]


class Chooser(Protocol):
    """An explorer as compiled code sees it: a record, which may have memory."""

    def choose(self, agent: "AgentState", state: int) -> int:
        """Return an action that the state offers.

        Args:
            agent: the agent that it acts for.
            state: the row of the state.
        """

    def expected(self, agent: "AgentState", state: int) -> float:
        """Return Σ_a π(a|s)·Q(s, a). Only rules such as Expected SARSA ask for it.

        Args:
            agent: the agent that it acts for.
            state: the row of the state.
        """

    def notice(self, agent: "AgentState", step: Transition) -> None:
        """Take note of a step, before the rule learns from it.

        Args:
            agent: the agent that it acts for.
            step: the transition.
        """


class NotOffered(InputError):
    """Compiled code can raise no numbers, so the message is fixed."""

    def __init__(self, *message: str) -> None:
        fact = "the explorer chose an action that the state does not offer"
        super().__init__(*(message or [f"{fact}; sarl.extend.check_learner shows where"]))


@record
class AgentState(NamedTuple):
    """All that every learner has. What one rule needs besides is its own memory."""

    Q: np.ndarray
    """The values that targets read: the table's own, or in a synchronous sweep its last ones.

    With features, the rows of a step's two states are computed from the weights before each update.
    """
    V: np.ndarray
    """The same for prediction, whose table has the one column 0."""
    gamma: float
    table: Table
    average: np.ndarray
    """Empty unless the learner averages."""
    averaged_at: np.ndarray
    """The step of each cell's last update. Empty unless the average is by time."""
    average_path: np.ndarray
    """For each cell, the mean of its averages so far and their sum of squares about it, the n-th
    with weight n². Random scaling needs them. Empty unless the average is uniform."""
    explorer: Chooser
    rng: Stream
    clocks: np.ndarray
    """One CLOCK."""
    visits: np.ndarray
    """Steps taken from each state."""
    available: np.ndarray
    features: Features
    """Which weights of the table make up each value. In a plain table, each is its own cell."""

    def move_towards(self, state: int, action: int, target: float) -> None:
        """Make the Robbins–Monro update with g = Q(s, a) − target; with features, g·φ.

        Args:
            state, action: the cell's row and column.
            target: what the cell's value should move towards.
        """
        g = self.error(self.table, state, action, target)
        self.move_along(state, action, g)

    def move_along(self, state: int, action: int, g: float) -> None:
        """Move each of the pair's active weights by −α·g·φ.

        Args:
            state, action: the pair.
            g: the error.
        """
        for k in range(self.features.n_active(state, action)):
            row, column, phi = self.features.active(state, action, k)
            alpha = self.step_size(self.table, row, column, g * phi)
            self.move_weight(row, column, phi, alpha, g * phi, 0.0)

    def move_weight(
        self, row: int, column: int, phi: float, alpha: float, g: float, u: float
    ) -> None:
        """Do `move`, but enter the step as α·φ², which is what it takes off the weight's own error.

        Args:
            row, column, phi: an active weight, and its feature.
            alpha, g, u: the terms of w ← w − α·g + u.
        """
        if phi * phi > 0:
            self.move(row, column, alpha * (phi * phi), g / (phi * phi), u)

    def value(self, state: int, action: int) -> float:
        """Return Q(s, a) as it is now, for any recent state. For V(s), the action is 0.

        Args:
            state, action: the pair.
        """
        return self.features.value(self.table.values, state, action)

    def refresh(self, state: int) -> None:
        """Bring the state's row of Q up to date with the weights. A table's always is.

        Args:
            state: the row.
        """
        self.features.fill(self.Q, self.table.values, self.available, state)

    def error(self, table: Table, state: int, action: int, target: float) -> float:
        """Return g = value − target. If it has blown up, stop the run and leave the table whole.

        Args:
            table: ``agent.table``, or one from `Task.table`.
            state, action: the cell's row and column.
            target: what the cell's value should move towards.
        """
        g = self.features.value(table.values, state, action) - target
        if abs(g) < BLOWN_UP:
            return g
        seldom()
        self.clocks[0]["diverged"] = 1
        return 0.0

    def step_size(self, table: Table, state: int, action: int, g: float) -> float:
        """Return α for the cell's next update.

        Args:
            table: ``agent.table``, or one from `Task.table`.
            state, action: the cell's row and column; with features, a weight's.
            g: the cell's error, which an adaptive schedule reads.
        """
        clock = self.clocks[0]
        n = table.ledger[state, action]["visits"] + 1
        counts = (n, self.features.visits(self.visits, state), clock["step"], clock["episode"] + 1)
        cell = state * table.values.shape[1] + action
        return table.stepper.value(Tick(cell, state, counts, g, clock["reward"], self.gamma))

    def move(self, state: int, action: int, alpha: float, g: float, u: float) -> None:
        """Update the agent's table, and let the average follow.

        Args:
            state, action: the cell's row and column; with features, a weight's.
            alpha, g, u: the terms of w ← w − α·g + u.
        """
        cell = (state, action)
        update(self.table.values, self.table.ledger, cell, alpha, g, u)
        if len(self.average) > 0:
            n, uniform = float(self.table.ledger[cell]["visits"]), len(self.average_path) > 0
            weight = 1 / n if uniform else AVERAGE_CONSTANT / (n + (AVERAGE_CONSTANT - 1))
            if len(self.averaged_at) > 0:
                kept = self.averaged_at[cell] / self.clocks[0]["step"]
                weight = 1 - (kept * kept) * (kept * kept)
                self.averaged_at[cell] = self.clocks[0]["step"]
            shift(self.average, cell, weight, self.average[cell] - self.table.values[cell])
            if uniform:  # Welford's update, in which n² is this share of all the weights
                share = 6 * n / ((n + 1) * (2 * n + 1))
                apart = self.average[cell] - self.average_path[state, action, 0]
                self.average_path[state, action, 0] += share * apart
                self.average_path[state, action, 1] += (1 - share) * (n * apart) ** 2

    def rate(self, stepper: Stepper, state: int) -> float:
        """Return an explorer's schedule for the coming choice. Its ``n`` is the state's visits.

        Args:
            stepper: what the schedule's ``stepper`` returned.
            state: the row to act in.
        """
        n, clock = self.visits[state] + 1, self.clocks[0]
        counts = (n, n, clock["step"] + 1, clock["episode"] + 1)
        return stepper.value(Tick(state, state, counts, 0.0, 0.0, 0.0))

    def act(self, state: int) -> int:
        """Return the action to take now: the one already chosen, or else the explorer's.

        Args:
            state: the row to act in.
        """
        action = self.clocks[0]["next_action"]
        if action == NONE:
            self.refresh(state)
            action = self.ask_explorer(state)
        return as_index(action)

    def ask_explorer(self, state: int) -> int:
        """Return the explorer's choice, which has to be one that the state offers.

        Args:
            state: the row to act in.
        """
        action = self.explorer.choose(self, state)
        if not (0 <= action < self.available.shape[1] and self.available[state, action]):
            raise NotOffered
        return action

    def plan_next(self, step: Transition) -> int:
        """Choose the next action before the update, as on-policy rules do. `act` keeps to it.

        Args:
            step: the step just taken. If it terminated, the answer is ``NONE``.
        """
        action = NONE if step.terminated else self.ask_explorer(step.next_state)
        self.clocks[0]["next_action"] = action
        return action

    def began_episode(self) -> bool:
        """Return whether the step being learnt from is the first of its episode."""
        return self.clocks[0]["length"] == 1

    def _filled(self) -> "AgentState":
        derived = self.Q is self.table.values or isinstance(self.features, Linear)
        swept = None if derived else self.Q
        times = self.averaged_at if len(self.averaged_at) else None
        path = self.average_path if len(self.average_path) else None
        return self._replace(Q=swept, V=None, averaged_at=times, average_path=path)  # type: ignore[arg-type]

    def _limits(self) -> list[Limit]:
        clock, (S, A) = self.clocks[0], self.available.shape
        counts = (self.visits, clock["step"], clock["episode"], clock["length"])
        limits: list[Limit] = [(clock["state"], NONE, S), (clock["next_action"], NONE, A)]
        if 0 <= clock["state"] < S and 0 <= clock["next_action"] < A:
            limits.append((int(self.available[clock["state"], clock["next_action"]]), 1, 2))
        return limits + [(count, 0, 2**62) for count in counts]


@dataclass
class Task:
    """The shape of the table, and the values it starts from."""

    initial: np.ndarray
    """(S, A) for control, with −∞ where an action is not available; (S, 1) for prediction.

    With features it has the weights, in a row for each feature.
    """
    available: np.ndarray
    reachable: np.ndarray
    """Of the table's cells; all of them where there is no model."""
    model: MDP | None = None
    logged: np.ndarray | None = None
    """The probability of each step's action, where a log that has them is replayed."""
    features: Features = field(default_factory=OneHot)
    _copies: list[np.ndarray] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, int]:
        """The states and the columns of ``agent.Q``, within which a rule's steps lie."""
        by_action = isinstance(self.features, Linear) and self.features.per_state > 1
        return len(self.available), self.available.shape[1] if by_action else self.initial.shape[1]

    @property
    def most_active(self) -> int:
        """The most weights that make up one value."""
        return self.features.indices.shape[1] if isinstance(self.features, Linear) else 1

    @property
    def _is_by_action(self) -> bool:
        """Whether the table has a cell for each state and action."""
        return isinstance(self.features, OneHot) and self.initial.shape == self.available.shape

    def values(self, fill: float | None = None) -> np.ndarray:
        """Return new values for the table's cells. Actions that are withdrawn become −∞.

        Args:
            fill: the number to start from; by default the learner's initial values.
        """
        values = self.initial.copy()
        if fill is not None:
            values[values > -math.inf] = fill
        self._copies.append(values)
        return values

    def table(self, step_size: Schedule, fill: float | None = None) -> Table:
        """Return new values with a ledger and step sizes of their own.

        Args:
            step_size: the schedule of the new table.
            fill: the number to start from; by default the learner's initial values.
        """
        shape = self.initial.shape
        return Table(self.values(fill), new_ledger(shape), step_size.stepper(shape, LEARNING_STEP))

    def tables(self, step_size: Schedule, count: int) -> Table:
        """Return so many tables in one, in which the i-th has action a in column a·count + i.

        Args:
            step_size: the schedule, for which each table counts its own n.
            count: the number of tables.
        """
        check_size(len(self.initial), self.initial.shape[1] * count)
        values = np.repeat(self.initial, count, axis=1)
        shape = values.shape
        return Table(values, new_ledger(shape), step_size.stepper(shape, LEARNING_STEP))

    def tally(self) -> Tally:
        """Return an empty count of transitions."""
        return new_tally(self.available.shape, self.model)

    def consistent(self) -> bool:
        """Return whether all values are finite, but for −∞ exactly where no action is offered."""
        offered = self.available if self._is_by_action else True
        return bool(self.available.any(axis=1).all()) and all(
            np.where(offered, np.isfinite(values), values == -math.inf).all()
            for values in self._copies
        )

    def offer_only(self, state: int, mask: np.ndarray) -> None:
        """Withdraw the state's other actions everywhere.

        Args:
            state: the row.
            mask: true for each action that stays on offer.
        """
        self.available[state] = mask
        if self._is_by_action:
            for values in self._copies:
                values[state, ~mask] = -math.inf


def starting_values(
    initial: float | np.ndarray, open_cells: np.ndarray, model: MDP | None
) -> np.ndarray:
    """Return a table of ``initial``, with 0 in terminal states and −∞ outside ``open_cells``."""
    shape = open_cells.shape
    if np.shape(initial) not in ((), shape[:1], shape):
        wanted = shape[:1] if shape[1] == 1 else shape
        raise InputError(f"initial has shape {np.shape(initial)}; give a number or shape {wanted}")
    values = np.empty(shape)
    values[:] = np.reshape(initial, (-1, 1)) if np.ndim(initial) == 1 else initial
    if model is not None:
        values[model.terminal] = 0.0
    values[~open_cells] = -math.inf
    return values
