import errno
import os
import shlex
import signal
import sys
import tempfile
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest

import sarl
from cases import Scripted, make
from sarl.cli.advice import _words_of
from sarl.cli.arguments import learner_of
from sarl.training import catalogue
from sarl.training.run import data_of

LAKE = "train FrozenLake-v1 --steps 2000"
FILES = ["cells.csv", "convergence.png", "episodes.csv", "history.csv", "run.sarl"]


def listed(folder="."):
    return sorted(os.listdir(folder))


@pytest.fixture
def own_env(monkeypatch):
    """Register Own-v0, which answers each step with a function of the action and the count."""

    def register(respond):
        spec = gymnasium.envs.registration.EnvSpec("Own-v0", lambda: Scripted(respond))
        monkeypatch.setitem(gymnasium.registry, "Own-v0", spec)

    return register


def test_the_main_job(cli):
    code, out, err = cli("train FrozenLake-v1 --steps 1000000 --out runs/lake")
    run = sarl.train("FrozenLake-v1", steps=1_000_000)
    assert (code, listed("runs/lake")) == (0, FILES)
    assert "0.744" in out
    assert "Converging" in out
    assert len(out.splitlines()) <= 12
    assert f"{run.history['delta_max'].iloc[-1]:.4g}" in out
    assert "\x1b" not in out + err
    for name in ("history", "cells", "episodes"):
        written = pd.read_csv(f"runs/lake/{name}.csv")
        pd.testing.assert_frame_equal(written, getattr(run, name), check_dtype=False)
    assert Path("runs/lake/convergence.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_array_equal(sarl.load("runs/lake").Q, run.Q)


def advised(out):
    program, _, command = out.splitlines()[-1].strip().partition(" ")
    assert program == "sarl"
    return command


@pytest.mark.usefixtures("no_figure")
def test_a_saved_run_gets_a_whole_command_too(cli):
    line = "train FrozenLake-v1 --env-arg is_slippery=false --step-size 1/n^2 --epsilon 0.5"
    before = cli(f"{line} --time-limit 50 --steps 20000 --out lake --json").json
    command = advised(cli("report lake").out)
    assert "--time-limit 50" in command
    assert cli(f"{command} --json").json["delta_max"] < before["delta_max"] / 2


@pytest.mark.usefixtures("no_figure")
@pytest.mark.parametrize("env", ["Taxi --action-masks", "sarl/Gambler-v0", "sarl/Nim-v0"])
def test_a_saved_runs_command_keeps_its_masks(cli, env):
    cli(f"train {env} --steps 10 --json --out first")
    words = _words_of(sarl.load("first"))
    assert cli(f"train {shlex.join(words)} --json --out again").code == 0
    np.testing.assert_array_equal(sarl.load("again").Q, sarl.load("first").Q)


def test_with_nothing_saved_advice_on_steps_replaces_a_budget_of_episodes(cli):
    command = advised(cli("train sarl/RandomWalk-v0 --learner td0 --episodes 5 --no-save").out)
    assert command.startswith("train")
    assert ("--steps" in command, "--episodes" in command, cli(command).code) == (True, False, 0)


OWN = """
import random

class Coin:
    actions = (0,)

    def __init__(self, prize=1):
        self.prize = prize

    def reset(self):
        return 0

    def step(self, action):
        return 0, self.prize * (random.random() < 0.5), True

def slowly(n):
    return 0.01 / n**0.55
"""


@pytest.mark.usefixtures("no_figure")
@pytest.mark.parametrize(
    ("line", "again", "from_the_file_alone"),
    [
        ("sarl/RandomWalk-v0 --learner td0", "", True),
        ("sarl/RandomWalk-v0 --learner td0 --out a --report", "--report --out a-2", True),
        ("own.py --derive --env-arg prize=3", "--env own.py --env-arg prize=3", True),
        ("own.py --step-size own.py:slowly", "--env own.py --step-size own.py:slowly", False),
    ],
)
def test_advice_to_train_longer_keeps_the_work_done(cli, line, again, from_the_file_alone):
    Path("own.py").write_text(OWN)
    command = advised(cli(f"train {line} --steps 300").out)
    name, folder, flag, steps, *rest = shlex.split(command, posix=False)
    assert (name, flag, rest) == ("resume", "--steps", again.split())
    folder = folder.strip('"')
    if from_the_file_alone:
        assert sarl.diagnose(sarl.load(folder)).advice[0].options == {"steps": 300 + int(steps)}
    assert ("sarl resume" in cli(f"report '{folder}' page.html").out) == from_the_file_alone
    assert cli(f"{command} --json").json["step"] == 300 + int(steps)


def test_the_last_line_is_what_to_type_and_verbose_says_the_rest(cli):
    line = "train CliffWalking --steps 20000 --step-size 1/n^2 --epsilon 0.1"
    short = cli(line).out
    assert ("Conditions" in short, "Conditions" in cli(f"{line} --verbose").out) == (False, True)
    before, after = (cli(f"{typed} --json").json for typed in (line, advised(short)))
    assert before["status"] == "stalled"
    assert after["delta_max"] < before["delta_max"] / 2


@pytest.mark.usefixtures("no_figure")
@pytest.mark.parametrize(
    ("places", "new"),
    [
        ("--out 'my run.1' --report", "my run.1-2/report.html"),
        ("--report", "report-2.html"),
        ("--out . --report=page.txt", "page-2.txt"),
    ],
)
def test_following_the_advice_replaces_no_file(cli, places, new):
    line = f"train CliffWalking --steps 500 --step-size 1/n^2 {places}"
    advice = advised(cli(line).out)
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert cli(f"{advice} --json").code == 0
    assert Path(new).exists()
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize("steps", ["3000", "3e3", "3_000"])
def test_json_is_the_last_row_of_the_history(cli, steps):
    row = cli(f"train FrozenLake-v1 --steps {steps} --seed 4 --json").json
    run = sarl.train("FrozenLake-v1", steps=3000, seed=4)
    assert row == {**run.history.iloc[-1].to_dict(), "status": sarl.diagnose(run).status}
    assert isinstance(row["step"], int)
    assert listed() == ["runs"]


def test_json_has_null_for_what_is_unknown_and_no_chatter(cli, own_env):
    own_env(lambda action, step: print("[bold]hello") or (0, 1.0, True, False, {}))
    outcome = cli("train Own-v0 --episodes 3 --json")
    assert (outcome.json["episode"], outcome.json["delta_max"]) == (3, None)
    assert outcome.err.count("[bold]hello") >= 3 + 100  # it is played at the end


@pytest.mark.usefixtures("no_figure")
def test_every_flag_reaches_the_run(cli):
    outcome = cli(
        "train Taxi --steps 500 --seed 3 --gamma 0.5 --step-size 1/n --epsilon 0.2 --initial -1 "
        "--average --sampling exploring-starts --engine live --action-masks --checkpoints 10,1e2 "
        "--max-rows 5000 --env-arg max_episode_steps=7 --save-every 5 --out run --json"
    )
    run, explore = sarl.load("run"), sarl.EpsilonGreedy(0.2)
    assert run.learner == sarl.QLearning(
        gamma=0.5, step_size="1/n", explore=explore, initial=-1, average=True
    )
    assert (outcome.code, run.seed, run.engine, run.sampling) == (0, 3, "live", "exploring-starts")
    assert run.history["step"].tolist() == [10, 100, 500]
    assert (run.episodes["steps"].max(), data_of(run).options.max_rows) == (7, 5000)
    assert np.isneginf(run.Q).any()


@pytest.mark.parametrize("name", catalogue.learners())
def test_every_option_of_every_learner_can_be_written(name):
    default = catalogue.learners()[name]()
    options = [f"{k}={v}" for k, v in default.describe().items() if k not in ("name", "explore")]
    assert learner_of(name, None, options) == default


@pytest.mark.parametrize("name", catalogue.explorers())
def test_every_option_of_every_explorer_can_be_written(name):
    default = catalogue.explorers()[name]()
    options = [f"{key}={value}" for key, value in default.describe().items() if key != "name"]
    assert learner_of("sarsa", name, options).explore == default


def test_options_go_to_the_learner_or_else_to_its_explorer():
    built = learner_of(
        "sarsa-lambda", "boltzmann", ["lam=0.5", "traces=accumulating", "temperature=2/n"]
    )
    explore = sarl.Boltzmann("2/n")
    assert built == sarl.SARSALambda(lam=0.5, traces="accumulating", explore=explore)


@pytest.mark.parametrize(
    ("content", "policy"),
    [
        ("[1, 0]", [1, 0]),
        ("1\r\n0\r\n\r\n", [1, 0]),
        ("0.5, 0.5\n1 0\n", [[0.5, 0.5], [1, 0]]),
        ('{"policy": ["go", "stay"], "actions": ["stay", "go"]}', [1, 0]),
        ('{"policy": [2, 1], "actions": [1, 2]}', [1, 0]),
    ],
)
def test_a_policy_comes_from_a_file(tmp_path, content, policy):
    (path := tmp_path / "policy").write_text(content)
    assert np.asarray(learner_of("td0", None, [f"policy=@{path}"]).policy).tolist() == policy


def test_the_policy_that_solve_prints_can_be_evaluated(cli):
    plain = "FrozenLake-v1 --env-arg is_slippery=false --gamma 0.95 --json"
    Path("best.json").write_text(cli(f"solve {plain}").out)
    row = cli(f"train {plain} --learner td0 --option policy=@best.json --episodes 200").json
    assert row["step"] == 6 * 200  # the shortest way over the lake
    assert row["delta_max"] < 1e-6


def test_a_tolerance_stops_the_run(cli):
    row = cli("train FrozenLake-v1 --steps 1e8 --tolerance 0.1 --json").json
    assert row["step"] < 1e7
    assert row["delta_max"] <= 0.1


def test_bins_and_their_notice(cli):
    outcome = cli("train CartPole-v1 --bins 2,2,3,3 --steps 50 --json")
    assert outcome.json["step"] == 50
    assert outcome.err.startswith("notice: binned observations")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("Pendulum-v1 --actions 1", "--actions"),
        ("CartPole-v1 --learner dyna-q", "--bins"),
        ("FrozenLak-v1", '"FrozenLake-v1"'),
        ("[red]x[/]", '"[red]x[/]"'),
        ("missing.csv", "missing.csv"),
        ("FrozenLake-v1 --step-size 1/", '"1/"'),
        ("FrozenLake-v1 --step-size 10/n", "10/(9+n)"),
        ("FrozenLake-v1 --step-size 0,1", '"0,1"'),
        ("FrozenLake-v1 --gamma 1.5", "gamma is 1.5"),
        ("FrozenLake-v1 --steps 0", "steps is 0"),
        ("FrozenLake-v1 --tolerance -1", "tolerance"),
        ("FrozenLake-v1 --learner qlerning", '"q-learning"'),
        ("FrozenLake-v1 --learner q-lambda --option lamda=1", '"lam"'),
        ("FrozenLake-v1 --learner td0 --epsilon 0.1", "explore.policy"),
        ("FrozenLake-v1 --learner td0 --option policy=[0,1]", "(16, 4)"),
        ("FrozenLake-v1 --option temperature=1", "--explore boltzmann"),
        ("FrozenLake-v1 --gamma 0.5 --option gamma=0.6", "--option"),
        ("FrozenLake-v1 --env-arg is_slippery", "NAME=VALUE"),
        ("FrozenLake-v1 --env-arg is_slippery=flase", '"flase"'),
        ("FrozenLake-v1 --env-arg slippery=1", "slippery"),
        ("FrozenLake-v1 --checkpoints many", "--checkpoints"),
        ("FrozenLake-v1 --action-masks", "--action-masks"),
        ("FrozenLake-v1 --report=new/run/cells.csv", "--report"),
        ("Taxi --env-arg fickle_passenger=true --engine compiled", "live"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, arguments, message):
    if "fickle" in arguments:
        make("Taxi", fickle_passenger=True)  # which skips on an older Gymnasium
    assert message in cli(f"train {arguments} --out new/run").error
    assert listed() == []


@pytest.mark.parametrize("out", ["file", "file/below", "new/" + "x" * 5000])
def test_a_place_that_cannot_be_written_is_refused_before_training(cli, own_env, out):
    own_env(lambda action, step: pytest.fail("it trained"))
    Path("file").touch()
    assert "cannot write" in cli(f"train Own-v0 --out {out}").error
    assert "cannot write" in cli(f"train Own-v0 --report {out}/page.html").error
    assert listed() == ["file"]


def test_a_folder_without_permission_is_refused(cli, monkeypatch):
    def denied(*_, **__):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(tempfile, "mkdtemp", denied)
    assert "Permission denied" in cli(f"{LAKE} --out run").error


@pytest.mark.usefixtures("no_figure")
@pytest.mark.parametrize("name", [*FILES, "report.html"])
def test_nothing_is_replaced_unasked(cli, name):
    Path(name).write_text("mine")
    assert "--force" in cli(f"{LAKE} --out . --report").error
    assert (listed(), Path(name).read_text("utf-8")) == ([name], "mine")
    if name == "cells.csv":
        assert cli(f"{LAKE} --out . --force --json").code == 0
        assert len(pd.read_csv(name)) == 64


@pytest.mark.usefixtures("no_figure")
@pytest.mark.parametrize(
    ("line", "page"),
    [
        ("train --report FrozenLake-v1", "report.html"),
        ("train FrozenLake-v1 --report --out run", "run/report.html"),
        ("train --report pages/a.HTML FrozenLake-v1", "pages/a.HTML"),
        ("train FrozenLake-v1 --report=page", "page"),
    ],
)
def test_report_stands_alone_or_takes_a_name(cli, line, page):
    assert cli(f"{line} --steps 100 --json").json["step"] == 100
    assert "q-learning on FrozenLake-v1" in Path(page).read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_figure")
def test_a_page_of_the_users_is_left_alone(cli):
    Path("report.html").touch()
    page = Path("report.html").read_text("utf-8")
    assert cli(f"{LAKE} --out . --json").code == 0
    assert Path("report.html").read_text("utf-8") == page


@pytest.mark.usefixtures("no_figure")
def test_ctrl_c_keeps_what_was_learnt(cli, own_env):
    def respond(action, step):
        if step == 40:
            signal.raise_signal(signal.SIGINT)
        return 0, 1.0, True, False, {}

    own_env(respond)
    code, out, err = cli("train Own-v0 --steps 1e9 --out run")
    assert (code, listed("run")) == (130, FILES)
    assert "notice: interrupted at step" in err
    assert "interrupted" in out
    assert sarl.load("run").Q[0, 0] == 1


@pytest.mark.parametrize("error", [KeyError, EOFError, BrokenPipeError])
def test_an_error_in_the_environment_is_named_with_its_line(cli, own_env, monkeypatch, error):
    def respond(action, step):
        raise error("no such room")

    own_env(respond)
    code, out, err = cli("train Own-v0 --out new/run")
    assert (code, out, listed()) == (1, "", [])
    assert f"error: {error.__name__}" in err
    assert Path(__file__).name in err
    assert "Traceback" not in err
    monkeypatch.setenv("SARL_TRACEBACK", "1")
    assert "Traceback" in cli("train Own-v0").err


def test_a_later_error_leaves_the_run_as_last_saved(cli, own_env):
    own_env(lambda action, step: (0, 1 / (500 - step), True, False, {}))
    assert cli("train Own-v0 --out run --save-every 0").code == 1
    assert 0 < sarl.load("run").steps <= 500


def test_a_full_disk_still_gives_the_result(cli, monkeypatch):
    def replace(scratch, target, replace=os.replace):
        if str(target).endswith(".csv"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(scratch, target)

    monkeypatch.setattr(os, "replace", replace)
    code, out, err = cli(f"{LAKE} --out run --json")
    assert (code, listed("run")) == (2, ["run.sarl"])
    assert '"step": 2000' in out
    assert "No space left" in err


def test_your_own_module_is_found_in_the_current_folder(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    monkeypatch.setitem(gymnasium.registry, "Nearby-v0", None)
    del gymnasium.registry["Nearby-v0"]
    Path("nearby_env.py").write_text(
        "import gymnasium\nprint('loading')\n"
        "gymnasium.register('Nearby-v0', 'gymnasium.envs.toy_text:FrozenLakeEnv')"
    )
    assert cli("train nearby_env:Nearby-v0 --steps 10 --json").json["step"] == 10


@pytest.mark.parametrize("words", ["--average uniform", "--average=uniform"])
def test_the_average_may_be_given_a_kind(cli, words):
    assert cli(f"train {words} FrozenLake-v1 --steps 100 --json").code == 0
    assert sarl.load("runs/FrozenLake-v1-1").learner.average == "uniform"
