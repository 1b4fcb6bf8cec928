"""Slopes and noise floors, against closed forms and against simulation."""

import math

import numpy as np
import pytest

import sarl
from diagnostics.examples import (
    dense,
    diagnosed,
    error,
    loop,
    uniform,
)
from sarl.diagnostics.dynamics import fit_slope
from sarl.training.run import data_of
from sarl_envs.garnet import Garnet


def test_the_slope_of_a_global_step_follows_the_rare_state():
    chain = sarl.MDP.from_arrays([[[0.9, 0.1]], [[0.9, 0.1]]], [[0.0], [1.0]])
    d = np.array([0.9, 0.1])
    pull = np.linalg.eigvals(d[:, None] * (np.eye(2) - 0.8 * d)).real.min()
    for step_size, slope in (("1/t", -pull), ("1/n", -0.2)):
        rate = diagnosed(chain, sarl.TD0(gamma=0.8, step_size=step_size), 300_000).rate
        assert rate.limit_slope == pytest.approx(slope)


def test_the_scalar_noise_floor():
    rate = diagnosed(loop(), uniform(gamma=0.5, step_size=0.05)).rate
    exact = math.sqrt(0.05**2 / (1 - (1 - 0.025) ** 2))
    assert rate.floor_rms == pytest.approx(exact, rel=0.06)  # 1,600 draws: 3 standard errors
    assert (rate.dominant, rate.limit_slope) == ("noise", 0)
    run = sarl.train(loop(), uniform(gamma=0.5, step_size=0.05), 20_000)
    assert sarl.diagnose(run, tolerance=1e-6).rate.steps_to_tolerance == math.inf


def test_the_steps_to_a_tolerance_under_a_known_transient():
    # Δ = 2·Π(1 − ½/n), which falls as 1/√n.
    run = sarl.train(loop(sd=0.0), uniform(gamma=0.5, step_size="1/n"), 10_000)
    rate = sarl.diagnose(run, tolerance=error(run) / 10).rate
    assert (rate.slope, rate.predicted_slope) == pytest.approx((-0.5, -0.5), abs=0.03)
    assert rate.dominant == "transient"
    assert math.log10(rate.steps_to_tolerance) == pytest.approx(6, abs=0.1)
    met = sarl.diagnose(run, tolerance=10 * error(run)).rate
    assert 100 <= met.steps_to_tolerance <= 130


@pytest.mark.parametrize("step_size", ["1/n^0.6", "1/n^0.8", "1/n", "rescaled_linear(0.8)", "1/t"])
def test_predicted_slopes_match_the_mean_over_seeds(step_size):
    model, learner = dense(1), uniform(step_size=step_size)
    runs = [sarl.train(model, learner, 100_000, seed=seed) for seed in range(20)]
    rows = [data_of(run).checkpoints[-16:] for run in runs]
    slopes = [fit_slope(own["step"], own["delta_max"])[0] for own in rows]
    allowed = 0.02 + 4 * np.std(slopes) / math.sqrt(len(slopes))
    predicted = sarl.diagnose(runs[0], budget=0).rate.predicted_slope
    assert predicted == pytest.approx(np.mean(slopes), abs=allowed)


def test_a_large_model_lists_what_it_left_out():
    model = Garnet(4000, 3, 3).model
    diagnosis = diagnosed(model, uniform(step_size="1/n"), 400_000, checkpoints=5)
    assert any("the limits are 10,000" in line for line in diagnosis.left_out)
    assert "slow-rate" in [finding.code for finding in diagnosis.findings]
