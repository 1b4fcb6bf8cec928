"""What is recorded at each checkpoint, and the run that the checkpoints add up to."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sarl.mdp.changing import last_change, switches_of
from sarl.mdp.counts import Counts, disagreement
from sarl.support import checks
from sarl.support.digest import code_digest
from sarl.support.errors import InputError, InputTypeError
from sarl.training import snapshot
from sarl.training.data import RunData, memory_in
from sarl.training.evaluate import GAP_CELLS, Evaluator, evaluator_for, exact_return
from sarl.training.games import game_evaluator
from sarl.training.history import CHECKPOINT, History
from sarl.training.options import NEVER
from sarl.training.session import Session, with_own_rows

Callback = Callable[[dict[str, float]], object]
Metrics = Mapping[str, Callable[..., float]]

_FIRST_COUNT, _COUNTS_KEPT = 1024, 3
_FROM_THE_MODEL = ("delta_max", "delta_rms", "policy_gap", "regret")


@dataclass
class Monitor:
    """What the user asked to have measured and reported; see `sarl.train`."""

    evaluate: int | None = None
    callback: Callback | None = None
    metrics: Metrics | None = None

    def __post_init__(self) -> None:
        if self.evaluate is not None:
            self.evaluate = checks.whole("evaluate", self.evaluate, 1, 10**8)
        if not (self.callback is None or callable(self.callback)):
            raise InputTypeError(f"callback is {self.callback!r}; give a function of a row")
        metrics = self.metrics or {}
        if not (isinstance(metrics, Mapping) and all(map(callable, metrics.values()))):
            raise InputTypeError(f'metrics is {metrics!r}; give a dict such as {{"top": np.max}}')
        for name in metrics:
            if not isinstance(name, str) or name in (CHECKPOINT.names or ()):
                raise InputError(f"a metric cannot be called {name!r}; give text of your own")


class Recorder:
    """Keeps a session's history, and changes nothing of what is learnt.

    Whoever moves the session calls `record` each time that it reaches `next_stop`. With ``earlier``
    it carries that run's history on.
    """

    def __init__(
        self, session: Session, monitor: Monitor | None = None, earlier: RunData | None = None
    ) -> None:
        self.session, self._monitor = session, monitor or Monitor()
        self.history = earlier.log.copy() if earlier else History(session.options.max_rows)
        if earlier and earlier.last_is_extra:
            self.history.drop_last()
        self._withdrawn = bool(earlier and earlier.withdrawn)
        if earlier and earlier.withdrawn:
            self._evaluator = Evaluator(earlier.reason)
        elif session.problem.is_game:
            self._evaluator = game_evaluator(session, self._monitor.evaluate)
        else:
            saved_model = earlier.true_model if earlier else None
            self._evaluator = evaluator_for(session, self._monitor.evaluate, saved_model)
        self._due = session.options.next_checkpoint(session.step, session.episode)
        self._switches = [step for step, _ in switches_of(session.problem.model)]
        self._reported_step = -1

    def next_stop(self) -> tuple[int, int]:
        """Return the step and the episode at which something is next due."""
        step, counting = self.session.step, self.session.options.count_transitions
        next_count = max(_FIRST_COUNT, 1 << step.bit_length()) if counting else NEVER
        next_switch = next((switch for switch in self._switches if switch > step), NEVER)
        return min(self._due[0], next_count, next_switch), self._due[1]

    def record(self, shown: bool = False) -> bool:
        """Record whatever is due, and return whether that was a checkpoint.

        One that is to be ``shown`` has all its columns at once.
        """
        session, history = self.session, self.history
        step, counts = session.step, history.counts
        doubled = step >= _FIRST_COUNT and step.bit_count() == 1
        is_new = not (counts and counts[-1].step == step)
        if doubled and is_new and session.options.count_transitions:
            counts[:] = [*counts, self._counts()][-_COUNTS_KEPT:]
        if step in self._switches[len(history.at_switches) :]:
            history.at_switches.append(session.episode)
        if step < self._due[0] and session.episode < self._due[1]:
            return False
        self._due = session.options.next_checkpoint(step, session.episode)
        self._follow_model()
        self._add_checkpoint(history)
        if shown or self._monitor.callback:
            self._evaluator.flush(history)
        self._report(history)
        return True

    def result(
        self, stop_reason: str, ended: bool = False, restorable: bool = True, shared: bool = False
    ) -> RunData:
        """Return the run so far. The session can go on.

        If the run has ``ended``, its last checkpoint is played and reported as the others were.
        With ``shared`` it has the session's own tables, and so holds only until the next step.
        """
        self._follow_model()
        self._evaluator.flush(self.history)
        session, evaluator, history = self.session, self._evaluator, self.history.copy()
        on_grid = bool(history.rows) and history.rows[-1][0] == session.step
        # The last checkpoint has its cells and its policy_gap, which others may leave out.
        is_whole = len(history.rows) - 1 in history.cell_rows and session.answer.size <= GAP_CELLS
        if on_grid and is_whole:
            evaluator.score(history, session, last=True)
        else:
            if on_grid:
                history.drop_last()
            self._add_checkpoint(history, last=True)
        if conflict := self._conflict_with_model():
            evaluator = Evaluator(f"the model was withdrawn: {conflict}")
            unknown = dict.fromkeys(_FROM_THE_MODEL, math.nan) | exact_return(math.nan)
            history.metrics.get("exploitability", {}).clear()
            for number in range(len(history.rows)):
                history.amend(number, **unknown)
        if ended:
            evaluator.conclude(history, session)
            self._report(history)
        return RunData(
            learner=session.learner,
            model=evaluator.model,
            true_model=evaluator.true_model,
            code=code_digest(session.learner),
            withdrawn=self._withdrawn or bool(conflict),
            reason=evaluator.reason,
            stop_reason=stop_reason,
            notices=tuple(session.notices),
            problem=with_own_rows(session.problem),
            options=session.options,
            arrays=session.arrays(shared),
            streams=session.streams(restorable),
            log=history,
            last_is_extra=not on_grid,
            exact=evaluator.exact,
            reachable=evaluator.reachable(session),
        )

    def _follow_model(self) -> None:
        """If the task has changed, score the checkpoints so far by the old model, and go on."""
        if (evaluator := self._evaluator.at(self.session.step)) is not self._evaluator:
            self._evaluator.flush(self.history)
            self._evaluator = evaluator

    def _add_checkpoint(self, history: History, last: bool = False) -> None:
        session, reachable = self.session, self._evaluator.reachable(self.session)
        history.add(session.clock, session.answer, session.ledger, reachable, last)
        self._evaluator.score(history, session, last)

    def _report(self, history: History) -> None:
        """Give the latest checkpoint the user's metrics, and hand it to their callback, once."""
        session, monitor = self.session, self._monitor
        if self._reported_step == session.step:
            return
        self._reported_step = session.step
        for name, metric in (monitor.metrics or {}).items():
            table = session.answer if session.ring else session.values
            table = table[:, 0] if session.learner.predicts else table
            more = {}
            if parameter := _memory_parameter(metric):
                more[parameter] = memory_in(snapshot.arrays_of(session.learning))
            value = metric(table.copy(), **more)
            history.metrics.setdefault(name, {})[session.step] = _number(name, value)
        if monitor.callback:
            monitor.callback(history.last())

    def _conflict_with_model(self) -> str | None:
        """Return how the steps that an environment really took disagree with its model."""
        problem, options, model = self.session.problem, self.session.options, self._evaluator.model
        stepped = options.count_transitions and not problem.follows_model
        stepped |= options.engine == "live" and problem.log is None
        # After a change, the counts would mix several models.
        if not stepped or model is None or last_change(problem.model, self.session.step):
            return None
        return disagreement(model, self._counts())

    def _counts(self) -> Counts:
        return Counts(self.session.step, self.session.learning.tally._filled().seen.copy())


def _memory_parameter(metric: Callable[..., float]) -> str | None:
    """Return the name of the parameter that takes the memory: "memory", or a second it needs."""
    with suppress(ValueError, TypeError):  # some built-in functions have no signature
        for i, parameter in enumerate(inspect.signature(metric).parameters.values()):
            plain = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            is_needed = i == 1 and plain and parameter.default is parameter.empty
            if i and (parameter.name == "memory" or is_needed):
                return parameter.name
    return None


def _number(name: str, value: object) -> float:
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        raise InputError(f"the metric {name} gave {value!r:.60}; return one number") from None
