"""Reading a policy, values or any setting with an entry for each state: ours, or typed by hand."""

import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import numpy as np

from sarl.files.arrays import packed_variables
from sarl.files.cells import is_plain_number, typed
from sarl.files.containers import content_of, is_json, json_of
from sarl.files.headings import TableHeader, heading_key
from sarl.files.lines import (
    Line,
    cells_of,
    float_of,
    floats_of,
    is_numeric,
    lines_of,
    mark_of,
    separator_of,
    split_line,
    splittings,
)
from sarl.files.table import ParsedTable
from sarl.files.text import FilePath, error_at, quoted, read_bytes
from sarl.mdp.labels import as_label
from sarl.mdp.matching import Labelled, Role, chosen, labelled
from sarl.support import checks
from sarl.support.errors import InputError, notify

_HAND_IN = re.compile(r"\s*(-?\d+\.\d{6,})[ \t]+(?![-+]?\d*[.,]\d)([^\s,;]+)\s*")
_ONE_COMMA = re.compile(r"\s*[-+−]?\d+(,\d+(?:[eE][-+]?\d+)?)?\s*")
_OF_ACTION = re.compile(r"([PQ]) ?[(（](.*)[)）]", re.IGNORECASE | re.DOTALL)
_STATE = ("state", "s", "obs", "observation")
_ACTION, _VALUE = ("action", "a", "policy"), ("value", "v")
_MAX_TITLE_LINES = 5
_STAND_IN = {"policy": "Q", "V": "Q", "Q": "V"}


def read_setting(path: FilePath, role: Role | None) -> object:
    """Return what a file holds: as `Labelled` if it names states or actions, or else as lists.

    ``role`` says what to take from a result that was exported; None is for any other setting.
    """
    data = read_bytes(path)
    if (arrays := packed_variables(path, data)) is not None:
        return _of_arrays(path, arrays, role)
    if not isinstance(text := content_of(path, data), str):
        text = text.to_csv(index=type(text.index).__name__ != "RangeIndex", lineterminator="\n")
    if is_json(text):
        return _of_json(path, json_of(path, text), role)
    if not (lines := list(lines_of(text))):
        raise InputError(f"{path} is empty; give a line for each state")
    if role is not None:
        for find in (_with_states, _handed_in):
            if (found := find(path, lines, role)) is not None:
                return found
    return _of_numbers(path, lines, role)


def read_matrix(path: FilePath) -> np.ndarray:
    """Return a file's numbers, a row for each line. A first column of row numbers is left out."""
    data = read_bytes(path)
    text = content_of(path, data) if packed_variables(path, data) is None else None
    lines = list(lines_of(text)) if isinstance(text, str) and not is_json(text) else []
    has_index = len(lines) > 1 and re.match(r"[,;]|state\b", lines[0].text)
    # As in a policy, a line such as 1,0 is two numbers.
    found = _of_numbers(path, lines[bool(has_index) :], "policy") if lines else None
    matrix = checks.floats(f"what {path} holds", found or read_setting(path, None))
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if has_index and not np.array_equal(matrix[:, 0], np.arange(len(matrix))):
        raise InputError(f"the first column of {path} names states; list them in order, from 0")
    return matrix[:, 1:] if has_index else matrix


def _of_arrays(path: FilePath, arrays: dict[str, object], role: Role | None) -> object:
    lists = {name: x.tolist() for name, x in arrays.items() if isinstance(x, np.ndarray)}
    if role is not None and lists.keys() & {role, _STAND_IN[role]}:
        return _of_json(path, lists, role)
    if len(lists) != 1:
        fix = 'save one plain array, or name it "policy", "V" or "Q"'
        raise InputError(f"{path} holds {len(lists)} arrays of numbers; {fix}")
    return lists.popitem()[1]


def _of_json(path: FilePath, content: object, role: Role | None) -> object:
    if role is None or not isinstance(content, Mapping):
        return content
    key = next((k for k in (role, _STAND_IN[role]) if content.get(k)), None)
    if key is None or not isinstance(rows := content[key], list):
        return labelled(content, role)
    states, actions = (
        tuple(map(as_label, listed))
        if isinstance(listed := content.get(name), list) and listed
        else None
        for name in ("states", "actions")
    )
    _check_states(path, states, len(rows))
    if key == "policy" and actions:
        place = {label: i for i, label in enumerate(actions)}
        if all(as_label(x) in place for x in rows):
            return Labelled(
                np.array([place[as_label(x)] for x in rows]), states, actions, ordered=True
            )
    if key == "policy" and not isinstance(rows[0], list):
        return chosen(list(map(as_label, rows)), states) if states else rows
    try:
        table = np.array(rows, np.float64)  # null, for an action not on offer, becomes NaN
    except (TypeError, ValueError, OverflowError):
        table = np.empty(())
    if (
        table.ndim not in (1, 2)
        or not table.size
        or (actions and table.shape[1:] not in ((), (len(actions),)))
    ):
        raise InputError(f"{path}: {key} is not a table of numbers; give a row for each state")
    held: Role = "policy" if key == "policy" else "Q"
    return Labelled(_unoffered(table, held), states, actions, ordered=True, is_q=key == "Q")


def _unoffered(table: np.ndarray, role: Role) -> np.ndarray:
    return np.where(np.isnan(table), -np.inf if role != "policy" and table.ndim == 2 else 0, table)


def _check_states(path: FilePath, states: Sequence[Hashable] | None, rows: int) -> None:
    if states is not None and not len(set(states)) == len(states) == rows:
        fact = f"{path} has {rows:,} rows for {len(set(states)):,} different states"
        raise InputError(f"{fact}; give each state one row")


def _with_states(path: FilePath, lines: list[Line], role: Role) -> Labelled | None:
    """Read a table whose header names a column of states, as `export` and pandas write one."""
    if (found := _header(lines)) is None:
        return None
    first, separator, headings = found
    keys = list(map(heading_key, headings))
    state, action, value = (
        next((i for i, key in enumerate(keys) if key in synonyms), None)
        for synonyms in (_STATE, _ACTION, _VALUE)
    )
    others = {i: cell for i, cell in enumerate(headings) if cell and i != (state or 0)}
    tagged = {i: match for i, cell in others.items() if (match := _OF_ACTION.fullmatch(cell))}
    chances = any(match[1].upper() == "P" for match in tagged.values())
    letter = "P" if role == "policy" and (chances or action is not None) else "Q"
    named = {i: match[2] for i, match in tagged.items() if match[1].upper() == letter}
    if not tagged and len(others) > 1 and value is None and not {"action", "policy"} & set(keys):
        named = others
    elif not tagged and len(others) == 1:
        action = value = next(iter(others))
    if unused := [c for i, c in others.items() if i not in (action, value, *tagged, *named)]:
        notify(f"{path}: the column(s) {', '.join(map(quoted, unused))} were not used")
    single, wanted = (action, "action") if role == "policy" else (value, "value")
    if named and not (role == "V" and value is not None):
        used = {i: f"entry in column {i + 1}" for i in named}
    elif single is not None:
        used, named = {single: wanted}, {}
    else:
        raise error_at(path, lines[first].number, f'there is no column "{wanted}"; add one')

    names = tuple({**used, state or 0: "state"}.get(i) for i in range(len(headings)))
    body = {line.number: line.text for line in lines[first + 1 :]}
    text = "\n".join(body.get(number, "") for number in range(1, lines[-1].number + 1))
    table = ParsedTable(path, text, TableHeader(lines[first].number, 0, separator, headings, names))

    def labels_of_rows(name: str) -> list[Hashable]:
        labels, (codes,) = table.labels(name)
        return [labels[code] for code in codes.tolist()]

    states = labels_of_rows("state")
    _check_states(path, states, len(table))
    exported = headings[:2] == ("state", "value") and len(headings) > 2
    if "action" in table:
        order = tuple(typed([match[2] for match in tagged.values()]))
        return chosen(labels_of_rows("action"), states, order=order if exported else None)
    numbers = np.column_stack([table.numbers(name, blank=True) for name in used.values()])
    if not named:
        return Labelled(_unoffered(numbers[:, 0], role), states, ordered=exported)
    is_q, actions = bool(tagged) and letter == "Q", tuple(typed(list(named.values())))
    numbers = _unoffered(numbers, "Q" if is_q else role)
    return Labelled(numbers, states, actions, ordered=exported, is_q=is_q)


def _header(lines: list[Line]) -> tuple[int, str, tuple[str, ...]] | None:
    for first, separator, cells in splittings([x.text for x in lines[: _MAX_TITLE_LINES + 1]]):
        keys = list(map(heading_key, cells))
        # pandas leaves its index without a heading.
        indexed = cells[:1] == ("",) and separator in ",;\t" and len(lines) > first + 1
        if (indexed and all(split_line(lines[first + 1].text, separator)[:1])) or (
            set(keys if separator != " " else keys[:1]) & set(_STATE) and len(keys) > 1
        ):
            return first, separator, cells
    return None


def _handed_in(path: FilePath, lines: list[Line], role: Role) -> Labelled | None:
    """Read the two formats that name each state's action, but not the state."""
    pairs = [match for line in lines if (match := _HAND_IN.fullmatch(line.text))]
    if len(pairs) == len(lines):
        if role != "policy":
            return Labelled(checks.floats(f"{path}", [match[1] for match in pairs]), by_line=True)
        return chosen(typed([match[2] for match in pairs]), None, by_line=True)
    words = not any(map(is_numeric, lines))
    if role == "policy" and (words or Path(path).suffix.lower() == ".policy"):
        actions = typed([line.text.strip(' \t,;"') for line in lines])
        if words or all(isinstance(action, int) for action in actions):
            return chosen(actions, None, by_line=True)
    return None


def _of_numbers(path: FilePath, lines: list[Line], role: Role | None) -> object:
    first = next((i for i, x in enumerate(lines[: _MAX_TITLE_LINES + 1]) if is_numeric(x)), 0)
    title, lines = lines[:first], lines[first:]
    if role is None and not is_numeric(lines[0]):  # such as a schedule for each state
        return [line.text.strip() for line in lines]
    separator = separator_of(lines)
    doubt = None
    if role != "policy" and separator == "," and all(_ONE_COMMA.fullmatch(x.text) for x in lines):
        # 0,5 is one number or two. It is one where a line has no comma, or where one has 0,05.
        doubt = np.array([float_of(path, x.number, x.text, ",") for x in lines])
        if any("," not in x.text or re.search(r",0\d", x.text) for x in lines):
            separator, doubt = ";", None
        elif role is None:
            notify(f"{path}: a line such as 1,5 was read as one number; for two, write 1, 5")
            separator, doubt = ";", None
    mark = mark_of(lines, separator, None)
    rows = [floats_of(path, x.number, cells_of(path, x, separator), mark) for x in lines]
    for line, row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            fact = f"there are {len(row)} number(s), and the first line has {len(rows[0])}"
            raise error_at(path, line.number, f"{fact}; make the lines equally long")
    table = np.array(rows)
    above = title and title[-1].number + 1 == lines[0].number
    heading = list(filter(None, split_line(title[-1].text, separator))) if above else []
    if len(heading) == table.shape[1] and any("." in x and is_plain_number(x) for x in heading):
        floats_of(path, title[-1].number, heading, mark)  # a row with a slip, which this names
    if role is not None and len(heading) == table.shape[1] > 1:
        names = [match[2] if (match := _OF_ACTION.fullmatch(cell)) else cell for cell in heading]
        return Labelled(table, None, tuple(typed(names)), as_one_column=doubt)
    if title:
        notify(f"{path}: {quoted(title[0].text)} was taken for a title")
    if doubt is not None:
        return Labelled(table, as_one_column=doubt)
    table = table[:, 0] if table.shape[1] == 1 else table
    whole = (table % 1 == 0).all() and (np.abs(table) < 2**53).all()
    return (table.astype(np.int64) if whole else table).tolist()
