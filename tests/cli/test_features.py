"""Every command on a run with features."""

import json

import numpy as np
import pandas as pd
import pytest

import sarl

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")

WALK = "sarl/RandomWalk-v0"
PHI = np.array([[1, state] for state in range(7)])

OWN = """
import random

class Slider:
    actions = (-0.1, 0.1)

    def reset(self):
        self.x, self.y, self.time = random.uniform(-1, 1), random.random(), 0
        return self.x, self.y

    def step(self, move):
        self.x = min(max(self.x + move + random.gauss(0, 0.01), -1), 1)
        self.time += 1
        return (self.x, self.y), -abs(self.x), self.time == 10

def line(observation):
    return [1.0, observation[0]]
"""


@pytest.mark.usefixtures("no_figure")
def test_a_continuous_task_gets_the_learner_of_train_and_every_command_takes_its_run(cli):
    assert cli("train MountainCar-v0 --steps 2000 --out car").code == 0
    run = sarl.load("car")
    assert np.array_equal(run.weights, sarl.train("MountainCar-v0", steps=2000).weights)
    cells = pd.read_csv("car/cells.csv")
    assert "state" not in cells
    np.testing.assert_allclose(
        cells["value"], run.weights[cells["feature"], cells["action"]], 1e-12
    )
    assert cli("resume car --steps 500 --out car --json").json["step"] == 2500
    assert cli("play car --episodes 2 --json").json["mean"] == -200
    assert cli("report car").code == 0

    weights = sarl.load("car").weights
    assert cli("export car w.csv").code == cli("export car w.json").code == 0
    assert pd.read_csv("w.csv", index_col="feature").to_numpy() == pytest.approx(weights)
    with open("w.json") as file:
        content = json.load(file)
    again = sarl.SARSA(features=content["features"], initial=content["weights"])
    assert again.features == run.learner.features
    assert np.array_equal(again.initial, weights)
    assert "policy" in cli("export car w.policy").error
    assert cli("train MountainCar-v0 --steps 1 --initial @car --json").code == 0
    assert np.array_equal(sarl.load("runs/MountainCar-v0-1").learner.initial, weights)


def test_actions_are_cut_into_levels_with_no_bins(cli):
    assert cli("train Pendulum-v1 --actions 5 --steps 300 --json").code == 0
    run = sarl.load("runs/Pendulum-v1-1")
    assert (run.engine, run.levels.ravel().tolist()) == ("compiled", [-2, -1, 0, 1, 2])
    assert np.array_equal(run.weights, sarl.train("Pendulum-v1", steps=300, levels=5).weights)
    for command in ("resume runs/Pendulum-v1-1 --steps 9", "play runs/Pendulum-v1-1 --episodes 2"):
        assert cli(f"{command} --env Pendulum-v1 --actions 5 --json").code == 0
    with pytest.raises(sarl.InputError, match="levels"):
        sarl.train("CartPole-v1", levels=5)


def test_a_plain_class_with_a_continuous_action_gets_levels(cli, tmp_path):
    box = "action_space = gymnasium.spaces.Box(-0.2, 0.2, (1,))"
    code = OWN.replace("actions = (-0.1, 0.1)", box).replace("+ move", "+ float(move[0])")
    (tmp_path / "own.py").write_text(f"import gymnasium\n{code}")
    assert sarl.train("own.py", steps=10).weights.shape[1] == 3
    sarl.train("own.py", steps=10, levels=5).save("own.sarl")
    assert sarl.resume("own.sarl", 10, env="own.py").weights.shape[1] == 5
    assert cli("play own.sarl --env own.py --episodes 1 --max-steps 5 --json").code == 0


def test_a_class_and_a_function_of_the_users_own(cli, tmp_path, no_figure):
    (tmp_path / "own.py").write_text(OWN)
    assert cli("train own.py --steps 300 --evaluate 1 --checkpoints 1").code == 0
    assert sarl.load("runs/own-1").learner.features.name == "tiles"
    assert cli("train own.py --features own.py:line --steps 300 --evaluate 1 --json").code == 0
    assert sarl.load("runs/own-2").weights.shape == (2, 2)
    assert cli("report runs/own-2").code == 0
    for command in ("resume runs/own-2 --steps 9 --evaluate 1", "play runs/own-2 --episodes 2"):
        assert "features" in cli(f"{command} --env own.py").err
        assert cli(f"{command} --env own.py --features own.py:line --json").code == 0


@pytest.mark.parametrize(
    "write",
    [
        lambda: np.savetxt("phi.csv", PHI, "%d", ","),
        lambda: np.savetxt("phi.csv", PHI),
        lambda: pd.DataFrame(PHI, columns=["one", "x"]).to_csv("phi.csv"),
        lambda: pd.DataFrame(PHI).to_csv("phi.csv"),
        lambda: pd.DataFrame(PHI, columns=["one", "x"]).to_csv("phi.csv", index=False),
    ],
)
def test_a_matrix_is_read_however_it_was_saved(cli, write):
    write()
    assert cli(f"train {WALK} --learner td0 --features phi.csv --steps 50 --json").code == 0
    assert np.array_equal(sarl.load("runs/RandomWalk-v0-1").learner.features, PHI)


def test_listed_states_keep_their_values_in_exports_and_on_the_page(cli, no_figure):
    line = 'train FrozenLake-v1 --features "tiles(tilings=2, tiles=4)" --steps 3000 --out lake'
    assert cli(f"{line} --report").code == cli("export lake lake.csv").code == 0
    run = sarl.load("lake")
    assert run.weights.shape == (2 * 5, 4)
    assert pd.read_csv("lake.csv")["value"].to_numpy() == pytest.approx(run.V)
    assert "run.weights" in cli("train FrozenLake-v1 --features tiles --initial @lake").error


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--features tile", '"tiles"'),
        ("--features 'tiles(8'", "tiles(8"),
        ("--features 'tiles(open(1))'", "tiles(open(1))"),
        ("--features 'fourier(1, 2)'", "fourier(1, 2)"),
        ("--features 'tiles(tiling=8)'", "tilings"),
        ("--features missing.csv", "missing.csv"),
        ("--features tiles --learner dyna-q", "dyna-q"),
    ],
)
def test_bad_features_are_refused(cli, flags, named):
    assert named in cli(f"train MountainCar-v0 {flags}").error


def test_features_are_an_axis_of_a_study(cli, tmp_path):
    np.save("phi.npy", PHI)
    shared = "--metric value_error --workers 1 --json"
    axis = "--features 'none,fourier(2)' --features phi.npy"
    flags = cli(f"compare {WALK} --learner td0 {axis} --seeds 2 --steps 500 {shared}").json
    (tmp_path / "study.toml").write_text(
        f'envs = "{WALK}"\nlearners = "td0"\nseeds = 2\nsteps = 500\n'
        '[sweep]\nfeatures = ["none", {name = "fourier", order = 2}, "phi.npy"]'
    )
    runs = [sarl.train(WALK, sarl.TD0(features=PHI), 500, seed=seed) for seed in (0, 1)]
    expected = np.mean([run.history["value_error"].iloc[-1] for run in runs])
    for said in (flags, cli(f"study study.toml {shared}").json):
        means = {row["features"]: row["mean"] for row in said["summary"]}
        assert len(means) == 3
        assert means["phi.npy"] == pytest.approx(expected)


def test_a_study_of_a_continuous_task_has_the_learner_of_train():
    study = sarl.compare("Pendulum-v1", seeds=1, steps=400, levels=2, workers=1)
    run = sarl.train("Pendulum-v1", steps=400, levels=2)
    assert study.history["max_sum_alpha_sq"].iloc[-1] == run.history["max_sum_alpha_sq"].iloc[-1]
