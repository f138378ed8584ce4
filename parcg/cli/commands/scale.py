"""`parcg scale`."""

import argparse
import functools
import signal
from collections.abc import Sequence

from parcg.cli import exit_codes
from parcg.cli.commands.run import add_file_arguments
from parcg.cli.report.build import missing_packages, write_report
from parcg.cli.report.summary import Point
from parcg.errors import InputError
from parcg.parallel.launch import launcher_rank

_EPILOG = """\
a study file (`problem` and `ranks` are required):
  problem: problem.yaml
  kind: strong              # or weak
  ranks: [1, 2, 4]
  methods: [pipelined, classic, petsc-cg, petsc-pipecg]
  repeats: 3
  launcher: local           # $PARCG_MPIRUN, or else mpirun; or slurm
  network: {latency: 5e-6, bandwidth: 1e9}   # for the projection
  output: {directory: study}

Run it again to carry on after an interruption, or to retry the runs that failed."""

_say = functools.partial(print, flush=True)


class _Stopped(BaseException):
    """SIGTERM or SIGUSR1 has come."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, parser.formatter_class = _EPILOG, argparse.RawDescriptionHelpFormatter
    add_file_arguments(parser, "study")


def execute(arguments: argparse.Namespace) -> int:
    if launcher_rank():  # rank 0 may be an interactive shell that srun started
        raise InputError("`parcg scale` starts the ranks itself. Run it once, without mpirun or srun.")
    handlers = {number: signal.signal(number, _stop) for number in (signal.SIGTERM, signal.SIGUSR1)}
    try:
        return _run(arguments)
    except (_Stopped, KeyboardInterrupt) as stop:
        _say("Stopped. The finished runs are kept, and the same command carries on from them.")
        return exit_codes.CHECKPOINTED if isinstance(stop, _Stopped) else exit_codes.CANCELLED
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _run(arguments: argparse.Namespace) -> int:
    from parcg.cli.studies.study import run_study
    from parcg.cli.studies.study_file import load_study

    study = load_study(arguments.study, arguments.set)
    settings, directory = study.settings, study.settings.output.directory
    _say(f"{settings.kind.capitalize()} scaling of {settings.problem.name} on {str(settings.ranks)[1:-1]} rank(s)")
    summary = run_study(study, _say)
    _say("", *_table(summary.points), "", sep="\n")
    if summary.projection is not None:
        _say(summary.projection.verdict, *summary.projection.accuracy, "", sep="\n")
    _say(f"Wrote {directory / 'scaling.csv'}")
    if (reason := missing_packages()) is None:
        _say(f"Wrote {write_report(directory)}")
    else:
        _say(f"No report was written. {reason} Then run `parcg report` on {directory}.")

    solver = study.problem.solver
    expected = ("converged", "skipped", "inaccurate", *(() if solver.rtol or solver.atol else ("max_iterations",)))
    statuses = {point.status for point in summary.points}
    if "failed" in statuses:
        return exit_codes.ERROR
    if "refused" in statuses:
        return exit_codes.BAD_INPUT
    return exit_codes.CONVERGED if statuses.issubset(expected) else exit_codes.NOT_CONVERGED


def _stop(number: int, frame: object) -> None:
    for each in (signal.SIGTERM, signal.SIGUSR1):
        signal.signal(each, signal.SIG_IGN)  # a second signal must not cut short the ending of the launcher
    raise _Stopped


def _table(points: Sequence[Point]) -> list[str]:
    forms = {"ranks": "d", "rows": "d", "iterations": "d", "seconds": "#.3g", "speedup": ".2f", "efficiency": ".0%"}
    lines = [f"{'method':<18}{''.join(f'{name:>11}' for name in forms)}  {'status':<16}timing"]
    for point in points:
        cells = ("-" if (value := getattr(point, name)) is None else format(value, forms[name]) for name in forms)
        flag = "oversubscribed: not meaningful for speed-up" if point.oversubscribed else ""
        flag += f"disturbed: {point.processor_share:.0%} of a core" if point.is_disturbed else ""
        lines.append(
            f"{point.method:<18}{''.join(f'{cell:>11}' for cell in cells)}  {point.status:<14}  {flag}".rstrip()
        )
    return lines
