"""Forecasts match the runs carried on, keep to their budget, and leave the run alone."""

import re

import numpy as np
import pytest

import sarl
from diagnostics.examples import (
    CLIFF,
    CONSTANT,
    LAKE,
    PLAIN,
    SLIPPERY,
    alarms,
    dense,
    error,
    loop,
    uniform,
    with_simulation,
)
from sarl.diagnostics.diagnose import brief_diagnosis
from sarl.training import simulation
from sarl.training.run import data_of

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


@pytest.mark.parametrize("budget", [0, 1000, 300_000])
def test_the_budget_holds(taken, budget):
    run = sarl.train(dense(), uniform(step_size="1/n^2"), 2000)
    diagnosis = brief_diagnosis(run, budget=budget)
    assert sum(taken) <= budget
    assert bool(taken) == bool(diagnosis.advice) == (budget == 300_000)
    assert diagnosis.status == "stalled"


def test_a_bad_budget():
    with pytest.raises(sarl.InputError, match="budget"):
        sarl.diagnose(sarl.train(dense(), uniform(), 10), budget=-1)


def test_a_diagnosis_repeats_and_leaves_the_run_to_go_on_as_before():
    run = sarl.train(dense(), uniform(step_size=0.3), 2000)
    assert str(sarl.diagnose(run)) == str(sarl.diagnose(run))
    whole = sarl.train(dense(), uniform(step_size=0.3), 4000)
    assert np.array_equal(sarl.resume(run, 2000).Q, whole.Q)


@pytest.mark.parametrize(
    ("gain", "tolerance", "status"),
    [(0.3, None, "stalled"), (0.5, None, "converging"), (0.3, 2, "converged")],
)
def test_the_status_of_a_known_transient(gain, tolerance, status):
    # Δ falls as n^(−g/2), so thirty times the steps leave 0.60 or 0.43 of it.
    run = sarl.train(loop(sd=0.0), uniform(gamma=0.5, step_size=f"{gain}/n"), 1000)
    assert brief_diagnosis(run, tolerance=tolerance).status == status


def test_past_the_budget_a_forecast_is_extrapolated_and_has_a_range():
    run = sarl.train(loop(sd=0.0), uniform(gamma=0.5, step_size="1/n"), 1000)
    for budget, basis in ((0, "the measured slope"), (5000, "a simulation")):
        rate = sarl.diagnose(run, tolerance=error(run) / 4, budget=budget).rate
        assert rate.basis == f"extrapolated from {basis}"
        assert rate.steps_to_tolerance == pytest.approx(16_000, rel=0.1)
        assert rate.steps_range[0] < 16_000 < rate.steps_range[1]


@pytest.mark.filterwarnings("ignore::sarl.Notice")
def test_a_rule_with_memory_of_its_own_is_not_called():
    calls = []

    def target(Q, step, gamma):
        calls.append(step)
        return step.reward + gamma * Q[step.next_state].max()

    diagnosis = sarl.diagnose(sarl.train(dense(), sarl.CustomControl(target, gamma=0.8), 500))
    assert len(calls) == 500
    assert any(line.startswith("simulations of") for line in diagnosis.left_out)


def test_a_replay_counts_what_the_run_would_have():
    runs = [sarl.train(LAKE, uniform(), 3000, count_transitions=own) for own in (False, True)]
    replayed, counted = (simulation.with_counts(data_of(run)).counts[-1].rows for run in runs)
    assert np.array_equal(replayed, counted)


@pytest.mark.parametrize(
    ("env", "learner", "true"),
    [(CLIFF, CONSTANT, 2.5e6), (SLIPPERY, sarl.SARSA(), 4e6), ("sarl/Gambler-v0", CONSTANT, 2.5e6)],
)
def test_the_steps_that_halve_the_error(env, learner, true):
    _, diagnosis = with_simulation(env, learner)
    assert true / 2 <= diagnosis.rate.steps_to_tolerance <= 2 * true
    assert diagnosis.rate.basis == "tried in simulation"
    assert diagnosis.status == "converging"
    assert all(advice.options.get("steps", 0) < 10 * true for advice in diagnosis.advice)


def test_an_error_that_only_creeps_has_stalled():
    # Thirty times the steps take it from 8.2 to 5.3.
    _, diagnosis = with_simulation(CLIFF, sarl.QLearning(**PLAIN | {"step_size": "1/n"}))
    assert (diagnosis.status, diagnosis.policy_loss) == ("stalled", 0)
    assert {finding.goal for finding in diagnosis.findings} == {"table"}


def test_no_number_for_what_is_too_far_off():
    _, diagnosis = with_simulation("sarl/DynaMaze-v0", CONSTANT)
    assert diagnosis.rate.steps_to_tolerance is None
    assert not re.search(r"\de\d", str(diagnosis))


def test_an_average_of_a_linear_update_converges_under_a_constant_step():
    learner = sarl.TD0(gamma=0.8, step_size=0.1, average=True)
    _, diagnosis = with_simulation(dense(), learner, 5000, sampling="synchronous")
    assert diagnosis.status in ("converged", "converging")
    assert (alarms(diagnosis), diagnosis.rate.limit_slope) == ([], -0.5)


def test_few_checkpoints_and_no_simulation_cannot_tell():
    run = sarl.train(dense(), uniform(step_size=lambda n: n**-2), 10_000, checkpoints=2)
    diagnosis = sarl.diagnose(run, budget=0)
    assert diagnosis.status == "unknown"
    assert any("too few checkpoints to tell" in line for line in diagnosis.left_out)


def test_the_default_lake_converges_even_where_its_error_is_low_by_luck():
    run = sarl.train(LAKE, steps=1_000_000)
    rows = data_of(run).checkpoints
    rows["delta_max"][-1] = np.median(rows["delta_max"][-4:]) / 2.5
    diagnosis = brief_diagnosis(run)
    assert (diagnosis.status, alarms(diagnosis)) == ("converging", [])
