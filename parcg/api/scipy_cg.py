"""`cg`, with the arguments and results of `scipy.sparse.linalg.cg`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from parcg.api.solver import Solver
from parcg.errors import InputError
from parcg.linalg.arrays import real_array
from parcg.linalg.matrix import Matrix
from parcg.linalg.operator import Operator
from parcg.linalg.rows import as_rows
from parcg.parallel.team import Team
from parcg.preconditioners.custom import Scaling

_BREAKDOWN = -1


def cg(
    A: Any, b: Any, x0: Any = None, rtol: float = 1e-5, atol: float = 0.0, maxiter: int | None = None, M: Any = None,
    callback: Callable[[np.ndarray], object] | None = None,
) -> tuple[np.ndarray, int]:  # fmt: skip
    """Solve a real A x = b on this process alone, as SciPy's `cg` does.

    A and M are sparse or dense arrays or LinearOperators. `info` is 0 if the recomputed residual meets the tolerance,
    the number of iterations if it does not, and negative after a breakdown, such as an indefinite A or M.
    """
    shape, b = np.shape(A), real_array(b, "b")
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"A must be square, but has the shape {shape}.")
    size = shape[0]
    if b.shape not in ((size,), (size, 1)):
        raise InputError(f"A has the shape {shape}, but b has the shape {b.shape}.")
    if M is not None and np.shape(M) != shape:
        raise InputError(f"A has the shape {shape}, but M has the shape {np.shape(M)}.")
    if size == 0:
        return np.zeros(0), 0

    operator, sign = _as_operator(A)
    preconditioner = None if M is None else _wrap(M, "M")
    if isinstance(x0, str) and x0 == "Mb":
        x0 = b if preconditioner is None else (preconditioner @ b).local
    if preconditioner is not None:
        preconditioner = _as_preconditioner(M, _sign_of(preconditioner) if sign < 0 else 1.0)
    solver = Solver(operator, "classic", preconditioner, rtol, atol, 10 * size if maxiter is None else maxiter)
    result = solver._run(sign * b, x0, None if callback is None else lambda state: callback(state.x.local))
    if result.status in ("max_iterations", "stagnated"):
        return result.x.local, max(result.iterations, 1)
    return result.x.local, 0 if result.converged else _BREAKDOWN


def _as_operator(A: Any) -> tuple[Operator, float]:
    """±A, whichever has a positive diagonal, and that sign: SciPy's cg takes negative definite systems too."""
    if hasattr(A, "matvec"):
        sign = _sign_of(_wrap(A, "A"))
        return _wrap(A, "A", sign), sign
    A = as_rows(A, "A") if sparse.issparse(A) else real_array(A, "A")
    diagonal = A.diagonal()
    sign = -1.0 if (diagonal <= 0).all() and diagonal.any() else 1.0
    # A dense matrix is fastest in BLAS, and an empty row is no obstacle to an unpreconditioned solve.
    if not sparse.issparse(A) or not (sign * diagonal > 0).all():
        return _wrap(A, "A", sign), sign
    return Matrix.from_local_rows(A if sign > 0 else -A, comm=Team.alone()), sign


def _as_preconditioner(M: Any, sign: float) -> Operator:
    if sparse.issparse(M):
        factors = sign * real_array(M.diagonal(), "M")
        if ((factors > 1e-300) & (factors < 1e300)).all() and M.nnz == len(factors):
            return Scaling(factors, Team.alone())
    return _wrap(M, "M", sign)


def _sign_of(definite: Operator) -> float:
    probe = definite.vector(np.cos(np.arange(definite.shape[0])))
    return -1.0 if probe.dot(definite @ probe) < 0 else 1.0


def _wrap(matrix: Any, name: str, sign: float = 1.0) -> Operator:
    if np.dtype(getattr(matrix, "dtype", None)).kind == "c":
        raise InputError(f"{name} is complex, and parcg solves real systems only.")
    if not (hasattr(matrix, "matvec") or sparse.issparse(matrix)):
        matrix = real_array(matrix, name)

    def apply(x: np.ndarray, out: np.ndarray) -> None:
        # A LinearOperator's function may write to its argument, or need a writable buffer, as compiled ones often do.
        product = matrix.matvec(x.copy()) if hasattr(matrix, "matvec") else matrix @ x
        np.multiply(np.ravel(product), sign, out=out)

    return Operator(apply, np.shape(matrix)[0], comm=Team.alone())
