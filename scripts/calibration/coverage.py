"""How often `sarl.intervals` and the policy's value hold the truth, family by family."""

from collections import defaultdict

import gymnasium
import numpy as np

import sarl
from calibration.models import hidden
from sarl.diagnostics.counted import policy_value_of
from sarl.diagnostics.evidence import Evidence
from sarl.extend import Learner
from sarl.training.run import data_of
from sarl_envs.garnet import Garnet
from sarl_envs.grids import Grid

HELD_OUT, SEEDS, AMPLE = 1000, 20, 100
METHODS = "default", "counted", "random scaling", "policy's value"


def grid(side: int, slip: float, **rewards) -> sarl.MDP:
    """Return an open square, to be crossed from corner to corner."""
    rows = ["S".ljust(side, "."), *["." * side] * (side - 2), "G".rjust(side, ".")]
    return Grid(rows, slip=slip, **rewards).model


def near_ties(states: int, actions: int, gap: float, seed: int) -> sarl.MDP:
    """Return a model whose actions lead to the same states, and pay nearly alike, with noise."""
    rng = np.random.default_rng(seed)
    state, action, after = np.indices((states, actions, states)).reshape(3, -1)
    chance = rng.dirichlet(np.full(states, 0.5), states)[state, after]
    reward = (rng.random((states, 1)) + gap * rng.random((states, actions)))[state, action]
    return sarl.MDP.from_outcomes(state, action, after, chance, reward, reward_sd=1 + 0 * reward)


def chain(length: int, slip: float) -> sarl.MDP:
    """Return a row in which going on pays 10 at the far end, and going back to the start pays 2."""
    state, action, slipped = np.indices((length, 2, 2)).reshape(3, -1)
    back = action != slipped
    after = np.where(back, 0, np.minimum(state + 1, length - 1))
    reward = np.where(back, 2.0, 10.0 * (state == length - 1))
    chance = np.where(slipped, slip, 1 - slip)
    return sarl.MDP.from_outcomes(state, action, after, chance, reward, start=0)


def families(held_out: bool) -> dict[str, list[tuple[object, Learner, int]]]:
    """Return each family's tasks, as an environment, a learner and the steps."""
    make, cost = gymnasium.make, {"step_reward": -1, "goal_reward": -1}
    far, near = sarl.QLearning(gamma=0.99), sarl.QLearning(gamma=0.9)
    if not held_out:
        return {
            "grids, cost": [(grid(20, 0.2, **cost), far, 10**6)],
            "grids, prize": [(grid(15, 2 / 3), far, 10**6)],
            "near ties": [(near_ties(5, 4, 0.01, 0), near, 10**5)],
            "chains": [(make("sarl/RiverSwim-v0"), sarl.QLearning(gamma=0.95), 20_000)],
            "toy text": [(make("FrozenLake-v1"), far, 10**5)],
        }
    return {
        "grids": [
            (grid(15, 0.4, **cost), far, 200_000),
            (grid(20, 0.1), far, 10**6),
            (grid(30, 2 / 3, **cost), far, 10**6),
            (grid(30, 0.3), far, 10**6),
        ],
        "chains": [
            (chain(8, 0.2), far, 10**6),
            (chain(6, 0.2), far.replace(explore=sarl.EpsilonGreedy(0.1)), 20_000),
            (make("sarl/Forest-v0"), near, 10**5),
            (make("sarl/RandomWalk19-v0"), sarl.TD0(gamma=1), 10**5),
        ],
        "near ties": [
            (near_ties(10, 8, 0.0, 1), near, 10**5),
            (near_ties(20, 3, 0.02, 2), far, 10**6),
            (near_ties(3, 2, 0.05, 3), near, 10**4),
        ],
        "Garnets": [
            (Garnet(30, 4, 3, seed=HELD_OUT, rewards="pair").model, far, 10**5),
            (Garnet(200, 5, 10, seed=HELD_OUT, reward_sd=0.5).model, near, 10**6),
        ],
        "toy text": [
            (make("FrozenLake8x8-v1"), far, 10**6),
            (make("CliffWalkingSlippery-v1"), far, 200_000),
            (make("Taxi-v4", is_rainy=True), far, 10**6),
            (make("Blackjack-v1", sab=False), sarl.QLearning(gamma=1), 200_000),
        ],
    }


def _judged(run: sarl.Run, method: str | None) -> np.ndarray:
    """Return rows of each cell's error, width, whether it is covered, and whether it is ample."""
    data, table = data_of(run), sarl.intervals(run, method=method)
    truth, visits = data.exact[data.reachable], data.ledger["visits"][data.reachable]
    inside = (table["low"] <= truth) & (truth <= table["high"])
    return np.array(
        [table["estimate"] - truth, table["high"] - table["low"], inside, visits >= AMPLE]
    )


def _judged_policy(run: sarl.Run) -> np.ndarray:
    """Return the same for the policy's value, with the model hidden."""
    if isinstance(value := policy_value_of(Evidence(data_of(hidden(run)), budget=0)), str):
        return np.array([[np.nan], [np.nan], [0], [1]])
    truth = run.model.start @ sarl.evaluate(run.model, run.policy, run.learner.gamma)
    inside = value.low - 1e-9 <= truth <= value.high + 1e-9
    return np.array([[value.value - truth], [value.high - value.low], [inside], [1]])


def _summary(tasks: list[np.ndarray]) -> tuple[float, list[float], float]:
    """Return the coverage, each task's width and the share given, from seeds × rows × cells."""
    covered, widths, shares = [], [], []
    for task in tasks:
        error, width, inside, ample = task.transpose(1, 0, 2)
        given = ~np.isnan(width)
        covered += [row[kept].mean() for row, kept in zip(inside, given, strict=True) if kept.any()]
        shares.append(given[ample > 0].mean())
        if (often := given.sum(axis=0) >= SEEDS / 2).any():
            needed = 2 * np.nanquantile(np.where(given, abs(error), np.nan)[:, often], 0.95, axis=0)
            widths.append(np.nanmedian(width[:, often] / np.maximum(needed, 1e-12)))
    return np.mean(covered), widths, np.mean(shares)


def _task(env, learner, steps, first) -> dict[str, np.ndarray]:
    """Return, for each method, what each seed gave."""
    rows = defaultdict(list)
    for seed in range(first, first + SEEDS):
        options = {"seed": seed, "checkpoints": 1, "count_transitions": True}
        run = sarl.train(env, learner, steps, **options)
        rows["default"].append(_judged(run, None))
        rows["counted"].append(_judged(run, "counted"))
        if not learner.predicts:
            rows["policy's value"].append(_judged_policy(run))
        plain = learner.replace(step_size="1/n^0.6", average="uniform")
        run = sarl.train(env, plain, steps, **options)
        rows["random scaling"].append(_judged(run, "random-scaling"))
    return {method: np.array(judged) for method, judged in rows.items()}


def coverage(first):
    """Intervals.

    These are 95% intervals, on 20 seeds of each of 17 tasks. The learner is the default, but for
    random scaling, which has `step_size="1/n^0.6", average="uniform"`. The first rows are the share
    that hold the truth. Width is a task's median, over the width that its actual errors need.
    "Given" is the share of cells with 100 samples that get one, in the family where it is least.

    In a task that never ends only one start is seen. The interval for the policy's value leaves
    room for others, and so can be far too wide.
    """
    yield "tasks", *METHODS
    widths, shares = defaultdict(list), defaultdict(list)
    for family, tasks in families(first >= HELD_OUT).items():
        results, row = [_task(*task, first) for task in tasks], []
        for method in METHODS:
            covered, width, share = _summary([task[method] for task in results if method in task])
            row.append(f"{covered:.0%}")
            widths[method] += width
            shares[method].append(share)
        yield family, *row
    yield "median width", *(f"{np.median(widths[method]):.1f}" for method in METHODS)
    yield "greatest width", *(f"{max(widths[method]):.1f}" for method in METHODS)
    yield "given", *(f"{min(shares[method]):.0%}" for method in METHODS)
