import math

import numpy as np
import pytest

import sarl
from sarl import sa


def test_the_ode_runs_on_the_clock_of_the_steps():
    result = sa.robbins_monro(lambda w, rng: math.tanh(w - 1) + 0.1 * rng.normal(), 3.0)
    table = sa.mean_ode(result, lambda w: math.tanh(w - 1))
    exact = 1 + np.arcsinh(math.sinh(2) * np.exp(-table.sum_alpha))
    np.testing.assert_allclose(table.ode, exact, rtol=1e-6)
    late = sa.mean_ode(result, lambda w: math.tanh(w - 1), start=100)
    assert late.ode[0] == late.x[0]
    assert (late.x - late.ode).abs().max() < 4 * 0.1 * math.sqrt(1 / 100)  # Σ from 100 of 1/n²


def test_the_ode_follows_sign_target_clocks_and_bounds():
    result = sa.robbins_monro(
        lambda x, rng: -x, [0, 0], -2, [0.01, "0.5/n"], 200, bounds=(None, [1, 9]), decreasing=True
    )
    table = sa.mean_ode(result, lambda x: -x)
    exact = np.minimum(2 - 2 * np.exp(-table.sum_alpha), np.where(table.coordinate, 9, 1))
    np.testing.assert_allclose(table.ode, exact, atol=1e-4)


def test_an_ode_that_blows_up_is_refused():
    result = sa.robbins_monro(lambda x, rng: x, 1.0, step_size=0.5, steps=10)
    with pytest.raises(sarl.InputError, match="ODE"):
        sa.mean_ode(result, lambda x: -(x**3))


def test_the_split_recovers_the_noise():
    result = sa.robbins_monro(
        lambda x, rng: 2 * x + rng.normal(), 3.0, 0, "1/n", 100, bounds=(-1, 3)
    )
    table = sa.decompose(result, lambda x: 2 * x)
    noise = -np.cumsum(np.random.default_rng(0).normal(size=100) / np.arange(1, 101))
    np.testing.assert_allclose(table.noise[1:], noise)
    np.testing.assert_allclose(3 + table.drift + table.noise + table.clipped, table.x, atol=1e-12)
    assert table.clipped[1] == pytest.approx(2 - noise[0])


def test_the_split_of_a_dvoretzky_process():
    result = sa.dvoretzky(lambda d, k, rng: d / 2 + rng.normal(), 3.0, beta="0.5/n", steps=20)
    noise = np.cumsum(np.random.default_rng(0).normal(size=20) * 0.5 / np.arange(1, 21))
    np.testing.assert_allclose(sa.decompose(result, lambda d: d / 2).noise[1:], noise)


def test_the_error_of_robbins_monro_falls_with_slope_one():
    result = sa.robbins_monro(lambda x, rng: x - 1 + rng.normal(), 5.0, 0, "1/n", 500, runs=400)
    curve = sa.mean_squared_error(result, 1)
    # The logarithms of two means of 400 squares, a decade apart, with correlation 1/10.
    assert curve.standard_error == pytest.approx(math.sqrt(3.6 / 400) / math.log(10), rel=0.5)
    assert abs(curve.slope + 1) < 4 * curve.standard_error
    last = curve.table.iloc[-1]
    assert abs(last.mse - 1 / 500) < 4 * last.standard_error


def test_what_the_result_lacks_is_named():
    result = sa.robbins_monro(lambda x, rng: x, 1.0, checkpoints=10)
    with pytest.raises(sarl.InputError, match="checkpoints=1000"):
        sa.decompose(result, lambda x: x)
    with pytest.raises(sarl.InputError, match="runs="):
        sa.mean_squared_error(result, 0)
