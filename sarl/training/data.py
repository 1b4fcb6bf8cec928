"""All that a run leaves behind, as diagnostics, plots and storage see it."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from sarl.extend.parts import Learner
from sarl.mdp.counts import Counts
from sarl.mdp.model import MDP
from sarl.support.jit import NUMBA_VERSION
from sarl.training.features import matrix_of, values_from
from sarl.training.history import CHECKPOINT, History
from sarl.training.options import Options
from sarl.training.problem import Problem
from sarl.training.ring import LinearPolicy

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FORMAT_VERSION = 3
_LINES = ("indices", "phi", "counts")


class Streams(TypedDict):
    """Where the random streams stand, as JSON data."""

    agent: object
    world: object
    """None where the environment cannot be restored."""
    own: object
    """Of the global generators, where the user's learner draws from them; else None."""


@functools.cache
def _installed() -> dict[str, str]:
    import platform

    import gymnasium

    from sarl import __version__

    libraries = {
        "gymnasium": gymnasium.__version__,
        "numba": NUMBA_VERSION,
        "numpy": np.__version__,
    }
    return {"sarl": __version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True, eq=False, repr=False)
class RunData:
    """What lies behind a `Run`, whose attributes of the same names it supplies. Read it only."""

    learner: Learner
    model: MDP | None
    true_model: MDP | None
    """The one that gives exact returns: ``model``, or one with states that the agent cannot see."""
    reason: str | None
    stop_reason: str
    notices: tuple[str, ...]
    problem: Problem
    options: Options
    arrays: dict[str, np.ndarray]
    """The state of learning, by the names of its records' fields."""
    streams: Streams
    log: History
    last_is_extra: bool
    """Whether the last checkpoint is there only because the run stopped."""
    exact: np.ndarray | None
    """The learner's fixed point, in the shape of the answer."""
    reachable: np.ndarray
    """The cells that norms run over, in the same shape."""
    versions: dict[str, str] = field(default_factory=lambda: dict(_installed()))
    format_version: int = FORMAT_VERSION
    overruled: bool = False
    """Whether an `Agent` was fed actions that its explorer had not chosen."""
    withdrawn: bool = False
    """Whether the steps that were taken proved the problem's model wrong."""
    code: str | None = None
    """The digest of the user's code in the learner, if that is known."""

    def without_model(self, reason: str) -> "RunData":
        """Return the run as the live engine would have left it, had no model been known."""
        acted = self.arrays["agent.visits"][:, None] > 0
        return replace(
            self,
            model=None,
            true_model=None,
            reason=reason,
            exact=None,
            reachable=acted & (self.answer > -np.inf),
            problem=replace(self.problem, model=None, follows_model=False),
        )

    @property
    def name(self) -> str:
        return self.problem.name

    @property
    def derivable(self) -> bool:
        """Whether deriving a model is worth a try."""
        return not (
            self.problem.model or self.true_model or self.problem.binned or self.problem.continuous
        )

    @property
    def sampling(self) -> str:
        return self.options.sampling

    @property
    def steps(self) -> int:
        return int(self.log.rows[-1][0])

    @property
    def state_labels(self) -> Sequence[Hashable] | None:
        return self.problem.state_labels

    @property
    def action_labels(self) -> Sequence[Hashable] | None:
        return self.problem.action_labels

    @property
    def answer(self) -> np.ndarray:
        """The table or its average: (S, A), or (S, 1) for prediction; or else the weights."""
        return self.arrays["agent.average" if self.learner.average else "agent.table.values"]

    @cached_property
    def features(self) -> "csr_array | None":
        """Φ, with a row for each state or each pair, if the run has features that are listed."""
        if "agent.features.counts" not in self.arrays:
            return None
        indices, phi, counts = (self.arrays[f"agent.features.{name}"] for name in _LINES)
        return matrix_of(indices, phi, counts, len(self.answer))

    @cached_property
    def values(self) -> np.ndarray:
        """The answer as values of states: Φw with features, and no rows if none are listed."""
        if self.features is not None:
            return values_from(self.features, self.answer, self.available)
        return self.answer[:0] if self.learner.has_features else self.answer

    @cached_property
    def linear_policy(self) -> LinearPolicy | None:
        """What acts, for a run whose features list no states."""
        unlisted = self.learner.has_features and self.features is None
        return LinearPolicy(self.learner, self.problem, self.answer) if unlisted else None

    @property
    def ledger(self) -> np.ndarray:
        """Each cell's LEDGER."""
        return self.arrays["agent.table.ledger"]

    @property
    def available(self) -> np.ndarray:
        """The actions on offer, (S, A)."""
        return self.arrays["agent.available"]

    @property
    def policy(self) -> np.ndarray:
        return policy_of(self.learner, self.values, self.available)

    @property
    def gain(self) -> float | None:
        rate = self.arrays.get("memory.gain") if self.learner.theory.average_reward else None
        return None if rate is None else float(rate[0])

    @property
    def checkpoints(self) -> np.ndarray:
        """The history as CHECKPOINT rows."""
        return np.array(self.log.rows, CHECKPOINT)

    @cached_property
    def cell_rows(self) -> np.ndarray:
        """The cells' history as CELL_ROW rows, where ``cell`` indexes ``answer.ravel()``."""
        return np.concatenate(list(self.log.cell_rows.values()))

    @property
    def episode_rows(self) -> np.ndarray:
        """One finished episode in `episode_stride`, as EPISODE rows."""
        return self.arrays["episodes.rows"]

    @property
    def episode_stride(self) -> int:
        return int(self.arrays["episodes.sizes"][1])

    @property
    def counts(self) -> list[Counts]:
        """The transitions counted by some earlier steps, and last by the end, if any were."""
        if not self.options.count_transitions:
            return []
        earlier = [counts for counts in self.log.counts if counts.step < self.steps]
        return [*earlier, Counts(self.steps, self.arrays["tally.seen"])]


def policy_of(learner: Learner, answer: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Return the greedy actions; for prediction, the policy that is evaluated."""
    if not learner.evaluates:
        return answer.argmax(axis=1)
    given = learner.arguments()["policy"]
    if isinstance(given, np.ndarray) and given.ndim == 1:
        return given.copy()
    weights = available[: len(answer)] * (given if isinstance(given, np.ndarray) else 1.0)
    return weights / weights.sum(axis=1, keepdims=True)


def values_of(learner: Learner, answer: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Return V: the best of each row, or its mean under the policy that is evaluated."""
    if learner.predicts or not learner.evaluates:
        return answer.max(axis=1)
    policy = policy_of(learner, answer, available)
    if policy.ndim == 1:
        return answer[np.arange(len(answer)), policy]
    return (policy * np.where(policy > 0, answer, 0.0)).sum(axis=1)


def baseline_of(arrays: dict[str, np.ndarray], Phi: "csr_array | None", states: int) -> np.ndarray:
    """Return V for a learner of preferences: its baseline, or NaN if it has learnt none."""
    if not has_baseline(arrays):
        return np.full(states, np.nan)
    weights = arrays["memory.baseline.values"][:, 0]
    if Phi is None or not states:
        return weights[:states].copy()
    return (Phi @ weights).reshape(states, -1)[:, 0]


def has_baseline(arrays: dict[str, np.ndarray]) -> bool:
    """Return whether a learner of preferences has learnt any values."""
    ledger = arrays.get("memory.baseline.ledger")
    return ledger is not None and bool(ledger["visits"].any())


def memory_in(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return copies of the rule's and the explorer's arrays, from a run's whole state."""
    names = [name for name in arrays if name.startswith(("memory", "agent.explorer."))]
    return {n.removeprefix("memory.").removeprefix("agent."): arrays[n].copy() for n in names}
