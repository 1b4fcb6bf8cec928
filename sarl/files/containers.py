"""Getting a table out of what holds it: text, JSON, a workbook or a Parquet file."""

from __future__ import annotations

import ast
import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from sarl.files.cells import decimal_marks
from sarl.files.headings import STEP, Columns, find_header, header_of
from sarl.files.text import (
    MAX_BYTES,
    MAX_ENTRIES,
    FilePath,
    decoded,
    error_at,
    quoted,
    too_large,
)
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError

if TYPE_CHECKING:
    import pandas as pd

_ZIP, _OLD_WORKBOOK, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15"
_MAX_LITERAL = 1 << 22  # characters; Python's own parser takes far more memory than JSON's
_INK = re.compile(r"\S")
_OPENING = re.compile(r"""\s*(?:\{|\[\s*(?:[-+.\d\[\]({"']|null|true|false|True|False))""")


def content_of(
    path: FilePath,
    data: bytes,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Columns | None = None,
) -> str | pd.DataFrame:
    """Return a Parquet file's frame, a workbook's sheet as CSV, or any other file's text."""
    if data.startswith((_ZIP, _OLD_WORKBOOK)):
        return _sheet_as_csv(path, data, sheet, columns)
    if sheet is not None:
        raise InputTypeError(f"{path} is not a workbook, so it takes no sheet; drop that")
    if not data.startswith(_PARQUET):
        return decoded(path, data, encoding)
    import pandas as pd

    with _reading(path, "a Parquet file"):
        from pyarrow.parquet import read_metadata

        size = read_metadata(io.BytesIO(data))
        if size.num_rows * size.num_columns > MAX_ENTRIES:
            raise too_large()
        return pd.read_parquet(io.BytesIO(data))


def parsed_content(
    path: FilePath, data: bytes, encoding: str | None, sheet: str | None, columns: Columns | None
) -> object:
    """As `content_of`, but JSON gives the DataFrame that it holds, or else its data."""
    content = content_of(path, data, encoding, sheet, columns)
    if not (isinstance(content, str) and is_json(content)):
        return content
    frame = _frame_of_json(held := json_of(path, content), columns)
    return held if frame is None else frame


def _sheet_as_csv(path: FilePath, data: bytes, sheet: str | None, columns: Columns | None) -> str:
    """As text, a sheet may have a title, or hold a map, and its rows keep their numbers."""
    import pandas as pd

    with _reading(path, "a workbook"), warnings.catch_warnings(action="ignore"):  # about styles
        members = zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(_ZIP) else []
        if sum(member.file_size for member in members) > MAX_BYTES:
            raise too_large()
        sheets = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
    if sheet is not None:
        return _as_csv(sheets[checks.one_of("sheet", str(sheet), list(sheets))])
    texts = {name: _as_csv(cells) for name, cells in sheets.items() if cells.size}
    tables = [name for name, text in texts.items() if _names_a_step(text, columns)]
    if len(names := tables or list(texts)) > 1:
        fix = f'choose one with sheet="{names[0]}", or save it alone'
        raise InputError(f"{path} has the sheets {quoted(', '.join(names))}; {fix}")
    return texts[names[0]] if names else ""


def _names_a_step(text: str, columns: Columns | None) -> bool:
    return (header := find_header(text, columns)) is not None and header.has(*STEP)


def _as_csv(cells: pd.DataFrame) -> str:
    rows = cells.to_numpy(object, na_value="").tolist()
    # Beside text such as 0,5, the number 1.234 would be read as a thousand and more.
    if "," in decimal_marks({cell for row in rows for cell in row if isinstance(cell, str)}):
        rows = [[str(x).replace(".", ",") if type(x) is float else x for x in row] for row in rows]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


@contextmanager
def _reading(path: FilePath, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ImportError:
        fix = 'pip install "sarl[tables]", or save the table as CSV'
        raise InputError(f"{path} is {kind}, which needs another package; {fix}") from None
    except Exception as error:  # each engine has kinds of its own
        fact = f"{path} cannot be read as {kind} ({quoted(str(error) or type(error).__name__)})"
        raise InputError(f"{fact}; save it again, or as CSV, and unpack any archive") from None


def is_json(text: str) -> bool:
    """Return whether text is meant as JSON."""
    return _OPENING.match(text) is not None


def json_of(path: FilePath, text: str) -> object:
    """Return the data that JSON holds, or that Python printed; of JSON Lines, the list of them."""

    def once(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if len(found := dict(pairs)) < len(pairs):
            seen: dict[str, int] = {}
            key = next(k for i, (k, _) in enumerate(pairs) if seen.setdefault(k, i) != i)
            raise InputError(f"{path} has the key {quoted(key)} twice; keep one")
        return found

    try:
        decoder, values, end = json.JSONDecoder(object_pairs_hook=once), [], 0
        while ink := _INK.search(text, end):
            value, end = decoder.raw_decode(text, ink.start())
            values.append(value)
        return values[0] if len(values) == 1 else values
    except json.JSONDecodeError as error:
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            if len(text) <= _MAX_LITERAL:
                return ast.literal_eval(text.strip())  # which runs nothing
        raise error_at(path, error.lineno, f"this is not JSON ({error.msg}); mend it") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path} nests too deeply, or has too long a number; mend it") from None


def _frame_of_json(content: object, columns: Columns | None) -> pd.DataFrame | None:
    """Return the table in JSON data, in any layout of ``DataFrame.to_json`` that has headings."""
    if isinstance(content, Mapping) and isinstance(rows := content.get("data"), list):
        headings = content.get("columns")
        if not isinstance(headings, list):
            content = rows
        elif all(isinstance(row, list) and len(row) == len(headings) for row in rows):
            content = [dict(zip(map(str, headings), row, strict=True)) for row in rows]
    if isinstance(content, Mapping) and content:
        first = next(iter(content.values()))
        if header_of(content, columns).has(*STEP):
            return _frame_of_columns(content)
        if isinstance(first, dict) and header_of(first, columns).has(*STEP):
            content = list(content.values())
    if not (isinstance(content, list) and all(isinstance(row, dict) for row in content)):
        return None
    if not content or all(isinstance(cell, list) for cell in content[0].values()):
        return None  # a table P[state][action]
    import pandas as pd

    return pd.DataFrame(content, dtype=object)


def _frame_of_columns(content: Mapping[str, object]) -> pd.DataFrame:
    import pandas as pd

    if not all(isinstance(column, list | dict) for column in content.values()):
        return pd.DataFrame([content], dtype=object)  # JSON Lines of one line
    # A short column ends in empty cells, which the reader points out.
    return pd.concat({name: pd.Series(x, dtype=object) for name, x in content.items()}, axis=1)
