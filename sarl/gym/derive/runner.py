"""One run of the environment's code: from a state, along a script of draws."""

import math
import sys
import traceback
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import FrameType
from typing import NamedTuple, TypeVar, cast

import numpy as np

from sarl.gym.adapt.wrapper import Adapted, Info
from sarl.gym.derive.state import Freezer, State, Variables
from sarl.gym.derive.symbols import NUMBER, Converted, NormalDraw, Opaque, Symbol
from sarl.gym.derive.tape import (
    LIVE,
    CounterTest,
    Diverged,
    Negligible,
    Refuse,
    Restart,
    StepCounter,
    Stop,
    ValuesNeeded,
    tape,
    unfollowable,
)
from sarl.gym.derive.user_code import dead_locals, is_own, package
from sarl.mdp.labels import Label

K = TypeVar("K", bound=Hashable)
_MARGIN = 1e-11  # far above the rounding of a threshold, and below any chance that matters
Tracer = Callable[[FrameType, str, object], "Tracer | None"]


class VisibleOutcome(NamedTuple):
    """What an agent sees of a step."""

    label: Label
    reward: float = 0.0
    sd: float = 0.0
    terminated: bool = False
    truncated: bool = False

    @property
    def ends(self) -> bool:
        """Whether the episode ends here."""
        return self.terminated or self.truncated


class FullOutcome(NamedTuple):
    """A step in full."""

    seen: VisibleOutcome
    legal: tuple[int, ...]
    """The columns of the actions that are then on offer."""
    state: int
    """The number of the state that it leaves the variables in."""


Law = dict[FullOutcome, float]
Row = dict[int, dict[VisibleOutcome, float]]
"""The outcomes of each action that an observation offers."""


class LabelledModel(NamedTuple):
    """A model, by labels."""

    start: dict[Label, float]
    afresh: bool
    """Whether ``start`` holds for every reset, and not only for the first."""
    rows: dict[Label, Row]
    time_limit: int | None
    is_deadline: bool
    """Whether the task itself ends at the time limit, by ``done`` and not by ``truncated``."""
    last_step: int | None
    """The step at which the counter ends an episode: the limit, or an idle one after it."""
    notices: list[str]


def merged(law: Law, key: Callable[[FullOutcome], K]) -> dict[K, float]:
    """Return the law of some part of the outcome."""
    masses: dict[K, float] = {}
    for outcome, p in law.items():
        part = key(outcome)
        masses[part] = masses.get(part, 0.0) + p
    return masses


def visible(law: Law) -> dict[VisibleOutcome, float]:
    """Return the law of what the agent sees."""
    return merged(law, lambda outcome: outcome.seen)


def agree(one: Mapping[K, float], other: Mapping[K, float]) -> bool:
    """Return whether two laws are the same but for rounding."""
    return one.keys() == other.keys() and all(abs(p - other[k]) <= 1e-12 for k, p in one.items())


class StepCounters:
    """Keeps ``tape.counters`` true of every run so far.

    Each opaque whole number that reset sets counts as one until a step shows otherwise.
    """

    def __init__(self) -> None:
        self._strides: dict[str, int] = {}
        self._others: set[str] = set()
        self.forget()

    def forget(self) -> None:
        """Begin again, keeping only what is known of strides."""
        tape.counters, self._started = {}, False

    def after_reset(self, captured: Freezer) -> None:
        """Check the counters against what a reset has left."""
        values = {name: captured.seen[name] for name in captured.left_out if "…" not in name}
        starts = {n: v for n, v in values.items() if type(v) is int and n not in self._others}
        if not self._started:
            self._started = True
            tape.counters = {
                n: StepCounter(start, self._strides.get(n, 1)) for n, start in starts.items()
            }
        elif wrong := {n for n, counter in tape.counters.items() if starts.get(n) != counter.start}:
            self._others |= wrong
            raise Restart

    def after_step(self, captured: Freezer) -> None:
        """Check the counters against what a step has left, where the episode goes on."""
        sound = True
        for name, counter in tape.counters.items():
            value = captured.seen.get(name)
            parts = value.parts() if type(value) is Opaque else None
            counts = parts and (parts.kind, parts.sources, parts.numpy) == (NUMBER, {name}, False)
            stride = parts.offset if parts and counts else None
            if not stride or stride != self._strides.setdefault(name, stride):
                self._others.add(name)
            sound &= stride == counter.stride
        if not sound:
            raise Restart


def next_change(counter_tests: Iterable[CounterTest], now: int) -> tuple[int, str] | None:
    """Return the first later step at which one of these comparisons turns, and its counter."""
    changes = []
    for name, offset, test, bound in counter_tests:
        counter = tape.counters[name]
        if math.isfinite(bound):
            root = math.floor((bound - offset - counter.start) / counter.stride) + 1
            answer = test(counter.at(now) + offset, bound)
            later = [step for step in (root, root + 1) if step > now]
            changes += [(n, name) for n in later if test(counter.at(n) + offset, bound) != answer]
    return min(changes, default=None)


class _Looped(Stop):
    """The run has reached the top of a loop, at the place with this key."""

    def __init__(self, key: Hashable) -> None:
        self.key = key


@contextmanager
def _tracing(variables: Variables, needed: set[str], beyond: int) -> Iterator[None]:
    """Stop the run at the first top of a loop that it comes back to after ``beyond`` draws.

    This is how a loop that draws until something fits is seen to come round to where it was. What
    happens next depends on the locals, the variables, and the iterators and half-finished
    expressions that Python hides. Those last stay as they are while one loop runs, so only places
    within one run of one loop are ever taken to be the same.
    """
    lines = 0

    def on_call(frame: FrameType, *_: object) -> Tracer | None:
        if not is_own(frame.f_globals.get("__name__")):
            return None
        entered: dict[int, tuple[int, int, int]] = {}
        last = -1

        def on_line(frame: FrameType, event: str, _: object) -> Tracer:
            nonlocal lines, last
            if event != "line":
                return on_line
            lines += 1
            at, back = frame.f_lasti, frame.f_lasti <= last
            last = at
            first = entered.setdefault(frame.f_lineno, (at, len(tape.taken), lines))
            if back:
                for line in [line for line, entry in entered.items() if entry[0] > at]:
                    del entered[line]
                if len(tape.taken) > max(beyond, first[1]):
                    _arrive(variables, needed, frame, (at, tuple(tape.taken[: first[1]]), first[2]))
            return on_line

        return on_line

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(before)


def _arrive(variables: Variables, needed: set[str], frame: FrameType, loop: Hashable) -> None:
    unread = dead_locals(frame.f_code, frame.f_lasti)
    if unread is None:
        return
    freezer = variables.freezer(needed)
    freezer.symbolic = True
    try:
        state = variables.capture(freezer)
        local = [(n, freezer.whole(v, n)) for n, v in frame.f_locals.items() if n not in unread]
    except Refuse:
        return
    tape.stop(_Looped((loop, state, tuple(local))))


class Runner:
    """Numbers the states that it meets. An action is a column, and None stands for reset."""

    def __init__(self, env: Adapted, variables: Variables, heartbeat: Callable[[], None]) -> None:
        self.env, self.variables, self._heartbeat = env, variables, heartbeat
        self.needed: set[str] = set()
        """The variables whose values are part of the state."""
        self.counters = StepCounters()
        self.states: list[State] = []
        self._numbers: dict[State, int] = {}
        self._every = tuple(range(len(env.actions)))

    def forget(self) -> None:
        """Drop the states, as what makes a state has changed."""
        self.states, self._numbers = [], {}
        self.counters.forget()

    def view(self, state: State | None, needed: Collection[str]) -> tuple[State, Freezer]:
        """Capture a state anew, with only these variables. None is how things were at first."""
        freezer = self.variables.freezer(needed)
        if state is not None:
            self.variables.restore(state)
        try:
            return self.variables.capture(freezer), freezer
        finally:
            self.variables.put_back()

    def run(
        self,
        state: State,
        action: int | None,
        script: Sequence[int],
        answers: Sequence[bool] = (),
        beyond: int | None = None,
        points: Sequence[float] | None = None,
    ) -> FullOutcome | Hashable:
        """Return the outcome.

        With ``beyond`` (see `_tracing`), it may be the key of a loop, or None for a run given up.
        With ``points`` it is a replay (see `Tape.start`), which gives None if the code raises.
        """
        self._heartbeat()
        try:
            try:
                tape.start(script, answers, beyond, points)
                self.variables.restore(state)
                traced = None if beyond is None else _tracing(self.variables, self.needed, beyond)
                with traced or nullcontext():
                    seen, info = self._call(action)
                legal = () if seen.ends else self._legal(info)
                if tape.stopped:
                    raise tape.stopped
                captured = self.variables.freezer(self.needed)
                after = self.variables.capture(captured)
            except (Exception, SystemExit, Stop) as error:
                raise tape.stopped or error from None
            finally:
                self.variables.rewind()
        except _Looped as looped:
            return looped.key
        except (Negligible, Diverged):
            return None
        except Converted as refusal:
            if self.variables.shadow(refusal.scope, "float"):
                raise Restart from None
            raise
        except (Exception, SystemExit) as error:
            if points is not None:
                return None
            raise self._blame(error, state, action) from None
        if action is None:
            self.counters.after_reset(captured)
        elif not seen.ends:
            self.counters.after_step(captured)
        number = self._numbers.setdefault(after, len(self.states))
        if number == len(self.states):
            self.states.append(after)
        return FullOutcome(seen, legal, number)

    def check_with_real_numbers(self, state: State, action: int | None, end: FullOutcome) -> None:
        """Refuse unless real numbers from either end of the last run's intervals also lead here."""
        script, answers = tape.discrete, tape.answers
        for points in _corners(tape.spans):
            real = self.run(state, action, script, answers, points=points)
            if not isinstance(real, FullOutcome) or not _alike(real, end):
                raise unfollowable("in an array, it acts otherwise than a real number does")

    def _call(self, action: int | None) -> tuple[VisibleOutcome, Info]:
        if action is None:
            label, info = self.env.raw_reset()
            return VisibleOutcome(label), info
        label, reward, terminated, truncated, info = self.env.raw_step(self.env.actions[action])
        paid, sd = cast(object, reward), 0.0
        if type(paid) is NormalDraw:
            reward, sd = paid.mean, paid.sd
        elif type(paid) is not float:
            cast(Symbol, paid).escape()
        if not math.isfinite(reward):
            raise Refuse(f"it pays a reward of {reward}; pay finite rewards")
        return VisibleOutcome(label, reward, sd, terminated, truncated and not terminated), info

    def _legal(self, info: Info) -> tuple[int, ...]:
        return legal_columns(info, self._every) if self.env.masked else self._every

    def _blame(self, error: BaseException, state: State, action: int | None) -> Stop:
        """Return what to do about an error, which our stand-ins may have caused."""
        if "read-only" in str(error) and self.variables.unlock():
            return Restart()
        if tape.questions:
            return ValuesNeeded(frozenset().union(*tape.questions))
        cause = self._cause(error, state, action)
        if opaque := self.view(state, self.needed if action is not None else ())[1].left_out:
            return ValuesSuspected(opaque, cause)
        return Refuse(cause)

    def _cause(self, error: BaseException, state: State, action: int | None) -> str:
        """Return the words for an error, which is ours if real numbers do not raise it too."""
        frames = traceback.walk_tb(error.__traceback__)
        in_numba = any(package(frame.f_globals.get("__name__")) == "numba" for frame, _ in frames)
        points = _corners(tape.spans)[0]
        if in_numba or self.run(state, action, tape.discrete, points=points) is not None:
            what = "Numba's code cannot take it" if in_numba else type(error).__name__
            return str(unfollowable(f"{what}{_place(error)}"))
        return failure(error, self.env, action)


def _corners(spans: list[list[float]]) -> list[tuple[float, ...]]:
    """Return numbers just inside the intervals: all low, all high, and by turns."""
    margins = [min(_MARGIN, (high - low) / 2) for low, high in spans]
    ends = [(low + m, high - m) for (low, high), m in zip(spans, margins, strict=True)]
    patterns = ((0, 0), (1, 1), (0, 1), (1, 0))
    corners = (tuple(pair[sides[i % 2]] for i, pair in enumerate(ends)) for sides in patterns)
    return list(dict.fromkeys(corners))


def _alike(one: FullOutcome, other: FullOutcome) -> bool:
    """Return whether two outcomes differ only by the reward's noise and rounding."""
    close = math.isclose(
        one.seen.reward, other.seen.reward, rel_tol=1e-6 if other.seen.sd else 1e-12, abs_tol=1e-15
    )
    seen = one.seen._replace(reward=other.seen.reward, sd=other.seen.sd)
    return close and one._replace(seen=seen) == other


class ValuesSuspected(ValuesNeeded):
    """An error that these opaque variables may be behind. If they are not, it is the cause."""

    def __init__(self, names: Collection[str], cause: str) -> None:
        super().__init__(names)
        self.cause = cause


def legal_columns(info: Info, every: tuple[int, ...]) -> tuple[int, ...]:
    """Return the columns that the mask allows."""
    mask = info.get("action_mask")
    return every if mask is None else tuple(np.flatnonzero(cast(np.ndarray, mask)).tolist())


def failure(error: BaseException, env: Adapted, action: int | None) -> str:
    """Return the words for an error in the environment's own code."""
    call = "reset" if action is None else f"step({env.actions[action]!r})"
    return f"{call} raised {type(error).__name__}: {error}{_place(error)}; mend that, or {LIVE}"


def _place(error: BaseException) -> str:
    frames = traceback.walk_tb(error.__traceback__)
    users = [(f.f_code, line) for f, line in frames if is_own(f.f_globals.get("__name__"))]
    return f" at {Path(users[-1][0].co_filename).name}, line {users[-1][1]}" if users else ""
