"""Measures a candidate solution against the user's own A and b. Nothing else may declare convergence."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from parcg.compiled import sweep
from parcg.linalg.arrays import norm
from parcg.linalg.linear_map import LinearMap
from parcg.solvers.options import Stopping
from parcg.solvers.penalty import PenaltyFinder

_EPSILON = sys.float_info.epsilon
_CLOSE_TO_ROUNDING = 64  # times the residual's own rounding error
_UNSOLVED = 0.1  # if a Jacobi step would change x by this much of itself, a small residual proves nothing


@dataclass(slots=True)
class Measurement:
    x: np.ndarray
    residual: np.ndarray
    norm: float
    rounding: float = 0.0  # ε‖D x‖ for the diagonal D, or 0 where that is unknown
    scaled: float = 0.0  # ‖D⁻¹r‖ / ‖x‖, likewise
    eliminated: float = 0.0  # the relative residual once penalty rows are eliminated, or 0 without any


class Judge:
    """Every method is collective."""

    def __init__(self, A: LinearMap, b: np.ndarray, stopping: Stopping, penalties: PenaltyFinder) -> None:
        self._A, self._b, self._team = A, b, A.ownership.team
        self.b_norm = norm(self._team, b)
        self.target = max(stopping.rtol * self.b_norm, stopping.atol)
        self.tolerance = self.target / self.b_norm if self.b_norm else 0.0
        self.elimination = penalties.eliminate(b, self.b_norm, stopping)
        self.tests_scaled = False  # set for penalties that tie unknowns to each other, which no row shows by itself

    def measure(self, x: np.ndarray | None) -> Measurement:
        """None stands for zeros."""
        if x is None:
            return Measurement(
                np.zeros(len(self._b)), self._b.copy(), self.b_norm, eliminated=float(self.elimination is not None)
            )
        residual, diagonal = np.empty_like(x), self._A.diagonal
        self._A.residual(self._b, x, residual)
        if diagonal is None:
            return Measurement(x, residual, norm(self._team, residual))
        size, scaled, x_norm, weighted = self._norms(residual, x, diagonal)
        # Too close to call, or so small that a restart would chase noise.
        if min(size, abs(size - self.target)) < _CLOSE_TO_ROUNDING * _EPSILON * weighted:
            self._A.residual(self._b, x, residual, exact=True)
            size, scaled, x_norm, weighted = self._norms(residual, x, diagonal)
        measured = Measurement(x, residual, size, _EPSILON * weighted, scaled / x_norm if x_norm else 0.0)
        if self.tests_scaled and x_norm:
            measured.scaled = max(measured.scaled, self._stiff_defect(residual, x, diagonal) / x_norm)
        if self.elimination is not None and math.isfinite(size):
            measured.eliminated = self.elimination.relative_residual(residual, x_norm)
        return measured

    def adds_scaled_test(self, measured: Measurement) -> bool:
        """Whether this measurement is the first to show rows that are left unsolved beside much larger ones."""
        if self.tests_scaled or self.elimination is not None or not measured.norm <= self.target:
            return False
        self.tests_scaled = measured.scaled > max(_UNSOLVED, 10 * self.tolerance)
        return self.tests_scaled

    def hidden_defect(self, measured: Measurement) -> float:
        """The figure of the rows that larger ones hide, which must meet `tolerance` too. Not collective."""
        if self.elimination is not None:
            own = self.elimination.tolerance
            return measured.eliminated * (self.tolerance / own if own else 1.0)
        return measured.scaled if self.tests_scaled else 0.0

    def drop_unimprovable_rows(self, measured: Measurement) -> bool:
        """Where rows hide others, zero the residual that is below what the last bit of x changes, and say True."""
        if self.elimination is None and not self.tests_scaled:
            return False
        measured.residual[np.abs(measured.residual) <= _EPSILON * np.abs(measured.x * self._A.diagonal)] = 0.0
        return True

    def is_at_rounding_level(self, measured: Measurement, largest_eigenvalue: float) -> bool:
        """Whether the last bits of x explain the residual. The eigenvalue stands in for an unknown diagonal."""
        rounding = measured.rounding or _EPSILON * largest_eigenvalue * norm(self._team, measured.x)
        return measured.norm <= _CLOSE_TO_ROUNDING * max(rounding, _EPSILON * self.b_norm)

    def _stiff_defect(self, r: np.ndarray, x: np.ndarray, d: np.ndarray) -> float:
        """Tied unknowns can move together at no cost to their penalty, which D⁻¹r hides. So this divides by the
        diagonal's geometric mean, in whole powers of two. What rounding explains is left out.
        """
        excess = np.maximum(np.abs(r) - _CLOSE_TO_ROUNDING * _EPSILON * np.abs(x * d), 0.0)
        exponent = self._team.sum(int(np.frexp(d)[1].sum(dtype=np.int64))) // self._A.ownership.global_size
        return norm(self._team, excess) / math.ldexp(0.5, exponent)

    def _norms(self, r: np.ndarray, x: np.ndarray, d: np.ndarray) -> list[float]:
        """‖r‖, ‖D⁻¹r‖, ‖x‖ and ‖D x‖, in one pass and one message unless their squares leave the range."""
        if not self._team.sum_block:
            squares = self._team.sum(np.array(_squares(r, x, d))).tolist()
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
