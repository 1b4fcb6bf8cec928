"""The compiled engine: it samples a model, steps a simulator or replays a log, in machine code."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sarl.core.stream import Stream, stream_of
from sarl.extend.agent import NONE, AgentState, Transition
from sarl.gym.simulators.equivalents import EnvRecord
from sarl.mdp.changing import Changing, Stretch
from sarl.mdp.sampling import Sampler, sampler_of
from sarl.mdp.transitions import Transitions
from sarl.support.jit import as_index, compiled, kernel, record
from sarl.support.jit.intrinsics import keep_loops_short, prefetch, seldom
from sarl.training.options import NEVER
from sarl.training.session import Session
from sarl.training.step import Cells, Learning, learn
from sarl.training.turns import Source, TakingTurns

_IN_CACHE = 50_000  # outcomes; on a larger model, a step spends most of its time waiting for memory


@kernel
def _expect(agent: AgentState, state: int) -> None:
    """Start to fetch the state's rows, so that the waits for them overlap."""
    width = agent.Q.shape[1]
    prefetch(agent.visits, state)
    prefetch(agent.available, state * agent.available.shape[1])
    for cell in (state * width, state * width + width // 2, state * width + width - 1):
        prefetch(agent.Q, cell)
        prefetch(agent.table.ledger, cell)


@record
class Trajectory(NamedTuple):
    sampler: Sampler
    rng: Stream
    time_limit: int
    starts: Cells
    """Empty, unless episodes have exploring starts."""

    def supply(self, agent: AgentState) -> tuple[Transition, bool]:
        state = agent.clocks[0]["state"]
        if state == NONE:
            state = self.sampler.draw_start(self.rng)
            if len(self.starts.states) > 0:
                seldom()
                state = self.starts.explore(agent)
        state = as_index(state)
        action = agent.act(state)
        after, reward, terminated = self.sampler.draw_step(state, action, self.rng)
        if len(self.sampler.outcomes) > _IN_CACHE:
            seldom()
            self.sampler.expect(after)
            _expect(agent, after)
        truncated = agent.clocks[0]["length"] + 1 >= self.time_limit and not terminated
        step = Transition(state, action, reward, after, terminated, truncated, agent.gamma)
        return step, terminated or truncated


@record
class Drifting(NamedTuple):
    pulls: Trajectory
    first: int
    shifts: np.ndarray
    """What is added to each arm's reward, at the step ``first`` and at those that follow."""

    def supply(self, agent: AgentState) -> tuple[Transition, bool]:
        step, ends = self.pulls.supply(agent)
        reward = step.reward + self.shifts[agent.clocks[0]["step"] + 1 - self.first, step.action]
        return Transition(
            step.state, step.action, reward, step.next_state, True, False, step.discount
        ), ends


def _during(stretch: Stretch, trajectory: Trajectory) -> Source:
    current = trajectory._replace(sampler=sampler_of(stretch.model))
    return Drifting(current, stretch.first, stretch.shifts) if len(stretch.shifts) else current


@record
class Simulation(NamedTuple):
    world: EnvRecord
    time_limit: int
    random_first_action: bool

    def supply(self, agent: AgentState) -> tuple[Transition, bool]:
        clock = agent.clocks[0]
        state = clock["state"]
        if state == NONE:
            state = self.world.reset()
            if self.random_first_action:
                clock["next_action"] = agent.rng.below(agent.available.shape[1])
        state = as_index(state)
        action = agent.act(state)
        after, reward, terminated = self.world.step(action)
        truncated = clock["length"] + 1 >= self.time_limit and not terminated
        step = Transition(
            state, action, reward, as_index(after), terminated, truncated, agent.gamma
        )
        return step, terminated or truncated


@record
class Sweep(NamedTuple):
    sampler: Sampler
    rng: Stream
    cells: Cells

    def supply(self, agent: AgentState) -> tuple[Transition, bool]:
        state = self.cells.sweep(agent)
        action = agent.act(state)
        after, reward, terminated = self.sampler.draw_step(state, action, self.rng)
        step = Transition(state, action, reward, after, terminated, False, agent.gamma)
        return step, self.cells.swept(agent)


@record
class Replay(NamedTuple):
    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_state: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray

    def supply(self, agent: AgentState) -> tuple[Transition, bool]:
        i = agent.clocks[0]["step"] % len(self.state)
        state, action = as_index(self.state[i]), as_index(self.action[i])
        reward, after = self.reward[i], as_index(self.next_state[i])
        terminated, truncated = self.terminated[i], self.truncated[i] and not self.terminated[i]
        step = Transition(state, action, reward, after, terminated, truncated, agent.gamma)
        return step, terminated or truncated


def replay_of(log: Transitions) -> Replay:
    """Return the source that goes through the log, again and again."""
    return Replay(*(getattr(log, name) for name in Replay._fields))


@functools.cache
def _loop(rule: Callable[..., None]) -> Callable[..., None]:
    def loop(learning: Learning, source: Source, steps: int, episodes: int) -> None:
        keep_loops_short()
        clock = learning.agent.clocks[0]
        while clock["step"] < steps and clock["episode"] < episodes and not clock["diverged"]:
            step, ends = source.supply(learning.agent)
            learn(rule, learning, step, ends)

    return loop


class CompiledEngine:
    """Draws what the environment would have drawn, from the stream it would have had."""

    def __init__(self, session: Session) -> None:
        self._learning, problem = session.learning, session.problem
        self._source: Source
        self._changing: tuple[Changing, Trajectory] | None = None
        if (compiled_env := session.compiled_env) is not None:
            exploring = session.options.sampling == "exploring-starts"
            simulated = compiled_env.record(session.world_generator)
            if session.ring is not None:
                simulated = session.ring.around(simulated, problem)  # type: ignore[assignment]
            self._source = Simulation(simulated, compiled_env.time_limit or NEVER, exploring)
        elif problem.log is not None:
            self._source = replay_of(problem.log)
        else:
            assert problem.model is not None
            world = sampler_of(problem.model), stream_of(session.world_generator)
            if session.options.sampling == "synchronous":
                self._source = Sweep(*world, session.placed_cells)
            else:
                limit = problem.model.time_limit or NEVER
                self._source = trajectory = Trajectory(*world, limit, session.placed_cells)
                if isinstance(problem.model, Changing):
                    self._changing = problem.model, trajectory
                    self._source = _during(problem.model.stretch_at(1), trajectory)
            if problem.model.player is not None:
                self._source = TakingTurns(self._source, problem.model.player)
        loop = _loop(type(session.learner).rule)
        self._loop = compiled(loop, (self._learning, self._source, 0, 0))

    def advance(self, steps: int, episodes: int, halt: list[bool]) -> None:
        """Go on until either total is reached. The caller keeps each stretch short."""
        if self._changing is None:
            self._loop(self._learning, self._source, steps, episodes)
            return
        (model, trajectory), clock = self._changing, self._learning.agent.clocks[0]
        while clock["step"] < steps and clock["episode"] < episodes and not clock["diverged"]:
            stretch = model.stretch_at(int(clock["step"]) + 1)
            source = _during(stretch, trajectory)
            self._loop(self._learning, source, min(steps, stretch.last), episodes)
