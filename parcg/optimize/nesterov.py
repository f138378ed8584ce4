"""Nesterov's accelerated gradient (1983), with the adaptive restarts of O'Donoghue and Candès (2015).

    y = x + (k - 1)/(k + 2) · (x - x₀),    then    x₀ = x,  x = y - t M g(y)

in the k-th step since a restart. That is two evaluations, and one more for each halving of t.
"""

import numpy as np

from parcg.linalg.arrays import work_vectors
from parcg.optimize.descent import SteepestDescent
from parcg.optimize.line import Line, Sample
from parcg.optimize.line_search import Search
from parcg.optimize.options import Options

# On a quadratic of curvature λ this allows t ≤ 4/(3λ), which are the steps with which full momentum is stable.
_DECREASE = 1 / 3
_GROWTH = 0.01  # of t, for each step since it was last halved


class Nesterov(SteepestDescent):
    scalars = (*SteepestDescent.scalars, "steps", "unhalved", "length")
    steps = 0  # since the last restart
    unhalved = 0
    length = 0.0  # t

    def __init__(self, line: Line, options: Options) -> None:
        super().__init__(line, options)
        (self._before,) = work_vectors(len(line.x), 1)

    def restart(self, here: Sample, step: float) -> float:
        self._forget_momentum()
        return super().restart(here, step)

    def coast(self, here: Sample, noise: float) -> Sample:
        line, self.length = self.line, here.step * (1 + _GROWTH * self.unhalved)
        self.steps += 1
        momentum = (self.steps - 1) / (self.steps + 2)
        np.subtract(line.x, self._before, out=line.d)
        self._before[:] = line.x
        line.update_direction(1.0, momentum, weight=0.0)
        ahead = line.sample(momentum)
        if not (ahead.is_finite and ahead.fun <= here.fun + noise):
            line.z = line.z0  # M g at x, which the new line has kept
            self._forget_momentum()
            return here
        line.advance()
        if momentum * ahead.slope > self.length * ahead.gamma:  # the whole step would go up the gradient at y
            self._forget_momentum()
        return ahead

    def proceed(self, here: Sample) -> float:
        return super().restart(here, self.length)

    def search(self, search: Search, step: float) -> bool:
        found = search.shorten(step, _DECREASE)
        self.unhalved = 0 if search.bounded else self.unhalved + 1
        return found

    def vectors(self) -> dict[str, np.ndarray]:
        return {"before": self._before}

    def _forget_momentum(self) -> None:
        self.steps, self._before[:] = 1, self.line.x
