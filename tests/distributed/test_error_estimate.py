"""A solve that meets the residual test has converged, and says how wrong x may still be."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve

import parcg
from hard_systems import elastic_block, tied_plates
from parcg.linalg.matrix import rows_of
from support import data_folder, distribute, everywhere, laplacian, part


def solved(A, b, exact, comm, **settings):
    """The result, its true error, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", parcg.ConvergenceWarning)
        result = parcg.solve(A, part(A, b), **settings)
    assert result.converged, result.message
    return result, np.linalg.norm(everywhere(result.x, comm) - exact) / np.linalg.norm(exact), bool(caught)


def manufactured(name, comm):
    A = parcg.read_matrix(next(data_folder("matrices").glob(f"{name}.*")), comm=comm)
    exact = np.full(A.shape[0], A.shape[0] ** -0.5)
    return A, everywhere(A @ part(A, exact), comm), exact


@pytest.mark.parametrize("preconditioner", ["jacobi", "block-jacobi", "amg", "auto"])
@pytest.mark.parametrize("stiffness", [1e4, 1e6, 1e8])
def test_tied_penalties_come_out_right(comm, stiffness, preconditioner):
    whole, b, exact = tied_plates(30, stiffness, 0.1)
    A = distribute(whole, comm)
    for rtol in (1e-5, 1e-8):
        assert solved(A, b, exact, comm, preconditioner=preconditioner, rtol=rtol)[1] < 0.01


@pytest.mark.parametrize("preconditioner", ["jacobi", "amg", "auto"])
@pytest.mark.parametrize("kind", ["overlapping", "chain"])
def test_so_do_constraints_that_jacobi_is_slow_to_meet(comm, kind, preconditioner):
    rng, K, rows = np.random.default_rng(1), laplacian(20, 20), sparse.eye_array(400, format="csr")
    C = rows[150:175] - rows[151:176]
    if kind == "overlapping":
        C = sum(sparse.diags_array(rng.normal(size=25)) @ rows[rng.choice(400, 25)] for _ in range(4))
    gaps, loads = rng.normal(size=25), np.full(400, 1e-2)
    exact = spsolve(sparse.bmat([[K, C.T], [C, -1e-8 * sparse.eye_array(25)]], format="csc"), np.r_[loads, gaps])[:400]
    A = distribute(K + 1e8 * (C.T @ C), comm)
    for rtol in (1e-5, 1e-8):
        assert solved(A, loads + 1e8 * C.T @ gaps, exact, comm, preconditioner=preconditioner, rtol=rtol)[1] < 0.01


def test_a_warm_start_keeps_the_warning(comm):
    A, b, _ = manufactured("bcsstk17", comm)
    solver, x = parcg.Solver(A, rtol=1e-5), None
    for factor in (1, 1, 1 + 1e-6):
        with pytest.warns(parcg.ConvergenceWarning, match="far from the solution"):
            x = solver.solve(part(A, factor * b), x).x


def test_a_further_test_never_ends_a_solve_sooner(comm):
    whole, b, exact = tied_plates(40, 1e8, 1.0, both_held=True)
    A = distribute(whole, comm)
    plain, further = (solved(A, b, exact, comm, rtol=1e-5, error_rtol=wanted) for wanted in (None, 1e-6))
    assert further[0].iterations >= plain[0].iterations and max(plain[1], further[1]) < 0.01


@pytest.mark.parametrize("method", ["pipelined", "classic", "single-reduction", "pipelined-gv", "flexible"])
@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "amg"])
def test_the_estimate_is_of_the_errors_size_at_any_scale(comm, method, preconditioner):
    whole, exact = laplacian(40, 30), 1 + np.cos(np.arange(1200) / 100)
    for scale in (1.0, 1e-120):
        A = distribute(scale * whole, comm)
        settings = {"method": method, "preconditioner": preconditioner, "rtol": 1e-6}
        result, error, has_warned = solved(A, scale * whole @ exact, exact, comm, **settings)
        assert error / 3 < result.error_estimate < 100 * error and not has_warned
    assert parcg.solve(A, part(A, exact), method="steepest-descent", rtol=0.9).error_estimate is None
    assert parcg.solve(A, part(A, 0 * exact)).error_estimate == 0


@pytest.mark.parametrize("length", [100, 200])
def test_a_slender_strip_that_meets_the_residual_test_too_early_is_warned_of(comm, length):
    whole = elastic_block(np.ones((length, 1)))[0]
    exact = np.ones(whole.shape[0])
    result, error, has_warned = solved(distribute(whole, comm), whole @ exact, exact, comm, rtol=1e-5)
    assert error > 0.01 and has_warned and f"{result.error_estimate:.1e}" in result.message
    assert "Lower rtol" in result.message


@pytest.mark.parametrize("name", ["bcsstk13", "bcsstk17", "s3rmq4m1"])
def test_public_structures_at_a_loose_tolerance_are_warned_of(comm, name):
    result, error, has_warned = solved(*manufactured(name, comm), comm, rtol=1e-5)
    assert has_warned and 0.01 < error < 100 * result.error_estimate


@pytest.mark.parametrize("name", ["1138_bus", "685_bus", "G2_circuit", "Trefethen_2000"])
def test_ordinary_matrices_take_plain_cgs_iterations(comm, name):
    (A, b, exact), steps = manufactured(name, comm), []
    whole = sparse.vstack(comm.allgather(rows_of(A)), format="csr")
    cg(whole, b, rtol=1e-8, M=sparse.diags_array(1 / whole.diagonal()), callback=lambda _: steps.append(1))
    result, _, has_warned = solved(A, b, exact, comm, method="classic")
    assert result.iterations <= 1.04 * len(steps) and not has_warned


@pytest.mark.parametrize("name", ["494_bus", "1138_bus"])
def test_whatever_meets_the_residual_test_has_converged(comm, name):
    result, _, has_warned = solved(*manufactured(name, comm), comm, rtol=1e-13)
    assert result.relative_residual <= 1e-13 and not has_warned
