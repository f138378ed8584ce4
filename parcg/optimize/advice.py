"""Each way a minimisation can end: its status, what happened, and what to try."""

from enum import Enum

from parcg.solvers.options import Status


class Cause(Enum):
    CONVERGED = "converged", "Converged {after}: f = {fun:.12g}, and the largest gradient entry is {largest:.2e}."
    LIMIT = (
        "max_iterations",
        "Not converged {after}: {reached}. Raise max_iterations, or try a preconditioner or another method.",
    )
    ROUNDING = (
        "stagnated",
        "Stagnated {after}: {reached}, and neither it nor f falls any further. If the gradient is right, rounding "
        "allows no more: about gtol = {attainable:.0e} is attainable.",
    )
    MISMATCH = (
        "line_search_failed",
        "The line search failed {after}: f does not change as its gradient says; {reached}. Check the gradient "
        "against finite differences, and that the ranks' shares of f count every term once. If both are right, f is "
        "not smooth here, or too noisy for this gtol.",
    )
    EDGE = (
        "line_search_failed",
        "The line search failed {after}: f or its gradient is not finite a little further downhill; {reached}. Check "
        "the gradient. If f is unbounded below, or its minimum lies on the edge of its domain, change the variables.",
    )
    UNBOUNDED = (
        "line_search_failed",
        "The line search failed {after}: the slope stays negative however long the step, and f = {fun:.3g}. f seems to "
        "be unbounded below; check its sign and the gradient.",
    )
    UPHILL = (
        "line_search_failed",
        "The line search failed {after}: the direction points uphill; {reached}. Add 'uphill' to the restarts.",
    )
    NON_FINITE = (
        "non_finite",
        "f, its gradient or the preconditioned gradient is NaN or infinite at the start. Begin inside f's domain, and "
        "check what fun returns on every rank.",
    )
    INDEFINITE = (
        "indefinite_preconditioner",
        "Stopped {after}: found a gradient g with g·Mg ≤ 0, so the preconditioner is not positive definite. Check it.",
    )
    STOP = "interrupted", "Stopped on request {after}: {reached}."

    @property
    def status(self) -> Status:
        return self.value[0]

    def explain(self, iterations: int, evaluations: int, fun: float, largest: float, gtol: float) -> str:
        template: str = self.value[1]
        return template.format(
            after=f"after {iterations} iteration{'s' * (iterations != 1)} and {evaluations} "
            f"evaluation{'s' * (evaluations != 1)}",
            reached=f"the largest gradient entry is {largest:.2e}, against a tolerance of {gtol:.2e}",
            fun=fun,
            largest=largest,
            attainable=2 * largest,
        )
