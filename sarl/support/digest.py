"""Digests of code and data, which change whenever what they compute might.

`Reach` keys the compile cache, and `fingerprint` keys stored results. Both read the objects in
memory, not their files, so a digest belongs to the code that was imported, whatever has been
edited since. Comments and line numbers do not count.
"""

import copyreg
import dis
import functools
import hashlib
import importlib
import inspect
import random
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType

import numpy as np

MARK = "_sarl_compiles"
"""An attribute of kernels and records. It travels with them to other processes."""

_CONSTANTS = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype)
_GENERATORS = (random.Random, np.random.RandomState)
_RESEEDED = {"_np_random", "_np_random_seed"}  # reset(seed=…) replaces them before any step
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "_abc_impl"}
_BOOKKEEPING |= {"__annotations__", "__dataclass_fields__", "__firstlineno__", "__orig_bases__"}
_BOOKKEEPING |= {"__annotate_func__", "__annotations_cache__"}  # since Python 3.14


def is_marked(value: object) -> bool:
    """Return whether it is a kernel."""
    return isinstance(value, FunctionType) and MARK in vars(value)


def is_ours(value: object) -> bool:
    """Return whether a function or a class is sarl's own, and so never changes while it runs."""
    return str(getattr(value, "__module__", "")).startswith(("sarl.", "sarl_envs."))


def is_named_tuple(cls: type) -> bool:
    """Return whether compiled code takes the class for a tuple with named fields."""
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def methods_of(cls: type) -> dict[str, FunctionType]:
    """Return a record's kernels: its methods whose names have no underscore in front."""
    found = {name: method for base in reversed(cls.__mro__) for name, method in vars(base).items()}
    return {n: method for n, method in found.items() if inspect.isfunction(method) and n[0] != "_"}


def named_globals(function: FunctionType) -> dict[str, object]:
    """Return the global variables that the function reads."""
    scope = function.__globals__
    return {name: scope[name] for name in _facts(function.__code__).read if name in scope}


def closed_over(function: FunctionType) -> dict[str, object]:
    """Return the variables of enclosing functions that it reads, where they have a value yet."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    found = {}
    for name, cell in cells:
        with suppress(ValueError):
            found[name] = cell.cell_contents
    return found


def members_named(
    value: object, function: FunctionType
) -> Iterator[tuple[ModuleType, str, object]]:
    """Yield what the function may take from this module, if it is one, or from those within it."""
    modules = [value] if isinstance(value, ModuleType) else []
    for module in modules:
        for name in _facts(function.__code__).names:
            if name in vars(module):
                yield module, name, (member := vars(module)[name])
                if isinstance(member, ModuleType) and member not in modules:
                    modules.append(member)


def is_library(module: str) -> bool:
    """Return whether the module of this name is installed, rather than a file of the user's."""
    if module in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    # An installed program that runs a user's code as __main__ does not make it a library's.
    return module != "__main__" and file is not None and is_in_site_packages(file)


def _is_third_party(value: object) -> bool:
    return not is_ours(value) and is_library(getattr(value, "__module__", None) or "builtins")


@functools.cache
def is_in_site_packages(file: str) -> bool:
    """Return whether the file came with Python, or with an installed package."""
    return any(Path(file).resolve().is_relative_to(folder) for folder in library_folders())


def library_folders() -> list[Path]:
    """Return the folders of Python's own modules, and of installed packages."""
    own = sysconfig.get_path("stdlib"), f"{sys.base_exec_prefix}/DLLs"
    # Windows also lists the installation's top folder, where IDLE offers to save a user's files.
    prefixes = sys.prefix, sys.base_prefix
    installed = [folder for folder in site.getsitepackages() if folder not in prefixes]
    return [Path(folder).resolve() for folder in (*own, *installed, site.getusersitepackages())]


def functions_of(module: ModuleType) -> Iterator[FunctionType]:
    """Yield the functions and methods that were written in the module's own file."""
    waiting, seen = list(vars(module).values()), set()
    for item in waiting:
        if id(item) in seen:
            continue
        seen.add(id(item))
        if type(item) is FunctionType and item.__code__.co_filename == module.__file__:
            yield item
        if issubclass(type(item), type):
            waiting += vars(item).values() if item.__module__ == module.__name__ else ()
        elif type(item) is property:
            waiting.append(item.fget)
        elif callable(item) or type(item) is classmethod:
            with suppress(Exception):  # a user's object may raise anything when it is looked into
                waiting.append(vars(item).get("__wrapped__") or item.__func__)


class _CodeFacts:
    """What a piece of code does, with the code nested in it. All bytecode is hashed here."""

    def __init__(self, code: CodeType) -> None:
        nested = [_facts(part) for part in code.co_consts if isinstance(part, CodeType)]
        steps = [(step.opname, step.argval) for step in dis.get_instructions(code)]
        read = {name for kind, name in steps if kind in ("LOAD_GLOBAL", "LOAD_NAME")}
        imports = {name for kind, name in steps if kind == "IMPORT_NAME"}
        self.read: list[str] = sorted(read.union(*(part.read for part in nested)))
        self.imports: list[str] = sorted(imports.union(*(part.imports for part in nested)))
        self.names: list[str] = sorted(set(code.co_names).union(*(part.names for part in nested)))
        self.stores: bool = any(part.stores for part in nested) or any(
            kind in ("STORE_GLOBAL", "STORE_ATTR", "IMPORT_NAME") for kind, _ in steps
        )
        assigns = {name for kind, name in steps if kind in ("STORE_GLOBAL", "STORE_DEREF")}
        self.assigns: set[str] = assigns.union(*(part.assigns for part in nested))
        self.rebinds: bool = any(("STORE_DEREF", name) in steps for name in code.co_freevars)
        constants = [
            sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
            for constant in code.co_consts
            if not isinstance(constant, CodeType)
        ]
        text = code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, constants
        self.digest: bytes = _sha256(
            repr((text, code.co_argcount, [part.digest for part in nested])).encode()
        )


@functools.lru_cache(maxsize=4096)
def _facts(code: CodeType) -> _CodeFacts:
    return _CodeFacts(code)


class Reach:
    """All that would be compiled in with some code: what it names, and what that names in turn."""

    def __init__(self, *roots: object) -> None:
        self.functions: list[FunctionType] = []
        self.understood = True
        """Whether the digest covers all that could change the compiled code."""
        self.draws = False
        """Whether it may draw from ``random`` or ``np.random``."""
        self.remembers = False
        """Whether a call from Python could change anything besides its arguments."""
        self.rebinds = False
        """Whether it assigns to a ``nonlocal`` variable, which compiled code would forget."""
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, object]] = {}
        for root in roots:
            self._visit(root)
        self.digest = self._hash.hexdigest()[:16]

    def _note(self, *facts: object) -> None:
        self._hash.update(repr(facts).encode())

    def _visit(self, value: object) -> None:
        if isinstance(value, _CONSTANTS):
            return self._note(type(value).__name__, value)
        if isinstance(value, tuple):
            self._note(len(value))
            for part in (type(value), *value):
                self._visit(part)
            return None
        if id(value) in self._seen:
            return self._note("again", self._seen[id(value)][0])
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, FunctionType) and (is_marked(value) or not _is_third_party(value)):
            return self._function(value)
        if isinstance(value, type) and is_named_tuple(value):
            self._note(value.__module__, value.__qualname__, value._fields)  # type: ignore[attr-defined]
            return self._visit((*value._field_defaults.items(), *methods_of(value).items()))  # type: ignore[attr-defined]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.remembers |= bool(value.flags.writeable)
            return self._note(value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest())
        return self._other(value)

    def _function(self, function: FunctionType) -> None:
        self.functions.append(function)
        # An unmarked function compiles only through an overload, which cannot be seen from here.
        self.understood &= is_marked(function) or is_ours(function)
        facts = _facts(function.__code__)
        self.draws |= "random" in facts.names and not is_ours(function)
        self.remembers |= facts.stores or facts.rebinds
        self.rebinds |= facts.rebinds
        self._note(function.__module__, function.__qualname__, facts.digest)
        self._visit((function.__defaults__, *(function.__kwdefaults__ or {}).items()))
        for name, value in (*named_globals(function).items(), *closed_over(function).items()):
            self._note(name)
            self._visit(value)
            for _, attribute, member in members_named(value, function):
                self._visit((attribute, member))

    def _other(self, value: object) -> None:
        owner = getattr(value, "__self__", None)
        self.draws |= value is random or value is np.random or isinstance(owner, _GENERATORS)
        if isinstance(value, ModuleType):
            return self._note(value.__name__, vars(value).get("__version__"))
        plain = isinstance(value, type | FunctionType | BuiltinFunctionType | np.ufunc)
        plain |= callable(value) and type(value).__module__.startswith("numpy")
        if isinstance(owner, _GENERATORS) or (
            plain
            and isinstance(owner, ModuleType | None)
            and (_is_third_party(value) or is_ours(value))
        ):
            return self._note(getattr(value, "__module__", ""), getattr(value, "__name__", ""))
        self.understood, self.remembers = False, True
        self._note(id(value))
        for part in _callables_within(value):
            self._visit(part)
        return None


def _callables_within(value: object) -> list[object]:
    if isinstance(value, MethodType):
        return [value.__func__, type(value.__self__)]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if hasattr(value, "py_func"):  # what numba.njit made
        return [value.py_func]
    cls = value if isinstance(value, type) else type(value)
    if is_ours(cls) or _is_third_party(cls):
        return []
    return [
        method
        for base in cls.__mro__
        for method in vars(base).values()
        if inspect.isfunction(method)
    ]


def fingerprint(value: object) -> str:
    """Digest data by its contents, a user's code by what it does, and a library by its version.

    A function's digest covers its body, defaults, closure and the globals that it names. Unlike
    `Reach`, this looks into any object, and raises an exception where it cannot. A pickle would
    not do: it names a function without its body, and depends on the order of sets.

    >>> fingerprint(lambda n: 1 / n) == fingerprint(lambda n: 1 / n) != fingerprint(lambda n: 2 / n)
    True
    """
    return _Fingerprinter(_parts).digest(value).hex()[:24]


def code_digest(value: object) -> str:
    """Digest the user's functions and classes within a value, with the constants that they use.

    Unlike `fingerprint` it leaves out whatever may change as the code runs, and the versions of
    libraries. It compares only within one minor version of Python.

    >>> def scaled(by, calls):
    ...     return lambda n: calls.append(n) or by / n
    >>> code_digest(scaled(1, [])) == code_digest(scaled(1, [7])) != code_digest(scaled(2, []))
    True
    """
    return _Fingerprinter(_code_parts).digest(value).hex()[:24]


def module_digest(module: ModuleType) -> str:
    """Digest a module's functions, and the CONSTANTS that they use, as they were imported.

    Its other variables are left out, as they may count or remember, and so differ by process.
    """
    codes = [_facts(function.__code__) for function in functions_of(module)]
    used = {name for code in codes for name in code.names}
    classes = [
        item
        for item in vars(module).values()
        if issubclass(type(item), type) and item.__module__ == module.__name__
    ]
    constants = [
        (name, value)
        for scope in (module, *classes)
        for name, value in vars(scope).items()
        if name.isupper() and name in used and type(value) in (bool, int, float, str)
    ]
    return fingerprint((sorted(code.digest for code in codes), constants))


def files_digest(paths: Iterable[Path]) -> str:
    """Digest the contents of files, whichever system's line ends they have."""
    digest = hashlib.sha256()
    for path in paths:
        with suppress(OSError):  # such as an editor's lock, which is a link to nothing
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:24]


def is_installed(module: str) -> bool:
    """Return whether the module of this name is sarl's or a library's, rather than the user's."""
    return module.partition(".")[0] in ("sarl", "sarl_envs") or is_library(module)


class _Fingerprinter:
    """Hashes a value by its parts, and those by theirs."""

    def __init__(self, parts: Callable[[object], list[object]]) -> None:
        self._parts = parts
        self._open: dict[int, int] = {}
        self._code: dict[object, bytes] = {}

    def digest(self, value: object) -> bytes:
        if type(value) in (type(None), bool, int, float, complex, str):
            return _sha256(ascii(value).encode())
        if isinstance(value, bytes | bytearray):
            return _sha256(b"b", value)
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return _sha256(f"{value.dtype}{value.shape}".encode(), value.tobytes())
        if id(value) in self._open:
            return _sha256(b"cycle %d" % self._open[id(value)])
        is_code = isinstance(value, type | FunctionType)
        if is_code and value in self._code:
            return self._code[value]
        self._open[id(value)] = len(self._open)
        try:
            parts = [self.digest(part) for part in self._parts(value)]
        finally:
            del self._open[id(value)]
        result = _sha256(type(value).__name__.encode(), *parts)
        if is_code:
            self._code[value] = result
        return result


def _parts(value: object) -> list[object]:
    if type(value) is list or type(value) is tuple:
        return list(value)
    if type(value) is set or type(value) is frozenset:
        return [*sorted(map(fingerprint, value))]
    if type(value) is dict:
        kept = (pair for pair in value.items() if pair[0] not in _RESEEDED)
        return [part for pair in kept for part in pair]
    if any(is_ours(base) and "arguments" in vars(base) for base in type(value).__mro__):
        return [type(value), value.arguments()]  # type: ignore[attr-defined]  # a learner's settings
    if isinstance(value, ModuleType):
        return [value.__name__, _version(value.__name__)]
    if isinstance(value, type):
        if is_installed(value.__module__):
            return [value.__module__, value.__qualname__, _version(value.__module__)]
        members = {name: item for name, item in vars(value).items() if name not in _BOOKKEEPING}
        return [value.__qualname__, value.__bases__, members]
    if isinstance(value, FunctionType):
        return _parts_of_function(value)
    if isinstance(value, CodeType):
        return [_facts(value).digest]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    # Static and class methods, memoised functions and Numba's dispatchers.
    if callable(inner := getattr(value, "__wrapped__", None)):
        return [type(value), inner]
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [getattr(value, "__module__", None), reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _parts_of_function(function: FunctionType) -> list[object]:
    facts, closure = _facts(function.__code__), closed_over(function)
    if is_installed(module := function.__globals__.get("__name__", "")):
        return [module, _version(module), facts.digest, closure]
    used = named_globals(function)
    for name in facts.imports:
        with suppress(ImportError, ValueError):
            used[f"import {name}"] = importlib.import_module(name)
    # `helpers.rate(n)` depends on whatever `rate` is now, and on all that it calls.
    for value in (*used.values(), *closure.values()):
        for owner, name, member in members_named(value, function):
            if not is_installed(owner.__name__):
                used[f"{owner.__name__}.{name}"] = member
    defaults = function.__defaults__, function.__kwdefaults__
    return [facts.digest, defaults, closure, used, dict(vars(function))]


def _code_parts(value: object) -> list[object]:
    parts: Iterable[object]
    if isinstance(value, FunctionType):
        if is_installed(value.__globals__.get("__name__", "")):
            parts = closed_over(value).values()
        else:
            variables = named_globals(value) | closed_over(value)
            facts = _facts(value.__code__)
            used = [item for name, item in variables.items() if name not in facts.assigns]
            modules = [
                m for m in used if isinstance(m, ModuleType) and not is_installed(m.__name__)
            ]
            used += [member for module in modules for *_, member in members_named(module, value)]
            parts = facts.digest, value.__defaults__, *(value.__kwdefaults__ or {}).values(), *used
    elif isinstance(value, type):
        classes = [base for base in value.__mro__ if not is_installed(base.__module__)]
        members = [member for base in classes for member in vars(base).items()]
        parts = [
            item
            for name, item in members
            if name.isupper() or (name not in _BOOKKEEPING and _is_code(item))
        ]
    elif isinstance(value, tuple):
        parts = value
    elif isinstance(value, MethodType):
        parts = value.__func__, value.__self__
    elif isinstance(value, functools.partial):
        parts = value.func, *value.args, *value.keywords.values()
    elif isinstance(value, property):
        parts = [value.fget]
    elif callable(inner := getattr(value, "__wrapped__", None)):
        parts = [inner]
    else:
        # Ours, such as a learner or a schedule, may hold the user's.
        holds = any(map(is_ours, type(value).__mro__)) and hasattr(value, "__dict__")
        held = sorted(vars(value).items()) if holds else []
        parts = type(value), *(item for _, item in held if _is_code(item))
    return [part for part in parts if not isinstance(part, np.ndarray | bytearray)]


def _is_code(value: object) -> bool:
    is_part = any(map(is_ours, type(value).__mro__))
    return callable(value) or is_part or isinstance(value, property | classmethod)


def _version(module: str) -> str:
    """Return a module's version and the digest of its file."""
    package = module.partition(".")[0]
    if package in ("sarl", "__main__") or package in sys.stdlib_module_names:
        return ""
    version = getattr(sys.modules.get(package), "__version__", "")
    file = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    return f"{version} {files_digest([file]) if file.suffix == '.py' else ''}"


def _sha256(*pieces: bytes | bytearray) -> bytes:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.digest()
