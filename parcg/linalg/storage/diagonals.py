"""Storage by diagonals, for stencils on structured grids: no column indices, and a product in whole SIMD strips."""

import numpy as np
from scipy import sparse

from parcg.compiled import kernel, setup_kernel
from parcg.compiled.simd import lane_sum, load, prefetch, store, zeros
from parcg.linalg.storage.triangle import WINDOW, Triangle, aligned_zeros

_STRIP = 8
_LANES = (0,) * _STRIP
_AHEAD = 128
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

        # In a ragged strip some diagonal enters or leaves the block.
        self._ragged = np.zeros(size // _STRIP + 1, np.bool_)
        edges = np.concatenate([distances, size - distances, [size]])
        self._ragged[edges[edges % _STRIP != 0] // _STRIP] = True
        self.name = f"diagonals ({2 * len(distances) + 1})"
        self.nbytes = (len(distances) + 1) * diagonal.nbytes

    def multiply(
        self, x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray | None, start: int, stop: int
    ) -> float:
        return _multiply(
            self._diagonal, self._distances, self._values, self._stride, self._ragged, x, y, x2, y2,
            start * WINDOW, stop * WINDOW,
        )  # fmt: skip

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
    diagonal: np.ndarray, distances: np.ndarray, values: np.ndarray, stride: int, ragged: np.ndarray,
    x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    size = len(diagonal)
    energy, energies = 0.0, zeros(_LANES)
    for i in range(start, min(stop, size), _STRIP):
        if ragged[np.uint64(i) // np.uint64(_STRIP)]:
            stop_row = min(i + _STRIP, size)
            energy += _multiply_rows(diagonal, distances, values, stride, x, y, i, stop_row)
            if x2 is not None:
                _multiply_rows(diagonal, distances, values, stride, x2, y2, i, stop_row)
            continue
        centre, own = load(diagonal, i, _LANES), load(x, i, _LANES)
        below, above = centre * own, zeros(_LANES)
        below2, above2 = zeros(_LANES), zeros(_LANES)
        if x2 is not None:
            below2 = centre * load(x2, i, _LANES)
        at = i
        for distance in distances:
            if i >= distance:
                entry = load(values, at, _LANES)
                below += entry * load(x, i - distance, _LANES)
                if x2 is not None:
                    below2 += entry * load(x2, i - distance, _LANES)
            if i + distance < size:
                prefetch(values, at + distance + _AHEAD)
                entry = load(values, at + distance, _LANES)
                above += entry * load(x, i + distance, _LANES)
                if x2 is not None:
                    above2 += entry * load(x2, i + distance, _LANES)
            at += stride
        store(y, i, below + above)
        if x2 is not None:
            store(y2, i, below2 + above2)
        else:
            energies += own * (below + above)
    return energy + lane_sum(energies)


@kernel
def _multiply_rows(
    diagonal: np.ndarray, distances: np.ndarray, values: np.ndarray, stride: int,
    x: np.ndarray, y: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    energy = 0.0
    for i in range(start, stop):
        total, at = np.float64(diagonal[i]) * x[i], i
        for distance in distances:
            if i >= distance:
                total += np.float64(values[np.uint64(at)]) * x[np.uint64(i - distance)]
            if i + distance < len(diagonal):
                total += np.float64(values[np.uint64(at + distance)]) * x[np.uint64(i + distance)]
            at += stride
        y[i] = total
        energy += x[i] * total
    return energy
