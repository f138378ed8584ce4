"""Picks the format that moves the fewest bytes for this rank's block."""

from functools import partial

import numpy as np
from scipy import sparse

from parcg.linalg.storage import blocks, diagonals
from parcg.linalg.storage.half_csr import HalfCsr
from parcg.linalg.storage.triangle import Format, Triangle

# What an entry in half CSR costs, in the bytes that a regular format streams in the same time.
_LOOSE_ENTRY_COST = 16.0
_LEAST_ENTRIES_FOR_BLOCKS = 3.0  # a row, in one triangle
_LEAST_ROWS_TO_CHOOSE = 64  # a smaller block is not worth compiling another format for


def choose_format(triangle: Triangle, diagonal: np.ndarray) -> Format:
    """The owned block, stored in the dtype of `diagonal`."""
    dtype, best_cost = diagonal.dtype.type, _LOOSE_ENTRY_COST * triangle.entries / max(triangle.size, 1)
    if triangle.size < _LEAST_ROWS_TO_CHOOSE:
        return HalfCsr(triangle, diagonal, dtype)
    entries_a_row = best_cost / _LOOSE_ENTRY_COST

    distances, stored, left_over = diagonals.plan(triangle)
    diagonals_cost = stored + _LOOSE_ENTRY_COST * left_over
    use_diagonals = diagonals_cost < best_cost and left_over < 0.5 * entries_a_row
    if use_diagonals:
        best_cost = diagonals_cost

    if entries_a_row >= _LEAST_ENTRIES_FOR_BLOCKS and best_cost > 9.0 * entries_a_row:
        size, nodes, stored, left_over = blocks.plan(triangle)
        if stored + _LOOSE_ENTRY_COST * left_over < best_cost:
            return _completed(blocks.Blocks(triangle, diagonal, size, nodes), triangle, dtype)
    if use_diagonals:
        return _completed(diagonals.Diagonals(triangle, diagonal, distances), triangle, dtype)
    return HalfCsr(triangle, diagonal, dtype)


def _completed(regular: blocks.Blocks | diagonals.Diagonals, triangle: Triangle, dtype: type) -> Format:
    positions = np.flatnonzero(regular.left_out)
    del regular.left_out
    return _WithLooseEntries(regular, HalfCsr(triangle.subset(positions), None, dtype)) if len(positions) else regular


class _WithLooseEntries:
    """A regular format, and the few entries that do not fit it."""

    def __init__(self, regular: Format, loose: HalfCsr) -> None:
        self._regular, self._loose = regular, loose
        self.name, self.nbytes = regular.name, regular.nbytes + loose.nbytes

    def product_calls(
        self, x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray | None, start: int, stop: int
    ) -> list[partial]:
        return [call for part in (self._regular, self._loose) for call in part.product_calls(x, y, x2, y2, start, stop)]

    def lower(self) -> sparse.csr_array:
        return self._regular.lower() + self._loose.lower()
