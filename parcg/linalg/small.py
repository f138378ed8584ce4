"""A small matrix of one process, left as it is: packing it would take longer than solving with it."""

from typing import Any

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound
from parcg.linalg.checks import Origin
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.numbering import Numbering
from parcg.linalg.operator import Backend, Operator
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team


def small_operator(rows: sparse.csr_array, team: Team) -> Operator | None:
    """For real, sorted rows and real vectors. None unless they are finite and exactly symmetric, with a positive
    diagonal: anything else is left to a Matrix, which knows what to convert, what to tolerate and what to say.
    """
    arrays, diagonal = (rows.indptr, rows.indices, rows.data), np.zeros(rows.shape[0])
    if not _is_plain(*arrays, rows.indptr.copy(), diagonal):
        return None
    operator, ownership = Operator.__new__(Operator), Ownership.even(team, len(diagonal))
    operator._backend = Backend(_Rows(ownership, arrays, diagonal), Numbering(ownership), Origin())
    return operator


class _Rows(LinearMap):
    def __init__(self, ownership: Ownership, arrays: tuple, diagonal: np.ndarray) -> None:
        self.ownership, self._arrays, self.diagonal = ownership, arrays, diagonal

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        _multiply(*self._arrays, x, out)

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        return [bound(_multiply, *self._arrays, x, out)]


@kernel
def _multiply(pointers: Any, columns: Any, values: Any, x: Any, out: Any) -> None:
    for row in range(len(out)):
        total = 0.0
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            total += values[entry] * x[np.uint64(columns[entry])]
        out[row] = total


@kernel
def _is_plain(pointers: Any, columns: Any, values: Any, cursors: Any, diagonal: Any) -> bool:
    """Fills `diagonal`. Going down the rows meets each column's entries in the order of its own row."""
    for row in range(len(diagonal)):
        for entry in range(pointers[row], pointers[row + 1]):
            column, mirror = columns[entry], cursors[columns[entry]]
            if mirror == pointers[column + 1] or columns[mirror] != row or values[mirror] - values[entry] != 0:
                return False
            cursors[column] += 1
            diagonal[row] += values[entry] if column == row else 0.0
        if not diagonal[row] > 0:
            return False
    return True
