"""Chen and Carson's pipelined predict-and-recompute CG (2020, arXiv:1905.01549).

Its one reduction is in flight during two products, which share a pass over the matrix, and two preconditioners.
Recomputing what the last step only predicted keeps it about as accurate as classic CG.
"""

import numpy as np

from parcg.compiled import sweep
from parcg.solvers.method import Method


class PipelinedPR(Method):
    name = "pipelined-pr"
    vectors: tuple[str, ...] = ("x", "r", "u", "p", "s", "q", "w", "z", "m", "y")
    scalars = ("mu", "delta", "eta", "next_beta")
    sum_count = 5
    u: np.ndarray
    s: np.ndarray
    q: np.ndarray
    w: np.ndarray  # A u
    z: np.ndarray  # A q
    m: np.ndarray  # M w
    y: np.ndarray  # M z

    def _bind(self) -> None:
        self._multiply = self.A.repeated_pair(self.u, self.w, self.q, self.z, self.sums.poll)

    def _start(self, residual: np.ndarray, goal: float) -> None:
        self.M.apply(residual, self.u)
        self._multiply()
        self._prepare(residual)
        self.mu, self.delta, self.eta, self.gamma, self.rr = self._advance(0.0, 0.0)
        self.next_beta = 0.0

    def step(self) -> bool:
        gamma = self.gamma
        if not (self.mu > 0 and gamma > 0):
            return False
        self.alpha = alpha = gamma / self.mu
        predicted_gamma = gamma - 2 * alpha * self.delta + alpha * alpha * self.eta
        self.beta, self.next_beta = self.next_beta, predicted_gamma / gamma
        self.mu, self.delta, self.eta, self.gamma, self.rr = self._advance(alpha, self.next_beta)
        return True

    def _prepare(self, residual: np.ndarray) -> None:
        self.r[:] = residual
        self.M.apply(self.w, self.m)

    def _advance(self, alpha: float, beta: float) -> list[float]:
        """Update the vectors; return μ = p·s, δ = r·q, η = q·s, γ = r·u and r·r."""
        sums = self.sums
        _update(self.x, self.r, self.u, self.p, self.s, self.q, self.w, self.z, self.m, self.y, alpha, beta, sums.local)
        sums.start()
        self._multiply()
        self.M.apply_pair(self.w, self.m, self.z, self.y, sums.poll)
        return sums.wait()


class PointwisePipelinedPR(PipelinedPR):
    """For M = 1/d. Then r = d u, s = d q, m = w/d and y = z/d need no vectors."""

    vectors = ("x", "u", "p", "q", "w", "z")

    def residual(self) -> np.ndarray:
        return self.u * self.M.divisors

    def _prepare(self, residual: np.ndarray) -> None:
        pass

    def _advance(self, alpha: float, beta: float) -> list[float]:
        sums = self.sums
        _update_pointwise(self.x, self.u, self.p, self.q, self.w, self.z, self.M.divisors, alpha, beta, sums.local)
        sums.start()
        self._multiply()
        return sums.wait()


@sweep
def _update(
    x: np.ndarray, r: np.ndarray, u: np.ndarray, p: np.ndarray, s: np.ndarray, q: np.ndarray, w: np.ndarray,
    z: np.ndarray, m: np.ndarray, y: np.ndarray, alpha: float, beta: float, sums: np.ndarray,
) -> None:  # fmt: skip
    mu, delta, eta, gamma, rr = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(x)):
        new_r, new_u = r[i] - alpha * s[i], u[i] - alpha * q[i]
        new_p = new_u + beta * p[i]
        new_s, new_q = (w[i] - alpha * z[i]) + beta * s[i], (m[i] - alpha * y[i]) + beta * q[i]
        x[i] += alpha * p[i]
        r[i], u[i], p[i], s[i], q[i] = new_r, new_u, new_p, new_s, new_q
        mu += new_p * new_s
        delta += new_r * new_q
        eta += new_q * new_s
        gamma += new_r * new_u
        rr += new_r * new_r
    sums[0], sums[1], sums[2], sums[3], sums[4] = mu, delta, eta, gamma, rr


@sweep
def _update_pointwise(
    x: np.ndarray, u: np.ndarray, p: np.ndarray, q: np.ndarray, w: np.ndarray, z: np.ndarray, d: np.ndarray,
    alpha: float, beta: float, sums: np.ndarray,
) -> None:  # fmt: skip
    mu, delta, eta, gamma, rr = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(x)):
        new_u = u[i] - alpha * q[i]
        new_p, new_q = new_u + beta * p[i], (w[i] - alpha * z[i]) / d[i] + beta * q[i]
        r, s = d[i] * new_u, d[i] * new_q
        x[i] += alpha * p[i]
        u[i], p[i], q[i] = new_u, new_p, new_q
        mu += new_p * s
        delta += r * new_q
        eta += new_q * s
        gamma += r * new_u
        rr += r * r
    sums[0], sums[1], sums[2], sums[3], sums[4] = mu, delta, eta, gamma, rr
