"""Storage by diagonals, for stencils on structured grids: no column indices, and a product in whole SIMD strips."""

from functools import partial
from typing import Any

import numpy as np

from parcg.compiled import kernel, setup_kernel
from parcg.compiled.processor import CACHE_BYTES, REGISTER_LANES
from parcg.compiled.simd import lane_sum, load, prefetch, repeat, shifted, spread, store, times, zeros
from parcg.linalg.storage.triangle import WINDOW, LocalRows, Triangle, aligned_zeros, columns_of, flat, narrowed, sample

_STRIP_LANES = 4 * REGISTER_LANES  # x, the sum and the entries then take 12 of AVX2's 16 registers
_PIECE = 32  # rows; a multiple of every strip
_AHEAD = 64
_LEAST_FILL = 0.4  # below this a diagonal's entries cost less as loose ones
_MOST_DIAGONALS = 64


def plan(triangle: Triangle) -> tuple[np.ndarray, float, float]:
    """The distances of the diagonals worth storing, and for an average row the bytes stored and entries left over."""
    rows = sample(triangle.size, 4096)
    distances, counts = np.unique(np.subtract(*triangle.entries_of(rows)), return_counts=True)
    fullest = np.argsort(-counts, kind="stable")[:_MOST_DIAGONALS]
    kept = np.sort(fullest[counts[fullest] >= _LEAST_FILL * len(rows)])
    return distances[kept].astype(np.int64), 8.0 * len(kept), (counts.sum() - counts[kept].sum()) / max(len(rows), 1)


class Diagonals:
    """Entry (i, i - distances[k]) is values[k * stride + i]. Outside the pattern that is 0.0, and a stored zero -0.0.

    Constant coefficients repeat from one piece of rows to the next, gaps at the boundaries included. Then only the
    distinct pieces are kept, and `places` says where each piece's rows stand in `values`.
    """

    def __init__(self, triangle: Triangle, distances: np.ndarray) -> None:
        self._rows, self._distances = triangle.size, distances
        self._values, self._stride = self._room(triangle.size)
        self._places: np.ndarray | None = None

    @property
    def name(self) -> str:
        return f"{'constant ' * (self._places is not None)}diagonals ({2 * len(self._distances) + 1})"

    @property
    def nbytes(self) -> int:
        return self._values.nbytes + (0 if self._places is None else self._places.nbytes)

    def set_values(self, triangle: Triangle) -> np.ndarray:
        """Returns the positions of the entries that lie on no stored diagonal."""
        if self._places is not None or self._values.dtype != np.float64:
            (self._values, self._stride), self._places = self._room(self._rows), None
        return _fill(triangle, self._distances, self._values, self._stride)

    def compact(self) -> None:
        found = _find_repeats(self._values.view(np.uint64), self._stride, self._rows, self._rows // (8 * _PIECE))
        if len(found):
            distinct, numbers = np.unique(found, return_inverse=True)
            table, stride = self._room(len(distinct) * _PIECE)
            rows = (distinct[:, None] + np.arange(_PIECE)).ravel()
            table.reshape(-1, stride)[:, : len(rows)] = self._values.reshape(-1, self._stride)[:, rows]
            self._values, self._stride, self._places = table, stride, (numbers * _PIECE).astype(np.uint32)
        else:
            self._values = narrowed(self._values)

    def product_calls(self, diagonal: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[partial]:
        columns = columns_of(x)
        strip = (0,) * max(_STRIP_LANES >> (len(columns) - 1).bit_length(), 1)
        stored = self._distances, self._values, self._stride, self._places
        return [partial(_multiply, diagonal, *stored, strip, columns, flat(x), flat(y))]

    def lower(self) -> LocalRows:
        lower = LocalRows.empty(self._rows, self._rows * len(self._distances))
        _list_entries(self._distances, self._values, self._stride, self._places, lower)
        return lower.trimmed()

    def _room(self, rows: int) -> tuple[np.ndarray, int]:
        stride = rows + -rows % 512 + 40  # staggered, or all diagonals would compete for the same cache sets
        return aligned_zeros(len(self._distances) * stride), stride


@setup_kernel
def _fill(triangle: Triangle, distances: np.ndarray, values: np.ndarray, stride: int) -> np.ndarray:
    begin, end, columns, entries, first = triangle
    left_out, count = np.empty(len(entries), np.int64), 0  # only the pages that are written take memory
    for row in range(len(begin)):
        k = len(distances) - 1
        for entry in range(np.uint64(begin[row]), np.uint64(end[row])):
            distance, value = row + first - columns[entry], entries[entry]
            while k >= 0 and distances[np.uint64(k)] > distance:
                k -= 1
            if k >= 0 and distances[np.uint64(k)] == distance:
                values[np.uint64(k * stride + row)] = value if value else -0.0
            else:
                left_out[count], count = entry, count + 1
    return left_out[:count]


@setup_kernel
def _find_repeats(bits: np.ndarray, stride: int, rows: int, most: int) -> np.ndarray:
    """For each piece, the first row of the first piece like it; nothing, as soon as too many differ."""
    firsts, distinct = np.empty((rows + _PIECE - 1) // _PIECE, np.int64), 0
    seen = np.full(2 * most + 3, -1, np.int64)  # a hash table, with open addressing
    for piece in range(len(firsts)):
        row, key = piece * _PIECE, np.uint64(0)
        for offset in range(0, len(bits), stride):
            for i in range(_PIECE):
                key = (key ^ key >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15) + bits[np.uint64(offset + row + i)]
        slot = np.int64(key % np.uint64(len(seen)))
        while seen[slot] >= 0:
            differences = np.uint64(0)
            for offset in range(0, len(bits), stride):
                for i in range(_PIECE):
                    differences |= bits[np.uint64(offset + row + i)] ^ bits[np.uint64(offset + seen[slot] + i)]
            if not differences:
                break
            slot = (slot + 1) % len(seen)
        if seen[slot] < 0:
            seen[slot], distinct = row, distinct + 1
            if distinct > min(most, 512 + piece // 2):
                return firsts[:0]
        firsts[piece] = seen[slot]
    return firsts


@setup_kernel
def _list_entries(
    distances: np.ndarray, stored: np.ndarray, stride: int, places: np.ndarray | None, lower: LocalRows
) -> None:
    (pointers, columns, values), count = lower, 0
    for row in range(len(pointers) - 1):
        for k in range(len(distances) - 1, -1, -1):
            value = stored[k * stride + _place(places, row)]
            if value != 0 or np.signbit(value):
                columns[count], values[count] = row - distances[k], value + 0.0
                count += 1
        pointers[row + 1] = count


@kernel
def _place(places: np.ndarray | None, row: int) -> Any:
    if places is None:
        return row
    return np.int64(places[np.uint64(row) // np.uint64(_PIECE)]) + (row & _PIECE - 1)


@kernel
def _multiply(
    diagonal: np.ndarray, distances: np.ndarray, values: np.ndarray, stride: int, places: np.ndarray | None,
    strip: tuple, columns: tuple, x: np.ndarray, y: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    """Each stored entry is read once, and used for its row and, scattered back into y, for its mirror image.

    Adjacent diagonals add up their mirror images in registers: a load that straddles a recent store has to wait long.
    """
    height, k, lanes = len(strip), len(columns), times(strip, columns)
    start, stop = min(start * WINDOW, len(diagonal)), min(stop * WINDOW, len(diagonal))
    tail = stop - (stop - start) % height
    energy, energies, is_large = 0.0, zeros(lanes), 8 * (len(values) + 2 * len(x)) > CACHE_BYTES
    for i in range(start, tail, height):
        if is_large:
            _look_ahead(diagonal, i + _AHEAD, height)
            _look_ahead(x, (i + _AHEAD) * k, height * k), _look_ahead(y, (i + _AHEAD) * k, height * k)
        own = load(x, i * k, lanes)
        store(y, i * k, repeat(load(diagonal, i, strip), columns) * own)
        total, mirrored, at = zeros(lanes), zeros(lanes), _place(places, i) + len(distances) * stride
        for number in range(len(distances) - 1, -1, -1):
            distance, at = distances[np.uint64(number)], at - stride
            j = i - distance
            if j >= 0:
                if is_large and places is None:
                    _look_ahead(values, at + _AHEAD, height)
                entries = repeat(load(values, at, strip), columns)
                total += entries * load(x, j * k, lanes)
                mirrored += entries * own
                if distance - 1 == (distances[np.uint64(number - 1)] if number else 0):
                    first, mirrored = shifted(mirrored, columns)
                    store(y, j * k, load(y, j * k, columns) + first)
                else:
                    store(y, j * k, load(y, j * k, lanes) + mirrored)
                    mirrored = zeros(lanes)
            elif j > -height:  # the diagonal enters the block within this strip
                energy += _add_diagonal(values, at - i, distance, columns, x, y, distance, i + height)
        store(y, i * k, load(y, i * k, lanes) + total + mirrored)
        energies += own * (repeat(load(diagonal, i, strip), columns) * own + total + total)

    if tail < stop:
        for i in range(tail, stop):
            single = load(x, i * k, columns)
            store(y, i * k, spread(diagonal[i], columns) * single)
            energy += lane_sum(single * load(y, i * k, columns))
        at = _place(places, tail) - tail
        for distance in distances:
            energy += _add_diagonal(values, at, distance, columns, x, y, max(tail, distance), stop)
            at += stride
    return energy + lane_sum(energies)


@kernel
def _look_ahead(array: np.ndarray, first: int, count: int) -> None:
    for line in range(0, count, 8):
        prefetch(array, first + line)


@kernel
def _add_diagonal(
    values: np.ndarray, at: int, distance: int, columns: tuple, x: np.ndarray, y: np.ndarray, start: int, stop: int
) -> float:
    energies = zeros(columns)
    while start < stop:  # too short to be worth the vectorising that a `for` would get
        i, j = start * len(columns), (start - distance) * len(columns)
        value = spread(values[np.uint64(at + start)], columns)
        term = value * load(x, j, columns)
        store(y, i, load(y, i, columns) + term)
        store(y, j, load(y, j, columns) + value * load(x, i, columns))
        energies += term * load(x, i, columns)
        start += 1
    return 2 * lane_sum(energies)
