"""Trying copies of an environment, to learn what its code does not declare."""

import random
import re
import reprlib
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path

import numpy as np

from sarl.gym.adapt.actions import ActionSet, in_order, offered, readings
from sarl.gym.adapt.inspection import (
    Hook,
    MemberHook,
    accepts,
    attributes,
    compared,
    members,
    parameters,
    plain_name,
)
from sarl.gym.adapt.interface import (
    Environment,
    Interface,
    field_of,
    keywords,
    start_at,
    values_of,
    with_returns,
    without_info,
)
from sarl.gym.adapt.resets import parts_of
from sarl.gym.adapt.seeding import generator_states, seed_object, spare, spare_or_itself
from sarl.gym.adapt.wrapper import Adapted
from sarl.mdp.labels import Label, as_label
from sarl.support.errors import InputError

_EPISODE = 100
_SECONDS = 2.0  # for an environment that sleeps or draws at each step


@dataclass
class RandomPlay:
    """What random play saw."""

    steps: list[tuple[Label, float, Label]] = field(default_factory=list)
    """Each step's observation, reward and next observation."""
    actions: dict[Label, object] = field(default_factory=dict)
    """Each action that was ever listed as legal."""
    offers: set[frozenset[Label]] = field(default_factory=set)
    looks: list[Hook] = field(default_factory=list)
    """The hooks that always agreed with step's observation."""
    in_info: bool = False
    generators: list[object] = field(default_factory=list)
    """The state of each generator at the end."""
    error: Exception | None = None

    def fractions(self, steps: int | None = None) -> int:
        """Return how many distinct ones the observations of the first steps hold, or of all."""
        parts = (part for *_, after in self.steps[:steps] for part in parts_of(after))
        return len({part for part in parts if type(part) is float})


@dataclass
class _LatestObservation:
    """A hook that keeps the observation as the user's code gave it."""

    observe: Hook | None
    value: object = None

    def __call__(self, observation: object, env: object) -> object:
        self.value = observation
        return self.observe(observation, env) if self.observe else observation


def play_randomly(
    env: Environment,
    interface: Interface,
    action_set: ActionSet,
    steps: int,
    seed: int = 0,
    looks: tuple[Hook, ...] = (),
    fresh_seeds: bool = False,
    choice_seed: int = 0,
    longest: int = _EPISODE,
) -> RandomPlay:
    """Take so many random steps, or as many as come before an error."""
    latest, seen = _LatestObservation(interface.observe), RandomPlay(looks=list(looks))
    chance = random.Random(choice_seed)
    player = Adapted(env, replace(interface, observe=latest), ActionSet())
    player.fresh_seeds = fresh_seeds
    deadline, length = time.monotonic() + _SECONDS, 0
    with player.streams:
        try:
            before, info = player.reset(seed=seed)
            while len(seen.steps) < steps and time.monotonic() < deadline:
                action = chance.choice(_legal(env, action_set, latest.value, info, seen))
                after, reward, terminated, truncated, info = player.raw_step(action)
                seen.steps.append((before, reward, after))
                before, length = after, length + 1
                if not terminated:
                    seen.looks = [hook for hook in seen.looks if _agrees(hook, env, latest.value)]
                if terminated or truncated or length == longest:
                    (before, info), length = player.raw_reset(), 0
        except Exception as error:
            seen.error = error
        seen.generators = generator_states(env)
    return seen


def _legal(
    env: Environment,
    action_set: ActionSet,
    observation: object,
    info: dict[str, object],
    seen: RandomPlay,
) -> list[object]:
    if action_set.legal is None:
        if np.asarray(info.get("action_mask")).shape != (len(action_set.actions),):
            return list(action_set.actions)
        seen.in_info, flags = True, offered(info["action_mask"])
        return [action for action, flag in zip(action_set.actions, flags, strict=True) if flag]
    offer = action_set.offer(observation, env)
    labelled = {as_label(action): action for action in offer}
    seen.actions = labelled | seen.actions
    seen.offers.add(frozenset(labelled))
    if action_set.actions and not action_set.source:
        return [action for action in action_set.actions if as_label(action) in labelled]
    return offer


def _agrees(hook: Hook, env: Environment, observation: object) -> bool:
    try:
        return as_label(hook(None, env)) == as_label(observation)
    except Exception:
        return False


_STEPS = 200
_GATHERING_STEPS = 5000
_MOST_READINGS = 8
_FINAL = re.compile(r"terminal|terminated|done|end|game.?over", re.I)
_STATE = ("observation", "obs", "observe", "state", "current_state", "s", "position", "pos")
_ENDED = (
    *("done", "is_done", "is_terminal", "terminal", "terminated", "game_over", "is_game_over"),
    *("is_over", "is_end", "ended", "finished", "is_finished", "is_terminal_state"),
)


@dataclass(frozen=True)
class Probed:
    """A way of driving the environment, and how it fared."""

    interface: Interface
    action_set: ActionSet
    start: object
    """A first observation, as the user's code gave it."""
    observed_start: object
    """The same, after any ``observe``."""
    seen: RandomPlay


def probe(env: Environment, interface: Interface, given: ActionSet | None, masks: bool) -> Probed:
    """Complete the interface and find the actions. Empty ``interface.returns`` are inferred."""
    copy = spare_or_itself(env)
    interface, first = _first_reset(copy, interface)
    if first is None:
        interface = replace(interface, look=_observer(copy))
    start = _observation(copy, interface, first)
    candidates = readings(copy, start, given, masks)[:_MOST_READINGS]
    probed = _chosen(env, interface, candidates, given)
    return replace(probed, action_set=_completed(env, probed, masks))


def _chosen(
    env: Environment, interface: Interface, candidates: Sequence[ActionSet], given: ActionSet | None
) -> Probed:
    """Return the first reading of the actions, unless step plainly does not take them.

    That is so if each of them raises, or if they are not numbers and all act alike. Where a reading
    is only in doubt and a later one works, the user has to choose.
    """
    errors: list[Exception] = []
    doubted: list[Probed] = []
    idle: list[Probed] = []
    for action_set in candidates:
        try:
            tried = _try(spare_or_itself(env), interface, action_set)
        except Exception as error:
            errors.append(error)
            continue
        taken = tried.seen.actions.values() if action_set.legal else action_set.actions
        if tried.seen.error:
            doubted.append(tried)
        elif len(candidates) > 1 and not _actions_matter(env, tried):
            (doubted if all(isinstance(action, Real) for action in taken) else idle).append(tried)
        elif rivals := [other for other in doubted if not _same_actions(other, tried)]:
            first, second = (reprlib.repr(_actions_of(one)) for one in (rivals[0], tried))
            fault = failure(failed) if (failed := rivals[0].seen.error) else "acts alike for all"
            raise InputError(
                f"the step of {type(env).__name__} may take the actions {first}, with which it "
                f"{fault}, or else {second}; choose with sarl.adapt(env, actions=…) or --actions"
            )
        else:
            return doubted[0] if doubted else tried
    if not (left := doubted + idle):
        raise _refusal(env, errors, given) from (errors[0] if errors else None)
    return left[0]


def _actions_of(tried: Probed) -> list[object]:
    return list(tried.action_set.actions or in_order(tried.seen.actions.values()))


def _same_actions(one: Probed, other: Probed) -> bool:
    """Return whether both only took what one method listed as legal."""
    return one.action_set.legal is not None and one.seen.offers == other.seen.offers


def _actions_matter(env: Environment, tried: Probed) -> bool:
    """Return whether other actions, with the same draws, change what is seen or earned."""
    drive = tried.interface, tried.action_set, _STEPS
    one, other = (play_randomly(spare_or_itself(env), *drive, choice_seed=n) for n in (0, 1))
    return any(a != b for a, b in zip(one.steps, other.steps, strict=False))


def _first_reset(env: Environment, interface: Interface) -> tuple[Interface, object]:
    given = keywords(env, interface.reset_options)
    try:
        seed_object(env, 0)
        if accepts(env.reset, "seed"):
            # An old wrapper takes any keyword, and hands it to a reset that takes none.
            with suppress(*(() if "seed" in parameters(env.reset) else (TypeError,))):
                return replace(interface, takes_seed=True), env.reset(**{"seed": 0, **given})
        return interface, env.reset(**given)
    except Exception as error:
        fix = "mend it, or give it what it needs with sarl.adapt(env, reset_options={…})"
        raise InputError(f"the reset of {type(env).__name__} {failure(error)}; {fix}") from error


def _observation(env: Environment, interface: Interface, first: object) -> object:
    """Return the observation in reset's result, as far as can be told before any step."""
    return interface.look(None, env) if interface.look else without_info(first)


def _try(env: Environment, interface: Interface, action_set: ActionSet) -> Probed:
    results, failures = [], []
    for turn in range(4):
        first = _first_reset(env, interface)[1]
        start = _observation(env, interface, first)
        offer = action_set.offer(start, env)
        try:
            results.append(env.step(offer[turn % len(offer)]))
        except Exception as error:
            failures.append(error)
    if not results:
        raise failures[0]
    interface = with_returns(env, interface, start, results)
    returns, result = interface.returns, values_of(results[0], interface.fields)
    looks: tuple[Hook, ...] = ()
    if "observation" in returns:
        place = returns.index("observation")
        after = result[place]
        if interface.fields and _holds(first, interface.fields[place], after):
            interface = replace(interface, start_field=interface.fields[place])
        else:
            interface = replace(interface, start_at=start_at(first, after, returns))
        if (first is None and after is not None) or action_set.legal or interface.observe:
            looks = (*members(env, _STATE), *(MemberHook((name,)) for name in attributes(env)))
    else:
        look = _observer(env)
        after = look and look(None, env)
        interface = replace(interface, look=look)
        if look is None and isinstance(first, tuple | list | np.ndarray) and not interface.observe:
            raise InputError(
                f"the step of {type(env).__name__} returns no observation; say how to get one, as "
                "in sarl.adapt(env, observe=lambda env: env.position)"
            )
    if "done" not in returns and interface.ended is None:
        interface = replace(interface, ended=next(_flags(env, after), None))
    seen = play_randomly(env, interface, action_set, _STEPS, looks=looks)
    if seen.error and not seen.steps and not failures:
        raise seen.error
    interface = replace(interface, mirror=next(iter(seen.looks), interface.look))
    if looks and first is None:
        interface = replace(interface, look=next(iter(seen.looks), None))
    first = interface.opening(_first_reset(env, interface)[1], env)[0]
    seen_first = interface.observe(first, env) if interface.observe else first
    return Probed(interface, action_set, first, seen_first, seen)


def _holds(first: object, name: str, observation: object) -> bool:
    """Return whether reset's result has the observation in a field, as step's has."""
    with suppress(AttributeError, KeyError):
        field_of(first, name)
        return type(first) is not type(observation) or not _holds(observation, name, None)
    return False


def unmarked_end(probed: Probed) -> str | None:
    """Return a sign that episodes end, in an environment whose step does not say when."""
    steps, start = probed.seen.steps, as_label(probed.observed_start)
    if probed.seen.error:
        return f"random play {failure(probed.seen.error)}"
    seen = [after for *_, after in steps]
    for label in seen:
        if label != start and (label is None or _FINAL.fullmatch(str(label))):
            return f"it gives the observation {label!r}"
    late = {label for i, label in enumerate(seen) if i % _EPISODE >= _EPISODE // 2}
    if len(late) == 1 and start is not None and start not in late:
        return f"it never leaves the observation {reprlib.repr(late.pop())}"
    return None


def is_continuous(env: Environment, probed: Probed) -> bool:
    """Return whether new fractions keep coming; a finite task's do so only at first."""
    if probed.seen.fractions() < _STEPS / 20:
        return False
    # Episodes are short, since only the start may be continuous.
    copy = spare_or_itself(env)
    seen = play_randomly(copy, probed.interface, probed.action_set, 5 * _STEPS, longest=25)
    return seen.fractions() > max(_STEPS / 2, 1.6 * seen.fractions(len(seen.steps) // 2))


def _observer(env: Environment) -> Hook | None:
    """Return the attribute or method that gives the observation, for code that returns none."""
    hooks = (hook for hook in members(env, _STATE) if not hook.keyed)
    return next((hook for hook in hooks if _works(hook, None, env)), None)


def _flags(env: Environment, observation: object) -> Iterator[Hook]:
    for hook in members(env, _ENDED):
        if _works(hook, observation, env) and isinstance(hook(observation, env), bool | np.bool_):
            yield hook


def _works(hook: Hook, observation: object, env: Environment) -> bool:
    with suppress(Exception):
        return hook(observation, env) is not None
    return False


def _completed(env: Environment, best: Probed, masks: bool) -> ActionSet:
    action_set, seen = best.action_set, best.seen
    if action_set.legal is None:
        return replace(action_set, in_info=masks and seen.in_info)
    if not action_set.actions:
        seen = play_randomly(spare_or_itself(env), best.interface, action_set, _GATHERING_STEPS)
        action_set = replace(action_set, actions=in_order(seen.actions.values()))
    # A method like get_actions() that takes no state and never varied just lists them all.
    hook = action_set.legal
    if isinstance(hook, MemberHook) and not hook.keyed and len(seen.offers) == 1:
        general = plain_name(str(hook)) in ("actions", "moves")
        if general and len(seen.actions) == len(action_set.actions):
            return replace(action_set, legal=None)
    return action_set


def _refusal(env: Environment, errors: list[Exception], given: ActionSet | None) -> InputError:
    name = type(env).__name__
    how = "sarl.adapt(env, actions=…), with a count, a list or a function listing the legal ones"
    if not errors:
        # Only a hint: an else branch may stand for one action more.
        tested = compared(env.step)
        hint = f" (its step tests for {reprlib.repr(tested)})" if tested else ""
        return InputError(
            f"nothing in {name} says what its actions are{hint}; give them to {how}, or set "
            "self.actions in the class. On the command line, add --actions 4 or --actions up,down"
        )
    if refused := next((error for error in errors if isinstance(error, InputError)), None):
        return InputError(str(refused))
    fix = "mend it, or check actions=" if given else f"if it takes other actions, use {how}"
    return InputError(f"a first step of {name} {failure(errors[0])}; {fix}")


def failure(error: BaseException) -> str:
    """Return what the user's code raised, and where."""
    frames = traceback.extract_tb(error.__traceback__)
    users = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent]
    where = f" at line {users[-1].lineno} of {Path(users[-1].filename).name}" if users else ""
    return f"raised {type(error).__name__}{where}: {error}"


def randomness(env: Environment, probed: Probed) -> tuple[bool, str | None]:
    """Return whether each reset needs a seed of its own, and what is amiss with the draws."""
    fault = _fault(env, probed, fresh_seeds=False)
    if probed.interface.takes_seed and (seed := parameters(env.reset).get("seed")):
        if seed.default is seed.empty:
            return True, _fault(env, probed, fresh_seeds=True)
        if fault and not _fault(env, probed, fresh_seeds=True):
            return True, None
    return False, fault


def _fault(env: Environment, probed: Probed, fresh_seeds: bool) -> str | None:
    def play(copy: Environment, seed: int) -> RandomPlay:
        steps = _STEPS // 2 + 10  # past one unseeded reset, even if no episode ends
        drive = probed.interface, probed.action_set, steps
        return play_randomly(copy, *drive, seed, fresh_seeds=fresh_seeds)

    one, other = (play(spare_or_itself(env), seed) for seed in (1, 2))
    if one.steps and any(a == b for a, b in zip(one.generators, other.generators, strict=False)):
        return (
            "reseeds a generator with a constant inside reset or step, so its draws repeat and are "
            "not random; remove that seeding"
        )
    # Without a copy, what one play leaves behind could make the next one differ.
    if (copy := spare(env)) is not None:
        again = play(copy, 1)
        if any(repr(a) != repr(b) for a, b in zip(one.steps, again.steps, strict=False)):
            return (
                "gave two different runs from one seed, so it depends on something else, such as "
                "the clock or os.urandom, and training will not repeat; draw from random or "
                "np.random"
            )
    return None
