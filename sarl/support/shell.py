"""Commands for the user to paste, into a POSIX shell, cmd or PowerShell."""

import re
import shlex
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePath

_BARE = re.compile(r"[\w./:+-][\w./:+=-]*")
# What some shell still acts on between double quotes. PowerShell takes curly quotes for plain.
_ACTIVE = re.compile(r'["“”„$`!%]|\\\\|\\$|^$')
_SHELLS = {"cmd": "cmd", "powershell": "powershell", "pwsh": "pwsh", "bash": "posix"}


def joined(words: Iterable[str], shell: str | None = None) -> str:
    r"""Return the words as one command line.

    Double quotes mostly serve every shell. A word for which they do not is quoted for ``shell``:
    "posix", "cmd", "powershell" (5.1, which comes with Windows) or "pwsh" (7.3 and later). By
    default that is the one which started this program.

    >>> print(joined(["--out", r"runs\lake-2", "--step-size", "10/(9+n)", "$5"], "posix"))
    --out "runs\lake-2" --step-size "10/(9+n)" '$5'
    """
    return " ".join(_quoted(word, shell) for word in words)


def _quoted(word: str, shell: str | None) -> str:
    if _BARE.fullmatch(word):
        return word
    if not _ACTIVE.search(word):
        return f'"{word}"'
    shell = shell or _users_shell()
    if shell == "posix":
        return shlex.quote(word)
    # A Windows program splits its own command line, and halves the backslashes before a quote.
    if shell == "cmd":
        word = re.sub(r'(\\+)(?=["%]|$)', r"\1\1", word)
        # No variable has a quote in its name, so %"PATH"% is left as it is.
        return '"' + word.replace('"', '""').replace("%", '"%"') + '"'
    if shell == "powershell":  # which passes quotes on unescaped, and drops an empty word
        word = re.sub(r'(\\*)"', r'\1\1\\"', word) or '""'
        word = re.sub(r"\\+$", r"\g<0>\g<0>", word) if " " in word else word
    return "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"


def _users_shell() -> str:
    if sys.platform != "win32":
        return "posix"
    import psutil

    with suppress(psutil.Error):
        for parent in psutil.Process().parents():
            if shell := _SHELLS.get(PurePath(parent.name().lower()).stem):
                return shell
    return "powershell"
