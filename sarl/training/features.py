"""A learner's features on a problem: listed for each state, or computed as observations come.

States are listed where the problem has a model or a small declared space. Otherwise they go
through a `Ring`.
"""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.schedules.base import Schedule
from sarl.core.schedules.fixed import Constant, PerState
from sarl.extend.features import Encoder, Linear, new_linear
from sarl.extend.parts import Absent, Learner
from sarl.gym.adapt.seeding import spare
from sarl.gym.observations import declared_ranges, numbers_of, random_observations, rows_of
from sarl.learners import defaults
from sarl.learners.features import (
    Basis,
    FeatureMap,
    Ranges,
    SparseFeatures,
    Tiles,
    WithFeatures,
    feature_map,
)
from sarl.mdp.spaces import Listing, space_of
from sarl.mdp.validate import MAX_CELLS
from sarl.support import jit
from sarl.support.errors import InputError
from sarl.training.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_LISTED = 100_000
"""With no model, features are listed for each state of a declared space of at most this many."""

_RANDOM_STEPS = 3000
_FEW_VALUES = 10


def features_of(learner: Learner) -> FeatureMap:
    """Return those of a learner that has some, even if it stands in for a saved one."""
    return feature_map(learner.arguments()["features"])


def are_listed(problem: Problem, learner: Learner) -> bool:
    """Return whether each state has its own line of features, and so its own row of Q."""
    space, is_matrix = space_of(problem.states), not _is_computed(features_of(learner))
    return problem.model is not None or bool(space and (is_matrix or space.size <= MOST_LISTED))


def _is_computed(features: FeatureMap) -> bool:
    return isinstance(features, Basis) or callable(features)


def with_features(learner: Learner, problem: Problem) -> Learner:
    """Return the learner with its features fitted to the problem, and defaults that suit them."""
    if problem.is_game and (problem.continuous or learner.has_features):
        raise InputError(f"{problem.name} is a two-player game, which needs a table; drop features")
    if problem.continuous and not learner.has_features:
        if not isinstance(learner, WithFeatures):
            raise InputError(
                f"the observations of {problem.name} are continuous, and {learner.name} needs a "
                "table; use a learner that takes features, such as sarl.SARSALambda(), or bin them "
                "with sarl.Binned(env, bins=8) (--bins 8)"
            )
        learner = learner.replace(features=Tiles())
    if not learner.has_features:
        return learner
    listed, features = are_listed(problem, learner), features_of(learner)
    if not (listed or _is_computed(features)):
        raise InputError(
            f"features has a row for each state, but {problem.name} has no fixed list of states; "
            'give a function of the observation, or find its states with model="derive"'
        )
    if isinstance(features, Basis) and None in features.arguments().values():
        learner = learner.replace(features=features.fitted(_ranges(problem, listed)))
    sizes = _sizes(learner, problem, listed)
    learner = learner.with_defaults(**defaults.for_features(learner, problem.model, sizes))
    _refuse_counts_by_state(learner, listed)
    return learner


def _refuse_counts_by_state(learner: Learner, listed: bool) -> None:
    explorer = learner.behaviour
    if not explorer.takes_features:
        raise InputError(
            f"the explorer {explorer.name} keeps a table, so it cannot take features; use "
            "sarl.EpsilonGreedy or sarl.Boltzmann"
        )
    parts = [(learner, ("n(s)",)), *([] if listed else [(explorer, ("n", "n(s)"))])]
    for part, counts in parts:
        for name, value in part.arguments().items():
            by_state = isinstance(value, Schedule) and not isinstance(value, Absent | Constant)
            if isinstance(value, PerState) or (by_state and cast(Schedule, value).count in counts):
                raise InputError(
                    f'{name} is "{value}", which goes by the state, but these features keep no '
                    "count for each state; give a number, or a schedule of t or of episode"
                )
            if name == "policy" and value is not None and not listed:
                raise InputError(
                    "policy has a row for each state, and here there are none; drop it"
                )


def observations_of(problem: Problem, listed: bool, steps: int = _RANDOM_STEPS) -> Iterator[object]:
    """Yield each state's observation, or those of random play on a copy of the environment."""
    if not listed:
        env = problem.environment()
        yield from random_observations(spare(env) or env, steps)
    elif problem.states.plain and (labels := problem.state_labels) is not None:
        yield from labels
    else:
        yield from map(problem.states.member, range(problem.states.size))


def _ranges(problem: Problem, listed: bool) -> Ranges:
    seen = rows_of(observations_of(problem, listed))
    low, high, bounded = seen.min(axis=0), seen.max(axis=0), listed
    whole = (seen % 1 == 0).all(axis=0) & (high - low < _FEW_VALUES)
    if not listed:
        least, most, discrete = declared_ranges(problem.environment(), len(low))
        discrete &= not discrete.all()  # a space that is wholly discrete is tiled, to generalise
        covered = np.where(discrete, 1.0, (high - low) / np.maximum(most - least, 1e-300))
        # A good policy goes further than a random one, so a declared range is better unless it is
        # far too wide. In many dimensions there are so few tiles a side that none can be spared.
        trusted = covered >= 0.05 if len(low) <= 4 else discrete | (covered >= 0.2).all()
        low, high = np.where(trusted, least, low), np.where(trusted, most, high)
        whole, bounded = whole | discrete, bool(trusted.all())
    return Ranges(low, np.where(high > low, high, low + 1), whole, bounded)


def _sizes(learner: Learner, problem: Problem, listed: bool) -> defaults.FeatureSizes:
    features = features_of(learner)
    if isinstance(features, Basis):
        tiled = isinstance(features, Tiles)
        return defaults.FeatureSizes(features.most_active / (1 if tiled else 2), tiled, tiled)
    if listed:
        linear = listed_features(learner, problem)
        phi = linear.phi * (np.arange(linear.phi.shape[1]) < linear.counts[:, None])
    else:
        function = FeatureFunction(features, learner, problem)
        phi = np.concatenate([function(seen) for seen in observations_of(problem, False, 500)])
    largest = float((phi * phi).sum(axis=1).max())
    return defaults.FeatureSizes(largest or 1.0, bool(np.isin(phi, (0, 1)).all()), False)


class FeatureFunction:
    """The user's function, as one that gives a checked line of features for each action or one."""

    def __init__(self, function: object, learner: Learner, problem: Problem) -> None:
        self._function = cast(Callable[..., ArrayLike], function)
        if isinstance(function, Absent):
            raise InputError(
                f"the run used your own features, {function}, and a file holds no code; pass them "
                "again, as in sarl.load(path, features=…), sarl.resume(run, learner=…) or "
                "--features file.py:name"
            )
        self._name, self._size = getattr(function, "__name__", "features"), -1
        try:
            parameters = inspect.signature(self._function).parameters.values()
        except (TypeError, ValueError):  # some built-in functions have no signature
            parameters = {}.values()
        kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
        needed = sum(p.default is p.empty and p.kind in kinds for p in parameters)
        if needed > 2 - learner.predicts:
            forms = "(observation)" + " or (observation, action)" * (not learner.predicts)
            raise InputError(f"{self._name} takes {needed} arguments; give a function of {forms}")
        actions: list[tuple[object, ...]] = [
            (problem.actions.member(column),) for column in range(problem.actions.size)
        ]
        self.actions = actions if needed == 2 else [()]

    def __call__(self, observation: object) -> np.ndarray:
        given = [self._function(observation, *action) for action in self.actions]
        try:
            lines = np.array(given, np.float64).reshape(len(given), -1)
        except (TypeError, ValueError):
            lines = np.zeros((0, 0))
        self._size = lines.shape[1] if self._size < 0 else self._size
        if not (lines.shape[1] == self._size > 0 and np.isfinite(lines).all()):
            raise InputError(
                f"{self._name} gave {given[0]!r:.80} for {observation!r:.80}; return finite "
                "numbers, as many for every observation"
            )
        return lines


def listed_features(learner: Learner, problem: Problem) -> Linear:
    """Return the features of every state."""
    features, (S, A) = features_of(learner), problem.shape
    if isinstance(features, Basis):
        linear = new_lines(S, 1, features.most_active, features.size, False)
        numbers = np.array([numbers_of(seen) for seen in observations_of(problem, True)])
        check_count(features, numbers[0])
        _encode_all(features.encoder(), linear, numbers)
        return linear
    if callable(features):
        features = _for_every_state(FeatureFunction(features, learner, problem), problem)
    if isinstance(features, SparseFeatures):
        shape, places, values = tuple(features.shape), features.places, features.values
    else:
        shape, places = features.shape, np.flatnonzero(features)
        values = features.ravel()[places]
    if shape[:-1] not in [(S,), (S, 1), *[(S, A)] * (not learner.predicts)]:
        wanted = f"({S}, d)" + f" or ({S}, {A}, d)" * (not learner.predicts)
        raise InputError(f"features has the shape {shape}; for {problem.name} give {wanted}")
    lines, rows = np.divmod(places, shape[-1])
    counts = np.bincount(lines, minlength=math.prod(shape[:-1]))
    linear = new_lines(S, len(counts) // S, int(counts.max()), shape[-1], False)
    k = np.arange(len(lines)) - (np.cumsum(counts) - counts)[lines]
    linear.indices[lines, k], linear.phi[lines, k], linear.counts[:] = rows, values, counts
    return linear


def _for_every_state(function: FeatureFunction, problem: Problem) -> SparseFeatures:
    """Call the function once for each state. It may fail in one where no agent can act."""
    model, places, values, shape = problem.model, [], [], (0, 0)
    needed = None if model is None else model.reachable().max(axis=1)
    for state, observation in enumerate(observations_of(problem, True)):
        try:
            lines = function(observation)
        except Exception:
            if needed is None or needed[state]:
                raise
            continue
        shape = lines.shape
        places.append(state * lines.size + np.flatnonzero(lines))
        values.append(lines[lines != 0])
    whole = [problem.states.size, *shape]
    return SparseFeatures(shape=whole, places=np.concatenate(places), values=np.concatenate(values))


def new_lines(states: int, per_state: int, most_active: int, size: int, ring: bool) -> Linear:
    if states * per_state * most_active > MAX_CELLS:
        fix = "fewer features" + ", or a smaller n or longest" * ring
        raise InputError(
            f"{states * per_state:,} lines of {most_active:,} features are past the limit of "
            f"{MAX_CELLS:,}; give {fix}"
        )
    return new_linear(states, per_state, most_active, size, ring)


def check_count(basis: Basis, numbers: np.ndarray) -> None:
    if len(numbers) != (count := np.array(basis.low).size):
        raise InputError(f"the observation is {numbers}; these features take {count} numbers")


@jit.lazy_entry(lambda _, linear, numbers: linear.indices.size * numbers.shape[1])
def _encode_all(encoder: Encoder, linear: Linear, numbers: np.ndarray) -> None:
    for state in range(len(numbers)):
        encoder.encode(linear, state, numbers[state])


def without_rows(problem: Problem, learner: Learner) -> Problem:
    """Return the problem with no rows for its states, if the learner's features list none."""
    unlisted = learner.has_features and not are_listed(problem, learner)
    return replace(problem, states=Listing()) if unlisted else problem


def first_weights(learner: Learner, linear: Linear, n_actions: int) -> np.ndarray:
    """Return the initial weights, with a row for each feature."""
    columns = 1 if learner.predicts or linear.per_state > 1 else n_actions
    size, initial = len(linear.positions), np.asarray(learner.initial, np.float64)
    if size * columns > MAX_CELLS:
        raise InputError(f"there are over {MAX_CELLS:,} weights; give fewer features or actions")
    if initial.shape == (size * columns,):  # a block for each action
        return np.ascontiguousarray(initial.reshape(columns, size).T)
    if initial.shape not in ((), (size, columns)):
        wanted = (size,) if columns == 1 else (size, columns)
        raise InputError(f"initial has shape {initial.shape}; give a number, or weights {wanted}")
    return np.full((size, columns), initial)


def matrix_of(indices: np.ndarray, phi: np.ndarray, counts: np.ndarray, size: int) -> "csr_array":
    """Return Φ, from the lines of a `Linear`."""
    from scipy.sparse import csr_array

    active = np.arange(indices.shape[1]) < counts[:, None]
    starts = np.append(0, np.cumsum(active.sum(axis=1)))
    matrix = csr_array((phi[active], indices[active], starts), (len(counts), size))
    matrix.check_format()
    return matrix


def values_from(Phi: "csr_array", weights: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Return the table Φw, with −∞ for an action that is not on offer."""
    values = (Phi @ weights).reshape(len(available), -1)
    return np.where(available, values, -np.inf) if values.shape == available.shape else values
