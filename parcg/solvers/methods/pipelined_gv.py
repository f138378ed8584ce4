"""Ghysels and Vanroose's pipelined CG (2014), with residual replacement.

Its coefficients are Chronopoulos and Gear's; its one reduction is in flight during one preconditioner and one product.

When to replace follows Cools, Yetkin, Agullo, Giraud and Vanroose (2018): the rounding errors in the recurrences are
tracked by recurrences of their own. Here they use only the coefficients, so they cost no sums and do not depend on the
scale of A, M or b. They cannot foresee a preconditioner that varies, or products that lose many digits, as beside very
soft regions. Those show in r·p, the slope that an exact line search leaves none of.
"""

import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parcg.compiled import inlined, kernel, sweep
from parcg.compiled.calls import Call, Program, bound, bound_range
from parcg.compiled.native import play
from parcg.linalg.arrays import bind_copy
from parcg.linalg.passes import Pass, Sums
from parcg.solvers.methods.base import Reduced, total
from parcg.solvers.methods.single_reduction import SingleReduction

_EPSILON = sys.float_info.epsilon
_TOLERATED_GAP = 1e-11  # of the residual; larger gaps delay convergence
_QUICK_STEPS = 40  # a solve this short is not delayed, so in it only an error that threatens the tolerance matters
_HARMLESS = 0.01  # of the tolerance
_TOLERATED_DRIFT = 1e-7  # of r·p over r·u, which is 0 in exact arithmetic
_RUINOUS_DRIFT = 0.5  # the directions are then conjugate no more
_DRIFTED = 2.0  # in place of 1, for a step that is refused so that a sturdier method takes over


class _Programs(NamedTuple):
    update: Program  # z = n + βz, q = m + βq, s = w + βs, p = u + βp; x += αp, r -= αs, u -= αq, w -= αz
    start_sums: Program
    multiply: Program  # m = M w, n = A m
    sums: Reduced  # waits for r·r, r·u, w·u and r·p
    new_residual: Program  # r = r₀ - A x
    new_products: Program  # s = A p, q = M s, z = A q, u = M r, w = A u


@kernel
def _step(scalars: np.ndarray, do: _Programs, hands_over: int) -> None:
    c = scalars[0]
    c.refused = _DRIFTED if hands_over and _has_drifted(c) else not (c.curvature > 0 and c.gamma > 0)
    if c.refused:
        return
    if c.owes_products:
        play(do.multiply)
    c.alpha, c.beta = c.gamma / c.curvature, c.next_beta
    play(do.update)
    _replace_if_due(c, do)
    play(do.start_sums)
    # The products serve only the next step, so one that is likely to be the last puts off a costly M.
    c.owes_products = c.beta > 0 and c.rr * min(c.beta, 1.0) ** 1.3 < c.final_rr < c.rr
    if not c.owes_products:
        play(do.multiply)
    rr, gamma, delta, c.slope = total(do.sums)
    _track_rounding(c)
    c.next_beta = gamma / c.gamma
    if not (hands_over or c.always_replaces) and abs(c.slope) > _RUINOUS_DRIFT * abs(gamma):
        c.always_replaces = c.owes_products = 1.0  # the best that it can do alone, from a fresh direction
        play(do.new_products), play(do.start_sums)
        (rr, gamma, delta, _), c.next_beta = total(do.sums), 0.0
    c.rr, c.gamma, c.curvature = rr, gamma, delta - c.next_beta * gamma / c.alpha


@inlined
def _has_drifted(c: Any) -> bool:
    to_gain = math.sqrt(c.final_rr / c.rr) if c.rr > 0 and c.steps < _QUICK_STEPS else 0.0
    return c.gamma != 0 and abs(c.slope) > max(_TOLERATED_DRIFT, _HARMLESS * to_gain) * abs(c.gamma)


@inlined
def _replace_if_due(c: Any, do: _Programs) -> None:
    tolerated = _TOLERATED_GAP * math.sqrt(c.gamma)
    if c.always_replaces or c.r_gap > max(tolerated, c.harmless if c.steps < _QUICK_STEPS else 0.0):
        if c.floor < tolerated and not c.always_replaces:  # near the floor a recomputed residual is mostly noise
            play(do.new_residual)
        play(do.new_products)
        c.r_gap = c.s_gap = c.w_gap = c.z_gap = 0.0


@inlined
def _track_rounding(c: Any) -> None:
    """Bound the gaps r - (r₀ - A x), s - A p, w - A u and z - A q, in the norm in which r has the size √γ."""
    c.spread = max(c.spread, 1 / c.alpha)  # about the largest eigenvalue of M A
    rounding = _EPSILON * c.spread * math.sqrt(c.gamma)
    c.z_gap = c.beta * c.z_gap + c.spread * rounding
    c.s_gap = c.beta * c.s_gap + c.w_gap + rounding
    c.w_gap += c.alpha * c.z_gap + rounding
    c.r_gap += c.alpha * c.s_gap
    c.floor += c.alpha * rounding
    c.steps += 1


class PipelinedGV(SingleReduction):
    name = "pipelined-gv"
    vector_names = ("x", "r", "u", "w", "p", "s", "q", "z", "m", "n", "r0")
    scalar_names = (
        *SingleReduction.scalar_names,
        *("r_gap", "s_gap", "w_gap", "z_gap", "spread", "floor", "harmless", "steps"),
        *("slope", "final_rr", "owes_products", "always_replaces"),
    )
    sum_count = 4
    hands_over = False  # whether to refuse a step once it has drifted

    @property
    def has_drifted(self) -> bool:
        return self.scalars[0]["refused"] == _DRIFTED

    def restore(self, scalars: Mapping[str, float], vectors: Mapping[str, np.ndarray], column: int = 0) -> None:
        super().restore({"always_replaces": scalars.get("is_wary", 0.0), **scalars}, vectors)

    def _begin(self) -> None:
        c = self.scalars[0]
        self._first_products()
        c["rr"], c["gamma"], c["curvature"], _ = self.sums.totals
        c["final_rr"] = 0.0 if self.M.is_cheap else self._goal**2 * c["rr"]
        c["harmless"] = _HARMLESS * self._goal * math.sqrt(abs(c["gamma"]))

    def _bind(self) -> Call:
        """Whatever is recomputed passes through w, m and n, to which M and A are bound."""
        A, sums, v = self.A, self.sums, self.vectors
        product = A.bind(v["m"], v["n"], sums)
        multiply = self.M.bind(v["w"], v["m"], sums) + product
        arguments = self.scalars, *(v[name] for name in "xruwpsqzmn")
        update = Pass(bound_range(_update, *arguments), Sums(sums, 4)).bind(A.ownership)
        dots = Pass(bound_range(_dots, v["r"], v["u"], v["w"]), Sums(sums, 3)).bind(A.ownership)

        def copies(*pairs: str) -> list[Call]:
            return [bind_copy(v[pair[0]], v[pair[1]]) for pair in pairs]

        from_r = copies("rw") + multiply + copies("mu", "nw") + dots
        from_p = copies("pm") + product + copies("ns", "nw") + multiply + copies("mq", "nz")
        residual = [*copies("xm"), *product, bound(_subtract, v["r0"], v["n"], v["r"])]
        self._first_products = Program([bind_copy(v["r"], v["r0"]), *from_r, *sums.start(), *multiply, *sums.wait()])
        programs = map(Program, (update, sums.start(), multiply))
        waiting = Reduced(Program(sums.wait()), sums.totals)
        do = _Programs(*programs, waiting, Program(residual), Program(from_p + from_r))  # type: ignore[call-arg,arg-type]
        return bound(_step, self.scalars, do, int(self.hands_over))


@sweep
def _update(
    scalars: Any, x: Any, r: Any, u: Any, w: Any, p: Any, s: Any, q: Any, z: Any, m: Any, n: Any, start: int, stop: int
) -> tuple:
    alpha, beta = scalars[0].alpha, scalars[0].beta
    rr, gamma, delta, slope = 0.0, 0.0, 0.0, 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        new_p, new_s, new_q, new_z = u[i] + beta * p[i], w[i] + beta * s[i], m[i] + beta * q[i], n[i] + beta * z[i]
        new_r, new_u, new_w = r[i] - alpha * new_s, u[i] - alpha * new_q, w[i] - alpha * new_z
        x[i] += alpha * new_p
        p[i], s[i], q[i], z[i] = new_p, new_s, new_q, new_z
        r[i], u[i], w[i] = new_r, new_u, new_w
        rr, gamma, delta, slope = (
            rr + new_r * new_r,
            gamma + new_r * new_u,
            delta + new_w * new_u,
            slope + new_r * new_p,
        )
    return rr, gamma, delta, slope


@sweep
def _dots(r: np.ndarray, u: np.ndarray, w: np.ndarray, start: int, stop: int) -> tuple:
    rr, gamma, delta = 0.0, 0.0, 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        rr, gamma, delta = rr + r[i] * r[i], gamma + r[i] * u[i], delta + w[i] * u[i]
    return rr, gamma, delta


@kernel
def _subtract(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = a[i] - b[i]
