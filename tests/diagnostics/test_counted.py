"""The counted model, and the intervals around its solution."""

import math

import gymnasium
import numpy as np
import pytest

import sarl
from diagnostics.examples import (
    LAKE,
    PLAIN,
    codes,
    dense,
    hidden,
    loop,
    uniform,
)
from sarl.diagnostics.counted import policy_value_of
from sarl.diagnostics.diagnose import brief_diagnosis
from sarl.diagnostics.evidence import Evidence
from sarl.training.run import data_of


def counted(run, **options):
    return sarl.intervals(run, method="counted", **options)


def test_the_counted_model_holds_the_sample_means():
    # At γ = 0, steps of 1/n make each value the mean of its rewards.
    run = sarl.train(LAKE, uniform(gamma=0, step_size="1/n"), 20_000)
    cells = data_of(run).reachable
    assert run.Q[cells].any()
    assert sarl.MDP.from_run(run).expected_reward[cells] == pytest.approx(run.Q[cells])
    with pytest.raises(TypeError, match=r"sarl\.train"):
        sarl.MDP.from_run(run.Q)


def test_the_interval_of_one_state():
    # V = r/(1 − γ), so its standard error is σ/√n over ½.
    row = counted(sarl.train(loop(sd=2.0), uniform(gamma=0.5), 40_000), level=0.9).iloc[0]
    assert (row["high"] - row["low"]) / 2 == pytest.approx(1.644854 * 4 / 200, rel=0.02)


@pytest.mark.parametrize(
    "learner", [uniform(step_size="1/n^2"), sarl.SARSA(gamma=0.8, explore=sarl.EpsilonGreedy(0.5))]
)
def test_coverage_whatever_the_learner_made_of_the_steps(learner):
    covered = []
    for seed in range(40):
        run = sarl.train(dense(1), learner, 10_000, seed=seed, checkpoints=1)
        table, truth = counted(run), data_of(run).exact.ravel()
        covered.append(((table["low"] <= truth) & (truth <= table["high"])).mean())
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * np.std(covered) / math.sqrt(40))


def test_a_cell_that_never_varied_gets_an_interval_and_a_statement():
    run = sarl.train(gymnasium.make(LAKE, is_slippery=False), uniform(), 50_000)
    table, data = counted(run), data_of(run)
    assert table["reason"].str.contains("never varied").all()
    assert table["estimate"].to_numpy() == pytest.approx(data.exact[data.reachable])
    assert (table["low"] < table["high"]).all()


def test_starved_cells_get_no_interval():
    table = counted(sarl.train(dense(), uniform(), 200))
    assert table["low"].isna().all()
    assert table["reason"].str.contains("starved|never tried").all()


def test_an_unknown_method():
    with pytest.raises(sarl.InputError, match="counted"):
        sarl.intervals(sarl.train(dense(), uniform(), 10), method="count")


def test_with_no_model_the_policy_gets_an_interval_and_is_told_of_a_better_one():
    inside = 0
    for seed in range(10):
        learner = uniform(gamma=0.99, step_size="1/n^2")
        run = sarl.train(LAKE, learner, 100_000, seed=seed, count_transitions=True)
        diagnosis = brief_diagnosis(hidden(run), budget=0)
        value = diagnosis.policy_value
        inside += value.low <= sarl.evaluate(run.model, run.policy, 0.99)[0] <= value.high
        assert "counted-policy-better" in codes(diagnosis)
    assert inside >= 8
    best = sarl.solve(sarl.MDP.from_run(hidden(run))).policy
    assert sarl.evaluate(run.model, best, 0.99)[0] > value.high


def test_a_good_policy_is_not_told_of_a_better_one():
    run = sarl.train(dense(), uniform(), 50_000, count_transitions=True)
    assert brief_diagnosis(run, budget=0).policy_loss <= 0.01
    assert brief_diagnosis(hidden(run), budget=0).policy_value.better is None


def test_early_episodes_that_were_cut_short_do_not_hide_where_episodes_start():
    run = sarl.train("Taxi", sarl.QLearning(**PLAIN), 200_000, count_transitions=True)
    assert (~run.episodes["terminated"]).mean() > 0.1
    value = brief_diagnosis(hidden(run), budget=0).policy_value
    worth = run.model.start @ sarl.evaluate(run.model, run.policy, 0.99)
    assert worth == pytest.approx(value.value, abs=value.high - value.low)
    assert value.high - value.low < 0.25 * worth


def equal_arms(arms):
    """One state that never ends, whose actions all pay 1 with normal noise."""
    none, ones = np.zeros(arms, int), np.ones(arms)
    return sarl.MDP.from_outcomes(none, np.arange(arms), none, ones, ones, reward_sd=ones)


def test_the_allowance_at_a_tie_is_the_bias_of_the_max():
    # The greatest of 10 standard normals has the mean 1.5388, and γ/(1 − γ) = 4 passes it on.
    found = []
    for seed in range(30):
        table = counted(sarl.train(equal_arms(10), uniform(), 4000, seed=seed, checkpoints=1))
        found.append((2 * table["estimate"] - table["low"] - table["high"]).mean())
    bias = 4 * 1.5388 / math.sqrt(400)
    assert np.mean(found) == pytest.approx(bias, abs=3 * np.std(found) / math.sqrt(30))


@pytest.mark.parametrize("model", [equal_arms(30), dense(2)])
def test_the_policys_value_allows_for_its_choice_and_for_unseen_starts(model):
    inside = 0
    for seed in range(20):
        run = sarl.train(model, uniform(step_size="1/n"), 6000, seed=seed, count_transitions=True)
        value = policy_value_of(Evidence(data_of(hidden(run)), budget=0))
        inside += value.low <= model.start @ sarl.evaluate(model, run.policy, 0.8) <= value.high
    assert inside >= 17
