"""The search through every state that the environment can reach."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from sarl.gym.derive import markov
from sarl.gym.derive.branching import Brancher, CostlyReset
from sarl.gym.derive.markov import TimeLimitFinder
from sarl.gym.derive.runner import (
    LabelledModel,
    Law,
    Row,
    Runner,
    ValuesSuspected,
    VisibleOutcome,
    agree,
    merged,
    visible,
)
from sarl.gym.derive.state import State
from sarl.gym.derive.symbols import TIME
from sarl.gym.derive.tape import LIVE, Refuse, Restart, ValuesNeeded, tape, unrepeatable
from sarl.mdp.labels import Label

# Unseen variables may multiply the states by this, beyond a first few, before we give up.
_VARIANTS, _FEW = 100, 5000
_SAMPLED = 100  # states explored from sampled starts
_PAST_THE_LIMIT = 20  # how many time limits deep the search goes before it takes it for endless


class _DecisionPoint(NamedTuple):
    """Where an agent is asked to act."""

    label: Label
    legal: tuple[int, ...]
    state: int


class StateSearch:
    """Begins again whenever it learns that more belongs to the state."""

    def __init__(self, runner: Runner, max_states: int, report: Callable[[int], None]) -> None:
        self._runner, self._max_states, self._report = runner, max_states, report
        self._brancher = Brancher(runner)
        self._kept: set[str] = set()
        """The variables whose values reset needs, or leaves for the next episode."""
        self._evidence: dict[str, str] = {}

    def run(self) -> LabelledModel:
        """Return the model, or raise Refuse."""
        try:
            return self._until_settled()
        except Refuse as refusal:
            # A tally may have joined the state only for `info = {"steps": int(self.steps)}`.
            # Shadowing a builtin can upset other code, so it comes last.
            while self._shadow_conversions():
                with suppress(Refuse):
                    return self._until_settled()
            raise refusal

    def _shadow_conversions(self) -> bool:
        variables, conversions = self._runner.variables, tape.conversions.items()
        self._kept.clear()
        self._runner.needed.clear()
        return sum(variables.shadow(scope, builtin) for (_, builtin), scope in conversions) > 0

    def _until_settled(self) -> LabelledModel:
        while True:
            try:
                return self._attempt()
            except Restart:
                pass
            except CostlyReset:
                self._brancher.sampling_reset = True
            except ValuesNeeded as needed_values:
                self._add_to_state(needed_values)
            except Refuse:
                # A generator that was missed would look like many another fault.
                self._runner.variables.verify_generators()
                raise

    def _add_to_state(self, needed_values: ValuesNeeded) -> None:
        if TIME in needed_values.names:
            raise Refuse(
                "what it does depends on the clock, which cannot be branched; draw from random, "
                f"np.random or self.np_random, or {LIVE}"
            )
        # A counter that is compared with a variable may still be a time limit.
        names = needed_values.names - tape.counters.keys() or needed_values.names
        known = self._kept if self._resetting else self._runner.needed
        if names <= known:
            cause = f"the state in {', '.join(sorted(names))} cannot be followed; {LIVE}"
            raise Refuse(
                needed_values.cause if isinstance(needed_values, ValuesSuspected) else cause
            )
        known |= names
        self._runner.needed |= names

    def _attempt(self) -> LabelledModel:
        runner = self._runner
        runner.forget()
        self._queue: deque[_DecisionPoint] = deque()
        self._depths: dict[_DecisionPoint, int] = {}
        self._first: dict[Label, _DecisionPoint] = {}
        self._rows: dict[Label, Row] = {}
        self._starts: dict[State, dict[Label, float]] = {}
        self._timing = TimeLimitFinder(self._brancher, runner.env.actions, self._evidence)
        self._carry_over: Refuse | None = None
        self._resetting, settled, notices = True, 0, []
        self._reset_from(None)
        while self._queue or settled < len(runner.states):
            if settled < len(runner.states):
                # An episode may be left at any point, so reset must do the same from everywhere.
                self._reset_from(runner.states[settled])
                settled += 1
                self._check_resets()
            elif self._is_past_the_limit(self._queue[0]):
                notices = [self._cut()]
            else:
                self._expand(self._queue.popleft())
                self._check_budget()
                if self._brancher.sampling_reset and self._expanded() > _SAMPLED:
                    break
        if self._brancher.sampling_reset:
            self._brancher.sampling_reset = False
            raise Restart
        if self._carry_over:
            if self._time_limit() or any(seen.ends for seen in self._every_outcome()):
                raise self._carry_over
            notices.append("reset does not start afresh; the model starts as the first reset does")
        runner.variables.verify()
        for refusal in self._brancher.too_wide.values():
            raise refusal
        start = next(iter(self._starts.values()))
        limit, is_deadline = self._time_limit(), self._timing.reported_as_done
        afresh, last = not self._carry_over, self._timing.last
        return LabelledModel(start, afresh, self._rows, limit, is_deadline, last, notices)

    def _reset_from(self, state: State | None) -> None:
        self._resetting = True
        before = self._runner.view(state, self._kept)[0]
        sampled = self._brancher.sampling_reset and self._starts
        if before in self._starts or self._carry_over or sampled:
            return
        law = self._brancher.law(before, None, None)
        start = self._starts[before] = merged(law, lambda outcome: outcome.seen.label)
        first, usual = next(iter(self._starts.items()))
        if not self._brancher.samples(True) and not agree(start, usual):
            values = markov.differing_variables(self._runner, first, before, lambda _: False)
            names = [name for name in values if name in self._kept] or list(values)
            one, other = markov.cases({name: values[name] for name in names})
            # In a task that never ends it does not matter, as reset is called only once.
            self._carry_over = Refuse(
                f"reset starts an episode in one way {one}, and in another {other}; make it "
                f"independent of earlier episodes, or {LIVE}"
            )
        else:
            self._follow(law, 0)

    def _follow(self, law: Law, depth: int) -> None:
        for seen, legal, state in law:
            place = _DecisionPoint(seen.label, legal, state)
            if not seen.ends and place not in self._depths:
                self._depths[place] = depth
                (self._queue.append if depth else self._queue.appendleft)(place)

    def _expand(self, place: _DecisionPoint) -> None:
        self._resetting = False
        first = self._first.setdefault(place.label, place)
        if first.legal != place.legal:
            raise self._not_markov(first, place, None)
        row = self._rows.setdefault(place.label, {})
        for action in place.legal:
            law = self._timing.law(place.label, self._runner.states[place.state], action)
            seen = visible(law)
            usual = row.setdefault(action, seen)
            if not (usual is seen or self._brancher.samples(False) or agree(seen, usual)):
                raise self._not_markov(first, place, action)
            self._follow(law, self._depths[place] + 1)
        self._report(len(self._rows))

    def _expanded(self) -> int:
        return len(self._depths) - len(self._queue)

    def _every_outcome(self) -> list[VisibleOutcome]:
        return [seen for row in self._rows.values() for law in row.values() for seen in law]

    def _time_limit(self) -> int | None:
        """Return the time limit. A truncation of another kind must lead where nobody acts."""
        every = self._every_outcome()
        if stray := [seen for seen in every if seen.truncated and seen.label in self._rows]:
            if all(seen.ends for seen in every):
                return 1
            raise Refuse(
                f"it truncates an episode at observation {markov.short(stray[0].label)} for "
                f"another reason than the number of steps; report that as terminated, or {LIVE}"
            )
        return self._timing.limit

    def _is_past_the_limit(self, place: _DecisionPoint) -> bool:
        limit, depth = self._timing.limit, self._depths[place]
        full = len(self._rows) >= self._max_states
        return limit is not None and depth >= (limit if full else _PAST_THE_LIMIT * limit)

    def _cut(self) -> str:
        """Drop the observations that no episode acts in, as they seem to go on for ever."""
        limit = self._timing.limit or 0
        within = {place.label for place, depth in self._depths.items() if depth < limit}
        self._rows = {label: row for label, row in self._rows.items() if label in within}
        self._queue.clear()
        return f"the model ends at the observations that take all {limit:,} steps to reach"

    def _check_resets(self) -> None:
        """Refuse a variable that outlives reset and keeps taking new values, as a count does."""
        if len(self._starts) > _FEW + _VARIANTS * len(self._rows):
            name, count = markov.most_varied(self._runner, list(self._starts)[:_FEW])
            raise Refuse(
                f"it reads {name}, which lasts from one episode to the next and takes {count:,} "
                f"values or more; do not read it in reset or step, or {LIVE}"
            )

    def _check_budget(self) -> None:
        if self._brancher.too_wide and len(self._depths) > _FEW:
            raise next(iter(self._brancher.too_wide.values()))
        if len(self._rows) > self._max_states:
            raise Refuse(
                f"it has more than {self._max_states:,} states; raise max_states, bound what it "
                f"observes, or {LIVE}"
            )
        if self._expanded() > _FEW + _VARIANTS * len(self._rows):
            places: dict[Label, list[State]] = {}
            for place in self._depths:
                places.setdefault(place.label, []).append(self._runner.states[place.state])
            label = max(places, key=lambda label: len(places[label]))
            name, count = markov.most_varied(self._runner, places[label][:_FEW])
            if name in self._evidence:
                raise markov.not_markov([name], self._evidence[name], name not in self._kept)
            raise Refuse(
                f"it reads {name}, which its observation leaves out, and which takes {count:,} "
                f"values or more at observation {markov.short(label)}; do not read it in "
                f"reset or step, or observe it, or {LIVE}"
            )

    def _not_markov(self, one: _DecisionPoint, other: _DecisionPoint, action: int | None) -> Refuse:
        runner, actions = self._runner, self._runner.env.actions
        states = runner.states[one.state], runner.states[other.state]
        if action is None:
            values = markov.differing_variables(runner, *states, lambda _: False)
            if not values and (opaque := runner.view(states[0], runner.needed)[1].left_out):
                # The call that set them also made the mask, so their values were never asked for.
                raise ValuesNeeded(opaque)
            offers = [[actions[column] for column in place.legal] for place in (one, other)]
            first, second = markov.cases(values)
            evidence = (
                f"At observation {markov.short(one.label)}, the legal actions are {offers[0]} "
                f"{first}, but {offers[1]} {second}"
            )
        else:
            laws = [visible(self._brancher.law(state, action, 1)) for state in states]

            def differs(state: State) -> bool:
                law = visible(self._brancher.law(state, action, 1))
                return agree(law, laws[1])

            if not agree(laws[0], self._rows[one.label][action]):
                return unrepeatable()
            values = markov.differing_variables(runner, *states, differs)
            evidence = markov.two_steps(one.label, actions[action], laws, markov.cases(values))
        # A number that outlives reset is most likely a count that grows for ever.
        endless = any(name in self._kept and pair[1].isdigit() for name, pair in values.items())
        return markov.not_markov(list(values), evidence, not endless)
