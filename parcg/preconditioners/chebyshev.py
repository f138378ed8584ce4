"""A Chebyshev polynomial in D⁻¹A, by the three-term iteration (Saad, Iterative Methods, section 12.3)."""

import numpy as np

from parcg.compiled import setup_kernel
from parcg.compiled.calls import Call, bound
from parcg.linalg.arrays import work_vectors
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.numbering import Numbering
from parcg.linalg.storage.triangle import columns_of, flat
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.lanczos import extreme_eigenvalues

_LANCZOS_STEPS = 20
_MARGIN = 1.05


class Chebyshev(Preconditioner):
    """Positive definite if no eigenvalue exceeds lowest + highest; and with an even degree, whatever they are."""

    name = "chebyshev"
    depends_on_partition = False
    follows_matrix = takes_columns = True

    def __init__(self, A: LinearMap, diagonal: np.ndarray, numbering: Numbering, degree: int) -> None:
        self.ownership, self._A, self._diagonal, self._degree = A.ownership, A, diagonal, degree
        self._numbering, self._inverse = numbering, np.empty(len(diagonal))
        self.refresh()

    def refresh(self) -> None:
        A, numbering, product = self._A, self._numbering, np.empty(len(self._inverse))
        scales = np.sqrt(np.divide(1.0, self._diagonal, out=self._inverse))

        def scaled(x: np.ndarray) -> np.ndarray:
            A.apply(x * scales, product)
            return product * scales

        lowest, highest = extreme_eigenvalues(scaled, numbering.user_indices(), A.ownership.team, _LANCZOS_STEPS)
        self.highest = _MARGIN * highest
        # Aiming lower than the degree can resolve makes the polynomial nearly vanish inside the spectrum.
        self.lowest = max(lowest, self.highest / (2 * (self._degree + 1) ** 2))
        self.version += 1

    def describe(self) -> str:
        return f"degree {self._degree}, for eigenvalues of D⁻¹A from {self.lowest:.3g} to {self.highest:.3g}"

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        centre, radius = (self.highest + self.lowest) / 2, (self.highest - self.lowest) / 2
        iterate, step, product = work_vectors(x.size, 3)
        multiply = self._A.calls(iterate.reshape(x.shape), product.reshape(x.shape), tests) + tests
        rho, system = radius / centre, (columns_of(x), self._inverse, flat(x))
        calls = [bound(_begin, *system, np.array([1 / centre]), step, iterate)]
        for left in reversed(range(self._degree)):
            previous, rho = rho, 1 / (2 * centre / radius - rho)
            weights = np.array([rho * previous, 2 * rho / radius])
            calls += [*multiply, bound(_advance, *system, product, weights, step, iterate, None if left else flat(out))]
        return calls


# Each row is rounded as written, so that its bits do not depend on its place in a SIMD register.
@setup_kernel
def _begin(
    columns: tuple, inverse: np.ndarray, b: np.ndarray, weights: np.ndarray, step: np.ndarray, x: np.ndarray
) -> None:
    weight = weights[0]
    for i in range(len(x)):
        step[i] = x[i] = weight * (inverse[i // len(columns)] * b[i])


@setup_kernel
def _advance(
    columns: tuple, inverse: np.ndarray, b: np.ndarray, product: np.ndarray, weights: np.ndarray, step: np.ndarray,
    x: np.ndarray, out: np.ndarray | None,
) -> None:  # fmt: skip
    momentum, weight = weights[0], weights[1]
    for row in range(len(inverse)):
        for column in range(len(columns)):
            i = row * len(columns) + column
            change = momentum * step[i] + weight * (inverse[row] * (b[i] - product[i]))
            if out is None:
                step[i], x[i] = change, x[i] + change
            else:
                out[i] = x[i] + change
