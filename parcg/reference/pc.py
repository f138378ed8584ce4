"""parcg's preconditioners as a PETSc PC type."""

import ctypes
import warnings
from typing import Any

import numpy as np
from petsc4py import PETSc

from parcg.api.lending import precondition
from parcg.api.solver import engine_of
from parcg.errors import InputError, choose_name
from parcg.preconditioners.options import OPTIONS
from parcg.reference.mats import HANDLES, LIBRARY, MatFollower, NumericalFailure, is_assembled

_SETUP_ERROR = -1  # a PCFailedReason


class PetscPC:
    """Select with `-pc_type python -pc_python_type parcg.PetscPC`: `amg`, or what `-pc_parcg_type` names.

    It is built from the KSP's second matrix, with that one's block size, null space and near-null space.
    """

    def __init__(self) -> None:
        self._name = "amg"
        self.reset(None)

    def create(self, pc: Any) -> None:
        HANDLES[self] = LIBRARY.PCSetType, pc.handle, b"none"

    def destroy(self, pc: Any) -> None:
        HANDLES.pop(self, None)

    def reset(self, pc: Any) -> None:
        self._source, self._is_due, self._failure = MatFollower(takes_symmetric_part=True), True, ""

    def setFromOptions(self, pc: Any) -> None:
        name = PETSc.Options(pc.getOptionsPrefix()).getString("pc_parcg_type", self._name)
        self._name, self._is_due = choose_name("preconditioner", name, OPTIONS), self._is_due or name != self._name

    def setUp(self, pc: Any) -> None:
        """The work waits for the first vector, since a PetscKSP may build the same for itself and never bring one."""
        if not is_assembled(source := pc.getOperators()[1]) and self._name != "none":
            problem = (
                f"{self._name} needs entries, and a Mat of type {source.getType()} stores none. Give the KSP an "
                "assembled second matrix, as in ksp.setOperators(A, P), or use one of PETSc's -pc_type."
            )
            if self._name != "auto":
                raise InputError(problem)
            warnings.warn(f"There is no preconditioner: {problem}", stacklevel=2)
        self._is_due, self._failure = True, ""

    def postSolve(self, pc: Any, *_: Any) -> None:
        LIBRARY.PCSetFailedReason(ctypes.c_void_p(pc.handle), 0)  # or PETSc would hold it against the next matrix

    def view(self, pc: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            built = str(self._source.solver or "").partition("\n")[2]  # without the line on the method
            for line in (self._failure or built or self._name).splitlines():
                viewer.printfASCII(f"{line}\n")

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.setArray(self._applied(pc, x.getArray(readonly=True)))

    applyTranspose = apply

    def matApply(self, pc: Any, X: Any, Y: Any) -> None:
        Y.getDenseArray()[...] = self._applied(pc, X.getDenseArray())

    def _applied(self, pc: Any, values: np.ndarray) -> np.ndarray:
        if self._is_due:
            try:
                self._source.follow(source := pc.getOperators()[1])
                is_amg = self._name == "auto" and is_assembled(source)  # a PC sees no convergence to choose by
                self._source.current_solver(source, "classic", "amg" if is_amg else self._name)
            except NumericalFailure as failure:
                self._failure = failure.args[1]
            self._is_due = False
        if self._source.solver and not self._failure:
            return precondition(engine_of(self._source.solver), values)
        LIBRARY.PCSetFailedReason(ctypes.c_void_p(pc.handle), _SETUP_ERROR)
        return np.full_like(values, np.inf)
