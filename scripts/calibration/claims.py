"""Is what the verdict says true? Proofs, "converged" and hidden state."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import gymnasium
import numpy as np
from scipy.sparse import csgraph, csr_array

import sarl
from calibration.classes import TASKS
from calibration.models import hidden
from sarl.diagnostics.forecast import Convergence
from sarl.training.run import data_of
from sarl_envs.garnet import Garnet


def proofs(first):
    """A search for false claims.

    `scripts/false_claims.py` draws 3,000 awkward tasks of up to five states, with tables, games and
    features. Each trains for 80 steps with random settings, and its claims are checked by graph
    search or dense algebra.
    """
    script = Path(__file__).parents[1] / "false_claims.py"
    command = [sys.executable, script, "3000", "--first", str(1000 * first)]
    plain = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    output = subprocess.run(command, stdout=subprocess.PIPE, env=plain).stdout
    print(output.decode())
    tally = Counter()
    for key, count in json.loads(output).items():
        tally[key.split()[0], key.split()[-1]] += count
    yield "claims called", "confirmed", "false", "the check cannot tell"
    for basis in ("proved", "measured"):
        yield basis, *(f"{tally[basis, answer]:,}" for answer in ("True", "False", "None"))


def garnet(rng):
    size = int(rng.choice([10, 30, 100, 2000], p=[0.4, 0.3, 0.2, 0.1]))
    return Garnet(size, 3, int(rng.choice([1, 3, 8])), seed=int(rng.integers(10**6))).model


def pits(rng):
    """A grid with a prize in the far corner, and pits that cost up to 10,000 and send one back."""
    side, slip, cost = rng.integers(3, 12), rng.choice([0, 0, 0.05]), 10.0 ** rng.integers(1, 5)
    is_pit, last = rng.random(side**2) < 0.1, side**2 - 1
    is_pit[[0, last]] = False
    rows, moves = [], ((0, 1), (1, 0), (0, -1), (-1, 0))
    for state, action, taken in np.ndindex(side**2, 4, 4):
        row, column = np.clip(np.add(divmod(state, side), moves[taken]), 0, side - 1)
        after, chance = row * side + column, slip / 4 + (1 - slip) * (taken == action)
        reward = -cost if is_pit[after] else 10 if after == last else -0.1
        rows.append((state, action, 0 if is_pit[after] else after, chance, reward, after == last))
    return sarl.MDP.from_outcomes(*zip(*rows, strict=True), start=0, time_limit=20 * int(side))


def ring(rng):
    """A ring that never ends, where one action of three has a large and noisy penalty."""
    size = int(rng.integers(2, 30))
    state, action = np.divmod(np.arange(3 * size), 3)
    reward = np.where(action == 2, -(10.0 ** rng.integers(1, 6)), rng.random(3 * size))
    noise = np.abs(reward) * rng.choice([0, 0.05, 0.3])
    after = (state + 1 + action) % size
    return sarl.MDP.from_outcomes(state, action, after, 0 * after + 1, reward, reward_sd=noise)


def toy_text(rng):
    names = "FrozenLake-v1", "CliffWalking-v1", "sarl/WindyGrid-v0", "sarl/Gridworld-v0"
    return sarl.MDP.from_env(gymnasium.make(f"sarl_envs:{rng.choice(names)}"))


FAMILIES = garnet, pits, ring, toy_text


def true_values(model, gamma):
    """Return V* by value iteration, the reachable states, and the size on the best path."""
    shape = model.available.size, model.n_states
    onward = csr_array(
        (model.probability * ~model.terminated, (model.outcome_cells, model.next_state)), shape
    )
    V = np.zeros(model.n_states)
    for _ in range(int(25 / (1 - gamma))):
        Q = model.expected_reward + gamma * (onward @ V).reshape(model.available.shape)
        V = np.where(model.available, Q, -np.inf).max(axis=1)
    best = onward[np.arange(model.n_states) * model.n_actions + Q.argmax(axis=1)]
    best.eliminate_zeros()
    met = np.isfinite(csgraph.dijkstra(best, indices=np.flatnonzero(model.start), min_only=True))
    return V, model.reachable().any(axis=1), np.abs(V[met]).max()


def converged(first):
    """The word "converged".

    Q-learning makes 168 runs of up to 10⁶ steps, on Garnets, grids with pits, rings with a penalty
    and toy text. The word is false if a state's value is off by over 2% of the value scale. With
    the model hidden, only the states that the run has seen count.
    """
    yield "model", "said", "false"
    tally = Counter()
    for number, make in enumerate(FAMILIES):
        for case in range(42):
            rng = np.random.default_rng([first, number, case])
            model, gamma = make(rng), float(rng.choice([0.5, 0.8, 0.9, 0.99]))
            step = str(rng.choice(["1/n^0.7", "10/(9+n)", "0.1", "1/n"])) if case % 2 else None
            learner = sarl.QLearning(gamma=gamma, **({"step_size": step} if step else {}))
            steps = (10**6, 10**5, 30_000)[case % 3]
            run = sarl.train(
                model, learner, steps, seed=first + case, count_transitions=True, checkpoints=2
            )
            V, reachable, size = true_values(model, gamma)
            seen = data_of(run).arrays["agent.visits"] > 0
            for knows, judged, states in ((True, run, reachable), (False, hidden(run), seen)):
                right = bool(np.abs(run.V - V)[states].max() <= 0.02 * size)
                said = Convergence(data_of(judged), budget=0).status == "converged"
                tally[knows, "said"] += said
                tally[knows, "false"] += said and not right
    for knows, name in ((True, "known"), (False, "hidden")):
        yield name, str(tally[knows, "said"]), str(tally[knows, "false"])


def hidden_state(first):
    """Hidden state.

    Ten plain classes, each in two sizes, train live with the defaults for 50,000 steps. The
    tests were developed on other classes, but for one that was added after two misses here.
    """
    yield "the observation shows", "runs", "`not-markov`", "`non-stationary`"
    for hides, sizes in ((True, (4, 7)), (False, (3, 6))):
        found = Counter()
        for task in TASKS:
            for size in sizes:
                run = sarl.train(task(size, hides), steps=50_000, seed=first + size)
                misfit = Convergence(data_of(run)).evidence.misfit
                found[misfit and misfit.code] += 1
                if os.environ.get("SARL_AUDIT_CASES"):
                    print(task.__name__, size, hides, misfit, flush=True)
        counts = found.total(), found["not-markov"], found["non-stationary"]
        yield "part of the state" if hides else "the whole state", *map(str, counts)
