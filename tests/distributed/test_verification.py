"""Faults are put into the packing, one at a time and on one rank. Every rank must then raise."""

import numpy as np
import pytest
from scipy import sparse

import parcg
from parcg.linalg import matrix, numbering
from parcg.linalg.layout import describe_layout
from parcg.linalg.storage import blocks, choice, diagonals, half_csr
from parcg.linalg.verification import PackingError
from support import distribute, everywhere, laplacian, part, random_spd, with_random_values

GRID = with_random_values(laplacian(9, 301))
FORMATS = {
    "diagonals (5)": (diagonals.Diagonals, GRID),
    "3x3 blocks": (blocks.Blocks, with_random_values(sparse.kron(random_spd(700), np.ones((3, 3))))),
    "half CSR": (half_csr.HalfCsr, random_spd(1500)),
}


@pytest.fixture
def spoil(comm, monkeypatch):
    """Has `damage(result, *arguments)` follow each call of a function, on the last rank."""

    def patch(owner, name, damage):
        def spoiled(*arguments):
            damage(result := original(*arguments), *arguments)
            return result

        original = getattr(owner, name)
        if comm.rank == comm.size - 1:
            monkeypatch.setattr(owner, name, spoiled)

    return patch


def change_one(values, factor=1 + 1e-9):
    places = np.flatnonzero(values)
    values[places[len(places) // 2]] *= factor


def refused():
    return pytest.raises(PackingError, match=r"differs from the rows given, in row \d+")


def values_of(stored):
    return stored._tiles.values if isinstance(stored, blocks.Blocks) else stored._values


@pytest.mark.parametrize("factor", [0.0, 1 + 1e-9, np.nan])
@pytest.mark.parametrize("name", FORMATS)
def test_one_wrong_value_is_found(comm, spoil, name, factor):
    kind, whole = FORMATS[name]
    assert describe_layout(distribute(whole, comm)).storage[-1] == name
    spoil(kind, "set_values", lambda _, stored, triangle: change_one(values_of(stored), factor))
    with refused():
        distribute(whole, comm)


@pytest.mark.parametrize("scale", [1e-295, 1.0, 1.5e307])
def test_the_check_works_at_any_scale(comm, spoil, scale):
    whole = scale * with_random_values(laplacian(5, 7, 41))
    whole *= 11 / whole.diagonal().max() * scale  # at the largest scale a row's magnitudes add up to infinity
    distribute(whole, comm)
    spoil(diagonals.Diagonals, "set_values", lambda _, stored, triangle: change_one(stored._values))
    with refused():
        distribute(whole, comm)


def test_a_fault_in_small_rows_does_not_hide_behind_large_ones(comm, spoil):
    roots = sparse.diags_array(np.where(np.arange(GRID.shape[0]) < 100, 2.0**300, 2.0**-300))
    distribute(roots @ GRID @ roots, comm)
    spoil(diagonals.Diagonals, "set_values", lambda _, stored, triangle: change_one(stored._values))
    with refused():
        distribute(roots @ GRID @ roots, comm)


def test_denormal_values_raise_no_false_alarm(comm):
    A = distribute(1e-318 * GRID, comm)
    np.testing.assert_allclose(everywhere(A @ np.full(len(A.owned), 1e300), comm), 1e-19, rtol=1e-3)


def test_lost_stray_entries_are_found(comm, monkeypatch):
    stray = sparse.coo_array(([1e-6, 1e-6], ([2600, 2100], [2100, 2600])), shape=GRID.shape)
    set_values = diagonals.Diagonals.set_values
    monkeypatch.setattr(diagonals.Diagonals, "set_values", lambda *arguments: set_values(*arguments)[:0])
    distribute(GRID, comm)
    with refused():
        distribute(GRID + stray, comm)


def test_a_compaction_that_rounds_is_found(comm, monkeypatch):
    monkeypatch.setattr(choice, "CACHE_BYTES", 1)
    monkeypatch.setattr(diagonals, "narrowed", lambda values: values.astype(np.float32))
    with refused():
        distribute(GRID, comm)


def test_a_reordering_that_keeps_the_symmetry_is_found(comm, spoil):
    order = np.random.default_rng(0).permutation(150 * 150)
    whole = with_random_values(laplacian(150, 150))[order][:, order]

    def swap_two_rows(permuted, permutation, *_):
        permutation._leaving_order[[0, 1]] = permutation._leaving_order[[1, 0]]

    spoil(numbering.Permutation, "permute_matrix", swap_two_rows)
    with refused():
        distribute(whole, comm)


def test_a_conjugated_real_form_is_found(comm, monkeypatch):
    upper, real_form = sparse.triu(GRID, 1), matrix.real_form
    monkeypatch.setattr(matrix, "real_form", lambda rows: real_form(rows.conj()))
    with refused():
        distribute(GRID + 0.1j * (upper - upper.T), comm)


@pytest.mark.parametrize("copy", ["complex", "reproducible"])
def test_a_copy_is_not_made_from_rows_that_were_read_back_wrongly(comm, spoil, copy):
    A = distribute(GRID, comm)
    spoil(diagonals.Diagonals, "lower", lambda lower, _: change_one(lower.values))
    with refused():
        parcg.solve(A, np.ones(len(A.owned)) * (1j if copy == "complex" else 1), reproducible=copy == "reproducible")


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "amg"])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_array])
def test_nothing_converges_after_a_faulty_update_until_a_sound_one(comm, spoil, monkeypatch, form, preconditioner):
    A = distribute(GRID, comm)
    solver, b = parcg.Solver(A, preconditioner=preconditioner), part(A, GRID @ np.ones(GRID.shape[0]))
    solver.solve(1j * b)
    rows = form(2 * GRID[A.owned.start : A.owned.stop])
    spoil(diagonals.Diagonals, "set_values", lambda _, stored, triangle: change_one(stored._values, 0.5))
    with refused():
        A.update(rows)
    for factor in (1, 1j):
        with pytest.warns(parcg.ConvergenceWarning):
            assert solver.solve(factor * b).status == "non_finite"
    monkeypatch.undo()
    A.update(rows)
    np.testing.assert_allclose(solver.solve(b).x.local, 0.5, rtol=1e-5)
