"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import typer

from sarl.cli.main import COMMANDS, app, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")]
PAGES += sorted((ROOT / "docs").rglob("*.md"))


def blocks(page):
    """Return the page's blocks of code, each with its language."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(code):
    lines = re.findall(r"^(?:\$ )?sarl ([^>\n]*)", code, re.M)
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.filterwarnings("ignore::sarl.Notice")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "python" in dict(blocks(page))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in blocks(page):
        if language == "toml" and (named := re.match(r"# (\w+\.toml)\n", code)):
            Path(named[1]).write_text(code, encoding="utf-8")
    script = tmp_path / "examples.py"
    examples = [code for language, code in blocks(page) if language == "python"]
    script.write_text("\n".join(examples), encoding="utf-8")
    assert "sarl" in str(runpy.run_path(str(script), run_name="__main__"))
    if page.name == "README.md" or page.parent.name == "tutorials":
        for words in commands("".join(code for kind, code in blocks(page) if kind == "sh")):
            with pytest.raises(SystemExit) as ended:
                main(words)
            assert ended.value.code == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    table = PAGES[0].read_text(encoding="utf-8").partition("\n## Manual\n")[2]
    links = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [link for link in links if f"({link})" not in table] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse(page):
    known = typer.main.get_command(app).commands
    for name, *words in commands("".join(code for _, code in blocks(page))):
        assert known[name].make_context(name, words).params


def test_generated_tables_are_current():
    filled = runpy.run_path(str(ROOT / "scripts/manual_tables.py"))["filled"]
    texts = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    stale = [name for name, text in texts.items() if filled(text) != text]
    assert stale == [], "run python scripts/manual_tables.py"
    assert [name for name in COMMANDS if f"## sarl {name}\n" not in texts["command-line.md"]] == []
