"""Small matrices in registers. A tile is a tuple of its rows; after `repeat_tile` it acts on several vectors."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parcg.compiled import vectors
from parcg.compiled.processor import REGISTER_LANES
from parcg.compiled.vectors import INT32, Lanes

_MOST_SUMS = 128 if REGISTER_LANES == 8 else 8 * REGISTER_LANES  # lanes; the registers must hold the factors too


@intrinsic
def zero_sums(_: Any, height: Any, width: Any, columns: Any) -> Any:
    """Room for the terms of such a tile's products. Where registers are short, a row's terms share lanes."""
    lanes, shared = len(width) * len(columns), max(len(columns), REGISTER_LANES)
    if len(height) * lanes > _MOST_SUMS and (lanes % shared == 0 or lanes > 8):  # the factors are padded with zeros
        lanes = shared

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [vectors.zeros(lanes)] * len(height))

    return types.UniTuple(Lanes(lanes), len(height))(height, width, columns), emit


@intrinsic
def load_tile(_: Any, array: Any, index: Any, height: Any, width: Any) -> Any:
    """The tile stored row by row at array[index]. Reads up to three entries past it, which the array must have."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size, element = len(width), context.get_data_type(array.dtype)
        address = vectors.address_of(
            context, builder, signature, args, (len(height) - 1) * size + vectors.widened(size)
        )
        starts = [builder.gep(address, [INT32(r * size)]) for r in range(len(height))]
        return cgutils.pack_array(builder, [vectors.read_wide(builder, start, element, size) for start in starts])

    return types.UniTuple(Lanes(len(width)), len(height))(array, index, height, width), emit


@intrinsic
def repeat_tile(_: Any, tile: Any, columns: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, args[0])
        return cgutils.pack_array(
            builder, [vectors.repeat(builder, row, tile.dtype.width, len(columns)) for row in rows]
        )

    return types.UniTuple(Lanes(tile.dtype.width * len(columns)), len(tile))(tile, columns), emit


@intrinsic
def add_scaled_columns(_: Any, total: Any, tile: Any, lanes: Any) -> Any:
    """total + tile·diag(lanes). Its `row_sums` are a sum of tile·lanes products."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, step = cgutils.unpack_tuple(builder, args[0]), total.dtype.width
        for first in range(0, lanes.width, step):
            part = range(first, first + vectors.padded(step))
            factors = vectors.pick(builder, args[2], part)
            for r, row in enumerate(cgutils.unpack_tuple(builder, args[1])):
                sums[r] = vectors.multiply_add(builder, vectors.pick(builder, row, part), factors, sums[r])
        return cgutils.pack_array(builder, sums)

    return total(total, tile, lanes), emit


@intrinsic
def row_sums(_: Any, tile: Any, columns: Any) -> Any:
    """Of a tile that is repeated for so many columns."""
    width, count, size = tile.dtype.width, len(columns), len(tile) * len(columns)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = vectors.zeros(size)
        for r, row in enumerate(cgutils.unpack_tuple(builder, args[0])):
            if count == 1:
                sums = builder.insert_element(sums, vectors.sum_lanes(builder, row, width), INT32(r))
                continue
            total = vectors.add_up(
                builder, [vectors.pick(builder, row, range(c, c + count)) for c in range(0, width, count)]
            )
            total = vectors.pick(builder, total, [lane % count for lane in range(size)])
            sums = vectors.pick(
                builder, sums, [lane + vectors.padded(size) * (lane // count == r) for lane in range(size)], total
            )
        return sums

    return Lanes(size)(tile, columns), emit


@intrinsic
def add_transposed_product(_: Any, total: Any, tile: Any, lanes: Any) -> Any:
    """total + tileᵀ·lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, columns = args[0], lanes.width // len(tile)
        for r, row in enumerate(cgutils.unpack_tuple(builder, args[1])):
            factors = vectors.pick(builder, args[2], [r * columns + lane % columns for lane in range(total.width)])
            result = vectors.multiply_add(builder, row, factors, result)
        return result

    return total(total, tile, lanes), emit
