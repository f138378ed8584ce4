"""The distributed vector."""

from typing import Any

import numpy as np

from parcg.errors import InputError
from parcg.linalg import arrays
from parcg.linalg.complex import is_complex, real_view
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team


class Vector:
    """A vector divided among the ranks like the rows of its matrix. Make one with `A.vector(local_values)`.

    `local` is this rank's part, a NumPy array in the user's numbering. The methods are collective.
    """

    def __init__(self, ownership: Ownership | None, local: np.ndarray) -> None:
        self._rows, self.local = ownership, local

    @property
    def _ownership(self) -> Ownership:
        if self._rows is None:
            raise InputError("This Vector was pickled on one of several ranks: rejoin them with A.vector(x.local).")
        return self._rows

    def __deepcopy__(self, memo: dict) -> "Vector":
        return Vector(self._rows, self.local.copy())

    def __copy__(self) -> "Vector":
        return Vector(self._rows, self.local)

    def __reduce__(self) -> tuple:
        """A communicator cannot be pickled."""
        return _unpickled, (self.local, self._rows is not None and self._rows.team.size == 1)

    def dot(self, other: "Vector") -> Any:
        """A float; or, if either vector is complex, a complex number for which this one is conjugated."""
        team = self._ownership.team
        other_part = local_part(other, self._ownership, "The other vector", finite=False, may_be_complex=True)
        if team.any(is_complex(self.local) or is_complex(other_part)):
            return team.sum(np.complex128(np.vdot(self.local, other_part)))
        return team.sum(arrays.local_dot(self.local, other_part))

    def norm(self) -> float:
        """The 2-norm."""
        return arrays.norm(self._ownership.team, real_view(self.local) if is_complex(self.local) else self.local)

    def gather(self) -> np.ndarray | None:
        """The whole vector on rank 0, None on the others."""
        whole = self._ownership.move(self.local, self._ownership.on_root())
        return whole if self._ownership.team.is_root else None

    def __repr__(self) -> str:
        whole = f" of {self._rows.global_size} rows," if self._rows else ","
        return f"<parcg.Vector{whole} {len(self.local)} on this rank>"


def _unpickled(local: np.ndarray, is_whole: bool) -> Vector:
    return Vector(Ownership.even(Team.alone(), len(local)) if is_whole else None, local)


def local_part(
    values: Any, ownership: Ownership, name: str, finite: bool = True, may_be_complex: bool = False
) -> np.ndarray:
    """This rank's part of a Vector, a PETSc vector or an array, contiguous; maybe no copy. Collective."""
    with ownership.team.together():
        if isinstance(values, Vector):
            values = values.local
        elif hasattr(values, "getOwnershipRange"):
            values = values.getArray(readonly=True).copy()
        array = (arrays.number_array if may_be_complex else arrays.real_array)(values, name)
        if array.ndim == 2 and array.shape[1] == 1:
            array = array[:, 0]
        if array.shape != (ownership.local_size,):
            whole = array.shape == (ownership.global_size,)
            raise InputError(
                f"{name} has the shape {array.shape} on rank {ownership.team.rank}, which owns "
                f"{ownership.local_size} of the {ownership.global_size} rows."
                + (" Pass only this rank's part: values[A.owned.start : A.owned.stop]." if whole else "")
            )
        if finite:
            arrays.require_finite(array, name, ownership.owned.start)
    return array if array.flags.carray else array.copy()


def local_columns(vectors: Any, ownership: Ownership, name: str, may_be_complex: bool = False) -> np.ndarray:
    """This rank's rows of one vector, a list of vectors, or an array with a vector in each column. Collective."""
    team = ownership.team
    with team.together():
        if isinstance(vectors, list | tuple) and not all(np.isscalar(item) for item in vectors):
            columns = list(vectors)
        elif isinstance(vectors, np.ndarray) and vectors.ndim == 2:
            columns = list(vectors.T)
        else:
            columns = [vectors]
    if not team.min(len(columns)) == team.max(len(columns)) > 0:
        raise InputError(f"{name} must have the same number of vectors on every rank, and at least one.")
    return np.column_stack([local_part(column, ownership, name, may_be_complex=may_be_complex) for column in columns])
