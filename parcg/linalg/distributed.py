"""A rank's rows of a symmetric matrix, stored for fast products."""

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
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
    """Of the owned block only the diagonal and the lower triangle are kept. The pattern is fixed; `pour` changes the
    values. `asymmetry` is what the user's upper triangle differs by from the mirrored lower one: only rounding, but
    residuals include it.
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

    def pour(self, form: Symmetric) -> None:
        """New values on the same pattern."""
        split, self.asymmetry, self.conversion = form[:3]
        self.storage.pour(split.triangle)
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
        pointers, columns, values = np.zeros(size + 1, index), np.empty(count, index), np.empty(count)
        first, cursors = self.ownership.owned.start, np.zeros(size, np.int64)
        _mirror(*lower, self.diagonal, *outside, self.halo.ghosts, first, cursors, pointers, columns, values)
        if as_given:
            _add_entries(*differences(self.asymmetry, self.conversion, first), pointers, columns, values)
        if as_given and self.conversion is not None:
            values *= np.repeat(self.conversion.signs, np.diff(pointers))
        return sparse.csr_array((values, columns, pointers), shape=(size, total))


@kernel
def _mirror(
    lower_pointers: np.ndarray, lower_columns: np.ndarray, lower_values: np.ndarray, diagonal: np.ndarray,
    ghost_pointers: np.ndarray, ghost_columns: np.ndarray, ghost_values: np.ndarray, ghosts: np.ndarray, first: int,
    cursors: np.ndarray, pointers: np.ndarray, columns: np.ndarray, values: np.ndarray,
) -> None:  # fmt: skip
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
def _add_entries(
    i: np.ndarray, j: np.ndarray, terms: np.ndarray, pointers: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> None:
    for term in range(len(terms)):
        low, high = np.int64(pointers[i[term]]), np.int64(pointers[i[term] + 1]) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if columns[middle] < j[term] else (low, middle)
        values[low] += terms[term]
