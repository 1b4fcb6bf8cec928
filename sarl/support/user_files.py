"""The user's Python files: running ``my_file.py:Name``, sending them on, and seeing edits."""

import ast
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from sarl.support.errors import InputError, nearest

_FORM = re.compile(r"(?P<path>.+\.py)(:(?P<name>.*))?", re.IGNORECASE)
_loaded: dict[Path, tuple[bytes, ModuleType]] = {}


def split(text: str) -> tuple[Path, str | None] | None:
    """Return the path and the name in "file.py" or "file.py:Name". Other text gives None."""
    match = _FORM.fullmatch(text.strip())
    return (Path(match["path"]), match["name"] or None) if match else None


def load_module(path: Path) -> ModuleType:
    """Import the file, once for each of its contents. It may import its project's files."""
    try:
        place, source = path.resolve(), path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the name") from None
    if place in _loaded and _loaded[place][0] == source:
        return _loaded[place][1]
    _make_importable(place, source)
    name = re.sub(r"\W", "_", path.stem)
    if not _is_free(name, place):
        name = f"{name}_{len(_loaded)}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(place)
    if re.search(rb"^\s*from\s+\.", source, re.MULTILINE):
        module.__package__ = _package_of(place)
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        # From the text, as Python's cached bytecode misses an edit within the same second.
        exec(compile(source, str(place), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise InputError(f"running {path} failed{_fault(error, place)}") from error
    finally:
        sys.argv = arguments
    import cloudpickle

    # A worker may be on another machine, which lacks the file.
    cloudpickle.register_pickle_by_value(module)
    _loaded[place] = source, module
    return module


def send_running_modules_by_value() -> None:
    """Have cloudpickle copy the code of the user's modules that are still being imported.

    Another process would import one by name, so make the same call, and start a third process.
    """
    import cloudpickle

    from sarl.support.digest import is_installed

    for frame, _ in traceback.walk_stack(None):
        name = frame.f_globals.get("__name__")
        if frame.f_code.co_name == "<module>" and name in sys.modules and not is_installed(name):
            with suppress(ValueError):  # it has put something else in its place
                cloudpickle.register_pickle_by_value(sys.modules[name])


def named(module: ModuleType, name: str) -> object:
    """Return what the file defines under this name."""
    if name in vars(module):
        return vars(module)[name]
    names = list(defined_in(module))
    guess = nearest(name, names)
    fix = f'did you mean "{guess}"?' if guess else f"it defines {', '.join(names) or 'nothing'}"
    raise InputError(f'{Path(module.__file__ or "").name} has no "{name}"; {fix}')


def defined_in(module: ModuleType) -> dict[str, object]:
    """Return the file's own classes and functions, without those that it imports."""
    members = vars(module).items()
    return {n: item for n, item in members if getattr(item, "__module__", "") == module.__name__}


def source_digests(classes: Iterable[type]) -> dict[str, str]:
    """Digest the user's files that define these classes, and the user's that those import.

    The keys are paths from the current folder. Files outside it are left out, as is a main script.
    """
    from sarl.support.digest import files_digest, is_installed

    here, digests = Path.cwd().resolve(), {}
    names = [base.__module__ for cls in classes for base in cls.__mro__]
    for name in names:
        file = getattr(sys.modules.get(name), "__file__", None)
        if not file or name == "__main__" or is_installed(name):
            continue
        with suppress(OSError, SyntaxError, ValueError):
            path = Path(file).resolve()
            imports = _imports(path, sys.modules[name].__package__)
            names += [imported for imported in imports if imported not in names]
            digests[path.relative_to(here).as_posix()] = files_digest([path])
    return digests


def edited_since(digests: Mapping[str, str]) -> list[str]:
    """Return those of `source_digests`' files that are here, and have other contents now."""
    from sarl.support.digest import files_digest

    here = [name for name in digests if name.endswith(".py") and not Path(name).anchor]
    return [n for n in here if os.path.isfile(n) and files_digest([Path(n)]) != digests[n]]


def _imports(path: Path, package: str | None) -> Iterator[str]:
    """Yield the names that may be modules which the file imports."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _make_importable(place: Path, source: bytes) -> None:
    """Let the file import as ``python folder/file.py`` and ``python -m folder.file`` both would."""
    folders, root = [place.parent], place.parent
    while (root / "__init__.py").is_file() and root != root.parent:
        root = root.parent
    folders += [root, *{Path.cwd().resolve()}.intersection(place.parents)]
    # In sim/sim.py, "sim.rules" means the folder, which the file of that name would hide.
    folder = re.escape(place.parent.name).encode(errors="replace")
    if place.with_name(f"{place.parent.name}.py").is_file() and re.search(
        rb"^\s*(from|import)\s+%b\." % folder, source, re.MULTILINE
    ):
        folders = [place.parents[1] if item == place.parent else item for item in folders]
    sys.path += [name for name in dict.fromkeys(map(str, folders)) if name not in sys.path]
    importlib.invalidate_caches()


def _package_of(place: Path) -> str:
    """Return a package in which the file's relative imports work, without running any of it."""
    folders = [place.parent]
    here = Path.cwd().resolve()
    while (folders[0].parent / "__init__.py").is_file() or here in folders[0].parent.parents:
        folders.insert(0, folders[0].parent)
    name = ""
    for folder in folders:
        name = f"{name}.{folder.name}" if name else f"_package_{len(sys.modules)}"
        sys.modules[name] = ModuleType(name)
        sys.modules[name].__path__ = [str(folder)]
    return name


def _is_free(name: str, place: Path) -> bool:
    """Return whether a module of this name would hide no other."""
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    elif spec := importlib.util.find_spec(name):
        origin = spec.origin
    else:
        return True
    return origin is not None and Path(origin).resolve() == place


def _fault(error: BaseException, place: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(place)]
    where = f" at line {lines[-1]}" if lines else ""
    if isinstance(error, SystemExit):
        return f'{where}, where it exits; put its script under if __name__ == "__main__"'
    return f"{where}: {type(error).__name__}: {error}; mend it, and try again"
