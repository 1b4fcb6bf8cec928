"""What grading returns."""

import html
import re
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

BY_HAND = "read it yourself, or ask for one of the shapes in the manual"
FINAL = (MemoryError, NotImplementedError)
"""The exceptions after which no other way of calling the work is tried."""

_COLOURS = {"pass": "#2b8a3e", "fail": "#e03131", "cannot-check": "#e67700"}


@dataclass(frozen=True)
class Grade:
    """The outcome for one piece of work. Only a pass counts as true.

    Args:
        status: "pass", "fail" or "cannot-check".
        message: for the student after a pass or a fail, and otherwise for the instructor.
        case: after a fail, the case that proves it. The message holds it too.
        advice: after a cannot-check, what the instructor can do. The message holds it too.
        codes: a short name for each thing found, such as "no-gamma" or "not-done".
    """

    status: Literal["pass", "fail", "cannot-check"]
    message: str
    case: str | None = None
    advice: str | None = None
    codes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.status == "pass"

    def __str__(self) -> str:
        return f"{self.status}: {self.message}"

    def _repr_html_(self) -> str:
        colour = _COLOURS[self.status]
        return (
            f'<div style="border-left: 4px solid {colour}; padding-left: 0.8em">'
            f'<b style="color: {colour}">{self.status}</b>'
            f'<pre style="white-space: pre-wrap; margin: 0">{html.escape(self.message)}</pre></div>'
        )


class Fault(NamedTuple):
    """A mistake's name, what is wrong, and the lines of a case that shows it."""

    name: str
    words: str
    case: str = ""


def _listed(heading: str, faults: Sequence[Fault]) -> str:
    items = ["\n    ".join([fault.words, *fault.case.splitlines()]) for fault in faults]
    return "\n- ".join([heading, *items])


def _codes(faults: Sequence[Fault]) -> tuple[str, ...]:
    return tuple(fault.name.replace(" ", "-").replace("'", "") for fault in faults)


def passed(checked: str, left_out: str) -> Grade:
    """Return a pass, which says what was checked and what was not."""
    return Grade("pass", f"{checked}\nNot checked: {left_out}.")


def failed(heading: str, *faults: Fault) -> Grade:
    """Return a fail, whose case is that of the first fault."""
    return Grade("fail", _listed(heading, faults), faults[0].case, codes=_codes(faults))


def not_done(fact: str) -> Grade:
    """Return the fail of an answer that is missing or blank."""
    return Grade("fail", f"This is not done: {fact}.", fact, codes=("not-done",))


def unchecked(code: str, why: str, fix: str = BY_HAND, faults: Sequence[Fault] = ()) -> Grade:
    """Return a cannot-check: the fact, what the instructor can do, and anything suspected."""
    message = _listed(f"{why}; {fix}.", faults)
    return Grade("cannot-check", message, advice=fix, codes=(code, *_codes(faults)))


def noted(grade: Grade, *lines: str) -> Grade:
    """Return the grade with more lines in its message."""
    return replace(grade, message="\n".join([grade.message, *lines]))


def brief(value: object) -> str:
    """Return numbers, and lists of them, as a person would write them."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list):
        return f"[{', '.join(map(brief, value))}]"
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def raised(error: BaseException) -> str:
    """Return an exception as one short line, with its place if that is in a submitted file."""
    # A submission is compiled under its bare name, and every other file under a whole path.
    frames = traceback.extract_tb(error.__traceback__)
    inside = [frame for frame in frames if re.search(r"^[^/\\]+\.(py$|ipynb)", frame.filename)]
    place = f" ({inside[-1].filename}, line {inside[-1].lineno})" if inside else ""
    return f"{type(error).__name__}: {str(error)[:300]}{place}"
