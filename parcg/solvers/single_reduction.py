"""Chronopoulos and Gear's CG (1989): one product and one blocking reduction a step."""

import numpy as np

from parcg.compiled import sweep
from parcg.linalg.arrays import local_dot
from parcg.solvers.method import Method


class SingleReduction(Method):
    name = "single-reduction"
    vectors: tuple[str, ...] = ("x", "r", "u", "w", "p", "s")
    scalars: tuple[str, ...] = ("next_beta", "curvature")
    sum_count = 3
    u: np.ndarray
    w: np.ndarray  # A u
    s: np.ndarray

    def _start(self, residual: np.ndarray, goal: float) -> None:
        self.r[:] = residual
        self.gamma, self.curvature, self.rr = self._advance(0.0, 0.0)
        self.next_beta = 0.0

    def step(self) -> bool:
        gamma = self.gamma
        if not (self.curvature > 0 and gamma > 0):
            return False
        self.alpha, self.beta = gamma / self.curvature, self.next_beta
        self.gamma, delta, self.rr = self._advance(self.alpha, self.beta)
        self.next_beta = self.gamma / gamma
        self.curvature = delta - self.next_beta * self.gamma / self.alpha
        return True

    def refused_direction(self) -> np.ndarray:
        return self.u + self.next_beta * self.p

    def _advance(self, alpha: float, beta: float) -> list[float]:
        """Update the vectors; return γ = r·u, δ = w·u and r·r."""
        divisors, local = self.M.divisors, self.sums.local
        _update(self.x, self.r, self.u, self.w, self.p, self.s, divisors, alpha, beta, local)
        if divisors is None:
            self.M.apply(self.r, self.u)
            local[0] = local_dot(self.r, self.u)
        local[1] = self.A.apply_dot(self.u, self.w)
        return self.sums.total()


@sweep
def _update(
    x: np.ndarray, r: np.ndarray, u: np.ndarray, w: np.ndarray, p: np.ndarray, s: np.ndarray, d: np.ndarray | None,
    alpha: float, beta: float, sums: np.ndarray,
) -> None:  # fmt: skip
    gamma, rr = 0.0, 0.0
    for i in range(len(x)):
        new_p, new_s = u[i] + beta * p[i], w[i] + beta * s[i]
        new_r = r[i] - alpha * new_s
        x[i] += alpha * new_p
        p[i], s[i], r[i] = new_p, new_s, new_r
        rr += new_r * new_r
        if d is not None:
            u[i] = new_r / d[i]
            gamma += new_r * u[i]
    sums[0], sums[2] = gamma, rr
