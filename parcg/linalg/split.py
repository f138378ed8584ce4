"""Divides a rank's rows into the diagonal, the owned triangle and the ghost block."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from parcg.compiled import setup_kernel
from parcg.linalg.arrays import numbered
from parcg.linalg.storage.triangle import LocalRows, Triangle, aligned_zeros


class Split(NamedTuple):
    diagonal: np.ndarray
    triangle: Triangle
    ghosts: np.ndarray  # the sorted global columns outside the owned range
    ghost_block: LocalRows  # its columns count the ghosts


def split_rows(rows: sparse.csr_array, first: int) -> Split:
    """Split sorted CSR rows that start at global row `first`. The triangle is a view: nothing large is copied."""
    size = rows.shape[0]
    diagonal, begin, end = aligned_zeros(size), np.empty(size, np.int64), np.empty(size, np.int64)
    pointers = np.zeros(size + 1, np.int64)
    positions = _scan(rows.indptr, rows.indices, rows.data, first, diagonal, begin, end, pointers)
    ghosts, columns = numbered(rows.indices[positions])
    ghost_block = LocalRows(pointers, columns.astype(np.uint32), rows.data[positions])
    return Split(diagonal, Triangle(begin, end, rows.indices, rows.data, first), ghosts.astype(np.int64), ghost_block)


@setup_kernel
def _scan(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, first: int,
    diagonal: np.ndarray, begin: np.ndarray, end: np.ndarray, ghost_pointers: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Fill in the outputs and return the positions of the ghost entries."""
    positions, count = np.empty(len(columns), np.int64), 0  # only the pages that are written take memory
    for row in range(len(diagonal)):
        entry, stop = np.int64(pointers[row]), np.int64(pointers[row + 1])
        while entry < stop and columns[entry] < first:
            positions[count], count, entry = entry, count + 1, entry + 1
        begin[row] = entry
        while entry < stop and columns[entry] < first + row:
            entry += 1
        end[row] = entry
        if entry < stop and columns[entry] == first + row:
            diagonal[row] = values[entry]
        beyond = stop
        while beyond > entry and columns[beyond - 1] >= first + len(diagonal):
            beyond -= 1
        for ghost in range(beyond, stop):
            positions[count], count = ghost, count + 1
        ghost_pointers[row + 1] = count
    return positions[:count]
