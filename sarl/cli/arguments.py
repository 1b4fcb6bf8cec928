"""From flags to an environment and a learner."""

import ast
import dataclasses
import inspect
import os
import re
import sys
import zipfile
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import TypeVar, cast

import gymnasium
from numpy.typing import ArrayLike

from sarl.cli.console import on_terminal
from sarl.cli.flags import numbers_of, pairs, texts_of, value_of
from sarl.core.schedules.base import Schedule
from sarl.extend.parts import Absent, Explorer, Learner, Settings, plain
from sarl.gym.adapt.adapt import adapt
from sarl.gym.adapt.spaces import holds_floats
from sarl.gym.binning import Binned
from sarl.gym.sources import make, model_of, with_labels
from sarl.learners.explorers.epsilon_greedy import EpsilonGreedy
from sarl.learners.features import Fourier, Tiles
from sarl.learners.q_learning import QLearning
from sarl.mdp.matching import Role
from sarl.mdp.model import MDP
from sarl.mdp.transitions import Transitions
from sarl.support import checks, user_files
from sarl.support.errors import InputError
from sarl.training import catalogue
from sarl.training.fitting import DEFAULT_ON_FEATURES
from sarl.training.problem import is_continuous, problem_of
from sarl.training.storage.stand_ins import arguments_of

S = TypeVar("S", bound=Settings)
_ROLES: dict[str, Role] = {"policy": "policy", "initial": "Q"}
_BASES: dict[str, type[Settings]] = {"tiles": Tiles, "fourier": Fourier}

_NAMES_OF_EPSILON = {"epsilon", "explore.epsilon"}


def source_of(
    name: str | None,
    env_args: list[str] | None,
    bins: str | None = None,
    actions: str | None = None,
    player: str | None = None,
    rewards: str | None = None,
) -> object:
    """Return the environment, model or log that the flags name; None if they name none."""
    options = pairs(env_args)
    if name is None:
        if options or bins or actions or player or rewards:
            raise InputError(
                "--env-arg, --bins, --actions, --player and --rewards describe the environment of "
                "--env; add that"
            )
        return None
    with redirect_stdout(sys.stderr):  # an environment may print
        source = make(name, **options)
    _check_switches(source, options)
    levels = levels_of(source, actions)
    if levels is None and (declared := _declared(actions, player, rewards)):
        with redirect_stdout(sys.stderr):
            source = adapt(source, **declared)  # type: ignore[arg-type]
    if bins is None:
        return source
    if isinstance(source, MDP | Transitions):
        raise InputError(f"{name} is a table already; drop --bins")
    with redirect_stdout(sys.stderr):
        return Binned(source, numbers_of(bins, "--bins"), actions=levels)


def levels_of(source: object, actions: str | None) -> ArrayLike | None:
    """Return what --actions says of a source whose actions are still continuous; else None."""
    if actions is None or not holds_floats(getattr(source, "action_space", None)):
        return None
    if isinstance(listed := value_of(actions), list):
        return listed
    counts = numbers_of(actions, "--actions")
    return checks.whole("--actions", counts, 2) if isinstance(counts, float) else counts


def needs_features(source: object) -> bool:
    """Return whether the source's observations are continuous."""
    return isinstance(source, gymnasium.Env) and is_continuous(source)


def _declared(actions: str | None, player: str | None, rewards: str | None) -> dict[str, object]:
    """Return the arguments of `adapt` that these flags give."""
    given = {
        "actions": None if actions is None else _actions_of(actions),
        "player": False if str(player).lower() in ("none", "false") and player else player,
        "rewards": rewards,
    }
    return {name: value for name, value in given.items() if value is not None}


def source_code(
    name: str,
    env_args: list[str] | None,
    bins: str | None,
    adapting: tuple[str | None, str | None, str | None],
    source: object,
) -> str:
    """Return the lines of Python that set ``env`` to the source that `source_of` gave."""
    options = "".join(f", {option}={value!r}" for option, value in pairs(env_args).items())
    lines = [f"env = sarl.make({name!r}{options})"]
    settings = source.settings() if isinstance(source, Binned) and bins else None
    has_levels = (settings and settings.get("actions")) or levels_of(source, adapting[0])
    if not has_levels and (declared := _declared(*adapting)):
        given = ", ".join(f"{key}={value!r}" for key, value in declared.items())
        lines.append(f"env = sarl.adapt(env, {given})")
    if settings:
        given = ", ".join(
            f"{key}={value!r}" for key, value in settings.items() if value is not None
        )
        lines.append(f"env = sarl.Binned(env, {given})")
    return "\n".join(lines)


def derived(source: object) -> object:
    """Return the model that deriving finds, unless the source is one already."""
    if isinstance(source, MDP | Transitions):
        return source
    with redirect_stdout(sys.stderr):
        return problem_of(source, "derive", progress=on_terminal()).model or model_of(source)


def _actions_of(text: str) -> int | str | list[object]:
    """Read a count, a method's name, or a list.

    >>> _actions_of("4"), _actions_of("left,right"), _actions_of("-1,1"), _actions_of("moves")
    (4, ['left', 'right'], [-1, 1], 'moves')
    """
    value = value_of(text)
    if isinstance(value, list | tuple):
        return list(value)
    if "," in text:
        return [value_of(part.strip()) for part in text.split(",")]
    return value if isinstance(value, int) else text


def _check_switches(source: object, options: dict[str, object]) -> None:
    """Refuse a word for what is true or false: the environment would take any word for true."""
    if isinstance(source, gymnasium.Env):
        for name, parameter in inspect.signature(type(source.unwrapped)).parameters.items():
            if isinstance(parameter.default, bool) and isinstance(options.get(name), str):
                raise InputError(f'{name} is "{options[name]}"; give true or false')


def learner_of(
    name: str | None,
    explore: str | None,
    options: list[str] | None,
    source: object = None,
    **flags: str | float | None,
) -> Learner:
    """Return the learner, by default the source's. An option not its own goes to its explorer."""
    given: dict[str, object] = {**texts_of(options, "--option")}
    cls: type[Learner]
    if name is None and (flags.get("features") or "features" in given or needs_features(source)):
        cls, preset = type(DEFAULT_ON_FEATURES), DEFAULT_ON_FEATURES.arguments()
    elif name is None:  # which spares importing every learner
        cls, preset = QLearning, {}
    else:
        cls, preset = part_of(name, Learner, catalogue.learners())
    for option, value in {**flags, "explore": explore}.items():
        if value is not None:
            if option in given:
                raise InputError(f"{option} is given both as a flag and as an --option; keep one")
            given[option] = value

    of_learner, of_explorer = catalogue.options(cls), []
    kind: type[Explorer] | None = None
    chosen: dict[str, object] = {}
    if "explore" in of_learner and "explore" in given:
        kind, chosen = part_of(str(given.pop("explore")), Explorer, catalogue.explorers())
    elif isinstance(usual := preset.get("explore") or _default(cls, "explore"), Explorer):
        kind, chosen = type(usual), usual.arguments()
    elif "explore" in of_learner and not cls.evaluates and given.keys() & _NAMES_OF_EPSILON:
        kind = EpsilonGreedy
    if kind is not None:
        of_explorer = catalogue.options(kind)
        # A predictor and its behaviour each have a policy.
        for option in of_explorer:
            if (text := given.pop(f"explore.{option}", None)) is not None:
                chosen[option] = _setting(option, str(text))
    for option, text in given.items():
        if option not in (*of_learner, *of_explorer):
            _refuse(cls, option, [*of_learner, *of_explorer])
        setting = _setting(option, text) if isinstance(text, str) else text
        (preset if option in of_learner else chosen)[option] = setting
    if kind is not None:
        preset["explore"] = _built(kind, chosen)
    return _built(cls, preset)


def restored_learner(
    saved: Learner, name: str | None, explore: str | None, options: Mapping[str, str | None]
) -> Learner | None:
    """Return a saved run's learner with the user's own parts put back; None if none is named."""
    code = {option: user_part(text) for option, text in options.items() if text is not None}
    if name is None and explore is None and not code:
        return None
    described = saved.describe()
    arguments = arguments_of(described)
    if isinstance(of_explorer := described.get("explore"), dict):
        explorer = cast(Explorer, arguments["explore"])
        named = (explore, Explorer, catalogue.explorers(), arguments_of(of_explorer))
        changes = {n: code.pop(n) for n in list(code) if n in of_explorer}
        arguments["explore"] = (
            _restored(*named, changes) if explore else explorer.replace(**changes)
        )
    if name is None:
        return saved.replace(**code, **{n: arguments[n] for n in {"explore"} & arguments.keys()})
    return _restored(name, Learner, catalogue.learners(), arguments, code)


def _restored(
    text: str | None,
    base: type[S],
    known: Mapping[str, type[S]],
    saved: dict[str, object],
    changes: dict[str, object],
) -> S:
    cls, preset = part_of(str(text), base, known)
    # A file keeps only a likeness of a setting that is not JSON, so the class's own comes first.
    for name, value in saved.items():
        default = preset.get(name, _default(cls, name))
        if not (isinstance(value, Absent) or plain(default) == value):
            preset[name] = value
    return _built(cls, preset | changes)


def part_of(
    text: str, base: type[S], known: Mapping[str, type[S]]
) -> tuple[type[S], dict[str, object]]:
    """Return the class that the text names, with the arguments of an instance if it names one."""
    role = base.__name__.lower()
    if (found := user_files.split(text)) is None:
        return known[checks.one_of(role, text.lower().replace("_", "-"), known)], {}
    path, name = found
    module = user_files.load_module(path)
    if name is None:
        defined = user_files.defined_in(module).items()
        names = [n for n, part in defined if isinstance(part, type) and issubclass(part, base)]
        if len(names) != 1:
            which = (
                f"name one of {', '.join(names)}" if names else f"derive one from {base.__name__}"
            )
            raise InputError(f"{path} defines {len(names)} {role}s; {which}, as in {path}:Name")
        name = names[0]
    part = user_files.named(module, name)
    if isinstance(part, base):
        return type(part), part.arguments()
    if not (isinstance(part, type) and issubclass(part, base)):
        raise InputError(f"{name} in {path} is no {role}; derive it from one in sarl.extend")
    return part, {}


def default_part(text: str, base: type[S], known: Mapping[str, type[S]]) -> S:
    """Return the part that the text names, with its own defaults."""
    return _built(*part_of(text, base, known))


def user_part(text: str) -> object:
    """Return the schedule, explorer or function of ``file.py:Name``. Other text stays as it is."""
    if (found := user_files.split(text)) is None:
        return text
    if found[1] is None:
        raise InputError(f"{text} names only a file; add what to take from it, as in {text}:Name")
    part = user_files.named(user_files.load_module(found[0]), found[1])
    return part() if isinstance(part, type) and issubclass(part, Schedule | Explorer) else part


def _default(cls: type[Settings], name: str) -> object:
    declared = next((field for field in dataclasses.fields(cls) if field.name == name), None)
    if declared is None or declared.default_factory is dataclasses.MISSING:
        return getattr(cls, name, None)
    return declared.default_factory()


def _built(cls: type[S], arguments: dict[str, object]) -> S:
    for name, parameter in inspect.signature(cls).parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise InputError(f"{cls.name} needs {name}; give --option {name}=VALUE")
    return cls(**arguments)


def _refuse(cls: type[Learner], option: str, offered: list[str]) -> None:
    learner, explorers = cls.name, catalogue.explorers().items()
    takers = [name for name, kind in explorers if option in catalogue.options(kind)]
    if cls.predicts and (takers or option.startswith("explore.")):
        raise InputError(
            f"{learner} follows the policy that it evaluates, so it takes no {option}; give "
            "--option policy=..., and for another behaviour --explore fixed-policy --option "
            "explore.policy=..."
        )
    if option == "features":
        raise InputError(
            f"{learner} needs a table; for features use a TD, SARSA or Q-learning rule"
        )
    if "explore" in offered and takers:
        raise InputError(f"{option} belongs to another explorer; use --explore {takers[0]}")
    checks.one_of(f"{learner}'s option", option, offered)


def features_of(text: str) -> object:
    """Read a basis with any arguments, the file of a matrix, or a function. "none" is a table.

    >>> features_of("fourier(5)").order, features_of("tiles(8, tiles=[4, 6])").tiles
    (5, [4, 6])
    """
    if user_files.split(text):
        return user_part(text)
    if not (call := re.fullmatch(r"\s*([a-zA-Z]+)\s*(\(.*)?", text)):
        from sarl.files.policies import read_matrix

        return read_matrix(text.removeprefix("@"))
    if (name := checks.one_of("features", call[1].lower(), [*_BASES, "none"])) == "none":
        return None
    try:
        tree = cast(ast.Call, ast.parse(f"f{call[2] or '()'}", mode="eval").body)
        keywords = {str(each.arg): ast.literal_eval(each.value) for each in tree.keywords}
        positional = [ast.literal_eval(each) for each in tree.args]
        inspect.signature(_BASES[name]).bind_partial(*positional)
    except (SyntaxError, ValueError, TypeError, AttributeError):
        raise InputError(
            f'features is "{text}"; write it as "tiles(tilings=8, tiles=[4, 6])" or "fourier(5)"'
        ) from None
    return _BASES[name](*positional, **keywords)


def _setting(option: str, text: str) -> object:
    if option == "features":
        return features_of(text)
    if text.startswith("@"):
        return _from_file(option, text[1:])
    if user_files.split(text):
        return user_part(text)
    value = value_of(text)
    if isinstance(value, tuple) and not text.strip().startswith("(") and option != "policy":
        # "0,1" is far more often a decimal comma than one setting for each of two states.
        raise InputError(f'{option} is "{text}"; write decimals with a point, and lists in [ ]')
    return value


def _from_file(option: str, path: str) -> object:
    """Read JSON, a line for each state, or the policy or the values of a result."""
    from sarl.files.policies import read_setting

    role = _ROLES.get(option)
    if role is not None and (zipfile.is_zipfile(path) or os.path.isdir(path)):
        from sarl.training.run import load

        return with_labels(load(path), role)
    return read_setting(path, role)
