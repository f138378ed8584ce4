"""A product and a method's passes in one sweep over the rows, so that a vector comes from memory only once.

They take turns a window at a time. One pass may make x just ahead of the product. Another may trail it by the matrix's
bandwidth, as in Kronbichler, Sashko and Munch (2022). That one needs the halo and its own coefficients, so until they
have arrived the product runs alone, and the rows that it left behind come last. With no small bandwidth that is all of
them. Each window has its own sums, so the bits do not depend on when a message arrived.
"""

import functools
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from parcg.compiled import kernel, shortcut
from parcg.linalg.linear_map import Gate, Poll
from parcg.linalg.passes import Pass
from parcg.linalg.product import Product
from parcg.linalg.storage.triangle import WINDOW, window_count

if TYPE_CHECKING:
    from parcg.linalg.distributed import DistributedMatrix

_OVERHANG = 8  # rows; a block that starts in one window reaches this far into the next at most


class Sweep(Product):
    """Its seconds all count as the product's."""

    def __init__(
        self, A: "DistributedMatrix", x: np.ndarray, y: np.ndarray, poll: Poll, before: Pass | None, after: Pass | None,
        when: Gate,
    ) -> None:  # fmt: skip
        super().__init__(A, x, y, poll)
        self._windows = windows = window_count(len(x))
        self._before, self._after, self._when = before or Pass(_nothing, ()), after or Pass(_nothing, ()), when
        self._is_trailed = after is not None
        self._shares = after.sums.in_parts(windows) if after and after.sums else np.zeros((windows, 0))
        self._ghosts = A.outside.window_call(self._channel.incoming if self._channel else x, x, y)
        # How many windows are final once each is multiplied: later ones neither read their x nor add to their y.
        self._settled = np.append(np.maximum(A.reach[1:] - _OVERHANG, 0) // WINDOW, windows)
        self._is_early = np.zeros(windows, np.bool_)  # the halo cannot start before these windows' x is made
        self._is_early[np.maximum(A.halo.shared.astype(np.int64) - _OVERHANG, 0) // WINDOW] = True
        self._make_shared = before and shortcut(
            partial(_leader(before.kernel), before.arguments, np.flatnonzero(self._is_early), len(x))
        )

    def multiply(self) -> float:
        began, channel, energy = perf_counter(), self._channel, 0.0
        if self._version != self._A.version:
            self._bind_values()
        if self._make_shared:
            self._make_shared()
        if channel:
            self._pack()
            channel.start()
        head = self._windows  # where the trailing pass began
        for start, stop in self._stretches:
            has_halo = channel is None or channel.poll()
            if self._poll:
                self._poll()
            if has_halo and self._when(False):
                head = int(self._settled[start - 1]) if start else 0
                energy = self._sweep(start, self._windows, head if self._is_trailed else self._windows, energy)
                break
            energy = self._sweep(start, stop, self._windows, energy)
        if channel:
            paused = perf_counter()
            channel.wait()
            self._clock.halo_wait += (waited := perf_counter() - paused)
            began += waited
        if not self._is_trailed:
            energy += self._add_ghosts() if channel else 0.0
        else:
            paused, may_run = perf_counter(), self._when(True)
            began += perf_counter() - paused
            if may_run:
                self._finish(head)
        self._clock.product += perf_counter() - began
        return energy

    def _bind_values(self) -> None:
        self._version, calls = self._A.version, self._A.storage.product_calls(self._A.diagonal, self._x, self._y)
        regular, loose = [*calls, partial(_nothing)][:2]
        before, after, ghosts = self._before, self._after, self._ghosts
        finish = _finisher(ghosts.func, after.kernel)
        trailing = ghosts.args, after.arguments, self._shares, len(self._x)
        sweep = _sweeper(before.kernel, regular.func, loose.func, finish if self._is_trailed else _nothing)
        arguments = before.arguments, regular.args, loose.args, trailing, self._is_early, self._settled
        self._sweep = shortcut(partial(sweep, *arguments), 0, 0, 0, 0.0)
        if self._is_trailed:
            self._finish = shortcut(partial(finish, *trailing, 0), 0)


@kernel
def _nothing(*arguments: Any) -> float:
    return 0.0


@kernel
def _rows_ahead(window: int, size: int) -> tuple[int, int]:
    return min(window * WINDOW + _OVERHANG, size) if window else 0, min((window + 1) * WINDOW + _OVERHANG, size)


@functools.cache
def _leader(lead: Any) -> Any:
    def make_shared(leading: tuple, windows: np.ndarray, size: int) -> None:
        for window in windows:
            start, stop = _rows_ahead(window, size)
            lead(*leading, start, stop, None)

    return kernel(make_shared)


@functools.cache
def _finisher(add_ghosts: Any, trail: Any) -> Any:
    def finish(ghosts: tuple, trailing: tuple, shares: np.ndarray, size: int, start: int, stop: int) -> None:
        for window in range(start, stop):
            add_ghosts(*ghosts, window)
            trail(*trailing, window * WINDOW, min((window + 1) * WINDOW, size), shares[window])

    return kernel(finish)


@functools.cache
def _sweeper(lead: Any, multiply: Any, add_loose: Any, finish: Any) -> Any:
    def sweep(
        leading: tuple, regular: tuple, loose: tuple, trailing: tuple, is_early: np.ndarray, settled: np.ndarray,
        start: int, stop: int, done: int, energy: float,
    ) -> float:  # fmt: skip
        for window in range(start, stop):
            if not is_early[window]:
                first, last = _rows_ahead(window, trailing[3])
                lead(*leading, first, last, None)
            energy += multiply(*regular, window, window + 1)
            energy += add_loose(*loose, window, window + 1)
            if done < settled[window]:
                finish(*trailing, done, settled[window])
                done = settled[window]
        return energy

    return kernel(sweep)
