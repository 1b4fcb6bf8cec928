"""The bandit explorers: each choice against its formula, and regret against the theory's."""

import math

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import sarl
import sarl_envs  # noqa: F401
from cases import Scripted, assert_same, taught
from sarl.learners.explorers.upper_bounds import kl_bound
from sarl.training.run import data_of

EXPLORERS = [sarl.UCB1(), sarl.KLUCB(), sarl.ThompsonSampling(), sarl.GradientBandit()]
COINS = sarl.MDP.from_env(gymnasium.make("sarl/Bandit-v0", kind="bernoulli", means=[0.1, 0.3]))


def asked(explore, rewards, seed=0):
    """Return an agent whose arms have paid these rewards."""
    env = Scripted(None, action_space=gymnasium.spaces.Discrete(len(rewards)))
    agent = sarl.Agent(env, sarl.QLearning(explore=explore), seed=seed)
    for arm, own in enumerate(rewards):
        for reward in own:
            agent.observe(0, arm, reward, 0, True)
    return agent


def divergence(p, q):
    return special.rel_entr(p, q) + special.rel_entr(1 - p, 1 - q)


def test_the_upper_bounds(uncompiled):
    rewards, log_t = [[1, 0, 1, 1], [0], []], math.log(5)
    agent = asked(sarl.UCB1(2), rewards)
    assert agent.act(0) == 2
    bounds = [0.75 + 2 * math.sqrt(log_t / 2), 2 * math.sqrt(2 * log_t), math.inf]
    assert agent.run().memory["explorer.bounds"][0] == pytest.approx(bounds)
    agent = asked(sarl.KLUCB(3), rewards[:2])
    assert agent.act(0) == 0
    spent = [4, 1] * divergence(np.array([0.75, 0]), agent.run().memory["explorer.bounds"][0])
    assert spent == pytest.approx(log_t + 3 * math.log(log_t), rel=1e-5)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.floats(0, 1), st.floats(0, 30))
def test_the_kl_bound_is_the_largest_within_reach(mean, room):
    q = kl_bound(mean, room)
    assert mean <= q <= 1
    assert divergence(mean, q) <= room + 1e-12
    assert q + 1e-7 >= 1 or divergence(mean, q + 1e-7) > room - 1e-15


@pytest.mark.parametrize(
    ("reward_sd", "laws"),
    [(None, [stats.beta(4, 2), stats.beta(1, 2)]), (2, [stats.norm(0.75, 1), stats.norm(0, 2)])],
)
def test_thompson_draws_from_the_posterior(reward_sd, laws, uncompiled):
    learning = asked(sarl.ThompsonSampling(reward_sd), [[1, 0, 1, 1], [0]])._session.learning
    chooser, draws = learning.agent.explorer, []
    for _ in range(3000):
        assert chooser.choose(learning.agent, 0) == chooser.draws.argmax()
        draws.append(chooser.draws[0].copy())
    for own, law in zip(np.transpose(draws), laws, strict=True):
        assert stats.kstest(own, law.cdf).pvalue > 1e-4


def test_thompson_takes_a_fraction_for_the_chance_of_a_win(uncompiled):
    wins = asked(sarl.ThompsonSampling(), [[0.2] * 400]).run().memory["explorer.totals"][0, 0]
    assert wins == round(wins) == pytest.approx(80, abs=4 * 8)


@pytest.mark.parametrize(("baseline", "first", "advantage"), [(True, 0, 2), (False, 0.25, 3)])
def test_the_gradient_step(baseline, first, advantage, uncompiled):
    # The first pull moves H to (first, −first); the second has α = ¼.
    learner = sarl.QLearning(explore=sarl.GradientBandit("0.5/n", baseline=baseline))
    run = taught(learner, [(0, 0, 1.0, 0, True), (0, 1, 3.0, 0, True)], (1, 2))
    H = first - 0.25 * advantage * special.expit(2 * first)
    assert run.memory["explorer.preferences"][0] == pytest.approx([H, -H])


@pytest.mark.parametrize("explore", EXPLORERS, ids=repr)
def test_each_keeps_to_the_actions_on_offer_and_resumes(explore, tmp_path, uncompiled):
    model = sarl.MDP.from_outcomes([0, 0, 1], [0, 2, 1], [1, 0, 0], [1, 1, 1], [0, 0.5, 1])
    learner = sarl.ExpectedSARSA(explore=explore)
    sarl.train(model, learner, 30, save_to=tmp_path / "run.sarl")
    assert_same(sarl.resume(tmp_path / "run.sarl", 30), sarl.train(model, learner, 60))


@pytest.mark.parametrize("explore", EXPLORERS, ids=repr)
def test_compiled_code_pulls_as_python_does(explore, monkeypatch):
    compiled = sarl.train(COINS, sarl.QLearning(explore=explore), 300)
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    live = sarl.train(COINS, sarl.QLearning(explore=explore), 300, engine="live")
    assert compiled.engine == "compiled"
    assert_same(compiled, live, ("episodes",))


def wrong_pulls(explore, steps, seeds=20):
    learner = sarl.QLearning(explore=explore)
    runs = (sarl.train(COINS, learner, steps, seed=seed, checkpoints=1) for seed in range(seeds))
    return np.array([data_of(run).ledger["visits"][0, 0] for run in runs])


def test_the_worse_arm_is_pulled_as_often_as_theory_says():
    steps = 20_000
    log_t, ucb = math.log(steps), wrong_pulls(sarl.UCB1(), steps)
    # UCB1 keeps the two bounds level: gap + √(2 ln t / t) = √(2 ln t / n), nearly.
    level = 2 * log_t / (0.2 + math.sqrt(2 * log_t / steps)) ** 2
    assert abs(ucb.mean() - level) < 4 * ucb.std() / math.sqrt(len(ucb))
    # These two come to Lai and Robbins's ln t/KL, which is 85, slowly and from below.
    for explore in (sarl.KLUCB(), sarl.ThompsonSampling()):
        pulls, limit = wrong_pulls(explore, steps), log_t / divergence(0.1, 0.3)
        assert limit / 3 < pulls.mean() < limit + 4 * pulls.std() / math.sqrt(len(pulls))


@pytest.mark.parametrize("explore", [sarl.KLUCB(), sarl.ThompsonSampling()], ids=repr)
def test_a_reward_beyond_the_unit_interval_is_refused(explore):
    with pytest.raises(sarl.InputError, match="outside 0 to 1"):
        sarl.train("sarl/Bandit-v0", sarl.QLearning(explore=explore), 100)
