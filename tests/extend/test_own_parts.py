"""A user's learner, explorer and schedule get all that sarl's own get."""

import ast
import json
import math
import re
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import own_parts
import sarl
from cases import assert_same, command, dense_arrays, iterate, taught
from own_parts import Counting, Halved, LaggedQ, LeastTried, everything, halved
from sarl import extend
from sarl.extend import Control, Exploration, Theory, settings

LAKE, FILE = "FrozenLake-v1", own_parts.__file__
CONTRACTION = "‖E[F]‖ ≤ γ‖Δ‖"


@pytest.mark.usefixtures("uncompiled")
def test_two_updates_by_hand():
    learner = LaggedQ(gamma=0.5, step_size=0.5, rate=0.25)
    run = taught(learner, [(0, 1, 8.0, 1, False), (1, 0, 0.0, 0, False)])
    # Q(0, 1) = ½·8, and the slow table takes a quarter of it; then Q(1, 0) = ½·γ·1.
    assert (run.Q[0, 1], run.memory["table"][0, 1], run.Q[1, 0]) == (4, 1, 0.25)


def test_both_engines_agree_and_reach_the_fixed_point():
    P, R = dense_arrays()
    model, learner = sarl.MDP.from_arrays(P, R), everything().replace(gamma=0.5)
    live, compiled = (sarl.train(model, learner, 5000, engine=e) for e in ("live", "compiled"))
    assert_same(live, compiled)
    assert np.ptp(compiled.memory["explorer.value"], axis=1).max() <= 1
    run = sarl.train(model, learner, 2_000_000)
    # With 80,000 visits α is 4e-4, and a target's deviation is under 0.5: an error of 0.007.
    assert np.abs(run.Q - iterate(P, R, 0.5, lambda Q: Q.max(axis=1))).max() < 0.03


def test_a_schedule_with_memory_gives_the_steps_of_its_formula():
    own = sarl.train(LAKE, everything(), 5000).cells
    sums = [sum(n**-0.7 for n in range(1, visits + 1)) for visits in own["visits"]]
    assert own["sum_alpha"].tolist() == pytest.approx(sums)
    assert Counting(power=0.6) == Counting(power=0.6) != Counting()


def test_the_file_opens_without_the_classes_and_resumes_with_them(tmp_path):
    run = sarl.train(LAKE, everything(), 3000)
    run.save(tmp_path / "own.sarl")
    opened = sarl.load(tmp_path / "own.sarl")
    assert_same(opened, run)
    assert (opened.learner.name, opened.learner.rate) == ("lagged-q", 0.5)
    assert opened.learner.describe() == run.learner.describe()
    # With no classes nothing can be tried, and the verdict says so.
    assert sarl.diagnose(opened).verdict == sarl.diagnose(run, budget=0).verdict
    assert re.search(
        "to judge by the run so far|Convergence unknown", sarl.diagnose(opened).verdict
    )
    assert np.array_equal(sarl.play(opened, episodes=9).returns, sarl.play(run, episodes=9).returns)
    sarl.report(opened, tmp_path / "own.html")
    with pytest.raises(sarl.InputError, match=r"your own LaggedQ.*learner="):
        sarl.resume(opened, 10)
    with pytest.raises(sarl.InputError, match=r"differs .* in rate"):
        sarl.resume(opened, 10, learner=everything().replace(rate=0.1))
    opened.save(tmp_path / "again.sarl")
    resumed = sarl.resume(tmp_path / "again.sarl", 2000, learner=everything())
    assert_same(resumed, sarl.train(LAKE, everything(), 5000))


def test_settings_that_json_lacks_are_saved_all_the_same(tmp_path):
    @settings
    class Odd(sarl.QLearning):
        limit: float = math.inf
        pair: object = (np.float32(1), {2: Path("a")})

    sarl.train(LAKE, Odd(), 10).save(tmp_path / "odd.sarl")
    assert sarl.resume(tmp_path / "odd.sarl", 5, learner=Odd()).steps == 15


def test_a_subclass_with_another_rule_has_neither_the_name_nor_the_theory(tmp_path):
    run = sarl.train(LAKE, Halved(), 20_000)
    diagnosis = sarl.diagnose(run)
    assert (run.learner.name, run.learner.theory) == ("Halved", Theory())
    assert CONTRACTION not in [condition.name for condition in diagnosis.conditions]
    assert diagnosis.limits is None
    run.save(tmp_path / "halved.sarl")
    assert not isinstance(sarl.load(tmp_path / "halved.sarl").learner, sarl.QLearning)
    for learner, message in ((None, "your own Halved"), (sarl.QLearning(), "differs")):
        with pytest.raises(sarl.InputError, match=message):
            sarl.resume(tmp_path / "halved.sarl", 10, learner=learner)


@pytest.mark.usefixtures("uncompiled")
def test_theory_is_lost_through_a_mixin_and_kept_where_it_is_declared():
    class Mixin:
        rule = halved

    class Mixed(Mixin, sarl.QLearning):
        pass

    class Declared(sarl.QLearning):
        rule = halved
        theory = Theory(bellman=True)

    class Other(sarl.EpsilonGreedy):
        chooser = LeastTried.chooser

    assert (Mixed().name, Mixed().theory) == ("Mixed", Theory())
    conditions = sarl.diagnose(sarl.train(LAKE, Declared(), 2000), budget=0).conditions
    assert CONTRACTION in [condition.name for condition in conditions]
    assert (Other(0.1).theory.persists, sarl.EpsilonGreedy(0.1).theory.persists) == (None, True)
    with pytest.raises(extend.NoFixedPoint):
        Other(0.1).own_values(sarl.MDP.from_env(LAKE), 0.9)


def test_an_explorer_is_believed():
    class Persistent(LeastTried):
        theory = Exploration(True, "it takes the actions in turn", steady=True)

    def visits(explorer):
        run = sarl.train(LAKE, everything().replace(explore=explorer), 2000)
        return sarl.diagnose(run, budget=0).conditions[0].holds

    assert (visits(LeastTried()), visits(Persistent())) == (None, True)


def test_other_defaults_alone_reload_as_the_parent(tmp_path):
    @settings
    class Hasty(sarl.QLearning):
        step_size: object = 0.5

    sarl.train(LAKE, Hasty(), 50).save(tmp_path / "hasty.sarl")
    parent = sarl.train(LAKE, sarl.QLearning(step_size=0.5), 50).learner
    assert sarl.load(tmp_path / "hasty.sarl").learner == parent


@pytest.mark.usefixtures("uncompiled")
def test_a_fixed_point_of_its_own():
    class Known(Halved):
        def fixed_point(self, model):
            return extend.optimal_values(model, self.discount / 2).Q

    P, R = dense_arrays()
    run = sarl.train(sarl.MDP.from_arrays(P, R), Known(gamma=0.8), 1000)
    assert run.cells["exact"].tolist() == pytest.approx(
        iterate(P, R, 0.4, lambda Q: Q.max(1)).ravel()
    )


@pytest.mark.parametrize("engine", ["compiled", "live"])
def test_a_study_on_two_workers_gives_the_runs_of_train(engine):
    study = sarl.compare(LAKE, everything(), seeds=4, steps=2000, workers=2, engine=engine)
    errors = [sarl.train(LAKE, everything(), 2000, seed=s).history["delta_max"] for s in range(4)]
    last = study.history[study.history["step"] == 2000].sort_values("seed")
    assert last["delta_max"].tolist() == [own.iloc[-1] for own in errors]


def test_the_command_line_trains_resumes_and_compares(tmp_path, capsys):
    parts = ["--learner", f"{FILE}:LaggedQ", "--explore", FILE, "--step-size", f"{FILE}:Counting"]
    first = ["train", LAKE, *parts, "--option", "rate=0.25", "--steps", 1000, "--out", tmp_path]
    assert command(capsys, *first)[0] == 0
    code, _, said = command(capsys, "resume", tmp_path)
    assert (code, "--learner" in said) == (2, True)
    code, printed, _ = command(capsys, "resume", tmp_path, *parts, "--steps", 1000, "--json")
    whole = sarl.train(LAKE, everything().replace(rate=0.25), 2000)
    assert json.loads(printed)["delta_max"] == whole.history["delta_max"].iloc[-1]
    both = ["--learner", f"{FILE}:Halved", "--learner", "q-learning", "--workers", 1]
    code, printed, _ = command(capsys, "compare", LAKE, *both, "--steps", 100, "--seeds", 2)
    assert (code, "Halved" in printed) == (0, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILE, "defines 2 learners; name one of LaggedQ, Halved"),
        (f"{FILE}:LagedQ", 'did you mean "LaggedQ"'),
        (f"{FILE}:Slow", "is no learner"),
        ("missing.py:A", "cannot read missing.py"),
    ],
)
def test_a_file_that_names_no_learner(text, message):
    from sarl.cli.arguments import learner_of

    with pytest.raises(sarl.InputError, match=message):
        learner_of(text, None, None)


def test_a_wrapper_is_not_taken_for_bins_by_its_name():
    class BinnedRewards(gymnasium.RewardWrapper):
        def reward(self, reward):
            return reward

    def codes(env):
        return [finding.code for finding in sarl.diagnose(sarl.train(env, steps=2000)).findings]

    assert "not-markov" not in codes(BinnedRewards(gymnasium.make(LAKE)))
    with pytest.warns(sarl.Notice):
        assert "not-markov" in codes(gymnasium.Wrapper(sarl.Binned("MountainCar-v0")))


def test_what_a_part_lacks_is_named():
    class Undecorated(sarl.QLearning):
        limit: float = 1.0

    class Listed(Halved):
        def memory(self, task):
            return [0.0]

    for attempt, message in [
        (Control, "has no rule"),
        (lambda: Undecorated(limit=2), "put @settings on the class"),
        (lambda: sarl.train(LAKE, Listed()), "memory is a list"),
        (lambda: sarl.train(LAKE, Halved), r"such as Halved\(\)"),
        (lambda: sarl.train(LAKE, Halved(explore=extend.Explorer())), "define chooser"),
    ]:
        with pytest.raises(sarl.InputError, match=message):
            attempt()


def test_our_learners_import_only_names_that_a_user_has():
    imported = {
        alias.name
        for path in (Path(sarl.__file__).parent / "learners").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sarl")
        if node.module != "sarl.learners.traits"
        for alias in node.names
    }
    assert len(imported) > 30
    # A user's learner gets the defaults through its family's `fitted`.
    assert imported - {*extend.__all__, *sarl.__all__} == {"defaults"}
