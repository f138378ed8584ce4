"""`python -m parcg.run` as users launch it: what it prints, its exit codes, and how it ends when a rank fails."""

import json
import os
import re
import textwrap

import pytest

import parcg
from launching import ROOT, needs_petsc, run_python

PROBLEM = "matrix: {gallery: poisson2d, size: 20}\nrhs: random\n"
MODEL = """
import sys
from scipy import sparse

def build(comm, ranks, fault):
    if comm.rank in ranks:
        sys.exit(0) if fault == "exit" else 1 / 0
    comm.Barrier()
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "problem.yaml").write_text(PROBLEM)
    return tmp_path


def run(folder, *overrides, **options):
    return run_python("-m", "parcg.run", "problem.yaml", *(f"--set={o}" for o in overrides), cwd=folder, **options)


def run_script(folder, text, **options):
    """In the script, `job(name, *overrides)` runs the command with `name` as its output directory."""
    (folder / "script.py").write_text(
        "import os, sys\nfrom parcg.cli import main\n"
        "def job(name, *overrides):\n"
        "    code = main(['run', 'problem.yaml', *(f'--set={o}' for o in (f'output={name}', *overrides))])\n"
        "    from mpi4py import MPI\n"
        "    codes = MPI.COMM_WORLD.gather(code)\n"
        "    if codes:\n"
        "        print(f'exit codes of {name}:', *set(codes), flush=True)\n"
        "    return code\n" + textwrap.dedent(text)
    )
    done = run_python("script.py", cwd=folder, **options)
    return done, {name: int(code) for name, code in re.findall(r"^exit codes of (.*): (\d+)$", done.stdout, re.M)}


def record(directory):
    return json.loads((directory / "result.json").read_text())


@needs_petsc
def test_the_example_is_solved_and_validated_side_by_side(tmp_path):
    done = run_python(
        "-m", "parcg.run", ROOT / "examples/problem.yaml", "--set", "matrix.size=12", "--set", f"output={tmp_path}",
        ranks=3, env={"PYTHONIOENCODING": "ascii"},
    )  # fmt: skip
    assert done.returncode == 0 and not done.stderr, done.stderr
    result = record(tmp_path)
    assert (result["converged"], result["ranks"], result["validation"]["status"]) == (True, 3, "passed")
    assert re.search(rf"^iterations +{result['iterations']} +{result['validation']['iterations']}$", done.stdout, re.M)
    assert re.search(r"^relative residual +\S+e-\d+ +\S+e-\d+\n.*\nsolve seconds +[\d.]+ +[\d.]+$", done.stdout, re.M)
    assert done.stdout.count("Converged") == done.stdout.count("Validation passed") == 1


@needs_petsc
def test_a_spoiled_solution_and_a_spoiled_halo_fail_validation(folder):
    done, codes = run_script(
        folder,
        """
        from unittest.mock import patch
        import numpy as np
        from parcg.compiled.calls import python_call
        from parcg.parallel.halo import HaloChannel
        from parcg.solvers.engine import Engine

        def spoiled_run(*arguments, run=Engine.run, **options):
            result = run(*arguments, **options)
            result.x.local[:1] *= 1 + 1e-4
            return result

        def spoiled_wait(channel, wait=HaloChannel.wait):
            # Still symmetric and definite, so parcg converges, on the wrong matrix.
            return [*wait(channel), python_call(lambda: channel.incoming.__imul__(0.99))]

        np.save(f"b{os.getpid()}.npy", np.random.default_rng(0).normal(size=(400, 2)))
        job("columns", f"rhs=b{os.getpid()}.npy")
        with patch.object(Engine, "run", spoiled_run):
            job("solution")
        with patch.object(HaloChannel, "wait", spoiled_wait), patch("parcg.linalg.matrix.require_same_product"):
            sys.exit(job("halo"))
        """,
        ranks=2,
    )
    assert (done.returncode, codes) == (4, {"columns": 0, "solution": 4, "halo": 4}), done.stderr
    assert [column["validation"]["status"] for column in record(folder / "columns")["columns"]] == ["passed"] * 2
    for name in ("solution", "halo"):
        assert record(folder / name)["converged"] and record(folder / name)["validation"]["status"] == "failed"
    assert done.stdout.count("Validation failed") == 2


def test_each_ending_has_its_exit_code_and_one_message(folder):
    (folder / "broken/petsc4py").mkdir(parents=True)
    (folder / "broken/petsc4py/__init__.py").write_text("raise ValueError('numpy.dtype size changed')")
    (folder / "model.py").write_text(MODEL)
    done, codes = run_script(
        folder,
        """
        import signal
        sys.path.insert(0, "broken")
        job("auto")
        job("petsc", "validate=petsc")
        job("limit", "solver.max_iterations=3")
        job("typo", "solver.rtoll=1")
        job("problem.yaml/inside", "matrix=absent.mtx")
        job("raises", "matrix={python: 'model:build', ranks: [0, 1], fault: raise}")
        os.kill(os.getpid(), signal.SIGUSR1)
        job("signalled")
        """,
        ranks=2,
    )
    expected = {"auto": 0, "petsc": 2, "limit": 3, "typo": 2, "problem.yaml/inside": 2, "raises": 1, "signalled": 75}
    assert codes == expected, done.stderr
    assert "Validation skipped: petsc4py fails to import (ValueError: numpy.dtype size changed)" in done.stdout
    for words in ("validate: petsc is not possible", "Did you mean 'rtol'", "Cannot write to", "ZeroDivisionError"):
        assert done.stderr.count(words) == 1
    assert done.stderr.count("Traceback") == 1 and "parcg/job" not in done.stderr
    assert {path.parent.name for path in folder.glob("*/result.json")} == {"auto", "limit", "signalled"}
    assert not (folder / "petsc").exists() and (folder / "signalled/checkpoint").is_dir()


@pytest.mark.parametrize(
    ("ranks", "fault", "words"), [([1, 2], "raise", "ZeroDivisionError"), ([0], "exit", "sys.exit was")]
)
def test_a_failure_on_some_ranks_ends_the_job_with_one_message(folder, ranks, fault, words):
    (folder / "model.py").write_text(MODEL)
    source = f"matrix={{python: 'model:build', ranks: {ranks}, fault: {fault}}}"
    done = run(folder, source, "validate=none", ranks=3, timeout=90)
    assert done.returncode == 1
    assert done.stderr.count(words) == done.stderr.count("Error on rank") == 1, done.stderr


def test_tasks_that_mpi_does_not_join_are_refused(folder):
    done, codes = run_script(
        folder,
        """
        from mpi4py import MPI
        os.environ["SLURM_NTASKS"] = "4"
        job("batch", "validate=none")
        for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"):
            os.environ[name] = "4"
            job(name)
            del os.environ[name]
        """,
    )
    assert codes == {"batch": 0, "PMI_SIZE": 2, "OMPI_COMM_WORLD_SIZE": 2, "SLURM_STEP_NUM_TASKS": 2}, done.stderr
    assert done.stderr.count("started 4 tasks") == 3 and "--mpi=pmix" in done.stderr


@pytest.mark.parametrize("chosen", [None, "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"])
def test_a_rank_has_one_blas_thread_unless_the_user_chose(folder, chosen):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("a BLAS starts no more threads than there are cores")
    script = f"""
        for name in [name for name in os.environ if name.endswith("_THREADS")]:
            del os.environ[name]
        os.environ.update({{{chosen!r}: "2"}} if {chosen!r} else {{}})
        job("refused", "rtoll=1")
        import numpy, threadpoolctl
        print("threads", *(pool["num_threads"] for pool in threadpoolctl.threadpool_info()
                           if pool["internal_api"] == "openblas"))
    """
    counts = set(run_script(folder, script)[0].stdout.splitlines()[-1].split()[1:])
    if not counts:
        pytest.skip("NumPy does not use OpenBLAS")
    assert counts == {"2" if chosen else "1"}


def test_a_plain_solve_imports_nothing_that_it_does_not_use(folder):
    done, codes = run_script(folder, "job('plain', 'validate=none')\nprint(*sys.modules)")
    unused = {"petsc4py", "h5py", "pymetis", "matplotlib", "jinja2", "tqdm", "scipy.io", "parcg.optimize.driver"}
    assert codes == {"plain": 0} and not unused & set(done.stdout.splitlines()[-1].split())


def test_help_and_usage_errors_are_printed_once_and_start_no_mpi(folder):
    script = """
        codes = [main(words) for words in ([], ["--version"], ["run", "--help"], ["run"], ["solve"])]
        print(f"codes {codes}")  # one string, or the ranks' words interleave
        assert "mpi4py.MPI" not in sys.modules and "numpy" not in sys.modules
    """
    done = run_script(folder, script, ranks=2)[0]
    assert done.returncode == 0 and "codes [0, 0, 0, 2, 2]" in done.stdout, done.stderr
    assert done.stdout.count(f"parcg {parcg.__version__}") == done.stdout.count("exit codes:") == 1
    assert done.stderr.count("required: problem") == done.stderr.count("invalid choice") == 1
