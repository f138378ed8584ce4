"""NumPy's .npz: a matrix from scipy.sparse.save_npz, or named arrays from numpy.savez."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy import sparse

from parcg.errors import InputError
from parcg.io.formats.npy import read_whole
from parcg.io.formats.variables import Variable, read_variables
from parcg.io.source import Source, decoding
from parcg.io.stored import Request, Stored, Triples, as_values, check_shape, from_compressed


def read(name: str, members: Mapping[str, Source], request: Request) -> Stored:
    with decoding(name, ".npz"):
        arrays = {key.removesuffix(".npy"): read_whole(member) for key, member in members.items()}
        if {"format", "shape", "data"} <= arrays.keys():
            height, width = (*map(int, arrays["shape"]), 1)[:2]
            check_shape(name, (height, width), arrays["data"].size, request)
            return Stored((height, width), _entries(name, (height, width), arrays))
        variables = {
            key: Variable((*array.shape, 1)[:2], False, partial(list, [array]))
            for key, array in arrays.items()
            if array.ndim in (1, 2) and array.dtype.kind not in "SU"
        }
        return read_variables(name, variables, request, base=0)


def _entries(name: str, shape: tuple[int, int], arrays: Mapping[str, np.ndarray]) -> Triples:
    """scipy.sparse.load_npz does not look at the indices, and converting its result can crash."""
    layout, values = arrays["format"].astype(str).item(), as_values(name, arrays["data"])
    if values.ndim != {"bsr": 3, "dia": 2}.get(layout, 1):
        raise ValueError(f"its values have the shape {values.shape}")
    if layout in ("csr", "csc", "bsr"):
        height, width = (size // side for size, side in zip(shape, values.shape[1:] or (1, 1), strict=True))
        pointers, indices = arrays["indptr"], arrays["indices"]
        from_compressed(name, (height, width) if layout == "csc" else (width, height), pointers, indices, values)
        parts: tuple = values, indices, pointers
    elif layout == "coo":
        parts = values, tuple(arrays["coords"]) if "coords" in arrays else (arrays["row"], arrays["col"])
    elif layout == "dia":
        parts = values, arrays["offsets"].astype(np.int64, casting="safe").clip(-sum(shape), sum(shape))
    else:
        raise InputError(f"{name} has the unknown sparse format {layout[:20]!r}. Save the matrix as CSR.")
    entries = getattr(sparse, f"{layout}_array")(parts, shape=shape).tocoo()
    if layout == "bsr":
        entries.eliminate_zeros()
    return Triples(entries.row, entries.col, entries.data)
