"""Builds and calls loop.c."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np

import sarl
from sarl.core.schedules.fixed import REMEMBERED
from sarl.core.update import new_ledger
from sarl.mdp.sampling import sampler_of

LEARNER = sarl.QLearning(step_size="(10/(9+n))^0.85", explore=sarl.EpsilonGreedy())


def build(folder):
    """Return ``q_learning(model, steps) -> Q``, or None where there is no C compiler."""
    if not (compiler := shutil.which("cc")):
        return None
    library, source = Path(folder, "loop.so"), Path(__file__).with_name("loop.c")
    flags = ["-O3", "-march=native", "-ffp-contract=off", "-shared", "-fPIC"]
    subprocess.run([compiler, *flags, source, "-o", library, "-lm"], check=True)
    loop = ctypes.CDLL(str(library)).q_learning
    memos = np.zeros(REMEMBERED), np.zeros(REMEMBERED)
    schedules = LEARNER.step_size, LEARNER.explore.epsilon
    settings = np.array([0.99, *(x for s in schedules for x in (s.b, s.unit, s.p))])
    streams = np.random.PCG64(np.random.SeedSequence(0, spawn_key=(1,))), np.random.PCG64(0)
    words = [
        w for s in streams for k in ("state", "inc") for w in divmod(s.state["state"][k], 2**64)
    ]

    def q_learning(model, steps):
        sampler, shape = sampler_of(model), model.available.shape
        Q, visits = np.zeros(shape), np.zeros(shape[0], np.int64)
        numbers = steps, shape[1], model.time_limit, len(sampler.starts), REMEMBERED
        arrays = settings, np.array(words, np.uint64), model.offsets, sampler.outcomes
        arrays += sampler.starts, Q, new_ledger(shape), visits, *memos
        loop(*map(ctypes.c_int64, numbers), *(ctypes.c_void_p(a.ctypes.data) for a in arrays))
        return Q

    return q_learning
