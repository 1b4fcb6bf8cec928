"""Recording what a student's code does: its steps in the environment, and its tables."""

import inspect
import itertools
import random
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from types import FrameType
from typing import NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete

from sarl.grading import calling
from sarl.grading.calling import (
    SETTINGS,
    SPARE,
    STEP,
    Caller,
    Function,
    Routine,
    SettingsDict,
    fields,
)
from sarl.grading.kinds import OF_STATES
from sarl.grading.question import Question
from sarl.grading.result import FINAL, Grade, not_done, raised, unchecked
from sarl.grading.tables import Axes, PolicyArray, is_table, policy_forms
from sarl.grading.task import GradingTask

_LIVE, _ENDS = 5, 2  # so few states that they recur within an episode
_CHANCE_OF_END, _TIME_LIMIT = 0.17, 8
_MOST_STEPS = 700


class StopTraining(BaseException):
    """Stops the work at a call of ``step``."""


class GymApi(NamedTuple):
    """Whether ``reset`` and ``step`` return what Gymnasium's do, or what old gym's did."""

    new_reset: bool = True
    new_step: bool = True


_GYM_APIS = (GymApi(), GymApi(False, False), GymApi(False, True), GymApi(True, False))


class RecordedStep(NamedTuple):
    """One call of ``step``. States and actions are places among the recorder's axes."""

    episode: int
    state: int
    action: int
    reward: float
    next_state: int
    terminated: bool
    truncated: bool


class _Size(int):
    """A space that is also its size, as a parameter such as action_space may mean either."""

    n = property(int)

    def sample(self) -> int:
        return random.randrange(self)


class RecordingEnv(gymnasium.Env[Hashable, Hashable]):
    """Has the task's spaces and table, but moves at random among a few of its states.

    Every step pays another reward, so that no two rules give the same update for long. Episodes
    terminate only if the task's do, and are cut off only if it has a time limit. With ``mixed``,
    episodes also go on from the states in which others terminate, so that the flag matters.
    """

    def __init__(
        self, task: GradingTask, api: GymApi = _GYM_APIS[0], cuts: bool = True, mixed: bool = False
    ) -> None:
        self.task, self.api, self._draws = task, api, np.random.default_rng(0)
        self.nS = self.n_states = self.num_states = len(task.axes.states)
        self.nA = self.n_actions = self.num_actions = len(task.actions)
        self.observation_space = getattr(task.env, "observation_space", Discrete(self.nS))
        self.action_space = getattr(task.env, "action_space", Discrete(self.nA))
        self.action_space.seed(0)
        self.spec = getattr(task.env, "spec", None)
        self.states, self.actions = list(task.axes.states), list(task.actions)
        self.cuts = cuts and api.new_step and task.model.time_limit is not None

        live = self._draws.permutation(np.flatnonzero(task.live))[:_LIVE].tolist()
        ends = task.ends[-_ENDS:].tolist()
        if not task.ends_apart:
            ends = task.ends[task.live[task.ends]][-_ENDS:].tolist()
        live += ends * (mixed or not task.ends_apart)
        rows = list(dict.fromkeys(live + ends))
        self.axes = Axes([self.states[s] for s in rows], self.actions)
        self._live, self._ends = len({*live}), [rows.index(s) for s in ends]
        self.s, self._episode, self._elapsed = self.axes.states[0], 0, 0
        self.record: list[RecordedStep] = []
        self.watch: Callable[[FrameType], None] = lambda frame: None
        self.astray: str | None = None
        """Why the record may not show what the work believes to have happened."""

    @cached_property
    def P(self) -> object:
        return self.task.table()

    @property
    def model(self) -> object:
        return self.task.model

    @property
    def env(self) -> "RecordingEnv":
        """The next layer of an environment that has wrappers."""
        return self

    def __getattr__(self, name: str) -> object:
        inner = None if name.startswith("_") or name == "task" else self.task.env
        if inner is None:
            raise AttributeError(f"the environment has no attribute {name!r}")
        return getattr(inner.unwrapped, name)

    def __deepcopy__(self, _: object) -> "RecordingEnv":
        return self

    def seed(self, *_: object) -> None:
        """Do nothing, as episodes that all begin with one seed would show little."""

    def render(self, *_: object, **__: object) -> None:
        """Show nothing."""

    def reset(self, *_: object, **__: object) -> object:  # type: ignore[override]
        self.s = self.axes.states[int(self._draws.integers(self._live))]
        self._episode, self._elapsed = self._episode + 1, 0
        return (self.s, self._info()) if self.api.new_reset else self.s

    def step(self, action: Hashable) -> tuple[object, ...]:  # type: ignore[override]
        if len(self.record) >= _MOST_STEPS:
            raise StopTraining
        if action not in self.actions:
            raise ValueError(f"step was given the action {action!r}, which the task lacks")
        if self.record and self._elapsed and self.record[-1].terminated:
            self.astray = "it calls step after the episode has terminated"
        if self.s not in self.axes.states:
            self.astray, self.s = "it sets the environment's state itself", self.axes.states[0]
        self.watch(sys._getframe(1))
        draws, self._elapsed = self._draws, self._elapsed + 1
        terminated = bool(self._ends) and draws.random() < _CHANCE_OF_END
        truncated = self.cuts and self._elapsed >= _TIME_LIMIT
        truncated |= not self._ends and self._elapsed >= 2 * _TIME_LIMIT
        after = int(draws.choice(self._ends) if terminated else draws.integers(self._live))
        state, column = self.axes.states.index(self.s), self.actions.index(action)
        reward = round(draws.normal(3.0 * (state % 2) - 2, 2), 2)
        step = RecordedStep(self._episode, state, column, reward, after, terminated, truncated)
        self.record.append(step)
        self.s = self.axes.states[after]
        flags = (terminated, truncated) if self.api.new_step else (terminated or truncated,)
        return self.s, reward, *flags, self._info()

    def _info(self) -> dict[str, object]:
        return {"prob": 1.0, "action_mask": np.ones(self.nA, np.int8)}

    def parts(self) -> dict[str, object]:
        """Return what may be asked about the task."""
        parts: dict[str, object] = {"env": self, "n_states": self.nS, "n_actions": self.nA}
        parts |= {"states": list(self.states), "observation_space": _Size(self.nS)}
        parts |= {"actions": list(self.actions), "action_space": _Size(self.nA)}
        parts["policy"] = np.full((self.nS, self.nA), 1 / self.nA).view(PolicyArray)
        return parts | {"actions_of": lambda *_: list(self.actions)}


@contextmanager
def patched_make(make: Callable[..., object]) -> Iterator[None]:
    """Within this, ``gymnasium.make`` and old gym's are this function."""
    modules = [gymnasium, gymnasium.envs, *filter(None, [sys.modules.get("gym")])]
    before = [module.make for module in modules]
    for module in modules:
        vars(module)["make"] = make
    try:
        yield
    finally:
        for module, old in zip(modules, before, strict=True):
            vars(module)["make"] = old


@contextmanager
def substituting_env(function: Function, recorder: RecordingEnv) -> Iterator[None]:
    """Put the recorder in the place of any environment that the function makes or already has."""
    attributes = getattr(getattr(function, "__self__", None), "__dict__", {})
    for holder in (calling.globals_of(function), attributes):
        for name, value in holder.items():
            if isinstance(value, RecordingEnv) or (isinstance(value, gymnasium.Env) and value.spec):
                holder[name] = recorder
    with patched_make(lambda *_, **__: recorder):
        yield


class TableWatcher:
    """Keeps a copy of everything that could be a table, and of the settings, at each look."""

    def __init__(self, function: Function, axes: Axes, n_states: int, symbols: str) -> None:
        self._function, self._n_states = function, n_states
        self._axes = {s: axes if s == "Q" else axes._replace(actions=None) for s in symbols}
        self.held: dict[str, object] = {}
        """The last object under each name that could be a table."""
        self.numbers: list[dict[str, float]] = []
        self._copies: dict[tuple[str, str], dict[int, np.ndarray]] = {}
        self._used = calling.words(function)

    def look(self, frame: FrameType | None = None, more: Mapping[str, object] = {}) -> None:
        """Copy what this frame and the work's frames around it can see, and ``more``."""
        inner: dict[str, object] = {}
        while frame and not frame.f_globals.get("__name__", "").startswith("sarl."):
            if not frame.f_globals.get("__name__", "").startswith("gymnasium."):
                inner = {**frame.f_locals, **inner}
            frame = frame.f_back
        around = calling.variables(self._function, inner | dict(more), self._used)
        self.held |= {n: v for n, v in around.items() if is_table(v)}
        for name, table in self.held.items():
            for symbol in self._axes:
                if (values := self.read(table, symbol)) is not None:
                    self._copies.setdefault((symbol, name), {})[len(self.numbers)] = values
        self.numbers.append(calling.settings_in(around))

    def read(self, table: object, symbol: str) -> np.ndarray | None:
        """Return the watched rows of V or Q, if this is such a table."""
        axes = self._axes[symbol]
        shape = (len(axes.actions or ()), self._n_states)
        if isinstance(table, np.ndarray) and table.shape == shape != shape[::-1]:
            table = table.T
        return axes.read(table)

    def series(self, symbol: str) -> dict[str, np.ndarray]:
        """Return each distinct table at every look, (looks, S, A), the likeliest first.

        A cell that did not exist yet is NaN.
        """
        found: dict[str, np.ndarray] = {}
        names = [name for kind, name in self._copies if kind == symbol]
        for name in sorted(names, key=lambda name: not is_named_as_table(name)):
            copies = self._copies[symbol, name]
            absent = np.full_like(next(iter(copies.values())), np.nan)
            values = np.array([copies.get(i, absent) for i in range(len(self.numbers))])
            twins = (n for n in found if self.held[n] is self.held[name])
            if not any(np.array_equal(found[n], values, equal_nan=True) for n in twins):
                found[name] = values
        return found

    def first_value(self, name: str) -> float:
        """Return what a cell of this table is worth before it exists."""
        value = self.held[name]
        while make := getattr(value, "default_factory", None):
            value = make()
        row = list(value.values()) if isinstance(value, dict) else value
        return 0.0 if value is self.held[name] else float(np.append(np.asarray(row), 0)[0])


def is_named_as_table(name: str) -> bool:
    """Return whether a variable's name says that it holds the values that are being learnt."""
    return bool({"table", "other"} & {*calling.roles(name)})


def changes(series: np.ndarray) -> bool:
    """Return whether any cell ever has two values."""
    return bool((np.fmax.reduce(series) > np.fmin.reduce(series)).any())


def symbols_of(kind: str) -> str:
    """Return which of V and Q this kind may learn."""
    return "VQ" if "monte-carlo" in kind else "V" if kind in OF_STATES else "Q"


def settings_for(kind: str, env: RecordingEnv) -> dict[str, object]:
    """Return what work of this kind is given where it asks."""
    settings: dict[str, object] = {**SETTINGS}
    if kind.startswith(("n-step", "dyna")):
        settings["n"] = 2 if kind == "dyna-q" else 3
    elif kind.endswith("lambda"):
        settings["lam"] = 0.6
    elif kind.startswith("off-policy"):
        weights = np.random.default_rng(0).integers(2, 7, (2, env.nS, env.nA))
        target, behaviour = weights / weights.sum(axis=2, keepdims=True)
        settings |= {"target": target.view(PolicyArray), "behaviour": behaviour.view(PolicyArray)}
    return settings


def handed_to(routine: Routine, settings: Mapping[str, object]) -> dict[str, object]:
    """Return those of the settings that the work surely uses in place of any of its own."""
    # A settings dict hides which of them the work asked for, but n and λ come from nowhere else.
    asked = routine.roles() | routine.needs | {"n", "lam"}
    return {role: value for role, value in settings.items() if role in asked}


_ORDER = ("env", "episodes", "alpha", "gamma", "epsilon")
_EPISODES = (80, 10_000)  # the second for work that divides by a hundredth of them
_FEWEST_STEPS = 30


class TrainingRecord(NamedTuple):
    """What some work did in the recording environment."""

    name: str
    recorder: RecordingEnv
    watcher: TableWatcher
    handed: Mapping[str, object]
    """The settings that it was given as arguments of those names."""
    acts: bool = True
    """Whether the work chose the actions."""
    told_of_ends: bool = True
    returned: object = None
    """None if it had to be stopped."""
    error: BaseException | None = None

    def run(self, function: Function, training: Callable[[], object]) -> "TrainingRecord":
        """Return the record of the training, with the function's variables at every step."""
        self.recorder.watch = self.watcher.look
        try:
            with substituting_env(function, self.recorder):
                returned = training()
                if inspect.isgenerator(returned):  # which trains only as it is read
                    *_, returned = None, *returned
                return self._replace(returned=returned)
        except StopTraining:
            return self
        except FINAL:
            raise
        except (Exception, SystemExit) as error:
            return self._replace(error=error)

    def refusal(self) -> Grade | None:
        """Return why the record cannot be judged, if it cannot."""
        name, steps = self.name, len(self.recorder.record)
        if self.error is not None:
            return unchecked("raised", f"After {steps} steps, {name} raised {raised(self.error)}")
        if steps < _FEWEST_STEPS:
            why = f"{name} took {steps} step(s) in the environment that it was given, too few"
            why += " to judge. A return or a break may be indented into its loop"
            return unchecked("few-steps", why, "read it yourself")
        if self.recorder.astray:
            return unchecked("astray", f"{name} cannot be replayed, as {self.recorder.astray}")
        return None

    def idle(self, symbols: str) -> Grade:
        """Return the grade of work in which no table was seen to change."""
        series = {n: v for symbol in symbols for n, v in self.watcher.series(symbol).items()}
        named = [n for n, v in series.items() if is_named_as_table(n) and not np.isnan(v).all()]
        if named and not any(map(changes, series.values())):
            return not_done(f"{self.name} never changes {named[0]}")
        why = f"As {self.name} ran, no table indexed by the environment's observations changed"
        return unchecked("no-table", why, "give the task as env, or read it yourself")


def _blank_record(
    routine: Routine, question: Question, api: GymApi
) -> tuple[Function, dict[str, object], TrainingRecord]:
    """Return the function as new, what it may ask for, and a record for it to fill."""
    mixed = not question.task.given and bool(routine.roles() & {"terminated", "done"})
    cuts = question.truncates and question.family == "update"
    env = RecordingEnv(question.task, api, cuts, mixed)
    settings = settings_for(question.kind, env)
    parts = env.parts() | SPARE | settings | {"rng": np.random.default_rng(0)}
    function = routine.ready(parts | {"episodes": _EPISODES[0]})
    watcher = TableWatcher(function, env.axes, env.nS, symbols_of(question.kind))
    return function, parts, TrainingRecord(routine.name, env, watcher, handed_to(routine, settings))


def record_training(routine: Routine, question: Question) -> TrainingRecord:
    """Return the first run that went well, or else the one that got furthest."""
    task, needs, made = question.task, routine.roles(required=True), []
    S, A = len(task.axes.states), len(task.actions)
    policies: list[object] = [None]
    if "policy" in needs:
        policies = [form.handed for form in policy_forms(task.axes, task.model.available)]
    forms = [np.zeros(S if question.kind in OF_STATES else (S, A))]
    if "table" in needs:
        forms += [defaultdict(lambda: np.zeros(A)), defaultdict(float)]  # type: ignore[list-item]
    spare = {*SPARE, "policy", "table", "other", "rng", "settings"}
    for episodes, policy, table, api in itertools.product(_EPISODES, policies, forms, _GYM_APIS):
        function, parts, record = _blank_record(routine, question, api)
        parts |= {"episodes": episodes, "sweeps": episodes, "policy": policy}
        parts |= {"table": table.copy(), "other": table.copy(), "settings": SettingsDict(parts)}
        caller = Caller(function, parts, _ORDER, if_needed=spare)
        record = record._replace(acts="policy" not in needs)
        made.append(record := record.run(function, partial(caller, parts)))
        if record.refusal() is None:
            return record
    # An error in unpacking says only that it speaks another version of the API.
    return max(made, key=lambda run: (len(run.recorder.record), "unpack" not in str(run.error)))


_STARTS = r"(agent)?(start|begin|new)(episode)?|episode(start|begin)|reset(episode)?|firstaction"
_ENDS_EPISODE = r"(agent)?(end|finish|final|terminate|terminal)(episode)?|episode(end|done)"
_ACTS = r"(choose|select|get|pick|take|sample|next)?act(ion)?|policy|choose|e(ps|psilon)?greedy\w*"
_LEARNS = r"learn|update|train|update\w+|learn\w+"
_TOLD = (*STEP, "done")


def _method(agent: object, form: str, offered: tuple[str, ...]) -> Caller | None:
    """Return the first method with such a name that needs nothing but what is on offer."""
    for name in dir(agent):
        method = getattr(agent, name, None) if not name.startswith("_") else None
        if inspect.ismethod(method) and re.fullmatch(form, name.lower().replace("_", "")):
            caller = Caller(method, offered)
            if not caller.unmatched:
                return caller
    return None


def record_agent(routine: Routine, question: Question) -> TrainingRecord:
    """Return what happened when a routine that keeps its own table was told of every step."""
    function, given, record = _blank_record(routine, question, GymApi())
    env, agent, rng = record.recorder, getattr(function, "__self__", None), np.random.default_rng(0)
    learn = Caller(function, {*_TOLD, *given, "transition"}, if_needed=SPARE)
    start, act = (_method(agent, form, ("state", "epsilon")) for form in (_STARTS, _ACTS))
    end = _method(agent, _ENDS_EPISODE, _TOLD)
    end = end or (_method(agent, _LEARNS, ()) if question.family == "episodes" else None)
    remembers = not ({"state", "next_state"} <= learn.takes or "action" in learn.takes)
    order = ("state", "action", "reward", "next_state", "terminated")

    def choose(state: Hashable, said: object) -> Hashable:
        if isinstance(said, int | np.integer | str) and said in env.actions:
            return said
        return act(given | {"state": state}) if act else env.actions[rng.integers(env.nA)]

    def training() -> None:
        for _ in range(_EPISODES[0]):
            env.reset()
            state = env.s
            action, over = choose(state, start and start(given | {"state": state})), False
            while not over:
                after, reward, terminated, truncated, _ = env.step(action)
                over = bool(terminated or truncated)
                planned = choose(after, None) if "next_action" in learn.takes else None
                step = (after if remembers else state, action, reward, after, planned)
                parts = given | dict(zip(_TOLD, (*step, terminated, truncated, over), strict=True))
                parts["transition"] = fields(parts, order)
                said = None if terminated and end and "reward" in end.takes else learn(parts)
                if end and (terminated or (over and "reward" not in end.takes)):
                    end(parts)
                if not over:
                    state, action = after, choose(after, said if planned is None else planned)

    told = bool({"terminated", "transition"} & learn.takes or end) and question.task.given
    return record._replace(acts=bool(act or remembers), told_of_ends=told).run(function, training)
