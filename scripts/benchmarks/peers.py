"""Run by a peer's own Python: ``peers.py NAME STEPS SEEDS`` trains on FrozenLake at γ = 0.99.

It prints the version, and each seed's table, steps and seconds, as JSON.
"""

import json
import sys
import time
from importlib.metadata import version

import gymnasium
import numpy as np

ALPHA, EPSILON, GAMMA = 0.1, 0.3, 0.99


class Counted(gymnasium.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


def bettermdptools(env, steps, seed):
    from bettermdptools.algorithms.rl import RL

    return RL(env).q_learning(seed=seed)[0]


def table_rl(env, steps, seed):
    import table_rl as peer

    step_size = peer.step_size_schedulers.ConstantStepSize(ALPHA)
    explorer = peer.explorers.ConstantEpsilonGreedy(EPSILON, 4)
    agent = peer.learners.QLearning(16, 4, step_size, explorer, discount=GAMMA, initial_val=0.0)
    observation, _ = env.reset(seed=seed)
    for _ in range(steps):
        observation, reward, terminated, truncated, _ = env.step(agent.act(observation, True))
        agent.observe(observation, reward, terminated, truncated, True)
        if terminated or truncated:
            observation, _ = env.reset()
    return agent.q


def main(name, steps, seeds):
    train = {f.__name__: f for f in (bettermdptools, table_rl)}[name]
    train(gymnasium.make("FrozenLake-v1"), 100, 0)
    runs = []
    for seed in range(int(seeds)):
        np.random.seed(seed)  # noqa: NPY002 (the peers draw from the global generator)
        env, started = Counted(gymnasium.make("FrozenLake-v1")), time.perf_counter()
        Q = train(env, int(steps), seed)
        runs.append({"Q": Q.tolist(), "steps": env.steps, "seconds": time.perf_counter() - started})
    print(json.dumps({"version": version(name), "runs": runs}))


if __name__ == "__main__":
    main(*sys.argv[1:])
