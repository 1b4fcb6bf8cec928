"""Numbering observations and actions as rows 0 … n − 1, from a space or as they come."""

import math
import operator
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TypeAlias, TypedDict, cast, overload

import numpy as np
from gymnasium import spaces

from sarl.mdp.labels import Label, as_label, untagged
from sarl.support import checks
from sarl.support.errors import InputError


class NumberingFields(TypedDict):
    """A Numbering as JSON data."""

    kind: str
    n: int
    start: int
    parts: list["NumberingFields"]
    keys: list[str]
    shape: list[int]
    dtype: str


class _Rows(Sequence[Hashable]):
    """The labels of some rows, each made when it is asked for."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def _label_at(self, row: int) -> Hashable: ...

    @overload
    def __getitem__(self, row: int) -> Hashable: ...

    @overload
    def __getitem__(self, row: slice) -> list[Hashable]: ...

    def __getitem__(self, row: int | slice) -> Hashable | list[Hashable]:
        rows = range(self.size)[row]
        return list(map(self._label_at, rows)) if isinstance(rows, range) else self._label_at(rows)

    def __len__(self) -> int:
        return self.size


@dataclass(frozen=True)
class Numbering(_Rows):
    """A space as a sequence: ``row(member)`` numbers a member, and ``[row]`` is its label.

    Arithmetic is on Python integers, which no dtype of the space can overflow.

    >>> hands = numbering(spaces.Tuple([spaces.Discrete(3, start=-1), spaces.Discrete(2)]))
    >>> hands.size, hands.row((1, 0)), hands[4]
    (6, 4, (1, 0))
    """

    kind: str
    """"discrete", or "tuple", "dict" or "array" of ``parts``."""
    n: int = 0
    start: int = 0
    parts: tuple["Numbering", ...] = ()
    keys: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    dtype: str = "int64"

    @cached_property
    def size(self) -> int:
        """The number of members, which may be far more than a table could hold."""
        return self.n if self.kind == "discrete" else math.prod(part.size for part in self.parts)

    @property
    def plain(self) -> bool:
        """Whether each member is its own row."""
        return self.kind == "discrete" and self.start == 0

    def row(self, member: object) -> int:
        """Return the member's row, or raise ValueError if it is not in the space."""
        try:
            if self.kind == "discrete":
                if isinstance(member, float | np.floating | np.bool_) and member == int(member):
                    member = int(member)
                row = operator.index(member) - self.start  # type: ignore[arg-type]
                if not 0 <= row < self.n:
                    raise ValueError(member)
                return row
            items = cast(Iterable[object], member)
            if self.kind == "dict":
                items = [dict(cast(Mapping[str, object], member))[key] for key in self.keys]
            elif self.kind == "array":
                items = np.asarray(member).reshape(self.shape).ravel().tolist()
            row = 0
            for part, item in zip(self.parts, items, strict=True):
                row = row * part.size + part.row(item)
            return row
        except (TypeError, LookupError, OverflowError):
            raise ValueError(member) from None

    exact_row = row

    def member(self, row: int) -> object:
        """Return the member of this row, of the type that the space holds."""
        if self.kind == "discrete":
            return row + self.start
        items = [part.member(digit) for part, digit in self._split(row)]
        if self.kind == "array":
            return np.array(items, self.dtype).reshape(self.shape)
        return dict(zip(self.keys, items, strict=True)) if self.kind == "dict" else tuple(items)

    def _label_at(self, row: int) -> Hashable:
        if self.kind == "discrete":
            return row + self.start
        labels = [part[digit] for part, digit in self._split(row)]
        return tuple(zip(self.keys, labels, strict=True) if self.kind == "dict" else labels)

    def _split(self, row: int) -> list[tuple["Numbering", int]]:
        rows = []
        for part in reversed(self.parts):
            row, digit = divmod(row, part.size)
            rows.append((part, digit))
        return rows[::-1]

    def as_fields(self) -> NumberingFields:
        """Return it as JSON data."""
        return cast(NumberingFields, asdict(self))

    @classmethod
    def from_fields(cls, fields: NumberingFields) -> "Numbering":
        """Undo `as_fields`."""
        return cls(
            checks.one_of("kind", fields["kind"], ("discrete", "tuple", "dict", "array")),
            checks.whole("n", fields["n"], 0),
            int(fields["start"]),
            tuple(map(cls.from_fields, fields["parts"])),
            tuple(fields["keys"]),
            tuple(map(int, fields["shape"])),
            np.dtype(fields["dtype"]).name,
        )


def numbering(space: spaces.Space[object], role: str = "observation") -> Numbering:
    """Return the Numbering of a space, or say why it cannot have a table."""
    if isinstance(space, spaces.Discrete):
        return Numbering("discrete", int(space.n), int(space.start))
    if isinstance(space, spaces.Tuple):
        return Numbering("tuple", parts=tuple(numbering(part, role) for part in space.spaces))
    if isinstance(space, spaces.Dict):
        parts = tuple(numbering(part, role) for part in space.spaces.values())
        return Numbering("dict", parts=parts, keys=tuple(space.spaces))
    if isinstance(space, spaces.MultiDiscrete):
        return _array(space, space.start, space.start.astype(object) + space.nvec - 1)
    if isinstance(space, spaces.MultiBinary):
        return _array(space, np.zeros(space.shape, int), np.ones(space.shape, int))
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype or float, np.integer):
        return _array(space, space.low, space.high)
    fix = "use an environment with discrete ones"
    if role == "observation" and isinstance(space, spaces.Box):
        fix = "bin them with sarl.Binned(env, bins=8), or --bins 8 on the command line"
    if role == "action" and isinstance(space, spaces.Box):
        fix = "list those to use with actions=, or let sarl.train cut them into levels"
    name = f"{type(space).__name__}{space.shape or ''}"
    raise InputError(f"the {role}s, {name}, are not discrete, so they fit no table; {fix}")


def _array(space: spaces.Space[np.ndarray], low: np.ndarray, high: np.ndarray) -> Numbering:
    if low.size > 64:
        raise InputError(
            f"a space of shape {space.shape} has far more members than a table has cells; "
            "wrap the environment to keep only a few features"
        )
    ends = zip(low.ravel().tolist(), high.ravel().tolist(), strict=True)
    parts = tuple(Numbering("discrete", int(last - first + 1), int(first)) for first, last in ends)
    return Numbering("array", parts=parts, shape=tuple(low.shape), dtype=np.dtype(space.dtype).name)


class Listing(_Rows):
    """As `Numbering`, for members that are listed one by one, after those of a space if given.

    Unless ``tagged``, members that differ only in their class or shape share a row.

    >>> rows = Listing()
    >>> rows.add("start"), rows.add([0, 1]), rows.add("start"), rows.row((0, 1)), list(rows)
    (0, 1, 0, 1, ['start', (0, 1)])
    """

    def __init__(
        self, members: Iterable[object] = (), space: Numbering | None = None, tagged: bool = True
    ) -> None:
        self.space, self.tagged = space, tagged
        self._first = space.size if space else 0
        self._members = list(members)
        self.labels: list[Label] = list(map(self._label, self._members))
        """Of the rows after the space's."""
        self._rows: dict[Label, int] = {}
        self._by_parts: dict[Hashable, int | None] = {}
        for row, label in enumerate(self.labels, self._first):
            self._index(label, row)
        if len(self._rows) < len(self.labels):
            raise ValueError("a member is listed twice")

    @property
    def size(self) -> int:
        return self._first + len(self.labels)

    @property
    def plain(self) -> bool:
        """Whether each member is its own row."""
        return self.space is not None and self.space.plain and not self.labels

    def row(self, member: object) -> int:
        """Return the member's row, or raise ValueError if it has none.

        A flat tuple also finds the matrix or the object with those parts, if only one has them.
        """
        try:
            return self.exact_row(member)
        except ValueError:
            if (row := self._by_parts.get(as_label(member))) is None:
                raise
        return row

    def exact_row(self, member: object) -> int:
        """As `row`, for an observation that may be new."""
        if self.space is not None:
            try:
                return self.space.row(member)
            except ValueError:
                pass
        if (row := self._rows.get(self._label(member))) is None:
            raise ValueError(member)
        return row

    def add(self, member: object) -> int:
        """Return the member's row, which is a new one if it had none."""
        try:
            return self.exact_row(member)
        except ValueError:
            label = self._label(member)
        self._index(label, self.size)
        self._members.append(label)
        self.labels.append(label)
        return self.size - 1

    def member(self, row: int) -> object:
        """Return the member of this row, as it was given to the constructor; else its label."""
        if row < self._first and self.space is not None:
            return self.space.member(row)
        return self._members[row - self._first]

    def _index(self, label: Label, row: int) -> None:
        self._rows[label] = row
        if (parts := untagged(label)) != label:
            self._by_parts[parts] = None if parts in self._by_parts else row

    def _label(self, member: object) -> Label:
        return as_label(member) if self.tagged else cast(Label, untagged(as_label(member)))

    def copy(self) -> "Listing":
        """Return one that can grow apart from this one."""
        copied = Listing(space=self.space, tagged=self.tagged)
        vars(copied).update(
            {name: vars(self)[name].copy() for name in ("_members", "labels", "_rows", "_by_parts")}
        )
        return copied

    def _label_at(self, row: int) -> Hashable:
        if self.space is not None and row < self._first:
            return self.space[row]
        return self.labels[row - self._first]

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Sequence) and len(other) == self.size):
            return False
        if self.tagged and getattr(other, "tagged", True):
            return list(other) == list(self)
        return list(map(untagged, other)) == list(map(untagged, self))

    def __repr__(self) -> str:
        return repr(list(self)) if self.size <= 64 else f"<{self.size:,} labels: {self[0]!r}, …>"


Numbered: TypeAlias = Numbering | Listing


def space_of(numbered: Numbered) -> Numbering | None:
    """Return the space whose members come first, if there is one."""
    return numbered.space if isinstance(numbered, Listing) else numbered
