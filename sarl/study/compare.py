"""Running a study."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from joblib import cpu_count
from numpy.typing import ArrayLike

from sarl.files.text import FilePath
from sarl.mdp.model import MDP
from sarl.study import axes
from sarl.study.job import EnvOptions, Job, RunResult, RunResults, factories
from sarl.study.plan import StudyPlan, job_of, options_of, plan_of
from sarl.study.result import Study
from sarl.study.store import Store
from sarl.study.workers import MAX_WORKERS, Dispatcher, LocalPool, Pool, checked_workers
from sarl.support.errors import notify, quietly
from sarl.support.progress import deferred_interrupt, progress_bar, unless_terminated
from sarl.training.checkpoints import Metrics, Monitor
from sarl.training.fitting import DEFAULT_ON_FEATURES
from sarl.training.loop import Budget

if TYPE_CHECKING:
    from distributed import Client


def compare(
    envs: object,
    learners: object = None,
    step_sizes: object = None,
    *,
    sweep: Mapping[str, object] | None = None,
    seeds: int | Iterable[int] = 10,
    steps: int | None = None,
    episodes: int | None = None,
    checkpoints: int | Sequence[int] | None = None,
    engine: str = "auto",
    sampling: str = "trajectory",
    model: MDP | str | None = None,
    action_masks: bool | None = None,
    time_limit: int | None = None,
    levels: ArrayLike | None = None,
    info: Sequence[str] = (),
    evaluate: int | None = None,
    metrics: Metrics | None = None,
    out: FilePath | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
    progress: bool = False,
) -> Study:
    """Train every learner with every step size on every environment, under every seed.

    Each run is the one that `sarl.train` gives for that seed, wherever it is run. ``envs``,
    ``learners``, ``step_sizes`` and each entry of ``sweep`` take one value, a list, or a dict whose
    keys are the labels to show.

    Args:
        envs: whatever `sarl.train` takes, or a function that makes an Env.
        learners: learners or their names; by default Q-learning, or SARSA(λ) if features are
            swept or all the observations are continuous.
        step_sizes: schedules; by default each learner's own.
        sweep: values for other parameters of the learners or their explorers, such as
            ``{"epsilon": [0.05, 0.2], "gamma": 0.9}``. A learner that lacks one is run without.
        seeds: how many, counted from 0, or a list of them. All settings share them.
        steps, episodes: each run's budget; one of the two, by default 10⁶ steps.
        checkpoints: as in `sarl.train`. With ``episodes``, by default 100, evenly spaced.
        engine, sampling, model, action_masks, time_limit, levels: as in `sarl.train`.
        info: keys of each episode's last info. Each is a metric, averaged as "reward" is.
        evaluate: with no model to give the metric "greedy_return", play so many episodes at each
            checkpoint.
        metrics: your own measures, as ``{"name": function}``; see `sarl.train`. A function with a
            parameter ``memory`` also gets the rule's memory.
        out: a folder that gets each run as it finishes, and the tables at the end. Runs that it
            holds already are not repeated, unless they failed or anything about them has changed.
        workers: how many cores to use; by default all. With 1, all runs are in the calling thread.
        client: a Dask client, or the address of a scheduler that you trust, to run there instead.
        progress: show a bar on standard error.

    A run that fails goes into ``failures``, and the others go on. Ctrl-C returns the runs that
    have finished. Both give a notice. SIGTERM stops as Ctrl-C does, and then ends the program.

    >>> import sarl
    >>> study = sarl.compare("FrozenLake-v1", step_sizes=["1/n", "1/n^0.6"], seeds=8, steps=200_000)
    >>> study.summary().sort_values("mean")["step_size"].tolist()
    ['1/n^0.6', '1/n']
    """
    budget = Budget(steps, episodes, progress=progress, monitor=Monitor(evaluate, metrics=metrics))
    listed = axes.seeds_of(seeds)
    options = options_of(budget, checkpoints, engine, sampling, info)
    workers = checked_workers(workers, client)
    store = None if out is None else Store(out)
    env_options = EnvOptions(
        model=model, action_masks=action_masks, time_limit=time_limit, levels=levels
    )
    places = factories(envs, "live" if options.info else engine, env_options)
    continuous = all(factory.problem.continuous for _, factory in places)
    if learners is None and (continuous or (isinstance(sweep, Mapping) and "features" in sweep)):
        learners = DEFAULT_ON_FEATURES
    variants = axes.variants(learners, step_sizes, sweep, len(places) * len(listed))
    plan = plan_of(places, variants, listed, options, budget, stored=store is not None)

    results: RunResults = {key: {} for key in plan.work}
    for key, found in store.read(plan.design).items() if store else ():
        results[key] = {s: run for s, run in found.items() if run.error is None and run.reusable}
    reused = sum(len(results[setting.key]) for setting in plan.design.settings)
    missing = {key: [seed for seed in listed if seed not in results[key]] for key in results}
    jobs = [
        job_of(plan, key, lacking, here=client is None)
        for key, lacking in missing.items()
        if lacking
    ]

    # Runs would repeat each other's notices, so the study gives each once, at the end.
    with (
        quietly(),
        deferred_interrupt() as halt,
        closing(pool_for(jobs, workers, client, halt)) as pool,
    ):
        if store:
            store.write_design(plan.design)
        unseen = _run_jobs(jobs, pool, plan, results, store, halt, budget.progress)
    study = Study(plan.design, results, reused, plan.work)
    if store:
        study.tabulation.write_tables(store.folder)
    if unseen:
        notify(
            f"some runs read {min(unseen)}, which sarl cannot check for changes beforehand, so "
            "they will not be reused; read it when the environment or the function is made"
        )
    for message in (*dict.fromkeys(pool.notices.values()), *study.notices):
        notify(message)
    return unless_terminated(study)


def pool_for(
    jobs: Sequence[Job], workers: int | None, client: "Client | str | None", halt: list[bool]
) -> Pool:
    """Return the cluster, or as many of this machine's cores as the jobs can use."""
    if client is not None and jobs:
        from sarl.study.dask import DaskPool

        return DaskPool(client, jobs)
    if workers is None:
        # Unlike os.cpu_count, it respects a container's quota and the process's affinity.
        workers = min(cpu_count(), MAX_WORKERS)
    return LocalPool(max(1, min(workers, sum(len(job.seeds) for job in jobs))), halt)


def _run_jobs(
    jobs: list[Job],
    pool: Pool,
    plan: StudyPlan,
    results: RunResults,
    store: Store | None,
    halt: list[bool],
    progress: bool,
) -> set[str]:
    """Fill in the results. Return the files that runs read, and that their keys do not cover."""
    unseen: set[str] = set()
    total, done = sum(len(job.seeds) for job in jobs), 0
    # KeyboardInterrupt comes from a second Ctrl-C, or from a signal handler of the program's own.
    with progress_bar(progress, "study", total, "runs") as show, suppress(KeyboardInterrupt):

        def keep(key: str, result: RunResult) -> None:
            nonlocal done
            if store:
                files = result.files or {}
                unseen.update(new := {files[d] for d in files.keys() - plan.files[key].keys()})
                store.write(key, result._replace(reusable=not new))
            results[key][result.seed], done = result, done + 1
            show(done)

        Dispatcher(jobs, pool, keep).run(halt)
    return unseen
