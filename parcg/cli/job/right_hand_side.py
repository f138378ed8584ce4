"""The right-hand sides that a problem file asks for. Those made here have the same bits on any number of ranks."""

import math
import os
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parcg.cli.config.settings import Settings
from parcg.cli.job.loading import Loaded
from parcg.cli.job.vector_files import VectorFiles
from parcg.errors import InputError
from parcg.gallery.random import uniform
from parcg.linalg.arrays import norm, number_array, require_finite
from parcg.linalg.operator import Operator, backend_of
from parcg.linalg.vector import Vector
from parcg.parallel.ownership import Ownership

_SEED = 1
_CANCELLED = 1e-13  # a product this small beside that of a random vector is only rounding


class RightHandSide(NamedTuple):
    values: np.ndarray  # (local rows, columns)
    description: str
    exact: np.ndarray | None = None  # a solution, where one is known


def build_right_hand_side(settings: Settings, loaded: Loaded, A: Operator, files: VectorFiles) -> RightHandSide:
    """Collective."""
    ownership, choice = backend_of(A).ownership, settings.rhs
    if isinstance(choice, os.PathLike):
        return RightHandSide(files.read("rhs", choice), os.fspath(choice))
    if choice is None and ownership.team.any(loaded.rhs is not None):
        return RightHandSide(_given_columns(loaded.rhs, ownership), "given with the matrix")
    if choice == "ones":
        return RightHandSide(np.ones((ownership.local_size, 1)), "ones")
    if choice == "random":
        return RightHandSide(_random(np.arange(A.owned.start, A.owned.stop))[:, None], "random")
    return _manufactured(loaded.rows, A, singular=settings.nullspace != "none")


def _manufactured(rows: sparse.csr_array | None, A: Operator, singular: bool) -> RightHandSide:
    team, size, entry = backend_of(A).team, len(A.owned), 1 / math.sqrt(A.shape[0])
    exact = np.broadcast_to(entry, size)
    b = (A @ exact).local if rows is None else _row_sums(rows, rows.data, entry)
    if not singular:
        singular_hint = "; b is zero, so A is singular: set nullspace: constant" * (norm(team, b.view(np.float64)) == 0)
        return RightHandSide(b[:, None], f"manufactured, for x = 1/sqrt(n){singular_hint}", exact)
    varied = _random(np.arange(A.owned.start, A.owned.stop)) * entry
    varied_b = (A @ varied).local if rows is None else _row_sums(rows, rows.data * _random(rows.indices), entry)
    if norm(team, b.view(np.float64)) > _CANCELLED * norm(team, varied_b.view(np.float64)):
        return RightHandSide(b[:, None], "manufactured, for x = 1/sqrt(n)", exact)
    return RightHandSide(varied_b[:, None], "manufactured, for a random x, since A maps a constant one to zero", varied)


def _row_sums(rows: sparse.csr_array, terms: np.ndarray, factor: float) -> np.ndarray:
    """As a product with one column, which adds each row's terms in their order and needs no vector of global size."""
    one_column = np.zeros(len(terms), rows.indptr.dtype)
    return sparse.csr_array((terms, one_column, rows.indptr), shape=(rows.shape[0], 1)) @ np.array([factor])


def _random(global_indices: np.ndarray) -> np.ndarray:
    return 2 * uniform(global_indices, _SEED) - 1


def _given_columns(given: Any, ownership: Ownership) -> np.ndarray:
    """A rank with no rows may give None."""
    team, name = ownership.team, "The right-hand side given with the matrix"
    with team.together():
        values = number_array(given.local if isinstance(given, Vector) else [] if given is None else given, name)
        if values.ndim not in (1, 2) or len(values) != ownership.local_size:
            raise InputError(
                f"{name} has the shape {values.shape} on rank {team.rank}, which owns {ownership.local_size} of the "
                f"{ownership.global_size} rows. Each rank gives only its own rows of b."
            )
        values = values[:, None] if values.ndim == 1 else values
        require_finite(values, name, ownership.owned.start)
    count = team.max(values.shape[1] if len(values) else 0)
    if not count or team.any(len(values) and values.shape[1] != count):
        raise InputError(f"{name} must have the same number of columns on every rank, and at least one.")
    return values.reshape(len(values), count).astype(
        complex if team.any(np.iscomplexobj(values)) else float, copy=False
    )
