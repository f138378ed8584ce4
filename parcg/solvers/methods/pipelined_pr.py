"""Chen and Carson's pipelined predict-and-recompute CG (2020, arXiv:1905.01549).

Its one reduction is in flight during two products, which share a pass over the matrix, and two preconditioners.
Recomputing what the last step only predicted keeps it about as accurate as classic CG.

A step ends with the update, so that with Jacobi the update can follow the product in one sweep (after Kronbichler,
Sashko and Munch, 2022), which moves 88 bytes a row beside the matrix. The new r·u and r·r are then predicted too.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parcg.compiled import kernel, sweep
from parcg.compiled.simd import lane_sum, load, spread, store, times, unzip, zeros, zipped
from parcg.linalg.passes import Pass, fetch_ahead
from parcg.linalg.storage.triangle import flat
from parcg.parallel.reduction import Reduction
from parcg.solvers.methods.base import Method

_CANCELLED = 1e-7  # a prediction this small beside its terms is measured instead
_ONE, _PAIR = (0,), (0, 0)


class _Arrival:
    """A step's reduction, and the update's coefficients once it is there."""

    def __init__(self, sums: Reduction) -> None:
        self._sums, self.is_pending, self.is_sound = sums, False, True
        self.coefficients = np.zeros(3)  # α, β, and the weight of the new terms in p, s and q, which is 1
        self._slots: Any = self.coefficients.data  # quicker to write to than the array

    def skip(self, *coefficients: float) -> None:
        self.is_pending, self.is_sound, self.coefficients[:] = False, True, coefficients

    def allows_update(self, wait: bool) -> bool:
        if self.is_pending and (wait or self._sums.poll()):
            self.is_pending = False
            self.totals = gamma, delta, eta, _, _, _, mu = self._sums.wait()
            if mu > 0 and gamma > 0:
                self._slots[0] = self.alpha = alpha = gamma / mu
                self._slots[1] = self.beta = (gamma - 2 * alpha * delta + alpha * alpha * eta) / gamma
                self.is_sound = True
        return self.is_sound


class PipelinedPR(Method):
    name = "pipelined-pr"
    vectors: tuple[str, ...] = ("x", "r", "u", "p", "s", "q")
    pairs: tuple[str, ...] = ("uq", "wz", "my")  # w, z = A u, A q and m, y = M w, M z
    scalars = ("next_beta",)
    sum_count = 7  # r·u, r·q, q·s, r·r, r·s, s·s and p·s
    u: np.ndarray
    s: np.ndarray
    uq: np.ndarray
    wz: np.ndarray
    my: np.ndarray
    next_beta: float

    def step(self) -> bool:
        arrival = self._arrival
        arrival.is_pending, arrival.is_sound = True, False
        self.sums.start()
        self._multiply_and_update()
        if not arrival.is_sound:
            return False
        gamma, _, _, rr, rs, ss, _ = arrival.totals
        self.alpha, self.beta, self.next_beta = alpha, _, beta = arrival.alpha, self.next_beta, arrival.beta
        self.gamma, self.rr = beta * gamma, rr - 2 * alpha * rs + (rise := alpha * alpha * ss)
        if not (_CANCELLED * (rr + rise) < self.rr < math.inf and beta > _CANCELLED):
            self._measure()
        return True

    def restore(self, scalars: dict[str, float], vectors: dict[str, np.ndarray]) -> None:
        super().restore(scalars, vectors)
        self._arrival.skip(0.0, 1.0, 0.0)  # an update that changes nothing, and so makes the same sums again
        self._multiply_and_update()
        self._arrival.coefficients[2] = 1.0

    def _start(self, residual: np.ndarray, goal: float) -> None:
        self._set_residual(residual)
        self._arrival.skip(0.0, 0.0, 1.0)
        self._multiply_and_update()
        self._measure()
        self.next_beta = 0.0

    def _measure(self) -> None:
        self.gamma, _, _, self.rr, *_ = self.sums.total()

    def _set_residual(self, residual: np.ndarray) -> None:
        self.r[:] = residual
        self.M.apply(residual, self.s)  # u's own entries are not contiguous
        self.u[:], self.s[:] = self.s, 0.0

    def _bind(self) -> None:
        self._arrival = arrival = _Arrival(self.sums)
        vectors = self.x, self.r, self.p, self.s, flat(self.uq), flat(self.wz), flat(self.my)
        update = Pass(_update, (*vectors, arrival.coefficients), self.sums)
        multiply = self.A.bind(self.uq, self.wz, self.sums.poll)
        finish = self.M.bind(self.wz, self.my, self.sums.poll, after=update, when=arrival.allows_update)
        self._multiply_and_update: Callable[[], object] = lambda: (multiply(), finish())


class PointwisePipelinedPR(PipelinedPR):
    """For M = 1/d. Then r = d u, s = d q, m = w/d and y = z/d need no vectors."""

    vectors = ("x", "u", "p", "q")
    pairs = ("uq", "wz")

    def residual(self) -> np.ndarray:
        return self.u * self.M.divisors

    def _set_residual(self, residual: np.ndarray) -> None:
        self.M.apply(residual, self.u)

    def _bind(self) -> None:
        self._arrival = arrival = _Arrival(self.sums)
        vectors = self.x, self.p, flat(self.uq), flat(self.wz), self.M.divisors
        update = Pass(_update_pointwise, (*vectors, arrival.coefficients, self.A.lanes), self.sums)
        self._multiply_and_update = self.A.bind(
            self.uq, self.wz, self.sums.poll, after=update, when=arrival.allows_update
        )


@sweep
def _update(
    x: np.ndarray, r: np.ndarray, p: np.ndarray, s: np.ndarray, uq: np.ndarray, wz: np.ndarray, my: np.ndarray,
    coefficients: np.ndarray, start: int, stop: int, sums: np.ndarray,
) -> None:  # fmt: skip
    alpha, beta, weight = coefficients[0], coefficients[1], coefficients[2]
    gamma, delta, eta, rr, rs, ss, mu = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        a, b = i + i, i + i + np.uint64(1)
        new_r, new_u = r[i] - alpha * s[i], uq[a] - alpha * uq[b]
        new_p = weight * new_u + beta * p[i]
        new_s, new_q = weight * (wz[a] - alpha * wz[b]) + beta * s[i], weight * (my[a] - alpha * my[b]) + beta * uq[b]
        x[i] += alpha * p[i]
        r[i], uq[a], p[i], s[i], uq[b] = new_r, new_u, new_p, new_s, new_q
        gamma, delta, eta = gamma + new_r * new_u, delta + new_r * new_q, eta + new_q * new_s
        rr, rs, ss, mu = rr + new_r * new_r, rs + new_r * new_s, ss + new_s * new_s, mu + new_p * new_s
    sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6] = gamma, delta, eta, rr, rs, ss, mu


@kernel
def _update_pointwise(
    x: np.ndarray, p: np.ndarray, uq: np.ndarray, wz: np.ndarray, d: np.ndarray, coefficients: np.ndarray, lanes: tuple,
    start: int, stop: int, sums: np.ndarray,
) -> None:  # fmt: skip
    tail = stop - (stop - start) % len(lanes)
    sums[0] = sums[1] = sums[2] = sums[3] = sums[4] = sums[5] = sums[6] = 0.0
    _update_lanes(x, p, uq, wz, d, coefficients, lanes, start, tail, sums)
    if tail < stop:
        _update_lanes(x, p, uq, wz, d, coefficients, _ONE, tail, stop, sums)


@kernel
def _update_lanes(
    x: np.ndarray, p: np.ndarray, uq: np.ndarray, wz: np.ndarray, d: np.ndarray, coefficients: np.ndarray, lanes: tuple,
    start: int, stop: int, sums: np.ndarray,
) -> None:  # fmt: skip
    alpha, beta, weight = spread(coefficients[0], lanes), spread(coefficients[1], lanes), spread(coefficients[2], lanes)
    gamma = delta = eta = rr = rs = ss = mu = zeros(lanes)
    for i in range(start, stop, len(lanes)):
        fetch_ahead(i, 1, x, p, d)
        (u, q), (w, z) = unzip(load(uq, 2 * i, times(lanes, _PAIR))), unzip(load(wz, 2 * i, times(lanes, _PAIR)))
        direction, divisor, u = load(p, i, lanes), load(d, i, lanes), u - alpha * q
        store(x, i, load(x, i, lanes) + alpha * direction)
        direction, q = weight * u + beta * direction, weight * (w - alpha * z) / divisor + beta * q
        store(p, i, direction)
        store(uq, 2 * i, zipped(u, q))
        r, s = divisor * u, divisor * q
        gamma, delta, eta = gamma + r * u, delta + r * q, eta + q * s
        rr, rs, ss, mu = rr + r * r, rs + r * s, ss + s * s, mu + direction * s
    for k, total in enumerate((gamma, delta, eta, rr, rs, ss, mu)):
        sums[k] += lane_sum(total)
