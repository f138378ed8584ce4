"""Reading a matrix, in any format that parcg knows."""

import os
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parcg.io.assembly import as_rows, moved
from parcg.io.dispatch import read_stored
from parcg.io.stored import Request
from parcg.linalg.checks import Origin
from parcg.linalg.matrix import Matrix, build_matrix
from parcg.linalg.rows import balance_rows
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team


class StoredSystem(NamedTuple):
    rows: sparse.csr_array  # balanced by nonzeros
    origin: Origin
    rhs: np.ndarray | None  # (local rows, columns)
    labels: np.ndarray | None  # as in `Stored`
    notes: tuple[str, ...]


def read_matrix(
    path: str | os.PathLike[str], comm: Any = None, *, variable: str | None = None, partition: str = "rows"
) -> Matrix:
    """Read a Matrix Market, PETSc, Harwell-Boeing, MAT, NumPy, hypre, Abaqus, triplet or CSV file. Collective.

    The format is told from the content, and the file may be compressed. `variable` names the matrix in a file that
    has several. Each rank gets consecutive rows, with about as many nonzeros.
    """
    team = Team.of(comm)
    system = read_system(path, team, variable)
    for note in system.notes:
        if note.startswith("Warning: "):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=2)
    return build_matrix(system.rows, team, system.origin, partition)


def read_system(path: str | os.PathLike[str], team: Team, variable: str | None = None) -> StoredSystem:
    """A square matrix, not yet checked for symmetry, and any right-hand side stored with it. Collective."""
    stored = read_stored(path, team, Request(variable))
    name = team.broadcast(str(path))
    rows = as_rows(name, stored, team)
    rows = balance_rows(rows, Ownership.from_local_size(team, rows.shape[0]))
    rhs = None if stored.rhs is None else moved(stored.rhs, Ownership.from_local_size(team, rows.shape[0]))
    return StoredSystem(rows, Origin(name, stored.base), rhs, stored.labels, stored.notes)
