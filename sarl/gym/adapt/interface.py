"""How one environment's reset and step are called, and what their results mean."""

import dataclasses
import inspect
import itertools
import re
import reprlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Protocol, runtime_checkable

import numpy as np

from sarl.gym.adapt.inspection import Hook, accepts, parameters, returned, returned_whole
from sarl.support.errors import InputError, InputTypeError, nearest

ROLES = ("observation", "reward", "done", "truncated", "info")
_SYNONYMS = {
    **dict.fromkeys(("obs", "state", "next_state"), "observation"),
    **dict.fromkeys(("terminated", "terminal"), "done"),
}
_ENDS = ("done", "truncated")
_USUAL: dict[int, list[tuple[str, ...]]] = {
    1: [("reward",)],
    2: [ROLES[:2], ("reward", "done")],
    3: [ROLES[:3], (*ROLES[:2], "info")],
    4: [(*ROLES[:3], "info"), ROLES[:4]],
    5: [ROLES],
}
_NAMED = {
    "reward": r"(self\.)?(r|\w*reward\w*([(\[].*)?)",
    "observation": r"(self\.)?_?(next_|new_|current_|get_)?(state|obs|observation)(\(\))?",
    "done": r"(self\.)?(is_)?(done|terminated|terminal|game_over)(\(\))?",
    "truncated": r"(self\.)?truncated",
    "info": r"(self\.)?info",
}


@runtime_checkable
class Environment(Protocol):
    """All that is asked of the user's object."""

    @property
    def reset(self) -> Callable[..., object]: ...

    @property
    def step(self) -> Callable[..., Sequence[object]]: ...


@dataclass(frozen=True)
class Interface:
    """What was found out about an environment, so that no step has to find it out again."""

    returns: tuple[str, ...] = ROLES[:3]
    """The role of each of step's values, or "_". A single value comes bare."""
    fields: tuple[str, ...] = ()
    """The attribute or key of each of those, where step returns one object that holds them."""
    takes_seed: bool = False
    reset_options: Mapping[str, object] = field(default_factory=dict)
    start_at: int | None = None
    """Where the observation is among reset's values, if there are several."""
    start_field: str | None = None
    """Or its attribute or key, if reset returns an object as step does."""
    look: Hook | None = None
    """Gives the observation where reset or step returns none."""
    ended: Hook | None = None
    """Tells whether the episode is over, where step does not."""
    observe: Hook | None = None
    mirror: Hook | None = None
    """The attribute that always held the observation, which shows what state an object is in."""

    def opening(self, result: object, env: object) -> tuple[object, dict[str, object]]:
        """Return the observation and the info in what reset returned."""
        observation, info = result, None
        if self.start_field is not None:
            observation = field_of(result, self.start_field)
        elif self.start_at is not None and isinstance(result, tuple | list):
            observation, info = result[self.start_at], result[-1]
        info = info if isinstance(info, dict) and info is not observation else {}
        return self.look(None, env) if self.look else observation, info


def without_info(result: object) -> object:
    """Return the observation alone, if reset gave it with an info as Gymnasium's does."""
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict):
        return result[0]
    return result


def keywords(env: Environment, options: Mapping[str, object]) -> dict[str, object]:
    """Return the keywords that hand reset these options: one by one, or as Gymnasium's dict."""
    taken = parameters(env.reset)
    if "options" in taken and not options.keys() <= taken.keys():
        return {"options": dict(options)}
    for name in options:
        if not accepts(env.reset, name):
            fix = f"it takes {', '.join(taken)}" if taken else "drop the option"
            raise InputError(f'the reset of {type(env).__name__} has no option "{name}"; {fix}')
    return dict(options)


def parse_returns(given: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the roles and any fields of ``returns=``: text, names, or a dict of role: field."""
    names = re.findall(r"\w+", given) if isinstance(given, str) else given
    if not isinstance(names, Sequence | Mapping):
        raise InputTypeError(f'returns is {given!r}; give names, as "reward, observation, done"')
    roles = tuple(_SYNONYMS.get(str(name), str(name)) for name in names)
    for role in roles:
        if role not in (*ROLES, "_"):
            guess = nearest(role, ROLES)
            fix = f'did you mean "{guess}"?' if guess else f"use {', '.join(ROLES)}, or _ to skip"
            raise InputError(f'returns names "{role}", which sarl does not know; {fix}')
        if role != "_" and roles.count(role) > 1:
            raise InputError(f"returns names the {role} twice; name each value once")
    if "reward" not in roles:
        raise InputError("returns names no reward; say which of step's values it is")
    return roles, tuple(map(str, names.values())) if isinstance(names, Mapping) else ()


def field_of(result: object, name: str) -> object:
    """Return a key of a dict, an attribute of an object, or what its method of this name gives."""
    value = result[name] if isinstance(result, Mapping) else getattr(result, name)
    return value() if inspect.ismethod(value) else value


def values_of(result: object, fields: Sequence[str]) -> Sequence[object]:
    """Return step's result as a row of values."""
    if fields:
        return [field_of(result, name) for name in fields]
    return result if isinstance(result, tuple | list) else (result,)


def with_returns(
    env: Environment, interface: Interface, start: object, results: Sequence[object]
) -> Interface:
    """Return the interface with the meaning of step's values: as given, or as these show."""
    result, roles, fields = results[0], interface.returns, interface.fields
    if result is None:
        raise InputError(
            f"the step of {type(env).__name__} returned None; end it with "
            "return observation, reward, done"
        )
    is_row = isinstance(result, tuple | list)
    if not (fields or _is_number(result) or is_row):
        roles, fields = _fields_by_name(env, result, roles)
    elif not roles:
        roles = _only_order(env, start, results)
    try:
        count = len(values_of(result, fields))
    except (AttributeError, KeyError):
        raise _unreadable(env, result, f"which lacks one of {', '.join(fields)}") from None
    if count != len(roles):
        raise InputError(
            f"returns names {len(roles)} values, but step returned {reprlib.repr(result)}; "
            "name each, with _ for one to skip"
        )
    return dataclasses.replace(interface, returns=roles, fields=fields)


def _fields_by_name(
    env: Environment, result: object, roles: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Find the roles among the names in an object or a dict; by default, all that it has."""
    names = [str(name) for name in (result if isinstance(result, Mapping) else dir(result))]
    # A field with the role's very name settles it, as "reward" does beside "total_reward".
    named = {
        role: [role] if role in names else [name for name in names if _role_named(name) == role]
        for role in ROLES
    }
    needed = [role for role in roles or ROLES[:3] if role != "_"]
    for role in ROLES:
        if (role in needed or not roles) and len(named[role]) > 1:
            raise _unreadable(env, result, f"whose {role} may be {' or '.join(named[role])}")
        if role in needed and not named[role]:
            raise _unreadable(env, result, f"in which nothing is called {role}")
    found = tuple(needed if roles else filter(named.get, ROLES))
    return found, tuple(named[role][0] for role in found)


def _role_named(text: str) -> str | None:
    """Return the role that a name, or an expression in the source, says that it has."""
    roles = (role for role, pattern in _NAMED.items() if re.fullmatch(pattern, text, re.I))
    return next(roles, None)


def _unreadable(env: Environment, result: object, fault: str) -> InputError:
    like = '"reward, observation, done"'
    if hasattr(result, "_fields") or not (isinstance(result, tuple | list) or _is_number(result)):
        like = '{"observation": "position", "reward": "gain", "done": "over"}'
    return InputError(
        f"the step of {type(env).__name__} returned {reprlib.repr(result)}, {fault}; name its "
        f"values, as in sarl.adapt(env, returns={like})"
    )


def _only_order(env: Environment, start: object, results: Sequence[object]) -> tuple[str, ...]:
    """Return the order of step's values: Gymnasium's, or the only one that the evidence leaves."""
    columns = list(zip(*(values_of(result, ()) for result in results), strict=False))
    written = [row for row in returned(env.step) if len(row) == len(columns)]
    written += [names] if (names := getattr(results[0], "_fields", None)) else []
    of_reset = returned_whole(env.reset)
    named = [
        {"observation" if row[i] in of_reset else _role_named(row[i]) for row in written} - {None}
        for i in range(len(columns))
    ]

    def is_like_start(i: int) -> bool:
        like_start = start is not None and _kind(start) in map(_kind, columns[i])
        return like_start and not _are_flags(columns[i])

    # A test that no order passes tells them no further apart.
    tests: list[Callable[[tuple[str, ...]], bool]] = [
        lambda order: all(role in names for role, names in zip(order, named, strict=True) if names),
        lambda order: all(role in _ENDS for i, role in enumerate(order) if _are_flags(columns[i])),
        lambda order: "observation" in order and is_like_start(order.index("observation")),
    ]
    orders = [roles for roles in _orders(len(columns)) if all(map(_can_be, roles, columns))]
    for test in tests:
        orders = list(filter(test, orders)) or orders
    if usual := [order for order in _USUAL.get(len(columns), []) if order in orders]:
        return usual[0]

    def is_identified(i: int, role: str) -> bool:
        return role != "observation" or role in named[i] or type(columns[i][0]) is type(start)

    orders = [o for o in orders if all(itertools.starmap(is_identified, enumerate(o)))]
    if len(orders) != 1:
        raise _unreadable(env, results[0], "which is not (observation, reward, done)")
    return orders[0]


def _orders(count: int) -> list[tuple[str, ...]]:
    """Return the orders that so many values may have."""
    return [order for roles in _USUAL.get(count, []) for order in itertools.permutations(roles)]


def _can_be(role: str, values: Sequence[object]) -> bool:
    if role == "reward":
        return all(map(_is_number, values))
    if role in _ENDS:
        return all(v is None or (_is_number(v) and v in (0, 1)) for v in values)
    return True


def _are_flags(values: Sequence[object]) -> bool:
    return all(isinstance(value, bool | np.bool_) for value in values)


def _is_number(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.size == 1 and value.dtype.kind in "biuf"
    return isinstance(value, Real | np.bool_)


def _kind(value: object) -> object:
    """Return roughly what a value looks like, which two observations should share."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return len(value), [_kind(part) for part in value[:1]]
    return float if type(value) is int else type(value)


def start_at(result: object, observation: object, returns: Sequence[str]) -> int | None:
    """Return where reset's result holds something like step's observation; None for all of it."""
    if not isinstance(result, tuple | list) or _kind(result) == _kind(observation):
        return None
    if len(result) == 2 and isinstance(result[1], dict):
        return 0
    like_step = len(result) == len(returns) and "observation" in returns
    place = returns.index("observation") if like_step else 0
    return place if len(result) > 1 and _kind(result[place]) == _kind(observation) else None


def outline(label: Hashable) -> object:
    """Return what the labels of one environment tend to share: being text, a number, or so long."""
    if isinstance(label, tuple):
        return len(label)
    return float if isinstance(label, Real) else type(label)
