"""`preconditioner: cholesky`, with each library."""

import json

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

import parcg
from hard_systems import elastic_block, neumann
from parcg.api.solver import engine_of
from parcg.cli.config.problem_file import load_problem
from parcg.cli.job.linear import run_linear
from parcg.linalg.operator import backend_of
from parcg.parallel import memory
from parcg.parallel.team import Team
from parcg.preconditioners import cholesky
from support import distribute, everywhere, laplacian, part, random_spd, tridiagonal


@pytest.fixture(params=["SuperLU", "MUMPS"], autouse=True)
def library(request, comm, monkeypatch):
    monkeypatch.setattr(cholesky, "_WORTH_MUMPS", 0)
    if request.param == "SuperLU":
        monkeypatch.setattr(cholesky, "has_mumps", lambda team, rows: False)
    elif not cholesky.has_mumps(Team.of(comm), tridiagonal(3)):
        pytest.skip("PETSc with MUMPS is not installed")
    return request.param


def load(whole):
    return np.random.default_rng(0).normal(size=whole.shape[0])


def with_a_hub(whole):
    spokes = sparse.csr_array(np.full((1, whole.shape[0]), -1e-4))
    return sparse.csr_array(sparse.block_array([[whole, spokes.T], [spokes, np.array([[10.0]])]]))


MATRICES = {
    "one row": sparse.csr_array([[3.0]]),
    "fewer rows than ranks": tridiagonal(3),
    "diagonal": sparse.diags_array(np.arange(1.0, 500), format="csr"),
    "dense": sparse.csr_array(np.ones((150, 150)) + np.eye(150)),
    "a beam": sparse.csr_array(tridiagonal(100) @ tridiagonal(100)),
    "a solid": elastic_block(np.ones((8, 5, 4)))[0],
    "a random graph": random_spd(800),
    "a dense row": with_a_hub(laplacian(110, 110)),
    "tiny units": 1e-150 * laplacian(9, 9),
}


@pytest.mark.parametrize("name", MATRICES)
def test_one_step_gives_the_solution(comm, library, name):
    whole = MATRICES[name]
    solver = parcg.Solver(A := distribute(whole, comm), preconditioner="cholesky")
    result, expected = solver.solve(part(A, load(whole))), spsolve(whole.tocsc(), load(whole))
    assert result.converged and result.iterations == 1 and f"factorised by {library}" in str(solver)
    assert np.abs(everywhere(result.x, comm) - expected).max() <= 1e-8 * np.abs(expected).max()


def test_the_count_foretells_the_size_of_the_factor(comm, library):
    whole = laplacian(14, 13, 12)
    factors = cholesky.plan_factors(backend_of(distribute(whole, comm)).map)
    L = splu(whole.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).L
    slack = 1.05 if library == "SuperLU" else 2  # MUMPS has its own order, and pads its dense blocks
    assert 1 / slack < factors.entries / L.nnz < slack
    assert 1 / slack**2 < factors.flops / np.sum(np.diff(L.indptr) ** 2.0) < slack**2


def test_mumps_dissects_only_where_that_repays_the_slower_ordering(comm, library):
    if library != "MUMPS":
        pytest.skip("SuperLU has one ordering")
    plane, solid = (backend_of(distribute(laplacian(*sides), comm)).map for sides in ((110, 110), (34, 34, 34)))
    assert [cholesky.plan_factors(A)._factor.getMumpsInfog(7) == 6 for A in (plane, solid)] == [True, False]


def test_a_factor_that_will_not_fit_is_refused_before_it_is_made(comm, monkeypatch):
    A = distribute(laplacian(22, 22, 22), comm)
    monkeypatch.setattr(memory, "_kernel_figure", lambda name, file="": 0)
    monkeypatch.setattr(memory, "_shared_limit", lambda: (4 * 2**20, "one node"))
    with pytest.raises(parcg.InputError, match=r"Not enough memory for cholesky's factor of [\d,]+ entries.*4.0 MiB"):
        parcg.Solver(A, preconditioner="cholesky")


@pytest.mark.parametrize("nullspace", ["constant", None])
@pytest.mark.parametrize("whole", [neumann(3), neumann(40, 40)], ids=["a zero pivot", "a rounded one"])
def test_a_singular_matrix(comm, whole, nullspace):
    A, b = distribute(whole, comm), whole @ load(whole)
    result = parcg.solve(A, part(A, b), preconditioner="cholesky", nullspace=nullspace, rtol=1e-10)
    error = everywhere(result.x, comm) - load(whole)
    assert result.converged and result.iterations <= 3 and np.ptp(error) < 1e-7


def test_an_indefinite_matrix_is_named_as_the_cause(comm):
    whole = sparse.csr_array(laplacian(20, 20) - sparse.eye_array(400))
    A = distribute(whole, comm)
    with pytest.warns(parcg.ConvergenceWarning, match="negative pivot"):
        assert parcg.solve(A, part(A, load(whole)), preconditioner="cholesky").status == "indefinite_matrix"


def test_a_complex_matrix(comm):
    phases = sparse.diags_array(np.exp(1j * load(grid := laplacian(15, 15))))
    whole = sparse.csr_array(phases @ grid @ phases.conj())
    A, b = distribute(whole, comm), load(grid) + 1j
    result = parcg.solve(A, b[A.owned], preconditioner="cholesky")
    assert result.iterations == 1
    np.testing.assert_allclose(everywhere(result.x, comm), spsolve(whole.tocsc(), b), atol=1e-9)


def test_columns_and_new_values(comm):
    whole = laplacian(20, 20)
    solver = parcg.Solver(A := distribute(whole, comm), preconditioner="cholesky")
    B = np.random.default_rng(0).normal(size=(400, 5))
    for shift, is_definite in ((-1.0, False), (3.0, True), (0.0, True)):
        changed = sparse.csr_array(whole + shift * sparse.diags_array(np.linspace(0, 2, 400)))
        A.update(changed[A.owned.start : A.owned.stop])
        solver.refresh()
        assert ("negative pivot" not in str(solver)) == is_definite
        for result, b in zip(solver.solve_many(B[A.owned]), B.T, strict=True) if is_definite else ():
            assert result.iterations == 1
            np.testing.assert_allclose(changed @ everywhere(result.x, comm), b, atol=1e-10)


def test_teams_that_are_part_of_the_world(comm):
    half = comm.Split(comm.rank % 2)
    whole = laplacian(10, 10 + comm.rank % 2)
    A = distribute(whole, half)
    assert engine_of(parcg.Solver(A, preconditioner="cholesky")).run(part(A, load(whole))).iterations == 1


def test_a_problem_file_is_validated_by_a_factorisation(comm, shared_path):
    if comm.rank == 0:
        text = "matrix: {gallery: poisson2d, size: 30}\nsolver: {preconditioner: cholesky}"
        (shared_path / "problem.yaml").write_text(text)
        (shared_path / "results").mkdir()
    comm.Barrier()
    run_linear(load_problem(shared_path / "problem.yaml"), Team.of(comm), resume=False)
    comm.Barrier()
    record = json.loads((shared_path / "results" / "result.json").read_text())
    assert (record["preconditioner"], record["iterations"]) == ("cholesky", 1)
    assert record["validation"]["status"] in ("passed", "skipped")
