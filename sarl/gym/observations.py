"""Observations as rows of numbers: the ranges that they declare, and those that play meets."""

import copy
from collections.abc import Iterable, Mapping

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from sarl.gym.adapt.adapt import unchanged
from sarl.gym.adapt.spaces import equivalent
from sarl.gym.adapt.wrapper import Adapted, as_given, holding_streams
from sarl.support.errors import InputError
from sarl.support.streams import GlobalStreams

UNBOUNDED = 1e30  # some environments write the largest float where they mean infinity


def numbers_of(observation: object) -> np.ndarray:
    """Return the observation as a flat array of finite floats. A dict's are sorted by key."""
    try:
        numbers = _flattened(observation)
    except (TypeError, ValueError):
        raise InputError(
            f"the observation {observation!r:.80} is not made of numbers; pick some out with "
            "sarl.adapt(env, observe=…)"
        ) from None
    if not np.isfinite(numbers).all():
        raise InputError(
            f"the observation {observation!r:.80} holds NaN or ∞; mend the environment"
        )
    return numbers


def rows_of(observations: Iterable[object]) -> np.ndarray:
    """Return the numbers of each observation as a row. They must all be of one size."""
    rows = [numbers_of(observation) for observation in observations]
    if len(sizes := {len(row) for row in rows}) > 1:
        raise InputError(f"observations have {min(sizes)} to {max(sizes)} numbers; give one size")
    return np.array(rows)


def _flattened(observation: object) -> np.ndarray:
    if isinstance(observation, Mapping):
        observation = [observation[key] for key in sorted(observation)]
    if isinstance(observation, tuple) and observation and all(map(_is_item, observation)):
        observation = [value for _, value in observation]  # the label of a dict
    if isinstance(observation, tuple | list) and not all(map(np.isscalar, observation)):
        return np.concatenate([_flattened(part) for part in observation])
    return np.array(observation, np.float64).ravel()


def _is_item(part: object) -> bool:
    return isinstance(part, tuple) and len(part) == 2 and isinstance(part[0], str)


def random_observations(env: gymnasium.Env, steps: int, seed: int = 0) -> list[object]:
    """Return the first observation, and those of so many random steps. It steps the environment."""
    with GlobalStreams(seed), holding_streams(env):
        env.action_space.seed(seed)
        observation, info = env.reset(seed=seed)
        seen, sample = [copy.deepcopy(as_given(env, observation))], env.action_space.sample
        for _ in range(steps):
            mask = info.get("action_mask") if info else None
            action = sample() if mask is None else sample(np.asarray(mask, np.int8))
            observation, _, terminated, truncated, info = env.step(action)
            seen.append(copy.deepcopy(as_given(env, observation)))  # it may be changed in place
            if terminated or truncated:
                _, info = env.reset()
    return seen


def declared_ranges(env: gymnasium.Env, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each number's least and greatest value, or ∓∞, and whether it is discrete."""
    space: object = env.observation_space
    if isinstance(adapted := env.unwrapped, Adapted) and space is adapted.observation_space:
        hook = adapted.overrides.get("observe")
        as_declared = hook is None or getattr(hook, "function", None) is unchanged
        space = as_declared and equivalent(getattr(adapted.inner, "observation_space", None))
    if (ranges := _ranges(space)).shape[1] != size:
        ranges = np.tile([[-np.inf], [np.inf], [0]], size)
    low, high = np.where(np.abs(ranges[:2]) > UNBOUNDED, [[-np.inf], [np.inf]], ranges[:2])
    return low, high, (ranges[2] > 0) & np.isfinite(high - low)


def _ranges(space: object) -> np.ndarray:
    if isinstance(space, spaces.Dict):
        space = spaces.Tuple([space[key] for key in sorted(space.keys())])
    if isinstance(space, spaces.Tuple):
        return np.hstack([_ranges(part) for part in space])
    ends: tuple[ArrayLike, ArrayLike, bool]
    if isinstance(space, spaces.Box):
        ends = space.low, space.high, np.issubdtype(space.dtype or float, np.integer)
    elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        count = space.n if isinstance(space, spaces.Discrete) else space.nvec
        ends = space.start, space.start + count - 1, True
    elif isinstance(space, spaces.MultiBinary):
        ends = np.zeros(space.shape), 1, True
    else:
        return np.zeros((3, 0))
    return np.array([end.ravel() for end in np.broadcast_arrays(*ends)], np.float64)
