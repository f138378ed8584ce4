"""What every method promises: the right answer, its number of messages, and no allocation."""

import gc
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import parcg
from parcg.api.solver import engine_of
from parcg.compiled.calls import Program, python_call
from parcg.linalg.operator import backend_of
from parcg.parallel.team import Team
from parcg.solvers.control import loop
from spies import spy_on_reductions
from support import distribute, everywhere, laplacian, part, random_spd, uneven_range, with_random_values

CG = ["classic", "single-reduction", "pipelined-pr", "pipelined-gv", "flexible"]
MATRIX = with_random_values(laplacian(9, 11))
B = np.cos(np.arange(99))
EXACT = np.linalg.solve(MATRIX.toarray(), B)

pytestmark = pytest.mark.filterwarnings("ignore::parcg.ConvergenceWarning")


def matrix_free(whole, comm, with_diagonal=False):
    owned = uneven_range(whole.shape[0], comm)
    rows = sparse.csr_array(whole)[owned.start : owned.stop]

    def apply(x, out):
        out[:] = rows @ everywhere(x, comm)

    return parcg.Operator(apply, len(owned), rows.diagonal(owned.start) if with_diagonal else None, comm=comm)


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "own"])
@pytest.mark.parametrize("kind", ["matrix", "operator"])
@pytest.mark.parametrize("method", [*CG, "pipelined", "auto", "steepest-descent", "gram-schmidt"])
def test_methods_agree_with_a_dense_solve(comm, method, kind, preconditioner):
    A = distribute(MATRIX, comm) if kind == "matrix" else matrix_free(MATRIX, comm, with_diagonal=True)
    if preconditioner == "own":
        preconditioner = matrix_free(np.linalg.inv(MATRIX.toarray() + np.eye(99)), comm)
    b, x0 = part(A, B), part(A, np.ones(99))
    result = parcg.solve(A, b, x0, method=method, preconditioner=preconditioner, rtol=1e-11)
    x = everywhere(result.x, comm)
    assert result.converged and len(result.history) == result.iterations + 1
    np.testing.assert_allclose(x, EXACT, atol=1e-8)
    assert result.relative_residual == pytest.approx(np.linalg.norm(B - MATRIX @ x) / np.linalg.norm(B), rel=1e-3)
    assert np.array_equal(b, part(A, B)) and (x0 == 1).all()


@settings(max_examples=25, derandomize=True, deadline=None, database=None, phases=["generate"])
@given(seed=st.integers(0, 2**32 - 1))
def test_any_partition_of_any_spd_matrix(seed):
    comm = Team.of().comm
    rng = np.random.default_rng(comm.bcast(seed))
    n = int(rng.integers(1, 400))
    factor = sparse.random_array((n, n), density=min(1, rng.uniform(0, 4) / n), random_state=rng)
    structured = sparse.kron(laplacian(n), np.ones((block := rng.integers(1, 5), block)), format="csr")[:n, :n]
    scale = sparse.diags_array(10 ** rng.uniform(-1, 1, n))
    whole = sparse.csr_array(scale @ (rng.integers(2) * factor @ factor.T + structured + sparse.eye_array(n)) @ scale)
    bounds = [0, *np.sort(rng.integers(0, n + 1, comm.size - 1)), n]
    rows = whole[bounds[comm.rank] : bounds[comm.rank + 1]]
    A, x = parcg.Matrix.from_local_rows(rows, comm=comm, partition=rng.choice(["rows", "graph"])), rng.normal(size=n)
    np.testing.assert_allclose(everywhere(A @ part(A, x), comm), whole @ x, rtol=1e-12, atol=1e-11)
    result = parcg.solve(A, part(A, x), method=rng.choice(CG), rtol=1e-12)
    np.testing.assert_allclose(everywhere(result.x, comm), np.linalg.solve(whole.toarray(), x), atol=1e-7)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("classic", ["A", "Allreduce", "M", "Allreduce"]),
        ("flexible", ["A", "Allreduce", "M", "Allreduce"]),
        ("single-reduction", ["M", "A", "Allreduce"]),
        ("pipelined-gv", ["Iallreduce", "M", "A", "Wait"]),
        ("pipelined-pr", ["Iallreduce", "A", "M", "Wait"]),
    ],
)
def test_an_iteration_makes_exactly_these_calls(comm, monkeypatch, method, expected):
    events, iterations = [], []
    diagonal = np.arange(1.0, 100)[uneven_range(99, comm)]
    A = parcg.Operator(lambda x, out: (events.append("A"), np.multiply(x, diagonal, out)), len(diagonal), comm=comm)
    M = parcg.Operator(lambda x, out: (events.append("M"), np.copyto(out, x)), len(diagonal), comm=comm)
    solver = parcg.Solver(A, method=method, preconditioner=M, max_iterations=8)
    spy_on_reductions(monkeypatch, lambda name, _: name == "Test" or events.append(name))

    def close_iteration(state):
        iterations.append(events.copy())
        events.clear()

    solver.solve(part(A, B), callback=close_iteration)
    start = "Iallgather" if comm.size <= 8 else "Iallreduce"
    expected = [start if name == "Iallreduce" else name for name in expected if comm.size > 1 or name in ("A", "M")]
    recomputing = [*expected[: comm.size > 1], "A", "M", *expected[comm.size > 1 :]]
    count = iterations[1:].count(recomputing) * (method == "pipelined-pr")
    assert iterations[1:].count(expected) == 7 - count and (method != "pipelined-pr" or 2 <= count <= 4)


def test_a_long_product_advances_the_reduction(comm):
    A = distribute(laplacian(700, 700), comm)
    x, tests = np.random.default_rng(0).normal(size=700 * 700), []
    y = np.empty(len(A.owned))
    Program(backend_of(A).map.calls(part(A, x), y, [python_call(lambda: tests.append(1))]))()
    np.testing.assert_allclose(y, part(A, laplacian(700, 700) @ x), atol=1e-12)
    assert not len(y) or len(tests) > 1


@pytest.mark.parametrize("preconditioner", ["jacobi", "chebyshev", "block-jacobi", "amg"])
@pytest.mark.parametrize("method", CG)
def test_steps_do_not_return_to_python(comm, monkeypatch, method, preconditioner):
    monkeypatch.setattr(loop, "_LONGEST_RUN", 10**12)
    A = distribute(laplacian(60, 60), comm)
    solver, calls = parcg.Solver(A, method, preconditioner, rtol=0), {}
    for steps in (2, 2, 9):
        solver.max_iterations, calls[steps] = steps, []
        sys.setprofile(lambda frame, event, _, seen=calls[steps]: event == "call" and seen.append(frame.f_code.co_name))
        try:
            assert solver.solve(np.cos(np.array(A.owned))).iterations == steps
        finally:
            sys.setprofile(None)
    assert calls[9].count("record") == 1 and len(calls[9]) < len(calls[2]) + 7


def test_pipelined_picks_by_the_cost_of_the_preconditioner(comm):
    A = distribute(MATRIX, comm)
    assert "pipelined-pr (chosen because" in str(parcg.Solver(A))
    assert parcg.solve(A, part(A, B), preconditioner=matrix_free(np.eye(99), comm)).method == "pipelined-gv"
    assert parcg.solve(matrix_free(MATRIX, comm), part(A, B)).preconditioner == "none"


@pytest.mark.parametrize("method", [*CG, "steepest-descent", "coordinate-descent"])
def test_no_vector_is_allocated_inside_an_iteration(comm, method):
    A, growth = distribute(laplacian(200, 200), comm), []

    def watch(state):
        current, peak = tracemalloc.get_traced_memory()
        growth.append(peak - current)
        tracemalloc.reset_peak()

    solver = parcg.Solver(A, method=method, max_iterations=12)
    solver.solve(np.ones(len(A.owned)))
    tracemalloc.start()
    solver.solve(np.ones(len(A.owned)), callback=watch)
    tracemalloc.stop()
    assert max(growth[1:]) < 8000  # the smallest rank's vector has 37,000 bytes


@pytest.mark.parametrize("method", CG)
def test_without_a_tolerance_every_iteration_runs_and_the_callback_sees_it(comm, method):
    A, seen = distribute(MATRIX, comm), []

    def note(state):
        x = everywhere(state.x, comm)
        seen.append((state.iteration, state.residual_norm, np.linalg.norm(B - MATRIX @ x)))

    result = parcg.solve(A, part(A, B), method=method, rtol=0, max_iterations=700, callback=note)
    iterations, norms, true_norms = np.transpose(seen)
    assert result.status == "max_iterations" and list(iterations) == list(range(1, 701))
    np.testing.assert_allclose(norms[:25], true_norms[:25], rtol=1e-6)
    assert result.relative_residual < 1e-13


@pytest.mark.parametrize("method", CG)
def test_a_recurrence_that_has_drifted_is_caught_and_recovers(comm, method):
    A = distribute(MATRIX, comm)
    solver = parcg.Solver(A, method=method)

    def disturb(state):
        engine_of(solver).method.vectors["x"] += 1e-3 * (state.iteration == 5)

    result = solver.solve(part(A, B), callback=disturb)
    assert result.converged
    np.testing.assert_allclose(everywhere(result.x, comm), EXACT, atol=1e-6)


@pytest.mark.parametrize("method", CG)
def test_nan_from_an_operator_ends_the_solve_on_every_rank(comm, method):
    owned, calls = uneven_range(99, comm), []

    def apply(x, out):
        calls.append(1)
        out[:] = x * (1 + np.array(owned)) * (np.nan if len(calls) > 6 and comm.rank == comm.size - 1 else 1)

    result = parcg.solve(parcg.Operator(apply, len(owned), comm=comm), B[owned], method=method)
    assert result.status == "non_finite" and np.isfinite(result.x.local).all()


def test_a_solver_is_reusable_and_works_in_the_users_numbering(comm):
    whole = random_spd(300)
    A = distribute(whole, comm, partition="graph")
    solver = parcg.Solver(A, preconditioner=distribute(sparse.diags_array(1 / whole.diagonal()), comm), rtol=1e-12)
    for b in np.random.default_rng(0).normal(size=(3, 300)):
        x = solver.solve(A.vector(part(A, b))).x.gather()
        assert x is None if comm.rank else np.allclose(whole @ x, b, atol=1e-10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "pipelind"}, "Did you mean 'pipelined'"),
        ({"preconditioner": "jacoby"}, "Did you mean 'jacobi'"),
        ({"preconditioner": {"type": "jacobi", "sweeps": 2}}, "sweeps"),
        ({"preconditioner": np.eye(99)}, "parcg.Operator"),
        ({"rtol": float("nan")}, "rtol"),
        ({"atol": -1}, "atol"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"x0": np.ones(100)}, "initial guess has the shape"),
        ({"callback": 3}, "callback"),
        ({"method": "steepest-descent", "error_rtol": 1e-3}, "CG's coefficients"),
    ],
)
def test_bad_settings_on_one_rank_are_refused_on_all(comm, settings, message):
    A = distribute(MATRIX, comm)
    valid = {"x0": part(A, B)} if "x0" in settings else {}
    with pytest.raises(parcg.InputError, match=message):
        parcg.solve(A, part(A, B), **(settings if comm.rank == comm.size - 1 else valid))


def test_thousands_of_matrices_and_solvers_leak_nothing(comm):
    from mpi4py import MPI

    def free_handles():
        # MPI hands out the lowest free number, so these stay small unless handles leak.
        duplicate, request = comm.Dup(), comm.Recv_init(bytearray(1), MPI.ANY_SOURCE, 99)
        numbers = duplicate.py2f() % 2**16, request.py2f() % 2**16
        duplicate.Free()
        request.Free()
        return np.array(numbers)

    def churn(count):
        for _ in range(count):
            private = comm.Dup()
            A = parcg.Matrix.from_local_rows(rows, comm=private)
            parcg.solve(A, b, max_iterations=1)
            private.Free()
        del A
        gc.collect()

    owned = uneven_range(99, comm)
    rows, b = MATRIX[owned.start : owned.stop], B[owned]
    churn(3)
    handles, objects = free_handles(), len(gc.get_objects())
    churn(2000 if comm.size == 2 else 60)
    assert (free_handles() - handles).max() < 20
    assert len(gc.get_objects()) - objects < 50


def test_a_pipelined_solve_spares_its_last_preconditioner(comm):
    diagonal, calls = np.linspace(1.0, 2, 99)[uneven_range(99, comm)], []
    A = parcg.Operator(lambda x, out: np.multiply(x, diagonal, out), len(diagonal), comm=comm)
    M = parcg.Operator(lambda x, out: (calls.append(1), np.copyto(out, x)), len(diagonal), comm=comm)
    solver, spared = parcg.Solver(A, method="pipelined-gv", preconditioner=M), 0
    for rtol in np.geomspace(1e-3, 1e-9, 12):
        solver.rtol = rtol
        calls.clear()
        result = solver.solve(np.ones(len(diagonal)))
        np.testing.assert_allclose(result.x.local, 1 / diagonal, atol=10 * rtol)
        spared += result.iterations + 2 - len(calls)
    assert 10 <= spared <= 12
