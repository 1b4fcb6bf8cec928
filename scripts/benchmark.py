"""Measure sarl beside its baselines and peers.

    python scripts/benchmark.py            # all of them, and rewrite docs/benchmarks.md
    python scripts/benchmark.py speed      # some of them, printed only

Peers are optional. Install them apart, and list those environments' Pythons in SARL_PEERS_PYTHON,
as in PATH. bettermdptools needs Python 3.12; noisyopt, MDPSolver and OpenSpiel have to be beside
sarl. A peer that is not found is left out.
"""

import argparse
import importlib
import inspect
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.table import Header

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "benchmarks.md"
FIRST = ["good_policy", "speed", "startup", "studies", "simulators", "user_code", "games"]


def section(name):
    module = importlib.import_module(f"benchmarks.{name}")
    title, _, method = inspect.cleandoc(module.__doc__).partition("\n")
    lines = [f"## {title.rstrip('.')}"]
    for row in module.rows():
        line = f"| {' | '.join(map(str, row))} |"
        lines += ["", line, "|---" * len(row) + "|"] if isinstance(row, Header) else [line]
    return "\n".join([*lines, "", method.strip(), ""])


def machine():
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "gymnasium"))
    system = f"{platform.system()} on {platform.machine()} with {os.cpu_count()} cores"
    return f"{system}, Python {platform.python_version()}, {libraries}"


def main():
    modules = sorted((HERE / "benchmarks").glob("*.py"))
    known = [path.stem for path in modules if "\ndef rows(" in path.read_text(encoding="utf-8")]
    known.sort(key=lambda name: FIRST.index(name) if name in FIRST else len(FIRST))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(known)}")
    parser.add_argument("--write", action="store_true", help="put the named ones in the docs too")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no benchmark is called {unknown.pop()}; choose from {', '.join(known)}")
    sys.stdout.reconfigure(errors="replace")

    sections = {}
    if arguments.names and PAGE.exists():
        pieces = re.split(r"<!-- (\w+) -->\n", PAGE.read_text(encoding="utf-8"))[1:]
        sections = {
            name: text.strip() + "\n" for name, text in zip(pieces[::2], pieces[1::2], strict=True)
        }
    for name in arguments.names or known:
        sections[name] = section(name)
        print(sections[name], flush=True)
    if arguments.write or not arguments.names:
        head = (
            "# Benchmarks\n\n`python scripts/benchmark.py` writes this page. Each ratio is "
            "measured side by side in one run,\nand a time is the least of several after a "
            "warm-up, or for the longest jobs a single one. A ratio\ncan move by a tenth between "
            "runs, and by a third between processors. The *plain loop* is Q-learning\nas people "
            f"write it: `env.step`, `np.argmax`, ε = 0.3 and α = 0.1.\n\nMachine: {machine()}.\n"
        )
        body = [f"<!-- {name} -->\n{sections[name]}" for name in known if name in sections]
        PAGE.write_text("\n".join([head, *body]), encoding="utf-8")


if __name__ == "__main__":
    main()
