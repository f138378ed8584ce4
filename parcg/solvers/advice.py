"""The message for each way a solve can end: what happened, and what to try."""

from dataclasses import dataclass

from parcg.solvers.result import Status

_SLOW = 1000  # iterations
_STRONGER = {
    "none": "preconditioner: jacobi or amg",
    "jacobi": "preconditioner: amg, whose iteration count hardly grows with a mesh, or block-jacobi",
    "chebyshev": "preconditioner: amg",
    "block-jacobi": "preconditioner: amg",
    "amg": "giving amg the block size and the coordinates or near-null-space vectors",
}


@dataclass
class Ending:
    status: Status
    iterations: int
    relative_residual: float
    goal: float
    preconditioner: str
    is_cg: bool
    constant_is_null: bool = False  # A maps the constant vector to zero, and no null space was given
    null_part: float = 0.0  # of b, relative to b
    unmet: str = ""  # a test other than the plain residual's that still fails


def explain(ending: Ending) -> str:
    after, residual = f"after {ending.iterations} iteration{'s' * (ending.iterations != 1)}", ending.relative_residual
    stronger = _STRONGER.get(ending.preconditioner, "a stronger preconditioner") if ending.is_cg else "a CG method"
    reached = f"the relative residual is {residual:.2e}, against a tolerance of {ending.goal:.2e}"
    reached += f", but {ending.unmet}" if ending.unmet and residual <= ending.goal else ""
    if ending.constant_is_null:
        singular = " A maps the constant vector to zero, so it is singular: set nullspace: constant."
    else:
        singular = " If A is singular, as with pure Neumann boundaries or a floating part, give its nullspace."

    if ending.status == "converged":
        slow = ending.iterations >= _SLOW and ending.preconditioner in ("none", "jacobi")
        return (
            f"Converged {after}: the relative residual is {residual:.2e}." + slow * f" To need fewer, try {stronger}."
        )
    if ending.status == "stagnated" and residual < 1e-3:
        attainable = "" if ending.unmet else f" About rtol = {2 * residual:.0e} is attainable for this system."
        return (
            f"Stagnated {after}: {reached}, and rounding allows no more.{attainable}"
            + ending.constant_is_null * singular
        )
    return {
        "stagnated": f"Stagnated {after}: {reached}, and restarts gain nothing. Check that A and the preconditioner "
        f"are symmetric and linear, and that any directions given span the solution.{singular}",
        "max_iterations": f"Not converged {after}: {reached}. Raise max_iterations, or try {stronger}."
        + (ending.constant_is_null or residual >= 1e-3) * singular,
        "indefinite_matrix": f"Stopped {after}: found a direction p with p·Ap ≤ 0, so A is not positive definite. "
        f"Check its signs and boundary conditions; an indefinite system needs a method such as MINRES.{singular}",
        "indefinite_preconditioner": f"Stopped {after}: found a residual r with r·Mr ≤ 0, so the preconditioner is "
        "not positive definite. Check it, or try preconditioner: jacobi, which shows whether A itself is at fault.",
        "inconsistent": f"The system has no solution: the part of b in the null space is {ending.null_part:.2e} of "
        f"‖b‖, against a tolerance of {ending.goal:.2e}. Balance the sources and boundary fluxes, or subtract that "
        "part from b (for a constant null space, its mean).",
        "non_finite": f"Stopped {after}: NaN or infinity appeared. Check what the operator and the preconditioner "
        f"return, and rescale a system whose values are near the limits of double precision.{singular}",
        "interrupted": f"Stopped on request {after}, with a checkpoint: {reached}. Continue with --resume.",
    }[ending.status]
