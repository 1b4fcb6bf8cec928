"""Predicted slopes, noise floors and variances, beside measured ones."""

import numpy as np

import sarl
from calibration.models import either, q_learning
from sarl.diagnostics.dynamics import WINDOW, fit_slope
from sarl.training.run import data_of

STEPS = 10**6


def rates(first):
    """Predicted rates.

    Each row sets one run's prediction beside other seeds, on four Garnets at γ = 0.8. Slopes are
    measured on 20 runs of 10⁶ steps, and noise floors on 6. Variances, summed over the cells, are
    measured on 200 runs of 100,000 steps, which leaves them uncertain by up to 10%.
    """
    yield "quantity", "step size", "predicted over measured"
    for quantity, ratio, steps in (
        ("slope", _slope, ["1/n^0.6", "1/n^0.8", "1/n"]),
        ("noise floor", _floor, ["0.01", "0.2"]),
        ("variance", _variance, ["1/n^0.7", "10/(9+n)"]),
        ("variance of the average", _variance_of_average, ["1/n^0.65"]),
    ):
        for step in steps:
            ratios = [ratio(either(n), q_learning(step_size=step)) for n in range(first, first + 4)]
            yield quantity, f"`{step}`", f"{min(ratios):.2f} to {max(ratios):.2f}"


def _slope(model, learner) -> float:
    judged, *others = (sarl.train(model, learner, STEPS, seed=seed) for seed in range(21))
    logs = (data_of(run).checkpoints for run in others)
    windows = (log[log["step"] >= STEPS / WINDOW] for log in logs)
    measured = np.mean([fit_slope(rows["step"], rows["delta_max"])[0] for rows in windows])
    return sarl.diagnose(judged, budget=0).rate.predicted_slope / measured


def _floor(model, learner) -> float:
    """The measured floor is the geometric mean of ‖Δ‖∞ at 80 late checkpoints of each run."""
    late = list(range(210_000, STEPS + 1, 10_000))
    runs = (sarl.train(model, learner, STEPS, seed=seed, checkpoints=late) for seed in range(6))
    errors = np.concatenate([data_of(run).checkpoints["delta_max"] for run in runs])
    rate = sarl.diagnose(sarl.train(model, learner, STEPS, seed=10), budget=0).rate
    return rate.floor / np.exp(np.log(errors).mean())


def _variance(model, learner) -> float:
    runs = [sarl.train(model, learner, 100_000, seed=seed, checkpoints=1) for seed in range(201)]
    measured = np.var([run.Q for run in runs[1:]], axis=0, ddof=1)
    return sarl.diagnose(runs[0], budget=0).limits.variance_now.sum() / measured.sum()


def _variance_of_average(model, learner) -> float:
    return _variance(model, learner.replace(average=True))
