"""Picks the format that moves the fewest bytes for this rank's block."""

from functools import partial

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.processor import CACHE_BYTES
from parcg.linalg.storage import blocks, diagonals
from parcg.linalg.storage.half_csr import HalfCsr
from parcg.linalg.storage.triangle import Format, LocalRows, Triangle

# What an entry in half CSR costs, in the bytes that a regular format streams in the same time.
_LOOSE_ENTRY_COST = 16.0
_LEAST_ENTRIES_FOR_BLOCKS = 3.0  # a row, in one triangle
_LEAST_ROWS_TO_CHOOSE = 64  # a smaller block is not worth compiling another format for


def store_triangle(triangle: Triangle) -> Format:
    stored = _choose_format(triangle)
    stored.set_values(triangle)
    if stored.nbytes > CACHE_BYTES:  # what stays in the cache gains nothing for its kernels' compilation
        stored.compact()
    return stored


def _choose_format(triangle: Triangle) -> Format:
    best_cost = _LOOSE_ENTRY_COST * triangle.entries / max(triangle.size, 1)
    if triangle.size < _LEAST_ROWS_TO_CHOOSE:
        return HalfCsr(triangle)
    entries_a_row = best_cost / _LOOSE_ENTRY_COST

    distances, stored, left_over = diagonals.plan(triangle)
    diagonals_cost = stored + _LOOSE_ENTRY_COST * left_over
    use_diagonals = len(distances) > 0 and diagonals_cost < best_cost and left_over < 0.5 * entries_a_row
    if use_diagonals:
        best_cost = diagonals_cost

    if entries_a_row >= _LEAST_ENTRIES_FOR_BLOCKS and best_cost > 9.0 * entries_a_row:
        size, nodes, stored, left_over = blocks.plan(triangle)
        if stored + _LOOSE_ENTRY_COST * left_over < best_cost:
            return _WithLooseEntries(blocks.Blocks(triangle, size, nodes))
    if use_diagonals:
        return _WithLooseEntries(diagonals.Diagonals(triangle, distances))
    return HalfCsr(triangle)


class _WithLooseEntries:
    """A regular format, and the few entries that do not fit it."""

    def __init__(self, regular: blocks.Blocks | diagonals.Diagonals) -> None:
        self._regular, self.fills_registers = regular, isinstance(regular, diagonals.Diagonals)
        self._loose: HalfCsr | None = None

    @property
    def name(self) -> str:
        return self._regular.name

    @property
    def nbytes(self) -> int:
        return self._regular.nbytes + (self._loose.nbytes if self._loose else 0)

    def set_values(self, triangle: Triangle) -> None:
        if len(left_out := self._regular.set_values(triangle)):
            loose = triangle.subset(left_out)
            self._loose = self._loose or HalfCsr(loose)
            self._loose.set_values(loose)

    def compact(self) -> None:
        self._regular.compact()

    def product_calls(self, diagonal: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[partial]:
        calls = self._regular.product_calls(diagonal, x, y)
        return calls + self._loose.product_calls(diagonal[:0], x, y) if self._loose else calls

    def lower(self) -> LocalRows:
        if self._loose is None:
            return self._regular.lower()
        regular, loose = self._regular.lower(), self._loose.lower()
        merged = LocalRows.empty(len(loose.pointers) - 1, len(regular.values) + len(loose.values))
        _merge(regular, loose, merged)
        return merged


@kernel
def _merge(left: LocalRows, right: LocalRows, merged: LocalRows) -> None:
    a = b = 0
    for row in range(1, len(merged.pointers)):
        merged.pointers[row] = left.pointers[row] + right.pointers[row]
        while a + b < merged.pointers[row]:
            if b == right.pointers[row] or (a < left.pointers[row] and left.columns[a] < right.columns[b]):
                merged.columns[a + b], merged.values[a + b] = left.columns[a], left.values[a]
                a += 1
            else:
                merged.columns[a + b], merged.values[a + b] = right.columns[b], right.values[b]
                b += 1
