"""Hestenes and Stiefel's CG (1952): one product and two blocking reductions a step.

With Jacobi a step moves 80 bytes a row beside the matrix: x += αp and p = u + βp run just ahead of the next product,
which finds p in the cache.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from parcg.compiled import kernel, sweep
from parcg.compiled.simd import lane_sum, load, spread, store, zeros
from parcg.linalg.arrays import local_dot
from parcg.linalg.passes import Pass, fetch_ahead, shares_of
from parcg.solvers.methods.base import Method


class Classic(Method):
    name = "classic"
    vectors: tuple[str, ...] = ("x", "r", "u", "p", "s")
    scalars = ("pending", "next_beta")  # the α and β that x and p have yet to take
    sum_count = 2
    u: np.ndarray
    s: np.ndarray
    pending: float
    next_beta: float

    def step(self) -> bool:
        gamma, sums, coefficients = self.gamma, self.sums, self._slots
        coefficients[0], coefficients[1] = self.pending, self.next_beta
        self._energy[self._blocks] = self._turn_and_multiply()  # x += αp, p = u + βp, s = A p
        curvature, self.pending = sums.total()[0], 0.0  # p·s
        if not (curvature > 0 and gamma > 0):
            return False
        coefficients[0] = self.pending = self.alpha = gamma / curvature
        self._descend()  # r -= αs, u = M r
        self.gamma, self.rr = sums.total()  # r·u, r·r
        self.beta, self.next_beta = self.next_beta, self.gamma / gamma
        return True

    def solution(self) -> np.ndarray:
        return self.x + self.pending * self.p

    def _start(self, residual: np.ndarray, goal: float) -> None:
        self._coefficients[0] = self.pending = self.next_beta = 0.0
        self._set_residual(residual)
        self._descend()
        self.gamma, self.rr = self.sums.total()

    def _set_residual(self, residual: np.ndarray) -> None:
        self.r[:] = residual

    def _bind(self) -> None:
        self._coefficients, self._energy = np.zeros(2), shares_of(self.sums, self.A.ownership)[:, 0]
        self._slots: Any = self._coefficients.data  # quicker to write to than the array
        self._blocks = slice(None) if self.A.ownership.team.sum_block else 0
        turn = Pass(_turn, (self.x, self.p, self.u, self._coefficients, self.A.lanes))
        self._turn_and_multiply = self.A.bind(self.p, self.s, energy=True, before=turn)
        self._descend = self._bind_descent()

    def _bind_descent(self) -> Callable[[], object]:
        """It leaves r·u and r·r in the reduction."""
        move = Pass(_descend, (self.r, self.s, self._coefficients), self.sums)
        return self.M.bind(self.r, self.u, before=move, after=Pass(_gamma, (self.r, self.u), self.sums))


class PointwiseClassic(Classic):
    """For M = 1/d. Only u is kept, since r = d u."""

    vectors = ("x", "u", "p", "s")

    def residual(self) -> np.ndarray:
        return self.u * self.M.divisors

    def _set_residual(self, residual: np.ndarray) -> None:
        self.M.apply(residual, self.u)

    def _bind_descent(self) -> Callable[[], object]:
        arguments = self.u, self.s, self.M.divisors, self._coefficients, self.A.lanes
        return Pass(_descend_pointwise, arguments, self.sums).bind(self.A.ownership)


@kernel
def _turn(
    x: np.ndarray, p: np.ndarray, u: np.ndarray, coefficients: np.ndarray, lanes: tuple, start: int, stop: int, _: Any
) -> None:
    alpha, beta = spread(coefficients[0], lanes), spread(coefficients[1], lanes)
    tail = stop - (stop - start) % len(lanes)
    for i in range(start, tail, len(lanes)):
        fetch_ahead(i, 1, x, p, u)
        direction = load(p, i, lanes)
        store(x, i, load(x, i, lanes) + alpha * direction)
        store(p, i, load(u, i, lanes) + beta * direction)
    for i in range(tail, stop):
        x[i], p[i] = x[i] + coefficients[0] * p[i], u[i] + coefficients[1] * p[i]


@sweep
def descend(r: np.ndarray, s: np.ndarray, alpha: float) -> float:
    """r -= αs; returns the local r·r."""
    rr = 0.0
    for i in range(len(r)):
        r[i] -= alpha * s[i]
        rr += r[i] * r[i]
    return rr


@kernel
def _descend(r: np.ndarray, s: np.ndarray, coefficients: np.ndarray, start: int, stop: int, sums: np.ndarray) -> None:
    sums[1] = descend(r[start:stop], s[start:stop], coefficients[0])


@kernel
def _gamma(r: np.ndarray, u: np.ndarray, start: int, stop: int, sums: np.ndarray) -> None:
    sums[0] = local_dot(r[start:stop], u[start:stop])


@kernel
def _descend_pointwise(
    u: np.ndarray, s: np.ndarray, d: np.ndarray, coefficients: np.ndarray, lanes: tuple,
    start: int, stop: int, sums: np.ndarray,
) -> None:  # fmt: skip
    alpha, gamma, rr = spread(coefficients[0], lanes), zeros(lanes), zeros(lanes)
    tail = stop - (stop - start) % len(lanes)
    for i in range(start, tail, len(lanes)):
        fetch_ahead(i, 1, u, s, d)
        divisor = load(d, i, lanes)
        new_u = load(u, i, lanes) - alpha * load(s, i, lanes) / divisor
        store(u, i, new_u)
        gamma, rr = gamma + divisor * new_u * new_u, rr + (divisor * new_u) * (divisor * new_u)
    sums[0], sums[1] = lane_sum(gamma), lane_sum(rr)
    for i in range(tail, stop):
        u[i] -= coefficients[0] * s[i] / d[i]
        sums[0], sums[1] = sums[0] + d[i] * u[i] * u[i], sums[1] + (d[i] * u[i]) ** 2
