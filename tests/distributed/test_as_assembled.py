"""Negative definite systems, and those with fixed or empty rows, against SciPy's factorisation of the same matrix."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import parcg
from parcg.gallery.objectives import quadratic
from parcg.linalg.layout import describe_layout
from parcg.linalg.matrix import rows_of
from support import distribute, everywhere, laplacian, part, tridiagonal, with_fixed_rows, with_random_values

GRID = with_random_values(laplacian(24, 25))
FIXED = np.flatnonzero(np.random.default_rng(0).random(600) < 0.1)
B = np.cos(np.arange(600))
SYSTEMS = {
    "negative": -GRID,
    "fixed": with_fixed_rows(GRID, FIXED),
    "zeros kept": with_fixed_rows(GRID, FIXED, keeps_zeros=True),
    "negative beside ones": with_fixed_rows(-GRID, FIXED),
    "any sign and size": with_fixed_rows(GRID, FIXED, np.resize([-1e-2, 1e30, 3, -1e8], len(FIXED))),
}


def assert_solves(result, whole, b, comm, rtol=1e-10):
    x, exact = everywhere(result.x, comm), spsolve(sparse.csc_array(whole), b)
    residual = np.linalg.norm(b - whole @ x) / np.linalg.norm(b)
    assert result.converged and residual <= 1.01 * rtol
    assert result.relative_residual == pytest.approx(residual, rel=1e-2, abs=1e-13)
    assert np.linalg.norm(x - exact) <= 1e3 * rtol * np.linalg.norm(exact)


def graph_with_isolated_nodes(isolated):
    weights = sparse.diags_array(1.0 * ~np.isin(np.arange(600), isolated))
    edges = weights @ (sparse.diags_array(GRID.diagonal()) - GRID) @ weights
    return sparse.csr_array(sparse.diags_array(edges.sum(axis=1)) - edges)


@pytest.mark.parametrize("method", ["pipelined", "classic", "pipelined-gv", "flexible", "coordinate-descent"])
def test_the_smallest_examples(comm, method):
    for whole, b, x, note in [
        (np.array([[1, 0, 0], [-1, 2, -1], [0, 0, 1]]), [1, 0, 3], [1, 2, 3], "eliminated (2)"),
        (-tridiagonal(5), [-1, 0, 0, 0, -1], np.ones(5), "negated"),
        (np.diag([-3, 0, -7]), [1, 0, 1], [-1 / 3, 0, -1 / 7], "Empty rows (1)"),
    ]:
        result = parcg.solve(A := distribute(whole, comm), part(A, b), method=method)
        assert result.converged and note in result.message
        np.testing.assert_allclose(everywhere(result.x, comm), x, rtol=1e-7)


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "block-jacobi", "chebyshev", "amg", "cholesky", "auto"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_every_preconditioner(comm, name, preconditioner):
    A = distribute(whole := SYSTEMS[name], comm)
    solver, seen = parcg.Solver(A, preconditioner=preconditioner, rtol=1e-10), []
    assert_solves(solver.solve(part(A, B)), whole, B, comm)
    result = solver.solve(part(A, B), part(A, B[::-1]), lambda state: seen.append(state.x.local))
    assert_solves(result, whole, B, comm)
    np.testing.assert_allclose(seen[-1], result.x.local, atol=1e-8)
    assert result.error_estimate < 1e-6 and np.isfinite(result.error_history).all()
    for result, b in zip(solver.solve_many(part(A, np.c_[B, B**2])), (B, B**2), strict=True):
        assert_solves(result, whole, b, comm)


@pytest.mark.parametrize("partition", ["rows", "graph"])
@pytest.mark.parametrize("later", [list(SYSTEMS.values())[1:], [*SYSTEMS.values(), GRID]])
def test_updates_move_between_all_kinds(comm, partition, later):
    A = distribute(later[-1], comm, partition=partition)
    solvers = [parcg.Solver(A, rtol=1e-10, **own) for own in ({}, {"reproducible": True}, {"recycle": 4})]
    for whole in later:
        A.update(mine := whole[A.owned.start : A.owned.stop])
        assert (rows_of(A) != mine).nnz == 0
        np.testing.assert_allclose((A @ part(A, B)).local, mine @ B, rtol=1e-13, atol=1e-14)
        for solver in solvers:
            assert_solves(solver.solve(part(A, B)), whole, B, comm)
        assert_solves(solvers[0].solve((1 + 2j) * part(A, B)), whole, (1 + 2j) * B, comm)


def test_a_large_system_in_a_bad_order(comm):
    order = np.random.default_rng(0).permutation(150 * 150)
    grid, b = laplacian(150, 150)[order][:, order], np.cos(order)
    A = distribute(whole := with_fixed_rows(-grid, np.flatnonzero(order % 150 == 0)), comm)
    assert describe_layout(A).reordered and (rows_of(A) != whole[A.owned.start : A.owned.stop]).nnz == 0
    result = parcg.solve(A, part(A, b), preconditioner="amg", rtol=1e-10)
    assert_solves(result, whole, b, comm)
    assert result.iterations < 30


def test_reproducible_has_the_bits_of_one_rank(comm):
    results = []
    for team in (comm, comm.Split(comm.rank)):
        A = distribute(SYSTEMS["negative beside ones"], team)
        results.append(everywhere(parcg.solve(A, part(A, B), reproducible=True).x, team))
    assert np.array_equal(*results)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e4])
def test_the_fixed_rows_do_not_hide_the_others(comm, scale):
    """With tiny conductivities the start already meets the residual test."""
    edges, x = np.r_[:24, 576:600], np.repeat(np.linspace(300, 301, 25), 24)
    neumann = laplacian(24, 25) - sparse.diags_array(laplacian(24, 25).sum(axis=1))
    A = distribute(whole := with_fixed_rows(-scale * neumann, edges), comm)
    result = parcg.solve(A, part(A, np.isin(np.arange(600), edges) * x))
    assert result.converged and np.abs(everywhere(result.x, comm) - x).max() < 1e-2
    assert np.linalg.norm(whole @ (everywhere(result.x, comm) - x)) < 1e-8 * np.linalg.norm(x[edges])


def test_fixed_rows_far_below_the_others_are_blamed(comm):
    A, b = distribute(whole := with_fixed_rows(2e11 * GRID, FIXED), comm), np.isin(np.arange(600), FIXED) * B
    with pytest.warns(parcg.ConvergenceWarning, match="scale the fixed rows"):
        x = everywhere(parcg.solve(A, part(A, b)).x, comm)
    np.testing.assert_allclose(x, spsolve(with_fixed_rows(GRID, FIXED).tocsc(), b), atol=1e-12)
    assert np.linalg.norm(b - whole @ x) > 1e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_preconditioner_of_either_sign_and_one_that_is_lent(comm, sign):
    A = distribute(whole := SYSTEMS["negative beside ones"], comm)
    inverse = sign / part(A, whole.diagonal())
    function = parcg.Operator(lambda r, out: np.multiply(r, inverse, out=out), len(inverse), comm=comm)
    for M in (function, distribute(sparse.diags_array(sign / whole.diagonal()), comm)):
        assert_solves(parcg.solve(A, part(A, B), preconditioner=M, rtol=1e-10), whole, B, comm)

    symmetric = sparse.block_diag([-GRID, sparse.diags_array([4.0, -2.0])], format="csr")
    A, block = distribute(symmetric, comm), np.cos(np.arange(1806)).reshape(602, 3)
    image = parcg.Solver(A, preconditioner="cholesky").aspreconditioner() @ part(A, block)
    np.testing.assert_allclose(symmetric @ everywhere(image, comm), block, atol=1e-10)


@pytest.mark.parametrize("preconditioner", ["jacobi", "amg", "cholesky"])
@pytest.mark.parametrize("sign", [1, -1])
def test_isolated_nodes(comm, sign, preconditioner):
    isolated = [0, 77, 599]
    A = distribute(whole := sign * graph_with_isolated_nodes(isolated), comm)
    b, each = whole @ B, np.c_[np.ones(600), np.eye(600)[:, isolated]]
    for nullspace in ("constant", part(A, each), part(A, each[:, 1:]), None)[: 4 if preconditioner == "jacobi" else 2]:
        solver = parcg.Solver(A, preconditioner=preconditioner, nullspace=nullspace)
        x = everywhere((result := solver.solve(part(A, b), part(A, np.ones(600)))).x, comm)
        assert result.converged and not x[isolated].any()
        assert np.linalg.norm(b - whole @ x) <= 1e-8 * np.linalg.norm(b)
        with pytest.warns(parcg.ConvergenceWarning, match=r"no solution.*Empty rows \(3\) need b = 0"):
            assert solver.solve(part(A, b + 1e-3 * each[:, 2])).status == "inconsistent"


@pytest.mark.parametrize("preconditioner", ["jacobi", "amg"])
def test_an_update_may_isolate_other_nodes(comm, preconditioner):
    A = distribute(graph_with_isolated_nodes([]), comm)
    solver = parcg.Solver(A, preconditioner=preconditioner, nullspace="constant")
    for isolated in ([5, 300], [77], []):
        A.update((whole := graph_with_isolated_nodes(isolated))[A.owned.start : A.owned.stop])
        solver.refresh()
        x = everywhere((result := solver.solve(part(A, b := whole @ B))).x, comm)
        assert result.converged and not x[isolated].any() and abs(x.sum()) < 1e-10
        assert np.linalg.norm(b - whole @ x) <= 1e-8 * np.linalg.norm(b)


def test_a_complex_system(comm):
    phases = sparse.diags_array(np.exp(1j * np.arange(600)))
    hermitian = phases @ GRID @ phases.conj()
    A = distribute(whole := with_fixed_rows(-(hermitian + hermitian.conj().T), FIXED), comm)
    assert_solves(result := parcg.solve(A, part(A, B), rtol=1e-10), whole, B + 0j, comm)
    assert f"eliminated ({len(FIXED)})" in result.message


def test_a_quadratic_is_that_of_the_matrix_given(comm):
    A = distribute(-GRID, comm)
    np.testing.assert_allclose(quadratic(A, part(A, B)).fun(part(A, B))[1], part(A, -GRID @ B - B))
    with pytest.raises(parcg.InputError, match="symmetric"):
        quadratic(distribute(SYSTEMS["fixed"], comm), part(A, B))


def test_a_tolerance_of_zero_ends_cleanly(comm):
    A = distribute(np.diag([-49.0, -49.0]), comm)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", parcg.ConvergenceWarning)
        result = parcg.solve(A, part(A, [1, 1]), rtol=0)
    assert result.status == "stagnated" and everywhere(result.x, comm).tolist() == [-1 / 49, -1 / 49]
