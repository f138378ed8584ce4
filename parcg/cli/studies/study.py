"""A study from start to end: measure what is not yet stored, then write the tables."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from parcg.cli.config.yaml_file import to_plain
from parcg.cli.output.directory import refusing_os_errors
from parcg.cli.report.summary import SUMMARY_FILE, Summary
from parcg.cli.studies.cost_model import Run
from parcg.cli.studies.launchers import Say, run_as_jobs, run_locally
from parcg.cli.studies.projection import project
from parcg.cli.studies.store import Store
from parcg.cli.studies.study_file import Study
from parcg.cli.studies.table import projection_csv, scaling_csv, scaling_points
from parcg.cli.timing.files import Record, write_json, write_whole
from parcg.errors import InputError


def run_study(study: Study, say: Say) -> Summary:
    """Writes scaling.csv, projection.csv and study.json."""
    settings, store = study.settings, Store(study)
    directory = settings.output.directory
    shown: set[str] = set()

    def show_progress(ranks: int) -> None:
        for task, record in store.records(ranks):
            if task.size == 1 and task.record not in shown:
                shown.add(task.record)
                say(f"  {task.method} on {ranks}: {_describe(record)}")

    with refusing_os_errors(directory), _locked(directory, say) as lock:
        if store.has_other_settings():
            say("The settings or an input file have changed, so all is measured anew. Earlier runs stay in runs/.")
        for ranks in settings.ranks:
            shown |= {task.record for task, old in store.records(ranks) if task.size == 1 and old.measurement}
        if shown:
            say(f"Keeping {len(shown)} run(s) that were measured earlier.")
        if settings.launcher == "slurm":
            run_as_jobs(study, store, say, show_progress)
        else:
            run_locally(study, store, lock, show_progress)
        _write_tables(directory, summary := _summarise(study, store))
    return summary


def _summarise(study: Study, store: Store) -> Summary:
    settings = study.settings
    stored = [(ranks, task, record) for ranks in settings.ranks for task, record in store.records(ranks)]
    own = {(task.method, ranks): record for ranks, task, record in stored if task.size == 1}
    runs = [Run(task.method, ranks, task.size, rec.measurement) for ranks, task, rec in stored if rec.measurement]
    refusals = [record.message for record in own.values() if record.status == "refused"]
    if refusals and not any(record.measurement for record in own.values()):
        raise InputError(refusals[0])
    problem = {key: value for key, value in to_plain(study.problem).items() if key not in ("validate", "output")}
    del problem["solver"]["method"]
    projection = project(
        runs, weak=settings.kind == "weak", graph=study.problem.partition == "graph",
        preconditioner=str(study.problem.solver.preconditioner.__struct_config__.tag),
        latency=settings.network.latency, bandwidth=settings.network.bandwidth,
    )  # fmt: skip
    return Summary(
        settings.kind, settings.problem.name, settings.repeats, settings.launcher,
        sorted({run.measured.machine.processor for run in runs}),
        {name: version for run in runs for name, version in run.measured.versions.items()},
        problem | {"network": to_plain(settings.network)},
        scaling_points({key: own[key] for key in product(settings.methods, settings.ranks)}),
        projection,
    )  # fmt: skip


def _write_tables(directory: Path, summary: Summary) -> None:
    write_whole(directory / "scaling.csv", scaling_csv(summary.points))
    if summary.projection is None:
        (directory / "projection.csv").unlink(missing_ok=True)
    else:
        write_whole(directory / "projection.csv", projection_csv(summary.projection))
    write_json(directory / SUMMARY_FILE, summary)


def _describe(record: Record) -> str:
    if (measured := record.measurement) is None:
        return f"{record.status}. {record.message}"
    figures = f"{measured.seconds:.3g} s, {measured.iterations} iterations, {record.status}"
    return figures + " (oversubscribed)" * measured.machine.oversubscribed


@contextlib.contextmanager
def _locked(directory: Path, say: Say) -> Iterator[int]:
    """Two studies at once would spoil each other's times and records."""
    (directory / "runs").mkdir(parents=True, exist_ok=True)
    lock = os.open(directory / "runs" / "lock", os.O_CREAT | os.O_RDWR, 0o666)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say(f"Waiting for another study, or a launch that it left, to finish in {directory}.")
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError:
            pass  # some parallel file systems are mounted without locks
        yield lock
    finally:
        os.close(lock)
