"""Cuts a long sweep into stretches, so that a reduction in flight can advance between them."""

from collections.abc import Iterator
from itertools import pairwise

from parcg.linalg.linear_map import Poll
from parcg.parallel.team import Team

_MOST_STRETCHES = 16
_BYTES_A_STRETCH = 1 << 19


def stretches(rows: int, nbytes: int, team: Team) -> list[tuple[int, int]]:
    count = min(1 + nbytes // _BYTES_A_STRETCH, _MOST_STRETCHES) if team.size > 1 else 1
    return list(pairwise(rows * k // count for k in range(count + 1)))


def polled(parts: list[tuple[int, int]], poll: Poll) -> Iterator[tuple[int, int]]:
    for part in parts:
        yield part
        if poll is not None:
            poll()
