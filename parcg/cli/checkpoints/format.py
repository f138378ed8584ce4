"""One checkpoint as a folder: a manifest, and a file of vectors from each rank. docs/clusters.md has the format."""

import contextlib
import errno
import itertools
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parcg.cli.checkpoints.identity import fingerprint_vectors
from parcg.cli.output.directory import write_synced
from parcg.errors import InputError
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.solvers.control.supervision import Snapshot

FORMAT_VERSION = 3  # earlier ones have the same files; what their solvers saved is read by today's
_MANIFEST, _SERIES = "manifest.json", "series.f64"
_FLOAT = np.dtype("<f8")


class StorageError(Exception):
    """A checkpoint could not be written, or read back whole. Raised on every rank."""


@contextlib.contextmanager
def agreed_io(team: Team) -> Iterator[None]:
    """File operations whose failure on any rank is a StorageError on all. The block must hold no collective call."""
    fault = None
    try:
        yield
    except OSError as error:
        fault = str(error)
    if (fault := team.first(fault)) is not None:
        raise StorageError(fault)


def write_checkpoint(folder: Path, snapshot: Snapshot, ownership: Ownership, identity: dict[str, str]) -> None:
    """Fill an existing folder. All is on disk when this returns. Collective."""
    team, names = ownership.team, sorted(snapshot.vectors)
    checksums = {name: fingerprint_vectors(snapshot.vectors[name], ownership) for name in names}
    with agreed_io(team):
        if ownership.local_size:
            write_synced(_part(folder, team.rank), (np.ascontiguousarray(snapshot.vectors[k], _FLOAT) for k in names))
        if team.is_root:
            series = np.concatenate([np.empty(0), *snapshot.series.values()]).astype(_FLOAT)
            content = {
                "identity": identity,
                "iteration": snapshot.iteration,
                "starts": ownership.starts,
                "vectors": checksums,
                "series": {name: len(values) for name, values in snapshot.series.items()},
                "series_checksum": zlib.crc32(series.data),
                "scalars": snapshot.scalars,
            }
            manifest = {"format_version": FORMAT_VERSION, "checksum": zlib.crc32(_encode(content)), "content": content}
            write_synced(folder / _SERIES, [series])
            write_synced(folder / _MANIFEST, [_encode(manifest)])


def read_checkpoint(folder: Path, ownership: Ownership, identity: dict[str, str]) -> Snapshot:
    """On any number of ranks. InputError if it is of another problem or a later parcg. Collective."""
    team, description = ownership.team, None
    with agreed_io(team):
        if team.is_root:
            description = _read_description(folder)
    version, content, series = team.broadcast(description)
    if version > FORMAT_VERSION:
        raise InputError(
            f"The checkpoint {folder} has format version {version}, and this parcg reads up to {FORMAT_VERSION}. "
            "Upgrade parcg, or run without --resume to start afresh."
        )
    _require_same_problem(folder, content["identity"], identity)

    vectors = {name: np.empty(ownership.local_size, _FLOAT) for name in content["vectors"]}
    with agreed_io(team):
        _read_rows(folder, content["starts"], ownership, list(vectors.values()))
    for name, checksum in content["vectors"].items():
        if fingerprint_vectors(vectors[name], ownership) != checksum:
            raise StorageError(f"the vector {name} does not match its checksum")
    return Snapshot(content["iteration"], content["scalars"], series, vectors)


def is_of_another_problem(folder: Path, identity: dict[str, str]) -> bool:
    """Or of a later parcg, which cannot be told apart. One without a whole manifest is of no use to any problem."""
    try:
        version, content = _read_manifest(folder)
    except OSError as error:
        return error.errno not in (None, errno.ENOENT, errno.ENOTDIR)  # what only cannot be read now may be whole
    return version > FORMAT_VERSION or content["identity"] != identity


def _part(folder: Path, rank: int) -> Path:
    return folder / f"rank-{rank}.f64"


def _encode(value: Any) -> bytes:
    # Python's JSON keeps every bit of a float, and has words for those that are not finite.
    return json.dumps(value, default=lambda numpy_value: numpy_value.tolist()).encode()


def _read_manifest(folder: Path) -> tuple[int, dict[str, Any]]:
    """The format version, and if it is ours the content."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            return manifest["format_version"], {}
        content = manifest["content"]
        intact = manifest["format_version"] >= 1 and zlib.crc32(_encode(content)) == manifest["checksum"]
    except (ValueError, LookupError, TypeError, RecursionError):
        intact = False
    if not intact:
        raise OSError(f"{_MANIFEST} does not match its checksum")
    return FORMAT_VERSION, content


def _read_description(folder: Path) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    """The manifest, and the series."""
    version, content = _read_manifest(folder)
    if version > FORMAT_VERSION:
        return version, {}, {}
    stored = (folder / _SERIES).read_bytes()
    if zlib.crc32(stored) != content["series_checksum"]:
        raise OSError(f"{_SERIES} does not match its checksum")
    series = np.split(np.frombuffer(stored, _FLOAT).copy(), np.cumsum(list(content["series"].values()), dtype=int))
    return FORMAT_VERSION, content, dict(zip(content["series"], series, strict=False))


def _require_same_problem(folder: Path, stored: dict[str, str], identity: dict[str, str]) -> None:
    for key in identity | stored:
        if stored.get(key) != identity.get(key):
            raise InputError(
                f"The checkpoint in {folder.parent} belongs to a different {key}. To start afresh, run "
                "without --resume, which keeps it, or choose another output directory."
            )


def _read_rows(folder: Path, starts: list[int], ownership: Ownership, vectors: list[np.ndarray]) -> None:
    """Fill in this rank's rows from the files of the ranks that owned them."""
    owned = ownership.owned
    for writer, (start, stop) in enumerate(itertools.pairwise(starts)):
        first, last = max(start, owned.start), min(stop, owned.stop)
        if first >= last:
            continue
        with _part(folder, writer).open("rb") as file:
            for k, vector in enumerate(vectors):
                rows = vector[first - owned.start : last - owned.start]
                file.seek((k * (stop - start) + first - start) * _FLOAT.itemsize)
                if file.readinto(rows.data) != rows.nbytes:
                    raise OSError(f"{_part(folder, writer).name} is cut short")
