"""The textbooks' dynamic programming, logged as a learner is. For the answer alone, use `solve`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sarl.mdp.model import MDP
from sarl.mdp.validate import policy_matrix
from sarl.solvers.bellman import (
    EPS,
    REST,
    Equation,
    backup_of,
    blank_backup,
    choice_value,
    equation_of,
    following,
    improve,
    without_states,
)
from sarl.solvers.graph import Graph
from sarl.solvers.optimum import PolicyStepper, ending_policy, looping, resting
from sarl.solvers.policy_evaluation import Totals
from sarl.solvers.solve import RELATIVE_TOLERANCE, Solution, evaluate, solve
from sarl.support import checks
from sarl.support.errors import InputError, notify
from sarl.support.jit import entry

if TYPE_CHECKING:
    import pandas as pd

MAX_STEPS = 200_000
"""The most steps taken when ``steps`` is not given."""
MOST_SWEEPS = 200_000
"""In an evaluation that only θ ends."""

_EVERY_STEP = 1_000  # the history has every step up to this one, and then steps 1% apart
_COLUMNS = ["step", "delta_max", "delta_rms", "policy_gap", "change", "sweeps"]


class Iterate(NamedTuple):
    """V after a step, its backup Q and a greedy choice for each state. Later steps reuse them."""

    V: np.ndarray
    Q: np.ndarray
    policy: np.ndarray
    sweeps: int
    """Those that the step took."""


def value_iterates(
    equation: Equation, V: np.ndarray, theta: float | None, in_place: bool
) -> Iterator[Iterate]:
    """Sweep until one changes V by less than θ, or not at all."""
    backup, policy = blank_backup(equation), equation.first[:-1].copy()
    improve(equation, V, policy, backup)
    while True:
        before = V
        if in_place:
            V = _in_place(equation, V, equation.first[:-1], equation.first[1:])
        else:
            V = np.where(policy == REST, 0.0, backup.Q[policy])
        improve(equation, V, policy, backup)
        yield Iterate(V, backup.Q, policy, 1)
        if (before == V).all() or np.abs(V - before).max() < (theta or 0):
            return


def priority_iterates(equation: Equation, V: np.ndarray, theta: float | None) -> Iterator[Iterate]:
    """Update the one state that its backup would change most, until that is less than θ."""
    backup, policy, V = blank_backup(equation), equation.first[:-1].copy(), V.copy()
    improve(equation, V, policy, backup)
    for step in count():
        wanted = np.where(policy == REST, 0.0, backup.Q[policy])
        state = np.abs(wanted - V).argmax()
        if step and (wanted[state] == V[state] or abs(wanted[state] - V[state]) < (theta or 0)):
            return
        V[state] = wanted[state]
        improve(equation, V, policy, backup)
        yield Iterate(V, backup.Q, policy, 0)


def swept_iterates(
    equation: Equation,
    V: np.ndarray,
    first: Equation | None,
    sweeps: int | None,
    theta: float | None,
    in_place: bool,
) -> Iterator[Iterate]:
    """Evaluate each policy by sweeps, until the policy is stable and its evaluation has settled.

    ``first`` is the equation of the first policy, which by default is greedy for V.
    """
    backup, policy = blank_backup(equation), equation.first[:-1].copy()
    improve(equation, V, policy, backup)
    while True:
        held, taken, settled = policy.copy(), 0, False
        while taken != sweeps and not (settled and theta):
            if taken == MOST_SWEEPS and sweeps is None:
                raise InputError(
                    f"an evaluation has not settled after {taken:,} sweeps; raise theta, give "
                    "sweeps, or at gamma = 1 start from a policy that ends"
                )
            before, taken = V, taken + 1
            evaluated, chosen = (equation, policy) if first is None else (first, first.first[:-1])
            if in_place:
                V = _in_place(evaluated, V, chosen, np.where(chosen == REST, REST, chosen + 1))
            else:
                Q = backup.Q if first is None and taken == 1 else backup_of(evaluated, V).Q
                V = np.where((chosen == REST) | (Q[chosen] == -np.inf), 0.0, Q[chosen])
            settled = bool((before == V).all() or np.abs(V - before).max() < (theta or 0))
        improve(equation, V, policy, backup)
        yield Iterate(V, backup.Q, policy, taken)
        if first is None and settled and (policy == held).all():
            return
        first = None


def exact_iterates(equation: Equation, V: np.ndarray, evaluated: bool) -> Iterator[Iterate]:
    """Evaluate each policy exactly. With ``evaluated``, V is the first one's value already."""
    backup, policy = blank_backup(equation), equation.first[:-1].copy()
    if undiscounted := equation.horizon == np.inf:
        graph = Graph(equation)
        equation, loops, label = resting(equation, graph)
        policy = ending_policy(equation, graph)
    else:
        improve(equation, V, policy, backup)
    stepper = PolicyStepper(equation)
    stepper.chain.load(policy)
    while True:
        V, held = V if evaluated else stepper.chain.values(V), policy.copy()
        improve(equation, V, policy, backup)
        changed = stepper.load(policy, held)
        greedy = looping(policy, graph, loops, label) if undiscounted else policy
        yield Iterate(V, backup.Q, greedy, 0)
        if not (changed or evaluated):
            return
        evaluated = False


def _in_place(equation: Equation, V: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    _sweep(equation, V := V.copy(), low, high)
    return V


@entry
def _sweep(equation: Equation, V: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Give each state in turn the best backup of its choices ``low:high``, or 0 if it has none."""
    for state in range(len(V)):
        best = -np.inf
        for choice in range(low[state], high[state]):
            best = max(best, choice_value(equation, V, choice))
        V[state] = best if best > -np.inf else 0.0


class Iterated(Solution):
    """A method's values after some steps. They may be far from V*, but Q is their exact backup."""


@dataclass(frozen=True, eq=False)
class _Iteration:
    """A method on a model. It can be run again, so no iterate has to be kept."""

    mdp: MDP
    exact: Solution
    initial: np.ndarray
    iterates: Callable[[], Iterator[Iterate]]

    def error(self, V: np.ndarray) -> float:
        return float(np.nanmax(np.abs(V - self.exact.V)))

    def solution(self, now: Iterate) -> Solution:
        exact, known = self.exact, ~np.isnan(self.exact.V)
        first = self.mdp.n_actions * np.arange(self.mdp.n_states)
        return Iterated(
            V=np.where(known, now.V, np.nan),
            Q=np.where(known[:, None], now.Q.reshape(exact.Q.shape), exact.Q),
            policy=np.where(known, now.policy - first, exact.policy),
            error_bound=self.error(now.V) * (1 + 2 * EPS) + exact.error_bound,
            gamma=exact.gamma,
            state_labels=self.mdp.state_labels,
            action_labels=self.mdp.action_labels,
        )


@dataclass(frozen=True, eq=False, repr=False)
class LoggedSolution(Iterated):
    """The last iterate of a method, and the way there."""

    history: pd.DataFrame = field(kw_only=True)
    """A row a step: step; delta_max, delta_rms and policy_gap, with Δ = Q − Q* where reachable;
    change, the most that the step moved a value of V; and sweeps, those so far."""
    _method: _Iteration = field(kw_only=True)

    @property
    def model(self) -> MDP:
        """The model that was solved."""
        return self._method.mdp

    def after(self, steps: int) -> Solution:
        """Return the solution as it stood earlier. The method runs again that far.

        Args:
            steps: from 1 to the number that were taken.
        """
        steps = checks.whole("steps", steps, 1, int(self.history["step"].iloc[-1]))
        return self._method.solution(next(islice(self._method.iterates(), steps - 1, None)))


def value_iteration(
    mdp: MDP,
    gamma: float | None = None,
    theta: float | None = None,
    in_place: bool = False,
    *,
    priority: bool = False,
    initial: ArrayLike = 0.0,
    steps: int | None = None,
    tolerance: float | None = None,
) -> LoggedSolution:
    """Repeat V(s) ← max_a E[r + γV(s′)] over all the states. A step is one such sweep.

    Sutton and Barto (2018), section 4.4; Zhao (2025), section 4.1. Q is the backup of the last V,
    and the policy is greedy for it. A small change in a sweep does not mean a small error, so each
    is held against `solve`, and ``error_bound`` says how far off the answer really is.

    Args:
        mdp: a model, an environment or its id, or a file.
        gamma: the discount, by default the model's own, else 1 if every policy ends, else 0.99.
        theta: stop after the first sweep that changes every value by less than this.
        in_place: update the states in their order, each from the newest values. By default a sweep
            reads only the values of the one before.
        priority: a step updates only the state whose value would change most, as in prioritised
            sweeping (Moore and Atkeson 1993). ``theta`` stops it when none would change by so much.
        initial: the first V, a number or (S,).
        steps: the most sweeps to make.
        tolerance: stop this close to V*. Without ``theta``, by default 1e-9 of the largest |V*|.

    >>> import gymnasium, sarl, sarl_envs
    >>> river = sarl.value_iteration(gymnasium.make("sarl/RiverSwim-v0", current=1), theta=0.001)
    >>> river.V[0].round(6).item(), len(river.history), round(river.error_bound, 3)
    (30.328182, 586, 0.098)
    """
    theta, in_place = _checked(theta, in_place)
    V = _initial_values(initial, mdp.n_states)
    exact, equation = _solved(mdp, gamma, tolerance)
    iterates = partial(value_iterates, equation, V, theta, in_place)
    if checks.flag("priority", priority):
        iterates = partial(priority_iterates, equation, V, theta)
    method = _Iteration(mdp, exact, V, iterates)
    return _carried_out(method, steps, tolerance, theta)


def policy_iteration(
    mdp: MDP,
    gamma: float | None = None,
    theta: float | None = None,
    in_place: bool = False,
    *,
    sweeps: int | None = None,
    policy: ArrayLike | None = None,
    initial: ArrayLike = 0.0,
    steps: int | None = None,
    tolerance: float | None = None,
) -> LoggedSolution:
    """In each step, evaluate the policy and then make it greedy. A tie keeps the action held.

    Sutton and Barto (2018), section 4.3. The evaluation is exact, unless ``theta`` or ``sweeps``
    asks for sweeps of V ← r_π + γP_πV, each evaluation going on from the values of the last. So
    with ``steps=1`` and a ``policy``, V is that of iterative policy evaluation (their section 4.1).

    Args:
        mdp: a model, an environment or its id, or a file.
        gamma: the discount, by default the model's own, else 1 if every policy ends, else 0.99.
        theta: end an evaluation after the first sweep that changes every value by less than this,
            and stop when the policy then stays the same.
        in_place: update the states in their order, each from the newest values.
        sweeps: the most in an evaluation: the truncated policy iteration of Zhao (2025), section
            4.3. With 1 it is `value_iteration`.
        policy: the first, as (S,) actions or (S, A) probabilities. By default it is greedy for
            ``initial``; but at γ = 1 and without ``sweeps``, it is one that ends.
        initial: the first V, a number or (S,).
        steps: the most evaluations to make.
        tolerance: stop this close to V*. Without ``theta``, by default 1e-9 of the largest |V*|.

    >>> import sarl
    >>> lake = sarl.policy_iteration("FrozenLake-v1", gamma=0.99)
    >>> lake.V[0].round(6).item(), len(lake.history) < 10
    (0.542026, True)
    """
    theta, in_place = _checked(theta, in_place)
    sweeps = None if sweeps is None else checks.whole("sweeps", sweeps)
    V = _initial_values(initial, mdp.n_states)
    exact, equation = _solved(mdp, gamma, tolerance)
    if sweeps or theta:
        # The uniform policy ends wherever any does, and a greedy one may well not.
        given = policy is not None or (exact.gamma == 1 and sweeps is None)
        first = following(equation, policy_matrix(policy, mdp.available)) if given else None
        iterates = partial(swept_iterates, equation, V, first, sweeps, theta, in_place)
    elif in_place:
        raise InputError("an exact evaluation makes no sweeps to do in place; give theta or sweeps")
    elif policy is None:
        iterates = partial(exact_iterates, equation, V, False)
    else:
        evaluated = np.where(np.isnan(exact.V), 0.0, evaluate(mdp, policy, exact.gamma))
        if np.isnan(evaluated).any():
            raise InputError("at gamma = 1 the first policy may never end; give one that ends")
        iterates = partial(exact_iterates, equation, evaluated, True)
    return _carried_out(_Iteration(mdp, exact, V, iterates), steps, tolerance, theta)


def _checked(theta: float | None, in_place: bool) -> tuple[float | None, bool]:
    theta = None if theta is None else checks.positive("theta", theta)
    return theta, checks.flag("in_place", in_place)


def _initial_values(initial: ArrayLike, n_states: int) -> np.ndarray:
    V = checks.floats("initial", initial)
    if V.shape not in ((), (n_states,)):
        raise InputError(f"initial has shape {V.shape}; give a number, or {n_states} of them")
    return V + np.zeros(n_states)


def _solved(mdp: MDP, gamma: float | None, tolerance: float | None) -> tuple[Solution, Equation]:
    finer = None if tolerance is None else checks.positive("tolerance", tolerance) / 10
    exact = solve(mdp, gamma, tolerance=finer)
    return exact, without_states(equation_of(mdp, exact.gamma), np.isnan(exact.V))


def _carried_out(
    method: _Iteration, steps: int | None, tolerance: float | None, theta: float | None
) -> LoggedSolution:
    limit, exact = MAX_STEPS if steps is None else checks.whole("steps", steps), method.exact
    wanted = tolerance or RELATIVE_TOLERANCE * (np.nanmax(np.abs(exact.V)) or 1.0)
    near = max(wanted - 2 * exact.error_bound, exact.error_bound)
    solution = _logged(method, limit, near if tolerance or not theta else -1.0)
    taken, change = (solution.history[name].iloc[-1] for name in ("step", "change"))
    if solution.error_bound > wanted + 2 * exact.error_bound:
        fact = f"after {taken:,} steps the error is {solution.error_bound:.2g}, not {wanted:.2g}"
        if theta:
            fact = f"after {taken:,} steps the values still change by {change:.2g}"
        if taken == limit and steps is None:
            notify(f"{fact}; give steps to go further, or use sarl.solve")
        elif taken < limit and not theta:
            notify(f"{fact}, and further steps change nothing; sarl.solve gives the exact values")
    return solution


def _logged(method: _Iteration, limit: int, near: float) -> LoggedSolution:
    import pandas as pd

    mdp, exact = method.mdp, method.exact
    known, equation = ~np.isnan(exact.V), equation_of(mdp, exact.gamma)
    cells, totals = np.flatnonzero(mdp.reachable()), Totals(equation, mdp.start)
    best = mdp.start[known] @ exact.V[known]

    def row(step: int, now: Iterate, before: np.ndarray, sweeps: int) -> tuple[float, ...]:
        delta = np.abs(now.Q[cells] - exact.Q.take(cells))
        gap = np.maximum(best - totals(now.policy), 0.0)
        change = np.abs(now.V - before)[known].max()
        return step, delta.max(), np.sqrt(np.mean(delta**2)), gap, change, sweeps

    rows, due, sweeps, V = [], 1.0, 0, method.initial
    for step, now in enumerate(method.iterates(), start=1):
        before, V, sweeps = V, now.V.copy(), sweeps + now.sweeps
        if step >= due:
            rows.append(row(step, now, before, sweeps))
            due = step + 1 if step < _EVERY_STEP else step * 1.01
        if method.error(V) <= near or step == limit:
            break
    if rows[-1][0] != step:
        rows.append(row(step, now, before, sweeps))
    history = pd.DataFrame(rows, columns=_COLUMNS)
    return LoggedSolution(**vars(method.solution(now)), history=history, _method=method)
