"""A method's pass over its vectors, in a form that a product can take along."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, address_of
from parcg.compiled.processor import CACHE_BYTES
from parcg.compiled.simd import prefetch
from parcg.parallel.ownership import Ownership
from parcg.parallel.reduction import Reduction

_AHEAD = 512  # rows
_CACHED_VALUES = CACHE_BYTES // 64  # a vector's share of the cache


class Sums(NamedTuple):
    """Where the local sums go that a kernel returns: `size` numbers of a reduction, from `first` on."""

    reduction: Reduction
    size: int = 1
    first: int = 0

    def of(self, calls: Sequence[Call]) -> tuple[list[Call], Call]:
        """The calls, each with a place for its share; and the one that adds those up in this order."""
        shares = np.zeros((len(calls), self.size))
        base, size = address_of(shares), 8 * self.size
        placed = [call.over(call.start, call.stop, base + k * size) for k, call in enumerate(calls)]
        return placed, self.reduction.collect(shares, self.first)


class Pass(NamedTuple):
    """`call` does a range of rows, and may run on to a multiple of 8: such vectors are padded."""

    call: Call
    sums: Sums | None = None

    def bind(self, ownership: Ownership) -> list[Call]:
        """The pass by itself, over all of this rank's rows: block by block if the sums are to be reproducible."""
        size = ownership.local_size
        if self.sums is None:
            return [self.call.over(0, size)]
        block = ownership.team.sum_block or size + 1
        calls, collect = self.sums.of([self.call.over(row, min(row + block, size)) for row in range(0, size, block)])
        return [*calls, collect]


@kernel
def fetch_ahead(at: int, width: int, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    """Prefetch three vectors with `width` values a row. For short ones, which are in the cache, it would only cost."""
    if len(a) > _CACHED_VALUES:
        prefetch(a, at + _AHEAD * width), prefetch(b, at + _AHEAD * width), prefetch(c, at + _AHEAD * width)
