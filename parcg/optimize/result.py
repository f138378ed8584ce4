"""What a minimisation returns, and what its callback sees."""

from dataclasses import dataclass, field

import numpy as np

from parcg.solvers.result import Result, State


@dataclass(kw_only=True, eq=False)
class MinimizeResult(Result):
    """`history` holds the largest gradient entry of each iterate, and `relative_residual` its last over its first."""

    fun: float
    gradient_norm: float  # the largest entry, at x
    evaluations: int
    fun_history: np.ndarray = field(repr=False)
    evaluation_history: np.ndarray = field(repr=False)  # evaluations so far, for each entry of `history`


class MinimizeState(State):
    """`residual_norm` is the largest gradient entry."""

    fun: float
