"""The loop that people write for themselves, which every speed is measured against."""

import random
from collections import defaultdict

import gymnasium
import numpy as np


def plain_q_learning(env, steps, seed=0, alpha=0.1, epsilon=0.3, gamma=0.99):
    env = gymnasium.make(env) if isinstance(env, str) else env
    rng = np.random.default_rng(seed + 1)
    Q = np.zeros((env.observation_space.n, env.action_space.n))
    state, _ = env.reset(seed=seed)
    for _ in range(steps):
        explore = rng.random() < epsilon
        action = int(rng.integers(Q.shape[1])) if explore else int(np.argmax(Q[state]))
        after, reward, terminated, truncated, _ = env.step(action)
        target = reward if terminated else reward + gamma * np.max(Q[after])
        Q[state, action] += alpha * (target - Q[state, action])
        state = env.reset()[0] if terminated or truncated else after
    return Q


def q_learning_with_lists(env, n_actions, steps):
    """The same for a plain class, on a dict of lists, which is the fastest that Python gets."""
    Q, state = defaultdict(lambda: [0.0] * n_actions), env.reset()
    for _ in range(steps):
        row = Q[state]
        action = random.randrange(n_actions) if random.random() < 0.1 else row.index(max(row))
        state, reward, done = env.step(action)
        row[action] += 0.1 * (reward + (0.0 if done else 0.99 * max(Q[state])) - row[action])
        if done:
            state = env.reset()
