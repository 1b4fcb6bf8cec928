"""The study file: the arguments of `sarl.compare`, in TOML."""

import os
import re
import sys
import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Required, TypedDict, cast

import gymnasium

import sarl_envs  # noqa: F401 (it registers the ids that a file may name)
from sarl.files.models import read_problem
from sarl.files.policies import read_matrix
from sarl.files.text import FilePath, error_at, quoted, read_text
from sarl.gym.binning import Binned
from sarl.gym.make import make_env
from sarl.study.axes import LabelledItem, entries, seeds_of, variants
from sarl.study.plan import options_of
from sarl.support import checks, user_files
from sarl.support.errors import InputError
from sarl.training import catalogue
from sarl.training.loop import Budget

MAX_BYTES = 10_000_000

# No `client`: a file that was handed to you must not choose whom you connect to.
_KEYS = (
    *("envs", "learners", "step_sizes", "sweep", "seeds", "steps", "episodes", "checkpoints"),
    *("engine", "sampling", "action_masks", "time_limit", "levels", "info", "evaluate"),
    *("out", "workers"),
)
_ENV_KEYS = ("name", "label", "options", "bins")


class StudyArguments(TypedDict, total=False):
    """Arguments of `sarl.compare`."""

    envs: Required[object]
    learners: object
    step_sizes: object
    sweep: Mapping[str, object]
    seeds: int | Iterable[int]
    steps: int | None
    episodes: int | None
    checkpoints: int | Sequence[int] | None
    engine: str
    sampling: str
    action_masks: bool | None
    time_limit: int | None
    levels: int | Sequence[int] | None
    info: Sequence[str]
    evaluate: int | None
    out: Path | None
    workers: int | None


def read_study(path: FilePath) -> StudyArguments:
    """Return the arguments that a TOML file holds, for ``sarl.compare(**sarl.read_study(path))``.

    Args:
        path: the file. Its keys are those arguments, and paths in it are relative to it.

    It runs no code that the file names: for an id such as ``module:id``, import the module first.

    >>> import sarl
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "study.toml")
    ...     _ = file.write_text('envs = "FrozenLake-v1"\\nseeds = 30')
    ...     sarl.read_study(file)["seeds"]
    30
    """
    text = read_text(path, limit=MAX_BYTES)
    arguments, folder = _parse(path, text), Path(os.path.expanduser(path)).parent
    for key, value in arguments.items():
        try:
            arguments[key] = _argument(key, value, folder)
        except InputError as error:
            raise _located(path, text, key, error) from None
    if "envs" not in arguments:
        raise InputError(f'{path} has no envs; add a line such as envs = ["FrozenLake-v1"]')
    try:
        variants(arguments.get("learners"), arguments.get("step_sizes"), arguments.get("sweep"), 1)
    except InputError as error:
        raise _located(path, text, "sweep" if "sweep" in arguments else "learners", error) from None
    return cast(StudyArguments, arguments)


def _parse(path: FilePath, text: str) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause, _, place = str(error).partition(" (at ")
        lines = text.rstrip("\n").split("\n")
        line = (
            min(int(found[1]), len(lines))
            if (found := re.match(r"line (\d+)", place))
            else len(lines)
        )
        fix = 'write key = value, with text in straight "quotes" and decimals with a point'
        raise error_at(
            path, line, f"{quoted(lines[line - 1])} is not TOML ({cause}); {fix}"
        ) from None


def _located(path: FilePath, text: str, key: str, error: InputError) -> InputError:
    """TOML's parser keeps no line numbers, so look for where the key is first set."""
    found = re.search(rf"""^[ \t\[]*["']?{re.escape(key)}["']?[ \t]*[=\].]""", text, re.MULTILINE)
    if found is None:
        return InputError(f"{path}: {error}")
    return error_at(path, text.count("\n", 0, found.start()) + 1, str(error))


def _argument(key: str, value: object, folder: Path) -> object:
    if key == "client":
        raise InputError("a file cannot name a cluster; give --scheduler, or client= in Python")
    classes = [*catalogue.learners().values(), *catalogue.explorers().values()]
    if key != "step_size" and any(key in catalogue.options(cls) for cls in classes):
        raise InputError(f'"{key}" is a parameter of a learner; move it under a line [sweep]')
    match checks.one_of("the key", key, _KEYS):
        case "envs":
            return [_env(entry, folder) for entry in _listed(key, value)]
        case "learners":
            return [_learner(entry, folder) for entry in _listed(key, value)]
        case "step_sizes":
            variants(None, value, None, 1)
        case "sweep" if isinstance(value, dict):
            _nothing_strayed(value, "sweep")
            if "features" in value:
                listed = _listed("features", value["features"])
                value["features"] = [_features(entry, folder) for entry in listed]
        case "seeds":
            seeds_of(value)
        case "steps" | "episodes" | "time_limit" | "evaluate" | "workers":
            return checks.whole(key, value)
        case "checkpoints" | "engine" | "sampling" | "info":
            defaults = {"checkpoints": None, "engine": "auto", "sampling": "trajectory"}
            options_of(Budget(), **{**defaults, key: value})  # type: ignore[arg-type]
        case "action_masks":
            checks.flag(key, value)
        case "out":
            return folder / os.path.expanduser(_text(key, value))
    return value


def _listed(key: str, value: object) -> list[object]:
    return [value] if isinstance(value, dict) else [entry for _, entry in entries(key, value)]


def _text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f'{name} is {value!r}; give text in "quotes"')
    return value.strip()


def _nothing_strayed(keys: Collection[str], table: str) -> None:
    for key in keys:
        if key in _KEYS:
            raise InputError(
                f'"{key}" comes after the heading of {table}, so TOML takes it to be part of that; '
                "move it to the top of the file"
            )


def _env(entry: object, folder: Path) -> object:
    table = entry if isinstance(entry, dict) else {"name": entry}
    _nothing_strayed(table, "envs")
    for key in table:
        checks.one_of("an environment's key", key, _ENV_KEYS)
    name, options = _text("an environment's name", table.get("name")), table.get("options", {})
    if not isinstance(options, dict):
        raise InputError(f"options is {options!r}; give a table, such as {{ is_slippery = false }}")
    source: object
    _refuse_code(name)
    file = os.path.join(folder, os.path.expanduser(name))
    is_file = os.path.isfile(file) or os.path.isfile(name) or Path(name).suffix[1:].isalpha()
    if is_file and name not in gymnasium.registry and ":" not in name[2:]:
        source = read_problem(file, **options)
    else:
        source = make_env(_without_module(name), options)
    if "bins" in table:
        if not isinstance(source, gymnasium.Env):
            raise InputError(f"{name} is a table already; drop bins")
        source = Binned(source, cast(list[int], table["bins"]))
    if "label" in table:
        return LabelledItem(_text("label", table["label"]), source)
    given = {**options, **{key: table[key] for key in table if key == "bins"}}
    shown = ", ".join(f"{option}={value}" for option, value in given.items())
    return LabelledItem(f"{name}({shown})" if shown else name, source)


def _refuse_code(name: str) -> None:
    if user_files.split(name):
        raise InputError(f"a study file runs no code; give {name} to sarl compare or sarl.compare")


def _without_module(name: str) -> str:
    """Return the id in ``module:id``. Gymnasium would import the module, which only a user may."""
    module, _, env_id = name.rpartition(":")
    if module and module not in sys.modules:
        raise InputError(
            f"a study file runs no code, so it cannot import {quoted(module)}; if you trust that "
            "module, name it after --import, or in Python import it first"
        )
    return env_id


def _features(entry: object, folder: Path) -> object:
    """Read the matrix that a text names. "none" is for a table."""
    if not isinstance(entry, str):
        return entry
    _refuse_code(entry)
    if Path(entry).suffix:
        return LabelledItem(entry, read_matrix(folder / os.path.expanduser(entry)))
    return None if entry == "none" else entry


def _learner(entry: object, folder: Path) -> object:
    table = dict(entry) if isinstance(entry, dict) else {"name": entry}
    _nothing_strayed(table, "learners")
    table["name"] = _text("a learner's name", table.get("name")).lower()
    label = table.pop("label", None)
    if "features" in table:
        features = _features(table["features"], folder)
        table["features"] = features.value if isinstance(features, LabelledItem) else features
    learner = catalogue.learners().get(str(table["name"]))
    if learner is not None and "explore" in (taken := catalogue.options(learner)):
        has_epsilon = "epsilon" in table and not learner.evaluates
        explorer = table.get("explore", "epsilon-greedy" if has_epsilon else None)
        if isinstance(explorer, str) and explorer in catalogue.explorers():
            options = catalogue.options(catalogue.explorers()[explorer])
            arguments = {name: table.pop(name) for name in options if name in table.keys() - taken}
            table["explore"] = {"name": explorer, **arguments}
    built = catalogue.build_learner(table)
    return built if label is None else LabelledItem(_text("label", label), built)
