"""The commands that run a study. Each imports what it needs only once it runs."""

import importlib
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Argument, Exit, Option

from sarl.cli import console, flags, folders
from sarl.support.atomic import remove
from sarl.support.errors import InputError, notify
from sarl.support.progress import despite_termination
from sarl.support.user_files import split

if TYPE_CHECKING:
    from sarl.study.file import StudyArguments
    from sarl.study.result import Study

Out = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="Keep every run here, with the tables, curves.png and report.html. Started again, "
        "the study does only what is missing.",
    ),
]
Metric = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Such as greedy_return, delta_max, policy_gap or reward.  [default: delta_max "
        "where all settings have one fixed point, else greedy_return, else reward]",
    ),
]


def compare(
    envs: Annotated[
        list[str], Argument(metavar="ENV...", help="Gymnasium ids, or files of models or logs.")
    ],
    learner: Annotated[
        list[str] | None,
        flags.text_option(
            "NAME",
            "One of `sarl list learners`, or FILE.py:NAME. Repeatable.  [default: q-learning]",
        ),
    ] = None,
    step_size: Annotated[
        list[str] | None, flags.text_option("SCHEDULE", 'Such as 0.1 or "1/n^0.7". Repeatable.')
    ] = None,
    sweep: Annotated[
        list[str] | None,
        flags.text_option(
            "NAME=A[,B...]",
            "Values for an option of the learners or their explorer, such as epsilon=0.05,0.2. "
            "Repeatable.",
        ),
    ] = None,
    gamma: flags.Gamma = None,
    epsilon: Annotated[
        list[str] | None,
        flags.text_option("SCHEDULE", "The chance of a random action. Repeatable."),
    ] = None,
    features: Annotated[
        list[str] | None, flags.text_option("WHICH", "As for train; none is a table. Repeatable.")
    ] = None,
    seeds: Annotated[
        str, flags.text_option("N[,N...]", "How many seeds, from 0; or which.")
    ] = "10",
    steps: flags.Steps = None,
    episodes: Annotated[int | None, flags.count("Episodes to run, in place of steps.")] = None,
    checkpoints: flags.Checkpoints = None,
    env_arg: flags.EnvArgs = None,
    bins: flags.Bins = None,
    actions: flags.Actions = None,
    player: flags.Player = None,
    rewards: flags.Rewards = None,
    derive: flags.Derive = False,
    action_masks: flags.ActionMasks = None,
    time_limit: flags.EpisodeLimit = None,
    info: flags.Info = None,
    sampling: flags.Sampling = "trajectory",
    engine: flags.Engine = "auto",
    evaluate: Annotated[
        int | None,
        flags.count("With no model, play N episodes at each checkpoint; compare greedy_return."),
    ] = None,
    metric: Metric = None,
    out: Out = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    json: flags.Json = False,
) -> None:
    """Compare learners and step sizes over many seeds.

    Every combination is run, on all cores. The exit code is 1 if any run failed. Ctrl-C stops
    early and keeps the finished runs.

    \b
    Examples:
      sarl compare FrozenLake-v1 --step-size 0.1 --step-size 1/n --step-size "1/n^0.7" --seeds 30
      sarl compare CliffWalking --learner sarsa --learner q-learning --episodes 500 --metric reward
      sarl compare Taxi --learner sarsa-lambda --sweep lam=0,0.5,0.9 --steps 1e5 --out runs/taxi
    """
    from sarl.cli.arguments import derived, features_of, levels_of, source_of, user_part
    from sarl.study.axes import LabelledItem

    texts = flags.texts_of(sweep, "--sweep")
    features = [*(features or ()), *filter(None, [texts.pop("features", None)])]
    swept = {name: _values(text) for name, text in texts.items()}
    if named := [part for text in features for part in _split(text)]:
        swept["features"] = [LabelledItem(name, features_of(name)) for name in named]
    for name, values in {"gamma": [] if gamma is None else [gamma], "epsilon": epsilon}.items():
        if values and name in swept:
            raise InputError(f"{name} is given both as a flag and in a --sweep; keep one")
        swept |= {name: [*values]} if values else {}
    sources = [(name, source_of(name, env_arg, bins, actions, player, rewards)) for name in envs]
    arguments = {
        "envs": [LabelledItem(name, derived(env) if derive else env) for name, env in sources],
        "learners": [_learner(part) for text in learner or () for part in _split(text)] or None,
        "step_sizes": [user_part(part) for text in step_size or () for part in _split(text)]
        or None,
        "sweep": swept,
        "seeds": _seeds(seeds),
        "steps": steps,
        "episodes": episodes,
        "checkpoints": None
        if checkpoints is None
        else flags.numbers_of(checkpoints, "--checkpoints"),
        "engine": engine,
        "sampling": sampling,
        "action_masks": action_masks,
        "time_limit": time_limit,
        "levels": levels_of(sources[0][1], actions),
        "info": info or (),
        "evaluate": evaluate,
    }
    _run(cast("StudyArguments", arguments), metric, out, workers, scheduler, json)


def study(
    file: Annotated[Path, Argument(metavar="FILE.toml", help="The study file.")],
    imports: Annotated[
        list[str] | None,
        Option(
            "--import",
            metavar="MODULE",
            help="Import this module first, for the environments that it registers. The file "
            "itself runs no code. It may be repeated.",
        ),
    ] = None,
    metric: Metric = None,
    out: Out = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    json: flags.Json = False,
) -> None:
    """Run the study that a TOML file describes.

    Flags override the file. The exit code is 1 if any run failed.

    \b
    A file:
      envs = ["FrozenLake-v1", "FrozenLake8x8-v1"]
      learners = ["q-learning", "sarsa"]
      step_sizes = [0.1, "1/n^0.7"]
      seeds = 30
      steps = 1_000_000
      [sweep]
      epsilon = [0.1, 0.3]

    \b
    Examples:
      sarl study lakes.toml --out runs/lakes
      sarl study lakes.toml --out runs/lakes --scheduler tcp://127.0.0.1:8786
    """
    from sarl.study.file import read_study

    for module in imports or ():
        _import(module)
    arguments = read_study(file)
    out, stated = out or arguments.get("out"), arguments.get("workers")
    _run(
        arguments, metric, out, stated if workers is scheduler is None else workers, scheduler, json
    )


def _import(module: str) -> None:
    sys.path.append(os.getcwd())  # an installed script does not look where it is run
    try:
        importlib.import_module(module)
    except Exception as error:  # a module may raise anything
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"cannot import {module} ({cause}); install it, or mend it") from error


def _split(text: str) -> list[str]:
    """Split at the commas that are outside all brackets.

    >>> _split("0.1, max(0.05, 1/n),[1, 2]")
    ['0.1', 'max(0.05, 1/n)', '[1, 2]']
    """
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]


def _values(text: str) -> list[object]:
    from sarl.cli.arguments import user_part

    return [user_part(part) if split(part) else flags.value_of(part) for part in _split(text)]


def _learner(text: str) -> object:
    from sarl.cli.arguments import default_part
    from sarl.extend.parts import Learner

    return default_part(text, Learner, {}) if split(text) else text


def _seeds(text: str) -> object:
    if re.fullmatch(r"[1-9]\d{0,2}(,0\d\d)(,\d{3})*", text):
        raise InputError(
            f'--seeds is "{text}"; write a count with no comma, since commas list seeds'
        )
    return _values(text.strip("[] ").removesuffix(",")) if "," in text else flags.value_of(text)


def _run(
    arguments: "StudyArguments",
    metric: str | None,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    json: bool,
) -> None:
    from sarl.study.compare import compare as run_study
    from sarl.study.job import OPTIONAL_METRICS, info_metric
    from sarl.study.tables import METRICS, TOTAL_REWARD
    from sarl.support import checks

    keys = [info] if isinstance(info := arguments.get("info", ()), str) else info
    if metric is not None:
        checks.one_of(
            "metric", metric, (*METRICS, TOTAL_REWARD, *OPTIONAL_METRICS, *map(info_metric, keys))
        )
    elif arguments.get("evaluate"):
        metric = "greedy_return"
    flags.check_workers(workers, scheduler)
    drawn = folders.study_drawings(out.expanduser()) if out else []
    arguments = {**arguments, "out": out, "workers": workers}
    result, ending = despite_termination(
        lambda: run_study(**arguments, client=scheduler, progress=console.on_terminal())
    )
    # The files come first, since a closed pipe ends the command.
    for path in drawn:
        remove(path)
    if out is not None and not result.missing:
        _draw(result, out.expanduser(), metric)
    (_say_json if json else _say)(result, metric)
    if result.missing:
        if out is not None:
            console.tell("the same command goes on from here")
        raise ending or Exit(console.INTERRUPTED)
    if len(result.failures):
        raise Exit(console.FAILED)


def _draw(result: "Study", out: Path, metric: str | None) -> None:
    from sarl.reporting.figure import png
    from sarl.support.atomic import replacing

    result.report(out / folders.PAGE, metric)
    try:
        figure = result.plot(metric)
    except InputError:
        notify("there are too many curves for curves.png; see report.html")
        return
    with replacing(out / folders.CURVES) as stream:
        stream.write(png(figure))


def _say(result: "Study", metric: str | None) -> None:
    from sarl.study.tables import cell_text

    console.say(f"Study of {result.tabulation.outline()}")
    for title, table in (
        (
            f"{result.tabulation.metric(metric)} at the end: mean and 95% interval",
            result.summary(metric),
        ),
        (f"minus that of {result.tabulation.names[0]}, paired by seed", result.differences(metric)),
    ):
        if len(table):
            brief = result.tabulation.brief(table)
            rows = brief.itertuples(index=False)
            console.say(f"\n{title}")
            console.say_table(list(brief.columns), [list(map(cell_text, row)) for row in rows])


def _say_json(result: "Study", metric: str | None) -> None:
    tables = {
        "summary": result.summary(metric),
        "differences": result.differences(metric),
        "failures": result.failures.drop(columns="traceback"),
    }
    content = {name: table.to_dict("records") for name, table in tables.items()}
    console.say_json({**content, "missing": result.missing})
