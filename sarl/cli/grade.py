"""The commands that hand out an assignment, and grade students' work."""

import os
import signal
import textwrap
from collections import Counter
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sarl.cli import flags
from sarl.cli.console import say, say_json, tell
from sarl.cli.outputs import check_outputs
from sarl.support.errors import InputError


def grade(
    work: Annotated[
        Path,
        Argument(
            metavar="FILE_OR_FOLDER",
            help="One submission, or a folder with a file or a folder for each student.",
        ),
    ],
    assignment: Annotated[
        Path | None, Option(metavar="FILE", help="The assignment's TOML file, with its questions.")
    ] = None,
    kind: Annotated[
        str | None,
        Option("--kind", metavar="KIND", help="With no assignment: q-learning, table, etc."),
    ] = None,
    student: Annotated[
        str | None,
        Option(metavar="ID", help="The file or folder is this one student's."),
    ] = None,
    env: Annotated[
        str | None,
        Option(
            "--env",
            metavar="ENV",
            help="The task. Here and in --env-arg, {name} is each submission's name, {seed} that "
            "name if it is a number, and {crc} its CRC-32.",
        ),
    ] = None,
    env_arg: flags.EnvArgs = None,
    derive: flags.Derive = False,
    gamma: flags.Gamma = None,
    tolerance: Annotated[
        float | None,
        Option(metavar="X", help="The largest error allowed in a value.  [default: 1%]"),
    ] = None,
    name: Annotated[
        str | None,
        Option("--name", metavar="NAME", help="The function, class, variable or file to grade."),
    ] = None,
    seconds: Annotated[float, Option(metavar="X", help="The time for each answer.")] = 10,
    memory: Annotated[int, flags.count("The megabytes for each answer.")] = 2000,
    workers: Annotated[int | None, flags.count("How many at a time.  [default: all cores]")] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write grades.csv, and Gradescope's results.json."),
    ] = None,
    points: Annotated[
        float | None, Option(metavar="X", help="The score of a pass.  [default: 1]")
    ] = None,
    force: flags.Force = False,
    json: flags.Json = False,
) -> None:
    """Grade students' work: pass, fail or cannot-check.

    Each submission runs in a process of its own. This is no sandbox: it can read and write
    whatever you can, so grade code that you do not trust in a container.

    \b
    Examples:
      sarl grade submissions --assignment hw.toml --out grades
      sarl grade submissions --kind q-learning --env Taxi --out grades
      sarl grade tables --kind table --env sarl/Garnet-v0 --env-arg "seed={seed}"
    """
    from joblib import cpu_count

    from sarl.cli.arguments import derived, source_of
    from sarl.grading import folder
    from sarl.grading.assignment import Assignment, Template, read_assignment
    from sarl.grading.kinds import KINDS
    from sarl.grading.question import Question, question_of
    from sarl.support import checks, user_files

    seconds, memory = checks.positive("--seconds", seconds), checks.whole("--memory", memory)
    workers = checks.whole("--workers", cpu_count() if workers is None else workers)
    outputs = [out / file for file in folder.FILES] if out else []
    check_outputs(outputs, force)
    task_file = [(user_files.split(env) or [Path(env)])[0].resolve()] if env else []
    provided = tuple(filter(os.path.isfile, task_file))

    @cache
    def question(task: tuple[str, ...]) -> Question:
        source = source_of(task[0] or None, list(task[1:]))
        source = derived(source) if derive and env else source
        return question_of(str(kind), source, gamma, tolerance, name)._replace(provided=provided)

    if assignment:
        if derive or any(
            x is not None for x in (kind, env, env_arg or None, gamma, tolerance, name, points)
        ):
            raise InputError(
                "--assignment sets the kinds, tasks and points; leave out the flags for those"
            )
        asked = read_assignment(assignment)
    elif kind:
        checks.one_of("kind", kind, tuple(KINDS))
        points = checks.positive("--points", 1 if points is None else points)
        asked = Assignment(
            [Template(kind, points, (env or "", *(env_arg or ())), question)], "", provided
        )
    else:
        raise InputError("nothing says what was asked for; give --assignment FILE, or --kind KIND")
    ours = [*outputs, out or work, assignment or work, *asked.provided, *asked.adapters]
    paths = folder.submissions_in(work, ours)
    students = {work: student} if student else {p: p.name if p.is_dir() else p.stem for p in paths}

    done: dict[int, folder.GradeRow] = {}
    shown, before = 0, signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with closing(folder.graded(students, asked.questions, seconds, memory, workers)) as results:
            for place, row in results:
                done[place] = row
                while not json and shown in done:
                    row, shown = done[shown], shown + 1
                    heading = f"{row.file}{f', {row.question}' * bool(assignment)}: {row.status}"
                    say(_printable(f"{heading}\n{textwrap.indent(row.message, '    ')}"))
    finally:  # also after Ctrl-C, so that no finished grade is lost
        signal.signal(signal.SIGTERM, before)
        rows = [done[place] for place in sorted(done)]
        if out and rows:
            folder.write_grades(rows, out, bool(assignment))
            total = len(students) * len(asked.questions)
            tell(f"wrote {len(rows)} of {total} grades to {' and '.join(map(str, outputs))}")
    counts = Counter(row.status for row in rows)
    totals = {status: counts[status] for status in ("pass", "fail", "cannot-check")}
    if json:
        alone = {} if work.is_dir() or assignment else rows[0]._asdict()
        say_json({**alone, "counts": totals, "results": [row._asdict() for row in rows]})
    elif len(rows) > 1 or work.is_dir():
        line = ", ".join(f"{count} {status}" for status, count in totals.items())
        score, most = sum(row.score or 0 for row in rows), sum(row.points for row in rows)
        say(f"\n{line}" + f"; {score:g} of {most:g} points" * (len(students) == 1))


def handout(
    assignment: Annotated[Path, Argument(metavar="FILE", help="The assignment's TOML file.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to give to students.")],
    notebook: Annotated[bool, Option("--notebook", help="Write a notebook, not a script.")] = False,
    force: flags.Force = False,
) -> None:
    """Write an assignment's starter file, and all that students need to check their work.

    \b
    Examples:
      sarl handout hw.toml --out handout --notebook
    """
    from sarl.grading.assignment import read_assignment
    from sarl.grading.handout import handout_files
    from sarl.support import atomic

    files = handout_files(read_assignment(assignment), assignment, notebook)
    # What is there already need not be written, so the assignment's own folder will do.
    files = {
        n: b for n, b in files.items() if not ((out / n).is_file() and (out / n).read_bytes() == b)
    }
    check_outputs([out / name for name in files], force)
    for name, content in files.items():
        with atomic.replacing(out / name) as stream:
            stream.write(content)
    tell(f"wrote {', '.join(files) or 'nothing new'} in {out}")


def _printable(text: str) -> str:
    """Spell out what a terminal would obey, as a student's text may hold escape codes."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
