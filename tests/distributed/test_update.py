import gc
import weakref

import numpy as np
import pytest
from scipy import sparse

import parcg
from parcg.api.solver import engine_for
from parcg.linalg.layout import describe_layout
from parcg.linalg.matrix import rows_of
from parcg.linalg.storage import choice
from support import distribute, everywhere, laplacian, part, random_spd, with_random_values

STRAY = sparse.csr_array(([1.0], ([500], [3])), shape=(700, 700))
PATTERNS = {
    "diagonals": lambda: abs(laplacian(7, 100)) + STRAY,
    "blocks": lambda: sparse.kron(random_spd(240), np.ones((3, 3)), format="csr")[1:, 1:],
    "half CSR": lambda: random_spd(400),
    "fewer rows than ranks": lambda: laplacian(3),
}


def mine(A, whole):
    return sparse.csr_array(whole)[A.owned.start : A.owned.stop]


def assert_solves(solver, A, whole, comm):
    b = np.cos(np.arange(whole.shape[0]))
    result = solver.solve(part(A, b))
    assert result.converged
    np.testing.assert_allclose(everywhere(result.x, comm), np.linalg.solve(whole.toarray(), b), atol=1e-7)
    return result


@pytest.mark.parametrize("partition", ["rows", "graph"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_an_existing_solver_solves_the_new_system(comm, pattern, partition):
    first, second, third = (with_random_values(PATTERNS[pattern](), seed) for seed in range(3))
    A = distribute(first, comm, partition=partition)
    solver, layout = parcg.Solver(A, rtol=1e-11), describe_layout(A)
    for whole, form in ((second, sparse.csr_array), (third, sparse.coo_array), (first, sparse.csr_matrix)):
        A.update(form(mine(A, whole)))
        assert (rows_of(A) != mine(A, whole)).nnz == 0
        assert_solves(solver, A, whole, comm)
    assert describe_layout(A) == layout


@pytest.mark.parametrize("pattern", PATTERNS)
def test_entries_may_be_and_become_zero(comm, pattern):
    whole = with_random_values(PATTERNS[pattern]())
    diagonal, stored_zeros = sparse.diags_array(whole.diagonal(), format="csr"), whole.copy()
    stored_zeros.data[stored_zeros.data < 0] = 0.0
    A = distribute(stored_zeros, comm)
    solver = parcg.Solver(A, method="classic", rtol=1e-11)
    for values in (whole, diagonal, whole, stored_zeros, whole):
        A.update(mine(A, values))
        assert_solves(solver, A, values, comm)


@pytest.mark.parametrize("partition", ["rows", "graph"])
@pytest.mark.parametrize(
    ("places", "value", "message"),
    [
        ([(6, 7), (7, 6)], -0.5, r"A\[6, 7\].*outside the matrix's pattern"),  # a gap in a stored diagonal
        ([(0, 699), (699, 0)], -0.5, "outside the matrix's pattern"),
        ([(651, 652)], 3.0, r"not symmetric: A\[651, 652\]"),
        ([(651, 652), (652, 651)], np.inf, r"inf at A\[651, 652\]"),
        ([(650, 650)], np.nan, r"nan at A\[650, 650\]"),
        ([(651, 652), (652, 651)], 1j, "complex"),
    ],
)
def test_a_refused_update_leaves_the_matrix_whole(comm, partition, places, value, message):
    whole = with_random_values(laplacian(7, 100))
    A = distribute(whole, comm, partition=partition)
    change = sparse.csr_array(([value] * len(places), tuple(zip(*places, strict=True))), shape=whole.shape)
    with pytest.raises(parcg.InputError, match=message):
        A.update(mine(A, 2 * whole + change))
    assert (rows_of(A) != mine(A, whole)).nnz == 0
    with pytest.raises(parcg.InputError, match="shape"):
        A.update(whole[:5])


@pytest.mark.parametrize("partition", ["rows", "graph"])
def test_asymmetry_by_rounding_is_kept_bit_for_bit(comm, partition):
    def noisy(seed):
        whole = with_random_values(laplacian(7, 100), seed)
        whole.data *= 1 + 1e-14 * np.random.default_rng(seed).normal(size=whole.nnz)
        return whole + sparse.csr_array(([1e-17, 1e-17, -3.3e-19], ([2, 20, 40], [30, 40, 20])), shape=whole.shape)

    A = distribute(noisy(0), comm, partition=partition)
    assert (rows_of(A) != mine(A, noisy(0))).nnz == 0
    A.update(mine(A, noisy(1)))
    assert (rows_of(A) != mine(A, noisy(1))).nnz == 0


def test_compact_storage_takes_any_new_values(comm, monkeypatch):
    monkeypatch.setattr(choice, "CACHE_BYTES", 1)
    whole = laplacian(8, 4, 501)
    A, x = distribute(whole, comm), np.cos(np.arange(whole.shape[0]))
    assert "constant" in describe_layout(A).storage[-1]
    solver, varied = parcg.Solver(A, rtol=1e-11), with_random_values(whole)
    A.update(mine(A, varied))
    np.testing.assert_allclose(solver.solve(part(A, varied @ x)).x.local, part(A, x), atol=1e-7)


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "chebyshev", "block-jacobi", "amg"])
def test_a_refresh_is_as_good_as_a_new_solver(comm, preconditioner):
    whole, roots = laplacian(30, 30), sparse.diags_array(10 ** (np.sin(np.arange(900) / 90) / 2))
    A = distribute(whole, comm)
    solver = parcg.Solver(A, preconditioner=preconditioner, rtol=1e-11)
    assert "stale" not in assert_solves(solver, A, whole, comm).message
    scaled = roots @ whole @ roots  # then the row sums of a diffusion with that conductivity
    changed = sparse.csr_array(scaled + sparse.diags_array(roots**2 @ whole.sum(axis=1) - scaled.sum(axis=1)))
    A.update(mine(A, changed))
    assert ("stale" in assert_solves(solver, A, changed, comm).message) == (preconditioner in ("block-jacobi", "amg"))
    solver.refresh()
    refreshed = assert_solves(solver, A, changed, comm)
    new = assert_solves(parcg.Solver(A, preconditioner=preconditioner, rtol=1e-11), A, changed, comm)
    assert "stale" not in refreshed.message and refreshed.iterations <= 1.3 * new.iterations


def test_a_diagonal_that_turns_negative_is_refused_by_the_solver(comm):
    whole = laplacian(20)
    A = distribute(whole, comm)
    solver = parcg.Solver(A)
    A.update(mine(A, whole - sparse.diags_array(3.0 * (np.arange(20) == 7))))
    with pytest.raises(parcg.InputError, match="not positive definite"):
        solver.solve(np.ones(len(A.owned)))
    A.update(mine(A, 3 * whole))
    assert_solves(solver, A, 3 * whole, comm)


def test_a_null_space_that_an_update_removed_is_named(comm):
    whole = laplacian(20)
    A = distribute(whole - sparse.diags_array(whole.sum(axis=1)), comm)
    solver = parcg.Solver(A, nullspace="constant")
    A.update(mine(A, whole))
    with pytest.raises(parcg.InputError, match="does not have the null space"):
        solver.solve(np.ones(len(A.owned)))


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "pipelined-pr", "preconditioner": "chebyshev"}, {"preconditioner": "auto"}, {"reproducible": True}],
)
def test_a_matrix_is_freed_without_the_garbage_collector(comm, settings):
    whole = laplacian(20, 20)
    gc.disable()
    try:
        A = distribute(whole, comm)
        solver, ones = parcg.Solver(A, **settings), np.ones((len(A.owned), 3))
        A.update(mine(A, whole))
        results = [solver.solve(ones[:, 0]), solver.solve(1j * ones[:, 0]), *solver.solve_many(ones)]
        watched = [weakref.ref(engine_for(solver, b).backend.map) for b in (1.0, 1j)]
        del A, solver
        assert all(result.converged for result in results) and not any(alive() for alive in watched)
    finally:
        gc.enable()
