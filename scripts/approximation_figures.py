"""Draw the theory of stochastic approximation: python scripts/approximation_figures.py [FOLDER]

The first three follow Figs. 6.3–6.5 of Zhao's Mathematical Foundations of Reinforcement Learning.
"""

import argparse
import math
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import seaborn as sns
from matplotlib.figure import Figure
from scipy import stats

import sarl
from sarl import sa

THEORY = {"color": "black", "ls": "--", "lw": 1.2}
COPIES = 2000
FIGURES = []


def figure(*titles):
    """Register a drawing, which gets an axes for each title."""
    return lambda draw: FIGURES.append((draw, titles))


def path(result, column="x", coordinate=0, run=0):
    rows = result.history.query("coordinate == @coordinate and run == @run")
    return rows.step.to_numpy(), rows[column].to_numpy()


def copies(step_size, steps):
    """Independent runs on 2x + N(0, 3²), as the coordinates of one."""

    def observe(x, rng):
        return 2 * x + 3 * rng.standard_normal(COPIES)

    return sa.robbins_monro(observe, np.zeros(COPIES), 0, step_size, steps, checkpoints=60)


def error_curve(axes, result, name, theory):
    curve = sa.mean_squared_error(result, 0)
    label = f"{name}: {curve.slope:.2f} ± {curve.standard_error:.2f} (theory {theory})"
    axes.loglog(curve.table.step[1:], curve.table.mse[1:], label=label)
    axes.set(xlabel="step", ylabel="mean squared error")


@figure("w³ − 5 with α = 1/k diverges", "Bounded or damped, it converges", "The noise")
def zhao_6_3(raw, mended, noise):
    def cubic(w, rng):
        return w**3 - 5 + rng.normal()

    with warnings.catch_warnings(action="ignore", category=sarl.Notice):
        k, w = path(sa.robbins_monro(cubic, 0.0, 0, "1/n", 50))
    raw.semilogy(k[1:], np.abs(w[1:]), "o-")
    raw.set(xlabel="step", ylabel="|w|", xticks=k[1:])
    remedies = {
        "within [0, 3]": {"bounds": (0, 3), "step_size": "1/n"},
        "α = 1/(10+k)": {"step_size": "1/(10+k)"},
    }
    for label, remedy in remedies.items():
        result = sa.robbins_monro(cubic, 0.0, steps=50, **remedy)
        mended.plot(*path(result), ".-", label=label)
    mended.axhline(5 ** (1 / 3), label="∛5", **THEORY)
    mended.set(xlabel="step", ylabel="w")
    k, w = path(result)
    noise.plot(k[1:], path(result, "g")[1][1:] - (w[:-1] ** 3 - 5), ".-")
    noise.set(xlabel="step", ylabel="η")


@figure("tanh(w − 1) from 3, with α = 1/k", "α = 1/k² stalls")
def zhao_6_4(field, paths):
    for steps in "1/k^2", "1/k":
        k, w = path(sa.robbins_monro(lambda w, rng: math.tanh(w - 1), 3.0, 0, steps, 100))
        paths.plot(k, w, label=f"α = {steps}")
    paths.axhline(1, label="root", **THEORY)
    paths.set(xlabel="step", ylabel="w")
    grid = np.linspace(0, 4, 200)
    field.plot(grid, np.tanh(grid - 1))
    corners = np.repeat(w[:8], 2)
    field.plot(corners, np.tanh(corners - 1) * np.tile([0, 1], 8), ".-", lw=0.8)
    for i in range(4):
        field.annotate(f"$w_{i + 1}$", (w[i], -0.1), ha="center")
    field.set(xlabel="w", ylabel="g(w)")


@figure("The mean of 100 points", "Distance to the mean", "Relative gradient error of SGD")
def zhao_6_5(plane, distance, relative):
    points = np.random.default_rng(0).uniform(-15, 15, (100, 2))
    centre = points.mean(axis=0)
    plane.scatter(*points.T, s=10, color="0.7")
    for size in 1, 5, 50, None:
        result = sa.gradient_descent(
            lambda w, x: w - x,
            [-20, 20],
            points,
            size,
            "1/n",
            steps=30,
            true_gradient=lambda w: w - centre,
        )
        w, label = result.history.x.to_numpy().reshape(-1, 2), f"m = {size}" if size else "batch"
        away = np.linalg.norm(w - centre, axis=1)
        plane.plot(*w.T, ".-", label=label)
        distance.plot(away, ".-", label=label)
        if size == 1:
            relative.loglog(away[:-1], path(result, "relative_error")[1][1:], "o")
            relative.loglog(np.sort(away), points.std() * 2**0.5 / np.sort(away), **THEORY)
    distance.set(xlabel="step")
    relative.tick_params(which="minor", labelbottom=False)
    relative.set(xlim=(0.9, 40), xlabel="‖w − w*‖", ylabel="‖g − ∇f‖/‖∇f‖")


@figure("A response that jumps at 2", "Binary responses: the 0.75 quantile")
def robbins_monro_1951(jump, binary):
    cases = [
        (jump, lambda x, rng: np.sign(x - 2) + rng.uniform(-2, 2), 0, 2),
        (binary, lambda x, rng: rng.exponential() <= x, 0.75, math.log(4)),
    ]
    for axes, observe, target, root in cases:
        result = sa.robbins_monro(observe, 0.5, target, "4/(4+n)", runs=8)
        for run in range(8):
            axes.semilogx(*(part[1:] for part in path(result, run=run)), lw=0.8)
        axes.axhline(root, label="root", **THEORY)
        axes.set(xlabel="step", ylabel="x")


@figure("The mean ODE", "Drift and martingale noise")
def ode_method(ode, split):
    result = sa.robbins_monro(lambda w, rng: np.tanh(w - 1) + rng.normal(), 4, 0, "2/(20+n)")
    table = sa.mean_ode(result, lambda w: np.tanh(w - 1))
    ode.plot(table.sum_alpha, table.x, label="iterates")
    ode.plot(table.sum_alpha, table.ode, label="ODE", **THEORY)
    ode.set(xlabel="Σα", ylabel="w")
    parts = sa.decompose(result, lambda w: np.tanh(w - 1))
    for name in "drift", "noise":
        split.plot(parts.step, parts[name], label=name)
    split.set(xlabel="step")


@figure("Steps a/n, with h′ = 2 and σ = 3", "Errors at a = 1/h′", "Averaging")
def variance(limit, normal, averaging):
    grid, constants = np.linspace(0.28, 2, 200), [0.35, 0.5, 0.75, 1, 1.5, 2]
    limit.plot(
        grid, [sa.asymptotic_variance(2, 9, f"{a}/n") for a in grid], label="limit", **THEORY
    )
    measured = np.array([1000 * copies(f"{a}/n", 1000).x.var() for a in constants])
    limit.errorbar(
        constants, measured, 2 * measured * (2 / COPIES) ** 0.5, fmt="o", label="± 2 s.e."
    )
    limit.set(xlabel="a", ylabel="n·Var")
    normal.hist(copies("0.5/n", 1000).x * 1000**0.5, 40, density=True)
    grid = np.linspace(-5, 5, 200)
    normal.plot(grid, stats.norm.pdf(grid, scale=1.5), label="N(0, σ²/h′²)", **THEORY)
    normal.set(xlabel="√n·x")
    for steps in "0.5/n", "0.5/n^0.7":
        spread = copies(steps, 20_000).history.query("step > 0").groupby("step").average.var()
        averaging.semilogx(spread.index, spread * spread.index, label=f"α = {steps}")
        averaging.axhline(sa.asymptotic_variance(2, 9, steps, average=True), **THEORY)
    averaging.set(xlabel="step", ylabel="n·Var(average)", ylim=(0, 5.5))


@figure("A field that is no gradient")
def lyapunov(axes):
    jacobian = np.array([[1.0, 2.0], [-1.0, 1.5]])

    def observe(x, rng):
        return x @ jacobian.T + rng.standard_normal((COPIES, 2)) * [1, 2]

    ends = sa.robbins_monro(observe, np.zeros((COPIES, 2)), 0, "1/n").x * 1000**0.5
    axes.scatter(*ends.T, s=4, alpha=0.5)
    angle = np.linspace(0, 2 * np.pi, 200)
    circle = stats.chi2.ppf(0.95, 2) ** 0.5 * np.array([np.cos(angle), np.sin(angle)])
    limit = sa.asymptotic_variance(jacobian, np.diag([1, 4]))
    axes.plot(*np.linalg.cholesky(limit) @ circle, label="Lyapunov, 95%", **THEORY)
    axes.plot(*np.linalg.cholesky(np.cov(ends.T)) @ circle, "C1", label="measured, 95%")
    axes.set(xlabel="√n·x₁", ylabel="√n·x₂")


@figure("Slopes of the mean squared error")
def rates(axes):
    for slope, name, theory in (1, "ah′ = 1", "−1"), (0.2, "ah′ = 0.2", "−0.4"):
        result = sa.robbins_monro(
            lambda x, rng, h=slope: h * x + rng.normal(), 1.0, 0, "1/n", runs=500
        )
        error_curve(axes, result, name, theory)
    result = sa.kiefer_wolfowitz(
        lambda x, rng: x * x / 2 + math.sin(x) ** 3 / 6 + rng.normal(),
        1.0, "1/n", "0.5/n^(1/6)", runs=500,
    )  # fmt: skip
    error_curve(axes, result, "Kiefer–Wolfowitz", "−2/3")


@figure("Bias of a difference of x³", "Its variance", "Common random numbers")
def finite_differences(bias, spread, common):
    def estimates(objective, c, **options):
        result = sa.kiefer_wolfowitz(objective, 0.0, 1e-300, c, 10_000, **options)
        return result.history.g[1:]

    def turning(x, rng):
        return math.cos(x) * rng.normal() + math.sin(x) * rng.normal()

    widths = np.geomspace(0.1, 1.5, 8)
    cubic = [estimates(lambda x, rng: x**3 + 0.01 * rng.normal(), c) for c in widths]
    bias.loglog(widths, [g.mean() for g in cubic], "o")
    bias.loglog(widths, widths**2, label="c²", **THEORY)
    spread.loglog(widths, [g.var() for g in cubic], "o")
    spread.loglog(widths, 0.01**2 / (2 * widths**2), label="σ²/2c²", **THEORY)
    shared = [estimates(turning, c, common_random_numbers=True).var() for c in widths]
    common.plot(
        np.cos(2 * widths), np.divide(shared, [estimates(turning, c).var() for c in widths]), "o"
    )
    common.plot([-1, 1], [2, 0], label="1 − ρ", **THEORY)
    common.set(xlabel="ρ", ylabel="variance, common over independent")
    bias.set(xlabel="c")
    spread.set(xlabel="c")


@figure("One budget in 50 dimensions", "The start decides the basin")
def spsa(budget, wells):
    for method, steps, cost in (sa.kiefer_wolfowitz, "0.5/n", 100), (sa.spsa, "1/(100+n)", 2):
        result = method(
            lambda x, rng: x @ x + 0.1 * rng.normal(),
            np.ones(50),
            steps,
            "0.1/n^0.101",
            4000 // cost,
        )
        away = np.linalg.norm(result.history.x.to_numpy().reshape(-1, 50), axis=1)
        budget.semilogy(cost * np.arange(len(away)), away, label=result.method)
    budget.set(xlabel="evaluations", ylabel="distance to the optimum")
    for start in -1.6, -0.6, -0.2, 0.2, 0.6, 1.6:
        result = sa.spsa(lambda x, rng: (x * x - 1) ** 2 + 0.1 * rng.normal(), start, steps=300)
        wells.plot(*path(result), color="C0" if start < 0 else "C1")
    wells.set(xlabel="step", ylabel="x, on (x² − 1)²")


@figure("The multi-variable process", "Q-learning on FrozenLake, replayed")
def dvoretzky(conditions, replay):
    cases = {
        "the conditions hold": (0.5, "1/n^0.7"),
        "one Σα is finite": (0.5, {2: "0.25/n^2", "default": "1/n^0.7"}),
        "no contraction": (1.0, "1/n^0.7"),
    }
    for label, (gamma, steps) in cases.items():

        def process(delta, k, rng, gamma=gamma):
            return sa.Move(gamma * delta.max() + 0.1 * rng.normal(), cells=rng.integers(3))

        k, norm = path(sa.dvoretzky(process, np.full(3, 5.0), steps, steps=10_000), "delta_max")
        conditions.loglog(k[1:], norm[1:], label=label)
    conditions.set(xlabel="step", ylabel="‖Δ‖∞")

    env = gym.make("FrozenLake-v1")
    model = sarl.MDP.from_env(env)
    exact, live = sarl.solve(model, 0.9).Q, model.reachable()
    agent = sarl.Agent(env, sarl.QLearning(gamma=0.9, step_size="1/n^0.7", initial=1.0), seed=0)
    state, _ = env.reset(seed=0)
    moves, deltas = [], [agent.Q - exact]
    for _ in range(5000):
        action = agent.act(state)
        following, reward, terminated, truncated, _ = env.step(action)
        target = reward + (0 if terminated else 0.9 * agent.Q[following].max())
        moves.append(sa.Move(target - exact[state, action], cells=(state, action)))
        agent.observe(state, action, reward, following, terminated, truncated)
        deltas.append(agent.Q - exact)
        state = env.reset()[0] if terminated or truncated else following
    result = sa.dvoretzky(lambda delta, k, rng: moves[k - 1], deltas[0], "1/n^0.7", steps=5000)
    again = result.history.x.to_numpy().reshape(-1, *exact.shape)
    replay.plot(np.abs(np.array(deltas)[:, live]).mean(axis=1), lw=4, label="Q-learning")
    replay.plot(np.abs(again[:, live]).mean(axis=1), label="Dvoretzky process", **THEORY)
    replay.set(xlabel="step", ylabel="mean |Δ| over reachable cells")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path(__file__).parents[1] / "figures"
    )
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    sns.set_theme("paper", "whitegrid", "colorblind")
    for draw, titles in FIGURES:
        canvas = Figure(figsize=(4 * len(titles) + 1, 3.6), layout="constrained")
        panels = canvas.subplots(1, len(titles), squeeze=False)[0]
        draw(*panels)
        for axes, title in zip(panels, titles, strict=True):
            axes.set_title(title)
            if axes.get_legend_handles_labels()[0]:
                axes.legend()
        canvas.savefig(file := folder / f"approximation_{draw.__name__}.png", dpi=130)
        print(file)


if __name__ == "__main__":
    main()
