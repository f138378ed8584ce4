"""The quick look at CSR rows lets through only what SciPy's full checks would leave as it is."""

import numpy as np
import pytest
from scipy import sparse

from parcg import InputError
from parcg.linalg.rows import as_rows


def test_damaged_rows_are_mended_or_refused():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(1500):
        rows = sparse.csr_array(rng.random((4, 5)) * (rng.random((4, 5)) < 0.5))
        array = (rows.indices, rows.indptr[1:-1])[rng.integers(2)]
        array[rng.integers(len(array))] += rng.integers(-3, 4)
        if np.any(np.diff(rows.indptr) < 0) or rows.indices.min() < 0 or rows.indices.max() > 4:
            outcomes.add("refused")
            with pytest.raises(InputError, match="not a valid sparse matrix"):
                as_rows(rows)
            continue
        clean = sparse.csr_array(rows.toarray())
        result = as_rows(rows)
        outcomes.add("kept" if result is rows else "mended")
        np.testing.assert_array_equal(result.indices, clean.indices)
        np.testing.assert_allclose(result.data, clean.data)
    assert outcomes == {"refused", "kept", "mended"}
