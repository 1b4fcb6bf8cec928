"""The search for the best agent."""

import math
import re
import signal
import sys
import threading

import gymnasium
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sarl
from sarl.cli.main import main
from sarl.study.job import RunResult
from sarl.study.tune.race import Race, TuningTrial
from sarl.study.tune.space import SearchSpace, profile_of
from sarl.support.errors import quietly
from sarl.training.history import CHECKPOINT

LAKE = "FrozenLake-v1"
pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


class Corridor:
    """Four steps to the right earn −4, and nothing earns more."""

    actions = ("left", "right")

    def reset(self):
        self.x = self.time = 0
        return self.x

    def step(self, action):
        self.x, self.time = max(0, self.x + (1 if action == "right" else -1)), self.time + 1
        return self.x, -1, self.x == 4 or self.time == 30


SIGN = """
import random

class Sign:
    actions = (0, 1)

    def reset(self):
        self.x = random.uniform(-1, 1)
        return self.x

    def step(self, action):
        return random.uniform(-1, 1), float(action == (self.x > 0)), True
"""


class Noise(gymnasium.Env):
    """Every policy's return has mean 0 and deviation 1."""

    observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(3)
    taken = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        Noise.taken += 1
        return 0, float(self.np_random.normal(size=3)[action]), True, False, {}


def repeated(best, **names):
    exec(best.python, names)
    return names["run"]


def test_it_finds_the_shortest_path_and_stops_there():
    best = sarl.tune("CliffWalking", 5_000_000, workers=1)
    assert (best.greedy_return, best.greedy_return_error) == (-13, 0)
    assert best.table["round"].max() == 1
    assert "-13 (exact)" in repr(best)


def test_the_winner_is_the_best_checkpoint_of_the_best_trial_and_the_script_repeats_it():
    best = sarl.tune(LAKE, 2_000_000, seed=3, workers=1)
    table = best.table
    assert best.greedy_return == table["greedy_return"].max() == table["greedy_return"][0]
    assert best.run.steps == table["best_step"][0]
    assert (table["best_step"] < table["steps"]).any()
    assert table.groupby("round").size().is_monotonic_decreasing
    assert 1_500_000 < table["steps"].sum() <= 2_000_000
    assert np.array_equal(repeated(best).Q, best.run.Q)
    score = sarl.play(best.run, episodes=1000)
    assert abs(score.mean - best.greedy_return) < 4 * score.standard_error


@pytest.mark.parametrize("seed", range(2))
def test_the_winner_is_never_worse_than_the_default_learner(seed):
    best = sarl.tune(LAKE, 100_000, seed, workers=1)
    (default,) = best.table[best.table["step_size"].isna()].itertuples()
    returns = [
        sarl.train(LAKE, steps=int(steps), seed=seed).history["greedy_return"].iloc[-1]
        for steps in (default.best_step, default.steps)
    ]
    assert returns[0] == pytest.approx(default.greedy_return, abs=1e-12)
    assert best.greedy_return >= max(returns) - 1e-12


def test_where_returns_are_played_the_default_gets_its_steps_and_the_benefit_of_the_doubt():
    race = Race(profile_of(Noise(), {}), None, 0)
    race.next_round()
    default, other = race.entries[:2]
    assert default.trial.steps == 10**6
    for mean, wins in ((0.9, False), (1.1, False), (1.3, True)):
        for entry, scored in ((default, (1.0, 0.5)), (other, (mean, 0.1))):
            entry.result = RunResult(0, row := np.zeros(1, CHECKPOINT))
            row["greedy_return"], row["greedy_return_error"] = scored
        assert (race.winner() is other) == wins


def test_a_continuous_task_gets_tiles_and_levels_whatever_the_workers():
    one, two = (sarl.tune("Pendulum-v1", 100_000, workers=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.table, two.table)
    assert one.run.engine == "compiled"
    assert np.array_equal(one.run.weights, two.run.weights)
    assert np.array_equal(repeated(one).weights, one.run.weights)
    assert min(one.table[name].nunique() for name in ("tilings", "levels")) > 1
    (default,) = one.table[one.table["step_size"].isna()].itertuples()
    plain = sarl.train("Pendulum-v1", steps=int(default.best_step))
    score = sarl.play(plain, episodes=200)
    error = math.hypot(
        score.returns.std() / 2**0.5, score.standard_error
    )  # of two episodes or more
    assert abs(default.greedy_return - score.mean) < 4 * error
    env = gymnasium.make("Pendulum-v1")
    assert env.action_space.contains(one.run.act(env.reset(seed=0)[0]))


@pytest.mark.parametrize(
    "env",
    [
        lambda: gymnasium.make(LAKE),
        gymnasium.make("MountainCar-v0", max_episode_steps=50),
        sarl.MDP.from_env(LAKE),
        "Blackjack-v1",
    ],
)
def test_the_script_repeats_the_winner_however_the_environment_was_given(env):
    best = sarl.tune(env, 20_000, workers=1)
    assert best.run.engine == "compiled"
    assert repeated(best, env=env).cells.equals(best.run.cells)


def test_bins_that_were_given_are_kept():
    env = sarl.Binned("MountainCar-v0", bins=[3, 5])
    best = sarl.tune(env, 20_000, workers=1)
    assert best.run.edges == env.edges
    assert "tiles" not in best.table
    assert np.array_equal(repeated(best, env=env).Q, best.run.Q)


def test_a_class_of_the_users_own_is_solved_in_other_processes_too():
    one, two = (sarl.tune(Corridor, 20_000, workers=n) for n in (1, 2))
    assert (one.greedy_return, one.run.act(0)) == (-4, "right")
    pd.testing.assert_frame_equal(one.table, two.table)
    assert np.array_equal(repeated(two, env=Corridor).Q, two.run.Q)


def test_a_file_with_continuous_observations_gets_tiles(tmp_path):
    (tmp_path / "sign.py").write_text(SIGN)
    best = sarl.tune(str(tmp_path / "sign.py"), 20_000, workers=1)
    assert (best.run.act(-0.5), best.run.act(0.5)) == (0, 1)
    assert np.array_equal(repeated(best).weights, best.run.weights)


def test_the_score_is_not_flattered_and_the_budget_is_kept():
    Noise.taken, seeds, budget = 0, 4, 20_000
    found = [sarl.tune(Noise(), budget, seed, workers=1) for seed in range(seeds)]
    # The profile takes 2,000 steps more.
    assert Noise.taken / seeds < 1.1 * budget + 2000
    scores = [best.greedy_return / best.greedy_return_error for best in found]
    assert abs(sum(scores)) < 3.5 * math.sqrt(seeds)
    assert all(best.greedy_return != best.table["greedy_return"][0] for best in found)


def test_an_environment_that_ignores_its_seed_is_reported():
    class Unseeded(Noise):
        def reset(self, *, seed=None, options=None):
            self.np_random = np.random.default_rng()
            return 0, {}

    with pytest.warns(sarl.Notice, match="seed"):
        sarl.tune(Unseeded(), 2000, workers=1)


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    calls, result = [], TuningTrial.result

    def interrupted(self, *arguments):
        calls.append(self.steps > 1)
        if sum(calls) == 6:
            signal.raise_signal(signal.SIGINT)
        return result(self, *arguments)

    monkeypatch.setattr(TuningTrial, "result", interrupted)
    with pytest.warns(sarl.Notice, match="interrupted"):
        best = sarl.tune(LAKE, 10**7, workers=1)
    assert (best.interrupted, len(best.table)) == (True, 5)
    assert best.greedy_return == best.table["greedy_return"].max()


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught")
def test_sigterm_writes_the_best_so_far(monkeypatch, tmp_path):
    result, calls = TuningTrial.result, []

    def terminated(self, *arguments):
        calls.append(self.steps > 1)
        if sum(calls) == 6:
            signal.raise_signal(signal.SIGTERM)
        return result(self, *arguments)

    monkeypatch.setattr(TuningTrial, "result", terminated)
    with pytest.raises(SystemExit) as ending:
        main(["tune", LAKE, "--steps", "1e7", "--workers", "1", "--out", str(tmp_path)])
    assert ending.value.code == 143
    assert len(pd.read_csv(tmp_path / "trials.csv")) == 5
    assert sarl.load(tmp_path / "run.sarl").steps > 0


def test_a_dask_client_gives_the_same_answer():
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.Client(**local, protocol="tcp://", set_as_default=False) as client:
        there = sarl.tune(LAKE, 100_000, client=client)
    pd.testing.assert_frame_equal(there.table, sarl.tune(LAKE, 100_000, workers=1).table)


@pytest.fixture(scope="module")
def pendulum():
    with quietly():
        return profile_of("Pendulum-v1", {})


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 10**13))
def test_every_candidate_is_valid(pendulum, seed, steps):
    space = SearchSpace(pendulum, np.random.default_rng(seed))
    candidate = space.draw()
    for _ in range(10):
        choice = space.choice(candidate := space.vary(candidate), steps)
        assert choice.learner().gamma == choice.gamma
        assert choice.features.low == pendulum.tiles.low
        assert choice.features.size * choice.levels < 5_000_000


def test_an_object_that_cannot_be_copied_is_refused():
    env = gymnasium.make("CartPole-v1")
    env.lock = threading.Lock()
    with pytest.raises(sarl.InputError, match="lock"):
        sarl.tune(env, 2000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"env": "FrozenLak-v1"}, "FrozenLake-v1"),
        ({"env": 3}, "type int"),
        ({"steps": 10}, "steps"),
        ({"seed": -1}, "seed"),
        ({"workers": 0}, "workers"),
        ({"workers": 1, "client": "tcp://127.0.0.1:1"}, "client"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(sarl.InputError, match=message):
        sarl.tune(**{"env": LAKE, **arguments})


class Wearing(Corridor):
    """It fails only under a policy that has learnt something."""

    def step(self, action):
        result = super().step(action)
        self.streak = getattr(self, "streak", 0)
        self.streak = (self.streak + 1) * (self.time == 4) if result[2] else self.streak
        if self.streak > 12:
            raise KeyError("worn out")
        return result


def test_a_failed_trial_names_the_line_of_the_environment():
    with quietly():
        profile = profile_of(Wearing, {})
        race = Race(profile, 10**5, 0)
        race.next_round()
        result = race.entries[0].trial._replace(steps=20_000).result(profile.factory, 0, ())
    assert re.fullmatch(r"KeyError: 'worn out' \(test_tune.py, line \d+, in step\)", result.error)
