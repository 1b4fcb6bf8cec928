"""Count how often sarl.sa gets a problem right with no step given, and what its diagnosis says.

python scripts/approximation_defaults.py [FIRST_SEED] [COUNT] [PART OF A NAME...]

Calibration was developed on the problems in DEVELOPED_ON, and not on those in HELD_OUT. It was
developed on seeds below 10,000.
"""

import math
import sys
import warnings
from functools import partial

import numpy as np
from scipy.special import expit

import sarl
from sarl import sa
from sarl.diagnostics.sa import diagnose_approximation


def root(observe, x0, answer, within, **options):
    """Return how to run a problem, its error at a point, and the error that counts as right."""
    run = partial(sa.robbins_monro, observe, x0, **options)
    return run, lambda x: np.abs(x - np.asarray(answer)).max(), within


def fit(gradient, x0, data, answer, within, **options):
    run = partial(sa.gradient_descent, gradient, x0, data, **options)
    return run, lambda x: np.abs(x - np.asarray(answer)).max(), within


def minima(name, f, x0, below, noise=0.0, spikes=0.0, **options):
    def objective(x, rng):
        return f(x) + noise * rng.normal() + 20 * (rng.random() < spikes)

    methods = {"SPSA": sa.spsa, "KW": sa.kiefer_wolfowitz}
    return {
        f"{name}, {label}": (partial(method, objective, x0, **options), f, below)
        for label, method in methods.items()
    }


def line(slope):
    # Three deviations of the best possible estimate, 0.1/(slope·√1000).
    return root(lambda x, rng: slope * (x - 10) + 0.1 * rng.normal(), 0.0, 10, 0.01 / slope)


def regression(weights, deviations, noise, within, **options):
    def sample(rng):
        inputs = deviations * rng.normal(size=np.shape(weights))
        return inputs, np.dot(inputs, weights) + noise * rng.normal()

    def gradient(w, row):
        return (np.dot(row[0], w) - row[1]) * row[0]

    return fit(gradient, np.zeros(np.shape(weights)), sample, weights, within, **options)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def stairs(x):
    return ((np.round(x) - (12, 30)) ** 2).sum()


def waves(x):
    return math.sin(x[0]) * math.sin(x[1])


def unlike(x):
    return ((x[0] - 0.02) / 0.01) ** 2 + ((x[1] - 700) / 200) ** 2


DEVELOPED_ON = {
    **{f"line of slope {slope:g}": line(slope) for slope in (0.01, 0.1, 1, 100)},
    "y = 3x": regression(3.0, 10.0, 1.0, 0.02),
    "y = 3x, exact": regression(3.0, 10.0, 0.0, 1e-6),
    "ten weights": regression(np.arange(10.0), np.geomspace(1, 10, 10), 1.0, 0.2),
    "fifty weights": regression(np.ones(50), 3.0, 1.0, 0.1),
    "cubic": root(lambda x, rng: x**3 - 5 + rng.normal(), 0.0, 5 ** (1 / 3), 0.02),
    "tanh from afar": root(lambda x, rng: math.tanh(x - 1) + rng.normal(), 30.0, 1, 0.15),
    "logarithm": root(lambda x, rng: math.log(x) - 1 + 0.1 * rng.normal(), 20.0, math.e, 0.04),
    "yes or no": root(lambda x, rng: rng.exponential(50) <= x, 1.0, 69.3, 12, target=0.75),
    **minima("Rosenbrock", rosenbrock, [3, -3], 5, noise=1),
    **minima("spikes", lambda x: x @ x, [1, -1, 1], 0.1, noise=0.05, spikes=0.02),
    **minima("rounding", stairs, [20, 20], 2.5),
    **minima("rounding with noise", stairs, [20, 20], 2.5, noise=0.1),
    **minima("saddle", waves, [0, 0], -0.99),
    **minima("saddle with noise", waves, [0, 0], -0.99, noise=0.05),
    **minima("unlike scales", unlike, [0.05, 300], 1),
    **minima("unlike scales with noise", unlike, [0.05, 300], 1, noise=0.1),
    **minima("bowl of 10", lambda x: x @ x, np.ones(10), 0.2, noise=1),
    **minima("bowl of 50", lambda x: x @ x, np.ones(50), 1, noise=0.1, steps=1000),
}
del DEVELOPED_ON["bowl of 50, KW"]  # 100,000 evaluations a run


def logistic(within):
    weights = np.array([1.0, -0.02, 0.5])

    def sample(rng):
        inputs = np.array([rng.normal(), 50 * rng.normal(), 1.0])
        return inputs, rng.random() < expit(inputs @ weights)

    def gradient(w, row):
        return (expit(row[0] @ w) - row[1]) * row[0]

    run = partial(sa.gradient_descent, gradient, np.zeros(3), sample, batch_size=8)
    return run, lambda w: np.abs(w / weights - 1).max(), within


def linear(matrix, answer, noise, within):
    def observe(x, rng):
        return np.dot(matrix, x - answer) + noise * rng.normal(size=len(answer))

    return root(observe, np.zeros(len(answer)), answer, within)


def beale(x):
    return sum((c - x[0] + x[0] * x[1] ** k) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), 1))


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def newsvendor(order, rng):
    return order - 4 * min(order, rng.exponential(200))


def dose(x):
    return (math.log10(x[0]) + 3) ** 2 + (x[1] / 100 - 2) ** 2


def counts(rng):
    hours = rng.uniform(0, 10)
    return np.array([1, hours]), rng.poisson(math.exp(1 + 0.2 * hours))


_YEARS = np.linspace(0, 10, 30)
_TREND = list(zip(_YEARS, 5 + 2 * _YEARS, strict=True))

DEVELOPED_ON |= {
    "exponential": root(lambda x, rng: math.exp(x) - 1000 + 50 * rng.normal(), 0.0, 6.9078, 0.01),
    "falling demand": root(
        lambda price, rng: rng.poisson(500 * math.exp(-price / 2000)),
        100.0, 2000 * math.log(5), 30, target=100, decreasing=True,
    ),
    "tiny root": root(lambda x, rng: math.atan(1e4 * x - 3) + 0.3 * rng.normal(), 0.0, 3e-4, 5e-6),
    "rare event": root(lambda x, rng: rng.normal() <= x, 0.0, 1.645, 0.25, target=0.95),
    "spiral": linear([[1, 3], [-3, 1]], [5.0, -2.0], 1.0, 0.1),
    "slopes 2 and 0.1, mixed": linear([[1.05, 0.95], [0.95, 1.05]], [3.0, -1.0], 0.1, 0.1),
    "slopes 1000 and 0.01": linear([[1000, 0], [0, 0.01]], [1.0, 50.0], 0.1, 1),
    "logistic regression": logistic(0.25),
    "trend, whole batch": fit(
        lambda w, row: (w[0] + w[1] * row[0] - row[1]) * np.array([1, row[0]]),
        [0, 0], _TREND, [5, 2], 1e-3, batch_size=None, steps=200,
    ),
    "Poisson regression": fit(
        lambda w, row: (np.exp(row[0] @ w) - row[1]) * row[0], [0, 0], counts, [1, 0.2], 0.15
    ),
    "median": fit(lambda x, y: np.sign(x - y), 0.0, lambda rng: rng.normal(300, 20), 300, 3),
    "newsvendor, SPSA": (
        partial(sa.spsa, newsvendor, 50.0, bounds=(0, None)), lambda x: abs(x - 277.3), 40
    ),
    **minima("Beale", beale, [1, 1], 0.1, noise=0.01),
    **minima("Himmelblau with spikes", himmelblau, [0, 0], 0.5, noise=0.5, spikes=0.05),
    **minima("ridge", lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [1, 0], -0.24),
    **minima("hilltop", lambda x: np.cos(x).sum(), [0, 0, 0], -2.9, noise=0.1),
    **minima("kinks", lambda x: np.abs(x - (3, -40)).sum(), [0, 0], 0.2, noise=0.1),
    **minima(
        "whole and real", lambda x: (round(x[0]) - 7) ** 2 + 1e4 * (x[1] - 0.3) ** 2, [0, 0], 1.1
    ),
    **minima("dose", dose, [0.1, 50], 0.1, noise=0.05, bounds=([1e-5, 0], [1, 1000])),
}  # fmt: skip


def booth(x):
    return (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2


def branin(x):
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * math.pi**2) + 5 * x[0] / math.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x[0]) + 10


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def powell(x):
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def sales(price, rng):
    return price * rng.poisson(1000 * math.exp(-price / 40))


def stock_and_flow(x, rng):
    return np.array([x[0] ** 3 + x[1] - 10, 50 * x[1] - 20 * x[0] - 60]) + rng.normal(size=2)


_FACTOR = np.tril(np.ones((5, 5)))

HELD_OUT = {
    "square root": root(
        lambda x, rng: math.sqrt(x) * rng.gamma(10, 0.1), 1.0, 900, 60, target=30, bounds=(0, None)
    ),
    "dose and response": root(
        lambda x, rng: rng.random() < expit((x - 0.04) / 0.005), 0.0, 0.04, 0.0015, target=0.5
    ),
    "interest rate": root(
        lambda r, rng: rng.normal(100, 10) * sum((1 + r) ** -k for k in range(1, 11)),
        0.5, 0.05, 0.003, target=772.17, decreasing=True,
    ),
    "far root": root(lambda x, rng: (x - 1e6) / 1e4 + rng.standard_t(4), 0.0, 1e6, 2000),
    "two equations": root(stock_and_flow, [0, 0], [2, 2], 0.02),
    "five coupled": linear(_FACTOR @ _FACTOR.T, np.arange(5.0), 0.1, 0.1),
    "small inputs": regression(np.array([200.0, -50.0]), 0.01, 0.1, 1.5),
    "best price, SPSA": (partial(sa.spsa, sales, 10.0, maximize=True), lambda x: abs(x - 40), 3),
    **minima("Booth", booth, [-8, 9], 0.1, noise=1),
    **minima("Branin with spikes", branin, [0, 0], 0.398 + 0.2, noise=0.1, spikes=0.02),
    **minima("camel from its saddle", camel, [0, 0], -1.0, noise=0.02),
    **minima("Powell", powell, [3, -1, 0, 1], 0.5, noise=0.1),
    **minima(
        "lots of ten", lambda x: ((np.floor(x / 10) - (5, -3, 8)) ** 2).sum(), [0, 0, 0], 2.5
    ),
    **minima(
        "ohms and farads", lambda x: np.log(x / (4700, 1e-6)) @ np.log(x / (4700, 1e-6)),
        [1000, 5e-6], 0.05, noise=0.02, bounds=([1, 1e-9], [1e6, 1e-3]),
    ),
}  # fmt: skip


def report(name, problem, seeds):
    """Print a problem's line. Return the runs that end right, and the others with an alarm."""
    run, error, limit = problem
    errors, alarmed, calls = [], [], []
    for seed in seeds:
        try:
            result = run(seed=seed)
        except (ArithmeticError, ValueError):
            errors.append(math.inf)
            alarmed.append(True)
            continue
        errors.append(error(result.x))
        alarmed.append(any(finding.alarm for finding in diagnose_approximation(result).findings))
        calls.append(result.evaluations)
    right, alarmed = np.array(errors) < limit, np.array(alarmed)
    print(
        f"{name:32} right in {right.sum():3} (median {np.median(errors):9.3g}, limit {limit:g}); "
        f"alarms in {alarmed[right].sum()} of those and {alarmed[~right].sum()} of the others; "
        f"{np.median(calls):,.0f} calls",
        flush=True,
    )
    return right.sum(), alarmed[~right].sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore", sarl.Notice)
    first, count = map(int, [*sys.argv[1:3], *("10000", "20")[len(sys.argv[1:3]) :]])
    for title, problems in {"developed on": DEVELOPED_ON, "held out": HELD_OUT}.items():
        print(f"{title}: {count} seeds from {first}")
        counts = [
            report(name, problem, range(first, first + count))
            for name, problem in problems.items()
            if any(part in f"{title}: {name}" for part in sys.argv[3:] or [""])
        ]
        right, alarmed = np.reshape(counts, (-1, 2)).sum(axis=0)
        print(f"right in {right:g} of {count * len(counts)}; alarms in {alarmed:g} of the others")
