"""Lanes that hold a few rows of several columns, side by side. Each column has its own coefficients and sums."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parcg.compiled import vectors
from parcg.compiled.vectors import INT32, Lanes


@intrinsic
def by_column(_: Any, values: Any, rows: Any, columns: Any) -> Any:
    """Each column's value, in all of its lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, lanes = context.make_array(values)(context, builder, args[0]), vectors.zeros(len(columns))
        for k in range(len(columns)):
            place = cgutils.get_item_pointer(context, builder, values, array, [cgutils.intp_t(k)])
            lanes = builder.insert_element(lanes, builder.load(place), INT32(k))
        return vectors.pick(builder, lanes, list(range(len(columns))) * len(rows))

    return Lanes(len(rows) * len(columns))(values, rows, columns), emit


@intrinsic
def column_sums(_: Any, lanes: Any, columns: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], INT32(lane)) for lane in range(lanes.width)]
        return cgutils.pack_array(
            builder, [vectors.add_up(builder, terms[k :: len(columns)]) for k in range(len(columns))]
        )

    return types.UniTuple(types.float64, len(columns))(lanes, columns), emit
