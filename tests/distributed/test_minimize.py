"""The minimisers against SciPy, dense algebra and each other's theory."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import cg

import parcg
from objectives import BETAS, METHODS, bowl, minimize_whole, shared_out
from parcg.api.minimize import run_minimizer, starting_point
from parcg.gallery.objectives import build_objective, quadratic, rosenbrock
from parcg.gallery.options import Semilinear3d
from parcg.optimize.objective import Objective
from parcg.optimize.options import Options
from parcg.parallel.ownership import Ownership
from parcg.parallel.peak_reduction import PeakReduction
from parcg.parallel.team import Team
from spies import StopAt, spy_on_reductions
from support import distribute, everywhere, laplacian, part, random_spd, uneven_range

pytestmark = pytest.mark.filterwarnings("ignore::parcg.ConvergenceWarning")

N = 24
SCALES = sparse.diags_array(np.linspace(1, 3, N))
H, B = sparse.csr_array(SCALES @ random_spd(N) @ SCALES), np.random.default_rng(1).normal(size=N)
CURVED = bowl(H, B, quartic=3.0)


def uneven_rosenbrock(size, comm):
    return rosenbrock(Ownership.from_local_size(Team.of(comm), len(uneven_range(size, comm))))


def jacobi(comm):
    diagonal = H.diagonal()[uneven_range(N, comm)]
    return parcg.Operator(lambda g, out: np.divide(g, diagonal, out=out), len(diagonal), comm=comm)


def iterates(fun, comm, **options):
    path = [np.zeros(N)]
    minimize_whole(fun, path[0], comm, callback=lambda state: path.append(everywhere(state.x, comm)), **options)
    return np.array(path)


def cosine(u, v):
    return u @ v / np.linalg.norm(u) / np.linalg.norm(v)


@pytest.mark.parametrize("size", [100, 1000])
def test_rosenbrock_takes_fewer_evaluations_than_scipy(comm, size):
    if size > 100 and comm.size not in (1, 3):
        pytest.skip("the long run is made on 1 and 3 ranks")
    problem = uneven_rosenbrock(size, comm)
    result = parcg.minimize(problem.fun, problem.x0, comm)
    x, x0 = everywhere(result.x, comm), everywhere(problem.x0, comm)
    assert result.converged and np.abs(optimize.rosen_der(x)).max() <= 1.001e-6
    assert np.linalg.eigvalsh(optimize.rosen_hess(x))[0] > 0
    rival = {100: 1982, 1000: 16528}[size]  # SciPy 1.17
    if comm.size == 1:
        theirs = optimize.minimize(optimize.rosen, x0, jac=optimize.rosen_der, method="CG", options={"gtol": 1e-6})
        rival = min(rival, theirs.nfev)
    assert result.evaluations < rival


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("options", [{"beta": beta} for beta in BETAS] + [{"method": "lbfgs"}], ids=str)
def test_exact_searches_on_a_quadratic_give_linear_cg(comm, options, preconditioned):
    expected, M = [np.zeros(N)], sparse.diags_array(1 / H.diagonal()) if preconditioned else None
    cg(H, B, rtol=0, maxiter=10, M=M, callback=lambda x: expected.append(x.copy()))
    path = iterates(
        bowl(H, B), comm, line_search="exact", max_iterations=10, gtol=0,
        preconditioner=jacobi(comm) if preconditioned else None, **options,
    )  # fmt: skip
    assert path == pytest.approx(np.array(expected), abs=1e-8)


@pytest.mark.parametrize("beta", BETAS)
def test_directions_follow_the_textbook_rule(comm, beta):
    path = iterates(CURVED, comm, beta=beta, max_iterations=8, restarts=[], preconditioner=jacobi(comm))
    gradients, M = [CURVED(x)[1] for x in path], 1 / H.diagonal()
    d = -M * gradients[0]
    assert len(path) == 9
    for step, (g0, g) in zip(np.diff(path, axis=0), itertools.pairwise(gradients), strict=True):
        assert cosine(step, d) == pytest.approx(1, abs=1e-11)
        y, z = g - g0, M * g
        d = -z + d * {
            "fletcher-reeves": g @ z / (g0 @ (M * g0)),
            "polak-ribiere": y @ z / (g0 @ (M * g0)),
            "polak-ribiere-plus": max(0, y @ z / (g0 @ (M * g0))),
            "hestenes-stiefel": y @ z / (d @ y),
            "dai-yuan": g @ z / (d @ y),
            "hager-zhang": max((M * y - 2 * d * (y @ (M * y)) / (d @ y)) @ g / (d @ y), 0.4 * d @ g0 / (d @ (d / M))),
        }[beta]  # fmt: skip


def test_lbfgs_directions_are_those_of_dense_bfgs_updates(comm):
    path = iterates(CURVED, comm, method="lbfgs", memory=3, max_iterations=9, preconditioner=jacobi(comm))
    gradients, M = np.array([CURVED(x)[1] for x in path]), np.diag(1 / H.diagonal())
    steps, changes = np.diff(path, axis=0), np.diff(gradients, axis=0)
    for k in range(1, 9):
        inverse = M * (steps[k - 1] @ changes[k - 1]) / (changes[k - 1] @ M @ changes[k - 1])
        for s, y in zip(steps[max(k - 3, 0) : k], changes[max(k - 3, 0) : k], strict=True):
            left = np.eye(N) - np.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        assert cosine(steps[k], -inverse @ gradients[k]) == pytest.approx(1, abs=1e-11)


def test_each_restart_happens_when_it_should(comm):
    def restarted(**options):
        path = iterates(CURVED, comm, beta="fletcher-reeves", max_iterations=9, **options)
        gradients = np.array([CURVED(x)[1] for x in path[:-1]])
        return [k for k, g in enumerate(gradients) if cosine(path[k] - path[k + 1], g) > 1 - 1e-12], gradients

    assert restarted(restarts=[])[0] == [0]
    assert restarted(restarts="periodic", period=3)[0] == [0, 3, 6]
    found, g = restarted(restarts=["orthogonality"])
    assert found == [0, *(k for k in range(1, 9) if abs(g[k] @ g[k - 1]) >= 0.2 * g[k] @ g[k])]
    assert 1 < len(found) < 9


def test_a_stale_direction_is_dropped_once_f_is_quadratic_and_never_on_a_quadratic(comm):
    def restarted(fun):
        path = iterates(fun, comm, restarts=["stale"], beta="fletcher-reeves")
        return [k for k, x in enumerate(path[:-1]) if cosine(x - path[k + 1], fun(x)[1]) > 1 - 1e-8]

    assert restarted(bowl(H, B)) == [0]
    assert len(restarted(CURVED)) == 2


def test_nesterov_steps_down_the_gradient_at_a_point_ahead(comm):
    path, M = iterates(CURVED, comm, method="nesterov", gtol=1e-4, preconditioner=jacobi(comm)), 1 / H.diagonal()
    k, restarts = 2, 0
    for before, x, following in zip(path, path[1:], path[2:-1], strict=False):
        y = x + (k - 1) / (k + 2) * (x - before)
        is_overshoot = CURVED(y)[0].sum() > CURVED(x)[0].sum()
        y = x if is_overshoot else y
        terms, g = CURVED(y)
        assert cosine(y - following, M * g) == pytest.approx(1, abs=1e-9)
        assert CURVED(following)[0].sum() <= terms.sum() + g @ (following - y) / 3
        if is_overshoot or g @ (following - x) > 0:
            k, restarts = 1, restarts + 1
        k += 1
    assert restarts > 0 and len(path) > 10


@pytest.mark.parametrize("condition", [100, 2500])
def test_nesterov_keeps_to_its_bound_without_knowing_the_spectrum(comm, condition):
    weights = np.linspace(1, condition, 60)
    owned = weights[uneven_range(60, comm)]
    result = parcg.minimize(lambda x: (owned @ x**2 / 2, owned * x), np.ones(len(owned)), comm, "nesterov")
    bound = 2 * (1 - condition**-0.5) ** np.arange(result.iterations + 1)
    assert result.converged and np.all(result.fun_history <= bound * result.fun_history[0])
    assert result.evaluations < 2.3 * result.iterations


def test_cg_on_an_ill_conditioned_quadratic_keeps_up_with_linear_cg(comm):
    weights, steps = np.geomspace(1, 1e5, 80), []
    cg(np.diag(weights), np.ones(80), rtol=0, atol=1e-6, maxiter=9999, callback=steps.append)
    owned = weights[uneven_range(80, comm)]
    result = parcg.minimize(lambda x: (x @ (owned * x / 2 - 1), owned * x - 1), np.zeros(len(owned)), comm)
    assert result.converged and result.iterations < 1.5 * len(steps)


@pytest.mark.parametrize(("search", "flatness"), [("strong-wolfe", 0.1), ("exact", 1e-9), ("backtracking", np.inf)])
def test_steps_meet_their_line_search_conditions(comm, search, flatness):
    for x, following in itertools.pairwise(iterates(CURVED, comm, line_search=search, max_iterations=8)):
        (terms, g), (next_terms, next_g), step = CURVED(x), CURVED(following), following - x
        assert next_terms.sum() <= terms.sum() + 1e-4 * g @ step < terms.sum()
        assert abs(next_g @ step) <= flatness * abs(g @ step)


@pytest.mark.parametrize("method", METHODS)
def test_the_result_describes_its_own_x(comm, method):
    x0, states = np.zeros(len(uneven_range(N, comm))), []
    result = parcg.minimize(
        shared_out(CURVED, N, comm), x0, comm, method, gtol=1e-9,
        callback=lambda state: states.append((state.iteration, state.fun, state.residual_norm)),
    )  # fmt: skip
    terms, gradient = CURVED(everywhere(result.x, comm))
    assert isinstance(result, parcg.Result) and result.converged and not x0.any()
    assert result.gradient_norm == np.abs(gradient).max() <= 1e-9 < result.history[-2]
    assert result.fun == pytest.approx(terms.sum(), rel=1e-14)
    assert states == list(zip(range(result.iterations + 1), result.fun_history, result.history, strict=True))[1:]
    assert result.evaluation_history[-1] == result.evaluations
    assert result.condition_number is None


@pytest.mark.parametrize("method", METHODS)
def test_a_gradient_may_be_reused_or_be_x_itself(comm, method):
    fun, size = shared_out(CURVED, N, comm), len(uneven_range(N, comm))
    buffer = np.zeros(2 * size)[::2] if comm.rank % 2 else np.zeros(size)

    def reusing(x):
        share, buffer[:] = fun(x)
        return share, buffer

    fresh, reused = (parcg.minimize(f, np.zeros(size), comm, method) for f in (fun, reusing))
    assert reused.fun_history == pytest.approx(fresh.fun_history, rel=1e-9)
    assert parcg.minimize(lambda x: (x @ x / 2, x), np.arange(size) + 1, comm, method).converged


@pytest.mark.parametrize("method", ["cg", "steepest-descent", "lbfgs", "nesterov"])
def test_one_reduction_for_each_evaluation(comm, monkeypatch, method):
    calls = []
    spy_on_reductions(monkeypatch, lambda name, _: calls.append(name))

    class Counting(type(comm)):
        def __getattribute__(self, name):
            if name.lower().lstrip("i").startswith(("all", "bcast", "reduce", "barrier", "gather")):
                calls.append(name)
            return super().__getattribute__(name)

    team = Team(Counting(comm.Dup()))
    size, counts = len(uneven_range(N, comm)), []
    M = parcg.Operator(lambda g, out: np.multiply(g, 0.5, out=out), size, comm=team)
    result = parcg.minimize(
        shared_out(CURVED, N, comm), np.zeros(size), team, method, max_iterations=12, preconditioner=M,
        callback=lambda state: counts.append(len(calls)),
    )  # fmt: skip
    assert len(counts) == 12
    assert np.array_equal(np.diff(counts), np.diff(result.evaluation_history[1:]) * (comm.size > 1))


@pytest.mark.parametrize("method", METHODS)
def test_iterations_allocate_no_vector(comm, method):
    problem, peaks = uneven_rosenbrock(20_000 * comm.size, comm), []

    def watch(state):
        if state.iteration == 3:
            tracemalloc.start()
        if state.iteration == 8:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    parcg.minimize(problem.fun, problem.x0, comm, method, max_iterations=8, callback=watch)
    assert peaks[0] < 40_000


@pytest.mark.parametrize("exact_hessian", [False, True])
def test_newton_leaves_a_saddle_and_converges_fast(comm, exact_hessian):
    owned, start = uneven_range(6, comm), np.array([0.1, -0.05, 0.2, 2.0, -3.0, 0.01])
    result = minimize_whole(
        lambda x: ((x * x - 1) ** 2, 4 * x * (x * x - 1)), start, comm, method="newton-cg", gtol=1e-12,
        hessian_product=(lambda x, v: (12 * x * x - 4) * v) if exact_hessian else None,
    )  # fmt: skip
    assert result.converged and result.iterations < 25
    assert np.abs(result.x.local) == pytest.approx(np.ones(len(owned)))
    assert result.history[-2] < 1e-2 * result.history[-3]


def test_a_solver_lends_its_preconditioner(comm):
    whole = sparse.csr_array(SCALES**4 @ H @ SCALES**4)
    A = distribute(whole, comm, partition="graph")
    problem = quadratic(A, part(A, B))
    helped = parcg.minimize(problem.fun, A.vector(), gtol=1e-9, preconditioner=parcg.Solver(A, "classic"))
    assert helped.converged and helped.preconditioner == "jacobi"
    assert not parcg.minimize(problem.fun, A.vector(), gtol=1e-9, max_iterations=2 * helped.iterations).converged
    assert everywhere(helped.x, comm) == pytest.approx(np.linalg.solve(whole.toarray(), B), abs=1e-7)


def test_the_gallery_against_whole_formulas(comm):
    A = laplacian(4, 4, 4) * 25
    wholes = [
        (optimize.rosen, optimize.rosen_der, optimize.rosen_hess_prod),
        (
            lambda u: u @ (A @ u) / 2 + np.sum(7 * u**4 / 4 - u),
            lambda u: A @ u + 7 * u**3 - 1,
            lambda u, v: A @ v + 21 * u**2 * v,
        ),
    ]
    problems = [uneven_rosenbrock(7, comm), build_objective(Semilinear3d(size=4, nonlinearity=7.0), Team.of(comm))]
    for problem, (value, gradient, product) in zip(problems, wholes, strict=True):
        x, v = np.random.default_rng(comm.rank).normal(size=(2, len(problem.x0)))
        x.flags.writeable = v.flags.writeable = False
        share, ours = problem.fun(x)
        whole_x, whole_v = everywhere(x, comm), everywhere(v, comm)
        assert comm.allreduce(share) == pytest.approx(value(whole_x))
        assert everywhere(ours, comm) == pytest.approx(gradient(whole_x))
        assert everywhere(problem.hessian_product(x, v), comm) == pytest.approx(product(whole_x, whole_v))


def test_a_peak_and_sums_share_a_message(comm):
    sums, ranks = PeakReduction(Team.of(comm), 5000), np.arange(comm.size)
    sums.local[:] = sums.own_flags[0] = comm.rank + 1
    sums.local[0] = -abs(comm.rank - comm.size // 2) + 7
    assert sums.total() == [7] + [np.sum(ranks + 1)] * 4999
    assert sums.flags[0] == np.sum(ranks + 1)


def supervised(comm, fun=CURVED, method="cg", beta="hager-zhang", **arguments):
    ownership, x0 = starting_point(np.zeros(len(uneven_range(N, comm))), Team.of(comm))
    options = Options(method, beta, "strong-wolfe", ["periodic", "uphill"], 6, 3, 1e-9, 1000)
    return run_minimizer(Objective(shared_out(fun, N, comm), None, ownership), x0, options, **arguments)


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_is_identical(comm, method, preconditioned):
    settings, stopper = {"method": method, "preconditioner": jacobi(comm) if preconditioned else None}, StopAt(5, comm)
    whole, stopped = supervised(comm, **settings), supervised(comm, supervisor=stopper, **settings)
    assert (stopped.status, stopped.iterations) == ("interrupted", 5)
    resumed = supervised(comm, resume=stopper.snapshot, **settings)
    assert resumed.converged and np.array_equal(resumed.x.local, whole.x.local)
    for series in ("history", "fun_history", "evaluation_history"):
        assert np.array_equal(getattr(resumed, series), getattr(whole, series))


@pytest.mark.parametrize("change", [{"method": "lbfgs"}, {"beta": "dai-yuan"}, {"fun": bowl(H, -2 * B, 1.0)}])
def test_a_resumed_run_copes_with_a_change(comm, change):
    supervised(comm, supervisor=(stopper := StopAt(5, comm)))
    resumed = supervised(comm, resume=stopper.snapshot, **change)
    assert resumed.converged and resumed.iterations > 5
    assert np.abs(change.get("fun", CURVED)(everywhere(resumed.x, comm))[1]).max() <= 1e-9
