"""Optimal values by policy iteration, at any γ, with a proved bound on their error."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sarl.solvers.bellman import (
    EPS,
    REST,
    SMALL,
    Backup,
    Equation,
    backup_of,
    blank_backup,
    head_start,
    improve,
    improve_roughly,
    lift,
    merged,
    without_states,
)
from sarl.solvers.graph import UNSEEN, Graph
from sarl.solvers.policy_evaluation import PolicyChain, drifts
from sarl.support.errors import InputError

_ROUGH_STEPS = 15  # rough evaluations have no guarantee, so only the first steps use them
_HEAD_START = 1_000  # the most states that get one
_PATIENCE = 4  # steps that move only rounding errors before the iteration ends


class Endless(Exception):
    """The total reward from the ``states`` of a mask is not a number, for this ``reason``."""

    def __init__(self, states: np.ndarray, reason: str) -> None:
        super().__init__(reason)
        self.states, self.reason = states, reason


class _GreedyValues(NamedTuple):
    """Values, a policy that is greedy for them, and their last backup."""

    V: np.ndarray
    policy: np.ndarray
    backup: Backup


def iterate(
    equation: Equation,
    policy: np.ndarray | None = None,
    goal: Callable[[np.ndarray], float] = lambda V: 0.0,
) -> _GreedyValues:
    """Improve the policy until it is stable, or a large model's error is below ``goal(V)``.

    At γ = 1 the first policy must end. The result is not taken on trust: see ``bounds``.
    """
    V, backup = np.zeros(len(equation.rest)), blank_backup(equation)
    stepper, changed = PolicyStepper(equation), len(V)
    rough = len(V) > SMALL and equation.horizon < np.inf
    if policy is None and len(V) <= _HEAD_START and len(equation.weight) <= 30 * _HEAD_START:
        V, changed = head_start(equation), 0
    policy = equation.first[:-1].copy() if policy is None else policy.copy()
    if rough and changed:
        improve_roughly(equation, V, policy, backup.Q)
    elif equation.horizon < np.inf:
        improve(equation, V, policy, backup)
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
            changed, residual = improve_roughly(equation, V, policy, backup.Q)
            error = max(residual * equation.horizon, goal(V), EPS)
        else:
            changed = improve(equation, V, policy, backup)
            error = np.abs(backup.residual).max() * equation.horizon if rough else np.inf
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
    return _GreedyValues(V, policy, backup)


class PolicyStepper:
    """Takes a chain from one policy to the next."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.chain = equation, PolicyChain(equation)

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
        inwards, backup = outwards[::-1].copy(), blank_backup(self.equation)
        # About as much work as an evaluation costs.
        for _ in range(2 if self.chain.exact else 30):
            lift(self.equation, V, policy, backup, outwards)
            lift(self.equation, V, policy, backup, inwards)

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


class Bounded(NamedTuple):
    """Values within ``error`` of the optimal ones, and a policy within twice that."""

    V: np.ndarray
    policy: np.ndarray
    error: float


def _by_contraction(equation: Equation, answer: _GreedyValues) -> float:
    """Return ‖V − V*‖∞ ≤ ‖TV − V‖∞ / (1 − γ), for γ < 1."""
    advantage, noise = answer.backup.advantage, answer.backup.noise
    shortfall = noise[answer.policy] - advantage[answer.policy]
    residual = max((advantage + noise).max(), shortfall.max(), 0.0)
    return float(residual * equation.horizon * (1 + 8 * EPS))


def _by_bracketing(
    equation: Equation,
    answer: _GreedyValues,
    graph: Graph,
    enough: float,
    above: np.ndarray | None = None,
) -> Bounded:
    """Enclose V* between V − L and V + U. This needs no contraction, so it holds at γ = 1.

    With the advantages of V as rewards, every policy's value is its true one less V. Any U that a
    backup of that equation does not raise is above V* − V; and likewise L, for one policy, with the
    signs turned. Both are small, so they can be found and checked far below V's own rounding.
    ``above`` is an upper bound on V* that is already known.
    """
    V, policy, (_, advantage, noise, residual) = answer
    unit = max(np.abs(residual).max(), EPS * np.abs(V).max(), noise[policy].max())
    if above is None:
        free, label = _free_loops(equation, answer, graph)
        surplus = np.where(free, 0.0, advantage + noise)
        rest = equation.rest - V
        upper, better = _ceiling(equation, surplus, rest, policy, unit, (free, label))
        upper = upper + np.maximum(advantage[free], 0.0).sum()
    else:
        upper, better = above - V, policy
    result = Bounded(V, policy, np.inf)
    for candidate in (policy, better):
        losses = np.where(graph.taken_by(candidate), noise - advantage, -np.inf)
        rest = np.where(candidate == REST, V - equation.rest, -np.inf)
        lower, _ = _ceiling(equation, losses, rest, candidate, unit)
        error, width = max(upper.max(), lower.max(), 0.0), (upper + lower).max() / 2
        if width < error / 4:
            result = min(result, Bounded(V + (upper - lower) / 2, candidate, width), key=_error)
        result = min(result, Bounded(V, candidate, error), key=_error)
        if result.error <= enough:
            break
    return result._replace(error=float(result.error * (1 + 8 * EPS) + EPS * np.abs(V).max()))


def _error(bounded: Bounded) -> float:
    return bounded.error


def _free_loops(
    equation: Equation, answer: _GreedyValues, graph: Graph
) -> tuple[np.ndarray, np.ndarray]:
    """Return the choices that can be kept up for ever at no loss, and each state's component."""
    V, (_, advantage, noise, _) = answer.V, answer.backup
    if equation.horizon < np.inf:
        return np.zeros(len(advantage), np.bool_), np.arange(len(V))
    scale = level(np.abs(V), graph.components(equation.leak == 0).label)
    free, label = graph.end_components(advantage >= -64 * EPS * scale[graph.owner] - 4 * noise)
    # Going round for ever earns V(s) − V(sₜ) by step t: more than V(s), wherever V(sₜ) < 0.
    paying = np.isin(
        label, label[graph.states_of(free & (equation.reward > equation.reward_error))]
    )
    if (swinging := paying & (V + 64 * EPS * scale < 0)).any():
        reason = "has no limit: its best course is a loop whose rewards cancel and never stop"
        raise Endless(swinging, reason)
    return free, label


def _ceiling(
    equation: Equation,
    reward: np.ndarray,
    rest: np.ndarray,
    policy: np.ndarray,
    unit: float,
    loops: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return U ≥ rest with U ≥ reward + WU for every choice, or else ∞; and the best policy.

    U solves the equation with some slack added to each reward, and the slack absorbs its errors.
    On a free loop slack would grow without end; there U is made constant instead.
    """
    size = EPS * np.abs(np.where(reward > -np.inf, reward, 0.0))
    plain = equation._replace(reward=reward, reward_error=2 * size, rest=rest)
    for slack in (1e-8 * unit, 1e-4 * unit, unit, 1e4 * unit):
        padding = slack + 8 * size if loops is None else np.where(loops[0], 0.0, slack + 8 * size)
        with suppress(Endless, InputError):
            U, best, _ = iterate(plain._replace(reward=reward + padding), policy)
            if loops is not None:
                U = level(U, loops[1])
            U = U + max((rest - U).max(), 0.0)
            check = backup_of(plain, U)
            if (check.advantage + check.noise <= 0).all():
                return U, best
    return np.full(len(rest), np.inf), policy


def level(V: np.ndarray, label: np.ndarray) -> np.ndarray:
    """Raise each state's value to the largest among the states with its label."""
    highest = np.full(len(V), -np.inf)
    np.maximum.at(highest, label, V)
    return highest[label]


Goal = Callable[[np.ndarray], float]
"""The error wanted, given the values."""


def optimum(equation: Equation, starts: np.ndarray, goal: Goal) -> Bounded:
    """Return V*. Raise Endless if a state that the starts can reach has no finite value.

    Another state gets NaN if it may lead to one with no finite value.
    """
    if equation.horizon < np.inf:
        return _discounted(equation, goal)
    graph, offered = Graph(equation), equation.reward > -np.inf
    unknown = np.zeros(graph.size, np.bool_)
    for attempt in range(graph.size + 1):
        try:
            result = _undiscounted(without_states(equation, unknown), graph, goal)
        except Endless as endless:
            reached = graph.components(offered, starts).label != UNSEEN
            if (endless.states & reached).any():
                raise Endless(endless.states & reached, endless.reason) from None
            # Each attempt finds one kind of fault, and there may be as many loops as states.
            faulty = endless.states if attempt < 20 else ~reached
            unknown |= graph.distances(faulty, offered) != UNSEEN
        else:
            break
    policy = np.where(unknown, graph.first_of(offered), result.policy)
    return Bounded(np.where(unknown, np.nan, result.V), policy, result.error)


def _discounted(equation: Equation, goal: Goal) -> Bounded:
    answer = iterate(equation, goal=lambda V: goal(V) / 2)
    V, advantage, enough = answer.V, answer.backup.advantage, goal(answer.V)
    result = Bounded(V, answer.policy, _by_contraction(equation, answer))
    if result.error > enough:
        bracket = _by_bracketing(equation, answer, Graph(equation), enough)
        return bracket if bracket.error < result.error else result
    # Of actions that tie, the first is returned, whichever the iteration happened to hold.
    tie = min(64 * EPS * np.abs(V).max(), enough / equation.horizon)
    tied = np.flatnonzero(advantage >= -tie)
    state = np.searchsorted(equation.first, tied, side="right") - 1
    close = advantage[tied] >= advantage[answer.policy[state]] - 16 * EPS * np.abs(V[state])
    np.minimum.at(result.policy, state[close], tied[close])
    return result


def resting(equation: Equation, graph: Graph) -> tuple[Equation, np.ndarray, np.ndarray]:
    """Let every state that can loop for ever with no reward stop instead, for γ = 1.

    Return that equation, the choices of those loops, and a label that each loop's states share.
    """
    nothing = np.abs(equation.reward) <= equation.reward_error
    loops, label = graph.end_components(nothing)
    relieved = equation._replace(
        reward=np.where(loops, 0.0, equation.reward),
        reward_error=np.where(loops, 0.0, equation.reward_error),
        rest=np.where(graph.states_of(loops), 0.0, equation.rest),
    )
    return relieved, loops, label


def ending_policy(equation: Equation, graph: Graph) -> np.ndarray:
    """Return a policy that ends or rests from every state."""
    offered = equation.reward > -np.inf
    exits = graph.states_of(offered & (equation.leak > 0)) | (equation.rest > -np.inf)
    distance = graph.distances(exits, offered)
    if (trapped := distance == UNSEEN).any():
        reason = "is unbounded or has no limit: from there the episode and its rewards never end"
        raise Endless(trapped, reason)
    return graph.way_out(distance, offered)


def _undiscounted(equation: Equation, graph: Graph, goal: Goal, may_merge: bool = True) -> Bounded:
    equation, loops, label = resting(equation, graph)
    V, policy, _ = iterate(equation, ending_policy(equation, graph))
    # The states of a loop with no reward have one value; rounding must not tell them apart.
    V = level(V, label)
    answer = _GreedyValues(V, policy, backup_of(equation, V))
    result = _by_bracketing(equation, answer, graph, goal(V))
    if result.error > goal(V) and may_merge:
        with suppress(Endless):
            again = _by_bracketing(equation, answer, graph, goal(V), _above(equation, V, goal))
            result = again if again.error < result.error else result
    return result._replace(policy=looping(result.policy, graph, loops, label))


def _above(equation: Equation, V: np.ndarray, goal: Goal) -> np.ndarray:
    """Bound V* from above by letting states of nearly equal value share their choices.

    On a plateau of V every action ties, and some policy may take 1e100 steps to leave it, which
    multiplies any rounding. As one state, the plateau is left at once.
    """
    values, rank = np.unique(V, return_inverse=True)
    label = np.append(0, np.cumsum(np.diff(values) > 1e-13 * np.abs(values[1:])))[rank]
    relaxed = merged(equation, label)
    result = _undiscounted(relaxed, Graph(relaxed), goal, may_merge=False)
    return (result.V + result.error)[label]


def looping(policy: np.ndarray, graph: Graph, loops: np.ndarray, label: np.ndarray) -> np.ndarray:
    """Undo `resting` for a policy: where a state rests, all of its loop goes round for ever."""
    return np.where(np.isin(label, label[policy == REST]), graph.first_of(loops), policy)
