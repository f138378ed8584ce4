"""The preconditioners' names and options. Importing this starts neither MPI nor Numba."""

from typing import Annotated, Any

import msgspec

MOST_UNKNOWNS_A_NODE = 12


class Options(msgspec.Struct, tag_field="type", forbid_unknown_fields=True, kw_only=True):
    pass


class NoneOptions(Options, tag="none"):
    pass


class JacobiOptions(Options, tag="jacobi"):
    pass


class BlockJacobiOptions(Options, tag="block-jacobi"):
    pass


class ChebyshevOptions(Options, tag="chebyshev"):
    degree: Annotated[int, msgspec.Meta(ge=1, le=100)] = 4  # products with A in one application


class AmgOptions(Options, tag="amg"):
    block_size: Annotated[int, msgspec.Meta(ge=1, le=MOST_UNKNOWNS_A_NODE)] | None = None  # unknowns a node
    near_nullspace: Any = None  # vectors: this rank's rows, in the user's numbering
    coordinates: Any = None  # a row for each node whose first unknown is on this rank
    threshold: Annotated[float, msgspec.Meta(ge=0.0, lt=1.0)] | None = None  # weaker couplings are not aggregated


class AutoOptions(AmgOptions, tag="auto"):
    """Its options are amg's, used if amg is chosen."""


class CholeskyOptions(Options, tag="cholesky"):
    pass


AnyOptions = (
    NoneOptions | JacobiOptions | BlockJacobiOptions | ChebyshevOptions | AmgOptions | AutoOptions | CholeskyOptions
)
OPTIONS: dict[str, type[Options]] = {kind.__struct_config__.tag: kind for kind in AnyOptions.__args__}
