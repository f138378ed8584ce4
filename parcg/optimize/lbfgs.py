"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

The usual two loops make two reductions for every stored pair. Here all products with the pairs ride on the line
search's own reduction, and the rest is algebra on small matrices.
"""

from typing import Any

import numpy as np

from parcg.compiled import setup_kernel
from parcg.optimize.descent import SteepestDescent
from parcg.optimize.line import Line, Sample
from parcg.optimize.line_search import NEWTON
from parcg.optimize.options import Options


class LBFGS(SteepestDescent):
    """Slot k holds a step s in row 2k of the line's memory, and M times its change of gradient y in row 2k + 1."""

    flatness = NEWTON
    scalars = (*SteepestDescent.scalars, "slots", "projections", "table")

    def __init__(self, line: Line, options: Options) -> None:
        super().__init__(line, options)
        self.slots: list[int] = []  # oldest first
        self.projections: Any = np.zeros(2 * options.memory)  # memory·g at the start of the line
        self.table: Any = np.zeros((2 * options.memory, options.memory))  # memory·y, for each y not older than the row

    def restart(self, here: Sample, step: float) -> float:
        self.slots = []
        return super().restart(here, step)

    def proceed(self, here: Sample) -> float:
        self._remember(here)
        if not self.slots:
            return super().proceed(here)
        weights = np.zeros(len(self.projections))
        size, slope = _combine(np.array(self.slots), self.table, self.projections, here.gamma, weights)
        if not -np.inf < slope < 0:
            return super().proceed(here)
        np.dot(weights, self.line.memory, out=self.line.d)
        return self._start_line(here, 1.0, slope, 1.0, weight=size)

    def vectors(self) -> dict[str, np.ndarray]:
        return {"d": self.line.d, "z0": self.line.z0} | {f"pair{k}": row for k, row in enumerate(self.line.memory)}

    def state(self) -> dict[str, Any]:
        return super().state() | {name: np.asarray(getattr(self, name)).tolist() for name in ("projections", "table")}

    def _remember(self, here: Sample) -> None:
        line, before = self.line, np.asarray(self.projections)
        self.projections, self.table = np.array(here.projections), np.asarray(self.table)
        sy, yy = here.step * (here.slope - self.slope), here.gamma - 2 * here.overlap + self.gamma
        # Only a sloppy search can end without positive curvature.
        if not (sy > -1e-8 * here.step * self.slope and yy > 1e-12 * self.gamma):
            return
        slot = self.slots.pop(0) if len(self.slots) == self.options.memory else len(self.slots)
        self.slots.append(slot)
        np.multiply(line.d, here.step, out=line.memory[2 * slot])
        np.subtract(line.z, line.z0, out=line.memory[2 * slot + 1])
        rows = slice(2 * slot, 2 * slot + 2)
        self.table[:, slot] = self.projections - before
        self.table[rows, slot] = sy, yy
        self.projections[rows] = here.step * here.slope, here.gamma - here.overlap


@setup_kernel
def _combine(
    slots: np.ndarray, table: np.ndarray, projections: np.ndarray, gamma: float, weights: np.ndarray
) -> tuple[float, float]:
    """Fill in the weights of d = weights·memory - size·Mg, and return size and g·d.

    These are the usual two loops, on products. Unlike LAPACK, they round the same on every rank's processor.
    """
    count, newest = len(slots), slots[-1]
    size = table[2 * newest, newest] / table[2 * newest + 1, newest]
    for i in range(count - 1, -1, -1):
        k = slots[i]
        total = size * projections[2 * k]
        for j in range(i + 1, count):
            total -= table[2 * k, slots[j]] * weights[2 * slots[j] + 1]
        weights[2 * k + 1] = total / table[2 * k, k]
    slope = -size * gamma
    for i in range(count):
        k = slots[i]
        total = size * projections[2 * k + 1]
        for j in range(count):
            total -= table[2 * slots[min(i, j)] + 1, slots[max(i, j)]] * weights[2 * slots[j] + 1]
        for j in range(i):
            total -= table[2 * slots[j], k] * weights[2 * slots[j]]
        weights[2 * k] = total / table[2 * k, k] - weights[2 * k + 1] / size
        slope += weights[2 * k] * projections[2 * k] + weights[2 * k + 1] * projections[2 * k + 1]
    return size, slope
