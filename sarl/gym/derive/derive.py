"""The exact model of an environment, from its own code."""

import gc
import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, NoReturn, cast

import gymnasium
from gymnasium.envs.registration import EnvSpec

from sarl.gym import trust
from sarl.gym.adapt.actions import sorted_labels
from sarl.gym.adapt.adapt import adapt, environment_of
from sarl.gym.adapt.game_libraries import OpenSpielGame
from sarl.gym.adapt.games import AdaptedGame
from sarl.gym.adapt.seeding import Source
from sarl.gym.adapt.wrapper import Adapted
from sarl.gym.deadline import time_matters, with_time
from sarl.gym.derive.draws import shared_streams
from sarl.gym.derive.games import search_open_spiel, with_move_limit, with_players
from sarl.gym.derive.heap import Heap, HeapCopy, NodeKind, put
from sarl.gym.derive.runner import LabelledModel, Runner
from sarl.gym.derive.search import StateSearch
from sarl.gym.derive.state import Variables
from sarl.gym.derive.tape import LIVE, CannotDerive, Refuse, uncopiable
from sarl.gym.derive.verify import PlayedEpisode, contradiction, play
from sarl.gym.model_env import ModelEnv
from sarl.gym.simulators.simulator import Simulator, keep_in_python
from sarl.mdp.labels import Label, as_label
from sarl.mdp.model import MDP
from sarl.support import checks
from sarl.support.child import Child, Died, Limits, NotPicklable, Send, TimedOut
from sarl.support.errors import InputError, Notice, notify
from sarl.support.progress import progress_bar

__all__ = ["CannotDerive", "derive"]

_BEAT = 0.1  # seconds between signs of life
_STUCK = 60.0  # seconds without one, after which a call is taken to be endless
_POLL = 0.005


def derive(
    thing: object, *, max_states: int = 200_000, seconds: float = 600, progress: bool = False
) -> MDP:
    """Return the environment's exact model, by running its code along every branch of its draws.

    The code runs in another process, so your object and your generators stay as they are. The
    model is checked against real steps before it is returned. Its ``state_labels`` are the
    observations that occur. If the task has a deadline, and knowing the time is worth over 1% of
    the return, they are ``(observation, "steps taken", count)``.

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
    job = _DeriveJob(thing, checks.whole("max_states", max_states))
    seconds = checks.positive("seconds", seconds)
    try:
        with progress_bar(progress, f"deriving {_name_of(thing)}", None, "states") as show:
            report = _in_child(job, seconds, show)
        rows = _numbered(report)
        model = _model(report, rows)
        if said := contradiction(model, report.found, rows, report.episodes):
            raise Refuse(
                f"real steps disagree with what its code showed: {said}. It may depend on a file, "
                f"the clock or compiled code; remove that, or {LIVE}"
            )
        if report.names_seat is not None:
            model = with_players(model, report.names_seat)
            model = with_move_limit(model, max_states) if report.found.is_deadline else model
        elif report.found.is_deadline and time_matters(model):
            model = with_time(model, max_states) or _refuse_deadline(model, max_states)
    except Refuse as refusal:
        error = CannotDerive(f"cannot derive {_name_of(thing)}: {refusal}")
        for note in getattr(refusal, "__notes__", ()):
            error.add_note(note)
        raise error from None
    for notice in (*report.notices, *(f"in {report.name}, {n}" for n in report.found.notices)):
        notify(notice)
    return model


class _Derivation(NamedTuple):
    """What the child sends back."""

    name: str
    actions: tuple[Label, ...]
    found: LabelledModel
    episodes: list[PlayedEpisode]
    notices: list[str]
    names_seat: bool | None
    """That of the adapted game, or None if it is no game."""


class _DeriveJob:
    """What the child process runs."""

    def __init__(self, thing: object, max_states: int) -> None:
        self._thing, self._max_states = thing, max_states

    def __getstate__(self) -> dict[str, object]:
        """Include what a fresh interpreter's imports would not give it."""
        thing = self._thing
        specs = gymnasium.registry.items() if isinstance(thing, str) else ()
        registered = {name: spec for name, spec in specs if name.startswith(str(thing))}
        current = Heap({"env": thing, "makers": [s.entry_point for s in registered.values()]})
        return {**vars(self), "registered": registered, "current": current.lost_by_pickling()}

    def __setstate__(self, state: dict[str, object]) -> None:
        gymnasium.registry.update(cast(dict[str, EnvSpec], state.pop("registered")))
        for holder, name, value in cast(list[tuple[object, str, object]], state.pop("current")):
            put(holder, name, value)
        vars(self).update(state)

    def __call__(self, send: Send) -> _Derivation:
        gc.set_threshold(50_000)
        logging.disable()
        warnings.simplefilter("ignore")
        time.sleep = lambda _: None  # type: ignore[assignment, misc]
        try:
            return _examine(self._thing, self._max_states, _Heartbeat(send))
        except Refuse as refusal:
            raise Refuse(*refusal.args) from None  # a subclass may hold what cannot be pickled
        except InputError:
            raise
        except BaseException as error:
            cause = f"{type(error).__name__}: {error}"
            raise Refuse(f"following its code failed with {cause}; {LIVE}") from error


class _Heartbeat:
    """Sends the parent the count of states, which also shows that no call is stuck."""

    def __init__(self, send: Send) -> None:
        self._send, self._clock, self._due = send, time.monotonic, 0.0
        self.states = 0

    def __call__(self) -> None:
        if (now := self._clock()) > self._due:
            self._due = now + _BEAT
            self._send(self.states)


def _in_child(job: _DeriveJob, seconds: float, show: Callable[[int], None]) -> _Derivation:
    """Return what the job returns, or refuse with the reason why it did not finish."""
    states, heard = 0, math.inf
    try:
        with Child(job, Limits(seconds)) as child:
            while not child.done:
                time.sleep(_POLL)
                for message in child.poll():
                    states, heard = cast(int, message), time.monotonic()
                    show(states)
                if time.monotonic() - heard > _STUCK:
                    raise TimedOut
            return child.result()
    except TimedOut:
        if (silence := time.monotonic() - heard) > min(_STUCK, max(seconds / 2, 3 * _BEAT)):
            cause = f"a call of reset or step has not returned in {silence:.2g} seconds"
            raise Refuse(f"{cause}; look for an endless loop") from None
        cause = f"the {seconds:g} seconds ran out after {states:,} states; raise seconds"
    except Died:
        cause = (
            "the process that ran it died, as happens when it crashes, runs out of memory or "
            "draws in a window; turn rendering off"
        )
    except NotPicklable as error:
        cause = f"it cannot be copied to another process ({error}); pass its class instead"
    raise Refuse(f"{cause}, or {LIVE}")


def _examine(thing: object, max_states: int, heartbeat: _Heartbeat) -> _Derivation:
    """Return the model that the search finds, and real episodes to check it against."""
    heartbeat()
    given = environment_of(thing)
    inner = given.inner if isinstance(given, Adapted) else given
    if isinstance(inner, gymnasium.Env) and isinstance(inner.unwrapped, ModelEnv):
        raise Refuse(f"it runs on a model already; read that with MDP.from_env, or {LIVE}")
    if isinstance(core := getattr(inner, "unwrapped", None), Simulator):
        keep_in_python(core)
    roots = _roots(inner)
    copied = {} if isinstance(inner, OpenSpielGame) else {**roots, "adapter": given}
    # Playing may use up what happens only once, so the search starts from before it.
    nodes = Heap(copied).nodes
    untouched, twins = HeapCopy(nodes), shared_streams(node.value for node in nodes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        env = adapt(given)
    _undo(untouched)
    names_seat = env.names_seat if isinstance(env, AdaptedGame) else None
    episodes = play(_seated(env), heartbeat)
    _undo(untouched)
    del untouched
    _skip_checks(inner)
    report = partial(setattr, heartbeat, "states")
    if isinstance(inner, OpenSpielGame) and not env.overrides:
        found = search_open_spiel(inner, max_states, report, heartbeat)
    else:
        runner = Runner(_seated(env), Variables({**roots, "adapter": env}, twins), heartbeat)
        found = StateSearch(runner, max_states, report).run()
    notices = [str(warning.message) for warning in caught if warning.category is Notice]
    name = _name_of(inner) if names_seat is None else env.name
    return _Derivation(
        name, tuple(map(as_label, env.actions)), found, episodes, notices, names_seat
    )


def _seated(env: Adapted) -> Adapted:
    """Have a game's every label name its seat, which is how the search finds who moves."""
    if isinstance(env, AdaptedGame):
        env.names_seat = True
    return env


def _name_of(thing: object) -> str:
    """Return the id of an environment, or else the name of its class or its maker."""
    if isinstance(thing, gymnasium.Env):
        if isinstance(thing.unwrapped, Adapted):
            return _name_of(thing.unwrapped.inner)
        thing = getattr(thing.unwrapped.spec, "id", thing.unwrapped)
    return thing if isinstance(thing, str) else getattr(thing, "__name__", type(thing).__name__)


def _roots(inner: object) -> dict[str, object]:
    """Name the object as an ``observe`` function would reach it."""
    if isinstance(inner, gymnasium.Wrapper):
        return {"env.unwrapped": inner.unwrapped, "env": inner}
    return {"env": inner}


def _undo(untouched: HeapCopy) -> None:
    for node, _ in untouched.undo(untouched):
        if node.kind is NodeKind.SEALED and not isinstance(node.value, Source | Iterator):
            raise uncopiable(node.name, node.value)
    for node in untouched:
        # A cache that the play has filled would hide the draws behind it.
        if node.kind is NodeKind.NAMES and hasattr(type(node.value), "cache_clear"):
            node.value.cache_clear()  # type: ignore[attr-defined]


def _skip_checks(inner: object) -> None:
    """Gymnasium's checker looks at every value of a first call, as it did in the real episodes."""
    for layer in trust.layers(inner) if isinstance(inner, gymnasium.Env) else ():
        if type(layer) is gymnasium.wrappers.PassiveEnvChecker:
            vars(layer).update({name: True for name in vars(layer) if name.startswith("checked_")})


def _refuse_deadline(model: MDP, max_states: int) -> NoReturn:
    raise Refuse(
        f"the best action depends on how many of its {model.time_limit:,} steps are left, which "
        f"makes more than {max_states:,} states; raise max_states, or return truncated and not "
        f"done if the limit is no part of the task, or {LIVE}"
    )


def _numbered(report: _Derivation) -> dict[Label, int]:
    rows = report.found.rows
    reached = (seen.label for row in rows.values() for law in row.values() for seen in law)
    return {label: i for i, label in enumerate(sorted_labels({*rows, *reached}))}


def _model(report: _Derivation, rows: dict[Label, int]) -> MDP:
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
