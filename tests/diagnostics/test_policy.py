"""The policy is judged by its return, a bandit by its regret, and a shortfall gets its cause."""

import pytest

import sarl
from diagnostics.examples import (
    LAKE,
    alarms,
    briefly,
    claim,
    codes,
    hidden,
    numbers,
    one_state,
    uniform,
    wrapped,
)
from sarl.diagnostics.diagnose import brief_diagnosis

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


def test_the_return_comes_first():
    first = briefly(LAKE, uniform(), 500).claims[0]
    assert (first.code, first.numbers["threshold"]) == ("return", 0.7)
    assert first.numbers["best"] == pytest.approx(0.744, abs=5e-4)


def test_with_no_model_the_return_is_played_or_unknown():
    run = sarl.train(wrapped(), uniform(), 5000, evaluate=50, checkpoints=1)
    played, said = sarl.play(run, episodes=50), numbers(brief_diagnosis(run, budget=0), "return")
    assert (said["value"], said["error"]) == (played.mean, played.standard_error)
    assert claim(briefly(wrapped(), uniform(), 500), "return").basis == "unknown"


@pytest.mark.parametrize(
    ("rewards", "share"), [([7.05, 7.125, 6.9], 0.075 / 7.125), ([0.9, 5.905, -100], 5.005 / 5.905)]
)
def test_a_shortfall_is_a_share_of_the_best(rewards, share):
    learner = uniform(initial=[[1000, 0, 0]], step_size=0.01)
    diagnosis = briefly(one_state(rewards, ends=True), learner, 1)
    assert diagnosis.policy_loss == pytest.approx(share)
    assert numbers(diagnosis, "shortfall")["shortfall"] == pytest.approx(share)
    assert numbers(diagnosis, "shortfall")["causes"] == ("learning",)


def test_a_small_gamma_is_named():
    # Quit now for 10, or get 100 two steps later.
    columns = [0, 0, 1, 2], [0, 1, 0, 0], [0, 1, 2, 2], [1] * 4, [10, 0, 0, 100], [1, 0, 0, 1]
    model = sarl.MDP.from_outcomes(*columns, start=0)
    diagnosis = briefly(model, uniform(gamma=0.2, step_size=1), 200)
    assert (diagnosis.status, diagnosis.policy_loss) == ("converged", 0)
    assert numbers(diagnosis, "shortfall")["causes"] == ("gamma",)
    assert claim(diagnosis, "done") is None
    mended = uniform(gamma=numbers(diagnosis, "gamma-too-small")["larger"], step_size=1)
    assert numbers(briefly(model, mended, 200), "return")["value"] == 100


def test_a_time_limit_is_named():
    # Earn 1 a step, or 2 and end. With a clock, one would end at the last step.
    columns = [0, 0], [0, 1], [0, 0], [1, 1], [1, 2], [0, 1]
    model = sarl.MDP.from_outcomes(*columns, time_limit=3)
    diagnosis = briefly(model, uniform(step_size=1), 500)
    assert (numbers(diagnosis, "return")["value"], numbers(diagnosis, "return")["best"]) == (3, 4)
    assert numbers(diagnosis, "shortfall")["causes"] == ("time-limit",)
    assert "time-limit-matters" in codes(diagnosis)


def test_a_limit_that_play_never_reaches_is_not_the_reward_per_step():
    columns = [0, 0, 1], [0] * 3, [0, 1, 1], [1 - 1e-9, 1e-9, 1], [40, 40, 0]
    said = numbers(briefly(sarl.MDP.from_outcomes(*columns, start=0), uniform(), 100), "return")
    assert (said["value"], said["horizon"]) == (pytest.approx(40, rel=1e-5), 1000)


def test_a_bandit_is_judged_by_its_regret():
    learner = uniform(step_size="1/n", explore=sarl.UCB1())
    run = sarl.train(one_state([0, 0.5, 1], sd=0.3, ends=True), learner, 20_000)
    diagnosis, pulls = brief_diagnosis(run), run.cells.groupby("action")["visits"].max()
    assert numbers(diagnosis, "regret")["total"] == pytest.approx(pulls[0] + pulls[1] / 2)
    assert diagnosis.status in ("converged", "converging")
    assert (alarms(diagnosis), diagnosis.advice) == ([], ())


def test_a_huge_reward_on_the_way_does_not_blur_the_best_reward_per_step():
    model = sarl.MDP.from_outcomes(
        [0, 1, 1], [0] * 3, [1, 1, 1], [1, 0.5, 0.5], [1e7, 0, -2], start=0
    )
    said = numbers(briefly(model, uniform(), 100), "return")
    assert said["best"] == pytest.approx(said["value"], rel=1e-9)


@pytest.mark.parametrize("prize", [1e7, 1e15])
def test_a_prize_on_the_way_to_the_worse_class_does_not_hide_the_best_gain(prize):
    # From 0 and from 3 the agent chooses between 1, which pays 1 a step, and 2, which pays 2.
    columns = [0, 0, 1, 2, 3, 3], [0, 1, 0, 0, 0, 1], [1, 2, 1, 2, 1, 2], [1] * 6
    model = sarl.MDP.from_outcomes(*columns, [prize, 0, 1, 2, 0, 0], start=[0.5, 0, 0, 0.5])
    diagnosis = briefly(model, uniform(), 3000, sampling="synchronous")
    said = numbers(diagnosis, "return")
    assert (said["value"], said["best"]) == pytest.approx((1.5, 2))
    assert numbers(diagnosis, "shortfall")["shortfall"] == pytest.approx(0.25)


def test_a_small_gamma_is_named_among_closed_classes():
    # The better class for ever costs 3 to enter.
    columns = [0, 0, 1, 2], [0, 1, 0, 0], [1, 2, 1, 2], [1] * 4, [0, -3, 1, 2]
    learner = uniform(gamma=0.5, step_size=1)
    diagnosis = briefly(
        sarl.MDP.from_outcomes(*columns, start=0), learner, 200, sampling="synchronous"
    )
    assert numbers(diagnosis, "return")["best"] == pytest.approx(2)
    assert numbers(diagnosis, "shortfall")["causes"] == ("gamma",)


@pytest.mark.parametrize("unit", [1e-13, 1, 1e13])
def test_a_shortfall_does_not_depend_on_the_unit_of_reward(unit):
    learner = uniform(initial=[[1000 * unit, 0]], step_size=0.01)
    diagnosis = briefly(one_state([unit, 5 * unit], ends=True), learner, 1)
    assert diagnosis.policy_loss == pytest.approx(0.8)
    assert numbers(diagnosis, "shortfall")["shortfall"] == pytest.approx(0.8)


@pytest.mark.parametrize("prize", [1e10, 1e14])
def test_a_rare_huge_prize_is_not_lost_in_rounding(prize):
    # Take 0.5, or a ticket that is worth 1.
    chances, rewards = [1, 1 / prize, 1 - 1 / prize, 1], [0.5, 0, 0, prize]
    columns = [0, 0, 0, 1], [0, 1, 1, 0], [0, 1, 1, 0], chances, rewards, [1, 0, 1, 1]
    diagnosis = briefly(sarl.MDP.from_outcomes(*columns, start=0), uniform(gamma=1), 200)
    assert diagnosis.policy_loss == pytest.approx(0.5)
    assert numbers(diagnosis, "shortfall")["shortfall"] == pytest.approx(0.5)
    assert numbers(diagnosis, "shortfall")["causes"] == ("learning",)


@pytest.mark.parametrize("sure", [0, -0.5])
def test_rewards_that_cancel_hide_only_their_own_rounding(sure):
    # Take the sure reward, or borrow and repay in two parts.
    rewards = [sure, 1e10 + 0.1, -1e10, -0.1]
    columns = [0, 0, 1, 2], [0, 1, 0, 0], [0, 1, 2, 0], [1] * 4, rewards, [1, 0, 0, 1]
    learner = uniform(gamma=1, initial=[[1e11, 0], [0, 0], [0, 0]], step_size=1e-6)
    diagnosis = briefly(sarl.MDP.from_outcomes(*columns, start=0), learner, 1)
    assert (claim(diagnosis, "shortfall") is None) == (sure == 0)


@pytest.mark.parametrize("explore", [sarl.ThompsonSampling(), sarl.GradientBandit()])
def test_an_explorer_that_gives_up_poor_arms_has_not_stalled(explore):
    chances = [0.2, 0.8, 0.8, 0.2]
    columns = [0] * 4, [0, 0, 1, 1], [0] * 4, chances, [1, 0, 1, 0], [1] * 4
    run = sarl.train(
        sarl.MDP.from_outcomes(*columns), uniform(explore=explore), 2000, engine="live"
    )
    diagnosis = brief_diagnosis(run)
    assert diagnosis.status in ("converged", "converging")
    assert (alarms(diagnosis), diagnosis.advice) == ([], ())


@pytest.mark.parametrize("arm", [0, 1])
def test_a_rival_that_is_not_plainly_better_is_not_denied(arm):
    # Arm 1 leads by 1.5 standard errors, and it takes three to be plain.
    learner = uniform(initial=[[100 * (arm == 0), 100 * (arm == 1)]], step_size=1e-6)
    run = sarl.train(one_state([1, 1.19], sd=2, ends=True), learner, 1000, count_transitions=True)
    said = numbers(brief_diagnosis(hidden(run), budget=0), "counted-value")
    assert (said["better"], said["may_be_short"]) == (None, arm == 0)
