"""Studies in processes of their own, which are killed, interrupted, or lose a worker.

SARL_TEST_KILLS=50 makes the first test the full check.
"""

import os
import random
import signal
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager

import pandas as pd
import psutil
import pytest

import sarl
from sarl.study.result import Study

KILLS = int(os.environ.get("SARL_TEST_KILLS", "2"))
STEPS = 10_000
pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")

# With no __main__ guard, and a class that no other process could import.
OWN_ENV = """
import os, time, gymnasium, sarl

class Own(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.paid = seed
            {on_seed}
        return 0, {{}}

    def step(self, action):
        return 1, self.paid, True, False, {{}}

print("started")
sarl.compare(Own(), None, lambda n: 1 / n, seeds=6, steps=5, workers=2, out="out")
"""


@contextmanager
def running(folder, script):
    (folder / "script.py").write_text(script)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "script.py"], cwd=folder, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def stored(folder):
    return len(list(folder.glob("out/runs/*/*.json")))


def until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_study_killed_again_and_again_gives_the_undisturbed_result(tmp_path):
    seeds = 20 + 25 * KILLS
    call = f'compare("FrozenLake-v1", None, [0.1, lambda n: 1 / n], seeds={seeds}, steps={STEPS}'
    script = f'import sarl\nsarl.{call}, out="out")'
    moments, design, written = random.Random(0), tmp_path / "out" / "study.json", {}
    for kill in range(KILLS):
        before = stored(tmp_path), design.exists() and design.stat().st_mtime_ns
        with running(tmp_path, script) as process:
            if kill % 5 == 4:  # as soon as it has begun to write
                until(lambda before=before: design.stat().st_mtime_ns != before[1])
            else:
                until(lambda before=before: stored(tmp_path) > before[0])
            time.sleep(moments.uniform(0, 0.08))
            assert process.poll() is None
        for path in tmp_path.glob("out/runs/*/*.json"):
            assert written.setdefault(path, path.stat().st_mtime_ns) == path.stat().st_mtime_ns
    assert 0 < stored(tmp_path) < 2 * seeds
    sizes, calm = [0.1, lambda n: 1 / n], tmp_path / "calm"
    with warnings.catch_warnings(record=True, action="always") as notices:
        sarl.compare("FrozenLake-v1", None, sizes, seeds=seeds, steps=STEPS, out=design.parent)
    assert not any("damaged" in str(notice.message) for notice in notices)
    assert stored(tmp_path) == 2 * seeds
    assert all(path.stat().st_mtime_ns == when for path, when in written.items())

    study = sarl.compare("FrozenLake-v1", None, sizes, seeds=seeds, steps=STEPS, out=calm)
    pd.testing.assert_frame_equal(
        Study.load(design.parent).history, study.history, check_exact=True
    )
    for table in calm.glob("*.csv"):
        assert (design.parent / table.name).read_bytes() == table.read_bytes()


def test_a_run_that_kills_its_worker_fails_alone(tmp_path):
    with running(tmp_path, OWN_ENV.format(on_seed="seed == 3 and os._exit(9)")) as process:
        assert process.communicate(timeout=300)[0] == "started\n"
    study = Study.load(tmp_path / "out")
    assert study.history.query("step == 5")["reward"].tolist() == [0, 1, 2, 4, 5]
    assert study.failures["seed"].tolist() == [3]
    assert "died" in study.failures["error"][0]


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGTERM to catch")
@pytest.mark.parametrize("sent", ["SIGTERM", "SIGKILL"])
def test_no_worker_outlives_a_study_even_in_a_run_that_hangs(tmp_path, sent):
    with running(tmp_path, OWN_ENV.format(on_seed="seed > 1 and time.sleep(3600)")) as process:
        until(lambda: stored(tmp_path) == 2)
        children = psutil.Process(process.pid).children()
        process.send_signal(getattr(signal, sent))
        # The pipes close only once every process that shares them has ended.
        errors = process.communicate(timeout=60)[1]
    assert len(children) >= 2
    assert Study.load(tmp_path / "out").missing == 4
    if sent == "SIGTERM":  # which stops it as Ctrl-C does
        assert (process.returncode, "Traceback" in errors) == (143, False)
        assert "4 of 6 runs are missing" in errors


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_long_compiled_run_and_keeps_the_rest(workers):
    def interrupting(n):
        if n == 10_000:
            signal.raise_signal(signal.SIGINT)
        return 0.5

    envs = {
        name: sarl.MDP.from_outcomes([0], [0], [0], [1.0], [1.0], time_limit=limit)
        for name, limit in {"short": 1, "long": 900_000}.items()
    }
    with pytest.warns(sarl.Notice, match="stopped"):
        study = sarl.compare(envs, None, interrupting, seeds=2, episodes=9000, workers=workers)
    short, long = study.summary()["seeds"]
    assert (short > 0, long, study.missing) == (True, 0, 4 - short)
