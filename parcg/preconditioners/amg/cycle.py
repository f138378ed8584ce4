"""The multigrid preconditioner: one V-cycle.

Matrix entries are stored in float32 and vectors in float64, so M is linear to double precision. With the smoother S
and any symmetric Ã in place of A, M = S⁻ᵀ(S + Sᵀ - Ã)S⁻¹ + (I - S⁻ᵀÃ) P M' Pᵀ(I - ÃS⁻¹) for the next level's M'.
So rounding the entries cannot cost M its symmetry or its definiteness.
"""

import contextlib
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from parcg.compiled.calls import Call
from parcg.linalg.arrays import bind_zeroing, work_vectors
from parcg.linalg.storage.triangle import columns_of
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.coarsest import DirectSolve
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.galerkin import Galerkin
from parcg.preconditioners.amg.guess import near_null_vector
from parcg.preconditioners.amg.hierarchy import DeadEnd, coarsen, smoother_of
from parcg.preconditioners.amg.node_matrix import NodeMatrix, Parts
from parcg.preconditioners.amg.prolongation import Prolongation, SmoothedAggregation
from parcg.preconditioners.amg.smoother import Smoother
from parcg.preconditioners.amg.transfer import Transfer
from parcg.preconditioners.base import Preconditioner


class LevelSize(NamedTuple):
    rows: int
    nonzeros: int
    block_size: int
    ranks: int


class _Level(NamedTuple):
    rows: int  # on this rank
    solver: Smoother | DirectSolve
    transfer: Transfer | None  # None on the last level
    size: LevelSize


class _Vectors(NamedTuple):
    residual: np.ndarray
    coarse_b: np.ndarray
    coarse_x: np.ndarray


class Cycle(Preconditioner):
    name = "amg"
    takes_columns = True

    _finest: Finest
    _threshold: float | None
    _nullity: int

    def build(self, A: NodeMatrix, candidates: np.ndarray | None, smoother: Smoother | None = None) -> None:
        """From the first level's matrix and near-null vectors, by nodes. Without those, one is guessed."""
        smoother = smoother or smoother_of(A)
        if candidates is None:
            candidates = (near_null_vector(A, smoother) if smoother else np.ones(A.size)).reshape(-1, 1, 1)
        for is_second_try in (False, True):
            A = NodeMatrix(self._finest.parts()) if is_second_try else A  # the first has halved it
            with contextlib.suppress(DeadEnd):
                levels = coarsen(A, smoother, candidates, SmoothedAggregation(self._threshold), is_second_try)
                return self.use(list(starmap(self._stored, levels)))

    def use(self, levels: list[_Level]) -> None:
        self.levels, self.sizes, self.version = levels, [level.size for level in levels], self.version + 1
        self._products: list[Galerkin] = []  # kept from the first refresh on
        self._vectors: dict[int, list[_Vectors]] = {}  # by the number of columns

    def _stored(
        self, A: NodeMatrix, smoother: Smoother | None, P: Prolongation | None, coarse: Ownership | None
    ) -> _Level:
        size = LevelSize(A.global_rows, A.nonzeros, A.block_size, int(np.count_nonzero(np.diff(A.nodes.starts))))
        transfer = Transfer(P, coarse, smoother.dtype) if P and coarse and smoother else None
        return _Level(A.size * A.block_size, smoother or DirectSolve(A, self._nullity), transfer, size)

    def refresh(self) -> None:
        """Every P stays as it is; the coarse matrices and the smoothers follow the new values."""
        with np.errstate(all="ignore"):  # overflow ends in a status of the solve
            parts: Parts | None = self._finest.parts()
            for depth, (_, solver, transfer, _) in enumerate(self.levels):
                assert parts is not None
                matrix = NodeMatrix(parts, whole=isinstance(solver, DirectSolve))
                solver.read(matrix)
                if depth < len(self._products):
                    parts = self._products[depth].product_again(matrix)
                elif transfer is not None:
                    self._products.append(Galerkin(transfer.coarse, is_repeated=True))
                    parts = self._products[depth].product(matrix, transfer.prolongation())
        self.version += 1

    @property
    def operator_complexity(self) -> float:
        return sum(size.nonzeros for size in self.sizes) / self.sizes[0].nonzeros

    def describe(self) -> str:
        lines = [f"level {'rows':>14} {'nonzeros':>16} {'a row':>7} block  ranks"]
        lines += [
            f"{level:5} {rows:14,} {nonzeros:16,} {nonzeros / rows:7.1f} {block_size:5} {ranks:6}"
            for level, (rows, nonzeros, block_size, ranks) in enumerate(self.sizes)
        ]
        last = "solved directly" if isinstance(self.levels[-1].solver, DirectSolve) else "only relaxed"
        return "\n".join([*lines, f"operator complexity {self.operator_complexity:.2f}; the last level is {last}"])

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        return self._finest.around(partial(self._cycle, 0, columns_of(x), tests), x, out)

    def _cycle(self, depth: int, k: tuple, tests: list[Call], b: np.ndarray, x: np.ndarray) -> list[Call]:
        (_, solver, transfer, _), (residual, coarse_b, coarse_x) = self.levels[depth], self._vectors_for(len(k))[depth]
        b, x = b.reshape(-1), x.reshape(-1)
        if isinstance(solver, DirectSolve):
            return solver.calls(k, b, x)
        calls = solver.forward(k, b, x, residual, tests) + tests
        if transfer is None:
            calls.append(bind_zeroing(residual))
        else:
            calls += transfer.restrict(k, residual, coarse_b)
            calls += self._cycle(depth + 1, k, tests, coarse_b, coarse_x)
            calls += transfer.prolong(k, coarse_x, x)
        return calls + solver.backward(k, b, x, residual, tests)

    def _vectors_for(self, width: int) -> list[_Vectors]:
        if width not in self._vectors:
            self._vectors[width] = [
                _Vectors(*work_vectors(rows * width, 1), *work_vectors(P.rows_with_ghosts * width if P else 0, 2))
                for rows, _, P, _ in self.levels
            ]
        return self._vectors[width]
