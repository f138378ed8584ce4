"""PETSc's KSP on the user's own rows, with parcg's stopping test and the nearest preconditioner."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from parcg.parallel.team import Team

NEAREST_PRECONDITIONER: dict[str, dict[str, Any]] = {
    "none": {"pc_type": "none"},
    "jacobi": {"pc_type": "jacobi"},
    "block-jacobi": {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_shift_type": "positive_definite"},
    "chebyshev": {
        "pc_type": "ksp",
        "ksp_ksp_type": "chebyshev",
        "ksp_ksp_max_it": 3,
        "ksp_ksp_norm_type": "none",
        "ksp_pc_type": "jacobi",
    },
    "amg": {"pc_type": "gamg"},
    "cholesky": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}
_WITHOUT_MUMPS = {
    "pc_type": "redundant",
    "redundant_pc_type": "cholesky",
    "redundant_pc_factor_mat_ordering_type": "nd",
    "redundant_pc_factor_shift_type": "positive_definite",
}
_NAMES = {"block-jacobi": "block ICC", "amg": "GAMG"}
_SINGULAR_COARSE_SOLVE = {"mg_coarse_pc_type": "redundant", "mg_coarse_redundant_pc_type": "svd"}
_STEPS_BETWEEN_LOOKS = 16
_prefixes = (f"parcg{number}_" for number in itertools.count())


@dataclass
class PetscResult:
    x: np.ndarray
    converged: bool  # by PETSc's own account
    reason: str
    iterations: int
    relative_residual: float  # recomputed, with PETSc's product
    history: np.ndarray
    seconds: float


def petsc_matrix(team: Team, rows: sparse.csr_array, block_size: int = 1) -> Any:
    """An AIJ matrix with a copy of this rank's sorted rows. Collective."""
    layout = (rows.shape[0], team.sum(int(rows.shape[0])))
    pointers, columns = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
    matrix = PETSc.Mat().createAIJ((layout, layout), block_size, csr=(pointers, columns, rows.data), comm=team.comm)
    matrix.assemble()
    return matrix


@contextlib.contextmanager
def own_options(solver: Any, settings: Mapping[str, Any]) -> Iterator[None]:
    """In the block, PETSc's database has these options for this KSP or TAO alone."""
    solver.setOptionsPrefix(prefix := next(_prefixes))
    database = PETSc.Options(prefix)
    for name, value in settings.items():
        database[name] = value
    try:
        yield
    finally:
        for name in settings:
            del database[name]


def attempt(team: Team, *calls: Callable[[], object]) -> str | None:
    """The error that PETSc raises in them on any rank, or None. Collective."""
    try:
        for call in calls:
            call()
    except PETSc.Error as error:
        return team.first(f"PETSc error {error.ierr}: {str(error).splitlines()[-1]}")
    return team.first(None)


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if name.isupper() and value == code), str(code))


class _Elimination:
    """Done apart from parcg's own, and by PETSc, so that the two share no fault. Collective."""

    def __init__(self, team: Team, rows: sparse.csr_array, matrix: Any) -> None:
        diagonal, (first, _) = matrix.getDiagonal().getArray(), matrix.getOwnershipRange()
        self.is_free = is_free = np.diff((rows != 0).indptr) > (diagonal != 0)
        self.divisors = np.where(is_free | (diagonal == 0), np.inf, diagonal)
        self.factors = is_free * (-1.0 if team.any((diagonal[is_free] < 0).any()) else 1.0)
        self.operator, (right, left) = matrix.copy(), matrix.createVecs()
        left.setArray(self.factors / 2), right.setArray(is_free)
        self.operator.diagonalScale(left, right)
        self.operator.axpy(1.0, self.operator.transpose(PETSc.Mat()))  # GAMG hangs unless the pattern is symmetric
        size, fixed = team.max(float(np.abs(diagonal[is_free]).max(initial=0.0))) or 1.0, np.flatnonzero(~is_free)
        filler = sparse.csr_array((np.full(len(fixed), size), (fixed, first + fixed)), rows.shape)
        self.operator.axpy(1.0, petsc_matrix(team, filler, matrix.getBlockSize()))


class PetscSolver:
    """Vectors are this rank's rows. `options` are PETSc options, without the dash, that override ours. Collective.

    With `eliminates`, the KSP gets the matrix without its fixed rows' columns, and with a positive diagonal.
    """

    def __init__(
        self, team: Team, rows: sparse.csr_array, method: str = "cg", preconditioner: str = "jacobi",
        rtol: float = 1e-8, atol: float = 0.0, max_iterations: int = 10000, nullspace: Any = None,
        near_nullspace: np.ndarray | None = None, coordinates: np.ndarray | None = None, block_size: int | None = 1,
        options: Mapping[str, Any] | None = None, eliminates: bool = False,
    ) -> None:  # fmt: skip
        began = perf_counter()
        self.team, self.rows, self.rtol, self.atol = team, rows, rtol, atol
        self._stopped = False
        preconditioner = preconditioner if preconditioner in NEAREST_PRECONDITIONER else "jacobi"
        self.preconditioner = _NAMES.get(preconditioner, preconditioner)
        block_size = block_size or 1
        whole_nodes = not team.any(rows.shape[0] % block_size)
        self.matrix = petsc_matrix(team, rows, block_size if whole_nodes else 1)
        self._elimination = _Elimination(team, rows, self.matrix) if eliminates else None
        operator = self._elimination.operator if self._elimination else self.matrix
        operator.setOption(PETSc.Mat.Option.SPD if nullspace is None else PETSc.Mat.Option.SYMMETRIC, True)
        if self._elimination and nullspace is not None:
            nullspace = self._elimination.is_free[:, None] * (1.0 if isinstance(nullspace, str) else np.c_[nullspace])
        self.nullspace = None if nullspace is None else self._span(nullspace)
        if self.nullspace is not None:
            operator.setNullSpace(self.nullspace)
        if near_nullspace is not None:
            operator.setNearNullSpace(self._span(near_nullspace))
        elif coordinates is not None and whole_nodes and np.shape(coordinates)[1] == block_size > 1:
            operator.setNearNullSpace(PETSc.NullSpace().createRigidBody(self.vector(np.ravel(coordinates))))

        self.ksp = PETSc.KSP().create(team.comm)
        self.ksp.setOperators(operator)
        self.ksp.setTolerances(min(rtol, 1 - 1e-9), atol, divtol=1e300, max_it=min(max_iterations, 2**31 - 1))
        settings = {"ksp_type": method, "ksp_norm_type": "unpreconditioned"} | NEAREST_PRECONDITIONER[preconditioner]
        if nullspace is not None and preconditioner == "amg":
            settings |= _SINGULAR_COARSE_SOLVE
        if preconditioner == "cholesky":
            has_mumps = PETSc.Sys.hasExternalPackage("mumps")
            settings |= {"mat_mumps_icntl_24": int(nullspace is not None)} if has_mumps else _WITHOUT_MUMPS
        with own_options(self.ksp, settings | dict(options or {})):
            self._failure = attempt(team, self.ksp.setFromOptions, self.ksp.setUp, self.ksp.setUpOnBlocks)
        self.setup_seconds = team.max(perf_counter() - began)

    def stop_when(self, is_requested: Callable[[], bool]) -> None:
        """End this and later solves soon after that is true on any rank. Only a monitor lets Python see a signal."""

        def look(ksp: Any, iteration: int, norm: float) -> None:
            if iteration % _STEPS_BETWEEN_LOOKS == 0 and self.team.any(is_requested()):
                self._stopped = True
                ksp.setTolerances(max_it=1)

        self.ksp.setMonitor(look)

    def vector(self, values: np.ndarray) -> Any:
        vector = self.matrix.createVecRight()
        vector.setArray(values)
        return vector

    def residual_norm(self, b: np.ndarray, x: np.ndarray) -> float:
        return self.norm(b - (self.matrix * self.vector(x)).getArray())

    def norm(self, values: np.ndarray) -> float:
        largest = self.team.max(float(np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf).max(initial=0.0)))
        return largest * self.vector(values / largest).norm() if 0 < largest < np.inf else largest

    def solve(self, b: np.ndarray, x0: np.ndarray | None = None) -> PetscResult:
        ksp, right, x = self.ksp, self.vector(b), self.vector(np.zeros_like(b) if x0 is None else x0)
        if elimination := self._elimination:
            values = b / elimination.divisors
            right.setArray((b - (self.matrix * self.vector(values)).getArray()) * elimination.factors)
            x.setArray(x.getArray() * elimination.is_free)
            ksp.setTolerances(rtol=min(self.rtol * min(self.norm(b) / (right.norm() or 1.0), 1.0), 1 - 1e-9))
        ksp.setInitialGuessNonzero(x0 is not None)
        ksp.setConvergenceHistory(min(ksp.getTolerances()[3], 10**6) + 2, reset=True)
        self.team.barrier()
        began = perf_counter()
        failure = self._failure or attempt(self.team, lambda: ksp.solve(right, x))
        seconds = self.team.max(perf_counter() - began)
        if self.nullspace is not None:
            self.nullspace.remove(x)
        code = ksp.getConvergedReason()
        if self._stopped and code < 0:
            failure = "on a request to stop"
        solution = np.where(elimination.is_free, x.getArray(), values) if elimination else x.getArray().copy()
        return PetscResult(
            x=solution,
            converged=failure is None and code > 0,
            reason=failure or reason_name(PETSc.KSP.ConvergedReason, code),
            iterations=ksp.getIterationNumber(),
            relative_residual=self.residual_norm(b, solution) / (self.norm(b) or 1.0),
            history=np.array(ksp.getConvergenceHistory()),
            seconds=seconds,
        )

    def destroy(self) -> None:
        self.ksp.destroy()
        self.matrix.destroy()

    def _span(self, vectors: Any) -> Any:
        if isinstance(vectors, str):
            return PETSc.NullSpace().create(constant=True, comm=self.team.comm)
        basis: list[Any] = []
        for column in np.column_stack([vectors]).T:
            vector = self.vector(column)
            length = vector.norm()
            for earlier in basis * 2:  # the second pass removes the first one's rounding
                vector.axpy(-vector.dot(earlier), earlier)
            if vector.normalize() > 1e-8 * length:
                basis.append(vector)
        return PETSc.NullSpace().create(vectors=basis, comm=self.team.comm)
