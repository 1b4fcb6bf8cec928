"""A grid's values as colours and numbers, with its policy as arrows."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from sarl.gym.blackjack import blackjack_model
from sarl.gym.sources import model_of
from sarl.mdp.fields import Layout
from sarl.mdp.model import MDP
from sarl.mdp.policy import policy_matrix
from sarl.reporting.figure import NotebookFigure
from sarl.reporting.pairs import MOST_SQUARES, is_blackjack, plot_sheets, sheets_of
from sarl.solvers.dynamic import LoggedSolution
from sarl.support.errors import InputError, InputTypeError
from sarl.training.run import Run, data_of

SQUARE, _LONGEST = 0.8, 14.0  # in inches: a square, and the longer side of a large grid
_NUMBERS_UP_TO, _ARROWS_UP_TO = 26, 100  # squares a side, past which they could not be read
_WALL, _GOAL, _HOLE, _FORBIDDEN = (0.25, 0.25, 0.27, 1), (1, 1, 1, 1), (0.8, 0.8, 0.8, 1), "#d9480f"


class Drawable(Protocol):
    """A run or a solution. Its ``Q``, ``model``, ``gamma`` and ``error_bound`` are used, if any."""

    @property
    def V(self) -> np.ndarray: ...

    @property
    def policy(self) -> np.ndarray | None: ...


class _BareValues(NamedTuple):
    V: np.ndarray
    policy: None = None


def plot_grid(result: Drawable | np.ndarray, env: object = None) -> Figure:
    """Draw a Run or a Solution on its grid: V(s) in each square, and arrows for the policy.

    Every action that ties for the best Q(s, a) gets an arrow, and staying gets a ring. Where there
    is no Q, an arrow is as long as its action is likely. Numbers are left out past 26 squares
    a side, and arrows past 100. A plain array V, such as `sarl.evaluate` returns, has no arrows.

    Observations of two parts, binned ones too, get a map of the policy and one of the values.
    Blackjack gets both with a usable ace and without. States that a Run never visited stay blank,
    as do those that ``env`` cannot reach.

    Args:
        result: a Run, a Solution, or an array V.
        env: the id, Env or MDP that the result is of. A Run knows its own.

    >>> import sarl
    >>> figure = sarl.plot_grid(sarl.solve("FrozenLake-v1", gamma=0.99), "FrozenLake-v1")
    >>> figure.axes[0].get_title()
    'FrozenLake-v1, γ = 0.99'
    """
    result = _drawable(result)
    model = _model_of(result, env)
    if (figure := picture(result, model)) is not None:
        return figure
    if model is None and not isinstance(result, Run):
        raise InputError("this result has no model to draw on; use plot_grid(result, env)")
    raise InputError(
        f"{_name(result, model)} is not laid out on a grid; give a lake, the cliff, one of sarl's "
        f"grids, Blackjack, or observations of two parts that span at most {MOST_SQUARES:,} squares"
    )


def picture(result: Drawable, model: MDP | None) -> Figure | None:
    """Return the figure of `plot_grid`, or None if the states have no place in a plane."""
    gamma = getattr(getattr(result, "learner", result), "gamma", None)
    title = ", ".join(
        filter(None, [_name(result, model), "" if gamma is None else f"γ = {gamma:g}"])
    )
    if model is not None and model.layout is not None:
        return _on_board(result, model, model.layout, title)
    if (figure := _on_pairs(result, model)) is not None:
        figure.suptitle(title, parse_math=False)
    return figure


def _name(result: Drawable, model: MDP | None) -> str:
    return getattr(result, "name", "") if model is None else model.name


def _on_pairs(result: Drawable, model: MDP | None) -> Figure | None:
    labels, actions = (
        getattr(result, name, None) or getattr(model, name, None)
        for name in ("state_labels", "action_labels")
    )
    V, cuts, hands = np.asarray(result.V), None, is_blackjack(labels)
    if isinstance(result, Run):
        run = data_of(result)
        shown, cuts = run.ledger["visits"].any(axis=1), run.problem.cuts
    elif model is not None or hands:
        shown = (model or blackjack_model(False, False, "")).reachable().any(axis=1)
    else:
        shown = np.ones(len(V), np.bool_)
    if not (sheets := sheets_of(labels, np.asarray(shown), cuts)):
        return None
    policy = None if result.policy is None else np.asarray(result.policy)
    Q = getattr(result, "Q", None)
    if policy is not None and policy.ndim == 2:  # one colour cannot show a choice by chance
        Q, policy = policy, policy.argmax(axis=1) if (policy.max(axis=1) == 1).all() else None
    if cuts is not None and cuts.levels is not None:
        actions = [", ".join(f"{x:.3g}" for x in np.ravel(level)) for level in cuts.levels]
    count = Q.shape[1] if Q is not None else 1 if policy is None else policy.max() + 1
    actions = ["stick", "hit"] if hands and count <= 2 else actions or range(count)
    return plot_sheets(sheets, V, policy, actions)


def _on_board(result: Drawable, model: MDP, layout: Layout, title: str) -> Figure:
    height, width = len(layout.rows), len(layout.rows[0])
    inch = min(SQUARE, _LONGEST / max(height, width))
    size = (max(4.0, inch * width + 1.4), max(2.0, inch * height + 0.7))
    figure = NotebookFigure(figsize=size, layout="compressed")
    axes = figure.subplots()
    image = draw_board(axes, result, model, layout, inch)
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
    image, colours = _paint(axes, board, values, scale)
    ink = np.where((colours[..., :3] @ [0.3, 0.59, 0.11] > 0.5)[..., None], np.zeros(3), 1.0)
    if side <= _NUMBERS_UP_TO:
        _write(axes, board, values, ink, points=72 * inch)
    if side <= _ARROWS_UP_TO:
        _outline(axes, board)
    if side <= _ARROWS_UP_TO and result.policy is not None:
        # Where a goal or a hole only pays and ends, there is nothing to choose.
        acts &= ~ends | model.expectation(~model.terminated).any(axis=1)
        squares, lengths = np.array(layout.squares)[acts], _arrow_lengths(result, model)[acts]
        _point(axes, squares, np.array(layout.moves), lengths, ink, side <= _NUMBERS_UP_TO)
    return image


def _drawable(result: Drawable | np.ndarray) -> Drawable:
    if isinstance(result, np.ndarray):
        if result.ndim == 1:
            return _BareValues(result)
    elif hasattr(result, "V") and hasattr(result, "policy"):
        return result
    raise InputTypeError(f"result is a {type(result).__name__}; give a Run, a Solution or V")


def _model_of(result: Drawable, env: object) -> MDP | None:
    source = getattr(result, "model", None) if env is None else env
    if source is None or (isinstance(result, Run) and is_blackjack(result.state_labels)):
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


def _arrow_lengths(result: Drawable, model: MDP) -> np.ndarray:
    """Return each action's arrow, from 0 for none to 1 for a best or likeliest action, (S, A)."""
    if (table := getattr(result, "Q", None)) is None:
        chances = policy_matrix(result.policy, model.available)
        return chances / chances.max(axis=1, keepdims=True)
    Q = np.where(model.available, table, -np.inf)
    # Rounding is judged by the state's own values, which far from the goal are tiny and still tell.
    rounding = 1e-9 * np.abs(np.where(model.available, Q, 0)).max(axis=1, keepdims=True)
    # An iterate of dynamic programming is far from V*, but its own Q is exact.
    bound = 0.0 if isinstance(result, LoggedSolution) else getattr(result, "error_bound", np.inf)
    shortfall = Q.max(axis=1, keepdims=True) - Q
    return 1.0 * (shortfall <= rounding + (2 * bound if np.isfinite(bound) else 0))


def _paint(
    axes: Axes, board: np.ndarray, values: np.ndarray, scale: Normalize | None
) -> tuple[AxesImage, np.ndarray]:
    """Colour the squares. Return the values' image, and every square's colour."""
    idle = np.zeros((*board.shape, 4))
    idle[board == "#"], idle[board == "G"], idle[board == "H"] = _WALL, _GOAL, _HOLE
    axes.imshow(idle, interpolation="nearest")
    image = axes.imshow(values, cmap="YlGnBu", norm=scale, interpolation="nearest")
    axes.tick_params(length=0, labelsize=8)
    axes.locator_params(integer=True, min_n_ticks=1, nbins=14)
    return image, np.where(np.isfinite(values)[..., None], image.to_rgba(values), idle)


def _write(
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


def _point(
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
