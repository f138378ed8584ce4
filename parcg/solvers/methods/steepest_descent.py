"""Steepest descent: an exact line search along the preconditioned residual."""

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound
from parcg.solvers.methods import classic
from parcg.solvers.methods.base import Reduced


@kernel
def _step(scalars: np.ndarray, multiply: Reduced, update_residual: Reduced) -> None:
    """Classic CG that forgets its last direction."""
    scalars[0].next_beta = 0.0
    classic.step(scalars, multiply, update_residual)


class SteepestDescent(classic.Classic):
    name = "steepest-descent"
    is_cg = False

    def _bind(self) -> Call:
        return bound(_step, self.scalars, *self._bind_halves())
