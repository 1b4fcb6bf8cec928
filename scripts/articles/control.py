"""Regret, and two time scales."""

import gymnasium
import numba
import numpy as np

import sarl
import sarl_envs  # noqa: F401
from articles.common import Bound, log_marks, slope
from books.measure import Measure, chart


def deep_sea(runs=3, depth=20, episodes=10**6):
    """Each run has a sea of its own."""
    figure, axes = chart(f"DeepSea of depth {depth}, {runs} runs", "episodes", "regret")
    marks, measures = log_marks(episodes / 10**4, episodes, 21), []
    for name, learner, colour in (
        ("UCB", sarl.UCBQLearning(), "C0"),
        ("ε-greedy", sarl.QLearning(explore=sarl.EpsilonGreedy()), "C1"),
    ):
        seas = (gymnasium.make("sarl/DeepSea-v0", depth=depth, seed=seed) for seed in range(runs))
        options = {"episodes": episodes, "checkpoints": marks.tolist()}
        own = [sarl.train(sea, learner, seed=s, **options).history for s, sea in enumerate(seas)]
        for i, history in enumerate(own):
            axes.loglog(marks, history["regret"], color=colour, label=None if i else name)
        returns = np.array([history["greedy_return"].iloc[-1] for history in own])
        whole, late = (
            np.mean([slope(marks[part], history["regret"][part]) for history in own])
            for part in (slice(None), slice(-6, None))
        )
        if name == "UCB":
            measures += [
                Measure("UCB: greedy return", returns, 0.99, rounding=1e-9),
                Bound("UCB: regret's slope over four decades", whole, "<", 0.7),
                Bound("UCB: regret's slope in the last decade", late, "<", 0.7),
            ]
        else:
            measures += [
                Bound("ε-greedy: greedy return", returns.mean(), "<", 0.99),
                Bound("ε-greedy: regret's slope over four decades", whole, ">", 0.7),
            ]
    axes.legend(frameon=False)
    return figure, measures


def actor_critic(runs=20):
    """The loss of the answer's greedy policy, and of the actor's own."""
    figure, axes = chart(f"Actor–critic, {runs} runs", "steps", "mean policy loss")
    marks, measures = log_marks(1000, 10**6, 16).tolist(), []
    for name in ("FrozenLake-v1", "sarl/ZhaoGrid-v0"):
        model = sarl.MDP.from_env(name)
        V = sarl.solve(model).V
        best = model.start @ V
        scale = min(np.abs(V).max(), best - model.start @ sarl.evaluate(model, None))
        gaps, own_gaps = [], []
        for seed in range(100, 100 + runs):
            run = sarl.train(model, sarl.ActorCritic(), 10**6, seed=seed, checkpoints=marks)
            odds = np.exp(run.memory["explorer.actor.values"] / run.learner.temperature)
            actor = odds / odds.sum(axis=1, keepdims=True)
            gaps.append(run.history["policy_gap"])
            own_gaps.append(best - model.start @ sarl.evaluate(model, actor))
        axes.semilogx(marks, np.mean(gaps, axis=0) / scale, label=name)
        measures += [
            Bound(f"{name}: worst loss, greedy", np.max(gaps, axis=0)[-1] / scale, "<", 0.02),
            Bound(f"{name}: worst loss, the actor's", max(own_gaps) / scale, "<", 0.02),
        ]
    axes.legend(frameon=False)
    return figure, measures


@numba.njit
def coupled(x, rng):
    """With one step for both it runs away. With x₀ held at its root 2x₁, g₁ is x₁."""
    return np.array([x[0] - 2 * x[1] + rng.normal(), 2 * x[0] - 3 * x[1] + rng.normal()])


def time_scales(runs=400):
    """Konda and Tsitsiklis (2004): the slow part's variance is as if the fast were solved.

    Its noise is then η₁ − 2η₀, of variance 5, and its slope 1, so n·Var → 5·a²/(2a − 1) for a/n.
    """
    options = {"steps": 200_000, "runs": runs, "checkpoints": 40}
    steps = {"step_size": "1/(1+n)^0.55", "slow_step": "1/(100+n)"}
    result = sarl.sa.two_time_scales(coupled, [1.0, 1.0], slow=1, **steps, **options)
    figure, axes = chart(f"Two time scales, {runs} runs", "steps", "mean square of the slow part")
    slow = result.history.query("coordinate == 1 and step > 0")
    squares = (slow["x"] ** 2).groupby(slow["step"]).mean()
    axes.loglog(squares, label="measured")
    axes.loglog(squares.index, 5 / squares.index, color="gray", label="5/n")
    axes.legend(frameon=False)
    return figure, [Measure("n·Var of the slow part", 200_000 * result.x[:, 1] ** 2, 5.0)]
