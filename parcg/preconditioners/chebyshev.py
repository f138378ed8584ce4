"""A Chebyshev polynomial in D⁻¹A, by the three-term iteration (Saad, Iterative Methods, section 12.3)."""

import numpy as np

from parcg.compiled import sweep
from parcg.linalg.arrays import work_vectors
from parcg.linalg.linear_map import LinearMap, Poll
from parcg.linalg.numbering import Numbering
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.lanczos import extreme_eigenvalues

_LANCZOS_STEPS = 20
_MARGIN = 1.05


class Chebyshev(Preconditioner):
    """Positive definite if no eigenvalue exceeds lowest + highest; and with an even degree, whatever they are."""

    name = "chebyshev"
    depends_on_partition = False

    def __init__(self, A: LinearMap, diagonal: np.ndarray, numbering: Numbering, degree: int) -> None:
        self.ownership, self._A, self._degree = A.ownership, A, degree
        self._inverse, self._step, self._product = work_vectors(len(diagonal), 3)
        np.divide(1.0, diagonal, out=self._inverse)
        scales = np.sqrt(self._inverse)

        def scaled(x: np.ndarray) -> np.ndarray:
            A.apply(x * scales, self._product)
            return self._product * scales

        lowest, highest = extreme_eigenvalues(scaled, numbering.user_indices(), A.ownership.team, _LANCZOS_STEPS)
        self.highest = _MARGIN * highest
        # Aiming lower than the degree can resolve makes the polynomial nearly vanish inside the spectrum.
        self.lowest = max(lowest, self.highest / (2 * (degree + 1) ** 2))

    def describe(self) -> str:
        return f"degree {self._degree}, for eigenvalues of D⁻¹A from {self.lowest:.3g} to {self.highest:.3g}"

    def _apply(self, x: np.ndarray, out: np.ndarray, poll: Poll) -> None:
        centre, radius = (self.highest + self.lowest) / 2, (self.highest - self.lowest) / 2
        _begin(self._inverse, x, 1 / centre, self._step, out)
        rho = radius / centre
        for _ in range(self._degree):
            self._A.apply(out, self._product, poll)
            previous, rho = rho, 1 / (2 * centre / radius - rho)
            _advance(self._inverse, x, self._product, rho * previous, 2 * rho / radius, self._step, out)


@sweep
def _begin(inverse: np.ndarray, b: np.ndarray, weight: float, step: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        step[i] = x[i] = weight * (inverse[i] * b[i])


@sweep
def _advance(
    inverse: np.ndarray, b: np.ndarray, product: np.ndarray, momentum: float, weight: float, step: np.ndarray,
    x: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(x)):
        step[i] = momentum * step[i] + weight * (inverse[i] * (b[i] - product[i]))
        x[i] += step[i]
