"""Models, environments and independent answers that several test files share."""

import gymnasium
import numpy as np

import sarl

# V* at the start for γ = 0.99 and γ = 1, the reachable states, and the time limit.
GYMNASIUM = {
    "lake": ("FrozenLake-v1", {}, 0.542026, 0.823529, 11, 100),
    "lake-8x8": ("FrozenLake8x8-v1", {}, 0.414640, 1.0, 53, 200),
    "cliff": ("CliffWalking", {}, -12.247898, -13.0, 37, None),
    "slippery-cliff": ("CliffWalking", {"is_slippery": True}, -46.352672, -64.709176, 37, None),
    "taxi": ("Taxi", {}, 6.327464, 7.93, 400, 200),
    "rainy-taxi": ("Taxi", {"is_rainy": True}, 2.247629, 3.954575, 400, 200),
}


def make(name, **options):
    """Make the newest version of an id, or skip where this Gymnasium lacks an option."""
    import inspect

    import pytest
    from gymnasium.envs.registration import find_highest_version, load_env_creator

    if name not in gymnasium.registry:
        if (version := find_highest_version(None, name)) is None:
            pytest.skip(f"this Gymnasium has no {name}")
        name = f"{name}-v{version}"
    known = inspect.signature(load_env_creator(gymnasium.spec(name).entry_point)).parameters
    if lacking := set(options) - set(known) - {"max_episode_steps"}:
        pytest.skip(f"this Gymnasium's {name} has no {lacking}")
    return gymnasium.make(name, **options)


def dense_arrays(states=8, actions=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.ones(states), (states, actions)), rng.normal(size=(states, actions))


def iterate(P, R, gamma, backup):
    """Return the fixed point of Q = R + γP·backup(Q), by plain iteration."""
    Q = np.zeros_like(R)
    for _ in range(1000):
        Q = R + gamma * P @ backup(Q)
    return Q


class Scripted(gymnasium.Env):
    """Gives ``respond(action, steps so far)`` at each step, and ``first`` at each reset."""

    def __init__(self, respond, observation_space=None, action_space=None, first=0, info=None):
        self.observation_space = observation_space or gymnasium.spaces.Discrete(1)
        self.action_space = action_space or gymnasium.spaces.Discrete(1)
        self.respond, self.first, self.info, self.steps, self.seeds = respond, first, info, 0, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seeds.append(seed)
        return self.first, self.info or {}

    def step(self, action):
        self.steps += 1
        result = self.respond(action, self.steps)
        return result if len(result) == 5 else (*result, {})


def taught(learner, steps, shape=(3, 2), seed=0):
    """Return the Run of an agent that was shown these (s, a, r, s′, terminated[, truncated])."""
    agent = sarl.Agent(Scripted(None, *map(gymnasium.spaces.Discrete, shape)), learner, seed=seed)
    for step in steps:
        agent.observe(*step)
    return agent.run()


def command(capsys, *words):
    """Run a command line in this process. Return its exit code, its output and its errors."""
    import pytest

    from sarl.cli.main import main

    capsys.readouterr()
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, words)))
    return ended.value.code, *capsys.readouterr()


def assert_same(first, second, tables=("cells", "history", "cell_history", "episodes")):
    for name in tables:
        assert getattr(first, name).equals(getattr(second, name)), name


SPARED = (
    "actor-critic extrapolated-q maxmin-q retrace soft-q ucb-q variance-reduced-q".split()  # noqa: SIM905
)
"""Learners whose live loop the tests run uncompiled, as each would take seconds to compile."""
