"""With no model, hidden state, changing rules and unbounded values are told apart."""

import random

import gymnasium
import numpy as np
import pytest

import sarl
from diagnostics.examples import (
    LAKE,
    alarms,
    briefly,
    claim,
    codes,
    numbers,
    uniform,
)
from sarl.diagnostics.diagnose import brief_diagnosis
from sarl.diagnostics.markov import _STEP, _compare, _last_reward_by_time
from sarl.mdp.counts import SEEN
from sarl.training.run import data_of

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")

GREEDY_LATER = sarl.EpsilonGreedy("linear_decay(1, 0.05, 10000, t)")


class Changes(gymnasium.Wrapper):
    def __init__(self, what):
        super().__init__(gymnasium.make(LAKE))
        self.what, self.count = what, 0

    def step(self, action):
        self.count += 1
        late = self.count > 10_000
        state, reward, *rest = self.env.step(
            (action + 1) % 4 if late and self.what == "moves" else action
        )
        return state, reward + 0.01 * (late and self.what == "reward"), *rest


class HiddenGoal:
    """A ring with a goal that is drawn afresh, and not shown."""

    actions = (-1, 1)

    def reset(self):
        self.x, self.goal = random.sample(range(9), 2)
        return self.x

    def step(self, move):
        self.x += move
        if not 0 <= self.x < 9:
            return 0, -100, True
        return self.x, 100 if self.x == self.goal else -1, self.x == self.goal


class Corridor:
    """The goal pays less the longer the walk took, and the time is not shown."""

    actions = (-1, 0, 1)

    def reset(self):
        self.x = self.t = 0
        return self.x

    def step(self, move):
        self.x, self.t = max(0, self.x + move), self.t + 1
        return self.x, (1 - self.t / 110) * (self.x == 6), self.x == 6, self.t >= 100


class Alive:
    """Each step pays, until the walk leaves the corridor."""

    actions = (-1, 1)

    def __init__(self, pay):
        self.pay = pay

    def reset(self):
        self.x = 3
        return self.x

    def step(self, move):
        self.x += move
        return self.x, self.pay, self.x in (0, 6)


@pytest.mark.parametrize("env", [HiddenGoal, Corridor])
def test_hidden_state_is_named_and_nothing_rests_on_the_counts(env):
    run = sarl.train(env(), uniform(gamma=0.99, explore=GREEDY_LATER), 20_000)
    diagnosis = brief_diagnosis(run)
    assert alarms(diagnosis)[0] == "not-markov"
    assert "may_have_changed" not in numbers(diagnosis, "not-markov")
    assert (diagnosis.status, diagnosis.estimate, diagnosis.policy_value) == ("unknown", None, None)
    assert sarl.intervals(run, method="counted")["low"].isna().all()


def test_a_measured_return_shows_hidden_state_without_more_play():
    learner = uniform(gamma=0.99, explore=sarl.EpsilonGreedy(0.5))
    run = sarl.train(HiddenGoal(), learner, 20_000, evaluate=100, checkpoints=1)
    assert "not-markov" in alarms(brief_diagnosis(run, budget=0))


def test_a_change_is_not_claimed_where_the_behaviour_may_explain_it():
    run = sarl.train(Corridor(), uniform(explore=GREEDY_LATER), 20_000)
    diagnosis = brief_diagnosis(run, budget=0)
    assert numbers(diagnosis, "not-markov")["may_have_changed"]


@pytest.mark.parametrize("explore", [sarl.FixedPolicy(), sarl.EpsilonGreedy(0.5)])
@pytest.mark.parametrize("what", ["moves", "reward"])
def test_a_changing_environment(what, explore):
    diagnosis = brief_diagnosis(sarl.train(Changes(what), uniform(explore=explore), 20_000))
    assert alarms(diagnosis)[0] == "non-stationary"
    assert diagnosis.estimate is None


def test_a_changing_policy_is_neither():
    diagnosis = brief_diagnosis(sarl.train(Changes(None), uniform(explore=GREEDY_LATER), 20_000))
    assert not {"non-stationary", "not-markov"} & set(codes(diagnosis))


@pytest.mark.parametrize(("pay", "unbounded"), [(1, True), (0, False), (-1, False)])
def test_unbounded_values_with_no_model(pay, unbounded):
    diagnosis = briefly(Alive(pay), uniform(gamma=1), 3000)
    assert ("unbounded-values" in alarms(diagnosis)) == unbounded
    assert (diagnosis.status == "diverging") == unbounded


class Pledge:
    """The last of four moves pays if it repeats the first. The rules never change."""

    actions = (0, 1)

    def reset(self):
        self.moves = []
        return 0

    def step(self, action):
        self.moves.append(action)
        over = len(self.moves) == 4
        return len(self.moves), (1 + action) * (over and action == self.moves[0]), over


def test_too_little_play_does_not_show_that_the_rules_changed():
    diagnosis = brief_diagnosis(sarl.train(Pledge, steps=5000, seed=0), budget=100_000)
    assert numbers(diagnosis, "not-markov")["may_have_changed"]


def test_a_little_play_is_compared_with_a_long_run():
    def rewards(count, mean, variance):
        rows = np.zeros(1, SEEN)
        rows["count"], rows["mean"], rows["squares"] = count, mean, count * variance
        return rows

    run, sides = data_of(sarl.train(Pledge, steps=10)), ("", "")
    assert _compare(run, rewards(10**6, 0, 1), rewards(1000, 1, 1), sides)
    assert not _compare(run, rewards(10**6, 0, 1), rewards(1000, 0.06, 1), sides)
    # One reward of 1,000, which play happened to meet.
    assert not _compare(run, rewards(10**6, 0, 0), rewards(1000, 1, 999), sides)


def test_a_few_endings_show_a_prize_that_shrinks_with_time():
    rng, ends = np.random.default_rng(0), np.zeros(20, _STEP)
    ends["terminated"], ends["time"] = True, rng.permutation(100)[:20]
    ends["reward"] = 1 - 0.009 * ends["time"]
    # All 190 pairs disagree, and the variance of Kendall's S is 20·19·45/18.
    assert _last_reward_by_time(ends).score == pytest.approx(190**2 / 950 / 2)
    for _ in range(500):
        ends["reward"] = rng.standard_cauchy(20)
        assert _last_reward_by_time(ends) is None


@pytest.mark.parametrize(("pay", "circles"), [(1, True), (-1, False)])
def test_a_policy_that_never_ends_with_no_model(pay, circles):
    diagnosis = briefly(Alive(pay), uniform(), 3000)
    assert (claim(diagnosis, "counted-circles") is not None) == circles
