"""From a path to its format's reader: on all ranks where the format allows it, and otherwise on rank 0."""

import contextlib
import importlib
import io
import os
from pathlib import Path
from typing import Any

from parcg.errors import InputError
from parcg.io.assembly import as_columns
from parcg.io.formats import HEAD_BYTES, hypre, matrix_table, recognise
from parcg.io.source import Source, decoding
from parcg.io.stored import Request, Stored
from parcg.io.text.headings import first_of
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team

# Modules of `formats`, imported when needed. They have read(source, team, request) and read(source, request).
_PARALLEL = {"matrix market": "matrix_market", "petsc": "petsc_binary", "npy": "npy", "entries": "matrix_table"}
_SERIAL = {"harwell-boeing": "harwell_boeing", "mat5": "mat", "mat73": "mat", "table": "vector_table"}
_DEEPEST = 4  # archives, compressions and encodings around one another


def read_stored(path: Any, team: Team, request: Request) -> Stored:
    """Collective. Rank 0's path is the one that is read."""
    path = team.from_root(lambda: _as_path(path))
    if parts := team.from_root(lambda: hypre.find_parts(path, request)):
        return hypre.read(*parts, team, request)
    with contextlib.ExitStack() as files:
        with team.together():
            if team.is_root:
                source = files.enter_context(Source.open(path))
                description = _recognise(source, request), source.size
        kind, size = team.broadcast(description if team.is_root else None)

        if kind in _PARALLEL:
            with team.together():
                if not team.is_root and os.path.isfile(path):
                    source = files.enter_context(Source.open(path))
                if not os.path.isfile(path) or source.size != size:
                    raise InputError(
                        f"Rank {team.rank} does not see the same {path} as rank 0. Every rank reads a part of it, "
                        "so put it on a shared file system."
                    )
            if (stored := _module(_PARALLEL[kind]).read(source, team, request)) is not None:
                return stored
        with team.together():
            stored = _read_alone(source, request) if team.is_root else None
    empty = team.broadcast(None if stored is None else stored.without_rows())
    return empty if stored is None else stored


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise InputError(f"A file must be given by its path, not {path!r}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def _module(name: str) -> Any:
    return importlib.import_module(f"parcg.io.formats.{name}")


def _recognise(source: Source, request: Request) -> str:
    kind = recognise(source.name, source.read(0, HEAD_BYTES))
    if request.variable is not None and kind in _PARALLEL | _SERIAL and _SERIAL.get(kind) != "mat":
        raise InputError(f"{source.name} has no named variables, so leave out the variable {request.variable!r}.")
    if kind == "table" and request.wants_matrix:
        return "entries" if matrix_table.plain_beginning(source) else "matrix table"
    return kind


def _read_alone(source: Source, request: Request, depth: int = 0) -> Stored:
    kind = _recognise(source, request)
    if kind in _PARALLEL and (stored := _module(_PARALLEL[kind]).read(source, Team.alone(), request)):
        return stored
    if kind in ("entries", "matrix table"):
        return matrix_table.read_whole(source)
    if kind in _SERIAL:
        return _module(_SERIAL[kind]).read(source, request)
    if depth == _DEEPEST:
        raise InputError(f"{source.name} is packed more than {_DEEPEST} times over. Unpack it.")
    if kind.startswith("utf-"):
        with decoding(source.name, kind):
            text = source.read(0, source.size).decode(kind).encode()
        return _read_alone(Source(source.name, io.BytesIO(text)), request, depth + 1)

    from parcg.io import archives
    from parcg.io.formats import npz

    if kind in archives.COMPRESSIONS:
        return _read_alone(archives.decompress(source, kind), request, depth + 1)
    members = archives.members(source, kind)
    if members and all(key.endswith(".npy") and "/" not in key for key in members):
        return npz.read(source.name, members, request)
    main, beside = archives.choose_member(source.name, members, request.variable)
    if beside is not None and not request.wants_matrix:
        return _read_alone(beside, request, depth + 1)
    stored = _read_alone(main, request._replace(variable=None), depth + 1)
    if unused := [repr(key) for key, member in members.items() if member not in (main, beside)]:
        stored = stored._replace(notes=(*stored.notes, f"{source.name}: passed over {first_of(unused)}."))
    if beside is None:
        return stored
    rhs = _read_alone(beside, Request(lengths=stored.shape[:1], labels=stored.labels), depth + 1)
    values = as_columns(beside.name, rhs, [Ownership.even(Team.alone(), stored.shape[0])])
    return stored._replace(rhs=values, notes=(*stored.notes, *rhs.notes))
