"""A run while it is under way: its tables, its memory and its random streams."""

import traceback
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sarl.core.schedules.base import Schedule
from sarl.core.schedules.fixed import PerState
from sarl.core.stream import stream_of
from sarl.extend.agent import CLOCK, NONE, AgentState, Task
from sarl.extend.features import Linear
from sarl.extend.parts import Learner
from sarl.mdp.counts import SEEN, Tally
from sarl.mdp.spaces import Listing
from sarl.mdp.validate import MAX_CELLS, check_size
from sarl.support.digest import is_ours
from sarl.support.errors import InputError, InputTypeError, notify
from sarl.support.jit import CannotCompile, draws, is_disabled
from sarl.support.jit.user_code import CompiledStreams
from sarl.support.streams import GlobalStreams, SeededGenerators
from sarl.training import snapshot
from sarl.training.choice import choose
from sarl.training.data import RunData, Streams
from sarl.training.features import (
    are_listed,
    first_weights,
    listed_features,
    matrix_of,
    values_from,
    without_rows,
)
from sarl.training.fitting import fitted, with_initial_rows
from sarl.training.options import Options
from sarl.training.problem import Problem
from sarl.training.ring import Ring
from sarl.training.step import EPISODE, Cells, EpisodeLog, Learning, end_episode

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LEAST_ROOM = 16
_LARGE = 1 << 20  # cells, past which a table grows by an eighth at most, and no longer doubles


def room_for(problem: Problem) -> int:
    """Return the rows to lay out. They follow from those in use, so a resumed run has the same."""
    states, (used, n_actions) = problem.states, problem.shape
    check_size(used, n_actions)
    if not isinstance(states, Listing) or problem.model is not None:
        return used
    if states.space is not None and not states.labels:
        return used
    count = len(states.labels)
    doubled = 1 << max(count - 1, 0).bit_length()
    # Runs from before format 3, whose labels have no tags, were saved with doubled room.
    if states.tagged and max(doubled, _LEAST_ROOM) * n_actions > _LARGE:
        step = max(doubled // 16, 1)
        listed = max(-(-count // step) * step, 1)
    else:
        listed = max(doubled, _LEAST_ROOM)
    return min(used - count + listed, MAX_CELLS // n_actions)


def lay_out(
    problem: Problem,
    learner: Learner,
    options: Options,
    generator: np.random.Generator,
    linear: Linear | None = None,
) -> tuple[Task, Learning]:
    """Return the state of a run that has taken no step."""
    model, rows = problem.model, room_for(problem)
    if linear is not None:
        rows = len(linear.counts) // linear.per_state
    elif rows != problem.states.size:
        learner = _with_spare_rows(problem, learner, rows)
    available = (
        np.ones((rows, problem.shape[1]), np.bool_) if model is None else model.available.copy()
    )
    cells = np.ones((rows, 1), np.bool_) if learner.predicts else available.copy()
    reachable = cells if model is None else learner.reachable(model).copy()
    logged = None if problem.log is None else problem.log.behaviour
    if linear is None:
        task = Task(learner.first_table(cells, model), available, reachable, model, logged)
    else:
        weights = first_weights(learner, linear, problem.actions.size)
        task = Task(weights, available, reachable, model, logged, linear)
    agent = _agent(task, learner, options, generator)
    episodes = EpisodeLog(np.empty(options.max_rows, EPISODE), np.array([0, 1], np.int64))
    if options.count_transitions:
        tally = task.tally()
    else:
        tally = Tally(np.zeros((0, 0), np.int32), np.zeros(0, SEEN), np.zeros(2, np.int64))
    learning = Learning(agent, learner.memory(task), episodes, tally)
    snapshot.check_plain(learning)
    return task, learning


def _agent(
    task: Task, learner: Learner, options: Options, generator: np.random.Generator
) -> AgentState:
    table = task.table(learner.schedule)
    Q = task.values() if options.sampling == "synchronous" else table.values
    Q = np.zeros(task.shape) if learner.has_features else Q
    chooser = learner.chooser(task)
    for needed in ("choose", "notice"):
        if not (isinstance(chooser, tuple) and hasattr(chooser, needed)):
            raise InputError(
                f"the chooser of {learner.behaviour.name} lacks {needed}; return a @record with "
                "the methods choose(self, agent, state) and notice(self, agent, step)"
            )
    clocks = np.zeros(1, CLOCK)
    clocks["state"] = clocks["next_action"] = NONE
    return AgentState(
        Q=Q,
        V=Q.reshape(-1),
        gamma=learner.discount,
        table=table,
        average=task.values() if learner.average else np.zeros((0, 0)),
        averaged_at=np.zeros(task.initial.shape if learner.average == "time" else (0, 0), np.int64),
        average_path=np.zeros(
            (*task.initial.shape, 2) if learner.average == "uniform" else (0, 0, 2)
        ),
        explorer=chooser,
        rng=stream_of(generator),
        clocks=clocks,
        visits=np.zeros(len(Q), np.int64),
        available=task.available,
        features=task.features,
    )


def _with_spare_rows(problem: Problem, learner: Learner, rows: int) -> Learner:
    """Return the learner for a table that grows. Rows past its initial values start at 0."""
    initial = np.asarray(learner.initial)
    if not initial.ndim or len(initial) > problem.states.size:
        _refuse_settings_by_row(problem, learner)
        return learner
    _refuse_settings_by_row(problem, learner.replace(initial=0.0))
    spare = np.zeros((rows - len(initial), *initial.shape[1:]))
    return learner.replace(initial=np.concatenate([initial, spare]))


def _refuse_settings_by_row(problem: Problem, learner: Learner) -> None:
    for name, value in (*learner.behaviour.arguments().items(), *learner.arguments().items()):
        if (name in ("initial", "policy") and isinstance(value, np.ndarray)) or isinstance(
            value, PerState
        ):
            fix = "the Run itself, or one value" if name == "initial" else "one"
            raise InputError(
                f"{name} has an entry for each row, but {problem.name} gets its rows as its "
                f'observations come; give {fix} for all, or fix the rows with model="derive"'
            )


_BY_STATE = ["agent.visits", "agent.available"]
_BY_CELL = ["agent.table.values", "agent.table.ledger", "agent.average"]


class Session:
    """The state of a run. Engines move ``learning`` forward, and a `Recorder` reads it."""

    def __init__(self, problem: Problem, learner: Learner, options: Options) -> None:
        if not isinstance(learner, Learner):
            like = "sarl.QLearning()"
            if isinstance(learner, type):
                like = f"{'sarl.' * is_ours(learner)}{learner.__name__}()"
            raise InputTypeError(f"the learner is {learner!r}; give one such as {like}")
        self.learner = fitted(learner, problem)
        problem = without_rows(with_own_rows(with_initial_rows(problem, learner)), self.learner)
        choice = choose(problem, self.learner, options)
        self.problem, self.options, self.notices, self.in_python, self.compiled_env = choice
        # The environment gets the seed itself, so the agent takes a child of it.
        self.generator = np.random.default_rng(np.random.SeedSequence(options.seed, spawn_key=(1,)))
        self.world_seed = options.seed
        self.ring: Ring | None = None
        """Where features list no states, what gives each observation a state as it comes."""
        linear = None
        if self.learner.has_features and are_listed(self.problem, self.learner):
            linear = listed_features(self.learner, self.problem)
        elif self.learner.has_features:
            self.ring = Ring(self.learner, self.problem, self.learner.span + 3)
            linear = self.ring.linear
        state = lay_out(self.problem, self.learner, self.options, self.generator, linear)
        self.task, self.learning = state
        self._infos: dict[int, list[float]] = {}  # by the number of the episode
        self._saved_streams: object = None
        self._global_streams = self._streams_for_own_code()
        self.clock = self.learning.agent.clocks[0]

    @cached_property
    def world_generator(self) -> np.random.Generator:
        """The stream that ``reset(seed=seed)`` gives an environment."""
        return np.random.default_rng(self.world_seed)

    @cached_property
    def placed_cells(self) -> Cells:
        """The cells that the sampling puts the agent in; none along a plain trajectory."""
        if self.options.sampling == "trajectory":
            return Cells(np.zeros(0, np.int64), np.zeros(0, np.int64))
        states, actions = (np.array(index, np.int64) for index in np.nonzero(self.task.reachable))
        return Cells(states, np.full_like(states, NONE) if self.learner.predicts else actions)

    @property
    def step(self) -> int:
        return int(self.clock["step"])

    @property
    def episode(self) -> int:
        return int(self.clock["episode"])

    @property
    def answer(self) -> np.ndarray:
        """The table itself, or its average. With features, the weights."""
        agent = self.learning.agent
        table = agent.average if self.learner.average else agent.table.values
        return table[: self._rows]

    @cached_property
    def matrix(self) -> "csr_array | None":
        """Φ, where the learner has features that are listed."""
        features = self.task.features
        listed = isinstance(features, Linear) and self.ring is None
        return matrix_of(*features[:3], len(self.task.initial)) if listed else None  # type: ignore[index, call-arg]

    @property
    def values(self) -> np.ndarray:
        """The answer as values of states, as `RunData.values` is."""
        if self.matrix is not None:
            return values_from(self.matrix, self.answer, self.task.available)
        return self.answer[:0] if self.ring else self.answer

    @property
    def _rows(self) -> int:
        """Those of the table that are in use."""
        return len(self.task.initial) if self.learner.has_features else self.problem.states.size

    @property
    def ledger(self) -> np.ndarray:
        """The ledger of the rows in use."""
        return self.learning.agent.table.ledger[: self._rows]

    @property
    def is_full(self) -> bool:
        """Whether one more row needs larger tables."""
        return self.problem.states.size == len(self.task.available)

    def add_row(self, observation: object) -> int:
        """Give a new observation a row. If `is_full`, hold no part of ``learning`` meanwhile."""
        if not isinstance(states := self.problem.states, Listing):
            states = Listing(space=states)
            self.problem = replace(self.problem, states=states)
        check_size(states.size + 1, self.problem.actions.size)
        if self.is_full:
            # Laid out before the row is added, so that a refusal leaves the run whole.
            (wider := states.copy()).add(observation)
            try:
                self._grow(replace(self.problem, states=wider))
            except MemoryError:
                raise InputError(
                    f"there is no memory for a table of more than {states.size:,} states × "
                    f"{self.problem.actions.size:,} actions; use fewer states, or coarser bins"
                ) from None
        return states.add(observation)

    def _grow(self, wider: Problem) -> None:
        """Move to larger tables, or else stay as we were. Old and new are never held together."""
        saved, clocks = snapshot.compacted(self.learning), self.learning.agent.clocks

        def move_to(problem: Problem) -> None:
            task, learning = lay_out(problem, self.learner, self.options, self.generator)
            if (
                np.asarray(self.learner.initial).ndim == 0
            ):  # all its rows are alike, so keep only one
                task.initial = np.broadcast_to(task.initial[-1].copy(), task.initial.shape)
            snapshot.restore(learning, saved, into_larger=True)
            agent = learning.agent._replace(clocks=clocks)
            self.task, self.learning = task, learning._replace(agent=agent)

        del self.task, self.learning
        try:
            move_to(wider)
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)  # which hold the unfinished tables
            move_to(self.problem)
            raise

    def seeded_globals(self) -> AbstractContextManager[None]:
        """Within this, what the user's learner draws from global generators follows the seed."""
        return self._global_streams or nullcontext()

    def run_in_python(self) -> None:
        """Note that the user's kernels are about to run as Python."""
        if not self.in_python:
            self.in_python = True
            self._global_streams = self._streams_for_own_code()

    def uncompiled(self, error: CannotCompile) -> str:
        """Say what failed to compile."""
        return f"Numba cannot compile {self.learner.name} with these settings ({error.cause})"

    def log_info(self, info: object) -> None:
        """Keep what was asked for of the last info of the episode that has just ended."""
        if not (keys := self.options.info):
            return
        held = info if isinstance(info, Mapping) else {}
        if self.episode == 1 and (missing := [key for key in keys if key not in held]):
            self.notices.append(
                f"the first episode's last info has no {', '.join(missing)}, so that is logged as "
                f"NaN; its keys are {list(held)}"
            )
            notify(self.notices[-1])
        stride = int(self.learning.episodes.sizes[1])
        if len(self._infos) >= 2 * self.options.max_rows:
            self._infos = {n: row for n, row in self._infos.items() if n % stride == 0}
        if (self.episode - 1) % stride == 0:
            self._infos[self.episode - 1] = [_number(key, held.get(key)) for key in keys]

    def _logged_infos(self) -> np.ndarray:
        (count, stride), blank = self.learning.episodes.sizes, [np.nan] * len(self.options.info)
        rows = [self._infos.get(number, blank) for number in range(0, count * stride, stride)]
        return np.array(rows, np.float64).reshape(count, len(blank))

    def abandon_episode(self) -> None:
        """Log the episode in progress as cut short, and forget any action planned for it."""
        if self.clock["length"] > 0:
            end_episode(self.learning, False)
        self.clock["state"] = self.clock["next_action"] = NONE

    def streams(self, restorable: bool = True) -> Streams:
        """Return where the random streams stand."""
        world = self.world_generator if self.problem.follows_model and restorable else None
        return {
            "agent": self.generator.bit_generator.state,
            "world": world and world.bit_generator.state,
            "own": self._global_streams and self._global_streams.saved(),
        }

    def restore(self, run: RunData) -> None:
        """Go on from where the run stopped."""
        offered = self.task.available.copy()
        spare = len(self.task.available) > self.problem.states.size
        snapshot.restore(self.learning, run.arrays, into_larger=spare)
        masks_agree = self.problem.model is None or np.array_equal(offered, self.task.available)
        if not (masks_agree and self.task.consistent()):
            raise snapshot.misfit("table")
        self.generator.bit_generator.state = run.streams["agent"]  # type: ignore[assignment]
        for i, row in enumerate(run.arrays["episodes.info"].tolist() if self.options.info else ()):
            self._infos[i * run.episode_stride] = row
        self._saved_streams = run.streams["own"]
        self._global_streams = self._streams_for_own_code()
        self.notices = [
            *run.notices,
            *(notice for notice in self.notices if notice not in run.notices),
        ]
        if self.problem.follows_model and run.streams["world"] is not None:
            self.world_generator.bit_generator.state = run.streams["world"]  # type: ignore[assignment]
            return
        fresh = np.random.SeedSequence(self.options.seed, spawn_key=(2, self.step))
        self.world_seed = int(fresh.generate_state(1)[0])
        self.abandon_episode()
        self.notices.append(
            f"the state of {self.problem.name} cannot be restored, so the run resumed at step "
            f"{self.step:,} with a new episode and a new seed for the environment"
        )

    def _streams_for_own_code(self) -> SeededGenerators | None:
        functions = [
            argument for argument in self.learner.arguments().values() if _is_function(argument)
        ]
        if not draws(type(self.learner).rule, self.learning, *functions):
            return None
        kind = GlobalStreams if self.in_python or is_disabled() else CompiledStreams
        # Not the seed itself, which an adapted environment's generators get.
        streams = kind(self.options.seed + 2**64)
        if self._saved_streams is not None:
            with suppress(ValueError, TypeError):  # saved by compiled code, and resumed in Python
                streams.restore(self._saved_streams)
        return streams

    def arrays(self, shared: bool = False) -> dict[str, np.ndarray]:
        """Return the state, with no spare rows in the agent's own tables."""
        arrays, rows = snapshot.arrays_of(self.learning, shared), self.problem.states.size
        if self.options.info:
            arrays["episodes.info"] = self._logged_infos()
        return arrays | {
            name: arrays[name][: rows if name in _BY_STATE else self._rows]
            for name in _BY_STATE + _BY_CELL
        }


def _number(key: str, value: object) -> float:
    with suppress(TypeError, ValueError):
        if not isinstance(value, str):
            return np.nan if value is None else float(np.asarray(value).item())
    raise InputError(f'info["{key}"] is {value!r:.60}; only a number can be logged')


def _is_function(argument: object) -> bool:
    return callable(argument) and not isinstance(argument, Schedule)


def with_own_rows(problem: Problem) -> Problem:
    """Return the problem with rows that grow apart from the given one's."""
    if problem.players is not None:
        problem = replace(problem, players=dict(problem.players))
    grows = isinstance(problem.states, Listing) and problem.model is None
    return replace(problem, states=problem.states.copy()) if grows else problem  # type: ignore[union-attr]
