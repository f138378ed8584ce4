"""Finds the nodes from the pattern alone: the unknowns of a node reach the same rows in two steps.

One step would not do, since many programs drop the zeros in a block. Rows are compared by sketches: sets of bits, of
which each row that they reach sets one. The order of the rows does not matter.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
from parcg.linalg.arrays import mix_bits
from parcg.linalg.numbering import Numbering
from parcg.linalg.ordering.survey import sample
from parcg.parallel.exchange import route
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.hierarchy import DIRECT_ROWS
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.options import MOST_UNKNOWNS_A_NODE

_WORDS = 16  # of a sketch; few of its 1,024 bits are set twice
_ALIKE = 0.8  # the share of their reach that two unknowns of a node have in common; neighbours in a mesh have less
_MOST_SINGLE = 0.04  # of the nonzeros, in rows that are a node by themselves
_VOTERS, _COMPARED = 16, 6


class Nodes(NamedTuple):
    """Its arrays have an item for each working row."""

    size: int  # unknowns a node; one that has fewer is padded
    firsts: np.ndarray  # the user's number of the node's first unknown
    places: np.ndarray  # which of the node's unknowns the row is

    @staticmethod
    def consecutive(numbering: Numbering, size: int) -> "Nodes":
        numbers = numbering.user_indices()
        return Nodes(size, numbers - numbers % size, numbers % size)


def find_nodes(A: NodeMatrix, numbering: Numbering) -> Nodes | None:
    """Of a scalar matrix in working order; None if it has none. Collective."""
    if A.global_rows <= DIRECT_ROWS or A.team.sum(_votes_for_nodes(A)) <= 0:
        return None
    numbers, couplings = numbering.user_indices(), np.diff(A.full.pointers) - 2
    coupled = couplings > 0
    bits, sketches = mix_bits(numbers + 1), np.zeros((A.size, _WORDS), np.uint64)
    sketches[np.arange(A.size), bits % np.uint64(_WORDS)] = np.uint64(1) << (bits >> np.uint64(58))
    for _ in range(2):
        reached, sketches = A.with_ghosts(sketches), np.empty_like(sketches)
        _unite(*A.full[:2], reached, sketches)
        del reached
    hashes = sketches @ (mix_bits(np.arange(1, _WORDS + 1)) | np.uint64(1))
    keys = np.where(
        coupled, (hashes >> np.uint64(8)).astype(np.int64), A.team.rank
    )  # lone rows fill nodes of their own

    def usual_size() -> int:
        """The largest into which most groups divide. Nodes that lie one above the other in a thin wall form one."""
        counts = np.bincount(sizes[coupled])
        rows = [counts[::size].sum() for size in range(1, MOST_UNKNOWNS_A_NODE + 1)]
        return 1 + int(np.flatnonzero((total := A.team.sum(np.array(rows))) >= 0.6 * total[0])[-1])

    # Zeros may hide a few rows from some unknowns of a node. The smaller part then takes the larger part's key.
    firsts, places, sizes = _grouped(keys, numbers, A.nodes)
    room = size if (size := usual_size()) > 1 else 3
    if A.team.any(len(short := np.flatnonzero(coupled & (sizes < room)))):
        keys, partners = keys + (np.minimum(sizes, room) << 56), short.copy()
        graph, lone = (*A.full[:2], *map(A.with_ghosts, (sketches, keys, sizes)), room), short[sizes[short] == 1][::64]
        _most_alike(*graph, found := lone.copy())  # a cheap look: in a scalar mesh most rows stay alone
        if 2 * 64 * A.team.sum(np.count_nonzero(found == lone)) > A.global_rows + 128 * A.team.size:
            return None
        _most_alike(*graph, partners)
        for _ in range(2):
            keys[short] = np.maximum(keys[short], A.with_ghosts(keys)[partners])
        firsts, places, sizes = _grouped(keys, numbers, A.nodes)
    if (size := usual_size()) == 1 or size * A.team.sum(np.count_nonzero(places % size == 0)) > 1.5 * A.global_rows:
        return None
    if A.team.sum(int(couplings[sizes == 1].sum())) > _MOST_SINGLE * A.nonzeros:
        return None  # scalar elements of high degree: the edges have several unknowns, but the vertices one
    if A.team.any(sizes.max(initial=0) > size):
        firsts, places, _ = _grouped(firsts + A.global_rows * (places // size), numbers, A.nodes)
    return Nodes(size, firsts, places)


def _votes_for_nodes(A: NodeMatrix) -> int:
    """A cheap look: positive if a third of some long rows may reach nearly the same as another row."""
    (pointers, columns, values), rows = A.full, sample(A.size, 32 * _VOTERS)
    rows = rows[np.argsort(pointers[rows] - pointers[rows + 1], kind="stable")[:_VOTERS]]
    if all(np.count_nonzero(values[pointers[row] : pointers[row + 1]] > 0) <= 2 for row in rows):
        return -len(rows)  # no coupling is positive, as in diffusion
    pointers = np.pad(pointers.astype(np.int32 if len(columns) < 2**31 else np.int64), (0, len(A.halo.ghosts)), "edge")
    steps = sparse.csr_array(
        (np.ones(len(columns), np.int16), columns.view(np.int32), pointers), (len(pointers) - 1,) * 2
    )
    reach = steps[rows] @ steps  # its entries count the neighbours that two rows share
    which = np.repeat(np.arange(len(rows)), np.diff(reach.indptr))
    order = np.lexsort((-reach.data * (reach.indices != rows[which]), which))
    near = order[np.arange(len(order)) - reach.indptr[which] < _COMPARED]
    near = near[reach.indices[near] != rows[which[near]]]
    mine, theirs = reach[which[near]], steps[reach.indices[near]] @ steps
    alike = np.diff(mine.multiply(theirs).indptr) > _ALIKE * np.diff((mine + theirs).indptr)
    unseen = 4 * np.diff(steps[rows][:, A.size :].indptr) > np.diff(steps[rows].indptr)  # much is on other ranks
    return 3 * len({*which[near[alike]], *np.flatnonzero(unseen)}) - len(rows)


def _grouped(keys: np.ndarray, numbers: np.ndarray, owners: Ownership) -> list[np.ndarray]:
    """Among the rows of all ranks with a row's key: the lowest number, the place of its own, and how many they are."""
    rows = np.arange(owners.owned.start, owners.owned.stop)
    keys, numbers, rows = route(owners.team, keys % owners.team.size, keys, numbers, rows)
    order = np.lexsort((numbers, keys))
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    sizes = np.diff(starts, append=len(keys))
    starts, sizes = np.repeat(starts, sizes), np.repeat(sizes, sizes)
    answers = np.column_stack([numbers[order[starts]], np.arange(len(keys)) - starts, sizes])
    rows, answers = route(owners.team, owners.owner_of(rows[order]), rows[order], answers)
    answers[rows - owners.owned.start] = answers.copy()
    return list(answers.T)


@kernel
def _unite(pointers: np.ndarray, columns: np.ndarray, sketches: np.ndarray, unions: np.ndarray) -> None:
    for row in range(len(unions)):
        for word in range(0, _WORDS, 4):
            a = b = c = d = np.uint64(0)
            entry = pointers[row]
            while entry < pointers[row + 1]:
                at, entry = columns[np.uint64(entry)], entry + 1
                a, b = a | sketches[at, word], b | sketches[at, word + 1]
                c, d = c | sketches[at, word + 2], d | sketches[at, word + 3]
            unions[row, word], unions[row, word + 1], unions[row, word + 2], unions[row, word + 3] = a, b, c, d


@kernel
def _most_alike(
    pointers: np.ndarray,
    columns: np.ndarray,
    sketches: np.ndarray,
    keys: np.ndarray,
    sizes: np.ndarray,
    room: int,
    rows: np.ndarray,
) -> None:
    """Replaces each of `rows` by a row like it, if there is one whose group fits into a node with its own.

    The unknowns of a node need not be coupled, so the neighbours of a few neighbours are tried too.
    """
    for k in range(len(rows)):
        row, best = rows[k], _ALIKE
        length = pointers[row + 1] - pointers[row]
        for step in range(5):
            middle = np.int64(columns[pointers[row] + length * step // 4]) if step < 4 else row
            if middle >= len(pointers) - 1 or pointers[middle + 1] - pointers[middle] > 4 * length:
                continue
            for entry in range(pointers[middle], pointers[middle + 1]):
                other, common, either = columns[entry], 0, 0
                if sizes[row] + sizes[other] <= room and keys[other] != keys[row]:
                    for word in range(_WORDS):
                        common += _bits_set(sketches[row, word] & sketches[other, word])
                        either += _bits_set(sketches[row, word] | sketches[other, word])
                    if common > best * either:
                        rows[k], best = other, common / either


@kernel
def _bits_set(word: Any) -> int:
    count = 0
    while word:  # the compiler makes one instruction of this
        word, count = word & word - np.uint64(1), count + 1
    return count
