"""Looking at the user's object: its methods, their signatures and their text."""

import ast
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType, MethodType
from typing import TypeAlias, cast

from sarl.support.digest import closed_over
from sarl.support.errors import InputError, InputTypeError, nearest

Hook: TypeAlias = Callable[[object, object], object]
"""A question put to the user's object, such as which moves are legal.

It is called with the observation, as the user's code gave it, and the object. It never holds the
object, so it answers for a copy as well.
"""

_FOR_OBJECT = ("env", "self")
_FOR_OBSERVATION = ("observation", "obs", "state", "s")


@dataclass(frozen=True)
class MemberHook:
    """Reads an attribute or calls a method. With ``keyed``, the observation is its argument."""

    path: tuple[str, ...]
    keyed: bool = False

    def __call__(self, observation: object, env: object) -> object:
        for name in self.path:
            env = getattr(env, name)
        if self.keyed and isinstance(env, Mapping):
            return env[observation]
        if callable(env) and not isinstance(env, type):
            return env(observation) if self.keyed else env()
        return env

    def __str__(self) -> str:
        return self.path[-1]


@dataclass(frozen=True)
class FunctionHook:
    """Calls a function of the user's. ``takes`` is True for each argument that is the object."""

    function: Callable[..., object]
    takes: tuple[bool, ...]
    names: tuple[str, ...] = ()
    """The variables by which it names the object from outside, as ``lambda: env.lives`` does."""

    def __call__(self, observation: object, env: object) -> object:
        function = self.function
        if self.names:
            function = _with(cast(FunctionType, function), dict.fromkeys(self.names, env))
        return function(*[env if is_env else observation for is_env in self.takes])

    def __str__(self) -> str:
        return getattr(self.function, "__name__", "the function")


def reads_object(hook: Hook) -> bool:
    """Return whether the hook asks the object, where another works from the observation alone."""
    if isinstance(hook, MemberHook):
        return not hook.keyed
    return not isinstance(hook, FunctionHook) or bool(hook.names) or hook.takes != (False,)


def hook_of(given: object, env: object, argument: str, of_object: bool) -> Hook:
    """Return the hook for a function, a bound method or a member's name.

    A lone parameter whose name leaves it open gets the object if ``of_object``, else the
    observation.
    """
    if isinstance(given, MemberHook | FunctionHook):
        return given
    if isinstance(given, str):
        if found := next(members(env, [given]), None):
            return found
        guess = nearest(given, dir(env))
        fix = f'did you mean "{guess}"?' if guess else "name a method of it, or give a function"
        raise InputError(f'{argument} is "{given}", which {type(env).__name__} lacks; {fix}')
    if not callable(given):
        raise InputTypeError(f"{argument} is {given!r}; give a function, or a method's name")
    names = required(given)
    if names is None:
        names = ["env" if of_object else "observation"]
    if isinstance(given, MethodType) and len(names) < 2:
        owners = [*layers(env), *(((name,), held) for name, held in attributes(env).items())]
        for path, owner in owners:
            if owner is given.__self__ and getattr(owner, given.__name__, None) == given:
                return MemberHook((*path, given.__name__), bool(names))
    if len(names) > 2:
        raise InputError(f"{argument} takes {', '.join(names)}; let it take (observation, env)")
    takes = tuple(name in _FOR_OBJECT for name in names)
    if len(names) == 2 and takes[0] == takes[1]:
        takes = False, True
    elif len(names) == 1 and of_object:
        takes = (names[0] not in _FOR_OBSERVATION,)
    if isinstance(given, FunctionType):
        held = tuple(name for name, value in outer_values(given).items() if value is env)
        if held:
            return FunctionHook(_with(given, dict.fromkeys(held)), takes, held)
    return FunctionHook(given, takes)


def members(env: object, names: Iterable[str]) -> Iterator[MemberHook]:
    """Yield a hook for each of these names that the object has, however it is capitalised."""
    found: dict[str, list[tuple[tuple[str, ...], object, str]]] = {}
    for path, layer in layers(env):
        for spelling in dir(layer):
            found.setdefault(plain_name(spelling), []).append((path, layer, spelling))
    for name in names:
        for path, layer, spelling in found.get(plain_name(name), ()):
            with suppress(Exception):
                value = getattr(layer, spelling)
                needs = (required(value) or []) if inspect.isroutine(value) else []
                if len(needs) < 2:
                    yield MemberHook((*path, spelling), bool(needs))


def plain_name(name: str) -> str:
    """Return what ``getLegalMoves``, ``_legal_moves`` and ``LEGAL_MOVES`` have in common."""
    return name if name.endswith("__") else name.lower().replace("_", "").removeprefix("get")


def layers(env: object) -> Iterator[tuple[tuple[str, ...], object]]:
    """Yield the object and each that it wraps as ``env``, with the path to it."""
    path: tuple[str, ...] = ()
    while hasattr(env, "step") and len(path) < 32:
        yield path, env
        path, env = (*path, "env"), attributes(env).get("env")


def attributes(value: object) -> dict[str, object]:
    """Return what an object holds, in its dict or in slots."""
    slots = [name for cls in type(value).__mro__ for name in vars(cls).get("__slots__", ())]
    held = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return held | dict(getattr(value, "__dict__", {}))


def required(function: Callable[..., object]) -> list[str] | None:
    """Return the names of the arguments that a call needs, or None if there is no telling."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [p.name for p in named if p.default is p.empty]
    return names if names or inspect.isroutine(function) else None


def outer_values(function: FunctionType) -> dict[str, object]:
    """Return the variables that a function reads from outside itself."""
    scope = function.__globals__
    named = {name: scope[name] for name in _names(function.__code__) if name in scope}
    return named | closed_over(function)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _with(function: FunctionType, values: Mapping[str, object]) -> FunctionType:
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    closure = tuple(CellType(values[name]) if name in values else cell for name, cell in cells)
    scope = {**function.__globals__, **values}
    return FunctionType(code, scope, function.__name__, function.__defaults__, closure)


def parameters(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    """Return the function's parameters; one that shows no signature has none."""
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def accepts(function: Callable[..., object], name: str) -> bool:
    """Return whether the function's signature allows this keyword."""
    taken = parameters(function)
    return name in taken or any(p.kind is p.VAR_KEYWORD for p in taken.values())


def compared(function: Callable[..., object]) -> list[object]:
    """Return the constants that the function's source tests its first argument for."""
    names, found = list(parameters(function))[:1], []
    nodes = [node for node in _nodes(function) if isinstance(node, ast.Compare | ast.Match)]
    for node in sorted(nodes, key=lambda node: (node.lineno, node.col_offset)):
        if isinstance(node, ast.Compare):
            subject, tests = node.left, node.comparators if type(node.ops[0]) is ast.Eq else []
        else:
            patterns = (case.pattern for case in node.cases)
            subject, tests = node.subject, [p.value for p in patterns if type(p) is ast.MatchValue]
        for test in tests if [ast.unparse(subject)] == names else ():
            with suppress(ValueError):
                if (value := ast.literal_eval(test)) not in found:
                    found.append(value)
    return found


def returned(function: Callable[..., object]) -> list[list[str]]:
    """Return the text of the values in each ``return a, b, …`` of the function's own source."""
    values = [node.value for node in _nodes(function) if isinstance(node, ast.Return)]
    rows = [value.elts for value in values if isinstance(value, ast.Tuple | ast.List)]
    plain = [row for row in rows if not any(isinstance(part, ast.Starred) for part in row)]
    return [list(map(ast.unparse, row)) for row in plain]


def returned_whole(function: Callable[..., object]) -> set[str]:
    """Return the text of what the function's own source returns, but for constants."""
    values = [node.value for node in _nodes(function) if isinstance(node, ast.Return)]
    names = (value for value in values if isinstance(value, ast.Name | ast.Attribute | ast.Call))
    return set(map(ast.unparse, names))


def _nodes(function: Callable[..., object]) -> list[ast.AST]:
    # A decorator may change what goes in and comes out.
    code = None if hasattr(function, "__wrapped__") else getattr(function, "__code__", None)
    return [] if code is None else _nodes_of(code)


@functools.lru_cache(maxsize=256)
def _nodes_of(code: CodeType) -> list[ast.AST]:
    """Return the syntax of a function's source, without that of the functions within it."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(code))).body
    except (OSError, TypeError, ValueError, SyntaxError):
        return []
    nodes = list(ast.iter_child_nodes(definition))
    for node in nodes:
        if not isinstance(node, ast.FunctionDef):
            nodes.extend(ast.iter_child_nodes(node))
    return nodes
