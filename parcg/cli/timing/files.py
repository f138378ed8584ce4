"""What a study asks of one MPI launch, and the records that come back. Importing this does not start MPI."""

import os
from pathlib import Path
from statistics import median
from typing import Literal

import msgspec

from parcg.errors import InputError
from parcg.solvers.options import METHODS

PETSC_METHODS = ("petsc-cg", "petsc-pipecg", "petsc-pipeprcg", "petsc-pipecgrr", "petsc-groppcg")
STUDY_METHODS = tuple(name for name in METHODS if name != "flexible") + PETSC_METHODS  # no built-in M varies
MOST_PROJECTED_RANKS = 4096
STAND_IN = 0.0  # the size of a tiny problem that stands in for one that cannot be made smaller


class Task(msgspec.Struct):
    """One method on one size of the problem."""

    method: str
    size: float  # 1 for the study's own runs; less, or STAND_IN, for those that only serve the cost model
    problem: str  # the path of a frozen problem file
    repeats: int
    record: str


class Plan(msgspec.Struct):
    ranks: int
    tasks: list[Task]
    format_version: Literal[1] = 1


class Machine(msgspec.Struct):
    processor: str
    nodes: int
    ranks_per_node: int  # on the fullest node
    oversubscribed: bool
    reduction_seconds: float  # one blocking sum of a few numbers


class Halo(msgspec.Struct):
    """The most that any one rank receives in a product."""

    ranks: int
    ghosts: int
    neighbours: int


class Traffic(msgspec.Struct, frozen=True):
    """The most halo exchanges that a rank makes in one iteration, the preconditioner's included, and their values."""

    exchanges: int = 0
    values: int = 0
    is_overlapped: bool = False  # whether the preconditioner computes while its own are under way


class Repeat(msgspec.Struct):
    """Set-up and solve are the slowest rank's; the solve's phases are means over the ranks."""

    setup: float
    solve: float
    phases: dict[str, float]
    iteration: float | None = None  # the mean, without the solve's start and its last checks; only parcg's methods


class Measurement(msgspec.Struct):
    method: str  # what `pipelined` or `auto` stood for
    rows: int
    nonzeros: int
    iterations: int
    relative_residual: float | None
    repeats: list[Repeat]
    halo: Halo
    counted_halos: list[Halo]  # what this matrix's halo would be on more ranks
    machine: Machine
    versions: dict[str, str]
    processor_share: float | None = None  # of the time that the least lucky rank was running
    traffic: Traffic = Traffic()

    @property
    def seconds(self) -> float:
        return median(repeat.solve for repeat in self.repeats)

    @property
    def iteration_seconds(self) -> float:
        """What the cost model is about. 0 if it was not measured."""
        return median(repeat.iteration or 0.0 for repeat in self.repeats)

    @property
    def phases(self) -> dict[str, float]:
        """`seconds`, divided as in the middle repeat. Empty for PETSc's methods."""
        phases = sorted(self.repeats, key=lambda repeat: repeat.solve)[(len(self.repeats) - 1) // 2].phases
        return {name: self.seconds * part / sum(phases.values()) for name, part in phases.items()}


class Record(msgspec.Struct):
    """`status` is a solve's, or: running, failed, refused (bad input), skipped, inaccurate (PETSc's false success)."""

    status: str
    message: str = ""
    measurement: Measurement | None = None
    format_version: Literal[1] = 1

    def write(self, tasks: list[Task]) -> None:
        for task in tasks:
            write_json(Path(task.record), self)


def read_record(path: Path) -> Record | None:
    """None if there is none that this version can use: the run is then measured again."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=Record)
    except (OSError, msgspec.MsgspecError):
        return None


def write_json(path: Path, value: msgspec.Struct) -> None:
    write_whole(path, msgspec.json.format(msgspec.json.encode(value), indent=1) + b"\n")


def write_whole(path: Path, content: bytes) -> None:
    """An interruption leaves the old file or the new one, never a part."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check the directory's rights and space.") from None
