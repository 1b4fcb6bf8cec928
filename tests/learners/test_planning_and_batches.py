"""Dyna-Q+, prioritised sweeping, Dutch traces and batches, by hand and against other methods."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sarl
from cases import taught
from sarl.learners.prioritised_sweeping import new_queue

seeded = settings(max_examples=25, deadline=None, derandomize=True)
EXACT = {"gamma": 0.5, "step_size": 1}


def test_the_last_outcome_replaces_the_earlier_ones(uncompiled):
    steps = [(0, 0, 8.0, 1, True)] * 3 + [(0, 0, 2.0, 1, True)]
    assert taught(sarl.DynaQ(**EXACT, remember="last"), steps).Q[0].tolist() == [2, 0]
    assert taught(sarl.DynaQ(**EXACT, remember="counts"), steps).Q[0].tolist() == [6.5, 0]


def test_the_bonus_grows_with_the_root_of_the_wait(uncompiled):
    steps = [(0, 0, 1.0, 2, True)] + [(1, 0, 0.0, 2, True)] * 4
    Q = taught(sarl.DynaQ(**EXACT, planning=400, bonus=0.1), steps).Q
    # An untried action stays in place, and has waited for all five steps.
    untried = 0.1 * math.sqrt(5)
    np.testing.assert_allclose(Q, [[1.2, untried + 0.6], [0, 2 * untried], [0, 0]], atol=1e-9)
    with pytest.raises(sarl.InputError, match="last outcome"):
        sarl.DynaQ(bonus=0.1, remember="counts")


CHAIN = [(0, 0, 0.0, 1, False), (1, 0, 0.0, 2, False), (2, 0, 8.0, 2, True)]


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("options", "values"),
    [({}, [2, 4, 8]), ({"planning": 2}, [0, 4, 8]), ({"theta": 4}, [0, 0, 8])],
)
def test_sweeping_goes_backwards_from_a_surprise(options, values):
    run = taught(sarl.PrioritisedSweeping(gamma=0.5, **options), CHAIN)
    assert run.V.tolist() == values
    assert run.cells["visits"].sum() == np.count_nonzero(values)


@pytest.mark.usefixtures("uncompiled")
def test_the_larger_error_goes_first():
    # State 0 reaches state 2 half the time, and state 1 always.
    steps = [(1, 0, 0.0, 2, False), (0, 0, 0.0, 2, False), (0, 0, 0.0, 0, True), CHAIN[-1]]
    for order in (steps, [*steps[1:3], steps[0], steps[3]]):
        assert taught(sarl.PrioritisedSweeping(gamma=0.5, planning=2), order).V.tolist() == [
            0,
            4,
            8,
        ]


@seeded
@given(st.lists(st.none() | st.tuples(st.integers(0, 9), st.integers(1, 20)), min_size=30))
def test_the_queue_does_what_a_dict_would(moves):
    queue, held = new_queue(10), {}
    for move in [*moves, *[None] * 10]:
        if move:
            queue.push(*move)
            held[move[0]] = max(move[1], held.get(move[0], 0))
        elif held:
            assert max(held.values()) == held.pop(queue.pop())
        assert queue.size[0] == len(held)
        assert all(np.all((low <= own) & (own < high)) for own, low, high in queue._limits())


def test_sweeping_solves_the_counted_model():
    learner = sarl.PrioritisedSweeping(gamma=0.9, planning=10_000, theta=1e-9)
    run = sarl.train("sarl/FourByThree-v0", learner, 1000, count_transitions=True)
    np.testing.assert_allclose(run.Q, sarl.solve(sarl.MDP.from_run(run)).Q, atol=1e-7)


def online_lambda_return(values, cells, rewards, alphas, gamma, lam):
    """Sutton and Barto (2018), §12.4: at each horizon, redo the episode from its first table."""
    tables = [values]
    for horizon in range(1, len(rewards) + 1):
        table = values.copy()
        for t in range(horizon):
            returns = [
                sum(gamma**i * rewards[t + i] for i in range(n))
                + (gamma**n * tables[t + n - 1][cells[t + n]] if t + n < len(cells) else 0)
                for n in range(1, horizon - t + 1)
            ]
            weights = [(1 - lam) * lam**i for i in range(len(returns) - 1)]
            target = np.dot([*weights, lam ** (len(returns) - 1)], returns)
            table[cells[t]] += alphas[t] * (target - table[cells[t]])
        tables.append(table)
    return tables[-1]


@pytest.mark.usefixtures("uncompiled")
@seeded
@given(st.integers(0, 2**32), st.sampled_from([0, 0.6, 1]), st.booleans())
def test_dutch_traces_give_the_online_lambda_return(seed, lam, control):
    rng, policy = np.random.default_rng(seed), [1, 0, 1]
    values = rng.normal(size=3)
    options = {"gamma": 0.9, "lam": lam, "step_size": "1/(1+n)", "initial": values}
    learner = sarl.TrueOnlineTD(policy, **options)
    if control:
        learner = sarl.TrueOnlineSARSA(explore=sarl.FixedPolicy(policy), **options)
    steps, visits = [], np.zeros(3)
    for _ in range(2):
        states, rewards, alphas = rng.integers(3, size=6).tolist(), rng.normal(size=6), []
        for t, state in enumerate(states):
            visits[state] += 1
            alphas.append(1 / (1 + visits[state]))
            steps.append((state, policy[state], rewards[t], states[(t + 1) % 6], t == 5))
        values = online_lambda_return(values, states, rewards, alphas, 0.9, lam)
    run = taught(learner, steps)
    np.testing.assert_allclose(run.Q[range(3), policy] if control else run.V, values, atol=1e-5)


@pytest.mark.usefixtures("uncompiled")
def test_you_are_the_predictor():
    # Sutton and Barto's Example 6.4: A, 0, B, 0; then B, 1 six times, and B, 0.
    steps = [(0, 0, 0.0, 1, False), (1, 0, 0.0, 2, True)]
    steps += [(1, 0, reward, 2, True) for reward in [1.0] * 6 + [0.0]]
    assert taught(sarl.BatchTD(gamma=1), steps).V[:2] == pytest.approx([0.75, 0.75])
    small = sarl.BatchTD(gamma=1, step_size=0.05)
    assert taught(small, steps).V[:2] == pytest.approx([0.75, 0.75], abs=1e-5)
    assert taught(sarl.BatchMonteCarlo(gamma=1), steps).V[:2] == pytest.approx([0, 0.75])


@pytest.mark.usefixtures("uncompiled")
def test_a_batch_waits_for_the_end_of_the_episode():
    steps = [(0, 0, 1.0, 0, False)] * 3
    assert taught(sarl.BatchTD(gamma=0.5), steps).V[0] == 0
    assert taught(sarl.BatchTD(gamma=0.5, longest=3), steps).V[0] == pytest.approx(2, abs=1e-5)
    assert taught(sarl.BatchTD(gamma=0.5, longest=3, sweeps=2), steps).V[0] == 1.5
    ended = [*steps[:2], (0, 0, 1.0, 1, True)]
    assert taught(sarl.BatchMonteCarlo(gamma=1), ended).V[0] == (3 + 2 + 1) / 3


def test_batch_td_has_the_least_variance():
    # It goes on with probability ½ and pays ±1, so n·Var → σ²/(1 − ½)² = 4 over n steps.
    ends, seeds = [False, False, True, True], 200
    model = sarl.MDP.from_outcomes([0] * 4, [0] * 4, [0] * 4, [0.25] * 4, [-1, 1, -1, 1], ends)
    runs = (
        sarl.train(model, sarl.BatchTD(gamma=1), 1000, seed=s, checkpoints=1) for s in range(seeds)
    )
    squares = [run.V[0] ** 2 for run in runs]
    assert 1000 * np.mean(squares) == pytest.approx(4, rel=4 * np.sqrt(2 / seeds))
