"""Where compiled kernels are kept, and the lock that lets one process compile while the others wait and load."""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys


@functools.cache
def cache_root() -> Path | None:
    """The first usable folder of $PARCG_CACHE_DIR, the user's cache folder and a private temporary one."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for candidate in (os.environ.get("PARCG_CACHE_DIR"), os.path.join(user_cache, "parcg")):
        if candidate and _writable(Path(candidate)):
            return Path(candidate)
    with contextlib.suppress(OSError):
        fallback = Path(tempfile.gettempdir(), f"parcg-{os.getuid()}")
        # Loading a kernel runs it, so a folder that someone else could have filled is never used.
        if _writable(fallback) and fallback.lstat().st_uid == os.getuid() and not fallback.lstat().st_mode & 0o022:
            return fallback
    return None


def attach(dispatcher: Any) -> Any:
    """Give a Numba dispatcher a disk cache. The folder is opened on the first call, so unused kernels cost nothing."""
    compile_or_load = dispatcher.compile
    function = dispatcher.py_func

    @functools.cache
    def folder() -> Path | None:
        root = cache_root()
        if root is None or not _writable(path := root / _fingerprint(function.__code__.co_filename)):
            return None
        users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(path)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = users_choice
        _load_without_compiler(dispatcher)
        return path

    def compile_once(signature: Any) -> Callable[..., Any]:
        path = folder()
        if path is None:
            return compile_or_load(signature)
        ready = path / f"{function.__name__}.{_digest(repr(signature).encode())}.ready"
        if ready.exists():
            return compile_or_load(signature)
        # Holding Numba's own lock makes the wait count as compilation for those who time that.
        with global_compiler_lock, _locked(path / f"{function.__name__}.lock"):
            try:
                entry_point = compile_or_load(signature)
                ready.touch()
            except OSError:  # a full disk: the code is compiled by now, only not saved
                entry_point = compile_or_load(signature)
        return entry_point

    dispatcher.compile = compile_once
    return dispatcher


def _load_without_compiler(dispatcher: Any) -> None:
    """Before a load Numba imports its whole compiler, a third of a small job's time. Kernels need only its runtime.

    A Numba without these private names keeps its own way.
    """
    with contextlib.suppress(AttributeError):
        disk = dispatcher._cache
        load, initialize = disk._load_overload, rtsys.initialize

        def load_overload(signature: Any, context: Any) -> Any:
            initialize(context)
            return load(signature, context)

        disk.load_overload = load_overload


@functools.cache
def _fingerprint(source_file: str) -> str:
    """Changes with anything that changes the machine code. Numba's own check misses edits to called functions."""
    sources = [Path(source_file), *sorted(Path(__file__).parent.glob("*.py"))]
    platform = f"{source_file} {numba.__version__} {sys.version} {get_host_cpu_name()}"
    return f"{sources[0].stem}-{_digest(platform.encode(), *(source.read_bytes() for source in sources))}"


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # on a file system without locks every rank compiles for itself
            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield
