"""How notices and errors reach a console: as plain lines, in letters that it can show."""

import codecs
import functools
import io
import logging
import os
import re
import sys
import traceback
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec

import typer

from sarl.cli.common import BAD_INPUT, FAILED, INTERRUPTED, tell
from sarl.support.errors import InputError, Notice, with_place

P = ParamSpec("P")

_SPELLED = {
    **{"Σ": "sum ", "Π": "product ", "λ": "lambda", "∞": "inf", "√": "sqrt", "‖": "||"},
    **{"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "±": "+/-", "…": "...", "′": "'"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "←": "<-", "→": "->", "∝": "~", "½": "1/2"},
    **{"²": "^2", "³": "^3", "⁻": "^-", "ⁿ": "^n", "’": "'", "“": '"', "”": '"'},
}
# The library's messages name its arguments; here the reader has flags instead.
_ARGUMENT = re.compile(
    r"(?:(?<=raise )|(?<=see )|(?<=drop ))(?:max_rows|max_steps|action_masks)\b|(?<=as )env=$"
)


def spell_out(text: str) -> str:
    """Return text in ASCII.

    >>> spell_out("Σα² < ∞, Δ ≤ 0.1")
    'sum alpha^2 < inf, Delta <= 0.1'
    """
    return "".join(map(_spelled, text))


def _spelled(letter: str) -> str:
    if letter in _SPELLED:
        return _SPELLED[letter]
    match unicodedata.name(letter, "").split():
        case ["GREEK", case, "LETTER", name]:
            return name.capitalize() if case == "CAPITAL" else name.lower()
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore")
    return (bare or letter.encode("ascii", "backslashreplace")).decode()


def _on_unencodable(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return spell_out(error.object[error.start : error.end]), error.end


def spell_out_what_cannot_be_shown() -> None:
    """Make both streams write "Delta" where their encoding has no Δ."""
    codecs.register_error("sarl-spell-out", _on_unencodable)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="sarl-spell-out")


def guarded(command: Callable[P, object]) -> Callable[P, None]:
    """Return the command with plain notices, and a message and an exit code for any failure."""

    @functools.wraps(command)
    def run(*args: P.args, **kwargs: P.kwargs) -> None:
        try:
            with _plain_notices():
                command(*args, **kwargs)
        except (typer.Exit, typer.Abort, typer.BadParameter):
            raise
        except KeyboardInterrupt:
            tell("interrupted")
            raise typer.Exit(INTERRUPTED) from None
        except Exception as error:
            if os.environ.get("SARL_TRACEBACK"):
                tell(traceback.format_exc())
            ours = isinstance(error, InputError)
            tell(f"error: {_with_flags(str(error)) if ours else _unexpected(error)}")
            raise typer.Exit(BAD_INPUT if ours else FAILED) from None

    return run


def _with_flags(message: str) -> str:
    return _ARGUMENT.sub(lambda name: "--" + name[0].rstrip("=").replace("_", "-"), message)


def _unexpected(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller model, or lower --max-rows"
    return f"{with_place(error)}; SARL_TRACEBACK=1 shows the calls to it"


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def _plain_notices() -> Iterator[None]:
    told: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        # Gymnasium colours its warnings, whether or not they go to a terminal.
        text = re.sub(r"\x1b\[\d+m(WARN: )?", "", str(message))
        if text not in told:
            told.add(text)
            ours = issubclass(category, Notice)
            tell(f"notice: {_with_flags(text)}" if ours else f"warning: {text}")

    logger, handler = logging.getLogger("sarl"), _Lines()
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", Notice)
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
