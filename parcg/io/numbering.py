"""Where a file's own numbers of rows, nodes and degrees of freedom say that its values go."""

import numpy as np

from parcg.errors import InputError


def is_whole(values: np.ndarray) -> np.ndarray:
    return (abs(values) < 2**53) & (values == np.round(values.real))


def is_numbering(values: np.ndarray) -> bool:
    """Whether these are the numbers from 0 or 1, in any order."""
    ordered = np.sort(values)
    return ordered[0] in (0, 1) and bool((np.diff(ordered) == 1).all())


def as_keys(*columns: np.ndarray) -> np.ndarray:
    """One value for each node, or for each node and degree of freedom: complex numbers sort by their parts in turn."""
    return columns[0].real + 1j * (columns[1].real if len(columns) > 1 else 0)


def rows_for(where: str, keys: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The position of each key among those `known`, which are sorted."""
    rows = np.searchsorted(known, keys).clip(max=len(known) - 1)
    if len(strangers := keys[known[rows] != keys]):
        raise InputError(
            f"{where} has {_spelled(strangers[0])}, which is not among the matrix's {_spelled(known[0])} to "
            f"{_spelled(known[-1])}. Number the rows as the matrix does, with no gaps; or, if they are in the matrix's "
            "order already, remove the numbers."
        )
    return rows


def order_by(where: str, columns: list[np.ndarray], labels: np.ndarray | None) -> np.ndarray:
    """What sorts rows that have these numbers, or these nodes and degrees of freedom, into the matrix's order.

    Each must be there once. Unless the matrix has `labels`, they count from 0 or 1.
    """
    keys, count = as_keys(*columns), len(columns[0])
    known = np.zeros(0) if labels is None else np.unique(as_keys(*labels.T[: len(columns)]))
    if len(known) != count:
        places = np.divmod(np.arange(count), len(np.unique(columns[1])) if len(columns) > 1 else 1)
        known = as_keys(*(place + (column.real.min() != 0) for place, column in zip(places, columns, strict=False)))
    rows = rows_for(where, keys, known)
    if (times := np.bincount(rows, minlength=count)).max() > 1:
        raise InputError(
            f"{where} repeats {_spelled(known[times.argmax()])} and lacks {_spelled(known[times.argmin()])}. "
            "Give each row once."
        )
    return np.argsort(rows)


def _spelled(key: complex) -> str:
    return f"node {key.real:.15g}, dof {key.imag:.15g}" if key.imag else f"{key.real:.15g}"
