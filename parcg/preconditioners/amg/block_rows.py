"""A rank's sparse rows of small dense blocks, and the local algebra that set-up needs.

Kernels take a block's height and width as tuples of that length, so that Numba unrolls the loops over them.
"""

import ctypes
from collections.abc import Sized
from typing import NamedTuple

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
from parcg.compiled.simd import load, spread, store, zeros

Pattern = tuple[np.ndarray, np.ndarray]  # pointers and columns
_WORTH_RELEASING = 2**24  # bytes


class BlockRows(NamedTuple):
    """Row i has the blocks pointers[i] up to pointers[i + 1], in any order."""

    pointers: np.ndarray  # int64
    columns: np.ndarray  # uint32, local
    values: np.ndarray  # float64, of shape (blocks, height, width)

    @property
    def size(self) -> int:
        return len(self.pointers) - 1

    @property
    def widths(self) -> tuple[tuple, tuple]:
        return (0,) * self.values.shape[1], (0,) * self.values.shape[2]

    def of_rows(self, rows: np.ndarray | slice, ends: np.ndarray | None = None) -> "BlockRows":
        lengths = (self.pointers[1:][rows] if ends is None else ends) - self.pointers[rows]
        pointers = np.append(0, np.cumsum(lengths))
        positions = np.repeat(self.pointers[rows] - pointers[:-1], lengths) + np.arange(pointers[-1])
        return BlockRows(pointers, self.columns.take(positions), self.values.take(positions, axis=0))

    def trimmed(self) -> "BlockRows":
        return BlockRows(self.pointers, self.columns[: self.pointers[-1]], self.values[: self.pointers[-1]])

    def to_scipy(self, column_count: int) -> sparse.csr_array | sparse.bsr_array:
        """Shares the values."""
        _, height, width = self.values.shape
        index = np.int32 if max(self.values.size, column_count * width) < 2**31 else np.int64
        pattern, shape = (self.columns.astype(index), self.pointers.astype(index)), (self.size, column_count)
        if height == width == 1:
            return sparse.csr_array((self.values.ravel(), *pattern), shape=shape)
        return sparse.bsr_array((self.values, *pattern), shape=(shape[0] * height, shape[1] * width))


def any_width(size: int) -> Sized:
    """A width for kernels that gain little from unrolling: one version serves all blocks, and another scalars."""
    return (0,) if size == 1 else np.empty(size)


def empty_rows(size: int, capacity: int, height: int, width: int) -> BlockRows:
    """Room for a kernel to fill. Only the pages that it writes take memory, and NumPy asks for large ones."""
    values = np.empty((capacity, height, width))
    return BlockRows(np.zeros(size + 1, np.int64), np.empty(capacity, np.uint32), values)


def release_free_pages(needed: int) -> None:
    """Before a step that needs so many bytes. glibc keeps freed arrays resident, as gaps that the next may not fit."""
    if needed > _WORTH_RELEASING and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def transposed(rows: BlockRows, column_count: int) -> BlockRows:
    count, height, width = rows.values.shape
    result = empty_rows(column_count, count, width, height)
    _transpose(*rows, *rows.widths, *result)
    return result


def distinct(i: np.ndarray, j: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pointers and columns of the pattern that has the places (i, j), and where each of them is in it."""
    pointers, slots = np.zeros(shape[0] + 1, np.int64), np.full(shape[1], -1, np.int64)
    columns, places = np.empty(len(i), np.uint32), np.empty(len(i), np.int64)
    _number(*group(i, shape[0]), j.astype(np.uint32, copy=False), slots, pointers, columns, places)
    return pointers, columns[: pointers[-1]], places


def group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: the positions of key k are order[pointers[k] : pointers[k + 1]]."""
    pointers, order = np.zeros(count + 2, np.int64), np.empty(len(keys), np.int64)
    _group(keys.astype(np.uint32, copy=False), pointers, order)
    return pointers[:-1], order


def product(
    left: BlockRows, ends: np.ndarray, right: BlockRows, column_count: int, expected: int, most: float = np.inf
) -> BlockRows | None:
    """left · right, where row i of `left` stops at the block ends[i]. None if it outgrows `most` blocks.

    The order of its blocks depends on the patterns alone.
    """
    height, width = left.values.shape[1], right.values.shape[2]
    sums, seen_by = np.zeros((column_count, height, width)), np.full(column_count, -1, np.int32)
    result, done = empty_rows(left.size, int(min(expected, most)) + column_count + 1, height, width), 0
    while (
        done := _multiply(*left, ends, *right, left.widths[0], *right.widths, sums, seen_by, *result, done)
    ) < left.size:
        if (filled := result.pointers[done]) > most:
            return None
        larger = empty_rows(0, 2 * len(result.columns), height, width)
        larger.columns[:filled], larger.values[:filled] = result.columns[:filled], result.values[:filled]
        result = larger._replace(pointers=result.pointers)
    return result.trimmed()


def product_again(
    left: BlockRows, ends: np.ndarray, right: BlockRows, column_count: int, pattern: Pattern
) -> BlockRows:
    """The `product` of factors with new values, given the pattern that it had."""
    shape = left.values.shape[1], right.values.shape[2]
    result, sums = BlockRows(*pattern, np.empty((len(pattern[1]), *shape))), np.zeros((column_count, *shape))
    _multiply(*left, ends, *right, left.widths[0], *right.widths, sums, None, *result, 0)
    return result


@kernel
def _group(keys: np.ndarray, pointers: np.ndarray, order: np.ndarray) -> None:
    for key in keys:
        pointers[np.int64(key) + 2] += 1
    for key in range(2, len(pointers)):
        pointers[key] += pointers[key - 1]
    for position in range(len(keys)):
        cursor = np.int64(keys[position]) + 1
        order[pointers[cursor]] = position
        pointers[cursor] += 1


@kernel
def _transpose(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, height: tuple, width: tuple,
    new_pointers: np.ndarray, new_columns: np.ndarray, new_values: np.ndarray,
) -> None:  # fmt: skip
    for column in columns:
        new_pointers[column] += 1
    for column in range(1, len(new_pointers)):
        new_pointers[column] += new_pointers[column - 1]
    for row in range(len(pointers) - 2, -1, -1):
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            new_pointers[columns[entry]] -= 1
            slot = np.uint64(new_pointers[columns[entry]])
            new_columns[slot] = row
            for r in range(len(height)):
                for c in range(len(width)):
                    new_values[slot, c, r] = values[entry, r, c]


@kernel
def _number(
    pointers: np.ndarray, order: np.ndarray, columns: np.ndarray, slots: np.ndarray,
    new_pointers: np.ndarray, new_columns: np.ndarray, places: np.ndarray,
) -> None:  # fmt: skip
    count = 0
    for row in range(len(pointers) - 1):
        for position in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            entry = np.uint64(order[position])
            column = columns[entry]
            if slots[column] < new_pointers[row]:
                new_columns[np.uint64(count)], slots[column], count = column, count, count + 1
            places[entry] = slots[column]
        new_pointers[row + 1] = count


@kernel
def add_blocks(blocks: np.ndarray, places: np.ndarray, flipped: np.ndarray, width: Sized, sums: np.ndarray) -> None:
    """Adds each square block, or its transpose, to sums[place]."""
    for k in range(len(places)):
        for r in range(len(width)):
            for c in range(len(width)):
                sums[np.uint64(places[k]), r, c] += blocks[k, c, r] if flipped[k] else blocks[k, r, c]


@kernel
def _multiply(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, ends: np.ndarray,
    right_pointers: np.ndarray, right_columns: np.ndarray, right_values: np.ndarray,
    height: tuple, depth: tuple, width: tuple, sums: np.ndarray, seen_by: np.ndarray | None,
    new_pointers: np.ndarray, new_columns: np.ndarray, new_values: np.ndarray, start: int,
) -> int:  # fmt: skip
    """Gustavson's product. Returns the first row that might not have fitted.

    Without `seen_by`, the new pattern is given.
    """
    h, d, w = len(height), len(depth), len(width)
    count = new_pointers[start]
    for row in range(start, len(ends)):
        if seen_by is None:
            count = new_pointers[row + 1]
        elif count + len(sums) >= len(new_columns):
            return row
        for entry in range(np.uint64(pointers[row]), np.uint64(ends[row])):
            middle = np.int64(columns[entry])
            other, last = right_pointers[middle], right_pointers[middle + 1]
            while other < last:
                column = right_columns[np.uint64(other)]
                if seen_by is not None and seen_by[column] != row:
                    new_columns[np.uint64(count)], seen_by[column], count = column, row, count + 1
                for r in range(h):
                    at = (np.int64(column) * h + r) * w
                    total = load(sums, at, width)
                    for c in range(d):
                        factor = spread(values[entry, r, c], width)
                        total += factor * load(right_values, (other * d + c) * w, width)
                    store(sums, at, total)
                other += 1
        for slot in range(new_pointers[row], count):
            for r in range(h):
                at = (np.int64(new_columns[np.uint64(slot)]) * h + r) * w
                store(new_values, (slot * h + r) * w, load(sums, at, width))
                store(sums, at, zeros(width))
        new_pointers[row + 1] = count
    return len(ends)
