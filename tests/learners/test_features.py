"""Features: an update by hand, the table as one-hot features, and each predictor's limit."""

import gymnasium
import numpy as np
import pytest
from scipy import sparse

import sarl
from cases import dense_arrays, taught
from sarl.extend import WithFeatures, kernel, settings
from sarl.solvers.projected import projected_equation

PHI = np.array([[1.0, 2.0], [0.5, 0.0], [0.0, -1.0]])
PREDICTORS = [sarl.TD0, sarl.NStepTD, sarl.TDLambda, sarl.TrueOnlineTD, sarl.MonteCarlo]
CONTROLLERS = [
    sarl.QLearning,
    sarl.QLambda,
    sarl.SARSA,
    sarl.ExpectedSARSA,
    sarl.NStepSARSA,
    sarl.SARSALambda,
    sarl.TrueOnlineSARSA,
    sarl.MonteCarloControl,
]


@pytest.mark.usefixtures("uncompiled")
class TestByHand:
    def test_td0_moves_along_the_features_and_counts_their_squares(self):
        learner = sarl.TD0(features=PHI, gamma=0.5, step_size=0.1, initial=[1.0, 1.0])
        run = taught(learner, [(0, 0, 4.0, 1, False)])
        error = 4 + 0.5 * 0.5 - 3
        assert run.weights == pytest.approx([1 + 0.1 * error, 1 + 0.2 * error])
        assert pytest.approx(PHI @ run.weights) == run.V
        assert run.cells["sum_alpha"].tolist() == pytest.approx([0.1, 0.4])

    @pytest.mark.parametrize("form", [np.array, sparse.coo_array, lambda a: lambda s, b: a[s, b]])
    def test_features_of_the_action_share_one_column(self, form):
        both = np.stack([PHI, 2 * PHI], axis=1)
        if form is sparse.coo_array and not hasattr(sparse.coo_array, "tensordot"):
            pytest.skip("this SciPy has no sparse arrays of three dimensions")
        learner = sarl.QLearning(features=form(both), gamma=0.5, step_size=0.1, initial=1.0)
        run = taught(learner, [(0, 0, 4.0, 1, False)])
        assert run.weights == pytest.approx(1 + 0.1 * (4 + 0.5 * 1 - 3) * PHI[0])
        assert pytest.approx(both @ run.weights) == run.Q

    def test_traces_against_dense_vectors(self):
        steps = [(0, 0, 1.0, 1, False), (1, 0, -2.0, 2, False), (2, 0, 3.0, 0, False)] * 2
        (w, z), (true_w, true_z), old = np.zeros((2, 2)), np.zeros((2, 2)), 0.0
        for state, _, reward, after, _ in steps:
            x, following = PHI[state], PHI[after]
            z = 0.45 * z + x
            w = w + 0.1 * (reward + 0.9 * w @ following - w @ x) * z
            # Sutton and Barto (2018), §12.5.
            value, ahead = true_w @ x, true_w @ following
            true_z = 0.45 * true_z + (1 - 0.1 * 0.45 * true_z @ x) * x
            true_w = true_w + 0.1 * ((reward + 0.9 * ahead - old) * true_z - (value - old) * x)
            old = ahead
        given = {"features": PHI, "gamma": 0.9, "lam": 0.5, "step_size": 0.1}
        assert taught(sarl.TDLambda(**given), steps).weights == pytest.approx(w)
        assert taught(sarl.TrueOnlineTD(**given), steps).weights == pytest.approx(true_w)

    @pytest.mark.parametrize("kind", PREDICTORS + CONTROLLERS)
    def test_one_hot_features_give_the_table(self, kind):
        model = sarl.MDP.from_arrays(*dense_arrays(5, 2), gamma=0.8, time_limit=12)
        explore = {} if kind in PREDICTORS else {"explore": sarl.EpsilonGreedy(0.3)}
        table = sarl.train(model, kind(step_size="1/n^0.6", **explore), 300, checkpoints=1)
        run = sarl.train(model, table.learner.replace(features=np.eye(5)), 300, checkpoints=1)
        assert pytest.approx(table.V, abs=1e-12) == run.V
        assert run.cells["sum_alpha"].tolist() == pytest.approx(table.cells["sum_alpha"].tolist())

    def test_near_observations_share_tiles_in_proportion(self):
        tiles = sarl.Tiles(tilings=10, tiles=4, low=0, high=1)
        env = gymnasium.make("MountainCar-v0")
        env.observation_space = gymnasium.spaces.Box(0, 1, (1,))
        agent = sarl.Agent(
            gymnasium.wrappers.TransformObservation(env, lambda o: o[:1], env.observation_space),
            sarl.TD0(features=tiles, step_size=0.1),
        )
        agent.observe(np.array([0.51]), 0, 1.0, np.array([0.0]), True)
        values = [agent.run().value([0.51 + shift]) for shift in (0, 0.05, -0.125, 0.25)]
        assert values == pytest.approx([1, 0.8, 0.5, 0])

    def test_fourier(self):
        run = taught(sarl.TD0(features=sarl.Fourier(2), step_size=0.5), [(1, 0, 2.0, 0, True)])
        assert run.weights == pytest.approx(np.cos(np.pi * np.arange(3) / 2))


def baird():
    P = np.zeros((7, 2, 7))
    P[:, 0, 6], P[:, 1, :6] = 1, 1 / 6
    Phi = np.column_stack([2 * np.eye(7), np.ones(7)])
    Phi[6, 6:] = 1, 2
    return sarl.MDP.from_arrays(P, np.zeros((7, 2)), gamma=0.99), Phi


def test_bairds_matrix_and_errors_are_the_published_ones():
    model, Phi = baird()
    target, behaviour = np.tile([1.0, 0], (7, 1)), np.tile([1 / 7, 6 / 7], (7, 1))
    equation = projected_equation(model, sparse.csr_array(Phi), 0.99, target, behaviour)
    eigenvalues = np.sort(np.linalg.eigvals(equation.A).real)
    assert eigenvalues == pytest.approx([-0.23925, -0.022178, 0, *[0.571429] * 5], abs=1e-5)
    initial = [1, 1, 1, 1, 1, 1, 10, 1]
    learner = sarl.TD0(target, explore=sarl.FixedPolicy(behaviour), features=Phi, initial=initial)
    first = sarl.train(model, learner.replace(step_size=1e-12), 1).history.iloc[0]
    assert [first["projected_error"], first["value_error"]] == pytest.approx([8.221408, 5.318432])


@pytest.mark.parametrize("time_limit", [None, 3])
@pytest.mark.parametrize("off_policy", [False, True])
@pytest.mark.parametrize("kind", [sarl.TDLambda, sarl.NStepTD])
def test_the_limit_solves_the_projected_equation(kind, off_policy, time_limit):
    (P, R), rng = dense_arrays(6, 2), np.random.default_rng(1)
    Phi, target = rng.normal(size=(6, 3)), rng.dirichlet([6, 6], 6)
    behaviour = np.full((6, 2), 0.5) if off_policy else target
    moves, follows = (np.einsum("sa,sat->st", policy, P) for policy in (target, behaviour))
    visits = [np.eye(6)[0] @ np.linalg.matrix_power(follows, t) for t in range(200)]
    counts = [0.8**k if kind is sarl.TDLambda else k < 4 for k in range(time_limit or 100)]
    weighted = sum(
        count
        * np.diag(sum(visits[: time_limit - k]) if time_limit else visits[-1])
        @ np.linalg.matrix_power(0.7 * moves, k)
        for k, count in enumerate(counts)
    )
    A, b = Phi.T @ weighted @ (Phi - 0.7 * moves @ Phi), Phi.T @ weighted @ (target * R).sum(axis=1)
    limit = np.linalg.solve(A, b)

    model = sarl.MDP.from_arrays(P, R, start=0, gamma=0.7, time_limit=time_limit)
    explore = sarl.FixedPolicy(behaviour) if off_policy else None
    learner = kind(target, explore=explore, features=Phi)
    runs = [sarl.train(model, learner, 100_000, seed=seed, checkpoints=1) for seed in range(12)]
    weights = np.array([run.weights for run in runs])
    assert runs[0].cells["exact"].tolist() == pytest.approx(limit)
    assert runs[0].history["delta_max"].iloc[-1] == pytest.approx(
        abs(runs[0].V - Phi @ limit).max()
    )
    assert (abs(weights.mean(axis=0) - limit) < 4 * weights.std(axis=0, ddof=1) / 12**0.5).all()


@kernel
def halved(agent, memory, step):
    agent.move_towards(step.state, step.action, step.reward / 2)


@pytest.mark.usefixtures("uncompiled")
def test_a_users_rule_takes_features_only_if_it_says_so():
    @settings
    class Silent(sarl.QLearning):
        rule = halved

    @settings
    class Declared(sarl.QLearning, WithFeatures):
        rule = halved

    with pytest.raises(sarl.InputError, match="WithFeatures"):
        Silent(features=PHI)
    run = taught(Declared(features=PHI, step_size=0.1), [(0, 1, 4.0, 1, False)])
    assert run.weights.tolist() == [[0, 0.2], [0, 0.4]]


@pytest.mark.parametrize(
    ("env", "make", "named"),
    [
        ("FrozenLake-v1", lambda: sarl.DynaQ(features=np.eye(16)), "features"),
        ("FrozenLake-v1", lambda: sarl.SARSA(features=np.eye(15)), r"\(16, d\)"),
        ("FrozenLake-v1", lambda: sarl.SARSA(features=[[np.nan]] * 16), "features"),
        ("FrozenLake-v1", lambda: sarl.SARSA(features=np.eye(16), initial=[1, 2]), "initial"),
        ("FrozenLake-v1", lambda: sarl.SARSA(features=np.eye(16), step_size="1/n(s)"), "step_size"),
        ("FrozenLake-v1", lambda: sarl.SARSA(features=lambda s: [1] * (s + 1)), "lambda"),
        ("FrozenLake-v1", lambda: sarl.SARSA(features="tiles", explore=sarl.Novelty()), "novelty"),
        ("MountainCar-v0", lambda: sarl.SARSA(features=np.eye(16)), "function"),
        ("MountainCar-v0", lambda: sarl.SARSA(explore=sarl.EpsilonGreedy("1/n")), "epsilon"),
        ("MountainCar-v0", lambda: sarl.SARSA(features=sarl.Tiles(tiles=[2, 3, 4])), "tiles"),
        ("MountainCar-v0", sarl.DynaQ, "Binned"),
    ],
)
def test_what_cannot_take_features_is_refused(env, make, named):
    with pytest.raises(sarl.InputError, match=named):
        sarl.train(env, make(), 10)


@pytest.mark.usefixtures("uncompiled")
def test_a_state_that_was_only_arrived_in_has_the_first_step():
    learner = sarl.TDC(gamma=0.5, step_size="0.5/n(s)", second_step=1)
    run = taught(learner, [(0, 0, 2.0, 0, False), (0, 0, 2.0, 1, False)])
    assert run.V[1] == -0.5 * 0.5 * 2  # −α·γ·v(0), where v(0) is the first TD error
