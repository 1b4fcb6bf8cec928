"""What the instructor asked for."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from sarl.grading.calling import SETTINGS
from sarl.grading.kinds import KINDS
from sarl.grading.mistakes import USUAL
from sarl.grading.task import GradingTask, small_like, task_of, usual_task
from sarl.mdp.matching import Role
from sarl.support import checks
from sarl.support.errors import InputError

USUAL_GAMMAS = (*USUAL["gamma"], 1.0)


class Rules(NamedTuple):
    """What courses differ on. The manual's page on assignments explains each."""

    time_limit_as_end: str | float = "fail"
    visits: str = "any"
    ties: str = "any"
    sweeps: str = "any"
    k: int | None = None
    training: bool = False


class Question(NamedTuple):
    """One question, with one student's task."""

    kind: str
    task: GradingTask
    gamma: float | None = None
    """The instructor's γ, or else the model's own, if there is either."""
    tolerance: float | None = None
    entry: str | None = None
    rules: Rules = Rules()
    adapter: Callable[[object], object] | None = None
    file: str | None = None
    provided: tuple[Path, ...] = ()
    truncates: bool = True
    """Whether the work is shown episodes that a time limit cuts short."""

    @property
    def family(self) -> str:
        return KINDS[self.kind].family

    @property
    def title(self) -> str:
        return KINDS[self.kind].title

    @property
    def role(self) -> Role:
        """What to read a finished answer as."""
        return "policy" if self.kind == "policy" else "Q"

    @property
    def finished(self) -> bool:
        """Whether the answer is numbers, and no code."""
        return self.family == "answer" or self.rules.k is not None

    @property
    def known(self) -> dict[str, float]:
        """The task's γ, as one more variable in which the work's may be looked for."""
        return {} if self.gamma is None else {"task.gamma": self.gamma}


def question_of(
    kind: object, env: object, gamma: float | None, tolerance: float | None, entry: str | None
) -> Question:
    """Check the instructor's settings, and solve the task before any student's clock starts."""
    kind = checks.one_of("kind", kind, KINDS)
    family = KINDS[kind].family
    if env is None and family == "answer":
        raise InputError(f"a {kind} can be graded only against its task; give that as env=")
    task = usual_task() if env is None else task_of(env)
    gamma = task.model.gamma if gamma is None else checks.discount(gamma)
    tolerance = None if tolerance is None else checks.positive("tolerance", tolerance)
    if family == "episodes" and kind != "monte-carlo" and not len(task.ends):
        raise InputError(f"{kind} is graded on whole episodes; give a task whose episodes end")
    task.model.reachable()  # kept on the model, so that no child searches or imports SciPy again
    if family == "planning":
        small_like(task).optimal_values(SETTINGS["gamma"])
    if family == "answer":
        task.optimal_values(task.model.discount(gamma))
    if kind == "policy":
        task.policy_values(task.uniform, task.model.discount(gamma))  # compiles, if the task is big
        for usual in USUAL_GAMMAS if gamma is None else ():
            task.optimal_values(usual)
    return Question(kind, task, gamma, tolerance, entry)
