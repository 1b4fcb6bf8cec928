"""Blackjack's model, against published values and Gymnasium's own games."""

import gymnasium
import numpy as np
import pytest

import sarl
from sarl.mdp.counts import disagreement
from sarl.training.run import data_of

# The best value at the start, under each of the rules.
RULES = {
    "book": ({}, -0.04311311),
    "plain": ({"sab": False, "natural": False}, -0.04655598),
    "casino": ({"sab": False, "natural": True}, -0.02572918),
}
STICK_ON_20 = np.repeat(np.arange(32) < 20, 22) * 1


def table(rules):
    return gymnasium.make("Blackjack-v1", **RULES[rules][0])


@pytest.mark.parametrize("rules", RULES)
def test_the_best_value(rules):
    model = sarl.MDP.from_env(table(rules))
    assert model.start @ sarl.solve(model, 1).V == pytest.approx(RULES[rules][1], abs=1e-8)


def test_example_5_4():
    V = sarl.evaluate("Blackjack-v1", STICK_ON_20, gamma=1)
    assert V[(13 * 11 + 2) * 2 + 1] == pytest.approx(-0.27720419, abs=1e-8)


@pytest.mark.parametrize("rules", RULES)
def test_a_policy_is_worth_what_playing_it_gives(rules):
    model = sarl.MDP.from_env(table(rules))
    score = sarl.play(sarl.solve(model, 1), table(rules), episodes=10_000)
    assert abs(score.mean - RULES[rules][1]) < 4 * score.standard_error


def test_real_games_agree_with_the_model_outcome_by_outcome():
    learner = sarl.QLearning(gamma=1, explore=sarl.EpsilonGreedy(1))
    run = sarl.train(table("plain"), learner, 30_000, engine="live")
    assert disagreement(run.model, data_of(run).counts[-1]) is None


@pytest.mark.parametrize("rules", RULES)
def test_a_run_has_a_policy_gap_and_where_it_is_markov_an_error(rules, tmp_path):
    run = sarl.train(table(rules), sarl.QLearning(gamma=1), 20_000)
    model, last = sarl.MDP.from_env(table(rules)), run.history.iloc[-1]
    worth = model.start @ sarl.evaluate(model, run.policy, 1)
    assert last["policy_gap"] == pytest.approx(RULES[rules][1] - worth, abs=1e-7)
    assert (run.Q.shape, np.isfinite(last["delta_max"])) == ((704, 2), rules == "plain")
    assert (run.reason is None) if rules == "plain" else ("natural" in run.reason)
    run.save(tmp_path / "cards.sarl")
    resumed = [sarl.resume(own, 100).history for own in (run, sarl.load(tmp_path / "cards.sarl"))]
    assert resumed[0].equals(resumed[1])
    assert np.isfinite(resumed[0]["policy_gap"]).all()


def test_the_model_changes_no_value():
    hidden = gymnasium.Wrapper(table("plain"))
    options = {"steps": 5000, "sampling": "exploring-starts"}
    with pytest.warns(sarl.Notice):
        runs = [
            sarl.train(env, sarl.QLearning(gamma=1, initial=0.5), **options)
            for env in (table("plain"), hidden)
        ]
    assert np.array_equal(runs[0].Q, runs[1].Q)
