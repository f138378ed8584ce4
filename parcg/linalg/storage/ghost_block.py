"""The entries of a rank's rows that lie in other ranks' columns."""

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound_range
from parcg.compiled.simd import lane_sum, load, spread, store, zeros
from parcg.linalg.storage.triangle import WINDOW, LocalRows, columns_of, flat, window_count


class GhostBlock:
    """Compressed rows, listing only the rows that have such entries. Columns count the ghosts."""

    def __init__(self, entries: LocalRows) -> None:
        pointers, self._columns, self.values = entries
        self._size, self._rows = len(pointers) - 1, (pointers[1:] > pointers[:-1]).nonzero()[0].astype(np.uint32)
        self._pointers = np.concatenate([pointers[self._rows], pointers[-1:]]).astype(np.uint64)
        self.nbytes = sum(array.nbytes for array in (self._rows, self._pointers, self._columns, self.values))

    def bind(self, ghosts: np.ndarray, x: np.ndarray, y: np.ndarray) -> Call:
        """Over all the listed rows: it adds the block times `ghosts` to y, and returns x·(that)."""
        stored = self._rows, self._pointers, self._columns, self.values
        call = bound_range(_add_product, *stored, columns_of(x), flat(ghosts), flat(x), flat(y))
        return call.over(0, len(self._rows))

    def window_edges(self) -> list[int]:
        """Where each window's rows begin among the listed ones."""
        return self._rows.searchsorted(np.arange(window_count(self._size) + 1) * WINDOW).tolist()

    def rows(self) -> LocalRows:
        pointers = np.zeros(self._size + 1, np.int64)
        pointers[1:][self._rows] = np.diff(self._pointers)
        return LocalRows(np.cumsum(pointers, out=pointers), self._columns, self.values.astype(np.float64))


@kernel
def _add_product(
    rows: np.ndarray, pointers: np.ndarray, ghost_columns: np.ndarray, values: np.ndarray, columns: tuple,
    ghosts: np.ndarray, x: np.ndarray, y: np.ndarray, first: int, last: int,
) -> float:  # fmt: skip
    k, energies = len(columns), zeros(columns)
    for listed in range(np.uint64(first), np.uint64(last)):
        total, at = zeros(columns), np.int64(rows[listed]) * k
        entry, stop = pointers[listed], pointers[listed + np.uint64(1)]
        while entry < stop:
            total += spread(values[entry], columns) * load(ghosts, np.int64(ghost_columns[entry]) * k, columns)
            entry += np.uint64(1)
        store(y, at, load(y, at, columns) + total)
        energies += load(x, at, columns) * total
    return lane_sum(energies)
