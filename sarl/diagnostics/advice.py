"""What to change, found by training with each change in the model."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sarl.diagnostics.claims import counted, figure, rounded, share
from sarl.diagnostics.conditions import exploration, follows_schedule, noiseless, too_short
from sarl.diagnostics.evidence import GOOD, Evidence
from sarl.diagnostics.forecast import FOR_ADVICE, LONGER, Forecast, Score, SimulatedRuns, Status
from sarl.extend.parts import DEFAULT_STEP, Explorer, Learner
from sarl.learners.explorers.epsilon_greedy import EpsilonGreedy
from sarl.learners.explorers.novelty import Novelty
from sarl.support.shell import joined
from sarl.training.evaluate import GAP_CELLS
from sarl.training.simulation import SimulatedRun


@dataclass(frozen=True)
class Advice:
    """One change, and its cause: a finding's code, "the policy" or "the error".

    To follow it, train ``advice.apply(run.learner)`` with ``**advice.options``.
    """

    cause: str
    why: str
    changes: Mapping[str, object] = field(default_factory=dict)
    """New arguments for the learner."""
    options: Mapping[str, object] = field(default_factory=dict)
    """New arguments for `sarl.train`."""
    error: float | None = None
    loss: float | None = None
    """What it promises of ‖Δ‖∞ and of the policy's loss, at the length that it trains for."""

    def apply(self, learner: Learner) -> Learner:
        """Return the learner with the changes made."""
        return learner.replace(**self.changes)

    @property
    def only_longer(self) -> bool:
        """Whether it changes nothing but the steps, so that `sarl.resume` can follow it."""
        return not self.changes and set(self.options) == {"steps"}

    @property
    def python(self) -> str:
        """The arguments, as Python."""
        settings = {**self.changes, **self.options}
        return ", ".join(f"{name}={_literal(value)}" for name, value in settings.items())

    @property
    def command(self) -> str:
        """The options of ``sarl train``."""
        return joined(as_options({**self.changes, **self.options}))

    def __str__(self) -> str:
        return f"{self.python} (or {self.command}), for {self.cause}: {self.why}"


def _literal(value: object) -> str:
    if isinstance(value, Explorer):
        return f"sarl.{value!r}"
    if isinstance(value, str):
        return f'"{value}"'
    return f"{value:_}" if type(value) is int else repr(value)


_FLAGS = {"gamma", "step_size", "epsilon", "initial", "steps", "sampling", "seed"}


def as_options(settings: Mapping[str, object]) -> list[str]:
    """Return the words with which ``sarl train`` takes these arguments."""
    words = []
    for name, value in settings.items():
        if isinstance(value, Explorer):
            words += ["--explore", value.name, *as_options(value.arguments())]
        elif name == "average" and isinstance(value, bool):
            words += ["--average"] * value
        elif name in _FLAGS and value is not None:
            words += [f"--{name.replace('_', '-')}", str(value)]
        elif value is not None:
            words += ["--option", f"{name}={value}"]
    return words


_VISIT_FAULTS = {"states-left-behind", "no-exploration", "starved-cells", "no-reward"}


@dataclass(frozen=True)
class _Change:
    """New arguments for the learner, and new options for `sarl.train`."""

    arguments: Mapping[str, object] = field(default_factory=dict)
    options: Mapping[str, str] = field(default_factory=dict)

    def plus(self, other: "_Change") -> "_Change":
        """Return both changes."""
        return _Change({**self.arguments, **other.arguments}, {**self.options, **other.options})

    def without(self, name: str) -> "_Change":
        """Return the change, with this setting left as it was."""
        arguments = {key: value for key, value in self.arguments.items() if key != name}
        return _Change(
            arguments, {key: value for key, value in self.options.items() if key != name}
        )


_Alternatives = list[list[_Change]]
"""For each kind of setting, its alternatives."""


def _usual_changes(evidence: Evidence, alarms: list[str]) -> _Alternatives:
    """Return the changes that mostly leave the compiled loop as it is."""
    steps = _settings(evidence, "step_size", _steps(evidence))
    visits = [_settings(evidence, "explore", _explorers(evidence, alarms))]
    if evidence.run.checkpoints[-1]["episode"] > 0 and _visits_suspect(evidence, alarms):
        visits.insert(0, _sampling(evidence, "exploring-starts"))
    # No visit helps a table that its steps have frozen, and no step a cell that is never visited.
    frozen = not _VISIT_FAULTS.intersection([a for a in alarms if a != "policy-never-ends"][:1])
    # With both faults, the steps can only be judged once the visits are mended.
    again = [steps] * bool(_VISIT_FAULTS.intersection(alarms))
    return [
        _settings(evidence, "initial", [0.0] * ("wrong-fixed-point" in alarms)),
        *([steps, *visits, *again] if frozen else [*visits, steps]),
        _settings(
            evidence,
            "average",
            [True] * (evidence.noisy is not False and not evidence.learner.average),
        ),
    ]


def _wider_changes(evidence: Evidence, alarms: list[str]) -> _Alternatives:
    """Return the ways to reach starved cells that need another loop compiled."""
    if not _VISIT_FAULTS.intersection(alarms):
        return []
    if swept := _sampling(evidence, "synchronous"):
        return [swept]
    return [_settings(evidence, "explore", [Novelty()] * _any_behaviour_serves(evidence))]


def _settings(evidence: Evidence, name: str, values: list) -> list[_Change]:
    if name not in (current := evidence.learner.arguments()):
        return []
    fresh = {str(value): value for value in values if str(value) != str(current[name])}
    return [_Change({name: value}) for value in fresh.values()]


def _sampling(evidence: Evidence, sampling: str) -> list[_Change]:
    run = evidence.run
    placeable = run.problem.follows_model and not evidence.replayed and run.sampling == "trajectory"
    if not placeable or evidence.learner.sampling_obstacle(sampling, run.model):
        return []
    return [_Change(options={"sampling": sampling})]


def _steps(evidence: Evidence) -> list[object]:
    """Return sound steps that suit the horizon, or whole ones where nothing is random."""
    if follows_schedule(evidence) is False:
        return []
    if noiseless(evidence) and evidence.backup is not None and evidence.backup.deterministic:
        return ["1"] if evidence.theory.one_step else ["1", DEFAULT_STEP]
    gap = evidence.linear.gap if evidence.linear is not None else None
    horizon = 1 / max(gap or 1 - evidence.learner.discount or 0.02, 1e-4)
    a = rounded(max(2 * horizon, 2))
    usual = str(getattr(type(evidence.learner), "step_size", None) or DEFAULT_STEP)
    return [usual, f"{a}/({a - 1}+n)", "1/n^0.6"]


def _explorers(evidence: Evidence, alarms: list[str]) -> list[object]:
    if not _chooses(evidence):
        return []
    if _any_behaviour_serves(evidence):
        return [EpsilonGreedy(0.5), EpsilonGreedy(1)] * _visits_suspect(evidence, alarms)
    # Such a learner values its own behaviour, so it profits from becoming greedy sooner.
    sooner = [EpsilonGreedy("100/(100+n(s))"), EpsilonGreedy("5/(5+n(s))")]
    return [*[EpsilonGreedy()] * (exploration(evidence).persists is False), *sooner]


def _chooses(evidence: Evidence) -> bool:
    run = evidence.run
    given = evidence.learner.predicts or evidence.replayed
    return not given and bool(run.reachable.sum(axis=1).max() > 1)


def _any_behaviour_serves(evidence: Evidence) -> bool:
    return (
        _chooses(evidence) and evidence.theory.off_policy and not evidence.learner.follows_episodes
    )


def _visits_suspect(evidence: Evidence, alarms: list[str]) -> bool:
    """Return whether where the agent goes may be part of the trouble."""
    uneven = evidence.visits.min() < np.mean(evidence.visits) / 4
    return bool(_VISIT_FAULTS.intersection(alarms) or uneven or (evidence.loss or 0) > GOOD)


_OF_SHORT_RUNS = {"starved-cells", "policy-never-ends"}  # alarms that any short run gets
_TO_CHOOSE, _TO_CHECK = 32, 8  # simulated runs that the budget allows
_WITH_STEP = ("average", "scale_ratios")
_LEAST_LONGER = 1.5  # times the run's steps, in advice to train longer
_CHECKS = 3  # seeds that had no part in choosing
_HELPS, _HARMS = 0.45, GOOD / 2  # the share of the error left, and the loss added
_EARNS = 0.25  # the fall in the log of the error that earns a setting its place
_LEAST_VISITS = 30  # of the mean cell, in a simulation that is shorter than the run
_MARGIN = 0.7  # of the tolerance to aim at, as a run's own error scatters about the typical one


class AdviceSearch(NamedTuple):
    """The advice, if any, and whether other settings were tried."""

    advice: tuple[Advice, ...] = ()
    searched: bool = False


def advice_of(
    evidence: Evidence,
    forecast: Forecast,
    status: Status,
    alarms: list[str],
    tolerance: float | None,
    sound: bool,
) -> AdviceSearch:
    """Return the one change that helped in simulation and did not harm the policy, if any did.

    A ``sound`` policy has a return within 1% of the best.
    """
    poor = (evidence.loss or 0.0) > GOOD and not sound
    # No setting improves on the exact table, even where a tie spoils its policy.
    if evidence.arrived or (status == "converged" and not poor):
        return AdviceSearch()
    cause = alarms[0] if alarms else "the policy" if poor else "the error"
    wrong = bool(alarms) or poor or status in ("stalled", "diverging")
    only_short = too_short(evidence) and status == "converging" and set(alarms) <= _OF_SHORT_RUNS
    searched = False
    if wrong and not only_short and (simulation := forecast.simulation):
        if obstacle := _obstacle(evidence, simulation):
            evidence.leave_out("advice on settings", obstacle)
        elif found := _Search(evidence, simulation, forecast.error).best(cause, alarms, status):
            return AdviceSearch((found,), True)
        searched = not obstacle
    wanted = tolerance or forecast.error / 2
    return AdviceSearch(tuple(_longer(evidence, forecast, status, cause, wanted)), searched)


def _simulated_steps(evidence: Evidence, simulation: SimulatedRuns, runs: int = _TO_CHOOSE) -> int:
    affordable = max(FOR_ADVICE * evidence.budget / simulation.cost / runs, 1)
    return evidence.run.steps if evidence.run.steps <= affordable else rounded(0.95 * affordable)


def _obstacle(evidence: Evidence, simulation: SimulatedRuns) -> str | None:
    if evidence.run.answer.size > GAP_CELLS:
        return f"it is tried on at most {GAP_CELLS:,} cells"
    if _simulated_steps(evidence, simulation) < min(
        evidence.run.steps, _LEAST_VISITS * len(evidence.cells)
    ):
        return "the budget allows only simulations too short to judge by; raise it in sarl.diagnose"
    return None


def _longer(
    evidence: Evidence, forecast: Forecast, status: Status, cause: str, wanted: float
) -> Iterator[Advice]:
    """Yield more steps, if they bring the error down or mend the policy."""
    needed, loss, run = None, None, evidence.run
    if status in ("converging", "unknown"):
        needed = forecast.steps_to(_MARGIN * wanted) or forecast.steps_to(wanted)
    steps, basis = (needed.steps, needed.basis) if needed else (0.0, "")
    simulation = forecast.simulation if len(forecast.steps) > 1 else None
    if simulation is not None and run.answer.size <= GAP_CELLS:
        losses = [max(map(simulation.loss, seeds), default=math.inf) for seeds in forecast.policies]
        # The worst from each look on, so that a lucky one does not count.
        worst = np.maximum.accumulate(losses[::-1])[::-1]
        harmless, mended = worst <= losses[0] + _HARMS, worst <= _mended(losses[0])
        if not harmless[-1]:
            return
        steps = max(steps, forecast.steps[harmless.argmax()]) if needed else 0
        if losses[0] > GOOD and mended[-2:].all():
            look = int(mended.argmax())
            steps, basis = max(steps, forecast.steps[look]), basis or simulation.label
            loss = max(float(worst[look]), GOOD)
    if (needed or loss) and steps <= 10 * LONGER * run.steps:
        error = wanted if needed else None
        options = {"steps": rounded(max(1.05 * steps, _LEAST_LONGER * run.steps + 1))}
        yield Advice(
            cause, f"{_promise(evidence, error, loss)} ({basis})", {}, options, error, loss
        )


def _mended(loss: float) -> float:
    """Return the most that may be left of a loss that is said to be mended."""
    return max(GOOD, min(loss, 1) / 3)


def _promise(evidence: Evidence, error: float | None, loss: float | None) -> str:
    promises = []
    if loss is not None:
        at = "" if evidence.theory.average_reward else f" at γ = {evidence.learner.discount:g}"
        mended = f"the policy's value{at} comes within {share(loss)} of the best"
        if evidence.run.problem.is_game:
            mended = f"the exploitability{at} falls to {share(loss)} of the largest value or less"
        promises.append(mended)
    if error is not None:
        promises.append(f"the error falls to {f'about {figure(error)}' if error else 0}")
    return " and ".join(promises)


class _Search:
    """Changes one kind of setting at a time, keeps what helps, and checks that on other seeds.

    A change is chosen against the unchanged learner with the same seed, in runs that may be
    short. What it promises is measured against the run, at the length that the advice trains for.
    """

    def __init__(self, evidence: Evidence, simulation: SimulatedRuns, error: float) -> None:
        self._evidence, self._simulation = evidence, simulation
        self._left = FOR_ADVICE * evidence.budget / simulation.cost
        self._steps = _simulated_steps(evidence, simulation)
        self._whole = _simulated_steps(evidence, simulation, _TO_CHECK)
        self._scores: dict[tuple[object, ...], Score] = {}
        self._run = Score(max(error, 1e-300), simulation.score(evidence.run.answer).loss)
        self._baseline = self._score(_Change(), 0, self._steps)
        if math.isinf(self._baseline.error):
            self._baseline = Score(evidence.scale, self._baseline.loss)

    def best(self, cause: str, alarms: list[str], status: Status) -> Advice | None:
        """Return the best change, if it passes."""
        change, merit = _Change(), 0.0
        for options in (_usual_changes, _wider_changes):
            before = change
            change, merit = self._improved(change, merit, options(self._evidence, alarms))
            if change is not before:
                change = self._pruned(change, merit)
                if found := self._checked(cause, change, self._whole):
                    return self._with_steps(change, found) or found
        longer = min(10 * self._steps, int(self._left / (_CHECKS - 1)))
        # A run that is converging needs no change besides the steps.
        if status == "converging" or change == _Change() or longer < 3 * self._evidence.run.steps:
            return None
        return self._checked(cause, change, rounded(0.95 * longer))

    def _with_steps(self, change: _Change, found: Advice) -> Advice | None:
        """Return a change that mends only the policy, with the steps that halve the error too."""
        if found.error is not None or found.loss is None:
            return None
        aim, last = _HELPS * self._run.error, min(self._left, LONGER * self._evidence.run.steps)
        with suppress(Exception):  # a user's code may fail on a step not yet simulated
            simulated, steps = self._started(change, _CHECKS + 1), self._evidence.run.steps
            while (steps := rounded(1.5 * steps + 1)) <= last:
                score = self._simulation.score(simulated.table_at(steps))
                if score.error <= aim and score.loss <= found.loss:
                    return self._advice(found.cause, change, Score(aim, found.loss), steps)
        return None

    def _improved(self, best: _Change, merit: float, kinds: _Alternatives) -> tuple[_Change, float]:
        for kind in kinds:
            so_far = best
            for change in map(so_far.plus, kind):
                tried = self._merit(self._score(change, 0, self._steps))
                if tried > merit + (_EARNS if best is so_far else 0):
                    best, merit = change, tried
        return best, merit

    def _pruned(self, change: _Change, merit: float) -> _Change:
        """Return the change without the settings that later ones have made needless."""
        for name in [*change.arguments, *change.options]:
            rest = change.without(name)
            if rest != _Change() and self._left > _CHECKS * self._whole + self._steps:
                tried = self._merit(self._score(rest, 0, self._steps))
                change = rest if tried > merit - _EARNS else change
        return change

    def _merit(self, score: Score) -> float:
        baseline = self._baseline
        losses = (min(baseline.loss, 10) + GOOD) / (min(score.loss, 10) + GOOD)
        harm = 2.0 * (score.loss > baseline.loss + _HARMS)
        return math.log(baseline.error / min(score.error, 1e100)) + math.log(losses) - harm

    def _checked(self, cause: str, change: _Change, steps: int) -> Advice | None:
        scores = []
        for number in range(1, max(min(_CHECKS, int(self._left / steps)), _CHECKS - 1) + 1):
            scores.append(self._score(change, number, steps))
            if scores[-1].loss > self._run.loss + _HARMS or math.isinf(scores[-1].error):
                return None
        worst = Score(_typical_error(scores), max(score.loss for score in scores))
        return self._advice(cause, change, worst, steps)

    def _advice(self, cause: str, change: _Change, score: Score, steps: int) -> Advice | None:
        """Return the advice, if the score is plainly better than the run's."""
        run, evidence, error, loss = self._run, self._evidence, None, None
        if run.loss > GOOD and score.loss <= _mended(run.loss) and score.loss < run.loss / 2:
            loss = max(score.loss, GOOD)
        if score.error <= _HELPS * run.error:
            error = score.error if score.error > 1e-6 * evidence.scale else 0.0
        if error is None and loss is None:
            return None
        arguments, options = dict(change.arguments), dict[str, object](change.options)
        if "step_size" in arguments:  # a step that is given turns these defaults off
            current = evidence.learner.arguments()
            arguments |= {name: current[name] for name in _WITH_STEP if current.get(name)}
        if steps != evidence.run.steps or evidence.run.stop_reason != "steps":
            options["steps"] = steps
        why = _promise(evidence, error, loss)
        why += ", though the policy still falls short" * (loss is None and score.loss > GOOD)
        why += f" ({self._simulation.label}, for {counted(steps, 'step')})"
        return Advice(cause, why, arguments, options, error, loss)

    def _score(self, change: _Change, number: int, steps: int) -> Score:
        settings = {**change.arguments, **change.options}
        key = number, steps, *sorted(map(repr, settings.items()))
        if key not in self._scores:
            self._scores[key] = self._tried(change, number, steps)
        return self._scores[key]

    def _tried(self, change: _Change, number: int, steps: int) -> Score:
        if steps > self._left:
            return Score(math.inf, math.inf)
        self._left -= steps
        try:
            return self._simulation.score(self._started(change, number).table_at(steps))
        except Exception:  # a learner may refuse the change, and a user's code may fail under it
            return Score(math.inf, math.inf)

    def _started(self, change: _Change, number: int) -> SimulatedRun:
        learner = self._evidence.learner.replace(**change.arguments)
        return self._simulation.start(number, learner, change.options.get("sampling"))


def _typical_error(scores: list[Score]) -> float:
    return math.exp(np.mean([math.log(score.error) for score in scores]))
