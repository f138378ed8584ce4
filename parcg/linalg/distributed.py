"""A rank's rows of a symmetric matrix, stored for fast products."""

import numpy as np
from scipy import sparse

from parcg.compiled import kernel, setup_kernel
from parcg.compiled.processor import REGISTER_LANES
from parcg.linalg.arrays import padded
from parcg.linalg.checks import Symmetric
from parcg.linalg.compensated import subtract_product
from parcg.linalg.conversion import differences
from parcg.linalg.product import Product
from parcg.linalg.storage.choice import store_triangle
from parcg.linalg.storage.ghost_block import GhostBlock
from parcg.linalg.storage.triangle import LocalRows
from parcg.parallel.halo import Halo


class DistributedMatrix(Product):
    """Of the owned block only the diagonal and the lower triangle are kept. The pattern is fixed.

    `asymmetry` is what the user's upper triangle differs by from the mirrored lower one. Residuals include it.
    """

    def __init__(self, form: Symmetric, halo: Halo) -> None:
        split, self.asymmetry, self.conversion = form[:3]
        self.ownership, self.halo = halo.ownership, halo
        self._padded_diagonal = padded(split.diagonal)
        self.diagonal = self._padded_diagonal[: len(split.diagonal)]
        self.storage, self.outside = store_triangle(split.triangle), GhostBlock(split.ghost_block)
        if self.storage.fills_registers:
            self.lanes = (0,) * REGISTER_LANES
        self.reach = split.triangle.reach()

    def set_values(self, form: Symmetric) -> None:
        """New values on the same pattern."""
        split, self.asymmetry, self.conversion = form[:3]
        self.storage.set_values(split.triangle)
        self.diagonal[:], self.outside.values[:] = split.diagonal, split.ghost_block.values
        self.version += 1

    def padded_diagonal(self) -> np.ndarray:
        """No copy, so that a pass beside the product finds it in the cache."""
        return self._padded_diagonal

    def residual(self, b: np.ndarray, x: np.ndarray, out: np.ndarray, exact: bool = False) -> None:
        if exact:
            subtract_product(b, self.diagonal, self.lower(), x, self.ghost_rows(), self.halo.fetch(x), out)
        else:
            super().residual(b, x, out)
        if self.asymmetry is not None:
            out -= self.asymmetry @ x
        if self.conversion is not None:
            out -= self.conversion.product(x)

    def lower(self) -> LocalRows:
        """The owned block's strict lower triangle, with sorted columns and the stored zeros."""
        return self.storage.lower()

    def ghost_rows(self) -> LocalRows:
        """The entries in other ranks' columns. Column k is the global column halo.ghosts[k]."""
        return self.outside.rows()

    def rows(self, as_given: bool = False) -> sparse.csr_array:
        """This rank's whole rows, sorted, with global columns and the stored zeros: as stored, or as the user's."""
        lower, outside, size, total = self.lower(), self.ghost_rows(), len(self.diagonal), self.ownership.global_size
        count = 2 * len(lower.values) + size + len(outside.values)
        index = np.int32 if max(count, total) < 2**31 else np.int64
        whole = LocalRows(np.zeros(size + 1, index), np.empty(count, index), np.empty(count))
        _mirror(lower, self.diagonal, outside, self.halo.ghosts, first := self.ownership.owned.start, whole)
        if as_given:
            _add_entries(*differences(self.asymmetry, self.conversion, first), whole)
        if as_given and self.conversion is not None:
            whole.values[:] *= np.repeat(self.conversion.signs, np.diff(whole.pointers))
        return sparse.csr_array(whole[::-1], shape=(size, total))


@setup_kernel
def _mirror(
    lower: LocalRows, diagonal: np.ndarray, outside: LocalRows, ghosts: np.ndarray, first: int, whole: LocalRows
) -> None:
    (lower_pointers, lower_columns, lower_values), (ghost_pointers, ghost_columns, ghost_values) = lower, outside
    (pointers, columns, values), cursors = whole, np.zeros(len(diagonal), np.int64)
    for column in lower_columns:
        cursors[column] += 1
    slot = 0
    for row in range(len(diagonal)):
        ghost = ghost_pointers[row]
        while ghost < ghost_pointers[row + 1] and ghosts[ghost_columns[ghost]] < first:
            columns[slot], values[slot] = ghosts[ghost_columns[ghost]], ghost_values[ghost]
            slot, ghost = slot + 1, ghost + 1
        for entry in range(lower_pointers[row], lower_pointers[row + 1]):
            column = lower_columns[entry]
            columns[slot], columns[cursors[column]] = first + column, first + row
            values[slot] = values[cursors[column]] = lower_values[entry]
            slot, cursors[column] = slot + 1, cursors[column] + 1
        columns[slot], values[slot] = first + row, diagonal[row]
        slot, cursors[row] = slot + 1 + cursors[row], slot + 1  # later rows fill the gap
        for entry in range(ghost, ghost_pointers[row + 1]):
            columns[slot], values[slot] = ghosts[ghost_columns[entry]], ghost_values[entry]
            slot += 1
        pointers[row + 1] = slot


@kernel
def _add_entries(i: np.ndarray, j: np.ndarray, terms: np.ndarray, whole: LocalRows) -> None:
    pointers, columns, values = whole
    for term in range(len(terms)):
        low, high = np.int64(pointers[i[term]]), np.int64(pointers[i[term] + 1]) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if columns[middle] < j[term] else (low, middle)
        values[low] += terms[term]
