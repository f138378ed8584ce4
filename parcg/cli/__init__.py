"""The `parcg` command. Each subcommand is a module with `add_arguments` and `execute`, imported only when chosen."""

import argparse
import contextlib
import importlib
import io
import sys
from collections.abc import Sequence

from parcg import __version__
from parcg.cli import exit_codes
from parcg.errors import InputError
from parcg.parallel.launch import launcher_rank

_COMMANDS = {
    "run": "Solve the problem in a problem file, on as many ranks as the launcher started.",
    "compile": "Compile the kernels that a problem file needs, ahead of its job.",
    "submit": "Submit a problem file to Slurm.",
    "scale": "Run a scaling study.",
    "report": "Write report.html for a solve or a study.",
    "doctor": "Check MPI, the launcher, PETSc, threads and the kernel cache.",
}
_EPILOG = """\
To start, save the line `matrix: {gallery: poisson3d, size: 50}` as problem.yaml and run

  mpirun -n 4 parcg run problem.yaml

`parcg COMMAND --help` describes each command."""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with contextlib.ExitStack() as stack:
            if launcher_rank():  # only the first task prints help and usage errors
                stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
                stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
            arguments = _parser(words).parse_args(words or ["--help"])
    except SystemExit as stop:
        # A task that failed first would have the launcher kill the one that is printing.
        return 0 if launcher_rank() else int(stop.code or 0)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # messages have ‖ and κ, and a batch job's locale may not
    try:
        return arguments.execute(arguments)
    except (InputError, KeyboardInterrupt) as error:
        code, message = exit_codes.describe_failure(error)
        print(message, file=sys.stderr, flush=True)
        return code


def _parser(words: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "parcg", description="Distributed-memory conjugate gradients.", epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )  # fmt: skip
    parser.add_argument("--version", action="version", version=f"parcg {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:
            module = importlib.import_module(f"parcg.cli.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(execute=module.execute)
    return parser
