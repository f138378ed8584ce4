"""What every preconditioner promises, and the mathematics of block-jacobi and chebyshev."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import parcg
from parcg.api.solver import engine_of
from parcg.compiled.calls import Program, python_call
from parcg.linalg.storage.triangle import LocalRows
from parcg.preconditioners import block_jacobi
from parcg.solvers.options import CG_METHODS
from support import distribute, everywhere, laplacian, part, random_spd, tridiagonal, uneven_range, with_random_values

COSTLY = ["block-jacobi", "chebyshev", "amg"]
ALL = ["none", "jacobi", *COSTLY]


def applied(solver, whole_vector, comm):
    numbering = engine_of(solver).backend.numbering
    x = np.ascontiguousarray(numbering.to_working(whole_vector[numbering.user.owned]))
    out = np.full_like(x, np.nan)
    engine_of(solver).M.apply(x, out)
    return everywhere(numbering.to_user(out), comm)


def dense(solver, comm):
    return np.column_stack([applied(solver, unit, comm) for unit in np.eye(engine_of(solver).M.ownership.global_size)])


def solved(whole, b, comm, **settings):
    A = distribute(whole, comm)
    result = parcg.solve(A, part(A, b), **settings)
    assert result.converged
    return everywhere(result.x, comm)


def strongly_coupled(n):
    """Definite, but with entries of both signs and far from diagonally dominant."""
    factor = sparse.random_array((n, n), density=4 / n, random_state=0, format="csr")
    factor.data -= 0.4
    return sparse.csr_array(factor @ factor.T + 1e-3 * sparse.eye_array(n))


@pytest.mark.parametrize("name", COSTLY)
@pytest.mark.parametrize("whole", [laplacian(17, 16), strongly_coupled(260)], ids=["grid", "mixed signs"])
def test_is_symmetric_definite_and_linear(comm, name, whole):
    solver = parcg.Solver(distribute(whole, comm), preconditioner=name)
    M, x = dense(solver, comm), np.random.default_rng(0).normal(size=whole.shape[0])
    assert np.abs(M - M.T).max() < 1e-12 * np.abs(M).max()
    assert np.linalg.eigvalsh(M)[0] > 0
    assert np.linalg.norm(applied(solver, x, comm) - M @ x) < 1e-12 * np.linalg.norm(M @ x)


@pytest.mark.parametrize("name", COSTLY)
def test_applying_makes_no_collective_call_and_polls(comm, name, monkeypatch):
    A = distribute(laplacian(300, 300), comm)
    M, x, polls = engine_of(parcg.Solver(A, preconditioner=name)).M, np.ones(len(A.owned)), []
    first, again = np.empty_like(x), np.empty_like(x)
    M.apply(x, first)  # makes the persistent requests, which need the communicator no more
    with monkeypatch.context() as patch:
        patch.setattr(M.ownership.team, "comm", None)
        Program(M.calls(x, again, [python_call(lambda: polls.append(1))]))()
    assert np.array_equal(first, again)
    assert polls or name == "chebyshev"  # whose products poll only if they are long


@pytest.mark.parametrize("name", COSTLY)
@pytest.mark.parametrize("method", CG_METHODS)
def test_every_method_reaches_full_accuracy(comm, name, method):
    whole = with_random_values(laplacian(25, 20))
    b = np.random.default_rng(1).normal(size=500)
    x = solved(whole, b, comm, method=method, preconditioner=name, rtol=1e-13)
    np.testing.assert_allclose(x, spsolve(whole, b), atol=1e-10)


@pytest.mark.parametrize("name", COSTLY)
def test_graph_partition(comm, name):
    pytest.importorskip("pymetis")
    whole, b = random_spd(700), np.arange(700.0)
    A = distribute(whole, comm, partition="graph")
    result = parcg.solve(A, part(A, b), preconditioner=name, rtol=1e-11)
    np.testing.assert_allclose(everywhere(result.x, comm), spsolve(whole, b), rtol=1e-7)


@pytest.mark.parametrize("name", COSTLY)
def test_set_up_is_repeatable(comm, name):
    whole, x = with_random_values(laplacian(30, 30)), np.arange(900.0)
    first, second = (applied(parcg.Solver(distribute(whole, comm), preconditioner=name), x, comm) for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("name", COSTLY)
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_scale_of_the_matrix_does_not_matter(comm, name, scale):
    counts = []
    for factor in (1.0, scale):
        A = distribute(laplacian(30, 20) * factor, comm)
        counts.append(parcg.solve(A, np.ones(len(A.owned)), preconditioner=name).iterations)
    assert abs(counts[0] - counts[1]) <= 1


@pytest.mark.parametrize("name", ALL)
def test_more_ranks_than_rows(comm, name):
    np.testing.assert_allclose(solved(tridiagonal(3), [1, 0, 1], comm, preconditioner=name), 1, rtol=1e-7)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("noise", [0, 1e-13])
def test_null_space(comm, name, noise):
    whole, b = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]]), np.array([1, 0, -1]) + noise
    x = solved(whole, b, comm, preconditioner=name, nullspace="constant")
    np.testing.assert_allclose(x, [1, 0, -1], atol=1e-7)


@pytest.mark.parametrize("name", COSTLY)
@pytest.mark.parametrize("n", [5, 401])
def test_penalty_rows(comm, name, n):
    whole, b = tridiagonal(n).tolil(), np.ones(n)
    whole[0, 0] = whole[-1, -1] = b[0] = b[-1] = 1e30
    i = np.arange(n)
    np.testing.assert_allclose(solved(whole, b, comm, preconditioner=name), 1 + i * (n - 1 - i) / 2, rtol=1e-5)


@pytest.mark.parametrize("name", COSTLY)
@pytest.mark.parametrize("shift", [1.0, 3.9])
def test_an_indefinite_matrix_ends_with_a_true_status(comm, name, shift):
    whole = laplacian(20, 20) - shift * sparse.eye_array(400)
    A = distribute(whole, comm)
    with pytest.warns(parcg.ConvergenceWarning):
        result = parcg.solve(A, np.ones(len(A.owned)), preconditioner=name)
    assert result.status.startswith("indefinite")


def test_incomplete_cholesky_agrees_with_each_owned_block_on_its_pattern(comm):
    whole = random_spd(60)
    A = distribute(whole, comm)
    factored = np.linalg.inv(dense(parcg.Solver(A, preconditioner="block-jacobi"), comm))
    owner, entries = everywhere(np.full(len(A.owned), comm.rank), comm), whole.toarray()
    same_rank = owner == owner[:, None]
    np.testing.assert_allclose(factored[same_rank & (entries != 0)], entries[same_rank & (entries != 0)], rtol=1e-5)
    np.testing.assert_allclose(factored[~same_rank], 0, atol=1e-12)


def test_a_failed_pivot_is_shifted(comm):
    whole = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    b = np.array([3.0, -1, -1, 3])
    np.testing.assert_allclose(solved(whole, b, comm, preconditioner="block-jacobi"), 1, rtol=1e-7)

    last = comm.rank == comm.size - 1
    A = parcg.Matrix.from_local_rows(whole[: 4 * last], comm=comm)
    solver = parcg.Solver(A, preconditioner="block-jacobi")
    assert "a pivot failed on 1 rank" in str(solver)
    np.testing.assert_allclose(everywhere(solver.solve(part(A, b)).x, comm), 1, rtol=1e-7)


@pytest.mark.parametrize("degree", [1, 4, 7])
def test_chebyshev_is_the_polynomial_and_its_bound_is_safe(comm, degree):
    whole = strongly_coupled(50)
    solver = parcg.Solver(distribute(whole, comm), preconditioner={"type": "chebyshev", "degree": degree})
    scales, bounds = whole.diagonal() ** -0.5, [engine_of(solver).M.lowest, engine_of(solver).M.highest]
    values, vectors = np.linalg.eigh(whole.toarray() * scales * scales[:, None])
    assert values[-1] < bounds[1] < 1.2 * values[-1]

    polynomial = np.polynomial.Chebyshev.basis(degree + 1, bounds)
    vectors *= scales[:, None]
    expected = vectors * ((1 - polynomial(values) / polynomial(0)) / values) @ vectors.T
    np.testing.assert_allclose(dense(solver, comm), expected, atol=1e-9 * np.abs(expected).max())


def matrix_free(whole, comm, diagonal=True):
    owned = uneven_range(whole.shape[0], comm)
    rows = whole[owned.start : owned.stop]

    def apply(x, out):
        out[:] = rows @ everywhere(x, comm)

    return parcg.Operator(apply, len(owned), whole.diagonal()[owned] if diagonal else None, comm=comm)


def test_chebyshev_matrix_free(comm):
    whole = laplacian(20, 20)
    A = matrix_free(whole, comm)
    plain, result = (parcg.solve(A, part(A, np.arange(400)), preconditioner=name) for name in ("jacobi", "chebyshev"))
    np.testing.assert_allclose(everywhere(result.x, comm), spsolve(whole, np.arange(400.0)), rtol=1e-6)
    assert result.iterations < plain.iterations / 3


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ("chebyshev", "needs the diagonal"),
        ("amg", "needs the matrix's entries"),
        ("block-jacobi", "needs the matrix's entries"),
        ({"type": "chebyshev", "degree": 0}, "degree"),
        ({"type": "amg", "blocksize": 3}, "blocksize"),
    ],
)
def test_refusals(comm, choice, words):
    with pytest.raises(parcg.InputError, match=words):
        parcg.Solver(matrix_free(tridiagonal(9), comm, diagonal=False), preconditioner=choice)


def test_ranks_must_agree_on_the_options(comm):
    if comm.size == 1:
        pytest.skip("needs two ranks")
    with pytest.raises(parcg.InputError, match="degree differs"):
        parcg.Solver(distribute(tridiagonal(9), comm), preconditioner={"type": "chebyshev", "degree": 1 + comm.rank})


def test_a_dense_row_in_the_middle_keeps_the_factorisation_linear(monkeypatch):
    class Counted(np.ndarray):
        reads = 0

        def __getitem__(self, index):
            Counted.reads += 1
            return super().__getitem__(index)

    def reads_for(n):
        whole = tridiagonal(n).tolil()
        whole[n // 2], whole[:, n // 2] = -0.1, -0.1
        lower = sparse.csr_array(sparse.tril(whole, -1))
        rows, Counted.reads = LocalRows(lower.indptr, lower.indices.view(Counted), lower.data), 0
        assert block_jacobi._factor.py_func(rows, np.full(n, 1 / n), 0.0, np.zeros(n), np.empty(lower.nnz), np.empty(n))
        return Counted.reads

    monkeypatch.setattr(block_jacobi, "_position", block_jacobi._position.py_func)
    assert reads_for(800) < 5 * reads_for(200)
    monkeypatch.setattr(block_jacobi, "_LONGER", 10**6)
    assert reads_for(800) > 12 * reads_for(200)  # without the search
