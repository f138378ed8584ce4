"""The message for each way a solve can end: what happened, and what to try."""

from collections.abc import Sequence
from dataclasses import dataclass

from parcg.solvers.options import Status

_SLOW = 1000  # iterations
_ASYMMETRIC = 1e-5  # well above what single precision or a difference quotient leaves
_SUSPECT, _BEYOND_TOLERANCE = 0.01, 1000  # an estimated error above both the first, and the second times the tolerance
_STRONGER = {
    "auto": "a better scaled or better constrained model",
    "cholesky": "a better scaled or better constrained model",
    "custom": "a stronger preconditioner",
}
_STRONGER_FOR_AN_OPERATOR = {"none": "preconditioner: jacobi or chebyshev", "jacobi": "preconditioner: chebyshev"}


@dataclass
class Ending:
    status: Status
    iterations: int
    relative_residual: float
    tolerance: float
    method: str
    preconditioner: str
    error_estimate: float | None  # None unless the method is a CG
    has_entries: bool  # A is a Matrix
    has_diagonal: bool
    notes: Sequence[str]
    unmet: str = ""  # a test other than the plain residual's that still fails
    null_part: float = 0.0  # of b, relative to b
    null_defect: float | None = None  # of the null space, if one was given
    is_held_by_null_space: bool = False  # most of the residual lies in it
    constant_is_null: bool = False  # A maps the constant vector to zero, and no null space was given
    has_risen: bool = False  # the residual, far above its lowest
    asymmetry: float = 0.0  # of A, relative to A
    preconditioner_asymmetry: float = 0.0
    at_rounding_level: bool = False

    @property
    def is_suspect(self) -> bool:
        return bool(self.unmet) or (self.error_estimate or 0.0) > max(_SUSPECT, _BEYOND_TOLERANCE * self.tolerance)


def explain(ending: Ending) -> str:
    sentences = [_outcome(ending), *ending.notes]
    if ending.preconditioner_asymmetry > _ASYMMETRIC:
        remedy = "" if ending.method == "flexible" else " Try method: flexible."
        sentences.append(f"The preconditioner is not symmetric, or varies from call to call.{remedy}")
    return " ".join(sentences)


def _stronger(ending: Ending) -> str:
    if ending.error_estimate is None:
        return "a CG method"
    if ending.has_entries or ending.preconditioner == "custom":
        return _STRONGER.get(ending.preconditioner, "preconditioner: auto, which moves on to stronger ones as they pay")
    own = "an Operator of your own that applies an approximate inverse"
    if not ending.has_diagonal:
        return f"giving the Operator its diagonal, or preconditioning with {own}"
    named = _STRONGER_FOR_AN_OPERATOR.get(ending.preconditioner)
    return f"{named}, or {own}" if named else f"preconditioning with {own}"


def _success(ending: Ending, after: str) -> str:
    text = f"Converged {after}: the relative residual is {ending.relative_residual:.2e}"
    if ending.is_suspect:
        remedy = "Raise max_iterations" if ending.unmet else "Lower rtol"
        return (
            f"{text}, but {ending.unmet or 'x may be far from the solution'}. Its relative error is estimated at "
            f"{ending.error_estimate or 1.0:.1e}. {remedy}, or try {_stronger(ending)}."
        )
    is_slow = ending.iterations >= _SLOW and ending.preconditioner in ("none", "jacobi")
    return f"{text}." + f" To need fewer, try {_stronger(ending)}." * is_slow


def _if_singular(ending: Ending) -> str:
    if ending.constant_is_null:
        text = " A maps the constant vector to zero, so it is singular: set nullspace: constant."
    elif ending.null_defect is None:
        text = " If A is singular, as with pure Neumann boundaries or a floating part, give its nullspace."
    else:
        text = " A may have more null vectors than those given, for example one for each floating part."
    return text + ending.has_risen * (
        " The residual fell this far and then rose, as it does if b is inconsistent: that much of it lies outside the "
        "range of A. Balance the sources, or loosen rtol. The x returned is from the lowest point."
    )


def _outcome(ending: Ending) -> str:
    after, residual = f"after {ending.iterations} iteration{'s' * (ending.iterations != 1)}", ending.relative_residual
    if ending.status == "converged":
        return _success(ending, after)

    reached = f"the relative residual is {residual:.2e}, against a tolerance of {ending.tolerance:.2e}"
    singular, attainable = _if_singular(ending), f"About rtol = {2 * residual:.0e} is attainable for this system."
    if ending.asymmetry > _ASYMMETRIC and not (ending.at_rounding_level and residual < 1e-3):
        return (
            f"Stopped {after}: {reached}. The operator is not symmetric, or not linear: for random x and y, x·Ay and "
            f"y·Ax differ by {ending.asymmetry:.1e} of their usual size. Look for a convection term, or boundary rows "
            "replaced without their columns. CG needs symmetry; other systems need a method such as GMRES."
        )
    if ending.status == "stagnated" and ending.at_rounding_level and residual < 1e-3:
        return (
            f"Stagnated {after}: {reached}, and rounding allows no more. {attainable}"
            + ending.constant_is_null * singular
        )
    if ending.is_held_by_null_space:
        return (
            f"Stopped {after}: {reached}, and the digits of the data allow no more: A maps the null space to zero only "
            f"to {ending.null_defect:.0e} of its size. Write A and the null vectors with 17 digits. {attainable}"
        )

    if ending.method in ("pipelined-gv", "pipelined-pr", "single-reduction"):
        remedy = "Try method: classic or flexible, which rounding upsets less."
    elif ending.error_estimate is None:
        remedy = "Try a CG method, and check that any directions given span the solution."
    elif ending.has_entries:
        remedy = "Try another preconditioner."
    else:
        remedy = "Check that the operator is linear, and as accurate as the tolerance."
    plain = "jacobi" if ending.has_diagonal else "none"
    if_likely = singular * (ending.constant_is_null or ending.has_risen or residual >= 1e-3)
    return {
        "stagnated": f"Stagnated {after}: {reached}, and restarts gain nothing. {remedy}{if_likely}",
        "max_iterations": f"Not converged {after}: {reached}. Raise max_iterations, or try {_stronger(ending)}."
        + if_likely,
        "indefinite_matrix": f"Stopped {after}: found a direction p with p·Ap ≤ 0, so A is not positive definite. "
        f"Check its signs and boundary conditions; an indefinite system needs a method such as MINRES.{singular}",
        "indefinite_preconditioner": f"Stopped {after}: found a residual r with r·Mr ≤ 0, so the preconditioner is "
        f"not positive definite. Check it, or try preconditioner: {plain}, which shows whether A itself is at fault.",
        "inconsistent": f"The system has no solution: the part of b in the null space is {ending.null_part:.2e} of "
        f"‖b‖, against a tolerance of {ending.tolerance:.2e}. Balance the sources and boundary fluxes, or subtract "
        "that part from b (for a constant null space, its mean).",
        "non_finite": f"Stopped {after}: NaN or infinity appeared. Check what the operator and the preconditioner "
        f"return, and rescale a system whose values are near the limits of double precision.{singular}",
        "interrupted": f"Stopped on request {after}: {reached}.",
    }[ending.status]
