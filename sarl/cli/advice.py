"""Advice as one whole ``sarl train`` command, ready to paste."""

from contextvars import ContextVar
from typing import TYPE_CHECKING

from sarl.support.shell import joined

if TYPE_CHECKING:
    from sarl.diagnostics.advice import Advice
    from sarl.training.run import Run

TYPED: ContextVar[tuple[str, ...]] = ContextVar("typed", default=())
"""The command that is running, and the words after it."""


def command_for(run: "Run", advice: "Advice", outputs: list[str]) -> str | None:
    """Return the command, with these ``outputs`` flags; None if the run's own cannot be told."""
    from sarl.diagnostics.advice import as_options

    typed = TYPED.get()
    words = list(typed[1:]) if typed[:1] == ("train",) else _words_of(run)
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
    own_code = any("class" in part for part in described)
    tables = any(isinstance(value, dict | list) for part in described for value in part.values())
    if recipe is None or recipe["binned"] or own_code or tables:
        return None
    words = [recipe["id"], "--learner", learner.name, *["--derive"] * data.problem.derived]
    for name, value in recipe["options"].items():
        words += ["--env-arg", f"{name}={value if isinstance(value, str) else json.dumps(value)}"]
    options = {"steps": run.steps, "sampling": data.sampling, "seed": data.options.seed}
    return words + as_options({**learner.arguments(), **options})
