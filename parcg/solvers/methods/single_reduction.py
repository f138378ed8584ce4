"""Chronopoulos and Gear's CG (1989): one product and one blocking reduction a step."""

from typing import Any

import numpy as np

from parcg.compiled import kernel, sweep
from parcg.compiled.calls import Call, bound, bound_range
from parcg.linalg.passes import Pass, Sums
from parcg.solvers.methods.base import Method, Reduced, reduced, total


@kernel
def _step(scalars: np.ndarray, advance: Reduced) -> None:
    c = scalars[0]
    c.refused = not (c.curvature > 0 and c.gamma > 0)
    if c.refused:
        return
    c.alpha, c.beta = c.gamma / c.curvature, c.next_beta
    sums = total(advance)  # p = u + βp, s = w + βs, x += αp, r -= αs, u = M r, w = A u
    rr, gamma, delta = sums[0], sums[1], sums[2]  # r·r, r·u and w·u
    c.next_beta = gamma / c.gamma
    c.rr, c.gamma, c.curvature = rr, gamma, delta - c.next_beta * gamma / c.alpha


class SingleReduction(Method):
    name = "single-reduction"
    vector_names: tuple[str, ...] = ("x", "r", "u", "w", "p", "s")
    scalar_names: tuple[str, ...] = ("next_beta", "curvature")
    sum_count = 3

    def refused_direction(self, column: int = 0) -> np.ndarray:
        return self.vectors["u"] + self.scalars[0]["next_beta"] * self.vectors["p"]

    def _begin(self) -> None:
        self._advance.program()
        self.scalars["rr"], self.scalars["gamma"], self.scalars["curvature"] = self.sums.totals[:3]

    def _bind(self) -> Call:
        self._advance = self._bind_advance(self._move())
        return bound(_step, self.scalars, self._advance)

    def _bind_advance(self, move: list[Call]) -> Reduced:
        return reduced(move, self.sums)

    def _move(self) -> list[Call]:
        """A pointwise M is applied on the way."""
        x, r, u, w, p, s = (self.vectors[name] for name in "xruwps")
        divisors = getattr(self.M, "divisors", None)
        update = Pass(bound_range(_update, self.scalars, x, r, u, w, p, s, divisors), Sums(self.sums, 2))
        calls = update.bind(self.A.ownership)
        if divisors is None:
            calls += self.M.bind(r, u, energy=Sums(self.sums, 1, 1))
        return calls + self.A.bind(u, w, energy=Sums(self.sums, 1, 2))


@sweep
def _update(scalars: Any, x: Any, r: Any, u: Any, w: Any, p: Any, s: Any, d: Any, start: int, stop: int) -> tuple:
    alpha, beta, rr, gamma = scalars[0].alpha, scalars[0].beta, 0.0, 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        new_p, new_s = u[i] + beta * p[i], w[i] + beta * s[i]
        new_r = r[i] - alpha * new_s
        x[i] += alpha * new_p
        p[i], s[i], r[i] = new_p, new_s, new_r
        rr += new_r * new_r
        if d is not None:
            u[i] = new_r / d[i]
            gamma += new_r * u[i]
    return rr, gamma
