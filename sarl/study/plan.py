"""From a study's arguments to its settings. All bad input is found here, before any run."""

import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sarl.extend.parts import Learner
from sarl.study import axes
from sarl.study.inputs import EnvInputs, Files, probe
from sarl.study.job import FEATURE_METRICS, Design, EnvFactory, Job, RunSpec, Setting, info_metric
from sarl.study.software import VERSIONS, software
from sarl.support.digest import fingerprint
from sarl.support.errors import InputError, notify, without_folders
from sarl.training import games
from sarl.training.compiled import CompiledEngine
from sarl.training.fitting import fitted
from sarl.training.loop import Budget, start
from sarl.training.options import Options, spaced

MAX_ROWS = 100_000_000
"""The most checkpoints, over all runs."""

_EPISODE_CHECKPOINTS = 100
_INFO_EPISODES = 100_000  # of a run; past this its means are over every second episode, and so on


Work = dict[str, tuple[EnvFactory, RunSpec, str]]
"""By key, what to run, and how to name it in a message."""


class StudyPlan(NamedTuple):
    design: Design
    work: Work
    files: dict[str, Files]
    """By key, the data files that it covers."""


def options_of(
    budget: Budget,
    checkpoints: int | Sequence[int] | None,
    engine: str,
    sampling: str,
    info: Sequence[str] = (),
) -> Options:
    """Return the options that all runs share."""
    if budget.steps is not None and budget.episodes is not None:
        raise InputError("runs are compared at equal steps or at equal episodes; give only one")
    total = budget.steps or budget.episodes or 1
    if checkpoints is None and budget.episodes:
        evenly = np.linspace(0, total, min(total, _EPISODE_CHECKPOINTS) + 1)[1:]
        checkpoints = np.ceil(evenly).astype(np.int64).tolist()
    elif checkpoints is None:
        # One just before the end would leave the final reward hardly any episodes to average.
        steps, usual = [0], Options()
        while (due := usual.next_checkpoint(steps[-1], 0)[0]) <= total / 1.1:
            steps.append(due)
        checkpoints = steps[1:]
    unit = "episode" if budget.episodes else "step"
    # Only the history is kept, so the other logs get the least room that a run allows.
    rows = _INFO_EPISODES if info else 2
    return Options(0, engine, sampling, spaced(checkpoints, total), unit, rows, info=info)  # type: ignore[arg-type]


def plan_of(
    factories: Sequence[tuple[str, EnvFactory]],
    learners: Sequence[tuple[axes.Labels, Learner]],
    seeds: list[int],
    options: Options,
    budget: Budget,
    stored: bool,
) -> StudyPlan:
    """Cross the environments with the learners. Only results that are ``stored`` need true keys."""
    total = budget.steps or budget.episodes or 1
    rows = len(factories) * len(learners) * len(seeds) * (len(options.checkpoints or ()) + 1)
    if rows > MAX_ROWS:
        raise InputError(
            f"the history would have {rows:,} rows, past the limit of {MAX_ROWS:,}; ask for fewer "
            "checkpoints"
        )
    evaluate, metrics = budget.monitor.evaluate, dict(budget.monitor.metrics or {})
    names = [*metrics, *map(info_metric, options.info)]
    if any(factory.problem.is_game for _, factory in factories):
        names += [name for name in games.COLUMNS if name not in names]
    if any(learner.has_features for _, learner in learners):
        names += [name for name in FEATURE_METRICS if name not in names]
    for name, count in Counter(["env", "seed", "reward", *learners[0][0], *names]).items():
        if count > 1:
            raise InputError(f'a study has a column "{name}" already; give the metric another name')
    measures = evaluate, _key(metrics, "the metrics", stored) if metrics else None
    versions = software() if stored else VERSIONS
    shared = fingerprint((versions, options, total, measures))
    learner_keys = [_key(learner, str(labels["learner"]), stored) for labels, learner in learners]
    settings, work, files = [], {}, {}
    for name, factory in factories:
        is_called = stored and factory.make is not None and not factory.simulated
        inputs = probe(factory.fresh) if is_called else EnvInputs({})
        env_key = _key((factory.identity, sorted(inputs.files), inputs.steps), name, stored)
        for (labels, learner), learner_key in zip(learners, learner_keys, strict=True):
            # What the learner leaves to the problem is in the problem's key already.
            key = fingerprint((shared, env_key, learner_key))
            shown = without_folders(repr(fitted(learner, factory.problem)))
            settings.append(Setting(key, {"env": name, **labels}, shown))
            experiment = RunSpec(
                learner, options, budget.steps, budget.episodes, evaluate, metrics, stored
            )
            work[key] = factory, experiment, f"{labels['learner']} on {name}"
            files[key] = inputs.files
    design = Design(settings, seeds, options.checkpoint_unit, total, versions, names)
    return StudyPlan(design, work, files)


def job_of(plan: StudyPlan, key: str, seeds: list[int], here: bool) -> Job:
    """Set up one run as `train` would, so that a setting that cannot run is refused now."""
    factory, experiment, name = plan.work[key]
    problem = factory.fresh() if factory.simulated else factory.problem
    try:
        session = start(problem, experiment.learner, replace(experiment.options, seed=seeds[0]))
    except InputError as error:
        raise InputError(f"for {name}, {error}") from None
    live = session.options.engine == "live"
    if not live and here:
        # Compile in the main thread: once, and where Ctrl-C can stop it.
        CompiledEngine(session)
    return Job(key, factory, experiment, seeds, live)


def _key(value: object, name: str, stored: bool) -> str:
    if stored:
        try:
            return fingerprint(value)
        except Exception as error:  # a user's object may raise anything when asked for its state
            notify(
                f"a change to {name} could go unseen ({error}), so its stored runs are never "
                "reused; keep open files, locks and the like out of it"
            )
    return uuid.uuid4().hex
