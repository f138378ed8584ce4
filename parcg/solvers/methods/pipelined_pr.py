"""Chen and Carson's pipelined predict-and-recompute CG (2020, arXiv:1905.01549).

Its one reduction is in flight during a product and a preconditioner. Recomputing what a step only predicted keeps it
about as accurate as classic CG. The paper recomputes w = A u in every step. Here that waits until the rounding errors
of w's predictions add up to those of several fresh products, which saves nearly half the products.

A step ends with the update, so that with Jacobi the update can follow the product through the cache, which moves 96
bytes a row beside the matrix. The new r·u and r·r are then predicted too.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, Program, bound, bound_range
from parcg.compiled.native import play
from parcg.compiled.simd import lane_sum, load, spread, store, zeros
from parcg.linalg.passes import Pass, Sums, fetch_ahead
from parcg.preconditioners.pointwise import Pointwise
from parcg.solvers.methods.base import Method, Reduced, reduced, total

_CANCELLED = 1e-7  # a prediction this small beside its terms is measured instead


class _Programs(NamedTuple):
    start_sums: Program  # r·r, r·u, r·q, q·s, r·s, s·s and p·s
    recompute: Program  # w = A u, m = M w
    multiply: Reduced  # z = A q, y = M z; waits for the sums
    update: Program  # x += αp, r -= αs, u -= αq, w -= αz, m -= αy; p = u + βp, s = w + βs, q = m + βq
    measure: Reduced  # the sums, at once


@kernel
def _step(scalars: np.ndarray, do: _Programs, tolerated: int) -> None:
    c = scalars[0]
    play(do.start_sums)
    if not 0 < c.rounding < tolerated * math.sqrt(c.gamma):
        play(do.recompute)
        c.rounding = 0.0
    rr, gamma, delta, eta, rs, ss, mu = total(do.multiply)
    c.refused = not (mu > 0 and gamma > 0)
    if c.refused:
        return
    alpha = gamma / mu
    beta = (gamma - 2 * alpha * delta + alpha * alpha * eta) / gamma
    c.alpha, c.beta, c.next_beta = alpha, c.next_beta, beta
    play(do.update)
    c.rr, c.gamma, c.rounding = rr - 2 * alpha * rs + alpha * alpha * ss, beta * gamma, c.rounding + math.sqrt(gamma)
    if not (_CANCELLED * (rr + alpha * alpha * ss) < c.rr < math.inf and beta > _CANCELLED):
        sums = total(do.measure)
        c.rr, c.gamma = sums[0], sums[1]


class PipelinedPR(Method):
    name = "pipelined-pr"
    vector_names: tuple[str, ...] = ("x", "r", "u", "w", "m", "p", "s", "q")
    work_names: tuple[str, ...] = ("z", "y")
    scalar_names = ("next_beta", "rounding", "weight")  # that of the new terms in p, s and q: 1, but for `restore`
    sum_count = 7
    tolerated_rounding = 3  # in w, over that of a fresh product

    def restore(self, scalars: Mapping[str, float], vectors: Mapping[str, np.ndarray], column: int = 0) -> None:
        """An update that changes nothing makes the same local sums again."""
        super().restore({"next_beta": 1.0}, vectors)
        self._update()
        self.scalar_table[0] = [*(scalars.get(name, 0.0) for name in self.scalar_keys[:-1]), 1.0]

    def _begin(self) -> None:
        self.scalar_table[0, -1] = 1.0
        self._first_update()
        rr, gamma = self.sums.totals.tolist()[:2]
        self.scalar_table[0] = rr, gamma, 0.0, 0.0, 0.0, 0.0, math.sqrt(abs(gamma)), 1.0

    def _bind(self) -> Call:
        sums, update = self.sums, self._update_pass()
        first, recompute, (multiply, rest) = self._bind_products(update)
        alone = update.bind(self.A.ownership)
        self._update, self._first_update = Program(alone), Program(first + recompute + alone + sums.reduce())
        waiting = Reduced(Program(multiply), sums.totals)
        do = _Programs(Program(sums.start()), Program(recompute), waiting, Program(rest), reduced([], sums))
        return bound(_step, self.scalars, do, self.tolerated_rounding)

    def _update_pass(self) -> Pass:
        arrays = tuple(self.padded[name] for name in "xruwmpsqzy")
        return Pass(bound_range(_update, self.A.lanes, self.scalars, arrays), Sums(self.sums, 7))

    def _bind_products(self, update: Pass) -> tuple[list[Call], list[Call], tuple[list[Call], list[Call]]]:
        """Those that make the first u, that recompute, and that the update follows."""
        A, M, sums, (r, u, w, m, q, z, y) = self.A, self.M, self.sums, (self.vectors[name] for name in "ruwmqzy")
        precondition, rest = M.bind_followed(z, y, update, sums)
        return M.bind(r, u), A.bind(u, w, sums) + M.bind(w, m, sums), (A.bind(q, z, sums) + precondition, rest)


class PointwisePipelinedPR(PipelinedPR):
    """For M = 1/d. Then r = d u, s = d q, m = w/d and y = z/d need no vectors."""

    vector_names = ("x", "u", "w", "p", "q")
    work_names = ("z",)
    M: Pointwise

    def residual(self, column: int = 0) -> np.ndarray:
        return self.vectors["u"] * self.M.divisors

    def direction(self, column: int = 0) -> tuple[np.ndarray, np.ndarray]:
        return self.vectors["p"], self.vectors["q"] * self.M.divisors

    def _set_residual(self, residual: np.ndarray, column: int) -> None:
        self.M.apply(residual, self.vectors["u"])

    def _update_pass(self) -> Pass:
        arrays = *(self.padded[name] for name in "xuwpqz"), self.M.padded_divisors
        return Pass(bound_range(_update_pointwise, self.A.lanes, self.scalars, arrays), Sums(self.sums, 7))

    def _bind_products(self, update: Pass) -> tuple[list[Call], list[Call], tuple[list[Call], list[Call]]]:
        u, w, q, z = (self.vectors[name] for name in "uwqz")
        return [], self.A.bind(u, w, self.sums), self.A.bind_followed(q, z, update, self.sums)


@kernel
def _update(lanes: tuple, scalars: Any, arrays: tuple, start: int, stop: int) -> tuple:
    (x, r, u, w, m, p, s, q, z, y), c = arrays, scalars[0]
    alpha, beta, weight = spread(c.alpha, lanes), spread(c.next_beta, lanes), spread(c.weight, lanes)
    rr = gamma = delta = eta = rs = ss = mu = zeros(lanes)
    for i in range(start, stop, len(lanes)):
        old_p, old_s, old_q = load(p, i, lanes), load(s, i, lanes), load(q, i, lanes)
        new_r, new_u = load(r, i, lanes) - alpha * old_s, load(u, i, lanes) - alpha * old_q
        new_w, new_m = load(w, i, lanes) - alpha * load(z, i, lanes), load(m, i, lanes) - alpha * load(y, i, lanes)
        new_p, new_s, new_q = (
            weight * new_u + beta * old_p,
            weight * new_w + beta * old_s,
            weight * new_m + beta * old_q,
        )
        store(x, i, load(x, i, lanes) + alpha * old_p)
        store(r, i, new_r), store(u, i, new_u), store(w, i, new_w), store(m, i, new_m)
        store(p, i, new_p), store(s, i, new_s), store(q, i, new_q)
        gamma, delta, eta = gamma + new_r * new_u, delta + new_r * new_q, eta + new_q * new_s
        rr, rs, ss, mu = rr + new_r * new_r, rs + new_r * new_s, ss + new_s * new_s, mu + new_p * new_s
    return lane_sum(rr), lane_sum(gamma), lane_sum(delta), lane_sum(eta), lane_sum(rs), lane_sum(ss), lane_sum(mu)


@kernel
def _update_pointwise(lanes: tuple, scalars: Any, arrays: tuple, start: int, stop: int) -> tuple:
    (x, u, w, p, q, z, d), c = arrays, scalars[0]
    alpha, beta, weight = spread(c.alpha, lanes), spread(c.next_beta, lanes), spread(c.weight, lanes)
    rr = gamma = delta = eta = rs = ss = mu = zeros(lanes)
    for i in range(start, stop, len(lanes)):
        fetch_ahead(i, 1, x, p, u), fetch_ahead(i, 1, w, w, d)
        old_p, old_q, divisor = load(p, i, lanes), load(q, i, lanes), load(d, i, lanes)
        new_u, new_w = load(u, i, lanes) - alpha * old_q, load(w, i, lanes) - alpha * load(z, i, lanes)
        new_p, new_q = weight * new_u + beta * old_p, weight * new_w / divisor + beta * old_q
        store(x, i, load(x, i, lanes) + alpha * old_p)
        store(u, i, new_u), store(w, i, new_w), store(p, i, new_p), store(q, i, new_q)
        r, s = divisor * new_u, divisor * new_q
        gamma, delta, eta = gamma + r * new_u, delta + r * new_q, eta + new_q * s
        rr, rs, ss, mu = rr + r * r, rs + r * s, ss + s * s, mu + new_p * s
    return lane_sum(rr), lane_sum(gamma), lane_sum(delta), lane_sum(eta), lane_sum(rs), lane_sum(ss), lane_sum(mu)
