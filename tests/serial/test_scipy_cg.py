import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import parcg
from support import laplacian, with_random_values

A = with_random_values(laplacian(15, 14))
B = np.sin(np.arange(210.0))
JACOBI = sparse.diags_array(1 / A.diagonal())
FORMS = [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, lambda m: m.toarray(), linalg.aslinearoperator]


def both(*arguments, **settings):
    outcomes = []
    for cg in (parcg.cg, linalg.cg):
        iterates = []
        x, info = cg(*arguments, callback=lambda x, seen=iterates: seen.append(x.copy()), **settings)
        outcomes.append((x, info, iterates))
    (x, info, iterates), (expected_x, expected_info, expected_iterates) = outcomes
    assert info == expected_info and x.shape == expected_x.shape and len(iterates) == len(expected_iterates)
    np.testing.assert_allclose(iterates, expected_iterates, atol=1e-8)
    np.testing.assert_allclose(x, expected_x, atol=1e-8)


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


@pytest.mark.parametrize("arguments", [(A[:5], B), (A, B[:5]), (A, B, B[:5]), (A * 1j, B), (A, B * 1j)])
def test_bad_arguments_raise_value_errors(arguments):
    with pytest.raises(ValueError, match=r"shape|complex"):
        parcg.cg(*arguments)
