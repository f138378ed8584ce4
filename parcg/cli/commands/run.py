"""`parcg run`: the main job."""

import argparse
import atexit
import contextlib
import gc
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parcg import __version__
from parcg.cli import exit_codes
from parcg.cli.checkpoints.signals import catch_signals
from parcg.errors import InputError
from parcg.parallel.launch import launcher_mismatch, launcher_rank, tune_mpi, use_one_thread

if TYPE_CHECKING:
    from parcg.cli.config.settings import Settings
    from parcg.parallel.team import Team

_EPILOG = """\
examples:
  mpirun -n 64 python -m parcg.run problem.yaml
  parcg run problem.yaml --set solver.rtol=1e-10 --set solver.preconditioner=amg

a problem file (only `matrix` is required; the other values are the defaults):
  matrix: A.mtx             # or {gallery: poisson3d, size: 100}, {python: "model:build"}
  rhs: manufactured         # or a file, ones, random
  solver:
    method: pipelined       # or classic, single-reduction, auto, ...
    preconditioner: jacobi  # or auto, none, block-jacobi, chebyshev, amg, cholesky
    rtol: 1e-8
    max_iterations: 10000
  validate: auto            # or petsc, none
  output: {directory: results}

exit codes:
  0 converged   1 internal error, or one in your Python code   2 bad input
  3 not converged   4 validation failed   75 stopped early with a checkpoint"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, parser.formatter_class = _EPILOG, argparse.RawDescriptionHelpFormatter
    add_file_arguments(parser)
    parser.add_argument(
        "--resume", action="store_true", help="continue from the output directory's checkpoint, if it has one"
    )
    parser.add_argument("--version", action="version", version=f"parcg {__version__}")


def add_file_arguments(parser: argparse.ArgumentParser, kind: str = "problem") -> None:
    parser.add_argument(kind, type=Path, help=f"the YAML {kind} file; relative paths are taken from its folder")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key of the file; may be repeated"
    )


def execute(arguments: argparse.Namespace) -> int:
    return on_ranks(partial(_run_file, arguments))


def on_ranks(job: Callable[["Team"], int]) -> int:
    """Start MPI and run a job that returns its exit code. A failure on any rank ends them all."""
    catch_signals()
    use_one_thread()
    # Imports make many objects that live to the end; searching them for garbage is a good part of a small job.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    tune_mpi()
    try:
        from parcg.parallel.failure import FailureChannel
        from parcg.parallel.team import Team
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"MPI cannot be started ({cause}). `parcg doctor` says how to mend that.") from None

    team = Team.world()
    if (mismatch := launcher_mismatch(team.size)) is not None:
        if not launcher_rank():
            raise InputError(mismatch)
        time.sleep(2)  # the first task is printing, and the launcher may kill it when another ends
        return exit_codes.BAD_INPUT
    failures = FailureChannel(team)
    try:
        code = job(team)
        team.barrier()
        return code
    except BaseException as error:
        return failures.end_job(*exit_codes.describe_failure(error, f" on rank {team.rank}" * (team.size > 1)))


def _run_file(arguments: argparse.Namespace, team: "Team") -> int:
    from parcg.cli.config.problem_file import load_problem

    settings = team.from_root(lambda: load_problem(arguments.problem, arguments.set))
    from parcg.cli.output.results import own_directory

    with own_directory(settings.output.directory, team):
        return _exit_code(run_job(settings, team, arguments.resume))


def run_job(settings: "Settings", team: "Team", resume: bool) -> dict[str, Any]:
    from parcg.cli.checkpoints.store import checkpoint_numbers
    from parcg.cli.config.settings import MinimizeSettings
    from parcg.cli.job.compile_time import announce_compiling
    from parcg.cli.output.progress import say
    from parcg.parallel.memory import fail_before_being_killed

    announce_compiling(team)
    fail_before_being_killed(team)
    say(team, f"parcg {__version__} on {team.size} rank{'s' * (team.size > 1)}")
    with contextlib.suppress(OSError):
        if team.is_root and not resume and checkpoint_numbers(settings.output.directory / "checkpoint"):
            say(team, "Starting afresh. The output directory has a checkpoint, which --resume would continue from.")
    if isinstance(settings, MinimizeSettings):
        from parcg.cli.job.minimization import run_minimization

        record = run_minimization(settings, team, resume)
    else:
        from parcg.cli.job.linear import run_linear

        record = run_linear(settings, team, resume)
    say(team, f"The results are in {settings.output.directory}")
    if team.is_root and os.path.exists(settings.output.directory / "report.html"):
        say(team, "The report.html there is of an earlier run; `parcg report` renews it.")
    return record


def _exit_code(record: dict[str, Any]) -> int:
    if record["validation"]["status"] == "failed":
        return exit_codes.VALIDATION_FAILED
    if record["status"] == "interrupted" and record["checkpoint_iteration"] is not None:
        return exit_codes.CHECKPOINTED
    return exit_codes.CONVERGED if record["converged"] else exit_codes.NOT_CONVERGED
