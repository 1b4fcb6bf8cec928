"""The base classes of learners, explorers and schedules: named, immutable settings."""

import dataclasses
import json
import math
import reprlib
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, NoReturn, Self, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import ArrayLike

from sarl.core.schedules.base import LEARNING_STEP, Range, Schedule, Stepper, Tick
from sarl.core.schedules.parse import ScheduleLike, schedule
from sarl.extend.agent import BLOWN_UP, Chooser, Task, starting_values
from sarl.extend.features import Lookahead
from sarl.extend.theory import (
    Exploration,
    NoFixedPoint,
    Theory,
    exploitability,
    optimal_values,
    relative_values,
)
from sarl.gym.sources import with_labels
from sarl.mdp.matching import Labelled
from sarl.mdp.model import MDP
from sarl.solvers import average_reward, solve
from sarl.support import checks
from sarl.support.digest import is_ours
from sarl.support.docstrings import with_inherited_arguments
from sarl.support.errors import InputError, InputTypeError, nearest
from sarl.support.jit import record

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
        cls.__doc__ = with_inherited_arguments(cls, (field.name for field in fields if field.init))
        # help() would spell each alias out, and ArrayLike alone fills half a screen.
        vars(cls)["__init__"].__annotations__ = {}
    return cls


@settings
class Settings:
    """Equal when their arguments are. The repr can be pasted."""

    name: ClassVar[str]
    """On the command line and in saved files."""

    _behaviour_attributes: ClassVar[tuple[str, ...]] = ()
    """The attributes that say what the part does."""
    _theory_attributes: ClassVar[tuple[str, ...]] = ()
    """Those that say what is known of it. A subclass that overrides the first loses these."""

    def __init_subclass__(cls) -> None:
        """A subclass that overrides the rule inherits neither the name nor the theory."""

        def place(name: str) -> int:
            return next((i for i, base in enumerate(cls.__mro__) if name in vars(base)), 10**6)

        acts = min(map(place, cls._behaviour_attributes), default=10**6)
        for claim in cls._theory_attributes:
            if acts < place(claim):
                silent = next(base for base in reversed(cls.__mro__) if claim in vars(base))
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
            if name == "features" and issubclass(cls, Learner):
                fix = "it needs a table, so for features use a TD, SARSA or Q-learning rule"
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

    def with_defaults(self, **defaults: object) -> Self:
        """Return it with these values for the arguments that are None. It ignores the others.

        Args:
            defaults: values, by the names of the arguments.
        """
        left_out = {name for name, value in self.arguments().items() if value is None}
        changes = {name: value for name, value in defaults.items() if name in left_out}
        return self.replace(**changes) if changes else self

    def arguments(self) -> dict[str, object]:
        """Return the arguments that would build it again."""
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        return {field.name: getattr(self, field.name) for field in fields if field.init}

    def describe(self) -> dict[str, object]:
        """Return its name and arguments as JSON data. A user's code is only named."""
        users_class = {"class": type(self).__name__} if self._needs_its_class() else {}
        arguments = {name: plain(value) for name, value in self.arguments().items()}
        return {"name": self.name, **users_class, **arguments}

    def _needs_its_class(self) -> bool:
        """Return whether it is more than one of sarl's own with other defaults."""
        line = type(self).__mro__
        ours = next(cls for cls in line if is_ours(cls))
        if "name" not in vars(ours):
            return True
        fields = {field.name for field in dataclasses.fields(ours)}
        overridden = {
            name for cls in line[: line.index(ours)] for name in vars(cls) if name[0] != "_"
        }
        added = {field.name for field in dataclasses.fields(self)} - fields
        return bool(added) or any(hasattr(ours, name) for name in overridden - fields)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Settings) or type(other) is not type(self):
            return False
        mine, others = self.arguments(), other.arguments()
        return mine.keys() == others.keys() and all(_equal(mine[n], others[n]) for n in mine)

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


class OutOfRange(InputError):
    """Compiled code can raise no numbers, so the message is fixed."""

    def __init__(self, *message: str) -> None:
        fact = "your schedule gave a value outside its range, which for a step size is (0, 1]"
        super().__init__(*(message or [f"{fact}; sarl.extend.check_learner shows where"]))


@record
class RangeChecked(NamedTuple):
    own: Stepper
    most: float
    zero_allowed: bool

    def value(self, tick: Tick) -> float:
        value = float(self.own.value(tick))
        if not ((value > 0 or (value == 0 and self.zero_allowed)) and value <= self.most):
            raise OutOfRange
        return value


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AdaptiveSchedule(Schedule):
    """A step size or an exploration rate that is computed afresh at each use.

    Give it a `memory`. Nothing is taken as proved of it, unless it sets ``sum_diverges`` and
    ``squares_converge``.
    """

    count: str = dataclasses.field(default="n", init=False)

    def memory(self, cells: int) -> Stepper:
        """Return a record with the kernel ``value(tick)``, for a table of this many cells.

        Args:
            cells: how many cells the table has.
        """
        raise InputError(f"{type(self).__name__} has no memory; define memory(self, cells)")

    def __call__(self, k: object) -> NoReturn:
        raise InputError(f"{self} is computed as a run goes; read its steps from the run's ledger")

    def stepper(self, shape: tuple[int, int], within: Range) -> RangeChecked:
        memory = self.memory(shape[0] * shape[1])
        if not (isinstance(memory, tuple) and hasattr(memory, "value")):
            raise InputError(f"{self} gave {type(memory).__name__}; give a record with value(tick)")
        return RangeChecked(memory, float(within.most), within.zero_allowed)

    def require(self, within: Range) -> Self:
        return self

    @property
    def is_text(self) -> bool:
        return False

    @property
    def reason(self) -> str:
        if self.sum_diverges is None and self.squares_converge is None:
            return super().reason
        sums = {True: "Σα = ∞", False: "Σα < ∞"}.get(self.sum_diverges)  # type: ignore[arg-type]
        squares = {True: "Σα² < ∞", False: "Σα² = ∞"}.get(self.squares_converge)  # type: ignore[arg-type]
        return f"{self} declares that {' and '.join(filter(None, (sums, squares)))}"

    def __str__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.init]
        shown = (f"{name}={plain(getattr(self, name))!r}" for name in names)
        return f"{type(self).__name__}({', '.join(shown)})"

    __repr__ = __str__

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and str(other) == str(self)

    def __hash__(self) -> int:
        return hash(str(self))


@settings
class Explorer(Settings):
    """A way of choosing actions. Give it a `chooser`; the rest is optional."""

    takes_features: ClassVar[bool] = False
    """Whether it reads only the present state's row of Q, and counts nothing for each state."""

    _behaviour_attributes = ("chooser",)
    _theory_attributes = ("theory", "fixed_policy", "own_values", "takes_features")

    def chooser(self, task: Task) -> Chooser:
        """Return its record for one run, with the kernels ``choose`` and ``notice``.

        Args:
            task: what the run learns on, which also makes arrays in the table's shape.
        """
        raise InputError(f"{type(self).__name__} has no chooser; define chooser(self, task)")

    def fitted(self, model: MDP | None) -> Self:
        """Return the explorer with the settings that it left to the task.

        Args:
            model: the task's MDP, or None if it has none.
        """
        return self

    @property
    def theory(self) -> Exploration:
        """Whether it keeps trying every action."""
        return Exploration(None, f"nothing is proved here of {self!r}")

    def fixed_policy(self, available: np.ndarray) -> np.ndarray | None:
        """Return its (S, A) probabilities, if they never change.

        Args:
            available: (S, A), true where an action is on offer.
        """
        return None

    def own_values(self, model: MDP, gamma: float) -> np.ndarray:
        """Return the Q of the policy that it settles on, or raise NoFixedPoint.

        Args:
            model: the MDP.
            gamma: the discount.
        """
        raise NoFixedPoint(f"the policy that {self!r} settles on cannot be computed")

    def _kept_with_labels(self, name: str) -> bool:
        """Store a policy as its file holds it, and return whether it waits for a problem."""
        if (policy := with_labels(getattr(self, name), "policy")) is not getattr(self, name):
            self.store(**{name: policy})
        return isinstance(policy, Labelled)


DEFAULT_STEP = "(10/(9+n))^0.85"
"""The step of a rule of which too little is known to fit one."""

AVERAGES = ("time", "uniform")


@settings
class Learner(Settings):
    """The arguments that every learner takes.

    Its ``rule(agent, memory, step)`` learns from one step. It is given the `AgentState`, what
    `memory` returned, and the `Transition`.

    Args:
        gamma: the discount γ, from 0 to 1. By default as `MDP.discount` says, or 0.99 with no
            model.
        step_size: α, as any `sarl.schedule` within (0, 1]. By default it is fitted to the task.
        initial: the values to start from: a number, or a whole table.
        average: answer with an average of each cell's iterates. True forgets the early ones by the
            cell's updates, and "time" by the run's steps; "uniform" weighs all alike. By default it
            averages only where sarl chose a step that needs it.
    """

    gamma: float | None = None
    step_size: ScheduleLike | None = None
    initial: ArrayLike | None = 0.0
    average: bool | str | None = None

    rule: ClassVar[Callable[..., None]]
    """The kernel ``rule(agent, memory, step)`` that learns from one transition."""
    predicts: ClassVar[bool] = False
    """Whether the table is V(s), with one column."""
    evaluates: ClassVar[bool] = False
    """Whether it learns the values of its `target_policy`, and seeks no better one."""
    prefers: ClassVar[bool] = False
    """Whether the table holds a policy's preferences. Any V is then its memory's ``baseline``."""
    follows_episodes: ClassVar[bool] = False
    """Whether the rule needs its transitions in the order in which an agent meets them."""

    _behaviour_attributes = ("rule", "memory")
    _theory_attributes = ("theory", "lookahead")

    def __post_init__(self) -> None:
        given = with_labels(self.initial, "V" if self.predicts else "Q")
        waits = isinstance(given, Labelled) or self._left_open("initial")
        initial = checks.floats("initial", 0.0 if waits else given)
        if np.abs(initial).max(initial=0) >= BLOWN_UP:
            raise InputError(f"initial reaches {BLOWN_UP:g}; give values of the returns' size")
        self.store(initial=given if waits else initial if initial.ndim else float(initial))
        if self.gamma is not None:
            self.store(gamma=checks.discount(self.gamma))
        if not self._left_open("step_size"):
            self.store(step_size=self.schedule.require(LEARNING_STEP))
        if isinstance(self.average, str) and self.average not in AVERAGES:
            kinds = " or ".join(f'"{kind}"' for kind in AVERAGES)
            raise InputError(f'average is "{self.average}"; give True or False, or {kinds}')
        if not isinstance(self.average, str | None):
            self.store(average=checks.flag("average", self.average))
        if not callable(getattr(type(self), "rule", None)):
            raise InputTypeError(
                f"{type(self).__name__} has no rule; give the class rule = a kernel of "
                "(agent, memory, step)"
            )
        if not isinstance(self.behaviour, Explorer):
            like = "FixedPolicy(probabilities)" if self.predicts else "EpsilonGreedy(0.1)"
            raise InputTypeError(
                f"explore is {reprlib.repr(self.behaviour)}; give an explorer, such as sarl.{like}"
            )

    def _left_open(self, name: str) -> bool:
        """Return whether the class has None for this setting, which `fitted` will replace."""
        return getattr(self, name) is None and getattr(type(self), name, 0) is None

    def fitted(self, model: MDP | None) -> Self:
        """Return the learner with the settings that it left to the task. γ is known by then.

        Args:
            model: the task's MDP, or None if it has none.
        """
        return self.with_defaults(step_size=DEFAULT_STEP, average=False)

    @property
    def theory(self) -> Theory:
        """What is known of the rule. A subclass with another rule or memory does not inherit it."""
        return Theory()

    @property
    def lookahead(self) -> Lookahead | None:
        """The return that a predictor moves towards, if its limit with features is known."""
        return None

    @property
    def has_features(self) -> bool:
        """Whether it learns weights, and not a cell for each value."""
        return getattr(self, "features", None) is not None

    @property
    def span(self) -> int:
        """How many of the latest steps the rule may look back on."""
        return 1

    @property
    def schedule(self) -> Schedule:
        """The step size."""
        return schedule(DEFAULT_STEP if self.step_size is None else self.step_size)

    @property
    def discount(self) -> float:
        """γ, once a run has settled it."""
        assert self.gamma is not None
        return self.gamma

    @property
    def behaviour(self) -> Explorer:
        """What chooses the actions."""
        raise InputTypeError(
            f"{type(self).__name__} cannot act; derive it from Control or Prediction"
        )

    def chooser(self, task: Task) -> Chooser:
        """Return the record that acts, which the rule knows as ``agent.explorer``.

        Args:
            task: what the run learns on.
        """
        return self.behaviour.chooser(task)

    def target_policy(self, available: np.ndarray) -> np.ndarray | None:
        """Return the (S, A) probabilities of the policy that it evaluates, if it does.

        Args:
            available: the actions on offer, (S, A).
        """
        return None

    def memory(self, task: Task) -> object:
        """Return the record of whatever the rule keeps besides the agent's table.

        Args:
            task: what the run learns on, which also makes arrays in the table's shape.
        """
        return ()

    def obstacle(self) -> str | None:
        """Return why the rule cannot be compiled, if it cannot."""
        return None

    def sampling_obstacle(self, sampling: str, model: MDP | None) -> str | None:
        """Return why the rule cannot learn from transitions sampled so, if it cannot.

        Args:
            sampling: as in `sarl.train`.
            model: the MDP, or None if there is none.
        """
        if sampling == "synchronous" and self.follows_episodes:
            return "learns from consecutive steps"
        return None

    def reachable(self, model: MDP) -> np.ndarray:
        """Return the cells of the table that it can be asked to update.

        Args:
            model: the MDP.
        """
        return model.reachable()

    def fixed_point(self, model: MDP) -> np.ndarray:
        """Return the table that it tends to, or raise NoFixedPoint.

        Args:
            model: the MDP.
        """
        raise NoFixedPoint(f"{self.name} declares no fixed point")

    def first_table(self, offered: np.ndarray, model: MDP | None) -> np.ndarray:
        """Return the table that it starts from, with −∞ outside the ``offered`` cells.

        Args:
            offered: true for each cell whose action is on offer.
            model: the MDP, or None if there is none.
        """
        return starting_values(np.asarray(self.initial), offered, model)

    def policy_gaps(self, model: MDP, policies: np.ndarray) -> np.ndarray:
        """Return how far each greedy policy falls short of the best, from the start.

        In a game that is its exploitability.

        Args:
            model: the MDP.
            policies: the policies to judge, each with an action for every state.
        """
        if self.evaluates:
            return np.full(len(policies), math.nan)
        if model.player is not None:
            return np.array([exploitability(model, policy, self.discount) for policy in policies])
        if self.theory.average_reward:
            return relative_values(model).gain - average_reward.policy_gains(model, policies)
        starts = model.start > 0
        best = model.start[starts] @ optimal_values(model, self.discount).V[starts]
        return best - solve.start_values(model, policies, self.discount)
