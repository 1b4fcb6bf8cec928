"""Advice as one whole command, ready to paste."""

from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

from sarl.cli.folders import SAVED_RUN
from sarl.support import user_files
from sarl.support.shell import joined

if TYPE_CHECKING:
    from sarl.diagnostics.advice import Advice
    from sarl.training.run import Run

_OF_ENV = ("env", "env_arg", "bins", "actions", "player", "rewards")
_OF_CODE = ("learner", "explore", "step_size", "epsilon", "features")


class Typed(NamedTuple):
    """The command that is running, the words after it, and its flags' values by name."""

    command: str
    words: list[str]
    values: Mapping[str, object]

    def flags(self, names: Iterable[str]) -> list[str]:
        """Return the words that give these flags the values that they have now."""
        words = []
        for name in names:
            value = self.values.get(name)
            for each in value if isinstance(value, list | tuple) else [value]:
                words += [] if each is None else [f"--{name.replace('_', '-')}", str(each)]
        return words


TYPED: ContextVar[Typed] = ContextVar("typed")


def command_for(run: "Run", advice: "Advice", saved: Path | None, outputs: list[str]) -> str | None:
    """Return the command, with these ``outputs`` flags; None if the run's own cannot be told.

    More steps are added to the ``saved`` run, which keeps the work done.
    """
    typed = TYPED.get()
    if not advice.only_longer or saved is None or (given := _to_resume(run, typed)) is None:
        return _train_again(run, advice, typed, outputs)
    place = saved.parent if saved.name == SAVED_RUN else saved
    more = ["--steps", str(cast(int, advice.options["steps"]) - run.steps)]
    given += typed.flags(["tolerance", "evaluate"])
    if typed.values.get("report") == "" and not any(w.startswith("--report") for w in outputs):
        given.append("--report")
    return joined(["sarl", "resume", str(place), *more, *given, *outputs])


def _to_resume(run: "Run", typed: Typed) -> list[str] | None:
    """Return the flags for the user's code, which no file holds; None if they cannot be told."""
    from sarl.training.run import data_of

    problem = data_of(run).problem
    saved_whole = problem.sound_recipe is not None or (
        problem.follows_model and problem.env is None
    )
    env = [] if saved_whole else typed.flags(_OF_ENV)
    code = typed.flags(name for name in _OF_CODE if user_files.split(str(typed.values.get(name))))
    has_code = _names_code(run.learner.describe())
    in_option = any(user_files.split(word.partition("=")[2]) for word in typed.flags(["option"]))
    return None if in_option or not (saved_whole or env) or (has_code and not code) else env + code


def _names_code(described: Mapping[str, object]) -> bool:
    """Return whether a part's description names a class or a function of the user's."""
    inner = (value for value in described.values() if isinstance(value, dict))
    return bool(described.keys() & {"class", "function"}) or any(map(_names_code, inner))


def _train_again(run: "Run", advice: "Advice", typed: Typed, outputs: list[str]) -> str | None:
    from sarl.diagnostics.advice import as_options

    words = typed.words if typed.command == "train" else _words_of(run)
    if words is None:
        return None
    added = as_options({**advice.changes, **advice.options}) + outputs
    flags = {word.partition("=")[0] for word in added if word.startswith("--")} - {"--option"}
    settings = set(advice.changes)
    if "explore" in advice.changes:
        of_explorer = run.learner.behaviour.arguments().keys() - run.learner.arguments().keys()
        settings |= of_explorer | {f"explore.{name}" for name in run.learner.behaviour.arguments()}
        flags.add("--epsilon")
    if "average" in advice.changes:
        flags.add("--average")
    if "steps" in advice.options:
        flags |= {"--episodes"}
    kept = [
        "--report" if word == "--report=" else word for word in _without(words, flags, settings)
    ]
    return joined(["sarl", "train", *kept, *added])


def _without(words: list[str], flags: set[str], settings: set[str]) -> list[str]:
    """Drop these flags with their values, and each ``--option`` that gives one of the settings."""
    kept, rest = [], iter(words)
    for word in rest:
        flag, joint, value = word.partition("=")
        if flag not in flags and flag != "--option":
            kept.append(word)
        elif flag != "--average":
            value = value if joint else next(rest, "")
            if flag == "--option" and value.partition("=")[0] not in settings:
                kept += [flag, value]
    return kept


def _words_of(run: "Run") -> list[str] | None:
    """Return the words that would train a saved run again, if words can say all of it."""
    import json

    from sarl.diagnostics.advice import as_options
    from sarl.training.run import data_of

    data, learner = data_of(run), run.learner
    recipe, parts = data.problem.sound_recipe, (learner, learner.behaviour)
    described = [{**part.describe(), "explore": None} for part in parts]
    tables = any(isinstance(value, dict | list) for part in described for value in part.values())
    if recipe is None or recipe["binned"] or _names_code(learner.describe()) or tables:
        return None
    words = [recipe["id"], "--learner", learner.name, *["--derive"] * data.problem.derived]
    for name, value in recipe["options"].items():
        words += ["--env-arg", f"{name}={value if isinstance(value, str) else json.dumps(value)}"]
    if data.problem.masks or (data.model is not None and not data.model.available.all()):
        words.append("--action-masks")
    if data.problem.time_limit is not None:
        words += ["--time-limit", str(data.problem.time_limit)]
    options = {"steps": run.steps, "sampling": data.sampling, "seed": data.options.seed}
    return words + as_options({**learner.arguments(), **options})
