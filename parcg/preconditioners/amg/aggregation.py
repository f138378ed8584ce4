"""Groups the nodes into aggregates, the nodes of the next level.

Every member reaches its aggregate's root through couplings that are strong for the member. So a soft node never ties
two stiff regions together, however large the jumps.
"""

import numpy as np

from parcg.compiled import kernel
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.node_matrix import NodeMatrix, local_places
from parcg.preconditioners.amg.strength import Strength

_FREE, _LEFT_OUT = -2, -1
_PARTNERS, _JOIN, _JOIN_OR_FOUND = range(3)
_STEPS = (_PARTNERS,) * 2 + (_JOIN, _JOIN, _JOIN_OR_FOUND) * 4 + (_JOIN,)


def aggregate(A: NodeMatrix, strength: Strength, mutual: float) -> tuple[np.ndarray, Ownership]:
    """Each owned node's aggregate, or -1 if it has no strong coupling; and the ranks of their roots. Collective."""
    mutual = max(mutual, 1e-3)
    first, graph = A.nodes.owned.start, (A.full.pointers, A.full.columns, strength.shares)
    roots = np.where(strength.largest > 0, _FREE, _LEFT_OUT)  # global numbers, for the ghosts too
    owned, ghosts = roots[: A.size], roots[A.size :]
    hubs = A.hubs[owned[A.hubs] == _FREE]
    owned[hubs] = first + hubs
    _seed(*graph, strength.largest, mutual, first, roots, np.arange(A.size), False)
    free = np.flatnonzero(owned == _FREE)

    # Nodes with partners on other ranks claim those too. Even ranks go first, so that few claim the same.
    for parity in range(2 if A.team.size > 1 else 0):
        ghosts[:] = A.halo.fetch(owned)
        if A.team.rank % 2 == parity:
            owners = A.nodes.owner_of(A.halo.ghosts)
            ghosts[(owners % 2 == parity) & (owners < A.team.rank)] = _LEFT_OUT  # or two partners both found one
            _seed(*graph, strength.largest, mutual, first, roots, free, True)
        claims = A.halo.send_back(ghosts)
        granted = (claims >= 0) & (owned[A.halo.shared] == _FREE)
        owned[A.halo.shared[granted]] = claims[granted]

    # What is left lies between the seeds, or hangs on stiffer nodes.
    free = free[owned[free] == _FREE]
    for step in _STEPS:
        if not A.team.any(len(free)):
            break
        ghosts[:] = A.halo.fetch(owned)
        chosen = np.empty(len(free), np.int64)
        _choose(*graph, strength.largest, mutual, first, A.halo.ghosts, roots, step, free, chosen)
        owned[free] = chosen
        free = free[chosen == _FREE]
    owned[free] = first + free
    return _numbered(owned, A.nodes)


def _numbered(roots: np.ndarray, nodes: Ownership) -> tuple[np.ndarray, Ownership]:
    places, foreign = local_places(roots, nodes)
    own = np.flatnonzero(places == np.arange(len(roots)))
    aggregates = Ownership.from_local_size(nodes.team, len(own))
    numbers = np.full(len(roots) + len(foreign) + 1, -1)
    numbers[own] = np.arange(aggregates.owned.start, aggregates.owned.stop)
    numbers[len(roots) : -1] = Halo(nodes, foreign).fetch(numbers)
    return numbers[places], aggregates


@kernel
def _seed(
    pointers: np.ndarray, columns: np.ndarray, shares: np.ndarray, largest: np.ndarray, mutual: float, first: int,
    roots: np.ndarray, nodes: np.ndarray, may_cross: bool,
) -> None:  # fmt: skip
    """A node forms an aggregate with its partners, for which a coupling is strong both ways, if they are all free."""
    for node in nodes:
        if roots[node] != _FREE:
            continue
        may_found, reach = False, largest[node] / mutual
        for entry in range(np.uint64(pointers[node]), np.uint64(pointers[node + 1])):
            other = columns[entry]
            if shares[entry] * reach > largest[other] > 0:
                may_found = roots[other] == _FREE and (may_cross or other < len(pointers) - 1)
                if not may_found:
                    break
        if may_found:
            roots[node] = first + node
            for entry in range(np.uint64(pointers[node]), np.uint64(pointers[node + 1])):
                if shares[entry] * reach > largest[columns[entry]] > 0:
                    roots[columns[entry]] = first + node


@kernel
def _choose(
    pointers: np.ndarray, columns: np.ndarray, shares: np.ndarray, largest: np.ndarray, mutual: float, first: int,
    ghosts: np.ndarray, roots: np.ndarray, step: int, free: np.ndarray, chosen: np.ndarray,
) -> None:  # fmt: skip
    """A free node joins the aggregate that pulls it most. With none in reach, the first among its like founds one.

    In the first steps only partners count for that.
    """
    size = len(pointers) - 1
    for k in range(len(free)):
        node, leader, lead = free[k], _FREE, 0.0
        may_join, is_first, has_company = False, step != _JOIN, step != _PARTNERS
        for entry in range(np.uint64(pointers[node]), np.uint64(pointers[node + 1])):
            other, share = np.int64(columns[entry]), shares[entry]
            if share == 0:
                continue
            counts = step != _PARTNERS or share * largest[node] > mutual * largest[other]
            if roots[other] >= 0:  # Boyer and Moore's majority vote, with weights
                may_join |= counts
                lead += share if roots[other] == leader else -share
                if lead < 0:
                    leader, lead = roots[other], -lead
            elif counts and is_first and roots[other] == _FREE:
                name, has_company = first + other if other < size else ghosts[other - size], True
                is_first = largest[node] * _jitter(first + node) > largest[other] * _jitter(name)
        chosen[k] = leader if may_join else first + node if is_first and has_company else _FREE


@kernel
def _jitter(name: int) -> float:
    """Breaks ties in no regular pattern."""
    return 1.0 + ((name * name * 2654435761 + name * 40503) & 0xFFFFFF) / 0x4000000
