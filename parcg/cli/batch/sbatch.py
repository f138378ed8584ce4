"""Talks to Slurm through its commands."""

import re
import subprocess

from parcg.errors import InputError


def submit(script: str) -> str:
    """The job's id, as 101, or as 101;other if it went to another cluster.

    Slurm keeps its own copy of the script, and runs that at every start.
    """
    done = _run(["sbatch", "--parsable"], script)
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
    done = _run(["squeue", "--noheader", "--format=%i", f"--jobs={number}", *[f"--clusters={cluster}"] * bool(cluster)])
    if done.returncode:
        return "Invalid job id" not in done.stderr  # Slurm forgets a job some minutes after its end
    return number in done.stdout.split()  # with --clusters there is a heading even so


def _run(command: list[str], text: str = "") -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, input=text, capture_output=True, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(
            f"Cannot run {command[0]}: {error.strerror}. Run this on a login node of a Slurm cluster. "
            "`parcg submit --dry-run` prints the batch script anywhere."
        ) from None
