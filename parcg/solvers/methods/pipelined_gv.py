"""Ghysels and Vanroose's pipelined CG (2014), with residual replacement.

Its coefficients are Chronopoulos and Gear's; its one reduction is in flight during one preconditioner and one product.
"""

import math
import sys
from functools import partial

import numpy as np

from parcg.compiled import shortcut, sweep
from parcg.linalg.arrays import local_dot
from parcg.solvers.methods.single_reduction import SingleReduction

_EPSILON = sys.float_info.epsilon
_TOLERATED_GAP = 1e-11  # of the residual; larger gaps delay convergence
_QUICK_STEPS = 40  # a solve this short is not delayed, so in it only a gap that threatens the tolerance matters
_HARMLESS = 0.01  # of the tolerance
_TOLERATED_DRIFT = 1e-7  # of r·p over r·u, which is 0 in exact arithmetic
_RUINOUS_DRIFT = 0.5  # the directions are then conjugate no more
_IN_OLDER_CHECKPOINTS = {"slope": 0.0, "final_rr": 0.0, "owes_products": False, "is_wary": False}


class PipelinedGV(SingleReduction):
    """When to replace follows Cools, Yetkin, Agullo, Giraud and Vanroose (2018): the rounding errors in the
    recurrences are tracked by recurrences of their own. Here they use only the coefficients, so they cost no sums and
    do not depend on the scale of A, M or b.

    They cannot foresee a preconditioner that varies, or products that lose many digits, as beside very soft regions.
    Those show in r·p, the slope that an exact line search leaves none of. If no other method may take over, this one
    then drops its direction and recomputes its products in every step.

    A step's products serve only the next one, so a step that is likely to be the last puts off a costly M.
    """

    name = "pipelined-gv"
    vectors = ("x", "r", "u", "w", "p", "s", "q", "z", "m", "n", "r0")
    scalars = (
        *SingleReduction.scalars, "r_gap", "s_gap", "w_gap", "z_gap", "spread", "floor", "harmless", "steps", "slope",
        "final_rr", "owes_products", "is_wary",
    )  # fmt: skip
    sum_count = 4
    gives_up = False  # whether to refuse a step once it has drifted, so that a sturdier method can take over
    q: np.ndarray
    z: np.ndarray  # A q
    m: np.ndarray  # M w
    n: np.ndarray  # A m
    r0: np.ndarray

    def _bind(self) -> None:
        vectors, poll = (self.x, self.r, self.u, self.w, self.p, self.s, self.q, self.z, self.m, self.n), self.sums.poll
        self._update = shortcut(partial(_update, *vectors, self.sums.local), 0.0, 0.0)
        apply_m, multiply = self.M.bind(self.w, self.m, poll), self.A.bind(self.m, self.n, poll)
        self._precondition_and_multiply = lambda: (apply_m(), multiply())  # m = M w, n = A m

    def _start(self, residual: np.ndarray, goal: float) -> None:
        self.r0[:] = self.r[:] = residual
        self.M.apply(self.r, self.u)
        self.A.apply(self.u, self.w)
        self.r_gap = self.s_gap = self.w_gap = self.z_gap = self.spread = self.floor = self.next_beta = 0.0
        self.steps, self.harmless, self.has_drifted = 0, 0.0, False
        self.final_rr, self.owes_products, self.is_wary = 0.0, False, False
        self.gamma, self.curvature, self.rr = self._advance(0.0, 0.0)
        self.final_rr = goal * goal * self.rr if self.M.divisors is None else 0.0
        self.harmless = _HARMLESS * goal * math.sqrt(abs(self.gamma))

    def step(self) -> bool:
        size = math.sqrt(abs(self.gamma))
        if self.gives_up and size and self.steps:
            to_gain = math.sqrt(self.final_rr / self.rr) if self.rr and self.steps < _QUICK_STEPS else 0.0
            tolerated = max(_TOLERATED_DRIFT, _HARMLESS * to_gain)
            self.has_drifted = abs(self.slope) > tolerated * abs(self.gamma)
        elif self.steps and not self.is_wary and abs(self.slope) > _RUINOUS_DRIFT * abs(self.gamma):
            self.is_wary, self.next_beta = True, 0.0
            self.gamma, self.curvature, self.rr = self._advance(0.0, 0.0)
        if self.has_drifted or not super().step():
            return False
        self.steps += 1
        self._track_rounding(size)
        return True

    def restore(self, scalars: dict[str, float], vectors: dict[str, np.ndarray]) -> None:
        super().restore(_IN_OLDER_CHECKPOINTS | scalars, vectors)
        self.has_drifted = False

    def _advance(self, alpha: float, beta: float) -> list[float]:
        sums = self.sums
        if self.owes_products:
            self._precondition_and_multiply()
        self._update(alpha, beta)
        tolerated = _TOLERATED_GAP * math.sqrt(abs(self.gamma))
        if self.is_wary or self.r_gap > max(tolerated, self.harmless if self.steps < _QUICK_STEPS else 0.0):
            # Near the rounding floor a recomputed residual is mostly noise, so then r itself is kept.
            self._replace(with_residual=self.floor < tolerated and not self.is_wary)
            sums.local[:3] = local_dot(self.r, self.u), local_dot(self.w, self.u), local_dot(self.r, self.r)
        sums.start()
        self.owes_products = self.rr * min(beta, 1.0) ** 1.3 < self.final_rr < self.rr and beta > 0
        if not self.owes_products:
            self._precondition_and_multiply()
        totals = sums.wait()
        self.slope = totals.pop()
        return totals

    def _replace(self, with_residual: bool) -> None:
        if with_residual:
            self.A.apply(self.x, self.r)
            np.subtract(self.r0, self.r, out=self.r)
        self.A.apply(self.p, self.s)
        self.M.apply(self.r, self.u)
        self.M.apply(self.s, self.q)
        self.A.apply(self.u, self.w)
        self.A.apply(self.q, self.z)
        self.r_gap = self.s_gap = self.w_gap = self.z_gap = 0.0

    def _track_rounding(self, residual_size: float) -> None:
        """Bound the gaps r - (r₀ - A x), s - A p, w - A u and z - A q, in the norm in which r has the size √γ."""
        alpha, beta = self.alpha, self.beta
        self.spread = max(self.spread, 1 / alpha)  # about the largest eigenvalue of M A
        rounding = _EPSILON * self.spread * residual_size
        self.z_gap = beta * self.z_gap + self.spread * rounding
        self.s_gap = beta * self.s_gap + self.w_gap + rounding
        self.w_gap += alpha * self.z_gap + rounding
        self.r_gap += alpha * self.s_gap
        self.floor += alpha * rounding


@sweep
def _update(
    x: np.ndarray, r: np.ndarray, u: np.ndarray, w: np.ndarray, p: np.ndarray, s: np.ndarray, q: np.ndarray,
    z: np.ndarray, m: np.ndarray, n: np.ndarray, sums: np.ndarray, alpha: float, beta: float,
) -> None:  # fmt: skip
    gamma, delta, rr, slope = 0.0, 0.0, 0.0, 0.0
    for i in range(len(x)):
        new_p, new_s, new_q, new_z = u[i] + beta * p[i], w[i] + beta * s[i], m[i] + beta * q[i], n[i] + beta * z[i]
        new_r, new_u, new_w = r[i] - alpha * new_s, u[i] - alpha * new_q, w[i] - alpha * new_z
        x[i] += alpha * new_p
        p[i], s[i], q[i], z[i] = new_p, new_s, new_q, new_z
        r[i], u[i], w[i] = new_r, new_u, new_w
        gamma += new_r * new_u
        delta += new_w * new_u
        rr += new_r * new_r
        slope += new_r * new_p
    sums[0], sums[1], sums[2], sums[3] = gamma, delta, rr, slope
