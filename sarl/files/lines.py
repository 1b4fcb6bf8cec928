"""Splitting lines into cells, by a separator that has to be found.

Under a header it is the one of `splittings` that gives the expected headings. Lines of bare numbers
have only their own commas to go by, which may be decimal marks: see `separator_of`.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sarl.files.cells import decimal_marks, number
from sarl.files.text import LINE, FilePath, error_at, quoted
from sarl.support import checks

if TYPE_CHECKING:
    from _csv import Reader

_NUMERIC = re.compile(r"""[\s"',;|]*[-+−–－＋]?[.,]?\d[\d\s"'’,;|.eE+−–－＋．，／％/%-]*""")
_COMMA_BETWEEN = re.compile(r"""\d,[^\d\s]|"\s*,|,"|\d,\d+,\d|,\s+\S|\s,""")


class Line(NamedTuple):
    """A line that is neither empty nor a comment, and its number."""

    number: int
    text: str


def lines_of(text: str) -> Iterator[Line]:
    """Yield the lines, less # comments, empty rows and ruled lines."""
    for count, match in enumerate(LINE.finditer(text), 1):
        line, comment, _ = match[0].partition("#")
        if comment and line.strip(' \t"') and not _NUMERIC.fullmatch(line):
            line = match[0]  # the # belongs to a label
        if line.strip(' \t\n\xa0,;|"-:'):
            yield Line(count, line.rstrip("\n"))


def is_numeric(line: Line) -> bool:
    """Return whether a line holds numbers alone."""
    return _NUMERIC.fullmatch(line.text) is not None


def split_rows(lines: Iterable[str], separator: str) -> "Reader":
    """Split lines into cells as pandas does. A space stands for any run of spaces and tabs."""
    if separator == " ":
        lines = (line.replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def split_line(line: str, separator: str) -> tuple[str, ...]:
    """Return one line's cells, trimmed; none if one is far too long."""
    with suppress(csv.Error):
        rows = split_rows([line.strip() if separator == " " else line], separator)
        return tuple(cell.strip() for cell in next(rows, ()))
    return ()


def splittings(lines: Sequence[str]) -> Iterator[tuple[int, str, tuple[str, ...]]]:
    """Yield each way to split a line that may be a header: its index, separator and cells."""
    # Spaces come last, or a title that mentions the columns would pass for the header.
    for separators in (",;\t|", " "):
        for i, line in enumerate(lines):
            for separator in filter(line.replace("\t", "\t ").__contains__, separators):
                yield i, separator, split_line(line, separator)


def separator_of(lines: Sequence[Line]) -> str:
    """Return the separator of these lines of numbers.

    >>> [separator_of([Line(1, text)]) for text in ("0,5;1", "0,5 0,5", "0.5, 0.5", "0,1")]
    [';', ' ', ',', ',']
    """
    text = "\n".join(line.text.strip() for line in lines)
    if found := next((mark for mark in ";|" if mark in text), None):
        return found
    bare = re.sub(r'"[^"\n]*"', '""', text).replace("\n", "\0")
    spaced = re.search(r"\d\s+[^\s,\0]", bare)
    return "," if "," in bare and (_COMMA_BETWEEN.search(bare) or not spaced) else " "


def cells_of(path: FilePath, line: Line, separator: str) -> list[str]:
    """Return a line's cells, less the empty ones at either end."""
    text = line.text.strip().strip(separator)
    if '"' not in text and separator in " ,":
        if separator == "," and re.search(r",\s*,", text.strip(" ,")):
            raise error_at(path, line.number, "a cell is empty; fill it in")
        return text.replace(separator, " ").split()
    if not (cells := split_line(text.strip(), separator)) and text.strip():
        raise error_at(path, line.number, "a cell is far too long; mend the row")
    return list(cells)


def mark_of(lines: Sequence[Line], separator: str, decimal: str | None) -> str | None:
    """Return the decimal mark of these lines, or None where they leave it open."""
    if decimal is not None:
        return checks.one_of("decimal", decimal, (".", ","))
    marked = [x.text for x in lines if "," in x.text and (separator != "," or '"' in x.text)]
    if not marked and separator != ";":
        return "."
    cells = (cell for x in lines for cell in cells_of("", x, separator))
    marks = decimal_marks(cells)
    return marks.pop() if len(marks) == 1 else None


def floats_of(path: FilePath, line: int, cells: Sequence[str], mark: str | None) -> np.ndarray:
    """Return the finite numbers in these cells."""
    if mark == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            if np.isfinite(values := np.array(cells, np.float64)).all():
                return values
    return np.array([float_of(path, line, cell, mark) for cell in cells])


def float_of(path: FilePath, line: int, cell: str, mark: str | None) -> float:
    """Return the finite number in a cell."""
    try:
        return number(cell, mark)
    except ValueError as error:
        fault = f"{quoted(cell)} {error}" if cell else "a cell is empty; fill it in"
        raise error_at(path, line, fault) from None


def discount_of(path: FilePath, line: int, cell: str) -> float:
    """Return γ. It is at most 1, so a comma in it can only be a decimal mark."""
    if not 0 <= (gamma := float_of(path, line, cell, "," if "," in cell else ".")) <= 1:
        raise error_at(path, line, f"the discount is {cell}; give one from 0 to 1")
    return gamma
