"""One triangle in compressed rows: the format for unstructured matrices, and for entries that others leave over."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from parcg.compiled import kernel, setup_kernel
from parcg.compiled.simd import load, prefetch, spread, store, zeros
from parcg.linalg.storage.triangle import WINDOW, Triangle, aligned_zeros, window_count

_AHEAD = 256
_LENGTH_CLASSES = 64
_PAIR = (0, 0)


class HalfCsr:
    """Rows that have entries, with each column given by its distance from the diagonal, in 16 bits where all fit.

    Within a window rows are sorted by length, which makes the end of the inner loop predictable.
    Without a `diagonal` the product is added to y.
    """

    def __init__(self, triangle: Triangle, diagonal: np.ndarray | None, dtype: type) -> None:
        self._size = triangle.size
        self._diagonal = np.zeros(0, dtype) if diagonal is None else diagonal
        filled = np.flatnonzero(triangle.end > triangle.begin)
        farthest = (filled + triangle.first - triangle.columns[triangle.begin[filled]]).max(initial=0)
        self._windows = np.zeros((window_count(self._size) + 1, 2), np.uint64)  # each one's first row and first entry
        self._rows = np.empty((len(filled), 2), np.uint32)  # each one's number and length
        self._distances: np.ndarray = np.empty(triangle.entries, np.uint16 if farthest < 1 << 16 else np.uint32)
        self._values: np.ndarray = np.empty(triangle.entries, dtype)
        _fill(*triangle, WINDOW, self._windows, self._rows, self._distances, self._values)
        # A ring holds every row that a window can reach. It cannot add to y, and far columns would make it too large.
        has_ring = len(self._diagonal) > 0 and self._distances.dtype == np.uint16
        self._ring_rows = 1 << (int(farthest) + WINDOW).bit_length() if has_ring else 0
        self.name = "half CSR"
        self.nbytes = sum(array.nbytes for array in (self._diagonal, self._rows, self._distances, self._values))

    def product_calls(
        self, x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray | None, start: int, stop: int
    ) -> list[partial]:
        stored = self._diagonal, self._windows, self._rows, self._distances, self._values
        if x2 is not None and self._ring_rows:
            return [partial(_multiply_pair, *stored, self._ring, x, y, x2, y2, start, stop, WINDOW)]
        return [partial(_multiply, *stored, x, y, x2, y2, start, stop, WINDOW)]

    @cached_property
    def _ring(self) -> np.ndarray:
        return aligned_zeros(4 * self._ring_rows)

    def lower(self) -> sparse.csr_array:
        rows = np.repeat(self._rows[:, 0].astype(np.int32), self._rows[:, 1])
        columns = (rows - self._distances).astype(np.int32, copy=False)
        return sparse.csr_array((self._values, (rows, columns)), shape=(self._size, self._size), dtype=np.float64)


@setup_kernel
def _fill(
    begin: np.ndarray, end: np.ndarray, columns: np.ndarray, entries: np.ndarray, first: int, window: int,
    windows: np.ndarray, rows: np.ndarray, distances: np.ndarray, values: np.ndarray,
) -> None:  # fmt: skip
    slots = np.empty(_LENGTH_CLASSES + 1, np.int64)
    listed, stored = 0, 0
    for w in range(len(windows) - 1):
        members = range(w * window, min((w + 1) * window, len(begin)))
        for length in range(len(slots)):
            slots[length] = 0
        for row in members:
            slots[min(end[row] - begin[row], _LENGTH_CLASSES)] += 1
        window_start = listed
        for length in range(1, len(slots)):
            slots[length], listed = listed, listed + slots[length]
        for row in members:
            length = min(end[row] - begin[row], _LENGTH_CLASSES)
            if length:
                rows[slots[length], 0], rows[slots[length], 1] = row, end[row] - begin[row]
                slots[length] += 1
        for slot in range(window_start, listed):
            row = rows[slot, 0]
            for entry in range(begin[row], end[row]):
                distances[stored], values[stored] = row + first - columns[entry], entries[entry]
                stored += 1
        windows[w + 1, 0], windows[w + 1, 1] = listed, stored


@kernel
def _multiply(
    diagonal: np.ndarray, windows: np.ndarray, rows: np.ndarray, distances: np.ndarray, values: np.ndarray,
    x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray, start: int, stop: int, window: int,
) -> float:  # fmt: skip
    on_diagonal, off_diagonal = 0.0, 0.0
    for w in range(start, stop):
        for k in range(np.uint64(w * window), np.uint64(min((w + 1) * window, len(diagonal)))):
            y[k] = diagonal[k] * x[k]
            if x2 is not None:
                y2[k] = diagonal[k] * x2[k]
            else:
                on_diagonal += x[k] * y[k]
        entry, coming = windows[w, 1], (w + 1) * window
        for slot in range(windows[w, 0], windows[w + 1, 0]):
            i, row_end = np.uint64(rows[slot, 0]), entry + rows[slot, 1]
            if coming & 7 == 0:  # the next window's dense part arrives while this one's entries are worked on
                prefetch(diagonal, coming), prefetch(x, coming), prefetch(y, coming)
                prefetch(rows, np.uint64(2) * slot + np.uint64(_AHEAD))
                if x2 is not None:
                    prefetch(x2, coming), prefetch(y2, coming)
            coming += 1
            _look_ahead(values, distances, entry)
            own, total, own2, total2 = x[i], 0.0, 0.0, 0.0
            if x2 is not None:
                own2 = x2[i]
            while entry < row_end:
                j, value = i - distances[entry], values[entry]
                total += value * x[j]
                y[j] += value * own
                if x2 is not None:
                    total2 += value * x2[j]
                    y2[j] += value * own2
                entry += np.uint64(1)
            y[i] += total
            if x2 is not None:
                y2[i] += total2
            else:
                off_diagonal += own * total
    return on_diagonal + 2 * off_diagonal


@kernel
def _multiply_pair(
    diagonal: np.ndarray, windows: np.ndarray, rows: np.ndarray, distances: np.ndarray, values: np.ndarray,
    ring: np.ndarray, x: np.ndarray, y: np.ndarray, x2: np.ndarray, y2: np.ndarray, start: int, stop: int, window: int,
) -> float:  # fmt: skip
    """While a row is within reach its x, x2, y and y2 lie side by side in `ring`, so an entry costs one cache line.

    y and y2 are whole only after the last window.
    """
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    size, reach = len(diagonal), np.uint64(len(ring) // 4)
    mask = reach - one
    for w in range(start, stop):
        for k in range(np.uint64(w * window), np.uint64(min((w + 1) * window, size))):
            at = (k & mask) * four
            if k >= reach:
                y[k - reach], y2[k - reach] = ring[at + two], ring[at + three]
            ring[at], ring[at + one] = x[k], x2[k]
            ring[at + two], ring[at + three] = diagonal[k] * x[k], diagonal[k] * x2[k]
        entry, coming = windows[w, 1], np.uint64((w + 1) * window)
        for slot in range(windows[w, 0], windows[w + 1, 0]):
            i, row_end = np.uint64(rows[slot, 0]), entry + rows[slot, 1]
            if coming & np.uint64(7) == 0:
                prefetch(diagonal, coming), prefetch(x, coming), prefetch(x2, coming)
                prefetch(y, coming - reach), prefetch(y2, coming - reach)
                prefetch(rows, two * slot + np.uint64(_AHEAD))
            prefetch(ring, (coming & mask) * four)
            coming += one
            _look_ahead(values, distances, entry)
            at = (i & mask) * four
            own, total = load(ring, at, _PAIR), zeros(_PAIR)
            while entry < row_end:
                other, value = ((i - distances[entry]) & mask) * four, spread(values[entry], _PAIR)
                total += value * load(ring, other, _PAIR)
                store(ring, other + two, load(ring, other + two, _PAIR) + value * own)
                entry += one
            store(ring, at + two, load(ring, at + two, _PAIR) + total)
    if stop * window >= size:
        for k in range(np.uint64(max(size - len(ring) // 4, 0)), np.uint64(size)):
            y[k], y2[k] = ring[(k & mask) * four + two], ring[(k & mask) * four + three]
    return 0.0


@kernel
def _look_ahead(values: np.ndarray, distances: np.ndarray, entry: int) -> None:
    prefetch(values, entry + np.uint64(_AHEAD))
    prefetch(values, entry + np.uint64(_AHEAD + 8))
    prefetch(distances, entry + np.uint64(2 * _AHEAD))
