"""From what was handed in, a file or an object, to its grade. This runs the student's code."""

import dis
import inspect
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import gymnasium
import numpy as np

from sarl.files.text import read_text
from sarl.grading import acting, answers, calling, episodes, linear, loading, planning, training
from sarl.grading.calling import Routine, call, name_of, routines_in
from sarl.grading.kinds import KINDS
from sarl.grading.question import Question
from sarl.grading.recording import is_named_as_table, record_agent, record_training
from sarl.grading.result import FINAL, Grade, not_done, noted, raised, unchecked
from sarl.grading.task import task_of, task_of_size
from sarl.grading.updates import takes_table, try_update
from sarl.gym.adapt.old_gym import standing_in
from sarl.gym.model_env import ModelEnv
from sarl.support.errors import InputError

_DECLARE = "name the answer as the question's entry, or with --name"
_METHODS = ("train|fit|solve", "update|learn|step|observe|agent_step|run|plan", ".*")
_OF_EPISODES = {"episode", "episodes", "rewards"}
_LITTER = ("thumbs.db", "desktop.ini", "venv")
_DOES_NOTHING = re.compile(r"RESUME|NOP|RETURN|POP_TOP|COPY_FREE|LOAD_(CONST|FAST|SMALL)")


def judge(work: object, question: Question, seconds: float) -> Grade:
    """Return the grade of a path, a module, a function, a class, an agent or a table."""
    try:
        if isinstance(work, Path):
            return _of_path(work, question, seconds)
        if isinstance(work, ModuleType):
            return _of_only(_answers(vars(work), question), question, work.__name__)
        name = name_of(work) if callable(work) or not question.finished else f"The {question.kind}"
        return _of_entry(name, work, question)
    except NotImplementedError:
        return not_done("it raises NotImplementedError")


def is_litter(name: str) -> bool:
    """Return whether a tool made this file or folder, and no student."""
    return name.startswith((".", "~$", "__")) or name.lower() in _LITTER


# Finding the answer.


def _of_path(path: Path, question: Question, seconds: float) -> Grade:
    endings = (*loading.CODE, *(answers.DATA if question.finished else ()))
    files = {path.name: path}
    if path.is_dir():
        provided = {file.name for file in question.provided}
        files = {p.relative_to(path).as_posix(): p for p in sorted(path.rglob("*")) if p.is_file()}
        files = {label: p for label, p in files.items() if label.split("/")[0] not in provided}
        if question.entry in files:
            question = question._replace(file=question.entry, entry=None)
        files = {label: p for label, p in files.items() if question.file in (None, label, p.name)}
    if not any(file.stat().st_size for file in files.values()):
        return not_done(f"{question.file or 'the submission'} is missing or empty")
    readable = {label: file for label, file in files.items() if file.suffix.lower() in endings}
    if not readable:
        why = f"{', '.join(files)} is not a type of file that is graded"
        return unchecked("unreadable", why, f"ask for {', '.join(endings)}")
    found, trouble, seen = dict[str, object](), list[str](), list[str]()
    for label, file in readable.items():
        try:
            held = _in_file(file, question, seconds / 2 / len(readable), trouble, seen)
        except InputError as error:
            trouble.append(str(error).replace(str(file), label))
            continue
        alone = len(readable) == 1 or file.suffix.lower() in answers.DATA
        found |= {name if alone else f"{label}:{name}": value for name, value in held.items()}
    if not found and trouble:
        return unchecked("unreadable", f"No answer could be read: {trouble[0]}")
    grade = _of_only(found, question, ", ".join(readable), seen)
    if grade or not trouble:
        return grade
    # What did not run may have filled the table, or held a later version of the function.
    fact = f"Part of it did not run: {trouble[0]}"
    if grade.status == "fail" and grade.codes != ("not-done",):
        return noted(unchecked("did-not-run", fact), grade.message)
    return noted(grade, fact)


def _in_file(
    path: Path, question: Question, seconds: float, trouble: list[str], seen: list[str]
) -> dict[str, object]:
    """Return the file's answers. Add the ``trouble`` that bears on them, and the names ``seen``."""
    name = question.entry and question.entry.partition(".")[0]
    if path.suffix.lower() in answers.DATA:
        if path.suffix.lower() == ".npz":
            return _answers(answers.in_file(path, question.role), question)
        handed_in = {p.name for p in Path.cwd().iterdir()} - {p.name for p in question.provided}
        wanted = name in (None, path.stem) or handed_in == {path.name}
        return answers.in_file(path, question.role) if wanted or question.file else {}
    text = read_text(path)
    if name and name not in text:
        return {}
    program = loading.read(path)
    trouble += [f"a cell is not valid Python ({error})" for error in program.lost(name)]
    defined = program.names()
    if name and name not in defined:
        return {}
    whole = question.finished and not (name and program.defines(name))
    with standing_in(text):
        with suppress(ImportError):
            __import__("gym")  # so that its make can be replaced
        variables, skipped = loading.load(program, whole, name, seconds)
    own = {n: v for n, v in variables.items() if n in defined or n == "__name__"}
    seen += [n for n in own if n != "__name__"] or ["a script"] * bool(program.statements)
    found = _answers(own, question)
    if whole or not found:
        trouble += skipped
    return found


def _answers(variables: Mapping[str, object], question: Question) -> dict[str, object]:
    """Return the entry; or with none declared, everything that has the shape of an answer."""
    if question.entry:
        name = question.entry.partition(".")[0]
        return {name: variables[name]} if name in variables else {}
    module = variables.get("__name__")
    bases = [b for v in variables.values() if isinstance(v, type) for b in v.__mro__[1:]]
    found = {
        id(value): (name, value)
        for name, value in variables.items()
        if not callable(value) or getattr(value, "__module__", None) == module
        if not any(value is base for base in bases) and _has_shape(name, value, question)
    }
    return dict(found.values())


def _has_shape(name: str, value: object, question: Question) -> bool:
    if not question.finished:
        plain = name.lower().replace("_", "")
        named = next((k for k, kind in KINDS.items() if re.search(kind.named, plain)), None)
        defined = inspect.isfunction(value) or isinstance(value, type)
        fits = defined and any(_fits(routine, question) for routine in routines_in(value))
        return defined and (named == question.kind or (fits and named is None))
    if question.kind in calling.roles(name) and not isinstance(value, int | float | str):
        return True
    table = answers.as_numbers(value, question.task, question.role)
    if table is None or calling.roles(name):
        return False
    return answers.is_policy(table, question.task) == (question.kind == "policy")


def _fits(routine: Routine, question: Question) -> bool:
    """Return whether the names of its parameters are those of a documented shape."""
    roles, needs = routine.roles(), routine.roles(required=True)
    if question.family == "planning":
        helps = "state" in needs and "action" not in needs and "model" not in needs
        helps |= "table" in needs and question.kind != "policy-improvement"
        return bool((roles | routine.needs) & {"env", "model"}) and not helps
    if question.family == "choice":
        return "table" in roles and not roles & {"reward", "episodes"}
    of_step = "reward" in roles and bool(roles & {"state", "next_state"})
    of_episodes = question.family == "episodes" and roles & _OF_EPISODES
    return bool(routine.is_loop() or of_step or of_episodes or "transition" in roles)


def _of_only(
    found: Mapping[str, object], question: Question, where: str, seen: list[str] | None = None
) -> Grade:
    if len(found) == 1:
        ((name, work),) = found.items()
        return _of_entry(name, work, question)
    if found:
        why = f"Several parts of {where} may be the answer: {', '.join(found)}"
        fix = "give the question a file" if question.entry else _DECLARE
        return unchecked("ambiguous", why, fix)
    if question.entry or seen == []:
        return not_done(f"{where} defines no {question.entry or 'answer'}")
    why = f"Nothing in {where} has a known shape for {question.kind}"
    return unchecked("no-entry", f"{why}. It holds {', '.join(seen or ['none'])[:300]}", _DECLARE)


# Grading it.


def _of_entry(name: str, work: object, question: Question) -> Grade:
    if work is None or work is ... or _is_blank(work):
        return not_done(f"{name} is left blank")
    member = (question.entry or "").partition(".")[2]
    try:
        if member and question.finished:
            work = getattr(work, member)
        work = question.adapter(work) if question.adapter else work
        if question.finished:
            return _of_numbers(name, _numbers(work, question), question)
        routines = routines_in(work)
        if len(routines) != 1 or member:
            routines = _methods(routines, member or question.entry, question)
        if len(routines) != 1:
            names = ", ".join(routine.name for routine in routines) or "none"
            why = f"{name} needs one function or method for {question.kind}, and has {names}"
            return unchecked("ambiguous" if routines else "no-entry", why, _DECLARE)
        routine = routines[0]._replace(name=name) if question.adapter else routines[0]
        return _by_the_rules(routine, _with_task(question, routine, work))
    except FINAL:
        raise
    except (Exception, SystemExit) as error:
        return unchecked("raised", f"Trying {name} raised {raised(error)}")


def _is_blank(work: object) -> bool:
    """Return whether this is a function that at most hands back a constant or an argument."""
    return inspect.isfunction(work) and all(
        _DOES_NOTHING.match(step.opname) for step in dis.get_instructions(work)
    )


def _methods(routines: list[Routine], wanted: str | None, question: Question) -> list[Routine]:
    """Return the method that was named, or else those in a known shape with the usual names."""
    named = {routine.name.rpartition(".")[2]: routine for routine in routines}
    if wanted in named:
        return [named[wanted]]
    fitting = {name: routine for name, routine in named.items() if _fits(routine, question)}
    tiers = ([r for name, r in fitting.items() if re.fullmatch(form, name)] for form in _METHODS)
    return next(filter(None, tiers), [])


def _numbers(work: object, question: Question) -> object:
    """Return a table or a policy itself, or what a function of the state or of the task gives."""
    task = question.task
    if callable(work) and not isinstance(work, np.ndarray) and (routines := routines_in(work)):
        if routines[0].parameters and not routines[0].roles() & {"env", "model", "gamma"}:
            return {s: work(s) for s, live in zip(task.axes.states, task.live, strict=True) if live}
        env, gamma = task.env or ModelEnv(task.model), task.model.discount(question.gamma)
        work = call(work, {"env": env, "model": task.table(), "gamma": gamma})
    if answers.as_numbers(work, task, question.role) is None:  # such as (V, policy), or an agent
        named = dict(enumerate(work)) if isinstance(work, tuple) else getattr(work, "__dict__", {})
        parts = [part for name, part in named.items() if _has_shape(str(name), part, question)]
        return parts[0] if len(parts) == 1 else work
    return work


def _of_numbers(name: str, thing: object, question: Question) -> Grade:
    table = answers.read_answer(name, thing, question)
    if isinstance(table, Grade):
        return table
    if question.rules.k is not None:
        return planning.try_sweeps(name, table, question.rules.k, question)
    return answers.try_answer(name, table, question)


def _with_task(question: Question, routine: Routine, work: object) -> Question:
    """Where the instructor named no task, take the work's environment, or its table's size."""
    held = calling.variables(routine.plain, {"self": work} if "." in routine.name else {})
    for name, value in () if question.task.given else held.items():
        if isinstance(value, gymnasium.Env) and value.spec:
            with suppress(InputError):
                return question._replace(task=task_of(value))
        if isinstance(value, np.ndarray) and is_named_as_table(name) and not routine.is_loop():
            return question._replace(task=task_of_size(*(*value.shape, 2)[:2]))
    return question


def _by_the_rules(routine: Routine, question: Question) -> Grade:
    grade = _tried(routine, question)
    if "truncation" not in grade.codes or question.rules.time_limit_as_end == "fail":
        return grade
    if not (lenient := _tried(routine, question._replace(truncates=False))):
        return lenient
    remark = "It treats a time limit as the end of the task, which only terminated is."
    return replace(noted(lenient, remark), codes=("truncation",))


def _tried(routine: Routine, question: Question) -> Grade:
    family, roles = question.family, routine.roles()
    if _is_blank(routine.plain):
        return not_done(f"{routine.name} is left blank")
    if family == "planning":
        return planning.try_planner(routine, question)
    if family == "choice":
        return acting.try_choice(routine, question)
    if family == "linear":
        return linear.try_linear(routine, question)
    if routine.is_loop() or question.rules.training:
        record = record_training(routine, question)
    elif family == "episodes" and roles & _OF_EPISODES and "state" not in roles:
        return episodes.try_episodes(routine, question)
    elif family == "update" and takes_table(routine):
        return try_update(routine, question)
    else:
        record = record_agent(routine, question)
    if (refusal := record.refusal()) is not None:
        return refusal
    return (episodes if family == "episodes" else training).try_record(record, question)
