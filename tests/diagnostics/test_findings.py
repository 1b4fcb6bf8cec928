"""Each fault gets its own finding, and sound runs get none."""

import math
import re

import gymnasium
import numpy as np
import pytest

import sarl
from diagnostics.examples import (
    CLIFF,
    COINS,
    LAKE,
    PLAIN,
    alarms,
    briefly,
    claim,
    codes,
    dense,
    error,
    numbers,
    one_state,
    uniform,
    with_simulation,
    wrapped,
)
from sarl.diagnostics.diagnose import brief_diagnosis
from sarl.diagnostics.evidence import Evidence
from sarl.diagnostics.findings import ratio_findings
from sarl.mdp.transitions import Transitions
from sarl.training.run import data_of

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


def quick_codes(run):
    return [finding.code for finding in brief_diagnosis(run, budget=0).findings]


def right(Q, step, gamma):
    return step.reward + (0.0 if step.terminated else gamma * Q[step.next_state].max())


def twice_discounted(Q, step, gamma):
    return step.reward + (0.0 if step.terminated else gamma * gamma * Q[step.next_state].max())


def td(V, step, gamma):
    return step.reward + (0.0 if step.terminated else gamma * V[step.next_state])


def never_ends(Q, step, gamma, next_action):
    return step.reward + gamma * Q[step.next_state, next_action]


@pytest.mark.parametrize(
    ("learner", "wrong"),
    [
        (sarl.CustomControl(right), False),
        (sarl.CustomPrediction(td), False),
        (sarl.CustomControl(twice_discounted), True),
    ],
)
def test_a_rule_is_held_against_the_exact_values(learner, wrong):
    assert ("wrong-fixed-point" in quick_codes(sarl.train(LAKE, learner, 20_000))) == wrong


def test_the_checker_takes_a_target():
    assert sarl.check_update(right, "q-learning")
    assert sarl.check_update(td, "td0")
    for target, kind in ((twice_discounted, "q-learning"), (never_ends, "sarsa"), (right, "sarsa")):
        with pytest.raises(AssertionError, match=target.__name__):
            sarl.check_update(target, kind)


@pytest.mark.parametrize(("slippery", "initial"), [(True, 1), (False, 2)])
def test_a_loop_that_keeps_its_initial_value(slippery, initial):
    env = gymnasium.make(LAKE, is_slippery=slippery)
    for gamma in (1, 0.99):
        run = sarl.train(env, sarl.QLearning(gamma=gamma, initial=initial), 200_000)
        assert ("wrong-fixed-point" in quick_codes(run)) == (gamma == 1)


def test_unbounded_values():
    run = sarl.train("sarl/Gridworld-v0", sarl.QLearning(gamma=1), 10_000)
    diagnosis = brief_diagnosis(run)
    assert (diagnosis.status, claim(diagnosis, "unbounded-values").basis) == ("diverging", "proved")


def test_the_gambler_overestimates():
    assert "maximisation-bias" in quick_codes(
        sarl.train("sarl/Gambler-v0", sarl.QLearning(**PLAIN), 2_000_000)
    )


def rare_state():
    P = np.full((3, 2, 3), (1 - 1e-4) / 2)
    P[..., 2] = 1e-4
    return sarl.MDP.from_arrays(P, [[0, 1], [0.5, 0], [1, 0.3]], start=0)


BROKEN = {
    "steps-summable": (dense, uniform(step_size="1/n^2")),
    "steps-stalled": (dense, uniform(step_size=lambda n: 1 / n**2)),
    "steps-not-square-summable": (dense, uniform(step_size=0.3)),
    "no-exploration": (dense, uniform(explore=sarl.EpsilonGreedy(0))),
    "starved-cells": (rare_state, uniform()),
    "slow-rate": (dense, uniform(step_size="1/n", gamma=0.99)),
}


@pytest.mark.parametrize("code", BROKEN)
def test_a_broken_run_gets_its_finding_and_the_advice_halves_the_error(code):
    make, learner = BROKEN[code]
    run = sarl.train(make(), learner, 50_000)
    diagnosis, options = brief_diagnosis(run), {}
    assert alarms(diagnosis)[0] == code
    assert diagnosis.status != "converged"
    for advice in diagnosis.advice:
        learner, options = advice.apply(learner), options | dict(advice.options)
    assert error(sarl.train(run.model, learner, 50_000, seed=1, **options)) < error(run) / 2


@pytest.mark.parametrize(
    ("step_size", "code"),
    [("1/n^2", "steps-summable"), (0.5, "steps-not-square-summable"), ("1/n", "slow-rate")],
)
def test_the_lake_under_poor_steps(step_size, code):
    run = sarl.train(LAKE, sarl.QLearning(gamma=0.99, step_size=step_size), 300_000)
    assert alarms(brief_diagnosis(run, budget=0))[0] == code


def test_the_large_lake_is_starved_at_first():
    diagnosis = brief_diagnosis(sarl.train("FrozenLake8x8-v1", steps=20_000))
    assert numbers(diagnosis, "starved-cells")["cells"] == 212


@pytest.mark.parametrize("number", range(3))
def test_sound_runs_raise_nothing(number):
    assert brief_diagnosis(sarl.train(dense(number), uniform(), 50_000, seed=number)).findings == ()


@pytest.mark.parametrize("hide", [False, True])
def test_a_deterministic_model_has_no_noise_floor(hide):
    env = (wrapped if hide else gymnasium.make)(LAKE, is_slippery=False)
    diagnosis = sarl.diagnose(sarl.train(env, uniform(step_size=0.01), 20_000))
    assert "steps-not-square-summable" not in codes(diagnosis)
    assert diagnosis.rate.floor is None


def test_a_random_policy_is_noise_even_on_a_deterministic_model():
    run = sarl.train("sarl/Gridworld-v0", sarl.TD0(gamma=0.9, step_size=0.1), 50_000)
    assert alarms(brief_diagnosis(run)) == ["steps-not-square-summable"]


def test_steps_that_fall_slowly_have_no_floor_but_no_promise_either():
    diagnosis = sarl.diagnose(sarl.train(dense(), uniform(step_size="1/n^0.4"), 20_000))
    assert alarms(diagnosis) == ["steps-not-square-summable"]
    assert diagnosis.rate.floor is None


def test_an_exact_table_is_not_blamed_for_its_steps():
    run = sarl.train("CliffWalking", sarl.QLearning(gamma=1, step_size=1), 50_000)
    diagnosis = brief_diagnosis(run)
    assert diagnosis.status == "converged"
    assert (alarms(diagnosis), diagnosis.advice) == ([], ())


def test_states_that_are_left_for_good():
    chain = sarl.MDP.from_arrays([[[0, 1]], [[0, 1]]], [[1], [1]], start=0)
    diagnosis = brief_diagnosis(sarl.train(chain, uniform(), 1000))
    assert numbers(diagnosis, "states-left-behind")["states"] == (0,)
    assert diagnosis.conditions[0].holds is False
    swept = brief_diagnosis(sarl.train(chain, uniform(), 1000, **diagnosis.advice[0].options))
    assert swept.conditions[0].holds is True


def test_a_log_says_what_it_never_tries_and_what_the_reference_is():
    log = Transitions([0, 1, 1], [0, 0, 1], [1, 0, 0], [0, 1, 2], action_labels=["stay", "go"])
    diagnosis = sarl.diagnose(sarl.train(log, uniform(), 3000))
    assert numbers(diagnosis, "untried-actions") == {
        "actions": 1,
        "states": 1,
        "which": "state 0: go",
    }
    assert numbers(diagnosis, "empirical-reference")["transitions"] == 3
    assert "empirical model" in diagnosis.verdict
    assert (alarms(diagnosis), diagnosis.limits) == ([], None)


def test_states_past_the_time_limit():
    run = sarl.train(gymnasium.make(LAKE, max_episode_steps=5), uniform(), 5000)
    # State 14 is five moves from the start, so acting there would be a sixth step.
    assert numbers(brief_diagnosis(run), "states-left-behind")["states"] == (14,)


@pytest.mark.parametrize(("chance", "heavy"), [(0.5, False), (0.01, True)])
def test_heavy_ratios(chance, heavy):
    learner = sarl.TD0([0], explore=sarl.FixedPolicy([[chance, 1 - chance]]), step_size="1/(99+n)")
    run = sarl.train(COINS, learner, 20_000, count_transitions=True)
    found = list(ratio_findings(Evidence(data_of(run))))
    assert [finding.alarm for finding in found] == [True] * heavy
    if heavy:
        # All the weight is on the steps that took the policy's action.
        taken = data_of(run).counts[-1].rows["count"].min()
        assert found[0].numbers["effective"] == pytest.approx(taken)
        assert found[0].numbers["largest"] == pytest.approx(100)
        assert found[0].message in str(sarl.diagnose(run).findings)


def test_a_policy_that_training_does_not_bring_to_the_goal():
    _, diagnosis = with_simulation(CLIFF, sarl.SARSA(**PLAIN))
    assert alarms(diagnosis)[0] == "policy-never-ends"
    assert numbers(diagnosis, "circles")["until"] == pytest.approx(6e6)


def test_an_error_that_grows():
    def forgets_the_discount(Q, step, gamma):
        return step.reward + Q[step.next_state].max()

    _, diagnosis = with_simulation(
        dense(), sarl.CustomControl(forgets_the_discount, gamma=0.5), 20_000
    )
    assert diagnosis.status == "diverging"
    assert "error-grows" in alarms(diagnosis)


def test_an_undiscounted_policy_that_never_ends():
    _, diagnosis = with_simulation(CLIFF, sarl.QLearning(gamma=1), 300)
    assert diagnosis.policy_loss == math.inf
    assert numbers(diagnosis, "circles")["share"] == 1
    assert not re.search(r"\binf\b", str(diagnosis))
    assert list(diagnosis.advice[0].options) == ["steps"]


def test_a_tie_that_spoils_the_policy_of_an_exact_table():
    env = gymnasium.make(LAKE, is_slippery=False)
    _, diagnosis = with_simulation(env, sarl.QLearning(gamma=1, step_size=1))
    assert (diagnosis.status, alarms(diagnosis)) == ("converged", ["policy-never-ends"])
    assert numbers(diagnosis, "policy-never-ends")["tied"]
    assert claim(diagnosis, "done") is None


@pytest.mark.parametrize("step_size", ["1/n", "1/n^2", 0.3])
def test_few_checkpoints_raise_the_same_alarm(step_size):
    learner = uniform(gamma=0.95, step_size=step_size)
    usual, few = (
        brief_diagnosis(sarl.train(dense(), learner, 10_000, checkpoints=n), budget=3_000_000)
        for n in (None, 2)
    )
    assert alarms(few) == alarms(usual) != []
    assert few.status == usual.status


@pytest.mark.parametrize("seed", range(5))
def test_one_action_has_no_max_and_a_constant_step_only_hovers(seed):
    coin = sarl.MDP.from_outcomes([0, 0], [0, 0], [0, 0], [0.5, 0.5], [0, 2])
    run = sarl.train(coin, uniform(step_size=0.1), 2000, seed=seed)
    diagnosis = brief_diagnosis(run, budget=200_000)
    assert "maximisation-bias" not in codes(diagnosis)
    assert diagnosis.status == ("converged" if error(run) <= 0.05 else "stalled")


def test_a_ratio_that_takes_the_step_past_2_is_the_cause():
    # An update multiplies the error by 1 − 0.7·3, and nothing else is random.
    learner = sarl.TD0([0], gamma=0, explore=sarl.FixedPolicy([[1 / 3, 2 / 3]]), step_size=0.7)
    diagnosis = briefly(COINS, learner, 300)
    assert (diagnosis.status, alarms(diagnosis)) == ("diverging", ["diverged", "steps-overshoot"])
    assert numbers(diagnosis, "steps-overshoot")["product"] == pytest.approx(2.1)


def test_the_average_of_a_bandits_constant_steps_keeps_no_noise():
    bandit = one_state([0, 1], sd=1, ends=True)
    for average in (False, True):
        diagnosis = briefly(bandit, uniform(step_size=0.1, average=average))
        assert ("steps-not-square-summable" in codes(diagnosis)) != average
