"""The public ghost exchange, against indexing a whole vector."""

import numpy as np
import pytest

import parcg
from support import uneven_range

N = 17


@pytest.mark.parametrize("shape", [(0,), (30,), (5, 3)])
def test_fetch_and_add_with_any_indices(comm, shape):
    owned, random = uneven_range(N, comm), np.random.default_rng(comm.rank)
    indices = random.integers(0, N, shape, dtype=np.int32)
    ghosts = parcg.Ghosts(indices.tolist() if shape == (0,) else indices, len(owned), comm)
    wholes = np.arange(N) ** 2.0, -np.arange(N)
    fetched = [ghosts.fetch(whole[owned]) for whole in wholes]
    for values, whole in zip(fetched, wholes, strict=True):
        assert np.array_equal(values, whole[indices])
    for _ in range(2):
        values, expected, out = random.normal(size=shape), np.zeros(N), np.ones(len(owned))
        np.add.at(expected, indices, values)
        ghosts.add(values, out)
        assert out == pytest.approx(1 + comm.allreduce(expected)[owned])


@pytest.mark.parametrize(("indices", "words"), [([-1], "outside 0 to"), ([10**6], "outside"), ([0.5], "integers")])
def test_bad_indices_on_one_rank(comm, indices, words):
    with pytest.raises(parcg.InputError, match=words):
        parcg.Ghosts(indices if comm.rank == comm.size - 1 else [], 2, comm)


def test_bad_arrays_on_one_rank(comm):
    ghosts, is_bad = parcg.Ghosts([0], 2, comm), comm.rank == comm.size - 1
    with pytest.raises(parcg.InputError, match=r"x_local must have the shape \(2,\)"):
        ghosts.fetch(np.ones(2 + is_bad))
    with pytest.raises(parcg.InputError, match="changed in place"):
        ghosts.add([1.0], np.ones(2, int if is_bad else float))
    assert ghosts.fetch([3.0 + comm.rank, 0.0]) == [3.0]
