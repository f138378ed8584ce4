"""Finds the table in text or CSV: where its numbers begin, which columns hold them, and what is left over."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from parcg.errors import InputError
from parcg.io.text.cells import Row, by_shape, is_number, numbers_of, separator_of, split, uncommented
from parcg.io.text.headings import find_names, first_of, names_an_index, notes_on_titles, refuse_a_factor
from parcg.io.text.numbers import join_complex, quote, split_lines

_LIKE_A_NUMBER = re.compile(r"(\W*|[A-Z]{3} |[EeDd][-+]|x)\d")  # 12%, (3), $5, USD 5, E+03, x10^3; but not a name, N12
_PART_OF_A_NUMBER = re.compile(r".*\d|([-+−±%]|im?|j|I)$")  # in a column that has no heading


class Table(NamedTuple):
    """Places count all the file's columns, from 0."""

    columns: dict[int, np.ndarray]  # of numbers, by place
    others: dict[int, str]  # of each other column, the cell that is most like a number; "" if all are empty
    names: list[str]  # by place, or none at all
    sizes: list[int]  # from a line of whole numbers just above
    above: list[str]  # all the lines above
    separator: str | None
    warnings: list[str]

    def name_of(self, place: int) -> str:
        return self.names[place] if place < len(self.names) else ""

    def array(self, places: Iterable[int] | None = None) -> np.ndarray:
        return np.column_stack([self.columns[k] for k in (self.columns if places is None else places)])

    def notes(self, name: str, is_picked: bool = False) -> tuple[str, ...]:
        """Names what was not used. The user who picks columns knows of the others."""
        cells = {k: cell for k, cell in self.others.items() if cell and not is_picked}
        odd = any((_LIKE_A_NUMBER if self.name_of(k) else _PART_OF_A_NUMBER).match(cell) for k, cell in cells.items())
        note = f"{'Warning: ' * odd}{name}: passed over text like {first_of(list(map(quote, cells.values())))}."
        return *self.warnings, *notes_on_titles(name, self.above), *[note] * bool(cells)


def read_table(name: str, text: str, may_be_a_row: bool = True, any_length: bool = False) -> Table:
    """The columns of numbers are those that most rows have, and they begin at the first such row.

    Where `any_length` will do, nothing would show that a spoilt first row was lost, so it is not taken for a title.
    """
    raw = split_lines(join_complex(text))
    separator = separator_of(name, lines := list(map(uncommented, raw)), may_be_a_row)
    patterns = by_shape(lambda line: tuple(k for k, x in enumerate(split(line, separator)) if is_number(x)), lines)
    if not (counts := Counter(filter(None, patterns))):
        raise InputError(f"{name} has no line of numbers. Write one value a line, or CSV with a column a vector.")
    places = max(counts, key=lambda pattern: (counts[pattern], len(pattern)))
    start, sizes = patterns.index(places), []
    refuse_a_factor(name, lines[: start + 1])

    # Rows of bare numbers are never a title. One may give sizes; otherwise they are part of the table.
    before = {k: split(lines[k], separator) for k in range(start) if patterns[k]}
    bare = [k for k, cells in before.items() if _is_bare(cells, patterns[k])]
    if len(bare) == 1 and all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in before[bare[0]]):
        sizes = list(map(int, before[bare[0]]))
    elif bare:
        start, places = bare[0], max(places, patterns[bare[0]], key=len)
    if any_length:
        start = next((k for k in before if k < start and _is_spoilt(before[k], patterns[k], places)), start)
    first = split(lines[start], separator)
    width = max(len(first), places[-1] + 1)
    names = find_names(raw[:start], separator, places, width)

    prefixes = dict.fromkeys(places, "")
    for k, (heading, cell) in enumerate(zip(names, first, strict=False)):
        if k not in prefixes and names_an_index(heading) and (found := re.fullmatch(r"(\D+)\d+", cell)):
            prefixes[k] = found[1]  # nodes called N1, N2 and so on
    prefixes = dict(sorted(prefixes.items()))
    others = {k: "" for k in range(max(width, len(names))) if k not in prefixes}
    rows = itertools.islice(enumerate((split(line, separator) for line in lines), 1), start, None)
    warnings: list[str] = []
    values = numbers_of(name, _select(name, rows, prefixes, others, separator), separator, len(prefixes), warnings)
    return Table(dict(zip(prefixes, values.T, strict=True)), others, names, sizes, raw[:start], separator, warnings)


def _is_bare(cells: list[str], numeric: tuple[int, ...]) -> bool:
    """pandas heads its index with nothing, and its columns with their numbers."""
    return len(numeric) == sum(map(bool, cells)) and cells != ["", *map(str, range(len(cells) - 1))]


def _is_spoilt(cells: list[str], numeric: tuple[int, ...], places: tuple[int, ...]) -> bool:
    has_most = len(set(numeric) & set(places)) >= max(2, len(places) - 1) and len(cells) <= places[-1] + 2
    return has_most and bool(cells[0]) and not names_an_index(cells[0]) and not _is_bare(cells, numeric)


def _select(
    name: str, rows: Iterable[Row], prefixes: dict[int, str], others: dict[int, str], separator: str | None
) -> Iterator[Row]:
    """The cells in the places of `prefixes`. Keeps a cell of each other column in `others`."""
    is_plain = prefixes == dict.fromkeys(range(len(prefixes)), "")
    for number, cells in rows:
        if is_plain and len(cells) == len(prefixes):
            yield number, cells
        elif cells:
            for k, cell in enumerate(cells):
                if k in prefixes or not cell:
                    continue
                is_operator = not separator and cell in "+-−*/×^" and any(map(_LIKE_A_NUMBER.match, cells[k + 1 :]))
                if is_operator or is_number(cell):
                    cause = f"{quote(cell)} before a number" if is_operator else "a number where others have none"
                    raise InputError(
                        f"{name}, line {number}: it has {cause}. Give every line as many values, each without spaces "
                        "in it, with 0 for an empty cell."
                    )
                if not (kept := others.get(k)) or (_PART_OF_A_NUMBER.match(cell) and not _LIKE_A_NUMBER.match(kept)):
                    others[k] = cell
            yield number, [cells[k].removeprefix(prefix) for k, prefix in prefixes.items() if k < len(cells)]
