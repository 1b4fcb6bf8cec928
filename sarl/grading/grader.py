"""Grade one piece of a student's work."""

import os
from functools import partial
from pathlib import Path

from sarl.grading.result import Grade
from sarl.grading.submission import judge
from sarl.grading.trials.assignment import assignment_of
from sarl.grading.work.child import Limits, in_children
from sarl.support import checks
from sarl.support.errors import InputError


def grade(
    work: object,
    kind: str,
    env: object = None,
    gamma: float | None = None,
    tolerance: float | None = None,
    seconds: float = 10,
    *,
    name: str | None = None,
) -> Grade:
    """Return a pass, a fail with the case that proves it, or a cannot-check.

    A pass is strong evidence, but no proof. The work runs in a process of its own, so it changes
    nothing in this one. That is no sandbox: it can read and write whatever you can.

    Args:
        work: an update function, an agent or its class, a whole training function, a solver, a
            finished table or policy, or the path of a file, a notebook or a folder that holds one.
        kind: "td0", "sarsa", "expected-sarsa", "q-learning", "double-q", "monte-carlo",
            "value-iteration", "policy-iteration", "policy-evaluation", "table" or "policy".
        env: the task, as `sarl.solve` takes it. A table and a policy need it. For the others it
            is by default the one that the work makes, or else FrozenLake.
        gamma: the task's discount; by default the model's own, and for a table or a policy
            otherwise 0.99. Code that has a parameter for γ is tried with other values.
        tolerance: the largest error allowed in a value. By default it is 1% of the largest |V*|
            for a table, a policy loss of 1% for a policy, and 0.1% for a solver.
        seconds: how long the work may take before it gets a cannot-check.
        name: the function, class, method, variable or file to grade, where there are several.

    >>> import sarl
    >>> def update(Q, s, a, r, s2, done, alpha, gamma):
    ...     Q[s, a] += alpha * (r + (not done) * Q[s2].max() - Q[s, a])
    >>> print(sarl.grade(update, "q-learning"))
    fail: update is not the Q-learning update.
    - γ is missing; multiply the next value by gamma.
        update(Q=[[1, 2], [4, 8]], s=0, a=0, r=3, s2=1, done=False, alpha=0.1, gamma=0.5)
        Q[0, 0] should be 1.6, but is 2
    """
    assignment = assignment_of(kind, env, gamma, tolerance, name)
    limits = Limits(checks.positive("seconds", seconds))
    if isinstance(work, str | os.PathLike):
        if not os.path.exists(work):
            raise InputError(f"there is no file {str(work)[:200]!r}; give the work, or its path")
        work = Path(work).resolve()
    (result,) = in_children([partial(judge, work, assignment)], limits)
    return result
