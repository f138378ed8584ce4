"""The order in which a sweep visits short sparse rows, and where it pauses to advance a reduction.

In their own order each row waits for the one before, and the processor mispredicts where it ends. So within a window,
which stays in the cache, rows that do not depend on one another go together, sorted by length. No result changes.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.linalg.linear_map import Poll
from parcg.parallel.team import Team

WINDOW = 1024  # rows
_IRREGULAR = 0.25  # the share of rows that differ in length from the one before; a stencil is best left in order
_MOST_STRETCHES = 16
_BYTES_A_STRETCH = 1 << 19
_PADDING = 16  # `load_tile` reads past the end


class Schedule(NamedTuple):
    """Step k does the row rows[k], whose entries or blocks are pointers[k] up to pointers[k + 1]."""

    rows: np.ndarray
    pointers: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # flat


def schedule(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, dtype: type, triangular: bool,
    order: np.ndarray | None = None,
) -> Schedule:  # fmt: skip
    """From compressed rows. In a `triangular` matrix a row comes after the rows that its columns name.

    An `order` that is already known may leave out empty rows.
    """
    size, area = len(pointers) - 1, values.size // max(len(columns), 1)
    pattern = pointers.astype(np.int64, copy=False), columns.astype(np.uint32, copy=False)
    if order is None:
        order = np.arange(size, dtype=np.uint32)
        if np.count_nonzero(np.diff(pointers, 2)) > _IRREGULAR * size:
            _order(*pattern, triangular, np.empty((5, WINDOW + 1), np.uint32), order)
    index = np.uint32 if len(columns) < 2**32 else np.int64
    result = Schedule(
        order.astype(np.uint32, copy=False), np.zeros(len(order) + 1, index), np.empty(len(columns), np.uint32),
        np.empty(values.size + _PADDING, dtype),
    )  # fmt: skip
    result.values[values.size :] = 0.0
    _copy_rows(*pattern, values.reshape(-1), area, *result)
    return result


def stretches(steps: int, nbytes: int, team: Team) -> list[tuple[int, int]]:
    count = min(1 + nbytes // _BYTES_A_STRETCH, _MOST_STRETCHES) if team.size > 1 else 1
    return list(pairwise(steps * k // count for k in range(count + 1)))


def polled(stretches: list[tuple[int, int]], poll: Poll) -> Iterator[tuple[int, int]]:
    for stretch in stretches:
        yield stretch
        if poll is not None:
            poll()


@kernel
def _order(pointers: np.ndarray, columns: np.ndarray, triangular: bool, work: np.ndarray, rows: np.ndarray) -> None:
    lengths, depths, places, sorted_once, counts = work[0], work[1], work[2], work[3], work[4]
    for first in range(0, len(rows), WINDOW):
        size = min(WINDOW, len(rows) - first)
        for k in range(size):
            entry, last, depth = pointers[first + k], pointers[first + k + 1], 0
            lengths[k], places[k] = min(last - entry, WINDOW - 1), k
            while triangular and entry < last:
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
def _copy_rows(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, area: int,
    rows: np.ndarray, new_pointers: np.ndarray, new_columns: np.ndarray, new_values: np.ndarray,
) -> None:  # fmt: skip
    count = 0
    for step in range(len(rows)):
        entry, last = pointers[rows[step]], pointers[np.int64(rows[step]) + 1]
        while entry < last:
            new_columns[np.uint64(count)] = columns[np.uint64(entry)]
            new_values[np.uint64(count * area)] = values[np.uint64(entry * area)]
            for k in range(1, area):
                new_values[np.uint64(count * area + k)] = values[np.uint64(entry * area + k)]
            entry, count = entry + 1, count + 1
        new_pointers[step + 1] = count
