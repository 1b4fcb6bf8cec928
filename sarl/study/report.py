"""A study's figures and its HTML page."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sarl.files.text import FilePath
from sarl.reporting.figure import NotebookFigure, tidy
from sarl.reporting.html import embed, render
from sarl.study.tables import HIGHER_IS_BETTER, Tabulation, caption, cell_text, interval
from sarl.support.atomic import write_text
from sarl.support.errors import InputError

MAX_CURVES = 40
MAX_PANELS = 24
MAX_ROWS = 2000
"""Of each table on the page."""

_TITLES = {
    "delta_max": "‖Δ‖∞, the largest error",
    "delta_rms": "root mean square of Δ",
    "policy_gap": "policy gap",
    "greedy_return": "return of the greedy policy",
    "greedy_return_error": "standard error of the greedy return",
    "regret": "regret",
    "wins_vs_random": "share of games won against a random opponent",
    "losses_vs_random": "share of games lost to a random opponent",
    "reward": "mean episode reward",
    "min_visits": "fewest visits",
    "min_sum_alpha": "least Σα",
    "max_sum_alpha_sq": "greatest Σα²",
    "step": "steps",
    "episode": "episodes",
}
_ACROSS = 3
_DASHES = ("-", "--", ":", "-.")
_NUMBERS_UP_TO = 16  # cells a side, past which they could not be read


def curves(study: Tabulation, metric: str, level: float = 0.95) -> Figure:
    """See `Study.plot`."""
    design, names = study.design, list(dict.fromkeys(study.names))
    envs = list(dict.fromkeys(setting.labels["env"] for setting in design.settings))
    if len(names) > MAX_CURVES:
        raise InputError(
            f"{len(names):,} curves in a panel could not be told apart; use heatmap(x, y), or plot "
            "part of history"
        )
    colours = sns.color_palette("colorblind")
    styles: dict[str, dict] = {
        name: {"color": colours[i % 10], "linestyle": _DASHES[i // 10], "linewidth": 1.6}
        for i, name in enumerate(names)
    }
    blown_up = {name for name, count in zip(study.names, study.blown_up, strict=True) if count}
    legend = [study.legend[name] + " (blew up)" * (name in blown_up) for name in names]
    longest = max(map(len, legend))
    wide = 5.2 * min(len(envs), _ACROSS) + 1.2
    columns = max(1, min(len(names), int(wide / (0.8 + 0.075 * min(longest, 70)))))
    figure, panels = _panels(len(envs), (5.2, 3.8), (1.2, 0.22 * math.ceil(len(names) / columns)))
    for env, axes in zip(envs, panels, strict=True):
        tidy(axes)
        drawn = [
            _curve(axes, study, i, metric, level, styles[study.names[i]])
            for i, setting in enumerate(design.settings)
            if setting.labels["env"] == env and study.runs[i] and not study.blown_up[i]
        ]
        axes.set(xlabel=_TITLES[design.unit], ylabel=_title(metric))
        axes.set_title(_plain(env, 48), fontsize=11)
        _scale(axes, [curve for curve in drawn if np.isfinite(curve[1]).any()], metric)
    figure.legend(
        [Line2D([], [], **style) for style in styles.values()],
        [_plain(name, 70) for name in legend],
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        title=f"mean over seeds, with {100 * level:g}% confidence bands",
        title_fontsize=9,
    )
    return figure


def _curve(
    axes: Axes, study: Tabulation, setting: int, metric: str, level: float, style: dict
) -> np.ndarray:
    x = study.runs[setting][0].history[study.design.unit]
    seeds, mean, low, high = interval(study.curves(setting, metric), level)
    # The few seeds that have ended an episode early on are no fair sample of them all.
    shown = 2 * seeds > len(study.runs[setting])
    x, mean, low, high = (column[shown] for column in (x, mean, low, high))
    if len(x) == 1:
        axes.vlines(x, low, high, color=style["color"], alpha=0.5)
    marker = "o" if len(x) < 8 else None
    sns.lineplot(x=x, y=mean, ax=axes, estimator=None, marker=marker, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
    return np.array([x, mean])


def _scale(axes: Axes, drawn: list[np.ndarray], metric: str) -> None:
    if not drawn:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, _plain(f"no run has a {metric}"), transform=axes.transAxes, ha="center")
        return
    x, means = np.unique(np.concatenate([curve[0] for curve in drawn])), np.hstack(drawn)[1]
    if len(x) == 1:
        axes.set_xticks(x)
    # On a log axis even a regret that slows down seems to speed up.
    if metric != "regret" and len(x) > 2 and np.median(x) < x[-1] / 5:
        axes.set_xscale("log")
    means = means[np.isfinite(means)]
    if metric.startswith("delta") and means.max() > 10 * means.min() > 0:
        # An exact method ends in rounding error, which would flatten every other curve.
        bottom = max(means.min() / 2, means.max() * 1e-8)
        axes.set(yscale="log", ylim=(bottom, means.max() * 2))


def heatmap(study: Tabulation, x: str, y: str, metric: str) -> Figure:
    """See `Study.heatmap`."""
    labels = [setting.labels for setting in study.design.settings]
    summary = study.summary(metric)
    rest = [name for name in study.factors if name not in (x, y)]
    groups: dict[object, list[int]] = {}
    for i, setting in enumerate(labels):
        groups.setdefault(caption(setting, rest) or setting["env"], []).append(i)
    ticks = {name: list(dict.fromkeys(setting[name] for setting in labels)) for name in (x, y)}
    size = [min(max(0.75 * len(ticks[x]), 2.5), 12) + 2, min(0.45 * len(ticks[y]), 9) + 1.7]
    size[0] += 0.07 * max(len(str(tick)) for tick in ticks[y])
    figure, panels = _panels(len(groups), size, (0.2, 0.2))
    means, failed = summary["mean"].to_numpy(), summary["failed"].to_numpy()
    envs = np.array([setting["env"] for setting in labels], object)
    for (title, members), axes in zip(groups.items(), panels, strict=True):
        used = {name: {labels[i][name] for i in members} for name in (x, y)}
        columns, rows = ([tick for tick in ticks[name] if tick in used[name]] for name in (x, y))
        table = np.full((len(rows), len(columns)), np.nan)
        marks = np.full(table.shape, "", object)
        for i in members:
            cell = rows.index(labels[i][y]), columns.index(labels[i][x])
            table[cell] = means[i]
            marks[cell] = (
                "failed"
                if study.blown_up[i] or not study.runs[i]
                else _number(means[i]) + "*" * bool(failed[i])
            )
        # Panels of one environment share their colours, so that they can be compared.
        peers = means[np.isin(envs, envs[members]) & np.isfinite(means)]
        frame = pd.DataFrame(table, _ticks(rows), _ticks(columns))
        _paint(axes, frame, marks, peers if len(peers) else np.zeros(1), metric)
        axes.set(xlabel=_plain(x), ylabel=_plain(y))
        axes.set_title(_plain(title, 48), fontsize=11)
    note = "; * leaves out runs that failed" * bool(failed.any())
    figure.supxlabel(f"mean over seeds at the end{note}", fontsize=9)
    return figure


def _paint(
    axes: Axes, frame: pd.DataFrame, marks: np.ndarray, peers: np.ndarray, metric: str
) -> None:
    numbered, blank = max(frame.shape) <= _NUMBERS_UP_TO, ~np.isfinite(frame.to_numpy())
    sns.heatmap(
        frame,
        ax=axes,
        mask=blank,
        vmin=peers.min(),
        vmax=peers.max(),
        # Light is good, whichever way the metric runs.
        cmap="viridis" if metric.startswith((*HIGHER_IS_BETTER, "min_")) else "viridis_r",
        annot=marks if numbered else False,
        fmt="",
        annot_kws={"fontsize": 9},
        linewidths=1 if numbered else 0,
        cbar_kws={"label": _title(metric)},
    )
    for row, column in np.argwhere(blank) if numbered else ():
        axes.text(column + 0.5, row + 0.5, marks[row, column], ha="center", va="center", size=9)
    axes.tick_params(length=0, labelsize=9)
    axes.tick_params("y", labelrotation=0)
    crowded = not numbered or max(map(len, frame.columns)) > 9
    for tick in axes.get_xticklabels():
        tick.set(rotation=30 * crowded, ha="right" if crowded else "center")


def _panels(
    count: int, size: Sequence[float], margin: tuple[float, float]
) -> tuple[Figure, list[Axes]]:
    if count > MAX_PANELS:
        raise InputError(f"{count:,} panels are too many for one figure; plot part of the tables")
    columns = 2 if count == 4 else min(count, _ACROSS)
    rows = math.ceil(count / columns)
    inches = size[0] * columns + margin[0], size[1] * rows + margin[1]
    figure = NotebookFigure(figsize=inches, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _title(metric: str) -> str:
    return _TITLES.get(metric) or _plain(metric)


def _number(value: float) -> str:
    return (
        "–" if math.isnan(value) else f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    )


def _ticks(values: Iterable[object]) -> list[str]:
    shown = ("–" if v is None else f"{v:.4g}" if isinstance(v, float) else v for v in values)
    return [_plain(text) for text in shown]


def _plain(label: object, width: int = 40) -> str:
    """Keep a user's text from being read as mathematics, or from running off the figure."""
    text = str(label).encode(errors="backslashreplace").decode()
    return textwrap.fill(text, width, max_lines=3, placeholder="…").replace("$", r"\$")


def write_page(study: Tabulation, path: FilePath, metric: str) -> None:
    """See `Study.report`."""
    design = study.design
    envs = list(dict.fromkeys(str(setting.labels["env"]) for setting in design.settings))
    metrics = dict.fromkeys([metric, *study.headlines])
    learners = [
        (s.labels["env"], n, s.learner) for s, n in zip(design.settings, study.names, strict=True)
    ]
    page = render(
        "study.html",
        headline=f"Study on {', '.join(envs) if len(envs) <= 3 else f'{len(envs)} environments'}",
        outline=study.outline(),
        alarm=bool(study.missing or len(study.failures)),
        notices=study.notices[:MAX_ROWS],
        sections=[_section(study, name) for name in metrics],
        baseline=study.names[0],
        failures=_table(study.brief(study.failures.drop(columns="traceback"))),
        learners=_table(pd.DataFrame(learners, columns=["env", "setting", "learner"])),
        seeds=_seeds(design.seeds),
        versions=design.software,
    )
    write_text(path, page)


def _section(study: Tabulation, metric: str) -> dict[str, object]:
    drawings: dict[str, Callable[[], Figure]] = {
        f"Curves of {metric}": partial(curves, study, metric)
    }
    swept = [name for name in study.factors if name not in ("env", "learner")]
    if len(swept) >= 2:
        x, y = swept[:2]
        drawings[f"{metric} by {x} and {y}"] = partial(heatmap, study, x, y, metric)
    images = {}
    for description, draw in drawings.items():
        # A study with too many curves or panels to draw still has its tables.
        with suppress(InputError):
            images[description] = embed(draw())
    return {
        "title": f"{metric}: {_TITLES[metric]}"
        if metric in _TITLES.keys() - {"policy_gap"}
        else metric,
        "images": images,
        "summary": _table(study.brief(study.summary(metric))),
        "differences": _table(study.brief(study.differences(metric))),
    }


def _table(frame: pd.DataFrame) -> dict[str, object]:
    numeric = [pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes]
    rows = [
        [
            (cell_text(value), value if is_number else None)
            for value, is_number in zip(row, numeric, strict=True)
        ]
        for row in frame.head(MAX_ROWS).itertuples(index=False)
    ]
    return {
        "headings": list(zip(frame.columns, numeric, strict=True)),
        "rows": rows,
        "size": len(frame),
    }


def _seeds(seeds: list[int]) -> str:
    if len(seeds) > 2 and seeds[-1] - seeds[0] == len(seeds) - 1:
        return f"{seeds[0]} to {seeds[-1]}"
    return ", ".join(map(str, seeds[:MAX_ROWS])) + ", …" * (len(seeds) > MAX_ROWS)
