"""Successive halving: rounds of ever fewer and longer trials, in which the best go on.

The method is Karnin, Koren and Somekh's (2013), with half of each round's places given to
neighbours of the survivors. Every choice is made between rounds, from whole results, so none
depends on which worker finished first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from sarl.gym.adapt.wrapper import holding_streams
from sarl.mdp.model import over_states
from sarl.study.job import EnvFactory, Job, RunResult, failure
from sarl.study.tune.space import (
    Hyperparameters,
    SearchPoint,
    SearchSpace,
    TaskProfile,
    default_choice,
)
from sarl.support.errors import InputError, with_place
from sarl.training import games
from sarl.training.evaluate import true_model_of
from sarl.training.history import CHECKPOINT
from sarl.training.loop import DEFAULT_STEPS, engine_of, start
from sarl.training.options import NEVER, Options
from sarl.training.problem import Problem, limited, problem_of
from sarl.training.returns import best_return, is_cheap, policy_returns
from sarl.training.ring import LinearPolicy
from sarl.training.rollout import LONGEST, Player
from sarl.training.session import Session

_FIELDS = (128, 64, 32, 16, 8, 4)
"""The trials of each round. A small budget skips the first rounds."""

_SHORTEST, _SHORTEST_ON_TILES = 2000, 100_000  # steps
_LAST_SHARE = 0.1  # of the budget, kept for training the winner again and scoring it
_DEFAULT_SHARE = 0.25  # of the rest, at most, for the default learner

_PLAYING = 0.4
"""The steps that a trial may play, for each that it trains, where no model gives its returns."""

_MOST_CHECKPOINTS, _FEWEST_CHECKPOINTS, _FINALISTS = 40, 3, 3
_FEWEST_EPISODES, _MOST_EPISODES = 10, 20_000  # episodes
_STRETCH = 200_000  # steps between looks at Ctrl-C


class _ScoredPolicy(NamedTuple):
    value: float
    error: float
    step: int
    episode: int
    finished_reward: float
    policy: np.ndarray | LinearPolicy


class TuningTrial(NamedTuple):
    """An Experiment, whose history is the one row of its best checkpoint."""

    choice: Hyperparameters
    steps: int
    exact: bool
    play_seed: int
    """A round's trials share it, so that they are compared on the same starts."""

    def with_levels(self, problem: Problem) -> Problem:
        """Return the problem with its continuous action cut into this trial's levels."""
        if self.choice.levels is None:
            return problem
        cut = problem_of(problem.env, masks=problem.masks, levels=self.choice.levels)
        return limited(cut, problem.time_limit)

    def session(self, problem: Problem, seed: int) -> Session:
        """Return the session that `sarl.train` would start, with no room for a log."""
        session = start(self.with_levels(problem), self.choice.learner(), Options(seed, max_rows=2))
        if session.compiled_env is not None:
            # Only diagnostics read the counted transitions, which cost a quarter of the time.
            tally = session.learning.tally
            session.learning = session.learning._replace(tally=tally._replace(seen=tally.seen[:0]))
        return session

    def result(self, factory: EnvFactory, seed: int, halt: Sequence[bool]) -> RunResult | None:
        try:
            return self._run(factory, seed, halt)
        except InputError:
            raise
        except Exception as error:  # tuning keeps no traceback, so the message has to say where
            return failure(seed, with_place(error))

    def _run(self, factory: EnvFactory, seed: int, halt: Sequence[bool]) -> RunResult | None:
        with factory.opened() as problem:
            session = self.session(problem, seed)
            if self.exact:
                return self._train_and_score(session, None, halt)
            with factory.opened() as other:
                return self._train_and_score(session, Player(self.with_levels(other)), halt)

    def _train_and_score(
        self, session: Session, player: Player | None, halt: Sequence[bool]
    ) -> RunResult | None:
        engine, clock, allowance = engine_of(session), session.clock, _PLAYING * self.steps / 2
        count, finalists = self._checkpoints(session, player, allowance), list[_ScoredPolicy]()
        for step in sorted({-(-self.steps * (i + 1) // count) for i in range(count)}):
            while session.step < step:
                with holding_streams(session.problem.env):
                    engine.advance(min(step, session.step + _STRETCH), NEVER, halt)  # type: ignore[arg-type]
                if halt:
                    return None
                if clock["diverged"]:
                    return failure(session.options.seed, "the values blew up")
            policy = _greedy_policy(session)
            score = _score(session, player, policy, allowance / count, self.play_seed)
            now = _ScoredPolicy(*score, step, session.episode, clock["finished_reward"], policy)
            # Of equals the later comes first, as it has learnt more of the rarer states.
            finalists = sorted([now, *finalists], key=_value, reverse=True)[:_FINALISTS]
        if player is not None:
            if self.choice.is_default and all(finalist is not now for finalist in finalists):
                finalists.append(now)  # it is what `train` would return
            # The best of many short evaluations is partly luck, so the finalists play anew.
            for i, finalist in enumerate(finalists):
                steps = allowance / _FINALISTS
                value, error = _score(session, player, finalist.policy, steps, self.play_seed + 1)
                finalists[i] = finalist._replace(value=value, error=error)
        best, row = max(finalists, key=_value), np.zeros(1, CHECKPOINT)
        row["greedy_return"], row["greedy_return_error"] = best.value, best.error
        for name in ("step", "episode", "finished_reward"):
            row[name] = getattr(best, name)
        return RunResult(session.options.seed, row)

    def _checkpoints(self, session: Session, player: Player | None, allowance: float) -> int:
        if player is None:
            model = true_model_of(session.problem)
            assert model is not None
            # Solving for a return costs about as much as a few hundred steps from each state.
            affordable = self.steps // (500 * model.n_states) if is_cheap(model) else 0
        else:
            affordable = int(allowance / _FEWEST_EPISODES / (player.time_limit or 100))
        return min(max(affordable, _FEWEST_CHECKPOINTS), _MOST_CHECKPOINTS)


def _greedy_policy(session: Session) -> np.ndarray | LinearPolicy:
    if session.problem.continuous:
        return LinearPolicy(session.learner, session.problem, session.answer.copy())
    return session.answer.argmax(axis=1)


def _value(checkpoint: _ScoredPolicy) -> float:
    return -math.inf if math.isnan(checkpoint.value) else checkpoint.value


def _score(
    session: Session,
    player: Player | None,
    policy: np.ndarray | LinearPolicy,
    steps: float,
    seed: int,
) -> tuple[float, float]:
    """Return the policy's return and its error: exact, or from about so many steps of play."""
    if player is None:
        model = true_model_of(session.problem)
        assert model is not None
        assert isinstance(policy, np.ndarray)
        if model.player is not None:
            return games.return_against_best(model, policy), 0.0
        return float(policy_returns(model, over_states(model, policy)[None])[0]), 0.0
    player.problem = replace(player.problem, states=session.problem.states)
    if isinstance(policy, np.ndarray):
        if session.problem.is_game:
            return games.return_against_random(player.problem, policy, steps, seed)
        # Rows that came after the checkpoint get the first action, as unknown observations do.
        policy = np.pad(policy, (0, session.problem.states.size - len(policy)))
    are_long = 0 < session.episode < 2 * session.step / LONGEST
    with holding_streams(player.world):
        played, length = None, cast(float | None, player.time_limit)
        if length is None:
            # A greedy policy may go round in circles, where the exploring one soon ended.
            played = player.play(policy, 2, seed, may_end=are_long)
            length = played.longest if played.cut else session.step / max(session.episode, 1)
        if played is None or steps >= 3 * length:
            played = player.play(
                policy, min(max(2, int(steps / length)), _MOST_EPISODES), seed, may_end=are_long
            )
    return float(played.returns.mean()), played.standard_error


@dataclass
class RaceEntry:
    """A candidate in one round."""

    round: int
    candidate: SearchPoint | None
    """None for the default learner."""
    trial: TuningTrial
    result: RunResult | None = None

    @property
    def row(self) -> np.void | None:
        """The best checkpoint, if the trial gave one."""
        return self.result.history[0] if self.result and self.result.error is None else None

    def score(self) -> tuple[float, float]:
        """Return the greedy return; and for ties, what an episode of training had earned."""
        if (row := self.row) is None or math.isnan(row["greedy_return"]):
            return -math.inf, -math.inf
        return float(row["greedy_return"]), float(row["finished_reward"] / max(row["episode"], 1))


def default_budget(profile: TaskProfile) -> int:
    """Return the steps that two cores take in about a minute, as far as that can be foreseen.

    A clock would make the answer depend on the machine. The size of an observation is a rough
    guide to the cost of a step.
    """
    size = profile.observation_size
    if profile.live:
        return 32_000_000 // (8 + size)
    if profile.tiles:
        return 80_000_000 // max(size, 2)
    return 400_000_000 if profile.factory.make is None else 700_000_000 // max(size, 2)


class Race:
    """Says what to try next, given the results so far."""

    def __init__(self, profile: TaskProfile, steps: int | None, seed: int) -> None:
        self._profile, self._seed, self.budget = profile, seed, steps or default_budget(profile)
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(4,)))
        self._space = SearchSpace(profile, self._rng)
        training = self.budget * (1 - _LAST_SHARE) / (1 if profile.model else 1 + _PLAYING)
        share = min(DEFAULT_STEPS, int(training * _DEFAULT_SHARE))
        self.default_steps = share if steps else DEFAULT_STEPS
        """The default learner's, in the first round: all that `train` takes, or its share."""
        training -= share
        fields: tuple[int, ...] = _FIELDS
        shortest = _SHORTEST_ON_TILES if profile.tiles else _SHORTEST
        while len(fields) > 2 and training / len(fields) / fields[0] < shortest:
            fields = fields[1:]
        self.rounds = [(field, max(1, int(training / len(fields) / field))) for field in fields]
        """The number of trials in each, and their steps."""
        self.entries: list[RaceEntry] = []
        # A pool knows a job's parts by their identity, so none may be freed while it lives.
        self._jobs: list[Job] = []

    def next_round(self) -> list[Job]:
        """Return the jobs of the next round; none, once the race is over."""
        number = self.entries[-1].round + 1 if self.entries else 1
        if number > len(self.rounds) or (self.entries and self._is_decided()):
            return []
        field, steps = self.rounds[number - 1]
        profile, first, play_seed = self._profile, len(self.entries), int(self._rng.integers(2**62))
        plans: list[tuple[SearchPoint | None, Hyperparameters, int]] = [
            (candidate, self._space.choice(candidate, steps), steps)
            for candidate in self._field(field, steps)
        ]
        if number == 1:
            plans.insert(0, (None, default_choice(profile), self.default_steps))
        for candidate, choice, length in plans:
            trial = TuningTrial(choice, length, profile.model is not None, play_seed)
            self._jobs.append(
                Job(str(len(self.entries)), profile.factory, trial, [self._seed], profile.live)
            )
            self.entries.append(RaceEntry(number, candidate, trial))
        return self._jobs[first:]

    def winner(self) -> RaceEntry | None:
        """Return the best entry so far. Its return is never below the default learner's."""
        done = [entry for entry in self.entries if entry.row is not None]
        if done and self._profile.model is None:
            # Earlier rounds played too few episodes to be believed.
            since = done[-1].round - 1
            done = [entry for entry in done if entry.round >= since or entry.candidate is None]
        return max(done, key=_merit, default=None)

    def _is_decided(self) -> bool:
        """Return whether every trial has failed, or one is known to be optimal."""
        if (winner := self.winner()) is None:
            return True
        if (model := self._profile.model) is None:
            return False
        best = best_return(model) if model.player is None else 0.0
        return best is not None and math.isclose(winner.score()[0], best, rel_tol=1e-9)

    def _field(self, size: int, steps: int) -> list[SearchPoint]:
        latest = [entry for entry in self.entries if entry.round == self.entries[-1].round]
        latest.sort(key=RaceEntry.score, reverse=True)
        last = [(entry.candidate, entry.score()) for entry in latest if entry.candidate]
        # While nothing has been learnt there is nothing to vary, so new candidates are drawn.
        learnt = [candidate for candidate, score in last if score > last[-1][1]]
        hopeful = learnt[: size // 2]
        survivors = hopeful or [candidate for candidate, _ in last[: size // 2]]
        field = {repr(self._space.choice(candidate, steps)): candidate for candidate in survivors}
        while len(field) < size:
            if hopeful and self._rng.random() < 0.95:
                parent = hopeful[int(len(hopeful) * self._rng.random() ** 2)]
                new = self._space.vary(parent)
            else:
                new = self._space.draw()
            field.setdefault(repr(self._space.choice(new, steps)), new)
        return list(field.values())


def _merit(entry: RaceEntry) -> tuple[float, int]:
    """To replace the default learner, a candidate must beat it by two of its standard errors."""
    assert entry.row is not None
    error = np.nan_to_num(entry.row["greedy_return_error"]) if entry.candidate else 0.0
    return entry.score()[0] - 2 * error, entry.round
