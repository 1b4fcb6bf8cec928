"""The law of one call, from running it along every branch of its draws."""

import random
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from sarl.gym.derive.runner import FullOutcome, Law, Runner
from sarl.gym.derive.state import State
from sarl.gym.derive.tape import (
    MAX_BRANCHES,
    SHALLOW,
    TAIL,
    CounterTest,
    Fork,
    Refuse,
    Stop,
    TooDeep,
    TooWide,
    ValuesNeeded,
    tape,
    too_wide,
    unrepeatable,
)

_DEEPEST = 2000
_MAX_LOOP_TOPS = 1500
_SAMPLES = 50
_CHEAP = 200  # runs of reset
_DICE = random.Random(0)

Script = tuple[int, ...]
Ends = dict[Hashable, float]
"""The chance of each outcome, and of each top of a loop, that a stretch of the call comes to."""


class OutcomesDiffer(ValuesNeeded):
    """The answer to a comparison of opaque numbers has changed the outcome."""

    def __init__(self, names: frozenset[str], one: Hashable, other: Hashable) -> None:
        super().__init__(names)
        self.ends = one, other


class CostlyReset(Stop):
    """Reset has many branches, so it pays to learn what the state is from samples first."""


class _Call(NamedTuple):
    state: State
    action: int | None
    traced: bool


class Brancher:
    """Finds laws, and keeps the comparisons of counters that the last one rested on."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._looping: set[bool] = set()
        self._runs = 0
        self.counter_tests: set[CounterTest] = set()
        self.sampling_reset: bool | None = None
        """Whether reset is only sampled; None until it has proved costly."""
        self.too_wide: dict[bool, TooWide] = {}
        """By whether the call is reset. From then on its laws are only samples.

        They can give no model, but may still show a hidden variable, such as a shuffled deck.
        """

    def law(self, state: State, action: int | None, now: int | None) -> Law:
        """Return the law of reset (None) or of an action, as step ``now`` of an episode."""
        resets = action is None
        while True:
            tape.now, self.counter_tests, self._runs = now, set(), 0
            traced = resets in self._looping
            tape.deepest = _DEEPEST if traced or self.samples(resets) else SHALLOW
            if self.samples(resets):
                return self._sample(state, action)
            try:
                return self._exact(_Call(state, action, traced))
            except TooDeep:
                if traced:
                    self.too_wide[resets] = too_wide("")
                self._looping.add(resets)
            except TooWide as refusal:
                self.too_wide[resets] = refusal

    def samples(self, resets: bool) -> bool:
        """Return whether the laws of reset, or else those of step, are only samples."""
        return resets in self.too_wide or (resets and bool(self.sampling_reset))

    def _sample(self, state: State, action: int | None) -> Law:
        tape.dice = _DICE
        try:
            ends = [self._runner.run(state, action, ()) for _ in range(_SAMPLES)]
        except TooDeep:
            raise too_wide("") from None
        finally:
            tape.dice = None
        return {end: 1 / _SAMPLES for end in ends if isinstance(end, FullOutcome)}

    def _exact(self, call: _Call) -> Law:
        """Follow the call from its start, and from each top of a loop that it comes back to."""
        scripts: dict[Hashable, Script] = {None: ()}
        stretches: dict[Hashable, Ends] = {}
        while True:
            for top in [top for top in scripts if top not in stretches]:
                stretches[top] = self._stretch(call, scripts[top], scripts)
            ends = _absorbed(stretches) if len(scripts) > 1 else stretches[None]
            law = {end: p for end, p in ends.items() if isinstance(end, FullOutcome)}
            if not call.traced:
                return law
            total = sum(law.values())
            beyond = sum(p for end, p in ends.items() if end not in law)
            if beyond <= TAIL:
                if abs(total - 1) > 1e-9:
                    raise _endless()
                return {end: p / total for end, p in law.items()}
            if len(scripts) > _MAX_LOOP_TOPS:
                raise too_wide("")

    def _stretch(self, call: _Call, base: Script, scripts: dict[Hashable, Script]) -> Ends:
        ends: Ends = {}
        waiting: list[tuple[Script, float, list[Fork]]] = [(base, 1.0, [])]
        likeliest = lost = 0.0
        while waiting:
            script, p, expected = waiting.pop()
            end, forks, taken = self._path(call, script, len(base))
            if forks[: len(expected)] != expected:
                raise unrepeatable()
            for depth in range(len(script), len(forks)):
                fork, before, so_far = forks[depth], taken[:depth], forks[: depth + 1]
                shares = [1 / fork] * fork if isinstance(fork, int) else fork
                for i in range(len(shares) - 1, 0, -1):
                    waiting.append(((*before, i), p * shares[i], so_far))
                p *= shares[0]
            if end is None:
                if (lost := lost + p) > 10 * TAIL:
                    raise too_wide("")
                continue
            ends[end] = ends.get(end, 0.0) + p
            if not isinstance(end, FullOutcome):
                scripts.setdefault(end, taken)
            self._runs, likeliest = self._runs + 1, max(likeliest, p)
            if self.sampling_reset is None and call.action is None and self._runs > _CHEAP:
                raise CostlyReset
            hopeless = self._runs % 10_000 == 0 and likeliest * MAX_BRANCHES < 0.1
            if hopeless or self._runs > MAX_BRANCHES:
                raise too_wide("")
        return ends

    def _path(self, call: _Call, script: Script, base: int) -> tuple[Hashable, list[Fork], Script]:
        """Run once, and again with every other answer to its questions, which must not matter."""
        beyond = base if call.traced else None
        end = self._runner.run(call.state, call.action, script, (), beyond)
        forks, taken = tape.forks, tuple(tape.taken)
        answers: tuple[bool, ...] = ()
        waiting: list[tuple[tuple[bool, ...], frozenset[str]]] = []
        while True:
            self.counter_tests.update(tape.counter_tests)
            for i in range(len(answers), len(tape.questions)):
                waiting.append(((*answers, *[False] * (i - len(answers)), True), tape.questions[i]))
            if tape.unsure and isinstance(end, FullOutcome):
                self._runner.check_with_real_numbers(call.state, call.action, end)
            if not waiting:
                return end, forks, taken
            answers, names = waiting.pop()
            other = self._runner.run(call.state, call.action, taken, answers, beyond)
            if other != end or tape.forks != forks:
                raise OutcomesDiffer(names, end, other)


def _absorbed(stretches: dict[Hashable, Ends]) -> Ends:
    """Return where a walk from stretch to stretch leaves them, however often it goes round."""
    index = {top: i for i, top in enumerate(stretches)}
    flow = np.eye(len(index))
    for top, ends in stretches.items():
        for end, p in ends.items():
            if end in index:
                flow[index[end], index[top]] -= p
    try:
        visits = np.linalg.solve(flow, np.eye(len(index), 1))[:, 0].tolist()
    except np.linalg.LinAlgError:
        raise _endless() from None
    left: Ends = {}
    for times, ends in zip(visits, stretches.values(), strict=True):
        for end, p in ends.items():
            if end not in index:
                left[end] = left.get(end, 0.0) + times * p
    return left


def _endless() -> Refuse:
    return Refuse("a loop that draws until something fits may never end; give it a way out")
