"""The preconditioner `amg`: a cycle that finds its own nodes and near-null vectors where they are not given."""

from typing import cast

import numpy as np

from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.numbering import Numbering
from parcg.preconditioners.amg.candidates import near_null_vectors
from parcg.preconditioners.amg.cycle import Cycle
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.amg.nodes import Nodes, find_nodes
from parcg.preconditioners.amg.search import Trial, lowest_modes, noise, trial, untied_diagonal
from parcg.preconditioners.amg.smoother import Smoother
from parcg.preconditioners.options import MOST_UNKNOWNS_A_NODE, AmgOptions, AutoOptions

_POOR = 0.08  # an eigenvalue of M A from which CG takes some 40 iterations, half of what a search costs
_WORTH_BUILDING = 1.5  # times must the found vectors' energy have fallen
_MOST_ROUNDS = 5


class Amg(Cycle):
    """Every method is collective."""

    _modes: np.ndarray | None  # where the search has got to
    _trial: Trial | None  # of the present cycle

    def __init__(
        self, A: DistributedMatrix, numbering: Numbering, options: AmgOptions, nullspace: np.ndarray | None
    ) -> None:
        self.ownership, self._A, self._numbering, self._threshold = A.ownership, A, numbering, options.threshold
        self._null = np.zeros((A.ownership.local_size, 0)) if nullspace is None else nullspace
        self._nullity = self._null.shape[1]
        self._searches_unasked = not isinstance(options, AutoOptions)  # which asks when its solve is slow
        vectors, size = near_null_vectors(options, numbering, nullspace)
        self._finest = Finest(A, numbering, Nodes.consecutive(numbering, size) if size > 1 else None)
        matrix = NodeMatrix(self._finest.parts())
        if not options.block_size and size == 1 and (nodes := find_nodes(matrix, numbering)):
            del matrix
            vectors, _ = near_null_vectors(options, numbering, nullspace, np.eye(nodes.size)[nodes.places])
            self._finest = Finest(A, numbering, nodes)
            matrix = NodeMatrix(self._finest.parts())
        is_given = options.coordinates is not None or options.near_nullspace is not None
        is_known = is_given or nullspace is not None or self._finest.size > 1
        self._start = self._finest.by_nodes(vectors) if is_known else None
        self._given = vectors if is_given else self._null
        self.build(matrix, self._start)
        del matrix, vectors
        self._begin_search()

    def rebuild(self) -> None:
        """A wholly new hierarchy, for the values that the matrix has now."""
        with np.errstate(all="ignore"):  # overflow ends in a status of the solve
            self.build(NodeMatrix(self._finest.parts()), self._start)
            self._begin_search()

    def refresh(self) -> None:
        super().refresh()
        self._trial, self._values_read = None, self._A.version

    def describe(self) -> str:
        return super().describe() + f"\nnear-null vectors from {self.rounds} round(s) of search" * (self.rounds > 0)

    def _begin_search(self) -> None:
        self.rounds, self._is_settled = 0, self._given.shape[1] + 2 > MOST_UNKNOWNS_A_NODE
        self._modes, self._trial, self._values_read = None, None, self._A.version
        self._is_settled |= not isinstance(self.levels[0].solver, Smoother)
        # With no more vectors than a node has unknowns, a structure's rotations may be missing.
        if self._searches_unasked and self._start is not None and self._start.shape[2] <= self._finest.size > 1:
            while not self._is_settled and self._tried().lowest < _POOR:
                self.improve()

    def _tried(self) -> Trial:
        if self._trial is None:
            load = noise(self._numbering.user_indices(), 1)[:, 0] * np.sqrt(self._A.diagonal)
            load -= self._null @ self.ownership.team.sum(load @ self._null)
            self._trial = trial(self._A, self, load, steps=6)
        return self._trial

    @np.errstate(all="ignore")
    def improve(self) -> bool:
        """One more round of the search, and a new hierarchy. False if it gained nothing: the old one then stays."""
        if self._values_read != self._A.version:
            self.refresh()
        if self._is_settled:
            return False
        count = min(2**self._finest.size, 8)  # more would make the coarse levels too dense
        masses = untied_diagonal(self._A, self._finest.node_numbers())
        is_first = self._modes is None
        if self._modes is None:
            self._modes = noise(self._numbering.user_indices(), count) / np.sqrt(self._A.diagonal)[:, None]
        self._modes, fall = lowest_modes(self._A, self, masses, self._modes, is_first)
        self._vectors.pop(count, None)
        self._finest.free_buffers()
        self._is_settled = True
        if fall < _WORTH_BUILDING:
            return False
        before, levels, self._trial = self._tried(), self.levels, None
        found = np.hstack([self._given, self._modes[:, : max(count - self._given.shape[1], 2)]])
        found = self._finest.by_nodes(found / self.ownership.team.max(np.abs(found).max(axis=0, initial=0.0)))
        self.build(NodeMatrix(self._finest.parts()), found, cast(Smoother, levels[0].solver))
        if not self._tried().energy > before.energy:
            self.use(levels)
            return False
        self.rounds += 1
        self._is_settled = self.rounds == _MOST_ROUNDS
        return True
