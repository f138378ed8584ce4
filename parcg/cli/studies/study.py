"""A study from start to end: measure what is not yet stored, then write the tables."""

import contextlib
import fcntl
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from parcg.cli.config.yaml_file import to_plain
from parcg.cli.output.directory import refusing_os_errors
from parcg.cli.report.summary import Summary
from parcg.cli.studies.cost_model import Run
from parcg.cli.studies.launchers import Say, run_as_jobs, run_locally
from parcg.cli.studies.projection import project
from parcg.cli.studies.store import Store
from parcg.cli.studies.study_file import Study
from parcg.cli.studies.table import scaling_points, write_tables
from parcg.cli.timing.files import Record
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
        write_tables(directory, summary := _summarise(study, store))
    return summary


def _summarise(study: Study, store: Store) -> Summary:
    settings = study.settings
    stored = [(ranks, task, record) for ranks in settings.ranks for task, record in store.records(ranks)]
    own = {(task.method, ranks): record for ranks, task, record in stored if task.size == 1}
    runs = [Run(task.method, ranks, task.size, rec.measurement) for ranks, task, rec in stored if rec.measurement]
    refusals = [record.message for record in own.values() if record.status == "refused"]
    if refusals and not any(record.measurement for record in own.values()):
        raise InputError(refusals[0])
    projection = project(
        runs, weak=settings.kind == "weak", graph=study.problem.partition == "graph",
        preconditioner=str(study.problem.solver.preconditioner.__struct_config__.tag),
        latency=settings.network.latency, bandwidth=settings.network.bandwidth,
    )  # fmt: skip
    return Summary(
        settings.kind, settings.problem.name, settings.repeats, settings.launcher,
        sorted({run.measured.machine.processor for run in runs}),
        {name: version for run in runs for name, version in run.measured.versions.items()},
        study.shared_settings() | {"network": to_plain(settings.network)},
        scaling_points({key: own[key] for key in product(settings.methods, settings.ranks)}),
        projection,
    )  # fmt: skip


def _describe(record: Record) -> str:
    if (measured := record.measurement) is None:
        return f"{record.status}. {record.message}"
    figures = f"{measured.seconds:.3g} s, {measured.iterations} iterations, {record.status}"
    return figures + " (oversubscribed)" * measured.machine.oversubscribed


@contextlib.contextmanager
def _locked(directory: Path, say: Say) -> Iterator[int]:
    """Two studies at once would spoil each other's times and records."""
    (directory / "runs").mkdir(parents=True, exist_ok=True)
    with (directory / "runs" / "lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say(f"Waiting for another study, or a launch that it left, to finish in {directory}.")
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError:
            pass  # some parallel file systems are mounted without locks
        yield lock.fileno()
