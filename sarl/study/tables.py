"""A study's results, sorted by setting and seed, and the tables that are made of them."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sarl.files.text import write_csv
from sarl.study.job import FEATURE_METRICS, Design, RunResult, RunResults, Setting
from sarl.study.store import TABLES
from sarl.support import checks
from sarl.support.errors import InputError, place_in, without_folders
from sarl.training import catalogue
from sarl.training.history import CHECKPOINT, COLUMNS, SINCE_FORMAT_1

if TYPE_CHECKING:
    import pandas as pd

METRICS = (*COLUMNS[: -len(SINCE_FORMAT_1)], "reward", *SINCE_FORMAT_1)
TOTAL_REWARD = "total_reward"
"""The reward of all the episodes that have ended so far. It is no column of the history."""
_HEADLINES = ("delta_max", "policy_gap", "reward", "greedy_return")
_BLEW_UP = "the values blew up"
HIGHER_IS_BETTER = ("greedy_return", "reward", TOTAL_REWARD, "wins_vs_random")
_ERRORS = ("delta_max", "delta_rms", "policy_gap", "regret", *FEATURE_METRICS)
_RANKED = (*HIGHER_IS_BETTER, *_ERRORS, "exploitability", "losses_vs_random")


def interval(values: np.ndarray, level: float) -> np.ndarray:
    """Return the count, the mean and Student's t interval of each column of (seeds, k), as (4, k).

    NaN is left out. The interval is NaN for one value, or with an infinite one.

    >>> interval(np.array([[1.0], [np.nan], [3.0]]), 0.5).ravel().round(9).tolist()
    [2.0, 2.0, 1.0, 3.0]
    """
    from scipy.special import stdtrit

    present = ~np.isnan(values)
    n = present.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(values, axis=0) / n
        variance = np.sum((values - mean) ** 2, axis=0, where=present) / (n - 1)
        radius = stdtrit(n - 1, (1 + level) / 2) * np.sqrt(variance / n)
        return np.array([n, mean, mean - radius, mean + radius])


def caption(labels: Mapping[str, object], columns: list[str]) -> str:
    """Name a setting by these columns. An environment, a learner or a step size needs no prefix.

    >>> caption({"learner": "sarsa", "epsilon": 0.1, "lam": None}, ["learner", "epsilon", "lam"])
    'sarsa, epsilon=0.1'
    """
    return ", ".join(
        str(labels[name]) if name in ("env", "learner", "step_size") else f"{name}={labels[name]}"
        for name in columns
        if labels[name] is not None
    )


def cell_text(value: object) -> str:
    """Show one value of a table."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    return f"{value:z.4g}" if isinstance(value, float) else str(value)


class Tabulation:
    """What a `Study`, its figures, its page and the command line all read."""

    def __init__(self, design: Design, results: RunResults, reused: int = 0) -> None:
        self.design, self._reused = design, reused
        ordered = [
            [run for seed in design.seeds if (run := results[setting.key].get(seed))]
            for setting in design.settings
        ]
        self.runs = [[run for run in runs if run.error is None] for runs in ordered]
        """For each setting, the runs that gave a result."""
        self._failed = [[run for run in runs if run.error is not None] for runs in ordered]
        self.blown_up = [sum(_BLEW_UP in str(run.error) for run in runs) for runs in self._failed]
        """For each setting, how many runs diverged. A mean of the others would flatter it."""
        self.missing: int = len(design.settings) * len(design.seeds) - sum(map(len, ordered))

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names of all the metrics, the user's own last."""
        return (*METRICS, *self.design.metrics)

    @cached_property
    def history(self) -> "pd.DataFrame":
        """See `Study.history`."""
        runs = [(i, run) for i, group in enumerate(self.runs) for run in group]
        sizes = [len(run.history) for _, run in runs]
        seeds = np.repeat(np.array([run.seed for _, run in runs], np.int64), sizes)
        metrics = _measures([run for _, run in runs], self.metrics)
        return self._table(np.repeat([i for i, _ in runs], sizes), seed=seeds, **metrics)

    @cached_property
    def failures(self) -> "pd.DataFrame":
        """See `Study.failures`."""
        runs = [(i, run) for i, group in enumerate(self._failed) for run in group]
        columns = {n: [getattr(run, n) for _, run in runs] for n in ("seed", "error", "traceback")}
        return self._table([i for i, _ in runs], **columns)

    @cached_property
    def notices(self) -> tuple[str, ...]:
        """See `Study.notices`."""
        said: dict[str, None] = {}
        for setting, runs in zip(self.design.settings, self.runs, strict=True):
            for notice in runs[0].notices if runs else ():
                said[f"on {setting.labels['env']}, {notice}"] = None
        total = len(self.design.settings) * len(self.design.seeds)
        if failed := [run for group in self._failed for run in group]:
            first = f"the first, with seed {failed[0].seed}: {failed[0].error}"
            said[f"{len(failed):,} of {total:,} runs failed; {first}"] = None
        if self.missing:
            said[f"the study was stopped, so {self.missing:,} of {total:,} runs are missing"] = None
        return tuple(said)

    def summary(self, metric: str | None = None, level: float = 0.95) -> "pd.DataFrame":
        """See `Study.summary`."""
        metric, level = self.metric(metric), checked_level(level)
        ends = self._ends(metric)
        seeds, *estimates = interval(ends, level)
        mean, low, high = np.where(self.blown_up, np.nan, estimates)
        counts = {"seeds": seeds.astype(np.int64), "failed": list(map(len, self._failed))}
        every = range(len(self.runs))
        return self._table(every, metric=metric, **counts, mean=mean, low=low, high=high)

    def differences(
        self, metric: str | None = None, level: float = 0.95, *, baseline: object = None
    ) -> "pd.DataFrame":
        """See `Study.differences`."""
        metric, level, names = self.metric(metric), checked_level(level), self.names
        chosen = names[0] if baseline is None else str(baseline)
        if chosen not in names:
            chosen = next((n for n, shown in self.legend.items() if shown == chosen), chosen)
        checks.one_of("baseline", chosen, dict.fromkeys(names))
        envs = [setting.labels["env"] for setting in self.design.settings]
        base = {envs[i]: i for i, name in enumerate(names) if name == chosen}
        others = [i for i, name in enumerate(names) if name != chosen]
        ends = self._ends(metric)
        with np.errstate(invalid="ignore"):
            paired = ends[:, others] - ends[:, [base[envs[i]] for i in others]]
        seeds, *estimates = interval(paired, level)
        blown_up = [self.blown_up[i] + self.blown_up[base[envs[i]]] for i in others]
        mean, low, high = np.where(blown_up, np.nan, estimates)
        about = {"baseline": chosen, "metric": metric, "seeds": seeds.astype(np.int64)}
        return self._table(others, **about, mean=mean, low=low, high=high)

    def best(self, metric: str) -> tuple[Setting, int]:
        """Return the setting and the seed of the best run; of several, the first."""
        metric = (metric == "greedy_return" and self._game_metric) or metric
        sign = 1 if checks.one_of("metric", metric, _RANKED) in HIGHER_IS_BETTER else -1
        if len({setting.labels["env"] for setting in self.design.settings}) > 1:
            raise InputError("runs on different environments cannot be ranked; compare on one")
        if not any(self.runs):
            raise InputError("no run gave a result; see the study's failures")
        ends = sign * self._ends(metric).T
        if np.isnan(ends).all():
            fix = "give compare evaluate=100" if metric == "greedy_return" else "use another metric"
            raise InputError(f"no run has a {metric}; {fix}")
        setting, seed = np.argwhere(ends == np.nanmax(ends))[0]
        return self.design.settings[setting], self.design.seeds[seed]

    @cached_property
    def factors(self) -> list[str]:
        """The columns in which settings differ, but for a step size that is each learner's own."""
        labels = [setting.labels for setting in self.design.settings]
        varying = [name for name in labels[0] if len({setting[name] for setting in labels}) > 1]
        pairs = {(setting["learner"], setting["step_size"]) for setting in labels}
        follows = len(pairs) == len({learner for learner, _ in pairs})
        return [name for name in varying if not (name == "step_size" and follows)]

    @cached_property
    def names(self) -> list[str]:
        """Each setting's label within its environment."""
        shown = [name for name in self.factors if name != "env"] or ["learner"]
        return [
            caption(setting.labels, shown) or str(setting.labels["learner"])
            for setting in self.design.settings
        ]

    @cached_property
    def legend(self) -> dict[str, str]:
        """Each of `names` as a figure shows it: with the explorer, if that would go unsaid."""
        from sarl.reporting.figure import with_explorer

        shown, ours = {}, catalogue.learners()
        for name, setting in zip(self.names, self.design.settings, strict=True):
            learner = str(setting.labels["learner"])
            unsaid = learner.partition("(")[0] in ours and "explore=" not in name
            shown[name] = (
                name.replace(learner, with_explorer(learner, setting.learner)) if unsaid else name
            )
        return shown

    @cached_property
    def headlines(self) -> list[str]:
        """The main metrics, and the user's own, that some run has."""
        names = [*_HEADLINES, *self.design.metrics]
        if self._game_metric:  # what self-play earns says nothing
            names.remove("reward")
        return [name for name in names if not np.isnan(self._ends(name)).all()]

    @cached_property
    def _game_metric(self) -> str | None:
        """How beatable the agents are, if every run is of a game."""
        ends = [runs[0].metrics or {} for runs in self.runs if runs]
        for name in ("exploitability", "losses_vs_random"):
            if ends and all(name in end and not np.isnan(end[name][-1]) for end in ends):
                return name
        return None

    def metric(self, metric: str | None) -> str:
        """Return the metric that was asked for, or the default."""
        if metric is not None:
            return checks.one_of("metric", metric, (*self.metrics, TOTAL_REWARD))
        if self._game_metric:
            return self._game_metric
        ends = [runs[0].history[-1] for runs in self.runs if runs]
        exact, returns = (
            not any(np.isnan(end[name]) for end in ends) for name in ("delta_max", "greedy_return")
        )
        if exact and (self._share_fixed_points() or not returns):
            return "delta_max"
        if exact and all(np.isnan(end["policy_gap"]) for end in ends):
            # Predictors learn no policy, so their returns say nothing of them.
            measured = [(runs[0].metrics or {}) for runs in self.runs if runs]
            return "value_error" if all("value_error" in m for m in measured) else "delta_max"
        return "greedy_return" if returns else "reward"

    def _share_fixed_points(self) -> bool:
        """Return whether Δ has one meaning on each environment. If not, it cannot rank agents."""
        first: dict[object, np.ndarray] = {}
        for setting, runs in zip(self.design.settings, self.runs, strict=True):
            if runs and runs[0].fixed_point:
                point = np.array(runs[0].fixed_point)
                other = first.setdefault(setting.labels["env"], point)
                if np.linalg.norm(point - other) > 1e-6 * np.linalg.norm(other):
                    return False
        return True

    def curves(self, setting: int, metric: str) -> np.ndarray:
        """Return the metric of a setting's runs, (runs, checkpoints)."""
        runs = self.runs[setting]
        return _measures(runs, [metric])[metric].reshape(len(runs), -1).astype(np.float64)

    def _ends(self, metric: str) -> np.ndarray:
        """Return the metric at the last checkpoint, (seeds, settings); NaN without a result."""
        ends = np.full((len(self.design.seeds), len(self.runs)), np.nan)
        for i, runs in enumerate(self.runs):
            if runs:
                rows = np.searchsorted(self.design.seeds, [run.seed for run in runs])
                ends[rows, i] = self.curves(i, metric)[:, -1]
        return ends

    def _table(self, settings: ArrayLike, **columns: object) -> "pd.DataFrame":
        import pandas as pd

        labels = pd.DataFrame([setting.labels for setting in self.design.settings])
        rows = labels.take(np.asarray(settings, np.int64)).reset_index(drop=True)
        return rows.assign(**columns)

    def write_tables(self, folder: Path) -> None:
        """Write the CSV files of a study's folder."""
        import pandas as pd

        places = [without_folders(place_in(trace)) for trace in self.failures["traceback"]]
        failures = self.failures.assign(traceback=places)
        metrics = self.headlines or [self.metric(None)]
        stacked = (pd.concat(map(table, metrics)) for table in (self.summary, self.differences))
        for name, table in zip(TABLES, (self.history, *stacked, failures), strict=True):
            write_csv(table, folder / name)

    def brief(self, table: "pd.DataFrame") -> "pd.DataFrame":
        """Drop the columns that a heading can state once, or that say nothing."""
        idle = {*self.design.settings[0].labels, "metric", "baseline"} - set(self.factors)
        idle -= set() if self.factors else {"env", "learner"}
        return table.drop(
            columns=idle | (set() if any(self._failed) else {"failed"}), errors="ignore"
        )

    def outline(self) -> str:
        """Say how many settings, seeds and steps there are, and what became of the runs."""
        design, failed = self.design, sum(map(len, self._failed))
        counts = {"reused": self._reused, "failed": failed, "missing": self.missing}
        notes = ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
        return (
            f"{_some(len(design.settings), 'setting')} × {_some(len(design.seeds), 'seed')}, "
            f"{_some(design.budget, design.unit)} each" + (f" (runs: {notes})" if notes else "")
        )


def _measures(runs: list[RunResult], names: Iterable[str]) -> dict[str, np.ndarray]:
    """Return each metric at every checkpoint of every run, end to end."""
    # np.concatenate would compare the fields of every pair of arrays.
    rows = np.frombuffer(b"".join(run.history.tobytes() for run in runs), CHECKPOINT)
    columns = {}
    for name in names:
        if name == "reward":
            columns[name] = _rewards(rows, [len(run.history) for run in runs])
        elif name == TOTAL_REWARD:
            columns[name] = rows["finished_reward"].copy()
        elif name in METRICS:
            columns[name] = rows[name].copy()
        else:
            # Only some runs have the columns of a game, or of features.
            curves = ((run.metrics or {}).get(name, [np.nan] * len(run.history)) for run in runs)
            columns[name] = np.concatenate([[], *curves])
    return columns


def _rewards(rows: np.ndarray, sizes: list[int]) -> np.ndarray:
    first = np.cumsum([0, *sizes])[:-1]
    earned, ended = (np.diff(rows[name], prepend=0) for name in ("finished_reward", "episode"))
    earned[first], ended[first] = rows["finished_reward"][first], rows["episode"][first]
    return earned / np.where(ended > 0, ended, np.nan)


def checked_level(level: float) -> float:
    """Return a confidence level strictly between 0 and 1."""
    if not 0 < checks.number("level", level) < 1:
        raise InputError(f"level is {level}; give a number between 0 and 1, such as 0.95")
    return float(level)


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
