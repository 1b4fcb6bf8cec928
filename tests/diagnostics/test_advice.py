"""Advice helps, does no harm, and can be pasted."""

import shlex

import gymnasium
import pytest

import sarl
from diagnostics.examples import (
    LAKE,
    PLAIN,
    SLIPPERY,
    STEPS,
    dense,
    error,
    hidden,
    loop,
    uniform,
    with_simulation,
)
from sarl.diagnostics.diagnose import brief_diagnosis
from sarl.extend import Control, kernel, settings

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


def test_advice_can_be_pasted():
    learner = uniform(step_size="1/n^2", explore=sarl.EpsilonGreedy(0))
    (advice,) = brief_diagnosis(sarl.train(dense(), learner, 5000)).advice
    assert {"explore", "step_size"} <= set(advice.changes)
    assert eval(f"dict({advice.python})") == {**advice.changes, **advice.options}
    words = shlex.split(advice.command)
    assert words[words.index("--step-size") + 1] == advice.changes["step_size"]
    assert words[words.index("--explore") + 1] == "epsilon-greedy"


def test_a_run_that_is_done_is_not_searched_for_advice(taken):
    diagnosis = brief_diagnosis(sarl.train("CliffWalking", sarl.QLearning(step_size=1), 50_000))
    assert (diagnosis.status, diagnosis.advice, taken) == ("converged", (), [])


def test_with_no_model_the_simulations_are_in_the_counted_one():
    run = sarl.train(dense(), uniform(step_size="1/n^2"), 5000, count_transitions=True)
    assert "tried in a simulation of the steps seen" in brief_diagnosis(hidden(run)).advice[0].why


def test_the_users_environment_is_not_stepped():
    class Counts(gymnasium.Wrapper):
        steps = 0

        def step(self, action):
            self.steps += 1
            return super().step(action)

    env = Counts(gymnasium.make("sarl_envs:sarl/RandomWalk-v0"))
    diagnosis = brief_diagnosis(sarl.train(env, sarl.TD0(gamma=1, step_size="1/n^2"), 2000))
    assert diagnosis.advice
    assert env.steps == 2000


def test_advice_does_not_harm_the_policy():
    run, diagnosis = with_simulation(SLIPPERY, sarl.QLearning(**PLAIN))
    (advice,) = diagnosis.advice
    options = {"steps": STEPS, **advice.options}
    again = sarl.train(SLIPPERY, advice.apply(run.learner), seed=1, **options)
    assert again.history["policy_gap"].iloc[-1] < run.history["policy_gap"].iloc[-1]


def test_advice_is_checked_at_the_length_that_it_trains_for():
    # The budget allows runs of 5,000 steps to choose by, and of 20,000 to check.
    run = sarl.train(dense(), uniform(step_size="1/n^2"), 50_000)
    (advice,) = brief_diagnosis(run, budget=400_000).advice
    assert advice.options["steps"] < run.steps
    again = sarl.train(dense(), advice.apply(run.learner), seed=1, **advice.options)
    assert error(run) - error(again) >= (error(run) - advice.error) / 2


@pytest.mark.parametrize("seed", range(3))
def test_longer_means_more_steps_than_the_run_had(seed):
    run = sarl.train(LAKE, uniform(gamma=0.9, step_size="1/n^0.7"), 100_000, seed=seed)
    for advice in brief_diagnosis(run, budget=0).advice:
        assert advice.options["steps"] > 1.4 * run.steps


def test_new_steps_keep_an_average():
    run = sarl.train(dense(), uniform(step_size="1/n^2", average=True), 5000)
    assert brief_diagnosis(run).advice[0].changes["average"] is True


@kernel
def constant_step(agent, memory, step):
    target = step.reward + step.discount * agent.Q[step.next_state].max()
    agent.move(step.state, step.action, 0.5, agent.Q[step.state, step.action] - target, 0.0)


@settings
class IgnoresItsStep(Control):
    rule = constant_step


def test_a_rule_that_ignores_its_step_size_gets_no_proof_and_no_other_step():
    learner = IgnoresItsStep(gamma=0.8, step_size="1/n", explore=sarl.FixedPolicy())
    diagnosis = brief_diagnosis(sarl.train(loop(), learner, 3000), budget=1_000_000)
    assert [condition.holds for condition in diagnosis.conditions[1:3]] == [None, None]
    assert diagnosis.status == "stalled"
    assert not any("step_size" in advice.changes for advice in diagnosis.advice)
