"""Which rank owns which rows."""

import numpy as np

from parcg.parallel.exchange import exchange
from parcg.parallel.team import Team


class Ownership:
    """Consecutive ranges of rows in rank order: rank r owns starts[r] up to starts[r + 1]. A range may be empty."""

    def __init__(self, team: Team, starts: np.ndarray) -> None:
        self.team = team
        self.starts = np.asarray(starts, np.int64)
        self.owned = range(int(self.starts[team.rank]), int(self.starts[team.rank + 1]))
        self.local_size, self.global_size = len(self.owned), int(self.starts[-1])

    @classmethod
    def from_local_size(cls, team: Team, local_size: int) -> "Ownership":
        """Collective."""
        return cls(team, np.cumsum([0, *team.allgather(int(local_size))]))

    @classmethod
    def even(cls, team: Team, global_size: int) -> "Ownership":
        return cls(team, np.array([global_size * rank // team.size for rank in range(team.size + 1)]))

    def matches(self, other: "Ownership") -> bool:
        return other is self or (np.array_equal(self.starts, other.starts) and self.team.has_same_ranks(other.team))

    def owner_of(self, global_indices: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, global_indices, side="right") - 1

    def overlaps(self, target: "Ownership") -> dict[int, slice]:
        """For each rank that owns some of our rows under `target`, the local slice of those rows."""
        bounds = np.clip(target.starts - self.owned.start, 0, self.local_size)
        return {int(rank): slice(int(bounds[rank]), int(bounds[rank + 1])) for rank in np.flatnonzero(np.diff(bounds))}

    def move(self, values: np.ndarray, target: "Ownership") -> np.ndarray:
        """This rank's rows under `target`, of an array whose first axis is divided as here. Collective."""
        received = exchange(self.team, {rank: [values[part]] for rank, part in self.overlaps(target).items()})
        return np.concatenate([values[:0], *(arrays[0] for arrays in received.values())])

    def on_root(self) -> "Ownership":
        """The same rows, all on rank 0."""
        return Ownership(self.team, np.array([0] + [self.global_size] * self.team.size))
