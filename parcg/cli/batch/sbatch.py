"""Talks to Slurm through its commands."""

import os
import re
import subprocess

from parcg.errors import InputError

# sbatch lets SBATCH_OPTION override a script's --option. These do so too, under names of their own.
_OVERRIDES = {
    "SBATCH_TIMELIMIT": "time",
    "SBATCH_REQUEUE": "no-requeue",
    "SBATCH_NO_REQUEUE": "requeue",
    "SBATCH_ERROR": "output",
}
_NOT_ONE_JOB = {"SBATCH_ARRAY_INX", "SBATCH_WAIT"}  # copies in one folder; no id until the job has ended


def submit(script: str) -> str:
    """The job's id, as 101, or as 101;other if it went to another cluster.

    Slurm keeps its own copy of the script, and runs that at every start.
    """
    options = set(re.findall(r"^#SBATCH\s+--([\w-]+)", script, re.MULTILINE))
    overriding = {f"SBATCH_{option.upper().replace('-', '_')}" for option in options}
    overriding |= {variable for variable, option in _OVERRIDES.items() if option in options}
    done = _run(["sbatch", "--parsable"], overriding | _NOT_ONE_JOB, script)
    # A site's wrapper may print more than the id.
    found = re.findall(r"^(\d+(?:;\S+)?)\s*$", done.stdout, re.MULTILINE)
    if done.returncode or not found:
        raise InputError(
            f"sbatch did not queue the job: {(done.stderr or done.stdout).strip()}\n"
            "Check the slurm section of the problem file; `parcg submit --dry-run` prints the script."
        )
    return found[-1]


def is_queued(job_id: str) -> bool:
    """Whether the job is waiting, running or ending. True while the controller does not answer: it may be any."""
    number, _, cluster = job_id.partition(";")
    command = ["squeue", "--noheader", "--format=%i", f"--jobs={number}", *[f"--clusters={cluster}"] * bool(cluster)]
    # The user's standing filters and choice of cluster apply even to a job that is asked for by its id.
    done = _run(command, {"SLURM_CLUSTERS", *(variable for variable in os.environ if variable.startswith("SQUEUE_"))})
    if done.returncode:
        return "Invalid job id" not in done.stderr  # Slurm forgets a job some minutes after its end
    return number in done.stdout.split()  # with --clusters there is a heading even so


def _run(command: list[str], unset: set[str], text: str = "") -> subprocess.CompletedProcess[str]:
    env = {variable: value for variable, value in os.environ.items() if variable not in unset}
    try:
        return subprocess.run(command, input=text, env=env, capture_output=True, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(
            f"Cannot run {command[0]}: {error.strerror}. Run this on a login node of a Slurm cluster. "
            "`parcg submit --dry-run` prints the batch script anywhere."
        ) from None
