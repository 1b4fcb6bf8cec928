"""Small models and runs that the tests of the diagnosis share."""

import gymnasium
import numpy as np

import sarl
from cases import make
from sarl.diagnostics.diagnose import brief_diagnosis
from sarl.training.run import data_of
from sarl_envs.garnet import Garnet

LAKE = "FrozenLake-v1"
COINS = sarl.MDP.from_arrays([[[1.0], [1.0]]], [[1.0, 0.0]], gamma=0.5)
PLAIN = {"step_size": "(10/(9+n))^0.85", "explore": sarl.EpsilonGreedy()}
CONSTANT = sarl.QLearning(step_size=0.1, explore=sarl.EpsilonGreedy(0.1))
CLIFF, SLIPPERY, STEPS = "CliffWalking", "CliffWalkingSlippery", 200_000


def dense(number=0):
    return Garnet(8, 3, 8, seed=number, rewards="pair").model


def loop(sd=1.0):
    """One state, one action, and a reward of mean 1: every formula is scalar."""
    return sarl.MDP.from_outcomes([0], [0], [0], [1.0], [1.0], reward_sd=[sd])


def uniform(**settings):
    return sarl.QLearning(**{"gamma": 0.8, "explore": sarl.FixedPolicy(), **settings})


def wrapped(env=LAKE, **options):
    """The same environment, behind a wrapper that hides its model."""
    return gymnasium.wrappers.TransformReward(gymnasium.make(env, **options), float)


def hidden(run):
    """The run as the live engine would have left it, had the model not been known."""
    return sarl.Run(data_of(run).without_model("the model is hidden"))


def error(run):
    return data_of(run).checkpoints[-1]["delta_max"]


def codes(diagnosis):
    return [finding.code for finding in diagnosis.findings]


def alarms(diagnosis):
    return [finding.code for finding in diagnosis.findings if finding.alarm]


def message(diagnosis, code):
    return next(finding.message for finding in diagnosis.findings if finding.code == code)


def diagnosed(env, learner, steps=20_000, **options):
    return sarl.diagnose(sarl.train(env, learner, steps, **options), budget=0)


def briefly(env, learner, steps=20_000, **options):
    """Like `diagnosed`, for tests that need no rates or limits, which take most of the time."""
    return brief_diagnosis(sarl.train(env, learner, steps, **options), budget=0)


def with_simulation(env, learner=None, steps=STEPS, **options):
    if env == SLIPPERY:
        make(SLIPPERY)  # an older Gymnasium has none, and then this skips
    run = sarl.train(env, learner, steps, **options)
    return run, sarl.diagnose(run)


def claim(diagnosis, code):
    """The finding or the verdict's statement with this code, or None."""
    return next((c for c in (*diagnosis.findings, *diagnosis.claims) if c.code == code), None)


def numbers(diagnosis, code):
    return claim(diagnosis, code).numbers


def one_state(rewards, sd=0.0, ends=False, **details):
    """An action for each reward. With ``ends`` it is a bandit."""
    n = len(rewards)
    columns = [0] * n, range(n), [0] * n, [1] * n, rewards, [ends] * n
    return sarl.MDP.from_outcomes(*map(list, columns), reward_sd=np.full(n, sd), **details)
