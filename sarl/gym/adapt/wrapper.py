"""The Gymnasium environment that stands in front of the user's object."""

import random
import reprlib
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import TypeAlias

import gymnasium
import numpy as np

from sarl.gym.adapt.actions import ActionSet, legal_among, offered
from sarl.gym.adapt.inspection import Hook, accepts, layers, reads_object
from sarl.gym.adapt.interface import ROLES, Environment, Interface, keywords, values_of
from sarl.gym.adapt.resets import Info as Info
from sarl.gym.adapt.resets import before_reset
from sarl.gym.adapt.seeding import deep_copy, seed_object
from sarl.gym.adapt.spaces import Observations, space_of_actions
from sarl.mdp.labels import Label, as_label
from sarl.support.errors import InputError
from sarl.support.streams import GlobalStreams

Step: TypeAlias = tuple[Label, float, bool, bool, Info]


class Adapted(gymnasium.Env[Label, object]):
    """What `sarl.adapt` returns. Observations are labels, and actions are the user's own.

    Attributes:
        inner: The user's object.
        name: The name of its class.
        actions: Its actions, in the order of a table's columns.
        masked: Whether states differ in their legal actions, as ``info["action_mask"]`` marks.
        lists_legal: Whether that mask comes from a method or a function that lists them.
        streams: What ``random`` and ``np.random`` give while the object runs.
        fresh_seeds: Whether every reset is handed a seed, as it would reseed badly without one.
        overrides: What the caller of `sarl.adapt` chose.
        observe: "alike" if what ``observe=`` takes could be mistaken for what it gives, "distinct"
            if not, and None if there is no such function.
        continuous: Whether its observations keep bringing new fractions.
        levels: Its actions as plain data, if they were cut from a continuous space.
        private: Whether sarl made ``inner``, so that the user's own loop cannot be stepping it.
        latest: The label and the info that the user's own last reset or step got from this.
    """

    observation_space: Observations

    def __init__(
        self,
        inner: Environment,
        interface: Interface,
        action_set: ActionSet,
        declared: gymnasium.Space | None = None,
    ) -> None:
        self.inner, core = inner, list(layers(inner))[-1][1]
        self.name: str = core.name if isinstance(core, Adapted) else type(core).__name__
        self.actions = action_set.actions
        self.masked = action_set.legal is not None or action_set.in_info
        self.lists_legal = action_set.legal is not None
        self.observation_space = Observations(declared)
        self.action_space = space_of_actions(self.actions)
        self.streams = GlobalStreams(secrets.randbits(64))
        self.fresh_seeds = False
        self.observe: str | None = None
        self.private = self.continuous = False
        self.levels: object = None
        self.latest: tuple[Label, Info] | None = None
        self.unlabelled: tuple[Label, object] = (None, None)
        self.overrides: Mapping[str, object] = {}
        self.render_mode = getattr(inner, "render_mode", None)
        if isinstance(metadata := getattr(inner, "metadata", None), dict):
            self.metadata = {"render_modes": metadata.get("render.modes", []), **metadata}
        self._interface, self._action_set = interface, action_set
        self._reset_keywords = keywords(inner, interface.reset_options)
        self._columns = {as_label(action): i for i, action in enumerate(self.actions)}
        whole = any(isinstance(action, Integral) for action in self.actions)
        returns = interface.returns
        hooked = (
            interface.observe or interface.ended or action_set.legal or "observation" not in returns
        )
        # One attribute, as each that raw_step reads costs time.
        self._plan = (
            bool(self.actions) and not whole,
            bool(hooked or interface.fields),
            *(returns.index(role) if role in returns else -1 for role in ROLES),
        )

    def reset(
        self, *, seed: int | None = None, options: Mapping[str, object] | None = None
    ) -> tuple[Label, Info]:
        super().reset(seed=seed)
        given = self._reset_keywords
        if options:
            given = keywords(self.inner, {**self._interface.reset_options, **options})
        with self.streams:
            if seed is not None:
                seed %= 2**32  # all that NumPy's older generator takes
                seed_object(self.inner, seed)
                self.streams.seed(seed)
                if self._interface.takes_seed:
                    given = {"seed": seed, **given}
            self.latest = self._start(given)
        return self.latest

    def step(self, action: object) -> Step:
        with self.streams:
            result = self.raw_step(action)
        self.latest = result[0], result[-1]
        return result

    def raw_reset(self) -> tuple[Label, Info]:
        """Reset with no seed, for a caller who holds ``with self.streams``."""
        return self._start(self._reset_keywords)

    def raw_step(self, action: object) -> Step:
        """Step, for a caller who holds ``with self.streams``."""
        if self._plan[0] and type(action) is not str and isinstance(action, int | np.integer):
            action = self.actions[action]
        return self.read_step(self.inner.step(action))

    @property
    def places(self) -> tuple[int, int, int, int, int] | None:
        """Where the result of ``inner.step`` has each part of a Step, if each can be read as it is.

        With no info, its place is −1. With one flag for the end, both places are that one's.
        """
        _, hooked, o, r, d, t, i = self._plan
        is_plain = type(self) is Adapted and not hooked and min(o, r, max(d, t)) >= 0
        return (o, r, t if d < 0 else d, d if t < 0 else t, i) if is_plain else None

    def read_step(self, result: Sequence[object]) -> Step:
        """Return the Step that a result of ``inner.step`` stands for."""
        _, hooked, o, r, d, t, i = self._plan
        try:
            if hooked and (fields := self._interface.fields):
                result = values_of(result, fields)
            observation, reward = result[o], result[r]
            terminated = d >= 0 and not not result[d]  # noqa: SIM208 (faster than bool)
            truncated = t >= 0 and not not result[t]  # noqa: SIM208
        except (TypeError, LookupError, ValueError, AttributeError):
            if len(self._interface.returns) > 1:
                raise self._misshapen(result) from None
            observation, reward, terminated, truncated = None, result, False, False
        if type(reward) is not float:
            reward = float(reward) if type(reward) is int else self._number(reward)
        info: Info = {}
        if 0 <= i < len(result) and isinstance(returned := result[i], dict):
            info = returned
            if terminated and returned.get("TimeLimit.truncated"):
                terminated, truncated = False, True
            if truncated or terminated:
                observation, info = before_reset(observation, info)
        if hooked:
            observation, terminated, info = self._hooked(observation, terminated, truncated, info)
        if type(observation) is int:
            return observation, reward, terminated, truncated, info
        if type(observation) is tuple:
            for part in observation:
                if type(part) is not int:
                    break
            else:
                return observation, reward, terminated, truncated, info
        return self._label(observation), reward, terminated, truncated, info

    def latest_info(self, observation: object) -> Info | None:
        """Return the info that came with it, if this is what the user's own loop just got here."""
        with suppress(InputError):
            if self.latest is not None and as_label(observation) == self.latest[0]:
                return self.latest[1]
        return None

    def is_at(self, observation: object) -> bool | None:
        """Return whether the object is in the state that gave this; None if there is no telling."""
        if (mirror := self._interface.mirror) is None:
            return None
        with suppress(Exception):  # it may never have been reset
            return as_label(mirror(None, self.inner)) == as_label(observation)
        return False

    def observed(self, observation: object, stepped: bool) -> Label:
        """Return the label of an observation that came straight from an object like ``inner``.

        ``stepped`` says that ``inner`` itself gave it, and so can be asked about it.
        """
        if (observe := self._interface.observe) is None:
            return as_label(observation)
        if reads_object(observe) and not stepped:
            raise InputError(
                f"observe reads the state of {self.name}, and sarl does not have the object that "
                "gave this observation; step what sarl.adapt returned, and pass its observations"
            )
        return self._label(observe(observation, self.inner))

    def mask_at(self, observation: object, stepped: bool) -> np.ndarray | None:
        """Return the legal actions' flags for such an observation; None if they cannot be had."""
        legal = self._action_set.legal
        if legal is None or (reads_object(legal) and not stepped):
            return None
        return self._mask(legal, observation, True)

    def render(self) -> object:  # type: ignore[override]
        if (render := getattr(self.inner, "render", None)) is None:
            raise InputError(f"{self.name} has no render method; give it one, or do not render")
        with self.streams:
            if self.render_mode and accepts(render, "mode"):
                return render(mode=self.render_mode)
            return render()

    def close(self) -> None:
        if callable(close := getattr(self.inner, "close", None)):
            close()

    def __deepcopy__(self, memo: dict[int, object]) -> "Adapted":
        duplicate = memo[id(self)] = object.__new__(type(self))
        vars(duplicate).update(deep_copy(vars(self), memo))
        return duplicate

    def __str__(self) -> str:
        return f"<Adapted {self.name}>"

    def _label(self, observation: object) -> Label:
        self.unlabelled = (label := as_label(observation)), observation
        return label

    def _start(self, given: Mapping[str, object]) -> tuple[Label, Info]:
        interface = self._interface
        if self.fresh_seeds:
            given = {"seed": random.getrandbits(32), **given}
        observation, info = interface.opening(self.inner.reset(**given), self.inner)
        if legal := self._action_set.legal:
            info = {**info, "action_mask": self._mask(legal, observation, False)}
        if interface.observe:
            observation = interface.observe(observation, self.inner)
        return observation if type(observation) is int else self._label(observation), info

    def _hooked(
        self, observation: object, terminated: bool, truncated: bool, info: Info
    ) -> tuple[object, bool, Info]:
        interface = self._interface
        if "observation" not in interface.returns:
            observation = interface.look(None, self.inner) if interface.look else None
        if interface.ended:
            terminated = bool(interface.ended(observation, self.inner)) or terminated
        if (legal := self._action_set.legal) and not terminated:
            info = {**info, "action_mask": self._mask(legal, observation, truncated)}
        if interface.observe:
            observation = interface.observe(observation, self.inner)
        return observation, terminated, info

    def _mask(self, legal: Hook, observation: object, truncated: bool) -> np.ndarray:
        mask, columns = bytearray(len(self.actions)), self._columns
        for action in legal_among(offered(legal(observation, self.inner)), self.actions, legal):
            column = columns.get(action if type(action) is int else as_label(action))
            if column is not None:
                mask[column] = 1
            elif self._action_set.source:
                raise InputError(
                    f"{self.name} offers the action {action!r}, which is not among the "
                    f"{len(self.actions)} that were found for it; list them all, as in "
                    "sarl.adapt(env, actions=(all_actions, function_listing_the_legal_ones))"
                )
        if not truncated and 1 not in mask:
            raise InputError(
                f"{self.name} offers no legal action at {reprlib.repr(observation)}, yet the "
                "episode goes on; have step return done there"
            )
        return np.frombuffer(mask, np.int8)

    def _number(self, reward: object) -> float:
        if not isinstance(reward, str):
            with suppress(TypeError, ValueError):
                value = reward.item() if isinstance(reward, np.ndarray) else reward
                return float(value)  # type: ignore[arg-type]
        raise InputError(
            f"the step of {self.name} gave the reward {reprlib.repr(reward)}; return a number, or "
            "say which value it is with sarl.adapt(env, returns=…)"
        )

    def _misshapen(self, result: object) -> InputError:
        return InputError(
            f"the step of {self.name} returned {reprlib.repr(result)}, not "
            f"({', '.join(self._interface.returns)}); return these on every path"
        )


@contextmanager
def holding_streams(env: gymnasium.Env | None) -> Iterator[None]:
    """Within this sarl itself steps an adapted environment, which keeps its generators meanwhile.

    Swapping them in at each step would be slow.
    """
    inner = None if env is None else env.unwrapped
    if not isinstance(inner, Adapted):
        yield
        return
    try:
        with inner.streams:
            yield
    finally:
        inner.latest = None


def as_given(env: gymnasium.Env | None, observation: object) -> object:
    """Return the latest label as the user's object gave it, such as a dict or an array."""
    if env is not None and isinstance(core := env.unwrapped, Adapted):
        return core.unlabelled[1] if observation is core.unlabelled[0] else observation
    return observation
