"""Learning one policy's values from another's steps."""

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sarl
from cases import Scripted, assert_same, dense_arrays, iterate, taught
from sarl.cli.arguments import learner_of
from sarl.extend import Prediction

pytestmark = pytest.mark.filterwarnings("ignore::sarl.Notice")

# Action 0 has the ratio 3, and action 1 the ratio ⅓.
BOTH = {"policy": [[0.75, 0.25]] * 3, "explore": sarl.FixedPolicy([[0.25, 0.75]] * 3)}
BY_HAND = {"gamma": 0.5, "step_size": 0.5, "initial": [1.0, 4.0, 3.0], **BOTH}
STEPS = [(0, 0, 1.0, 1, False), (1, 1, 8.5, 2, False)]
"""Their errors are 1 + 2 − 1 = 2 and 8.5 + 1.5 − 4 = 6."""
P, R = dense_arrays(3, 2)
MODEL = sarl.MDP.from_arrays(P, R + np.array([2, -2]), gamma=0.5, time_limit=3)
EXACT = iterate(P, R + np.array([2, -2]), 0.5, lambda Q: Q @ [0.75, 0.25])
LEARNERS = [
    sarl.TD0(**BOTH),
    sarl.NStepTD(n=2, **BOTH),
    sarl.TDLambda(lam=0.5, **BOTH),
    sarl.MonteCarlo(longest=5, **BOTH),
    sarl.MonteCarlo(longest=5, weighted=False, **BOTH),
]


@pytest.mark.usefixtures("uncompiled")
class TestByHand:
    def test_td0(self):
        assert (
            pytest.approx([1 + 3 * 2 / 2, 4 + 6 / 3 / 2, 3]) == taught(sarl.TD0(**BY_HAND), STEPS).V
        )

    def test_your_own_target(self):
        learner = sarl.CustomPrediction(lambda V, step, gamma: step.reward + 2, **BY_HAND)
        assert taught(learner, STEPS[:1]).V[0] == 1 + 3 * 2 / 2

    def test_n_step_td(self):
        later = 4 + 6 / 3
        assert taught(sarl.NStepTD(n=2, **BY_HAND), STEPS).V[0] == pytest.approx(
            1 + 3 * (1 + later / 2 - 1) / 2
        )

    def test_td_lambda(self):
        trace = 3 * 0.25 / 3
        V = taught(sarl.TDLambda(lam=0.5, **BY_HAND), STEPS).V
        assert pytest.approx([1 + 3 * 2 / 2 + trace * 6 / 2, 4 + 6 / 3 / 2, 3]) == V

    @pytest.mark.parametrize(("weighted", "total"), [(True, 9 + 1 / 3), (False, 2)])
    def test_monte_carlo(self, weighted, total):
        episodes = [(0, 0, 1.0, 1, False), (1, 0, 1.0, 2, True), (0, 1, 6.0, 2, True)]
        run = taught(sarl.MonteCarlo(gamma=1, weighted=weighted, **BOTH), episodes)
        assert run.V[0] == pytest.approx((9 * 2 + 6 / 3) / total)

    @pytest.mark.parametrize(
        ("cut", "c"), [("retrace", 1), ("tree-backup", 0.75), ("importance", 3)]
    )
    def test_retrace(self, cut, c):
        learner = sarl.Retrace(cut=cut, lam=0.5, **{**BY_HAND, "initial": [[1, 2], [4, 8], [4, 0]]})
        run = taught(learner, [(0, 1, 1.0, 1, False), (1, 0, 8.5, 2, False)])
        first, second = 1 + 5 / 2 - 2, 8.5 + 3 / 2 - 4
        assert run.Q[0, 1] == pytest.approx(2 + first / 2 + c / 4 * second / 2)
        assert pytest.approx(run.Q @ [0.75, 0.25]) == run.V
        assert run.policy.tolist() == BOTH["policy"]

    @pytest.mark.parametrize(
        ("explore", "b"),
        [(sarl.EpsilonGreedy(0.5), 0.75), (sarl.Boltzmann(1 / np.log(4)), 0.8)],
    )
    def test_retrace_asks_an_explorer_for_its_probabilities(self, explore, b):
        learner = sarl.Retrace(
            gamma=1, step_size=1, lam=1, initial=[[0, 0], [1, 0], [0, 0]], explore=explore
        )
        run = taught(learner, [(0, 0, 0.0, 1, False), (1, 0, 3.0, 2, True)])
        assert run.Q[0, 0] == pytest.approx(0.5 + 0.5 / b * 2)

    @settings(max_examples=8, deadline=None, derandomize=True)
    @given(st.sampled_from(LEARNERS), st.integers(0, 2**32))
    def test_acting_by_the_policy_itself_changes_nothing(self, learner, seed):
        policy = np.random.default_rng(seed).dirichlet([1, 1], 3)
        V, same = (
            sarl.train(MODEL, learner.replace(policy=policy, explore=own), 50, seed=seed).V
            for own in (None, sarl.FixedPolicy(policy))
        )
        assert pytest.approx(same) == V

    @pytest.mark.parametrize("learner", LEARNERS)
    def test_a_saved_run_goes_on_and_the_engines_agree(self, learner, tmp_path):
        sarl.train(MODEL, learner, 31).save(tmp_path / "run.sarl")
        whole = sarl.train(MODEL, learner, 60, engine="live")
        assert_same(sarl.resume(tmp_path / "run.sarl", 29), whole)
        assert whole.cells["exact"].to_numpy() == pytest.approx(EXACT @ [0.75, 0.25])
        assert whole.policy.tolist() == BOTH["policy"]

    @pytest.mark.parametrize("learner", LEARNERS[1:3])
    def test_the_mean_error_at_the_true_values_is_zero(self, learner):
        V = EXACT @ [0.75, 0.25]
        still = learner.replace(initial=V, step_size=1e-6)
        moves = np.array(
            [sarl.train(MODEL, still, 150, seed=s, checkpoints=1).V - V for s in range(20)]
        )
        assert (np.abs(moves.mean(0)) < 4 * moves.std(0, ddof=1) / np.sqrt(20)).all()

    def test_a_log_gives_each_step_its_own_ratio(self, tmp_path):
        log = sarl.Transitions(
            [0, 0, 0], [0, 1, 1], [1] * 3, [5.0, 1.0, 3.0], behaviour=[0.5, 0.5, 0.25]
        )
        learner = sarl.MonteCarlo([1, 1])
        assert sarl.train(log, learner, 3).V[0] == pytest.approx((2 * 1 + 4 * 3) / 6)
        sarl.train(log, learner.replace(weighted=False), 2).save(tmp_path / "run.sarl")
        assert sarl.resume(tmp_path / "run.sarl", 1).V[0] == pytest.approx((2 * 1 + 4 * 3) / 3)

    def test_a_log_with_no_probabilities_takes_them_from_explore(self):
        log = sarl.Transitions([0, 0], [0, 1], [1, 1], [5.0, 1.0])
        learner = sarl.MonteCarlo([1, 1], weighted=False)
        with pytest.raises(sarl.InputError, match='add a column "behaviour"'):
            sarl.train(log, learner, 2)
        stated = learner.replace(explore=sarl.FixedPolicy([[0.75, 0.25]] * 2))
        assert sarl.train(log, stated, 2).V[0] == 4 * 1 / 2

    def test_ratios_count_only_the_actions_on_offer(self):
        offered = {"action_mask": np.array([1, 1, 0])}
        env = Scripted(
            lambda a, _: (0, 1.0 * a, True, False, offered),
            None,
            gymnasium.spaces.Discrete(3),
            info=offered,
        )
        learner = sarl.MonteCarlo([[0, 0.5, 0.5]], explore=sarl.FixedPolicy(), weighted=False)
        run = sarl.train(env, learner, 20, action_masks=True)
        assert run.V[0] == pytest.approx(2 * run.episodes["reward"].mean())


@pytest.mark.parametrize("learner", [LEARNERS[0], *LEARNERS[3:], sarl.Retrace(**BOTH)])
def test_over_seeds_it_finds_the_policys_values(learner):
    V = np.array([sarl.train(MODEL, learner, 50_000, seed=s, checkpoints=1).V for s in range(30)])
    error = V.std(axis=0, ddof=1) / np.sqrt(30)
    assert (np.abs(V.mean(axis=0) - EXACT @ [0.75, 0.25]) < 4 * error).all()
    assert error.max() < 0.05  # the behaviour's own values are some 4 lower


class Plain(Prediction):
    rule = sarl.TD0.rule


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sarl.TD0([0, 1, 0], explore=sarl.FixedPolicy([0, 0, 0])), "state 1 .* action 1"),
        (lambda: sarl.Retrace(explore=sarl.FixedPolicy([1, 1, 1])), "state 0 .* action 0"),
        (lambda: sarl.TD0(explore=sarl.EpsilonGreedy()), "FixedPolicy"),
        (lambda: sarl.Retrace(explore=sarl.Novelty()), "probability of its choices"),
        (lambda: sarl.Retrace(cut="tree"), "tree-backup"),
        (lambda: sarl.TD0(explore=[0, 0, 0]), "give an explorer"),
        (lambda: Plain(explore=sarl.FixedPolicy()), "off_policy"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(sarl.InputError, match=message):
        sarl.train(MODEL, build(), 10)


def test_a_log_that_lacks_the_policys_action_is_refused():
    log = sarl.Transitions(["a", "b"], ["x", "y"], ["b", "a"], [0, 0], behaviour=[0.5, 0.5])
    with pytest.raises(sarl.InputError, match=r"state b .* action x"):
        sarl.train(log, sarl.TD0([0, 0]), 2)


def test_the_command_line_gives_both_policies():
    built = learner_of("td0", "fixed-policy", ["policy=[0,1]", "explore.policy=[[0.5,0.5],[0,1]]"])
    assert built == sarl.TD0([0, 1], explore=sarl.FixedPolicy([[0.5, 0.5], [0, 1]]))
