"""Tells the time that Numba spends compiling kernels, or loading them from the cache, from that of the work itself."""

import contextlib
import functools
from collections.abc import Iterator
from time import perf_counter

import numpy as np
from numba.core.event import TimingListener, install_listener

from parcg.cli.output.progress import say
from parcg.compiled import cache
from parcg.parallel.team import Team


def announce_compiling(team: Team) -> None:
    """Have rank 0 say so, once, if this job has to wait for the compiler."""
    cache.announce = functools.cache(lambda: say(team, cache.NOTICE))


@contextlib.contextmanager
def timed_setup(team: Team, seconds: dict[str, float]) -> Iterator[None]:
    """Add the block's time to `seconds`, as "compile" and "setup". Collective."""
    team.barrier()
    began = perf_counter()
    with install_listener("numba:compiler_lock", TimingListener()) as listener:
        yield
    # Ranks wait for the one that compiles, so the longest such time is part of every rank's.
    whole, compiling = team.max(np.array([perf_counter() - began, listener.duration if listener.done else 0.0]))
    for phase, share in (("compile", compiling), ("setup", whole - compiling)):
        seconds[phase] = seconds.get(phase, 0.0) + float(share)
