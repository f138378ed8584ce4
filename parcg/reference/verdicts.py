"""What result.json keeps of a validation. Importing this needs no PETSc."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass
class _Verdict:
    """None stands for unknown or not finite."""

    status: Literal["passed", "failed", "inconclusive", "skipped"] = "skipped"
    message: str = ""
    iterations: int | None = None
    solve_seconds: float | None = None
    history: Sequence[float | None] = ()
    difference: float | None = None  # of the two x, relative to PETSc's


@dataclass
class Validation(_Verdict):
    """Of a linear solve. Residuals are relative to ‖b‖."""

    preconditioner: str | None = None
    setup_seconds: float | None = None
    relative_residual: float | None = None  # of PETSc's x
    checked_residual: float | None = None  # of parcg's x, by PETSc's product
    allowed_difference: float | None = None


@dataclass
class TaoValidation(_Verdict):
    """Of a minimisation. Gradient norms are largest entries."""

    evaluations: int | None = None
    fun: float | None = None  # at TAO's x
    gradient_norm: float | None = None
    checked_gradient_norm: float | None = None  # at parcg's x
