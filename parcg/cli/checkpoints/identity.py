"""Fingerprints of distributed data that do not depend on how it is divided among ranks.

Each value's bits are scrambled with its position, and the results are added modulo 2⁶⁴. Changing one value always
changes the sum. They guard against accidents, not forgery. Stored checkpoints hold them, so they must never change.
"""

import numpy as np
from scipy import sparse

from parcg.parallel.ownership import Ownership

_CHUNK = 1 << 15  # values hashed at a time, so that the temporaries stay in the cache
# The odd multipliers of SplitMix64 (Steele, Lea and Flood, 2014).
_STRIDE, *_MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
_HALF = np.uint64(32)


def fingerprint_rows(rows: sparse.csr_array, ownership: Ownership) -> str:
    """Of a matrix, from this rank's rows with global column numbers. Collective."""
    if np.iscomplexobj(rows):
        return f"{fingerprint_rows(rows.real, ownership)}+{fingerprint_rows(rows.imag, ownership)}i"
    total, size, starts = 0, ownership.global_size, rows.indptr
    rows_at_a_time = max(1, _CHUNK * ownership.local_size // max(1, int(starts[-1])))
    for first in range(0, ownership.local_size, rows_at_a_time):
        bounds = starts[first : first + rows_at_a_time + 1]
        entries = slice(bounds[0], bounds[-1])
        row_numbers = np.arange(len(bounds) - 1, dtype=np.uint64) + np.uint64(ownership.owned.start + first)
        positions = np.repeat(row_numbers * np.uint64(size), np.diff(bounds))
        positions += rows.indices[entries].astype(np.uint64)
        total += _scrambled_sum(rows.data[entries], positions)
    return _combine(total, ownership)


def fingerprint_vectors(values: np.ndarray, ownership: Ownership) -> str:
    """Of one vector, or of the columns of an array, from this rank's rows. Collective."""
    if np.iscomplexobj(values):
        return f"{fingerprint_vectors(values.real, ownership)}+{fingerprint_vectors(values.imag, ownership)}i"
    flat, total = values.reshape(-1), 0
    offset = ownership.owned.start * (values.shape[1] if values.ndim > 1 else 1)
    for first in range(0, flat.size, _CHUNK):
        chunk = flat[first : first + _CHUNK]
        total += _scrambled_sum(chunk, np.arange(offset + first, offset + first + chunk.size, dtype=np.uint64))
    return _combine(total, ownership)


def _scrambled_sum(values: np.ndarray, positions: np.ndarray) -> int:
    """Overwrites `positions`."""
    mixed = np.multiply(positions, _STRIDE, out=positions)
    mixed ^= np.ascontiguousarray(values, np.float64).view(np.uint64)
    for multiplier in _MULTIPLIERS:
        mixed ^= mixed >> _HALF
        mixed *= multiplier
    mixed ^= mixed >> _HALF
    return int(mixed.sum())


def _combine(local_sum: int, ownership: Ownership) -> str:
    total = ownership.team.sum(np.uint64(local_sum % 2**64))
    return f"{ownership.global_size}:{total:016x}"
