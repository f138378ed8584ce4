"""Random numbers that depend only on a global index, and so not on the number of ranks."""

import numpy as np

from parcg.linalg.arrays import mix_bits


def uniform(global_indices: np.ndarray, seed: int = 0) -> np.ndarray:
    """Values in [0, 1)."""
    keys = np.asarray(global_indices).astype(np.uint64) + np.uint64((seed * 0xD1342543DE82EF95 + 1) % 2**64)
    return (mix_bits(keys) >> np.uint64(11)) * 2.0**-53


def log_uniform(global_indices: np.ndarray, largest: float, seed: int) -> np.ndarray:
    """Values between 1 and `largest`."""
    return np.exp(np.log(largest) * uniform(global_indices, seed))
