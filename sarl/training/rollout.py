"""Following a policy for some episodes, with no exploring and no learning."""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from sarl.gym import trust
from sarl.gym.adapt.resets import seeded_reset
from sarl.gym.adapt.seeding import spare
from sarl.gym.adapt.wrapper import Adapted, as_given, holding_streams
from sarl.gym.model_env import ModelEnv
from sarl.gym.simulators.equivalents import CompiledEnv, EnvRecord
from sarl.mdp.spaces import Numbering
from sarl.mdp.validate import policy_matrix
from sarl.support import checks
from sarl.support.errors import InputError
from sarl.support.jit import as_index, entry
from sarl.support.streams import GlobalStreams
from sarl.training.acting import masked_row
from sarl.training.choice import compiled_env_for
from sarl.training.problem import Problem
from sarl.training.ring import LinearPolicy

_trained: set[int] = set()
_watched: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()


def _core(env: gymnasium.Env) -> int:
    inner: object = list(trust.layers(env))[-1]
    if isinstance(inner, Adapted):
        inner = inner.inner
    return _core(inner) if isinstance(inner, gymnasium.Wrapper | Adapted) else id(inner)


@contextmanager
def training_on(env: gymnasium.Env | None) -> Iterator[None]:
    """Within this, no other run may step the environment, and `apart` gives a copy of it."""
    cores = set() if env is None else {_core(env)}
    if cores & _trained:
        raise InputError("this environment is in the middle of another run; give each run its own")
    _trained.update(cores)
    try:
        yield
    finally:
        _trained.difference_update(cores)


def watch(agent: object, env: gymnasium.Env) -> None:
    """Note that the user's own loop steps this environment, for as long as the agent lives."""
    _watched[agent] = _core(env)


def apart(env: gymnasium.Env, name: str) -> gymnasium.Env:
    """Return the environment, or a copy if stepping it would disturb a run."""
    core = _core(env)
    if core not in _trained and core not in _watched.values():
        return env
    if (copy := spare(env)) is None and core in _trained:
        raise InputError(
            f"{name} is in the middle of training, and cannot be copied, so playing on it would "
            "corrupt the run; make a second one, and pass it to sarl.play as env"
        )
    return copy or env


LONGEST = 1000
"""The steps after which an episode that never ends is cut, where there is no time limit."""

_PATIENCE = 20  # times as many steps, at the least, before an episode is taken never to end

_BATCH = 2_000_000  # steps of compiled play between looks at Ctrl-C


class Played(NamedTuple):
    returns: np.ndarray
    cut: int
    """How many episodes were still going after ``longest`` steps."""
    longest: int

    @property
    def standard_error(self) -> float:
        """Of the mean return; NaN for one episode."""
        count = len(self.returns)
        return float(self.returns.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan


class Player:
    """Plays on the problem's environment; on a copy of it, if a run is stepping it."""

    def __init__(self, problem: Problem) -> None:
        original = problem.environment()
        self.world = apart(original, problem.name)
        if isinstance(self.world, ModelEnv):
            states, actions = (Numbering("discrete", n) for n in problem.shape)
            problem = replace(problem, states=states, actions=actions)
        self.problem = replace(problem, env=self.world)
        found = compiled_env_for(self.problem)
        self._compiled_env = found if isinstance(found, CompiledEnv) else None
        limits = [getattr(part, "time_limit", None) for part in (problem, problem.model, found)]
        self.time_limit = min(filter(None, [*limits, trust.time_limit(self.world)]), default=None)

    def play(
        self,
        policy: ArrayLike | LinearPolicy,
        episodes: int,
        seed: int,
        gamma: float = 1.0,
        max_steps: int | None = None,
        on_step: Callable[[gymnasium.Env], None] | None = None,
        may_end: bool = True,
    ) -> Played:
        """Follow (S,) actions or (S, A) probabilities. ``on_step`` sees each state that comes.

        If episodes outlast `LONGEST` but ``may_end``, all are played again with more patience.
        """
        if not isinstance(weights := policy, LinearPolicy):
            weights = policy_matrix(weights, np.ones(self.problem.shape, np.bool_))
            # One more row, for the observations that a growing table never met.
            weights = np.vstack([weights, np.arange(weights.shape[1]) == 0])
        longest = (self.time_limit or LONGEST) if max_steps is None else max_steps
        longest = checks.whole("max_steps", longest)
        played = self._played(weights, episodes, seed, gamma, longest, on_step)
        if not (played.cut and may_end) or max_steps or self.time_limit or on_step:
            return played
        # Giving up at the first cut costs no more than the cut episodes did, or than _PATIENCE.
        longer = LONGEST * max(played.cut, _PATIENCE)
        again = self._played(weights, episodes, seed, gamma, longer, None, until_cut=True)
        return played if again.cut else again

    def _played(
        self,
        weights: np.ndarray | LinearPolicy,
        episodes: int,
        seed: int,
        gamma: float,
        longest: int,
        on_step: Callable[[gymnasium.Env], None] | None,
        until_cut: bool = False,
    ) -> Played:
        if isinstance(weights, LinearPolicy):
            sure, compiles = np.arange(self.problem.actions.size), weights.compiles
        else:
            sure = np.where(weights.max(axis=1) == 1, weights.argmax(axis=1), -1)
            compiles = sure.min() >= 0
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))
        # Not the training seed itself, which would replay the very episodes that were learnt from.
        world_seed, returns, cut = int(rng.integers(2**32)), np.zeros(episodes), 0
        if self._compiled_env is not None and on_step is None and compiles:
            generator = np.random.default_rng(world_seed)
            world, limit = self._compiled_env.record(generator), self.time_limit or 2**62
            if isinstance(weights, LinearPolicy):
                world = weights.around(world, self.problem)  # type: ignore[assignment]
            batch = 1 if until_cut else max(1, _BATCH // longest)
            for first in range(0, episodes, batch):
                cut += _simulate(world, sure, returns[first : first + batch], gamma, longest, limit)
                if cut and until_cut:
                    break
            return Played(returns, cut, longest)
        env, problem, limit = self.world, self.problem, self.time_limit or 2**62
        # The environment may draw from the global generators, which are the user's or a run's.
        with GlobalStreams(world_seed), holding_streams(env):
            seeds_itself = problem.follows_model or isinstance(env.unwrapped, Adapted)
            start = env.reset(seed=world_seed) if seeds_itself else seeded_reset(env, world_seed)
            observation, info = start
            for episode in range(episodes):
                total, discount = 0.0, 1.0
                for length in range(1, longest + 1):
                    if on_step:
                        on_step(env)
                    mask = info.get("action_mask") if info and problem.masks is not False else None
                    if isinstance(weights, LinearPolicy):
                        action = _draw(weights.chances(as_given(env, observation), mask), mask, rng)
                    else:
                        row = masked_row(problem, observation, mask)
                        action = int(sure[state := -1 if row is None else row])
                        if mask is not None or action < 0:
                            action = _draw(weights[state], mask, rng)
                    observation, reward, *ends, info = env.step(problem.actions.member(action))
                    total, discount = total + discount * float(reward), discount * gamma
                    if any(ends) or length >= limit:
                        break
                else:
                    cut += 1
                if on_step:
                    on_step(env)
                returns[episode] = checks.number(f"the return of episode {episode + 1}", total)
                if cut and until_cut:
                    break
                observation, info = env.reset()
        return Played(returns, cut, longest)


def _draw(weights: np.ndarray, mask: object, rng: np.random.Generator) -> int:
    if mask is not None:
        # In a state that training never met, the policy may name an action that is not offered.
        offered = np.asarray(mask) != 0
        if not weights[offered].any():
            return int(offered.argmax())
        weights = weights * offered
    cumulative = weights.cumsum()
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))


@entry
def _simulate(
    world: EnvRecord,
    policy: np.ndarray,
    returns: np.ndarray,
    gamma: float,
    longest: int,
    limit: int,
) -> int:
    """Fill in the returns, and return how many episodes were cut."""
    cut = 0
    for episode in range(len(returns)):
        state, discount, steps, ended = world.reset(), 1.0, 0, False
        while steps < longest and not ended:
            state, reward, terminated = world.step(policy[as_index(state)])
            returns[episode] += discount * reward
            discount, steps = discount * gamma, steps + 1
            ended = terminated or steps >= limit
        cut += not ended
    return cut
