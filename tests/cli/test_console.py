import io
import os
import re
import shlex
import subprocess
import sys

import pytest
import typer
from hypothesis import given, settings
from hypothesis import strategies as st

import sarl
from sarl.cli.flags import value_of, whole
from sarl.cli.main import COMMANDS, app, main
from sarl.support.spelling import spell_out

GROUP = typer.main.get_command(app)


def imported_by(line):
    command = [sys.executable, "-X", "importtime", "-m", "sarl", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}


def test_help_imports_nothing_slow():
    modules = imported_by("--help")
    assert "typer" in modules
    assert not modules & {"numpy", "gymnasium"}


def test_json_imports_no_tables_or_plots():
    modules = imported_by("train FrozenLake-v1 --steps 1000 --json --no-save")
    assert "numba" in modules
    assert not modules & {"pandas", "matplotlib", "seaborn"}


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as a bad argument")
def test_a_reader_that_has_left_causes_no_complaint():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "sarl", "list", "environments"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("line", ["--help", "list environments"])
def test_a_full_disk_behind_standard_output_gets_one_line(cli, monkeypatch, line):
    class Full(io.StringIO):
        def write(self, text):
            super().write(text)
            if text:
                raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        code, _, err = cli(line)
    assert (code, err.count("\n")) == (1, 1)
    assert "No space left on device" in err


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "utf-8"])
def test_a_console_gets_words_for_the_letters_that_it_lacks(monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    with pytest.raises(SystemExit, match="0"):
        main(["train", "FrozenLake-v1", "--steps", "1000", "--no-save"])
    shown = console.buffer.getvalue().decode(encoding)
    assert ("Σα" if encoding == "utf-8" else "sum alpha") in shown
    assert "\\u" not in shown


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_gets_a_progress_bar(cli, monkeypatch, terminal):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert ("of 1,000 steps" in cli("train FrozenLake-v1 --steps 1000 --json").err) == terminal


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.text())
def test_any_text_can_be_spelled_out_and_read_as_a_value(text):
    assert spell_out(text).isascii()
    assert value_of(f"x {text}") == f"x {text}"


@pytest.mark.parametrize("text", ["1.5", "1e-3", "inf", "nan", "1,000", "", "1e999"])
def test_what_is_not_whole_is_refused(text):
    with pytest.raises(typer.BadParameter):
        whole(text)


def test_version(cli):
    assert cli("--version")[:2] == (0, f"sarl {sarl.__version__}\n")


def parses(example):
    name, *words = shlex.split(example, comments=True)
    return GROUP.commands[name].make_context(name, words).params


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_examples_that_parse(cli, name):
    code, out, _ = cli(f"{name} --help")
    assert (code, out.isascii()) == (0, True)
    examples = re.findall(r"^ +sarl (.*)", out, re.M)
    assert examples
    assert all(map(parses, examples))


@pytest.mark.parametrize(("flag", "ours"), [("--lr=0.1", "--step-size"), ("--discount", "--gamma")])
def test_the_usual_name_of_a_setting_leads_to_ours(capsys, flag, ours):
    with pytest.raises(SystemExit, match="2"):
        main(["train", "FrozenLake-v1", flag])
    assert ours in capsys.readouterr().err
