"""The exact model of an environment, from its own code."""

from collections.abc import Iterable
from functools import partial

from sarl.gym.deriving.child import in_child
from sarl.gym.deriving.job import Report, examine, name_of
from sarl.gym.deriving.refusal import LIVE, CannotDerive, Refuse
from sarl.gym.deriving.trial import objection
from sarl.mdp.labels import Label
from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.errors import notify
from sarl.support.watching import progress_bar

__all__ = ["CannotDerive", "derive"]


def derive(
    thing: object, *, max_states: int = 200_000, seconds: float = 600, progress: bool = False
) -> MDP:
    """Return the environment's exact model, by running its code along every branch of its draws.

    The code runs in another process, so your object and your generators stay as they are. The
    model is held against real steps before it is returned. Its ``state_labels`` are the
    observations that occur.

    Args:
        thing: An id, a Gymnasium environment, or anything that `sarl.adapt` takes.
        max_states: Give up beyond this many states.
        seconds: Give up after this long.
        progress: Show the count of states so far.

    Raises:
        CannotDerive: The observation is not the whole state, a draw cannot be branched, or a
            budget ran out. The message has the cause and the fix.

    >>> import sarl
    >>> lake = sarl.derive("FrozenLake-v1")
    >>> lake.n_states, lake.time_limit, lake.expected_reward[14].round(3).tolist()
    (16, 100, [0.0, 0.333, 0.333, 0.333])
    """
    job = partial(examine, thing, checks.whole("max_states", max_states))
    seconds = checks.positive("seconds", seconds)
    try:
        with progress_bar(progress, f"deriving {name_of(thing)}", None, "states") as show:
            report = in_child(job, seconds, show)
        rows = _numbered(report)
        model = _model(report, rows)
        if said := objection(model, report.found, rows, report.episodes):
            raise Refuse(
                f"real steps disagree with what its code showed: {said}. It may depend on a file, "
                f"the clock or compiled code; remove that, or {LIVE}"
            )
    except Refuse as refusal:
        error = CannotDerive(f"cannot derive {name_of(thing)}: {refusal}")
        for note in getattr(refusal, "__notes__", ()):
            error.add_note(note)
        raise error from None
    for notice in (*report.notices, *(f"in {report.name}, {n}" for n in report.found.notices)):
        notify(notice)
    return model


def _numbered(report: Report) -> dict[Label, int]:
    rows = report.found.rows
    reached = (seen.label for row in rows.values() for law in row.values() for seen in law)
    return {label: i for i, label in enumerate(_in_order({*rows, *reached}))}


def _in_order(labels: Iterable[Label]) -> list[Label]:
    try:
        return sorted(labels)  # type: ignore[type-var]
    except TypeError:
        return sorted(labels, key=repr)


def _model(report: Report, rows: dict[Label, int]) -> MDP:
    found, actions = report.found, report.actions
    outcomes = [
        (rows[label], action, rows[seen.label], p, seen.reward, seen.terminated, seen.sd)
        for label, row in found.rows.items()
        for action, law in row.items()
        for seen, p in law.items()
    ]
    *columns, sd = zip(*outcomes, strict=True)
    return MDP.from_outcomes(
        *columns,
        n_states=len(rows),
        n_actions=len(actions),
        start=[found.start.get(label, 0.0) for label in rows],
        reward_sd=sd,
        time_limit=found.time_limit,
        state_labels=tuple(rows),
        action_labels=None if actions == tuple(range(len(actions))) else actions,
        name=report.name,
    )
