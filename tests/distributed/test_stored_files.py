"""What every format version stored still opens. The files in tests/stored were written on 2 ranks, and never change."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from parcg.cli.config.problem_file import load_problem
from parcg.cli.job.linear import run_linear
from parcg.cli.job.minimization import run_minimization
from parcg.parallel.team import Team

STORED = Path(__file__).parent.parent / "stored/version-1"
EXACT = np.linalg.solve(scipy.io.mmread(STORED / "A.mtx").toarray(), np.loadtxt(STORED / "b.txt"))


@pytest.fixture
def run(comm, shared_path, capsys):
    def run(runner, problem, *overrides, checkpoint=None):
        output = shared_path / ("resumed" if checkpoint else "fresh")
        if checkpoint and comm.rank == 0:
            shutil.copytree(STORED / "checkpoints" / checkpoint, output / "checkpoint")
        comm.Barrier()
        settings = load_problem(STORED / problem, [f"output.directory={output}", "validate=none", *overrides])
        record = runner(settings, Team.of(comm), checkpoint is not None)
        printed = comm.bcast(capsys.readouterr().out)
        assert record["converged"] and bool(re.search(r"Resuming .* iteration 5\b", printed)) == bool(checkpoint)
        return record, np.load(output / "solution.npy")

    return run


@pytest.mark.parametrize("preconditioner", ["jacobi", "block-jacobi"])
@pytest.mark.parametrize("method", ["classic", "single-reduction", "pipelined-pr", "pipelined-gv"])
def test_a_linear_checkpoint_continues_its_iteration(run, comm, method, preconditioner):
    chosen = f"solver.method={method}", f"solver.preconditioner={preconditioner}"
    resumed, x = run(run_linear, "problem.yaml", *chosen, checkpoint=f"{method}+{preconditioner}")
    np.testing.assert_allclose(x, EXACT, rtol=1e-8)
    if preconditioner == "jacobi" or comm.size == 2:
        assert resumed["iterations"] == run(run_linear, "problem.yaml", *chosen)[0]["iterations"]


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_a_minimisation_checkpoint_reaches_the_stored_minimum(run, method):
    _, x = run(run_minimization, "minimize.yaml", f"solver.method={method}", checkpoint=method)
    np.testing.assert_allclose(x, np.load(STORED / "minimized/solution.npy"), rtol=1e-5)


def test_a_stored_solution_is_an_initial_guess(run):
    record, _ = run(run_linear, "problem.yaml", "initial_guess=solved/solution.npy")
    assert record["iterations"] == 0


@pytest.mark.parametrize(
    ("runner", "problem", "folder"),
    [(run_linear, "problem.yaml", "solved"), (run_minimization, "minimize.yaml", "minimized")],
)
def test_results_keep_every_stored_key_and_column(run, shared_path, runner, problem, folder):
    def names(directory):
        record = json.loads((directory / "result.json").read_text())
        del record["validation"]  # this run has none
        nested = {f"{key}.{name}" for key, value in record.items() if isinstance(value, dict) for name in value}
        columns = (directory / "history.csv").read_text().partition("\n")[0].split(",")
        return {*record, *nested, *(f"history.{column}" for column in columns)}

    run(runner, problem)
    assert names(STORED / folder) - names(shared_path / "fresh") <= {"seconds.validate", "versions.petsc4py"}


@pytest.mark.parametrize(
    ("folder", "overrides"),
    [
        ("pipelined-pr+jacobi", []),
        ("pipelined-pr+chebyshev", ["solver.method=pipelined-pr", "solver.preconditioner=chebyshev"]),
        ("flexible+jacobi", ["solver.method=flexible"]),
        ("ten-columns", ["rhs=../version-2/B.txt"]),
    ],
)
@pytest.mark.parametrize("version", [2, 3])
def test_a_later_checkpoint_continues_its_iteration(run, version, folder, overrides):
    resumed, x = run(run_linear, "problem.yaml", *overrides, checkpoint=f"../../version-{version}/checkpoints/{folder}")
    b = np.loadtxt(STORED / ("../version-2/B.txt" if x.ndim == 2 else "b.txt"))
    np.testing.assert_allclose(x, np.linalg.solve(scipy.io.mmread(STORED / "A.mtx").toarray(), b), atol=1e-7)
    assert resumed["iterations"] == run(run_linear, "problem.yaml", *overrides)[0]["iterations"]
