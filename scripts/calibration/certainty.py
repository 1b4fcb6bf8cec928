"""Estimated errors, which use no model, beside the truth."""

from itertools import product

import sarl
from calibration.models import either, error, hidden, q_learning

SETTINGS = [
    (sarl.QLearning(gamma=0.8), 100_000),
    (sarl.QLearning(gamma=0.8), 3_000),
    (q_learning(step_size="1/n^0.65", average=True), 100_000),
    (q_learning(step_size=0.1), 100_000),
    (q_learning(step_size="1/n", gamma=0.95), 100_000),
    (sarl.TD0(gamma=0.9), 100_000),
    (sarl.SARSA(gamma=0.8, explore=sarl.EpsilonGreedy(0.3)), 100_000),
]


def estimates(first):
    """The estimated error.

    Seven learners train on forty Garnets each, and are diagnosed with the model hidden.
    """
    yield "runs", "given an estimate", "within a factor of 2", "truth in the 95% range"
    cases, close, covered = list(product(SETTINGS, range(first, first + 40))), [], []
    for (learner, steps), number in cases:
        run = sarl.train(either(number), learner, steps, seed=number, count_transitions=True)
        if estimate := sarl.diagnose(hidden(run), budget=0).estimate:
            close.append(0.5 <= estimate.delta_max / error(run) <= 2)
            covered.append(estimate.low <= error(run) <= estimate.high)
    yield tuple(map(str, (len(cases), len(close), sum(close), sum(covered))))
