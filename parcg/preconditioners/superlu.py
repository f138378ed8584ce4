"""SciPy's SuperLU as a Cholesky factorisation: a symmetric order and no pivoting. The whole matrix goes to rank 0."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from parcg.compiled import kernel
from parcg.errors import InputError
from parcg.linalg.rows import move_rows
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.costs import superlu_cost

_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}
_MOST_ENTRIES = 2**29  # its counts are 32-bit, and its arrays grow in large steps
_BYTES_AN_ENTRY = 48  # it keeps both triangles, and SciPy copies them to show the pivots


class SuperLU:
    library = "SuperLU"

    def __init__(self, rows: sparse.csr_array, ownership: Ownership) -> None:
        self._ownership, self._root, self._team = ownership, ownership.on_root(), ownership.team
        whole = move_rows(rows, ownership, self._root)
        self.entries, self.flops = self._team.from_root(lambda: self._plan(whole))
        self.nbytes = int(_BYTES_AN_ENTRY * self.entries) * self._team.is_root
        self.cost = superlu_cost(ownership.global_size, self.entries, self.flops)

    def _plan(self, whole: sparse.csr_array) -> tuple[float, float]:
        self._order = _minimum_degree(whole)
        ordered, size = whole[self._order][:, self._order], whole.shape[0]
        counts = np.ones(size)
        if not _count_fill(ordered.indptr, ordered.indices, np.full(size, -1), np.full(size, -1), counts):
            raise InputError(f"cholesky's factor has over {_MOST_ENTRIES:,} entries, too many for SuperLU. Use amg.")
        return float(counts.sum()), float(counts @ counts)

    def factor(self, rows: sparse.csr_array) -> bool:
        whole = move_rows(rows, self._ownership, self._root)
        return self._team.from_root(lambda: self._factor(whole))

    def _factor(self, whole: sparse.csr_array) -> bool:
        self._lu: Any = None
        try:  # supernodes that are padded with zeros can make it ten times slower
            self._lu = splu(whole[self._order][:, self._order].T, "NATURAL", relax=1, **_SYMMETRIC)
            return np.array_equal(self._lu.perm_r, self._lu.perm_c) and bool(self._lu.U.diagonal().min() > 0)
        except RuntimeError:  # a zero pivot
            return False
        except MemoryError:
            raise InputError("Not enough memory for cholesky's factor. Use amg.") from None

    def solve(self, b: np.ndarray, out: np.ndarray) -> None:
        whole = self._ownership.move(b, self._root)
        if self._team.is_root:
            whole[self._order] = self._lu.solve(whole[self._order])
        out[:] = self._root.move(whole, self._ownership)


def _minimum_degree(whole: sparse.csr_array) -> np.ndarray:
    """SciPy gives the order only with a factorisation, so ask for one that keeps nothing."""
    lengths = np.diff(whole.indptr)
    is_long = (lengths > 10 * np.sqrt(len(lengths))) & (lengths > lengths.min())  # these would take quadratic time
    short = np.flatnonzero(~is_long)
    pattern = sparse.csr_array((np.ones(whole.nnz), whole.indices, whole.indptr))[short][:, short]
    pattern.setdiag(2.0 * len(short))
    places = spilu(pattern.T, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC).perm_c
    return np.concatenate([short[np.argsort(places)], np.flatnonzero(is_long)])


@kernel
def _count_fill(
    pointers: np.ndarray, columns: np.ndarray, parents: np.ndarray, marks: np.ndarray, counts: np.ndarray
) -> bool:
    """A row of the factor has the nodes on the paths from its entries up the elimination tree (Liu, 1990)."""
    total = 0
    for row in range(len(counts)):
        for entry in range(pointers[row], pointers[row + 1]):
            node = np.int64(columns[entry])
            while node < row and marks[node] != row:
                marks[node], counts[node], total = row, counts[node] + 1, total + 1
                parents[node] = row if parents[node] < 0 else parents[node]
                node = parents[node]
        if total > _MOST_ENTRIES:
            return False
    return True
