"""The ranks that work on a problem, and the small collective steps of set-up."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from parcg.errors import InputError
from parcg.parallel.clock import Clock

T = TypeVar("T")

_TEAM_KEY = MPI.Comm.Create_keyval()


class Team:
    """A private duplicate of the caller's communicator, so that no message of ours can match one of theirs.

    Every method is collective. Sums, maxima and minima take a number or an array and return the same kind.
    """

    def __init__(self, private_comm: MPI.Intracomm) -> None:
        self.comm = private_comm
        self.rank, self.size = private_comm.rank, private_comm.size
        self.is_root = self.rank == 0
        self.clock = Clock()
        self.exchanges = 0
        self.simulated_latency = 0.0  # seconds that each `Reduction` is made to last; for the overlap benchmark
        free_with(self, [private_comm])

    @staticmethod
    def of(comm: Any = None) -> "Team":
        """The team of an mpi4py communicator (default: the world). It is made once and kept on the communicator."""
        if isinstance(comm, Team):
            return comm
        comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise InputError(f"comm must be an mpi4py intracommunicator that this rank belongs to, not {comm!r}.")
        team: Any = comm.Get_attr(_TEAM_KEY)
        if team is None:
            team = Team(comm.Dup())
            comm.Set_attr(_TEAM_KEY, team)
        return team

    @staticmethod
    def alone() -> "Team":
        """This rank by itself."""
        return Team.of(MPI.COMM_SELF)

    @staticmethod
    def world_size() -> int:
        """Not collective."""
        return MPI.COMM_WORLD.size

    def subteam(self, member: bool) -> "Team | None":
        """The ranks that pass True, in their order; None on the others."""
        comm = self.comm.Split(0 if member else MPI.UNDEFINED, self.rank)
        return Team(MPI.Intracomm(comm)) if member else None

    def has_same_ranks(self, other: "Team") -> bool:
        return self.comm.Compare(other.comm) in (MPI.IDENT, MPI.CONGRUENT)

    def sum(self, value: Any) -> Any:
        return self._reduce(value, MPI.SUM)

    def max(self, value: Any) -> Any:
        return self._reduce(value, MPI.MAX)

    def min(self, value: Any) -> Any:
        return self._reduce(value, MPI.MIN)

    def exclusive_or(self, bits: Any) -> Any:
        return self._reduce(bits, MPI.BXOR)

    def any(self, condition: Any) -> bool:
        return self.max(int(bool(condition))) == 1

    def sum_before(self, count: int) -> int:
        """The sum over the lower ranks."""
        return int(self.comm.exscan(int(count)) or 0)

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """For small Python objects, as are `gather` and `allgather`. Arrays go through `exchange`."""
        return self.comm.bcast(value, root=root)

    def gather(self, value: T) -> list[T] | None:
        return self.comm.gather(value)

    def allgather(self, value: T) -> list[T]:
        return self.comm.allgather(value)

    def barrier(self) -> None:
        self.comm.Barrier()

    def first(self, value: T | None) -> T | None:
        """The value of the lowest rank that has one."""
        holder = self.min(self.size if value is None else self.rank)
        return None if holder == self.size else self.broadcast(value, root=holder)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run local checks: an InputError on any rank is raised on all. The block must hold no collective call."""
        message = None
        try:
            yield
        except InputError as error:
            message = str(error)
        if (message := self.first(message)) is not None:
            raise InputError(message)

    def from_root(self, compute: Callable[[], T]) -> T:
        """Run `compute` on rank 0 and give every rank its small result, or its InputError."""
        with self.together():
            value = compute() if self.is_root else None
        return self.broadcast(value)

    def _reduce(self, value: Any, operation: MPI.Op) -> Any:
        # The dtype must be the same on every rank: mind sums over empty arrays and the literal 0.
        values = np.array(value, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values if values.ndim else values.item()


def free_with(owner: object, handles: list[Any]) -> None:
    """Free MPI handles once `owner` is garbage. Open MPI and MPICH do so without talking to other ranks."""
    weakref.finalize(owner, _free, handles).atexit = False


def _free(handles: list[Any]) -> None:
    if not MPI.Is_finalized():
        for handle in handles:
            handle.Free()
