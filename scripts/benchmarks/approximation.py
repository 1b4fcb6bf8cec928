"""Stochastic approximation.

The loop is `x = x - (1 / n) * observe(x, rng)` on 2(x − 1) + N(0, 1). It keeps no ledger, average
or history, and `sarl.sa.robbins_monro` keeps all three; their results are equal.

SPSA minimises s·Σhᵢxᵢ² plus normal noise in 5 dimensions, with h from 0.5 to 1.5, from
x = (1, …, 1), for s = 0.001, 0.01, …, 1,000 and ten seeds each. sarl takes 500 steps. noisyopt has
its default steps, and as many unpaired evaluations as sarl used, calibration included.
"""

import warnings
from contextlib import suppress

import numba
import numpy as np

from benchmarks.table import Header, rounded, seconds
from sarl import sa

SCALES = 10.0 ** np.arange(-3, 4)
CURVATURES = np.linspace(0.5, 1.5, 5)
SEEDS = 10


def scalar(x, rng):
    return 2 * (x - 1) + rng.normal()


def vector(x, rng):
    return 2 * (x - 1) + rng.standard_normal(10)


def plain(observe, x, steps):
    rng = np.random.default_rng(0)
    for n in range(1, steps + 1):
        x = x - (1 / n) * observe(x, rng)
    return x


def speed(name, observe, x0, steps):
    jitted, ends = numba.njit(observe), {}
    loop, python, machine = seconds(
        lambda: ends.update(loop=plain(observe, x0, steps)),
        lambda: ends.update(python=sa.robbins_monro(observe, x0, 0, "1/n", steps).x),
        lambda: ends.update(machine=sa.robbins_monro(jitted, x0, 0, "1/n", steps).x),
    )
    assert all(np.array_equal(end, ends["loop"]) for end in ends.values())
    return name, rounded(loop / python), rounded(loop / machine)


def peer_distance(objective, evaluations, seed):
    from noisyopt import minimizeSPSA

    rng = np.random.default_rng(seed)
    np.random.seed(seed)  # noqa: NPY002 (noisyopt draws from the global generator)
    with np.errstate(all="ignore"):
        found = minimizeSPSA(
            lambda x: objective(x, rng), np.ones(5), niter=evaluations // 2, paired=False
        )
        return np.nan_to_num(np.linalg.norm(found.x), nan=np.inf)


def accuracy(name, deviation):
    problems = [
        (lambda x, rng, s=s: s * (CURVATURES * x) @ x + deviation(s) * rng.normal(), seed)
        for s in SCALES
        for seed in range(SEEDS)
    ]
    results = [sa.spsa(f, np.ones(5), steps=500, seed=seed) for f, seed in problems]
    ours, baseline = np.median([np.linalg.norm(result.x) for result in results]), "not installed"
    with suppress(ImportError), warnings.catch_warnings(action="ignore"):
        pairs = zip(problems, results, strict=True)
        distances = [peer_distance(f, result.evaluations, seed) for (f, seed), result in pairs]
        baseline = f"{np.median(distances):.2g}"
    return name, f"{ours:.2g}", baseline


def rows():
    yield Header(["speed, times a Python loop's", "a plain function", "a Numba function"])
    yield speed("one coordinate", scalar, 0.0, 1_000_000)
    yield speed("ten coordinates", vector, np.zeros(10), 200_000)
    yield Header(["SPSA's median distance from the optimum", "sarl", "noisyopt"])
    yield accuracy("noise of deviation 1", lambda s: 1.0)
    yield accuracy("noise of deviation s", lambda s: s)
