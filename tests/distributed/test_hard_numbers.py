"""Small systems that other solvers get wrong."""

import numpy as np
import pytest
from scipy import sparse

import parcg
from support import distribute, everywhere, laplacian, part, tridiagonal

CG = ["classic", "single-reduction", "pipelined-pr", "pipelined-gv", "flexible"]
ALL = [*CG, "auto", "steepest-descent", "coordinate-descent", "gram-schmidt"]
NEUMANN = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])

pytestmark = pytest.mark.filterwarnings("ignore::parcg.ConvergenceWarning")


def solved(comm, matrix, b, x0=None, **settings):
    A = distribute(matrix, comm)
    result = parcg.solve(A, part(A, b), None if x0 is None else part(A, x0), **settings)
    return result, everywhere(result.x, comm)


@pytest.mark.parametrize("method", CG)
def test_an_impossible_tolerance_stagnates_and_names_a_possible_one(comm, method):
    matrix, b = tridiagonal(1000), 1 / np.arange(1, 1001)
    with pytest.warns(parcg.ConvergenceWarning, match="attainable"):
        result, x = solved(comm, matrix, b, method=method, rtol=1e-18)
    assert result.status == "stagnated"
    assert result.iterations < 4000
    exact = b - matrix.astype(np.longdouble) @ x.astype(np.longdouble)
    assert result.relative_residual == pytest.approx(float(np.linalg.norm(exact) / np.linalg.norm(b)), rel=1e-2)
    attainable = float(result.message.split("rtol = ")[1].split()[0])
    assert solved(comm, matrix, b, method=method, rtol=attainable)[0].converged


@pytest.mark.parametrize("method", ALL)
def test_trivial_systems_end_exactly(comm, method):
    result, x = solved(comm, 2 * np.eye(4), np.ones(4), method=method, rtol=0)
    assert result.converged and list(x) == [0.5] * 4
    result, x = solved(comm, np.diag([1, 2, 4]), np.zeros(3), [5, 5, 5], method=method)
    assert result.converged and list(x) == [0] * 3 and result.relative_residual == 0
    result, x = solved(comm, np.diag([1, 2, 4]), [1, 2, 4], np.ones(3), method=method)
    assert result.converged and result.iterations == 0


@pytest.mark.parametrize("preconditioner", ["none", "jacobi"])
@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(
    ("a", "s"), [(1, 1), (1, 1e-170), (1, 1e170), (2.0**-50, 2.0**-50), (1e170, 1e170), (1e-170, 1e-170)]
)
def test_the_scale_of_the_system_does_not_matter(comm, method, preconditioner, a, s):
    result, x = solved(comm, a * tridiagonal(3), [s, 0, s], method=method, preconditioner=preconditioner)
    assert result.converged
    np.testing.assert_allclose(x, s / a, rtol=1e-6)


@pytest.mark.parametrize("preconditioner", ["none", "jacobi"])
@pytest.mark.parametrize("method", CG)
def test_penalty_rows_do_not_hide_the_interior(comm, method, preconditioner):
    matrix = tridiagonal(5).toarray()
    matrix[0, 0] = matrix[4, 4] = 1e30
    result, x = solved(comm, matrix, [1e30, 1, 1, 1, 1e30], method=method, preconditioner=preconditioner)
    assert result.converged
    np.testing.assert_allclose(x, [1, 2.5, 3, 2.5, 1], rtol=1e-6)


@pytest.mark.parametrize("penalty", [1e8, 1e10, 1e14, 1e30])
@pytest.mark.parametrize("preconditioner", ["none", "jacobi"])
@pytest.mark.parametrize("method", CG)
def test_penalty_rows_on_a_grid(comm, method, preconditioner, penalty):
    exact = np.random.default_rng(0).uniform(1, 2, 400)
    matrix = laplacian(20, 20) + sparse.diags_array(penalty * (np.arange(400) % 20 == 0))
    result, x = solved(comm, matrix, matrix @ exact, method=method, preconditioner=preconditioner)
    assert result.converged
    np.testing.assert_allclose(x, exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.array([[1, 0, 0], [-1, 2, -1], [0, 3, 1]]), r"not symmetric: A\[., .\]"),
        (np.tril(tridiagonal(6).toarray()), "Only one triangle"),
        (np.triu(tridiagonal(6).toarray()), "Only one triangle"),
        (tridiagonal(6).toarray() + 0.5 * np.eye(6, k=1), "GMRES"),
        (tridiagonal(6).toarray() + np.eye(6, k=-5), r"A\[0, 5\] = 0.0 but A\[5, 0\] = 1.0"),
        (tridiagonal(5) - 3 * np.diag([0, 0, 1, 0, 0]), "row 2 .* is -1"),
        (tridiagonal(5) - 2 * np.diag([0, 0, 0, 1, 0]), "row 3 .* is 0"),
        (2 * np.diag([0, 0, 0, 1, 0]) - tridiagonal(5), "row 3 .* is 0"),
        (np.diag([1, 1, -1, 1]), "row 2"),
        (np.diag([1, 1, 1, np.nan]), r"nan at A\[3, 3\]"),
        (np.diag([1, np.inf, 1, 1]), r"inf at A\[1, 1\]"),
        (np.ones((4, 3)), "not square: it has 4 rows and 3 columns"),
        (1j * np.eye(3), "complex"),
    ],
)
def test_unusable_matrices_are_refused_on_every_rank(comm, matrix, message):
    with pytest.raises(parcg.InputError, match=message):
        solved(comm, matrix, np.ones(np.shape(matrix)[0]))


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_vectors_that_are_not_finite_are_refused_on_every_rank(comm, bad):
    with pytest.raises(parcg.InputError, match=r"right-hand side .* row 5"):
        solved(comm, tridiagonal(6), [1, 1, 1, 1, 1, bad])
    with pytest.raises(parcg.InputError, match=r"initial guess .* row 0"):
        solved(comm, tridiagonal(6), np.ones(6), [bad, 1, 1, 1, 1, 1])


@pytest.mark.parametrize("asymmetry", [1e-15, 1e-11])
def test_symmetry_to_rounding_is_enough_and_the_users_matrix_is_the_judge(comm, asymmetry):
    matrix = laplacian(8, 8)
    matrix.data *= 1 + asymmetry * np.random.default_rng(0).uniform(-1, 1, matrix.nnz)
    result, x = solved(comm, matrix, np.ones(64), rtol=1e-13)
    assert result.converged
    assert np.linalg.norm(1 - matrix @ x) <= 1.1e-13 * 8


@pytest.mark.parametrize("method", [*CG, "steepest-descent"])
def test_indefiniteness_is_blamed_on_the_right_operator(comm, method):
    assert solved(comm, np.array([[1, 2], [2, 1]]), [1, -1], method=method)[0].status == "indefinite_matrix"
    shifted = laplacian(12, 12) - 0.5 * sparse.eye_array(144)
    assert solved(comm, shifted, np.arange(144), method=method)[0].status == "indefinite_matrix"
    M = distribute(np.diag([1, -2]), comm)
    assert solved(comm, np.eye(2), [1, 1], method=method, preconditioner=M)[0].status == "indefinite_preconditioner"


@pytest.mark.parametrize("method", ALL)
def test_singular_systems(comm, method):
    for shift in (0, 1e-13):
        result, x = solved(comm, NEUMANN, np.array([1, 0, -1]) + shift, [7, 7, 8], method=method, nullspace="constant")
        assert result.converged
        np.testing.assert_allclose(x, [1, 0, -1], atol=1e-7)

    result, _ = solved(comm, NEUMANN, np.ones(3), method=method, nullspace="constant")
    assert result.status == "inconsistent" and "1.00e+00" in result.message

    result, x = solved(comm, NEUMANN, np.ones(3), method=method, max_iterations=200)
    assert not result.converged and "nullspace: constant" in result.message
    assert np.isfinite(x).all()


@pytest.mark.parametrize("method", CG)
def test_a_null_space_of_several_vectors(comm, method):
    grid = laplacian(9, 9)
    floating = sparse.block_diag([grid - sparse.diags_array(grid.sum(axis=1))] * 2)
    vectors = np.column_stack([np.ones(162), np.arange(162) < 81])
    b = floating @ np.random.default_rng(0).normal(size=162)
    A = distribute(floating, comm)
    result = parcg.solve(A, part(A, b), method=method, nullspace=part(A, vectors), rtol=1e-13)
    assert result.converged
    np.testing.assert_allclose(everywhere(result.x, comm), np.linalg.pinv(floating.toarray()) @ b, atol=1e-10)
    assert parcg.solve(A, part(A, b), method=method, nullspace=part(A, vectors), rtol=1e-19).status == "stagnated"


def test_a_wrong_null_space_is_refused(comm):
    with pytest.raises(parcg.InputError, match="does not map it to zero"):
        solved(comm, tridiagonal(50), np.ones(50), nullspace="constant")


def test_untidy_arrays_give_the_clean_result_and_stay_unchanged(comm):
    _, clean = solved(comm, tridiagonal(3), [1, 2, 3])
    for index, value in ((np.int32, np.int8), (np.int64, np.float32)):
        columns, values = np.array([1, 0, 0, 2, 1, 0, 2, 1], index), np.array([-1, 1, 1, -1, 2, -1, 2, -1], value)
        untidy = sparse.csr_array((values, columns, np.array([0, 3, 6, 8], index)))
        A = parcg.Matrix.from_global(untidy, comm=comm)
        b = np.array([[1], [2], [3]], value)[A.owned.start : A.owned.stop]
        np.testing.assert_allclose(everywhere(parcg.solve(A, b).x, comm), clean)
        assert list(untidy.indices) == [1, 0, 0, 2, 1, 0, 2, 1]
