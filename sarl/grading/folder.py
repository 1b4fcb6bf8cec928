"""Grade a class: a row for each student and question, for a spreadsheet and for Gradescope."""

import csv
import io
import json
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from sarl.files.text import csv_encoding, guarded
from sarl.grading.assignment import Template, student_of
from sarl.grading.isolation import grades_of
from sarl.grading.result import Grade, noted, unchecked
from sarl.grading.submission import is_litter
from sarl.support import atomic
from sarl.support.errors import InputError

FILES = ("grades.csv", "results.json")
_NOT_GRADED = "This could not be graded by machine, which does not mean that it is wrong.\n"


class GradeRow(NamedTuple):
    """One student's grade for one question."""

    name: str
    file: str
    question: str
    seed: int | None
    """None unless the task was made from one."""
    status: str
    score: float | None
    """None for a cannot-check."""
    points: float
    message: str
    case: str | None
    advice: str | None
    codes: tuple[str, ...]


def submissions_in(path: Path, without: Sequence[Path] = ()) -> list[Path]:
    """Return the file itself, or each file and each folder directly inside a folder."""
    if not path.exists():
        raise InputError(f"there is no {path}; give a submission, or a folder of them")
    if not path.is_dir():
        return [path]
    excluded = {other.resolve() for other in without}
    try:
        found = sorted(
            p for p in path.iterdir() if not (is_litter(p.name) or p.resolve() in excluded)
        )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the name") from None
    if not found:
        raise InputError(f"{path} is empty; put a file or a folder in it for each student")
    return found


def graded(
    students: Mapping[Path, str],
    questions: Sequence[Template],
    seconds: float,
    memory: int,
    workers: int,
) -> Generator[tuple[int, GradeRow], None, None]:
    """Yield each row and its place among them, as soon as it is known."""
    cells = [
        (path, asked, student_of(name, asked.task))
        for path, name in students.items()
        for asked in questions
    ]
    # All are made first, so that a task that cannot be made stops everything before any work.
    answers = {
        place: (path.resolve(), asked.question(student.task))
        for place, (path, asked, student) in enumerate(cells)
        if student.task is not None
    }

    def row(place: int, grade: Grade) -> tuple[int, GradeRow]:
        path, asked, (_, seed) = cells[place]
        score = {"pass": asked.points, "fail": 0.0}.get(grade.status)
        cost = asked.keys.get("time_limit_as_end")
        if grade and "truncation" in grade.codes and isinstance(cost, int | float):
            score = max(asked.points - cost, 0.0)
            grade = noted(grade, f"Points off for that: {cost:g}.")
        if seed is not None:
            remark = f'Graded on the task with seed {seed}, from the name "{students[path]}".'
            grade = noted(grade, remark)
        who = students[path], path.name, asked.name, seed
        said = grade.message, grade.case, grade.advice, grade.codes
        return place, GradeRow(*who, grade.status, score, asked.points, *said)

    for place in sorted({*range(len(cells))} - answers.keys()):
        why = f'The name "{students[cells[place][0]]}" is not a number, so its seed is unknown'
        fix = "rename it to the student's number, give that as --student, or use {crc}"
        yield row(place, unchecked("no-seed", why, fix))
    places = list(answers)
    with closing(grades_of(list(answers.values()), seconds, memory, workers)) as grades:
        yield from (row(places[number], grade) for number, grade in grades)


def write_grades(rows: Sequence[GradeRow], folder: Path, by_question: bool) -> None:
    """Write grades.csv and results.json. A cannot-check has no score in the first."""
    text, tests = io.StringIO(), []
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    columns = ["name", "file", *["question"] * by_question, "seed", "status", "score", "message"]
    writer.writerow(columns)
    alone = len({row.file for row in rows}) == 1
    for row in rows:
        cells = [getattr(row, column) for column in columns]
        writer.writerow([guarded(cell) if isinstance(cell, str) else cell for cell in cells])
        name = ": ".join([row.file] * (not (by_question and alone)) + [row.question] * by_question)
        test = {"name": name, "score": row.score or 0.0, "max_score": row.points}
        for_student = row.message.replace(f"; {row.advice}.", ".", 1)
        test |= {"tags": [row.status], "output": _NOT_GRADED * (row.score is None) + for_student}
        test |= {"name_format": "text", "output_format": "text"}
        tests.append(test if row.score is None else test | {"status": f"{row.status}ed"})
    atomic.write_text(folder / FILES[1], json.dumps({"tests": tests}, indent=2) + "\n")
    table = text.getvalue()
    # Last, as it is the one that a spreadsheet may hold open.
    with atomic.replacing(folder / FILES[0]) as stream:
        stream.write(table.encode(csv_encoding([table]), "backslashreplace"))
