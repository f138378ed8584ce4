"""`parcg compile`: the start of a job, run only for the kernels that it leaves in the cache."""

import argparse
import contextlib
import io
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from parcg.cli.commands.run import add_file_arguments, on_ranks, run_job
from parcg.errors import InputError

if TYPE_CHECKING:
    from parcg.parallel.team import Team

_ITERATIONS = 20
_EPILOG = """\
Run it on the job's kind of processor, and on at least two ranks, which need kernels that one does not.
A smaller matrix of the same kind will do:

  srun -n 2 parcg compile problem.yaml --set matrix.size=40"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, parser.formatter_class = _EPILOG, argparse.RawDescriptionHelpFormatter
    add_file_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    return on_ranks(partial(_rehearse, arguments))


def _rehearse(arguments: argparse.Namespace, team: "Team") -> int:
    from parcg.cli.config.problem_file import load_problem
    from parcg.cli.output.directory import probe_folder, refusing_os_errors
    from parcg.cli.output.progress import say
    from parcg.compiled.cache import cache_root

    settings = team.from_root(lambda: load_problem(arguments.problem, arguments.set))
    settings.validate, settings.checkpoint = "none", None
    settings.solver.max_iterations = min(settings.solver.max_iterations, _ITERATIONS)
    if team.any((root := cache_root()) is None):
        raise InputError("No folder takes compiled kernels. Set PARCG_CACHE_DIR to one that you can write to.")
    say(team, f"Compiling what the cache lacks for {arguments.problem}...")
    with contextlib.ExitStack() as stack:

        def scratch_folder() -> Path:
            with refusing_os_errors(settings.output.directory):
                return stack.enter_context(probe_folder(settings.output.directory))

        settings.output.directory = team.from_root(scratch_folder)
        with contextlib.redirect_stdout(io.StringIO()):
            run_job(settings, team, resume=False)
    say(team, f"The kernels are in {root}")
    return 0
