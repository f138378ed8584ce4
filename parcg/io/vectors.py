"""Reading vectors, in any format that parcg knows."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from parcg.errors import InputError
from parcg.io.assembly import as_columns
from parcg.io.dispatch import read_stored
from parcg.io.stored import Request
from parcg.io.text.headings import account, places_of
from parcg.linalg.arrays import require_finite
from parcg.parallel.ownership import Ownership


def read_vectors(
    path: Path, ownership: Ownership, block_sizes: Sequence[int] = (), *, columns: Sequence[int | str] | None = None,
    labels: np.ndarray | None = None, report: Callable[[str], object] = lambda note: None,
) -> np.ndarray:  # fmt: skip
    """This rank's rows of the file's `columns`, all finite. `report` is told which were used. Collective.

    Coordinates come with `block_sizes`: the file may then have one row for each node of so many unknowns. A node goes
    to the rank that owns its first unknown. `labels` are those of the matrix's file.
    """
    team, sizes = ownership.team, [size for size in (*block_sizes, 1) if ownership.global_size % size == 0]
    targets = [Ownership(team, -(-ownership.starts // size)) for size in sizes]
    lengths, picked = tuple(target.global_size for target in targets), None if columns is None else tuple(columns)
    stored = read_stored(path, team, Request(None, lengths, picked, labels, are_coordinates=bool(block_sizes)))
    values, notes = as_columns(str(path), stored, targets), stored.notes
    if not stored.is_picked:
        names, count = stored.names, max(len(stored.names), values.shape[1])
        skipped = count - values.shape[1]
        used = places_of(str(path), picked or range(skipped, count), names, count)
        if min(used) < skipped:
            raise InputError(f"{path}: column {min(used)} is the {names[min(used)]}, and no vector. Pick another.")
        values = values if picked is None else values[:, [k - skipped for k in used]]
        dropped = {
            k: "says where each row goes" if k < skipped else "not asked for" for k in set(range(count)) - set(used)
        }
        notes = (account(str(path), names, used, dropped), *notes)
    first = team.sum_before(len(values))
    with team.together():
        require_finite(values, str(path), first)
    for note in notes:
        report(note)
    return values
