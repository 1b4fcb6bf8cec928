"""Environments as people write them, through train, Agent, play and compare."""

import json
import random

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import sarl
import written_envs
from cases import Scripted, assert_same, command
from written_envs import DERIVABLE, LIVE_ONLY, SlipperyGrid, TicTacToe

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")
FILE = written_envs.__file__


class Line:
    """Five places in a row, named by letters. Each step costs 1, and the last place ends it."""

    actions = ("back", "on")

    def reset(self):
        self.place = 0
        return "a"

    def step(self, action):
        self.place = max(0, self.place + (1 if action == "on" else -1))
        return "abcde"[self.place], -1, self.place == 4


class Ring:
    """A walk round 300 places, which are called as ``name`` says."""

    actions = (0, 1)

    def __init__(self, name=str):
        self.name = name

    def reset(self):
        self.place = 0
        return self.name(0)

    def step(self, action):
        self.place = (self.place + 1 + (action and random.random() < 0.5)) % 300
        return self.name(self.place), float(self.place % 7 == action), False


@pytest.mark.parametrize("kind", [*DERIVABLE, *LIVE_ONLY], ids=lambda kind: kind.__name__)
def test_each_kind_trains_and_is_played_and_diagnosed(kind, tmp_path):
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    run = sarl.train(kind, steps=1500, seed=3)
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before  # noqa: NPY002
    assert (run.engine, run.cells["visits"].sum()) == ("live", 1500)
    if kind is not written_envs.Clocked:
        assert_same(run, sarl.train(kind, steps=1500, seed=3))
    run.save(tmp_path / "own.sarl")
    opened = sarl.load(tmp_path / "own.sarl")
    assert_same(opened, run)
    assert np.isfinite(sarl.play(opened, kind, episodes=3, max_steps=50).mean)
    assert "derive" in sarl.diagnose(opened).verdict


def test_rows_come_in_the_order_seen_and_hold_the_exact_values():
    run = sarl.train(Line(), sarl.QLearning(gamma=1, step_size=1), 2000)
    assert (list(run.state_labels), list(run.action_labels)) == (list("abcde"), ["back", "on"])
    assert run.Q.tolist() == [[-5, -4], [-5, -3], [-4, -2], [-3, -1], [0, 0]]
    assert (run.act("c"), run.act("never seen")) == ("on", "back")
    assert sarl.play(run, episodes=2).mean == -4


@pytest.mark.parametrize(
    "name",
    [lambda i: (i, "x"), lambda i: np.array([[i, 0.5]]), lambda i: {"at": [i], "b": None}],
    ids=["tuple", "array", "dict"],
)
def test_any_kind_of_observation_gives_the_same_table(name, tmp_path):
    run = sarl.train(Ring(name), steps=1000)
    assert np.array_equal(run.Q, sarl.train(Ring(), steps=1000).Q)
    run.save(tmp_path / "ring.sarl")
    assert (
        sarl.load(tmp_path / "ring.sarl").act(name(7)) == run.policy[run.state_labels.row(name(7))]
    )


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    "learner",
    [
        sarl.QLearning(average=True, initial=2, step_size="kesten()"),
        sarl.QLearning(explore=sarl.Novelty()),
        sarl.DoubleQLearning(),
        sarl.DynaQ(),
        sarl.SARSALambda(),
        sarl.MonteCarloControl(longest=70),
        sarl.TD0(),
    ],
    ids=lambda learner: learner.name,
)
def test_growing_changes_no_value(learner):
    declared = Ring(int)
    declared.observation_space = spaces.Discrete(300)
    fixed, grown = (sarl.train(env, learner, 3000) for env in (declared, Ring(int)))
    assert (fixed.state_labels, len(grown.V)) == (None, 300)
    assert np.array_equal(grown.V, fixed.V[list(grown.state_labels)])


def test_resuming_keeps_the_rows_and_goes_on_growing(tmp_path):
    first = sarl.train(Ring(), sarl.DynaQ(), 40)
    first.save(tmp_path / "ring.sarl")
    with pytest.raises(sarl.InputError, match="env="):
        sarl.resume(tmp_path / "ring.sarl", 10)
    with pytest.raises(sarl.InputError, match="pass the environment"):
        sarl.resume(tmp_path / "ring.sarl", 10, env=sarl.adapt(Ring(), actions=3))
    resumed = sarl.resume(tmp_path / "ring.sarl", 3000, env=Ring)
    assert (len(first.V), len(resumed.V)) == (41, 300)
    assert resumed.state_labels[:41] == list(first.state_labels)
    assert_same(resumed, sarl.resume(first, 3000))
    assert len(first.state_labels) == 41


def test_a_huge_space_costs_only_what_is_visited():
    env = Scripted(lambda a, t: (t % 5 * 10**9, 1.0, False, False), spaces.Discrete(10**12))
    assert list(sarl.train(env, steps=50).state_labels) == [i * 10**9 for i in range(5)]


def test_a_space_that_is_too_small_grows_with_a_notice():
    env = Scripted(lambda a, t: (t % 4, 1.0, False, False), spaces.Discrete(2))
    with pytest.warns(sarl.Notice, match="observation 2 "):
        assert list(sarl.train(env, steps=50).state_labels) == [0, 1, 2, 3]


@pytest.mark.filterwarnings("error::sarl.Notice")
def test_the_last_observation_may_lie_outside_the_space():
    env = Scripted(lambda a, t: (None, 3.0, True, False), spaces.Discrete(2))
    assert sarl.train(env, steps=50).Q.tolist() == [[3.0], [0.0]]


def test_the_limit_on_cells_holds(monkeypatch):
    for module in ("mdp.validate", "training.session"):
        monkeypatch.setattr(f"sarl.{module}.MAX_CELLS", 100)
    with pytest.raises(sarl.InputError, match=r"51 states × 2 actions.* 100 cells"):
        sarl.train(Ring(), steps=1000)


def test_an_observation_that_never_repeats():
    class Drifting(Line):
        def reset(self):
            self.place = 0
            return 0

        def step(self, action):
            self.place += self.stride()
            return self.place, 0.0, False

    Drifting.stride = lambda self: random.random()
    assert sarl.train(Drifting(), steps=10).learner.features.name == "tiles"
    # It is continuous only far from the start, where the first look at it does not go.
    Drifting.stride = lambda self: 1 if self.place < 900 else random.random()
    with pytest.raises(sarl.InputError, match=r"at step 2,00\d, .*sarl.Binned"):
        sarl.train(Drifting())
    Drifting.stride = lambda self: 1
    with pytest.warns(sarl.Notice, match="hardly ever repeats.*bins"):
        sarl.train(Drifting(), steps=2100)


def test_settings_by_row_need_fixed_rows():
    with pytest.raises(sarl.InputError, match=r"^initial .*derive"):
        sarl.train(Line(), sarl.QLearning(initial=np.zeros((5, 2))))


def test_an_old_answer_that_no_signature_shows():
    class Hidden(gymnasium.Env):
        observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)

        def reset(self, seed=None, options=None):
            return int("0")

        def step(self, action):
            return tuple([1, float(action), True, {}])  # noqa: C409

    assert sarl.train(Hidden(), steps=200).Q[0].tolist() == [0, 1]


def test_an_agent_in_the_users_own_loop_on_a_board_that_changes_in_place():
    random.seed(0)
    env = TicTacToe()
    agent, board = sarl.Agent(env), env.reset()
    for _ in range(300):
        action = agent.act(board)
        assert action in env.legal_moves()
        after, reward, done, *_ = env.step(action)
        agent.observe(board, action, reward, after, done)
        board = env.reset() if done else after
    run = agent.run()
    cells = run.cells[run.cells["visits"] > 0]
    assert len(run.episodes) == (cells["visits"] * (cells["state"] == 0)).sum() - (not done)
    for _ in range(100):  # most of these boards are new to it
        action = run.act(board)
        assert action in env.legal_moves()
        board, _, done, *_ = env.step(action)
        board = env.reset() if done else board


def test_a_study_gives_the_runs_of_train(tmp_path):
    options = {"seeds": 2, "steps": 500, "out": tmp_path}
    study = sarl.compare([SlipperyGrid, TicTacToe()], workers=2, **options)
    last = study.history[study.history["step"] == 500]
    runs = [sarl.train(env, steps=500, seed=s) for env in (SlipperyGrid, TicTacToe) for s in (0, 1)]
    assert last["episode"].tolist() == [len(run.episodes) for run in runs]


def test_a_derived_model_gives_the_exact_error_and_a_policy_for_the_real_thing(tmp_path):
    with pytest.warns(sarl.Notice, match="derived model"):
        run = sarl.train(Line, sarl.QLearning(gamma=1, step_size=1), 2000, model="derive")
    assert (run.engine, run.reason, run.history["delta_max"].iloc[-1]) == ("compiled", None, 0)
    assert (run.V.tolist(), run.act("b")) == ([-4, -3, -2, -1, 0], "on")
    assert "Converged" in sarl.diagnose(run).verdict
    run.save(tmp_path / "line.sarl")
    opened = sarl.load(tmp_path / "line.sarl")
    for played in ((run,), (opened,), (opened, Line), (sarl.solve(run.model, 1), Line)):
        assert sarl.play(*played, episodes=2).mean == -4
    whole = sarl.train(run.model, run.learner, 3000)
    assert np.array_equal(sarl.resume(opened, 1000).Q, whole.Q)


@pytest.mark.parametrize(
    "kind", [SlipperyGrid, TicTacToe, written_envs.Timed, written_envs.OldChain]
)
def test_real_steps_do_not_withdraw_a_derived_model(kind):
    learner = sarl.QLearning(explore=sarl.EpsilonGreedy(1))
    run = sarl.train(kind, learner, 5000, model="derive", engine="live")
    assert run.reason is None
    if run.model.time_limit is None:
        assert sarl.train(kind, learner, 5000, model=run.model).reason is None


def test_the_command_line(tmp_path, capsys):
    grid = f"{FILE}:SlipperyGrid"
    code, printed, _ = command(capsys, "train", grid, "--derive", "--steps", 1e5, "--json")
    assert (code, json.loads(printed)["policy_gap"] < 0.05) == (0, True)
    assert command(capsys, "train", grid, "--steps", 999, "--out", tmp_path)[0] == 0
    assert command(capsys, "play", tmp_path, "--env", grid, "--episodes", 2)[0] == 0
    code, _, said = command(capsys, "train", f"{FILE}:HiddenLives", "--derive")
    assert (code, "lives" in said) == (2, True)
