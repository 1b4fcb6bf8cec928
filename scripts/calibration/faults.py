"""Runs broken on purpose, and sound ones."""

import sarl
from calibration.models import (
    Changing,
    dense,
    deterministic,
    either,
    q_learning,
    with_rare_state,
)

STEPS, LIVE_STEPS, MODELS = 200_000, 30_000, 8


def findings(first):
    """Findings.

    Each fault is planted in eight Garnets. The sound runs have seven good settings, on eight
    Garnets each. Runs have 200,000 steps, or 30,000 if they are live.
    """
    yield "fault", "finding", "raised"
    numbers, greedy = range(first, first + MODELS), sarl.EpsilonGreedy(0)
    for name, code, make, learner in (
        ("step `1/n^2`", "steps-summable", either, q_learning(step_size="1/n^2")),
        ("step 0.3", "steps-not-square-summable", either, q_learning(step_size=0.3)),
        ("step `1/n` at γ = 0.99", "slow-rate", either, q_learning(step_size="1/n", gamma=0.99)),
        ("ε = 0", "no-exploration", either, q_learning(explore=greedy)),
        ("a rare state", "starved-cells", with_rare_state, q_learning()),
        ("the task changes", "non-stationary", _changing, q_learning()),
    ):
        raised = sum(code in _alarms(make(number), learner, number) for number in numbers)
        yield name, f"`{code}`", f"{raised} of {MODELS}"
    alarmed = [
        bool(_alarms(make(number), learner, number))
        for make, learner in (
            (either, sarl.QLearning(gamma=0.9)),
            (either, q_learning(step_size="1/n^0.7")),
            (either, q_learning(step_size="5/(5+n)", average=True)),
            (either, sarl.TD0(gamma=0.9)),
            (either, sarl.SARSA(gamma=0.8, explore=sarl.EpsilonGreedy(0.2))),
            (deterministic, q_learning(step_size=0.01)),
            (_unchanging, q_learning()),
        )
        for number in numbers
    ]
    yield "none", "any alarm", f"{sum(alarmed)} of {len(alarmed)}"


def _changing(number):
    return Changing(dense(number), dense(number + 500), at=LIVE_STEPS // 2)


def _unchanging(number):
    return Changing(either(number), either(number), at=LIVE_STEPS // 2)


def _alarms(env, learner, seed) -> list[str]:
    steps = LIVE_STEPS if isinstance(env, Changing) else STEPS
    diagnosis = sarl.diagnose(sarl.train(env, learner, steps, seed=seed))
    return [finding.code for finding in diagnosis.findings if finding.alarm]
