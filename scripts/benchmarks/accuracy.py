"""Accuracy, and the peers.

γ = 0.99, and Δ is the max-norm error over the reachable cells, as the median of 20 seeds. Solving
the model counted from a run's own transitions is the floor for a learner with no model. Peers train
through `env.step`: bettermdptools with its defaults, and table-rl, which has none, with α = 0.1 and
ε = 0.3. They get five seeds.
"""

import json
import subprocess
from functools import partial
from pathlib import Path

import numpy as np

import sarl
from benchmarks.table import Header, python_with, seconds
from sarl.gym.make import make_env
from sarl.training.run import data_of

HARD = {
    "FrozenLake": ("FrozenLake", {}),
    "FrozenLake 8×8": ("FrozenLake8x8", {}),
    "slippery CliffWalking": ("CliffWalking", {"is_slippery": True}),
}
STEPS = 233_000  # about what bettermdptools takes


def beside_the_floor(model, learner):
    """Return the Δ of the learner, and of the model counted from its steps."""
    errors = []
    for seed in range(20):
        run = sarl.train(model, learner, seed=seed, checkpoints=1, count_transitions=True)
        solved = sarl.solve(data_of(run).counts[-1].model(*run.Q.shape)).Q
        tables = run.Q, np.where(np.isfinite(solved), solved, 0)
        errors.append([np.abs(Q - data_of(run).exact)[model.reachable()].max() for Q in tables])
    return [f"{error:.2g}" for error in np.median(errors, axis=0)]


def peer(module, seeds, lake):
    """Return the peer's version, Δ, steps and steps a second, or None."""
    if not (python := python_with(module)):
        return None
    command = [python, "-P", Path(__file__).with_name("peers.py"), module, str(STEPS), str(seeds)]
    printed = subprocess.run(command, capture_output=True, check=True).stdout
    result, exact = json.loads(printed.splitlines()[-1]), sarl.solve(lake).Q
    figures = [
        (
            np.abs(run["Q"] - exact)[lake.reachable()].max(),
            run["steps"],
            run["steps"] / run["seconds"],
        )
        for run in result["runs"]
    ]
    return result["version"], *np.median(figures, axis=0)


def peers(lake):
    runs = (sarl.train(lake, steps=STEPS, seed=seed) for seed in range(20))
    learned = np.median([run.history["delta_max"].iloc[-1] for run in runs])
    [taken] = seconds(partial(sarl.train, "FrozenLake-v1", steps=STEPS))
    yield Header(["Q-learning on FrozenLake", "steps", "Δ", "steps a second"])
    yield "sarl, with no flags", f"{STEPS:,}", f"{learned:.3f}", f"{STEPS / taken:,.0f}"
    for name in ("bettermdptools", "table-rl"):
        if found := peer(name.replace("-", "_"), 5, lake):
            version, delta, steps, rate = found
            yield f"{name} {version}", f"{steps:,.0f}", f"{delta:.3f}", f"{rate:,.0f}"


def rows():
    models = {name: sarl.MDP.from_env(make_env(*made)) for name, made in HARD.items()}
    yield Header(["Δ after 10⁶ steps", "default Q-learning", "the floor"])
    yield from ((name, *beside_the_floor(model, None)) for name, model in models.items())
    yield from peers(models["FrozenLake"])
