"""Grading dynamic programming, by the values and the policy that it gives."""

import itertools
from collections.abc import Iterator, Set

import numpy as np

from sarl.grading import calling, mistakes
from sarl.grading.answers import as_numbers, as_policies, is_policy
from sarl.grading.bellman import (
    ROUNDING,
    WORDS,
    ExactValues,
    backup,
    exact_values,
    mistakes_for,
    over_actions,
    swept,
)
from sarl.grading.calling import SETTINGS, Caller, Routine
from sarl.grading.question import Question
from sarl.grading.recording import RecordingEnv, StopTraining, substituting_env
from sarl.grading.result import FINAL, Fault, Grade, failed, not_done, passed, raised, unchecked
from sarl.grading.tables import PolicyForm, is_table, parts_of, policy_forms
from sarl.grading.task import GradingTask, arrays_of, small_like, with_costs

_GIVEN = {"gamma": SETTINGS["gamma"], "theta": 1e-6, "sweeps": 150}
_K = 4
_NEAR, _FAR = 1e-3, 0.05  # as shares of the values' size
_ENDINGS = {
    "unsettled": "Its values do not solve the Bellman equation. If the backup is right, it stops "
    "too early: stop when the largest absolute change from a copy of the old values is below θ.",
    "improvable": "It stops while its policy can still improve; go on until no action changes.",
    "unbounded": "Its values grow without bound; weigh each outcome by its probability, discount "
    "by γ, and do not add up the actions.",
    "not greedy": "Its policy is not greedy; take the action with the largest E[r + γ·V(s′)].",
    "other sweeps": "It makes another number of sweeps than it was asked for.",
    "in place": "It reads values of the sweep that it is making; read a copy of the last one's.",
    "synchronous": "It reads only the last sweep's values; update in place, in the states' order.",
    "wrong value": "Its values are not those of the sweeps.",
    "not done": "It is not done, as it gives no values and no policy, or only zeros.",
}
_OWN_GAMMA = "It has a γ of its own; use the one that it is given, which need not be the task's."
_UNPROVED = ("imprecise", "unreadable", "raised")
_VAGUE = ("wrong value", "not greedy", "unsettled", "unbounded", *_UNPROVED)
"""The faults that name no mistake, each telling less than the one before."""


def try_planner(routine: Routine, question: Question) -> Grade:
    """Grade dynamic programming by what it gives, on the task and again with other rewards."""
    task, roles = question.task, routine.roles() | routine.needs
    general = bool(roles & {"env", "model"})
    small = small_like(task) if general else task
    fault = _least_fault(routine, question, small)
    if fault and fault.name in ("raised", "unreadable") and small is not task:
        # The task's sizes may be built into it.
        fault = _least_fault(routine, question, small := task)
    if general and (fault is None or fault.name in ("not done", "unsettled", "imprecise")):
        # Where rewards are rare, a poor policy is worth 0, which says nothing of the cause.
        again = _least_fault(routine, question, with_costs(small))
        if fault is None and again and task.given and again.name not in _UNPROVED:
            why = f"{routine.name} is right on {small.model.name}, but not with other rewards"
            return unchecked("other-rewards", why, "decide whether that is enough", [again])
        fault = again if again and again.name not in _UNPROVED else fault
    if fault and fault.name == "other gamma" and "gamma" in roles:
        fault = fault._replace(words=_OWN_GAMMA)
    words = f"{routine.name} gives the answer of {question.title} on {small.model.name}."
    certain = np.diff(small.model.offsets).max() == 1
    left_out = "probabilities, as each action here has one outcome; " * bool(certain)
    return _verdict(routine.name, question, fault, words, left_out)


def try_sweeps(name: str, V: np.ndarray, k: int, question: Question) -> Grade:
    """Grade a finished table that should be V after k sweeps."""
    gamma = question.task.model.discount(question.gamma)
    fault = _sweeps_fault(V, question.task, gamma, k, question)
    if fault and not V.any():
        return not_done(f"{name} gives nothing but zeros")
    return _verdict(name, question, fault, f"{name} is V after {k} sweeps.")


def _verdict(
    name: str, question: Question, fault: Fault | None, checked: str, left_out: str = ""
) -> Grade:
    if fault is None:
        return passed(checked, f"{left_out}the route to the answer")
    if fault.name not in _UNPROVED:
        return failed(f"{name} does not give the answer of {question.title}.", fault)
    why = f"{name} did not give the answer of {question.title}, but that proves no mistake"
    fix = "give gamma, or a tolerance if it is meant to stop early, or read it yourself"
    return unchecked("not-proved", why, fix, [fault])


def _least_fault(routine: Routine, question: Question, task: GradingTask) -> Fault | None:
    """Return None if any documented way of calling it is right, or else the plainest fault."""
    faults = []
    for fault in _faults(routine, question, task):
        if fault is None:
            return None
        faults.append(fault)
    return min(faults, key=lambda fault: _VAGUE.index(fault.name) if fault.name in _VAGUE else -1)


def _faults(routine: Routine, question: Question, task: GradingTask) -> Iterator[Fault | None]:
    """Yield what is wrong, if anything, for each form of the model and of the policy."""
    kind, roles = question.kind, routine.roles() | routine.needs
    evaluates, improves = kind == "policy-evaluation", kind == "policy-improvement"
    takes_policy = "policy" in routine.roles(required=not evaluates) | routine.needs
    policies = (
        policy_forms(task.axes, task.model.available)
        if takes_policy
        else [PolicyForm(None, task.uniform)]
    )
    spare = {*["table"] * (not improves), *["policy"] * (not evaluates)}
    V = np.random.default_rng(0).uniform(-2, 2, task.model.n_states) * improves
    V[task.ends] *= task.live[task.ends]
    for model, policy in itertools.product(_models(task, roles), policies):
        env = RecordingEnv(task)
        parts = env.parts() | _GIVEN | model
        parts |= {"policy": policy.handed, "table": V[: env.nS].copy()}
        parts |= {"ends": [env.states[s] for s in task.ends], "state": env.nS, "action": env.nA}
        if kind == "value-sweeps":
            parts["sweeps"] = _K
        try:
            function = routine.ready(parts)
            caller = Caller(function, parts, [] if roles & {"env", "model"} else ["env"], spare)
            with substituting_env(function, env):
                found = parts_of(caller(parts))
        except FINAL:
            raise
        except (Exception, SystemExit, StopTraining) as error:
            yield Fault("raised", "It raises an exception.", raised(error))
            continue
        around = calling.variables(function)
        if not any(map(is_table, found)):  # it may have left its answer in place
            found += [parts[role] for role in ("table", "policy") if role in caller.takes]
            found += [v for n, v in around.items() if {"table", "policy"} & {*calling.roles(n)}]
        tables = [table for part in found if (table := _as_table(part, task)) is not None]
        own = calling.settings_in(around) | question.known
        gammas = [own[name] for name in mistakes.sources(own, "gamma")]
        gamma = SETTINGS["gamma"] if "gamma" in roles else next(iter(gammas), None)
        if not tables or gamma is None:
            yield Fault("unreadable", "It gives no table for the task, or its γ is unknown.")
        elif improves:
            yield _improvement_fault(tables, ExactValues(task, gamma, V))
        elif kind == "value-sweeps":
            yield _sweeps_fault(tables[0], task, gamma, _K, question)
        elif exact := exact_values(task, gamma, policy.matrix if evaluates else None):
            # Work that is not told when to stop may have been asked to stop early.
            told = "theta" in roles or question.tolerance is not None
            yield _solver_fault(tables, exact, question.tolerance, told)
        else:
            yield Fault("unreadable", "At γ = 1 the task's values have no limit.")


def _as_table(part: object, task: GradingTask) -> np.ndarray | None:
    values = as_numbers(part, task, "Q")
    return as_numbers(part, task, "policy") if values is None else values


def _models(task: GradingTask, roles: Set[str]) -> Iterator[dict[str, object]]:
    if "rewards" in roles:
        for P, R in arrays_of(task):
            yield {"model": P, "rewards": R}
    yield {"model": task.table()}
    if {"env", "model"} <= roles:  # such as mdp, which may be either
        yield {"env": task.table(), "model": task.table()}


def _fault(name: str, case: str) -> Fault:
    return Fault(name, (WORDS | _ENDINGS)[name], case)


def _solver_fault(
    tables: list[np.ndarray], exact: ExactValues, tolerance: float | None, told: bool
) -> Fault | None:
    task, allowed = exact.task, tolerance or _NEAR * exact.size + ROUNDING
    if exact.size and not any(table.any() for table in tables):
        return _fault("not done", "")
    values, policies = [], []
    for table in tables:
        if is_policy(table, task) and exact.policy is None and exact.errors(table).max() > allowed:
            policies.append(as_policies(table, task)[0])
        else:
            values.append(table)
    worths = [task.policy_values(policy, exact.gamma) for policy in policies]
    losses, error = [float((exact.V - V)[task.acts_in].max()) for V in worths], 0.0
    if values:
        table = min(values, key=lambda table: exact.errors(table).max())
        error, case = exact.errors(table).max(), exact.worst(table)
        if error > allowed:
            if mistake := exact.mistake(table):
                return mistake
            if any(exact._replace(V=V).errors(table).max() <= allowed for V in worths):
                return _fault("improvable", case)
            if told and (tolerance or error > _FAR * exact.size):
                return _fault("unsettled" if error < 1e6 * exact.size else "unbounded", case)
            return _fault("unsettled", case)._replace(name="imprecise")
    # A policy that is greedy in values that are off by so much can lose this much.
    if losses and min(losses) > allowed + 2 * error / max(1 - exact.gamma, 0.01):
        case = exact.worst_action(policies[int(np.argmin(losses))], task.acts_in)
        return _fault("not greedy", f"on {task.model.name} with γ = {exact.gamma:g}, {case}")
    return None


def _improvement_fault(tables: list[np.ndarray], given: ExactValues) -> Fault | None:
    task, live = given.task, given.task.acts_in
    if not (policies := [as_policies(t, task)[0] for t in tables if is_policy(t, task)]):
        return Fault("unreadable", "It gives no policy.")

    def best_under(wrong: str) -> np.ndarray:
        Q = backup(task.model, given.V, given.gamma, wrong) * (-1 if wrong == "min" else 1)
        return (over_actions(Q)[:, None] - 1e-6 < Q)[live]

    def is_greedy(wrong: str) -> bool:
        return not policies[0][live][~best_under(wrong)].any()

    if is_greedy(""):
        return None
    case = f"with γ = {given.gamma:g} and V = {np.round(given.V, 2).tolist()},\n"
    case += given.worst_action(policies[0], live)
    if not any(table.any() for table in tables):
        return _fault("not done", "")
    # A mistake under which most actions tie fits any policy, and so explains nothing.
    fitting = (m for m in WORDS if is_greedy(m) and best_under(m).mean() < 0.6)
    return _fault(next(fitting, "not greedy"), case)


def _sweeps_fault(
    V: np.ndarray, task: GradingTask, gamma: float, k: int, question: Question
) -> Fault | None:
    if V.ndim != 1:
        return Fault("unreadable", "It gives no value for each state.")
    orders = {"synchronous": [False], "in-place": [True]}.get(question.rules.sweeps, [False, True])
    right = ExactValues(task, gamma, swept(task.model, gamma, k, orders[0]))
    allowed = question.tolerance or _NEAR * np.abs(right.V).max() + ROUNDING

    def gives(k: int, orders: list[bool], wrong: str = "") -> bool:
        made = (right._replace(V=swept(task.model, gamma, k, o, wrong)) for o in orders)
        return any(values.errors(V).max() <= allowed for values in made)

    if gives(k, orders):
        return None
    case = f"after {k} sweeps {right.worst(V)}"
    if not V.any():
        return _fault("not done", case)
    if gives(k, [not orders[0]]):
        return _fault("synchronous" if orders[0] else "in place", case)
    if gives(k - 1, orders) or gives(k + 1, orders):
        return _fault("other sweeps", case)
    fitting = (wrong for wrong in mistakes_for(evaluates=False) if gives(k, orders[:1], wrong))
    return _fault(next(fitting, "wrong value"), case)
