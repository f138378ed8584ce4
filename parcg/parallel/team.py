"""The ranks that work on a problem, and the small collective steps of set-up."""

import functools
import warnings
import weakref
from array import array
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from parcg.errors import InputError
from parcg.parallel.launch import launcher_mismatch
from parcg.parallel.library import MPI

T = TypeVar("T")


class Team:
    """A private duplicate of the caller's communicator, so that no message of ours can match one of theirs.

    Every method is collective. Sums, maxima and minima take a number or an array and return the same kind.
    """

    def __init__(self, private_comm: Any) -> None:
        self.comm = private_comm
        self.rank, self.size = private_comm.rank, private_comm.size
        self.is_root = self.rank == 0
        self.exchanges = 0
        self.sum_block = 0  # if set, every rank owns whole blocks of this many rows, and sums over rows are exact
        self.traffic = np.zeros(2, np.int64)  # halo exchanges and ghost values so far, for the cost model
        if self.size > 1:
            # mpi4py's look at a new array outlasts the reduction of one number, so these are described once.
            real, whole = array("d", [0]), array("q", [0])
            self._real = real, (MPI.buffer(real), 1, MPI.DOUBLE)
            self._whole = whole, (MPI.buffer(whole), 1, MPI.INT64_T)
        if private_comm is not _NO_MPI:
            free_with(self, [private_comm])

    @staticmethod
    def of(comm: Any = None) -> "Team":
        """The team of an mpi4py communicator (default: the world). It is made once and kept on the communicator."""
        if isinstance(comm, Team):
            return comm
        if comm is None:
            if (mismatch := launcher_mismatch(MPI.COMM_WORLD.size)) is not None:
                warnings.warn(f"{mismatch} Or give comm=MPI.COMM_SELF.", RuntimeWarning, stacklevel=1)
            comm = MPI.COMM_WORLD
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise InputError(f"comm must be an mpi4py intracommunicator that this rank belongs to, not {comm!r}.")
        team: Any = comm.Get_attr(_team_key())
        if team is None:
            team = Team(comm.Dup())
            comm.Set_attr(_team_key(), team)
        return team

    @staticmethod
    def world() -> "Team":
        """For commands, which check the launcher themselves."""
        return Team.of(MPI.COMM_WORLD)

    @staticmethod
    def alone() -> "Team":
        """This process by itself. It neither starts nor calls MPI."""
        return Team(_NO_MPI)

    @staticmethod
    def world_size() -> int:
        """Not collective."""
        return MPI.COMM_WORLD.size

    def duplicate(self) -> "Team":
        """The same ranks, with settings of its own."""
        return Team(_NO_MPI if self.comm is _NO_MPI else self.comm.Dup())

    def has_same_ranks(self, other: "Team") -> bool:
        if 1 in (self.size, other.size):
            return self.size == other.size
        return self.comm.Compare(other.comm) in (MPI.IDENT, MPI.CONGRUENT)

    def sum(self, value: Any) -> Any:
        return self._reduce(value, "SUM")

    def max(self, value: Any) -> Any:
        return self._reduce(value, "MAX")

    def min(self, value: Any) -> Any:
        return self._reduce(value, "MIN")

    def exclusive_or(self, bits: Any) -> Any:
        return self._reduce(bits, "BXOR")

    def any(self, condition: Any) -> bool:
        return self._reduce(1 if condition else 0, "MAX") == 1

    def sum_before(self, count: int) -> int:
        """The sum over the lower ranks."""
        return 0 if self.size == 1 else int(self.comm.exscan(int(count)) or 0)

    def sums_before(self, counts: np.ndarray) -> np.ndarray:
        return (counts if self.size == 1 else self.comm.scan(counts)) - counts

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """For small Python objects, as are `gather` and `allgather`. Arrays go through `exchange`."""
        return value if self.size == 1 else self.comm.bcast(value, root=root)

    def gather(self, value: T) -> list[T] | None:
        return [value] if self.size == 1 else self.comm.gather(value)

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.comm.allgather(value)

    def barrier(self) -> None:
        if self.size > 1:
            self.comm.Barrier()

    def first(self, value: T | None) -> T | None:
        """The value of the lowest rank that has one."""
        if self.size == 1:
            return value
        holder = self._reduce(self.size if value is None else self.rank, "MIN")
        return None if holder == self.size else self.broadcast(value, root=holder)

    def together(self) -> "_Together":
        """Run local checks: an InputError on any rank is raised on all. The block must hold no collective call."""
        return _Together(self)

    def from_root(self, compute: Callable[[], T]) -> T:
        """Run `compute` on rank 0 and give every rank its small result, or its InputError."""
        with self.together():
            value = compute() if self.is_root else None
        return self.broadcast(value)

    def _reduce(self, value: Any, operation: str) -> Any:
        # The dtype must be the same on every rank: mind sums over empty arrays and the literal 0.
        if (kind := type(value)) is float or kind is int:
            if self.size == 1:
                return value
            slot, message = self._real if kind is float else self._whole
            slot[0] = value
            self.comm.Allreduce(MPI.IN_PLACE, message, getattr(MPI, operation))
            return slot[0]
        values = np.array(value, order="C")
        if self.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values, getattr(MPI, operation))
        return values if values.ndim else values.item()


class _Together:
    """Not made with contextlib, whose generator costs more than the reduction."""

    def __init__(self, team: Team) -> None:
        self._team = team

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None or isinstance(error, InputError):
            message = self._team.first(None if error is None else str(error))
            if message is not None:
                raise InputError(message) from None


class _NoMpi:
    rank, size = 0, 1


_NO_MPI = _NoMpi()


@functools.cache
def _team_key() -> int:
    return MPI.Comm.Create_keyval()


def free_with(owner: object, handles: list[Any]) -> None:
    """Free MPI handles once `owner` is garbage. Open MPI and MPICH do so without talking to other ranks."""
    weakref.finalize(owner, _free, handles).atexit = False


def _free(handles: list[Any]) -> None:
    if not MPI.Is_finalized():
        for handle in handles:
            handle.Free()
