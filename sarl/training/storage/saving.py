"""A Run as JSON and arrays, and back. Loading imports and runs nothing that the file names."""

import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import cast

import numpy as np

from sarl.core.update import LEDGER
from sarl.mdp.counts import SEEN, Counts
from sarl.mdp.model import hidden_states
from sarl.support import checks
from sarl.support.atomic import move_aside, path_of
from sarl.support.errors import InputError, notify
from sarl.training.data import RunData, Streams
from sarl.training.history import CELL_ROW, CHECKPOINT, History
from sarl.training.options import Options
from sarl.training.step import EPISODE
from sarl.training.storage import archive, migrations, problems
from sarl.training.storage.header import Header, LogHeader
from sarl.training.storage.stand_ins import declared, restore_learner

FILE_NAME = "run.sarl"
"""The saved run within an output folder."""


def save(run: RunData, path: str | os.PathLike[str]) -> None:
    """Write the run."""
    problem, log = run.problem, run.log
    arrays = {f"state/{name}": array for name, array in run.arrays.items()}
    arrays |= {
        "history": run.checkpoints,
        "cell_history": run.cell_rows,
        "reachable": run.reachable,
    }
    arrays |= {f"counts/{counts.step}": counts.rows for counts in log.counts}
    for i, by_step in enumerate(log.metrics.values()):
        arrays[f"metric/{i}"] = np.array(list(by_step.items()), np.float64).reshape(-1, 2)
    if run.exact is not None:
        arrays["exact"] = run.exact
    arrays |= {
        f"source/{name}": array
        for name, array in problems.arrays_of(problem, run.true_model).items()
    }
    header = {
        "versions": run.versions,
        "learner": run.learner.describe(),
        "theory": declared(run.learner),
        "options": asdict(run.options),
        "problem": problems.describe(problem, run.true_model),
        "streams": run.streams,
        "log": {
            "checkpoint_stride": log.checkpoint_stride,
            "state_stride": log.state_stride,
            "cell_rows": [[number, len(rows)] for number, rows in log.cell_rows.items()],
            "last_is_extra": run.last_is_extra,
            "metrics": list(log.metrics),
            "at_switches": log.at_switches,
        },
        "withdrawn": run.withdrawn,
        "reason": run.reason,
        "stop_reason": run.stop_reason,
        "notices": run.notices,
        "overruled": run.overruled,
        "code": run.code,
    }
    archive.write(path, header, arrays)


def make_way(run: RunData, path: str | os.PathLike[str]) -> None:
    """See that saving the run at this path loses nothing.

    Another run that is there, or a damaged one, moves to a free name beside it. Any other file is
    refused.
    """
    try:
        earlier = _run_at(path)
    except InputError:
        check_replaceable(path)
    else:
        if earlier is None or _leads_to(earlier, run):
            return
    notify(f"{path} held another run, which is now {move_aside(path_of(path)).name}")


def check_replaceable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that has a file which is no saved run, by its name or by its contents."""
    try:
        if Path(path).suffix != ".sarl":
            _run_at(path)
    except InputError:
        raise InputError(
            f"{path} exists, and is no saved run; choose another place, or pass overwrite=True"
        ) from None


def _run_at(path: str | os.PathLike[str]) -> RunData | None:
    is_file = isinstance(path, str | os.PathLike) and os.path.isfile(path_of(path))
    return read(path) if is_file and os.path.getsize(path_of(path)) else None


def _leads_to(earlier: RunData, run: RunData) -> bool:
    """Return whether the run is the earlier one, or has gone on from it."""
    if not earlier.steps:
        return True
    one, other = (
        (data.name, data.options.seed, data.learner.describe(), data.code)
        for data in (earlier, run)
    )
    if one[:3] != other[:3] or (earlier.code and one != other) or earlier.steps > run.steps:
        return False
    if earlier.steps == run.steps:
        return np.array_equal(earlier.answer, run.answer, equal_nan=True)
    # The last checkpoint may be there only because the earlier run stopped.
    rows, columns = earlier.checkpoints[:-1], ["step", "episode", "finished_reward"]
    return rows[columns].tolist() == run.checkpoints[: len(rows)][columns].tolist()


def read(path: str | os.PathLike[str]) -> RunData:
    """Read a saved run, or the one in an output folder."""
    if isinstance(path, str | os.PathLike):
        path = path_of(path)
        path = path / FILE_NAME if os.path.isdir(path) else path
    header, arrays = archive.read(path)
    try:
        migrations.upgrade(header, arrays)
        return migrations.completed(_run(cast(Header, header), arrays))
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise archive.damaged(path, error) from None


def _run(header: Header, arrays: dict[str, np.ndarray]) -> RunData:
    problem, model = problems.restore(header["problem"], _under("source/", arrays))
    learner = restore_learner(header["learner"], header["theory"])
    options = Options(**{field.name: header["options"][field.name] for field in fields(Options)})  # type: ignore[arg-type]
    state, (S, A) = _under("state/", arrays), problem.shape
    table = (S, 1 if learner.predicts else A)
    if learner.has_features:
        table = state["agent.table.values"].shape
        if table[1:] not in ((1,), (A,)) or (S and "agent.features.counts" not in state):
            raise ValueError("the weights do not fit the problem")
    _expect(arrays["reachable"], np.bool_, table)
    _expect(arrays.get("exact", state["agent.table.values"]), np.float64, table)
    _expect(state["agent.table.values"], np.float64, table)
    _expect(state["agent.average"], np.float64, table if learner.average else (0, 0))
    _expect(state["agent.table.ledger"], LEDGER, table)
    _expect(state["agent.available"], np.bool_, (S, A))
    _expect(state["episodes.sizes"], np.int64, (2,))
    state["episodes.rows"] = _rows(state["episodes.rows"], EPISODE)
    if options.info:
        _expect(
            state["episodes.info"], np.float64, (len(state["episodes.rows"]), len(options.info))
        )
    state["tally.seen"] = _rows(state["tally.seen"], SEEN)
    given = header["streams"]
    streams = Streams(agent=given["agent"], world=given["world"], own=given["own"])
    for stream in (streams["agent"], streams["world"] or streams["agent"]):
        np.random.PCG64(0).state = stream  # type: ignore[assignment]
    log = _log(header["log"], arrays, options, table[0] * table[1])
    withdrawn = checks.flag("withdrawn", header["withdrawn"])
    model = None if withdrawn or model is None else model.at(int(log.rows[-1][0]))
    return RunData(
        learner=learner,
        model=None if model and hidden_states(model) else model,
        true_model=model,
        withdrawn=withdrawn,
        reason=header["reason"],
        stop_reason=str(header["stop_reason"]),
        notices=tuple(map(str, header["notices"])),
        problem=problem,
        options=options,
        arrays=state,
        streams=streams,
        log=log,
        last_is_extra=bool(header["log"]["last_is_extra"]),
        exact=arrays.get("exact"),
        reachable=arrays["reachable"],
        versions={str(name): str(version) for name, version in header["versions"].items()},
        format_version=header["format_version"],
        overruled=bool(header["overruled"]),
        code=header.get("code"),
    )


def _log(
    described: LogHeader, arrays: dict[str, np.ndarray], options: Options, cells: int
) -> History:
    history, rows = _rows(arrays["history"], CHECKPOINT), _rows(arrays["cell_history"], CELL_ROW)
    numbers, sizes = np.array(described["cell_rows"], np.int64).T.tolist()
    if (
        not len(history)
        or sum(sizes) != len(rows)
        or not np.all((rows["cell"] >= 0) & (rows["cell"] < cells))
    ):
        raise ValueError("the log does not fit the table")
    counts = [
        Counts(int(step), _rows(rows, SEEN)) for step, rows in _under("counts/", arrays).items()
    ]
    return History(
        options.max_rows,
        history.tolist(),
        dict(zip(numbers, np.split(rows, np.cumsum(sizes)[:-1]), strict=True)),
        checks.whole("checkpoint_stride", described["checkpoint_stride"]),
        checks.whole("state_stride", described["state_stride"]),
        counts,
        {str(name): _metric(arrays[f"metric/{i}"]) for i, name in enumerate(described["metrics"])},
        [checks.whole("at_switches", count, 0) for count in described["at_switches"]],
    )


def _metric(pairs: np.ndarray) -> dict[int, float]:
    return {int(step): float(value) for step, value in pairs.tolist()}


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _expect(
    array: np.ndarray, dtype: np.dtype[np.void] | type[np.generic], shape: tuple[int, ...]
) -> None:
    if array.dtype != dtype or array.shape != shape:
        raise ValueError(f"an array has {array.dtype} {array.shape}, not {np.dtype(dtype)} {shape}")


def _rows(array: np.ndarray, dtype: np.dtype[np.void]) -> np.ndarray:
    _expect(array, dtype, (len(array),))
    return array.view(dtype)
