"""A start for a solve, from the solutions before it."""

import math

import numpy as np

from parcg.linalg.arrays import add_multiple, local_dot, norm
from parcg.linalg.operator import Backend
from parcg.solvers.probes import product
from parcg.solvers.sequences.subspace import orthonormalise

_NEGLIGIBLE = 1e-2  # share of a correction's energy that is new to the basis
_UNRELATED = 0.1  # a start that leaves more than this of the solution's energy has missed
_UPKEEP = 200  # iterations of solving that make the basis's upkeep for one solve, about 8, small


class SolutionBasis:
    """An A-orthonormal basis of the latest solutions, for Fischer's (1998) start: the best x in their span.

    Call `start` and `learn` in turn, with arrays in working order. Both are collective.
    """

    def __init__(self, backend: Backend, capacity: int) -> None:
        self._A, self._team, self.capacity = backend.map, backend.team, capacity
        self._may_change_unseen = backend.nonzeros is None
        self._vectors = np.empty((0, self._A.ownership.local_size))  # in rows; one more than the capacity, for work
        self._solutions = np.zeros((0, 0))  # column j has the coefficients of the j-th oldest solution
        self._version, self._misses, self._rest = self._A.version, 0, 0
        self._coefficients = np.zeros(0)

    @property
    def basis(self) -> np.ndarray:
        return self._vectors[: len(self._solutions)]

    def start(self, b: np.ndarray, x0: np.ndarray | None) -> np.ndarray | None:
        """x0 plus the correction in the basis that leaves the least A-norm error."""
        if self._rest or not len(self.basis):
            return x0
        if self._version != self._A.version or (self._may_change_unseen and self._has_changed()):
            self._solutions = orthonormalise(self._A, self.basis) @ self._solutions
            self._version = self._A.version
        basis = self.basis
        self._coefficients = self._team.sum(basis @ b)
        step = self._coefficients if x0 is None else self._team.sum(basis @ (b - product(self._A, x0)))
        if not np.isfinite(step).all():
            return x0
        return step @ basis if x0 is None else x0 + step @ basis

    def learn(self, x: np.ndarray, iterations: int) -> None:
        """Take in the solution of the system last given to `start`."""
        if self._rest:
            self._rest -= 1
            return
        if not iterations:
            self._misses = 0
            return
        count = len(self.basis)
        if count == len(self._vectors):  # memory grows with use, so a large capacity costs nothing by itself
            room = np.empty((1 + min(count, max(self.capacity - count, 0)), len(x)))
            self._vectors = np.concatenate([self._vectors, room])
        if not count:
            self._version, self._coefficients = self._A.version, np.zeros(0)
        if (coefficients := self._orthogonalise(x, self._vectors[count])) is None:
            return
        self._solutions = np.column_stack([np.pad(self._solutions, ((0, 1), (0, 0))), coefficients])
        while len(self._solutions) > self.capacity:
            self._forget_oldest()

        self._misses = self._misses + 1 if abs(coefficients[-1]) > _UNRELATED**0.5 * math.hypot(*coefficients) else 0
        if self._misses > self.capacity + 1:  # the systems are unrelated, so try only now and then
            self._misses, self._rest = 0, self.capacity * (_UPKEEP // iterations)

    def _orthogonalise(self, x: np.ndarray, new: np.ndarray) -> np.ndarray | None:
        """Fill `new` with the next basis vector and return x's coefficients, or None if x adds nothing."""
        basis = self.basis
        np.subtract(x, self._coefficients @ basis, out=new)
        if not 0 < (length := norm(self._team, new)) < math.inf:
            return None
        new /= length
        totals = self._team.sum(self._vectors[: len(basis) + 1] @ product(self._A, new))
        overlaps, energy = totals[:-1], totals[-1] - totals[:-1] @ totals[:-1]
        if not _NEGLIGIBLE * abs(totals[-1]) < energy < math.inf:
            return None
        new -= overlaps @ basis
        new /= math.sqrt(energy)
        return np.append(self._coefficients + length * overlaps, length * math.sqrt(energy))

    def _forget_oldest(self) -> None:
        """Reflect the basis so that the later solutions do not need its last vector, and drop that."""
        basis = self.basis
        later = self._solutions[:, 1 - len(basis) :]
        normal = self._team.broadcast(np.linalg.qr(later, mode="complete")[0][:, -1])
        normal[-1] += math.copysign(1.0, normal[-1])
        normal *= math.sqrt(2) / np.linalg.norm(normal)
        mirror = normal @ basis
        for vector, weight in zip(basis[:-1], normal[:-1].tolist(), strict=True):
            add_multiple(vector, -weight, mirror)
        self._solutions = (later - np.outer(normal, normal @ later))[:-1]

    def _has_changed(self) -> bool:
        """Whether the basis is no longer A-orthonormal: an Operator's function may do something else today."""
        combined = self.basis.sum(axis=0)
        return not math.isclose(
            self._team.sum(local_dot(combined, product(self._A, combined))), len(self.basis), rel_tol=1e-8
        )
