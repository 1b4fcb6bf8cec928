"""Whether a step counter is only a time limit, and why an observation is not the whole state."""

import reprlib
from collections.abc import Callable, Collection, Mapping, Sequence

from sarl.gym.derive.branching import Brancher, OutcomesDiffer
from sarl.gym.derive.heap import MISSING
from sarl.gym.derive.runner import (
    FullOutcome,
    Law,
    Runner,
    VisibleOutcome,
    agree,
    merged,
    next_change,
    visible,
)
from sarl.gym.derive.state import State
from sarl.gym.derive.symbols import NUMBER, Opaque
from sarl.gym.derive.tape import LIVE, Refuse, Stop, ValuesNeeded, tape
from sarl.mdp.labels import Label

_SHOWN = 3  # variables named in one message
_MAX_CHANGES = 8  # of what a counter's comparisons answer, within one episode


class TimeLimitFinder:
    """A counter may change a step only by ending the episode, at the same step everywhere.

    That last step is either an ordinary one, or idle: it does nothing but report the end.
    Anything else makes the counter part of the state. ``evidence`` gets the reason, by name.
    """

    def __init__(self, brancher: Brancher, actions: tuple[object, ...], evidence: dict[str, str]):
        self._brancher, self._actions, self._evidence = brancher, actions, evidence
        self._lasts: dict[int | None, tuple[Label, object]] = {}
        self._ordinary = self._idle = True
        self.reported_as_done = False

    @property
    def last(self) -> int | None:
        """The step that ends every episode."""
        return next(iter(self._lasts), None)

    @property
    def limit(self) -> int | None:
        """The most steps of an episode that do anything."""
        return self.last and self.last - (not self._ordinary)

    def law(self, label: Label, state: State, action: int) -> Law:
        """Return the law of the step before the last one."""
        brancher, pair = self._brancher, (label, self._actions[action])
        try:
            law = late = brancher.law(state, action, now := 1)
        except OutcomesDiffer as differs:
            laws = [{end: 1.0} for end in differs.ends if isinstance(end, FullOutcome)]
            for name in differs.names if len(laws) == 2 else ():
                self._note(name, pair, laws, ("for some of its values", "for others"))
            raise
        if brancher.samples(False):
            return law
        goes_on, last, ordinary = not _all_end(law), None, True
        for changes in range(_MAX_CHANGES + 1):
            change = next_change(brancher.counter_tests, now)
            if last or not change or (not goes_on and change[0] > (self.last or change[0])):
                break
            now, name = change
            late = brancher.law(state, action, now)
            if changes < _MAX_CHANGES and agree(late, law):
                continue
            ordinary = agree(_paid(law), _paid(late))
            fits = (self._ordinary and ordinary) or (self._idle and _is_idle(late, label))
            if changes == _MAX_CHANGES or not (fits and _all_end(late)):
                self._note(name, pair, [law, late], ("at first", f"at step {now:,}"))
                raise ValuesNeeded([name])
            last = now if goes_on or not ordinary else None
            self.reported_as_done |= goes_on and all(end.seen.terminated for end in late)
        self._ordinary &= ordinary
        self._idle = self._idle and _is_idle(late, label)
        if goes_on or last:
            self._lasts.setdefault(last, pair)
        if len(self._lasts) > 1:
            self._evidence |= dict.fromkeys(tape.counters, two_limits(self._lasts))
        if len(self._lasts) > 1 or not (self._ordinary or self._idle):
            raise ValuesNeeded(tape.counters)
        return law

    def _note(
        self, name: str, pair: tuple[Label, object], laws: list[Law], cases: tuple[str, str]
    ) -> None:
        if not agree(*(seen := [visible(law) for law in laws])):
            self._evidence[name] = two_steps(*pair, seen, cases)


def _all_end(law: Law) -> bool:
    return all(outcome.seen.ends for outcome in law)


def _paid(law: Law) -> dict[tuple[Label, float, float], float]:
    return merged(law, lambda outcome: outcome.seen[:3])


def _is_idle(law: Law, label: Label) -> bool:
    return all(outcome.seen[:3] == (label, 0, 0) for outcome in law)


def differing_variables(
    runner: Runner, one: State, other: State, differs: Callable[[State], bool]
) -> dict[str, tuple[str, str]]:
    """Return the variables that make two states act differently, each with its two values.

    ``differs`` tells whether a state acts unlike ``one``.
    """
    for i in range(len(one)):
        nearer = (*other[:i], one[i], *other[i + 1 :])
        try:
            if nearer not in (one, other) and differs(nearer):
                other = nearer
        except (Stop, LookupError):
            pass  # no run would make this mixture
    first, second = (_values(runner, state) for state in (one, other))
    names = [name for name in first if first[name][0] != second.get(name, first[name])[0]]
    return {name: (first[name][1], second[name][1]) for name in _innermost(names) or names}


def most_varied(runner: Runner, states: Sequence[State]) -> tuple[str, int]:
    """Return the variable that takes the most values among these states, and how many."""
    values: dict[str, set[object]] = {}
    for state in states:
        for name, (frozen, _) in _values(runner, state).items():
            values.setdefault(name, set()).add(frozen)
    most = max(map(len, values.values()))
    return _innermost([name for name in values if len(values[name]) == most])[0], most


def _values(runner: Runner, state: State) -> dict[str, tuple[object, str]]:
    """Return each variable's value, frozen and as text."""
    captured = runner.view(state, runner.needed)[1]
    return {
        name: (runner.variables.freezer(runner.needed).variable(value, name), _text(value))
        for name, value in captured.seen.items()
        if "…" not in name
    }


def _text(value: object) -> str:
    if value is MISSING:
        return "not set"
    if type(value) is Opaque:
        return "a number" if value.parts().kind == NUMBER else "set"
    try:
        return reprlib.repr(value.tolist() if hasattr(value, "tolist") else value)
    except Stop:
        return "…"


def short(label: Label) -> str:
    """Return an observation as text, without the middle of a long one."""
    text = repr(label)
    return text if len(text) <= 80 else f"{text[:45]} … {text[-30:]}"


def _innermost(names: list[str]) -> list[str]:
    return [n for n in names if not any(other.startswith((f"{n}.", f"{n}[")) for other in names)]


def two_steps(
    label: Label,
    action: object,
    laws: Sequence[Mapping[VisibleOutcome, float]],
    cases: Sequence[str],
) -> str:
    """Return how one action at one observation goes in two cases."""
    gaps = {s: abs(laws[0].get(s, 0) - laws[1].get(s, 0)) for law in laws for s in law}
    told = []
    for law, case in zip(laws, cases, strict=True):
        seen = max(law, key=gaps.__getitem__)
        chance = "" if law[seen] > 1 - 1e-12 else f" with chance {law[seen]:.3g}"
        noise = f" ± {seen.sd:.6g}" if seen.sd else ""
        ending = " and ends the episode" if seen.ends else ""
        told.append(
            f"leads to {short(seen.label)}, pays {seen.reward:.6g}{noise}{ending}{chance} {case}"
        )
    return f"At observation {short(label)}, action {action!r} {told[0]}, but {told[1]}"


def two_limits(limits: Mapping[int | None, tuple[Label, object]]) -> str:
    """Return how the time limit differs between two observations and actions."""
    told = [
        f"observation {short(label)}, action {action!r} "
        + (f"ends the episode at step {limit:,}" if limit else "goes on at any step")
        for limit, (label, action) in limits.items()
    ]
    return f"At {told[0]}, but at {told[1]}"


def cases(values: Mapping[str, tuple[str, str]]) -> list[str]:
    """Return the words for the two sets of values."""
    if not (shown := list(values.items())[:_SHOWN]):
        return ["at one time", "at another"]
    return ["when " + " and ".join(f"{n} is {pair[i]}" for n, pair in shown) for i in (0, 1)]


def not_markov(names: Collection[str], evidence: str, finite: bool) -> Refuse:
    """Return the refusal of an observation that leaves out these variables."""
    it = "it" if len(names) == 1 else "them"
    fix = f"make the steps independent of {it}"
    if finite:
        shown = ", ".join(names)
        fix = f"add {it} with sarl.adapt(thing, observe=lambda obs, env: (obs, {shown}))"
    return Refuse(
        f"its observation is not the whole state (not Markov), as it leaves out "
        f"{' and '.join(names) or 'something'}. {evidence}; {fix}, or {LIVE}"
    )
