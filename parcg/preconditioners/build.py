"""From what the user asked for to a preconditioner that is ready to apply."""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from parcg.errors import InputError, choose_name
from parcg.linalg.operator import Operator
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.custom import Custom
from parcg.preconditioners.options import OPTIONS, JacobiOptions, Options
from parcg.preconditioners.pointwise import Identity, Jacobi


def parse_choice(choice: Any) -> Options | Operator:
    """Check a name, a mapping {"type": name, ...options}, None or an Operator. Not collective."""
    if isinstance(choice, Options | Operator):
        return choice
    if choice is None or isinstance(choice, str):
        choice = {"type": choice or "none"}
    if not isinstance(choice, Mapping):
        raise InputError(f"preconditioner must be a name, a dict or a parcg.Operator, not {type(choice).__name__}.")
    name = choose_name("preconditioner", choice.get("type"), OPTIONS)
    try:
        return msgspec.convert({**choice, "type": name}, OPTIONS[name])
    except msgspec.ValidationError as error:
        raise InputError(f"The options of the {name} preconditioner are not valid: {error}.") from None


def build_preconditioner(choice: Options | Operator, A: Operator, nullspace: np.ndarray | None) -> Preconditioner:
    """`nullspace` has orthonormal columns, in working order. Collective."""
    if isinstance(choice, Operator):
        return Custom(choice, A._numbering)
    if isinstance(choice, JacobiOptions):
        if A._map.diagonal is None:
            raise InputError("jacobi needs the diagonal: pass diagonal=... to the Operator, or use 'none'.")
        return Jacobi(A._map, A._map.diagonal)
    return Identity(A._map)
