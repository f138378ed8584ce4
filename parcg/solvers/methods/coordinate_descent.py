"""Coordinate descent: a step minimises along every axis in turn, which is one Gauss-Seidel sweep."""

from itertools import count
from typing import Any

import numpy as np

from parcg.compiled import kernel, sweep
from parcg.compiled.calls import Call, bound, bound_range
from parcg.errors import InputError
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.passes import Pass, Sums
from parcg.parallel.halo import Halo
from parcg.preconditioners.base import Preconditioner
from parcg.solvers.methods.base import Method, Reduced, reduced, total


class CoordinateDescent(Method):
    """All ranks sweep their interior rows at once. Then ranks of one colour at a time, no two of them neighbours,
    sweep their boundary rows. That is Gauss-Seidel in some order of the rows, so it converges for every SPD matrix.
    """

    name = "coordinate-descent"
    vector_names = ("x", "r", "r0")
    sum_count = 1
    is_cg = False
    A: DistributedMatrix

    def __init__(self, A: LinearMap, M: Preconditioner) -> None:
        if not isinstance(A, DistributedMatrix):
            raise InputError("coordinate-descent reads the matrix's entries, so it needs a Matrix, not an Operator.")
        if not M.is_cheap:
            raise InputError(f"coordinate-descent divides by the diagonal itself and cannot use {M.name}: use jacobi.")
        super().__init__(A, M)
        self._colours = _colour_ranks(A.halo)

    def _begin(self) -> None:
        self.vectors["r0"][:] = self.vectors["r"]

    def _bind(self) -> Call:
        A, (x, r, r0), channel = self.A, (self.vectors[name] for name in self.vector_names), self.A.halo.channel()
        owned, ghost = A.rows()[:, A.ownership.owned.start : A.ownership.owned.stop], A.ghost_rows()
        system = (owned.indptr, owned.indices, owned.data), ghost, A.diagonal, r0, channel.incoming, x
        is_boundary = np.diff(ghost.pointers) > 0
        calls = [bound(_relax, np.flatnonzero(~is_boundary), *system)]
        for colour in range(max(self._colours) + 1):
            calls += channel.send(A.halo.shared, x) + channel.wait()
            if colour == self._colours[A.ownership.team.rank]:
                calls.append(bound(_relax, np.flatnonzero(is_boundary), *system))
        calls += A.bind(x, r) + Pass(bound_range(_subtract_from, r0, r), Sums(self.sums)).bind(A.ownership)
        return bound(_step, self.scalars, reduced(calls, self.sums))


def _colour_ranks(halo: Halo) -> list[int]:
    colours: list[int] = []
    for rank, neighbours in enumerate(halo.team.allgather({*halo.sources, *halo.targets})):
        taken = {colours[neighbour] for neighbour in neighbours if neighbour < rank}
        colours.append(next(colour for colour in count() if colour not in taken))
    return colours


@kernel
def _step(scalars: np.ndarray, sweep_and_measure: Reduced) -> None:
    scalars[0].rr = total(sweep_and_measure)[0]


@sweep
def _subtract_from(b: np.ndarray, r: np.ndarray, start: int, stop: int) -> float:
    rr = 0.0
    for i in range(start, stop):
        r[i] = b[i] - r[i]
        rr += r[i] * r[i]
    return rr


@kernel
def _relax(rows: np.ndarray, owned: tuple, ghost: tuple, diagonal: Any, b: Any, ghosts: Any, x: np.ndarray) -> None:
    (pointers, columns, values), (ghost_pointers, ghost_columns, ghost_values) = owned, ghost
    for row in rows:
        residual = b[row]
        for entry in range(pointers[row], pointers[row + 1]):
            residual -= values[entry] * x[columns[entry]]
        for entry in range(ghost_pointers[row], ghost_pointers[row + 1]):
            residual -= ghost_values[entry] * ghosts[ghost_columns[entry]]
        x[row] += residual / diagonal[row]
