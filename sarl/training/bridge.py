"""Between Python and the compiled steps: rows for observations, and checks of what comes."""

import functools
import math
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from sarl.extend.agent import NONE, Transition
from sarl.gym.adapt.resets import (
    RECOVERED,
    parts_of,
)
from sarl.gym.adapt.wrapper import as_given
from sarl.mdp.labels import Member, Tagged, as_label
from sarl.mdp.spaces import Listing, Numbering, space_of
from sarl.mdp.validate import label_of
from sarl.support.errors import InputError, notify
from sarl.support.jit import Boxed, CannotCompile, as_index, boxed
from sarl.support.jit.intrinsics import keep_loops_short
from sarl.training.acting import row_if_any
from sarl.training.problem import Problem, with_mask
from sarl.training.session import Session
from sarl.training.step import Learning, learn
from sarl.training.turns import in_game

MAX_PARTS = 10_000
"""The most numbers in one observation."""

_JUDGED_AT = 2_000  # rows
_NEW_SHARE = 0.9  # of the steps
_FIX = (
    "put it in bins with sarl.Binned, or keep less of it, as in "
    "sarl.adapt(env, observe=lambda obs: np.round(obs, 1))"
)


def remark(problem: Problem, observation: object, steps: int) -> str | None:
    """Return a notice, if this new observation calls for one. Refuse it if rows cannot help."""
    states, name = problem.states, problem.name
    listed = states.labels if isinstance(states, Listing) else []
    if not listed and sum(1 for _ in parts_of(as_label(observation))) > MAX_PARTS:
        raise InputError(f"an observation of {name} has over {MAX_PARTS:,} numbers; {_FIX}")
    if not listed and (not isinstance(states, Listing) or states.space is not None):
        return (
            f"the observation {reprlib.repr(observation)} is outside the space that {name} "
            "declares, so the table grows to hold it and any others"
        )
    if len(listed) != _JUDGED_AT or len(listed) < _NEW_SHARE * steps:
        return None
    fact = f"the observation of {name} hardly ever repeats: {len(listed):,} in {steps:,} steps"
    fractions = {part for label in listed for part in parts_of(label) if isinstance(part, float)}
    if len(fractions) > len(listed) // 2:
        raise InputError(f"{fact}, and it is continuous; {_FIX}")
    return f"{fact}. A table learns only from states that recur; {_FIX}"


DIVERGED = -2
_SMALL_ARRAY = 256  # bytes
# What is unusual about a step, as bits of one number, since each argument costs time.
_TERMINATED, _TRUNCATED, _ENDS, _LAST, _SECOND_MOVED, _SECOND_TO_MOVE = 1, 2, 4, 8, 16, 32


def _act(box: Boxed[Learning], state: int) -> int:
    keep_loops_short()
    agent = box.content.agent
    action = agent.act(state)
    agent.clocks[0]["state"], agent.clocks[0]["next_action"] = state, action
    return action


@functools.cache
def _observer(rule: Callable[..., None]) -> Callable[..., int]:
    def observe(box: Boxed[Learning], reward: float, after: int, flags: int) -> int:
        keep_loops_short()
        learning = box.content
        agent, clock = learning.agent, learning.agent.clocks[0]
        state, action = as_index(clock["state"]), as_index(clock["next_action"])
        ending, ends = (flags & _TERMINATED > 0, flags & _TRUNCATED > 0), flags & _ENDS > 0
        step = Transition(state, action, reward, as_index(after), *ending, agent.gamma)
        seats = int(flags & _SECOND_MOVED > 0), int(flags & _SECOND_TO_MOVE > 0)
        learn(rule, learning, in_game(agent, step, *seats), ends)
        if clock["diverged"]:
            return DIVERGED
        if not flags & (_ENDS | _LAST):
            clock["next_action"] = agent.act(step.next_state)
            return clock["next_action"]
        return NONE

    return observe


class Bridge:
    """Checks what an environment gives, and passes it to the session's compiled steps.

    ``act(box, state)`` returns an action. ``observe(box, reward, after, 0)`` learns from that
    action's outcome in mid-episode, and returns the next action or DIVERGED. `learn` takes
    any step.
    """

    def __init__(self, session: Session, compiles: bool = True) -> None:
        self._session, self._compiles = session, compiles
        self.rows: dict[object, int] = {}
        """The rows of the observations so far, for those that are their own labels."""
        self._of_arrays: dict[object, int] = {}
        self._masked_rows: dict[tuple[int, bytes], int] = {}
        self._offers_known: set[int] = set()
        self._needs_mask = bool(session.problem.masks) and session.step == 0
        self._connect()

    def _connect(self) -> None:
        session = self._session
        calls = (_act, (0,)), (_observer(type(session.learner).rule), (0.0, 0, 0))
        try:
            ready = boxed(session.learning, *calls, compiles=self._compiles)
        except CannotCompile as error:
            if not error.by_user:
                raise
            session.run_in_python()
            session.notices.append(f"{session.uncompiled(error)}, so it runs live, in Python")
            self._compiles = False
            ready = boxed(session.learning, *calls, compiles=False)
        self.box, (self.act, self.observe) = ready
        if session.problem.is_game:
            self.observe = self._with_seats(self.observe)
        self._policies: list[np.ndarray] | None = None

    def _with_seats(self, observe: Callable[..., int]) -> Callable[..., int]:
        problem = self._session.problem
        seats = {} if problem.players is None else problem.players
        if problem.model is not None and problem.model.player is not None:
            seats = dict(enumerate(problem.model.player.tolist()))

        clock = self._session.learning.agent.clocks[0]

        def in_a_game(box: object, reward: float, after: int, flags: int) -> int:
            # Nobody moves in a last position, so it may have no seat.
            flags |= _SECOND_MOVED * seats[clock["state"]] | _SECOND_TO_MOVE * seats.get(after, 0)
            return observe(box, reward, after, flags)

        return in_a_game

    def overrule(self, state: int, action: int) -> None:
        """Take this for the action that `learn` is about to hear of, whatever ``act`` returned."""
        clock = self._session.clock
        clock["state"], clock["next_action"] = state, action

    def learn(
        self,
        reward: float,
        after: int,
        terminated: bool,
        truncated: bool,
        ends: bool,
        then_act: bool = False,
    ) -> int:
        """Learn from the last action's outcome. Return the next action, NONE or DIVERGED."""
        flags = _TERMINATED if terminated else _TRUNCATED if truncated else 0
        flags |= _ENDS if ends else 0 if then_act else _LAST
        return self.observe(self.box, reward, after, flags)

    def seat(self, state: int, info: Mapping[str, object]) -> None:
        """Note who moves in this row of a game."""
        problem, seat = self._session.problem, cast(int, info["player"])
        assert problem.players is not None
        if problem.players.setdefault(state, seat) != seat:
            raise self.fault(
                f"either player may have to move at {label_of(problem.state_labels, state)!r:.80}; "
                "add the player, with sarl.adapt(env, observe=lambda obs, env: (obs, …))"
            )

    def state_of(self, observation: object, ended_from: int = NONE) -> int:
        """Return the observation's row. A new one may replace ``box``.

        An observation that ends an episode is never read, so outside a declared space it is taken
        for the state ``ended_from``.
        """
        if (ring := self._session.ring) is not None:
            # What ends an episode is never read, and may be any sentinel.
            observation = as_given(self._session.problem.env, observation)
            return ring.state_of(observation) if ended_from == NONE else ended_from
        problem, key = self._session.problem, None
        if type(observation) is np.ndarray and observation.nbytes <= _SMALL_ARRAY:
            key = observation.dtype, observation.shape, observation.tobytes()
            if (known := self._of_arrays.get(key)) is not None:
                return known
        try:
            row = problem.states.exact_row(observation)
        except InputError as error:
            raise self.fault(str(error)) from None
        except ValueError:
            if ended_from != NONE and (problem.model or space_of(problem.states)):
                return ended_from
            row = self._new_row(observation)
        if type(observation) in (int, str, tuple, Tagged, Member) or isinstance(
            observation, np.integer
        ):
            self.rows[as_label(observation)] = row
        elif key is not None and not key[0].hasobject:
            self._of_arrays[key] = row
        return row

    def _new_row(self, observation: object) -> int:
        session, problem = self._session, self._session.problem
        shown = f"the observation {reprlib.repr(observation)} is outside"
        if (
            isinstance(observation, tuple)
            and len(observation) == 2
            and type(observation[1]) is dict
            and space_of(problem.states)
        ):
            raise self.fault(f"{shown} the observation space; pass the observation alone")
        if problem.model or session.learner.has_features:
            where = (
                "the observation space" if isinstance(problem.states, Numbering) else "the model"
            )
            raise self.fault(f"{shown} {where}; mend the environment or its model")
        try:
            message = remark(problem, observation, session.step)
        except InputError as error:
            raise self.fault(str(error)) from None
        row = self._add_row(observation)
        if message:
            session.notices.append(message)
            notify(message)
        return row

    def _add_row(self, observation: object) -> int:
        session = self._session
        if grows := session.is_full:
            del self.box  # so that the old tables can go before the new ones come
        try:
            row = session.add_row(observation)
        except InputError as error:
            raise self.fault(str(error)) from None
        finally:
            if grows:
                self._connect()
        return row

    def reward_of(self, reward: object) -> float:
        """Return the reward as a finite float."""
        try:
            value = reward if isinstance(reward, float | int) else np.asarray(reward).item()
            if math.isfinite(value):
                return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
        raise self.fault(f"the reward is {reward}; an environment must give a finite number")

    def masked(self, state: int, info: Mapping[str, object] | None, truncated: bool = False) -> int:
        """Return the row that offers just what the info's mask does. That may replace ``box``.

        An observation's own row gets the first mask that comes with it. Any other mask tells
        something that the observation does not, so the pair gets a row of its own.
        """
        session, given = self._session, info.get("action_mask") if info else None
        if truncated and (given is None or RECOVERED in (info or ())):
            return state  # the episode's last observation came with no mask of its own
        if type(given) is np.ndarray:
            if (row := self._masked_rows.get((state, given.tobytes()))) is not None:
                return row
        elif given is None and not session.problem.masks:
            return state
        elif given is None and self._needs_mask:
            raise self.fault('there is no info["action_mask"]; supply one, or drop action_masks')
        count = session.problem.actions.size
        flags = np.ones(count, np.int8) if given is None else np.asarray(given)
        if flags.shape == (count,) and truncated and not flags.any():  # nothing is chosen there
            return state
        if flags.shape != (count,) or not flags.any():
            raise self.fault(
                f"the action mask is {given}; give {count} flags, one or more set, or pass "
                "action_masks=False (--no-action-masks)"
            )
        self._needs_mask = False
        if not session.problem.masks:
            session.problem = replace(session.problem, masks=True)
        if session.ring is not None:
            session.task.available[state] = flags != 0
            return state
        if (key := (state, flags.tobytes())) not in self._masked_rows:
            row = self._row_offering(state, flags != 0)
            if session.learner.has_features:
                return row
            self._masked_rows[key] = row
        return self._masked_rows[key]

    def _row_offering(self, state: int, mask: np.ndarray) -> int:
        session, offered = self._session, self._session.task.available[state].copy()
        if not np.array_equal(mask, offered):
            if session.task.model is not None:
                raise self.fault(
                    f"in state {label_of(session.problem.state_labels, state)} the model offers "
                    f"actions {np.flatnonzero(offered).tolist()}, but the mask "
                    f"{np.flatnonzero(mask).tolist()}; give a model that offers the same, or pass "
                    "action_masks=False"
                )
            met = state in self._offers_known or session.learning.agent.visits[state] > 0
            if (met or not offered.all()) and session.learner.has_features:
                self._check_policies(state, mask)
                session.task.available[state] = mask  # the weights do not depend on it
                return state
            if met or not offered.all():
                label = with_mask(session.problem.states[state], mask)
                known = row_if_any(session.problem, label)
                state = self._add_row(label) if known is None else known
            self._check_policies(state, mask)
            session.task.offer_only(state, mask)
        self._offers_known.add(state)
        return state

    def _check_policies(self, state: int, mask: np.ndarray) -> None:
        if self._policies is None:
            learner, offered = self._session.learner, np.ones_like(self._session.task.available)
            both = learner.behaviour.fixed_policy(offered), learner.target_policy(offered)
            self._policies = [policy for policy in both if policy is not None]
        if not all(policy[state, mask].any() for policy in self._policies):
            raise self.fault(f"the policy takes no action that state {state} offers; give it one")

    def fault(self, message: str) -> InputError:
        """Return an error that names the step."""
        return InputError(f"at step {self._session.step + 1:,}, {message}")
