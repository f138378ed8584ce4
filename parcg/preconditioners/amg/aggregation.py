"""Groups each rank's nodes into aggregates, the nodes of the next level."""

import numpy as np

from parcg.compiled import kernel
from parcg.preconditioners.amg.node_matrix import NodeMatrix

_FREE, _LEFT_OUT = -2, -1


def aggregate(A: NodeMatrix, strong: np.ndarray) -> tuple[np.ndarray, int]:
    """Each owned node's aggregate, or -1 if it has no strong coupling; and the number of aggregates."""
    membership = np.full(A.size, _FREE, np.int32)
    count = _seed(A.full.pointers, A.full.columns, strong, membership)
    return membership, _attach(A.full.pointers, A.full.columns, strong, membership.copy(), membership, count)


@kernel
def _seed(pointers: np.ndarray, columns: np.ndarray, strong: np.ndarray, membership: np.ndarray) -> int:
    """A node whose strong neighbours are all free forms an aggregate with them."""
    count, size = 0, len(membership)
    for node in range(size):
        if membership[node] != _FREE:
            continue
        coupled, neighbours = False, 0
        for entry in range(pointers[node], pointers[node + 1]):
            if strong[entry]:
                coupled = True
                if columns[entry] < size:
                    if membership[columns[entry]] >= 0:
                        neighbours = 0
                        break
                    neighbours += 1
        if not coupled:
            membership[node] = _LEFT_OUT
        elif neighbours:
            membership[node] = count
            for entry in range(pointers[node], pointers[node + 1]):
                if strong[entry] and columns[entry] < size:
                    membership[columns[entry]] = count
            count += 1
    return count


@kernel
def _attach(
    pointers: np.ndarray, columns: np.ndarray, strong: np.ndarray, seeded: np.ndarray, membership: np.ndarray,
    count: int,
) -> int:  # fmt: skip
    """Each node still free joins the aggregate that has most of its strong neighbours, or else stands alone."""
    size = len(membership)
    for node in range(size):
        if seeded[node] != _FREE:
            continue
        best, leader, lead = _FREE, _FREE, 0
        for entry in range(pointers[node], pointers[node + 1]):
            if strong[entry] and columns[entry] < size and seeded[columns[entry]] >= 0:
                if lead == 0:  # Boyer and Moore's majority vote
                    leader = seeded[columns[entry]]
                lead += 1 if seeded[columns[entry]] == leader else -1
                best = leader
        if best == _FREE:
            best, count = count, count + 1
        membership[node] = best
    return count
