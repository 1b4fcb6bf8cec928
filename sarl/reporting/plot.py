"""The convergence figure, and its panels."""

import inspect
import textwrap
from collections.abc import Callable
from functools import partial

import numpy as np
import seaborn as sns
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sarl.diagnostics.conditions import fixed_policy
from sarl.reporting.figure import (
    AMBER,
    BLUE,
    GREEN,
    RED,
    NotebookFigure,
    blank,
    legend,
    line,
    log_y,
    mark_edge,
    name_axes,
    over_steps,
    short_label,
    tidy,
    with_explorer,
)
from sarl.sa.result import Result
from sarl.support.errors import InputError, InputTypeError
from sarl.training import games
from sarl.training.data import RunData
from sarl.training.frames import episodes, info_column
from sarl.training.returns import performance_of
from sarl.training.run import Run, data_of

PANEL_SIZE = (4.5, 3.5)
"""In inches."""

_MOST_CELLS, _MOST_CHECKPOINTS = 5000, 200  # more lines or points would only be darker
_BARS = 12
_WINDOWS, _MANY_EPISODES = 50, 2000


def plot(result: object, **options: object) -> Figure:
    """Draw how a Run, a study or a result of `sarl.sa` converged.

    A Run gets the first six of these that it has: a bandit's regret, the greedy policy's return,
    each key of ``info=``, Δ_k on log–log axes, each reachable cell's Σα and Σα², the least-visited
    cells, the learning curve, the policy gap, and each cell against its visits. With no exact
    reference, Δ_k gives way to how far the table moved, which is not its error. With features
    the cells are weights, and a model adds the value error and the projected error.

    The figure belongs to no window. A notebook shows it; elsewhere, call its ``savefig``.

    Args:
        result: a Run, a study, or a result of `sarl.sa`.
        options: a study's (see its ``plot``), or for a result of `sarl.sa` the true ``root`` and
            the ``mean`` function, whose ODE is laid over the iterates.

    >>> import sarl
    >>> sarl.plot(sarl.train("FrozenLake-v1", steps=1000)).axes[0].get_title(loc="left")
    'Return of the greedy policy'
    """
    if isinstance(result, Run):
        return _plot_run(data_of(result), **options)
    if isinstance(result, Result):
        from sarl.reporting.approximation import plot_approximation

        return plot_approximation(result, **options)  # type: ignore[arg-type]
    # A DataFrame has a plot too, but it is an accessor, and returns no Figure.
    if inspect.ismethod(method := getattr(result, "plot", None)):
        return method(**options)
    raise InputTypeError(
        f"cannot plot {type(result).__name__}; give a Run, a study or a result of sarl.sa"
    )


def _plot_run(run: RunData) -> Figure:
    check_trained(run)
    width, height = PANEL_SIZE
    figure = NotebookFigure(figsize=(3 * width, 2 * height + 0.5))
    for place, draw in enumerate([*panels_of(run).values()][:6], 1):
        axes = figure.add_subplot(2, 3, place)
        tidy(axes)
        draw(axes, run)
    gamma = run.learner.arguments().get("gamma")
    facts = [
        textwrap.shorten(headline(run), 70, placeholder="…"),
        *([] if gamma is None else [f"γ = {gamma:g}"]),
        textwrap.shorten(f"α = {run.learner.schedule}", 45, placeholder="…"),
        f"{run.steps:,} step{'s' * (run.steps > 1)}",
        f"seed {run.options.seed}",
    ]
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    figure.suptitle("  ·  ".join(facts), parse_math=False, fontsize=12)
    return figure


def headline(run: RunData) -> str:
    """Return what was trained on what, in a few words."""
    return f"{with_explorer(run.learner.name, repr(run.learner))} on {run.name}"


def check_trained(run: RunData) -> None:
    """Refuse a run that has nothing to draw."""
    if not run.steps:
        raise InputError("the run has taken no step, so there is nothing to show; train it first")


def panels_of(run: RunData) -> dict[str, Callable[[Axes, RunData], None]]:
    """Return the panels that this run has something to show in, each under its description."""
    panels: dict[str, Callable[[Axes, RunData], None]] = {}
    linear, cell = run.learner.has_features, _noun(run)
    # With one state there is no way to find: what matters is what the choices have cost.
    bandit = run.reachable.any(axis=1).sum() == 1 < run.reachable.sum()
    if bandit and not linear and np.isfinite(run.checkpoints["regret"]).any():
        panels["The regret over time"] = _regret
    if not np.isnan(run.checkpoints["greedy_return"]).all():
        panels["The return over time"] = _greedy_return
    if any(np.isfinite(list(run.log.metrics.get(n, {}).values())).any() for n in games.COLUMNS):
        panels["How beatable it is over time"] = _beatable
    for key in run.options.info:
        panels[f"The logged {key}"] = partial(_logged_info, key=key)
    if np.isfinite([*run.log.metrics.get("value_error", {}).values()]).any():
        panels["The value error over time"] = _approximation_errors
    if run.exact is not None:
        panels["The error over time"] = _error
    else:
        panels[f"The movement of the {cell}s"] = _movement
    ledgers = {
        f"Each {cell}'s sum of step sizes": _sum_alpha,
        f"Each {cell}'s sum of squared step sizes": _sum_alpha_sq,
    }
    if not linear:  # for weights the sums prove nothing, so they come last
        panels |= {**ledgers, "The least-visited cells": _least_visited}
    # A sweep earns nothing, and what self-play earns says nothing.
    if run.sampling != "synchronous" and not run.problem.is_game:
        panels["The learning curve"] = _learning_curve
    if np.isfinite(run.checkpoints["policy_gap"]).any() and not run.problem.is_game:
        panels["The policy gap over time"] = _policy_gap
    panels |= ledgers
    if len(panels) < 6 and run.reachable.any():
        panels[f"Each {cell} against its visits"] = _by_visits
    return panels


def held_in(run: RunData) -> str:
    """Return the name of the number that a cell holds."""
    return "preference" if run.learner.prefers and not run.learner.has_features else "value"


def _noun(run: RunData) -> str:
    return "weight" if run.learner.has_features else "cell"


def _regret(axes: Axes, run: RunData) -> None:
    """What learning has cost, on linear axes, where a regret that slows down bends over."""
    rows = run.checkpoints[np.isfinite(run.checkpoints["regret"])]
    name_axes(axes, "Regret, this run's luck included", "step", "best expected reward − received")
    line(axes, rows["step"], rows["regret"], RED)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))


def _beatable(axes: Axes, run: RunData) -> None:
    """A game's exploitability, or with no model the record against a random opponent."""
    curves = {"exploitability": (RED, "")}
    if run.model is not None:
        over_steps(axes, run, "Exploitability: what a best reply wins", "exploitability")
    else:
        over_steps(axes, run, "Against a random opponent", "share of the games")
        curves = {"wins_vs_random": (GREEN, "won"), "losses_vs_random": (RED, "lost")}
    for name, (colour, label) in curves.items():
        steps, values = np.array(sorted(run.log.metrics[name].items())).T
        line(axes, steps, values, colour, label)
    axes.set_ylim(np.array([-0.05, 1.15]) * max(axes.get_ylim()[1], 1e-9 if run.model else 1))
    if run.model is None:
        legend(axes)


def _greedy_return(axes: Axes, run: RunData) -> None:
    """What the policy earns, beside the best possible and Gymnasium's threshold."""
    performance, rows = performance_of(run), run.checkpoints
    what = "reward per step" if performance.per_step else "return"
    whose = "policy evaluated" if run.learner.evaluates else "greedy policy"
    over_steps(axes, run, f"{what.capitalize()} of the {whose}", what)
    steps, values, errors = rows["step"], rows["greedy_return"], rows["greedy_return_error"]
    known = np.isfinite(values)
    spread = known & (errors > 0)
    label = (
        "played ± standard error" if spread.any() else "exact" if performance.exact else "played"
    )
    line(axes, steps[known], values[known], BLUE, label)
    if spread.any():
        axes.errorbar(steps[spread], values[spread], errors[spread], fmt="none", color=BLUE, lw=1)
    marks = (
        (performance.best, "best possible", GREEN, "--"),
        (performance.threshold, "threshold", AMBER, ":"),
    )
    for level, name, colour, style in marks:
        if level is not None and np.isfinite(level):
            axes.axhline(level, color=colour, linestyle=style, label=f"{name}, {level:.4g}")
    axes.margins(y=0.1)
    axes.autoscale(axis="y")
    for end, marker, name in ((-np.inf, "v", "−∞"), (np.inf, "^", "∞")):
        if (values == end).any():
            mark_edge(axes, steps[values == end], marker, f"{name}: it may never end")
    legend(axes)


def _error(axes: Axes, run: RunData) -> None:
    """Δ_k on log–log axes."""
    rows = run.checkpoints
    reference = "the learner's own limit" if run.learner.has_features else "the exact values"
    over_steps(axes, run, f"Error Δ against {reference}", "Δ")
    _largest_and_typical(axes, rows["step"], rows["delta_max"], rows["delta_rms"])


def _approximation_errors(axes: Axes, run: RunData) -> None:
    """How far Φw is from the true values, and from solving the projected Bellman equation."""
    over_steps(axes, run, "Errors of the approximation", "root mean square, by visits")
    curves = {
        "value_error": (BLUE, "value error, from the true values"),
        "projected_error": (AMBER, "projected Bellman error"),
    }
    drawn = []
    for name, (colour, label) in curves.items():
        steps, errors = np.array(sorted(run.log.metrics[name].items())).T
        shown = np.isfinite(errors) & (errors > 0)
        line(axes, steps[shown], errors[shown], colour, label)
        drawn += errors[shown].tolist()
    if drawn:
        log_y(axes, np.array(drawn))
    legend(axes)


def _movement(axes: Axes, run: RunData) -> None:
    """In place of Δ_k, how far the table moved from each checkpoint to the next."""
    steps, values = _by_cell(run, "value")
    are_values = not (run.learner.has_features or run.learner.prefers)
    lacking = "No exact values" if are_values else "No known limit"
    over_steps(
        axes, run, f"{lacking}: movement, not error", f"a {_noun(run)}'s change between checkpoints"
    )
    change = np.abs(np.diff(values, axis=0))
    known = np.isfinite(change).any(axis=1)
    if not known.any():
        blank(axes, "Movement needs two checkpoints.")
        return
    largest, squares = np.nanmax(change[known], axis=1), np.nanmean(change[known] ** 2, axis=1)
    _largest_and_typical(axes, steps[1:][known], largest, np.sqrt(squares))


def _sum_alpha(axes: Axes, run: RunData) -> None:
    """Each reachable cell's Σα."""
    title = (
        "Σα of each weight" if run.learner.has_features else "Σα of each cell: must keep growing"
    )
    over_steps(axes, run, title, "Σα")
    _each_cell(axes, run, "sum_alpha", "least", run.checkpoints["min_sum_alpha"])


def _sum_alpha_sq(axes: Axes, run: RunData) -> None:
    """Each reachable cell's Σα²."""
    title = "Σα² of each weight" if run.learner.has_features else "Σα² of each cell: must level off"
    over_steps(axes, run, title, "Σα²")
    _each_cell(axes, run, "sum_alpha_sq", "greatest", run.checkpoints["max_sum_alpha_sq"])


def _least_visited(axes: Axes, run: RunData) -> None:
    """The reachable cells with the fewest updates."""
    cells = np.flatnonzero(run.reachable)
    visits = run.ledger["visits"].ravel()[cells]
    fewest = np.argsort(visits, kind="stable")[:_BARS]
    # Drawn by position, since shortened labels need not be distinct.
    axes.bar_label(
        axes.barh(np.arange(len(fewest)), visits[fewest], color=BLUE, height=0.7),
        [f"{count:,}" for count in visits[fewest]],
        padding=3,
        fontsize=8,
    )
    names = [_cell_name(run, cell) for cell in cells[fewest].tolist()]
    axes.set_yticks(np.arange(len(fewest)), names, parse_math=False, fontsize=8)
    axes.set(xlim=(0, 1.25 * max(visits[fewest].max(), 1)), ylim=(len(fewest) - 0.4, -0.6))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    axes.grid(False, axis="y")
    never = f", {(visits == 0).sum():,} never visited" if visits.min() == 0 else ""
    summary = f"visits (median {np.median(visits):,.0f}{never})"
    which = "state" if run.learner.predicts else "state, action"
    name_axes(axes, f"Least visited of {len(cells):,} cells", summary, which)


def _learning_curve(axes: Axes, run: RunData) -> None:
    """The mean reward of the episodes in each of some windows, with its standard error."""
    fixed = run.problem.log is not None or fixed_policy(run) is not None
    title = "Reward of the fixed behaviour" if fixed else "Learning curve, exploration included"
    name_axes(axes, title, "episode", "reward per episode")
    _by_episode(axes, run, "reward")


def _logged_info(axes: Axes, run: RunData, key: str) -> None:
    """The same for a key of each episode's last info."""
    name = key[:20].replace("$", r"\$")
    name_axes(axes, f"{name} at the end, exploration included", "episode", name)
    _by_episode(axes, run, info_column(key))


def _by_episode(axes: Axes, run: RunData, column: str) -> None:
    table = episodes(run).dropna(subset=column)
    number, values = table["episode"].to_numpy(), table[column].to_numpy()
    if not len(number):
        blank(axes, "No episode gave it." if len(run.episode_rows) else "No episode has finished.")
        return
    if many := len(number) > _MANY_EPISODES:
        # Learning is over early in a long run, so the windows widen along a log axis.
        edges = np.geomspace(200, len(number) + 200, _WINDOWS + 1) - 200
    else:
        edges = np.linspace(0, len(number), _WINDOWS + 1)
    starts = np.unique(edges.round().astype(int))[:-1]
    sizes = np.diff(starts, append=len(number))
    middles = np.repeat(np.add.reduceat(number, starts) / sizes, sizes)
    label = "mean of a window ± standard error" if sizes.max() > 1 else None
    line(axes, middles, values, GREEN, label, estimator="mean", errorbar="se")
    if many:
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
    if label:
        legend(axes)


def _policy_gap(axes: Axes, run: RunData) -> None:
    """How far the greedy policy falls short of the best."""
    steps, gaps = run.checkpoints["step"], run.checkpoints["policy_gap"]
    over_steps(axes, run, "Policy gap: best value − greedy policy's", "gap, from the start")
    finite = np.isfinite(gaps)
    line(axes, steps[finite], gaps[finite], RED)
    top = gaps[finite].max()
    axes.set_ylim(np.array([-0.05, 1.15]) * (top if top > 1e-9 else 1))
    if (endless := np.isposinf(gaps)).any():
        mark_edge(axes, steps[endless], "^", "infinite: the policy never ends")
        legend(axes)


def _by_visits(axes: Axes, run: RunData) -> None:
    """Each cell's final error, or else its value, against its visits."""
    cells = _spread(np.flatnonzero(run.reachable), _MOST_CELLS)
    visits, values = run.ledger["visits"].ravel()[cells], run.answer.ravel()[cells]
    # Where features are redundant many weights give the same values, so a weight has no error.
    if exact := run.exact is not None and not run.learner.has_features:
        assert run.exact is not None
        values = values - run.exact.ravel()[cells]
        axes.axhline(0, color="0.4", linewidth=0.8)
    size = 25 if len(cells) < 200 else 8
    sns.scatterplot(x=visits, y=values, ax=axes, color=BLUE, s=size, alpha=0.6, linewidth=0)
    if visits.max() > 30 * max(visits.min(), 1):
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xlim(0.7 * visits.min() - 0.3, 1.5 * visits.max())
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True, min_n_ticks=1))
    shown = "error" if exact else held_in(run)
    name_axes(axes, f"Each {_noun(run)}'s final {shown}", "visits", "Δ" if exact else shown)


def _largest_and_typical(
    axes: Axes, steps: np.ndarray, largest: np.ndarray, typical: np.ndarray
) -> None:
    shown = np.isfinite(largest) & (largest > 0)
    if shown.any():
        line(axes, steps[shown], largest[shown], BLUE, "largest")
        line(axes, steps[shown], typical[shown], AMBER, "root mean square")
        log_y(axes, np.append(largest[shown], typical[shown]))
    else:
        axes.set_yticks([])
    if (largest == 0).any():
        mark_edge(axes, steps[largest == 0], "v", "exactly 0")
    legend(axes)


def _each_cell(axes: Axes, run: RunData, column: str, extreme: str, extremes: np.ndarray) -> None:
    steps, sums = _by_cell(run, column)
    sums[~(np.isfinite(sums) & (sums > 0))] = np.nan
    if np.isnan(sums).all():
        blank(axes, f"No {_noun(run)} has been updated.")
        return
    count, total = sums.shape[1], int(run.reachable.sum())
    label = f"each {_noun(run)}" if count >= total else f"{count:,} of {total:,} {_noun(run)}s"
    opacity = float(np.clip(2.5 / np.sqrt(count), 0.04, 0.7))
    if len(steps) > 1:
        lines = np.stack(np.broadcast_arrays(steps[:, None], sums), axis=-1).swapaxes(0, 1)
        axes.add_collection(LineCollection(list(lines), color=BLUE, lw=0.8, alpha=opacity), False)
    axes.scatter(np.full(count, steps[-1]), sums[-1], 6, color=BLUE, alpha=opacity, linewidths=0)
    axes.plot([], [], color=BLUE, linewidth=0.8, label=label)
    above = extremes > 0
    line(axes, run.checkpoints["step"][above], extremes[above], RED, extreme)
    if not above[-1]:
        never = np.count_nonzero(run.ledger["sum_alpha"][run.reachable] == 0)
        mark_edge(axes, steps[-1:], "v", f"{never:,} still at 0")
    drawn = np.append(sums[~np.isnan(sums)], extremes[above])
    log_y(axes, drawn[drawn > 1e-20 * drawn.max()])  # a feature may be 0 but for rounding
    legend(axes, "upper left")


def _by_cell(run: RunData, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Return some steps, and a (steps, cells) table of the column; NaN before a cell is met."""
    rows = run.cell_rows
    steps = np.unique(rows["step"])
    if len(steps) > _MOST_CHECKPOINTS:
        wanted = np.geomspace(steps[0], steps[-1], _MOST_CHECKPOINTS).round()
        steps = np.unique(steps[steps.searchsorted(wanted)])
    cells = _spread(np.unique(rows["cell"]), _MOST_CELLS)
    rows = rows[np.isin(rows["step"], steps) & np.isin(rows["cell"], cells)]
    table = np.full((len(steps), len(cells)), np.nan)
    table[steps.searchsorted(rows["step"]), cells.searchsorted(rows["cell"])] = rows[column]
    return steps, table


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def _cell_name(run: RunData, cell: int) -> str:
    state, action = divmod(cell, run.answer.shape[1])
    name = short_label(run.state_labels, state)
    return name if run.learner.predicts else f"{name}, {short_label(run.action_labels, action)}"
