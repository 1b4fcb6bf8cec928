"""Grading one piece of a student's work."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sarl.grading.assignment import read_assignment, student_of
from sarl.grading.calling import globals_of
from sarl.grading.isolation import grades_of
from sarl.grading.question import Question, question_of
from sarl.grading.result import Grade
from sarl.grading.submission import judge
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError


def check_update(function: Callable[..., object], kind: str) -> bool:
    """Return True if ``function`` makes the "td0", "sarsa" or "q-learning" update.

    Otherwise raise AssertionError, naming each mistake with a small example. The update is
    w ← w + α·(r + γ·next value − w), with no next value where the episode terminated (Sutton and
    Barto 2018, chapter 6). It is tried on a few hundred fixed cases, so a pass is strong evidence
    but no proof. The function runs in this process, with no sandbox.

    Args:
        function: the student's update.
        kind: "td0", "sarsa" or "q-learning".

    Parameters with usual names may come in any order. The others are filled in this order::

        td0         V, state, reward, next_state, terminated, truncated, alpha, gamma
        sarsa       Q, state, action, reward, next_state, next_action, terminated, truncated, …
        q-learning  Q, state, action, reward, next_state, terminated, truncated, alpha, gamma

    ``truncated`` may be left out, and a lone ``done`` is given ``terminated``. The table may be
    treated as an array, lists or dicts. The function may change it in place, return the new table,
    or return the cell's new value. It may also keep the table, α or γ in globals or attributes.
    With no flag, it gets None for a terminal state, or else one whose values are 0. A
    ``target(Q, step, gamma)`` of your own rule will do too. `grade` takes more shapes of work, and
    tells what is wrong from what it does not understand.

    >>> import sarl
    >>> def td0(V, s, r, s_next, done, alpha, gamma):
    ...     V[s] += alpha * (r + gamma * V[s_next] - V[s])
    >>> sarl.check_update(td0, "td0")
    Traceback (most recent call last):
    AssertionError: td0 is not the TD(0) update.
    - It bootstraps at termination; there the target is the reward alone.
        td0(V=[1, 4], s=0, r=3, s_next=1, done=True, alpha=0.1, gamma=0.5)
        V[0] should be 1.2, but is 1.4
    """
    __tracebackhide__ = True  # pytest then points at the teacher's line
    checks.one_of("kind", kind, ("td0", "sarsa", "q-learning"))
    try:
        inspect.signature(function)
    except (TypeError, ValueError):
        raise InputTypeError(f"function is {function!r}; give the update function itself") from None
    before = dict(globals_of(function))  # grading works on copies of its global tables
    try:
        with np.errstate(all="ignore"):
            result = judge(function, question_of(kind, None, None, None, None), 0)
    finally:
        globals_of(function).update(before)
    if not result:
        raise AssertionError(result.message)
    return True


def grade(
    work: object,
    kind: str | None = None,
    env: object = None,
    gamma: float | None = None,
    tolerance: float | None = None,
    seconds: float = 10,
    *,
    name: str | None = None,
    assignment: str | os.PathLike[str] | None = None,
    student: str | int | None = None,
) -> Grade:
    """Return a pass, a fail with the case that proves it, or a cannot-check.

    A pass is strong evidence, but no proof. The work runs in a process of its own, so it changes
    nothing in this one. That is no sandbox: it can read and write whatever you can.

    Args:
        work: an update function, an agent or its class, a whole training function, a solver, a
            finished table or policy, or the path of a file, a notebook or a folder that holds one.
        kind: what was asked for, such as "q-learning", "monte-carlo", "value-iteration", "table" or
            "policy". The manual's page "What can be handed in" lists them.
        env: the task, as `sarl.solve` takes it. A table and a policy need it. For the others it
            is by default the one that the work makes, or else FrozenLake.
        gamma: the task's discount; by default the model's own, and for a table or a policy
            otherwise 1 or 0.99. Code that has a parameter for γ is tried with other values.
        tolerance: the largest error allowed in a value. By default it is 1% of the values' size
            for a table, a policy loss of 1% for a policy, and 0.1% for a solver.
        seconds: how long the work may take before it gets a cannot-check.
        name: the function, class, method, variable or file to grade, where there are several.
            With an assignment, it is the name of the question.
        assignment: the path of an assignment's file, in place of kind, env, gamma and tolerance.
        student: whose task to grade on, where the assignment gives each student their own.

    >>> import sarl
    >>> def update(Q, s, a, r, s2, done, alpha, gamma):
    ...     Q[s, a] += alpha * (r + (not done) * Q[s2].max() - Q[s, a])
    >>> print(sarl.grade(update, "q-learning"))
    fail: update is not the Q-learning update.
    - γ is missing; multiply the next value by gamma.
        update(Q=[[1, 2], [4, 8]], s=0, a=0, r=3, s2=1, done=False, alpha=0.1, gamma=0.5)
        Q[0, 0] should be 1.6, but is 2
    """
    if assignment is None:
        question = question_of(kind, env, gamma, tolerance, name)
    elif any(setting is not None for setting in (kind, env, gamma, tolerance)):
        raise InputError("the assignment sets kind, env, gamma and tolerance; leave them out")
    else:
        question = _asked(Path(assignment), name, student)
    seconds = checks.positive("seconds", seconds)
    if isinstance(work, str | os.PathLike):
        if not os.path.exists(work):
            raise InputError(f"there is no file {str(work)[:200]!r}; give the work, or its path")
        work = Path(work).resolve()
    ((_, result),) = grades_of([(work, question)], seconds)
    return result


def _asked(path: Path, name: str | None, student: str | int | None) -> Question:
    questions = {question.name: question for question in read_assignment(path).questions}
    only = next(iter(questions)) if name is None and len(questions) == 1 else name
    asked = questions[checks.one_of("name", only, tuple(questions))]
    task = student_of(str(student), asked.task).task
    if task is None or (student is None and task != asked.task):
        raise InputError(f"student is {student!r}, and each has their own task; give your id")
    return asked.question(task)
