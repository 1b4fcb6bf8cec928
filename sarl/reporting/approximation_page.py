"""The report of a `sarl.sa` result, as one HTML file."""

import math
import os

import numpy as np

import sarl
from sarl.diagnostics.sa.diagnose import diagnose_approximation
from sarl.diagnostics.sa.intervals import root_intervals
from sarl.reporting.approximation import plot_approximation
from sarl.reporting.html import diagnosed, embed, render
from sarl.sa.engine.result import Result
from sarl.support.atomic import write_text
from sarl.support.errors import InputError

MAX_ROWS = 1000


def write_approximation_page(result: Result, path: str | os.PathLike[str]) -> None:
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
    texts = [map(_number, column[:MAX_ROWS].tolist()) for column in columns.values()]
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


def _number(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:z.7g}"
