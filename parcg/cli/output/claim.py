"""Keeps a second job out of an output directory while the first runs.

The job's file there says who it is. On the same host, a lock on that file tells at once whether the job lives. Between
hosts locks prove nothing: Lustre may have none, and NFS may keep a dead node's. So the job also keeps counting in the
file, and a newcomer watches the count. No two clocks are compared.
"""

import contextlib
import fcntl
import json
import os
import platform
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from parcg.errors import InputError

CLAIM = ".parcg-running"
BEAT = 2.0  # seconds between counts
PATIENCE = 10  # beats of silence after which a job is taken for dead
_WITH_LOCK = 6  # times as many while its lock is held: a long kernel keeps the counting thread waiting


@contextlib.contextmanager
def claimed(directory: Path, say: Callable[[str], None]) -> Iterator[None]:
    """InputError if a living job has the directory. Folders made for the claim go with it, if they stay empty."""
    path, made = directory / CLAIM, [folder for folder in (directory, *directory.parents) if not folder.exists()]
    with contextlib.ExitStack() as stack:
        stack.callback(_remove_if_empty, made)
        while (descriptor := _create(path)) is None:
            _remove_if_dead(path, say)
        stack.callback(_give_up, path, descriptor)
        _try_lock(descriptor)
        holder, done = _this_job(), threading.Event()
        _write(descriptor, holder, 0)
        counter = threading.Thread(target=_count, args=(descriptor, holder, done), daemon=True)
        counter.start()
        stack.callback(counter.join)
        stack.callback(done.set)
        yield


def _this_job() -> dict[str, Any]:
    job, restarts = (os.environ.get(name) for name in ("SLURM_JOB_ID", "SLURM_RESTART_COUNT"))
    return {
        "host": platform.node(),
        "process": os.getpid(),
        "job": job,
        "restarts": restarts,
        "run": secrets.token_hex(8),
    }


def _create(path: Path) -> int | None:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        return None


def _write(descriptor: int, holder: dict[str, Any], count: int) -> None:
    os.pwrite(descriptor, json.dumps(holder | {"count": count}).encode(), 0)
    os.fsync(descriptor)  # or other hosts would not see it


def _count(descriptor: int, holder: dict[str, Any], done: threading.Event) -> None:
    count = 0
    while not done.wait(BEAT):
        with contextlib.suppress(OSError):
            _write(descriptor, holder, count := count + 1)


def _try_lock(descriptor: int) -> bool | None:
    """None on a file system without locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def _remove_if_dead(path: Path, say: Callable[[str], None]) -> None:
    # NFS locks only files that are open for writing; another user's may not allow that.
    with contextlib.suppress(FileNotFoundError), open(path, "r+b" if os.access(path, os.W_OK) else "rb") as file:
        holder, this = _parse(content := file.read()), _this_job()
        is_free = _try_lock(file.fileno()) if holder else None  # a job that has yet to write may have yet to lock
        who = f"process {holder.get('process')} on {holder.get('host')}" if holder else "just starting"
        who = f"Slurm job {holder['job']}, {who}" if holder.get("job") else who
        if this["job"] and this["job"] == holder.get("job") and this["restarts"] != holder.get("restarts"):
            lives = False  # this job itself, before it was requeued
        elif holder.get("host") == this["host"] and is_free is not None:
            lives = not is_free
        else:
            beats = PATIENCE * (_WITH_LOCK if is_free is False else 1)
            say(f"Waiting up to {beats * BEAT:.0f} s to see whether the last job in {path.parent} still runs.")
            lives = _changes(path, content, beats)
        if lives:
            raise InputError(
                f"Another job is running in the output directory {path.parent} ({who}). Wait for it, or choose "
                "another with --set output.directory=..."
            )
        if path.read_bytes() == content:  # else a third job has been quicker
            path.unlink()


def _parse(content: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(holder := json.loads(content), dict):
            return holder
    return {}


def _changes(path: Path, content: bytes, beats: int) -> bool:
    for _ in range(2 * beats):
        time.sleep(BEAT / 2)
        if path.read_bytes() != content:  # opening it anew makes an NFS client ask the server
            return True
    return False


def _give_up(path: Path, descriptor: int) -> None:
    with contextlib.suppress(OSError):
        if os.path.samestat(os.fstat(descriptor), path.stat()):  # it is another's if this job was taken for dead
            path.unlink()
    os.close(descriptor)


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()
