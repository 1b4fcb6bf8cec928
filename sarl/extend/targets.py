"""Calling a user's target from a compiled loop.

The loop writes the arguments into a frame and calls an address. So one loop, kept on disk, serves
every user's rule, whether Numba could compile it or Python has to run it.
"""

import ctypes
import inspect
import math
import threading
import weakref
from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple

import numpy as np

from sarl.extend.agent import AgentState, Task, Transition
from sarl.extend.parts import Absent, Learner, settings
from sarl.extend.theory import Target, Theory
from sarl.support.digest import Reach
from sarl.support.errors import InputError, InputTypeError
from sarl.support.jit import kernel, record
from sarl.support.jit.intrinsics import IntegerToFloat, call_address
from sarl.support.jit.user_code import Addressed, addressed

FRAME = np.dtype(
    [(name, "i8") for name in ("table", "rows", "columns", "number", "next_action")]
    + [("state", "i8"), ("action", "i8"), ("reward", "f8"), ("next_state", "i8")]
    + [("discount", "f8"), ("terminated", "?"), ("truncated", "?")],
    align=True,
)
_running = threading.local()


class TargetFault(InputError):
    """A user's target failed. Compiled code can raise no message, so it is fetched here."""

    def __init__(self, *message: str) -> None:
        super().__init__(*(message or [_running.message]))


@record
class TargetCall(NamedTuple):
    """How a rule calls the user's function. It has no state of its own."""

    takes_next_action: bool
    fast: int
    """The address of the compiled function, or 0."""
    slow: int
    frame: np.ndarray

    def target(self, agent: AgentState, step: Transition, next_action: int) -> float:
        """Return what the function gives for this step.

        Args:
            agent: the agent, whose table and discount the function gets.
            step: the step to learn from.
            next_action: the action that follows, for a function that takes one.
        """
        frame = self.frame[0]
        frame["table"], frame["number"] = agent.Q.ctypes.data, agent.clocks[0]["step"]
        frame["rows"], frame["columns"] = agent.Q.shape
        frame["state"], frame["action"], frame["reward"] = step.state, step.action, step.reward
        frame["next_state"], frame["next_action"] = step.next_state, max(next_action, 0)
        frame["terminated"], frame["truncated"] = step.terminated, step.truncated
        frame["discount"] = step.discount
        value = call_address(self.fast, self.frame.ctypes.data) if self.fast else math.nan
        if not math.isfinite(value):
            # Python either does the work, or repeats a failure so as to describe it.
            value = call_address(self.slow, 0)
            if math.isnan(value):
                raise TargetFault
        return value

    def _filled(self) -> None:
        return None


@kernel
def _step_of(frame: np.void) -> Transition:
    ends = frame["terminated"], frame["truncated"], frame["discount"]
    return Transition(frame["state"], frame["action"], frame["reward"], frame["next_state"], *ends)


@settings
class WithTarget(Learner):
    """A learner that takes a plain function as ``target``. Its memory is a `TargetCall`.

    Args:
        target: a function of (table, step, gamma) that returns what the cell should move towards.
            For control it may also take the next action.
    """

    target: Callable[..., float] = field(kw_only=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        fits = self._arity in ((3,) if self.predicts else (3, 4))
        if not (fits or isinstance(self.target, Absent)):
            forms = "(V, step, gamma)" if self.predicts else "(Q, step, gamma[, next_action])"
            raise InputTypeError(f"target is {self.target!r}; give a function of {forms}")

    @property
    def takes_next_action(self) -> bool:
        """Whether the function has a fourth argument."""
        return self._arity == 4

    def theory_of_target(self) -> Theory:
        """Return what holds of any rule that moves one cell towards the function's value."""
        plain = self._arity == 3
        noisy = not (plain or self.predicts)
        return Theory(one_step=True, own_noise=noisy, target=self._harmless if plain else None)

    def obstacle(self) -> str | None:
        failure = self._compiled().failure
        return failure and f"Numba cannot compile {self._called} ({failure})"

    def memory(self, task: Task) -> TargetCall:
        frame, fast = np.zeros(1, FRAME), self._compiled()
        holder = weakref.ref(frame)
        slow = IntegerToFloat(lambda _: self._interpret(holder()))
        weakref.finalize(frame, id, (slow, fast))
        address = ctypes.cast(slow, ctypes.c_void_p).value or 0
        return TargetCall(self.takes_next_action, fast.address, address, frame)

    @property
    def _arity(self) -> int:
        try:
            parameters = inspect.signature(self.target).parameters.values()
        except (TypeError, ValueError):
            return 0
        return sum(parameter.default is parameter.empty for parameter in parameters)

    @property
    def _called(self) -> str:
        return getattr(self.target, "__name__", "the target")

    def _compiled(self) -> Addressed:
        if isinstance(self.target, Absent):
            self.target()
        return addressed(self.target, FRAME, _step_of, 1 if self.predicts else 2, self._arity)

    def _harmless(self) -> Target | str:
        reach = Reach(self.target)
        if reach.draws:
            return "it draws random numbers"
        if not reach.remembers:
            return self.target
        # Compiled code has its own copy of every global variable, and can change none.
        return self._compiled().function or "it may have memory, which a call would change"

    def _interpret(self, frames: np.ndarray | None) -> float:
        assert frames is not None
        frame = dict(zip(FRAME.names or (), frames[0].item(), strict=True))
        rows, columns = frame["rows"], frame["columns"]
        table = np.frombuffer((ctypes.c_double * (rows * columns)).from_address(frame["table"]))
        table.flags.writeable = False
        step = Transition(*(frame[name] for name in Transition._fields))
        arguments = [table if self.predicts else table.reshape(rows, columns), step, step.discount]
        try:
            function = getattr(self.target, "py_func", self.target)
            value = function(*arguments, *[frame["next_action"]] * self.takes_next_action)
            if value is not None and math.isfinite(value):
                return float(value)
            fault = f"returned {value}"
            if np.isneginf(table).any():
                fault += " (an action that is not available holds −∞ in Q)"
        except BaseException as error:
            fault = f"raised {error!r}"
        _running.message = (
            f"at step {frame['number']:,}, {self._called} {fault} for {step}; a target must return "
            "a finite number, and leave the table as it is"
        )
        return math.nan
