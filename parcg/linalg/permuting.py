"""The passes over the entries that put a matrix into another order."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy import sparse

from parcg.compiled import setup_kernel
from parcg.compiled.simd import prefetch
from parcg.linalg.split import Split
from parcg.linalg.storage.triangle import Triangle
from parcg.parallel.exchange import exchange
from parcg.parallel.halo import Halo

_LONG_ROW = 512  # entries; longer rows are sorted faster by NumPy
_LANES = 16


def renamed_columns(split: Split, names: np.ndarray) -> np.ndarray:
    """Each entry's new column. `names` has those of the owned columns and then those of the ghosts."""
    renamed = np.empty_like(split.triangle.columns)
    _rename(split.triangle, split.ghost_block.columns, names.astype(renamed.dtype), renamed)
    return renamed


def placed_rows(rows: sparse.csr_array, order: np.ndarray, plan: Halo, lengths: np.ndarray) -> sparse.csr_array:
    """Row order[k] becomes the sorted global row plan.ghosts[k]. `lengths` are those of our new rows. Collective."""
    team = plan.team
    leaving = {rank: order[part] for rank, part in plan.sources.items()}
    staying = leaving.pop(team.rank, order[:0])
    arrived = exchange(team, {rank: _arrays(rows[chosen]) for rank, chosen in leaving.items()})

    index = np.int32 if max(rows.shape[1], lengths.sum()) < 2**31 else np.int64
    pointers = np.zeros(len(lengths) + 1, index)
    np.cumsum(lengths, out=pointers[1:])
    columns, values = np.empty(pointers[-1], index), np.empty(pointers[-1], rows.dtype)
    for rank, part in plan.targets.items():
        places = plan.shared[part]
        if rank == team.rank:
            _place(*_arrays(rows), staying, places, pointers, columns, values)
        else:
            _place(*arrived.pop(rank), np.arange(len(places)), places, pointers, columns, values)
    for row in np.flatnonzero(lengths > _LONG_ROW):
        entries = slice(pointers[row], pointers[row + 1])
        rising = np.argsort(columns[entries])
        columns[entries], values[entries] = columns[entries][rising], values[entries][rising]
    return sparse.csr_array((values, columns, pointers), shape=(len(lengths), rows.shape[1]))


def _arrays(rows: sparse.csr_array) -> list[np.ndarray]:
    return [rows.indptr, rows.indices, rows.data]


@setup_kernel
def _rename(triangle: Triangle, ghost_numbers: np.ndarray, names: np.ndarray, renamed: np.ndarray) -> None:
    columns, first, size, ghosts = triangle.columns, triangle.first, len(triangle.begin), np.uint64(0)
    for entry in range(len(columns)):
        column = np.uint64(columns[entry] - first)
        if column >= np.uint64(size):
            column, ghosts = np.uint64(size + ghost_numbers[ghosts]), ghosts + np.uint64(1)
        renamed[entry] = names[column]


@intrinsic
def _count_below(_: Any, keys: Any, start: Any, key: Any) -> Any:
    """How many of the _LANES integers from keys[start] on are less than `key`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(args[2].type, _LANES)
        address = builder.gep(context.make_array(keys)(context, builder, args[0]).data, [args[1]])
        loaded = builder.load(builder.bitcast(address, vector.as_pointer()), align=1)
        one = builder.insert_element(vector(None), args[2], ir.IntType(32)(0))
        below = builder.icmp_signed(
            "<", loaded, builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), _LANES)(None))
        )
        return builder.zext(builder.ctpop(builder.bitcast(below, ir.IntType(_LANES))), ir.IntType(64))

    return types.int64(keys, types.int64, keys.dtype), emit


@setup_kernel
def _place(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, chosen: np.ndarray, places: np.ndarray,
    new_pointers: np.ndarray, new_columns: np.ndarray, new_values: np.ndarray,
) -> None:  # fmt: skip
    """Copy the chosen rows to their places. All but long ones are sorted, by counting, which needs no branches."""
    keys = np.empty(_LONG_ROW + _LANES, new_columns.dtype)
    for k in range(len(chosen)):
        prefetch(new_pointers, places[min(k + 8, len(chosen) - 1)])
        soon = places[min(k + 4, len(chosen) - 1)]
        for entry in range(new_pointers[soon], min(new_pointers[soon + 1], new_pointers[soon] + 32) + 7, 8):
            prefetch(new_columns, entry)
            prefetch(new_values, entry)
        begin, target = np.int64(pointers[chosen[k]]), np.int64(new_pointers[places[k]])
        length = pointers[chosen[k] + 1] - begin
        if length <= _LONG_ROW:
            for entry in range(length):
                keys[entry] = columns[np.uint64(begin + entry)]
            for entry in range(_LANES):
                keys[np.uint64(length + entry)] = np.iinfo(keys.dtype).max
        for entry in range(length):
            column, place = columns[np.uint64(begin + entry)], target
            if length > _LONG_ROW:
                place += entry
            else:
                for start in range(0, length, _LANES):
                    place += _count_below(keys, start, column)
            new_columns[np.uint64(place)], new_values[np.uint64(place)] = column, values[np.uint64(begin + entry)]
