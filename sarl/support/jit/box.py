"""A record that passes into compiled code as one number: the address of a copy of its fields.

Handing Numba some twenty arrays at every call would cost more than a step of an environment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, types


class Box(int):
    """That address. It keeps the copy alive, and the record whose arrays the copy points to."""

    content: Any
    _room: np.ndarray


class PlainBox(NamedTuple):
    """A box for code that runs as Python."""

    content: Any


class ToBeBoxed(NamedTuple):
    """Stands, in a signature, for the Box of this content."""

    content: Any


def new_box(content: object, compiled_pack: Callable[[object, int, int], int]) -> Box:
    """Return the content's Box, given `pack` as compiled for it."""
    room = np.zeros(compiled_pack(content, 0, 0), np.uint8)
    box = Box(room.ctypes.data)
    box.content, box._room = content, room  # noqa: SLF001
    compiled_pack(content, room.ctypes.data, len(room))
    return box


def pack(content: Any, address: int, room: int) -> int:
    """In compiled code, copy the fields to the address if they fit, and return their size."""
    return _store(content, address, room)


@extending.intrinsic
def _store(context, content, address, room):  # type: ignore[no-untyped-def]
    def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
        layout = context.get_data_type(content)
        size = ir.IntType(64)(context.get_abi_sizeof(layout))
        with builder.if_then(builder.icmp_signed("<=", size, args[2])):
            place = builder.inttoptr(args[1], layout.as_pointer())
            context.pack_value(builder, content, args[0], place)
            _count_reference(context, builder, content, args[0])
        return size

    return types.int64(content, types.int64, types.int64), generate


def _count_reference(context: Any, builder: Any, kind: Any, value: Any) -> None:
    """Only a Numba that cannot be told to leave references uncounted needs this."""
    if context.enable_nrt:
        context.nrt.incref(builder, kind, value)


class BoxType(types.Type):
    """Numba's type for a Box with this type of content."""

    def __init__(self, content: Any) -> None:
        self.content = content
        super().__init__(f"Box({content})")  # type: ignore[no-untyped-call]


@extending.register_model(BoxType)
class _Address(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: BoxType) -> None:
        super().__init__(manager, kind, ir.IntType(64))  # type: ignore[no-untyped-call]


@extending.unbox(BoxType)
def _unbox(kind, box, c):  # type: ignore[no-untyped-def]
    return extending.NativeValue(c.pyapi.long_as_longlong(box))


@extending.intrinsic
def _load(context, box):  # type: ignore[no-untyped-def]
    def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
        place = builder.inttoptr(args[0], context.get_data_type(box.content).as_pointer())
        content = context.unpack_value(builder, box.content, place)
        _count_reference(context, builder, box.content, content)
        return content

    return box.content(box), generate


@extending.overload_attribute(BoxType, "content", inline="always")
def _content(box):  # type: ignore[no-untyped-def]
    return lambda box: _load(box)
