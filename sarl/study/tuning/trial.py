"""One trial: train a setting, and find its best checkpoint. This is all that a worker executes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from sarl.contract.returns import is_cheap
from sarl.gym.adapters.adapted import holding_streams
from sarl.gym.binning import Binned
from sarl.study.execution.outcome import Outcome, failure
from sarl.study.execution.worlds import World
from sarl.study.tuning.space import Choice
from sarl.support.errors import InputError, with_place
from sarl.training.describing import problem_of
from sarl.training.driving.drive import engine_of, start
from sarl.training.engines.playing import Player
from sarl.training.engines.session import Session
from sarl.training.log import CHECKPOINT
from sarl.training.options import NEVER, Options
from sarl.training.problem import Problem

PLAYING = 0.4
"""The steps that a trial may play, for each that it trains, where no model gives its returns."""

_MOST_CHECKPOINTS, _FEWEST_CHECKPOINTS, _FINALISTS = 40, 3, 3
_GLANCE, _MOST_EPISODES = 10, 20_000  # episodes
_STRETCH = 200_000  # steps between looks at Ctrl-C


class Checkpoint(NamedTuple):
    value: float
    error: float
    step: int
    episode: int
    finished_reward: float
    policy: np.ndarray


class Trial(NamedTuple):
    """A Task, whose history is the one row of its best checkpoint."""

    choice: Choice
    steps: int
    exact: bool
    play_seed: int
    """A round's trials share it, so that they are compared on the same starts."""

    def posed(self, problem: Problem) -> Problem:
        """Return the World's problem with this trial's bins."""
        if not self.choice.bins:
            return problem
        assert isinstance(problem.env, Binned)
        return problem_of(Binned(problem.env.env, **self.choice.bins), masks=problem.masks)

    def session(self, problem: Problem, seed: int) -> Session:
        """Return the session that `sarl.train` would start, with no room for a log."""
        session = start(self.posed(problem), self.choice.learner(), Options(seed, max_rows=2))
        if session.twin is not None:
            # Only diagnostics read the counted transitions, which cost a quarter of the time.
            tally = session.learning.tally
            session.learning = session.learning._replace(tally=tally._replace(seen=tally.seen[:0]))
        return session

    def outcome(self, world: World, seed: int, halt: Sequence[bool]) -> Outcome | None:
        try:
            return self._tried(world, seed, halt)
        except InputError:
            raise
        except Exception as error:  # tuning keeps no traceback, so the message has to say where
            return failure(seed, with_place(error))

    def _tried(self, world: World, seed: int, halt: Sequence[bool]) -> Outcome | None:
        with world.borrowed() as problem:
            session = self.session(problem, seed)
            if self.exact:
                return self._raced(session, None, halt)
            with world.borrowed() as other:
                return self._raced(session, Player(self.posed(other)), halt)

    def _raced(
        self, session: Session, player: Player | None, halt: Sequence[bool]
    ) -> Outcome | None:
        engine, clock, allowance = engine_of(session), session.clock, PLAYING * self.steps / 2
        count, finalists = self._checkpoints(session, player, allowance), list[Checkpoint]()
        for step in sorted({-(-self.steps * (i + 1) // count) for i in range(count)}):
            while session.step < step:
                with holding_streams(session.problem.env):
                    engine.advance(min(step, session.step + _STRETCH), NEVER, halt)  # type: ignore[arg-type]
                if halt:
                    return None
                if clock["diverged"]:
                    return failure(session.options.seed, "the values blew up")
            policy = session.answer.argmax(axis=1)
            score = _score(session, player, policy, allowance / count, self.play_seed)
            now = Checkpoint(*score, step, session.episode, clock["finished_reward"], policy)
            # Of equals the later comes first, as it has learnt more of the rarer states.
            finalists = sorted([now, *finalists], key=_worth, reverse=True)[:_FINALISTS]
        if player is not None:
            # The best of many glances is partly luck, so the finalists play other episodes.
            for i, own in enumerate(finalists):
                steps = allowance / _FINALISTS
                value, error = _score(session, player, own.policy, steps, self.play_seed + 1)
                finalists[i] = own._replace(value=value, error=error)
        best, row = max(finalists, key=_worth), np.zeros(1, CHECKPOINT)
        row["greedy_return"], row["greedy_return_error"] = best.value, best.error
        for name in ("step", "episode", "finished_reward"):
            row[name] = getattr(best, name)
        return Outcome(session.options.seed, row)

    def _checkpoints(self, session: Session, player: Player | None, allowance: float) -> int:
        if player is None:
            model = session.problem.model or session.problem.judge
            assert model is not None
            # Solving for a return costs about as much as a few hundred steps from each state.
            affordable = self.steps // (500 * model.n_states) if is_cheap(model) else 0
        else:
            affordable = int(allowance / _GLANCE / (player.time_limit or 100))
        return min(max(affordable, _FEWEST_CHECKPOINTS), _MOST_CHECKPOINTS)


def _worth(checkpoint: Checkpoint) -> float:
    return -math.inf if math.isnan(checkpoint.value) else checkpoint.value


def _score(
    session: Session, player: Player | None, policy: np.ndarray, steps: float, seed: int
) -> tuple[float, float]:
    """Return the policy's return and its error: exact, or from about so many steps of play."""
    if player is None:
        assert session.judge is not None
        return float(session.judge.returns(policy[None])[0]), 0.0
    player.problem = replace(player.problem, states=session.problem.states)
    # Rows that came after the checkpoint get the first action, as unknown observations do.
    policy = np.pad(policy, (0, session.problem.states.size - len(policy)))
    with holding_streams(player.world):
        played, length = None, cast(float | None, player.time_limit)
        if length is None:
            # A greedy policy may go round in circles, where the exploring one soon ended.
            played = player.play(policy, 2, seed)
            length = played.longest if played.cut else session.step / max(session.episode, 1)
        if played is None or steps >= 3 * length:
            played = player.play(policy, min(max(2, int(steps / length)), _MOST_EPISODES), seed)
    return float(played.returns.mean()), played.standard_error
