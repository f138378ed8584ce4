"""Lets threads share an object that has work vectors and collective calls."""

import threading

from parcg.errors import InputError
from parcg.parallel.team import Team


class OneAtATime:
    """On one rank, threads wait for each other. On several, each rank might serve them in another order, and so mix
    their vectors. Then they all get an error.
    """

    def __init__(self, team: Team) -> None:
        self._team, self.lock, self._waiting = team, threading.RLock(), set[int]()
        self._has_waited = False

    def __enter__(self) -> None:
        if not self.lock.acquire(blocking=False):
            self._waiting.add(threading.get_ident())
            self.lock.acquire()
            self._waiting.remove(threading.get_ident())
            self._has_waited = True

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if error is None and self._team.size > 1 and self._team.any(self._has_waited or self._waiting):
                raise InputError(
                    "Several threads solved with one matrix at once, and the ranks cannot tell which calls belong "
                    "together. Solve from one thread, or give each thread a matrix on a communicator of its own."
                )
        finally:
            self._has_waited = False
            self.lock.release()
