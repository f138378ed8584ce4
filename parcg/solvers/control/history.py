"""The numbers that a solve keeps of each step."""

from collections.abc import Mapping

import numpy as np

from parcg.solvers.control.policy import RESIDUAL_GAP
from parcg.solvers.diagnostics import Diagnostics
from parcg.solvers.methods.base import Method

SERIES = ("norms", "alphas", "betas", "gammas")


class History:
    """`norms` has ‖r‖ at the start and after each step. The other series are as in `Diagnostics`."""

    def __init__(self) -> None:
        self._table = np.empty((len(SERIES), 128))  # a column for the start, and one for each step
        self.norms = self._table[0, :1]
        self.start_energy = 0.0
        self.spectrum_start = 0  # the first step with the present preconditioner

    @property
    def gammas(self) -> np.ndarray:
        return self._table[3, 1 : len(self.norms)]

    def extend(self, steps: np.ndarray) -> None:
        """With a row for each of SERIES."""
        first, last = len(self.norms), len(self.norms) + steps.shape[1]
        if last > self._table.shape[1]:
            self._table = np.concatenate([self._table, np.empty((len(SERIES), last))], axis=1)
        self._table[:, first:last], self.norms = steps, self._table[0, :last]

    def series(self) -> dict[str, np.ndarray]:
        return dict(zip(SERIES, (self.norms, *self._table[1:, 1 : len(self.norms)]), strict=True))

    def restore(self, series: Mapping[str, np.ndarray]) -> None:
        self.norms[0] = series["norms"][0]
        self.extend(np.array([series["norms"][1:], *(series[name] for name in SERIES[1:])]))

    def diagnostics(self, method: Method, column: int, true_norm: float, b_norm: float) -> Diagnostics | None:
        """For an iterate whose true residual has that norm."""
        if not method.is_cg or not b_norm:
            return None
        # r·Mr for the true residual, from the recurrence's latest ratio of r·Mr to r·r.
        steps, (rr, gamma) = self._table[1:, 1 : len(self.norms)], method.scalar_table[column, :2].tolist()
        if len(self.norms) == 1:
            ratio = 1.0
        else:
            ratio = gamma / rr if rr > 0 and gamma > 0 else float(steps[2, 0] * (b_norm / self.norms[0]) ** 2)
        relative, is_trusted = true_norm / b_norm, bool(true_norm <= RESIDUAL_GAP * self.norms[-1])
        gamma, scale = ratio * relative * relative, method.M.eigenvalue_scale
        return Diagnostics(
            steps[0], steps[1], steps[2], scale, self.start_energy, gamma, is_trusted, self.spectrum_start, relative
        )
