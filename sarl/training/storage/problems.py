"""A run's spaces and its model or log, as JSON and arrays, and back."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from sarl.mdp.changing import Changing, changing, switches_of
from sarl.mdp.comparing import MODEL_ARRAYS
from sarl.mdp.labels import Member, Tagged, from_json, to_json
from sarl.mdp.model import MDP, Layout, PartlySeen, hidden_states
from sarl.mdp.spaces import Listing, Numbered, Numbering, NumberingFields, space_of
from sarl.mdp.transitions import Transitions
from sarl.mdp.validate import check_size, indices
from sarl.support import checks
from sarl.training.problem import Problem, Recipe, actions_of
from sarl.training.storage.header import Changes, ProblemHeader

_LOG_ARRAYS = ("state", "action", "next_state", "reward", "terminated", "truncated", "behaviour")


def _changes(model: MDP) -> Changes | None:
    if not isinstance(model, Changing):
        return None
    steps, layouts = [n for n, _ in model.switches], [later.layout for _, later in model.switches]
    return Changes(steps=steps, layouts=list(layouts), drift=model.drift, seed=model.seed)


def arrays_of(problem: Problem, true_model: MDP | None) -> dict[str, np.ndarray]:
    """Return the model's outcomes or the log's rows, and the labels that are listed."""
    source = (problem.model or true_model) if problem.log is None else problem.log
    names = MODEL_ARRAYS if problem.log is None else _LOG_ARRAYS
    arrays = {name: array for name in names if (array := getattr(source, name, None)) is not None}
    if problem.players is not None:
        arrays["players"] = np.array(list(problem.players.items()), np.int64).reshape(-1, 2)
    for i, (_, later) in enumerate(switches_of(problem.model)):
        held = ((name, getattr(later, name)) for name in MODEL_ARRAYS)
        arrays |= {f"switch/{i}/{name}": array for name, array in held if array is not None}
    for name, space in (("states", problem.states), ("actions", problem.actions)):
        if isinstance(
            space, Listing
        ):  # as text, and apart from the header, as there may be millions
            arrays[f"listed_{name}"] = np.frombuffer(
                json.dumps(to_json(space.labels)).encode(), np.uint8
            )
    return arrays


def describe(problem: Problem, true_model: MDP | None) -> ProblemHeader:
    """Return all the rest."""
    model = problem.model or true_model
    states, actions = space_of(problem.states), space_of(problem.actions)
    described = ProblemHeader(
        name=problem.name,
        obeys=problem.follows_model,
        reason=problem.reason,
        masks=problem.masks,
        binned=problem.binned,
        bins=problem.bins,
        whole_numbers=problem.whole_numbers,
        derived=problem.derived,
        time_limit=problem.time_limit,
        continuous=problem.continuous,
        levels=problem.levels,
        observe=problem.observe,
        action_class=None
        if problem.levels
        else problem.action_class or _class_lost_in_a_file(problem.actions),
        judged=problem.model is None and true_model is not None,
        recipe=problem.sound_recipe,
        states=None if states is None else states.as_fields(),
        actions=None if actions is None else actions.as_fields(),
        tagged=all(getattr(x, "tagged", True) for x in (problem.states, problem.actions)),
        source=None if model is None else "model" if problem.log is None else "log",
    )
    if problem.source_files:
        described["source_files"] = dict(problem.source_files)
    if model is not None:
        described["details"] = {
            "time_limit": model.time_limit,
            "gamma": model.gamma,
            "layout": model.layout,
        }
        if changes := _changes(model):
            described["changes"] = changes
        described["looks_like"] = list(hidden_states(model))
        described["state_labels"] = _listed(model.state_labels)
        described["action_labels"] = _listed(model.action_labels)
    return described


def _class_lost_in_a_file(actions: Numbered) -> str | None:
    """Return the class of actions that their labels cannot stand in for, if they have one."""
    listed = range(actions.size) if isinstance(actions, Listing) else ()
    members = [actions.member(column) for column in listed]
    if all(map(_is_plain, members)):
        return None
    if all(type(action) is list and _is_plain(tuple(action)) for action in members):
        return "list"
    if all(isinstance(action, np.ndarray) and action.ndim == 1 for action in members):
        return "array"
    odd = type(next(action for action in members if not _is_plain(action))).__name__
    return f"nested {odd}" if odd in ("list", "tuple") else odd


def _is_plain(action: object) -> bool:
    if type(action) is tuple:
        return all(map(_is_plain, action))
    return (
        action is None or type(action) in (bool, int, float, str) or isinstance(action, np.generic)
    )


def restore(described: ProblemHeader, arrays: dict[str, np.ndarray]) -> tuple[Problem, MDP | None]:
    """Undo `describe` and `arrays_of`: return the problem, and any model that was saved."""
    tagged = checks.flag("tagged", described["tagged"])
    states = _numbered(described["states"], arrays.pop("listed_states", None), tagged)
    actions = _numbered(described["actions"], arrays.pop("listed_actions", None), tagged)
    if levels := described["levels"]:
        actions = actions_of(levels)
    check_size(states.size, actions.size)
    seats = arrays.pop("players", None)
    players = None if seats is None else _players(seats, states.size)
    later = {name: arrays.pop(name) for name in list(arrays) if name.startswith("switch/")}
    model, log = _source(described, arrays, states.size, actions.size)
    if model is not None and "changes" in described:
        model = _with_changes(model, described["changes"], later)
    judged = checks.flag("judged", described["judged"])
    if described["obeys"] and (model is None or judged):
        raise ValueError("the model is missing")
    given = described["recipe"]
    recipe = given and Recipe(id=given["id"], options=given["options"], binned=given["binned"])
    problem = Problem(
        str(described["name"]),
        states,
        actions,
        None if judged else model,
        follows_model=checks.flag("obeys", described["obeys"]),
        reason=described["reason"],
        masks=None if described["masks"] is None else checks.flag("masks", described["masks"]),
        binned=checks.flag("binned", described["binned"]),
        log=log,
        recipe=recipe,
        players=players,
        bins=described["bins"],
        whole_numbers=bool(described["whole_numbers"]),
        derived=checks.flag("derived", described["derived"]),
        time_limit=described["time_limit"] and checks.whole("time_limit", described["time_limit"]),
        continuous=checks.flag("continuous", described["continuous"]),
        levels=levels,
        observe=described["observe"] and str(described["observe"]),
        action_class=described["action_class"] and str(described["action_class"]),
        source_files={str(n): d for n, d in dict(described.get("source_files", {})).items()},
    )
    return problem, model


def _players(seats: np.ndarray, rows: int) -> dict[int, int]:
    met, player = indices("a row", seats[:, 0], rows), indices("player", seats[:, 1], 2)
    return dict(zip(met.tolist(), player.tolist(), strict=True))


def _numbered(fields: NumberingFields | None, listed: np.ndarray | None, tagged: bool) -> Numbered:
    space = None if fields is None else Numbering.from_fields(fields)
    if listed is not None:
        return Listing(map(from_json, json.loads(listed.tobytes())), space, tagged)
    if space is None:
        raise ValueError("the labels are missing")
    return space


def _source(
    described: ProblemHeader, arrays: dict[str, np.ndarray], rows: int, columns: int
) -> tuple[MDP | None, Transitions | None]:
    if described["source"] is None:
        return None, None
    fields: dict[str, object] = {**arrays, "name": str(described["name"])}
    fields["state_labels"] = from_json(described["state_labels"])
    fields["action_labels"] = from_json(described["action_labels"])
    log = Transitions(**fields) if described["source"] == "log" else None  # type: ignore[arg-type]
    if log is None:
        fields |= {**described["details"], "layout": _layout(described["details"]["layout"])}
    hidden = [checks.whole("a row", row, 0, rows - 1) for row in described.get("looks_like", ())]
    shape, kind = (rows + len(hidden), columns), PartlySeen if hidden else MDP
    fields |= {"looks_like": tuple(hidden)} if hidden else {}
    model = kind(*shape, **fields) if log is None else log.model  # type: ignore[arg-type]
    if (model.n_states, model.n_actions) != shape:
        raise ValueError("the model does not fit the spaces")
    return model, log


def _layout(saved: object) -> Layout | None:
    layout = cast(Layout | None, from_json(saved))
    return layout and Layout(*layout)


def _with_changes(model: MDP, changes: Changes, arrays: dict[str, np.ndarray]) -> MDP:
    switches = []
    for i, (step, layout) in enumerate(zip(changes["steps"], changes["layouts"], strict=True)):
        outcomes = {name: arrays.get(f"switch/{i}/{name}") for name in MODEL_ARRAYS}
        switches.append((step, replace(model, layout=_layout(layout), **outcomes)))  # type: ignore[arg-type]
    return changing(model, tuple(switches), changes["drift"], changes["seed"])


def _listed(labels: Sequence[object] | None) -> list[object] | None:
    return None if labels is None else [_plain(label) for label in labels]


def _plain(label: object) -> object:
    if isinstance(label, Tagged | Member):
        return to_json(label)
    label = label.tolist() if isinstance(label, np.generic | np.ndarray) else label
    if isinstance(label, tuple | list):
        return [_plain(part) for part in label]
    finite = isinstance(label, float) and np.isfinite(label)
    return label if label is None or finite or isinstance(label, str | int) else str(label)
