"""The keys of a study file, and the problem that each of its runs solves."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import msgspec

from parcg.cli.config.problem_file import VECTOR_OPTIONS, load_problem
from parcg.cli.config.settings import Settings, SolverSettings
from parcg.cli.config.sources import MatrixFile
from parcg.cli.config.yaml_file import folder_of, load_yaml, to_plain
from parcg.cli.timing.files import STAND_IN, STUDY_METHODS
from parcg.errors import InputError
from parcg.gallery.options import MatrixOptions, Poisson2d

Method = Literal[STUDY_METHODS]  # type: ignore[valid-type]

_SMALLER_SIZES = (1 / 8, 1 / 64, 1 / 512)
_LEAST_POINTS = 64  # a rank, in a smaller size
_STAND_IN_ROWS = 256  # a rank


class Network(msgspec.Struct):
    """For the projection: seconds for a message, and bytes a second for each rank."""

    latency: Annotated[float, msgspec.Meta(gt=0, le=1)] = 5e-6
    bandwidth: Annotated[float, msgspec.Meta(ge=1e3)] = 1e9


class StudyOutput(msgspec.Struct):
    shorthand: ClassVar[str] = "directory"
    directory: Path = Path("study")


class StudySettings(msgspec.Struct, kw_only=True):
    """A parcg study file. Relative paths are taken from its folder."""

    problem: Path
    kind: Literal["strong", "weak"] = "strong"
    ranks: Annotated[list[Annotated[int, msgspec.Meta(ge=1, le=2**24)]], msgspec.Meta(min_length=1)]
    methods: Annotated[list[Method], msgspec.Meta(min_length=1)] = msgspec.field(
        default_factory=lambda: ["pipelined", "classic"]
    )
    repeats: Annotated[int, msgspec.Meta(ge=1)] = 3
    launcher: Literal["local", "slurm"] = "local"
    network: Network = msgspec.field(default_factory=Network)
    output: StudyOutput = msgspec.field(default_factory=StudyOutput)

    def __post_init__(self) -> None:
        self.ranks, self.methods = sorted(set(self.ranks)), list(dict.fromkeys(self.methods))


@dataclass(frozen=True)
class Study:
    settings: StudySettings
    problem: Settings

    def shared_settings(self) -> dict[str, Any]:
        """The problem file without the keys that a study sets aside."""
        plain = to_plain(self.problem)
        del plain["validate"], plain["output"], plain["solver"]["method"]
        return plain

    def problem_for(self, ranks: int, size: float) -> Settings:
        """A weak study's problem file gives the size for its fewest ranks."""
        if size == STAND_IN:
            tiny = Poisson2d(size=math.isqrt(_STAND_IN_ROWS * ranks))
            return Settings(matrix=tiny, solver=SolverSettings(preconditioner=self.problem.solver.preconditioner))
        growth = ranks / self.settings.ranks[0] if self.settings.kind == "weak" else 1
        if not isinstance(self.problem.matrix, MatrixOptions) or growth * size == 1:
            return self.problem
        return msgspec.structs.replace(self.problem, matrix=self.problem.matrix.scaled(growth * size))

    def smaller_sizes(self, ranks: int) -> list[float]:
        """These give a rank as little to do as it will have on many more ranks."""
        matrix = self.problem_for(ranks, 1).matrix
        preconditioner = self.problem.solver.preconditioner.__struct_config__.tag
        if preconditioner == "auto":
            return []  # it would choose another for a smaller problem
        if not isinstance(matrix, MatrixOptions) or self.vector_files():
            return [] if preconditioner == "amg" else [STAND_IN]  # on a tiny problem multigrid is a direct solve
        return [size for size in _SMALLER_SIZES if matrix.scaled(size).points_in_all >= _LEAST_POINTS * ranks]

    def vector_files(self) -> dict[str, Path]:
        """By key. Each ties the problem to one size."""
        files = {key: getattr(self.problem, key) for key in ("rhs", "initial_guess", "nullspace")}
        options = {key: getattr(self.problem.solver.preconditioner, key, None) for key in VECTOR_OPTIONS}
        return {key: Path(value) for key, value in (files | options).items() if isinstance(value, os.PathLike)}


def load_study(path: Path, overrides: Iterable[str] = ()) -> Study:
    settings = load_yaml(path, StudySettings, overrides)
    settings.output.directory = folder_of(path) / settings.output.directory
    study = Study(settings, load_problem(settings.problem))
    if study.problem.matrix is None:
        raise InputError(f"{settings.problem} is a minimisation. A study needs a problem file with a `matrix`.")
    if settings.kind == "weak" and isinstance(study.problem.matrix, MatrixFile):
        raise InputError(
            f"A weak study makes the problem grow with the ranks, but the matrix of {settings.problem} is a file. Use "
            "a gallery matrix, or a Python function that sizes it by comm.size, or set kind: strong."
        )
    if settings.kind == "weak" and (files := study.vector_files()):
        raise InputError(
            f"A weak study makes the problem grow with the ranks, but `{next(iter(files))}` in {settings.problem} is "
            "a file of one length. Leave that key out, or set kind: strong."
        )
    return study
