"""Notices when a preconditioner that was made for earlier values of the matrix has stopped paying."""

import math
from typing import Any

import numpy as np

from parcg.linalg.operator import Backend
from parcg.solvers.probes import product, scrambled

_STALE = 1.5  # times the iterations that the same gain took at first
_FEWEST_EXTRA = 3  # iterations
_GOOD_PACE = 2.0  # of a multigrid that has yet to solve anything
_DRIFT = 0.1  # of a row's couplings, over its diagonal: less does not change which of them are strong


class Freshness:
    """Made when the preconditioner is built. It sees only reduced values, so all ranks agree."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._A, self._version = backend, backend.map, backend.map.version
        self._pace: float | None = None  # iterations a digit, in the first solve
        self._couplings: np.ndarray | None = None  # their action on a fixed vector, when amg last passed its trial
        self._was_refreshed = self.is_poor = False  # whether a solve was slow even after a refresh

    @property
    def is_old(self) -> bool:
        return self._version != self._A.version

    def mends(self, amg: Any) -> bool:
        """Give amg's levels the new values, and say whether they are still good. Collective."""
        from parcg.preconditioners.amg.search import trial

        if self.is_poor:
            return False
        amg.refresh()
        self._version, self._was_refreshed = self._A.version, True
        z, diagonal, team = scrambled(self._backend.numbering, 0), self._A.padded_diagonal(), self._backend.team
        couplings = product(self._A, z) / diagonal[: len(z)]
        if self._couplings is not None and not team.any((np.abs(couplings - self._couplings) > _DRIFT).any()):
            return True
        self._couplings = couplings
        lowest = trial(self._A, amg, z * np.sqrt(diagonal[: len(z)])).lowest
        gain = 2 * np.arctanh(math.sqrt(min(lowest, 1.0))) / math.log(10)  # CG's digits in an iteration
        return team.broadcast(gain * _STALE * (self._pace or _GOOD_PACE) > 1)

    def judge(self, norms: np.ndarray, converged: bool) -> str:
        """A sentence for the message of a solve with this history, or nothing."""
        iterations = len(norms) - 1
        digits = math.log10(norms[0] / norms[-1]) if converged and norms[0] > norms[-1] > 0 else 0.0
        if self._pace is None and digits >= 1:
            self._pace = iterations / digits
        if not (self.is_old or self._was_refreshed):
            return ""
        expected = iterations if self._pace is None or digits < 1 else self._pace * digits
        if converged and iterations < max(_STALE * expected, expected + _FEWEST_EXTRA):
            return ""
        self.is_poor |= not self.is_old
        if not converged:
            return "The preconditioner was made before the matrix was updated and may be stale: call solver.refresh()."
        return (
            f"The preconditioner has gone stale: at first this took {expected:.0f} iterations. Call solver.refresh()."
        )
