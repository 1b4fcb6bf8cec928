"""Jobs in a child process, forked and in a fresh interpreter."""

import importlib
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

from sarl.support import child
from sarl.support.child import Child, Died, Limits, NotPicklable, TimedOut, run_all


@pytest.fixture(autouse=True, params=[True, False] if child.FORK else [False])
def fork(request, monkeypatch):
    monkeypatch.setattr(child, "FORK", request.param)
    return request.param


def result(job, limits=None, messages=None, **settings):
    with Child(job, limits, **settings) as running:
        return running.result(([] if messages is None else messages).append)


def has_ended(pid):
    for _ in range(500):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.02)
    return False


def test_messages_and_the_result_come_back_and_nothing_else(capfd):
    changed, messages = [], []

    def job(send):
        print("noise")
        changed.append(1)
        send("x" * 10**6)
        send(2)
        return os.getcwd(), os.listdir()

    folder, files = result(job, messages=messages, scratch=True)
    assert (messages, changed, files) == (["x" * 10**6, 2], [], [])
    assert not Path(folder).exists()
    assert capfd.readouterr() == ("", "")


def test_each_way_to_fail_has_its_own_error_and_its_place():
    jobs = {
        ZeroDivisionError: lambda _: 1 / 0,
        Died: lambda _: os._exit(0),
        MemoryError: lambda _: [b"x" * 10**7 * n for n in range(1, 12)] and time.sleep(30),
        NotPicklable: lambda _: threading.Lock(),
    }
    children = dict(run_all(jobs.values(), Limits(memory=100), workers=2))
    for place, error in enumerate(jobs):
        with pytest.raises(error):
            children[place].result()


def test_a_time_out_says_where_and_ends_the_descendants():
    def job(send):
        send(os.getpid())
        send(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"]).pid)
        while True:
            pass

    pids = []
    with pytest.raises(TimedOut) as caught:
        result(job, Limits(seconds=1), pids)
    assert Path(caught.value.stack[-1][0]).name == Path(__file__).name
    assert [has_ended(pid) for pid in pids] == [True, True]


def test_a_script_with_no_guard_runs_once_and_its_child_dies_with_it(tmp_path, fork):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, time\n"
        "from sarl.support import child\n"
        f"child.FORK = {fork}\n"
        "class Job:\n"
        "    def __call__(self, send):\n"
        "        send(os.getpid())\n"
        "        time.sleep(60)\n"
        "with child.Child(Job()) as running:\n"
        "    running.result(lambda pid: (print(pid, flush=True), os._exit(0)))\n"
    )
    printed = subprocess.run([sys.executable, script], capture_output=True, check=True).stdout
    assert has_ended(int(printed))


def test_a_module_that_starts_a_job_as_it_is_imported_runs_once(tmp_path, fork):
    (tmp_path / "json.py").write_text("raise ImportError")  # no concern of the child's
    (tmp_path / "homework.py").write_text(
        "import os\n"
        "from sarl.support import child\n"
        f"child.FORK = {fork}\n"
        "os.mkdir('only once')\n"
        "def job(send): return 7\n"
        "with child.Child(job) as running:\n"
        "    print(running.result())\n"
    )
    command = [sys.executable, "-P", "-c", "import sys; sys.path.append('.'); import homework"]
    assert int(subprocess.check_output(command, cwd=tmp_path)) == 7


def test_the_imports_that_a_job_names_are_done_before_it_starts():
    assert result(lambda _: "colorsys" in sys.modules, imports=["no_such_module", "colorsys"])


def test_an_error_comes_back_whatever_its_cause_holds():
    pytest.importorskip("tblib")

    def job(_):
        importlib.import_module("tblib.pickling_support").install()  # as Dask does
        raise ValueError(7) from KeyError(threading.Lock())

    with pytest.raises(ValueError, match="7"):
        result(job)
