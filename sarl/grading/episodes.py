"""Grading the methods that span many steps: Monte Carlo, n-step methods and traces.

Each is replayed over whole episodes, as in Sutton and Barto (2018), chapters 5, 7 and 12.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import NamedTuple, cast

import numpy as np

from sarl.grading import mistakes
from sarl.grading.acting import with_acting
from sarl.grading.calling import SPARE, Caller, Routine, fields
from sarl.grading.question import Question
from sarl.grading.recording import (
    RecordedStep,
    RecordingEnv,
    StopTraining,
    TableWatcher,
    TrainingRecord,
    changes,
    handed_to,
    is_named_as_table,
    settings_for,
    symbols_of,
)
from sarl.grading.result import (
    FINAL,
    Fault,
    Grade,
    brief,
    failed,
    not_done,
    passed,
    raised,
    unchecked,
)
from sarl.grading.tables import Axes, is_table, parts_of

_RETURNS = {
    "no gamma": "γ is missing; the return is G ← r + γ·G, from the episode's end.",
    "gamma on reward": "It discounts the first reward too; the return is G ← r + γ·G.",
    "gamma swapped": "γ multiplies the reward in place of the return; it is G ← r + γ·G.",
    "forwards": "It runs G ← r + γ·G forwards, and so sums the rewards before a visit; start at "
    "the episode's end.",
    "so far": "It sums the rewards before a visit; the return is those after it.",
    "from start": "It discounts from the episode's start; count the powers of γ from the visit.",
    "whole episode": "Every visit gets the whole episode's return; use the rewards after it.",
    "reward only": "It uses the one reward in place of the return; add the later ones.",
    "late": "The return leaves out the visit's own reward; update G before using it.",
    "carried": "G is carried over from the last episode; set it to 0 for each.",
    "last visit": "It uses each state's last visit in place of the first; going backwards, skip "
    "a visit if the state also occurs earlier.",
    "sum": "It adds the returns up and never divides; take their mean.",
    "overwrites": "It keeps only the newest return; take the mean of them all.",
}
_RATIOS = {
    "no ratio": "It leaves out the importance ratio; weigh each return by the product of π/b.",
    "inverted ratio": "The ratio is upside down; it is the target's chance over the behaviour's.",
    "one ratio": "It uses one step's ratio alone; multiply those of all the later steps.",
    "own ratio": "Its ratio begins at the wrong step: for V with the visit's own action, and for Q "
    "with the next.",
}
_N_STEP = {
    "one gamma": "The value at the end is discounted once; multiply it by γⁿ.",
    "short gamma": "The value at the end has γⁿ⁻¹; multiply it by γⁿ.",
    "plain rewards": "The rewards are not discounted; the k-th after the first has γᵏ.",
    "late gamma": "The first reward is discounted too; the k-th after the first has γᵏ.",
    "no tail": "The episode's last steps get no update; finish them after it terminates.",
    "longer": "Its returns span n + 1 rewards; use n.",
    "shorter": "Its returns span n − 1 rewards; use n.",
    "one step": "Its returns span one reward; use n.",
}
_TRACES = {
    "trace without gamma": "The traces decay by λ alone; multiply them by γλ.",
    "trace without lambda": "The traces decay by γ alone; multiply them by γλ.",
    "no trace": "Only the last cell is updated; move every cell by α·δ times its trace.",
    "kept traces": "The traces are kept from the last episode; set them to 0 for each.",
    "early decay": "The new trace decays before it is used; decay first, or after the update.",
}
_ANY = ("no old", "sign", "fixed gamma")
_BOOTSTRAPS = ("no gamma", "never", "max", "taken")
_WORDS = mistakes.WORDS | _RATIOS | _N_STEP | _TRACES

Episode = Sequence[RecordedStep]


class _Rule(NamedTuple):
    """One way to turn episodes into a table."""

    kind: str
    given: Mapping[str, object]
    """n, λ or the two policies, with rows for the recorder's states."""
    gamma: float
    alpha: float | None
    """A constant step size; None for the mean."""
    variant: tuple[str, ...]
    wrong: str = ""

    def __str__(self) -> str:
        step = "the mean of the returns" if self.alpha is None else f"α = {self.alpha:g}"
        symbols = {"n": "n", "lam": "λ"}
        more = [f"{symbols[role]} = {self.given[role]}" for role in symbols if role in self.given]
        variant = [word for word in self.variant if not word.endswith("wards")]
        return ", ".join([*variant, step, *more, f"γ = {self.gamma:g}"])


def _family(kind: str) -> tuple[list[tuple[str, ...]], list[str]]:
    """Return the right variants of a kind, and its mistakes."""
    visits = ("first-visit", "every-visit")
    if kind == "monte-carlo":
        return list(itertools.product(visits, ("backwards", "forwards"))), [*_RETURNS, *_ANY]
    if kind.startswith("off-policy"):
        variants = itertools.product(visits, ["backwards"], ("weighted", "ordinary"))
        return list(variants), [*_RATIOS, *_RETURNS, *_ANY]
    if kind.startswith("n-step"):
        return [()], [*_BOOTSTRAPS, *_N_STEP, *_ANY]
    return [("accumulating traces",), ("replacing traces",)], [*_BOOTSTRAPS, *_TRACES, *_ANY]


def _returns(rewards: Sequence[float], rule: _Rule, carried: float) -> list[float]:
    gamma, wrong = rule.gamma, rule.wrong
    of_reward = gamma if wrong in ("gamma on reward", "gamma swapped") else 1.0
    of_rest = {"gamma swapped": 1.0, "reward only": 0.0}.get(wrong, gamma)
    order = rewards if wrong == "forwards" else rewards[::-1]
    sums = itertools.accumulate(order, lambda G, r: of_reward * r + of_rest * G, initial=carried)
    G = list(sums)[1:][:: 1 if wrong == "forwards" else -1]
    return {
        "so far": list(itertools.accumulate(r * gamma**t for t, r in enumerate(rewards))),
        "from start": [total * gamma**t for t, total in enumerate(G)],
        "whole episode": G[:1] * len(G),
        "late": [*G[1:], 0.0],
    }.get(wrong, G)


def _tables(episodes: Iterable[Episode], first: np.ndarray, rule: _Rule) -> Iterator[np.ndarray]:
    """Yield the table after each episode, with NaN where it has no visit. V has one column."""
    table, memory, met, G = first.copy(), np.zeros(first.shape), np.zeros(first.shape, bool), [0.0]
    if rule.wrong in ("no gamma", "fixed gamma"):
        rule = rule._replace(gamma=1.0 if rule.wrong == "no gamma" else mistakes.USUAL["gamma"][0])
    for episode in episodes:
        cells = [(step.state, step.action % first.shape[1]) for step in episode]
        rewards = [step.reward for step in episode]
        if "monte-carlo" in rule.kind:
            G = _returns(rewards, rule, G[0] * (rule.wrong == "carried"))
            _monte_carlo(table, memory, episode, G, rule)
        elif "n" in rule.given:
            _n_step(table, cells, rewards, rule)
        else:
            _with_traces(table, memory, cells, rewards, rule)
        met[tuple(np.transpose(cells))] = True
        yield np.where(met, table, np.nan)


def _moved(old: float, target: float, alpha: float, wrong: str) -> float:
    new = {"sum": old + target, "overwrites": target, "no old": old + alpha * target}
    return new.get(wrong, old + (-alpha if wrong == "sign" else alpha) * (target - old))


def _monte_carlo(
    table: np.ndarray, totals: np.ndarray, episode: Episode, G: list[float], rule: _Rule
) -> None:
    cells, weight = [(step.state, step.action % table.shape[1]) for step in episode], 1.0
    # The ratio of V's return includes the visit's own action, and that of Q's does not.
    own = (table.shape[1] == 1) != (rule.wrong == "own ratio")
    for t, cell in list(enumerate(cells))[:: -1 if "backwards" in rule.variant else 1]:
        before = 1.0 if rule.wrong == "one ratio" else weight
        used = before * _ratio(table, episode[t], rule) if own else weight
        others = cells[t + 1 :] if rule.wrong == "last visit" else cells[:t]
        if not (cell in others and ("first-visit" in rule.variant or rule.wrong == "last visit")):
            share, target = (1.0, used * G[t]) if "ordinary" in rule.variant else (used, G[t])
            totals[cell] += share
            if share:
                alpha = rule.alpha or share / totals[cell]
                table[cell] = _moved(table[cell], target, alpha, rule.wrong)
        weight = before * _ratio(table, episode[t], rule)


def _ratio(table: np.ndarray, step: RecordedStep, rule: _Rule) -> float:
    """Return π(a|s)/b(a|s). With no target policy, π is greedy in the table."""
    if "behaviour" not in rule.given:
        return 1.0
    greedy = np.eye(table.shape[1])[table.argmax(axis=1)]
    target = np.asarray(rule.given.get("target", greedy))
    behaviour = np.asarray(rule.given["behaviour"])
    ratio = target[step.state, step.action % target.shape[1]] / behaviour[step.state, step.action]
    wrong_ratios = {"no ratio": 1.0 * (ratio > 0), "inverted ratio": ratio and 1 / ratio}
    return wrong_ratios.get(rule.wrong, ratio)


def _next_value(table: np.ndarray, cells: Sequence[tuple[int, int]], t: int, rule: _Rule) -> float:
    if t >= len(cells) or rule.wrong == "never":
        return 0.0
    greedy = rule.wrong == "max" or (rule.kind == "n-step-q" and rule.wrong != "taken")
    return table[cells[t][0]].max() if greedy else table[cells[t]]


def _n_step(
    table: np.ndarray, cells: list[tuple[int, int]], rewards: list[float], rule: _Rule
) -> None:
    n, gamma, wrong = cast(int, rule.given["n"]), rule.gamma, rule.wrong
    n = {"longer": n + 1, "shorter": n - 1, "one step": 1}.get(wrong, n)
    for t, cell in enumerate(cells[: max(len(cells) - n + 1, 0) if wrong == "no tail" else None]):
        powers = np.arange(n) * (wrong != "plain rewards") + (wrong == "late gamma")
        G: float = sum(gamma**power * r for power, r in zip(powers, rewards[t:], strict=False))
        last = {"one gamma": 1, "short gamma": n - 1}.get(wrong, n)
        G += gamma**last * _next_value(table, cells, t + n, rule)
        table[cell] = _moved(table[cell], G, rule.alpha or 1, wrong)


def _with_traces(
    table: np.ndarray,
    traces: np.ndarray,
    cells: list[tuple[int, int]],
    rewards: list[float],
    rule: _Rule,
) -> None:
    lam, gamma, wrong = cast(float, rule.given["lam"]), rule.gamma, rule.wrong
    decays = {"trace without gamma": lam, "trace without lambda": gamma, "no trace": 0.0}
    decay = decays.get(wrong, gamma * lam)
    traces *= wrong == "kept traces"
    for t, cell in enumerate(cells):
        target = rewards[t] + gamma * _next_value(table, cells, t + 1, rule)
        step = _moved(table[cell], target, rule.alpha or 1, wrong) - table[cell]
        traces[cell] = 1 + traces[cell] * ("accumulating traces" in rule.variant)
        table += step * traces * (decay if wrong == "early decay" else 1)
        traces *= decay


def _differing(wanted: np.ndarray, got: np.ndarray) -> np.ndarray:
    """Return the visited cells in which two tables differ by more than rounding."""
    return np.argwhere(~(np.abs(wanted - got) <= 1e-4 * (1 + np.abs(wanted))) & ~np.isnan(wanted))


class _Snapshot(NamedTuple):
    """What one variable held after some of the episodes."""

    first: np.ndarray
    seen: Mapping[int, np.ndarray]
    numbers: Mapping[str, float]
    answer: bool
    """Whether it is surely the answer, and no list of totals on the way there."""
    doubts: tuple[str, ...] = ()
    """The mistakes that it would seem to make if it is right, but was misread."""

    def miss(self, episodes: Sequence[Episode], rule: _Rule) -> tuple[int, np.ndarray] | None:
        """Return the first episode after which the rule gives another table, and that table."""
        made = enumerate(_tables(episodes[: max(self.seen) + 1], self.first, rule))
        misses = ((i, t) for i, t in made if i in self.seen and len(_differing(t, self.seen[i])))
        return next(misses, None)


def try_record(recording: TrainingRecord, question: Question) -> Grade:
    """Grade a record of training by the table after each episode."""
    watcher, episodes = recording.watcher, _grouped(recording.recorder.record)
    starts = np.cumsum([len(episode) for episode in episodes])[:-1]
    numbers, symbols = watcher.numbers[-1] | watcher.numbers[0], symbols_of(question.kind)
    evidence, learnt = list[_Snapshot](), dict[str, np.ndarray]()
    for symbol in symbols:
        for name, values in (series := watcher.series(symbol)).items():
            if changes(values) and len(starts) > 5:
                seen, named = dict(enumerate(values[starts])), is_named_as_table(name)
                final = any(watcher.held[name] is part for part in parts_of(recording.returned))
                doubts = () if final else ("sum",)  # it may divide its totals later
                evidence.append(_Snapshot(np.nan_to_num(values[0]), seen, numbers, named, doubts))
                learnt |= {symbol: values} if named else {}
        tables = [watcher.read(part, symbol) for part in parts_of(recording.returned)]
        for place, table in enumerate(t for t in tables if t is not None and np.nansum(t)):
            first = next((v[0] for n, v in series.items() if is_named_as_table(n)), 0 * table)
            seen = {len(starts): table}
            evidence.append(_Snapshot(np.nan_to_num(first), seen, numbers, answer=place == 0))
    if not evidence:
        return recording.idle(symbols)
    env, handed = recording.recorder, recording.handed
    found = _judged(recording.name, question, episodes, evidence, env, handed)
    if isinstance(found, Grade):
        return found
    acts = recording.acts and "Q" in learnt and "behaviour" not in recording.handed
    return with_acting(recording._replace(acts=acts), [learnt.get("Q", np.empty(0))], found)


_EPISODES = 14
_FORMATS = ("s a r", "s r", "s a r s2", "s a r s2 done", "s r s2")
_PARTS = {"s": "state", "a": "action", "r": "reward", "s2": "next_state", "done": "done"}
_HELD = ("table", "counts", "returns")


def try_episodes(routine: Routine, question: Question) -> Grade:
    """Grade a function or a method that learns from one episode, or from a list of them."""
    env, rng = RecordingEnv(question.task, cuts=False), np.random.default_rng(1)
    with suppress(StopTraining):
        for _ in range(_EPISODES):
            env.reset()
            while not any(env.step(env.actions[rng.integers(2) % env.nA])[2:4]):
                pass
    episodes = sorted(_grouped(env.record), key=lambda episode: abs(len(episode) - 4))
    handed, roles = handed_to(routine, settings_for(question.kind, env)), routine.roles()
    formats = ("columns and end", "columns") if "rewards" in roles else _FORMATS
    evidence, errors = list[_Snapshot](), list[BaseException]()
    for empty, shown in itertools.product(_holders(env, roles), formats):
        try:
            evidence += _calls(routine, question, env, episodes, empty, shown)
        except FINAL:
            raise
        except (Exception, SystemExit) as error:
            if shown == formats[0]:
                errors.append(error)
    idle = not any(np.nansum(t - one.first) for one in evidence for t in one.seen.values())
    if idle and errors:
        why = f"Given a list of (state, action, reward), {routine.name} raised {raised(errors[0])}"
        return unchecked("raised", why)
    if idle:
        return not_done(f"{routine.name} changes no table, and returns none")
    found = _judged(routine.name, question, episodes, evidence, env, handed)
    if isinstance(found, Grade):
        return found
    return passed(found, "time limits; the loop that calls it")


def _holders(env: RecordingEnv, roles: set[str]) -> Iterator[dict[str, object]]:
    """Yield an empty table, counts and returns, in each form."""
    forms: list[Callable[[], object]] = [
        lambda: np.zeros(env.nS),
        lambda: np.zeros((env.nS, env.nA)),
        lambda: defaultdict(float),
        lambda: defaultdict(lambda: np.zeros(env.nA)),
    ]
    for form in forms if roles & {*_HELD} else forms[:1]:
        for kept in [form, lambda: defaultdict(list)][: 1 + ("returns" in roles)]:
            yield {"table": form(), "counts": form(), "returns": kept()}


def _calls(
    routine: Routine,
    question: Question,
    env: RecordingEnv,
    episodes: Sequence[Episode],
    empty: dict[str, object],
    shown: str,
) -> Iterator[_Snapshot]:
    """Call it on each episode, and yield what each of its tables then held."""
    given = env.parts() | SPARE | settings_for(question.kind, env)
    given |= {"terminated": True, "done": True}
    function, held, symbols = routine.ready(given), deepcopy(empty), symbols_of(question.kind)
    written = [_written(episode, shown, env.axes) for episode in episodes]
    order = [] if routine.roles() & {"episodes", "rewards"} else ["episode"]
    caller = Caller(function, {*given, *held, *written[0], "episodes"}, order, if_needed=SPARE)
    watcher = TableWatcher(function, env.axes, env.nS, symbols)
    handed = {role: name for name, role in caller.roles.items() if role in held}
    watcher.look(more={name: held[role] for role, name in handed.items()})
    for i, episode in enumerate(written):
        parts = given | episode
        if "episodes" in caller.takes:  # all so far, from a fresh start
            caller.function, held = routine.ready(given), deepcopy(empty)
            parts["episodes"] = [each["episode"] for each in written[: i + 1]]
        back = [part for part in parts_of(caller(parts | held)) if is_table(part)]
        if not any(part is table for part in back for table in held.values()):
            held |= zip(sorted(handed, key=lambda role: role != "table"), back, strict=False)
        more = {name: held[role] for role, name in handed.items()}
        more |= {f"returned{place}": part for place, part in enumerate(back)}
        watcher.look(more=more | {"self": getattr(caller.function, "__self__", None)})
    for symbol in symbols:
        for name, values in watcher.series(symbol).items():
            answer = is_named_as_table(name) or (name == "returned0" and "episodes" in caller.takes)
            # Totals may be divided later, and a reward may belong beside the state that it led to.
            doubts = ["sum"] * (name not in ("returned0", handed.get("table")))
            doubts += ["late"] * (not shown.startswith("s a"))
            first, seen = np.nan_to_num(values[0]), dict(enumerate(values[1:]))
            yield _Snapshot(first, seen, watcher.numbers[0], answer, tuple(doubts))


def _written(episode: Episode, shown: str, axes: Axes) -> dict[str, object]:
    states, actions = axes.states, axes.actions or ()
    steps = [
        {"state": states[step.state], "action": actions[step.action], "reward": step.reward}
        | {"next_state": states[step.next_state], "done": step.terminated}
        for step in episode
    ]
    if not shown.startswith("columns"):
        return {"episode": [fields(step, [_PARTS[x] for x in shown.split()]) for step in steps]}
    lists = {f"{part}s": [step[part] for step in steps] for part in ("state", "action", "reward")}
    lists["states"] += [steps[-1]["next_state"]] * shown.endswith("end")
    return {**lists}


def _grouped(record: Sequence[RecordedStep]) -> list[Episode]:
    return [list(steps) for _, steps in itertools.groupby(record, lambda step: step.episode)]


def _judged(
    name: str,
    question: Question,
    episodes: Sequence[Episode],
    evidence: Sequence[_Snapshot],
    env: RecordingEnv,
    handed: Mapping[str, object],
) -> Grade | str:
    """Return what was checked if a right rule gives some table, and otherwise the grade."""
    kind, title, (variants, known) = question.kind, question.title, _family(question.kind)
    rows = [env.states.index(state) for state in env.axes.states]
    given = {r: v[rows] if isinstance(v, np.ndarray) else v for r, v in handed.items()}

    def values(role: str, one: _Snapshot) -> list[float]:
        numbers = {**one.numbers, **question.known}
        own = {numbers[source] for source in mistakes.sources(numbers, role)}
        return [cast(float, handed[role])] if role in handed else sorted(own)

    fitting = (
        (rule, one)
        for wrong in ("", *known)
        for one in evidence
        if one.answer or not wrong
        for alpha in [*[None] * ("monte-carlo" in kind), *values("alpha", one)]
        for gamma, variant in itertools.product(values("gamma", one) or [1.0], variants)
        if one.miss(episodes, rule := _Rule(kind, given, gamma, alpha, variant, wrong)) is None
    )
    if (found := next(fitting, None)) is None:
        return unchecked("not-proved", f"No table of {name} fits {title} or a known mistake in it")
    rule, one = found
    right, wrong, visits = rule._replace(wrong=""), rule.wrong, question.rules.visits
    words = (_WORDS | _RETURNS if "monte-carlo" in kind else _WORDS).get(wrong, "")
    if visits != "any" and rule.variant[:1] != (f"{visits}-visit",) and not wrong:
        right = right._replace(variant=(f"{visits}-visit", *rule.variant[1:]))
        wrong = rule.variant[0]
        words = f"It is {wrong}; the question asks for {visits}-visit."
    if (miss := one.miss(episodes, right)) is None:
        return f"{name} learns {'V' if one.first.shape[1] == 1 else 'Q'} by {title}: {right}."
    last, wanted = miss
    case = _show(right, episodes[: last + 1], wanted, one.seen[last], env.axes)
    fault = Fault(wrong, words, case)
    model = question.task.model
    pays_at_the_end = rule.gamma == 1 and not model.reward[~model.terminated].any()
    harmless = {"last visit": not question.task.recurs, "whole episode": pays_at_the_end}
    if question.task.given and harmless.get(wrong):
        why = f"{name} takes a short cut that does no harm on {model.name}"
        return unchecked("short-cut", why, "decide whether that is enough", [fault])
    if wrong in one.doubts:
        why = f"{name} may expect to be called in another way"
        return unchecked("not-proved", why, faults=[fault])
    return failed(f"{name} is not {title}.", fault)


def _show(
    rule: _Rule, episodes: Sequence[Episode], wanted: np.ndarray, got: np.ndarray, axes: Axes
) -> str:
    s, a = _differing(wanted, got)[0]
    state = axes.states[s]
    cell = f"V[{state}]" if wanted.shape[1] == 1 else f"Q[{state}, {(axes.actions or ())[a]}]"
    shown = [_written(episode, "s a r", axes)["episode"] for episode in episodes]
    lines = [f"episode {n}, as (s, a, r): {episode}" for n, episode in enumerate(shown, 1)][-3:]
    fact = f"with {rule}, {cell} should be {wanted[s, a]:.8g}, but is {brief(float(got[s, a]))}"
    return "\n".join([*lines, fact])
