"""Singular systems as people have them: inconsistent, or written with few digits."""

import numpy as np
import pytest
from scipy import sparse

import parcg
from hard_systems import neumann
from support import distribute, everywhere, part

pytestmark = pytest.mark.filterwarnings("ignore::parcg.ConvergenceWarning")


def differences(side):
    """From the nodes of a grid to its edges, and from those to its cells."""
    line, same, fewer = (
        sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)),
        *map(sparse.eye_array, (side, side - 1)),
    )
    gradient = sparse.vstack([sparse.kron(same, line), sparse.kron(line, same)], format="csr")
    return gradient, sparse.hstack([sparse.kron(line, fewer), -sparse.kron(fewer, line)], format="csr")


@pytest.mark.parametrize("preconditioner", ["jacobi", "none", "chebyshev", "amg"])
@pytest.mark.parametrize("method", ["pipelined", "classic", "single-reduction"])
@pytest.mark.parametrize("kind", ["neumann", "curl-curl"])
def test_an_inconsistent_system_returns_its_lowest_point(comm, kind, method, preconditioner):
    rng, (gradient, curl) = np.random.default_rng(0), differences(20)
    whole, null = (neumann(40, 40), np.ones(1600)) if kind == "neumann" else (curl.T @ curl, gradient @ rng.random(400))
    b = whole @ rng.normal(size=len(null))
    b += 1e-6 * np.linalg.norm(b) * null / np.linalg.norm(null)
    A = distribute(whole, comm)
    result = parcg.solve(A, part(A, b), method=method, preconditioner=preconditioner, rtol=1e-10, max_iterations=1500)
    x = everywhere(result.x, comm)
    assert not result.converged and "b is inconsistent" in result.message
    assert np.linalg.norm(b - whole @ x) <= 10 * max(result.history.min(), 1e-6 * np.linalg.norm(b))
    assert np.abs(x).max() < 1e3


@pytest.mark.parametrize("preconditioner", ["jacobi", "block-jacobi", "amg"])
@pytest.mark.parametrize("digits", ["%.6e", "%g", "%.4g"])
def test_a_null_space_holds_as_far_as_the_digits_do(comm, digits, preconditioner):
    rng, gradient = np.random.default_rng(0), differences(100)[0]
    whole = sparse.csr_array(gradient.T @ sparse.diags_array(rng.uniform(0.5, 2, gradient.shape[0])) @ gradient)
    whole.data = np.array([float(digits % value) for value in whole.data])
    b = rng.normal(size=10_000) + np.cos(np.arange(10_000) / 3000)
    b -= b.mean()
    A = distribute(whole, comm)
    solver = parcg.Solver(A, preconditioner=preconditioner, nullspace="constant", rtol=1e-13)
    result = solver.solve(part(A, b))
    x = everywhere(result.x, comm)
    residual = b - whole @ x
    assert result.status == "stagnated" and "digits" in result.message and "give its nullspace" not in result.message
    assert (
        np.linalg.norm(residual - residual.mean())
        < 0.5 * np.linalg.norm(residual)
        < (1e-2 if digits == "%.4g" else 1e-4) * np.linalg.norm(b)
    )
    solver.rtol = float(result.message.split("rtol = ")[1].split()[0])
    assert solver.solve(part(A, b)).converged


@pytest.mark.parametrize("preconditioner", ["jacobi", "block-jacobi"])
def test_so_does_one_that_is_inconsistent_by_a_tenth(comm, preconditioner):
    A, b = distribute(whole := neumann(40, 40), comm), whole @ np.random.default_rng(0).normal(size=1600)
    result = parcg.solve(A, part(A, b + 0.1 * np.linalg.norm(b) / 40), preconditioner=preconditioner)
    assert result.relative_residual < 0.4 and "b is inconsistent" in result.message


def test_one_fixed_value_among_many_rows_is_no_null_space(comm):
    A = distribute(neumann(300, 300) + sparse.diags_array(0.1 * (np.arange(90_000) == 0)), comm)
    with pytest.raises(parcg.InputError, match="does not map it to zero"):
        parcg.Solver(A, nullspace="constant")


def test_advice_never_suggests_what_was_done(comm):
    two = sparse.block_diag([neumann(9, 9)] * 2)
    A = distribute(two, comm)
    b = part(A, np.repeat([1.0, -1.0], 81) + np.cos(np.arange(162)) - np.cos(np.arange(162)).mean())
    message = parcg.solve(A, b, nullspace="constant", max_iterations=300).message
    assert "more null vectors" in message and "give its nullspace" not in message and "nullspace: const" not in message
    A = distribute(neumann(60, 60) + 1e-6 * sparse.eye_array(3600), comm)
    for preconditioner in ("auto", "amg", "block-jacobi"):
        b = np.cos(np.array(A.owned))
        message = parcg.solve(A, b, preconditioner=preconditioner, max_iterations=1, rtol=1e-17).message
        assert "Raise max_iterations" in message and f"preconditioner: {preconditioner}" not in message
