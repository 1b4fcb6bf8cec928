import numpy as np
import pytest
from hypothesis import given, settings

import exact_oracle as oracle
import sarl
from exact_oracle import NEARLY_ONE, corridor, garnet, table
from sarl import Notice, relative_value_iteration
from sarl.solvers import average_reward as gain_module
from sarl.solvers.average_reward import policy_gains

pytestmark = pytest.mark.filterwarnings("error::sarl.Notice", "error::RuntimeWarning")
quick = settings(max_examples=80, derandomize=True, deadline=None, database=None)


def gains(values):
    return ((1 - NEARLY_ONE) * values).astype(float)


@quick
@given(oracle.models(ends=(0, 0, 0, 0, 0, 1)))
def test_the_gain_is_the_limit_of_discounted_values(mdp):
    reached = mdp.reachable().any(axis=1)
    best = gains(oracle.best_values(mdp, NEARLY_ONE, restart=True))[reached]
    if np.ptp(best) > 1e-12:
        with pytest.raises(gain_module.VaryingGain):
            relative_value_iteration(mdp)
        return
    solution = relative_value_iteration(mdp)
    assert abs(solution.gain - best[0]) <= solution.error_bound + 1e-30 <= 2e-9
    assert policy_gains(mdp, [solution.policy]) == pytest.approx(best[:1], abs=1e-8)
    assert solution.Q.max(axis=1)[reached] == pytest.approx(solution.V[reached], abs=1e-8)
    assert np.isnan(solution.V[~reached]).all()


@quick
@given(oracle.models())
def test_the_gain_of_every_deterministic_policy(mdp):
    policies = oracle.policies(mdp)[:10]
    exact = [mdp.start @ gains(oracle.values(mdp, pi, NEARLY_ONE, restart=True)) for pi in policies]
    assert policy_gains(mdp, policies) == pytest.approx(exact, abs=1e-13)


def test_a_ring_with_period_1000():
    size = 1_000
    solution = relative_value_iteration(
        table(*[(s, 0, (s + 1) % size, 1, s == 0) for s in range(size)])
    )
    assert solution.gain == pytest.approx(1 / size, abs=1e-9)
    bias = (np.arange(size) - 1) % size / size
    assert pytest.approx(bias - bias.mean(), abs=1e-6) == solution.V


def test_termination_restarts_a_slow_walk():
    # From the middle of 2n + 1 states, an episode lasts n² steps and pays half of the time.
    solution = relative_value_iteration(corridor(2_001, [0.5], start=1_000), tolerance=1e-13)
    assert abs(solution.gain - 0.5 / 1_000**2) <= solution.error_bound <= 1e-13


def test_a_model_too_tangled_to_eliminate():
    mdp = garnet(8_000)
    solution = relative_value_iteration(mdp)
    assert policy_gains(mdp, [solution.policy]) == pytest.approx([solution.gain], abs=1e-8)


def test_a_tolerance_below_rounding_gives_a_notice():
    with pytest.warns(Notice, match="tolerance"):
        assert relative_value_iteration(garnet(5), tolerance=1e-30).error_bound < 1e-12


@pytest.mark.parametrize("mixes", [True, False])
def test_a_large_chain_gets_its_gain_whether_or_not_it_mixes(mixes, monkeypatch):
    monkeypatch.setattr(gain_module, "_LARGE", 0)
    # Both chains are doubly stochastic, so in the long run every state is as likely as another.
    P = np.roll(np.eye(5), 1, axis=1)
    P = (P + np.eye(5) + P @ P) / 3 if mixes else P
    model = sarl.MDP.from_arrays(P[:, None], np.arange(5.0)[:, None] ** 2, start=0)
    assert gain_module.policy_gains(model, np.zeros((1, 5), int)) == pytest.approx([6], rel=1e-8)


@quick
@given(oracle.models(ends=(0,)))
def test_the_best_gain_from_the_start_with_any_number_of_classes(mdp):
    found = gain_module.multichain_gain(mdp, lambda part: relative_value_iteration(part).gain)
    exact = gains(oracle.best_values(mdp, NEARLY_ONE, restart=True))
    assert found == pytest.approx(mdp.start @ exact, abs=1e-8)


def test_a_huge_reward_that_is_paid_once_leaves_the_gain_alone():
    mdp = sarl.MDP.from_outcomes([0, 1], [0, 0], [1, 1], [1, 1], [1e60, 2.0], start=0)
    assert gain_module.policy_gains(mdp, np.zeros((1, 2), int)) == pytest.approx([2.0])
