"""What the preconditioners are likely to cost, in nanoseconds. Only the ratios matter.

`scripts/benchmark costs` prints these figures beside measured ones.
"""

import math
from typing import Any, NamedTuple

_DIGITS = 8 * math.log(10)  # of a usual solve


class Cost(NamedTuple):
    setup: float
    digit: float  # for the residual to fall by a factor of e


class Costs:
    def __init__(self, rows: int, nonzeros: int, ranks: int) -> None:
        self._work, self._calls = (0.4 * nonzeros + 4.4 * rows) / ranks, 2.5e3 * min(ranks, 2)  # of a jacobi step
        cycle = 4.5 * self._work + 16 * self._calls
        self.amg = Cost(150 * self._work + 1600 * self._calls, cycle)
        self.search = Cost(400 * self._work + 4000 * self._calls, 1.5 * cycle)
        self.ordering = 3e6 + 50 * nonzeros + 700 * rows
        # Until the rows are ordered: the fill of a plane mesh, which few matrices stay below.
        factor = mumps_cost(rows, 4 * nonzeros, nonzeros * math.sqrt(nonzeros), ranks)
        self.least_factorisation = Cost(self.ordering + factor.setup, factor.digit)

    def step(self, M: Any) -> float:
        if M.name == "cholesky":
            return M.cost.digit * _DIGITS / 2
        if M.name == "amg":
            levels = sum(level.nonzeros * (0.5 + 1.5 / level.block_size) / level.ranks for level in M.sizes)
            return self._work + levels + 16 * self._calls
        return (self._work + self._calls) * (1 if M.is_cheap else 3)


def mumps_cost(rows: int, entries: float, flops: float, ranks: int) -> Cost:
    return _factorised((600 * rows + 25 * entries + 0.04 * flops) / math.sqrt(ranks), 1e3 * rows + 2 * entries / ranks)


def superlu_cost(rows: int, entries: float, flops: float) -> Cost:
    return _factorised(1e6 + 90 * entries + 0.3 * flops, 100 * rows + 4 * entries)


def _factorised(setup: float, application: float) -> Cost:
    return Cost(setup, 2 * (1e5 + application) / _DIGITS)  # a solve applies the factor twice, through Python
