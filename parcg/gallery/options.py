"""The gallery's matrices and objectives, and their options. Importing this starts neither MPI nor Numba."""

import math
from typing import Annotated, ClassVar, Literal

import msgspec

Count = Annotated[int, msgspec.Meta(ge=1)]
Seed = Annotated[int, msgspec.Meta(ge=0, lt=2**32)]
Contrast = Annotated[float, msgspec.Meta(ge=1, le=1e100)]


class MatrixOptions(msgspec.Struct, tag_field="gallery", forbid_unknown_fields=True, kw_only=True):
    dimensions: ClassVar[int] = 1
    size: Count  # points a side

    @property
    def points_in_all(self) -> int:
        return self.size**self.dimensions

    def scaled(self, factor: float) -> "MatrixOptions":
        """The same problem with about `factor` times the rows."""
        return msgspec.structs.replace(self, size=max(1, round((self.points_in_all * factor) ** (1 / self.dimensions))))


class Poisson1d(MatrixOptions, tag="poisson1d"):
    pass


class Poisson2d(MatrixOptions, tag="poisson2d"):
    dimensions = 2


class Poisson3d(MatrixOptions, tag="poisson3d"):
    dimensions = 3


class Diffusion3d(MatrixOptions, tag="diffusion3d"):
    """Conductivities are random between 1 and `contrast`, point by point."""

    dimensions = 3
    points: Literal[7, 27] = 7
    contrast: Contrast = 10.0
    seed: Seed = 0


class Anisotropic2d(MatrixOptions, tag="anisotropic2d"):
    """Conductivity 1 along a direction `angle` degrees from the x axis, and `epsilon` across it."""

    dimensions = 2
    epsilon: Annotated[float, msgspec.Meta(gt=0, le=1e100)] = 1e-3
    angle: Annotated[float, msgspec.Meta(ge=-360, le=360)] = 0.0


class Elasticity3d(MatrixOptions, tag="elasticity3d"):
    """A block of trilinear cubes, clamped underneath. Young's modulus is random between 1 and `contrast`."""

    dimensions = 3
    size: Annotated[int, msgspec.Meta(ge=2)]
    poisson_ratio: Annotated[float, msgspec.Meta(gt=-1, lt=0.5)] = 0.3
    contrast: Contrast = 10.0
    seed: Seed = 0


class Spectrum(MatrixOptions, tag="spectrum", kw_only=True):
    """A banded matrix with the given eigenvalues, repeated in turn if `size` asks for more rows."""

    eigenvalues: Annotated[list[float], msgspec.Meta(min_length=1)]
    size: Count | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if not all(0 < value < math.inf for value in self.eigenvalues):
            raise ValueError("eigenvalues must all be finite and above 0")

    @property
    def points_in_all(self) -> int:
        return self.size or len(self.eigenvalues)


AnyMatrixOptions = Poisson1d | Poisson2d | Poisson3d | Diffusion3d | Anisotropic2d | Elasticity3d | Spectrum


class ObjectiveOptions(msgspec.Struct, tag_field="gallery", forbid_unknown_fields=True, kw_only=True):
    pass


class Rosenbrock(ObjectiveOptions, tag="rosenbrock"):
    """The chained Rosenbrock function of `size` unknowns, from (-1.2, 1, -1.2, ...)."""

    size: Annotated[int, msgspec.Meta(ge=2)]


class Semilinear3d(ObjectiveOptions, tag="semilinear3d"):
    """The energy of -Δu + nonlinearity·u³ = 1 in the unit cube, with `size` points a side and u = 0 outside."""

    size: Count
    nonlinearity: Annotated[float, msgspec.Meta(ge=0, le=1e100)] = 1e4
