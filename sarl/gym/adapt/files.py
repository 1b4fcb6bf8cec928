"""The environment in a Python file, as in ``my_env.py`` or ``my_env.py:Class``."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from sarl.gym.adapt.adapt import call, has_methods
from sarl.gym.adapt.inspection import accepts, parameters, required, returned
from sarl.gym.adapt.old_gym import standing_in
from sarl.gym.adapt.seeding import repeatably
from sarl.support import user_files
from sarl.support.errors import InputError, notify


def from_file(path: Path, name: str | None, options: Mapping[str, object]) -> object:
    """Return what the named class or function makes of these options; by default, the one class."""
    source = ""
    with suppress(OSError):  # loading says what is wrong
        source = path.read_text("utf-8", "replace")
    with standing_in(source) as imported:
        with repeatably():
            module = user_files.load_module(path)
        name = name or _only_class(module, path)
        made = _make(user_files.named(module, name), name, options)
    if imported:
        notify(f"{path.name} imports gym, which is not installed, so Gymnasium stands in for it")
    return made


def _only_class(module: ModuleType, path: Path) -> str:
    classes = {
        cls: name
        for name, cls in reversed(user_files.defined_in(module).items())
        if isinstance(cls, type) and has_methods(cls) and not inspect.isabstract(cls)
    }
    # A base is there to be built on, a wrapper needs an environment, and an agent learns.
    names = [
        name
        for cls, name in reversed(classes.items())
        if not any(cls in other.__mro__[1:] for other in classes) or _is_complete(cls)
        if "env" not in parameters(cls) and len(required(getattr(cls, "step", cls)) or []) <= 2
    ] or list(classes.values())
    if len(names) == 1:
        return names[0]
    if names:
        raise InputError(
            f"{path.name} has {len(names)} environments, {', '.join(names)}; "
            f"say which, as in {path}:{names[0]}"
        )
    raise InputError(
        f"{path.name} has no class with reset() and step(action); add them, or name a function "
        f"that makes the environment, as in {path}:make_env"
    )


def _is_complete(cls: type) -> bool:
    """Return whether a base class could be meant: its step does more than stand for one."""
    step = getattr(cls, "step", cls)
    code = getattr(step, "__code__", None)
    return code is None or bool(returned(step)) or not set(code.co_names) <= {"NotImplementedError"}


def _make(maker: object, name: str, options: Mapping[str, object]) -> object:
    if not callable(maker) or (has_methods(maker) and not isinstance(maker, type)):
        if options:
            raise InputError(f"{name} is made already; drop {', '.join(options)}")
        return maker
    for option in options:
        if not accepts(maker, option):
            taken = ", ".join(parameters(maker))
            fix = f"it takes {taken}" if taken else "drop it"
            raise InputError(f'{name} has no option "{option}"; {fix}')
    return call(maker, options, "give what it needs with --env-arg NAME=VALUE")
