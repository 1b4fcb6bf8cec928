"""The iterates of the textbooks' dynamic programming."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sarl.solvers.exact.backup import blank_survey, choice_value, improve, survey_of
from sarl.solvers.exact.equation import REST, Equation
from sarl.solvers.exact.graph import Graph
from sarl.solvers.exact.iteration import PolicyStepper
from sarl.solvers.exact.optimum import ending_policy, looping, resting
from sarl.support.errors import InputError
from sarl.support.jit import entry

MOST_SWEEPS = 200_000
"""In an evaluation that only θ ends."""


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
    survey, policy = blank_survey(equation), equation.first[:-1].copy()
    improve(equation, V, policy, survey)
    while True:
        before = V
        if in_place:
            V = _in_place(equation, V, equation.first[:-1], equation.first[1:])
        else:
            V = np.where(policy == REST, 0.0, survey.Q[policy])
        improve(equation, V, policy, survey)
        yield Iterate(V, survey.Q, policy, 1)
        if (before == V).all() or np.abs(V - before).max() < (theta or 0):
            return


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
    survey, policy = blank_survey(equation), equation.first[:-1].copy()
    improve(equation, V, policy, survey)
    while True:
        held, taken, settled = policy.copy(), 0, False
        while taken != sweeps and not (settled and theta):
            if taken == MOST_SWEEPS and sweeps is None:
                raise InputError(
                    f"an evaluation has not settled after {taken:,} sweeps; raise theta, give "
                    "sweeps, or at gamma = 1 start from a policy that ends"
                )
            before, taken = V, taken + 1
            own, chosen = (equation, policy) if first is None else (first, first.first[:-1])
            if in_place:
                V = _in_place(own, V, chosen, np.where(chosen == REST, REST, chosen + 1))
            else:
                Q = survey.Q if first is None and taken == 1 else survey_of(own, V).Q
                V = np.where((chosen == REST) | (Q[chosen] == -np.inf), 0.0, Q[chosen])
            settled = bool((before == V).all() or np.abs(V - before).max() < (theta or 0))
        improve(equation, V, policy, survey)
        yield Iterate(V, survey.Q, policy, taken)
        if first is None and settled and (policy == held).all():
            return
        first = None


def exact_iterates(equation: Equation, V: np.ndarray, evaluated: bool) -> Iterator[Iterate]:
    """Evaluate each policy exactly. With ``evaluated``, V is the first one's value already."""
    survey, policy = blank_survey(equation), equation.first[:-1].copy()
    if undiscounted := equation.horizon == np.inf:
        graph = Graph(equation)
        equation, loops, label = resting(equation, graph)
        policy = ending_policy(equation, graph)
    else:
        improve(equation, V, policy, survey)
    stepper = PolicyStepper(equation)
    stepper.chain.load(policy)
    while True:
        V, held = V if evaluated else stepper.chain.values(V), policy.copy()
        improve(equation, V, policy, survey)
        changed = stepper.load(policy, held)
        greedy = looping(policy, graph, loops, label) if undiscounted else policy
        yield Iterate(V, survey.Q, greedy, 0)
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
