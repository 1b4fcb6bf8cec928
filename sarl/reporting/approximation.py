"""The picture of a `sarl.sa` result: its paths, its error and its ledger."""

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sarl.core.schedules.base import Schedule
from sarl.reporting.figure import NotebookFigure, blank, legend, tidy
from sarl.sa.paths import mean_ode, mean_squared_error
from sarl.sa.plan import PointFunction, like
from sarl.sa.result import Result

_MOST_COORDINATES, _MOST_RUNS = 6, 10
_PALETTE = sns.color_palette("colorblind")


def plot_approximation(
    result: Result, root: ArrayLike | None = None, mean: PointFunction | None = None
) -> Figure:
    """Draw the iterates, how their error falls, and Σα with Σα².

    With ``root`` the middle panel shows the distance to it, or for several runs the mean squared
    error and its slope. Without, it shows the variance across runs, or for one run the size of g.
    With ``mean``, the noise-free function, the mean ODE is laid over the iterates. The left panel
    has the first six coordinates of the first ten runs.

    >>> import sarl
    >>> result = sarl.sa.robbins_monro(lambda x, rng: x + rng.normal(), 2.0, steps=100)
    >>> [axes.get_title() for axes in plot_approximation(result, root=0.0).axes]
    ['Iterates', 'Distance to the root', 'Ledger']
    """
    if root is None and result.recording.is_process:
        root = 0.0
    point = None if root is None else like("root", root, result.recording.plan.x0).ravel()
    figure = NotebookFigure(figsize=(13, 4.2), layout="constrained")
    paths, errors, ledger = figure.subplots(1, 3)
    _paths(paths, result, point, mean)
    _errors(errors, result, root, point)
    _ledger(ledger, result)
    for axes in figure.axes:
        tidy(axes)
        axes.set_xlabel("step")
        legend(axes)
    title = result.method[0].upper() + result.method[1:]
    calibrated = result.recording.facts.calibrated_until
    if calibrated:
        title += ", with calibrated steps"
    elif "alpha" not in result.recording.facts.chose:
        title += f", α = {_short(result.step_size)}"
    if result.perturbation and not calibrated:
        title += f", c = {_short(result.perturbation)}"
    if result.message:
        title += "\n" + result.message.partition(";")[0]
    figure.suptitle(title, parse_math=False)
    return figure


def _short(schedule: Schedule) -> str:
    text = str(schedule)
    return text if len(text) <= 50 else text[:49] + "…"


def _line(axes: Axes, x: np.ndarray, y: np.ndarray, **style: object) -> None:
    marker = "." if len(x) <= 60 else None
    shown = np.where(np.abs(y) < 1e150, y, np.nan)
    sns.lineplot(x=x, y=shown, ax=axes, estimator=None, legend=False, marker=marker, mew=0, **style)


def _paths(axes: Axes, result: Result, root: np.ndarray | None, mean: PointFunction | None) -> None:
    first, size = result.recording.logs[0], result.recording.plan.x0.size
    symbol = "Δ" if result.recording.is_process else "x"
    for i in range(min(size, _MOST_COORDINATES)):
        for log in result.recording.logs[1:_MOST_RUNS]:
            _line(axes, log["step"][:, i], log["x"][:, i], color=_PALETTE[i], alpha=0.25, lw=0.7)
        label = f"{symbol}[{i}]" if size > 1 else symbol
        _line(axes, first["step"][:, i], first["x"][:, i], color=_PALETTE[i], label=label, lw=1.2)
        if root is not None:
            axes.axhline(root[i], color="0.4", ls=":", lw=1, label=None if i else "root")
    if size == 1 and symbol == "x" and not result.recording.endings[0]:
        _line(axes, first["step"][:, 0], first["average"][:, 0], color=_PALETTE[1], label="average")
    if mean is not None:
        ode = mean_ode(result, mean)
        for i in range(min(size, _MOST_COORDINATES)):
            path = ode[ode.coordinate == i]
            axes.plot(path.step, path.ode, "k--", lw=1.2, label=None if i else "mean ODE")
    if result.recording.plan.steps > 100 and not all(result.recording.endings):
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(left=0)
    if any(result.recording.endings[:_MOST_RUNS]):
        reach = max(np.abs(log["x"]).max() for log in result.recording.logs[:_MOST_RUNS])
        linear = max(1.0, np.abs(result.recording.plan.x0).max())
        decades = np.log10(np.clip(reach / linear, 10, 1e150))
        axes.set_yscale("symlog", linthresh=linear, linscale=decades / 4)
        axes.yaxis.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]
    hidden = f" ({_MOST_COORDINATES} of {size:,} coordinates)" if size > _MOST_COORDINATES else ""
    axes.set(title="Iterates" + hidden, ylabel=symbol)


def _errors(axes: Axes, result: Result, root: ArrayLike | None, point: np.ndarray | None) -> None:
    kept = result.recording.finished
    log = (kept or result.recording.logs)[0][1:]
    names = ("x",) if result.recording.is_process else ("x", "average")
    if len(kept) > 1 and root is not None:
        title, curves = f"Mean squared error over {len(kept):,} runs", {}
        for name in names:
            curve = mean_squared_error(result, root, average=name == "average")
            slope = f": slope {curve.slope:.2f} ± {curve.standard_error:.2f}"
            label = ("Δ" if len(names) == 1 else name) + ("" if np.isnan(curve.slope) else slope)
            curves[label] = curve.table.mse.to_numpy()[1:]
    elif len(kept) > 1:
        title = f"Variance across {len(kept):,} runs"
        curves = {n: np.var([run[n][1:] for run in kept], 0, ddof=1).sum(axis=1) for n in names}
    elif point is not None:
        title = "Distance to the root"
        labels = {"x": "‖Δ‖∞" if len(names) == 1 else "‖x − root‖∞", "average": "average"}
        curves = {labels[name]: np.abs(log[name] - point).max(axis=1) for name in names}
    else:
        title, curves = "Observed error", {"‖g‖∞": np.abs(log["g"]).max(axis=1)}
        if "relative_error" in result.recording.columns:
            run = result.recording.endings.index(None) if kept else 0
            curves["‖g − ∇f‖/‖∇f‖"] = result.recording.columns["relative_error"][run][1:]
    _logarithmic(axes, log["step"][:, 0], curves)
    axes.set_title(title)


def _ledger(axes: Axes, result: Result) -> None:
    log = result.recording.logs[0][1:]
    least, most = ("least ", "greatest ") if log.shape[1] > 1 else ("", "")
    curves = {
        f"{least}Σα": log["sum_alpha"].min(axis=1),
        f"{most}Σα²": log["sum_alpha_sq"].max(axis=1),
    }
    if result.beta or "beta" in result.recording.facts.chose:
        curves[f"{most}Σβ²"] = log["sum_beta_sq"].max(axis=1)
    _logarithmic(axes, log["step"][:, 0], curves)
    axes.set_title("Ledger")


def _logarithmic(axes: Axes, steps: np.ndarray, curves: dict[str, np.ndarray]) -> None:
    """Draw on log–log axes. A 0 cannot be shown there, so it is left out."""
    for colour, (label, values) in zip(_PALETTE, curves.items(), strict=False):
        shown = (values > 0) & (values < 1e150)
        if shown.any():
            _line(axes, steps[shown], values[shown], color=colour, label=label, lw=1.1)
    if axes.lines:
        axes.set(xscale="log", yscale="log")
    else:
        blank(axes, "nothing above 0")
