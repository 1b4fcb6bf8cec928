"""Check the diagnosis against simulation, and write docs/calibration.md.

    python scripts/calibrate.py                 every part, in about ten minutes
    python scripts/calibrate.py rates findings  only these parts of the page

Models 0 to 999 are for tuning: reach them with --first-model 0. The page uses later ones.
The audit keeps its long runs in SARL_AUDIT_CACHE, or else in the temporary folder. Set
SARL_AUDIT_CASES=1 to see each of its cases.
"""

import argparse
import inspect
import re
import warnings
from pathlib import Path

import sarl
from calibration import audit, certainty, claims, coverage, faults, rates
from sarl.support.atomic import write_text

PAGE = Path(__file__).parents[1] / "docs" / "calibration.md"
HELD_OUT = 1000
PARTS = {
    "audit": audit.audit,
    "findings": faults.findings,
    "proofs": claims.proofs,
    "converged": claims.converged,
    "hidden": claims.hidden_state,
    "rates": rates.rates,
    "estimates": certainty.estimates,
    "intervals": coverage.coverage,
}
INTRODUCTION = """# How often the diagnosis is right

Each claim of [the diagnosis](convergence.md) is compared here with what really happens.
`python scripts/calibrate.py` writes this page, and `scripts/calibration/` lists the tasks. Every
run is seeded, with seeds that were not used to tune the diagnosis. A Garnet is a random MDP.
"""


def section(part, first_model: int) -> str:
    """Return a part's docstring, as a heading and a method, and its table."""
    heading, method = inspect.getdoc(part).split("\n\n", 1)
    header, *rows = part(first_model)
    lines = [f"| {' | '.join(line)} |" for line in (header, *rows)]
    table = "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
    return f"## {heading.rstrip('.')}\n\n{method}\n\n{table}\n"


def replace_section(text: str) -> None:
    """Put a section in the page, in place of the one with its heading."""
    old = re.split(r"\n(?=## )", PAGE.read_text(encoding="utf-8"))[1:]
    sections = {part.partition("\n")[0]: part for part in [*old, text]}
    headings = [f"## {inspect.getdoc(part).partition('.')[0]}" for part in PARTS.values()]
    kept = [sections[heading] for heading in headings if heading in sections]
    write_text(PAGE, "\n".join([INTRODUCTION, *kept]))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--first-model", type=int, default=HELD_OUT)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"{', '.join(unknown)} is unknown; choose from {', '.join(PARTS)}")
    warnings.simplefilter("ignore", sarl.Notice)
    for name in arguments.parts or PARTS:
        print(text := section(PARTS[name], arguments.first_model), flush=True)
        if arguments.first_model >= HELD_OUT:
            replace_section(text)


if __name__ == "__main__":
    main()
