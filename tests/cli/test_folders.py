"""Training is kept with no flag, and a folder's files are replaced only if they are sarl's."""

import os
import runpy
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import sarl
from sarl.training import loop

TRAIN, TUNE = (
    "train FrozenLake-v1 --steps 500 --json",
    "tune FrozenLake-v1 --steps 1000 --workers 1",
)
TRAINED = ["cells.csv", "convergence.png", "episodes.csv", "history.csv", "run.sarl"]
TUNED = ["run.sarl", "trials.csv", "winner.py"]
LINE = """
from sim.rules import END

class Line:
    def __init__(self, cost=1):
        self.cost = cost

    def reset(self):
        self.x = self.time = 0
        return self.x

    def step(self, move):
        self.x, self.time = max(0, self.x + move - 7), self.time + 1
        return self.x, -self.cost, self.x >= END or self.time == 20
"""


def listed(folder):
    return sorted(os.listdir(folder))


def test_each_command_saves_in_a_fresh_folder_and_says_which(cli):
    lines = (TRAIN, "resume runs/FrozenLake-v1-1 --steps 100 --json", TUNE)
    for number, line in enumerate(lines, 1):
        assert str(Path(f"runs/FrozenLake-v1-{number}")) in cli(line).err
    assert [sarl.load(f"runs/FrozenLake-v1-{number}").steps for number in (1, 2)] == [500, 600]
    assert listed("runs/FrozenLake-v1-3") == TUNED


def test_no_save_and_a_refusal_leave_nothing(cli):
    assert cli(f"{TRAIN} --no-save").code == cli(f"{TUNE} --no-save").code == 0
    assert "engine" in cli(f"{TRAIN} --engine none").error
    assert "--no-save" in cli(f"{TRAIN} --no-save --out a").error
    assert listed(".") == []


def test_ctrl_c_with_no_out_keeps_the_run(cli, monkeypatch):
    monkeypatch.setattr(loop.Autosaver, "save_if_due", lambda _: signal.raise_signal(signal.SIGINT))
    assert cli(TRAIN).code == 130
    run = sarl.load("runs/FrozenLake-v1-1")
    assert (run.stop_reason, 0 < run.steps < 500) == ("interrupted", True)


@pytest.mark.usefixtures("no_figure")
def test_only_our_own_files_are_replaced_and_all_of_them(cli):
    cli(f"{TUNE} --out t")
    resume = "resume t --out t --steps 10 --json"
    for text in ("mine", sarl.load("t").history.to_csv(index=False, lineterminator="\n")):
        Path("t/history.csv").write_text(text)
        assert "history.csv" in cli(resume).error
        assert Path("t/history.csv").read_text() == text
    Path("t/history.csv").rename("t/notes.csv")
    assert cli(f"{resume} --report").code == 0
    assert listed("t") == sorted([*TRAINED, "notes.csv", "report.html"])
    page = Path("t/report.html").read_bytes()
    assert cli(resume).code == 0
    assert Path("t/report.html").read_bytes() != page
    assert cli(f"{TUNE} --out t --force").code == 0
    assert listed("t") == ["notes.csv", *TUNED]


@pytest.mark.usefixtures("no_figure")
def test_a_script_that_the_user_has_added_to_is_theirs(cli):
    cli(f"{TUNE} --out t")
    with open("t/winner.py", "a") as script:
        script.write("print(run)\n")
    cli(f"{TRAIN} --out t --force")
    assert listed("t") == [*TRAINED, "winner.py"]


@pytest.mark.parametrize("file", ["sim/line.py", "sim/sim.py"])
def test_tune_takes_the_flags_of_train_and_its_script_repeats_them(cli, monkeypatch, file):
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    Path("sim").mkdir()
    Path("sim/rules.py").write_text("END = 3")
    Path(file).write_text(LINE)
    try:
        flags = "--actions 6,8 --env-arg cost=2 --steps 2e4 --workers 1 --out best --json"
        assert cli(f"tune {file} {flags}").json["greedy_return"] == -6
        assert np.array_equal(runpy.run_path("best/winner.py")["run"].Q, sarl.load("best").Q)
    finally:
        for name in ("sim", "sim.rules"):
            sys.modules.pop(name, None)


def test_the_script_of_tune_has_the_bins_that_were_given(cli):
    assert cli("tune Pendulum-v1 --bins 3 --actions 2 --steps 2e4 --workers 1 --out best").code == 0
    assert np.array_equal(runpy.run_path("best/winner.py")["run"].Q, sarl.load("best").Q)


@pytest.mark.usefixtures("no_figure")
def test_a_tilde_is_the_home_folder_and_what_is_there_is_as_safe_as_elsewhere(cli, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(Path("home").absolute()))
    assert cli(f"{TRAIN} --out=~/t").code == 0
    assert cli(f"{TRAIN} --out=~/t").code == 2
    Path("home/mine.csv").write_text("mine")
    with pytest.raises(sarl.InputError):
        sarl.export(sarl.load("~/t"), "~/mine.csv")
    with pytest.raises(sarl.InputError):
        sarl.load("~/t").save("~/mine.csv")
    sarl.train("FrozenLake-v1", steps=5, seed=9).save("~/t/run.sarl")
    assert Path("home/t/run.1.sarl").exists()
    assert not Path("~").exists()
