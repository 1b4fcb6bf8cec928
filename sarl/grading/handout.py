"""The files that students get: a starter with each signature, and what checks their work."""

import json
import textwrap
from pathlib import Path
from typing import cast

from sarl.grading.assignment import Assignment, Template
from sarl.grading.kinds import KINDS, OF_STATES, TRAIN
from sarl.support.errors import InputError
from sarl.support.shell import joined

_RULES = {
    ("visits", "first"): "Count only the first visit of each episode.",
    ("visits", "every"): "Count every visit.",
    ("ties", "random"): "Break ties at random.",
    ("ties", "first"): "Give a tie to the first of the best actions.",
    ("sweeps", "synchronous"): "A sweep reads only the values of the one before.",
    ("sweeps", "in-place"): "Update in place, in the order of the states.",
}
_BESIDE_TRAINING = ("n", "lam", "target", "behaviour")
_PARTS = {
    "{name}": "{name} is your id.",
    "{seed}": "{seed} is your id.",
    "{crc}": "{crc} is zlib.crc32 of your id's bytes.",
}


def handout_files(assignment: Assignment, path: Path, notebook: bool) -> dict[str, bytes]:
    """Return the contents of each file, by its path in the handout."""
    files, folder = {path.name: path.read_bytes()}, path.resolve().parent
    for source in (*assignment.provided, *assignment.adapters):
        if not source.resolve().is_relative_to(folder):
            raise InputError(f"{source} is outside the folder of {path}; move it there")
        for file in filter(Path.is_file, [source, *source.rglob("*")]):
            files[file.relative_to(folder).as_posix()] = file.read_bytes()
    usual = f"{path.stem}.{'ipynb' if notebook else 'py'}"
    for name in dict.fromkeys(str(q.keys.get("file", usual)) for q in assignment.questions):
        if name in files or Path(name).name != name:
            raise InputError(
                f'the starter cannot be called "{name}"; give the questions another file'
            )
        asked = [q for q in assignment.questions if q.keys.get("file", usual) == name]
        if write := {".py": _script, ".ipynb": _notebook}.get(Path(name).suffix):
            files[name] = write(assignment.title, asked, path.name, name).encode()
    return files


def _script(title: str, questions: list[Template], toml: str, name: str) -> str:
    check = "Check your work with: " + joined(["sarl", "grade", name, "--assignment", toml])
    check += " --student YOUR_ID" * any(map(_is_personal, questions))
    parts = [f"{_comment(title)}\n{_comment(check)}\n\nimport numpy as np"]
    parts += [f"{_comment(_heading(question))}\n{_starter(question)}" for question in questions]
    return "\n\n\n".join(parts) + "\n"


def _notebook(title: str, questions: list[Template], toml: str, _: str) -> str:
    first = "import numpy as np\nimport sarl"
    first += '\n\nSTUDENT = "0"  # put your own id here' * any(map(_is_personal, questions))
    cells = [("markdown", f"# {title}"), ("code", first)]
    for question in questions:
        entry = str(question.keys["entry"]).partition(".")[0]
        check = f"sarl.grade({entry}, assignment={toml!r}, name={question.name!r}"
        check += ", student=STUDENT" * _is_personal(question) + ")"
        cells += [("markdown", f"## {_heading(question)}"), ("code", _starter(question))]
        cells += [("code", check)]
    unrun: dict[str, object] = {"execution_count": None, "outputs": []}
    written = [
        {"cell_type": kind, "id": f"cell-{number}", "metadata": {}, "source": text}
        | (unrun if kind == "code" else {})
        for number, (kind, text) in enumerate(cells)
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    content = {"cells": written, "metadata": kernel, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(content, indent=1, ensure_ascii=False) + "\n"


def _is_personal(question: Template) -> bool:
    return any(part in text for text in question.task for part in _PARTS)


def _heading(question: Template) -> str:
    return f"{question.name} ({question.points:g} point{'s' * (question.points != 1)})"


def _comment(text: str) -> str:
    return "\n".join(f"# {line}".rstrip() for line in text.splitlines())


def _shape(question: Template) -> tuple[str | None, str]:
    """Return the parameters of the answer, or None for a variable, and what it has to do."""
    keys, kind = question.keys, KINDS[str(question.keys["kind"])]
    parameters, asks = kind.parameters, kind.asks
    table = "V[state]" if keys["kind"] in OF_STATES else "Q[state, action]"
    if keys.get("training"):
        extra = [name for name in str(parameters).split(", ") if name in _BESIDE_TRAINING]
        parameters = ", ".join(["env, episodes, alpha, gamma, epsilon", *extra])
        asks = TRAIN.replace("ε-greedily", "at random") if keys["kind"] in OF_STATES else TRAIN
    if "k" in keys:
        parameters = None
        asks = f"V[state] after {keys['k']} sweeps of value iteration, from zeros."
    if "adapter" in keys:  # whose shape only the instructor knows
        parameters, asks = parameters and "*arguments", "Implement {title}."
    if "parameters" in keys:
        parameters = str(keys["parameters"])
    return parameters, asks.format(title=kind.title, table=table)


def _notes(question: Template) -> str:
    """Return the question's rules and its task, in words."""
    keys = question.keys
    notes = [words for (key, value), words in _RULES.items() if keys.get(key) == value]
    if "env" in keys:
        options = cast(dict[str, object], keys.get("env_args", {}))
        task = ", ".join([str(keys["env"]), *(f"{n}={v}" for n, v in options.items())])
        task += f", with γ = {keys['gamma']}" if "gamma" in keys else ""
        notes += [f"The task is {task}.", *(_PARTS[part] for part in _PARTS if part in task)]
    return " ".join(notes)


def _starter(question: Template) -> str:
    entry, _, method = str(question.keys["entry"]).partition(".")
    parameters, asks = _shape(question)
    paragraphs = [str(question.keys.get("text", "")), *asks.split("\n\n"), _notes(question)]
    text = "\n\n".join(textwrap.fill(part.strip(), 88) for part in paragraphs if part)
    if parameters is None:
        return f"{_comment(text)}\n{entry} = None"
    text = text.replace("\\", "\\\\").replace('"""', '\\"""')
    body = textwrap.indent(f'"""{text}\n"""\nraise NotImplementedError', "    ")
    if method:
        definition = textwrap.indent(f"def {method}(self, {parameters}):\n{body}", "    ")
        return f"class {entry}:\n{definition}"
    return f"def {entry}({parameters}):\n{body}"
