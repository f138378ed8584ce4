"""Jacobi, and no preconditioner at all."""

import math

import numpy as np

from parcg.linalg.linear_map import LinearMap, Poll
from parcg.preconditioners.base import Preconditioner


class _Pointwise(Preconditioner):
    depends_on_partition = False
    divisors: np.ndarray

    def _apply(self, x: np.ndarray, out: np.ndarray, poll: Poll) -> None:
        np.divide(x, self.divisors, out=out)


class Jacobi(_Pointwise):
    name = "jacobi"

    def __init__(self, A: LinearMap, diagonal: np.ndarray) -> None:
        self.ownership, self.divisors = A.ownership, diagonal


class Identity(_Pointwise):
    """Divides by a power of two near the size of A. That changes no iterate, and keeps the sums from overflowing."""

    name = "none"

    def __init__(self, A: LinearMap) -> None:
        self.ownership = A.ownership
        if A.diagonal is not None:
            largest = A.ownership.team.max(float(A.diagonal.max(initial=0.0)))
            self.eigenvalue_scale = math.ldexp(0.5, math.frexp(largest)[1])
        self.divisors = np.full(A.ownership.local_size, self.eigenvalue_scale)
