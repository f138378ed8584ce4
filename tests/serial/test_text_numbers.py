"""The compiled parser against Python's float, and vectors as people and spreadsheets save them."""

import io
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parcg import InputError
from parcg.io.formats import vector_table
from parcg.io.source import Source
from parcg.io.stored import Request
from parcg.io.text.lines import LineForm, parse_line, read_section
from parcg.io.text.number_kernel import powers_of_ten, read_lines
from parcg.parallel.team import Team


def compiled(text, form=LineForm(), room=1):  # noqa: B008
    """The indices and values that the kernel is sure of, up to the first line that it is not."""
    data = np.frombuffer(bytearray(f"{text}\n".encode()), np.uint8)
    indices, values = np.zeros((len(form.limits), room), np.int32), np.zeros((room, form.width))
    arguments = np.array(form.limits, np.uint64), ord(form.separator), powers_of_ten(), indices, values.view(np.uint64)
    count = read_lines(data, 0, len(data), *arguments, 0)[1]
    return indices[:, :count], values[:count]


def assert_as_python(words):
    values = read_section(Source("", io.BytesIO("\n".join(words).encode())), Team.alone(), 0, LineForm()).values[:, 0]
    np.testing.assert_array_equal(values.view(np.uint64), np.array([float(w) for w in words]).view(np.uint64))


def random_doubles(count):
    values = np.random.default_rng(0).integers(0, 2**64, count, np.uint64).view(np.float64)
    return values[np.isfinite(values)].tolist()


@pytest.mark.parametrize("form", ["%r", "%.16e", "%.18e", "%.25e", "%.15g", "%.3E", "%f"])
def test_correct_rounding(form):
    assert_as_python([form % value for value in random_doubles(20000)])


def test_halfway_between_two_doubles():
    values = [value for value in random_doubles(3000) if abs(value) < 1e308]
    middles = [(Decimal(value) + Decimal(np.nextafter(value, np.inf))) / 2 for value in values]
    assert_as_python([f"{middle:.{digits}e}" for middle in middles for digits in (16, 18, 19, 21, 27)])
    assert_as_python([f"{2**53 + k}{tail}" for k in range(-2, 6) for tail in ("", ".0", ".5", ".00000000000000000001")])


def test_extremes():
    assert_as_python(["0", "-0.0", "0e999", "5e-324", "2.2250738585072011e-308", "1.7976931348623157e308", "1.8e308"])
    assert_as_python(["1e-999", "1e23"])
    assert_as_python([f"{2**k + d}" for k in range(1, 70) for d in (-1, 0, 1)] + ["0." + "0" * 40 + "123", "9" * 40])


@pytest.mark.parametrize("form", ["%r", "%.16e", "%.20e", "%.3f"])
def test_usual_numbers_never_leave_the_kernel(form):
    values = [*np.random.default_rng(0).normal(size=5000).tolist(), 0.0, 0.5, -1.0, 6.0, 1e30]
    assert len(compiled("\n".join(form % value for value in values), room=len(values))[1]) == len(values)


@settings(max_examples=1500, derandomize=True, database=None, deadline=None)
@given(
    st.lists(st.sampled_from([*"0123+-.eD ,;%\t", "100", "1.5", " 1 "]), max_size=7).map("".join),
    st.builds(LineForm, st.sampled_from([(), (100,)]), st.integers(1, 2), st.sampled_from(" ,;")),
)
def test_the_kernel_reads_nothing_that_its_plain_twin_would_not(line, form):
    indices, values = compiled(line, form)
    if len(values):
        assert parse_line(line, form) == [*(indices[:, 0] + 1), *values[0]]


def read_table(content, length=3):
    content = content.encode() if isinstance(content, str) else content
    return vector_table.read(Source("b.csv", io.BytesIO(content)), Request(lengths=(length,))).data.reshape(length, -1)


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n-2\n3000.25\n",
        "1.5 -2 3000.25",
        "1.5,-2,3000.25\n",
        "1.5, -2, 3000.25,\n",
        "b,1.5,-2,3000.25\n",
        "1,5;-2;3000,25\n",
        "1,5\t-2\t3000,25\n",
        "1,5\n-2\n3000,25\n",
        "load\n1,50\n-2,00\n3000,25\n",
        '"1,5"\n"-2"\n"3000,25"\n',
        "Load case 2, März\n\nb\n1.5\n\n-2\n3000.25\n\n".encode("cp1252"),
        "\ufeff1.5\r\n-2\r\n3000.25",
        "# a comment\r1.5D0\r-2 # another\r+3.00025e3\r",
        "Loads;;\n;;\n;b;\n;1,5;\n;;\n;-2;\n;3.000,25;\n",
        "sep=;\nb\n1,5\n\N{MINUS SIGN}2\n3\xa0000,25\n",
        '1.5\n-2\n"3,000.25"\n',
        ",0\n0,1.5\n1,-2\n2,3000.25\n",
        '"","x"\n"1",1.5\n"2",-2\n"3",3000.25\n',
        '"1.5","-2","3000.25"\n',
        "name,b,remark\nleft,1.5,checked\nmiddle,-2,to check\nright,3000.25,checked\n",
        "Node,Force\n1,1.5\n2,-2\n3,3000.25\n",
    ],
)
def test_one_vector(content):
    assert read_table(content).tolist() == [[1.5], [-2], [3000.25]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,5;2\n3;4,25\n", [[1.5, 2], [3, 4.25]]),
        ("1,500;2\n3;4,250\n", [[1.5, 2], [3, 4.25]]),
        ("1,5 2\n3 4,25\n", [[1.5, 2], [3, 4.25]]),
        ("a,b\n1,5\n2,7\n", [[1, 5], [2, 7]]),
        ("1, 5\n2, 7\n", [[1, 5], [2, 7]]),
        ("1,-5\n2,7\n", [[1, -5], [2, 7]]),
        ("1,5;\n2,7;\n", [[1.5], [2.7]]),
        ("1,05\n2,7\n", [[1.05], [2.7]]),
        ("1,5e-03\n2,7e+00\n", [[0.0015], [2.7]]),
        ("1,5\n", [[1], [5]]),
    ],
)
def test_what_a_comma_means(content, expected):
    assert read_table(content, 2).tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,5\n2,5\n3,5\n", "line 1: '1,5' could be one number with a decimal comma, or two columns"),
        ('"1,234"\n2\n3\n', "line 1: '1,234' could have a decimal comma or a thousands separator"),
        ("1.234;\n2,5;\n3;\n", "line 1: '1.234' could have a decimal point or a thousands separator"),
        ("1.23;\n2,5;\n3;\n", "both for a decimal point .line 1.* and for a decimal comma .line 2"),
        ("1.500\n1.234.567\n3\n", "both for a decimal point .line 1.* and for a decimal comma .line 2"),
        ("1.5\n#N/A\n2.5\n3.5\n", "line 2: '#N/A' is not a number"),
        ("1.5\nten\n3\n", "line 2: 'ten' is not a number"),
        ("1.5\n1_0\n3\n", "line 2: '1_0' is not a number"),
        ("1.5,2\n3.5\n4.5,5\n", "line 2: it has 1 value"),
        ("1.5,2\n,3.5\n4.5,5\n", "line 2: a cell is empty"),
        ("4\n1.5\n2.5\n3.5\n", "header or a count"),
        ("b\nn/a\n2.5\n3.5\n", "2 rows.*Line 2, 'n/a', was taken for a header"),
        ("1.5,(2),3.5\n", "passed over text like '.2.'"),
        (",1.5\n2,2.5\n,3.5\n", "line 2: it has a number where"),
        ("Load, kN\n1,5\n2,5\n3,5\n", "line 2: '1,5' could be one number"),
        ("a,b\n1,5\n2\n3,5\n", "line 3: it has 1 value"),
        ("one\ntwo\n", "no line of numbers"),
    ],
)
def test_what_cannot_be_known_is_refused(content, cause):
    with pytest.raises(InputError, match=cause):
        read_table(content)
