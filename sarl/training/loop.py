"""The training loop: it runs an engine from checkpoint to checkpoint, and autosaves."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from sarl.extend.parts import Learner
from sarl.support import checks
from sarl.support.atomic import claimed, path_of
from sarl.support.errors import InputError, InputTypeError, notify
from sarl.support.jit import CannotCompile
from sarl.support.progress import deferred_interrupt, progress_bar
from sarl.training.checkpoints import Monitor, Recorder
from sarl.training.choice import still_follows_model
from sarl.training.compiled import CompiledEngine
from sarl.training.data import RunData
from sarl.training.evaluate import GAP_CELLS
from sarl.training.history import CHECKPOINT, History
from sarl.training.live import LiveEngine
from sarl.training.options import NEVER, Options
from sarl.training.problem import Problem
from sarl.training.rollout import training_on
from sarl.training.run import Run
from sarl.training.session import Session
from sarl.training.storage import saving


class Autosaver:
    """Saves a run on the way and at its end. Even with no path, an exception carries the run."""

    def __init__(self, recorder: Recorder, budget: "Budget") -> None:
        self._recorder, self._every = recorder, budget.save_every
        self._path = None if budget.save_to is None else path_of(budget.save_to)
        self._overwrite = budget.overwrite
        self._saved_at = time.perf_counter()
        self._finished: RunData | None = None
        self._has_written = False

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Within this the path is ours alone, and an exception leaves with the run as ``.run``."""
        with nullcontext() if self._path is None else claimed(self._path):
            if self._path is not None and not os.path.isfile(self._path):
                # At once, so that a place that cannot be written costs no training.
                self._save(self._recorder.result("unfinished", shared=True))
            elif self._path is not None and not self._overwrite:
                saving.check_replaceable(self._path)  # likewise a file that must not be replaced
            try:
                yield
            except BaseException as error:
                with suppress(Exception):  # whatever else goes wrong, the first error is the news
                    self._hand_over(error)
                raise

    def save_if_due(self) -> None:
        """Save the run so far, if the last save was long enough ago."""
        if self._path is not None and time.perf_counter() - self._saved_at >= self._every:
            self._save(self._recorder.result("unfinished", shared=True))

    def finish(self, run: RunData) -> None:
        """Save the finished run. One that has taken no step replaces nothing."""
        self._finished = run
        if run.steps or self._has_written:
            self._save(run)

    def _save(self, run: RunData) -> None:
        if self._path is not None:
            if not (self._has_written or self._overwrite):
                saving.make_way(run, self._path)
            saving.save(run, self._path)
            self._saved_at, self._has_written = time.perf_counter(), True

    def _hand_over(self, error: BaseException) -> None:
        run = self._finished or self._recorder.result("failed", shared=True)
        vars(error)["run"] = Run(run)
        if not run.steps:
            return
        error.add_note(f"The {run.steps:,} steps so far are this error's .run.")
        if self._path is not None and self._finished is None:
            path = self._path
            if not self._has_written and _steps_in(path) > run.steps:
                path = path.with_name(f"{path.stem}.partial{path.suffix}")
            if not (self._has_written or self._overwrite) or path != self._path:
                saving.make_way(run, path)
            saving.save(run, path)
            vars(error)["saved_to"] = path
            error.add_note(f"They are saved in {path}.")


def _steps_in(path: Path) -> int:
    try:
        return saving.read(path).steps
    except InputError:
        return 0


DEFAULT_STEPS = 1_000_000
LONGEST_EPISODE = 1_000_000
"""With a budget of episodes alone, one that lasts this many steps ends the run."""

_STRETCH = 0.05  # seconds between looks at Ctrl-C and the progress bar


class Engine(Protocol):
    """What moves a session forward."""

    def advance(self, steps: int, episodes: int, halt: list[bool]) -> None:
        """Go on until either total is reached, or perhaps until ``halt`` gets an entry."""


@dataclass
class Budget:
    """How much further to go, and what to do on the way."""

    steps: int | None = None
    episodes: int | None = None
    stop: Callable[[Run], object] | None = None
    progress: bool = False
    save_to: str | os.PathLike[str] | None = None
    save_every: float = 60.0
    monitor: Monitor = field(default_factory=Monitor)
    halt: Sequence[bool] = ()
    """An entry here ends the run as Ctrl-C does, which reaches only the main thread."""
    overwrite: bool = False

    def __post_init__(self) -> None:
        self.overwrite = checks.flag("overwrite", self.overwrite)
        if self.episodes is not None:
            self.episodes = checks.whole("episodes", self.episodes, 1, NEVER // 2)
        if self.steps is not None or self.episodes is None:
            steps = DEFAULT_STEPS if self.steps is None else self.steps
            self.steps = checks.whole("steps", steps, 1, NEVER // 2)
        if self.stop is not None and not callable(self.stop):
            raise InputTypeError(
                f"stop is {self.stop!r}; give sarl.Tolerance(0.05), or a function of the Run"
            )
        self.progress = checks.flag("progress", self.progress)
        self.save_every = checks.number("save_every", self.save_every, 0)


def engine_of(session: Session) -> Engine:
    """Return the session's engine, compiled and ready."""
    if session.options.engine == "live":
        return LiveEngine(session)
    try:
        return CompiledEngine(session)
    except CannotCompile as error:
        if not error.by_user:
            raise
        raise InputError(
            f'{session.uncompiled(error)}; mend it, or use the engine "live"'
        ) from error


def start(problem: Problem, learner: Learner, options: Options) -> Session:
    """Return a new session. Left to choose, it goes live if the user's kernels do not compile."""
    session = Session(problem, learner, options)
    if options.engine == "auto" and session.options.engine == "compiled":
        try:
            CompiledEngine(session)
        except CannotCompile as error:
            if not error.by_user:
                raise
            return Session(problem, learner, replace(options, engine="live"))
    return session


def drive(session: Session, budget: Budget, earlier: RunData | None = None) -> RunData:
    """Spend the budget, and return what came of it. ``earlier`` is the run that this resumes."""
    engine = engine_of(session)
    for message in session.notices[len(earlier.notices) if earlier else 0 :]:
        notify(message)
    stepped = session.problem.env if session.options.engine == "live" else None
    with deferred_interrupt() as halt, training_on(stepped):
        recorder = Recorder(session, budget.monitor, earlier)
        autosaver = Autosaver(recorder, budget)
        with autosaver.guarding():
            try:
                reason = _spend(recorder, engine, budget, autosaver, halt)
                run = _concluded(recorder, reason, budget)
            except KeyboardInterrupt:
                run = recorder.result("interrupted", shared=True)
            run = with_closing_notices(run)
            autosaver.finish(run)
    return run


def _concluded(recorder: Recorder, reason: str, budget: Budget) -> RunData:
    """Return the run, with its last checkpoint treated as all the others were."""
    if reason in ("interrupted", "diverged"):
        return recorder.result(reason, shared=True)
    run = recorder.result(reason, ended=True, shared=True)
    if run.last_is_extra and (word := _stopped(budget, replace(run, stop_reason="unfinished"))):
        return replace(run, stop_reason=word)
    return run


def _stopped(budget: Budget, run: RunData) -> str | None:
    verdict = budget.stop and budget.stop(Run(run))
    return None if not verdict else verdict if isinstance(verdict, str) else "stopped"


def _refuse_if_edited(session: Session) -> None:
    """A compiled run would not notice that the user's code has changed its environment."""
    if session.options.engine == "compiled" and not still_follows_model(
        session.problem, session.compiled_env is not None
    ):
        raise InputError(
            f"{session.problem.name} was changed by step {session.step:,}, and a compiled run "
            'follows it as it was; train with engine="live", or start a new run'
        )


def _progress_note(history: History) -> str:
    """Say how good the agent is, for the progress bar."""
    if (known := history.metrics.get("exploitability")) is not None:
        return f"exploitability {known[max(known)]:.4g}" if known else ""
    rows = np.array(history.rows[-2:], CHECKPOINT)
    if len(rows) and not math.isnan(rows["greedy_return"][-1]):
        return f"return {rows['greedy_return'][-1]:.4g}"
    if len(rows) < 2 or not (episodes := np.ptp(rows["episode"])):
        return ""
    return f"return {np.diff(rows['finished_reward'])[0] / episodes:.4g} while exploring"


def _spend(
    recorder: Recorder, engine: Engine, budget: Budget, autosaver: Autosaver, halt: list[bool]
) -> str:
    session = recorder.session
    first_step, first_episode, clock = session.step, session.episode, session.clock
    last_step = NEVER if budget.steps is None else first_step + budget.steps
    last_episode = NEVER if budget.episodes is None else first_episode + budget.episodes
    longest = LONGEST_EPISODE + session.task.initial.size if budget.steps is None else NEVER
    total, unit = (budget.steps, "steps") if budget.steps else (budget.episodes or 0, "episodes")
    stretch, note = 16, ""

    with progress_bar(budget.progress, session.problem.name, total, unit) as show:
        while True:
            step, started = session.step, time.perf_counter()
            stop_step, stop_episode = recorder.next_stop()
            room = min(stretch, longest - int(clock["length"]))
            ends = min(last_step, stop_step, step + room), min(last_episode, stop_episode)
            with session.seeded_globals():
                engine.advance(*ends, halt)
            now = time.perf_counter()
            pace = (session.step - step) / max(now - started, 1e-9)
            stretch = max(1, min(16 * stretch, math.ceil(pace * _STRETCH)))
            if recorder.record(shown=budget.progress):
                note = _progress_note(recorder.history) if budget.progress else ""
                if budget.stop and (word := _stopped(budget, recorder.result("unfinished"))):
                    return word
                if budget.stop or budget.monitor.callback:
                    _refuse_if_edited(session)
            show(
                session.step - first_step if budget.steps else session.episode - first_episode, note
            )
            for reason, reached in (
                ("diverged", clock["diverged"]),
                ("interrupted", halt or budget.halt),
                ("steps", session.step >= last_step),
                ("episodes", session.episode >= last_episode),
                ("endless-episode", clock["length"] >= longest),
            ):
                if reached:
                    return reason
            autosaver.save_if_due()


def ending_of(run: RunData) -> str | None:
    """Say why the run ended before its budget did, unless it was asked to."""
    at = f"at step {run.steps:,}"
    return {
        "interrupted": f"interrupted {at}",
        "diverged": f"the values blew up {at}, and the run stopped; use smaller steps",
        "endless-episode": f"an episode ran for {LONGEST_EPISODE:,} steps without ending, so the "
        f"run stopped {at}; give the environment a time limit, or give steps",
    }.get(run.stop_reason)


def thinning_of(run: RunData) -> list[str]:
    """Say what ``max_rows`` kept out of the log."""
    log, messages = run.log, []
    more = f"to stay within {log.max_rows:,} rows; raise max_rows for all of them"
    if (stride := run.episode_stride) > 1:
        messages.append(f"episodes holds one episode in {stride}, {more}")
    strides = {"state": log.state_stride, "checkpoint": log.checkpoint_stride}
    if kept := [f"one {what} in {stride}" for what, stride in strides.items() if stride > 1]:
        messages.append(f"cell_history holds {', at '.join(kept)}, {more}")
    return messages


def with_closing_notices(run: RunData) -> RunData:
    """Return the run with notices of how it ended and of what its log left out, and give them."""
    messages = [*filter(None, [ending_of(run)]), *thinning_of(run)]
    if run.answer.size > GAP_CELLS and not run.learner.evaluates and run.reason is None:
        messages.append(f"past {GAP_CELLS:,} cells, only the last checkpoint has a policy_gap")
    if run.withdrawn:
        messages.append(str(run.reason))
    messages = [message for message in messages if message not in run.notices]
    for message in messages:
        notify(message)
    return replace(run, notices=(*run.notices, *messages)) if messages else run
