"""The entries of a rank's rows that lie in other ranks' columns."""

from functools import partial

import numpy as np
from scipy import sparse

from parcg.compiled import kernel


class GhostBlock:
    """Compressed rows, listing only the rows that have such entries. Columns count the ghosts."""

    def __init__(self, entries: sparse.csr_array, dtype: type) -> None:
        self._shape = entries.shape
        self._rows = np.flatnonzero(np.diff(entries.indptr)).astype(np.uint32)
        self._pointers = np.append(entries.indptr[self._rows], entries.nnz).astype(np.uint64)
        self._columns, self._values = entries.indices.astype(np.uint32), entries.data.astype(dtype)
        self.nbytes = sum(array.nbytes for array in (self._rows, self._pointers, self._columns, self._values))

    def product_call(self, ghosts: np.ndarray, x: np.ndarray, y: np.ndarray, y2: np.ndarray | None) -> partial:
        """It adds the block times `ghosts` to y and returns x·(that). With y2, `ghosts` interleaves two vectors."""
        return partial(_add_product, self._rows, self._pointers, self._columns, self._values, ghosts, x, y, y2)

    def to_csr(self) -> sparse.csr_array:
        pointers = np.zeros(self._shape[0] + 1, np.int32 if len(self._values) < 2**31 else np.int64)
        pointers[self._rows + 1] = np.diff(self._pointers)
        np.cumsum(pointers, out=pointers)
        values = self._values.astype(np.float64)
        return sparse.csr_array((values, self._columns.astype(pointers.dtype), pointers), shape=self._shape)


@kernel
def pack(shared: np.ndarray, x: np.ndarray, x2: np.ndarray | None, outgoing: np.ndarray) -> None:
    """Copy the values that other ranks need into a send buffer, two vectors interleaved if x2 is given."""
    for k in range(len(shared)):
        if x2 is None:
            outgoing[k] = x[shared[k]]
        else:
            outgoing[2 * k], outgoing[2 * k + 1] = x[shared[k]], x2[shared[k]]


@kernel
def _add_product(
    rows: np.ndarray, pointers: np.ndarray, columns: np.ndarray, values: np.ndarray,
    ghosts: np.ndarray, x: np.ndarray, y: np.ndarray, y2: np.ndarray | None,
) -> float:  # fmt: skip
    energy = 0.0
    for k in range(len(rows)):
        total, total2 = 0.0, 0.0
        for entry in range(pointers[k], pointers[k + 1]):
            if y2 is None:
                total += values[entry] * ghosts[columns[entry]]
            else:
                at = np.uint64(2) * columns[entry]
                total += values[entry] * ghosts[at]
                total2 += values[entry] * ghosts[at + np.uint64(1)]
        y[rows[k]] += total
        if y2 is None:
            energy += x[rows[k]] * total
        else:
            y2[rows[k]] += total2
    return energy
