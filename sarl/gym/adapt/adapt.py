"""Taking an environment as its author wrote it."""

import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import cast

import gymnasium

from sarl.gym import trust
from sarl.gym.adapt.actions import ActionSet, given_actions, lists_legal_actions
from sarl.gym.adapt.game_libraries import library_game
from sarl.gym.adapt.games import READINGS, as_game, is_game, may_have_turns, probed_game
from sarl.gym.adapt.inspection import (
    Hook,
    MemberHook,
    accepts,
    hook_of,
    members,
    required,
    returned,
)
from sarl.gym.adapt.interface import ROLES, Environment, Interface, outline, parse_returns
from sarl.gym.adapt.probe import Probed, failure, is_continuous, probe, randomness, unmarked_end
from sarl.gym.adapt.seeding import repeatably, spare, spare_or_itself, unnoticed
from sarl.gym.adapt.spaces import equivalent, fits, holds_floats, is_discrete
from sarl.gym.adapt.wrapper import Adapted
from sarl.gym.make import make_env
from sarl.mdp.labels import as_label
from sarl.support import checks
from sarl.support.errors import InputError, InputTypeError, notify


def has_methods(thing: object) -> bool:
    """Return whether this object or class has a reset and a step."""
    return all(callable(getattr(thing, name, None)) for name in ("reset", "step"))


def call(maker: Callable[..., object], options: Mapping[str, object], how: str) -> object:
    """Return what a class or function makes, the same each time. ``how`` says how to set it up."""
    name = getattr(maker, "__name__", "the function")
    if missing := [needed for needed in required(maker) or [] if needed not in options]:
        raise InputError(f"{name} needs {', '.join(missing)}; {how}")
    try:
        with repeatably():
            return maker(**options)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"making {name} {failure(error)}; mend it, or {how}") from error


def environment_of(thing: object) -> Environment:
    """Return the object itself, or the one that this class, function or id makes."""
    if isinstance(thing, str):
        thing = make_env(thing)
    elif callable(thing) and (isinstance(thing, type) or not has_methods(thing)):
        thing = call(thing, {}, "make the environment yourself, and pass that")
    thing = library_game(thing) or thing
    name = type(thing).__name__
    if isinstance(thing, gymnasium.vector.VectorEnv) or (
        hasattr(thing, "num_envs") and hasattr(thing, "step_wait")
    ):
        raise InputTypeError(
            f"{name} is a vector of environments, and sarl trains on one; pass one of them, such "
            "as env.envs[0], or its id, or the function that makes it"
        )
    if not (has_methods(thing) and isinstance(thing, Environment)):
        lacks = " or ".join(n for n in ("reset", "step") if not callable(getattr(thing, n, None)))
        raise InputTypeError(
            f"{name} has no {lacks} method; give an object with reset() and step(action), or a "
            "class or function that makes one"
        )
    if len(needs := required(thing.step) or []) > 1:
        raise InputError(
            f"the step of {name} needs {', '.join(needs)}; let it take the action alone, and keep "
            "the rest in the object"
        )
    return thing


def adapt(
    thing: object,
    actions: int | str | Iterable[object] | Callable[..., object] | None = None,
    observe: str | Callable[..., object] | None = None,
    returns: str | Sequence[str] | Mapping[str, str] | None = None,
    reset_options: Mapping[str, object] | None = None,
    *,
    done: str | bool | Callable[..., object] | None = None,
    carry_over: bool | None = None,
    player: str | bool | Callable[..., object] | None = None,
    rewards: str | None = None,
) -> Adapted:
    """Return a Gymnasium environment that runs yours, unchanged.

    What you leave out is found by playing a copy for a few hundred steps, and a notice says what
    was assumed. The result repeats from the seed given to ``reset``.

    Args:
        thing: A Gymnasium or old gym environment, any object with ``reset()`` and
            ``step(action)``, or a class or function that makes one.
        actions: A count, a list of the actions, or what lists the legal ones: a method, its name,
            or a function of your object. A pair, ``(all_actions, function)``, gives both.
        observe: Gives the observation to learn from. It takes ``(observation)``, ``(env)`` or
            ``(observation, env)``, where ``env`` is your object.
        returns: The order of step's values, such as "reward, observation, done". The other names
            are "truncated", "info", and "_" for a value to skip. Where step returns one object or
            dict, these name its attributes or keys, or a dict does: ``{"reward": "gain", …}``.
        reset_options: Keyword arguments for each reset.
        done: Tells that an episode has ended, where step does not. It takes what ``observe``
            does. False says that no episode ends.
        carry_over: True if an episode is meant to start where the last one ended.
        player: In a game of two players, what says who is to move: an attribute's or a method's
            name, or a function of your object. False says that it is no game.
        rewards: In a game, "mover" if each is for the player who has just moved; "first" or
            "second" if all are as that player sees them.

    >>> import sarl
    >>> class Corridor:
    ...     def reset(self):
    ...         self.x = 0
    ...         return self.x
    ...     def step(self, action):
    ...         self.x = max(0, self.x + (1 if action == "right" else -1))
    ...         return self.x, -1, self.x == 3
    >>> env = sarl.adapt(Corridor, actions=["left", "right"], returns="observation, reward, done")
    >>> env.reset(seed=0), env.step("right")
    ((0, {}), (1, -1.0, False, False, {}))
    """
    passed = {
        "actions": actions,
        "observe": observe,
        "returns": returns,
        "reset": reset_options,
        "done": done,
        "carry_over": carry_over,
        "player": player,
        "rewards": rewards,
    }
    chosen: dict[str, object] = {name: value for name, value in passed.items() if value is not None}
    env = environment_of(thing)
    private = env.private if isinstance(env, Adapted) else env is not thing
    if isinstance(env, Adapted):
        if not chosen:
            return env
        chosen, env = {**env.overrides, **chosen}, env.inner
    given, interface = _read(chosen, env)
    turn = _turn(chosen, env)
    masks = not trust.has_advisory_mask(env)
    with unnoticed(env):
        env, probed = probed_game(env, lambda stepped: probe(stepped, interface, given, masks))
        declared = None if interface.observe else _declared(env, probed)
        continuous = declared is None and is_continuous(env, probed)
        fresh_seeds, fault = randomness(env, probed)
    if not chosen.keys() & {"returns", "done"}:
        _check_endless(env, probed)
    adapted = Adapted(env, probed.interface, probed.action_set, declared)
    adapted.fresh_seeds, adapted.private, adapted.continuous = fresh_seeds, private, continuous
    if interface.observe and getattr(interface.observe, "function", None) is not unchanged:
        adapted.observe = "alike" if _are_alike(probed.start, probed.observed_start) else "distinct"
    hooks = {"actions": given, "observe": interface.observe, "done": interface.ended or False}
    hooks["player"] = turn or False
    adapted.overrides = {name: hooks.get(name, value) for name, value in chosen.items()}
    if assumed := _assumptions(probed, given, chosen, _speaks_gymnasium(env)):
        notify(
            f"assumed for {adapted.name}: {'; '.join(assumed)}. If that is wrong, use sarl.adapt"
        )
    if fault:
        notify(f"{adapted.name} {fault}")
    if chosen.get("player") is False:
        return adapted
    return as_game(adapted, turn, cast(str | None, chosen.get("rewards")))


def _turn(chosen: Mapping[str, object], env: Environment) -> Hook | None:
    """Check ``player=`` and ``rewards=``, and return what the first names."""
    player = chosen.get("player")
    if "rewards" in chosen:
        checks.one_of("rewards", chosen["rewards"], READINGS)
        if player is False:
            raise InputError("rewards= is for a game, which player=False denies; drop one")
    if isinstance(player, str):  # reset may be what makes the attribute, so it is looked for later
        return next(members(env, [player]), MemberHook(tuple(player.split("."))))
    return None if player is None or player is False else hook_of(player, env, "player", True)


def unchanged(observation: object) -> object:
    """As ``observe``, this keeps the observation whole and ignores any declared space."""
    return observation


def _are_alike(raw: object, observed: object) -> bool:
    try:
        return outline(as_label(raw)) == outline(as_label(observed))
    except InputError:  # the raw one has no label
        return False


def _check_endless(env: Environment, probed: Probed) -> None:
    """Refuse to take a task for endless if it seems to end, though step does not say when."""
    told = "done" in probed.interface.returns or probed.interface.ended
    if not told and (sign := unmarked_end(probed)):
        raise InputError(
            f"the step of {type(env).__name__} returns no done, yet {sign}; say how an episode "
            "ends, as in sarl.adapt(env, done=lambda obs: obs == …), or have step return done. If "
            "none ever ends, pass done=False"
        )


def has_unseen_masks(env: gymnasium.Env) -> bool:
    """Return whether a method lists the legal actions, which only `adapt` would call."""
    unknown = trust.doubt(env) is not None and not trust.has_advisory_mask(env)
    return unknown and lists_legal_actions(env)


def gives_masks(env: gymnasium.Env) -> bool:
    """Return whether the reset of a copy gives ``info["action_mask"]``."""
    with unnoticed(env), suppress(Exception):  # the user's own loop will show what is wrong
        return (copy := spare(env)) is not None and "action_mask" in copy.reset(seed=0)[1]
    return False


def needs_adapting(thing: object) -> bool:
    """Return whether this is for `adapt`, and not a Gymnasium Env that can be used as it is.

    The object is never reset or stepped. A Box of floats is judged by playing a copy.
    """
    if isinstance(thing, Adapted):
        return False
    if not isinstance(thing, gymnasium.Env):
        return callable(thing) or has_methods(thing)
    if not _speaks_gymnasium(thing):
        return True
    if _has_discrete_spaces(thing):
        return has_unseen_masks(thing) or _is_unadapted_game(thing)
    actions, observations = (getattr(thing, f"{n}_space", None) for n in ("action", "observation"))
    if isinstance(actions, gymnasium.Space) and holds_floats(actions):
        return False
    if not holds_floats(observations):
        return True
    with unnoticed(thing):
        if (copy := spare(thing)) is None:
            return False
        try:
            return not is_continuous(copy, probe(copy, Interface(()), None, False))
        except InputError:
            return False


def _is_unadapted_game(env: gymnasium.Env) -> bool:
    """Return whether the turn passes in a Gymnasium Env, by adapting a copy that may have turns."""
    if is_game(env) or not may_have_turns(env):
        return False
    with unnoticed(env):
        try:
            probed = probe(copy := spare_or_itself(env), Interface(), None, True)
        except InputError:
            return True  # adapting it will say what is wrong, or find that it pays each player
        return is_game(as_game(Adapted(copy, probed.interface, probed.action_set), None, None))


def _speaks_gymnasium(env: object) -> bool:
    """Return whether the signatures and the source show nothing but Gymnasium's own calls."""
    if not isinstance(env, gymnasium.Env):
        return False
    if trust.doubt(env) is None:
        return True
    # A wrapper of the user's may be there to translate.
    layer = env.unwrapped if trust.only_default_wrappers(env) else env
    for method, count in ((layer.step, 5), (layer.reset, 2)):
        if (rows := returned(method)) and all(len(row) != count for row in rows):
            return False
    return accepts(layer.reset, "seed")


def _has_discrete_spaces(env: object) -> bool:
    return all(is_discrete(getattr(env, f"{n}_space", None)) for n in ("action", "observation"))


def _read(chosen: Mapping[str, object], env: object) -> tuple[ActionSet | None, Interface]:
    options = chosen.get("reset", {})
    if not isinstance(options, Mapping):
        raise InputTypeError(f'reset_options is {options!r}; give a dict, such as {{"start": 3}}')
    checks.flag("carry_over", chosen.get("carry_over", False))
    returns, fields = parse_returns(chosen["returns"]) if "returns" in chosen else ((), ())
    done = chosen.get("done", False)
    interface = Interface(
        returns=returns,
        fields=fields,
        ended=None if done is False else hook_of(done, env, "done", False),
        reset_options=dict(options),
        observe=hook_of(chosen["observe"], env, "observe", False) if "observe" in chosen else None,
    )
    return given_actions(chosen["actions"], env) if "actions" in chosen else None, interface


def _declared(env: Environment, probed: Probed) -> gymnasium.Space | None:
    """Return the discrete space that the observations were declared in, if they fit it."""
    space = equivalent(getattr(env, "observation_space", None))
    return space if fits(space, probed.start) else None


def _assumptions(
    probed: Probed, given: ActionSet | None, chosen: Mapping[str, object], is_gymnasium: bool
) -> list[str]:
    interface, action_set, said = probed.interface, probed.action_set, []
    if "returns" not in chosen and interface.returns != ROLES:
        said.append(f"step returns ({', '.join(interface.returns)})")
    if "done" not in interface.returns and "done" not in chosen:
        said.append(f"{interface.ended} tells the end" if interface.ended else "no episode ends")
    if interface.look:
        said.append(f"{interface.look} holds the observation")
    elif probed.start is None and "observation" in interface.returns and not interface.observe:
        said.append("the start, of which reset returns nothing, is a state of its own")
    gathered = action_set.source == f"{action_set.legal}()"
    if action_set.source and not (is_gymnasium and action_set.source == "action_space"):
        shown = reprlib.repr(list(action_set.actions))
        origin = ("those that {} ever lists" if gathered else "from {}").format(action_set.source)
        said.append(f"the {len(action_set.actions)} actions are {shown}, {origin}")
    if action_set.legal and not gathered and not (given and given.legal):
        said.append(f"{action_set.legal} gives the legal actions")
    return said
