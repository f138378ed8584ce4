"""A few vectors, kept as the rows of an array."""

import numpy as np

from parcg.linalg.linear_map import LinearMap

_DEPENDENT = 1e-11  # an eigenvalue of the Gram matrix with a unit diagonal


def orthonormalise(A: LinearMap, vectors: np.ndarray, images: np.ndarray | None = None) -> np.ndarray:
    """Overwrite the first rows with an A-orthonormal basis of the span, leaving out what is dependent. Collective.

    Returns the old rows' coefficients in it, as columns. `images` likewise takes the basis's products with A.
    """
    team, products = A.ownership.team, np.empty_like(vectors)
    for vector, product in zip(vectors, products, strict=True):
        A.apply(vector, product)
    gram = team.sum(vectors @ products.T)
    combinations = team.from_root(lambda: _whitening(gram))
    if images is not None:
        np.matmul(combinations, products, out=images[: len(combinations)])
    vectors[: len(combinations)] = np.matmul(combinations, vectors, out=products[: len(combinations)])
    return combinations @ gram


def _whitening(gram: np.ndarray) -> np.ndarray:
    if not np.isfinite(gram).all():
        return gram[:0]
    scales = np.where(gram.diagonal() > 0, gram.diagonal(), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * gram * scales)
    kept = values > _DEPENDENT
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scales
