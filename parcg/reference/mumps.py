"""MUMPS, through PETSc, as the factorisation behind `cholesky`. Importing this starts neither PETSc nor MPI."""

import ctypes
import sys
from typing import Any
from weakref import WeakSet

import numpy as np
from scipy import sparse

from parcg.errors import InputError
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.preconditioners.costs import mumps_cost
from parcg.reference.availability import index_problem, petsc_problem
from parcg.reference.trial_import import import_crash

_BAD_PIVOT = (-10, -40)  # of MUMPS's error codes
_MINIMUM_DEGREE, _ITS_OWN_CHOICE = 6, 7  # of its orderings; the second is a nested dissection on a large matrix
_WORTH_DISSECTING = 2.5e5  # operations a row: saving half of them repays an ordering that takes five times as long
_CHECKED: WeakSet[Team] = WeakSet()  # the check takes longer than a small factorisation


def has_mumps(team: Team, rows: sparse.csr_array) -> bool:
    """Starts PETSc if it can, which takes all ranks of the world. Collective."""
    if not hasattr(team.comm, "Dup"):  # a process by itself, without MPI
        return False
    is_running = "petsc4py.PETSc" in sys.modules and sys.modules["petsc4py.PETSc"].Sys.isInitialized()
    if team.size < Team.world_size() and team.any(not is_running):
        return False
    if team not in _CHECKED and (team.from_root(import_crash) or petsc_problem(team)):
        return False
    _CHECKED.add(team)
    from petsc4py import PETSc

    return PETSc.Sys.hasExternalPackage("mumps") and not index_problem(team, rows.shape[0], rows.nnz)


class Mumps:
    """Rank 0 orders the pattern; the factor is spread over the ranks."""

    library = "MUMPS"

    def __init__(self, rows: sparse.csr_array, ownership: Ownership) -> None:
        from petsc4py import PETSc

        self._petsc, comm = PETSc, ownership.team.comm
        self._functions = ctypes.PyDLL(PETSc.__file__)  # petsc4py cannot stop between the two phases
        PETSc.garbage_cleanup(comm)  # frees the factors of earlier solvers
        layout = ownership.local_size, ownership.global_size
        self._matrix = PETSc.Mat().createAIJ((layout, layout), csr=self._arrays(rows), comm=comm)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._b, self._x = self._matrix.createVecs()
        self._factor: Any = None
        self._analyse(_MINIMUM_DEGREE)
        if self.flops > _WORTH_DISSECTING * ownership.global_size:
            self._analyse(_ITS_OWN_CHOICE)
        self.cost = mumps_cost(ownership.global_size, self.entries, self.flops, ownership.team.size)

    def _analyse(self, ordering: int) -> None:
        if self._factor is not None:
            self._factor.destroy()
        self._ordering, options = ordering, self._petsc.Options("parcg_")
        options["mat_mumps_icntl_7"] = ordering  # PETSc 3.18 overwrites what setMumpsIcntl sets
        pc = self._petsc.PC().create(self._matrix.comm)
        pc.setOperators(self._matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        self._factor = factor = pc.getFactorMatrix()
        factor.setOptionsPrefix("parcg_")
        pc.destroy()
        self._run("MatCholeskyFactorSymbolic", None)
        del options["mat_mumps_icntl_7"]
        entries = factor.getMumpsInfog(20)  # in millions, if negative
        self.entries, self.flops = max(entries, -1e6 * entries), factor.getMumpsRinfog(1)
        self.nbytes = 10**6 * factor.getMumpsInfo(15)

    def factor(self, rows: sparse.csr_array) -> bool:
        if self._factor.getMumpsInfog(1) < 0:  # PETSc does not try again after a failure
            self._analyse(self._ordering)
        self._matrix.setValuesCSR(*self._arrays(rows))
        self._matrix.assemble()
        self._matrix.setOption(self._petsc.Mat.Option.SPD, True)
        return self._run("MatCholeskyFactorNumeric") and self._factor.getMumpsInfog(12) == 0  # negative pivots

    def solve(self, b: np.ndarray, out: np.ndarray) -> None:
        self._b.setArray(b)
        self._factor.solve(self._b, self._x)
        out[:] = self._x.getArray(readonly=True)

    def _run(self, phase: str, *order: None) -> bool:
        handles = (ctypes.c_void_p(matrix.handle) for matrix in (self._factor, self._matrix))
        options = (ctypes.c_double * 32)()  # a MatFactorInfo, of which MUMPS needs nothing
        failure = getattr(self._functions, phase)(*handles, *order, options)
        code = self._factor.getMumpsInfog(1)
        if (failure or code < 0) and code not in _BAD_PIVOT:
            raise InputError(f"cholesky failed with MUMPS's error {code}, most likely for lack of memory. Use amg.")
        return code >= 0

    def _arrays(self, rows: sparse.csr_array) -> tuple[np.ndarray, ...]:
        return *(array.astype(self._petsc.IntType, copy=False) for array in (rows.indptr, rows.indices)), rows.data
