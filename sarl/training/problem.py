"""Whatever `train` is given, as one description: its spaces, its model, and how far to trust it."""

import json
import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypedDict, cast

import gymnasium
import numpy as np

import sarl_envs  # noqa: F401 (it registers the ids that a saved run may name)
from sarl.gym import trust
from sarl.gym.adapt.adapt import adapt, environment_of, needs_adapting
from sarl.gym.adapt.game_libraries import library_game
from sarl.gym.adapt.games import is_game
from sarl.gym.adapt.interface import outline
from sarl.gym.adapt.seeding import unnoticed
from sarl.gym.adapt.spaces import equivalent, holds_floats
from sarl.gym.adapt.wrapper import Adapted
from sarl.gym.binning import ActionLevels, Binned, Bins, BinSettings, levels_of
from sarl.gym.deadline import StepsObserved, deadline_of, untimed
from sarl.gym.make import make_env
from sarl.gym.model_env import ModelEnv
from sarl.gym.models import name_of, read_model
from sarl.gym.sources import as_source
from sarl.mdp.labels import Label, as_label
from sarl.mdp.matching import renumbered
from sarl.mdp.model import MDP
from sarl.mdp.spaces import Listing, Numbered, Numbering, numbering, space_of
from sarl.mdp.transitions import Transitions
from sarl.mdp.validate import MAX_CELLS, check_size
from sarl.support import checks, user_files
from sarl.support.errors import InputError, InputTypeError, quietly


class Recipe(TypedDict):
    """The id and options that make an environment again, as JSON data."""

    id: str
    options: dict[str, object]
    binned: BinSettings | None


@dataclass(frozen=True, eq=False)
class Problem:
    """An environment, a model or a log, ready to train on."""

    name: str
    states: Numbered
    """A Listing may grow, unless there is a model."""
    actions: Numbered
    model: MDP | None = None
    follows_model: bool = False
    """Whether sampling the model gives, draw for draw, what the environment would."""
    reason: str | None = None
    """Why it does not, or why the environment has to be called all the same."""
    masks: bool | None = False
    """Whether steps bring action masks to obey. With None, none has come yet, but one may."""
    binned: bool = False
    """Whether the states are bins of a continuous observation."""
    env: gymnasium.Env | None = None
    log: Transitions | None = None
    recipe: Recipe | None = None
    bins: BinSettings | None = None
    """How raw observations become rows, where the outermost wrapper that matters is a Binned."""
    whole_numbers: bool = False
    """Whether those raw observations are integers, as the bins' own numbers are."""
    made_here: bool = False
    """Whether sarl made the environment from its id, so that nobody can have edited it."""
    derived: bool = False
    """Whether the model was derived. Sampling it then follows the same law, with other draws."""
    time_limit: int | None = None
    """The one that the user added. A model holds it too."""
    observe: str | None = None
    """That of an `Adapted` whose ``observe=`` stands between the user's object and the rows."""
    action_class: str | None = None
    """What the actions were, where a file has kept only their labels."""
    source_files: Mapping[str, str] | None = None
    """The digests of the user's files that define the environment."""
    continuous: bool = False
    """Whether the observations are, so that they need features."""
    levels: ActionLevels | None = None
    """The actions that were taken from a continuous space, if there is one."""
    players: dict[int, int] | None = None
    """For a game that is stepped, the seat to move in each row met so far. It grows with them."""

    @property
    def is_game(self) -> bool:
        return self.players is not None or (
            self.model is not None and self.model.player is not None
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.states.size, self.actions.size

    @property
    def state_labels(self) -> Sequence[Hashable] | None:
        return _labels(self.states, self.model.state_labels if self.model else None)

    @property
    def action_labels(self) -> Sequence[Hashable] | None:
        return _labels(self.actions, self.model.action_labels if self.model else None)

    @cached_property
    def cuts(self) -> Bins | None:
        """The bins, ready to take raw observations."""
        return None if self.bins is None else Bins.from_settings(self.bins)

    @cached_property
    def masks_vary(self) -> bool:
        """Whether one observation has come with several masks, each of which then has a row."""
        listed = self.states.labels if isinstance(self.states, Listing) else ()
        return self.masks is not False and any(map(_has_mask, listed))

    @cached_property
    def outlines(self) -> set[object]:
        """The `outline` of each observation that has a row."""
        listed = map(untimed, self.states.labels if isinstance(self.states, Listing) else [])
        declared = [as_label(space[0])] if (space := space_of(self.states)) else []
        return {outline(label) for label in (*declared, *listed) if not _has_mask(label)}

    @cached_property
    def sound_recipe(self) -> Recipe | None:
        """The recipe, unless it would forget an edit. Checking makes the environment once more."""
        if (recipe := self.recipe) is None or self.env is None or self.made_here:
            return recipe
        with unnoticed(self.env):
            return recipe if trust.is_as_made(self.env, lambda: from_recipe(recipe)) else None

    @cached_property
    def deadline(self) -> int | None:
        """The most steps of an episode, where the states count the steps taken."""
        return deadline_of(self.state_labels)

    def environment(self) -> gymnasium.Env:
        """Return the environment given, or one that behaves as it did."""
        env = self._environment_as_given()
        if self.deadline is None or isinstance(env, ModelEnv | StepsObserved):
            return env
        return StepsObserved(env, self.deadline)

    def _environment_as_given(self) -> gymnasium.Env:
        if self.env is not None:
            return self.env
        if self.follows_model and self.model is not None:
            return ModelEnv(self.model)
        if self.recipe is None:
            raise InputError(
                f"{self.name} cannot be made again from a file, as it is your own or was edited "
                "after it was made; pass it in as env="
            )
        return from_recipe(self.recipe)

    def check_not_stale(self) -> None:
        """Refuse a stored model in the place of an environment whose file has since been edited."""
        stands_in = self.env is None and self.follows_model
        for file in user_files.edited_since(self.source_files or {}) if stands_in else ():
            raise InputError(
                f"{file} has changed since the run, whose model of {self.name} may be out of date; "
                "pass the environment as env="
            )

    def check_rows_match(self, other: "Problem") -> None:
        """Refuse another problem in which the rows of this one's table would mean other things."""
        space, other_space = space_of(self.states), space_of(other.states)
        grows = isinstance(self.states, Listing) and other.model is None
        if other.is_game != self.is_game:
            fault = "is no game, as the run's was" if self.is_game else "is a two-player game"
        elif other.actions.size != self.actions.size:
            fault = f"has {other.actions.size:,} actions, where the run has {self.actions.size:,}"
        elif not (grows or other.shape == self.shape):
            fault = f"has {other.shape} states and actions, where the run has {self.shape}"
        elif isinstance(self.actions, Listing) and self.actions != other.actions:
            fault = "has other actions than the run had"
        elif (
            space
            and other_space
            and (grows or (space.parts and other_space.parts))
            and space != other_space
        ):
            fault = "has other observations than the run had"
        elif self.bins and other.bins and self.bins != other.bins:
            fault = "has other bins than the run had"
        else:
            return
        raise InputError(f"{other.name} {fault}; pass the environment that it was trained on")

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "env": None,
            "recipe": self.sound_recipe,
        }


def with_mask(observation: object, mask: object) -> Label:
    """Return the label of an observation that came with another mask than it did at first."""
    return as_label(observation), "action_mask", tuple((np.asarray(mask) != 0).astype(int).tolist())


def _has_mask(label: Hashable) -> bool:
    return type(label) is tuple and label[1:2] == ("action_mask",)


def _labels(space: Numbered, of_model: Sequence[Hashable] | None) -> Sequence[Hashable] | None:
    return of_model if space.plain else space


def from_recipe(recipe: Recipe, **more: object) -> gymnasium.Env:
    """Make the environment again. Only an id that is registered already will do."""
    if recipe["id"] not in gymnasium.registry or ":" in recipe["id"]:
        raise InputError(f"{recipe['id']} is not registered here; pass the environment as env=")
    env = make_env(recipe["id"], {**recipe["options"], **more})
    return Binned(env, **recipe["binned"]) if recipe["binned"] else env


_MOST_ACTION_DIMENSIONS = 5
MOST_DECLARED = 100_000
"""An adapted environment's declared space orders the rows if it has at most this many."""


def problem_of(
    source: object,
    model: MDP | str | None = None,
    masks: bool | None = None,
    progress: bool = False,
    levels: object = None,
) -> Problem:
    """Describe an id, a path, an environment, an MDP or a log.

    ``model`` is one that the user vouches for, or "derive". ``levels`` is as in `sarl.train`.
    """
    masks = None if masks is None else checks.flag("action_masks", masks)
    if not (
        model is None or isinstance(model, MDP) or (isinstance(model, str) and model == "derive")
    ):
        raise InputTypeError(f'model is {model!r:.60}; give a sarl.MDP, or "derive"')
    if isinstance(source, Problem):
        return source
    named = isinstance(source, str | os.PathLike)
    source = as_source(source)
    if not isinstance(source, MDP | Transitions):
        env = as_environment(source, levels)
        problem = _of_env(env, model, masks, progress, _levels(env, levels))
        return replace(problem, made_here=named)
    if levels is not None:
        raise InputError("levels= is for continuous actions, but this is a table; drop it")
    if model is not None:
        raise InputError("model= is for an environment, but this is a model already; drop it")
    log, mdp = (None, source) if isinstance(source, MDP) else (source, source.model)
    spaces = Numbering("discrete", mdp.n_states), Numbering("discrete", mdp.n_actions)
    return Problem(mdp.name, *spaces, mdp, follows_model=True, log=log)


def true_model_of(problem: Problem) -> MDP | None:
    """Return the problem's model, or else Blackjack's, which is known but is never sampled."""
    if problem.model is not None or problem.binned or not (problem.env or problem.recipe):
        return problem.model
    env = problem.environment()
    return read_model(env) if trust.blackjack_rules(env) and not problem.time_limit else None


def limited(problem: Problem, time_limit: int | None) -> Problem:
    """Return the problem with its episodes cut after so many steps, unless they are cut sooner."""
    if time_limit is None:
        return problem
    if problem.log is not None:
        raise InputError("a log's episodes are replayed as they were; drop time_limit")
    limit, model = checks.whole("time_limit", time_limit, 1, 2**60), problem.model
    if model is not None:
        model = replace(model, time_limit=min(limit, model.time_limit or limit))
    return replace(problem, model=model, time_limit=limit)


def problem_like(
    saved: Problem, source: object, model: MDP | None = None, masks: bool | None = None
) -> Problem:
    """Describe an environment for a run to go on in. A raw one is given the run's own bins."""
    source = as_source(source)
    is_binned = isinstance(source, gymnasium.Env) and any(
        isinstance(layer, Binned) for layer in trust.layers(source)
    )
    if saved.bins and not (is_binned or isinstance(source, MDP | Transitions)):
        with quietly():
            source = Binned(source, **saved.bins)
    given = limited(problem_of(source, model, masks, levels=saved.levels), saved.time_limit)
    saved.check_rows_match(given)
    return given


def as_environment(thing: object, levels: object = None) -> gymnasium.Env:
    """Return the thing, or what it makes: adapted, unless it can be used as it is."""
    thing = library_game(given := thing) or thing
    if not (callable(thing) or hasattr(thing, "step") or hasattr(thing, "reset")):
        raise InputTypeError(
            f"the environment is of type {type(thing).__name__}; give an id, a file, an MDP, a "
            "log, or an object with reset() and step(action)"
        )
    made: object = environment_of(thing)
    if isinstance(made, gymnasium.Env) and not needs_adapting(made):
        return made
    cut = _levels(made, levels)
    adapted = adapt(made, actions=cut and list(np.array(cut["values"], cut["dtype"])))
    adapted.private, adapted.levels = made is not given, cut
    return adapted


def _of_env(
    env: gymnasium.Env,
    model: MDP | str | None,
    masks: bool | None,
    progress: bool,
    levels: ActionLevels | None,
) -> Problem:
    states, actions = _spaces(env, levels)
    adapted = isinstance(env, Adapted)
    if masks is None and trust.has_advisory_mask(env.inner if isinstance(env, Adapted) else env):
        masks = False
    elif masks is None and isinstance(env, Adapted) and env.lists_legal:
        masks = True
    problem = Problem(
        env.name if isinstance(env, Adapted) else name_of(env),
        states,
        actions,
        masks=masks,
        binned=any(isinstance(layer, Binned) for layer in trust.layers(env)),
        env=env,
        recipe=_recipe(env),
        continuous=is_continuous(env),
        levels=levels,
        observe=getattr(adapter_of(env), "observe", None),
        players={} if is_game(env) else None,
    )
    if isinstance(outer := trust.outermost(env), Binned):
        whole = np.issubdtype(outer.env.observation_space.dtype or float, np.integer)
        problem = replace(problem, bins=outer.settings(), whole_numbers=bool(whole))
    if isinstance(model, MDP):
        reason = "a model that was vouched for is held against what the environment does"
        return replace(_with_model(problem, model, env), reason=reason)
    if trust.blackjack_rules(env):
        return problem  # it is simulated, and its evaluator knows its model
    doubt = f"{problem.name} has no transition table" if adapted else trust.doubt(env)
    parts = [*trust.layers(env), *([env.inner] if isinstance(env, Adapted) else [])]
    problem = replace(problem, source_files=user_files.source_digests(map(type, parts)))
    if doubt is None:
        table, watcher = read_model(env), trust.watcher(env)
        reason_for_live = watcher and f"{watcher} expects each call to step"
        table = _masked(table, env) if masks else table
        return replace(
            problem, model=table, follows_model=True, masks=False, reason=reason_for_live
        )
    if model is None:
        return replace(
            problem,
            reason=doubt if problem.binned or problem.continuous else doubt + _how_to_model(env),
        )
    from sarl.gym.derive.derive import derive

    return replace(_with_model(problem, derive(env, progress=progress), env, True), derived=True)


def adapter_of(env: gymnasium.Env | None) -> Adapted | None:
    """Return the `Adapted` that gives the observations, as they are or to be binned."""
    outer = None if env is None else trust.outermost(env)
    outer = trust.outermost(outer.env) if isinstance(outer, Binned) else outer
    return outer if isinstance(outer, Adapted) else None


def is_continuous(env: gymnasium.Env) -> bool:
    """Return whether its observations are."""
    return env.continuous if isinstance(env, Adapted) else holds_floats(env.observation_space)


def _levels(env: object, given: object) -> ActionLevels | None:
    """Return the levels of a continuous action: by default each dimension's ends and middle."""
    if isinstance(env, Adapted) and env.levels:
        return cast(ActionLevels, env.levels)
    space = equivalent(getattr(env, "action_space", None))
    if not (isinstance(space, gymnasium.spaces.Box) and holds_floats(space)):
        if given is not None:
            raise InputError("the environment's actions are not continuous; drop levels")
        return None
    if given is None and (space.low.size > _MOST_ACTION_DIMENSIONS or not space.is_bounded()):
        raise InputError(
            f"the actions are {space}, too many or too wide to cut into levels; "
            "list those to use, as in levels=[[-1], [0], [1]] (--actions)"
        )
    levels = levels_of(3 if given is None else given, space)
    return {"values": levels.tolist(), "dtype": levels.dtype.name}


def actions_of(levels: ActionLevels) -> Listing:
    """Return the levels as columns, whose members are arrays that the environment takes."""
    return Listing(Bins.from_settings({"edges": [[]], "actions": levels}).levels)  # type: ignore[arg-type]


def _spaces(env: gymnasium.Env, levels: ActionLevels | None) -> tuple[Numbered, Numbered]:
    actions: Numbered
    if not isinstance(env, Adapted):
        actions = actions_of(levels) if levels else numbering(env.action_space, "action")
        check_size(1, actions.size)
        if is_continuous(env):
            return Listing(), actions
        states = numbering(env.observation_space)
        return states if states.size * actions.size <= MAX_CELLS else Listing(), actions
    counted = all(type(action) is int or isinstance(action, np.integer) for action in env.actions)
    in_order = counted and isinstance(env.action_space, gymnasium.spaces.Discrete)
    actions = numbering(env.action_space, "action") if in_order else Listing(env.actions)
    declared = env.observation_space.declared
    space = None if declared is None else numbering(declared)
    small = space is not None and space.size <= min(MOST_DECLARED, MAX_CELLS // actions.size)
    return Listing(space=space if small else None), actions


def _with_model(problem: Problem, model: MDP, env: gymnasium.Env, derived: bool = False) -> Problem:
    """Give the problem this model, with states and actions matched by label where they have any."""
    states, actions = problem.states, problem.actions
    if problem.is_game != (model.player is not None):
        raise InputError(
            f"only one of {problem.name} and its model is a two-player game; give the model "
            "player=, or declare the game with sarl.adapt"
        )
    if derived or isinstance(states, Listing):
        space = None if deadline_of(model.state_labels) else space_of(states)
        unnamed = model.state_labels is None and space is None
        states = Listing(space=Numbering("discrete", model.n_states) if unnamed else space)
        for label in model.state_labels or ():
            states.add(label)
    if model.n_actions == actions.size and (model.state_labels or states.plain or derived):
        named = model if model.action_labels else replace(model, action_labels=list(actions))
        # Labels that are not the observations and actions can only be meant by their order.
        with suppress(ValueError):
            if derived or model.state_labels or model.n_states == states.size:
                matched = renumbered(named, states, actions)
                model = model if matched is named else matched
    if (model.n_states, model.n_actions) != (states.size, actions.size):
        raise InputError(
            f"the model has {model.n_states} states and {model.n_actions} actions, but "
            f"{problem.name} has {states.size} and {actions.size}; give its own model"
        )
    if derived and problem.masks is False and not model.available.all():
        raise InputError(f"a derived model obeys the masks of {problem.name}; drop action_masks")
    if problem.masks and not isinstance(env, Adapted):
        model = _masked(model, env)
    return replace(problem, states=states, model=model)


def _how_to_model(env: gymnasium.Env) -> str:
    if isinstance(getattr(env.unwrapped, "P", None), dict) and not trust.departure(env):
        return '; if it follows its table, pass model=sarl.MDP.from_env(env); else model="derive"'
    return '; if its observation is its whole state, model="derive" (--derive) finds its model'


def _masked(model: MDP, env: gymnasium.Env) -> MDP:
    known = trust.action_masks(env, model.n_states)
    if known is not None:
        return model.restricted(np.array(known, np.bool_) & model.available)
    if not trust.doubt(env):
        raise InputError(f'{model.name} gives no info["action_mask"]; drop action_masks')
    return model


def _recipe(env: gymnasium.Env) -> Recipe | None:
    bins = None
    if type(env) is Binned:
        bins, env = env.settings(), env.env
    spec = env.unwrapped.spec
    if spec is None or not trust.only_default_wrappers(env):
        return None
    options = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
    usual = gymnasium.registry.get(spec.id, spec).max_episode_steps
    if limit := trust.time_limit(env) or (usual and -1):  # −1 is how Gymnasium says none
        options["max_episode_steps"] = limit
    try:
        return json.loads(json.dumps({"id": spec.id, "options": options, "binned": bins}))
    except (TypeError, ValueError):
        return None
