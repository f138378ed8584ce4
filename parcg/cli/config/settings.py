"""The keys of a problem file, with their types and defaults. Importing this does not start MPI."""

from pathlib import Path
from typing import Annotated, ClassVar, Literal

import msgspec

from parcg.cli.config.minimize_settings import MinimizerSettings, ObjectiveSource
from parcg.cli.config.slurm_settings import SlurmSettings
from parcg.cli.config.sources import MatrixSource, VectorSource
from parcg.errors import InputError
from parcg.preconditioners.options import AnyOptions, JacobiOptions
from parcg.solvers.options import CG_METHODS, METHODS, require_reproducible

Tolerance = Annotated[float, msgspec.Meta(ge=0)]
Positive = Annotated[float, msgspec.Meta(gt=0)]


class SolverSettings(msgspec.Struct, kw_only=True):
    """The solve converges when ‖b - A x‖ ≤ max(rtol·‖b‖, atol)."""

    method: Literal[METHODS] = "pipelined"  # type: ignore[valid-type]
    preconditioner: AnyOptions = msgspec.field(default_factory=JacobiOptions)
    rtol: Tolerance = 1e-8
    atol: Tolerance = 0.0
    max_iterations: Annotated[int, msgspec.Meta(ge=0)] = 10000
    error_rtol: Positive | None = None
    reproducible: bool = False
    recycle: Annotated[int, msgspec.Meta(ge=0)] = 0

    def __post_init__(self) -> None:
        if self.reproducible:
            require_reproducible(self.method, self.preconditioner.__struct_config__.tag, self.recycle)
        if self.error_rtol is not None and self.method not in CG_METHODS:
            raise InputError(f"error_rtol needs CG's coefficients, which {self.method} does not have.")


class OutputSettings(msgspec.Struct, kw_only=True):
    """Where the results go. A `format` other than npy is written beside solution.npy."""

    shorthand: ClassVar[str] = "directory"
    directory: Path = Path("results")
    format: Literal["npy", "mtx", "petsc"] = "npy"


class CheckpointSettings(msgspec.Struct):
    """How often to write a checkpoint. One is always written on SIGUSR1 and SIGTERM."""

    every_seconds: Positive | None = None
    every_iterations: Annotated[int, msgspec.Meta(ge=1)] | None = None


class Settings(msgspec.Struct, kw_only=True):
    """A parcg problem file. Relative paths are taken from its folder."""

    matrix: MatrixSource | None = None
    minimize: ObjectiveSource | None = None
    rhs: Literal["manufactured", "ones", "random"] | VectorSource | None = None
    initial_guess: Literal["zeros"] | VectorSource = "zeros"
    nullspace: Literal["none", "constant"] | VectorSource = "none"
    partition: Literal["rows", "graph"] = "rows"
    solver: SolverSettings = msgspec.field(default_factory=SolverSettings)
    validate: Literal["auto", "petsc", "none"] = "auto"
    output: OutputSettings = msgspec.field(default_factory=OutputSettings)
    checkpoint: CheckpointSettings | None = None
    slurm: SlurmSettings | None = None

    def __post_init__(self) -> None:
        if self.matrix is None and self.minimize is None:
            raise InputError("nothing to solve. Add a line such as `matrix: A.mtx`, or `minimize:` for a minimisation.")


class MinimizeSettings(Settings, kw_only=True):
    """A parcg problem file with the key `minimize`."""

    solver: MinimizerSettings = msgspec.field(default_factory=MinimizerSettings)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.matrix is not None:
            raise InputError("matrix and minimize cannot both be given. Keep one.")
        if self.nullspace != "none":
            raise InputError("nullspace is for linear systems, not for a minimisation. Leave it out.")
