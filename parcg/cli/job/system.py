"""From the settings to the distributed system and its solvers. Everything here is collective."""

import os
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING, Any, cast

import msgspec
import numpy as np
from scipy import sparse

from parcg.api.solver import Solver
from parcg.cli.checkpoints.identity import fingerprint_rows, fingerprint_vectors
from parcg.cli.config.settings import Settings
from parcg.cli.job.compile_time import timed_setup
from parcg.cli.job.loading import Loaded, load_matrix
from parcg.cli.job.right_hand_side import RightHandSide, build_right_hand_side
from parcg.cli.job.vector_files import VectorFiles
from parcg.errors import InputError
from parcg.linalg.complex import is_complex, real_form, real_span, real_view
from parcg.linalg.matrix import build_matrix
from parcg.linalg.operator import Operator, as_complex, backend_of
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.preconditioners.build import hints_in_real_form
from parcg.preconditioners.options import AmgOptions, JacobiOptions, NoneOptions, Options

if TYPE_CHECKING:
    from parcg.reference.petsc_solver import PetscSolver


@dataclass
class System:
    """Arrays hold this rank's rows, in the user's numbering. If any of them is complex, A and b are."""

    A: Operator
    rows: sparse.csr_array | None  # None unless asked for, and for a matrix-free operator
    b: np.ndarray  # (local rows, k)
    x0: np.ndarray | None  # (local rows, k)
    nullspace: Any  # None, "constant", or an array with a vector in each column
    exact: np.ndarray | None  # a solution for the one column of b, where one is known
    rhs_description: str
    preconditioner: Options  # with arrays in place of paths
    identity: dict[str, str]  # fingerprints, for checkpoints
    seconds: dict[str, float]  # `read` to get the input; `setup` and `compile` to check and store the matrix
    notes: list[str]  # how the files were understood

    @property
    def ownership(self) -> Ownership:
        return backend_of(self.A).ownership

    @property
    def is_complex(self) -> bool:
        return backend_of(self.A).is_complex

    def column(self, k: int) -> tuple[np.ndarray, np.ndarray | None]:
        """b and x0."""
        return np.ascontiguousarray(self.b[:, k]), None if self.x0 is None else np.ascontiguousarray(self.x0[:, k])

    def real_column(self, k: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The same as PETSc gets them, which is in real form if they are complex."""
        b, x0 = self.column(k)
        return (real_view(b), None if x0 is None else real_view(x0)) if self.is_complex else (b, x0)


def build_system(settings: Settings, team: Team, keep_rows: bool) -> System:
    if settings.matrix is None:
        raise InputError("This needs a problem file with a `matrix`, not a minimisation.")
    began = perf_counter()
    loaded = load_matrix(settings.matrix, team)
    seconds: dict[str, float] = {}
    with timed_setup(team, seconds):
        A = _store(loaded, settings.partition, team)
    ownership = backend_of(A).ownership

    files = VectorFiles(ownership, loaded.labels)
    rhs = build_right_hand_side(settings, loaded, A, files)
    nullspace: Any = None if settings.nullspace == "none" else settings.nullspace
    if isinstance(nullspace, os.PathLike):
        nullspace = files.read("nullspace", nullspace)
    x0 = _initial_guess(settings, rhs, files)
    preconditioner = _preconditioner(settings.solver.preconditioner, loaded, A, files)
    if backend_of(A).is_complex or is_complex(
        [rhs.values, x0, nullspace, getattr(preconditioner, "near_nullspace", 0)]
    ):
        rhs = rhs._replace(values=rhs.values.astype(np.complex128, copy=False))
        with timed_setup(team, seconds):
            A = as_complex(A)
    return System(
        A, loaded.rows if keep_rows else None, rhs.values, x0, nullspace, rhs.exact, rhs.description, preconditioner,
        _identity(settings, loaded, rhs, ownership),
        {"read": team.max(perf_counter() - began) - sum(seconds.values()), **seconds},
        [*(f"matrix: {note}" for note in loaded.notes), *files.notes],
    )  # fmt: skip


def build_solver(settings: Settings, system: System, method: str | None = None) -> Solver:
    """`method` overrides the settings'."""
    solver = settings.solver
    return Solver(
        system.A, method or solver.method, system.preconditioner, solver.rtol, solver.atol, solver.max_iterations,
        error_rtol=solver.error_rtol, nullspace=system.nullspace, reproducible=solver.reproducible,
        recycle=solver.recycle,
    )  # fmt: skip


def build_petsc_solver(settings: Settings, system: System, method: str = "cg", chosen: str = "") -> "PetscSolver":
    """The system must have kept its rows. `chosen` names the preconditioner, where the settings leave that open."""
    from parcg.reference.petsc_solver import PetscSolver

    if system.rows is None:
        raise InputError("PETSc needs the matrix's entries, which a matrix-free operator does not have.")
    solver, options, rows, nullspace = settings.solver, system.preconditioner, system.rows, system.nullspace
    chosen = chosen or str(options.__struct_config__.tag)
    if system.is_complex:  # a PETSc for real numbers solves the real form
        rows = real_form(rows)
        options = (
            hints_in_real_form(cast(AmgOptions, options), backend_of(system.A)) if chosen == "amg" else NoneOptions()
        )
        if nullspace is not None:
            nullspace = real_span(np.ones((len(system.b), 1)) if isinstance(nullspace, str) else nullspace)
    hints = {key: getattr(options, key, None) for key in ("near_nullspace", "coordinates", "block_size")}
    return PetscSolver(
        system.ownership.team, rows, method, chosen, rtol=solver.rtol, atol=solver.atol,
        max_iterations=solver.max_iterations, nullspace=nullspace, **hints,
        eliminates=backend_of(system.A).map.conversion is not None,
    )  # fmt: skip


def _store(loaded: Loaded, partition: str, team: Team) -> Operator:
    if loaded.operator is not None and partition == "rows":
        return loaded.operator
    if loaded.rows is None:
        raise InputError("partition: graph needs the matrix's entries, which a matrix-free operator does not have.")
    return build_matrix(loaded.rows, team, loaded.origin, partition)


def _initial_guess(settings: Settings, rhs: RightHandSide, files: VectorFiles) -> np.ndarray | None:
    if not isinstance(settings.initial_guess, os.PathLike):
        return None
    x0, count = files.read("initial_guess", settings.initial_guess), rhs.values.shape[1]
    if x0.shape[1] not in (1, count):
        raise InputError(
            f"{os.fspath(settings.initial_guess)} has {x0.shape[1]} columns, but the right-hand side has {count}. "
            "Give one initial guess, or one for each right-hand side."
        )
    return np.broadcast_to(x0, rhs.values.shape)


def _preconditioner(options: Any, loaded: Loaded, A: Operator, files: VectorFiles) -> Options:
    if isinstance(options, JacobiOptions) and backend_of(A).map.diagonal is None:
        return NoneOptions()
    if not hasattr(options, "coordinates"):
        return options
    block_size = options.block_size or loaded.block_size
    arrays: dict[str, Any] = {}
    if options.near_nullspace is not None:
        arrays["near_nullspace"] = files.read("near_nullspace", options.near_nullspace)
    if options.coordinates is not None:
        sizes = (block_size,) if options.block_size or block_size > 1 else (1, 3, 2)
        arrays["coordinates"] = files.read("coordinates", options.coordinates, sizes)
        block_size = max(block_size, A.shape[0] // backend_of(A).team.sum(len(arrays["coordinates"])))
    elif options.near_nullspace is None and block_size == loaded.block_size:
        arrays["coordinates"] = loaded.coordinates
    return msgspec.structs.replace(options, block_size=block_size if block_size > 1 else options.block_size, **arrays)


def _identity(settings: Settings, loaded: Loaded, rhs: RightHandSide, ownership: Ownership) -> dict[str, str]:
    if loaded.rows is not None:
        matrix = fingerprint_rows(loaded.rows, ownership)
    else:  # an operator's products round differently on other ranks, so only its recipe can be compared
        source: Any = settings.matrix
        matrix = f"{ownership.global_size}:{source.python.name}{sorted(source.arguments.items())}"
    follows_from_matrix = loaded.rows is None and rhs.exact is not None
    return {
        "matrix": matrix,
        "right-hand side": "manufactured" if follows_from_matrix else fingerprint_vectors(rhs.values, ownership),
    }
