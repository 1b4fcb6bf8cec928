"""What sarl chooses for the settings that are left out, and that it obeys those that are given."""

import itertools

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

import sarl
from cases import assert_same, dense_arrays, make, taught
from sarl.training import catalogue


def chosen(task, learner=None, **options):
    return sarl.train(task, learner, steps=1, **options).learner


def last(run, column="greedy_return"):
    return run.history[column].iloc[-1]


def test_what_is_given_is_the_textbooks_algorithm():
    given = sarl.QLearning(step_size=0.1, explore=sarl.EpsilonGreedy(0.1))
    assert chosen("FrozenLake-v1", given) == given.replace(gamma=0.99, average=False)
    assert chosen("FrozenLake-v1", sarl.QLearning(step_size="1/n")).average is False
    assert chosen("FrozenLake-v1", sarl.QLearning(average=False)).average is False
    assert chosen("FrozenLake-v1").average == "time"


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("name", ["q-learning", "sarsa", "td0", "soft-q", "ucb-q", "actor-critic"])
def test_a_run_records_every_choice_and_fitting_again_changes_none(name):
    learner = chosen("FrozenLake-v1", catalogue.learners()[name]())
    open_still = {name for name, value in learner.arguments().items() if value is None}
    open_still.discard("features")  # None is a table
    assert open_still <= ({"policy", "explore"} if learner.evaluates else set())
    assert learner.fitted(sarl.MDP.from_env("sarl/RiverSwim-v0")) == learner


@pytest.mark.parametrize(
    "task", ["FrozenLake-v1", "CliffWalking", "sarl/Gambler-v0", "sarl/Garnet-v0", "sarl/Bandit-v0"]
)
@pytest.mark.parametrize("gamma", [0, 0.9, 0.999999, 1])
def test_the_default_meets_the_conditions_of_the_theorem(task, gamma):
    for model in (sarl.MDP.from_env(task), None):
        learner = sarl.QLearning(gamma=gamma).fitted(model)
        assert learner.schedule.robbins_monro
        assert learner.behaviour.theory.persists


def test_the_default_depends_on_neither_the_engine_nor_the_budget(tmp_path):
    whole = sarl.train("FrozenLake-v1", steps=3000)
    sarl.train("FrozenLake-v1", steps=1250, save_to=tmp_path / "run.sarl")
    assert_same(whole, sarl.resume(tmp_path / "run.sarl", 1750), ["cells"])
    assert_same(whole, sarl.train("FrozenLake-v1", steps=3000, engine="live"), ["cells"])


def test_a_resumed_run_keeps_its_own_settings_for_those_left_out():
    first = sarl.train("FrozenLake-v1", sarl.QLearning(step_size=0.3), steps=100)
    assert sarl.resume(first, 100, learner=sarl.QLearning()).learner == first.learner


@pytest.mark.usefixtures("uncompiled")
def test_the_average_by_time_weighs_an_iterate_by_the_steps_since_the_last():
    # The cell is updated at steps 1 and 3, to 8 and then to 2.
    steps = [(0, 0, 8.0, 2, True), (1, 0, 0.0, 2, True), (0, 0, 2.0, 2, True)]
    run = taught(sarl.QLearning(step_size=1, average="time"), steps)
    assert run.Q[0, 0] == pytest.approx(8 / 3**4 + 2 * (1 - 1 / 3**4))


def test_mode_switching_spends_its_share_on_the_least_visited():
    """Greedy stretches pull the arm that pays, and the others catch up on the one that does not."""
    model = sarl.MDP.from_outcomes([0, 0], [0, 1], [0, 0], [1, 1], [1.0, 0.0], gamma=0)
    for share in (0, 0.2):
        explore = sarl.ModeSwitching(share=share, epsilon=0, stretch=1)
        poor = sarl.train(model, sarl.QLearning(explore=explore), 100_000).cells["visits"][1] / 1e5
        expected = share + (1 - 2 * share) * 0.001
        error = np.sqrt(share * (1 - share) / 100_000 + 0.001 / 100_000)
        assert abs(poor - expected) < 4 * error


def stock():
    """Order up to 100 items, of which about 8 sell a day."""
    from scipy.stats import binom

    held, order, demand = np.indices((101, 101, 17)).reshape(3, -1)
    shelf = np.minimum(held + order, 100)
    sold = np.minimum(shelf, demand)
    reward = 20 * sold - 7 * (shelf - held) - 2 * held
    chance = binom.pmf(demand, 16, 0.5)
    return sarl.MDP.from_outcomes(held, order, shelf - sold, chance, reward, start=100)


def lake(size, slips):
    desc = generate_random_map(size, 0.9, seed=7)
    return gymnasium.make("FrozenLake-v1", desc=desc, is_slippery=slips, max_episode_steps=1000)


@pytest.mark.parametrize(
    ("task", "allowed"),
    [
        (stock, 0.03),
        (lambda: "sarl/Gambler-v0", 0.03),
        (lambda: lake(20, False), 0.01),
        (lambda: lake(16, True), 0.03),
    ],
)
def test_the_default_policy_is_near_the_best(task, allowed):
    runs = [sarl.train(task(), seed=seed, checkpoints=1) for seed in range(3)]
    best = runs[0].model.start @ sarl.solve(runs[0].model).V
    assert np.median([last(run, "policy_gap") for run in runs]) <= allowed * best


class LookAlikes:
    """A corridor whose squares all look the same. The reward is 40 steps to the right."""

    n_actions = 2

    def reset(self):
        self.place = 0
        return 0

    def step(self, action):
        self.place = max(self.place + 2 * action - 1, 0)
        return 0, float(self.place == 40), self.place == 40


def test_it_travels_where_all_places_look_alike():
    # A random walk needs 40 · 41 steps on average. One that evens out its tries never arrives.
    with pytest.warns(sarl.Notice):
        assert len(sarl.train(LookAlikes, steps=50_000).episodes) >= 5


def test_every_seed_swims_up_the_river():
    for seed in range(20):
        run = sarl.train("sarl/RiverSwim-v0", steps=20_000, seed=seed, checkpoints=1)
        assert run.policy.tolist() == [1] * 6


def test_the_step_follows_a_long_horizon():
    garnet = gymnasium.make("sarl/Garnet-v0", n_states=30)
    run = sarl.train(garnet, sarl.QLearning(gamma=0.999), checkpoints=1)
    assert last(run, "delta_max") < 0.014 * sarl.solve(garnet, 0.999).V.max()


def test_the_learning_curve_rises():
    rewards = sarl.train("FrozenLake-v1", steps=300_000).episodes["reward"].to_numpy()
    first, middle, final = (part.mean() for part in np.array_split(rewards, 3))
    assert first < middle < final


@pytest.mark.parametrize("name", ["ucb-q", "soft-q", "extrapolated-q", "monte-carlo-control"])
def test_other_learners_drive_the_taxi_with_no_arguments(name):
    learner = catalogue.learners()[name]()
    runs = [sarl.train(make("Taxi"), learner, seed=seed, checkpoints=1) for seed in range(3)]
    assert np.median([last(run) for run in runs]) > 7.7  # the best is 7.93


@pytest.mark.parametrize(
    ("learner", "setting"),
    [
        (sarl.SoftQLearning(), lambda learner: learner.temperature),
        (sarl.ActorCritic(), lambda learner: learner.temperature),
        (sarl.UCBQLearning(), lambda learner: learner.bonus),
        (sarl.SARSA(explore=sarl.Boltzmann()), lambda learner: learner.explore.temperature(1)),
        (sarl.SARSA(explore=sarl.CountBonus()), lambda learner: learner.explore.scale),
    ],
)
def test_bonuses_and_temperatures_scale_with_the_rewards(learner, setting):
    P, R = dense_arrays()
    small, large = (
        setting(learner.replace(gamma=0.9).fitted(sarl.MDP.from_arrays(P, unit * R)))
        for unit in (1, 1000)
    )
    assert large == pytest.approx(1000 * small)


@pytest.mark.parametrize("rule", [sarl.TD0, sarl.NStepTD, sarl.TDLambda])
def test_off_policy_values_stay_probabilities(rule):
    best = sarl.solve("FrozenLake8x8-v1").policy
    learner = rule(best, explore=sarl.FixedPolicy())
    V = np.array(
        [sarl.train("FrozenLake8x8-v1", learner, seed=seed, checkpoints=1).V for seed in range(5)]
    )
    assert 0 <= V.min() <= V.max() <= 1
    assert np.median(np.abs(V[:, 0] - 0.41464)) < 0.1


@pytest.mark.usefixtures("uncompiled")
def test_a_scaled_ratio_is_divided_by_the_largest_that_its_state_has_had():
    # The ratios are 0.75/0.5 and then 0.25/0.5.
    learner = sarl.TD0([[0.75, 0.25]] * 3, explore=sarl.FixedPolicy(), step_size=0.5)
    steps = [(0, 0, 4.0, 2, True), (0, 1, 8.0, 2, True)]
    assert taught(learner, steps).V[0] == pytest.approx(3 + 0.25 * (8 - 3))
    assert taught(learner.replace(scale_ratios=True), steps).V[0] == pytest.approx(2 + (8 - 2) / 6)


def test_only_an_argument_named_for_episodes_counts_them():
    assert sarl.EpsilonGreedy(lambda episode: 1 / episode).epsilon.count == "episode"
    assert sarl.schedule(lambda i_ep: 1 / i_ep).count == "episode"
    assert sarl.schedule(lambda episode: 1 / episode, count="n").count == "n"
    with pytest.warns(sarl.Notice):
        assert sarl.schedule(lambda t: 1 / t).count == "n"


def quit_or_walk(length=300):
    walk = [(s, 1, s + 1, 1.0, 100.0 * (s == length - 1), s == length - 1) for s in range(length)]
    return sarl.MDP.from_outcomes(
        *zip((0, 0, length, 1.0, 10.0, True), *walk, strict=True), start=0
    )


def test_gamma_is_1_where_every_policy_ends():
    model = quit_or_walk()
    run = sarl.train(model)
    assert (run.learner.gamma, run.policy[0], run.V[0]) == (1, 1, pytest.approx(100))
    assert sarl.solve(model).V[0] == sarl.evaluate(model, run.policy)[0] == pytest.approx(100)
    assert sarl.solve(model, 0.99).policy[0] == 0
    assert chosen("Blackjack-v1").gamma == sarl.solve("Blackjack-v1").gamma == 1


def test_whether_every_policy_ends_agrees_with_trying_them_all():
    rng, answers = np.random.default_rng(0), []
    for _ in range(150):
        P = np.zeros((5, 2, 5))
        for s, a in np.ndindex(4, 2):
            np.add.at(P[s, a], rng.choice(5, 2, p=[0.17] * 4 + [0.32]), 0.5)
        P[4, :, 4] = 1
        lasting = max(
            np.linalg.matrix_power(P[range(4), policy, :4], 10_000)[0].sum()
            for policy in itertools.product(range(2), repeat=4)
        )
        model = sarl.MDP.from_arrays(P, np.zeros((5, 2)), start=0, terminal=[4])
        answers.append(model.discount(None))
        assert answers[-1] == (1 if lasting < 1e-9 else 0.99)
    assert set(answers) == {0.99, 1}
