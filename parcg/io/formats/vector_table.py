"""Vectors as text or CSV: which columns are vectors, and which say where the rows go."""

import contextlib
import itertools
import re

import numpy as np

from parcg.errors import InputError
from parcg.io.formats import abaqus
from parcg.io.numbering import is_numbering, is_whole, order_by
from parcg.io.source import Source
from parcg.io.stored import Request, Stored, check_shape
from parcg.io.text import headings
from parcg.io.text.cells import is_number, numbers_of, separator_of, split, uncommented
from parcg.io.text.headings import DOF, NODE, account, called, has_word, places_of
from parcg.io.text.numbers import decode, join_complex, quote, split_lines
from parcg.io.text.table import Table, read_table

_PRINTED = re.compile(
    r"\s*(?:\w+\s*=\s*)?(?:[\w.]+\(\s*|ComplexF\d+)?\[(\s*(?:[\[(]|[-+]?[\d.]|np\.).*)\](?:,\s*\w+=[^\]]*)?\)?;?\s*",
    re.S,
)
_FEWEST = 3  # so many numbers that count are no accident
_PICK = "Pick the vectors with {file: ..., columns: [...]}, by header or by number from 0"


def read(source: Source, request: Request) -> Stored:
    name, text = source.name, decode(source.read(0, source.size))
    if abaqus.has_vectors(text):
        return abaqus.read_vectors(name, text, request)
    if printed := _PRINTED.fullmatch(text):
        text = _without_brackets(printed[1])
    try:
        table = _without_sizes(name, read_table(name, text, 1 not in request.lengths), request)
    except InputError:
        if request.are_coordinates or (stored := _wrapped(name, text, request.lengths[0])) is None:
            raise
        return stored
    notes = table.notes(name, request.columns is not None)
    if len(table.array()) not in request.lengths:  # a single row
        table = table._replace(columns={0: table.array()[0]}, others={}, names=[])
    values, said = _vectors(name, table, request)
    said += _notes_on_points(name, text, table)
    return Stored((len(values), values.shape[1]), values, base=1, notes=(*said, *notes), is_picked=True)


def _without_brackets(body: str) -> str:
    """The inside of a list as Python, MATLAB or JSON print it, as a line for each row."""
    body = join_complex(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", body))
    rows = re.split(r"\][\s,]*\[|;", body) if re.search(r"[\[;]", body) else re.split(r"[\s,]+", body)
    return "\n".join(" ".join(re.split(r"[\s,\[\]]+", row)) for row in rows)


def _notes_on_points(name: str, text: str, table: Table) -> list[str]:
    """No program writes 1.500 and 750 in one column, unless the point sets off thousands."""
    body = "\n".join(split_lines(text)[len(table.above) :])
    found = not re.search(r"\.(?!\d{3}\b(?![.,]\d))|(\d{4}|\b0)\.", body) and re.search(r"\d+\.\d\d0\b", body)
    if not found or not body.count(".") % len(table.array()) or (table.separator == ";" and not table.warnings):
        return []
    if table.separator == ";":
        raise InputError(f"{name}: the point in {quote(found[0])} seems to set off thousands. Remove such points.")
    return [f"Warning: {name}: {quote(found[0])} is read with a decimal point. Remove points that set off thousands."]


def _without_sizes(name: str, table: Table, request: Request) -> Table:
    """Of a length that fits, once a first line that gives the sizes is left out."""
    height, width = len(table.array()), len(table.columns)
    first = [column[0] for column in table.columns.values()]
    if height not in request.lengths and height - 1 in request.lengths and first == [height - 1, 2][:width]:
        above = [*table.above, " ".join(f"{size.real:.0f}" for size in first)]
        return table._replace(columns={k: column[1:] for k, column in table.columns.items()}, above=above)
    if table.sizes and (table.sizes[0] != height or not set(table.sizes) <= {height, width, width - 1}):
        raise InputError(
            f"{name} has {height} rows of {width} value(s) after a line with only {table.sizes}. If that line gives "
            "the sizes, correct it. Otherwise give every line as many values, with 0 for an empty cell."
        )
    try:
        check_shape(name, (height, width), height * width, request)
    except InputError as error:
        header = [f"Line {k}, {quote(line)}, was taken for a header." for k, line in enumerate(table.above, 1) if line]
        raise InputError(" ".join([str(error), *header[-1:], *table._replace(above=[]).notes(name)])) from None
    return table


def _wrapped(name: str, text: str, length: int) -> Stored | None:
    """One vector that runs on from line to line, perhaps after its length."""
    with contextlib.suppress(InputError):
        separator = separator_of(name, lines := list(map(uncommented, raw := split_lines(join_complex(text)))))
        rows = [(number, cells) for number, line in enumerate(lines, 1) if (cells := split(line, separator))]
        body = list(itertools.dropwhile(lambda row: not all(map(is_number, row[1])), rows))
        heading = rows[len(rows) - len(body) - 1][1] if len(body) < len(rows) else []
        is_counted = bool(body) and body[0][1] == [str(length)]
        widths = [len(cells) for _, cells in body[is_counted:]]
        if sum(widths) != length or len(set(widths[:-1])) > 1 or widths[-1] > widths[0]:
            return None
        headings.refuse_a_factor(name, lines[: (start := body[is_counted][0] - 1)])
        values = numbers_of(name, ((k, [cell]) for k, cells in body[is_counted:] for cell in cells), separator)
        note = f"{name}: used all its numbers as one vector, line by line."
        if widths[-1] == widths[0]:  # a table that has too few rows must not pass for this
            is_headed = len(heading) == widths[0] or any(map(headings.names_an_index, heading))
            if is_headed or (len(widths) > 1 and (is_numbering(first := values[:: widths[0], 0]) or _is_rising(first))):
                return None
            if min(len(widths), widths[0]) > 1 and not is_counted:
                note = (
                    f"Warning: {note} But it may be a table of {len(widths)} rows and {widths[0]} columns, for "
                    f"another system. If it is one vector, put its length, {length}, on a line above the numbers."
                )
        return Stored((length, 1), values, base=1, notes=(note, *headings.notes_on_titles(name, raw[:start])))
    return None


def _vectors(name: str, table: Table, request: Request) -> tuple[np.ndarray, list[str]]:
    count, picked = len(table.columns) + len(table.others), request.columns
    used = None if picked is None else places_of(name, picked, table.names, count)
    for k in used or ():
        if k in table.others:
            raise InputError(f"{name}: column {called(table.names, k)} has no numbers. Pick another.")
    indices = _index_columns(name, table, used)
    if used is None:
        used = [k for k in table.columns if k not in indices]
        _require_values(name, table, used)
    values, used_names = table.array(used), [table.name_of(k) for k in used]
    if len(used) == 2 and all(map(has_word, used_names, ("re|real", "im|imag|imaginary"))):
        values = values[:, :1] + 1j * values[:, 1:]
    if indices:
        values = values[_order(name, table, indices, request.labels)]

    dropped = {k: "not asked for" for k in table.columns if k not in used}
    dropped |= {k: "text" if cell else "empty" for k, cell in table.others.items()}
    notes = [account(name, table.names, used, dropped | dict.fromkeys(indices, "says where each row goes"))]
    if picked is None and len(used) > 1:
        notes += [
            f"Warning: column {called(table.names, k)} of {name} looks like row numbers, but is taken for a vector. "
            f"{_PICK}."
            for k in used
            if _looks_like_an_index(table.columns[k], k == used[0] and not headings.names_values(table.name_of(k)))
        ]
    return values, notes


def _is_rising(column: np.ndarray) -> bool:
    """As the numbers of rows do."""
    return bool(is_whole(column).all() and column[0].real >= 0 and (np.diff(column.real) > 0).all())


def _looks_like_an_index(column: np.ndarray, is_suspect: bool) -> bool:
    """A first column needs only to be whole numbers that mostly differ."""
    are_labels = is_whole(column).all() and column.real.min() >= 0 and 2 * len(np.unique(column)) > len(column)
    return len(column) >= _FEWEST and bool(are_labels) and (is_suspect or is_numbering(column))


def _index_columns(name: str, table: Table, used: list[int] | None) -> list[int]:
    """By header and content together. A column that the user has picked is never one."""
    found = []
    has_named = any(headings.names_an_index(table.name_of(k)) and is_numbering(x) for k, x in table.columns.items())
    for k, column in table.columns.items():
        heading, counts = table.name_of(k), is_numbering(column)
        is_settled = has_named or headings.names_values(heading)
        if k in (used or ()):
            continue
        if headings.names_an_index(heading):
            found += [k] * bool(counts or is_whole(column).mean() > 0.5)  # "I" may be a current
        elif k == 0 and table.names and not heading and len(table.columns) > 1 and is_whole(column).all():
            found.append(k)  # as pandas and R write it
        elif counts and len(column) >= _FEWEST and len(table.columns) > 1 and not is_settled:
            is_sorted = _is_rising(column)
            if used is not None and not (heading or is_sorted or k):
                found.append(k)
            elif not (is_sorted and (used is not None or not heading)):
                raise InputError(
                    f"{name}: column {called(table.names, k)} has each of the numbers {column.real.min():.0f} to "
                    f"{column.real.max():.0f} once, so it could be a vector or say where the rows go. If it numbers "
                    f"the rows, head it 'index'. {_PICK}."
                )
    return found


def _require_values(name: str, table: Table, used: list[int]) -> None:
    """Row numbers must not stand in for the values that are missing beside them."""
    only = table.columns[used[0]] if len(used) == 1 else None
    for k, cell in table.others.items():
        heading = table.name_of(k)
        is_missed = not used or (heading and only is not None and is_numbering(only))
        if is_missed or (not cell and headings.names_values(heading)):
            raise InputError(
                f"{name}: column {called(table.names, k)} {f'has text, such as {quote(cell)}' if cell else 'is empty'}"
                f". Fill it in, if it is a vector. {_PICK}."
            )
    begins_as_index = len(table.columns) == 1 and headings.names_an_index(re.split(r"[\s,;|]", table.name_of(0))[0])
    if not used or (begins_as_index and is_numbering(table.array()[:, 0])):
        raise InputError(f"{name} has only the numbers of rows or nodes, and no values beside them. {_PICK}.")


def _order(name: str, table: Table, indices: list[int], labels: np.ndarray | None) -> np.ndarray:
    """Of several index columns, a node with its degree of freedom counts first, and an unnamed one last."""
    nodes, dofs = ([k for k in indices if has_word(table.name_of(k), words)] for words in (NODE, DOF))
    if nodes and dofs and not is_numbering(table.columns[dofs[0]]):
        choices = [[nodes[0], dofs[0]]]
    else:
        named = [k for k in indices if table.name_of(k) and not table.name_of(k).startswith("Unnamed")]
        choices = [[k] for k in dofs or named or indices]
    orders = [
        order_by(f"{name}: column {called(table.names, places[0])}", [table.columns[k] for k in places], labels)
        for places in choices
    ]
    if any((order != orders[0]).any() for order in orders):
        listing = " and ".join(called(table.names, places[0]) for places in choices)
        raise InputError(f"{name}: columns {listing} put the rows in different orders. Remove those that do not apply.")
    return orders[0]
