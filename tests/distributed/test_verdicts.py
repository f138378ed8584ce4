"""Penalty rows, very soft regions, and operators or preconditioners that misbehave."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve

import parcg
from hard_systems import neumann, sponge, truss
from parcg.api.solver import engine_of
from parcg.linalg.operator import backend_of
from parcg.parallel.reduction import Reduction
from parcg.preconditioners.pointwise import Jacobi
from parcg.solvers.control.switch import Switch
from parcg.solvers.engine import Engine
from parcg.solvers.options import Stopping
from spies import StopAt
from support import distribute, everywhere, laplacian, part, tridiagonal, uneven_range

PRECONDITIONERS = ["none", "jacobi", "chebyshev", "block-jacobi", "amg"]
CG = ["classic", "single-reduction", "pipelined-pr", "pipelined-gv", "flexible"]
GRID, ROWS = neumann(30, 30), np.arange(900)
FIXED = (ROWS < 30) | (ROWS >= 870)
LAPLACIAN, B = laplacian(24, 24), np.random.default_rng(0).normal(size=576)

pytestmark = pytest.mark.filterwarnings("ignore::parcg.ConvergenceWarning")


def operator(function, size, comm, diagonal=None):
    """From a function of the whole vector."""
    owned = uneven_range(size, comm)

    def apply(x, out):
        out[:] = function(everywhere(x, comm))[owned]

    return parcg.Operator(apply, len(owned), None if diagonal is None else diagonal[owned], comm=comm)


def inner_cg(comm):
    return operator(lambda r: cg(LAPLACIAN, r, maxiter=5, rtol=0)[0], 576, comm)


@pytest.mark.parametrize("penalty", [1e2, 1e8, 1e30])
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_a_penalised_system_meets_the_tolerance_of_the_eliminated_one(comm, preconditioner, penalty):
    A = distribute(GRID + sparse.diags_array(penalty * FIXED), comm)
    solver, free = parcg.Solver(A, preconditioner=preconditioner), GRID[~FIXED]
    starts = [(0, None), (300, np.full(900, 300.0)), (1, np.cos(ROWS))]
    for rtol, (level, x0) in itertools.product([1e-2, 1e-5, 1e-10], starts):
        values = np.where(FIXED, level + 1.1 * (ROWS < 30), 0)
        solver.rtol = rtol
        result = solver.solve(part(A, penalty * values), None if x0 is None else part(A, x0))
        x = everywhere(result.x, comm)
        # A finite penalty holds the boundary only near its values, so eliminate it where it belongs for this interior.
        x[FIXED] = ((penalty * values - GRID @ x + GRID.diagonal() * x) / (penalty + GRID.diagonal()))[FIXED]
        assert result.converged, result.message
        # A mild penalty is a stiff spring like any other: it may cost the other rows its factor, up to three digits.
        allowed = max(rtol, min(penalty * rtol, 1e-3)) if penalty < 1e4 else rtol
        assert np.linalg.norm(free @ x) <= 1.1 * allowed * np.linalg.norm(free @ values)


@pytest.mark.parametrize(
    ("preconditioner", "rtol", "level"),
    [("jacobi", 1e-4, 0), ("block-jacobi", 1e-5, 0), ("amg", 1e-5, 0), ("jacobi", 1e-6, 300)],
)
def test_a_loose_tolerance_or_a_warm_start_still_gives_the_ramp(comm, preconditioner, rtol, level):
    A, ramp = distribute(GRID + sparse.diags_array(1e30 * FIXED), comm), level + 1 - ROWS // 30 / 29
    x0 = part(A, np.full(900, level)) if level else None
    result = parcg.solve(A, part(A, 1e30 * FIXED * ramp), x0, preconditioner=preconditioner, rtol=rtol)
    assert result.converged
    np.testing.assert_allclose(everywhere(result.x, comm), ramp, atol=0.01)


@pytest.mark.parametrize("kind", ["operator", "mixed sizes", "unit rows", "mass", "ties", "zero interior", "atol"])
def test_other_kinds_of_penalty(comm, kind):
    exact, settings = 2 - ROWS // 30 / 29, {"rtol": 1e-7}
    whole = GRID + sparse.diags_array(FIXED * (np.where(ROWS < 30, 1e30, 1e9) if kind == "mixed sizes" else 1e20))
    if kind in ("unit rows", "zero interior"):
        inside = sparse.diags_array(1.0 * ~FIXED)
        whole = 1e-12 * inside @ GRID @ inside + sparse.diags_array(1.0 * FIXED)
        exact = exact * FIXED if kind == "zero interior" else exact
    elif kind == "mass":
        whole = whole + 1e3 * sparse.eye_array(900)
    elif kind == "ties":  # stiff springs hold two columns of nodes a unit apart
        ties = sparse.eye_array(900, format="csr")[:30] - sparse.eye_array(900, format="csr")[870:]
        whole = GRID + 1e8 * ties.T @ ties + sparse.diags_array(1.0 * (ROWS == 450))
    elif kind == "atol":
        settings = {"rtol": 1e-14, "atol": 1e-7}
    whole = sparse.csr_array(whole)
    A = operator(whole.dot, 900, comm, whole.diagonal()) if kind == "operator" else distribute(whole, comm)
    result = parcg.solve(A, part(A, whole @ exact), **settings)
    x = everywhere(result.x, comm)
    assert result.converged, result.message
    if kind == "ties":  # no row shows these, so the promise is the scaled residual
        assert np.linalg.norm(whole @ (exact - x) / whole.diagonal()) <= 1.01e-7 * np.linalg.norm(x)
    np.testing.assert_allclose(x, exact, atol=1e-4)


def test_penalty_rows_are_named_when_they_hide_a_failure(comm):
    A = distribute(GRID + sparse.diags_array(1e30 * FIXED), comm)
    with pytest.warns(parcg.ConvergenceWarning, match="penalties hide the other rows.*Raise max_iterations"):
        result = parcg.solve(A, part(A, 1e30 * (ROWS < 30)), max_iterations=3)
    assert result.converged and result.relative_residual <= 1e-8 and result.error_estimate > 0.01


@pytest.mark.parametrize(
    ("system", "preconditioner"),
    [(truss(64, 24), "amg"), (sponge(14, 8, 8), "amg"), (truss(20, 10), "chebyshev"), (truss(20, 10), "jacobi")],
    ids=["truss-amg", "sponge-amg", "truss-chebyshev", "truss-jacobi"],
)
def test_the_default_keeps_up_with_classic_beside_soft_regions(comm, system, preconditioner):
    whole, b, points = system
    A = distribute(whole, comm)
    if preconditioner == "amg":
        coordinates = np.repeat(points, points.shape[1], axis=0)[A.owned.start : A.owned.stop]
        preconditioner = {"type": "amg", "coordinates": coordinates, "block_size": points.shape[1]}
    default = engine_of(parcg.Solver(A, preconditioner=preconditioner))
    for rtol in (1e-6, 1e-8):
        default.stopping.rtol = rtol
        classic = Engine(default.backend, "classic", default.M, Stopping(rtol)).run(part(A, b))
        result = default.run(part(A, b))
        assert classic.converged and result.converged and result.iterations <= 1.25 * classic.iterations + 3
        assert np.linalg.norm(b - whole @ everywhere(result.x, comm)) <= 1.01 * rtol * np.linalg.norm(b)
        # Soft regions are not penalty rows: the solve ends soon after the plain residual first allows it.
        assert classic.iterations <= 1.1 * np.argmax(classic.history <= rtol * np.linalg.norm(b)) + 3


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_the_default_stays_pipelined_on_an_ordinary_system(comm, preconditioner):
    A = distribute(laplacian(50, 50), comm)
    result = parcg.solve(A, np.ones(len(A.owned)), preconditioner=preconditioner)
    assert result.converged and "flexible" not in result.message


def test_flexible_takes_classics_steps_with_a_fixed_preconditioner(comm):
    A = distribute(LAPLACIAN, comm)
    flexible, classic = (parcg.solve(A, part(A, B), method=method) for method in ("flexible", "classic"))
    np.testing.assert_allclose(flexible.history[:40], classic.history[:40], rtol=1e-6)
    assert flexible.condition_number == pytest.approx(classic.condition_number, rel=1e-4)


def test_a_varying_preconditioner_is_noticed(comm):
    A = distribute(LAPLACIAN, comm)
    classic, flexible, default = (
        parcg.solve(A, part(A, B), method=method, preconditioner=inner_cg(comm))
        for method in ("classic", "flexible", "pipelined")
    )
    assert max(flexible.iterations, default.iterations) <= 1.25 * classic.iterations + 3
    assert "flexible" in default.message and "varies" in default.message
    np.testing.assert_allclose(everywhere(default.x, comm), spsolve(LAPLACIAN.tocsc(), B), atol=1e-5)
    rigid = parcg.solve(A, part(A, B), method="pipelined-gv", preconditioner=inner_cg(comm), max_iterations=20)
    assert "varies from call to call. Try method: flexible" in rigid.message


def test_flexible_converges_with_a_one_sided_preconditioner_that_stalls_classic(comm):
    A, sweep = distribute(LAPLACIAN, comm), np.linalg.inv(np.tril(LAPLACIAN.toarray()))
    settings = {"preconditioner": operator(sweep.dot, 576, comm), "max_iterations": 300, "rtol": 1e-6}
    assert parcg.solve(A, part(A, B), method="flexible", **settings).converged
    assert "not symmetric" in parcg.solve(A, part(A, B), method="classic", **settings).message


@pytest.mark.parametrize("iteration", [2, 3, 9])
def test_a_checkpoint_around_a_change_of_method_resumes_exactly(comm, iteration):
    A, stop = distribute(LAPLACIAN, comm), StopAt(iteration)
    engines = [engine_of(parcg.Solver(A, preconditioner=inner_cg(comm))) for _ in range(2)]
    expected = engines[0].run(part(A, B))
    assert engines[0].run(part(A, B), supervisor=stop).status == "interrupted"
    result = engines[1].run(part(A, B), resume=stop.snapshot)
    assert result.message == expected.message and np.array_equal(result.history, expected.history)


def test_a_resume_tells_preconditioners_apart_by_what_they_do(comm, monkeypatch):
    def engine(factors):
        return engine_of(parcg.Solver(A, "classic", distribute(sparse.diags_array(factors), comm)))

    A, stop, b = distribute(LAPLACIAN, comm), StopAt(10), B[uneven_range(576, comm)]
    expected = engine(np.ones(576)).run(b)
    engine(np.ones(576)).run(b, supervisor=stop)
    reworded = engine(np.ones(576))
    monkeypatch.setattr(reworded.M, "describe", lambda: "in other words")
    assert np.array_equal(reworded.run(b, resume=stop.snapshot).history, expected.history)
    other = engine(1.0 + np.arange(576) % 3).run(b, resume=stop.snapshot)
    restarted = engine(1.0 + np.arange(576) % 3).run(b, stop.snapshot.vectors["x"])
    np.testing.assert_allclose(other.history[11:30], restarted.history[1:20], rtol=1e-8)


def test_a_reviewer_can_change_the_preconditioner_in_mid_solve(comm):
    class Impatient:
        def next_review(self, iteration, history):
            return iteration + 5 - iteration % 5

        def review(self, policy, history):
            return (
                Switch("Took Jacobi.", M=Jacobi(backend_of(A).map, backend_of(A).map.diagonal))
                if policy.iteration == 10
                else None
            )

    scale = sparse.diags_array(10 ** np.linspace(0, 3, 576))
    A = distribute(scale @ LAPLACIAN @ scale, comm)
    jacobi, engine = parcg.solve(A, part(A, scale @ B)), engine_of(parcg.Solver(A, preconditioner="none"))
    engine.reviewer = Impatient()
    result = engine.run(part(A, scale @ B))
    assert result.converged and result.iterations < jacobi.iterations + 20
    assert result.preconditioner == "jacobi" and result.message.endswith("Took Jacobi.")
    assert result.condition_number == pytest.approx(jacobi.condition_number, rel=0.05)


@pytest.mark.parametrize("culprit", ["operator", "preconditioner", "callback"])
@pytest.mark.parametrize("method", CG)
def test_an_exception_leaves_no_request_and_a_usable_solver(comm, method, culprit):
    calls, whole = itertools.count(1), tridiagonal(20)

    def failing(name, function):
        def call(argument):
            if name == culprit and next(calls) == 9:
                raise ZeroDivisionError
            return function(argument)

        return call

    A, M = operator(failing("operator", whole.dot), 20, comm), operator(failing("preconditioner", np.copy), 20, comm)
    solver, b = parcg.Solver(A, method, M), B[:20][A.owned]
    with pytest.raises(ZeroDivisionError):
        solver.solve(b, callback=failing("callback", id))
    assert not engine_of(solver).method.sums.is_in_flight
    assert np.array_equal(solver.solve(b).history, parcg.solve(A, b, method=method, preconditioner=M).history)


def test_an_exception_in_the_trial_of_auto_leaves_no_request(comm, monkeypatch):
    def fail_in_flight(x):
        if any(sums.is_in_flight for sums in started):
            raise ZeroDivisionError
        return LAPLACIAN @ x

    if comm.size == 1:
        pytest.skip("one rank makes no trial")
    started, start = [], Reduction.start
    monkeypatch.setattr(Reduction, "start", lambda self: started.append(self) or start(self))
    with pytest.raises(ZeroDivisionError):
        parcg.Solver(operator(fail_in_flight, 576, comm), "auto")
    assert not started[-1].is_in_flight


@pytest.mark.parametrize("with_diagonal", [False, True])
@pytest.mark.parametrize("method", ["pipelined", *CG])
def test_an_operator_that_is_not_symmetric_is_named_early(comm, method, with_diagonal):
    whole = sparse.csr_array(LAPLACIAN + 0.9 * (sparse.eye_array(576, k=1) - sparse.eye_array(576, k=-1)))
    A = operator(whole.dot, 576, comm, whole.diagonal() if with_diagonal else None)
    result = parcg.solve(A, part(A, B), method=method)
    assert result.converged or ("operator is not symmetric" in result.message and result.iterations <= 128)
    assert method == "flexible" or not result.converged


def test_a_quick_solve_pays_for_no_probe(comm):
    products = []
    A = operator(lambda x: products.append(1) or tridiagonal(20) @ x, 20, comm)
    result = parcg.solve(A, B[:20][A.owned], method="classic")
    assert result.converged and len(products) == result.iterations + 1


@pytest.mark.parametrize("preconditioner", [None, "none", "jacobi", "chebyshev"])
def test_advice_names_only_what_an_operator_can_have(comm, preconditioner):
    A = operator(LAPLACIAN.dot, 576, comm, preconditioner and LAPLACIAN.diagonal())
    message = parcg.solve(A, part(A, B), preconditioner=preconditioner, max_iterations=2).message
    assert "Operator" in message and "amg" not in message and "block-jacobi" not in message
    assert "symmetric" not in message and (preconditioner or "jacobi" not in message)


def test_rounding_is_blamed_only_at_the_rounding_level(comm):
    exact = operator(LAPLACIAN.dot, 576, comm)
    assert "rounding allows no more" in parcg.solve(exact, part(exact, B), rtol=1e-18).message
    coarse = operator(lambda x: LAPLACIAN @ x.astype(np.float32), 576, comm)
    result = parcg.solve(coarse, part(coarse, B), rtol=1e-12)
    assert result.status == "stagnated" and "as accurate as the tolerance" in result.message


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_three_rows_with_every_preconditioner(comm, preconditioner):
    A, singular = distribute(tridiagonal(3), comm), distribute(neumann(3), comm)
    for method in CG:
        x = parcg.solve(A, part(A, [1, 0, 1]), method=method, preconditioner=preconditioner).x
        np.testing.assert_allclose(everywhere(x, comm), 1, atol=1e-7)
    solver = parcg.Solver(singular, preconditioner=preconditioner, nullspace="constant")
    for shift in (0, 1e-13):
        x = solver.solve(part(A, [1, 0, -1]) + shift).x
        np.testing.assert_allclose(everywhere(x, comm), [1, 0, -1], atol=1e-7)
