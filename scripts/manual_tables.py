"""Write the manual's reference tables from the code.

python scripts/manual_tables.py

A page asks for one with the lines `<!-- table: NAME -->` and `<!-- end of table -->`.
"""

import re
from functools import partial
from pathlib import Path

import typer

from sarl.cli.main import app
from sarl.diagnostics.claims import CODES
from sarl_envs import CATALOGUE

DOCS = Path(__file__).resolve().parents[1] / "docs"
PLACE = re.compile(r"^(<!-- table: (.*?) -->\n).*?^(<!-- end of table -->)", re.M | re.S)
ONLY_SA = "In `sarl.sa`", "In a Dvoretzky process"
COMMANDS = typer.main.get_command(app).commands


def table(headings, rows):
    header, *body = ["| " + " | ".join(row) + " |" for row in [headings, *rows]]
    return "\n".join([header, "|---" * len(headings) + "|", *body])


def findings(of_sa):
    """Return the codes that only results of sarl.sa can get, or else all the others."""
    own = {code: text for code, text in CODES.items() if text.startswith(ONLY_SA) == of_sa}
    return table(["code", "meaning"], [(f"`{code}`", text) for code, text in own.items()])


def environments():
    return table(["id", "task"], [(f"`{name}`", text) for name, text in CATALOGUE.items()])


def flags_of(command):
    """Return the command's flags, each with its spelling and its help."""
    rows = {}
    for flag in COMMANDS[command].params:
        if flag.param_type_name != "option":
            continue
        spelling = ", ".join(flag.opts + flag.secondary_opts)
        text = " ".join(flag.help.split())
        if not flag.is_flag:
            spelling += f" {flag.metavar}"
            if flag.default is not None:
                text += f" [default: {flag.default}]"
        text = re.sub(r"\[default: (.*)\]", r"Default: \1.", text)
        rows[flag.opts[0]] = (f"`{spelling}`".replace("|", r"\|"), text)
    return rows


def flags(command):
    """Give a flag its row under the first command that has it, and only its name afterwards."""
    own, parts = flags_of(command), []
    for earlier in list(COMMANDS)[: list(COMMANDS).index(command)]:
        shared = [name for name, row in flags_of(earlier).items() if own.get(name) == row]
        if shared:
            parts.append(f"As for `{earlier}`: {', '.join(f'`{name}`' for name in shared)}.")
        own = {name: row for name, row in own.items() if name not in shared}
    rows = table(["flag", "meaning"], own.values()) if own else ""
    return f"{rows}\n\n{' '.join(parts)}".strip()


TABLES = {
    "environments": environments,
    "findings": partial(findings, of_sa=False),
    "findings of sarl.sa": partial(findings, of_sa=True),
    **{f"sarl {name}": partial(flags, name) for name in COMMANDS},
}


def filled(text):
    """Return the page with each of its tables as the code now gives it."""
    return PLACE.sub(lambda found: f"{found[1]}\n{TABLES[found[2]]()}\n\n{found[3]}", text)


if __name__ == "__main__":
    for page in sorted(DOCS.rglob("*.md")):
        text = page.read_text(encoding="utf-8")
        if filled(text) != text:
            page.write_text(filled(text), encoding="utf-8", newline="\n")
            print("wrote", page)
