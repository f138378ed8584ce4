"""Storage by diagonals, for stencils on structured grids: no column indices, and a product in whole SIMD strips."""

from functools import partial

import numpy as np
from scipy import sparse

from parcg.compiled import kernel, setup_kernel
from parcg.compiled.simd import lane_sum, load, prefetch, store, zeros
from parcg.linalg.storage.triangle import WINDOW, Triangle, aligned_zeros

_STRIP = 32  # rows at a time
_LANES = (0,) * _STRIP
_AHEAD = 64
_LEAST_FILL = 0.4  # below this a diagonal's entries cost less as loose ones
_MOST_DIAGONALS = 64


def plan(triangle: Triangle) -> tuple[np.ndarray, float, float]:
    """The distances of the diagonals worth storing, and for an average row the bytes stored and entries left over."""
    rows = triangle.sample()
    distances, counts = np.unique(triangle.distances_of(rows), return_counts=True)
    fullest = np.argsort(-counts, kind="stable")[:_MOST_DIAGONALS]
    kept = np.sort(fullest[counts[fullest] >= _LEAST_FILL * len(rows)])
    return distances[kept].astype(np.int64), 8.0 * len(kept), (counts.sum() - counts[kept].sum()) / max(len(rows), 1)


class Diagonals:
    """Entry (i, i - distances[k]) is values[k * stride + i]."""

    def __init__(self, triangle: Triangle, diagonal: np.ndarray, distances: np.ndarray) -> None:
        size = triangle.size
        self._diagonal, self._distances = diagonal, distances
        self._stride = size + -size % 512 + 40  # staggered, or all diagonals would compete for the same cache sets
        self._values = aligned_zeros(len(distances) * self._stride, diagonal.dtype.type)
        self.left_out = np.zeros(len(triangle.values), np.bool_)
        _fill(*triangle, distances, self._values, self._stride, self.left_out)
        self.name = f"diagonals ({2 * len(distances) + 1})"
        self.nbytes = (len(distances) + 1) * diagonal.nbytes

    def product_calls(
        self, x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray | None, start: int, stop: int
    ) -> list[partial]:
        stored = self._diagonal, self._distances, self._values, self._stride
        return [partial(_multiply, *stored, x, y, x2, y2, start * WINDOW, stop * WINDOW)]

    def lower(self) -> sparse.csr_array:
        size, count = len(self._diagonal), len(self._distances)
        index = np.int32 if size * (count + 1) < 2**31 else np.int64
        pointers, columns, values = np.zeros(size + 1, index), np.empty(size * count, index), np.empty(size * count)
        _list_entries(self._distances, self._values, self._stride, pointers, columns, values)
        return sparse.csr_array((values[: pointers[-1]], columns[: pointers[-1]], pointers), shape=(size, size))


@setup_kernel
def _fill(
    begin: np.ndarray, end: np.ndarray, columns: np.ndarray, entries: np.ndarray, first: int,
    distances: np.ndarray, values: np.ndarray, stride: int, left_out: np.ndarray,
) -> None:  # fmt: skip
    for row in range(len(begin)):
        k = len(distances) - 1
        for entry in range(begin[row], end[row]):
            distance = row + first - columns[entry]
            while k >= 0 and distances[k] > distance:
                k -= 1
            if k >= 0 and distances[k] == distance:
                values[k * stride + row] = entries[entry]
            else:
                left_out[entry] = True


@setup_kernel
def _list_entries(
    distances: np.ndarray,
    stored: np.ndarray,
    stride: int,
    pointers: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    count = 0
    for row in range(len(pointers) - 1):
        for k in range(len(distances) - 1, -1, -1):
            if stored[k * stride + row] != 0:
                columns[count], values[count] = row - distances[k], stored[k * stride + row]
                count += 1
        pointers[row + 1] = count


@kernel
def _multiply(
    diagonal: np.ndarray, distances: np.ndarray, values: np.ndarray, stride: int,
    x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    """Each stored entry is read once, and used for its row and, scattered back into y, for its mirror image."""
    start, stop = min(start, len(diagonal)), min(stop, len(diagonal))
    tail = stop - (stop - start) % _STRIP
    energy, energies = 0.0, zeros(_LANES)
    for i in range(start, tail, _STRIP):
        _look_ahead(diagonal, i), _look_ahead(x, i), _look_ahead(y, i)
        centre, own, own2 = load(diagonal, i, _LANES), load(x, i, _LANES), zeros(_LANES)
        store(y, i, centre * own)
        if x2 is not None:
            _look_ahead(x2, i), _look_ahead(y2, i)
            own2 = load(x2, i, _LANES)
            store(y2, i, centre * own2)
        total, total2, at = zeros(_LANES), zeros(_LANES), 0
        for distance in distances:
            j = i - distance
            if j >= 0:
                _look_ahead(values, at + i)
                entries = load(values, at + i, _LANES)
                total += entries * load(x, j, _LANES)
                store(y, j, load(y, j, _LANES) + entries * own)
                if x2 is not None:
                    total2 += entries * load(x2, j, _LANES)
                    store(y2, j, load(y2, j, _LANES) + entries * own2)
            elif j > -_STRIP:  # the diagonal enters the block within this strip
                energy += _add_diagonal(values, at, distance, x, y, x2, y2, distance, i + _STRIP)
            at += stride
        store(y, i, load(y, i, _LANES) + total)
        if x2 is not None:
            store(y2, i, load(y2, i, _LANES) + total2)
        else:
            energies += own * (centre * own + total + total)

    for i in range(tail, stop):
        y[i] = diagonal[i] * x[i]
        energy += x[i] * y[i]
        if x2 is not None:
            y2[i] = diagonal[i] * x2[i]
    for k in range(len(distances)):
        energy += _add_diagonal(values, k * stride, distances[k], x, y, x2, y2, max(tail, distances[k]), stop)
    return energy + lane_sum(energies)


@kernel
def _look_ahead(array: np.ndarray, index: int) -> None:
    for line in range(0, _STRIP, 8):
        prefetch(array, index + line + _AHEAD)


@kernel
def _add_diagonal(
    values: np.ndarray, at: int, distance: int,
    x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    energy = 0.0
    while start < stop:  # too short to be worth the vectorising that a `for` would get
        i, j, value = np.uint64(start), np.uint64(start - distance), values[np.uint64(at + start)]
        y[i] += value * x[j]
        y[j] += value * x[i]
        energy += value * x[i] * x[j]
        if x2 is not None:
            y2[i] += value * x2[j]
            y2[j] += value * x2[i]
        start += 1
    return 2 * energy
