"""The direct solve on the last level, which is small and on one rank."""

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound
from parcg.compiled.simd import load, repeat, store, times, zeros
from parcg.compiled.tiles import row_sums
from parcg.preconditioners.amg.node_matrix import NEGLIGIBLE, NodeMatrix

_DECLARED_NULL = 1e-4  # a matrix that was written with few digits is singular only to about this


class DirectSolve:
    """The dense inverse. A direction with no energy gets the inverse diagonal, which keeps it positive definite."""

    def __init__(self, A: NodeMatrix, nullity: int) -> None:
        self._nullity = nullity
        self.read(A)

    def read(self, A: NodeMatrix) -> None:
        scales = 1 / np.sqrt(A.point_diagonal.ravel())
        scaled = A.full.to_scipy(A.size).toarray() * scales * scales[:, None]
        values, vectors = np.linalg.eigh(np.nan_to_num(scaled).clip(-1, 1))  # a definite matrix is not changed
        values[: self._nullity][values[: self._nullity] < _DECLARED_NULL] = 1.0
        terms = np.maximum(A.terms.ravel() * scales**2 @ vectors**2, 1.0)
        values = np.where(values < NEGLIGIBLE * terms, terms, values)
        # As a product of a factor and its transpose, it stays symmetric and definite however it is rounded.
        self._factor = np.ascontiguousarray((vectors / np.sqrt(values)).T * scales)

    def calls(self, k: tuple, b: np.ndarray, x: np.ndarray) -> list[Call]:
        return [bound(_solve, self._factor, (0,) * (8 if len(k) == 1 else 1), k, b, x)]


@kernel
def _solve(factor: np.ndarray, together: tuple, k: tuple, b: np.ndarray, x: np.ndarray) -> None:
    """x = Fᵀ F b, in one pass over the rows of F."""
    size, lanes = len(factor), times(together, k)
    tail = size - size % len(together)
    for i in range(size):
        store(x, i * len(k), zeros(k))
    for row in range(0, size * size, max(size, 1)):
        terms = zeros(lanes)
        for i in range(0, tail, len(together)):
            terms += repeat(load(factor, row + i, together), k) * load(b, i * len(k), lanes)
        weights = row_sums((terms,), k)
        for i in range(tail, size):
            weights += repeat(load(factor, row + i, (0,)), k) * load(b, i * len(k), k)
        for i in range(0, tail, len(together)):
            change = repeat(load(factor, row + i, together), k) * repeat(weights, together)
            store(x, i * len(k), load(x, i * len(k), lanes) + change)
        for i in range(tail, size):
            store(x, i * len(k), load(x, i * len(k), k) + repeat(load(factor, row + i, (0,)), k) * weights)
