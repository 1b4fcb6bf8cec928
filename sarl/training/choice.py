"""Which engine runs a problem, and whether it can be sampled as asked."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sarl.extend.parts import Learner
from sarl.gym import trust
from sarl.gym.models import read_model
from sarl.gym.simulators.equivalents import CompiledEnv, compiled_env_of
from sarl.mdp.changing import Changing
from sarl.mdp.comparing import same_model
from sarl.support.errors import InputError, quietly
from sarl.training.options import Options
from sarl.training.problem import Problem, limited
from sarl.training.ring import compiling_obstacle


class Choice(NamedTuple):
    problem: Problem
    options: Options
    notices: list[str]
    in_python: bool
    """Whether the user's target runs as Python."""
    compiled_env: CompiledEnv | None
    """What a compiled run steps, where it has no model to sample."""


def compiled_env_for(problem: Problem) -> CompiledEnv | str | None:
    """Return the environment's compiled equal, or why one of a known kind has none."""
    if problem.model is not None or problem.masks or not (problem.env or problem.recipe):
        return None
    levels = problem.levels and np.array([*map(problem.actions.member, range(problem.shape[1]))])
    found = compiled_env_of(problem.environment(), levels, has_rows=problem.states.size > 0)
    if isinstance(found, CompiledEnv) and (limit := problem.time_limit):
        return replace(found, time_limit=min(limit, found.time_limit or limit))
    return found


def still_follows_model(problem: Problem, simulated: bool) -> bool:
    """Return whether an environment that the user holds is still what a compiled run follows."""
    if problem.env is None or problem.made_here or problem.derived:
        return True
    if simulated:
        return isinstance(compiled_env_for(problem), CompiledEnv)
    assert problem.model is not None
    if trust.doubt(problem.env):
        return False
    with quietly():
        now = limited(replace(problem, model=read_model(problem.env)), problem.time_limit).model
    assert now is not None
    masked = not np.array_equal(now.available, problem.model.available)
    return same_model(now.restricted(problem.model.available) if masked else now, problem.model)


def choose(problem: Problem, learner: Learner, options: Options) -> Choice:
    """Settle the engine, or refuse what cannot be done."""
    obstacle, engine, notices = learner.obstacle(), options.engine, []
    if options.info:
        if engine == "compiled" or problem.log is not None:
            fix = "drop info" if problem.log else 'use the engine "live"'
            raise InputError(f"only an environment's own step gives an info to log; {fix}")
        engine = "live"
    found = None if engine == "live" or obstacle else compiled_env_for(problem)
    compiled_env, no_table = (found, None) if isinstance(found, CompiledEnv) else (None, found)
    if compiled_env and learner.has_features and (no_table := compiling_obstacle(learner, problem)):
        compiled_env = None
    if no_table and engine == "auto":
        notices.append(f"{problem.name} runs live, not compiled: {no_table}")
    if not (problem.model or compiled_env):
        no_table = no_table or problem.reason or f"{problem.name} has no table"
    if engine == "compiled" and (obstacle or no_table):
        raise InputError(f'{obstacle or no_table}; or use the engine "live"')
    if engine == "auto":
        engine = (
            "live" if obstacle or no_table or (problem.reason and not compiled_env) else "compiled"
        )
    if obstacle:
        notices.append(f"{obstacle}, so it runs live, in Python")
    if engine == "compiled" and compiled_env and not compiled_env.exact:
        notices.append(
            f"on this machine sarl's simulator of {problem.name} rounds otherwise than Gymnasium, "
            'so the run samples the same law as the engine "live", but not the same draws'
        )
    if engine == "compiled" and problem.derived:
        notices.append(
            f"for speed, the run trains on the derived model of {problem.name}, and does not call "
            "its step; each outcome has the same chance, but the random numbers differ"
        )
        problem = replace(problem, follows_model=True)
    elif engine == "compiled" and not (problem.follows_model or compiled_env):
        problem = replace(
            problem,
            follows_model=True,
            env=None,
            masks=False,
            reason=None,
            recipe=problem.sound_recipe,
        )
    # An average that was asked for is mostly wanted for intervals. The default one must be fast.
    for_intervals = learner.average not in (None, False, "time")
    counted = (
        options.count_transitions or not problem.follows_model or engine == "live" or for_intervals
    )
    counted &= not learner.has_features or problem.states.size > 0
    notices += _check_sampling(problem, learner, options.sampling)
    options = replace(options, engine=engine, count_transitions=counted)
    return Choice(problem, options, notices, bool(obstacle), compiled_env)


def _check_sampling(problem: Problem, learner: Learner, sampling: str) -> list[str]:
    if sampling == "trajectory":
        return []
    if problem.log is not None:
        raise InputError(f"a log is replayed in its own order; drop the sampling {sampling}")
    if isinstance(problem.model, Changing):
        raise InputError(
            f'{problem.name} changes as it is stepped; use the sampling "trajectory", or train on '
            "one of its models, sarl.MDP.from_env(env).at(step)"
        )
    if learner.has_features and sampling == "synchronous":
        raise InputError("a synchronous sweep needs a table; drop it, or drop the features")
    if obstacle := learner.sampling_obstacle(sampling, problem.model):
        raise InputError(f'{learner.name} {obstacle}; use the sampling "trajectory"')
    if problem.follows_model:
        return []
    fact = f"{problem.name} cannot be put in a chosen state"
    if sampling == "synchronous" or learner.predicts:
        raise InputError(f"{fact}, as {sampling} sampling needs; train on an MDP instead")
    return [f"{fact}, so exploring starts draw only the first action"]
