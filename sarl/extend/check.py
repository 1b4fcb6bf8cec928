"""Trying a part of the user's for the usual mistakes."""

import pickle
import tempfile
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import cloudpickle
import numpy as np

from sarl.core.schedules.base import Schedule
from sarl.extend.agent import NotOffered
from sarl.extend.parts import Explorer, Learner, OutOfRange
from sarl.learners.q_learning import QLearning
from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.digest import is_installed
from sarl.support.errors import InputError, InputTypeError, Notice, notify
from sarl.training.checkpoints import Recorder
from sarl.training.data import RunData
from sarl.training.live import LiveEngine
from sarl.training.options import NEVER, Options
from sarl.training.problem import Problem, problem_of
from sarl.training.run import Run, data_of
from sarl.training.session import Session
from sarl.training.train import resume, train


def _small_models() -> list[MDP]:
    """Return one with more states than actions and one with fewer, as a swap may fit either.

    Both are random, with episodes that terminate and episodes that run out of time.
    """
    rng, models = np.random.default_rng(0), []
    for S, A in ((9, 2), (4, 6)):
        P, R = rng.dirichlet(np.ones(S), (S, A)), rng.normal(size=(S, A, S))
        R[-1] = 0
        model = MDP.from_arrays(P, R, terminal=[S - 1])
        models.append(replace(model, time_limit=7, gamma=0.9, name="the small task"))
    return models


def _with_actions_withdrawn(model: MDP) -> MDP:
    """Return the model with every other action missing, and other ones in each state."""
    return model.restricted(np.indices(model.available.shape).sum(axis=0) % 2 == 1)


class PartFault(InputError, AssertionError):
    """A check failed. A test runner takes it for a failed assertion."""


def check_learner(part: object, env: object = None, *, steps: int = 1000) -> None:
    """Try a learner, an explorer or a schedule, and raise an AssertionError that names its fault.

    It first runs as plain Python, where an index out of range is an error with a line number.
    Then it must compile, give the same table on both engines, and go on from a saved file as if it
    had never stopped. What works on most tasks but not on all gets a notice.

    Args:
        part: the part, or its class if that needs no arguments. An explorer or a schedule is tried
            with Q-learning.
        env: a task with a model, for a part that fits only that one. By default, two small ones.
        steps: the length of each run.

    >>> import sarl
    >>> sarl.extend.check_learner(sarl.QLearning())
    """
    learner, steps = _learner_with(part), checks.whole("steps", steps, 2)
    problems = [problem_of(source) for source in (_small_models() if env is None else [env])]
    if not problems[0].follows_model:
        raise InputError(f"{problems[0].name} has no model to compile; give an MDP, or no env")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)
        in_python = [_in_python(learner, problem, steps) for problem in problems]
        again = _in_python(learner, problems[-1], steps)
        if name := _difference(in_python[-1], again):
            raise PartFault(
                f"two runs with one seed differ in {name}; make every array anew in memory() or "
                "chooser(), keep no state elsewhere, and draw from agent.rng"
            )
        for problem, plain in zip(problems, in_python, strict=True):
            _check_resuming(_on_both_engines(learner, problem, plain), problem)
        doubts = list(_doubts(learner, steps, masks=env is None))
    for doubt in doubts:
        notify(doubt)


def _learner_with(part: object) -> Learner:
    if isinstance(part, type) and issubclass(part, Learner | Explorer | Schedule):
        part = part()
    if isinstance(part, Explorer):
        return QLearning(explore=part)
    if isinstance(part, Schedule):
        return QLearning(step_size=part)
    if not isinstance(part, Learner):
        raise InputTypeError(f"cannot check {part!r}; give a learner, an explorer or a schedule")
    return part


def _in_python(learner: Learner, problem: Problem, steps: int) -> RunData:
    shape = "on a task with {} states and {} actions".format(*problem.shape)
    with _explained(f"setting up {shape}"):
        session = Session(problem, learner, Options(engine="live"))
        session.run_in_python()
        engine = LiveEngine(session, compiles=False)
    while session.step < steps:
        at = f"at step {session.step + 1:,} {shape}"
        with _explained(at), session.seeded_globals(), np.errstate(all="ignore"):
            engine.advance(session.step + 1, NEVER, [])
        if session.clock["diverged"] or not session.task.consistent():
            raise PartFault(
                f"{at}, a value became infinite, NaN or huge; an action that is not on offer "
                "holds −∞, and must keep it"
            )
    run = Recorder(session).result("steps")
    if not run.ledger["visits"].any():
        raise PartFault(
            f"after {steps:,} steps {shape}, the ledger has no update; change the table through "
            "agent.move_towards or agent.move"
        )
    return run


@contextmanager
def _explained(when: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        frames = list(traceback.walk_tb(error.__traceback__))
        known = frames[-1][0].f_locals
        if isinstance(error, NotOffered):
            fact = f"choose returned {known['action']} in state {known['state']}"
            raise PartFault(f"{when}, {fact}; return an action that the state offers") from error
        if isinstance(error, OutOfRange):
            fact = f"the schedule gave {known['value']:g} for {known['tick']}"
            fix = f"keep it within (0, {known['self'].most:g}]"
            raise PartFault(f"{when}, {fact}; {fix}") from error
        users = [(f, line) for f, line in frames if not is_installed(f.f_globals["__name__"])]
        place = ""
        if users:
            code, line = users[-1][0].f_code, users[-1][1]
            place = f" in {code.co_name} ({Path(code.co_filename).name}, line {line})"
        kind = "an index is out of range" if isinstance(error, IndexError) else type(error).__name__
        raise PartFault(f"{when}, {kind}{place}: {error}") from error


def _on_both_engines(learner: Learner, problem: Problem, plain: RunData) -> RunData:
    with _explained("compiling"):
        live = data_of(train(problem, learner, plain.steps, engine="live"))
        engine = "live" if learner.obstacle() else "compiled"
        run = data_of(train(problem, learner, plain.steps, engine=engine, count_transitions=True))
    if name := _difference(live, run):
        raise PartFault(f"the engines differ in {name}; a kernel may use only its arguments")
    if name := _difference(plain, run, tolerance=1e-7):
        raise PartFault(
            f"compiled code and Python differ in {name}; look for an integer that overflows, an "
            "array of the wrong dtype, or a global variable that changes"
        )
    return run


def _check_resuming(whole: RunData, problem: Problem) -> None:
    learner, first = whole.learner, whole.steps // 2
    with _explained("saving and resuming"), tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.sarl")
        train(problem, learner, first, engine=whole.options.engine, save_to=path)
        resumed: Run = resume(path, whole.steps - first, learner=learner)
    if name := _difference(data_of(resumed), whole):
        raise PartFault(
            f"a run that is saved and resumed differs from an unbroken one in {name}; keep all "
            "that changes in the arrays of the memory, and leave none of them out of _filled"
        )


def _difference(first: RunData, second: RunData, tolerance: float = 0.0) -> str | None:
    """Return the name of a part of the state in which two runs differ."""
    names = [name for name in first.arrays if name.startswith(("memory", "agent"))]
    for name in sorted(names, key=lambda name: not name.startswith(("memory", "agent.explorer"))):
        one, other = first.arrays[name], second.arrays[name]
        pairs = [(one[f], other[f]) for f in one.dtype.names or ()] or [(one, other)]
        if one.shape != other.shape or not all(
            np.allclose(a, b, tolerance, tolerance, equal_nan=True) for a, b in pairs
        ):
            return name.removeprefix("agent.")
    return None


def _doubts(learner: Learner, steps: int, masks: bool) -> Iterator[str]:
    try:
        if masks:
            _in_python(learner, problem_of(_with_actions_withdrawn(_small_models()[-1])), steps)
    except PartFault as fault:
        yield f"it works only where every state offers every action: {fault}"
    try:
        pickle.loads(cloudpickle.dumps(learner))
    except Exception as error:  # a user's object may raise anything when it is pickled
        yield f"it cannot be sent to another process, so it will not run on a cluster: {error}"
