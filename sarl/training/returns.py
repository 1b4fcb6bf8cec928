"""The return of a policy, the best possible, and a run's regret.

The return is what a person who plays the policy would see: undiscounted, from the start, and within
the time limit. In a task that never ends and has no limit, it is the reward per step.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import gymnasium
import numpy as np

from sarl.extend.theory import once, optimal_values, relative_values
from sarl.mdp.changing import Changing, switches_of
from sarl.mdp.model import MDP
from sarl.mdp.validate import policy_matrix
from sarl.solvers import average_reward, solve
from sarl.solvers.finite_horizon import best_within, return_within
from sarl.support.errors import InputError, quietly
from sarl.training.data import RunData

MOST_WORK = 3e9
"""Outcomes times steps of the time limit, past which no return is computed."""

_CHEAP = 3e6
_LARGEST_ENDLESS = 20_000  # cells; the best reward per step can take minutes past this


def is_endless(model: MDP) -> bool:
    """Return whether no episode can ever end."""
    return model.time_limit is None and not once(model, "ends", lambda: _can_end(model))


def _can_end(model: MDP) -> bool:
    return bool(model.expectation(model.terminated)[model.reachable()].any())


def is_cheap(model: MDP) -> bool:
    """Return whether a policy's return costs so little that each checkpoint can have one."""
    return len(model.probability) / model.n_actions * (model.time_limit or 30) <= _CHEAP


def policy_returns(model: MDP, policies: np.ndarray) -> np.ndarray:
    """Return the return of each deterministic policy, (k, S) to (k,); NaN where it has none."""
    if model.time_limit is not None:
        known = {policy.tobytes(): policy for policy in policies}
        worth = {key: policy_return(model, policy) for key, policy in known.items()}
        return np.array([worth[policy.tobytes()] for policy in policies])
    if is_endless(model):
        return average_reward.policy_gains(model, policies)
    return solve.start_values(model, policies, 1.0)


def policy_return(model: MDP, policy: np.ndarray) -> float:
    """Return that of one policy: (S,) actions or (S, A) probabilities."""
    if (limit := model.time_limit) is not None:
        if len(model.probability) * limit * np.size(policy) > MOST_WORK * model.available.size:
            return math.nan
        taken = policy[:, None] == np.arange(model.n_actions) if policy.ndim == 1 else policy
        return return_within(model, taken, limit)
    if policy.ndim == 1:
        return float(policy_returns(model, policy[None])[0])
    return float(policy_returns(_followed(model, policy), np.zeros((1, model.n_states), int))[0])


def best_return(model: MDP) -> float | None:
    """Return the best possible, which may use the time left; None if it is not known."""
    return once(model, "best return", lambda: [_best(model)])[0] if model.player is None else None


def _best(model: MDP) -> float | None:
    if (limit := model.time_limit) is not None:
        return (
            best_within(model, limit) if len(model.probability) * limit < MOST_WORK / 10 else None
        )
    try:
        with quietly():
            if is_endless(model):
                if model.available.size > _LARGEST_ENDLESS:
                    return None
                with suppress(average_reward.VaryingGain):
                    solution = relative_values(model)
                    if solution.error_bound <= 1e-7 * abs(solution.gain):
                        return solution.gain
                # A large reward that is paid only on the way may also hide that the gain varies.
                return average_reward.multichain_gain(model, _best_gain)
            starts = model.start > 0
            return float(model.start[starts] @ optimal_values(model, 1.0).V[starts])
    except InputError:
        return None


def _best_gain(model: MDP) -> float:
    """The solver's tolerance follows the largest reward, which may dwarf the gain."""
    solution = relative_values(model)
    paid = np.abs(model.reward[model.reward != 0])
    if solution.error_bound <= 1e-7 * abs(solution.gain):
        return solution.gain
    gain = policy_return(model, solution.policy)
    if solution.error_bound > (wanted := 1e-7 * max(abs(gain), paid.min(initial=1.0))):
        finer = average_reward.relative_value_iteration(model, tolerance=wanted)
        if finer.error_bound > 1e3 * wanted:
            raise InputError("the rewards differ so much in size that rounding hides the best gain")
        gain = max(gain, policy_return(model, finer.policy))
    return gain


def _followed(model: MDP, policy: np.ndarray) -> MDP:
    """Return the model with one action, which is to follow the policy."""
    cells = model.outcome_cells
    chance = model.probability * policy_matrix(policy, model.available).ravel()[cells]
    columns = cells // model.n_actions, 0 * cells, model.next_state, chance, model.reward
    kept = [column[chance > 0] for column in (*columns, model.terminated)]
    return MDP.from_outcomes(*kept, n_states=model.n_states, start=model.start)


def regret_of(
    model: MDP,
    steps: int,
    episodes: int,
    finished: float,
    unfinished: float,
    at_switches: Sequence[int] = (),
) -> float:
    """Return the best expected reward less the reward received; NaN if the best is not known.

    ``finished`` is the reward of the finished episodes, and ``unfinished`` that of the one in
    progress, which counts only in a task that never ends. ``at_switches`` are the episodes that had
    finished when the model switched: each is held against the model in force at its end.
    """
    if isinstance(model, Changing) and model.drift:
        return model.best_total(steps) - finished
    switches = switches_of(model)[: len(at_switches)]
    models = [model.at(1), *(later for _, later in switches)]
    endless = is_endless(models[0])
    ends = [*(n for n, _ in switches), steps] if endless else [*at_switches, episodes]
    possible = 0.0
    for in_force, since, until in zip(models, [0, *ends], ends, strict=False):
        best = best_return(in_force)
        if best is None or not math.isfinite(best) or is_endless(in_force) != endless:
            return math.nan
        possible += (until - since) * best
    return possible - finished - unfinished if endless else possible - finished


@dataclass(frozen=True)
class Performance:
    """How good a run's agent is, beside the best possible. None stands for not known."""

    value: float | None
    """The greedy policy's."""
    error: float | None
    """Its standard error, which is 0 where a model gave it."""
    exact: bool
    per_step: bool
    """Whether the task never ends, so that these are rewards per step."""
    best: float | None
    """The best possible, which may use the time left, as a table cannot."""
    threshold: float | None
    """What Gymnasium counts as solving the task."""
    exploring: float | None
    """The mean of the latest tenth of the training episodes, exploration included."""
    saw_reward: bool


def performance_of(run: RunData) -> Performance:
    """Return how good the agent is at the last checkpoint."""
    last, model = run.log.last(), None if run.problem.log else run.true_model
    value, error = (
        None if math.isnan(last[n]) else last[n] for n in ("greedy_return", "greedy_return_error")
    )
    rewards = run.episode_rows["reward"]
    latest = rewards[:0] if run.problem.is_game else rewards[-max(len(rewards) // 10, 1) :]
    return Performance(
        value=value,
        error=error,
        exact=model is not None and error == 0,
        per_step=last["episode"] == 0 and value is not None if model is None else is_endless(model),
        best=None if model is None else best_return(model),
        threshold=_threshold(run),
        exploring=float(latest.mean()) if len(latest) and run.sampling != "synchronous" else None,
        saw_reward=_saw_reward(run),
    )


def _threshold(run: RunData) -> float | None:
    """Return the id's threshold, if the task is known to be just what that id makes."""
    recipe = run.problem.sound_recipe if run.name in gymnasium.registry else None
    if recipe is None or run.problem.time_limit:
        return None
    spec, options = gymnasium.registry[run.name], recipe["options"]
    usual = {**spec.kwargs, "max_episode_steps": spec.max_episode_steps}
    is_usual = all(usual.get(name) == options.get(name) for name in {*options, "max_episode_steps"})
    return spec.reward_threshold if is_usual else None


def _saw_reward(run: RunData) -> bool:
    if run.counts and run.counts[-1].complete:
        rows = run.counts[-1].rows
        return bool(rows["mean"].any() or rows["squares"].any())
    clock = run.arrays["agent.clocks"][0]
    totals = (run.episode_rows["reward"], run.checkpoints["finished_reward"])
    if clock["reward"] or clock["episode_reward"] or any(total.any() for total in totals):
        return True
    # Rewards may cancel in every total, but they would have moved a table that began at 0.
    return not np.any(run.learner.initial) and bool(run.answer[run.answer > -np.inf].any())
