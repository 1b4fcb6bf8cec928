"""Reading and writing text files: limits of size, decoding, and CSV that is safe to open."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from sarl.mdp.labels import Tagged
from sarl.support import checks
from sarl.support.atomic import path_of, replacing
from sarl.support.errors import InputError, InputTypeError, notify

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]

MAX_BYTES = 1_000_000_000
"""The largest file that is read, and the most that one may unpack to."""
MAX_ENTRIES = MAX_BYTES // 8
"""The most numbers in one array of a file."""

LINE = re.compile(r".*\n|.+")

_BLOCK = 1 << 20
_RESAVE = "save the file as UTF-8, or name its encoding"
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; give a text file",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x80\x04\x95": "a pickle, which could run code; save it as JSON, or with numpy.savez",
    b"\x80\x05\x95": "a pickle, which could run code; save it as JSON, or with numpy.savez",
    b"{\\rtf": "rich text; save it as plain text",
}
_ROWS_AT_ONCE = 1 << 16
_FORMULA = re.compile(r"[=+\-@＝＋－＠\s]")
_MARKED = re.compile(r"'+(?:[=+\-@＝＋－＠\s]|[0-9][^']*\Z)")
_NEEDS_QUOTES = re.compile(r'[",;\t\n\r]')


class ReadError(InputError, OSError):
    """A file could not be opened."""


def read_text(path: FilePath, encoding: str | None = None, *, limit: int = MAX_BYTES) -> str:
    """Return a file's text, with every line ending in a line feed alone.

    Without ``encoding`` it is UTF-8, UTF-16, or with a notice Windows-1252. ``limit`` is in bytes.
    """
    return decoded(path, read_bytes(path, limit), encoding)


def read_bytes(path: FilePath, limit: int = MAX_BYTES) -> bytes:
    """Return all that a file holds, or refuse one of more than ``limit`` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"the path is of type {type(path).__name__}; give the name of a file")
    return _read(os.fspath(path), limit)


def decoded(path: FilePath, data: bytes, encoding: str | None) -> str:
    """Return the text of a file that was read already, as `read_text` does."""
    name = os.fspath(path)
    for signature, kind in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(f"{name} is {kind}")
    text = _decode(name, data, encoding)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "")  # files that were joined have a mark at each seam
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise error_at(name, line, f"a zero byte shows that this is not UTF-8 text; {_RESAVE}")
    hint = re.match(r"sep=. *(?=\n)", text)  # for Excel; we find the separator ourselves
    return text[hint.end() :] if hint else text


def check_replaceable(path: FilePath, ours: str, force: bool) -> None:
    """Refuse to write over a file that is not empty, unless it begins as this pattern says."""
    if checks.flag("force", force) or not os.path.isfile(path_of(path)):
        return
    with suppress(OSError), open(path_of(path), "rb") as stream:  # writing will name any fault
        head = stream.read(_BLOCK).decode(errors="replace")
        if not head or re.match(ours, head):
            return
        fix = "give another name, or pass force=True"
        raise InputError(f"{path} exists and holds something else, which would be lost; {fix}")


def error_at(path: FilePath, line: int, message: str) -> InputError:
    """Return the error for a fault on a line, counted from 1; 0 where there are no lines."""
    return InputError(f"{os.fspath(path)}{f', line {line}' if line else ''}: {message}")


def too_large() -> InputError:
    """Return the error for a file that is small only while it is packed."""
    limits = f"{MAX_BYTES:,} bytes, or {MAX_ENTRIES:,} numbers in an array"
    return InputError(f"it would unpack to more than {limits}; give a smaller model")


def quoted(text: str) -> str:
    """Show a piece of a file in a message: briefly, and with no control characters."""
    return repr(text if len(text) <= 60 else text[:60] + "…")


def _read(name: str, limit: int) -> bytes:
    try:
        with open(os.path.expanduser(name), "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            if size <= limit:
                blocks = [stream.read(size)]
                # A pipe has no size, and a log may still be growing.
                while size <= limit and (block := stream.read(_BLOCK)):
                    blocks.append(block)
                    size += len(block)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ReadError(f"cannot read {name}: {cause}; check the path") from None
    if size > limit:
        raise InputError(f"{name} is larger than the limit of {limit:,} bytes; give a smaller file")
    return b"".join(blocks)


def _decode(name: str, data: bytes, encoding: str | None) -> str:
    if encoding is not None:
        try:
            return data.decode(encoding)
        except UnicodeError:
            raise InputError(f"{name} is not valid {encoding}; {_RESAVE}") from None
        except (LookupError, TypeError, ValueError):
            raise InputError(f'encoding {encoding!r} is unknown; give one like "cp1252"') from None
    # Valid UTF-8 is never left to a guess, which reads "−1/2" among digits as Windows-1252.
    with suppress(UnicodeDecodeError):
        return data.decode()
    from charset_normalizer import from_bytes

    # Offered every code page, it misreads short files.
    if (found := from_bytes(data, cp_isolation=["utf_16", "cp1252"]).best()) is None:
        raise InputError(f"{name} is not UTF-8, UTF-16 or Windows-1252 text; {_RESAVE}")
    text = str(found)
    if found.encoding == "cp1252" and not data.decode(errors="ignore").isascii():
        raise InputError(f"{name} is partly UTF-8 and partly not; {_RESAVE}")
    if found.encoding == "cp1252" and (word := re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)):
        notify(f"{name} was read as Windows-1252, with {quoted(word[0])}; if not so, {_RESAVE}")
    return text


class Verbatim(str):
    """Text that already has any apostrophe it needs."""


def write_csv(frame: pd.DataFrame, path: FilePath) -> None:
    """Write a table as UTF-8, without its index, whole or not at all.

    Numbers keep every digit, and a missing value is an empty cell. Text that a spreadsheet would
    run as a formula gets an apostrophe in front, which `unguarded` takes off. The file starts as
    `csv_encoding` says.
    """
    columns = [column for _, column in frame.items()]
    heading = ",".join(_cell(name) for name in frame.columns) + "\n"
    texts = (
        text for column in columns if column.dtype.kind not in "biuf" for text in _cells(column)
    )
    with replacing(path) as stream:
        stream.write(heading.encode(csv_encoding(itertools.chain([heading], texts))))
        for first in range(0, len(frame), _ROWS_AT_ONCE):
            cells = [_cells(column.iloc[first : first + _ROWS_AT_ONCE]) for column in columns]
            # A lone empty cell is quoted, or readers would skip it as a blank line.
            lines = [",".join(row) or '""' for row in zip(*cells, strict=True)]
            stream.write(("\n".join(lines) + "\n").encode(errors="backslashreplace"))


def csv_encoding(texts: Iterable[str]) -> str:
    """Return UTF-8, with a byte-order mark unless the texts are all ASCII.

    Without the mark Excel garbles a γ. Where it is not needed it would only trip other readers.
    """
    return "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"


def guarded(text: str) -> str:
    """Return text as a cell that no spreadsheet runs.

    >>> guarded("=1+1"), guarded("'=1+1"), guarded("left")
    ("'=1+1", "''=1+1", 'left')
    """
    return "'" + text if _FORMULA.match(text) or _MARKED.match(text) else text


def unguarded(cell: str) -> str:
    """Undo `guarded`. An apostrophe before digits also goes: it marks them as text."""
    return cell[1:] if _MARKED.match(cell) else cell


def plain(value: Hashable) -> Hashable:
    """Return a label or a number with Python's types in place of NumPy's."""
    if isinstance(value, tuple) and not isinstance(value, Tagged):
        return tuple(plain(part) for part in value)
    return value.item() if isinstance(value, np.generic) else value


def _cells(column: pd.Series) -> list[str]:
    """Format each distinct value once, since counts, labels and rewards repeat."""
    import pandas as pd

    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
        # By bit pattern, which keeps −0.0 apart from 0.0.
        codes, patterns = pd.factorize(values.view(f"u{values.itemsize}"))
        distinct = patterns.view(values.dtype)
        texts = np.array(list(map(repr, distinct.tolist())), object)
        texts[distinct != distinct] = ""
        return texts[codes].tolist()
    items = column.to_numpy(object, na_value=None).tolist()
    # By identity, since 1, 1.0 and True are equal, and a list has no hash.
    by_id = {
        key: _cell(item) for key, item in dict(zip(map(id, items), items, strict=True)).items()
    }
    return list(map(by_id.__getitem__, map(id, items)))


def _cell(value: Hashable) -> str:
    value = plain(value)
    if value is None:
        return ""
    text = str(value) if isinstance(value, int | float | Verbatim) else guarded(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
