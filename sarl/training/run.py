"""The result of training."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sarl.extend.parts import Learner
from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.errors import InputError
from sarl.training import games
from sarl.training.acting import greedy_action, row_of
from sarl.training.data import RunData, baseline_of, has_baseline, memory_in, values_of
from sarl.training.problem import problem_like
from sarl.training.returns import performance_of
from sarl.training.ring import LinearPolicy
from sarl.training.storage import saving

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The tables, the ledger and the log of one run. Nothing changes it once it is made."""

    _data: RunData

    @cached_property
    def Q(self) -> np.ndarray | None:
        """The answer, (S, A), with −∞ where an action is not available; None for prediction.

        With features it is Φw. Where they list no states, it has no rows, and nor have ``V`` and
        ``policy``; `value` and `act` then take an observation.
        """
        return None if self.learner.predicts else self._data.values.copy()

    @cached_property
    def weights(self) -> np.ndarray | None:
        """The answer of a run with features: (d,), or (d, A) with a column for each action."""
        weights = self._data.answer.copy() if self.learner.has_features else None
        return weights[:, 0] if weights is not None and weights.shape[1] == 1 else weights

    @cached_property
    def V(self) -> np.ndarray:
        """The state values, (S,): for control, max_a Q(s, a); for prediction, V^π.

        For `Reinforce`, whose Q holds preferences, they are its baseline.
        """
        if self.learner.prefers:
            return baseline_of(self._data.arrays, self._data.features, len(self._data.values))
        return values_of(self.learner, self._data.values, self._data.available)

    @cached_property
    def policy(self) -> np.ndarray:
        """The greedy actions, (S,), the first of any tie. For prediction, the policy evaluated."""
        return self._data.policy

    @property
    def gain(self) -> float | None:
        """The learned reward per step, for an average-reward learner."""
        return self._data.gain

    @cached_property
    def memory(self) -> dict[str, np.ndarray]:
        """Copies of the arrays in the rule's memory and the explorer's, by their fields' names."""
        return memory_in(self._data.arrays)

    @property
    def learner(self) -> Learner:
        """The learner, with the γ that it used."""
        return self._data.learner

    @property
    def model(self) -> MDP | None:
        """The model that the run is known, or was vouched, to follow."""
        return self._data.model

    @property
    def reason(self) -> str | None:
        """Why there is no exact reference; None where there is one."""
        return self._data.reason

    @property
    def stop_reason(self) -> str:
        """Why it ended.

        "steps", "episodes", "interrupted", "diverged", "endless-episode", "unfinished", "failed",
        or the word that a stop callback returned, such as "tolerance".
        """
        return self._data.stop_reason

    @property
    def notices(self) -> tuple[str, ...]:
        """What it warned of."""
        return self._data.notices

    @property
    def versions(self) -> dict[str, str]:
        """Of sarl, Python and the libraries that it was trained with."""
        return self._data.versions

    @property
    def name(self) -> str:
        """The environment's id, or the name of the model or log."""
        return self._data.name

    @property
    def engine(self) -> str:
        """Either "live" or "compiled"."""
        return self._data.options.engine

    @property
    def seed(self) -> int:
        return self._data.options.seed

    @property
    def sampling(self) -> str:
        return self._data.sampling

    @property
    def steps(self) -> int:
        """The steps taken."""
        return self._data.steps

    @property
    def state_labels(self) -> Sequence[Hashable] | None:
        """Each row's own observation or label; None where that is the row number."""
        return self._data.state_labels

    @property
    def action_labels(self) -> Sequence[Hashable] | None:
        """Each column's own action or label; None where that is the column number."""
        return self._data.action_labels

    @property
    def edges(self) -> list[list[float]] | None:
        """For a binned run, the inner edges of each dimension's bins."""
        cuts = self._data.problem.cuts
        return None if cuts is None else [list(edges) for edges in cuts.edges]

    @property
    def levels(self) -> np.ndarray | None:
        """Where a continuous action was cut into levels, each column's raw action."""
        if levels := self._data.problem.levels:
            return np.array(levels["values"], levels["dtype"])
        cuts = self._data.problem.cuts
        return None if cuts is None or cuts.levels is None else cuts.levels.copy()

    @cached_property
    def history(self) -> "pd.DataFrame":
        """A row for each checkpoint. Minima, maxima and norms run over the reachable cells."""
        from sarl.training import frames

        return frames.history(self._data)

    @cached_property
    def cells(self) -> "pd.DataFrame":
        """A row for each available cell or updated weight: its value, exact value and ledger."""
        from sarl.training import frames

        return frames.cells(self._data)

    @cached_property
    def cell_history(self) -> "pd.DataFrame":
        """A row for each reachable cell at each checkpoint, thinned past ``max_rows``."""
        from sarl.training import frames

        return frames.cell_history(self._data)

    @cached_property
    def episodes(self) -> "pd.DataFrame":
        """A row for each finished episode, thinned past ``max_rows``. Rewards are undiscounted."""
        from sarl.training import frames

        return frames.episodes(self._data)

    def act(
        self,
        observation: object,
        info: Mapping[str, object] | None = None,
        step: int | None = None,
        *,
        raw: bool | None = None,
    ) -> object:
        """Return the greedy action, in the environment's own terms.

        Args:
            observation: as the environment gave it; for a binned run, raw. In a state that
                training never met, the answer is the first legal action.
            info: what came with it. Any ``info["action_mask"]`` is obeyed. A run with masks needs
                one in a state that it never met, unless it can ask its own environment.
            step: the steps taken so far in this episode. Only a task with a deadline needs it.
            raw: for a run with ``observe=``, whether that has yet to be applied. It is needed only
                where the observation could be either.

        >>> import sarl
        >>> sarl.train("CliffWalking", steps=100_000).act(36)
        0
        """
        return greedy_action(self._data, observation, info, raw, step)

    def value(self, observation: object) -> float:
        """Return V of an observation: for control, the value of its best action.

        Args:
            observation: as the learner sees it, after any bins or ``observe=``.

        >>> import sarl
        >>> round(sarl.train("CliffWalking", sarl.QLearning(gamma=1), 100_000).value(36))
        -13
        """
        data = self._data
        if data.linear_policy and self.learner.prefers:
            if not has_baseline(data.arrays):
                return math.nan
            baseline = LinearPolicy(
                self.learner, data.problem, data.arrays["memory.baseline.values"]
            )
            return float(baseline.values(observation)[0])
        if linear := data.linear_policy:
            return float(linear.values(observation).max())
        if (row := row_of(self._data.problem, observation)) is None:
            raise InputError(f"the run never met {observation!r:.80}; give one of its state_labels")
        return float(self.V[row])

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the run to one file, whole or not at all. `sarl.load` reads it.

        Args:
            path: the file to write, such as "lake.sarl".
            overwrite: replace whatever is there. Otherwise another run is first moved to
                "lake.1.sarl", and a file that is no run is refused.
        """
        if not checks.flag("overwrite", overwrite):
            saving.make_way(self._data, path)
        saving.save(self._data, path)

    def _counted_model(self) -> MDP:
        from sarl.training.simulation import counted_model

        return counted_model(self._data)

    def __repr__(self) -> str:
        return "\n".join(
            ["Run", *(f"  {name:<12} {text}" for name, text in summary(self._data).items())]
        )

    def _repr_html_(self) -> str:
        from html import escape

        left = ' style="text-align:left"'
        rows = (
            f"<tr><th>{k}</th><td{left}>{escape(v)}</td></tr>"
            for k, v in summary(self._data).items()
        )
        return f"<table>{''.join(rows)}</table>"


def data_of(run: Run) -> RunData:
    """Return what lies behind a Run. This is the package's one way in."""
    return run._data  # noqa: SLF001


def load(path: str | os.PathLike[str], env: object = None, features: object = None) -> Run:
    """Read a run that `Run.save` wrote, or the one in a folder that ``sarl train --out`` wrote.

    Args:
        path: the file or the folder.
        env: your environment, for what a file cannot hold: `Run.act` then applies its ``observe=``,
            and gives actions of your own classes.
        features: likewise your function of features, which `Run.act` needs.
    """
    run = saving.read(path)
    if features is not None:
        if not callable(getattr(run.learner, "features", None)):
            raise InputError("the run used no function of yours as features; drop features")
        run = replace(run, learner=run.learner.replace(features=features))
    if env is None:
        return Run(run)
    given = problem_like(run.problem, env)
    restored = {"actions": given.actions, "action_class": None, "observe": given.observe}
    return Run(replace(run, problem=replace(run.problem, env=given.env, **restored)))  # type: ignore[arg-type]


def summary(run: RunData) -> dict[str, str]:
    """Return what a display of the run shows."""
    last = run.checkpoints[-1]
    shown = {
        **(games.summary_of(run) if run.problem.is_game else _return_of(run)),
        "environment": run.name,
        "learner": repr(run.learner),
        "steps": f"{run.steps:,}",
        "episodes": f"{last['episode']:,}",
        "seed": str(run.options.seed),
        "engine": run.options.engine,
        "stop_reason": run.stop_reason,
        "delta_max": f"unknown: {run.reason}" if run.reason else f"{last['delta_max']:.4g}",
    }
    if not np.isnan(last["policy_gap"]):
        shown["policy_gap"] = f"{last['policy_gap']:.4g}"
    if run.gain is not None:
        shown["gain"] = f"{run.gain:.6g}"
    return shown


def _return_of(run: RunData) -> dict[str, str]:
    if np.isnan(run.log.last()["greedy_return"]):
        return {}
    performance = performance_of(run)
    text = f"{performance.value:.4g}{' per step' * performance.per_step}"
    if performance.value is not None and np.isinf(performance.value):
        text += ", as the policy may never end"
    elif not performance.exact:
        text += " (played)" if performance.error is None else f" ± {performance.error:.2g} (played)"
    beside = {
        "the best possible is": performance.best,
        "Gymnasium's threshold is": performance.threshold,
    }
    marks = [f"{words} {mark:.4g}" for words, mark in beside.items() if mark is not None]
    return {"return": "; ".join([text, *marks])}
