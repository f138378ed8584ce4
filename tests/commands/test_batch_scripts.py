"""Batch scripts run by bash, with stand-ins for Slurm's commands. test_slurm_jobs.py has the real ones."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from launching import ROOT
from long_solve import wait_for
from parcg.cli import main
from parcg.cli.batch.sbatch import is_queued, submit
from parcg.cli.batch.script import batch_script
from parcg.cli.config.problem_file import load_problem
from parcg.cli.config.slurm_settings import SlurmSettings, limit_seconds
from parcg.errors import InputError
from write_batch_scripts import example_scripts

AWKWARD = 'it\'s "a" $(touch ran) `touch ran` #1 %j \\ é\r\n#SBATCH --nodes=9'


@pytest.fixture(autouse=True)
def stand_ins(tmp_path, monkeypatch):
    """Each writes its arguments to a file of its own name, then runs $BEHAVIOUR if it is a launcher."""
    (tmp_path / "bin").mkdir()
    for name in ("sbatch", "srun", "mpirun", "scontrol", "module"):
        behaviour = 'eval "$BEHAVIOUR"' if name.endswith("run") else ""
        (tmp_path / "bin" / name).write_text(f'#!/bin/bash\nprintf "%s\\0" "$@" >> {name}\n{behaviour}\n')
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.delenv("BASH_FUNC_module%%", raising=False)
    monkeypatch.chdir(tmp_path)


def start(script, **env):
    Path("job.sh").write_text(script)
    return subprocess.Popen(["bash", "job.sh"], env=os.environ | env)


def arguments_of(name):
    return Path(name).read_bytes().decode().split("\0")[:-1] if Path(name).exists() else None


def script_for(**settings):
    return batch_script(SlurmSettings(**settings), ["solve"], name="job", log=None, python="python")


def dry_run(capsys, text, *more, folder="."):
    Path(folder, "problem.yaml").write_text("matrix: {gallery: poisson1d, size: 5}\n" + text)
    code = main(["submit", str(Path(folder, "problem.yaml")), "--dry-run", *more])
    captured = capsys.readouterr()
    return code, captured.out if code == 0 else captured.err


def test_the_scripts_in_the_slurm_folder_are_what_the_code_writes():
    stored = {path.name: path.read_text() for path in (ROOT / "slurm").iterdir()}
    assert stored == example_scripts(), "run: python scripts/write_batch_scripts.py slurm"


@pytest.mark.parametrize(
    ("time", "minutes"),
    [("12:00:00", 720), ("1:30:00", 90), ("30:00", 30), ("90", 90), ("010", 10), ("0:01", 1), ("2-12", 3600),
     ("1-0:30", 1470), ("1-00:00:01", 1441), ("0", float("inf")), ("UNLIMITED", float("inf"))],
)  # fmt: skip
def test_unquoted_times_are_passed_on_as_typed(capsys, time, minutes):
    assert f"\n#SBATCH --time={time}\n" in dry_run(capsys, f"slurm:\n  time: {time}")[1]
    assert f"\n#SBATCH --time={time}\n" in dry_run(capsys, "", "--set", f"slurm.time={time}")[1]
    assert start(dry_run(capsys, f"slurm: {{time: {time}, mpi: pmix}}")[1]).wait() == 0
    assert load_problem(Path(arguments_of("srun")[-2])).slurm.time == time
    assert limit_seconds(time) == 60 * minutes


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ("time: 2h", "hours:minutes:seconds"),
        ("time: 1.5", "hours:minutes:seconds"),
        ("nodes: 0", "nodes"),
        ("nodes: 2, tasks_per_node: 4, tasks: 9", "cannot be spread"),
        ("launcher: srnu", "srun"),
        ("launcher: mpirun, mpi: pmix", "srun's --mpi"),
        ("time: 5, signal_seconds: 300", "at most 299"),
        ('account: "a\\n#SBATCH --nodes=9"', "one line"),
        ("options: [mem=8G]", "--mem=8G"),
        ("task_per_node: 2", "tasks_per_node"),
    ],
)
def test_bad_settings_are_refused(capsys, section, words):
    code, message = dry_run(capsys, f"slurm: {{{section}}}")
    assert code == 2 and words in message


def test_what_slurm_cannot_take_is_refused():
    for log, cause in (("a\nb", "line break"), ("a\\b", "backslash")):
        with pytest.raises(InputError, match=cause):
            batch_script(SlurmSettings(), ["solve"], name="job", log=Path(log))


def test_without_sbatch_the_message_says_so(capsys, monkeypatch):
    dry_run(capsys, "")
    monkeypatch.setenv("PATH", "")
    assert main(["submit", "problem.yaml"]) == 2
    assert "Cannot run sbatch" in capsys.readouterr().err


def test_what_would_fail_after_the_wait_in_the_queue_is_refused_now(capsys):
    dry_run(capsys, "")
    for override, words in (("rhs=missing.npy", "missing.npy"), ("output.directory=problem.yaml/x", "Cannot write")):
        assert main(["submit", "problem.yaml", "--set", override]) == 2
        assert words in capsys.readouterr().err
    assert arguments_of("sbatch") is None


def test_awkward_text_stays_text_and_the_settings_are_frozen(capsys, tmp_path):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    section = {"modules": ["a b;$(touch ran)"], "launcher_options": [AWKWARD], "mpi": "pmix", "binding": "cores"}
    _, script = dry_run(capsys, f"slurm: {json.dumps(section)}", "--set", "solver.rtol=1e-3", folder=folder)
    submitted = load_problem(folder / "problem.yaml", ["solver.rtol=1e-3"])
    assert os.listdir(folder) == ["problem.yaml"] and "\r" not in script and "\n#SBATCH --nodes" not in script
    (folder / "problem.yaml").unlink()

    assert start(script, SLURM_CPUS_PER_TASK="3").wait() == 0
    *options, awkward, python, _, module, frozen, resume = arguments_of("srun")
    assert {"--mpi=pmix", "--cpus-per-task=3", "--cpu-bind=cores"} <= set(options)
    assert (awkward, python, module, resume) == (AWKWARD, sys.executable, "parcg.run", "--resume")
    assert load_problem(Path(frozen)) == submitted
    assert arguments_of("module") == ["load", "a b;$(touch ran)"]
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("library", "plugin", "binding"),
    [("Open MPI v5.0.7", "pmix", "slot:PE=4"), ("MPICH Version: 4.3", "pmi2", "core:4")],
)
def test_the_job_asks_which_mpi_it_has(library, plugin, binding):
    Path("bin/python").write_text(f"#!/bin/sh\necho '{library}'")
    Path("bin/python").chmod(0o755)
    for launcher in ("srun", "mpirun"):
        settings = SlurmSettings(launcher=launcher, binding="cores", cpus_per_task=4)
        script = batch_script(settings, ["solve"], name="job", log=None, python="python")
        assert start(script, SLURM_CPUS_PER_TASK="4", SLURM_NTASKS="6").wait() == 0
    assert f"--mpi={plugin}" in arguments_of("srun")
    assert arguments_of("mpirun")[:2] == ["-n", "6"] and binding in arguments_of("mpirun")


def test_a_given_number_of_ranks_gets_the_nodes_it_needs():
    script = batch_script(SlurmSettings(nodes=8, tasks_per_node=32), ["solve"], name="job", log=None, ranks=33)
    assert "--nodes=2\n" in script and "--ntasks=33\n" in script and "--ntasks-per-node" not in script


@pytest.mark.parametrize(
    ("sent", "code", "restarts", "requeued"),
    [
        (signal.SIGUSR1, 75, 0, True),
        (signal.SIGUSR1, 75, 2, False),  # the limit
        (signal.SIGUSR1, 138, 1, True),  # the ranks were not yet ready for it
        (signal.SIGUSR1, 0, 0, False),
        (signal.SIGUSR1, 3, 0, False),
        (signal.SIGTERM, 75, 0, False),  # cancelled
        (None, 75, 0, True),  # the ranks were signalled directly
        (None, 139, 0, False),
    ],
)
def test_when_a_job_is_requeued(sent, code, restarts, requeued):
    behaviour = f"trap 'sleep 0.1; exit {code}' USR1; touch ready; for _ in {{1..999}}; do sleep 0.02; done"
    script = script_for(launcher="mpirun", max_requeues=2)
    job = start(script, BEHAVIOUR=behaviour if sent else f"exit {code}", SLURM_RESTART_COUNT=str(restarts))
    if sent:
        wait_for(Path("ready").exists, "the launcher")
        job.send_signal(sent)
    assert job.wait() == code
    assert arguments_of("scontrol") == (["requeue", "7"] if requeued else None)


def test_the_warning_gets_past_a_launcher_that_is_a_wrapper_script():
    Path("inner.sh").write_text("trap 'exit 75' USR1; touch ready; for _ in {1..999}; do sleep 0.02; done")
    job = start(script_for(launcher="mpirun"), BEHAVIOUR="bash inner.sh; exit $?")
    wait_for(Path("ready").exists, "the launcher")
    job.send_signal(signal.SIGUSR1)
    assert job.wait() == 75 and arguments_of("scontrol") == ["requeue", "7"]


def test_a_job_that_goes_to_another_cluster_is_followed_there(capsys):
    stand_ins = {
        "sbatch": "echo '101;other'",
        "squeue": '[[ $* == *--clusters=other* ]] || { echo "Invalid job id specified" >&2; exit 1; }\n'
        'echo "CLUSTER: other"; [[ $* != *"--jobs=101 "* || -e ended ]] || echo 101',
    }
    for name, text in stand_ins.items():
        replace_stand_in(name, text)
    assert is_queued(job := submit("script"))
    Path("ended").touch()
    assert not is_queued(job)
    dry_run(capsys, "")
    assert main(["submit", "problem.yaml"]) == 0
    printed = capsys.readouterr().out
    assert "job 101 on cluster other" in printed and "parcg-101.log" in printed


def replace_stand_in(name, text):
    Path("bin", name).write_text(f"#!/bin/bash\n{text}\n")
    Path("bin", name).chmod(0o755)


@pytest.mark.parametrize("variable", ["SQUEUE_PARTITION", "SQUEUE_STATES", "SQUEUE_USERS", "SLURM_CLUSTERS"])
def test_the_users_filters_do_not_hide_a_running_job(monkeypatch, variable):
    replace_stand_in("squeue", f"[[ ${variable} || ! $SLURM_CONF ]] || echo 101")
    monkeypatch.setenv(variable, "other")
    monkeypatch.setenv("SLURM_CONF", "slurm.conf")
    assert is_queued("101")


def test_the_users_variables_give_only_what_the_script_leaves_open(monkeypatch):
    replace_stand_in("sbatch", "compgen -e SBATCH_ > kept; echo 101")
    for name in "TIMELIMIT PARTITION SIGNAL NO_REQUEUE OUTPUT ERROR OPEN_MODE ARRAY_INX WAIT QOS ACCOUNT".split():  # noqa: SIM905
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    submit(script_for(time="10", partition="short", options=["--qos=high"]))
    assert Path("kept").read_text().split() == ["SBATCH_ACCOUNT"]


def test_a_job_requeues_itself_on_its_own_cluster():
    replace_stand_in("scontrol", 'echo "$1 on ${SLURM_CLUSTERS:-this}" > scontrol')
    assert start(script_for(mpi="pmix"), BEHAVIOUR="exit 75", SLURM_CLUSTERS="first,second").wait() == 75
    assert Path("scontrol").read_text() == "requeue on this\n"
