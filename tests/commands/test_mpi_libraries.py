"""The main job and the stop signals, under the default MPI and under MPICH."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from held_model import SIDE
from launching import launcher, run_python
from long_solve import assert_identical, assert_solved, is_held, mpi_environment, result_in, wait_for, write_problem


@pytest.fixture(params=["default", "mpich"])
def library(request, monkeypatch):
    for name, value in mpi_environment(request.param).items():
        monkeypatch.setenv(name, value)
    if request.param == "mpich":
        monkeypatch.setenv("PARCG_MPIRUN", "mpirun")
    return request.param


def stop(problem, send):
    """Start or resume a held solve on two ranks, and signal it; the iteration at which it stopped."""
    folder = problem.parent
    command = [*launcher(2), sys.executable, "-m", "parcg.run", problem, "--resume"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as job:
        try:
            wait_for(lambda: is_held(folder) or job.poll() is not None, "the solve to start")
            send(job)
            assert job.wait(100) == 75
        finally:
            job.terminate()
    for marker in folder.glob("held-*"):
        marker.unlink()
    assert result_in(folder)["status"] == "interrupted"
    return result_in(folder)["iterations"]


def test_the_main_job_stops_for_a_signal_and_resumes_to_the_same_result(library, tmp_path):
    undisturbed = write_problem(tmp_path / "undisturbed", validate="auto")
    done = run_python("-m", "parcg.run", undisturbed, ranks=2)
    assert done.returncode == 0, done.stderr
    assert_solved(undisturbed.parent)
    assert library != "mpich" or "MPICH" in str(result_in(undisturbed.parent)["versions"])

    # With PETSc loaded where it can be, since it has signal handlers of its own.
    problem = write_problem(tmp_path / "stopped", hold=True, validate="auto")
    folder = problem.parent

    def terminate_the_ranks(job):
        for file in folder.glob("pid-*"):
            os.kill(int(file.read_text()), signal.SIGTERM)

    assert stop(problem, lambda job: job.send_signal(signal.SIGUSR1)) == 10
    assert stop(problem, terminate_the_ranks) == 11

    (folder / "hold").unlink()
    done = run_python("-m", "parcg.run", problem, "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    assert_identical(folder, undisturbed.parent)


def test_a_signal_during_the_exit_does_not_spoil_the_exit_code():
    program = """
import os, signal
from parcg.cli.checkpoints.signals import catch_signals
class Late:
    def __del__(self, kill=os.kill, pid=os.getpid(), number=int(signal.SIGUSR1)):
        kill(pid, number)
catch_signals()
late = Late()
"""
    assert run_python("-c", program).returncode == 0
    assert run_python("-c", program + "import atexit; atexit._clear()").returncode == -signal.SIGUSR1


def bytes_through_loopback():
    return int(re.search(r"\blo: *(\d+)", Path("/proc/net/dev").read_text())[1])


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's network counters")
def test_the_main_job_runs_over_tcp_on_loopback(library, tmp_path):
    if library == "mpich":
        tcp = {"MPIR_CVAR_NOLOCAL": "1", "MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
    else:
        tcp = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "tcp,self", "OMPI_MCA_btl_tcp_if_include": "127.0.0.0/8"}
    problem, before = write_problem(tmp_path), bytes_through_loopback()
    done = run_python("-m", "parcg.run", problem, ranks=3, env=tcp)
    assert done.returncode == 0, done.stderr
    assert_solved(tmp_path, ranks=3)
    halo_bytes = 4 * SIDE * 8  # a grid line each way across two cuts
    assert bytes_through_loopback() - before > halo_bytes * result_in(tmp_path)["iterations"]
