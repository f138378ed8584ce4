"""When a run saves itself, and when it stops for a signal."""

import math
import sys
from pathlib import Path
from time import monotonic

from parcg.cli.checkpoints.format import StorageError
from parcg.cli.checkpoints.signals import stop_requested
from parcg.cli.checkpoints.store import CheckpointStore
from parcg.cli.config.settings import CheckpointSettings
from parcg.parallel.ownership import Ownership
from parcg.solvers.control.supervision import CARRY_ON, SAVE, STOP, Snapshot


class Checkpointer:
    """A `Supervisor` that keeps its checkpoints in `directory`. Without `settings` it saves only on a signal.

    `identity` maps what defines the problem ("matrix", "right-hand side") to its fingerprint. All but `request` are
    collective.
    """

    def __init__(
        self, directory: Path, settings: CheckpointSettings | None, ownership: Ownership, identity: dict[str, str]
    ) -> None:
        self._store = CheckpointStore(directory, ownership, identity, self._warn)
        self._directory, self._team = directory, ownership.team
        self.every = settings.every_iterations if settings else None
        self._every_seconds = (settings.every_seconds if settings else None) or math.inf
        self._due = monotonic() + self._every_seconds
        self.saved_iteration: int | None = None  # of the checkpoint that a resume would start from

    def request(self, iteration: int) -> float:
        if stop_requested():
            return STOP
        if self.every and iteration % self.every == 0:
            return SAVE
        return SAVE if monotonic() >= self._due else CARRY_ON

    def save(self, snapshot: Snapshot) -> None:
        """A failure, such as a full disk, is only a warning: the solve may yet finish."""
        try:
            self._store.write(snapshot)
            self.saved_iteration = snapshot.iteration
        except StorageError as fault:
            kept = "" if self.saved_iteration is None else f" That of iteration {self.saved_iteration} is kept."
            self._warn(f"No checkpoint of iteration {snapshot.iteration} in {self._directory}: {fault}.{kept}")
        self._due = monotonic() + self._every_seconds

    def load(self) -> Snapshot | None:
        snapshot = self._store.read()
        self.saved_iteration = None if snapshot is None else snapshot.iteration
        return snapshot

    def discard(self) -> None:
        try:
            self._store.clear()
            self.saved_iteration = None
        except StorageError as fault:
            self._warn(f"Cannot remove {self._directory}, which is no longer needed: {fault}.")

    def _warn(self, message: str) -> None:
        if self._team.is_root:
            print(f"Warning: {message}", file=sys.stderr, flush=True)
