"""What the commands print: results, notices and errors.

Nothing here imports NumPy, so that ``sarl --help`` is quick.
"""

import functools
import json
import logging
import math
import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import ParamSpec, TextIO

import typer

from sarl.support.errors import InputError, Notice, with_place

FAILED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141
P = ParamSpec("P")
# The library's messages name its arguments; here the reader has flags instead.
_ARGUMENT = re.compile(
    r"(?:(?<=raise )|(?<=see )|(?<=drop ))(?:max_rows|max_steps|action_masks)\b|(?<=as )env=$"
)


def say(text: str = "") -> None:
    """Print a result on standard output, as plain text."""
    try:
        print(text, flush=True)
    except OSError as error:
        raise lost_output(error) from None


def say_json(content: object) -> None:
    """Print strict JSON, with null for NaN and the infinities."""
    say(json.dumps(_strict(content), allow_nan=False))


def say_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print columns, which wrap to fit a terminal. No cell is read as markup."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = (Column(Text(heading), overflow="fold") for heading in headings)
    table = Table(*columns, box=None, pad_edge=False, show_header=any(headings))
    for row in rows:
        table.add_row(*(Text(_encodable(cell)) for cell in row))
    console = Console(width=None if on_terminal(sys.stdout) else 1000)
    lines = console.render_lines(table, pad=False)
    say("\n".join("".join(part.text for part in line).rstrip() for line in lines))


def tell(text: str) -> None:
    """Print a notice or an error on standard error. Failing to is no reason to stop work."""
    if sys.stderr is not None:
        try:
            print(text, file=sys.stderr, flush=True)
        except OSError:
            _discard(sys.stderr)


def on_terminal(stream: TextIO | None = None) -> bool:
    """Return whether somebody is watching this stream, by default standard error."""
    stream = stream or sys.stderr
    return stream is not None and stream.isatty()


def lost_output(error: OSError) -> typer.Exit:
    """Give up on standard output, in silence if its reader has merely left."""
    _discard(sys.stdout)
    if isinstance(error, BrokenPipeError):
        return typer.Exit(BROKEN_PIPE)
    tell(f"error: cannot write to standard output: {error.strerror or error}")
    return typer.Exit(FAILED)


def _strict(value: object) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(part) for part in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def _encodable(text: str) -> str:
    """Spell out beforehand what the console would, so that columns stay in line."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, getattr(sys.stdout, "errors", None) or "replace").decode(encoding)


def _discard(stream: TextIO) -> None:
    """Point the stream at nothing, or Python's last flush would fail again, and loudly."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())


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
            from_sarl = isinstance(error, InputError)
            tell(f"error: {_with_flags(str(error)) if from_sarl else _unexpected(error)}")
            raise typer.Exit(BAD_INPUT if from_sarl else FAILED) from None

    return run


def _with_flags(message: str) -> str:
    return _ARGUMENT.sub(lambda name: "--" + name[0].rstrip("=").replace("_", "-"), message)


def _unexpected(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller model, or lower --max-rows"
    return f"{with_place(error)}; SARL_TRACEBACK=1 shows the calls to it"


class _StderrHandler(logging.Handler):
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
            from_sarl = issubclass(category, Notice)
            tell(f"notice: {_with_flags(text)}" if from_sarl else f"warning: {text}")

    logger, handler = logging.getLogger("sarl"), _StderrHandler()
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", Notice)
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
