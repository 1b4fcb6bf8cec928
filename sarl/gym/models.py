"""The exact models of Gymnasium's environments: their tables, and Blackjack."""

import functools
import random
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import gymnasium
import numpy as np
from gymnasium import spaces

from sarl.gym import trust
from sarl.gym.adapt.interface import without_info
from sarl.gym.adapt.probe import failure
from sarl.gym.adapt.resets import seeded_reset
from sarl.gym.adapt.seeding import generator_states, seed_object, spare, spare_or_itself, unnoticed
from sarl.gym.make import make_env
from sarl.gym.model_env import ModelEnv
from sarl.mdp.changing import Changing
from sarl.mdp.model import MDP, PartlySeen
from sarl.mdp.spaces import Numbering, numbering
from sarl.mdp.validate import check_size
from sarl.support.errors import InputError, InputTypeError, notify, quietly

_Outcome = tuple[float, object, float, bool]
_Actions = Mapping[object, Sequence[_Outcome]]
_STARTS = ("initial_state_distrib", "isd")
_CHECKED_STEPS, _CHECKING_SECONDS = 5000, 2
_FEW_RESETS, _MANY_RESETS, _DERIVING_SECONDS = 20, 10_000, 20
_OWN_MODEL = "build one with MDP.from_arrays or MDP.from_outcomes"


def name_of(env: gymnasium.Env) -> str:
    """Return the environment's id, or else the name of its class."""
    inner = env.unwrapped
    if inner.spec is not None:
        return inner.spec.id
    return inner.model.name if type(inner) is ModelEnv else type(inner).__name__


def read_model(env: object) -> MDP:
    """Return the model of this very instance: rebuilding it may draw another map."""
    env = make_env(env) if isinstance(env, str) else env
    if not isinstance(env, gymnasium.Env):
        raise InputTypeError(
            f"the environment is {env!r}; give a Gymnasium Env or its id, or find the model "
            "of your own class with sarl.derive"
        )
    if rules := trust.blackjack_rules(env):
        return blackjack_model(*rules, name_of(env))
    if not (doubt := trust.doubt(env)):
        _refuse_edits_to_wrappers(env)
    holder = next((layer for layer in _holders(env) if _has_table(layer)), None)
    if holder is None:
        raise InputError(
            f"{name_of(env)} has no transition table P; find its model with sarl.derive "
            f"(--derive), or {_OWN_MODEL}"
        )
    if holder is env.unwrapped and (reason := trust.departure(env)):
        raise InputError(f"{reason}, so its table is not its model; {_OWN_MODEL}")
    model = (
        holder.model
        if isinstance(holder, ModelEnv)
        else _read_table(env, holder.get_wrapper_attr("P"))
    )
    if doubt:
        _check_against_steps(env, model)
        notify(f"{doubt}; the table is read as it stands")
    limit = min(filter(None, (model.time_limit, trust.time_limit(env))), default=None)
    return model if limit == model.time_limit else replace(model, time_limit=limit)


def _check_against_steps(env: gymnasium.Env, model: MDP) -> None:
    """Refuse a table that lacks the next state or the reward of a step that a copy takes."""
    if isinstance(model, Changing) or model.reward_sd is not None:
        return
    found = None
    # A class that was written for planning may have no working step.
    with unnoticed(env), suppress(Exception):
        found = _step_not_in(model, copy) if (copy := spare(env)) is not None else None
    if found:
        raise InputError(
            f"{name_of(env)} does not follow its table P: {found}; find its model with sarl.derive "
            "(--derive), or take the table as it is with MDP.from_table"
        )


def _step_not_in(model: MDP, env: gymnasium.Env) -> str | None:
    states, actions = numbering(env.observation_space), numbering(env.action_space, "action")
    chance, deadline = random.Random(0), time.monotonic() + _CHECKING_SECONDS
    state = states.row(seeded_reset(env, 0)[0])
    for _ in range(_CHECKED_STEPS):
        action = chance.choice(np.flatnonzero(model.available[state]).tolist())
        observation, reward, *ends, _ = env.step(actions.member(action))
        cell = state * model.n_actions + action
        outcomes = slice(*model.offsets[cell : cell + 2])
        fits = np.isclose(model.reward[outcomes], float(reward))
        if not any(ends):  # the last observation may be anything
            fits &= model.next_state[outcomes] == states.row(observation)
        if not fits.any():
            before = f"in state {states[state]}, action {actions[action]}"
            return f"{before} led to {observation} and paid {reward}"
        if time.monotonic() > deadline:
            break
        state = states.row(env.reset()[0] if any(ends) else observation)
    return None


def _holders(env: gymnasium.Env) -> list[gymnasium.Env]:
    """Return where a table may count. A step that we know looks at its own alone."""
    return list(trust.layers(env)) if trust.doubt(env) else [env.unwrapped]


def _refuse_edits_to_wrappers(env: gymnasium.Env) -> None:
    *wrappers, inner = trust.layers(env)
    for name in ("P", "desc", *_STARTS):
        used = getattr(inner, name, None) if any(name in vars(w) for w in wrappers) else None
        if not all(trust.alike(vars(wrapper).get(name, used), used) for wrapper in wrappers):
            raise InputError(
                f"env.{name} was set on a wrapper, where step never looks; set "
                f"env.unwrapped.{name} instead"
            )


def _has_table(layer: object) -> bool:
    return isinstance(layer, ModelEnv) or getattr(layer, "P", None) is not None


def _read_table(env: gymnasium.Env, P: Mapping[object, _Actions]) -> MDP:
    states, actions = numbering(env.observation_space), numbering(env.action_space, "action")
    check_size(states.size, actions.size)
    columns_of_actions = list(enumerate(actions))
    try:
        rows = [
            (s, a, states.row(after), probability, reward, terminated)
            for s, of_state in ((s, P[states[s]]) for s in range(states.size))
            for a, action in columns_of_actions
            for probability, after, reward, terminated in _outcomes(of_state, action)
        ]
        columns = np.array(rows, np.float64).reshape(-1, 6).T
    except (TypeError, ValueError, LookupError):
        raise InputError(
            f"the P of {name_of(env)} is not a table P[state][action] of (probability, next state, "
            f"reward, terminated); {_OWN_MODEL}"
        ) from None
    return MDP.from_outcomes(
        *columns,
        n_states=states.size,
        n_actions=actions.size,
        start=_start(env, states),
        time_limit=trust.time_limit(env),
        state_labels=None if states.plain else states,
        action_labels=None if actions.plain else actions,
        name=name_of(env),
        layout=trust.layout(env),
    )


def _outcomes(of_state: _Actions, action: object) -> Sequence[_Outcome]:
    return of_state.get(action, ()) if isinstance(of_state, dict) else of_state[action]


def _start(env: gymnasium.Env, states: Numbering) -> np.ndarray:
    for layer in _holders(env):
        for name in _STARTS:
            if (start := getattr(layer, name, None)) is not None:
                if not np.isfinite(start).all():
                    raise InputError(
                        f"{name_of(env)} has no start: its start distribution is NaN; "
                        "a map needs a start square S"
                    )
                return start
    return _start_of_reset(env, states)


def _start_of_reset(env: gymnasium.Env, states: Numbering) -> np.ndarray:
    """Return where ``reset`` starts: exactly if it draws nothing or derives, else as counted."""
    try:
        with unnoticed(env):
            copy = spare_or_itself(env)
            starts, drew = _resets(copy, states, _FEW_RESETS)
            if not drew and np.count_nonzero(starts) == 1:
                return starts
            starts, _ = _resets(copy, states, _MANY_RESETS)
    except Exception as error:  # a class that was written for planning may have no reset
        raise InputError(
            f"{name_of(env)} has no initial_state_distrib, and finding its start by reset "
            f"{failure(error)}; mend reset, or give the start, as in "
            "sarl.MDP.from_table(env.unwrapped.P, start=0)"
        ) from error
    from sarl.gym.derive.derive import derive

    with suppress(ValueError), quietly():
        derived, exact = derive(env, seconds=_DERIVING_SECONDS), np.zeros(states.size)
        labels = derived.state_labels or range(derived.n_states)
        for row in np.flatnonzero(derived.start).tolist():
            exact[states.row(labels[row])] = derived.start[row]
        return exact
    notify(
        f"{name_of(env)} has no initial_state_distrib, so its start is estimated from "
        f"{_MANY_RESETS:,} resets"
    )
    return starts


def _resets(env: gymnasium.Env, states: Numbering, count: int) -> tuple[np.ndarray, bool]:
    """Return each state's share of so many starts, and whether anything was drawn for them."""
    seed_object(env, 0)
    before, starts = generator_states(env), np.zeros(states.size)
    for _ in range(count):
        starts[states.row(without_info(env.reset()))] += 1
    return starts / count, generator_states(env) != before


# Blackjack has no table, so its model is worked out from the rules.

_Hand = tuple[int, int]
"""Its sum, and 1 if an ace in it counts as 11."""

ROWS = numbering(spaces.Tuple([spaces.Discrete(32), spaces.Discrete(11), spaces.Discrete(2)]))

_CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}
_STICK, _HIT = 0, 1
_EMPTY, _NATURAL = (0, 0), (21, 1)
_BUST = 0  # the dealer's score, which every hand beats


@functools.cache
def blackjack_model(sab: bool, natural: bool, name: str) -> MDP:
    """Return the model whose rows are Gymnasium's (sum, dealer's card, usable ace).

    A natural is 21 from the first two cards. With ``sab`` it beats any other 21, and else with
    ``natural`` a win with it pays 1.5. It then differs from a 21 that looks the same, so the ten
    naturals, one for each of the dealer's cards, are further states.
    """
    naturals = list(_CARDS) if sab or natural else []
    looks_like = tuple(ROWS.row((21, shown, 1)) for shown in naturals)
    start = np.zeros(ROWS.size + len(naturals))
    for shown, first, second in product(_CARDS, repeat=3):
        total, soft = hand = _plus(_plus(_EMPTY, first), second)
        apart = bool(naturals) and hand == _NATURAL
        row = ROWS.size + shown - 1 if apart else ROWS.row((total, shown, soft))
        start[row] += _CARDS[shown] * _CARDS[first] * _CARDS[second]

    hands = [(total, 0) for total in range(4, 22)] + [(total, 1) for total in range(12, 22)]
    states = [(ROWS.row((h[0], shown, h[1])), h, shown, False) for h in hands for shown in _CARDS]
    states += [(ROWS.size + shown - 1, _NATURAL, shown, True) for shown in naturals]
    rows = [
        (row, *outcome)
        for row, hand, shown, is_natural in states
        for outcome in _hand_outcomes(hand, shown, is_natural, sab)
    ]
    labels = [*ROWS, *((21, shown, 1, "natural") for shown in naturals)]
    model = MDP.from_outcomes(
        *np.array(rows, np.float64).T,
        n_states=len(start),
        start=start,
        name=name,
        state_labels=labels,
    )
    fields = {field: getattr(model, field) for field in model.__dataclass_fields__}
    return PartlySeen(**fields, looks_like=looks_like) if naturals else model


def _hand_outcomes(
    hand: _Hand, shown: int, is_natural: bool, sab: bool
) -> Iterator[tuple[int, int, float, float, bool]]:
    """Yield the action, the next row, its chance, the reward, and whether the game ends."""
    payouts: dict[float, float] = defaultdict(float)
    for hole, chance in _CARDS.items():
        dealt = _plus(_plus(_EMPTY, shown), hole)
        for score, then in _dealer_ends(dealt).items():
            pay = float(np.sign(hand[0] - score))
            if is_natural:
                pay = float(dealt != _NATURAL) if sab else 1.5 * pay
            payouts[pay] += chance * then
    for pay, chance in payouts.items():
        yield _STICK, ROWS.row((hand[0], shown, hand[1])), chance, pay, True
    for card, chance in _CARDS.items():
        total, soft = _plus(hand, card)
        yield _HIT, ROWS.row((total, shown, soft)), chance, -float(total > 21), total > 21


def _plus(hand: _Hand, card: int) -> _Hand:
    hard, has_ace = hand[0] - 10 * hand[1] + card, hand[1] or card == 1
    return (hard + 10, 1) if has_ace and hard <= 11 else (hard, 0)


@functools.cache
def _dealer_ends(hand: _Hand) -> dict[int, float]:
    """Return the chance of each score for a dealer who draws below 17."""
    if hand[0] >= 17:
        return {_BUST if hand[0] > 21 else hand[0]: 1.0}
    scores: dict[int, float] = defaultdict(float)
    for card, chance in _CARDS.items():
        for score, then in _dealer_ends(_plus(hand, card)).items():
            scores[score] += chance * then
    return scores
