"""Notices when a preconditioner that was made for earlier values of the matrix has stopped paying."""

import math

import numpy as np

from parcg.linalg.linear_map import LinearMap

_STALE = 1.5  # times the iterations that the same gain took at first
_FEWEST_EXTRA = 3  # iterations


class Freshness:
    """Made when the preconditioner is. It sees only reduced values, so all ranks agree."""

    def __init__(self, A: LinearMap) -> None:
        self._A, self._version = A, A.version
        self._pace: float | None = None  # iterations a digit, in the first solve

    @property
    def is_old(self) -> bool:
        return self._version != self._A.version

    def judge(self, norms: np.ndarray, converged: bool) -> str:
        """A sentence for the message of a solve with this history, or nothing."""
        iterations = len(norms) - 1
        digits = math.log10(norms[0] / norms[-1]) if converged and norms[0] > norms[-1] > 0 else 0.0
        if self._pace is None and digits >= 1:
            self._pace = iterations / digits
        if not self.is_old:
            return ""
        if not converged:
            return "The preconditioner was made before the matrix was updated and may be stale: call solver.refresh()."
        expected = iterations if self._pace is None or digits < 1 else self._pace * digits
        if iterations < max(_STALE * expected, expected + _FEWEST_EXTRA):
            return ""
        return (
            f"The preconditioner has gone stale: at first this took {expected:.0f} iterations. Call solver.refresh()."
        )
