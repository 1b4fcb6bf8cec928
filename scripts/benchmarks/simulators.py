"""The compiled simulators.

These are whole `train` calls of default Q-learning on bins: 5·10⁶ steps compiled, and 20,000 live.
The plain loop has the same bins. Equal tables are counted between the two engines, for three
learners, three seeds and two kinds of bins.
"""

import itertools
import warnings
from functools import partial

import gymnasium
import numpy as np

import sarl
from benchmarks.table import Header, rounded, seconds

LONG, SHORT = 5 * 10**6, 20_000
TASKS = [
    ("MountainCar-v0", {"bins": 40}),
    ("CartPole-v1", {"bins": 8}),
    ("Blackjack-v1", None),
    ("Acrobot-v1", {"bins": 4}),
    ("Pendulum-v1", {"bins": 15, "actions": 5}),
]


def made(name, options, **more):
    return sarl.Binned(name, **options, **more) if options else gymnasium.make(name)


def plain_loop(name, cuts, alpha=0.1, epsilon=0.3, gamma=0.99):
    env, rng = gymnasium.make(name), np.random.default_rng(1)
    edges = [np.array(cut) for cut in cuts.edges] if cuts else None
    levels = cuts.levels if cuts and cuts.levels is not None else range(env.action_space.n)
    shape = [len(cut) + 1 for cut in edges] if cuts else [part.n for part in env.observation_space]
    Q = np.zeros((*shape, len(levels)))

    def binned(seen):
        return tuple([cut.searchsorted(x, "right") for cut, x in zip(edges, seen, strict=True)])

    cell = binned if cuts else tuple
    state = cell(env.reset(seed=0)[0])
    for _ in range(SHORT):
        explore = rng.random() < epsilon
        action = int(rng.integers(len(levels))) if explore else int(np.argmax(Q[state]))
        seen, reward, terminated, truncated, _ = env.step(levels[action])
        after = cell(seen)
        target = reward if terminated else reward + gamma * np.max(Q[after])
        Q[state][action] += alpha * (target - Q[state][action])
        state = cell(env.reset()[0]) if terminated or truncated else after


def equal_tables(name, options):
    learners = sarl.QLearning(), sarl.SARSALambda(), sarl.MonteCarloControl()
    placings = [{}, {"sample": 3000}] if options else [{}]
    for learner, seed, placing in itertools.product(learners, range(3), placings):
        train = partial(sarl.train, made(name, options, **placing), learner, SHORT // 4, seed=seed)
        yield np.array_equal(train(engine="compiled").Q, train(engine="live").Q)


def rows():
    warnings.simplefilter("ignore", sarl.Notice)
    warnings.filterwarnings("ignore", ".*out of date")
    yield Header(["task", "compiled, times the plain loop's speed", "live", "equal tables"])
    for name, options in TASKS:
        env, same = made(name, options), list(equal_tables(name, options))
        plain, live, compiled = seconds(
            partial(plain_loop, name, env.cuts if options else None),
            partial(sarl.train, env, steps=SHORT, engine="live"),
            partial(sarl.train, env, steps=LONG, engine="compiled"),
            repeats=2,
        )
        ratios = plain / SHORT * LONG / compiled, plain / live
        yield name, *map(rounded, ratios), f"{sum(same)} of {len(same)}"
