"""Policy iteration that is safe at γ = 1, and on a large model evaluates no more than it must."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sarl.solvers.exact.backup import (
    Survey,
    blank_survey,
    head_start,
    improve,
    improve_roughly,
    lift,
)
from sarl.solvers.exact.chain import Chain
from sarl.solvers.exact.equation import EPS, SMALL, Equation
from sarl.solvers.exact.graph import UNSEEN, Graph
from sarl.solvers.exact.policies import drifts
from sarl.support.errors import InputError

_ROUGH_STEPS = 15  # rough evaluations have no guarantee, so only the first steps use them
_HEAD_START = 1_000  # the most states that get one
_PATIENCE = 4  # steps that move only rounding errors before the iteration ends


class Endless(Exception):
    """The total reward from the ``states`` of a mask is not a number, for this ``reason``."""

    def __init__(self, states: np.ndarray, reason: str) -> None:
        super().__init__(reason)
        self.states, self.reason = states, reason


class Answer(NamedTuple):
    """Values, a policy that is greedy for them, and their last backup."""

    V: np.ndarray
    policy: np.ndarray
    survey: Survey


def iterate(
    equation: Equation,
    policy: np.ndarray | None = None,
    goal: Callable[[np.ndarray], float] = lambda V: 0.0,
) -> Answer:
    """Improve the policy until it is stable, or a large model's error is below ``goal(V)``.

    At γ = 1 the first policy must end. The result is not taken on trust: see ``bounds``.
    """
    V, survey = np.zeros(len(equation.rest)), blank_survey(equation)
    stepper, changed = PolicyStepper(equation), len(V)
    rough = len(V) > SMALL and equation.horizon < np.inf
    if policy is None and len(V) <= _HEAD_START and len(equation.weight) <= 30 * _HEAD_START:
        V, changed = head_start(equation), 0
    policy = equation.first[:-1].copy() if policy is None else policy.copy()
    if rough and changed:
        improve_roughly(equation, V, policy, survey.Q)
    elif equation.horizon < np.inf:
        improve(equation, V, policy, survey)
    chain, first, reduction, idle = stepper.chain, policy.copy(), 0.1 if rough else 0.0, 0
    chain.load(policy)
    for step in range(1_000 + 10 * len(V)):
        before, held = V, policy.copy()
        V = chain.values(V, reduction)
        size = np.abs(V).max()
        if not np.isfinite(size):
            raise InputError("the values are too large for floating point; scale the rewards down")
        settled = chain.exact or reduction == 0
        if not settled and changed > len(V) / 10_000 and chain.methods[0] == "sweeps":
            changed, residual = improve_roughly(equation, V, policy, survey.Q)
            error = max(residual * equation.horizon, goal(V), EPS)
        else:
            changed = improve(equation, V, policy, survey)
            error = np.abs(survey.residual).max() * equation.horizon if rough else np.inf
            if (settled and not changed) or (rough and error <= goal(V)):
                break
        if settled and step:
            # True improvements only raise V. A large model is spared those far below its scale.
            rise = V - before
            floor = 16 * EPS * (size if len(V) > SMALL else np.abs(V))
            idle += not (rise > np.maximum(floor, -4 * rise.min())).any()
            if idle == _PATIENCE:
                stepper.load(policy, held)
                break
        if len(V) > SMALL and step >= 3 and chain.methods[0] != "sweeps":
            stepper.spread(V.copy(), policy, changed=policy != held)
            if rough and chain.exact and step % 4 == 3 and step > 4:
                stepper.leap(V, policy, improved=policy != first)
        if not stepper.load(policy, held) and settled:
            break
        if not rough or step >= _ROUGH_STEPS or chain.methods[0] != "sweeps":
            reduction = 0.0
        else:
            # The fewer states change, the more of this evaluation will last.
            needed = 0.3 * goal(V) / error
            reduction = float(np.clip(max(needed, 0.3 * changed / len(V)), 1e-10, 0.1))
    return Answer(V, policy, survey)


class PolicyStepper:
    """Takes a chain from one policy to the next."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.chain = equation, Chain(equation)

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.equation)

    def load(self, policy: np.ndarray, held: np.ndarray) -> bool:
        """Load an improved policy, and return whether it differs from the one held.

        If improving a policy that ends gives one that does not, its loop has a positive gain,
        unless rounding broke a tie. Such states go back to the choices they held.
        """
        self.chain.load(policy)
        while self.equation.horizon == np.inf and (recurrent := self.chain.recurrent()).any():
            if (rewarding := drifts(self.equation, policy, recurrent) > 0).any():
                raise Endless(rewarding, "is unbounded: it lies on a loop that earns for ever")
            policy[recurrent] = held[recurrent]
            self.chain.load(policy)
        return bool((policy != held).any())

    def spread(self, V: np.ndarray, policy: np.ndarray, changed: np.ndarray) -> None:
        """Carry the news of an improvement outwards, which policy iteration does a state a step."""
        distance = self.graph.distances(changed, self.equation.reward > -np.inf)
        outwards = np.argsort(distance, kind="stable")[(distance == UNSEEN).sum() :]
        inwards, survey = outwards[::-1].copy(), blank_survey(self.equation)
        # About as much work as an evaluation costs.
        for _ in range(2 if self.chain.exact else 30):
            lift(self.equation, V, policy, survey, outwards)
            lift(self.equation, V, policy, survey, inwards)

    def leap(self, V: np.ndarray, policy: np.ndarray, improved: np.ndarray) -> None:
        """Try heading for the improved states from poorer ones, and keep that where it beats V.

        Taking in each state the better of two policies is at least as good as both, for γ < 1.
        """
        offered = self.equation.reward > -np.inf
        # A restart, which alone is not discounted, may lead anywhere and so shows no direction.
        distance = self.graph.distances(improved, offered & (self.equation.leak > 0))
        toward = self.graph.way_out(np.where(distance == UNSEEN, len(V), distance), offered)
        richest = V[improved].max(initial=-np.inf)
        toward = np.where((distance > 0) & (richest > V), toward, policy)
        self.chain.load(toward)
        np.copyto(policy, toward, where=self.chain.values(V) > V + 16 * EPS * np.abs(V))
