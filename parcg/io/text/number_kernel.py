"""The compiled reader of lines of indices and values. It stops at any line that it is not sure of.

Decimal digits become the nearest double by the method of Eisel and Lemire (Number parsing at a gigabyte per second,
2021): multiply them by 128 bits of the power of ten, and give up where the bits left out could change the rounding.
"""

import functools
from typing import Any

import numpy as np

from parcg.compiled import kernel

U = np.uint64  # Numba turns a mix of signed and unsigned 64-bit integers into floats, hence the many casts
_LOWEST, _HIGHEST = -330, 308  # powers of ten
_TAB, _LINE_FEED, _RETURN, _SPACE, _PERCENT, _PLUS, _MINUS, _POINT, _ZERO, _D, _E = b"\t\n\r %+-.0de"
_UNSURE = U(2**64 - 1)  # the bits of a NaN


@functools.cache
def powers_of_ten() -> np.ndarray:
    """For each power, its leading 128 bits in two words, and its binary exponent plus 2048."""
    table = []
    for power in range(_LOWEST, _HIGHEST + 1):
        scaled = (10**power << 2048) if power >= 0 else (1 << 2048) // 10**-power
        leading = scaled >> (scaled.bit_length() - 128)
        table.append((leading >> 64, leading % 2**64, scaled.bit_length() - 1))
    return np.array(table, U)


@kernel
def _high_word(a: U, b: U) -> U:
    """Of the 128-bit product."""
    half, mask = U(32), U(0xFFFFFFFF)
    middle = (a >> half) * (b & mask) + (((a & mask) * (b & mask)) >> half)
    other = (a & mask) * (b >> half) + (middle & mask)
    return (a >> half) * (b >> half) + (middle >> half) + (other >> half)


@kernel
def _nearest_double(digits: U, inexact: bool, upper: U, lower: U, exponent: U) -> U:
    """The bits of digits × a power of ten, which is a row of the table. `inexact` says that more digits followed."""
    # With the second bit cleared, the conversion cannot round up to the next power of two.
    zeros = U(1086) - (np.float64(digits & ~(digits >> U(1))).view(np.uint64) >> U(52))
    digits <<= zeros
    carried = _high_word(digits, lower)
    low = digits * upper + carried
    high = _high_word(digits, upper) + U(low < carried)
    spare = U(10) + (high >> U(63))  # bits below the 53 that are kept
    half = U(1) << (spare - U(1))
    rest = high & (half + half - U(1))
    if (rest == half and low == U(0)) or (rest == half - U(1) and low >= _UNSURE - U(2)):
        return _UNSURE
    if inexact and rest <= half and rest + U(20) >= half:
        return _UNSURE
    biased = np.int64(exponent + spare - zeros) - 972
    if biased < 1 or biased > 2045:
        return _UNSURE
    return (U(biased - 1) << U(52)) + (high >> spare) + U(rest >= half)


@kernel
def _next_field(text: np.ndarray, at: U, separator: int) -> U:
    """Past blanks and the separator among them. Where that is missing, it stays put, and no number is found there."""
    start = at
    while text[at] == _SPACE or text[at] == _TAB:
        at += U(1)
    if text[at] == separator:
        at += U(1)
        while text[at] == _SPACE or text[at] == _TAB:
            at += U(1)
    elif separator != _SPACE and text[at] > _SPACE:
        return start
    return at


@kernel
def read_lines(
    text: np.ndarray, start: int, stop: int, limits: np.ndarray, separator: int, powers: np.ndarray,
    indices: np.ndarray, bits: np.ndarray, count: int,
) -> tuple[Any, int]:  # fmt: skip
    """Append the lines of text[start:stop], whose last byte ends a line, to indices[:, count:] and bits[count:].

    Index k must be from 1 to limits[k], and is stored less 1. Returns the position of the first line not read, and
    the new count.
    """
    one, ten, zero = U(1), U(10), U(_ZERO)
    at = U(start)
    while at < U(stop):
        if text[at] <= _SPACE and (text[at] == _SPACE or _TAB <= text[at] <= _RETURN):
            at += one
            continue
        if text[at] == _PERCENT:
            while text[at] != _LINE_FEED and text[at] != _RETURN:
                at += one
            continue
        line = np.int64(at)
        if count == len(bits):
            return line, count

        for k in range(len(limits)):
            index, first = U(0), at
            while U(text[at]) - zero < ten:
                index = index * ten + (U(text[at]) - zero)
                at += one
            last, at = at, _next_field(text, at, separator)
            if last - first > U(18) or index - one >= limits[k] or at == last:
                return line, count
            indices[U(k), U(count)] = index - one

        for k in range(bits.shape[1]):
            sign = U(text[at] == _MINUS)
            at += U((text[at] == _MINUS) | (text[at] == _PLUS))
            digits, power, inexact, first, point = U(0), np.int64(0), False, at, 0
            while True:  # once for the whole part, and once for the fraction
                begin = at
                while U(text[at]) - zero < ten and digits < U(10**18):
                    digits = digits * ten + (U(text[at]) - zero)
                    at += one
                power -= point * np.int64(at - begin)
                while U(text[at]) - zero < ten:
                    inexact = True
                    power += 1 - point
                    at += one
                if point or text[at] != _POINT:
                    break
                point = 1
                at += one
            if np.int64(at - first) == point:
                return line, count

            letter = (text[at] | 32) == _E or (text[at] | 32) == _D
            if letter or (point and (text[at] == _MINUS or text[at] == _PLUS)):
                at += U(letter)
                direction = -1 if text[at] == _MINUS else 1
                at += U((text[at] == _MINUS) | (text[at] == _PLUS))
                exponent, first = np.int64(0), at
                while U(text[at]) - zero < ten:
                    exponent = exponent * 10 + np.int64(U(text[at]) - zero)
                    at += one
                if at == first or at - first > U(4) or (not letter and at - first != U(3)):
                    return line, count
                power += direction * exponent
            if (text[at] > _SPACE and text[at] != separator) or power < _LOWEST or power > _HIGHEST:
                return line, count
            at = _next_field(text, at, separator)

            if digits:
                row = U(power - _LOWEST)
                digits = _nearest_double(digits, inexact, powers[row, 0], powers[row, 1], powers[row, 2])
                if digits == _UNSURE:
                    return line, count
            bits[U(count), U(k)] = digits | (sign << U(63))
        while text[at] == separator:  # a spreadsheet fills up its rows
            at += one
        if text[at] != _LINE_FEED and text[at] != _RETURN:
            return line, count
        count += 1
        at += one
    return stop, count
