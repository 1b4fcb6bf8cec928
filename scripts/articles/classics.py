"""Rates of Q-learning, and of two ways to speed it up."""

import numpy as np

import sarl
from articles.common import by_group, curves, log_marks, slope
from articles.samples import SWEEPS, hard
from books.measure import Measure, chart


def slopes(runs=200):
    """Even-Dar and Mansour: 1/n^p gives the slope −p/2, but 1/n only −(1 − γ)."""
    model = sarl.MDP.from_outcomes([0, 0], [0, 0], [0, 0], [0.5, 0.5], [0.0, 2.0], gamma=0.8)
    figure, axes = chart(f"Polynomial and linear steps, γ = 0.8, {runs} runs", "steps", "RMS error")
    marks, measures = log_marks(10, 300_000, 19), []
    late = marks >= 10_000
    for power, theory in ((0.6, -0.3), (0.7, -0.35), (1, -0.2)):
        squares = curves(model, sarl.QLearning(step_size=f"1/n^{power}"), marks, runs) ** 2
        axes.loglog(marks, np.sqrt(squares.mean(axis=0)), label=f"p = {power}")
        own = by_group(squares[:, late], lambda own: slope(marks[late], own.mean(axis=0)) / 2)
        measures.append(Measure(f"p = {power}: slope", own, theory))
    axes.legend(frameon=False)
    return figure, measures


def speedy(runs=200):
    """On the hard MDP with one action, where the mean error under 1/n is a plain product.

    Speedy Q's reference comes from a separate simulation.
    """
    model = hard(0.9).restricted(np.tile([True, False], (5, 1)))
    slow = -7.5 * np.prod(1 - 2 / 15 / np.arange(1, 20_001))
    figure, axes = chart(f"Steps 1/n on the hard MDP, {runs} runs", "sweeps", "RMS error")
    marks, errors = log_marks(10, 20_000, 12), {}
    for name, kind in (("Q-learning", sarl.QLearning), ("Speedy Q", sarl.SpeedyQLearning)):
        values = curves(model, kind(step_size="1/n"), marks, runs, lambda Q: Q[1, 0], **SWEEPS)
        errors[name] = values - 7.5
        axes.loglog(marks, np.sqrt(np.mean(errors[name] ** 2, axis=0)), label=name)
    axes.loglog(marks, np.sqrt(91.40625 / marks), color="gray", ls=":", label="least possible")
    axes.legend(frameon=False)
    return figure, [
        Measure("Q-learning: error after 20,000 sweeps", errors["Q-learning"][:, -1], slow),
        Measure("Speedy Q: k·MSE then", 20_000 * errors["Speedy Q"][:, -1] ** 2, 102, rounding=0.5),
    ]


def zap(runs=100):
    """Devraj and Meyn's graph: Zap has the least covariance, M⁻¹ΓD⁻¹M⁻ᵀ."""
    model = sarl.MDP.from_env("sarl/SixStateGraph-v0")
    best, cells = sarl.solve(model), np.flatnonzero(model.available)
    pair = np.repeat(np.arange(36), np.diff(model.offsets))
    P = np.zeros((36, 36))
    np.add.at(P, (pair, 6 * model.next_state + best.policy[model.next_state]), model.probability)
    errors = model.reward + 0.8 * best.V[model.next_state] - best.Q.ravel()[pair]
    noise = np.bincount(pair, model.probability * errors**2, 36)[cells]
    least = (np.linalg.inv(np.eye(18) - 0.8 * P[np.ix_(cells, cells)]) ** 2 @ (18 * noise)).mean()

    figure, axes = chart(f"The six-state graph, {runs} runs", "steps", "t·MSE")
    marks, explore, scaled = log_marks(1000, 200_000, 10), sarl.FixedPolicy(), {}
    read = lambda Q: np.mean((Q.ravel()[cells] - best.Q.ravel()[cells]) ** 2)  # noqa: E731
    for name, kind in (("Q-learning, 1/n", sarl.QLearning), ("Zap", sarl.ZapQLearning)):
        scaled[name] = marks * curves(
            model, kind(step_size="1/n", explore=explore), marks, runs, read
        )
        axes.loglog(marks, scaled[name].mean(axis=0), label=name)
    axes.axhline(least, color="gray", ls=":", label="least possible")
    axes.legend(frameon=False)
    constant = sarl.diagnose(
        sarl.train(model, sarl.QLearning(explore=explore), 10**5)
    ).limits.least_gain_t
    return figure, [
        Measure("Zap: t·MSE", scaled["Zap"][:, -1], least),
        Measure(
            "the least a that gives a/t a finite variance",
            np.full(2, constant),
            45,
            rounding=1e-6,
        ),
    ]
