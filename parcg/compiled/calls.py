"""Bound calls, and programs: lists of them that compiled code plays without Python.

A call is a function's address and a block with its arguments. A kernel that is handed a program therefore knows nothing
of the types behind it, and is compiled once for every storage format and preconditioner.
"""

import ctypes
from array import array
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numba
import numpy as np

from parcg.compiled import clock, native
from parcg.compiled.cache import compile_all
from parcg.compiled.decorators import kernel

_DISCARDED = (ctypes.c_int64 * 2)()  # takes the results that nobody wants
_LAYOUT_FLAGS = 0x503  # NumPy's for contiguous, aligned and writeable
_ENTRY_POINTS: dict[tuple, int] = {}


class _Block:
    """The entry point, the number of words, and the arguments as the words that Numba's machine code takes."""

    __slots__ = ("address", "arguments", "function", "has_range", "key", "words")

    def __init__(self, function: Any, arguments: tuple, has_range: bool) -> None:
        self.function, self.arguments, self.has_range = function, arguments, has_range
        words = [0, 0]
        kinds = [len(value) if _is_width(value) else _flatten(value, words) for value in arguments]
        self.key = function, has_range, *kinds
        words[:2] = _ENTRY_POINTS.get(self.key, 0), len(words)
        self.words = array("q", words + [0] * (native.block_size(len(words)) - len(words)))
        self.address = self.words.buffer_info()[0]

    def signature(self) -> tuple:
        """A width is compiled in as a constant."""
        fixed = (numba.types.Omitted(value) if _is_width(value) else _type(value) for value in self.arguments)
        return *fixed, *(numba.int64, numba.int64) * self.has_range


class Call(NamedTuple):
    block: _Block
    start: int = 0
    stop: int = 0
    result: int = ctypes.addressof(_DISCARDED)  # where the numbers go that the kernel returns
    phase: int = clock.OTHER

    def over(self, start: int, stop: int, result: int | None = None) -> "Call":
        return Call(self.block, start, stop, result or self.result, self.phase)


def bound(function: Any, *arguments: Any) -> Call:
    """The arguments are arrays, integers, None, programs, widths, or tuples of those. The call keeps them alive."""
    return Call(_Block(function, arguments, False))


def bound_range(function: Any, *arguments: Any) -> Call:
    """For a kernel with two more arguments, start and stop, which `over` gives."""
    return Call(_Block(function, arguments, True))


def c_call(address: int, *arguments: int, keep: object = None) -> Call:
    """Of a function that takes up to eight integers or pointers, and returns 0 unless it fails."""
    signed = [word - (word >> 63 << 64) if word > 0 else word for word in arguments]  # as MPICH's handles need
    return bound(_call_c, Opaque(address, keep), *signed, *(0,) * (8 - len(arguments)))


def python_call(function: Callable[[], object]) -> Call:
    """An exception passes through the compiled code to whoever started it."""

    def as_one_phase() -> None:
        before = clock.TOTALS.copy()
        function()
        clock.TOTALS[:] = before  # whatever it played counts as the phase of this call

    return bound(_call_python, Opaque(id(as_one_phase), as_one_phase))


def counted_as(phase: int, calls: Iterable[Call]) -> list[Call]:
    return [Call(block, start, stop, result, phase) for block, start, stop, result, _ in calls]


def address_of(values: np.ndarray) -> int:
    return ctypes.c_ssize_t.from_address(id(values) + object.__basicsize__).value  # ten times as fast as values.ctypes


class Opaque:
    """Reaches a kernel as an integer, and keeps alive what that stands for."""

    def __init__(self, address: int, owner: object) -> None:
        self.address, self._owner = address, owner


class Program(Opaque):
    """Python plays it by calling it, and a kernel with `play`."""

    def __init__(self, calls: Iterable[Call]) -> None:
        listed, phase = [], clock.OTHER
        for call in calls:
            if call.phase != phase:
                listed.append(_CHARGE.over(phase, 0))
                phase = call.phase
            listed.append(call)
        if phase != clock.OTHER:
            listed.append(_CHARGE.over(phase, 0))
        _link([_PLAYER, *(call.block for call in listed)])
        words = [_PLAYER.words[0], len(listed)]
        for block, start, stop, result, _ in listed:
            words += block.address, start, stop, result
        self.calls, self._table = listed, array("q", words)
        self.address = self._table.buffer_info()[0]

    def __call__(self) -> None:
        _play(self.address)


def _link(blocks: list[_Block]) -> None:
    """Find the entry points that are still unknown, compiling if need be."""
    if unknown := [block for block in blocks if not block.words[0]]:
        wanted = {block.key: (block.function, block.signature()) for block in unknown if block.key not in _ENTRY_POINTS}
        compile_all(list(wanted.values()))
        for block in unknown:
            if block.key not in _ENTRY_POINTS:
                _ENTRY_POINTS[block.key] = native.entry_point(*wanted[block.key], block.words[1] + 2 * block.has_range)
            block.words[0] = _ENTRY_POINTS[block.key]


def _is_width(value: Any) -> bool:
    return type(value) is tuple and len(value) > 0 and type(value[0]) is int and value == (0,) * len(value)


def _flatten(value: Any, words: list[int]) -> Any:
    """Append the value's words, and return something that is equal only for values of the same Numba type."""
    if type(value) is np.ndarray:
        words += 0, 0, value.size, value.itemsize, address_of(value), *value.shape, *value.strides
        return value.dtype, value.ndim, value.flags.num & _LAYOUT_FLAGS
    if isinstance(value, tuple):
        return type(value), *[_flatten(item, words) for item in value]
    words.append(value.address if isinstance(value, Opaque) else 0 if value is None else value)
    return value is None


def _type(value: Any) -> Any:
    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types([_type(item) for item in value], type(value))
    return numba.int64 if isinstance(value, Opaque) else numba.typeof(value)


@kernel
def _play(table: int) -> None:
    for entry in range(native.word(table, 1)):
        native.invoke(table + 16 + 32 * entry)


@kernel
def _call_c(address: int, a: int, b: int, c: int, d: int, e: int, f: int, g: int, h: int) -> None:
    if native.call_c(address, (a, b, c, d, e, f, g, h)):
        raise RuntimeError("The MPI library reported an error.")


@kernel
def _call_python(function: int) -> None:
    native.call_python(function)


_PLAYER = bound(_play, 0).block
_CHARGE = bound_range(clock.charge, clock.TOTALS)
