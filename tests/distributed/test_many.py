import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve

import parcg
from parcg.linalg import product
from parcg.linalg.storage.triangle import WINDOW
from spies import spy_on_reductions
from support import distribute, everywhere, laplacian, part, with_random_values

WHOLE = with_random_values(laplacian(20, 45))
DENSE = WHOLE.toarray()
RANDOM = np.random.default_rng(0).normal(size=(900, 40))


def assert_solved(results, B, comm):
    for result, b, exact in zip(results, B.T, np.linalg.solve(DENSE, B).T, strict=True):
        x, scale = everywhere(result.x, comm), np.abs(b).max() or 1.0
        residual = np.linalg.norm((b - WHOLE @ x) / scale) / (np.linalg.norm(b / scale) or 1.0)
        assert result.converged and result.relative_residual == pytest.approx(residual, rel=1e-2, abs=1e-15)
        np.testing.assert_allclose(x / scale, exact / scale, atol=1e-7)


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "chebyshev", "block-jacobi", "amg"])
def test_awkward_columns_each_get_their_own_verdict(comm, monkeypatch, preconditioner):
    monkeypatch.setattr(product, "_FITS_THE_CACHE", 0)
    a, b, c = RANDOM[:, :3].T
    easy = np.linalg.eigh(DENSE)[1][:, -1]
    B = np.column_stack([a, 0 * a, a, a + b, b, 1e-170 * c, 1e170 * c, easy, c, np.ones(900), a - c])
    A = distribute(WHOLE, comm)
    solver = parcg.Solver(A, preconditioner=preconditioner, rtol=1e-10)
    results = solver.solve_many(part(A, B))
    assert_solved(results, B, comm)
    assert results[1].iterations == 0
    alone = parcg.solve(A, part(A, c), method="classic", preconditioner=preconditioner, rtol=1e-10)
    assert abs(results[8].iterations - alone.iterations) <= 1
    np.testing.assert_allclose(results[8].history[:8], alone.history[:8], rtol=1e-6)


def test_columns_share_their_reductions_and_finished_ones_stop_costing(comm, monkeypatch):
    A, sizes = distribute(WHOLE, comm), []
    spy_on_reductions(monkeypatch, lambda _, arguments: sizes.append(arguments[2]))
    exact = np.linalg.solve(DENSE, RANDOM[:, :8])
    guesses = exact * (1 + np.array([1.0] + [1e-6] * 7))
    results = parcg.Solver(A).solve_many(part(A, RANDOM[:, :8]), part(A, guesses))
    assert_solved(results, RANDOM[:, :8], comm)
    assert len(sizes) <= 2 * results[0].iterations + 2
    assert comm.size == 1 or (sizes[0], sizes[-1]) == (2 * 8 + 1, 2 + 1)


@pytest.mark.parametrize("preconditioner", ["jacobi", "amg"])
def test_columns_over_many_windows_take_scipys_steps(comm, monkeypatch, preconditioner):
    monkeypatch.setattr(product, "_FITS_THE_CACHE", 0)
    whole = with_random_values(laplacian(7, 3 * WINDOW + 5))
    A, B = distribute(whole, comm), np.random.default_rng(0).normal(size=(whole.shape[0], 5))
    results = parcg.Solver(A, preconditioner=preconditioner, rtol=1e-11).solve_many(part(A, B))
    for result, b, exact in zip(results, B.T, spsolve(whole.tocsc(), B).T, strict=True):
        np.testing.assert_allclose(everywhere(result.x, comm), exact, atol=1e-8)
        if preconditioner == "jacobi":
            x = cg(whole, b, rtol=0, maxiter=8, M=sparse.diags_array(1 / whole.diagonal()))[0]
            assert result.history[8] == pytest.approx(np.linalg.norm(b - whole @ x))


def test_memory_does_not_grow_with_the_columns(comm):
    A = distribute(laplacian(60, 60), comm)
    solver, extra = parcg.Solver(A, rtol=0.1), []
    for count in (16, 16, 80):
        B = np.random.default_rng(comm.rank).normal(size=(len(A.owned), count))
        tracemalloc.start()
        results = solver.solve_many(B)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        extra.append(peak - kept)
        assert all(result.converged for result in results)
    assert extra[2] < 1.5 * extra[1] + 100_000


@pytest.mark.parametrize("method", ["pipelined", "single-reduction"])
def test_an_operator_with_a_varying_preconditioner(comm, method):
    matrix = distribute(WHOLE, comm)
    inner = parcg.Solver(matrix, rtol=0.3 if method == "pipelined" else 1e-12)
    A = parcg.Operator(lambda x, out: (matrix @ x).local, len(matrix.owned), comm=comm)
    # It would divide by zero for an idle column.
    M = parcg.Operator(
        lambda x, out: (y := inner.solve(x).x).local * (y.norm() / y.norm()), len(matrix.owned), comm=comm
    )
    results = parcg.Solver(A, method=method, preconditioner=M, rtol=1e-10).solve_many(part(A, RANDOM[:, :3]))
    assert_solved(results, RANDOM[:, :3], comm)
    assert max(result.iterations for result in results) < 25


def test_one_columns_failure_is_its_own(comm):
    A = distribute(np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 1]]), comm)
    with pytest.warns(parcg.ConvergenceWarning, match="1 of 3 columns.*Column 1"):
        results = parcg.Solver(A).solve_many(part(A, [[1, 1, 0], [1, -1, 0], [0, 0, 2]]))
    assert [result.status for result in results] == ["converged", "indefinite_matrix", "converged"]
    A = distribute(WHOLE, comm)
    for limit in (0, 3):
        with pytest.warns(parcg.ConvergenceWarning, match="10 of 10"):
            results = parcg.Solver(A, max_iterations=limit).solve_many(part(A, RANDOM[:, :10]))
        assert {(result.status, result.iterations) for result in results} == {("max_iterations", limit)}


def test_bad_columns_are_refused_on_every_rank(comm):
    A, B = distribute(WHOLE, comm), RANDOM[:, :12].copy()
    solver, B[899, 10] = parcg.Solver(A), np.nan
    with pytest.raises(parcg.InputError, match="Column 10 of B has the value nan in row 899"):
        solver.solve_many(part(A, B))
    with pytest.raises(parcg.InputError, match="X0 has the shape"):
        solver.solve_many(part(A, B[:, :3]), part(A, B[:, :2]))
    assert solver.solve_many(part(A, B[:, :0])) == []


def test_when_auto_moves_one_column_to_amg_all_follow(comm):
    rng = np.random.default_rng(0)
    signs = sparse.diags_array(rng.choice([-1.0, 1.0], 6000))  # they hide the smooth modes from the first choice
    whole, B = sparse.csr_array(signs @ laplacian(6000) @ signs), rng.normal(size=(6000, 3))
    A = distribute(whole, comm)
    solver = parcg.Solver(A, preconditioner="auto", rtol=1e-6)
    assert "preconditioner: jacobi" in str(solver)
    for result, b in zip(solver.solve_many(part(A, B)), B.T, strict=True):
        assert result.iterations < 3000 and "changed from jacobi" in result.message
        assert np.linalg.norm(b - whole @ everywhere(result.x, comm)) <= 1.01e-6 * np.linalg.norm(b)
