"""Nonlinear CG: d ← -M g + β d. Every product that β needs came with the line search's last reduction."""

import math

from parcg.optimize.beta import RULES, Products
from parcg.optimize.descent import SteepestDescent
from parcg.optimize.line import Sample

_LOST_ORTHOGONALITY = 0.2  # of g·Mg₀ to g·Mg (Powell, 1977)
_DOWNHILL = 1e-3  # of the gradient's own slope: any less counts as uphill


class NonlinearCG(SteepestDescent):
    scalars = (*SteepestDescent.scalars, "length", "steps")
    length = 0.0  # d·M⁻¹d
    steps = 0  # since the last restart

    def restart(self, here: Sample, step: float) -> float:
        self.length, self.steps = here.gamma, 1
        return super().restart(here, step)

    def proceed(self, here: Sample) -> float:
        products = Products(here.gamma, self.gamma, here.gamma - here.overlap, here.slope, self.slope, self.length)
        try:
            beta = RULES[self.options.beta](products)
        except ZeroDivisionError:  # f is linear along d
            beta = 0.0
        slope = beta * here.slope - here.gamma
        if beta == 0 or not math.isfinite(slope) or self._must_restart(here, slope):
            return super().proceed(here)
        self.length = here.gamma + beta * (beta * self.length - 2 * here.slope)
        self.steps += 1
        return self._turn(here, beta, slope, self._guess(here, slope) if slope < 0 else 0.0)

    def _must_restart(self, here: Sample, slope: float) -> bool:
        restarts, period = self.options.restarts, self.options.period or self.line.objective.ownership.global_size
        return (
            ("periodic" in restarts and self.steps >= period)
            or ("orthogonality" in restarts and abs(here.overlap) >= _LOST_ORTHOGONALITY * here.gamma)
            or ("uphill" in restarts and slope > -_DOWNHILL * here.gamma)
        )
