"""Derived models, against Gymnasium's tables and models made by hand."""

import itertools
import math
from collections import Counter, defaultdict

import gymnasium
import numpy as np
import pytest

import derived_envs as envs
import written_envs as written
from cases import make
from derived_envs import assert_law, assert_table, corridor_table, starts, table
from sarl.gym.adapt.adapt import adapt
from sarl.gym.derive.derive import derive
from sarl.gym.simulators.simulator import Simulator
from sarl.support.errors import Notice

pytestmark = pytest.mark.filterwarnings("ignore::sarl.support.errors.Notice")


class OnlyLookedUp:
    """A table that gives one state's row, and cannot be listed."""

    def __init__(self, rows):
        self.look_up = rows.get

    def __getitem__(self, state):
        return self.look_up(state)


@pytest.mark.parametrize(
    ("name", "options", "reachable", "limit"),
    [
        ("FrozenLake-v1", {}, 11, 100),
        ("CliffWalkingSlippery", {}, 37, None),
        ("Taxi", {"is_rainy": True}, 400, 200),
    ],
)
def test_toy_text_equals_its_table(name, options, reachable, limit):
    env = make(name, **options)
    P = env.unwrapped.P
    env.unwrapped.P = OnlyLookedUp(P)
    model = derive(env)
    found = table(model)
    assert len(found) == reachable * env.action_space.n
    for (state, action), law in found.items():
        expected = Counter()
        for p, *outcome in P[state][action]:
            expected[tuple(outcome)] += p
        assert_law(law, expected)
    assert_law(starts(model), dict(enumerate(env.unwrapped.initial_state_distrib)))
    assert (model.name, model.time_limit, model.action_labels) == (env.spec.id, limit, None)
    assert list(model.state_labels) == sorted(model.state_labels)


def test_a_grid_with_no_base_class():
    moves = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}
    expected = defaultdict(Counter)
    for square, action in itertools.product(list(np.ndindex(3, 3))[:-1], moves):
        after = tuple(np.clip(np.add(square, moves[action]), 0, 2).tolist())
        expected[square, action][square, -1, False] += 0.1
        expected[square, action][after, -1, after == (2, 2)] += 0.9
    model = derive(written.SlipperyGrid)
    assert_table(model, expected)
    assert model.action_labels == tuple(moves)
    assert model.terminal.tolist() == [False] * 8 + [True]


def test_old_gym():
    expected = {(s, 0): {(0, 0, False): 1} for s in range(3)}
    expected |= {(s, 1): {(s, 0, False): 0.2, (s + 1, s == 2, s == 2): 0.8} for s in range(3)}
    assert_table(derive(written.OldChain()), expected)


def test_an_inventory_with_its_tail():
    expected = defaultdict(Counter)
    for stock, order, price, demand in itertools.product(range(5), range(3), (2, 3), range(40)):
        mean, held = 1.0 if price == 2 else 0.5, min(stock + order, 4)
        left = max(held - demand, 0)
        outcome = left, round(price * (held - left) - order - 0.1 * left, 9), False
        chance = math.exp(-mean) * mean**demand / math.factorial(demand)
        expected[stock, (order, price)][outcome] += chance
    assert_table(derive(written.Inventory), expected)


def test_tic_tac_toe():
    lines = [(0, 1, 2), (3, 4, 5), (6, 7, 8), (0, 3, 6), (1, 4, 7), (2, 5, 8), (0, 4, 8), (2, 4, 6)]

    def moves(board, player):
        for i in (i for i in range(9) if not board[i]):
            after = (*board[:i], player, *board[i + 1 :])
            won = any(all(after[j] == player for j in line) for line in lines)
            yield divmod(i, 3), (after, player * won, won or all(after))

    expected, boards = {}, {(0,) * 9}
    while boards:
        board = boards.pop()
        for move, own in moves(board, 1):
            ends = [own] if own[2] else [reply for _, reply in moves(own[0], -1)]
            expected[board, move] = dict.fromkeys(ends, 1 / len(ends))
            boards.update(after for after, _, done in ends if not done)
    assert_table(derive(written.TicTacToe), expected)


def test_the_arms_of_this_instance():
    env = written.TenArms()
    model = derive(env)
    assert model.reward == pytest.approx(env.means, abs=1e-15)
    assert model.reward_sd.tolist() == [1] * 10


@pytest.mark.parametrize("env", [written.Cluttered, envs.Bookkeeping])
def test_records_and_handles_are_no_state(env):
    model = derive(env)
    assert_table(model, corridor_table())
    assert model.time_limit is None


def test_a_float_box_of_whole_numbers():
    expected = {
        ((x,), action): {((after,), *rest): p for (after, *rest), p in law.items()}
        for (x, action), law in corridor_table().items()
    }
    assert_table(derive(written.WholeBox()), expected)


def test_running_sums():
    assert_table(derive(written.RunningSums), corridor_table([(1, 0.7), (0, 0.2), (-1, 0.1)]))


@pytest.mark.parametrize(
    ("env", "limit"),
    [
        (written.Timed(), 50),
        (envs.ChecksFirst(), 12),
        (envs.Limited(lambda env: env.count == 10**6), 10**6),
        (envs.Limited(lambda env: env.count > env.most), 31),
        (envs.Limited(lambda env: not ~(env.count >= np.int64(5000))), 5000),
        (envs.Limited(lambda env: not env.count, start=7, stride=-1), 7),
        (envs.Limited(lambda env: np.int64(9) <= env.count, start=2, stride=2), 4),
    ],
)
def test_a_counter_that_only_ends_the_episode_is_the_time_limit(env, limit):
    model = derive(env)
    assert model.time_limit == limit
    assert_table(model, corridor_table())


def test_tallies_may_be_converted_for_the_info():
    class Reporting(written.Timed):
        total = 0.0

        def step(self, action):
            x, reward, done = super().step(np.array(action).astype(int))
            self.total += reward
            return x, reward, done, {"steps": int(self.steps), "total": float(self.total)}

    model = derive(Reporting)
    assert model.time_limit == 50
    assert_table(model, corridor_table())


def test_a_count_of_episodes_may_be_printed():
    class Printing(written.Corridor):
        episode = 0

        def reset(self):
            self.episode += 1
            if self.episode % 100 == 0:
                print(f"episode {self.episode}", "or %d" % self.episode)  # noqa: UP031
                print(f"{self.episode}".ljust(5) if self.episode > 9 else "")
                print(" ".join(str(self.episode + k) for k in range(2)))
            return super().reset()

    assert_table(derive(Printing), corridor_table())


def test_wrappers_count():
    env = gymnasium.make("FrozenLake-v1", is_slippery=False)
    env = gymnasium.wrappers.TransformReward(env, lambda reward: 2 * reward - 1)
    env = gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.wrappers.TimeLimit(env, 9))
    model = derive(env)
    assert model.time_limit == 9
    assert table(model)[14, 2] == {(15, 1, True): 1}
    assert table(model)[0, 2] == {(1, -1, False): 1}


def test_an_endless_observation_ends_at_the_time_limit():
    env = gymnasium.wrappers.TimeLimit(adapt(envs.Endless), 3)
    with pytest.warns(Notice, match="3 steps"):
        assert derive(env).state_labels == (0, 1, 2, 3)


def test_drawing_until_it_fits_is_exact():
    free = [square for square in np.ndindex(4, 4) if square not in envs.Placed.walls]
    expected = {(*agent, *goal): 1 / 110 for agent, goal in itertools.permutations(free, 2)}
    assert_law(starts(derive(envs.Placed)), expected, 1e-15)


def test_a_task_that_never_ends_may_keep_its_state_over_reset():
    class Wheel:
        n_actions, x = 1, 1

        def reset(self):
            return self.x

        def step(self, action):
            self.x = (self.x + 1) % 3
            return self.x, 0, False

    with pytest.warns(Notice, match="reset"):
        assert starts(derive(Wheel)) == {1: 1}


def test_the_suggested_observe_mends_hidden_lives():
    env = adapt(written.HiddenLives, observe=lambda obs, env: (obs, env.lives))
    found = table(derive(env))
    assert len(found) == 4 * 3 * 2
    assert found[(0, 2), 0] == {((0, 1), 0, False): 1}
    assert found[(0, 1), 0] == {((0, 0), -1, True): 1}


def test_a_simulator_is_derived_from_its_functions():
    def step(state, action, rng):
        return min(state + action * (rng.random() < 0.25), 2), -1.0, False

    model = derive(Simulator(lambda rng: 0, step, 3, 2, time_limit=5))
    assert (model.state_labels, model.time_limit) == ((0, 1, 2), 5)
    assert model.expectation(model.next_state).tolist() == [[0, 0.25], [1, 1.25], [2, 2]]
