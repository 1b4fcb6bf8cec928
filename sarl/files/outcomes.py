"""A model as a table, with a row for each outcome."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sarl.files.cells import lookalikes, spelled
from sarl.files.table import ParsedTable, TableSource
from sarl.files.text import FilePath, plain, write_csv
from sarl.mdp.build import uniform_over
from sarl.mdp.labels import for_files, unless_counting
from sarl.mdp.model import MDP
from sarl.mdp.validate import SumError
from sarl.support.errors import InputError, notify

if TYPE_CHECKING:
    import pandas as pd

_REQUIRED = ("state", "action", "next_state", "probability", "reward")
_EXTRAS = ("reward_sd", "start", "gamma", "time_limit", "state_index", "action_index")


def table_model(source: TableSource) -> MDP:
    """Return the model that a table holds."""
    flag = "terminated" if source.has("terminated") else "done"
    table = source.table(_REQUIRED, (flag, *_EXTRAS))
    table.fill_endings(terminated := table.flags(flag))
    probability, reward = table.numbers("probability"), table.numbers("reward")
    states, (state, next_state) = _labelled(table, "state", "next_state")
    actions, (action,) = _labelled(table, "action")
    has_rows = np.bincount(state, minlength=len(states)) > 0
    dead_end = ~has_rows[next_state] & ~terminated
    if terminated.any() and dead_end.any():
        fact = f"the next_state {states[next_state[dead_end.argmax()]]!r} has no rows"
        raise table.error(dead_end.argmax(), f"{fact}; mend its name, or mark this row {flag}")
    if "state_index" not in table:
        _refuse_misspelt(table, states, state, next_state)
    acts = ~terminated | (next_state != state) | (reward != 0)
    reward_sd = None
    if "reward_sd" in table:
        reward_sd = np.nan_to_num(table.numbers("reward_sd", blank=True))
        table.require("reward_sd", reward_sd, reward_sd >= 0, "give one of at least 0")
        acts |= reward_sd > 0
    mdp = model_of_rows(
        table,
        (state, action, next_state, probability, reward, terminated),
        n_states=len(states),
        n_actions=len(actions),
        reward_sd=reward_sd,
        start=_start(table, state, len(states), acts),
        gamma=_setting(table, "gamma"),
        time_limit=_setting(table, "time_limit"),
        state_labels=unless_counting(states),
        action_labels=unless_counting(actions),
    )
    table.name_unused()
    notify_rowless(table.path, np.unique(next_state[dead_end]), states)
    return mdp


def outcome_columns(frame: "pd.DataFrame") -> list[object]:
    """Return the columns of `MDP.from_outcomes`, from ``state`` to ``reward_sd``."""
    source = TableSource.of_frame(frame)
    flag = "terminated" if source.has("terminated") else "done"
    table = source.table(_REQUIRED, (flag, "reward_sd"))
    if "state" not in table:
        raise InputError("the state is spread over columns; read the frame with sarl.read_mdp")
    table.fill_endings(terminated := table.flags(flag))
    table.name_unused()
    return [
        *map(table.values, ("state", "action", "next_state")),
        table.numbers("probability"),
        table.numbers("reward", barring=True),
        terminated if flag in table else None,
        np.nan_to_num(table.numbers("reward_sd", blank=True)) if "reward_sd" in table else None,
    ]


def model_of_rows(
    table: ParsedTable, columns: tuple[np.ndarray, ...], n_actions: int, **details: object
) -> MDP:
    """Call ``MDP.from_outcomes`` with these, and give a fault in the probabilities its line."""
    state, action, _, probability = columns[:4]
    valid = (probability >= 0) & (probability <= 1 + 1e-6)
    table.require("probability", probability, valid, "give one from 0 to 1")
    details |= {"n_actions": n_actions, "name": Path(table.path).stem}
    try:
        return MDP.from_outcomes(*columns, **details)  # type: ignore[arg-type]
    except SumError as error:
        row = (state * np.int64(n_actions) + action == error.row).argmax()
        raise SumError(str(table.error(row, str(error)))) from None
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None


def notify_rowless(path: FilePath, states: np.ndarray, labels: Sequence[Hashable]) -> None:
    """Say which states were made terminal without the file's saying so, if there are any."""
    if len(states):
        shown = ", ".join(str(labels[s]) for s in states[:5]) + (", …" if len(states) > 5 else "")
        notify(
            f"{path} has {len(states):,} state(s) with no rows ({shown}); they were made "
            "terminal, with value 0"
        )


def write_csv_model(mdp: MDP, path: FilePath) -> None:
    """Write the six usual columns, and only those others that this model needs."""
    import pandas as pd

    if not (offered := mdp.available.any(axis=0)).all():
        raise InputError(f"no state offers action {offered.argmin()}, so no row of CSV can name it")
    state, action = np.divmod(mdp.outcome_cells, mdp.n_actions)
    states = _cells("state", mdp.state_labels, mdp.n_states)
    actions = _cells("action", mdp.action_labels, mdp.n_actions)
    columns = {
        "state": pd.Series(states[state], dtype=states.dtype),
        "action": pd.Series(actions[action], dtype=actions.dtype),
        "next_state": pd.Series(states[mdp.next_state], dtype=states.dtype),
        "probability": mdp.probability,
        "reward": mdp.reward,
        "terminated": mdp.terminated.astype(np.int8),
        "reward_sd": mdp.reward_sd,
        "start": None if starts_anywhere(mdp) else mdp.start[state],
        "gamma": mdp.gamma,
        "time_limit": mdp.time_limit,
        "state_index": None if _needs_no_index(mdp.state_labels, state) else state,
        "action_index": None if _needs_no_index(mdp.action_labels, action) else action,
    }
    write_csv(pd.DataFrame({name: x for name, x in columns.items() if x is not None}), path)


def starts_anywhere(mdp: MDP) -> bool:
    """Return whether the start is what a file that gives none gets."""
    return np.array_equal(mdp.start, uniform_over(~mdp.terminal))


def _refuse_misspelt(
    table: ParsedTable, labels: Sequence[Hashable], state: np.ndarray, next_state: np.ndarray
) -> None:
    """Refuse states such as low and Low, unless each is both left and entered."""
    pair = lookalikes(labels) if any(isinstance(label, str) for label in labels) else None
    if pair and not all(code in state and code in next_state for code in pair):
        one, other = (repr(labels[code]) for code in pair)
        fact = f"the state {other} looks like {one}"
        row = ((state == pair[1]) | (next_state == pair[1])).argmax()
        raise table.error(row, f"{fact}; spell them alike, or number all in a column state_index")


def _labelled(table: ParsedTable, *names: str) -> tuple[tuple[Hashable, ...], list[np.ndarray]]:
    """Return ``table.labels``, in the order of the index column if there is one."""
    labels, columns = table.labels(*names)
    if (index := f"{names[0]}_index") not in table:
        return labels, columns
    order = np.argsort(_shared(table, index, columns[0], len(labels)), kind="stable")
    place = np.argsort(order)
    return tuple(labels[i] for i in order), [place[column] for column in columns]


def _shared(table: ParsedTable, name: str, group: np.ndarray | None, size: int) -> np.ndarray:
    """Return the value that each group's rows agree on, or NaN where they all leave it empty."""
    values = table.numbers(name, blank=True)
    group = np.zeros(len(values), np.intp) if group is None else group
    given = np.flatnonzero(~np.isnan(values))[::-1]
    shared = np.full(size, np.nan)
    shared[group[given]] = values[given]
    agree = np.isnan(values) | (values == shared[group])
    earlier = shared[group[agree.argmin()]]
    table.require(name, values, agree, f"make it agree with the {earlier:.15g} given above")
    if name in ("start", "gamma"):
        table.require(name, values, ~((values < 0) | (values > 1)), "give one from 0 to 1")
    if name == "time_limit":
        table.require(
            name, values, ~((values < 1) | (values % 1 > 0)), "give a whole number from 1"
        )
    return shared


def _setting(table: ParsedTable, name: str) -> float | None:
    value = _shared(table, name, None, 1)[0] if name in table else np.nan
    return None if np.isnan(value) else float(value)


def _start(table: ParsedTable, state: np.ndarray, n_states: int, acts: np.ndarray) -> np.ndarray:
    if "start" in table:
        return np.nan_to_num(_shared(table, "start", state, n_states))
    return uniform_over(np.bincount(state[acts], minlength=n_states) > 0)


def _cells(kind: str, labels: Sequence[Hashable] | None, size: int) -> np.ndarray:
    return np.arange(size) if labels is None else np.array(spelled(kind, for_files(labels)), object)


def _needs_no_index(labels: Sequence[Hashable] | None, column: np.ndarray) -> bool:
    """Return whether a reader, which sorts numbers and takes words as met, needs no index."""
    if labels is None:
        return True
    values = [plain(label) for label in labels]
    if lookalikes(values):
        return False
    if len(numbers := [label for label in values if isinstance(label, int | float)]) == len(values):
        return numbers == sorted(numbers)
    return bool((np.diff(np.unique(column, return_index=True)[1]) > 0).all())
