"""PETSc's binary format, read in parallel.

A file is a series of big-endian objects. A Vec is its class id, length and values. A Mat is its class id, rows, columns
and entries, then each row's length, the column numbers and the values; or -1 entries, then all values by rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from parcg.errors import InputError
from parcg.io.formats import PETSC_MATRIX, PETSC_VECTOR
from parcg.io.source import Source
from parcg.io.stored import Request, Stored, Triples, as_values, check_shape, checked_indices, index_type
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team

_CLASS_IDS = range(1211211, 1211230)
_TOO_MANY = 2**31 - 1  # PETSc 3.20 to 3.22 write this for a number of entries that 32 bits cannot hold
_AT_ONCE = 1 << 20  # numbers that rank 0 looks at in one piece


class _Object(NamedTuple):
    """A Mat or a Vec. Offsets are in bytes."""

    is_matrix: bool
    shape: tuple[int, int]
    entries: int
    lengths: int | None  # the offset of a sparse Mat's row lengths
    values: int


class _Layout(NamedTuple):
    integer: np.dtype
    scalar: np.dtype
    matrix: _Object | None
    vectors: list[_Object]
    notes: tuple[str, ...]


def read(source: Source, team: Team, request: Request) -> Stored:
    """Collective."""
    layout = team.from_root(lambda: _read_layout(source, request))
    matrix, (height, width) = layout.matrix, (layout.matrix or layout.vectors[0]).shape
    owned = Ownership.even(team, height).owned
    with team.together():
        parts = [_scalars(source, layout, vector.values, owned.start, len(owned)) for vector in layout.vectors]
        vectors = np.stack(parts, axis=1) if parts else None
        if matrix and matrix.lengths is None:
            parts.append(_scalars(source, layout, matrix.values, owned.start * width, len(owned) * width))
    rows = _read_rows(source, team, layout, matrix, matrix.lengths) if matrix and matrix.lengths else None
    if layout.scalar.kind == "c":
        _require_complex(source.name, parts if rows is None else [*parts, rows.data], team)
    if matrix is None:
        return Stored((height, len(parts)), np.asarray(vectors), notes=layout.notes)
    data = parts[-1].reshape(len(owned), width) if rows is None else rows
    stored = Stored(matrix.shape, data, rhs=vectors, notes=layout.notes)
    return _completed(source.name, stored, team) if request.wants_matrix and rows is not None else stored


def _completed(name: str, stored: Stored, team: Team) -> Stored:
    """An SBAIJ matrix is written like any other, but has only its full diagonal blocks and what is above them."""
    entries = sparse.coo_array(stored.data, copy=False)
    i, j = entries.row.astype(index_type(stored.shape)) + team.sum_before(entries.shape[0]), entries.col
    block = 1 + team.max(int((i - j).max(initial=0)))
    if stored.shape[0] % block or team.any((j // block < i // block).any()):
        return stored
    if not team.any((above := j // block > i // block).any()):
        return stored
    if team.any(entries.data[above].imag.any()):
        raise InputError(f"{name} has one triangle, and may be Hermitian or complex symmetric. Write it as MATAIJ.")
    triples = Triples(*(np.append(own, image[above]) for own, image in ((i, j), (j, i), (entries.data,) * 2)))
    note = f"{name} has only an upper triangle, as MATSBAIJ writes it: the matrix is taken to be symmetric."
    return stored._replace(data=triples, notes=(*stored.notes, note))


def _scalars(source: Source, layout: _Layout, offset: int, first: int, count: int) -> np.ndarray:
    return as_values(source.name, source.array(offset + first * layout.scalar.itemsize, layout.scalar, count))


def _read_rows(source: Source, team: Team, layout: _Layout, matrix: _Object, lengths_at: int) -> sparse.csr_array:
    (height, width), step = matrix.shape, layout.integer.itemsize
    owned = Ownership.even(team, height).owned
    damaged = InputError(f"{source.name} is damaged: its row lengths do not add up to its {matrix.entries} entries.")
    with team.together():
        lengths = source.array(lengths_at + owned.start * step, layout.integer, len(owned))
        if lengths.min(initial=0) < 0 or lengths.sum(dtype=np.float64) > matrix.entries:
            raise damaged
    count = int(lengths.sum(dtype=np.int64))
    first = team.sum_before(count)
    if team.sum(count) != matrix.entries:
        raise damaged
    with team.together():
        columns = source.array(lengths_at + (height + first) * step, layout.integer, count)
        columns = checked_indices(source.name, columns, width)
        values = _scalars(source, layout, matrix.values, first, count)
    pointers: np.ndarray = np.zeros(len(owned) + 1, index_type((width, count)))
    np.cumsum(lengths, out=pointers[1:])
    return sparse.csr_array((values, columns, pointers), shape=(len(owned), width))


def _read_layout(source: Source, request: Request) -> _Layout:
    """A file that begins with a Mat gives that, and the first Vec after it as b. Any other gives every Vec."""
    name, integer = source.name, np.dtype(">i8" if source.read(0, 4) == bytes(4) else ">i4")
    if (first := _object_at(source, integer, 0)) is None:
        raise InputError(f"{name} begins with a PETSc object that is neither a Mat nor a Vec.")
    scalar, height = _scalar_type(source, integer, first.values, first.entries), first.shape[0]
    vectors: list[_Object] = []
    unused, end = [], 0
    while end < source.size and not (first.is_matrix and vectors) and (found := _object_at(source, integer, end)):
        source.require(end := found.values + found.entries * scalar.itemsize)
        if not found.is_matrix and found.shape[0] == height:
            vectors.append(found)
        elif not found.is_matrix and not first.is_matrix:
            raise InputError(f"{name} has a Vec of {height} rows, then one of {found.entries}. Store them apart.")
        elif found != first:
            unused.append(f"a {'further Mat' if found.is_matrix else 'Vec'} of {found.shape[0]} rows")
    unused += [f"the objects in its last {source.size - end} bytes"] * (end < source.size)
    if not first.is_matrix:
        check_shape(name, (height, len(vectors)), height * len(vectors), request)
    elif request.wants_matrix or not vectors:
        check_shape(name, first.shape, first.entries, request)
    notes = (f"{name}: passed over {', '.join(dict.fromkeys(unused))}.",) * bool(unused)
    return _Layout(integer, scalar, first if first.is_matrix else None, vectors, notes)


def _object_at(source: Source, integer: np.dtype, at: int) -> _Object | None:
    step, (class_id, height) = integer.itemsize, source.array(at, integer, 2).tolist()
    if class_id not in (PETSC_VECTOR, PETSC_MATRIX):
        return None
    width, entries = source.array(at + 2 * step, integer, 2).tolist() if class_id == PETSC_MATRIX else (1, -1)
    if min(height, width, entries + 1) < 0:
        raise InputError(f"{source.name} is damaged: its header has a negative size.")
    at += (4 if class_id == PETSC_MATRIX else 2) * step
    if entries == -1:
        return _Object(class_id == PETSC_MATRIX, (height, width), height * width, None, at)
    if entries == _TOO_MANY and step == 4:
        pieces = (source.array(at + 4 * k, integer, min(_AT_ONCE, height - k)) for k in range(0, height, _AT_ONCE))
        entries = sum(int(lengths.clip(0).sum(dtype=np.int64)) for lengths in pieces)
    return _Object(True, (height, width), entries, at, at + (height + entries) * step)


def _scalar_type(source: Source, integer: np.dtype, start: int, count: int) -> np.dtype:
    """The file does not say. The right width is the one that ends the values where the file or an object does."""

    def ends_object(width: int) -> bool:
        end = start + count * width
        return end == source.size or int.from_bytes(source.read(end, integer.itemsize), "big") in _CLASS_IDS

    for width in (4, 8, 16, 32):  # narrowest first: a wider type could reach a later object by chance
        if ends_object(width):
            if width == 32:
                raise InputError(f"{source.name} is in quadruple precision. Write it with a PETSc built for doubles.")
            return np.dtype(">c16" if width == 16 else f">f{width}")
    source.require(start + 8 * count + (integer.itemsize if start + 8 * count < source.size else 0))
    raise InputError(f"{source.name} is damaged or cut off: its {count} values do not end where its header says.")


def _require_complex(name: str, parts: list[np.ndarray], team: Team) -> None:
    """Sixteen bytes are a complex double or a real quadruple, and only the values can say which. Collective.

    Read as two doubles, a quadruple between 1e-38 and 1e38 has a first half within 2⁸ of 1, and a second half that is
    zero, noise, or the last four bits of a double.
    """
    first, second = np.concatenate(parts).view(np.uint64).reshape(-1, 2).T
    first, second = first[first << np.uint64(1) != 0], second[second << np.uint64(4) != 0]
    first, second = (abs((half >> np.uint64(52)).astype(int) % 2048 - 1023) for half in (first, second))  # exponents
    counts = team.sum(np.array([len(first), (first > 8).sum(), len(second), (second < 200).sum()]))
    if not (counts[3] > 0.9 * counts[2] if counts[2] else counts[1] or not counts[0]):
        raise InputError(
            f"{name} has values of 16 bytes, which may be real and in quadruple precision (__float128) or "
            "complex: the file does not say. Write it with a PETSc built for real doubles, or as Matrix Market."
        )
