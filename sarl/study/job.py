"""One setting of a study, its environment and its runs. This is all that a worker executes."""

import copy
import functools
import os
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypedDict

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from sarl.extend.parts import Learner
from sarl.gym.adapt.adapt import has_methods, needs_adapting
from sarl.gym.adapt.seeding import spare
from sarl.gym.adapt.wrapper import Adapted
from sarl.gym.simulators.equivalents import CompiledEnv
from sarl.gym.sources import open_source
from sarl.mdp.model import MDP
from sarl.study.axes import distinct, entries
from sarl.study.inputs import Files, files_read
from sarl.support.errors import InputError, without_folders
from sarl.training import games
from sarl.training.checkpoints import Metrics, Monitor
from sarl.training.choice import compiled_env_for
from sarl.training.data import RunData
from sarl.training.history import CHECKPOINT
from sarl.training.loop import Budget, drive, ending_of, start, thinning_of
from sarl.training.options import Options
from sarl.training.problem import Problem, as_environment, limited, problem_of

FEATURE_METRICS = ("value_error", "projected_error")
OPTIONAL_METRICS = (*games.COLUMNS, *FEATURE_METRICS)
"""Those that only a game, or a run with features, has."""


class RunResult(NamedTuple):
    """A run's CHECKPOINT rows, or its error."""

    seed: int
    history: np.ndarray
    error: str | None = None
    traceback: str = ""
    notices: tuple[str, ...] = ()
    metrics: Mapping[str, np.ndarray] | None = None
    """The user's own measures, with a value for each row."""
    fixed_point: tuple[float, ...] = ()
    """A few random projections of the table that Δ is measured against, to tell two apart."""
    files: Files | None = None
    """The data files that it read. Only whether the key covers them is stored, as ``reusable``."""
    reusable: bool = True
    seconds: float = 0.0
    """It sizes the batches, and is not stored."""


class Setting(NamedTuple):
    """An environment and a learner, to be run under every seed."""

    key: str
    """The fingerprint of all that its results depend on, but for the seed."""
    labels: Mapping[str, object]
    learner: str
    """The learner's repr."""


class Design(NamedTuple):
    """What was asked for."""

    settings: list[Setting]
    seeds: list[int]
    unit: str
    """"step" or "episode": what the budget and the checkpoints count."""
    budget: int
    software: dict[str, str]
    metrics: Sequence[str] = ()
    """The names of the user's own."""


RunResults = dict[str, dict[int, RunResult]]
"""By the setting's key, and then by seed."""


def failure(seed: int, error: str) -> RunResult:
    """Return the record of a run that failed."""
    return RunResult(seed, np.zeros(0, CHECKPOINT), without_folders(error))


class EnvOptions(TypedDict, total=False):
    """The arguments of `sarl.train` that say how to take the environment."""

    model: MDP | str | None
    action_masks: bool | None
    time_limit: int | None
    levels: ArrayLike | None


@dataclass(frozen=True, eq=False)
class EnvFactory:
    """A problem, and where its model is not enough, a way to make an untouched environment."""

    problem: Problem
    make: Callable[[], gymnasium.Env] | None
    identity: object
    """All of it that a result depends on."""
    simulated: bool = False
    """Whether the environment has a compiled equivalent."""

    def fresh(self) -> Problem:
        """Return the problem, with an untouched environment if it needs one."""
        return self.problem if self.make is None else replace(self.problem, env=self.make())

    @contextmanager
    def opened(self) -> Iterator[Problem]:
        """Yield a fresh problem, and close its environment afterwards."""
        problem = self.fresh()
        try:
            yield problem
        finally:
            if problem.env is not None:
                problem.env.close()


def factories(envs: object, engine: str, options: EnvOptions) -> list[tuple[str, EnvFactory]]:
    """Return each id, path, Env, function that makes an Env, MDP or log, with its label."""
    pairs = entries("envs", envs)
    found = [factory_of(source, engine, options) for _, source in pairs]
    labels = [
        label or factory.problem.name for (label, _), factory in zip(pairs, found, strict=True)
    ]
    labels = [without_folders(label) for label in labels]
    return list(zip(distinct("envs", labels, [source for _, source in pairs]), found, strict=True))


def factory_of(given: object, engine: str, options: EnvOptions) -> EnvFactory:
    """Return the EnvFactory of one of them."""
    source = given
    remake: Callable[[], object] | None = None
    if isinstance(given, str | os.PathLike):
        source = open_source(given)
        remake = functools.partial(open_source, given)
        if spec := getattr(source, "spec", None):
            remake = functools.partial(gymnasium.make, spec)
    elif isinstance(given, type) and not issubclass(given, gymnasium.Env):
        remake = given
    elif callable(given) and (isinstance(given, type) or not has_methods(given)):
        try:
            source, remake = given(), given
        except Exception as error:
            raise InputError(
                f"calling {given!r} failed with {error!r}; it must take nothing, and return an Env"
            ) from error
        if needs_adapting(source):
            source = given  # to be made again, with repeatable draws
    model, masks = options.get("model"), options.get("action_masks")
    full = problem_of(source, model, masks, levels=options.get("levels"))
    full = limited(full, options.get("time_limit"))
    problem, env = replace(full, env=None), full.env
    identity = (problem.log or problem.model, problem.masks, problem.time_limit, problem.levels)
    if problem.derived and engine != "live":
        problem = replace(problem, follows_model=True)
    if env is None or (problem.follows_model and problem.reason is None and engine != "live"):
        return EnvFactory(problem, None, identity)
    if isinstance(env, Adapted) and (unused := spare(env)) is not None:
        state = (*identity, unused.inner, unused.overrides)
        return EnvFactory(problem, functools.partial(spare, unused), state)  # type: ignore[arg-type]
    try:
        original = copy.deepcopy(env)
    except Exception as error:
        if remake is None:
            raise InputError(
                f"each run needs its own {problem.name}, and it cannot be copied ({error}); give "
                "a function that makes it"
            ) from error
        make = functools.partial(_remade, remake, isinstance(env, Adapted), problem.levels)
        return EnvFactory(problem, make, (*identity, remake, type(env.unwrapped)))
    simulated = engine != "live" and isinstance(compiled_env_for(full), CompiledEnv)
    return EnvFactory(
        problem, functools.partial(copy.deepcopy, original), (*identity, original), simulated
    )


def _remade(remake: Callable[[], object], adapted: bool, levels: object) -> gymnasium.Env:
    return as_environment(remake if adapted else remake(), levels)


class Experiment(Protocol):
    """What a worker does with an environment and a seed."""

    def result(self, factory: EnvFactory, seed: int, halt: Sequence[bool]) -> RunResult | None:
        """Return what came of it, or None if ``halt`` got an entry first."""


class RunSpec(NamedTuple):
    """An Experiment: a study's run, but for its environment and its seed."""

    learner: Learner
    options: Options
    steps: int | None
    episodes: int | None
    evaluate: int | None = None
    metrics: Metrics | None = None
    stored: bool = False
    """Whether the result may be reused, so that it matters which files it read."""

    def run(self, problem: Problem, seed: int, halt: Sequence[bool] = ()) -> RunData:
        """Train on the problem."""
        session = start(problem, self.learner, replace(self.options, seed=seed))
        monitor = Monitor(self.evaluate, metrics=self.metrics)
        budget = Budget(self.steps, self.episodes, monitor=monitor, halt=halt)
        return drive(session, budget)

    def result(self, factory: EnvFactory, seed: int, halt: Sequence[bool]) -> RunResult | None:
        with files_read() if self.stored else nullcontext() as files, factory.opened() as problem:
            run = self.run(problem, seed, halt)
        if run.stop_reason == "interrupted":
            if halt:
                return None
            raise KeyboardInterrupt
        # A study keeps neither episodes nor cells, so it is no news that they were thinned.
        notices = [notice for notice in run.notices if notice not in thinning_of(run)]
        if ending := ending_of(run):
            return failure(seed, ending)
        if run.reason is not None:
            # The fix that follows the fact names an argument that only `train` has.
            notices.append(f"there is no exact reference: {run.reason.partition('; if ')[0]}")
        steps = run.checkpoints["step"].tolist()
        return RunResult(
            seed,
            run.checkpoints,
            notices=tuple(map(without_folders, notices)),
            metrics={
                name: np.array([by_step.get(step, np.nan) for step in steps])
                for name, by_step in run.log.metrics.items()
            }
            | _info_means(run),
            fixed_point=() if run.exact is None else _projections(run.exact),
            files=files,
        )


def info_metric(key: str) -> str:
    """Return the name of the metric that averages this key of each episode's last info."""
    return f"info_{key}" if key in ("env", "seed", "reward", *(CHECKPOINT.names or ())) else key


def _info_means(run: RunData) -> dict[str, np.ndarray]:
    """Return each key's mean over the episodes that ended since the previous checkpoint."""
    means, ends = {}, run.checkpoints["episode"]
    for i, key in enumerate(run.options.info):
        values = run.arrays["episodes.info"][:, i]
        known = np.flatnonzero(~np.isnan(values))
        rows = np.searchsorted(ends, 1 + run.episode_stride * known)
        totals, counts = (
            np.bincount(rows, weights, len(ends)) for weights in (values[known], None)
        )
        means[info_metric(key)] = totals / np.where(counts, counts, np.nan)
    return means


def _projections(table: np.ndarray) -> tuple[float, ...]:
    values = np.where(np.isfinite(table), table, 0.0).ravel()
    return tuple((np.random.default_rng(0).normal(size=(3, len(values))) @ values).tolist())


@dataclass(frozen=True, eq=False)
class Job:
    """The seeds that a setting still lacks."""

    key: str
    factory: EnvFactory
    experiment: Experiment
    seeds: Sequence[int]
    live: bool


def run_seeds(
    factory: EnvFactory, experiment: Experiment, seeds: Sequence[int], halt: Sequence[bool] = ()
) -> list[RunResult]:
    """Return the result of each seed, or of those that finished before ``halt`` got an entry."""
    results = []
    for seed in seeds:
        started = time.perf_counter()
        try:
            if (result := experiment.result(factory, seed, halt)) is None:
                break
        except (Exception, SystemExit) as error:
            refused = isinstance(error, InputError)
            message = str(error) if refused else f"{type(error).__name__}: {error}"
            result = failure(seed, message)._replace(traceback=traceback.format_exc())
        results.append(result._replace(seconds=time.perf_counter() - started))
    return results
