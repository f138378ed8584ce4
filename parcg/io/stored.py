"""What every reader is asked and what it returns, with the checks that the formats share."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from parcg.errors import InputError

_EMPTY_ROWS = 1 << 20  # so few are cheap to allocate, and the check of the diagonal then names the first
_EMPTY_COLUMNS = 1 << 10

_UNSUITABLE = {
    "skew-symmetric": "is skew-symmetric, and CG needs a symmetric matrix. Use a method such as GMRES",
    "pattern": "is pattern-only: it says where the entries are, but has no values. Get a version with values",
    "elemental": "is in elemental (unassembled) form. Assemble it first, for example with Matrix.from_triples",
}


class Request(NamedTuple):
    """A matrix, perhaps by name; or vectors, with the lengths that would do."""

    variable: str | None = None
    lengths: tuple[int, ...] = ()
    columns: tuple[int | str, ...] | None = None  # by header, or by number from 0
    labels: np.ndarray | None = None  # the matrix's
    are_coordinates: bool = False

    @property
    def wants_matrix(self) -> bool:
        return not self.lengths


class Triples(NamedTuple):
    """Entries of any rows, counted from 0 and known to be in range."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Stored(NamedTuple):
    """One rank's share of a file. Arrays and CSR hold consecutive rows, in rank order."""

    shape: tuple[int, int]
    data: Triples | sparse.csr_array | np.ndarray
    base: int = 0  # what the format calls its first row
    symmetry: str = ""  # "symmetric" or "hermitian" if triples stand for their mirror images too
    rhs: np.ndarray | None = None
    labels: np.ndarray | None = None  # on rank 0, each row's node and degree of freedom, where the format has them
    notes: tuple[str, ...] = ()  # how the file was understood, and what in it was not used
    names: tuple[str, ...] = ()  # of a file's columns, the first of which may only have said where the rows go
    is_picked: bool = False  # whether the reader has picked the request's `columns` itself

    def without_rows(self) -> "Stored":
        """The share of a rank that has read nothing."""
        data = self.data
        nothing = Triples(*(part[:0] for part in data)) if isinstance(data, Triples) else data[:0]
        return self._replace(data=nothing, rhs=None if self.rhs is None else self.rhs[:0], labels=None)


def refuse_unsuitable(name: str, *properties: str) -> None:
    if causes := [_UNSUITABLE[word] for word in properties if word in _UNSUITABLE]:
        raise InputError(f"{name} {causes[0]}.")


def index_type(shape: tuple[int, ...]) -> type:
    return np.int32 if max(shape) < 2**31 else np.int64


def check_shape(name: str, shape: tuple[int, int], entries: int, request: Request) -> None:
    """Refuse a declared shape that cannot be what is wanted, before anything of that size is allocated."""
    height, width = shape
    if min(shape) < 1:
        raise InputError(f"{name} holds no values: its size is {height} × {width}.")
    if request.wants_matrix:
        if height != width:
            advice = "It looks like a vector, not the matrix." if 1 in shape else "For least squares use LSQR."
            raise InputError(f"{name} is rectangular, not square: it has {height} rows and {width} columns. {advice}")
        if height > max(entries, _EMPTY_ROWS):
            raise InputError(
                f"{name} declares {height} rows but has only {entries} entries, and a positive definite matrix has "
                "one on every row's diagonal. Check the sizes in its header."
            )
    elif height not in request.lengths and not (height == 1 and width in request.lengths):
        needed = request.lengths[0]
        advice = "Check that it belongs to this matrix."
        if width in request.lengths:
            advice = "Transpose it: each vector is a column."
        elif height == needed + 1:
            advice = "If its first row is a header or a count, remove that."
        raise InputError(f"{name} has {height} rows and {width} column(s), but {needed} rows are needed. {advice}")
    elif height in request.lengths and width > _EMPTY_COLUMNS and height * width > _EMPTY_COLUMNS * entries // 8:
        raise InputError(f"{name} declares {width} columns, nearly empty: it looks like a matrix, not like vectors.")


def as_values(name: str, values: np.ndarray) -> np.ndarray:
    """As float64 or complex128."""
    if values.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {values.dtype}, not numbers.")
    with np.errstate(all="ignore"):  # what is not finite is refused later, with its place
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


def joined(parts: np.ndarray) -> np.ndarray:
    """The values whose real part, and perhaps imaginary part, are the columns."""
    return np.ascontiguousarray(parts).view(np.complex128)[:, 0] if parts.shape[1] == 2 else parts[:, 0]


def checked_indices(name: str, indices: np.ndarray, size: int, base: int = 0) -> np.ndarray:
    """Indices that count from `base`, made to count from 0."""
    if indices.dtype.kind not in "iu" or indices.ndim != 1:
        raise InputError(f"{name} is damaged: its indices are not a list of integers.")
    for extreme in (int(indices.min(initial=base)), int(indices.max(initial=base))):
        if not base <= extreme < size + base:
            raise InputError(f"{name} is damaged: it has the index {extreme}, outside {base} to {size + base - 1}.")
    indices = indices.astype(index_type((size + base,)), copy=False)
    return indices - base if base else indices


def from_compressed(
    name: str, shape: tuple[int, int], pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, base: int = 0
) -> Triples:
    """The entries of compressed columns. SciPy trusts such arrays, and crashes on damaged ones."""
    pointers = checked_indices(name, pointers, min(indices.size, len(values)) + 1, base)
    if len(pointers) != shape[1] + 1 or pointers[0] or (np.diff(pointers) < 0).any():
        raise InputError(f"{name} is damaged: its pointers are not {shape[1] + 1} rising numbers from {base}.")
    columns: np.ndarray = np.repeat(np.arange(shape[1], dtype=index_type(shape)), np.diff(pointers))
    rows = checked_indices(name, indices.ravel()[: len(columns)], shape[0], base)
    return Triples(rows, columns, as_values(name, values[: len(columns)]))


def dense(shape: tuple[int, int], triples: Triples) -> np.ndarray:
    """Repeats are summed."""
    return sparse.coo_array((triples.values, (triples.rows, triples.columns)), shape=shape).toarray()
