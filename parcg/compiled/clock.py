"""Where this process's time goes. A program reads the clock whenever it passes from one phase to another."""

import time
from typing import Any

import numpy as np
from numba import types

from parcg.compiled.decorators import kernel

PHASES = ("product", "halo_wait", "reduction_wait", "preconditioner")
PRODUCT, HALO_WAIT, REDUCTION_WAIT, PRECONDITIONER, OTHER = range(5)
_LATEST, _READING = 5, 6

TOTALS = np.zeros(8, np.int64)  # nanoseconds in each phase; then the latest time, and room for C's timespec

_MONOTONIC = time.CLOCK_MONOTONIC
_clock_gettime = types.ExternalFunction("clock_gettime", types.int32(types.int32, types.uintp))


def read() -> list[float]:
    """The seconds so far in each of PHASES."""
    return [1e-9 * total for total in TOTALS.tolist()[:OTHER]]


@kernel
def charge(totals: np.ndarray, phase: int, _: Any) -> int:
    """Give that phase the time since the last reading, and return the present one."""
    _clock_gettime(_MONOTONIC, totals.ctypes.data + np.uintp(8 * _READING))
    now = totals[_READING] * 1_000_000_000 + totals[_READING + 1]
    totals[phase] += now - totals[_LATEST]
    totals[_LATEST] = now
    return now
