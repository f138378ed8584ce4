"""Faults of launching that are not the main job's own."""

import fcntl
import os
import pty
import shutil
import struct
import subprocess
import sys
import termios

from launching import ROOT, launcher, run_python


def test_the_commands_that_launch_jobs_never_start_mpi():
    script = """
import importlib, pkgutil, sys
import parcg.cli.batch, parcg.cli.report, parcg.cli.studies
for package in (parcg.cli.batch, parcg.cli.report, parcg.cli.studies):
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
import parcg.cli.commands.doctor, parcg.cli.commands.report, parcg.cli.commands.scale, parcg.cli.commands.submit
from parcg.cli.config.problem_file import load_problem
load_problem(sys.argv[1])
print("mpi4py.MPI" in sys.modules)
"""
    done = run_python("-c", script, ROOT / "examples/problem.yaml")
    assert done.stdout.split() == ["False"], done.stderr


def test_a_test_that_fails_on_one_rank_fails_the_suite_and_does_not_hang(tmp_path):
    shutil.copy(ROOT / "tests/distributed/conftest.py", tmp_path)
    (tmp_path / "test_lopsided.py").write_text("def test_it(comm):\n    assert comm.rank == 0\n    comm.Barrier()\n")
    done = run_python(
        "-m", "pytest", "-q", cwd=tmp_path, ranks=2, timeout=90, env={"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    )
    assert done.returncode == 1 and "test_it on rank 1" in done.stderr


def test_a_rank_knows_whether_the_launcher_prints_to_a_terminal():
    words = ["-c", "import sys; from parcg.parallel.launch import terminal_width as w; print(w(), file=sys.stderr)"]
    assert run_python(*words, ranks=1).stderr.split() == ["None"]
    controller, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 97, 0, 0))
    for ranks in (None, 1):
        done = subprocess.run(
            [*launcher(ranks), sys.executable, *words], stdin=subprocess.DEVNULL, stdout=terminal,
            stderr=subprocess.PIPE, env=os.environ | {"TERM": "xterm"}, timeout=60,
        )  # fmt: skip
        assert done.stderr.split() == [b"97"]
    os.close(terminal)
    os.close(controller)
