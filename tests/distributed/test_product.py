import ctypes
import mmap

import numpy as np
import pytest
from scipy import sparse

from parcg.compiled.calls import Program
from parcg.linalg.layout import describe_layout
from parcg.linalg.matrix import rows_of
from parcg.linalg.operator import backend_of
from parcg.linalg.passes import Sums
from parcg.parallel.reduction import Reduction
from support import distribute, everywhere, laplacian, part, random_spd, tridiagonal, with_random_values


def node_matrix(nodes, size, neighbours=4):
    return with_random_values(sparse.kron(random_spd(nodes, 1, neighbours), np.ones((size, size))))


def without(matrix, rows):
    kept = np.setdiff1d(np.arange(matrix.shape[0]), rows)
    return matrix[kept][:, kept]


def with_strays(matrix, count=9):
    i, j = np.random.default_rng(2).integers(0, matrix.shape[0], (2, count))
    return with_random_values(abs(matrix) + sparse.csr_array((np.ones(count), (i, j)), shape=matrix.shape))


def scattered_band(size, reach):
    rng = np.random.default_rng(3)
    i = rng.integers(reach, size, 4 * size)
    below = sparse.csr_array((np.ones(len(i)), (i, i - rng.integers(1, reach + 1, len(i)))), shape=(size, size))
    return with_random_values(below + below.T + sparse.eye_array(size))


def with_corners(matrix):
    last = matrix.shape[0] - 1
    return matrix + sparse.csr_array(([0.5, 0.5], ([0, last], [last, 0])))


def with_long_rows(matrix):
    """Of lengths on either side of those at which half CSR cuts a row."""
    lengths = [63, 64, 65, 128, 129, 1000]
    i, j = np.repeat(matrix.shape[0] - 1 - 7 * np.arange(6), lengths), np.concatenate([np.arange(n) for n in lengths])
    below = sparse.csr_array((np.ones(len(i)), (i, i - 1 - j)), shape=matrix.shape)
    return with_random_values(abs(matrix) + below + below.T)


CASES = {
    "stencil": (lambda: with_random_values(laplacian(5, 7, 91)), "diagonals (7)"),
    "stencil with strays": (lambda: with_strays(laplacian(9, 301)), "diagonals (5)"),
    "pairs": (lambda: node_matrix(900, 2, neighbours=12), "2x2 blocks"),
    "triples": (lambda: node_matrix(701, 3), "3x3 blocks"),
    "fours": (lambda: node_matrix(401, 4, neighbours=20), "4x4 blocks"),
    "sixes": (lambda: node_matrix(401, 6), "3x3 blocks"),
    "triples with removed unknowns": (lambda: without(node_matrix(700, 3), [4, 600, 601, 1500]), "3x3 blocks"),
    "triples with strays": (lambda: with_strays(node_matrix(700, 3)), "3x3 blocks"),
    "unstructured": (lambda: random_spd(1500), "half CSR"),
    "long rows": (lambda: with_long_rows(scattered_band(2500, 40)), "half CSR"),
    "narrow band": (lambda: scattered_band(70_000, 255), "half CSR"),
    "a wider band": (lambda: scattered_band(9000, 257), "half CSR"),
    "a column too far for 16 bits": (lambda: with_corners(scattered_band(70_000, 255)), "half CSR"),
    "diagonal": (lambda: sparse.diags_array(np.arange(1.0, 900), format="csr"), "half CSR"),
    "fewer rows than ranks": (lambda: tridiagonal(3), "half CSR"),
}


def product_of(A, whole_columns):
    numbering = backend_of(A).numbering
    columns = numbering.to_working(part(A, whole_columns))
    backend_of(A).map.apply(columns, images := np.full_like(columns, np.nan))
    return numbering.to_user(images)


@pytest.mark.parametrize("width", [3, 8])
@pytest.mark.parametrize("case", ["stencil with strays", "triples with removed unknowns", "unstructured"])
def test_a_product_has_any_width(comm, case, width):
    whole = CASES[case][0]()
    A, columns = distribute(whole, comm), np.random.default_rng(0).normal(size=(whole.shape[0], width))
    np.testing.assert_allclose(product_of(A, columns), part(A, whole @ columns), atol=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_every_format_multiplies_like_scipy(comm, case):
    make, expected_format = CASES[case]
    whole = make()
    A = distribute(whole, comm)
    pair = np.random.default_rng(0).normal(size=(whole.shape[0], 2))
    x, numbering = pair[:, 0].copy(), backend_of(A).numbering

    y = np.full(numbering.working.local_size, np.nan)
    energy = Reduction(backend_of(A).team, 1)
    Program(backend_of(A).map.bind(numbering.to_working(part(A, x)), y, energy=Sums(energy)))()
    np.testing.assert_allclose(numbering.to_user(y), part(A, whole @ x), atol=1e-11)
    assert energy.total()[0] == pytest.approx(x @ whole @ x)

    np.testing.assert_allclose(product_of(A, pair), part(A, whole @ pair), atol=1e-11)
    assert (rows_of(A) != whole[A.owned.start : A.owned.stop]).nnz == 0
    assert describe_layout(A).storage[-1] == expected_format


def before_a_forbidden_page(values):
    """A copy of `values` that cannot be read past without a segmentation fault."""
    usable = (values.nbytes // mmap.PAGESIZE + 1) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, usable + mmap.PAGESIZE), np.uint8)
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory[usable:].ctypes.data), mmap.PAGESIZE, 0) == 0
    copy = memory[usable - values.nbytes : usable].view(np.float64)
    copy[:] = values
    return copy


@pytest.mark.parametrize("case", ["stencil", "triples", "triples with removed unknowns", "unstructured"])
def test_no_kernel_reads_past_a_vector(comm, case):
    whole = CASES[case][0]()
    A = distribute(whole, comm)
    vector = np.random.default_rng(0).normal(size=whole.shape[0])
    x, single = (before_a_forbidden_page(part(A, vector)) for _ in range(2))
    pair, images = (before_a_forbidden_page(np.repeat(x, 2)).reshape(-1, 2) for _ in range(2))
    backend_of(A).map.apply(x, single)
    backend_of(A).map.apply(pair, images)
    np.testing.assert_allclose([single, *images.T], [part(A, whole @ vector)] * 3, atol=1e-11)


@pytest.mark.parametrize("partition", ["rows", "graph"])
def test_a_shuffled_matrix_is_reordered_but_keeps_the_users_numbering(comm, partition):
    rng = np.random.default_rng(0)
    shuffle = rng.permutation(400 * 400)
    whole = with_random_values(laplacian(400, 400))[shuffle][:, shuffle]
    A = distribute(whole, comm, partition=partition)
    x = rng.normal(size=whole.shape[0])
    np.testing.assert_allclose(everywhere(A @ part(A, x), comm), whole @ x, atol=1e-12)

    layout = describe_layout(A)
    assert layout.reordered and not layout.has_large_halo
    assert layout.imbalance < 1.1
    assert layout.halo_volume < 2000 * comm.size


@pytest.mark.parametrize("shape", ["one coupling", "arrow"])
def test_entries_that_the_sample_misses_are_kept(comm, shape):
    if shape == "one coupling":
        whole = 2 * sparse.eye_array(10_000) - sparse.coo_array(([1.0, 1.0], ([6, 39], [39, 6])), shape=(10_000,) * 2)
    else:
        border = -np.ones((19_999, 1))
        whole = sparse.bmat([[2 * sparse.eye_array(19_999), border], [border.T, [[20_000.0]]]])
    A, x = distribute(whole, comm), np.random.default_rng(0).normal(size=whole.shape[0])
    assert np.allclose(everywhere(A @ part(A, x), comm), whole @ x, rtol=1e-12, atol=1e-10)
