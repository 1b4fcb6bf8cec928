"""The report of a run or a `sarl.sa` result, as one HTML file."""

import math
import os
from collections.abc import Mapping

import numpy as np

import sarl
from sarl.diagnostics.diagnose import diagnose
from sarl.diagnostics.diagnosis import Diagnosis
from sarl.diagnostics.sa import diagnose_approximation, root_intervals
from sarl.files.text import plain
from sarl.mdp.validate import label_of
from sarl.reporting.approximation import plot_approximation
from sarl.reporting.figure import NotebookFigure, tidy
from sarl.reporting.grid import picture
from sarl.reporting.html import diagnosed, embed, render
from sarl.reporting.plot import PANEL_SIZE, check_trained, headline, held_in, panels_of
from sarl.sa.result import Result
from sarl.support.atomic import write_text
from sarl.support.digest import is_ours
from sarl.support.errors import InputError, InputTypeError
from sarl.training.data import RunData
from sarl.training.frames import has_action_columns, name_cells
from sarl.training.run import Run, data_of, summary

MAX_CELLS = 3000
"""Past this many, the page's table holds the cells that most need a look."""

MAX_STATES = 1000
MAX_ROWS = 1000
_HEADINGS = {"sum_alpha": "Σα", "sum_alpha_sq": "Σα²", "initial_weight": "Π(1−α)", "error": "|Δ|"}


def report(run: object, path: str | os.PathLike[str]) -> None:
    """Write one HTML page that needs no other file and no network.

    It holds the verdict, the plots, the policy, the theory, a sortable table of the reachable
    cells, and what is needed to repeat the run. A study, or a result of `sarl.sa`, has its own.

    Args:
        run: a Run, a study, or a result of `sarl.sa`.
        path: the file to write.

    >>> import pathlib, tempfile, sarl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = pathlib.Path(folder, "lake.html")
    ...     sarl.report(sarl.train("FrozenLake-v1", steps=1000), page)
    ...     "q-learning on FrozenLake-v1" in page.read_text(encoding="utf-8")
    True
    """
    if isinstance(run, Run):
        check_trained(data_of(run))
        write_page(run, diagnose(run), path)
    elif isinstance(run, Result):
        _write_approximation_page(run, path)
    elif callable(write := getattr(run, "report", None)):
        write(path)
    else:
        raise InputTypeError(
            f"cannot report on {type(run).__name__}; give a Run or a study, then a path"
        )


def write_page(shown: Run, diagnosis: Diagnosis, path: str | os.PathLike[str]) -> None:
    """Write the page of a run that has been diagnosed already."""
    run = data_of(shown)
    check_trained(run)
    states = picture(shown, run.model)
    versions = ", ".join(f"{name} {version}" for name, version in run.versions.items())
    page = render(
        "run.html",
        headline=headline(run),
        **diagnosed(diagnosis, {"Notices": run.notices}),
        panels=_panels(run),
        grid=None if states is None else embed(states),
        policy=None if run.learner.evaluates or not len(run.values) else _policy(run),
        cells=_cells(run),
        settings={**summary(run), "sampling": run.sampling, "versions": versions},
        script=repeating_script(run),
    )
    write_text(path, page)


def _panels(run: RunData) -> dict[str, str]:
    """Draw each panel apart, so that a phone can stack them."""
    images = {}
    for description, draw in panels_of(run).items():
        figure = NotebookFigure(figsize=PANEL_SIZE, layout="constrained")
        axes = figure.subplots()
        tidy(axes)
        draw(axes, run)
        images[description] = embed(figure)
    return images


def _policy(run: RunData) -> dict[str, object]:
    """Return the table of each reachable state's best action, the most visited if they are many."""
    states = np.flatnonzero(run.reachable.any(axis=1))
    visits = run.ledger["visits"].sum(axis=1)
    if run.learner.has_features:  # the ledger is then of weights
        states = np.flatnonzero(visits := run.arrays["agent.visits"])
    note = "The action that the agent rates best. Trust it less where the visits are few."
    if (count := len(states)) > MAX_STATES:
        states = np.sort(states[np.argsort(-visits[states], kind="stable")[:MAX_STATES]])
        note += f" These are the {MAX_STATES:,} most visited of {count:,} states; see run.policy."
    rows = [
        (
            str(plain(label_of(run.state_labels, state))),
            str(plain(label_of(run.action_labels, action))) if visits[state] else "–",
            _number(float(run.values[state, action])),
            _number(int(visits[state])),
        )
        for state, action in zip(states.tolist(), run.policy[states].tolist(), strict=True)
    ]
    note += " A dash marks a state that was never visited." * (not visits[states].all())
    rating = "preference" if run.learner.prefers else "value"
    return {"headings": ["state", "action", rating, "visits"], "rows": rows, "note": note}


def _cells(run: RunData) -> dict[str, object]:
    """Return the table's headings and rows, and a note on which cells it holds."""
    cells = np.flatnonzero(run.reachable)
    numbers = {held_in(run): run.answer.ravel()[cells]}
    linear = run.learner.has_features
    if run.exact is not None and not linear:  # many weights may give the same values
        numbers["exact"] = run.exact.ravel()[cells]
        numbers["error"] = np.abs(numbers["value"] - numbers["exact"])
    numbers |= {name: run.ledger[name].ravel()[cells] for name in run.ledger.dtype.names or ()}

    which = "updated weights" if linear else "reachable cells"
    kept, note = np.arange(len(cells)), f"All {len(cells):,} {which}."
    if len(cells) > MAX_CELLS:
        kept, chosen = np.argsort(numbers["visits"], kind="stable"), "the least visited"
        if linear:
            kept, chosen = kept[::-1], "the most visited"
        if "error" in numbers:
            worst = np.argsort(-numbers["error"], kind="stable")[: MAX_CELLS // 2]
            kept = np.append(worst, kept[~np.isin(kept, worst)])
            chosen = f"the {len(worst):,} with the largest errors, and {chosen} of the rest"
        kept = np.sort(kept[:MAX_CELLS])
        note = (
            f"{MAX_CELLS:,} of {len(cells):,} {which}: {chosen}. "
            "run.cells and cells.csv hold them all."
        )

    names = name_cells(run, cells[kept])
    if not has_action_columns(run):
        del names["action"]
    columns = [[str(plain(label)) for label in column] for column in names.values()]
    columns += [[_number(x) for x in column[kept].tolist()] for column in numbers.values()]
    headings = [_HEADINGS.get(name, name.replace("_", " ")) for name in (*names, *numbers)]
    rows, title = list(zip(*columns, strict=True)), "Weights" if linear else "Cells"
    return {"title": title, "headings": headings, "rows": rows, "note": note}


def _number(value: float) -> str:
    if isinstance(value, int) or 1e4 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return "–" if math.isnan(value) else f"{value:z.5g}"


def repeating_script(run: RunData) -> str:
    """Return Python that trains the same run again. What only its owner has is left as ``...``."""
    problem, learner = run.problem, run.learner
    recipe, model = problem.sound_recipe, problem.model
    classes = [type(learner), *(type(learner.arguments().get(n)) for n in ("explore", "features"))]
    names = {cls.__name__ for cls in classes if hasattr(sarl, cls.__name__) and is_ours(cls)}
    names.add("train")
    imports, env = [], [f"env = ...  # {run.name!r}, as it was given"]
    arguments = [
        f"steps={run.steps:_}",
        f"seed={run.options.seed}",
        f"engine={run.options.engine!r}",
    ]
    if recipe is not None:
        imports = ["import gymnasium", *["import sarl_envs"] * recipe["id"].startswith("sarl/")]
        env = [f"env = gymnasium.make({recipe['id']!r}{_keywords(recipe['options'])})"]
        if recipe["binned"]:
            names.add("Binned")
            env.append(f"env = Binned(env{_keywords(recipe['binned'])})")
    if run.sampling != "trajectory":
        arguments.append(f"sampling={run.sampling!r}")
    if problem.masks or (recipe is not None and model is not None and not model.available.all()):
        arguments.append("action_masks=True")
    elif problem.masks is False and problem.model is None:
        arguments.append("action_masks=False")
    if problem.time_limit:
        arguments.append(f"time_limit={problem.time_limit}")
    if problem.levels:
        arguments.append(f"levels={problem.levels['values']!r}")
    if run.options.info:
        arguments.append(f"info={list(run.options.info)!r}")
    if problem.derived:
        arguments.append('model="derive"')
    elif model is not None and not problem.follows_model:
        env.append("model = ...  # the one that was vouched for")
        arguments.append("model=model")
    if run.options.count_transitions and run.options.engine != "live" and not learner.average:
        arguments.append("count_transitions=True")
    imports.append(f"from sarl import {', '.join(sorted(names))}")
    training = f"run = train(env, learner, {', '.join(arguments)})"
    return "\n".join([*imports, "", *env, f"learner = {learner!r}", training])


def _keywords(options: Mapping[str, object]) -> str:
    # A saved file may hold any name, and this text is there to be pasted into Python.
    return "".join(
        f", {name}={value!r}" if name.isidentifier() else f", **{ {name: value}!r}"
        for name, value in options.items()
    )


def _write_approximation_page(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the diagnosis, the plots, each coordinate's interval and ledger, and the settings."""
    plan = result.recording.plan
    if not plan.steps:
        raise InputError("the search has taken no step, so there is nothing to show; tell it more")
    diagnosis, table = diagnose_approximation(result), root_intervals(result, 0.95)
    ends = result.recording.ends.ravel()
    columns = {"run": table["run"], "coordinate": table["coordinate"], "last x": ends["x"]}
    if table["low"].notna().any():
        columns |= {name: table[name] for name in ("estimate", "low", "high")}
    columns |= {"average": ends["average"], "Σα": ends["sum_alpha"], "Σα²": ends["sum_alpha_sq"]}
    texts = [map(_precise_number, column[:MAX_ROWS].tolist()) for column in columns.values()]
    rows, notes = list(zip(*texts, strict=True)), []
    if len(rows) < len(table):
        notes.append(f"The first {len(rows)} of {len(table)} rows; sarl.intervals has them all.")
    if "low" in columns:
        notes.append("From low to high is a 95% interval for the root.")
    withheld = [
        f"{count:,} of {len(table):,}: {reason}"
        for reason, count in table["reason"].value_counts().items()
    ]
    settings = {
        "x0": np.array2string(plan.x0, threshold=20, formatter={"float_kind": "{:.8g}".format}),
        "step size": result.step_size,
        "perturbation": result.perturbation,
        "beta": result.beta,
        "steps": f"{plan.steps:,}",
        "stop": result.stopped or None,
        "burn in": plan.burn_in or None,
        "runs": result.runs,
        "seed": result.seed,
        "versions": f"sarl {sarl.__version__}, numpy {np.__version__}",
    }
    page = render(
        "approximation.html",
        headline=result.method[0].upper() + result.method[1:],
        **diagnosed(diagnosis, {"Intervals withheld": withheld}),
        figure=embed(plot_approximation(result)),
        coordinates={"headings": list(columns), "rows": rows, "note": " ".join(notes)},
        settings={name: value for name, value in settings.items() if value is not None},
    )
    write_text(path, page)


def _precise_number(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:z.7g}"
