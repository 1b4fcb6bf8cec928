"""A simulator's functions as Python runs them, with a check on all that they return."""

import copy
import math
import reprlib
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from sarl.mdp.spaces import numbering
from sarl.support.errors import InputError

_PLAYED_STEPS = 300
_LONGEST_EPISODE = 100


class Sample(NamedTuple):
    """What came of a step, or of a reset, which has no action."""

    action: object
    state: object
    seen: object
    reward: float = 0.0
    terminated: bool = False


def itself(state: object) -> object:
    """Observe the whole state."""
    return state


class SimulatorFunctions(NamedTuple):
    reset: Callable[..., object]
    step: Callable[..., tuple[object, float, bool]]
    observe: Callable[..., object] = itself

    def play(self, rng: np.random.Generator, state: object = None, action: object = None) -> Sample:
        """Take the action in the state, or with no action reset."""
        if action is None:
            state = self.reset(rng)
            return Sample(None, state, self.observe(state))
        result = self.step(state, action, rng)
        if not (isinstance(result, tuple) and len(result) == 3):
            raise InputError(
                f"step returned {reprlib.repr(result)}; return (state, reward, terminated)"
            )
        state, reward, terminated = result
        if not (isinstance(reward, Real | np.bool_) and math.isfinite(reward)):
            raise InputError(f"step gave the reward {reprlib.repr(reward)}; give a finite number")
        if not (isinstance(terminated, Real | np.bool_) and terminated in (0, 1)):
            raise InputError(
                f"step gave {reprlib.repr(terminated)} for terminated; give True or False"
            )
        return Sample(action, state, self.observe(state), float(reward), bool(terminated))


class SpaceCheck:
    """Gives values the one type that a space holds, and refuses those that do not fit it."""

    def __init__(self, space: spaces.Space, role: str) -> None:
        self._space, self._role = space, role
        continuous = isinstance(space, spaces.Box) and space.low.dtype.kind == "f"
        self._numbering = None if continuous else numbering(space, role)

    def __call__(self, value: object) -> object:
        """A Box of floats takes values beyond its bounds, as the outer bins do."""
        with suppress(TypeError, ValueError):
            if self._numbering is not None:
                return self._numbering.member(self._numbering.row(value))
            array = np.array(value, float).astype(self._space.dtype)
            if not np.isnan(array).any():
                return array.reshape(self._space.shape or ())
        raise InputError(
            f"the {self._role} {reprlib.repr(value)} is not in {self._space}; mend it, or the "
            f"Simulator's {self._role}_space"
        )


def random_play(
    functions: SimulatorFunctions, seen: spaces.Space, actions: spaces.Space
) -> list[Sample]:
    """Return some random play, drawn from ``default_rng(0)``, which shows the types of things."""
    rng, actions = np.random.default_rng(0), copy.deepcopy(actions)
    actions.seed(0)
    as_seen, as_action = SpaceCheck(seen, "observation"), SpaceCheck(actions, "action")
    samples: list[Sample] = []
    for count in range(_PLAYED_STEPS):
        if count % _LONGEST_EPISODE == 0 or samples[-1].terminated:
            sample = functions.play(rng)
        else:  # step may change what it is given
            action = as_action(actions.sample())
            sample = functions.play(rng, copy.deepcopy(samples[-1].state), copy.deepcopy(action))
            sample = sample._replace(action=action)
        as_seen(sample.seen)
        samples.append(sample)
    return samples
