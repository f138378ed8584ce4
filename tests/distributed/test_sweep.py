"""Passes that run inside the product, and storage in fewer bytes. A tiny cache makes small matrices count as large."""

import ctypes

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import parcg
from parcg.linalg import linear_map, product
from parcg.linalg.layout import describe_layout
from parcg.linalg.matrix import rows_of
from parcg.linalg.storage import choice
from spies import spy_on_reductions
from support import distribute, everywhere, laplacian, part, random_spd, with_random_values


def strays(size):
    return sparse.csr_array(([1.0, 1.0], ([700, size - 9], [3, size - 900])), shape=(size, size))


def banded_at_random(size):
    rows = np.tile(np.arange(size), 3)
    columns = np.maximum(rows - np.random.default_rng(0).integers(0, 90, len(rows)), 0)
    lower = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return lower + lower.T + sparse.eye_array(size)


PATTERNS = {
    "diagonals": lambda: abs(laplacian(5, 7, 191)) + strays(6685),
    "blocks": lambda: sparse.kron(banded_at_random(2259), np.ones((3, 3)), format="csr"),
    "half CSR": lambda: sparse.block_diag([random_spd(300, seed) for seed in range(22)]) + strays(6600),
    "no small bandwidth": lambda: random_spd(6000),
}


def storage_of(A):
    layout = describe_layout(A)
    return [name for name, rows in zip(layout.storage, layout.rows, strict=True) if rows]


@pytest.fixture(autouse=True)
def tiny_cache(monkeypatch):
    monkeypatch.setattr(product, "_FITS_THE_CACHE", 0)
    monkeypatch.setattr(linear_map, "_BYTES_A_STRETCH", 1)
    monkeypatch.setattr(choice, "CACHE_BYTES", 1)


@pytest.mark.parametrize("method", ["classic", "pipelined"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_fused_iteration_takes_scipys_steps(comm, pattern, method):
    whole = with_random_values(PATTERNS[pattern]())
    A, b = distribute(whole, comm), np.random.default_rng(0).normal(size=whole.shape[0])
    assert pattern == "no small bandwidth" or all(pattern in name for name in storage_of(A)), storage_of(A)
    with pytest.warns(parcg.ConvergenceWarning):
        result = parcg.solve(A, part(A, b), method=method, rtol=0, max_iterations=8)
    expected, _ = linalg.cg(whole, b, rtol=0, maxiter=8, M=sparse.diags_array(1 / whole.diagonal()))
    np.testing.assert_allclose(everywhere(result.x, comm), expected, atol=1e-11)
    assert result.history[-1] == pytest.approx(np.linalg.norm(b - whole @ expected))


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_bits_do_not_depend_on_when_a_message_arrives(comm, monkeypatch, pattern):
    whole = with_random_values(PATTERNS[pattern]())
    A, rng, outcomes = distribute(whole, comm), np.random.default_rng(comm.rank), []

    def delay(name, arguments):
        if name == "Test" and rng.random() >= chance:
            ctypes.c_int.from_address(arguments[1]).value = 0

    spy_on_reductions(monkeypatch, delay)
    for chance in (1.0, 0.3, 0.0):  # noqa: B007
        result = parcg.solve(A, np.cos(np.array(A.owned)))
        outcomes.append((result.x.local.tobytes(), result.history.tobytes()))
    assert outcomes[0] == outcomes[1] == outcomes[2]


@pytest.mark.parametrize("case", ["constant", "diagonals", "blocks", "half CSR"])
def test_fewer_bytes_lose_nothing(comm, case):
    general = with_random_values(laplacian(8, 12, 1001) if case == "constant" else PATTERNS[case]())
    exact = laplacian(8, 12, 1001) / 3 if case == "constant" else general.astype(np.float32).astype(float)
    A, x = distribute(exact, comm), np.random.default_rng(0).normal(size=exact.shape[0])
    np.testing.assert_allclose((A @ part(A, x)).local, part(A, exact @ x), atol=1e-13)
    assert (rows_of(A) != exact[A.owned.start : A.owned.stop]).nnz == 0
    smaller, plain = (sum(describe_layout(matrix).matrix_bytes) for matrix in (A, distribute(general, comm)))
    assert smaller < (0.4 if case == "constant" else 0.85) * plain
