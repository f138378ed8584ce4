"""Hestenes and Stiefel's CG (1952): one product and two blocking reductions a step.

The update of x waits for the next step's pass over p, which saves reading p once.
"""

from functools import partial

import numpy as np

from parcg.compiled import shortcut, sweep
from parcg.linalg.arrays import local_dot
from parcg.solvers.method import Method


class Classic(Method):
    name = "classic"
    vectors: tuple[str, ...] = ("x", "r", "u", "p", "s")
    scalars = ("pending", "next_beta")
    sum_count = 2
    u: np.ndarray
    s: np.ndarray

    def _bind(self) -> None:
        self._multiply = self.A.repeated(self.p, self.s)
        self._advance = shortcut(partial(_advance, self.x, self.p, self.u), 0.0, 0.0)

    def _start(self, residual: np.ndarray, goal: float) -> None:
        self.pending = self.next_beta = 0.0
        self._set_residual(residual)
        self._descend(0.0)
        self.gamma, self.rr = self.sums.total()

    def step(self) -> bool:
        sums, gamma = self.sums, self.gamma
        self._advance(self.pending, self.next_beta)
        self.pending = 0.0
        sums.local[0] = self._multiply()
        curvature = sums.total()[0]
        if not (curvature > 0 and gamma > 0):
            return False
        self.pending = self.alpha = gamma / curvature
        self._descend(self.alpha)
        self.gamma, self.rr = sums.total()
        self.beta, self.next_beta = self.next_beta, self.gamma / gamma
        return True

    def solution(self) -> np.ndarray:
        return self.x + self.pending * self.p

    def _set_residual(self, residual: np.ndarray) -> None:
        self.r[:] = residual

    def _descend(self, alpha: float) -> None:
        """r -= αs and u = M r, leaving the local r·u and r·r in the reduction."""
        self.sums.local[1] = descend(self.r, self.s, alpha)
        self.M.apply(self.r, self.u)
        self.sums.local[0] = local_dot(self.r, self.u)


class PointwiseClassic(Classic):
    """For M = 1/d. Only u is kept, since r = d u."""

    vectors = ("x", "u", "p", "s")

    def _bind(self) -> None:
        super()._bind()
        self._update = shortcut(partial(_descend_pointwise, self.u, self.s, self.M.divisors, self.sums.local), 0.0)

    def residual(self) -> np.ndarray:
        return self.u * self.M.divisors

    def _set_residual(self, residual: np.ndarray) -> None:
        self.M.apply(residual, self.u)

    def _descend(self, alpha: float) -> None:
        self._update(alpha)


@sweep
def _advance(x: np.ndarray, p: np.ndarray, u: np.ndarray, alpha: float, beta: float) -> None:
    for i in range(len(x)):
        direction = p[i]
        x[i] += alpha * direction
        p[i] = u[i] + beta * direction


@sweep
def descend(r: np.ndarray, s: np.ndarray, alpha: float) -> float:
    """r -= αs; returns the local r·r."""
    rr = 0.0
    for i in range(len(r)):
        r[i] -= alpha * s[i]
        rr += r[i] * r[i]
    return rr


@sweep
def _descend_pointwise(u: np.ndarray, s: np.ndarray, d: np.ndarray, sums: np.ndarray, alpha: float) -> None:
    gamma, rr = 0.0, 0.0
    for i in range(len(u)):
        divisor = d[i]
        new_u = u[i] - alpha * s[i] / divisor
        u[i], r = new_u, divisor * new_u
        gamma += r * new_u
        rr += r * r
    sums[0], sums[1] = gamma, rr
