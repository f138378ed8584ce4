"""Takes the smallest eigenvalues out of the later solves of a sequence, where they stand apart from the rest.

One solve's Lanczos matrix says whether that would pay. The next one keeps some iterates, whose errors consist mostly of
the slow eigenvectors (error vector sampling, after Iwashita and others). From the third on those are deflated.
"""

import math

import numpy as np

from parcg.compiled.calls import Call, Program, python_call
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.operator import Backend
from parcg.preconditioners.base import Preconditioner
from parcg.solvers.diagnostics import Diagnostics
from parcg.solvers.methods.base import Method, Reduced
from parcg.solvers.methods.single_reduction import SingleReduction
from parcg.solvers.sequences.subspace import orthonormalise

_FEWEST_ITERATIONS = 30
_WORTHWHILE = 0.8  # the predicted cost of a solve, over that without deflation
# Bytes a row that a step moves, which stand for its cost.
_STEP, _ENTRY, _COSTLY_PRECONDITIONER, _DEFLATION, _VECTOR = 100, 6, 4, 50, 16
_ENTRIES_OF_AN_OPERATOR = 20


class Deflated(SingleReduction):
    """Saad, Yeung, Erhel and Guyomarc'h's deflated CG (2000), arranged so that a step has one reduction.

    The rows of Z are A-orthonormal. Each direction loses its part in their span, which is kept as coefficients.
    """

    name = "deflated"

    def __init__(self, A: LinearMap, M: Preconditioner, Z: np.ndarray, AZ: np.ndarray) -> None:
        self.sum_count, self._Z, self._AZ = 3 + len(Z), Z, AZ
        super().__init__(A, M)
        self._parts = np.zeros((3, len(Z)))  # of x, p and u

    def solution(self, column: int = 0) -> np.ndarray:
        return self.vectors["x"] + self._parts[0] @ self._Z

    def _set_residual(self, residual: np.ndarray, column: int) -> None:
        self._parts[0], self._parts[1:] = self.A.ownership.team.sum(self._Z @ residual), 0.0
        self.vectors["r"][:] = residual - self._parts[0] @ self._AZ

    def _bind_advance(self, move: list[Call]) -> Reduced:
        (x_part, p_part, u_part), AZ, c, sums = self._parts, self._AZ, self.scalars[0], self.sums
        u, w, work = self.vectors["u"], self.vectors["w"], np.empty_like(self.vectors["w"])

        def deflate() -> None:
            np.subtract(w, np.dot(u_part, AZ, out=work), out=w)
            p_part[:] = c["beta"] * p_part - u_part
            x_part[:] += c["alpha"] * p_part

        def correct_curvature() -> None:
            u_part[:] = sums.totals[3:]
            sums.totals[2] -= u_part @ u_part

        overlaps = python_call(lambda: np.dot(AZ, u, out=sums.local[3:]))
        calls = [python_call(deflate), *move, overlaps, *sums.reduce(), python_call(correct_curvature)]
        return Reduced(Program(calls), sums.totals)


class Deflation:
    """Decides from counts alone, so a sequence takes the same steps in every run. Collective."""

    def __init__(self, backend: Backend, capacity: int) -> None:
        self._backend, self._capacity = backend, capacity
        self.vectors = np.empty((0, backend.map.ownership.local_size))
        self._wanted = 0  # vectors that the next solve is to find
        self._plain_pace = 0.0  # iterations for each factor e of the residual, without deflation
        self._plain_iterations = 0
        self._spacing, self._samples = 0, list[np.ndarray]()
        self._solves, self._next_look = 0, 1

    def method(self, usual: Method) -> Method:
        """For the solve that begins. The products are made anew, since A may have changed."""
        self._samples.clear()
        if not len(self.vectors):
            return usual
        count = len(orthonormalise(usual.A, self.vectors, images := np.empty_like(self.vectors)))
        self.vectors = self.vectors[:count]
        return Deflated(usual.A, usual.M, self.vectors, images[:count]) if count else usual

    @property
    def sampling_interval(self) -> int:
        """Iterations between the iterates to `sample` in this solve, or 0."""
        return self._spacing if self._wanted else 0

    def sample(self, x: np.ndarray) -> None:
        if len(self._samples) < self._capacity:
            self._samples.append(x)

    def learn(self, x: np.ndarray, norms: np.ndarray, diagnostics: Diagnostics, M: Preconditioner) -> None:
        """From a solve that converged."""
        self._solves += 1
        iterations = len(norms) - 1
        if not 0 < 10 * norms[-1] < norms[0]:
            return
        pace = iterations / math.log(norms[0] / norms[-1])
        if len(self.vectors):
            # A good start makes the pace look slow and the count look small, so both must speak against it.
            cost = self._step_cost(len(self.vectors), M)
            if cost * pace > self._plain_pace and cost * iterations > self._plain_iterations:
                self.give_up()
        elif self._wanted:
            self._find_vectors(x)
            self._wanted, self._next_look, self._plain_iterations = 0, 4 * self._solves, iterations
        elif self._solves >= self._next_look and iterations >= _FEWEST_ITERATIONS:
            self._plain_pace, self._spacing = pace, max(1, iterations // (self._capacity + 1))
            self._wanted = self._backend.team.from_root(lambda: self._best_count(diagnostics, pace, M))
            self._next_look = 4 * self._solves

    def give_up(self) -> None:
        self.vectors, self._next_look = self.vectors[:0].copy(), 4 * self._solves

    def _best_count(self, diagnostics: Diagnostics, pace: float, M: Preconditioner) -> int:
        """Without the m smallest eigenvalues, CG's bound gives √κ / 2 iterations for each factor e."""
        most = self._capacity // 2
        lowest, highest = diagnostics.smallest_eigenvalues(most + 1), diagnostics.eigenvalue_range
        if highest is None or len(lowest) < 2:
            return 0
        costs = [0.5 * math.sqrt(highest[1] / value) * self._step_cost(m, M) for m, value in enumerate(lowest)]
        best = 1 + int(np.argmin(costs[1:]))
        return best if costs[best] < _WORTHWHILE * pace else 0

    def _step_cost(self, count: int, M: Preconditioner) -> float:
        """Over that of a step without deflation."""
        nonzeros, rows = self._backend.nonzeros, self._backend.numbering.user.global_size
        product = _ENTRY * (_ENTRIES_OF_AN_OPERATOR if nonzeros is None else nonzeros / rows)
        plain = _STEP + product * (1 if M.is_cheap else 1 + _COSTLY_PRECONDITIONER)
        return 1 + (_DEFLATION + _VECTOR * count) / plain

    def _find_vectors(self, x: np.ndarray) -> None:
        """The Ritz vectors of D⁻¹A with the smallest values, in the span of the sampled errors."""
        A, team = self._backend.map, self._backend.team
        if not self._samples:
            return
        steps = np.diff([*self._samples, x], axis=0)  # the same span as the errors, and nearly A-orthogonal
        self._samples.clear()
        basis = steps[: len(orthonormalise(A, steps))]
        mass = team.sum((basis if A.diagonal is None else basis * A.diagonal) @ basis.T)
        if np.isfinite(mass).all():
            self.vectors = team.from_root(lambda: np.linalg.eigh(mass)[1][:, -self._wanted :]).T @ basis
