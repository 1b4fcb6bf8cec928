"""With no step given, a run finds its own. scripts/approximation_defaults.py has many seeds."""

import math

import numpy as np
import pytest

import sarl
from sarl import sa

BOTH = pytest.mark.parametrize("method", [sa.spsa, sa.kiefer_wolfowitz])


def alarms(result):
    return [finding.code for finding in sarl.diagnose(result).findings if finding.alarm]


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("slope", [0.01, 100])
def test_a_root_is_found_nearly_as_well_as_the_noise_allows(slope):
    result = sa.robbins_monro(lambda x, rng: slope * (x - 10) + 0.1 * rng.normal(), 0.0, runs=40)
    # In units of the least variance, (σ/h′)²/n. Steps a/n with ah′ from 1.5 to 3 have 1.1 to 1.8.
    squares = (result.x - 10) ** 2 / ((0.1 / slope) ** 2 / 1000)
    assert squares.mean() < 1.8 * (1 + 3 * math.sqrt(2 / 40))


@pytest.mark.parametrize("size", [1, 8, None])
def test_least_squares_on_unlike_inputs(size):
    inputs = np.random.default_rng(0).normal(size=(20, 2)) * (10, 0.01)
    fit = sa.gradient_descent(lambda w, x: (x @ w - x @ (3, -70)) * x, [0, 0], inputs, size)
    assert fit.x == pytest.approx([3, -70], rel=1e-3)


def test_a_root_that_steps_of_unlike_sizes_would_make_unstable():
    jacobian = np.array([[-1.0, 4.0], [-4.0, 3.0]])  # its eigenvalues are 1 ± 3.5i
    result = sa.robbins_monro(lambda x, rng: jacobian @ (x - 1), [0, 0])
    assert result.x == pytest.approx([1, 1], abs=1e-3)


def test_correlated_inputs_keep_the_full_rate():
    def gradient(w, row):
        return (w[0] + w[1] * row[0] - row[1]) * np.array([1, row[0]])

    def sample(rng):
        return (x := rng.uniform(5, 10)), 1 + 0.2 * x + rng.normal()

    intercepts = sa.gradient_descent(gradient, [0, 0], sample, runs=20).x[:, 0]
    least_squares = (1 + 7.5**2 / (25 / 12)) / 1000  # the variance of its intercept
    assert np.mean((intercepts - 1) ** 2) < 4 * least_squares


def test_many_coordinates_are_probed_along_a_few_directions():
    result = sa.robbins_monro(lambda x, rng: 30 * (x - 2) + rng.normal(size=500), np.zeros(500))
    assert np.abs(result.x - 2).max() < 5 * 1.4 / 30 / math.sqrt(1000)
    assert result.evaluations < 4000


@BOTH
@pytest.mark.parametrize(
    ("f", "x0", "noise", "spikes", "below"),
    [
        (rosenbrock, [3, -3], 1, 0, 5),
        (lambda x: x @ x, [1, -1, 1], 0.05, 0.02, 0.1),
        (lambda x: ((np.round(x) - (12, 30)) ** 2).sum(), [20, 20], 0, 0, 2.5),
        (lambda x: np.sin(x).prod(), [0, 0], 0, 0, -0.99),
        (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [1, 0], 0, 0, -0.24),
        (lambda x: ((x[0] - 0.02) / 0.01) ** 2 + ((x[1] - 700) / 200) ** 2, [0.05, 300], 0.1, 0, 1),
    ],
    ids=["valley", "spikes", "rounding", "saddle", "ridge", "unlike scales"],
)
def test_hard_objectives(method, f, x0, noise, spikes, below):
    calls = []

    def objective(x, rng):
        calls.append(None)
        return f(x) + noise * rng.normal() + 20 * (rng.random() < spikes)

    result = method(objective, x0, runs=3)
    assert np.median([f(x) for x in result.x]) < below
    assert len(calls) == result.evaluations.sum() - 2 * result.calibration


@BOTH
def test_noise_that_does_not_come_from_rng(method):
    outside = np.random.default_rng(0)
    result = method(lambda x, rng: x @ x + outside.normal(), [5, -5], runs=3)
    assert np.median((result.x**2).sum(axis=1)) < 0.1


@pytest.mark.filterwarnings("ignore::sarl.Notice")
@pytest.mark.parametrize(
    "make",
    [
        lambda: sa.robbins_monro(lambda x, rng: 1 - x + rng.normal(), 5.0),
        lambda: sa.robbins_monro(lambda x, rng: 2 + math.tanh(x) + rng.normal(), 0.0),
        lambda: sa.spsa(lambda x, rng: x.sum() + rng.normal(), [0, 0]),
        lambda: sa.spsa(lambda x, rng: -x @ x + rng.normal(), [1, 1]),
    ],
    ids=["wrong sign", "no root", "no least value", "a maximum"],
)
def test_a_problem_with_no_answer_is_reported(make):
    assert {"diverged", "not-settled"} & set(alarms(make()))


def test_a_given_step_stays_on_a_saddle_and_says_so():
    result = sa.spsa(lambda x, rng: np.sin(x).prod(), [0, 0], "0.1/n^0.602")
    assert (result.x.tolist(), alarms(result)) == ([0, 0], ["never-moved"])
    assert result.history.alpha.iloc[-1] == pytest.approx(0.1 / 1000**0.602)


def test_without_recalibration_the_steps_are_one_schedule_and_a_stall_names_the_cure():
    result = sa.spsa(lambda x, rng: x**4 + x, 100.0, recalibrate=False)
    steps = result.step_size(np.arange(1, 1001))
    assert result.history.alpha[1:].to_numpy() == pytest.approx(steps, rel=1e-3)
    assert result.evaluations == result.calibration + 2000
    assert "recalibrate=True" in str(sarl.diagnose(result))


def test_the_path_adds_up_across_a_step_off_a_saddle():
    result = sa.spsa(lambda x, rng: math.cos(x), 0.0, steps=50)
    parts = sa.decompose(result, lambda x: -math.sin(x))
    assert abs(result.x) == pytest.approx(math.pi, abs=1e-3)
    assert (parts.drift + parts.noise + parts.clipped).tolist() == pytest.approx(parts.x.tolist())


@pytest.mark.parametrize(
    ("method", "function", "flag"),
    [
        (sa.robbins_monro, lambda x, rng: 3 - x + rng.normal(), "decreasing"),
        (sa.kiefer_wolfowitz, lambda x, rng: -((x - 3) ** 2) + rng.normal(), "maximize"),
    ],
)
def test_a_run_in_the_wrong_direction_names_the_flag(method, function, flag):
    with pytest.warns(sarl.Notice, match=f"{flag}="):
        method(function, 0.0, steps=300)
    assert method(function, 0.0, **{flag: True}).x == pytest.approx(3, abs=0.2)
