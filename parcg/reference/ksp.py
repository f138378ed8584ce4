"""parcg as a PETSc KSP type."""

import ctypes
import math
import warnings
from typing import Any

from petsc4py import PETSc

from parcg.api.solver import Solver, engine_of
from parcg.errors import choose_name
from parcg.linalg.matrix import Matrix
from parcg.preconditioners.options import OPTIONS
from parcg.reference.mats import HANDLES, LIBRARY, Applied, MatFollower, NumericalFailure, ask, is_assembled, team_of
from parcg.reference.pc import PetscPC
from parcg.solvers.options import METHODS
from parcg.solvers.result import Result, State

# PETSc's KSPConvergedReason values; petsc4py has renamed some between releases.
_RTOL, _ATOL, _NEGATIVE_CURVATURE, _BREAKDOWN, _NONSYMMETRIC, _PC_FAILED = 2, 3, 5, -5, -7, -11
_REASONS = {
    "converged": _RTOL,
    "max_iterations": -3,
    "indefinite_preconditioner": -8,
    "non_finite": -9,
    "indefinite_matrix": -10,
}
_NORMS = PETSc.KSP.NormType
_DEFAULT_TEST = ctypes.cast(LIBRARY.KSPConvergedDefault, ctypes.c_void_p).value
_DEFAULT_DIVTOL = 1e4
_INEXACT = ("mffd", "schurcomplement")  # differences and inner solves: such Mats have no true residual


class _Ended(Exception):
    """The program has ended the solve, for the reason that is the argument."""


class PetscKSP:
    """Select with `-ksp_type python -ksp_python_type parcg.PetscKSP`.

    The KSP's tolerances, convergence test, initial guess, null space, monitors and PC are used.
    `-ksp_parcg_method` picks the method, and `-ksp_parcg_preconditioner` one of parcg's in place of the PC.
    """

    def __init__(self) -> None:
        self._method = self._preconditioner = ""
        self.reset(None)

    def create(self, ksp: Any) -> None:
        HANDLES[self] = LIBRARY.KSPSetType, ksp.handle, b"cg"
        for norm, priority in ((_NORMS.UNPRECONDITIONED, 4), (_NORMS.NATURAL, 1), (_NORMS.NONE, 1)):
            LIBRARY.KSPSetSupportedNorm(ctypes.c_void_p(ksp.handle), norm, PETSc.PC.Side.LEFT, priority)
        self.setUp(ksp)

    def setUp(self, ksp: Any) -> None:
        ksp.setPCSide(PETSc.PC.Side.LEFT)  # on the right, PETSc takes x for a vector that the PC has yet to act on
        if self._preconditioner and _our_name(pc := ksp.getPC()) != self._preconditioner:
            pc.setType("python")
            pc.setPythonContext(context := PetscPC())
            context._name = self._preconditioner

    def reset(self, ksp: Any) -> None:
        self._system, self._message = MatFollower(), ""
        self._unwritten: tuple[State, Any] | None = None  # an iterate, and the vector that should show it

    def destroy(self, ksp: Any) -> None:
        HANDLES.pop(self, None)

    @property
    def buildSolution(self) -> None:
        """petsc4py looks for this whenever the solution or the residual is asked for, and on None reads x itself.

        So an iterate is copied only if a monitor wants it. A method could not serve callers that bring no vector.
        """
        self._write_iterate()

    def setFromOptions(self, ksp: Any) -> None:
        options = PETSc.Options(ksp.getOptionsPrefix())
        method = "single-reduction" if options.getBool("ksp_cg_single_reduction", False) else self._method
        method = options.getString("ksp_parcg_method", method)
        name = options.getString("ksp_parcg_preconditioner", self._preconditioner)
        self._method = method and choose_name("method", method, METHODS)
        self._preconditioner = name and choose_name("preconditioner", name, OPTIONS)
        self.setUp(ksp)

    def view(self, ksp: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            for line in f"{self._system.solver or ''}\n{self._message}".strip().splitlines():
                viewer.printfASCII(f"{line}\n")

    def solve(self, ksp: Any, b: Any, x: Any, copies_anyway: bool = False) -> None:
        if ksp.getComputeSingularValues():
            warnings.warn("parcg.PetscKSP gives PETSc no eigenvalues or singular values: use cg.", stacklevel=2)
        matrix, b_norm, (rtol, atol, _, _) = ksp.getOperators()[0], b.norm(), ksp.getTolerances()
        target, is_default = max(rtol * b_norm, atol), ask("KSPGetConvergenceTest", ksp, 3) == _DEFAULT_TEST
        is_checked = is_default and matrix.getType() not in _INEXACT and ksp.getNormType() != _NORMS.NONE
        ksp.setResidualNorm(math.inf)  # in case the matrix is refused
        try:
            is_fresh, self._message = self._system.follow(matrix, copies_anyway), ""
            norm = _norm(ksp, b, x if ksp.getInitialGuessNonzero() else None)
            _report(ksp, 0, norm)
            if not math.isfinite(norm + b_norm):
                raise NumericalFailure("non_finite", "The first residual holds NaN or infinity.")
            reason = ksp.callConvergenceTest(0, norm)
            is_plain = is_checked and _is_plain_test(ksp, target, b_norm)
            if is_plain or not reason:
                reason = self._iterate(ksp, b, x, is_plain)
        except NumericalFailure as failure:
            ksp.setConvergedReason(self._reason(ksp, *failure.args))
            return
        if is_checked and reason in (_RTOL, _ATOL):
            ksp.setResidualNorm(norm := _norm(ksp, b, x))  # by the Mat's own product
            is_confirmed = norm <= target if is_plain else ksp.callConvergenceTest(max(ksp.its, 1), norm) > 0
            if not (is_confirmed or is_fresh):
                x.scale(float(ksp.getInitialGuessNonzero()))
                return self.solve(ksp, b, x, copies_anyway=True)
            is_rounding = is_plain and norm <= 2 * target  # parcg has measured at most `target`, with these entries
            reason = (_ATOL if norm < atol else _RTOL) if is_confirmed or is_rounding else _BREAKDOWN
        ksp.setConvergedReason(reason)

    def solveTranspose(self, ksp: Any, b: Any, x: Any) -> None:
        """The same solve, which is right only if the matrix is symmetric in its fixed rows too."""
        self.solve(ksp, b, x)
        if ksp.getConvergedReason() > 0 and is_assembled(matrix := ksp.getOperators()[0]):
            matrix.multTranspose(x, product := b.duplicate())
            if (product - b).norm() > 2 * (matrix * x - b).norm() + math.sqrt(math.ulp(1.0)) * b.norm():
                ksp.setConvergedReason(_NONSYMMETRIC)

    def _iterate(self, ksp: Any, b: Any, x: Any, is_plain: bool) -> int:
        """With the plain test parcg judges for itself. Otherwise it runs until the KSP's test gives a reason."""
        engine, (rtol, atol, _, limit) = engine_of(self._current_solver(ksp)), ksp.getTolerances()
        wants_last_x = bool(ask("KSPGetConvergedNegativeCurvature", ksp))  # a trust region's step, not the best x
        stopping, may_read_x = engine.stopping, bool(ksp.getMonitor()) or wants_last_x or not is_plain
        stopping.rtol, stopping.atol, stopping.max_iterations = rtol * is_plain, atol * is_plain, limit
        x0 = x.getArray(readonly=True).copy() if ksp.getInitialGuessNonzero() else None

        def watch(state: State) -> None:
            self._unwritten = state, x
            try:
                if may_read_x:
                    self._write_iterate()
                norm = state.residual_norm if ksp.getNormType() == _NORMS.UNPRECONDITIONED else _norm(ksp, b, x)
                _report(ksp, state.iteration, norm)
            finally:
                self._unwritten = None
            if not is_plain and (reason := ksp.callConvergenceTest(state.iteration, _shown(norm))):
                raise _Ended(reason)
            if ksp.max_it <= min(state.iteration, limit - 1):  # a monitor has lowered the limit
                raise _Ended(_REASONS["max_iterations"])

        def run() -> Result:
            sign = self._system.A.sign if isinstance(self._system.A, Applied) else 1.0
            return engine.run(sign * b.getArray(readonly=True), x0, watch if is_watched else None)

        is_watched = team_of(ksp).any(may_read_x or ask("KSPGetMonitorContext", ksp))
        # cg takes operators and PCs of either sign. The first step tells the signs, where a probe would cost a product.
        suspects = {"indefinite_matrix": self._system.A, "indefinite_preconditioner": self._system.M}
        try:
            while not (result := run()).iterations and isinstance(suspect := suspects.pop(result.status, 0), Applied):
                suspect.sign *= -1
        except _Ended as ended:
            return ended.args[0]
        if wants_last_x and result.status == "indefinite_matrix" and result.iterations:
            return _NEGATIVE_CURVATURE
        x.setArray(result.x.local)
        for iteration, norm in enumerate([] if is_watched else result.history[1:].tolist(), 1):
            _report(ksp, iteration, norm)
        ksp.setIterationNumber(result.iterations)
        ksp.setResidualNorm(_shown(result.relative_residual * b.norm()))
        return self._reason(ksp, result.status, result.message)

    def _reason(self, ksp: Any, status: str, message: str) -> int:
        self._message = message
        if status == "non_finite" and team_of(ksp).any(ask("PCGetFailedReason", ksp.getPC())):
            return _PC_FAILED
        is_asymmetric = isinstance(self._system.A, Applied) and is_assembled(ksp.getOperators()[0])
        return _REASONS.get(status, _NONSYMMETRIC if is_asymmetric else _BREAKDOWN)

    def _write_iterate(self) -> None:
        if self._unwritten is not None:
            (state, x), self._unwritten = self._unwritten, None
            x.setArray(state.x.local)

    def _current_solver(self, ksp: Any) -> Solver:
        """Where the PC is made from the copied matrix and we have its like, the solver builds that in its place."""
        (matrix, source), pc, is_copy = ksp.getOperators(), ksp.getPC(), isinstance(self._system.A, Matrix)
        keeps_old = bool(ask("PCGetReusePreconditioner", pc))  # by the option, by a call, or because a SNES lags it
        # Our own Jacobi is always that of the present matrix, and of its diagonal.
        is_jacobi = pc.getType() == "jacobi" and not keeps_old and not ask("PCJacobiGetType", pc)
        is_needed = ksp.getNormType() in (_NORMS.PRECONDITIONED, _NORMS.NATURAL)  # then the PC is built in any case
        name = "jacobi" if is_jacobi else None if is_needed else _our_name(pc)
        choice = "none" if pc.getType() == "none" else name if name and is_copy and source == matrix else pc
        method = self._method or ("pipelined" if is_copy else "classic")  # which needs the fewest products
        return self._system.current_solver(matrix, method, choice, keeps_old)


def _our_name(pc: Any) -> str | None:
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context._name if isinstance(context, PetscPC) else None


def _is_plain_test(ksp: Any, target: float, b_norm: float) -> bool:
    """Whether PETSc's default test is just ‖r‖ ≤ target. It is tried, since most of its settings have no getter."""
    test, limit = ksp.callConvergenceTest, max(ksp.getTolerances()[3], 1)
    is_same = test(1, target * (1 - 1e-9)) > 0 and not test(1, target * (1 + 1e-9))
    return is_same and not test(limit, b_norm * (_DEFAULT_DIVTOL - 1)) and ksp.getNormType() == _NORMS.UNPRECONDITIONED


def _report(ksp: Any, iteration: int, norm: float) -> None:
    ksp.setIterationNumber(iteration)
    ksp.setResidualNorm(norm := _shown(norm))
    ksp.logConvergenceHistory(norm)
    ksp.monitor(iteration, norm)


def _norm(ksp: Any, b: Any, x: Any) -> float:
    """Of b - A x, or of b where x is None, in the KSP's norm."""
    if (kind := ksp.getNormType()) == _NORMS.NONE:
        return 0.0
    r, z = b.copy(), b.duplicate()
    if x is not None:
        ksp.getOperators()[0].mult(x, z)
        r.axpy(-1.0, z)
    if kind != _NORMS.UNPRECONDITIONED:
        ksp.getPC().apply(r, z)
        if space := ksp.getOperators()[0].getNullSpace():
            space.remove(z)
    norm = math.sqrt(abs(r.dot(z))) if kind == _NORMS.NATURAL else (z if kind == _NORMS.PRECONDITIONED else r).norm()
    r.destroy(), z.destroy()
    return _shown(norm)


def _shown(norm: float) -> float:
    return math.inf if math.isnan(norm) else norm  # petsc4py refuses NaN
