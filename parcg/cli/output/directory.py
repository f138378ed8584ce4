"""Replaces a run's results in one step, in a directory that may also hold checkpoints, logs and the user's files.

Swapping the whole directory would take those along. So the new files are written to a hidden folder, and for a moment
each result's name is a link through one switch: name -> hidden/current/name, current -> the old or new files.
Wherever a run is killed, the names give the old results or the new, and the next run tidies up.
"""

import contextlib
import fcntl
import os
import secrets
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

from parcg.errors import InputError

RECORD = "result.json"

_STAGING = ".parcg-staging"
_SWITCH = f"{_STAGING}/current"


@contextlib.contextmanager
def probe_folder(directory: Path) -> Iterator[Path]:
    """A short-lived folder in the directory, or where that would be made: a refused run leaves nothing behind."""
    nearest = next(folder for folder in (directory, *directory.parents) if folder.is_symlink() or folder.exists())
    with tempfile.TemporaryDirectory(prefix=_STAGING, dir=nearest, ignore_cleanup_errors=True) as probe:
        yield Path(probe)


@contextlib.contextmanager
def refusing_os_errors(directory: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to the output directory {directory}: {error.strerror or error}. Check the path, its "
            "permissions and the free space, or choose another with --set output.directory=..."
        ) from None


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Runs that share a directory write in turn, where the file system has locks."""
    directory.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            stack.callback(os.close, descriptor := os.open(directory, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def staging(directory: Path) -> Iterator[Path]:
    """An empty folder for the new files. What is not published from it is dropped."""
    with locked(directory):
        _settle(directory)
        try:
            # A new name each time, since other nodes may have cached what an earlier one stood for.
            (folder := directory / _STAGING / secrets.token_hex(8)).mkdir(parents=True)
            yield folder
        finally:
            _settle(directory)


def publish(folder: Path, replaceable: Collection[str]) -> list[Path]:
    """Make the files of a staging folder the results, in place of those named in `replaceable`.

    Any other file that has one of the new names is kept under another. Return those.
    """
    directory, new = folder.parent.parent, os.listdir(folder)
    old = [name for name in replaceable if (directory / name).is_file()]
    foreign = [directory / name for name in new if name not in old]
    kept = [path.rename(name_to_keep(path)) for path in foreign if os.path.lexists(path)]
    sync_folder(folder)
    try:
        (before := folder.with_name("old")).mkdir()
        for name in old:
            os.link(directory / name, before / name)
        _link(directory, _SWITCH, before.name)
    except OSError:
        _publish_without_links(folder, old)
        return kept
    for name in sorted({*old, *new}):
        _link(directory, name, f"{_SWITCH}/{name}")
    sync_folder(directory)
    _link(directory, _SWITCH, folder.name)
    sync_folder(folder.parent)
    return kept


def write_synced(path: Path, buffers: Iterable[Any]) -> None:
    with path.open("wb") as file:
        file.writelines(buffers)
        file.flush()
        os.fsync(file.fileno())


def _publish_without_links(folder: Path, old: list[str]) -> None:
    """The record goes first and comes last, so it never stands beside another run's files."""
    directory = folder.parent.parent
    for name in sorted(old, key=lambda name: name != RECORD):
        (directory / name).unlink()
    for name in sorted(os.listdir(folder), key=lambda name: name == RECORD):
        os.replace(folder / name, directory / name)


def _settle(directory: Path) -> None:
    """Turn the links back into the files that they stand for, and remove the hidden folder."""
    if not (directory / _STAGING).exists():
        return
    for path in list(directory.iterdir()):
        if path.is_symlink() and os.readlink(path) == f"{_SWITCH}/{path.name}":
            if path.exists():
                os.replace(directory / _SWITCH / path.name, path)
            else:
                path.unlink()
    sync_folder(directory)
    shutil.rmtree(directory / _STAGING, ignore_errors=True)


def _link(directory: Path, name: str, target: str) -> None:
    os.symlink(target, temporary := directory / _STAGING / "link")
    os.replace(temporary, directory / name)


def name_to_keep(path: Path) -> Path:
    """A free one, for what is in the way there."""
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:  # some file systems cannot sync a folder
        stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
        os.fsync(descriptor)
