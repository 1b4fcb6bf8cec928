"""Reading and writing models. What a file holds is told by its content, not by its name."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Unpack, cast

from sarl.files.arrays import Variables, model_of_variables, packed_variables
from sarl.files.cassandra import cassandra_model, is_cassandra_model
from sarl.files.containers import parsed_content
from sarl.files.cs747 import (
    dense_model,
    is_dense_model,
    is_keyword_model,
    keyword_model,
    write_keyword_model,
)
from sarl.files.headings import NAME_COLUMNS, STEP, Columns, find_header
from sarl.files.logs import log_of, refuse_disguised_model
from sarl.files.outcomes import table_model, write_csv_model
from sarl.files.table import TableSource
from sarl.files.text import FilePath, check_replaceable, error_at, quoted, read_bytes
from sarl.mdp.grid import GridRules, grid_model, is_grid_map
from sarl.mdp.labels import is_frame
from sarl.mdp.model import MDP
from sarl.mdp.transitions import Transitions
from sarl.mdp.validate import SumError
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError, notify

if TYPE_CHECKING:
    import pandas as pd

_HEAD = 1 << 16  # characters that decide whether a file is a map
_MAX_TITLE_LINES = 5
_WRITTEN = r"state,action,next_state,probability,reward,terminated[,\n]|numStates \d+\n"


def read_mdp(
    path: FilePath | pd.DataFrame,
    *,
    columns: Columns | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    variables: Variables | None = None,
    axes: str | None = None,
    **grid: Unpack[GridRules],
) -> MDP:
    """Read a model: a table, .npz, .mat, JSON, a course's or Cassandra's text, or a map.

    A table is CSV, JSON, JSON Lines, a workbook, Parquet or a DataFrame. It has the columns
    ``state, action, next_state, probability, reward`` and optionally ``terminated``. Labels may be
    numbers or words, and are kept.

    Args:
        path: the file, or a DataFrame.
        columns: other headings, as in ``{"state": "room"}``.
        decimal, encoding: the decimal mark and the text's encoding, where the file leaves them
            open.
        sheet: the sheet of a workbook, where several could be meant.
        variables: other names for P and R in a file of arrays, as in ``{"P": "T"}``.
        axes: as in `MDP.from_arrays`; needed only where the shape of P leaves doubt.
        grid: the rules of a map, such as ``step_reward=-1`` or ``slip=0.2``.

    >>> from pathlib import Path
    >>> import sarl
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "maze.txt").write_text("S.#\\n..G\\n")
    ...     sarl.read_mdp(Path(folder, "maze.txt"), step_reward=-1)
    <MDP 'maze': 5 states, 4 actions, 20 outcomes>
    """
    source = _opened(path, columns, decimal, encoding, sheet, variables, axes, **grid)
    if isinstance(source, MDP):
        return source
    if source.header is not None and source.has(*STEP) and not source.has("probability"):
        fix = "add a column probability, or read a log of transitions with read_transitions"
        raise error_at(source.path, source.header.line, f"the header names no probability; {fix}")
    return table_model(source)


def read_problem(
    path: FilePath | pd.DataFrame, /, *, episode_end: str | None = None, **options: object
) -> MDP | Transitions:
    """Read a model as `read_mdp` does, or a log if a table has no probabilities of outcomes."""
    source = _opened(path, **options)  # type: ignore[arg-type]
    if isinstance(source, MDP):
        return source
    if not source.has("probability"):
        refuse_disguised_model(source)
        return log_of(source, episode_end)
    try:
        return table_model(source)
    except SumError as error:
        doubt = InputError(f'{error}, or in a log name that column "behaviour"')
    return log_of(source, episode_end, rather_than=doubt)


def write_mdp(
    mdp: MDP, path: FilePath, format: str | None = None, *, exact: bool = True, force: bool = False
) -> None:
    """Write a model so that `read_mdp` returns the same one, named after the file.

    Args:
        mdp: the model.
        path: the file to write.
        format: "csv", which holds everything but the drawing of a grid, or "keyword", which holds
            less. By default a name ending in .txt or .mdp gets the second.
        exact: refuse a model that the format cannot hold in full.
        force: replace a file that is no model of the form that this writes.

    >>> from pathlib import Path
    >>> import sarl
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sarl.write_mdp(sarl.MDP.from_arrays([[[1.0]]], [[2.0]]), Path(folder, "loop.csv"))
    ...     print(Path(folder, "loop.csv").read_text(), end="")
    state,action,next_state,probability,reward,terminated
    0,0,0,1.0,2.0,0
    """
    if not isinstance(mdp, MDP):
        raise InputTypeError(f"the model is of type {type(mdp).__name__}; give an MDP, then a path")
    if mdp.player is not None:
        raise InputError(f"neither format holds who moves in the game {mdp.name}; save a run of it")
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"the path is {path!r}; give the name of a file")
    if format is None:
        format = "keyword" if Path(path).suffix.lower() in (".txt", ".mdp") else "csv"
    check_replaceable(path, _WRITTEN, force)
    if checks.one_of("format", format, ("csv", "keyword")) == "csv":
        write_csv_model(mdp, path)
    else:
        write_keyword_model(mdp, path, checks.flag("exact", exact))


def _opened(
    given: FilePath | pd.DataFrame,
    /,
    columns: Columns | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    variables: Variables | None = None,
    axes: str | None = None,
    **grid: Unpack[GridRules],
) -> MDP | TableSource:
    """Return the model, or a table that may hold a model or a log."""
    if decimal is not None:
        checks.one_of("decimal", decimal, (".", ","))
    path: FilePath = "DataFrame"
    held: object = given
    matlab = False
    if not is_frame(given):
        data = read_bytes(path := cast(FilePath, given))
        matlab = data.startswith(b"MATLAB")
        if (held := packed_variables(path, data)) is None:
            held = parsed_content(path, data, encoding, sheet, columns)
        del data
    read = _reader_of(path, held, columns) if isinstance(held, str) else None

    is_map = isinstance(held, str) and read is None
    if grid and not is_map:
        raise InputTypeError(f"{path} is not a map, so it takes no {', '.join(grid)}; drop that")
    if not (isinstance(held, str) or is_frame(held)):
        return model_of_variables(path, held, variables, axes, matlab)
    if variables is not None or axes is not None:
        option = "axes" if variables is None else "variables"
        raise InputTypeError(f"{path} holds no arrays, so it takes no {option}; drop that")
    if not isinstance(held, str):
        return TableSource.of_frame(held, columns, decimal, path)
    return _map_model(path, held, grid) if read is None else read(path, held, decimal)


def _reader_of(
    path: FilePath, text: str, columns: Columns | None
) -> Callable[[FilePath, str, str | None], MDP | TableSource] | None:
    """Return what reads the text, given its path and its decimal mark; None if it is a map."""
    # These come first, as a comment in them may well name the fields of a transition.
    if is_keyword_model(text):
        return keyword_model
    if is_cassandra_model(text):
        return cassandra_model
    header = find_header(text, columns)
    if (header is None or not header.has(*STEP)) and is_dense_model(text):
        return dense_model
    if header is not None:
        return lambda path, text, decimal: TableSource(path, text, header, decimal)
    if is_grid_map(_title_and_map(text[:_HEAD])[1]):
        return None
    if not text or text.isspace():
        raise InputError(f"{path} is empty; give a model or a log of transitions")
    first = len(text) - len(text.lstrip())
    shown = quoted(text[first : first + 99].partition("\n")[0])
    raise error_at(
        path,
        text.count("\n", 0, first) + 1,
        f"{shown} begins no known format; give CSV with a header (state,action,next_state,"
        "probability,reward for a model, s,a,r,sp for a log), a course's format (numStates …, or "
        "numbers alone), Cassandra's (states: …), JSON, or a map of the characters S.#GHX; or "
        + NAME_COLUMNS,
    )


def _map_model(path: FilePath, text: str, rules: GridRules) -> MDP:
    """Return the model of a map. ``rules`` are arguments of `grid_model`."""
    for rule in rules:
        checks.one_of("the argument", rule, list(inspect.signature(grid_model).parameters)[1:])
    title, drawing = _title_and_map(text)
    named: GridRules = {"name": Path(path).stem, **rules}
    try:
        mdp = grid_model(drawing, **named)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    if title:
        notify(f"{path}: {quoted(title)} was taken for a title, and not for part of the map")
    return mdp


def _title_and_map(text: str) -> tuple[str, str]:
    """Return the title, and the map with empty lines in the title's place."""
    lines = text.split("\n", _MAX_TITLE_LINES)
    count = max((i + 1 for i, line in enumerate(lines[:-1]) if _is_prose(line)), default=0)
    if any(is_grid_map(line) and not _is_prose(line) for line in lines[:count]):
        count = 0
    drawing = "\n" * count + "\n".join(lines[count:])
    return " ".join(" ".join(lines[:count]).split()), drawing


def _is_prose(line: str) -> bool:
    """A row with a slip or two is still a row, for `grid_model` to point out."""
    return len(set(re.findall(r"[^\W\dsghxf]", line.lower()))) >= 3
