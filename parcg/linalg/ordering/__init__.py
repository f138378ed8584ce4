"""Chooses the working order: which rank gets each row, and where the row stands on that rank."""

import numpy as np
from scipy import sparse

from parcg.linalg.numbering import Permutation
from parcg.linalg.ordering.banding import banded_in_place, banded_on_new_ranks
from parcg.linalg.ordering.clusters import clustered_parts
from parcg.linalg.ordering.graph import node_graph
from parcg.linalg.ordering.metis import metis_parts
from parcg.linalg.ordering.survey import node_size, survey
from parcg.linalg.split import Split, split_rows
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership

_HOPELESS_HALO = 0.25  # of the entries; with so many in other ranks' columns, the order of the rest hardly matters


def working_order(
    rows: sparse.csr_array, split: Split, halo: Halo, partition: str
) -> tuple[Permutation | None, sparse.csr_array, Split, Halo]:
    """The permutation (None: the user's own order), and the rows with their split and halo under it. Collective.

    It depends on the stored pattern only.
    """
    if (permutation := _better_order(rows, split, halo, partition)) is None:
        return None, rows, split, halo
    rows = permutation.permute_matrix(rows, split, halo)
    split = split_rows(rows, permutation.working.owned.start)
    return permutation, rows, split, Halo(permutation.working, split.ghosts)


def _better_order(rows: sparse.csr_array, split: Split, halo: Halo, partition: str) -> Permutation | None:
    user, team = halo.ownership, halo.team
    use_metis = team.size > 1 and team.any(partition == "graph")
    found = survey(rows, user)
    if not use_metis and not (found.badly_divided or found.scattered):
        return None
    size = node_size(rows, user)
    graph = node_graph(rows, split, halo, size)
    parts = metis_parts(graph) if use_metis else clustered_parts(graph) if found.badly_divided else None
    if parts is not None:
        nodes, places = banded_on_new_ranks(graph, parts, keep_good_order=use_metis)
    elif team.sum(len(split.ghost_block.values)) > _HOPELESS_HALO * team.sum(int(rows.nnz)):
        return None
    elif found.scattered and (banded := banded_in_place(graph)) is not None:
        nodes, places = graph.ownership, banded
    else:
        return None
    if size > 1:
        places = _places_of_rows(places, graph.ownership, user, size)
    permutation = Permutation(user, Ownership(team, nodes.starts * size), places)
    permutation.moves_unasked = not use_metis and (parts is not None or bool(np.any(user.starts % size)))
    return permutation


def _places_of_rows(places: np.ndarray, nodes: Ownership, user: Ownership, size: int) -> np.ndarray:
    """A rank's first rows may belong to a node that began on an earlier rank."""
    first = user.owned.start
    begun = Halo(nodes, np.arange(first // size, nodes.owned.start)).fetch(places)
    unknowns = size * np.concatenate([begun, places])[:, None] + np.arange(size)
    return unknowns.ravel()[first % size :][: user.local_size]
