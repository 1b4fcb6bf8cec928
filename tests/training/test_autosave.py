"""However a run ends, what it has learnt is in the user's hands."""

import os
import shutil
import signal
import subprocess
import sys
import time

import gymnasium
import numpy as np
import pytest

import sarl
from cases import Scripted, assert_same
from sarl.support.atomic import replacing

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")
LAKE = "FrozenLake-v1"
FAILING = """
class Failing:
    actions, calls = (0, 1), 0
    def reset(self):
        return 0
    def step(self, action):
        self.calls += 1
        if self.calls > 5000:
            raise OSError("the cable came out")
        return action, 1.0, action == 1
"""


def failing_after(steps):
    return Scripted(lambda a, t: (0, 1 / (t <= steps), False, False))


def command(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-m", "sarl", *map(str, words)], **pipes, **options)


def wait_for_steps(path, process):
    while not (path.exists() and sarl.load(path).steps):
        assert process.poll() is None, process.communicate()
        time.sleep(0.05)


def test_an_error_of_the_environment_carries_the_run_and_saves_it(tmp_path):
    with pytest.raises(ZeroDivisionError) as caught:
        sarl.train(failing_after(500), save_to=tmp_path / "run.sarl")
    run = caught.value.run
    assert (run.steps, run.stop_reason) == (500, "failed")
    assert_same(run, sarl.train(failing_after(500), steps=500))
    assert_same(run, sarl.load(tmp_path / "run.sarl"))
    assert os.listdir(tmp_path) == ["run.sarl"]


@pytest.mark.parametrize("role", ["stop", "callback", "metrics"])
def test_an_error_of_a_callback_does_too_and_the_run_goes_on_exactly(role):
    calls = iter(range(20))
    fails = lambda _: 0 * next(calls)  # noqa: E731
    with pytest.raises(StopIteration) as caught:
        sarl.train(LAKE, **{role: {"own": fails} if role == "metrics" else fails})
    resumed = sarl.resume(caught.value.run, 5000 - caught.value.run.steps)
    assert_same(resumed, sarl.train(LAKE, steps=5000), ("cells", "episodes"))


@pytest.mark.parametrize(("steps", "files"), [(0, []), (50, ["run.partial.sarl"])])
def test_a_failed_run_does_not_replace_a_longer_one(steps, files, tmp_path):
    sarl.train(LAKE, steps=100, save_to=tmp_path / "run.sarl")
    with pytest.raises(ZeroDivisionError):
        sarl.train(failing_after(steps), save_to=tmp_path / "run.sarl")
    assert sorted(os.listdir(tmp_path)) == [*files, "run.sarl"]
    assert [sarl.load(tmp_path / name).steps for name in (*files, "run.sarl")] == [
        *[50] * len(files),
        100,
    ]


def test_a_last_save_that_fails_carries_the_run(tmp_path):
    def spoil(row):
        if row["step"] == 1000:
            shutil.rmtree(tmp_path / "out")
            (tmp_path / "out").touch()

    with pytest.raises(sarl.InputError, match="cannot write") as caught:
        sarl.train(LAKE, steps=1000, save_to=tmp_path / "out" / "run.sarl", callback=spoil)
    assert (caught.value.run.steps, caught.value.run.stop_reason) == (1000, "steps")


def test_the_command_line_says_where_the_steps_are(tmp_path):
    (tmp_path / "mine.py").write_text(FAILING)
    process = command("train", "mine.py", "--out", "out", cwd=tmp_path)
    said = process.communicate()[1]
    assert (process.returncode, "Traceback" in said) == (1, False)
    assert "the cable came out" in said
    assert f"5,000 steps so far are saved in out{os.sep}run.sarl" in said
    assert sarl.load(tmp_path / "out").steps == 5000


@pytest.mark.skipif(os.name == "nt", reason="there is no SIGTERM to send")
def test_a_second_command_is_refused_and_sigterm_saves_the_first(tmp_path):
    words = ["train", LAKE, "--steps", 1e12, "--out", tmp_path, "--save-every", 0.2, "--force"]
    with command(*words, "--json") as first:
        try:
            wait_for_steps(tmp_path / "run.sarl", first)
            second = command(*words)
            assert "another run" in second.communicate()[1]
            first.send_signal(signal.SIGTERM)
            first.communicate()
        finally:
            first.kill()
    assert (first.returncode, second.returncode) == (143, 2)
    assert sarl.load(tmp_path).stop_reason == "interrupted"
    assert [name for name in os.listdir(tmp_path) if name[0] == "."] == []


def test_in_python_sigterm_ends_the_program_once_the_run_is_saved(tmp_path):
    def terminate(row):
        if row["step"] == 100:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit) as caught:
        sarl.train(LAKE, save_to=tmp_path / "run.sarl", callback=terminate)
    assert (caught.value.code, caught.value.run.steps) == (143, 100)
    assert sarl.load(tmp_path / "run.sarl").steps == 100
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_killed_save_is_cleared_by_the_next_and_a_living_one_is_not(tmp_path):
    (tmp_path / f".{'0' * 32}.part").write_bytes(b"half")
    (tmp_path / ".mine.part").touch()
    with replacing(tmp_path / "first") as stream:
        stream.write(b"whole")
        sarl.train(LAKE, steps=1).save(tmp_path / "second")
    assert sorted(os.listdir(tmp_path)) == [".mine.part", "first", "second"]


def test_an_edit_after_make_is_kept_or_asked_for(tmp_path):
    lake = gymnasium.make(LAKE)
    lake.unwrapped.P[0][0] = [(1.0, 15, 7.0, True)]
    sarl.train(lake, steps=500).save(tmp_path / "lake.sarl")
    assert np.array_equal(
        sarl.resume(tmp_path / "lake.sarl", 500).Q, sarl.train(lake, steps=1000).Q
    )

    for edited in (False, True):
        cart = gymnasium.make("CartPole-v1")
        cart.unwrapped.gravity *= 1 + edited
        run = sarl.train(sarl.Binned(cart, 2), steps=100, engine="live")
        run.save(tmp_path / "cart.sarl")
        sarl.report(run, tmp_path / "page.html")
        assert ("gymnasium.make" in (tmp_path / "page.html").read_text("utf-8")) is not edited
        if edited:
            with pytest.raises(sarl.InputError, match=r"edited.*env="):
                sarl.resume(tmp_path / "cart.sarl", 10)
        else:
            assert sarl.resume(tmp_path / "cart.sarl", 10).steps == 110


def test_an_edit_during_or_after_a_compiled_run_is_not_ignored():
    def edit(_):
        lake.unwrapped.P[0][0] = [(1.0, 15, 7.0, True)]

    lake = gymnasium.make(LAKE)
    run = sarl.train(lake, steps=10, callback=lambda row: None)
    with pytest.raises(sarl.InputError, match=r"step 1.*engine="):
        sarl.train(lake, callback=edit)
    with pytest.raises(sarl.InputError, match="changed since the run"):
        sarl.resume(run, 10)
