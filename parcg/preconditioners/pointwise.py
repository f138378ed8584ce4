"""Jacobi, and no preconditioner at all."""

import math

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound
from parcg.linalg.arrays import padded
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.storage.triangle import columns_of, flat
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.base import Preconditioner

_PENALTY_RATIO = 1e12  # of a diagonal entry to the smallest


class Pointwise(Preconditioner):
    """M x = x / divisors, which methods fuse into their own passes. By itself, it stands for a user's scaling."""

    name = "custom"
    depends_on_partition = False
    follows_matrix = takes_columns = is_cheap = True

    def __init__(self, ownership: Ownership, padded_divisors: np.ndarray) -> None:
        self.ownership, self.padded_divisors = ownership, padded_divisors
        self.divisors = padded_divisors[: ownership.local_size]

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        np.divide(x, self.divisors if x.ndim == 1 else self.divisors[:, None], out=out)

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        return [bound(_divide, columns_of(x), flat(x), self.divisors, flat(out))]


class Jacobi(Pointwise):
    name = "jacobi"

    def __init__(self, A: LinearMap, diagonal: np.ndarray) -> None:
        super().__init__(A.ownership, A.padded_diagonal())
        self._diagonal = diagonal

    def refresh(self) -> None:
        self.divisors[:] = self._diagonal


class Identity(Pointwise):
    """Divides by a power of two near the size of A. That changes no iterate, and keeps the sums from overflowing.

    Penalty rows alone are divided by their own diagonal: beside them, rounding would drown every other row.
    """

    name = "none"

    def __init__(self, A: LinearMap) -> None:
        super().__init__(A.ownership, padded(np.ones(A.ownership.local_size)))
        self._A = A
        self.refresh()

    def refresh(self) -> None:
        if (diagonal := self._A.diagonal) is None:
            return
        least, largest = self._A.diagonal_range()
        if has_penalties := largest > (limit := _PENALTY_RATIO * least):
            largest = self.ownership.team.max(float(diagonal.max(initial=0.0, where=diagonal <= limit)))
        self.eigenvalue_scale = scale = math.ldexp(0.5, math.frexp(largest)[1])
        self.divisors[:] = np.where(diagonal <= limit, scale, diagonal) if has_penalties else scale


@kernel
def _divide(columns: tuple, x: np.ndarray, divisors: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(divisors)):
        for column in range(len(columns)):
            out[row * len(columns) + column] = x[row * len(columns) + column] / divisors[row]
