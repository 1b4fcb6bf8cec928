"""Run the README's commands and the quick tests on a real Windows Python, under Wine.

python scripts/windows.py                             # everything
python scripts/windows.py pytest tests/support        # one command, as scripts/run.py takes it
python scripts/windows.py --home /some/folder         # not in build/windows

It needs Linux with git, Wine 8 or later (Debian's wine and wine64) and micromamba. Python comes
from conda-forge. The checkout's files are copied beside it, and there scripts/run.py installs the
Windows wheels with pip, as it does for a student. All of that is kept for the next time.
"""

import argparse
import filecmp
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYTHON = "3.11"  # later ones call CopyFile2, which Wine 8 lacks
# Later Typers import pydantic, whose core calls a function that Wine 8 lacks.
CONSTRAINTS = "typer==0.16.*\n"
COMMANDS = [
    "sarl train FrozenLake-v1 --steps 1000000 --out runs/lake",
    "python scripts/as_a_student.py",
    "pytest -m quick -q",
]


def wine(home, *command):
    """Run a Windows program in the copy of the checkout, and return its exit status."""
    settings = {
        "WINEPREFIX": str(home / "wine"),
        "WINEDEBUG": "-all",
        # Microsoft's C library, which comes with Python; and nothing that would open a window.
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml,winemenubuilder.exe,winedbg.exe=",
        "PIP_CONSTRAINT": "../constraints.txt",
        "PIP_COMPILE": "0",  # or it takes minutes over modules that are never imported
        "PYTHONUNBUFFERED": "1",
    }
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    # Python cannot start under Wine unless its streams are pipes.
    with subprocess.Popen(
        ["wine", *command],
        cwd=home / "a clone",
        env=inherited | settings,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        process.stdin.close()
        for line in process.stdout:
            print(line.decode(errors="backslashreplace").rstrip(), flush=True)
    return process.returncode


def copy_checkout(clone):
    """Bring the copy up to date. Unchanged files are left alone, so their compiled code is kept."""
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    listed = subprocess.check_output(listing, cwd=ROOT, text=True).split("\0")
    names = {name for name in listed if (ROOT / name).is_file()}
    record = clone.parent / "copied.txt"
    for name in set(record.read_text().splitlines() if record.exists() else ()) - names:
        (clone / name).unlink(missing_ok=True)
    for name in names:
        copy = clone / name
        if not copy.exists() or not filecmp.cmp(ROOT / name, copy, shallow=False):
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy)
    record.write_text("\n".join(names))
    shutil.rmtree(clone / "runs", ignore_errors=True)


def set_up(home):
    (home / "constraints.txt").write_text(CONSTRAINTS)
    if not (home / "python/python.exe").exists():
        create = ["micromamba", "create", "--quiet", "--yes", "--platform", "win-64"]
        channel = ["--override-channels", "--channel", "conda-forge"]
        subprocess.run([*create, *channel, "-p", home / "python", f"python={PYTHON}"], check=True)
    if not (home / "wine").exists() and wine(home, "winecfg", "-v", "win10"):
        sys.exit("Wine could not be set up.")


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--home", type=Path, default=ROOT / "build/windows")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    given = parser.parse_args()
    if missing := [name for name in ("git", "wine", "micromamba") if not shutil.which(name)]:
        sys.exit(f"Install {' and '.join(missing)} first.")
    home = given.home.resolve()
    copy_checkout(home / "a clone")  # many students' folders have a space in their names
    set_up(home)
    results = []
    for command in [given.command] if given.command else map(str.split, COMMANDS):
        print(f"> python scripts/run.py {' '.join(command)}", flush=True)
        start = time.monotonic()
        status = wine(home, home / "python/python.exe", "scripts/run.py", *command)
        results.append((status, time.monotonic() - start, " ".join(command)))
    for status, seconds, command in results:
        print(f"{'FAILED' if status else 'passed'} in {seconds:4.0f} s: {command}")
    return any(status for status, *_ in results)


if __name__ == "__main__":
    sys.exit(main())
