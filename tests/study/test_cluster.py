"""A real Dask scheduler and two worker processes, all on loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import sarl
from sarl.study import dask as pool

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
LAKE = "FrozenLake-v1"
pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")


def until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def dask(tmp_path):
    """Start a scheduler. Yield its address, its process, and a function that starts a worker.

    The scheduler cannot import sarl. A worker looks for modules in the given folder first.
    """
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare" / "sitecustomize.py").write_text("import sys; sys.modules['sarl'] = None")
    processes, file = [], tmp_path / "scheduler.json"

    def start(first, *words):
        command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
        path = os.pathsep.join([str(tmp_path / first), os.environ.get("PYTHONPATH", "")])
        place = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": path}}
        processes.append(subprocess.Popen(command, **place, stderr=subprocess.DEVNULL))
        return processes[-1]

    try:
        scheduler = start("bare", "scheduler", "--port", "0", "--scheduler-file", str(file))
        until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        single = ["--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
        yield address, scheduler, lambda first="usual": start(first, "worker", address, *single)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def killing(process, folder, stored):
    """Kill the process once so many runs are in the folder. The list gets how many there were."""
    seen = []

    def watch():
        until(lambda: len(list(folder.glob("runs/*/*.json"))) >= stored)
        process.kill()
        seen.append(len(list(folder.glob("runs/*/*.json"))))

    threading.Thread(target=watch, daemon=True).start()
    return seen


def test_losing_a_worker_still_gives_the_local_result(dask, tmp_path):
    address, scheduler, start_worker = dask
    workers = [start_worker(), start_worker()]
    arguments = {"step_sizes": [lambda n: n**-0.7, 0.1], "seeds": 25, "steps": 10_000}
    arguments["checkpoints"] = 2
    envs = [LAKE, sarl.MDP.from_arrays(np.full((80, 2, 80), 1 / 80), np.eye(80, 2))]
    local = sarl.compare(envs, **arguments)
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=300)
        for process in (scheduler, *workers):
            sockets = psutil.Process(process.pid).net_connections()
            assert {own.laddr.ip for own in sockets} == {"127.0.0.1"}
        seen = killing(workers[0], tmp_path / "out", 8)
        study = sarl.compare(envs, **arguments, client=client, out=tmp_path / "out")
        assert 8 <= seen[0] < 100
        assert len(client.nthreads()) == 1
    pd.testing.assert_frame_equal(study.history, local.history, check_exact=True)

    seen = killing(scheduler, tmp_path / "cut", 3)
    cut = sarl.compare(LAKE, seeds=250, steps=100_000, client=address, out=tmp_path / "cut")
    assert cut.failures["error"].str.contains("scheduler was lost").all()
    assert 3 <= cut.summary()["seeds"][0] == 250 - len(cut.failures) < 250


def test_a_cluster_without_workers_or_a_scheduler_does_not_hang(dask, monkeypatch):
    address, scheduler, _ = dask
    monkeypatch.setattr(pool, "PATIENCE", 0.2)
    monkeypatch.setattr(pool, "_COUNT_EVERY", 0.05)
    study = sarl.compare(LAKE, seeds=5, steps=10, client=address)
    assert study.failures["error"].str.contains("no worker").tolist() == [True] * 5

    lock = threading.Lock()
    with pytest.raises(sarl.InputError, match="cannot be sent"):
        sarl.compare(LAKE, None, lambda n: lock and 0.5, steps=10, client=address)

    scheduler.kill()
    scheduler.wait()
    monkeypatch.setattr(pool, "_CONNECT", 0.2)
    with pytest.raises(sarl.InputError, match="cannot reach"):
        sarl.compare(LAKE, steps=10, client=address)


def test_an_unfit_worker_is_named_and_lives(dask, tmp_path):
    address, _, start_worker = dask
    copy = shutil.copytree(Path(sarl.__file__).parent, tmp_path / "other" / "sarl")
    with (copy / "core" / "update.py").open("a") as file:
        file.write("_NEGLIGIBLE = 0.5\n")
    with distributed.Client(address, set_as_default=False) as client:
        for first, fact in ("bare", "lacks this version of sarl"), ("other", "has sarl's source"):
            with pytest.MonkeyPatch.context() as patch:
                # It joins once the study has looked at the workers.
                patch.setattr(pool.DaskPool, "_check_workers", lambda _, f=first: start_worker(f))
                late = sarl.compare(LAKE, seeds=3, steps=10, client=client)
            (worker,) = client.nthreads()
            assert late.failures["error"].str.contains(f"{worker} {fact}").tolist() == [True] * 3
            with pytest.raises(sarl.InputError, match=f"{worker} {fact}"):
                sarl.compare(LAKE, steps=10, client=client, out=tmp_path / "out")
            assert client.submit(abs, -1, pure=False).result() == 1
            psutil.Process(client.run(os.getpid)[worker]).kill()
            until(lambda: not client.nthreads())
    assert not list(tmp_path.glob("out/runs/*/*"))


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot be frozen")
def test_a_restart_and_a_frozen_scheduler_are_named(dask, monkeypatch):
    address, scheduler, _ = dask

    def errors_after(accident):
        threading.Thread(target=lambda: (until(client.has_tasks), accident()), daemon=True).start()
        return sarl.compare(LAKE, seeds=5, steps=10, client=client).failures["error"]

    with distributed.Client(address, set_as_default=False) as client:
        client.has_tasks = lambda: client.run_on_scheduler(
            lambda dask_scheduler: len(dask_scheduler.tasks) == 2
        )
        assert errors_after(client.restart).str.contains("was restarted").tolist() == [True] * 5

        def freeze():
            monkeypatch.setattr(pool, "_ANSWER", 0.3)
            scheduler.send_signal(signal.SIGSTOP)

        try:
            assert errors_after(freeze).str.contains("no answer").tolist() == [True] * 5
            with pytest.raises(sarl.InputError, match="no answer"):
                sarl.compare(LAKE, steps=10, client=client)
        finally:
            scheduler.send_signal(signal.SIGCONT)


def test_without_dask_the_hint_names_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sarl.InputError, match=r'pip install "dask\[distributed\]"'):
        sarl.compare(LAKE, steps=10, client="tcp://127.0.0.1:1")
