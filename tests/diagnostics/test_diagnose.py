"""A diagnosis works on any run, and claims no more than it knows."""

import re
from dataclasses import replace

import gymnasium
import numpy as np
import pytest

import sarl
from diagnostics.examples import (
    LAKE,
    alarms,
    codes,
    dense,
    hidden,
    message,
    uniform,
)
from sarl.diagnostics.diagnose import brief_diagnosis
from sarl.training import catalogue
from sarl.training.run import data_of

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::sarl.Notice"),
]


def checked(run, budget=300_000):
    before = data_of(run).answer.copy()
    diagnosis = sarl.diagnose(run, budget=budget)
    assert len(diagnosis.summary.lines("")) <= 12
    assert "\n" not in diagnosis.verdict
    assert not re.search(r"\b(nan|inf|None)\b", str(diagnosis))
    assert np.array_equal(data_of(run).answer, before)
    for advice in diagnosis.advice:
        assert advice.options or advice.apply(run.learner) != run.learner
    return diagnosis


def test_preferences_are_not_taken_for_values():
    diagnosis = checked(sarl.train(replace(dense(), time_limit=20), sarl.Reinforce(), 2000), 0)
    assert (diagnosis.status, diagnosis.rate, diagnosis.estimate) == ("unknown", None, None)


@pytest.mark.parametrize("name", [name for name in catalogue.learners() if name != "reinforce"])
def test_every_learner(name):
    kind = catalogue.learners()[name]
    learner = kind() if name == "differential-q" else kind(gamma=0.8)
    run = sarl.train(replace(dense(), time_limit=20), learner, 30_000, count_transitions=True)
    # Enough for a forecast. Advice would compile each learner with other explorers too.
    diagnosis = checked(run, budget=110_000)
    # One keeps its step constant, and the other stops trying poor actions.
    own = {"extrapolated-q": {"steps-not-square-summable"}, "ucb-q": {"starved-cells", "slow-rate"}}
    assert set(alarms(diagnosis)) <= own.get(name, set())
    has_theory = name in ("td0", "q-learning")
    assert (diagnosis.rate.predicted_slope is not None) == has_theory
    assert any(f"not for {name}" in line for line in diagnosis.left_out) != has_theory
    assert (checked(hidden(run), 0).estimate is None) == (name in ("differential-q", "ucb-q"))


@pytest.mark.parametrize("steps", [1, 2, 150])
def test_very_short_runs(steps):
    run = sarl.train(LAKE, sarl.QLearning(average=True), steps)
    assert checked(run).status != "converged"
    assert checked(hidden(run)).estimate is None


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"gamma": 0}, {}),
        ({"gamma": 1}, {}),
        ({"step_size": "1/episode"}, {"sampling": "synchronous"}),
        ({"step_size": "1/n(s)^0.6"}, {"sampling": "exploring-starts"}),
        ({"step_size": {0: 0.1, "default": "1/n^0.6"}}, {}),
        ({"step_size": "exponential_decay(1, 0.9)"}, {}),
        ({"step_size": "kesten(10, 1)"}, {"checkpoints": 1}),
        ({"initial": np.ones((16, 4))}, {"checkpoints": 500}),
        ({"average": True}, {"max_rows": 100}),
        ({"step_size": 0.1, "average": "time"}, {}),
    ],
)
def test_other_settings(settings, options):
    run = sarl.train(LAKE, sarl.QLearning(**settings), 20_000, count_transitions=True, **options)
    assert checked(run).rate is not None
    assert "no-exact-reference" in codes(checked(hidden(run), 100_000))


@pytest.mark.parametrize("step_size", [0.3, "1/n", "1/n^0.7", "1/n^2", "0.3/episode"])
def test_the_brief_diagnosis_has_the_same_summary_and_findings(step_size):
    run = sarl.train(dense(), uniform(step_size=step_size), 2000)
    brief, whole = (judge(run, budget=300_000) for judge in (brief_diagnosis, sarl.diagnose))
    assert (brief.summary, brief.findings) == (whole.summary, whole.findings)


def test_a_loaded_run_whose_schedule_was_a_function(tmp_path):
    run = sarl.train(dense(), uniform(step_size=lambda n: n**-0.7), 20_000)
    run.save(tmp_path / "run.sarl")
    assert checked(sarl.load(tmp_path / "run.sarl")).verdict == checked(run).verdict


def test_an_agent_in_the_users_own_loop():
    env = gymnasium.make("sarl/RandomWalk-v0")
    agent = sarl.Agent(env, sarl.TD0(gamma=1), seed=0)
    state, _ = env.reset(seed=0)
    for _ in range(3000):
        action = agent.act(state)
        after, reward, terminated, truncated, _ = env.step(action)
        agent.observe(state, action, reward, after, terminated, truncated)
        state = env.reset()[0] if terminated or truncated else after
    assert alarms(checked(agent.run())) == []


def test_a_withdrawn_model():
    wrong = sarl.MDP.from_env(gymnasium.make(LAKE, is_slippery=False))
    diagnosis = checked(sarl.train(LAKE, uniform(), 2000, model=wrong))
    assert "withdrawn" in message(diagnosis, "no-exact-reference")


def test_bins_get_no_promise():
    run = sarl.train(sarl.Binned(gymnasium.make("MountainCar-v0"), bins=4), steps=2000)
    diagnosis = checked(run)
    assert diagnosis.status == "unknown"
    assert "not-markov" in codes(diagnosis)
    assert diagnosis.estimate is None


def test_a_learner_with_no_known_fixed_point():
    diagnosis = checked(sarl.train(dense(), sarl.SARSA(explore=sarl.Boltzmann(1.0)), 5000))
    assert "several fixed points" in message(diagnosis, "no-exact-reference")
    assert diagnosis.rate is None


def test_a_run_that_blew_up():
    learner = sarl.TDLambda(gamma=1, lam=1, step_size=1, traces="accumulating")
    run = sarl.train("sarl/RandomWalk19-v0", learner, 100_000)
    diagnosis = checked(run, 1_000_000)
    assert diagnosis.status == "diverging"
    assert (run.stop_reason, codes(diagnosis)) == ("diverged", ["diverged"])
    assert sarl.train(run.model, diagnosis.advice[0].apply(learner), 100_000).stop_reason == "steps"


def test_an_interrupted_run_is_judged_as_far_as_it_went():
    run = sarl.train(dense(), uniform(), 5000)
    assert str(checked(sarl.Run(replace(data_of(run), stop_reason="interrupted")))) == str(
        checked(run)
    )


def test_labels_are_escaped_in_a_notebook():
    model = replace(dense(), state_labels=[f"<b{i}>" for i in range(8)])
    html = checked(sarl.train(model, uniform(), 1000))._repr_html_()
    assert "&lt;b" in html
    assert "<b" not in html


def test_bad_input():
    with pytest.raises(TypeError, match="give a Run"):
        sarl.diagnose("FrozenLake-v1")
    with pytest.raises(sarl.InputError, match="above 0"):
        sarl.diagnose(sarl.train(dense(), uniform(), 10), tolerance=-1)


def test_a_wrong_rule_of_the_users_is_not_said_to_converge():
    def forgets_the_future(Q, step, gamma):
        return step.reward

    diagnosis = checked(sarl.train(dense(), sarl.CustomControl(forgets_the_future), 20_000))
    assert "sarl.check_update" in message(diagnosis, "wrong-fixed-point")
