"""The names of methods and outcomes, and the stopping settings. Importing this starts neither MPI nor Numba."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, Literal

from parcg.errors import InputError

METHODS = (
    "pipelined", "classic", "single-reduction", "pipelined-pr", "pipelined-gv", "auto", "steepest-descent",
    "coordinate-descent", "flexible",
)  # fmt: skip
_RELATIVES = ("steepest-descent", "coordinate-descent")  # those of them that are no CG
CG_METHODS = tuple(name for name in METHODS if name not in _RELATIVES)
DIRECTION_METHODS = ("conjugate-directions", "gram-schmidt")  # they take arrays, so only Python callers have them

Status = Literal[
    "converged",
    "max_iterations",
    "stagnated",
    "indefinite_matrix",
    "indefinite_preconditioner",
    "inconsistent",
    "non_finite",
    "line_search_failed",
    "interrupted",
]


@dataclass
class Stopping:
    rtol: float = 1e-8
    atol: float = 0.0
    max_iterations: int = 10000
    error_rtol: float | None = None

    def __post_init__(self) -> None:
        self.rtol, self.atol = tolerance("rtol", self.rtol), tolerance("atol", self.atol)
        self.max_iterations = count("max_iterations", self.max_iterations)
        if self.error_rtol is not None:
            self.error_rtol = tolerance("error_rtol", self.error_rtol)
            if self.error_rtol == 0:
                raise InputError("error_rtol must be above 0; leave it out to stop on the residual alone.")


def tolerance(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number, 0 or above, not {value!r}.")
    return float(value)


def count(name: str, value: Any) -> int:
    if not tolerance(name, value).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def require_reproducible(method: str, preconditioner: object, recycle: int) -> None:
    if preconditioner not in ("none", "jacobi", "chebyshev"):
        cause = "may round differently on other ranks" if preconditioner == "custom" else "changes with the partition"
        raise InputError(f"reproducible needs none, jacobi or chebyshev: the {preconditioner} preconditioner {cause}.")
    if method not in ("classic", "pipelined", "pipelined-pr"):
        cause = "chooses by timing" if method == "auto" else "does not make its sums in a fixed order"
        raise InputError(f"reproducible needs the method classic or pipelined: {method} {cause}.")
    if recycle:
        raise InputError("reproducible cannot be combined with recycle, which does not make its sums in a fixed order.")
