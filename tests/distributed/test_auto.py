"""`preconditioner: auto`."""

import json

import numpy as np
import pytest
from scipy import sparse

import parcg
from parcg.api.solver import engine_of
from parcg.cli.config.problem_file import load_problem
from parcg.cli.job.linear import run_linear
from parcg.parallel.team import Team
from parcg.solvers import automatic
from spies import StopAt
from support import distribute, everywhere, laplacian, part, random_spd, tridiagonal

GRID = laplacian(60, 60)
SIGNS = sparse.diags_array(np.random.default_rng(0).choice([-1.0, 1.0], 3600))
ROUGH = sparse.csr_array(SIGNS @ GRID @ SIGNS)  # its slow modes do not look smooth
PLATE = sparse.csr_array(sparse.kron(laplacian(30, 30) @ laplacian(30, 30), np.eye(3) + 0.2))


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(automatic, "_AMG_START", 0.0)
    monkeypatch.setattr(automatic, "_AMG_CALLS", 0.0)


def right_hand_side(whole):
    b = np.random.default_rng(1).random(whole.shape[0])
    return b if abs(whole.sum()) > 1e-6 else b - b.mean()


def solved(whole, comm, **options):
    A, b = distribute(whole, comm), right_hand_side(whole)
    result = parcg.solve(A, part(A, b), **{"preconditioner": "auto"} | options)
    assert result.converged
    assert np.linalg.norm(b - whole @ everywhere(result.x, comm)) <= 1.01 * options.get("rtol", 1e-8) * np.linalg.norm(
        b
    )
    assert len(set(comm.allgather(result.message))) == 1
    return result


def test_a_mass_matrix_and_a_well_connected_graph_keep_jacobi(comm):
    line, links = abs(tridiagonal(14)) + 2 * sparse.eye_array(14), random_spd(3000, entries_a_row=20)
    graph = sparse.csr_array(links - sparse.diags_array(links.sum(axis=1)))
    for whole, nullspace in ((sparse.kron(line, sparse.kron(line, line), format="csr"), None), (graph, "constant")):
        result = solved(whole, comm, nullspace=nullspace)
        assert result.preconditioner == "jacobi" and "Auto chose jacobi, because" in result.message


def test_a_mesh_gets_multigrid_from_the_start(comm):
    assert "Auto chose amg, because" in str(parcg.Solver(distribute(GRID, comm), preconditioner="auto"))
    assert np.array_equal(solved(GRID, comm).history, solved(GRID, comm, preconditioner="amg").history)


def test_a_small_system_is_not_worth_multigrid(comm, monkeypatch):
    monkeypatch.undo()
    assert solved(GRID, comm).preconditioner == "jacobi"


@pytest.mark.parametrize("method", ["pipelined", "classic"])
def test_slow_jacobi_gives_way_to_multigrid_with_its_hints(comm, method):
    hints = {"near_nullspace": part(distribute(ROUGH, comm), SIGNS.diagonal())}
    result = solved(ROUGH, comm, method=method, preconditioner={"type": "auto", **hints})
    assert result.message.count("Auto ") == 1 and "changed from jacobi to amg" in result.message
    assert result.iterations <= solved(ROUGH, comm, preconditioner={"type": "amg", **hints}).iterations + 24


def test_a_solver_keeps_what_it_has_learnt(comm):
    solver = parcg.Solver(A := distribute(ROUGH, comm), preconditioner="auto")
    first, second = (solver.solve(part(A, right_hand_side(ROUGH))) for _ in range(2))
    assert second.converged and second.iterations < first.iterations and "jacobi to amg" in second.message


def test_a_small_structure_gets_incomplete_cholesky(comm):
    assert solved(PLATE, comm, rtol=1e-6).preconditioner == "block-jacobi"


def with_stand_ins(monkeypatch, **kinds):
    """Build other preconditioners under these names, so that the test decides which is strong."""
    build = automatic.build_preconditioner

    def stand_in(options, backend, nullspace):
        name = options.__struct_config__.tag.replace("auto", "amg")
        M = build(automatic.OPTIONS[kinds.get(name.replace("-", "_"), name)](), backend, nullspace)
        M.name = name
        return M

    monkeypatch.setattr(automatic, "build_preconditioner", stand_in)


def test_slow_multigrid_gives_way_to_incomplete_cholesky(comm, monkeypatch):
    with_stand_ins(monkeypatch, amg="jacobi", block_jacobi="amg")
    result = solved(tridiagonal(3000), comm, rtol=1e-6)
    assert "from amg to block-jacobi after 96 " in result.message and result.iterations < 150


@pytest.mark.parametrize(("amg", "expected"), [("amg", "amg"), ("jacobi", "block-jacobi")])
def test_slow_incomplete_cholesky_gives_way_only_to_a_multigrid_that_works(comm, monkeypatch, amg, expected):
    with_stand_ins(monkeypatch, amg=amg, block_jacobi="jacobi")
    monkeypatch.setattr(automatic, "_LONG_ROWS", 0)
    assert solved(tridiagonal(1500), comm, rtol=1e-6).preconditioner == expected


@pytest.mark.parametrize(
    ("has_diagonal", "limit", "expected"), [(False, 10000, "none"), (True, 10000, "jacobi"), (True, 160, "chebyshev")]
)
def test_operators(comm, has_diagonal, limit, expected):
    A = distribute(GRID, comm)
    diagonal = part(A, GRID.diagonal()) if has_diagonal else None
    operator = parcg.Operator(lambda x, out: np.copyto(out, (A @ x).local), len(A.owned), comm=comm, diagonal=diagonal)
    result = parcg.solve(operator, part(A, right_hand_side(GRID)), preconditioner="auto", max_iterations=limit)
    assert result.converged and result.preconditioner == expected


def test_bad_hints_are_refused_even_if_multigrid_is_not_chosen(comm):
    with pytest.raises(parcg.InputError, match="no multiple"):
        parcg.Solver(distribute(tridiagonal(7), comm), preconditioner={"type": "auto", "block_size": 3})


@pytest.mark.parametrize("stop", [5, 8, 9, 12])
def test_a_resumed_solve_makes_the_same_choices(comm, stop):
    A = distribute(ROUGH, comm)
    b, stopper = part(A, right_hand_side(ROUGH)), StopAt(stop)
    whole, first, second = (engine_of(parcg.Solver(A, preconditioner="auto")) for _ in range(3))
    assert first.run(b, supervisor=stopper).status == "interrupted"
    expected, resumed = whole.run(b), second.run(b, resume=stopper.snapshot)
    assert np.array_equal(resumed.history, expected.history) and resumed.message == expected.message


def test_a_problem_file_records_the_choice(comm, shared_path):
    if comm.rank == 0:
        (shared_path / "problem.yaml").write_text(
            "matrix: {gallery: poisson2d, size: 60}\nsolver: {preconditioner: auto}"
        )
        (shared_path / "results").mkdir()
    comm.Barrier()
    run_linear(load_problem(shared_path / "problem.yaml"), Team.of(comm), resume=False)
    comm.Barrier()
    record = json.loads((shared_path / "results" / "result.json").read_text())
    assert record["preconditioner"] == "amg" and record["preconditioner_reason"] in record["message"]
    assert record["validation"]["status"] == "skipped" or record["validation"]["preconditioner"] == "GAMG"
