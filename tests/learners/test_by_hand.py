"""One update of each rule, worked by hand."""

import numpy as np
import pytest

import sarl
from cases import taught

pytestmark = pytest.mark.usefixtures("uncompiled")

Q0 = [[1.0, 2.0], [4.0, 8.0], [3.0, 5.0]]
V0 = [1.0, 4.0, 3.0]
CONTROL = {"gamma": 0.5, "step_size": 0.5, "initial": Q0}
PREDICTION = {"gamma": 0.5, "step_size": 0.5, "initial": V0}
FIRST_ACTION = sarl.FixedPolicy([0, 0, 0])
STEP = (0, 0, 1.0, 1, False)


@pytest.mark.parametrize(
    ("learner", "target"),
    [
        (sarl.QLearning(**CONTROL), 1 + 0.5 * 8),
        (sarl.SARSA(**CONTROL, explore=FIRST_ACTION), 1 + 0.5 * 4),
        (sarl.ExpectedSARSA(**CONTROL, explore=sarl.EpsilonGreedy(0.5)), 1 + 0.5 * (1 + 6)),
        (sarl.DynaQ(**CONTROL, planning=0), 1 + 0.5 * 8),
    ],
)
def test_one_step_control(learner, target):
    assert taught(learner, [STEP]).Q.tolist() == [[(1 + target) / 2, 2], *Q0[1:]]
    assert taught(learner, [(0, 0, 1.0, 1, False, True)]).Q[0, 0] == (1 + target) / 2
    assert taught(learner, [(0, 0, 7.0, 1, True)]).Q[0, 0] == (1 + 7) / 2
    assert taught(learner, [(0, 0, 7.0, 1, True, True)]).Q[0, 0] == (1 + 7) / 2


def test_td0():
    assert taught(sarl.TD0(**PREDICTION), [STEP]).V.tolist() == [2, 4, 3]
    assert taught(sarl.TD0(**PREDICTION), [(0, 0, 7.0, 1, True)]).V[0] == 4


def test_targets_run_as_plain_python():
    from sarl.extend.agent import Transition
    from sarl.learners.q_learning import q_learning_target

    assert q_learning_target(np.array(Q0), Transition(0, 0, 1.0, 1, False, True), 0.5) == 5


def test_double_q_values_one_table_with_the_other():
    # The first step lifts one table's Q(1, 0) to 12, so that it prefers action 0, which the other
    # values at 4. The other prefers action 1, which the first values at 8. Neither target uses 12.
    learner = sarl.DoubleQLearning(**{**CONTROL, "step_size": 1})
    runs = [taught(learner, [(1, 0, 12.0, 2, True), STEP], seed=seed) for seed in range(12)]
    assert {run.Q[1, 0] for run in runs} == {(12 + 4) / 2}
    assert {run.Q[0, 0] for run in runs} == {(1 + (1 + 0.5 * 4)) / 2, (1 + (1 + 0.5 * 8)) / 2}


def test_dyna_repeats_what_it_has_seen():
    run = taught(sarl.DynaQ(**CONTROL, planning=2), [STEP])
    assert run.Q[0, 0] == 5 - (5 - 1) / 2**3
    assert run.cells["visits"].sum() == 3


def test_speedy_q():
    # One cell, r = 1, γ = ½: Q₁ = 1, Q₂ = 1 + ½(1 − 1) + ½(1.5 − 1), Q₃ = Q₂ + ⅓·¼ + ⅔·⅛.
    runs = [
        taught(sarl.SpeedyQLearning(gamma=0.5), [(0, 0, 1.0, 0, False)] * k, (1, 1))
        for k in (1, 2, 3)
    ]
    assert [run.Q[0, 0] for run in runs] == pytest.approx([1, 1.25, 1.25 + 1 / 12 + 1 / 12])


def test_speedy_q_takes_one_sample_of_a_cell_in_a_round():
    # Staying brings another sample, so the mean of a round's rewards would favour staying.
    steps = [(0, 0, 1.0, 0, False), (0, 0, 9.0, 1, False), (1, 0, 2.0, 0, False)]
    assert taught(sarl.SpeedyQLearning(gamma=0), steps, (2, 1)).V.tolist() == [1, 2]


def test_zap_solves_a_cycle_in_one_pass():
    # Q(0) = 1 + Q(1)/2 and Q(1) = 2 + Q(0)/2.
    steps = [(0, 0, 1.0, 1, False), (1, 0, 2.0, 0, False)]
    run = taught(sarl.ZapQLearning(gamma=0.5), steps, (2, 1))
    assert pytest.approx([8 / 3, 10 / 3]) == run.V


def test_differential_q():
    learner = sarl.DifferentialQLearning(step_size=0.5, initial=Q0, eta=0.25)
    run = taught(learner, [STEP])
    assert (run.Q[0, 0], run.gain) == (1 + 0.5 * 8, 0.25 * 0.5 * 8)
    # A terminating step waits for the next start, here state 2, whose value is 5.
    assert taught(learner, [(0, 0, 1.0, 1, True), (2, 0, 0.0, 1, True)]).Q[0, 0] == 1 + 0.5 * 5


TWO_STEPS = [STEP, (1, 0, 6.0, 2, False)]


def test_traces_pass_an_error_back():
    # The second error is 6 + 3/2 − 4 = 3.5, and the first state's trace is γλ = ¼.
    run = taught(sarl.TDLambda(**PREDICTION, lam=0.5), TWO_STEPS)
    assert run.V.tolist() == [2 + 0.5 * 0.25 * 3.5, 4 + 0.5 * 3.5, 3]
    run = taught(sarl.SARSALambda(**CONTROL, lam=0.5, explore=FIRST_ACTION), TWO_STEPS)
    assert run.Q[:, 0].tolist() == [2 + 0.5 * 0.25 * 3.5, 4 + 0.5 * 3.5, 3]


def test_traces_end_with_the_episode():
    steps = [(0, 0, 1.0, 1, False, True), TWO_STEPS[1]]
    assert taught(sarl.TDLambda(**PREDICTION, lam=0.5), steps).V[0] == 2


@pytest.mark.parametrize(("traces", "trace"), [("replacing", 1), ("accumulating", 1.25)])
def test_a_second_visit(traces, trace):
    learner = sarl.TDLambda(gamma=0.5, step_size=0.5, lam=0.5, traces=traces)
    assert taught(learner, [(0, 0, 2.0, 0, False)] * 2).V[0] == 1 + 0.5 * trace * 1.5


def test_watkins_cuts_traces_at_a_non_greedy_action():
    learner = sarl.QLambda(**CONTROL, lam=0.5)
    assert taught(learner, TWO_STEPS).Q[0, 0] == 3
    assert taught(learner, [STEP, (1, 1, 6.0, 2, False)]).Q[0, 0] == 3 + 0.5 * 0.25 * 0.5


def test_n_step_returns():
    target = 1 + 0.5 * 6 + 0.25 * 3
    assert taught(sarl.NStepTD(**PREDICTION, n=2), TWO_STEPS).V.tolist() == [(1 + target) / 2, 4, 3]
    run = taught(sarl.NStepSARSA(**CONTROL, n=2, explore=FIRST_ACTION), TWO_STEPS)
    assert run.Q[:, 0].tolist() == [(1 + target) / 2, 4, 3]
    ended = [STEP, (1, 0, 6.0, 2, True)]
    assert taught(sarl.NStepTD(**PREDICTION, n=5), ended).V.tolist() == [
        (1 + 4) / 2,
        (4 + 6) / 2,
        3,
    ]


@pytest.mark.parametrize(("first_visit", "value"), [(True, 7), (False, (7 + 4) / 2)])
def test_monte_carlo(first_visit, value):
    episode = [(0, 0, 1.0, 1, False), (1, 0, 2.0, 0, False), (0, 0, 4.0, 2, True)]
    run = taught(sarl.MonteCarlo(gamma=1, first_visit=first_visit), episode)
    assert run.V.tolist() == [value, 6, 0]
    learner = sarl.MonteCarloControl(gamma=1, step_size="1/n", first_visit=first_visit)
    assert taught(learner, episode).Q[:, 0].tolist() == [value, 6, 0]


def test_a_cut_return_is_completed_by_the_estimate():
    run = taught(sarl.MonteCarlo(gamma=0.5, initial=V0), [(0, 0, 1.0, 1, False, True)])
    assert run.V[0] == 1 + 0.5 * 4


def test_the_average_weighs_iterate_n_as_a_rising_power():
    from sarl.extend.agent import AVERAGE_CONSTANT as c

    rewards = np.array([3.0, -1.0, 4.0, 1.0, 5.0])
    run = taught(sarl.TD0(step_size=1, average=True), [(0, 0, r, 1, True) for r in rewards])
    weights = np.cumprod([1, *((n + c - 1) / n for n in range(1, 5))])
    assert run.V[0] == pytest.approx(weights @ rewards / weights.sum())
