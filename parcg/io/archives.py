"""Compressed files and archives, unpacked in memory and never to disk."""

import importlib
import io
import os
import tarfile
import zipfile
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import IO

from parcg.errors import InputError
from parcg.io.source import Source, decoding

COMPRESSIONS = {"gzip": "gzip", "bzip2": "bz2", "xz": "lzma"}  # and their modules, which a Python may be built without
MEMORY_SHARE = 0.5  # of the node's memory, for what one file unpacks to


def decompress(source: Source, kind: str) -> Source:
    source.file.seek(0)
    with decoding(source.name, kind), importlib.import_module(COMPRESSIONS[kind]).open(source.file) as stream:
        return _in_memory(source.name, stream)


def members(source: Source, kind: str) -> dict[str, Source]:
    """The ordinary files of a tar or zip archive, without the hidden ones that macOS adds."""
    found: dict[str, Source] = {}
    held = 0

    def add(name: str, stream: IO[bytes] | None) -> None:
        nonlocal held
        if stream is not None and not PurePosixPath(name).name.startswith("."):
            found[name] = _in_memory(f"{source.name} (member {name!r})", stream, held)
            held += found[name].size

    source.file.seek(0)
    with decoding(source.name, kind):
        if kind == "tar":
            with tarfile.open(fileobj=source.file, mode="r:") as tar:
                for member in tar:
                    add(member.name, tar.extractfile(member) if member.isreg() and not member.issparse() else None)
                if source.read(tar.offset, tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # tarfile stops silently
                    raise ValueError("it has no end mark")
        else:
            with zipfile.ZipFile(source.file) as archive:
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    raise InputError(f"{source.name} is a spreadsheet or another office document. Save it as CSV.")
                for entry in archive.infolist():
                    add(entry.filename, None if entry.is_dir() else archive.open(entry))
    return found


def choose_member(name: str, files: Mapping[str, Source], given: str | None) -> tuple[Source, Source | None]:
    """The main file and its right-hand side. The SuiteSparse collection has NAME/NAME.mtx and NAME/NAME_b.mtx."""
    paths = {PurePosixPath(key): source for key, source in files.items()}
    if given is not None:
        candidates = [path for path in paths if given in (str(path), path.name, path.stem)]
    else:
        data = [path for path in paths if path.suffix != ".info" and not path.name.upper().startswith("README")]
        candidates = [path for path in data if path.stem == path.parent.name] or [
            path for path in data if all(other == path or other.name.startswith(f"{path.stem}_") for other in data)
        ]
    if len(candidates) != 1:
        listing = ", ".join(repr(key[:70]) for key in list(files)[:20]) or "none"
        raise InputError(
            f"{name} does not have exactly one {'matrix' if given is None else f'file called {given!r}'}. Its files "
            f"are: {listing}. Unpack it, or name the matrix with `variable`."
        )
    main = candidates[0]
    beside = [source for path, source in paths.items() if (path.parent, path.stem) == (main.parent, f"{main.stem}_b")]
    return paths[main], beside[0] if beside else None


def _in_memory(name: str, stream: IO[bytes], held: int = 0) -> Source:
    room = int(MEMORY_SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")) - held
    content = io.BytesIO()
    while piece := stream.read(1 << 20):
        content.write(piece)
        if content.tell() > room:
            raise InputError(
                f"{name} unpacks to more than {room} bytes, too much for the memory of rank 0. Unpack it yourself: "
                "plain Matrix Market, PETSc binary and .npy are read by all ranks."
            )
    return Source(name, content)
