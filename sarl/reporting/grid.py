"""Pictures of values and policies: on a grid, or over observations of two parts."""

from collections.abc import Hashable, Sequence
from functools import partial
from numbers import Real
from typing import NamedTuple, Protocol, TypeGuard, cast

import numpy as np
import seaborn as sns
from gymnasium.spaces import Box
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection, QuadMesh
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from sarl.extend.parts import Absent
from sarl.gym import models
from sarl.gym.binning import Bins
from sarl.gym.observations import UNBOUNDED
from sarl.gym.sources import model_of
from sarl.learners.features import Basis, Tiles
from sarl.mdp.model import MDP
from sarl.mdp.validate import Layout, policy_matrix
from sarl.reporting.figure import NotebookFigure, short_label
from sarl.solvers.dynamic_programming import Iterated
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError
from sarl.training.data import RunData, has_baseline
from sarl.training.features import features_of
from sarl.training.ring import LinearPolicy
from sarl.training.run import Run, data_of

SQUARE, _LONGEST = 0.8, 14.0  # in inches: a square, and the longer side of a large grid
_NUMBERS_UP_TO, _ARROWS_UP_TO = 26, 100  # squares a side, past which they could not be read
_WALL, _GOAL, _HOLE, _FORBIDDEN = (0.25, 0.25, 0.27, 1), (1, 1, 1, 1), (0.8, 0.8, 0.8, 1), "#d9480f"
_MOST_SQUARES, _PLANE_SIDE = 10**6, 100
_MOST_TICKS, _MOST_NAMED_ACTIONS = 18, 10


class Drawable(Protocol):
    """A run or a solution. Its ``Q``, ``model``, ``gamma`` and ``error_bound`` are used, if any."""

    @property
    def V(self) -> np.ndarray: ...

    @property
    def policy(self) -> np.ndarray | None: ...


class _BareValues(NamedTuple):
    V: np.ndarray
    policy: None = None


def plot_grid(
    result: Drawable | np.ndarray, env: object = None, *, shape: tuple[int, int] | None = None
) -> Figure:
    """Draw a Run or a Solution on its grid: V(s) in each square, and arrows for the policy.

    Every action that ties for the best Q(s, a) gets an arrow, and staying gets a ring. Where there
    is no Q, an arrow is as long as its action is likely. Numbers are left out past 26 squares
    a side, and arrows past 100. A plain array V, such as `sarl.evaluate` returns, has no arrows.

    Observations of two parts, continuous ones too, get a map of the policy and one of the values.
    Blackjack gets both with a usable ace and without. States that a Run never visited stay blank,
    as do those that ``env`` cannot reach.

    Args:
        result: a Run, a Solution, or an array V.
        env: the id, Env or MDP that the result is of. A Run knows its own.
        shape: (rows, columns), for a grid of your own, whose observations are row · columns +
            column, or (row, column). Its actions are shown as colours.

    >>> import sarl
    >>> figure = sarl.plot_grid(sarl.solve("FrozenLake-v1", gamma=0.99), "FrozenLake-v1")
    >>> figure.axes[0].get_title()
    'FrozenLake-v1, γ = 0.99'
    """
    result = _drawable(result)
    model = _model_of(result, env)
    if shape is not None:
        return cast(Figure, _on_pairs(result, model, _checked_shape(shape)))
    if (figure := picture(result, model)) is not None:
        return figure
    if model is None and not isinstance(result, Run):
        raise InputError("this result has no model to draw on; use plot_grid(result, env)")
    raise InputError(
        f"{_name(result, model)} is not laid out on a grid; give a lake, the cliff, one of sarl's "
        f"grids, Blackjack, or observations of two parts that span at most "
        f"{_MOST_SQUARES:,} squares"
    )


def _checked_shape(shape: tuple[int, int]) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise InputError(f"shape is {shape!r}; give (rows, columns)")
    rows = checks.whole("shape's rows", shape[0], 1, _MOST_SQUARES)
    return rows, checks.whole("shape's columns", shape[1], 1, _MOST_SQUARES // rows)


def picture(result: Drawable, model: MDP | None) -> Figure | None:
    """Return the figure of `plot_grid`, or None if the states have no place in a plane."""
    gamma = getattr(getattr(result, "learner", result), "gamma", None)
    title = ", ".join(
        filter(None, [_name(result, model), "" if gamma is None else f"γ = {gamma:g}"])
    )
    if model is not None and model.layout is not None:
        return _on_board(result, model, model.layout, title)
    unlisted = isinstance(result, Run) and result.weights is not None and not len(result.V)
    figure = _on_plane(data_of(cast(Run, result))) if unlisted else _on_pairs(result, model)
    if figure is not None:
        figure.suptitle(title, parse_math=False)
    return figure


def _drawable(result: Drawable | np.ndarray) -> Drawable:
    if isinstance(result, np.ndarray):
        if result.ndim == 1:
            return _BareValues(result)
    elif hasattr(result, "V") and hasattr(result, "policy"):
        return result
    raise InputTypeError(f"result is a {type(result).__name__}; give a Run, a Solution or V")


def _model_of(result: Drawable, env: object) -> MDP | None:
    source = getattr(result, "model", None) if env is None else env
    if source is None or (isinstance(result, Run) and _is_blackjack(result.state_labels)):
        return None
    model = model_of(source).at(result.steps if isinstance(result, Run) else 0)
    shape, Q = (model.n_states, model.n_actions), getattr(result, "Q", None)
    found = np.shape(result.V if Q is None else Q)
    if found != shape[: len(found)]:
        raise InputError(
            f"the result's table has shape {found}, and {model.name} has {shape[0]} states and "
            f"{shape[1]} actions; give the environment that the result came from"
        )
    return model


def _name(result: Drawable, model: MDP | None) -> str:
    return getattr(result, "name", "") if model is None else model.name


# A model with a layout is drawn as a board of squares.


def _on_board(result: Drawable, model: MDP, layout: Layout, title: str) -> Figure:
    height, width = len(layout.rows), len(layout.rows[0])
    inch = min(SQUARE, _LONGEST / max(height, width))
    size = (max(4.0, inch * width + 1.4), max(2.0, inch * height + 0.7))
    figure = NotebookFigure(figsize=size, layout="compressed")
    axes = figure.subplots()
    image = draw_board(axes, result, model, layout, inch)
    if not np.isnan(result.V).all():  # a policy may have been learnt with no values
        figure.colorbar(image, ax=axes, label="V(s)", aspect=12, pad=0.03)
    axes.set_title(title, parse_math=False)
    return figure


def draw_board(
    axes: Axes,
    result: Drawable,
    model: MDP,
    layout: Layout,
    inch: float,
    scale: Normalize | None = None,
) -> AxesImage:
    """Draw values and policy on squares of this size in inches, and return the colours' image."""
    board = np.array([list(row) for row in layout.rows])
    rows, columns = np.array(layout.squares).T
    # Gymnasium's cliff and goal have rows in the table, but nobody ever acts there.
    ends = np.isin(board[rows, columns], ["G", "H"])
    acts = (model.reachable().any(axis=1) | ~ends) & (board[rows, columns] != "#")
    values = np.full(board.shape, np.nan)
    values[rows[acts], columns[acts]] = np.asarray(result.V)[acts]

    side = max(board.shape)
    image, colours = _paint_board(axes, board, values, scale)
    ink = np.where((colours[..., :3] @ [0.3, 0.59, 0.11] > 0.5)[..., None], np.zeros(3), 1.0)
    if side <= _NUMBERS_UP_TO:
        _write_values(axes, board, values, ink, points=72 * inch)
    if side <= _ARROWS_UP_TO:
        _outline(axes, board)
    for first, second in np.array(layout.walls):
        middle, along = (first + second)[::-1] / 2, (second - first) / 2
        axes.plot(
            *np.transpose([middle - along, middle + along]),
            color=_WALL,
            lw=5 * inch,
            scalex=False,
            scaley=False,
        )
    if side <= _ARROWS_UP_TO and result.policy is not None:
        # Where a goal or a hole only pays and ends, there is nothing to choose.
        acts &= ~ends | model.expectation(~model.terminated).any(axis=1)
        squares, lengths = np.array(layout.squares)[acts], _arrow_lengths(result, model)[acts]
        _draw_arrows(axes, squares, np.array(layout.moves), lengths, ink, side <= _NUMBERS_UP_TO)
    return image


def _arrow_lengths(result: Drawable, model: MDP) -> np.ndarray:
    """Return each action's arrow, from 0 for none to 1 for a best or likeliest action, (S, A)."""
    if (table := getattr(result, "Q", None)) is None:
        chances = policy_matrix(result.policy, model.available)
        return chances / chances.max(axis=1, keepdims=True)
    Q = np.where(model.available, table, -np.inf)
    # Rounding is judged by the state's own values, which far from the goal are tiny and still tell.
    rounding = 1e-9 * np.abs(np.where(model.available, Q, 0)).max(axis=1, keepdims=True)
    # An iterate of dynamic programming is far from V*, but its own Q is exact.
    bound = 0.0 if isinstance(result, Iterated) else getattr(result, "error_bound", np.inf)
    shortfall = Q.max(axis=1, keepdims=True) - Q
    return 1.0 * (shortfall <= rounding + (2 * bound if np.isfinite(bound) else 0))


def _paint_board(
    axes: Axes, board: np.ndarray, values: np.ndarray, scale: Normalize | None
) -> tuple[AxesImage, np.ndarray]:
    """Colour the squares. Return the values' image, and every square's colour."""
    idle = np.ones((*board.shape, 4))
    idle[board == "#"], idle[board == "G"], idle[board == "H"] = _WALL, _GOAL, _HOLE
    axes.imshow(idle, interpolation="nearest")
    image = axes.imshow(values, cmap="YlGnBu", norm=scale, interpolation="nearest")
    axes.tick_params(length=0, labelsize=8)
    axes.locator_params(integer=True, min_n_ticks=1, nbins=14)
    return image, np.where(np.isfinite(values)[..., None], image.to_rgba(values), idle)


def _write_values(
    axes: Axes, board: np.ndarray, values: np.ndarray, ink: np.ndarray, points: float
) -> None:
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    decimals = int(np.clip(2 - np.floor(np.log10(largest or 1)), 0, 2))
    form = f"z.{decimals}f" if 0.1 <= largest < 1e4 else "z.2g"
    for (row, column), kind in np.ndenumerate(board):
        write = partial(axes.text, ha="center", va="center", color=ink[row, column])
        if np.isfinite(value := values[row, column]):
            text = format(value, form).replace("-", "−")
            write(column, row, text, size=points * min(0.15, 0.7 / len(text)))
            if kind in "SGH":
                write(column - 0.36, row - 0.34, kind, size=0.15 * points, weight=700)
        elif kind in "GH":
            write(column, row, kind, size=0.25 * points, weight=700)


def _outline(axes: Axes, board: np.ndarray) -> None:
    """Rule the grid, and frame its forbidden squares."""
    height, width = board.shape
    axes.hlines(np.arange(1, height) - 0.5, -0.5, width - 0.5, colors="0.6", linewidths=0.4)
    axes.vlines(np.arange(1, width) - 0.5, -0.5, height - 0.5, colors="0.6", linewidths=0.4)
    corners = 0.48 * np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)])
    frames = [square[::-1] + corners for square in np.argwhere(board == "X")]
    thickness = min(2.0, 30 / max(board.shape))
    axes.add_collection(PolyCollection(frames, fc="none", ec=_FORBIDDEN, lw=thickness), False)


def _draw_arrows(
    axes: Axes,
    squares: np.ndarray,
    moves: np.ndarray,
    lengths: np.ndarray,
    ink: np.ndarray,
    around_number: bool,
) -> None:
    state, action = np.nonzero(lengths)
    place, move, length = squares[state], moves[action], lengths[state, action, None]
    colour, stays = ink[place[:, 0], place[:, 1]], ~move.any(axis=1)
    clear = 0.26 if around_number else 0.0
    heading = move / np.maximum(np.linalg.norm(move, axis=1, keepdims=True), 1)
    tails, arrows = place + clear * heading, (0.46 - clear) * length * heading
    if not stays.all():
        axes.quiver(
            *tails[~stays].T[::-1],
            *arrows[~stays].T[::-1],
            color=colour[~stays],
            angles="xy",
            scale_units="xy",
            scale=1,
            units="x",
            minlength=0,
            width=0.03 if around_number else 0.07,
            headwidth=4.5,
            headlength=4,
            headaxislength=3.6,
        )
    turn = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    ring = 0.26 * np.column_stack([np.cos(turn), np.sin(turn)])
    rings = [square[::-1] + ring for square in place[stays]]
    circles = PolyCollection(rings, fc="none", ec=colour[stays], lw=1.2 * length[stays, 0])
    axes.add_collection(circles, False)


# Observations of two parts are drawn as maps, with one part on each axis.


class _MapAxis(NamedTuple):
    """One axis of the picture."""

    name: str
    borders: np.ndarray
    ticks: Sequence[object] | None = None
    """Each strip's label; None where the borders are in the observation's own units."""


class StateMap(NamedTuple):
    """The states that share a picture."""

    title: str
    x: _MapAxis
    y: _MapAxis
    states: np.ndarray
    """Each square's state, (y, x); −1 where it stays blank."""


def _on_pairs(
    result: Drawable, model: MDP | None, shape: tuple[int, int] | None = None
) -> Figure | None:
    labels, actions = (
        getattr(result, name, None) or getattr(model, name, None)
        for name in ("state_labels", "action_labels")
    )
    V, cuts, hands = np.asarray(result.V), None, _is_blackjack(labels)
    if isinstance(result, Run):
        run = data_of(result)
        shown, cuts = run.ledger["visits"].any(axis=1), run.problem.cuts
        if run.learner.has_features:  # the ledger is then of weights
            shown = run.arrays["agent.visits"] > 0
    elif model is not None or hands:
        shown = (model or models.blackjack_model(False, False, "")).reachable().any(axis=1)
    else:
        shown = np.ones(len(V), np.bool_)
    shown = np.asarray(shown)
    maps = [_shaped(labels, shown, shape)] if shape else state_maps(labels, shown, cuts)
    if not maps:
        return None
    policy = None if result.policy is None else np.asarray(result.policy)
    Q = getattr(result, "Q", None)
    if policy is not None and policy.ndim == 2:  # one colour cannot show a choice by chance
        Q, policy = policy, policy.argmax(axis=1) if (policy.max(axis=1) == 1).all() else None
    if cuts is not None and cuts.levels is not None:
        actions = _level_names(cuts.levels)
    count = Q.shape[1] if Q is not None else 1 if policy is None else policy.max() + 1
    actions = ["stick", "hit"] if hands and count <= 2 else actions or range(count)
    return _plot_maps(maps, V, policy, actions)


def _shaped(
    labels: Sequence[Hashable] | None, shown: np.ndarray, shape: tuple[int, int]
) -> StateMap:
    """Lay out states that are numbered in reading order, or are (row, column)."""
    states = np.full(shape, -1)
    for state in np.flatnonzero(shown).tolist():
        label = state if labels is None else labels[state]
        place = divmod(label, shape[1]) if isinstance(label, int) else label
        if not (_is_pair(place) and place[0] in range(shape[0]) and place[1] in range(shape[1])):
            raise InputError(
                f"shape {shape} has no square for the state {label!r}; give the grid's own"
            )
        states[int(place[0]), int(place[1])] = state
    rows, columns = map(range, shape)
    return StateMap("", _labelled_axis("column", columns), _labelled_axis("row", rows), states)


def _level_names(levels: object) -> list[str]:
    return [", ".join(f"{x:.3g}" for x in np.ravel(level)) for level in np.asarray(levels)]


def _on_plane(run: RunData) -> Figure | None:
    """Draw what the weights give over two continuous numbers; on tiles, where they learnt."""
    features, problem = features_of(run.learner), run.problem
    if problem.masks or (ends := _plane_of(run)) is None:  # a mask cannot be told from a point
        return None
    weights = run.answer
    if isinstance(features, Tiles):  # a last column gives the share of tiles that were updated
        weights = np.column_stack([weights, run.reachable.any(axis=1) / features.most_active])
    x, y = (np.linspace(low, high, _PLANE_SIDE + 1) for low, high in ends.T)
    points = np.stack(np.meshgrid(x[:-1] + np.diff(x) / 2, y[:-1] + np.diff(y) / 2), axis=-1)

    def given_by(weights: np.ndarray) -> np.ndarray:
        at = LinearPolicy(run.learner, problem, weights).values
        return np.array([at(point) for point in points.reshape(-1, 2)])

    Q, states = given_by(weights), np.arange(_PLANE_SIDE**2)
    if isinstance(features, Tiles):
        Q, states = Q[:, :-1], np.where(Q[:, -1] >= 0.5, states, -1)
    if (states < 0).all():
        return None
    sides = _MapAxis("observation[0]", x), _MapAxis("observation[1]", y)
    actions: Sequence[object] = run.action_labels or range(problem.actions.size)
    actions = _level_names(problem.levels["values"]) if problem.levels else actions
    policy = None if run.learner.evaluates else Q.argmax(axis=1)
    state_map = StateMap("", *sides, states.reshape(_PLANE_SIDE, -1))
    V = Q.max(axis=1)
    if run.learner.prefers:  # Q then holds preferences, and any values are the baseline's
        learnt = has_baseline(run.arrays)
        V = given_by(run.arrays["memory.baseline.values"])[:, 0] if learnt else V * np.nan
    return _plot_maps([state_map], V, policy, actions)


def _plane_of(run: RunData) -> np.ndarray | None:
    """Return the low and the high corner, if observations are two numbers with a known range."""
    features, ends = features_of(run.learner), np.zeros(0)
    if isinstance(features, Basis):
        ends = np.array([features.low, features.high])
    elif not isinstance(features, Absent) and (run.problem.env or run.problem.recipe):
        space = run.problem.environment().observation_space
        ends = np.array([space.low, space.high]) if isinstance(space, Box) else ends
    return ends if ends.shape == (2, 2) and np.abs(ends).max() < UNBOUNDED else None


def _is_blackjack(labels: Sequence[Hashable] | None) -> bool:
    """Return whether the rows are Gymnasium's hands, with or without the ten naturals."""
    size = models.ROWS.size
    return labels is not None and len(labels) - size in (0, 10) and labels[:size] == [*models.ROWS]


def state_maps(
    labels: Sequence[Hashable] | None, shown: np.ndarray, cuts: Bins | None
) -> list[StateMap]:
    """Lay out the states that are ``shown``. The list is empty if they are not pairs."""
    if labels is None:
        return []
    if _is_blackjack(labels):
        return _blackjack_maps(shown)
    seen = np.flatnonzero(shown)
    if not any(_is_pair(labels[state]) for state in seen[:3].tolist()):
        return []
    # A growing table may have an odd row, such as a start that reset says nothing of.
    pairs = {s: label for s in seen.tolist() if _is_pair(label := labels[s])}
    if len(pairs) <= len(seen) / 2:
        return []
    sides, places = [], []
    for part, values in enumerate(zip(*pairs.values(), strict=True)):
        name = f"observation[{part}]"
        if all(_is_pair(item) and isinstance(item[0], str) for item in values):  # from a dict
            keys, held = zip(*values, strict=True)
            name, values = (keys[0], held) if len(set(keys)) == 1 else (name, values)
        if cuts is not None:
            sides.append(_MapAxis(name, _borders(cuts.edges[part])))
            places.append(list(values))
        else:
            place = {value: i for i, value in enumerate(_in_order(set(values)))}
            sides.append(_labelled_axis(name, list(place)))
            places.append([place[value] for value in values])
    x, y = sides
    if (len(x.borders) - 1) * (len(y.borders) - 1) > _MOST_SQUARES:
        return []
    states = np.full((len(y.borders) - 1, len(x.borders) - 1), -1)
    states[places[1], places[0]] = list(pairs)
    return [StateMap("", x, y, states)]


def _is_pair(label: object) -> TypeGuard[tuple]:
    return isinstance(label, tuple) and len(label) == 2


def _in_order(values: set) -> Sequence[Hashable]:
    if all(type(value) is int for value in values):
        # Gaps show what was never visited, unless they are most of the axis.
        span = range(min(values), max(values) + 1)
        if span.stop - span.start <= 2 * len(values):
            return span
    return sorted(
        values, key=lambda value: (0, value) if isinstance(value, Real) else (1, repr(value))
    )


def _labelled_axis(name: str, ticks: Sequence[object]) -> _MapAxis:
    return _MapAxis(name, np.arange(len(ticks) + 1) - 0.5, ticks)


def _borders(edges: Sequence[float]) -> np.ndarray:
    """The outer bins have no end, so each is drawn as wide as its neighbour."""
    if not edges:
        return np.array([-1.0, 1.0])
    widths = np.diff(edges) if len(edges) > 1 else [abs(edges[0]) or 1.0]
    return np.array([edges[0] - widths[0], *edges, edges[-1] + widths[-1]])


def _blackjack_maps(shown: np.ndarray) -> list[StateMap]:
    """As in Sutton and Barto (2018), Figure 5.2, but down to the least sum that can be dealt."""
    size = models.ROWS.size
    rows = np.where(shown[:size], np.arange(size), -1).reshape(32, 11, 2)
    dealer = _labelled_axis("dealer showing", ["A", *range(2, 11)])
    return [
        StateMap(
            title, dealer, _labelled_axis("player sum", range(least, 22)), rows[least:22, 1:, ace]
        )
        for title, least, ace in (("Usable ace: ", 12, 1), ("No usable ace: ", 4, 0))
    ]


def _plot_maps(
    maps: list[StateMap], V: np.ndarray, policy: np.ndarray | None, actions: Sequence[object]
) -> Figure:
    """Draw a row for each map: its policy and its values, each (S,), where it has them."""
    has_values = policy is None or not np.isnan(V).all()
    columns = has_values + (policy is not None)
    heights = [len(state_map.states) for state_map in maps]
    figure = NotebookFigure(figsize=(5.2 * columns, 1.4 + 3 * len(maps)), layout="constrained")
    grid = figure.subplots(len(maps), columns, squeeze=False, height_ratios=heights)
    if has_values:
        paint_values(figure, grid[:, -1], maps, [V] * len(maps))
    if policy is not None:
        paint_policies(figure, grid[:, 0], maps, [policy] * len(maps), actions)
    return figure


def paint_values(
    figure: Figure, column: np.ndarray, maps: list[StateMap], tables: list[np.ndarray]
) -> None:
    """Draw each map's values, (S,), on its own axes, with one scale for all."""
    shown = [V[x.states[x.states >= 0]] for x, V in zip(maps, tables, strict=True)]
    scale = Normalize()
    scale.autoscale(np.ma.masked_invalid(np.concatenate(shown)))
    for axes, state_map, V in zip(column, maps, tables, strict=True):
        mesh = _paint_map(axes, state_map, "value", "viridis", scale, V)
    figure.colorbar(mesh, ax=column, label="V(s)")


def paint_policies(
    figure: Figure,
    column: np.ndarray,
    maps: list[StateMap],
    policies: list[np.ndarray],
    actions: Sequence[object],
    key_at: int = 0,
) -> None:
    """Draw each map's policy, (S,), on its own axes, with one key for all."""
    count = len(actions)
    few = count <= _MOST_NAMED_ACTIONS
    palette = sns.color_palette("colorblind", count) if few else []
    shades = ListedColormap(palette) if few else "plasma"
    scale = Normalize(-0.5, count - 0.5)
    for axes, state_map, policy in zip(column, maps, policies, strict=True):
        mesh = _paint_map(axes, state_map, "policy", shades, scale, policy)
    if count > _MOST_TICKS:
        figure.colorbar(mesh, ax=column, label="the action's number")
        return
    names = [short_label(actions, action) for action in range(count)]
    if not few:
        figure.colorbar(mesh, ax=column).ax.yaxis.set_ticks(range(count), names, parse_math=False)
        return
    patches = [Patch(color=colour) for colour in palette]
    legend = column[key_at].legend(
        patches, names, title="action", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _paint_map(
    axes: Axes,
    state_map: StateMap,
    what: str,
    shades: Colormap | str,
    scale: Normalize,
    table: np.ndarray,
) -> QuadMesh:
    _, x, y, states = state_map
    squares = np.where(states < 0, np.nan, table[states])
    mesh = axes.pcolormesh(x.borders, y.borders, squares, cmap=shades, norm=scale)
    axes.set_title(f"{state_map.title}{what}".capitalize(), loc="left", fontsize=11)
    axes.tick_params(labelsize=8)
    axes.yaxis.set_inverted(y.name == "row")  # row 0 is at the top
    for axis, side in ((axes.xaxis, x), (axes.yaxis, y)):
        axis.set_label_text(side.name, parse_math=False)
        if side.ticks is not None:
            places = range(0, len(side.ticks), -(-len(side.ticks) // _MOST_TICKS))
            names = [short_label(side.ticks, place) for place in places]
            crowded = axis is axes.xaxis and sum(map(len, names)) > 36
            axis.set_ticks(places, names, parse_math=False, rotation=90 * crowded)
    return mesh
