"""Features of observations that cannot be listed.

Each observation is written to the next state of a short ring, and nothing is kept for each state.
"""

import inspect
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from sarl.extend.features import Encoder, Linear
from sarl.extend.parts import Learner
from sarl.gym.observations import numbers_of
from sarl.gym.simulators.compiled import EnvRecord
from sarl.learners.features import (
    Basis,
    FeatureMap,
)
from sarl.support import jit
from sarl.support.errors import InputError
from sarl.support.jit import record, user_code
from sarl.training.features import (
    FeatureFunction,
    are_listed,
    check_count,
    features_of,
    new_lines,
    observations_of,
)
from sarl.training.problem import Problem


def _encode_next(encoder: Encoder, linear: Linear, numbers: np.ndarray) -> int:
    state = linear.next_state()
    encoder.encode(linear, state, numbers)
    return state


def _write_next(linear: Linear, lines: np.ndarray) -> int:
    state = linear.next_state()
    for i in range(len(lines)):
        linear.write(linear.line(state, i), lines[i])
    return state


class Ring:
    """Features that are computed as observations come, for the latest ``length`` of them."""

    def __init__(
        self, learner: Learner, problem: Problem, length: int, size: int | None = None
    ) -> None:
        self._features = features = features_of(learner)
        self._latest: tuple[bytes, int] = (b"", 0)
        self._encoder: Encoder | None = None
        if isinstance(features, Basis):
            self.linear = new_lines(length, 1, features.most_active, features.size, True)
            self._encoder = features.encoder()
            return
        self._function = function = FeatureFunction(features, learner, problem)
        size = size or function(next(observations_of(problem, False, 1))).shape[1]
        self.linear = new_lines(length, len(function.actions), size, size, True)

    def state_of(self, observation: object) -> int:
        """Return the state that now has the observation's features. A repeat keeps its state."""
        if isinstance(self._features, Basis):
            check_count(self._features, numbers := numbers_of(observation))
            call, arguments = _encode_next, (self._encoder, self.linear, numbers)
        else:
            call, arguments = _write_next, (self.linear, numbers := self._function(observation))  # type: ignore[assignment]
            if numbers.shape[1] != (size := len(self.linear.positions)):
                raise InputError(f"features gave {numbers.shape[1]} numbers; the run has {size}")
        if not self._latest[0]:
            self._write = jit.compiled(call, arguments)
        if (key := numbers.tobytes()) != self._latest[0]:
            self._latest = key, self._write(*arguments)
        return self._latest[1]

    def around(self, world: EnvRecord, problem: Problem) -> "Encoded":
        """Return the compiled environment, made to give states of the ring."""
        dtype = problem.environment().observation_space.dtype
        encoder = self._encoder or _compiled_function(
            self._features, dtype, len(self.linear.positions)
        )
        return Encoded(world, encoder, self.linear, dtype == np.float32, world.seen.copy())


def compiling_obstacle(learner: Learner, problem: Problem) -> str | None:
    """Return why a simulator's observations cannot get their features in compiled code."""
    features = features_of(learner)
    if isinstance(features, Basis) or are_listed(problem, learner):
        return None
    is_flat = len(problem.environment().observation_space.shape or ()) == 1
    by_action = len(FeatureFunction(features, learner, problem).actions[0]) > 0
    if by_action or not (is_flat and inspect.isfunction(features)):
        return "only a plain function of a flat observation alone is compiled as features"
    return user_code.obstacle(user_code.as_kernel(features))


def _compiled_function(function: FeatureMap, dtype: np.dtype | None, size: int) -> Encoder:
    compiled = user_code.as_kernel(cast(Callable[..., ArrayLike], function))
    kind = np.dtype(dtype).type

    class FunctionEncoder(NamedTuple):
        size: int

        def encode(self, features: Linear, line: int, numbers: np.ndarray) -> None:
            vector = np.asarray(compiled(numbers.astype(kind))).ravel()
            if len(vector) != self.size or not np.isfinite(vector).all():
                raise InputError("features must return finite numbers, as many every time")
            features.write(line, vector)

    # As a user's record it is compiled anew for another function, checks bounds, and may allocate.
    FunctionEncoder.__module__ = user_code.MODULE
    FunctionEncoder.encode = user_code.as_kernel(FunctionEncoder.encode)  # type: ignore[method-assign]
    return record(FunctionEncoder)(size)


@record
class Encoded(NamedTuple):
    """A compiled environment whose states are those of a ring."""

    world: EnvRecord
    encoder: Encoder
    linear: Linear
    single: bool
    """Whether observations are rounded to float32 first, as the environment's are."""
    numbers: np.ndarray

    def state(self) -> int:
        for i in range(len(self.numbers)):
            number = self.world.seen[i]
            if not abs(number) < math.inf:
                raise InputError("an observation is not finite; mend the environment")
            self.numbers[i] = np.float32(number) if self.single else number
        state = self.linear.next_state()
        self.encoder.encode(self.linear, state, self.numbers)
        return state

    def reset(self) -> int:
        self.world.reset()
        return self.state()

    def step(self, column: int) -> tuple[int, float, bool]:
        _, reward, terminated = self.world.step(column)
        return self.state(), reward, terminated


@record
class Greedy(NamedTuple):
    """A compiled environment that gives, in place of each state, the best action there."""

    world: Encoded
    weights: np.ndarray

    def best(self, state: int) -> int:
        most, chosen = -math.inf, 0
        for action in range(self.weights.shape[1]):
            value = self.world.linear.value(self.weights, state, action)
            most, chosen = (value, action) if value > most else (most, chosen)
        return chosen

    def reset(self) -> int:
        return self.best(self.world.reset())

    def step(self, column: int) -> tuple[int, float, bool]:
        state, reward, terminated = self.world.step(column)
        return self.best(state), reward, terminated


class LinearPolicy:
    """What some weights do with observations that have no rows."""

    def __init__(self, learner: Learner, problem: Problem, weights: np.ndarray) -> None:
        self._ring, self._weights = Ring(learner, problem, 1, len(weights)), weights
        self._evaluates, self._actions = learner.evaluates, problem.actions.size
        self.compiles = isinstance(features_of(learner), Basis) and not learner.evaluates

    def values(self, observation: object) -> np.ndarray:
        """Return Q(s, ·), or V(s) alone."""
        self._ring.state_of(observation)
        indices, phi, counts = self._ring.linear[:3]
        lines = zip(indices, phi, counts, strict=True)
        return np.concatenate([f[:count] @ self._weights[i[:count]] for i, f, count in lines])

    def scores(self, observation: object) -> np.ndarray:
        """Return a number for each action, of which the policy takes the largest."""
        return np.zeros(self._actions) if self._evaluates else self.values(observation)

    def chances(self, observation: object, mask: object) -> np.ndarray:
        """Return weights to draw the action by: the best legal one, or any for a predictor."""
        scores = self.scores(observation)
        if self._evaluates:
            return scores + 1
        legal = scores if mask is None else np.where(np.asarray(mask) != 0, scores, -np.inf)
        return 1.0 * (np.arange(self._actions) == legal.argmax())

    def around(self, world: EnvRecord, problem: Problem) -> Greedy:
        """Return the compiled environment, made to give the greedy action as its state."""
        return Greedy(self._ring.around(world, problem), np.ascontiguousarray(self._weights))
