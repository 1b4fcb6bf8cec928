"""What a diagnosis has to go on: the run, and its model or else the one its counts suggest."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sarl.diagnostics.claims import Finding, Premise
from sarl.diagnostics.dynamics import (
    ROUNDING,
    CellHistory,
    ExpectedUpdate,
    Linearisation,
    recorded_history,
)
from sarl.diagnostics.markov import markov_failure
from sarl.diagnostics.structure import Structure
from sarl.extend.parts import Learner
from sarl.extend.theory import NoFixedPoint, once, optimal_values, relative_values
from sarl.mdp.changing import last_change
from sarl.mdp.counts import Counts
from sarl.mdp.model import MDP, over_states
from sarl.solvers.solve import UnboundedValue, start_values
from sarl.support.errors import InputError, quietly
from sarl.training.data import RunData, values_of
from sarl.training.returns import Performance, performance_of
from sarl.training.simulation import counted_starts, players_of

GOOD = 0.01
"""A policy with no more loss than this is sound."""
ALWAYS = 0.995
"""A share of episodes that counts as all of them."""
_DWARFED = 1e3  # times the start's value, past which the largest value is no measure of it


def shortfall(
    model: MDP, value: float, best: float, size: float = 0.0, rounding: float = 0.0
) -> float:
    """Return the share of the best that is missing; where the best is 0, the share of ``size``."""
    least_reward = np.abs(model.reward[model.reward != 0]).min(initial=1.0)
    if value >= best - max(rounding, 1e-9 * max(abs(best), 1e-3 * least_reward)):
        return 0.0
    whole = abs(best) if abs(best) > rounding else size
    return (best - value) / whole if whole else math.inf


def rounding_of(model: MDP, gamma: float, best: float, size: float) -> float:
    """Return how far rounding may move a value from the start, where states' values reach ``size``.

    A state adds to it only as much as it is met, so a rare huge one hides no shortfall.
    """
    if size <= _DWARFED * abs(best):
        return 1e-9 * size

    def all_paid() -> list[float]:
        unsigned, policy = (
            replace(model, reward=np.abs(model.reward)),
            optimal_values(model, gamma).policy,
        )
        return start_values(unsigned, policy[None], gamma).tolist()

    with suppress(InputError), quietly():
        (paid,) = once(model, ("all paid", gamma), all_paid)
        return min(1e-9 * size, max(1e-9 * _DWARFED * abs(best), 1e-12 * paid))
    return 1e-9 * size


def game_stakes(game: MDP, gamma: float) -> float:
    """Return the largest |value| of a position in best play, so not that of a blunder.

    Where best play is a draw throughout, it is the least reward.
    """
    Q = optimal_values(game, gamma).Q
    anywhere, in_best_play = _size_on_path(game, Q), _size_on_path(game, Q, blunders=False)
    least_reward = float(np.abs(game.reward[game.reward != 0]).min(initial=anywhere))
    return in_best_play if in_best_play > 1e-12 * anywhere else least_reward


def best_value(model: MDP, learner: Learner) -> tuple[float, float]:
    """Return the best that the learner can aim at from the start, and the size of its values."""
    if learner.theory.average_reward:
        gain = relative_values(model).gain
        return gain, abs(gain)
    solution, starts = optimal_values(model, learner.discount), model.start > 0
    return float(model.start[starts] @ solution.V[starts]), _size_on_path(model, solution.Q)


def _size_on_path(model: MDP, Q: np.ndarray, blunders: bool = True) -> float:
    """Return the largest |value| of a state that the table's best actions lead through.

    In a game, an opponent who ``blunders`` may lead anywhere.
    """
    Q = np.where(model.available, np.nan_to_num(Q, nan=0.0, neginf=-np.inf), -np.inf)
    V = Q.max(axis=1, keepdims=True)
    anywhere = blunders and model.player is not None
    met = model.reachable(None if anywhere else V - ROUNDING * np.abs(V) <= Q).any(axis=1)
    return float(np.abs(V[met]).max())


def loss_of(model: MDP, learner: Learner, policy: np.ndarray) -> float | None:
    """Return the `shortfall` of the policy's value from the start, or None where it has none."""
    if learner.evaluates:
        return None
    gamma, policy = learner.discount, over_states(model, policy)
    try:
        with quietly():
            gap = float(learner.policy_gaps(model, policy[None])[0])
            best, size = best_value(model, learner)
            if model.player is not None:  # whose value may be anything, 0 included
                best, size = 0.0, game_stakes(model, gamma)
                rounding = 1e-9 * size
            elif (rounding := rounding_of(model, gamma, best, size)) < gap <= 1e-9 * size:
                # V* is not known so finely, but its policy's value is.
                both = np.array([optimal_values(model, gamma).policy, policy])
                best, value = start_values(model, both, gamma).tolist()
                gap = best - value
    except InputError:
        return None
    return None if math.isnan(gap) else shortfall(model, best - gap, best, size, rounding)


def chance_to_end(model: MDP, policy: np.ndarray) -> float:
    """Return the chance that an episode terminates, were there no time limit."""
    # With a reward of 1 for terminating, the value is the chance of ever doing so.
    ending = replace(model, reward=1.0 * model.terminated, reward_sd=None)
    return float(start_values(ending, over_states(model, policy)[None], 1.0)[0])


MAX_OUTCOMES = 20_000_000
"""The largest model that is analysed."""

BUDGET = 20_000_000
"""For all that one diagnosis simulates, in plain compiled steps. A slower one counts as several."""

_AMPLE = 30  # samples of a cell
_PLAYED = 1 / 1000  # steps of a copy of the environment, for each of the budget
_PAST_BOUNDS = 10  # times what the rewards allow, past which a table has blown up


class FixedPoint(NamedTuple):
    """A model, the learner's fixed point on it, and the cells where that is defined."""

    model: MDP
    table: np.ndarray
    mask: np.ndarray
    policy: np.ndarray | None


class Evidence:
    """Facts about one run, each worked out when first asked for.

    Vectors run over ``cells``. With ``from_counts`` any model is ignored.
    """

    def __init__(self, run: RunData, from_counts: bool = False, budget: int = BUDGET) -> None:
        self.run, self.learner, self.budget = run, run.learner, budget
        self.empirical = from_counts or run.model is None
        self.exact = run.exact is not None and not from_counts
        self.theory, self.binned = run.learner.theory, run.problem.binned
        self.covered = self.theory.bellman
        """Whether the expected update is `ExpectedUpdate`, so that the theory here applies."""
        self.replayed = run.problem.log is not None
        self.left_out: list[str] = []

    @property
    def not_covered(self) -> str:
        """Why the theory here says nothing of this learner."""
        theorem = f", whose theorem is that of {self.theory.theorem}" if self.theory.theorem else ""
        apart = self.learner.predicts and self.learner.arguments().get("explore") is not None
        name = f"{'off-policy ' * apart}{self.learner.name}"
        return f"derived for td0 and q-learning, not for {name}{theorem}"

    def leave_out(self, what: str, why: str) -> None:
        """Note something that the diagnosis could not do."""
        self.left_out.append(f"{what}: {why}")

    @cached_property
    def performance(self) -> Performance:
        """How good the agent is."""
        return performance_of(self.run)

    @cached_property
    def loss(self) -> float | None:
        """The greedy policy's, where a model gives it."""
        run = self.run
        model = run.true_model
        unjudged = np.isnan(run.log.last()["policy_gap"])
        return None if model is None or unjudged else loss_of(model, self.learner, run.policy)

    @cached_property
    def never_ends(self) -> float | None:
        """The share of a poor policy's episodes that never end, where the best one's do."""
        model = self.run.model
        if model is None or model.player is not None:
            return None
        if (self.loss or 0) <= GOOD or self.theory.average_reward:
            return None
        ends = chance_to_end(model, self.run.policy)
        best = chance_to_end(model, optimal_values(model, self.learner.discount).policy)
        return 1 - ends if ends < best - 1e-6 and best > 1 - 1e-6 else None

    @property
    def undiscounted(self) -> bool:
        """Whether values are plain totals."""
        return self.learner.gamma == 1 and not self.theory.average_reward

    @cached_property
    def unbounded(self) -> Finding | None:
        """That the true values are not finite, if they are not."""
        if self.exact or not self.undiscounted:
            return None
        if self.run.model is None:
            return self._unbounded_in_counts()
        try:
            with quietly():
                self.learner.fixed_point(self.run.model)
        except UnboundedValue as error:
            known = Premise("the model is known", True)
            return Finding("unbounded-values", str(error), "proved", premises=(known,))
        except InputError:
            pass
        return None

    def _unbounded_in_counts(self) -> Finding | None:
        """Look for a well-tried loop that pays beyond doubt, or for costs with no way to end."""
        run = self.run
        if self.binned or self.misfit or not run.counts or not run.counts[-1].complete:
            return None
        if run.problem.is_game or (
            self.learner.predicts and self.learner.arguments().get("explore")
        ):
            return None
        rows, shape = self._counts.rows, run.answer.shape
        model = self._counts.model(*shape)
        cell = rows["state"].astype(np.int64) * shape[1] + rows["action"]

        def total(of_rows: np.ndarray) -> np.ndarray:
            return np.bincount(cell, of_rows, run.answer.size).reshape(shape)

        n = np.maximum(total(rows["count"]), 1)
        mean = total(rows["count"] * rows["mean"]) / n
        squares = total(rows["squares"] + rows["count"] * (rows["mean"] - mean.flat[cell]) ** 2)
        doubt = 3 * np.sqrt(squares) / n + 1e-9 * np.abs(mean[n >= _AMPLE]).max(initial=1e-9)
        structure = Structure(model, n >= _AMPLE)
        if structure.loops_lose(mean - doubt) is False:
            fact = "a loop that never ends keeps paying, so at γ = 1 the values grow without bound"
        elif (
            not rows["terminated"].any()
            and (n[run.reachable] >= _AMPLE).all()
            and structure.looping.any()
            and structure.loops_lose(mean + doubt)
        ):
            fact = "nothing ends and every loop costs, so at γ = 1 the values fall without bound"
        else:
            return None
        message = f"in the steps seen, {fact}; use a gamma below 1"
        return Finding("unbounded-values", message, "predicted")

    @cached_property
    def blown_up(self) -> bool:
        """Whether the run stopped for that, or its table is far past all that the rewards allow."""
        if self.run.stop_reason == "diverged":
            return True
        return len(self.cells) > 0 and np.abs(self.at_cells(self.run.answer)).max() > self.ceiling

    @cached_property
    def ceiling(self) -> float:
        """The size that no value of a stable table comes near; ∞ where none is known."""
        run = self.run
        # A rule that adds a bonus to its targets has no such bound, and is neither of these.
        plain = self.learner.evaluates or self.theory.off_policy
        if not plain or self.theory.average_reward or self.unbounded:
            return math.inf
        if (model := run.model) is not None:
            possible = model.reachable().ravel()[model.outcome_cells]
            noise = 0.0 if model.reward_sd is None else 5 * model.reward_sd
            paid, ends = (np.abs(model.reward) + noise)[possible], model.terminated[possible]
        elif run.counts and run.counts[-1].complete and len(rows := run.counts[-1].rows):
            paid, ends = np.abs(rows["mean"]) + np.sqrt(rows["squares"]), rows["terminated"]
        else:
            return math.inf
        # At γ = 1 no return is larger than the longest episode can make it.
        longest = run.episode_rows["steps"].max(initial=run.arrays["agent.clocks"][0]["length"])
        horizon = 1 / (1 - self.learner.discount) if self.learner.discount < 1 else 10 * longest
        bound = max(np.where(ends, paid, paid * horizon).max(), np.abs(self.initial).max())
        if self.target is not None:
            bound = max(bound, np.abs(self.at_cells(self.target.table)).max())
        return float(_PAST_BOUNDS * bound) or math.inf

    @cached_property
    def structure(self) -> Structure | None:
        """The graph of the cells that the run can update, if one known model holds from now on."""
        run, whole = self.run, self.run.problem.model
        if (model := run.model) is None or self.empirical or len(model.probability) > MAX_OUTCOMES:
            return None
        if last_change(whole, 2**62) > run.steps:
            return None
        taken = model.reachable()
        if self.learner.evaluates:
            taken = model.reachable(self.learner.behaviour.fixed_policy(model.available))
        return Structure(
            model, taken, run.sampling == "exploring-starts" and run.problem.follows_model
        )

    @property
    def average_unbiased(self) -> bool:
        """Whether averaging removes a constant step's noise and leaves no bias.

        The update must be linear, so with no max, and each sample independent of the table. That
        is so where no target reads the table, or with one action and a single state or sweeps.
        """
        run, learner = self.run, self.learner
        if not (self.covered and learner.average and learner.schedule.sum_diverges):
            return False
        linear = learner.predicts or run.reachable.sum(axis=1).max() == 1
        independent = run.sampling == "synchronous" or len(self.cells) == 1
        return bool((linear and independent) or self.immediate)

    @property
    def immediate(self) -> bool:
        """Whether each target is a reward alone, as in a bandit."""
        return self.backup is not None and not self.backup.onward.count_nonzero()

    @cached_property
    def misfit(self) -> Finding | None:
        """Why no one model fits all the steps: the rules changed, or some state is hidden."""
        run = self.run
        # After a change in the first tenth, the rest of the run speaks for itself.
        if 10 * (step := last_change(run.problem.model, run.steps)) > run.steps:
            message = "the model changed as late as step {step}; follow it with a constant step"
            return Finding("non-stationary", message, "measured", numbers={"step": step})
        if run.problem.follows_model or self.binned or self.replayed or run.true_model is not None:
            return None
        return markov_failure(run, min(run.steps, int(_PLAYED * self.budget)))

    @property
    def drift(self) -> bool:
        """Whether the environment's behaviour plainly changed during the run."""
        return self.misfit is not None and self.misfit.code == "non-stationary"

    @property
    def hidden_state(self) -> bool:
        """Whether the observation is plainly not the whole state."""
        return self.misfit is not None and self.misfit.code == "not-markov"

    @property
    def target(self) -> FixedPoint | None:
        """What the table is compared with."""
        return None if isinstance(self._target, str) else self._target

    @property
    def no_target(self) -> str:
        """Why there is no target, or no `backup` for it."""
        if isinstance(self._target, str):
            return self._target
        return (
            "the model is too large" if len(self._target.model.probability) > MAX_OUTCOMES else ""
        )

    @cached_property
    def _target(self) -> FixedPoint | str:
        run, learner = self.run, self.learner
        if not self.empirical:
            if run.exact is None or run.model is None:
                return "the learner has no known fixed point here"
            policy = None
            if learner.predicts:
                policy = learner.target_policy(run.model.available)
            return FixedPoint(run.model, run.exact, run.reachable, policy)
        if self.binned:
            return "bins are not Markov states, so no model of them can be trusted"
        if self.drift:
            return "the environment changed during the run, so there is no one model"
        if self.hidden_state:
            return "the observation is not the whole state, so no model of it can be trusted"
        if not run.counts or not len(run.counts[-1].rows):
            return "no transitions were counted; train with count_transitions=True"
        if not run.counts[-1].complete:
            return "there were too many distinct transitions to count"
        if self.theory.average_reward:
            return f"counted transitions do not settle the limit of {learner.name}"
        try:
            return self._empirical_target()
        except NoFixedPoint as error:
            return f"counted transitions do not settle the limit of {learner.name} ({error})"
        except InputError as error:
            return f"the counted transitions cannot be solved ({error})"

    @cached_property
    def _counts(self) -> Counts:
        """The counted transitions. For prediction, the policy's choices are part of the chain."""
        counts = self.run.counts[-1]
        if self.learner.predicts:
            counts = Counts(counts.step, counts.rows.copy())
            counts.rows["action"] = 0
        return counts

    def _empirical_target(self) -> FixedPoint:
        learner, shape, counts = self.learner, self.run.answer.shape, self._counts
        if learner.predicts and learner.arguments().get("explore"):
            raise NoFixedPoint("they follow its behaviour, and not its policy")
        if learner.predicts:
            learner = learner.replace(policy=None)
        with quietly():
            model = counts.model(*shape, player=players_of(self.run, shape[0]))
            table = np.reshape(learner.fixed_point(model), shape)
        mask = np.zeros(shape, np.bool_)
        mask[counts.rows["state"], counts.rows["action"]] = True
        if not np.isfinite(table[mask]).all():
            raise InputError("their values are not finite")
        return FixedPoint(model, table, mask, None)

    @cached_property
    def cells(self) -> np.ndarray:
        """The entries of the flattened table that are compared with the target."""
        return np.flatnonzero(self.run.reachable if self.target is None else self.target.mask)

    def at_cells(self, table: np.ndarray) -> np.ndarray:
        """Return a table's entries for the cells."""
        return table.ravel()[self.cells]

    def as_table(self, vector: np.ndarray) -> np.ndarray:
        """Return a table with these entries for the cells, and NaN elsewhere."""
        table = np.full(self.run.answer.shape, np.nan)
        table.ravel()[self.cells] = vector
        return table

    @cached_property
    def visits(self) -> np.ndarray:
        """Each cell's updates."""
        return self.at_cells(self.run.ledger["visits"])

    @cached_property
    def pace(self) -> float:
        """Episodes, or sweeps, for each step."""
        return max(int(self.run.checkpoints[-1]["episode"]), 1) / self.run.steps

    @cached_property
    def samples(self) -> np.ndarray:
        """Each cell's independent transitions: planning and a log's later passes add none."""
        run, (S, A) = self.run, self.run.problem.shape
        rows = run.counts[-1].rows
        seen = np.bincount(
            rows["state"].astype(np.int64) * A + rows["action"], rows["count"], S * A
        )
        if (log := run.problem.log) is not None:
            seen = np.minimum(seen, np.bincount(log.state * np.int64(A) + log.action, None, S * A))
        return self.at_cells(seen.reshape(S, A).sum(axis=1) if self.learner.predicts else seen)

    @cached_property
    def initial(self) -> np.ndarray:
        """Each cell's first value."""
        offered = self.run.answer > -np.inf
        return self.at_cells(self.learner.first_table(offered, self.run.model))

    @cached_property
    def errors(self) -> np.ndarray | None:
        """Each cell's distance from the target."""
        if self.target is None:
            return None
        return np.abs(self.at_cells(self.run.answer) - self.at_cells(self.target.table))

    def state_values(self, table: np.ndarray) -> np.ndarray:
        """Return V for the states that have cells: the best of a row, or the policy's mean."""
        run, mask = self.run, ~np.isnan(self.as_table(self.cells))
        states = mask.any(axis=1)
        if self.learner.predicts or not self.learner.evaluates:
            return np.where(mask, table, -np.inf).max(axis=1)[states]
        return values_of(self.learner, np.where(mask, table, 0.0), run.available)[states]

    @cached_property
    def size(self) -> float:
        """The largest |value| that a good policy meets, or the policy that is evaluated; maybe 0.

        A penalty that the policy avoids has no part in it.
        """
        if (target := self.target) is None:
            return float(np.abs(self.state_values(self.run.answer)).max())
        model, learner = target.model, self.learner
        if self.empirical:  # the counted model starts anywhere
            starts = counted_starts(self.run) if self.run.counts else model.start
            model = replace(model, start=starts / starts.sum()) if starts.any() else model
        if learner.evaluates:
            counted_chain = self.empirical and learner.predicts
            policy = None if counted_chain else learner.target_policy(model.available)
            met = np.asarray(model.reachable(policy).any(axis=1))[target.mask.any(axis=1)]
            size = float(np.abs(self.state_values(target.table)[met]).max(initial=0))
        else:
            size = _size_on_path(model, np.where(target.mask, target.table, 0.0))
        if not (learner.evaluates or self.theory.off_policy):
            # Values that include exploring also include the penalties that it runs into.
            with suppress(InputError), quietly():
                size = min(size, best_value(model, learner)[1])
        return size if size > 1e-12 * np.abs(self.at_cells(target.table)).max() else 0.0

    @cached_property
    def scale(self) -> float:
        """The `size`, or that of the first values if larger; failing both, the least true value."""
        final = self.run.answer if self.target is None else self.target.table
        first = self.state_values(self.as_table(self.initial))
        larger = max(self.size, float(np.abs(first).max()))
        values = np.abs(self.at_cells(final))
        return larger or float(values[values > 0].min(initial=1.0))

    def share_of(self, errors: np.ndarray, value_errors: np.ndarray) -> np.ndarray:
        """Return the largest error as a share, for each column of cells' and of states' errors.

        A state's is a share of the `size`. So is a cell's, unless its own value is larger.
        """
        assert self.target is not None
        size = self.size or 1e2 * ROUNDING * self.scale  # values of 0 are met only by rounding
        wholes = np.maximum(size, np.abs(self.at_cells(self.target.table)))
        return np.maximum((errors / wholes[:, None]).max(axis=0), value_errors.max(axis=0) / size)

    @cached_property
    def error_share(self) -> float:
        """That of the table's distance from the target; ∞ if it has none."""
        if self.errors is None:
            return math.inf
        return float(self.share_of(self.errors[:, None], np.array([[self.value_error]]))[0])

    @cached_property
    def value_error(self) -> float:
        """The largest error of a state's value."""
        assert self.target is not None
        errors = self.state_values(self.run.answer) - self.state_values(self.target.table)
        return float(np.abs(errors).max())

    @cached_property
    def arrived(self) -> bool:
        """Whether the table is the exact one; with no model, that of steps that never vary."""
        if self.error_share > (ROUNDING if self.size else GOOD):
            return False
        if self.exact:
            return True
        backup, all_tried = self.backup, len(self.cells) == self.run.reachable.sum()
        return bool(all_tried and backup and backup.deterministic and backup.reward.any())

    @cached_property
    def backup(self) -> ExpectedUpdate | None:
        """The one-step update on the target's model."""
        if (target := self.target) is None:
            return None
        if (size := len(target.model.probability)) > MAX_OUTCOMES:
            why = f"it has {size:,} outcomes, and the limit is {MAX_OUTCOMES:,}"
            self.leave_out("all that needs the model", why)
            return None
        return ExpectedUpdate(target.model, self.learner.discount, target.mask, target.policy)

    @cached_property
    def linear(self) -> Linearisation | None:
        """The one-step update near the target."""
        if self.backup is None or self.target is None:
            return None
        return Linearisation(self.backup, self.at_cells(self.target.table))

    @property
    def never_varied(self) -> bool:
        """Whether no counted outcome has varied, in so many steps that none is likely to."""
        ample = self.samples.mean() >= _AMPLE
        return bool(ample and self.backup is not None and self.backup.deterministic)

    @cached_property
    def noisy(self) -> bool | None:
        """Whether the learner's targets still vary at its fixed point. None is unknown."""
        if self.theory.pooled:
            return False
        if self.backup is None or self.linear is None:
            return None
        if self.linear.noise.any():
            return True
        if self.covered and self.exact:
            return False
        return False if self.backup.deterministic and not self.theory.own_noise else None

    @cached_property
    def history(self) -> CellHistory | None:
        """The cells at the checkpoints, where all of them were kept."""
        return recorded_history(self.run, self.cells, self.initial)
