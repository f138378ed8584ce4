"""Every format gives the values that were put in it, on any ranks, or a refusal with the cause."""

import gzip
import io
import os
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import parcg
import sample_files as files
from parcg.io import archives, source
from parcg.io.formats import SUFFIXES
from parcg.io.matrices import read_system
from parcg.io.text import lines
from parcg.io.vectors import read_vectors
from parcg.io.writers import write_vectors
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from sample_files import SYSTEMS, VECTORS, A, B
from support import everywhere, part, tridiagonal, uneven_range

GENERAL, SYMMETRIC = (f"%%MatrixMarket matrix coordinate real {word}\n" for word in ("general", "symmetric"))
LOWER = "1 1 2\n2 1 -1\n2 2 2\n3 2 -1\n3 3 2\n"
CLEAN = f"{SYMMETRIC}% a comment\n3 3 5\n{LOWER}"


def whole(path, comm, variable=None):
    system = read_system(path, Team.of(comm), variable)
    return everywhere(system.rows.toarray(), comm), None if system.rhs is None else everywhere(system.rhs, comm)


def uneven(size, comm):
    return Ownership.from_local_size(Team.of(comm), len(uneven_range(size, comm)))


@pytest.mark.parametrize("name", SYSTEMS)
def test_matrix_formats(comm, save, name):
    content, expected_rhs = SYSTEMS[name]()
    matrix, rhs = whole(save(content), comm)
    np.testing.assert_array_equal(matrix, A.toarray())
    np.testing.assert_array_equal(rhs, expected_rhs)


@pytest.mark.parametrize("name", VECTORS)
def test_vector_formats(comm, save, name):
    for stored, expected in ((B, B), (B[:, :1], B[:, :1]), (B[:, :1].T, B[:, :1])):
        values = read_vectors(save(VECTORS[name](stored)), uneven(12, comm))
        np.testing.assert_array_equal(everywhere(values, comm), expected)
        assert len(values) == len(uneven_range(12, comm))


@pytest.mark.parametrize("name", ["petsc with vectors", "rsa", "tar.gz", "mtx of Lis", "mat5 compressed", "mat73"])
def test_a_system_read_as_vectors_gives_its_right_hand_side(comm, save, name):
    content, rhs = SYSTEMS[name]()
    np.testing.assert_array_equal(everywhere(read_vectors(save(content), uneven(12, comm)), comm), rhs)


def test_one_row_a_node(comm, save):
    ownership = uneven(12, comm)
    nodes = [row // 3 for row in ownership.owned if row % 3 == 0]
    np.testing.assert_array_equal(read_vectors(save(files.npy(B[:4])), ownership, [3]), B[nodes])
    np.testing.assert_array_equal(read_vectors(save(files.npy(B)), ownership, [3]), B[ownership.owned])


def test_read_matrix_on_a_sub_communicator(comm, save):
    path, half = save(SYSTEMS["mtx symmetric"]()[0]), comm.Split(comm.rank % 2)
    matrix = parcg.read_matrix(str(path), comm=half)
    np.testing.assert_allclose(everywhere(matrix @ part(matrix, B[:, 0]), half), A @ B[:, 0], atol=1e-14)
    half.Free()


@pytest.mark.parametrize("write", [files.mat5, files.mat73])
def test_the_user_names_one_of_several_matrices(comm, save, write):
    path = save(write(K=A, M=sparse.csr_array(sparse.triu(A))))
    np.testing.assert_array_equal(whole(path, comm, "M")[0], np.triu(A.toarray()))
    with pytest.raises(parcg.InputError, match=r"'K' \(sparse 12 × 12\), 'M'.*variable"):
        whole(path, comm)


def test_rows_and_columns_are_not_swapped(comm, save):
    upper = sparse.csr_array(sparse.triu(A))
    contents = [files.npz(upper.asformat(layout)) for layout in ("csr", "csc", "coo", "bsr", "dia")]
    contents += [write(upper) for write in (files.matrix_market, lambda a: files.mat5(A=a))]
    contents += [write(upper.toarray()) for write in (files.matrix_market, files.petsc, files.npy)]
    for content in (*contents, files.harwell_boeing(upper, "RUA")):
        np.testing.assert_array_equal(whole(save(content), comm)[0], upper.toarray())
    lower = sparse.csr_array(upper.T)  # PETSc's upper triangles stand for symmetric matrices
    np.testing.assert_array_equal(whole(save(files.petsc(lower)), comm)[0], lower.toarray())


SAME_AS_CLEAN = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "blank lines": "\n" + CLEAN.replace("\n", " \n\n  "),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "accents": CLEAN.replace("comment", "élasticité"),
    "accents in a code page": CLEAN.replace("2 2 2\n", "2 2 2\n% élasticité\n").encode("cp1252"),
    "no final newline": CLEAN.rstrip(),
    "comment after an entry": CLEAN.replace("2 2 2", "2 2 2 % the middle"),
    "indices as reals": CLEAN.replace("3 2 -1", "3.0e+00 2.0e+00 -1"),
    "typeset": CLEAN.replace(" ", "\xa0").replace("-", "\N{MINUS SIGN}"),
    "upper triangle": f"{SYMMETRIC}3 3 5\n1 1 2\n1 2 -1\n2 2 2\n2 3 -1\n3 3 2\n",
    "some of each triangle": CLEAN.replace("3 2 -1", "2 3 -1"),
    "both triangles": f"{SYMMETRIC}3 3 7\n{LOWER}1 2 -1\n2 3 -1\n",
    "repeats": f"{SYMMETRIC}3 3 7\n{LOWER}2 1 0.5\n2 1 -0.5\n",
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_matrix_market_as_people_save_it(comm, save, name):
    np.testing.assert_array_equal(whole(save(SAME_AS_CLEAN[name]), comm)[0], tridiagonal(3).toarray())


def test_fortran_numbers(comm, save):
    matrix, _ = whole(save(f"{GENERAL}3 3 3\n1 1 1.5D+03\n2 2 1.5-100\n3 3 +1.5\n"), comm)
    assert np.diag(matrix).tolist() == [1500, 1.5e-100, 1.5]


def _with_index(value):
    spoiled = A.copy()
    spoiled.indices[-1] = value
    return spoiled


HUGE = 10**12
REFUSED = {
    "line 6: '2,5' has a decimal comma": CLEAN.replace("2 2 2", "2 2 2,5"),
    "line 8: '2x' is not a number": CLEAN.replace("3 3 2", "3 3 2x").replace("\n", "\r\n"),
    "line 5: expected a row, a column and a value": CLEAN.replace("2 1 -1", "2 1 -1 0").replace("\n", "\r"),
    "line 4: the row index 0 .*count from 1": CLEAN.replace("1 1 2", "0 0 2"),
    "line 7: the column index 4 is not one of 1 to 3": CLEAN.replace("3 2 -1", "3 4 -1"),
    "line 8, after 5 of the 6 entries": CLEAN.replace("3 3 5", "3 3 6"),
    "line 6: there are more entries than the 2": CLEAN.replace("3 3 5", "3 3 2"),
    "line 8: there are more entries than the 4": CLEAN.replace("3 3 5", "3 3 4"),
    "line 3: expected the numbers of rows, columns and entries": CLEAN.replace("3 3 5", "3 3"),
    "Did you mean 'symmetric'": CLEAN.replace("symmetric", "symetric"),
    "change 'general' to 'symmetric'": CLEAN.replace("symmetric", "general"),
    r"one triangle.* A\[3, 2\] without": f"{SYMMETRIC}3 3 6\n{LOWER}1 2 -1\n",
    r"not symmetric: A\[1, 2\] = -3": f"{SYMMETRIC}3 3 7\n{LOWER}1 2 -3\n2 3 -1\n",
    r"nan at A\[2, 2\]": CLEAN.replace("2 2 2", "2 2 NaN"),
    "cut off.*gzip": gzip.compress(CLEAN.encode())[:-9],
    "is cut off: its header": files.petsc(A)[:-3],
    "cut off: its header calls": files.npy(A.toarray())[:-8],
    "line .*It is cut off": files.harwell_boeing(A, "RUA")[:-200],
    "cut off.*tar": files.tar({"K.mtx": CLEAN.encode(), "K_b.txt": b"1 2 3"})[:1100],
    "index 12, outside 0 to 11": files.petsc(_with_index(12)),
    "index -1, outside 0 to 11": files.npz(_with_index(-1)),
    "line 4: expected a row, a column and 2 values": CLEAN.replace("real", "complex"),
    "quadruple precision .* or complex": files.petsc(tridiagonal(3), scalar=">c16"),
    "is skew-symmetric": CLEAN.replace("symmetric", "skew-symmetric"),
    "is skew-symmetric, and": files.harwell_boeing(A, "RZA"),
    "rectangular.* 3 rows and 4 columns": f"{GENERAL}3 4 5\n{LOWER}",
    "rectangular.* 5 rows and 12 columns": files.petsc(A[:5]),
    "elemental": files.harwell_boeing(A, "RSE"),
    "pattern-only": CLEAN.replace("real", "pattern"),
    "is pattern-only": files.mat5(A=A != 0),
    "is empty": b"",
    "only one triangle.*% symmetric": LOWER,
    "pickle, which": pickle.dumps(A),
    "pickled Python objects": files.npy(np.array([A], object)),
    "spreadsheet": files.zipped({"[Content_Types].xml": b"<"}),
    "exactly one matrix.*'K.mtx', 'M.mtx'": files.tar({"K.mtx": b"", "M.mtx": b""}),
    "packed more than": gzip.compress(gzip.compress(gzip.compress(gzip.compress(gzip.compress(CLEAN.encode()))))),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(comm, save, cause):
    with pytest.raises(parcg.InputError, match=rf"input\.dat.*{cause}"):
        parcg.read_matrix(save(REFUSED[cause]), comm=comm)


@pytest.mark.parametrize(
    "content",
    [
        f"{SYMMETRIC}{HUGE} {HUGE} 1\n1 1 1\n",
        f"{SYMMETRIC}{HUGE} {HUGE} {HUGE}\n1 1 1\n",
        f"{SYMMETRIC}{10**9} {10**9} {10**9}\n1 1 1\n",
        f"{GENERAL}12 {HUGE} 1\n1 1 1\n",
        f"%%MatrixMarket matrix array real symmetric\n{HUGE} {HUGE}\n1\n",
        np.array([1211216, HUGE, HUGE, 1, 1, 0, 0], ">i8").tobytes(),
        files.npy(B).replace(b"(12, 2), }" + b" " * 11, b"(%d, 2), }" % HUGE),
        files.npz(sparse.coo_array(([1.0], ([0], [0])), shape=(HUGE, HUGE))),
        files.harwell_boeing(A, "RUA").replace(b"            12", b"%14d" % HUGE),
    ],
    ids=range(9),
)
def test_a_tiny_file_that_declares_a_huge_size(comm, save, content):
    whole(save(CLEAN), comm)  # loads the parser
    path = save(content)
    tracemalloc.start()
    try:
        with pytest.raises(parcg.InputError):
            whole(path, comm)
        with pytest.raises(parcg.InputError):
            read_vectors(path, uneven(12, comm))
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["mtx symmetric", "mtx of Lis", "mtx symmetric array", "petsc with vectors", "npy"])
def test_damage_has_the_same_outcome_on_any_ranks(comm, save, name):
    def outcome(path, comm):
        try:
            return whole(path, comm)
        except parcg.InputError:
            return None

    content, alone = SYSTEMS[name]()[0], Team.alone()
    for seed in range(25):
        path = save(files.damaged(content, seed))
        np.testing.assert_equal(outcome(path, comm), outcome(path, alone))


def test_harwell_boeing_with_a_scale_factor_and_a_sparse_right_hand_side(comm, save):
    header = "Title\n 6 1 1 1 3\nRSA 2 2 3 0\n(3I2) (3I2) (1P3F6.1) (2D10.2)\nM  1 1\n"
    matrix, rhs = whole(save(f"{header} 1 3 4\n 1 2 2\n  20.0 -10.0  30.0\n 1 2\n 2\n  0.50D 01\n"), comm)
    assert matrix.tolist() == [[2, -1], [-1, 3]]
    assert rhs.tolist() == [[0], [5]]


def test_harwell_boeing_implies_the_point(comm, save):
    header = "Title\n 3 1 1 1 0\nRSA 2 2 3 0\n(3I2) (3I2) (3F8.3)\n 1 3 4\n 1 2 2\n"
    for values in ("    4000    -1.0    3000", "4 -1 3"):  # the second line ignores the columns
        assert whole(save(header + values), comm)[0].tolist() == [[4, -1], [-1, 3]]


def test_petsc_header_with_too_many_entries_to_count(comm, save):
    content = files.petsc(A, *B.T)
    matrix, rhs = whole(save(content[:12] + (2**31 - 1).to_bytes(4, "big") + content[16:]), comm)
    np.testing.assert_array_equal(matrix, A.toarray())
    np.testing.assert_array_equal(rhs, B[:, :1])


def test_paths_that_cannot_be_read(comm, shared_path):
    if comm.rank == 0:
        os.mkfifo(shared_path / "pipe")
    for path, cause in (("absent", "No such file"), (".", "is a folder"), ("pipe", "is a pipe")):
        with pytest.raises(parcg.InputError, match=cause):
            parcg.read_matrix(shared_path / path, comm=comm)
    with pytest.raises(parcg.InputError, match="given by its path"):
        parcg.read_matrix(io.BytesIO(), comm=comm)


def test_a_file_that_only_rank_0_sees(comm, save, tmp_path, monkeypatch):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    folder = save(CLEAN).parent
    monkeypatch.chdir(folder if comm.rank == 0 else tmp_path)
    with pytest.raises(parcg.InputError, match=r"Rank 1 .*shared file system"):
        parcg.read_matrix("input.dat", comm=comm)
    save(gzip.compress(CLEAN.encode()))
    assert parcg.read_matrix("input.dat", comm=comm).shape == (3, 3)


def test_unpacking_stops_at_its_share_of_memory(comm, save, monkeypatch):
    monkeypatch.setattr(archives, "MEMORY_SHARE", 1e-9)
    with pytest.raises(parcg.InputError, match="unpacks to more than"):
        whole(save(gzip.compress(CLEAN.encode() + b"\n" * 10**6)), comm)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (B[:11], "11 rows.* 12 rows are needed"),
        (B.T, "Transpose"),
        (np.where(B[11, 1] == B, np.inf, B), "inf in row 11"),
    ],
)
def test_vectors_that_do_not_fit(comm, save, values, cause):
    for name in ("npy", "mtx array", "petsc dense", "text"):
        with pytest.raises(parcg.InputError, match=cause):
            read_vectors(save(VECTORS[name](values)), uneven(12, comm))


@pytest.mark.parametrize("chunk", [40, 41, 67])
def test_lines_may_straddle_chunks_and_ranks(comm, save, monkeypatch, chunk):
    monkeypatch.setattr(lines, "CHUNK_BYTES", chunk)
    for ending in (b"\n", b"\r\n", b"\r"):
        content = SYSTEMS["mtx general"]()[0].replace(b"\n", ending)
        np.testing.assert_array_equal(whole(save(content), comm)[0], A.toarray())
        with pytest.raises(parcg.InputError, match=f"line {content.count(ending) + 1}: there are more"):
            whole(save(content + b"1 1 1"), comm)


@pytest.mark.parametrize("name", ["mtx", "petsc", "npy"])
def test_each_rank_reads_only_its_own_part(comm, save, monkeypatch, name):
    matrix, read_into, counts = tridiagonal(400 if name == "npy" else 40000), source.Source.read_into, []
    path = save(
        files.npy(matrix.toarray())
        if name == "npy"
        else {"mtx": files.matrix_market, "petsc": files.petsc}[name](matrix)
    )
    monkeypatch.setattr(source.Source, "read_into", lambda *given: counts.append(len(given[2])) or read_into(*given))
    rows = read_system(path, Team.of(comm)).rows
    assert abs(rows.nnz - matrix.nnz / comm.size) <= 3
    assert 0.8 / comm.size < sum(counts) / path.stat().st_size < 1 / comm.size + 0.15


@pytest.mark.parametrize("format", SUFFIXES)
@pytest.mark.parametrize("shape", [(3,), (3, 1), (12, 2), (70001,)])
def test_written_vectors_read_back(comm, shared_path, format, shape):
    generator, ownership, path = np.random.default_rng(0), uneven(shape[0], comm), shared_path / "x"
    values = generator.normal(size=shape) * 10.0 ** generator.integers(-300, 300, shape)
    write_vectors(path, np.zeros((ownership.local_size, 3)), ownership, format)  # a longer file is replaced
    write_vectors(path, values[ownership.owned], ownership, format)
    columns = values.reshape(shape[0], -1)
    np.testing.assert_array_equal(read_vectors(path, ownership), columns[ownership.owned])
    if format == "npy":
        assert path.read_bytes() == files.npy(values)
    elif format == "petsc":
        assert path.read_bytes() == files.petsc(*columns.T)
    else:
        np.testing.assert_array_equal(scipy.io.mmread(io.BytesIO(path.read_bytes())), columns)


@pytest.mark.parametrize("format", SUFFIXES)
def test_large_transfers_go_in_pieces(comm, shared_path, monkeypatch, format):
    """Here the system refuses more than 13 bytes at once, and moves fewer than it is asked to."""
    pwrite, ownership = os.pwrite, uneven(12, comm)

    def short_write(descriptor, data, offset):
        assert len(data) <= 13
        return pwrite(descriptor, data[:11], offset)

    class ShortReads(io.FileIO):
        def readinto(self, buffer):
            assert len(buffer) <= 13
            return super().readinto(buffer[:11])

    monkeypatch.setattr(source, "TRANSFER_LIMIT", 13)
    monkeypatch.setattr(os, "pwrite", short_write)
    monkeypatch.setattr(io, "FileIO", ShortReads)
    write_vectors(shared_path / "x", B[ownership.owned], ownership, format)
    np.testing.assert_array_equal(read_vectors(shared_path / "x", ownership), B[ownership.owned])


def test_a_failed_write_on_one_rank_is_raised_on_all(comm, shared_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    ownership = uneven(12, comm)
    with pytest.raises(parcg.InputError, match=r"Cannot write .*absent"):
        write_vectors(shared_path / "absent" / "x", B[ownership.owned], ownership)
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(os, "pwrite", full_disk)
    with pytest.raises(parcg.InputError, match="No space left"):
        write_vectors(shared_path / "x", B[ownership.owned], ownership)
