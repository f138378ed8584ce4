"""From what the user asked for to a preconditioner that is ready to apply."""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from parcg.errors import InputError, choose_name
from parcg.linalg.arrays import padded
from parcg.linalg.complex import real_span
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.numbering import Numbering
from parcg.linalg.operator import Backend, Operator, backend_of
from parcg.linalg.vector import local_columns
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.custom import Custom, Scaling
from parcg.preconditioners.options import OPTIONS, AmgOptions, ChebyshevOptions, JacobiOptions, NoneOptions, Options
from parcg.preconditioners.pointwise import Identity, Jacobi, Pointwise


def parse_choice(choice: Any) -> Options | Operator:
    """Check a name, a mapping {"type": name, ...options}, None or an Operator. Not collective."""
    if isinstance(choice, Options | Operator):
        return choice
    if choice is None or isinstance(choice, str):
        choice = {"type": choice or "none"}
    if not isinstance(choice, Mapping):
        raise InputError(f"preconditioner must be a name, a dict or a parcg.Operator, not {type(choice).__name__}.")
    name = choose_name("preconditioner", choice.get("type"), OPTIONS)
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in choice.items()}
    try:
        return msgspec.convert({**plain, "type": name}, OPTIONS[name])
    except msgspec.ValidationError as error:
        raise InputError(f"The options of the {name} preconditioner are not valid: {error}.") from None


def build_preconditioner(choice: Options | Operator, backend: Backend, nullspace: np.ndarray | None) -> Preconditioner:
    """`nullspace` has orthonormal columns, in working order. Collective."""
    A, numbering = backend.map, backend.numbering
    if isinstance(choice, Scaling) and not backend.is_complex:
        return Pointwise(A.ownership, padded(numbering.to_working(1 / choice.factors)))
    if isinstance(choice, Operator):
        return Custom(backend_of(choice).complex_twin if backend.is_complex else choice, numbering, A)
    if isinstance(choice, NoneOptions):
        return Identity(A)
    _require_agreement(choice, A)
    name = choice.__struct_config__.tag

    if isinstance(choice, JacobiOptions | ChebyshevOptions):
        if A.diagonal is None:
            raise InputError(f"{name} needs the diagonal: pass diagonal=... to the Operator, or use 'none'.")
        if isinstance(choice, JacobiOptions):
            return Jacobi(A, A.diagonal)
        from parcg.preconditioners.chebyshev import Chebyshev

        return Chebyshev(A, A.diagonal, numbering, choice.degree)

    if not isinstance(A, DistributedMatrix):
        raise InputError(f"{name} needs the matrix's entries: build a parcg.Matrix, or use 'chebyshev' or 'jacobi'.")
    if isinstance(choice, AmgOptions):
        from parcg.preconditioners.amg.adaptive import Amg

        with np.errstate(all="ignore"):  # overflow ends in a status of the solve
            return Amg(A, numbering, hints_in_real_form(choice, backend) if backend.is_complex else choice, nullspace)
    if name == "cholesky":
        from parcg.preconditioners.cholesky import Cholesky, plan_factors

        return Cholesky(A, plan_factors(A), is_singular=nullspace is not None)
    from parcg.preconditioners.block_jacobi import BlockJacobi

    return BlockJacobi(A)


def check_hints(options: AmgOptions, backend: Backend) -> None:
    """Refuse now what amg would refuse only if it were chosen, in the middle of a solve. Collective."""
    _require_agreement(options, backend.map)
    if options.block_size or options.coordinates is not None or options.near_nullspace is not None:
        from parcg.preconditioners.amg.candidates import near_null_vectors

        options = hints_in_real_form(options, backend) if backend.is_complex else options
        near_null_vectors(options, backend.numbering, None)


def hints_in_real_form(options: AmgOptions, backend: Backend) -> AmgOptions:
    """A node has twice the unknowns, and each near-null vector v is joined by iv. Collective."""
    from parcg.preconditioners.amg.candidates import near_null_vectors

    if options.near_nullspace is not None and options.coordinates is None:
        vectors = local_columns(options.near_nullspace, backend.ownership, "amg's near_nullspace", may_be_complex=True)
        size = options.block_size or 1
    elif options.coordinates is None:
        return msgspec.structs.replace(options, block_size=2 * (options.block_size or 1))
    else:
        vectors, size = near_null_vectors(options, Numbering(backend.ownership), None)
    return msgspec.structs.replace(options, block_size=2 * size, near_nullspace=real_span(vectors), coordinates=None)


def _require_agreement(options: Options, A: LinearMap) -> None:
    """Numbers must be equal on all ranks, and arrays given on all or none."""
    team = A.ownership.team
    for key, value in msgspec.structs.asdict(options).items():
        mine = value if isinstance(value, int | float | None) else "an array"
        if team.any(mine != team.broadcast(mine)):
            raise InputError(
                f"The preconditioner's {key} differs between the ranks. Every rank must pass the same number, "
                "or its own part of an array, even an empty one."
            )
