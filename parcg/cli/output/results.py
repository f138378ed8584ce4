"""The files of the output directory: the solution, history.csv and result.json."""

import contextlib
import json
import math
import os
import platform
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import parcg
from parcg.cli.config.settings import OutputSettings, Settings
from parcg.cli.config.yaml_file import to_plain
from parcg.cli.output.claim import claimed
from parcg.cli.output.directory import RECORD, locked, probe_folder, publish, refusing_os_errors, staging, write_synced
from parcg.cli.output.progress import say
from parcg.errors import InputError
from parcg.io.formats import SUFFIXES
from parcg.io.writers import write_vectors
from parcg.parallel.library import mpi_library
from parcg.parallel.memory import size_text
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team

FORMAT_VERSION = 1

_HISTORY = "history.csv"
_SMALL_FILES = 1 << 16  # bytes: the record, and a short history
_COPY_BYTES = {"npy": 0, "mtx": 25, "petsc": 8}  # of a value in the file beside solution.npy
_SOLUTIONS = {name: f"solution{suffix}" for name, suffix in SUFFIXES.items()}


def new_record(kind: str, settings: Settings, team: Team, **keys: Any) -> dict[str, Any]:
    """The content of result.json: `keys`, and what every run reports."""
    modules = {name: sys.modules.get(name) for name in ("numpy", "scipy", "numba", "mpi4py", "petsc4py")}
    versions = {"parcg": parcg.__version__, "python": platform.python_version(), "mpi": mpi_library()}
    versions |= {name: module.__version__ for name, module in modules.items() if module}
    return {
        "format_version": FORMAT_VERSION, "kind": kind, **keys, "ranks": team.size,
        "settings": to_plain(settings), "versions": versions,
    }  # fmt: skip


def write_results(
    settings: Settings, ownership: Ownership, x: np.ndarray, history: Mapping[str, Any], record: dict[str, Any]
) -> None:
    """Replace the earlier results. `history` maps column names to arrays, where NaN is an empty cell. Collective.

    `record` gains `files` and `seconds.write`. If the directory fails, the InputError says where the results are.
    """

    write_to = partial(_write_files, settings.output.format, ownership, x, history, record)
    try:
        return write_to(settings.output.directory)
    except InputError as fault:
        cause = str(fault)
    team = ownership.team
    for refuge in team.broadcast(_refuges() if team.is_root else None):
        try:
            with _on_disk(team, refuge):
                if team.is_root:
                    refuge.mkdir(mode=0o700)
            write_to(refuge)
        except InputError:
            if team.is_root:
                shutil.rmtree(refuge, ignore_errors=True)
        else:
            raise InputError(f"{cause}\n{record['message']}\nThe results were saved in {refuge} instead.")
    raise InputError(f"{cause}\nThe results could not be saved elsewhere either. Any checkpoint is kept.")


def _refuges() -> list[Path]:
    """New folders for results that the output directory will not take, in places that all nodes may share."""
    places = (os.environ.get("SCRATCH"), os.curdir, os.path.expanduser("~"), os.environ.get("TMPDIR") or "/tmp")
    name = f"parcg-results-{secrets.token_hex(4)}"
    return [Path(place, name).absolute() for place in places if place and os.path.isdir(place)]


def _write_files(
    format: str, ownership: Ownership, x: np.ndarray, history: Mapping[str, Any], record: dict[str, Any], to: Path
) -> None:
    team, began = ownership.team, perf_counter()
    solutions = {name: _SOLUTIONS[name] for name in ("npy", format)}
    record["files"] = [*solutions.values(), _HISTORY, RECORD]
    with contextlib.ExitStack() as stack:
        with _on_disk(team, to):
            folder = stack.enter_context(staging(to)) if team.is_root else None
        folder = team.broadcast(folder)
        for name, file in solutions.items():
            write_vectors(folder / file, x, ownership, name)
        record["seconds"]["write"] = team.max(perf_counter() - began)
        with _on_disk(team, to):
            if team.is_root:
                write_synced(folder / _HISTORY, _csv(history))
                write_synced(folder / RECORD, [_json(record)])
                for path in publish(folder, _earlier_results(to)):
                    say(team, f"A file that parcg did not write was in the way. It is now {path}.")
            stack.close()


def amend_record(settings: Settings, team: Team, record: dict[str, Any], **changes: Any) -> None:
    """Change keys of the `record` that was written, unless another run has replaced it since. Collective."""
    path, written = settings.output.directory / RECORD, _json(record)
    record.update(changes)
    with _on_disk(team, path.parent):
        if team.is_root:
            with locked(path.parent):
                if path.is_file() and path.read_bytes() == written:
                    write_synced(temporary := path.with_name(f".{RECORD}.partial"), [_json(record)])
                    os.replace(temporary, path)


@contextlib.contextmanager
def own_directory(directory: Path, team: Team) -> Iterator[None]:
    """Refuse an output directory that is in use, cannot be written, or is not shared; else keep it. Collective."""
    with contextlib.ExitStack() as stack:
        with _on_disk(team, directory):
            if team.is_root:
                stack.enter_context(claimed(directory, partial(say, team)))
        _require_shared(directory, team)
        yield


def require_room(output: OutputSettings, team: Team, values: int) -> None:
    """Refuse a disk that is too full for a solution of which this rank has so many float64 values. Collective."""
    needed = team.sum(values) * (8 + _COPY_BYTES[output.format]) + _SMALL_FILES
    with _on_disk(team, output.directory):
        if team.is_root:
            disk = shutil.disk_usage(next(filter(Path.exists, (output.directory, *output.directory.parents))))
            if disk.total and disk.free < needed:  # some file systems give no figures
                raise InputError(
                    f"The results need {size_text(needed)}, and the disk of {output.directory} has "
                    f"{size_text(disk.free)} free. Make room, or choose another with --set output.directory=..."
                )


def _require_shared(directory: Path, team: Team) -> None:
    with contextlib.ExitStack() as stack:
        with _on_disk(team, directory):
            probe = stack.enter_context(probe_folder(directory)) if team.is_root else None
        probe = team.broadcast(probe)
        with team.together():
            if not os.path.isdir(probe):
                raise InputError(
                    f"Rank {team.rank} does not see the output directory {directory} that rank 0 sees. Choose one on "
                    "a file system that all nodes share, with --set output.directory=..."
                )


@contextlib.contextmanager
def _on_disk(team: Team, directory: Path) -> Iterator[None]:
    with team.together(), refusing_os_errors(directory):
        yield


def _earlier_results(directory: Path) -> list[str]:
    """The files that the record there says parcg wrote."""
    try:
        record = json.loads((directory / RECORD).read_bytes())
        listed = record["files"] if "parcg" in record["versions"] else []
        return [name for name in (*_SOLUTIONS.values(), _HISTORY, RECORD) if name in listed]
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return []


def _csv(history: Mapping[str, Any]) -> Iterator[bytes]:
    cells = (["" if value != value else repr(value) for value in np.asarray(c).tolist()] for c in history.values())
    return (f"{','.join(row)}\n".encode() for row in (history, *zip(*cells, strict=True)))


def _json(record: dict[str, Any]) -> bytes:
    return json.dumps(_strict(record), indent=2, allow_nan=False).encode() + b"\n"


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
