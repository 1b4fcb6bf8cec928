"""Exact values of a model, each with a proved bound on its error."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sarl.mdp.model import MDP, hidden_states, over_states
from sarl.mdp.validate import chosen_cells, label_of, policy_matrix
from sarl.solvers.bellman import Equation, equation_of, exploring, following, improve_roughly
from sarl.solvers.finite_horizon import Stages
from sarl.solvers.games import GameEquation
from sarl.solvers.optimum import Bounded, Endless, optimum
from sarl.solvers.policy_evaluation import Totals, each_of
from sarl.solvers.solution import Solution as Solution
from sarl.support import checks
from sarl.support.errors import InputError, notify

RELATIVE_TOLERANCE = 1e-9
"""The default tolerance, as a share of the largest |V|."""


class UnboundedValue(InputError):
    """At γ = 1, the total reward from a reachable state is infinite or has no limit."""


def solve(
    mdp: MDP,
    gamma: float | None = None,
    *,
    tolerance: float | None = None,
    horizon: int | None = None,
    epsilon: float = 0.0,
) -> Solution:
    """Return V*, Q* and an optimal policy: V(s) = max_a E[r + γV(s′)], with V = 0 at termination.

    At γ = 1 a loop with no reward is worth 0, and the policy attains V* where a greedy one may
    only tie with it. An infinite or undefined value in a reachable state raises `UnboundedValue`.
    The method is policy iteration (Puterman, Markov Decision Processes, 1994, chapters 6 and 7).
    For a two-player game they are the minimax values, each for the player to move.

    Args:
        mdp: an `MDP`, a Gymnasium environment or its id, a file, or anything with an MDP as
            ``.model``. Time limits are ignored.
        gamma: the discount; by default the model's own, else 1 if every policy ends, else 0.99.
        tolerance: the largest error wanted in V, by default 1e-9 of the largest |V|. If floating
            point cannot prove it, a notice says so; ``error_bound`` holds either way.
        horizon: stop the task after so many steps, and find the values by backward induction, at
            any γ. V, Q and the policy are the first step's, and ``stages`` has every step's.
        epsilon: the chance that the agent takes a random action. V is then the value of the best
            ε-greedy policy, exploring included, and the policy is its greedy part.

    >>> import sarl
    >>> solution = sarl.solve("CliffWalking", gamma=1)
    >>> float(solution.V[36]), solution.error_bound < 1e-9
    (-13.0, True)
    """
    gamma, epsilon = mdp.discount(gamma), checks.number("epsilon", epsilon, 0, 1)
    if horizon is not None:
        stages = Stages(mdp, gamma, epsilon, horizon)
        return replace(stages[0], stages=stages)
    solution = soft_optimal(mdp, gamma, epsilon, tolerance)
    _notify_of_unknown(mdp, solution.V)
    return solution


def evaluate(
    mdp: MDP,
    policy: ArrayLike | None,
    gamma: float | None = None,
    *,
    tolerance: float | None = None,
) -> np.ndarray:
    """Return V^π, (S,): the solution of V(s) = Σ_a π(a|s) E[r + γV(s′)].

    Args:
        mdp, gamma: the model and the discount, as in `solve`.
        policy: (S,) actions, (S, A) probabilities, or None for uniform over the available actions.
        tolerance: the largest error wanted in V. If that cannot be proved, a notice gives the bound
            that could.

    >>> import sarl
    >>> coin = sarl.MDP.from_arrays([[[0.5, 0.5]], [[0.0, 1.0]]], [[1.0], [0.0]], terminal=[1])
    >>> sarl.evaluate(coin, None, gamma=1).tolist()
    [2.0, 0.0]
    """
    equation = equation_of(mdp, mdp.discount(gamma), as_game=True)
    if policy is not None and hidden_states(mdp):
        policy = over_states(mdp, policy)
    V = _bounded(mdp, following(equation, policy_matrix(policy, mdp.available)), tolerance).V
    _notify_of_unknown(mdp, V)
    return V


def policy_values(mdp: MDP, policy: ArrayLike | None, gamma: float) -> Solution:
    """Return V^π and Q^π. The ``policy`` of the result is π's likeliest action."""
    matrix = policy_matrix(policy, mdp.available)
    equation = equation_of(mdp, checks.discount(gamma), as_game=True)
    result = _bounded(mdp, following(equation, matrix), None)
    likeliest = equation.first[:-1] + matrix.argmax(axis=1)
    return _solution(mdp, equation, result._replace(policy=likeliest), gamma)


def soft_optimal(
    mdp: MDP, gamma: float, epsilon: float, tolerance: float | None = None
) -> Solution:
    """Return the best ε-greedy values: V(s) = (1 − ε) max_a Q(s, a) + ε mean_a Q(s, a)."""
    equation = soft = equation_of(mdp, checks.discount(gamma), as_game=True)
    if checks.number("epsilon", epsilon, 0, 1) > 0:
        soft = exploring(equation, policy_matrix(None, mdp.available), float(epsilon))
    solution = _solution(mdp, equation, _bounded(mdp, soft, tolerance), gamma)
    if epsilon == 1:  # no choice has any effect, so all of them tie
        solution.policy[:] = solution.Q.argmax(axis=1)
    return solution


def start_values(mdp: MDP, policies: np.ndarray, gamma: float) -> np.ndarray:
    """Return the value at the start distribution of each deterministic policy, (k, S) to (k,).

    At γ = 1 a policy that may never end gets its true total: a loop with no reward adds 0, a
    costly one −∞ and a rewarding one +∞. It is NaN where the total has no limit.
    """
    totals = Totals(equation_of(mdp, checks.discount(gamma)), mdp.start)
    return each_of(np.asarray(policies), lambda policy: totals(chosen_cells(policy, mdp.available)))


def _bounded(mdp: MDP, equation: Equation, tolerance: float | None) -> Bounded:
    """Solve for the model's own states, and speak up about what could not be done."""
    starts = np.flatnonzero(mdp.start)
    wanted = None if tolerance is None else checks.positive("tolerance", tolerance)

    def goal(V: np.ndarray) -> float:
        return wanted or RELATIVE_TOLERANCE * float(np.abs(V).max())

    try:
        if mdp.player is None:
            V, policy, error = optimum(equation, starts, goal)
        else:
            V, policy, error = GameEquation(equation, mdp.player, starts).minimax(goal)
    except Endless as endless:
        state = label_of(mdp.state_labels, int(endless.states.argmax()) % mdp.n_states)
        fact = f"at gamma = 1 the value of state {state} {endless.reason}"
        raise UnboundedValue(f"{fact}; use a gamma below 1") from None
    V, policy = V[: mdp.n_states], policy[: mdp.n_states]
    if not error <= (limit := goal(np.append(V[~np.isnan(V)], 1.0))):
        notify(
            f"the error of the values is proved only to be at most {error:.2g}, not {limit:.2g}: "
            "the horizon magnifies rounding; raise the tolerance, or lower gamma"
        )
    return Bounded(V, policy, error)


def _solution(mdp: MDP, equation: Equation, result: Bounded, gamma: float) -> Solution:
    unknown = np.isnan(result.V)
    Q = np.empty(mdp.available.shape)
    known = np.where(unknown, 0.0, result.V)
    signed = equation._replace(weight=equation.weight * mdp.onward_signs())
    improve_roughly(signed, known, equation.first[:-1].copy(), Q.ravel())
    if unknown.any():
        onward = unknown[mdp.next_state] & (equation.weight > 0)
        Q[mdp.expectation(onward) > 0] = np.nan
    actions = result.policy - equation.first[:-1]
    labels = mdp.state_labels, mdp.action_labels
    return Solution(result.V, Q, actions, result.error, float(gamma), *labels)


def _notify_of_unknown(mdp: MDP, V: np.ndarray) -> None:
    if (unknown := np.flatnonzero(np.isnan(V))).size:
        state = label_of(mdp.state_labels, int(unknown[0]))
        notify(
            f"V is NaN in {unknown.size:,} state(s) that the start never leads to, such as state "
            f"{state}: at gamma = 1 their rewards may never end; a gamma below 1 gives them values"
        )
