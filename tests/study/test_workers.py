"""A result belongs to the code that made it, and a death to the run that caused it."""

import importlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

import sarl
from sarl.study import software
from sarl.study.job import Job, RunResult
from sarl.study.workers import Dispatcher, SharedDeath, WorkerProcess

PAYING = """
import gymnasium
PAY = {}

class Own(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return 0, {{}}

    def step(self, action):
        return 1, PAY, True, False, {{}}
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Write and import a package. Give it, and its file."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (file := tmp_path / "edited" / "__init__.py").parent.mkdir()

    def load(text):
        file.write_text(text)
        return importlib.import_module("edited"), file

    yield load
    del sys.modules["edited"]


@pytest.fixture
def source(module, monkeypatch):
    """Have another package stand for sarl's source. Give its file."""
    monkeypatch.setattr(software, "_PACKAGES", ["edited"])
    _, file = module("LIMIT = 1\n")
    monkeypatch.setattr(software, "_IMPORTED_AT", time.time() - 50)
    os.utime(file, (1, 1))
    software._source_as_imported.cache_clear()
    yield file
    software._source_as_imported.cache_clear()


@pytest.mark.parametrize("studied_before", [True, False])
def test_runs_of_an_edited_sarl_are_kept_apart(source, tmp_path, studied_before):
    arguments = {"envs": "FrozenLake-v1", "seeds": 1, "steps": 10, "out": tmp_path / "out"}
    if studied_before:
        sarl.compare(**arguments)
    source.write_text("LIMIT = 2\n")
    with pytest.warns(sarl.Notice, match="restart"):
        study = sarl.compare(**arguments)
    assert study.tabulation.design.software["source"] == software.EDITED
    assert len(list(tmp_path.glob("out/runs/*"))) == 1 + studied_before


def test_a_file_from_a_clock_that_is_ahead_is_no_edit(source):
    os.utime(source, (time.time() + 3600,) * 2)
    assert software.software()["source"] != software.EDITED


@pytest.mark.filterwarnings("ignore::sarl.Notice")
def test_a_worker_process_does_not_run_a_module_edited_since(module):
    own, file = module(PAYING.format(1.0))
    file.write_text(PAYING.format(25.0))
    with pytest.warns(sarl.Notice, match="edited"):
        study = sarl.compare(own.Own, seeds=2, steps=5, workers=2)
    assert study.history.query("step == 5")["reward"].tolist() == [1, 1]


class OneWorker:
    """As Dask does, it blames every batch that it holds when seed 2 kills it."""

    batch_seconds = 0.0

    def __init__(self):
        self.held = {}

    def slots(self, seconds_left):
        for future, seeds in self.held.items():
            if not future.done():
                future.set_result(None if [2] in self.held.values() else seeds)
        return 2

    def submit(self, job, seeds):
        self.held[future := Future()] = seeds
        return future

    def results(self, future):
        del self.held[future]
        if future.result() is None:
            raise SharedDeath("died")
        return [RunResult(seed, None) for seed in future.result()]

    def wind_down(self, futures):
        return []


def test_only_the_guilty_run_fails_where_a_worker_holds_several():
    kept, job = [], Job("key", None, None, range(7), False)
    Dispatcher([job], OneWorker(), lambda _, own: kept.append((own.seed, own.error))).run([])
    assert sorted(kept) == [(seed, "died" if seed == 2 else None) for seed in range(7)]


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGTERM to catch")
def test_a_worker_ignores_sigterm_and_its_own_children_do_not():
    def child_status():
        with subprocess.Popen([sys.executable, "-c", "import time; time.sleep(20)"]) as child:
            child.terminate()
        return child.returncode

    def check():
        worker = WorkerProcess()
        try:
            os.kill(pid := worker.call((), os.getpid), signal.SIGTERM)
            assert worker.call((), child_status) == -signal.SIGTERM
            assert worker.call((), os.getpid) == pid
        finally:
            worker.close()

    with ThreadPoolExecutor(1) as thread:
        thread.submit(check).result()
