"""Finding that a class is a game of two players, who moves, and whose its rewards are."""

import random
import reprlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, cast

import gymnasium
import numpy as np

from sarl.gym.adapt.game_libraries import HIDDEN, LibraryGame, check_rewards, unsupported
from sarl.gym.adapt.inspection import Hook, MemberHook, attributes, layers, members, plain_name
from sarl.gym.adapt.interface import Environment
from sarl.gym.adapt.probe import Probed, failure
from sarl.gym.adapt.seeding import seed_object, spare_or_itself, unnoticed
from sarl.gym.adapt.wrapper import Adapted, Info, Step
from sarl.gym.model_env import ModelEnv
from sarl.mdp.labels import Label, as_label, with_seat
from sarl.support.errors import InputError, notify

READINGS = {"mover": (1.0, 1.0), "first": (1.0, -1.0), "second": (-1.0, 1.0)}
"""For each way of paying, what turns a reward into the mover's, in each seat."""

_OF_GAMES = (
    *("current_player", "cur_player", "curr_player", "active_player", "next_player"),
    *("player_turn", "whose_turn", "to_play", "to_move", "player_to_move", "side_to_move"),
    *("current_player_index", "current_player_num", "current_mark", "player_symbol", "on_move"),
)
_OF_ANY_TASK = ("player", "turn", "current_turn", "mark")  # these may be a position or a counter
_NAMES = (*_OF_GAMES, *_OF_ANY_TASK)
_GAMES, _STEPS, _LONGEST, _SECONDS = 300, 6000, 1000, 10.0
_STILL = 300  # steps, after which what has never changed is not the turn
_MOST_PLAYERS, _MOST_KEYS = 8, 100
_REPLAYS = 20
_DENY = "If it is no game, pass player=False (--player none)"


class AdaptedGame(Adapted):
    """An adapted game. A reward is the mover's, and ``info["player"]`` is the seat to move next.

    Attributes:
        players: What the user's object calls the players in seats 0 and 1.
        names_seat: Whether the seat joins each observation, which does not show it.
    """

    def __init__(
        self, plain: Adapted, turn: Hook, players: tuple[Label, Label], rewards: str
    ) -> None:
        vars(self).update(vars(plain))
        self.players, self.names_seat = players, False
        self._turn, self._signs = turn, READINGS[rewards]
        if isinstance(self.inner, LibraryGame):
            self.name = self.inner.name

    @property
    def current_player(self) -> int:
        """The seat to move."""
        player = _player(self._turn, self.inner)
        if player not in self.players:
            raise unsupported(self.name, f"it has more than two players: {player!r} is a third")
        return self.players.index(player)

    def raw_step(self, action: object) -> Step:
        mover = self.current_player
        observation, reward, terminated, truncated, info = super().raw_step(action)
        if self._signs[mover] < 0:
            reward = 0.0 - reward
        # Once a game is over, its class may leave anything as the player.
        over = (terminated or truncated) and _looked(self._turn, self.inner) not in self.players
        observation, info = self._seated(observation, info, mover if over else self.current_player)
        return observation, reward, terminated, truncated, info

    def _start(self, given: Mapping[str, object]) -> tuple[Label, Info]:
        return self._seated(*super()._start(given), self.current_player)

    def _seated(self, observation: Label, info: Info, seat: int) -> tuple[Label, Info]:
        seated = with_seat(observation, seat) if self.names_seat else observation
        return seated, {**info, "player": seat}


class _PaidInPairs:
    """Stands in front of an object whose step pays each player, and passes on one's reward.

    That is the first of a list, or in a dict the first by name.
    """

    def __init__(self, env: Environment) -> None:
        self.env, self.checks = env, False
        self.viewer: Label = None

    def __getattr__(self, name: str) -> object:
        if name in ("reset", "render", "render_mode", "close"):
            return getattr(self.env, name)
        raise AttributeError(name)

    def step(self, action: object) -> Sequence[object]:
        observation, paid, *rest = self.env.step(action)
        if isinstance(paid, Mapping):
            players = sorted(paid, key=repr)
            self.viewer, paid = as_label(players[0]), [paid[player] for player in players]
        rewards = np.asarray(paid, np.float64).tolist()
        if self.checks:
            check_rewards(type(self.env).__name__, rewards)
        return observation, rewards[0], *rest


def probed_game(
    env: Environment, probe: Callable[[Environment], Probed]
) -> tuple[Environment, Probed]:
    """Return what to step, and how. A game whose step pays each player gets a stand-in."""
    found: Probed | InputError
    try:
        found = probe(env)
    except InputError as error:
        found = error
    usual = isinstance(found, Probed) and found.interface.returns[1:2] != ("info",)
    if not usual and may_have_turns(env):
        with suppress(InputError):
            paired = cast(Environment, _PaidInPairs(env))
            probed = probe(paired)
            vars(paired)["checks"] = True
            return paired, probed
    if isinstance(found, InputError):
        raise found
    return env, found


def is_game(env: gymnasium.Env | None) -> bool:
    """Return whether this environment, as it stands, reports seats and the mover's rewards."""
    core = None if env is None else env.unwrapped
    return isinstance(core, AdaptedGame) or (
        isinstance(core, ModelEnv) and core.model.player is not None
    )


def _player(turn: Hook, env: object) -> Label:
    value = turn(None, env)
    if type(value) is int:
        return value
    # An object that stands for a player may also hold a score, which changes.
    held = attributes(value)
    return as_label(next((held[n] for n in ("name", "symbol", "mark", "id") if n in held), value))


def may_have_turns(env: object) -> bool:
    """Return whether the object, or its own code, has a name that games use for the turn."""
    names: set[str] = set()
    for _, layer in layers(env):
        if isinstance(layer, ModelEnv | Adapted) or type(layer).__module__.startswith("gymnasium."):
            continue
        names.update(dir(layer))
        for member in (member for cls in type(layer).__mro__ for member in vars(cls).values()):
            if code := getattr(member, "__code__", None):
                names.update(code.co_names, (c for c in code.co_consts if isinstance(c, str)))
        names.update(name for part in attributes(layer).values() for name in attributes(part))
    return not set(map(plain_name, names)).isdisjoint(map(plain_name, _NAMES))


@dataclass(frozen=True)
class _KeyHook:
    """Reads an entry of a dict that the object holds."""

    holder: MemberHook
    key: str

    def __call__(self, observation: object, env: object) -> object:
        return cast(Mapping[str, object], self.holder(observation, env))[self.key]

    def __str__(self) -> str:
        return self.key


def _candidates(env: object) -> Iterator[Hook]:
    """Yield what may hold the turn, in the object or in a board or state that it holds."""
    yield from (hook for hook in members(env, _NAMES) if not hook.keyed)
    wanted = set(map(plain_name, _NAMES))
    for path, layer in layers(env):
        for name, part in attributes(layer).items():
            found = (held for held in attributes(part) if plain_name(held) in wanted)
            yield from (MemberHook((*path, name, held)) for held in found if name != "env")
            for key in part if isinstance(part, dict) and len(part) <= _MOST_KEYS else ():
                if isinstance(key, str) and plain_name(key) in wanted:
                    yield _KeyHook(MemberHook((*path, name)), key)


class _GameMove(NamedTuple):
    observation: Label
    turns: tuple[Label, ...]
    """What each candidate held before the move."""
    action: object
    outcome: tuple[Label, float, bool]


@dataclass
class _RandomGames:
    """Game i began with the seed i."""

    candidates: list[Hook] = field(default_factory=list)
    games: list[list[_GameMove]] = field(default_factory=list)

    def changes(self, i: int) -> set[tuple[Label, Label]]:
        """Return how this candidate ever changed from one move to the next."""
        pairs = (pair for game in self.games for pair in pairwise(game))
        return {(a.turns[i], b.turns[i]) for a, b in pairs if a.turns[i] != b.turns[i]}

    def values(self, i: int) -> set[Label]:
        return {move.turns[i] for game in self.games for move in game}


def _outcome(env: Adapted, action: object) -> tuple[tuple[Label, float, bool], Info, bool]:
    after, reward, terminated, truncated, info = env.raw_step(action)
    return (after, reward, terminated), info, terminated or truncated


def _looked(turn: Hook, env: object) -> Label:
    with suppress(Exception):
        return _player(turn, env)
    return None


def _play(env: Adapted, declared: Hook | None, seen: _RandomGames) -> None:
    """Play at random, for as long as any candidate may be the turn."""
    dice, steps, deadline = random.Random(0), 0, time.monotonic() + _SECONDS
    while len(seen.games) < _GAMES and steps < _STEPS and time.monotonic() < deadline:
        observation, info = env.reset(seed=len(seen.games))
        if not seen.games:
            seen.candidates = [declared] if declared else list(_candidates(env.inner))
        if not seen.candidates:
            return
        seen.games.append(game := list[_GameMove]())
        over = False
        while not over and len(game) < _LONGEST and time.monotonic() < deadline:
            turns = tuple(_looked(turn, env.inner) for turn in seen.candidates)
            mask = info.get("action_mask") if env.masked else None
            legal = [a for i, a in enumerate(env.actions) if mask is None or mask[i]]  # type: ignore[index]
            outcome, info, over = _outcome(env, action := dice.choice(legal))
            game.append(_GameMove(observation, turns, action, outcome))
            observation, steps = outcome[0], steps + 1
            if steps == _STILL and not any(
                seen.changes(i) and len(seen.values(i)) <= _MOST_PLAYERS
                for i in range(len(seen.candidates))
            ):
                return


def _turn_among(seen: _RandomGames, name: str, declared: bool) -> int | None:
    """Return which candidate passes between two values. Refuse one that goes round more."""
    for i, turn in enumerate(seen.candidates):
        changes, values = seen.changes(i), seen.values(i)
        sure = declared or plain_name(str(turn)) in map(plain_name, _OF_GAMES)
        each_in_turn = len(changes) == len(values) == len({before for before, _ in changes})
        if changes and len(values) == 2:
            return i
        if not (changes and (sure or (each_in_turn and len(values) <= _MOST_PLAYERS))):
            continue
        shown = reprlib.repr(sorted(values, key=repr))
        error = unsupported(name, f"it has more than two players: {turn} takes the values {shown}")
        raise error if declared else InputError(f"{error}. {_DENY}")
    return None


def _seats(seen: _RandomGames, i: int) -> tuple[tuple[Label, Label], bool]:
    """Return the players in the order of their seats, and whether the same one always starts."""
    starters = {game[0].turns[i] for game in seen.games if game}
    one, other = _in_usual_order(seen.values(i))
    return (one, other) if one in starters else (other, one), len(starters) == 1


def _in_usual_order(players: set[Label]) -> tuple[Label, Label]:
    """Return 0 before 1, 1 before −1, and X before O."""
    one, other = sorted(players, key=repr)
    return (other, one) if one == -1 or other in ("X", "x") else (one, other)


def _reading(
    seen: _RandomGames, i: int, players: tuple[Label, Label], same_starter: bool, name: str
) -> str:
    """Return the one way of paying under which each seat wins some game, or ask."""
    left = []
    for reading in ("mover", "first"):
        to_first = dict(zip(players, (1.0, -READINGS[reading][1]), strict=True))
        totals = [sum(to_first[m.turns[i]] * m.outcome[1] for m in game) for game in seen.games]
        if min(totals) < 0 < max(totals):
            left.append(reading)
    if left == ["mover"] or (left == ["first"] and same_starter):
        return left[0]
    raise InputError(
        f"{name} is a game, as {seen.candidates[i]} passes between {players[0]!r} and "
        f"{players[1]!r}, but {len(seen.games)} random games do not show whose its rewards are; "
        'use sarl.adapt(env, rewards="mover") (--rewards mover) if each is for the player who has '
        f'just moved, or "first" if all are as {players[0]!r} sees them. {_DENY}'
    )


def _check_all_is_seen(env: Adapted, seen: _RandomGames, i: int, name: str) -> None:
    """Refuse a game in which two positions look alike, yet one move and one seed tell them apart.

    They are as many moves into their games, so that a limit on the moves is not taken for this.
    """

    def replayed(number: int, length: int) -> object:
        env.reset(seed=number)
        *earlier, last = seen.games[number][: length + 1]
        if any(_outcome(env, move.action)[0] != move.outcome for move in earlier):
            return None
        seed_object(env.inner, 0)
        env.streams.seed(0)
        return _outcome(env, last.action)[0]

    first: dict[object, int] = {}
    tries = _REPLAYS
    for number, game in enumerate(seen.games):
        for length, move in enumerate(game):
            key = length, move.observation, move.turns[i], as_label(move.action)
            earlier = first.setdefault(key, number)
            if not tries or seen.games[earlier][length].outcome == move.outcome:
                continue
            tries -= 1
            one, other = replayed(earlier, length), replayed(number, length)
            again = ((replayed(earlier, length), replayed(number, length)) for _ in range(10))
            if one and other and one != other and all(pair == (one, other) for pair in again):
                cause = (
                    f"{HIDDEN}: at {reprlib.repr(move.observation)}, what the move "
                    f"{move.action!r} leads to depends on something that the mover does not see"
                )
                more = "If the players may know it, add it with sarl.adapt(env, observe=…)"
                raise InputError(f"{unsupported(name, cause)}. {more}")


def _check_has_rewards(env: Adapted, seen: _RandomGames, i: int, name: str) -> None:
    """Refuse a step that returns (observation, done, winner), which passes for the usual three."""
    for number, game in enumerate(seen.games[:_REPLAYS]):
        env.reset(seed=number)
        for move in game[:-1]:
            env.raw_step(move.action)
        result = env.inner.step(game[-1].action)
        usual = isinstance(result, tuple) and len(result) == 3 and type(result[1]) is bool
        if usual and type(result[2]) is not bool and result[2] in tuple(seen.values(i)):
            raise InputError(
                f"the step of the game {name} returned {reprlib.repr(result)}, which seems to name "
                "the winner and has no reward; return (observation, reward, done)"
            )


def as_game(plain: Adapted, player: Hook | None, rewards: str | None) -> Adapted:
    """Return the game that this is, or else the environment itself.

    ``player`` and ``rewards`` are what the user declared. Either says that it is a game.
    """
    core = list(layers(plain.inner))[-1][1]
    name = core.name if isinstance(core, LibraryGame) else plain.name
    declared = player is not None or rewards is not None or isinstance(plain.inner, _PaidInPairs)
    if isinstance(core, LibraryGame) or (isinstance(core, gymnasium.Env) and is_game(core)):
        player, rewards = next(members(plain.inner, ["current_player"])), "mover"
    elif not (declared or may_have_turns(plain.inner)):
        return plain
    seen, copy = _RandomGames(), object.__new__(Adapted)
    vars(copy).update(vars(plain), inner=spare_or_itself(plain.inner))
    with unnoticed(plain.inner), copy.streams:
        error = None
        try:
            _play(copy, player, seen)
        except Exception as raised:  # which training will report, if this is no game
            error = raised
        i = _turn_among(seen, name, player is not None)
        if error and (i is not None or declared or player):
            if isinstance(error, InputError):
                raise error
            fix = "mend it, or list the legal moves with sarl.adapt(env, actions=…)"
            raise InputError(f"a random game of {name} {failure(error)}; {fix}")
        if i is not None and "returns" not in plain.overrides:
            _check_has_rewards(copy, seen, i, name)
        if i is not None and "observe" not in plain.overrides:
            _check_all_is_seen(copy, seen, i, name)
    if i is None:
        if declared:
            raise InputError(
                f"{player or 'nothing'} {'never passes' if player else 'passes'} between two "
                f"players in {name}; name what says who is to move, as in sarl.adapt(env, "
                'player="current_player"). If step makes the opponent\'s move too, declare no game'
            )
        return plain
    players, same_starter = _seats(seen, i)
    if isinstance(core, ModelEnv | AdaptedGame):
        players = 0, 1
    if isinstance(copy.inner, _PaidInPairs):
        viewer = copy.inner.viewer
        viewer = viewer if viewer in players else _in_usual_order(seen.values(i))[0]
        rewards = "first" if viewer == players[0] else "second"
    reading = rewards or _reading(seen, i, players, same_starter, name)
    game = AdaptedGame(plain, seen.candidates[i], players, reading)
    positions = {(move.observation, move.turns[i]) for moves in seen.games for move in moves}
    game.names_seat = len(positions) > len({observation for observation, _ in positions})
    if not (player and rewards and (same_starter or reading == "mover")):
        viewer = players[reading == "second"]
        whose = "the mover's" if reading == "mover" else f"as {viewer!r} sees them"
        notify(
            f"{name} is taken for a game of two players: {seen.candidates[i]} passes between "
            f'{players[0]!r} and {players[1]!r}, and rewards are {whose} (rewards="{reading}"). '
            "If that is wrong, use sarl.adapt(env, player=…, rewards=…), or player=False"
        )
    return game
