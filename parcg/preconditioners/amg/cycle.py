"""The multigrid preconditioner: one V-cycle.

Matrix entries are stored in float32 and vectors in float64, so M is linear to double precision. With the smoother S
and any symmetric Ã in place of A, M = S⁻ᵀ(S + Sᵀ - Ã)S⁻¹ + (I - S⁻ᵀÃ) P M' Pᵀ(I - ÃS⁻¹) for the next level's M'.
So rounding the entries cannot cost M its symmetry or its definiteness.
"""

from typing import NamedTuple

import numpy as np

from parcg.linalg.arrays import work_vectors
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.linear_map import Poll
from parcg.linalg.numbering import Numbering
from parcg.preconditioners.amg.candidates import near_null_vectors
from parcg.preconditioners.amg.coarsest import DirectSolve
from parcg.preconditioners.amg.finest import finest_level
from parcg.preconditioners.amg.hierarchy import coarsen, is_direct
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.amg.smoother import Smoother
from parcg.preconditioners.amg.transfer import Transfer
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.options import AmgOptions

_FLOAT32_DIAGONALS = (1e-25, 1e35)  # leaves room for the smaller entries beside them
_SCALAR_THRESHOLD, _BLOCK_THRESHOLD = 0.26, 0.1  # just over the 1/4 of stretched bilinear elements


class _Level(NamedTuple):
    smoother: Smoother
    transfer: Transfer | None  # None where relaxation leaves nothing to correct
    residual: np.ndarray


class LevelSize(NamedTuple):
    rows: int
    nonzeros: int
    block_size: int
    ranks: int


class Amg(Preconditioner):
    name = "amg"

    def __init__(
        self, A: DistributedMatrix, numbering: Numbering, options: AmgOptions, nullspace: np.ndarray | None
    ) -> None:
        self.ownership = A.ownership
        candidates, block_size = near_null_vectors(options, numbering, nullspace)
        threshold = options.threshold
        if threshold is None:
            threshold = _SCALAR_THRESHOLD if block_size == candidates.shape[1] == 1 else _BLOCK_THRESHOLD
        matrix, candidates, self._regrouping = finest_level(A, numbering, candidates, block_size)

        self._levels: list[_Level] = []
        self._direct: DirectSolve | None = None
        self.sizes: list[LevelSize] = []
        for matrix, P, coarse in coarsen(matrix, candidates, threshold):  # noqa: B020  # lets each level's matrix go
            ranks = int(np.count_nonzero(np.diff(matrix.nodes.starts)))
            self.sizes.append(LevelSize(matrix.global_rows, matrix.nonzeros, matrix.block_size, ranks))
            if is_direct(matrix):
                self._direct = DirectSolve(matrix, 0 if nullspace is None else nullspace.shape[1])
            else:
                dtype = _storage_type(matrix)
                transfer = Transfer(P, coarse, dtype) if P and coarse else None
                (residual,) = work_vectors(matrix.size * matrix.block_size, 1)
                self._levels.append(_Level(Smoother(matrix, dtype), transfer, residual))

    @property
    def operator_complexity(self) -> float:
        return sum(size.nonzeros for size in self.sizes) / self.sizes[0].nonzeros

    def describe(self) -> str:
        lines = [f"level {'rows':>14} {'nonzeros':>16} {'a row':>7} block  ranks"]
        lines += [
            f"{level:5} {rows:14,} {nonzeros:16,} {nonzeros / rows:7.1f} {block_size:5} {ranks:6}"
            for level, (rows, nonzeros, block_size, ranks) in enumerate(self.sizes)
        ]
        last = "solved directly" if self._direct else "only relaxed"
        return "\n".join([*lines, f"operator complexity {self.operator_complexity:.2f}; the last level is {last}"])

    def _apply(self, x: np.ndarray, out: np.ndarray, poll: Poll) -> None:
        if self._regrouping is None:
            self._cycle(0, x, out, poll)
        else:
            self._regrouping.scatter(x)
            self._cycle(0, self._regrouping.b, self._regrouping.x, poll)
            self._regrouping.collect(out)

    def _cycle(self, depth: int, b: np.ndarray, x: np.ndarray, poll: Poll) -> None:
        if self._direct is not None and depth == len(self._levels):
            self._direct.apply(b, x)
            return
        smoother, transfer, residual = self._levels[depth]
        smoother.forward(b, x, residual, poll)
        if transfer is None:
            residual.fill(0.0)
        else:
            transfer.restrict(residual)
            self._cycle(depth + 1, transfer.coarse_b, transfer.coarse_x, poll)
            transfer.prolong(x)
        smoother.backward(b, x, residual, poll)


def _storage_type(A: NodeMatrix) -> type:
    """The same on all ranks, since two of them hold each block that joins them. Collective."""
    lowest, highest = A.point_diagonal.min(initial=1.0), A.point_diagonal.max(initial=1.0)
    return np.float64 if A.team.any(lowest < _FLOAT32_DIAGONALS[0] or highest > _FLOAT32_DIAGONALS[1]) else np.float32
