"""Short vectors of doubles for kernels that the compiler does not vectorise well by itself.

LLVM maps them onto whatever the processor has. A width is given as a tuple of that length, because Numba knows a
tuple's length when it compiles. Arrays may be float32 or float64; arithmetic is always in float64. Indices are flat,
and checked only with NUMBA_BOUNDSCHECK=1.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from parcg.compiled import vectors
from parcg.compiled.vectors import DOUBLE, INT32, Lanes


@intrinsic
def zeros(_: Any, width: Any) -> Any:
    return Lanes(len(width))(width), lambda context, builder, signature, args: vectors.zeros(len(width))


@intrinsic
def spread(_: Any, value: Any, width: Any) -> Any:
    """A scalar in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return vectors.repeat(builder, builder.insert_element(vectors.zeros(1), args[0], INT32(0)), 1, len(width))

    return Lanes(len(width))(types.float64, width), emit


@intrinsic
def times(_: Any, width: Any, columns: Any) -> Any:
    """The width of `width` rows with `columns` values each."""
    product = types.UniTuple(types.intp, len(width) * len(columns))
    return product(width, columns), lambda context, builder, signature, args: context.get_constant_null(product)


@intrinsic
def repeat(_: Any, lanes: Any, columns: Any) -> Any:
    """Each lane once for every column: a factor for each row of vectors that lie side by side."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return vectors.repeat(builder, args[0], lanes.width, len(columns))

    return Lanes(lanes.width * len(columns))(lanes, columns), emit


def _define_load(read: Any, extent: Any = int) -> Any:
    @intrinsic
    def load_lanes(_: Any, array: Any, index: Any, width: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = vectors.address_of(context, builder, signature, args, extent(len(width)))
            return read(builder, address, context.get_data_type(array.dtype), len(width))

        return Lanes(len(width))(array, index, width), emit

    return load_lanes


load = _define_load(vectors.read)
# In one piece: 3, 5, 6 or 7 lanes read on to 4 or 8, which the array must have.
load_wide = _define_load(vectors.read_wide, vectors.widened)


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = vectors.address_of(context, builder, signature, args, lanes.width)
        vectors.write(builder, address, context.get_data_type(array.dtype), args[2], lanes.width)

    return types.void(array, index, lanes), emit


# Indexed access to a float64 array that consists of pieces of equal length. The indices are indices[at : at + count].
# Each piece is moved by itself, because the processors' own gathers are slow on many of them.


def _pieces(context: Any, builder: Any, signature: Any, args: Any, count: int, width: int) -> list[Any]:
    array, indices = signature.args[:2]
    first = vectors.address_of(context, builder, signature.replace(args=signature.args[1:]), args[1:], count)
    numbers = [
        builder.load(builder.gep(first, [INT32(n)]), typ=context.get_data_type(indices.dtype)) for n in range(count)
    ]
    numbers = [context.cast(builder, number, indices.dtype, types.intp) for number in numbers]
    places = [(args[0], builder.mul(number, number.type(width))) for number in numbers]
    return [vectors.address_of(context, builder, types.void(array, types.intp), place, width) for place in places]


@intrinsic
def gather(_: Any, array: Any, indices: Any, at: Any, count: Any, width: Any) -> Any:
    """The pieces, one after another. `count` is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = len(width)
        parts = [
            vectors.read(builder, at, DOUBLE, size)
            for at in _pieces(context, builder, signature, args, len(count), size)
        ]
        while len(parts) > 1:
            order = [*range(size), *range(vectors.padded(size), vectors.padded(size) + size)]
            parts, size = (
                [vectors.pick(builder, a, order, b) for a, b in zip(parts[::2], parts[1::2], strict=True)],
                2 * size,
            )
        return parts[0]

    return Lanes(len(count) * len(width))(array, indices, at, count, width), emit


def _define_scatter(adds: bool) -> Any:
    @intrinsic
    def scatter_lanes(_: Any, array: Any, indices: Any, at: Any, count: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            size = lanes.width // len(count)
            for n, address in reversed(list(enumerate(_pieces(context, builder, signature, args, len(count), size)))):
                piece = vectors.pick(builder, args[4], range(n * size, (n + 1) * size))
                if adds:
                    piece = builder.fadd(vectors.read(builder, address, DOUBLE, size), piece, flags=["contract"])
                vectors.write(builder, address, DOUBLE, piece, size)

        return types.void(array, indices, at, count, lanes), emit

    return scatter_lanes


scatter = _define_scatter(adds=False)  # of equal indices, the first wins
scatter_add = _define_scatter(adds=True)  # equal indices all count


@intrinsic
def shifted(_: Any, lanes: Any, columns: Any) -> Any:
    """The first row of vectors that lie side by side; and the other rows, moved up and followed by one of zeros."""
    width, count = lanes.width, len(columns)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = [*range(count, width), *range(vectors.padded(width), vectors.padded(width) + count)]
        parts = (
            vectors.pick(builder, args[0], range(count)),
            vectors.pick(builder, args[0], order, vectors.zeros(width)),
        )
        return context.make_tuple(builder, signature.return_type, parts)

    return types.Tuple([Lanes(count), lanes])(lanes, columns), emit


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    return types.float64(lanes), lambda context, builder, signature, args: vectors.sum_lanes(
        builder, args[0], lanes.width
    )


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for array[index] to be brought into the second-level cache. An index past the end is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(vectors.address_of(context, builder, signature, args), cgutils.voidptr_t)
        builder.call(function, [address, INT32(0), INT32(2), INT32(1)])

    return types.void(array, index), emit


@intrinsic
def fused_multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c for scalars, rounded once."""
    double = types.float64
    return double(double, double, double), lambda context, builder, signature, args: builder.fma(*args)


def _define_operator(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def lanewise(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return a(a, b), emit

    @overload(python_operator)
    def for_lanes(a, b):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's
        return (lambda a, b: lanewise(a, b)) if isinstance(a, Lanes) and a == b else None  # type: ignore


for _name, _instruction in {"add": "fadd", "iadd": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
