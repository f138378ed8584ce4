"""The order in which a triangular solve visits short sparse rows.

In their own order each row waits for the one before, and the processor mispredicts where it ends. So within a window,
which stays in the cache, rows that do not depend on one another go together, sorted by length. No result changes.
"""

from typing import NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.linalg.storage.triangle import WINDOW, LocalRows

_IRREGULAR = 0.25  # the share of rows that differ in length from the one before; a stencil is best left in order


class Schedule(NamedTuple):
    """Step k does the row rows[k], whose entries are pointers[k] up to pointers[k + 1]."""

    rows: np.ndarray
    pointers: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # float32


def schedule(lower: LocalRows) -> Schedule:
    """Of a lower triangle in compressed rows. A row comes after the rows that its columns name."""
    (pointers, columns, values), order = lower, np.arange(len(lower.pointers) - 1, dtype=np.uint32)
    if np.count_nonzero(np.diff(pointers, 2)) > _IRREGULAR * len(order):
        _order(pointers, columns, np.empty((5, WINDOW + 1), np.uint32), order)
    index = np.uint32 if len(columns) < 2**32 else np.int64
    result = Schedule(order, np.zeros(len(pointers), index), np.empty_like(columns), np.empty(len(values), np.float32))
    _copy_rows(lower, result)
    return result


@kernel
def _order(pointers: np.ndarray, columns: np.ndarray, work: np.ndarray, rows: np.ndarray) -> None:
    lengths, depths, places, sorted_once, counts = work[0], work[1], work[2], work[3], work[4]
    for first in range(0, len(rows), WINDOW):
        size = min(WINDOW, len(rows) - first)
        for k in range(size):
            entry, last, depth = pointers[first + k], pointers[first + k + 1], 0
            lengths[k], places[k] = min(last - entry, WINDOW - 1), k
            while entry < last:
                earlier = columns[np.uint64(entry)] - first
                depth = max(depth, (depths[np.uint64(max(earlier, 0))] + 1) * (earlier >= 0))
                entry += 1
            depths[k] = depth
        _stable_sort(lengths, size, counts, places, sorted_once)
        _stable_sort(depths, size, counts, sorted_once, places)
        for k in range(size):
            rows[first + k] = first + places[k]


@kernel
def _stable_sort(keys: np.ndarray, size: int, counts: np.ndarray, items: np.ndarray, out: np.ndarray) -> None:
    for key in range(len(counts)):
        counts[key] = 0
    for k in range(size):
        counts[keys[k]] += 1
    for key in range(1, len(counts)):
        counts[key] += counts[key - 1]
    for k in range(size - 1, -1, -1):
        counts[keys[items[k]]] -= 1
        out[counts[keys[items[k]]]] = items[k]


@kernel
def _copy_rows(lower: LocalRows, result: Schedule) -> None:
    (pointers, columns, values), (rows, new_pointers, new_columns, new_values) = lower, result
    count = 0
    for step in range(len(rows)):
        entry, last = pointers[rows[step]], pointers[np.int64(rows[step]) + 1]
        while entry < last:
            new_columns[np.uint64(count)] = columns[np.uint64(entry)]
            new_values[np.uint64(count)] = values[np.uint64(entry)]
            entry, count = entry + 1, count + 1
        new_pointers[step + 1] = count
