"""From an environment to the best agent that a budget allows."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from sarl.gym.adapt.wrapper import holding_streams
from sarl.gym.binning import Binned
from sarl.mdp.changing import Changing
from sarl.mdp.model import MDP
from sarl.study.compare import pool_for
from sarl.study.job import EnvOptions, Job, RunResult
from sarl.study.tune.race import Race, RaceEntry
from sarl.study.tune.space import Hyperparameters, TaskProfile, profile_of
from sarl.study.workers import Dispatcher, Pool, checked_workers
from sarl.support import checks
from sarl.support.errors import InputError, notify, quietly
from sarl.support.progress import deferred_interrupt, progress_bar, unless_terminated
from sarl.training import games
from sarl.training.evaluate import evaluated
from sarl.training.options import Options
from sarl.training.problem import Problem
from sarl.training.returns import performance_of
from sarl.training.rollout import LONGEST, Player
from sarl.training.run import Run, data_of
from sarl.training.train import train

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

SET_ENV = "# First set env to the environment that was tuned."

_FEWEST_STEPS, _MOST_STEPS = 1000, 10**15

_FRESH_EPISODES = 20, 2000  # the fewest and the most
_FRESH_SHARE = 0.05  # of the budget
_FRESH_MOVES = 20_000  # of a game


class Tuned:
    """What `sarl.tune` found.

    Attributes:
        run: The winner, trained up to its best checkpoint.
        python: A script that trains it again, with the same table.
        greedy_return: Its return: exact, or over episodes that had no part in choosing it. In a
            game it is against a best reply, or with no model a random opponent, over both seats.
        greedy_return_error: The standard error of that, which is 0 where it is exact.
        interrupted: Whether Ctrl-C ended the search early.
    """

    def __init__(
        self,
        run: Run,
        python: str,
        entries: Sequence[RaceEntry],
        winner: RaceEntry,
        interrupted: bool,
    ) -> None:
        self.run, self.python, self.interrupted = run, python, interrupted
        last = data_of(run).log.last()
        self.greedy_return: float = last["greedy_return"]
        self.greedy_return_error: float = last["greedy_return_error"]
        self._performance = performance_of(data_of(run))
        self._opponent = ""
        if data_of(run).problem.is_game:
            self._score_game(winner.trial.exact)
        tried = [entry for entry in entries if entry.result is not None]
        tried.sort(key=lambda entry: (entry is winner, entry.round, entry.score()), reverse=True)
        unit = LONGEST if self._performance.per_step and not winner.trial.exact else 1
        self._rows = [_row(entry, unit) for entry in tried]

    def _score_game(self, exact: bool) -> None:
        run = data_of(self.run)
        if exact and run.model is not None:
            score = games.return_against_best(run.model, run.policy), 0.0
        else:
            # No trial has played with this seed.
            score = games.return_against_random(run.problem, run.policy, _FRESH_MOVES, 2**32)
        self.greedy_return, self.greedy_return_error = score
        self._performance = replace(self._performance, exact=exact, best=0.0 if exact else None)
        self._opponent = (
            f" against a {'best reply' if exact else 'random opponent'}, over both seats"
        )

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each trial: the winner, and then the latest round first, best first.

        The default learner's row has no settings. The returns here chose the winner, so the
        highest are flattered by luck.
        """
        import pandas as pd

        return pd.DataFrame(self._rows).astype({"best_step": "Int64", "lam": float})

    def __repr__(self) -> str:
        performance = self._performance
        what = "reward per step" if performance.per_step else "return"
        error = round(self.greedy_return_error, 12)  # equal returns leave a rounding error
        how = "(exact)" if performance.exact else f"± {error:.2g} on fresh episodes"
        lines = [
            f"The best of {len(self._rows):,} trials on {self.run.name} has a {what} of "
            f"{self.greedy_return:.4g} {how}{self._opponent}."
        ]
        if performance.best is not None:
            lines.append(f"The best possible is {performance.best:.4g}.")
        if performance.threshold is not None:
            lines.append(f"Gymnasium counts {performance.threshold:g} as solved.")
        lines += [
            "This script trains it again. It stops at the step where the policy was best.",
            "The return above is not discounted, whatever gamma the learner has.",
        ]
        return "\n".join([*lines, "", self.python.rstrip()])


def _row(entry: RaceEntry, unit: int) -> dict[str, object]:
    assert entry.result is not None
    choice, best = entry.trial.choice, entry.row
    returns = ("greedy_return", "greedy_return_error")
    return {
        "round": entry.round,
        "steps": entry.trial.steps,
        "best_step": None if best is None else int(best["step"]),
        **{name: math.nan if best is None else float(best[name]) / unit for name in returns},
        "learner": choice.learner().name,
        **{n: getattr(choice, n) for n in ("lam", "gamma", "step_size", "epsilon", "initial")},
        **({"tilings": tiles.tilings, "tiles": tiles.tiles} if (tiles := choice.features) else {}),
        **({"levels": choice.levels} if choice.levels else {}),
        "error": entry.result.error,
    }


def tune(
    env: object,
    steps: int | None = None,
    seed: int | None = 0,
    *,
    model: MDP | str | None = None,
    action_masks: bool | None = None,
    time_limit: int | None = None,
    levels: ArrayLike | None = None,
    info: Sequence[str] = (),
    workers: int | None = None,
    client: "Client | str | None" = None,
    progress: bool = False,
) -> Tuned:
    """Search for the settings that give the highest greedy return, and return the best agent.

    It races the default learner against other learners, step sizes, exploration, discounts, initial
    values and tiles. The result has the ``run``, its ``greedy_return`` and ``greedy_return_error``,
    a ``table`` of the trials, and the ``python`` that trains the winner again.

    In that table the winner's return is never below the default learner's, which with no ``steps``
    is trained for as long as `sarl.train` would. With a model both returns are exact.

    Args:
        env: whatever `sarl.train` takes. Continuous observations get tiles.
        steps: about how many steps the whole search may take, playing included. The default is
            meant to take a minute or less on two cores.
        seed: it fixes the answer, whatever the number of workers. None draws one.
        model, action_masks, time_limit: as in `sarl.train`.
        levels: those of a continuous action, as in `sarl.train`. By default they are searched.
        info: keys of each episode's last info, to log in the winner's run.
        workers: how many cores to use; by default all. With 1, all is in the calling thread.
        client: a Dask client, or the address of a scheduler that you trust, to run there instead.
        progress: show a bar on standard error.

    Ctrl-C ends the search and returns the best so far, with a notice.

    >>> import sarl
    >>> best = sarl.tune("CliffWalking", steps=5_000_000)
    >>> best.greedy_return, best.run.act(36)
    (-13.0, 0)
    """
    if steps is not None:
        steps = checks.whole("steps", steps, _FEWEST_STEPS, _MOST_STEPS)
    seed, workers = checks.seed(seed), checked_workers(workers, client)
    progress = checks.flag("progress", progress)
    options = EnvOptions(
        model=model, action_masks=action_masks, time_limit=time_limit, levels=levels
    )
    info = Options(0, info=info).info  # type: ignore[arg-type]
    if info and model == "derive":
        raise InputError("a derived model gives no info to log; drop one of the two")
    # Trials would repeat each other's notices. The winner's run keeps its own.
    with quietly():
        profile = profile_of(env, options)
        if isinstance(profile.factory.problem.model, Changing):
            raise InputError(
                f"{profile.factory.problem.name} changes as it is stepped, so no one policy "
                "is best; tune on one of its models, sarl.MDP.from_env(env).at(step)"
            )
        if info and profile.factory.problem.log is not None:
            raise InputError("a log gives no info; drop info")
        race = Race(profile, steps, seed)
        jobs = race.next_round()
        if client is None and not profile.live:
            _compile(race, profile)
        with deferred_interrupt() as halt, closing(pool_for(jobs, workers, client, halt)) as pool:
            _run_jobs(race, jobs, pool, halt, progress)
        winner = _winner(race, halt)
        with deferred_interrupt(ctrl_c=False):
            run = _trained(env, profile, winner, race.budget, options, info, progress)
        choice = winner.trial.choice
        used = {"levels": choice.levels or np.array(levels).tolist(), "info": list(info) or None}
        python = _script_of(
            env, profile.factory.problem, choice, run.steps, seed, {**options, **used}
        )
    for message in (*dict.fromkeys(pool.notices.values()), *_notices(race, run)):
        notify(message)
    if halt:
        notify("the search was interrupted, so this is the best so far")
    return unless_terminated(Tuned(run, python, race.entries, winner, bool(halt)))


def _compile(race: Race, profile: TaskProfile) -> None:
    """Compile each loop in the main thread: once, and where Ctrl-C can stop it."""
    trials = (entry.trial for entry in race.entries)
    for trial in {(t.choice.lam is None, t.choice.epsilon is None): t for t in trials}.values():
        trial._replace(steps=1).result(profile.factory, 0, ())


def _run_jobs(race: Race, jobs: list[Job], pool: Pool, halt: list[bool], progress: bool) -> None:
    total, done = race.default_steps + sum(field * steps for field, steps in race.rounds), 0
    with progress_bar(progress, "tuning", total, "steps") as show:

        def keep(key: str, result: RunResult) -> None:
            nonlocal done
            entry = race.entries[int(key)]
            entry.result, done = result, done + entry.trial.steps
            best = race.winner() if progress else None
            show(done, f"best return {best.score()[0]:.4g}" if best else "")

        # KeyboardInterrupt comes from a second Ctrl-C, or from a handler of the program's own.
        with suppress(KeyboardInterrupt):
            while jobs and not halt:
                Dispatcher(jobs, pool, keep).run(halt)
                jobs = [] if halt else race.next_round()
            return
        halt.append(True)


def _winner(race: Race, halt: list[bool]) -> RaceEntry:
    if (winner := race.winner()) is not None:
        return winner
    if halt:
        unless_terminated(None)
        raise KeyboardInterrupt
    raise InputError(f"every trial failed; the first: {_errors(race)[0]}")


def _trained(
    given: object,
    profile: TaskProfile,
    winner: RaceEntry,
    budget: int,
    options: EnvOptions,
    info: Sequence[str],
    progress: bool,
) -> Run:
    """Train the winner up to its best checkpoint, and score it on episodes of its own."""
    assert winner.result is not None
    trial, factory, steps = winner.trial, profile.factory, int(winner.result.history["step"][0])
    problem = trial.with_levels(factory.fresh())
    env = given if problem.env is None else problem
    seed, learner = winner.result.seed, trial.choice.learner()
    with holding_streams(problem.env):
        run = train(env, learner, steps, seed=seed, info=info, progress=progress, **options)
        if run.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if trial.exact or problem.is_game:
            return run
        length = Player(problem).time_limit or profile.episode_length
        episodes = int(np.clip(_FRESH_SHARE * budget / length, *_FRESH_EPISODES))
        return Run(evaluated(data_of(run), episodes))


def _errors(race: Race) -> list[str]:
    return [entry.result.error for entry in race.entries if entry.result and entry.result.error]


def _notices(race: Race, run: Run) -> list[str]:
    data, winner, said = data_of(run), race.winner(), []
    assert winner is not None
    assert winner.row is not None
    if errors := _errors(race):
        said.append(f"{len(errors):,} trials failed, as the table shows; the first: {errors[0]}")
    if any(data.checkpoints[-1][n] != winner.row[n] for n in ("episode", "finished_reward")):
        said.append(
            f"{run.name} did not repeat the winning trial from its seed, so the run has the "
            "winner's settings but another table; draw from self.np_random, or use sarl.adapt"
        )
    if not performance_of(data).saw_reward:
        said.append("the best run never saw a reward, so it has learnt nothing; give more steps")
    if data.problem.log is not None:
        said.append("returns are those of the log's own empirical model, which flatters them")
    return said


def _script_of(
    given: object,
    problem: Problem,
    choice: Hyperparameters,
    steps: int,
    seed: int,
    options: Mapping[str, object],
) -> str:
    """Return a script that leaves the run in ``run``. It needs ``env``, unless that has a name."""
    imports, lines, env = {"sarl"}, [], "env"
    recipe, name = problem.recipe, os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if name:
        env = repr(name)
    elif recipe and isinstance(given, gymnasium.Env) and not isinstance(given, Binned):
        imports.add("gymnasium")
        name, env = recipe["id"], f"gymnasium.make({_arguments(recipe['options'], recipe['id'])})"
    else:
        lines.append(SET_ENV)
    spec = gymnasium.registry.get(name)
    if spec and isinstance(spec.entry_point, str) and not spec.entry_point.startswith("gymnasium."):
        # Importing its package is what registers the id.
        imports.add(spec.entry_point.replace(":", ".").partition(".")[0])
    shown = {key: repr(value) for key, value in options.items() if value is not None}
    if isinstance(options.get("model"), MDP):
        lines.append("# First set model to the model that was given.")
        shown["model"] = "model"
    given_options = "".join(f", {key}={text}" for key, text in shown.items())
    settings = {name: getattr(choice, name) for name in ("gamma", "step_size", "initial", "lam")}
    lines += [
        f"learner = sarl.{type(choice.learner()).__name__}(",
        *(f"    {name}={value!r}," for name, value in settings.items() if value is not None),
        *[f"    explore=sarl.EpsilonGreedy({choice.epsilon!r}),"] * (choice.epsilon is not None),
        *[f"    features=sarl.{choice.features!r},"] * (choice.features is not None),
        ")",
        f"run = sarl.train({env}, learner, steps={steps:_}, seed={seed}{given_options})",
    ]
    return "\n".join([*(f"import {module}" for module in sorted(imports)), "", *lines, ""])


def _arguments(named: dict[str, object], *first: object) -> str:
    return ", ".join([*map(repr, first), *(f"{name}={value!r}" for name, value in named.items())])
