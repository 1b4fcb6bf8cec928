"""Average reward: the optimal gain and its bias. A terminated outcome restarts the episode."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from sarl.mdp.model import MDP
from sarl.mdp.validate import chosen_cells, label_of
from sarl.solvers.bellman import (
    EPS,
    Backup,
    Equation,
    blank_backup,
    equation_of,
    improve,
    restarting,
    without_states,
)
from sarl.solvers.graph import Graph
from sarl.solvers.optimum import iterate, level
from sarl.solvers.policy_evaluation import LongRun, each_of
from sarl.solvers.solve import RELATIVE_TOLERANCE, solve, start_values
from sarl.support import checks
from sarl.support.errors import InputError, notify

_DAMPING = 0.7  # any step below 1 makes a periodic chain settle
_PLAIN_STEPS = 150
_LARGE = 300  # states
_HORIZONS = (1e3, 1e6, 1e6, 1e9, 1e9, 1e12, 1e12, 1e12, 1e12, 1e12)


class VaryingGain(InputError):
    """The best average reward depends on the state, so no one number is the optimal gain."""


@dataclass(frozen=True, eq=False, repr=False)
class GainSolution:
    """The optimal gain of a model. V and Q are NaN in states that the start never leads to."""

    gain: float
    """The best mean reward a step."""
    V: np.ndarray
    """The bias, (S,): its long-run mean under the policy, from the start, is 0."""
    Q: np.ndarray
    """E[r − gain + V(s′)], (S, A); −∞ where the action is not available."""
    policy: np.ndarray
    error_bound: float
    """The gain is no further than this from the truth, and max_a Q(s, a) no further from V(s)."""
    state_labels: Sequence[Hashable] | None = None
    action_labels: Sequence[Hashable] | None = None

    def __repr__(self) -> str:
        return f"<GainSolution: gain {self.gain:.10g}, error at most {self.error_bound:.1e}>"


def relative_value_iteration(mdp: MDP, *, tolerance: float | None = None) -> GainSolution:
    """Solve gain + V(s) = max_a E[r + V(s′)], on the states that the start can lead to.

    The steps are White's (1963), damped so that periodic chains settle. For any V the gain lies
    between the least and the largest of TV − V (Odoni, 1969), which gives the bound. If the chain
    mixes slowly, each later step solves a discounted equation, and so does the work of many.

    Args:
        mdp: the model, as in `solve`. A terminated outcome leads to the start distribution. If the
            optimal gain differs between states, that is an InputError.
        tolerance: the largest error wanted in the gain, by default 1e-9 of the largest |mean
            reward|.

    >>> import sarl
    >>> swap = sarl.MDP.from_arrays([[[0, 1]], [[1, 0]]], [[4.0], [0.0]])
    >>> solution = sarl.relative_value_iteration(swap)
    >>> round(solution.gain, 6), solution.V.round(6).tolist()
    (2.0, [1.0, -1.0])
    """
    scale = np.abs(mdp.expected_reward[mdp.reachable()]).max()
    wanted = RELATIVE_TOLERANCE * scale
    if tolerance is not None:
        wanted = checks.positive("tolerance", tolerance)
    reached = np.append(mdp.reachable().any(axis=1), False)
    equation = without_states(restarting(mdp), np.append(~reached[:-1], False))
    V, policy, backup = np.zeros(len(reached)), equation.first[:-1].copy(), blank_backup(equation)
    for horizon in (*[0.0] * _PLAIN_STEPS, *_HORIZONS, None):
        V -= V[reached].mean()
        V[-1] = mdp.start @ V[:-1] / mdp.start.sum()
        improve(equation, V, policy, backup)
        low, high = _gain_limits(equation, policy, backup)
        least, most = low[reached].min(), high[reached].max()
        gain, error = (least + most) / 2, (most - least) / 2 + EPS * scale
        if error <= wanted:
            break
        if horizon == 0:
            V += np.where(reached, _DAMPING * backup.residual, 0.0)
            continue
        _refuse_varying(mdp, equation, policy, reached, (low, high))
        if horizon is None:
            notify(
                f"the error of the gain is proved only to be at most {error:.2g}, not "
                f"{wanted:.2g}: the bias is large enough to magnify rounding; raise the tolerance"
            )
        else:
            V += _long_step(equation, backup.advantage - gain * _timed(equation), horizon, wanted)

    visits = equation._replace(reward=np.repeat(V, np.diff(equation.first)) * _timed(equation))
    mean = LongRun(visits, _timed(equation)).gains(policy, np.array([mdp.n_states]))[-1]
    Q = (backup.Q[:-1] - gain - mean).reshape(mdp.available.shape)
    known = reached[:-1]
    return GainSolution(
        gain=float(gain),
        V=np.where(known, V[:-1] - mean, np.nan),
        Q=np.where(known[:, None] | ~mdp.available, Q, np.nan),
        policy=np.where(known, (policy - equation.first[:-1])[:-1], mdp.available.argmax(axis=1)),
        error_bound=float(error),
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
    )


def policy_gains(mdp: MDP, policies: np.ndarray) -> np.ndarray:
    """Return the gain from the start of each deterministic policy, (k, S) to (k,)."""
    # Elimination fills in on just those chains that sweeps are quick on.
    sweeps = _by_sweeps(mdp) if mdp.n_states > _LARGE and not mdp.terminated.any() else None

    @functools.cache
    def long_run() -> LongRun:
        equation = restarting(mdp)
        return LongRun(equation, _timed(equation))

    def gain(policy: np.ndarray) -> float:
        cells = chosen_cells(policy, mdp.available)
        if sweeps and not np.isnan(found := sweeps(cells)):
            return found
        restart = mdp.available.size  # the one choice of the state that stands for it
        return long_run().gains(np.append(cells, restart), np.array([mdp.n_states]))[-1]

    return each_of(np.asarray(policies), gain)


def multichain_gain(mdp: MDP, gain_of: Callable[[MDP], float]) -> float:
    """Return the best gain from the start of a model that never ends, where it varies by state.

    Every run settles in a maximal end component, within which the best gain is one number, which
    ``gain_of`` finds. What is left is to choose where to settle, and no reward on the way counts
    (Ashok, Chatterjee, Daca, Křetínský and Meggendorfer, 2017).
    """
    reached, cells = mdp.reachable(), mdp.outcome_cells
    staying, component = Graph(equation_of(mdp, 1.0)).end_components(reached.ravel())
    state, action = np.divmod(cells, mdp.n_actions)
    possible = reached.ravel()[cells] & (mdp.probability > 0)
    inside, gains = np.flatnonzero(possible & staying[cells]), np.zeros(mdp.n_states)
    for number in np.unique(component[state[inside]]):
        rows = inside[component[state[inside]] == number]
        members = np.unique(state[rows])
        if len(members) == 1:
            gains[number] = mdp.expected_reward.ravel()[cells[rows]].max()
            continue
        here, after = np.searchsorted(members, [state[rows], mdp.next_state[rows]])
        columns = here, action[rows], after, mdp.probability[rows], mdp.reward[rows]
        gains[number] = gain_of(MDP.from_outcomes(*columns))

    # Each component becomes a queue of its states, entered at the front. A state may take one of
    # its ways out, or pass on to the next, and the last settles. So every policy ends.
    queue = np.argsort(component, kind="stable")
    front = queue[np.searchsorted(component[queue], component)]
    settles = np.append(np.diff(component[queue]) > 0, True)
    passing = np.isin(queue, state[inside])
    leaving = possible & ~staying[cells]
    moves = state, action, front[mdp.next_state], mdp.probability, 0.0, False
    passes = queue, mdp.n_actions, np.roll(queue, -1), 1.0, gains[component[queue]] * settles
    choice = MDP.from_outcomes(
        *(
            np.append(move[leaving], onward[passing])
            for move, onward in zip(
                np.broadcast_arrays(*moves), np.broadcast_arrays(*passes, settles), strict=True
            )
        ),
        n_states=mdp.n_states,
        start=np.bincount(front, mdp.start, mdp.n_states),
    )
    finest = RELATIVE_TOLERANCE * np.abs(gains[gains != 0]).min(initial=1.0)
    return float(start_values(choice, solve(choice, 1.0, tolerance=finest).policy[None], 1.0)[0])


def _by_sweeps(mdp: MDP) -> Callable[[np.ndarray], float]:
    """Return a function from a policy's cells to its gain, or to NaN if its chain mixes slowly.

    The gain lies between the least and the greatest reward expected so many steps on (Odoni 1969).
    """
    from scipy import sparse

    index = np.int32 if len(mdp.probability) < 2**31 else np.int64
    columns = mdp.probability, mdp.next_state, mdp.offsets.astype(index)
    moves = sparse.csr_array(columns, (mdp.available.size, mdp.n_states))

    def gain(cells: np.ndarray) -> float:
        P, ahead = moves[cells], mdp.expected_reward.ravel()[cells]
        enough, span = RELATIVE_TOLERANCE * np.abs(ahead).max(), np.inf
        while np.ptp(ahead) > enough:
            if np.ptp(ahead) > span / 2:
                return np.nan
            span = np.ptp(ahead)
            for _ in range(10):
                ahead = P @ ahead
        return float(ahead.min() + ahead.max()) / 2

    return gain


def _timed(equation: Equation) -> np.ndarray:
    """Return how many steps each choice takes: 1, but 0 for the restart."""
    return np.append(np.ones(len(equation.leak) - 1), 0.0)


def _gain_limits(
    equation: Equation, policy: np.ndarray, backup: Backup
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each state, numbers below the policy's advantage and above every choice's."""
    restart = abs(backup.advantage[-1]) + backup.noise[-1]
    high = np.maximum.reduceat(backup.advantage + backup.noise, equation.first[:-1])
    return backup.residual - backup.noise[policy] - restart, high + restart


def _long_step(
    equation: Equation, surplus: np.ndarray, horizon: float, wanted: float
) -> np.ndarray:
    """Return the best sum of the surplus over a random number of steps with this mean."""
    timed = _timed(equation)
    discounted = equation._replace(
        reward=surplus,
        reward_error=np.zeros_like(timed),
        leak=timed / horizon,
        horizon=2 * horizon + 2,
    )
    return iterate(discounted, goal=lambda V: wanted * horizon / 2).V


def _refuse_varying(
    mdp: MDP,
    equation: Equation,
    policy: np.ndarray,
    reached: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
) -> None:
    """Raise if the policy earns more in some class than any can in a set with no way out."""
    graph, (low, high) = Graph(equation), limits

    def over_closed_sets(choices: np.ndarray, values: np.ndarray) -> np.ndarray:
        label = graph.components(choices).label
        left = np.isin(label, label[graph.states_of(graph.crossing(choices, label))])
        return np.where(reached & ~left, level(np.where(reached, values, -np.inf), label), np.inf)

    ceiling = over_closed_sets(equation.reward > -np.inf, high)
    floor = -over_closed_sets(graph.taken_by(policy), -low)
    if floor.max() > ceiling.min():
        rich = label_of(mdp.state_labels, int(floor.argmax()))
        poor = label_of(mdp.state_labels, int(ceiling.argmin()))
        raise VaryingGain(
            f"the optimal gain is not one number: it is at least {floor.max():.6g} from state "
            f"{rich} and at most {ceiling.min():.6g} from state {poor}; connect the states, start "
            "in one part of the model, or use sarl.solve with a discount"
        )
