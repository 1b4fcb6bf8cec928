"""GTD2, TDC, emphatic TD, REINFORCE and n-step Q-learning: by hand, at the limit, and by rate."""

import gymnasium
import numpy as np
import pytest

import sarl
from cases import dense_arrays, iterate, taught

PHI = np.array([[1.0, 2.0], [0.5, 0.0], [0.0, -1.0]])
STEPS = [(0, 0, 1.0, 1, False), (1, 1, -2.0, 2, False), (2, 0, 3.0, 0, True)] * 2
OFF_POLICY = {"policy": [[0.8, 0.2]] * 3, "explore": sarl.FixedPolicy(), "gamma": 0.9}
RATIOS = [1.6, 0.4]


@pytest.mark.usefixtures("uncompiled")
class TestByHand:
    @pytest.mark.parametrize("regularise", [None, 0.0, 1.5])
    def test_gtd2_and_tdc_against_dense_vectors(self, regularise):
        w, v = np.zeros((2, 2))
        for state, action, reward, after, ended in STEPS:
            x, ahead, ratio = PHI[state], 0.9 * PHI[after] * (not ended), RATIOS[action]
            delta = reward + w @ ahead - w @ x
            pull = v @ x if regularise is None else delta
            w = w + 0.1 * ratio * (pull * x - v @ x * ahead)
            v = v + 0.2 * ((ratio * delta - v @ x) * x - (regularise or 0) * v)
        given = {"features": PHI, "step_size": 0.1, "second_step": 0.2, **OFF_POLICY}
        learner = (
            sarl.GTD2(**given) if regularise is None else sarl.TDC(regularise=regularise, **given)
        )
        run = taught(learner, STEPS)
        assert run.weights == pytest.approx(w)
        assert run.memory["second.values"][:, 0] == pytest.approx(v)
        assert run.memory["second.ledger"]["sum_alpha"][:, 0] == pytest.approx([0.5, 2.0])
        assert run.cells["sum_alpha"].tolist() == pytest.approx([0.25, 1.0])

    def test_emphatic_td_against_dense_vectors(self):
        (w, z), carried = np.zeros((2, 2)), 0.0
        for state, action, reward, after, ended in STEPS:
            x, ratio, F = PHI[state], RATIOS[action], 1 + carried
            z = ratio * (0.9 * 0.3 * z + (0.3 + 0.7 * F) * x)
            w = w + 0.1 * (reward + 0.9 * w @ PHI[after] * (not ended) - w @ x) * z
            z, carried = (0 * z, 0.0) if ended else (z, 0.9 * ratio * F)
        learner = sarl.EmphaticTD(lam=0.3, features=PHI, step_size=0.1, **OFF_POLICY)
        assert taught(learner, STEPS).weights == pytest.approx(w)

    @pytest.mark.parametrize("features", [None, PHI, np.stack([PHI, PHI[::-1] - 1], axis=1)])
    @pytest.mark.parametrize("baseline", [False, True])
    def test_reinforce_against_the_books_box(self, features, baseline):
        states = np.eye(3) if features is None else features
        pairs = states
        if states.ndim == 2:
            pairs = np.einsum("sd,ab->sadb", states, np.eye(2)).reshape(3, 2, -1)
        states = states if states.ndim == 2 else states[:, 0]
        theta, v = np.zeros(pairs.shape[2]), np.zeros(states.shape[1])
        for _ in range(2):
            for t, (state, action, *_) in enumerate(STEPS[:3]):
                G = sum(0.9**k * step[2] for k, step in enumerate(STEPS[t:3]))
                delta, odds = G - v @ states[state], np.exp(pairs[state] @ theta)
                v = v + baseline * 0.2 * delta * states[state]
                gradient = pairs[state, action] - odds @ pairs[state] / odds.sum()
                theta = theta + 0.1 * 0.9**t * delta * gradient
        steps = {"step_size": 0.1, "baseline_step": 0.2, "discount_updates": True}
        run = taught(
            sarl.Reinforce(gamma=0.9, baseline=baseline, features=features, **steps), STEPS
        )
        assert pytest.approx(pairs @ theta) == run.Q
        assert pytest.approx(states @ v if baseline else [np.nan] * 3, nan_ok=True) == run.V

    def test_reinforce_gives_its_baseline_as_the_value_of_an_observation(self):
        learner = sarl.Reinforce(features=sarl.Tiles(tilings=4, tiles=4), step_size=0.1)
        agent, seen = sarl.Agent(gymnasium.make("MountainCar-v0"), learner), np.array([-0.5, 0])
        agent.observe(seen, 2, 5.0, seen + 0.01, True)
        assert agent.run().value(seen) == pytest.approx(4 * 0.1 * 5)
        assert agent.run().act(seen) == 2

    @pytest.mark.parametrize(("cut", "action", "later"), [(1, 0, 3), (1, 1, 2), (0, 1, 3)])
    def test_an_n_step_return_ends_at_an_action_that_is_not_greedy(self, cut, action, later):
        initial = [[0, 0], [2, 1], [4, 0]]
        learner = sarl.NStepQLearning(n=2, cut=bool(cut), gamma=0.5, step_size=1, initial=initial)
        run = taught(learner, [(0, 0, 1.0, 1, False), (1, action, 1.0, 2, False)])
        assert run.Q[0, 0] == 1 + 0.5 * later


def agree(samples, expected):
    errors = np.std(samples, axis=0, ddof=1) / len(samples) ** 0.5
    return (abs(np.mean(samples, axis=0) - expected) < 4 * errors).all()


@pytest.mark.parametrize("time_limit", [None, 3])
@pytest.mark.parametrize("learner", [sarl.GTD2(), sarl.TDC(regularise=1), sarl.EmphaticTD(lam=0.4)])
def test_off_policy_limits_and_rates(learner, time_limit):
    (P, R), rng = dense_arrays(6, 2), np.random.default_rng(1)
    Phi, target = rng.normal(size=(6, 3)), rng.dirichlet([6, 6], 6)
    moves, lam = 0.7 * np.einsum("sa,sat->st", target, P), getattr(learner, "lam", 0)
    # The mean of the trace in each state, step by step through an episode.
    visits, F, z, total = np.eye(6)[0], np.zeros(6), np.zeros((3, 6)), np.zeros((3, 6))
    for _ in range(time_limit or 200):
        F = visits + F @ moves * (learner.name == "emphatic-td")
        z = lam * z @ moves + Phi.T * (lam * visits + (1 - lam) * F)
        visits, total = visits @ P.mean(axis=1), total + z if time_limit else z
    limit = np.linalg.solve(total @ (Phi - moves @ Phi), total @ (target * R).sum(axis=1))

    model = sarl.MDP.from_arrays(P, R, start=0, gamma=0.7, time_limit=time_limit)
    learner = learner.replace(policy=target, explore=sarl.FixedPolicy(), features=Phi)
    looks = [10_000, 160_000]
    runs = [sarl.train(model, learner, looks[1], seed=s, checkpoints=looks) for s in range(12)]
    assert runs[0].cells["exact"].tolist() == pytest.approx(limit)
    assert agree([run.weights for run in runs], limit)
    # At the rate t^−½, sixteen times the steps leave a quarter of the error.
    falls = [np.diff(np.log(run.history["delta_rms"]))[-1] for run in runs]
    assert agree(falls, np.log(1 / 4))


def test_reinforce_finds_the_short_corridors_best_chance():
    """Sutton and Barto's Example 13.1: the states look alike, and right is best at 2 − √2."""
    state, action, after = [0, 0, 1, 1, 2, 2], [0, 1] * 3, [0, 1, 2, 0, 1, 3]
    model = sarl.MDP.from_outcomes(state, action, after, [1] * 6, [-1] * 6, start=0, gamma=1)
    learner = sarl.Reinforce(features=np.ones((4, 1)), initial=[1.0, -1.0], step_size="0.5/(500+n)")
    runs = [
        sarl.train(model, learner.replace(baseline_step=0.001), 200_000, seed=s, checkpoints=1)
        for s in range(12)
    ]
    assert agree([1 / (1 + np.exp(-np.diff(run.weights[0]))) for run in runs], 2 - 2**0.5)


def test_n_step_q_learning_tends_to_the_optimum_under_random_actions():
    P, R = dense_arrays(4, 2)
    model, best = sarl.MDP.from_arrays(P, R, gamma=0.7), iterate(P, R, 0.7, lambda Q: Q.max(axis=1))
    learner, looks = sarl.NStepQLearning(explore=sarl.EpsilonGreedy(1)), [10_000, 160_000]
    runs = [sarl.train(model, learner, looks[1], seed=s, checkpoints=looks) for s in range(12)]
    assert agree([run.Q for run in runs], best)
    assert agree([np.diff(np.log(run.history["delta_rms"]))[-1] for run in runs], np.log(1 / 4))
    assert sarl.train(model, learner.replace(cut=False), 10).reason is not None


@pytest.mark.usefixtures("uncompiled")
def test_n_step_q_learning_follows_the_turns_of_a_game():
    learner = sarl.NStepQLearning(step_size=1, explore=sarl.EpsilonGreedy(0.5))
    run = sarl.train("sarl/Nim-v0", learner, 3000, checkpoints=1)
    assert run.history["exploitability"].iloc[-1] == 0
