"""Sequences of solves that keep vectors. Every solution is checked with SciPy's product."""

import numpy as np
import pytest
from scipy import sparse

import parcg
from hard_systems import neumann
from spies import spy_on_reductions
from support import distribute, everywhere, laplacian, part, tridiagonal, uneven_range

SIDE = 32
X, Y = np.indices((SIDE, SIDE)).reshape(2, -1) / SIDE
GRID = laplacian(SIDE, SIDE)
MOVING = [np.exp(-((X - 0.5 - np.cos(t) / 4) ** 2 + (Y - 0.5 - np.sin(t) / 4) ** 2) / 0.05) for t in np.arange(40) / 50]
UNRELATED = np.random.default_rng(0).normal(size=(12, SIDE**2))


def inclusions(contrast):
    """Diffusion with six islands that conduct far better than the rest: each gives one tiny eigenvalue."""
    conductivity = np.ones(SIDE**2)
    for x, y in [(0.2, 0.2), (0.7, 0.3), (0.3, 0.7), (0.8, 0.8), (0.5, 0.5), (0.5, 0.15)]:
        conductivity[(X - x) ** 2 + (Y - y) ** 2 < 0.006] = contrast
    i, j = sparse.triu(GRID, 1).nonzero()
    half = sparse.coo_array((-np.minimum(conductivity[i], conductivity[j]), (i, j)), shape=GRID.shape)
    return sparse.csr_array(half + half.T + sparse.diags_array((X == 0) - (half + half.T).sum(axis=1)))


def checked(solver, whole, b, comm, x0=None):
    result = solver.solve(b[uneven_range(len(b), comm)], x0)
    residual = np.linalg.norm(b - whole @ everywhere(result.x, comm))
    assert result.converged and residual <= 1.05 * solver.rtol * np.linalg.norm(b)
    return result


def sequence(comm, whole, sides, warm=False, partition="rows", **settings):
    solver, results = parcg.Solver(distribute(whole, comm, partition=partition), **settings), []
    for b in sides:
        results.append(checked(solver, whole, b, comm, results[-1].x if warm and results else None))
    return results


def total(results):
    return sum(result.iterations for result in results)


@pytest.mark.parametrize("warm", [False, True])
def test_a_smooth_sequence_takes_a_third_of_a_warm_starts_iterations(comm, warm):
    recycled = sequence(comm, GRID, MOVING, warm, "graph" if warm else "rows", recycle=16)
    assert 3 * total(recycled) <= total(sequence(comm, GRID, MOVING, warm=True))


@pytest.mark.parametrize("recycle", [1, 16])
def test_an_unrelated_sequence_loses_nothing(comm, recycle):
    assert total(sequence(comm, GRID, UNRELATED, recycle=recycle)) <= 1.02 * total(sequence(comm, GRID, UNRELATED))


def test_a_combination_of_the_latest_right_hand_sides_is_nearly_free(comm):
    latest, forgotten = UNRELATED[1:4].T @ [1, -2, 3], UNRELATED[0]
    *_, first, second = sequence(comm, GRID, [*UNRELATED[:4], latest, forgotten], recycle=3)
    assert first.iterations < 10 < second.iterations


def test_zero_repeated_and_wildly_scaled_right_hand_sides(comm):
    whole, b = tridiagonal(3), np.array([1.0, 2, 4])
    solver = parcg.Solver(distribute(whole, comm), recycle=10**9)
    for side in (0 * b, b, b, 1e170 * b[::-1], 0 * b, 1e-170 * np.ones(3), np.array([1.0, 0, 0]), b):
        result = solver.solve(side[uneven_range(3, comm)])
        assert result.converged
        np.testing.assert_allclose(everywhere(result.x, comm), np.linalg.solve(whole.toarray(), side), rtol=1e-6)


def test_singular_and_penalised_systems(comm):
    sides = [b - b.mean() for b in MOVING[:10]]
    results = sequence(comm, neumann(SIDE, SIDE), sides, nullspace="constant", recycle=8)
    assert results[-1].iterations < 0.6 * results[0].iterations

    whole = neumann(SIDE, SIDE) + sparse.diags_array(1e30 * (X == 0))
    A = distribute(whole, comm)
    solver = parcg.Solver(A, recycle=8, rtol=1e-10)
    for exact in 1 + np.array(MOVING[:10]):
        np.testing.assert_allclose(everywhere(solver.solve(part(A, whole @ exact)).x, comm), exact, rtol=1e-6)


@pytest.mark.parametrize("kind", ["matrix", "operator"])
@pytest.mark.parametrize("contrast", [1, 1e4])
def test_the_matrix_may_change(comm, kind, contrast):
    def apply(x, out):
        out[:] = (whole @ everywhere(x, comm))[owned]

    whole, owned = inclusions(contrast), uneven_range(SIDE**2, comm)
    A = (
        distribute(whole, comm)
        if kind == "matrix"
        else parcg.Operator(apply, len(owned), whole.diagonal()[owned], comm)
    )
    recycling = parcg.Solver(A, recycle=16, rtol=1e-7)
    for step in range(10):
        whole = sparse.csr_array((1 + step / 10) * inclusions(contrast) + sparse.diags_array(1e-4 * step * X))
        if kind == "matrix":
            A.update(whole[owned.start : owned.stop])
        result = checked(recycling, whole, MOVING[step], comm)
    assert result.iterations < 0.6 * checked(parcg.Solver(A, rtol=1e-7), whole, MOVING[step], comm).iterations


def test_isolated_small_eigenvalues_are_deflated_with_one_reduction_a_step(comm, monkeypatch):
    whole, reductions = inclusions(1e4), []
    solver = parcg.Solver(distribute(whole, comm), recycle=16, rtol=1e-7)
    first, _, third = (checked(solver, whole, b, comm) for b in UNRELATED[:3])
    assert "Deflated" in third.message and third.iterations < 0.4 * first.iterations
    spy_on_reductions(monkeypatch, lambda name, _: reductions.append(name))
    assert checked(solver, whole, UNRELATED[3], comm).iterations + 1 == len(reductions) or comm.size == 1

    solver.rtol = 1e-18  # past what the deflated recurrence can do, the usual method ends the solve
    with pytest.warns(parcg.ConvergenceWarning, match="rounding allows no more"):
        assert solver.solve(UNRELATED[4][uneven_range(SIDE**2, comm)]).relative_residual < 1e-9


def test_columns_and_complex_vectors_are_recycled_too(comm):
    A, sides = distribute(GRID, comm), np.transpose(MOVING[:8]) * (1 + 2j)
    results = parcg.Solver(A, recycle=8).solve_many(sides[A.owned.start : A.owned.stop])
    assert results[-1].iterations < 0.6 * results[0].iterations
    np.testing.assert_allclose(GRID @ everywhere(results[-1].x, comm), sides[:, -1], atol=1e-6)


@pytest.mark.parametrize("recycle", [-1, 2.5, True, "all"])
def test_a_bad_count_is_refused(comm, recycle):
    with pytest.raises(parcg.InputError, match="recycle"):
        parcg.Solver(distribute(GRID, comm), recycle=recycle if comm.rank == 0 else 4)
