"""The live engine: it calls ``env.step``, and so works on anything."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from sarl.extend.agent import NONE
from sarl.gym import trust
from sarl.gym.adapt.inspection import layers
from sarl.gym.adapt.resets import (
    Info,
    ResetCheck,
    before_reset,
    seeded_reset,
    watched,
)
from sarl.gym.adapt.wrapper import Adapted, holding_streams
from sarl.gym.model_env import ModelEnv
from sarl.support.errors import InputError
from sarl.support.streams import GlobalStreams
from sarl.training.bridge import DIVERGED, Bridge
from sarl.training.compiled import replay_of
from sarl.training.options import NEVER
from sarl.training.session import Session

Answer = tuple[int, float, bool, bool, Info]
"""What a step gives, as the loop uses it. Each part is checked, since it may be anything."""

_PLAIN_REWARDS = {int, float, np.float64}


class OtherDialect(InputError):
    """A Gymnasium Env's very first answer has another form. Adapting it may help."""


class LiveEngine:
    """Resets the environment with the seed once, and after that whenever an episode ends."""

    def __init__(self, session: Session, compiles: bool = True) -> None:
        self._session, self._bridge = session, Bridge(session, compiles)
        problem = session.problem
        self._seed: int | None = session.world_seed
        self._holding: Callable[[], AbstractContextManager[None]] = nullcontext
        if problem.log is not None:
            self._replay = replay_of(problem.log)
            return
        self._env = env = problem.environment()
        self._env_step: Callable[[object], Answer] = env.step  # type: ignore[assignment]
        self._env_reset = env.reset
        if isinstance(env, Adapted):
            self._env_step, self._env_reset = env.raw_step, env.raw_reset  # type: ignore[assignment]
        self._reset_check: ResetCheck | None = None
        # Code that sarl does not know may draw from any generator, and reset in its own way.
        self._unknown = not problem.follows_model
        core, self._carries_over = env.unwrapped, False
        if isinstance(core, Adapted):
            self._holding = functools.partial(holding_streams, env)
            self._carries_over = bool(core.overrides.get("carry_over"))
        elif self._unknown:
            streams = GlobalStreams(session.world_seed)
            self._holding = lambda: streams
        innermost = list(layers(core.inner if isinstance(core, Adapted) else core))[-1][1]
        step = watched(self._env_step, innermost, problem.name)  # type: ignore[arg-type]
        self._read: Callable[[object], Answer] | None = None
        self._places = 0, 1, 2, 3, 4
        """Where a step's result has the observation, reward, terminated, truncated and info."""
        if step is self._env_step and isinstance(env, Adapted) and env.places:
            step, self._read, self._places = env.inner.step, env.read_step, env.places  # type: ignore[assignment]
        self._env_step = step  # type: ignore[assignment]
        self._hurries = session.ring is None and problem.players is None
        self._member = None if problem.actions.plain else problem.actions.member
        if problem.env is None and isinstance(env, ModelEnv) and not problem.states.plain:
            self._member = None
            self._bridge.rows.update((row, row) for row in range(problem.states.size))
        self._time_limit = problem.time_limit or NEVER
        if problem.derived and problem.model is not None:
            self._time_limit = problem.model.time_limit or NEVER
        if problem.follows_model:
            assert problem.model is not None
            # The wrapper's own count starts afresh in a resumed episode, so ours decides.
            self._time_limit = problem.model.time_limit or NEVER
            if session.step > 0 or session.options.sampling == "synchronous":
                env.reset(seed=self._seed)
                self._seed, env.unwrapped.np_random = None, session.world_generator
                trust.place(env, max(int(session.clock["state"]), 0))
                trust.set_steps(env, session.step)

    def advance(self, steps: int, episodes: int, halt: list[bool]) -> None:
        """Go on until either total is reached, or ``halt`` gets an entry."""
        session, clock = self._session, self._session.clock
        step: Callable[[int, int, list[bool]], None] = self._follow
        if session.problem.log is not None:
            step = self._replay_one
        elif session.options.sampling == "synchronous":
            step = self._sweep_one
        with self._holding():
            while clock["step"] < steps and clock["episode"] < episodes:
                if halt or clock["diverged"]:
                    return
                step(steps - int(clock["step"]), episodes - int(clock["episode"]), halt)

    def _follow(self, steps: int, episodes: int, halt: list[bool]) -> None:
        bridge, session, env_step, read = self._bridge, self._session, self._env_step, self._read
        rows, member, seated = bridge.rows, self._member, session.problem.players is not None
        state, action, masks = int(session.clock["state"]), NONE, session.problem.masks
        left = self._time_limit - int(session.clock["length"])
        while steps and episodes and not halt and action != DIVERGED:
            if action == NONE:
                if state == NONE:
                    state, left = self._reset(), self._time_limit
                    masks = session.problem.masks
                action = bridge.act(bridge.box, state)
            if self._hurries and not masks:
                most = (steps if steps < left else left) - 1
                taken, state, action, result = self._hurry(state, action, most, halt)
                steps, left = steps - taken, left - taken
                if action == DIVERGED:
                    return
            else:
                result = env_step(member(action) if member else action)
            result = read(result) if read else result
            try:
                after, reward, terminated, truncated, info = result
            except (TypeError, ValueError):
                form = "(observation, reward, terminated, truncated, info)"
                raise self._other_dialect(f"step returned {result!r}", form) from None
            if terminated or truncated:
                after, info = before_reset(after, info, self._env)  # type: ignore[assignment]
                if terminated and self._reset_check:
                    self._reset_check.terminated(after)
            try:
                after = rows[after]
            except (KeyError, TypeError):
                after = bridge.state_of(after, state if terminated else NONE)
            if type(reward) is not int and not (type(reward) is float and reward - reward == 0):
                reward = bridge.reward_of(reward)
            if (masks or (masks is None and info and "action_mask" in info)) and not terminated:
                after = bridge.masked(after, info, truncated)
                masks = session.problem.masks
            if seated and not terminated:
                bridge.seat(after, info)
            steps, left = steps - 1, left - 1
            if not left:
                terminated, truncated = terminated and self._can_end(state, action, after), True
            ends = terminated or truncated
            # The last step chooses no next action, so that the state is the compiled engine's.
            action = bridge.learn(reward, after, terminated, truncated, ends, steps > 0)
            state = after
            if ends:
                session.log_info(info)
                state, episodes = NONE, episodes - 1

    def _hurry(
        self, state: int, action: int, most: int, halt: list[bool]
    ) -> tuple[int, int, int, Answer]:
        """Learn from at most so many ordinary steps: in mid-episode, to a state that has a row.

        Return their number, the state and action that follow, and that action's unread result.
        """
        env_step, member, bridge = self._env_step, self._member, self._bridge
        rows, observe, box, (o, r, d, t, i) = bridge.rows, bridge.observe, bridge.box, self._places
        may_mask = i >= 0 and self._session.problem.masks is None
        for taken in range(most):
            result = env_step(member(action) if member else action)
            try:
                if result[d] or result[t] or halt or (may_mask and "action_mask" in result[i]):  # type: ignore[operator]
                    return taken, state, action, result
                after, reward = rows.get(result[o]), result[r]
            except (TypeError, ValueError, LookupError):  # such as an array, which is no key
                self._hurries = False
                return taken, state, action, result
            if after is None or type(reward) not in _PLAIN_REWARDS or reward - reward:  # type: ignore[operator]
                return taken, state, action, result
            state, action = after, observe(box, reward, after, 0)
            if action == DIVERGED:
                return taken, state, action, result
        return most, state, action, env_step(member(action) if member else action)

    def _reset(self) -> int:
        session, env = self._session, self._env
        if self._seed is None:
            result = self._env_reset()
        elif self._unknown and not isinstance(env.unwrapped, Adapted):
            result = seeded_reset(env, self._seed)
        else:
            result = env.reset(seed=self._seed)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise self._other_dialect(f"reset returned {result!r}", "(observation, info)")
        observation, info = result
        if self._seed is not None and session.problem.follows_model:
            session.world_generator = env.unwrapped.np_random
        if self._reset_check:
            self._reset_check.began(observation)
        elif self._seed is not None and self._unknown and not self._carries_over:
            self._reset_check = ResetCheck(env, session.problem.name, self._seed, observation)
        self._seed = None
        try:
            state = self._bridge.rows[observation]
        except (KeyError, TypeError):
            state = self._bridge.state_of(observation)
        if session.problem.masks or (session.problem.masks is None and "action_mask" in info):
            state = self._bridge.masked(state, info)
        if session.problem.players is not None:
            self._bridge.seat(state, info)
        if session.options.sampling == "exploring-starts":
            agent = session.learning.agent
            if session.problem.follows_model:
                state = int(session.placed_cells.explore(agent))
                trust.place(env, state)
            else:
                offered = np.flatnonzero(agent.available[state])
                session.clock["next_action"] = offered[agent.rng.below(len(offered))]
        return state

    def _can_end(self, state: int, action: int, after: int) -> bool:
        """Return False for a time limit that the environment reports as the task's own end."""
        problem = self._session.problem
        if not problem.derived or (model := problem.model) is None:
            return True
        cell = state * model.n_actions + action
        outcomes = slice(model.offsets[cell], model.offsets[cell + 1])
        return bool((model.terminated[outcomes] & (model.next_state[outcomes] == after)).any())

    def _other_dialect(self, fact: str, form: str) -> InputError:
        error = self._bridge.fault(f"{fact}; Gymnasium's gives {form}, or use sarl.adapt(env)")
        return OtherDialect(*error.args) if self._session.step == 0 else error

    def _sweep_one(self, *_: object) -> None:
        bridge, cells, agent = (
            self._bridge,
            self._session.placed_cells,
            self._session.learning.agent,
        )
        state = int(cells.sweep(agent))
        trust.place(self._env, state)
        action = bridge.act(bridge.box, state)
        after, reward, terminated, *_rest = self._env.unwrapped.step(action)
        bridge.learn(bridge.reward_of(reward), after, terminated, False, cells.swept(agent))

    def _replay_one(self, *_: object) -> None:
        step, ends = self._replay.supply(self._session.learning.agent)
        self._bridge.overrule(step.state, step.action)
        self._bridge.learn(step.reward, step.next_state, step.terminated, step.truncated, ends)
