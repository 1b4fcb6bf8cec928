"""The study file."""

import sys

import gymnasium
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sarl
from sarl.cli.main import main
from sarl.study.file import read_study

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")

FULL = """\
# A study of lakes
envs = [
  "FrozenLake-v1",
  { name = "FrozenLake-v1", label = "étang", options = { is_slippery = false } },
  "models/loop.csv",
]
learners = ["q-learning", { name = "sarsa", epsilon = 0.3, label = "timid" }]
step_sizes = [0.1, "1/n^0.7"]
seeds = [4, 2]
steps = 1e3

[sweep]
gamma = [0.5, 0.9]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "models").mkdir()
    (folder / "models" / "loop.csv").write_text(
        "state,action,next_state,probability,reward\n0,0,0,1,1\n"
    )
    return folder


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_a_file_means_the_same_as_the_call(folder, encoding):
    (folder / "full.toml").write_text(FULL, encoding, newline="\r\n")
    envs = {
        "FrozenLake-v1": "FrozenLake-v1",
        "étang": gymnasium.make("FrozenLake-v1", is_slippery=False),
        "models/loop.csv": folder / "models" / "loop.csv",
    }
    learners = {"q-learning": "q-learning", "timid": sarl.SARSA(explore=sarl.EpsilonGreedy(0.3))}
    called = sarl.compare(
        envs, learners, [0.1, "1/n^0.7"], sweep={"gamma": [0.5, 0.9]}, seeds=[2, 4], steps=1000
    )
    read = sarl.compare(**read_study(folder / "full.toml"))
    pd.testing.assert_frame_equal(read.history, called.history, check_exact=True)


@pytest.mark.parametrize("module", ["registers_a_lake", "q"])  # "q:" might also be a drive
def test_only_the_user_can_have_a_module_imported(tmp_path, monkeypatch, module):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / f"{module}.py").write_text(
        'import gymnasium\ngymnasium.register("Pond-v0", "gymnasium.envs.toy_text:FrozenLakeEnv")'
    )
    (tmp_path / "s.toml").write_text(f'envs = "{module}:Pond-v0"\nseeds = 1\nsteps = 10')
    with pytest.raises(sarl.InputError, match=r"line 1: .*--import"):
        read_study("s.toml")
    assert module not in sys.modules

    with pytest.raises(SystemExit) as ending:
        main(["study", "s.toml", "--import", module, "--out", "out"])
    del sys.modules[module], gymnasium.registry["Pond-v0"]
    assert not ending.value.code
    assert sarl.Study.load("out").summary()["env"].tolist() == [f"{module}:Pond-v0"]
    assert module not in sys.modules


def test_out_is_relative_to_the_file(folder):
    (folder / "out.toml").write_text('envs = "FrozenLake-v1"\nout = "results"')
    assert read_study(folder / "out.toml")["out"] == folder / "results"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("sedes = 3", 'line 2: the key "sedes" is unknown; did you mean "seeds"'),
        ('step_size = "1/n"', 'did you mean "step_sizes"'),
        ("gamma = 0.9", r"line 2: .* under a line \[sweep\]"),
        ('client = "tcp://127.0.0.1:1"', "cannot name a cluster"),
        ("\nsteps = 1,000", "line 3: 'steps = 1,000' is not TOML"),
        ("step_sizes = [1/n]", "line 2: .* is not TOML"),
        ("step_sizes = [0,1]", "line 2: .*step size"),
        ('seeds = "3"', "line 2: seeds is '3'"),
        ("steps = 2026-01-01", "line 2: steps is"),
        ("[sweep]\nepsilom = [0.1]", 'line 2: .*did you mean "epsilon"'),
        ("[sweep]\nepsilon = [0.1]\nseeds = 5", "move it to the top"),
        ('[[learners]]\nname = "sarsa"\ngama = 0.5', 'did you mean "gamma"'),
        ('[[learners]]\nlabel = "x"', "a learner's name"),
    ],
)
def test_an_error_names_the_line_and_the_cause(folder, lines, message):
    (folder / "bad.toml").write_text(f'envs = ["FrozenLake-v1"]\n{lines}\n')
    with pytest.raises(sarl.InputError, match=message):
        read_study(folder / "bad.toml")


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.integers(0, len(FULL)), st.integers(0, 12), st.text('"=[]{},.\n01ae-', max_size=3))
def test_a_damaged_file_gives_our_error_or_a_study(folder, at, removed, added):
    (folder / "cut.toml").write_text(FULL[:at] + added + FULL[at + removed :], "utf-8")
    try:
        arguments = read_study(folder / "cut.toml")
    except sarl.InputError as error:
        arguments = {"envs": "cut.toml" in str(error)}
    assert arguments["envs"]
