"""Solving exactly.

The models are Garnets with 4 actions and 3 successors, at γ = 0.99. Each solver is asked for an
error of 10⁻⁶, and must agree with `solve` to twice that. QuantEcon's time is the least among its
methods. Up to 1,000 states `solve` starts in NumPy, which costs a millisecond or two and spares
the compiling. For scale, a fresh process builds a model from its columns, solves it and trains on
it.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import sarl
from benchmarks.table import Header, python_with, seconds

GAMMA, TOLERANCE, ACTIONS, OUTCOMES = 0.99, 1e-6, 4, 3

_QUANTECON = """
import json, sys, time
import numpy as np, scipy.sparse
from quantecon.markov import DiscreteDP
model, gamma, tolerance = np.load(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
S, A = model["R"].shape
P = scipy.sparse.csr_matrix((model["p"], model["after"], model["offsets"]), shape=(S * A, S))
dp = DiscreteDP(model["R"].ravel(), P, gamma, np.repeat(np.arange(S), A), np.tile(np.arange(A), S))
methods = [*({"method": "mpi", "k": k} for k in (5, 10, 20, 40)), {"method": "vi"}]
methods += [{"method": "pi"}] * (S <= 1000)  # its LU factors fill in
best = np.inf
for options in methods:
    times = []
    while len(times) < 6 and not (times and times[-1] > 20 * best):
        started = time.perf_counter()
        V = dp.solve(epsilon=2 * tolerance, max_iter=100_000, **options).v  # it promises epsilon/2
        times.append(time.perf_counter() - started)
    if abs(V - model["V"]).max() <= 2 * tolerance:
        best = min(best, *times)
print(json.dumps(best))
"""


def garnet_columns(n_states: int) -> tuple[np.ndarray, ...]:
    """Return the arguments of ``MDP.from_outcomes``."""
    rng, cells = np.random.default_rng(0), n_states * ACTIONS
    after = rng.integers(n_states, size=(cells, OUTCOMES), dtype=np.int32)
    while (repeated := (np.diff(np.sort(after), axis=1) == 0).any(axis=1)).any():
        after[repeated] = rng.integers(n_states, size=(repeated.sum(), OUTCOMES))
    p = np.diff(np.sort(rng.random((cells, OUTCOMES - 1))), axis=1, prepend=0, append=1)
    state, action = np.divmod(np.arange(cells, dtype=np.int32).repeat(OUTCOMES), ACTIONS)
    return state, action, after.ravel(), p.ravel(), rng.random(cells).repeat(OUTCOMES)


def rows():
    yield Header(["states", "`solve`", "QuantEcon", "MDPSolver, one core"])
    for n_states in (1_000, 10_000, 100_000):
        mdp = sarl.MDP.from_outcomes(*garnet_columns(n_states))
        (ours,) = seconds(partial(sarl.solve, mdp, GAMMA, tolerance=TOLERANCE))
        times = ours, _quantecon(mdp), _mdpsolver(mdp)
        yield f"{n_states:,}", *(f"{1e3 * t:,.1f} ms" if t else "not installed" for t in times)
    yield Header(["states", "build", "`solve`", "`train`, 10⁶ steps", "peak memory"])
    code = f"import sys; sys.path[:0] = {sys.path!r}; import {__name__} as b; b.work_through({{}})"
    for n_states in (10**5, 10**6):
        *times, peak = _result_of(sys.executable, "-c", code.format(n_states))
        memory = f"{peak / 1e9:.1f} GB" if peak else "unknown"
        yield f"{n_states:,}", *(f"{taken:.2g} s" for taken in times), memory


def _quantecon(mdp: sarl.MDP) -> float | None:
    if not (python := python_with("quantecon")):
        return None
    arrays = {"p": mdp.probability, "after": mdp.next_state, "offsets": mdp.offsets}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.npz")
        np.savez(path, R=mdp.expected_reward, V=sarl.solve(mdp, GAMMA).V, **arrays)
        return _result_of(python, "-c", _QUANTECON, str(path), str(GAMMA), str(TOLERANCE))


def _mdpsolver(mdp: sarl.MDP) -> float | None:
    try:
        import mdpsolver
    except ImportError:
        return None
    shape = mdp.n_states, ACTIONS, OUTCOMES
    lists = {
        "rewards": mdp.expected_reward.tolist(),
        "tranMatProbs": mdp.probability.reshape(shape).tolist(),
        "tranMatColumns": mdp.next_state.reshape(shape).tolist(),
    }
    times = []
    for _ in range(3):  # a new model each time, or it would start from its last answer
        peer = mdpsolver.model()
        peer.mdp(discount=GAMMA, **lists)
        started = time.perf_counter()
        peer.solve(tolerance=TOLERANCE, parIterLim=10, parallel=False)
        times.append(time.perf_counter() - started)
    assert np.abs(peer.getValueVector() - sarl.solve(mdp, GAMMA).V).max() <= 2 * TOLERANCE
    return min(times)


def work_through(n_states: int) -> None:
    """Build, solve and train in this process, and print what it took."""
    warnings.simplefilter("ignore", sarl.Notice)  # that the log is thinned
    warm_up = sarl.MDP.from_outcomes(*garnet_columns(1_000))
    sarl.train(warm_up, sarl.QLearning(), steps=1_000, seed=0)
    columns = garnet_columns(n_states)
    (build,) = seconds(lambda: sarl.MDP.from_outcomes(*columns), repeats=3)
    mdp, columns = sarl.MDP.from_outcomes(*columns), ()
    started = time.perf_counter()
    sarl.solve(mdp, GAMMA)
    solved = time.perf_counter()
    sarl.train(mdp, sarl.QLearning(), steps=10**6, seed=0)
    print(json.dumps([build, solved - started, time.perf_counter() - solved, _peak_bytes()]))


def _peak_bytes() -> int:
    if (status := Path("/proc/self/status")).exists():  # there, getrusage counts the parent's too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return 0
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _result_of(*command: str) -> object:
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
