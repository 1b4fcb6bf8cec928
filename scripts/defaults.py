"""Measure the default learner on a suite of tasks.

    python scripts/defaults.py --log defaults.log          # a few minutes
    python scripts/defaults.py --log defaults.log --show   # the tables of what the log holds

A policy's shortfall is V* − V^π at the start, over |V*| there; where that is 0, over the largest
|Q*|. The error is the largest |Q − Q*| of a reachable cell, over the largest |Q*|. Each is the
median of five seeds. A live class trains live, and is judged by the model that is derived from it.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from suite.tasks import DESIGN, HELD_OUT

import sarl
from sarl.solvers.solve import start_values

HALVES = {"design": DESIGN, "held-out": HELD_OUT}
SEEDS, SHORT, LONG = range(5), 100_000, 1_000_000
EXACT = 1e-4
"""An error below this counts as this, or exact tables would decide the geometric mean."""


def model_of(make):
    if isinstance(make, type):
        return sarl.derive(make)
    return sarl.train(make(), steps=1).model


def table_on(model, run):
    """Return the run's Q in the model's rows. A state that it never met has its initial 0."""
    if run.model is not None:
        return run.Q
    rows = dict(zip(run.state_labels, run.Q, strict=True))
    labels = model.state_labels or range(model.n_states)
    return np.array([rows.get(label, np.zeros(model.n_actions)) for label in labels])


def judged(model, best, Q):
    """Return the greedy policy's shortfall, and the table's error."""
    cells, starts = model.reachable(), model.start > 0
    largest, possible = np.abs(best.Q[cells]).max(), model.start[starts] @ best.V[starts]
    value = start_values(model, Q.argmax(axis=1)[None], best.gamma)[0]
    scale = abs(possible) if abs(possible) > 1e-9 * largest else largest
    return (possible - value) / scale, np.abs(Q[cells] - best.Q[cells]).max() / largest


def measure(make, gamma):
    """Return, for each seed, `judged` after the short run and then after the long one."""
    model = model_of(make)
    best, results = sarl.solve(model, gamma), []
    for seed in SEEDS:
        runs = (
            sarl.train(make(), sarl.QLearning(gamma=gamma), steps, seed=seed, checkpoints=1)
            for steps in (SHORT, LONG)
        )
        results.append([x for run in runs for x in judged(model, best, table_on(model, run))])
    return results


def show(log, half):
    medians = {row["task"]: np.median(row["seeds"], axis=0) for row in log}
    if not (tasks := [task for task in HALVES[half] if task in medians]):
        return
    print(f"\n| {half} | shortfall at 10⁵ | error at 10⁵ | shortfall at 10⁶ | error at 10⁶ |")
    for task in tasks:
        print(f"| {task} | {' | '.join(f'{abs(share):.2%}' for share in medians[task])} |")
    short, long = np.array([medians[task] for task in tasks]).T.reshape(2, 2, -1)
    for steps, (shortfall, error) in ((SHORT, short), (LONG, long)):
        print(
            f"after {steps:,} steps: {np.sum(shortfall <= 0.01)} of {len(tasks)} within 1%; "
            f"error {np.exp(np.log(np.maximum(error, EXACT)).mean()):.2%}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--log", type=Path, required=True, help="what it holds is not run again")
    parser.add_argument("--show", action="store_true", help="run nothing")
    parser.add_argument("--halves", nargs="+", choices=HALVES, default=list(HALVES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", sarl.Notice)
    options.log.touch()
    log = [json.loads(line) for line in options.log.read_text().splitlines()]
    done = {row["task"] for row in log}
    for half in [] if options.show else options.halves:
        for task, (make, gamma) in HALVES[half].items():
            if task not in done:
                log.append({"task": task, "seeds": measure(make, gamma)})
                with options.log.open("a") as file:
                    print(json.dumps(log[-1]), file=file)
    for half in options.halves:
        show(log, half)


if __name__ == "__main__":
    main()
