"""The size that tolerances are scaled by, and what counted transitions tell of the error."""

import numpy as np
import pytest

import sarl
from diagnostics.examples import (
    LAKE,
    briefly,
    claim,
    codes,
    dense,
    error,
    hidden,
    numbers,
    one_state,
    uniform,
    wrapped,
)
from sarl.diagnostics.diagnose import brief_diagnosis

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


@pytest.mark.parametrize(
    "learner", [uniform(), uniform(step_size="1/n"), uniform(average=True), sarl.TD0(gamma=0.8)]
)
def test_the_estimate_is_near_the_hidden_error(learner):
    ratios = []
    for number in range(6):
        run = sarl.train(dense(number), learner, 20_000, seed=number, count_transitions=True)
        estimate = brief_diagnosis(hidden(run), budget=0).estimate
        assert estimate.low <= estimate.delta_max <= estimate.high
        ratios.append(estimate.delta_max / error(run))
    assert np.count_nonzero(np.abs(np.log2(ratios)) > 1) <= 1


def test_a_live_run_on_a_wrapped_lake():
    learner = uniform(gamma=0.9, explore=sarl.Novelty())
    run = sarl.train(wrapped(), learner, 40_000)
    diagnosis = brief_diagnosis(run)
    assert run.history["delta_max"].isna().all()
    assert "no-exact-reference" in codes(diagnosis)
    assert 0.5 < diagnosis.estimate.delta_max / error(sarl.train(LAKE, learner, 40_000)) < 2


def test_an_estimate_needs_every_cell_tried():
    early, late = (sarl.train("Blackjack-v1", uniform(gamma=1), n) for n in (300, 40_000))
    assert brief_diagnosis(hidden(early), budget=0).estimate is None
    assert brief_diagnosis(hidden(late), budget=0).estimate is not None


def test_a_table_that_fits_every_step_of_a_deterministic_task():
    learner = uniform(gamma=1, step_size=1)
    diagnosis = brief_diagnosis(sarl.train(wrapped(is_slippery=False), learner, 20_000))
    assert diagnosis.status == "converged"
    assert diagnosis.estimate.high == 0


def test_a_range_keeps_within_what_the_rewards_allow():
    run = sarl.train("Blackjack-v1", uniform(gamma=1), 40_000, count_transitions=True)
    assert brief_diagnosis(hidden(run), budget=0).estimate.high <= 1 + np.abs(run.Q).max() <= 2


def test_a_penalty_that_is_avoided_does_not_widen_the_tolerance():
    # V* = 0.712/(1 − γ) = 712, and these steps are far too small to get there.
    learner = uniform(gamma=0.999, step_size="(10/(9+n))^0.85")
    diagnosis = briefly(one_state([-1e5, 0.3, 0.712]), learner)
    assert numbers(diagnosis, "status")["size"] == pytest.approx(712)
    assert diagnosis.status != "converged"
    assert claim(diagnosis, "done") is None


def test_noise_in_an_avoided_penalty_does_not_hold_a_run_back():
    model = sarl.MDP.from_outcomes([0, 0], [0, 1], [0, 0], [1, 1], [-1e5, 1], reward_sd=[100, 0])
    diagnosis = briefly(model, uniform(gamma=0.5, step_size="4/(3+n)"))
    assert diagnosis.status == "converged"
    assert (
        numbers(diagnosis, "status")["value_error"] < 0.02 < numbers(diagnosis, "status")["error"]
    )


def test_values_that_are_all_0_have_no_share():
    diagnosis = briefly(one_state([0], sd=1), uniform())
    assert numbers(diagnosis, "status")["size"] == 0
    assert diagnosis.status != "converged"
    assert "%" not in diagnosis.verdict
