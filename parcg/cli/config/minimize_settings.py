"""The `minimize` key of a problem file, and the `solver` keys that go with it. Importing this does not start MPI."""

from typing import Annotated, Literal

import msgspec

from parcg.cli.config.python_source import PythonSource
from parcg.cli.config.sources import MatrixSource
from parcg.gallery.options import ObjectiveOptions, Rosenbrock, Semilinear3d
from parcg.optimize.options import BETAS, LINE_SEARCHES, METHODS, MOST_MEMORY, RESTARTS, Options
from parcg.preconditioners.options import AnyOptions, NoneOptions


class Quadratic(ObjectiveOptions, tag="quadratic"):
    """½ xᵀA x - bᵀx, for the A of `matrix` and the b of the problem file's `rhs`."""

    matrix: MatrixSource


ObjectiveSource = Rosenbrock | Semilinear3d | Quadratic | PythonSource


class MinimizerSettings(msgspec.Struct, kw_only=True):
    """A minimisation converges when no entry of the gradient exceeds gtol."""

    method: Literal[METHODS] = "cg"  # type: ignore[valid-type]
    beta: Literal[BETAS] = "polak-ribiere-plus"  # type: ignore[valid-type]
    line_search: Literal[LINE_SEARCHES] = "strong-wolfe"  # type: ignore[valid-type]
    restarts: tuple[Literal[RESTARTS], ...] | None = None  # type: ignore[valid-type]
    period: Annotated[int, msgspec.Meta(ge=1)] | None = None
    memory: Annotated[int, msgspec.Meta(ge=1, le=MOST_MEMORY)] = 10
    preconditioner: AnyOptions = msgspec.field(default_factory=NoneOptions)
    gtol: Annotated[float, msgspec.Meta(ge=0)] = 1e-6
    max_iterations: Annotated[int, msgspec.Meta(ge=0)] = 100_000

    def __post_init__(self) -> None:
        self.options()

    def options(self) -> Options:
        return Options(**{key: getattr(self, key) for key in self.__struct_fields__ if key != "preconditioner"})
