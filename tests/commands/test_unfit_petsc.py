"""A PETSc that cannot validate a job must not cost its solve. The faulty installations here are stand-ins."""

import json
import os
import sys

import pytest

from launching import needs_petsc, run_python


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "problem.yaml").write_text("matrix: {gallery: poisson2d, size: 12}\n")
    return tmp_path / "problem.yaml"


def skipping_reason(done, problem):
    assert done.returncode == 0, done.stderr
    record = json.loads((problem.parent / "results/result.json").read_text())
    assert record["converged"] and record["validation"]["status"] == "skipped"
    return record["validation"]["message"]


def test_a_stand_in_petsc4py_that_crashes_on_import(problem):
    (problem.parent / "petsc4py.py").write_text("import os, signal; os.kill(os.getpid(), signal.SIGSEGV)")
    path = os.pathsep.join([str(problem.parent), os.environ.get("PYTHONPATH", "")])
    done = run_python("-m", "parcg.run", problem, ranks=2, env={"PYTHONPATH": path}, cwd=problem.parent)
    assert "petsc4py crashes on import (Segmentation fault" in skipping_reason(done, problem)


@needs_petsc
def test_more_rows_than_petsc_can_number_with_8_bit_indices_standing_in_for_32(problem):
    program = """
import runpy, numpy, petsc4py.lib
from mpi4py import MPI
petsc4py.lib.ImportPETSc().IntType = numpy.int8
runpy.run_module("parcg.run", run_name="__main__")
"""
    done = run_python("-c", program, problem, ranks=2)
    assert "8-bit indices, too few for 144 rows" in skipping_reason(done, problem)


@needs_petsc
@pytest.mark.skipif(sys.platform != "linux", reason="reads the signal masks in /proc")
def test_petsc_installs_no_signal_handler_in_a_job():
    """With Open MPI PETSc spares SIGTERM, so SIGHUP, which it takes in the same call, stands in."""
    program = """
import re, signal, sys
from parcg.cli.checkpoints.signals import catch_signals
if "job" in sys.argv:
    catch_signals()
from petsc4py import PETSc
caught = int(re.search(r"SigCgt:\\s*(\\w+)", open("/proc/self/status").read())[1], 16)
print(caught >> signal.SIGHUP - 1 & 1)
"""
    assert [run_python("-c", program, where).stdout for where in ("elsewhere", "job")] == ["1\n", "0\n"]
