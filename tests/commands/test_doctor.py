import os
import re

import pytest

from launching import run_python
from long_solve import mpi_environment


def doctor(ranks=None, **env):
    done = run_python("-m", "parcg.cli", "doctor", ranks=ranks, env=env)
    verdicts = {
        topic.strip(): verdict for verdict, topic in re.findall(r"(?m)^(ok|warning|FAILED) +(.{13})", done.stdout)
    }
    return done, verdicts


def stand_in(folder, name, body):
    (folder / name).write_text(f"#!/bin/sh\n{body}\n")
    (folder / name).chmod(0o755)


@pytest.fixture(autouse=True)
def no_real_slurm(tmp_path, monkeypatch):
    stand_in(tmp_path, "srun", "echo pmi2 pmix cray_shasta")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")


def test_a_sound_installation_passes():
    done, verdicts = doctor()
    assert done.returncode == 0, done.stdout
    assert verdicts.pop("PETSc") != "FAILED"
    assert verdicts == dict.fromkeys(["MPI", "launcher", "threads", "kernel cache", "solve", "Slurm"], "ok")


def test_a_missing_mpi_library_gets_a_remedy():
    done, verdicts = doctor(MPI4PY_LIBMPI="/nowhere/libmpi.so")
    if verdicts["MPI"] == "ok":
        pytest.skip("this mpi4py is linked to one MPI library")
    assert (done.returncode, verdicts) == (2, {"MPI": "FAILED"})
    assert "pip install mpich" in done.stdout


def test_each_fault_gets_its_own_line_and_remedy(tmp_path):
    stand_in(tmp_path, "srun", "echo none")
    stand_in(tmp_path, "other-mpirun", 'shift 2; exec "$@"')  # its task is alone in its world
    (tmp_path / "petsc4py.py").write_text("raise ImportError('built for another NumPy')")
    done, verdicts = doctor(
        PARCG_MPIRUN="other-mpirun", PYTHONPATH=str(tmp_path),
        PARCG_CACHE_DIR=str(tmp_path / "srun/cache"), OPENBLAS_NUM_THREADS="2",
    )  # fmt: skip
    assert done.returncode == 2
    if verdicts.pop("threads") == "warning":  # OpenBLAS starts no more threads than there are cores
        assert "OPENBLAS_NUM_THREADS=2" in done.stdout
    warnings = dict.fromkeys(["kernel cache", "PETSc", "Slurm"], "warning")
    assert verdicts == {"MPI": "ok", "launcher": "FAILED", "solve": "ok"} | warnings
    for words in ("another MPI", "PARCG_CACHE_DIR", "built for another NumPy", "launcher: mpirun"):
        assert words in done.stdout


def test_crashes_are_reported_and_outlived(tmp_path):
    stand_in(tmp_path, "refusing-mpirun", "echo 'an attempt to run as root' >&2; exit 1")
    (tmp_path / "petsc4py.py").write_text("import os; os._exit(9)")
    done, verdicts = doctor(PARCG_MPIRUN="refusing-mpirun", PYTHONPATH=str(tmp_path))
    assert (verdicts["launcher"], verdicts["solve"], verdicts["PETSc"]) == ("FAILED", "ok", "FAILED")
    assert "OMPI_ALLOW_RUN_AS_ROOT" in done.stdout and "validate: none" in done.stdout


def test_the_launcher_of_mpich_is_found_out_with_another_library():
    done, verdicts = doctor(PATH=mpi_environment("mpich")["PATH"], PARCG_MPIRUN="mpirun")
    assert (done.returncode, verdicts["launcher"]) == (2, "FAILED")
