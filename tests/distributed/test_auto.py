"""`preconditioner: auto`, with its real costs: each system is one on which the expected rung wins by a wide margin."""

import json
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

import parcg
from hard_systems import elastic_block, neumann
from parcg.api.solver import engine_of
from parcg.cli.config.problem_file import load_problem
from parcg.cli.job.linear import run_linear
from parcg.parallel import memory
from parcg.parallel.team import Team
from parcg.solvers import automatic
from parcg.solvers.control.freshness import Freshness
from parcg.solvers.sequences.many import ManySolves
from spies import StopAt
from support import distribute, everywhere, laplacian, part, random_spd, tridiagonal


def with_phases(whole, phases):
    return sparse.csr_array(sparse.diags_array(phases) @ whole @ sparse.diags_array(phases.conj()))


def normal_equations(side):
    """Of an interior-point step: each column joins three nearby rows, with weights over twelve decades."""
    rng, size = np.random.default_rng(0), side * side
    homes = np.tile(np.argwhere(np.ones((side, side))), (2, 1))
    x, y = np.clip(homes[:, None] + rng.integers(-2, 3, (2 * size, 3, 2)), 0, side - 1).reshape(-1, 2).T
    joins = sparse.csr_array((rng.normal(size=6 * size), (x * side + y, np.arange(6 * size) // 3)))
    A = sparse.hstack([joins, sparse.eye_array(size)]) @ sparse.diags_array(10 ** rng.uniform(-3, 3, 3 * size))
    return sparse.csr_array(A @ A.T)


GRID = laplacian(200, 200)
SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], 200 * 200)
ROUGH = with_phases(GRID, SIGNS)  # its slow modes do not look smooth
BEAM = elastic_block(np.ones((1500, 8)))[0]  # amg needs its rotations
PLATE = sparse.csr_array(sparse.kron(laplacian(30, 30) @ laplacian(30, 30), np.eye(3) + 0.2))
INTERIOR_POINT = normal_equations(100)


def right_hand_side(whole):
    b = np.random.default_rng(1).random(whole.shape[0])
    return b if abs(whole.sum()) > 1e-6 else b - b.mean()


def solved(whole, comm, rtol=1e-8, **options):
    A, b = distribute(whole, comm), right_hand_side(whole)
    result = parcg.solve(A, part(A, b), rtol=rtol, **{"preconditioner": "auto"} | options)
    assert result.converged and len(set(comm.allgather(result.message))) == 1
    assert np.linalg.norm(b - whole @ everywhere(result.x, comm)) <= 1.01 * rtol * np.linalg.norm(b)
    return result


def rungs(result):
    """Those that the message names, each with its reason."""
    found = re.findall(
        r"Auto (?:chose|changed from .*? to|built) (.*?)(?: after \d+ iterations)?, because", result.message
    )
    assert found[-1].startswith(result.preconditioner)
    return found


@pytest.fixture
def as_if_large(monkeypatch):
    """No rung is skipped. The costs stay as they are."""
    monkeypatch.setattr(automatic, "_SMALL", 0)


def test_easy_and_small_systems_keep_jacobi(comm):
    line, links = abs(tridiagonal(14)) + 2 * sparse.eye_array(14), random_spd(3000, entries_a_row=20)
    mass, graph = sparse.kron(line, sparse.kron(line, line)), links - sparse.diags_array(links.sum(axis=1))
    for whole, nullspace in ((mass, None), (graph, "constant"), (laplacian(20, 20), None)):
        assert rungs(solved(sparse.csr_array(whole), comm, nullspace=nullspace)) == ["jacobi"]


def test_a_mesh_gets_multigrid_from_the_start(comm):
    assert "Auto chose amg, because" in str(parcg.Solver(distribute(GRID, comm), preconditioner="auto"))
    assert np.array_equal(solved(GRID, comm).history, solved(GRID, comm, preconditioner="amg").history)
    assert rungs(solved(neumann(200, 200), comm, nullspace="constant")) == ["amg"]


@pytest.mark.parametrize("method", ["pipelined", "classic"])
def test_slow_jacobi_gives_way_to_multigrid_with_its_hints(comm, method):
    hints = {"near_nullspace": part(distribute(ROUGH, comm), SIGNS)}
    result = solved(ROUGH, comm, method=method, preconditioner={"type": "auto", **hints})
    assert rungs(result) == ["amg"] and "changed from jacobi" in result.message and result.iterations < 80


def test_slow_multigrid_searches(comm, as_if_large):
    result = solved(BEAM, comm, rtol=1e-3)
    assert "from amg to amg with 1 round of search" in result.message and result.preconditioner == "amg"


def test_complex_phases(comm):
    result = solved(with_phases(GRID, np.exp(7j * np.random.default_rng(0).random(len(SIGNS)))), comm)
    assert rungs(result)[-1] not in ("jacobi", "amg") and result.iterations < 150


def test_what_the_search_cannot_mend_is_factorised(comm, as_if_large):
    result = solved(INTERIOR_POINT, comm)
    assert (rungs(result)[0], rungs(result)[-1]) == ("amg", "cholesky") and result.iterations < 300


def test_a_small_structure_skips_multigrid(comm):
    assert rungs(solved(PLATE, comm)) == ["cholesky"]


@pytest.mark.parametrize("poisson_ratio", [0.49, 0.499, 0.4999])
def test_a_nearly_incompressible_solid_ends_on_a_rung_that_is_fast(comm, poisson_ratio):
    whole, _, points = elastic_block(np.ones((70, 70)), poisson_ratio)
    result = solved(
        whole, comm, preconditioner={"type": "auto", "coordinates": points[: len(points) * (comm.rank == 0)]}
    )
    assert result.iterations < 120 and (poisson_ratio < 0.4999 or result.preconditioner == "cholesky")


def test_a_factor_that_does_not_fit_is_passed_over(comm, monkeypatch):
    monkeypatch.setattr(memory, "_shared_limit", lambda: (2**20, "one node"))
    assert solved(PLATE, comm).preconditioner == "amg"


def test_a_solver_keeps_its_rung(comm):
    solver = parcg.Solver(A := distribute(ROUGH, comm), preconditioner="auto")
    first, second = (solver.solve(part(A, right_hand_side(ROUGH))) for _ in range(2))
    assert second.converged and second.iterations < first.iterations and "jacobi to amg" in second.message


def test_many_solves_share_a_set_up_that_one_does_not_repay(comm):
    whole = sparse.csr_array(PLATE + 0.2 * sparse.eye_array(2700))
    solver = parcg.Solver(A := distribute(whole, comm), preconditioner="auto")
    names = [solver.solve(part(A, right_hand_side(whole))).preconditioner for _ in range(20)]
    assert names[0] == "jacobi" != names[-1]


@pytest.mark.parametrize(("whole", "rtol", "last"), [(BEAM, 1e-3, "amg"), (INTERIOR_POINT, 1e-8, "cholesky")])
def test_columns_climb_together(comm, as_if_large, whole, rtol, last):
    A, B = distribute(whole, comm), np.random.default_rng(0).random((whole.shape[0], 2))
    for result, b in zip(parcg.Solver(A, preconditioner="auto", rtol=rtol).solve_many(B[A.owned]), B.T, strict=True):
        assert (
            result.preconditioner == last
            and len(set(rungs(result))) == len(rungs(result))
            and rungs(result)[-1] != "amg"
        )
        assert np.linalg.norm(b - whole @ everywhere(result.x, comm)) <= 1.01 * rtol * np.linalg.norm(b)


def test_columns_that_share_a_set_up_resume_with_the_same_choices(comm):
    A, B = distribute(PLATE + 0.2 * sparse.eye_array(2700), comm), np.random.default_rng(0).random((2700, 8))

    def run(*checkpoints):
        engine = engine_of(parcg.Solver(A, preconditioner="auto"))
        ended = dict(ManySolves(engine, lambda k: (B[A.owned, k], None), range(8), *checkpoints))
        return [(ended[k].iterations, ended[k].preconditioner) for k in range(8)]

    expected, stopper = run(), StopAt(4)
    assert run(stopper) == [(4, "jacobi")] * 8 and expected[0][1] != "jacobi"
    assert run(None, stopper.snapshot) == expected


def test_regions_of_an_image_that_hardly_touch_are_all_solved(comm):
    rng, index = np.random.default_rng(0), np.arange(150 * 150).reshape(150, 150)
    image = (gaussian_filter(rng.normal(size=index.shape), 5) > 0) + rng.normal(0, 0.02, index.shape)
    i, j = np.r_[index[1:].ravel(), index[:, 1:].ravel()], np.r_[index[:-1].ravel(), index[:, :-1].ravel()]
    links = sparse.csr_array((np.exp(-130 * (image.flat[i] - image.flat[j]) ** 2) + 1e-10, (i, j)), (index.size,) * 2)
    graph = sparse.csr_array(sparse.diags_array((links + links.T).sum(axis=1)) - links - links.T)
    seeds, free = np.split(rng.permutation(index.size), [10])
    free.sort()
    whole, b = graph[free][:, free], -graph[free][:, seeds] @ (np.arange(10) % 2.0)  # jacobi's x is 50% wrong
    A, expected = distribute(whole, comm), spsolve(whole.tocsc(), b)
    result = parcg.solve(A, part(A, b), preconditioner="auto")
    assert result.converged and np.abs(everywhere(result.x, comm) - expected).max() < 0.01


@pytest.mark.parametrize(
    ("has_diagonal", "limit", "expected"), [(False, 10000, "none"), (True, 10000, "jacobi"), (True, 160, "chebyshev")]
)
def test_operators(comm, has_diagonal, limit, expected):
    A = distribute(whole := laplacian(60, 60), comm)
    diagonal = part(A, whole.diagonal()) if has_diagonal else None
    operator = parcg.Operator(lambda x, out: np.copyto(out, (A @ x).local), len(A.owned), comm=comm, diagonal=diagonal)
    result = parcg.solve(operator, part(A, right_hand_side(whole)), preconditioner="auto", max_iterations=limit)
    assert result.converged and rungs(result) == [expected]


def test_bad_hints_are_refused_even_if_multigrid_is_not_chosen(comm):
    with pytest.raises(parcg.InputError, match="no multiple"):
        parcg.Solver(distribute(tridiagonal(7), comm), preconditioner={"type": "auto", "block_size": 3})


@pytest.mark.parametrize(("whole", "rtol"), [(BEAM, 1e-3), (INTERIOR_POINT, 1e-8)], ids=["search", "cholesky"])
def test_a_resumed_solve_makes_the_same_choices(comm, as_if_large, whole, rtol):
    A = distribute(whole, comm)
    b = part(A, right_hand_side(whole))

    def run(**options):
        return engine_of(parcg.Solver(A, preconditioner="auto", rtol=rtol)).run(b, **options)

    expected = run()
    last = int(re.findall(r"after (\d+) iterations, because", expected.message)[-1])
    exact = last + 1 if expected.preconditioner == "cholesky" else None  # MUMPS adds up messages as they arrive
    for stop in (last - 1, last) if exact else (5, last, last + 3):
        stopper = StopAt(stop)
        assert run(supervisor=stopper).status == "interrupted"
        resumed = run(resume=stopper.snapshot)
        assert resumed.converged and rungs(resumed) == rungs(expected)
        assert np.array_equal(resumed.history[:exact], expected.history[:exact])


@pytest.mark.parametrize("name", ["block-jacobi", "chebyshev"])
def test_a_checkpoint_may_be_at_a_preconditioner_that_is_no_rung(comm, name):
    """As those of earlier releases are. The solve goes on with it, and climbs from there."""
    A = distribute(INTERIOR_POINT, comm)
    b, stopper = part(A, right_hand_side(INTERIOR_POINT)), StopAt(3)
    engine_of(parcg.Solver(A, preconditioner=name)).run(b, supervisor=stopper)
    del stopper.snapshot.scalars["reviewer"]
    result = engine_of(parcg.Solver(A, preconditioner="auto")).run(b, resume=stopper.snapshot)
    assert result.converged and f"changed from {name} to" in result.message


def test_a_problem_file_records_the_choice(comm, shared_path):
    if comm.rank == 0:
        text = "matrix: {gallery: poisson2d, size: 200}\nsolver: {preconditioner: auto}"
        (shared_path / "problem.yaml").write_text(text)
        (shared_path / "results").mkdir()
    comm.Barrier()
    run_linear(load_problem(shared_path / "problem.yaml"), Team.of(comm), resume=False)
    comm.Barrier()
    record = json.loads((shared_path / "results" / "result.json").read_text())
    assert record["preconditioner"] == "amg" and record["preconditioner_reason"] in record["message"]
    assert record["validation"]["status"] == "skipped" or record["validation"]["preconditioner"] == "GAMG"


def with_fixed_disc(whole, side, centre):
    i, j = np.indices((side, side)).reshape(2, -1)
    free = sparse.diags_array(1.0 * (np.hypot(i - centre, j - side / 2) > side / 6))
    fixed = sparse.csr_array(free @ whole @ free + 4 * (sparse.eye_array(side * side) - free))
    return sparse.csr_array((fixed[whole.nonzero()], whole.indices, whole.indptr))  # on the whole pattern


def with_conductivities(whole, conductivities):
    """The harmonic mean on each edge."""
    rows, columns = whole.nonzero()
    edges = sparse.csr_array(
        (2 * (rows != columns) / (1 / conductivities[rows] + 1 / conductivities[columns]), (rows, columns))
    )
    return sparse.csr_array(sparse.diags_array(edges.sum(axis=1) + whole.sum(axis=1) * conductivities) - edges)


def update(A, whole):
    A.update(whole[A.owned.start : A.owned.stop])


@pytest.mark.parametrize("preconditioner", ["amg", "auto"])
def test_a_refresh_builds_anew_when_fixed_rows_have_moved(comm, preconditioner):
    grid = laplacian(150, 150)
    A = distribute(with_fixed_disc(grid, 150, 40), comm)
    solver, b = parcg.Solver(A, preconditioner=preconditioner), np.ones(len(A.owned))
    solver.solve(b)
    for centre in (45, 75, 110):
        update(A, with_fixed_disc(grid, 150, centre))
        solver.refresh()
        result = solver.solve(b)
        assert result.converged and result.iterations <= 1.5 * parcg.solve(A, b, preconditioner="amg").iterations


def test_a_refresh_keeps_levels_that_are_still_good(comm):
    solver = parcg.Solver(A := distribute(GRID, comm), preconditioner="amg")
    first = solver.solve(b := np.ones(len(A.owned)))
    for top in (1.1, 2.0, 4.0):
        update(A, with_conductivities(GRID, np.linspace(1, top, len(SIGNS))))
        solver.refresh()
        assert solver.solve(b).iterations <= first.iterations + 2 and "anew" not in str(solver)


def test_levels_that_pass_the_trial_but_solve_slowly_are_built_anew_next_time(comm, monkeypatch):
    monkeypatch.setattr(Freshness, "tried", lambda self, amg: 0.0)
    grid = laplacian(150, 150)
    solver = parcg.Solver(A := distribute(with_fixed_disc(grid, 150, 40), comm), preconditioner="amg")
    first = solver.solve(b := np.ones(len(A.owned)))
    update(A, with_fixed_disc(grid, 150, 110))
    solver.refresh()
    assert "The next refresh will build it anew" in solver.solve(b).message
    solver.refresh()
    assert solver.solve(b).iterations <= first.iterations + 2


def test_auto_is_as_a_new_solver_after_new_conductivities(comm):
    solver = parcg.Solver(A := distribute(GRID, comm), preconditioner="auto")
    solver.solve(b := np.ones(len(A.owned)))
    update(A, with_conductivities(GRID, 10 ** np.random.default_rng(0).uniform(0, 4, len(SIGNS))))
    new, stale = parcg.solve(A, b, preconditioner="amg"), solver.solve(b)
    assert stale.converged and rungs(stale)[0] == "amg anew" and stale.iterations < new.iterations + 60
    solver.refresh()
    assert solver.solve(b).iterations == new.iterations


def test_a_stale_factor_is_made_anew(comm):
    solver = parcg.Solver(A := distribute(PLATE, comm), preconditioner="auto")
    b = np.ones(len(A.owned))
    assert solver.solve(b).preconditioner == "cholesky"
    update(A, with_phases(PLATE, 10 ** np.random.default_rng(0).uniform(0, 2, 2700)))
    result = solver.solve(b)
    assert result.converged and rungs(result) == ["cholesky anew"] and result.iterations < 50
