"""Measures a candidate solution against the user's own A and b. Nothing else may declare convergence."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from parcg.compiled import sweep
from parcg.linalg.arrays import norm
from parcg.linalg.linear_map import LinearMap
from parcg.solvers.control.penalty import Penalties
from parcg.solvers.nullspace import Nullspace
from parcg.solvers.options import Stopping

_EPSILON = sys.float_info.epsilon
_CLOSE_TO_ROUNDING = 64  # times the residual's own rounding error


@dataclass(slots=True)
class Measurement:
    x: np.ndarray
    norm: float  # ‖b - A x‖
    residual: np.ndarray  # the part of b - A x that a correction can remove
    removable: float  # its norm, without the rounding in penalties' rows
    length: float = 0.0  # ‖x‖
    scaled: float = 0.0  # ‖D⁻¹r‖ for the diagonal D, or 0 where that is unknown
    rounding: float = 0.0  # ε‖D x‖, likewise


class Judge:
    """The residual must meet `target`. Beside penalties, its removable part should also meet `hidden_target`.

    Every method but `defect` is collective.
    """

    def __init__(
        self, A: LinearMap, b: np.ndarray, stopping: Stopping, nullspace: Nullspace | None, penalties: Penalties | None
    ) -> None:
        self._A, self._team, self._nullspace, self._conversion = A, A.ownership.team, nullspace, A.conversion
        self._b = b = b if A.conversion is None else A.conversion.signs * b
        self.b_norm = norm(self._team, b)
        self.target = self.hidden_target = max(stopping.rtol * self.b_norm, stopping.atol)
        self.tolerance = self.target / self.b_norm if self.b_norm else 0.0
        self.penalties, self.hidden_norm = None, self.b_norm
        if penalties is None or not stopping.atol < self.target < math.inf:
            return
        if hidden := penalties.hidden_rows(b, self.b_norm, stopping.rtol):
            self.penalties, self.hidden_norm = penalties, max(hidden[0], sys.float_info.min)
            self.hidden_target = max(hidden[1] * hidden[0], stopping.atol, sys.float_info.min)

    def measure(self, x: np.ndarray | None) -> Measurement:
        """None stands for zeros. Any other x loses its part in the null space, and takes the fixed rows' values."""
        if x is None:
            measured = Measurement(np.zeros(len(self._b)), self.b_norm, self._b.copy(), self.b_norm)
        else:
            if self._nullspace is not None:
                self._nullspace.remove_from(x)
            if self._conversion is not None:
                self._conversion.satisfy(self._b, x)
            measured = self._measure(x, exact=False)
            # Too close to call, or so small that a restart would chase noise.
            if min(measured.norm, abs(measured.norm - self.target)) < _CLOSE_TO_ROUNDING * measured.rounding:
                measured = self._measure(x, exact=True)
        if (self.penalties or self._nullspace or self._conversion) and math.isfinite(measured.norm):
            left = measured.residual
            if self._conversion is not None:
                left[self._conversion.fixed] = 0.0
            if self.penalties is not None:
                left = self.penalties.beyond_rounding(left, measured.x, self.hidden_norm)
            if self._nullspace is not None:
                self._nullspace.remove_from(measured.residual)
            measured.removable = norm(self._team, left)
        return measured

    def defect(self, measured: Measurement) -> float:
        """The worse of the two tests, as a figure that must meet `tolerance`."""
        hidden = measured.removable / self.hidden_target * self.tolerance if self.penalties else 0.0
        return max(measured.norm / (self.b_norm or 1.0), hidden)

    def is_at_rounding_level(self, measured: Measurement, largest_eigenvalue: float) -> bool:
        """Whether the last bits of x explain the residual. The eigenvalue stands in for an unknown diagonal."""
        rounding = measured.rounding or _EPSILON * largest_eigenvalue * measured.length
        return measured.norm <= _CLOSE_TO_ROUNDING * max(rounding, _EPSILON * self.b_norm)

    def _measure(self, x: np.ndarray, exact: bool) -> Measurement:
        self._A.residual(self._b, x, r := np.empty_like(x), exact)
        if self._A.diagonal is None:
            return Measurement(x, size := norm(self._team, r), r, size, norm(self._team, x))
        size, scaled, length, weighted = self._norms(r, x, self._A.diagonal)
        return Measurement(x, size, r, size, length, scaled, _EPSILON * weighted)

    def _norms(self, r: np.ndarray, x: np.ndarray, d: np.ndarray) -> list[float]:
        """‖r‖, ‖D⁻¹r‖, ‖x‖ and ‖D x‖, in one pass and one message unless their squares leave the range."""
        if not self._team.sum_block:
            squares = self._team.sum(_squares(r, x, d)).tolist()
            if all(1e-280 < square < 1e280 for square in squares):
                return [math.sqrt(square) for square in squares]
        return [norm(self._team, vector) for vector in (r, r / d, x, x * d)]


@sweep
def _squares(r: np.ndarray, x: np.ndarray, d: np.ndarray) -> tuple[float, float, float, float]:
    plain, scaled, length, weighted = 0.0, 0.0, 0.0, 0.0
    for i in range(len(r)):
        plain += r[i] ** 2
        scaled += (r[i] / d[i]) ** 2
        length += x[i] ** 2
        weighted += (x[i] * d[i]) ** 2
    return plain, scaled, length, weighted
