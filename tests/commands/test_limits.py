"""Too little memory, and tasks that a launcher has left alone. The cgroups are stand-ins: folders with their files."""

import re
import sys

import pytest

from launching import run_python

JOBS = """
import resource, sys
from pathlib import Path
from mpi4py import MPI
from parcg.cli import main
import parcg.cli.job.linear
from parcg.parallel import memory

{limit}
for matrix in ("{{gallery: poisson3d, size: 240}}", "{{python: 'model:build'}}"):
    code = main(["run", "problem.yaml", "--set", f"matrix={{matrix}}"])
    if MPI.COMM_WORLD.rank == 0:
        print("exit code", code, file=sys.stderr, flush=True)
"""
ULIMIT = "resource.setrlimit(resource.RLIMIT_AS, (memory._kernel_figure('VmSize') + 2**29,) * 2)"
CGROUP = "memory._PROC, memory._CGROUPS = Path('proc'), Path('cgroup')"
LIMITS = {
    "ulimit": (ULIMIT, {}),
    "cgroup-2": (
        CGROUP,
        {"proc/self/cgroup": "0::/job/step\n", "cgroup/job/step/memory.max": "max", "cgroup/job/memory.max": 2**30},
    ),
    "cgroup-1": (
        CGROUP,
        {"proc/self/cgroup": "5:cpu:/\n4:memory:/job\n", "cgroup/memory/job/memory.limit_in_bytes": 2**30},
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("name", "ranks"), [("ulimit", None), ("cgroup-1", None), ("cgroup-2", 2)])
def test_running_out_of_memory_is_exit_code_2_with_the_size_needed(tmp_path, name, ranks):
    limit, files = LIMITS[name]
    model = "import numpy\ndef build(comm):\n    numpy.empty(3 * 2**27)"
    files |= {"jobs.py": JOBS.format(limit=limit), "model.py": model, "problem.yaml": "validate: none"}
    for file, content in files.items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(str(content))
    if limit == CGROUP:
        (tmp_path / "proc/self/status").symlink_to("/proc/self/status")
    errors = run_python("jobs.py", cwd=tmp_path, ranks=ranks).stderr
    foreseen, met, _ = errors.split("exit code 2")
    assert re.search(r"Not enough memory.*would need at least [\d.]+ GiB", foreseen), errors
    assert re.search(r"out of memory.*3\.00 GiB", met) and "Traceback" not in errors, errors
    assert not (tmp_path / "results").exists()


def test_the_python_api_warns_when_each_task_is_alone_unless_it_was_given_a_communicator():
    program = """
import os, sys, parcg
from mpi4py import MPI
os.environ["SLURM_STEP_NUM_TASKS"] = "4"
parcg.Operator(print, 3, comm=MPI.COMM_WORLD)
print("without comm", file=sys.stderr)
parcg.Operator(print, 3), parcg.Operator(print, 3)
"""
    given, default = run_python("-c", program).stderr.split("without comm")
    assert not given and default.count("RuntimeWarning: The launcher started 4 tasks") == 1
