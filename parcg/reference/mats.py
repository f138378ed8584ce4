"""What parcg's KSP and PC share: a Solver that follows a PETSc Mat, and the calls that petsc4py lacks."""

import atexit
import contextlib
import ctypes
import re
import weakref
from typing import Any

import numpy as np
from petsc4py import PETSc

from parcg.api.solver import Solver, engine_of
from parcg.errors import InputError
from parcg.linalg.matrix import Matrix, petsc_rows
from parcg.linalg.operator import Operator
from parcg.parallel.team import Team
from parcg.preconditioners.options import MOST_UNKNOWNS_A_NODE

LIBRARY = ctypes.CDLL(PETSc.__file__)
# Of our KSPs and PCs that exist: the C function that sets the type, the handle, and a type of PETSc's own.
HANDLES: "weakref.WeakKeyDictionary[Any, tuple[Any, int, bytes]]" = weakref.WeakKeyDictionary()


class NumericalFailure(Exception):
    """Its arguments are a status and a message. PETSc is told a reason, so that a SNES or TS can try again."""


class Applied(Operator):
    """A Mat or a PC as it is, times `sign`."""

    def __init__(self, apply: Any, like: Any) -> None:
        argument, product = like.createVecs()
        self.sign = sign = np.ones(())

        def call(x: np.ndarray, out: np.ndarray) -> None:
            argument.setArray(x)
            apply(argument, product)
            np.multiply(product.getArray(readonly=True), sign, out=out)

        super().__init__(call, argument.getLocalSize(), comm=like.getComm().tompi4py(), dtype=PETSc.ScalarType)


class MatFollower:
    """Keeps an operator `A` and a `solver` for a Mat, and redoes only what its changes call for. Collective.

    An assembled Mat is copied. If it is not symmetric, `A` is the Mat as it is or, on request, its symmetric part.
    """

    def __init__(self, takes_symmetric_part: bool = False) -> None:
        self.A: Any = None
        self.M: Any = None  # what the solver was given as its preconditioner
        self.solver: Solver | None = None
        self._takes_symmetric_part, self._is_stale, self._ignores_nullspace = takes_symmetric_part, False, False
        # What those were made from. Holding PETSc's objects keeps others from being created at the same address.
        self._version: tuple = ()
        self._settings: tuple = ()
        self._probe = self._image = np.zeros(0)

    def follow(self, mat: Any, copies_anyway: bool = False) -> bool:
        """Whether `A` has now been made from the Mat's present entries, or needs none."""
        if not is_assembled(mat):
            if self._version != (mat,):
                self.A, self.solver, self._version, self._ignores_nullspace = (
                    Applied(mat.mult, mat),
                    None,
                    (mat,),
                    False,
                )
            return True
        # The state counter misses some changes, such as a parallel axpy or a new block of a nest. A product sees them.
        team, image, version = team_of(mat), self._probed(mat), (mat, mat.stateGet())
        if team.any(not np.isfinite(image).all()):
            raise NumericalFailure("non_finite", "The matrix holds NaN or infinity.")
        if not team.any(copies_anyway or version != self._version or not np.array_equal(image, self._image)):
            return False
        self._version, self._is_stale, self._ignores_nullspace = (), True, False
        if not self._copy(petsc_rows(mat), team):
            self.A = _symmetric_part(mat) if self._takes_symmetric_part else Applied(mat.mult, mat)
        self._version, self._image = version, image
        return True

    def current_solver(self, mat: Any, method: str, preconditioner: Any, keeps_old: bool = False) -> Solver:
        """After `follow`. `preconditioner` is one of our names, or a PC."""
        spaces = None if self._ignores_nullspace else mat.getNullSpace(), mat.getNearNullSpace()
        name = preconditioner if isinstance(preconditioner, str) else None
        settings = (method, name, None if name else preconditioner, *spaces)
        try:
            if self.solver is None or settings != self._settings:
                nullspace, near_nullspace = (_vectors(space, self.A) for space in spaces)
                self.solver, self.M = None, name or Applied(preconditioner.apply, mat)
                if name in ("amg", "auto"):
                    size = mat.getBlockSize() if 1 < mat.getBlockSize() <= MOST_UNKNOWNS_A_NODE else None
                    self.M = {"type": name, "block_size": size, "near_nullspace": near_nullspace}
                self.solver = Solver(self.A, method, self.M, nullspace=nullspace)
                self._settings, self._is_stale = settings, False
            if self._is_stale and not keeps_old:
                self.solver.refresh()
                self._is_stale = False
            engine_of(self.solver).follow_matrix()
        except InputError as error:
            if spaces[0] and "null space" in str(error):  # it stays attached to a Mat that is no longer singular
                self._ignores_nullspace = True
                return self.current_solver(mat, method, preconditioner, keeps_old)
            if "not positive definite" not in str(error):
                raise
            raise NumericalFailure("indefinite_matrix", str(error)) from None
        return self.solver

    def _probed(self, mat: Any) -> np.ndarray:
        probe, image = mat.createVecs()
        if len(self._probe) != probe.getLocalSize():
            self._probe = np.random.default_rng(mat.getComm().rank).random(probe.getLocalSize()) + 0.5
        probe.setArray(self._probe)
        mat.mult(probe, image)
        values = image.getArray(readonly=True).copy()
        probe.destroy(), image.destroy()
        return values

    def _copy(self, rows: Any, team: Team) -> bool:
        """False if the rows are refused, as finite ones are only for their asymmetry."""
        with contextlib.suppress(InputError):  # another pattern
            if isinstance(self.A, Matrix):
                self.A.update(rows)
                return True
        self.A = self.solver = None  # their memory is free for the new ones
        with contextlib.suppress(InputError):
            self.A = Matrix.from_local_rows(rows, team)
        return self.A is not None


def is_assembled(mat: Any) -> bool:
    """Whether its entries are stored. PETSc converts other types too, but by a product for every column."""
    if mat.getType() == "nest":
        blocks = (mat.getNestSubMatrix(*place) for place in np.ndindex(mat.getNestSize()))
        return all(is_assembled(block) for block in blocks if block)
    return bool(re.match("(seq|mpi)(aij|baij|sbaij|sell|dense)|is$|hypre$", mat.getType()))


def team_of(thing: Any) -> Team:
    return Team.of(thing.getComm().tompi4py())


def ask(function: str, thing: Any, results: int = 1) -> int:
    """The first result of a C getter: an address, or a number that is told only from zero."""
    if not hasattr(LIBRARY, function):  # an older PETSc, which has no such setting
        return 0
    slots = [ctypes.c_size_t(0) for _ in range(results)]
    getattr(LIBRARY, function)(ctypes.c_void_p(thing.handle), *map(ctypes.byref, slots))
    return slots[0].value


def _symmetric_part(mat: Any) -> Matrix:
    """Without the columns of fixed rows, half of which the average would put into those rows."""
    rows, copy, free = petsc_rows(mat), mat.convert("aij", PETSc.Mat()), mat.createVecRight()
    is_fixed = (rows != 0).sum(axis=1) == (rows.diagonal(mat.getOwnershipRange()[0]) != 0)
    free.setArray(~is_fixed)
    copy.diagonalScale(R=free)
    mean = (petsc_rows(copy) + petsc_rows(copy.hermitianTranspose())) / 2
    copy.destroy(), free.destroy()
    return Matrix.from_local_rows(mean + rows.multiply(is_fixed[:, None]), team_of(mat))


def _vectors(space: Any, A: Operator) -> np.ndarray | None:
    columns = [np.ones(len(A.owned))] if space and space.hasConstant() else []
    columns += [vector.getArray(readonly=True) for vector in space.getVecs()] if space else []
    return np.column_stack(columns) if columns else None


@atexit.register
def _spare_from_petsc_finalize() -> None:
    """petsc4py 3.18 destroys what is left only after Python has ended, and a Python KSP or PC then crashes."""
    if not PETSc.Sys.isFinalized():
        for _, (set_type, handle, name) in list(HANDLES.items()):  # holding the keys keeps what they refer to
            set_type(ctypes.c_void_p(handle), name)
