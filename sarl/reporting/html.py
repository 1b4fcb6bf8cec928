"""The shell of every page: one file, which loads nothing from anywhere else."""

import base64
import functools
from collections.abc import Mapping, Sequence

import jinja2
from matplotlib.figure import Figure

from sarl.diagnostics.diagnosis import Diagnosis
from sarl.reporting.figure import png

_LEADING = ("In short", "Findings", "Advice", "Policy")


def render(template_name: str, **context: object) -> str:
    """Fill a template of ``templates/``. Every value is escaped.

    Templates extend ``base.html`` and fill its blocks ``title`` and ``body``. A table of class
    ``sortable`` sorts by a cell's ``data-value``, or else by its text; wrap it in a ``div`` of
    class ``scroll``. Images in a ``div`` of class ``panels`` flow with the width of the screen.
    """
    page = _environment().get_template(template_name).render(**context)
    # A file's name may hold bytes that are no text in any encoding.
    return page.encode(errors="backslashreplace").decode()


def diagnosed(diagnosis: Diagnosis, more: Mapping[str, Sequence[str]]) -> dict[str, object]:
    """Return what ``diagnosed.html`` shows. What to do comes before the plots, and theory after."""
    sections = {**diagnosis.sections(), **more}
    return {
        "verdict": diagnosis.verdict,
        "alarm": any(finding.alarm for finding in diagnosis.findings),
        "leading": {heading: sections.pop(heading, ()) for heading in _LEADING},
        "sections": sections,
    }


def embed(figure: Figure) -> str:
    """Return the figure as a data URI, for the ``src`` of an image."""
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


@functools.cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("sarl.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
