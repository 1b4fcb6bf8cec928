"""What learners and explorers share: they are named, immutable settings."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import ClassVar, NoReturn, Self, TypeVar, dataclass_transform

import numpy as np

from sarl.core.schedules.base import Range, Schedule
from sarl.support.docstrings import with_inherited_arguments
from sarl.support.errors import InputError, InputTypeError, nearest
from sarl.support.reach import is_ours

T = TypeVar("T")

_USUAL_NAMES = {
    **dict.fromkeys(["alpha", "lr", "learning_rate"], "step_size"),
    **dict.fromkeys(["epsilon", "eps"], "explore=sarl.EpsilonGreedy(…)"),
    "discount": "gamma",
}


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,)
)
def settings(cls: type[T]) -> type[T]:
    """Make a class's annotated attributes its keyword arguments, fixed once they are given.

    Args:
        cls: the class of a learner or an explorer.
    """
    cls = dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
    if is_ours(cls):
        fields = vars(cls)["__dataclass_fields__"].values()
        cls.__doc__ = with_inherited_arguments(cls, (own.name for own in fields if own.init))
        # help() would spell each alias out, and ArrayLike alone fills half a screen.
        vars(cls)["__init__"].__annotations__ = {}
    return cls


@settings
class Settings:
    """Equal when their arguments are. The repr can be pasted."""

    name: ClassVar[str]
    """On the command line and in saved files."""

    _conduct: ClassVar[tuple[str, ...]] = ()
    """The attributes that say what the part does."""
    _claims: ClassVar[tuple[str, ...]] = ()
    """Those that say what is known of that. They do not outlive a change of conduct."""
    _quiet: ClassVar[tuple[str, ...]] = ()
    """Arguments that go unmentioned at their defaults, so that stored studies keep their keys."""

    def __init_subclass__(cls) -> None:
        """Take from a class that acts otherwise than its parent the parent's name and theory."""

        def place(name: str) -> int:
            return next((i for i, own in enumerate(cls.__mro__) if name in vars(own)), 10**6)

        acts = min(map(place, cls._conduct), default=10**6)
        for claim in cls._claims:
            if acts < place(claim):
                silent = next(own for own in reversed(cls.__mro__) if claim in vars(own))
                setattr(cls, claim, vars(silent)[claim])
        if not is_ours(cls) and (acts < place("name") or not hasattr(cls, "name")):
            cls.name = cls.__name__

    def __new__(cls, *_: object, **arguments: object) -> Self:
        known = [field.name for field in dataclasses.fields(cls) if field.init]
        for name in arguments.keys() - known:
            guess = _USUAL_NAMES.get(name) or nearest(name, known) or ""
            # A predictor's behaviour is a fixed policy, which has no ε.
            fits = guess.partition("=")[0] in known and not ("=" in guess and "policy" in known)
            fix = f"use {guess}" if fits else f"it takes {', '.join(known) or 'none'}"
            if hasattr(cls, name) and "__dataclass_fields__" not in vars(cls):
                fix = "put @settings on the class"
            raise InputTypeError(f"{cls.__name__} has no argument {name}; {fix}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        """Check the arguments, and store each in one form."""

    @property
    def class_name(self) -> str:
        """What Python calls it."""
        return type(self).__name__

    def replace(self, **changes: object) -> Self:
        """Return a copy with these arguments changed.

        Args:
            changes: new values, by the names of the arguments.
        """
        return dataclasses.replace(self, **changes)

    def arguments(self) -> dict[str, object]:
        """Return the arguments that would build it again."""
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        return {
            field.name: getattr(self, field.name)
            for field in fields
            if field.init
            and not (field.name in self._quiet and getattr(self, field.name) is field.default)
        }

    def describe(self) -> dict[str, object]:
        """Return its name and arguments as JSON data. A user's code is only named."""
        own = {"class": type(self).__name__} if self._needs_its_class() else {}
        return {"name": self.name, **own, **{k: plain(v) for k, v in self.arguments().items()}}

    def _needs_its_class(self) -> bool:
        """Return whether it is more than one of sarl's own with other defaults."""
        line = type(self).__mro__
        ours = next(cls for cls in line if is_ours(cls))
        if "name" not in vars(ours):
            return True
        fields = {field.name for field in dataclasses.fields(ours)}
        theirs = {name for cls in line[: line.index(ours)] for name in vars(cls) if name[0] != "_"}
        added = {field.name for field in dataclasses.fields(self)} - fields
        return bool(added) or any(hasattr(ours, name) for name in theirs - fields)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Settings) or type(other) is not type(self):
            return False
        own, theirs = self.arguments(), other.arguments()
        return own.keys() == theirs.keys() and all(_equal(own[n], theirs[n]) for n in own)

    def __hash__(self) -> int:
        return hash(json.dumps(self.describe()))

    def __repr__(self) -> str:
        shown = (f"{name}={_shown(value)}" for name, value in self.arguments().items())
        return f"{self.class_name}({', '.join(shown)})"

    def store(self, **checked: object) -> None:
        """From ``__post_init__``, put checked values in the place of those given.

        Args:
            checked: the values to keep, by the names of the arguments. Arrays become read-only.
        """
        for name, value in checked.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)


@dataclasses.dataclass(frozen=True, repr=False)
class Absent(Schedule):
    """Stands in for a function of the user's, which a file cannot hold."""

    function: str

    def __call__(self, *_: object) -> NoReturn:
        raise InputError(
            f"the run used your own {self.function}, and a file holds no code; pass its learner "
            "again, as in sarl.resume(run, learner=…); on the command line, name your file in "
            "--learner, --explore or --step-size"
        )

    def stepper(self, shape: tuple[int, int], within: Range) -> NoReturn:
        self()

    def require(self, within: Range) -> Self:
        return self

    @property
    def is_text(self) -> bool:
        return False

    def __str__(self) -> str:
        return self.function


def _equal(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(np.asarray(first), np.asarray(second))
    return first == second


def plain(value: object) -> object:
    """Return a setting as JSON data, or as near as JSON comes."""
    if isinstance(value, Settings):
        return value.describe()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Schedule):
        return str(value) if value.is_text else {"function": str(value)}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, Mapping):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if callable(value):
        return {"function": getattr(value, "__name__", "function")}
    if value is None or isinstance(value, int | str):
        return value
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)


def _shown(value: object) -> str:
    if isinstance(value, np.ndarray):
        return str(value.tolist()) if value.size <= 64 else f"<array of shape {value.shape}>"
    if isinstance(value, Schedule):
        # A schedule of the user's own class has a repr that can be pasted.
        return repr(str(value)) if is_ours(type(value)) else repr(value)
    return getattr(value, "__name__", "function") if callable(value) else repr(value)
