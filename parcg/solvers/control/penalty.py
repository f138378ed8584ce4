"""Penalties: huge stiffnesses that fix an unknown, or tie several together, and put huge numbers into b.

Those numbers make up nearly all of ‖b‖, so the relative residual says nothing of the other rows. What tells them from
the loads on a stiff material is that some steps of CG with Jacobi remove them.
"""

import math
import sys

import numpy as np

from parcg.linalg.arrays import dot, norm
from parcg.linalg.linear_map import LinearMap
from parcg.solvers.probes import product

_STRONG, _MILD = 1e4, 10.0  # the factors by which penalties hide the other rows
_FEW_STEPS, _MOST_STEPS = 4, 50  # constraints that overlap, or form chains, take more than a few
_GAIN, _WHOLE_GAIN = 8.0, 1e3  # of a step on average, or of all. On other systems the first steps gain 2 or 3 each.
_ORDERS, _LOWEST_ORDER = 2100, 1074  # the binary exponents of floats
_MARGIN = 8  # a row's diagonal exceeds its couplings by about this, and these make the b of the eliminated system
_LAST_BITS = 16 * sys.float_info.epsilon


class Penalties:
    """Of a matrix with a diagonal that is far from constant. Collective."""

    def __init__(self, A: LinearMap, diagonal: np.ndarray, ordinary: float) -> None:
        self._A, self._team, self._diagonal, self._ordinary = A, A.ownership.team, diagonal, ordinary

    @classmethod
    def possible_in(cls, A: LinearMap) -> "Penalties | None":
        """The ordinary diagonal entry is the lowest decile of those that are well below the largest."""
        team, d, (least, largest) = A.ownership.team, A.diagonal, A.diagonal_range()
        if d is None or not least < largest / _MILD:
            return None
        lesser = d[d < largest / _MILD]
        counts = team.sum(np.bincount(np.frexp(lesser)[1] + _LOWEST_ORDER, minlength=_ORDERS)).cumsum()
        return cls(A, d, math.ldexp(1.0, int(np.searchsorted(counts, 0.1 * counts[-1])) - _LOWEST_ORDER))

    def hidden_rows(self, b: np.ndarray, b_norm: float, rtol: float) -> tuple[float, float] | None:
        """What ‖b‖ would be without the penalties, and the tolerance for it; None unless they matter."""
        without = norm(self._team, b * np.minimum(self._ordinary / self._diagonal, 1.0))
        # What may be a stiff spring like any other need only leave the other rows some digits.
        rules = (
            (_STRONG, _FEW_STEPS, rtol),
            (max(_STRONG, 1e-4 / rtol), _MOST_STEPS, max(rtol, 1e-4)),
            (max(_MILD, 1e-3 / rtol), _FEW_STEPS, max(rtol, 1e-3)),
        )
        for hiding, steps, tolerance in rules:
            if hiding * without < b_norm and self.settle(b, b_norm / hiding, steps) is not None:
                return without / _MARGIN, tolerance
        return None

    def settle(self, residual: np.ndarray, enough: float, steps: int = _FEW_STEPS) -> np.ndarray | None:
        """The change of x with which at most so many steps bring the residual down to `enough`, if they do."""
        team, first = self._team, norm(self._team, residual)
        unit = math.ldexp(0.5, math.frexp(first)[1])
        x, p, r, gamma = np.zeros(len(residual)), np.zeros(len(residual)), residual / unit, math.inf
        for step in range(1, steps + 1):
            gamma, before = dot(team, r, u := r / self._diagonal), gamma
            p = u + gamma / before * p
            if not (gamma > 0 and (curvature := dot(team, p, s := product(self._A, p))) > 0):
                break
            x, r = x + gamma / curvature * p, r - gamma / curvature * s
            if (left := unit * norm(team, r)) < min(enough, first / min(_GAIN**step, _WHOLE_GAIN)):
                return unit * x
            if left > first / math.sqrt(step / 2):  # as for a load, which the steps must first spread
                break
        return None

    def beyond_rounding(self, residual: np.ndarray, x: np.ndarray, loads: float) -> np.ndarray:
        """A copy without what the last bits of x explain. Where those would drown the `loads`, it goes from `residual`
        too. Elsewhere a restart needs it, because the roundings of tied rows cancel.
        """
        rounding = _LAST_BITS * np.abs(x * self._diagonal)
        is_rounding = np.abs(residual) <= rounding
        residual[is_rounding & (rounding > loads)] = 0.0
        return np.where(is_rounding, 0.0, residual)
