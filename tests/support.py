"""Matrices and partitions shared by the tests. Importing this does not start MPI."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import parcg


def data_folder(name):
    """A folder of public test data, or a skip."""
    if not os.environ.get("PARCG_TEST_DATA"):
        pytest.skip("PARCG_TEST_DATA does not name a folder of public test matrices")
    return Path(os.environ["PARCG_TEST_DATA"]).resolve() / name


def tridiagonal(n):
    return sparse.csr_array(sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)))


def laplacian(*sides):
    total = tridiagonal(sides[0])
    for side in sides[1:]:
        total = sparse.kronsum(total, tridiagonal(side))
    return sparse.csr_array(total)


def with_random_values(pattern, seed=0):
    """A diagonally dominant symmetric matrix with the off-diagonal pattern given."""
    lower = sparse.csr_array(sparse.tril(pattern, -1), dtype=float)
    lower.eliminate_zeros()
    lower.data = -np.random.default_rng(seed).uniform(0.1, 1, lower.nnz)
    off = lower + lower.T
    return sparse.csr_array(off + sparse.diags_array(0.1 - off.sum(axis=1)))


def random_spd(n, seed=0, entries_a_row=4):
    i, j = np.random.default_rng(seed).integers(0, n, (2, n * entries_a_row))
    return with_random_values(sparse.csr_array((np.ones(len(i)), (i, j)), shape=(n, n)), seed)


def with_fixed_rows(matrix, fixed, diagonal=1.0, keeps_zeros=False):
    """Those rows hold only their diagonal, and their columns stay, as after PETSc's MatZeroRows."""
    matrix = sparse.csr_array(matrix, copy=True)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data[np.isin(rows, fixed)] = 0.0
    matrix[fixed, fixed] = diagonal
    if not keeps_zeros:
        matrix.eliminate_zeros()
    return matrix


def single_precision_product(n):
    """GᵀWG + I assembled in float32, which leaves it symmetric only to about 1e-8."""
    rng = np.random.default_rng(0)
    G = sparse.random_array((2 * n, n), density=4 / n, dtype=np.float32, format="csr", random_state=rng)
    W = sparse.diags_array(rng.uniform(1, 2, 2 * n).astype(np.float32))
    return sparse.csr_array(G.T @ W @ G + sparse.eye_array(n, dtype=np.float32))


def uneven_range(n, comm):
    """Unequal shares; from three ranks on, rank 1 gets no rows."""
    weights = [0 if rank == 1 and comm.size > 2 else rank + 2 for rank in range(comm.size)]
    bounds = np.cumsum([0, *weights]) * n // sum(weights)
    return range(int(bounds[comm.rank]), int(bounds[comm.rank + 1]))


def distribute(whole, comm, **options):
    """A parcg.Matrix on uneven ranks, from a matrix that every rank has."""
    owned = uneven_range(whole.shape[0], comm)
    rows = sparse.csr_array(whole)[owned.start : owned.stop]
    return parcg.Matrix.from_local_rows(rows, comm=comm, **options)


def part(A, whole_vector):
    return np.asarray(whole_vector, float)[A.owned.start : A.owned.stop]


def everywhere(vector, comm):
    """The whole of a parcg.Vector or of local arrays, on every rank."""
    return np.concatenate(comm.allgather(getattr(vector, "local", vector)))
