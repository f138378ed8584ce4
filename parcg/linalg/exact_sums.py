"""Sums whose bits do not depend on how the rows are divided among ranks.

Ranks own whole blocks of rows, so each block's sum is the same wherever it is computed. Those sums are then cut into
pieces that lie on a fixed grid of binary places, 32 bits apart, as in Kulisch's long accumulator. The pieces of one
place add up with no rounding, so in any order, and an ordinary MPI sum does it.
"""

import math

import numpy as np

from parcg.compiled import setup_kernel, sweep
from parcg.compiled.calls import Call, bound
from parcg.parallel.reduction import Reduction
from parcg.parallel.team import Team

_PLACES = 67  # 66 cover every finite double; the last takes infinities and NaN
MOST_BLOCKS = 1 << 20  # more pieces than twice this could outgrow a double's 53 bits


class ExactReduction(Reduction):
    """Its shares come from whole blocks of rows."""

    def __init__(self, team: Team, count: int) -> None:
        super().__init__(team, count * _PLACES)
        pieces, self.totals = self.totals, np.zeros(count)
        self._on_arrival = [bound(_join, pieces, self.totals)]

    def collect(self, shares: np.ndarray, first: int = 0) -> Call:
        return bound(_cut, shares, self.local[first * _PLACES :])


def new_reduction(team: Team, count: int) -> Reduction:
    return (ExactReduction if team.sum_block else Reduction)(team, count)


def exact_dot(team: Team, x: np.ndarray, y: np.ndarray) -> float:
    """Collective."""
    parts, pieces, total = np.zeros((-(-len(x) // team.sum_block), 1)), np.zeros(_PLACES), np.zeros(1)
    _dot_blocks(np.ascontiguousarray(x), np.ascontiguousarray(y), team.sum_block, parts)
    _cut(parts, pieces)
    _join(team.sum(pieces), total)
    return float(total[0])


@sweep
def _dot_blocks(x: np.ndarray, y: np.ndarray, block: int, parts: np.ndarray) -> None:
    for part in range(len(parts)):
        total = 0.0
        for i in range(np.uint64(part * block), np.uint64(min((part + 1) * block, len(x)))):
            total += x[i] * y[i]
        parts[part, 0] = total


@setup_kernel
def _cut(parts: np.ndarray, pieces: np.ndarray) -> None:
    for place in range(parts.shape[1] * _PLACES):
        pieces[place] = 0.0
    for part in range(len(parts)):
        for k in range(parts.shape[1]):
            value = parts[part, k]
            if not math.isfinite(value):
                pieces[(k + 1) * _PLACES - 1] += value
                continue
            place = (math.frexp(value)[1] + 1073) // 32
            while value:
                unit = 32 * place - 1074
                piece = math.ldexp(np.trunc(math.ldexp(value, -unit)), unit)
                pieces[k * _PLACES + place] += piece
                value, place = value - piece, place - 1


@setup_kernel
def _join(pieces: np.ndarray, sums: np.ndarray) -> None:
    for k in range(len(sums)):
        total = 0.0
        for place in range(_PLACES - 1, -1, -1):
            total += pieces[k * _PLACES + place]
        sums[k] = total
