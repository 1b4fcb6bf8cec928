"""Tabular reinforcement learning in which every learner is one Robbins–Monro update.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that
``import sarl`` and ``sarl --help`` wait for neither Numba nor pandas.
"""

import sys
import time

import lazy_loader

from sarl.support import spelling

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_IMPORTED_AT = time.time()  # a study checks that no file of sarl's was edited since

spelling.keep_from_raising(sys.stdout)
del spelling, sys, time
