"""Chen and Carson's pipelined predict-and-recompute CG (2020, arXiv:1905.01549).

Its one reduction is in flight during two products, which share a pass over the matrix, and two preconditioners.
Recomputing what the last step only predicted keeps it about as accurate as classic CG.

A step ends with the update, so that with Jacobi the update can follow the product through the cache, which moves 88
bytes a row beside the matrix. The new r·u and r·r are then predicted too.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parcg.compiled import kernel, sweep
from parcg.compiled.calls import Call, Program, bound, bound_range
from parcg.compiled.native import play
from parcg.compiled.simd import lane_sum, load, spread, store, times, unzip, zeros, zipped
from parcg.linalg.passes import Pass, Sums, fetch_ahead
from parcg.preconditioners.pointwise import Pointwise
from parcg.solvers.methods.base import Method, Reduced, reduced, total

_CANCELLED = 1e-7  # a prediction this small beside its terms is measured instead
_PAIR = (0, 0)


@kernel
def _step(scalars: np.ndarray, multiply: Reduced, update: Program, measure: Reduced) -> None:
    c = scalars[0]
    # The sums r·r, r·u, r·q, q·s, r·s, s·s and p·s travel during w, z = A u, A q and m, y = M w, M z.
    rr, gamma, delta, eta, rs, ss, mu = total(multiply)
    c.refused = not (mu > 0 and gamma > 0)
    if c.refused:
        return
    alpha = gamma / mu
    beta = (gamma - 2 * alpha * delta + alpha * alpha * eta) / gamma
    c.alpha, c.beta, c.next_beta = alpha, c.next_beta, beta
    play(update)  # x += αp, r -= αs, u -= αq; p = u + βp, s = (w - αz) + βs, q = (m - αy) + βq
    c.rr, c.gamma = rr - 2 * alpha * rs + alpha * alpha * ss, beta * gamma
    if not (_CANCELLED * (rr + alpha * alpha * ss) < c.rr < math.inf and beta > _CANCELLED):
        sums = total(measure)
        c.rr, c.gamma = sums[0], sums[1]


class PipelinedPR(Method):
    name = "pipelined-pr"
    vector_names: tuple[str, ...] = ("x", "r", "u", "p", "s", "q")
    pair_names: tuple[str, ...] = ("uq", "wz", "my")
    scalar_names = ("next_beta", "weight")  # that of the new terms in p, s and q: 1, but for `restore`
    sum_count = 7

    def restore(self, scalars: Mapping[str, float], vectors: Mapping[str, np.ndarray], column: int = 0) -> None:
        """An update that changes nothing makes the same local sums again."""
        super().restore({"next_beta": 1.0}, vectors)
        self._multiply_and_update()
        self.scalars[0] = (*(scalars.get(name, 0.0) for name in self.scalars.dtype.names[:-1]), 1.0)  # type: ignore[index]

    def _set_residual(self, residual: np.ndarray, column: int) -> None:
        self.vectors["r"][:] = residual
        self.M.apply(residual, image := np.empty_like(residual))
        self.vectors["u"][:] = image

    def _begin(self) -> None:
        self.scalars["weight"] = 1.0
        self._multiply_and_update()
        self.scalar_table[0, :2] = self.sums.total()[:2]

    def _bind(self) -> Call:
        multiply, update = self._bind_halves()
        multiply = self.sums.start() + multiply
        self._multiply_and_update = Program(multiply + update)
        waiting = Reduced(Program(multiply), self.sums.totals)
        return bound(_step, self.scalars, waiting, Program(update), reduced([], self.sums))

    def _bind_halves(self) -> tuple[list[Call], list[Call]]:
        arrays = (self.padded[name] for name in ("x", "r", "p", "s", "uq", "wz", "my"))
        update = Pass(bound_range(_update, self.scalars, *arrays), Sums(self.sums, 7))
        precondition, rest = self.M.bind_followed(self.vectors["wz"], self.vectors["my"], update, self.sums)
        return self.A.bind(self.vectors["uq"], self.vectors["wz"], self.sums) + precondition, rest


class PointwisePipelinedPR(PipelinedPR):
    """For M = 1/d. Then r = d u, s = d q, m = w/d and y = z/d need no vectors."""

    vector_names = ("x", "u", "p", "q")
    pair_names = ("uq", "wz")
    M: Pointwise

    def residual(self, column: int = 0) -> np.ndarray:
        return self.vectors["u"] * self.M.divisors

    def direction(self, column: int = 0) -> tuple[np.ndarray, np.ndarray]:
        return self.vectors["p"], self.vectors["q"] * self.M.divisors

    def _set_residual(self, residual: np.ndarray, column: int) -> None:
        self.M.apply(residual, self.vectors["u"])

    def _bind_halves(self) -> tuple[list[Call], list[Call]]:
        arrays = *(self.padded[name] for name in ("x", "p", "uq", "wz")), self.M.padded_divisors
        update = Pass(bound_range(_update_pointwise, self.A.lanes, self.scalars, *arrays), Sums(self.sums, 7))
        return self.A.bind_followed(self.vectors["uq"], self.vectors["wz"], update, self.sums)


@sweep
def _update(scalars: Any, x: Any, r: Any, p: Any, s: Any, uq: Any, wz: Any, my: Any, start: int, stop: int) -> tuple:
    alpha, beta, weight = scalars[0].alpha, scalars[0].next_beta, scalars[0].weight
    rr, gamma, delta, eta, rs, ss, mu = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        a, b = i + i, i + i + np.uint64(1)
        new_r, new_u = r[i] - alpha * s[i], uq[a] - alpha * uq[b]
        new_p = weight * new_u + beta * p[i]
        new_s, new_q = weight * (wz[a] - alpha * wz[b]) + beta * s[i], weight * (my[a] - alpha * my[b]) + beta * uq[b]
        x[i] += alpha * p[i]
        r[i], uq[a], p[i], s[i], uq[b] = new_r, new_u, new_p, new_s, new_q
        gamma, delta, eta = gamma + new_r * new_u, delta + new_r * new_q, eta + new_q * new_s
        rr, rs, ss, mu = rr + new_r * new_r, rs + new_r * new_s, ss + new_s * new_s, mu + new_p * new_s
    return rr, gamma, delta, eta, rs, ss, mu


@kernel
def _update_pointwise(
    lanes: tuple, scalars: Any, x: Any, p: Any, uq: Any, wz: Any, d: Any, start: int, stop: int
) -> tuple:
    c = scalars[0]
    alpha, beta, weight = spread(c.alpha, lanes), spread(c.next_beta, lanes), spread(c.weight, lanes)
    rr = gamma = delta = eta = rs = ss = mu = zeros(lanes)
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
    return lane_sum(rr), lane_sum(gamma), lane_sum(delta), lane_sum(eta), lane_sum(rs), lane_sum(ss), lane_sum(mu)
