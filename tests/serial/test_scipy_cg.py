import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import parcg
from support import laplacian, single_precision_product, with_fixed_rows, with_random_values

A = with_random_values(laplacian(15, 14))
B = np.sin(np.arange(210.0))
JACOBI = sparse.diags_array(1 / A.diagonal())
FORMS = [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, lambda m: m.toarray(), linalg.aslinearoperator]


def both(matrix, b, *arguments, **settings):
    """The same first iterates, and the same ending.

    Rounding grows from step to step: renumbering the unknowns moves SciPy's own 41st iterate of A x = B by 4e-8, a
    thousandth of its error. So the later iterates are compared on the scale of their error.
    """
    outcomes = []
    for cg in (parcg.cg, linalg.cg):
        iterates = []
        x, info = cg(matrix, b, *arguments, callback=lambda x, seen=iterates: seen.append(x.copy()), **settings)
        outcomes.append((x, info, iterates))
    (x, info, iterates), (expected_x, expected_info, expected_iterates) = outcomes
    assert info == expected_info and len(iterates) == len(expected_iterates)
    assert (x.shape, x.dtype) == (expected_x.shape, expected_x.dtype)
    np.testing.assert_allclose(iterates[:15], expected_iterates[:15], rtol=0, atol=1e-11)
    exact = linalg.lsqr(linalg.aslinearoperator(matrix), b.ravel(), atol=1e-14, btol=1e-14, iter_lim=10**4)[0]
    for ours, theirs in zip([*iterates, x], [*expected_iterates, expected_x], strict=True):
        assert np.linalg.norm(ours - theirs) <= 1e-11 + 0.05 * np.linalg.norm(theirs - exact)


def relative_residual(matrix, b, x):
    return np.linalg.norm(b - matrix @ x) / np.linalg.norm(b)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_and_m_gives_scipys_iterates(form):
    both(form(A), B)
    both(form(A), B[:, None], B, M=form(JACOBI), rtol=1e-9)
    both(form(-A), B, M=form(-JACOBI))
    both(form(-A), B, M=form(JACOBI))


def test_limits_and_special_arguments_match_scipy():
    both(A, B, maxiter=3)
    both(A, B, rtol=0, atol=1e-3)
    both(A, B, x0="Mb", M=JACOBI)
    both(A, 0 * B, x0=B)
    both(sparse.csr_array(np.diag([1, 0, 2])), np.array([1, 0, 1]))


def test_a_sparse_m_is_used_whole_whether_or_not_it_is_diagonal():
    both(A, B, M=sparse.diags_array(np.linspace(1, 2, 210)))
    both(A, B, M=sparse.diags_array([0.2, 1.0, 0.2], offsets=[-1, 0, 1], shape=A.shape))
    assert parcg.cg(A, B, M=-JACOBI)[1] < 0


def test_pyamg_is_a_preconditioner():
    pyamg = pytest.importorskip("pyamg")
    both(A, B, M=pyamg.smoothed_aggregation_solver(sparse.csr_matrix(A)).aspreconditioner())


def test_failures_are_never_reported_as_success():
    assert parcg.cg(A, B, rtol=1e-19)[1] > 0
    assert parcg.cg(A, B, maxiter=0)[1] > 0
    assert parcg.cg(np.array([[1, 2], [2, 1]]), [1, -1])[1] < 0


@pytest.mark.parametrize("size", [15, 60])  # too small to be worth a Matrix, and large enough
def test_complex_systems_give_scipys_iterates(size):
    real = with_random_values(laplacian(size, size)) + sparse.eye_array(size**2)
    phases = sparse.diags_array(np.exp(1j * np.arange(size**2)))
    lower = sparse.tril(phases @ real @ phases.conj(), -1)
    hermitian = sparse.csr_array(lower + lower.conj().T + sparse.diags_array(real.diagonal()))
    b, jacobi = np.exp(2j * np.arange(size**2)), sparse.diags_array(1 / real.diagonal())
    both(hermitian, b, M=jacobi)
    both(-hermitian, b.real, b)
    both(real, b, M=linalg.aslinearoperator(jacobi))
    both(linalg.aslinearoperator(hermitian), b, "Mb", M=sparse.eye_array(size**2) - 0.1 * (lower + lower.conj().T))
    with pytest.raises(parcg.InputError, match=r"not (symmetric|Hermitian)"):
        parcg.cg(hermitian - lower.conj().T + lower.T, b)


@pytest.mark.parametrize("b", [B, B.astype(np.float32)])
def test_a_single_precision_factorisation_is_a_preconditioner(b):
    single = A.astype(np.float32)
    x, info = parcg.cg(single, b, M=linalg.LinearOperator(A.shape, linalg.splu(single.tocsc()).solve), rtol=1e-10)
    assert info == 0 and relative_residual(single, b.astype(float), x) <= 1e-10


def test_a_single_precision_operator_is_given_single_precision():
    single, given = A.astype(np.float32), set()
    operator = linalg.LinearOperator(A.shape, lambda x: (given.add(x.dtype.name), single @ x)[1], dtype=np.float32)
    x, info = parcg.cg(operator, B.astype(np.float32))
    assert given == {"float32"} and info == 0 and relative_residual(single, B, x) < 1.1e-5


@pytest.mark.parametrize("size", [150, 3000])
def test_symmetry_is_judged_at_the_precision_given(size):
    single, b = single_precision_product(size), np.cos(np.arange(size))
    x, info = parcg.cg(single, b, rtol=1e-10)
    assert info == 0 and relative_residual(single, b, x) <= 1e-10
    with pytest.raises(parcg.InputError, match="not symmetric"):
        parcg.cg(single.astype(float), b)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("uncoupled", [3, 2000])
def test_a_negative_definite_block_beside_uncoupled_positive_rows(form, uncoupled):
    matrix, b = sparse.block_diag([sparse.eye_array(uncoupled), -A], format="csr"), np.append(np.zeros(uncoupled), B)
    for M in (None, sparse.diags_array(1 / matrix.diagonal())):
        x, info = parcg.cg(form(matrix), b, M=M)
        assert info == 0 and relative_residual(matrix, b, x) <= 1e-5


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
@pytest.mark.parametrize("sign", [1, -1])
def test_fixed_rows_with_their_columns_in_place(form, sign):
    matrix = with_fixed_rows(sign * A, np.arange(0, len(B), 7))
    for M in (None, "amg", sparse.diags_array(1 / matrix.diagonal()), sparse.diags_array(1 / A.diagonal())):
        x, info = parcg.cg(form(matrix), B, M=M)
        assert info == 0 and relative_residual(matrix, B, x) <= 1e-5


def test_an_infinite_tolerance_returns_a_copy_of_the_start():
    x, info = parcg.cg(A, B, B, atol=np.inf, callback=pytest.fail)
    assert info == 0 and np.array_equal(x, B) and not np.shares_memory(x, B)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((A[:5], B), "square"),
        ((A, B[:5]), "shape"),
        ((A, B, B[:5]), "shape"),
        ((A * 1j, B), "Hermitian"),
        ((A + sparse.triu(A, 1), B), "not symmetric"),
        ((A * np.inf, B), "finite"),
        ((A, B * np.nan), "finite"),
        ((A, 0 * B, None, -1.0), "rtol"),
        ((A, "b"), "numbers"),
    ],
)
def test_bad_arguments_raise_value_errors(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        parcg.cg(*arguments)


@pytest.mark.parametrize("form", FORMS[:4])
def test_a_named_jacobi_takes_scipys_steps(form):
    for x0 in (None, "Mb"):
        x, info = parcg.cg(form(A), B, x0, maxiter=5, M="jacobi")
        np.testing.assert_allclose(x, linalg.cg(A, B, x0, maxiter=5, M=JACOBI)[0], atol=1e-12)
        assert info == 5


@pytest.mark.parametrize("M", ["amg", "cholesky", {"type": "amg", "near_nullspace": np.ones(3000)}])
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_a_named_preconditioner_needs_few_steps(M, factor):
    grid, b = laplacian(50, 60), factor * np.cos(np.arange(3000))
    x, info = parcg.cg(grid, b, rtol=1e-10, maxiter=25, M=M)
    assert info == 0
    np.testing.assert_allclose(x, linalg.spsolve(grid.tocsc().astype(b.dtype), b), atol=1e-7)


def test_a_name_that_cannot_be_served_is_refused():
    with pytest.raises(parcg.InputError, match="Did you mean 'amg'"):
        parcg.cg(A, 0 * B, M="agm")
    with pytest.raises(parcg.InputError, match="amg needs"):
        parcg.cg(linalg.aslinearoperator(A), B, M="amg")
