"""Flexible CG (Notay 2000, keeping one direction): classic CG's passes, with two more sums.

Each direction is made conjugate to the last one, and each step is an exact line search. Neither relies on the
preconditioner being the same in two steps, so the A-norm error falls in every step whatever it does.
"""

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound
from parcg.linalg.arrays import dot as global_dot
from parcg.linalg.exact_sums import new_reduction
from parcg.linalg.passes import Sums
from parcg.parallel.reduction import Reduction
from parcg.solvers.methods.base import Reduced, reduced, total
from parcg.solvers.methods.classic import Classic, dot


@kernel
def _step(scalars: np.ndarray, multiply: Reduced, update_residual: Reduced) -> None:
    width = len(scalars)
    sums = total(multiply)  # x += αp, p = u + βp, s = A p; p·s and p·r
    for k, c in enumerate(scalars):
        c.curvature, slope = sums[k], sums[width + k]
        c.refused = not (c.curvature > 0 and c.gamma > 0)
        c.pending = 0.0 if c.refused else slope / c.curvature  # α
    sums = total(update_residual)  # r -= αs, u = M r; r·r, r·u and s·u
    for k, c in enumerate(scalars):
        if not c.refused:
            c.rr, c.gamma, overlap = sums[k], sums[width + k], sums[2 * width + k]
            c.alpha, c.beta, c.next_beta = c.pending, c.next_beta, -overlap / c.curvature


class Flexible(Classic):
    name = "flexible"
    scalar_names = (*Classic.scalar_names, "curvature")
    sum_count = 3

    def follow(self, direction: np.ndarray) -> None:
        self.A.apply(direction, image := np.empty_like(direction))
        if 0 < (curvature := global_dot(self.A.ownership.team, direction, image)) < np.inf:
            self.vectors["p"][:], self.vectors["s"][:], self.scalars["curvature"] = direction, image, curvature

    def _begin(self) -> None:
        """M may have given the columns under way another u."""
        super()._begin()
        overlaps, curvatures = self.sums.totals[2 * self.width :], self.scalars["curvature"]
        np.divide(-overlaps, curvatures, out=self.scalars["next_beta"], where=curvatures > 0)

    def _bind(self) -> Call:
        return bound(_step, self.scalars, *self._bind_halves())

    def _bind_product(self) -> Reduced:
        sums = new_reduction(self.A.ownership.team, 2 * self.width)
        calls = self.A.bind(self.vectors["p"], self.vectors["s"], before=self._new_direction())
        return reduced(calls + self._dot("ps", sums, 0) + self._dot("pr", sums, 1), sums)

    def _bind_residual(self) -> list[Call]:
        return super()._bind_residual() + self._dot("su", self.sums, 2)

    def _dot(self, names: str, sums: Reduction, place: int) -> list[Call]:
        return self._pass(dot, names, sums=Sums(sums, self.width, place * self.width)).bind(self.A.ownership)
