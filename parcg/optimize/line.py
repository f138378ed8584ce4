"""The line x + t d along which a minimiser looks. A look costs one evaluation and one reduction."""

import math
from typing import NamedTuple

import numpy as np

from parcg.compiled import sweep
from parcg.linalg.arrays import work_vectors
from parcg.optimize.objective import Objective
from parcg.parallel.peak_reduction import PeakReduction
from parcg.preconditioners.base import Preconditioner

_OWN_SUMS = 6
_ALL_BUT_THE_SIGN = 2**63 - 1


class Sample(NamedTuple):
    """All that any method needs to know of a point, in case the line search ends there."""

    step: float
    fun: float
    slope: float  # g·d
    gamma: float  # g·Mg
    overlap: float  # g·Mg₀, where g₀ is the gradient at the start of the line
    largest: float  # max |g|
    projections: list[float]  # of g on the rows of `Line.memory`

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.fun) and math.isfinite(self.slope) and math.isfinite(self.gamma)


class Line:
    """`g` and `z` = M g are those of the latest sample; `z0` is z at the start of the line."""

    g: np.ndarray
    z: np.ndarray

    def __init__(self, objective: Objective, M: Preconditioner | None, memory_rows: int) -> None:
        self.objective, self.M = objective, M
        size = objective.ownership.local_size
        self.x, self._trial, self.d, self.z0, *self._own_z = work_vectors(size, 4 + (M is not None))
        self.memory = np.zeros((memory_rows, size))
        self.sums = PeakReduction(objective.ownership.team, _OWN_SUMS + memory_rows)
        self._placed = math.nan  # the step at which the trial point stands

    def update_direction(self, beta: float, step: float, weight: float = 1.0) -> None:
        """Start a new line at x, with d = β d - weight·z. The same pass places the first trial point."""
        if beta == 0:
            self.d.fill(0.0)  # it may hold an overflow
        _update_direction(self.x, self.z, self.z0, self.d, self._trial, beta, weight, step)
        self._placed = step

    def sample(self, step: float) -> Sample:
        """Collective."""
        if step != self._placed:
            move(self.x, self.d, step, self._trial)
            self._placed = step
        return self._measure(self._trial, step)

    def sample_start(self) -> Sample:
        """Collective."""
        return self._measure(self.x, 0.0)

    def advance(self) -> None:
        """Move x to the latest sample."""
        self.x, self._trial, self._placed = self._trial, self.x, math.nan

    def _measure(self, x: np.ndarray, step: float) -> Sample:
        local, objective = self.sums.local, self.objective
        local[1], g = objective.evaluate(x)
        self.g = self.z = g
        if self.M is not None:
            (self.z,) = self._own_z
            self.M.apply(g, self.z)
        _products(g, g.view(np.int64), self.z, self.z0, self.d, local, local.view(np.int64))
        if len(self.memory):
            np.dot(self.memory, g, out=local[_OWN_SUMS:])
        local[5] = objective.fault is not None
        largest, fun, slope, gamma, overlap, faults, *projections = self.sums.total()
        if faults:
            objective.raise_any_fault()
        return Sample(step, fun, slope, gamma, overlap, largest, projections)


@sweep
def _update_direction(
    x: np.ndarray, z: np.ndarray, z0: np.ndarray, d: np.ndarray, trial: np.ndarray, beta: float, weight: float,
    step: float,
) -> None:  # fmt: skip
    for i in range(len(x)):
        kept = z[i]
        direction = beta * d[i] - weight * kept
        z0[i], d[i], trial[i] = kept, direction, x[i] + step * direction


@sweep
def move(x: np.ndarray, d: np.ndarray, step: float, out: np.ndarray) -> None:
    for i in range(len(x)):
        out[i] = x[i] + step * d[i]


@sweep
def _products(
    g: np.ndarray, g_bits: np.ndarray, z: np.ndarray, z0: np.ndarray, d: np.ndarray, sums: np.ndarray,
    sum_bits: np.ndarray,
) -> None:  # fmt: skip
    # Magnitudes are ordered as their bits are. A maximum of integers vectorises, and cannot overlook a NaN.
    slope, gamma, overlap, largest = 0.0, 0.0, 0.0, 0
    for i in range(len(g)):
        slope += g[i] * d[i]
        gamma += g[i] * z[i]
        overlap += g[i] * z0[i]
        largest = max(largest, g_bits[i] & _ALL_BUT_THE_SIGN)
    sum_bits[0] = min(largest, 0x7FF0000000000000)  # NaN becomes infinity
    sums[2], sums[3], sums[4] = slope, gamma, overlap
