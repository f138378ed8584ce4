"""What the theory says of CG and its linear relatives, checked with dense algebra on their iterates."""

import numpy as np
import pytest
from scipy import linalg, sparse

import parcg
from parcg.api.solver import engine_of
from parcg.solvers.methods import classic
from support import distribute, everywhere, laplacian, part, random_spd, uneven_range

pytestmark = pytest.mark.filterwarnings("ignore::parcg.ConvergenceWarning")

every_cg = pytest.mark.parametrize("method", ["classic", "single-reduction", "pipelined-pr", "pipelined-gv"])
either_preconditioner = pytest.mark.parametrize("preconditioner", ["none", "jacobi"])

Q = np.array([[3.0, 0, 1], [0, 4, 2], [1, 2, 3]])
CONJUGATE_FOR_Q = np.array([[1.0, 0, 0], [1, 0, -3], [1, 4, -3]]).T


def with_eigenvalues(eigenvalues):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(len(eigenvalues),) * 2))[0]
    whole = rotation * eigenvalues @ rotation.T
    return (whole + whole.T) / 2


SCALES = np.linspace(1, 2, 40)
H = np.outer(SCALES, SCALES) * with_eigenvalues(np.linspace(1, 30, 40))


def right_side(whole):
    return np.random.default_rng(1).normal(size=whole.shape[0])


def run(whole, comm, b=None, directions=None, **options):
    """The result, and the iterates as rows."""
    A, b = distribute(whole, comm), right_side(whole) if b is None else b
    path = [np.zeros(len(b))]
    result = parcg.solve(
        A, part(A, b), directions=None if directions is None else part(A, directions),
        callback=lambda state: path.append(everywhere(state.x, comm)), **options,
    )  # fmt: skip
    return result, np.array(path)


def inverse_of(preconditioner):
    return 1 / H.diagonal() if preconditioner == "jacobi" else np.ones(len(H))


def cosines(vectors, inner):
    products = vectors @ inner @ vectors.T
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))


def relative_errors(whole, path):
    errors = path - np.linalg.solve(whole, right_side(whole))
    lengths = np.sqrt(np.sum(errors @ whole * errors, axis=1))
    return lengths / lengths[0]


@every_cg
@either_preconditioner
def test_orthogonal_residuals_conjugate_steps_and_optimal_iterates(comm, method, preconditioner):
    path = run(H, comm, method=method, preconditioner=preconditioner, rtol=0, max_iterations=12)[1]
    b, M = right_side(H), inverse_of(preconditioner)
    assert cosines(b - path @ H, np.diag(M)) == pytest.approx(np.eye(13), abs=1e-9)
    assert cosines(np.diff(path, axis=0), H) == pytest.approx(np.eye(12), abs=1e-9)
    krylov = (M * b)[:, None]
    for x in path[1:]:
        basis = np.linalg.qr(krylov)[0]
        assert x == pytest.approx(basis @ np.linalg.solve(basis.T @ H @ basis, basis.T @ b), abs=1e-10)
        krylov = np.column_stack([basis, M * (H @ basis[:, -1])])


@every_cg
@pytest.mark.parametrize("distinct", [1, 2, 5])
def test_as_many_steps_as_distinct_eigenvalues(comm, method, distinct):
    whole = with_eigenvalues(np.resize([1.0, 9, 2, 4, 6][:distinct], 30))
    result = run(whole, comm, method=method, preconditioner="none", rtol=1e-11)[0]
    assert (result.status, result.iterations) == ("converged", distinct)


@every_cg
def test_cg_keeps_within_its_bound(comm, method):
    # Chebyshev's points are the spectrum on which the bound is nearly reached.
    whole = with_eigenvalues(50.5 + 49.5 * np.cos(np.linspace(0, np.pi, 60)))
    errors = relative_errors(whole, run(whole, comm, method=method, preconditioner="none", max_iterations=30)[1])
    bound = 2 * (9 / 11) ** np.arange(31)
    assert np.all(errors <= bound) and errors[-1] > 0.2 * bound[-1]


def test_steepest_descent_keeps_within_its_bound_and_can_reach_it(comm):
    options = {"method": "steepest-descent", "preconditioner": "none", "max_iterations": 30}
    whole, bound = with_eigenvalues(np.linspace(1, 20, 12)), (19 / 21) ** np.arange(31)
    assert np.all(relative_errors(whole, run(whole, comm, **options)[1]) <= bound)
    path = run(np.diag([1.0, 20.0]), comm, np.ones(2), **options)[1]
    errors = np.sqrt((path - [1, 0.05]) ** 2 @ [1, 20])
    assert errors / errors[0] == pytest.approx(bound)


@every_cg
def test_the_economical_coefficients_are_the_textbook_ones(comm, method):
    steps = run(H, comm, method=method, preconditioner="none", rtol=0, max_iterations=10)[0]._diagnostics
    r = p = right_side(H)
    alphas, betas = [], [0.0]
    for _ in range(10):
        alphas.append(r @ p / (p @ H @ p))
        r = r - alphas[-1] * (H @ p)
        betas.append(-(p @ H @ r) / (p @ H @ p))
        p = r + betas[-1] * p
    assert steps.alphas / steps.eigenvalue_scale == pytest.approx(alphas, rel=1e-9)
    assert steps.betas == pytest.approx(betas[:-1], rel=1e-9)


def test_a_classic_step_costs_one_product_and_two_dot_products(comm):
    owned, events, steps = uneven_range(len(H), comm), [], []

    def multiply(x, out):
        out[:] = H[owned] @ everywhere(x, comm)
        events.append("product")

    def end_step(state):
        steps.append((events.copy(), engine_of(solver).method.sums.totals.copy(), everywhere(state.x, comm)))
        events.clear()

    A = parcg.Operator(multiply, len(owned), comm=comm)
    solver = parcg.Solver(A, method="classic", preconditioner="none", max_iterations=6)
    solver.solve(right_side(H)[owned], callback=end_step)
    assert len(steps) == 6 and classic.Classic.sum_count == 2
    ratios = []
    for products, (rr, gamma), x in steps[1:]:
        assert products == ["product"] and gamma == rr  # r·Mr and r·r are the one dot product
        ratios.append(rr / np.sum((right_side(H) - H @ x) ** 2))
    assert ratios == pytest.approx([ratios[0]] * 5)


@pytest.mark.parametrize("method", ["conjugate-directions", "gram-schmidt"])
def test_three_conjugate_directions_solve_any_system(comm, method):
    assert cosines(CONJUGATE_FOR_Q.T, Q) == pytest.approx(np.eye(3))
    for b in np.random.default_rng(2).normal(size=(3, 3)):
        result, path = run(Q, comm, b, CONJUGATE_FOR_Q, method=method, rtol=1e-13)
        assert (result.status, result.iterations) == ("converged", 3)
        assert path[-1] == pytest.approx(np.linalg.solve(Q, b))
        assert np.cross(np.diff(path, axis=0), CONJUGATE_FOR_Q.T) == pytest.approx(np.zeros((3, 3)), abs=1e-13)


def test_bad_directions(comm):
    with pytest.raises(parcg.InputError, match="Directions 1 and 2 are not conjugate"):
        run(Q, comm, directions=np.eye(3), method="conjugate-directions")
    with pytest.raises(parcg.InputError, match="is zero"):
        run(Q, comm, directions=CONJUGATE_FOR_Q * [1, 0, 1], method="conjugate-directions")
    with pytest.raises(parcg.InputError, match="linearly dependent"):
        run(Q, comm, directions=np.array([[1.0, 0, 1], [0, 1, 1], [0, 0, 0]]), method="gram-schmidt")
    result = run(Q, comm, directions=CONJUGATE_FOR_Q[:, :2], method="conjugate-directions")[0]
    assert result.status == "stagnated" and "span" in result.message


def test_gram_schmidt_minimises_over_the_span_so_far(comm):
    b, directions = right_side(H), np.random.default_rng(3).normal(size=H.shape)
    result, path = run(H, comm, directions=directions, method="gram-schmidt", rtol=1e-11)
    assert (result.status, result.iterations) == ("converged", len(H))
    assert cosines(np.diff(path, axis=0), H) == pytest.approx(np.eye(len(H)), abs=1e-9)
    for k in (1, 7, 39):
        span = directions[:, :k]
        assert path[k] == pytest.approx(span @ np.linalg.solve(span.T @ H @ span, span.T @ b), abs=1e-10)


def test_gram_schmidt_on_residuals_is_cg_without_its_rounding(comm):
    ours, cg = (run(H, comm, method=method, max_iterations=10)[1] for method in ("gram-schmidt", "classic"))
    assert ours == pytest.approx(cg, abs=1e-11)
    whole = with_eigenvalues(np.logspace(0, 6, 30))
    ours, cg = (run(whole, comm, method=method, preconditioner="none")[0] for method in ("gram-schmidt", "classic"))
    assert ours.converged and ours.iterations <= 30 < cg.iterations


@pytest.mark.parametrize("whole", [laplacian(9, 7).toarray(), random_spd(30).toarray()], ids=["grid", "random"])
def test_a_sweep_of_coordinate_descent_is_gauss_seidel(comm, whole):
    n, b = len(whole), right_side(whole)
    owner = everywhere(np.full(len(uneven_range(n, comm)), comm.rank), comm)
    on_boundary = ((whole != 0) & (owner[:, None] != owner)).any(axis=1)
    colours = []
    for rank in range(comm.size):
        taken = {colours[other] for other in range(rank) if whole[owner == rank][:, owner == other].any()}
        colours.append(min(set(range(comm.size)) - taken))
    order = np.lexsort((np.arange(n), on_boundary * (1 + np.array(colours)[owner])))
    ordered, x = whole[order][:, order], np.zeros(n)
    path = run(whole, comm, method="coordinate-descent", max_iterations=4)[1]
    assert len(path) == 5
    for ours in path[1:]:
        x = linalg.solve_triangular(ordered, b[order] - np.triu(ordered, 1) @ x, lower=True)
        assert ours[order] == pytest.approx(x, abs=1e-12)


def test_coordinate_descent_converges_where_simultaneous_updates_diverge(comm):
    whole = 0.2 * np.eye(10) + 0.8
    result, path = run(whole, comm, method="coordinate-descent")
    assert result.converged and np.all(np.diff(relative_errors(whole, path)[:40]) < 0)


@pytest.mark.parametrize("method", ["steepest-descent", "coordinate-descent", "gram-schmidt"])
def test_relatives_with_a_start_and_with_a_null_space(comm, method):
    neumann = laplacian(4, 3) - sparse.diags_array(laplacian(4, 3).sum(axis=1))
    A, exact = distribute(neumann, comm), np.arange(12.0) - 5.5
    result = parcg.solve(A, part(A, neumann @ exact), part(A, np.arange(12) % 3), method, nullspace="constant")
    assert result.converged and result.condition_number is None
    assert everywhere(result.x, comm) == pytest.approx(exact, abs=1e-6)
