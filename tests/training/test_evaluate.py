"""The greedy return, and what watches a run at its checkpoints."""

import json
import math
import threading

import gymnasium
import numpy as np
import pandas as pd
import pytest

import sarl
from cases import Scripted, assert_same, make
from sarl.solvers.finite_horizon import best_within
from sarl.training.returns import best_return, performance_of
from sarl.training.run import data_of
from written_envs import SlipperyGrid

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")
LAKE = "FrozenLake-v1"


def last(run, column="greedy_return"):
    return run.history[column].iloc[-1]


@pytest.mark.parametrize(
    ("name", "options", "best", "threshold"),
    [
        (LAKE, {}, 0.744190, 0.7),
        ("FrozenLake8x8-v1", {}, 0.913220, 0.85),
        ("Taxi", {}, 7.93, 8),
        ("Taxi", {"is_rainy": True}, 3.954575, None),
        ("CliffWalking", {}, -13, None),
        ("sarl/AccessControl-v0", {}, 2.747642, None),
        ("Blackjack-v1", {}, -0.043113, None),
    ],
)
def test_the_best_possible_and_the_threshold(name, options, best, threshold):
    performance = performance_of(data_of(sarl.train(make(name, **options), steps=10)))
    assert (performance.best, performance.threshold) == (pytest.approx(best, abs=1e-6), threshold)
    assert (performance.per_step, performance.exact) == ("Access" in name, True)


def test_five_stages_of_a_machine_that_wears_out():
    P = [[[0.7, 0.3, 0], [1, 0, 0]], [[0, 0.6, 0.4], [1, 0, 0]], [[0, 0, 1], [1, 0, 0]]]
    model = sarl.MDP.from_arrays(P, [[10, 2], [6, 2], [1, 2]])
    solution = sarl.solve(model, 1, horizon=5)
    assert solution.V.tolist() == pytest.approx([43.1084, 36.972, 36.972])
    assert (len(solution.stages), solution.stages[-1].V.tolist()) == (5, [10, 6, 2])
    assert (solution.policy.tolist(), solution.stages[-1].policy.tolist()) == ([0, 1, 1], [0, 0, 1])
    assert sarl.solve(model, 0.5, horizon=2).V[0] == pytest.approx(10 + 0.5 * (7 + 1.8))
    assert sarl.solve(model, 1, horizon=1, epsilon=0.5).V[0] == 8


def test_the_best_epsilon_greedy_policy_on_the_cliff():
    assert sarl.solve("CliffWalking", 1, epsilon=0.1).V[36] == pytest.approx(-20.708, abs=1e-3)


@pytest.mark.parametrize("learner", [sarl.QLearning(), sarl.TD0()], ids=lambda own: own.name)
def test_the_exact_return_is_what_playing_gives(learner):
    run = sarl.train(LAKE, learner, 50_000)
    score = sarl.play(run, episodes=4000)
    assert abs(last(run) - score.mean) < 4 * score.standard_error
    assert (run.history["greedy_return_error"] == 0).all()


def test_a_task_that_never_ends_is_judged_by_the_step():
    swap = sarl.MDP.from_arrays([[[0, 1]] * 2, [[1, 0]] * 2], [[4.0, 1.0], [0.0, 0.0]])
    assert last(sarl.train(swap, sarl.QLearning(gamma=0.5), 1000)) == pytest.approx(2)
    assert last(sarl.train(swap, sarl.TD0(), 10)) == pytest.approx(1.25)
    live = sarl.train(Scripted(lambda a, t: (0, 3.0, False, False)), steps=5, evaluate=2)
    assert (last(live), performance_of(data_of(live)).per_step) == (3, True)


@pytest.mark.parametrize("env", [SlipperyGrid, lambda: sarl.Binned("CartPole-v1", 4)])
def test_evaluating_and_playing_on_the_way_change_nothing(env):
    plain, scores = sarl.train(env(), steps=3001, engine="live"), []
    watched = sarl.train(
        env(),
        steps=3001,
        engine="live",
        checkpoints=[1000, 2000],
        evaluate=3,
        stop=lambda run: scores.append(sarl.play(run, episodes=3).mean),
    )
    assert_same(plain, watched, ("cells", "episodes"))
    assert watched.history["greedy_return"].tolist() == scores
    assert len(scores) == 3
    assert plain.history["greedy_return"].isna().all()


def test_what_cannot_be_copied_is_not_played_or_trained_in_mid_run():
    class Single(Scripted):
        def __deepcopy__(self, memo):
            raise TypeError

    env = Single(lambda a, t: (0, 1.0, True, False))
    env.lock = threading.Lock()
    for stop, message in [
        (sarl.play, "cannot be copied"),
        (lambda run: sarl.resume(run, 5), "middle of another run"),
    ]:
        with pytest.raises(sarl.InputError, match=message):
            sarl.train(env, steps=10, stop=stop)


def test_playing_an_agents_run_leaves_its_environment_where_it_was():
    env = gymnasium.make(LAKE)
    agent, (state, _) = sarl.Agent(env), env.reset(seed=0)
    agent.observe(state, 1, 0.0, env.step(1)[0], False)
    before = env.unwrapped.s, env.unwrapped.np_random.bit_generator.state
    sarl.play(agent.run(), episodes=5)
    assert (env.unwrapped.s, env.unwrapped.np_random.bit_generator.state) == before


def test_stop_is_asked_at_the_last_checkpoint_once():
    asked = []
    for steps in (1000, 1001):
        sarl.train(LAKE, steps=steps, checkpoints=[1000], stop=lambda run: asked.append(run.steps))
    assert asked == [1000, 1000, 1001]
    assert (
        sarl.train(LAKE, steps=1001, stop=lambda r: r.steps == 1001 and "done").stop_reason
        == "done"
    )


def test_callbacks_get_the_history_and_metrics_become_columns(tmp_path):
    rows, metrics = [], {"top": np.max, "spoil": lambda Q: Q.fill(9) or 0}
    run = sarl.train(LAKE, steps=20_500, callback=rows.append, metrics=metrics)
    assert rows == run.history.to_dict("records")
    assert run.history["top"].iloc[-1] == run.Q.max() < 1
    run.save(tmp_path / "run.sarl")
    assert_same(sarl.load(tmp_path / "run.sarl"), run)
    assert math.isnan(last(sarl.resume(run, 100), "top"))
    whole = sarl.train(LAKE, steps=30_000, metrics=metrics)
    assert_same(sarl.resume(run, 9_500, metrics=metrics), whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": {"step": np.max}}, "cannot be called 'step'"),
        ({"metrics": {"all": np.abs}}, "return one number"),
        ({"metrics": [np.max]}, "give a dict"),
        ({"callback": 3}, "give a function"),
        ({"evaluate": 0}, "evaluate is 0"),
    ],
)
def test_bad_watchers(options, message):
    with pytest.raises(sarl.InputError, match=message):
        sarl.train(LAKE, steps=10, **options)


def test_a_binned_run_takes_raw_observations_and_gives_raw_actions(tmp_path):
    binned = sarl.Binned("Pendulum-v1", edges=[[0], [0], [-1, 1]], actions=3)
    sarl.train(binned, steps=5000).save(tmp_path / "run.sarl")
    run = sarl.load(tmp_path / "run.sarl")
    assert (run.edges, run.engine) == ([[0], [0], [-1, 1]], "compiled")
    column = run.policy[(1 * 2 + 0) * 3 + 2]
    assert run.act([0.5, -0.5, 3.0]).tolist() == [[-2, 0, 2][column]]
    assert run.act(np.array([1, 0, 2])) == column
    for name in ("table.json", "table.csv"):
        sarl.export(run, tmp_path / name)
    exported = json.loads((tmp_path / "table.json").read_text())
    assert (exported["edges"], exported["levels"]) == (run.edges, [[-2], [0], [2]])
    row = pd.read_csv(tmp_path / "table.csv").iloc[8]
    ends = row[["low_0", "high_1", "low_2", "high_2", "level_0"]].tolist()
    assert ends == [0, 0, 1, math.inf, [-2, 0, 2][column]]
    on_raw = sarl.play(run, "Pendulum-v1", episodes=2).returns
    assert np.array_equal(on_raw, sarl.play(run, gymnasium.Wrapper(binned), episodes=2).returns)


def test_a_mask_is_obeyed():
    run = sarl.train("Taxi", steps=10, action_masks=True)
    env = make("Taxi").unwrapped
    assert all(env.action_mask(state)[run.act(state)] for state in range(500))
    assert sarl.train(LAKE, steps=10).act(0, {"action_mask": [0, 0, 1, 0]}) == 2


def test_whether_a_reward_was_seen():
    def saw(*arguments, **options):
        return performance_of(data_of(sarl.train(*arguments, **options))).saw_reward

    assert (saw("FrozenLake8x8-v1", steps=20), saw(LAKE, steps=20_000)) == (False, True)
    assert saw(Scripted(lambda a, t: (0, (-1.0) ** t, t % 2 == 0, False)), steps=20)


def test_the_best_return_within_a_very_long_limit():
    # Staying pays 1 a step, and moving pays nothing once and then 2 a step.
    P = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]
    model = sarl.MDP.from_arrays(P, [[1.0, 0.0], [2.0, 2.0]], start=0)
    assert best_within(model, 10**9) == 2 * (10**9 - 1)


@pytest.mark.parametrize("huge", [1e7, -1e7, 1e11])
def test_one_huge_reward_does_not_blur_the_best_reward_per_step(huge):
    # After the first step, stay for 1 a step, or go round a loop that pays 2.002 in two.
    columns = [0, 1, 1, 2], [0, 0, 1, 0], [1, 1, 2, 1], [1] * 4, [huge, 1, 0, 2.002]
    assert best_return(sarl.MDP.from_outcomes(*columns, start=0)) == pytest.approx(1.001, rel=1e-9)
