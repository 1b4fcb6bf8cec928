"""From whatever a user gives as a schedule to a Schedule. Text is parsed, never evaluated."""

import ast
import inspect
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Protocol, SupportsFloat

import numpy as np

from sarl.core.schedules import adaptive, algebra, families, fixed
from sarl.core.schedules.base import COUNTS, Schedule
from sarl.core.schedules.expression import expression_of
from sarl.core.schedules.per_state import PerState
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError, notify

_Single = Schedule | str | float | Callable[[int], float]


class _ByState(Protocol):
    """A Mapping. Named as one, it would refuse a dict whose keys are only states."""

    def items(self) -> Iterable[tuple[int | str, _Single]]: ...


ScheduleLike = _Single | Sequence[_Single] | np.ndarray | _ByState

NAMED: dict[str, Callable[..., Schedule]] = {
    "rescaled_linear": families.rescaled_linear,
    "linear_decay": families.LinearDecay,
    "exponential_decay": families.ExponentialDecay,
    "mcclain": families.McClain,
    "search_then_converge": families.SearchThenConverge,
    "kesten": adaptive.Kesten,
    "bakf": adaptive.BAKF,
    "osavi": adaptive.OSAVI,
}
_COUNTS = {"n": "n", "k": "n", "n(s)": "n(s)", "t": "t", "episode": "episode"}
_EXAMPLES = 'try "0.1", "1/n^0.7" or "(10/(9+n))^0.85"'
_LONGEST = 1_000_000
_SUGGESTIVE = {
    "episode": re.compile(r"(.*_)?(e|ep|episodes?|epoch)(_.*)?"),
    "t": re.compile(r"(.*_)?(t|(time)?steps?|time|frames?)(_.*)?"),
}
"""Names of a function's argument which show that its author had another count in mind."""


def schedule(form: ScheduleLike, count: str | None = None) -> Schedule:
    """Return the schedule described by a number, text, a function, or one of these for each state.

    Args:
        form: a number; a formula of one count, such as ``"max(0.1, 1 - episode/50000)"``; a
            function of the count; a list with a schedule for each state; or a dict with some
            states' and a ``"default"``. A formula counts the cell's updates ``n``, the state's
            visits ``n(s)``, all steps ``t`` or ``episode``, each from 1.
        count: which of those a function is given. It is ``n`` by default, whatever the function's
            argument is called.

    >>> import sarl
    >>> step = sarl.schedule("1/n^0.5")
    >>> step(4), step.robbins_monro
    (0.5, False)
    >>> step.reason
    '1/n^0.5 falls as n^−p with p = 0.5, so Σα = ∞ (p ≤ 1) and Σα² = ∞ (p ≤ ½)'
    """
    result: Schedule
    if isinstance(form, Schedule):
        result = form
    elif isinstance(form, str):
        result = _parse(form)
    elif isinstance(form, numbers.Real) and not isinstance(form, bool):
        result = families.Constant(_float(form))
    elif isinstance(form, Mapping):
        result = _per_state(form.items(), count)
    elif isinstance(form, list | tuple) or (isinstance(form, np.ndarray) and form.ndim == 1):
        result = _per_state(enumerate(form), count)
    elif callable(form):
        result = fixed.Function(form)
        if count is None:
            _notice_other_count(form)
    else:
        raise InputTypeError(f"the schedule is {form!r}; {_EXAMPLES}, or a function of the count")
    return result if count is None else result.counting(count)


def _notice_other_count(function: Callable[[int], float]) -> None:
    name = ""
    with suppress(TypeError, ValueError):  # not everything has a signature
        name = next(iter(inspect.signature(function).parameters), "")
    for count, pattern in _SUGGESTIVE.items():
        if pattern.fullmatch(name.lower()):
            notify(
                f'a schedule function is given the visits n, though it calls them "{name}"; to '
                f'count {COUNTS[count]}, use sarl.schedule(function, count="{count}"), or keep '
                'the visits with count="n"'
            )
            return


def _float(number: SupportsFloat) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf


def _per_state(forms: Iterable[tuple[object, _Single]], count: str | None = None) -> PerState:
    parts: dict[int, fixed.Fixed] = {}
    default = None
    for state, form in forms:
        if not isinstance(part := schedule(form, count), fixed.Fixed):
            raise InputError(f"{part} cannot serve one state alone; give each state a formula")
        if state == "default":
            default = part
        else:
            parts[checks.whole("a schedule's state", state, 0)] = part
    if not parts and default is None:
        raise InputError("the list of schedules is empty; give one for each state")
    return PerState(tuple(sorted(parts.items())), default)


@lru_cache(maxsize=256)
def _parse(text: str) -> Schedule:
    shown = text if len(text) < 80 else text[:77] + "..."
    if len(text) > _LONGEST:
        raise InputError(f'the schedule "{shown}" is over {_LONGEST:,} characters; shorten it')
    source = text.strip().lower().replace("^", "**").replace("−", "-")
    source = re.sub(r"(?<=[a-z]{2})-(?=[a-z]{2})", "_", source)
    source = re.sub(r"\b(math|np|numpy)\.(?=[a-z])", "", source)
    try:
        return _schedule(ast.parse(source, mode="eval").body)
    except InputError as error:
        raise InputError(f'in the schedule "{shown}", {error}') from None
    except algebra.Unsupported:
        fault = "is not a formula of one count"
        fix = f"{_EXAMPLES}, or pass a Python function"
    except (SyntaxError, RecursionError, MemoryError):
        fault, fix = "cannot be read", _EXAMPLES
    except (ArithmeticError, ValueError):
        fault, fix = "has no finite value", _EXAMPLES
    raise InputError(f'the schedule "{shown}" {fault}; {fix}')


def _schedule(node: ast.expr) -> Schedule:
    match node:
        case ast.List(items):
            return _per_state(list(enumerate(map(_schedule, items))))
        case ast.Dict(keys, values):
            states = ["default" if _word(key) == "default" else _number(key) for key in keys]
            if len(set(states)) < len(states):
                raise InputError("a state is named twice; give each one schedule")
            return _per_state(list(zip(states, map(_schedule, values), strict=True)))
        case ast.Name(name) if name in NAMED:
            return _named(name, [], [])
        case ast.Call(ast.Name(name), arguments, keywords) if name in NAMED:
            return _named(name, arguments, keywords)
    try:
        return _known_form(node)
    except InputError:
        if any(_word(part) in NAMED for part in ast.walk(node) if isinstance(part, ast.Name)):
            raise
    except (ArithmeticError, ValueError):
        pass
    return expression_of(node, list(NAMED))


def _known_form(node: ast.expr) -> Schedule:
    """Return the constant, power or exponential that the text reduces to."""
    match node:
        case ast.Call(ast.Name("max"), [first, second], []):
            match _schedule(first), _schedule(second):
                case (families.Constant(value=floor), other) | (
                    other,
                    families.Constant(value=floor),
                ):
                    if isinstance(other, families.Power | families.ExponentialDecay):
                        return replace(other, floor=max(floor, other.floor))
            raise algebra.Unsupported
    return algebra.schedule_of(_value(node))


def _named(name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> Schedule:
    named = [(keyword.arg or "", keyword.value) for keyword in keywords]
    if arguments and _word(arguments[-1]) in _COUNTS:
        named, arguments = [*named, ("count", arguments[-1])], arguments[:-1]
    options = {k: _COUNTS.get(_word(v), _word(v)) if k == "count" else _number(v) for k, v in named}
    signature = inspect.signature(NAMED[name])
    try:
        bound = signature.bind(*map(_number, arguments), **options)
    except TypeError:
        takes = ", ".join(parameter for parameter in signature.parameters if parameter != "count")
        raise InputError(f"the arguments do not fit; write {name}({takes})") from None
    return NAMED[name](*bound.args, **bound.kwargs)


def _value(node: ast.expr | None) -> algebra.Value:
    if _word(node) in _COUNTS:
        return algebra.Term(_COUNTS[_word(node)])
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return algebra.multiply(-1.0 if isinstance(sign, ast.USub) else 1.0, _value(operand))
        case ast.BinOp(left, operator, right):
            return algebra.combine(operator, _value(left), _value(right))
        case ast.Call(ast.Name("sqrt"), [argument], []):
            return algebra.power(_value(argument), 0.5)
        case ast.Call(ast.Name("exp"), [argument], []):
            return algebra.power(math.e, _value(argument))
    raise algebra.Unsupported


def _number(node: ast.expr | None) -> float:
    with suppress(algebra.Unsupported):
        if isinstance(value := _value(node), float):
            return value
    if node is None or _COUNTS.keys() & {_word(own) for own in ast.walk(node)}:
        raise algebra.Unsupported
    return expression_of(node, list(NAMED))(1)


def _word(node: ast.AST | None) -> str:
    match node:
        case ast.Name(name) | ast.Constant(str(name)):
            return name
        case ast.Call(ast.Name("n"), [ast.Name("s")], []):
            return "n(s)"
        case ast.Call(ast.Name("n"), [ast.Name("s"), ast.Name("a")], []):
            return "n"
    return ""
