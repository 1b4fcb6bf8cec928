import math

import numpy as np
import pytest
from gymnasium.spaces import Discrete

import sarl
from cases import Scripted, taught

DRAWS = 20_000


def shares(explorer, row):
    """How often each action of a one-state bandit is taken, while its values stay as given."""
    actions = range(len(row))
    model = sarl.MDP.from_outcomes([0] * len(row), actions, [0] * len(row), [1] * len(row), row)
    learner = sarl.QLearning(gamma=0, initial=[row], explore=explorer)
    return sarl.train(model, learner, DRAWS).cells["visits"].to_numpy() / DRAWS


@pytest.mark.parametrize(
    ("explorer", "row", "expected"),
    [
        (sarl.EpsilonGreedy(0), [1, 1, 0, 0], [0.5, 0.5, 0, 0]),
        (sarl.EpsilonGreedy(0), [0, 1, 1, 1], [0, 1 / 3, 1 / 3, 1 / 3]),
        (sarl.EpsilonGreedy(0.4), [0, 0, 1, 0], [0.1, 0.1, 0.7, 0.1]),
        (sarl.Boltzmann(2), [0, 2 * math.log(3)], [0.25, 0.75]),
        (sarl.Boltzmann(1e-3), [1000, 999], [1, 0]),
        (sarl.FixedPolicy([[0.2, 0, 0.8]]), [5, 9, 0], [0.2, 0, 0.8]),
        (sarl.FixedPolicy(), [5, 9], [0.5, 0.5]),
        (sarl.Novelty(), [5, 9], [0.5, 0.5]),
    ],
)
def test_how_often_each_action_is_taken(explorer, row, expected):
    p = np.array(expected)
    assert (np.abs(shares(explorer, row) - p) <= 4 * np.sqrt(p * (1 - p) / DRAWS)).all()


def test_a_falling_epsilon_counts_the_states_visits():
    expected = sum(n**-0.5 for n in range(1, DRAWS + 1)) / 2
    tries = shares(sarl.EpsilonGreedy("1/sqrt(n)"), [1, 0])[1] * DRAWS
    assert abs(tries - expected) < 4 * math.sqrt(expected)


def test_the_count_bonus_balances_value_and_doubt():
    # The worse action is tried until its bonus exceeds the better one's by the gap of ½.
    bonus = np.sqrt(math.log(DRAWS) / (shares(sarl.CountBonus(1), [0.5, 0]) * DRAWS))
    assert bonus[1] - bonus[0] == pytest.approx(0.5, abs=0.01)


def test_novelty_opens_a_lock_that_chance_does_not():
    # Only 25 right actions in a row reach the end, which a uniform choice does once in 2²⁵ tries.
    states = np.repeat(np.arange(26), 2)
    actions = np.tile([0, 1], 26)
    after = np.minimum(states + 1, 25) * actions
    lock = sarl.MDP.from_outcomes(states, actions, after, np.ones(52), np.zeros(52), start=0)
    for explorer, opens in ((sarl.EpsilonGreedy(), False), (sarl.Novelty(), True)):
        run = sarl.train(lock, sarl.QLearning(explore=explorer), 20_000)
        assert (run.cells["visits"].min() > 0) == opens


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("explorer", "mean"),
    [
        (sarl.Boltzmann(4 / math.log(3)), 4 / 4 + 8 * 3 / 4),
        (sarl.FixedPolicy([[1, 0], [0.5, 0.5], [1, 0]]), 6),
        (sarl.CountBonus(), 6),
    ],
)
def test_expected_sarsa_takes_each_explorers_mean(explorer, mean):
    learner = sarl.ExpectedSARSA(
        gamma=1, step_size=1, initial=[[0, 0], [4, 8], [0, 0]], explore=explorer
    )
    assert taught(learner, [(0, 0, 0.0, 1, False)]).Q[0, 0] == pytest.approx(mean)


@pytest.mark.usefixtures("uncompiled")
def test_sarsa_takes_the_action_that_it_learnt_from():
    learner = sarl.SARSA(
        gamma=1, step_size=1, initial=[[0, 0], [4, 8]], explore=sarl.EpsilonGreedy(1)
    )
    for seed in range(8):
        agent = sarl.Agent(Scripted(None, Discrete(2), Discrete(2)), learner, seed=seed)
        agent.observe(0, 0, 0.0, 1, False)
        assert agent.Q[0, 0] == [4, 8][agent.act(1)]


def test_novelty_does_not_shun_an_action_that_ends_the_episode():
    model = sarl.MDP.from_outcomes([0, 0], [0, 1], [0, 0], [1, 1], [0, 0], terminated=[0, 1])
    visits = sarl.train(model, sarl.QLearning(explore=sarl.Novelty()), 1000).cells["visits"]
    assert visits.min() > 450
