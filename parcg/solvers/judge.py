"""Measures a candidate solution against the user's own A and b. Nothing else may declare convergence."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from parcg.linalg.arrays import norm
from parcg.linalg.linear_map import LinearMap
from parcg.solvers.options import Stopping

_EPSILON = sys.float_info.epsilon
# Rows with a huge diagonal can satisfy the plain test by themselves. Where the residual scaled by the diagonal is
# this many times over the tolerance, it has to meet the tolerance too.
_PENALTY_SUSPICION = 1e4
_CLOSE_TO_ROUNDING = 64  # times the residual's own rounding error


@dataclass
class Measurement:
    x: np.ndarray
    residual: np.ndarray
    norm: float
    scaled: float  # ‖D⁻¹r‖ / ‖D⁻¹b‖ for the diagonal D, or 0 where that is unknown


class Judge:
    """Every method is collective."""

    def __init__(self, A: LinearMap, b: np.ndarray, stopping: Stopping) -> None:
        self._A, self._b, self._team = A, b, A.ownership.team
        self.b_norm = norm(self._team, b)
        self.target = max(stopping.rtol * self.b_norm, stopping.atol)
        self.goal = self.target / self.b_norm if self.b_norm else 0.0
        self._scaled_b_norm = 0.0 if A.diagonal is None else norm(self._team, b / A.diagonal)

    def measure(self, x: np.ndarray | None) -> Measurement:
        """None stands for zeros."""
        if x is None:
            return Measurement(np.zeros_like(self._b), self._b.copy(), self.b_norm, float(self._scaled_b_norm > 0))
        residual, diagonal = np.empty_like(x), self._A.diagonal
        self._A.residual(self._b, x, residual)
        size = norm(self._team, residual)
        if diagonal is None or not math.isfinite(size):
            return Measurement(x, residual, size, 0.0)
        rounding = _EPSILON * norm(self._team, diagonal * x)
        # Too close to call, or so small that a restart would chase noise.
        if min(size, abs(size - self.target)) < _CLOSE_TO_ROUNDING * rounding:
            self._A.residual(self._b, x, residual, exact=True)
            size = norm(self._team, residual)
        known = 0 < self._scaled_b_norm < math.inf
        return Measurement(
            x, residual, size, norm(self._team, residual / diagonal) / self._scaled_b_norm if known else 0.0
        )

    def suspects_penalty_rows(self, measured: Measurement) -> bool:
        return measured.norm <= self.target and measured.scaled > min(
            _PENALTY_SUSPICION * self.goal, max(0.3, 3 * self.goal)
        )

    def drop_unimprovable_rows(self, measured: Measurement) -> None:
        """Zero the residual where it is below what the last bit of x changes, so that such rows hide no others."""
        measured.residual[np.abs(measured.residual) <= _EPSILON * np.abs(measured.x * self._A.diagonal)] = 0.0
