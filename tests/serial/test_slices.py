"""The multigrid's sliced rows against SciPy."""

import numpy as np
import pytest
from scipy import sparse

from parcg.preconditioners.amg.block_rows import BlockRows
from parcg.preconditioners.amg.slice_products import add_product
from parcg.preconditioners.amg.slices import lay_out, sliced, unsliced
from support import laplacian, random_spd

MATRICES = {
    "stencil": lambda: laplacian(9, 11, 13),
    "irregular": lambda: random_spd(1300),
    "dense": lambda: sparse.csr_array(np.ones((530, 530))),
    "hub": lambda: sparse.block_array([[sparse.eye_array(700), np.ones((700, 1))], [np.ones((1, 700)), None]]),
    "diagonal": lambda: sparse.eye_array(5),
}


def lower_rows(name):
    lower = sparse.csr_array(sparse.tril(MATRICES[name](), -1))
    lower.data = np.random.default_rng(0).normal(size=lower.nnz)
    return lower, BlockRows(lower.indptr.astype(np.int64), lower.indices.astype(np.uint32), lower.data[:, None, None])


@pytest.mark.parametrize("name", MATRICES)
def test_rows_multiply_and_come_back_unchanged(name):
    lower, rows = lower_rows(name)
    stored = sliced(rows, lay_out(rows), np.float64)
    x, y = np.random.default_rng(1).normal(size=(2, rows.size))
    expected = y + lower @ x
    add_product(*stored, (0,), x, y)
    np.testing.assert_allclose(y, expected, atol=1e-12)
    for given, returned in zip(rows, unsliced(stored, np.diff(rows.pointers)), strict=True):
        np.testing.assert_array_equal(returned, given)


@pytest.mark.parametrize("columns", [1, 2])
def test_blocks_too_large_for_the_registers(columns):
    rng = np.random.default_rng(0)
    rows = BlockRows(np.array([0, 2, 3]), np.array([1, 0, 1], np.uint32), rng.normal(size=(3, 11, 11)))
    x, y = rng.normal(size=(22, columns)), np.zeros((22, columns))
    add_product(*sliced(rows, lay_out(rows), np.float64), (0,) * columns, x.ravel(), y.ravel())
    np.testing.assert_allclose(y, rows.to_scipy(2) @ x, atol=1e-12)


@pytest.mark.parametrize("name", MATRICES)
def test_a_triangle_keeps_every_coupling_and_looks_only_at_earlier_slices(name):
    lower, rows = lower_rows(name)
    layout = lay_out(rows, triangular=True)
    stored, slice_of = sliced(rows, layout, np.float64, triangular=True), np.full(rows.size, -1)
    slice_of[layout.rows] = np.arange(len(layout.rows))[:, None]
    i = np.repeat(layout.rows, np.diff(layout.pointers), axis=0).ravel()
    assert slice_of.min() == 0 and np.all(slice_of[stored.columns] < slice_of[i])
    half = sparse.csr_array((stored.values[: len(i)], (i, stored.columns)), shape=lower.shape)
    np.testing.assert_array_equal((half + half.T).toarray(), (lower + lower.T).toarray())
