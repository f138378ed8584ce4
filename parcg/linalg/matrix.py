"""The distributed sparse matrix that users build."""

from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse

from parcg.errors import InputError
from parcg.linalg.arrays import number_array
from parcg.linalg.checks import Origin, Symmetric, require_finite_entries, require_symmetry, symmetric_form
from parcg.linalg.complex import complex_form, real_form
from parcg.linalg.conversion import differences
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.numbering import Numbering
from parcg.linalg.operator import Backend, Operator, backend_of
from parcg.linalg.ordering import working_order
from parcg.linalg.rows import as_rows, balance_rows, rows_from_triples
from parcg.linalg.split import split_rows
from parcg.linalg.update import Updater
from parcg.linalg.verification import PackingError, require_same_product
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team


class Matrix(Operator):
    """A real symmetric or complex Hermitian sparse matrix, divided among the ranks by rows.

    The `from_...` methods build one; they are collective and copy what they need. With `partition="graph"` the solver
    works on rows redistributed by METIS, while `owned` and all vectors keep the caller's numbering and ranks.
    """

    _updaters: dict[bool, Updater]  # by whether they serve a real form

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Build a Matrix with Matrix.from_local_rows, from_global, from_triples or from_petsc.")

    @staticmethod
    def from_local_rows(rows: Any, comm: Any = None, *, partition: str = "rows") -> "Matrix":
        """From this rank's consecutive rows: a SciPy sparse array with global column numbers."""
        return build_matrix(rows, Team.of(comm), partition=partition)

    @staticmethod
    def from_global(whole: Any, comm: Any = None, *, partition: str = "rows") -> "Matrix":
        """From the whole matrix on rank 0, divided into ranges with about as many nonzeros each."""
        team = Team.of(comm)
        with team.together():
            rows = as_rows(whole) if team.is_root else None
        height, width = team.broadcast(None if rows is None else rows.shape)
        rows = sparse.csr_array((0, width)) if rows is None else rows
        rows = balance_rows(rows, Ownership.even(team, height).on_root())
        return build_matrix(rows, team, Origin().given_as(whole), partition)

    @staticmethod
    def from_triples(
        rows: Any, columns: Any, values: Any, size: int, comm: Any = None, *, local_size: int | None = None,
        partition: str = "rows",
    ) -> "Matrix":  # fmt: skip
        """Assemble a size × size matrix: every rank gives triples for any rows, and repeats are summed.

        This rank gets `local_size` rows; by default rows are divided evenly.
        """
        team = Team.of(comm)
        with team.together():
            triples = _checked_triples(rows, columns, values, size)
            if local_size is not None and (not isinstance(local_size, int | np.integer) or local_size < 0):
                raise InputError(f"local_size must be the number of rows on this rank, not {local_size!r}.")
        if team.min(int(size)) != team.max(int(size)):
            raise InputError("size must be the same on every rank: it is the number of rows of the whole matrix.")
        if team.any(local_size is not None):
            ownership = Ownership.from_local_size(team, local_size or 0)
        else:
            ownership = Ownership.even(team, int(size))
        if ownership.global_size != size:
            raise InputError(f"The ranks' local_size values add up to {ownership.global_size}, but size is {size}.")
        return build_matrix(rows_from_triples(ownership, *triples), team, Origin().given_as(values), partition)

    @staticmethod
    def from_petsc(mat: Any, *, partition: str = "rows") -> "Matrix":
        """From an assembled petsc4py matrix, with its communicator and its division of the rows."""
        if not hasattr(mat, "getValuesCSR"):
            raise InputError(f"from_petsc needs a petsc4py Mat, not {type(mat).__name__}.")
        return build_matrix(petsc_rows(mat), Team.of(mat.getComm().tompi4py()), partition=partition)

    def update(self, rows: Any) -> None:
        """New values on the same pattern, from this rank's rows as for `from_local_rows`. Collective.

        Entries may be zero or left out. Existing Solvers then solve the new system. After an error the matrix is as it
        was. The first update keeps a copy of the pattern, which makes the later ones fast.
        """
        backend = self._backend
        origin = Origin(is_complex=backend.is_complex).given_as(rows)
        backends = [backend] if backend.twin is None else [backend, backend.twin]
        try:
            with backend.one_at_a_time.lock:
                for each in backends:
                    self._set_values(each, rows, origin._replace(is_complex=each.is_complex))
        except PackingError:
            for each in backends:  # a caller who goes on regardless must get no solution
                cast(DistributedMatrix, each.map).diagonal[:] = np.nan
            raise

    def _set_values(self, backend: Backend, rows: Any, origin: Origin) -> None:
        if backend.is_complex not in self._updaters:
            self._updaters[backend.is_complex] = Updater(cast(DistributedMatrix, backend.map), backend.numbering)
        updater = self._updaters[backend.is_complex]
        with backend.team.together():
            if not (fits := not backend.is_complex and updater.fits(rows)):
                rows = _fitting_rows(rows, backend.ownership, backend.is_complex)
                values = updater.conformed(real_form(rows) if backend.is_complex else rows, origin)
            else:
                values = rows.data
        updater.update(values, origin)
        if backend.team.any(not fits):
            require_same_product(backend.map, rows, backend.numbering, backend.is_complex)
        else:
            updater.check.require(backend.map, values)


def petsc_rows(mat: Any) -> sparse.csr_array:
    """A copy of this rank's rows of a petsc4py matrix. Collective."""
    with Team.of(mat.getComm().tompi4py()).together():
        if mat.getType() in (None, "python", "shell") or not mat.isAssembled():
            raise InputError("The PETSc matrix has no entries to read: assemble it, or wrap it in an Operator.")
    # SBAIJ holds one triangle, and other formats may have no rows to read.
    copy = None if mat.getType() in ("seqaij", "mpiaij") else mat.convert("aij", type(mat)())
    pointers, columns, values = (mat if copy is None else copy).getValuesCSR()
    if copy is not None:
        copy.destroy()
    return sparse.csr_array((values, columns, pointers), shape=(len(pointers) - 1, mat.getSize()[1]))


def entries_of(matrix: Matrix) -> DistributedMatrix:
    return cast(DistributedMatrix, backend_of(matrix).map)


def rows_of(matrix: Matrix) -> sparse.csr_array:
    """The user's rows again, from the stored form. Collective."""
    backend = backend_of(matrix)
    return complex_form(real_rows_of(backend)) if backend.is_complex else real_rows_of(backend)


def real_rows_of(backend: Backend) -> sparse.csr_array:
    """Bit for bit, and in real form if they are complex. Collective."""
    return _restored(cast(DistributedMatrix, backend.map), backend.numbering)


def build_matrix(rows: Any, team: Team, origin: Origin | None = None, partition: str = "rows") -> Matrix:
    """Check this rank's rows and store them for fast products. Collective."""
    origin = (origin or Origin()).given_as(rows)
    with team.together():
        if partition not in ("rows", "graph"):
            raise InputError(f"partition must be 'rows' or 'graph', not {partition!r}.")
        rows = as_rows(rows, origin.name)
    heights, kinds = zip(*team.allgather((rows.shape[0], rows.dtype.kind)), strict=True)
    ownership = Ownership(team, np.cumsum([0, *heights]))
    with team.together():
        _require_square(rows, ownership, origin)
    if not rows.shape[0]:
        rows = sparse.csr_array((0, ownership.global_size))
    nonzeros = team.sum(int(np.count_nonzero(rows.data != 0)))
    matrix = Matrix.__new__(Matrix)
    matrix._updaters = {}
    if "c" in kinds:
        matrix._backend = _store_complex(rows.astype(np.complex128, copy=False), ownership, origin, partition, nonzeros)
    else:
        matrix._backend = backend = _store(rows, ownership, origin, partition, nonzeros)
        require_same_product(backend.map, rows, backend.numbering)
        restored = partial(_restored, cast(DistributedMatrix, backend.map), backend.numbering)
        lenient = origin.given_as(np.float32(0))  # its values, or those of an update, have been checked
        backend.make_complex = lambda: _store_complex(restored(), ownership, lenient, partition, nonzeros)
    return matrix


def _store(rows: sparse.csr_array, ownership: Ownership, origin: Origin, partition: str, nonzeros: int) -> Backend:
    require_finite_entries(rows, ownership, origin)
    split = split_rows(rows, ownership.owned.start)
    halo = Halo(ownership, split.ghosts)
    form = require_symmetry(rows, split, halo, origin)
    permutation, rows, split, halo = working_order(rows, split, halo, partition)
    if permutation is not None:  # other entries are now in the upper triangle
        form = form._replace(split=split) if form.is_exact else symmetric_form(rows.indptr, split, halo, origin)
    if not form.is_exact and halo.team.any(not form.is_paired):
        rows = _with_mirrored_zeros(rows, form, halo.ownership)
        split = split_rows(rows, halo.ownership.owned.start)
        form = symmetric_form(rows.indptr, split, halo := Halo(halo.ownership, split.ghosts), origin)
    return Backend(DistributedMatrix(form, halo), permutation or Numbering(ownership), origin, nonzeros)


def _store_complex(rows: sparse.csr_array, ownership: Ownership, origin: Origin, partition: str, count: int) -> Backend:
    doubled = Ownership(ownership.team, 2 * ownership.starts)
    backend = _store(real_form(rows), doubled, origin._replace(is_complex=True), partition, count)
    require_same_product(backend.map, rows, backend.numbering, is_complex=True)
    return backend


def _with_mirrored_zeros(rows: sparse.csr_array, form: Symmetric, ownership: Ownership) -> sparse.csr_array:
    """Only the lower triangle's pattern is stored, so it must cover the upper one's. Collective."""
    i, j, terms = differences(form.remainder, form.conversion, ownership.owned.start)
    mirrored = rows_from_triples(ownership, j, i + ownership.owned.start, np.ones(len(terms)))
    # SciPy's sum drops zeros, so it is taken of marks.
    whole = sparse.csr_array((np.full(rows.nnz, np.inf), rows.indices, rows.indptr), rows.shape) + mirrored
    is_given, whole.data = np.isinf(whole.data), np.zeros(whole.nnz)
    whole.data[is_given] = rows.data
    return whole


def _restored(stored: DistributedMatrix, numbering: Numbering) -> sparse.csr_array:
    """Further copies are made from these rows and checked against them, so they are checked too."""
    rows = numbering.restore_matrix(stored.rows(as_given=True), stored.halo)
    require_same_product(stored, rows, numbering)
    return rows


def _fitting_rows(given: Any, ownership: Ownership, may_be_complex: bool) -> sparse.csr_array:
    rows, shape = as_rows(given, "The update"), (ownership.local_size, ownership.global_size)
    if rows.shape != shape and (rows.shape[0] or shape[0]):
        raise InputError(
            f"The update has the shape {rows.shape} on rank {ownership.team.rank}, which owns {shape[0]} of the "
            f"{shape[1]} rows. Give the rows of A.owned, with global column numbers."
        )
    if rows.dtype.kind == "c" and not may_be_complex:
        raise InputError("The update is complex, but the matrix is real. Build it from complex rows.")
    return rows if shape[0] else sparse.csr_array(shape)


def _require_square(rows: sparse.csr_array, ownership: Ownership, origin: Origin) -> None:
    if ownership.global_size == 0:
        raise InputError(f"{origin.name} has no rows.")
    if rows.shape[0] and rows.shape[1] != ownership.global_size:
        repeated = ownership.team.size > 1 and rows.shape[0] == rows.shape[1]
        raise InputError(
            f"{origin.name} is not square: it has {ownership.global_size} rows and {rows.shape[1]} columns."
            + repeated * " Each rank gives only its own rows, with global column numbers; or use from_global."
        )
    if rows.shape[0] << (rows.dtype.kind == "c") >= 2**31:
        raise InputError(
            f"{origin.name} has {rows.shape[0]} rows on one rank; the limit is 2^31 - 1 real ones. Use more ranks."
        )


def _checked_triples(rows: Any, columns: Any, values: Any, size: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not isinstance(size, int | np.integer) or size < 1:
        raise InputError(f"size must be the number of rows of the whole matrix, not {size!r}.")
    i, j, values = np.ravel(rows), np.ravel(columns), number_array(values, "values").ravel()
    if not len(i) == len(j) == len(values):
        raise InputError(f"rows, columns and values must be equally long, not {len(i)}, {len(j)} and {len(values)}.")
    for name, indices in (("rows", i), ("columns", j)):
        if len(indices) and indices.dtype.kind not in "iu":
            raise InputError(f"{name} must be integers, not {indices.dtype}.")
        if len(outside := np.flatnonzero((indices < 0) | (indices >= size))):
            raise InputError(f"{name}[{outside[0]}] is {indices[outside[0]]}, outside 0 to {size - 1}.")
    return i, j, values
