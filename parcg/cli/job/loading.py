"""From the problem file's `matrix` key to this rank's rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from parcg.cli.config.python_source import PythonSource
from parcg.cli.config.sources import MatrixFile, MatrixSource
from parcg.errors import InputError
from parcg.linalg.checks import Origin
from parcg.linalg.matrix import Matrix, rows_of
from parcg.linalg.operator import Operator, backend_of
from parcg.linalg.rows import as_rows
from parcg.parallel.team import Team
from parcg.preconditioners.options import MOST_UNKNOWNS_A_NODE


@dataclass
class Loaded:
    """`rows` is None only for a matrix-free `operator`. `operator` is set if the user's function built one."""

    rows: sparse.csr_array | None
    origin: Origin
    rhs: Any = None  # as the source gave it
    operator: Operator | None = None
    block_size: int = 1
    coordinates: np.ndarray | None = None
    labels: np.ndarray | None = None  # on rank 0, each row's node and degree of freedom, where the file has them
    notes: tuple[str, ...] = ()  # how the file was understood


def load_matrix(source: MatrixSource, team: Team) -> Loaded:
    """Collective."""
    if isinstance(source, MatrixFile):
        from parcg.io.matrices import read_system

        stored = read_system(source.file, team, source.variable)
        block_size = team.from_root(lambda: _dofs_a_node(stored.labels))
        return Loaded(
            stored.rows, stored.origin, stored.rhs, None, block_size, labels=stored.labels, notes=stored.notes
        )
    if isinstance(source, PythonSource):
        return _from_python(source, team)
    from parcg.gallery.matrices import build_model

    model = build_model(source, team)
    return Loaded(model.rows, Origin(), block_size=model.block_size, coordinates=model.coordinates)


def _dofs_a_node(labels: np.ndarray | None) -> int:
    """Or 1, unless all nodes have as many."""
    counts = {1} if labels is None else set(np.unique(labels[:, 0], return_counts=True)[1].tolist())
    return max(counts) if len(counts) == 1 and max(counts) <= MOST_UNKNOWNS_A_NODE else 1


def _from_python(source: PythonSource, team: Team) -> Loaded:
    returned, name = source.call(team), source.python.name
    origin = Origin(f"The matrix from {name}")
    A, b = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, None)
    with team.together():
        if A is not None and not (isinstance(A, Operator | np.ndarray | list) or sparse.issparse(A)):
            raise InputError(
                f"{name} returned {type(A).__name__}. It must return this rank's rows as a SciPy sparse array, or a "
                "parcg.Matrix or parcg.Operator, alone or in a pair (A, b)."
            )
        if isinstance(A, Operator) and not backend_of(A).team.has_same_ranks(team):
            raise InputError(f"{name} must build its {type(A).__name__} on the communicator that it is given.")
        rows = None if A is None or isinstance(A, Operator) else as_rows(A, origin.name)
    if team.any(isinstance(A, Operator)):
        if team.any(not isinstance(A, Operator)):
            raise InputError(f"{name} must return its parcg.Matrix or parcg.Operator on every rank.")
        return Loaded(rows_of(A) if isinstance(A, Matrix) else None, backend_of(A).origin, b, operator=A)
    if (width := team.first(None if rows is None else rows.shape[1])) is None:
        raise InputError(f"{name} returned None on every rank. It must return this rank's rows.")
    rows = sparse.csr_array((0, width)) if rows is None else rows
    return Loaded(rows.astype(np.complex128, copy=False) if team.any(np.iscomplexobj(rows)) else rows, origin, b)
