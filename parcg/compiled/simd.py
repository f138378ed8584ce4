"""Short vectors of doubles for kernels that the compiler does not vectorise well by itself.

LLVM maps them onto whatever the processor has. A width is given as a tuple of that length, because Numba knows a
tuple's length when it compiles. Arrays may be float32 or float64; arithmetic is always in float64. Indices are flat
and unchecked.
"""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_DOUBLE, _INT32 = ir.DoubleType(), ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes({width})")


def _padded(width: int) -> int:
    """In a loop LLVM takes a vector of several registers apart, unless its length is a power of two."""
    return width if width <= 8 else 1 << (width - 1).bit_length()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_DOUBLE, _padded(lanes.width)))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _read(builder: Any, address: Any, element: Any, width: int) -> Any:
    stored = ir.VectorType(element, width)
    value = builder.load(builder.bitcast(address, stored.as_pointer()), align=4, typ=stored)
    value = value if element == _DOUBLE else builder.fpext(value, ir.VectorType(_DOUBLE, width))
    return value if _padded(width) == width else _pick(builder, value, range(width))


def _write(builder: Any, address: Any, element: Any, vector: Any, width: int) -> None:
    for first in range(0, width, 8):  # in one piece, a padded vector would be stored lane by lane
        value = _pick(builder, vector, range(first, min(first + 8, width)))
        stored = ir.VectorType(element, value.type.count)
        value = value if element == _DOUBLE else builder.fptrunc(value, stored)
        builder.store(value, builder.bitcast(builder.gep(address, [_INT32(first)]), stored.as_pointer()), align=4)


def _pick(builder: Any, vector: Any, lanes: Sequence[int], other: Any = None) -> Any:
    """The listed lanes of `vector` followed by `other`."""
    mask = ir.VectorType(_INT32, _padded(len(lanes)))([*lanes, *lanes][: _padded(len(lanes))])
    return builder.shuffle_vector(vector, vector if other is None else other, mask)


def _read_wide(builder: Any, address: Any, element: Any, width: int) -> Any:
    whole = 1 << (width - 1).bit_length() if width <= 8 else width
    return _pick(builder, _read(builder, address, element, whole), range(width))


def _zeros(width: int) -> Any:
    return ir.VectorType(_DOUBLE, _padded(width))([0.0] * _padded(width))


def _repeat(builder: Any, vector: Any, width: int, times: int) -> Any:
    return _pick(builder, vector, [lane // times for lane in range(width * times)])


def _add_up(builder: Any, terms: list[Any]) -> Any:
    while len(terms) > 1:
        terms = [*terms[2:], builder.fadd(terms[0], terms[1])]
    return terms[0]


def _sum_lanes(builder: Any, vector: Any, width: int) -> Any:
    return _add_up(builder, [builder.extract_element(vector, _INT32(lane)) for lane in range(width)])


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


@intrinsic
def zeros(_: Any, width: Any) -> Any:
    return Lanes(len(width))(width), lambda context, builder, signature, args: _zeros(len(width))


@intrinsic
def spread(_: Any, value: Any, width: Any) -> Any:
    """A scalar in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, builder.insert_element(_zeros(1), args[0], _INT32(0)), 1, len(width))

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
        return _repeat(builder, args[0], lanes.width, len(columns))

    return Lanes(lanes.width * len(columns))(lanes, columns), emit


def _define_load(read: Any) -> Any:
    @intrinsic
    def load_lanes(_: Any, array: Any, index: Any, width: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args)
            return read(builder, address, context.get_data_type(array.dtype), len(width))

        return Lanes(len(width))(array, index, width), emit

    return load_lanes


load = _define_load(_read)
load_wide = _define_load(_read_wide)  # one piece: 3, 5, 6 or 7 lanes read on to 4 or 8, which the array must have


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        _write(builder, address, context.get_data_type(array.dtype), args[2], lanes.width)

    return types.void(array, index, lanes), emit


# Indexed access to a float64 array that consists of pieces of equal length. The indices are indices[at : at + count].
# Each piece is moved by itself, because the processors' own gathers are slow on many of them.


def _pieces(context: Any, builder: Any, signature: Any, args: Any, count: int, width: int) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    first, kind = _address(context, builder, signature.replace(args=signature.args[1:]), args[1:]), signature.args[1]
    numbers = [
        builder.load(builder.gep(first, [_INT32(n)]), typ=context.get_data_type(kind.dtype)) for n in range(count)
    ]
    numbers = [context.cast(builder, number, kind.dtype, types.intp) for number in numbers]
    return [builder.gep(data, [builder.mul(number, number.type(width))]) for number in numbers]


@intrinsic
def gather(_: Any, array: Any, indices: Any, at: Any, count: Any, width: Any) -> Any:
    """The pieces, one after another. `count` is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = len(width)
        parts = [
            _read(builder, at, _DOUBLE, size) for at in _pieces(context, builder, signature, args, len(count), size)
        ]
        while len(parts) > 1:
            order = [*range(size), *range(_padded(size), _padded(size) + size)]
            parts, size = [_pick(builder, a, order, b) for a, b in zip(parts[::2], parts[1::2], strict=True)], 2 * size
        return parts[0]

    return Lanes(len(count) * len(width))(array, indices, at, count, width), emit


def _define_scatter(adds: bool) -> Any:
    @intrinsic
    def scatter_lanes(_: Any, array: Any, indices: Any, at: Any, count: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            size = lanes.width // len(count)
            for n, address in reversed(list(enumerate(_pieces(context, builder, signature, args, len(count), size)))):
                piece = _pick(builder, args[4], range(n * size, (n + 1) * size))
                if adds:
                    piece = builder.fadd(_read(builder, address, _DOUBLE, size), piece, flags=["contract"])
                _write(builder, address, _DOUBLE, piece, size)

        return types.void(array, indices, at, count, lanes), emit

    return scatter_lanes


scatter = _define_scatter(adds=False)  # of equal indices, the first wins
scatter_add = _define_scatter(adds=True)  # equal indices all count


@intrinsic
def unzip(_: Any, lanes: Any) -> Any:
    """The even lanes and the odd ones: two vectors that lay side by side."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [_pick(builder, args[0], range(odd, lanes.width, 2)) for odd in (0, 1)])

    return types.UniTuple(Lanes(lanes.width // 2), 2)(lanes), emit


@intrinsic
def zipped(_: Any, even: Any, odd: Any) -> Any:
    order = [lane // 2 + _padded(even.width) * (lane % 2) for lane in range(2 * even.width)]
    return Lanes(len(order))(even, odd), lambda context, builder, signature, args: _pick(
        builder, args[0], order, args[1]
    )


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    return types.float64(lanes), lambda context, builder, signature, args: _sum_lanes(builder, args[0], lanes.width)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for array[index] to be brought into the second-level cache. An index past the end is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])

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


# A tile is a small matrix: a tuple of its rows. After `repeat_tile` it acts on several vectors side by side.


@intrinsic
def zero_tile(_: Any, height: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [_zeros(len(width))] * len(height))

    return types.UniTuple(Lanes(len(width)), len(height))(height, width), emit


@intrinsic
def load_tile(_: Any, array: Any, index: Any, height: Any, width: Any) -> Any:
    """The tile stored row by row at array[index]. Reads up to three entries past it, which the array must have."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size, element = len(width), context.get_data_type(array.dtype)
        address = _address(context, builder, signature, args)
        starts = [builder.gep(address, [_INT32(r * size)]) for r in range(len(height))]
        return cgutils.pack_array(builder, [_read_wide(builder, start, element, size) for start in starts])

    return types.UniTuple(Lanes(len(width)), len(height))(array, index, height, width), emit


@intrinsic
def repeat_tile(_: Any, tile: Any, columns: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, args[0])
        return cgutils.pack_array(builder, [_repeat(builder, row, tile.dtype.width, len(columns)) for row in rows])

    return types.UniTuple(Lanes(tile.dtype.width * len(columns)), len(tile))(tile, columns), emit


@intrinsic
def add_scaled_columns(_: Any, total: Any, tile: Any, lanes: Any) -> Any:
    """total + tile·diag(lanes). Its `row_sums` are a sum of tile·lanes products."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, args[0]), cgutils.unpack_tuple(builder, args[1]), strict=True)
        return cgutils.pack_array(builder, [_multiply_add(builder, row, args[2], sum_) for sum_, row in pairs])

    return total(total, tile, lanes), emit


@intrinsic
def row_sums(_: Any, tile: Any, columns: Any) -> Any:
    """Of a tile that is repeated for so many columns."""
    width, count, size = tile.dtype.width, len(columns), len(tile) * len(columns)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = _zeros(size)
        for r, row in enumerate(cgutils.unpack_tuple(builder, args[0])):
            if count == 1:
                sums = builder.insert_element(sums, _sum_lanes(builder, row, width), _INT32(r))
                continue
            total = _add_up(builder, [_pick(builder, row, range(c, c + count)) for c in range(0, width, count)])
            total = _pick(builder, total, [lane % count for lane in range(size)])
            sums = _pick(builder, sums, [lane + _padded(size) * (lane // count == r) for lane in range(size)], total)
        return sums

    return Lanes(size)(tile, columns), emit


@intrinsic
def add_transposed_product(_: Any, total: Any, tile: Any, lanes: Any) -> Any:
    """total + tileᵀ·lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, columns = args[0], lanes.width // len(tile)
        for r, row in enumerate(cgutils.unpack_tuple(builder, args[1])):
            factors = _pick(builder, args[2], [r * columns + lane % columns for lane in range(total.width)])
            result = _multiply_add(builder, row, factors, result)
        return result

    return total(total, tile, lanes), emit
