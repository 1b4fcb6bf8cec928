"""Many seeds.

A study runs 8 seeds of 10⁷ steps with two workers, as one whole `compare` call.

A cluster's cost per task is that of 300 tasks of one step each, on a scheduler and one worker on
loopback. No network and no large cluster was measured. The large one is simulated: sarl's own
dispatcher hands out a million runs on a virtual clock, where the client pays that cost for each
task, and its measured time to unpack each run.
"""

import statistics
from functools import partial
from unittest import mock

import sarl
from benchmarks import in_c
from benchmarks.large_cluster import busy_threads
from benchmarks.plain import plain_q_learning
from benchmarks.table import Header, rounded, seconds
from sarl.gym.make import make_env
from sarl.study.workers import Dispatcher

LAKE = "FrozenLake-v1"


def rows():
    return [*_two_cores(), Header(["on FrozenLake", "measured"]), *_short_runs(), *_cluster()]


def _two_cores():
    ratios = []
    for env in (LAKE, "FrozenLake8x8-v1", make_env("Taxi").spec.id):
        study = partial(sarl.compare, env, seeds=8, steps=10**7, workers=2)
        *ours, plain = seconds(
            partial(study, {"ε-greedy": in_c.LEARNER}),
            study,
            partial(plain_q_learning, env, 60_000),
            repeats=3,
        )
        ratios.append([(8 * 10**7 / taken) / (60_000 / plain) for taken in ours])
    what = "two cores, times the plain loop's speed"
    yield Header([what, "FrozenLake 4×4", "8×8", "Taxi", "geometric mean"])
    for name, each in zip(("ε-greedy", "default"), zip(*ratios, strict=True), strict=True):
        yield f"{name} Q-learning", *map(rounded, [*each, statistics.geometric_mean(each)])


def _short_runs():
    many = partial(sarl.compare, LAKE, seeds=200, steps=10_000)
    bare, logged = seconds(partial(many, checkpoints=1), many, repeats=3)
    yield "a study's run of 10,000 steps", f"{1000 * logged / 200:.1f} ms"
    yield "the same with `checkpoints=1`", f"{1000 * bare / 200:.1f} ms"


def _cluster():
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        return

    study = partial(sarl.compare, LAKE, seeds=300, steps=1)
    places = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **places) as cluster,
        Client(cluster, set_as_default=False) as client,
        mock.patch.object(Dispatcher, "_batch_size", return_value=1),
    ):
        there, here = seconds(partial(study, client=client), partial(study, workers=1), repeats=3)
    cost = (there - here) / 300
    yield "a task on a Dask cluster", f"{1000 * cost:.1f} ms"
    for name, steps in (("10⁶", 10**6), ("10⁷", 10**7)):
        busy = busy_threads(600, steps, cost)
        yield f"of 600 simulated threads, busy with runs of {name} steps", f"{busy:.0f}"
