"""From an id, a path or an environment to what it stands for."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path

import gymnasium

from sarl.gym.make import make_env
from sarl.gym.models import read_model
from sarl.mdp.labels import is_frame
from sarl.mdp.matching import Role, Tabular, labelled, matched
from sarl.mdp.model import MDP
from sarl.support import user_files


def open_source(
    name: str | os.PathLike[str], options: Mapping[str, object] | None = None
) -> object:
    """Return the environment with this id, or what the file of this name holds or defines."""
    if found := user_files.split(os.fspath(name)):
        from sarl.gym.adapt.files import from_file

        return from_file(*found, options or {})
    if isinstance(name, str) and (name in gymnasium.registry or not _is_path(name)):
        return make_env(name, options)
    from sarl.files.models import read_problem

    return read_problem(name, **options or {})  # type: ignore[arg-type]


def make(name: str | os.PathLike[str], /, **options: object) -> object:
    """Return the environment, model or log that the command line's ENV and ``--env-arg`` name.

    Args:
        name: a Gymnasium id, "my_env.py" or "my_env.py:Class", or the file of a model or a log.
        options: arguments of the environment, or of the file's reader.

    >>> import sarl
    >>> sarl.solve(sarl.make("FrozenLake-v1", is_slippery=False), gamma=1).V[0].round(6).item()
    1.0
    """
    if ":" in os.fspath(name) and os.getcwd() not in sys.path:
        # An installed script does not look for modules where it is run, as `python -m` does.
        sys.path.append(os.getcwd())
    return open_source(name, options)


def as_source(given: object) -> object:
    """Return what an id, a path, a DataFrame or a table P[state][action] stands for.

    Anything else comes back as it is.
    """
    if isinstance(given, str | os.PathLike):
        return open_source(given)
    if is_frame(given):
        from sarl.files.models import read_problem

        return read_problem(given)
    is_table = isinstance(given, Mapping) and not hasattr(given, "step")
    return MDP.from_table(given) if is_table else given


def with_labels(given: object, role: Role) -> object:
    """Return a policy or values in a form that `by_label` can fit to a problem later.

    A path gives what its file holds. A Run, a Solution or a dict gives a `Labelled`. A Run
    that has weights and no list of states gives those.
    """
    if isinstance(given, os.PathLike) or (isinstance(given, str) and _is_path(given)):
        from sarl.files.policies import read_setting

        return read_setting(given, role)
    weights = getattr(given, "weights", None)
    if role != "policy" and weights is not None and not len(getattr(given, "V", [0])):
        return weights
    return labelled(given, role) or given


def by_label(given: object, target: MDP | Tabular, role: Role) -> object:
    """Return a policy or values in the order of a model or a Problem, matched by their labels."""
    return matched(with_labels(given, role), target, role)


def model_of(source: object) -> MDP:
    """Return the MDP itself, the one held as ``.model``, or that of what `as_source` finds."""
    given, source = source, as_source(source)
    if source is not given and isinstance(source, gymnasium.Env):
        return read_model(source)
    for candidate in (source, getattr(source, "model", None)):
        if isinstance(candidate, MDP):
            return candidate
    return read_model(source)


def _is_path(name: str) -> bool:
    suffix = Path(name).suffix
    return os.path.isfile(name) or (suffix[1:].isalpha() and ":" not in name[2:])
