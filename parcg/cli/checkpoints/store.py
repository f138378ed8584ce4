"""A run's checkpoints: numbered folders that appear and vanish by renaming, so a kill never leaves half of one."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Collection
from pathlib import Path

from parcg.cli.checkpoints.format import (
    StorageError,
    agreed_io,
    is_of_another_problem,
    read_checkpoint,
    write_checkpoint,
)
from parcg.cli.output.directory import name_to_keep, sync_folder
from parcg.errors import InputError
from parcg.parallel.ownership import Ownership
from parcg.solvers.control.supervision import Snapshot

_PARTIAL = "partial"


def checkpoint_numbers(directory: Path) -> list[int]:
    """Newest first."""
    names = os.listdir(directory) if directory.is_dir() else []
    return sorted((int(name) for name in names if name.isdecimal() and f"{int(name):06d}" == name), reverse=True)


class CheckpointStore:
    """Holds the last good checkpoint and the one after it. Every method is collective; only rank 0 lists or renames."""

    def __init__(
        self, directory: Path, ownership: Ownership, identity: dict[str, str], warn: Callable[[str], None]
    ) -> None:
        self._directory, self._ownership, self._identity = directory, ownership, identity
        self._team, self._warn = ownership.team, warn
        self._good: int | None = None  # the one that this run last wrote or read

    def write(self, snapshot: Snapshot) -> None:
        """After a StorageError the last good checkpoint is still there."""
        partial = self._team.broadcast(self._new_partial())
        try:
            self._on_root(lambda: self._make_room(partial))
            number = max(self._numbers(), default=0) + 1
            write_checkpoint(partial, snapshot, self._ownership, self._identity)
            self._on_root(lambda: self._publish(partial, number))
        except StorageError:
            if self._team.is_root:
                shutil.rmtree(partial, ignore_errors=True)
                self._remove_if_empty()
            raise
        self._good = number

    def read(self) -> Snapshot | None:
        """The newest checkpoint that is whole; None if there is none at all."""
        faults = []
        try:
            numbers = self._numbers()
        except StorageError as fault:
            raise InputError(f"Cannot look for a checkpoint: {fault}.") from None
        for number in numbers:
            try:
                snapshot = read_checkpoint(self._folder(number), self._ownership, self._identity)
            except StorageError as fault:
                faults.append(f"The checkpoint {self._folder(number)} is damaged: {fault}.")
                continue
            if faults:
                self._warn(f"{' '.join(faults)} Going on from the one before, of iteration {snapshot.iteration}.")
            self._good = number
            return snapshot
        if faults:
            raise InputError(
                f"{' '.join(faults)} Restore {self._directory} from a copy; or, to start afresh, delete it or run "
                "without --resume."
            )
        return None

    def clear(self) -> None:
        """Remove this problem's checkpoints."""

        def remove_ours() -> None:
            self._remove(keep=self._of_other_problems())
            self._remove_if_empty()

        self._on_root(remove_ours)
        self._good = None

    def _folder(self, number: int) -> Path:
        return self._directory / f"{number:06d}"

    def _numbers(self) -> list[int]:
        numbers = []
        self._on_root(lambda: numbers.extend(checkpoint_numbers(self._directory)))
        return self._team.broadcast(numbers)

    def _on_root(self, action: Callable[[], None]) -> None:
        with agreed_io(self._team):
            if self._team.is_root:
                action()

    def _new_partial(self) -> Path:
        """Never the same name twice: for a minute an NFS client may take a name for the folder that had it before."""
        return self._directory / f"{_PARTIAL}-{secrets.token_hex(8)}"

    def _of_other_problems(self) -> list[int]:
        numbers = (number for number in checkpoint_numbers(self._directory) if number != self._good)
        return [number for number in numbers if is_of_another_problem(self._folder(number), self._identity)]

    def _make_room(self, partial: Path) -> None:
        if others := self._of_other_problems():
            (kept := name_to_keep(self._directory)).mkdir()
            for folder in map(self._folder, others):
                folder.rename(kept / folder.name)
            self._warn(f"Another problem's checkpoint was in the way. It is now in {kept}.")
        self._remove(keep=checkpoint_numbers(self._directory)[:1] if self._good is None else [self._good])
        partial.mkdir(parents=True)

    def _publish(self, partial: Path, number: int) -> None:
        sync_folder(partial)
        partial.rename(self._folder(number))
        sync_folder(self._directory)
        if self._good is None:
            self._remove(keep=[number])  # an earlier run's checkpoint is nothing to fall back on

    def _remove(self, keep: Collection[int]) -> None:
        for number in reversed(checkpoint_numbers(self._directory)):
            if number not in keep:
                self._folder(number).rename(self._new_partial())
        for leftover in [*self._directory.glob(_PARTIAL), *self._directory.glob(f"{_PARTIAL}-{'[0-9a-f]' * 16}")]:
            shutil.rmtree(leftover, ignore_errors=True)  # NFS keeps a file that is open on some node

    def _remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self._directory.rmdir()
