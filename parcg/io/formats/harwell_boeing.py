"""Harwell-Boeing and Rutherford-Boeing: compressed columns in Fortran's fixed-width fields.

SciPy's reader takes neither symmetric matrices nor right-hand sides.
"""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from parcg.errors import InputError
from parcg.io.source import Source
from parcg.io.stored import Request, Stored, Triples, check_shape, dense, from_compressed, joined, refuse_unsuitable
from parcg.io.text.numbers import decode, not_a_number, parse_number, quote, split_lines

_TYPE_LINE = re.compile(r"\s*([rcpiq])([suhzr])([ae])\s+([0-9]{1,18})\s+([0-9]{1,18})\s+([0-9]{1,18})\b", re.IGNORECASE)
_VECTORS_LINE = re.compile(
    r"\s*(?:rhs|sln|est|evc|geo)[lrs ]?([dse ]).*\b([rci])\s+([0-9]{1,18})\s+([0-9]{1,18})(?:\s+([0-9]{1,18}))?\s*",
    re.IGNORECASE,
)  # Rutherford-Boeing keeps vectors in files of their own
_RHS_LINE = re.compile(r"\s*([fm])[a-z ]{0,2}\s+([0-9]{1,18})(?:\s+([0-9]{1,18}))?\s*", re.IGNORECASE)
_FORMAT = re.compile(
    r"\((?:([+-]?\d)P,?)?([1-9]\d{0,3})?\(?(?:([+-]?\d)P,?)?(?:I|E[SN]?|D|F|G)([1-9]\d{0,2})(?:\.(\d\d?))?[.E\d]*\)+"
)
_KINDS = {"z": "skew-symmetric", "e": "elemental", "p": "pattern", "q": "pattern"}


class _Format(NamedTuple):
    per_line: int
    width: int
    decimals: int  # a number with no point has so many digits after it
    scale: int  # Fortran's P: a number with no exponent is written times this power of ten


def read(source: Source, request: Request) -> Stored:
    name, cards = source.name, _Cards(source)
    kind = None
    while not (kind and "(" in cards.peek()[0]):  # the line of formats follows
        kind = _TYPE_LINE.match(line := cards.take()[0]) or _VECTORS_LINE.fullmatch(line)
    if kind.re is _VECTORS_LINE:
        return _read_vectors(cards, kind, request)
    refuse_unsuitable(name, *(_KINDS.get(letter.lower(), "") for letter in kind.group(3, 1, 2)))
    height, width, entries = map(int, kind.groups()[3:])
    formats, cards.is_complex = cards.formats(3), kind[1] in "Cc"
    rhs_line = _RHS_LINE.fullmatch(cards.peek()[0])
    rhs_count = int(rhs_line[2]) if rhs_line and cards.take() else 0
    if request.wants_matrix or not rhs_count:
        check_shape(name, (height, width), entries, request)

    triples, rhs = cards.compressed(formats[:3], (height, width), entries), None
    if rhs_line and rhs_count:  # any guesses and solutions come after, and are left
        count = None if rhs_line[1] in "Ff" else int(rhs_line[3] or 0)
        wanted = request if request.lengths else Request(lengths=(height,))
        rhs = cards.vectors(formats, (height, rhs_count), count, wanted)
    symmetry = {"s": "symmetric", "h": "hermitian"}.get(kind[2].lower(), "")
    if symmetry and height != width:
        raise InputError(f"{name} is called symmetric, but is not square: it is {height} × {width}.")
    return Stored((height, width), triples, 1, symmetry, rhs, notes=cards.rest())


def _read_vectors(cards: "_Cards", header: re.Match[str], request: Request) -> Stored:
    organisation, shape, cards.is_complex = header[1].lower(), (int(header[3]), int(header[4])), header[2] in "Cc"
    refuse_unsuitable(cards.name, _KINDS.get(organisation, ""))
    count = int(header[5] or 0) if organisation == "s" else None
    values = cards.vectors(cards.formats(1 if count is None else 3), shape, count, request)
    return Stored(shape, values, base=1, notes=cards.rest())


class _Cards:
    """The lines that are not blank, taken in order."""

    def __init__(self, source: Source) -> None:
        self.name, self.at, self.is_complex = source.name, 0, False
        lines = split_lines(decode(source.read(0, source.size)))
        self.numbers_of_lines = [number for number, line in enumerate(lines, 1) if line.strip()]
        self.lines = [lines[number - 1] for number in self.numbers_of_lines]

    def fault(self, at: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {self.numbers_of_lines[at]}: {cause}")

    def rest(self) -> tuple[str, ...]:
        return tuple(f"{self.name}: passed over the lines from {k} on." for k in self.numbers_of_lines[self.at :][:1])

    def peek(self, count: int = 1) -> list[str]:
        if self.at + count > len(self.lines):
            raise self.fault(-1, "the file ends here, with less than its header declares. It is cut off.")
        return self.lines[self.at : self.at + count]

    def take(self, count: int = 1) -> list[str]:
        lines = self.peek(count)
        self.at += count
        return lines

    def formats(self, least: int) -> list[_Format]:
        """Of the pointers, the indices, the values and perhaps the right-hand sides."""
        line = self.take()[0]
        text = "".join(line.split()).upper()
        found = _FORMAT.findall(text)
        if len(found) < least or _FORMAT.sub("", text):
            raise self.fault(self.at - 1, f"expected Fortran formats such as (16I5) or (4E20.12), not {quote(line)}.")
        return [
            _Format(int(count or 1), int(width), int(decimals or 0), int(outer or inner or 0))
            for outer, count, inner, width, decimals in found
        ]

    def compressed(self, formats: list[_Format], shape: tuple[int, int], count: int) -> Triples:
        pointers, indices = self.integers(formats[0], shape[1] + 1), self.integers(formats[1], count)
        if pointers[-1] != count + 1:
            raise InputError(
                f"{self.name} is damaged: it declares {count} entries, but its pointers count {pointers[-1] - 1}."
            )
        return from_compressed(self.name, shape, pointers, indices, self.values(formats[-1], count), base=1)

    def vectors(
        self, formats: list[_Format], shape: tuple[int, int], count: int | None, request: Request
    ) -> np.ndarray:
        """Full columns, or compressed ones with `count` entries."""
        check_shape(self.name, shape, shape[0] * shape[1] if count is None else count, request)
        if count is None:
            return self.values(formats[-1], shape[0] * shape[1]).reshape(shape, order="F")
        return dense(shape, self.compressed(formats, shape, count))

    def values(self, form: _Format, count: int) -> np.ndarray:
        parts = 1 + self.is_complex
        return joined(self.numbers(form, count * parts).reshape(count, parts))

    def integers(self, form: _Format, count: int) -> np.ndarray:
        first, values = self.at, self.numbers(form._replace(decimals=0, scale=0), count)
        with np.errstate(invalid="ignore"):
            integers = values.astype(np.int64)
        if len(wrong := np.flatnonzero((integers != values) | (integers < 1))):
            cause = f"{values[wrong[0]]:g} cannot be an index: they are whole numbers, and count from 1."
            raise self.fault(first + wrong[0] // form.per_line, cause)
        return integers

    def numbers(self, form: _Format, count: int) -> np.ndarray:
        first, lines = self.at, self.take(-(-count // form.per_line))
        text = " ".join(lines).upper().replace("D", "E")
        is_scaled = (form.scale and text.count("E") < count) or (form.decimals and text.count(".") < count)
        if len(words := text.split()) == count and "_" not in text and not is_scaled:
            with contextlib.suppress(ValueError):
                return np.fromiter(map(float, words), np.float64, count)
        values = np.empty(count)
        for k, line in enumerate(lines):
            part = values[k * form.per_line : (k + 1) * form.per_line]
            part[:] = self._fields(first + k, line, form, len(part))
        return values

    def _fields(self, at: int, line: str, form: _Format, count: int) -> list[float]:
        """Fields may touch, and old programs wrote a blank for the plus of an exponent."""
        words = re.sub(r"(?<=[\d.][DEde]) (?=\d)", "+", line).split()
        fields = [line[k * form.width : (k + 1) * form.width].replace(" ", "") for k in range(count)]
        if len(words) != count or None in map(parse_number, words):
            words = fields
            if not words[-1] or line[count * form.width : 72].strip():  # columns from 73 on may number the cards
                raise self.fault(at, f"expected {count} numbers of {form.width} characters, but found {quote(line)}.")
        values = []
        for word in words:
            if (value := parse_number(word)) is None:
                raise self.fault(at, not_a_number(word))
            if words == fields and "." not in word:  # a line that ignores the columns was not written for Fortran
                value /= 10.0**form.decimals
            values.append(value / 10.0**form.scale if re.fullmatch(r"[+-]?[\d.]+", word) else value)
        return values
