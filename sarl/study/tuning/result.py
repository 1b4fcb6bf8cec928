"""The result of tuning."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from sarl.study.tuning.race import Entry
from sarl.training.engines.playing import LONGEST
from sarl.training.run import Run, data_of
from sarl.training.standing import standing_of

if TYPE_CHECKING:
    import pandas as pd


class Tuned:
    """What `sarl.tune` found.

    Attributes:
        run: The winner, trained up to its best checkpoint.
        python: A script that trains it again, with the same table.
        greedy_return: Its return: exact, or over episodes that had no part in choosing it.
        greedy_return_error: The standard error of that, which is 0 where it is exact.
        interrupted: Whether Ctrl-C ended the search early.
    """

    def __init__(
        self, run: Run, python: str, entries: Sequence[Entry], winner: Entry, interrupted: bool
    ) -> None:
        self.run, self.python, self.interrupted = run, python, interrupted
        last = data_of(run).log.last()
        self.greedy_return: float = last["greedy_return"]
        self.greedy_return_error: float = last["greedy_return_error"]
        self._standing = standing_of(data_of(run))
        tried = [entry for entry in entries if entry.outcome is not None]
        tried.sort(key=lambda own: (own is winner, own.round, own.worth()), reverse=True)
        unit = LONGEST if self._standing.per_step and not winner.trial.exact else 1
        self._rows = [_row(entry, unit) for entry in tried]

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each trial: the winner, and then the latest round first, best first.

        The returns here chose the winner, so the highest are flattered by luck.
        """
        import pandas as pd

        return pd.DataFrame(self._rows).astype({"best_step": "Int64", "lam": float})

    def __repr__(self) -> str:
        standing = self._standing
        what = "reward per step" if standing.per_step else "return"
        error = round(self.greedy_return_error, 12)  # equal returns leave a rounding error
        how = "(exact)" if standing.exact else f"± {error:.2g} on fresh episodes"
        lines = [
            f"The best of {len(self._rows):,} trials on {self.run.name} has a {what} of "
            f"{self.greedy_return:.4g} {how}."
        ]
        if standing.best is not None:
            lines.append(f"The best possible is {standing.best:.4g}.")
        if standing.threshold is not None:
            lines.append(f"Gymnasium counts {standing.threshold:g} as solved.")
        lines += [
            "This script trains it again. It stops at the step where the policy was best.",
            "Its gamma is the discount that learnt best; the return above is not discounted.",
        ]
        return "\n".join([*lines, "", self.python.rstrip()])


def _row(entry: Entry, unit: int) -> dict[str, object]:
    assert entry.outcome is not None
    choice, best = entry.trial.choice, entry.row
    returns = ("greedy_return", "greedy_return_error")
    return {
        "round": entry.round,
        "steps": entry.trial.steps,
        "best_step": None if best is None else int(best["step"]),
        **{name: math.nan if best is None else float(best[name]) / unit for name in returns},
        "learner": choice.learner().name,
        **{n: getattr(choice, n) for n in ("lam", "gamma", "step_size", "epsilon", "initial")},
        **choice.bins,
        "error": entry.outcome.error,
    }
