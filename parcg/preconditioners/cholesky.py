"""An exact factorisation by another library: MUMPS where PETSc offers it, and else SciPy's SuperLU."""

from typing import Protocol

import numpy as np
from scipy import sparse

from parcg.linalg.distributed import DistributedMatrix
from parcg.parallel.memory import require_memory, size_text
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.costs import Cost
from parcg.preconditioners.superlu import SuperLU
from parcg.reference.mumps import Mumps, has_mumps

_SHIFTS = (0.0, 1e-11, 1e-5)  # of the diagonal: none; for a singular matrix; for one that was also rounded in a file
_ORDERING_BYTES = 40  # a nonzero, on rank 0
_WORTH_MUMPS = 20_000  # nonzeros: with fewer, SuperLU is as fast and need not start PETSc
_REMEDY = "Use preconditioner: auto, which factorises only what fits."


class Factors(Protocol):
    """Made from the pattern alone, which gives the figures. All is collective."""

    library: str
    entries: float  # of one triangle
    flops: float
    cost: Cost
    nbytes: int  # at the peak, on this rank

    def factor(self, rows: sparse.csr_array) -> bool:
        """Whether every pivot was positive."""

    def solve(self, b: np.ndarray, out: np.ndarray) -> None: ...


def plan_factors(A: DistributedMatrix) -> Factors:
    """Order the rows and count the fill. Raises InputError if the factors will not fit. Collective."""
    team, rows = A.ownership.team, A.rows()
    nonzeros = team.sum(int(rows.nnz))
    require_memory(team, team.is_root * _ORDERING_BYTES * nonzeros, "cholesky's ordering", _REMEDY)
    factors: Factors = (Mumps if nonzeros >= _WORTH_MUMPS and has_mumps(team, rows) else SuperLU)(rows, A.ownership)
    require_memory(team, factors.nbytes, f"cholesky's factor of {factors.entries:,.0f} entries", _REMEDY)
    return factors


class Cholesky(Preconditioner):
    """The inverse of A + shift·diag(A), for the least shift that leaves every pivot positive. With none, Jacobi."""

    name = "cholesky"

    def __init__(self, A: DistributedMatrix, factors: Factors, is_singular: bool) -> None:
        self.ownership, self._A, self._factors, self.cost = A.ownership, A, factors, factors.cost
        self._shifts = _SHIFTS[is_singular:]
        self._nbytes = self.ownership.team.sum(factors.nbytes)
        self.refresh()

    def refresh(self) -> None:
        rows, owned = self._A.rows(), self.ownership.owned
        is_diagonal = rows.indices == np.repeat(np.arange(owned.start, owned.stop), np.diff(rows.indptr))
        self._diagonal = np.where(self._A.diagonal > 0, self._A.diagonal, 1.0)
        self.shift: float | None = None
        for shift in self._shifts:
            rows.data[is_diagonal] = (1 + shift) * self._diagonal
            if self._factors.factor(rows):
                self.shift, self.reason = shift, ""
                return
        self.reason = "The factorisation met a negative pivot, so A is not positive definite; jacobi took its place."

    def describe(self) -> str:
        factors, shifted = self._factors, f"; the diagonal was raised by {self.shift} of itself" * bool(self.shift)
        figures = f"{factors.entries:,.0f} entries, {factors.flops:.2g} operations, {size_text(self._nbytes)}"
        return f"factorised by {factors.library}: {figures}{shifted}"

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        if self.shift is None:
            np.divide(x, self._diagonal, out=out)
        else:
            self._factors.solve(x, out)
