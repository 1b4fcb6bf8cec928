"""A study's folder: only what is missing is run, and nothing stale is reused."""

import json
import os
import runpy
import shutil
import threading
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest

import sarl
from sarl.study import job
from sarl.study.result import Study
from sarl.study.software import VERSIONS

LAKE = "FrozenLake-v1"
VERSION_1 = Path(__file__).parent / "version-1"
pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


@pytest.fixture
def trained(monkeypatch, tmp_path):
    """Return a function that runs a study in one folder, and gives the seeds that it trained."""
    seeds, run = [], job.RunSpec.result
    monkeypatch.setattr(job.RunSpec, "result", lambda *given: seeds.append(given[2]) or run(*given))

    def again(envs=LAKE, **arguments):
        seeds.clear()
        defaults = {"seeds": 2, "steps": 500, "workers": 1, "out": tmp_path / "out"}
        again.study = sarl.compare(envs, **{**defaults, **arguments})
        return sorted(seeds)

    return again


def defined(tmp_path, source, name="f"):
    (tmp_path / "script.py").write_text(source)
    return runpy.run_path(str(tmp_path / "script.py"), run_name="script")[name]


def test_only_what_is_missing_is_run(trained, tmp_path):
    assert trained(step_sizes="1/n") == [0, 1]
    assert trained(step_sizes="1/n") == []
    assert trained(step_sizes={"renamed": "1/n", "new": 0.1}, seeds=3) == [0, 1, 2, 2]
    fresh = sarl.compare(LAKE, None, {"renamed": "1/n", "new": 0.1}, seeds=3, steps=500).history
    for study in (trained.study, Study.load(tmp_path / "out")):
        pd.testing.assert_frame_equal(study.history, fresh, check_exact=True)
    written = pd.read_csv(tmp_path / "out" / "history.csv")
    pd.testing.assert_frame_equal(written, fresh, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    "change",
    [
        {"steps": 501},
        {"steps": None, "episodes": 500},
        {"checkpoints": 3},
        {"sampling": "exploring-starts"},
        {"step_sizes": "(10/(9+n))^0.850000001"},
        {"sweep": {"epsilon": 0.5}},
        {"learners": "sarsa"},
        {"learners": sarl.QLearning(initial=np.eye(16, 4))},
        {"envs": gymnasium.make(LAKE, is_slippery=False)},
        {"envs": gymnasium.make(LAKE, max_episode_steps=7)},
    ],
    ids=str,
)
def test_a_changed_setting_is_run_again(trained, change):
    assert [trained(), trained(**change), trained(**change), trained()] == [[0, 1], [0, 1], [], []]


def test_a_changed_model_file_is_run_again(trained, tmp_path):
    path = tmp_path / "model.csv"
    for reward, expected in ((1, [0, 1]), (1, []), (2, [0, 1])):
        path.write_text(f"state,action,next_state,probability,reward\n0,0,0,1,{reward}\n")
        assert trained(path) == expected


READING = """
import os, pathlib
HERE = pathlib.Path(__file__).parent

class f:
    actions = (0,)

    def reset(self):
        self.time = 0
        return 0

    def step(self, action):
        self.time += 1
        return 0, float({}), self.time == 100
"""
IN_EACH_STEP = "(HERE / 'pay.txt').read_text()"


@pytest.mark.parametrize(
    ("pay", "reused"),
    [
        (f"{IN_EACH_STEP}.split()[self.time == 100]", True),
        ("os.environ['PAY'].split()[0]", True),
        (f"{IN_EACH_STEP}.split()[1] if self.time == 100 else 0", False),
    ],
)
def test_a_change_to_the_data_that_an_environment_reads_is_run_again(
    trained, tmp_path, monkeypatch, pay, reused
):
    env, found = defined(tmp_path, READING.format(pay)), []
    for value in (1, 1, 2):
        (tmp_path / "pay.txt").write_text(f"0 {value}")
        monkeypatch.setenv("PAY", str(value / 100))
        found.append(trained(env, steps=100, checkpoints=1))
        assert trained.study.summary("reward")["mean"].item() == pytest.approx(value)
    assert found == [[0, 1], [] if reused else [0, 1], [0, 1]]


def test_the_folder_and_the_page_hold_no_path_and_no_traceback(trained, tmp_path):
    env = defined(tmp_path, READING.format(f"self.time == 99 and {IN_EACH_STEP}"))
    trained({str(tmp_path / "script.py"): env})
    assert str(tmp_path) in trained.study.failures["traceback"][0]
    trained.study.report(tmp_path / "out" / "page.html")
    for path in filter(Path.is_file, (tmp_path / "out").rglob("*")):
        text = path.read_text("utf-8")
        assert not any(word in text for word in (tmp_path.name, "site-packages", "Traceback"))
    (row, _) = Study.load(tmp_path / "out").failures.itertuples()
    assert ("'pay.txt'" in row.error, row.traceback) == (True, "script.py, line 14, in step")


def test_a_changed_wrapper_is_run_again(trained):
    def scaled(by):
        return gymnasium.wrappers.TransformReward(gymnasium.make(LAKE), lambda r: by * r)

    assert [trained(scaled(by)) for by in (2, 2, 3)] == [[0, 1], [], [0, 1]]


def test_a_changed_function_is_run_again(trained, tmp_path):
    sources = [f"def f(n):\n    return n ** -{power}" for power in (0.7, 0.7, 0.8)]
    assert [trained(step_sizes=defined(tmp_path, own)) for own in sources] == [[0, 1], [], [0, 1]]


def test_a_compiled_target_sees_a_changed_global(trained, tmp_path):
    target = defined(tmp_path, "PAY = 1.0\ndef f(Q, step, gamma): return PAY")
    learner = sarl.CustomControl(target, gamma=0, step_size=1)
    idle = sarl.MDP.from_arrays([[[1.0]]], [[0.0]])
    for pay in (1.0, 2.0):
        target.__globals__["PAY"] = pay
        trained(idle, learners=learner)
        assert trained.study.summary()["mean"].tolist() == [pay]


def test_another_version_of_sarl_runs_again(trained, monkeypatch):
    trained()
    monkeypatch.setitem(VERSIONS, "sarl", "99")
    assert trained() == [0, 1]


def test_what_cannot_be_fingerprinted_is_never_reused(trained):
    lock = threading.Lock()
    for _ in range(2):
        with pytest.warns(sarl.Notice, match="lock"):
            assert trained(step_sizes=lambda n: lock and 0.5) == [0, 1]


def test_a_failed_run_is_kept_and_tried_again(trained, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(job, "drive", lambda *_: 1 / 0)
        trained()
    failures = Study.load(tmp_path / "out").failures
    assert failures["error"].tolist() == ["ZeroDivisionError: division by zero"] * 2
    assert trained() == [0, 1]
    assert Study.load(tmp_path / "out").failures.empty


@pytest.mark.parametrize(
    "damage", [lambda text: text[:99], lambda _: "[]", lambda text: text.replace("500]", "499]")]
)
def test_a_damaged_run_is_done_again(trained, tmp_path, damage):
    trained()
    (path,) = tmp_path.glob("out/runs/*/1.json")
    path.write_text(damage(path.read_text()))
    with pytest.warns(sarl.Notice, match="damaged"):
        assert trained() == [1]


def test_a_full_disk_stops_the_study_and_spoils_nothing(trained, monkeypatch):
    synced, sync = [], os.fsync

    def filling(descriptor):
        synced.append(descriptor)
        if len(synced) > 4:  # the design, and three runs
            raise OSError(28, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        with pytest.raises(OSError, match="No space left"):
            trained(seeds=8)
    assert trained(seeds=8) == [3, 4, 5, 6, 7]


@pytest.mark.parametrize("name", ["history.csv", "study.json"])
def test_another_programs_files_are_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(sarl.InputError, match=name):
        sarl.compare(LAKE, steps=1, out=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


def test_a_table_of_the_users_in_a_studys_folder_is_not_overwritten(trained, tmp_path):
    trained()
    (tmp_path / "out" / "summary.csv").write_text("mine")
    with pytest.raises(sarl.InputError, match=r"summary\.csv"):
        trained()
    assert (tmp_path / "out" / "summary.csv").read_text() == "mine"


def test_format_version_1_still_loads():
    # One state that pays 1 for ever, with γ = ½ and α = ½: Δ is 2·(¾)^step.
    study = Study.load(VERSION_1)
    assert study.history["step"].tolist() == [1, 2] * 2
    assert study.history["delta_max"].tolist() == pytest.approx([1.5, 1.125] * 2)
    assert study.history["reward"].isna().all()
    assert study.failures[["seed", "error"]].to_numpy().tolist() == [[2, "RuntimeError: example"]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade sarl"),
        ({"settings": []}, "damaged"),
        ({"settings": [{"key": "..", "labels": {}, "learner": ""}]}, "damaged"),
        ({"seeds": [[]]}, "damaged"),
    ],
)
def test_a_newer_or_damaged_folder_is_refused(tmp_path, change, message):
    path = shutil.copytree(VERSION_1, tmp_path / "copy") / "study.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), **change}))
    with pytest.raises(sarl.InputError, match=message):
        Study.load(path.parent)


def test_a_folder_of_version_2_opens():
    # One state pays 1 for ever. At γ = 0.5 and α = 0.5, Q goes 0.5, 0.875 on its way to 2.
    history = Study.load(VERSION_1.with_name("version-2")).history
    assert history["delta_max"].tolist() == pytest.approx([1.5, 1.125] * 2)
    assert history["greedy_return"].tolist() == pytest.approx([1] * 4)
    assert history["regret"].tolist() == pytest.approx([0] * 4, abs=1e-8)


def test_a_folder_of_version_3_opens():
    # The same runs, with the table's one value as a metric.
    history = Study.load(VERSION_1.with_name("version-3")).history
    assert history["delta_max"].tolist() == pytest.approx([1.5, 1.125] * 2)
    assert history["top"].tolist() == pytest.approx([0.5, 0.875] * 2)
