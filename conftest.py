import gc

import pytest


@pytest.fixture(autouse=True)
def _spare_the_collector():
    """Numba keeps millions of objects, and each full collection would go through them again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture
def uncompiled(monkeypatch):
    """Run kernels as Python, which for a few steps is seconds quicker than compiling them."""
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)


# With -m quick: something of every package, and little to compile.
QUICK = """
    tests/core tests/mdp tests/solvers tests/envs
    tests/files/test_text.py tests/files/test_models.py
    tests/gym/test_adapt.py tests/gym/test_derive.py tests/sa/test_roots.py
    tests/learners/test_by_hand.py tests/training/test_train.py tests/training/test_run.py
    tests/diagnostics/test_verdict.py tests/diagnostics/test_conditions.py
    tests/grading/test_check_update.py tests/reporting/test_grid.py tests/study/test_best.py
    tests/extend/test_saved_rule.py tests/support/test_checks.py tests/cli/test_folders.py
    tests/support/test_atomic.py tests/support/test_other_systems.py
    tests/test_docstrings.py
"""


def pytest_itemcollected(item):
    if item.nodeid.startswith(tuple(QUICK.split())):
        item.add_marker(pytest.mark.quick)
