"""The main job from problem file to output directory, checked against dense solves."""

import csv
import gc
import itertools
import json
import sys
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from parcg import InputError
from parcg.cli.checkpoints import checkpointer as checkpoints
from parcg.cli.config.problem_file import load_problem
from parcg.cli.job import linear, system
from parcg.cli.output.progress import Progress
from parcg.gallery.matrices import build_model
from parcg.gallery.options import Elasticity3d
from parcg.parallel.team import Team
from parcg.reference.availability import petsc_problem
from parcg.solvers.control import loop
from support import everywhere, laplacian, random_spd, tridiagonal, with_fixed_rows

N = 60
WHOLE = random_spd(N)
COLUMNS = np.random.default_rng(0).normal(size=(N, 3))
MODEL = """
import numpy as np, parcg
from support import random_spd, uneven_range

def build(comm, n, form, b_file=None):
    whole, owned = random_spd(n), uneven_range(n, comm)
    rows = whole[owned.start : owned.stop]
    def apply(x, out):
        out[:] = rows @ np.concatenate(comm.allgather(x))
    A = {
        "rows": lambda: rows if owned else None,
        "matrix": lambda: parcg.Matrix.from_local_rows(rows, comm, partition="graph"),
        "operator": lambda: parcg.Operator(apply, len(owned), comm=comm),
        "text": lambda: "A.mtx",
    }[form]()
    return A if b_file is None else (A, np.load(b_file)[owned.start : owned.stop])
"""


@pytest.fixture
def job(comm, shared_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "job_model", raising=False)
    if comm.rank == 0:
        scipy.io.mmwrite(shared_path / "A.mtx", WHOLE, symmetry="symmetric")
        np.save(shared_path / "B.npy", COLUMNS)
        (shared_path / "job_model.py").write_text(MODEL)
        (shared_path / "problem.yaml").write_text("matrix: A.mtx\nvalidate: none\nsolver: {rtol: 1e-11}\n")

    def run(*overrides, resume=False):
        comm.Barrier()
        linear.run_linear(load_problem(shared_path / "problem.yaml", overrides), Team.of(comm), resume)
        results = shared_path / "results"
        return SimpleNamespace(
            x=np.load(results / "solution.npy"),
            history=list(csv.DictReader((results / "history.csv").read_text().splitlines())),
            names=sorted(path.name for path in results.iterdir()),
            **json.loads((results / "result.json").read_text(), parse_constant=pytest.fail),
        )

    return run


def test_a_manufactured_solve_writes_its_solution_history_and_record(job, comm):
    out = job("solver.rtol=1e-5")
    A, exact = WHOLE.toarray(), np.full(N, N**-0.5)
    b, error = A @ exact, out.x - exact
    assert (out.format_version, out.kind, out.status, out.converged) == (1, "linear", "converged", True)
    assert (out.rows, out.nonzeros, out.ranks, out.preconditioner) == (N, WHOLE.nnz, comm.size, "jacobi")
    assert out.relative_residual == pytest.approx(np.linalg.norm(b - A @ out.x) / np.linalg.norm(b), rel=1e-5)
    assert out.relative_error == pytest.approx(np.linalg.norm(error))
    assert [int(row["iteration"]) for row in out.history] == list(range(out.iterations + 1))
    assert float(out.history[-1]["error"]) == pytest.approx(np.sqrt(error @ A @ error / (exact @ b)))
    assert (np.diff([float(row["error"]) for row in out.history]) < 0).all()  # CG minimises this norm
    assert out.names == sorted(out.files) == ["history.csv", "result.json", "solution.npy"]
    assert out.validation["status"] == "skipped" and out.settings["solver"]["rtol"] == 1e-5


@pytest.mark.parametrize("preconditioner", ["jacobi", "block-jacobi", "amg"])
@pytest.mark.parametrize("kind", ["negative", "fixed", "both", "isolated"])
def test_a_system_as_assembled_is_solved_and_validated(job, comm, shared_path, kind, preconditioner):
    ring = WHOLE[:50, :50] + tridiagonal(50)
    edges = sparse.block_diag([ring - sparse.diags_array(ring.sum(axis=1)), np.zeros((10, 10))])
    whole = {"negative": -WHOLE, "fixed": WHOLE, "both": -WHOLE, "isolated": edges}[kind]
    whole = with_fixed_rows(whole, [0, 7, 30, 59]) if kind in ("fixed", "both") else whole
    if comm.rank == 0:
        scipy.io.mmwrite(shared_path / "A.mtx", whole)
    settings = [f"solver.preconditioner={preconditioner}", "validate=auto"] + ["nullspace=constant"] * (whole is edges)
    out = job(*settings)
    assert (
        out.converged and {"fixed": "eliminated (4)", "isolated": "Empty rows (10)"}.get(kind, "negated") in out.message
    )
    assert out.validation["status"] == ("skipped" if petsc_problem(Team.of(comm)) else "passed"), out.validation
    assert out.relative_error < 1e-8 and float(out.history[-1]["error"]) < 1e-8
    assert not out.x[50:].any() if whole is edges else np.allclose(out.x, N**-0.5)


def test_the_error_of_a_long_solve_is_sampled_sparsely(job):
    out = job("matrix={gallery: poisson1d, size: 20000}", "solver.max_iterations=130")
    assert out.status == "max_iterations"
    assert [int(row["iteration"]) for row in out.history if row["error"]] == [0, 40, 80, 120, 130]


def test_several_columns_share_one_set_up(job, shared_path, monkeypatch):
    solvers, build = [], linear.build_solver
    monkeypatch.setattr(linear, "build_solver", lambda *given: solvers.append(build(*given)) or solvers[-1])
    out = job("rhs=B.npy", "output.format=mtx", "partition=graph")
    np.testing.assert_allclose(out.x, np.linalg.solve(WHOLE.toarray(), COLUMNS), atol=1e-8)
    np.testing.assert_array_equal(scipy.io.mmread(shared_path / "results/solution.mtx"), out.x)
    assert len(solvers) == 1 and out.iterations == sum(column["iterations"] for column in out.columns)
    assert len(out.history) == out.iterations + 3 and out.history[-1]["column"] == "2"

    again = job("rhs=B.npy", "initial_guess=results/solution.npy")
    assert again.converged and again.iterations == 0 and "solution.mtx" not in again.names


@pytest.mark.parametrize("rhs", ["B.npy", "manufactured"])
def test_an_interrupted_job_resumes_to_the_same_results(job, monkeypatch, comm, rhs):
    def steps_of(out):  # columns take their steps together
        return max(column["iterations"] for column in getattr(out, "columns", [vars(out)]))

    whole = job(f"rhs={rhs}")
    monkeypatch.setattr(loop, "_LONGEST_RUN", 0)  # so that every step asks for signals
    countdown = iter(range(steps_of(whole) * 2 // 3, -(10**6), -1))
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "stop_requested", lambda: next(countdown) <= 0 and comm.rank == comm.size - 1)
        stopped = job(f"rhs={rhs}")
    assert stopped.status == "interrupted" and stopped.iterations < whole.iterations and "checkpoint" in stopped.names
    with pytest.raises(InputError, match="right-hand side"):
        job("rhs=ones", resume=True)
    steps = []
    monkeypatch.setattr(Progress, "update", lambda *given: steps.append(given))
    resumed = job(f"rhs={rhs}", resume=True)
    assert len(steps) == steps_of(whole) - steps_of(stopped)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert resumed.history == whole.history and resumed.names == whole.names


@pytest.mark.parametrize(("solver", "period"), [("method=pipelined", 23), ("preconditioner=auto", 1)])
def test_more_columns_than_a_batch_resume_with_none_lost(job, monkeypatch, comm, shared_path, solver, period):
    columns = np.random.default_rng(1).normal(size=(N, 19)) * (np.arange(19) % 5 > 0)
    if comm.rank == 0:
        np.save(shared_path / "many.npy", columns)
    whole, stops = job("rhs=many.npy", f"solver.{solver}"), 0
    asked = itertools.count(1)
    monkeypatch.setattr(loop, "_LONGEST_RUN", 0)
    monkeypatch.setattr(checkpoints, "stop_requested", lambda: next(asked) % period == 0)
    while (out := job("rhs=many.npy", f"solver.{solver}", resume=stops > 0)).status == "interrupted":
        stops += 1
    assert stops >= 2 and [c["iterations"] for c in out.columns] == [c["iterations"] for c in whole.columns]
    np.testing.assert_allclose(out.x, np.linalg.solve(WHOLE.toarray(), columns), atol=1e-8)


@pytest.mark.parametrize("method", ["pipelined", "single-reduction"])
def test_a_resume_judges_finished_columns_by_its_own_tolerance(job, monkeypatch, comm, shared_path, method):
    columns = np.random.default_rng(1).normal(size=(N, 24))
    if comm.rank == 0:
        np.save(shared_path / "many.npy", columns)
    asked, settings = itertools.count(1), ("rhs=many.npy", f"solver.method={method}")
    monkeypatch.setattr(loop, "_LONGEST_RUN", 0)
    monkeypatch.setattr(checkpoints, "stop_requested", lambda: next(asked) % 37 == 0)
    first = job(*settings, "solver.rtol=1e-3")
    assert first.status == "interrupted" and first.columns[0]["converged"]
    while (out := job(*settings, "solver.rtol=1e-10", resume=True)).status == "interrupted":
        assert all(column["relative_residual"] <= 1e-10 for column in out.columns if column["converged"])
    assert out.converged and len(out.history) == out.iterations + 24
    assert (np.linalg.norm(columns - WHOLE @ out.x, axis=0) <= 1.01e-10 * np.linalg.norm(columns, axis=0)).all()


def test_a_solve_that_hit_its_limit_goes_on_from_its_checkpoint(job, comm, capsys):
    whole = job()
    assert job("solver.max_iterations=7", "checkpoint.every_iterations=3").status == "max_iterations"
    np.testing.assert_array_equal(job(resume=True).x, whole.x)
    assert comm.rank or "at iteration 6" in capsys.readouterr().out


def test_amg_gets_its_hints_from_files_or_the_gallery(comm, shared_path):
    model = build_model(Elasticity3d(size=3), Team.alone())
    if comm.rank == 0:
        scipy.io.mmwrite(shared_path / "K.mtx", model.rows)
        np.savetxt(shared_path / "nodes.txt", model.coordinates)
        (shared_path / "problem.yaml").write_text("matrix: K.mtx\nsolver: {preconditioner: amg}")
    comm.Barrier()
    for override in ("solver.preconditioner.coordinates=nodes.txt", "matrix={gallery: elasticity3d, size: 3}"):
        settings = load_problem(shared_path / "problem.yaml", [override])
        options = system.build_system(settings, Team.of(comm), keep_rows=False).preconditioner
        assert options.block_size == 3
        np.testing.assert_array_equal(everywhere(options.coordinates, comm), model.coordinates)


@pytest.mark.parametrize("form", ["rows", "matrix", "operator"])
def test_a_python_function_builds_the_system(job, form):
    source = f"matrix={{python: 'job_model:build', n: {N}, form: {form}}}"
    np.testing.assert_allclose(job(source).x, N**-0.5, rtol=1e-8)
    out = job(source, "matrix.b_file=B.npy")
    np.testing.assert_allclose(out.x, np.linalg.solve(WHOLE.toarray(), COLUMNS), atol=1e-8)
    assert out.preconditioner == ("none" if form == "operator" else "jacobi")


def test_the_right_hand_side_stored_with_a_matrix_is_the_default(job, comm, shared_path):
    if comm.rank == 0:
        scipy.io.savemat(shared_path / "K.mat", {"Problem": {"A": sparse.csc_matrix(WHOLE), "b": COLUMNS[:, :1]}})
    np.testing.assert_allclose(WHOLE @ job("matrix=K.mat").x, COLUMNS[:, 0], atol=1e-9)
    np.testing.assert_allclose(WHOLE @ job("matrix=K.mat", "rhs=ones").x, 1, atol=1e-9)


def test_made_up_right_hand_sides_have_the_same_bits_on_any_ranks(job, comm, shared_path):
    comm.Barrier()
    for rhs in ("random", "manufactured"):
        settings = load_problem(shared_path / "problem.yaml", [f"rhs={rhs}"])
        divided, whole = (system.build_system(settings, team, False) for team in (Team.of(comm), Team.alone()))
        assert divided.identity == whole.identity and whole.b.std() > 0
        np.testing.assert_array_equal(np.concatenate(comm.allgather(divided.b)), whole.b)


def test_a_singular_system_gets_a_manufactured_solution_that_is_not_trivial(job, comm, shared_path):
    if comm.rank == 0:
        dirichlet = laplacian(6, 5)
        scipy.io.mmwrite(shared_path / "neumann.mtx", dirichlet - sparse.diags_array(dirichlet.sum(axis=1)))
    out = job("matrix=neumann.mtx", "nullspace=constant")
    assert out.converged and out.relative_error < 1e-9 and abs(out.x.sum()) < 1e-12 < 0.1 < np.linalg.norm(out.x)


def test_three_rows_are_solved_on_any_ranks(job):
    out = job("matrix={gallery: poisson1d, size: 3}", "rhs=ones", "output.format=petsc")
    np.testing.assert_allclose(out.x, np.linalg.solve(tridiagonal(3).toarray(), np.ones(3)))


def test_the_rows_are_dropped_before_the_solver_is_set_up(job, monkeypatch):
    held, load, build = [], system.load_matrix, linear.build_solver

    def load_and_watch(*given):
        loaded = load(*given)
        held.append(weakref.ref(loaded.rows.data if loaded.rows.data.base is None else loaded.rows.data.base))
        return loaded

    def build_and_look(*given):
        held.append(held[0]() is None)
        return build(*given)

    monkeypatch.setattr(system, "load_matrix", load_and_watch)
    monkeypatch.setattr(linear, "build_solver", build_and_look)
    gc.disable()
    try:
        job("matrix={gallery: poisson2d, size: 30}")
    finally:
        gc.enable()
    assert held[1] is True


def test_a_very_large_halo_brings_the_advice_to_partition(job, comm, shared_path, monkeypatch, capsys):
    monkeypatch.setattr("parcg.linalg.layout._LEAST_ROWS_FOR_ADVICE", 1)
    speaks = comm.rank == 0 and comm.size > 1
    out, printed = job(), capsys.readouterr().out
    assert ("Try partition: graph" in printed) == (f"halo volume {out.layout['halo_volume']}" in printed) == speaks
    assert (out.layout["storage"][0] in printed and "chosen because" in printed) if comm.rank == 0 else not printed
    job("matrix={gallery: poisson1d, size: 60}")
    assert "partition: graph" not in capsys.readouterr().out


def test_bad_input_leaves_the_earlier_results_untouched(job, comm, shared_path):
    job()
    results = shared_path / "results"
    before = {path: path.read_bytes() for path in results.iterdir()}
    python = "matrix={python: 'job_model:build', n: 9, form: rows}"
    for overrides, words in [
        (["matrix=absent.mtx"], "absent.mtx"),
        (["rhs=one"], "manufactured, ones, random"),
        (["initial_guess=B.npy"], "has 3 columns, but the right-hand side has 1"),
        (["nullspace=constant"], "does not map it to zero"),
        ([python, "matrix.size=3"], "unexpected keyword argument 'size'"),
        ([python, "matrix.python=job_model:biuld"], "Did you mean 'build'"),
        ([python, "matrix.python=absent:build"], "no absent.py"),
        ([python, "matrix.form=text"], "returned str"),
        ([python, "matrix.form=operator", "partition=graph"], "needs the matrix's entries"),
        ([python, "matrix.form=operator", "validate=petsc"], "validate: petsc is not possible"),
    ]:
        with pytest.raises(InputError, match=words):
            job(*overrides)
    assert {path: path.read_bytes() for path in results.iterdir()} == before


def test_a_petsc_built_for_another_mpi_is_not_started(job, comm, monkeypatch):
    pytest.importorskip("petsc4py")

    def load_a_second_mpi_on_one_rank():
        seen = iter([{"/ours/libmpi.so"}, {"/ours/libmpi.so", "/theirs/libmpich.so"} if comm.rank == 0 else set()])
        monkeypatch.setattr("parcg.reference.availability._loaded_mpi_libraries", lambda: next(seen))

    load_a_second_mpi_on_one_rank()
    out = job("validate=auto")
    assert out.converged and out.validation["status"] == "skipped" and "another MPI" in out.validation["message"]
    load_a_second_mpi_on_one_rank()
    with pytest.raises(InputError, match="another MPI"):
        job("validate=petsc")


def test_a_job_works_with_messages_reads_and_writes_in_pieces(job, monkeypatch):
    whole = job("rhs=B.npy", "partition=graph")
    monkeypatch.setattr("parcg.parallel.exchange.MESSAGE_LIMIT", 24)
    monkeypatch.setattr("parcg.io.source.TRANSFER_LIMIT", 24)
    np.testing.assert_array_equal(job("rhs=B.npy", "partition=graph").x, whole.x)
