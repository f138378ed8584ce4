"""Digests of all that a kernel's machine code depends on. They are taken from memory: no source file is read."""

import enum
import functools
import hashlib
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from parcg.compiled import columns, native, simd, tiles, vectors

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}  # their versions stand for their code
_SHARED = {module.__name__: module for module in (columns, native, simd, tiles, vectors)}  # described once, for all
_FILE_FORMAT = 3
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "ENABLE_AVX", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")
_PLAIN = (int, float, complex, str, bytes, slice, type(None), enum.Enum, np.generic, np.dtype, numba.types.Type)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@functools.cache
def platform_key(processor: tuple[str, ...]) -> str:
    """Of what all kernels share. `processor` is its architecture, model and features."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = tuple(getattr(numba.config, name, None) for name in _SETTINGS)
    # Kernels reach SIMD types and operators without naming them.
    operations = [value for module in _SHARED.values() for name, value in vars(module).items() if name[:2] != "__"]
    return _key((_FILE_FORMAT, versions, processor, settings, operations), {})


def kernel_key(dispatcher: Any, signature: Any) -> str:
    """Of the kernel, and of every kernel, function and constant that it reaches, in whatever file."""
    names = tuple(_field_names(getattr(signature, "args", signature)))
    return _key((dispatcher, repr(signature), names), dict.fromkeys(_SHARED, 0))


def _field_names(types: Iterable[Any]) -> Iterator[str]:
    """Numba's name for a named tuple leaves them out."""
    for kind in types:
        if isinstance(kind, numba.types.BaseTuple):
            yield from (*getattr(kind, "fields", ()), *_field_names(kind.types))


def _key(value: Any, seen: dict[Any, int]) -> str:
    """`seen` has the functions that are described already, and the names of such modules."""
    return digest("\0".join(_describe(value, seen)).encode())


def _describe(value: Any, seen: dict[Any, int]) -> Iterator[str]:
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {digest(value.tobytes())}"
    elif isinstance(value, tuple | list):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names, value.co_varnames))
        yield from _describe(value.co_consts, seen)
    elif numba.extending.is_jitted(value):
        yield from _describe((sorted(value.targetoptions.items()), value.py_func), seen)
    elif not isinstance(value, FunctionType | type) and hasattr(value, "__wrapped__"):  # such as an intrinsic
        yield from _describe(value.__wrapped__, seen)
    elif not isinstance(value, FunctionType | type) or _is_library(value.__module__) or value.__module__ in seen:
        yield getattr(value, "__name__", type(value).__name__)
    elif value in seen:
        yield f"again {seen[value]}"
    else:
        seen[value] = len(seen)
        yield from _describe((value.__module__, value.__name__, _parts(value)), seen)


def _parts(value: FunctionType | type) -> list[Any]:
    if isinstance(value, type):
        return [getattr(value, "_fields", None), getattr(vars(value).get("__init__"), "__code__", None)]
    names = _names(value.__code__)
    reached = [value.__globals__[name] for name in names if name in value.__globals__]
    reached += [cell.cell_contents for cell in value.__closure__ or ()]
    for module in [each for each in reached if isinstance(each, ModuleType) and not _is_library(each.__name__)]:
        reached += [vars(module)[name] for name in names if name in vars(module)]
    return [value.__code__, value.__defaults__, reached, _overloads(value.__module__)]


def _names(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)),
    ]


@functools.cache
def _overloads(module: str) -> list[FunctionType]:
    """The functions of this module that Numba's `overload` has registered."""
    templates = numba.core.typing.templates.builtin_registry.functions
    functions = (getattr(template, "_overload_func", None) for template in templates)
    return [function for function in functions if function and function.__module__ == module]


def _is_library(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] in _LIBRARIES
