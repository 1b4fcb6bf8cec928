"""Calling a student's function or method by the names of its parameters."""

import copy
import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import NamedTuple

import gymnasium
import numpy as np

from sarl.grading.result import brief
from sarl.support.digest import closed_over

_HOLD_NOTHING = {int, float, bool, str, type, type(None), FunctionType}
_MAY_CHANGE = (dict, list, set, np.ndarray, int, float)  # globals that each try starts afresh with
_GOES_ON = "notdone nonterminal notterminal notterminated continues continuing alive"
# Names are compared in lower case and without underscores. One with several roles takes the first
# that is on offer and still free, so `state` is the next state beside `prev_state`.
_NAMES = {
    "table": "q v table qtable vtable values qvalues vvalues statevalues actionvalues valuetable "
    "valuefunction qfunction estimates qvals qtab qmatrix qsa value q1 qa qtable1 q1table qtablea "
    "w weights valuefrompolicy",
    "other": "q2 qb qtable2 q2table qtableb qother otherq",
    "state": "s st state obs observation currentstate oldstate prevstate previousstate laststate "
    "x phi features curstate currstate prevobs lastobs s0 s1 state1",
    "action": "a at act action currentaction oldaction prevaction previousaction lastaction a0 a1 "
    "action1",
    "reward": "r rt rew reward rwd r1",
    "next_state": "s2 sp ns sn stp1 snext nexts sprime snew news nextstate statenext newstate "
    "state2 stateprime nextobs obsnext newobs nextobservation obs2 s1 state1 st1 s state obs "
    "observation x2 xnext nextx nextphi phinext nextfeatures",
    "next_action": "a2 ap na an atp1 anext nexta aprime anew newa nextaction actionnext newaction "
    "action2 actionprime a1 action1 at1 a action",
    "terminated": "terminated terminal term isterminal isterminated termination " + _GOES_ON,
    "goes_on": _GOES_ON,
    "truncated": "truncated trunc istruncated truncation timeout",
    "done": "done isdone finished ended gameover episodeover episodedone",
    "transition": "transition experience sample",
    "alpha": "alpha α lr learningrate stepsize eta learnrate",
    "gamma": "gamma γ discount discountfactor discountrate",
    "epsilon": "epsilon ε eps explorationrate exploration explorerate explore "
    "exploreprob explorationprob",
    "lam": "lam λ lambda lamb lambd lmbda tracedecay",
    "n": "n nstep nsteps planningsteps nplanning nplanningsteps nplanningupdates",
    "target": "target targetpolicy pi π",
    "behaviour": "behaviour behavior behaviourpolicy behaviorpolicy b mu",
    "policy": "policy pi π probs probabilities",
    "coin": "coin flip which updatefirst first",
    "n_states": "nstates numstates ns statesize nobs numobs statecount statespacesize statedim",
    "n_actions": "nactions numactions na actionsize actioncount actionspacesize actiondim nact",
    "states": "states statelist observations",
    "actions": "actions actionlist legalactions possibleactions validactions moves",
    "observation_space": "observationspace statespace obsspace",
    "action_space": "actionspace",
    "env": "env environment mdp world game",
    "episode": "episode trajectory traj steps history rollout transitions path ep",
    "episodes": "episodes trajectories neps numeps epochs batch data",
    "steps": "steps nsteps numsteps maxsteps totalsteps timesteps",
    "counts": "n counts count visits visitcounts returnscount returncounts nvisits ns nsa",
    "returns": "returns returnssum returnsum sums totals",
    "rewards": "rewards r reward rewardmatrix",
    "model": "p t transitions transition model dynamics transitionprobs transitionmatrix mdp trans",
    "theta": "theta θ tol tolerance threshold eps epsilon delta",
    "sweeps": "iterations maxiterations maxiter maxiters niter niters numiterations niterations "
    "sweeps maxsweeps k",
    "actions_of": "getlegalactions getactions actionfn getpossibleactions",
    "ends": "terminalstates terminals endstates",
    "seed": "seed",
    "rng": "rng generator",
    "settings": "agentinfo agentinitinfo config cfg params",
}
_PRIMED = {"s_": "next_state", "state_": "next_state", "a_": "next_action"}
_PRIMED |= {"action_": "next_action", "observation_": "next_state", "obs_": "next_state"}
_PATTERNS = {
    "decay": r"decay|anneal",
    "floor": r"^(min|final|end)(eps|alpha|lr|expl|learn)|"
    r"(eps|epsilon|alpha|lr|rate)(min|final|end)$",
    "steps": r"^(n|num|max|total)\w*steps|^maxt$|^horizon$",
    "table": r"^(q|v)(tables?|values?|func\w*|dict|est\w*|hat|pi|star|opt\w*)$",
    "next_state": r"(next|new|succ).*(state|obs)|(state|obs).*(next|new|prime)",
    "next_action": r"(next|new).*action$|action.*(next|new|prime)",
    "alpha": r"^(init\w*|start)?(alpha|learningrate|lr)(0|start|init\w*)?$",
    "gamma": r"gamma|discount",
    "epsilon": r"^(init\w*|start)?eps(ilon)?(0|start|init\w*)?$",
    "episodes": r"^(?!.*steps).*episode(s|count|num)|^(n|num|max|total)episode",
    "policy": r"(policy|probs)$|^(policy|pi)(next|fn)",
    "n_states": r"^(n|num|number)(of)?states?$",
    "n_actions": r"^(n|num|number)(of)?actions?$",
}


@cache
def roles(name: str) -> tuple[str, ...]:
    """Return what a parameter, or the last part of a dotted path, may stand for."""
    name = name.rpartition(".")[2].lower()
    if name in _PRIMED:
        return (_PRIMED[name],)
    name = name.replace("_", "")
    exact = tuple(role for role, names in _NAMES.items() if name in names.split())
    return exact or tuple(role for role, form in _PATTERNS.items() if re.search(form, name))


def _assign(names: Sequence[str], offered: Collection[str]) -> dict[str, str]:
    """Give each name a role of its own, the unambiguous names first."""
    options = {name: [role for role in roles(name) if role in offered] for name in names}
    given: dict[str, str] = {}
    for name in sorted(names, key=lambda name: len(options[name]) > 1):
        taken = {*given.values()} - {"decay", "floor"}  # α and ε may each have one
        if free := [role for role in options[name] if role not in taken]:
            given[name] = free[0]
    return given


def _flatten(named: Mapping[str, object], prefix: str = "", depth: int = 2) -> dict[str, object]:
    """Return variables by dotted path, with what their objects and dicts of settings hold."""
    found: dict[str, object] = {}
    for name, value in list(named.items()):
        if not isinstance(name, str) or name.startswith("__") or isinstance(value, ModuleType):
            continue
        found[prefix + name] = value
        if depth and type(value) not in _HOLD_NOTHING and (inner := _inside(value)):
            found |= _flatten(inner, f"{prefix}{name}.", depth - 1)
    return found


def _inside(value: object) -> Mapping[str, object] | None:
    if isinstance(value, dict):
        return value if len(value) < 30 else None
    if isinstance(value, list | tuple | np.ndarray):  # perhaps Double Q-learning's pair
        pair = getattr(value, "ndim", 3) == 3 and len(value) == 2 and not np.isscalar(value[0])
        return {"q1": value[0], "q2": value[1]} if pair else None
    if isinstance(value, SimpleNamespace):
        return vars(value)
    if is_library(type(value)):
        return None
    shared = {n: v for owner in type(value).__mro__[-2::-1] for n, v in vars(owner).items()}
    slots = {n: getattr(value, n, None) for n in getattr(value, "__slots__", ())}
    return shared | slots | getattr(value, "__dict__", {})


def is_library(thing: object) -> bool:
    """Return whether a class or a function is surely not the student's."""
    package = str(getattr(thing, "__module__", "builtins")).partition(".")[0]
    return package in {"builtins", "numpy", "gymnasium", "sarl", "pandas", "typing", "abc"}


def _bare(function: object) -> object:
    return inspect.unwrap(getattr(function, "func", function))  # type: ignore[arg-type]


def globals_of(function: object) -> dict[str, object]:
    """Return the variables of the module in which a student's function was defined."""
    return {} if is_library(_bare(function)) else getattr(_bare(function), "__globals__", {})


def variables(
    function: object, inner: Mapping[str, object] = {}, used: Collection[str] | None = None
) -> dict[str, object]:
    """Return what a function works with besides its arguments, nearest first.

    ``inner`` holds its local variables, if it is running. ``used`` is its `words`, if known.
    """
    seen = dict(inner)
    if (owner := getattr(function, "__self__", None)) is not None:
        seen.setdefault("self", owner)
    used = words(function) if used is None else used
    outer = {n: v for n, v in _scope(function).items() if n in used and n not in seen}
    return _flatten(seen | outer)


def _scope(function: object) -> dict[str, object]:
    bare = _bare(function)
    bare = getattr(bare, "__func__", bare)
    return globals_of(function) | (closed_over(bare) if isinstance(bare, FunctionType) else {})


def words(function: object) -> set[str]:
    """Return the names in a function, and in the student's functions and methods that it names."""
    first = getattr(_bare(function), "__code__", None)
    found, scope, used = [first] if first else [], _scope(function), set[str]()
    owners = [type(getattr(function, "__self__", None)), *scope.values()]
    owners = [owner for owner in owners if isinstance(owner, type) and not is_library(owner)]
    for code in found:
        used.update(names := (*code.co_names, *code.co_freevars))
        named = [scope.get(n) for n in names] + [getattr(c, n, 0) for c in owners for n in names]
        inner = [v.__code__ for v in named if inspect.isfunction(v) and not is_library(v)]
        found += [c for c in (*code.co_consts, *inner) if type(c) is CodeType and c not in found]
    return used


def settings_in(named: Mapping[str, object]) -> dict[str, float]:
    """Return the variables that are named as α, γ, ε or λ."""
    return {
        name: float(value)
        for name, value in named.items()
        if isinstance(value, float | int | np.floating) and 0 <= value <= 1
        if {*SETTINGS, "lam"} & {*roles(name)}
    }


Function = Callable[..., object]
Parts = Mapping[str, object]
"""What there is to pass, by role."""

SETTINGS = {"alpha": 0.3, "gamma": 0.87, "epsilon": 0.2}
"""What work is given where it asks. No two are equal or sum to 1, and γ is no usual one."""
STEP = ("state", "action", "reward", "next_state", "next_action", "terminated", "truncated")
SPARE = {"decay": 0.99, "floor": 0.05, "seed": 0, "steps": 500}
"""What it is given only where it has no default."""

_Parameter = inspect.Parameter


class Caller:
    """A function whose parameters have been matched to the roles on offer.

    Those whose names do not tell, and that have no default, take what is left of ``order``, in
    turn. One with a default keeps it in place of a role that is ``if_needed``.

    Attributes:
        roles: the role of each parameter that is passed something.
        takes: all the roles that are passed.
        guessed: those of them that go by position alone.
        lacking: the roles of ``order`` that it has no parameter for.
        unknown: the parameters whose names tell nothing.
        unmatched: those of them that need a value, for which none is left.
    """

    def __init__(
        self,
        function: Function,
        offered: Collection[str],
        order: Sequence[str] = (),
        if_needed: Collection[str] = (),
    ) -> None:
        self.function = function
        self.signature = inspect.signature(function)
        parameters = list(self.signature.parameters.values())
        rest = {p.kind for p in parameters} & {_Parameter.VAR_POSITIONAL, _Parameter.VAR_KEYWORD}
        named = [p for p in parameters if p.kind not in rest]
        # A word for a default, as in policy="greedy", is a choice, and no place for our parts.
        self.roles = _assign([p.name for p in named if not isinstance(p.default, str)], offered)
        if "terminated" not in self.roles.values():
            self.roles = {n: "terminated" if r == "done" else r for n, r in self.roles.items()}

        self.unknown = [p.name for p in named if p.name not in self.roles]
        required = [p.name for p in named if p.name in self.unknown and p.default is p.empty]
        missing = [role for role in order if role not in self.roles.values()]
        optional = {p.name for p in named if p.default is not p.empty}
        self.roles = {n: r for n, r in self.roles.items() if not (n in optional and r in if_needed)}
        guesses = dict(zip(required, missing, strict=False))
        self.roles |= guesses
        self.unmatched = [name for name in required if name not in self.roles]
        self._extra = missing[len(required) :] if rest else []
        self._extra_by_position = _Parameter.VAR_POSITIONAL in rest
        self.lacking = [] if rest else missing[len(required) :]
        self.guessed = {*guesses.values(), *self._extra}
        self.takes = {*self.roles.values(), *self._extra}

    def arguments(self, parts: Parts) -> dict[str, object]:
        """Return the value for each parameter, by the function's own name for it."""
        names = [name for name in self.signature.parameters if name in self.roles]
        given = {name: parts[self.roles[name]] for name in names}
        given |= {name: not given[name] for name in names if "goes_on" in roles(name)}
        return given | {role: parts[role] for role in self._extra}

    def written(self, name: str, parts: Parts) -> str:
        """Return the call as the student would type it."""
        arguments = (f"{n}={brief(value)}" for n, value in self.arguments(parts).items())
        return f"{name}({', '.join(arguments)})"

    def __call__(self, parts: Parts) -> object:
        if self.unmatched:
            raise TypeError(f"nothing is known to pass as {', '.join(self.unmatched)}")
        given = self.arguments(parts)
        leading = [
            given.pop(p.name, p.default)
            for p in self.signature.parameters.values()
            if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        if self._extra_by_position:
            leading += [given.pop(role) for role in self._extra]
        return self.function(*leading, **given)


class SettingsDict(dict[str, object]):
    """A dict of settings, as RL-Glue's ``agent_init`` takes, with any usual name for a key."""

    def __missing__(self, name: str) -> object:
        for role in roles(name):
            if role in self:
                return self[role]
        raise KeyError(name)

    def __getattr__(self, name: str) -> object:
        if not {name, *roles(name)} & self.keys():
            raise AttributeError(name)
        return self[name]

    def get(self, name: str, default: object = None) -> object:
        return self[name] if {name, *roles(name)} & self.keys() else default


class Fields(tuple[object, ...]):
    """A step as a tuple, whose parts also answer to any usual name, as attributes or as keys."""

    named: SettingsDict

    def __getattr__(self, name: str) -> object:
        return getattr(vars(self).get("named"), name)

    def __getitem__(self, key: object) -> object:  # type: ignore[override]
        return self.named[key] if isinstance(key, str) else tuple(self)[key]  # type: ignore[call-overload]


def fields(parts: Parts, order: Sequence[str]) -> Fields:
    """Return the parts with these roles as a tuple, which has all the others by name."""
    step = Fields(parts[role] for role in order)
    step.named = SettingsDict(parts)
    return step


def call(function: Function, parts: Parts) -> object:
    """Call a function with the parts that its parameters name."""
    return Caller(function, parts, if_needed={*SPARE, "settings"})(parts)


def _built(work: object, parts: Parts) -> object:
    """Return an instance of a class, ready for use. Anything else is returned as it is."""
    if not isinstance(work, type):
        return work
    parts = {**SPARE, "rng": np.random.default_rng(0), **parts}
    parts["settings"] = SettingsDict(parts)
    agent = call(work, parts)
    if hasattr(agent, "agent_init"):
        Caller(agent.agent_init, parts, ["settings"])(parts)
    return agent


def name_of(work: object) -> str:
    """Return what to call the work in a message."""
    name = getattr(work, "__name__", None) or getattr(getattr(work, "func", 0), "__name__", None)
    return str(name or type(work).__name__)


class Routine(NamedTuple):
    """A function, or one method of a class or an object."""

    name: str
    plain: Function
    """As it was defined; a method is not bound."""
    ready: Callable[[Parts], Function]
    """Returns it as it was before any call, with a new instance if it belongs to a class."""
    parameters: Mapping[str, inspect.Parameter]
    needs: frozenset[str]
    """All that the parameters of its class may stand for."""

    def roles(self, required: bool = False) -> set[str]:
        """Return all that its parameters may stand for."""
        names = [n for n, p in self.parameters.items() if not required or p.default is p.empty]
        return {role for name in names for role in roles(name)}

    def is_loop(self) -> bool:
        """Return whether it steps an environment."""
        used = words(self.plain)
        return "step" in used and ("reset" in used or "env" in self.roles())


def routines_in(work: object) -> list[Routine]:
    """Return the function itself, or the public methods of a class or an object."""
    owner = work if isinstance(work, type) else type(work)
    if issubclass(owner, gymnasium.Env):
        return []
    if is_library(owner) or owner.__module__ == "functools":
        return [_routine(name_of(work), work, None)] if callable(work) else []
    public = [n for n in dir(owner) if not n.startswith("_") or n == "__call__"]
    methods = [name for name in public if inspect.isfunction(getattr(owner, name))]
    return [_routine(f"{owner.__name__}.{name}", work, name) for name in methods]


def _routine(name: str, work: object, method: str | None) -> Routine:
    plain: Function = getattr(work, method) if method else work  # type: ignore[assignment]
    parameters = {n: p for n, p in inspect.signature(plain).parameters.items() if n != "self"}
    home, used = globals_of(plain), words(plain)
    saved = {n: v for n, v in home.items() if n in used and isinstance(v, _MAY_CHANGE)}

    def ready(parts: Parts) -> Function:
        home.update(_copied(saved))  # type: ignore[call-overload]
        fresh = _built(_copied(work), parts)
        return getattr(fresh, method) if method else fresh  # type: ignore[return-value]

    asked = inspect.signature(work).parameters if isinstance(work, type) else ()
    return Routine(name, plain, ready, parameters, frozenset(r for n in asked for r in roles(n)))


def _copied(thing: object) -> object:
    with suppress(Exception):  # it may hold a file or a lock
        return copy.deepcopy(thing)
    return thing
