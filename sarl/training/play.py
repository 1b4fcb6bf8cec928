"""Playing a policy on the environment, to see what it earns."""

import math
import os
import zipfile
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from sarl.gym.sources import by_label
from sarl.mdp.changing import Changing
from sarl.mdp.spaces import Listing, space_of
from sarl.support import checks
from sarl.support.errors import InputError, notify
from sarl.training.evaluate import true_model_of
from sarl.training.opponents import play_game
from sarl.training.problem import Problem, problem_like, problem_of
from sarl.training.rollout import Player
from sarl.training.run import Run, data_of, load


@dataclass(frozen=True)
class Score:
    """The mean return over some episodes, with its standard error."""

    mean: float
    standard_error: float
    episodes: int
    returns: np.ndarray = field(repr=False, compare=False)

    def __str__(self) -> str:
        if self.episodes == 0:
            return "no game was finished"
        if self.episodes == 1:
            return f"return {self.mean:.4g} in one episode"
        error = f"± {self.standard_error:.2g} (standard error)"
        return f"mean return {self.mean:.4g} {error} over {self.episodes:,} episodes"


def play(
    policy: object,
    env: object = None,
    *,
    episodes: int | None = None,
    seed: int | None = 0,
    gamma: float = 1.0,
    max_steps: int | None = None,
    video: str | os.PathLike[str] | None = None,
    render: bool = False,
    opponent: object = None,
    first: bool = True,
) -> Score:
    """Follow a policy, with no exploration and no learning, and return its Score.

    Args:
        policy: a Run, or a saved one; or a Solution, (S,) actions or (S, A) probabilities.
        env: where to play. The default is the Run's own environment.
        episodes: by default 1,000, or one with ``video`` or ``render``.
        seed: of the episodes, which are the same whether or not they are shown.
        gamma: the discount of the returns.
        max_steps: where to cut an episode: by default at the time limit. With none, episodes are
            played to their end, or cut at 1,000 steps if one seems to have no end.
        video: a GIF to write, of at most 2,000 frames and 800 pixels a side.
        render: show the play in a window, or as text if the environment has no picture.
            Grids need no other package; Gymnasium's own pictures need pygame.
        opponent: in a two-player game, "random" (the default); "best", the best reply to this
            agent; "human", who types moves in the terminal; another Run; or a function of the
            observation, or of it and the info. The returns are the agent's own.
        first: whether the agent makes a game's first move.

    >>> import sarl
    >>> sarl.play(sarl.train("CliffWalking", steps=100_000), episodes=10).mean
    -13.0
    """
    shown = checks.flag("render", render) or video is not None
    episodes = (1 if shown or opponent == "human" else 1000) if episodes is None else episodes
    episodes, seed = checks.whole("episodes", episodes, 1, 10**8), checks.seed(seed)
    gamma = checks.discount(gamma)
    if isinstance(policy, str | os.PathLike) and (env is None or zipfile.is_zipfile(policy)):
        policy = load(policy)
    problem = _problem_for(policy, env)
    linear = data_of(policy).linear_policy if isinstance(policy, Run) else None
    unsampled = None if problem.model else true_model_of(problem)
    if unsampled is not None or (isinstance(policy, Run) and env is None):
        policy = getattr(policy, "policy", policy)
    actions = cast(ArrayLike, by_label(policy, problem, "policy"))
    if unsampled is not None and np.shape(actions)[:1] == (unsampled.n_states,):
        actions = np.asarray(actions)[: problem.states.size]
    if not problem.is_game and (opponent is not None or not checks.flag("first", first)):
        raise InputError(f"{problem.name} is no two-player game; drop opponent and first")
    with ExitStack() as stack:
        on_step = None
        if shown:
            from sarl.training.render import showing

            problem, on_step = stack.enter_context(showing(problem, video, render))
        settings = episodes, seed, gamma, max_steps, on_step
        if problem.is_game:
            played = play_game(problem, actions, opponent, checks.flag("first", first), *settings)
        else:
            played = Player(problem).play(linear or actions, *settings)
    if not (episodes := len(played.returns)):
        return Score(math.nan, math.nan, 0, played.returns)
    if played.cut:
        fact = f"{played.cut:,} of {episodes:,} episodes were cut after {played.longest:,} steps"
        notify(f"{fact}; see max_steps")
    return Score(float(played.returns.mean()), played.standard_error, episodes, played.returns)


def _problem_for(policy: object, env: object) -> Problem:
    """Return the problem to play on, with the rows that the policy has."""
    if isinstance(policy, Run):
        trained_on = data_of(policy).problem
        if env is None and isinstance(trained_on.model, Changing):
            # The task as training left it, which is the one that the greedy return is of.
            trained_on = replace(
                trained_on,
                model=trained_on.model.at(policy.steps),
                follows_model=True,
                env=None,
                recipe=None,
            )
        problem = trained_on if env is None else problem_like(trained_on, env)
        problem.check_not_stale()
        rows = trained_on.states if isinstance(trained_on.states, Listing) else problem.states
        ignored = trained_on.masks is False and trained_on.model is None
        masks = False if ignored else trained_on.masks or problem.masks
        problem = replace(problem, states=rows, masks=masks)
    elif env is None:
        raise InputError("a policy alone names no environment; pass env")
    elif isinstance((problem := problem_of(env)).states, Listing):
        if labels := getattr(policy, "state_labels", None):
            problem = replace(problem, states=Listing(labels))
        elif space_of(problem.states) is None:
            raise InputError(f"{problem.name} has no fixed rows; play a Run, or a Solution of it")
    if problem.log is not None:
        raise InputError("a log has no environment to play on; pass env, such as run.model")
    return problem
