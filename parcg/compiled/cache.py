"""Keeps compiled kernels on disk, a file for each signature.

A file is named for all that its code depends on, carries a checksum, and appears by renaming. So no lock is needed to
get the right code. One lock on each node only saves work: its holder fetches or compiles a kernel for the node's other
ranks, which meanwhile compile others. Nodes never wait for each other.
"""

import contextlib
import fcntl
import functools
import gc
import os
import pickle
import secrets
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from time import monotonic
from typing import Any

import llvmlite.binding as llvm

from parcg.compiled import forecast
from parcg.compiled.cache_key import digest, kernel_key, platform_key

_NO_BITCODE = llvm.parse_assembly("").as_bitcode()
_CHECKSUM = 16  # bytes at the start of a file
_LONGEST_FETCH = 0.5  # seconds; a rank that holds the lock for longer is taken to be compiling
_CHANGED_NUMBA = (ImportError, AttributeError, TypeError)  # what its private names give once they change

NOTICE = "Compiling kernels for this processor. Later runs load them from the cache."


def _tell_terminal() -> None:
    if sys.stderr and sys.stderr.isatty():
        print(f"parcg: {NOTICE}", file=sys.stderr, flush=True)


announce: Callable[[], None] = functools.cache(_tell_terminal)  # called at each compilation; a job puts its own here


@functools.cache
def cache_folders() -> tuple[Path, ...]:
    """Nearest first: the node's copy, and the cache itself. The copy is left out where it would be no nearer."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates = filter(None, (os.environ.get("PARCG_CACHE_DIR"), os.path.join(user_cache, "parcg")))
    temporary = os.environ.get("TMPDIR") or "/tmp"
    for root in (Path(candidate).absolute() for candidate in candidates):
        if (status := _folder_status(root)) is None:
            continue
        with contextlib.suppress(OSError):
            if status.st_dev == os.stat(temporary).st_dev and os.access(root, os.W_OK):
                return (root,)
        private = _private_folder(temporary)
        return (private / digest(os.fsencode(f"{root} {status.st_ino}")), root) if private else (root,)
    return (private,) if (private := _private_folder(temporary)) else ()


def cache_root() -> Path | None:
    """The farthest-reaching folder that takes new kernels."""
    for folder in reversed(cache_folders()):
        if _folder_status(folder) and os.access(folder, os.W_OK):
            return folder
    return None


def attach(dispatcher: Any) -> Any:
    """Give a Numba dispatcher a disk cache. Nothing is opened before its first call, so unused kernels cost nothing."""
    with _or_uncached():
        from numba.core.compiler_lock import global_compiler_lock
        from numba.core.errors import TypingError

        compile_or_load, files = dispatcher.compile, _KernelFiles(dispatcher)

        def compile_once(signature: Any) -> Callable[..., Any]:
            # Holding Numba's own lock makes waiting count as compilation for those who time that.
            is_outermost = not global_compiler_lock.is_locked()
            with global_compiler_lock, _no_garbage_collection():
                if is_outermost and not files.is_stored(signature):
                    with contextlib.suppress(TypingError, TypeError):  # a forecast that is out of date
                        compile_all([(dispatcher, signature), *forecast.followers(dispatcher, signature)])
                with files.attempt():
                    return compile_or_load(signature)

        dispatcher._cache, dispatcher.compile = files, compile_once
    return dispatcher


def compile_all(wanted: list[tuple[Any, tuple]]) -> None:
    """These kernels for these signatures. Ranks share the work: each first passes over what another is compiling."""
    passed_over = []
    for dispatcher, signature in wanted:
        if isinstance(dispatcher._cache, _KernelFiles) and dispatcher._cache.is_being_compiled(signature):
            passed_over.append((dispatcher, signature))
        else:
            dispatcher.compile(signature)
    for dispatcher, signature in passed_over:
        dispatcher.compile(signature)


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """It takes a tenth of the compiler's time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _KernelFiles:
    """Takes the place of Numba's cache object: Numba compiles between a failed load and a save."""

    cache_path = None

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._name = dispatcher, dispatcher.py_func.__qualname__
        self._held, self._names = contextlib.ExitStack(), dict[Any, str]()

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        """A lock that a failed load has taken is held to the end of this, even if compiling fails."""
        outer, self._held = self._held, contextlib.ExitStack()
        try:
            yield
        finally:
            self._held.close()
            self._held = outer

    def is_stored(self, signature: Any) -> bool:
        return any(map(os.path.exists, self._paths(signature)))

    def is_being_compiled(self, signature: Any) -> bool:
        for path in self._paths(signature)[:1]:
            with contextlib.suppress(OSError), path.with_suffix(".lock").open() as lock:
                try:
                    fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except OSError as error:
                    return isinstance(error, BlockingIOError)
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        with _or_uncached():
            if content := self._fetch(self._paths(signature)):
                return _loaded(content, context)
            # Kernels from one factory share a name, which would make their symbols clash when they are loaded.
            self._dispatcher.py_func.__qualname__ = f"{self._name}_{kernel_key(self._dispatcher, signature)}"
        announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with _or_uncached():
            if not compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
                content = _stored(compiled)
                for path in self._paths(signature):
                    _write(path, content)

    def _paths(self, signature: Any) -> list[Path]:
        if signature not in self._names:
            function, processor = self._dispatcher.py_func, self._dispatcher.targetctx.codegen().magic_tuple()
            folder = f"{function.__module__.rpartition('.')[2]}-{platform_key(processor)}"
            self._names[signature] = f"{folder}/{function.__name__}.{kernel_key(self._dispatcher, signature)}.kernel"
        return [root / self._names[signature] for root in cache_folders()]

    def _fetch(self, paths: list[Path]) -> bytes | None:
        if not paths:
            return None
        nearest, farthest, began = paths[0], paths[-1], monotonic()
        if content := _read(nearest):
            return content
        with contextlib.ExitStack() as lock:
            lock.enter_context(_locked(nearest.with_suffix(".lock")))
            if monotonic() - began > _LONGEST_FETCH:
                announce()
            if not (content := _read(nearest)) and (content := _read(farthest)):
                _write(nearest, content)
            if not content:
                self._held.push(lock.pop_all())
        return content


def _stored(compiled: Any) -> bytes:
    from numba.core.serialize import dumps

    module = compiled.library._get_module_for_linking()
    symbols = [each.name for each in (*module.functions, *module.global_variables) if not each.is_declaration]
    # Only object mode needs the environments of the functions that it calls, and unpickling them imports much of Numba.
    *state, _ = compiled._reduce()
    return dumps((symbols, *state, ()))


def _loaded(content: bytes, context: Any) -> Any:
    """Reading a kernel's bitcode is half of Numba's work here, and is of use only if a caller gets compiled."""
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys

    rtsys.initialize(context)  # Numba's own cache would import its whole compiler here
    symbols, (name, kind, (machine_code, bitcode)), *rest = pickle.loads(content)
    context.codegen()._engine._defined_symbols.update(symbols)
    compiled = CompileResult._rebuild(context, (name, kind, (machine_code, _NO_BITCODE)), *rest)
    compiled.library._get_module_for_linking = functools.cache(functools.partial(llvm.parse_bitcode, bitcode))
    return compiled


@contextlib.contextmanager
def _or_uncached() -> Iterator[None]:
    try:
        yield
    except _CHANGED_NUMBA as error:
        _warn_once(f"{type(error).__name__}: {error}")


@functools.cache
def _warn_once(cause: str) -> None:
    message = f"parcg's kernel cache does not work with this Numba, so every run compiles ({cause})."
    warnings.warn(message, RuntimeWarning, stacklevel=1)


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name too, so a file under another's name is not loaded."""
    return digest(os.fsencode(f"{path.parent.name}/{path.name}") + content).encode()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[_CHECKSUM:] if stored[:_CHECKSUM] == _checksum(path, stored[_CHECKSUM:]) else None


def _write(path: Path, content: bytes) -> None:
    partial = path.with_suffix(f".{secrets.token_hex(8)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_checksum(path, content) + content)
        os.replace(partial, path)
    except OSError:  # a full or read-only disk: the code is at hand, only not saved
        with contextlib.suppress(OSError):
            partial.unlink()


def _folder_status(folder: Path) -> os.stat_result | None:
    """Makes the folder if need be; None if that fails."""
    with contextlib.suppress(OSError):
        if not folder.is_dir():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder.stat()
    return None


def _private_folder(temporary: str) -> Path | None:
    """Loading a kernel runs it, so a folder that someone else could have filled is never used."""
    folder = Path(temporary, f"parcg-{os.getuid()}").absolute()
    status = _folder_status(folder) and folder.lstat()
    return folder if status and status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # on a file system without locks every rank compiles for itself
            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield
