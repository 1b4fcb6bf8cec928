"""The one reader of tables. Text and DataFrames become the same columns, and are read alike."""

from __future__ import annotations

import csv
import functools
import io
import re
import warnings
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from itertools import chain, compress, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sarl.files.cells import decimal_marks, lookalikes, number, truth, typed
from sarl.files.headings import Columns, TableHeader, base_name, header_of, narrowed
from sarl.files.lines import split_rows
from sarl.files.text import LINE, FilePath, error_at, quoted
from sarl.mdp.labels import as_label, in_order
from sarl.support import checks
from sarl.support.errors import InputError, notify

if TYPE_CHECKING:
    import pandas as pd

_LABELS = ("state", "action", "next_state", "episode")
_FLAGS = ("terminated", "done", "truncated")
_MISSING = re.compile(r"<?n/?a>?|nan|null|[+-]?inf|#n/a|#.*[!?]|[?-]", re.IGNORECASE)
_SAMPLE = 200  # rows that are searched for the decimal mark before the rest is parsed


class TableSource(NamedTuple):
    """A table whose header has been looked for, and whose rows are not read yet."""

    path: FilePath
    content: str | pd.DataFrame
    header: TableHeader | None
    decimal: str | None = None

    @classmethod
    def of_frame(
        cls,
        frame: pd.DataFrame,
        columns: Columns | None = None,
        decimal: str | None = None,
        path: FilePath = "DataFrame",
    ) -> TableSource:
        """Return the source that a DataFrame is. An index with names counts among its columns."""
        named = [name for name in frame.index.names if name and name not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        return cls(path, frame, header_of(frame.columns, columns), decimal)

    def has(self, *names: str) -> bool:
        """Return whether the header names all of these."""
        return self.header is not None and self.header.has(*names)

    def table(self, required: Collection[str], optional: Collection[str]) -> ParsedTable:
        """Read these columns."""
        header = narrowed(self.path, self.header, required, optional)
        return ParsedTable(self.path, self.content, header, self.decimal)


class _Coded(NamedTuple):
    """A column as its distinct cells, in the order met, and each row's place among them.

    A cell is text, or in a DataFrame any plain value. An empty one is "".
    """

    cells: list[Hashable]
    codes: np.ndarray

    def where(self, holds: Callable[[Hashable], object]) -> np.ndarray:
        """Return the rows whose cell passes a test, as a mask."""
        return np.array([bool(holds(cell)) for cell in self.cells], np.bool_)[self.codes]


class ParsedTable:
    """The named columns of a table, less rows that are empty, are comments, or repeat the header.

    Every fault is given its line, or its row in a DataFrame. The columns in ``labels`` name
    things, so there 007 is not the same as 7.
    """

    def __init__(
        self,
        path: FilePath,
        content: str | pd.DataFrame,
        header: TableHeader,
        decimal: str | None = None,
        labels: Collection[str] = _LABELS,
    ) -> None:
        self.path, self.header = path, header
        self._place = {name: i for i, name in enumerate(header.names) if name}
        labelled = [name for name in self._place if base_name(name) in labels]
        numeric = [name for name in self._place if name not in (*labelled, *_FLAGS)]
        marks = set() if decimal is None else {checks.one_of("decimal", decimal, (".", ","))}
        self._text: _Delimited | None = None
        if isinstance(content, str):
            self._text = _Delimited(path, content, header)
            marks = marks or self._text.sampled_marks(numeric)
            series = self._text.parse(labelled, numeric, marks)
        else:
            self._index = content.index
            series = {name: content.iloc[:, i] for name, i in self._place.items()}
        self._columns = {name: _column(x, name in labelled) for name, x in series.items()}
        self._trim()
        self._drop_skipped(len(next(iter(series.values()))))
        for name in _FLAGS:  # one that nobody filled in says nothing
            if isinstance(flags := self._columns.get(name), _Coded) and set(flags.cells) == {""}:
                del self._columns[name]
        for name in numeric if decimal is None else ():
            if isinstance(column := self._columns[name], _Coded):
                marks |= decimal_marks(cell for cell in column.cells if isinstance(cell, str))
        self._mark = next(iter(marks)) if len(marks) == 1 else None
        self._point_by_default = not marks and header.separator != ";"

    def __len__(self) -> int:
        return int(self._kept.sum())

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def error(self, row: int | np.integer, message: str) -> InputError:
        """Return the error for a fault in a row, counted from 0."""
        return InputError(f"{self._locate(row)}: {message}")

    def require(self, name: str, values: np.ndarray, right: np.ndarray, fix: str) -> None:
        """Refuse the first of a column's values that is not right."""
        if not right.all():
            raise self.error(right.argmin(), f"the {name} is {values[right.argmin()]:.15g}; {fix}")

    def name_unused(self, *more: str) -> None:
        """Say which columns were dropped: those with no meaning, and those of these names."""
        if unused := self.header.unused + [self.header.cells[self._place[name]] for name in more]:
            notify(f"{self.path}: the column(s) {', '.join(map(quoted, unused))} were not used")

    def numbers(self, name: str, *, blank: bool = False, barring: bool = False) -> np.ndarray:
        """Return finite floats. ``blank`` allows an empty cell, as NaN, and ``barring`` −∞."""

        def convert(cell: Hashable) -> float:
            if cell == "" and blank:
                return np.nan
            if cell == "-inf" and barring:
                return -np.inf
            if isinstance(cell, str):
                return number(cell, "." if self._point_by_default and "." in cell else self._mark)
            return number(str(cell), ".")

        return self._converted(name, convert).astype(np.float64, copy=False)

    def flags(self, name: str) -> np.ndarray:
        """Return truth values, all false if there is no such column."""
        if name not in self:
            return np.zeros(len(self), np.bool_)
        values = self._converted(name, lambda cell: truth(str(cell)))
        self.require(name, values, (values == 0) | (values == 1), "give 1 or 0, true or false")
        return values.astype(np.bool_)

    def values(self, name: str) -> np.ndarray:
        """Return each row's cell as it stands, but for the spaces around it."""
        if not isinstance(column := self._columns[name], _Coded):
            return column
        self._check_cells(name, column)
        return np.fromiter(column.cells, object, len(column.cells))[column.codes]

    def labels(self, *names: str) -> tuple[tuple[Hashable, ...], list[np.ndarray]]:
        """Return the labels that these columns share, and each column as places among them.

        Numbers are sorted. Words stay in the order met, one column after another. A label
        that is spread over several columns is the tuple of them.
        """
        if names[0] in self:
            return self._labels(names)
        import pandas as pd

        parts = [self._labels(part) for part in zip(*map(self._parts, names), strict=True)]
        joint = np.zeros(len(self) * len(names), np.int64)
        for labels, codes in parts:
            joint = pd.factorize(joint * len(labels) + np.concatenate(codes))[0]
        first = np.unique(joint, return_index=True)[1]
        entries = (
            [labels[i] for i in np.concatenate(codes)[first].tolist()] for labels, codes in parts
        )
        return tuple(zip(*entries, strict=True)), np.split(joint, len(names))

    def fill_endings(self, ended: np.ndarray) -> None:
        """Where an episode ended and names no next state, let that be the state itself."""
        for name in self._parts("next_state") if ended.any() else ():
            after, before = self._columns[name], self._columns[name.removeprefix("next_")]
            if not isinstance(after, _Coded):
                continue
            empty = after.where(lambda cell: cell == "")
            if not isinstance(before, _Coded):  # among numbers, NaN and the like are no labels
                empty |= after.where(lambda cell: _MISSING.fullmatch(str(cell)))
            if (empty := empty & ended).any():
                cells, (given, state) = _merged([after, _coded(before)])
                self._columns[name] = _as_met(cells, np.where(empty, state, given))

    def _locate(self, row: int | np.integer) -> str:
        given = int(np.flatnonzero(self._kept)[row])
        if self._text is None:
            return f"{self.path}, row {self._index[given]}"
        return f"{self.path}, line {self._text.line(given)}"

    def _trim(self) -> None:
        """Take the spaces off each cell's ends, unless they are the empty places of a board."""
        coded = {name: x for name, x in self._columns.items() if isinstance(x, _Coded)}
        trimmed = {
            name: [cell.strip() if isinstance(cell, str) else cell for cell in column.cells]
            for name, column in coded.items()
        }
        states = [name for name in coded if base_name(name) in ("state", "next_state")]
        boards = any(_are_boards(coded[name].cells, trimmed[name]) for name in states)
        for name in coded.keys() - (states if boards else []):
            self._columns[name] = _Coded(trimmed[name], coded[name].codes)

    def _drop_skipped(self, size: int) -> None:
        coded = {name: x for name, x in self._columns.items() if isinstance(x, _Coded)}
        self._kept = np.ones(size, np.bool_)
        if len(coded) == len(self._columns):  # a column of numbers alone has no such row
            empty = {name: x.where(lambda cell: cell == "") for name, x in coded.items()}
            repeats = np.all([self._is_heading(name, x) for name, x in coded.items()], axis=0)
            comment = next(iter(coded.values())).where(lambda cell: str(cell).startswith("#"))
            comment &= empty.get("reward", False)
            self._kept = ~(np.all(list(empty.values()), axis=0) | repeats | comment)
        if not self._kept.any():
            fault = "no rows follow the header; give at least one"
            raise error_at(self.path, self.header.line, fault)
        if not self._kept.all():
            self._columns = {n: _as_met(x.cells, x.codes[self._kept]) for n, x in coded.items()}
        last = next(reversed(self._columns.values()))
        # pandas pads a short row with empty cells.
        if self._text and (self._text.overflows or (isinstance(last, _Coded) and "" in last.cells)):
            self._text.check_widths(self._kept)

    def _is_heading(self, name: str, column: _Coded) -> np.ndarray:
        heading = self.header.cells[self._place[name]].strip().casefold()
        return column.where(lambda cell: str(cell).casefold() == heading)

    def _parts(self, name: str) -> list[str]:
        return sorted((n for n in self._columns if base_name(n) == name), key=lambda n: (len(n), n))

    def _converted(self, name: str, convert: Callable[[Hashable], float]) -> np.ndarray:
        column = self._columns[name]
        if not isinstance(column, _Coded):
            return column
        values = []
        for code, cell in enumerate(column.cells):
            try:
                values.append(convert(cell))
            except ValueError as error:
                fault = "is missing; fill it in" if cell == "" else f"{quoted(str(cell))} {error}"
                raise self.error((column.codes == code).argmax(), f"the {name} {fault}") from None
        return np.array(values)[column.codes]

    def _labels(self, names: Sequence[str]) -> tuple[tuple[Hashable, ...], list[np.ndarray]]:
        columns = [self._columns[name] for name in names]
        if len(arrays := [x for x in columns if isinstance(x, np.ndarray)]) == len(columns):
            return _ranked(arrays)
        coded = list(map(_coded, columns))
        for name, column in zip(names, coded, strict=True):
            self._check_cells(name, column)
        cells, codes = _merged(coded)
        # A whole number goes by its numeral, so that 7 and "7" are one label in every source.
        cells = [str(cell) if type(cell) is int else cell for cell in cells]
        texts = [cell for cell in cells if isinstance(cell, str)]
        read = iter(typed(texts, "." if self._point_by_default else self._mark))
        found = [next(read) if isinstance(cell, str) else cell for cell in cells]
        place = {label: i for i, label in enumerate(in_order(found))}
        moved = np.array([place[label] for label in found])
        codes = [moved[column] for column in codes]
        self._check_labels(names[0], tuple(place), codes)
        return tuple(place), codes

    def _check_cells(self, name: str, column: _Coded) -> None:
        if "" in column.cells:
            row = column.where(lambda cell: cell == "").argmax()
            raise self.error(row, f"the {name} is missing; fill it in")
        if self._text and "\n" in "".join(map(str, column.cells)):
            for line, cells in self._text.walk():
                self._text.check_quotes(line, cells)

    def _check_labels(self, name: str, labels: Sequence[Hashable], codes: list[np.ndarray]) -> None:
        """Point out what looks like a slip, since a mistyped label makes a state of its own."""

        def first_row(code: int) -> int:
            return int(np.any([column == code for column in codes], axis=0).argmax())

        def doubt(code: int, fact: str) -> None:
            notify(f"{self._locate(first_row(code))}: the {name} {fact}")

        if (types := set(map(type, labels))) & {int, float} and str in types:
            words = [(i, label) for i, label in enumerate(labels) if isinstance(label, str)]
            for code, word in words:
                if _MISSING.fullmatch(word):
                    fault = f"{quoted(word)} marks a missing {name}; fill it in"
                    raise self.error(first_row(code), fault)
            code, shown = words[0][0], quoted(words[0][1])
            doubt(code, f"{shown} is a word among numbers, and was kept as a label of its own")
        elif str in types and (pair := lookalikes(labels)):
            one, other = (quoted(str(labels[code])) for code in pair)
            doubt(pair[1], f"{other} looks like {one}, and was kept apart from it")


def _column(series: pd.Series, labelled: bool) -> np.ndarray | _Coded:
    """Return finite numbers as an array (for labels, whole numbers only), and the rest coded."""
    import pandas as pd

    if series.dtype.kind in ("i" if labelled else "biuf") and not series.hasnans:
        values = series.to_numpy(np.int64 if series.dtype.kind == "i" else np.float64)
        if np.isfinite(values).all():
            return values
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:  # lists or arrays
        codes, distinct = pd.factorize(series.map(as_label, na_action="ignore"))
    cells: list[Hashable] = [
        cell if type(cell) is str else as_label(cell) for cell in distinct.tolist()
    ]
    return _Coded([*cells, ""], codes % (len(cells) + 1)) if -1 in codes else _Coded(cells, codes)


def _are_boards(cells: list[Hashable], trimmed: list[Hashable]) -> bool:
    """Return whether trimming would merge cells, and only ones of equal length, as "X " and " X".

    A stray space makes a cell longer than its fellow.
    """
    if cells == trimmed:
        return False
    sizes = {(bare, len(str(cell))) for cell, bare in zip(cells, trimmed, strict=True)}
    return len(cells) > len(sizes) == len(set(trimmed))


def _coded(column: np.ndarray | _Coded) -> _Coded:
    import pandas as pd

    if isinstance(column, _Coded):
        return column
    codes, distinct = pd.factorize(column)
    return _Coded(distinct.tolist(), codes)


def _as_met(cells: list[Hashable], codes: np.ndarray) -> _Coded:
    """Return the column with only the cells that these rows hold, in the order met."""
    import pandas as pd

    codes, used = pd.factorize(codes)
    return _Coded([cells[i] for i in used.tolist()], codes)


def _merged(columns: list[_Coded]) -> tuple[list[Hashable], list[np.ndarray]]:
    """Return the distinct cells of all the columns, and each column as places among them."""
    cells = list(dict.fromkeys(chain.from_iterable(column.cells for column in columns)))
    place = {cell: i for i, cell in enumerate(cells)}
    return cells, [np.array([place[cell] for cell in x.cells])[x.codes] for x in columns]


def _ranked(columns: list[np.ndarray]) -> tuple[tuple[int, ...], list[np.ndarray]]:
    import pandas as pd

    low, high = min(int(c.min()) for c in columns), max(int(c.max()) for c in columns)
    if low < 0 or high > 2 * len(columns[0]):  # too sparse for a table of every number
        codes, labels = pd.factorize(np.concatenate(columns), sort=True)
        return tuple(labels.tolist()), np.split(codes, len(columns))
    occurs = np.zeros(high + 1, np.bool_)
    for column in columns:
        occurs[column] = True
    rank = np.cumsum(occurs, dtype=np.int32) - 1
    return tuple(np.flatnonzero(occurs).tolist()), [rank[column] for column in columns]


class _Delimited:
    """The rows of text under a header. pandas parses them; ``csv`` finds the line of a fault."""

    def __init__(self, path: FilePath, text: str, header: TableHeader) -> None:
        self._path, self._text, self._header = path, text, header
        self._place = {name: i for i, name in enumerate(header.names) if name}
        self._width = 1 + max(i for i, x in enumerate(header.cells) if x.strip() or header.names[i])
        self.overflows = False
        """Whether `parse` met a cell under no heading."""

    def sampled_marks(self, numeric: list[str]) -> set[str]:
        """Return the decimal marks that the first rows use in these columns."""
        places = [self._place[name] for name in numeric]
        rows = islice(self.walk(), _SAMPLE)
        return decimal_marks(cells[i] for _, cells in rows for i in places if i < len(cells))

    def parse(
        self, labelled: list[str], numeric: list[str], marks: set[str]
    ) -> dict[str, pd.Series]:
        """Return each column as numbers where that loses nothing, and otherwise as text."""
        import pandas as pd

        separator = self._header.separator
        # A first row of our own makes room for one more column, where a long row shows.
        first_row = separator.join("0" * (self._width + 1))
        # Below the data a spreadsheet leaves rows of bare separators, which would make all text.
        end = self._text.find("\n", len(self._text.rstrip(" \n" + separator))) + 1 or None
        data = f"{first_row}\n{self._text[self._header.end : end]}".encode(errors="replace")
        # pandas may read fractions only when it is clear which mark they use.
        comma = marks == {","} and separator != ","
        clear = comma or marks == {"."} or (not marks and separator == ",")
        padded = labelled if _has_leading_zeros(data, separator) else []
        as_text = {self._place[name]: object for name in padded}
        frame = self._read(data, [*self._place.values(), self._width], as_text, comma)
        self.overflows = bool((frame[self._width].to_numpy() != b"").any())

        def is_faithful(name: str) -> bool:
            column = frame[self._place[name]]
            if column.dtype.kind == "f":
                return clear and name in numeric and bool(np.isfinite(column).all())
            return column.dtype.kind == "i" or pd.api.types.infer_dtype(column) == "string"

        if again := [i for name, i in self._place.items() if not is_faithful(name)]:
            frame[again] = self._read(data, again, dict.fromkeys(again, object), comma)[again]
        return {name: frame[i] for name, i in self._place.items()}

    def _read(
        self, data: bytes, used: list[int], types: Mapping[int, type], comma: bool
    ) -> pd.DataFrame:
        import pandas as pd

        separator = self._header.separator
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                return pd.read_csv(
                    io.BytesIO(data),
                    sep=r"\s+" if separator == " " else separator,
                    header=None,
                    usecols=used,
                    dtype={**types, self._width: "S1"},
                    decimal="," if comma else ".",
                    na_filter=False,
                    skipinitialspace=b' "' in data,  # or else a board would lose its first places
                    **_exact_floats(),
                ).iloc[1:]
        except pd.errors.ParserError:
            line = self._header.line
            for line, cells in self.walk():
                self.check_quotes(line, cells)
            fault = "a quotation mark is not closed, here or above; close or drop it"
            raise error_at(self._path, line, fault) from None

    def walk(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the first line and the cells of each row. As in pandas, a blank line is no row."""
        separator, text = self._header.separator, ""
        blank = " \n" if separator == "\t" else " \t\n"
        lines = (text := match[0] for match in LINE.finditer(self._text, self._header.end))
        reader = split_rows(lines, separator)
        line = first = self._text.count("\n", 0, self._header.end) + 1
        try:
            for cells in reader:
                if len(cells) > 1 or text.strip(blank):
                    yield line, cells
                line = first + reader.line_num
        except csv.Error:
            fault = "a cell is far too long, or its quotation mark is not closed; mend the row"
            raise error_at(self._path, line, fault) from None

    def line(self, row: int) -> int:
        """Return the line on which a row begins."""
        return next(islice(self.walk(), row, None), (self._header.line, []))[0]

    def check_widths(self, kept: np.ndarray) -> None:
        """Refuse the first of the rows kept whose cells do not match the header's."""
        width, needed = self._width, max(self._place.values()) + 1
        for line, cells in compress(self.walk(), kept):
            if len(cells) < needed or any(map(str.strip, cells[width:])):
                self.check_quotes(line, cells)
                separator = self._header.separator
                fix = "give one for each column"
                if separator == "," and len(cells) > width:
                    fix += ", and put any cell that holds a comma in quotation marks"
                shown = quoted(separator.join(cells).rstrip())
                fact = f"{shown} has {len(cells)} field(s) instead of {width}"
                raise error_at(self._path, line, f"{fact}; {fix}")

    def check_quotes(self, line: int, cells: list[str]) -> None:
        """Refuse a row with a cell that has swallowed the rows below it."""
        if any("\n" in cell and self._header.separator in cell for cell in cells):
            raise error_at(self._path, line, "a quotation mark is not closed; close or drop it")


def _has_leading_zeros(data: bytes, separator: str) -> bool:
    byte = np.frombuffer(data, np.uint8)
    zero_then_digit = (byte[1:-1] == ord("0")) & (byte[2:] - np.uint8(ord("0")) < 10)
    return bool((zero_then_digit & ((byte[:-2] <= ord('"')) | (byte[:-2] == ord(separator)))).any())


@functools.cache
def _exact_floats() -> dict[str, str]:
    """Ask for correctly rounded floats from those versions of pandas that must be asked."""
    import pandas as pd

    probes = [k / 7 * 10.0 ** (k - 20) for k in range(1, 40)]
    read = pd.read_csv(io.StringIO("\n".join(map(repr, probes))), header=None)[0].tolist()
    return {} if read == probes else {"float_precision": "round_trip"}
