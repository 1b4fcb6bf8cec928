"""Limiting variances and least step-size constants, against closed forms and against simulation."""

import math

import gymnasium
import numpy as np
import pytest

import sarl
from diagnostics.examples import (
    LAKE,
    PLAIN,
    dense,
    diagnosed,
    error,
    loop,
    one_state,
    uniform,
    with_simulation,
)
from sarl.extend.agent import AVERAGE_CONSTANT as C
from sarl.training.run import data_of
from written_envs import Inventory

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


def test_roulette_is_named_and_its_standard_error_is_that_over_seeds():
    env = gymnasium.make("sarl/Roulette-v0", n_bets=40)
    learner = sarl.QLearning(step_size="1/n^0.8", explore=sarl.EpsilonGreedy(1))
    runs = [sarl.train(env, learner, 30_000, seed=seed) for seed in range(40)]
    diagnosis = sarl.diagnose(runs[0])
    assert diagnosis.findings[0].code == "maximisation-bias"
    assert "maximisation bias" in diagnosis.verdict
    ratio = np.sqrt(diagnosis.limits.variance_now[0, 0]) / np.std([run.Q[0, 0] for run in runs])
    # The logarithm of that ratio has a standard error of √(1/18 + 1/78).
    assert abs(np.log(ratio)) < 4 * 0.26


@pytest.mark.parametrize(("gamma", "per_step", "per_cell"), [(0.8, 45, 2.5), (0.99, 900, 50)])
def test_the_least_gains_of_the_six_state_graph(gamma, per_step, per_cell):
    limits = diagnosed("sarl/SixStateGraph-v0", uniform(gamma=gamma), 2000).limits
    assert (limits.least_gain_t, limits.least_gain_n) == pytest.approx((per_step, per_cell))


def test_the_efficiency_bound_of_the_hard_mdp_counts_identical_actions_as_one():
    limits = diagnosed("sarl/HardMDP-v0", uniform(gamma=0.9), sampling="synchronous").limits
    assert limits.efficiency[1] == pytest.approx(9 * (4 * 0.9 - 1) / (256 * 0.1**3))


def test_other_ties_are_said_to_leave_the_limit_unknown():
    # In state 0 both actions are worth 1, one surely and one by a toss.
    columns = [0, 0, 0, 1], [0, 1, 1, 0], [1, 1, 1, 0], [1, 0.5, 0.5, 1], [1, 0, 2, 0]
    diagnosis = diagnosed(sarl.MDP.from_outcomes(*columns), uniform())
    assert diagnosis.limits is None
    assert any("tie for best" in line for line in diagnosis.left_out)


@pytest.mark.parametrize(
    ("step_size", "average", "variance", "slope"),
    [  # M = ½ and Γ = 1
        ("1/n^0.6", False, 1.0, -0.3),
        ("4/(3+n)", False, 16 / 3, -0.5),
        ("4/(3+t)", False, 16 / 3, -0.5),
        ("0.5/n", False, math.inf, -0.25),
        ("1/n^0.6", True, 4 * C**2 / (2 * C - 1), -0.5),
        ("4/(3+n)", True, 4 * 8 * C**2 / (3 * (2 * C - 1) * (C + 1)), -0.5),
    ],
)
def test_scalar_limits(step_size, average, variance, slope):
    diagnosis = diagnosed(loop(), uniform(gamma=0.5, step_size=step_size, average=average))
    assert diagnosis.limits.variance[0, 0] == pytest.approx(variance)
    assert diagnosis.limits.efficiency[0, 0] == pytest.approx(4)
    assert diagnosis.rate.limit_slope == pytest.approx(slope)


def test_the_frequencies_allow_for_the_time_limit():
    run = sarl.train(gymnasium.make(LAKE, max_episode_steps=8), sarl.TD0(gamma=0), 2_000_000)
    # At γ = 0 only state 14 is noisy: three actions of four pay with chance ⅓, so Γ = 1/6.
    visits = data_of(run).ledger["visits"][14, 0]
    bound = sarl.diagnose(run).limits.efficiency[14, 0]
    assert bound == pytest.approx(1 / 6 * run.steps / visits, rel=5 / math.sqrt(visits))


@pytest.mark.parametrize("average", [False, True])
def test_predicted_variances_match_those_over_seeds(average):
    model, learner = dense(1), sarl.TD0(gamma=0.8, step_size="1/n^0.65", average=average)
    runs = [sarl.train(model, learner, 40_000, seed=seed, checkpoints=1) for seed in range(150)]
    measured = np.var([run.V for run in runs], axis=0, ddof=1).sum()
    predicted = sarl.diagnose(runs[0], budget=0).limits.variance_now.sum()
    assert predicted == pytest.approx(measured, rel=3 * math.sqrt(2 / len(runs)))


def test_limits_are_not_put_on_a_run_that_is_far_from_them():
    run, diagnosis = with_simulation(
        sarl.derive(Inventory()), sarl.QLearning(**PLAIN), steps=50_000
    )
    assert diagnosis.rate.transient > error(run)
    assert (
        np.nanmax(diagnosis.limits.variance_now) < np.nanmax(diagnosis.limits.efficiency) / 50_000
    )
    text = " ".join([*diagnosis.limits.notes, *diagnosis.rate.lines()])
    assert "do not describe a run as short as this one" in text
    assert "partly cancel" in text
    assert "standard error" not in text
    assert "the start leaves" not in text


def test_a_standard_error_above_the_runs_own_error_is_explained():
    # M = ½ and Γ = 1, so the variance under 4/(3 + n) is 16/3 over t, and the least is 4.
    lucky = 0
    for seed in range(6):
        run = sarl.train(loop(), uniform(gamma=0.5, step_size="4/(3+n)"), 10_000, seed=seed)
        line = sarl.diagnose(run, budget=0).limits.notes[-1]
        if error(run) > math.sqrt(16 / 3e4):
            assert "over seeds is 0.0231, and the least possible is 0.02 " in line
        else:
            lucky += 1
            assert "happens to be smaller" in line or "0.0231" not in line
    assert 0 < lucky < 6


def test_a_policys_own_choices_are_no_noise_to_a_method_that_sees_them():
    limits = diagnosed(one_state([0, 2]), sarl.TD0(gamma=0.8, step_size="10/(9+n)")).limits
    assert limits.efficiency[0, 0] == 0
    assert limits.variance[0, 0] == pytest.approx(100 / (2 * 10 * 0.2 - 1))
