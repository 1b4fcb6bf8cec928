"""Grading one semi-gradient update of linear weights."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sarl.grading import mistakes
from sarl.grading.calling import SETTINGS, Caller, Routine
from sarl.grading.mistakes import Case
from sarl.grading.question import Question
from sarl.grading.result import Fault, Grade, brief, failed, not_done, passed, unchecked

_GRADIENTS = {
    "next features": "It moves along the next state's features; the gradient is x.",
    "no features": "It adds the same to every weight; multiply the step by x.",
    "full gradient": "It also differentiates the target; a semi-gradient step is along x alone.",
    "one by one": "The error changes while the weights are updated; work it out once, before.",
}
_CASES = 60
_ORDER = ("table", "state", "reward", "next_state", "terminated", "alpha", "gamma")


class _LinearCase(NamedTuple):
    """The arguments of one update. ``step`` has all but the weights and the features."""

    step: Case
    w: np.ndarray
    x: np.ndarray
    next_x: np.ndarray
    """A row for each action."""

    def parts(self) -> dict[str, object]:
        """Return copies of the arguments, by role."""
        arrays = {"table": self.w, "state": self.x, "next_state": self.next_x.squeeze()}
        done = self.step.terminated or self.step.truncated
        return self.step._asdict() | {"done": done} | {r: a.copy() for r, a in arrays.items()}

    def updated(self, kind: str, wrong: str = "") -> np.ndarray:
        """Return the new weights: the step that a table's cell would take, along the features."""
        step, w, x, next_x = self

        def change(w: np.ndarray) -> float:
            values = np.array([np.full(len(next_x), w @ x), next_x @ w])
            new = mistakes.updated(kind, step._replace(table=values), [wrong])
            return np.nan if new is None else new[0, 0] - values[0, 0]

        if wrong == "one by one":
            for unit in np.eye(len(w)):
                w = w + change(w) * x * unit
            return w
        best = next_x[(next_x @ w).argmax()]
        along = {"next features": best, "no features": 1.0}
        along["full gradient"] = x - step.gamma * best * (not step.terminated)
        return w + change(w) * along.get(wrong, x)


def _cases(n_actions: int, truncates: bool) -> Iterator[_LinearCase]:
    rng = np.random.default_rng(0)
    for i in range(_CASES):
        w, x, *next_x = rng.choice([-3.0, -2, -1, 1, 2, 3], (2 + n_actions, 3))
        endings = i % 3 == 2, truncates and i % 5 == 4
        alpha, gamma = (0.1, 0.25)[i % 2], (0.5, 0.8)[2 * i // _CASES]
        step = Case(np.empty(0), 0, 0, 3.0 - i % 7, 1, 0, *endings, alpha, gamma)
        yield _LinearCase(step, w, x, np.array(next_x))


def _new_weights(caller: Caller, case: _LinearCase) -> np.ndarray:
    """Return the weights that the work returns, or else those that it leaves in place."""
    back = caller(parts := case.parts())
    back = back[0] if isinstance(back, tuple) else back
    return np.asarray(back if np.asarray(back).shape == case.w.shape else parts["table"], float)


def try_linear(routine: Routine, question: Question) -> Grade:
    """Grade w ← w + α·(r + γ·next value − w·x)·x (Sutton and Barto 2018, section 9.4)."""
    name, kind = routine.name, "td0" if question.kind == "linear-td" else "q-learning"
    caller = Caller(routine.ready(SETTINGS), {*_ORDER, "done", "truncated"}, _ORDER)
    cases = _cases(1 if kind == "td0" else 3, question.truncates and "truncated" in caller.takes)
    seen = [(case, _new_weights(caller, case)) for case in cases]
    if all((new == case.w).all() for case, new in seen):
        return not_done(f"{name} changes no weight")

    def first_miss(wrong: str = "") -> tuple[_LinearCase, np.ndarray] | None:
        for case, new in seen:
            if not np.allclose(case.updated(kind, wrong), new, atol=1e-5):
                return case, new
        return None

    if (miss := first_miss()) is None:
        words = f"{name} makes the {question.title} update in all {len(seen)} cases."
        return passed(words, "the features, and the loop that calls it")
    known = _GRADIENTS | {wrong: mistakes.WORDS[wrong] for (wrong,) in mistakes.guesses(kind, 1)}
    wrong = next((wrong for wrong in known if first_miss(wrong) is None), "wrong value")
    case, new = miss
    fact = f"w should be {brief(case.updated(kind))}, but is {brief(new)}"
    words = known.get(wrong, "The new weights are wrong.")
    fault = Fault(wrong, words, f"{caller.written(name, case.parts())}\n{fact}")
    if wrong not in known and caller.guessed:
        why = f"{name} may expect its arguments in another order"
        return unchecked("unknown-shape", why, faults=[fault])
    return failed(f"{name} is not the {question.title} update.", fault)
