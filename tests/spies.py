"""Stand-ins that watch or steer a solve from inside."""

import copy
import ctypes
import json

from parcg.parallel import reduction
from parcg.parallel.library import c_function
from parcg.solvers.control.supervision import CARRY_ON, STOP

_EIGHT_WORDS = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_int64] * 8)
_KEPT = []  # compiled programs hold only their addresses


def spy_on_reductions(monkeypatch, note):
    """`note(name, arguments)` runs after each MPI call of a reduction that is bound from now on, as in a profiler."""

    def spied(name):
        def forward(*arguments):
            code = _EIGHT_WORDS(c_function(name))(*arguments)
            note(name.removeprefix("MPI_"), arguments)
            return code

        _KEPT.append(_EIGHT_WORDS(forward))
        return ctypes.cast(_KEPT[-1], ctypes.c_void_p).value

    monkeypatch.setattr(reduction, "c_function", spied)


class StopAt:
    """A supervisor. With `comm`, only the last rank asks."""

    def __init__(self, iteration, comm=None):
        self.every = iteration if comm is None or comm.rank == comm.size - 1 else None

    def request(self, iteration):
        return STOP if iteration == self.every else CARRY_ON

    def save(self, snapshot):
        self.snapshot = copy.deepcopy(snapshot)
        self.snapshot.scalars = json.loads(json.dumps(snapshot.scalars))
