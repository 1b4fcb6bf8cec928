"""Finding a table's header, and what each of its headings means."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import NamedTuple, TypeAlias

from sarl.files.lines import splittings
from sarl.files.text import FilePath, error_at, quoted
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError

MAX_COLUMNS = 256
STEP = ("state", "action", "next_state", "reward")
"""The columns that both a model and a log must have."""

NAME_COLUMNS = 'name your headings with columns={"state": "room", …}'

_HEAD = 1 << 16  # characters in which the header is looked for

Columns: TypeAlias = Mapping[str, str | Sequence[str]]
"""The user's heading for some of our names. A state or an action may take several."""

_SYNONYMS = {
    "state": "s s0 s_t obs observation from from_state current_state source "
    "id_state_from state_from",
    "action": "a a_t act id_action",
    "next_state": "sp s1 s2 s_t+1 s_tp1 ns s_next next_s s_prime next state_next statep state2 "
    "state_prime new_state next_obs obs_next new_obs next_observation to to_state successor "
    "id_state_to state_to",
    "reward": "r r_t r_t+1 rew",
    "probability": "p pr prob proba probabilities transition_probability transition_prob",
    "behaviour": "behavior behaviour_prob behavior_prob behaviour_probability propensity "
    "behavior_probability action_prob action_probability",
    "terminated": "terminal is_terminal termination term",
    "done": "d is_done ended finished game_over is_over is_end is_final episode_done",
    "truncated": "truncation trunc timeout",
    "episode": "ep episode_id trajectory",
    "start": "start_probability",
    "gamma": "discount",
    "time_limit": "",
    "reward_sd": "",
    "state_index": "",
    "action_index": "",
}
_LATER = ("next{}", "{}next", "new{}", "{}new", "{}p", "{}prime")


class TableHeader(NamedTuple):
    """What lies above a table's rows."""

    line: int
    end: int
    """The offset in the text at which the rows begin."""
    separator: str
    """A space stands for any run of spaces and tabs."""
    cells: tuple[str, ...]
    names: tuple[str | None, ...]
    """Our name for each column, or None where it has no meaning to us."""

    def has(self, *names: str) -> bool:
        """Return whether there is a column, or several, for each of these."""
        return set(names) <= set(map(base_name, self.names))

    @property
    def unused(self) -> list[str]:
        """The headings that have no meaning."""
        return [c for c, name in zip(self.cells, self.names, strict=True) if c.strip() and not name]


def find_header(text: str, columns: Columns | None = None) -> TableHeader | None:
    """Return the first line that names a step's columns, or else the line that comes closest.

    ``columns`` gives the file's heading for any of our names, such as ``{"state": "room"}``.
    """
    given = _given_names(columns)
    lines = text[:_HEAD].split("\n")
    # Numbers alone name nothing, and may be most of the lines.
    worded = [x.removeprefix("#") if given or re.search(r"[^\W\deE]", x) else "" for x in lines]
    best, most = None, 1
    for i, separator, cells in splittings(worded):
        names = _names_of(cells, given)
        count = len(set(map(base_name, names)) & set(STEP))
        if count > max(most, 2 * (separator == " ")):  # prose has "a" and "to"
            end = sum(len(line) + 1 for line in lines[: i + 1])
            best, most = TableHeader(i + 1, end, separator, cells, names), count
        if most == len(STEP):
            break
    return best


def header_of(headings: Iterable[object], columns: Columns | None) -> TableHeader:
    """Return the header of a table that is no text, such as a DataFrame."""
    cells = tuple(map(str, headings))
    return TableHeader(0, 0, ",", cells, _names_of(cells, _given_names(columns)))


def narrowed(
    path: FilePath, header: TableHeader | None, required: Collection[str], optional: Collection[str]
) -> TableHeader:
    """Return the header with only these columns named, or say what is wrong with it."""
    fix = f"begin the table with a header such as {','.join(required)}, or {NAME_COLUMNS}"
    if header is None:
        raise InputError(f"{path} has no line that names its columns; {fix}")
    if len(header.cells) > MAX_COLUMNS:
        raise error_at(path, header.line, f"there are over {MAX_COLUMNS} columns; keep fewer")
    names = tuple(
        name if base_name(name) in (*required, *optional) else None for name in header.names
    )
    if missing := [name for name in required if name not in map(base_name, names)]:
        found = quoted(header.separator.join(header.cells))
        raise error_at(path, header.line, f"{found} has no column {', '.join(missing)}; {fix}")
    for name in filter(None, names):
        if names.count(name) > 1:
            same = " and ".join(
                quoted(cell)
                for cell, meaning in zip(header.cells, names, strict=True)
                if meaning == name
            )
            raise error_at(path, header.line, f"{same} each give the {name}; rename or drop one")
    parts = [
        {n.partition("[")[2] for n in names if n and base_name(n) == meaning}
        for meaning in STEP[::2]
    ]
    if parts[0] != parts[1]:
        fact = f"the state has {len(parts[0])} column(s), and the next state {len(parts[1])}"
        raise error_at(path, header.line, f"{fact}; give each the same parts")
    narrow = header._replace(names=names)
    # Without one of these a file would still be read, but as another problem.
    vital = {"probability", "terminated", "truncated"} - set(header.names)
    for cell in narrow.unused:
        if close := get_close_matches(heading_key(cell), vital, 1, 0.85):
            fact = f'the column {quoted(cell)} is unknown; did you mean "{close[0]}"?'
            raise error_at(path, header.line, fact)
    return narrow


def heading_key(heading: str) -> str:
    """Return a heading without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", re.sub("['′’]$", "p", heading.strip().casefold()))


_NAMES = {heading_key(w): name for name, words in _SYNONYMS.items() for w in [name, *words.split()]}
_NAMES |= {key + "s": name for key, name in _NAMES.items() if len(key) > 3}


def _names_of(cells: Sequence[str], given: Mapping[str, str]) -> tuple[str | None, ...]:
    """Return our name for each heading, or None. ``given`` comes from `_given_names`.

    >>> _names_of(["x", "y", "a", "note", "next_x", "next_y"], {})
    ('state[0]', 'state[1]', 'action', None, 'next_state[0]', 'next_state[1]')
    """
    keys = [heading_key(cell) for cell in cells]
    known = {**_NAMES, "s1": "state"} if "s2" in keys else _NAMES
    # A unit or a remark in brackets, as in "reward (€)", is no part of the name.
    usual = [
        known.get(key) or known.get(heading_key(re.split(r"[(\[]", cell)[0]))
        for key, cell in zip(keys, cells, strict=True)
    ]
    parts = _parts_of_states(cells, keys, usual)
    if not {"state", "next_state"} & {name for i, name in enumerate(usual) if i not in parts}:
        usual = [parts.get(i, name) for i, name in enumerate(usual)]
    taken = set(map(base_name, given.values()))
    return tuple(
        given.get(cell.strip().casefold(), None if base_name(name) in taken else name)
        for cell, name in zip(cells, usual, strict=True)
    )


def base_name(name: str | None) -> str | None:
    """Return "state" for "state[1]", which names one of the columns that a state is spread over."""
    return name and name.partition("[")[0]


def _given_names(columns: Columns | None) -> dict[str, str]:
    """Return our name for each heading that the user has named."""
    wrong = InputTypeError(f'columns is {columns!r}; give a dict such as {{"state": "room"}}')
    if not isinstance(columns, Mapping | None):
        raise wrong
    given = {}
    for name, named in (columns or {}).items():
        checks.one_of("the column", name, _SYNONYMS)
        headings = list(named) if isinstance(named, list | tuple) else [named]
        if not headings or not all(isinstance(heading, str) for heading in headings):
            raise wrong
        if len(headings) > 1 and name not in ("state", "next_state", "action"):
            raise InputError(f"the {name} is given {len(headings)} columns; give it one")
        for i, heading in enumerate(headings):
            given[str(heading).strip().casefold()] = name if len(headings) == 1 else f"{name}[{i}]"
    return given


def _parts_of_states(
    cells: Sequence[str], keys: list[str], usual: list[str | None]
) -> dict[int, str]:
    """Name the columns that come in two or more pairs, as x and next_x do, or s_1 and sp_1."""
    place = {key: i for i, key in enumerate(keys) if key}
    stems = {}
    for i, cell in enumerate(cells):
        if split := re.fullmatch(r"(.{1,30}?)[\W_]*([\W_][^\W_]+|\d+)\]?", cell.strip()):
            stems[i] = _NAMES.get(heading_key(split[1])), heading_key(split[2])
    by_stem = {stem: i for i, stem in stems.items()}
    pairs = []
    for key, i in place.items():
        role, part = stems.get(i, (None, ""))
        later = [by_stem.get(("next_state", part))] if role == "state" else []
        later += [place.get(form.format(key)) for form in _LATER if usual[i] is None]
        pairs += [(i, j) for j in later if j is not None][:1]
    names = {i: f"state[{n}]" for n, (i, _) in enumerate(pairs)}
    names |= {j: f"next_state[{n}]" for n, (_, j) in enumerate(pairs)}
    return names if len(names) == 2 * len(pairs) > 2 else {}
