"""Runs each part of the benchmark in processes of its own. This one never starts MPI."""

import argparse
import subprocess
import sys

from benchmarks import applications, commands, file_calls, structures

ON_TWO_RANKS = (
    "machine",
    "iteration",
    "few-rows",
    "solution",
    "preconditioners",
    "sequences",
    "reading",
    "minimization",
)
OTHERS = (
    "evaluations",
    "link",
    "applications",
    "structures",
    "costs",
    "scipy",
    "clients",
    "memory",
    "startup",
    "file-calls",
)
PARTS = (*ON_TWO_RANKS, *OTHERS)
QUICK = ("machine", "iteration", "few-rows", "scipy")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description="Race parcg against PETSc and SciPy.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument(
        "--cases", default="", help="only the matrices whose names contain one of these, e.g. 7-p,elast"
    )
    parser.add_argument("--shrink", type=float, default=1, help="divide the large problems' rows by this, for a trial")
    parser.add_argument("--quick", action="store_true", help="the headline figures only, in under 10 minutes")
    parser.add_argument("--baseline", metavar="FOLDER", help="applications: race auto against that of another checkout")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}")
    for part in arguments.parts or (QUICK if arguments.quick else PARTS):
        if part in ("memory", "startup"):
            getattr(commands, part)(arguments.shrink)
        elif part == "file-calls":
            file_calls.run()
        elif part in ("applications", "structures"):
            selection = applications.Selection(
                arguments.cases.split(","), arguments.shrink, arguments.quick, arguments.baseline
            )
            (applications if part == "applications" else structures).run(selection)
        else:
            launcher = commands.launcher(2) if part in ON_TWO_RANKS else []
            worker = [sys.executable, "-m", "mpi4py", "-m", "benchmarks.worker", part, arguments.cases]
            if part == "link":
                commands.over_a_link([*worker, str(arguments.shrink)])
            else:
                subprocess.run([*launcher, *worker, str(arguments.shrink), *["--quick"] * arguments.quick], check=True)


main()
