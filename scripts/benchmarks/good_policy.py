"""Time until the policy is within 1%.

The tasks are those of `scripts/defaults.py`. sarl has no flags. The plain loop gets
the best of five settings for each task, and its search for that one is free: (α, ε) = (0.1, 0.1),
(0.1, 0.3), (0.5, 0.1), (0.02, 0.3) and (0.1, 1). Each side's steps are those after which its greedy
policy is first within 1% of the best, looked at ten times a decade, as the median of three seeds.
A side that needs over 3·10⁶ steps counts as never getting there.

sarl's time is that of making the environment and of a whole `train` call of so many steps, in a
process that has trained before. The plain loop's steps are counted on the same algorithm compiled,
whose random ties help it. Its time is that of making the environment, and of so many of its real
steps, none of which is charged more than one on FrozenLake. On live tasks it has a dict of lists.

A call of `train` costs at least 10 ms, so sarl is no sooner where a few hundred steps will do. On
the middling tasks the steps are a fifth of its time, and the exact log is over half. The live tasks
are small, with a cheap `step`, so adapting them is much of sarl's time. None was derived.
"""

import math
import statistics
import warnings
from functools import partial

import gymnasium
import numpy as np
from defaults import judged, model_of, table_on
from suite.tasks import DESIGN, HELD_OUT

import sarl
from benchmarks.plain import plain_q_learning, q_learning_with_lists
from benchmarks.table import Header, rounded, seconds
from sarl.gym.model_env import ModelEnv

SETTINGS = [(0.1, 0.1), (0.1, 0.3), (0.5, 0.1), (0.02, 0.3), (0.1, 1.0)]
SEEDS, MOST, TIMED = range(100, 103), 3 * 10**6, 2000
GRID = sorted({round(10 ** (k / 10)) for k in range(15, 65)} | {MOST})


def steps_until_good(make, learner, model, most=MOST):
    """Return the median steps until the greedy policy is within 1%, or ∞."""
    best, starts = sarl.solve(model, learner.gamma), model.start > 0
    largest = np.abs(best.Q[model.reachable()]).max()
    possible = abs(model.start[starts] @ best.V[starts])
    allowed = 0.01 * (possible if possible > 1e-9 * largest else largest)

    def is_good(run):
        return judged(model, best, table_on(model, run))[0] <= 0.01

    def steps(seed):
        if isinstance(make, type):  # live, so its history has no gap
            run = sarl.train(make, learner, most, seed=seed, checkpoints=GRID, stop=is_good)
            return run.steps if run.stop_reason == "stopped" else math.inf
        run = sarl.train(model, learner, min(most, 1000), seed=seed, checkpoints=GRID)
        while not (good := run.history["policy_gap"] <= allowed).any():
            if run.steps >= most:
                return math.inf
            run = sarl.resume(run, min(4 * run.steps, most - run.steps))
        return int(run.history["step"][good].min())

    first = [steps(seed) for seed in SEEDS[:2]]
    return math.inf if min(first) == math.inf else statistics.median([*first, steps(SEEDS[2])])


def plain_steps(model, gamma):
    least = math.inf
    for alpha, epsilon in SETTINGS:
        learner = sarl.QLearning(gamma=gamma, step_size=alpha, explore=sarl.EpsilonGreedy(epsilon))
        least = min(least, steps_until_good(None, learner, model, min(least, MOST)))
    return least


def plain_loop(make):
    if isinstance(make, type):
        return partial(q_learning_with_lists, make(), make.n_actions, TIMED)
    made = make()
    return partial(plain_q_learning, ModelEnv(made) if isinstance(made, sarl.MDP) else made, TIMED)


def times(make, gamma):
    """Return the steps and the seconds of sarl, and then of the plain loop."""
    model, learner = model_of(make), sarl.QLearning(gamma=gamma)
    ours, theirs = steps_until_good(make, learner, model), plain_steps(model, gamma)
    if math.inf in (ours, theirs):
        return ours, math.inf, theirs, math.inf
    whole, making, *loops = seconds(
        lambda: sarl.train(make(), learner, ours),
        make,
        plain_loop(make),
        plain_loop(partial(gymnasium.make, "FrozenLake-v1")),
    )
    return ours, whole, theirs, making + theirs * min(loops) / TIMED


def summary(kind, measured):
    ratios = [theirs / ours for _, ours, _, theirs in measured if max(ours, theirs) < math.inf]
    never = [(row[0] == math.inf, row[2] == math.inf) for row in measured]
    low, median, high = np.percentile(ratios, [25, 50, 75])
    alone = (never.count(who) for who in ((False, True), (True, False), (True, True)))
    return kind, len(ratios), f"{rounded(median)}×", f"{rounded(low)}× to {rounded(high)}×", *alone


def rows():
    warnings.simplefilter("ignore", sarl.Notice)
    measured = {"compiled": [], "live": []}
    for task, (make, gamma) in (DESIGN | HELD_OUT).items():
        measured["live" if isinstance(make, type) else "compiled"].append(row := times(make, gamma))
        print("{}: {} steps in {:.4f} s; the plain loop {} in {:.4f} s".format(task, *row))
    yield Header(
        ["tasks", "both get there", "sarl is sooner by, median", "middle half"]
        + [f"{who} gets there" for who in ("only sarl", "only the plain loop", "neither")]
    )
    yield from (summary(kind, rows) for kind, rows in measured.items())
