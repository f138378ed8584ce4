"""The cells of text or CSV: what separates them, and their numbers. Both are told from every line of the file."""

import array
import contextlib
import csv
import functools
import itertools
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from parcg.errors import InputError
from parcg.io.text.numbers import has_decimal_comma, not_a_number, parse_complex, parse_number, quote

_NUMERIC_LINE = re.compile(r"""(?i)(?=.*(\d|nan|inf))([-+−.,;|"'\s\ded()]|(?<=[\d.])(im?|j)|nan|inf(inity)?)*""")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([,.' \xa0\u202f’])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_COMMENT = re.compile(r"(^\s*(%|\*\*(?!\*)|//|!|```)|(^|\s)#(?!N/A|[A-Z/0]+[!?])).*")  # not a spreadsheet's error value
_ONES = str.maketrans("023456789", "1" * 9)

Row = tuple[int, list[str]]  # a line's number, and its cells


def uncommented(line: str) -> str:
    return (_COMMENT.sub("", line) if "#" in line or line.lstrip()[:1] in "%*/!`" else line).rstrip().lstrip(" ")


def by_shape(classify: Callable[[str], Any], lines: Iterable[str]) -> list:
    """Lines that differ only in their digits are classified once, which makes it cheap to look at them all."""
    classify = functools.cache(classify)
    return [classify(line.translate(_ONES)) for line in lines]


def separator_of(name: str, lines: list[str], may_be_a_row: bool = True) -> str | None:
    """None for white space."""
    if declared := re.match(r'"?sep=([;,|])', lines[0]):
        return declared[1]
    numeric = list(itertools.compress(lines, by_shape(_NUMERIC_LINE.fullmatch, lines)))
    above = [line for line in lines[: lines.index(numeric[0]) if numeric else None] if line.strip(",; \t")] or [""]
    numeric = numeric or [next((line for line in reversed(above) if re.search(r"\d", line)), lines[0])]
    heading, body = (re.sub('"[^"\n]*"', "cell", text) for text in (above[-1], "\n".join(numeric)))
    if separator := next((mark for mark in ";|" if mark in body), None):
        return separator
    rows = body.split("\n")
    is_aligned = "\t" in rows[0].strip() and len({row.count("\t") for row in rows}) == 1
    if is_aligned and not re.search(r"\d +[-+\d]|[,;]\t", body):
        return "\t"  # alone, so that cells can be empty or have spaces
    with_commas = [word for word in body.split() if "," in word] if "," in body else []
    if not all(has_decimal_comma(word) and "." not in word and word[0] != "," for word in with_commas):
        return None if all(map(_GROUPED.fullmatch, with_commas)) and _is_one_column(heading, rows) else ","
    if not with_commas or any(len(row.split()) > 1 for row in rows):
        return None
    if re.search(r",\S", heading):  # but "Load, kN" may head one column
        return ","
    if _is_one_column(heading, rows):
        return None
    if len(rows) == 1 and may_be_a_row:
        return ","
    raise InputError(
        f"{name}, line {lines.index(numeric[0]) + 1}: {quote(numeric[0])} could be one number with a decimal comma, or "
        "two columns. Write numbers with a point; or end each line with a semicolon for one column, or put a space "
        "after the comma for two."
    )


def _is_one_column(heading: str, lines: list[str]) -> bool:
    """Whether commas cannot be separators: some line has none, or what follows one is not like a whole number."""
    one_name = bool(re.fullmatch(r"[^\s,]+", heading))
    return one_name or any("," not in line or re.search(r",0\d|,\d{10}|^-0,|,\d+[Ee][-+]\d\d", line) for line in lines)


def split(line: str, separator: str | None) -> list[str]:
    """Without blanks around the cells, or empty cells at the end."""
    cells = line.split(separator) if separator or line.isascii() else re.split("[ \t]+", line.strip())
    if '"' in line:
        spaced = line if separator == "\t" else line.replace("\t", " ").lstrip()
        with contextlib.suppress(csv.Error):  # the quotes then stay, and make text of their cells
            cells = next(csv.reader([spaced], delimiter=separator or " ", skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    cell = cell.lstrip("'")
    is_plain = parse_number(cell) is not None or parse_complex(cell) is not None
    return is_plain or has_decimal_comma(cell) or bool(_GROUPED.fullmatch(cell))


def numbers_of(
    name: str, rows: Iterable[Row], separator: str | None, width: int = 0, notes: list[str] | None = None
) -> np.ndarray:
    """Sees to it that a point or a comma means the same throughout. With `notes` for a warning, 1.500 may be 1.5."""
    thousands = "." if separator == ";" else ","  # where people write this separator
    seen: dict[str, str] = {}  # each decimal mark, or "?" for a cell such as 1,234; and where it first was
    values, imaginary = array.array("d"), {}
    for number, cells in rows:
        if len(cells) != (width := width or len(cells)):
            raise InputError(
                f"{name}, line {number}: it has {len(cells)} value(s), but other lines have {width}. "
                "Give every line as many, with 0 for an empty cell."
            )
        if "." in seen and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                values.extend(list(map(float, cells)))
                continue
        for cell in cells:
            plain, marks = _ungrouped(cell := cell.lstrip("'"), thousands)
            for mark in marks - seen.keys():
                seen[mark] = f"line {number}: {quote(cell)}"
            if (value := parse_number(plain.replace(",", "."))) is None:
                if (both := parse_complex(cell)) is None:
                    raise InputError(f"{name}, line {number}: {not_a_number(cell)}")
                value, imaginary[len(values)] = both.real, both.imag
            values.append(value)
    if "." in seen and "," in seen:
        raise InputError(
            f"{name} is written both for a decimal point ({seen['.']}) and for a decimal comma ({seen[',']}). "
            "Use one of them, and no thousands separator."
        )
    if "?" in seen and thousands not in seen:
        mark = "point" if thousands == "." else "comma"
        ambiguity = f"{name}, {seen['?']} could have a decimal {mark} or a thousands separator."
        if notes is None or "," in (thousands, *seen):
            raise InputError(f"{ambiguity} Write it with no such separator, or with more decimals than three.")
        notes.append(f"Warning: {ambiguity} It is read with a decimal point: remove any that set off thousands.")
    result = np.frombuffer(values).astype(complex if imaginary else float, copy=False)
    if imaginary:
        result.imag[list(imaginary)] = list(imaginary.values())
    return result.reshape(-1, width or 1)


def _ungrouped(cell: str, thousands: str) -> tuple[str, set[str]]:
    """Without thousands separators; and the decimal mark that it has or implies, or "?"."""
    marks, grouped = {".", ","} & set(cell), _GROUPED.fullmatch(cell)
    if grouped and (grouped[2] or grouped[3] or not marks):
        return cell.replace(grouped[1], ""), {".", ","} - {grouped[1]} if grouped[1] in marks else marks
    return cell, {"?"} if grouped and grouped[1] == thousands else marks
