"""The null space of a singular system."""

import math
from typing import Any

import numpy as np

from parcg.errors import InputError, choose_name
from parcg.linalg.arrays import dot, mix_bits, norm
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.operator import Backend

# The largest entry of A z, over that for a random z of the same size. A file may give A or z to only three or four
# digits, which shows in all rows alike, whereas a fixed boundary value shows in full in its own row.
_NULL = 3e-3


class Nullspace:
    """An orthonormal basis, in working order. Construction and the methods are collective."""

    def __init__(self, backend: Backend, vectors: Any) -> None:
        self._team = backend.team
        if isinstance(vectors, str):
            vectors = np.ones(backend.ownership.local_size)
        self._given = backend.spanned_by(vectors, "The null space").copy()
        if (k := self._take_basis(backend.map)) is not None:
            raise InputError(
                f"Vector {k >> backend.is_complex} of the null space (counting from 0) is not one: it is zero, "
                "or A does not map it to zero, not even to three digits. Leave `nullspace` out if the matrix is not "
                "singular, for example with fixed boundary values."
            )

    def _take_basis(self, A: LinearMap) -> int | None:
        """Of the given vectors, without A's empty rows, where x is 0 anyway. Returns the first that is not null."""
        self.basis, self.defect = self._given[:, :0], 0.0
        for k, column in enumerate(self._given.T):
            vector = np.ascontiguousarray(column)
            if A.conversion is not None and self._team.any(vector.any()):
                vector = vector * ~A.conversion.is_empty
                if not self._team.any(vector.any()):
                    continue
            self.defect = max(self.defect, defect := null_defect(A, vector))
            if not defect <= _NULL:
                return k
            vector = vector / norm(self._team, vector)
            self.remove_from(vector)
            if (left := norm(self._team, vector)) > 1e-8:  # a repeated vector adds nothing
                self.remove_from(vector)
                self.basis = np.column_stack([self.basis, vector / left])
        return None

    @property
    def floor(self) -> float:
        """By how much a residual can fall before the part that A's products put into the null space takes over."""
        return min(max(1e-13, 100 * self.defect), 0.03)

    @staticmethod
    def is_requested(choice: Any) -> bool:
        """Not collective."""
        if isinstance(choice, str):
            return choose_name("nullspace", choice, ("none", "constant")) == "constant"
        return choice is not None

    def require_still_null(self, A: LinearMap) -> None:
        if self._take_basis(A) is not None:
            raise InputError(
                "The updated matrix does not have the null space that this Solver was given: make a new one."
            )

    def part_of(self, vector: np.ndarray) -> np.ndarray:
        if self._team.sum_block:
            return np.array([dot(self._team, vector, column) for column in self.basis.T])
        return self._team.sum(vector @ self.basis)

    def remove_from(self, vector: np.ndarray) -> None:
        if self._team.sum_block:  # BLAS rounds a row by its place in the array
            for column, size in zip(self.basis.T, self.part_of(vector), strict=True):
                vector -= size * column
        else:
            vector -= self.basis @ self.part_of(vector)


def null_defect(A: LinearMap, vector: np.ndarray) -> float:
    """0 for a null vector, and about 1 for most others. Collective."""
    team, product = A.ownership.team, np.empty_like(vector)
    # Random signs by global row, so that the answer does not depend on the number of ranks.
    rows = np.arange(A.ownership.owned.start, A.ownership.owned.stop)
    A.apply(vector * np.where(mix_bits(rows) & np.uint64(1), 1.0, -0.5), product)
    typical = team.max(float(np.abs(product).max(initial=0.0)))
    A.apply(vector, product)
    if not norm(team, vector) > 0 or not math.isfinite(norm(team, product)):
        return math.inf
    return team.max(float(np.abs(product).max(initial=0.0))) / typical if typical else 0.0
