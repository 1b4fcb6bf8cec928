"""The two formats of IIT Bombay's course CS747: dense, and with keywords."""

import re
from difflib import get_close_matches
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sarl.files.headings import TableHeader
from sarl.files.lines import (
    cells_of,
    discount_of,
    floats_of,
    is_numeric,
    lines_of,
    mark_of,
    separator_of,
)
from sarl.files.outcomes import model_of_rows, notify_rowless, starts_anywhere
from sarl.files.table import ParsedTable
from sarl.files.text import FilePath, error_at, quoted
from sarl.mdp.build import uniform_over
from sarl.mdp.model import MDP
from sarl.mdp.validate import MAX_CELLS, check_size
from sarl.support.atomic import replacing
from sarl.support.errors import InputError, notify

MAX_UNUSED_CELLS = 1_000_000
"""The most states × actions that a file may declare beyond 100 for each of its transitions."""

_KEYWORDS = ("numStates", "numActions", "start", "end", "transition", "mdptype", "discount")
_BY_LOWER = {word.lower(): word for word in _KEYWORDS}
_TYPES = ("continuing", "episodic")
_FIELDS = ("state", "action", "next_state", "reward", "probability")
_HEADER = TableHeader(1, 0, " ", ("transition", *_FIELDS), (None, *_FIELDS))
_MARK = re.compile(r"^[^\S\n]*(?:num_?states|num_?actions|transition)[ \t:=\xa0]+\d", re.I | re.M)
_OTHER = r"(?!transition \d|[ \t]*(?i:transition)[ \t]+\S)([ \t]*\S.*)"
# A search for a line feed is much quicker than one for the start of a line.
_FIRST_LINE, _LATER_LINE = re.compile(_OTHER), re.compile("\n" + _OTHER)
_MAX_TITLE_LINES = 100
_ROWS_AT_ONCE = 1 << 16
_SIZE = re.compile(r"""[\s,;|"']*([1-9]\d{0,8})(?:[.,]0+)?[\s,;|"]*""")
_TYPE = re.compile(r"\W*(continuing|episodic)\W*", re.IGNORECASE)
_MAX_DENSE_TITLE_LINES = 5


def is_dense_model(text: str) -> bool:
    """Return whether text is meant to be in the dense format: it begins with two counts."""
    head = islice(lines_of(text[: 1 << 16]), _MAX_DENSE_TITLE_LINES + 3)
    lines = list(dropwhile(lambda line: not is_numeric(line), head))
    return len(lines) > 2 and all(_SIZE.fullmatch(line.text) for line in lines[:2])


def dense_model(path: FilePath, text: str, decimal: str | None) -> MDP:
    """Return the model that this text describes."""
    lines = list(lines_of(text))
    title = next(i for i, line in enumerate(lines) if is_numeric(line))
    S, A = (int(re.findall(r"\d+", line.text)[0]) for line in lines[title : title + 2])
    kind = _TYPE.fullmatch(lines[-1].text)
    rows = lines[title + 2 : -1 if kind else None]
    if len(rows) != 2 * S * A + 1:
        raise error_at(
            path,
            lines[title].number,
            f"{S:,} states and {A:,} actions are followed by {len(rows):,} lines; give {S * A:,} "
            "of rewards, as many of probabilities, the discount, and perhaps the word episodic",
        )
    separator = separator_of(rows[:-1]) if S > 1 else " "
    mark, table = mark_of(rows[:-1], separator, decimal), []
    for line in rows[:-1]:
        if len(row := cells_of(path, line, separator)) != S:
            raise error_at(path, line.number, f"there are {len(row):,} numbers; give {S:,}")
        table.append(floats_of(path, line.number, row, mark))
    gamma = discount_of(path, rows[-1].number, rows[-1].text.strip(' \t,;|"'))
    R, P = np.reshape(table, (2, S, A, S))
    ends = np.zeros(S, np.bool_)
    if kind and kind[1].lower() == "episodic":
        # The format names no terminal state: it is one that leads nowhere else, and pays nothing.
        moves = (P != 0) & ((R != 0) | ~np.eye(S, dtype=np.bool_)[:, None])
        if not (ends := ~moves.any(axis=(1, 2))).any():
            notify(f"{path} is episodic, but no state only stays put unpaid, so none is terminal")
    try:
        mdp = MDP.from_arrays(P, R, terminal=ends, gamma=gamma, name=Path(path).stem)
    except InputError as error:
        pair = re.search(r"state (\d+), action (\d+)", str(error))
        line = rows[(S + int(pair[1])) * A + int(pair[2]) if pair else -1]
        raise error_at(path, line.number, str(error).partition(", list the")[0]) from None
    if title:
        notify(f"{path}: {quoted(lines[0].text)} was taken for a title")
    return mdp


class _Keyword(NamedTuple):
    offset: int
    words: list[str]


def is_keyword_model(text: str) -> bool:
    """Return whether text is meant to be in the keyword format."""
    return _MARK.search(text, 0, 1 << 16) is not None


def keyword_model(path: FilePath, text: str, decimal: str | None) -> MDP:
    """Return the model that this text describes."""
    settings = _Keywords(path, text)
    (S,), (A,) = (settings.wholes(key, 1, MAX_CELLS) for key in ("numStates", "numActions"))
    try:
        check_size(S, A)
    except InputError as error:
        raise settings.error("numStates", str(error)) from None
    ends = [s for s in settings.wholes("end", -1, S - 1) if s >= 0] if "end" in settings else []
    start = settings.wholes("start", 0, S - 1)[0] if "start" in settings else None
    gamma = settings.discount()
    if not settings.transitions.strip():
        raise InputError(f"{path} has no transitions; add lines of the form transition s a s′ r p")

    table = ParsedTable(path, settings.transitions, _HEADER, decimal, labels=())
    state, action, after = map(_indices, [table] * 3, _FIELDS, (S, A, S))
    reward, probability = table.numbers("reward"), table.numbers("probability")
    if MAX_UNUSED_CELLS + 100 * len(state) < S * A:
        fact = f"{S:,} states × {A:,} actions are declared for {len(state):,} transition(s)"
        raise settings.error("numStates", f"{fact}; declare only those in use")
    has_rows, is_end = np.bincount(state, minlength=S) > 0, np.zeros(S, np.bool_)
    is_end[ends] = True
    mdp = model_of_rows(
        table,
        (state, action, after, probability, np.where(is_end[state], 0.0, reward)),
        n_states=S,
        n_actions=A,
        start=uniform_over(has_rows & ~is_end) if start is None else start,
        terminal=ends,
        gamma=gamma,
    )
    notify_rowless(path, np.flatnonzero(~has_rows & ~is_end), range(S))
    if (unused := has_rows & is_end).any():
        notify(f"{path} gives transitions from the end state {unused.argmax()}; they were not used")
    if gamma is None:
        notify(f"{path} has no discount line, so it sets no γ")
    return mdp


def write_keyword_model(mdp: MDP, path: FilePath, exact: bool) -> None:
    """Write a model; unless ``exact``, leave out with a notice what the format cannot hold."""
    state, action = np.divmod(mdp.outcome_cells, mdp.n_actions)
    is_end, after, S = mdp.terminal, mdp.next_state, mdp.n_states
    if is_end.all():
        raise InputError("every state is terminal, so there is no transition to write; use CSV")
    # The format ends an episode only in an end state, so other endings need one more of those.
    elsewhere = mdp.terminated & ~is_end[after]
    single_start = np.count_nonzero(mdp.start) == 1
    lost = {
        "state labels": mdp.state_labels is not None and list(mdp.state_labels) != [*range(S)],
        "action labels": mdp.action_labels is not None
        and list(mdp.action_labels) != [*range(mdp.n_actions)],
        "time limit": mdp.time_limit is not None,
        "reward noise": mdp.reward_sd is not None,
        "start distribution": not (single_start or starts_anywhere(mdp)),
        "endings outside terminal states": elsewhere.any(),
        "unflagged steps into terminal states": (~mdp.terminated & is_end[after]).any(),
    }
    fact = "the keyword format cannot hold this model's " + ", ".join(filter(lost.get, lost))
    if exact and any(lost.values()):
        raise InputError(f"{fact}; write CSV, or pass exact=False, which keeps every value V(s)")
    ends = np.flatnonzero(np.append(is_end, elsewhere.any())).tolist()
    head = [f"numStates {S + int(elsewhere.any())}", f"numActions {mdp.n_actions}"]
    head += [f"start {mdp.start.argmax()}"] if single_start else []
    head += ["end " + " ".join(map(str, ends or [-1]))]
    tail = [f"mdptype {_TYPES[bool(ends)]}"]
    tail += [] if mdp.gamma is None else [f"discount {mdp.gamma!r}"]
    columns = (state, action, np.where(elsewhere, S, after), mdp.reward, mdp.probability)
    kept = np.flatnonzero(~is_end[state])
    with replacing(path) as stream:
        stream.write("".join(line + "\n" for line in head).encode())
        for first in range(0, len(kept), _ROWS_AT_ONCE):
            block = (column[kept[first : first + _ROWS_AT_ONCE]].tolist() for column in columns)
            stream.write("".join(map("transition {} {} {} {} {}\n".format, *block)).encode())
        stream.write("".join(line + "\n" for line in tail).encode())
    if any(lost.values()):
        added = f"; state {S} was added for those endings" if elsewhere.any() else ""
        notify(f"{fact}, so {path} lacks them{added}")


def _indices(table: ParsedTable, name: str, size: int) -> np.ndarray:
    values = table.numbers(name)
    right = (values >= 0) & (values < size) & (values == np.floor(values))
    table.require(name, values, right, f"give a whole number from 0 to {size - 1}")
    return values.astype(np.int32)


class _Keywords:
    """The lines other than transitions. ``transitions`` is the text with these lines empty."""

    def __init__(self, path: FilePath, text: str) -> None:
        text = text if text.isascii() else re.sub(r"[^\S\n]", " ", text)
        self._path, self._text = path, re.sub("#.*", "", text) if "#" in text else text
        self._found: dict[str, _Keyword] = {}
        self._title_lines = 0
        edges = [0]
        for match in chain([_FIRST_LINE.match(self._text)], _LATER_LINE.finditer(self._text)):
            if match:
                self._take(match[1].strip(), match.start(1))
                edges += match.span(1)
        spans = zip(edges[::2], [*edges[1::2], len(self._text)], strict=True)
        self.transitions = "".join(self._text[first:end] for first, end in spans)

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._found

    def error(self, keyword: str, message: str) -> InputError:
        return self._error_at(self._found[keyword].offset, message)

    def wholes(self, keyword: str, low: int, high: int) -> list[int]:
        if keyword not in self:
            raise InputError(f"{self._path} has no {keyword} line; add one")
        words = self._found[keyword].words
        texts = [word.replace("−", "-").removesuffix(",") for word in words]
        for word, text in zip(words, texts, strict=True):
            if not re.fullmatch(r"[+-]?\d{1,18}(\.0)?", text) or not low <= float(text) <= high:
                fix = f"give a whole number from {low} to {high:,}"
                raise self.error(keyword, f"{keyword} has {quoted(word)}; {fix}")
        return [int(float(text)) for text in texts]

    def discount(self) -> float | None:
        if "discount" not in self:
            return None
        (word,) = self._found["discount"].words
        return discount_of(self._path, self._line(self._found["discount"].offset), word)

    def _take(self, line: str, offset: int) -> None:
        words = re.sub("[:=]", " ", line).split() or [line]
        if len(words) == 1 and words[0].lower() in _TYPES:
            words.insert(0, "mdptype")
        first, words = words[0].lower().replace("_", ""), words[1:]
        keyword = _BY_LOWER.get(first)
        close = get_close_matches(first[:20], _BY_LOWER, 1, 0.7)
        # Above the first setting, a line is a title unless it looks like a setting.
        like_setting = close and all(
            re.match(r"[-+−.]?\d", word) or word.lower() in _TYPES for word in words
        )
        if not self._found and not like_setting and self._title_lines < _MAX_TITLE_LINES:
            self._title_lines += 1
            return
        if keyword is None:
            fix = f"did you mean {_BY_LOWER[close[0]]}?" if close else "use " + ", ".join(_KEYWORDS)
            raise self._error_at(offset, f"{quoted(line)} begins with no known keyword; {fix}")
        if keyword == "transition":
            raise self._error_at(offset, f"{quoted(line)} is not of the form transition s a s′ r p")
        if keyword != "end" and len(words) != 1:
            raise self._error_at(offset, f"{keyword} has {len(words)} values; give one")
        if keyword == "mdptype" and words[0].lower() not in _TYPES:
            fact = f"mdptype is {quoted(words[0])}"
            raise self._error_at(offset, f"{fact}; give continuing or episodic")
        if self._found.setdefault(keyword, _Keyword(offset, words)).offset != offset:
            raise self._error_at(offset, f"{keyword} is given a second time; keep one")

    def _error_at(self, offset: int, message: str) -> InputError:
        return error_at(self._path, self._line(offset), message)

    def _line(self, offset: int) -> int:
        return self._text.count("\n", 0, offset) + 1
