"""`parcg scale`: with real launches for what is measured, and with a mock launcher for the bookkeeping."""

import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy.sparse.linalg import cg

from parcg.cli import main
from parcg.cli.commands import scale
from support import laplacian

PHASES = ("product", "halo_wait", "reduction_wait", "preconditioner", "vector_work")

# Stands in for mpirun and its ranks. The file `fault` can name a rank count and a method to die or to hang in.
MOCK_LAUNCHER = """
import json, os, sys, time
from pathlib import Path

here, plan = Path(__file__).parent, json.loads(Path(sys.argv[-1]).read_text())
ranks, fault = plan["ranks"], (here / "fault").read_text()
for task in plan["tasks"]:
    if task["size"] != 1:
        Path(task["record"]).write_text('{"status": "skipped"}')
        continue
    name, record = f"{task['method']} {ranks}", Path(task["record"])
    record.write_text('{"status": "running"}')
    with open(here / "calls", "a") as calls:
        print(name, file=calls)
    if fault == f"die {name}":
        sys.exit(139)
    if fault == f"hang {name}":
        (here / "pid.partial").write_text(str(os.getpid()))
        (here / "pid.partial").rename(here / "pid")
        time.sleep(100)
    record.write_text(json.dumps({"status": "converged", "measurement": {
        "method": task["method"], "rows": 100, "nonzeros": 300, "iterations": 10, "relative_residual": 0.0,
        "repeats": [{"setup": 0, "solve": 8 / ranks, "phases": {}}],
        "halo": {"ranks": ranks, "ghosts": 0, "neighbours": 0}, "counted_halos": [], "versions": {},
        "machine": {"processor": "", "nodes": 1, "ranks_per_node": 1, "oversubscribed": False, "reduction_seconds": 0},
    }}))
"""
# Each line of the file `hold` is one more answer that a job is queued. After those, a job runs when it is asked about.
MOCK_SBATCH = """#!/bin/bash
cd "$(dirname "$0")"; script=$(cat)
[[ $script == *--ntasks=64* ]] && { echo "sbatch: error: More processors requested than permitted" >&2; exit 1; }
echo >> jobs; id=$(wc -l < jobs); echo "$script" > job-$((id)); echo $((id))
"""
MOCK_SQUEUE = """#!/bin/bash
cd "$(dirname "$0")"; id=${*: -1}; id=${id#--jobs=}
if [[ -s hold ]]; then echo $id; tail -n +2 hold > rest; mv rest hold
elif [[ ! -e ran-$id ]]; then touch ran-$id; bash job-$id >&2; fi
exit 0
"""


def write_study(folder, problem, **keys):
    (folder / "problem.yaml").write_text(problem)
    (folder / "study.yaml").write_text(json.dumps({"problem": "problem.yaml"} | keys))
    return str(folder / "study.yaml")


def table(folder, name="scaling.csv"):
    with open(folder / "study" / name, newline="") as file:
        return {(row["method"], int(row["ranks"])): row for row in csv.DictReader(file)}


def wait_for(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(scale, "missing_packages", lambda: "Left out.")


class Mock:
    def __init__(self, folder):
        self.folder = folder
        (folder / "A.mtx").write_text("never read")
        self.study = write_study(folder, "matrix: A.mtx", ranks=[1, 2], methods=["classic", "single-reduction"])
        self.fault("")

    def fault(self, text):
        (self.folder / "fault").write_text(text)

    def run(self, *overrides):
        """The exit code, and the runs that were begun."""
        (self.folder / "calls").write_text("")
        code = main(["scale", self.study, *(f"--set={override}" for override in overrides)])
        return code, (self.folder / "calls").read_text().splitlines()

    def stop_when(self, condition, *arguments):
        with subprocess.Popen([sys.executable, "-m", "parcg.cli", "scale", self.study, *arguments]) as process:
            try:
                wait_for(condition)
            finally:
                process.send_signal(signal.SIGTERM)
        return process.returncode


@pytest.fixture
def mock(tmp_path, monkeypatch, no_report):
    launcher = f"#!/usr/bin/env python3\n{MOCK_LAUNCHER}"
    for name, text in {"srun": launcher, "sbatch": MOCK_SBATCH, "squeue": MOCK_SQUEUE}.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PARCG_MPIRUN", f"'{tmp_path / 'srun'}' --some-option")
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]]))
    return Mock(tmp_path)


def test_a_strong_study(tmp_path):
    methods = ["pipelined", "classic", "petsc-cg"]
    problem = "matrix: {gallery: poisson3d, size: 16}\nrhs: ones"
    assert main(["scale", write_study(tmp_path, problem, ranks=[3, 1], methods=methods, repeats=2)]) == 0
    assert "mpi4py.MPI" not in sys.modules

    steps = []
    cg(laplacian(16, 16, 16), np.ones(4096), rtol=1e-8, callback=steps.append)
    rows = table(tmp_path)
    assert list(rows) == [(method, ranks) for method in methods for ranks in (1, 3)]
    for (method, ranks), row in rows.items():
        if row["status"] == "skipped":
            assert method == "petsc-cg" and "PETSc cannot be used" in row["note"]
            continue
        assert (row["status"], row["rows"], row["ghosts"]) == ("converged", "4096", "0" if ranks == 1 else "512")
        assert abs(int(row["iterations"]) - len(steps)) <= 1
        speedup = float(rows[method, 1]["seconds"]) / float(row["seconds"])
        assert [float(row["speedup"]), float(row["efficiency"])] == pytest.approx([speedup, speedup / ranks], rel=1e-4)
        assert ("not meaningful" in row["note"]) == (row["oversubscribed"] == "true")
        assert row["oversubscribed"] == "true" or ranks <= os.cpu_count()
        if method != "petsc-cg":
            assert sum(float(row[phase]) for phase in PHASES) == pytest.approx(float(row["seconds"]), rel=1e-4)
    assert table(tmp_path, "projection.csv")["classic", 4096]["ghosts"] == "6"  # one row a rank
    page = (tmp_path / "study/report.html").read_text()
    assert "Projection, not measured" in page and "held out of the fit in turn" in page
    assert (tmp_path / "study/figures/speedup.pdf").read_bytes().startswith(b"%PDF")


def test_a_weak_study_of_a_fixed_number_of_iterations(tmp_path, no_report):
    problem = "matrix: {gallery: poisson2d, size: 20}\nsolver: {rtol: 0, max_iterations: 12}"
    assert main(["scale", write_study(tmp_path, problem, kind="weak", ranks=[1, 2], methods=["classic"])]) == 0
    one, two = table(tmp_path).values()
    assert [(row["rows"], row["iterations"]) for row in (one, two)] == [("400", "12"), ("784", "12")]
    assert float(two["speedup"]) == pytest.approx(784 / 400 * float(one["seconds"]) / float(two["seconds"]), rel=1e-4)


def test_an_error_on_one_rank_is_recorded_and_the_other_runs_are_kept(tmp_path, no_report):
    (tmp_path / "model.py").write_text(
        "from scipy import sparse\n"
        "def build(comm):\n"
        "    if comm.rank == 1:\n"
        "        raise RuntimeError('no mesh')\n"
        "    return sparse.csr_array(sparse.diags([1.0, 2.0, 3.0]))\n"
    )
    assert (
        main(["scale", write_study(tmp_path, "matrix: {python: 'model:build'}", ranks=[1, 2], methods="classic")]) == 1
    )
    one, two = table(tmp_path).values()
    assert (one["status"], two["status"], two["note"]) == ("converged", "failed", "RuntimeError on rank 1: no mesh")


def test_a_bad_matrix_is_refused(tmp_path, capsys):
    assert main(["scale", write_study(tmp_path, "matrix: absent.mtx", ranks=[1])]) == 2
    assert "absent.mtx" in capsys.readouterr().err
    assert not (tmp_path / "study/scaling.csv").exists()


def test_a_crash_costs_one_run_which_is_tried_again_next_time(mock):
    mock.fault("die classic 1")
    assert mock.run() == (1, ["classic 1", "single-reduction 1", "classic 2", "single-reduction 2"])
    rows = table(mock.folder)
    assert [row["status"] for row in rows.values()] == ["failed", "converged", "converged", "converged"]
    assert "code 139" in rows["classic", 1]["note"]
    mock.fault("")
    assert mock.run() == (0, ["classic 1"])


def test_it_carries_on_after_a_signal(mock):
    mock.fault("hang single-reduction 2")
    assert mock.stop_when((mock.folder / "pid").exists) == 75
    with pytest.raises(ProcessLookupError):
        os.kill(int((mock.folder / "pid").read_text()), 0)
    mock.fault("")
    assert mock.run() == (0, ["single-reduction 2"])


def test_only_what_changed_is_measured_again(mock, capsys):
    everything = mock.run()
    assert mock.run("network.latency=1e-3") == (0, [])
    assert mock.run("ranks=[1,2,4]", "methods=classic") == (0, ["classic 4"])
    assert mock.run("repeats=5") == everything
    assert "have changed" in capsys.readouterr().out
    (mock.folder / "problem.yaml").write_text("matrix: A.mtx\nsolver: {rtol: 1e-3}")
    assert mock.run() == everything
    (mock.folder / "problem.yaml").write_text("matrix: A.mtx  # as at first\noutput: elsewhere")
    assert mock.run() == (0, [])
    for record in mock.folder.glob("study/runs/*/ranks-1-classic.json"):
        record.write_text(record.read_text().replace("{", '{"format_version": 2, ', 1))
    assert mock.run() == (0, ["classic 1"])
    (mock.folder / "A.mtx").write_text("another matrix")
    assert mock.run() == everything


def test_slurm_jobs_are_taken_up_again_and_a_refused_one_spares_the_rest(mock):
    (mock.folder / "problem.yaml").write_text("matrix: A.mtx\nslurm: {time: '10:00', mpi: pmix}")
    (mock.folder / "hold").write_text("\n" * 1000)
    assert mock.stop_when(lambda: any(mock.folder.glob("study/runs/*/ranks-2.job")), "--set=launcher=slurm") == 75
    assert "#SBATCH --ntasks=2" in (mock.folder / "job-2").read_text()

    mock.fault("die classic 2")
    (mock.folder / "hold").write_text("\n" * 2)
    code, calls = mock.run("launcher=slurm", "ranks=[1,2,64]")
    assert (code, calls) == (1, ["classic 1", "single-reduction 1", "classic 2", "single-reduction 2"])
    assert len(list(mock.folder.glob("job-*"))) == 3  # one more, for what the crash left
    rows = table(mock.folder)
    assert [rows["classic", ranks]["status"] for ranks in (1, 2, 64)] == ["converged", "failed", "refused"]
    assert "More processors" in rows["classic", 64]["note"]


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("methods=[clasic]", "Did you mean 'classic'"),
        ("ranks=[0]", "ranks"),
        ("ranks=[]", "at least 1"),
        ("repeat=2", "Did you mean 'repeats'"),
        ("kind=weak", "is a file"),
        ("problem=absent.yaml", "absent.yaml"),
        ("output.directory=A.mtx", "output.directory"),
    ],
)
def test_a_bad_study_is_refused_before_any_launch(mock, capsys, override, words):
    assert mock.run(override) == (2, [])
    assert words in capsys.readouterr().err


def test_a_missing_launcher_is_named(mock, monkeypatch, capsys):
    monkeypatch.setenv("PARCG_MPIRUN", "no-such-launcher")
    assert mock.run() == (2, [])
    assert "no-such-launcher" in capsys.readouterr().err
