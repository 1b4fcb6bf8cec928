"""Self-play: the signed discount in every engine and rule, exploitability, acting and playing."""

import io
from dataclasses import replace

import gymnasium
import numpy as np
import pytest

import sarl
from sarl.cli.main import main
from written_games import (
    BareNim,
    CycleNim,
    Nim,
    SpielRace,
    SpielRaceState,
    random_game,
    tic_tac_toe_exploitability,
)

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")

WINNING_TAKES = {heap: heap % 4 for heap in range(1, 10) if heap % 4}


def three_moves():
    """The first player moves twice and gets 1 and 2; then the second gets 4."""
    columns = [0, 1, 2], [0, 0, 0], [1, 2, 3], [1, 1, 1], [1, 2, 4]
    return sarl.MDP.from_outcomes(*columns, start=0, player=[0, 0, 1, 0])


@pytest.fixture(scope="module")
def nim():
    return sarl.train(Nim, steps=20_000, model="derive")


@pytest.fixture(scope="module")
def bare_nim():
    return sarl.train(BareNim, steps=20_000)


@pytest.mark.parametrize("engine", ["compiled", "live"])
def test_the_discount_changes_sign_only_when_the_turn_passes(engine):
    learner = sarl.QLearning(gamma=0.5, step_size=1, initial=8, explore=sarl.EpsilonGreedy())
    run = sarl.train(three_moves(), learner, steps=3, engine=engine)
    assert run.Q[:3, 0].tolist() == [1 + 0.5 * 8, 2 - 0.5 * 8, 4]
    assert run.episodes["reward"].tolist() == [1 + 2 - 4]
    assert run.history[["greedy_return", "regret"]].isna().all(axis=None)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (sarl.SARSALambda, {"lam": 1}),
        (sarl.QLambda, {"lam": 1}),
        (sarl.TrueOnlineSARSA, {"lam": 1}),
        (sarl.NStepSARSA, {"n": 3}),
    ],
)
def test_traces_and_windows_follow_the_signs(cls, options):
    run = sarl.train(three_moves(), cls(gamma=0.5, step_size=1, **options), steps=3)
    assert run.Q[:3, 0].tolist() == [1 + 0.5 * 2 - 0.25 * 4, 2 - 0.5 * 4, 4]


@pytest.mark.parametrize(
    "cls", [sarl.QLearning, sarl.DoubleQLearning, sarl.SARSA, sarl.ExpectedSARSA]
)
def test_each_rule_reaches_its_fixed_point_in_a_game_with_chance(cls):
    learner = cls(gamma=0.7, step_size="1/n^0.8", explore=sarl.EpsilonGreedy(0.5))
    run = sarl.train(random_game(3, loops=True), learner, steps=400_000)
    # Rewards have a standard deviation of about 2, and the rarest cell has thousands of samples.
    assert (
        run.history["delta_max"].iloc[-1]
        < 5 * 2 / np.sqrt(run.history["min_visits"].iloc[-1]) / 0.3
    )
    assert run.history["delta_max"].iloc[-1] < 0.1 * np.abs(run.V).max()


@pytest.mark.parametrize("learner", [sarl.TD0(), sarl.DynaQ(), sarl.MonteCarloControl()])
def test_other_learners_refuse(learner):
    with pytest.raises(sarl.InputError, match="two-player"):
        sarl.train("sarl/Nim-v0", learner, steps=10)


def test_an_agent_in_the_users_own_loop_refuses():
    with pytest.raises(sarl.InputError, match="two-player"):
        sarl.Agent(Nim())


def test_the_engines_agree_and_resuming_equals_one_run(tmp_path):
    pig = gymnasium.make("sarl/Pig-v0", goal=8)
    whole = sarl.train(pig, steps=3000)
    assert np.array_equal(sarl.train(pig, steps=3000, engine="live").Q, whole.Q)
    for engine in ("compiled", "live"):
        sarl.train(pig, steps=1003, engine=engine).save(path := tmp_path / f"{engine}.sarl")
        resumed = sarl.resume(path, steps=1997)
        assert np.array_equal(resumed.Q, whole.Q)
        assert resumed.history["exploitability"].equals(whole.history["exploitability"])


@pytest.mark.parametrize("seed", range(2))
def test_tic_tac_toe_becomes_unbeatable_with_no_flags(seed):
    run = sarl.train("sarl/TicTacToe-v0", seed=seed)
    rows = {label: row for row, label in enumerate(run.state_labels)}

    def act(board):
        return run.act(rows["".join(".XO"[mark] for mark in board)])

    assert tic_tac_toe_exploitability(act) == 0 == run.history["exploitability"].iloc[-1]
    assert run.history["exploitability"].iloc[0] == 1


def test_pig_is_learnt_with_no_flags():
    assert sarl.train("sarl/Pig-v0", checkpoints=1).history["exploitability"].iloc[-1] < 0.02


def test_act_takes_the_users_own_observation(nim, bare_nim, tmp_path):
    bare_nim.save(tmp_path / "nim.sarl")
    loaded = sarl.load(tmp_path / "nim.sarl")
    for heap, take in WINNING_TAKES.items():
        assert nim.act((heap, -1)) == bare_nim.act(heap) == loaded.act(heap) == take
        assert bare_nim.act(heap, {"player": 1}) == take
    assert sarl.resume(loaded, steps=100, env=BareNim).act(7) == 3


def test_act_asks_for_the_seat_where_it_decides():
    class Lopsided(BareNim):
        def step(self, take):
            wanted = 1 if self.current_player == 1 else 2
            seen, _, done = super().step(take)
            return seen, 10 * (take == wanted), done

    run = sarl.train(sarl.adapt(Lopsided, rewards="mover"), steps=20_000)
    assert [run.act(5, {"player": seat}) for seat in (0, 1)] == [1, 2]
    with pytest.raises(sarl.InputError, match='"player"'):
        run.act(5)


def test_the_libraries_games_train_and_act_on_their_own_observations():
    cycle, run = CycleNim(), sarl.train(CycleNim, steps=20_000)
    cycle.reset()
    assert run.act(cycle.observe("north")) == 1
    state = SpielRaceState()
    state.at = [3, 3]
    assert sarl.train(SpielRace(), steps=20_000).act(state) == 0


def test_with_no_model_the_record_is_played(bare_nim):
    last = bare_nim.history.iloc[-1]
    assert np.isnan(last["exploitability"])
    assert (last["wins_vs_earlier"], last["losses_vs_earlier"]) == (0.5, 0.5)
    assert last["earlier_step"] == 10_000
    # A random first player must find all three winning moves, and the agent starts half the games.
    # Where the agent is lost anyway, its move may leave the last of those three no alternative.
    assert 0 < last["losses_vs_random"] < 1 / 18 + 4 * np.sqrt(1 / 18 / 1000)
    assert "return" not in repr(bare_nim)


@pytest.mark.parametrize("run", ["nim", "bare_nim"])
def test_play_gives_the_agents_own_returns(run, request):
    run = request.getfixturevalue(run)
    assert sarl.play(run, episodes=50).mean == 1
    assert sarl.play(run, opponent="best", first=False, episodes=5).mean == -1
    assert sarl.play(run, opponent=run, first=False, episodes=5).mean == -1
    timid = sarl.play(run, opponent=lambda seen, info: info["legal_actions"][0], first=False)
    assert timid.mean == 1
    with pytest.raises(sarl.InputError, match="legal"):
        sarl.play(run, opponent=lambda seen: 9)
    with pytest.raises(sarl.InputError, match="opponent"):
        sarl.play(run, opponent="worst")


def test_the_best_reply_wins_the_exploitability():
    run = sarl.train("sarl/TicTacToe-v0", steps=3000)
    means = [
        sarl.play(run, opponent="best", first=first, episodes=1).mean for first in (True, False)
    ]
    assert -np.mean(means) == run.history["exploitability"].iloc[-1] > 0


def test_an_opponent_needs_a_game():
    with pytest.raises(sarl.InputError, match="opponent"):
        sarl.play(sarl.train("CliffWalking", steps=10), opponent="random")


def test_a_person_sees_the_board_and_may_make_only_legal_moves(tmp_path, monkeypatch, capsys):
    sarl.train("sarl/TicTacToe-v0").save(path := tmp_path / "run.sarl")
    monkeypatch.setattr("sys.stdin", io.StringIO("4\n4\nnine\n" + "0\n1\n2\n3\n5\n6\n7\n8\n" * 4))
    with pytest.raises(SystemExit, match="0"):
        main(["play", str(path), "--opponent", "human", "--second"])
    shown = capsys.readouterr().out
    assert "0 1 2\n3 4 5\n6 7 8" in shown
    assert "'4' is not" in shown
    assert "'nine' is not" in shown
    assert "lost 0" in shown
    monkeypatch.setattr("sys.stdin", io.StringIO(""))
    assert sarl.play(path, opponent="human").episodes == 0


def test_a_vouched_model_must_be_a_game_too(nim):
    with pytest.raises(sarl.InputError, match="player="):
        sarl.train(Nim, model=replace(nim.model, player=None), steps=10)


def test_the_counted_model_is_a_game(bare_nim):
    counted = sarl.MDP.from_run(bare_nim)
    assert counted.start @ sarl.solve(counted, gamma=1).V == pytest.approx(1)


@pytest.mark.parametrize(
    ("env", "metric"), [("sarl/Nim-v0", "exploitability"), (Nim, "losses_vs_random")]
)
def test_studies_and_tuning_rank_by_how_beatable(env, metric, tmp_path):
    study = sarl.compare(
        env, step_sizes=[1e-9, 0.5], seeds=2, steps=3000, workers=1, out=tmp_path / "s"
    )
    assert set(sarl.Study.load(tmp_path / "s").summary()["metric"]) == {metric}
    assert (
        study.best().history[metric].iloc[-1] == study.history.query("step == 3000")[metric].min()
    )
    tuned = sarl.tune(env, steps=40_000, workers=1)
    assert tuned.greedy_return >= (0 if metric == "exploitability" else 1 - 2 / 18 - 0.03)
