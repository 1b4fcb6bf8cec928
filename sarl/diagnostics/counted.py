"""What the counted model's solution says of the true values, by the delta method."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sarl.diagnostics.claims import counted, figure
from sarl.diagnostics.dynamics import MAX_SOLVED, ROUNDING, ExpectedUpdate, inverse_of
from sarl.diagnostics.estimate import FEW_SAMPLES, FEW_SHARE, NO_REWARD, mean_noise
from sarl.diagnostics.evidence import GOOD, Evidence, loss_of
from sarl.support.errors import InputError
from sarl.training.data import RunData
from sarl.training.simulation import counted_model, counted_starts

ENOUGH = 30
"""Samples for a normal approximation."""

_Z = 1.959964
_DRAWS = 64  # of the bootstrap, each used with both signs
_GAME = "in a game each player's max errs its own way, and no interval here allows for that"
_MOST_CUT = 0.1  # the share of episodes cut short, past which several starts cannot be counted


class _CountedChain(NamedTuple):
    """The counted model under a policy that gives each cell a weight within its state."""

    backup: ExpectedUpdate
    weights: np.ndarray
    inverse: np.ndarray
    """(I − γP)⁻¹ over the states."""
    V: np.ndarray
    noise: np.ndarray
    """The variance of each cell's target."""

    def carried(self, of_states: np.ndarray) -> np.ndarray:
        """Return how far the cells' values move if each state's is pushed so far."""
        return self.backup.onward @ (self.inverse @ of_states)


def _chain_of(backup: ExpectedUpdate, weights: np.ndarray) -> _CountedChain | str:
    """Return the chain, or why it cannot be solved."""
    from scipy.sparse import csr_array

    if (size := len(backup.states)) > MAX_SOLVED:
        return f"there are {size:,} states, and the limit is {MAX_SOLVED:,}"
    policy = csr_array((weights, (backup.state_of, np.arange(len(weights)))))
    if (inverse := inverse_of(np.eye(size) - (policy @ backup.onward).toarray())) is None:
        return "at γ = 1 the policy never ends in the counted model"
    V = inverse @ (policy @ backup.reward)
    return _CountedChain(backup, weights, inverse, V, backup.variance(V[backup.state_of]))


class CountedIntervals(NamedTuple):
    """For each cell, the counted solution and what is known of its error."""

    estimate: np.ndarray
    error: np.ndarray
    """The standard error, or NaN where no interval can be trusted."""
    optimism: np.ndarray
    """How much too high the max over noisy values may have made the estimate."""
    unvaried: np.ndarray
    """Whether the cell's target has always been the same."""
    reason: np.ndarray
    """Why there is no interval, or what it allows for, or None."""

    def ends(self, z: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the low and the high ends. The max errs upwards only."""
        return self.estimate - self.optimism - z * self.error, self.estimate + z * self.error


def counted_intervals(evidence: Evidence, level: float, z: float) -> CountedIntervals | str:
    """Return the intervals around the counted solution, or why there are none."""
    if evidence.run.problem.is_game:
        return _GAME
    if (target := evidence.target) is None or (backup := evidence.backup) is None:
        return evidence.no_target
    if not (backup.reward.any() or backup.variance(0 * backup.reward).any()):
        return NO_REWARD
    Q, n, state = evidence.at_cells(target.table), evidence.samples, backup.state_of
    soft = not np.allclose(backup.expected(Q), Q, rtol=0, atol=1e2 * ROUNDING * evidence.scale)
    greed = 1 - (evidence.learner.behaviour.theory.epsilon or 0.0) * soft
    fixed = (1 - greed) / np.bincount(state)[state]
    if evidence.learner.evaluates and not evidence.learner.predicts:
        greed = 0.0
        fixed = evidence.at_cells(evidence.learner.target_policy(target.model.available))  # type: ignore[arg-type]
    if isinstance(chain := _chain_of(backup, fixed + greed * _greedy_weights(backup, Q)), str):
        return chain
    if soft and np.abs(backup.reward + backup.onward @ chain.V - Q).max() > 1e-4 * evidence.scale:
        return f"the limit of {evidence.learner.name} is not the value of a policy that is known"
    chances, luck = _selection(evidence, chain)
    # Errors travel by every action that may be the best, and not only by the one that seems so.
    if isinstance(likely := _chain_of(backup, fixed + greed * chances), str):
        return likely
    noise, unseen = _mean_noise(chain, n, level, z), _unseen(n, level)
    # A state's value has the noise of whichever action is best, so theirs do not average out.
    effect = fixed**2 + (2 * fixed + greed) * greed * chances
    of_states, variance = np.bincount(state, effect * noise), noise.copy()
    for begin in range(0, len(Q), 1024):  # in blocks, to bound the memory
        rows = slice(begin, begin + 1024)
        block = backup.onward[rows] @ likely.inverse
        itself = block[np.arange(len(block)), state[rows]] * likely.weights[rows]
        variance[rows] += block**2 @ of_states + 2 * itself * noise[rows]
    error, notes = np.sqrt(variance) + ROUNDING * evidence.scale, np.full(len(Q), None, object)
    for i in np.flatnonzero(chain.noise == 0):
        notes[i] = (
            f"its target never varied in {counted(int(n[i]), 'sample')}; the interval allows for "
            f"an unseen outcome of ordinary size, with a chance of up to {unseen[i]:.2g}"
        )
    untried = (evidence.run.reachable & ~target.mask).any(axis=1)[backup.states]
    swayed = _span(chain) * likely.carried(untried) > z * error
    error[swayed], notes[swayed] = np.nan, "the value rests on states with untried actions"
    if unexplored := _unexplored(evidence, backup):
        goes_on = backup.onward @ np.ones(len(backup.states)) > 0
        error[goes_on], notes[goes_on] = np.nan, unexplored
    error[n < ENOUGH] = np.nan
    notes[n < ENOUGH] = f"the cell is starved: it has fewer than {ENOUGH} samples"
    return CountedIntervals(Q, error, likely.carried(greed * luck), chain.noise == 0, notes)


def _unexplored(evidence: Evidence, backup: ExpectedUpdate) -> str | None:
    """Say so if much of the task is hardly known: it may lead to rewards beyond any seen so far."""
    n, cells = evidence.samples, int(evidence.run.reachable.sum())
    # Where so many cells have never varied, one sample of the others tells all.
    needed = 1 if backup.deterministic and np.count_nonzero(n >= ENOUGH) >= ENOUGH else FEW_SAMPLES
    if (few := cells - np.count_nonzero(n >= needed)) < FEW_SHARE * cells:
        return None
    return (
        f"the value rests on starved cells: {few:,} of {cells:,} have fewer than "
        f"{counted(needed, 'sample')}, and may hide any reward; explore more"
    )


def _greedy_weights(backup: ExpectedUpdate, Q: np.ndarray) -> np.ndarray:
    """Return the greedy policy. Ties share the weight, as at γ = 1 one of them may go nowhere."""
    best = backup.best(Q)[backup.state_of] - Q <= ROUNDING * np.abs(Q).max()
    return best / np.bincount(backup.state_of, best)[backup.state_of]


def _selection(evidence: Evidence, chain: _CountedChain) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's chance of seeming the best, and the luck of each state's winner.

    It is a parametric bootstrap: draw the errors Δ of all cells together, take the greedy policy
    of Q + Δ, and see how much of Δ it picks up. Q has an error of the same law already, so where
    actions truly tie, the draws find 1/√2 of the bias of the max, for any number of actions. Scaled
    by √2 the luck is right at a tie, and too large elsewhere.
    """
    backup, state = chain.backup, chain.backup.state_of
    rng, deviation = np.random.default_rng(0), np.sqrt(mean_noise(evidence))
    Q = backup.reward + backup.onward @ chain.V
    chances, luck = _greedy_weights(backup, Q), np.zeros(len(Q))
    for _ in range(_DRAWS):
        push = deviation * rng.standard_normal(len(Q))
        error = push + chain.carried(np.bincount(state, chain.weights * push))
        # With both signs, a clear winner has no luck at all.
        up, down = _greedy_weights(backup, Q + error), _greedy_weights(backup, Q - error)
        chances += up + down
        luck += (up - down) * error
    return chances / (2 * _DRAWS + 1), math.sqrt(2) * np.bincount(state, luck) / (2 * _DRAWS)


def _span(chain: _CountedChain) -> float:
    """Return the range of ordinary targets."""
    targets = chain.backup.expected(chain.V[chain.backup.state_of])
    return float(np.ptp(np.concatenate([targets, chain.V, [0.0]])))


def _unseen(n: np.ndarray, level: float) -> np.ndarray:
    """Return the greatest chance that an outcome may have, and yet not show in n samples."""
    return 1 - (1 - level) ** (1 / n)


def _mean_noise(chain: _CountedChain, n: np.ndarray, level: float, z: float) -> np.ndarray:
    """Return the variance of each cell's mean target.

    A cell that has few samples, or has never varied, is given room for an outcome that is unseen.
    """
    room = (_unseen(n, level) * _span(chain) / z) ** 2
    doubtful = (chain.noise == 0) | (n < ENOUGH)
    return chain.noise / np.maximum(n - 1, 1) + room * doubtful


@dataclass(frozen=True)
class PolicyValue:
    """The greedy policy's discounted value from the start, by the counted transitions."""

    value: float
    low: float
    high: float
    """With ``low``, a 95% interval."""
    better: float | None
    """The value of the counted model's own best policy, if that is plainly higher."""

    def __str__(self) -> str:
        return (
            f"by the counted transitions, the policy's value from the start is "
            f"{figure(self.value)}, with a 95% interval of {figure(self.low)} to "
            f"{figure(self.high)}"
        )


def policy_value_of(evidence: Evidence) -> PolicyValue | str:
    """Return the value of a control run's policy, or why it cannot be told."""
    if evidence.run.problem.is_game:
        return _GAME
    run, backup = evidence.run, evidence.backup
    if backup is None or evidence.target is None:
        return evidence.no_target
    if not evidence.performance.saw_reward:
        return NO_REWARD
    if not (starts := _starts(run)[backup.states]).any():
        return "too many episodes were cut short to tell where they start"
    start, n = starts / starts.sum(), evidence.samples

    def judged(table: np.ndarray) -> tuple[_CountedChain, float, np.ndarray] | str:
        """Return the greedy policy's chain, its value, and each cell's pull on its error."""
        weights = np.zeros(len(n))
        weights[backup.greedy(evidence.at_cells(table))] = 1
        if isinstance(chain := _chain_of(backup, weights), str):
            return chain
        stays = (start @ chain.inverse)[backup.state_of] * weights
        return chain, float(start @ chain.V), stays * np.sqrt(_mean_noise(chain, n, 0.95, _Z))

    if isinstance(greedy := judged(run.answer), str):
        return greedy
    untried = ~evidence.target.mask[backup.states, run.policy[backup.states]]
    if untried.any():
        return f"in {counted(int(untried.sum()), 'state')} it takes an action that was never tried"
    chain, value, pulls = greedy
    of_starts = start @ (chain.V - value) ** 2 / starts.sum()
    if starts.sum() < ENOUGH:  # so few episodes may have missed most of the states that start one
        of_starts += (_unseen(starts.sum(), 0.95) * np.ptp(chain.V) / _Z) ** 2
    half = _Z * math.sqrt(of_starts + pulls @ pulls)
    # The policy was chosen on the very transitions that now judge it.
    optimism = float(start @ chain.inverse @ _selection(evidence, chain)[1])
    better = None
    if not isinstance(best := judged(evidence.target.table), str):
        # The best of several noisy policies flatters itself, so it takes three standard errors.
        plain = best[1] - value > 3 * np.linalg.norm(best[2] - pulls)
        better = best[1] if plain and short_in_counts(evidence) else None
    return PolicyValue(value, value - optimism - half, value + half, better)


def _starts(run: RunData) -> np.ndarray:
    """Return how many episodes began in each state, over a stretch in which few were cut short."""
    starts, episodes = counted_starts(run), run.episode_rows
    cut = ~episodes["terminated"]
    if np.count_nonzero(starts) <= 1 or cut.sum() <= _MOST_CUT * len(cut):
        return starts
    *earlier, whole = run.counts
    # The log may hold only some of the episodes.
    ends = np.cumsum(episodes["steps"]) / episodes["steps"].sum() * run.steps
    for counts in earlier:
        if len(late := cut[ends > counts.step]) >= ENOUGH and late.mean() <= _MOST_CUT:
            rows, fresh = whole.rows, whole.rows["count"].astype(float)
            fresh[: len(counts.rows)] -= counts.rows["count"]
            left = np.bincount(rows["state"], fresh, len(starts))
            arrived = np.bincount(rows["next_state"], fresh * ~rows["terminated"], len(starts))
            return np.maximum(left - arrived, 0)
    return 0 * starts


def never_ends_in_counts(evidence: Evidence) -> bool:
    """Return whether episodes have ended, but by no counted step that the policy may come to."""
    run, target = evidence.run, evidence.target
    if run.true_model or evidence.learner.evaluates or target is None:
        return False
    if not run.counts[-1].rows["terminated"].any() or not counted_starts(run).any():
        return False
    model = counted_model(run)
    met = model.reachable(target.mask & (run.policy[:, None] == np.arange(model.n_actions)))
    taken, tried = met.ravel()[model.outcome_cells], np.asarray(met.any(axis=1))
    known = tried[model.start > 0].all() and tried[model.next_state[taken]].all()
    return bool(known and not model.terminated[taken].any())


def short_in_counts(evidence: Evidence) -> bool:
    """Return whether the policy is over 1% short in the counted model, be that by chance."""
    try:
        model = counted_model(evidence.run)
    except InputError:
        return False
    policy = np.where(model.available, evidence.run.answer, -np.inf).argmax(axis=1)
    return (loss_of(model, evidence.learner, policy) or 0.0) > GOOD
