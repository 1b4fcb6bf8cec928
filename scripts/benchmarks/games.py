"""Two-player games.

Speed is that of a whole `train` call of 10⁷ steps with no flags, its exploitability at every
checkpoint included. OpenSpiel's two tabular Q-learners play each other for 3,000 games.
"""

import json
import subprocess
import sys
import time
from contextlib import suppress

import sarl
from benchmarks.table import Header

PIG = """
import gymnasium, json, resource, time, sarl, sarl_envs
game = gymnasium.make("sarl/Pig-v0", goal=100).unwrapped.model
began = time.process_time()
solution = sarl.solve(game)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
print(json.dumps([game.n_states, solution.V[0], time.process_time() - began, peak]))
"""


def open_spiel_speed() -> float:
    """Return the moves a second of OpenSpiel's learners."""
    from open_spiel.python import rl_environment
    from open_spiel.python.algorithms.tabular_qlearner import QLearner

    env, agents, moves = (
        rl_environment.Environment("tic_tac_toe"),
        [QLearner(0, 9), QLearner(1, 9)],
        0,
    )
    began = time.process_time()
    for _ in range(3000):
        now = env.reset()
        while not now.last():
            now = env.step([agents[now.observations["current_player"]].step(now).action])
            moves += 1
        for agent in agents:
            agent.step(now)
    return moves / (time.process_time() - began)


def rows():
    sarl.train("sarl/TicTacToe-v0", steps=1000)
    began = time.process_time()
    sarl.train("sarl/TicTacToe-v0", steps=10**7)
    speed = 10**7 / (time.process_time() - began)
    yield Header(["game", "what", "measured"])
    yield "tic-tac-toe", "million steps a second", f"{speed / 1e6:.1f}"
    with suppress(ImportError):
        yield "tic-tac-toe", "times OpenSpiel's speed", f"{speed / open_spiel_speed():,.0f}"
    states, value, seconds, peak = json.loads(subprocess.check_output([sys.executable, "-c", PIG]))
    yield "Pig to 100", f"`solve`, {states:,} states", f"{seconds:.0f} s, {peak / 1e9:.1f} GB"
    yield "Pig to 100", "the first player's chance", f"{(1 + value) / 2:.6f}"
