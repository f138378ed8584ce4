"""The MPI library, which is loaded and started only when something of it is first used."""

import ctypes
import functools
import importlib
from typing import TYPE_CHECKING, Any


class _OnFirstUse:
    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = getattr(importlib.import_module("mpi4py.MPI"), name)
        return value


if TYPE_CHECKING:
    from mpi4py import MPI
else:
    MPI = _OnFirstUse()


def mpi_library() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


@functools.cache
def c_function(name: str) -> int:
    """The address of a function of mpi4py's library. The global scope comes first, where a preloaded profiler is."""
    libraries = ctypes.CDLL(None), ctypes.CDLL(MPI.__file__)
    return ctypes.cast(getattr(libraries[not hasattr(libraries[0], name)], name), ctypes.c_void_p).value or 0
