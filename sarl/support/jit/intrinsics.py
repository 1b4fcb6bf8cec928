"""Machine operations that Python has no words for, written with Numba's public `intrinsic`."""

import ctypes
import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from sarl.support.jit.internals import marked_cold, options

_BYTES = ir.IntType(8).as_pointer()
_INLINED: dict[str, Any] = {"jit_options": options(inline=True, ours=True), "strict": False}


@extending.intrinsic
def _call_pointer(context, address, argument):  # type: ignore[no-untyped-def]
    """In compiled code, call the C function ``double f(int64)`` that lies at this address."""

    def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
        pointer = ir.FunctionType(ir.DoubleType(), [ir.IntType(64)]).as_pointer()
        return marked_cold(builder.call(builder.inttoptr(args[0], pointer), [args[1]]))

    return types.float64(types.int64, types.int64), generate


# Calls by address let one compiled loop serve any NumPy generator and any user's schedule.
IntegerToFloat = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64)


def call_address(address: int, argument: int) -> float:
    """Call the C function ``double f(int64)`` that lies at this address."""
    return IntegerToFloat(int(address))(int(argument))


@extending.overload(call_address, **_INLINED)
def _compiled_call_address(address, argument):  # type: ignore[no-untyped-def]
    return lambda address, argument: _call_pointer(address, argument)


@extending.intrinsic
def _advance_pcg64(context, address):  # type: ignore[no-untyped-def]
    """In compiled code, draw 53 bits from the state and increment that lie at this address.

    It is O'Neill's (2014) generator, PCG XSL RR 128/64. Numba has no integers that wide.
    """

    def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
        wide, word = ir.IntType(128), ir.IntType(64)
        place = builder.inttoptr(args[0], wide.as_pointer())

        def reordered(number):  # type: ignore[no-untyped-def]
            halves = builder.lshr(number, wide(64)), builder.shl(number, wide(64))
            return builder.or_(*halves) if _HIGH_WORD_FIRST else number

        old, increment = (
            reordered(builder.load(builder.gep(place, [word(i)]), align=8)) for i in (0, 1)
        )
        state = builder.add(builder.mul(old, wide(_PCG64_MULTIPLIER)), increment)
        builder.store(reordered(state), place, align=8)
        high = builder.trunc(builder.lshr(state, wide(64)), word)
        folded, turn = builder.xor(high, builder.trunc(state, word)), builder.lshr(high, word(58))
        back = builder.and_(builder.neg(turn), word(63))
        turned = builder.or_(builder.lshr(folded, turn), builder.shl(folded, back))
        return builder.lshr(turned, word(11))

    return types.int64(types.int64), generate


_PCG64_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_HIGH_WORD_FIRST = sys.platform == "win32"  # where NumPy's compiler has no such integers either


def pcg64_address(bits: Any) -> int:
    """Return where a bit generator keeps what `_advance_pcg64` needs; or 0, if it does not."""
    if type(bits) is not np.random.PCG64:
        return 0
    address, known = ctypes.c_void_p.from_address(bits.ctypes.state_address).value, bits.state
    pairs = (divmod(known["state"][part], 2**64) for part in ("state", "inc"))
    words = (word for pair in pairs for word in (pair if _HIGH_WORD_FIRST else pair[::-1]))
    expected = b"".join(word.to_bytes(8, "little") for word in words)
    return address if address and ctypes.string_at(address, 32) == expected else 0


def next_uniform(pcg64: int, function: int, state: int) -> float:
    """Return a generator's next double. Compiled code saves the call, where ``pcg64`` is not 0."""
    return call_address(function, state)


@extending.overload(next_uniform, **_INLINED)
def _compiled_next_uniform(pcg64, function, state):  # type: ignore[no-untyped-def]
    return lambda pcg64, function, state: (
        _advance_pcg64(pcg64) * 2.0**-53 if pcg64 else _call_pointer(function, state)
    )


@extending.intrinsic
def pointer_to(context, address):  # type: ignore[no-untyped-def]
    """In compiled code, take an address for a pointer to float64."""

    def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
        return builder.inttoptr(args[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.int64), generate


def prefetch(array: np.ndarray, first: int) -> None:
    """Have the processor start to fetch the entry at this flat index. Any index is harmless."""


@extending.type_callable(prefetch)  # an overload would be compiled anew for each type of array
def _type_prefetch(context):  # type: ignore[no-untyped-def]
    return lambda array, first: types.void


@extending.lower_builtin(prefetch, types.Array, types.Integer)
def _lower_prefetch(context, builder, signature, args):  # type: ignore[no-untyped-def]
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    first = context.cast(builder, args[1], signature.args[1], types.int64)
    place, flag = builder.bitcast(builder.gep(data, [first]), _BYTES), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [_BYTES, flag, flag, flag])
    fetch = builder.module.declare_intrinsic("llvm.prefetch", [_BYTES], kind)
    builder.call(fetch, [place, flag(0), flag(3), flag(1)])  # to read, to keep, as data
    return context.get_dummy_value()


def keep_loops_short() -> None:
    """Have the calling entry compiled without unrolling and vectorising its loops.

    Most run over a few actions, where choosing among such versions costs more than it saves.
    """


@extending.type_callable(keep_loops_short)
def _type_keep_loops_short(context):  # type: ignore[no-untyped-def]
    return lambda: types.void


@extending.lower_builtin(keep_loops_short)
def _lower_keep_loops_short(context, builder, signature, args):  # type: ignore[no-untyped-def]
    builder.function.attributes.add("optsize")
    builder.function.attributes.add("noimplicitfloat")
    return context.get_dummy_value()


def seldom() -> None:
    """Mark a branch that few steps or few runs take, so that it is laid out of the others' way."""


@extending.type_callable(seldom)
def _type_seldom(context):  # type: ignore[no-untyped-def]
    return lambda: types.void


@extending.lower_builtin(seldom)
def _lower_seldom(context, builder, signature, args):  # type: ignore[no-untyped-def]
    nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    marked_cold(builder.call(nothing, []))
    return context.get_dummy_value()
