"""One table holds the findings' codes."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sarl
from sarl.diagnostics.claims import CODES, Claim, Condition, Finding, Premise

ROOT = Path(sarl.__file__).parents[1]


def test_the_manual_lists_each_code():
    page = (Path(__file__).parents[2] / "docs" / "findings.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `([a-z-]+)` \|", page, re.M)) == sorted(CODES)


def test_each_code_is_raised_somewhere_and_no_other_can_be():
    files = [path for path in (ROOT / "sarl/diagnostics").rglob("*.py") if path.name != "claims.py"]
    source = "".join(path.read_text(encoding="utf-8") for path in files)
    assert [code for code in CODES if f'"{code}"' not in source] == []
    with pytest.raises(AssertionError, match="table of codes"):
        Finding("unlisted", "", "measured")


def test_a_sentence_is_written_from_its_numbers():
    record = Claim(
        "any",
        "{n:#cell}, {part:%}, {name}",
        "measured",
        numbers={"n": 1200, "part": 0.25, "name": "{n}"},
    )
    assert record.message == "1,200 cells, 25%, {n}"


@pytest.mark.parametrize(
    ("holds", "basis"), [(True, "proved"), (None, "unknown"), (False, "unknown")]
)
def test_nothing_is_proved_without_its_premises(holds, basis):
    premises = Premise("one", True), Premise("two", holds)
    condition = Condition("it", False, "proved", "", premises=premises)
    assert (condition.basis, condition.holds) == (basis, False if holds else None)
    assert Finding("diverged", "", "proved", premises=premises).basis == basis


def test_a_search_finds_no_false_claim():
    script = Path(__file__).parents[2] / "scripts" / "false_claims.py"
    command, plain = [sys.executable, script, "140", "--first", "0"], {"NUMBA_DISABLE_JIT": "1"}
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | plain)
    assert result.returncode == 0, result.stderr
    tally = json.loads(result.stdout)
    assert sum(n for key, n in tally.items() if re.fullmatch("proved .* True", key)) > 500
