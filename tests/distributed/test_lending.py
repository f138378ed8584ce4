"""`solver.aspreconditioner()`, by itself and in SciPy's methods."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.sparse import linalg

import parcg
from support import distribute, everywhere, laplacian, part, with_random_values

GRID = laplacian(40, 41)
ORDER = np.random.default_rng(0).permutation(1640)
SHUFFLED = sparse.csr_array(with_random_values(GRID)[ORDER][:, ORDER])
BLOCK = np.random.default_rng(1).standard_normal((1640, 3))


def lent(whole, comm, preconditioner, **settings):
    """The preconditioner, as a function of whole vectors and blocks."""
    A = distribute(whole, comm)
    M = parcg.Solver(A, preconditioner=preconditioner, **settings).aspreconditioner()
    assert M.shape == (len(A.owned),) * 2
    return lambda values: np.concatenate(comm.allgather(M @ values[A.owned.start : A.owned.stop]))


@pytest.mark.parametrize("name", ["jacobi", "block-jacobi", "chebyshev", "amg", "cholesky"])
def test_it_is_fixed_linear_symmetric_and_near_the_inverse(comm, name):
    whole = 1e6 * SHUFFLED
    M, (u, v, _) = lent(whole, comm, name), BLOCK.T
    Mu, Mv = M(u), M(v)
    np.testing.assert_allclose(M(2 * u - 3 * v), 2 * Mu - 3 * Mv, atol=1e-10 * abs(Mu).max())
    np.testing.assert_array_equal(M(u), Mu)
    assert v @ Mu == pytest.approx(u @ Mv, abs=1e-10 * (u @ Mu))
    assert np.linalg.norm(u - M(whole @ u)) < 0.7 * np.linalg.norm(u)


@pytest.mark.parametrize(("name", "width"), [("amg", 3), ("jacobi", 1), ("jacobi", 9)])
def test_a_block_gives_what_its_columns_give(comm, name, width):
    M, block = lent(SHUFFLED, comm, name), np.random.default_rng(2).standard_normal((1640, width))
    np.testing.assert_allclose(M(block), np.column_stack([M(column) for column in block.T]), atol=1e-11)


def test_complex_vectors_and_matrices(comm):
    z, phases = BLOCK[:, 0] + 1j * BLOCK[:, 1], sparse.diags_array(np.exp(1j * np.arange(1640)))
    for whole in (SHUFFLED, sparse.csr_array(phases @ SHUFFLED @ phases.conj())):
        np.testing.assert_allclose(lent(whole, comm, "jacobi")(z), z / SHUFFLED.diagonal(), atol=1e-12)


def test_complex_multigrid_is_linear_and_hermitian(comm):
    phases = sparse.diags_array(np.exp(2j * np.pi * np.random.default_rng(3).random(1640)))
    M = lent(sparse.csr_array(phases @ GRID @ phases.conj()), comm, "amg")
    u, v = BLOCK[:, 0] + 1j * BLOCK[:, 1], BLOCK[:, 2]
    np.testing.assert_allclose(M((2 + 3j) * u), (2 + 3j) * M(u), atol=1e-9)
    assert np.vdot(v, M(u)) == pytest.approx(np.vdot(M(v), u))


def test_the_null_space_is_removed_on_both_sides(comm):
    M, u = lent(GRID - sparse.diags_array(GRID.sum(axis=1)), comm, "amg", nullspace="constant"), BLOCK[:, 0]
    np.testing.assert_allclose(M(u + 5), M(u), atol=1e-9)
    assert abs(M(u).mean()) < 1e-12 < u @ M(u)


def test_it_follows_a_refresh_and_leaves_the_solver_as_it_was(comm):
    A = distribute(GRID, comm)
    solver, u = parcg.Solver(A, preconditioner="amg"), part(A, BLOCK[:, 0])
    M, first = solver.aspreconditioner(), solver.solve(u)
    before = M @ u
    np.testing.assert_array_equal(solver.solve(u).x.local, first.x.local)
    A.update(4 * GRID[A.owned.start : A.owned.stop])
    solver.refresh()
    np.testing.assert_allclose(everywhere(M @ u, comm), everywhere(before, comm) / 4, atol=1e-6)


def test_scipys_methods_converge_with_it_in_a_few_steps():
    M = parcg.Solver(parcg.Matrix.from_global(GRID, MPI.COMM_SELF), preconditioner="amg").aspreconditioner()
    wind, b = sparse.diags_array([-0.02, 0.02], offsets=[-1, 1], shape=GRID.shape), BLOCK[:, 0]
    for method, A, limit in ((linalg.gmres, GRID + wind, 2), (linalg.minres, GRID, 25), (linalg.bicgstab, GRID, 15)):
        x, info = method(A, b, rtol=1e-11, M=M, maxiter=limit)  # gmres counts cycles of 20
        assert info == 0
        np.testing.assert_allclose(x, linalg.spsolve(A.tocsc(), b), atol=1e-6)
    lowest = linalg.lobpcg(GRID, BLOCK.copy(), M=M, largest=False, tol=1e-7, maxiter=40)[0]
    np.testing.assert_allclose(np.sort(lowest), np.sort(linalg.eigsh(GRID.tocsc(), 3, sigma=0)[0]), rtol=1e-9)
