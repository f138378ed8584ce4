"""Random numbers that depend only on a global index, and so not on the number of ranks."""

import numpy as np


def uniform(global_indices: np.ndarray, seed: int = 0) -> np.ndarray:
    """Values in [0, 1), from the SplitMix64 mixing function (Steele, Lea and Flood, 2014)."""
    bits = np.asarray(global_indices).astype(np.uint64) + np.uint64((seed * 0xD1342543DE82EF95 + 1) % 2**64)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def log_uniform(global_indices: np.ndarray, largest: float, seed: int) -> np.ndarray:
    """Values between 1 and `largest`."""
    return np.exp(np.log(largest) * uniform(global_indices, seed))
