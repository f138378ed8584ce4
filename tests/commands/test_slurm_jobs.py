"""Against a real Slurm. Only the one named by PARCG_TEST_SLURM is used, never a cluster that happens to be there."""

import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from launching import ROOT, run_python
from long_solve import assert_solved, is_held, mpi_environment, result_in, wait_for, write_problem
from parcg.cli.batch.sbatch import is_queued, submit
from parcg.cli.batch.script import batch_script
from parcg.cli.config.slurm_settings import SlurmSettings

pytestmark = pytest.mark.skipif(
    not os.environ.get("PARCG_TEST_SLURM"),
    reason="no test Slurm: set PARCG_TEST_SLURM to what `scripts/local-slurm start FOLDER` prints",
)

AWKWARD = 'it\'s "a" $HOME `id` #1 %j é'


@pytest.fixture(autouse=True)
def local_slurm(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_CONF", os.environ["PARCG_TEST_SLURM"])
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    yield
    for job in slurm("squeue", "--noheader", "--format=%i").split():
        if field(job, "WorkDir").startswith(str(tmp_path)):
            slurm("scancel", job)


def slurm(*command):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE).stdout


def field(job, name):
    last_on_its_line = name in ("JobName", "Comment", "WorkDir")
    return re.search(rf"\b{name}=({'.*' if last_on_its_line else '[^ ]*'})", slurm("scontrol", "show", "job", job))[
        1
    ].strip()


def log(job):
    return Path(f"parcg-{job}.log").read_text()


def parcg_submit(problem, env=None):
    done = run_python("-m", "parcg.cli", "submit", problem, env=env)
    assert done.returncode == 0, done.stderr
    return re.search(r"job (\d+)", done.stdout)[1]


def finish(job, state="COMPLETED"):
    wait_for(lambda: not is_queued(job), f"job {job} to end", pause=0.3)
    assert field(job, "JobState") == state, log(job)


def wait_until_held(job, folder):
    wait_for(lambda: is_held(folder) or not is_queued(job), "the solve to start", pause=0.3)
    assert is_held(folder), log(job)
    for marker in folder.glob("held-*"):
        marker.unlink()


def release_after_the_stop(job, folder):
    wait_for((folder / "results/result.json").exists, "the job to stop")
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")  # so that no further warning is due
    (folder / "hold").unlink()
    finish(job)
    assert_solved(folder)
    assert field(job, "Restarts") == "1"
    assert re.search(r"(?is)stopped on request.*Requeueing job.*resum.*converged", log(job)), log(job)


def test_a_submitted_solve_converges_with_the_settings_it_was_submitted_with(tmp_path):
    settings = {"tasks": 2, "cpus_per_task": 2, "time": "10", "partition": "local", "options": ["--hold"]}
    problem = write_problem(tmp_path / f"{AWKWARD}\n\\", slurm=settings | {"name": AWKWARD})
    job = parcg_submit(problem)
    problem.write_text("matrix: something-else.mtx")
    slurm("scontrol", "release", job)
    finish(job)
    assert_solved(problem.parent)
    assert (field(job, "JobName"), field(job, "NumCPUs")) == (AWKWARD, "4")


def test_slurm_reads_names_paths_and_times_as_they_were_meant(tmp_path):
    name, path = f"{AWKWARD} \\ hetjob packjob", tmp_path / f"{AWKWARD}.log"
    for time, limit in {"12:00:00": "12:00:00", "1:30:00": "01:30:00", "30:00": "00:30:00", "90": "01:30:00"}.items():
        settings = SlurmSettings(time=time, mpi="none", options=[f"--comment={name}!"])
        job = submit(batch_script(settings, ["echo", name], name=name, log=path, ranks=1, requeue=False))
        assert (field(job, "TimeLimit"), field(job, "JobName"), field(job, "Comment")) == (limit, name, f"{name}!")
    wait_for(lambda: path.exists() and path.read_text().count(name) == 4, "the four jobs' output")


def test_a_job_that_slurm_refuses_is_bad_input(tmp_path):
    done = run_python("-m", "parcg.cli", "submit", write_problem(tmp_path, slurm={"partition": "nowhere"}))
    assert done.returncode == 2 and "nowhere" in done.stderr and "Traceback" not in done.stderr


def test_slurm_warns_of_the_time_limit_and_the_job_goes_on_after_a_requeue(tmp_path):
    job = parcg_submit(write_problem(tmp_path, hold=True, slurm={"tasks": 2, "time": "60", "signal_seconds": 1500}))
    wait_until_held(job, tmp_path)
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=20")  # the warning is now due; Slurm looks twice a minute
    release_after_the_stop(job, tmp_path)


@pytest.mark.parametrize(
    ("library", "launcher"), [("default", "mpirun"), ("mpich", "srun"), ("mpich", "mpirun"), ("impi", "mpirun")]
)
def test_the_warning_reaches_the_ranks_through_every_launcher(tmp_path, library, launcher):
    problem = write_problem(
        tmp_path, hold=True, slurm={"tasks": 2, "time": "60", "launcher": launcher, "binding": "none"}
    )
    job = parcg_submit(problem, mpi_environment(library))
    wait_until_held(job, tmp_path)
    slurm("scancel", "--batch", "--signal=USR1", job)
    release_after_the_stop(job, tmp_path)


def test_the_plain_solve_script_checkpoints_when_cancelled_and_stays_cancelled(tmp_path):
    job = slurm("sbatch", "--parsable", ROOT / "slurm/solve.sbatch", write_problem(tmp_path, hold=True)).strip()
    wait_until_held(job, tmp_path)
    slurm("scancel", job)
    finish(job, "CANCELLED")
    assert field(job, "Restarts") == "0"
    assert result_in(tmp_path)["status"] == "interrupted"
    assert (tmp_path / "results/checkpoint/000001/manifest.json").exists()


def write_study(folder, launcher, ranks):
    (folder / "problem.yaml").write_text("matrix: {gallery: poisson2d, size: 30}\nslurm: {tasks_per_node: 2, time: 10}")
    study = {"problem": "problem.yaml", "ranks": ranks, "methods": ["pipelined"], "repeats": 1, "launcher": launcher}
    (folder / "study.yaml").write_text(json.dumps(study | {"kind": "strong", "output": {"directory": "study"}}))


def measured_ranks(folder):
    with (folder / "study/scaling.csv").open() as file:
        return [int(row["ranks"]) for row in csv.DictReader(file) if float(row["seconds"]) > 0]


def test_a_study_runs_as_jobs(tmp_path):
    write_study(tmp_path, "slurm", [1, 2])
    done = run_python("-m", "parcg.cli", "scale", "study.yaml")
    assert done.returncode == 0, done.stdout + done.stderr
    assert measured_ranks(tmp_path) == [1, 2]
    jobs = slurm("squeue", "--noheader", "--states=COMPLETED", "--format=%C %Z").splitlines()
    assert {line.split()[0] for line in jobs if str(tmp_path) in line} == {"1", "2"}


def test_the_plain_study_script_runs_a_study_in_one_allocation(tmp_path):
    write_study(tmp_path, "local", [2])
    finish(slurm("sbatch", "--parsable", ROOT / "slurm/study.sbatch", "study.yaml").strip())
    assert measured_ranks(tmp_path) == [2]
