"""Measure sarl.sa on hard cases: heavy tails and the intervals' coverage.

python scripts/approximation_checks.py [FIRST_SEED] [COUNT] [PART...]

The manual's figures are for the defaults. The methods were developed on seeds below 1,000.
"""

import sys
import warnings

import numpy as np

import sarl
from sarl import sa
from sarl.diagnostics.sa import root_intervals


def found(result, code):
    return [finding.message for finding in sarl.diagnose(result).findings if finding.code == code]


def tails(seeds):
    noises = {
        "normal": lambda rng: rng.normal(),
        "rare jumps": lambda rng: rng.normal() + 100 * (rng.random() < 0.01) - 1,
        "lognormal": lambda rng: rng.lognormal() - np.exp(0.5),
        **{f"t({df})": lambda rng, df=df: rng.standard_t(df) for df in (3, 2, 1.5, 1)},
    }
    for name, noise in noises.items():
        counts = [
            sum(bool(found(line(noise, seed, steps), "heavy-tails")) for seed in seeds)
            for steps in (1000, 10_000)
        ]
        print(f"{name}: heavy tails found at 1,000 and 10,000 steps in {counts}")


def line(noise, seed, steps, step_size="1/n^0.7"):
    return sa.robbins_monro(lambda x, rng: x + noise(rng), 5.0, 0, step_size, steps, seed)


def covered(results, root):
    tables = [root_intervals(table, 0.95) for table in results]
    low, high = (np.array([table[end] for table in tables]) for end in ("low", "high"))
    given, held = np.isfinite(low).sum(axis=0), ((low <= root) & (root <= high)).sum(axis=0)
    return f"by coordinate, {given} of {len(low)} intervals are given, and {held} of those cover"


def coverage(seeds):
    def linear(*slopes, mixed=False):
        size = len(slopes)
        turn = np.linalg.qr(np.tril(np.ones((size, size))))[0] if mixed else np.eye(size)
        jacobian = turn @ np.diag(slopes) @ turn.T
        return lambda x, rng: jacobian @ x + rng.normal(size=size), np.resize([3.0, -1.0], size)

    cases = {
        "line": (lambda x, rng: x + rng.normal(), 5.0),
        "tanh, skewed noise": (lambda x, rng: np.tanh(x) + rng.exponential() - 1, 2.0),
        "slope 0.5": linear(0.5),
        "slope 0.1": linear(0.1),
        "slopes 2 and 0.1": linear(2, 0.1),
        "slopes 2 and 0.1, mixed": linear(2, 0.1, mixed=True),
        "slopes 2 and 1, mixed": linear(2, 1, mixed=True),
        "slopes 3, 2, 1 and 0.3, mixed": linear(3, 2, 1, 0.3, mixed=True),
    }
    for name, (observe, x0) in cases.items():
        for steps in 1000, 10_000:
            results = (sa.robbins_monro(observe, x0, 0, "1/n^0.6", steps, seed) for seed in seeds)
            print(f"{name}, {steps} steps:", covered(results, 0))
    streams = (np.random.default_rng(seed).exponential(size=500) for seed in seeds)
    print("running mean of 500:", covered(map(sa.running_mean, streams), 1))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sarl.Notice)
    first, count = map(int, [*sys.argv[1:3], *("10000", "50")[len(sys.argv[1:3]) :]])
    parts = {part.__name__: part for part in (tails, coverage)}
    print(f"{count} seeds from {first}")
    for name in sys.argv[3:] or parts:
        parts[name](range(first, first + count))
