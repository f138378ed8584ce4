"""Notices when a preconditioner that was made for earlier values of the matrix has stopped paying."""

import math
from typing import cast

import numpy as np

from parcg.linalg.operator import Backend
from parcg.preconditioners.base import Preconditioner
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
        self.trial_pace: float | None = None  # the same, in a trial of new levels
        self._couplings: np.ndarray | None = None  # their action on a fixed vector, at the last trial
        self._was_refreshed = self.is_poor = False  # whether a solve was slow even after a refresh

    @property
    def is_old(self) -> bool:
        return self._version != self._A.version

    def mends(self, amg: Preconditioner) -> bool:
        """Give amg's levels the new values, and say whether they are still good. Collective."""
        amg.refresh()
        self._version, self._was_refreshed = self._A.version, True
        return self.tried(amg) < _STALE * (self.trial_pace or self._pace or _GOOD_PACE)

    def tried(self, amg: Preconditioner) -> float:
        """The pace that a few steps of CG promise, or 0 if the matrix is much as at the last trial. Collective."""
        from parcg.preconditioners.amg.search import trial

        z, team = scrambled(self._backend.numbering, 0), self._backend.team
        couplings = product(self._A, z) / (diagonal := cast(np.ndarray, self._A.diagonal))
        if self._couplings is not None and not team.any((np.abs(couplings - self._couplings) > _DRIFT).any()):
            return 0.0
        self._couplings, lowest = couplings, trial(self._A, amg, z * np.sqrt(diagonal), steps=6).lowest
        return team.broadcast(math.log(10) / (2 * np.arctanh(np.sqrt(min(lowest, 0.99)))))

    def judge(self, norms: np.ndarray, converged: bool) -> str:
        """A sentence for the message of a solve with this history, or nothing."""
        iterations = len(norms) - 1
        digits = math.log10(norms[0] / norms[-1]) if converged and norms[0] > norms[-1] > 0 else 0.0
        if self._pace is None and digits >= 1:
            self._pace = iterations / digits
        if self.is_old and not converged:
            return "The preconditioner was made before the matrix was updated and may be stale: call solver.refresh()."
        expected = iterations if self._pace is None or digits < 1 else self._pace * digits
        if not (self.is_old or self._was_refreshed) or iterations < max(_STALE * expected, expected + _FEWEST_EXTRA):
            return ""
        self.is_poor |= not self.is_old
        remedy = "Call solver.refresh()." if self.is_old else "The next refresh will build it anew."
        return f"The preconditioner has gone stale: at first this took {expected:.0f} iterations. {remedy}"
