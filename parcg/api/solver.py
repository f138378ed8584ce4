"""`Solver` and `solve`."""

import warnings
from dataclasses import replace
from operator import itemgetter
from time import perf_counter
from typing import Any

import numpy as np

from parcg.api import lending
from parcg.errors import ConvergenceWarning, InputError, choose_name
from parcg.linalg.arrays import number_array, require_finite
from parcg.linalg.complex import is_complex
from parcg.linalg.operator import Backend, Operator, backend_for, backend_of
from parcg.preconditioners.build import build_preconditioner, parse_choice
from parcg.preconditioners.options import AutoOptions
from parcg.solvers.automatic import Ladder
from parcg.solvers.control.setup import require_definite_diagonal
from parcg.solvers.engine import Engine
from parcg.solvers.nullspace import Nullspace
from parcg.solvers.options import CG_METHODS, DIRECTION_METHODS, METHODS, Stopping, count, require_reproducible
from parcg.solvers.result import Callback, Result, State
from parcg.solvers.sequences.many import ManySolves
from parcg.solvers.sequences.recycling import Recycler


class _Default(str):
    """Tells the default from the same word typed by the user."""


_JACOBI_IF_POSSIBLE = _Default("jacobi")


def _setting(name: str) -> Any:
    def change(solver: "Solver", value: Any) -> None:
        stopping, team = solver._engine.stopping, solver._engine.backend.team
        with team.together():
            value = getattr(replace(stopping, **{name: value}), name)
        if team.any(value != team.broadcast(value)):
            raise InputError(f"The ranks were given different values of {name}: every rank must set the same one.")
        setattr(stopping, name, value)

    return property(lambda solver: getattr(solver._engine.stopping, name), change, doc="Setting it is collective.")


class Solver:
    """Set up once, then solve A x = b for any number of right-hand sides. Construction and `solve` are collective.

    `preconditioner` is a name, a dict {"type": name, ...options}, or an Operator that applies an approximate inverse;
    the default is Jacobi, or none for an Operator without a diagonal. A solve converges when
    ‖b - A x‖ ≤ max(rtol·‖b‖, atol) and, with `error_rtol`, the estimated relative A-norm error is that small too.
    `nullspace` is "constant" or vectors; `directions` are vectors for conjugate-directions and gram-schmidt.
    With `reproducible`, results have the same bits on any number of ranks.
    `recycle` is how many vectors from earlier solves are kept to shorten later ones.
    `rtol`, `atol` and `max_iterations` may be set between solves. Printing a Solver shows what set-up chose.
    """

    rtol, atol, max_iterations = _setting("rtol"), _setting("atol"), _setting("max_iterations")

    def __init__(
        self, A: Operator, method: str = "pipelined", preconditioner: Any = _JACOBI_IF_POSSIBLE, rtol: float = 1e-8,
        atol: float = 0.0, max_iterations: int = 10000, *, error_rtol: float | None = None, nullspace: Any = None,
        directions: Any = None, reproducible: bool = False, recycle: int = 0,
    ) -> None:  # fmt: skip
        if not isinstance(A, Operator):
            raise InputError(
                f"A must be a parcg.Matrix or parcg.Operator, not {type(A).__name__}. "
                "Build one with parcg.Matrix.from_global(A), or call parcg.cg, which takes SciPy's types."
            )
        backend = backend_of(A)
        team = backend.team
        if preconditioner is _JACOBI_IF_POSSIBLE and backend.map.diagonal is None:
            preconditioner = "none"
        with team.together():
            method = choose_name("method", method, METHODS + DIRECTION_METHODS)
            stopping = Stopping(rtol, atol, max_iterations, error_rtol)
            recycle = count("recycle", recycle)
            choice, singular = parse_choice(preconditioner), Nullspace.is_requested(nullspace)
            if error_rtol is not None and method not in CG_METHODS:
                raise InputError(f"error_rtol needs CG's coefficients, which {method} does not have.")
            if directions is not None and method not in DIRECTION_METHODS:
                raise InputError(f"directions are only for the methods {' and '.join(DIRECTION_METHODS)}.")
            if reproducible:
                require_reproducible(
                    method, "custom" if isinstance(choice, Operator) else choice.__struct_config__.tag, recycle
                )
        settings = (method, stopping, type(choice).__name__, singular, directions is None, bool(reproducible), recycle)
        if team.any(settings != team.broadcast(settings)):
            raise InputError("The ranks were given different solver settings: every rank must pass the same ones.")

        def set_up(backend: Backend, nullspace: Any) -> Engine:
            began = perf_counter()
            if reproducible:
                from parcg.linalg.reproducible import reproducible_copy

                backend = reproducible_copy(backend)
            require_definite_diagonal(backend)
            null = Nullspace(backend, nullspace) if singular else None
            null = null if null and null.basis.shape[1] else None  # it may have named only empty rows
            given = None if directions is None else backend.spanned_by(directions, "directions").T.copy()
            basis = null.basis if null else None
            ladder = Ladder(choice, backend, null) if isinstance(choice, AutoOptions) else None
            M = ladder.first_choice(stopping) if ladder else build_preconditioner(choice, backend, basis)
            engine = Engine(backend, method, M, stopping, null, given)
            if ladder and method in CG_METHODS:
                ladder.watch(engine)
            engine.recycler = Recycler(backend, recycle) if recycle else None
            engine.setup_seconds = perf_counter() - began
            return engine

        is_twinned = isinstance(choice, Operator) and backend_of(choice).is_complex
        hints = nullspace, directions, getattr(choice, "near_nullspace", None), 1j if is_twinned else None
        self._one_at_a_time = backend.one_at_a_time
        with self._one_at_a_time:
            self._engine = set_up(backend_for(A, *hints), nullspace)
        null, numbering = self._engine.nullspace, self._engine.backend.numbering
        self._set_up_complex = lambda: set_up(backend.complex_twin, null and numbering.to_user(null.basis))
        self._complex_engine: Engine | None = None

    def solve(self, b: Any, x0: Any = None, callback: Callback | None = None) -> Result:
        """`b` and `x0` are Vectors or this rank's parts. Warns, and still returns, if the solve does not converge."""
        return warn_unless_converged(_run(self, b, x0, callback))

    def solve_many(self, B: Any, X0: Any = None) -> list[Result]:
        """A Result for each column of `B`, which has this rank's rows, as `X0` does.

        Up to eight columns at a time share the steps of classic CG. A method other than pipelined, classic and auto
        solves them one after another, as does `recycle`. Warns once if any does not converge.
        """
        with self._one_at_a_time:
            results = _solve_columns(engine_for(self, B, X0), B, X0)
        if failed := [k for k, result in enumerate(results) if not result.converged]:
            message = f"{len(failed)} of {len(results)} columns did not converge. Column {failed[0]}: "
            warnings.warn(message + results[failed[0]].message, ConvergenceWarning, stacklevel=2)
        elif suspect := [k for k, result in enumerate(results) if result._is_suspect]:
            warnings.warn(f"Column {suspect[0]}: {results[suspect[0]].message}", ConvergenceWarning, stacklevel=2)
        return results

    def refresh(self) -> None:
        """After `A.update`: recompute the preconditioner's numbers, keeping what depends on the pattern."""
        with self._one_at_a_time:
            for engine in filter(None, (self._engine, self._complex_engine)):
                engine.refresh()

    def aspreconditioner(self) -> Any:
        """The preconditioner as a SciPy LinearOperator on this rank's rows. Its products are collective."""
        return lending.as_linear_operator(self._engine)

    def __str__(self) -> str:
        engine = self._engine
        reason = f" (chosen because {engine.reason})" if engine.reason else ""
        lines = [f"method: {engine.method.name}{reason}", f"preconditioner: {engine.M.name}"]
        return "\n".join(filter(None, [*lines, engine.M.reason, engine.M.describe()]))


def engine_of(solver: Solver) -> Engine:
    return solver._engine


def engine_for(solver: Solver, *vectors: Any) -> Engine:
    """A real system is set up again, in complex form, when it first meets a complex vector. Collective."""
    engine = solver._engine
    if engine.backend.is_complex or not engine.backend.team.any(is_complex(vectors)):
        return engine
    if solver._complex_engine is None:
        solver._complex_engine = solver._set_up_complex()
    return solver._complex_engine


def _solve_columns(engine: Engine, B: Any, X0: Any) -> list[Result]:
    began, (B, X0) = perf_counter(), _checked_columns(B, X0, engine.backend)

    def system(k: int) -> tuple[np.ndarray, np.ndarray | None]:
        return B[:, k], None if X0 is None else X0[:, k]

    if B.shape[1] <= 1 or not engine.can_lock_step:
        return [engine.run(*system(k)) for k in range(B.shape[1])]
    results = [result for _, result in sorted(ManySolves(engine, system, range(B.shape[1])), key=itemgetter(0))]
    for result in results:
        result.seconds["solve"] = (perf_counter() - began) / len(results)
    return results


def _checked_columns(B: Any, X0: Any, backend: Backend) -> tuple[np.ndarray, np.ndarray | None]:
    team, ownership = backend.team, backend.ownership
    has_guesses, checked = team.any(X0 is not None), []
    with team.together():
        for name, given in (("B", B), ("X0", X0))[: 1 + has_guesses]:
            checked.append(array := number_array(given, name))
            if array.ndim != 2 or len(array) != ownership.local_size or array.shape != checked[0].shape:
                raise InputError(
                    f"{name} has the shape {array.shape} on rank {team.rank}, which owns {ownership.local_size} of the "
                    f"{ownership.global_size} rows. It needs this rank's rows, and a column for each right-hand side."
                )
            for k in np.flatnonzero(~np.isfinite(array).all(axis=0)):
                require_finite(array[:, k], f"Column {k} of {name}", ownership.owned.start)
    if team.min(checked[0].shape[1]) != team.max(checked[0].shape[1]):
        raise InputError("B must have the same number of columns on every rank.")
    return checked[0], checked[1] if has_guesses else None


def solve(
    A: Operator, b: Any, x0: Any = None, method: str = "pipelined", preconditioner: Any = _JACOBI_IF_POSSIBLE,
    rtol: float = 1e-8, atol: float = 0.0, max_iterations: int = 10000, *, error_rtol: float | None = None,
    nullspace: Any = None, directions: Any = None, callback: Callback | None = None, reproducible: bool = False,
    recycle: int = 0,
) -> Result:  # fmt: skip
    """Solve A x = b once; see `Solver` for the settings. `callback(state)` runs after each iteration. Collective."""
    solver = Solver(
        A, method, preconditioner, rtol, atol, max_iterations,
        error_rtol=error_rtol, nullspace=nullspace, directions=directions, reproducible=reproducible, recycle=recycle,
    )  # fmt: skip
    return warn_unless_converged(_run(solver, b, x0, callback))


def _run(solver: Solver, b: Any, x0: Any, callback: Callback | None) -> Result:
    with solver._one_at_a_time:
        engine = engine_for(solver, b, x0)
        return engine.run(b, x0, _with_local_x(callback, engine.backend))


def _with_local_x(callback: Callback | None, backend: Backend) -> Callback | None:
    """A callback may read state.x on one rank only. So where that takes messages, every rank reads it first."""
    if not backend.numbering.moves_unasked or not backend.team.any(callback is not None):
        return callback

    def read_first(state: State) -> None:
        _ = state.x
        if callback is not None:
            callback(state)

    return read_first if callback is None or callable(callback) else callback


def warn_unless_converged(result: Result) -> Result:
    """Or if x is suspect. A stop that the user asked for needs no warning."""
    if result.status != "interrupted" and (result._is_suspect or not result.converged):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result
