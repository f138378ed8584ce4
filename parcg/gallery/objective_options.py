"""The gallery's objectives and their options. Importing this starts neither MPI nor Numba."""

from typing import Annotated

import msgspec


class ObjectiveOptions(msgspec.Struct, tag_field="gallery", forbid_unknown_fields=True, kw_only=True):
    pass


class Rosenbrock(ObjectiveOptions, tag="rosenbrock"):
    """The chained Rosenbrock function of `size` unknowns, from (-1.2, 1, -1.2, ...)."""

    size: Annotated[int, msgspec.Meta(ge=2)]


class Semilinear3d(ObjectiveOptions, tag="semilinear3d"):
    """The energy of -Δu + nonlinearity·u³ = 1 in the unit cube, with `size` points a side and u = 0 outside."""

    size: Annotated[int, msgspec.Meta(ge=1)]
    nonlinearity: Annotated[float, msgspec.Meta(ge=0, le=1e100)] = 1e4
