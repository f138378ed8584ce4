"""A Solver and its Result as Python objects: threads, copies, settings and stopping."""

import copy
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import parcg
from support import distribute, everywhere, laplacian, part

WHOLE = laplacian(30, 30)
B = np.random.default_rng(0).normal(size=(24, 900))


@pytest.mark.parametrize("preconditioner", ["jacobi", "amg"])
def test_threads_take_turns(comm, preconditioner):
    A = distribute(WHOLE, comm.Split(comm.rank))
    solvers, interval = [parcg.Solver(A, preconditioner=preconditioner) for _ in range(2)], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda k: solvers[k % 3 == 0].solve(B[k], callback=id), range(len(B))))
            products = list(pool.map(lambda b: (A @ b).local, np.tile(B, (100, 1))))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_allclose(products, np.tile(B @ WHOLE, (100, 1)), atol=1e-12)
    np.testing.assert_allclose([result.x.local for result in results], spsolve(WHOLE.tocsc(), B.T).T, atol=1e-6)


def test_threads_that_overlap_on_several_ranks_are_refused(comm):
    if comm.size == 1:
        pytest.skip("on one rank they wait")
    A = distribute(WHOLE, comm)
    solver, later = parcg.Solver(A), []

    def start_another(state):
        if not later:
            later.append(pool.submit(solver.solve, part(A, B[1])))
            while not solver._one_at_a_time._waiting:
                threading.Event().wait(0.001)

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(parcg.InputError, match="Several threads"):
            solver.solve(part(A, B[0]), callback=start_another)
        assert isinstance(later[0].exception(), parcg.InputError)
    assert solver.solve(part(A, B[0])).converged


def test_a_result_can_be_copied_and_pickled(comm):
    A = distribute(WHOLE, comm)
    result = parcg.solve(A, part(A, B[0]))
    deep, restored = copy.deepcopy(result), pickle.loads(pickle.dumps(result))
    for twin in (deep, restored):
        assert np.array_equal(twin.x.local, result.x.local) and not np.shares_memory(twin.x.local, result.x.local)
        assert (twin.message, twin.condition_number) == (result.message, result.condition_number)
        assert parcg.solve(A, part(A, B[0]), twin.x).iterations == 0
    assert deep.x.norm() == result.x.norm()
    if comm.size == 1:
        assert restored.x.norm() == result.x.norm()
    else:
        with pytest.raises(parcg.InputError, match="pickled"):
            restored.x.norm()


@pytest.mark.parametrize("method", ["pipelined", "classic", "pipelined-gv", "gram-schmidt"])
def test_one_ranks_callback_stops_all(comm, method):
    A = distribute(WHOLE, comm)
    solver = parcg.Solver(A, method=method)
    stop = (lambda state: state.iteration == 7 and state.stop()) if comm.rank == comm.size - 1 else None
    result = solver.solve(part(A, B[0]), callback=stop)
    assert (result.status, result.iterations) == ("interrupted", 8) and "checkpoint" not in result.message
    residual = np.linalg.norm(B[0] - WHOLE @ everywhere(result.x, comm))
    assert result.relative_residual == pytest.approx(residual / np.linalg.norm(B[0]))
    assert solver.solve(part(A, B[0])).converged


def test_a_minimisation_stops_too(comm):
    weights = np.arange(1.0, 30)
    result = parcg.minimize(
        lambda x: (weights @ x**4, 4 * weights * x**3),
        np.ones(29),
        comm,
        callback=lambda state: state.iteration == 3 and comm.rank == 0 and state.stop(),
    )
    assert (result.status, result.iterations) == ("interrupted", 4) and "checkpoint" not in result.message


def test_tolerances_can_be_changed_between_solves(comm):
    A = distribute(WHOLE, comm)
    solver, b = parcg.Solver(A, rtol=1e-2), part(A, B[0])
    assert solver.solve(1j * b).relative_residual > 1e-4
    solver.rtol = 1e-10
    assert solver.rtol == 1e-10 and max(solver.solve(f * b).relative_residual for f in (1, 1j)) <= 1e-10
    solver.atol = 0.5 * np.linalg.norm(B[0])
    assert 0.1 < solver.solve(b).relative_residual <= 0.5
    solver.atol, solver.max_iterations = 0, 3
    with pytest.warns(parcg.ConvergenceWarning):
        assert solver.solve(b).iterations == 3
    with pytest.raises(parcg.InputError, match="rtol"):
        solver.rtol = -1 if comm.rank == 0 else 1e-3
    assert solver.rtol == 1e-10
