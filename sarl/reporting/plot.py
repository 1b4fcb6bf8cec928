"""The convergence figure."""

import inspect
import textwrap

from matplotlib.figure import Figure

from sarl.reporting.figure import NotebookFigure, tidy, with_explorer
from sarl.reporting.panels import PANEL_SIZE, panels_of
from sarl.sa.engine.result import Result
from sarl.support.errors import InputError, InputTypeError
from sarl.training.data import RunData
from sarl.training.run import Run, data_of


def plot(result: object, **options: object) -> Figure:
    """Draw how a Run, a study or a result of `sarl.sa` converged.

    A Run gets the first six of these that it has: a bandit's regret, the greedy policy's return,
    Δ_k on log–log axes, each reachable cell's Σα and Σα², the least-visited cells, the learning
    curve, the policy gap, and each cell against its visits. With no exact reference, Δ_k gives way
    to how far the table moved, which is not its error.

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
    if inspect.ismethod(own := getattr(result, "plot", None)):
        return own(**options)
    raise InputTypeError(
        f"cannot plot {type(result).__name__}; give a Run, a study or a result of sarl.sa"
    )


def headline(run: RunData) -> str:
    """Return what was trained on what, in a few words."""
    return f"{with_explorer(run.learner.name, repr(run.learner))} on {run.name}"


def check_trained(run: RunData) -> None:
    """Refuse a run that has nothing to draw."""
    if not run.steps:
        raise InputError("the run has taken no step, so there is nothing to show; train it first")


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
