"""Each learner's limit, against plain iteration on dense arrays."""

import numpy as np
import pytest

import sarl
from cases import assert_same, dense_arrays, iterate, make
from sarl.training.catalogue import build_learner, learners
from sarl.training.run import data_of

P, R = dense_arrays()
MODEL = sarl.MDP.from_arrays(P, R)
GAMMA, EPSILON = 0.8, 0.5
OPTIMAL = iterate(P, R, GAMMA, lambda Q: Q.max(1))
SOFT = iterate(P, R, GAMMA, lambda Q: (1 - EPSILON) * Q.max(1) + EPSILON * Q.mean(1))
UNIFORM = iterate(P, R, GAMMA, lambda Q: Q.mean(1))
LIMITS = {
    **dict.fromkeys(["q-learning", "double-q", "dyna-q", "speedy-q", "zap-q", "q-lambda"], OPTIMAL),
    **dict.fromkeys(["sarsa", "expected-sarsa", "n-step-sarsa", "sarsa-lambda"], SOFT),
    "monte-carlo-control": SOFT,
    "prioritised-sweeping": OPTIMAL,
    "true-online-sarsa": SOFT,
    **dict.fromkeys(["true-online-td", "batch-td", "batch-monte-carlo"], UNIFORM.mean(1)),
    **dict.fromkeys(["td0", "td-lambda", "n-step-td", "monte-carlo"], UNIFORM.mean(1)),
    **dict.fromkeys(["maxmin-q", "variance-reduced-q", "extrapolated-q", "actor-critic"], OPTIMAL),
    "soft-q": iterate(P, R, GAMMA, lambda Q: np.log(np.exp(Q).sum(1))),
    "retrace": UNIFORM,
}


def test_every_learner_is_covered():
    elsewhere = {"gtd2", "tdc", "emphatic-td", "reinforce", "n-step-q-learning"}  # test_gradients
    assert set(learners()) == {*LIMITS, "differential-q", "ucb-q", *elsewhere}
    assert np.abs(OPTIMAL - SOFT).min() > 0.5


@pytest.mark.parametrize("name", LIMITS)
def test_default_steps_reach_the_learners_own_fixed_point(name):
    # The others keep their default explorer, with which other tests have compiled them already.
    options = {"explore": sarl.EpsilonGreedy(EPSILON)} if LIMITS[name] is SOFT else {}
    options |= {"temperature": 1.0} if name == "soft-q" else {}
    options |= {"longest": 50} if "monte" in name else {}
    run = sarl.train(MODEL, build_learner({"name": name, "gamma": GAMMA, **options}), 2_000_000)
    assert run.cells["exact"].to_numpy() == pytest.approx(LIMITS[name].ravel(), abs=1e-8)
    # A rare cell has some 10⁴ updates of targets with a spread near 1: a standard error of 0.02.
    assert np.abs(run.cells["value"] - LIMITS[name].ravel()).max() < 0.1


def test_differential_q_finds_the_gain_and_the_constant():
    Q = np.zeros_like(R)
    for _ in range(200):
        Q = R + P @ Q.max(1)
        gain, Q = Q[0, 0], Q - Q[0, 0]
    Q += (gain / 0.1 - Q.sum()) / Q.size
    learner = sarl.DifferentialQLearning(eta=0.1)
    run = sarl.train(MODEL, learner, 2_000_000)
    assert run.cells["exact"].to_numpy() == pytest.approx(Q.ravel(), abs=1e-6)
    assert np.abs(run.Q - Q).max() < 0.1
    assert run.gain == pytest.approx(0.1 * run.Q.sum())


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("general", "special"),
    [
        (sarl.TDLambda(lam=0), sarl.TD0()),
        (sarl.NStepTD(n=1), sarl.TD0()),
        (sarl.SARSALambda(lam=0), sarl.SARSA()),
        (sarl.NStepSARSA(n=1), sarl.SARSA()),
        (sarl.QLambda(lam=0), sarl.QLearning()),
        (sarl.TrueOnlineTD(lam=0), sarl.TD0()),
        (sarl.TrueOnlineSARSA(lam=0), sarl.SARSA()),
        (sarl.DynaQ(planning=0), sarl.QLearning()),
    ],
)
def test_identities(general, special):
    given = {"step_size": "1/n^0.7", "initial": 0.5}
    given |= {} if special.evaluates else {"explore": sarl.EpsilonGreedy()}
    runs = [sarl.train("FrozenLake-v1", one.replace(**given), 3000) for one in (general, special)]
    assert_same(*runs)


def test_td0_on_the_random_walk():
    V = [sarl.train("sarl/RandomWalk-v0", sarl.TD0(gamma=1), 100_000, seed=s).V for s in range(30)]
    error = np.mean(V, axis=0)[1:6] - np.arange(1, 6) / 6
    assert (np.abs(error) < 4 * np.std(V, axis=0)[1:6] / np.sqrt(30)).all()


def test_the_variance_falls_at_the_rate_of_the_steps():
    # One cell, rewards ±1, γ = ½: Var → α·σ²/(2(1 − γ)) = α.
    model = sarl.MDP.from_outcomes([0, 0], [0, 0], [0, 0], [0.5, 0.5], [-1.0, 1.0])
    learner, seeds = sarl.TD0(gamma=0.5, step_size="1/n^0.6"), 400
    runs = [sarl.train(model, learner, 20_000, seed=s, checkpoints=[2000]) for s in range(seeds)]
    squares = np.mean([data_of(run).checkpoints["delta_max"] ** 2 for run in runs], axis=0)
    assert squares == pytest.approx(np.array([2000, 20_000]) ** -0.6, rel=4 * np.sqrt(2 / seeds))


def test_zap_has_the_least_variance_where_plain_one_over_n_stalls():
    # n·Var → σ²/(1 − γ)² = 100.
    model = sarl.MDP.from_outcomes([0, 0], [0, 0], [0, 0], [0.5, 0.5], [0.0, 2.0])
    learner, seeds = sarl.ZapQLearning(gamma=0.9, step_size="1/n"), 300
    values = [sarl.train(model, learner, 2000, seed=s, checkpoints=1).V[0] for s in range(seeds)]
    assert 2000 * np.mean((np.array(values) - 10) ** 2) == pytest.approx(
        100, rel=4 * np.sqrt(2 / seeds)
    )
    assert sarl.train(model, sarl.QLearning(gamma=0.9, step_size="1/n"), 2000).V[0] < 7


def test_synchronous_sweeps_with_unit_steps_are_value_iteration():
    # A deterministic cycle, in an order where updating in place would run ahead.
    model = sarl.MDP.from_outcomes([0, 1, 2], [0, 0, 0], [2, 0, 1], [1.0] * 3, [1.0, 2.0, 4.0])
    run = sarl.train(
        model, sarl.QLearning(gamma=0.5, step_size=1), episodes=2, sampling="synchronous"
    )
    assert run.V.tolist() == [1 + 4 / 2, 2 + 1 / 2, 4 + 2 / 2]
    assert run.cells["visits"].tolist() == [2, 2, 2]


def test_exploring_starts_find_q_star_with_no_other_exploration():
    learner = sarl.QLearning(gamma=0.9, step_size=1, explore=sarl.EpsilonGreedy(0))
    env = make("CliffWalking", max_episode_steps=5)
    run = sarl.train(env, learner, 50_000, sampling="exploring-starts")
    assert run.history["delta_max"].iloc[-1] < 1e-8


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    "learner",
    [
        sarl.SARSA(explore=sarl.Boltzmann(0.5)),
        sarl.SARSA(explore=sarl.EpsilonGreedy(lambda n: 1 / n)),
    ],
)
def test_no_fixed_point_means_no_delta(learner):
    run = sarl.train(MODEL, learner, 100)
    assert run.history["delta_max"].isna().all()
    assert run.cells["exact"].isna().all()
    assert "on-policy" in run.reason
