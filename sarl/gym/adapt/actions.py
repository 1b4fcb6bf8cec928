"""Finding an environment's actions, and which of them are legal."""

import enum
import functools
import inspect
import re
import reprlib
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from gymnasium import spaces

from sarl.gym.adapt.inspection import (
    FunctionHook,
    Hook,
    hook_of,
    layers,
    members,
    parameters,
    plain_name,
)
from sarl.gym.adapt.interface import Environment
from sarl.gym.adapt.spaces import Integers, equivalent
from sarl.mdp.labels import Label, as_label
from sarl.mdp.spaces import numbering
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError

_MOST = 10**6
_LISTS = ("action_space", "actions", "all_actions", "action_list", "action_set", "actions_list")
_COUNTS = ("n_actions", "num_actions", "nA", "action_size", "action_dim", "action_count")
_RARER = (
    *("nb_actions", "n_action", "num_action", "action_num", "number_of_actions", "actions_space"),
    *("action_space_size", "action_names", "action_map", "action_dict", "moves", "directions"),
    *("n_arms", "num_arms", "k_arms", "arms", "n_bandits"),
)
_LEGAL = (
    *(
        f"{adjective}_{noun}"
        for adjective in ("legal", "valid", "available", "allowed", "possible", "feasible")
        for noun in ("actions", "moves", "positions")
    ),
    *("action_masks", "action_mask", "valid_action_mask", "empty_cells", "actions", "moves"),
)


@dataclass(frozen=True)
class ActionSet:
    """One reading of what the actions are."""

    actions: tuple[object, ...] = ()
    """Empty while they remain to be gathered from ``legal``."""
    legal: Hook | None = None
    source: str = ""
    """Where they were found; empty if the user gave them."""
    in_info: bool = False
    """Whether the environment's own info carries the mask."""

    def offer(self, observation: object, env: object) -> list[object]:
        """Return the actions that ``legal`` allows now, or all of them if there is no such hook."""
        if self.legal is None:
            return list(self.actions)
        return legal_among(offered(self.legal(observation, env)), self.actions, self.legal)


def given_actions(given: object, env: object) -> ActionSet:
    """Read ``actions=``: a count, labels, what lists the legal ones, or a pair of those."""
    if isinstance(given, ActionSet):
        return given
    if isinstance(given, tuple) and len(given) == 2 and _asks(given[1]) and not _asks(given[0]):
        lister = callable(given[1]) or next(members(env, [given[1]]), None)
        if lister and (every := _listed(given[0])):
            return ActionSet(every, hook_of(given[1], env, "actions", True))
    if _asks(given):
        return ActionSet(legal=hook_of(given, env, "actions", True))
    if isinstance(given, Integral):
        checks.whole("actions", given, 1, _MOST)
    if not (actions := _listed(given)):
        raise InputTypeError(
            f"actions is {reprlib.repr(given)}; give a count, a list of the actions, or a function "
            "that lists the legal ones"
        )
    if len(set(map(as_label, actions))) < len(actions):
        raise InputError(f"actions is {reprlib.repr(given)}, which repeats one; list each once")
    return ActionSet(actions)


def _asks(given: object) -> bool:
    return isinstance(given, str) or (callable(given) and not isinstance(given, enum.EnumMeta))


def readings(
    env: Environment, start: object, given: ActionSet | None, masks: bool
) -> list[ActionSet]:
    """Return what the actions may be, what is declared first. ``env`` has just been reset."""
    listers = [hook for hook in _listers(env, start) if masks and _answer(hook, start, env)]
    lists = [given] if given and given.actions else list(_lists(env))
    unmasked = [] if given and given.legal else lists
    found: list[ActionSet] = []
    for hook in [given.legal] if given and given.legal else listers[:2]:
        offer = _answer(hook, start, env)
        for reading in lists:
            labels = set(map(as_label, reading.actions))
            named = set(map(as_label, legal_among(offer, reading.actions, hook)))
            if named <= labels or (reading is given and (named & labels or given.legal)):
                found.append(replace(reading, legal=hook))
                unmasked = []  # a list of the legal ones among these actions is always obeyed
        if not (given and given.actions):
            count = len(offer) if is_mask(offer, hook) else 0
            found.append(ActionSet(tuple(range(count)), hook, f"{hook}()"))
    # A method such as empty_cells() need not be about the actions at all.
    about_actions = any(re.search("action|move", str(hook), re.I) for hook in listers)
    distinct: dict[object, ActionSet] = {}
    for reading in found + unmasked if about_actions else unmasked + found:
        distinct.setdefault((frozenset(map(as_label, reading.actions)), id(reading.legal)), reading)
    return list(distinct.values())


def lists_legal_actions(env: object) -> bool:
    """Return whether it has a method such as ``legal_moves``, or a mask in its observation."""
    space = getattr(env, "observation_space", None)
    if isinstance(space, spaces.Dict) and "action_mask" in space.spaces:
        return True
    names = [name for name in _LEGAL[:-2] if re.search("action|move", name)]
    hooks = members(env, names)
    return any(inspect.isroutine(functools.reduce(getattr, hook.path, env)) for hook in hooks)


def _observed_action_mask(observation: Mapping[str, object]) -> np.ndarray:
    """Read the mask where RLlib keeps it. One that allows nothing there rules nothing out."""
    mask = np.asarray(observation["action_mask"]) != 0
    return mask if mask.any() else ~mask


def _listers(env: Environment, start: object) -> Iterator[Hook]:
    if isinstance(start, Mapping) and "action_mask" in start:
        yield FunctionHook(_observed_action_mask, (False,))
    for member in members(env, _LEGAL):
        owner: object = functools.reduce(getattr, member.path, env)
        if isinstance(owner, Mapping):
            # {0: (0, 1), 1: (1, 0)} is likelier to hold each action's move than each state's list.
            if not isinstance(start, Integral) or plain_name(str(member)) not in _LEGAL[-2:]:
                yield replace(member, keyed=True)
        elif inspect.isroutine(owner) or plain_name(str(member)) not in _LEGAL[-2:]:
            yield member


def _answer(hook: Hook, start: object, env: object) -> list[object]:
    with suppress(Exception):
        return offered(hook(start, env))
    return []


def offered(answer: object) -> list[object]:
    """Return a lister's answer as a list, in an order that is the same in every process."""
    if isinstance(answer, np.ndarray):
        return answer.ravel().tolist() if answer.dtype == bool else answer.tolist()
    if isinstance(answer, set | frozenset):
        return list(in_order(answer))
    if not isinstance(answer, Iterable):
        raise InputError(f"the legal actions came as {reprlib.repr(answer)}; return a list of them")
    return list(answer)


def is_mask(offer: list[object], hook: Hook) -> bool:
    """Return whether the answer has a flag for each action, and not the actions themselves."""
    if len(offer) > 2 and isinstance(offer[0], Integral | float | np.bool_):
        return all(flag in (0, 1) for flag in offer)
    return "mask" in str(hook) or (len(offer) == 2 and isinstance(offer[0], bool | np.bool_))


def legal_among(offer: list[object], actions: tuple[object, ...], hook: Hook) -> list[object]:
    """Return the actions that a lister's answer allows."""
    if len(offer) == 2 == len(actions) and as_label(offer) == (1, 1) and not is_mask(offer, hook):
        raise InputError(f"{hook} gave [1, 1]; give the legal actions, or True and False for each")
    if len(offer) == len(actions) and is_mask(offer, hook):
        return [action for action, flag in zip(actions, offer, strict=True) if flag]
    return offer


def in_order(actions: Iterable[object]) -> tuple[object, ...]:
    """Return the actions sorted by their labels."""
    by_label = {as_label(action): action for action in actions}
    return tuple(by_label[label] for label in sorted_labels(by_label))


def sorted_labels(labels: Collection[Label]) -> list[Label]:
    """Return them sorted, by their text if they cannot be compared."""
    try:
        return sorted(labels)  # type: ignore[type-var]
    except TypeError:
        return sorted(labels, key=repr)


def _lists(env: Environment) -> Iterator[ActionSet]:
    for name, value in _declarations(env):
        if (space := equivalent(value)) is not None and not isinstance(space, Integers):
            numbering(space, "action")
        counts_moves = isinstance(value, Integral) and plain_name(name) == "moves"
        if counts_moves or not (actions := _listed(value)):
            continue
        # Authors often list names, and have step take their numbers. The probe finds that out.
        numbers = tuple(range(len(actions)))
        values = tuple(value.values()) if isinstance(value, Mapping) else ()
        if isinstance(value, enum.EnumMeta):
            values = tuple(getattr(action, "value", None) for action in actions)
        for candidate in (actions, values, numbers):
            with suppress(InputError):
                if candidate and len(set(map(as_label, candidate))) == len(candidate):
                    yield ActionSet(candidate, source=name)
        if space is not None:
            return


def _declarations(env: Environment) -> Iterator[tuple[str, object]]:
    names = (*_LISTS, *_COUNTS, *_RARER)
    for member in members(env, names):
        with suppress(Exception):
            if not member.keyed:
                yield str(member), member(None, env)
    innermost = list(layers(env))[-1][1]
    module = sys.modules.get(type(innermost).__module__)
    scope = getattr(env.step, "__globals__", None) or getattr(module, "__dict__", {})
    for parameter in list(parameters(env.step).values())[:1]:
        kind = parameter.annotation
        kind = scope.get(kind) if isinstance(kind, str) else kind
        if isinstance(kind, enum.EnumMeta):
            yield kind.__name__, kind
    for wanted in map(plain_name, (*names, "action")):
        for name, value in list(scope.items()):
            # A name in lower case is likelier to be a variable of the script around the class.
            constant = name.isupper() or isinstance(value, enum.EnumMeta) or wanted == "actions"
            if constant and plain_name(name) == wanted:
                yield name, value


def _listed(value: object) -> tuple[object, ...]:
    """Return the actions that a count, a space or a collection stands for."""
    if isinstance(value, Integers):
        return value.members
    if isinstance(value, Integral):
        return tuple(range(int(value))) if int(value) <= _MOST else ()
    if (space := equivalent(value)) is not None:
        columns = numbering(space, "action")
        if columns.size > _MOST:
            raise InputError(f"there are {columns.size:,} actions; list a few, with actions=")
        return tuple(map(columns.member, range(columns.size)))
    return tuple(offered(value)) if isinstance(value, Iterable) and not _asks(value) else ()
