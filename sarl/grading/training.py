"""Grading a training function or an agent, by the record of what it did."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sarl.grading import mistakes
from sarl.grading.acting import with_acting
from sarl.grading.calling import SETTINGS
from sarl.grading.mistakes import RULES, UNKNOWN, Case, MistakeFit, ObservedUpdate, fits, updated
from sarl.grading.question import Question
from sarl.grading.recording import TrainingRecord, changes, is_named_as_table, symbols_of
from sarl.grading.result import Fault, Grade, brief, failed, unchecked
from sarl.grading.tables import parts_of

_FEWEST_UPDATES = 20
_RIVALS = {
    "sarsa": ["max"],
    "q-learning": ["taken"],
    "expected-sarsa": ["greedy", "sampled"],
    "double-q": ["one table", "other's max"],
}
_WORDS = {
    "stale state": "It updates the episode's first state again and again; set state = next_state.",
    "swapped states": "The state and the next state have changed places; update the one just left.",
    "redrawn": "It bootstraps from an action that it does not then take; carry it over, with "
    "action = next_action.",
    "idle table": "It only ever updates one table; toss a coin at each step to choose which.",
    "no planning": "It makes fewer planning updates than n; make n after each real one.",
}


class _TableHistory(NamedTuple):
    """The variables that hold a table, their values at each step, and the updates so shown."""

    names: tuple[str, ...]
    series: list[np.ndarray]
    seen: list[ObservedUpdate]


def try_record(recording: TrainingRecord, question: Question) -> Grade:
    """Grade a record of one-step learning."""
    kind, name, title = question.kind, recording.name, question.title
    if not (histories := list(_histories(recording, question))):
        return recording.idle(symbols_of(kind))
    if kind == "dyna-q":
        return _of_dyna(recording, histories[0])
    free = [r for r in mistakes.settings_of(kind) if r != "gamma" or r not in recording.handed]
    for history in histories:
        if match := mistakes.fitted(kind, history.seen, free):
            return _right(recording, question, history, match)
    fix = "give gamma, or read it yourself" if "gamma" in free else "read it yourself"
    for history in histories:
        if len(histories) == 1 or all(map(is_named_as_table, history.names)):
            faults, proved = _mistakes(recording, kind, history, free)
            if proved:
                return failed(f"{name} is not {title}.", *faults)
            if faults:
                return unchecked("not-proved", f"{name} may not be {title}", fix, faults)
    for history in histories if kind != "double-q" else ():
        if match := _by_episode(recording, kind, history, free):
            return _right(recording, question, history, match)
    seen = mistakes.with_settings(histories[0].seen, free)
    first = next((one for one in seen if not fits(kind, one.case, one.result)), seen[0])
    words = f"The first step that differs from {RULES[kind]}:"
    fault = Fault("wrong value", words, _show(recording, kind, first))
    why = f"The updates of {name} fit neither {title} nor a known mistake"
    return unchecked("not-proved", why, fix, [fault])


def _histories(recording: TrainingRecord, question: Question) -> Iterator[_TableHistory]:
    watcher, kind = recording.watcher, question.kind
    series = watcher.series(symbols_of(kind))
    kept = [n for n in series if changes(series[n]) or kind == "double-q"][:6]
    for names in itertools.combinations(kept, 1 + (kind == "double-q")):
        raw = [series[name] for name in names]
        filled = [_filled(values, watcher.first_value(names[0])) for values in raw]
        seen = mistakes.tidied(kind, _updates(recording, question, raw, filled))
        if len(seen) >= _FEWEST_UPDATES:
            yield _TableHistory(names, filled, seen)


def _filled(series: np.ndarray, first: float) -> np.ndarray:
    """Give each cell, before it existed, the value that it was born with, or else ``first``."""
    born = np.take_along_axis(series, np.isnan(series).argmin(axis=0)[None], axis=0)
    return np.where(np.isnan(series), np.where(np.isnan(born), first, born), series)


def _updates(
    recording: TrainingRecord,
    question: Question,
    raw: list[np.ndarray],
    filled: list[np.ndarray],
) -> list[ObservedUpdate]:
    record, numbers = recording.recorder.record, recording.watcher.numbers
    moved = np.any([(values[1:] != values[:-1]).any(axis=(1, 2)) for values in filled], axis=0)
    learning = {step.episode for step, did in zip(record, moved, strict=False) if did}
    columns, seen = filled[0].shape[2], []
    # A cell that is born in its own update hides the value that it had, also from earlier steps.
    hidden = np.zeros(filled[0].shape[1:], np.int64)
    for i, step in enumerate(record[:-1]):
        cell = (step.state, step.action % columns)
        if any(np.isnan(values[i][cell]) and not np.isnan(values[i + 1][cell]) for values in raw):
            hidden[cell] = i + 1
    for i, (step, following) in enumerate(itertools.pairwise(record)):
        action = step.action % columns
        unsure = max(hidden[step.state, action], hidden[step.next_state].max()) > i
        cut_by_us = step.truncated and not recording.recorder.cuts
        if unsure or cut_by_us or step.episode not in learning:
            continue
        goes_on = following.episode == step.episode
        next_action = following.action % columns if goes_on else UNKNOWN
        case = Case(
            filled[0][i], step.state, action, step.reward, step.next_state, next_action,
            step.terminated, step.truncated,
            SETTINGS["alpha"], SETTINGS["gamma"], SETTINGS["epsilon"],
            filled[1][i] if filled[1:] else None,
        )  # fmt: skip
        # A setting may change just before the update, or just after it.
        later = {f"later.{name}": value for name, value in numbers[i + 1].items()}
        about = numbers[-1] | numbers[i] | later | question.known
        case, result = mistakes.oriented(case, [values[i + 1] for values in filled])
        seen.append(ObservedUpdate(case, result, about, i))
    return seen


def _right(
    recording: TrainingRecord, question: Question, history: _TableHistory, match: MistakeFit
) -> Grade:
    name, kind, title = recording.name, question.kind, question.title
    if not all(map(changes, history.series)):
        idle = history.names[changes(history.series[0])]
        case = f"{idle} did not change in {len(recording.recorder.record)} steps"
        return failed(f"{name} is not {title}.", Fault("idle table", _WORDS["idle table"], case))
    count, gamma = len(match.seen), match.seen[0].case.gamma
    words = f"{name} made the {title} update at all {count} replayed steps, with γ = {gamma:g}."
    if not (grade := with_acting(recording, history.series, words)):
        return grade
    for rival in _RIVALS.get(kind, []):
        if all(fits(kind, one.case, one.result, [rival]) for one in match.seen):
            why = f"{name} explored so little that its steps fit other rules as well as {title}"
            return unchecked("not-proved", why, "ask for a parameter epsilon, or read it yourself")
    if not _returns_its_table(recording, kind, history):
        why = f"{name} makes {title}'s updates, but returns a table that it did not learn"
        return unchecked("other-table", why)
    return grade


def _of_dyna(recording: TrainingRecord, history: _TableHistory) -> Grade:
    """Hold each step to one real update, and then n from steps that were taken so far."""
    name, n, record = recording.name, int(str(recording.handed["n"])), recording.recorder.record
    free = [role for role in ("alpha", "gamma") if role not in recording.handed]
    seen = mistakes.with_settings(history.seen, free)[:60]

    def fewest(one: ObservedUpdate, real: Sequence[str], planned: Sequence[str]) -> int | None:
        """Return the fewest planning updates that give the step's table, if any do."""
        case, moved = one.case, one.case.table != one.result
        memory = [step[1:6] for step in record[: one.place + 1] if moved[step.state, step.action]]
        tables = [updated("q-learning", case, real)]
        for count in range(n + 1):
            if any(case.agree(table, one.result) for table in tables):
                return count
            tables = [
                updated("q-learning", Case(table, s, a, r, s2, 0, end, *case[7:]), planned)
                for table in tables
                for s, a, r, s2, end in memory
                if table is not None and count < n
            ]
        return None

    def counts(real: Sequence[str], planned: Sequence[str]) -> list[int | None]:
        found = (fewest(one, real, planned) for one in seen)
        return list(itertools.takewhile(lambda count: count is not None, found))

    if len(right := counts((), ())) == len(seen):
        if right.count(n) > len(seen) / 4:
            words = f"{name} made one real and {n} planning updates at {len(seen)} steps."
            return with_acting(recording, history.series, words, "which steps its model keeps; ")
        case = f"with n = {n}, {right.count(n)} of {len(seen)} steps had that many"
        return failed(f"{name} is not Dyna-Q.", Fault("no planning", _WORDS["no planning"], case))
    one = seen[len(right)]
    step = _show(recording, "q-learning", one).splitlines()[0]
    case = f"{step}\nno {n} planning updates then lead from {brief(one.case.table)}"
    case += f" to {brief(one.result)}"
    doubts = ["termination"] * (not recording.told_of_ends)
    for wrong in mistakes.guesses("q-learning", 1):
        parts = {
            "": (wrong, wrong),
            "In planning: ": ((), wrong),
            "In the real update: ": (wrong, ()),
        }
        for where, pair in parts.items():
            if len(counts(*pair)) == len(seen) and wrong[0] not in doubts:
                fault = Fault(wrong[0], where + mistakes.WORDS[wrong[0]], case)
                return failed(f"{name} is not Dyna-Q.", fault)
    why = f"The updates of {name} fit neither Dyna-Q nor a known mistake"
    fault = Fault("wrong value", "The first that differs:", case)
    return unchecked("not-proved", why, faults=[fault])


def _returns_its_table(recording: TrainingRecord, kind: str, history: _TableHistory) -> bool:
    watcher, symbol = recording.watcher, symbols_of(kind)
    arrays = [p for p in parts_of(recording.returned) if isinstance(p, np.ndarray | dict)]
    arrays = [p for p in arrays if isinstance(p, dict) or len(p) == recording.recorder.n_states]
    tables = [t for part in arrays if (t := watcher.read(part, symbol)) is not None]
    tables = [t for t in tables if not np.allclose(t.sum(axis=1), 1)]  # which is a policy
    total = np.sum([values[-1] for values in history.series], axis=0)
    # The last episode's updates came after the last look.
    last = recording.recorder.record[-1]
    late = {step.state for step in recording.recorder.record if step.episode == last.episode}
    rows = [s for s in range(len(total)) if s not in late]
    return not tables or any(
        np.allclose(np.where(np.isnan(t), learned, t)[rows], learned[rows], atol=0.01)
        for t in tables
        for learned in (total, total / 2, history.series[0][-1])
    )


def _mistakes(
    recording: TrainingRecord, kind: str, history: _TableHistory, free: list[str]
) -> tuple[list[Fault], bool]:
    """Return the known mistakes that give every update, and whether that proves them."""
    show = partial(_show, recording, kind)

    def fault(name: str, match: MistakeFit) -> list[Fault]:
        cases = {one.place: one.case for one in history.seen}
        for one in match.seen:
            real = cases[one.place]
            as_taken = _with(one, state=real.state, next_state=real.next_state)
            as_taken = _with(as_taken, next_action=real.next_action)
            if not fits(kind, as_taken.case, one.result):
                return [Fault(name, _WORDS[name], show(as_taken))]
        return [Fault(name, _WORDS[name])]

    record = recording.recorder.record
    starts = {step.episode: step.state for step in record[::-1]}
    stale = [_with(one, state=starts[record[one.place].episode]) for one in history.seen]
    if match := mistakes.fitted(kind, stale, free):
        return fault("stale state", match), True
    late = history.seen[
        len(history.seen) // 2 :
    ]  # by when a dict has rows for the terminal states too
    swapped = [_with(one, state=one.case.next_state, next_state=one.case.state) for one in late]
    if match := mistakes.fitted(kind, swapped, free):
        return fault("swapped states", match), True
    drawn = [_with(one, next_action=UNKNOWN) for one in history.seen]
    redrawn = mistakes.fitted("sarsa", drawn, free) if kind in ("sarsa", "q-learning") else None
    stuck = len({(step.episode, step.action) for step in record}) == len(starts)
    if redrawn and stuck and kind == "sarsa":
        return fault("redrawn", redrawn), True
    if match := mistakes.mistaken(kind, history.seen, free):
        untold = "termination" in match.wrong and not recording.told_of_ends
        # In a dict, it may be looking for other actions than the task's.
        astray = "never" in match.wrong and isinstance(
            recording.watcher.held[history.names[0]], dict
        )
        return mistakes.faults(kind, match, show), match.sure and not (untold or astray)
    if redrawn and kind == "q-learning":
        return mistakes.faults(kind, redrawn._replace(wrong=("taken",)), show), True
    # Drawing a′ again is a fair estimate of Expected SARSA's target, and courses differ on it.
    return fault("redrawn", redrawn) if redrawn else [], False


def _with(one: ObservedUpdate, **changed: int) -> ObservedUpdate:
    return one._replace(case=one.case._replace(**changed))  # type: ignore[arg-type]


def _by_episode(
    recording: TrainingRecord, kind: str, history: _TableHistory, free: list[str]
) -> MistakeFit | None:
    """Match work that updates late: by each episode's end, all its updates have been made."""
    record, series = recording.recorder.record, history.series[0]
    seen, kept = mistakes.with_settings(history.seen, free), []
    for episode, group in itertools.groupby(seen, lambda one: record[one.place].episode):
        updates = list(group)
        whole = len(updates) == sum(step.episode == episode for step in record)
        if whole and updates[-1].case.terminated:
            table = series[updates[0].place]
            for one in updates:
                case = one.case._replace(table=table)
                table = np.asarray(updated(kind, case))
                kept.append(one._replace(case=case, result=table))
            if not case.agree(table, series[updates[-1].place + 1]):
                return None
    return MistakeFit((), kept) if len(kept) >= _FEWEST_UPDATES else None


def _show(recording: TrainingRecord, kind: str, one: ObservedUpdate) -> str:
    case, axes = one.case, recording.recorder.axes
    actions = recording.recorder.actions
    symbol, other = ("Q₂", "Q") if case.turned else ("V" if kind == "td0" else "Q", "Q₂")
    step: dict[str, object] = {"s": axes.states[case.state], "a": actions[case.action]}
    step |= {"r": case.reward, "s′": axes.states[case.next_state]}
    if kind == "td0":
        del step["a"]
    elif not case.terminated and (kind == "sarsa" or case.next_action != UNKNOWN):
        step["a′"] = actions[case.next_action]
    step |= {"terminated": case.terminated, "truncated": case.truncated}
    step |= {role: getattr(case, role) for role in mistakes.settings_of(kind)}
    rows = {(symbol, s): case.table[s] for s in (case.state, case.next_state)}
    rows |= {} if case.other is None else {(other, case.next_state): case.other[case.next_state]}
    before = [
        f"{table}[{axes.states[s]}] = {brief(row[0] if kind == 'td0' else row)}"
        for (table, s), row in rows.items()
    ]
    lines = [f"step {one.place + 1}: " + ", ".join(f"{n}={brief(v)}" for n, v in step.items())]
    shown = axes._replace(actions=None) if kind == "td0" else axes
    return "\n".join([*lines, f"with {', '.join(before)}", *mistakes.differences(kind, one, shown)])
