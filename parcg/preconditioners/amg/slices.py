"""Sparse rows as the cycle reads them: side by side in the SIMD lanes, after Kreutzer and others' SELL-C-σ (2014).

Short rows, taken one at a time, cost more in loop control and mispredicted branches than in arithmetic. So within a
window, which stays in the cache, rows are sorted by length and cut into slices. A row of blocks is a slice by itself.
"""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.preconditioners.amg.block_rows import BlockRows, any_width

WINDOW = 512  # rows
_SLICE = 4  # rows; with more, 512-bit arithmetic would lower some processors' clock
_CYCLE = 8  # colours
_CLASSES = 64  # of row lengths
_PADDING = 16  # `load_tile` reads past the end


class Layout(NamedTuple):
    """Slice s has the rows rows[s] and the slots pointers[s] up to pointers[s + 1]. A slot has an entry of each row.

    Where a row has ended, its entry is a zero in another row's column. A slice that is not full repeats its first row,
    with no entries.
    """

    rows: np.ndarray
    pointers: np.ndarray


class Slices(NamedTuple):
    """Its fields are the first arguments of the kernels."""

    rows: np.ndarray  # flat, as are the columns and the values
    pointers: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    height: tuple  # of a block
    width: tuple
    together: tuple  # the rows in a slice


def lay_out(A: BlockRows, triangular: bool = False) -> Layout:
    """A `triangular` matrix is the lower half of a symmetric one. No two rows of a slice are then coupled, and an
    entry goes to the one of its two rows that comes later.
    """
    count = _SLICE if A.values.shape[1:] == (1, 1) else 1
    if triangular and count == 1:
        return Layout(np.arange(A.size, dtype=np.uint32)[:, None], A.pointers)
    rows, pointers = np.empty((A.size, count), np.uint32), np.empty(A.size + 1, np.int64)
    work = np.zeros((4, WINDOW + 2), np.uint32), np.empty((WINDOW + 2) * _CLASSES, np.uint32)
    slices = _lay_out(A.pointers, A.columns, triangular, *work, rows, pointers)
    return Layout(rows[:slices].copy(), pointers[: slices + 1].copy())


def sliced(A: BlockRows, layout: Layout, dtype: type, factor: float = 1.0, triangular: bool = False) -> Slices:
    """`factor` times A."""
    (_, count), area = layout.rows.shape, A.values.shape[1] * A.values.shape[2]
    columns = np.empty(layout.pointers[-1] * count, np.uint32)
    values: np.ndarray = np.empty(len(columns) * area + _PADDING, dtype)
    values[-_PADDING:] = 0.0
    work = np.empty(A.size, np.uint32), np.empty(A.size, np.int64)
    _fill(*A[:2], A.values.reshape(-1), any_width(area), factor, triangular, *layout, *work, columns, values)
    return Slices(layout.rows.reshape(-1), layout.pointers, columns, values, *A.widths, (0,) * count)


def unsliced(stored: Slices, lengths: np.ndarray) -> BlockRows:
    """The rows again, given their lengths, of a matrix that is not triangular."""
    count, shape = len(stored.together), (len(stored.height), len(stored.width))
    starts, pointers = np.zeros(len(lengths), np.int64), np.append(0, np.cumsum(lengths, dtype=np.int64))
    starts[stored.rows[::-1]] = (count * stored.pointers[:-1, None] + np.arange(count)).ravel()[::-1]
    places = np.repeat(starts - count * pointers[:-1], lengths) + np.arange(0, count * pointers[-1], count)
    values = stored.values[:-_PADDING].reshape(-1, *shape).take(places, axis=0)
    return BlockRows(pointers, stored.columns[places], values.astype(np.float64))


@kernel
def _lay_out(
    pointers: np.ndarray, columns: np.ndarray, triangular: bool, work: np.ndarray, counts: np.ndarray,
    rows: np.ndarray, slots: np.ndarray,
) -> int:  # fmt: skip
    """Returns the number of slices. In `work`, row k of a window is item k + 1, and item 0 stands for earlier rows."""
    lengths, colours, keys, items = work[0], work[1], work[2], work[3]
    slices, count, slots[0] = 0, rows.shape[1], 0
    for first in range(0, len(pointers) - 1, WINDOW):
        size = min(WINDOW, len(pointers) - 1 - first)
        for k in range(size):
            lengths[k + 1] = pointers[first + k + 1] - pointers[first + k]
        most = _colour(pointers, columns, first, size, keys, items, colours, lengths) if triangular else 0
        for key in range((most + 1) * _CLASSES + 1):
            counts[key] = 0
        for item in range(np.uint64(1), np.uint64(size + 1)):
            keys[item] = colours[item] * _CLASSES + min(lengths[item], 28 + (lengths[item] >> 3), _CLASSES - 1)
            counts[keys[item] + np.uint32(1)] += 1
        for key in range((most + 1) * _CLASSES):
            counts[key + 1] += counts[key]
        start = np.int64(0)
        for item in range(np.uint64(1), np.uint64(size + 1)):
            items[counts[keys[item]]] = item
            counts[keys[item]] += 1
        for colour in range(most + 1):
            stop = np.int64(counts[colour * _CLASSES + _CLASSES - 1])
            for k in range(start, stop, count):
                longest = np.uint32(0)
                for lane in range(count):
                    member = items[np.uint64(k + lane if k + lane < stop else k)]
                    rows[np.uint64(slices), lane], longest = first + member - 1, max(longest, lengths[member])
                slots[slices + 1], slices = slots[slices] + longest, slices + 1
            start = stop
    return slices


@kernel
def _colour(
    pointers: np.ndarray, columns: np.ndarray, first: int, size: int, depths: np.ndarray, taken_by: np.ndarray,
    colours: np.ndarray, lengths: np.ndarray,
) -> int:  # fmt: skip
    """A row takes the next free colour after those that it depends on, in a cycle. So most rows still follow their
    earlier neighbours, and Gauss-Seidel smooths about as well as in the given order. Returns the highest colour.
    """
    for colour in range(len(taken_by)):
        taken_by[colour] = 0
    depths[0] = most = 0
    for item in range(1, size + 1):
        entry, last, depth = pointers[first + item - 1], pointers[first + item], 0
        while entry < last:
            other = np.uint64(max(int(columns[np.uint64(entry)]) - first + 1, 0))
            taken_by[colours[other]], depth, entry = item, max(depth, depths[other]), entry + 1
        colour, tried = 1 + (depth & _CYCLE - 1), 1
        while taken_by[np.uint64(colour)] == item:
            colour, tried = 1 + (depth + tried & _CYCLE - 1 if tried < _CYCLE else tried), tried + 1
        colours[item], depths[item], most = colour, depth + tried, max(most, colour)
        entry, given = pointers[first + item - 1], 0
        while entry < last:
            other = np.uint64(max(int(columns[np.uint64(entry)]) - first + 1, 0))
            is_later = colours[other] > colour
            lengths[other] += is_later
            given, entry = given + is_later, entry + 1
        lengths[item] -= given
    return most


@kernel
def _fill(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, block: Sized, factor: float, triangular: bool,
    rows: np.ndarray, slots: np.ndarray, homes: np.ndarray, cursors: np.ndarray, new_columns: np.ndarray,
    new_values: np.ndarray,
) -> None:  # fmt: skip
    area, count = len(block), rows.shape[1]
    for number in range(len(rows)):
        for lane in range(count - 1, -1, -1):
            homes[rows[number, lane]], cursors[rows[number, lane]] = number, slots[number] * count + lane
    for row in range(len(pointers) - 1):
        entry, last = pointers[row], pointers[row + 1]
        while entry < last:
            column = np.int64(columns[np.uint64(entry)])
            is_given = triangular and homes[np.uint64(column)] > homes[row]
            owner = np.uint64(column if is_given else row)
            place = cursors[owner]
            new_columns[np.uint64(place)], cursors[owner] = row if is_given else column, place + count
            for k in range(area):
                new_values[np.uint64(place * area + k)] = factor * values[np.uint64(entry * area + k)]
            entry += 1
    for number in range(len(rows) if count > 1 else 0):
        begin, end, longest = slots[number] * count, slots[number + 1] * count, 0
        for lane in range(count):
            longest = lane if cursors[rows[number, lane]] == end + lane else longest
        for lane in range(count):
            is_repeat = lane > 0 and rows[number, lane] == rows[number, 0]
            place = begin + lane if is_repeat else cursors[rows[number, lane]]
            while place < end:
                new_columns[place], new_values[place] = new_columns[place - lane + longest], 0.0
                place += count
