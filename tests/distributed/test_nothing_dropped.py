"""Readers use or name every number of a file, and what they make of a fault does not depend on the file's length."""

import re

import numpy as np
import pytest
from scipy import sparse

import parcg
import sample_files as files
from parcg.io.formats import HEAD_BYTES, matrix_table
from parcg.io.matrices import read_system
from parcg.io.vectors import read_vectors
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.reference.availability import petsc_problem
from sample_files import A, B
from support import everywhere, tridiagonal

SIZES = [6, 8000]
THREE = "1.5\n-2\n3\n"


@pytest.fixture
def vectors(comm, save):
    def read(content, size=3, **options):
        notes = []
        values = read_vectors(save(content), Ownership.even(Team.of(comm), size), report=notes.append, **options)
        return everywhere(values, comm), "\n".join(notes)

    return read


@pytest.fixture
def system(comm, save):
    def read(content):
        stored = read_system(save(content), Team.of(comm))
        rhs = None if stored.rhs is None else everywhere(stored.rhs, comm)
        return sparse.vstack(comm.allgather(stored.rows)).tocsr(), rhs, "\n".join(stored.notes)

    return read


def diagonal(size, form, last):
    return "".join(form.format(k=k) + "\n" for k in range(1, size)) + last.format(k=size) + "\n"


def triplets(whole, base=1):
    entries = sparse.coo_array(whole)
    return [f"{i + base} {j + base} {value}\n" for i, j, value in zip(*entries.coords, entries.data, strict=True)]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    ("form", "last", "outcome"),
    [
        ("{k};{k};2,5", "{k};{k};12.000", "'12.000' could have a decimal point or a thousands"),
        ("{k};{k};2,5", "{k};{k};1.5", "both for a decimal point"),
        ("{k}\t{k}\t2.5", "{k}\t{k}\t1,5", "both for a decimal point"),
        ("{k},{k},2.5", "{k} {k} 1.5", "it has 0 value|is not a number|it has 1 value"),
        ("{k} {k} 2.5", "{k} {k} 12%", "'12%' is not a number"),
        ("{k} {k} 2.5", "{k} {k} 1.5 % 7", "a number where"),
        ("{k};{k};2,5", "{k};{k};1.200,5", 1200.5),
        ("{k} {k} 2", "{k} {k} 1,5", 1.5),
        ("{k} {k} 2.5", "{k} {k} 1,200.5", 1200.5),
        ("{k} {k} 2.5", "{k} {k} 1.5 + 0.0im", 1.5),
        ("{k},{k},2.5", "{k},{k},1.5,checked", 1.5),
        *(("{k}, {k}, 2.5", f"{mark} the last\n{{k}}, {{k}}, 1.5", 1.5) for mark in ("**", "!", "//", "#", "%")),
    ],
)
def test_the_last_line_counts_at_any_length(system, size, form, last, outcome):
    content = diagonal(size, form, last)
    assert (len(content) > HEAD_BYTES) == (size > 6)
    if isinstance(outcome, float):
        assert system(content)[0].diagonal()[-1] == outcome
    else:
        with pytest.raises(parcg.InputError, match=outcome):
            system(content)


def test_a_late_comment_leaves_the_reading_parallel(system, monkeypatch):
    monkeypatch.delattr(matrix_table, "read_whole")
    assert system(diagonal(8000, "{k},{k},2.5", "**\n**note\n{k},{k},1.5 # last"))[0].diagonal()[-1] == 1.5


@pytest.mark.parametrize("size", SIZES)
def test_matrix_market_from_a_spreadsheet_has_one_decimal_mark(system, size):
    header = f"%%MatrixMarket matrix coordinate real general;;\n{size};{size};{size}\n"
    with pytest.raises(parcg.InputError, match=f"line {size + 2}: '12.000' could have"):
        system(header + diagonal(size, "{k};{k};2,5", "{k};{k};12.000"))


def test_vectors_whose_form_shows_late(vectors):
    assert vectors("0,0\n" * 3000 + "1.5,2.5\n", 3001)[0][-1].tolist() == [1.5, 2.5]
    assert vectors("0\n" * 3000 + "1,5\n", 3001)[0][-1].tolist() == [1.5]
    assert vectors("Title\n" * 3000 + "node,load\n" + "-,N\n" * 20 + "2,5.5\n1,7\n", 2)[0].tolist() == [[7], [5.5]]


def test_a_long_row_under_a_header(vectors):
    size = 100_000  # hours, if the work grew with its square
    for header in ("load", ",".join(["b"] * size)):
        assert vectors(f"{header}\n" + "1.5," * (size - 1) + "2\n", size)[0][-2:].tolist() == [[1.5], [2]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"b =\n\n   1.0e+03 *\n\n{THREE}", "line 3: '1.0e.03 .' seems to give a factor"),
        ("   1.0e-03 *\n1.5 -2 3\n", "line 1.* a factor"),
        ("   1.0e+03 *\n1.5 -2\n3\n", "line 1.* a factor"),
        ("1.0e+03 *\n1.5\n-2\n", "line 1.* a factor"),
        (f"1.0D+03 *\n{THREE}", "a factor"),
        (f"10^3 x\n{THREE}", "a factor"),
        (f"values times 1000\n{THREE}", "a factor"),
        ("%%MatrixMarket matrix array real general\n3 1\n1.5\n12%\n3\n", "'12%' is not a number"),
        (f"Load (x 10^3)\n{THREE}", "a factor"),
        (f"Load ×10³\n{THREE}", "a factor"),
        (f"Scaled by 0.001\nb\n{THREE}", "a factor"),
        (f"factor = -1\n{THREE}", "a factor"),
        (f"Faktor: 1000\n{THREE}", "a factor"),
        (f"Scale 1e3\n%%MatrixMarket matrix array real general\n3 1\n{THREE}", "a factor"),
        ("- 1.5\n- 2\n- 3\n", "'-' before a number"),
        ("1.5 + 2k\n2 + 1k\n3 + 1k\n", "'.' before a number"),
        ("*CLOAD, SCALE FACTOR=1000.\n1, 2.5\n", "SCALEFACTOR=1000.' are not applied"),
        ("*CLOAD, AMPLITUDE=ramp\n1, 2.5\n", "AMPLITUDE=RAMP' are not applied"),
        ("*Dload\n1, P, 2.5\n2, P, 2.5\n3, P, 2.5\n", "no .CLOAD block"),
    ],
)
def test_what_would_change_the_values_is_refused(vectors, content, cause):
    with pytest.raises(parcg.InputError, match=cause):
        vectors(content)


@pytest.mark.parametrize("size", SIZES)
def test_a_factor_above_a_matrix_is_refused(system, size):
    lines = diagonal(size, "{k},1, {k},1, 2.5", "{k},1, {k},1, 2.5")
    with pytest.raises(parcg.InputError, match=r"line 1.* a factor"):
        system(f"*MATRIX INPUT, NAME=K, SCALE FACTOR=1000.\n{lines}")
    assert system(f"*MATRIX INPUT, NAME=K, SCALE FACTOR=1.\n{lines}")[0].diagonal()[0] == 2.5


@pytest.mark.parametrize(
    ("content", "named", "is_warning"),
    [
        (f"Load case 2\n{THREE}", "line 1, 'Load case 2'", False),
        (f"Mesh of 10 x 10 cells, 2024-01-31\n{THREE}", "line 1", False),
        (f"# scaled by 0.5\n{THREE}", "line 1, '# scaled by 0.5'", False),
        (f"3\n{THREE}", "line 1, '3'", False),
        (f"Title 1\nalpha = 0.5\n{THREE}", "line 2, 'alpha = 0.5', line 1", True),
        (f"Load [10^3 N]\n{THREE}", "line 1", True),
        ("load,name\n1.5,a\n-2,b1\n3,c\n", "'b1'", False),
        ("N3,1.5\nN1,-2\nN2,3\n", "'N2'", True),
        ("1.5 +i*2\n-2 -i*4\n3 +i*6\n", "'+i*6'", True),
        ("1.5 kN\n-2 kN\n3 -\n", "'-'", True),
        ("1.5,a\n-2,12%\n3,c\n", "'12%'", True),
        ("1.5 E+03\n-2 E+03\n3 E+03\n", "'E+03'", True),
    ],
)
def test_what_is_passed_over_is_named(vectors, content, named, is_warning):
    values, notes = vectors(content)
    assert values[:, 0].tolist() == [1.5, -2, 3] and named in notes and ("Warning" in notes) == is_warning


@pytest.mark.parametrize("form", ["Knoten\tLast\n1\t{}\n2\t{}\n3\t{}\n", "Last\n{}\n{}\n{}\n", "{} {} {}"])
def test_points_that_may_set_off_thousands(vectors, form):
    assert "'1.500' is read with a decimal point" in vectors(form.format("1.500", "12.000", "750"))[1]
    for plain in (["1.500", "12.000", "750.000"], ["1.125", "12.375", "750"], ["1.500", "0.250", "750"]):
        assert "Warning" not in vectors(form.format(*plain))[1]


@pytest.mark.parametrize("size", SIZES)
def test_a_point_before_three_digits_beside_semicolons(vectors, system, size):
    warning = "Warning: .*'12.000' could have a decimal point or a thousands separator"
    values, notes = vectors("Knoten;Last\n" + diagonal(size, "{k};12.000", "{k};1.500"), size)
    assert values[-1] == 1.5 and re.search(warning, notes)
    with pytest.raises(parcg.InputError, match="seems to set off thousands"):
        vectors("Knoten;Last\n" + diagonal(size, "{k};7", "{k};12.000"), size)
    assert re.search(warning, system(diagonal(size, "{k};{k};2", "{k};{k};12.000"))[2])
    assert "Warning" not in vectors("Knoten;Last\n1;1.500\n2;12.000\n3;0.5\n")[1]


def test_read_matrix_warns(comm, save):
    with pytest.warns(UserWarning, match="passed over text like '2k'"):
        parcg.read_matrix(save("1 1 2 2k\n2 2 2 1k\n"), comm=comm)


@pytest.mark.parametrize(
    "content",
    [
        "1.0 + 2.0im\n-3.0 - 4.5e-1im\n",
        "2-element Vector{ComplexF64}:\n  1.0 + 2.0im\n -3.0 - 0.45im\n",
        "ComplexF64[1.0 + 2.0im, -3.0 - 0.45im]",
        "1.0+2.0im,-3.0-0.45im\n",
        "   1 +    2i\n  -3 - 0.45i\n",
        "1 +2i\n-3.0 -0.45i\n",
        "1 + 2*I\n-3 - 0.45*I\n",
    ],
)
def test_complex_numbers_as_programs_print_them(vectors, content):
    assert vectors(content, 2)[0][:, 0].tolist() == [1 + 2j, -3 - 0.45j]


def test_a_full_table_passes_for_one_vector_only_with_a_warning(vectors):
    values, notes = vectors(table := "1.5 2\n-3 4\n5 6\n", 6)
    assert values[:, 0].tolist() == [1.5, 2, -3, 4, 5, 6] and "Warning" in notes and "3 rows and 2 columns" in notes
    assert "Warning" not in vectors(f"6\n{table}", 6)[1]


@pytest.mark.parametrize("size", [50, 4000])
@pytest.mark.parametrize("base", [0, 1])
def test_triplets_that_are_cut_off_under_their_size_line(system, size, base):
    lines = triplets(whole := tridiagonal(size), base)
    for kept in (-1, -2, -3, 20):
        with pytest.raises(parcg.InputError, match="cut off"):
            system(f"{size} {size} {len(lines)}\n" + "".join(lines[:kept]))
    stiff = whole * 2 * size  # so that its corner looks like a count
    assert (system("".join(triplets(stiff, base)[::-1]))[0] != stiff).nnz == 0


@pytest.mark.parametrize(
    ("more", "warned"),
    [
        ("*Dload\nall, GRAV, 9.81, 0, 0, -1\n", "*DLOAD"),
        ("*Dsload\ntop, P, 5.\n*Temperature\nall, 300.\n", "*DSLOAD, *TEMPERATURE"),
        ("*Boundary\n1, 1, 1, 0.01\n", "*BOUNDARY"),
        ("*Boundary, user\n1, 1, 1\n", "*BOUNDARY"),
        ("*Include, input=more.inp\n", "*INCLUDE"),
        ("*Boundary\n1, 1, 3\n2, ENCASTRE\n3, 1, 1, 0.\n*Node Print\nU\n*End Step\n", None),
    ],
)
def test_other_loads_of_an_abaqus_deck(vectors, more, warned):
    values, notes = vectors(f"*Heading\nJob 1\n*Step\n*Static\n1., 1.\n*Cload, op=NEW\n2, 2.5\n{more}")
    assert values[:, 0].tolist() == [0, 2.5, 0] and "passed over *HEADING, *STEP, *STATIC" in notes
    assert f"lack whatever {warned} would" in notes if warned else "Warning" not in notes


@pytest.mark.parametrize("integer", [">i4", ">i8"])
def test_the_first_vec_that_fits_is_b(system, vectors, integer):
    content = files.petsc(A, 2 * A, A.toarray(), B[:5, 1], *B.T, integer=integer)
    matrix, rhs, notes = system(content)
    assert (matrix != A).nnz == 0 and rhs.tolist() == B[:, :1].tolist()
    assert "a further Mat of 12 rows, a Vec of 5 rows, the objects in its last" in notes
    assert vectors(content, 12)[0].tolist() == B[:, :1].tolist()
    with pytest.raises(parcg.InputError, match="cut off"):
        system(files.petsc(A, A, B[:, 0], integer=integer)[:-200])


@pytest.mark.parametrize("block", [1, 2, 3])
def test_sbaij_as_petsc_writes_it(comm, shared_path, block):
    if problem := petsc_problem(team := Team.of(comm)):
        pytest.skip(problem)
    from petsc4py import PETSc

    if comm.rank == 0:
        matrix = PETSc.Mat().createSBAIJ(A.shape, block, nnz=12 // block, comm=PETSc.COMM_SELF)
        matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        matrix.setValuesCSR(A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data)
        matrix.assemble()
        matrix.view(viewer := PETSc.Viewer().createBinary(str(shared_path / "A"), "w", comm=PETSc.COMM_SELF))
        viewer.destroy()
    comm.Barrier()
    stored = read_system(shared_path / "A", team)
    assert everywhere(stored.rows.toarray(), comm).tolist() == A.toarray().tolist() and "MATSBAIJ" in stored.notes[0]


def test_a_complex_triangle_is_ambiguous(system):
    with pytest.raises(parcg.InputError, match="Hermitian or complex symmetric"):
        system(files.petsc(sparse.csr_array(sparse.triu(A) + 1j * sparse.triu(A, 1)), scalar=">c16"))


def test_sixteen_bytes_are_judged_by_all_the_values(vectors):
    values = np.ones(2**20 + 1, complex)
    values[-1] = 1 + 3j
    assert vectors(files.petsc(values, scalar=">c16"), len(values))[0][-1] == 1 + 3j


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (lambda: files.mat5(K=A, b=B[:5]), "used only 'K'.*'b' .5 × 2"),
        (lambda: files.SYSTEMS["tar"]()[0], "passed over 'm/m_x.mtx'"),
        (lambda: files.SYSTEMS["mtx of Lis"]()[0], "its initial guess"),
        (lambda: files.harwell_boeing(A, "RUA") + b"1.5\n", "passed over the lines from"),
        (lambda: b"Run 7\n" + files.matrix_market(A), "line 1, 'Run 7'"),
    ],
)
def test_other_contents_are_named(system, content, named):
    assert re.search(named, system(content())[2])


def test_sizes_that_stand_in_a_comment_or_at_the_end_are_not_entries(system):
    lines = [f"{k} {k} 2" for k in range(1, 5)]
    octave = ["# name: A", "# type: sparse matrix", "# nnz: 4", "# rows: 4", "# columns: 4"]
    assert system("\n".join(octave + lines))[0].shape == (4, 4)
    with pytest.raises(parcg.InputError, match="cut off"):
        system("\n".join(octave + lines[:3]))
    with pytest.raises(parcg.InputError, match="seems to give the sizes"):
        system("\n".join([*lines, "4 4 4"]))
