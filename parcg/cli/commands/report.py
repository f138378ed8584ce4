"""`parcg report`."""

import argparse
from pathlib import Path

from parcg.cli.report.build import write_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, help="the output directory of `parcg run` or of `parcg scale`")


def execute(arguments: argparse.Namespace) -> int:
    print(f"Wrote {write_report(arguments.directory)}, and its plots in {arguments.directory / 'figures'}.")
    return 0
