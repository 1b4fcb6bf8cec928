"""Intervals around an average, which may not read the model."""

import math

import numpy as np
import pytest

import sarl
from cases import taught
from diagnostics.examples import dense, hidden, loop, uniform
from sarl.diagnostics.intervals import critical_value
from sarl.training.run import data_of

# Four states in a ring, each with six actions that are alike.
_STATE, _ACTION = np.divmod(np.arange(24), 6)
TIES = sarl.MDP.from_outcomes(
    _STATE, _ACTION, (_STATE + 1) % 4, *np.ones((2, 24)), reward_sd=np.ones(24)
)


def covers(run, method=None):
    """Return whether each interval that is given holds the true value."""
    table, data = sarl.intervals(run, method=method), data_of(run)
    truth = data.exact[data.reachable]
    return ((table["low"] <= truth) & (truth <= table["high"]))[table["low"].notna()]


@pytest.mark.parametrize("method", ["average", "counted", "random-scaling"])
def test_no_interval_is_given_while_the_prize_lies_beyond_starved_cells(method):
    learner = sarl.TD0(average="uniform")
    runs = [sarl.train("sarl/RiverSwim-v0", learner, 3000, seed=seed) for seed in range(10)]
    unseen = [run for run in runs if run.history["min_visits"].iloc[-1] == 0]
    assert unseen
    assert all(covers(run, method).empty for run in unseen)


@pytest.mark.parametrize("method", ["average", "random-scaling"])
def test_an_outcome_that_never_varied_gets_no_interval_of_no_width(method):
    rare = sarl.MDP.from_outcomes([0, 0], [0, 0], [0, 0], [1 - 1e-9, 1e-9], [1, 0], [1, 1])
    run = sarl.train(rare, sarl.TD0(step_size="1/n", average="uniform"), 1000)
    row = sarl.intervals(run, method=method).iloc[0]
    assert 1 - row["low"] == pytest.approx(3 / 1000, rel=0.01)  # the rule of three


def test_critical_values_are_those_of_abadir_and_paruolo():
    found = [critical_value(level) for level in (0.8, 0.9, 0.95, 0.98)]
    assert found == pytest.approx([3.875, 5.323, 6.747, 8.613], abs=5e-4)


def test_random_scaling_by_its_definition():
    # With steps of 1 and no next state, the iterates are the rewards.
    rewards = 1e6 + np.random.default_rng(0).standard_normal(200)
    run = taught(sarl.TD0(step_size=1, average="uniform"), [(0, 0, r, 1, True) for r in rewards])
    k = np.arange(1, 201)
    means = np.cumsum(rewards) / k
    half = 6.747 * math.sqrt(np.sum(k**2 * (means - means[-1]) ** 2) / 200**3)
    row = sarl.intervals(run, method="random-scaling").iloc[0]
    assert row["estimate"] == pytest.approx(rewards.mean(), abs=1e-8)
    assert row["high"] - row["estimate"] == pytest.approx(half, rel=1e-4)
    assert row["estimate"] - row["low"] == pytest.approx(half, rel=1e-4)


def test_a_uniform_average_resumes_from_a_file(tmp_path):
    learner = uniform(average="uniform")
    sarl.train(dense(), learner, 2000).save(tmp_path / "run")
    resumed, whole = sarl.resume(tmp_path / "run", 2000), sarl.train(dense(), learner, 4000)
    tables = [sarl.intervals(run, method="random-scaling") for run in (resumed, whole)]
    assert tables[0].equals(tables[1])


@pytest.mark.parametrize(("average", "cost"), [(True, 16 / 7), ("time", 16 / 7), ("uniform", 1)])
def test_the_interval_of_a_mean_has_the_averages_own_constant(average, cost):
    run = sarl.train(loop(sd=2.0), uniform(gamma=0, step_size="1/n^0.51", average=average), 400_000)
    row = sarl.intervals(run, level=0.9).iloc[0]
    assert row["estimate"] == run.Q[0, 0]
    nearer_end = min(row["high"] - row["estimate"], row["estimate"] - row["low"])
    assert nearer_end == pytest.approx(1.644854 * 2 * math.sqrt(cost / 400_000), rel=0.01)


@pytest.mark.parametrize(
    ("model", "learner", "method"),
    [
        (dense(1), uniform(step_size="1/n^0.65", average=True), "average"),
        (dense(1), uniform(step_size="1/n", gamma=0.99, average=True), "average"),  # a transient
        (dense(1), uniform(step_size=0.1, average="uniform"), "random-scaling"),
        (TIES, uniform(), None),
        (TIES, uniform(), "counted"),
        (TIES, uniform(step_size="1/n^0.6", average="uniform"), "random-scaling"),
    ],
)
def test_coverage(model, learner, method):
    runs = (sarl.train(model, learner, 20_000, seed=seed, checkpoints=1) for seed in range(20))
    covered = [covers(run, method) for run in runs]
    assert all(len(inside) == model.available.sum() for inside in covered)
    # A run's cells may all err together, so this allows two standard errors of 20 runs.
    assert np.mean(covered) >= 0.85


def test_a_learner_with_no_average_gets_counted_intervals():
    run = sarl.train(dense(), uniform(average=False), 5000)
    table = sarl.intervals(run)
    assert list(table) == ["state", "action", "estimate", "low", "high", "reason"]
    assert table.equals(sarl.intervals(run, method="counted"))


def test_intervals_do_not_read_the_model():
    run = sarl.train(dense(), uniform(average=True), 50_000)
    assert sarl.intervals(run).equals(sarl.intervals(hidden(run)))


@pytest.mark.parametrize(
    ("env", "learner", "steps", "reason"),
    [
        (dense(), uniform(), 200, "starved"),
        (dense(), sarl.SARSA(), 5000, "not for sarsa"),
        ("FrozenLake8x8-v1", uniform(), 50, "no reward"),
        ("sarl/Nim-v0", sarl.QLearning(), 5000, "game"),
    ],
)
def test_intervals_that_would_be_false_are_withheld(env, learner, steps, reason):
    table = sarl.intervals(sarl.train(env, learner.replace(average=True), steps), method="average")
    assert table["low"].isna().all()
    assert table["high"].isna().all()
    assert table["reason"].str.contains(reason).all()


def test_intervals_refuse_bad_input():
    run = sarl.train(dense(), uniform(average=False), 100)
    with pytest.raises(sarl.InputError, match="average=True"):
        sarl.intervals(run, method="average")
    with pytest.raises(sarl.InputError, match='average="uniform"'):
        sarl.intervals(run, method="random-scaling")
    with pytest.raises(sarl.InputError, match=r"such as 0\.95"):
        sarl.intervals(run, level=95)
    with pytest.raises(TypeError):
        sarl.intervals(run.Q)
