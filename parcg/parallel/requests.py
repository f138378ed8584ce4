"""mpi4py's persistent requests, as calls for compiled code."""

import numpy as np

from parcg.compiled.calls import Call, address_of, c_call
from parcg.parallel.library import MPI, c_function
from parcg.parallel.team import free_with

STATUS_WORDS = 8  # room for any library's MPI_Status


class Requests:
    """`start`, `test` and `wait` are lists of calls, empty if there is no request. `test` sets `is_done[0]`."""

    def __init__(self, persistent: list["MPI.Prequest"], keep: object) -> None:
        """`keep` is what must outlive the requests."""
        self.is_done = np.ones(1, np.int32)
        self.start: list[Call] = []
        self.test: list[Call] = []
        self.wait: list[Call] = []
        if not persistent:
            return
        # Open MPI's handles are pointers, and MPICH's are integers.
        handles = np.array([request.handle for request in persistent], np.uint64).astype(f"u{MPI._sizeof(MPI.Request)}")
        statuses = np.zeros(STATUS_WORDS * len(handles), np.int64)
        free_with(handles, persistent)
        listed, keep = (len(handles), address_of(handles)), (keep, handles, statuses, self.is_done)
        self.start = [c_call(c_function("MPI_Startall"), *listed, keep=keep)]
        outcome = address_of(self.is_done), address_of(statuses)
        self.test = [c_call(c_function("MPI_Testall"), *listed, *outcome, keep=keep)]
        self.wait = [c_call(c_function("MPI_Waitall"), *listed, address_of(statuses), keep=keep)]
