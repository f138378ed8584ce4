"""Complex systems in real form.

A Hermitian A acts on the float64 view of a complex vector as a real symmetric matrix, with the block [[a, -b], [b, a]]
for each entry a + bi. Real CG on that takes the same steps as complex CG, since its α and β are real. So complex values
are converted at the edge, and no kernel knows of them.
"""

from typing import Any

import numpy as np
from scipy import sparse


def is_complex(values: Any) -> bool:
    """Of an array, a Vector, a PETSc vector or a list of any of them. Not collective."""
    if values is None or isinstance(values, np.ndarray):
        return values is not None and values.dtype.kind == "c"
    if isinstance(values, list | tuple):
        return any(map(is_complex, values))
    if hasattr(values, "getOwnershipRange"):
        values = values.getArray(readonly=True)
    kind = getattr(getattr(getattr(values, "local", values), "dtype", None), "kind", None)
    return kind == "c" or isinstance(values, complex)


def real_view(values: np.ndarray) -> np.ndarray:
    """Each row's real part and then its imaginary part, for one vector or for columns. Maybe no copy."""
    values = np.ascontiguousarray(values, np.complex128)
    if values.ndim == 1:
        return values.view(np.float64)
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), values.shape[1])


def complex_view(values: np.ndarray) -> np.ndarray:
    """The inverse of `real_view`."""
    return np.ascontiguousarray(values).view(np.complex128) if values.ndim == 1 else values[0::2] + 1j * values[1::2]


def real_span(columns: np.ndarray) -> np.ndarray:
    """Real columns that span what the given ones span over the complex numbers: v and iv for each."""
    return real_view(np.stack([columns, 1j * columns], axis=2).reshape(len(columns), 2 * columns.shape[1]))


def real_form(rows: sparse.csr_array) -> sparse.csr_array:
    """Of sorted rows, with their stored zeros. Real rows get no entries for the imaginary parts."""
    index = np.int32 if max(2 * rows.shape[1], 4 * rows.nnz) < 2**31 else np.int64
    columns, pointers, shape = rows.indices.astype(index), rows.indptr.astype(index), tuple(2 * n for n in rows.shape)
    if rows.dtype.kind != "c":
        twice = sparse.csr_array((rows.data, 2 * columns, pointers), (rows.shape[0], shape[1]))
        twice = twice[np.arange(shape[0]) // 2]
        twice.indices += np.repeat(np.tile(np.array([0, 1], index), rows.shape[0]), np.diff(twice.indptr))
        return twice
    blocks = np.empty((rows.nnz, 2, 2))
    blocks[:, 0, 0] = blocks[:, 1, 1] = rows.data.real
    blocks[:, 0, 1], blocks[:, 1, 0] = -rows.data.imag, rows.data.imag
    return sparse.bsr_array((blocks, columns, pointers), shape).tocsr()


def complex_form(rows: sparse.csr_array) -> sparse.csr_array:
    """The inverse of `real_form`, without the stored zeros."""
    return sparse.csr_array(rows[0::2, 0::2] + 1j * rows[1::2, 0::2])
