"""MATLAB's MAT files, read by SciPy or, from version 7.3, by h5py. Importing this does not start MPI.

Damaged bytes can make either library crash or loop, so it runs in a child process, which sends back plain arrays.
"""

import importlib.util
import io
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from parcg.errors import InputError
from parcg.io.formats import HEAD_BYTES, recognise
from parcg.io.formats.variables import Variable, read_variables
from parcg.io.source import Source, decoding
from parcg.io.stored import Request, Stored, Triples
from parcg.parallel.launch import without_launcher

PATIENCE_SECONDS = 120  # and one more for each megabyte

_CHILD = "import sys; sys.path[:] = sys.argv[2:]; from parcg.io.formats.mat import serve; serve(sys.argv[1])"
_REFUSED = 2  # the child's exit code when its output is a message
_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_DEEPEST = 3  # structs within structs


def read(source: Source, request: Request) -> Stored:
    is_hdf5 = recognise(source.name, source.read(0, HEAD_BYTES)) == "mat73"
    if is_hdf5 and importlib.util.find_spec("h5py") is None:
        raise InputError(f"{source.name} is a MAT file of version 7.3, which needs h5py: pip install h5py.")
    command = [sys.executable, "-c", _CHILD, json.dumps([source.name, is_hdf5, *request[:2]]), *sys.path]
    seconds = PATIENCE_SECONDS + source.size // 10**6
    given: Any = {"input": source.file.getvalue()} if isinstance(source.file, io.BytesIO) else {"stdin": source.file}
    with decoding(source.name, "a MAT file"):
        try:
            child = subprocess.run(command, env=without_launcher(), capture_output=True, timeout=seconds, **given)
        except subprocess.TimeoutExpired:
            raise ValueError(f"its reader had not finished after {seconds} s") from None
        if child.returncode == _REFUSED:
            raise InputError(os.fsdecode(child.stdout))
        if child.returncode < 0:
            raise ValueError(f"its reader ended with signal {-child.returncode}")
        if child.returncode:
            last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"The reader of MAT files failed to start on {source.name}: {last_words}.")
        arrays = np.load(io.BytesIO(child.stdout), allow_pickle=False)
        data = arrays["dense"] if "dense" in arrays else Triples(*(arrays[field] for field in Triples._fields))
        shape, notes = (tuple(arrays[key].tolist()) for key in ("shape", "notes"))
        return Stored(shape, data, base=1, rhs=arrays.get("rhs"), notes=notes)


def serve(arguments: str) -> None:
    """The child: reads the file on standard input, and writes an .npz or a message to standard output."""
    name, is_hdf5, variable, lengths = json.loads(arguments)
    file = sys.stdin.buffer if sys.stdin.buffer.seekable() else io.BytesIO(sys.stdin.buffer.read())
    try:
        with decoding(name, "a MAT file"):
            library = importlib.import_module("h5py" if is_hdf5 else "scipy.io")
            content = library.File(file, "r") if is_hdf5 else library.loadmat(file, struct_as_record=False)
            variables = _hdf5_variables(name, content) if is_hdf5 else _variables(content)
            stored = read_variables(name, dict(variables), Request(variable, tuple(lengths)), base=1)
    except InputError as error:
        sys.stdout.buffer.write(os.fsencode(str(error)))
        sys.exit(_REFUSED)
    arrays: Any = stored.data._asdict() if isinstance(stored.data, Triples) else {"dense": stored.data}
    arrays |= {} if stored.rhs is None else {"rhs": stored.rhs}
    np.savez(sys.stdout.buffer, shape=stored.shape, notes=stored.notes, **arrays)


def _variables(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Variable]]:
    """The arrays of numbers, and those in structs. Text, cells and objects are passed over."""
    for field, item in fields.items():
        key = prefix + field
        if field.startswith("_") or len(getattr(item, "shape", ())) != 2:
            continue
        if sparse.issparse(item):
            is_logical = item.dtype in (bool, np.uint8)  # MATLAB's sparse matrices are double or logical
            yield key, Variable(item.shape, True, partial(list, [item.indptr, item.indices, item.data]), is_logical)
        elif item.dtype.kind in "biufc":
            yield key, Variable(item.shape, False, partial(list, [item]))
        elif item.size == 1 and hasattr(item[0, 0], "_fieldnames") and prefix.count(".") < _DEEPEST:
            yield from _variables(vars(item[0, 0]), f"{key}.")


def _members(group: Any) -> dict[str, Any]:
    """Links are not followed: they could lead to other files."""
    import h5py

    return {key: group[key] for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)}


def _hdf5_variables(name: str, group: Any, prefix: str = "") -> Iterator[tuple[str, Variable]]:
    for field, item in _members(group).items():
        key, is_group = prefix + field, not hasattr(item, "shape")
        matlab_class = item.attrs.get("MATLAB_class", "double")
        matlab_class = matlab_class.decode() if isinstance(matlab_class, bytes) else matlab_class
        where = f"{name} (variable {key})"
        if is_group and "MATLAB_sparse" in item.attrs:
            shape = int(np.ravel(item.attrs["MATLAB_sparse"])[0]), _members(item)["jc"].size - 1
            yield key, Variable(shape, True, partial(_load, where, item), matlab_class == "logical")
        elif is_group and not field.startswith("#") and prefix.count(".") < _DEEPEST:
            yield from _hdf5_variables(name, item, f"{key}.")
        elif not is_group and matlab_class in _NUMERIC and item.ndim in (1, 2) and "MATLAB_empty" not in item.attrs:
            yield key, Variable((*item.shape[::-1], 1)[:2], False, partial(_load, where, item))


def _load(name: str, item: Any) -> list[np.ndarray]:
    if hasattr(item, "shape"):
        return [_values(name, item).T]
    members = _members(item)  # a matrix of zeros has only its pointers
    return [_values(name, members[key]).ravel() if key in members else np.zeros(0, int) for key in ("jc", "ir", "data")]


def _values(name: str, dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{name} keeps its values in other files. Save it again from MATLAB.")
    if dataset.nbytes > 2000 * dataset.id.get_storage_size() + (1 << 26):  # zlib packs about 1000 to 1 at best
        raise InputError(f"{name} is damaged: it declares {dataset.size} values, but does not store them.")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if dataset.dtype.names == ("real", "imag") else values
