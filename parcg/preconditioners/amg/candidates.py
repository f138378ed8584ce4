"""The near-null vectors that the coarse levels must represent, from whatever the user gave."""

from itertools import combinations
from typing import Any

import numpy as np

from parcg.errors import InputError
from parcg.linalg.arrays import real_array, require_finite
from parcg.linalg.numbering import Numbering
from parcg.linalg.vector import local_columns
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.preconditioners.options import MOST_UNKNOWNS_A_NODE, AmgOptions

_MOST_NULL_VECTORS = 6  # more would make the coarse levels too dense
_DEPENDENT = 1e-7


def near_null_vectors(
    options: AmgOptions, numbering: Numbering, nullspace: np.ndarray | None, constants: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """The vectors as columns, in working order, and the block size. `constants` are of found nodes. Collective."""
    user, team = numbering.user, numbering.user.team
    size, coordinates = options.block_size or 1, None
    if options.coordinates is not None:
        if options.near_nullspace is not None:
            raise InputError("amg takes near_nullspace or coordinates, not both: coordinates only serve to make one.")
        coordinates, given = _checked_coordinates(options.coordinates, team)
        size = options.block_size or _unknowns_a_node(given.global_size, user.global_size)
    if user.global_size % size:
        raise InputError(
            f"amg's block_size is {size}, but the matrix has {user.global_size} rows, which is no multiple of it. "
            "If fixed unknowns were removed, leave out block_size and coordinates: amg then finds the nodes."
        )

    rows = np.arange(user.owned.start, user.owned.stop)
    if coordinates is not None:
        vectors = _rigid_body_modes(_positions_of_rows(coordinates, given, rows, size, user), rows % size, size, team)
    elif options.near_nullspace is not None:
        vectors = local_columns(options.near_nullspace, user, "amg's near_nullspace")
        if vectors.shape[1] > MOST_UNKNOWNS_A_NODE:
            raise InputError(
                f"amg's near_nullspace has {vectors.shape[1]} vectors, and the limit is {MOST_UNKNOWNS_A_NODE}. "
                "Elasticity needs 6; each vector is a column."
            )
        largest = team.max(np.abs(vectors).max(axis=0, initial=0.0))
        if not largest.all():
            raise InputError(f"Vector {largest.argmin()} of amg's near_nullspace (counting from 0) is zero.")
        vectors = vectors / largest
    else:
        vectors = np.tile(np.eye(size), (len(rows) // size + 2, 1))[user.owned.start % size :][: len(rows)]

    is_constant = options.near_nullspace is None and coordinates is None
    vectors = constants if is_constant and constants is not None else numbering.to_working(vectors)
    if nullspace is None:
        return vectors, size
    if is_constant and vectors.shape[1] == 1 and not team.any(np.any(np.count_nonzero(nullspace, axis=1) > 1)):
        # Null vectors of separate parts need only one column between them, and no constant beside it.
        merged = (nullspace / team.max(np.abs(nullspace).max(axis=0, initial=0.0))).sum(axis=1, keepdims=True)
        return np.where(merged == 0, 1.0, merged), size
    return _extended(vectors, nullspace, team) if nullspace.shape[1] <= _MOST_NULL_VECTORS else vectors, size


def _checked_coordinates(values: Any, team: Team) -> tuple[np.ndarray, Ownership]:
    with team.together():
        coordinates = real_array(values, "amg's coordinates")
        if coordinates.ndim == 1:
            coordinates = coordinates[:, None]
        if coordinates.ndim != 2 or (coordinates.size and coordinates.shape[1] > 3):
            raise InputError(
                f"amg's coordinates have the shape {coordinates.shape} on rank {team.rank}. "
                "They need a row for each node and 1 to 3 columns: transpose them if they have a row for each axis."
            )
    coordinates = coordinates if coordinates.size else np.zeros((0, 1))
    axes, given = team.max(coordinates.shape[1]), Ownership.from_local_size(team, len(coordinates))
    with team.together():
        if not given.global_size:
            raise InputError("amg's coordinates are empty on every rank.")
        if len(coordinates) and coordinates.shape[1] != axes:
            raise InputError("amg's coordinates must have the same number of columns on every rank.")
        require_finite(coordinates, "amg's coordinates", given.owned.start)
    return coordinates.reshape(-1, axes), given


def _unknowns_a_node(nodes: int, rows: int) -> int:
    if rows % nodes or not 1 < rows // nodes <= MOST_UNKNOWNS_A_NODE:
        raise InputError(
            f"amg's coordinates have {nodes} rows on all ranks together and the matrix has {rows}, which does not "
            "tell how many unknowns a node has. Give each node once, or set block_size. Scalar problems need neither."
        )
    return rows // nodes


def _positions_of_rows(
    coordinates: np.ndarray, given: Ownership, rows: np.ndarray, size: int, user: Ownership
) -> np.ndarray:
    """The ranks may have divided the coordinates in any way, with one row for each node or for each unknown."""
    if given.global_size not in (user.global_size, user.global_size // size):
        raise InputError(
            f"amg's coordinates have {given.global_size} rows on all ranks together, but the matrix has "
            f"{user.global_size // size} nodes of {size} unknown(s). Give each node once, and check block_size."
        )
    wanted, places = np.unique(rows if given.global_size == user.global_size else rows // size, return_inverse=True)
    return Halo(given, wanted).fetch(coordinates)[places]


def _rigid_body_modes(positions: np.ndarray, components: np.ndarray, size: int, team: Team) -> np.ndarray:
    """A translation for each unknown of a node, and a rotation in each plane."""
    axes = positions.shape[1]
    modes = [(components == component).astype(np.float64) for component in range(size)]
    if size >= axes:
        low, high = team.min(positions.min(axis=0, initial=np.inf)), team.max(positions.max(axis=0, initial=-np.inf))
        centred = positions - (low + high) / 2
        for a, b in combinations(range(axes), 2):
            rotation = modes[b] * centred[:, a] - modes[a] * centred[:, b]
            if size == 2 * axes == 6:  # beams and shells, whose last three unknowns are rotations
                modes[6 - a - b] = modes[6 - a - b] + (rotation if b == a + 1 else -rotation)
            else:
                modes.append(rotation / ((high - low).max() or 1.0))
    return np.column_stack(modes)


def _extended(vectors: np.ndarray, nullspace: np.ndarray, team: Team) -> np.ndarray:
    """With those null vectors that they do not span yet."""
    for vector in nullspace.T:
        weights = np.linalg.lstsq(team.sum(vectors.T @ vectors), team.sum(vector @ vectors), rcond=None)[0]
        if team.sum(float(np.sum((vector - vectors @ weights) ** 2))) > _DEPENDENT**2:
            vectors = np.column_stack([vectors, vector])
    return vectors
