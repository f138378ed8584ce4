"""What a timed run finds out beside its times: the machine, and the halo on other rank counts. All collective."""

import contextlib
import os
import platform
import re
from collections import Counter
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np
from scipy import sparse

from parcg.cli.timing.files import MOST_PROJECTED_RANKS, Halo, Machine
from parcg.compiled.calls import Program
from parcg.parallel.ownership import Ownership
from parcg.parallel.reduction import Reduction
from parcg.parallel.team import Team

_ROUNDS, _AT_A_TIME = 25, 8
_SAMPLED_PARTS = 32  # on each real rank, for each rank count


def describe_machine(team: Team) -> Machine:
    places = team.allgather((platform.node(), _allowed_processors(), _processor_quota()))
    usable = {(node, processor) for node, allowed, _ in places for processor in allowed}
    ranks, processors = Counter(node for node, *_ in places), Counter(node for node, _ in usable)
    crowded = any(ranks[node] > min(processors[node], quota) for node, _, quota in places)
    reduction = 0.0 if crowded or team.size == 1 else _time_reduction(team)
    return Machine(_processor_name(), len(ranks), max(ranks.values()), crowded, reduction)


def count_halos(rows: sparse.csr_array, ownership: Ownership) -> list[Halo]:
    """For equal shares of contiguous rows on 2, 4, 8, ... ranks: the largest halo in a sample of the shares."""
    team, size, owned = ownership.team, ownership.global_size, ownership.owned
    counts = [2**k for k in range(1, MOST_PROJECTED_RANKS.bit_length()) if team.size < 2**k <= size]
    largest = np.full((len(counts), 2), -1, np.int64)
    for k, ranks in enumerate(counts):
        starts = np.arange(ranks + 1) * size // ranks
        mine = np.flatnonzero((starts[:-1] >= owned.start) & (starts[1:] <= owned.stop))
        for part in mine[np.unique(np.linspace(0, len(mine) - 1, min(len(mine), _SAMPLED_PARTS)).astype(int))]:
            first, end = starts[part], starts[part + 1]
            columns = rows.indices[rows.indptr[first - owned.start] : rows.indptr[end - owned.start]]
            ghosts = np.unique(columns[(columns < first) | (columns >= end)])
            neighbours = np.unique(np.searchsorted(starts, ghosts, side="right"))
            largest[k] = np.maximum(largest[k], (len(ghosts), len(neighbours)))
    found = team.max(largest).tolist()
    return [Halo(ranks, *sizes) for ranks, sizes in zip(counts, found, strict=True) if sizes[0] >= 0]


def _time_reduction(team: Team) -> float:
    """As the compiled loop pays for it."""
    several, times = Program(Reduction(team, 2).reduce() * _AT_A_TIME), []
    for _ in range(_ROUNDS):
        began = perf_counter()
        several()
        times.append(perf_counter() - began)
    return team.max(median(times)) / _AT_A_TIME


def _allowed_processors() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _processor_quota() -> float:
    """A container may see all the host's processors, and yet be allowed the time of only a few."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # no limit is written as "max", or as -1
            quota, period = map(int, " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files).split())
            if quota > 0:
                return max(1.0, quota / period)
    return float("inf")


def _processor_name() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"^model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return found[1]
    return platform.processor() or platform.machine()
