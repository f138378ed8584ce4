"""A matrix's pattern as a distributed graph of its nodes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from parcg.linalg.permuting import renamed_columns
from parcg.linalg.split import Split, split_rows
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership

_HUB_DEGREE, _HUB_RATIO = 200, 20.0  # a hub has more neighbours than the first, and than the second times the mean


class Graph(NamedTuple):
    """Edges may go one way only. Neighbours count this rank's nodes first and then the halo's ghosts."""

    pointers: np.ndarray  # int64
    neighbours: np.ndarray  # uint32
    weights: np.ndarray  # each node's nonzeros
    hub_degree: int  # searches do not pass through a node with more neighbours: it would make everything near
    halo: Halo

    @property
    def ownership(self) -> Ownership:
        return self.halo.ownership

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """A value for each of this rank's nodes, extended so that `neighbours` can index it. Collective."""
        return np.concatenate([values, self.halo.fetch(values)])


class Parts(NamedTuple):
    ranks: np.ndarray  # where each of this rank's nodes goes
    order: np.ndarray  # the nodes, sorted by that rank


def node_graph(rows: sparse.csr_array, split: Split, halo: Halo, size: int) -> Graph:
    """A node is `size` consecutive rows. It has the rank and the neighbours of the first. Collective."""
    team, weights = halo.team, np.diff(rows.indptr)
    if size > 1:
        nodes = Ownership(team, -(-halo.ownership.starts // size))
        leads = rows[-halo.ownership.owned.start % size :: size]
        weights, columns = size * np.diff(leads.indptr), leads.indices // size
        rows = sparse.csr_array((leads.data, columns, leads.indptr), (nodes.local_size, nodes.global_size))
        rows.sum_duplicates()
        split = split_rows(rows, nodes.owned.start)
        halo = Halo(nodes, split.ghosts)
    mean_degree = team.sum(int(rows.nnz)) / halo.ownership.global_size
    hub_degree = max(_HUB_DEGREE, int(_HUB_RATIO * mean_degree))
    neighbours = renamed_columns(split, np.arange(rows.shape[0] + len(halo.ghosts)))
    return Graph(
        rows.indptr.astype(np.int64), neighbours.astype(np.int32, copy=False).view(np.uint32), weights, hub_degree, halo
    )
