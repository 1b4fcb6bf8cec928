"""Tables and policies, in the forms that students keep them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

_ROWS: dict[str, Callable[[Sequence[Hashable], np.ndarray], object]] = {
    "dicts": lambda actions, row: dict(zip(actions, row.tolist(), strict=True)),
    "array rows": lambda actions, row: row.copy(),
    "list rows": lambda actions, row: row.tolist(),
}
FORMS = ("array", "lists", *_ROWS, "pairs")


class Axes(NamedTuple):
    """What the work calls the rows and the columns that matter. V has no actions."""

    states: Sequence[Hashable]
    actions: Sequence[Hashable] | None = None
    whole: bool = False
    """Whether an array or a list has no other rows."""

    def build(self, values: np.ndarray, form: str) -> object:
        """Return (S, A) values as a new table of this form."""
        if form in ("array", "lists"):
            shown = values[:, 0] if self.actions is None else values
            return shown.copy() if form == "array" else shown.tolist()
        if self.actions is None:
            return dict(zip(self.states, values[:, 0].tolist(), strict=True))
        rows = zip(self.states, values, strict=True)
        if form == "pairs":
            return {(s, a): float(row[j]) for s, row in rows for j, a in enumerate(self.actions)}
        return {s: _ROWS[form](self.actions, row) for s, row in rows}

    def read(self, table: object) -> np.ndarray | None:
        """Return (S, A) values, NaN where a dict has none, or None if this is no such table."""
        if hasattr(type(table), "iloc"):  # pandas
            table = table.T.to_dict()  # type: ignore[attr-defined]
        if not isinstance(table, np.ndarray | list | tuple | Mapping):
            return None
        try:
            if isinstance(table, Mapping):
                rows = self._rows_of_dict(table)
            elif self.whole and len(table) != len(self.states):
                return None
            else:
                rows = [self._row(table[s]) for s in self.states]  # type: ignore[call-overload, index]
            values = np.array(rows, np.float64)
        except (TypeError, ValueError, LookupError, OverflowError):
            return None
        return values if values.shape == (len(self.states), len(self.actions or "V")) else None

    def _rows_of_dict(self, table: Mapping[object, object]) -> list[object]:
        # Asking with `in` keeps a defaultdict from growing. JSON's keys are text.
        keys = [s if s in table else str(s) for s in self.states]
        actions = self.actions or ()
        if any((s, a) in table for s in self.states for a in actions):
            if any(key in table for key in keys):
                raise TypeError("both kinds of key")
            return [[table.get((s, a), np.nan) for a in actions] for s in self.states]
        if table and not any(key in table for key in keys):
            raise KeyError("some other dict")
        absent = [np.nan] * len(actions or "V")
        return [self._row(table[key]) if key in table else absent for key in keys]

    def _row(self, row: object) -> object:
        if self.actions is None:
            return [row]
        if isinstance(row, Mapping):
            return [row.get(a, row.get(str(a), np.nan)) for a in self.actions]
        return row


def is_table(value: object) -> bool:
    """Return whether this is of a type in which tables are kept."""
    return isinstance(value, np.ndarray | list | dict) or hasattr(type(value), "iloc")


def parts_of(returned: object) -> list[object]:
    """Return a result, and whatever it holds if it is a tuple, a dict of results or an object."""
    if isinstance(returned, tuple) or (isinstance(returned, list) and len(returned) < 5):
        return [*returned, returned]
    named = returned if isinstance(returned, dict) else getattr(returned, "__dict__", {})
    return [*(value for name, value in named.items() if isinstance(name, str)), returned]


class PolicyArray(np.ndarray):
    """A policy as an array, which may also be called with a state."""

    def __call__(self, *state_and_action: int) -> object:
        return np.asarray(self)[state_and_action]

    def __getitem__(self, where: object) -> object:  # type: ignore[override]
        return np.asarray(self)[where]  # type: ignore[call-overload]


class PolicyDict(dict[Hashable, object]):
    """A policy as a dict, which may also be called with a state."""

    def __call__(self, state: Hashable) -> object:
        return self[state]


class PolicyForm(NamedTuple):
    """What to hand over, and its (S, A) probabilities."""

    handed: object
    matrix: np.ndarray


def policy_forms(axes: Axes, offered: np.ndarray) -> list[PolicyForm]:
    """Return a policy with uneven probabilities and one with fixed actions, in several forms."""
    states, actions = axes.states, axes.actions or ()
    weights = np.random.default_rng(0).integers(1, 9, offered.shape) * offered
    mixed = weights / weights.sum(axis=1, keepdims=True)
    choices = mixed.argmax(axis=1)
    fixed = np.eye(len(actions))[choices]
    rows = list(zip(states, mixed, choices.tolist(), strict=False))
    nested = {s: dict(zip(actions, row.tolist(), strict=True)) for s, row, _ in rows}
    return [
        PolicyForm(mixed.copy().view(PolicyArray), mixed),
        PolicyForm(choices.copy().view(PolicyArray), fixed),
        PolicyForm(PolicyDict(nested), mixed),
        PolicyForm(PolicyDict({s: row.copy() for s, row, _ in rows}), mixed),
        PolicyForm(PolicyDict({(s, a): p for s in nested for a, p in nested[s].items()}), mixed),
        PolicyForm(PolicyDict({s: actions[a] for s, _, a in rows}), fixed),
    ]
