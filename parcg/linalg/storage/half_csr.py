"""One triangle in compressed rows: the format for unstructured matrices, and for entries that others leave over."""

from functools import partial

import numpy as np
from scipy import sparse

from parcg.compiled import kernel, setup_kernel
from parcg.compiled.simd import prefetch
from parcg.linalg.storage.triangle import WINDOW, Triangle, window_count

_AHEAD = 256
_LENGTH_CLASSES = 64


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
        self.name = "half CSR"
        self.nbytes = sum(array.nbytes for array in (self._diagonal, self._rows, self._distances, self._values))

    def product_calls(
        self, x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray | None, start: int, stop: int
    ) -> list[partial]:
        stored = self._diagonal, self._windows, self._rows, self._distances, self._values
        return [partial(_multiply, *stored, x, y, x2, y2, start, stop, WINDOW)]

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
            prefetch(values, entry + np.uint64(_AHEAD))
            prefetch(values, entry + np.uint64(_AHEAD + 8))
            prefetch(distances, entry + np.uint64(2 * _AHEAD))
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
