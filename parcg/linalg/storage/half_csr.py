"""One triangle in compressed rows: the format for unstructured matrices, and for entries that others leave over."""

from functools import partial
from typing import NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.simd import gather, lane_sum, load, prefetch, repeat, scatter_add, spread, store, times, zeros
from parcg.linalg.storage.triangle import WINDOW, LocalRows, Triangle, columns_of, flat, narrowed, window_count

_AHEAD = 256
_LANES = 4
_LONGEST = 64  # entries of a piece
_cursors = partial(np.empty, WINDOW, np.int64)


class _Pieces(NamedTuple):
    windows: np.ndarray  # each one's first piece and first entry
    origins: np.ndarray
    rows: np.ndarray
    lengths: np.ndarray


class HalfCsr:
    """Rows are cut into pieces of bounded length. A window's pieces are sorted by length and stored four side by side,
    as in Kreutzer and others' SELL-C-σ (2014): short rows, taken one at a time, cost more in loop control than in
    arithmetic. A slice's last piece is its longest, and the others are filled up with zeros.

    Rows and columns count from their window's origin, in 16 bits where all fit. With an empty diagonal the product is
    added to y.
    """

    name, fills_registers = "half CSR", False

    def __init__(self, triangle: Triangle) -> None:
        self._size, self._entries = triangle.size, triangle.entries
        ends = np.arange(1, window_count(self._size) + 1) * WINDOW
        origins = np.minimum(triangle.reach(), ends - WINDOW)
        index = np.uint16 if (ends - origins).max(initial=0) <= 1 << 16 else np.uint32
        most = min(self._size, self._entries) + self._entries // _LONGEST + _LANES * len(ends)
        room = _Pieces(np.zeros((len(ends) + 1, 2), np.int64), origins, np.empty(most, index), np.empty(most, np.uint8))
        _lay_out(triangle, np.empty(_LONGEST + 1, np.int64), room)
        pieces, entries = room.windows[-1]
        self._pieces = room._replace(rows=room.rows[:pieces], lengths=room.lengths[:pieces])
        self._columns: np.ndarray = np.empty(entries, index)
        self._values = np.zeros(entries)
        _place(self._pieces, triangle.begin, triangle.columns, triangle.first, _cursors(), self._columns)

    @property
    def nbytes(self) -> int:
        return self._pieces.rows.nbytes + self._pieces.lengths.nbytes + self._columns.nbytes + self._values.nbytes

    def set_values(self, triangle: Triangle) -> None:
        self._values = self._values.astype(np.float64, copy=False)
        _place(self._pieces, triangle.begin, triangle.values, None, _cursors(), self._values)

    def compact(self) -> None:
        self._values = narrowed(self._values)

    def product_calls(self, diagonal: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[partial]:
        columns, stored = columns_of(x), (self._pieces, self._columns, self._values)
        together = (0,) * (_LANES if len(columns) <= 2 else 1)
        return [partial(_multiply, diagonal, *stored, together, columns, flat(x), flat(y))]

    def lower(self) -> LocalRows:
        lower = LocalRows.empty(self._size, self._entries)
        _list_entries(self._pieces, self._columns, self._values, _cursors(), lower)
        return lower


@kernel
def _lay_out(triangle: Triangle, slots: np.ndarray, pieces: _Pieces) -> None:
    """A row's odd piece is its first, so its pieces are met in the order of their columns."""
    begin, end, (windows, origins, rows, lengths) = triangle.begin, triangle.end, pieces
    listed, stored = 0, 0
    for w in range(len(origins)):
        members, count = range(w * WINDOW, min((w + 1) * WINDOW, len(begin))), 0
        for length in range(len(slots)):
            slots[length] = 0
        for row in members:
            entries = np.uint64(end[row] - begin[row])
            slots[entries % np.uint64(_LONGEST)] += 1
            slots[_LONGEST] += entries // np.uint64(_LONGEST)
        for length in range(1, len(slots)):
            count += slots[length]
        for _ in range(-count % _LANES):
            rows[listed], lengths[listed], listed = w * WINDOW - origins[w], 0, listed + 1
        for length in range(1, len(slots)):
            slots[length], listed = listed, listed + slots[length]
        for row in members:
            left = end[row] - begin[row]
            while left:
                length = (left - 1 & _LONGEST - 1) + 1
                rows[slots[length]], lengths[slots[length]] = row - origins[w], length
                slots[length], left = slots[length] + 1, left - length
        for piece in range(windows[w, 0], listed, _LANES):
            stored += _LANES * lengths[piece + _LANES - 1]
        windows[w + 1, 0], windows[w + 1, 1] = listed, stored


@kernel
def _place(
    pieces: _Pieces, begin: np.ndarray, entries: np.ndarray, first: int | None, cursors: np.ndarray, stored: np.ndarray
) -> None:
    """Copies the values, or with `first` the global columns."""
    windows, origins, rows, lengths = pieces
    for w in range(len(origins)):
        for row in range(w * WINDOW, min((w + 1) * WINDOW, len(begin))):
            cursors[np.uint64(row - w * WINDOW)] = begin[np.uint64(row)]
        start, shift = windows[w, 1], origins[w] - w * WINDOW
        for leader in range(windows[w, 0], windows[w + 1, 0], _LANES):
            stop = start + _LANES * lengths[leader + _LANES - 1]
            for lane in range(_LANES):
                row, length = rows[np.uint64(leader + lane)], lengths[np.uint64(leader + lane)]
                place, entry = start + lane, cursors[np.uint64(row + shift)]
                last = cursors[np.uint64(row + shift)] = entry + length
                while entry < last:
                    item = entries[np.uint64(entry)]
                    stored[np.uint64(place)] = item if first is None else item - first - origins[w]
                    place, entry = place + _LANES, entry + 1
                while first is not None and place < stop:
                    stored[np.uint64(place)], place = row, place + _LANES
            start = stop


@kernel
def _list_entries(pieces: _Pieces, offsets: np.ndarray, stored: np.ndarray, cursors: np.ndarray, to: LocalRows) -> None:
    (windows, origins, rows, lengths), (pointers, columns, values) = pieces, to
    for w in range(len(origins)):
        start, origin = windows[w, 1], origins[w]
        for piece in range(windows[w, 0], windows[w + 1, 0]):
            pointers[np.uint64(origin + rows[piece] + 1)] += lengths[piece]
        for row in range(w * WINDOW, min((w + 1) * WINDOW, len(pointers) - 1)):
            cursors[row - w * WINDOW], pointers[row + 1] = pointers[row], pointers[row] + pointers[row + 1]
        for leader in range(windows[w, 0], windows[w + 1, 0], _LANES):
            for lane in range(_LANES):
                own = np.uint64(origin + rows[leader + lane] - w * WINDOW)
                place, entry = start + lane, cursors[own]
                last = cursors[own] = entry + lengths[leader + lane]
                while entry < last:
                    columns[np.uint64(entry)] = origin + offsets[np.uint64(place)]
                    values[np.uint64(entry)], place, entry = stored[np.uint64(place)], place + _LANES, entry + 1
            start += _LANES * lengths[leader + _LANES - 1]


@kernel
def _multiply(
    diagonal: np.ndarray, pieces: _Pieces, offsets: np.ndarray, values: np.ndarray, together: tuple, columns: tuple,
    x: np.ndarray, y: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    """The pieces of a slice go `together`, unless the columns fill the registers by themselves."""
    windows, origins, rows, lengths = pieces
    k, lanes = len(columns), times(together, columns)
    energy, on_diagonal, off_diagonal = 0.0, zeros(lanes), zeros(lanes)
    for w in range(start, stop):
        row, end = w * WINDOW, min((w + 1) * WINDOW, len(diagonal))
        while row + len(together) <= end:
            own = load(x, row * k, lanes)
            centre = repeat(load(diagonal, row, together), columns) * own
            store(y, row * k, centre)
            on_diagonal, row = on_diagonal + own * centre, row + len(together)
        while row < end:
            alone = load(x, row * k, columns)
            image = spread(diagonal[row], columns) * alone
            store(y, row * k, image)
            energy, row = energy + lane_sum(alone * image), row + 1
        first, coming, near_x, near_y = windows[w, 1], (w + 1) * WINDOW, x[origins[w] * k :], y[origins[w] * k :]
        for leader in range(windows[w, 0], windows[w + 1, 0], _LANES):
            last = first + _LANES * lengths[np.uint64(leader + _LANES - 1)]
            prefetch(diagonal, coming)  # the next window's dense part arrives while this one's entries are worked on
            for line in range(0, _LANES * k, 8):
                prefetch(x, coming * k + line), prefetch(y, coming * k + line)
            prefetch(offsets, first + 2 * _AHEAD)
            for lane in range(0, _LANES, len(together)):
                own, total, entry = gather(near_x, rows, leader + lane, together, columns), zeros(lanes), first + lane
                while entry < last:
                    prefetch(values, entry + _AHEAD)
                    value = repeat(load(values, entry, together), columns)
                    total += value * gather(near_x, offsets, entry, together, columns)
                    scatter_add(near_y, offsets, entry, together, value * own)
                    entry += _LANES
                scatter_add(near_y, rows, leader + lane, together, total)
                off_diagonal += own * total
            first, coming = last, coming + _LANES
    return energy + lane_sum(on_diagonal + off_diagonal + off_diagonal)
