"""Anthony Cassandra's format for MDPs and POMDPs (pomdp.org/code/pomdp-file-spec.html)."""

import math
import re
from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sarl.files.lines import discount_of, floats_of
from sarl.files.text import FilePath, error_at, quoted
from sarl.mdp.model import MDP
from sarl.mdp.validate import TYPED
from sarl.support.errors import InputError, notify

MAX_SPREAD = 5_000_000
"""The most entries that wildcards and keywords may stand for, beyond one for each character."""

_SETTINGS = r"discount|values|states|actions|observations|start(?:\s+include|\s+exclude)?"
_HEAD = re.compile(
    rf"(?<!\S)(?:(?i:({_SETTINGS}))\s*:|([TOR])\s*:\s*([^\s:]+(?:\s*:\s*[^\s:]+){{0,9}}))"
)
_MARKS = [re.compile(rf"^[^\S\n]*{word}[^\S\n]*:", re.I | re.M) for word in ("states", "actions")]
_INLINE_MARKS = [re.compile(rf"(?<!\S){word}\s*:") for word in ("(?i:states)", "(?i:actions)", "T")]
_AXES = {
    "T": ("actions", "states", "states"),
    "O": ("actions", "states", "observations"),
    "R": ("actions", "states", "states", "observations"),
}


_ANY = -1
"""In the place of an index, it stands for all of them."""


class _Statement(NamedTuple):
    path: FilePath
    line: int
    keyword: str
    fields: list[str]
    words: list[str]

    def error(self, message: str) -> InputError:
        return error_at(self.path, self.line, message)


def is_cassandra_model(text: str) -> bool:
    """Return whether text is meant to be in this format."""
    head = text[: 1 << 22]
    if ":" not in head:
        return False
    # A title may count states and actions too, so within a line they need a T: to go with them.
    return any(all(mark.search(head) for mark in marks) for marks in (_MARKS, _INLINE_MARKS))


def cassandra_model(path: FilePath, text: str, decimal: str | None) -> MDP:
    """Return the MDP that this text describes, or the one that underlies its POMDP."""
    text = re.sub("#.*", "", text)
    reader = _CassandraReader(
        path, MAX_SPREAD + len(text), decimal or ("." if "," not in text else None)
    )
    for statement in _statements(path, text):
        reader.take(statement)
    return reader.model()


def _statements(path: FilePath, text: str) -> Iterator[_Statement]:
    head, line, seen = _HEAD.search(text), 1, 0
    if title := text[: head.start() if head else None].strip():
        notify(f"{path}: {quoted(title)} was taken for a title")
    while head:
        line, seen = line + text.count("\n", seen, head.start()), head.start()
        later = _HEAD.search(text, head.end())
        body = text[head.end() : later.start() if later else None]
        if ":" in body:
            before = body[: body.index(":")]
            fact = f"{quoted((before.split() or [''])[-1] + ':')} begins no known statement"
            raise error_at(path, line + before.count("\n"), f"{fact}; use T:, O:, R: or a setting")
        keyword = head[2] or " ".join(head[1].lower().split())
        fields = (head[3] or "").replace(":", " ").split()
        yield _Statement(path, line, keyword, fields, body.split())
        head = later


class _CassandraReader:
    def __init__(self, path: FilePath, budget: int, mark: str | None) -> None:
        self._path, self._budget, self._mark = path, budget, mark
        self._settings: dict[str, _Statement] = {}
        self._sizes: dict[str, int] = {"observations": 1}
        self._names: dict[str, dict[str, int]] = {}
        self._tables: dict[str, _WildcardTable] = {}

    def take(self, statement: _Statement) -> None:
        if statement.keyword in _AXES:
            self._enter(statement)
            return
        key = statement.keyword.split()[0]
        if self._settings.setdefault(key, statement) is not statement:
            raise statement.error(f"{key} is given a second time; keep one")
        if key in ("states", "actions", "observations"):
            self._declare(statement)

    def model(self) -> MDP:
        if "T" not in self._tables:
            raise InputError(f"{self._path} has no transitions; add lines that begin with T:")
        self._charge(self._settings["states"], self._tables["T"].candidates())
        places, probability = self._tables["T"].support()
        action, state, after = places.T
        S, A = self._sizes["states"], self._sizes["actions"]
        given = np.zeros((S, A), np.bool_)
        given[state, action] = True
        states, actions = (tuple(self._names.get(k, ())) or None for k in ("states", "actions"))
        if not given.all():
            s, a = divmod(int(given.argmin()), A)
            pair = f"state {states[s] if states else s}, action {actions[a] if actions else a}"
            raise InputError(f"{self._path}: {pair} has no transitions; add a line T: for them")
        reward, start = self._rewards(places), self._start()
        gamma, cost = self._gamma(), self._cost()
        try:
            mdp = MDP.from_outcomes(
                *(state, action, after, probability, 0.0 - reward if cost else reward),
                start=start,
                gamma=gamma,
                state_labels=states,
                action_labels=actions,
                name=Path(self._path).stem,
            )
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None
        if "observations" in self._settings:
            notify(f"{self._path} is a POMDP; this is its underlying MDP, whose state is seen")
        if cost:
            notify(f"{self._path} gives costs; the rewards, and so the values, are their negatives")
        if gamma is None:
            notify(f"{self._path} has no discount line, so it sets no γ")
        return mdp

    def _declare(self, statement: _Statement) -> None:
        axis = statement.keyword
        if self._tables:
            raise statement.error(f"{axis} comes after the entries; move it to the top")
        words = [word for word in (word.strip(",") for word in statement.words) if word]
        if len(words) == 1 and re.fullmatch(r"[0-9]{1,18}", words[0]):
            size = int(words[0])
        else:
            self._names[axis] = {word: i for i, word in enumerate(words)}
            if (size := len(self._names[axis])) < len(words):
                raise statement.error(f"two {axis} have one name; give each its own")
        if not size:
            raise statement.error(f"there are no {axis}; give their number or their names")
        self._sizes[axis] = size
        S, A, seen = (self._sizes.get(k, 1) for k in ("states", "actions", "observations"))
        if max(S * A, seen) > self._budget or A * S * S * seen >= 2**62:
            raise statement.error(f"{size:,} {axis} are too many for this file; use fewer")

    def _enter(self, statement: _Statement) -> None:
        letter, fields = statement.keyword, statement.fields
        if not {"states", "actions"} <= self._sizes.keys():
            raise statement.error(f"{letter}: comes before states: or actions:; move it down")
        axes = _AXES[letter]
        if letter not in self._tables:
            self._tables[letter] = _WildcardTable(tuple(self._sizes[axis] for axis in axes))
        table = self._tables[letter]
        if len(fields) > len(axes):
            raise statement.error(f"there are {len(fields)} fields; give at most {len(axes)}")
        head = [self._index(statement, *pair) for pair in zip(axes, fields, strict=False)]
        rest = table.shape[len(head) :]
        word = statement.words[0].lower() if len(statement.words) == 1 and letter != "R" else ""
        if word == "uniform" and rest:
            table.put(head + [_ANY] * len(rest), 1 / rest[-1])
        elif word == "identity" and len(rest) == 2 and rest[0] == rest[1]:
            self._charge(statement, rest[0])
            table.put_block(head, [np.arange(rest[0])] * 2, 1.0)
        elif word == "reset" and letter == "T" and len(rest) == 1:
            self._charge(statement, rest[0])
            start = self._start()
            table.put_block(head, np.nonzero(start), start[start != 0])
        elif math.prod(rest) == 1:
            table.put(head + [_ANY] * len(rest), self._numbers(statement, 1)[0])
        else:
            block = self._numbers(statement, math.prod(rest)).reshape(rest)
            table.put_block(head, np.nonzero(block), block[block != 0])

    def _index(self, statement: _Statement, axis: str, word: str) -> int:
        if (found := self._names.get(axis, {}).get(word)) is not None:
            return found
        if word == "*":
            return _ANY
        if word.isdecimal() and len(word) < 19 and int(word) < self._sizes[axis]:
            return int(word)
        fix = f"give a declared name, *, or a number from 0 to {self._sizes[axis] - 1}"
        raise statement.error(f"{quoted(word)} is none of the {axis}; {fix}")

    def _words(self, statement: _Statement, count: int) -> list[str]:
        words = [word for word in (word.strip(",;") for word in statement.words) if word]
        if len(words) != count:
            fact = f"{statement.keyword}: is followed by {len(words):,} value(s)"
            raise statement.error(f"{fact}; give {count:,}")
        return words

    def _numbers(self, statement: _Statement, count: int) -> np.ndarray:
        words = self._words(statement, count)
        mark = self._mark or ("," if any("," in word for word in words) else ".")
        return floats_of(self._path, statement.line, words, mark)

    def _rewards(self, places: np.ndarray) -> np.ndarray:
        """Return each outcome's reward, as a mean over the observations where those matter."""
        if (R := self._tables.get("R")) is None:
            notify(f"{self._path} has no lines R:, so every reward is 0")
            return np.zeros(len(places))
        points = np.column_stack([places, np.zeros(len(places), np.int64)])
        if not R.depends_on(3) or R.shape[3] == 1:
            return R.at(points)
        self._charge(self._settings["observations"], (len(places) + 2000) * R.shape[3] // 20)
        total, mean = np.zeros((2, len(places)))
        for observation in range(R.shape[3]) if "O" in self._tables else ():
            points[:, 3] = observation
            chance = self._tables["O"].at(points[:, [0, 2, 3]])
            total, mean = total + np.abs(chance), mean + chance * R.at(points)
        if (wrong := np.abs(total - 1) > TYPED).any():
            a, _, s = places[wrong.argmax()]
            raise InputError(
                f"{self._path}: the rewards depend on the observations, whose probabilities for "
                f"action {a} and state {s} sum to {total[wrong][0]:.6g}; make them sum to 1"
            )
        return mean / total

    def _start(self) -> np.ndarray:
        S, statement = self._sizes["states"], self._settings.get("start")
        if statement is None or [word.lower() for word in statement.words] == ["uniform"]:
            return np.full(S, 1 / S)
        named = any(word in self._names.get("states", ()) for word in statement.words)
        if statement.keyword == "start" and not named and (len(statement.words) != 1 or S == 1):
            return np.ones(1) if statement.words == ["0"] else self._numbers(statement, S)
        listed = [self._index(statement, "states", word) for word in statement.words]
        chosen = np.isin(np.arange(S), listed) | (_ANY in listed)
        chosen ^= "exclude" in statement.keyword
        if not chosen.any():
            raise statement.error("no state is left to start in; allow at least one")
        return chosen / chosen.sum()

    def _gamma(self) -> float | None:
        if (statement := self._settings.get("discount")) is None:
            return None
        return discount_of(self._path, statement.line, self._words(statement, 1)[0])

    def _cost(self) -> bool:
        statement = self._settings.get("values")
        word = " ".join(statement.words).lower().removesuffix("s") if statement else "reward"
        if statement and word not in ("reward", "cost"):
            raise statement.error(f"values is {quoted(word)}; give reward or cost")
        return word == "cost"

    def _charge(self, statement: _Statement, entries: int) -> None:
        self._budget -= entries
        if self._budget < 0:
            fact = f"the wildcards and keywords stand for over {MAX_SPREAD:,} entries"
            raise statement.error(f"{fact}; use a smaller model")


class _WildcardTable:
    """An array written with wildcards, in which later entries override earlier ones.

    Memory grows with the entries, not with the shape. Write them all before reading any.

    >>> table = _WildcardTable((2, 2))
    >>> table.put([_ANY, _ANY], 1.0), table.put([0, _ANY], 0.0)
    (None, None)
    >>> table.at(np.array([[0, 1], [1, 1]])).tolist()
    [0.0, 1.0]
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._places, self._values = array("i"), array("d")

    def put(self, place: Sequence[int], value: float) -> None:
        """Write one entry."""
        self._places.extend(place)
        self._values.append(value)

    def put_block(self, head: Sequence[int], tails: Sequence[np.ndarray], values: object) -> None:
        """Write zeros in all that begins with ``head``, and then these values at ``tails``."""
        self.put([*head, *[_ANY] * len(tails)], 0.0)
        places = np.column_stack(np.broadcast_arrays(*head, *tails)).astype(np.intc)
        self._places.frombytes(places.tobytes())
        self._values.frombytes(np.full(len(places), values, np.float64).tobytes())

    def depends_on(self, axis: int) -> bool:
        """Return whether any entry names an index on this axis."""
        return any(named[axis] for named, _, _ in self._groups)

    def candidates(self) -> int:
        """Return the most places that `support` has to look at."""
        return sum(
            int(np.count_nonzero(np.asarray(self._values)[rows])) * math.prod(self._sizes(~named))
            for named, _, rows in self._groups
        )

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the places that are not 0, in order and one to a row, and their values."""
        found = [np.zeros(0, np.int64)]
        for named, keys, rows in self._groups:
            if len(keys := keys[np.asarray(self._values)[rows] != 0]):
                for axis in np.flatnonzero(~named):
                    keys = np.add.outer(keys, np.arange(self.shape[axis]) * self._strides[axis])
                found.append(keys.ravel())
        places = np.column_stack(np.unravel_index(np.unique(np.concatenate(found)), self.shape))
        values = self.at(places)
        return places[values != 0], values[values != 0]

    def at(self, places: np.ndarray) -> np.ndarray:
        """Return the value at each row of places."""
        last = np.full(len(places), -1)
        for named, keys, rows in self._groups:
            wanted = places @ (self._strides * named)
            nearest = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            last = np.maximum(last, np.where(keys[nearest] == wanted, rows[nearest], -1))
        return np.append(self._values, 0.0)[last]

    def _sizes(self, axes: np.ndarray) -> list[int]:
        return [size for size, kept in zip(self.shape, axes, strict=True) if kept]

    @cached_property
    def _strides(self) -> np.ndarray:
        return np.array([math.prod(self.shape[i + 1 :]) for i in range(len(self.shape))])

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each pattern of wildcards: the axes named, sorted keys, and their last entries."""
        places = np.asarray(self._places).reshape(-1, len(self.shape))
        patterns = (places != _ANY) @ (1 << np.arange(len(self.shape)))
        groups = []
        for pattern in np.unique(patterns):
            rows = np.flatnonzero(patterns == pattern)[::-1]
            named = places[rows[0]] != _ANY
            keys, first = np.unique(places[rows] @ (self._strides * named), return_index=True)
            groups.append((named, keys, rows[first]))
        return groups
