"""Resetting an environment, and noticing a step that resets it or a reset that does not."""

import itertools
import reprlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeAlias

import gymnasium

from sarl.gym.adapt.inspection import layers
from sarl.gym.adapt.seeding import seed_object, spare, unnoticed
from sarl.mdp.labels import Label, as_label
from sarl.support.errors import InputError
from sarl.support.streams import GlobalStreams

Info: TypeAlias = dict[str, object]
StepMethod: TypeAlias = Callable[[object], tuple[object, object, bool, bool, Info]]

# Where Gymnasium, its older versions and Stable-Baselines3 keep an episode's last observation.
_FINAL_KEYS = ("final_obs", "final_observation", "terminal_observation")
RECOVERED = "last_observation_recovered"
"""Marks an info that `before_reset` has been through. Any mask in it is the next episode's."""
_EPISODES, _TRIES, _REPEATS = 1000, 10, 10
_WATCHED_STEPS = 100_000


def seeded_reset(env: gymnasium.Env, seed: int) -> tuple[object, Info]:
    """Reset, having also seeded any generator that the environment's own ``reset`` may overlook."""
    seed_object(env, seed % 2**32)
    return env.reset(seed=seed)


def before_reset(observation: object, info: Info, env: object = None) -> tuple[object, Info]:
    """Return an episode's true last observation and info, where step has reset already.

    It goes through the observation wrappers of ``env`` that lie outside whatever did the reset.
    """
    if not info or (key := next(filter(info.__contains__, _FINAL_KEYS), None)) is None:
        return observation, info
    outside = itertools.takewhile(lambda pair: not _names_reset(pair[1]), layers(env))
    observation, final = info[key], info.get("final_info")
    for _, layer in reversed(list(outside)):
        if isinstance(layer, gymnasium.ObservationWrapper):
            observation = layer.observation(observation)
    kept = {name: info[name] for name in info if name not in (*_FINAL_KEYS, "action_mask")}
    return observation, kept | (final if isinstance(final, dict) else {}) | {RECOVERED: True}


def _names_reset(env: object) -> bool:
    code = getattr(getattr(env, "step", None), "__code__", None)
    return code is not None and "reset" in code.co_names


def watched(step: StepMethod, core: object, name: str) -> StepMethod:
    """Return ``step``, made to refuse a truncation whose last observation a reset has replaced.

    ``core`` is the innermost object. Only one whose step names ``reset`` is watched, and only
    until it has shown what it does.
    """
    attributes = getattr(core, "__dict__", None)
    if not _names_reset(core) or attributes is None or "reset" in attributes:
        return step
    reset, left, resets, losses = core.reset, _WATCHED_STEPS, 0, 0  # type: ignore[attr-defined]

    def counted_reset(*args: object, **kwargs: object) -> object:
        nonlocal resets
        resets += 1
        return reset(*args, **kwargs)

    def watched_step(action: object) -> tuple[object, object, bool, bool, Info]:
        nonlocal left, resets, losses
        if left <= 0:
            return step(action)
        attributes["reset"], resets, left = counted_reset, 0, left - 1
        try:
            result = step(action)
        finally:
            del attributes["reset"]
        if not (isinstance(result, tuple) and len(result) == 5) or result[2]:
            return result
        truncated, info = result[3:]
        if truncated and resets and {*_FINAL_KEYS, RECOVERED}.isdisjoint(info or ()):
            losses += 1
        elif truncated or resets:  # as when a reset only moves the agent back to the start
            left = 0
        if losses > 1:
            raise InputError(
                f"the step of {name} calls reset when it truncates an episode, so the last "
                'observation is lost; leave that reset out, or return it as info["final_obs"]'
            )
        return result

    return watched_step


class ResetCheck:
    """Refuses an environment whose reset leaves the end of one episode in the start of the next.

    The sign is a start that has something of the last episode's end, which the first start had
    not. The proof is that a copy then keeps it, even when reset with the first start's seed.
    """

    def __init__(self, env: gymnasium.Env, name: str, seed: int, first: object) -> None:
        self._env, self._name, self._seed, self._first = env, name, seed, as_label(first)
        self._episodes, self._tries = _EPISODES, _TRIES
        self._last: list[Label] | None = None

    def terminated(self, observation: object) -> None:
        """Note where an episode ended."""
        if self._episodes and self._tries:
            self._episodes -= 1
            with suppress(InputError):  # the last observation may be anything
                self._last = list(parts_of(as_label(observation)))

    def began(self, observation: object) -> None:
        """Look at the start of the next."""
        last, self._last = self._last, None
        if last is None:
            return
        start, first = list(parts_of(as_label(observation))), list(parts_of(self._first))
        if not len(start) == len(first) == len(last):
            return
        if not (kept := [i for i, part in enumerate(start) if part == last[i] != first[i]]):
            return
        self._tries -= 1
        if (again := self._start_of_a_copy(len(first))) is None:
            return
        mixes_the_two = all(part in pair for part, *pair in zip(again, first, last, strict=True))
        if mixes_the_two and any(again[i] == last[i] for i in kept):
            raise InputError(
                f"the reset of {self._name} does not start afresh: from one seed it gave "
                f"{reprlib.repr(self._first)} at first, but now keeps the last episode's end, "
                f"as in {reprlib.repr(observation)}; have reset set all of the state, and copy any "
                "list that step changes. If that is meant, use sarl.adapt(env, carry_over=True)"
            )

    def _start_of_a_copy(self, size: int) -> list[Label] | None:
        """Return the parts of the start that the first seed now gives, if it always does."""
        starts = set()
        with unnoticed(self._env), suppress(Exception):
            if (copy := spare(self._env)) is None:
                return None
            for _ in range(_REPEATS):
                with GlobalStreams(self._seed):
                    starts.add(as_label(seeded_reset(copy, self._seed)[0]))
            parts = list(parts_of(starts.pop()))
            return parts if not starts and len(parts) == size else None
        return None


def parts_of(label: Label) -> Iterator[Label]:
    """Yield the numbers and words in a label."""
    if isinstance(label, tuple):
        for part in label:
            yield from parts_of(part)
    else:
        yield label
