"""From an environment to the best agent that a budget allows."""

from contextlib import closing, suppress
from typing import TYPE_CHECKING

import numpy as np

from sarl.gym.adapters.adapted import holding_streams
from sarl.mdp.changing import Changing
from sarl.study.execution.dispatch import Dispatcher, F, Pool
from sarl.study.execution.job import Job
from sarl.study.execution.outcome import Outcome
from sarl.study.execution.pools import checked_workers, pool_for
from sarl.study.tuning.race import Entry, Race, default_steps
from sarl.study.tuning.result import Tuned
from sarl.study.tuning.script import script_of
from sarl.study.tuning.survey import Survey, survey_of
from sarl.support import checks
from sarl.support.errors import InputError, notify, quietly
from sarl.support.watching import deferred_interrupt, progress_bar, unless_terminated
from sarl.training.driving.monitor import evaluated
from sarl.training.engines.playing import Player
from sarl.training.run import Run, data_of
from sarl.training.standing import standing_of
from sarl.training.train import train

if TYPE_CHECKING:
    from distributed import Client

FEWEST_STEPS, MOST_STEPS = 1000, 10**15

_FRESH_EPISODES = 20, 2000  # the fewest and the most
_FRESH_SHARE = 0.05  # of the budget


def tune(
    env: object,
    steps: int | None = None,
    seed: int | None = 0,
    *,
    action_masks: bool = False,
    workers: int | None = None,
    client: "Client | str | None" = None,
    progress: bool = False,
) -> Tuned:
    """Search for the settings that give the highest greedy return, and return the best agent.

    It races learners, step sizes, exploration, discounts, initial values and bins. The result has
    the ``run``, its ``greedy_return`` and ``greedy_return_error``, a ``table`` of the trials, and
    the ``python`` that trains the winner again.

    Args:
        env: whatever `sarl.train` takes. Continuous observations and actions need no bins.
        steps: about how many steps the whole search may take, playing included. The default is
            meant to take a minute or less on two cores.
        seed: it fixes the answer, whatever the number of workers. None draws one.
        action_masks: as in `sarl.train`.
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
        steps = checks.whole("steps", steps, FEWEST_STEPS, MOST_STEPS)
    seed, workers = checks.seed(seed), checked_workers(workers, client)
    progress, action_masks = (
        checks.flag("progress", progress),
        checks.flag("action_masks", action_masks),
    )
    # Trials would repeat each other's notices. The winner's run keeps its own.
    with quietly():
        survey = survey_of(env, action_masks)
        if isinstance(survey.world.problem.model, Changing):
            raise InputError(
                f"{survey.world.problem.name} changes as it is stepped, so no one policy is best; "
                "tune on one of its models, sarl.MDP.from_env(env).at(step)"
            )
        steps = steps or default_steps(survey)
        race = Race(survey, steps, seed)
        jobs = race.next_round()
        if client is None and not survey.live:
            _compile(race, survey)
        with deferred_interrupt() as halt, closing(pool_for(jobs, workers, client, halt)) as pool:
            _carry_out(race, jobs, pool, halt, progress)
        winner = _winner(race, halt)
        with deferred_interrupt(ctrl_c=False):
            run = _trained(env, survey, winner, steps, action_masks, progress)
        python = script_of(
            env, survey.world.problem, winner.trial.choice, run.steps, seed, action_masks
        )
    for message in (*dict.fromkeys(getattr(pool, "notices", {}).values()), *_notices(race, run)):
        notify(message)
    if halt:
        notify("the search was interrupted, so this is the best so far")
    return unless_terminated(Tuned(run, python, race.entries, winner, bool(halt)))


def _compile(race: Race, survey: Survey) -> None:
    """Compile each loop in the main thread: once, and where Ctrl-C is heard."""
    for trial in {own.trial.choice.lam is None: own.trial for own in race.entries}.values():
        trial._replace(steps=1).outcome(survey.world, 0, ())


def _carry_out(
    race: Race, jobs: list[Job], pool: Pool[F], halt: list[bool], progress: bool
) -> None:
    total, done = sum(field * steps for field, steps in race.rounds), 0
    with progress_bar(progress, "tuning", total, "steps") as show:

        def keep(key: str, outcome: Outcome) -> None:
            nonlocal done
            entry = race.entries[int(key)]
            entry.outcome, done = outcome, done + entry.trial.steps
            best = race.winner() if progress else None
            show(done, f"best return {best.worth()[0]:.4g}" if best else "")

        # KeyboardInterrupt comes from a second Ctrl-C, or from a handler of the program's own.
        with suppress(KeyboardInterrupt):
            while jobs and not halt:
                Dispatcher(jobs, pool, keep).run(halt)
                jobs = [] if halt else race.next_round()
            return
        halt.append(True)


def _winner(race: Race, halt: list[bool]) -> Entry:
    if (winner := race.winner()) is not None:
        return winner
    if halt:
        unless_terminated(None)
        raise KeyboardInterrupt
    raise InputError(f"every trial failed; the first: {_errors(race)[0]}")


def _trained(
    given: object, survey: Survey, winner: Entry, budget: int, action_masks: bool, progress: bool
) -> Run:
    """Train the winner up to its best checkpoint, and score it on episodes of its own."""
    assert winner.outcome is not None
    trial, world, steps = winner.trial, survey.world, int(winner.outcome.history["step"][0])
    problem = trial.posed(world.fresh())
    env = given if problem.env is None else problem
    seed, learner = winner.outcome.seed, trial.choice.learner()
    with holding_streams(problem.env):
        run = train(env, learner, steps, seed=seed, action_masks=action_masks, progress=progress)
        if run.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if trial.exact:
            return run
        length = Player(problem).time_limit or survey.episode_length
        episodes = int(np.clip(_FRESH_SHARE * budget / length, *_FRESH_EPISODES))
        return Run(evaluated(data_of(run), episodes))


def _errors(race: Race) -> list[str]:
    return [own.outcome.error for own in race.entries if own.outcome and own.outcome.error]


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
    if not standing_of(data).saw_reward:
        said.append("the best run never saw a reward, so it has learnt nothing; give more steps")
    if data.problem.log is not None:
        said.append("returns are those of the log's own empirical model, which flatters them")
    return said
