"""Truncated Newton: classic CG solves H d = -g roughly, and stops at negative curvature (Dembo and Steihaug, 1983)."""

import math
import sys

import numpy as np

from parcg.linalg.arrays import local_dot, work_vectors
from parcg.linalg.linear_map import LinearMap
from parcg.optimize.descent import SteepestDescent
from parcg.optimize.line import Line, Sample, move
from parcg.optimize.line_search import NEWTON
from parcg.optimize.options import Options
from parcg.preconditioners.pointwise import Identity
from parcg.solvers.methods.classic import Classic

_MOST_INNER_STEPS = 1000  # a request to stop is heard only between Newton steps


class NewtonCG(SteepestDescent):
    flatness = NEWTON
    scalars = (*SteepestDescent.scalars, "first_gamma")

    def __init__(self, line: Line, options: Options) -> None:
        super().__init__(line, options)
        self._hessian = _Hessian(line)
        self._inner = Classic(self._hessian, line.M or Identity(self._hessian))
        self.first_gamma = 0.0

    def restart(self, here: Sample, step: float) -> float:
        """The first direction is Newton's too; only after a failed search is it the gradient's."""
        if self.first_gamma:
            return super().restart(here, step)
        self.first_gamma = here.gamma
        return self._newton(here, step)

    def proceed(self, here: Sample) -> float:
        return self._newton(here, self._guess(here, -here.gamma))

    def _newton(self, here: Sample, gradient_step: float) -> float:
        line, inner, g = self.line, self._inner, self._hessian.g
        g[:] = line.g
        line.z = g if line.M is None else line.z  # the user's array may change with the next evaluation
        # Ever tighter solves make the convergence superlinear, but there is no use in going far below gtol.
        forcing = max(min(0.5, (here.gamma / self.first_gamma) ** 0.25), 0.1 * self.options.gtol / here.largest)
        inner.start(g, forcing)
        step, scalars = inner.prepare(), inner.scalars[0]
        goal = forcing * forcing * scalars["rr"]
        for _ in range(min(2 * self._hessian.ownership.global_size, _MOST_INNER_STEPS)):
            step()
            if scalars["refused"] or scalars["rr"] <= goal:
                break
        move(inner.vector("x"), inner.vector("p"), scalars["pending"], line.d)
        slope = -self._hessian.ownership.team.sum(local_dot(g, line.d))
        if not -math.inf < slope < 0:
            return super().restart(here, gradient_step)
        return self._start_line(here, -1.0, slope, 1.0, weight=0.0)


class _Hessian(LinearMap):
    """At the line's x, where the gradient is `g`: the user's product, or else a difference of gradients."""

    def __init__(self, line: Line) -> None:
        self._line, self.ownership = line, line.objective.ownership
        self.g, self._nearby = work_vectors(self.ownership.local_size, 2)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        objective, centre = self._line.objective, self._line.x
        if objective.has_hessian:
            out[:] = objective.curve(centre, x)
            return
        squares = self.ownership.team.sum(np.array([local_dot(centre, centre), local_dot(x, x)]))
        centre_length, length = np.sqrt(squares)
        step = math.sqrt(sys.float_info.epsilon) * (1 + centre_length) / length
        move(centre, x, step, self._nearby)
        np.subtract(objective.evaluate(self._nearby)[1], self.g, out=out)
        out /= step
