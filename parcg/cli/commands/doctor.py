"""`parcg doctor`. It never starts MPI itself: it must outlive a broken one, and a launcher could not be its child."""

import argparse
import shutil
import subprocess
import sys
from collections.abc import Iterator

from parcg.cli import exit_codes
from parcg.cli.batch.launcher import srun_plugin
from parcg.cli.commands.doctor_finding import Finding, findings_in
from parcg.cli.commands.doctor_trial import TOPICS
from parcg.errors import InputError
from parcg.parallel.launch import chosen_launcher, launcher_mismatch

_RANKS = 2
_PATIENCE = 180  # seconds; the trial run may have to compile
_INSTALL_MPI = "load your cluster's MPI module, install Open MPI (apt install openmpi-bin), or pip install mpich."
# By words in the launcher's complaint.
_LAUNCH_REMEDIES = {
    "as root": "run as another user, or export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1.",
    "not enough slots": "give mpirun --oversubscribe whenever there are more ranks than cores.",
    "": "run `mpirun -n 2 python -m mpi4py.bench helloworld`; until that works, the fault is in the MPI installation.",
}
_CRASH_REMEDIES = {"PETSc": "set `validate: none`, or install a petsc4py built for this MPI and this NumPy."}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"Run it without a launcher. It starts {_RANKS} ranks with mpirun, or with $PARCG_MPIRUN if set."


def execute(arguments: argparse.Namespace) -> int:
    if launcher_mismatch(1) is not None:
        raise InputError("Run `parcg doctor` without mpirun or srun: it starts its own ranks.")
    failed = False
    for finding in _examine():
        print(finding, flush=True)
        failed |= finding.verdict == "FAILED"
    return exit_codes.BAD_INPUT if failed else 0


def _examine() -> Iterator[Finding]:
    done = _run([sys.executable, "-m", "mpi4py", "--mpi-lib-version"])
    if done.returncode or not done.stdout.strip():
        yield Finding("MPI", "FAILED", f"mpi4py cannot load an MPI library:\n{_ending(done.stderr)}", _INSTALL_MPI)
        return
    yield Finding("MPI", "ok", " ".join(done.stdout.strip("\0\n ").splitlines()[0].split()))
    yield from _trial_runs()
    if shutil.which("srun"):
        yield _slurm(srun_plugin(done.stdout))


def _trial_runs() -> Iterator[Finding]:
    launcher = chosen_launcher()
    if (program := shutil.which(launcher[0])) is None:
        remedy = f"with srun you need none; otherwise {_INSTALL_MPI}"
        first = Finding("launcher", "warning", f"there is no {launcher[0]} in PATH", remedy)
    else:
        findings, errors = _trial([*launcher, "-n", str(_RANKS)], _RANKS)
        remedy = next(remedy for words, remedy in _LAUNCH_REMEDIES.items() if words in errors.lower())
        first = findings.get("launcher") or Finding(
            "launcher", "FAILED", f"no ranks came up:\n{_ending(errors)}", remedy
        )
        first.text = f"{program}: {first.text}"
    yield first
    if first.verdict != "ok":  # the rest can still be tried on one rank
        findings, errors = _trial([], 1)
    for topic in TOPICS[1:]:
        if topic not in findings:
            remedy = _CRASH_REMEDIES.get(topic, "mend the cause above; `pip check` finds packages that do not fit.")
            yield Finding(topic, "FAILED", f"the trial run ended before this check:\n{_ending(errors)}", remedy)
            return
        yield findings[topic]


def _trial(launcher: list[str], tasks: int) -> tuple[dict[str, Finding], str]:
    done = _run([*launcher, sys.executable, "-m", "parcg.cli.commands.doctor_trial", str(tasks)])
    return findings_in(done.stdout), done.stderr


def _slurm(plugin: str) -> Finding:
    done = _run(["srun", "--mpi=list"], seconds=20)
    listing = done.stdout + done.stderr
    if done.returncode:
        remedy = "submit from a login node, or set SLURM_CONF. Runs without Slurm are not affected."
        return Finding("Slurm", "warning", f"srun does not work here:\n{_ending(listing)}", remedy)
    if plugin in listing.split():
        return Finding("Slurm", "ok", f"srun has --mpi={plugin}, which this MPI needs")
    remedy = "set `slurm: {launcher: mpirun}`, or `slurm: {mpi: NAME}` with the plugin that your site prescribes."
    return Finding("Slurm", "warning", f"srun lacks --mpi={plugin}, which this MPI needs", remedy)


def _run(command: list[str], seconds: int = _PATIENCE) -> subprocess.CompletedProcess[str]:
    try:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, errors="replace"
        )
    except OSError as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))
    # TERM comes first, since a launcher that is killed outright leaves its ranks running.
    for wait, end in ((seconds, process.terminate), (10, process.kill)):
        try:
            output, errors = process.communicate(timeout=wait)
        except subprocess.TimeoutExpired:
            end()
        else:
            errors += "" if wait == seconds else f"\nIt hung, and was ended after {seconds} s."
            return subprocess.CompletedProcess(command, process.returncode, output, errors)
    return subprocess.CompletedProcess(command, process.wait(), "", f"It hung, and was killed after {seconds} s.")


def _ending(output: str) -> str:
    lines = [line for line in output.splitlines() if line.strip("-= ")]
    return "\n".join(lines if len(lines) <= 9 else [*lines[:3], "...", *lines[-5:]])
