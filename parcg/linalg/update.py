"""New values for a stored matrix. The pattern is recovered from the storage on the first update, and then kept."""

from typing import Any

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
from parcg.errors import InputError
from parcg.linalg.arrays import all_finite
from parcg.linalg.checks import Origin, require_finite_entries, require_symmetry, symmetric_form
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.numbering import Numbering, Permutation
from parcg.linalg.split import split_rows
from parcg.linalg.storage.triangle import LocalRows
from parcg.linalg.verification import ProductCheck
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership


class Updater:
    """Knows where each of the user's entries goes. Construction and `update` are collective."""

    def __init__(self, stored: DistributedMatrix, numbering: Numbering) -> None:
        self._stored, self._user = stored, numbering.user
        # Splitting and permuting rows whose values count the entries shows where each one ends up.
        counted = stored.rows()
        entries = Ownership.from_local_size(numbering.user.team, counted.nnz)
        counted.data[:] = np.arange(counted.nnz)
        split = split_rows(counted, stored.ownership.owned.start)
        self._pointers, self._ghost_entries = counted.indptr, split.ghost_block.values.astype(np.intp)
        self._split = split._replace(triangle=split.triangle._replace(values=np.zeros(0)))
        counted.data += entries.owned.start
        pattern, self._moves = numbering.restore_matrix(counted, stored.halo), None
        if numbering.reordered:
            given = Ownership.from_local_size(entries.team, pattern.nnz)
            self._moves = Permutation(given, entries, pattern.data.astype(np.int64))
        self._pattern = pattern.indptr, pattern.indices
        self.check = ProductCheck(pattern, numbering)  # for rows that fit

    def fits(self, rows: Any) -> bool:
        """Whether these are CSR rows of float64 with exactly the stored pattern. Not collective."""
        if not (sparse.issparse(rows) and rows.format == "csr" and rows.dtype == np.float64):
            return False
        pointers, columns = self._pattern
        is_same_size = rows.shape == (len(pointers) - 1, self._user.global_size) and len(rows.data) == len(columns)
        return is_same_size and np.array_equal(rows.indptr, pointers) and np.array_equal(rows.indices, columns)

    def conformed(self, rows: sparse.csr_array, origin: Origin) -> np.ndarray:
        """The values of sorted rows on the stored pattern, with zeros for the entries they lack. Not collective."""
        values = np.zeros(len(self._pattern[1]))
        row, column = _conform(LocalRows(rows.indptr, rows.indices, rows.data), LocalRows(*self._pattern, values))
        if row >= 0:
            raise InputError(
                f"The update has a value at {origin.entry(self._user.owned.start + row, column)} ({origin.counting}), "
                "outside the matrix's pattern, so the matrix is unchanged. Build it with a stored zero wherever a "
                "value may appear, or build a new Matrix."
            )
        return values

    def update(self, values: np.ndarray, origin: Origin) -> None:
        """From values on the pattern, in the user's order. Nothing changes before every rank has checked its own."""
        stored, team, split = self._stored, self._user.team, self._split
        working = np.require(values if self._moves is None else self._moves.to_working(values), requirements=["C", "W"])
        working.take(split.triangle.end, out=split.diagonal, mode="clip")
        working.take(self._ghost_entries, out=split.ghost_block.values, mode="clip")
        split = split._replace(triangle=split.triangle._replace(values=working))
        form = symmetric_form(self._pointers, split, stored.halo, origin, is_mirrored=True)
        unseen = (split.diagonal, split.ghost_block.values) if form.conversion is None else (working,)
        if team.any(form.fault is not None or not all(map(all_finite, unseen))):
            self._refuse(values, origin)
        stored.set_values(form)

    def _refuse(self, values: np.ndarray, origin: Origin) -> None:
        """Find the fault again in the user's numbering, for the usual message."""
        user = self._user
        rows = sparse.csr_array((values, *self._pattern[::-1]), shape=(user.local_size, user.global_size))
        require_finite_entries(rows, user, origin)
        split = split_rows(rows, user.owned.start)
        require_symmetry(rows, split, Halo(user, split.ghosts), origin)
        raise AssertionError("the same test passed in another order")


@kernel
def _conform(given: LocalRows, known: LocalRows) -> tuple[int, Any]:
    """Returns the row and column of the first value with no place, or -1."""
    (pointers, columns, values), (known_pointers, known_columns, out) = given, known
    for row in range(len(pointers) - 1):
        place, last = np.uint64(known_pointers[row]), np.uint64(known_pointers[row + 1])
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            while place < last and known_columns[place] < columns[entry]:
                place += np.uint64(1)
            if place < last and known_columns[place] == columns[entry]:
                out[place] = values[entry]
            elif values[entry] != 0:
                return row, np.int64(columns[entry])
    return -1, -1
