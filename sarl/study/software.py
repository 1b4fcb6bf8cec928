"""The software that a study's results depend on, so that two versions' runs are never mixed."""

import functools
import importlib.util
import sys
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from types import FunctionType, ModuleType

import gymnasium
import numpy as np

import sarl
from sarl import _IMPORTED_AT
from sarl.support.digest import files_digest, is_installed
from sarl.support.errors import notify
from sarl.support.jit import NUMBA_VERSION

VERSIONS = {module.__name__: module.__version__ for module in (sarl, gymnasium, np)}
VERSIONS["numba"] = NUMBA_VERSION

EDITED = f"edited-after-import-{uuid.uuid4().hex[:12]}"
"""Stands for the digest of a source that has changed. No other process has the same."""

_PACKAGES = ("sarl", "sarl_envs")


def software() -> dict[str, str]:
    """Return what every result depends on. Installs from git share a version, but not a source."""
    # Modules are imported on first use, so any change on disk may mix two versions.
    if (source := _source_as_imported()) != files_digest(_files()):
        source = EDITED
        notify(
            "sarl's files have changed since it was imported, so no other process can share or "
            "reuse this one's runs; restart Python"
        )
    return {**VERSIONS, "source": source}


@functools.cache
def _source_as_imported() -> str:
    # A time that lies ahead comes from another machine's clock, and shows no edit.
    edited = any(_IMPORTED_AT < file.stat().st_mtime <= time.time() for file in _files())
    return EDITED if edited else files_digest(_files())


def _files() -> list[Path]:
    specs = map(importlib.util.find_spec, _PACKAGES)
    folders = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    # By parts, which every system sorts alike. An editor's lock may be a link to nothing.
    listed = (sorted(folder.rglob("*.py"), key=lambda file: file.parts) for folder in folders)
    return [file for files in listed for file in files if file.is_file()]


def users_modules(names: Iterable[str]) -> list[str]:
    """Return the user's own among these modules, and the user's others that they use."""
    found: list[str] = []
    waiting = list(names)
    for name in waiting:
        module = sys.modules.get(name)
        if name in (*found, "__main__") or is_installed(name) or not hasattr(module, "__file__"):
            continue
        found.append(name)
        for item in vars(module).values():
            if issubclass(type(item), ModuleType):
                waiting.append(item.__name__)
            elif issubclass(type(item), type | FunctionType):
                waiting.append(str(item.__module__))
    return found
