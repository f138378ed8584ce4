"""The distributed product: start the halo, multiply the owned block, wait, add the ghost block.

Where the matrix outgrows the cache, it alternates with a method's passes, a window of rows at a time, so that a vector
comes from memory only once. One pass may make x just ahead of it. Another may follow it at the distance of the matrix's
bandwidth, as in Kronbichler, Sashko and Munch (2022), once the halo and that pass's coefficients have arrived.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, Opaque, Program, bound, bound_range, counted_as
from parcg.compiled.clock import PRODUCT
from parcg.compiled.native import play
from parcg.compiled.processor import CACHE_BYTES
from parcg.linalg.linear_map import LinearMap, stretches
from parcg.linalg.passes import Pass, Sums
from parcg.linalg.storage.ghost_block import GhostBlock
from parcg.linalg.storage.triangle import WINDOW, Format, columns_of, window_count
from parcg.parallel.halo import Halo
from parcg.parallel.reduction import Reduction

_FITS_THE_CACHE = 2 * CACHE_BYTES  # below this, separate passes are as fast
_OVERHANG = 8  # rows; a block that starts in one window reaches this far into the next at most


class _Stretches(NamedTuple):
    """The addresses of three programs for each stretch of a product."""

    alone: np.ndarray  # multiplies it, and tests the messages
    followed: np.ndarray  # multiplies it with the pass following
    catch_up: np.ndarray  # the pass alone, over the rows that multiplying it has settled
    done: np.ndarray  # one number: how many were multiplied alone
    owner: Opaque


class Product(LinearMap):
    """Columns share one pass over the matrix and one message to each neighbour."""

    diagonal: np.ndarray
    halo: Halo
    storage: Format  # the owned block's lower triangle
    outside: GhostBlock
    reach: np.ndarray  # for each window, the first column that it or a later one has
    takes_columns = True

    @property
    def nbytes(self) -> int:
        return self.diagonal.nbytes + self.storage.nbytes + self.outside.nbytes

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        return self._multiply(x, out, tests, None, None)

    def bind(
        self,
        x: np.ndarray,
        out: np.ndarray,
        in_flight: Reduction | None = None,
        before: Pass | None = None,
        energy: Sums | None = None,
    ) -> list[Call]:
        """The seconds of a pass that alternates with the product count as the product's."""
        tests = in_flight.test() if in_flight else []
        if before is None or self._is_large(x):
            return self._multiply(x, out, tests, before, energy)
        return before.bind(self.ownership) + self._multiply(x, out, tests, None, energy)

    def bind_followed(
        self, x: np.ndarray, out: np.ndarray, after: Pass, in_flight: Reduction | None, before: Pass | None = None
    ) -> tuple[list[Call], list[Call]]:
        """Each window has its own sums, so the bits do not depend on when a message arrived."""
        if not self._is_large(x):
            return super().bind_followed(x, out, after, in_flight, before)
        channel, size = self.halo.channel(len(columns_of(x))), len(x)
        tests = channel.requests.test + (in_flight.test() if in_flight else [])
        early, leads = self._leads(before, size)
        parts = self._parts(x, out)
        products = [lead + [part.over(w, w + 1) for part in parts] for w, lead in enumerate(leads)]

        # After window w, later ones neither read x nor add to the product in the first settled[w + 1] windows.
        settled = [0, *(np.maximum(self.reach[1:] - _OVERHANG, 0) // WINDOW).tolist(), len(products)]
        passes = [after.call.over(row, min(row + WINDOW, size)) for row in range(0, size, WINDOW)]
        assert after.sums is not None
        passes, collect = after.sums.of(passes)
        ghosts, edges = self.outside.bind(channel.incoming, x, out), self.outside.window_edges()
        finished = [
            [ghosts.over(a, b)] * (a < b) + [call] for a, b, call in zip(edges, edges[1:], passes, strict=False)
        ]
        follows = [list(chain(*finished[settled[w] : settled[w + 1]])) for w in range(len(products))]

        programs = [
            [
                Program(chain(*calls))
                for calls in ([*products[a:b], tests], _alternating(products[a:b], follows[a:b]), follows[a:b])
            ]
            for a, b in stretches(len(products), self.nbytes + 2 * x.nbytes, bool(tests))
        ]
        tables = np.array([[program.address for program in each] for each in programs]).T.copy()
        shared = _Stretches(tables[0], tables[1], tables[2], np.zeros(1, np.int64), Opaque(0, programs))
        arrived = channel.requests.is_done, in_flight.is_done if in_flight else channel.requests.is_done
        head = [*early, *channel.send(self.halo.shared, x), *tests, bound(_until_arrival, shared, *arrived)]
        head = counted_as(PRODUCT, head) + channel.wait() + (in_flight.wait() if in_flight else [])
        return head, counted_as(PRODUCT, [bound(_after_arrival, shared), collect])

    def _multiply(
        self, x: np.ndarray, out: np.ndarray, tests: list[Call], before: Pass | None, energy: Sums | None
    ) -> list[Call]:
        channel, parts = self.halo.channel(len(columns_of(x))), self._parts(x, out)
        tests = channel.requests.test + tests
        early, leads = self._leads(before, len(x))
        ranges = stretches(window_count(len(x)), self.nbytes + 2 * x.nbytes, bool(tests))
        spans = [(w, w + 1) for w in range(len(leads))] if before else ranges
        products = [part.over(*span) for span in spans for part in parts]
        products += [self.outside.bind(channel.incoming, x, out)] if channel.has_neighbours else []
        if energy:
            products, collect = energy.of(products)

        calls, starts = [*early, *channel.send(self.halo.shared, x)], {start for start, _ in ranges[1:]}
        for k, (start, _) in enumerate(spans):
            calls += tests * (start in starts) + (leads[k] if before else [])
            calls += products[k * len(parts) : (k + 1) * len(parts)]
        last = products[len(spans) * len(parts) :] + ([collect] if energy else [])
        return counted_as(PRODUCT, calls) + channel.wait() + counted_as(PRODUCT, last)

    def _is_large(self, x: np.ndarray) -> bool:
        return len(x) > 0 and self.nbytes + 3 * x.nbytes > _FITS_THE_CACHE

    def _parts(self, x: np.ndarray, out: np.ndarray) -> list[Call]:
        return [bound_range(part.func, *part.args) for part in self.storage.product_calls(self.diagonal, x, out)]

    def _leads(self, before: Pass | None, size: int) -> tuple[list[Call], list[list[Call]]]:
        """The calls that make x: those that the halo waits for, and what is left to make ahead of each window."""
        if before is None:
            return [], [[]] * window_count(size)
        edges = [0, *range(WINDOW + _OVERHANG, size, WINDOW), size, size]
        calls = [before.call.over(edges[w], edges[w + 1]) for w in range(window_count(size))]
        early = set(np.unique(np.maximum(self.halo.shared.astype(np.int64) - _OVERHANG, 0) // WINDOW).tolist())
        return [calls[w] for w in sorted(early)], [[call] * (w not in early) for w, call in enumerate(calls)]


def _alternating(first: list[list[Call]], second: list[list[Call]]) -> list[list[Call]]:
    return list(chain(*zip(first, second, strict=True)))


@kernel
def _until_arrival(parts: _Stretches, has_halo: np.ndarray, has_sums: np.ndarray) -> None:
    done = 0
    while done < len(parts.alone) and not (has_halo[0] and has_sums[0]):
        play(parts.alone[done])
        done += 1
    parts.done[0] = done


@kernel
def _after_arrival(parts: _Stretches) -> None:
    for k in range(len(parts.alone)):
        play(parts.catch_up[k] if k < parts.done[0] else parts.followed[k])
