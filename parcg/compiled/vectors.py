"""Numba's type for a short vector of doubles, and the LLVM code that the intrinsics are made of."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from parcg.compiled.processor import REGISTER_LANES

DOUBLE, INT32 = ir.DoubleType(), ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes({width})")


def padded(width: int) -> int:
    """In a loop LLVM takes a vector of several registers apart, unless its length is a power of two."""
    return width if width <= REGISTER_LANES else 1 << (width - 1).bit_length()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(DOUBLE, padded(lanes.width)))


def address_of(context: Any, builder: Any, signature: Any, args: Any, count: int = 0) -> Any:
    """Of args[0][args[1]]. Where Numba's bounds checks are on, `count` entries from there must be in the array."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    if count and context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(count - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.gep(array.data, [index])


def read(builder: Any, address: Any, element: Any, width: int) -> Any:
    """Any padding is zeros."""
    if padded(width) != width:
        half = padded(width) // 2
        rest = read(builder, builder.gep(address, [INT32(half)]), element, width - half)
        rest = pick(builder, rest, [min(lane, rest.type.count) for lane in range(half)], rest.type(None))
        return pick(builder, read(builder, address, element, half), range(2 * half), rest)
    stored = ir.VectorType(element, width)
    value = builder.load(builder.bitcast(address, stored.as_pointer()), align=4, typ=stored)
    return value if element == DOUBLE else builder.fpext(value, ir.VectorType(DOUBLE, width))


def write(builder: Any, address: Any, element: Any, vector: Any, width: int) -> None:
    for first in range(0, width, 8):  # in one piece, a padded vector would be stored lane by lane
        lanes = list(range(first, min(first + 8, width)))
        value = builder.shuffle_vector(vector, vector, ir.VectorType(INT32, len(lanes))(lanes))
        stored = ir.VectorType(element, value.type.count)
        value = value if element == DOUBLE else builder.fptrunc(value, stored)
        builder.store(value, builder.bitcast(builder.gep(address, [INT32(first)]), stored.as_pointer()), align=4)


def pick(builder: Any, vector: Any, lanes: Sequence[int], other: Any = None) -> Any:
    """The listed lanes of `vector` followed by `other`."""
    mask = ir.VectorType(INT32, padded(len(lanes)))([*lanes, *[lanes[-1]] * (padded(len(lanes)) - len(lanes))])
    return builder.shuffle_vector(vector, vector if other is None else other, mask)


def widened(width: int) -> int:
    return 1 << (width - 1).bit_length() if width <= 8 else width


def read_wide(builder: Any, address: Any, element: Any, width: int) -> Any:
    whole = widened(width)
    return pick(builder, read(builder, address, element, whole), range(min(whole, padded(width))))


def zeros(width: int) -> Any:
    return ir.VectorType(DOUBLE, padded(width))([0.0] * padded(width))


def repeat(builder: Any, vector: Any, width: int, times: int) -> Any:
    return pick(builder, vector, [lane // times for lane in range(width * times)])


def add_up(builder: Any, terms: list[Any]) -> Any:
    while len(terms) > 1:
        terms = [*terms[2:], builder.fadd(terms[0], terms[1])]
    return terms[0]


def sum_lanes(builder: Any, vector: Any, width: int) -> Any:
    return add_up(builder, [builder.extract_element(vector, INT32(lane)) for lane in range(width)])


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])
