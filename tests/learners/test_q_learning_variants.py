"""Q-learning's variants and the actor–critic: an update by hand, and each one's known result."""

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sarl
from cases import assert_same, dense_arrays, taught

Q0 = [[1.0, 2.0], [4.0, 8.0], [3.0, 5.0]]
CONTROL = {"gamma": 0.5, "step_size": 0.5, "initial": Q0}
STEP = (0, 0, 1.0, 1, False)
COINS = sarl.MDP.from_arrays([[[1.0], [1.0]]], [[1.0, 0.0]], gamma=0.9)


@pytest.mark.usefixtures("uncompiled")
class TestByHand:
    def test_maxmin_takes_the_least_table_before_the_best_action(self):
        # One table's Q(1, 1) falls to 0, so the min is 0 and the best action is the other.
        run = taught(
            sarl.MaxminQLearning(**{**CONTROL, "step_size": 1}), [(1, 1, 0.0, 2, True), STEP]
        )
        assert sorted(run.memory["tables.values"][0, :2]) == [1, 1 + 4 / 2]
        assert run.Q.tolist() == [[1, 2], [4, 0], [3, 5]]

    def test_soft_q(self):
        target = 1 + 0.5 * 2 * np.log(np.exp(4 / 2) + np.exp(8 / 2))
        run = taught(sarl.SoftQLearning(temperature=2, **CONTROL), [STEP])
        assert run.Q[0, 0] == pytest.approx((1 + target) / 2)

    def test_variance_reduction_cancels_the_rewards_noise(self):
        # T̃ = 2. Then Q = 1, and Q = 1 + ½(2 + ½ − 1), whatever the rewards.
        learner = sarl.VarianceReducedQLearning(gamma=0.5, step_size=0.5, samples=2)
        steps = [(0, 0, r, 0, False) for r in (1.0, 3.0, 50.0, -70.0, *[1.0] * 9)]
        values = [taught(learner, steps[:k], (1, 1)).V[0] for k in (2, 3, 4, 12, 13)]
        assert values == [0, 1, 1.75, 1.75, (1.75 + 1 + 1.75 / 2) / 2]

    def test_its_steps_start_afresh_in_each_epoch(self):
        learner = sarl.VarianceReducedQLearning(gamma=0.5, samples=1, updates=2)
        run = taught(learner, [(0, 0, 1.0, 0, False)] * 9, (1, 1))
        assert run.cells["sum_alpha"][0] == pytest.approx(2 * (1 / 1.5 + 1 / 2))

    @pytest.mark.parametrize(("power", "reach"), [(1, 1), (2, 1 / 3)])
    def test_extrapolation(self, power, reach):
        learner = sarl.ExtrapolatedQLearning(gamma=0.5, step_size=0.25, power=power, average=False)
        fine, coarse = 2 + (9 - 2) / 4, 4 + (10 - 4) / 2
        run = taught(learner, [(0, 0, 8.0, 0, False)] * 2, (1, 1))
        assert run.V[0] == pytest.approx(fine + reach * (fine - coarse))

    def test_ucb(self):
        # H = 4, so the bonus is 4/√n and the second step 5/6. The max, 5, is capped at 4.
        learner = sarl.UCBQLearning(gamma=1, horizon=4, bonus=0.5)
        steps = [(1, 0, 1.0, 2, True), (0, 0, 0.0, 1, False), (0, 0, 0.0, 1, False)]
        assert taught(learner, steps[:2]).Q.tolist() == [[4 + 4, 4], [1 + 4, 4], [4, 4]]
        assert taught(learner, steps).Q[0, 0] == pytest.approx(8 / 6 + 5 / 6 * (4 + 4 / 2**0.5))

    def test_actor_critic(self):
        learner = sarl.ActorCritic(actor_step=0.25, temperature=1, average=False, **CONTROL)
        run = taught(learner, [STEP])
        assert run.Q[0, 0] == (1 + 1 + 6 / 2) / 2
        assert run.memory["explorer.actor.values"][0].tolist() == [0.25 * (2.5 - 2.25), 0]
        assert run.memory["explorer.actor.ledger"]["sum_alpha"].sum() == 0.25
        assert run.cells["sum_alpha"].sum() == 0.5

    @pytest.mark.parametrize(
        "kind",
        [
            sarl.MaxminQLearning,
            sarl.SoftQLearning,
            sarl.ExtrapolatedQLearning,
            sarl.ActorCritic,
            sarl.UCBQLearning,
            sarl.Retrace,
        ],
    )
    def test_an_action_that_is_not_offered_stays_out(self, kind):
        model = sarl.MDP.from_arrays(*dense_arrays(2, 3)).restricted(
            np.array([[0, 1, 1], [1, 0, 1]]) > 0
        )
        run = sarl.train(model, kind(), 100, checkpoints=1)
        assert np.array_equal(np.isfinite(run.Q), model.available)
        assert np.isfinite(run.V).all()


def test_maxmin_with_one_table_is_q_learning():
    learners = sarl.MaxminQLearning(tables=1), sarl.QLearning()
    assert_same(*(sarl.train("FrozenLake-v1", learner, 20_000) for learner in learners))


@pytest.mark.parametrize(("tables", "bias"), [(1, 0.778), (2, 0.401), (4, -0.058), (8, -0.440)])
def test_maxmins_bias(tables, bias):
    rows = [(0, a, 1, 0.005, r) for a in range(8) for r in np.linspace(-1, 1, 401)[1::2]]
    model = sarl.MDP.from_outcomes(*zip(*rows, strict=True))
    learner = sarl.MaxminQLearning(tables=tables, step_size=1, explore=sarl.EpsilonGreedy(1))
    run = sarl.train(
        model,
        learner,
        400_000,
        checkpoints=range(1000, 400_001, 1000),
        metrics={"V": lambda Q: Q[0].max()},
    )
    assert abs(run.history["V"].mean() - bias) < 4 * run.history["V"].sem()


def test_soft_values():
    assert sarl.SoftQLearning(gamma=0.9, temperature=1).fixed_point(COINS)[0] == pytest.approx(
        [12.819355, 11.819355]
    )
    assert "gamma below 1" in sarl.train(COINS, sarl.SoftQLearning(gamma=1), 10).reason
    cold = sarl.SoftQLearning(gamma=0.99, temperature=1e-8)
    assert cold.fixed_point(sarl.MDP.from_env("FrozenLake-v1"))[0].max() == pytest.approx(
        0.542026, abs=1e-5
    )


def test_each_epoch_halves_the_error():
    # One cell, so a step is a sweep. The error is the mean reward's over 1 − γ: its MSE is 4/N.
    model = sarl.MDP.from_outcomes([0, 0], [0, 0], [0, 0], [0.5, 0.5], [0.0, 2.0], gamma=0.5)
    learner, N = sarl.VarianceReducedQLearning(samples=16, updates=2000), 16 * 4 ** np.arange(3)
    ends = np.cumsum(N + 2000).tolist()
    runs = (sarl.train(model, learner, ends[-1], seed=s, checkpoints=ends) for s in range(150))
    squares = np.mean([run.history["delta_max"] ** 2 for run in runs], axis=0)
    assert squares == pytest.approx(4 / N, rel=4 * np.sqrt(2 / 150))


def test_extrapolation_removes_the_bias_of_a_tie():
    env = gymnasium.make("sarl/MaximizationBias-v0", n_actions=2, reward_mean=0)
    learner = sarl.ExtrapolatedQLearning(step_size=0.04, power=0.5, explore=sarl.EpsilonGreedy(1))
    bias = [sarl.train(env, learner, 200_000, seed=s, checkpoints=1).Q[0, 0] for s in range(20)]
    one, two = (np.sqrt(alpha / (2 - alpha) / np.pi) for alpha in (0.04, 0.08))
    error = np.std(bias, ddof=1) / np.sqrt(20)
    assert abs(np.mean(bias) - (one - (two - one) / (2**0.5 - 1))) < 4 * error < one / 4


@pytest.mark.parametrize("seed", range(2))
def test_ucb_finds_the_bottom_of_the_sea_where_epsilon_greedy_does_not(seed):
    sea = gymnasium.make("sarl/DeepSea-v0", depth=20, seed=seed)
    ucb, plain = (
        sarl.train(sea, learner, episodes=50_000, seed=seed, checkpoints=[5000, 50_000]).history
        for learner in (sarl.UCBQLearning(), sarl.QLearning(explore=sarl.EpsilonGreedy()))
    )
    assert ucb["greedy_return"][1] == pytest.approx(0.99)
    assert np.log10(ucb["regret"][1] / ucb["regret"][0]) < 0.7
    assert plain["regret"][1] > 0.9 * 50_000


def test_ucb_settles_its_horizon_or_asks_for_one():
    lake = sarl.MDP.from_env("FrozenLake-v1")
    learner = sarl.train(lake.with_stages(12), sarl.UCBQLearning(), 10).learner
    assert (learner.horizon, learner.schedule(3)) == (12, pytest.approx(13 / 15))
    with pytest.raises(sarl.InputError, match="with_stages"):
        sarl.train(lake, sarl.UCBQLearning(gamma=1), 10)
    assert "ceiling" in sarl.train(COINS, sarl.UCBQLearning(horizon=2), 10).reason


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(0, 2**32))
def test_stages_give_backward_induction(horizon, seed):
    P, R = dense_arrays(4, 2, seed)
    staged, V = sarl.MDP.from_arrays(P, R).with_stages(horizon), np.zeros(4)
    for _ in range(horizon):
        V = (R + P @ V).max(axis=1)
    assert sarl.solve(staged).V[:4] == pytest.approx(V)
    assert (staged.longest_episode(), sarl.MDP.from_arrays(P, R).longest_episode()) == (
        horizon,
        None,
    )


@pytest.mark.parametrize("env", ["FrozenLake-v1", "sarl/ZhaoGrid-v0"])
def test_the_actor_learns_a_policy_within_two_percent(env):
    run = sarl.train(env, sarl.ActorCritic(), 1_000_000, checkpoints=1)
    model, odds = run.model, np.exp(run.memory["explorer.actor.values"] / run.learner.temperature)
    for policy in (run.policy, odds / odds.sum(axis=1, keepdims=True)):
        assert model.start @ sarl.evaluate(model, policy) > 0.98 * model.start @ sarl.solve(model).V


def test_the_values_of_deep_sea_and_roulette():
    assert sarl.solve(gymnasium.make("sarl/DeepSea-v0", depth=7, seed=3)).V[0] == pytest.approx(
        0.99
    )
    assert sarl.solve("sarl/Roulette-v0").Q[0] == pytest.approx([-1 / 19] * 170 + [0])
