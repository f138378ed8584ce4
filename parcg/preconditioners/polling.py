"""Where a long sweep pauses to advance a reduction in flight."""

from collections.abc import Iterator
from itertools import pairwise

from parcg.linalg.linear_map import Poll
from parcg.parallel.team import Team

_MOST_STRETCHES = 16
_BYTES_A_STRETCH = 1 << 19


def stretches(steps: int, nbytes: int, team: Team) -> list[tuple[int, int]]:
    count = min(1 + nbytes // _BYTES_A_STRETCH, _MOST_STRETCHES) if team.size > 1 else 1
    return list(pairwise(steps * k // count for k in range(count + 1)))


def polled(stretches: list[tuple[int, int]], poll: Poll) -> Iterator[tuple[int, int]]:
    for stretch in stretches:
        yield stretch
        if poll is not None:
            poll()
