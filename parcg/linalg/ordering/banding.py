"""Orders each rank's nodes for a narrow band, breadth first, after Cuthill and McKee (1969)."""

from itertools import pairwise

import numpy as np

from parcg.compiled import setup_kernel
from parcg.compiled.simd import prefetch
from parcg.linalg.arrays import sorted_by
from parcg.linalg.ordering.graph import Graph, Parts
from parcg.linalg.ordering.survey import LEAST_ROWS, SAMPLED_ROWS, entries_of
from parcg.linalg.storage.triangle import sample
from parcg.parallel.exchange import exchange, route
from parcg.parallel.ownership import Ownership

_WIDEST_FRONT = 0.25  # of the nodes; a search that spreads wider has found a graph with no narrow band


def banded_in_place(graph: Graph) -> np.ndarray | None:
    """Each node's new global number, on its own rank; None if no rank gains. Collective."""
    nodes = graph.ownership
    places = _banded_places(graph.pointers, graph.neighbours, graph.hub_degree, must_gain=True)
    if not nodes.team.any(places is not None):
        return None
    return nodes.owned.start + (np.arange(nodes.local_size) if places is None else places)


def banded_on_new_ranks(graph: Graph, parts: Parts, keep_good_order: bool) -> tuple[Ownership, np.ndarray]:
    """The new ownership and each node's global number in it. Only the pattern inside each part travels. Collective."""
    team, (ranks, order) = graph.halo.team, parts
    counts = np.bincount(ranks, minlength=team.size)
    nodes, bounds = Ownership(team, np.cumsum([0, *team.sum(counts)])), np.cumsum([0, *counts])
    # Until they are ordered, nodes are numbered as they arrive: by sender.
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order)) + np.repeat(
        nodes.starts[:-1] + team.sums_before(counts) - bounds[:-1], counts
    )
    known = graph.with_ghosts(places.astype(np.int32 if nodes.global_size < 2**31 else np.int64))
    pointers, neighbours = np.zeros(len(order) + 1, np.int64), np.empty_like(graph.neighbours)
    _within_parts(graph.pointers, graph.neighbours, order, bounds, known, nodes.starts, pointers, neighbours)
    degrees = np.diff(pointers)
    arrived = exchange(team, {
        int(rank): [degrees[start:stop], neighbours[pointers[start] : pointers[stop]]]
        for rank, (start, stop) in enumerate(pairwise(bounds)) if stop > start
    })  # fmt: skip
    pointers = np.cumsum(np.concatenate([[0], *(part[0] for part in arrived.values())]))
    neighbours = np.concatenate([neighbours[:0], *(part[1] for part in arrived.values())])

    banded = None
    if not keep_good_order or nodes.local_size >= LEAST_ROWS:
        banded = _banded_places(pointers, neighbours, graph.hub_degree, must_gain=keep_good_order)
    senders = np.repeat(np.array(list(arrived), np.int64), [len(part[0]) for part in arrived.values()])
    (places[order],) = route(team, senders, nodes.owned.start + (np.arange(len(senders)) if banded is None else banded))
    return nodes, places


def _banded_places(pointers: np.ndarray, neighbours: np.ndarray, hub_degree: int, must_gain: bool) -> np.ndarray | None:
    degrees = np.diff(pointers)
    size, starts = len(degrees), sorted_by(np.minimum(degrees, 255), 256)  # corners have the fewest neighbours
    widest = max(int(_WIDEST_FRONT * size), LEAST_ROWS // 4)
    order = breadth_first(pointers, neighbours, starts, degrees > hub_degree, widest)
    if len(order) < size:
        return None
    places = np.empty(size, np.int64)
    places[order] = np.arange(size)
    if not must_gain:
        return places
    sampled = sample(size, SAMPLED_ROWS)
    which, j = entries_of(pointers, neighbours, sampled)
    i, j = sampled[which[j < size]], j[j < size]
    i, j = i[degrees[j] <= hub_degree], j[degrees[j] <= hub_degree]
    return places if 2 * np.abs(places[i] - places[j]).sum() < np.abs(i - j).sum() else None


@setup_kernel
def breadth_first(
    pointers: np.ndarray, neighbours: np.ndarray, starts: np.ndarray, hubs: np.ndarray, widest: int
) -> np.ndarray:
    """The nodes as they are met from each of `starts` in turn, hubs last. It stops short at a front beyond `widest`.

    Neighbours keep their order, so unknowns with the same neighbours stay side by side.
    """
    size, head, tail = len(starts), 0, 0
    order, met = np.empty(size + 1, np.int64), np.empty(size + 1, np.bool_)
    for node in range(size):
        met[node] = hubs[node]
    met[size] = True  # stands for every ghost
    for start in starts:
        if not met[start]:
            order[tail], met[start], tail = start, True, tail + 1
        while head < tail:
            if tail - head > widest:
                return order[:head]
            node, head = order[head], head + 1
            prefetch(pointers, order[min(head + 15, tail - 1)])
            prefetch(neighbours, pointers[order[min(head + 7, tail - 1)]])
            for entry in range(pointers[node], pointers[node + 1]):
                other = min(np.int64(neighbours[entry]), size)
                order[tail] = other  # kept only if it is new: a branch here could not be predicted
                tail += not met[other]
                met[other] = True
    for node in range(size):
        if hubs[node]:
            order[tail], tail = node, tail + 1
    return order[:size]


@setup_kernel
def _within_parts(
    pointers: np.ndarray, neighbours: np.ndarray, order: np.ndarray, bounds: np.ndarray, places: np.ndarray,
    starts: np.ndarray, kept_pointers: np.ndarray, kept: np.ndarray,
) -> None:  # fmt: skip
    """The rows in `order` with the neighbours that go to the same rank, by their local numbers there."""
    rank, count = 0, 0
    for k in range(len(order)):
        node, later = order[k], order[min(k + 16, len(order) - 1)]
        prefetch(pointers, later)
        prefetch(neighbours, pointers[order[min(k + 8, len(order) - 1)]])
        while k >= bounds[rank + 1]:
            rank += 1
        first, stop = starts[rank], starts[rank + 1]
        for entry in range(pointers[node], pointers[node + 1]):
            place = places[neighbours[entry]]
            if first <= place < stop:
                kept[count], count = place - first, count + 1
        kept_pointers[k + 1] = count
