"""A Numba that lacks its private parts is slower, or says what to install."""

import subprocess
import sys

import sarl
from sarl.support.jit import internals

TRAIN = """
import sarl
print(sarl.train("FrozenLake-v1", sarl.TD0(), 3000).V.sum())
"""


def python(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "Traceback" not in done.stderr
    return done.stdout.strip(), done.stderr


def test_without_the_private_options_the_table_is_the_same():
    without = """
import sys, numba
from numba.core.cpu import CPUTargetOptions
del CPUTargetOptions.__mro__[1]._nrt, CPUTargetOptions.__mro__[1].no_cfunc_wrapper
from sarl.support.jit import internals
assert "_nrt" not in internals.options()
"""
    expected = sarl.train("FrozenLake-v1", sarl.TD0(), 3000).V.sum()
    assert float(python(without + TRAIN)[0]) == expected > 0


def test_without_a_part_that_has_no_substitute_the_command_says_so():
    _, said = python("""
import numba.extending
from sarl.cli.main import main
del numba.extending.models.TupleModel
main(["train", "FrozenLake-v1"])
""")
    assert "error: Numba" in said
    assert "NUMBA_DISABLE_JIT=1" in said


def test_code_from_the_cache_runs_without_the_compiler():
    trains = """
import sarl, sys
print(sarl.train("FrozenLake-v1", steps=300).Q.sum(), "numba.np.arraymath" in sys.modules)
"""
    expected = sarl.train("FrozenLake-v1", steps=300).Q.sum()
    assert python(trains)[0] == f"{expected} {not internals._TRIED}"
