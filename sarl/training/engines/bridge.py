"""One compiled call a step, for loops that run in Python.

Handing Numba some twenty arrays at every call would cost more than ``env.step``, so they are put in
a box once, and each call gets the box.
"""

import functools
import math
import reprlib
from collections.abc import Callable, Mapping

import numpy as np

from sarl.contract.state import NONE, Transition
from sarl.mdp.labels import as_label
from sarl.mdp.listing import space_of
from sarl.mdp.spaces import Numbering
from sarl.mdp.validate import label_of
from sarl.support.errors import InputError, notify
from sarl.support.jit import Boxed, CannotCompile, boxed
from sarl.training.engines import growth
from sarl.training.engines.session import Session
from sarl.training.step import Learning, learn

DIVERGED = -2
_SMALL_ARRAY = 256  # bytes


def _act(box: Boxed[Learning], state: int) -> int:
    agent = box.content.agent
    action = agent.act(state)
    agent.clocks[0]["state"], agent.clocks[0]["next_action"] = state, action
    return action


@functools.cache
def _observer(rule: Callable[..., None]) -> Callable[..., int]:
    def observe(
        box: Boxed[Learning],
        state: int,
        action: int,
        reward: float,
        after: int,
        terminated: bool,
        truncated: bool,
        ends: bool,
        then_act: bool,
    ) -> int:
        learning = box.content
        step = Transition(state, action, reward, after, terminated, truncated and not terminated)
        learn(rule, learning, step, ends)
        clock = learning.agent.clocks[0]
        if clock["diverged"]:
            return DIVERGED
        if ends or not then_act:
            return NONE
        clock["next_action"] = learning.agent.act(after)
        return clock["next_action"]

    return observe


class Bridge:
    """Checks what an environment gives, and passes it to the session's compiled steps.

    ``act(box, state)`` returns an action. ``observe(box, …)`` learns, and returns the next action
    if asked to, else NONE, or DIVERGED.
    """

    def __init__(self, session: Session, compiles: bool = True) -> None:
        self._session, self._compiles = session, compiles
        self.rows: dict[object, int] = {}
        """The rows of the observations so far, for those that are their own labels."""
        self._of_arrays: dict[object, int] = {}
        self._masks: dict[int, bytes] = {}
        self._connect()

    def _connect(self) -> None:
        session = self._session
        example = (0, 0, 0.0, 0, False, False, False, False)
        calls = (_act, (0,)), (_observer(type(session.learner).rule), example)
        try:
            ready = boxed(session.learning, *calls, compiles=self._compiles)
        except CannotCompile as error:
            if not error.theirs:
                raise
            session.run_in_python()
            session.notices.append(f"{session.uncompiled(error)}, so it runs live, in Python")
            self._compiles = False
            ready = boxed(session.learning, *calls, compiles=False)
        self.box, (self.act, self.observe) = ready
        self._policies: list[np.ndarray] = []
        if session.problem.masks:
            learner, offered = session.learner, np.ones_like(session.task.available)
            both = learner.behaviour.fixed_policy(offered), learner.target_policy(offered)
            self._policies = [policy for policy in both if policy is not None]

    def state_of(self, observation: object, ended_from: int = NONE) -> int:
        """Return the observation's row. A new one may replace ``box``.

        An observation that ends an episode is never read, so outside a declared space it is taken
        for the state ``ended_from``.
        """
        problem, key = self._session.problem, None
        if type(observation) is np.ndarray and observation.nbytes <= _SMALL_ARRAY:
            key = observation.dtype, observation.shape, observation.tobytes()
            if (known := self._of_arrays.get(key)) is not None:
                return known
        try:
            row = problem.states.row(observation)
        except InputError as error:
            raise self.fault(str(error)) from None
        except ValueError:
            if ended_from != NONE and (problem.model or space_of(problem.states)):
                return ended_from
            row = self._new_row(observation)
        if type(observation) in (int, str, tuple) or isinstance(observation, np.integer):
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
        if problem.model or problem.judge:
            where = (
                "the observation space" if isinstance(problem.states, Numbering) else "the model"
            )
            raise self.fault(f"{shown} {where}; mend the environment or its model")
        before = session.learning
        try:
            message = growth.remark(problem, observation, session.step)
            row = session.add_row(observation)
        except InputError as error:
            raise self.fault(str(error)) from None
        if message:
            session.notices.append(message)
            notify(message)
        if session.learning is not before:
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

    def apply_mask(self, state: int, info: Mapping[str, object] | None) -> None:
        """Take the actions that ``info["action_mask"]`` offers as the state's own, for good."""
        task, given = self._session.task, (info or {}).get("action_mask")
        if type(given) is np.ndarray and self._masks.get(state) == given.tobytes():
            return
        if given is None:
            raise self.fault('there is no info["action_mask"]; supply one, or drop action_masks')
        mask, offered = np.asarray(given) != 0, task.available[state]
        if mask.shape != offered.shape or not mask.any():
            raise self.fault(
                f"the action mask is {given}; give {len(offered)} flags, one or more set"
            )
        if mask.tobytes() != offered.tobytes():
            met = state in self._masks or self._session.learning.agent.visits[state] > 0
            if met or task.model is not None:
                raise self.fault(
                    f"state {label_of(self._session.problem.state_labels, state)} offered "
                    f"actions {np.flatnonzero(offered).tolist()}, and now "
                    f"{np.flatnonzero(mask).tolist()}; a mask must depend on the observation alone"
                )
            if not all(policy[state, mask].any() for policy in self._policies):
                raise self.fault(
                    f"the policy takes no action that state {state} offers; give it one"
                )
            task.offer_only(state, mask)
        self._masks[state] = np.asarray(given).tobytes()

    def fault(self, message: str) -> InputError:
        """Return an error that names the step."""
        return InputError(f"at step {self._session.step + 1:,}, {message}")
