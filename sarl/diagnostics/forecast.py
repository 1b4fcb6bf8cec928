"""Where the error is going: the run carried on in its model, then extrapolated."""

import math
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sarl.diagnostics.conditions import conditions_of, steps_stay_level, tail_of
from sarl.diagnostics.dynamics import FEWEST, ROUNDING, fit_slope, slope_window
from sarl.diagnostics.estimate import Estimate, error_history, estimate_of
from sarl.diagnostics.evidence import BUDGET, Evidence, loss_of
from sarl.diagnostics.policy import Regret, regret_of
from sarl.extend.parts import Learner
from sarl.mdp.model import MDP
from sarl.support.errors import InputError
from sarl.training.data import RunData
from sarl.training.session import room_for
from sarl.training.simulation import SimulatedRun, counted_model

FOR_FORECASTS, FOR_ADVICE = 0.6, 0.4
"""The shares of the budget."""


class Score(NamedTuple):
    """‖Δ‖∞ and the policy's loss, which is 0 where there is none to speak of."""

    error: float
    loss: float


class SimulatedRuns:
    """Starts simulated runs, and scores their tables against the run's own fixed point."""

    def __init__(self, evidence: Evidence, model: MDP) -> None:
        self._evidence, self._model = evidence, model
        self.first = SimulatedRun(evidence.run, model, 0)
        """The run itself, ready to be carried on."""
        if self.first.exact is None:
            raise InputError("the learner has no known fixed point in the model")
        self._goal = evidence.at_cells(self.first.exact)
        self._losses: dict[bytes, float] = {}
        self.cost = self.first.cost
        place = "a simulation of the steps seen" if evidence.empirical else "simulation"
        self.label = f"tried in {place}"

    def start(
        self, number: int, learner: Learner | None = None, sampling: str | None = None
    ) -> SimulatedRun:
        """Return the run carried on with other seeds, or with a ``learner`` a fresh one."""
        return SimulatedRun(self._evidence.run, self._model, number, learner, sampling)

    def error(self, table: np.ndarray | None) -> float:
        """Return ‖Δ‖∞, or ∞ for a table that blew up."""
        if table is None:
            return math.inf
        worst = np.abs(self._evidence.at_cells(table) - self._goal).max()
        return max(float(worst), ROUNDING * self._evidence.scale, 1e-300)

    def loss(self, policy: np.ndarray) -> float:
        """Return the loss of these actions, by the value that the learner seeks."""
        if (key := policy.tobytes()) not in self._losses:
            whole = np.pad(policy, (0, self._model.n_states - len(policy)))
            offered = self._model.available
            # A state that the counted model never saw acted in offers what it likes.
            whole = np.where(offered[np.arange(len(whole)), whole], whole, offered.argmax(axis=1))
            self._losses[key] = loss_of(self._model, self._evidence.learner, whole) or 0.0
        return self._losses[key]

    def score(self, table: np.ndarray | None) -> Score:
        """Return both."""
        loss = math.inf if table is None else self.loss(table.argmax(axis=1))
        return Score(self.error(table), loss)


def _simulation_of(evidence: Evidence) -> SimulatedRuns | str:
    """Return the simulation of a run whose error is known or estimated, or why it has none."""
    run = evidence.run
    if not evidence.budget:
        return "the budget is 0"
    if run.overruled:
        return "the caller chose the actions, and they cannot be foreseen"
    if evidence.drift:
        return "the environment changed during the run"
    if run.sampling == "exploring-starts" and not run.problem.follows_model:
        return "a model cannot copy exploring starts that choose only the first action"
    try:
        return SimulatedRuns(evidence, run.model or counted_model(run, room_for(run.problem)))
    except InputError as error:
        return str(error).partition(";")[0]


Status = Literal["converged", "converging", "stalled", "diverging", "unknown"]

LONGER = 30
"""A run is converging if so many times its steps would halve its error."""
CLOSE = 0.01
"""It has converged once its error is within this share of a good policy's values."""

_LOOKS = 15  # on the way to LONGER times the steps, evenly on a log axis
_NEARLY, _UNEVEN = 5, 0.1  # looks short of the last; the scatter of the error's log between looks
_TO_DOUBLE = 3  # looks
_SEEDS = 3
_FORGOTTEN = 0.01  # of the error, that the first values may still account for
_FURTHEST = 100  # times the last step seen, past which nothing is extrapolated


class StepsNeeded(NamedTuple):
    """Steps in all, their range, and how they were found."""

    steps: float
    low: float
    high: float | None
    basis: str


class Forecast:
    """Simulates only as far as a question needs. Errors are geometric means over seeds."""

    def __init__(self, evidence: Evidence, estimate: Estimate | None) -> None:
        self._evidence, self._estimate = evidence, estimate
        self.error = estimate.delta_max if estimate else evidence.run.log.last()["delta_max"]
        steps, errors = error_history(evidence, estimate)
        inside = slope_window(steps, evidence.run.steps)
        inside = inside[errors[inside] > 0]
        self._past = steps[inside], errors[inside]
        self.steps, self.policies = [evidence.run.steps], [[evidence.run.answer.argmax(axis=1)]]
        """At each look, from the present on: the step, and each seed's greedy policy."""
        self._errors = [np.full(1, max(self.error, 1e-300))]
        self._over = False
        self.basis = "extrapolated"
        """Of the status."""

    @cached_property
    def simulation(self) -> SimulatedRuns | None:
        """Where the learner is tried, if it can be."""
        if isinstance(simulation := _simulation_of(self._evidence), str):
            self._evidence.leave_out("simulations of forecasts and advice", simulation)
            return None
        return simulation

    def status(self, tolerance: float | None) -> Status:
        """Return the table's status."""
        evidence = self._evidence
        worst = self._estimate.high if self._estimate else self.error
        status: Status = "converged"
        if tolerance is not None:
            close = worst <= tolerance
        else:
            close = (self._estimate.share if self._estimate else evidence.error_share) <= CLOSE
        if not (evidence.arrived or close):
            status = self._heading
        # What the table knows of a task that has never paid is only its initial value.
        blind = not (evidence.performance.saw_reward or evidence.arrived)
        return "unknown" if blind and status in ("converged", "converging") else status

    @cached_property
    def later(self) -> float | None:
        """The error after LONGER times the steps; or an earlier one that is far below half."""
        for look in range(1, _LOOKS + 1):
            if not self._reaches(look):
                break
            path = self._path(look)
            if math.isinf(path[-1]) or path[-2:].max() <= self.error / 4:
                self.basis = self._label
                return float(path[-1])
        else:
            self.basis = self._label
            recent = np.log(self._path(_LOOKS)[-4:])
            steady = (np.diff(recent) <= 0).all()
            return math.exp(recent[-1] if steady else np.polyfit(np.arange(-3, 1), recent, 1)[1])
        if (trend := self._trend()) is None:
            self._evidence.leave_out("the status", "too few checkpoints; keep the default ones")
            return None
        step, error, slope, doubt = trend
        if len(self.steps) == 1 and LONGER**slope > 0.5 > LONGER ** (slope - 2 * doubt):
            self._evidence.leave_out("the status", "the error is too uneven to tell; raise budget")
            return None
        return float(error * (LONGER * self.steps[0] / step) ** slope)

    @property
    def _label(self) -> str:
        assert self.simulation is not None
        return self.simulation.label

    @cached_property
    def hovers(self) -> bool:
        """Whether the table has reached its noise floor, so that any fall of the error is luck."""
        evidence = self._evidence
        if not evidence.covered or evidence.learner.average or not steps_stay_level(evidence):
            return False
        if evidence.linear is None or not evidence.noisy or evidence.history is None:
            return False
        # The steps must have been level for that long, too.
        history, pull = evidence.history, evidence.linear.gap or 1 - evidence.learner.discount
        then = history.row_by(history.steps[-1] / 2)
        sums, visits = (column[-1] - column[then] for column in (history.sum_alpha, history.visits))
        tail = tail_of(evidence)
        settled = tail is None or (sums <= 1.2 * tail.constant * visits).all()
        first_error = np.abs(evidence.initial - evidence.linear.fixed_point).max()
        left = first_error * math.exp(-pull * history.sum_alpha[-1].min())
        return bool(settled and left < _FORGOTTEN * self.error)

    @cached_property
    def undecided(self) -> bool:
        """Whether the theorem has to decide, as an uneven simulation leaves the question open.

        One that stopped just short may yet halve the error's present level, if it falls as t^−½.
        With no model, it is enough that the error came near half on the way.
        """
        if self.later is None or self.later <= self.error / 2 or not self._evidence.covered:
            return False
        if (last := len(self.steps) - 1) < _LOOKS - _NEARLY:
            return False
        path = np.log(self._path(min(last, _LOOKS)))
        if self._evidence.empirical:
            # The error itself is only estimated, and no run without a model proves its visits.
            scatter = np.diff(path).std()
            halved = scatter >= _UNEVEN and path.min() - scatter / 2 <= math.log(self.error / 2)
            visits, *others = conditions_of(self._evidence)
            return bool(halved) and visits.holds is not False and all(c.holds for c in others)
        if last >= _LOOKS:
            return False
        soonest = math.exp(path[-3:].mean()) * math.sqrt(self.steps[-2] / (LONGER * self.steps[0]))
        if np.diff(path).std() < _UNEVEN or soonest > self._level / 2:
            return False
        return all(condition.holds for condition in conditions_of(self._evidence))

    @property
    def _level(self) -> float:
        """The error with any good luck taken out: its mean from half the steps to twice as many."""
        steps, errors = (column[:-1] for column in self._past)
        around = np.append(errors[steps >= self.steps[0] / 2], self._path(_TO_DOUBLE))
        return max(self.error, math.exp(np.log(around).mean()))

    @property
    def _heading(self) -> Status:
        if self.hovers:
            self.basis = "predicted"
            return "stalled"
        if (later := self.later) is None:
            return "unknown"
        if later <= self.error / 2 or self.undecided:
            return "converging"
        # An error that hovers may well be higher later than now, but not than all the late ones.
        lately = max(self.error, self._past[1][-_LOOKS // 2 :].max(initial=0))
        slope, doubt = fit_slope(*self._past) if len(self._past[0]) >= FEWEST else (0.0, 0.0)
        return "diverging" if later > (1.1 if slope > 3 * doubt else 2) * lately else "stalled"

    def steps_to(self, wanted: float) -> StepsNeeded | None:
        """Return when the error will be so small, unless that is too far off to tell."""
        if self.hovers or self.later is None:
            return None
        look = 1
        while self._reaches(look) and not math.isinf((path := self._path(look))[-1]):
            # One look can be lucky.
            if np.count_nonzero(path[-3:] <= wanted) >= 2:
                return self._crossing(look, wanted)
            if look >= 2 * _LOOKS or (look >= _LOOKS and path[-1] > 0.95 * path[-6]):
                break
            look += 1
        if (path := self._path(last := len(self.steps) - 1))[-1] <= wanted and last:
            return self._crossing(last, wanted)
        if math.isinf(path[-1]) or (trend := self._trend()) is None:
            return None
        step, error, slope, doubt = trend
        error = max(error, path[-1]) if error <= wanted else error  # the fit runs below the error

        def reached(slope: float) -> float | None:
            growth = math.log(min(wanted / error, 1)) / slope if slope < 0 else math.inf
            return step * math.exp(growth) if growth <= math.log(_FURTHEST) else None

        if slope + doubt >= 0 or (steps := reached(slope)) is None:
            return None
        # A slope seldom holds as well as its standard error says.
        doubt = max(2 * doubt, -slope / 5)
        low, high = reached(slope - doubt) or steps, reached(slope + doubt)
        source = "a simulation" if last else "the measured slope"
        return StepsNeeded(
            steps, max(low / 1.5, step), high and 1.5 * high, f"extrapolated from {source}"
        )

    @property
    def least(self) -> float:
        """The smallest error lately, or in the simulations so far."""
        return float(np.append(self._path(len(self.steps) - 1), self._past[1][-5:]).min())

    def _crossing(self, look: int, wanted: float) -> StepsNeeded:
        def first(errors: np.ndarray, since: int) -> float | None:
            if not len(below := since + np.flatnonzero(errors[since:] <= wanted)):
                return None
            pair = slice(max(below[0] - 1, 0), below[0] + 1)
            logs = -np.log(np.maximum(errors[pair], 1e-300)), np.log(self.steps[pair])
            return math.exp(np.interp(-math.log(wanted), *logs))

        steps = first(self._path(look), max(look - 2, 1))
        assert steps is not None
        seeds = np.array(np.broadcast_arrays(*self._errors[: look + 1])).T
        each = [steps, *(first(errors, 1) or self.steps[look] for errors in seeds)]
        low = max(min(each) / 1.5, self.steps[0])
        return StepsNeeded(steps, low, 1.5 * max(each), self._label)

    def _path(self, look: int) -> np.ndarray:
        return np.exp([np.log(errors).mean() for errors in self._errors[: look + 1]])

    def _trend(self) -> tuple[float, float, float, float] | None:
        """Return the last step seen, the error there, and the slope with its standard error."""
        steps = np.append(self._past[0][:-1], self.steps)[-_LOOKS - 1 :]
        errors = np.append(self._past[1][:-1], self._path(len(self.steps) - 1))[-_LOOKS - 1 :]
        if len(steps) < FEWEST:
            return None
        (slope, doubt), recent = (
            fit_slope(steps, errors),
            fit_slope(steps[-FEWEST:], errors[-FEWEST:]),
        )
        if abs(recent[0] - slope) > 3 * recent[1]:  # the curve bends
            (slope, doubt), steps, errors = recent, steps[-FEWEST:], errors[-FEWEST:]
        level = math.exp(np.mean(np.log(errors) - slope * np.log(steps / steps[-1])))
        return float(steps[-1]), level, slope, doubt

    @cached_property
    def _allowed(self) -> tuple[int, float]:
        """How many seeds carry the run on, and how far each may go."""
        now, budget = self.steps[0], FOR_FORECASTS * self._evidence.budget
        # Less than this says no more than the run's own slope.
        if 2 * now > budget or not self.simulation or 2 * now * self.simulation.cost > budget:
            return 0, now
        budget /= self.simulation.cost
        seeds = int(np.clip(budget // (LONGER * now), 1, _SEEDS))
        return seeds, now + budget / seeds

    @cached_property
    def _runs(self) -> list[SimulatedRun]:
        assert self.simulation is not None
        return [self.simulation.first, *map(self.simulation.start, range(1, self._allowed[0]))]

    def _reaches(self, look: int) -> bool:
        """Carry the simulations on to this look, if the budget allows."""
        while len(self.steps) <= look and not self._over:
            step = math.ceil(self.steps[0] * LONGER ** (len(self.steps) / _LOOKS))
            if step > self._allowed[1] or self.simulation is None:
                return False
            try:
                tables = [run.table_at(step) for run in self._runs]
            except Exception as error:  # a user's code may fail on a step that the run never took
                self._evidence.leave_out(
                    "the rest of the simulations", f"they failed with {error!r}"
                )
                self._over = True
                break
            self.steps.append(step)
            self._errors.append(np.array([self.simulation.error(table) for table in tables]))
            self.policies.append([table.argmax(axis=1) for table in tables if table is not None])
            self._over = any(table is None for table in tables)
        return look < len(self.steps)


class Convergence:
    """A run's error, exact or estimated, and where that is going."""

    def __init__(self, run: RunData, tolerance: float | None = None, budget: int = BUDGET) -> None:
        self.evidence, self.tolerance = Evidence(run, budget=budget), tolerance
        self.is_empty = run.steps == 0 or not run.reachable.any()

    @cached_property
    def estimate(self) -> Estimate | None:
        """Of the error, where there is no exact reference."""
        if (evidence := self.evidence).exact:
            return None
        if isinstance(
            found := estimate_of(evidence) if evidence.empirical else evidence.no_target, str
        ):
            evidence.leave_out("the error, its rate and its limits", found)
            return None
        return found

    @cached_property
    def regret(self) -> Regret | None:
        """Of a bandit."""
        return regret_of(self.evidence)

    @property
    def by_regret(self) -> bool:
        """Whether the status is that of a bandit's regret, as its poor arms are given up."""
        return self.regret is not None and self.regret.low and self.tolerance is None

    @cached_property
    def forecast(self) -> Forecast | None:
        """None where the error is not known, is from a target that has moved, or is no aim."""
        if self.by_regret:
            return None
        known = (self.evidence.exact and not self.evidence.drift) or self.estimate is not None
        return Forecast(self.evidence, self.estimate) if known else None

    @property
    def status(self) -> Status:
        """See `Diagnosis.status`."""
        if self.is_empty:
            return "diverging" if self.evidence.run.stop_reason == "diverged" else "unknown"
        if self.evidence.blown_up:
            return "diverging"
        if self.by_regret:
            evidence = self.evidence
            near = evidence.exact and evidence.value_error <= CLOSE * evidence.size
            return (
                "converged"
                if near and evidence.loss is not None and evidence.loss <= CLOSE
                else "converging"
            )
        if self.forecast is None:
            return "diverging" if self.evidence.unbounded else "unknown"
        return self.forecast.status(self.tolerance)
