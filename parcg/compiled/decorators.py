"""Decorators that compile a function on its first call and keep the machine code on disk."""

from collections.abc import Callable
from typing import Any

import numba

from parcg.compiled import cache


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        return cache.attach(numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function))

    return decorate


# For set-up: may allocate, and rounds exactly as written.
setup_kernel = _compiler()

# For sparse products. Without Numba's runtime it cannot allocate, and a call is cheaper. Sums keep their order:
# reassociation would let the compiler use gathers, which are slower.
kernel = _compiler(_nrt=False, fastmath={"contract"})

# For passes over whole vectors: sums may be reordered so that they vectorise. NaN and infinity still propagate.
sweep = _compiler(_nrt=False, fastmath={"contract", "reassoc"})

# For a few lines that become part of each kernel that calls them, and so need no compilation of their own.
inlined = numba.njit(inline="always")
