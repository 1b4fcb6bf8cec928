"""How good a table is: its error Δ, its greedy policy's gap and return, and the run's regret.

An `Evaluator` fills in these columns of the history. `ModelEvaluator` computes them from a model,
and `PlayEvaluator` measures the return by playing.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sarl.extend.parts import Learner
from sarl.extend.theory import NoFixedPoint, optimal_values
from sarl.mdp.changing import Changing, last_change
from sarl.mdp.model import MDP, hidden_states, over_states
from sarl.support.errors import InputError
from sarl.support.jit import lazy_entry
from sarl.training.data import RunData, policy_of
from sarl.training.history import History
from sarl.training.options import Options
from sarl.training.problem import Problem, true_model_of
from sarl.training.returns import is_cheap, policy_return, policy_returns, regret_of
from sarl.training.ring import LinearPolicy
from sarl.training.rollout import Player
from sarl.training.session import Session

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from sarl.solvers.projected import ProjectedEquation

GAP_CELLS = 100_000
"""Past this many cells, policy_gap is computed at the last checkpoint only: each is a solve."""

_MOST_WAITING = 2_000_000  # entries of greedy policies held before their gaps are computed
_HIDDEN_NATURAL = (
    "under these rules a natural pays more than another 21, and the observation does not "
    "show it; if you want Δ, use the options sab=False and natural=False"
)


class Evaluator:
    """Says how good a table is. This one has no model and does not play, so it leaves NaN."""

    true_model: MDP | None = None
    """The model that gives exact returns."""
    model: MDP | None = None
    """The same, if the agent can tell all its states apart, so that a table has a fixed point."""
    exact: np.ndarray | None = None
    """That fixed point, in the shape of the answer."""

    def __init__(self, reason: str | None) -> None:
        self.reason = reason
        """Why there is no ``exact``."""

    def at(self, step: int) -> "Evaluator":
        """Return the evaluator for this step, which is another where the task has changed."""
        return self

    def reachable(self, session: Session) -> np.ndarray:
        """Return the cells that norms run over: with no model, those of the states acted in."""
        if session.learner.has_features:
            return session.ledger["visits"] > 0
        acted = session.learning.agent.visits[:, None] > 0
        cells = acted if session.learner.predicts else acted & session.task.available
        return cells[: session.problem.states.size]

    def score(self, history: History, session: Session, last: bool = False) -> None:
        """Fill in the latest checkpoint. Work that is cheaper in bulk may wait for `flush`."""

    def flush(self, history: History) -> None:
        """Fill in whatever still waits."""

    def conclude(self, history: History, session: Session) -> None:
        """Add to the last checkpoint what is worth its cost only once a run has ended."""


class ModelEvaluator(Evaluator):
    """Computes every column exactly. For prediction, it is the evaluated policy's return."""

    true_model: MDP

    def __init__(self, problem: Problem, learner: Learner, model: MDP, step: int = 0) -> None:
        self._problem, self._learner, self._whole_model = problem, learner, model
        self._changed_at = last_change(model, step)
        self.true_model = model.at(step) if isinstance(model, Changing) else model
        self.model = None if hidden_states(model) else self.true_model
        self.reason = None
        try:
            self.exact = self._fixed_point()
        except NoFixedPoint as error:
            self.reason = str(error)
        self._waiting: dict[int, np.ndarray] = {}  # greedy policies, by checkpoint

    def at(self, step: int) -> Evaluator:
        if last_change(self._whole_model, step) == self._changed_at:
            return self
        return type(self)(self._problem, self._learner, self._whole_model, step)

    def reachable(self, session: Session) -> np.ndarray:
        if self._problem.model is not None and not self._changed_at:
            return session.task.reachable
        if self.model is not None and (self.exact is not None or self._changed_at):
            return self._learner.reachable(self.model).copy()
        return super().reachable(session)

    def score(self, history: History, session: Session, last: bool = False) -> None:
        answer = session.values
        self._score_values(history, session, answer)
        history.amend(-1, regret=self._regret(history, session))
        if last or answer.size <= GAP_CELLS:
            self._waiting[len(history.rows) - 1] = answer.argmax(axis=1)
        if last or len(self._waiting) * len(answer) > _MOST_WAITING:
            self.flush(history)
        if last and not is_cheap(self.true_model):
            history.amend(-1, **exact_return(self.return_of(answer.argmax(axis=1))))

    def _score_values(self, history: History, session: Session, values: np.ndarray) -> None:
        if self.exact is not None:
            largest, rms = _errors(values, self.exact, self.reachable(session))
            history.amend(-1, delta_max=largest, delta_rms=rms)

    def flush(self, history: History) -> None:
        if not self._waiting:
            return
        policies = np.array(list(self._waiting.values()))
        gaps, unknown = self.gaps(policies), np.full(len(policies), math.nan)
        returns = self.returns(policies) if is_cheap(self.true_model) else unknown
        for number, gap, value in zip(self._waiting, gaps.tolist(), returns.tolist(), strict=True):
            # Rounding in two exact solutions can leave the best policy a hair above itself.
            history.amend(number, policy_gap=0.0 if gap < 0 else gap, **exact_return(value))
        self._waiting.clear()

    def gaps(self, policies: np.ndarray) -> np.ndarray:
        """Return how far each greedy policy, (k, S), falls short by the learner's own measure."""
        model = self.true_model
        with suppress(InputError):  # an on-policy table can be finite where the optimal one is not
            if self.exact is not None or self.model is None or self._learner.has_features:
                return self._learner.policy_gaps(model, over_states(model, policies.T).T)
        return np.full(len(policies), math.nan)

    def returns(self, policies: np.ndarray) -> np.ndarray:
        """Return the return of each greedy policy, (k, S), whatever that costs."""
        if self._problem.log is not None:  # its model is only what was seen
            return np.full(len(policies), math.nan)
        if self._learner.evaluates:
            return np.full(len(policies), self._return_of_evaluated)
        return policy_returns(self.true_model, over_states(self.true_model, policies.T).T)

    def return_of(self, policy: np.ndarray) -> float:
        """Return that of one greedy policy, (S,)."""
        return float(self.returns(policy[None])[0])

    @cached_property
    def _return_of_evaluated(self) -> float:
        model = self.true_model
        seen = model.available[: model.n_states - len(hidden_states(model))]
        policy = self._learner.target_policy(seen)
        return math.nan if policy is None else policy_return(model, over_states(model, policy))

    def _fixed_point(self) -> np.ndarray:
        learner, replayed = self._learner, self._problem.log is not None
        if self.model is None:
            raise NoFixedPoint(_HIDDEN_NATURAL)
        if replayed and learner.follows_episodes:
            raise NoFixedPoint(
                f"{learner.name} learns from the log's own sequences of steps, so its limit is not "
                "that of the empirical model; a one-step learner has a reference"
            )
        if replayed and learner.predicts and learner.arguments().get("explore"):
            raise NoFixedPoint(
                f"{learner.name} weights the log's steps by the behaviour's probabilities, so its "
                "limit is not quite that of the empirical model"
            )
        try:
            exact = np.array(learner.fixed_point(self.model), np.float64, order="C")
        except InputError as error:
            raise NoFixedPoint(str(error)) from None
        cells = learner.reachable(self.model)
        exact = exact[:, None] if learner.predicts and exact.ndim == 1 else exact
        if exact.shape != cells.shape:
            raise InputError(
                f"the fixed_point of {learner.name} has shape {exact.shape}; return {cells.shape}"
            )
        if not np.isfinite(exact[cells]).all():
            raise NoFixedPoint("the exact values are not finite; use a gamma below 1")
        return exact

    def _regret(self, history: History, session: Session) -> float:
        """It has a meaning only where the agent itself acts, from the task's own start."""
        if self._problem.log is not None or session.options.sampling != "trajectory":
            return math.nan
        rewards = float(session.clock["finished_reward"]), float(session.clock["episode_reward"])
        counts = session.step, session.episode
        return regret_of(self._whole_model, *counts, *rewards, history.at_switches)


class FeatureEvaluator(ModelEvaluator):
    """Measures Φw against the learner's own limit, and adds two columns.

    ``value_error`` is against the true values, and ``projected_error`` is that of the projected
    Bellman equation. Each is the root of a mean square, in which a state counts by its share of
    the steps. ``exact`` holds the weights of the limit, which only a predictor is known to have.
    """

    def __init__(self, session: Session, model: MDP, step: int = 0) -> None:
        assert session.matrix is not None
        self._session, self._Phi = session, session.matrix
        self._equation: ProjectedEquation | None = None
        super().__init__(session.problem, session.learner, model, step)

    def at(self, step: int) -> Evaluator:
        unchanged = last_change(self._whole_model, step) == self._changed_at
        return self if unchanged else FeatureEvaluator(self._session, self._whole_model, step)

    def reachable(self, session: Session) -> np.ndarray:
        return Evaluator.reachable(self, session)

    def _fixed_point(self) -> np.ndarray:
        if self.model is None:
            raise NoFixedPoint(_HIDDEN_NATURAL)
        if self._problem.log is not None:
            raise NoFixedPoint("with features, the limit depends on the log's own shares of states")
        session = self._session
        try:
            self._equation = linear_equation(self.model, self._learner, self._Phi, session.options)
            moves_next = getattr(self._learner.lookahead, "gradient", None) is not None
            return self._equation.solution(session.task.initial[:, 0], moves_next)[:, None]
        except InputError as error:
            raise NoFixedPoint(str(error)) from None

    @cached_property
    def _true_values(self) -> np.ndarray | None:
        return None if self.model is None else true_values(self.model, self._learner)

    def _score_values(self, history: History, session: Session, values: np.ndarray) -> None:
        equation, columns = self._equation, {"value_error": math.nan, "projected_error": math.nan}
        visits = session.learning.agent.visits
        weights = value_weights(visits if equation is None else equation.shares, values)
        met = weights > 0
        if self._true_values is not None and met.any():
            errors = values[met] - self._true_values[met]
            columns["value_error"] = math.sqrt(weights[met] @ errors**2)
        if equation is not None:
            columns["projected_error"] = equation.error(session.answer[:, 0])
        if self.exact is not None:
            largest, rms = _errors(values, self._Phi @ self.exact, met)
            history.amend(-1, delta_max=largest, delta_rms=rms)
        for name, value in columns.items():
            history.metrics.setdefault(name, {})[session.step] = value


def true_values(model: MDP, learner: Learner) -> np.ndarray | None:
    """Return the table that features stand in for: V^π, or for control Q*."""
    with suppress(InputError):
        if learner.predicts:
            return np.reshape(learner.fixed_point(model), (-1, 1))
        if learner.theory.tends_to is not None:
            return optimal_values(model, learner.discount).Q
    return None


def value_weights(visits: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each state's share of the visits, split evenly between the actions that it offers."""
    offered = values > -np.inf
    return offered * (visits / (visits.sum() or 1) / offered.sum(axis=1).clip(1))[:, None]


def linear_equation(
    model: MDP, learner: Learner, Phi: "csr_array", options: Options
) -> "ProjectedEquation":
    """Return the equation of a predictor's mean update, or raise InputError to say why not."""
    from sarl.solvers.projected import projected_equation

    if not learner.predicts:
        raise InputError("control with features has no known limit")
    target = learner.target_policy(model.available)
    behaviour = learner.behaviour.fixed_policy(model.available)
    if (lookahead := learner.lookahead) is None or target is None or behaviour is None:
        raise InputError(f"{learner.name} with these settings has no known limit with features")
    if options.sampling == "exploring-starts":
        starts = learner.reachable(model)[:, 0]
        model = replace(model, start=starts / starts.sum())
    return projected_equation(model, Phi, learner.discount, target, behaviour, *lookahead[:3])


class PlayEvaluator(Evaluator):
    """Measures the greedy return by playing so many episodes, on a copy of the environment."""

    def __init__(self, problem: Problem, episodes: int) -> None:
        super().__init__(problem.reason)
        self._player, self._episodes = Player(problem), episodes
        self._step, self._columns = -1, dict[str, float]()

    def score(self, history: History, session: Session, last: bool = False) -> None:
        # A run that is only being saved, or was interrupted, does not wait for more play.
        if not last or self._step == session.step:
            self.conclude(history, session)

    def conclude(self, history: History, session: Session) -> None:
        if self._step != session.step:
            self._player.problem = replace(self._player.problem, states=session.problem.states)
            policy: np.ndarray | LinearPolicy
            if session.ring is None:
                policy = policy_of(session.learner, session.values, session.task.available)
            else:
                policy = LinearPolicy(session.learner, session.problem, session.answer)
            self._columns = self.play(policy, session.options.seed, session.episode)
            self._step = session.step
        history.amend(-1, **self._columns)

    def play(
        self, policy: np.ndarray | LinearPolicy, seed: int, episodes_finished: int
    ) -> dict[str, float]:
        """Return the history's columns for this policy, given how many training episodes ended."""
        played = self._player.play(policy, self._episodes, seed, may_end=episodes_finished > 0)
        # As far as anything shows, such a task never ends.
        per_step = played.cut == self._episodes and episodes_finished == 0
        unit = played.longest if per_step else 1
        mean, error = float(played.returns.mean()), played.standard_error
        return {"greedy_return": mean / unit, "greedy_return_error": error / unit}


def evaluator_for(
    session: Session, episodes: int | None = None, model: MDP | None = None
) -> Evaluator:
    """Return the best kind on offer. ``episodes`` are to be played if there is no model."""
    problem = session.problem
    if model := problem.model or model or true_model_of(problem):
        if session.matrix is not None:
            return FeatureEvaluator(session, model, session.step)
        return ModelEvaluator(problem, session.learner, model, session.step)
    return PlayEvaluator(problem, episodes) if episodes else Evaluator(problem.reason)


def evaluated(run: RunData, episodes: int) -> RunData:
    """Return the run with a played return at its last checkpoint, if that has none."""
    last = run.log.last()
    has_none = not run.steps or run.problem.log or run.problem.is_game
    if has_none or not math.isnan(last["greedy_return"]):
        return run
    history, evaluator = run.log.copy(), PlayEvaluator(run.problem, episodes)
    history.amend(
        -1,
        **evaluator.play(run.linear_policy or run.policy, run.options.seed, int(last["episode"])),
    )
    return replace(run, log=history)


def exact_return(value: float) -> dict[str, float]:
    """Return the columns for a return that a model gave."""
    return {"greedy_return": value, "greedy_return_error": math.nan if math.isnan(value) else 0.0}


@lazy_entry(lambda values, *_: 2 * values.size)
def _errors(values: np.ndarray, exact: np.ndarray, reachable: np.ndarray) -> tuple[float, float]:
    """Return ‖Δ‖∞ and Δ's root mean square."""
    largest, squares, cells = 0.0, 0.0, 0
    for state in range(values.shape[0]):
        for action in range(values.shape[1]):
            if reachable[state, action]:
                delta = abs(values[state, action] - exact[state, action])
                largest, squares, cells = max(largest, delta), squares + delta * delta, cells + 1
    return (largest, math.sqrt(squares / cells)) if cells else (math.nan, math.nan)
