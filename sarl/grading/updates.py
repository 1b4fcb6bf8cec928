"""Grading a function that is handed a table, and makes one update."""

import inspect
import itertools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from sarl.extend.agent import Transition
from sarl.grading import calling, mistakes
from sarl.grading.calling import SETTINGS, STEP, Caller, Function, Routine, fields
from sarl.grading.mistakes import RULES, Case, MistakeFit, ObservedUpdate, cases, fits, updated
from sarl.grading.question import Question
from sarl.grading.recording import RecordingEnv
from sarl.grading.result import FINAL, Fault, Grade, brief, failed, passed, raised, unchecked
from sarl.grading.tables import FORMS, Axes, PolicyArray

_LEFT_OUT = {"td0": ("action", "next_action"), "sarsa": ()}
_MAY_LACK = ("truncated", "epsilon", "terminated", "gamma", "alpha")
_OFFERED = {*STEP, "table", *SETTINGS, "done", "transition", "rng", "n_actions", "actions", "env"}
_ALSO_OFFERED = {"expected-sarsa": {"policy"}, "double-q": {"other", "coin"}}

Tables = list[np.ndarray | None]


def _order(kind: str) -> list[str]:
    """Return the arguments in the order that applies where names do not tell."""
    step = [role for role in STEP if role not in _LEFT_OUT.get(kind, ("next_action",))]
    tables = ["table", "other"] if kind == "double-q" else ["table"]
    return [*tables, *step, *mistakes.settings_of(kind)]


def takes_table(routine: Routine) -> bool:
    """Return whether the table is an argument: by its name, or as a first that is nothing else."""
    first = next(iter(routine.parameters), "s")
    return "table" in routine.roles() or not _OFFERED & {*calling.roles(first)}


def _caller(function: Function, kind: str) -> Caller:
    """Match the parameters by name, and the rest in order, leaving out as few parts as possible."""
    offered = _OFFERED | _ALSO_OFFERED.get(kind, set())
    full = Caller(function, offered, _order(kind))
    if "transition" in full.takes and "state" not in full.takes - full.guessed:
        return Caller(function, offered, ["table"])
    for drops in itertools.product((False, True), repeat=len(_MAY_LACK)):
        dropped = set(itertools.compress(_MAY_LACK[::-1], drops))
        caller = Caller(function, offered, [role for role in _order(kind) if role not in dropped])
        if not (caller.unmatched or caller.lacking):
            return caller
    return full


def _as_update(function: Function, kind: str) -> Function:
    """Return the function itself, unless it is a target: one whose second argument is ``step``."""
    names = list(inspect.signature(function).parameters)
    if len(names) not in (3, 4) or names[1] != "step" or kind in _ALSO_OFFERED:
        return function
    target = cast(Callable[..., float], function)

    def update(
        Q: np.ndarray, s: int, r: float, s2: int, terminated: bool, truncated: bool,
        alpha: float, gamma: float, a: int = 0, a2: int = 0,
    ) -> float:  # fmt: skip
        step = Transition(s, a, r, s2, terminated, truncated)
        old = Q[s] if kind == "td0" else Q[s][a]
        return old + alpha * (target(*(np.array(Q), step, gamma, a2)[: len(names)]) - old)

    return update


class _Attempt(NamedTuple):
    """What one call did."""

    case: Case
    left: Tables
    returned: Tables
    value: float | None = None
    error: BaseException | None = None


class _Convention(NamedTuple):
    """One of the documented ways to call an update."""

    name: str
    caller: Caller
    question: Question
    env: RecordingEnv
    n_actions: int | None
    """None where it varies from case to case."""
    form: str
    ending: str
    """How it learns of termination: by a "flag", by "None" for a state, or by a row of "zeros"."""
    whole_policy: bool

    def axes(self, case: Case) -> Axes:
        S, A = case.table.shape
        actions = self.env.actions if self.n_actions else range(A)
        return Axes(range(S), None if self.question.kind == "td0" else actions, whole=True)

    def cases(self) -> Iterator[Case]:
        for case in cases(None, 1 if self.question.kind == "td0" else self.n_actions):
            case = case._replace(truncated=case.truncated and self.question.truncates)
            if self.ending != "zeros" or not case.terminated:
                yield case
            elif case.state != case.next_state:
                live = (np.arange(len(case.table)) != case.next_state)[:, None]
                yield case._replace(table=case.table * live, other=case.other * live)

    def parts(self, case: Case, tables: Sequence[object]) -> dict[str, object]:
        S, A = case.table.shape
        actions = self.axes(case).actions or range(A)
        parts = case._asdict() | dict(zip(("table", "other"), tables, strict=False))
        parts |= {role: actions[getattr(case, role)] for role in ("action", "next_action")}
        if case.terminated and self.ending == "None":
            parts |= {"next_state": None, "next_action": None}
        parts |= {"done": case.terminated or case.truncated, "coin": bool(S * case.action % 2)}
        parts |= {"n_actions": A, "actions": list(actions), "env": self.env}
        order = [role for role in _order(self.question.kind) if role in STEP[:-1]]
        parts["transition"] = fields(parts, order)
        if "rng" in self.caller.takes:
            parts["rng"] = np.random.default_rng(abs(hash((case.reward, case.alpha, S))))
        if "policy" in self.caller.takes:
            policy = np.eye(A)[case.table.argmax(axis=1)] * (1 - case.epsilon) + case.epsilon / A
            whole = policy.view(PolicyArray)
            parts["policy"] = whole if self.whole_policy else policy[case.next_state]
        return parts

    def attempt(self, case: Case) -> _Attempt:
        axes = self.axes(case)
        given = [case.table, np.asarray(case.other)][: 1 + (self.question.kind == "double-q")]
        tables = [axes.build(values, self.form) for values in given]
        try:
            returned = self.caller(self.parts(case, tables))
        except FINAL:
            raise
        except (Exception, SystemExit) as error:  # exit() must not end the grading as a success
            return _Attempt(case, [], [], error=error)
        parts = (*returned, returned) if isinstance(returned, tuple) else (returned,)
        first = parts[0]
        value = first.item() if isinstance(first, np.ndarray) and first.size == 1 else first
        handed: Tables = [table for part in parts if (table := axes.read(part)) is not None]
        return _Attempt(
            case,
            [axes.read(table) for table in tables],
            handed[: len(given)] if len(handed) >= len(given) else [],
            float(value) if isinstance(value, numbers.Real) else None,
        )


def _readings(made: Sequence[_Attempt]) -> dict[str, list[Tables]]:
    """Return each case's new tables, once for each way in which the function hands them over.

    The way is judged over all the cases, so that a TD error returned beside an update in place is
    never taken for the new value. A call that raised has None, and a spoilt table is all NaN.
    """
    ran = [one for one in made if one.error is None]
    kept = (all(map(one.case.agree, (one.case.table, one.case.other), one.left)) for one in ran)
    ways = [] if all(kept) else ["in place"]
    # In some cases a pair such as (value, error) has the length of V, but only in the shortest.
    if any(one.returned for one in ran if len(one.case.table) > 3):
        ways.append("table")
    if not ways and any(one.value is not None for one in ran):
        ways.append("value")

    def read(way: str, one: _Attempt) -> Tables:
        if one.error is not None:
            return [None]
        tables = {"in place": one.left, "table": one.returned}.get(way) or [None]
        if way == "value" and one.value is not None:
            table = one.case.table.copy()
            table[one.case.state, one.case.action] = one.value
            return [table]
        return [np.full(one.case.table.shape, np.nan) if t is None else t for t in tables]

    return {way: [read(way, one) for one in made] for way in ways or ["in place"]}


class _Results(NamedTuple):
    """What it did on every case under one convention, read in one way."""

    convention: _Convention
    made: list[_Attempt]
    way: str
    seen: list[ObservedUpdate]
    free: list[str]
    """The settings that it is not handed."""

    @property
    def trouble(self) -> float:
        """The share of the cases that left no table to judge."""
        results = [one.result for one in self.seen]
        return float(np.mean([2 if r is None else np.isnan(r).all() for r in results]))

    def show(self, one: ObservedUpdate) -> str:
        convention, attempt = self.convention, self.made[one.place]
        case, axes = attempt.case, convention.axes(attempt.case)
        tables = [axes.build(np.asarray(t), "lists") for t in (case.table, case.other)]
        lines = [convention.caller.written(convention.name, convention.parts(case, tables))]
        lines += [f"with {role}={brief(getattr(one.case, role))}" for role in self.free]
        if attempt.error is not None:
            return "\n".join([*lines, f"raises {raised(attempt.error)}"])
        return "\n".join(lines + mistakes.differences(convention.question.kind, one, axes))


def _results(convention: _Convention, settings: Mapping[str, float]) -> Iterator[_Results]:
    """Call the function on every case, or on the first few if they all raise."""
    kind, takes, made = convention.question.kind, convention.caller.takes, []
    for case in convention.cases():
        made.append(convention.attempt(case))
        if len(made) == 12 and all(attempt.error for attempt in made):
            break
    given = takes | {"epsilon"} if "policy" in takes else takes
    free = [role for role in mistakes.settings_of(kind) if role not in given]
    for way, tables in _readings(made).items():
        pairs = (mistakes.oriented(one.case, new) for one, new in zip(made, tables, strict=True))
        seen = [ObservedUpdate(*pair, settings, i) for i, pair in enumerate(pairs)]
        yield _Results(convention, made, way, mistakes.tidied(kind, seen), free)


def try_update(routine: Routine, question: Question) -> Grade:
    """Grade one update, on tables that have the task's actions."""
    kind, name, env = question.kind, routine.name, RecordingEnv(question.task)
    function = routine.ready(env.parts() | SETTINGS)
    caller = _caller(_as_update(function, kind), kind)
    if caller.unmatched:
        why = f"Nothing is left to pass as {', '.join(caller.unmatched)} of {name}"
        return unchecked("unknown-shape", why, f"ask for ({', '.join(_order(kind))})")
    settings = calling.settings_in(calling.variables(function)) | question.known
    endings = ["flag"] if {"terminated", "transition"} & caller.takes else ["None", "zeros"]
    policies = [True, False] if "policy" in caller.takes else [True]
    sizes = [env.nA] if question.task.given else [None, env.nA]
    tried: list[_Results] = []
    for size, form in itertools.product(sizes, FORMS):
        for ending, whole in itertools.product(endings, policies):
            convention = _Convention(name, caller, question, env, size, form, ending, whole)
            for results in _results(convention, settings):
                if mistakes.fitted(kind, results.seen, results.free) is None:
                    tried.append(results)
                    break
            else:
                return _right(results)
            # A function with a branch for None must be right in it, which zeros would not test.
            if not results.trouble and (
                match := mistakes.mistaken(kind, results.seen, results.free)
            ):
                unsure = "never" in match.wrong and form in ("pairs", "dicts")
                if not (unsure or (ending == "None" and "termination" in match.wrong)):
                    return _mistaken(results, match)
    results = min(tried, key=lambda results: results.trouble)
    if 0 < results.trouble < 2 and (match := mistakes.mistaken(kind, results.seen, results.free)):
        return _mistaken(results, match)
    return _wrong(results, *_unexplained(results))


def _right(results: _Results) -> Grade:
    name, caller, question, _, size, _, ending, _ = results.convention
    if ending == "zeros" and not question.task.ends_apart:
        why = f"{name} takes no flag, but here a terminal state's values need not be 0"
        return unchecked("no-flag", why)
    tosses = "coin" in caller.takes or any("rand" in w for w in calling.words(caller.function))
    if question.kind == "double-q" and tosses and len({o.case.turned for o in results.seen}) == 1:
        return unchecked("one-table", f"{name} only ever updated one of its tables")
    left_out = ["time limits"] * ("truncated" not in caller.takes or not question.truncates)
    left_out += [f"other numbers of actions than {size}"] * bool(size and question.kind != "td0")
    words = f"{name} makes the {question.title} update in all {len(results.seen)} cases."
    return passed(words, "; ".join([*left_out, "the loop that calls it"]))


def _wrong(results: _Results, faults: list[Fault], proved: bool) -> Grade:
    name, title = results.convention.name, results.convention.question.title
    if proved:
        return failed(f"{name} is not the {title} update.", *faults)
    why = f"{name} did not make the {title} update, but may expect to be called in another way"
    usual = ", ".join(_order(results.convention.question.kind))
    caller = results.convention.caller
    if faults[0].name == "raised" and not (caller.unknown or caller.guessed):
        why = f"{name} raised an exception, so its update could not be judged"
        return unchecked("not-proved", why, "mend the line that raises it", faults)
    return unchecked("not-proved", why, f"ask for ({usual}), or read it yourself", faults)


# What a right function would seem to do if this argument was wrongly guessed from its position.
_BY_POSITION = {
    "terminated": {"termination", "inverted", "truncation", "never"},
    "transition": {"termination", "inverted", "same action", "next action"},
    "alpha": {"swapped", "no alpha", "weights"},
    "gamma": {"swapped", "no gamma"},
    "state": {"next state", "starts at next", "own state", "transposed"},
    "next_action": {"same action", "next action", "max"},
    "other": {"crossed"},
    "reward": {"min", "sign of reward"},  # it may be a cost
}


def _mistaken(results: _Results, match: MistakeFit) -> Grade:
    """Return a fail, unless the mistakes may only show that it was called wrongly."""
    name, caller, question, *_ = results.convention
    guessed = caller.guessed | (caller.takes & {"transition"})
    doubtful = {wrong for role in guessed for wrong in _BY_POSITION.get(role, ())}
    if results.way == "value" and not question.entry:  # it may be a mere helper
        doubtful |= {"error only", "overwrites"}
        if "target" in name.lower():
            doubtful.add("no alpha")
    if results.convention.ending != "flag":
        doubtful |= {"termination", "truncation", "both flags", "inverted"}
    if not question.task.given:
        doubtful.add("four actions")
    proved = match.sure and not doubtful & {*match.wrong} and not caller.lacking
    return _wrong(results, mistakes.faults(question.kind, match, results.show), proved)


_CIRCUMSTANCES: dict[str, Callable[[Case], bool]] = {
    "at termination": lambda case: case.terminated,
    "at truncation": lambda case: case.truncated,
    "where the next state is the same state": lambda case: case.state == case.next_state,
    "where all the next state's values are negative": (
        lambda case: case.table[case.next_state].max() < 0
    ),
    "where it has to bootstrap": lambda case: not case.terminated,
}


def _unexplained(results: _Results) -> tuple[list[Fault], bool]:
    """Say what can be said of an update that matches no known mistake, and whether it is proof."""
    kind, caller = results.convention.question.kind, results.convention.caller
    seen = mistakes.with_settings(results.seen, results.free)
    failing = [one for one in seen if not fits(kind, one.case, one.result)] or seen
    for one in failing:
        if one.result is None:
            return [Fault("raised", "It raises an exception.", results.show(one))], False
    first = failing[0]
    if all(one.case.agree(one.case.table, one.result) for one in seen):
        words = "It is not done, as it changes nothing; update the table, or return the new value."
        return [Fault("not done", words, results.show(first))], "table" not in caller.guessed
    for one in failing:
        if np.isnan(np.asarray(one.result)).all():
            words = "It gives no table of numbers, and no new value."
            return [Fault("no value", words, results.show(one))], False
        changed = np.argwhere(~np.isclose(np.asarray(one.result), one.case.table))
        if (changed != (one.case.state, one.case.action)).any():
            words = "It changes the wrong cell; only the one that was just left may change."
            return [Fault("wrong cell", words, results.show(one))], False

    # A wrong number is proof only if the function was handed all that it depends on, by name.
    plain = not (caller.unknown or caller.guessed or caller.lacking or results.free)
    plain &= "terminated" in caller.takes and results.convention.form not in ("pairs", "dicts")
    if not results.convention.question.entry:
        plain &= kind not in _ALSO_OFFERED and results.way != "value"
        plain &= all(map(callable, calling.variables(caller.function).values()))
    gap = np.abs(np.asarray(first.result) - updated(kind, first.case)).max()
    proved = bool(plain and first.case.reward == 3 and not gap <= 0.01)  # no mere rounding
    where = [c for c, holds in _CIRCUMSTANCES.items() if all(holds(one.case) for one in failing)]
    fact = f"It is wrong only {where[0]}" if where else "The new value is wrong"
    words = f"{fact}; the rule is {RULES[kind]}, with r alone as the target at termination."
    return [Fault("wrong value", words, results.show(first))], proved
