"""The settings that are tried, scaled to what a short random walk tells of the task."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar, cast

import numpy as np

from sarl.extend.parts import Learner
from sarl.gym.adapt.adapt import adapt
from sarl.gym.adapt.wrapper import Adapted, holding_streams
from sarl.learners.explorers.epsilon_greedy import EpsilonGreedy
from sarl.learners.features import Ranges, Tiles
from sarl.learners.q_learning import QLearning
from sarl.learners.sarsa_lambda import SARSALambda
from sarl.mdp.model import MDP
from sarl.study.job import EnvFactory, EnvOptions, factory_of
from sarl.training.evaluate import true_model_of
from sarl.training.features import features_of
from sarl.training.fitting import DEFAULT_ON_FEATURES, default_learner
from sarl.training.returns import policy_return
from sarl.training.rollout import LONGEST
from sarl.training.run import data_of
from sarl.training.train import train

T = TypeVar("T")

# Only two rules and one explorer, since each further pair is another loop to compile.
_LAMBDAS = (None, 0.0, 0.5, 0.8, 0.9)
"""None is Q-learning, and the others SARSA(λ)."""
_ALPHAS = (0.02, 0.05, 0.1, 0.2, 0.5)
_ALPHA_FORMS = ("constant", "by time", "by visits")
_EPSILONS = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0)
_EPSILON_FORMS = ("constant", "by time")
_GAMMAS = (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
_INITIALS = ("random play's value", "zero", "top reward", "top reward for ever")
_LEVELS = (2, 3, 5, 9)
_TILINGS = (8, 16, 32, 64)
_FINENESS = (0.5, 0.7, 1.0, 1.4, 2.0)
"""The tiles across each range, as a multiple of the default's."""

_MOST_ACTIONS = 27  # of those that levels make
_WALK = 2000  # steps


@dataclass(frozen=True, eq=False)
class TaskProfile:
    """The facts that the search is scaled to. A name is not among them."""

    factory: EnvFactory
    live: bool
    model: MDP | None
    """The model that gives exact returns."""
    mean_reward: float
    top_reward: float
    episode_length: float
    observation_size: int
    tiles: Tiles | None
    """The default ones, if the observations are continuous."""
    continuous_actions: int
    """How many dimensions of the action are to be cut into levels."""


def profile_of(given: object, options: EnvOptions) -> TaskProfile:
    """Profile whatever `sarl.train` takes."""
    factory = factory_of(given, "auto", options)
    problem = factory.fresh()
    walker = default_learner(problem).replace(explore=EpsilonGreedy(1.0))
    with holding_streams(problem.env):
        walk = data_of(train(problem, walker, _WALK, checkpoints=1, count_transitions=True))
    if walk.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if isinstance(walk.problem.env, Adapted) and not isinstance(problem.env, Adapted):
        # Only its first step showed that it does not speak as Gymnasium does.
        factory = factory_of(adapt(factory.fresh().env), "auto", options)
    model, last, tiles = true_model_of(problem), walk.log.last(), None
    if problem.continuous:  # no transitions are counted, so only the mean reward is known
        tiles = cast(Tiles, features_of(walk.learner))
        mean_reward = top_reward = walk.checkpoints["finished_reward"][-1] / _WALK
    else:
        seen = walk.counts[-1].rows
        mean_reward = np.average(seen["mean"], weights=seen["count"])
        top_reward = (seen["mean"] if model is None else model.reward).max()
    are_open = options.get("levels") is None and not isinstance(problem.env, Adapted)
    levels = problem.levels if are_open else None
    observation = np.array(tiles.low) if tiles else walk.problem.states.member(0)
    return TaskProfile(
        factory=factory,
        live=walk.options.engine == "live",
        model=model if model is not None and _gives_returns(model) else None,
        mean_reward=float(mean_reward),
        top_reward=float(top_reward),
        episode_length=min(_WALK / max(last["episode"], 1), LONGEST),
        observation_size=_numbers_in(observation),
        tiles=tiles,
        continuous_actions=np.array(levels["values"][0]).size if levels else 0,
    )


def _gives_returns(model: MDP) -> bool:
    """Return False for a model so large that its policies have to be played instead."""
    first = model.available.argmax(axis=1)
    exact = model.time_limit is None or model.player is not None
    return exact or not math.isnan(policy_return(model, first))


def _numbers_in(observation: object) -> int:
    if isinstance(observation, tuple | list):
        return sum(map(_numbers_in, observation))
    return observation.size if isinstance(observation, np.ndarray) else 1


class Hyperparameters(NamedTuple):
    """A candidate, as the values that a user would type. None leaves one to sarl."""

    lam: float | None
    gamma: float | None
    step_size: float | str | None
    epsilon: float | str | None
    initial: float
    features: Tiles | None = None
    levels: int | None = None

    @property
    def is_default(self) -> bool:
        return self.step_size is None

    def learner(self) -> Learner:
        explore = None if self.epsilon is None else EpsilonGreedy(self.epsilon)
        rule = QLearning() if self.lam is None else SARSALambda(lam=self.lam)
        return rule.replace(
            features=self.features,
            gamma=self.gamma,
            step_size=self.step_size,
            initial=self.initial,
            explore=explore,
        )


def default_choice(profile: TaskProfile) -> Hyperparameters:
    """Return what `sarl.train` would use."""
    lam = DEFAULT_ON_FEATURES.lam if profile.tiles else None
    return Hyperparameters(lam, None, None, None, 0.0)


@dataclass(frozen=True)
class SearchPoint:
    """Its schedules stretch to the length of the trial, so it can be tried at any length."""

    lam: float | None
    alpha: float
    alpha_form: str
    epsilon: float
    epsilon_form: str
    gamma: float
    initial: str
    levels: int = 3
    tilings: int = 32
    fineness: float = 1.0


_LIKE_THE_DEFAULT = SearchPoint(0.9, 0.2, "by visits", 0.01, "constant", 0.99, "zero")
"""Where a search on tiles starts."""


_LADDERS: dict[str, tuple[object, ...]] = {
    "lam": _LAMBDAS,
    "alpha": _ALPHAS,
    "alpha_form": _ALPHA_FORMS,
    "epsilon": _EPSILONS,
    "epsilon_form": _EPSILON_FORMS,
    "gamma": _GAMMAS,
    "initial": _INITIALS,
}


class SearchSpace:
    """Draws candidates for a task, varies them, and spells them out."""

    def __init__(self, profile: TaskProfile, rng: np.random.Generator) -> None:
        self._profile, self._rng = profile, rng
        self._ladders = dict(_LADDERS)
        if size := profile.continuous_actions:
            self._ladders["levels"] = (2, 3, *(n for n in _LEVELS[2:] if n**size <= _MOST_ACTIONS))
        if profile.tiles:
            self._ladders |= {"tilings": _TILINGS, "fineness": _FINENESS}

    def draw(self) -> SearchPoint:
        """Return a random candidate. On tiles, trials are few, so it is near the default."""
        rng = self._rng
        if self._profile.tiles:
            candidate = _LIKE_THE_DEFAULT
            for _ in range(rng.integers(1, 5)):
                candidate = self.vary(candidate)
            return candidate
        drawn = {name: self._pick(ladder) for name, ladder in self._ladders.items()}
        if rng.random() < 0.4:
            drawn["lam"] = None
        if rng.random() < 0.5:
            drawn["initial"] = "zero"
        return SearchPoint(**drawn)  # type: ignore[arg-type]

    def vary(self, parent: SearchPoint) -> SearchPoint:
        """Return a neighbour, which differs in one or two settings."""
        rng, names = self._rng, list(self._ladders)
        changes = {
            names[i]: self._beside(getattr(parent, names[i]), self._ladders[names[i]])
            for i in rng.choice(len(names), rng.integers(1, 3), replace=False)
        }
        return replace(parent, **changes)  # type: ignore[arg-type]

    def choice(self, candidate: SearchPoint, steps: int) -> Hyperparameters:
        """Return the candidate's settings for a trial of so many steps."""
        # A value is the sum of a weight from each tiling, so they share the step and the start.
        profile, shares = self._profile, candidate.tilings if self._profile.tiles else 1
        alpha = float(f"{candidate.alpha / shares:.3g}")
        b = round(4000 * alpha**2)
        step_sizes: dict[str, float | str] = {
            "constant": alpha,
            "by time": f"linear_decay({alpha:g}, {alpha / 50:g}, {steps}, t)",
            "by visits": f"{alpha:g}*(3000/(2999+n))^0.6"
            if profile.tiles
            else f"({b}/({b - 1}+n))^0.85",
        }
        falls = candidate.epsilon_form == "by time" and candidate.epsilon > 0
        epsilon = (
            f"linear_decay({candidate.epsilon:g}, 0, {steps}, t)" if falls else candidate.epsilon
        )
        # Where no reward was seen, only optimism can lead to one.
        top = profile.top_reward or float(profile.mean_reward == 0)
        horizon = 1 / (1 - candidate.gamma)
        lasts = min(horizon, profile.episode_length)
        initials = (profile.mean_reward * lasts, 0.0, top, top * horizon)
        initial = float(f"{initials[_INITIALS.index(candidate.initial)] / shares:.2g}")
        return Hyperparameters(
            candidate.lam,
            candidate.gamma,
            step_sizes[candidate.alpha_form],
            epsilon,
            initial,
            profile.tiles and _resized(profile.tiles, candidate),
            candidate.levels if profile.continuous_actions else None,
        )

    def _pick(self, values: tuple[T, ...]) -> T:
        return values[self._rng.integers(len(values))]

    def _beside(self, value: T, ladder: tuple[T, ...]) -> T:
        i = ladder.index(value)
        return self._pick((*ladder[max(i - 1, 0) : i], *ladder[i + 1 : i + 2]) or (value,))


def _resized(default: Tiles, candidate: SearchPoint) -> Tiles:
    """Return other tiles over the default's ranges, which cost a random walk to find."""
    tiles = np.maximum(np.round(np.array(default.tiles) * candidate.fineness), 1)
    ranges = Ranges(np.array(default.low), np.array(default.high), np.zeros(0), bounded=True)
    resized = default.replace(tilings=candidate.tilings, tiles=tiles, hashed=default.hashed or None)
    return resized.fitted(ranges)
