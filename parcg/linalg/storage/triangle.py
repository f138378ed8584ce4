"""What the storage formats are built from, and what they have in common."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import address_of

WINDOW = 1024  # rows; products work through the block a window at a time


class Triangle(NamedTuple):
    """The strict lower triangle of the owned block, as a view into sorted CSR rows with global column numbers.

    Row i has the entries begin[i] up to end[i]; an entry's local column is columns[entry] - first.
    """

    begin: np.ndarray
    end: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    first: int

    @property
    def size(self) -> int:
        return len(self.begin)

    @property
    def entries(self) -> int:
        return int(self.end.sum() - self.begin.sum())

    def entries_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For every entry of the given rows: its row and its local column."""
        which, positions = spans(self.begin[rows], self.end[rows] - self.begin[rows])
        return rows[which], self.columns[positions] - self.first

    def reach(self) -> np.ndarray:
        """For each window, the first column that it or a later window has an entry in."""
        firsts = np.empty(window_count(self.size), np.int64)
        _find_reach(self, firsts)
        return firsts

    def subset(self, positions: np.ndarray) -> "Triangle":
        """A compact copy with only the entries at the given increasing positions."""
        begin, end = np.searchsorted(positions, self.begin), np.searchsorted(positions, self.end)
        return Triangle(begin, end, self.columns[positions], self.values[positions], self.first)


class LocalRows(NamedTuple):
    """Compressed rows: row i has the entries pointers[i] up to pointers[i + 1]."""

    pointers: np.ndarray  # int64, and
    columns: np.ndarray  # uint32 and local, except on their way from or to SciPy
    values: np.ndarray

    @staticmethod
    def empty(size: int, capacity: int) -> "LocalRows":
        """Room for a kernel to fill. Only the pages that it writes take memory."""
        return LocalRows(np.zeros(size + 1, np.int64), np.empty(capacity, np.uint32), np.empty(capacity))

    def trimmed(self) -> "LocalRows":
        return LocalRows(self.pointers, self.columns[: self.pointers[-1]], self.values[: self.pointers[-1]])


class Format(Protocol):
    """The constructor lays out the pattern, and `set_values` fills it. A stored zero stays in the pattern."""

    fills_registers: bool  # whether its product uses the widest SIMD registers, so that passes beside it should too

    @property
    def name(self) -> str: ...

    @property
    def nbytes(self) -> int:
        """Read by one product, besides the diagonal."""

    def set_values(self, triangle: Triangle) -> object:
        """Take the values of a triangle with the pattern that this was made for."""

    def compact(self) -> None:
        """Hold the present values in fewer bytes where that loses nothing, until the next `set_values`."""

    def product_calls(self, diagonal: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[partial]:
        """One or two kernel calls that, given start and stop, do those windows of y = A x and return their x·Ax.

        x and y are one vector or C-ordered columns. Calls and windows must be done in order.
        """

    def lower(self) -> LocalRows:
        """The strict lower triangle held, with sorted columns."""


def sample(size: int, count: int) -> np.ndarray:
    """Distinct rows, spread by the golden ratio, because a stride could match the grid's.

    A sample may choose between layouts or orders that are all right. It never decides what is stored.
    """
    rows = np.arange(min(size, count))
    return rows if size <= count else np.unique((rows * 0.6180339887498949 % 1 * size).astype(np.int64))


def spans(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every position in those stretches of an array: which of them it is in, and the position."""
    which = np.repeat(np.arange(len(starts)), lengths)
    return which, (starts - (np.cumsum(lengths) - lengths))[which] + np.arange(len(which))


def columns_of(vectors: np.ndarray) -> tuple[int, ...]:
    """The number of vectors, as a tuple of that length, which a kernel is compiled for."""
    return (0,) * (vectors.shape[1] if vectors.ndim == 2 else 1)


def flat(vectors: np.ndarray) -> np.ndarray:
    assert vectors.flags.c_contiguous
    return vectors.reshape(-1)


def narrowed(values: np.ndarray) -> np.ndarray:
    """In float32, if that holds every value exactly."""
    with np.errstate(over="ignore"):
        for tried in (values[:: 1 + len(values) // 1000], values):
            if not np.array_equal(tried.astype(np.float32), tried):
                return values
    narrow = aligned_zeros(len(values), np.float32)
    narrow[:] = values
    return narrow


def window_count(size: int) -> int:
    return -(-size // WINDOW)


def aligned_zeros(size: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no SIMD load straddles two."""
    itemsize = np.dtype(dtype).itemsize
    raw: np.ndarray = np.zeros(size + 64 // itemsize, dtype)
    skip = -address_of(raw) % 64 // itemsize
    return raw[skip : skip + size]


@kernel
def _find_reach(triangle: Triangle, firsts: np.ndarray) -> None:
    begin, end, columns, _, first = triangle
    lowest = len(begin)
    for row in range(len(begin) - 1, -1, -1):
        lowest = min(lowest, columns[begin[row]] - first if begin[row] < end[row] else row)
        firsts[row // WINDOW] = lowest
