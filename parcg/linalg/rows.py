"""A rank's rows as SciPy CSR with global column numbers: the form in which matrices arrive and move between ranks."""

from typing import Any

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
from parcg.errors import InputError
from parcg.linalg.arrays import number_array
from parcg.parallel.exchange import exchange, route
from parcg.parallel.ownership import Ownership


def as_rows(matrix: Any, name: str = "The matrix") -> sparse.csr_array:
    """Any 2-D array as CSR of float64 or complex128, sorted and with repeats summed. Never changes its argument,
    but may return it.
    """
    if _is_ready(matrix):
        return matrix
    if not sparse.issparse(matrix):
        matrix = number_array(matrix, name)
    if matrix.ndim != 2:
        raise InputError(f"{name} must have two dimensions, but has the shape {matrix.shape}.")
    dtype = np.complex128 if matrix.dtype.kind == "c" else np.float64
    try:
        if sparse.issparse(matrix) and matrix.format == "coo" and matrix.dtype != dtype:
            matrix = sparse.coo_array((matrix.data.astype(dtype), (matrix.row, matrix.col)), shape=matrix.shape)
        elif sparse.issparse(matrix) and matrix.format == "csc":
            sparse.csc_array(matrix).check_format()  # SciPy converts without looking
        rows = sparse.csr_array(matrix, dtype=dtype)
        rows.check_format()
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix: {error}.") from None
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def _is_ready(matrix: Any) -> bool:
    """One pass, where SciPy's checks take several."""
    if type(matrix) is not sparse.csr_array or matrix.ndim != 2 or matrix.dtype != np.float64:
        return False
    pointers, columns, values = arrays = matrix.indptr, matrix.indices, matrix.data
    return (
        all(array.ndim == 1 and array.flags.carray for array in arrays)
        and pointers.dtype == columns.dtype in (np.int32, np.int64)
        and (len(pointers), len(columns)) == (matrix.shape[0] + 1, len(values))
        and _columns_rise(pointers, columns, matrix.shape[1])
    )


@kernel
def _columns_rise(pointers: np.ndarray, columns: np.ndarray, width: int) -> bool:
    """Whether they may fall only where a row begins, and all are in range."""
    if pointers[0] != 0 or pointers[-1] != len(columns):
        return False
    falls = 0
    for entry in range(len(columns) - 1):
        falls += columns[entry + 1] <= columns[entry]
    for row in range(len(pointers) - 1):
        start, stop = pointers[row], pointers[row + 1]
        if not start <= stop <= len(columns):
            return False
        if start < stop:
            if columns[start] < 0 or columns[stop - 1] >= width:
                return False
            falls -= start > 0 and columns[start] <= columns[start - 1]
    return falls == 0


def rows_from_triples(ownership: Ownership, i: np.ndarray, j: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    """Sum every rank's (row, column, value) triples at the rows' owners. Indices must be in range. Collective."""
    size, first = ownership.global_size, ownership.owned.start
    index = np.int32 if size < 2**31 else np.int64
    i, j, values = i.astype(index, copy=False), j.astype(index, copy=False), number_array(values, "values")
    if ownership.team.size > 1:
        away = np.flatnonzero((i < first) | (i >= ownership.owned.stop))
        arrived = route(ownership.team, ownership.owner_of(i[away]), i[away], j[away], values[away])
        if len(away) or len(arrived[0]):
            stays = np.ones(len(i), np.bool_)
            stays[away] = False
            i, j, values = (np.concatenate([own[stays], new]) for own, new in zip((i, j, values), arrived, strict=True))
    return sparse.csr_array((values, (i - index(first), j)), shape=(ownership.local_size, size))


def move_rows(rows: sparse.csr_array, source: Ownership, target: Ownership) -> sparse.csr_array:
    """This rank's rows under `target`. Collective."""
    outgoing = {rank: row_part(rows, part) for rank, part in source.overlaps(target).items()}
    return stack_rows(list(exchange(source.team, outgoing).values()), rows.shape[1])


def row_part(rows: sparse.csr_array, part: slice) -> list[np.ndarray]:
    """The lengths, columns and values of consecutive rows, without copying the entries."""
    pointers = rows.indptr[part.start : part.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    return [np.diff(pointers), rows.indices[entries], rows.data[entries]]


def stack_rows(parts: list[list[np.ndarray]], width: int) -> sparse.csr_array:
    """Join what `row_part` gives."""
    index = np.int32 if max(width, sum(len(part[1]) for part in parts)) < 2**31 else np.int64
    lengths, columns, values = (
        np.concatenate([np.zeros(0, dtype), *(part[k] for part in parts)], dtype=dtype)
        for k, dtype in enumerate((index, index, np.result_type(np.float64, *(part[2].dtype for part in parts))))
    )
    pointers = np.zeros(len(lengths) + 1, index)
    np.cumsum(lengths, out=pointers[1:])
    return sparse.csr_array((values, columns, pointers), shape=(len(lengths), width))


def balance_rows(rows: sparse.csr_array, source: Ownership) -> sparse.csr_array:
    """Move rows so that every rank has a contiguous range with about as many nonzeros. Collective."""
    team = source.team
    before, total = team.sum_before(rows.nnz), team.sum(int(rows.nnz))
    shares = np.array([total * rank // team.size for rank in range(team.size + 1)])
    starts = team.sum(np.searchsorted(rows.indptr[:-1], shares - before).astype(np.int64))
    starts[-1] = source.global_size
    return rows if np.array_equal(starts, source.starts) else move_rows(rows, source, Ownership(team, starts))
