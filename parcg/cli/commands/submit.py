"""`parcg submit`."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

import msgspec

from parcg.cli.batch.sbatch import submit
from parcg.cli.batch.solve_job import solve_script
from parcg.cli.commands.run import add_file_arguments
from parcg.cli.config.problem_file import load_problem
from parcg.cli.config.python_source import PythonSource
from parcg.cli.config.settings import OutputSettings, Settings
from parcg.cli.output.directory import probe_folder, refusing_os_errors
from parcg.errors import InputError
from parcg.parallel.launch import launcher_mismatch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The file's `slurm:` section says what to ask for, as in slurm: {nodes: 2, tasks_per_node: 32}. The job keeps "
        "the settings that the file has now."
    )
    add_file_arguments(parser)
    parser.add_argument("--dry-run", action="store_true", help="print the batch script, and submit nothing")


def execute(arguments: argparse.Namespace) -> int:
    if launcher_mismatch(1) is not None:
        raise InputError("Run `parcg submit` without mpirun or srun: every task would submit a job of its own.")
    settings = load_problem(arguments.problem, arguments.set)
    name = "".join(letter if letter.isprintable() else "?" for letter in arguments.problem.stem)
    script = solve_script(settings, name)
    if arguments.dry_run:
        print(script, end="")
        return 0
    options = settings.slurm.options if settings.slurm else []
    own_log = any(option.startswith(("-o", "--output", "-D", "--chdir")) for option in options)
    if not own_log:
        _require_place_for_log()
    _check_files(settings)
    job, _, cluster = submit(script).partition(";")
    where = f" on cluster {cluster}" if cluster else ""
    log = "" if own_log else f" Its log is parcg-{job}.log."
    print(f"Submitted batch job {job}{where}\nIts results go to {settings.output.directory}.{log}")
    return 0


def _require_place_for_log() -> None:
    """Slurm fails a job whose log it cannot open, and has nowhere to say why."""
    if not os.access(".", os.W_OK) or "\\" in os.getcwd():
        raise InputError(
            f"Slurm cannot write the job's log in {os.getcwd()}, which is read-only or has a backslash in its path. "
            "Submit from another folder."
        )


def _check_files(settings: Settings) -> None:
    """Find now what would otherwise end the job after its wait in the queue."""
    with refusing_os_errors(settings.output.directory), probe_folder(settings.output.directory):
        pass
    if settings.slurm and any(option.startswith(("-d", "--dependency")) for option in settings.slurm.options):
        return  # an earlier job may be about to write the input
    for path in _input_files(settings):
        if not any(map(os.path.exists, (str(path), f"{str(path).removesuffix('.*')}.00000"))):  # or hypre's first
            raise InputError(f"There is no file {path}, so nothing was submitted. Check the problem file.")


def _input_files(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, msgspec.Struct) and not isinstance(value, OutputSettings | PythonSource):
        for field in msgspec.structs.astuple(value):
            yield from _input_files(field)
