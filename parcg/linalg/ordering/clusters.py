"""Compact parts with no rank holding the graph: clusters grow from seeds, and rank 0 cuts their small graph."""

import numpy as np
from scipy import sparse

from parcg.compiled import setup_kernel
from parcg.compiled.simd import prefetch
from parcg.linalg.arrays import mix_bits, sorted_by
from parcg.linalg.ordering.bisection import divide
from parcg.linalg.ordering.graph import Graph, Parts
from parcg.linalg.rows import move_rows, rows_from_triples
from parcg.parallel.exchange import route
from parcg.parallel.ownership import Ownership

_CLUSTERS_A_RANK, _MOST_CLUSTERS = 64, 1 << 14  # the first wins
_SMALLEST_CLUSTER, _USUAL_CLUSTER = 16, 512  # nodes
_SAMPLED_EDGES = 2048  # of a cluster; enough to find its neighbours
_MOST_NEIGHBOURS = 64  # of a cluster, on average; those of a mesh have about 15
_GROWTH_ROUNDS, _LEFTOVER_ROUNDS = 100, 30
_WORTHWHILE_CUT, _WORST_IMBALANCE = 0.6, 1.3  # against today's cut, and the mean load

# A node's key is its distance from a seed times _STEP, plus that seed's number. The least key offered wins.
_STEP = 1 << 24
_UNREACHED = (_GROWTH_ROUNDS + 1) * _STEP


def clustered_parts(graph: Graph) -> Parts | None:
    """Parts balanced by nonzeros, or None if they would not cut far fewer edges than today's. Collective."""
    team, nodes = graph.halo.team, graph.ownership.global_size
    seeds = max(_CLUSTERS_A_RANK * team.size, min(nodes // _USUAL_CLUSTER, _MOST_CLUSTERS))
    seeds = max(1, min(seeds, nodes // _SMALLEST_CLUSTER, _STEP))
    clusters, count = _grow(graph, seeds), 2 * seeds
    stride = max(1, team.sum(len(graph.neighbours)) // (_SAMPLED_EDGES * seeds))
    sampled = np.flatnonzero(_hashed(graph.ownership.owned.start + np.arange(len(clusters)) + nodes, stride) == 0)
    sampled = sampled[sorted_by(clusters[sampled], count)]
    i, j, edges, cut = _links(graph.pointers, graph.neighbours, graph.with_ghosts(clusters), sampled, count)
    ownership = Ownership.even(team, count)
    links = rows_from_triples(ownership, i, j, edges)
    cut, linked = team.sum(np.array([cut, links.nnz]))
    if linked > _MOST_NEIGHBOURS * seeds:
        return None
    links = move_rows(links, ownership, ownership.on_root())
    weights = team.sum(np.bincount(clusters, graph.weights, count).astype(np.int64))
    largest = team.max(int(graph.weights.max(initial=0)))
    division = team.broadcast(_worthwhile_division(links, weights, team.size, cut, largest) if team.is_root else None)
    if division is None:
        return None
    ranks, places = division
    return Parts(ranks[clusters], sorted_by(places[clusters], count))


def _worthwhile_division(
    links: sparse.csr_array, weights: np.ndarray, parts: int, cut: int, largest_node: int
) -> tuple[np.ndarray, np.ndarray] | None:
    ranks, places = divide(sparse.csr_array(links + links.T), weights, parts)
    edges = links.tocoo()
    balanced = np.bincount(ranks, weights).max() <= _WORST_IMBALANCE * weights.sum() / parts + largest_node
    new_cut = edges.data[ranks[edges.row] != ranks[edges.col]].sum()
    return (ranks, places) if balanced and new_cut < _WORTHWHILE_CUT * cut else None


def _grow(graph: Graph, seeds: int) -> np.ndarray:
    """Each node's cluster: that of its nearest seed, or one of as many again for what no seed reaches."""
    nodes = graph.ownership
    # One seed falls in each of equal stretches of the numbering, whatever the ranks.
    numbers, stretch = np.arange(seeds), nodes.global_size // seeds
    places = (numbers * (nodes.global_size / seeds)).astype(np.int64) + _hashed(numbers, stretch) - nodes.owned.start
    mine = (places >= 0) & (places < nodes.local_size)
    keys = np.full(nodes.local_size + len(graph.halo.ghosts), _UNREACHED + _STEP, np.int32)
    keys[places[mine]] = numbers[mine]
    _spread(graph, keys, places[mine], _STEP, _GROWTH_ROUNDS)

    # Small separate pieces, and the middles of long chains, gather under the least of their nodes' hashes.
    left = np.flatnonzero(keys[: nodes.local_size] >= _UNREACHED)
    keys[left] = _UNREACHED + _hashed(nodes.owned.start + left, _STEP)
    _spread(graph, keys, left, 0, _LEFTOVER_ROUNDS)
    clusters = keys[: nodes.local_size] & (_STEP - 1)
    clusters[left] = seeds + clusters[left] % seeds
    return clusters


def _hashed(numbers: np.ndarray, limit: int) -> np.ndarray:
    return (mix_bits(numbers) % np.uint64(limit)).astype(np.int64)


def _spread(graph: Graph, keys: np.ndarray, front: np.ndarray, step: int, rounds: int) -> None:
    """In each round the nodes whose keys fell offer them, plus `step`, to their neighbours. Collective."""
    nodes, team = graph.ownership, graph.halo.team
    size, fallen = nodes.local_size, np.empty(len(keys), np.int64)
    search = keys, np.zeros(len(keys), np.bool_), fallen
    owners = nodes.owner_of(graph.halo.ghosts)
    for _ in range(rounds):
        if not team.any(len(front)):
            return
        offers = keys[front] + np.int32(step)
        count = _offer(graph.pointers, graph.neighbours, graph.hub_degree, front, offers, search)
        ghosts = fallen[:count][fallen[:count] >= size] - size
        targets, offers = route(team, owners[ghosts], graph.halo.ghosts[ghosts], keys[size + ghosts])
        front = _next_front(targets - nodes.owned.start, offers, search, count, size)


@setup_kernel
def _offer(
    pointers: np.ndarray, neighbours: np.ndarray, hub_degree: int, front: np.ndarray, offers: np.ndarray, search: tuple
) -> int:
    """List in `fallen` the nodes and ghosts that take an offer, and return their count."""
    (keys, listed, fallen), count = search, 0
    for k in range(len(front)):
        prefetch(pointers, front[min(k + 16, len(front) - 1)])
        prefetch(neighbours, pointers[front[min(k + 8, len(front) - 1)]])
        begin, end = pointers[front[k]], pointers[front[k] + 1]
        for entry in range(begin, end if end - begin <= hub_degree else begin):
            other = neighbours[entry]
            if offers[k] < keys[other]:
                keys[other] = offers[k]
                if not listed[other]:
                    listed[other], fallen[count], count = True, other, count + 1
    return count


@setup_kernel
def _next_front(targets: np.ndarray, offers: np.ndarray, search: tuple, count: int, size: int) -> np.ndarray:
    """Take the other ranks' offers too, and return this rank's listed nodes."""
    keys, listed, fallen = search
    for k in range(len(targets)):
        node = targets[k]
        if offers[k] < keys[node]:
            keys[node] = offers[k]
            if not listed[node]:
                listed[node], fallen[count], count = True, node, count + 1
    front, length = np.empty(count, np.int64), 0
    for k in range(count):
        listed[fallen[k]], front[length] = False, fallen[k]
        length += fallen[k] < size
    return front[:length]


@setup_kernel
def _links(
    pointers: np.ndarray, neighbours: np.ndarray, clusters: np.ndarray, order: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Of the nodes in `order`: the counts of edges between pairs of different clusters, and of those to other ranks."""
    room = len(neighbours)  # only the pages that are written take memory
    i, j, edges = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.int64)
    slots, length, cut = np.empty(count, np.int64), 0, 0
    slots[:] = -1
    for k in range(len(order)):
        prefetch(pointers, order[min(k + 16, len(order) - 1)])
        prefetch(neighbours, pointers[order[min(k + 8, len(order) - 1)]])
        node, own = order[k], clusters[order[k]]
        for entry in range(pointers[node], pointers[node + 1]):
            other = clusters[neighbours[entry]]
            cut += neighbours[entry] >= len(pointers) - 1
            if other != own:
                if slots[other] < 0 or i[slots[other]] != own:
                    i[length], j[length], edges[length], slots[other] = own, other, 0, length
                    length += 1
                edges[slots[other]] += 1
    return i[:length], j[:length], edges[:length], cut
