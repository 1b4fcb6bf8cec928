"""Check a student's one-step update, and name what is wrong with it."""

import inspect
from collections.abc import Callable

import numpy as np

from sarl.grading.result import listed
from sarl.grading.rules.steps import RULES
from sarl.grading.trials.updates import try_update
from sarl.grading.work.calling import name_of
from sarl.support import checks
from sarl.support.errors import InputTypeError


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
    title, _ = RULES[checks.one_of("kind", kind, ("td0", "sarsa", "q-learning"))]
    try:
        inspect.signature(function)
    except (TypeError, ValueError):
        raise InputTypeError(f"function is {function!r}; give the update function itself") from None
    with np.errstate(all="ignore"):
        grade, faults, _ = try_update(function, kind, {})
    if not grade:
        raise AssertionError(listed(f"{name_of(function)} is not the {title} update.", faults))
    return True
