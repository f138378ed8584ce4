"""Conjugate directions: exact line searches along directions that are given, or made by Gram-Schmidt."""

import numpy as np

from parcg.compiled.calls import Call, python_call
from parcg.errors import InputError
from parcg.linalg.arrays import add_multiple, local_dot
from parcg.linalg.linear_map import LinearMap
from parcg.preconditioners.base import Preconditioner
from parcg.solvers.methods.base import Method

_CONJUGACY = 1e-8  # the largest cosine, in the A inner product, that still counts as a right angle


class ConjugateDirections(Method):
    """Steps along the rows of `directions` as they are."""

    name = "conjugate-directions"
    vector_names = ("x", "r", "p", "s")
    sum_count = 2
    is_cg = False

    def __init__(self, A: LinearMap, M: Preconditioner, directions: np.ndarray | None) -> None:
        super().__init__(A, M)
        self._directions = directions
        self.x, self.r, self.p, self.s = (self.vectors[name] for name in self.vector_names)
        self._check_directions()

    def _bind(self) -> Call:
        return python_call(self._take_step)

    def _begin(self) -> None:
        self._steps = 0
        self._move(0.0)

    def _take_step(self) -> None:
        self.scalars["refused"] = True
        if self._directions is not None and self._steps == len(self._directions):
            return
        self._choose_direction()
        self.A.apply(self.p, self.s)
        self.sums.local[:] = local_dot(self.p, self.s), local_dot(self.r, self.p)
        self._curvature, slope = self.sums.total()
        if self._curvature > 0:
            self._move(slope / self._curvature)
            self._steps, self.scalars["refused"] = self._steps + 1, False

    def _move(self, alpha: float) -> None:
        add_multiple(self.x, alpha, self.p)
        add_multiple(self.r, -alpha, self.s)
        self.sums.local[0] = local_dot(self.r, self.r)
        self.scalars["rr"] = self.sums.total()[0]

    def _choose_direction(self) -> None:
        assert self._directions is not None
        self.p[:] = self._directions[self._steps]

    def _check_directions(self) -> None:
        if self._directions is None:
            raise InputError("conjugate-directions needs directions=...; the method gram-schmidt makes its own.")
        cosines = _cosines(self.A, self._directions)
        np.fill_diagonal(cosines, 0.0)
        if np.abs(cosines).max() > _CONJUGACY:
            i, j = sorted(np.unravel_index(np.argmax(np.abs(cosines)), cosines.shape))
            raise InputError(
                f"Directions {i} and {j} are not conjugate: their cosine in the A inner product is "
                f"{cosines[i, j]:.3g}, not 0. The method gram-schmidt would make them so."
            )


class GramSchmidt(ConjugateDirections):
    """Makes each of `directions`, or else each preconditioned residual, conjugate to all the earlier directions.

    It keeps two vectors for every step taken.
    """

    name = "gram-schmidt"

    def _choose_direction(self) -> None:
        if self._steps == 0:
            self._earlier: list[tuple[np.ndarray, np.ndarray]] = []
        else:
            self._earlier.append((self.p.copy(), self.s / self._curvature))
        if self._directions is None:
            self.M.apply(self.r, self.p)
        else:
            super()._choose_direction()
        for _ in range(2 if self._earlier else 0):  # the second pass removes the first one's rounding
            overlaps = self.A.ownership.team.sum(np.array([local_dot(self.p, image) for _, image in self._earlier]))
            for overlap, (direction, _image) in zip(overlaps, self._earlier, strict=True):
                add_multiple(self.p, -overlap, direction)

    def _check_directions(self) -> None:
        if self._directions is not None:
            cosines = _cosines(self.A, self._directions)
            if np.linalg.matrix_rank(cosines, hermitian=True) < len(cosines):
                raise InputError("The directions are linearly dependent: leave out those that the others span.")


def _cosines(A: LinearMap, directions: np.ndarray) -> np.ndarray:
    images = np.empty_like(directions)
    for direction, image in zip(directions, images, strict=True):
        A.apply(direction, image)
    products = A.ownership.team.sum(directions @ images.T)
    if (products.diagonal() == 0).any():
        raise InputError(f"Direction {np.argmax(products.diagonal() == 0)} is zero, or A maps it to zero.")
    lengths = np.sqrt(np.abs(products.diagonal()))
    return products / np.outer(lengths, lengths)
