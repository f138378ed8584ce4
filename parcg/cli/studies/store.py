"""The records of a study, in runs/<digest of the settings>/. Changed settings get a new folder; the old one stays."""

import contextlib
import hashlib
import json
from pathlib import Path

import msgspec

from parcg import __version__
from parcg.cli.config.problem_file import dump_problem
from parcg.cli.config.python_source import PythonSource
from parcg.cli.config.sources import MatrixFile
from parcg.cli.studies.study_file import Study
from parcg.cli.timing.files import PETSC_METHODS, Plan, Record, Task, read_record, write_json, write_whole

_SHORT_REPEATS = 7  # at least, for the smaller sizes: their solves are brief, and so easily disturbed


class Store:
    def __init__(self, study: Study) -> None:
        self._study = study
        self.folder = study.settings.output.directory / "runs" / _digest(study)

    def has_other_settings(self) -> bool:
        """Whether only runs with other settings are stored."""
        return not self.folder.exists() and any(self.folder.parent.glob("*/*.json"))

    def tasks(self, ranks: int) -> list[Task]:
        """All of them, with the study's own first."""
        settings, tasks = self._study.settings, []
        for size in (1, *self._study.smaller_sizes(ranks)):
            name = f"ranks-{ranks}" if size == 1 else f"ranks-{ranks}-size-{size:.2g}"
            repeats = settings.repeats if size == 1 else max(settings.repeats, _SHORT_REPEATS)
            problem = str(self.folder / f"{name}.yaml")
            for method in settings.methods:
                if size == 1 or method not in PETSC_METHODS:
                    tasks.append(Task(method, size, problem, repeats, str(self.folder / f"{name}-{method}.json")))
        return tasks

    def records(self, ranks: int) -> list[tuple[Task, Record]]:
        """Of the tasks that have ended, well or badly."""
        found = ((task, read_record(Path(task.record))) for task in self.tasks(ranks))
        return [(task, record) for task, record in found if record is not None and record.status != "running"]

    def forget_failures(self, ranks: int) -> None:
        """So that they are tried again."""
        for task, record in self.records(ranks):
            if record.measurement is None and not (record.status == "skipped" and task.size != 1):
                Path(task.record).unlink()

    def write_plan(self, ranks: int) -> Path | None:
        """Freeze what is left to do on this many ranks; None if that is nothing."""
        ended = {task.record: (task.method, record) for task, record in self.records(ranks)}
        failed = {method for method, record in ended.values() if record.measurement is None}
        left = [task for task in self.tasks(ranks) if task.record not in ended]
        if not (tasks := [task for task in left if task.size == 1 or task.method not in failed]):
            return None
        for task in tasks:
            Path(task.record).unlink(missing_ok=True)  # from a launch that was interrupted
        for problem, size in {task.problem: task.size for task in tasks}.items():
            write_whole(Path(problem), dump_problem(self._study.problem_for(ranks, size)).encode())
        write_json(self.file(ranks, "plan"), Plan(ranks, tasks))
        return self.file(ranks, "plan")

    def settle(self, ranks: int, ending: str) -> None:
        """After a launch, blame the task that it died in; or all, if it began none. So each launch leaves fewer."""
        tasks = self._planned(ranks)
        begun = [(task, record) for task in tasks if (record := read_record(Path(task.record)))]
        message = f"{ending} before this run had finished. Its output is in {self.file(ranks, 'log')}."
        Record("failed", message).write([task for task, old in begun if old.status == "running"] if begun else tasks)

    def refuse_rest(self, ranks: int, reason: str) -> None:
        """For a plan that could not be launched."""
        Record("refused", reason).write(self._planned(ranks))

    def file(self, ranks: int, kind: str) -> Path:
        """The launch's plan, log or Slurm job id."""
        return self.folder / f"ranks-{ranks}.{kind}"

    def _planned(self, ranks: int) -> list[Task]:
        return msgspec.json.decode(self.file(ranks, "plan").read_bytes(), type=Plan).tasks


def _digest(study: Study) -> str:
    """Of all that a run's figures depend on, but for its method and rank count."""
    settings, problem = study.settings, study.shared_settings()
    slurm = problem.get("slurm", {}) if settings.launcher == "slurm" else {}
    facts = [
        __version__, settings.kind, settings.ranks[0] if settings.kind == "weak" else None, settings.repeats,
        settings.launcher,
        {key: value for key, value in problem.items() if key not in ("checkpoint", "slurm")},
        {key: value for key, value in slurm.items() if key not in ("time", "account", "name")},
        [_stamp(path) for path in _input_files(study)],
    ]  # fmt: skip
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:12]


def _input_files(study: Study) -> list[Path]:
    files, matrix = list(study.vector_files().values()), study.problem.matrix
    if isinstance(matrix, MatrixFile):
        files.append(matrix.file)
    elif isinstance(matrix, PythonSource):
        top = matrix.python.name.partition(":")[0].partition(".")[0]
        files += [matrix.python.parent / f"{top}.py", *sorted((matrix.python.parent / top).rglob("*.py"))]
    return files


def _stamp(path: Path) -> tuple[int, int] | None:
    """The size and the time of the last change: a matrix may be too large to read here."""
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return None
