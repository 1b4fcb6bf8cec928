"""The conditions of the convergence theorems."""

import gymnasium
import pytest

import sarl
from diagnostics.examples import (
    COINS,
    LAKE,
    briefly,
    codes,
    dense,
    hidden,
    numbers,
    one_state,
    uniform,
)
from sarl.diagnostics.conditions import conditions_of, left_behind, separation, slow_step_findings
from sarl.diagnostics.diagnose import brief_diagnosis
from sarl.diagnostics.evidence import Evidence
from sarl.training.run import data_of

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


def test_states_that_only_the_behaviour_revisits_are_not_left_behind():
    model = sarl.MDP.from_outcomes(
        [0, 0, 1, 1], [0, 1] * 2, [1, 0, 1, 0], [1] * 4, [1] * 4, start=0
    )
    run = sarl.train(model, sarl.TD0([0, 0], explore=sarl.FixedPolicy()), 100)
    assert len(left_behind(Evidence(data_of(run)))) == 0
    # The counted transitions follow the behaviour, so they must not pass for the policy's.
    assert sarl.intervals(run, method="counted")["low"].isna().all()


@pytest.mark.parametrize(
    ("fast", "slow", "holds"),
    [
        ("1/n^0.6", "1/n", True),
        (0.1, "1/t", True),
        ("1/n^0.7", "0.001/n^0.7", False),
        ("1/n", "1/n^0.6", False),
        (0.1, 0.001, False),
        ("1/t^0.6", "1/n", None),
        ("kesten", "1/n", None),
    ],
)
def test_separation(fast, slow, holds):
    assert separation(sarl.schedule(fast), sarl.schedule(slow)).holds is holds


@pytest.mark.parametrize(
    ("actor_step", "expected"),
    [("1/n", []), ("1/n^0.6", ["time-scales-not-separated"]), ("1/n^2", ["steps-summable"])],
)
def test_an_actors_steps_are_judged(actor_step, expected):
    run = sarl.train(COINS, sarl.ActorCritic(actor_step=actor_step, step_size="1/n^0.85"), 100)
    evidence = Evidence(data_of(run))
    assert [
        finding.code for finding in slow_step_findings(evidence, conditions_of(evidence))
    ] == expected


SHORTEST_PATH = "a stochastic shortest path problem"


def test_every_condition_is_proved_of_a_sound_run():
    conditions = briefly(dense(), uniform()).conditions
    assert [(c.holds, c.basis) for c in conditions] == [(True, "proved")] * 5
    assert conditions[3].numbers["ratio"] <= 0.8 + 1e-9


def test_a_finite_run_proves_nothing_of_a_function_or_of_global_time():
    assert briefly(dense(), uniform(step_size=lambda n: n**-0.7)).conditions[1].holds is None
    assert briefly(dense(), uniform(step_size="1/t")).conditions[1].holds is None


def test_at_gamma_1_the_norm_is_weighted_or_the_theorem_does_not_apply():
    walk = briefly("sarl/RandomWalk-v0", sarl.TD0(gamma=1)).conditions[3]
    assert walk.holds
    assert walk.numbers["longest"] == pytest.approx(9)  # the walk lasts 3·3 steps from the middle
    # Walking into a wall for ever costs 1 a step on the cliff, and nothing on the lake.
    cliff = briefly("CliffWalking", sarl.QLearning(gamma=1)).conditions[3]
    assert (cliff.name, cliff.holds, cliff.basis) == (SHORTEST_PATH, True, "proved")
    lake = briefly(LAKE, sarl.QLearning(gamma=1)).conditions[3]
    assert lake.holds is False


@pytest.mark.parametrize(("back", "holds"), [(-1.5, True), (-1, False)])
def test_a_loop_must_lose_on_the_whole_though_one_of_its_steps_pays(back, holds):
    columns = [0, 1, 1], [0, 0, 1], [1, 0, 0], [1, 1, 1], [1, back, 0], [0, 0, 1]
    assert briefly(sarl.MDP.from_outcomes(*columns), uniform(gamma=1)).conditions[3].holds is holds


@pytest.mark.parametrize("own_actions", [False, True])
def test_the_explorer_proves_nothing_of_actions_that_the_caller_chose(own_actions, tmp_path):
    env = gymnasium.make(LAKE)
    agent, (state, _) = sarl.Agent(env, uniform()), env.reset(seed=0)
    for _ in range(500):
        action = 0 if own_actions else agent.act(state)
        after, reward, terminated, truncated, _ = env.step(action)
        agent.observe(state, action, reward, after, terminated, truncated)
        state = env.reset()[0] if terminated or truncated else after
    agent.run().save(tmp_path / "run.sarl")
    visits = brief_diagnosis(sarl.load(tmp_path / "run.sarl")).conditions[0]
    assert visits.holds is (None if own_actions else True)
    assert not own_actions or "(state 0, action 1; " in visits.detail


def test_a_run_stays_in_one_of_two_closed_classes():
    diagnosis = briefly(sarl.MDP.from_outcomes([0, 1], [0, 0], [0, 1], [1, 1], [1, 2]), uniform())
    assert [(c.holds, c.basis) for c in diagnosis.conditions[:2]] == [(False, "proved")] * 2
    assert numbers(diagnosis, "sums")["sum_diverges"] is False
    assert "steps-summable" not in codes(diagnosis)


@pytest.mark.parametrize(("step_size", "ending"), [("1/episode", None), ("0.5/episode^2", False)])
def test_steps_that_count_episodes_stay_constant_where_none_ends(step_size, ending):
    for ends, sums in ((False, [True, False]), (True, [ending, True])):
        diagnosis = briefly(one_state([1], sd=1, ends=ends), uniform(step_size=step_size), 500)
        assert [condition.holds for condition in diagnosis.conditions[1:3]] == sums


def test_a_large_prize_does_not_hide_that_each_step_costs():
    model = sarl.MDP.from_outcomes([0, 0], [0, 1], [0, 0], [1, 1], [-1, 1e7], [0, 1])
    condition = briefly(model, uniform(gamma=1), 100).conditions[3]
    assert (condition.name, condition.holds, condition.basis) == (SHORTEST_PATH, True, "proved")


def test_with_no_model_nothing_is_proved_of_the_update():
    run = sarl.train(dense(), uniform(), 5000, count_transitions=True)
    bases = [condition.basis for condition in brief_diagnosis(hidden(run), budget=0).conditions]
    assert bases == ["unknown", "proved", "proved", "predicted", "measured"]
