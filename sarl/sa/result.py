"""What every method returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from sarl.core.schedules.base import Schedule
from sarl.core.update import LEDGER
from sarl.sa.plan import Plan, Point

if TYPE_CHECKING:
    import pandas as pd


class MethodFacts(NamedTuple):
    """What the diagnosis needs to know of a method. Those from ``chose`` on are Dvoretzky's."""

    noiseless: bool = False
    """Whether g is exact, as over a whole batch."""
    common: bool = False
    """Whether a step's evaluations share their random numbers."""
    calibrated_until: int | None = None
    """The last step after which the run may set its own steps. None if the user gave them."""
    sample_mean: bool = False
    """Whether x is the plain mean of the samples."""
    scales: tuple[Schedule, Schedule] | None = None
    """The fast and the slow steps, where there are two time scales."""
    chose: frozenset[str] = frozenset()
    """Which parts of a Move the process ever gave."""
    moves: int = 0
    beta_above: int = 0
    """The moves in which β exceeded α."""
    eta_ratio: float = 0.0
    """The greatest |η| / (1 + ‖Δ‖∞)."""
    means: int = 0
    """The steps that gave E[η | past]."""
    contraction: float = 0.0
    """The greatest ‖E[η | past]‖∞ / ‖Δ‖∞."""


@dataclass(frozen=True, eq=False, repr=False)
class RunLogs:
    """The plan of some runs, and an entry for each run in ``logs``, ``endings`` and so on."""

    plan: Plan
    logs: tuple[np.ndarray, ...]
    """(checkpoints, coordinates) of `state.CELL`."""
    endings: tuple[str | None, ...]
    """How the run blew up, if it did."""
    evaluations: tuple[int, ...]
    sign: float = 1.0
    """g is this times (observation − target)."""
    fields: tuple[str, ...] = ()
    """More of the log for the history."""
    columns: Mapping[str, list[np.ndarray]] = field(default_factory=dict)
    """More for the history: for each run, a value for each checkpoint."""
    facts: MethodFacts = field(default_factory=MethodFacts)

    @cached_property
    def ends(self) -> np.ndarray:
        """(runs, coordinates) of the last checkpoint."""
        return np.array([log[-1] for log in self.logs])

    @property
    def is_process(self) -> bool:
        """Whether these are runs of a Dvoretzky process, whose x is Δ."""
        return "beta" in self.fields

    @property
    def finished(self) -> list[np.ndarray]:
        """The logs of the runs that did not blow up."""
        return [log for log, ending in zip(self.logs, self.endings, strict=True) if not ending]


N = TypeVar("N", bound=float)

HISTORY = ("x", "average", "g", "alpha", "sum_alpha", "sum_alpha_sq")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One run of a method, or ``runs`` of them.

    `sarl.diagnose`, `sarl.intervals`, `sarl.plot` and `sarl.report` take it.

    With ``runs=k``, each of ``x``, ``average``, ``diverged``, ``steps`` and ``evaluations`` gets
    a leading axis of k. A run that diverged keeps the values that it had when it stopped.
    """

    method: str
    step_size: Schedule
    """The steps used, or if they were calibrated, the first run's latest."""
    perturbation: Schedule | None = None
    """The half-widths c of finite differences."""
    beta: Schedule | None = None
    """The weights of a Dvoretzky process's η, where they are not its α."""
    calibration: int = 0
    """The evaluations spent on choosing steps at x0. All runs share them."""
    compiled: bool = False
    """Whether the loop around the user's function was compiled."""
    message: str = ""
    """Where runs diverged, and what to do. Empty if none did."""
    stopped: str = ""
    """The word that ``stop`` returned, or "stopped". Empty if it did not end the run."""

    recording: RunLogs = field(kw_only=True)
    """For diagnostics and plots. It belongs to the package, and may change between releases."""

    @property
    def x(self) -> Point:
        """The last iterate, in the shape of x0."""
        return self._last("x")

    @property
    def average(self) -> Point:
        """The Polyak–Ruppert average: the mean of the iterates after step ``burn_in``."""
        return self._last("average")

    @property
    def diverged(self) -> bool | np.ndarray:
        """Whether the run blew up and was stopped."""
        return self._by_run([ending is not None for ending in self.recording.endings])

    @property
    def steps(self) -> int | np.ndarray:
        """The steps completed."""
        return self._by_run([log[-1, 0]["step"] for log in self.recording.logs])

    @property
    def evaluations(self) -> int | np.ndarray:
        """The calls of the user's function that the run needed, calibration included."""
        return self._by_run([count + self.calibration for count in self.recording.evaluations])

    @property
    def runs(self) -> int | None:
        """The number of runs, or None for a single one without a leading axis."""
        return self.recording.plan.runs

    @property
    def seed(self) -> int:
        """The seed that repeats this result."""
        return self.recording.plan.seed

    @cached_property
    def history(self) -> "pd.DataFrame":
        """A row for each run, checkpoint and coordinate.

        The columns are run, step, coordinate, x, average, g, alpha, sum_alpha, sum_alpha_sq and
        the method's own. Row ``step`` holds x after that many steps, with the g and α that led
        there, which are NaN at step 0.
        """
        import pandas as pd

        log, size = np.concatenate(self.recording.logs).ravel(), self.recording.plan.x0.size
        lengths = [log.size for log in self.recording.logs]
        return pd.DataFrame(
            {
                "run": np.repeat(np.arange(len(lengths)), lengths),
                "step": log["step"],
                "coordinate": np.arange(len(log)) % size,
                **{name: log[name] for name in HISTORY + self.recording.fields},
                **{
                    name: np.concatenate(column).repeat(size)
                    for name, column in self.recording.columns.items()
                },
            }
        )

    @cached_property
    def cells(self) -> "pd.DataFrame":
        """The ledger: each run's and coordinate's value, visits, Σα, Σα² and Π(1−α)."""
        import pandas as pd

        last = self.recording.ends.ravel()
        run, coordinate = np.divmod(np.arange(len(last)), self.recording.plan.x0.size)
        sums = (
            *(LEDGER.names or ()),
            *(name for name in self.recording.fields if name.startswith("sum")),
        )
        labels = {"run": run, "coordinate": coordinate, "value": last["x"]}
        return pd.DataFrame({**labels, **{name: last[name] for name in sums}})

    def __repr__(self) -> str:
        kept = self.recording.ends[[ending is None for ending in self.recording.endings]]
        kind = "calibrated steps, lately" if self.recording.facts.calibrated_until else "steps of"
        parts = [f"{self.recording.plan.steps:,} {kind} {self.step_size}"]
        if self.perturbation:
            parts.append(f"perturbation {self.perturbation}")
        if self.runs:
            parts.append(f"mean of {len(kept):,} runs")
        for name in ("x", "average") if len(kept) else ():
            mean = kept[name].mean(axis=0).reshape(self.recording.plan.x0.shape)
            parts.append(f"{name} = {np.array2string(mean, precision=5, threshold=8)}")
        return f"<{self.method}: {', '.join(parts)}{self.message and '; '}{self.message}>"

    def _last(self, name: str) -> Point:
        return self._by_run(self.recording.ends[name].reshape(-1, *self.recording.plan.x0.shape))

    def _by_run(self, values: Sequence[N] | np.ndarray) -> N | np.ndarray:
        array = np.array(values)
        return array if self.runs else array[0] if array.ndim > 1 else array[0].item()


def with_facts(result: Result, **facts: object) -> Result:
    """Return the result with these of its `MethodFacts` set."""
    known = result.recording.facts._replace(**facts)  # type: ignore[arg-type]
    return replace(result, recording=replace(result.recording, facts=known))
