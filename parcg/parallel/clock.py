"""Where a rank's time goes."""

from dataclasses import dataclass


@dataclass(slots=True)
class Clock:
    """Running totals, in seconds. Time inside the preconditioner counts only as the preconditioner's."""

    product: float = 0.0
    halo_wait: float = 0.0
    reduction_wait: float = 0.0
    preconditioner: float = 0.0
