"""Dynamic programming, step by step."""

from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sarl.mdp.model import MDP
from sarl.mdp.validate import Layout
from sarl.reporting.figure import NotebookFigure, tidy
from sarl.reporting.grid import (
    SQUARE,
    StateMap,
    draw_board,
    paint_policies,
    paint_values,
    state_maps,
)
from sarl.solvers.dynamic_programming import LoggedSolution
from sarl.solvers.solution import Solution
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError

_MOST_PANELS = 24

_USUAL_PANELS, _WIDTH = 6, 16.0  # the second in inches

_Iterates = dict[str, Solution]


def plot_sweeps(result: LoggedSolution, steps: Iterable[int] | None = None) -> Figure:
    """Draw V and its greedy policy after some steps of value or policy iteration.

    A grid gets a board for each step, with an arrow for every action that ties for the best. States
    of two parts, such as Jack's cars, get maps of both. Other models get curves over their states.

    Args:
        result: what `sarl.value_iteration` or `sarl.policy_iteration` returned.
        steps: up to 24 of them, counted from 1. By default six: the first three, the last, and two
            between.

    >>> import sarl
    >>> figure = sarl.plot_sweeps(sarl.value_iteration("sarl/ExitGrid-v0"), steps=[1, 2, 10])
    >>> figure.axes[2].get_title()
    'After sweep 10'
    """
    if not isinstance(result, LoggedSolution):
        raise InputTypeError(
            f"result is a {type(result).__name__}, which has no sweeps; give what "
            "sarl.value_iteration or sarl.policy_iteration returned"
        )
    model, last = result.model, result.history.iloc[-1]
    unit = "sweep" if last["sweeps"] == last["step"] else "evaluation"
    shown = {f"After {unit} {n:,}": result.after(n) for n in _chosen(steps, int(last["step"]))}
    if model.layout is not None:
        figure = _boards(shown, model, model.layout)
    elif maps := state_maps(model.state_labels, np.asarray(model.reachable().any(axis=1)), None):
        figure = _maps(shown, model, maps)
    else:
        figure = _curves(shown, model)
    figure.suptitle(f"{model.name}, γ = {result.gamma:g}", parse_math=False)
    return figure


def _chosen(steps: Iterable[int] | None, last: int) -> list[int]:
    if steps is None:
        later = np.geomspace(3, max(last, _USUAL_PANELS), _USUAL_PANELS - 2).round()
        return [n for n in (1, 2, *later.astype(int).tolist()) if n <= last]
    if not np.iterable(steps) or not 1 <= len(listed := list(steps)) <= _MOST_PANELS:
        raise InputError(
            f"steps is {steps!r:.60}; list 1 to {_MOST_PANELS} steps, such as [1, 2, 10]"
        )
    return sorted({checks.whole("a step", step, 1, last) for step in listed})


def _boards(shown: _Iterates, model: MDP, layout: Layout) -> Figure:
    height, width = len(layout.rows), len(layout.rows[0])
    across = min(len(shown), 3 if width <= 8 else 2)
    down = -(-len(shown) // across)
    inch = min(SQUARE, _WIDTH / across / max(width, height))
    size = max(4.0, across * (inch * width + 0.4) + 1.2), down * (inch * height + 0.6) + 0.5
    figure = NotebookFigure(figsize=size, layout="compressed")
    every = np.ma.masked_invalid([iterate.V[~model.terminal] for iterate in shown.values()])
    scale = Normalize()
    scale.autoscale(every)
    for place, (title, iterate) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(down, across, place, title=title)
        image = draw_board(axes, iterate, model, layout, inch, scale)
    figure.colorbar(image, ax=figure.axes, label="V(s)", aspect=12 * down, pad=0.02)
    return figure


def _maps(shown: _Iterates, model: MDP, maps: list[StateMap]) -> Figure:
    size = 3.0 * len(shown) + 1.5, 5.6 * len(maps) + 0.4
    figure = NotebookFigure(figsize=size, layout="constrained")
    grid = figure.subplots(2 * len(maps), len(shown), squeeze=False)
    actions = model.action_labels or range(model.n_actions)
    for state_map, top, bottom in zip(maps, grid[::2], grid[1::2], strict=True):
        breaks = "\n" * bool(state_map.title)
        titled = [
            state_map._replace(title=f"{state_map.title}{breaks}{title}: ") for title in shown
        ]
        paint_policies(
            figure, top, titled, [iterate.policy for iterate in shown.values()], actions, -1
        )
        paint_values(figure, bottom, titled, [iterate.V for iterate in shown.values()])
    return figure


def _curves(shown: _Iterates, model: MDP) -> Figure:
    figure = NotebookFigure(figsize=(9, 3.5 + 0.9 * len(shown)), layout="constrained")
    heights = [3.5, *[0.9] * len(shown)]
    values, *policies = figure.subplots(1 + len(shown), sharex=True, height_ratios=heights)
    states = np.flatnonzero(~model.terminal)
    colours = colormaps["viridis"](np.linspace(0.85, 0, len(shown)))
    marker = "." if len(states) <= 30 else ""
    for (title, iterate), axes, colour in zip(shown.items(), policies, colours, strict=True):
        values.plot(states, iterate.V[states], color=colour, marker=marker, label=title)
        axes.step(states, iterate.policy[states], where="mid", color=colour, marker=marker)
        axes.set(ylabel="action", ylim=np.array([-0.1, 1.1]) * max(model.n_actions - 1, 1))
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    for axes in figure.axes:
        tidy(axes)
    values.set_ylabel("V(s)")
    policies[-1].set_xlabel("state")
    policies[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside right center", frameon=False)
    return figure
