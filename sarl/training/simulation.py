"""Runs that are only for looking at: a run carried on in a model, tried otherwise, or replayed.

None of them steps the user's environment or changes the run. They use the loop that a compiled
run has compiled already.
"""

from dataclasses import replace

import numpy as np

from sarl.core.schedules.base import Schedule
from sarl.core.schedules.fixed import Function
from sarl.extend.agent import NONE
from sarl.extend.parts import Learner
from sarl.mdp.model import MDP
from sarl.support.digest import Reach, is_ours
from sarl.support.errors import InputError, quietly
from sarl.support.jit import CannotCompile, is_disabled
from sarl.training import snapshot
from sarl.training.compiled import CompiledEngine
from sarl.training.data import RunData
from sarl.training.evaluate import evaluator_for
from sarl.training.live import LiveEngine
from sarl.training.options import NEVER, Options
from sarl.training.problem import problem_of
from sarl.training.session import Session

_STRETCH = 2**16  # steps between chances for Ctrl-C
_IN_PYTHON, _CALLS_PYTHON = 250, 20  # the cost of a step, where a plain compiled one's is 1


class SimulatedRun:
    """The run's learner in a model, on the ``number``-th of some seeds that no run has.

    It carries the run on, or with a ``learner`` starts afresh. InputError says why it cannot.
    """

    def __init__(
        self,
        run: RunData,
        model: MDP,
        number: int,
        learner: Learner | None = None,
        sampling: str | None = None,
    ) -> None:
        fresh = np.random.SeedSequence(run.options.seed, spawn_key=(3, number, run.steps))
        seed, self._rows = int(fresh.generate_state(1)[0]), len(run.answer)
        options = Options(seed, sampling=sampling or run.sampling, max_rows=1024)
        with quietly():
            problem = run.problem if run.problem.log is not None else problem_of(model)
            self._session = session = Session(problem, learner or run.learner, options)
            if learner is None:
                _take_over(session, run, model)
            self._engine = _engine_of(session)
        self.exact = evaluator_for(session).exact
        """The learner's fixed point in this model."""
        self.cost = _cost(run, session)
        """Of a step, roughly, where that of compiled Q-learning on a small table is 1."""

    def table_at(self, step: int) -> np.ndarray | None:
        """Go on to this step and return the answer, or None if the values blew up."""
        _advance(self._session, self._engine, step)
        return None if self._session.clock["diverged"] else self._session.answer[: self._rows]


def with_counts(run: RunData) -> RunData:
    """Return the run with its transitions counted, replaying it from its seed if need be."""
    if run.counts:
        return run
    options = replace(run.options, count_transitions=True)
    fix = "train with count_transitions=True"
    try:
        with quietly():
            session = Session(run.problem, run.learner, options)
            _advance(session, CompiledEngine(session), run.steps)
    except (InputError, CannotCompile) as error:
        raise InputError(f"the run counted nothing, and cannot be replayed; {fix}") from error
    if not np.array_equal(session.answer, run.answer):
        raise InputError(f"the run counted nothing, and its seed now gives another table; {fix}")
    counted = snapshot.arrays_of(session.learning._replace(agent=None, memory=None))  # type: ignore[arg-type]
    return replace(run, options=options, arrays=run.arrays | counted)


def counted_model(run: RunData, rows: int | None = None) -> MDP:
    """Return the model of the run's transitions. Any further ``rows`` are terminal states."""
    if not run.steps:
        raise InputError("the run has taken no step, so it has counted nothing; train it first")
    if run.learner.has_features and run.features is None:
        raise InputError(
            "the run's features list no states, so it has counted nothing; for a model, train a "
            "table, on sarl.Binned(env) if the observations are continuous"
        )
    run = with_counts(run)
    if not (counts := run.counts[-1]).complete:
        raise InputError("the run met too many distinct transitions to count; use fewer states")
    (S, A), known = run.problem.shape, run.model
    acted = run.arrays["agent.visits"] > 0
    starts = counted_starts(run) if known is None else known.start * acted
    cut = run.episode_rows["steps"][~run.episode_rows["terminated"]]
    longest = int(run.episode_rows["steps"].max(initial=0))
    seen_limit = longest if len(cut) and cut.max() == longest else None
    spare = (rows or S) - S
    return counts.model(
        S + spare,
        A,
        start=np.pad(starts / starts.sum(), (0, spare)) if starts.any() else None,
        time_limit=seen_limit if known is None else known.time_limit,
        gamma=run.learner.gamma,
        state_labels=None if spare or run.state_labels is None else list(run.state_labels),
        action_labels=None if run.action_labels is None else list(run.action_labels),
        name=f"{run.name}, as counted",
        player=players_of(run, S + spare),
    )


def players_of(run: RunData, rows: int) -> np.ndarray | None:
    """Return who moves in each of so many rows, if the run is of a game."""
    problem, player = run.problem, np.zeros(rows, np.int8)
    if problem.model is not None and problem.model.player is not None:
        player[: problem.model.n_states] = problem.model.player
    elif problem.players:
        player[list(problem.players)] = list(problem.players.values())
    return player if problem.is_game else None


def counted_starts(run: RunData) -> np.ndarray:
    """Return how many episodes began in each state, less any that were cut short there."""
    rows, left = run.counts[-1].rows, run.arrays["agent.visits"]
    arrived = np.bincount(rows["next_state"], rows["count"] * ~rows["terminated"], len(left))
    if (waiting := int(run.arrays["agent.clocks"][0]["state"])) != NONE:
        arrived[waiting] -= 1
    return np.maximum(left - arrived, 0) * (left > 0)


def _take_over(session: Session, run: RunData, model: MDP) -> None:
    learnt = session.learning._replace(episodes=None, tally=None)  # type: ignore[arg-type]
    snapshot.restore(learnt, run.arrays, into_larger=model.n_states > len(run.values))
    # Compiled code would draw from beyond the model's arrays.
    if (session.task.available & ~model.available)[~model.terminal].any():
        raise InputError("the model lacks some actions that the agent may take")
    if (state := session.clock["state"]) != NONE and model.terminal[state]:
        session.abandon_episode()


def _engine_of(session: Session) -> CompiledEngine | LiveEngine:
    engine: CompiledEngine | LiveEngine
    try:
        engine = (
            LiveEngine(session, compiles=False) if session.in_python else CompiledEngine(session)
        )
    except CannotCompile:
        engine = LiveEngine(session, compiles=False)
        session.run_in_python()
    # Compiled code has its own copy of every global variable, and can change none.
    if (session.in_python or is_disabled()) and Reach(*_own_code(session)).remembers:
        raise InputError("your code may have memory, which a call would change")
    return engine


def _own_code(session: Session) -> list[object]:
    def classes(part: object) -> list[type]:
        inner = (
            [cls for member in part for cls in classes(member)] if isinstance(part, tuple) else None
        )
        return [] if inner is None else [type(part), *inner]

    given = [
        argument for argument in _arguments(session.learner) if not isinstance(argument, Schedule)
    ]
    code = [type(session.learner).rule, *classes(session.learning), *filter(callable, given)]
    return [item for item in code if item is not tuple and not is_ours(item)]


def _arguments(learner: Learner) -> list[object]:
    return [*learner.arguments().values(), *learner.behaviour.arguments().values()]


def _cost(run: RunData, session: Session) -> float:
    updates = max(run.ledger["visits"].sum() / run.steps, 1.0)
    breadth = max(run.answer.shape[1] / 20, 1.0) * (3 if run.answer.size > 100_000 else 1)
    # Memory far larger than the table is a matrix over its cells, which each step goes through.
    kept = [array for name, array in run.arrays.items() if name.startswith("memory")]
    matrices = sum(a.size for a in kept if a.dtype.kind == "f" and a.size > 8 * run.answer.size)
    schedules = [
        argument for argument in _arguments(session.learner) if isinstance(argument, Schedule)
    ]
    calls = any(isinstance(piece, Function) for schedule in schedules for piece in schedule.pieces)
    slowness = _IN_PYTHON if session.in_python or is_disabled() else _CALLS_PYTHON if calls else 1
    return float(updates * breadth + matrices / 50) * slowness


def _advance(session: Session, engine: CompiledEngine | LiveEngine, step: int) -> None:
    while session.step < step and not session.clock["diverged"]:
        with session.seeded_globals():
            engine.advance(min(step, session.step + _STRETCH), NEVER, [])
