"""What is printed and written serves the shells, code pages and spreadsheets of every system."""

import codecs
import importlib.metadata
import json
import os
import shutil
import subprocess
import sys
import zipfile

import pandas as pd
import pytest

from sarl.files.text import write_csv
from sarl.grading.folder import GradeRow, write_grades
from sarl.study.inputs import files_read
from sarl.support.shell import joined

USUAL = [r"runs\lake-2", "my runs/a", "10/(9+n)^0.7", "8,8", "-0.5", "--report=a.htm", "a&b", "@a"]
HARD = ['desc=["SF", "FG"]', "$HOME", "it's `a`!", "%PATH%", r"\\server\a b", "a b\\", 'a\\"&b', ""]
SHELLS = {
    "posix": ["sh", "-c"],
    "cmd": ["cmd"],
    "powershell": ["powershell", "-NoProfile", "-Command"],
    "pwsh": ["pwsh", "-NoProfile", "-Command"],
}


@pytest.mark.parametrize("shell", SHELLS)
def test_a_real_shell_gives_the_words_back(shell, tmp_path):
    if not shutil.which(SHELLS[shell][0]) or (shell, os.name) == ("posix", "nt"):
        pytest.skip(f"there is no {shell} here")
    (tmp_path / "show.py").write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    line = joined([sys.executable, "show.py", *USUAL, *HARD], shell)
    command = line if shell == "cmd" else [*SHELLS[shell], "& " * (shell != "posix") + line]
    shown = subprocess.check_output(command, shell=shell == "cmd", cwd=tmp_path)
    if not shown and shell == "powershell":
        pytest.skip("Wine's PowerShell is a stub")
    assert json.loads(shown) == [*USUAL, *HARD]


def test_usual_words_are_quoted_alike_for_every_shell():
    assert len({joined(USUAL, shell) for shell in SHELLS}) == 1
    assert joined(["--out", r"runs\lake-2"]) == r'--out "runs\lake-2"'


@pytest.mark.parametrize(
    ("shell", "line"),
    [("cmd", '"a=[""b""]"'), ("powershell", r"""'a=[\"b\"]'"""), ("pwsh", """'a=["b"]'""")],
)
def test_each_shell_of_windows_has_its_own_way_to_pass_a_quote(shell, line):
    assert joined(['a=["b"]'], shell) == line


@pytest.mark.parametrize(
    ("encoding", "printed"),
    [
        ("cp1252", "sum alpha² < inf".encode("cp1252")),
        ("cp1252:surrogateescape", "sum alpha² < inf".encode("cp1252")),
        ("cp1252:replace", "??² < ?".encode("cp1252")),
        ("utf-8", "Σα² < ∞".encode()),
    ],
)
def test_a_script_can_print_a_verdict_into_a_file(encoding, printed):
    command = [sys.executable, "-c", f"import sarl; print({'Σα² < ∞'!a}, end='')"]
    settings = {**os.environ, "PYTHONIOENCODING": encoding}
    assert subprocess.check_output(command, env=settings) == printed


@pytest.mark.parametrize(
    ("columns", "marked"),
    [({"a": [1.5], "b": ["c"]}, False), ({"γ": [1]}, True), ({"a": ["b", "c", ("é", 1)]}, True)],
)
def test_a_csv_file_tells_excel_its_encoding_where_that_matters(columns, marked, tmp_path):
    write_csv(pd.DataFrame(columns), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith(codecs.BOM_UTF8) == marked
    assert list(pd.read_csv(tmp_path / "a.csv")) == list(columns)


def test_so_do_grades(tmp_path):
    row = GradeRow("ann", "ann.py", "q", None, "fail", 0.0, 1.0, "It omits γ.", None, None, ())
    write_grades([row], tmp_path, by_question=True)
    assert (tmp_path / "grades.csv").read_bytes().startswith(codecs.BOM_UTF8)
    assert list(pd.read_csv(tmp_path / "grades.csv")["message"]) == ["It omits γ."]


def test_a_program_on_the_import_path_is_no_data_of_a_studys(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "sarl.exe", "w") as program:
        program.writestr("__main__.py", "")
    (tmp_path / "prices.txt").write_text("3")
    monkeypatch.syspath_prepend(tmp_path / "sarl.exe")
    with files_read() as files:
        importlib.metadata.version("numpy")
        (tmp_path / "prices.txt").read_bytes()
    assert list(files.values()) == ["prices.txt"]
