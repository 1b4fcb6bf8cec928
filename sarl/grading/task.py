"""The task that work is graded on, and the variants of it that test more."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import gymnasium
import numpy as np

from sarl.grading.tables import Axes
from sarl.gym.model_env import ModelEnv
from sarl.gym.sources import as_source, model_of
from sarl.mdp.model import MDP, hidden_states
from sarl.solvers.solve import UnboundedValue, evaluate, solve
from sarl.support.errors import quietly

_MOST_OUTCOMES = 700  # that students' loops get through in a second or so
_MOST_DENSE = 3_000_000
_STATES, _ACTIONS = 12, 3


@dataclass(frozen=True, eq=False)
class GradingTask:
    """A model, and the environment that it came from, if any."""

    model: MDP
    env: gymnasium.Env | None = None
    given: bool = True
    """False for a stand-in, where the instructor named no task."""
    _solved: dict[float, np.ndarray | None] = field(default_factory=dict, init=False, repr=False)

    def optimal_values(self, gamma: float) -> np.ndarray | None:
        """Return V*, or None if at γ = 1 it has no limit. Each γ is solved once."""
        if gamma not in self._solved:
            try:
                with quietly():
                    self._solved[gamma] = solve(self.model, gamma).V
            except UnboundedValue:
                self._solved[gamma] = None
        return self._solved[gamma]

    def policy_values(self, policy: np.ndarray, gamma: float) -> np.ndarray:
        """Return V of a policy, (S, A), with −∞ where at γ = 1 it has no limit."""
        try:
            V = evaluate(self.model, policy, gamma)
        except UnboundedValue:
            return np.full(self.model.n_states, -np.inf)
        return np.where(np.isnan(V), -np.inf, V)

    @property
    def uniform(self) -> np.ndarray:
        """The policy that takes every action on offer equally often."""
        return self.model.available / self.model.available.sum(axis=1, keepdims=True)

    @cached_property
    def axes(self) -> Axes:
        """The observations and the actions."""
        model, inner = self.model, self.env and self.env.unwrapped
        named = model.layout is None and not isinstance(inner, ModelEnv)
        states = model.state_labels if named and model.state_labels else range(model.n_states)
        actions = model.action_labels if named and model.action_labels else range(model.n_actions)
        seen = model.n_states - len(hidden_states(model))
        return Axes([states[s] for s in range(seen)], list(actions), whole=True)

    @property
    def actions(self) -> Sequence[Hashable]:
        return self.axes.actions or ()

    @cached_property
    def acts_in(self) -> np.ndarray:
        """Whether an agent can be asked to act in each state of the model."""
        return np.asarray(self.model.reachable().any(axis=1))

    @cached_property
    def live(self) -> np.ndarray:
        """Whether an agent can be asked to act in each observed state."""
        return self.acts_in[: len(self.axes.states)]

    @cached_property
    def ends(self) -> np.ndarray:
        """The observed states in which an episode can terminate."""
        model = self.model
        possible = model.reachable().ravel()[model.outcome_cells]
        ends = np.unique(model.next_state[possible & model.terminated & (model.probability > 0)])
        return ends[ends < len(self.live)]

    @property
    def ends_apart(self) -> bool:
        """Whether no episode ever goes on from a state in which one can terminate."""
        return not self.live[self.ends].any()

    @property
    def recurs(self) -> bool:
        """Whether an episode can come to one state twice."""
        model, onward = self.model, ~self.model.terminated
        left, entered = _origins(model)[onward], model.next_state[onward]
        while len(left) > (kept := np.isin(left, entered)).sum():  # peel off what nothing leads to
            left, entered = left[kept], entered[kept]
        return len(left) > 0

    def table(self) -> dict[Hashable, dict[Hashable, list[tuple[float, Hashable, float, bool]]]]:
        """Return a new copy of Gymnasium's ``P[state][action]``."""
        states, rows = self.axes.states, ModelEnv(self.model).P
        states = states if len(states) == len(rows) else range(len(rows))
        return {
            states[s]: {
                self.actions[a]: [(p, states[after], r, end) for p, after, r, end in outcomes]
                for a, outcomes in row.items()
                if outcomes
            }
            for s, row in rows.items()
        }


def _origins(model: MDP) -> np.ndarray:
    """Return the state that each outcome starts from."""
    return model.outcome_cells // model.n_actions


def task_of(source: object, given: bool = True) -> GradingTask:
    """Return the task that an id, a path, an environment or a model stands for."""
    source = as_source(source)
    return GradingTask(
        model_of(source), source if isinstance(source, gymnasium.Env) else None, given
    )


@cache
def usual_task() -> GradingTask:
    """Return the task to use where neither the instructor nor the work names one."""
    return task_of("FrozenLake-v1", given=False)


def task_of_size(n_states: int, n_actions: int) -> GradingTask:
    """Return a stand-in for work whose own table has this shape: a corridor with a time limit."""
    state, action = np.indices((n_states, n_actions)).reshape(2, -1)
    after, ones = np.minimum(state + 1, n_states - 1), np.ones(len(state))
    columns = (state, action, after, ones, 0 * ones, after == n_states - 1)
    model = MDP.from_outcomes(*columns, terminal=[n_states - 1], start=0)
    return GradingTask(replace(model, time_limit=100), given=False)


def small_like(task: GradingTask) -> GradingTask:
    """Return the task if it is small, or else a small one that lets the same short cuts pass."""
    model, rng = task.model, np.random.default_rng(0)
    if len(model.probability) <= _MOST_OUTCOMES:
        return task
    width = min(3, int(np.diff(model.offsets).max()))
    state, action, _ = np.indices((_STATES, _ACTIONS, width)).reshape(3, -1)
    after = rng.integers(_STATES, size=len(state))
    chance = rng.dirichlet(np.ones(width), _STATES * _ACTIONS).ravel()
    ends = (after == _STATES - 1) & bool(model.terminated.any())
    reward = rng.integers(-5 * (model.reward.min() < 0), 3, len(state)) + 20 * ends
    rests = [_STATES - 1] if ends.any() and _rests(task) else None
    columns = (state, action, after, chance, reward, ends)
    small = MDP.from_outcomes(*columns, terminal=rests, start=0, name="a small random model")
    return GradingTask(small, given=task.given)


def _rests(task: GradingTask) -> bool:
    """Return whether nothing is earned after termination, so that its flag may be ignored."""
    model = task.model
    after_end = np.isin(_origins(model), task.ends)
    return not model.reward[after_end].any() and bool(
        np.isin(model.next_state[after_end], task.ends).all()
    )


def with_costs(task: GradingTask) -> GradingTask:
    """Return the task with other rewards, most of them negative."""
    model = task.model
    # By the state arrived in, as some work keeps one reward for outcomes that lead to the same.
    rewards = np.random.default_rng(0).integers(-9, 3, model.n_states)[model.next_state]
    reward = np.where(np.isin(_origins(model), task.ends) & _rests(task), 0.0, rewards)
    return replace(
        task, model=replace(model, reward=reward, name=f"{model.name} with other rewards")
    )


def arrays_of(task: GradingTask) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield P and R as dense arrays, in each usual order. An episode ends in a state that stays."""
    model, (S, A) = task.model, task.model.available.shape
    if S * S * A > _MOST_DENSE or not task.ends_apart or not model.available.all():
        return
    cell = (*np.divmod(model.outcome_cells, A), model.next_state)
    P, paid = np.zeros((2, S, A, S))
    np.add.at(P, cell, model.probability)
    np.add.at(paid, cell, model.probability * model.reward)
    P[task.ends], paid[task.ends] = np.eye(S)[task.ends, None], 0
    R, mean = paid / np.where(P > 0, P, 1), paid.sum(axis=2)
    for order in ((0, 1, 2), (1, 0, 2), (0, 2, 1)):
        for rewards in (mean, R.transpose(order), mean.T):
            yield P.transpose(order).copy(), rewards.copy()
