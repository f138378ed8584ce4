"""Hestenes and Stiefel's CG (1952): one product and two blocking reductions a step.

Several columns share each pass, message and reduction. Each has its own coefficients, so zero, equal, dependent or
badly scaled columns cannot disturb each other. With Jacobi a step moves 80 bytes a row beside the matrix: x += αp is
put off until p = u + βp, and both run just ahead of the next product, which finds p in the cache.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound, bound_range
from parcg.compiled.columns import by_column, column_sums
from parcg.compiled.simd import load, repeat, store, times, zeros
from parcg.linalg.exact_sums import new_reduction
from parcg.linalg.passes import Pass, Sums, fetch_ahead
from parcg.preconditioners.pointwise import Pointwise
from parcg.solvers.methods.base import Method, Reduced, reduced, total


@kernel
def step(scalars: np.ndarray, multiply: Reduced, update_residual: Reduced) -> None:
    curvatures = total(multiply)  # x += αp, p = u + βp, s = A p; p·s
    for k, c in enumerate(scalars):
        c.refused = not (curvatures[k] > 0 and c.gamma > 0)
        c.pending = 0.0 if c.refused else c.gamma / curvatures[k]  # α
    sums = total(update_residual)  # r -= αs, u = M r; r·r and r·u
    for k, c in enumerate(scalars):
        rr, gamma = sums[k], sums[len(scalars) + k]
        if not c.refused:
            c.alpha, c.beta, c.next_beta = c.pending, c.next_beta, gamma / c.gamma
            c.rr, c.gamma = rr, gamma


class Classic(Method):
    name = "classic"
    vector_names: tuple[str, ...] = ("x", "r", "u", "p", "s")
    scalar_names: tuple[str, ...] = ("pending", "next_beta")  # the α and β that x and p have yet to take
    sum_count = 2

    def solution(self, column: int = 0) -> np.ndarray:
        return self.vector("x", column) + self.scalars["pending"][column] * self.vector("p", column)

    def restore(self, scalars: Mapping[str, float], vectors: Mapping[str, np.ndarray], column: int = 0) -> None:
        super().restore(scalars, vectors, column)
        self._has_new_residual = bool(scalars.get("is_new"))  # a column that a release saved before its first sums

    def _begin(self) -> None:
        """With α = 0 the columns that are under way get the sums that they have."""
        pending, sums = self.scalars["pending"].copy(), self._update_residual
        self.scalars["pending"] = 0.0
        sums.program()
        self.scalars["pending"], self.scalar_table[:, :2] = pending, sums.totals.reshape(-1, self.width)[:2].T

    def _bind(self) -> Call:
        return bound(step, self.scalars, *self._bind_halves())

    def _bind_halves(self) -> tuple[Reduced, Reduced]:
        self._update_residual = reduced(self._bind_residual(), self.sums)
        return self._bind_product(), self._update_residual

    def _bind_product(self) -> Reduced:
        p, s, curvatures = self.vectors["p"], self.vectors["s"], new_reduction(self.A.ownership.team, self.width)
        if self.width == 1:
            return reduced(self.A.bind(p, s, before=self._new_direction(), energy=Sums(curvatures)), curvatures)
        dots = self._pass(dot, "ps", sums=Sums(curvatures, self.width))
        first, second = self.A.bind_followed(p, s, dots, None, self._new_direction())
        return reduced(first + second, curvatures)

    def _new_direction(self) -> Pass:
        return self._pass(_update_direction, "xpu", self.scalars["pending"], self.scalars["next_beta"])

    def _bind_residual(self) -> list[Call]:
        update = self._pass(_update_residual, "rs", self.scalars["pending"], sums=Sums(self.sums, self.width))
        gamma = self._pass(dot, "ru", sums=Sums(self.sums, self.width, self.width))
        return self.M.bind(self.vectors["r"], self.vectors["u"], before=update) + gamma.bind(self.A.ownership)

    def _pass(self, function: Any, names: str, *others: np.ndarray, sums: Sums | None = None) -> Pass:
        shape = self.A.lanes if self.width == 1 else (0,), (0,) * self.width
        return Pass(bound_range(function, *shape, *(self.padded[name] for name in names), *others), sums)


class PointwiseClassic(Classic):
    """For M = 1/d. Only u is kept, since r = d u."""

    vector_names = ("x", "u", "p", "s")
    M: Pointwise

    def residual(self, column: int = 0) -> np.ndarray:
        return self.vector("u", column) * self.M.divisors

    def _set_residual(self, residual: np.ndarray, column: int) -> None:
        self.M.apply(residual, self.vector("u", column))

    def _bind_residual(self) -> list[Call]:
        others, sums = (self.M.padded_divisors, self.scalars["pending"]), Sums(self.sums, 2 * self.width)
        return self._pass(_update_pointwise, "us", *others, sums=sums).bind(self.A.ownership)


@kernel
def _update_direction(
    rows: tuple, columns: tuple, x: Any, p: Any, u: Any, alphas: Any, betas: Any, start: int, stop: int
) -> None:
    alpha, beta, lanes = by_column(alphas, rows, columns), by_column(betas, rows, columns), times(rows, columns)
    for at in range(start * len(columns), stop * len(columns), len(lanes)):
        fetch_ahead(at, len(columns), x, p, u)
        direction = load(p, at, lanes)
        store(x, at, load(x, at, lanes) + alpha * direction)
        store(p, at, load(u, at, lanes) + beta * direction)


@kernel
def _update_residual(rows: tuple, columns: tuple, r: Any, s: Any, alphas: Any, start: int, stop: int) -> tuple:
    alpha, lanes = by_column(alphas, rows, columns), times(rows, columns)
    rr = zeros(lanes)
    for at in range(start * len(columns), stop * len(columns), len(lanes)):
        new_r = load(r, at, lanes) - alpha * load(s, at, lanes)
        store(r, at, new_r)
        rr += new_r * new_r
    return column_sums(rr, columns)


@kernel
def dot(rows: tuple, columns: tuple, a: Any, b: Any, start: int, stop: int) -> tuple:
    lanes = times(rows, columns)
    terms = zeros(lanes)
    for at in range(start * len(columns), stop * len(columns), len(lanes)):
        terms += load(a, at, lanes) * load(b, at, lanes)
    return column_sums(terms, columns)


@kernel
def _update_pointwise(rows: tuple, columns: tuple, u: Any, s: Any, d: Any, alphas: Any, start: int, stop: int) -> tuple:
    alpha, lanes = by_column(alphas, rows, columns), times(rows, columns)
    rr = gamma = zeros(lanes)
    for row in range(start, stop, len(rows)):
        at, divisor = row * len(columns), repeat(load(d, row, rows), columns)
        if len(columns) == 1:
            fetch_ahead(at, 1, u, s, d)
        new_u = load(u, at, lanes) - alpha * load(s, at, lanes) / divisor
        store(u, at, new_u)
        rr, gamma = rr + (divisor * new_u) * (divisor * new_u), gamma + (divisor * new_u) * new_u
    return column_sums(rr, columns), column_sums(gamma, columns)
