"""`cg`, with the arguments and results of `scipy.sparse.linalg.cg`."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from parcg.api.solver import Solver, engine_for
from parcg.errors import InputError
from parcg.linalg.arrays import number_array, require_finite
from parcg.linalg.checks import Origin
from parcg.linalg.matrix import build_matrix
from parcg.linalg.operator import Operator, backend_of
from parcg.linalg.rows import as_rows
from parcg.linalg.small import small_operator
from parcg.parallel.team import Team
from parcg.preconditioners.build import parse_choice
from parcg.preconditioners.custom import Scaling
from parcg.solvers.control.setup import require_definite_diagonal
from parcg.solvers.options import Stopping
from parcg.solvers.result import Result

_BREAKDOWN = -1
_WORTH_PACKING = 10_000  # nonzeros; with fewer, building a Matrix costs more than its faster products save


def cg(
    A: Any, b: Any, x0: Any = None, rtol: float = 1e-5, atol: float = 0.0, maxiter: int | None = None, M: Any = None,
    callback: Callable[[np.ndarray], object] | None = None,
) -> tuple[np.ndarray, int]:  # fmt: skip
    """Solve a real symmetric or complex Hermitian A x = b as SciPy's `cg` does: on this process alone, without MPI.

    A and M are sparse or dense arrays or LinearOperators; M may also be a preconditioner's name or mapping, as "amg".
    `info` is 0 if the recomputed residual meets the tolerance, the number of iterations if it does not, and negative
    after a breakdown, such as an indefinite A or M.
    """
    system = _System(A, b, x0, M)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function callback(x), not {type(callback).__name__}.")
    relative, absolute = [0.0 if isinstance(given, float) and given == math.inf else given for given in (rtol, atol)]
    stopping = Stopping(relative, absolute, 10 * len(system.b) if maxiter is None else maxiter)
    if not system.b.any():
        return np.zeros_like(system.b), 0
    if math.inf in (rtol, atol):
        return np.zeros_like(system.b) if system.x0 is None else system.x0.copy(), 0

    result = system.solve(stopping, callback, 1.0, 1.0)
    # SciPy's iterates are the same for -A and -M. The first step tells the signs, where a probe would cost a product.
    refused = result.iterations == 0 and result.status in ("indefinite_matrix", "indefinite_preconditioner")
    if refused and system.may_be_negative():
        result = system.solve(stopping, callback, -1.0, 1.0 if result.status == "indefinite_matrix" else -1.0)
    if result.status in ("max_iterations", "stagnated"):
        return result.x.local, max(result.iterations, 1)
    return result.x.local, 0 if result.converged else _BREAKDOWN


class _System:
    """The arguments, checked."""

    def __init__(self, A: Any, b: Any, x0: Any, M: Any) -> None:
        self._choice = parse_choice(M) if isinstance(M, str | Mapping) else None
        self._A, self._team = _matrix(A, "A"), Team.alone()
        self._M = None if M is None or self._choice else _matrix(M, "M")
        shape = tuple(self._A.shape)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"A must be square, but has the shape {shape}.")
        if self._M is not None and tuple(self._M.shape) != shape:
            raise InputError(f"A has the shape {shape}, but M has the shape {self._M.shape}.")
        from_b = isinstance(x0, str) and x0 == "Mb"
        b_is_single = _type_code(b) in "fF"
        b, x0 = _vector(b, "b", shape), None if x0 is None or from_b else _vector(x0, "x0", shape)
        is_complex = any(_type_code(given) in "FDG" for given in (self._A, self._M, b, x0))
        single, double = (np.complex64, np.complex128) if is_complex else (np.float32, np.float64)
        # A decides the verdict, so it works in single precision only where b asks for no more.
        self._a_takes = single if _type_code(self._A) in "fF" and b_is_single else double
        self._m_takes = single if _type_code(self._M) in "fF" else double
        self.b = np.ascontiguousarray(b, double)
        if from_b and self._M is not None and len(b):
            x0 = (self._wrap(self._M, 1.0, self._m_takes) @ self.b).local
        elif from_b:
            x0 = self._solver(Stopping(), 1.0, 1.0).aspreconditioner() @ b if self._choice and b.any() else b
        self.x0 = np.ascontiguousarray(x0, double) if x0 is not None and x0.any() else None

    def solve(self, stopping: Stopping, callback: Callable | None, a_sign: float, m_sign: float) -> Result:
        """With the signs put on A and b, and on M."""
        show = None if callback is None else lambda state: callback(state.x.local)
        return engine_for(self._solver(stopping, a_sign, m_sign), self.b).run(a_sign * self.b, self.x0, show)

    def may_be_negative(self) -> bool:
        return hasattr(self._A, "matvec") or bool((self._A.diagonal().real < 0).any())

    def _solver(self, stopping: Stopping, a_sign: float, m_sign: float) -> Solver:
        if self._choice and not hasattr(self._A, "matvec"):  # our preconditioners read a Matrix's entries
            A: Operator = build_matrix(a_sign * as_rows(self._A, "A"), self._team, Origin().given_as(self._A))
        else:
            A = self._operator(a_sign)
        M = self._choice or self._preconditioner(m_sign)
        return Solver(A, "classic", M, stopping.rtol, stopping.atol, stopping.max_iterations)

    def _operator(self, sign: float) -> Operator:
        A = self._A
        if not sparse.issparse(A):  # a dense matrix is fastest in BLAS, but may have rows to eliminate
            has_fixed_rows = not hasattr(A, "matvec") and np.count_nonzero(A, axis=1).min() <= 1
            return self._converted(A, sign) if has_fixed_rows else self._wrap(A, sign, self._a_takes)
        rows = as_rows(A, "A")
        is_small = rows.nnz < _WORTH_PACKING and sign > 0 and self.b.dtype == float
        if is_small and (operator := small_operator(rows, self._team)):
            return operator
        diagonal = sign * rows.diagonal()
        if diagonal.imag.any() and (diagonal.real >= 0).all():  # a Matrix judges whether that is only rounding
            return build_matrix(sign * rows, self._team, Origin().given_as(A))
        if not (diagonal.real > 0).all():
            return self._converted(rows, sign)
        return build_matrix(rows if sign > 0 else -rows, self._team, Origin().given_as(A))

    def _converted(self, entries: Any, sign: float) -> Operator:
        """What needs no conversion, or would be refused after it, runs as it is and has SciPy's iterates."""
        rows = sign * as_rows(entries, "A")
        if (rows.diagonal().real < 0).any() or not _is_finite_and_hermitian(rows):
            with contextlib.suppress(InputError):
                matrix = build_matrix(rows, self._team, Origin().given_as(self._A))
                require_definite_diagonal(backend_of(matrix))
                return matrix
        return self._wrap(entries, sign)

    def _preconditioner(self, sign: float) -> Operator | None:
        M: Any = self._M
        if sparse.issparse(M) and M.nnz == len(self.b) and _type_code(M) not in "FDG":
            factors = sign * M.diagonal().astype(np.float64)
            if ((factors > 1e-300) & (factors < 1e300)).all():
                return Scaling(factors, self._team)
        return None if M is None else self._wrap(M, sign, self._m_takes)

    def _wrap(self, matrix: Any, sign: float, takes: Any = None) -> Operator:
        """`takes` is the dtype that a LinearOperator is given."""
        is_function = hasattr(matrix, "matvec")

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            # A function may write to its argument, or need a writable buffer, as compiled ones often do.
            out[:] = np.ravel(matrix.matvec(x.astype(takes))) if is_function else matrix @ x
            if sign < 0:
                np.negative(out, out=out)

        return Operator(apply, len(self.b), None, self._team, dtype=self.b.dtype)


def _type_code(given: Any) -> str:
    return getattr(getattr(given, "dtype", None), "char", "d")


def _matrix(given: Any, name: str) -> Any:
    return given if sparse.issparse(given) or hasattr(given, "matvec") else number_array(given, name)


def _vector(given: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    values = number_array(given, name)
    if values.shape not in ((shape[0],), (shape[0], 1)):
        raise InputError(f"A has the shape {shape}, but {name} has the shape {values.shape}.")
    require_finite(values, name, 0)
    return values.ravel()


def _is_finite_and_hermitian(rows: sparse.csr_array) -> bool:
    """Exactly so. Anything else is left to a Matrix, which knows the tolerance and what to say."""
    columns = rows.tocsc()
    np.conjugate(columns.data, out=columns.data)
    same = (np.array_equal(getattr(rows, part), getattr(columns, part)) for part in ("indptr", "indices", "data"))
    return all(same) and bool(np.isfinite(rows.data).all())
