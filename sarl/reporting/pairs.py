"""Values and a policy over observations of two parts, and over Blackjack's hands."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import NamedTuple, cast

import numpy as np
import seaborn as sns
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sarl.gym import blackjack
from sarl.gym.bins import Bins
from sarl.reporting.axes import short_label
from sarl.reporting.figure import NotebookFigure

MOST_SQUARES = 10**6
_MOST_TICKS, _MOST_NAMED_ACTIONS = 18, 10


class Side(NamedTuple):
    """One axis of the picture."""

    name: str
    borders: np.ndarray
    ticks: Sequence[object] | None = None
    """Each strip's label; None where the borders are in the observation's own units."""


class Sheet(NamedTuple):
    """The states that share a picture."""

    title: str
    x: Side
    y: Side
    states: np.ndarray
    """Each square's state, (y, x); −1 where it stays blank."""


def is_blackjack(labels: Sequence[Hashable] | None) -> bool:
    """Return whether the rows are Gymnasium's hands, with or without the ten naturals."""
    size = blackjack.ROWS.size
    return (
        labels is not None and len(labels) - size in (0, 10) and labels[:size] == [*blackjack.ROWS]
    )


def sheets_of(
    labels: Sequence[Hashable] | None, shown: np.ndarray, cuts: Bins | None
) -> list[Sheet]:
    """Lay out the states that are ``shown``. The list is empty if they are not pairs."""
    if labels is None:
        return []
    if is_blackjack(labels):
        return _hands(shown)
    seen = np.flatnonzero(shown)
    if not any(_is_pair(labels[state]) for state in seen[:3].tolist()):
        return []
    # A growing table may have an odd row, such as a start that reset says nothing of.
    pairs = {s: cast(tuple, own) for s in seen.tolist() if _is_pair(own := labels[s])}
    if len(pairs) <= len(seen) / 2:
        return []
    sides, places = [], []
    for part, values in enumerate(zip(*pairs.values(), strict=True)):
        name = f"observation[{part}]"
        if all(_is_pair(own) and isinstance(own[0], str) for own in values):  # from a dict
            keys, held = zip(*values, strict=True)
            name, values = (keys[0], held) if len(set(keys)) == 1 else (name, values)
        if cuts is not None:
            sides.append(Side(name, _borders(cuts.edges[part])))
            places.append(list(values))
        else:
            place = {value: i for i, value in enumerate(_in_order(set(values)))}
            sides.append(_strips(name, list(place)))
            places.append([place[value] for value in values])
    x, y = sides
    if (len(x.borders) - 1) * (len(y.borders) - 1) > MOST_SQUARES:
        return []
    states = np.full((len(y.borders) - 1, len(x.borders) - 1), -1)
    states[places[1], places[0]] = list(pairs)
    return [Sheet("", x, y, states)]


def _is_pair(label: object) -> bool:
    return isinstance(label, tuple) and len(label) == 2


def _in_order(values: set) -> Sequence[Hashable]:
    if all(type(own) is int for own in values):
        # Gaps show what was never visited, unless they are most of the axis.
        span = range(min(values), max(values) + 1)
        if span.stop - span.start <= 2 * len(values):
            return span
    return sorted(values, key=lambda own: (0, own) if isinstance(own, Real) else (1, repr(own)))


def _strips(name: str, ticks: Sequence[object]) -> Side:
    return Side(name, np.arange(len(ticks) + 1) - 0.5, ticks)


def _borders(edges: Sequence[float]) -> np.ndarray:
    """The outer bins have no end, so each is drawn as wide as its neighbour."""
    if not edges:
        return np.array([-1.0, 1.0])
    widths = np.diff(edges) if len(edges) > 1 else [abs(edges[0]) or 1.0]
    return np.array([edges[0] - widths[0], *edges, edges[-1] + widths[-1]])


def _hands(shown: np.ndarray) -> list[Sheet]:
    """As in Sutton and Barto (2018), Figure 5.2, but down to the least sum that can be dealt."""
    size = blackjack.ROWS.size
    rows = np.where(shown[:size], np.arange(size), -1).reshape(32, 11, 2)
    dealer = _strips("dealer showing", ["A", *range(2, 11)])
    return [
        Sheet(title, dealer, _strips("player sum", range(least, 22)), rows[least:22, 1:, ace])
        for title, least, ace in (("Usable ace: ", 12, 1), ("No usable ace: ", 4, 0))
    ]


def plot_sheets(
    sheets: list[Sheet], V: np.ndarray, policy: np.ndarray | None, actions: Sequence[object]
) -> Figure:
    """Draw a row for each sheet: its policy, (S,), if there is one, and its values."""
    columns = 1 if policy is None else 2
    heights = [len(sheet.states) for sheet in sheets]
    figure = NotebookFigure(figsize=(5.2 * columns, 1.4 + 3 * len(sheets)), layout="constrained")
    grid = figure.subplots(len(sheets), columns, squeeze=False, height_ratios=heights)
    paint_values(figure, grid[:, -1], sheets, [V] * len(sheets))
    if policy is not None:
        paint_policies(figure, grid[:, 0], sheets, [policy] * len(sheets), actions)
    return figure


def paint_values(
    figure: Figure, column: np.ndarray, sheets: list[Sheet], tables: list[np.ndarray]
) -> None:
    """Draw each sheet's values, (S,), on its own axes, with one scale for all."""
    pairs = zip(sheets, tables, strict=True)
    values = [np.where(sheet.states < 0, np.nan, V[sheet.states]) for sheet, V in pairs]
    scale = colors.Normalize()
    scale.autoscale(np.ma.masked_invalid(np.concatenate(values, axis=None)))
    for sheet, own, axes in zip(sheets, values, column, strict=True):
        mesh = axes.pcolormesh(sheet.x.borders, sheet.y.borders, own, cmap="viridis", norm=scale)
        _frame(axes, sheet, "value")
    figure.colorbar(mesh, ax=column, label="V(s)")


def paint_policies(
    figure: Figure,
    column: np.ndarray,
    sheets: list[Sheet],
    policies: list[np.ndarray],
    actions: Sequence[object],
    key_at: int = 0,
) -> None:
    """Draw each sheet's policy, (S,), on its own axes, with one key for all."""
    count = len(actions)
    few = count <= _MOST_NAMED_ACTIONS
    palette = sns.color_palette("colorblind", count) if few else []
    shades = colors.ListedColormap(palette) if few else "plasma"
    for axes, sheet, policy in zip(column, sheets, policies, strict=True):
        chosen = np.where(sheet.states < 0, np.nan, policy[sheet.states])
        mesh = axes.pcolormesh(
            sheet.x.borders, sheet.y.borders, chosen, cmap=shades, vmin=-0.5, vmax=count - 0.5
        )
        _frame(axes, sheet, "policy")
    if not few:
        named = count <= _MOST_TICKS
        bar = figure.colorbar(mesh, ax=column, label="" if named else "the action's number")
        if named:
            names = [short_label(actions, action) for action in range(count)]
            bar.ax.yaxis.set_ticks(range(count), names, parse_math=False)
        return
    names = [short_label(actions, action) for action in range(count)]
    patches = [Patch(color=colour) for colour in palette]
    legend = column[key_at].legend(
        patches, names, title="action", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _frame(axes: Axes, sheet: Sheet, what: str) -> None:
    axes.set_title(f"{sheet.title}{what}".capitalize(), loc="left", fontsize=11)
    axes.tick_params(labelsize=8)
    for axis, side in ((axes.xaxis, sheet.x), (axes.yaxis, sheet.y)):
        axis.set_label_text(side.name, parse_math=False)
        if side.ticks is not None:
            places = range(0, len(side.ticks), -(-len(side.ticks) // _MOST_TICKS))
            names = [short_label(side.ticks, place) for place in places]
            crowded = axis is axes.xaxis and sum(map(len, names)) > 36
            axis.set_ticks(places, names, parse_math=False, rotation=90 * crowded)
