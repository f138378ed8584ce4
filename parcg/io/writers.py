"""Writing vectors. Every value has a fixed width, so each rank knows where its own rows go and writes them itself."""

import contextlib
import io
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parcg.errors import InputError, choose_name
from parcg.io import source
from parcg.io.formats import PETSC_VECTOR, SUFFIXES
from parcg.parallel.ownership import Ownership

_Pieces = Iterator[tuple[int, bytes | np.ndarray]]  # offsets in the file, and what goes there

_NUMBER, _NUMBER_BYTES = b"%24.16e", 25  # 17 digits give back every bit
_LINES_AT_ONCE = 1 << 16


def write_vectors(path: Path, values: np.ndarray, ownership: Ownership, format: str = "npy") -> None:
    """Write this rank's rows, of the shape (rows,) or (rows, k). All is on disk when this returns. Collective."""
    team, scalar = ownership.team, np.dtype(complex if np.iscomplexobj(values) else float)
    pieces = {"npy": _npy, "mtx": _matrix_market, "petsc": _petsc}[choose_name("format", format, SUFFIXES)]
    with team.together(), _writing(path):
        if team.is_root:
            io.FileIO(path, "w").close()
    with team.together(), _writing(path):
        if team.is_root or ownership.local_size:
            # Without O_DSYNC an NFS client extends a write to whole pages, over what its neighbours have written.
            with io.FileIO(os.open(path, os.O_WRONLY | os.O_DSYNC), "w") as file:
                for offset, piece in pieces(values, ownership, scalar):
                    _write_at(file.fileno(), offset, np.frombuffer(piece, np.uint8))
                os.fsync(file.fileno())


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. It needs a folder with room that every rank can write to."
        ) from None


def _write_at(descriptor: int, offset: int, data: np.ndarray) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done : done + source.TRANSFER_LIMIT].data, offset + done)


def _npy(values: np.ndarray, ownership: Ownership, scalar: np.dtype) -> _Pieces:
    header, shape = io.BytesIO(), (ownership.global_size, *values.shape[1:])
    scalar = scalar.newbyteorder("<")
    np.lib.format.write_array_header_1_0(header, {"descr": scalar.str, "fortran_order": False, "shape": shape})
    if ownership.team.is_root:
        yield 0, header.getvalue()
    before = scalar.itemsize * math.prod(shape[1:]) * ownership.owned.start
    yield header.tell() + before, np.ascontiguousarray(values, scalar).ravel()


def _matrix_market(values: np.ndarray, ownership: Ownership, scalar: np.dtype) -> _Pieces:
    size, columns = ownership.global_size, np.atleast_2d(values.T)
    field, parts = ("complex", 2) if np.iscomplexobj(values) else ("real", 1)
    line = b" ".join([_NUMBER] * parts) + b"\n"
    header = f"%%MatrixMarket matrix array {field} general\n{size} {len(columns)}\n".encode()
    if ownership.team.is_root:
        yield 0, header
    for k, column in enumerate(columns):
        for start in range(0, len(column), _LINES_AT_ONCE):
            piece = np.ascontiguousarray(column[start : start + _LINES_AT_ONCE], scalar)
            before = parts * _NUMBER_BYTES * (k * size + ownership.owned.start + start)
            yield len(header) + before, line * len(piece) % tuple(piece.view(np.float64).tolist())


def _petsc(values: np.ndarray, ownership: Ownership, scalar: np.dtype) -> _Pieces:
    size, scalar = ownership.global_size, scalar.newbyteorder(">")
    header = np.array([PETSC_VECTOR, size], ">i4" if size < 2**31 else ">i8")
    for k, column in enumerate(np.atleast_2d(values.T)):
        start = k * (header.nbytes + scalar.itemsize * size)
        if ownership.team.is_root:
            yield start, header
        yield start + header.nbytes + scalar.itemsize * ownership.owned.start, np.ascontiguousarray(column, scalar)
