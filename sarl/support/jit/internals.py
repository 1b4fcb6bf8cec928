"""Every use of a private or experimental part of Numba or llvmlite.

Each is looked for before it is used. Where one is missing there is a slower public way, or else
`CannotCompile` says which versions to install.
"""

import ctypes
import functools
import importlib
import platform
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba import extending, types

from sarl.support.errors import InputError

_OLDEST, _TOO_NEW = (0, 61), (0, 69)
_TRIED = _OLDEST <= numba.version_info.short < _TOO_NEW
"""Where a mistake would crash, a private part is used only with the versions it was tried on."""
_TESTED = "numba>={}.{},<{}.{}".format(*_OLDEST, *_TOO_NEW)


class CannotCompile(InputError):
    """Numba failed. ``cause`` is its telling line; ``by_user``, whether in the user's code."""

    def __init__(self, message: str, cause: str = "", by_user: bool = False) -> None:
        super().__init__(message)
        self.cause, self.by_user = cause, by_user


def unsupported(cause: object) -> CannotCompile:
    """Return the error for a Numba that cannot do what sarl's own code needs."""
    return CannotCompile(
        f"Numba {numba.__version__} cannot compile sarl's own code ({cause}); install "
        f'"{_TESTED}", or set NUMBA_DISABLE_JIT=1 to run slowly in Python',
        str(cause),
    )


@contextmanager
def _needed() -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError) as error:
        raise unsupported(error) from error


def _find(module: str, name: str) -> Any:
    with suppress(ImportError, AttributeError):
        return getattr(importlib.import_module(module), name)
    return None


def options(
    *, allocates: bool = False, inline: bool = False, entry: bool = False, ours: bool = False
) -> dict[str, Any]:
    """Return the options for a kernel or an entry, less those that this Numba does not know."""
    # Counting references to every array of a record would cost more than the update itself.
    private = {"_nrt": allocates, "no_cfunc_wrapper": True}
    private |= {} if entry else {"forceinline": inline}
    known = _find("numba.core.cpu", "CPUTargetOptions")
    chosen = {"error_model": "numpy"} | {n: on for n, on in private.items() if hasattr(known, n)}
    pipeline = None if entry else (ours and LinkOnly) or FailOnce
    return chosen | ({"pipeline_class": pipeline} if pipeline else {})


_failures: dict[Hashable, Exception] = {}

FailOnce: Any = None
"""The usual compiler, but a kernel that has failed for some types is not tried for them again.

Older versions of Numba try four times at each level of calls, which can take hours.
"""

with suppress(ImportError, AttributeError):
    from numba.core import compiler

    class _FailOnce(compiler.Compiler):
        def compile_extra(self, function: Any) -> Any:
            key = function, tuple(self.state.args), self.state.flags.nrt
            if key in _failures:
                raise _failures[key]
            try:
                return super().compile_extra(function)  # type: ignore[no-untyped-call]
            except Exception as error:
                _failures[key] = error
                raise

    FailOnce = _FailOnce


LinkOnly: Any = None
"""A compiler for our own kernels. It leaves optimising and machine code to the caller.

Numba would do both again at each level of calls, which is a third of the time of compiling. Such
a kernel has no Python environment, so it cannot print; those of a user get the usual compiler.
"""

with suppress(ImportError, AttributeError, NameError):
    from numba.core import codegen

    class _NoEnvironment:
        def __init__(self, real: Any) -> None:
            self.real = real

        def __getattr__(self, name: str) -> Any:
            return (lambda *_: None) if name == "set_env" else getattr(self.real, name)

    class _Unfinished(codegen.JITCodeLibrary):
        codegen = property(lambda self: _NoEnvironment(self._codegen))

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class _LinkOnly(_FailOnce):
        def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
            super().__init__(typing, target, _Unfinished(target.codegen(), "kernel"), *rest)

    LinkOnly = _LinkOnly if _TRIED else None


def machine_code(dispatcher: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile, and return the code itself, which checks no types; or else the dispatcher."""
    try:
        code = dispatcher.compile(signature)
    finally:
        _failures.clear()
    return code if callable(code) else dispatcher


_OF_CACHE = "_load_overload", "_guard_against_spurious_io_errors"


def load_without_compiler(dispatcher: Any) -> None:
    """Let the dispatcher load its code from disk without first setting up the whole compiler.

    That takes a quarter of a second, and imports SciPy's linear algebra. Our own machine code needs
    none of it but the runtime. A user's may need symbols that it defines, such as those of hashing.
    """
    runtime = _find("numba.core.runtime", "rtsys")
    kept = getattr(dispatcher, "_cache", None)
    load, guard = (getattr(kept, name, None) for name in _OF_CACHE)
    if not (_TRIED and runtime and kept and load and guard):
        return

    def load_overload(signature: Any, context: Any) -> Any:
        runtime.initialize(context)
        with guard():
            return load(signature, context)

    kept.load_overload = load_overload


def marked_cold(call: Any) -> Any:
    """Tell LLVM that this call is seldom reached, in a word that llvmlite does not list."""
    with suppress(AttributeError, TypeError):
        set.add(call.attributes, "cold")
    return call


def cache_folder(dispatcher: Any) -> Path:
    """Return where a dispatcher keeps its code."""
    return Path(dispatcher.stats.cache_path)


@functools.cache
def processor() -> str:
    """Describe the processor that code is compiled for."""
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    with suppress(ImportError, AttributeError, RuntimeError):
        from llvmlite import binding

        return f"{chosen} {binding.get_host_cpu_name()} {binding.get_host_cpu_features().flatten()}"
    return f"{chosen} {platform.node()}"


@functools.cache
def _record_model() -> Any:
    class Whole(extending.models.TupleModel):
        """Passed as one value. Taking it apart at each call is a tenth of the time of compiling."""

        def get_argument_type(self) -> Any:
            return self.get_value_type()

        def as_argument(self, builder: Any, value: Any) -> Any:
            return value

        from_argument = as_argument

    return Whole


def record_kind(name: str) -> Any:
    """Return a new kind of named tuple, so that methods given to it reach no other."""
    with _needed():
        kind = type(name, (types.NamedTuple,), {})
        extending.register_model(kind)(_record_model())
    return kind


def tuple_type(parts: list[Any], cls: type) -> Any:
    """Return the type of a plain or a named tuple with these types of parts."""
    with _needed():
        return types.BaseTuple.from_types(parts, cls)


class Twister(ctypes.Structure):
    """The state of one of Numba's own generators, a waiting normal draw included."""

    _fields_ = (
        ("index", ctypes.c_int),
        ("words", ctypes.c_uint * 624),
        ("has_gauss", ctypes.c_int),
        ("gauss", ctypes.c_double),
    )


def twisters() -> list[Twister]:
    """Return what ``random`` and ``np.random`` draw from, in this thread's compiled code."""
    with _needed():
        helpers = importlib.import_module("numba._helperlib")
        addresses = helpers.rnd_get_py_state_ptr(), helpers.rnd_get_np_state_ptr()
        _check_layout(helpers, addresses[0])
    return [Twister.from_address(address) for address in addresses]


@functools.cache
def _check_layout(helpers: Any, address: int) -> None:
    seen = Twister.from_address(address)
    if helpers.rnd_get_state(address) != (seen.index, list(seen.words)):
        raise unsupported("its random generators are laid out in an unknown way")


def generator_at(bits: Any) -> Any:
    """In compiled code, return the NumPy generator that has the addresses of a `Bits`."""
    raise unsupported("it has no generators that work from their addresses")


def bounded(generator: Any, most: int) -> int:
    """In compiled code, return what ``generator.integers(most + 1)`` would, making no array."""
    raise unsupported("it has no bounded draws")


GeneratorType: Any = None
"""Numba's type for a generator, as our own kind, so that methods given to it reach no other."""

with suppress(ImportError, AttributeError):
    from numba.core import cgutils
    from numba.np.random import generator_core, random_methods

    class OwnGenerator(types.NumPyRandomGeneratorType):
        def __init__(self) -> None:
            super().__init__("OwnGenerator")  # type: ignore[no-untyped-call]
            self.name = "OwnGenerator"

    extending.register_model(OwnGenerator)(generator_core.NumPyRandomGeneratorTypeModel)
    _word, _lemire_32, _lemire_64 = (
        generator_core.next_uint32,
        random_methods.buffered_bounded_lemire_uint32,
        random_methods.bounded_lemire_uint64,
    )

    @extending.intrinsic
    def _generator(context, addresses):  # type: ignore[no-untyped-def]
        def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
            # Its owner is left null, so there is no reference to count.
            outer = cgutils.create_struct_proxy(signature.return_type)(context, builder)
            inner_type = types.NumPyRandomBitGeneratorType("bit_generator")
            inner = cgutils.create_struct_proxy(inner_type)(context, builder)
            names = "state", "fnptr_next_uint32", "fnptr_next_uint64", "fnptr_next_double"
            for i, name in enumerate(names):
                setattr(inner, name, builder.extract_value(args[0], i))
            outer.bit_generator = inner._getvalue()  # noqa: SLF001
            return outer._getvalue()  # noqa: SLF001

        return OwnGenerator()(addresses), generate

    @extending.overload(generator_at, strict=False)
    def _compiled_generator_at(bits):  # type: ignore[no-untyped-def]
        return lambda bits: _generator(bits)

    @extending.overload(bounded, strict=False)
    def _compiled_bounded(generator, most):  # type: ignore[no-untyped-def]
        def draw(generator, most):  # type: ignore[no-untyped-def]
            if most == 0:
                return 0
            if most < 0xFFFFFFFF:
                return numba.int64(_lemire_32(generator.bit_generator, most))
            if most == 0xFFFFFFFF:
                return numba.int64(_word(generator.bit_generator))
            return numba.int64(_lemire_64(generator.bit_generator, numba.uint64(most)))

        return draw

    GeneratorType = OwnGenerator
