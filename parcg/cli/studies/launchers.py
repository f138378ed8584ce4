"""Starts a study's launches: here, one at a time, or all at once as Slurm jobs."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from parcg.cli.batch.sbatch import is_queued, submit
from parcg.cli.batch.script import batch_script
from parcg.cli.config.slurm_settings import SlurmSettings
from parcg.cli.studies.store import Store
from parcg.cli.studies.study_file import Study
from parcg.cli.timing.files import write_whole
from parcg.errors import InputError
from parcg.parallel.launch import chosen_launcher

Say = Callable[[str], None]

_WORKER = [sys.executable, "-m", "parcg.cli.timing"]
_OPEN_MPI = {  # MPICH needs none of this, and ignores it
    "OMPI_MCA_rmaps_base_oversubscribe": "1",  # version 4
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # version 5
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
_LONGEST_PAUSE = 30.0  # seconds between questions to Slurm's controller, which many users share


def run_locally(study: Study, store: Store, lock: int, show_progress: Callable[[int], None]) -> None:
    """The launcher inherits `lock`, so that it keeps other studies out even if this process is killed."""
    for ranks in study.settings.ranks:
        store.forget_failures(ranks)
        while (plan := store.write_plan(ranks)) is not None:
            command = [*_mpirun(), "-n", str(ranks), *_WORKER, str(plan)]
            with store.file(ranks, "log").open("ab") as log:
                child = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=_OPEN_MPI | dict(os.environ),
                    pass_fds=[lock],
                )  # fmt: skip
            try:
                while child.poll() is None:
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        child.wait(1)
                    show_progress(ranks)
            finally:
                _end(child)
            store.settle(ranks, f"{Path(command[0]).name} ended with code {child.returncode}")
        show_progress(ranks)


def run_as_jobs(study: Study, store: Store, say: Say, show_progress: Callable[[int], None]) -> None:
    """Jobs outlive this process. Their ids are kept, so that it can take them up again and not submit them twice."""
    if shutil.which("sbatch") is None:
        raise InputError(
            "There is no sbatch here. Run this on a login node of a Slurm cluster, or set launcher: local."
        )
    jobs: dict[int, str] = {}

    def submit_rest(ranks: int) -> None:
        store.file(ranks, "job").unlink(missing_ok=True)
        if (plan := store.write_plan(ranks)) is not None:
            script = batch_script(
                study.problem.slurm or SlurmSettings(), [*_WORKER, str(plan)], name=f"parcg-study-{ranks}",
                log=store.file(ranks, "log"), ranks=ranks, requeue=False,
            )  # fmt: skip
            try:
                jobs[ranks] = submit(script)
            except InputError as error:  # such as more ranks than the partition has: the others can still run
                return store.refuse_rest(ranks, " ".join(str(error).splitlines()[:-1]) or str(error))
            write_whole(store.file(ranks, "job"), jobs[ranks].encode())
            say(f"Submitted job {jobs[ranks]} for {ranks} rank(s).")

    for ranks in study.settings.ranks:
        if (noted := store.file(ranks, "job")).is_file() and is_queued(job := noted.read_text().strip()):
            jobs[ranks] = job
            say(f"Job {job} for {ranks} rank(s) is still queued or running.")
            continue
        store.forget_failures(ranks)
        submit_rest(ranks)
    if jobs:
        say("Waiting for the jobs. Ctrl-C leaves them in the queue, and the same command takes them up again.")
    pause = 0.5
    while jobs:
        time.sleep(pause)
        pause = min(1.3 * pause, _LONGEST_PAUSE)
        for ranks in [ranks for ranks, job in jobs.items() if not is_queued(job)]:
            os.listdir(store.folder)  # makes an NFS client notice the job's files
            store.settle(ranks, f"Slurm job {jobs.pop(ranks)} ended")
            submit_rest(ranks)
        for ranks in study.settings.ranks:
            show_progress(ranks)


def _mpirun() -> list[str]:
    name, *options = chosen_launcher()
    # An MPI installed by pip or conda has its launcher beside Python, whether or not that environment is active.
    found = shutil.which(name, path=os.pathsep.join([os.path.dirname(sys.executable), *os.get_exec_path()]))
    if found is None:
        raise InputError(f"There is no launcher {name!r}. Install MPI or load its module, or set PARCG_MPIRUN.")
    return [found, *options]


def _end(child: subprocess.Popen[bytes]) -> None:
    """A launcher passes SIGTERM on to its ranks, and SIGKILL it cannot."""
    child.terminate()
    try:
        child.wait(15)
    except subprocess.TimeoutExpired:
        child.kill()
