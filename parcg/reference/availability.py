"""Whether PETSc can be used in this job, found out without starting a PETSc that would crash it."""

import re
from pathlib import Path

import numpy as np

from parcg.parallel.team import Team


def petsc_problem(team: Team) -> str | None:
    """Why PETSc cannot be used, or None. Collective."""
    # Starting PETSc is collective, so first every rank must have loaded it.
    return team.first(_load()) or team.first(_start())


def index_problem(team: Team, local_rows: int, local_nonzeros: int = 0) -> str | None:
    """Why PETSc's integers cannot number a problem of this size, or None. PETSc must be usable. Collective."""
    from petsc4py import PETSc

    indices = np.iinfo(PETSc.IntType)
    for count, what in ((team.sum(int(local_rows)), "rows"), (team.max(int(local_nonzeros)), "nonzeros on one rank")):
        if count > indices.max:
            return f"this PETSc has {indices.bits}-bit indices, too few for {count:,} {what}"
    return None


def petsc_version() -> str:
    from petsc4py import PETSc

    return ".".join(map(str, PETSc.Sys.getVersion()))


def _load() -> str | None:
    ours = _loaded_mpi_libraries()
    try:
        import petsc4py.lib

        petsc4py.lib.ImportPETSc()
    except Exception as error:  # a mismatched build fails in many ways
        if isinstance(error, ModuleNotFoundError) and error.name == "petsc4py":
            return "petsc4py is not installed"
        return f"petsc4py fails to import ({type(error).__name__}: {error})"
    if ours and (theirs := _loaded_mpi_libraries() - ours):
        return f"petsc4py was built for another MPI ({min(theirs)}) than the one in use ({min(ours)})"
    return None


def _start() -> str | None:
    try:
        import petsc4py
        from petsc4py import PETSc

        petsc4py.init(["parcg", "-no_signal_handler"])  # the program's own handlers stay
        ranks = PETSc.COMM_WORLD.getSize()
    except Exception as error:
        return f"PETSc fails to start ({type(error).__name__}: {error})"
    if ranks != (world := Team.world_size()):
        return f"petsc4py was built for another MPI: it sees {ranks} rank(s) of {world}"
    if np.dtype(PETSc.ScalarType) != np.float64:
        return f"PETSc was built for {np.dtype(PETSc.ScalarType).name} values, not float64"
    return None


def _loaded_mpi_libraries() -> set[str]:
    maps = Path("/proc/self/maps")
    return set(re.findall(r"/\S*/libmpi(?:ch)?\.so\S*", maps.read_text(errors="replace"))) if maps.exists() else set()
