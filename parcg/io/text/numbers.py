"""Numbers as people and Fortran write them. This decides what a number is; `number_kernel` only speeds up the usual."""

import re

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.ASCII | re.IGNORECASE)
_POWER = r"(?:[eE][+-]?\d+)?"
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.ASCII | re.IGNORECASE)
_COMPLEX = re.compile(r"\(?([^()]*?[\d.](?=[+-]))?\+?([+-]?[\d.]+(?:[ed][+-]?\d+)?)(?:im?|j)\)?", re.IGNORECASE)
_SPACED_COMPLEX = re.compile(rf"(\.\d*{_POWER}|\d(?= *[-+−] | +\+)) *([-+−]) *([\d.]+{_POWER}) ?\*?(?:im?|j|I)\b")
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*,\d+([ed][+-]?\d+)?", re.ASCII | re.IGNORECASE)


def parse_number(word: str) -> float | None:
    """Fortran writes 1.5D+03, and drops the letter before an exponent of three digits: 1.5-100."""
    word = word.replace("\N{MINUS SIGN}", "-")
    if (found := _NUMBER.fullmatch(word)) and (not found[3] or "." in found[1]):
        return float(f"{found[1]}e{found[2] or found[3] or 0}")
    return float(word) if _NOT_FINITE.fullmatch(word) else None


def parse_complex(word: str) -> complex | None:
    """As NumPy, MATLAB and Julia write it: (1+2j), 1-2i, 1+2im or 2j."""
    if not (found := _COMPLEX.fullmatch(word.replace("\N{MINUS SIGN}", "-"))):
        return None
    real, imaginary = parse_number(found[1] or "0"), parse_number(found[2])
    return None if real is None or imaginary is None else complex(real, imaginary)


def join_complex(text: str) -> str:
    """Makes one word of each number like 1 + 2i or 1.5 -2i; but 1 -2i may be an index and a value."""
    return _SPACED_COMPLEX.sub(r"\1\2\3j", text) if re.search(r"[ijI](?<![^\W\d].)m?\b", text) else text


def split_lines(text: str) -> list[str]:
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def has_decimal_comma(word: str) -> bool:
    return _DECIMAL_COMMA.fullmatch(word.replace("\N{MINUS SIGN}", "-")) is not None


def not_a_number(word: str) -> str:
    """The cause and the remedy, for a word that `parse_number` refused."""
    if not word:
        return "a cell is empty. Write 0 if that is meant."
    if has_decimal_comma(word):
        return f"{quote(word)} has a decimal comma. Write numbers with a point, for example under LC_NUMERIC=C."
    if not word.strip("*"):
        return f"{quote(word)} is a number that did not fit its Fortran format. Write the file with a wider one."
    return f"{quote(word)} is not a number. Correct it, or write the file again."


def quote(text: str) -> str:
    """Enough of a file's text for a message, with control characters escaped."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def decode(text: bytes) -> str:
    """Numbers are the same in every code page, so one that is not UTF-8 need not be known."""
    try:
        return text.decode().replace("\ufeff", "").replace("\x1a", " ")
    except UnicodeDecodeError:
        return text.removeprefix(b"\xef\xbb\xbf").decode("cp1252", "replace").replace("\x1a", " ")
