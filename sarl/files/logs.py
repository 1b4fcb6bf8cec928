"""Reading a log of transitions."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from sarl.files.containers import parsed_content
from sarl.files.headings import STEP, Columns, find_header
from sarl.files.table import ParsedTable, TableSource
from sarl.files.text import FilePath, error_at, quoted, read_bytes
from sarl.mdp.labels import is_frame, unless_counting
from sarl.mdp.transitions import Transitions
from sarl.mdp.validate import TYPED
from sarl.support import checks
from sarl.support.errors import InputError, notify, quietly

if TYPE_CHECKING:
    import pandas as pd

_REQUIRED = ("state", "action", "reward", "next_state")
_OPTIONAL = ("terminated", "done", "truncated", "episode")


def read_transitions(
    path: FilePath | pd.DataFrame,
    *,
    columns: Columns | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    episode_end: str | None = None,
) -> Transitions:
    """Read a log with the columns ``s, a, r, sp`` or their synonyms, from any table.

    ``terminated`` (or ``done``), ``truncated``, ``episode`` and ``behaviour`` (or ``prob``: the
    probability of the action taken) are optional. Labels may be numbers or words, and only those
    that occur take memory. A state seen only as a next state has value 0.

    Args:
        path: CSV, JSON, JSON Lines, a workbook, a Parquet file, or a DataFrame.
        columns: other headings, as in ``{"state": "room"}``, or ``{"state": ["x", "y"]}`` for a
            state that is spread over several.
        decimal, encoding: the decimal mark and the text's encoding, where the file leaves them
            open.
        sheet: the sheet of a workbook, where several could be meant.
        episode_end: "terminated" if the task ended at each episode's last row, or "truncated" if
            it was cut there. It is needed where only the column ``episode`` marks those rows.

    >>> from pathlib import Path
    >>> import sarl
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "walk.csv").write_text("s,a,r,sp\\n10,1,0,500\\n500,2,1,10\\n")
    ...     log = sarl.read_transitions(Path(folder, "walk.csv"))
    >>> log, log.state_labels
    (<Transitions 'walk': 2 steps, 2 states, 2 actions>, (10, 500))
    """
    if is_frame(path):
        return log_of(TableSource.of_frame(path, columns, decimal), episode_end)
    name = cast(FilePath, path)
    content = parsed_content(name, read_bytes(name), encoding, sheet, columns)
    if is_frame(content):
        return log_of(TableSource.of_frame(content, columns, decimal, name), episode_end)
    if not isinstance(content, str):
        raise InputError(f"{name} holds no table; give an object with s, a, r and sp a step")
    return log_of(TableSource(name, content, find_header(content, columns), decimal), episode_end)


def log_of(
    source: TableSource, episode_end: str | None = None, rather_than: InputError | None = None
) -> Transitions:
    """Return the log that a table holds.

    ``rather_than`` is why the table is no model. It is raised unless the rows look like a log.
    """
    chance = "behaviour" if source.has("behaviour") else "probability"
    table = source.table(_REQUIRED, (*_OPTIONAL, chance))
    reward = table.numbers("reward")
    done, truncated = table.flags("done"), table.flags("truncated")
    # "done" covers both ways for an episode to end, so a column for one of them gives the other.
    terminated = table.flags("terminated") if "terminated" in table else done & ~truncated
    truncated |= done & ~terminated
    last, in_doubt = np.zeros(len(table), np.bool_), False
    if "episode" in table:
        _, (episode,) = table.labels("episode")
        last[:-1] = episode[1:] != episode[:-1]
    if "episode" in table and "terminated" not in table and "done" not in table:
        in_doubt = episode_end is None and "truncated" not in table
        if not in_doubt and _episodes_terminate(table, episode_end, episode, last):
            last[-1] = episode_end is not None  # or else the log may stop in mid-episode
            terminated = last & ~truncated
    elif episode_end is not None:
        raise InputError(
            f"episode_end is for a log whose ends only the column episode marks, and {table.path} "
            "is none; drop it"
        )
    truncated |= last & ~terminated
    table.fill_endings(terminated)
    state_labels, (state, next_state) = table.labels("state", "next_state")
    action_labels, (action,) = table.labels("action")
    behaviour = None
    if "behaviour" in table:
        behaviour = table.numbers("behaviour")
        valid = (behaviour > 0) & (behaviour <= 1)
        table.require("behaviour", behaviour, valid, "give a probability above 0")
    elif "probability" in table:
        behaviour = _behaviour(table, state, action)
    if rather_than is not None:
        marked = "episode" in table or "behaviour" in table
        walk = state, action, next_state, terminated | truncated
        if behaviour is None or not (marked or _is_walk(*walk, behaviour)):
            raise rather_than
    # A state that is never acted in is worth 0, so there it makes no difference.
    if in_doubt and (unsure := last & np.isin(next_state, state)).any():
        raise table.error(
            unsure.argmax(),
            "an episode stops, but no column says whether the task ended or was cut short; add a "
            'column terminated, or read the log with episode_end="terminated" or "truncated" (on '
            "the command line, --env-arg episode_end=terminated)",
        )
    if "probability" in table and behaviour is not None:
        heading = quoted(table.header.cells[table.header.names.index("probability")])
        notify(
            f"{table.path}: {heading} does not sum to 1 for each state and action, so this is a "
            'log, and that is the probability of the action taken; name it "behaviour" to say so'
        )
    table.name_unused(*([chance] if chance in table and behaviour is None else []))
    labels = unless_counting(state_labels), unless_counting(action_labels)
    steps = (state, action, next_state, reward, terminated, truncated)
    return Transitions(*steps, *labels, Path(table.path).stem, behaviour)


def _episodes_terminate(
    table: ParsedTable, episode_end: str | None, episode: np.ndarray, last: np.ndarray
) -> bool:
    """Return whether the task ends where an episode does, unless that row is marked as cut."""
    if episode_end is not None:
        checks.one_of("episode_end", episode_end, ("terminated", "truncated"))
    if episode_end == "truncated":
        return False
    if last.sum() > episode.max():
        raise InputError(
            f"{table.path}: the rows of an episode lie apart, so its last is not known; keep them "
            "together and in order, or add a column terminated"
        )
    return True


def _behaviour(table: ParsedTable, state: np.ndarray, action: np.ndarray) -> np.ndarray | None:
    """Return the column of probabilities, unless it holds none, or holds those of a model."""
    try:
        chance = table.numbers("probability")
    except InputError:
        return None
    totals = np.bincount(_pairs(state, action)[1], chance)
    return chance if ((chance > 0) & (chance <= 1)).all() and _is_off(totals).any() else None


def _is_walk(
    state: np.ndarray, action: np.ndarray, after: np.ndarray, ended: np.ndarray, chance: np.ndarray
) -> bool:
    """Tell a log from a model with a slip in it, which must be refused."""
    first, pair = _pairs(state, action)
    totals, follows = np.bincount(pair, chance), (state[1:] == after[:-1])[~ended[:-1]]
    in_sequence = len(follows) > 1 and follows.mean() > 0.75
    if 2 * _is_off(totals).sum() <= len(totals):
        return bool(in_sequence and np.bincount(pair).max() > 2 and totals.max() > 1.5)
    # In any order of rows, a fixed policy gives each pair one probability, and a state at most 1.
    is_policy = (chance == chance[first][pair]).all() and len(totals) > 1
    return bool(
        in_sequence or (is_policy and np.bincount(state[first], chance[first]).max() < 1.02)
    )


def _pairs(state: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each pair of state and action, and each row's pair."""
    cells = state.astype(np.int64) * (int(action.max()) + 1) + action
    return np.unique(cells, return_index=True, return_inverse=True)[1:]


def _is_off(totals: np.ndarray) -> np.ndarray:
    return np.abs(totals - 1) > TYPED


def refuse_disguised_model(source: TableSource) -> None:
    """Refuse to guess that a table is a log, if an unknown column adds up as probabilities do."""
    path, content, header, _ = source
    assert header is not None
    unknown = [i for i, name in enumerate(header.names) if name is None]
    if not unknown or not set(STEP) <= set(header.names):
        return
    if isinstance(content, str):
        head = content[: content.find("\n", header.end + 50_000) + 1 or None]
    else:
        head = content.head(1000)
    for i in unknown:
        names = tuple("probability" if j == i else name for j, name in enumerate(header.names))
        try:
            with quietly():
                renamed = source._replace(content=head, header=header._replace(names=names))
                table = renamed.table((*STEP, "probability"), ())
                chance = table.numbers("probability")
                state, action = (table.labels(name)[1][0] for name in ("state", "action"))
        except InputError:
            continue
        totals = np.bincount(_pairs(state, action)[1], chance)
        if 2 * np.count_nonzero(np.abs(totals - 1) < 0.02) > len(totals):
            raise error_at(
                path,
                header.line,
                f"the column {quoted(header.cells[i])} sums to 1 for each state and action; name "
                'it "probability" if this is a model, or drop it if this is a log',
            )
